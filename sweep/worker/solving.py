"""Solving a batch of a study's points: `where`, then the solver's domain, then the solver.

If the study has layers, the outermost takes the solver's place. Its trials are a study with one
layer fewer, which is solved in the same way.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from sweep.contract import Status
from sweep.design.design import Array, Points, compact_points, select_points, to_point_array
from sweep.design.domain import Domain
from sweep.design.results import (
    SKIPPED,
    Cause,
    Outputs,
    ResultGroup,
    WarmStart,
    copy_if_array,
    last_outputs_by_line,
    outputs_at_row,
)
from sweep.design.study import Study
from sweep.expressions import CONSTANTS
from sweep.worker.batch_calls import MAX_CALL_WIDTH, TARGET_SHARE, BatchCalls, CallSizer
from sweep.worker.calls import Calls, PointCalls, Values, select_rows
from sweep.worker.context import CallContext
from sweep.worker.marker import FIRST, LAST, STARTED
from sweep.worker.results import is_instance
from sweep.worker.workdirs import remove_finished

if TYPE_CHECKING:
    from sweep.programs.runner import ProgramRunner

# For a layer around a plain solver. A group's points can't be saved until they are all done.
_MAX_GROUP_SECONDS, _MAX_SEARCH_SECONDS = 1.0, 60.0
# A layer's group has enough points for a trial to take this long. Each has a fixed cost too.
_TRIAL_SECONDS = 0.025


class StudySolver:
    """Solves points of one study with `function`."""

    def __init__(
        self,
        function: Callable[..., Any],
        study: Study,
        context: CallContext,
        previous: Callable[[Points], Iterator[Outputs | None]] | None = None,
    ) -> None:
        self._study, self._context = study, context
        self._domain = Domain(study.solver.declaration)
        self._groups: list[ResultGroup] = []
        kind = _LineCalls if study.design.continued else _kind_of_calls(study)
        self.calls = kind(function, study, context, previous)
        # The outermost solver is made last, so its settings are the ones that stay.
        if is_program(function):
            # With layers, the timeout is for all the trials together.
            set_timer = (lambda is_running: context.note("")) if study.layers else context.set_timer
            function.configure(self._outputs_to_read(), set_timer, context.note)
            function.on_content = context.recorder.add_program_output
            function.on_max_rss = context.recorder.add_program_memory

    def solve(self, points: Points, warm_start: WarmStart | None = None) -> None:
        """Solve `points`. Past the context's deadline it ends early, with some point finished."""
        design = self._study.design
        if isinstance(design.fixed, dict):
            self._context.guard.copies.map_large_arrays(design.fixed)
        if isinstance(self.calls, _LineCalls):
            self.calls.start_batch(warm_start or WarmStart())
        for start in range(0, len(points), MAX_CALL_WIDTH):
            block = points[start : start + MAX_CALL_WIDTH]
            values: Values = design.values(block)
            solvable = self._screen(block, values)
            if not solvable.all():
                block = select_points(block, solvable)
                values = select_rows(self._study, values, solvable)
            if len(block):
                self.calls.solve(block, values)
                self._groups += self.calls.take_results()
            if self._context.should_stop():
                break

    def take_results(self) -> list[ResultGroup]:
        """Remove and return the finished results, with one group for each cause."""
        groups, self._groups = [*self._groups, *self.calls.take_results()], []
        if self._study.workdirs and not self._context.is_nested:
            remove_finished(self._study.workdirs, groups)
        failed = _merge_alike(group for group in groups if group.cause)
        return [group for group in groups if not group.cause] + failed

    def _screen(self, points: Points, values: Values) -> Array:
        """A mask of the points to solve. The others get their status here."""
        solvable = self._study.design.included(values, len(points)).copy()
        if not solvable.all():
            self._groups.append(ResultGroup(select_points(points, ~solvable), cause=SKIPPED))
        for reason, met in self._domain.conditions(values):
            if not np.all(met) and (outside := solvable & ~np.asarray(met, dtype=bool)).any():
                cause = Cause.create(Status.invalid, reason)
                self._groups.append(ResultGroup(select_points(points, outside), cause=cause))
                solvable &= ~outside
        return solvable

    def _outputs_to_read(self) -> tuple[str, ...] | None:
        """What a program must print. None if unknown: a formula's `pi` may be an output."""
        calls = self.calls.step_calls if isinstance(self.calls, _LineCalls) else self.calls
        if not isinstance(calls, _LayerCalls):
            is_unknown = self._study.wanted_if_returned & CONSTANTS.keys()
            return None if is_unknown else self._study.outputs
        wanted = [each._outputs_to_read() for each in calls.inner_solvers]
        return None if None in wanted else tuple(name for each in wanted for name in each or ())


def _kind_of_calls(study: Study) -> type[Calls]:
    if study.layers:
        return _LayerCalls
    return BatchCalls if study.solver.declaration.batch else PointCalls


class _LineCalls(Calls):
    """Solves continuation lines in turn, or with a batch solver, one step of many lines at once."""

    def __post_init__(self) -> None:
        super().__post_init__()
        study, self._length = self.study, self.study.design.line_length
        previous = self._get_previous if study.takes_previous else None
        self.step_calls = _kind_of_calls(study)(self.function, study, self.context, previous)

    @property
    def width(self) -> int:
        return self.step_calls.width

    def start_batch(self, warm_start: WarmStart) -> None:
        """Set the outputs from which the next batch's lines continue."""
        self._latest, self._halts_on_error = dict(warm_start.previous), warm_start.stop_at_error
        self._halted: set[int] = set()

    def solve(self, points: Points, values: Values) -> None:
        for step, rows in self._split_into_steps(to_point_array(points)):
            self.step_calls.solve(step, select_rows(self.study, values, rows))
            self._record(self.step_calls.take_results())
            if self.context.should_stop():
                return

    def take_results(self) -> list[ResultGroup]:
        return _merge_alike([*super().take_results(), *self.step_calls.take_results()])

    def _split_into_steps(self, points: Array) -> Iterator[tuple[Points, Array | slice]]:
        """The points to solve together, with their rows."""
        if not self.study.solver.declaration.batch:
            for row, point in enumerate(points.tolist()):
                if point // self._length not in self._halted:
                    yield range(point, point + 1), slice(row, row + 1)
            return
        lines = points // self._length
        ranks = np.arange(len(points)) - np.searchsorted(lines, lines)
        order = np.argsort(ranks, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1):
            if self._halted:
                rows = rows[~np.isin(lines[rows], [*self._halted])]
            if len(rows):
                yield compact_points(points[rows]), rows

    def _record(self, groups: list[ResultGroup]) -> None:
        """Keep a step's results, and each line's latest outputs for its next step."""
        self._groups += groups
        for group in groups:
            if group.status is Status.error and self._halts_on_error:
                self._halted.update((to_point_array(group.points) // self._length).tolist())
            elif group.cause is not None or not self.study.takes_previous:
                continue
            elif len(group.points) == 1:  # The usual case, in a fraction of the time.
                arrays = {name: column.data for name, column in group.columns.items()}
                self._latest[int(group.points[0]) // self._length] = outputs_at_row(arrays, 0)
            else:
                self._latest |= last_outputs_by_line([group], self._length)

    def _get_previous(self, points: Points) -> Iterator[Outputs | None]:
        """Yields copies, since a call that fails may have modified its argument."""
        for point in points:
            outputs = self._latest.get(int(point) // self._length)
            if outputs is None:
                yield None
                continue
            own = (k for k in outputs if not any(layer.gives(k) for layer in self.study.layers))
            copies = ((name, copy_if_array(outputs[name])) for name in own)
            stores_all = self.study.outputs is None
            yield dict(copies) if stores_all else _StoredOutputs(copies, self.study)


class _StoredOutputs(dict[str, Any]):
    """Asking for an output that the spec leaves out is an error, never a silent cold start."""

    def __init__(self, items: Iterable[tuple[str, Any]], study: Study) -> None:
        super().__init__(items)
        self._wants = study.wants

    def __missing__(self, name: str) -> Any:
        self._check_stored(name)
        raise KeyError(name)

    def __contains__(self, name: object) -> bool:
        self._check_stored(name)
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self._check_stored(name)
        return super().get(name, default)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def _check_stored(self, name: object) -> None:
        if not self._wants(str(name)):
            raise LookupError(
                f'`previous` holds only the outputs that are stored. Add "{name}" to `outputs`.'
            )


class _LayerCalls(Calls):
    """Calls a study's outermost layer, on groups of points that are sized by time.

    To the rest of the engine, all the trials of a group are one call.
    """

    def __post_init__(self) -> None:
        from sweep.layers.interface import Trials  # Other studies start sooner without it.

        super().__post_init__()
        guard, folders = self.context.guard, self.context.folders
        self._inner_context = CallContext(
            guard=guard, folders=folders, is_nested=True, recorder=self.context.recorder
        )
        self._trial_count = 0  # Of the current group.
        self._points: Array = np.empty(0, np.int64)  # Of the current group.
        self.inner_solvers: list[StudySolver] = []
        self._trials = Trials(self.study, self._make_inner_solver)
        self._is_batch = self.study.solver.declaration.batch
        limit = math.inf if self._is_batch else _MAX_GROUP_SECONDS
        if self.study.layers[-1].has_long_searches:
            limit = max(limit, _MAX_SEARCH_SECONDS)
        self._max_seconds = min(self.context.timeout or math.inf, limit)
        self._sizer, self._slowest_trial = CallSizer(self._max_seconds * TARGET_SHARE), 0.0

    @property
    def width(self) -> int:
        return self._sizer.next if self._is_batch or self.study.layers[-1].has_long_searches else 1

    def solve(self, points: Points, values: Values) -> None:
        numbers, waiting = to_point_array(points), np.arange(len(points))
        trials_per_point = self.study.layers[-1].trials_per_point
        while len(waiting):
            rows, waiting = np.split(waiting, [self._sizer.next])
            started = time.monotonic()
            unfinished = self._solve_group(numbers[rows], values, rows)
            if len(unfinished):  # It was sized on faster points.
                assert len(rows) > 1, "a layer gives each point a result or a cause"
                self.context.recorder.forget_output(numbers[rows[unfinished]])
                waiting = np.concatenate([rows[unfinished], waiting])
                self._sizer = CallSizer(self._max_seconds * TARGET_SHARE)
                continue
            # Points that drop out early would make the next group look cheap.
            expected = self._slowest_trial * trials_per_point
            seconds = max(expected, time.monotonic() - started)
            self._sizer.observe(len(rows), seconds, self._trial_count * _TRIAL_SECONDS)
            if self.context.should_stop():
                return

    def _solve_group(self, points: Array, values: Values, rows: Array) -> Array:
        """Returns the positions that were cut short, which only those of a plain solver can be."""
        cells, started = self.context.cells, time.monotonic()
        may_be_cut = len(points) > 1 and not self._is_batch
        self._inner_context.deadline = started + self._max_seconds if may_be_cut else math.inf
        if self.study.workdirs:
            self._inner_context.outer_points = [*map(self.context.outer_point, points)]
        cells[FIRST], cells[LAST], self._points = int(points[0]), int(points[-1]), points
        cells[STARTED], self._slowest_trial, self._trial_count = started, 0.0, 0
        try:
            with self.context.recorder.trials_of(points):
                groups = self._trials.solve_group(values, rows)
        finally:
            cells[STARTED] = 0
        unfinished = np.ones(len(points), bool)
        # In order, so that the message kept for a cause is that of its first point.
        for group in sorted(groups, key=lambda each: each.points[0]):
            done = to_point_array(group.points)
            unfinished[done] = False
            self._groups.append(replace(group, points=compact_points(points[done])))
        return np.flatnonzero(unfinished)

    def _make_inner_solver(self, study: Study) -> Callable[[Array], list[ResultGroup]]:
        outer = self.previous
        previous = outer and (lambda rows: outer(self._points[to_point_array(rows)]))
        inner = StudySolver(self.function, study, self._inner_context, previous)
        self.inner_solvers.append(inner)

        def solve(rows: Array) -> list[ResultGroup]:
            started, self._inner_context.diagnose = time.monotonic(), self.context.diagnose
            try:
                inner.solve(rows)
            finally:
                groups = inner.take_results()
            self._slowest_trial = max(self._slowest_trial, time.monotonic() - started)
            self._trial_count += 1
            # A layer adds its trial's values to a group's message.
            return [part for group in groups for part in group.split_by_message()]

        return solve


def _merge_alike(groups: Iterable[ResultGroup]) -> list[ResultGroup]:
    """One group for each cause, and for each layout of outputs."""
    alike, merged = defaultdict(list), []
    for group in groups:
        layouts = ((name, column.layout) for name, column in group.columns.items())
        alike[group.cause, *layouts].append(group)
    for parts in alike.values():
        joined = np.concatenate([to_point_array(part.points) for part in parts])
        order, first = np.argsort(joined), parts[0]
        columns = {
            name: replace(column, data=np.concatenate([p.columns[name].data for p in parts])[order])
            for name, column in first.columns.items()
        }
        points = compact_points(joined[order])
        texts = {part.cause.texts for part in parts if part.cause}
        if len(texts) > 1 or any(part.causes for part in parts):
            causes = [cause for part in parts for cause in part.each_cause()]
            merged.append(ResultGroup.failed(points, [causes[row] for row in order.tolist()]))
        else:
            merged.append(ResultGroup(points, columns, first.cause))
    return merged


def is_program(function: object) -> TypeGuard["ProgramRunner"]:
    """Whether `function` runs an outside program. It does not import `sweep.programs`."""
    return is_instance(function, "sweep.programs.runner", "ProgramRunner")
