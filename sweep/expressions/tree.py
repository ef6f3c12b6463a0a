"""A formula as a tree, and its one canonical spelling.

Stores keep that spelling to tell whether a study changed, so it must never drift. That is why
it is written here and not by `ast.unparse`, whose output varies with the Python version.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

Kind = Literal[
    "literal", "name", "call", "sign", "binary", "compare", "member", "not", "logic", "if"
]


class ExpressionError(ValueError):
    """A formula can't be read or computed. The message says why, and how to mend it."""


@dataclass(frozen=True)
class Node:
    """`value` is the literal, the name, or the operator (a tuple of them for `compare`)."""

    kind: Kind
    value: Any = None
    parts: tuple["Node", ...] = ()


_LEVELS = {"if": 0, "or": 1, "and": 2, "not": 3, "compare": 4, "member": 4, "sign": 7}
_LEVELS |= {"+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_ATOM = 9


def walk(node: Node) -> Iterator[Node]:
    """Every node, innermost first."""
    for part in node.parts:
        yield from walk(part)
    yield node


def names_in(node: Node) -> frozenset[str]:
    return frozenset(each.value for each in walk(node) if each.kind == "name")


def render(node: Node, at_least: int = 0) -> str:
    """The node's text, in parentheses if it binds more loosely than `at_least`."""
    level = _LEVELS.get(node.value if node.kind in ("binary", "logic") else node.kind, _ATOM)
    text = _spell(node, level)
    return f"({text})" if level < at_least else text


def _spell(node: Node, level: int) -> str:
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
            return f"{render(parts[0], _ATOM)} ** {render(parts[1], _LEVELS['sign'])}"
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
