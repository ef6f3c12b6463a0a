"""Truncated thresholds, by a recursion that loses no digits.

The Laplace transform of v_n - G_n in ln(p_n/p) must be finite at g, which fixes p_n. So each
level needs only that transform's Taylor coefficients M_k at g, from the level before. With
Q = q_i/q_1, gamma = g/(g + 1), and M scaled to include the factor lam phi, one level is

    Q exp(e) - 1 = phi^g M_0 exp(-g e),    Q <- Q exp(e),    z = g (e - ln phi),
    N_k = sum_j Poisson(j; z) M_{k-j} + 1 - Q gamma^k,
    M_k <- (h g^2 M_{k-1} + lam phi N_{k+1}) / (h g^2 + 1).

Arrays have a row for each quantity and a column for each point of a block. Every innermost loop
runs along a row, so it vectorises, and for m = 10 a block fits the first-level cache.
"""

import math

import numpy as np

from solvers.investment.model import Rates, last_threshold, model_at
from solvers.numerics.compilation import IN, OUT_2D, Floats, inlined, kernel, subroutine
from solvers.numerics.elementary import NEAR_ZERO, exp_and_expm1, expm1_near_zero, multiply_add

# Time grows as the square of the levels; this many take a point about a second.
MOST_LEVELS = 5000

_LANES = 64
# Halley's next step would be a twelfth of the cube of this.
_LAST_STEP = 1e-5
_NEGLIGIBLE_WEIGHT = 1e-22

(
    _Q1,
    _GAMMA,
    _ONE_LESS_GAMMA,
    _G_DROP,  # -g ln phi
    _PHI_TO_G,
    _CARRY,  # the factor of M_{k-1}
    _FEED,  # the factor of N_{k+1}
    _EXCESS,  # Q - 1, kept apart from the 1 because it is tiny when g is large
    _RISE,  # (1 + g) e, which stays between 0 and ln 2 whatever g is
    _Z,
    _SUM,
) = range(11)


def thresholds(rates: Rates, levels: Floats) -> Floats:
    """q_m at each point of `rates` = (r, mu, sigma, lam, phi), in units of I_n (r + lam).

    `levels` is each point's m, from 1 to MOST_LEVELS.
    """
    return _last_rungs(rates, levels, 1)[:, 0]


def ladders(rates: Rates, levels: Floats) -> Floats:
    """A row q_m, q_{m-1}, ..., q_1 for each point, filled out with NaN."""
    return _last_rungs(rates, levels, int(levels.max()))


def _last_rungs(rates: Rates, levels: Floats, rungs: int) -> Floats:
    most = int(levels.max())
    scratch = _rows(_SUM + 1), _rows(most + 1), _rows(most + 1), _rows(most + 1)
    q = np.full((len(levels), rungs), math.nan)
    if levels.min() == most:
        _solve(*rates, levels, *scratch, q)
        return q
    # A block takes as long as its deepest point, so like goes with like.
    order = np.argsort(levels.astype(np.int16), kind="stable")
    r, mu, sigma, lam, phi = (column[order] for column in rates)
    _solve(r, mu, sigma, lam, phi, levels[order], *scratch, q)
    restored = np.empty_like(q)
    restored[order] = q
    return restored


def _rows(count: int) -> Floats:
    """Rows that begin on a cache line, so that no vector straddles two."""
    spare = np.empty(count * _LANES + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count * _LANES].reshape(count, _LANES)


@inlined
def _halley_step(excess: float, grown: float, pull: float, gamma: float, rest: float) -> float:
    """The step in (1 + g) e towards Q exp(e) - 1 = pull, given grown = Q (exp(e) - 1)."""
    residual = (excess - pull) + grown
    rising, falling = rest * (1 + excess + grown), gamma * pull
    slope, curvature = rising + falling, rest * rising - gamma * falling
    return residual * slope / (0.5 * residual * curvature - slope * slope)


@subroutine
def _raise_threshold(work: Floats, moments: Floats, weights: Floats, lanes: int) -> None:
    """Solve for e in three steps, which always suffice; update Q, z and the first weight.

    The steps are separate loops because a short loop lets the CPU overlap its iterations.
    """
    for i in range(lanes):
        pull = work[_PHI_TO_G, i] * moments[0, i]
        gamma, rest = work[_GAMMA, i], work[_ONE_LESS_GAMMA, i]
        work[_RISE, i] = _halley_step(work[_EXCESS, i], 0.0, pull, gamma, rest)
    for last in (False, True):
        for i in range(lanes):
            rise = work[_RISE, i]
            work[_SUM, i] = (1 + work[_EXCESS, i]) * expm1_near_zero(
                work[_ONE_LESS_GAMMA, i] * rise
            )
            weights[0, i] = work[_PHI_TO_G, i] * (1 + expm1_near_zero(-work[_GAMMA, i] * rise))
        for i in range(lanes):
            gamma, rest = work[_GAMMA, i], work[_ONE_LESS_GAMMA, i]
            pull = weights[0, i] * moments[0, i]
            step = _halley_step(work[_EXCESS, i], work[_SUM, i], pull, gamma, rest)
            rise = work[_RISE, i] + step
            work[_RISE, i] = rise
            if last:
                small = gamma * step
                weight = weights[0, i] * (1 - small * (1 - small * (0.5 - small * (1 / 6))))
                solved = (abs(step) < _LAST_STEP) & (abs(rise) < NEAR_ZERO)
                work[_EXCESS, i] = weight * moments[0, i] if solved else math.nan
                work[_Z, i] = multiply_add(gamma, rise, work[_G_DROP, i])
                weights[0, i] = weight


@subroutine
def _poisson_weights(work: Floats, weights: Floats, top: int, lanes: int) -> int:
    """Fill in Poisson(j; z) for j <= top, and return the last j at which any is not zero.

    Each point's own negligible weights become exact zeros, so its neighbours can't add to its sums.
    """
    for j in range(1, top + 1):
        reciprocal = 1 / j
        alive = False
        for i in range(lanes):
            ratio = work[_Z, i] * reciprocal
            weight = weights[j - 1, i] * ratio
            kept = (weight > _NEGLIGIBLE_WEIGHT) | ((ratio > 1) & (weight > 0))
            weights[j, i] = weight if kept else 0.0
            alive |= kept
        if not alive:
            return j - 1
    return top


@subroutine
def _next_moments(
    work: Floats, moments: Floats, weights: Floats, gaps: Floats, top: int, lanes: int
) -> None:
    """Replace M_0..M_top by the next level's M_0..M_{top-1}. Row k of `gaps` is 1 - gamma^k."""
    band = _poisson_weights(work, weights, top, lanes)
    # Downward, so that N_k can take the place of M_k.
    for k in range(top, 0, -1):
        for i in range(lanes):
            source = multiply_add(gaps[k, i] - 1, work[_EXCESS, i], gaps[k, i])
            moments[k, i] = multiply_add(weights[0, i], moments[k, i], source)
        for j in range(1, min(k, band) + 1):
            for i in range(lanes):
                moments[k, i] = multiply_add(weights[j, i], moments[k - j, i], moments[k, i])
    for i in range(lanes):
        moments[0, i] = work[_FEED, i] * moments[1, i]
    for k in range(1, top):
        for i in range(lanes):
            fed = work[_FEED, i] * moments[k + 1, i]
            moments[k, i] = multiply_add(work[_CARRY, i], moments[k - 1, i], fed)


@kernel(IN, IN, IN, IN, IN, IN, OUT_2D, OUT_2D, OUT_2D, OUT_2D, OUT_2D)
def _solve(
    r: Floats,
    mu: Floats,
    sigma: Floats,
    lam: Floats,
    phi: Floats,
    levels: Floats,
    work: Floats,
    moments: Floats,
    weights: Floats,
    gaps: Floats,
    q: Floats,
) -> None:
    points, rungs = q.shape
    for block in range((points + _LANES - 1) // _LANES):
        start = block * _LANES
        lanes = min(_LANES, points - start)
        for i in range(lanes):
            at = np.uint64(start + i)
            model = model_at(r[at], mu[at], sigma[at], lam[at], phi[at])
            g = model.g
            rest, share = 1 / (1 + g), 1 / (model.h * g * g + 1)
            work[_Q1, i] = last_threshold(model)
            work[_GAMMA, i], work[_ONE_LESS_GAMMA, i] = g * rest, rest
            work[_G_DROP, i] = g * model.drop
            work[_PHI_TO_G, i] = exp_and_expm1(-g * model.drop)[0]
            work[_CARRY, i] = model.h * g * g * share
            work[_FEED, i] = model.lam * model.phi * share
            work[_EXCESS, i] = 0.0

        least = most = int(levels[start])
        for i in range(lanes):
            m = int(levels[np.uint64(start + i)])
            least, most = min(least, m), max(most, m)

        # At the first level Q = 1 and the old M is 0, so N_k = 1 - gamma^k.
        for i in range(lanes):
            gaps[1, i] = work[_ONE_LESS_GAMMA, i]
            moments[0, i] = work[_FEED, i] * gaps[1, i]
        for k in range(1, most - 1):
            for i in range(lanes):
                gap = multiply_add(work[_GAMMA, i], gaps[k, i], work[_ONE_LESS_GAMMA, i])
                gaps[k + 1, i] = gap
                moments[k, i] = multiply_add(
                    work[_CARRY, i], moments[k - 1, i], work[_FEED, i] * gap
                )

        for level in range(1, most + 1):
            if level > 1:
                _raise_threshold(work, moments, weights, lanes)
            if 1 < level < most:
                _next_moments(work, moments, weights, gaps, most - level, lanes)
            if level > least - rungs:
                for i in range(lanes):
                    rung = int(levels[start + i]) - level
                    if 0 <= rung < rungs:
                        q[start + i, rung] = multiply_add(
                            work[_Q1, i], work[_EXCESS, i], work[_Q1, i]
                        )
