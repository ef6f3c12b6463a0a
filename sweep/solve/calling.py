"""Calling a solver point by point, or with arrays of points."""

import dataclasses
import functools
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.contract import Flagged, Status
from sweep.plan.design import SCALARS, Array, Points, plain, subset
from sweep.plan.pieces import Cause, Piece
from sweep.plan.study import Study
from sweep.solve import arguments, columns
from sweep.solve.failures import Diagnoses
from sweep.solve.marker import FIRST, LAST, STARTED
from sweep.solve.results import IMMUTABLE, Flattener, Labelled, Unstorable
from sweep.solve.streams import streams

WIDEST_CALL = 2**14  # A batch solver's arrays then stay in the processor's cache.


@dataclass
class Watch:
    """What a call shares with the process around it."""

    cells: Any = field(default_factory=lambda: [0.0] * 3)  # A marker's.
    deadline: float = math.inf  # No call starts after it.
    diagnose: Callable[[BaseException], Cause] = field(default_factory=Diagnoses)


class PointCalls:
    width = 1

    def __init__(self, function: Callable[..., Any], study: Study, watch: Watch) -> None:
        self._function, self._study, self._watch = function, study, watch
        self._flatten = Flattener(study)
        self._constants = arguments.constants(study)
        self._copiers = {name: arguments.copier(each) for name, each in self._constants.items()}
        self._points: Points = range(0)
        self._records: list[Any] = []

    def solve(self, points: Points, values: Mapping[str, Any]) -> None:
        call, rows = self._bound(values, len(points))
        self._points, self._records = points, []
        watch, keep, flatten = self._watch, self._records.append, self._flatten
        cells, clock, immutable = watch.cells, time.monotonic, IMMUTABLE.issuperset
        numbers = points if isinstance(points, range) else points.tolist()
        now = clock()
        # All that a microsecond solver costs is in this loop.
        for point, row in zip(numbers, rows, strict=False):
            cells[STARTED] = now
            cells[FIRST] = point
            try:
                result = call(*row)
                kind = type(result)
                if kind is dict and immutable(map(type, result.values())):
                    keep(result.copy())
                elif kind in IMMUTABLE or (kind is tuple and immutable(map(type, result))):
                    keep(result)
                else:
                    keep(flatten(result))
            except BaseException as error:
                keep(watch.diagnose(error))
            now = clock()
            if now > watch.deadline:
                break
        cells[STARTED] = 0

    def harvest(self) -> list[Piece]:
        """The points finished since the last harvest. A signal handler may call it mid-solve."""
        records, self._records = self._records, []
        points = self._points[: len(records)]
        kinds = set(map(type, records))
        if piece := self._at_once(points, records, kinds):
            return [piece]
        failed = defaultdict(list)
        if kinds - {dict}:
            for row, record in enumerate(records):
                record = records[row] = self._as_record(record)
                if type(record) is Cause:
                    failed[record].append(row)
        pieces = [Piece(subset(points, np.array(rows)), cause=c) for c, rows in failed.items()]
        if failed:
            points = subset(points, np.array([type(record) is dict for record in records]))
            records = [record for record in records if type(record) is dict]
        if records:
            pieces += columns.from_records(self._study, points, records)
        return pieces

    def _at_once(self, points: Points, records: list[Any], kinds: set[type]) -> Piece | None:
        """Bare numbers and tuples become columns with no work for each point, if all are alike."""
        try:
            if kinds == {tuple}:
                names = self._flatten.tuple_names(len(records[0]))
                outputs = columns.stacked(records, {name: i for i, name in enumerate(names)})
            elif kinds and kinds <= IMMUTABLE:
                outputs = {self._flatten.sole_name: columns.stack(records)}
            else:
                return None
            return Piece(points, columns.finish(self._study, points, outputs))
        except Unstorable:
            return None

    def _as_record(self, record: Any) -> Any:
        if type(record) is tuple:
            try:
                return dict(zip(self._flatten.tuple_names(len(record)), record, strict=True))
            except Unstorable as error:
                return self._watch.diagnose(error)
        return {self._flatten.sole_name: record} if type(record) in IMMUTABLE else record

    def _bound(
        self, values: Mapping[str, Any], count: int
    ) -> tuple[Callable[..., Any], Iterable[tuple[Any, ...]]]:
        study = self._study
        given: dict[str, Iterable[Any]] = {}
        for name, value in self._constants.items():
            given[name] = itertools.repeat(value)
            if copier := self._copiers[name]:
                given[name] = map(copier, given[name])
        for name in study.arguments & study.design.varying:
            given[name] = values[name].tolist()
        if study.solver.takes_rng:
            given["rng"] = streams(study, values, count)
        if not given:
            return self._function, itertools.repeat(())
        leading = arguments.leading_names(self._function, given)
        if len(leading) == len(given):
            return self._function, zip(*(given[name] for name in leading), strict=False)
        function = arguments.by_keyword(self._function, given)
        rows = zip(*given.values(), strict=False)
        keywords = map(dict, map(functools.partial(zip, given), rows))
        return lambda row: function(**row), zip(keywords)


class BatchCalls:
    def __init__(
        self, function: Callable[..., Any], study: Study, watch: Watch, longest_call: float
    ) -> None:
        self._study, self._watch, self._longest_call = study, watch, longest_call
        self._constants = arguments.constants(study)
        self._copiers = {name: arguments.copier(each) for name, each in self._constants.items()}
        self._function = arguments.by_keyword(
            function, dict.fromkeys([*study.arguments, *self._constants, "rng"])
        )
        self._flatten = Flattener(study)
        self._pieces: list[Piece] = []
        self._quickest_call = math.inf
        self._singly = False
        self.width = 1

    def solve(self, points: Points, values: Mapping[str, Any]) -> None:
        for part, part_values in self._by_numerics(points, values):
            start = 0
            while start < len(part):
                stop = min(len(part), start + self.width)
                self._call_or_halve(part, part_values, start, stop)
                if time.monotonic() > self._watch.deadline:
                    return
                start = stop

    def harvest(self) -> list[Piece]:
        pieces, self._pieces = self._pieces, []
        return pieces

    def _by_numerics(
        self, points: Points, values: Mapping[str, Any]
    ) -> Iterator[tuple[Points, Mapping[str, Any]]]:
        """A call has one value for each numerics key, even where the key is swept."""
        design = self._study.design
        swept = sorted(self._study.numerics & design.varying)
        if not swept:
            yield points, values
            return
        codes = [np.unique(values[name], return_inverse=True)[1] for name in swept]
        groups = np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
        for group in range(groups.max() + 1):
            part = subset(points, groups == group)
            yield part, design.values(part)

    def _call_or_halve(
        self, points: Points, values: Mapping[str, Any], start: int, stop: int
    ) -> None:
        part, cells = points[start:stop], self._watch.cells
        keywords = self._keywords(values, start, stop)
        cells[STARTED] = started = time.monotonic()
        cells[FIRST], cells[LAST] = part[0], part[-1]
        try:
            self._pieces += self._as_pieces(part, self._function(**keywords))
            self._adapt(len(part), time.monotonic() - started)
            return
        except BaseException as error:
            if len(part) == 1:
                self._pieces.append(Piece(part, cause=self._watch.diagnose(error)))
                return
        finally:
            cells[STARTED] = 0
        middle = (start + stop) // 2
        settled = len(self._pieces)
        for half in ((start, middle), (middle, stop)):
            if len(self._pieces) == settled or time.monotonic() <= self._watch.deadline:
                self._call_or_halve(points, values, *half)

    def _adapt(self, count: int, seconds: float) -> None:
        """Calls aim at a quarter second, or longer if much of each is a fixed cost."""
        self._quickest_call = quickest = min(self._quickest_call, seconds)
        aim = min(max(0.25, min(4 * quickest, 5.0), 2.2 * quickest), self._longest_call)
        fitting = int(count * aim / max(seconds, 1e-7))
        self.width = 1 if self._singly else max(1, min(fitting, 8 * self.width, WIDEST_CALL))

    def _keywords(self, values: Mapping[str, Any], start: int, stop: int) -> dict[str, Any]:
        study, count = self._study, stop - start
        part = {
            name: value[start:stop] if name in study.design.varying else value
            for name, value in values.items()
        }
        keywords = {}
        for name, value in self._constants.items():
            if isinstance(value, SCALARS) and name not in study.numerics:
                keywords[name] = np.full(count, value, object if isinstance(value, str) else None)
            else:
                copier = self._copiers[name]
                keywords[name] = copier(value) if copier else value
        for name in study.arguments & study.design.varying:
            keywords[name] = plain(part[name][0]) if name in study.numerics else part[name].copy()
        if study.solver.takes_rng:
            keywords["rng"] = np.fromiter(streams(study, part, count), object, count)
        return keywords

    def _as_pieces(self, points: Points, result: Any) -> list[Piece]:
        count, pieces = len(points), []
        sound = np.ones(count, dtype=bool)
        if isinstance(result, Flagged):
            flags = {Status.invalid: result.invalid, Status.not_converged: result.not_converged}
            for status, reasons in flags.items():
                for reason, mask in reasons.items():
                    if np.shape(mask) != (count,) or np.asarray(mask).dtype != bool:
                        raise Unstorable(f'the mask for "{reason}" needs one boolean a point.')
                    if (flagged := sound & mask).any():
                        cause = Cause.of(status, str(reason), "flagged")
                        pieces.append(Piece(subset(points, flagged), cause=cause))
                        sound &= ~flagged
            result = result.results
        if not sound.any():
            return pieces
        rows = sound if pieces else slice(None)
        flat = self._flatten(result)
        stacked = {name: self._rows(name, value, count, rows) for name, value in flat.items()}
        points = subset(points, sound) if pieces else points
        return [*pieces, Piece(points, columns.finish(self._study, points, stacked))]

    def _rows(self, name: str, value: Any, count: int, rows: Array | slice) -> Any:
        if value is None:
            return None
        data = value.data if isinstance(value, Labelled) else value
        if np.shape(data)[:1] != (count,):
            # Some other call might have this length by chance, and be misread.
            self._singly, self.width = True, 1
            if count > 1 or np.ndim(data):
                raise Unstorable(
                    f'the output "{name}" has the shape {np.shape(data)} for {count} point(s). '
                    "A batch solver returns arrays with the points first."
                )
            return np.array([data], dtype=object)
        if not isinstance(value, Labelled):
            return data[rows]
        dims = value.dims[1:]
        labels = {dim: each for dim, each in value.coordinates.items() if dim in dims}
        return dataclasses.replace(value, data=data[rows], dims=dims, coordinates=labels)
