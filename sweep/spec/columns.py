"""What a user wrote for an axis or a column, as one array: of one plain type, or of objects.

No value is changed on the way, except to the type that the solver declares where nothing is lost.
Ranges are computed in decimal, so that the label for 0.3 is the float that a user types as 0.3.
"""

import contextlib
import datetime
import decimal
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from sweep.contract import Parameter
from sweep.design.design import SCALARS, Array, unwrap_scalar
from sweep.design.domain import is_numeric
from sweep.design.objects import ObjectLabels, label_objects, magnitude
from sweep.expressions.values import (
    as_builtin,
    find_units,
    holds_objects,
    object_column,
    to_literal,
)
from sweep.loading.description import Description, Hint
from sweep.names import format_value
from sweep.spec.problems import Problem, Problems
from sweep.spec.schema import MAX_AXIS_LENGTH, Range, has_mask, validate_table

_TOO_LONG = f"has more values than the limit of {MAX_AXIS_LENGTH:,}."
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_DTYPES = {"b": np.bool_, "i": np.int64, "f": np.float64}
_MAX_EXACT_INTEGER = 2**53  # A float holds every integer up to this.


@dataclass(frozen=True)
class LazyColumn:
    """A column whose length is known, and whose values are yet to be computed."""

    place: str  # Where the spec gives it.
    length: int
    values: Callable[[], Array]  # Raises `Problem`.
    units: str | None = None


def plan_column(written: Any, place: str, problems: Problems) -> LazyColumn | None:
    """The column for a list, an array, a range or one value; None once its problem is noted."""
    with problems.at(place):
        if not isinstance(written, Mapping):
            items = _to_sized(written)
            compute = partial(_sized_to_column, items)
            return LazyColumn(place, len(items), compute, find_units(written))
        if extent := validate_table(Range, dict(written), place, problems):
            return LazyColumn(place, *_plan_range(extent))
    return None


def to_column(items: Sequence[Any]) -> Array:
    """Numbers, text or booleans as an array of that type, and anything else as objects.

    Raises `Problem` for values that no label could stand for exactly.
    """
    if not items:
        raise Problem("has no values. Give one or more.")
    kinds = set(map(type, items))
    if not kinds <= {*SCALARS}:
        items = [_unwrap_item(item, position) for position, item in enumerate(items)]
        kinds = set(map(type, items))
    texts = (item for item in items if type(item) is str) if str in kinds else ()
    if any(not text.isprintable() and _SURROGATE.search(text) for text in texts):
        raise Problem("has text that is not valid Unicode.")
    if float in kinds and any(type(item) is float and item != item for item in items):
        raise Problem("has NaN, which no selection could find. Leave it out.")
    if kinds in ({str}, {bool}):
        return np.fromiter(items, object if str in kinds else bool, len(items))
    if not kinds <= {int, float}:
        _check_mixed_types(items, kinds)
        return object_column(items)
    if kinds == {int}:
        if min(items) >= -(2**63) and max(items) < 2**63:
            return np.fromiter(items, np.int64, len(items))
        if min(items) >= 0 and max(items) < 2**64:
            return np.fromiter(items, np.uint64, len(items))
        raise Problem("has a whole number beyond 64 bits. Write it as a float or as text.")
    for item in items if int in kinds else ():
        if type(item) is int and (abs(item) > 1e308 or float(item) != item):
            raise Problem(
                f"mixes floats with {format_value(item)}, which a float can't hold exactly."
            )
    return np.fromiter(items, float, len(items))


def to_labels(values: Array) -> tuple[Array, ObjectLabels | None]:
    """The labels of a column; and what they stand for, if they are not the values themselves."""
    if not holds_objects(values):
        return values, None
    numbers = []
    if all(isinstance(value, SCALARS) for value in values):
        numbers = [as_builtin(value) for value in values]
    elif shared_units(values):
        numbers = [unwrap_scalar(magnitude(value)) for value in values]
    is_plain = set(map(type, numbers)) in ({str}, {bool}, {int}, {float}, {int, float})
    return label_objects(values, to_column(numbers) if is_plain else None)


def find_duplicate(values: Array) -> Any:
    """The label of a value that occurs more than once, or None."""
    ordered = np.sort(to_labels(values)[0])
    duplicates = ordered[1:][ordered[1:] == ordered[:-1]]
    return unwrap_scalar(duplicates[0]) if len(duplicates) else None


def require_distinct(values: Array) -> Array:
    """The values, or a `Problem` if one of them occurs twice."""
    if (twice := find_duplicate(values)) is not None:
        raise Problem(f"has {format_value(twice)} twice. For repeated runs, use `replicates`.")
    return values


def shared_units(values: Array) -> str | None:
    """The units of a column of quantities, if they all have the same."""
    if not holds_objects(values) or not find_units(values[0]):
        return None
    units = set(map(find_units, values))
    return units.pop() if len(units) == 1 else None


def is_missing(value: Any) -> bool:
    """Whether it is one of the marks that NumPy and pandas use for no value."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return bool(np.isnat(value))
    if isinstance(value, float | np.floating):
        return bool(value != value)
    pandas = sys.modules.get("pandas")
    return is_masked(value) or bool(pandas and (value is pandas.NA or value is pandas.NaT))


def is_masked(value: Any) -> bool:
    """Whether `value` is a single masked value."""
    return has_mask(value) and not value.ndim


def coerce_value(value: Any, name: str, solver: Description) -> Any:
    """A value as the type that the solver declares: 12.0 as an `int`, "no" as a `bool`.

    Raises `Problem` for a value that can't be the flag or the date that is declared.
    """
    convert = find_converter(name, solver)
    return convert(value) if convert else value


def coerce_column(column: Array, name: str, solver: Description) -> Array:
    """As `coerce_value`, for each value."""
    if column.dtype.kind == "f" and _takes_whole_numbers(name, solver):
        return as_integers_if_whole(column)
    if not (convert := find_converter(name, solver)):
        return column
    if column.dtype != object:
        convert(column.item(0))  # It may refuse numbers.
        return column
    items = [convert(value) for value in column]
    is_same = all(new is old for new, old in zip(items, column, strict=True))
    return column if is_same else to_column(items)


def as_integers_if_whole(column: Array) -> Array:
    """Floats as integers, if that is what they all are."""
    is_whole = np.abs(column).max() <= _MAX_EXACT_INTEGER and (column == np.floor(column)).all()
    return column.astype(np.int64) if is_whole else column


def is_flag(name: str, solver: Description) -> bool:
    """Whether the argument is annotated as a `bool` or, with no annotation, has one as default."""
    types = solver.hints.get(name, Hint()).types
    return "bool" in types if types else type(solver.defaults.get(name)) is bool


def _to_sized(written: Any) -> Any:
    """The values as something with a length, which is within the limit."""
    if isinstance(written, set | frozenset):
        raise Problem("is a set, which has no order. Give a list.")
    is_array = hasattr(written, "__array__") and not isinstance(written, type)
    is_scalar = isinstance(written, (*SCALARS, Enum)) or (is_array and np.ndim(written) == 0)
    is_object = not (is_scalar or is_array or isinstance(written, Iterable))
    if isinstance(written, bytes | None) or (is_object and to_literal(written) is None):
        raise Problem(f"must be a list or {{ start, stop, step }}, not {format_value(written)}.")
    if is_scalar or is_object:
        return [written]
    if not isinstance(written, Sized):
        written = np.asarray(written) if is_array else list(islice(written, MAX_AXIS_LENGTH + 1))
    with contextlib.suppress(OverflowError):  # A range may be too long for `len`.
        if len(written) <= MAX_AXIS_LENGTH:
            return written
    raise Problem(_TOO_LONG)


def _sized_to_column(items: Any) -> Array:
    if hasattr(items, "attrs") and hasattr(items, "dims"):  # A DataArray, perhaps of a quantity.
        items = items.data
    if isinstance(items, range) and max(abs(items.start), abs(items.stop)) < 2**53 and len(items):
        return np.arange(items.start, items.stop, items.step, dtype=np.int64)
    if find_units(items) or has_mask(items) or not hasattr(items, "__array__"):
        return to_column(items if isinstance(items, list) else list(items))
    if type(items).__module__.startswith("pandas") and items.ndim == 1:
        return to_column(items.tolist())
    array = np.asarray(items)
    is_plain = array.ndim == 1 and array.dtype.kind in _DTYPES and array.dtype.char != "g"
    if is_plain and len(array) and not (array != array).any():
        return array.astype(_DTYPES[array.dtype.kind])
    return to_column(list(array))


def _unwrap_item(item: Any, position: int) -> Any:
    if is_missing(item) and not isinstance(item, float | np.floating):
        what = "a masked value" if is_masked(item) else f"{item}, a missing value,"
        raise Problem(f"has {what} at position {position}. Leave it out, or give it a value.")
    # A date keeps its unit, on which its arithmetic depends.
    return item if isinstance(item, np.datetime64 | np.timedelta64) else unwrap_scalar(item)


def _check_mixed_types(items: Sequence[Any], kinds: set[type]) -> None:
    """Among numbers, "2", "1/3", "NaN" or true beside 1 is more likely a typo than a value."""
    number = next((item for item in items if type(item) in (int, float)), None)
    if number is None:
        return
    suspects: list[Any] = [item for item in items if type(item) is str and not _is_word(item)]
    if bool in kinds and any(type(item) in (int, float) and item in (0, 1) for item in items):
        suspects += [item for item in items if type(item) is bool]
    if suspects and kinds <= {*SCALARS} and not any(map(_is_word, items)):
        raise Problem(
            f"mixes types, as in {format_value(number)} and {format_value(suspects[0])}. "
            "Make its values all numbers, all text, or all true and false."
        )


def _is_word(item: Any) -> bool:
    from sweep.spec.readers import cells  # Slow to import, and seldom needed.

    is_name = type(item) is str and (cells.could_be_name(item) or item.lower() == "none")
    return is_name and not cells.is_number(item)


def _plan_range(extent: Range) -> tuple[int, Callable[[], Array]]:
    """The number of values in a range, and a function that computes them.

    They are whole numbers if the range was written with them and holds no others; else floats.
    """
    if (extent.step is None) == (extent.num is None):
        raise Problem("needs either `step` or `num`, and not both.")
    if any(abs(end) > 1.7e308 for end in (extent.start, extent.stop)):
        raise Problem("has an end too large for a float.")
    if extent.num == 1 and extent.start != extent.stop:
        raise Problem("can't include both ends with num = 1. Raise `num`, or give a list.")
    as_integers = not any(isinstance(x, float) for x in (extent.start, extent.stop, extent.step))
    as_integers = as_integers and max(abs(extent.start), abs(extent.stop)) < 2**63
    if extent.scale == "log":
        if extent.num is None:
            raise Problem('has scale = "log", which takes `num` and not `step`.')
        return extent.num, partial(_log_range, extent, extent.num, as_integers)
    start, stop = Fraction(str(extent.start)), Fraction(str(extent.stop))
    if extent.num is not None:
        step = (stop - start) / max(1, extent.num - 1)
        return extent.num, partial(_linear_range, start, step, extent.num, as_integers)
    step = Fraction(str(extent.step))
    if step == 0 or (stop - start) / step < 0:
        sign = "negative" if stop < start else "positive"
        raise Problem(f"never gets from {extent.start} to {extent.stop}. Make `step` {sign}.")
    steps = (stop - start) / step
    if steps >= MAX_AXIS_LENGTH:
        raise Problem(f"{_TOO_LONG} Use a larger `step`.")
    # A step such as 1/3 can't be written exactly, yet is meant to reach the end.
    if round(steps) and not as_integers and abs(steps - round(steps)) < steps * Fraction(1, 10**14):
        steps = Fraction(round(steps))
        step = (stop - start) / steps
    count = math.floor(steps) + 1
    return count, partial(_linear_range, start, step, count, as_integers)


def _linear_range(start: Fraction, step: Fraction, count: int, as_integers: bool) -> Array:
    denominator = math.lcm(start.denominator, step.denominator)
    first, increment = int(start * denominator), int(step * denominator)
    fits_float = max(abs(first) + abs(increment) * count, denominator) < _MAX_EXACT_INTEGER
    numerators = first + increment * np.arange(count, dtype=np.int64 if fits_float else object)
    if as_integers and denominator == 1:
        return numerators.astype(np.int64)
    return (numerators / denominator).astype(float)  # One division, so correctly rounded.


def _log_range(extent: Range, count: int, as_integers: bool) -> Array:
    if 0 in (extent.start, extent.stop) or (extent.start < 0) != (extent.stop < 0):
        raise Problem(
            'has scale = "log", so its ends must have one sign and not be 0. '
            "They are the values themselves, not exponents."
        )
    values = np.empty(count)
    with decimal.localcontext(decimal.Context(prec=50)):
        value = decimal.Decimal(str(extent.start))
        ratio = decimal.Decimal(str(extent.stop)) / value
        factor = ratio ** (decimal.Decimal(1) / max(1, count - 1))
        for i in range(count):
            values[i] = value
            value *= factor
    return as_integers_if_whole(values) if as_integers else values


def _takes_whole_numbers(name: str, solver: Description) -> bool:
    types = solver.hints.get(name, Hint()).types
    is_annotated = "int" in types and types <= {"int", "bool", "str", "None"}
    return is_annotated or solver.declared.get(name, Parameter()).whole


def find_converter(name: str, solver: Description) -> Callable[[Any], Any] | None:
    """What `coerce_value` does to an argument's values, or None if it leaves them alone."""
    hint, declared = solver.hints.get(name, Hint()), solver.declared.get(name, Parameter())
    if _takes_whole_numbers(name, solver):
        return _to_integer
    if is_flag(name, solver) and "str" not in hint.types:
        words = {*solver.words, *declared.choices}
        return lambda value: _to_bool(value, words, hint.is_only("bool"))
    for kind in (datetime.date, datetime.datetime):
        if hint.is_only(kind.__name__):
            return lambda value: _to_date(value, kind)
    is_number = is_numeric(declared) or solver.is_annotated_as(name, int, float)
    return as_builtin if solver.declaration.batch and is_number else None


def _to_integer(value: Any) -> Any:
    is_whole = type(value) is float and value.is_integer() and abs(value) <= _MAX_EXACT_INTEGER
    return int(value) if is_whole else value


def _to_bool(value: Any, words: set[Any], is_strict: bool) -> Any:
    if type(value) is not str or value in words:
        return value
    from sweep.spec.readers.cells import FLAG_SPELLINGS  # Slow to import, and seldom needed.

    truths = FLAG_SPELLINGS | {"true": True, "false": False}
    if is_strict and value and value.lower() not in truths:
        raise Problem(
            f"must be true or false, not {format_value(value)}, which would count as true."
        )
    return truths.get(value.lower(), value)


def _to_date(value: Any, kind: type[datetime.date]) -> Any:
    if type(value) not in (str, int, float):
        return value
    with contextlib.suppress(ValueError, TypeError):
        return kind.fromisoformat(value)
    raise Problem(f"must be a {kind.__name__}, written like 2024-01-31, not {format_value(value)}.")
