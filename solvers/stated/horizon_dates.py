"""The steps in time of a march: stages, between the dates at which the model changes abruptly."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats

from .problem import Problem, System
from .terms import Term, read_only, spread

_SCAN = 16384  # Evenly spaced dates.
_ZOOM = np.linspace(0, 1, 65)
_INSTANT = 1e-12  # Of the horizon: how far inside a stage its terms are evaluated.
_MOMENT = 1e-7  # Of the horizon: a time too short to matter.
_FIRST_STEPS, _FEWEST_STEPS = 10, 4
_STEPS_IN_A_RADIAN = 1.5  # Of a term that oscillates.
_MAX_STAGES, _MAX_HALVINGS = 400, 24
_PARTS_OF_A_YEAR = (52, 120, 252, 360, 365, 500)
_PARTS_OF_THE_HORIZON = (*range(25, 51), 52, 100, 252, 360, 365)

Sampled = tuple[Term, tuple[Floats, ...]]  # A term, and arguments for it.


class Stage(NamedTuple):
    """A span of time in which every term is smooth in the date."""

    start: float
    end: float
    steps: int  # On the coarsest grid.
    is_singular: bool  # Whether a term has no bound at its end, like the drift of a bridge.

    def date(self, share: float, horizon: float) -> float:
        """With this share of the stage left, but never quite at an end, where a term may jump."""
        margin = min(_INSTANT * horizon, (self.end - self.start) / 2)
        date = self.end - share * (self.end - self.start)
        return min(max(date, self.start + margin), self.end - margin)


def sampled_terms(problem: Problem, x: Floats) -> Iterator[Sampled]:
    """Every function of one mode, at these states."""
    x = read_only(x)
    u = problem.some_control(x)
    u += 0.37 * np.fmin(problem.control_limits(x)[1] - u, 1)  # Zero may switch a term off.
    yield from ((each, (x, *u)) for each in problem.running)
    for event in problem.events:
        shock = [np.full(len(x), event.law.panels[1:-1].mean())] if event.law else []
        yield from ((each, (x, *u, *shock)) for each in (event.payoff, event.move) if each)
        yield event.rate, (x, *u)
    for action in problem.actions:
        yield action.payoff, (x, *action.some_control(x))
        if action.move:
            yield action.move, (x,)
    for holder in (problem, *problem.actions):
        yield from ((each, (x,)) for pair in holder.limits for each in pair)


def find_stages(
    system: System, sampled: Iterable[Sampled], wanted: list[float], cuts: Floats, more_steps: int
) -> list[Stage]:
    """From the horizon back to now.

    One also ends at each of the `cuts`, and at each date `wanted`, where a claim ends.
    """
    horizon, dated = system.horizon, [each for each in sampled if each[0].is_dated]
    terms = _Terms(system, dated) if dated else None
    is_open_now = bool(terms and terms.pays_more_at_once())
    edges = [is_open_now * _MOMENT * horizon, horizon]
    for date in (*wanted, *cuts.tolist(), *(terms.breaks() if terms else ())):
        if (
            edges[0] < date < horizon
            and min(abs(date - each) for each in edges) > _INSTANT * horizon
        ):
            edges.append(date)
        if len(edges) > _MAX_STAGES:
            raise NotConverged(f"the model changes abruptly at more than {_MAX_STAGES} dates")
    stages = []
    for last, first in itertools.pairwise(sorted(edges, reverse=True)):
        for start, end, turns in terms.even_spans(first, last) if terms else [(first, last, 0.0)]:
            share = (end - start) / min(each for each in (horizon, *wanted) if each >= end)
            steps = _FIRST_STEPS * math.sqrt(share) + more_steps * (end - start) / horizon
            steps = max(round(steps + _STEPS_IN_A_RADIAN * turns), _FEWEST_STEPS)
            stages.append(Stage(start, end, steps, bool(terms and terms.is_singular(start, end))))
    return stages + [Stage(0.0, 0.0, 0, False)] * is_open_now


def _telling_states(values: Floats, term: Term) -> np.ndarray:
    """Of a term's `values` by state and date: some states, and those where it changes most."""
    if not term.takes(0):
        return np.arange(2)
    changes = np.abs(np.diff(values, 2)).max(axis=1) / np.abs(values).max(axis=1)
    changes = np.nan_to_num(changes) * (np.abs(values).max(axis=1) > 1e-3 * np.median(abs(values)))
    return np.union1d(np.linspace(0, len(values) - 1, 9).astype(int), np.argsort(changes)[-3:])


class _Terms:
    """Those that take the date, each at several states."""

    def __init__(self, system: System, dated: list[Sampled]) -> None:
        self._system, self._horizon, self._dated = system, system.horizon, dated
        some = self._values(np.linspace(_INSTANT, 1 - _MOMENT, 41) * self._horizon)
        self._dated = [
            (term, tuple(each[_telling_states(values, term)] for each in arrays))
            for (term, arrays), values in zip(dated, some, strict=True)
        ]
        self._scan = np.linspace(_INSTANT, 1 - _MOMENT, _SCAN) * self._horizon
        self._scanned = self._values(self._scan)
        self._means = [np.abs(each).mean(axis=1, keepdims=True) for each in self._scanned]

    def _values(self, dates: Floats) -> list[Floats]:
        """For each term, by state and date."""
        found, clock = [], self._system.clock
        now = clock.date
        try:
            for term, arrays in self._dated:
                clock.date = np.tile(dates, len(arrays[0]))  # type: ignore[assignment]
                pairs = [np.repeat(each, len(dates)) for each in arrays]
                found.append(spread(term(*pairs), pairs[0]).reshape(-1, len(dates)))
        finally:
            clock.date = now
        return found

    def _differences(self, values: list[Floats], order: int, is_local: bool = True) -> Floats:
        """The largest that two states have. A kink that moves passes one at a time.

        It is relative to the term's mean size, or if `is_local` to its largest among these values.
        """
        found = np.zeros(values[0].shape[1] - order)
        for rows, means in zip(values, self._means, strict=True):
            sizes = np.fmax(means, is_local * np.abs(rows).max(axis=1, keepdims=True))
            largest = np.zeros(len(found))
            for row in np.fmax(np.abs(np.diff(rows, order)) / sizes, 0):
                found = np.maximum(found, np.minimum(largest, row))
                largest = np.maximum(largest, row)
        return found

    def pays_more_at_once(self) -> bool:
        """Whether some action pays more at the date 0 than just after it."""
        payoffs = [each.payoff for problem in self._system.problems for each in problem.stops]
        values = self._values(self._horizon * _MOMENT * np.arange(3.0))
        return any(
            term in payoffs and (now - soon > 100 * abs(soon - later) + 1e-9 * abs(now)).any()
            for (term, _), (now, soon, later) in zip(
                self._dated, map(np.transpose, values), strict=True
            )
        )

    def is_singular(self, start: float, end: float) -> bool:
        """Whether some term grows without bound towards the end of this span."""
        near = map(np.abs, self._values(end - (end - start) * np.array([1e-3, 1e-7])))
        return any((each[:, 1] > 50 * each[:, 0]).mean() > 0.5 for each in near)

    def even_spans(
        self, start: float, end: float, depth: int = 0
    ) -> Iterator[tuple[float, float, float]]:
        """Backwards: parts in which a few steps show how the terms bend, and by how much."""
        share, middle = (end - start) / self._horizon, (start + end) / 2
        every, margin = max(8, round(_SCAN / 128 * share)), min(1e-9, share / 4) * self._horizon
        values = self._values(np.linspace(start + margin, end - margin, 32 * every + 1))
        # Each is about the error of a sum over 32 dates, if that many see all there is.
        seen = self._differences([each[:, ::every] for each in values], 2, False).mean()
        whole = self._differences(values, 2, False).mean() * every**2
        is_even = not (whole > 1.5 * seen and whole * share > 1e-6)
        if is_even or depth == _MAX_HALVINGS or self.is_singular(start, end):
            yield start, end, float(np.sqrt(self._differences(values, 2)).sum())
        else:
            yield from self.even_spans(middle, end, depth + 1)
            yield from self.even_spans(start, middle, depth + 1)

    def breaks(self) -> Iterator[float]:
        """The dates of jumps and kinks, which make a fourth difference stand out."""
        scan, fourth = self._scan, self._differences(self._scanned, 4)
        step = scan[1] - scan[0]
        for day in self._single_dates():
            yield day
            gap = _INSTANT * self._horizon  # It may be a short window, as with `np.isclose`.
            for span in ((day - step / 2, day - gap), (day + gap, day + step / 2)):
                yield from filter(None, [self._zoomed(*span)])
        rough = np.flatnonzero(fourth > 1e-11)
        around = fourth[np.clip(rough[:, None] + [-11, -5, 5, 11], 0, len(fourth) - 1)]
        rough = rough[fourth[rough] > 30 * np.sort(around)[:, 1]]
        groups = np.split(rough, np.flatnonzero(np.diff(rough) > 2) + 1) if len(rough) else []
        for group in groups[: _MAX_STAGES + 1]:
            spans = [tuple(scan[np.clip([group[0] - 1, group[-1] + 5], 0, _SCAN - 1)])]
            for _ in range(5):  # A short window has two ends, so look on each side of the first.
                if spans and (date := self._zoomed(*(span := spans.pop()))):
                    if scan[0] + 1e-3 * step < date < scan[-1] - 1e-3 * step:
                        yield date
                    sides = (span[0], date - 1e-3 * step), (date + 1e-3 * step, span[1])
                    spans += [(low, high) for low, high in sides if low < high]

    def _zoomed(self, low: float, high: float) -> float | None:
        """The date of the largest jump or kink in a span, if there is any."""
        for number in itertools.count():
            dates = low + (high - low) * _ZOOM
            fourth = self._differences(self._values(dates), 4)
            at = int(fourth.argmax())
            if not fourth[at] > 30 * np.median(fourth) + 1e-14:
                if not number:
                    return None
                break
            low, high = dates[at], dates[at + 4]
            if high - low < 0.01 * _INSTANT * self._horizon:
                break
        return float(low + high) / 2

    def _single_dates(self) -> list[float]:
        """Round dates at which a term is unlike that just before and after, as with `t == 0.5`."""
        horizon = self._horizon
        unit = 10.0 ** math.ceil(math.log10(horizon) - 1.5)
        dates = np.concatenate(
            [np.arange(1, horizon / unit * n) * unit / n for n in _PARTS_OF_A_YEAR]
            + [np.arange(1, n) * horizon / n for n in _PARTS_OF_THE_HORIZON]
        )
        dates, gap = np.unique(dates[dates < horizon * (1 - 1 / _SCAN)]), horizon / _SCAN / 2
        beside = np.maximum(dates[:, None] + [-gap, 0, gap], self._scan[0])
        found = np.zeros(len(dates), bool)
        for values in self._values(beside.ravel()):
            before, at, after = np.moveaxis(values.reshape(len(values), -1, 3), 2, 0)
            least = 100 * np.abs(after - before) + 1e-4 * (np.abs(at) + np.abs(before))
            found |= (np.abs(at - before) > least).sum(axis=0) > 1
        return list(dates[found])
