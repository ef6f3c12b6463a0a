"""A model that follows a solved policy, and makes other payments than the one that was solved."""

import copy
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sweep.contract.kernels import Floats
from sweep.stated import Absorbing, Reflecting

from .actions import Action, Outcome
from .boundaries import Outflow
from .bounds import Bounds
from .coarse import CoarseSolution
from .collocation import Collocation
from .controls import ControlSearch
from .estimates import Estimator
from .events import Event
from .mesh import DEGREE, in_local_units
from .problem import Problem, System
from .results import Request
from .scheme import WAIT, Scheme
from .structure import Structure
from .tails import Tail, drifts_off
from .terms import DISCOUNT, FLOW, VOLATILITY, Term

_AT_A_SWITCH, _NEAR_A_SWITCH = 1e-7, 1e-3  # In s.
_COARSE_CONTROL = 0.1  # The relative error of a control that is known only from the coarse grid.


@dataclass(frozen=True)
class Payments:
    """What is paid in a model that follows a policy."""

    label: str
    flow: Any = 0.0  # A number or a function, or a dict of those by mode.
    discount: Any = 0.0  # None for the model's own.
    payoffs: Mapping[str, Any] = field(default_factory=dict)
    jump: float | None = None  # A place in s at which the flow jumps.
    ending: str | None = None  # The action or event at which it ends.
    # For a long-run average: a rate ρ, and the mode and state of a point. Taking ρ W there from the
    # flow leaves an equation with a solution, in which ρ W there is the average.
    anchor: tuple[float, int, float] | None = None


class FollowedPolicy:
    """A polished policy as functions of the state, any part of which can be moved by its error."""

    def __init__(self, bounds: Bounds, coarse: list[CoarseSolution], request: Request) -> None:
        self.bounds, self.coarse, self.estimator = bounds, coarse, Estimator(bounds, request)
        self.solution = bounds.solution
        self._choice_errors: dict[tuple[Action, int, bytes], Floats] = {}
        self.shifted: tuple[int | Action, int] | None = None  # A mode or an action, and a row.
        self.delayed: tuple[int, float, float] | None = None  # A mode's switch, and its new place.

    def controls(self, mode: int, x: Floats) -> Floats:
        """Past the meshes, they are the coarse solution's."""
        coarse, s = self.coarse[mode], self.solution.space.locate(x)
        if self.delayed and self.delayed[0] == mode:
            _, old, new = self.delayed
            s = np.where((old <= s) & (s < new), old - 1e-9, s)
        low, high = coarse.problem.control_limits(x)
        u = coarse.policy.moved(coarse.points.s, s).u
        errors = _COARSE_CONTROL * np.abs(u)
        for k, piece in enumerate(self.solution.regions[mode].parts):
            if isinstance(piece, Collocation):
                first, last = piece.mesh.edges[[0, -1]]
                is_near = (first - 2e-9 <= s) & (s <= last + 2e-9)
                if isinstance(piece.ends.get(0), Outflow):
                    is_near &= s > self.solution.regions[mode].cuts[k - 1]
                if len(own := np.flatnonzero(is_near)):
                    u[:, own], doubts = self._on_mesh(piece, np.clip(s[own], first, last))
                    errors[:, own] = np.fmin(doubts, errors[:, own])
        if self.shifted and self.shifted[0] == mode:
            u[self.shifted[1]] += errors[self.shifted[1]]
        return np.minimum(np.maximum(u, low), high)

    def _on_mesh(self, piece: Collocation, s: Floats) -> tuple[Floats, Floats | float]:
        """The best controls, and their errors if those are needed."""
        bounds, points = self.bounds.pieces[piece], piece.space.at(s)
        slopes = in_local_units(bounds.sample(s).derivatives, points)
        policy, search = bounds.policy_at(s), ControlSearch(piece.problem, points)
        # At a switch the two sides tie, so each keeps the controls that it was solved with.
        places = np.array([each.place for each in piece.switches])
        distances = np.abs(s[:, None] - places).min(axis=1, initial=np.inf)
        element, weights = piece.mesh.weights_at(s)
        nodes = weights.argmax(axis=1), weights.argmax(axis=1).clip(1, DEGREE - 1)
        nearest, inner = (
            search.clipped(piece.policy.u[:, element * (DEGREE + 1) + k]) for k in nodes
        )
        is_corner = (inner == search.limits).any(axis=0) | (inner == 0)
        solved = np.where(is_corner, inner, nearest)
        is_tied = distances < np.where(is_corner, _NEAR_A_SWITCH, _AT_A_SWITCH)
        policy.u = search.clipped(policy.u)
        search.improve(slopes, policy, search.terms(policy.u), 8)
        u = np.where(is_tied, solved, policy.u)
        if not (self.shifted and self.shifted[0] == piece.problem.index):
            return u, 0.0
        found = self.estimator.controls_at(piece, s)
        return u, np.where(np.isfinite(found.result) & ~is_tied, found.error, 0.0)

    def outcome(self, action: Action, x: Floats) -> Outcome:
        """Of an action, with its best choices."""
        found = self.bounds.function.outcome(action, x)
        if self.shifted and self.shifted[0] is action:
            choices, row = found.choices.copy(), self.shifted[1]
            key = action, row, b"" if action.is_uniform else x.tobytes()
            if key not in self._choice_errors:
                at = x[:1] if action.is_uniform else x
                self._choice_errors[key] = self.estimator.choice_at(action, row, at, 0 * at).error
            choices[row] += self._choice_errors[key]
            if action.has_target:
                choices = choices.clip(*self.solution.system.interval)
            return found._replace(choices=choices, x=choices[0] if action.has_target else found.x)
        return found

    def shifts(self) -> Iterator[tuple[int | Action, int]]:
        """Each control and choice."""
        for problem in self.solution.system.problems:
            yield from ((problem.index, row) for row in range(len(problem.limits)))
            for action in problem.actions:
                yield from ((action, row) for row in range(len(action.limits)))


class Follower:
    """The model that follows a policy and makes other payments, on the coarse grid."""

    def __init__(self, policy: FollowedPolicy, payments: Payments) -> None:
        self.policy, self.payments, solved = policy, payments, policy.solution
        self.system: System = copy.copy(solved.system)
        self._actions: dict[Action, Action] = {}
        self.system.problems = [self._problem(each) for each in solved.system.problems]
        self.system.classify()
        self.structures = [
            Structure(
                [each and self._actions[each] for each in regions.actions],
                list(regions.cuts),
                [],
                [],
            )
            for regions in solved.regions
        ]
        grid, cuts = (
            policy.coarse[0].points.s,
            np.concatenate([each.cuts for each in solved.regions]),
        )
        gaps = np.abs(grid[:, None] - cuts).min(axis=1, initial=np.inf)
        is_kept = gaps > 0.2 * np.gradient(grid)
        is_kept[[0, -1]] = True
        self.scheme = Scheme(self.system, solved.space, np.union1d(grid[is_kept], cuts))
        self.nodes = self.scheme.points.s
        first, last = self.nodes.searchsorted(policy.coarse[0].limits).tolist()
        self._inner = slice(first, min(last + 1, len(self.nodes)))
        for mode in self.scheme.modes:
            mode.set_policy(mode.policy)
        self._set_choices()

    def _term(self, name: str, given: Any, offered: tuple[str, ...]) -> Term:
        return Term(f"{self.payments.label}.{name}", given, offered)

    def _problem(self, solved: Problem) -> Problem:
        payments, problem = self.payments, copy.copy(solved)
        problem.system, problem.running = self.system, list(solved.running)
        flow = (
            payments.flow.get(solved.mode, 0.0)
            if isinstance(payments.flow, Mapping)
            else payments.flow
        )
        problem.running[FLOW] = self._term("flow", flow, solved.offered)
        if payments.discount is not None:
            problem.running[DISCOUNT] = self._term("discount", payments.discount, solved.offered)
        problem.limits, problem.best_control, problem.has_controlled_noise = [], None, False
        if solved.is_controlled:
            problem.followed = functools.partial(self.policy.controls, solved.index)
        closed = self.policy.solution.space.is_closed
        problem.ends = [
            None if not is_closed else Reflecting() if isinstance(end, Reflecting) else end
            for end, is_closed in zip(solved.ends, closed, strict=True)
        ]
        problem.events = [self._event(solved, each) for each in solved.events]
        problem.actions = [self._action(solved, each) for each in solved.actions]
        if payments.anchor:
            rate, mode, x = payments.anchor
            rate_term, nothing, move = (Term("anchor", each, "x") for each in (-rate, 0, x))
            problem.events.append(Event("anchor", rate_term, nothing, mode, move, None, False))
        problem.classify()
        for side, end in enumerate(solved.ends):
            if end and solved.actions_at(side):
                _, (best,) = self.policy.bounds.function.best_at_end(
                    solved.index, side, np.array([solved.interval[side]])
                )
                problem.end_actions[side] = [self._actions[solved.actions_at(side)[best]]]
        return problem

    def _event(self, solved: Problem, event: Event) -> Event:
        shock = tuple(self.system.model.parts_of(solved.mode)[event.name].shock)  # type: ignore[union-attr]
        payoff = self._term(
            event.name, self.payments.payoffs.get(event.name, 0.0), (*solved.offered, *shock)
        )
        is_steered = event.is_steered or payoff.takes(1, len(solved.offered))
        to = None if event.name == self.payments.ending else event.to
        return replace(event, payoff=payoff, to=to, is_steered=is_steered)

    def _action(self, solved: Problem, action: Action) -> Action:
        given = self.payments.payoffs.get(action.name, 0.0)
        found = replace(
            action,
            payoff=self._term(action.name, given, (self.system.state, *action.control_names)),
        )
        if action.limits:
            found.followed = functools.partial(self.policy.outcome, action)
        if action.name == self.payments.ending:
            found.to, found.direction = None, 0
        self._actions[action] = found
        return found

    def _set_choices(self) -> None:
        """A node at a cut acts."""
        for mode, (actions, cuts, _, _) in zip(self.scheme.modes, self.structures, strict=True):
            problem = mode.problem
            indices = np.array(
                [WAIT if each is None else problem.actions.index(each) for each in actions]
            )
            left, right = (
                indices[np.searchsorted(cuts, self.nodes, side)] for side in ("left", "right")
            )
            mode.choices = np.where(left == WAIT, right, left)
            for k in np.flatnonzero(np.diff(cuts) <= 0):  # A region of one point.
                mode.choices[self.nodes.searchsorted(cuts[k])] = indices[k + 1]
            for side, end in enumerate(problem.ends):
                is_held = (action := actions[-side]) and (
                    action.direction == 1 - 2 * side or action.name == self.payments.ending
                )
                if isinstance(end, Absorbing) and not is_held:
                    mode.choices[-side] = problem.actions.index(problem.actions_at(side)[0])

    @functools.cached_property
    def graph(self) -> sparse.csr_array:
        """Where the state can go from each node. Noise goes both ways, however strong the drift."""
        moves, count = self.scheme.transitions()[0], len(self.nodes)
        is_move = moves.data > 1e-14
        noisy = np.flatnonzero(
            np.concatenate(
                [(m.terms[VOLATILITY] != 0) & (m.choices == WAIT) for m in self.scheme.modes]
            )
        )
        down, up = noisy[noisy % count > 0], noisy[noisy % count < count - 1]
        rows = np.concatenate([moves.row[is_move], down, up])
        columns = np.concatenate([moves.col[is_move], down - 1, up + 1])
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), moves.shape)

    def reached(self, starts: np.ndarray, backwards: bool = False) -> np.ndarray:
        """By mode and node: whether the state can get there from the `starts`, or the reverse."""
        if not starts.any():
            return starts
        graph, indices = self.graph.T if backwards else self.graph, np.flatnonzero(starts)
        steps = csgraph.dijkstra(graph, indices=indices, min_only=True)
        return np.isfinite(steps).reshape(starts.shape)

    def endings(self) -> tuple[np.ndarray, np.ndarray]:
        """By mode and node: where it may end as the payments say, and where in some other way."""
        found = np.zeros((2, *self.scheme.values.shape), bool)
        for index, mode in enumerate(self.scheme.modes):
            problem, x = mode.problem, mode.points.x
            for k, action in enumerate(problem.actions):
                if action.to is None:
                    found[int(action.name != self.payments.ending), index] |= mode.choices == k
            for event in problem.events:
                u, waits = problem.controls(x, mode.policy.u), mode.choices == WAIT
                if event.to is None:
                    found[int(event.name != self.payments.ending), index] |= waits & (
                        problem.rate(event, x, u) > 0
                    )
                elif event.move:  # It may land past an end.
                    rows, chances, _, new = event.landings(x, u, None)
                    rows = np.arange(len(x)) if rows is None else rows
                    for side, is_past in enumerate(
                        (new < problem.interval[0], new > problem.interval[1])
                    ):
                        ends = self.system.problems[event.to]
                        if (
                            isinstance(ends.ends[side], Absorbing) or ends.only_jumps_reach[side]
                        ) and (last := ends.actions_at(side)[0]).to is None:
                            own = rows[is_past & (chances > 0)]
                            found[int(last.name != self.payments.ending), index, own] |= waits[own]
        return found[0], found[1]

    def escapes(self) -> np.ndarray:
        """By mode and node: the open ends from which the state takes for ever to come back.

        The payments must be a flow of 1, with no discounting.
        """
        found = np.zeros(self.scheme.values.shape, bool)
        middle = (
            float(np.median(self.policy.solution.pieces[0].targets))
            if self.policy.solution.pieces
            else 0.0
        )
        modes = self.coarse()
        for index, coarse in enumerate(modes):
            for side in range(2):
                if (
                    not coarse.space.is_closed[side]
                    and self.structures[index].actions[-side] is None
                ):
                    cuts = self.structures[index].cuts
                    found[index, -side] = Tail(coarse, side).is_infinite(
                        cuts[-side] if cuts else middle
                    ) or (coarse.has_jumps and drifts_off(modes, index, side))
        return found

    def keep_only(self, is_needed: np.ndarray) -> None:
        """Give the value 0 to each region of waiting that has no node which `is_needed`."""
        for mode, needed, (actions, cuts, _, _) in zip(
            self.scheme.modes, is_needed, self.structures, strict=True
        ):
            regions = np.searchsorted(cuts, self.nodes)[needed & (mode.choices == WAIT)]
            for k in [k for k, each in enumerate(actions) if each is None and k not in regions]:
                actions[k] = nothing = Action("", Term("", 0.0, "x"))
                mode.problem.actions.append(nothing)
        self._set_choices()

    def at_states(self, mode: int, asked: Floats) -> np.ndarray:
        """By mode and node: for each place, a node beside it in its own region."""
        found = np.zeros(self.scheme.values.shape, bool)
        found[mode, self.nodes_beside(mode, asked)] = True
        return found

    def nodes_beside(self, mode: int, asked: Floats) -> np.ndarray:
        """For each place, a node beside it that waits if the place does."""
        actions, cuts, _, _ = self.structures[mode]
        waits = np.array([each is None for each in actions])[np.searchsorted(cuts, asked)]
        right = np.minimum(self.nodes.searchsorted(asked), len(self.nodes) - 1)
        is_alike = (self.scheme.modes[mode].choices[right] == WAIT) == waits
        return np.where(is_alike | (self.nodes[right] == asked), right, np.maximum(right - 1, 0))

    def kinks(self, mode: int) -> list[float]:
        """Where the flow jumps, and where the controls pass from one polynomial to the next."""
        found = [] if self.payments.jump is None else [self.payments.jump]
        for piece in self.policy.solution.regions[mode].parts:
            if isinstance(piece, Collocation) and piece.problem.is_controlled:
                jumps = [each.place for each in piece.switches]  # First, so that they get an edge.
                found += [*jumps, *np.setdiff1d(piece.mesh.edges[1:-1], jumps).tolist()]
        return found

    def coarse(self) -> list[CoarseSolution]:
        """Each mode, with the values that the scheme has now."""
        return CoarseSolution.of_all(self.scheme, self._inner, False)
