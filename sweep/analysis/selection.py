"""Slicing a dataset by the names and values that a user knows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.analysis.labels import as_time, plain_label, plain_labels, spelling
from sweep.errors import Refused
from sweep.names import Names

_ROUNDING = 1e-12


class NoSuchPoint(Refused, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


def coordinate_names(data: Any) -> Names:
    return Names(aliases_of(data.coords))


def aliases_of(variables: Mapping[Any, Any]) -> dict[str, list[str]]:
    return {
        str(name): f"{each.attrs.get('symbol', '')} {each.attrs.get('aliases', '')}".split()
        for name, each in variables.items()
    }


def select(data: Any, choices: Mapping[str, Any]) -> Any:
    names, chosen = coordinate_names(data), {}
    for written, choice in choices.items():
        name = names.find(written)
        if name is None:
            raise NoSuchPoint(f'There is no coordinate "{written}". {names.hint(written)}')
        chosen[name] = choice
    # Dimensions first: that may leave a derived coordinate with just one.
    for name in sorted(chosen, key=lambda name: (name not in data.dims, data[name].ndim)):
        dims = data[name].dims
        if len(dims) > 1:
            raise NoSuchPoint(f'"{name}" varies along {" and ".join(dims)}. Select by those.')
        places, is_one = _places(name, _labels_for(data[name], chosen[name]), chosen[name])
        if dims:
            data = data.isel({dims[0]: places[0] if is_one and len(places) == 1 else places})
        elif not places:
            label = plain_label(data[name].values[()])
            raise NoSuchPoint(f"There is no point in that range: {name} is {label!r}.")
    return data


def one_point(dataset: Any, choices: Mapping[str, Any]) -> int:
    """The flat number of the only point that `choices` leave."""
    dims, shape = dataset["status"].dims, dataset["status"].shape
    places = {f"place along {dim}": (dim, np.arange(dataset.sizes[dim])) for dim in dims}
    left = select(dataset.assign(places), choices)
    if open_dims := [dim for dim in dims if left[f"place along {dim}"].size != 1]:
        flags = " ".join(f"--sel {dim}={left[dim].values.ravel()[0]}" for dim in open_dims)
        raise NoSuchPoint(f"That is more than one point. Choose one, as with {flags}")
    return int(np.ravel_multi_index([left[name].item() for name in places], shape)) if dims else 0


def _labels_for(coordinate: Any, choice: Any) -> Any:
    """Durations are stored as whole nanoseconds, and can be chosen as those or as durations."""
    labels = np.atleast_1d(coordinate.values)
    if labels.dtype.kind == "i" and coordinate.attrs.get("units") == "nanoseconds":
        given = [choice.start, choice.stop] if isinstance(choice, slice) else np.ravel(choice)
        if any(as_time(each, "m") is not None for each in given):
            return labels.astype("m8[ns]")
    return labels


def _places(name: str, labels: Any, choice: Any) -> tuple[list[int], bool]:
    """And whether the choice is one label, rather than a list or a range."""
    if isinstance(choice, slice):
        return np.flatnonzero(_within(name, labels, choice))[:: choice.step].tolist(), False
    is_text = labels.dtype.kind in "OTU"
    if is_text and isinstance(choice, list | tuple) and (whole := spelling(labels, choice)).any():
        return np.flatnonzero(whole).tolist(), True  # A list that is itself a label.
    is_one = not isinstance(choice, list | tuple) and not np.ndim(choice)
    if isinstance(choice, list | tuple) and (is_text or labels.dtype.kind in "mM"):
        values = list(choice)
    elif np.asarray(choice).dtype.kind in "mM":
        values = list(np.ravel(choice))
    else:
        values = np.array(choice, dtype=object).ravel().tolist()
    places = []
    for value in values:
        if not (found := _matching(labels, value)).any():
            raise NoSuchPoint(
                f"There is no point with {name} = {plain_label(value)!r}. {_nearest(labels, value)}"
            )
        places += np.flatnonzero(found).tolist()
    return places, is_one


def _within(name: str, labels: Any, span: slice) -> Any:
    given = [end for end in (span.start, span.stop) if end is not None]
    if labels.dtype.kind in "mM":
        ends = [as_time(end, labels.dtype.kind) for end in given]
        if any(end is None for end in ends):
            raise NoSuchPoint(f'A range of "{name}" needs ends such as {plain_label(labels[0])!r}.')
        low = labels.min() if span.start is None else min(ends)
        return (labels >= low) & (labels <= (labels.max() if span.stop is None else max(ends)))
    if labels.dtype.kind not in "biuf":
        raise NoSuchPoint(f'"{name}" is not a number, so it has no range. List values.')
    ends = [-np.inf if span.start is None else span.start]
    ends += [np.inf if span.stop is None else span.stop]
    within = (labels >= min(ends)) & (labels <= max(ends))
    return within | _close(labels, ends[0]) | _close(labels, ends[1])


def _matching(labels: Any, value: Any) -> Any:
    if labels.dtype.kind in "mM":
        time = as_time(value, labels.dtype.kind)
        return np.zeros(len(labels), bool) if time is None else labels == time
    if labels.dtype.kind in "OTU":
        return spelling(labels, value)
    found = labels == value
    return _close(labels, value) if not found.any() and _is_number(value) else found


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


def _close(labels: Any, value: float) -> Any:
    if labels.dtype.kind != "f":
        return np.zeros(len(labels), dtype=bool)
    return np.isclose(labels, value, rtol=_ROUNDING, atol=0)


def _nearest(labels: Any, value: Any) -> str:
    if isinstance(value, str) and labels.dtype.kind in "iuf" and {",", ":"} & set(value):
        return f"Give one value, or a list such as {labels[:2].tolist()}."
    distinct = np.array(list(dict.fromkeys(plain_labels(labels))))
    if len(distinct) > 8 and distinct.dtype.kind in "iuf" and _is_number(value):
        closest = np.sort(distinct[np.argsort(np.abs(distinct.astype(float) - value))[:2]])
        return f"The nearest are {closest[0]} and {closest[1]}."
    return f"It has {', '.join(map(str, distinct[:8]))}{', ...' if len(distinct) > 8 else '.'}"
