"""Step 2: all regions of all modes, polished together by collocation.

Each round values the present policy by one linear solve over every stretch of waiting, and then
improves its controls and boundaries, each given the other values. A policy's value is stationary
at the best one, so this converges as Newton's method does.
"""

import itertools
import math

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import splu

from sweep.contract.kernels import Floats

from .actions import Action, PushPayoff
from .boundaries import FreeBoundary, Outflow, Threshold
from .collocation import Collocation
from .coordinate import Points, Space
from .mesh_values import MeshValues, Regions
from .problem import System
from .results import NO_SOLUTION, UNCLEAR, Unresolved
from .skiba import SkibaPoint, close_in

_MAX_STEPS = 300
_MAX_POLICY_STEPS = 15
_SKIBA_POLICY_STEPS = 4
_DENSE = 0.1  # The share of entries from which a matrix is factored as a full one.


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
        self.push_payoffs: dict[Action, PushPayoff] = {}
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
            if not all(isinstance(each, Outflow) for each in (left.ends.get(1), right.ends.get(0))):
                raise Unresolved(UNCLEAR, near=left.mesh.edges[-1:])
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
