"""Local searches for a minimum: Brent's method, Newton's, and the simplex of Nelder and Mead."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from sweep.design.design import Array
from sweep.layers.optimize.search import Found, Place, Search, to_place

Loss = Callable[[Place], Search[float]]  # Infinite where there is no value.

_GOLDEN = (3 - math.sqrt(5)) / 2
_MAX_NEWTON_STEPS = 30
_MAX_NEWTON_REACH = 0.2
_SHORTEST_DIFFERENCE, _LONGEST_DIFFERENCE = 2e-5, 1e-2
_SIMPLEX_TRIALS = 400  # For each dimension.


def brent(loss: Loss, low: float, x: float, high: float, tol: float) -> Search[float]:
    """A minimum between two ends, neither of which is better than `x`."""
    fx, fw, fv = (yield from loss((x,))), (yield from loss((low,))), (yield from loss((high,)))
    # The second and third best places, for the parabola.
    w, v, fw, fv = (low, high, fw, fv) if fw <= fv else (high, low, fv, fw)
    step = before = high - low
    shortest = tol / 3
    while max(x - low, high - x) > 2 * shortest:
        r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
        vertex = ((x - w) * r - (x - v) * q) / (2 * (q - r)) if q != r else math.nan
        longer = high - x if high - x > x - low else low - x
        if abs(vertex) < abs(before) / 2 and low < x + vertex < high:
            step, before = vertex, step
        else:
            step, before = _GOLDEN * longer, longer
        if abs(step) < shortest or min(x + step - low, high - x - step) < shortest:
            step = math.copysign(shortest, longer)
        u = x + step
        fu = yield from loss((u,))
        if fu < fx:
            low, high = (x, high) if u > x else (low, x)
            v, w, x, fv, fw, fx = w, x, u, fw, fx, fu
            continue
        low, high = (low, u) if u > x else (u, high)
        if fu <= fw or w == x:
            v, w, fv, fw = w, u, fw, fu
        elif fu <= fv or v in (x, w):
            v, fv = u, fu
    return x


def nelder_mead(
    loss: Loss, start: Place, axes: Sequence[int], size: float, tol: float
) -> Search[Place]:
    """A minimum along these axes. The simplex may reach out of the box, and so keeps its shape."""
    count = len(axes)

    def rank(vertex: list[float]) -> Search[tuple[float, float, list[float], Place]]:
        place, outside = list(start), 0.0
        for axis, value in zip(axes, vertex, strict=True):
            place[axis] = inside = 0.0 if value < 0 else 1.0 if value > 1 else value
            outside += abs(value - inside)
        return (yield from loss(tuple(place))), outside, vertex, tuple(place)

    def towards(origin: list[float], target: list[float], share: float) -> list[float]:
        return [a + share * (b - a) for a, b in zip(origin, target, strict=True)]

    first = [start[axis] for axis in axes]
    simplex = [(yield from rank(first))]
    for k, value in enumerate(first):
        simplex.append(
            (
                yield from rank(
                    [*first[:k], value + math.copysign(size, 0.5 - value), *first[k + 1 :]]
                )
            )
        )
    for _ in range(_SIMPLEX_TRIALS * count):
        simplex.sort(key=lambda each: each[:2])
        best, worst, columns = (
            simplex[0],
            simplex[-1],
            [*zip(*(each[2] for each in simplex), strict=True)],
        )
        if all(max(each) - min(each) <= tol for each in columns):
            break
        centre = [sum(each[:-1]) / count for each in columns]
        new = yield from rank(towards(centre, worst[2], -1))
        if new[:2] < best[:2]:
            further = yield from rank(towards(centre, worst[2], -2))
            new = further if further[:2] < new[:2] else new
        elif new[:2] >= simplex[-2][:2]:
            nearer = min(new, worst, key=lambda each: each[:2])
            new = yield from rank(towards(centre, nearer[2], 0.5))
            if new[:2] >= nearer[:2]:
                for k in range(1, count + 1):
                    simplex[k] = yield from rank(towards(best[2], simplex[k][2], 0.5))
                continue
        simplex[-1] = new
    return min(simplex, key=lambda each: each[:2])[3]


def newton(
    loss: Loss, error_at: Callable[[Place], float], start: Place, tol: float, known: list[Found]
) -> Search[Found | Place]:
    """A minimum with its errors, if the loss proves to be smooth there; or else the best place.

    It gives up the search for one of those `known`, once it is clearly on its way there.
    """
    place, value = start, (yield from loss(start))
    widths, misses = np.full(len(start), 1e-4), 0
    for _ in range(_MAX_NEWTON_STEPS):
        if (model := (yield from _fit_quadratic(loss, place, widths))) is None:
            return place
        (gradient, hessian), x, noise = model, np.array(place), error_at(place)
        is_free = ~(((x == 0) & (gradient > 0)) | ((x == 1) & (gradient < 0)))
        step = _newton_step(gradient, hessian, is_free)
        for other in known:
            if other.loss <= value and np.abs(x + step - other.place).max() < 1e-3:
                return other
        length = np.abs(step).max()
        is_last, before = length <= tol / 10 or -(gradient @ step) < 1e-4 * noise, value
        for share in (1,) if is_last else (1, 1 / 4, 1 / 16, 1 / 128, 1 / 1024):
            trial = to_place(x + share * min(1, _MAX_NEWTON_REACH / (length or 1)) * step)
            if (trial_value := (yield from loss(trial))) < value:
                place, value = trial, trial_value
                break
        if is_last or value == before or (length < 1e-5 and share == 1):
            found = yield from _confirm(loss, place, model, is_free, widths, noise, tol)
            if found or is_last or value == before:
                return found or place
        if (misses := misses + (share < 0.1)) > 1:  # As at a kink, or in noise.
            return place
        wanted = np.sqrt(300 * noise / np.maximum(np.abs(hessian.diagonal()), 1e-300))
        widths = wanted.clip(_SHORTEST_DIFFERENCE, _LONGEST_DIFFERENCE)
    return place


def _fit_quadratic(loss: Loss, place: Place, widths: Array) -> Search[tuple[Array, Array] | None]:
    """The gradient and the Hessian, by central differences within the box."""
    centre = np.clip(place, widths, 1 - widths)
    count, steps = len(place), np.diag(widths)
    pairs = [*itertools.combinations(range(count), 2)]
    offsets = np.array([*steps, *(steps[i] + steps[j] for i, j in pairs)])
    values = []
    for each in np.vstack([centre, centre + offsets, centre - offsets]).clip(0, 1).tolist():
        values.append((yield from loss(tuple(each))))
        if values[-1] == math.inf:
            return None
    ahead, behind = np.subtract(values[1:], values[0]).reshape(2, -1)
    bends = ahead + behind
    hessian = np.diag(bends[:count])
    for (i, j), bend in zip(pairs, bends[count:], strict=True):
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    hessian /= np.outer(widths, widths)
    gradient = (ahead - behind)[:count] / (2 * widths) + hessian @ (place - centre)
    return (gradient, hessian) if np.isfinite(hessian).all() else None


def _newton_step(gradient: Array, hessian: Array, is_free: Array) -> Array:
    """Downhill, even where the curvature is negative."""
    step = np.zeros(len(gradient))
    if gradient[is_free].any():
        curvatures, vectors = np.linalg.eigh(hessian[is_free][:, is_free])
        least = 1e-12 * max(np.abs(curvatures).max(), np.abs(gradient).max())
        sizes = np.maximum(np.abs(curvatures), least)
        step[is_free] = -vectors @ (vectors.T @ gradient[is_free] / sizes)
    return step


def _confirm(
    loss: Loss,
    place: Place,
    model: tuple[Array, Array],
    is_free: Array,
    widths: Array,
    noise: float,
    tol: float,
) -> Search[Found | None]:
    """Errors at which the loss rises clearly, and as the model says, along each valley."""
    (gradient, hessian), x, value = model, np.array(place), (yield from loss(place))
    inverse, errors, rises = np.zeros_like(hessian), np.zeros(len(x)), [0.0]
    if is_free.any():
        part = hessian[is_free][:, is_free]
        curvatures = np.linalg.eigvalsh(part)
        if curvatures[0] <= 1e-12 * curvatures[-1]:
            return None
        inverse[np.ix_(is_free, is_free)] = np.linalg.inv(part)
    for axis in range(len(x)):
        if is_free[axis]:
            # The other coordinates follow, so as to stay as low as they can.
            direction, signs = inverse[axis] / inverse[axis, axis], [1, -1]
            slope, curvature = 0.0, 1 / inverse[axis, axis]
            distance = max(min(tol, 1e-6), math.sqrt(12 * noise / curvature))
        else:
            direction, signs = -inverse @ hessian[axis], [1 if x[axis] == 0 else -1]
            direction[axis], slope = 1, abs(gradient[axis])
            curvature, distance = (
                direction @ hessian @ direction,
                max(min(tol, 1e-6), 6 * noise / slope),
            )
        for _ in range(3):  # Cancellation may have made the noise larger than is known.
            # At the distance of the differences, even a kink would agree with the model.
            if 1 / 3 < distance / widths[axis] < 3:
                distance = 3 * widths[axis]
            expected, found = slope * distance + curvature * distance**2 / 2, []
            for trial in (x + sign * distance * direction for sign in signs):
                if not ((trial >= 0) & (trial <= 1)).all():
                    return None
                found.append((yield from loss(to_place(trial))) - value)
            if all(abs(each - expected) < expected / 2 for each in found):
                break
            distance *= 5
        else:
            return None
        errors = np.maximum(errors, distance * np.abs(direction) if slope else 0)
        errors[axis] = max(errors[axis], distance)
        rises += found
    return Found(place, tuple(errors.tolist()), value, noise + max(rises))
