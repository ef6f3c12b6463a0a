"""Step 1: a rough solution by the monotone scheme, which converges to the right one.

It shows which action is taken where, which branch a control is on, and how far out matters.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep.contract import Invalid
from sweep.contract.kernels import Floats

from .controls import Policy
from .coordinate import Motion, Points, Space, motion_of
from .markov_chain import Chain
from .problem import Problem, System
from .results import NO_SOLUTION, Infinite, Unbounded, Unresolved, largest_near
from .scheme import WAIT, ModeScheme, Scheme
from .terms import DISCOUNT, DRIFT, FLOW, VOLATILITY
from .waiting import gain_at_nodes

JUMP_STRIDE = 8  # Of the nodes from which jumps are sampled.

_MAX_ITERATIONS = 200
_SETTLING_ROUNDS = 20  # In which the size of a controlled noise must settle too.
_RUNAWAY = 1e40  # Over the first policy's value.
_TIME_STEPS = 6
_NEAR = 6.0  # The distance in s from the states asked for within which the policy must settle.


class Jumps(NamedTuple):
    """A row for each of some nodes, and a column for each outcome of each event."""

    nodes: np.ndarray
    rates: Floats
    steps: Floats  # In s.


@dataclass(frozen=True)
class CoarseSolution:
    """One mode's solution on the coarse grid, from which the accurate methods start."""

    problem: Problem
    space: Space
    chain: Chain
    values: Floats
    policy: Policy
    terms: Floats
    choices: np.ndarray
    inner: slice  # Beyond these nodes, it shows where the grid was cut off.
    is_retry: bool  # Whether an attempt on a coarser grid has failed.

    @classmethod
    def of_all(cls, scheme: Scheme, inner: slice, is_retry: bool) -> list["CoarseSolution"]:
        """One for each mode of a solved scheme."""
        for mode in scheme.modes:
            if mode.problem.events:
                mode.refresh()
        return [
            cls(m.problem, scheme.space, m.chain, v, m.policy, m.terms, m.choices, inner, is_retry)
            for m, v in zip(scheme.modes, scheme.values, strict=True)
        ]

    @property
    def points(self) -> Points:
        """The nodes of its grid."""
        return self.chain.points

    @functools.cached_property
    def motion(self) -> Motion:
        """The state's motion under its policy, with each event as an end to it."""
        return motion_of(self.terms, self.points)

    @functools.cached_property
    def has_jumps(self) -> bool:
        """Whether an event lets the problem go on. One at a negative rate is only a device."""
        return any(not each.rate.is_constant or each.rate() > 0 for each in self.problem.jumps)

    @functools.cached_property
    def jumps(self) -> Jumps | None:
        """Those that move the state, from some of the nodes."""
        problem, nodes = self.problem, np.arange(0, len(self.values), JUMP_STRIDE)
        x, found = self.points.x[nodes], []
        for event in problem.jumps if self.has_jumps else ():
            if event.move:
                u = problem.controls(x, self.policy.u[:, nodes])
                _, chances, _, new = event.landings(x, u, None)
                landed = self.space.locate(np.clip(new, *problem.interval)).reshape(len(x), -1)
                steps = np.nan_to_num(landed - self.points.s[nodes, None])
                rates = np.maximum(problem.rate(event, x, u), 0)[:, None]
                found.append((rates * np.reshape(chances + 0 * steps.ravel(), steps.shape), steps))
        return Jumps(nodes, *map(np.hstack, zip(*found, strict=True))) if found else None

    @functools.cached_property
    def long_run_discount(self) -> Floats:
        """Without the events that let the problem go on."""
        problem, x, discount = self.problem, self.points.x, self.motion.discount
        if not self.has_jumps:
            return discount
        u = problem.controls(x, self.policy.u)
        return np.maximum(discount - sum(problem.rate(each, x, u) for each in problem.jumps), 0)

    @functools.cached_property
    def limits(self) -> tuple[float, float]:
        """In s: the first and last of the inner nodes."""
        return float(self.points.s[self.inner.start]), float(self.points.s[self.inner.stop - 1])

    def is_nearly_noiseless(self, s: Floats) -> np.ndarray:
        """At each place: whether noise would seldom take the state across it against the drift."""
        drift, diffusion, _ = self.motion
        return np.interp(s, self.points.s, diffusion) <= 0.25 * largest_near(
            self.points.s, drift, s
        )

    def size_at(self, s: Floats) -> Floats:
        """|V|, but not so little that a zero of V would ask for every digit."""
        sizes = np.abs(self.values)
        nodes = np.minimum(np.maximum(self.points.s.searchsorted(s), 1), len(sizes) - 1)
        left, right = sizes[nodes - 1], sizes[nodes]
        found = np.minimum(left, right) + 1e-3 * (left + right)
        return np.maximum(found, 1e-30 * found.max() + 1e-250)


def solve_coarse(
    system: System,
    space: Space,
    nodes: Floats,
    asked: Floats,
    is_retry: bool,
    earlier: list[CoarseSolution] | None = None,
) -> list[CoarseSolution]:
    """Solve each mode roughly on these nodes, starting from any `earlier` solution."""
    scheme, inner = Scheme(system, space, nodes), _inner(space, nodes, asked)
    is_near = (asked.min() - _NEAR < nodes) & (nodes < asked.max() + _NEAR)
    # With no noise, a policy may be far from the best while its value is close.
    tol = 1e-5 if system.is_noiseless and system.horizon == math.inf else 1e-3 if is_retry else 0.02
    iterate = functools.partial(_iterate, scheme, inner, is_near, tol)
    for index, mode in enumerate(scheme.modes):
        policy = mode.policy
        if mode.problem.is_controlled and earlier:
            policy = earlier[index].policy.moved(earlier[index].points.s, nodes)
        elif mode.problem.is_controlled:
            policy = mode.search.initial_policy(1 / system.horizon)
        mode.set_policy(policy)
        _require_rates(mode)
    if system.horizon < math.inf:
        scheme.values = np.array([each.final_payoff(scheme.points.x) for each in system.problems])
        discounts = np.array([np.interp(asked, nodes, m.terms[DISCOUNT]) for m in scheme.modes])
        steps = _TIME_STEPS + extra_steps(system, discounts)
        for step in range(steps - 1, -1, -1):
            scheme.set_date(system.horizon * step / steps)
            iterate(steps / system.horizon, steps / system.horizon * scheme.values)
    elif is_retry and not (system.is_controlled or system.is_coupled or system.has_pushes):
        scheme.choose_actions(0.0, np.array([_correction(each, space) for each in scheme.modes]))
    else:
        if earlier:
            x = scheme.points.x
            scheme.values = np.array([np.interp(x, each.points.x, each.values) for each in earlier])
        elif system.is_cyclic or system.has_pushes:
            scheme.start()
        iterate(0.0, None)
    if system.is_cyclic or system.has_pushes:
        scheme.require_no_endless_actions(inner)
    for mode, values in zip(scheme.modes, scheme.values, strict=True):
        is_finite = np.abs(np.interp(asked, nodes, values)).max() < 1e250
        if not is_finite and not mode.terms[DISCOUNT].any():
            raise Infinite("the value is infinite: nothing is discounted, and the flow never ends")
        if np.isnan(values[inner]).any():
            raise Unresolved(NO_SOLUTION)
    return CoarseSolution.of_all(scheme, inner, is_retry)


def extra_steps(system: System, discount: Floats) -> int:
    """A step in time must be short against a negative rate of discount."""
    return min(math.ceil(-4 * system.horizon * min(discount.min(), 0)), 1000)


def _require_rates(mode: ModeScheme) -> None:
    problem, x = mode.problem, mode.points.x
    for event in problem.events:
        rate = problem.rate(event, x, mode.policy.u)
        for at in np.flatnonzero(rate < 0)[:1]:
            raise Invalid(
                f"the rate of `{event.name}` is negative at {problem.system.state} = {x[at]:.6g}"
            )
    if problem.horizon == math.inf and problem.may_wait and mode.terms[DISCOUNT].min() < 0:
        raise Invalid("with no horizon, `discount` must not be negative")


def _iterate(
    scheme: Scheme,
    inner: slice,
    is_near: np.ndarray,
    tol: float,
    rate: float,
    sources: Floats | None,
) -> None:
    """Policy iteration over the controls. Each round raises the value at every node."""
    scheme.choose_actions(rate, sources)
    controlled = [each for each in scheme.modes if each.problem.is_controlled]
    first = np.abs(scheme.values[:, is_near]).max() or np.inf
    for number in range(_MAX_ITERATIONS if controlled else 0):
        if not np.abs(scheme.values[:, is_near]).max() < _RUNAWAY * first:
            break  # Some control has no bound, which a later check reports.
        old, directions = scheme.values, [_directions(each)[is_near] for each in controlled]
        noises = [np.abs(each.terms[VOLATILITY, is_near]) for each in controlled]
        for mode in controlled:
            mode.improve_controls(old[mode.problem.index], None if rate else is_near)
        scheme.choose_actions(rate, sources)
        new = scheme.values[:, inner]
        size = np.abs(new[:, :-2]) + np.abs(new[:, 2:])
        gain = (new - old[:, inner])[:, 1:-1]
        may_grow = not rate and any(each.terms[DISCOUNT].min() < 0 for each in controlled)
        # A better policy has a lower value only if that is the sum of a series that diverges.
        if may_grow and (gain < -0.1 * size)[:, is_near[inner][1:-1]].any():
            raise Unbounded("the value is infinite: a control makes growth outrun discounting")
        # With little noise, the edge of a basin moves by one node in a round, for little gain.
        is_steady = all(
            (before * _directions(mode)[is_near] >= 0).all()
            for before, mode in zip(directions, controlled, strict=True)
        )
        for before, mode in zip(noises, controlled, strict=True):
            if mode.problem.has_controlled_noise and not rate and number < _SETTLING_ROUNDS:
                now = np.abs(mode.terms[VOLATILITY, is_near])
                is_steady &= not (np.abs(now - before) > 0.3 * (now + before)).any()
        allowed = np.where(is_near[inner][1:-1], tol, max(tol, 1e-3))
        if is_steady and not (gain > allowed * size).any():
            break


def _directions(mode: ModeScheme) -> Floats:
    """Which way the state moves, where it waits and the drift outweighs the noise over a cell."""
    drift, noise = mode.terms[DRIFT], mode.terms[VOLATILITY] ** 2
    is_clear = (np.abs(drift) * np.gradient(mode.points.x) > noise) & (mode.choices == WAIT)
    return np.sign(drift) * is_clear


def _correction(mode: ModeScheme, space: Space) -> Floats:
    """What the grid misses of the gain from waiting, where a smooth payoff bends sharply."""
    chain, terms = mode.chain, mode.terms
    if not mode.problem.final_stops:
        return np.zeros(len(chain.payoff))
    mode.set_payoffs(may_lead_on=False)
    exact, _ = gain_at_nodes(mode.problem, space, chain.points, terms, np.arange(len(chain.payoff)))
    missed = exact - chain.gains(terms, chain.payoff)
    size = 2 * (np.abs(terms[FLOW]) + terms[DISCOUNT] * chain.payoff)
    missed[[0, -1]] = 0.0
    return np.where((chain.payoff > 0) & (np.abs(missed) < size), missed, 0.0)


def _inner(space: Space, nodes: Floats, asked: Floats) -> slice:
    """All but the outer quarter of the way to each open end."""
    ends, middle = nodes[[0, -1]], np.array([asked.min(), asked.max()])
    # Where floats end the grid, no wider grid could make up for a large margin.
    shares = np.where(ends == space.extent(), 0.1, 0.25)
    first, last = nodes.searchsorted(ends + shares * (middle - ends)).tolist()
    below, above = nodes.searchsorted(middle).tolist()
    # Cells are small where the model is steep, and there a margin needs less distance.
    first = min(first, int(shares[0] * below))
    last = max(last, len(nodes) - int(shares[1] * (len(nodes) - above)))
    left, right = space.is_closed
    first = 0 if left else min(max(first, 1), below - 1)
    last = len(nodes) if right else max(min(last, len(nodes) - 1), above + 1)
    return slice(max(first, 0), min(last, len(nodes)))
