"""Calling a solver: its arguments, each point's random seed, and the loop for a plain solver."""

import contextlib
import functools
import hashlib
import inspect
import itertools
import json
import operator
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from sweep.design.design import SCALARS, Points, select_points
from sweep.design.results import Cause, Outputs, ResultGroup
from sweep.design.study import Study
from sweep.expressions.values import as_builtin, holds_objects, to_literal
from sweep.loading.description import PREVIOUS, WORKDIR
from sweep.worker import columns
from sweep.worker.context import CallContext
from sweep.worker.marker import FIRST, STARTED
from sweep.worker.recorder import SLOW_SECONDS
from sweep.worker.results import IMMUTABLE_TYPES, ResultError, ResultFlattener
from sweep.worker.workdirs import make_workdir

Values = Mapping[str, Any]  # Of some points, as `Design.values` gives them.


@dataclass
class Calls(ABC):
    """A way to solve a study's points with `function`. `previous` supplies that argument."""

    function: Callable[..., Any]
    study: Study
    context: CallContext
    previous: Callable[[Points], Iterator[Outputs | None]] | None = None

    def __post_init__(self) -> None:
        self._groups: list[ResultGroup] = []
        # Sorted, since a solver with `**keywords` sees their order.
        self._varying = sorted(self.study.arguments & self.study.design.varying)

    @property
    def width(self) -> int:
        """How many points the next call gets."""
        return 1

    @abstractmethod
    def solve(self, points: Points, values: Values) -> None:
        """Solve the points, until the context says to stop."""

    def take_results(self) -> list[ResultGroup]:
        """Remove and return the finished results. A signal handler may call this during `solve`."""
        groups, self._groups = self._groups, []
        return groups

    @functools.cached_property
    def _constants(self) -> dict[str, Any]:
        """Not read before the first call, by when large fixed arrays have been mapped."""
        study = self.study
        names = sorted(study.arguments - study.design.varying)
        values = study.design.values(range(1), names)
        constants = {name: values[name] for name in names}
        if study.solver.takes_outputs:
            constants["outputs"] = frozenset(study.declared_outputs)
        return constants | dict(study.states)

    @functools.cached_property
    def _entropy(self) -> Callable[[Values, int], int]:
        return make_seeder(self.study)

    @functools.cached_property
    def _call_by_keyword(self) -> Callable[..., Any]:
        """The function, adapted to take even its positional-only parameters by keyword."""
        function, parameters = self.function, inspect.signature(self.function).parameters.values()
        leading = [(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_ONLY]
        given = {*self._constants, *self._varying, *self._supplied(range(0), {})}
        while leading and leading[-1][0] not in given:
            leading.pop()

        def call(**keywords: Any) -> Any:
            return function(*[keywords.pop(name, default) for name, default in leading], **keywords)

        return call if leading else function

    def _supplied(self, points: Points, values: Values) -> dict[str, Iterator[Any]]:
        """Each point's `rng`, `previous` and `workdir`, if the solver takes them."""
        supplied: dict[str, Iterator[Any]] = {}
        if self.study.solver.takes_rng:
            entropies = map(functools.partial(self._entropy, values), range(len(points)))
            supplied["rng"] = (Generator(PCG64(SeedSequence(each))) for each in entropies)
        if self.previous:
            supplied[PREVIOUS] = self.previous(points)
        if self.study.solver.takes_workdir:
            supplied[WORKDIR] = self._make_workdirs(points, values)
        return supplied

    def _make_workdirs(self, points: Points, values: Values) -> Iterator[Path]:
        """A checkpoint holds only for the trial, warm start and outputs that it was made with."""
        study, workdirs = self.study, self.study.workdirs
        assert workdirs
        starts = self.previous(points) if self.previous else itertools.repeat(None)
        for row, (point, start) in enumerate(zip(points, starts, strict=False)):
            trial = select_rows(study, {name: values[name] for name in study.unseeded}, row)
            arguments = {**trial, **{f"{PREVIOUS} {k}": v for k, v in (start or {}).items()}}
            if self.previous:
                arguments[PREVIOUS] = start is not None
            if study.solver.takes_outputs:
                arguments["outputs"] = sorted(study.declared_outputs)
            folder = workdirs.of_point(self.context.outer_point(point))
            yield make_workdir(workdirs, folder, arguments)


class PointCalls(Calls):
    """Solves points in order, with one call each.

    A solver may take a microsecond, so the loop does little besides the call. It keeps a record per
    point, and leaves the guard's checks and the conversion to columns for many records at once.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._flatten = ResultFlattener(self.study)
        self._points: Points = range(0)
        self._records: list[Any] = []  # For each point: a dict, a tuple, a scalar or a `Cause`.
        self._checked = 0  # How many of the records the guard has accepted.
        self._measured = 0  # And how many the recorder knows of.

    def solve(self, points: Points, values: Values) -> None:
        """Solve the points, until the context says to stop."""
        self._points, self._records, self._checked = points, [], 0
        while not self._solve_remaining(values) and not self.context.should_stop():
            self.context.recorder.forget_output(points[self._checked : len(self._records)])
            del self._records[self._checked :]
        self.context.cells[STARTED] = 0
        self.context.recorder.end_plain_calls()

    def take_results(self) -> list[ResultGroup]:
        """Remove and return the finished results. A signal handler may call this during `solve`."""
        records, self._records, self._checked = self._records[: self._checked], [], 0
        points = self._points[: len(records)]
        kinds = set(map(type, records))
        if kinds == {dict}:
            return list(columns.from_records(self.study, points, records))
        with contextlib.suppress(ResultError):  # The fast paths need the records to be alike.
            if outputs := self._stack(records, kinds):
                return [ResultGroup(points, columns.build_columns(self.study, points, outputs))]
        records, rows_by_cause = [*map(self._name_outputs, records)], defaultdict(list)
        for row, record in enumerate(records):
            rows_by_cause[record if type(record) is Cause else None].append(row)
        groups: list[ResultGroup] = []
        for cause, rows in rows_by_cause.items():
            part = select_points(points, np.array(rows))
            if cause is None:
                groups += columns.from_records(self.study, part, [records[row] for row in rows])
            else:
                groups.append(ResultGroup.failed(part, [records[row] for row in rows]))
        return groups

    def _solve_remaining(self, values: Values) -> bool:
        """False if it ended because the records since the last check must be made again."""
        context, guard, records = self.context, self.context.guard, self._records
        points = self._points[len(records) :]
        call, rows = self._bind(values, slice(len(records), None), self._points)
        keep, flatten = records.append, self._flatten
        cells, clock, immutable = context.cells, time.monotonic, IMMUTABLE_TYPES
        numbers = points if isinstance(points, range) else points.tolist()

        def entropy() -> int:
            return self._entropy(values, len(records))

        def begin_calls() -> tuple[float, float]:
            """The time now, and that of the next check."""
            # A call that is made again would find the checkpoint of the one that was discarded.
            guard.before_call(entropy, alone=self.study.solver.takes_workdir)
            cells[STARTED] = now = (
                clock()
            )  # It serves for all calls until the check, which is soon.
            check = 0.0 if recorder.has_native_output else min(guard.due, context.deadline)
            guard.due = min(check, now + SLOW_SECONDS)  # So that no slow call ends before `due`.
            return now, check

        recorder, self._measured = context.recorder, len(records)
        recorder.begin()
        began, next_check = begin_calls()
        previous = began
        # The hot path: this loop is all the overhead that each point has.
        for point, row in zip(numbers, rows, strict=False):
            cells[FIRST] = point
            try:
                result = call(*row)
                kind = type(result)
                if kind is tuple or kind is dict:
                    for item in result if kind is tuple else result.values():
                        if type(item) not in immutable:
                            keep(flatten(result))
                            break
                    else:
                        keep(result if kind is tuple else result.copy())
                else:
                    keep(result if kind in immutable else flatten(result))
            except BaseException as error:
                guard.record_failure(error)
                keep(context.diagnose(error))
            if (now := clock()) <= guard.due:
                previous = now
            elif guard.due and now < min(next_check, previous + SLOW_SECONDS):
                previous, guard.due = now, min(next_check, now + SLOW_SECONDS)
            else:
                if not self._measure(values, began, previous):
                    return False
                is_last = len(records) == len(self._points) or context.should_stop()
                accepted = self._check(values, is_last)
                if is_last or accepted is False or (accepted and context.should_stop()):
                    return bool(accepted)
                began, next_check = begin_calls()
                previous = began
        return self._measure(values, began, previous) and bool(self._check(values, is_last=True))

    def _measure(self, values: Values, began: float, last_began: float) -> bool:
        """Record the calls since the last measurement. False if they must be made one by one."""
        self.context.guard.join_threads()
        now, start, self._measured = time.monotonic(), self._measured, len(self._records)
        times = now - began, now - last_began
        if self.context.recorder.add_plain_calls(self._points, start, self._measured, *times):
            return True
        checked = self._checked
        self._check(values, is_last=True)  # To reset what those calls have changed.
        self._checked = checked
        return False

    def _check(self, values: Values, is_last: bool) -> bool | None:
        """Whether the guard accepts the unchecked records; None if it puts the check off."""
        start, stop, points = self._checked, len(self._records), self._points

        def repeat() -> None:
            call, rows = self._bind(values, slice(start, stop), points)
            for row in itertools.islice(rows, stop - start):
                with contextlib.suppress(BaseException):
                    call(*row)
            self.context.recorder.discard_output()

        accepted = self.context.guard.after_calls(stop - start, repeat, is_last)
        self._checked = stop if accepted else self._checked
        return accepted

    def _stack(self, records: list[Any], kinds: set[type]) -> dict[str, Any]:
        """The outputs of records that are all tuples or all scalars; none for any others."""
        if kinds == {tuple}:
            names = self._flatten.tuple_names(len(records[0]))
            return columns.stack_records(records, {name: i for i, name in enumerate(names)})
        are_scalars = kinds and kinds <= IMMUTABLE_TYPES
        return {self._flatten.default_name: columns.stack(records)} if are_scalars else {}

    def _name_outputs(self, record: Any) -> Any:
        """The record as a dict, or else its `Cause`."""
        if type(record) is tuple:
            try:
                return dict(zip(self._flatten.tuple_names(len(record)), record, strict=True))
            except ResultError as error:
                return self.context.diagnose(error)
        return {self._flatten.default_name: record} if type(record) in IMMUTABLE_TYPES else record

    def _bind(
        self, values: Values, rows: slice, points: Points
    ) -> tuple[Callable[..., Any], Iterable[tuple[Any, ...]]]:
        """What to call for these rows of `points`, and the positional arguments for each."""
        copies = self.context.guard.copies
        points, values = points[rows], select_rows(self.study, values, rows)
        given: dict[str, Iterable[Any]] = {}
        for name, value in self._constants.items():
            given[name] = itertools.repeat(value)
            if make_copy := copies.copier(value):
                given[name] = map(operator.call, itertools.repeat(make_copy))
        for name in self._varying:
            column = values[name].tolist()
            given[name] = map(copies.fresh, column) if holds_objects(values[name]) else column
        given |= self._supplied(points, values)
        if not given:
            return self.function, itertools.repeat(())
        leading = _positional_names(self.function, given)
        if len(leading) == len(given):  # A call by position is far faster.
            return self.function, zip(*(given[name] for name in leading), strict=False)
        function = self._call_by_keyword
        keywords = map(dict, map(functools.partial(zip, given), zip(*given.values(), strict=False)))
        return lambda row: function(**row), zip(keywords)


def _positional_names(function: Callable[..., Any], names: Collection[str]) -> list[str]:
    """The function's first parameters, as far as they are all in `names`."""
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return []  # A wrapper may take only keywords, whatever signature it shows.
    code = function.__code__
    leading = list(itertools.takewhile(names.__contains__, code.co_varnames[: code.co_argcount]))
    return leading if len(leading) >= code.co_posonlyargcount else []


def select_rows(study: Study, values: Values, rows: Any) -> Values:
    """The values of some of the points. `rows` is any index."""
    return {k: v[rows] if k in study.design.varying else v for k, v in values.items()}


def make_seeder(study: Study) -> Callable[[Values, int], int]:
    """A function that hashes the study's seed with one row's replicate and arguments.

    The recipe must never change, since stored results depend on it.
    """
    varying = study.design.varying
    unseeded = {"replicate", *study.unseeded} - study.seeded_as.keys()
    seeded = () if study.common_random else study.arguments - unseeded
    constants = study.design.values(range(1), [name for name in seeded if name not in varying])
    names = sorted(n for n in seeded if n in varying or isinstance(constants[n], SCALARS))
    names.append("replicate")
    labels = {
        name: {id(value): label for value, label in objects.named}
        for axis in (study.outer_design or study.design).axes
        for name, objects in axis.objects.items()
    }

    def entropy(values: Values, row: int) -> int:
        point = {}
        for name in names:
            value = values.get(column := study.seeded_as.get(name, name), 0)
            if column in varying:
                value = _to_label(value[row], labels[name]) if name in labels else value.item(row)
            # 2.0 counts as 2, since an axis of integers becomes one of floats when it is refined.
            point[name] = int(value) if isinstance(value, float) and value.is_integer() else value
        replicate = point.pop("replicate")
        if labels:  # None is left out on an axis, as it is when fixed.
            point = {name: value for name, value in point.items() if value is not None}
        key = json.dumps([study.seed, replicate, [*point], [*point.values()]])
        return int.from_bytes(hashlib.sha256(key.encode()).digest(), "little")

    return entropy


def _to_label(value: Any, labels: Mapping[int, Any]) -> Any:
    """A number or a string counts as itself, whatever else its axis holds."""
    if value is None or isinstance(value, SCALARS):
        return as_builtin(value)
    if id(value) in labels:
        label = labels[id(value)]
    else:
        literal = to_literal(value)
        assert literal, "the value is the design's own, and no copy"
        label = literal[1]
    return [label] if isinstance(label, str) else label  # To differ from an equal string value.
