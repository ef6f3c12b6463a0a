"""What the searches of `[optimize]` share. They work in the unit box, for one point of a design.

A search is a generator: it yields each place to try, and is sent the result. So it reads like an
ordinary loop, and yet many points' searches can go in step, with one call of a batch solver a step.
SciPy's routines call their function themselves, and could not be run like that.
"""

import functools
import math
import operator
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sweep.design.design import Array

_T = TypeVar("_T")
Place = tuple[float, ...]
Search = Generator[Place, Any, _T]

MAX_STARTS = 6  # Of local searches, in two dimensions or more.
STATED = 1e-13  # A relative error above this is the solver's own, and not just rounding.
_PROBE = (1.0, 1.8732, 3.1416, 3.9271, 5.2361, 6.0711)  # Uneven, so rounding forms no pattern.
_PROBE_SPACINGS = (4e-6, 6e-5, 1e-3)
_FAR_PROBE = 3e-3
_RESIDUALS = np.linalg.svd(np.vander(_PROBE, 3))[0][:, 3:].T.round(14).tolist()  # From a parabola.
_NOISE_SAFETY = 12.0  # Standard deviations, as estimated from just three residuals.


@dataclass(frozen=True)
class Found:
    """A solution, with the most by which the true one may differ along each axis."""

    place: Place
    errors: Place
    loss: float = 0.0
    loss_error: float = 0.0
    edges: frozenset[int] = frozenset()  # Axes along which the model ends within the error.


class SearchFailed(Exception):
    """No answer. `text` has a field `{}` for each of `places`, and `{names}` for the `axes`."""

    def __init__(self, text: str, *places: Place, axes: tuple[int, ...] = ()) -> None:
        self.text, self.places, self.axes = text, places, axes


class TrialFailed(Exception):
    """The answer depends on a place at which the solver failed."""

    def __init__(self, place: Place) -> None:
        self.place = place


@dataclass(frozen=True)
class Scan:
    """The places that every search tries first, and for each the nearest others."""

    places: list[Place]
    neighbours: list[list[int]]

    @functools.cached_property
    def spacing(self) -> float:
        """The typical distance between neighbours."""
        return (len(self.places) - 1) ** (-1 / len(self.places[0]))

    def local_minima(self, losses: Sequence[float]) -> list[int]:
        """The places that no neighbour beats, the best first. Of equal neighbours, the first."""
        found = []
        for k, (loss, beside) in enumerate(zip(losses, self.neighbours, strict=True)):
            for other in beside:
                if losses[other] <= loss and (other < k or losses[other] < loss):
                    break
            else:
                found += [k] * (loss < math.inf)
        return sorted(found, key=losses.__getitem__)


@functools.cache
def make_scan(dimensions: int, count: int) -> Scan:
    """An even grid with both ends; or in more dimensions, a sequence of low discrepancy."""
    numbers = np.arange(count)
    if dimensions == 1:
        beside = np.stack([numbers - 1, numbers + 1], axis=1).clip(0, count - 1)
        return Scan([(each / (count - 1),) for each in range(count)], beside.tolist())
    ratio = 2.0
    for _ in range(64):  # The golden ratio's counterpart in this many dimensions.
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    places = ((0.5 + np.outer(numbers, ratio ** -np.arange(1.0, dimensions + 1))) % 1).round(12)
    distances = (((places - each) ** 2).sum(axis=1) for each in places)
    nearest = [np.argsort(each, kind="stable")[1 : 2 * dimensions + 2] for each in distances]
    return Scan([*map(tuple, places.tolist())], np.array(nearest).tolist())


def moved(place: Place, axis: int, value: float) -> Place:
    """The place with one coordinate replaced, and kept in the box."""
    return (*place[:axis], min(max(value, 0.0), 1.0), *place[axis + 1 :])


def to_place(vector: Array) -> Place:
    """The nearest place in the box."""
    return tuple(vector.clip(0, 1).tolist())


def measure_noise(
    evaluate: Callable[[Place], Search[Any]], place: Place, harmless: Sequence[float]
) -> Search[list[float]]:
    """A bound on the noise in a value, or in each of an array of them, near `place`.

    A kink or a narrow peak would pass for noise, so scatter that is more than `harmless` counts
    only if it is there further off too.
    """
    near = yield from _measure_scatter(evaluate, place, 0.0)
    if all(each <= most for each, most in zip(near, harmless, strict=False)) and near:
        return near
    far = yield from _measure_scatter(evaluate, place, _FAR_PROBE)
    far = far or (yield from _measure_scatter(evaluate, place, -_FAR_PROBE))
    if not near or not far:
        return near or far or [0.0] * len(harmless)
    # Values that do not move at all may be those of another regime.
    return [min(one, other or one) for one, other in zip(near, far, strict=True)]


def _measure_scatter(
    evaluate: Callable[[Place], Search[Any]], place: Place, start: float
) -> Search[list[float]]:
    """On a line that begins this far towards the middle. Empty if some place has no value."""
    # Not the diagonal, along which a difference of two parameters would not move.
    slants = [math.copysign(1 / math.sqrt(k + 1), 0.5 - each) for k, each in enumerate(place)]
    for spacing in _PROBE_SPACINGS:
        values = []
        for offset in _PROBE:
            step = start + math.copysign(offset * spacing, start)
            inward = tuple([each + step * slant for each, slant in zip(place, slants, strict=True)])
            if start < 0 and (min(inward) < 0 or max(inward) > 1):
                return []
            values.append((yield from evaluate(inward)))
        series = [values] if type(values[0]) is float else np.transpose(values).tolist()
        changes = [[value - each[0] for value in each] for each in series]
        if not math.isfinite(sum(map(sum, changes))):
            return []
        if all(map(any, changes)):  # Values that are rounded may not change so soon.
            break
    residuals = ([sum(map(operator.mul, row, each)) for row in _RESIDUALS] for each in changes)
    return [_NOISE_SAFETY * math.hypot(*each) / math.sqrt(3) for each in residuals]


def disorder(values: list[float]) -> float:
    """The most by which values that should only rise do fall."""
    highest, worst = -math.inf, 0.0
    for value in values:
        if value > highest:
            highest = value
        elif highest - value > worst:
            worst = highest - value
    return worst
