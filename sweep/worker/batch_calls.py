"""Calling a batch solver with arrays of points.

The *width* of a call, its number of points, grows with the solver's measured speed. A call that
fails is split in half until only the points that fail are left. If a result's rows can't be matched
to their points with certainty, the solver gets one point per call from then on.
"""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sweep.contract import Flagged, Status
from sweep.design.design import SCALARS, Array, Points, select_points
from sweep.design.results import Cause, ResultGroup
from sweep.expressions.values import holds_objects
from sweep.worker import columns
from sweep.worker.calls import Calls, Values, select_rows
from sweep.worker.marker import FIRST, LAST, STARTED
from sweep.worker.results import Labelled, ResultError, ResultFlattener, is_instance, unwrap

MAX_CALL_WIDTH = 2**14  # A batch solver's arrays then stay in the processor's cache.
TARGET_SHARE = 1 / 4  # Of the time that a call of several points may take, to leave a margin.
_TARGET_SECONDS = 0.25  # So that little finished work is held back.
_MAX_GROWTH = 8  # From one call to the next, since a narrow call says little about a wide one.


class CallSizer:
    """Chooses `next`, the width of the next call, so that it takes at most `max_seconds`.

    Calls aim at a quarter of a second, or longer if much of each is a fixed cost.
    """

    def __init__(self, max_seconds: float) -> None:
        self._max_seconds, self._max_width = max_seconds, MAX_CALL_WIDTH
        self._fastest = math.inf
        self._has_fixed_cost = True  # Until a wider call shows otherwise.
        self.next = 1

    def observe(self, count: int, seconds: float, least_target: float = 0.0) -> None:
        """Update `next` from a call of `count` points, to take `least_target` seconds or more."""
        self._fastest = fastest = min(self._fastest, seconds)
        if count > 1:
            self._has_fixed_cost = seconds < 0.8 * count * fastest
        target = max(_TARGET_SECONDS, least_target)
        if self._has_fixed_cost:  # Four times that cost if 5 s allow it, and always over twice.
            target = max(target, min(4 * fastest, 5.0), 2.2 * fastest)
        fitting = int(count * min(target, self._max_seconds) / max(seconds, 1e-7))
        self.next = max(1, min(fitting, _MAX_GROWTH * self.next, self._max_width))

    def limit_to_one(self) -> None:
        """Give every later call a single point."""
        self.next = self._max_width = 1


class BatchCalls(Calls):
    """Solves points in calls that are as wide as their speed and the timeout allow."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # Parameters that are returned with the results show whether those are still in order.
        wanted = self.study.wanted_if_returned | {*self._varying}
        self._flatten = ResultFlattener(replace(self.study, wanted_if_returned=wanted))
        self._last_draws: tuple[int, list[Any]] | None = None
        self._sizer = CallSizer((self.context.timeout or math.inf) * TARGET_SHARE)

    @property
    def width(self) -> int:
        """How many points the next call gets."""
        return self._sizer.next

    def solve(self, points: Points, values: Values) -> None:
        """Solve the points, until the context says to stop."""
        for part, part_values in self._split_by_numerics(points, values):
            start = 0
            while start < len(part):
                rows = slice(start, start + self.width)
                self._call_or_split(part, part_values, rows)
                if self.context.should_stop():
                    return
                start = rows.stop

    def _split_by_numerics(self, points: Points, values: Values) -> Iterator[tuple[Points, Values]]:
        """A call has one value for each numerics key, even if the key is swept."""
        design = self.study.design
        swept = sorted(self.study.numerics & design.varying)
        if not swept:
            yield points, values
            return
        keys = ([*map(id, values[k])] if holds_objects(values[k]) else values[k] for k in swept)
        codes = [np.unique(each, return_inverse=True)[1] for each in keys]
        combinations = np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
        for combination in range(combinations.max() + 1):
            part = select_points(points, combinations == combination)
            yield part, design.values(part)

    def _call_or_split(self, points: Points, values: Values, rows: slice) -> None:
        points, values = points[rows], select_rows(self.study, values, rows)
        if (groups := self._call(points, values)) is not None:
            self._groups += groups
            return
        middle, finished = len(points) // 2, len(self._groups)
        self._call_or_split(points, values, slice(middle))
        # Even past the deadline, some point must finish.
        if len(self._groups) == finished or not self.context.should_stop():
            self._call_or_split(points, values, slice(middle, None))

    def _call(self, points: Points, values: Values) -> list[ResultGroup] | None:
        """None if these points must be solved in smaller calls."""
        context, guard, recorder = self.context, self.context.guard, self.context.recorder
        function, entropy = self._call_by_keyword, self._entropy(values, 0)

        def repeat() -> None:
            with contextlib.suppress(BaseException):
                function(**self._make_keywords(points, values))
            recorder.discard_output()

        while True:
            keywords, groups = self._make_keywords(points, values), None
            guard.before_call(lambda: entropy, alone=True)
            recorder.begin()
            context.cells[STARTED] = started = time.monotonic()
            context.cells[FIRST], context.cells[LAST] = points[0], points[-1]
            try:
                groups = self._convert(points, values, function(**keywords))
                self._sizer.observe(len(points), time.monotonic() - started)
            except BaseException as error:
                guard.record_failure(error)
                if len(points) == 1:
                    groups = [ResultGroup(points, cause=context.diagnose(error))]
            guard.join_threads()
            if groups is not None:
                recorder.add_call(points, time.monotonic() - started)
            accepted = guard.after_calls(1, repeat, is_last=True)
            context.cells[STARTED] = 0
            if accepted:
                break
            recorder.forget_output(points)
            if guard.needs_restart and context.should_stop():
                return []
        draws = guard.rng_positions
        if draws and not self._seeds_itself(entropy, draws) and len(points) > 1:
            self._sizer.limit_to_one()  # Each point's draws must come from a stream of its own.
            recorder.forget_output(points)
            return None
        return groups

    def _seeds_itself(self, entropy: int, draws: list[Any]) -> bool:
        """Whether two calls with different seeds left the global generators in the same state."""
        last, self._last_draws = self._last_draws, (entropy, draws)
        return last is not None and last[0] != entropy and last[1] == draws

    def _make_keywords(self, points: Points, values: Values) -> dict[str, Any]:
        study, count, copies = self.study, len(points), self.context.guard.copies
        keywords = {}
        for name, value in self._constants.items():
            if isinstance(value, SCALARS) and name not in study.numerics:
                is_number = type(value) in (bool, int, float)  # An enum stays an enum.
                keywords[name] = np.repeat(np.array([value], None if is_number else object), count)
            else:
                keywords[name] = copies.fresh(value)
        for name in self._varying:
            column = values[name]
            if name in study.numerics:
                keywords[name] = copies.fresh(column.item(0))
            elif holds_objects(column):
                keywords[name] = np.fromiter(map(copies.fresh, column), object, count)
            else:
                keywords[name] = column.copy()
        for name, each in self._supplied(points, values).items():
            keywords[name] = np.fromiter(each, object, count)
        return keywords

    def _convert(self, points: Points, values: Values, result: Any) -> list[ResultGroup]:
        """Turn what a call returned into groups, or raise `ResultError`."""
        inputs = {name: values[name] for name in self._varying}
        count, groups = len(points), []
        ok = np.ones(count, dtype=bool)
        if isinstance(result, Flagged):
            flags = {Status.invalid: result.invalid, Status.not_converged: result.not_converged}
            for status, reasons in flags.items():
                for reason, mask in reasons.items():
                    if np.shape(mask) != (count,) or np.asarray(mask).dtype != bool:
                        raise ResultError(f'the mask for "{reason}" needs one boolean a point.')
                    if (flagged := ok & np.asarray(mask)[self._align(mask, inputs, count)]).any():
                        cause = Cause.create(status, str(reason), "flagged")
                        groups.append(ResultGroup(select_points(points, flagged), cause=cause))
                        ok &= ~flagged
            result = result.results
        if not ok.any():
            return groups
        points, rows = (select_points(points, ok), ok) if groups else (points, slice(None))
        flat = self._flatten(result)
        for name in inputs.keys() & flat.keys():
            if not self.study.wants(name):
                self._check_order(flat.pop(name), inputs[name], inputs)
        outputs = {k: self._select(k, value, inputs, count, rows) for k, value in flat.items()}
        return [*groups, *columns.from_arrays(self.study, points, outputs)]

    def _select(
        self, name: str, value: Any, inputs: Values, count: int, rows: Array | slice
    ) -> Any:
        """These `rows` of an output, once it is aligned with the call's `count` points."""
        if value is None:
            return None
        data = unwrap(value)
        if np.shape(data)[:1] != (count,):
            # Some other call might have this length by chance, and be misread.
            self._sizer.limit_to_one()
            if count > 1 or np.ndim(data):
                raise ResultError(
                    f'the output "{name}" has the shape {np.shape(data)} for {count} point(s). '
                    "A batch solver returns arrays with the points first."
                )
            if isinstance(value, Labelled):  # A quantity.
                return replace(value, data=data[None])
            return np.array([data], dtype=object)
        if not isinstance(value, Labelled):
            return data[rows]
        data, dims = data[self._align(value, inputs, count)], value.dims[1:]
        labels = {dim: each for dim, each in value.coordinates.items() if dim in dims}
        return replace(value, data=data[rows], dims=dims, coordinates=labels)

    def _check_order(self, echo: Any, column: Array, inputs: Values) -> None:
        """Raise if a parameter was returned in another order than its `column` was given in."""
        data = unwrap(echo)
        if np.shape(data) == column.shape:
            order = self._align(echo, inputs, len(column))
            if _is_shuffled(data[order], column):
                self._sizer.limit_to_one()
                raise ResultError("its rows are in another order than the points.")

    def _align(self, value: Any, inputs: Values, count: int) -> Array | slice:
        """The index that puts a result's rows in the order of the points.

        Labels under a parameter's name are its values. Others may be any parameter's, or positions.
        """
        if count == 1 or (found := _find_row_labels(value)) is None:
            return slice(None)
        name, labels = found
        meanings = [inputs[name]] if name in inputs else [np.arange(len(labels)), *inputs.values()]
        matches = (_match_labels(labels, column) for column in meanings)
        orders = {order.tobytes(): order for order in matches if order is not None}
        if not orders:
            self._sizer.limit_to_one()
        if len(orders) != 1:
            raise ResultError("its labels do not say which point each row is for.")
        return orders.popitem()[1]


def _find_row_labels(value: Any) -> tuple[str, Array] | None:
    """The name and labels of a result's first dimension, or None if its rows go by position."""
    if isinstance(value, Labelled):
        dim = value.dims[0]
        return (dim, value.coordinates[dim]) if dim in value.coordinates else None
    if is_instance(value, "pandas", "Series"):
        return str(value.index.name), value.index.to_numpy()
    if is_instance(value, "xarray", "DataArray") and value.dims[0] in value.coords:
        return str(value.dims[0]), value[value.dims[0]].values
    return None


def _match_labels(labels: Array, column: Array) -> Array | None:
    """The permutation that turns `labels` into `column`, or None if there is no clear one."""
    if np.array_equal(labels, column):
        return np.arange(len(column))
    if not _is_shuffled(labels, column) or len(np.unique(column)) < len(column):
        return None
    order = np.empty(len(column), np.int64)
    order[np.argsort(column)] = np.argsort(labels)
    return order


def _is_shuffled(values: Array, column: Array) -> bool:
    """Whether `values` are those of `column`, in another order."""
    try:
        is_permutation = np.array_equal(np.sort(values), np.sort(column))
        return is_permutation and not np.array_equal(values, column)
    except TypeError:
        return False
