"""Columns that are not all plain numbers or all text, and what a formula makes of them."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from sweep.expressions import literals
from sweep.expressions.functions import Array


def object_column(values: Sequence[Any]) -> Array:
    """An array of these very objects.

    Its dtype notes which types the whole column holds. Slices inherit that, so a formula gives a
    point the same value whichever other points it is computed with.
    """
    values = list(values)
    examples = {type(value): value for value in values}.values()
    kinds = {type(operand(value)) if is_number(value) else str for value in examples}
    dtype = np.dtype(object, metadata={"kinds": frozenset(kinds)})
    column = np.empty(len(values), dtype)
    column[:] = np.fromiter(values, object, len(values))
    return column


def holds_objects(column: Any) -> bool:
    """Whether this is an `object_column`, or a part of one."""
    return isinstance(column, np.ndarray) and "kinds" in (column.dtype.metadata or ())


def is_number(value: Any) -> bool:
    """Whether it is a real number of any type. NumPy counts durations among its integers."""
    return isinstance(value, Real | Decimal) and not isinstance(value, np.timedelta64)


def operand(value: Any) -> bool | int | float | str | None:
    """A number as it is, and anything else as its label. None if a formula can't use it."""
    value = literals.as_builtin(value)
    if isinstance(value, bool | float | str) or (type(value) is int and abs(value) < 2**63):
        return value
    if is_number(value):
        return None if type(value) is int else float(value)
    found = literals.written(value)
    return found[1] if found else literals.name_of(value)
