"""Selection by any coordinate, under its name, symbol or alias, and labels as text.

The text that is printed for a label always selects it. A missing label is an error, and is never
replaced by the nearest one.
"""

import contextlib
import datetime
import enum
import json
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sweep.design.design import Array, unwrap_scalar
from sweep.errors import Refused
from sweep.names import Names
from sweep.store.layout import AXIS_KIND, ROLE, STATUS

_RTOL = 1e-12  # So that 0.1 + 0.2 selects 0.3.
_MAX_LISTED, _MAX_JOINED = 8, 6  # Labels in a message, and names.
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER_TYPES = (int, float, np.number)
_TIME_TYPES = (str, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


class SelectionError(Refused, KeyError):
    """The dataset has no such coordinate or label."""

    def __str__(self) -> str:
        return str(self.args[0])


def select(
    data: Any, choices: Mapping[str, Any], conditions: Iterable[str] = (), hide: bool = True
) -> Any:
    """Slices a Dataset or DataArray by a label, a list or a slice for each name, and by formulas.

    A name may also be an output's, or a dimension without labels, which goes by position. Points
    that can't be sliced away are masked: in `status`, and if told to `hide` them, in the outputs.
    """
    names = selectable_names(data)
    chosen = {
        look_up(names, written, "coordinate or output", SelectionError): choice
        for written, choice in choices.items()
    }
    outputs = {name: chosen.pop(name) for name in list(chosen) if name in _outputs(data)}
    # Dimensions first: that may leave a derived coordinate with just one.
    for name in sorted(chosen, key=lambda name: (name not in data.dims, data[name].ndim)):
        dims, choice = data[name].dims, chosen[name]
        if len(dims) > 1:
            outputs[name] = choice
            continue
        indices, is_scalar = _find_indices(name, _comparable_labels(data[name], choice), choice)
        if dims:
            data = data.isel({dims[0]: indices[0] if is_scalar and len(indices) == 1 else indices})
        elif not indices:
            label = plain_label(data[name].values[()])
            raise SelectionError(f"There is no point in that range: {name} is {label!r}.")
    return _select_where(data, outputs, conditions, hide) if outputs or conditions else data


def _select_where(
    data: Any, choices: Mapping[str, Any], formulas: Iterable[str], hide: bool
) -> Any:
    from sweep.analysis.conditions import Condition, apply_conditions

    is_array = not hasattr(data, "data_vars")
    name = next(iter(_outputs(data)), "/")
    dataset = data.to_dataset(name=name) if is_array else data
    conditions = [Condition.parse(each, _selectable(dataset)) for each in formulas] + [
        Condition.from_choice(key, choice, key == STATUS or dataset[key].dtype.kind in "OTUM")
        for key, choice in choices.items()
    ]
    dataset = apply_conditions(dataset, conditions, hide)
    return dataset[name].rename(data.name) if is_array else dataset


def find_point(dataset: Any, choices: Mapping[str, Any], conditions: Iterable[str] = ()) -> int:
    """The number of the one point that these select. Raises if there are more, or none."""
    dims, shape = dataset[STATUS].dims, dataset[STATUS].shape
    indices = {f"index along {dim}": (dim, np.arange(dataset.sizes[dim])) for dim in dims}
    left = select(dataset.assign_coords(indices), choices, conditions, hide=False)
    if not left[STATUS].size:
        raise SelectionError("There is no point in that range.")
    if open_dims := [dim for dim in dims if left[f"index along {dim}"].size != 1]:
        status = left[STATUS].variable
        place = np.argmax(status.notnull().values) if status.dtype.kind == "f" else 0
        first = point_labels(left, int(place))
        flags = " ".join(f"--sel {dim}={first[dim]}" for dim in open_dims)
        raise SelectionError(f"That is more than one point. Choose one, as with {flags}")
    return int(np.ravel_multi_index([left[name].item() for name in indices], shape)) if dims else 0


def point_labels(dataset: Any, point: int) -> dict[str, Any]:
    """The label along each dimension of the point at this flat index of `status`."""
    status = dataset.variables[STATUS]
    indices = zip(status.dims, np.unravel_index(point, status.shape or 1), strict=False)
    return {str(dim): plain_label(dataset[dim].values[index]) for dim, index in indices}


def selectable_names(data: Any) -> Names:
    """Finds the coordinates, dimensions and outputs of `data`. In a clash, a coordinate wins."""
    return Names(collect_aliases(_selectable(data)))


def _selectable(data: Any) -> dict[Any, Any]:
    return {**_outputs(data), **{dim: data[dim] for dim in data.dims}, **data.coords}


def _outputs(data: Any) -> Mapping[Any, Any]:
    """An array is its own output, unless a coordinate has its name."""
    if hasattr(data, "data_vars"):
        return data.data_vars
    return {} if data.name is None or data.name in data.coords else {data.name: data}


def coordinate_names(data: Any) -> Names:
    """Finds the coordinates of `data` by name, symbol or alias."""
    return Names(collect_aliases(data.coords))


def collect_aliases(variables: Mapping[Any, Any]) -> dict[str, list[str]]:
    """Each variable's symbol and aliases, from its attributes."""
    return {
        str(name): f"{each.attrs.get('symbol', '')} {each.attrs.get('aliases', '')}".split()
        for name, each in variables.items()
    }


def look_up(names: Names, written: str, what: str, error: type[Refused]) -> str:
    """The name that `written` means. Raises `error`, with a hint, if there is no such `what`."""
    if (name := names.find(str(written))) is None:
        raise error(f'There is no {what} "{written}". {names.hint(str(written))}')
    return name


def is_numeric(labels: Any) -> bool:
    """Whether an array holds integers or floats."""
    return labels.dtype.kind in "iuf"


def is_label(coordinate: Any) -> bool:
    """Whether it only names the points, as row numbers do, and is not given to the solver."""
    return coordinate.attrs.get(ROLE) == "label"


def axis_kind(coordinate: Any) -> str:
    """Such as "zip" or "sobol". One that doesn't say is taken for an axis of a grid."""
    return coordinate.attrs.get(AXIS_KIND, "grid")


def join_names(names: Iterable[str]) -> str:
    """Such as "a, b and c"; if there are many, "a, b and 7 more"."""
    names = list(names)
    if len(names) > _MAX_JOINED:
        names = [*names[: _MAX_JOINED - 1], f"{len(names) - _MAX_JOINED + 1:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def plain_label(label: Any) -> Any:
    """A label as a Python value. A date or a duration becomes the text that selects it."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if isinstance(label, np.timedelta64):
        return str(pd.Timedelta(label)).removesuffix(" 00:00:00")
    return unwrap_scalar(label)


def plain_labels(labels: Array) -> list[Any]:
    """`plain_label` of each, as a flat list."""
    flat = labels.ravel()
    return list(map(plain_label, flat)) if labels.dtype.kind in "mM" else flat.tolist()


def to_strings(values: Array) -> Array:
    """Like `astype(str)`, which would cut a long duration short."""
    if values.dtype.kind == "m":
        return np.array(plain_labels(values)).reshape(values.shape)
    return values.astype(str)


def _comparable_labels(coordinate: Any, choice: Any) -> Any:
    """Durations are stored as whole nanoseconds, and can be chosen as those or as durations."""
    labels = np.atleast_1d(coordinate.values)
    if labels.dtype.kind == "i" and coordinate.attrs.get("units") == "nanoseconds":
        given = [choice.start, choice.stop] if isinstance(choice, slice) else np.ravel(choice)
        if any(_parse_time(each, "m") is not None for each in given):
            return labels.astype("m8[ns]")
    return labels


def _find_indices(name: str, labels: Any, choice: Any) -> tuple[list[int], bool]:
    """The indices that `choice` selects, and whether it is one label, not a list or a range."""
    if isinstance(choice, slice):
        return np.flatnonzero(_match_range(name, labels, choice))[:: choice.step].tolist(), False
    is_text, is_list = labels.dtype.kind in "OTU", isinstance(choice, list | tuple)
    if is_text and is_list and (matches := _match_text(labels, choice)).any():
        return np.flatnonzero(matches).tolist(), True  # A list that is itself a label.
    is_scalar = not is_list and not np.ndim(choice)
    if is_list and (is_text or labels.dtype.kind in "mM"):
        values = list(choice)
    elif np.asarray(choice).dtype.kind in "mM":
        values = list(np.ravel(choice))
    else:
        values = np.array(choice, dtype=object).ravel().tolist()
    indices = []
    for value in values:
        if not (matches := _match_value(labels, value)).any():
            raise SelectionError(
                f"There is no point with {name} = {plain_label(value)!r}. {_hint(labels, value)}"
            )
        indices += np.flatnonzero(matches).tolist()
    return indices, is_scalar


def _match_range(name: str, labels: Any, span: slice) -> Any:
    if labels.dtype.kind in "mM":
        given = [end for end in (span.start, span.stop) if end is not None]
        ends = [_parse_time(end, labels.dtype.kind) for end in given]
        if any(end is None for end in ends):
            example = plain_label(labels[0])
            raise SelectionError(f'A range of "{name}" needs ends such as {example!r}.')
        low = labels.min() if span.start is None else min(ends)
        return (labels >= low) & (labels <= (labels.max() if span.stop is None else max(ends)))
    if labels.dtype.kind not in "biuf":
        raise SelectionError(f'"{name}" is not a number, so it has no range. List values.')
    if not all(isinstance(end, numbers.Real | None) for end in (span.start, span.stop)):
        raise SelectionError(f'A range of "{name}" needs numbers for its ends.')
    ends = [-np.inf if span.start is None else span.start]
    ends += [np.inf if span.stop is None else span.stop]
    within = (labels >= min(ends)) & (labels <= max(ends))
    return within | _match_close(labels, ends[0]) | _match_close(labels, ends[1])


def _match_value(labels: Any, value: Any) -> Any:
    if labels.dtype.kind in "mM":
        time = _parse_time(value, labels.dtype.kind)
        return np.zeros(len(labels), bool) if time is None else labels == time
    if labels.dtype.kind in "OTU":
        return _match_text(labels, value)
    exact = labels == value
    may_be_rounded = not exact.any() and isinstance(value, _NUMBER_TYPES)
    return _match_close(labels, value) if may_be_rounded else exact


def _match_close(labels: Any, value: float) -> Any:
    if labels.dtype.kind != "f":
        return np.zeros(len(labels), dtype=bool)
    return np.isclose(labels, value, rtol=_RTOL, atol=0)


def _match_text(labels: Array, value: Any) -> Array:
    """Which text labels spell `value`, such as "0.5", "None", "[1, 2]" or "2020-01-01"."""
    if isinstance(value, enum.Enum):
        for each in (value.name, f"{type(value).__name__}.{value.name}", value.value):
            if (matches := _match_text(labels, each)).any():
                break
        return matches
    if (exact := labels == str(value)).any():
        return exact
    return np.array([_spells(str(label), value) for label in labels], bool)


def _spells(label: str, value: Any) -> bool:
    if value is None or isinstance(value, bool | np.bool_):
        return label.lower() in (str(value).lower(), json.dumps(unwrap_scalar(value)))
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return bool(pd.Timedelta(label) == pd.Timedelta(value))
        if _DATE.match(str(value)):
            return bool(_DATE.match(label) and pd.Timestamp(label) == pd.Timestamp(value))
        if isinstance(value, numbers.Real):
            return float(label) == value
    is_list = isinstance(value, list | tuple)
    return is_list and _normalise_list(label) == _normalise_list(str(list(value)))


def _normalise_list(text: str) -> str:
    """The text of a list or a tuple, with one kind of brackets and quotes, and no spaces."""
    return text.translate(str.maketrans("()'", '[]"', " ")).replace(",]", "]")


def _parse_time(value: Any, kind: str) -> Any:
    """A date, for NumPy's kind "M", or a duration, for "m"; None if `value` is not one."""
    if isinstance(value, _TIME_TYPES):
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            time = pd.Timestamp(value) if kind == "M" else pd.Timedelta(value)
            if time is not pd.NaT and getattr(time, "tz", None) is None:
                return time.to_numpy()
    return None


def _hint(labels: Any, value: Any) -> str:
    if isinstance(value, str) and is_numeric(labels) and {",", ":"} & set(value):
        low, high = labels.min(), labels.max()
        return f"Give one value, a list such as {labels[:2].tolist()}, or a range: {low}:{high}."
    distinct = np.array(list(dict.fromkeys(plain_labels(labels))))
    are_many = len(distinct) > _MAX_LISTED
    if are_many and is_numeric(distinct) and isinstance(value, _NUMBER_TYPES):
        closest = np.sort(distinct[np.argsort(np.abs(distinct.astype(float) - value))[:2]])
        return f"The nearest are {closest[0]} and {closest[1]}."
    return f"It has {', '.join(map(str, distinct[:_MAX_LISTED]))}{', ...' if are_many else '.'}"
