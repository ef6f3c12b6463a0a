"""A solved policy on a grid of states, from which it is drawn and simulated.

It is built from the outputs of `method.solve` alone, so it has passed the same checks as they have.
"""

import contextlib
import copy
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.stated import Reflecting
from sweep.statement import TARGET, Model, Quantity

from . import method
from .actions import Action
from .problem import Problem, System
from .terms import spread

_GRID_POINTS = 400
_MAX_REGIONS = 12  # Of one action.
_TOL, _HORIZON_TOL = 1e-5, 1e-3  # Well below what a picture or a sample can show.


class Region(NamedTuple):
    """An interval of the state in which an action is taken."""

    low: float
    high: float
    action: Action


class PolicyTable:
    """Of the given modes, by their index. It starts with the reported states as its grid."""

    def __init__(self, model: Model, states: Any, modes: list[Hashable]) -> None:
        self.system = System(model)
        self.problems = [self.system.problems[self.system.indices[each]] for each in modes]
        x, (low, high) = np.array(states, float, ndmin=1).ravel(), self.system.interval
        x = x[(low <= x) & (x <= high) & np.isfinite(x)]
        self.space, self.length = self.system.space_for(x)
        self.states = x[self.can_hold(x)]
        self.x = self.breaks = np.empty(0)  # The breaks are dates at which the policy jumps.
        self.solve(self.states if len(self.states) else np.array([self.space.centre]))

    def can_hold(self, x: Floats) -> np.ndarray:
        """Whether each state is inside the interval, or at an end that can be reached."""
        (low, high), (left, right) = self.system.interval, self.space.is_closed
        return ((low < x) & (x < high)) | (left & (x == low)) | (right & (x == high))

    def solve(self, x: Floats, with_claims: bool = False) -> None:
        """Take these states as the grid."""
        x = np.unique(x[self.can_hold(x)])
        wanted = {key: each for p in self.problems for key, each in self._wanted(p).items()}
        for problem in self.problems if with_claims else ():
            for name in self.system.model.claims:
                wanted[problem.index, "claim", name] = Quantity("claim", name, problem.mode)
        found = None
        if self.system.is_noiseless and self.system.horizon == math.inf:
            skiba = {(p.index, "skiba"): Quantity("skiba", mode=p.mode) for p in self.problems}
            with contextlib.suppress(Misstated):  # Several are known only to within the grid.
                found = self._results(x, wanted | skiba)
        self.x, self._found = x, found or self._results(x, wanted)
        self.regions = {each.index: self._regions(each) for each in self.problems}
        self._curves: dict[tuple[Any, ...], tuple[Floats, Floats]] = {}

    def prepare_paths(self) -> None:
        """Work out what paths need: a grid around their starts, and the action at each end."""
        self._covered = (math.inf, -math.inf)
        self.cover(np.append(self.states, self.landmarks()))
        self.end_actions = [
            [self.action_at_end(p, k) if self.space.is_closed[k] else None for k in range(2)]
            for p in self.problems
        ]

    def cover(self, x: Floats) -> None:
        """Solve again on a wider grid, unless it holds these states."""
        space, x = self.space, x[self.can_hold(x)]
        if not len(x) or (self._covered[0] <= x.min() and x.max() <= self._covered[1]):
            return
        s = space.locate(np.append(x, self.x))
        margin = max(np.ptp(s) / 2, min(self.length, 1.0) / 2)
        first, last = np.clip([s.min() - margin, s.max() + margin], *space.extent())
        count = _GRID_POINTS * min(math.ceil((last - first) / 6), 5)
        grid = space.at(np.linspace(first, last, count)).x
        self.solve(np.concatenate([grid, self.states, [x.min(), x.max()]]))
        self._covered = self.x[0], self.x[-1]

    def set_date(self, date: float) -> None:
        """Nothing, since the policy is the same at every date."""

    def decisions(self, date: float) -> Iterator[None]:
        """Set in turn each policy by which actions are taken at this date. There is only one."""
        yield

    def _wanted(self, problem: Problem) -> dict[tuple[Any, ...], Quantity]:
        index, mode = problem.index, problem.mode
        wanted: dict[tuple[Any, ...], Quantity] = {(index, "value"): Quantity("value", None, mode)}
        for name in problem.control_names if problem.may_wait else ():
            wanted[index, "control", name] = Quantity("control", name, mode)
        for action in problem.actions:
            if action.has_target:
                wanted[index, TARGET, action.name] = Quantity("choice", action.name, mode, TARGET)
            for side in ("above", "below") if action.side is None else ():
                for k in range(_MAX_REGIONS):
                    edge = Quantity("threshold", action.name, mode, (side, k))
                    wanted[index, side, action.name, k] = edge
        return wanted

    def _results(self, x: Floats, wanted: dict[Any, Quantity]) -> dict[tuple[Any, ...], Any]:
        # An output's name shows in a message up to its first space.
        names = {key: f"{each.subject or each.kind} {key}" for key, each in wanted.items()}
        asking = copy.copy(self.system.model)
        vars(asking)["quantities"] = lambda: {names[key]: each for key, each in wanted.items()}
        tol = _TOL if self.system.horizon == math.inf else _HORIZON_TOL
        results = method.solve(asking, x, tol, list(names.values()))
        return {key: results[name] for key, name in names.items()}

    def _regions(self, problem: Problem) -> list[Region]:
        (low, high), found = self.system.interval, []
        for action in (each for each in problem.actions if each.side is None):
            starts, ends = (
                [
                    edge
                    for k in range(_MAX_REGIONS)
                    if not math.isnan(edge := self._found[problem.index, side, action.name, k])
                ]
                for side in ("above", "below")
            )
            if ends and (not starts or ends[0] < starts[0]):
                starts.insert(0, low)
            found += [Region(a, b, action) for a, b in zip(starts, [*ends, high], strict=False)]
        if found or not problem.stops:
            return sorted(found, key=lambda each: each.low)
        # With no threshold, one choice holds everywhere, and the value tells which.
        x, value = self.x[[len(self.x) // 2]], self._found[problem.index, "value"][len(self.x) // 2]
        worths = [self._exact_worth(problem, each, x) for each in problem.stops]
        best = int(np.argmax(worths))
        is_taken = not problem.may_wait or worths[best] >= value - 1e-9 * abs(value)
        return [Region(low, high, problem.stops[best])] if is_taken else []

    def _exact_worth(self, problem: Problem, action: Action, x: Floats) -> float:
        """What an action is worth at one state, or minus infinity if it has no target there."""
        if action.has_target:
            targets = np.broadcast_to(self._found[problem.index, TARGET, action.name], len(self.x))
            return -math.inf if np.isnan(targets).all() else math.inf
        outcome = action.outcome(x)
        if action.to is None:
            return float(outcome.payoff[0])
        wanted = {"value": Quantity("value", None, self.system.problems[action.to].mode)}
        after = self._results(np.clip(outcome.x, *self.system.interval), wanted)
        return float(outcome.payoff[0] + next(iter(after.values()))[0])

    def action_at_end(self, problem: Problem, side: int) -> Action | None:
        """The one that is taken on reaching a closed end. None if the state is held back there."""
        x, actions = np.array([self.system.interval[side]]), problem.actions_at(side)
        worths = [
            -math.inf
            if each.has_target and each.side is None
            else self._exact_worth(problem, each, x)
            for each in actions
        ]
        if not actions or max(worths) == -math.inf:
            return None
        if isinstance(problem.ends[side], Reflecting) and not problem.only_jumps_reach[side]:
            wanted = {"value": Quantity("value", None, problem.mode)}
            value = next(iter(self._results(x, wanted).values()))[0]
            if max(worths) < value - 1e-9 * abs(value):
                return None
        return actions[int(np.argmax(worths))]

    def column(self, *key: Any) -> Floats:
        """A result at each state of the grid. The key is the mode's index, a kind, and a name."""
        return np.broadcast_to(self._found[key], len(self.x))

    def skiba(self, problem: Problem) -> float:
        """The mode's Skiba point, or NaN."""
        return float(self._found.get((problem.index, "skiba"), math.nan))

    def landmarks(self) -> Floats:
        """The finite thresholds, targets and Skiba points."""
        kinds = ("above", "below", "skiba", TARGET)
        found = np.hstack([[], *(each for key, each in self._found.items() if key[1] in kinds)])
        return found[np.isfinite(found)]

    def interpolate(self, x: Floats, problem: Problem, *key: str) -> Floats:
        """A result between the states of the grid, but never across a Skiba point."""
        if (problem.index, *key) not in self._curves:
            values, skiba = self.column(problem.index, *key), self.skiba(problem)
            nodes, values = self.x[np.isfinite(values)], values[np.isfinite(values)]
            if 0 < (k := int(nodes.searchsorted(skiba))) < len(nodes):
                nodes = np.insert(nodes, k, [np.nextafter(skiba, -np.inf), skiba])
                values = np.insert(values, k, values[k - 1 : k + 1])
            self._curves[problem.index, *key] = nodes, values
        nodes, values = self._curves[problem.index, *key]
        return np.interp(x, nodes, values) if len(nodes) else np.full(len(x), np.nan)

    def value(self, problem: Problem, x: Floats) -> Floats:
        """V at these states."""
        return self.interpolate(x, problem, "value")

    def controls(self, problem: Problem, x: Floats) -> Floats:
        """A row for each control. Where all values of one tie, it is any of them."""
        if not problem.control_names:
            return np.empty((0, len(x)))
        u = np.array([self.interpolate(x, problem, "control", k) for k in problem.control_names])
        if np.isnan(u).any():
            u = np.where(np.isnan(u), problem.some_control(x), u)
        low, high = problem.control_limits(x)
        return np.minimum(np.maximum(u, low), high)

    def outcome(self, problem: Problem, action: Action, x: Floats) -> tuple[Floats, Floats]:
        """What an action pays at these states, and the new states."""
        if not action.has_target:
            return action.outcome(x)[:2]
        target = self.interpolate(x, problem, TARGET, action.name)
        return spread(action.payoff(x, target), x), target
