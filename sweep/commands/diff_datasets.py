"""`sweep diff` where a side is a saved dataset, which has no record to compare.

Points are matched by their coordinates, and values by the rule for stores: two agree if they are
within both errors, and rounding.
"""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.outputs import (
    REPLICATE,
    find_error,
    max_over_other_dims,
    output_names,
    without_errors,
)
from sweep.analysis.parameters import stored_spec
from sweep.analysis.selection import (
    axis_kind,
    coordinate_names,
    is_label,
    plain_label,
    point_labels,
    to_strings,
)
from sweep.analysis.validation import count_statuses, prepare_results
from sweep.commands.diff import StatusChange, StoreDiff
from sweep.contract import Status
from sweep.design.design import Array
from sweep.design.units import same_units
from sweep.store import layout
from sweep.store.combining.agreement import WORST_POINTS, Discrepancy, OutputDiff
from sweep.store.combining.alignment import label_codes
from sweep.store.combining.differences import Difference
from sweep.store.dataset import open_dataset
from sweep.store.filesystem import Location
from sweep.store.layout import STATUS
from sweep.store.matching import LabelColumn

_POINT = "/"  # The dimension of the shared points. No other can have this name.
_ROUNDING, _ROUNDING_ULPS = 1e-12, 8  # As between stores.
_NOT_SETTINGS = {
    *("grid", "zip", "cases", "sample", "vary", "at", "replicates", "where", "outputs"),
    *("fixed", "numerics", "set", "solver", "extends", "drop", "inputs", "run", "figure"),
}
_BLOCK_VALUES = 2**21  # Compared at once, to bound memory.


@dataclass
class _Side:
    name: str
    dataset: xr.Dataset

    @property
    def parameters(self) -> set[str]:
        """The coordinates that say which point it is."""
        dims = set(self.dataset[STATUS].dims)
        return {
            str(name)
            for name, each in self.dataset.coords.items()
            if set(each.dims) <= dims and layout.FORMULA not in each.attrs
            if not is_label(each) or name == REPLICATE or each.attrs.get(layout.AXIS_KIND) == "grid"
            if each.ndim or axis_kind(each) != "at"
        }

    def at(self, points: Array) -> xr.Dataset:
        status = self.dataset.variables[STATUS]
        if not status.ndim:
            return self.dataset.expand_dims({_POINT: len(points)})
        indices = zip(status.dims, np.unravel_index(points, status.shape), strict=True)
        return self.dataset.isel({dim: xr.Variable(_POINT, each) for dim, each in indices})

    def labels(self, point: int) -> dict[str, Any]:
        return point_labels(self.dataset, point)


def diff_datasets(*paths: Location) -> StoreDiff:
    """Compares two datasets, of which one may be a store's. Raises `StoreError`."""
    sides, notes = [], []
    for path in paths:
        dataset, caveats = prepare_results(open_dataset(path))
        sides.append(_Side(str(path), dataset))
        notes += [f"{path}: {caveat}" for caveat in caveats]
    first, second = sides
    counts = (count_statuses(side.dataset) for side in sides)
    sizes = [sum(each.values()) - each[Status.skipped] for each in counts]
    result = StoreDiff(
        first.name, second.name, list(_differences(first, second)), sizes[0], sizes[1]
    )
    result.notes += notes
    obstacles = [
        f"No points match, since {one.name} sweeps {name}, and {other.name} has no value of it"
        for one, other in (sides, sides[::-1])
        for name in sorted(one.parameters - other.parameters - {REPLICATE})
        if one.dataset[name].size > 1 and not is_label(one.dataset[name])
    ]
    if obstacles:
        result.notes += obstacles
        return result
    points = _match_points(first, second)
    codes = np.stack([s.at(p)[STATUS].values for s, p in zip(sides, points, strict=True)])
    is_shared = ((codes == codes) & (codes != Status.skipped.value)).all(axis=0)
    is_ok = (codes == Status.ok.value).all(axis=0)
    result.shared, result.ok_in_both = int(is_shared.sum()), int(is_ok.sum())
    result.only_in_first -= result.shared
    result.only_in_second -= result.shared
    for pair in np.unique(codes[:, is_shared & (codes[0] != codes[1])], axis=1).T:
        found = points[0][(pair == codes.T).all(axis=1)]
        examples = list(map(first.labels, found[:WORST_POINTS]))
        result.statuses.append(StatusChange(Status(pair[0]), Status(pair[1]), len(found), examples))
    _align_own_dims(first, second)
    names = [without_errors(output_names(side.dataset)) for side in sides]
    for name in dict.fromkeys(names[0] + names[1]):
        if lacking := [side.name for side in sides if name not in side.dataset.data_vars]:
            result.notes.append(f"{name} is not compared: {lacking[0]} does not have it")
        else:
            result.outputs.append(_compare(name, first, second, points[:, is_ok]))
    return result


def _differences(first: _Side, second: _Side) -> Iterator[Difference]:
    """In their fixed values, settings, code and versions."""

    def contrast(subject: str, one: object, other: object) -> str:
        return f"{subject} is {one} in {first.name}, and {other} in {second.name}"

    for name in sorted(first.parameters & second.parameters):
        one, other = first.dataset[name], second.dataset[name]
        if not one.ndim and not other.ndim and np.not_equal(*_label_codes(one, other)):
            values = (plain_label(each.values[()]) for each in (one, other))
            yield Difference("spec", contrast(name, *values), is_conflict=False)
    if all(layout.SPEC in side.dataset.attrs for side in (first, second)):
        ours, theirs = (_settings(side.dataset) for side in (first, second))
        for key in sorted(ours.keys() | theirs.keys()):
            if ours.get(key) != theirs.get(key):
                texts = (json.dumps(each.get(key), ensure_ascii=False) for each in (ours, theirs))
                yield Difference("spec", contrast(key, *texts))
    ours, theirs = (_read_json(side.dataset, layout.FINGERPRINT) for side in (first, second))
    for part in sorted(ours.keys() & theirs.keys()):
        if ours[part] != theirs[part]:
            yield Difference("code", f"the solver's code differs: {part}")
    ours, theirs = (_read_json(side.dataset, layout.VERSIONS) for side in (first, second))
    for package in sorted(ours.keys() & theirs.keys()):
        if ours[package] != theirs[package]:
            yield Difference("versions", contrast(package, ours[package], theirs[package]), False)


def _settings(dataset: xr.Dataset) -> dict[str, Any]:
    """What its results depend on, by the spec, and no coordinate shows."""
    spec, names = stored_spec(dataset), coordinate_names(dataset)
    settings = {key: value for key, value in spec.items() if key not in _NOT_SETTINGS and value}
    given = {k: v for key in ("fixed", "numerics", "set") for k, v in (spec.get(key) or {}).items()}
    return settings | {name: value for name, value in given.items() if not names.find(name)}


def _read_json(dataset: xr.Dataset, key: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(dataset.attrs.get(key, "{}")))
    return {}


def _label_codes(*coordinates: xr.DataArray) -> list[Array]:
    """In each one's own shape. Labels that are equal within rounding get the same."""
    labels = [each.values.ravel() for each in coordinates]
    labels = [to_strings(e).astype(object) if e.dtype.kind in "OTUmM" else e for e in labels]
    codes = label_codes([LabelColumn(each, None) for each in labels])
    return [code.reshape(each.shape) for code, each in zip(codes, coordinates, strict=True)]


def _match_points(*sides: _Side) -> Array:
    """For each side, the flat indices of the points that both have. Repeats pair up in order."""
    keys = sorted(sides[0].parameters & sides[1].parameters)
    codes = {key: _label_codes(*(side.dataset[key] for side in sides)) for key in keys}
    tables = []
    for i, side in enumerate(sides):
        status = side.dataset.variables[STATUS]
        columns = {k: xr.Variable(side.dataset[k].dims, codes[k][i]) for k in keys}
        # A slice may be compared with a store that is larger than memory, so cut that down first.
        kept = {dim: np.ones(size, bool) for dim, size in status.sizes.items()}
        for key, column in columns.items():
            if column.ndim == 1:
                kept[column.dims[0]] &= np.isin(column.values, codes[key][1 - i])
        rows = {dim: np.flatnonzero(each) for dim, each in kept.items()}
        sizes = {dim: len(each) for dim, each in rows.items()}
        table = pd.DataFrame(
            {
                key: each.isel(rows, missing_dims="ignore").set_dims(sizes).values.ravel()
                for key, each in columns.items()
            }
        )
        flat = np.ravel_multi_index(np.ix_(*rows.values()), status.shape) if rows else 0
        table[_POINT], table[_POINT * 2] = np.ravel(flat), 0
        table[_POINT * 2] = table.groupby([*keys, _POINT * 2]).cumcount()
        tables.append(table)
    both = tables[0].merge(tables[1], on=[*keys, _POINT * 2])
    return both[[f"{_POINT}_x", f"{_POINT}_y"]].to_numpy(np.int64).T


def _align_own_dims(*sides: _Side) -> None:
    """Keeps the states and other labels that both have, where one may have just one."""
    design = {dim for side in sides for dim in side.dataset[STATUS].dims}
    own = {dim for side in sides for dim in side.dataset.dims} - design
    for dim in (dim for dim in own if all(dim in side.dataset.coords for side in sides)):
        labels = [side.dataset[dim] for side in sides]
        one, other = _label_codes(*labels)
        _, *places = np.intersect1d(one, other, return_indices=True)
        is_scalar = len(places[0]) and not all(each.ndim for each in labels)
        for side, own_labels, rows in zip(sides, labels, places, strict=True):
            if own_labels.ndim:
                side.dataset = side.dataset.isel({dim: rows[0] if is_scalar else rows})


def _compare(name: str, first: _Side, second: _Side, points: Array) -> OutputDiff:
    sides, result = (first, second), OutputDiff(name)
    outputs = [side.dataset[name] for side in sides]
    shapes = [
        {dim: n for dim, n in each.sizes.items() if dim not in side.dataset[STATUS].dims}
        for side, each in zip(sides, outputs, strict=True)
    ]
    units = [each.attrs.get("units", "") for each in outputs]
    kinds = ["text" if each.dtype.kind in "OTU" else "a number" for each in outputs]
    if kinds[0] != kinds[1] or (all(units) and not same_units(*units)):
        ours, theirs = kinds if kinds[0] != kinds[1] else (f'in "{each}"' for each in units)
        result.problem = f"it is {ours} in {first.name}, and {theirs} in {second.name}"
    elif shapes[0] != shapes[1] and all(all(each.values()) for each in shapes):
        result.problem = (
            f"it has the sizes {shapes[0]} in {first.name}, and {shapes[1]} in {second.name}"
        )
    elif shapes[0] != shapes[1] or not all(shapes[0].values()):
        return result  # They share no state.
    result.compared = points.shape[1]
    if result.problem:
        result.differing = result.compared
        return result
    step = max(1, _BLOCK_VALUES // int(np.prod([*shapes[0].values()])))
    for start in range(0, result.compared, step):
        block, dims = points[:, start : start + step], [_POINT, *shapes[0]]
        (one, error), (other, more) = (
            _read(s, name, p, dims) for s, p in zip(sides, block, strict=True)
        )
        excess, allowed = _find_excess(one, other, error + more)
        by_point = excess.reshape(len(one), -1).max(axis=1)
        result.differing += (count := int(np.count_nonzero(by_point)))
        for row in np.argsort(-by_point, kind="stable")[: min(count, WORST_POINTS)]:
            at = row, *np.unravel_index(excess[row].argmax(), excess.shape[1:])
            labels = first.labels(block[0, row])
            for dim, place in zip(shapes[0], at[1:], strict=True):
                labels[str(dim)] = plain_label(first.dataset[dim].values[place])
            values = plain_label(one[at]), plain_label(other[at])
            result.worst.append(Discrepancy(labels, *values, float(allowed[at]), float(excess[at])))
    result.worst = sorted(result.worst, key=lambda each: -each.excess)[:WORST_POINTS]
    return result


def _read(side: _Side, name: str, points: Array, dims: list[Any]) -> tuple[Array, Array]:
    """An output's values and errors. An error that is missing or NaN is zero."""
    part = side.at(points)
    values = part.variables[name].transpose(*dims)
    if (error := find_error(part, name)) is None:
        return values.values, np.zeros(values.shape)
    errors = max_over_other_dims(abs(part.variables[error]), dims).set_dims(values.sizes).values
    return values.values, np.where(np.isnan(errors), 0, errors)


def _find_excess(one: Array, other: Array, errors: Array) -> tuple[Array, Array]:
    """By how much each difference is over what is allowed, and that."""
    is_unequal = (one != other) & ~(pd.isna(one) & pd.isna(other))
    if one.dtype.kind not in "biufc":
        return np.where(is_unequal, np.inf, 0), errors
    spacings = [np.finfo(each.dtype).eps for each in (one, other) if each.dtype.kind in "fc"]
    share = max(_ROUNDING, _ROUNDING_ULPS * max(spacings)) if spacings else 0.0
    one, other = (each.astype(np.result_type(each, float)) for each in (one, other))
    with np.errstate(invalid="ignore", over="ignore"):
        allowed = errors + share * np.maximum(np.abs(one), np.abs(other))
        excess = np.maximum(np.abs(one - other) - allowed, 0)
    return np.where(is_unequal, np.where(np.isnan(excess), np.inf, excess), 0), allowed
