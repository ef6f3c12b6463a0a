"""A dataset's parameters: which vary, which vary together, and which have no effect."""

import contextlib
import functools
import json
from collections.abc import Hashable, Sequence
from importlib.metadata import entry_points
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.outputs import REPLICATE, AnalysisError, RealOutput, is_from_file
from sweep.analysis.selection import coordinate_names, is_label, is_numeric, join_names, look_up
from sweep.contract import Declaration, declaration_of
from sweep.design.design import Array
from sweep.design.domain import conditional_parameters, describe_no_effect
from sweep.expressions import parse
from sweep.store import layout


class SweptParameter:
    """A numeric coordinate along one dimension. For one with a single value, `dim` is None."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        self.dataset, self.name, self.coordinate = dataset, name, dataset[name]
        self.dim = next(iter(self.coordinate.dims), None)

    @functools.cached_property
    def labels(self) -> Array:
        """Its values, as floats."""
        return self.coordinate.values.astype(float)

    @functools.cached_property
    def covariates(self) -> list[str]:
        """The other parameters that vary along its dimension, but for those derived from it."""
        is_derived = layout.FORMULA in self.coordinate.attrs
        inputs = parse(self.coordinate.attrs[layout.FORMULA]).names if is_derived else frozenset()

        def is_independent(other: xr.DataArray) -> bool:
            if layout.FORMULA in other.attrs:
                return is_derived and other.attrs.get(layout.ROLE) == "argument"
            if self.was_fixed(other):
                return other.name not in inputs
            if layout.AXIS_KIND in other.attrs and other.name != self.dim:
                # Computed from an axis, such as 100 * ds.x, which kept the attributes.
                return layout.AXIS_KIND not in self.dataset[self.dim].attrs
            if is_derived:
                return other.attrs.get(layout.ROLE) == "argument"
            # Where a dataset has lost its roles, only what shares a dimension by name is a label.
            presumed = "label" if self.dim in (self.name, other.name) else "argument"
            return other.attrs.get(layout.ROLE, presumed) != "label"

        return [
            str(name)
            for name, other in self.dataset.coords.items()
            if self.dim in other.dims and name != self.name and is_independent(other)
            if _varies(other.variable, self.dim)
        ]

    @property
    def is_grid_axis(self) -> bool:
        """Whether it has a dimension to itself."""
        return self.name == self.dim and not self.covariates

    @functools.cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """The lower and upper indices of adjacent points that differ in this parameter alone."""
        others = [self.dataset[name] for name in self.covariates]
        if self.dim is None or any(other.ndim > 1 for other in others):
            return np.empty(0, int), np.empty(0, int)
        codes = [pd.factorize(other.values)[0] for other in others]
        order = np.lexsort([self.labels, *codes])
        lower, upper = order[:-1], order[1:]
        paired = self.labels[lower] < self.labels[upper]
        for code in codes:
            paired &= code[lower] == code[upper]
        return lower[paired], upper[paired]

    def sort_indices(self, output: RealOutput) -> Array:
        """The indices of its finite values, ascending. Raises if `output` has no slope in it."""
        if self.dim not in output.sizes:
            raise AnalysisError(f'"{output.name}" is not a function of "{self.name}".')
        if self.covariates:
            raise AnalysisError(
                f'"{self.name}" moves together with {", ".join(self.covariates)}, so its own '
                "effect can't be told. Put it in [grid], or use `correlations`."
            )
        order = np.argsort(self.labels)
        order = order[np.isfinite(self.labels[order])]
        if len(order) < 2 or not np.diff(self.labels[order]).all():
            raise AnalysisError(f'"{self.name}" needs two finite values or more, and no repeats.')
        return order

    def was_fixed(self, other: xr.DataArray) -> bool:
        """Whether `other` had one value in each joined store, and is no label added later."""
        if layout.AXIS_KIND in other.attrs:  # An axis that was cut down to one value.
            return is_from_file(other) and other.name != self.dim
        if layout.ROLE in other.attrs:
            return False
        spec = stored_spec(self.dataset)
        if any(other.name in (spec.get(table) or ()) for table in ("fixed", "numerics", "set")):
            return True
        is_from_run = layout.SWEEP_FORMAT in self.dataset.attrs
        is_new_dim = is_from_run and layout.AXIS_KIND not in self.dataset[self.dim].attrs
        return "serializer" in other.encoding or (is_from_file(other) and is_new_dim)


def find_parameter(dataset: xr.Dataset, written: str) -> SweptParameter:
    """By name, symbol or alias. Raises unless it is numeric and varies along one dimension."""
    name = look_up(coordinate_names(dataset), written, "parameter", AnalysisError)
    labels = dataset[name]
    if labels.ndim > 1:
        along = " and ".join(map(str, labels.dims))
        raise AnalysisError(f'"{name}" varies along {along}. Use one of those.')
    if labels.size < 2:
        raise AnalysisError(f'"{name}" has just one value here. Sweep it, or do not select it.')
    if not is_numeric(labels) or name == REPLICATE:
        raise AnalysisError(f'"{name}" is not a numeric parameter.')
    return SweptParameter(dataset, name)


def swept_parameters(dataset: xr.Dataset) -> list[SweptParameter]:
    """The numeric parameters that the spec varies: no states, labels or derived values."""
    dims = list(dataset[layout.STATUS].dims if layout.STATUS in dataset else dataset.dims)
    parameters = []
    for name, labels in dataset.coords.items():
        if labels.ndim != 1 or not is_numeric(labels) or layout.FORMULA in labels.attrs:
            continue
        (dim,) = labels.dims
        is_row_number = is_label(labels) and labels.attrs.get(layout.AXIS_KIND) != "grid"
        if dim in dims and dim != REPLICATE and not is_row_number and len(np.unique(labels)) > 1:
            parameters.append(SweptParameter(dataset, str(name)))
    return sorted(parameters, key=lambda each: dims.index(each.dim))


def swept_ranges(dataset: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The least and the greatest finite value of each swept parameter."""
    finite = {
        each.name: each.labels[np.isfinite(each.labels)] for each in swept_parameters(dataset)
    }
    return {name: (float(v.min()), float(v.max())) for name, v in finite.items() if len(v)}


def parameter_caveats(dataset: xr.Dataset, parameters: Sequence[SweptParameter]) -> list[str]:
    """A caveat for each parameter that is confounded, or that the solver's settings switch off."""
    caveats = [
        f"{join_names(others)} changed together with {each.name} between the stores that were "
        f"joined, so a change between them is not the effect of {each.name} alone."
        for each in parameters
        if (others := [name for name in each.covariates if each.was_fixed(each.dataset[name])])
    ]
    # The conditions are the installed solver's, so older stores get these caveats too.
    declaration = _built_in_declaration(str(dataset.attrs.get(layout.SOLVER_REFERENCE)))
    declared = conditional_parameters(declaration)
    for name in (each.name for each in parameters if each.name in declared):
        needed = parse(declared[name].used_if).names
        present = sorted(needed & dataset.coords.keys() - declaration.states.keys())
        labels = xr.broadcast(*(dataset[each] for each in present))
        values = {str(each.name): each.values.ravel() for each in labels}
        states = {state: state in dataset.coords for state in declaration.states}
        caveats += describe_no_effect(name, declared[name], values | states)
    return caveats


def stored_spec(dataset: xr.Dataset) -> dict[str, Any]:
    """The spec that the run was given. Empty if the dataset has lost it."""
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(dataset.attrs.get(layout.SPEC, "{}")))
    return {}


@functools.cache
def _built_in_declaration(reference: str) -> Declaration:
    """A dataset may come from anyone, so only a built-in solver is ever imported for it."""
    if reference.isidentifier():
        for each in entry_points(group="sweep.solvers", name=reference):
            if each.dist and each.dist.name == "sweep-engine":
                return declaration_of(each.load())
    return Declaration()


def _varies(labels: xr.Variable, dim: Hashable) -> bool:
    if not labels.size:
        return False
    first = labels.isel({dim: 0})
    return bool(((labels != first) & ~(labels.isnull() & first.isnull())).any())
