"""What a solver's signature and code show of the values that each argument takes."""

import ast
import contextlib
import dis
import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import CodeType
from typing import Any

from sweep.expressions import literals

_MOST_WORDS = 10_000


@dataclass(frozen=True)
class Hint:
    """Of one argument."""

    types: frozenset[str] = frozenset()  # The names in its annotation, such as int and None.
    words: frozenset[str] = frozenset()  # The texts that a `Literal` lists.
    default: tuple[str, str] | None = None  # As `literals` writes it.

    def is_only(self, name: str) -> bool:
        """Whether it is annotated as this type, or as this type or None."""
        return self.types - {"None"} == {name}


def hint_of(parameter: inspect.Parameter) -> Hint:
    """Annotations are read as text, so that postponed ones count too."""
    text, members = parameter.annotation, []
    if text is not parameter.empty:
        with contextlib.suppress(SyntaxError, ValueError):
            source = text if isinstance(text, str) else inspect.formatannotation(text)
            members = list(_members(ast.parse(source, mode="eval").body))
    return Hint(
        types=frozenset(name for name, _ in members),
        words=frozenset(value for _, value in members if isinstance(value, str)),
        default=literals.written(parameter.default),
    )


def _members(node: ast.expr) -> Iterator[tuple[str, Any]]:
    """The name of each type in a union, with the value that a `Literal` gives it."""
    if isinstance(node, ast.BinOp):
        yield from (*_members(node.left), *_members(node.right))
    elif isinstance(node, ast.Subscript):
        outer, _ = next(_members(node.value))
        inner = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if outer == "Literal":
            yield from ((type(each).__name__, each) for each in map(ast.literal_eval, inner))
        elif outer in ("Union", "Optional", "Annotated"):
            for each in inner if outer == "Union" else inner[:1]:
                yield from _members(each)
        else:
            yield outer, None
    else:
        yield ast.unparse(node).rpartition(".")[2].replace("NoneType", "None"), None


def words_in(function: Callable[..., Any]) -> frozenset[str]:
    """The texts that a function compares something with, or can look up in a global table.

    They tell the word "F" or "NA" in a case table from false and from a missing value.
    """
    with contextlib.suppress(ValueError):
        function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return frozenset()
    found: list[Any] = list(_compared(function.__code__))
    with contextlib.suppress(ValueError):  # A variable of its closure is not assigned yet.
        used = inspect.getclosurevars(function)
        found += [
            each
            for each in (*used.globals.values(), *used.nonlocals.values())
            if not isinstance(each, str)
        ]
    words: set[Any] = {each for each in found if type(each) is str}
    for each in found:
        if type(each) in (dict, set, frozenset, tuple, list) and len(each) <= _MOST_WORDS:
            words |= {word for word in each if type(word) is str}
    return frozenset(words)


def _compared(code: CodeType) -> Iterator[Any]:
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        if isinstance(step.argval, CodeType):
            yield from _compared(step.argval)
        elif step.opname == "LOAD_CONST" and following.opname in ("COMPARE_OP", "CONTAINS_OP"):
            yield step.argval
