"""Bounds on the errors of a polished solution, and where they arise.

If V leaves the residual R in the Bellman equation, then its error is at most the expected
discounted sum of |R|. That sum is one more solve. R is measured between the nodes too, and with
the best control found afresh, so it also shows a wrong policy and a function that is too rough.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sweep.contract.kernels import EPSILON, IN, IN_2D, OUT_2D, Floats, kernel

from .boundaries import Outflow, Threshold
from .collocation import Collocation
from .controls import ControlSearch, Policy
from .coordinate import Points, motion_of
from .hamiltonian import hamiltonians
from .mesh import (
    CHECKS,
    DEGREE,
    FIRST,
    INNER_NODES,
    QUADRATURE,
    SECOND,
    in_local_units,
    interpolation,
)
from .mesh_values import MeshValues
from .solution import Solution
from .terms import DISCOUNT, FLOW
from .value_function import BEYOND

SAFETY = 2.0
_FOR_RANDOM_JUMPS = 4.0  # More safety, as the equations are further from monotone with those.
_NARROW = 1e-4  # In s.
_TO_CHECKS = interpolation(CHECKS).T
_INNER_CHECKS = 0.5 + (CHECKS - 0.5) * (INNER_NODES[-1] - INNER_NODES[0])
_NOISE = 4 * EPSILON * np.abs(np.stack([FIRST, SECOND])).sum(axis=2) @ np.abs(_TO_CHECKS)


class Sample(NamedTuple):
    """A solution at some places on one mesh."""

    element: np.ndarray
    weights: Floats  # Of that element's nodes.
    derivatives: Floats  # V and two derivatives in s.
    bound: Floats  # On V's error.
    largest: Floats  # |V| in the element.


class PieceBounds:
    """For one stretch of waiting: its residuals, and then its errors."""

    errors: Floats  # By part and unknown. `Bounds` fills them in.
    functional: Floats  # Of the errors: what refinement is to shrink.
    least_error = 1e-11  # Of V, relative.
    has_no_best_control = False  # Somewhere near what was asked for.

    def __init__(self, piece: Collocation, function: MeshValues) -> None:
        self.piece, mesh = piece, piece.mesh
        piece.problem = piece.problem.given(function)
        self.derivatives = mesh.derivatives(piece.values)
        self.checks = checks = piece.points(mesh, CHECKS)
        self.slopes = in_local_units(self.derivatives @ _TO_CHECKS, checks)
        self.policy = Policy(*np.empty((2, 0, len(checks.s))))
        # By element and node: the residual, and the errors of the slope and curvature it brings.
        self.local = np.empty((3, mesh.unknowns.size))
        self.terms = self._best_terms()
        _measure(
            self.terms, checks.stretch, checks.stretch_rate, self.slopes, mesh.widths, self.local
        )
        self._sources = piece.equations.factors[0] * self.local[0]
        rounding = np.abs(self.derivatives[0]).max(axis=1) * _NOISE[0, 0] / mesh.widths
        # A narrow element may hold a jump in the flow, as small as that.
        rounding *= mesh.widths > 1e-3
        jumps = np.abs(self.derivatives[1, 1:, 0] - self.derivatives[1, :-1, -1])
        self._jumps = np.maximum(jumps - rounding[1:] - rounding[:-1], 0)
        if mesh.widths.min() < _NARROW:
            self._add_hidden_jumps()
        total = np.bincount(mesh.unknowns.ravel(), self._sources)
        total[DEGREE:-1:DEGREE] += self._jumps
        self.at_ends = total[[0, -1]]
        # In parts, since beside a steep layer the scheme's response may have either sign. The last
        # two come from cutting the mesh off, on the left and on the right.
        self.parts, self._doubts = np.zeros((4, mesh.size)), [1.0, 1.0]
        for side in range(2):
            total[-side] = self._at_end(side, total[-side])
        is_odd = np.arange(mesh.size) // DEGREE % 2
        self.parts[0], self.parts[1] = total * is_odd, total * (1 - is_odd)
        self._add_extrapolated_jumps()
        self.direct = np.zeros(len(mesh.widths))  # Shares that need no solve to assign.

    def sample(self, s: Floats) -> Sample:
        """The solution at these places."""
        mesh = self.piece.mesh
        element, weights = mesh.weights_at(s)
        unknowns = mesh.unknowns[element]
        bound = np.abs((self.errors[:, unknowns] * weights).sum(axis=2)).sum(axis=0)
        derivatives = (self.derivatives[:, element] * weights).sum(axis=2)
        return Sample(
            element, weights, derivatives, bound, np.abs(self.piece.values[unknowns]).max(axis=1)
        )

    def slope_errors(self, sample: Sample) -> tuple[Floats, Floats, Floats]:
        """The errors of V and its two derivatives; the shares that arise there, and elsewhere."""
        mesh, (element, weights, _, bound, largest) = self.piece.mesh, sample
        own = self.local[1:].reshape(2, len(mesh.widths), -1).max(axis=2)[:, element] * SAFETY
        # An error of either sign may change as fast as the slowest free solution does.
        rate = np.minimum(self._slow_rate()[element], 2 / mesh.widths[element])
        of_parts = np.stack(
            [mesh.derivatives(np.ascontiguousarray(part))[1:, element] for part in self.errors]
        )
        slope, curvature = np.abs((of_parts * weights).sum(axis=3)).sum(axis=0)
        spread = slope + bound * rate
        errors = np.stack([bound, spread + own[0], curvature + spread * (1 + rate) + own[1]])
        errors[1:] += (
            largest * _NOISE.mean(axis=1)[:, None] / mesh.widths[element] ** [[1], [2]] / 8
        )
        errors[1] += 2e-12 * largest
        sizes = errors[1:] + 1e-300
        return errors, np.max(own / sizes, axis=0), np.max(spread / sizes, axis=0)

    def charge(self, sample: Sample, excess: Floats, own_excess: Floats | None = None) -> None:
        """Ask for V's bound at these places to shrink by `excess`, and their own residuals too."""
        if own_excess is not None:
            np.maximum.at(self.direct, sample.element, own_excess)
        if (counts := excess > 0.5).any():
            weights = sample.weights[counts] * (excess / (sample.bound + 1e-300))[counts, None]
            np.add.at(self.functional, self.piece.mesh.unknowns[sample.element[counts]], weights)

    def shares(self, sensitivity: Floats) -> Floats:
        """Each element's share of the errors, in units of what is allowed."""
        mesh, sensitivity = self.piece.mesh, sensitivity.copy()
        for side in range(2):
            if self.piece.equations.ends[side, 0] == 1:
                sensitivity[-side] = 0.0
        sources = self._sources.reshape(-1, DEGREE + 1)
        shares = (sensitivity[mesh.unknowns] * sources).sum(axis=1)
        jumps = sensitivity[DEGREE:-1:DEGREE] * self._jumps
        # A jump in the slope is charged to whichever side has the larger residual.
        left = (sources[:-1, -1] + 1e-300) / (sources[:-1, -1] + sources[1:, 0] + 2e-300)
        shares[:-1] += jumps * left
        shares[1:] += jumps * (1 - left)
        return shares + self.direct

    def gain_at_end(self, side: int) -> float:
        """From the best controls there, over those that the equations were solved with."""
        piece, at = self.piece, [-side]
        if not piece.problem.is_controlled:
            return 0.0
        slopes, end = self.slopes.copy(), Points(*(each[at] for each in self.checks))
        piece.pin_slopes(slopes, self.checks)
        slopes, policy = slopes.take(at, 1), piece.policy.at(np.array(at))
        search = ControlSearch(piece.problem, end)
        terms = search.terms(policy.u), search.best(slopes, policy, 50)[1]
        (used, best), _ = hamiltonians(np.hstack(terms), end.stretch, slopes)
        return float(abs(best[0] - used[0]))

    def better_policy(self) -> tuple[Policy, Floats]:
        """At the nodes, with its terms."""
        nodes = self._node_checks()
        return self.policy.at(nodes), self.terms.take(nodes, 1)

    def policy_at(self, s: Floats) -> Policy:
        """Interpolated between the checks."""
        return self.policy.moved(self.piece.mesh.places(_INNER_CHECKS), s)

    def distinct_checks(self) -> np.ndarray:
        """Their indices, with an edge between two elements counted once."""
        return np.flatnonzero(np.diff(self.checks.s, prepend=-np.inf) > 0)

    def _node_checks(self) -> np.ndarray:
        return np.arange(len(self.checks.s)).reshape(-1, len(CHECKS))[:, ::2].ravel()

    def _best_terms(self) -> Floats:
        piece, checks, problem = self.piece, self.checks, self.piece.problem
        if not problem.is_controlled:
            terms = problem.terms(checks.x, self.policy.u)
        else:
            places = piece.mesh.places(INNER_NODES), piece.mesh.places(_INNER_CHECKS)
            self.policy = policy = piece.policy.moved(*places)
            policy.u[:, self._node_checks()] = piece.policy.u
            start = policy.u.copy(), policy.step.copy()
            self.search = ControlSearch(problem, checks)
            errors, terms = self.search.best(self.slopes, policy, 50)
            low, high = self.search.limits
            flips = np.abs(np.diff((policy.u == high).astype(int) - (policy.u == low))) == 2
            if np.count_nonzero(flips) > len(piece.switches):  # Its loss lies between two checks.
                self.least_error = 1e-9
            is_near = (piece.targets.min() - 1 < checks.s) & (checks.s < piece.targets.max() + 1)
            self.has_no_best_control = bool(np.isnan(errors[:, is_near][:, 1:-1]).any())
            # With no best control, the residual is unknown.
            if (lost := ~(errors < np.inf).all(axis=0)).any():
                policy.u[:, lost], policy.step[:, lost] = start[0][:, lost], start[1][:, lost]
                terms = problem.terms(checks.x, policy.u)
                size = np.abs(terms[FLOW]) + np.abs(terms[DISCOUNT] * self.slopes[0])
                terms[FLOW, lost] += size[lost]
            if problem.has_controlled_noise and problem.final_stops:
                problem.exclude_dominated(checks.x, terms)
                if (still := terms[FLOW] == -np.inf).any():
                    policy.u[:, still], policy.step[:, still] = (
                        start[0][:, still],
                        start[1][:, still],
                    )
                    terms = problem.terms(checks.x, policy.u)
            for side in piece.open_ends:
                terms[:, -side] = piece.equations.terms[:, -side]
        if not math.isfinite(terms.sum()) and problem.followed is None:
            for at in np.flatnonzero(~np.isfinite(terms).all(axis=0))[:1]:
                problem.require_finite(checks.x[at])
        return terms

    def _add_hidden_jumps(self) -> None:
        """In narrow elements, the residual is mostly rounding, and so could hide a kink.

        Across a run of them, the slope must change by the integral of the curvature that the
        equation asks for.
        """
        widths, nodes = self.piece.mesh.widths, self._node_checks()
        drift, diffusion, discount = (
            each[nodes].reshape(len(widths), -1) for each in motion_of(self.terms, self.checks)
        )
        values, slopes, _ = self.derivatives
        rest = self.terms[FLOW, nodes].reshape(len(widths), -1) + drift * slopes - discount * values
        turns = -(rest / diffusion) @ QUADRATURE * widths
        is_smooth = (diffusion > np.abs(drift) * widths[:, None]).all(axis=1)
        steps = np.diff(np.concatenate([[0], widths < _NARROW, [0]]))
        for first, stop in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True):
            if first and stop < len(widths) and is_smooth[first:stop].all():
                missed = slopes[stop, 0] - slopes[first - 1, -1] - turns[first:stop].sum()
                noise = (
                    np.abs(values[first]).max()
                    * _NOISE[0, 0]
                    * (1 / widths[[first - 1, stop]]).sum()
                )
                self._jumps[first - 1] += max(abs(missed) - noise, 0.0)

    def _at_end(self, side: int, own: float) -> float:
        """What goes on the right of this end's row."""
        piece = self.piece
        kind, constant, factor = piece.equations.ends[side].tolist()
        end, missed = piece.ends.get(side), 0.0
        if (trace := piece.end_trace(side, self.checks.x[[-side]])) is not None:
            worth = piece.problem.values.evaluate(trace)[0]
            missed = max(abs(worth - piece.values[-side]) - 8 * EPSILON * abs(worth), 0.0)
            if beyond := trace[BEYOND, 0]:
                self.parts[2 + (beyond > 0), -side] = abs(worth - trace[0, 0])
        if isinstance(end, Threshold):
            if end.is_held:
                return 4 * end.kink_error(end.place) * abs(self.derivatives[1, -side, -side])
            return missed + np.abs(self.derivatives[:, -side, -side]).sum() * end.step**2
        if kind == 1:
            return missed
        if isinstance(end, Outflow) or piece.is_point:
            return own
        if end:
            constant = end.condition(piece.problem, end.place)[1]
        value, slope = self.derivatives[:2, -side, -side].tolist()
        slope *= 2 * side - 1
        size = abs(constant) + abs(factor * value) + abs(slope)
        if open_end := piece.open_ends.get(side):
            equations, slopes = piece.equations, self.derivatives.reshape(3, -1)
            self._doubts[side] = open_end.relative_error(
                *(equations.terms, piece.policy.u, equations.points, slopes, piece.targets),
                gain=functools.partial(self.gain_at_end, side),
            )
            self.parts[2 + side, -side] += size * self._doubts[side]
        return own + max(abs(constant + factor * value - slope) - 1e-14 * size, 0)

    def _add_extrapolated_jumps(self) -> None:
        """Where an event lands past a mesh, the value is in as much doubt as at that mesh's end."""
        piece, problem, x = self.piece, self.piece.problem, self.checks.x
        if problem.jumps:
            u, nodes = problem.controls(x, self.policy.u), self._node_checks()
            for event in problem.jumps:
                sizes = problem.values.rows_of(event, x, u).extrapolated(problem.values.vector)
                sizes = (sizes * np.abs(problem.rate(event, x, u)))[:, nodes] * piece.flow_weights()
                for side in np.flatnonzero(sizes.any(axis=1)):
                    self.parts[2 + side] += self._doubts[side] * np.bincount(
                        piece.mesh.unknowns.ravel(), sizes[side]
                    )

    def _slow_rate(self) -> Floats:
        """By element, the most that the slower of the two free solutions changes per unit."""
        equations = self.piece.equations
        drift, diffusion, discount = motion_of(equations.terms, equations.points)
        speed = np.maximum(np.sqrt(diffusion * discount), np.abs(drift))
        return np.fmax(discount / speed, 0).reshape(-1, DEGREE + 1).max(axis=1)


class Bounds:
    """For every stretch of waiting, since errors pass from one to another."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.function = solution, solution.function()
        self.function.is_check = True
        self.pieces = {each: PieceBounds(each, self.function) for each in solution.pieces}
        self._functional = np.zeros(len(self.function.vector))
        self.must_extend = [False, False]  # On each side, to reach a state that was asked for.
        self._total = np.zeros(len(self.function.vector))
        if self.pieces:
            self._safety = SAFETY * (_FOR_RANDOM_JUMPS if solution.system.has_laws else 1)
            errors = self._safety * solution.linear.solve(
                np.hstack([each.parts for each in self.pieces.values()])
            )
            self._total = np.abs(errors).sum(axis=0)
            for piece, own in self.pieces.items():
                own.errors, own.functional = (
                    errors[:, piece.unknowns],
                    self._functional[piece.unknowns],
                )

    def of_trace(self, trace: Floats) -> Floats:
        """A bound on the error of each value in a trace. It is infinite for one extrapolated."""
        found = np.abs(self.function.affine(trace).linear(self._total))
        return np.where(trace[BEYOND] != 0, np.inf, found)

    def indicators(self) -> dict[Collocation, tuple[Floats, Floats]]:
        """The shares of each mesh's elements, and of its two ends, in what was charged."""
        sensitivity = self._safety * np.abs(self.solution.linear.solve_adjoint(self._functional))
        ends = {
            piece: own.parts[2:] @ sensitivity[piece.unknowns] for piece, own in self.pieces.items()
        }
        if self.solution.is_coupled:  # One mesh may be too short for what lands on it.
            ends = dict.fromkeys(ends, sum(ends.values()) + 1e3 * np.array(self.must_extend))
        return {
            piece: (own.shares(sensitivity[piece.unknowns]), ends[piece])
            for piece, own in self.pieces.items()
        }


@kernel(IN_2D, IN, IN, IN_2D, IN, OUT_2D)
def _measure(
    terms: Floats,
    stretch: Floats,
    stretch_rate: Floats,
    slopes: Floats,
    widths: Floats,
    local: Floats,
) -> None:
    """Each node takes the worst of its own check and the two beside it, less what is rounding."""
    count = 2 * DEGREE + 1
    for element in range(len(widths)):
        width, largest = widths[element], 0.0
        for k in range(count):
            largest = max(largest, abs(slopes[0, element * count + k]))
        for j in range(DEGREE + 1):
            node = element * (DEGREE + 1) + j
            local[0, node] = local[1, node] = local[2, node] = 0.0
            for k in range(max(2 * j - 1, 0), min(2 * j + 2, count)):
                at = element * count + k
                drift, diffusion = terms[1, at] / stretch[at], (terms[2, at] / stretch[at]) ** 2 / 2
                flow, discount = terms[0, at], terms[3, at]
                residual = flow + drift * slopes[1, at] + diffusion * slopes[2, at]
                residual -= discount * slopes[0, at]
                drift = abs(drift - stretch_rate[at] * diffusion)
                noise = largest * (drift * _NOISE[0, k] + diffusion * _NOISE[1, k] / width) / width
                excess = max(abs(residual) - noise - 4 * EPSILON * abs(flow), 0.0)
                residual = excess if abs(residual) < math.inf else 1e250
                reach = width / DEGREE
                curvature = residual / (diffusion + reach * (drift + reach * discount) / 4 + 1e-300)
                local[0, node] = max(local[0, node], residual)
                local[1, node] = max(local[1, node], curvature * reach)
                local[2, node] = max(local[2, node], curvature)
