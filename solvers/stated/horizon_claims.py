"""With a horizon: the value of other payments under the policy, marched beside V.

Unlike V, it changes in proportion to an error in a threshold. So the node nearest to each threshold
holds the condition at the threshold itself, on the parabola through that node and the next two.
"""

import copy
import math

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from sweep.contract.kernels import Floats
from sweep.stated import Reflecting

from .actions import Action, Outcome
from .horizon_grid import interpolated, on_nodes
from .horizon_payoffs import Payoffs
from .horizon_policy import PolicyAtDate
from .markov_chain import Chain
from .problem import Problem
from .results import NO_SOLUTION, Unresolved
from .scheme import GridValues, Scheme
from .terms import DISCOUNT, FLOW, read_only, spread
from .value_function import Affine, Taken

_DIAGONAL = 2  # A row of the equations has the nodes from two below its own to two above.
_SWEEPS, _SETTLED = 12, 1e-10
_MAX_ACTIONS_AT_ONCE = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class _Values(GridValues):
    """The claim's, where events and actions lead. Every choice is the policy's."""

    policy: PolicyAtDate
    originals: dict[Action, Action]

    def outcome(self, action: Action, x: Floats, taken: Taken = ()) -> Outcome:
        found = self.policy.outcome(self.originals[action], x)
        return found._replace(payoff=spread(action.payoff(x, *found.choices), x))

    def best_at_end(
        self, mode: int, side: int, x: Floats, taken: Taken = ()
    ) -> tuple[Floats, np.ndarray]:
        function = self.policy.scheme.function
        _, best = function.best_at_end(mode, side, x)
        own, found = function.system.problems[mode], np.empty((5, len(x)))
        for k in np.unique(best):
            action = self.system.problems[mode].actions[own.actions.index(own.actions_at(side)[k])]
            found[:, best == k] = self.trace_after(action, x[best == k], taken)
        return found, best


class _Equations:
    """One mode's in one step: bands @ W = constants + the values of wherever they lead."""

    def __init__(self, count: int) -> None:
        self.bands, self.constants = np.zeros((5, count)), np.zeros(count)
        self._leads: list[tuple[np.ndarray | slice, Floats | float, Affine]] = []

    def clear(self, nodes: np.ndarray | slice) -> None:
        """Make these rows W = 0."""
        self.bands[:, nodes], self.constants[nodes] = 0.0, 0.0
        self.bands[_DIAGONAL, nodes] = 1.0

    def lead(self, nodes: np.ndarray | slice, weights: Floats | float, to: Affine) -> None:
        """Add values elsewhere to the right sides of these rows."""
        self.constants[nodes] += weights * to.constant
        self._leads.append((nodes, weights, to))

    def factor(self) -> None:
        """Call it once all rows are set."""
        count = len(self.constants)
        self._sizes = np.abs(self.bands).max(axis=0)
        stored = np.zeros((7, count + 4), order="F")
        for k, band in enumerate(self.bands / self._sizes):
            stored[6 - k, k : k + count] = band
        self._factors, self._pivots, _ = lapack.dgbtrf(stored[:, 2:-2], 2, 2)

    def solve(self, vector: Floats) -> Floats:
        """Given the unknowns of all modes."""
        right = self.constants.copy()
        for nodes, weights, affine in self._leads:
            right[nodes] += weights * affine.linear(vector)
        found: Floats = lapack.dgbtrs(self._factors, 2, 2, right / self._sizes, self._pivots)[0]
        return found


class ClaimValue:
    """On the nodes of a scheme. `refinement` is as for a `Chain`."""

    def __init__(self, payoffs: Payoffs, scheme: Scheme, refinement: int) -> None:
        self._payoffs, self._points, self._space = payoffs, scheme.points, scheme.space
        self._system = system = copy.copy(scheme.system)
        system.problems = [copy.copy(each) for each in payoffs.problems]
        self._function = _Values(system, scheme.space, scheme.points)
        self._function.parts, self._function.originals = refinement, {}
        self._paid: dict[Action, Action] = {}
        for problem, own in zip(system.problems, scheme.system.problems, strict=True):
            # What it costs the agent to be held back is no payment of the claim.
            problem.ends = [Reflecting() if isinstance(e, Reflecting) else e for e in own.ends]
            self._paid |= dict(zip(own.actions, problem.actions, strict=True))
        self._function.originals = {paid: own for own, paid in self._paid.items()}
        self._chains = [Chain(each, scheme.points, refinement) for each in system.problems]
        system.clock.date = system.horizon
        self._values = np.array([on_nodes(p.terminal, scheme.points.x) for p in system.problems])
        self._earlier = self._values

    def follow(self, policy: PolicyAtDate) -> None:
        """Take the step that the scheme has just taken."""
        step, values = policy.step, self._values
        if step.date > self._payoffs.until + 1e-14 * self._system.horizon:
            return
        self._function.policy = policy
        if self._payoffs.is_dated:
            self._function.forget()
        equations = [self._equations(each, policy) for each in self._system.problems]
        is_smooth = step.gains is None and step.before
        self._values = self._solve(equations, 2 * values - self._earlier if is_smooth else values)
        self._earlier = values
        if step.gains is not None:
            self._spread_jumps(policy, values)

    def _equations(self, problem: Problem, policy: PolicyAtDate) -> _Equations:
        (s, x, _, _), index, step = self._points, problem.index, policy.step
        found, waits = _Equations(len(x)), np.ones(len(x), bool)
        if step.gains is None and problem.may_wait:
            self._set_waiting(found, problem, policy)
        else:
            found.bands[_DIAGONAL], found.constants[:] = 1.0, self._values[index]
        actions, cuts, _, _ = policy.structures[index]
        # The first node of each region. That nearest to a threshold acts.
        places = np.interp(cuts, s, np.arange(len(s)))
        starts = [
            round(place) + (right is None)
            if step.gains is None and None in (left, right)
            else math.floor(place) + 1
            for place, left, right in zip(places, actions, actions[1:], strict=False)
        ]
        spans = list(zip([0, *starts], [*starts, len(x)], strict=True))
        for action, (first, stop) in zip(actions, spans, strict=True):
            waits[first:stop] &= action is None
        taken: dict[Action, np.ndarray] = {}
        for action, (first, stop) in zip(actions, spans, strict=True):
            if action:
                taken.setdefault(self._paid[action], np.zeros(len(x), bool))[first:stop] = True
        for side in range(2):
            action = policy.action_at_end(index, side)
            if action and not problem.only_jumps_reach[side]:
                for nodes in taken.values():
                    nodes[-side] = False
                taken.setdefault(self._paid[action], np.zeros(len(x), bool))[-side] = True
                waits[-side] = False
        edges = []
        for k, cut in enumerate(cuts if step.gains is None else ()):
            way, action = (1, actions[k]) if actions[k + 1] is None else (-1, actions[k + 1])
            near = starts[k] - (way > 0) + way * np.arange(3)
            if action and near.min() >= 0 and near.max() < len(x) and waits[near[1:]].all():
                own = self._paid[action]
                if taken[own][near[0]] and own.direction in (0, way):
                    taken[own][near[0]] = False
                    edges.append((own, near, cut))
        for action, nodes in taken.items():
            self._set_acting(found, action, np.flatnonzero(nodes))
        for edge in edges:
            self._set_threshold(found, *edge)
        for event in problem.events if step.gains is None and problem.may_wait else ():
            u = policy.modes[index].policy.u
            rates = np.where(waits, problem.rate(event, x, u), 0.0)
            found.lead(slice(None), rates, self._function.rows_of(event, x, u))
        found.factor()
        return found

    def _set_waiting(self, found: _Equations, problem: Problem, policy: PolicyAtDate) -> None:
        x, index, step = self._points.x, problem.index, policy.step
        u = policy.modes[index].policy.u
        terms = problem.own_terms(x, u)
        if problem.running[FLOW].takes(0) and not problem.domain:
            terms[FLOW] = on_nodes(problem.running[FLOW], x, u)
        for event in problem.events:
            terms[DISCOUNT] += problem.rate(event, x, u)
        terms[DISCOUNT] += step.rate
        terms[FLOW] += step.last * self._values[index] + step.before * self._earlier[index]
        down, up, kill, found.constants[:] = self._chains[index].rows(terms)
        found.bands[1:4] = -down, down + up + kill, -up

    def _set_acting(self, found: _Equations, action: Action, nodes: np.ndarray) -> None:
        x = self._points.x
        if action.direction:  # There is no node to push to past the last.
            nodes = nodes[(nodes + action.direction >= 0) & (nodes + action.direction < len(x))]
        if not len(nodes):
            return
        found.clear(nodes)
        if action.direction:
            here, there = x[nodes], x[nodes + action.direction]
            found.bands[_DIAGONAL + action.direction, nodes] = -1.0
            found.constants[nodes] = action.payoff((here + there) / 2) * np.abs(there - here)
        else:
            self._lead(found, action, nodes, x[nodes])

    def _set_threshold(
        self, found: _Equations, action: Action, near: np.ndarray, cut: float
    ) -> None:
        """At a barrier the slope is given, and at any other threshold the value."""
        place, node = self._space.at(np.array([cut])).x, near[:1]
        nodes = self._points.x[near]
        gaps, others = place[0] - nodes, np.array([[1, 2], [0, 2], [0, 1]])
        spans = (nodes[:, None] - nodes[others]).prod(axis=1)
        found.clear(node)
        if action.direction:
            weights = gaps[others].sum(axis=1) / spans
            found.constants[node] = -action.direction * action.payoff(place)
        else:
            weights = gaps[others].prod(axis=1) / spans
            self._lead(found, action, node, place)
        found.bands[_DIAGONAL + near - node, node] = weights

    def _lead(self, found: _Equations, action: Action, nodes: np.ndarray, x: Floats) -> None:
        function = self._function
        found.lead(nodes, 1.0, function.affine(function.trace_after(action, read_only(x))))

    def _solve(self, equations: list[_Equations], guess: Floats) -> Floats:
        """By sweeps over the modes, and if a step is too long for those, by GMRES on them."""

        def swept(values: Floats) -> Floats:
            values = values.reshape(guess.shape).copy()
            for index in self._system.order:
                values[index] = equations[index].solve(values.ravel())
            return values.ravel()

        values = guess.ravel()
        for _ in range(_SWEEPS):
            before, values = values, swept(values)
            sizes = np.abs(values) + 1e-3 * np.median(np.abs(values)) + 1e-12 * np.abs(values).max()
            if not self._system.is_cyclic or not (np.abs(values - before) > _SETTLED * sizes).any():
                return values.reshape(guess.shape)
        after = swept(values)
        matrix = LinearOperator(
            (len(values),) * 2,
            lambda v: v - (swept(values + v * sizes) - after) / sizes,
            dtype=float,
        )
        change, failure = gmres(
            matrix, (after - values) / sizes, rtol=1e-7, atol=_SETTLED, restart=80, maxiter=5
        )
        if failure:
            raise Unresolved(NO_SOLUTION)
        return (values + change * sizes).reshape(guess.shape)

    def _spread_jumps(self, policy: PolicyAtDate, waiting: Floats) -> None:
        """As `jump_corrections`, at the thresholds of actions that are taken at once."""
        s, corrections = self._points.s, np.zeros(waiting.shape)
        for index, (actions, cuts, _, nodes) in enumerate(policy.structures):
            gains = self._values[index] - waiting[index]
            for k, (cut, node) in enumerate(zip(cuts, nodes, strict=True)):
                is_push = any(each and self._paid[each].direction for each in actions[k : k + 2])
                if 0 < node < len(s) - 2 and not is_push:
                    left, width, right = np.diff(s[node - 1 : node + 3])
                    share, amount = (cut - s[node]) / width, (gains[node + 1] - gains[node]) * width
                    corrections[index, node] += amount * (1 - share) ** 2 / (left + width)
                    corrections[index, node + 1] -= amount * share**2 / (width + right)
        self._values = self._values + corrections

    def result(self, mode: int, x: Floats, policy: PolicyAtDate, depth: int = 0) -> Floats:
        """At any states, at the date of this policy, which must be the last one followed."""
        self._function.policy = policy
        low, high = self._system.interval
        s, places = self._points.s, self._space.locate(np.clip(x, low, high))
        actions, cuts, _, _ = policy.structures[mode]
        edges = np.maximum.accumulate([s[0], *cuts, s[-1]])
        regions, found = edges[1:-1].searchsorted(places), np.empty(len(x))
        for k in np.unique(regions):
            own = regions == k
            if action := actions[k]:
                barrier = self._space.at(edges[[k + (action.direction > 0)]]).x
                found[own] = self._after(self._paid[action], x[own], barrier, policy, depth)
            else:
                first, last = np.interp(edges[k : k + 2], s, np.arange(len(s))).round().astype(int)
                nodes = slice(first, last + 1)
                found[own] = interpolated(s[nodes], self._values[[mode], nodes], places[own])[0]
        return found

    def _after(
        self, action: Action, x: Floats, barrier: Floats, policy: PolicyAtDate, depth: int
    ) -> Floats:
        if depth > _MAX_ACTIONS_AT_ONCE:
            raise Unresolved(f"`{action.name}` is taken again and again, with no time between")
        if not action.direction:
            outcome = self._function.outcome(action, read_only(x))
            low, high = self._system.interval
            if action.to is None or not ((low < outcome.x) & (outcome.x < high)).all():
                self._function.update(self._values.ravel())
                return self._function.after(action, read_only(x))
            return outcome.payoff + self.result(action.to, outcome.x, policy, depth + 1)
        assert action.to is not None
        along = read_only((x[:, None] + (barrier - x)[:, None] * (_NODES + 1) / 2).ravel())
        price = spread(action.payoff(along), along).reshape(len(x), -1) @ _WEIGHTS / 2
        if barrier[0] in self._points.x[[0, -1]]:
            rest = self._values[action.to, -int(action.direction > 0)]
        else:
            step = 1e-9 * action.direction * self._space.at(self._space.locate(barrier)).stretch
            rest = self.result(action.to, barrier + step, policy, depth + 1)
        found: Floats = price * np.abs(barrier - x) + rest
        return found
