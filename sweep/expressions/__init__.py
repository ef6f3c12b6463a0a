"""The formulas of a spec's `where`, `when` and `[derived]`: read as data, never run as Python."""

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sweep.expressions.conditions import decide, may_be_condition
from sweep.expressions.evaluation import CONSTANTS, evaluate
from sweep.expressions.functions import Array
from sweep.expressions.syntax import read
from sweep.expressions.tree import ExpressionError, Node, names_in, render, walk

__all__ = ["CONSTANTS", "Expression", "ExpressionError", "parse"]


@dataclass(frozen=True)
class Expression:
    """A checked formula. Make one with `parse`."""

    text: str
    names: frozenset[str] = field(compare=False, repr=False)
    _tree: Node = field(compare=False, repr=False)

    def renamed(self, mapping: Mapping[str, str]) -> "Expression":
        """The same formula in canonical text, with the variables in `mapping` replaced."""
        new = {unicodedata.normalize("NFKC", old): name for old, name in mapping.items()}
        for old in self.names & new.keys():
            if not new[old].isidentifier():
                raise ExpressionError(
                    f'"{new[old]}" can\'t be used in an expression. Rename it with only letters, '
                    "digits and _."
                )

        def rename(node: Node) -> Node:
            if node.kind == "name":
                return replace(node, value=new.get(node.value, node.value))
            return replace(node, parts=tuple(map(rename, node.parts)))

        return parse(render(rename(self._tree)))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """A new array with a value per point, or a Python scalar if only scalars were used."""
        return evaluate(self._tree, values)

    @property
    def texts(self) -> frozenset[str]:
        """The quoted texts in it."""
        values = (node.value for node in walk(self._tree) if node.kind == "literal")
        return frozenset(value for value in values if isinstance(value, str))

    @property
    def may_be_condition(self) -> bool:
        return may_be_condition(self._tree)

    def decide(self, columns: Mapping[str, Array], count: int) -> tuple[Array, Array]:
        """Its value at `count` points, and a mask of those at which a NaN leaves that open."""
        return decide(self._tree, columns, count)

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)


def parse(text: str) -> Expression:
    """Check a formula, or raise an `ExpressionError` that says how to mend it."""
    tree = read(text)
    for node in walk(tree):
        is_fixed_power = node.kind == "binary" and node.value == "**" and not names_in(node)
        if is_fixed_power and math.isinf(evaluate(node, {})):
            raise ExpressionError(f"`{render(node)}` is too large to compute. Check the power.")
    return Expression(text, names_in(tree), tree)
