"""`statics --search`: a dataset's solver, bound to the search for counterexamples to its signs."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.conditions import Condition, recorded_conditions
from sweep.analysis.counterexamples import Box, Counterexample, Results, Search, Target
from sweep.analysis.effects import Effect, Example
from sweep.analysis.error_estimates import find_changed
from sweep.analysis.outputs import AnalysisError, output_names
from sweep.analysis.parameters import stored_spec, swept_ranges
from sweep.analysis.selection import axis_kind, coordinate_names, join_names, plain_label
from sweep.analysis.stored_derivatives import is_derivative
from sweep.analysis.validation import count_not_ok, is_stochastic
from sweep.commands.dataset_solver import DatasetSolver, Solved, open_solver, sample_ok_points
from sweep.contract import FAILURES, Status, error_name
from sweep.design.design import Array, stratified_points
from sweep.store import layout
from sweep.store.layout import STATUS

DEFAULT_BUDGET = 60.0

_CHECKED_POINTS = 3  # Stored ones, solved again to show that it is the same solver.
_MAX_ANCHORS = 4096
_LOG_RATIO = 20  # An axis over a wider range is searched in logarithms, if it is spaced so.


class CounterexampleSearch:
    """Call it with the effects of a sign table, which it adds to. Returns caveats and notes.

    `solver` is a reference or a function, if not the one that the dataset names.
    """

    def __init__(self, dataset: xr.Dataset, solver: Any = None, budget: float | None = None):
        budget = DEFAULT_BUDGET if budget is None else budget
        if not isinstance(budget, int | float) or not 0 < budget < math.inf:
            raise AnalysisError(f"budget must be a number of seconds above 0, not {budget!r}.")
        if STATUS not in dataset:
            raise AnalysisError("A search needs the dataset's `status`. Keep it in the selection.")
        if "masked" in count_not_ok(dataset):
            raise AnalysisError(
                "Some points are masked, and a search can't tell which others that rules out. "
                "Select by a condition with ds.sweep.sel or --sel, or search the whole dataset."
            )
        self._dataset, self._given, self._budget = dataset, solver, budget
        self._conditions = [
            Condition.parse(text, dataset.variables) for text in recorded_conditions(dataset)
        ]
        self._anchors = sample_ok_points(dataset, _MAX_ANCHORS, np.random.default_rng(0))
        if not len(self._anchors):
            raise AnalysisError("No point is ok, so there is nothing to search between.")
        self._tried, self._failed, self._is_complete = 0, 0, True

    def __call__(self, effects: list[Effect]) -> tuple[list[str], list[str]]:
        """Raises `Refused` if the solver can't be found, or does not give the stored results."""
        effects = [each for each in effects if each.sign != "mixed"]
        added = find_changed(self._dataset, {each.output.name for each in effects})
        effects = [each for each in effects if each.output.name not in added]
        caveats = _describe_differing(added)
        # A stored derivative costs several solves, so the rows that need one are searched apart.
        groups = [[e for e in effects if _needs_derivative(e) == need] for need in (False, True)]
        searched = []
        for group in filter(None, groups):
            with open_solver(self._dataset, self._given, self._spec_changes(group)) as solver:
                if solver.study.solver.takes_rng or is_stochastic(self._dataset):
                    raise AnalysisError(
                        "The solver draws random numbers, so a search would find its noise. Use "
                        "replicates, without --search."
                    )
                box = _make_box(solver, self._anchors)
                pairs = [(effect, target) for effect in group for target in _targets(effect, box)]
                caveats += _describe_unfit(group, pairs)
                names = {target.output for _, target in pairs}
                differing = _check_solver(solver, self._anchors, names)
                caveats += _describe_differing(differing)
                if pairs := [pair for pair in pairs if pair[1].output not in differing]:
                    self._search(solver, box, pairs, self._budget * len(group) / len(effects))
                    searched += pairs
        return caveats, self._notes(searched) if searched else []

    def _search(
        self, solver: DatasetSolver, box: Box, pairs: list[tuple[Effect, Target]], seconds: float
    ) -> None:
        names = list(dict.fromkeys(target.output for _, target in pairs))
        search = Search(box, functools.partial(self._solve, solver, names), seconds)
        self._is_complete &= search.run([target for _, target in pairs])
        for effect, target in pairs:
            example = self._describe(target, target.found) if target.found else None
            effect.add_search(target.direction, target.points, example, box.ranges)
        # Of two directions that were both found, the later is likely the rarer.
        for effect, target in sorted(pairs, key=lambda pair: -pair[1].points):
            if target.found and effect.sign == "mixed" and effect.rule is None:
                effect.rule = search.find_rule(target)

    def _spec_changes(self, effects: list[Effect]) -> dict[str, Any]:
        """So that just the outputs and derivatives of these effects are computed."""
        dataset, spec = self._dataset, stored_spec(self._dataset)
        used = [each.output.name for each in effects]
        used += [name for each in self._conditions for name in each.variables.values()]
        used = [name for name in dict.fromkeys(used) if name in output_names(dataset)]
        is_nested = any(is_derivative(dataset[name]) for name in used)
        if is_nested or spec.get("locate") or spec.get("optimize"):
            return {}
        of = list(dict.fromkeys(each.output.name for each in effects))
        by = list(dict.fromkeys(e.parameter.name for e in effects if _needs_derivative(e)))
        return {"outputs": used, "derivatives": {"of": of, "by": by} if by else None}

    def _solve(
        self, solver: DatasetSolver, names: list[str], values: dict[str, Array], deadline: float
    ) -> Results:
        solved = solver.solve(values, deadline)
        self._tried += int(np.count_nonzero(solved.statuses))
        self._failed += int(np.isin(solved.statuses, FAILURES).sum())
        is_selected, results = self._select(solver, solved, values), {}
        for name in names:
            width = self._dataset[name].size // self._dataset[STATUS].size
            found = np.where(is_selected[:, None], solved.numbers(name, width), np.nan)
            results[name] = found, solved.errors(error_name(name), width)
        return results

    def _select(self, solver: DatasetSolver, solved: Solved, values: Mapping[str, Array]) -> Array:
        """Which of the points meet the conditions by which the dataset's were chosen."""
        is_selected = solved.statuses == Status.ok.value
        if not self._conditions or not is_selected.any():
            return is_selected
        rows = np.flatnonzero(is_selected)
        given = solver.study_at(values).design.values(rows) | {STATUS: np.int8(Status.ok)}
        for condition in self._conditions:
            columns = {}
            for name in condition.variables.values():
                stored = self._dataset[name]
                if name in given or name in self._dataset.coords:
                    columns[name] = np.broadcast_to(given.get(name, stored.values), len(rows))
                elif stored.dtype.kind in "biuf":
                    columns[name] = solved.numbers(name, 1)[rows, 0]
                else:
                    columns[name] = solved.items(name)[rows]
            points = xr.Dataset({name: ("/", each) for name, each in columns.items()})
            is_selected[rows] &= condition.evaluate(points).values
        return is_selected

    def _describe(self, target: Target, found: Counterexample) -> Example:
        dataset = self._dataset
        own = {
            d: n for d, n in dataset[target.output].sizes.items() if d not in dataset[STATUS].dims
        }
        element = zip(own, np.unravel_index(found.element, [*own.values()] or 1), strict=False)
        states = {str(dim): plain_label(dataset[dim].values[i]) for dim, i in element}
        shown = [k for k in found.points if dataset[k].ndim or k == target.parameter]
        start, end = (
            {k: plain_label(found.points[k][i]) for k in shown} | states for i in range(2)
        )
        if target.is_derivative:
            return {"at": start, "derivative": found.values[0], "error": found.values[1]}
        return {"from": start, "to": end, "values": list(found.values)}

    def _notes(self, pairs: list[tuple[Effect, Target]]) -> list[str]:
        notes = [f"The search solved {self._tried:,} points."]
        if not self._is_complete:
            notes[0] += (
                f" It ended with its budget of {self._budget:g} s: a larger one looks closer."
            )
        if self._failed:
            notes.append(f"{self._failed:,} of them failed, and prove nothing.")
        if noisy := dict.fromkeys(e.name for e, t in pairs if t.met_noise and not t.found):
            notes.append(
                f"Some changes of {join_names(noisy)} between the points look like numerical "
                "noise, and are not counted."
            )
        return notes


def _may_move(coordinate: xr.DataArray) -> bool:
    """Whether it has values between its stored ones, by itself, as far as the dataset shows."""
    if coordinate.ndim != 1 or coordinate.dtype.kind != "f" or layout.FORMULA in coordinate.attrs:
        return False
    (dim,) = coordinate.dims
    tied = [
        each
        for each in coordinate.coords.values()
        if each.dims == (dim,) and layout.FORMULA not in each.attrs
        if each.attrs.get(layout.ROLE) in ("argument", "input")
    ]
    return axis_kind(coordinate[dim]) != "zip" or len(tied) < 2


def _needs_derivative(effect: Effect) -> bool:
    """Whether its parameter must stay at the stored values, where a derivative gives the sign."""
    return effect.derivative is not None and not _may_move(effect.parameter.coordinate)


def _make_box(solver: DatasetSolver, anchors: Array) -> Box:
    dataset, study = solver.dataset, solver.study
    declared, ranges, logarithmic = study.solver.declared, {}, set()
    for name, (low, high) in (swept_ranges(dataset) | _sampled_ranges(dataset)).items():
        is_discrete = name in declared and (declared[name].whole or declared[name].choices)
        if name in solver.parameters and _may_move(dataset[name]) and low < high:
            if not is_discrete and name not in study.numerics:
                ranges[name] = low, high
            if (
                low * _LOG_RATIO < high
                and low > 0
                and np.nanmedian(dataset[name]) < (high - low) / 8
            ):
                logarithmic.add(name)
    values = {k: v for k, v in solver.values_at(anchors).items() if k not in ranges}
    return Box(ranges, frozenset(logarithmic), values, len(anchors))


def _sampled_ranges(dataset: xr.Dataset) -> dict[str, tuple[float, float]]:
    """Those of `[sample]`, which its points do not quite reach, if the dataset has them all."""
    sample, names, ranges = stored_spec(dataset).get("sample") or {}, coordinate_names(dataset), {}
    for written, ends in sample.get("ranges", {}).items():
        name = names.find(written)
        if name and isinstance(ends, list) and dataset[name].ndim == 1:
            column = dataset[name]
            rows = dataset[column.dims[0]].values
            is_whole = len(rows) >= sample["n"] and np.array_equal(rows, np.arange(len(rows)))
            if is_whole and ends[0] <= column.min() and column.max() <= ends[1]:
                ranges[name] = float(ends[0]), float(ends[1])
    return ranges


def _targets(effect: Effect, box: Box) -> list[Target]:
    """For each direction that nothing has shown yet. None if the parameter can't be searched."""
    output, name = effect.output.name, effect.parameter.name
    directions = [each for each in (1, -1) if not effect.tally.significant[each]]
    if name in box.ranges:
        return [Target(output, name, each) for each in directions]
    if effect.derivative and box.ranges and _needs_derivative(effect):
        return [
            Target(effect.derivative.name, name, each, is_derivative=True) for each in directions
        ]
    return []


def _describe_unfit(effects: list[Effect], pairs: list[tuple[Effect, Target]]) -> list[str]:
    searched = {effect.parameter.name for effect, _ in pairs}
    names = dict.fromkeys(e.parameter.name for e in effects if e.parameter.name not in searched)
    caveat = (
        f"The signs in {join_names(names)} were not searched. A search moves only parameters that "
        "are floats, and are swept on their own: no whole numbers, states, numerics or zips."
    )
    return [caveat] if names else []


def _describe_differing(names: set[str]) -> list[str]:
    caveat = f"Not searched, for differing from what the solver gives: {join_names(sorted(names))}."
    return [caveat] if names else []


def _check_solver(solver: DatasetSolver, anchors: Array, names: set[str]) -> set[str]:
    """The outputs that it does not give as they are stored. Raises if that is all of them."""
    points = anchors[stratified_points(len(anchors), _CHECKED_POINTS)]
    found = list(solver.compare(points, sorted(names), within_errors=True)) if names else []
    differing = {name for _, name, _ in found}
    if found and (STATUS in differing or differing == names):
        raise AnalysisError(
            f"The solver does not give the stored results ({found[0][2]}), so a search would be of "
            "another model. Run the spec again, or name the solver as it was with --solver."
        )
    return differing
