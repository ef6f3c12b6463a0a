"""Calling a batch solver with arrays of points."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sweep.contract import Flagged, Status
from sweep.expressions.objects import holds_objects
from sweep.loading.description import PREVIOUS
from sweep.plan.design import SCALARS, Array, Points, subset
from sweep.plan.pieces import Cause, Piece
from sweep.plan.study import Study
from sweep.solve import arguments, columns
from sweep.solve.marker import FIRST, LAST, STARTED
from sweep.solve.results import Flattener, Labelled, Unstorable
from sweep.solve.streams import streams
from sweep.solve.watch import Watch
from sweep.solve.widths import Widths


class BatchCalls:
    def __init__(
        self,
        function: Callable[..., Any],
        study: Study,
        watch: Watch,
        longest_call: float,
        previous: arguments.PreviousAt | None = None,
    ) -> None:
        self._study, self._watch, self._previous = study, watch, previous
        self._constants = arguments.constants(study)
        self._copiers = {name: arguments.copier(each) for name, each in self._constants.items()}
        supplied = ["rng", PREVIOUS] if previous else ["rng"]
        self._function = arguments.by_keyword(
            function, dict.fromkeys([*study.arguments, *self._constants, *supplied])
        )
        self._flatten = Flattener(study)
        self._pieces: list[Piece] = []
        self._widths = Widths(longest_call)

    @property
    def width(self) -> int:
        return self._widths.next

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
        keys = ([*map(id, values[k])] if holds_objects(values[k]) else values[k] for k in swept)
        codes = [np.unique(each, return_inverse=True)[1] for each in keys]
        groups = np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
        for group in range(groups.max() + 1):
            part = subset(points, groups == group)
            yield part, design.values(part)

    def _call_or_halve(
        self, points: Points, values: Mapping[str, Any], start: int, stop: int
    ) -> None:
        part, cells = points[start:stop], self._watch.cells
        keywords = self._keywords(values, start, stop)
        if self._previous:
            keywords[PREVIOUS] = np.fromiter(self._previous(part), object, len(part))
        cells[STARTED] = started = time.monotonic()
        cells[FIRST], cells[LAST] = part[0], part[-1]
        try:
            self._pieces += self._as_pieces(part, self._function(**keywords))
            self._widths.observe(len(part), time.monotonic() - started)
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

    def _keywords(self, values: Mapping[str, Any], start: int, stop: int) -> dict[str, Any]:
        study, count = self._study, stop - start
        part = {
            name: value[start:stop] if name in study.design.varying else value
            for name, value in values.items()
        }
        keywords = {}
        for name, value in self._constants.items():
            if isinstance(value, SCALARS) and name not in study.numerics:
                is_number = type(value) in (bool, int, float)  # An enum stays one.
                keywords[name] = np.repeat(np.array([value], None if is_number else object), count)
            else:
                copier = self._copiers[name]
                keywords[name] = copier(value) if copier else value
        for name in study.arguments & study.design.varying:
            keywords[name] = part[name].item(0) if name in study.numerics else part[name].copy()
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
        return [*pieces, *columns.from_arrays(self._study, points, stacked)]

    def _rows(self, name: str, value: Any, count: int, rows: Array | slice) -> Any:
        if value is None:
            return None
        data = value.data if isinstance(value, Labelled) else value
        if np.shape(data)[:1] != (count,):
            # Some other call might have this length by chance, and be misread.
            self._widths.keep_to_one()
            if count > 1 or np.ndim(data):
                raise Unstorable(
                    f'the output "{name}" has the shape {np.shape(data)} for {count} point(s). '
                    "A batch solver returns arrays with the points first."
                )
            if isinstance(value, Labelled):  # A quantity.
                return dataclasses.replace(value, data=data[None])
            return np.array([data], dtype=object)
        if not isinstance(value, Labelled):
            return data[rows]
        dims = value.dims[1:]
        labels = {dim: each for dim, each in value.coordinates.items() if dim in dims}
        return dataclasses.replace(value, data=data[rows], dims=dims, coordinates=labels)
