"""How far towards an open end a solution must reach, and whether the value is finite there.

With the coefficients frozen, what happens at a distance d counts exp(-m d) as much, where m > 0
solves a m^2 + b m + λ E[exp(m J) - 1] = rate, for the outward drift b and outward jumps J.
"""

import math
from dataclasses import replace

import numpy as np

from sweep.contract import Invalid
from sweep.contract.kernels import IN, IN_2D, OUT, Floats, kernel
from sweep.stated import Absorbing

from .coarse import JUMP_STRIDE, CoarseSolution
from .coordinate import Space
from .problem import SIDES
from .results import TOO_FAR, Infinite, Unbounded, Unresolved
from .scheme import WAIT
from .terms import FLOW

_STEEPEST = 1e8
_LEAST = -12.0  # The logarithm of a rate that counts as none.


class ReachableEnd(Exception):
    """The state can reach an end of which the model says nothing."""


class UnreachedEnd(Exception):
    """The best policy keeps the state from an absorbing end. In `space`, that end is open."""

    def __init__(self, space: Space) -> None:
        self.space = space


def require_reached_ends(coarse: list[CoarseSolution]) -> None:
    """If the state slows down in step with its distance from an end, V is a power of that distance.

    No polynomial follows such a power, unless the coordinate is logarithmic.
    """
    space, system = coarse[0].space, coarse[0].problem.system
    if system.horizon < math.inf or system.is_coupled or not system.is_controlled:
        return
    for side in (each for each in range(2) if space.is_closed[each]):
        nodes = np.array([4, 16]) * (1 - 2 * side) - side
        if all(_slows_down(each, side, nodes) for each in coarse):
            is_closed = (side != 0 and space.is_closed[0], side != 1 and space.is_closed[1])
            raise UnreachedEnd(replace(space, is_closed=is_closed))


def _slows_down(coarse: CoarseSolution, side: int, nodes: np.ndarray) -> bool:
    problem = coarse.problem
    if not isinstance(problem.ends[side], Absorbing) or (coarse.choices[nodes] != WAIT).any():
        return False
    distances = np.abs(coarse.points.x[nodes] - problem.interval[side])
    _, drift, volatility, _ = coarse.terms[:, nodes]
    near, far = np.abs(drift) / distances + (volatility / distances) ** 2
    return bool(0 < near < 1.5 * far)


def decay_rate(outward: Floats, diffusion: Floats, rate: Floats) -> Floats:
    """m, by the formula that does not cancel."""
    total = np.abs(outward) + np.sqrt(outward * outward + 4 * diffusion * rate)
    return np.fmin(np.where(outward > 0, 2 * rate / total, total / (2 * diffusion)), _STEEPEST)


def _decay_rates(coarse: CoarseSolution, sign: int, rate: float) -> Floats:
    """At each node, towards one end."""
    (drift, diffusion, _), rates = coarse.motion, np.maximum(coarse.long_run_discount + rate, 0)
    if not (jumps := coarse.jumps):
        return decay_rate(sign * drift, diffusion, rates)
    s, found = coarse.points.s, np.empty(len(jumps.nodes))
    drift, diffusion, rates = (each[jumps.nodes] for each in (drift, diffusion, rates))
    _bisect(sign * drift, diffusion, rates, jumps.rates, sign * jumps.steps, found)
    return np.interp(s, s[jumps.nodes], np.exp(found) * (found > _LEAST))


@kernel(IN, IN, IN, IN_2D, IN_2D, OUT)
def _bisect(
    drift: Floats, diffusion: Floats, rate: Floats, rates: Floats, steps: Floats, found: Floats
) -> None:
    """For log m, from below."""
    for i in range(len(found)):
        low, high = _LEAST, math.log(_STEEPEST)
        for _ in range(12):
            m = math.exp((low + high) / 2)
            excess = m * (drift[i] + m * diffusion[i]) - rate[i]
            for k in range(steps.shape[1]):
                excess += rates[i, k] * math.expm1(min(m * steps[i, k], 600.0))
            low, high = (low, (low + high) / 2) if excess > 0 else ((low + high) / 2, high)
        found[i] = low


class Tail:
    """The coarse grid's nodes, in order from the inside towards one end."""

    def __init__(self, coarse: CoarseSolution, side: int, rate: float = 0.0) -> None:
        problem = coarse.problem
        self._problem, self._coarse, self._side = problem, coarse, side
        self._sign = sign = 2 * side - 1
        drift, diffusion, total = (each[::sign] for each in coarse.motion)
        self._s = sign * coarse.points.s[::sign]
        self._speed = np.abs(drift) + diffusion + np.abs(total) + rate
        self._decay = decay = _decay_rates(coarse, sign, rate)[::sign]
        # The lesser of each cell's two, so that no distance is overstated.
        steps = np.minimum(decay[1:], decay[:-1]) * (self._s[1:] - self._s[:-1])
        self._distance = np.concatenate([[0.0], np.cumsum(np.minimum(steps, 1e3))])
        earned = np.abs(coarse.terms[FLOW, ::sign]) / self._speed
        self._earned = earned
        self._data = np.fmax(earned, coarse.chain.payoff[::sign])
        if problem.horizon < math.inf:
            self._data = np.fmax(self._data, np.abs(problem.final_payoff(coarse.points.x))[::sign])
        count = len(self._s)
        self._last = coarse.inner.stop - 1 if side else count - 1 - coarse.inner.start

    def truncate(self, targets: Floats, allowed: Floats) -> tuple[float, bool]:
        """The place in s beyond which nothing changes V at the `targets` by what is `allowed`.

        Failing that, the last of the inner nodes, and False.
        """
        targets, values = self._sign * targets, self._coarse.values[:: self._sign]
        outermost, sizes = int(self._s.searchsorted(targets.max())), np.abs(values)
        if self._problem.horizon < math.inf:  # The coarse grid may have lost a thin tail.
            start = max(outermost - 1, 0)
            sizes[start:] = np.maximum.accumulate(sizes[start:])
        weight = np.log(np.fmax(self._data, sizes)) - self._distance
        least = (np.log(allowed) - np.interp(targets, self._s, self._distance)).min()
        significant = np.flatnonzero(weight[: self._last + 1] > least)
        node = max(int(significant[-1]) if len(significant) else 0, outermost) + 2
        # Past the inner nodes, only what the model itself puts there can be trusted.
        beyond = np.log(self._data[self._last :]) - self._distance[self._last :]
        if node > self._last + 1 or beyond.max() > least:
            self.require_finite_value(outermost)
            is_plain = not (self._problem.is_controlled or self._problem.system.is_coupled)
            if is_plain and not _is_straight(self._s[self._last :], beyond):
                raise Unresolved(TOO_FAR, needs_wider=True)
            return self._sign * float(self._s[self._last]), False
        return self._sign * float(self._s[min(node, self._last)]), True

    def is_infinite(self, start: float) -> bool:
        """Whether what lies beyond this place in s has an infinite value."""
        try:
            self.require_finite_value(int(self._s.searchsorted(self._sign * start)))
        except Infinite:
            return True
        return False

    def require_finite_value(self, start: int) -> None:
        """Judge by the nodes from `start` outward. Raises `Invalid`, or what suggests a retry."""
        # The control is unreliable near where the grid was cut off.
        shares = (0.4, 0.7) if self._problem.is_controlled else (0.8, 1.0)
        near, far = (start + round(share * (self._last - start)) for share in shares)
        if near >= far:
            return
        name, end = SIDES[self._side], self._problem.interval[self._side]
        state = self._problem.system.state
        decay = np.trapezoid(self._decay[near : far + 1], self._s[near : far + 1])
        if decay < 1e-2 and self._speed[far] > 5 * self._speed[near]:
            if math.isinf(end):
                raise Invalid(f"the state runs off to {end} in a finite time")
            if self._problem.ends[self._side]:
                raise Unresolved(f"it is not clear whether the state reaches {state} = {end:g}")
            raise ReachableEnd(
                f"the state can reach {state} = {end:g}. Say what happens there, with "
                f"{name}=sweep.Absorbing(payoff) or {name}=sweep.Reflecting(), or widen `state`."
            )
        growth = np.fmax(*(np.log(each[far] / each[near]) for each in (self._data, self._earned)))
        length = self._s[far] - self._s[near]
        # With jumps, the decay here is too rough to judge by.
        is_exact = not self._coarse.has_jumps or (
            len(self._problem.system.problems) == 1 and not decay
        )
        is_endless = self._problem.horizon == math.inf and is_exact
        if is_endless and growth - decay > -1e-6 * length:
            raise (Unbounded if self._problem.is_controlled else Infinite)(
                f"the value is infinite, or never attained: as {state} goes to {end:g}, "
                "payoffs grow at least as fast as they are discounted"
            )


def drifts_off(modes: list[CoarseSolution], start: int, side: int) -> bool:
    """Whether, on average over its events, the state moves on towards an end once it is far out."""
    first, sign = modes[start], 2 * side - 1
    limit = first.inner.stop - 1 if side else first.inner.start
    nodes = np.array([limit - sign * 4 * JUMP_STRIDE, limit]) // JUMP_STRIDE * JUMP_STRIDE
    if nodes.min() < 0 or nodes.max() >= len(first.values):
        return False
    reached, x = [start], first.points.x[nodes]
    rates, drifts = np.zeros((2, len(modes), len(modes))), np.zeros((2, len(modes)))
    for index in reached:
        mode = modes[index]
        if (mode.choices[nodes] != WAIT).any():
            return False
        for event in mode.problem.events:
            rate = mode.problem.rate(event, x, mode.problem.controls(x, mode.policy.u[:, nodes]))
            if event.to is None and rate.any():
                return False
            if event.to is not None and rate.any():
                rates[:, index, event.to] += rate
                reached += [event.to] * (event.to not in reached)
        drifts[:, index] = mode.motion.drift[nodes]
        if mode.jumps:
            steps = mode.jumps.steps[nodes // JUMP_STRIDE]
            if np.abs(steps[1]).max() > 1.01 * np.abs(steps[0]).max():
                return False  # A jump that grows with the distance may bring it back from anywhere.
            drifts[:, index] += (mode.jumps.rates[nodes // JUMP_STRIDE] * steps).sum(axis=1)
    for among, drift in zip(rates, drifts, strict=True):
        generator = among - np.diag(among.sum(axis=1))
        shares = np.linalg.inv(np.eye(len(modes)) - 1e9 * generator / (among.max() or 1.0))[start]
        if not sign * shares @ drift > 1e-6 * shares @ np.abs(drift):
            return False
    return True


def _is_straight(s: Floats, weight: Floats) -> bool:
    """Whether the model goes on as it was, or else has nothing more to give."""
    line = weight[0] + (weight[-1] - weight[0]) * (s - s[0]) / (s[-1] - s[0])
    return bool(weight.max() == -np.inf or np.abs(weight - line).max() < 0.1)
