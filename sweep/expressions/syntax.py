"""Formulas as syntax trees: parsing text into one, and rendering one as canonical text.

Names, numbers and strings are tokenised here and replaced by placeholders, so Python's parser sees
only operators. That frees words such as `lambda` for use as names, and keeps out the rest of
Python's syntax.

Stores compare canonical text to tell whether a study changed, so it must stay stable. That is why
`render` does not use `ast.unparse`, whose output varies with the Python version.
"""

import ast
import difflib
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Literal

from sweep.expressions.functions import FUNCTIONS

# Larger formulas could exhaust the stack of Python's parser, or of the recursion here.
_MAX_LENGTH = 10_000
_MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*'|[“„][^"“”]*[”“]|‘[^'’]*’)
      | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
      | (?P<word>[^\W\d][\w\u0300-\u036f]*|∞)
      | \*\*|//|[<>=!]=|&&|\|\||<>|=<|=>|~=|[^\s\u200b\u2060\ufeff]""",
    re.VERBOSE,
)
_TYPOGRAPHIC = {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "∞": "inf"}
_TYPOGRAPHIC |= {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
# What to suggest for the operators of other languages.
_SUGGESTIONS = {"^": "**", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_SUGGESTIONS |= {"~": "not", "<>": "!=", "~=": "!=", "=<": "<=", "=>": ">=", "√": "sqrt(x)"}
_SUGGESTIONS |= {"?": "a if condition else b", "{": "[", "}": "]", ";": ","}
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
_TOO_DEEP = f"the expression is over {_MAX_DEPTH} operations deep. Split it up under [derived]."
_PRECEDENCE = {"if": 0, "or": 1, "and": 2, "not": 3, "compare": 4, "member": 4, "sign": 7}
_PRECEDENCE |= {"+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_ATOM = 9  # The precedence of literals, names and calls.


_Kind = Literal[
    "literal", "name", "call", "sign", "binary", "compare", "member", "not", "logic", "if"
]


class ExpressionError(ValueError):
    """A formula can't be parsed or evaluated. The message says why, and how to correct it."""


@dataclass(frozen=True)
class Node:
    """`value` is the literal, name or operator (several for `compare`); `parts`, the operands."""

    kind: _Kind
    value: Any = None
    parts: tuple["Node", ...] = ()


# A token as it was written, and the operand that it stands for, if it is one.
_Token = tuple[str, Node | None]


def parse_tree(text: str) -> Node:
    """Parse a formula. Raises an `ExpressionError` that says how to correct it."""
    if len(text) > _MAX_LENGTH:
        raise ExpressionError(
            f"the expression is over {_MAX_LENGTH:,} characters long. Split it up under [derived]."
        )
    tokens = [_parse_token(match) for match in _TOKEN.finditer(text)]
    if not tokens:
        raise ExpressionError("the expression is empty. Write a formula such as `r - 0.02`.")
    _check_adjacent_tokens(tokens)
    _check_brackets([word for word, _ in tokens])
    operands = {f"_{i}": node for i, (_, node) in enumerate(tokens) if node}
    words = [f"_{i}" if node else word for i, (word, node) in enumerate(tokens)]
    try:
        parsed = ast.parse(" ".join(words), mode="eval")
    except SyntaxError as error:
        raise ExpressionError(_explain_syntax_error(tokens, words, error.offset or 0)) from None
    except (RecursionError, MemoryError):
        raise ExpressionError(_TOO_DEEP) from None
    return _convert(parsed.body, operands, 0)


def _parse_token(match: re.Match[str]) -> _Token:
    word = _TYPOGRAPHIC.get(match[0], match[0])
    if word in _SYMBOLS:
        return word, None
    if match["text"]:
        return word, Node("literal", word[1:-1])
    if match["number"]:
        return word, Node("literal", _parse_number(word.replace("−", "-")))
    if match["word"]:
        return word, _parse_name(word)
    if word in _SUGGESTIONS:
        raise ExpressionError(f"`{word}` is not an operator here. Write `{_SUGGESTIONS[word]}`.")
    if word in "\"'“”„‘’":
        raise ExpressionError(f"the quote {word} has no partner. Put one on each side of the text.")
    if word == ".":
        raise ExpressionError("a dot can only be part of a number. Write `log(x)`, with no `np.`.")
    raise ExpressionError(f"{word!r} has no meaning in an expression. Remove it.")


def _parse_number(word: str) -> int | float:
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


def _parse_name(word: str) -> Node:
    # Normalising would turn σ² into the name σ2.
    if any(unicodedata.decomposition(letter).startswith("<super>") for letter in word):
        raise ExpressionError(f"`{word}` has a superscript. Write a power with `**`, as in `x**2`.")
    name = unicodedata.normalize("NFKC", word)
    if name in ("true", "True", "TRUE", "false", "False", "FALSE"):
        return Node("literal", name.lower() == "true")
    if not name.isidentifier():
        raise ExpressionError(f"`{word}` is not a name or a number. Use plain letters and digits.")
    return Node("name", name)


def _check_adjacent_tokens(tokens: list[_Token]) -> None:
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
    if max(depths) > _MAX_DEPTH:
        raise ExpressionError(_TOO_DEEP)
    if min(depths) < 0:
        raise ExpressionError("a bracket is closed but never opened. Remove it, or add `(`.")
    if depths[-1]:
        raise ExpressionError("a bracket is opened but never closed. Add the closing one.")


def _explain_syntax_error(tokens: list[_Token], words: list[str], offset: int) -> str:
    if words.count("if") != words.count("else"):
        return "`if` and `else` come in pairs. Write `a if condition else b`."
    ends = accumulate(len(word) + 1 for word in words)
    near = next((i for i, end in enumerate(ends) if 0 < offset <= end), len(words) - 1)
    excerpt = " ".join(word for word, _ in tokens[max(near - 2, 0) : near + 2])
    return f"can't read the expression near `{excerpt}`. Give each operator a value on both sides."


def _convert(node: ast.expr, operands: dict[str, Node], depth: int) -> Node:
    """Turn Python's tree into ours, restoring the `operands` that its names stand for."""
    if depth > _MAX_DEPTH:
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
            return _make_call(operands[key].value, parts(*node.args))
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


def _make_call(name: str, arguments: tuple[Node, ...]) -> Node:
    if name not in FUNCTIONS:
        close = difflib.get_close_matches(name.lower(), FUNCTIONS, n=1)
        hint = f"Did you mean `{close[0]}`?" if close else f"There are: {', '.join(FUNCTIONS)}."
        raise ExpressionError(
            f"`{name}` is not a function. {hint} To multiply, write `{name} * (`."
        )
    function = FUNCTIONS[name]
    if not function.min_args <= len(arguments) <= function.max_args:
        wanted = str(function.min_args)
        if function.max_args > function.min_args:
            wanted += " or more" if math.isinf(function.max_args) else f" to {function.max_args}"
        raise ExpressionError(
            f"`{name}` takes {wanted} argument{'' if wanted == '1' else 's'}, not "
            f"{len(arguments)}. Commas separate arguments; decimals take a point."
        )
    return Node("call", name, arguments)


def walk(node: Node) -> Iterator[Node]:
    """Yield every node, innermost first."""
    for part in node.parts:
        yield from walk(part)
    yield node


def find_names(node: Node) -> frozenset[str]:
    """The variables that a tree uses."""
    return frozenset(each.value for each in walk(node) if each.kind == "name")


def find_divisors(node: Node) -> Iterator[Node]:
    """Each variable part that is a denominator, or has a negative power, outside any branch."""
    if node.kind in ("if", "logic"):
        return
    if node.kind == "binary":
        left, right = node.parts
        if node.value == "/" and find_names(right):
            yield right
        elif node.value == "**" and (right.kind, right.value) == ("sign", "-"):
            yield left
    for part in node.parts:
        yield from find_divisors(part)


def render(node: Node, at_least: int = 0) -> str:
    """The canonical text, in parentheses if the node's precedence is below `at_least`."""
    level = _PRECEDENCE.get(node.value if node.kind in ("binary", "logic") else node.kind, _ATOM)
    text = _render_bare(node, level)
    return f"({text})" if level < at_least else text


def _render_bare(node: Node, level: int) -> str:
    value, parts = node.value, node.parts
    match node.kind:
        case "literal" if isinstance(value, str):
            return f"'{value}'" if '"' in value else f'"{value}"'
        case "literal":
            return repr(value).lower()
        case "name":
            return value
        case "call":
            return f"{value}({', '.join(map(render, parts))})"
        case "sign":
            return value + render(parts[0], level)
        case "not":
            return "not " + render(parts[0], level)
        case "binary" if value == "**":
            return f"{render(parts[0], _ATOM)} ** {render(parts[1], _PRECEDENCE['sign'])}"
        case "binary":
            # `5 % -r` is refused as a likely percentage, so its sign keeps the parentheses.
            right = _ATOM if value == "%" and parts[1].kind == "sign" else level + 1
            return f"{render(parts[0], level)} {value} {render(parts[1], right)}"
        case "compare":
            first, *rest = (render(part, level + 1) for part in parts)
            return first + "".join(f" {op} {text}" for op, text in zip(value, rest, strict=True))
        case "member":
            return f"{render(parts[0], level + 1)} {value} [{', '.join(map(render, parts[1:]))}]"
        case "logic":
            return f" {value} ".join(render(part, level + 1) for part in parts)
        case "if":
            test, yes, no = parts
            return f"{render(yes, 1)} if {render(test, 1)} else {render(no)}"
