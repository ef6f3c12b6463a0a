"""Turning flattened results into columns of their stored type, with named dimensions.

Nothing is rounded: a value that can't be stored exactly is a `ResultError` for its point.
"""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from operator import itemgetter
from typing import Any

import numpy as np

from sweep.contract import Output, Status, error_subject
from sweep.design.design import Array, Points, select_points
from sweep.design.results import (
    MAX_OUTPUT_BYTES,
    Cause,
    Column,
    ResultGroup,
    default_dim_name,
    is_all_nan,
)
from sweep.design.study import Study, is_requested
from sweep.design.units import same_units
from sweep.names import Names, find_name_problem
from sweep.worker.results import IMMUTABLE_TYPES, UNNAMED, Labelled, ResultError, unwrap

_FLOAT_TYPES = {float, np.float64, np.float32, bool, np.bool_}
_UNDECLARED = Output()


def from_records(study: Study, points: Points, records: Sequence[Any]) -> Iterator[ResultGroup]:
    """Group a plain solver's results, a dict per point. Only the unstorable ones fail."""
    try:
        outputs = stack_records(records, {str(key): key for key in records[0]})
        yield ResultGroup(points, build_columns(study, points, outputs))
        return
    except ResultError as error:
        if len(records) == 1:
            yield ResultGroup(points, cause=Cause.create(Status.error, str(error)))
            return
    by_layout = defaultdict(list)
    for row, record in enumerate(records):
        by_layout[frozenset((name, _layout(value)) for name, value in record.items())].append(row)
    half = len(records) // 2
    first, *others = by_layout.values()
    # With the longest series early, a store grows once for the batch, and not for each point.
    others.sort(key=lambda rows: -sum(map(_size, records[rows[0]].values())))
    parts = [first, *others] if others else [range(half), range(half, len(records))]
    for rows in parts:
        part = select_points(points, np.array(rows))
        yield from from_records(study, part, [records[row] for row in rows])


def from_arrays(study: Study, points: Points, outputs: Mapping[str, Any]) -> list[ResultGroup]:
    """Group a batch solver's results, which have the points first and may be ragged."""
    if not any(_holds_arrays(unwrap(value)) for value in outputs.values()):
        return [ResultGroup(points, build_columns(study, points, outputs))]
    records = [{k: _get_row(v, row) for k, v in outputs.items()} for row in range(len(points))]
    return list(from_records(study, points, records))


def _size(value: Any) -> int:
    return getattr(unwrap(value), "size", 1)


def _holds_arrays(data: Array | None) -> bool:
    return data is not None and data.dtype == object and np.ndarray in map(type, data.flat)


def _get_row(value: Any, row: int) -> Any:
    if not isinstance(value, Labelled):
        item = None if value is None else value[row]
        return item.item() if isinstance(item, np.generic) else item
    data = value.data[row, ...]
    data = data.item() if _holds_arrays(data) else data
    dims = value.dims if len(value.dims) == data.ndim else (UNNAMED,) * data.ndim
    return replace(value, data=data, dims=dims)


def _layout(value: Any) -> Hashable:
    """Equal for values that can be stacked."""
    if type(value) is np.ndarray:
        return value.shape, value.dtype
    if type(value) is Labelled:
        return value.data.shape, value.layout
    return None if value is None else (isinstance(value, str), value != value)


def stack_records(records: Sequence[Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    """Stack dicts or tuples by output. `keys` gives each output's key or position."""
    if set(map(len, records)) != {len(keys)}:
        # Records that merely differ are split, and never get this message.
        raise ResultError("two outputs have one name.")
    try:
        return {name: stack(list(map(itemgetter(key), records))) for name, key in keys.items()}
    except KeyError:
        raise ResultError("the records differ in their outputs.") from None


def stack(values: list[Any]) -> Any:
    """Stack one output's values, with the points first. Raises `ResultError` if they differ."""
    first, kinds = values[0], set(map(type, values))
    if kinds <= _FLOAT_TYPES:
        return np.fromiter(values, float, len(values))
    if kinds <= IMMUTABLE_TYPES:
        return np.array(values, dtype=object)
    if len(set(map(_layout, values))) > 1:
        raise ResultError("the records differ in their layout.")
    if isinstance(first, Labelled):
        return replace(first, data=np.stack([each.data for each in values]))
    return None if first is None else np.stack(values)


def build_columns(study: Study, points: Points, outputs: Mapping[str, Any]) -> dict[str, Column]:
    """Check and convert outputs that have the points first, or raise `ResultError`."""
    _check_names(study, outputs)
    columns, listed = {}, None if study.outputs is None else set(study.outputs)
    for name, value in outputs.items():
        if value is None or not (is_requested(name, listed) or name in study.wanted_if_returned):
            continue
        if reason := find_name_problem(name, is_output=True):
            raise ResultError(f'the name of the output "{name}" {reason}. Rename it.')
        data = unwrap(value)
        if name in study.design.names or name in study.states:
            _check_echo(study, points, name, data)
            continue
        declared = study.solver.declaration.outputs.get(name, _UNDECLARED)
        data = _to_stored_type(name, data, declared)
        if data.nbytes > MAX_OUTPUT_BYTES * len(data):
            raise ResultError(f'the output "{name}" takes over 1 GiB at one point. Split it.')
        attributes = value.attributes if isinstance(value, Labelled) else {}
        if isinstance(value, Labelled) and value.dims and UNNAMED not in value.dims:
            units = {k: v for k, v in value.coordinate_units.items() if k in value.coordinates}
            columns[name] = Column(data, value.dims, value.coordinates, attributes, units)
        elif data.ndim == 1 and (not declared.dims or is_all_nan(data)):
            columns[name] = Column(data, attributes=attributes)
        else:
            dims = _name_dims(study, name, data.shape[1:], declared)
            columns[name] = Column(data, dims, {}, attributes, has_own_dims=bool(declared.dims))
    _check_error_units(study, columns)
    return columns


def _check_error_units(study: Study, columns: Mapping[str, Column]) -> None:
    for name, column in columns.items():
        units, subject = column.attributes.get("units"), error_subject(name)
        if units and subject is not None and subject in columns:
            declared = study.solver.declaration.outputs.get(subject, _UNDECLARED)
            own = declared.units or columns[subject].attributes.get("units", units)
            if not same_units(units, own):
                raise ResultError(
                    f'"{name}" is in "{units}", but "{subject}" is in "{own}". Convert it.'
                )


def _check_names(study: Study, returned: Collection[str]) -> None:
    # A declared output may be left out at some points. Another name may be a slip of the pen.
    required = [] if study.solver.declaration.outputs else sorted(study.required)
    for name in (name for name in (*(study.outputs or ()), *required) if name not in returned):
        if name in study.wanted_if_returned:
            known = Names.from_list([*returned, *sorted(study.design.names)])
            problem = f'the spec uses "{name}", which is no parameter, and which the solver did not'
            hint = known.hint(name, otherwise="Where an output has no value, return None for it.")
            raise ResultError(f"{problem} return. {hint}")
        hint = Names.from_list(returned).hint(name, otherwise="Return it, or None for it.")
        raise ResultError(f'`outputs` has "{name}", which the solver did not return. {hint}')
    if not returned:
        raise ResultError("the solver returned no outputs.")
    # A misspelt name would leave the declared output NaN at points that are ok.
    declared = study.solver.declaration.outputs
    others = [name for name in returned if name not in declared and error_subject(name) is None]
    if others and (absent := [name for name in study.promised_outputs if name not in returned]):
        for name in others:
            if meant := get_close_matches(name, absent, 1, 0.8):
                raise ResultError(
                    f'the solver declares the output "{meant[0]}", but returned "{name}". '
                    "Correct the name, or else return None for the first."
                )


def _check_echo(study: Study, points: Points, name: str, data: Array) -> None:
    """An output may have an input's name only if it is that input, which is stored already."""
    given = (study.states if name in study.states else study.design.values(points, [name]))[name]
    per_point = name in study.design.varying
    if per_point and given.dtype == object and data.ndim > 1:  # Lists on an axis.
        with contextlib.suppress(ValueError):
            given = np.array(given.tolist())
    if data.shape[1:] != np.shape(given)[per_point:] or not np.all(
        (data == given) | ((data != data) & (given != given))
    ):
        raise ResultError(f'the output "{name}" differs from the input of that name. Rename it.')


def _name_dims(study: Study, name: str, shape: tuple[int, ...], output: Output) -> tuple[str, ...]:
    sizes = {state: len(values) for state, values in study.states.items()}
    if output.dims:
        expected = tuple(sizes.get(dim, dim) for dim in output.dims)
        if len(shape) != len(expected) or any(
            isinstance(size, int) and size != actual
            for size, actual in zip(expected, shape, strict=True)
        ):
            raise ResultError(
                f'the output "{name}" has the shape {shape}, but its declared dimensions '
                f"{', '.join(output.dims)} have the shape {expected}."
            )
        return tuple(output.dims)
    # An axis is taken for a state only if no other reading is possible.
    dims = []
    for i, size in enumerate(shape):
        fitting = [state for state in sizes if sizes[state] == size]
        certain = len(fitting) == 1 and shape.count(size) == 1
        dims.append(fitting[0] if certain else default_dim_name(name, i))
    return tuple(dims)


def _to_stored_type(name: str, data: Array, declared: Output) -> Array:
    wanted = None if declared.dtype is None else np.dtype(declared.dtype)
    kinds = set(map(type, data.flat)) if data.dtype == object else {data.dtype.type}
    text = [issubclass(kind, str) for kind in kinds]
    if any(text):
        if not all(text) and any(each == each for each in data.flat if not isinstance(each, str)):
            raise ResultError(f'the output "{name}" mixes text and numbers.')
        if wanted is not None and wanted.kind != "U":
            raise ResultError(f'the output "{name}" is text, but is declared as {wanted}.')
        return _to_text(name, data)
    if wanted is not None and wanted.kind in "cU" and not np.any(data == data):
        return np.full(data.shape, np.nan)
    if wanted is None:
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        wanted = np.dtype(complex if is_complex else float)
        if data.dtype.kind in "bfc":
            return data.astype(wanted, copy=False)
    elif wanted.kind == "U":
        raise ResultError(f'the output "{name}" is a number, but is declared as text.')
    if data.dtype == wanted:
        return data
    may_round = declared.dtype is not None and wanted.kind in "fc"  # As for a declared float32.
    if (stored := _cast_exactly(data, wanted, may_round)) is None:
        raise ResultError(
            f'the output "{name}" has a value that {wanted} can\'t hold exactly. Declare a type '
            'that can, as in sweep.Output(dtype="int64", fill=-1), or return it as text.'
        )
    return stored


def _cast_exactly(data: Array, dtype: np.dtype[Any], may_round: bool) -> Array | None:
    """None if a value would change, or with `may_round`, only if it would overflow."""
    if data.dtype.kind == "c" and dtype.kind != "c":
        return None
    try:
        with np.errstate(all="ignore", over="raise"):
            stored = data.astype(dtype)
    except (ArithmeticError, TypeError, ValueError):
        return None
    if may_round:
        return stored
    # Only Python compares a large whole number with a float exactly.
    may_differ = np.abs(stored) >= 2.0**53 if dtype.kind in "fc" else np.ones(data.shape, bool)
    before = [each.item() if isinstance(each, np.generic) else each for each in data[may_differ]]
    return stored if stored[may_differ].tolist() == before else None


def _to_text(name: str, data: Array) -> Array:
    texts = [str(text) if text == text else "" for text in data.flat]
    try:
        "".join(texts).encode()
    except UnicodeError:
        raise ResultError(f'the output "{name}" is text that is not valid Unicode.') from None
    return np.array(texts, dtype=object).reshape(data.shape)
