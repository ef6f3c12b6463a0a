"""One stretch of waiting in one mode: its mesh, values, controls and free boundaries.

The values of wherever its events and actions lead are held fixed here. `Solution` couples them.
"""

from collections.abc import Iterable

import numpy as np
from numba import int64

from sweep.contract.kernels import IN, Floats, kernel
from sweep.stated import Absorbing

from .boundaries import Barrier, FreeBoundary, Outflow, Switch, Threshold, Trial
from .coarse import CoarseSolution
from .controls import ControlSearch, Policy
from .coordinate import Points
from .damping import limit_drift
from .markov_chain import end_conditions
from .mesh import (
    DEGREE,
    FIRST,
    INNER_NODES,
    NO_LENGTH,
    NODES,
    BandedMatrix,
    Equations,
    Mesh,
    in_local_units,
    with_edges_at,
)
from .open_end import OpenEnd
from .results import Unresolved
from .value_function import ValueFunction

AT_A_KINK = 1e-10  # In s.

_LONGEST_SMOOTH_MOVE = 0.1  # Of a boundary's element. After a longer one, V is no guide to u.

Entries = tuple[np.ndarray, np.ndarray, Floats]


class Collocation:
    """The solution on a mesh, as it is solved and refined."""

    equations: Equations  # Those that were solved last.
    matrix: BandedMatrix
    targets: Floats  # The places whose results are wanted.
    rounding = 0.0  # What it left in the last solution, relative.
    is_improved = False  # Whether the controls were, before the last solve.
    offset = 0  # Of its unknowns among all.

    def __init__(
        self,
        coarse: CoarseSolution,
        mesh: Mesh,
        ends: dict[int, Threshold | Barrier | Outflow],
        switches: dict[tuple[int, int], Switch],
        wanted: Floats,
    ) -> None:
        """`ends` are by side, and `switches` by the coarse nodes beside them."""
        self.coarse, self.problem, self.space = coarse, coarse.problem, coarse.space
        self.ends, self.switches, self.wanted = ends, list(switches.values()), wanted
        self.is_coupled = bool(self.problem.successors) or any(
            isinstance(each, Threshold) and each.action.direction for each in ends.values()
        )
        self.set_mesh(mesh)
        self.kinks: list[float] = []  # Those of the model's functions that have been found.
        self.first_span = mesh.edges[[0, -1]]  # What matters, by the coarse solution.
        self.open_ends = {
            side: OpenEnd(side, coarse)
            for side in range(2)
            if side not in ends and not self.space.is_closed[side]
        }
        grid, places = coarse.points.s, mesh.places(INNER_NODES)
        self.values = np.empty(mesh.size)
        self.values[mesh.unknowns.ravel()] = np.interp(places, grid, coarse.values)
        # A node that acts has no policy to speak of.
        if 0 in ends:
            first = grid.searchsorted(
                mesh.edges[0] + (-1e-12 if isinstance(ends[0], Outflow) else 0), "right"
            )
            places = np.maximum(places, grid[first])
        if 1 in ends:
            last = grid.searchsorted(
                mesh.edges[-1] + (1e-12 if isinstance(ends[1], Outflow) else 0)
            )
            places = np.minimum(places, grid[last - 1])
        for (left, right), switch in switches.items():
            between = (grid[left] < places) & (places < grid[right])
            places[between] = np.where(places[between] < switch.place, grid[left], grid[right])
        self.policy = coarse.policy.moved(grid, places)
        self._unknown = np.arange(mesh.unknowns.size)  # Nodes with no value to choose a control by.

    @property
    def boundaries(self) -> dict[int, FreeBoundary]:
        """By the index of their edge."""
        edges = self.mesh.edges
        found: dict[int, FreeBoundary] = {
            side * (len(edges) - 1): each for side, each in self.ends.items()
        }
        return found | {int(edges.searchsorted(each.place)): each for each in self.switches}

    @property
    def best_barriers(self) -> dict[int, Barrier]:
        """By side, those that are free to lie where V's curvature is that of pushing."""
        return {
            side: end
            for side, end in self.ends.items()
            if isinstance(end, Barrier) and not (end.is_fixed or end.place in (end.limit, end.kink))
        }

    @property
    def is_point(self) -> bool:
        """Whether it stands for a single state, at which a barrier meets an end."""
        return bool(self.mesh.edges[-1] - self.mesh.edges[0] < 2 * NO_LENGTH)

    @property
    def is_cut_short(self) -> bool:
        """Whether it reaches as far as the coarse grid lets it."""
        return any(end.is_at_limit(self.mesh.edges) for end in self.open_ends.values())

    @property
    def unknowns(self) -> slice:
        """Its own, among all."""
        return slice(self.offset, self.offset + self.mesh.size)

    def share_of_limits(self, shares: Floats) -> float:
        """The larger of the two ends' `shares` of the error, among those that can't move out."""
        held = [side for side, end in self.open_ends.items() if end.is_at_limit(self.mesh.edges)]
        return float(shares[held].max(initial=0))

    def set_mesh(self, mesh: Mesh) -> None:
        """Take a mesh that has an edge at each boundary."""
        self.mesh, edges = mesh, mesh.edges
        inside = np.minimum(np.maximum(self.wanted, edges[0]), edges[-1])
        places = [each.place for each in (*self.ends.values(), *self.switches)]
        self.targets = np.concatenate([inside, places])

    def remesh(self, edges: Floats, is_stretched: bool = False) -> None:
        """Carry the solution over to a mesh with these edges.

        Where it is longer, the controls are the coarse ones, or those at the old end if it
        `is_stretched`.
        """
        old, new, values = self.mesh, Mesh(edges), self.values
        places = new.places(NODES)
        self.values = np.empty(new.size)
        self.values[new.unknowns.ravel()] = old.interpolate(values[old.unknowns], places)
        self.policy = self.policy.moved(old.places(INNER_NODES), new.places(INNER_NODES))
        self.set_mesh(new)
        is_new = np.repeat((edges[:-1] < old.edges[0]) | (edges[1:] > old.edges[-1]), DEGREE + 1)
        self._unknown = np.flatnonzero(is_new)
        if len(self._unknown) and not is_stretched:
            grid = self.coarse.points.s
            guess = self.coarse.policy.moved(grid, places[is_new])
            self.policy.u[:, is_new], self.policy.step[:, is_new] = guess.u, guess.step

    def return_to(self, mesh: Mesh) -> None:
        """Take an earlier mesh again, with the boundaries where they are now."""
        places = np.array([each.place for each in self.switches])
        low, high = self.mesh.edges[[0, -1]]
        inner = mesh.edges[1:-1]
        edges = np.concatenate([[low], inner[(low < inner) & (inner < high)], [high]])
        self.remesh(np.union1d(with_edges_at(edges, places, []), places))

    def points(self, mesh: Mesh, within: Floats) -> Points:
        """Element by element. A function may jump at a kink, so each side keeps clear of it."""
        s = mesh.places(within)
        for kink in self.kinks:
            near = np.flatnonzero(np.abs(s - kink) < AT_A_KINK)
            s[near] = kink + np.where(near % len(within), -10, 10) * AT_A_KINK
        return self.space.at(s.clip(*mesh.edges[[0, -1]]) if self.kinks else s)

    def _moved(self, places: dict[int, float]) -> Mesh:
        """With boundaries in these places. An edge at a kink stays, unless one comes near."""
        edges, anchors = self.mesh.edges, {}
        for kink in self.kinks:
            edge = int(np.abs(edges - kink).argmin())
            is_clear = all(
                abs(kink - edges[k]) > 2 * abs(new - edges[k]) for k, new in places.items()
            )
            if is_clear and abs(edges[edge] - kink) < AT_A_KINK:
                anchors[edge] = float(edges[edge])
        return self.mesh.moved(anchors | places)

    def discretise(self, function: ValueFunction) -> Floats:
        """Improve the controls, set up the equations under them, and return their residual."""
        self.problem = self.problem.given(function)
        points = self.points(self.mesh, NODES)
        self.equations = self._equations(self.mesh, points, self._improved_terms(points))
        self.matrix = BandedMatrix(self.equations, self.values)
        self.is_improved = not self.problem.is_controlled or len(self._unknown) < len(points.s)
        self._unknown = self._unknown[:0]
        return self.equations.residual(self.values)[:-2]

    def scales(self) -> bool:
        """Whether the model only repeats itself beyond both ends, at another scale."""
        points, u = self.space.at(self.mesh.places(NODES)), self.policy.u.copy()
        for side, end in self.open_ends.items():
            u[:, -side] = end.control(points.s, u, self.targets)
        terms = self.problem.terms(points.x, u)
        return all(end.scales(terms, u, points.s, self.targets) for end in self.open_ends.values())

    def refresh(self) -> Floats:
        """The residual and the end slopes, once the values elsewhere have changed."""
        if self.is_coupled:
            _, points, terms = self.mesh, self.equations.points, self.equations.terms
            if self.problem.jumps:
                terms = self.problem.terms(points.x, self.policy.u)
            self.equations = self._equations(self.mesh, points, terms)
        return self.equations.residual(self.values)

    def coupling(self) -> list[Entries]:
        """How its residuals depend on all unknowns, beyond what `matrix` holds."""
        problem, function, equations = self.problem, self.problem.values, self.equations
        x, rows, found = equations.points.x, self.mesh.unknowns.ravel(), []
        if problem.jumps:
            u, weights = problem.controls(x, self.policy.u), self.flow_weights()
            for event in problem.jumps:
                nodes, columns, entries = function.rows_of(event, x, u).entries()
                found.append(
                    (rows[nodes], columns, entries * (weights * problem.rate(event, x, u))[nodes])
                )
        for side in range(2):
            if (trace := self.end_trace(side, x[[-side]])) is not None:
                nodes, columns, entries = function.affine(trace).entries()
                found.append((nodes + rows[-side], columns, entries))
        return found

    def flow_weights(self) -> Floats:
        """By element and node, how much a flow there adds to its row."""
        weights = self.equations.factors[0].copy()
        for side in range(2):
            weights[-side] += self._end_weights[side]
            weights[-side] *= self.equations.ends[side, 0] != 1
        return weights

    def masses(self) -> Floats:
        """By row, how much a rate of discount adds to its diagonal."""
        weights = self.equations.factors[0].copy()
        weights[[0, -1]] *= self.equations.ends[:, 0] != 1
        return np.asarray(np.bincount(self.mesh.unknowns.ravel(), weights), float)

    def end_trace(self, side: int, x: Floats) -> Floats | None:
        """Of what V equals at this end, if that may depend on other values."""
        problem, end = self.problem, self.ends.get(side)
        if isinstance(end, Threshold) and end.action.to is not None:
            return end.trace(problem, x)
        if not end and isinstance(problem.ends[side], Absorbing) and problem.successors:
            return problem.values.best_at_end(
                problem.index, side, np.array([problem.interval[side]])
            )[0]
        return None

    def change_since(self, before: Floats, everywhere: bool = False) -> float:
        """The largest, relative: in any element that holds a target, or in any at all."""
        if everywhere:
            return _largest_change(np.arange(len(self.mesh.widths)), self.values, before)
        elements = self.mesh.edges[1:-1].searchsorted(self.targets)
        return _largest_change(elements, self.values, before)

    def _improved_terms(self, points: Points) -> Floats:
        if not self.problem.is_controlled:
            return self.problem.terms(points.x, self.policy.u)
        search, policy = ControlSearch(self.problem, points), self.policy
        for side, end in self.open_ends.items():
            policy.u[:, -side] = end.control(points.s, policy.u, self.targets)
        policy.u = search.clipped(policy.u)
        terms = search.terms(policy.u)
        if len(self._unknown) < len(points.s):
            old_u, old_terms = policy.u.copy(), terms.copy()
            slopes = in_local_units(self.mesh.derivatives(self.values), points)
            self.pin_slopes(slopes, points)
            search.improve(slopes, policy, terms, 4)
            held = [
                -side
                for side, end in self.open_ends.items()
                if not end.admits(terms, old_terms, points, self.targets)
            ]
            if self.switches:
                held += self._across_switches(old_u, policy.u, search.limits)
            for nodes in (held, self._unknown):
                if len(nodes):
                    policy.u[:, nodes], terms[:, nodes] = old_u[:, nodes], old_terms[:, nodes]
            is_changed = self._damp(old_u, old_terms, policy.u, terms, points)
            for side, end in self.open_ends.items():
                if end.follows(points.s, self.targets):  # Or it would lag a round behind.
                    policy.u[:, -side] = end.control(points.s, policy.u, self.targets)
                    policy.u, is_changed = search.clipped(policy.u), True
            if is_changed:
                terms = search.terms(policy.u)
        return terms

    def pin_slopes(self, slopes: Floats, points: Points) -> None:
        """They are known at a best barrier, whose place depends on the controls that they give."""
        for side, end in self.best_barriers.items():
            slopes[1:, -side] = end.slopes(points)

    def _damp(self, old_u: Floats, old: Floats, u: Floats, new: Floats, points: Points) -> bool:
        """Take back part of a change in `u` that rests on an oscillation of V. Returns whether any.

        Neither drift nor noise may grow by much at once. A drift that outweighs the noise may turn
        only next to where it turns already, since the equations have no condition at a new point
        that the state leaves.
        """
        shares = np.ones(len(points.s))
        first, last = [
            side not in self.open_ends and not isinstance(self.ends.get(side), Outflow)
            for side in range(2)
        ]
        if not limit_drift(old, new, points.stretch, self.mesh.widths, first, last, shares):
            return False
        u[:] = old_u + shares * (u - old_u)
        return True

    def _across_switches(self, old: Floats, new: Floats, limits: Floats) -> list[int]:
        """The nodes whose new control is that of a switch's other side."""
        low, high = limits
        is_across = ((old == low) & (new == high) | (old == high) & (new == low)).any(axis=0)
        for switch in self.switches:
            right = int(self.mesh.edges.searchsorted(switch.place)) * (DEGREE + 1)
            jump = (old[:, right] - old[:, right - 1])[:, None]
            for way, nodes in (
                (1, slice(right - DEGREE - 1, right)),
                (-1, slice(right, right + DEGREE + 1)),
            ):
                is_across[nodes] |= (way * (new - old)[:, nodes] * jump > 0.5 * jump**2).any(axis=0)
        return np.flatnonzero(is_across).tolist()

    def _equations(self, mesh: Mesh, points: Points, terms: Floats) -> Equations:
        problem, ends = self.problem, end_conditions(self.problem, points.stretch)
        self._end_weights = [0.0, 0.0]
        for side in range(2):
            if end := self.ends.get(side):
                ends[side] = end.condition(problem, float(mesh.edges[-side]))
            elif side in self.open_ends:
                found = self.open_ends[side].condition(terms, self.policy.u, points, self.targets)
                ends[side], self._end_weights[side] = (2, *found[:2]), found[2]
            elif ends[side, 0] == 1:
                x = np.array([problem.interval[side]])
                ends[side, 1] = max(problem.worth(each, x)[0] for each in problem.actions_at(side))
        return Equations(mesh, points, terms, ends)

    def move_boundaries(self, obstacles: dict[FreeBoundary, Floats]) -> float:
        """One step of Newton's method, which stretches the mesh, so that a layer moves along.

        A boundary stays clear of its `obstacles`.
        Returns the longest move, as a share of the boundary's element.
        """
        boundaries = {edge: each for edge, each in self.boundaries.items() if not each.is_fixed}
        if not boundaries:
            return 0.0
        mesh, residual = self.mesh, self.refresh()
        for each in self.ends.values() if self.kinks else ():
            if isinstance(each, Barrier):
                each.kink = self.kinks[np.abs(np.subtract(self.kinks, each.place)).argmin()]
        trial = Trial(self.problem, self.equations, self.values, residual, self.policy.u)
        mismatch = {edge: each.mismatch(trial, edge) for edge, each in boundaries.items()}
        free = [
            edge for edge, each in boundaries.items() if not self._is_held(each, mismatch[edge])
        ]
        # The first row is what rounding left. Each other is a derivative, as one edge moves out.
        derivatives = [self._derivative(edge, trial, mismatch, free) for edge in free]
        changes = self.matrix.solve(np.array([residual[:-2], *(each for each, _ in derivatives)]))
        elements = np.minimum(list(boundaries), len(mesh.widths) - 1)
        self.rounding = _largest_change(elements, self.values, self.values + changes[0])
        jacobian = np.array([each for _, each in derivatives]).reshape(len(free), len(free)).T
        for row, edge in enumerate(free):
            nodes, weights = boundaries[edge].gradient(self.equations, self.matrix, edge)
            effects = changes[:, nodes] @ weights
            mismatch[edge] += effects[0]
            jacobian[row] += effects[1:]
        steps = _newton_steps(np.array([mismatch[edge] for edge in free]), jacobian)
        places = {edge: float(mesh.edges[edge]) for edge in (0, len(mesh.widths), *self.boundaries)}
        longest, values = 0.0, self.values + changes[0]
        for edge, boundary in boundaries.items():
            boundary.is_held = edge not in free
            if edge in free:
                row = free.index(edge)
                step, boundary.stiffness = float(steps[row]), -jacobian[row, row]
            else:  # It stays at its kink or limit, or steps off.
                step = (
                    float(np.sign(mismatch[edge]))
                    * boundary.gap
                    / 16
                    * (boundary.place == boundary.kink)
                )
            if step > 0 and boundary.place == boundary.limit:
                return self._remove_threshold(int(edge > 0))
            others = [*places.values(), *obstacles.get(boundary, ())]
            boundary.safeguarded_move(step, *_room(boundary, places[edge], others))
            kink_error = boundary.kink_error(boundary.place)
            share = (
                max(abs(boundary.step) - kink_error, 0)
                / mesh.widths[max(edge - 1, 0) : edge + 1].min()
            )
            is_newton = edge in free and abs(boundary.step - step) <= kink_error
            longest = max(longest, share if is_newton or not step else max(share, 0.005))
            if edge in free:
                values += boundary.step * changes[1 + row]
        places |= {edge: each.place for edge, each in boundaries.items()}
        if np.diff([places[edge] for edge in sorted(places)]).min() < 1e-9:
            raise Unresolved("the thresholds run into each other")
        if longest > _LONGEST_SMOOTH_MOVE:
            self._unknown = np.arange(mesh.unknowns.size)
        self.values = values
        self.set_mesh(self._moved(places))
        return longest

    def _is_held(self, boundary: FreeBoundary, mismatch: float) -> bool:
        """At a kink; or, for a barrier, at an end of the state that it would move past."""
        is_at_end = isinstance(boundary, Barrier) and self.space.is_closed[boundary.outward > 0]
        return boundary.place == boundary.kink or (
            is_at_end and boundary.place == boundary.limit and mismatch >= 0
        )

    def _derivative(
        self, edge: int, trial: Trial, mismatch: dict[int, float], free: list[int]
    ) -> tuple[Floats, list[float]]:
        """Of the residuals and of each `free` boundary's mismatch, as one of them moves out."""
        boundaries, mesh, problem = self.boundaries, self.mesh, self.problem
        places = {k: float(mesh.edges[k]) for k in (0, len(mesh.widths), *boundaries)}
        boundary, place = boundaries[edge], places[edge]
        size = min(0.01 * boundary.gap, 1e-5 * min(_room(boundary, place, places.values())))
        # Inward, where the model is sure to be defined, unless a kink is in the way.
        is_blocked = 0 < boundary.outward * (place - boundary.kink) < 2 * size
        places[edge] += boundary.outward * (size if is_blocked else -size)
        delta, moved = boundary.outward * (places[edge] - place), self._moved(places)
        points, u, old = self.points(moved, NODES), self.policy.u, trial.equations.points
        if not all(limit.is_constant for pair in problem.limits for limit in pair):
            low, high = problem.control_limits(old.x)
            least, most = problem.control_limits(points.x)
            u = np.where(u == low, least, np.where(u == high, most, np.clip(u, least, most)))
        expected = []
        for event in problem.events:
            if event.law and not event.is_steered:  # Smooth, and costly to work out again.
                worth = problem.values.expected(event, old.x, u).reshape(-1, DEGREE + 1)
                slope = worth @ FIRST.T / mesh.widths[:, None]
                expected.append(worth.ravel() + slope.ravel() * (points.s - old.s))
            else:
                expected.append(problem.values.expected(event, points.x, u))
        weights = self._end_weights
        equations = self._equations(moved, points, problem.terms(points.x, u, expected))
        self._end_weights = weights
        other = Trial(problem, equations, self.values, equations.residual(self.values), u)
        changes = [(boundaries[k].mismatch(other, k) - mismatch[k]) / delta for k in free]
        return (other.residual - trial.residual)[:-2] / delta, changes

    def _remove_threshold(self, side: int) -> float:
        """It pays to go on right up to the limit."""
        if not self.space.is_closed[side]:
            raise Unresolved("a threshold lies too far out", needs_wider=True)
        del self.ends[side]
        for edge, boundary in self.boundaries.items():  # Some may have moved already.
            boundary.place = float(self.mesh.edges[edge])
        return 1.0

    def adopt(self, better: Policy, terms: Floats) -> None:
        """Take controls that a global search found, but for those beside a jump in them."""
        for switch in self.switches:
            right = int(self.mesh.edges.searchsorted(switch.place)) * (DEGREE + 1)
            better.u[:, right - 1 : right + 1] = self.policy.u[:, right - 1 : right + 1]
        old = self.equations
        self._damp(self.policy.u, old.terms, better.u, terms, old.points)
        self.policy = better


def _room(boundary: FreeBoundary, place: float, others: Iterable[float]) -> tuple[float, float]:
    """How far it may move in one step, inward and outward."""
    gaps = [boundary.outward * (other - place) for other in others]
    inward = min(-gap for gap in gaps if gap < 0)
    return 0.4 * inward, min((0.4 * gap for gap in gaps if gap > 0), default=inward)


def _newton_steps(mismatch: Floats, jacobian: Floats) -> Floats:
    """Off a maximum, it takes ascent steps."""
    diagonal = jacobian.diagonal()
    if len(mismatch) > 1 and (diagonal < 0).all() and np.isfinite(jacobian).all():
        scaled = jacobian / diagonal[:, None]
        if np.linalg.det(scaled) > 0:
            return np.asarray(np.linalg.solve(scaled, -mismatch / diagonal), float)
    return np.where(diagonal < 0, -mismatch / diagonal, np.copysign(np.inf, mismatch))


@kernel(int64[::1], IN, IN)
def _largest_change(elements: np.ndarray, now: Floats, before: Floats) -> float:
    largest = 0.0
    for element in elements:
        change, size = 0.0, 1e-300
        for at in range(DEGREE * element, DEGREE * (element + 1) + 1):
            change, size = max(change, abs(now[at] - before[at])), max(size, abs(now[at]))
        largest = max(largest, change / size)
    return largest
