"""Searching a box of parameters for a step on which an output moves in a given direction.

Each round *explores* with more points of a Sobol sequence, each with a short step in every
parameter. It then *descends*, by L-BFGS-B, from where the slope comes nearest to the direction
sought, and from where it departs most from its trend. A place that looks right is *confirmed* on a
line of points across it. So many trials would find a step in any noise, so the line must show that
the step stands out from the solver's stated errors, and from any that it does not state.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from sweep.analysis.rules import Rule, find_rule
from sweep.analysis.steps import rounding_tolerance
from sweep.analysis.stored_derivatives import ERROR_MARGIN
from sweep.design.design import Array

_MAX_EXPLORED = 2**19  # They miss a region of 1e-5 of the box once in 200 searches, at worst.

# Lengths are shares of the box's side.
_FIRST_STEP, _MAX_STEP = 0.01, 0.25
_GRADIENT_STEP, _DESCENT_ITERATIONS = 0.005, 25
_LINE_WIDTHS = (16, 1, 1 / 8, 1 / 64, 1 / 512)  # In steps. Each is centred on the best of the last.
_LINE_POINTS, _WIDE_POINTS, _WIDE_LINE, _WIDE_QUANTILE = 17, 97, 0.25, 0.9
_NOISE_MARGIN = 20  # Times the roughness of a line. For normal noise that is 16 σ or more.
# Without a stated error, a change under these shares of an output's spread and size may be noise.
_MIN_OF_SPREAD, _MIN_OF_SIZE = 1e-7, 1e-11
_LARGE = 0.01  # A change over this share of both is beyond the usual tolerance of a solver.
_FIRST_ROUND, _GROWTH, _MAX_ROUND_VALUES = 8, 4, 2**21
_DESCENT_TIME = 0.3
_MAX_TREND_POINTS = 4096
_RULE_REACHES, _RULE_POINTS = (1, 0.3, 0.1, 0.03), (32, 2048)  # Boxes, and the points in each.
_RULE_FITS = 3
_RULE_TIME, _RULE_SECONDS = 0.005, 0.3  # For each box: a share of the budget, and the least.

# By output: a row of values for each point, and their errors. Both are NaN where there is none.
Results = Mapping[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Box:
    """The space to search. A point is a place in the unit cube, and the index of a stored point.

    That *anchor* supplies the parameters that take only their stored values.
    """

    ranges: Mapping[str, tuple[float, float]]
    logarithmic: frozenset[str]
    anchors: Mapping[str, Array]
    anchor_count: int

    def values(self, places: Array, anchors: Array) -> dict[str, Array]:
        """Every parameter, at each of these points."""
        values = {name: each[anchors] for name, each in self.anchors.items()}
        for (name, (low, high)), share in zip(self.ranges.items(), places.T, strict=True):
            if name in self.logarithmic:
                values[name] = np.clip(low * (high / low) ** share, low, high)
            else:
                values[name] = np.clip(low * (1 - share) + high * share, low, high)
        return values

    def corners(self, rule: Rule) -> tuple[Array, Array]:
        """The lowest and the highest place that a rule allows."""
        corners = np.array([[0.0], [1.0]]).repeat(len(self.ranges), axis=1)
        for axis, (name, limits) in enumerate(self.ranges.items()):
            for bound in (each for each in rule.bounds if each.name == name):
                ends = np.array([*limits, *np.clip([bound.low, bound.high], *limits)])
                ends = np.log(ends) if name in self.logarithmic else ends
                corners[:, axis] = (ends[2:] - ends[0]) / (ends[1] - ends[0])
        return corners[0], corners[1]


@dataclass(frozen=True)
class Counterexample:
    """A confirmed step; or with a stored derivative, one point twice."""

    points: dict[str, Array]  # Each parameter's two values.
    element: int  # Of an output that is an array, counted flat.
    values: tuple[float, float]  # Of the output; or the derivative and its error.
    place: Array


@dataclass
class Target:
    """A `direction`, 1 or -1, to look for, and what the search has learnt of it.

    With `is_derivative`, `output` is a stored derivative, and the parameter need not move.
    """

    output: str
    parameter: str
    direction: int
    is_derivative: bool = False
    found: Counterexample | None = None
    points: int = 0  # Those solved that bear on it, and gave a value.
    descents: int = 0
    met_noise: bool = False  # Some step went its way, and was put down to noise.
    noise: Array | float = field(default=0.0, repr=False)  # What a step must exceed, since then.


@dataclass(frozen=True)
class _Start:
    """Where a descent may begin. Of a target's, the one of the lowest `rank` is the likeliest."""

    target: Target
    rank: int
    place: Array
    anchor: int
    scale: Array  # The typical size of each element's change.


class _WeightedSample:
    """Equally many points from each of some boxes, weighted to stand for the unit cube."""

    def __init__(self, box: Box) -> None:
        self._box, self._corners, self._parts = box, list[tuple[Array, Array]](), list[Any]()

    def add(self, low: Array, high: Array, places: Array, anchors: Array, signs: Array) -> None:
        """`signs` has a column for each element of the output, and 0 where none is shown."""
        rows, elements = np.nonzero(signs)
        self._corners.append((low, high))
        self._parts.append((places[rows], anchors[rows], signs[rows, elements]))

    def places_with(self, sign: int) -> Array:
        return np.concatenate([places[signs == sign] for places, _, signs in self._parts])

    def cases(self) -> tuple[dict[str, Array], Array, Array]:
        """Values, signs and weights."""
        places, anchors, signs = map(np.concatenate, zip(*self._parts, strict=True))
        densities = [
            ((places >= low) & (places <= high)).all(axis=1) / np.prod(high - low)
            for low, high in self._corners
        ]
        return self._box.values(places, anchors), signs, 1 / np.sum(densities, axis=0)


class _OutOfTime(Exception):
    pass


class Search:
    """Lasts about `seconds` at most.

    `solve` takes the values of many points, and a time on the monotonic clock at which to give up.
    """

    def __init__(
        self, box: Box, solve: Callable[[dict[str, Array], float], Results], seconds: float
    ) -> None:
        self._box, self._solve, self._seconds = box, solve, seconds
        self._deadline, self._rng = time.monotonic() + seconds, np.random.default_rng(0)
        self._axes = {name: axis for axis, name in enumerate(box.ranges)}
        self._steps = dict.fromkeys(box.ranges, _FIRST_STEP)
        self._spreads: dict[str, Array] = {}  # Each output's interquartile range.
        self._explored = 0

    def run(self, targets: list[Target]) -> bool:
        """Until each is found, the time is spent, or `_MAX_EXPLORED` places have been explored.

        Returns whether it ended in time.
        """
        sequence, size = qmc.Sobol(len(self._axes), rng=self._rng), _FIRST_ROUND
        exploring = descending = 0.0  # Seconds.
        with contextlib.suppress(_OutOfTime):
            while self._explored < _MAX_EXPLORED:
                if not (pending := [each for each in targets if not each.found]):
                    break
                began, anchors = (
                    time.monotonic(),
                    self._rng.integers(self._box.anchor_count, size=size),
                )
                starts = self._explore(pending, sequence.random(size), anchors)
                self._explored += size
                exploring += (seconds := time.monotonic() - began)
                # Descents may take as long as exploring has, and a share of the budget more.
                # So that all get their turn, the target that has had the fewest goes first.
                for start in sorted(starts, key=lambda each: each.target.descents + each.rank):
                    if (
                        descending < exploring + _DESCENT_TIME * self._seconds
                        and not start.target.found
                    ):
                        began = time.monotonic()
                        self._examine(start.target, self._descend(start), start.anchor)
                        descending += time.monotonic() - began
                solves = 1 + len({each.parameter for each in pending})
                most = min(
                    size * (self._deadline - time.monotonic()) / 3 / max(seconds, 1e-6),
                    _MAX_ROUND_VALUES / solves / sum(map(len, self._spreads.values())),
                    _MAX_EXPLORED // 4,
                )
                size = min(size * _GROWTH, 2 ** int(math.log2(max(most, _FIRST_ROUND))))
        return time.monotonic() <= self._deadline

    def find_rule(self, target: Target) -> Rule | None:
        """Where the sign flips, from new points all over the box and near what was found.

        Each is weighted by the volume that it stands for, so that shares are those of the box.
        """
        allowed = max(self._seconds * _RULE_TIME, _RULE_SECONDS)
        self._deadline = time.monotonic() + 20 * allowed
        with contextlib.suppress(_OutOfTime):
            return self._fit_rule(target, allowed)
        return None

    def _fit_rule(self, target: Target, allowed: float) -> Rule | None:
        assert target.found
        centre, count = target.found.place, _RULE_POINTS[0] // _GROWTH
        while count < _RULE_POINTS[1]:  # As many as the solver's speed allows.
            began = time.monotonic()
            self._measure(target, self._rng.random((count, len(centre))), np.zeros(count, int))
            if _GROWTH * (time.monotonic() - began) > allowed:
                break
            count *= _GROWTH
        if count < _RULE_POINTS[0]:
            return None
        sample = _WeightedSample(self._box)

        def draw(low: Array, high: Array) -> None:
            low, high = np.clip([low, high], 0, 1)
            places = self._rng.uniform(low, high, (count, len(centre)))
            anchors = self._rng.integers(self._box.anchor_count, size=count)
            change, doubt = self._measure(target, places, anchors)
            signs = np.where(np.abs(change) > doubt, np.sign(change) * target.direction, 0)
            sample.add(low, high, places, anchors, signs)

        for reach in _RULE_REACHES:
            draw(centre - reach, centre + reach)
        for _ in range(2):  # Around all that has turned up, to find where that ends.
            found = np.vstack([centre, sample.places_with(target.direction)])
            margin = np.maximum(np.ptp(found, axis=0) / 3, _GRADIENT_STEP)
            draw(found.min(axis=0) - margin, found.max(axis=0) + margin)
        rule = None
        for _ in range(_RULE_FITS):  # New points within each rule correct it, and then test it.
            if (rule := find_rule(*sample.cases())) is None:
                break
            draw(*self._box.corners(rule))
        return rule and rule.measure(*sample.cases())

    # Finding candidates

    def _explore(self, targets: list[Target], places: Array, anchors: Array) -> list[_Start]:
        """Examines any step from these places that goes the way sought. Returns the starts."""
        names = list(dict.fromkeys(each.parameter for each in targets if not each.is_derivative))
        moved, signs = [places], {}
        for name in names:
            axis, step = self._axes[name], self._steps[name]
            signs[name] = np.where(places[:, axis] + step <= 1, 1, -1)[:, None]
            moved.append(places + signs[name] * step * np.eye(len(self._axes))[axis])
        results = self._evaluate(np.concatenate(moved), np.tile(anchors, len(moved)))
        parts = {k: np.reshape(v, (2, len(moved), len(places), -1)) for k, v in results.items()}
        if self._explored < _MAX_TREND_POINTS:
            self._spreads = {name: _spread(each[0, 0]) for name, each in parts.items()}
        starts, too_short = list[_Start](), set[str]()
        for target in targets:
            part = parts[target.output]
            other = 0 if target.is_derivative else 1 + names.index(target.parameter)
            change, doubt = self._compare(target, part[:, 0], part[:, other])
            change = change if target.is_derivative else change * signs[target.parameter]
            target.points += int(np.isfinite(change).any(axis=1).sum()) * (2 if other else 1)
            scale = _typical(np.abs(change) + doubt)
            scores = _score(change, doubt, scale)
            if np.isfinite(scores).any():
                rows = enumerate(dict.fromkeys(_choose_starts(places, scores)))
                starts += [_Start(target, i, places[row], anchors[row], scale) for i, row in rows]
            if other and np.mean(doubt > np.abs(change) / 10) > np.mean(
                doubt < np.abs(change) / 10
            ):
                too_short |= {target.parameter} if np.nanmax(np.abs(change)) else set()
            if scores[best := scores.argmin()] < 0:
                self._examine(target, places[best], anchors[best])
        for name in too_short:  # The errors hide most changes.
            self._steps[name] = min(3 * self._steps[name], _MAX_STEP)
        return starts

    def _descend(self, start: _Start) -> Array:
        """The best place that a descent comes to. It ends once one goes the way sought."""
        target, anchor, scale = start.target, start.anchor, start.scale
        least, best, size = math.inf, start.place, len(start.place)
        target.descents += 1
        shifts = _GRADIENT_STEP * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])

        def objective(place: Array) -> tuple[float, Array]:
            nonlocal least, best
            places = np.clip(place + shifts, 0, 1)
            scores = _score(*self._measure(target, places, np.full(len(places), anchor)), scale)
            if scores.min() < least:
                least, best = scores.min(), places[scores.argmin()]
            if scores.min() < 0:
                raise StopIteration
            if not np.isfinite(scores[0]):  # Outside the model's domain, so the step is cut back.
                return least + 1, np.zeros(size)
            # A side without a value gives way to the centre.
            known = np.isfinite(scores)
            scores, places = (
                np.where(known, scores, scores[0]),
                np.where(known[:, None], places, place),
            )
            runs = np.diagonal(places[1 : size + 1] - places[size + 1 :])
            return scores[0], (scores[1 : size + 1] - scores[size + 1 :]) / np.where(runs, runs, 1)

        options = {"maxfun": _DESCENT_ITERATIONS, "maxls": 6, "ftol": 1e-6, "gtol": 1e-9}
        with contextlib.suppress(StopIteration):
            minimize(
                objective,
                start.place,
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, 1)] * size,
                options=options,
            )
        return best

    def _measure(self, target: Target, places: Array, anchors: Array) -> tuple[Array, Array]:
        """The change, in the direction sought, over a step at each place; and its doubt."""
        if target.is_derivative:
            result = self._evaluate(places, anchors, target)[target.output]
            return self._compare(target, np.array(result), np.array(result))
        axis, step = self._axes[target.parameter], self._steps[target.parameter]
        ends = np.stack([places, places])
        ends[:, :, axis] = places[:, axis] * (1 - step) + np.array([[0], [step]])
        result = self._evaluate(np.concatenate(ends), np.tile(anchors, 2), target)[target.output]
        both = np.reshape(result, (2, 2, len(places), -1))
        return self._compare(target, both[:, 0], both[:, 1])

    def _compare(self, target: Target, before: Array, after: Array) -> tuple[Array, Array]:
        """Each of the two holds values and errors."""
        doubt = self._doubt(target, *before)
        if target.is_derivative:
            return target.direction * before[0], doubt
        with np.errstate(invalid="ignore", over="ignore"):
            return target.direction * (after[0] - before[0]), doubt + self._doubt(target, *after)

    def _doubt(self, target: Target, values: Array, errors: Array) -> Array:
        """How far each value may be from the truth."""
        unstated = _MIN_OF_SPREAD * self._spreads[target.output] + _MIN_OF_SIZE * np.abs(values)
        rounding = np.finfo(float).eps * np.abs(values)
        return (
            np.where(errors > 0, ERROR_MARGIN * errors + 8 * rounding, unstated + errors)
            + target.noise
        )

    def _evaluate(self, places: Array, anchors: Array, target: Target | None = None) -> Results:
        if time.monotonic() > self._deadline:
            raise _OutOfTime
        results = self._solve(self._box.values(places, anchors), self._deadline)
        if target:
            target.points += int(np.isfinite(results[target.output][0]).any(axis=1).sum())
        return results

    # Confirming them

    def _examine(self, target: Target, place: Array, anchor: int) -> None:
        """Looks at lines through a place, ever more closely, and confirms any step on them."""
        if target.is_derivative:
            change, doubt = self._measure(target, place[None], np.array([anchor]))
            if (change > doubt).any():
                element = int(np.nanargmax(change - doubt))
                self._record(target, np.stack([place, place]), anchor, element)
            return
        axis, step = self._axes[target.parameter], self._steps[target.parameter]
        centre = place[axis] * (1 - step) + step / 2
        line = functools.partial(self._solve_line, target, place, anchor)
        for width in (step * each for each in _LINE_WIDTHS):
            places, values, errors = line(centre - width / 2, centre + width / 2)
            heights, doubts = target.direction * values, self._doubt(target, values, errors)
            with np.errstate(invalid="ignore"):
                ceilings = np.nan_to_num(heights + doubts, nan=np.inf, posinf=np.inf, neginf=np.inf)
                gains = heights - doubts - np.minimum.accumulate(ceilings)
                slopes = (np.diff(heights, axis=0) - doubts[1:] - doubts[:-1]) / np.diff(places)[
                    :, None
                ]
            gains, slopes = (np.where(np.isfinite(each), each, -np.inf) for each in (gains, slopes))
            if gains.max() > 0:
                stop, element = map(int, np.unravel_index(gains.argmax(), gains.shape))
                ends = places[[ceilings[:stop, element].argmin(), stop]]
                if self._confirm(target, line, ends, element):
                    both = np.stack([place, place])
                    both[:, axis] = ends
                    self._record(target, both, anchor, element)
                    return
            if width <= step:
                # Where the slope is the same all along, a closer look would show nothing new.
                by_step = slopes.max(axis=1)
                if not by_step.max() > np.median(by_step) + 0.01 * np.abs(np.median(by_step)):
                    return
                centre = places[by_step.argmax() :][:2].mean()

    def _confirm(
        self,
        target: Target,
        line: Callable[..., tuple[Array, Array, Array]],
        ends: Array,
        element: int,
    ) -> bool:
        """Whether the change between two places is real. If it is noise, the target notes that."""
        places, *results = line(*ends)
        doubts = self._doubt(target, *results)[:, element]
        values, errors = (each[:, element] for each in results)
        if not np.isfinite(values + errors).all():  # Nothing is compared across a gap.
            return False
        change = target.direction * (values[-1] - values[0])
        rounding = rounding_tolerance(values[[0, -1]], True).sum() * (not errors.any())
        noise = _roughness(places, values, errors, np.ones(len(places), bool), 0.5)
        if change <= _LARGE * max(self._spreads[target.output][element], np.abs(values).max()):
            # A small jump with no stated error is most likely that of a grid or a tolerance.
            slopes = target.direction * np.diff(values) / np.diff(places) * (ends[1] - ends[0])
            if not errors.any() and np.median(slopes) < change / 10:
                target.met_noise = True
                return False
            # Noise that is smooth at close range, or is rare, shows on a wider line.
            start = np.clip(ends.mean() - _WIDE_LINE / 2, 0, 1 - _WIDE_LINE)
            wide, *around = line(start, start + _WIDE_LINE, _WIDE_POINTS)
            is_apart = np.abs(wide - ends[:, None]).min(axis=0) > 3 * _WIDE_LINE / _WIDE_POINTS
            values, errors = (each[:, element] for each in around)
            noise = max(noise, _roughness(wide, values, errors, is_apart, _WIDE_QUANTILE))
        if change > max(doubts[0] + doubts[-1], rounding, _NOISE_MARGIN * noise):
            return True
        target.met_noise = True
        seen = np.zeros(results[0].shape[1])
        seen[element] = min(change, _NOISE_MARGIN * noise) / 2
        target.noise = np.maximum(target.noise, seen)
        return False

    def _solve_line(
        self,
        target: Target,
        place: Array,
        anchor: int,
        start: float,
        stop: float,
        count: int = _LINE_POINTS,
    ) -> tuple[Array, Array, Array]:
        """Places along the parameter, with values and errors. Uneven gaps prevent aliasing."""
        shares = np.linspace(0, 1, count)
        shares[1:-1] += self._rng.uniform(-0.3, 0.3, count - 2) / (count - 1)
        along = max(start, 0) * (1 - shares) + min(stop, 1) * shares
        places = np.tile(place, (count, 1))
        places[:, self._axes[target.parameter]] = along
        return along, *self._evaluate(places, np.full(count, anchor), target)[target.output]

    def _record(self, target: Target, ends: Array, anchor: int, element: int) -> None:
        """Solves the step once more, at values with as few digits as leave it a counterexample."""
        exact = self._box.values(ends, np.full(2, anchor))
        for digits in (3, 6, 17):
            points = exact | {
                name: np.clip([float(f"{each:.{digits}g}") for each in exact[name]], *limits)
                for name, limits in self._box.ranges.items()
            }
            # Rounding may not move a point by more than a small part of the box, or of the step.
            sizes = {name: (high - low) / 200 for name, (low, high) in self._box.ranges.items()}
            if not target.is_derivative:
                sizes[target.parameter] = min(
                    sizes[target.parameter], np.ptp(exact[target.parameter]) / 20
                )
            if any(np.abs(points[name] - exact[name]).max() > size for name, size in sizes.items()):
                continue
            result = np.array(self._solve(points, math.inf)[target.output])
            change, doubt = self._compare(target, result[:, 0], result[:, 1])
            if change[element] > doubt[element]:
                first, second = (
                    result[:, 0, element] if target.is_derivative else result[0, :, element]
                )
                target.found = Counterexample(
                    points, element, (float(first), float(second)), ends.mean(axis=0)
                )
                return


def _score(change: Array, doubt: Array, scale: Array) -> Array:
    """For each point: below 0 if some element goes the way sought; infinite if none has a value."""
    with np.errstate(invalid="ignore", over="ignore"):
        scores = np.arcsinh((doubt - change) / scale)
    return np.where(np.isfinite(scores), scores, np.inf).min(axis=1)


def _choose_starts(places: Array, scores: Array) -> tuple[int, int]:
    """The row with the lowest score, and the one that is furthest below a quadratic trend."""
    rows = np.flatnonzero(np.isfinite(scores))
    first, second = np.triu_indices(places.shape[1])
    if len(rows) < 4 * (len(first) + places.shape[1] + 1):
        return int(scores.argmin()), int(rows[-1])

    def terms(some: Array) -> Array:
        at = places[some]
        return np.column_stack([np.ones(len(at)), at, at[:, first] * at[:, second]])

    heights, fitted = np.sinh(scores), rows[:_MAX_TREND_POINTS]
    trend = np.linalg.lstsq(terms(fitted), heights[fitted])[0]
    parts = np.array_split(rows, -(-len(rows) // _MAX_TREND_POINTS))
    below = np.concatenate([heights[part] - terms(part) @ trend for part in parts])
    return int(scores.argmin()), int(rows[below.argmin()])


def _spread(values: Array) -> Array:
    """The interquartile range of each column, over its finite values."""
    finite = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.ptp(np.percentile(each, [25, 75])) if len(each) else 0 for each in finite])


def _typical(sizes: Array) -> Array:
    """The median of each column, over its finite values above 0; or 1."""
    positive = (column[np.isfinite(column) & (column > 0)] for column in sizes.T)
    return np.array([np.median(each) if len(each) else 1.0 for each in positive])


def _roughness(places: Array, values: Array, errors: Array, used: Array, quantile: float) -> float:
    """A quantile of the distances of the `used` points from cubics through their neighbours.

    It is 0 if the stated errors account for it.
    """
    windows = np.arange(2, len(places) - 2)[:, None] + np.array([-2, -1, 1, 2])
    nodes = places[windows] - places[2:-2, None]
    with np.errstate(all="ignore"):
        factors = nodes[:, None, :] / (nodes[:, None, :] - nodes[:, :, None])  # Lagrange's.
        weights = np.where(np.eye(4, dtype=bool), 1, factors).prod(axis=-1)
        distances = np.abs(((values[windows] - values[2:-2, None]) * weights).sum(axis=-1))
    distances = distances[np.isfinite(distances) & used[2:-2]]
    distance = float(np.quantile(distances, quantile)) if len(distances) else 0.0
    return distance if distance > np.fmax.reduce(errors, initial=0) else 0.0
