"""The steps in time of a march: stages, between the dates at which the model changes abruptly."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats

from .problem import Problem, System
from .terms import Term, read_only, spread

_SCAN = 4096  # Evenly spaced dates.
_ZOOM = np.linspace(0, 1, 65)
_INSTANT = 1e-12  # Of the horizon: how far inside a stage its terms are evaluated.
_FIRST_STEPS, _FEWEST_STEPS = 10, 4
_STEPS_IN_A_RADIAN = 1.5  # Of a term that oscillates.
_MAX_STAGES = 400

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
        yield from ((each, (x, *action.some_control(x))) for each in (action.payoff,))
        yield from ((each, (x,)) for each in (action.move,) if each)
    for holder in (problem, *problem.actions):
        yield from ((each, (x,)) for pair in holder.limits for each in pair)


def find_stages(
    system: System, sampled: Iterable[Sampled], wanted: list[float], more_steps: int
) -> list[Stage]:
    """From the horizon back to now. One also ends at each date `wanted`, where a claim ends."""
    horizon, dated = system.horizon, [each for each in sampled if each[0].is_dated]
    breaks, middles, radians = [], np.empty(0), np.empty(0)
    if dated:
        scan = horizon * (np.arange(_SCAN) + 0.5) / _SCAN
        sizes = np.fmax.reduce(np.abs(_values(system, dated, scan)), axis=2, keepdims=True)

        def differences(dates: Floats, order: int) -> Floats:
            return _shared(np.diff(_values(system, dated, dates), order) / sizes)

        breaks = [*_single_dates(differences, horizon), *_abrupt_dates(differences, scan, horizon)]
        middles, radians = scan[1:-1], np.sqrt(differences(scan, 2))
    edges = [0.0, horizon]
    for date in (*wanted, *breaks):
        if 0 < date < horizon and min(abs(date - each) for each in edges) > _INSTANT * horizon:
            edges.append(date)
    if len(edges) > _MAX_STAGES:
        raise NotConverged(f"the model changes abruptly at more than {_MAX_STAGES} dates")
    stages, margin = [], 2 * horizon / _SCAN
    for end, start in itertools.pairwise(sorted(edges, reverse=True)):
        share = (end - start) / horizon
        own_share = (end - start) / min(each for each in (horizon, *wanted) if each >= end)
        turns = radians[(start + margin < middles) & (middles < end - margin)].sum()
        steps = (
            _FIRST_STEPS * math.sqrt(own_share) + more_steps * share + _STEPS_IN_A_RADIAN * turns
        )
        near = np.abs(_values(system, dated, end - (end - start) * np.array([1e-3, 1e-7])))
        is_singular = bool(dated) and bool((near[..., 1] > 50 * near[..., 0]).mean(1).max() > 0.5)
        stages.append(Stage(start, end, max(round(steps), _FEWEST_STEPS), is_singular))
    return stages


def _values(system: System, dated: list[Sampled], dates: Floats) -> Floats:
    """By term, state and date."""
    found, now = [], system.clock.date
    try:
        for term, arrays in dated:
            system.clock.date = np.tile(dates, len(arrays[0]))  # type: ignore[assignment]
            pairs = [np.repeat(each, len(dates)) for each in arrays]
            found.append(spread(term(*pairs), pairs[0]).reshape(-1, len(dates)))
    finally:
        system.clock.date = now
    # An action that is not allowed may pay minus infinity.
    return np.clip(found, -1e100, 1e100)


def _shared(changes: Floats) -> Floats:
    """The largest that two states have. A kink that moves passes each at another date."""
    largest: Floats = np.sort(np.nan_to_num(np.abs(changes)), axis=1)[:, -2].max(axis=0)
    return largest


def _abrupt_dates(
    differences: Callable[[Floats, int], Floats], scan: Floats, horizon: float
) -> Iterator[float]:
    """Those of jumps and kinks, which make a fourth difference stand out from those around it."""
    ends = horizon * _INSTANT, horizon * (1 - _INSTANT)
    step = scan[1] - scan[0]
    fourth = differences(scan, 4)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(fourth, 12, "reflect"), 25)
    rough = np.flatnonzero(fourth > 30 * np.quantile(around, 0.3, axis=1) + 1e-10)
    groups = np.split(rough, np.flatnonzero(np.diff(rough) > 2) + 1) if len(rough) else []
    for group in groups[: _MAX_STAGES + 1]:
        low, high = np.clip([scan[group[0]] - step, scan[group[-1] + 4] + step], *ends)
        # A short window has two ends, so look on each side of what is found.
        spans = [(low, high)]
        for _ in range(4):
            if spans and (date := _zoomed(differences, *(span := spans.pop()), horizon)):
                yield date
                gap = 1e-3 * step
                spans += [
                    (a, b) for a, b in ((span[0], date - gap), (date + gap, span[1])) if a < b
                ]


def _zoomed(
    differences: Callable[[Floats, int], Floats], low: float, high: float, horizon: float
) -> float | None:
    """The date of the largest jump or kink in a span, if there is any."""
    for number in itertools.count():
        dates = low + (high - low) * _ZOOM
        fourth = differences(dates, 4)
        at = int(fourth.argmax())
        if fourth[at] < 30 * np.median(fourth) + 1e-13:
            if number < 2:
                return None
            break
        low, high = dates[at], dates[at + 4]
        if high - low < 0.01 * _INSTANT * horizon:
            break
    return float(low + high) / 2


def _single_dates(differences: Callable[[Floats, int], Floats], horizon: float) -> list[float]:
    """Round dates at which a term is unlike that just before and after, as with `t == 0.5`."""
    unit = 10.0 ** math.floor(math.log10(horizon)) / 120
    dates = np.union1d(unit * np.arange(1, horizon / unit), horizon * np.arange(1, 360) / 360)
    dates = np.unique([float(f"{each:.15g}") for each in dates])
    beside = dates[:, None] + horizon / _SCAN / 4 * np.arange(-1, 2)
    changes = np.append(differences(np.minimum(beside.ravel(), horizon), 1), 0).reshape(-1, 3)
    across = differences(np.minimum(beside[:, ::2].ravel(), horizon), 1)[::2]
    found: list[float] = dates[changes[:, :2].min(axis=1) > 100 * across + 1e-4].tolist()
    return found
