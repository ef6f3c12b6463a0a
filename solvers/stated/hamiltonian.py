"""The Hamiltonian at trial controls, and the compiled steps by which a search climbs it."""

import math

import numpy as np
from numba import float64

from sweep.contract.kernels import EPSILON, IN, IN_2D, OUT, OUT_2D, Floats, inlined, kernel

_SMOOTH = 0.005  # Third and fourth differences over the second.


def hamiltonians(terms: Floats, stretch: Floats, slopes: Floats) -> Floats:
    """The right side of the Bellman equation less its left, and its rounding, by set of terms."""
    found = np.empty((2, terms.shape[1]))
    _hamiltonians(terms, stretch, slopes, found)
    return found.reshape(2, -1, len(stretch))


@inlined
def _hamiltonian(
    terms: Floats, at: int, stretch: float, slopes: Floats, i: int
) -> tuple[float, float]:
    """Minus infinity where it is no number. Also how much of it may be rounding."""
    drift, noise = terms[1, at] / stretch, 0.5 * (terms[2, at] / stretch) ** 2
    kept, moved, spread = terms[3, at] * slopes[0, i], drift * slopes[1, i], noise * slopes[2, i]
    total = terms[0, at] + moved + spread - kept
    if not abs(total) < math.inf:
        return -math.inf, 0.0
    return total, 4 * EPSILON * (abs(terms[0, at]) + abs(moved) + abs(spread) + abs(kept))


@kernel(IN_2D, IN, IN_2D, OUT_2D)
def _hamiltonians(terms: Floats, stretch: Floats, slopes: Floats, found: Floats) -> None:
    for at in range(terms.shape[1]):
        i = at % len(stretch)
        found[0, at], found[1, at] = _hamiltonian(terms, at, stretch[i], slopes, i)


@kernel(IN_2D, IN, OUT, OUT)
def spread_stencil(limits: Floats, u: Floats, step: Floats, stencil: Floats) -> None:
    """Five controls a `step` apart around each `u`, within its limits."""
    count = len(u)
    for i in range(count):
        low, high = limits[0, i], limits[1, i]
        step[i] = size = min(max(step[i], 8 * EPSILON * abs(u[i]), 1e-290), (high - low) / 4)
        for k in range(5):
            if u[i] - 2 * size <= low:
                place = low + k * size
            elif u[i] + 2 * size >= high:
                place = high - (4 - k) * size
            else:
                place = u[i] + (k - 2) * size
            stencil[k * count + i] = place
        if size == (high - low) / 4:
            stencil[i], stencil[4 * count + i] = low, high


@kernel(IN_2D, IN, IN, IN_2D, IN_2D, OUT, OUT, OUT)
def advance_search(
    terms: Floats,
    stencil: Floats,
    stretch: Floats,
    slopes: Floats,
    limits: Floats,
    u: Floats,
    step: Floats,
    error: Floats,
) -> int:
    """Moves `u` and `step` on. Returns how many have not converged.

    Those have an infinite `error`, or NaN if no maximum lies ahead.
    """
    count, unconverged = len(u), 0
    for i in range(count):
        h0, n0 = _hamiltonian(terms, i, stretch[i], slopes, i)
        h1, _ = _hamiltonian(terms, count + i, stretch[i], slopes, i)
        h2, n2 = _hamiltonian(terms, 2 * count + i, stretch[i], slopes, i)
        h3, _ = _hamiltonian(terms, 3 * count + i, stretch[i], slopes, i)
        h4, n4 = _hamiltonian(terms, 4 * count + i, stretch[i], slopes, i)
        top, bottom, noise = max(h0, h1, h2, h3, h4), min(h0, h1, h2, h3, h4), max(n0, n2, n4)
        k = 2 if h2 == top else 1 if h1 == top else 3 if h3 == top else 0 if h0 == top else 4
        low, high, size = limits[0, i], limits[1, i], step[i]
        best = stencil[k * count + i]
        is_at_limit = not low < best < high
        d1, d2 = (8 * (h3 - h1) - (h4 - h0)) / 12, (16 * (h3 + h1) - (h4 + h0) - 30 * h2) / 12
        d3, d4 = (h4 - h0) / 2 - (h3 - h1), h4 + h0 - 4 * (h3 + h1) + 6 * h2
        rough = max(abs(d3) + abs(d4) - 8 * noise, 0.0)
        error[i] = math.inf
        if low == high:
            u[i], error[i] = low, 0.0
        elif top == -math.inf:
            step[i] *= 4
        elif bottom == -math.inf:
            u[i], step[i] = best, size / 3
        elif top - bottom <= 4 * noise:  # Too flat to tell.
            if size >= (high - low) / 4 or size > 1e3 * max(abs(u[i]), 1.0):
                error[i] = 4 * size
            else:
                step[i] *= 16
        elif d2 < -4 * noise and rough < -0.5 * d2:
            move = -d1 / d2
            trusted = max(2.0, -1.5 * d2 / (rough + noise))
            roughness, fourth, fifth = rough / -d2, max(abs(d4) - 8 * noise, 0.0), 0.0
            if abs(d3) <= 4 * fourth:  # At a symmetric peak, only the fourth shows the step's size.
                roughness += 0.3 * math.sqrt(fourth / -d2)
            else:  # What the quartic misses, if the differences go on falling at the same rate.
                fifth = 0.3 * size * fourth**2 / abs(d3 * d2)
            if abs(move) < 3 and roughness > 0:
                for _ in range(3):
                    slope = d1 + move * (d2 + move * (d3 / 2 + move * d4 / 6))
                    move -= slope / min(d2 + move * (d3 + move * d4 / 2), 0.25 * d2)
            target = stencil[2 * count + i] + size * min(max(move, -trusted), trusted)
            u[i] = min(max(target, low), high)
            rounding = noise / -d2
            is_beyond = abs(target - best) > size * (roughness + 4 * rounding)
            if is_at_limit and u[i] == best and is_beyond:
                error[i] = 0.0
            elif u[i] != target and not is_at_limit:  # A flow may be infinite at the limit.
                u[i] = best if k != 2 and abs(u[i] - best) < size else (best + u[i]) / 2
                step[i] = max(size, abs(u[i] - best) / 2)
            elif roughness <= _SMOOTH and (abs(move) < 3 or (roughness == 0 and abs(move) < 1e3)):
                error[i] = size * (rounding * (1 + abs(move)) + 2 * roughness**3) + fifth
                if fourth > 1e7 * noise and fifth > 2e-8 * max(abs(u[i]), size):
                    error[i], step[i] = math.inf, size / 3
                elif rounding > 1e-9 and roughness < _SMOOTH / 8 and size < (high - low) / 4:
                    step[i] *= 4
            elif roughness > 0:
                step[i] *= min(max(0.5 * _SMOOTH / roughness, 1 / 64), 8.0)
            else:
                step[i] *= 8
        elif 0 < k < 4:  # A kink, or the top of something sharp.
            u[i] = best
            if best == 0 and k == 2:  # As with a cost of |u|.
                bend = abs(h0 - 2 * h1 + h2) + abs(h2 - 2 * h3 + h4)
                if bend <= 8 * noise + 1e-9 * (top - bottom) and max(h1, h3) < h2 - 16 * noise:
                    error[i] = 0.0
                else:
                    step[i] /= 8
            elif stencil[i] < 0 < stencil[4 * count + i] and abs(best) <= size:
                u[i], step[i] = 0.0, size / 1.5
            elif top - bottom <= 64 * noise or size <= 8 * EPSILON * abs(best):
                error[i] = 4 * size
            else:
                step[i] /= 2.5
        elif is_at_limit:
            u[i] = best
            if abs(d1) > 20 * rough or size < 1e-12 * min(high - low, max(abs(best), 1.0)):
                error[i] = 0.0
                if high - low < math.inf and rough == 0:  # So that it sees the other limit.
                    step[i] = (high - low) / 4
            else:
                step[i] /= 8
        elif d2 < 0 and abs(h4 - h3 if k else h0 - h1) < 0.25 * abs(h1 - h0 if k else h3 - h4):
            u[i], step[i] = best, 0.45 * size  # It is levelling off.
        else:
            is_straight = rough == 0 and high - low < math.inf and d2 >= -4 * noise
            u[i], step[i] = best, (high - low) / 4 if is_straight else 2.7 * size
            if d2 >= -4 * noise and abs(high if k else low) == math.inf:
                error[i] = math.nan
        unconverged += not error[i] < math.inf
    return unconverged


@inlined
def _speed(terms: Floats, at: int, stretch: float) -> float:
    return abs(terms[1, at]) / stretch + 2 * (terms[2, at] / stretch) ** 2 + abs(terms[3, at])


@kernel(IN_2D, IN, IN, IN_2D, OUT_2D, float64, OUT, OUT)
def take_best_candidates(
    other_terms: Floats,
    others: Floats,
    stretch: Floats,
    slopes: Floats,
    terms: Floats,
    speed_up: float,
    u: Floats,
    step: Floats,
) -> int:
    """To the best of the `others`, if it beats `u` and is at most `speed_up` times as fast."""
    count, changed = len(u), 0
    for i in range(count):
        best, noise = _hamiltonian(terms, i, stretch[i], slopes, i)
        fastest = speed_up * _speed(terms, i, stretch[i]) if best > -math.inf else math.inf
        best, chosen = best + noise, -1
        for at in range(i, len(others), count):
            found, noise = _hamiltonian(other_terms, at, stretch[i], slopes, i)
            if found - noise > best and not _speed(other_terms, at, stretch[i]) > fastest > 0:
                best, chosen = found, at
        if chosen >= 0:
            step[i] = 0.1 * (abs(others[chosen]) or abs(u[i]) or step[i])
            u[i], changed = others[chosen], changed + 1
            for row in range(4):
                terms[row, i] = other_terms[row, chosen]
    return changed


@kernel(IN_2D, IN_2D, IN, IN_2D, OUT_2D, OUT_2D)
def adopt_controls(
    other_terms: Floats, others: Floats, stretch: Floats, slopes: Floats, terms: Floats, u: Floats
) -> None:
    """Takes each of the `others` that is no worse than `u`."""
    for i in range(len(stretch)):
        old, noise = _hamiltonian(terms, i, stretch[i], slopes, i)
        new, _ = _hamiltonian(other_terms, i, stretch[i], slopes, i)
        if new >= old - noise and new > -math.inf and _speed(other_terms, i, stretch[i]) < 1e100:
            for row in range(len(u)):
                u[row, i] = others[row, i]
            for row in range(4):
                terms[row, i] = other_terms[row, i]


@kernel(IN_2D, IN, IN, float64, OUT, OUT)
def initial_controls(
    terms: Floats, others: Floats, stretch: Floats, rate: float, u: Floats, fastest: Floats
) -> None:
    """The highest flow among the controls that move the state about as slowly as any."""
    count = len(u)
    for i in range(count):
        slowest = math.inf
        for at in range(i, len(others), count):
            if abs(terms[0, at]) < math.inf:
                slowest = min(slowest, _speed(terms, at, stretch[i]))
        best, best_speed, fastest[i] = -math.inf, math.inf, 1.25 * slowest + rate
        for at in range(i, len(others), count):
            speed, flow = _speed(terms, at, stretch[i]), terms[0, at]
            is_better = flow > best or (flow == best and speed < best_speed)
            if speed <= fastest[i] and abs(flow) < math.inf and is_better:
                best, best_speed, u[i] = flow, speed, others[at]
