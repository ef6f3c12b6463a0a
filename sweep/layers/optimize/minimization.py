"""The least loss in the box, with errors.

Each local minimum of the scan starts a local search. The error of the best one is a distance at
which the loss is higher on both sides by more than its noise, however the other coordinates are
chosen. If the loss has one valley there, the true minimum lies within that, even at a kink.
"""

import itertools
import math
from dataclasses import replace

from sweep.layers.optimize.local_minima import brent, nelder_mead, newton
from sweep.layers.optimize.search import (
    MAX_STARTS,
    STATED,
    Found,
    Place,
    Scan,
    Search,
    SearchFailed,
    TrialFailed,
    disorder,
    measure_noise,
    moved,
)

# A loss and its error. Outside the model's domain, and where the solver failed:
INVALID, FAILED = (math.inf, 0.0), (math.inf, math.inf)
_MAX_RESTARTS = 20
_WIDE = 0.1  # An error, as a share of the range.
_ROUGH_TOL = 5e-4  # Enough to tell whether two starts lead to one minimum.


class Minimization:
    """One point's search, given the loss and its error at each place of the scan."""

    def __init__(self, scan: Scan, results: list[tuple[float, float]], tols: Place) -> None:
        self._scan, self._tols, self._tol = scan, tols, min(tols)
        self._known = dict(zip(scan.places, results, strict=True))
        self._noise = math.inf  # At the minimum, if that has had to be enclosed.
        self._losses = [loss for loss, _ in results]

    def run(self) -> Search[Found]:
        """Raises `SearchFailed` or `TrialFailed` if there is no one minimum to be sure of."""
        scan, starts = self._scan, self._scan.local_minima(self._losses)
        self._check_scan(starts)
        found: list[Found | Place] = []
        if len(self._tols) == 1:
            for start in starts:
                found.append((yield from self._descend_line(start)))
        else:
            for start in starts[:MAX_STARTS]:
                found += yield from self._descend(scan.places[start], found)
        places = [each.place if isinstance(each, Found) else each for each in found]
        best = found[min(range(len(found)), key=lambda k: self._known[places[k]][0])]
        if isinstance(best, Found):  # In noise, a quadratic model may have agreed by chance.
            is_clear = (yield from self._measure(best.place, best.loss_error)) <= best.loss_error
            best = best if is_clear else best.place
        if not isinstance(best, Found):
            best = yield from self._enclose(best)
        self._check_shape(best)
        return self._compare_peaks(best, places)

    def _loss(self, place: Place) -> Search[float]:
        if (result := self._known.get(place)) is None:
            result = self._known[place] = yield place
            if result[0] == -math.inf:
                raise SearchFailed("the objective is infinite at {}.", place)
        return result[0]

    def _error(self, place: Place) -> float:
        return self._known[place][1]

    def _check_scan(self, starts: list[int]) -> None:
        """One failed trial may be chance. Two neighbours mean a region that can't be seen."""
        places, losses = self._scan.places, self._losses
        failed = (
            [k for k, each in enumerate(places) if self._known[each] == FAILED]
            if math.inf in losses
            else []
        )
        if not starts:
            raise TrialFailed(places[failed[0] if failed else len(places) // 2])
        if losses[starts[0]] == -math.inf:
            raise SearchFailed("the objective is infinite at {}.", places[starts[0]])
        for index in failed:
            if any(other in failed and other != index for other in self._scan.neighbours[index]):
                raise TrialFailed(places[index])

    def _descend_line(self, start: int) -> Search[Place]:
        places = self._scan.places
        (low,), (high,) = (places[each] for each in self._scan.neighbours[start])
        (x,), value = places[start], self._losses[start]
        if x in (low, high):  # At an end, two steps inward tell whether there is more to find.
            for distance in (self._scan.spacing / 16, min(self._tol, self._scan.spacing / 256)):
                inward = x + math.copysign(distance, 0.5 - x)
                if (yield from self._loss((inward,))) <= value:
                    break
            else:
                return (x,)
            x = inward
        return ((yield from brent(self._loss, low, x, high, self._tol)),)

    def _descend(self, start: Place, known: list[Found | Place]) -> Search[list[Found | Place]]:
        """The minimum that this start leads to, unless that is one of those `known`."""
        smooth = [each for each in known if isinstance(each, Found)]
        found = yield from newton(self._loss, self._error, start, self._tol, smooth)
        if isinstance(found, Found):
            return [found]
        place = yield from self._descend_simplex(found, self._scan.spacing / 4, _ROUGH_TOL)
        for other in (each.place if isinstance(each, Found) else each for each in known):
            is_near = math.dist(place, other) < 10 * _ROUGH_TOL
            if is_near and self._known[other][0] <= self._known[place][0]:
                return []
        return [(yield from self._descend_simplex(place, 10 * _ROUGH_TOL, self._tol))]

    def _descend_simplex(self, place: Place, size: float, tol: float) -> Search[Place]:
        """A simplex may collapse before it arrives, so it starts again until it stays put."""
        for _ in range(_MAX_RESTARTS):
            before = place
            place = yield from nelder_mead(self._loss, place, range(len(place)), size, tol)
            if (distance := math.dist(before, place)) <= 10 * tol:
                break
            size = distance / 2
        return place

    # Errors

    def _measure(self, place: Place, harmless: float) -> Search[float]:
        """The solver's own error, if it states one, or else the noise that trials show."""
        value, error = self._known[place]
        if error > STATED * abs(value):
            return error
        return max(
            error, *(yield from measure_noise(self._loss, place, [max(harmless, 1e3 * error)]))
        )

    def _enclose(self, place: Place) -> Search[Found]:
        noise = yield from self._measure(place, self._guess_curvature(place) * self._tol**2 / 6)
        for _ in range(_MAX_RESTARTS):
            if len(place) == 1:
                noise = max(noise, self._find_disorder(place))
            sides = []
            for axis, sign in ((a, s) for a in range(len(place)) for s in (1, -1)):
                sides.append((yield from self._find_rise(place, axis, sign, noise)))
                if self._known[sides[-1]][0] < self._known[place][0] - 2 * noise:
                    break
            else:
                return (yield from self._summarise(place, sides, noise))
            size = math.dist(place, sides[-1])
            place = yield from self._descend_simplex(sides[-1], size, self._tol * 1e-3)
        raise SearchFailed("the search did not settle, and was last at {}. Narrow `over`.", place)

    def _find_disorder(self, place: Place) -> float:
        """The trials near a minimum show any noise that makes the loss fall away from it."""
        (x,), reach = place, self._scan.spacing / 4
        tried = itertools.islice(self._known.items(), len(self._losses), None)
        near = sorted((u, v) for (u,), (v, _) in tried if -reach < u - x < reach and v < math.inf)
        after, before = [v for u, v in near if u >= x], [v for u, v in near[::-1] if u <= x]
        return max(disorder(after), disorder(before))

    def _find_rise(self, place: Place, axis: int, sign: int, noise: float) -> Search[Place]:
        """The first place this way that is clearly worse, or is a bound; or one that is better."""
        value, best = self._known[place][0], place
        distance = self._tols[axis] if len(place) == 1 else min(self._tols[axis], 1e-6)
        if curvature := self._guess_curvature(place):
            distance = max(distance, min(math.sqrt(6 * noise / curvature), self._scan.spacing))
        while True:
            trial = moved(place, axis, place[axis] + sign * distance)
            if trial == place:
                return place
            slack, rise = 0.0, (yield from self._loss(trial)) - value
            # In noise, most short distances would show nothing, and each takes a whole search.
            if len(place) > 1 and (
                abs(rise) > 2 * noise or noise <= 1e3 * STATED * abs(value) or not rise
            ):
                trial, slack = yield from self._lowest_across(trial, axis, distance)
            loss, error = self._known[trial]
            if loss < self._known[best][0]:
                best = trial
            elif self._known[best][0] < value - 2 * noise:
                return best
            if (loss, error) == FAILED:
                raise TrialFailed(trial)
            margin = noise + max(noise, error) + slack
            if loss - value > margin or trial[axis] in (0, 1):
                return best if self._known[best][0] < value - 2 * noise else trial
            wanted = math.sqrt(2 * margin / (loss - value)) if loss > value else 4
            distance *= min(max(wanted, 1.5), 4)

    def _guess_curvature(self, place: Place) -> float:
        """From the scan, inside a range of one dimension; or else zero."""
        if len(place) > 1 or place[0] in (0, 1):
            return 0.0
        nearest = min(max(round(place[0] / self._scan.spacing), 1), len(self._losses) - 2)
        left, middle, right = self._losses[nearest - 1 : nearest + 2]
        bend = left + right - 2 * middle
        return bend / self._scan.spacing**2 if 0 < bend < math.inf else 0.0

    def _lowest_across(
        self, place: Place, axis: int, distance: float
    ) -> Search[tuple[Place, float]]:
        """The best place nearby with the same coordinate along `axis`, and its loss's error."""
        others, start = [each for each in range(len(place)) if each != axis], place
        for other, factor in (
            (o, s * f) for f in (2, 16, 128, 1e3, 1e4) for o in others for s in (1, -1)
        ):
            if (yield from self._loss(start)) < math.inf:
                break
            start = moved(place, other, place[other] + factor * distance)
        if (yield from self._loss(start)) == math.inf:
            return place, 0.0
        # The loss may be steep across a ridge or an edge, and rise only slowly along it.
        tol, slack = max(1e-14, 1e-2 * distance**2), 0.0
        for size in (4, 1)[: len(others)]:
            start = yield from nelder_mead(self._loss, start, others, size * distance, tol)
        for other, sign in ((each, sign) for each in others for sign in (1, -1)):
            beside = yield from self._loss(moved(start, other, start[other] + 2 * sign * tol))
            slack = max(slack, beside - self._known[start][0]) if beside < math.inf else slack
        return start, slack

    def _summarise(self, place: Place, sides: list[Place], noise: float) -> Search[Found]:
        pairs = [*enumerate(zip(sides[::2], sides[1::2], strict=True))]
        value, self._noise = self._known[place][0], noise

        def is_level(side: Place) -> bool:
            return self._known[side][0] - value <= noise + max(noise, self._error(side))

        flat = [
            k for k, (up, down) in pairs if up[k] - down[k] == 1 and is_level(up) and is_level(down)
        ]
        if flat:
            text = "the objective does not identify {names}: it is the same at {} and at {}."
            raise SearchFailed(text, *pairs[flat[0]][1], axes=tuple(flat))
        for axis, pair in pairs:  # A bound that is within the error, and as good, is the answer.
            for end in (side[axis] for side in pair if side[axis] in (0, 1)):
                on_bound = moved(place, axis, end)
                if (yield from self._loss(on_bound)) <= value + noise:
                    place = on_bound
        losses, edges = [self._known[each][0] for each in (*sides, place)], set()
        for axis, side in ((axis, side) for axis, pair in pairs for side in pair):
            if (yield from self._loss(moved(place, axis, side[axis]))) == math.inf:
                edges.add(axis)
        return Found(
            place,
            tuple(max(up[k] - place[k], place[k] - down[k]) for k, (up, down) in pairs),
            losses[-1],
            noise + 2 * max(abs(each - losses[-1]) for each in losses if each < math.inf),
            frozenset(edges),
        )

    def _check_shape(self, best: Found) -> None:
        """Neither a pole nor a wide plateau is a minimum to report."""
        finite = sorted(each for each in self._losses if each < math.inf)
        depth, spread = finite[0] - best.loss, finite[len(finite) // 2] - finite[0]
        if spread and depth > 1e3 * spread and best.loss_error > depth / 2:
            raise SearchFailed("the objective seems to have no limit near {}.", best.place)
        axes = tuple(k for k, error in enumerate(best.errors) if error > _WIDE)
        if axes and self._noise <= 1e-9 * (finite[-1] - best.loss):
            text = "the objective does not identify {names}: it is flat far around {}."
            raise SearchFailed(text, best.place, axes=axes)

    def _compare_peaks(self, best: Found, others: list[Place]) -> Found:
        """Another minimum that is as low widens the errors if it is near, and is else a failure."""
        if len(others) == 1:
            return best
        finite = [each for each in self._losses if each < math.inf]
        # The error of the loss may be that of a jump beside it, which says nothing of the others.
        margin = min(
            best.loss_error, max(1e-4, 100 * self._tol) * (max(finite) - min(finite))
        ) + self._error(best.place)
        errors = best.errors
        for other in others:
            if (
                other != best.place
                and self._known[other][0] - self._error(other) <= best.loss + margin
            ):
                gaps = [abs(a - b) for a, b in zip(other, best.place, strict=True)]
                apart = [k for k, gap in enumerate(gaps) if gap > 4 * best.errors[k] + 1e-3]
                if apart:
                    text = (
                        "the objective does not identify {names}: it is as good at {} as at {}. "
                        "Narrow `over` to one of them."
                    )
                    raise SearchFailed(text, best.place, other, axes=tuple(apart))
                if max(gaps) > 10 * self._tol:
                    errors = tuple(map(max, errors, gaps))
        return replace(best, errors=errors)
