"""Running the searches of a group of points in step, and turning their answers into results."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.contract import Status, error_name, error_subject
from sweep.design.design import Array, to_point_array
from sweep.design.results import Cause, Column, ResultGroup
from sweep.expressions import ExpressionError, parse
from sweep.layers.interface import Trials, columns_at
from sweep.layers.optimize.calibration import Calibration
from sweep.layers.optimize.layer import bound_name
from sweep.layers.optimize.minimization import Minimization
from sweep.layers.optimize.roots import RootSearch
from sweep.layers.optimize.search import Found, Place, Search, SearchFailed, TrialFailed, make_scan
from sweep.layers.propagation import ROUNDING, evaluate_with_error, given_operands
from sweep.layers.widening import widen_for_each

if TYPE_CHECKING:
    from sweep.layers.optimize.layer import Optimize

_DEFAULT_TOL, _FINEST_TOL, _COARSEST_TOL = 1e-6, 1e-14, 3e-3  # As shares of a range.
_LOGARITHMIC = 100  # A positive range whose ends have this ratio is searched on a log scale.


class _Box:
    """The ranges, as a map from the unit box. Arrays have a column for each parameter."""

    def __init__(self, over: Mapping[str, list[float]], tol: float | None) -> None:
        self.names = list(over)
        self._low, self._high = low, high = np.array(list(over.values())).T
        self._is_log = (low > 0) & (high >= _LOGARITHMIC * low)
        with np.errstate(all="ignore"):
            self._span = np.where(self._is_log, np.log(high) - np.log(low), high - low)
        steepest = self._span * np.where(self._is_log, high, 1)
        finest = np.maximum(_FINEST_TOL, 8 * np.spacing(np.maximum(-low, high)) / steepest)
        # Rounding must not take an error above the tolerance.
        tols = 0.99 * (_DEFAULT_TOL if tol is None else tol / steepest)
        self.tols: Place = tuple(np.clip(tols, finest, _COARSEST_TOL).tolist())

    def values(self, places: Array) -> Array:
        places = np.minimum(np.maximum(places, 0), 1)
        values = self._low + places * self._span
        for k in np.flatnonzero(self._is_log):
            values[:, k] = self._low[k] * np.exp(places[:, k] * self._span[k])
        return np.where(places == 1, self._high, np.minimum(values, self._high))

    def format(self, place: Place) -> str:
        values = self.values(np.array([place]))[0].tolist()
        return ", ".join(f"{k} = {v:.7g}" for k, v in zip(self.names, values, strict=True))


class GroupSearch:
    """Solves groups of points for one study."""

    def __init__(self, layer: "Optimize", trials: Trials) -> None:
        self._layer, self._trials, self._box = layer, trials, _Box(layer.over, layer.tol)
        self._scan = make_scan(len(layer.over), layer.samples)
        self._formulas = [layer.objective[1]] if layer.objective else [*map(parse, layer.match)]
        self._targets = list(layer.match.values())
        self._read = set[str]().union(*(each.names for each in self._formulas))
        self._place = "[optimize] " + ("match" if layer.match else f'"{self._formulas[0].text}"')
        self._own = layer.own_outputs(trials.study.inner_solvers[-1])
        outputs = layer.outputs or None
        self._solve_for_goal = trials.inner_solver(outputs, self._read, may_fail=True)
        listed = trials.outputs_within() or ()
        # An output brings its error, which the solver itself need not have.
        kept = tuple(name for name in listed if error_subject(name) not in listed) or None
        is_any_kept = kept or trials.study.outputs is None
        self._solve_for_kept = trials.inner_solver(kept, may_fail=True) if is_any_kept else None
        self._count = 0
        # For each place at which a row had no result, the reason.
        self._causes: dict[tuple[int, Place], Cause] = {}

    def solve(self, rows: Array) -> Iterator[ResultGroup]:
        """The results of these rows, but for those that fail or are cut short."""
        self._count, self._causes = len(rows), {}
        self._wanted = np.zeros((len(rows), len(self._formulas)))  # Each row's targets.
        if self._targets:
            self._trials.isolate_errors(self._read_targets, rows, self._place)
        found = self._run(self._start(rows[self._trials.are_open()]))
        rows = np.array(sorted(row for row in found if self._trials.are_open()[row]), np.int64)
        if len(rows):
            yield from self._collect(rows, [found[row] for row in rows.tolist()])

    def _read_targets(self, rows: Array) -> list[None]:
        """A target that is missing from a table is no reason to search."""
        trials = self._trials
        for k, (text, target) in enumerate(self._layer.match.items()):
            given = given_operands(target.names, trials.design, trials.study.states, rows)
            column = evaluate_with_error({"": target}, given, {}, len(rows))[""]
            self._wanted[rows, k] = values = _to_numbers(column, "a target")
            if not np.isfinite(values).all():
                cause = Cause.create(Status.invalid, f"the target for {text} is no finite number")
                trials.fail(rows[~np.isfinite(values)], cause, {})
        return []

    # Searching

    def _start(self, rows: Array) -> dict[int, Search[Found]]:
        kind: Any = (
            Calibration if len(self._targets) > 1 else RootSearch if self._targets else Minimization
        )
        count, places = len(rows), self._scan.places
        by_place = [self._evaluate(rows, [each] * count, np.array([each])) for each in places]
        return {
            row: kind(self._scan, list(results), self._box.tols).run()
            for row, results in zip(rows.tolist(), zip(*by_place, strict=True), strict=True)
        }

    def _run(self, searches: dict[int, Search[Found]]) -> dict[int, Found]:
        found: dict[int, Found] = {}
        rows, results = list(searches), list[Any]([None] * len(searches))
        while rows:
            going, places, is_open = [], [], self._trials.are_open().tolist()
            with np.errstate(all="ignore"):
                for row, result in zip(rows, results, strict=True):
                    try:
                        if is_open[row]:
                            places.append(searches[row].send(result))
                            going.append(row)
                    except StopIteration as stop:
                        found[row] = stop.value
                    except (SearchFailed, TrialFailed) as failure:
                        self._fail(row, failure)
            flat = np.fromiter(itertools.chain.from_iterable(places), float)
            array = flat.reshape(len(going), len(self._box.names))
            rows, results = going, self._evaluate(np.array(going, np.int64), places, array)
        return found

    def _evaluate(self, rows: Array, places: list[Place], array: Array) -> list[Any]:
        """For each row, what its search expects of its place. `array` has the places too."""
        if not len(rows):
            return []
        results = np.full((len(rows), 2, len(self._formulas)), np.nan)
        has_failed = np.zeros(len(rows), bool)
        for group in self._solve_for_goal(rows, self._to_trial(rows, array)):
            points = to_point_array(group.points)
            if group.cause is None:
                evaluate = functools.partial(self._evaluate_formulas, group)
                for part, values in self._trials.isolate_errors(evaluate, points, self._place):
                    results[np.searchsorted(rows, part)] = values
                continue
            at = np.searchsorted(rows, points)
            has_failed[at] = group.status is not Status.invalid
            self._causes |= {(int(rows[k]), places[k]): group.cause for k in at.tolist()}
        if self._targets:
            results[~np.isfinite(results).all(axis=(1, 2))] = np.nan
            return list(results) if len(self._targets) > 1 else results[:, :, 0].tolist()
        losses, errors = results[:, 0, 0] * (-1 if self._layer.maximize else 1), results[:, 1, 0]
        has_failed |= np.isfinite(losses) & (errors == math.inf)
        losses = np.where((losses == losses) & ~has_failed, losses, math.inf)
        errors = np.where(has_failed, math.inf, np.where(np.isfinite(losses + errors), errors, 0))
        return list(zip(losses.tolist(), errors.tolist(), strict=True))

    def _to_trial(self, rows: Array, places: Array) -> dict[str, Array]:
        values = np.zeros((len(self._box.names), self._count))
        values[:, rows] = self._box.values(places).T
        return dict(zip(self._box.names, values, strict=True))

    def _evaluate_formulas(self, group: ResultGroup, rows: Array) -> list[tuple[Array, Array]]:
        """The rows, and for each the objective or the residuals, and then their errors."""
        trials, count = self._trials, len(rows)
        names = self._read.difference(self._layer.outputs)
        given = given_operands(names, trials.design, trials.study.states, rows) if names else {}
        outputs = dict.fromkeys(self._layer.outputs, Column(np.full(count, np.nan)))
        outputs |= columns_at(group, rows)
        results = np.empty((count, 2, len(self._formulas)))
        for k, formula in enumerate(self._formulas):
            found = evaluate_with_error({"": formula}, given, outputs, count)
            values = _to_numbers(found[""], formula.text)
            # A whole number here is no count, and has been rounded like any other.
            errors = np.fmax(found[error_name("")].data.reshape(count), ROUNDING * np.abs(values))
            results[:, 0, k], results[:, 1, k] = values - self._wanted[rows, k], errors
        return [(rows, results)]

    # Results

    def _fail(self, row: int, failure: SearchFailed | TrialFailed) -> None:
        rows = np.array([row])
        if isinstance(failure, TrialFailed):
            nothing = Cause.create(
                Status.invalid, f"{self._place} has no value, or no finite error"
            )
            cause = self._causes.get((row, failure.place), nothing)
            return self._trials.fail(rows, cause, self._to_trial(rows, np.array([failure.place])))
        text, misses = failure.text, ""
        if "{misses}" in text:
            (result,) = self._evaluate(rows, [failure.places[0]], np.array(failure.places))
            residuals = zip(self._layer.match, np.atleast_1d(result[0]).tolist(), strict=True)
            misses = ", ".join(
                f"{k} is {abs(v):.3g} too {'high' if v > 0 else 'low'}" for k, v in residuals
            )
            failed = (
                v
                for (k, _), v in self._causes.items()
                if k == row and v.status is not Status.invalid
            )
            misses += next(
                (f". Some trials failed, with: {each.message.rstrip('.')}" for each in failed), ""
            )
        message = text.format(
            *(
                f"({self._box.format(each)})" if len(each) > 1 else self._box.format(each)
                for each in failure.places
            ),
            names=" and ".join(self._box.names[k] for k in failure.axes),
            targets="targets" if len(self._targets) > 1 else "target",
            misses=misses,
        )
        self._trials.fail(rows, Cause.create(Status.not_converged, message, "[optimize]"), {})

    def _collect(self, rows: Array, found: list[Found]) -> Iterator[ResultGroup]:
        box, places = self._box, np.array([each.place for each in found])
        reach = np.array([each.errors for each in found])
        values, above, below = (box.values(places + sign * reach) for sign in (0, 1, -1))
        errors = np.maximum(above - values, values - below) + np.spacing(np.abs(values))
        own: dict[str, Array] = {}
        for k, name in enumerate(box.names):
            sides = [
                {0.0: "lower", 1.0: "upper"}.get(
                    each.place[k], "edge" if k in each.edges else "none"
                )
                for each in found
            ]
            own |= {
                name: values[:, k],
                error_name(name): errors[:, k],
                bound_name(name): np.array(sides, object),
            }
        if self._layer.objective:
            name, sign = self._layer.objective[0], -1 if self._layer.maximize else 1
            own[name] = sign * np.array([each.loss for each in found]) + 0.0  # Never -0.
            own[error_name(name)] = np.array([each.loss_error for each in found])
        for group in self._kept_outputs(rows, places, reach):
            if taken := sorted(own.keys() & group.columns.keys()):
                problem = f'[optimize] and the solver both give "{taken[0]}". Rename the output.'
                self._trials.fail(
                    to_point_array(group.points), Cause.create(Status.error, problem), {}
                )
                continue
            at = np.searchsorted(rows, to_point_array(group.points))
            columns = {k: Column(v[at], attributes=self._attributes(k)) for k, v in own.items()}
            yield ResultGroup(group.points, columns | dict(group.columns))

    def _attributes(self, name: str) -> dict[str, str]:
        about, solver = self._own[name], self._trials.study.solver
        if solver.declaration.outputs:  # The store has them from the declaration.
            return {}
        texts = {"long_name": about.description, "symbol": about.symbol, "units": about.units}
        return {key: text for key, text in texts.items() if text}

    def _kept_outputs(self, rows: Array, places: Array, reach: Array) -> list[ResultGroup]:
        """The outputs at the places found. Each parameter's error adds to their errors."""
        if (solve := self._solve_for_kept) is None:
            return [ResultGroup(rows)]
        groups = []
        for group in solve(rows, self._to_trial(rows, places)):
            if group.cause is None:
                groups.append(group)
            else:
                self._trials.fail(to_point_array(group.points), group.cause)
        ends = []
        for shift in np.eye(places.shape[1]):
            trials = (self._to_trial(rows, places + sign * shift * reach) for sign in (1, -1))
            ends.append([each for trial in trials for each in solve(rows, trial) if not each.cause])
        return [widen_for_each(group, ends) for group in groups]


def _to_numbers(column: Column, what: str) -> Array:
    if column.data.dtype == object:
        raise ExpressionError(f"{what} is text, and must be a number.")
    if column.data.size != len(column.data):
        raise ExpressionError(
            f"{what} has {column.data[0].size:,} values at a point, and must have one. Give each "
            "state one value under [at], or return the number that you need."
        )
    return column.data.reshape(-1)
