"""From text to tree.

Names, numbers and strings are read here and swapped for placeholders, so Python's parser sees
only operators. That frees words such as `lambda` for use as names, and keeps out the rest of
Python's syntax.
"""

import ast
import difflib
import math
import re
import unicodedata
from itertools import accumulate, pairwise

from sweep.expressions.functions import FUNCTIONS
from sweep.expressions.tree import ExpressionError, Node

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*'|[“„][^"“”]*[”“]|‘[^'’]*’)
      | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
      | (?P<word>[^\W\d][\w\u0300-\u036f]*|∞)
      | \*\*|//|[<>=!]=|&&|\|\||<>|=<|=>|~=|[^\s\u200b\u2060\ufeff]""",
    re.VERBOSE,
)
_TYPOGRAPHIC = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "∞": "inf"}
_TYPOGRAPHIC |= {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_INSTEAD = {"^": "**", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_INSTEAD |= {"~": "not", "<>": "!=", "~=": "!=", "=<": "<=", "=>": ">=", "√": "sqrt(x)"}
_INSTEAD |= {"?": "a if condition else b", "{": "[", "}": "]", ";": ","}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.UAdd: "+",
    ast.USub: "-",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.In: "in",
    ast.NotIn: "not in",
    ast.And: "and",
    ast.Or: "or",
}
_SYMBOLS = {*_OPERATORS.values(), "not", "if", "else", *"()[],"}
_TOO_DEEP = f"the expression is over {MAX_DEPTH} operations deep. Split it up under [derived]."

# A token as it was written, and the operand that it stands for, if it is one.
_Token = tuple[str, Node | None]


def read(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"the expression is over {MAX_LENGTH:,} characters long. Split it up under [derived]."
        )
    tokens = [_token(match) for match in _TOKEN.finditer(text)]
    if not tokens:
        raise ExpressionError("the expression is empty. Write a formula such as `r - 0.02`.")
    _check_neighbours(tokens)
    _check_brackets([word for word, _ in tokens])
    operands = {f"_{i}": node for i, (_, node) in enumerate(tokens) if node}
    words = [f"_{i}" if node else word for i, (word, node) in enumerate(tokens)]
    try:
        parsed = ast.parse(" ".join(words), mode="eval")
    except SyntaxError as error:
        raise ExpressionError(_syntax_fault(tokens, words, error.offset or 0)) from None
    except (RecursionError, MemoryError):
        raise ExpressionError(_TOO_DEEP) from None
    return _convert(parsed.body, operands, 0)


def _token(match: re.Match[str]) -> _Token:
    word = _TYPOGRAPHIC.get(match[0], match[0])
    if word in _SYMBOLS:
        return word, None
    if match["text"]:
        return word, Node("literal", word[1:-1])
    if match["number"]:
        return word, Node("literal", _number(word.replace("−", "-")))
    if match["word"]:
        return word, _name(word)
    if word in _INSTEAD:
        raise ExpressionError(f"`{word}` is not an operator here. Write `{_INSTEAD[word]}`.")
    if word in "\"'“”„‘’":
        raise ExpressionError(f"the quote {word} has no partner. Put one on each side of the text.")
    if word == ".":
        raise ExpressionError("a dot can only be part of a number. Write `log(x)`, with no `np.`.")
    raise ExpressionError(f"{word!r} has no meaning in an expression. Remove it.")


def _number(word: str) -> int | float:
    digits = word.replace("_", "")
    if digits.isdigit():
        # Otherwise max(x, 1,000) and min(r, 0,05) would each gain an argument.
        if digits != "0" and digits.startswith("0"):
            raise ExpressionError(
                f"{word} starts with a zero. Write decimals with a point (0.05), and no thousands "
                "marks."
            )
        if len(digits) > 19 or int(digits) >= 2**63:
            raise ExpressionError(f"{word} is too large for a whole number. Write {word}.0.")
        return int(digits)
    value = float(digits)
    if math.isinf(value) or (value == 0 and re.match(r"[0.]*[1-9]", digits)):
        raise ExpressionError(f"{word} is outside the range 1e-308 to 1e308. Check the exponent.")
    return value


def _name(word: str) -> Node:
    # Normalising would turn σ² into the name σ2.
    if any(unicodedata.decomposition(letter).startswith("<super>") for letter in word):
        raise ExpressionError(f"`{word}` has a superscript. Write a power with `**`, as in `x**2`.")
    name = unicodedata.normalize("NFKC", word)
    if name in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return Node("literal", name.lower() == "true")
    if not name.isidentifier():
        raise ExpressionError(f"`{word}` is not a name or a number. Use plain letters and digits.")
    return Node("name", name)


def _check_neighbours(tokens: list[_Token]) -> None:
    for i, ((left, before), (right, after)) in enumerate(pairwise(tokens)):
        if after and (before or left in (")", "]")):
            if right.lower() in ("and", "or", "if", "else", "in") or left.lower() == "not":
                raise ExpressionError("Write `and`, `or`, `not`, `in`, `if`, `else` in lower case.")
            operator = "==" if right == "is" else "*"
            raise ExpressionError(
                f"an operator is missing between `{left}` and `{right}`. Write one, such as "
                f"`{operator}`."
            )
        if right == "%" and before and before.kind == "literal":
            # `5% + r` would otherwise be the remainder of 5 divided by r.
            word, operand = tokens[i + 2] if i + 2 < len(tokens) else ("", None)
            if not operand and word != "(":
                raise ExpressionError(
                    f"`%` is the remainder, not per cent. For {left}% write `({left} / 100)`."
                )


def _check_brackets(words: list[str]) -> None:
    depths = list(accumulate((word in ("(", "[")) - (word in (")", "]")) for word in words))
    if max(depths) > MAX_DEPTH:
        raise ExpressionError(_TOO_DEEP)
    if min(depths) < 0:
        raise ExpressionError("a bracket is closed but never opened. Remove it, or add `(`.")
    if depths[-1]:
        raise ExpressionError("a bracket is opened but never closed. Add the closing one.")


def _syntax_fault(tokens: list[_Token], words: list[str], offset: int) -> str:
    if words.count("if") != words.count("else"):
        return "`if` and `else` come in pairs. Write `a if condition else b`."
    ends = accumulate(len(word) + 1 for word in words)
    near = next((i for i, end in enumerate(ends) if 0 < offset <= end), len(words) - 1)
    excerpt = " ".join(word for word, _ in tokens[max(near - 2, 0) : near + 2])
    return f"can't read the expression near `{excerpt}`. Give each operator a value on both sides."


def _convert(node: ast.expr, operands: dict[str, Node], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise ExpressionError(_TOO_DEEP)

    def parts(*children: ast.expr) -> tuple[Node, ...]:
        return tuple(_convert(child, operands, depth + 1) for child in children)

    match node:
        case ast.Name(id=placeholder):
            return operands[placeholder]
        case ast.UnaryOp(op=ast.Not()):
            return Node("not", None, parts(node.operand))
        case ast.UnaryOp():
            return Node("sign", _OPERATORS[type(node.op)], parts(node.operand))
        case ast.BinOp():
            return Node("binary", _OPERATORS[type(node.op)], parts(node.left, node.right))
        case ast.BoolOp():
            word = _OPERATORS[type(node.op)]
            flat: list[Node] = []
            for part in parts(*node.values):
                flat += part.parts if (part.kind, part.value) == ("logic", word) else [part]
            return Node("logic", word, tuple(flat))
        case ast.IfExp():
            return Node("if", None, parts(node.test, node.body, node.orelse))
        case ast.Compare(
            ops=[ast.In() | ast.NotIn() as op], comparators=[ast.List(items) | ast.Tuple(items)]
        ):
            return Node("member", _OPERATORS[type(op)], parts(node.left, *items))
        case ast.Compare() if not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops):
            symbols = tuple(_OPERATORS[type(op)] for op in node.ops)
            return Node("compare", symbols, parts(node.left, *node.comparators))
        case ast.Call(func=ast.Name(id=key), keywords=[]) if operands[key].kind == "name":
            return _call(operands[key].value, parts(*node.args))
        case ast.Call(keywords=[]):
            raise ExpressionError("an operator is missing before `(`. To multiply, write `*`.")
        case ast.Compare() | ast.List():
            raise ExpressionError("`in` and a list go together. Write `x in [1, 2]`.")
        case ast.Tuple(elts=[_, *_]):
            raise ExpressionError(
                "a comma is out of place. Write decimals with a point (0.5), and join conditions "
                "with `and`."
            )
        case ast.Subscript():
            raise ExpressionError("square brackets only make a list after `in`. Use `(` and `)`.")
    raise ExpressionError("a value is missing. Give each operator and bracket a value to work on.")


def _call(name: str, arguments: tuple[Node, ...]) -> Node:
    if name not in FUNCTIONS:
        close = difflib.get_close_matches(name.lower(), FUNCTIONS, n=1)
        hint = f"Did you mean `{close[0]}`?" if close else f"There are: {', '.join(FUNCTIONS)}."
        raise ExpressionError(
            f"`{name}` is not a function. {hint} To multiply, write `{name} * (`."
        )
    function = FUNCTIONS[name]
    if not function.fewest <= len(arguments) <= function.most:
        wanted = str(function.fewest)
        if function.most > function.fewest:
            wanted += " or more" if math.isinf(function.most) else f" to {function.most}"
        raise ExpressionError(
            f"`{name}` takes {wanted} argument{'' if wanted == '1' else 's'}, not "
            f"{len(arguments)}. Commas separate arguments; decimals take a point."
        )
    return Node("call", name, arguments)
