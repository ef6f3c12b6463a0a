"""The one value of a parameter at which one target is met, with its error.

Each change of sign in the scan is narrowed down by Chandrupatla's method. So is any that turns up
where the residual comes nearest to zero without one. The error is a distance at which the residual
has opposite signs on the two sides, beyond its noise.
"""

import itertools
import math

from sweep.layers.optimize.local_minima import brent
from sweep.layers.optimize.search import (
    STATED,
    Found,
    Place,
    Scan,
    Search,
    SearchFailed,
    TrialFailed,
    disorder,
    measure_noise,
)

UNREACHED = "no values in `over` were found that meet the {targets}. The nearest is {}: {misses}."
SEVERAL = (
    "the {targets} can't identify {names}: both {} and {} give a match. Narrow `over`, or match "
    "something that tells them apart."
)
_FINEST = 1e-3  # The width of a final bracket, as a share of the tolerance.


class RootSearch:
    """One point's search, given the residual and its error at each place of the scan.

    The residual is NaN where there is none.
    """

    def __init__(self, scan: Scan, results: list[tuple[float, float]], tols: Place) -> None:
        self._scan, self._tol = scan, min(tols[0], 1e-6)
        self._known = dict(zip(scan.places, results, strict=True))
        self._residuals = [residual for residual, _ in results]
        self._largest = max((abs(each) for each in self._residuals if each == each), default=0)

    def run(self) -> Search[Found]:
        """Raises `SearchFailed` unless there is just one root, or `TrialFailed`."""
        places, residuals, roots = self._scan.places, self._residuals, []
        if not any(each == each for each in residuals):
            raise TrialFailed(places[len(places) // 2])
        for k, (left, right) in enumerate(itertools.pairwise(residuals)):
            if left < 0 <= right or right <= 0 < left or left == 0 == k:
                roots.append((yield from self._narrow(places[k][0], places[k + 1][0])))
        for k in self._scan.local_minima([abs(r) if r == r else math.inf for r in residuals]):
            beside = self._scan.neighbours[k]
            if not any(
                residuals[k] * math.copysign(1, residuals[j]) <= 0
                for j in beside
                if residuals[j] == residuals[j]
            ):
                roots += yield from self._approach(k, *beside)
        found = [each for each in roots if each]
        if not found:
            valued = (each for each, (residual, _) in self._known.items() if residual == residual)
            raise SearchFailed(UNREACHED, min(valued, key=lambda each: abs(self._known[each][0])))
        best = min(found, key=lambda each: abs(self._known[each.place][0]))
        error = best.errors[0]
        for other in found:
            gap = abs(other.place[0] - best.place[0])
            if gap > 2 * (best.errors[0] + other.errors[0]):
                raise SearchFailed(SEVERAL, *sorted([best.place, other.place]), axes=(0,))
            error = max(error, gap + other.errors[0])
        return Found(best.place, (error,))

    def _residual(self, place: Place) -> Search[float]:
        if (result := self._known.get(place)) is None:
            result = self._known[place] = yield place
        return result[0]

    def _approach(self, start: int, low: int, high: int) -> Search[list[Found | None]]:
        """Follow the residual towards zero, between two places at which it has the same sign."""
        (a,), (x,), (b,) = (self._scan.places[each] for each in (low, start, high))
        sign, value = math.copysign(1, self._residuals[start]), abs(self._residuals[start])

        def distance(place: Place) -> Search[float]:
            residual = yield from self._residual(place)
            return sign * residual if residual == residual else math.inf

        if x in (a, b):
            inward = x + math.copysign(self._scan.spacing / 16, 0.5 - x)
            if (yield from distance((inward,))) < value:
                x = inward
        if x not in (a, b):
            x = yield from brent(distance, a, x, b, self._tol * _FINEST)
        if (yield from distance((x,))) >= 0:
            return [(yield from self._touch(x))]
        roots = []
        for end in (a, b):
            if (
                yield from distance((end,))
            ) == math.inf:  # The nearest trial that has the old sign.
                same = [
                    p
                    for (p,), (r, _) in self._known.items()
                    if r * sign > 0 and (p - x) * (end - x) > 0
                ]
                end = min(same, key=lambda each: abs(each - x), default=end)
            if self._known[end,][0] * sign > 0:
                roots.append((yield from self._narrow(end, x)))
        return roots

    def _touch(self, x: float) -> Search[Found | None]:
        """A root with no change of sign, at a bound, an edge or a turning point."""
        residual, error = self._known[x,]
        if abs(residual) > 1e-3 * self._largest + 2 * error:
            return None
        noise = yield from self._measure(x)
        return (
            (yield from self._enclose(x, noise, self._tol)) if abs(residual) <= 2 * noise else None
        )

    def _narrow(self, a: float, b: float) -> Search[Found | None]:
        """None if the residual jumps over zero between these ends, or has a pole there."""
        (fa, _), (fb, error), share = self._known[a,], self._known[b,], 0.5
        width = max(self._tol * _FINEST, 1e-15)
        while abs(b - a) > width and min(abs(fa), abs(fb)) > 1e-3 * error:
            least = width / 2 / abs(b - a)
            x = a + min(max(share, least), 1 - least) * (b - a)
            fx = yield from self._residual((x,))
            if fx != fx:  # The model has a gap here.
                return (yield from self._narrow_around(a, x, b))
            error = self._known[x,][1]
            c, fc, b, fb = (a, fa, b, fb) if (fx > 0) == (fa > 0) else (b, fb, a, fa)
            a, fa, share = x, fx, 0.5
            along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
            if up * up < along and (1 - up) ** 2 < 1 - along:  # An inverse parabola is safe.
                share = fa / (fb - fa) * fc / (fb - fc)
                share += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        x, residual = (a, fa) if abs(fa) <= abs(fb) else (b, fb)
        noise = yield from self._measure(x)
        found = yield from self._enclose(x, noise, self._tol)
        if abs(residual) <= 2 * noise:
            return found
        # If it is continuous, it changes far more over the tolerance than over the bracket.
        ends = (
            self._known.get((min(max(x + s * self._tol, 0.0), 1.0),), (math.nan,))[0]
            for s in (1, -1)
        )
        return found if any(abs(each) > 5 * abs(fb - fa) for each in ends) else None

    def _narrow_around(self, a: float, gap: float, b: float) -> Search[Found | None]:
        """Halve the way to the gap from each end, in case the sign changes before it."""
        for end in (a, b):
            inner, sign = gap, math.copysign(1, self._known[end,][0])
            while abs(inner - end) > self._tol:
                middle = (inner + end) / 2
                if (residual := (yield from self._residual((middle,)))) * sign <= 0:
                    return (yield from self._narrow(end, middle))
                end, inner = (middle, inner) if residual == residual else (end, middle)
        return None

    def _measure(self, x: float) -> Search[float]:
        """The solver's own error, if it states one, or else the noise that trials show."""
        error = self._known[x,][1]
        if error > STATED * self._largest:
            return error
        harmless = max(1e3 * error, 1e-3 * self._tol * self._largest)
        return max(error, *(yield from measure_noise(self._residual, (x,), [harmless])))

    def _enclose(self, x: float, noise: float, distance: float) -> Search[Found]:
        near = sorted(
            (p, r) for (p,), (r, _) in self._known.items() if abs(p - x) < 1e-4 and r == r
        )
        values = [residual for _, residual in near]
        if len(values) > 8:  # Noise shows in the trials that the search made, too.
            noise = max(noise, min(disorder(values), disorder(values[::-1]), 10 * noise))
        ends = []
        for sign in (1, -1):
            reach = distance
            while True:
                end = min(max(x + sign * reach, 0.0), 1.0)
                residual = yield from self._residual((end,))
                margin = 2 * max(noise, self._known[end,][1]) if residual == residual else 0
                if not abs(residual) <= margin or end in (0, 1):
                    break
                reach *= min(max(1.5 * margin / (abs(residual) or margin or 1), 2), 8)
            ends.append(end)
        error = max(ends[0] - x, x - ends[1])
        if error > (0.25 if noise > 1e-6 * self._largest else 0.01):  # It is flat, and not noisy.
            inside = [p for p, (r, e) in self._known.items() if abs(r) <= 2 * max(noise, e)]
            raise SearchFailed(SEVERAL, min(inside or [(x,)]), max(inside or [(x,)]), axes=(0,))
        return Found((x,), (error,))
