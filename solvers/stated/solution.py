"""Step 2: all regions of all modes, polished together by collocation.

Each round values the present policy by one linear solve over every stretch of waiting, and then
improves its controls and boundaries, each given the other values. A policy's value is stationary
at the best one, so this converges as Newton's method does.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numba import int64
from numpy.polynomial import legendre
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import splu

from sweep.contract.kernels import IN, OUT_2D, Floats, kernel

from .actions import Action, Outcome, climb_to_targets
from .boundaries import FreeBoundary, Threshold
from .collocation import Collocation
from .controls import Policy
from .coordinate import Points, Space
from .mesh import BASIS, DEGREE, NODES
from .problem import System
from .results import NO_SOLUTION, UNCLEAR, Unresolved
from .skiba import SkibaPoint, close_in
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
)

_MAX_STEPS = 300
_MAX_POLICY_STEPS = 15
_SKIBA_POLICY_STEPS = 4
_DENSE = 0.1  # The share of entries from which a matrix is factored as a full one.
_MAX_EXTRAPOLATION = 40.0  # In e-folds of the value.
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(12)
_SLOPE_STEP = 1e-4  # In s.
_STENCIL = np.arange(-2.0, 3.0)
_PUSH_PANELS = 16
_PUSH_NODES = ((np.arange(_PUSH_PANELS)[:, None] + (_GAUSS_NODES + 1) / 2) / _PUSH_PANELS).ravel()
_PUSH_WEIGHTS = np.tile(_GAUSS_WEIGHTS, _PUSH_PANELS) / (2 * _PUSH_PANELS)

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
        else:
            end = self.space.at(self.space.locate(np.array([self.system.interval[side]])))
            after = self.best_at_end(mode, side, np.array([self.system.interval[side]]), taken)[0]
        found = np.repeat(after, len(x), axis=1)
        if part.payoff.is_constant:
            found[CONSTANT] += part.direction * part.payoff() * (end.x - x)
        else:
            path = self.space.at((s[:, None] + (end.s - s)[:, None] * _PUSH_NODES).ravel())
            paid = (spread(part.payoff(path.x), path.x) * path.stretch).reshape(len(x), -1)
            found[CONSTANT] += part.direction * (end.s - s) * (paid @ _PUSH_WEIGHTS)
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
        low, high = self.system.interval

        def value(y: Floats) -> Floats:
            inside = np.minimum(np.maximum(y, low), high)
            return np.where(inside == y, self.at(mode, inside, taken), -np.inf)

        return climb_to_targets(action, x, start, value)

    def _breaks(self, mode: int) -> Floats:
        own = [
            self._meshes[each][0].edges
            for each in self._parts[mode]
            if isinstance(each, Collocation)
        ]
        ends = np.array(self.system.interval)[list(self.space.is_closed)]
        return np.union1d(self.space.at(np.concatenate([self.cuts[mode], *own])).x, ends)

    def _is_pushed_from(self, mode: int, side: int) -> bool:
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


def assemble(
    pieces: list[Collocation], is_coupled: bool
) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
    """The rows, columns and values of the whole matrix, and what each row was multiplied by."""
    parts, scales = [], []
    tops = [max(np.abs(each.values).max(), 1e-200) for each in pieces]
    for piece, top in zip(pieces, tops, strict=True):
        # Each row is scaled by the size of V there, which is known against its own mesh's largest.
        factor = min(max(tops) / top, 1e100)
        scales.append(factor * piece.matrix.scale)
        rows, columns, weights = piece.matrix.entries()
        parts.append((rows + piece.offset, columns + piece.offset, factor * weights))
        for rows, columns, weights in piece.coupling() if is_coupled else ():
            parts.append((rows + piece.offset, columns, -weights * scales[-1][rows]))
    rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, weights, np.concatenate(scales)


class LinearSystem:
    """The equations of all stretches of waiting, factored."""

    def __init__(self, pieces: list[Collocation], is_coupled: bool) -> None:
        self._own = [(piece.unknowns, piece.matrix) for piece in pieces]
        self._is_banded = not (is_coupled and pieces)
        if self._is_banded:
            return
        rows, columns, weights, self._scale = assemble(pieces, is_coupled)
        size = len(self._scale)
        if not np.isfinite(weights.sum()):
            raise Unresolved(NO_SOLUTION)
        self._sparse = None
        if len(weights) > _DENSE * size**2:
            matrix = np.bincount(rows * size + columns, weights, size * size).reshape(size, size)
            self._dense = linalg.lapack.dgetrf(matrix)[:2]
            return
        try:
            self._sparse = splu(
                sparse.csc_array((weights, (rows, columns)), (size, size)), relax=1, panel_size=1
            )
        except RuntimeError:
            raise Unresolved(NO_SOLUTION) from None

    def solve(self, residual: Floats) -> Floats:
        """The change in V that removes one residual, or a row for each of several."""
        if self._is_banded:
            parts = [matrix.solve(residual[..., own]) for own, matrix in self._own]
            return np.concatenate(parts, axis=-1) if parts else residual
        scaled = (residual * self._scale).T
        if self._sparse:
            return self._sparse.solve(scaled).T
        return linalg.lapack.dgetrs(*self._dense, scaled)[0].T

    def solve_adjoint(self, functional: Floats) -> Floats:
        """The sensitivity of a linear `functional` of the solution to each row's residual."""
        if self._is_banded:
            return np.concatenate(
                [matrix.solve_adjoint(functional[own]) for own, matrix in self._own]
            )
        if self._sparse:
            return self._sparse.solve(functional, "T") * self._scale
        return linalg.lapack.dgetrs(*self._dense, functional, trans=1)[0] * self._scale


class Solution:
    """`is_fixed` if it follows a given policy, so that nothing is chosen."""

    linear: LinearSystem  # That was solved last.
    grid: Points  # The coarse grid's inner nodes.
    asked: Floats  # The places that Skiba points must be told from.
    parts = 1  # Into which each panel of a jump's quadrature is cut.
    skiba_width = math.inf  # In s: how uncertain they may be at most.

    def __init__(
        self, system: System, space: Space, regions: list[Regions], is_fixed: bool = False
    ) -> None:
        self.system, self.space, self.regions, self.is_fixed = system, space, regions, is_fixed
        self.pieces = [
            part for each in regions for part in each.parts if isinstance(part, Collocation)
        ]
        self.is_coupled = system.is_coupled or any(each.is_coupled for each in self.pieces)

    def function(self) -> MeshValues:
        """Its value function, as it is now."""
        offset = 0
        for piece in self.pieces:
            piece.offset, offset = offset, offset + piece.mesh.size
        for regions in self.regions:
            _update_cuts(regions)
        return MeshValues(self)

    def solve(self, tol: float) -> bool:
        """Until a step would change nothing that matters. Returns whether the policy converged."""
        system, pieces = self.system, self.pieces
        small, stalled = min(1e-4, 0.03 * math.sqrt(tol)), 0
        is_linear = not (system.is_controlled or (self.is_coupled and not self.is_fixed))
        free = [each for piece in pieces for each in piece.boundaries.values() if not each.is_fixed]
        for boundary in free:
            boundary.longest_step, boundary.step = math.inf, 0.0
        for _ in range(_MAX_STEPS):
            function, before = self.function(), [piece.values for piece in pieces]
            residuals = [piece.discretise(function) for piece in pieces]
            self.linear = LinearSystem(pieces, self.is_coupled)
            self._correct(function, residuals)
            is_converged = is_linear or all(
                piece.is_improved and piece.change_since(old) < small
                for piece, old in zip(pieces, before, strict=True)
            )
            moves = [each.move_boundaries(self._returns(each)) for each in pieces if free]
            moved = max(moves, default=0.0)
            if not self.is_fixed:
                moved = max(moved, self._move_crossings(function))
            if (
                not self.is_fixed
                and (is_converged or stalled >= _SKIBA_POLICY_STEPS)
                and self._close_in()
            ):
                moved, stalled = 1.0, 0
            stalled += moved < 0.01
            # A boundary's step leaves the controls and the other modes behind.
            left = max([0.0, *(abs(each.step) * each.contraction for each in free)])
            is_converged &= is_linear or left < 0.03 * tol or stalled > _MAX_POLICY_STEPS // 2
            # Controls that are unsettled further off would pass for errors of the mesh.
            is_early = (
                system.is_controlled
                and stalled < _MAX_POLICY_STEPS // 2
                and any(
                    piece.change_since(old, everywhere=True) > 30 * small
                    for piece, old in zip(pieces, before, strict=True)
                )
            )
            if moved < small and not is_early and (is_converged or stalled > _MAX_POLICY_STEPS):
                if not free:  # Moving a boundary does this already.
                    self._correct(function, [piece.refresh()[:-2] for piece in pieces])
                elif max(piece.rounding for piece in pieces) > 1e-4:
                    # Then Newton's slopes are noise, and its steps too.
                    raise Unresolved("the equations are too sensitive to rounding")
                return is_converged
        raise Unresolved("a threshold does not settle")

    def _returns(self, piece: Collocation) -> dict[FreeBoundary, Floats]:
        """For each threshold into another mode, the places from which that mode would come back."""
        found: dict[FreeBoundary, Floats] = {}
        for end in piece.ends.values() if len(self.regions) > 1 else ():
            if isinstance(end, Threshold) and end.action.only_switches:
                found[end] = np.array(
                    [
                        other.place
                        for each in self.pieces
                        for other in each.ends.values()
                        if each.problem.index == end.action.to
                        and isinstance(other, Threshold)
                        and other.action.only_switches
                        and other.action.to == piece.problem.index
                    ]
                )
        return found

    def _correct(self, function: MeshValues, residuals: list[Floats]) -> None:
        if self.pieces:
            vector = function.vector + self.linear.solve(np.concatenate(residuals))
            if not math.isfinite(vector.sum()):
                raise Unresolved(NO_SOLUTION)
            function.update(vector)
            for piece in self.pieces:
                piece.values = vector[piece.unknowns]

    def skiba_pairs(self) -> list[tuple[Collocation, Collocation]]:
        """The stretches of waiting on the two sides of each Skiba point."""
        return [
            (left, right)
            for each in self.regions
            for left, right in itertools.pairwise(each.parts)
            if isinstance(left, Collocation) and isinstance(right, Collocation)
        ]

    def _close_in(self) -> bool:
        """On each Skiba point that is too uncertain. Returns whether any was."""
        found = False
        for left, right in self.skiba_pairs():
            point = SkibaPoint.between(left, right)
            if point.high - point.low > point.allowed_width(self.asked, self.skiba_width):
                close_in(left, right, point)
                found = True
        return found

    def _move_crossings(self, function: MeshValues) -> float:
        """To where the actions on both sides are worth the same. Returns the longest move."""
        longest = 0.0
        for mode, (parts, cuts) in enumerate(self.regions):
            for k, cut in enumerate(cuts):
                left, right = parts[k : k + 2]
                if isinstance(left, Action) and isinstance(right, Action):
                    cuts[k] = _crossing(function, mode, k, cut)
                    longest = max(longest, abs(cuts[k] - cut))
        return longest


def _update_cuts(regions: Regions) -> None:
    """To the ends of the meshes. A region is dropped once its threshold has left the state."""
    parts, cuts = regions
    for k in range(len(cuts) - 1, -1, -1):
        left, right = parts[k : k + 2]
        if isinstance(left, Collocation) and isinstance(right, Collocation):
            cuts[k] = float(left.mesh.edges[-1] + right.mesh.edges[0]) / 2
            continue
        for side, piece in ((1, parts[k]), (0, parts[k + 1])):
            if isinstance(piece, Collocation):
                if side in piece.ends:
                    cuts[k] = float(piece.mesh.edges[-side])
                else:
                    del cuts[k], parts[k + side]
                break


def _crossing(function: MeshValues, mode: int, cut: int, guess: float) -> float:
    def advantage(s: float) -> float:
        return function.advantage(mode, cut, s)

    for reach in 10.0 ** np.arange(-8, 1, 2):
        if advantage(guess - reach) >= 0 >= advantage(guess + reach):
            return float(optimize.brentq(advantage, guess - reach, guess + reach, xtol=1e-14))
    raise Unresolved(UNCLEAR, near=np.array([guess]))
