"""Which error estimate still applies to a variable, after the user has changed the dataset.

A dataset carries a sample of its values and errors, taken as it was opened. Comparing with that
shows whether `NAME_error` still belongs to NAME. A variable that is a multiple of an output, plus
a constant, gets that multiple of the output's error. Any other has no known error.
"""

import contextlib
import functools
import json
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.outputs import (
    ROUNDING_ULPS,
    find_error,
    is_from_file,
    is_lazy,
    max_over_other_dims,
    real_outputs,
)
from sweep.analysis.selection import join_names
from sweep.contract import error_name, error_subject
from sweep.design.design import Array, stratified_points
from sweep.errors import Refused
from sweep.store import layout
from sweep.store.arrays import json_labels

_PROBED_POINTS = 64  # At which a new variable is compared with each output.
_MIN_POINTS_FOR_A_FIT = 4  # Fewer may lie on a straight line by chance.
_NEGLIGIBLE = 1e-3  # A residual of that fit which does not matter, as a share of the error.

_UNKNOWN = (
    "The error of {names} is not known, because %s. Values are taken as exact, so a sign or a "
    'turn may be that of numerical noise. To state the error, set ds["{error}"].'
)
_COMPUTED = _UNKNOWN % "it is not an output as the solver gave it"
_STALE = _UNKNOWN % "it was changed after the run and its error was not"
_DROPPED = _UNKNOWN % "it was left out of this dataset"
_ARITHMETIC = (
    "The error of {names} went through the same arithmetic as the values and status, so it may no "
    'longer bound them. To state the error, set ds["{error}"] in a dataset without status.'
)

_Indices = dict[Hashable, Array]  # Of some points, along each dimension.


def repair_errors(
    dataset: xr.Dataset, names: Iterable[str], is_status_changed: bool
) -> tuple[xr.Dataset, list[str]]:
    """The dataset with the right error, or none, for each of `names`; and any caveats."""
    tracer = _ErrorTracer(dataset, is_status_changed)
    stale, repaired, names_by_caveat = [], {}, dict[str, list[str]]()
    for name in names:
        error, own = tracer.trace(name), error_name(name)
        if error.source and own in dataset.coords:  # A parameter has the name that it would need.
            error = _Error(caveat=_COMPUTED)
        if error.caveat:
            names_by_caveat.setdefault(error.caveat, []).append(name)
        if error.source is None and find_error(dataset, name):
            stale.append(own)
        elif error.source and (error.source, error.factor) != (own, 1):
            repaired[own] = (dataset.variables[error.source] * error.factor).copy(deep=False)
            repaired[own].attrs = {}
    caveats = [
        caveat.format(names=join_names(each), error=error_name(each[0]))
        for caveat, each in names_by_caveat.items()
    ]
    return dataset.drop_vars(stale).assign(repaired) if stale or repaired else dataset, caveats


def find_changed(dataset: xr.Dataset, names: Iterable[str]) -> set[str]:
    """Those of `names` that no longer have the values that the solver gave, as far as it shows."""
    return set(filter(_ErrorTracer(dataset, False).is_changed, names))


@dataclass(frozen=True)
class _Error:
    """The variable `source` times `factor`; or zero. `caveat` says why that may be wrong."""

    source: str | None = None
    factor: float = 1.0
    caveat: str = ""


class _ErrorTracer:
    """Finds each variable's error, by comparing a dataset with its sample."""

    def __init__(self, dataset: xr.Dataset, is_status_changed: bool) -> None:
        self._dataset, self._variables = dataset, dataset.variables
        self._errors: dict[str, _Error] = {}
        self._sample = _load_sample(dataset)
        self._sampled = self._sample.get("values", {})
        self._from_file = {name for name, each in self._variables.items() if is_from_file(each)}
        self._has_errors = any(error_subject(str(name)) is not None for name in dataset.data_vars)
        self._is_status_computed = layout.STATUS in dataset and layout.STATUS not in self._from_file
        # Arithmetic between two datasets drops the attributes in which they differ.
        attrs = dataset.attrs.keys()
        lost_attrs = layout.SWEEP_FORMAT in attrs and not {layout.SPEC, layout.HISTORY} <= attrs
        self._had_arithmetic = is_status_changed or (lost_attrs and self._is_status_computed)

    def trace(self, name: str) -> _Error:
        if name not in self._errors:
            own = find_error(self._dataset, name)
            self._errors[name] = self._check_own(name, own) if own else self._infer(name)
        return self._errors[name]

    def is_changed(self, name: str) -> bool:
        is_replaced = layout.STATUS in self._from_file and name not in self._from_file
        if name not in self._sample.get("outputs", [name]):
            return True
        if self._had_arithmetic or (sampled := self._match_sample(name, name)) is None:
            return self._had_arithmetic or is_replaced
        indices, old_values, _ = sampled
        is_equal = _are_equal(self._read(name, indices), old_values)
        return not is_equal or (is_replaced and self._sample["is_partial"])

    def _check_own(self, name: str, own: str) -> _Error:
        """For a variable that has a `NAME_error`."""
        if self._had_arithmetic:
            return _Error(own, caveat=_ARITHMETIC)
        is_replaced = own in self._from_file and name not in self._from_file
        if (sampled := self._match_sample(name, name)) is None:
            return _Error(caveat=_STALE) if is_replaced else _Error(own)
        indices, old_values, old_errors = sampled
        values, errors = self._read(name, indices), self._read(own, indices)
        is_partial = self._sample["is_partial"]  # The rest may have been changed in other ways.
        if _are_equal(values, old_values):
            return _Error(caveat=_STALE) if is_partial and is_replaced else _Error(own)
        factor = _fit_factor(old_values, old_errors, values, self._variables[name].dtype)
        if _are_equal(errors, old_errors):
            return _Error(caveat=_STALE) if factor is None or is_partial else _Error(own, factor)
        is_all_computed = self._is_status_computed and own not in self._from_file
        is_rescaled = factor is not None and _are_equal(errors, factor * old_errors, rtol=1e-6)
        return _Error(own, caveat=_ARITHMETIC if is_all_computed and not is_rescaled else "")

    def _infer(self, name: str) -> _Error:
        """For a variable that has no `NAME_error`."""
        variable = self._variables[name]
        # The attribute that names an output's error survives renaming and most arithmetic.
        linked = variable.attrs.get(layout.ERROR_ATTRIBUTE, "")
        linked = "" if error_subject(linked) is None else linked
        if name in self._sampled or linked == error_name(name):
            return _Error(caveat=_DROPPED)
        if error_subject(name) is not None or (not linked and self._is_as_solved(name)):
            return _Error()
        unknown = _Error(caveat=_COMPUTED if linked or self._sample or self._has_errors else "")
        if is_lazy(self._dataset) or not variable.size:
            return unknown
        for orphan, subject in self._orphans.items():  # The subject may have been renamed to this.
            if sampled := self._match_sample(subject, name):
                indices, values, errors = sampled
                factor = _fit_factor(values, errors, self._read(name, indices), variable.dtype)
                if factor is not None and _are_equal(self._read(orphan, indices), errors):
                    return _Error(orphan, factor)
            elif orphan == linked and {name, orphan} <= self._from_file:
                return _Error(orphan)
        return self._inherit(name, linked) or unknown

    def _inherit(self, name: str, linked: str) -> _Error | None:
        """From an output of which it is a linear function, at points all over the dataset."""
        variable = self._variables[name]
        points = stratified_points(variable.size, _PROBED_POINTS)
        along_dims = np.unravel_index(points, variable.shape or 1)
        indices = dict(zip(variable.dims, along_dims, strict=False))
        new = self._read(name, indices)
        others = [each for each in real_outputs(self._dataset) if each != name]
        inexact = [each for each in others if find_error(self._dataset, each)]
        exact = [x for x in others if not linked and x not in inexact and self._is_as_solved(x)]
        exact = [x for x in exact if layout.ERROR_ATTRIBUTE not in self._variables[x].attrs]
        for other in sorted(inexact, key=lambda each: error_name(each) != linked) + exact:
            error = self.trace(other) if other in inexact else _Error()
            if error.caveat or not set(self._variables[other].dims) <= set(variable.dims):
                continue
            old = self._read(other, indices)
            if not error.source and _look_like_float32(old):  # Rescaling hides their rounding.
                error = _Error(other, ROUNDING_ULPS * float(np.finfo(np.float32).eps))
            errors = error.factor * self._read(error.source, indices) if error.source else 0 * old
            if (factor := _fit_factor(old, errors, new, variable.dtype)) is not None:
                return _Error(error.source, error.factor * factor)
        return None

    def _is_as_solved(self, name: str) -> bool:
        if layout.STATUS in self._from_file and name not in self._from_file:
            return False
        if name in self._sample.get("outputs", ()):
            return True
        if self._orphans and layout.STATUS in self._from_file:
            return False
        return not self._sample or "serializer" in self._variables[name].encoding  # From zarr.

    @functools.cached_property
    def _orphans(self) -> dict[str, str]:
        """The errors whose outputs have gone, with the names of those."""
        known = set(map(error_name, self._sampled))
        known |= {str(each.attrs.get(layout.ERROR_ATTRIBUTE)) for each in self._variables.values()}
        subjects = {str(k): error_subject(str(k)) for k in self._dataset.data_vars if k in known}
        return {k: v for k, v in subjects.items() if v is not None and v not in self._dataset}

    def _match_sample(self, sampled: str, name: str) -> tuple[_Indices, Array, Array] | None:
        """Where the sample's points are in `name`, and the old values and errors of `sampled`."""
        noted = self._sampled | self._sample.get("exact", {})
        if sampled not in noted or (located := self._sample_indices) is None:
            return None
        values, errors = np.array(noted[sampled], float)
        dims = self._variables[name].dims
        if not set(dims) <= located.keys():
            return None
        table = np.array([located[dim] for dim in (None, *dims)])
        distinct = np.unique(table, axis=1, return_index=True)[1]
        chosen = distinct[(table[:, distinct] >= 0).all(axis=0)]
        if len(chosen):
            current = self._read(name, {dim: located[dim][chosen] for dim in dims})
            chosen = chosen[np.isfinite(current + values[chosen])]
        if not len(chosen):
            return None
        return {dim: located[dim][chosen] for dim in dims}, values[chosen], errors[chosen]

    @functools.cached_property
    def _sample_indices(self) -> _Indices | None:
        """By dimension, each sampled point's index or -1. The key None is for the scalar labels."""
        labels, coordinates = self._sample["labels"], self._dataset.coords.variables
        count = len(next(iter((self._sampled | self._sample.get("exact", {})).values()))[0])
        known = {k: v for k, v in coordinates.items() if layout.FORMULA not in v.attrs}
        if any(not each.ndim and name not in labels for name, each in known.items()):
            return None  # It may have been selected from several stores.
        if any(isinstance(v, list) and k not in known for k, v in labels.items()):
            return None  # A dimension has been reduced away.
        located: _Indices = {}
        for dim in (None, *self._dataset.sizes):
            columns = [
                (
                    json_labels(np.atleast_1d(each.values)),
                    np.broadcast_to(np.array(labels[name], object), count),
                )
                for name, each in known.items()
                if name in labels and each.dims == (() if dim is None else (dim,))
            ]
            if columns or dim is None:
                located[dim] = np.array([_find_row(columns, point) for point in range(count)])
        # A dimension without labels is matched by position, which holds only if it is whole.
        for dim, (size, indices) in self._sample["places"].items():
            if self._dataset.sizes.get(dim) == size:
                located[dim] = np.array(indices)
        return located

    def _read(self, name: str, indices: _Indices) -> Array:
        variable = self._variables[name]
        pointwise = {dim: xr.Variable("/", indices[dim]) for dim in variable.dims if dim in indices}
        loaded = variable.isel(pointwise).compute(scheduler="synchronous").astype(float)
        values = max_over_other_dims(loaded, ["/"]).values
        return np.broadcast_to(values, len(next(iter(indices.values()), [0])))


def _load_sample(dataset: xr.Dataset) -> dict[str, Any]:
    """From its attributes; or, after `xarray.open_zarr`, from the store that it names."""
    text, source = dataset.attrs.get(layout.SAMPLE_ATTRIBUTE), str(dataset.encoding.get("source"))
    is_from_run = layout.SWEEP_FORMAT in dataset.attrs
    if text is None and is_from_run and Path(source, layout.PRIVATE).is_dir():
        from sweep.store.dataset import open_dataset

        with contextlib.suppress(Refused, OSError):
            stored = open_dataset(Path(source)).attrs
            if stored.get(layout.HISTORY) == dataset.attrs.get(layout.HISTORY):
                text = stored.get(layout.SAMPLE_ATTRIBUTE)
    with contextlib.suppress(TypeError, ValueError):
        return json.loads(text or "{}")
    return {}


def _find_row(columns: list[tuple[Array, Array]], point: int) -> int:
    """The index of the only row that has all of the point's labels, or -1."""
    matches = np.ones(1, bool)
    for labels, wanted in columns:
        label = wanted[point]
        matches = matches & (labels == label if label == label else labels != labels)
    return int(matches.argmax()) if np.count_nonzero(matches) == 1 else -1


def _look_like_float32(values: Array) -> bool:
    """Whether they fill the digits of a float32 and no more. Whole numbers do not."""
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        is_narrow = (values.astype(np.float32) == values).all()
    return bool(is_narrow and (np.ldexp(np.frexp(values)[0], 20) % 1).any() and (values % 1).any())


def _are_equal(first: Array, second: Array, rtol: float = 0) -> bool:
    return bool(np.allclose(first, second, rtol, 0, equal_nan=True))


def _fit_factor(old: Array, errors: Array, new: Array, dtype: np.dtype[Any]) -> float | None:
    """|a|, if `new` is a × `old` + b up to rounding and a small part of the errors."""
    known = np.isfinite(old) & np.isfinite(new)
    old, errors, new = old[known], np.nan_to_num(np.abs(errors[known]), posinf=0), new[known]
    if len(old) and _are_equal(old, new):
        return 1.0
    if len(old) < _MIN_POINTS_FOR_A_FIT:
        return None
    low, high, largest = old.argmin(), old.argmax(), np.abs(old).argmax()
    eps = np.finfo(dtype if dtype.kind == "f" else float).eps
    with np.errstate(all="ignore"):
        # Through the origin first: values that hardly vary give no good slope of their own.
        for slope, x, y in (
            (new[largest] / old[largest], 0, 0),
            ((new[high] - new[low]) / (old[high] - old[low]), old[low], new[low]),
        ):
            rounding = ROUNDING_ULPS * eps * (np.abs(new).max() + abs(slope * old[largest]))
            tolerance = rounding + abs(slope) * _NEGLIGIBLE * errors
            fits = np.abs(new - y - slope * (old - x)) <= tolerance
            if math.isfinite(slope) and slope and fits.all():
                return float(abs(slope))
    return None
