"""With a horizon: checks of a march that the agreement of its grids does not make.

Every grid would miss the same narrow peak of a control, and may miss the same narrow feature of a
term. So the Bellman inequality is tested with controls that no march tries, and between the nodes.
"""

import math

import numpy as np

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats

from .coarse import CoarseSolution
from .controls import Controlled, ControlSearch, Policy
from .coordinate import Points
from .hamiltonian import hamiltonians
from .horizon_policy import PolicyAtDate
from .results import Unresolved
from .scheme import WAIT
from .terms import DISCOUNT, DRIFT, FLOW, VOLATILITY, Term, read_only, spread

_EVERY = 8  # Steps, from the start of each stage.
_NODES, _TRIALS = 48, 160  # At which controls are tried, and how many of each kind at each.
_DECADES = 4  # Of an unbounded control, each way from its present size.
_BETWEEN = (np.arange(12) + 0.5)[:, None] / 12
_GOLDEN = (math.sqrt(5) - 1) / 2


class Check:
    """Watches a march. Only what happens between the `trusted` places counts."""

    def __init__(self, trusted: tuple[float, float], tol: float) -> None:
        self._trusted, self._tol, self._steps, self._tried = trusted, tol, 0, 0

    def __call__(self, policy: PolicyAtDate) -> None:
        """Raises `Unresolved` if a finer grid would mend a fault, and else `NotConverged`."""
        is_instant = policy.step.gains is not None
        self._steps = 0 if is_instant else self._steps + 1
        for mode in policy.modes if self._steps % _EVERY == 0 else ():
            problem, date = mode.problem, policy.step.date
            inner = np.arange(*mode.points.s.searchsorted(self._trusted))
            some = inner[:: max(len(inner) // _NODES, 1)]
            for action in problem.stops:
                if action.payoff.is_dated and not action.limits:
                    worth = problem.worth(action, mode.points.x)
                    self._require_resolved(mode, action.payoff, inner, mode.values - worth)
                elif action.limits and not action.has_target:
                    x = read_only(mode.points.x[some])
                    loss = mode.values[some] - problem.worth(action, x)
                    points = Points(x, x, np.ones(len(x)), np.zeros(len(x)))
                    chosen, none = Policy.of(action.outcome(x).choices), np.zeros((3, len(x)))
                    least = loss + self._tol * np.abs(mode.values[some])
                    self._require_best(action, points, none, chosen, least, date)
            if not is_instant and problem.may_wait:
                for term in problem.running:
                    if term.is_dated:
                        self._require_resolved(mode, term, inner[mode.choices[inner] == WAIT])
                if problem.is_controlled:
                    self._require_best_control(mode, some[mode.choices[some] == WAIT], date)

    def _require_resolved(
        self, mode: CoarseSolution, term: Term, nodes: np.ndarray, premium: Floats | None = None
    ) -> None:
        """No term may stray from the line between two nodes by more than its bends there explain.

        A payoff may, while it stays under V, which exceeds it at the nodes by the `premium`.
        """
        s, x, _, _ = mode.points
        cells = nodes[(nodes > 0) & (nodes < len(x) - 2)]
        if not (len(cells) and term.takes(0)):
            return
        shares = np.concatenate([[[0.0], [1.0]], _BETWEEN])
        states = np.vstack([x[cells - 1], x[cells + 2], x[cells] + shares * np.diff(x)[cells]])
        u = np.tile(mode.policy.u[:, cells], len(states))
        arrays = read_only(states.ravel()), *read_only(u)[: None if premium is None else 0]
        before, after, left, right, *between = spread(term(*arrays), arrays[0]).reshape(
            states.shape
        )
        gaps = np.diff(x)[[cells - 1, cells, cells + 1]]
        bends = np.diff([left - before, right - left, after - right] / gaps, axis=0) * gaps[1]
        strays = between - (left + _BETWEEN * (right - left))
        allowed = 2 * np.abs(bends).sum(axis=0) + 10 * self._tol * (np.abs(left) + np.abs(right))
        if premium is not None:
            strays = np.maximum(strays - np.minimum(premium[cells], premium[cells + 1]), 0)
        excess = np.nan_to_num(np.abs(strays) - allowed)
        if excess.max() > 1e-250:
            part, cell = np.unravel_index(excess.argmax(), excess.shape)
            place = s[cells[cell]] + _BETWEEN[part] * np.diff(s)[cells[cell]]
            raise Unresolved(f"`{term.name}` has a feature too narrow for the grid", near=place)

    def _require_best_control(self, mode: CoarseSolution, nodes: np.ndarray, date: float) -> None:
        if not len(nodes):
            return
        points, policy = Points(*(each[nodes] for each in mode.points)), mode.policy.at(nodes)
        slopes = mode.chain.slopes(mode.values).take(nodes, 1)
        # The march's own search gets a second turn, since its lag is no fault: it shrinks with the
        # steps. Where that search finds no peak, V's curvature is too rough to judge by.
        search = ControlSearch(mode.problem, points)
        search.global_search(slopes, policy, search.terms(policy.u))
        has_peak = np.isfinite(search.local_search(slopes, policy, 12)).all(axis=0)
        terms = np.abs(search.terms(policy.u))
        size = terms[FLOW] + (terms[DISCOUNT] + 1 / mode.problem.horizon) * np.abs(slopes[0])
        size += terms[DRIFT] / points.stretch * np.abs(slopes[1])
        size += (terms[VOLATILITY] / points.stretch) ** 2 * np.abs(slopes[2])
        least = np.where(has_peak, self._tol * np.maximum(size, 1e-6 * np.median(size)), np.inf)
        self._require_best(mode.problem, points, slopes, policy, least, date)

    def _require_best(
        self,
        holder: Controlled,
        points: Points,
        slopes: Floats,
        policy: Policy,
        least: Floats,
        date: float,
    ) -> None:
        """No other value of any one control may gain more than the `least` over the `policy`."""
        search, count = ControlSearch(holder, points), len(points.x)
        (own,), _ = hamiltonians(search.terms(policy.u), points.stretch, slopes)
        for row, (low, high) in enumerate(search.limits.swapaxes(0, 1)):
            # Each node and date has its own trials, so together they lie far closer.
            offsets = (self._tried + np.arange(1, count + 1)) * _GOLDEN % 1
            shares, self._tried = (
                (np.arange(_TRIALS)[:, None] + offsets) / _TRIALS,
                self._tried + count,
            )
            trials = low + (high - low) * shares
            if not np.isfinite(high - low).all():
                size = np.abs(policy.u[row]) + np.abs(policy.u[row]).mean() * 1e-3 + 1e-250
                far = size * 10 ** (_DECADES * (2 * shares - 1))
                trials = np.clip(np.vstack([far, -far]), low, high)
            u = np.tile(policy.u, len(trials))
            u[row] = trials.ravel()
            found, rounding = hamiltonians(search.terms(u), points.stretch, slopes)
            excess = np.nan_to_num(found - 16 * rounding - own - least, nan=0.0)
            if excess.max() > 0:
                trial, at = np.unravel_index(excess.argmax(), excess.shape)
                name = holder.control_names[row]
                raise NotConverged(
                    f"the search misses the best `{name}`: where the state is {points.x[at]:.4g} "
                    f"and t = {date:.4g}, {trials[trial, at]:.4g} beats {policy.u[row, at]:.4g}. "
                    "Give it narrower limits"
                )
