"""The formulas of a spec's `where`, `when` and `[derived]`: parsed, and never run as Python."""

import functools
import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sweep.expressions import evaluation
from sweep.expressions.evaluation import CONSTANTS, Operands, evaluate
from sweep.expressions.functions import Array
from sweep.expressions.syntax import (
    ExpressionError,
    Node,
    find_divisors,
    find_names,
    parse_tree,
    render,
    walk,
)

__all__ = ["CONSTANTS", "Expression", "ExpressionError", "parse"]


@dataclass(frozen=True)
class Expression:
    """A checked formula. Make one with `parse`."""

    text: str
    names: frozenset[str] = field(compare=False, repr=False)
    _tree: Node = field(compare=False, repr=False)

    def rename(self, mapping: Mapping[str, str]) -> "Expression":
        """The same formula in canonical text, with the variables in `mapping` replaced."""
        new = {unicodedata.normalize("NFKC", old): name for old, name in mapping.items()}
        for old in self.names & new.keys():
            if not new[old].isidentifier():
                raise ExpressionError(
                    f'"{new[old]}" can\'t be used in an expression. Rename it with only letters, '
                    "digits and _."
                )

        def visit(node: Node) -> Node:
            if node.kind == "name":
                return replace(node, value=new.get(node.value, node.value))
            return replace(node, parts=tuple(map(visit, node.parts)))

        return parse(render(visit(self._tree)))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """A new array with a value per point, or a Python scalar if only scalars were used."""
        return evaluate(self._tree, values)

    @property
    def texts(self) -> frozenset[str]:
        """The string literals in the formula."""
        values = (node.value for node in walk(self._tree) if node.kind == "literal")
        return frozenset(value for value in values if isinstance(value, str))

    @functools.cached_property
    def divisors(self) -> tuple["Expression", ...]:
        """The parts that it divides by, but for those in a branch, which may not be taken."""
        return tuple(parse(render(part)) for part in find_divisors(self._tree))

    @property
    def may_be_condition(self) -> bool:
        """Whether its value could be true or false."""
        return evaluation.may_be_condition(self._tree)

    def evaluate_with_unknowns(
        self, columns: Mapping[str, Array], count: int
    ) -> tuple[Array, Array]:
        """The value at `count` points, and a mask of those where a NaN makes it unknown."""
        used = {name: columns[name] for name in self.names & columns.keys()}
        return evaluation.evaluate_three_valued(self._tree, Operands(used, count))

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)


def parse(text: str) -> Expression:
    """Parse and check a formula. Raises an `ExpressionError` that says how to correct it."""
    tree = parse_tree(text)
    for node in walk(tree):
        is_fixed_power = node.kind == "binary" and node.value == "**" and not find_names(node)
        if is_fixed_power and math.isinf(evaluate(node, {})):
            raise ExpressionError(f"`{render(node)}` is too large to compute. Check the power.")
    return Expression(text, find_names(tree), tree)
