"""Formulas of outputs, evaluated over the outputs' own dimensions, with propagated errors.

Each uncertain output is moved to both ends of its error in turn, and then all are moved together.
A formula's error is the larger of the sum of the single changes and the joint changes. That is
the usual first-order bound for small errors, and it holds at a kink or a jump too.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.contract import error_name, error_subject
from sweep.design.design import SCALARS, Array, Design, Points
from sweep.design.results import Column, default_dim_name
from sweep.expressions import Expression, ExpressionError
from sweep.expressions.values import object_column

ROUNDING = 2 * float(np.finfo(float).eps)  # Relative, of a number that a solver has computed.
_MAX_FOR_ALL_CORNERS = 4
_MAX_SIDE_BY_SIDE = 2**14  # Values in one evaluation.
_DEFAULT_DIM = re.compile(r".+_dim_(\d+)")


def chain_of(name: str, formulas: Mapping[str, Expression]) -> dict[str, Expression]:
    """Those of `formulas`, in their order of dependency, that go into the one called `name`."""
    needed = {name}
    for each in reversed(list(formulas)):
        if each in needed:
            needed |= formulas[each].names
    return {each: formula for each, formula in formulas.items() if each in needed}


def names_read(chain: Mapping[str, Expression]) -> set[str]:
    """The names that some formulas take from elsewhere."""
    return set[str]().union(*(each.names for each in chain.values())) - chain.keys()


def result_dims(name: str, operands: Mapping[str, Collection[str]]) -> tuple[str, ...]:
    """The dimensions of the formula `name`, given those of its operands."""
    ordered = sorted(operands, key=lambda each: (-len(operands[each]), each))
    return tuple(dict.fromkeys(_shared_dim(name, d) for each in ordered for d in operands[each]))


def is_default_dim(dim: str) -> bool:
    """Whether a dimension is named after its output, for want of a name of its own."""
    return bool(_DEFAULT_DIM.fullmatch(dim))


def given_operands(
    names: Collection[str], design: Design, states: Mapping[str, Array], points: Points
) -> dict[str, Column]:
    """Those of `names` that are states or values of the design, as columns at `points`."""
    operands = {k: Column(v[None], (k,)) for k, v in states.items() if k in names}
    for name, value in design.values(points, names).items():
        if name in names:
            operands[name] = Column(value if name in design.varying else _to_column(value))
    return operands


def evaluate_with_error(
    chain: Mapping[str, Expression],
    given: Mapping[str, Column],
    outputs: Mapping[str, Column],
    count: int,
) -> dict[str, Column]:
    """The last formula of `chain` at `count` points; and its error, unless it is text.

    Raises `ExpressionError` if it has no value at some point, or if its operands don't fit.
    """
    name, read = list(chain)[-1], names_read(chain)
    used = {k: v for k, v in {**given, **outputs}.items() if k in read}
    layout = _Layout.of(name, used, count)
    values = {each: layout.spread(column) for each, column in used.items()}
    errors = {
        each: _error_of(values[each], outputs.get(error_name(each)), used[each], layout)
        for each in sorted(used.keys() & outputs.keys())
        if values[each].dtype.kind == "f" and error_subject(each) is None
    }
    stated = [each for each in errors if error_name(each) in outputs]
    if (text := chain[name].text) in errors:  # Just the name of an output.
        return {
            name: layout.to_column(values[text]),
            error_name(name): layout.to_column(errors[text]),
        }
    with np.errstate(all="ignore"):
        result, error = _propagate(chain, values, errors, stated, math.prod(layout.shape))
    found = {name: result} if error is None else {name: result, error_name(name): error}
    return {each: layout.to_column(data) for each, data in found.items()}


def _propagate(
    chain: Mapping[str, Expression],
    values: dict[str, Array],
    errors: dict[str, Array],
    stated: list[str],
    size: int,
) -> tuple[Array, Array | None]:
    result, divisors = _evaluate(chain, values, size)
    if result.dtype == object:
        return result, None
    has_pole = np.zeros(size, bool)

    def changes(shifts: list[dict[str, Array]]) -> Iterator[Array]:
        """Few values are evaluated side by side, since then the cost is that of each call."""
        together = max(1, _MAX_SIDE_BY_SIDE // max(size, 1))
        for part in (shifts[k : k + together] for k in range(0, len(shifts), together)):
            moved = {
                name: np.concatenate([data + each[name] if name in each else data for each in part])
                for name, data in values.items()
            }
            other, other_divisors = _evaluate(chain, moved, size * len(part))
            for before, flat in zip(divisors, other_divisors, strict=True):
                after = flat.reshape(len(part), size)
                has_pole[((np.sign(before) != np.sign(after)) & (after == after)).any(0)] = True
            other = other.reshape(len(part), size)
            yield from np.where(other == result, 0, other - result)

    # Finite, so that a branch which ignores an output has a value however large its error is.
    reach = {k: np.where(np.isfinite(values[k]), np.fmin(v, 1e300), 0) for k, v in errors.items()}
    singles = changes([{name: sign * each} for name, each in reach.items() for sign in (1, -1)])
    total, rising = np.zeros(size), {}
    for name, error in errors.items():
        up, down = next(singles), next(singles)
        # One side may be outside the formula's domain, as in the root of a number near zero.
        effect = np.fmax(np.abs(up), np.abs(down))
        total += np.where(np.isfinite(error) | (effect == 0), effect, error)
        rising[name] = np.where(up < down, -reach[name], reach[name])
    corners = [
        {k: s * rising[k] for k, s in zip(stated, each, strict=True)}
        for each in _corners(len(stated))
    ]
    for joint in map(np.abs, changes(corners)):
        total = np.where(joint > total, joint, total)
    total += _rounding(result)
    return result, np.where(result != result, np.nan, np.where(has_pole, np.inf, total))


def _corners(count: int) -> Iterable[tuple[int, ...]]:
    """Signs for moving this many outputs at once. A positive one raises the result."""
    if count > _MAX_FOR_ALL_CORNERS:
        return (1,) * count, (-1,) * count
    return itertools.product((1, -1), repeat=count) if count > 1 else ()


def _evaluate(
    chain: Mapping[str, Expression], values: Mapping[str, Array], size: int
) -> tuple[Array, list[Array]]:
    """The last formula's value, and that of each expression that the formulas divide by."""
    known, divisors = dict(values), []
    for name, formula in chain.items():
        data, is_unknown = formula.evaluate_with_unknowns(known, size)
        is_text = data.dtype.kind in "OU"
        known[name] = np.where(is_unknown, "" if is_text else np.nan, data)
        known[name] = known[name].astype(object if is_text else float)
        divisors += [each.evaluate_with_unknowns(known, size)[0] for each in formula.divisors]
    return known[name], divisors


def _rounding(values: Array) -> Array:
    """A whole number of modest size is taken as exact, since it may be a count or a code."""
    size = np.abs(values)
    is_exact = ~np.isfinite(values) | ((values == np.floor(values)) & (size < 2**31))
    return np.where(is_exact, 0, ROUNDING * size)


def _error_of(values: Array, stated: Column | None, column: Column, layout: "_Layout") -> Array:
    rounding = _rounding(values)
    if column.data.dtype != float:
        rounding *= np.finfo(column.data.dtype).eps / np.finfo(float).eps
    if stated is None or stated.data.dtype.kind != "f":
        return rounding
    data = np.abs(stated.data)
    if data.shape != column.data.shape:  # One error stands for a whole array.
        return rounding + layout.spread(Column(data.reshape(len(data), -1).max(1, initial=0)))
    return rounding + layout.spread(Column(data, column.dims))


def _to_column(value: Any) -> Array:
    """A fixed value, as a column that holds for all points."""
    if isinstance(value, SCALARS):
        return np.array([value], object if isinstance(value, str) else None)
    return np.reshape(value, 1) if isinstance(value, list | np.ndarray) else object_column([value])


def _shared_dim(name: str, dim: str) -> str:
    """Axes that have no names of their own are matched by position."""
    match = _DEFAULT_DIM.fullmatch(dim)
    return default_dim_name(name, int(match[1])) if match else dim


@dataclass(frozen=True)
class _Layout:
    """The axes of a formula's result, over which its operands are broadcast by name."""

    name: str
    shape: tuple[int, ...]  # With the points first.
    like: Column  # With the dimensions and labels.

    @classmethod
    def of(cls, name: str, operands: Mapping[str, Column], count: int) -> "_Layout":
        dims = result_dims(name, {each: column.dims for each, column in operands.items()})
        sizes: dict[str, tuple[str, int]] = {}
        labels: dict[str, Array] = {}
        units: dict[str, str] = {}
        for each, column, dim, size in _each_axis(operands):
            shared = _shared_dim(name, dim)
            first, expected = sizes.setdefault(shared, (each, size))
            own = column.coordinates.get(dim)
            if own is not None and not np.array_equal(labels.setdefault(shared, own), own):
                raise ExpressionError(f"{each} has other labels than {first}. Make them alike.")
            if dim in column.coordinate_units:
                units[shared] = column.coordinate_units[dim]
            if size != expected:
                raise ExpressionError(
                    f"{each} has {size:,} values, but {first} has {expected:,}. To combine each "
                    'with each, name their dimensions, as in sweep.Output(dims="t").'
                )
        has_own_dims = all(column.has_own_dims for column in operands.values())
        like = Column(np.empty(0), dims, labels, {}, units, has_own_dims)
        return cls(name, (count, *(sizes[dim][1] for dim in dims)), like)

    def spread(self, column: Column) -> Array:
        """The operand at each element of the result, in one dimension."""
        data = column.data
        if data.dtype.kind == "c" and not data.imag.any():  # A neighbour's result was complex.
            data = data.real
        if len(self.shape) > 1:
            places = [1 + self.like.dims.index(_shared_dim(self.name, d)) for d in column.dims]
            padded = data.reshape(data.shape + (1,) * (len(self.shape) - data.ndim))
            data = np.moveaxis(padded, range(1, data.ndim), places)
        flat = data if data.shape == self.shape else np.broadcast_to(data, self.shape)
        return flat.reshape(-1).astype(float if data.dtype.kind == "f" else data.dtype, copy=False)

    def to_column(self, flat: Array) -> Column:
        return replace(self.like, data=flat.reshape(self.shape))


def _each_axis(operands: Mapping[str, Column]) -> Iterator[tuple[str, Column, str, int]]:
    for name in sorted(operands):
        column = operands[name]
        for dim, size in zip(column.dims, column.shape, strict=True):
            yield name, column, dim, size
