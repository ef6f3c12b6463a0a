"""The value function of a polished solution: a polynomial or an action in each region."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import int64

from sweep.contract.kernels import IN, OUT_2D, Floats, kernel

from .actions import Action, Outcome, PushPayoff, climb_to_targets
from .collocation import Collocation
from .controls import Policy
from .mesh import BASIS, DEGREE, NODES
from .results import UNCLEAR, Unresolved
from .terms import spread
from .value_function import (
    BEYOND,
    CONSTANT,
    START,
    WEIGHT,
    WITHIN,
    Taken,
    ValueFunction,
    best_candidates,
    evaluated,
)

if TYPE_CHECKING:
    from .solution import Solution

_MAX_EXTRAPOLATION = 40.0  # In e-folds of the value.
_SLOPE_STEP = 1e-4  # In s.
_STENCIL = np.arange(-2.0, 3.0)

# What holds in a region. None is a stretch of waiting that no result depends on, left unsolved.
Region = Action | Collocation | None


class Regions(NamedTuple):
    """One mode's, from left to right."""

    parts: list[Region]
    cuts: list[float]  # Between them, in s.

    @property
    def actions(self) -> list[Action | None]:
        """For each region; None where it waits."""
        return [each if isinstance(each, Action) else None for each in self.parts]


class MeshValues(ValueFunction):
    """The value function of a `Solution`, as its meshes and cuts are now."""

    basis = BASIS

    def __init__(self, solution: "Solution") -> None:
        self.pieces = solution.pieces
        self._meshes = {piece: (piece.mesh, piece.offset) for piece in self.pieces}
        self._parts = [list(each.parts) for each in solution.regions]
        self.cuts = [
            np.maximum.accumulate(each.cuts or [np.nan])[: len(each.cuts)]
            for each in solution.regions
        ]
        vector = np.concatenate(
            [np.zeros(DEGREE + 1)] * (not self.pieces) + [each.values for each in self.pieces]
        )
        super().__init__(solution.system, solution.space, vector)
        self.parts, self._grid = solution.parts, solution.grid
        self._push_payoffs = solution.push_payoffs

    def region_at(self, mode: int, s: Floats) -> np.ndarray:
        """The index of the region that each place lies in."""
        return self.cuts[mode].searchsorted(s)

    def landings(self, trace: Floats) -> list[tuple[Collocation, np.ndarray, Floats]]:
        """Each stretch of waiting that some of a trace ends in: which of it does, and where."""
        found = []
        for piece, (mesh, offset) in self._meshes.items():
            element = (trace[START] - offset) // DEGREE
            own = np.flatnonzero(
                (trace[WEIGHT] != 0)
                & (offset <= trace[START])
                & (trace[START] < offset + mesh.size - 1)
            )
            if len(own):
                element = element[own].astype(int)
                found.append(
                    (piece, own, mesh.edges[element] + mesh.widths[element] * trace[WITHIN, own])
                )
        return found

    def _trace_inside(self, mode: int, x: Floats, taken: Taken) -> Floats:
        s = self.space.locate(x)
        regions = self.region_at(mode, s)
        first, last = (regions[0],) * 2 if len(x) == 1 else (regions.min(), regions.max())
        if first == last:
            return self.trace_in(mode, first, x, s, taken)
        found = np.empty((5, len(x)))
        for region in range(first, last + 1):
            if len(own := np.flatnonzero(regions == region)):
                found[:, own] = self.trace_in(mode, region, x[own], s[own], taken)
        return found

    def trace_in(self, mode: int, region: int, x: Floats, s: Floats, taken: Taken = ()) -> Floats:
        """By the rule of one region, even for states outside it."""
        part = self._parts[mode][region]
        if isinstance(part, Collocation):
            return self._on_mesh(part, s)
        if part is None:
            return np.array([np.nan, 0, 0, 0, 0])[:, None] * np.ones(len(x))
        if not part.direction:
            return self.trace_after(part, x, taken)
        side, following = int(part.direction > 0), region + part.direction
        if 0 <= following < len(self._parts[mode]):
            end = self.space.at(self.cuts[mode][[region - 1 + side]])
            after = self.trace_in(mode, following, end.x, end.s, taken)
        elif not self.system.problems[mode].actions_at(side):
            raise Unresolved(UNCLEAR, near=s[:1])
        else:
            end = self.space.at(self.space.locate(np.array([self.system.interval[side]])))
            after = self.best_at_end(mode, side, np.array([self.system.interval[side]]), taken)[0]
        found = np.repeat(after, len(x), axis=1)
        if part.payoff.is_constant:
            found[CONSTANT] += part.direction * part.payoff() * (end.x - x)
        else:
            if part not in self._push_payoffs:
                self._push_payoffs[part] = PushPayoff(part, self.space, self._grid.s)
            found[CONSTANT] += part.direction * self._push_payoffs[part].between(s, end.s[0])
        return found

    def at_in(self, mode: int, region: int, x: Floats) -> Floats:
        """The value by the rule of one region."""
        return self.evaluate(self.trace_in(mode, region, x, self.space.locate(x)))

    def actions_in(self, mode: int) -> list[Action | None]:
        """For each region; None where it waits."""
        return Regions(self._parts[mode], []).actions

    def trace_beyond(self, end: object, x: Floats) -> Floats:
        """Of the value by the rule of the region that lies beyond this end of a mesh."""
        piece = next(each for each in self.pieces if end in each.ends.values())
        mode, outward = piece.problem.index, 1 if piece.ends.get(1) is end else -1
        region = self._parts[mode].index(piece) + outward
        return self.trace_in(mode, region, x, self.space.locate(x))

    def pushed_into(self, mode: int, cut: int) -> int | None:
        """The region on one side of a cut, if the other side pushes the state into it."""
        left, right = (getattr(each, "direction", 0) for each in self._parts[mode][cut : cut + 2])
        return cut + 1 if left > 0 else cut if right < 0 else None

    def advantage(self, mode: int, cut: int, s: float, step: float = _SLOPE_STEP) -> float:
        """The gain from moving a cut between two actions to the right, if it is at `s`."""
        if (goal := self.pushed_into(mode, cut)) is None:
            x = self.space.at(np.array([s])).x
            return float(self.at_in(mode, cut, x)[0] - self.at_in(mode, cut + 1, x)[0])
        push, points = self._parts[mode][2 * cut + 1 - goal], self.space.at(s + step * _STENCIL)
        assert isinstance(push, Action)
        if getattr(self._parts[mode][goal], "direction", 0):
            raise Unresolved(UNCLEAR, near=np.array([s]))
        a, b, _, c, d = self.at_in(mode, goal, points.x)
        paid = spread(push.payoff(points.x), points.x)[2] * points.stretch[2]
        return float(push.direction * paid + (8 * (c - b) - (d - a)) / (12 * step))

    def _on_mesh(self, piece: Collocation, s: Floats) -> Floats:
        """Past an open end, V is taken to go on growing as it does in the last element."""
        (mesh, offset), found = self._meshes[piece], np.empty((5, len(s)))
        is_outside = _locate(mesh.edges, offset, np.ascontiguousarray(s), found)
        for side in piece.open_ends if is_outside else ():
            distance = (2 * side - 1) * (s - mesh.edges[-side])
            if len(past := np.flatnonzero(distance > 1e-12)):
                last = offset + side * (mesh.size - 1)
                ratio = self.vector[last] / self.vector[last + (1 - 2 * side) * DEGREE]
                growth = math.log(ratio) / mesh.widths[-side] if 0 < ratio < math.inf else 0.0
                exponent = np.nan_to_num(growth * distance[past])
                found[WEIGHT, past] = np.exp(
                    np.clip(exponent, -_MAX_EXTRAPOLATION, _MAX_EXTRAPOLATION)
                )
                found[WITHIN, past], found[BEYOND, past] = side, 2 * side - 1
        return found

    def _best_targets(self, action: Action, x: Floats, taken: Taken) -> Outcome:
        assert action.to is not None
        mode, places, values = action.to, [], []
        for piece in (each for each in self._parts[mode] if isinstance(each, Collocation)):
            mesh, offset = self._meshes[piece]
            places.append(mesh.places(NODES))
            values.append(self.vector[offset + mesh.unknowns.ravel()])
        limits = np.unique(action.control_limits(x[[0, -1]]))
        limits = limits[
            (self.system.interval[0] <= limits)
            & (limits <= self.system.interval[1])
            & np.isfinite(limits)
        ]
        # A target may also lie where another action follows.
        grid, regions = self._grid, self.region_at(mode, self._grid.s)
        is_other = [isinstance(each, Action) and each is not action for each in self._parts[mode]]
        limits = np.concatenate([limits, grid.x[np.array(is_other)[regions]]])
        targets = self.space.at(np.concatenate([*places, []])).x
        if len(limits):
            targets, values = np.append(targets, limits), [*values, self.at(mode, limits, taken)]
        if not len(targets):
            raise Unresolved(UNCLEAR)
        best, _ = best_candidates(action, x, targets, np.concatenate(values))
        steps = 0.01 * np.abs(
            targets[np.minimum(best + 2, len(targets) - 1)] - targets[np.maximum(best - 2, 0)]
        )
        start = Policy(
            targets[best][None],
            np.fmin(steps, 0.01 * self.space.at(self.space.locate(targets[best])).stretch)[None],
        )
        level = float(np.concatenate(values)[best[len(best) // 2]])
        changes = self.vector - level

        def value(y: Floats) -> Floats:
            """Less its level nearby, whose rounding would blur a flat peak."""
            trace = self.trace(mode, y, taken)
            rest = trace[CONSTANT] + (trace[WEIGHT] - 1) * level
            return rest + evaluated(trace, self.basis, changes)

        return climb_to_targets(action, x, start, value, self.system.interval)

    def _breaks(self, mode: int) -> Floats:
        own = [
            self._meshes[each][0].edges
            for each in self._parts[mode]
            if isinstance(each, Collocation)
        ]
        ends = np.array(self.system.interval)[list(self.space.is_closed)]
        return np.union1d(self.space.at(np.concatenate([self.cuts[mode], *own])).x, ends)

    def is_pushed_from(self, mode: int, side: int) -> bool:
        """Whether a singular control keeps the state from being absorbed at this end."""
        part = self._parts[mode][-side]
        return isinstance(part, Action) and part.direction == 1 - 2 * side


@kernel(IN, int64, IN, OUT_2D)
def _locate(edges: Floats, offset: int, s: Floats, trace: Floats) -> bool:
    """Fills in the trace of places on a mesh. Returns whether any lies outside it."""
    is_outside = False
    for i in range(len(s)):
        low, high = 0, len(edges) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if edges[middle] < s[i] else (low, middle)
        trace[CONSTANT, i], trace[WEIGHT, i], trace[BEYOND, i] = 0.0, 1.0, 0.0
        trace[START, i] = offset + DEGREE * low
        trace[WITHIN, i] = (s[i] - edges[low]) / (edges[high] - edges[low])
        is_outside |= not edges[0] <= s[i] <= edges[-1]
    return is_outside
