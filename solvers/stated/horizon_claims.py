"""With a horizon: the value of other payments under the policy, marched beside V.

Unlike V, it changes in proportion to an error in a threshold. So the node nearest to each threshold
holds the condition at the threshold itself, on the parabola through that node and the next two.
"""

import copy
import functools
import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from sweep.contract.kernels import Floats
from sweep.stated import Reflecting

from .actions import Action, Outcome
from .horizon_grid import interpolated, jump_corrections, on_nodes
from .horizon_payoffs import Payoffs
from .horizon_policy import PolicyAtDate
from .markov_chain import Chain
from .problem import Problem
from .results import NO_SOLUTION, Unresolved
from .scheme import WAIT, GridValues, Scheme
from .structure import Structure
from .terms import DISCOUNT, FLOW, VOLATILITY, read_only, spread
from .value_function import Affine, Taken

_DIAGONAL = 2  # A row of the equations has the nodes from two below its own to two above.
_SWEEPS, _SWEEPS_WITH_LAWS = 12, 400  # Worth making in place of one sparse solve.
_SETTLED = 1e-9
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

    def rows(self, first: int, size: int) -> tuple[sparse.csr_array, Floats]:
        """The matrix and right side, where its nodes are those from the `first` of all unknowns."""
        count = len(self.constants)
        nodes = np.arange(count)
        columns = np.clip(nodes + np.arange(-2, 3)[:, None], 0, count - 1) + first
        parts = [(np.tile(nodes, 5), columns.ravel(), self.bands.ravel())]
        for own, weights, affine in self._leads:
            rows, columns, entries = affine.entries()
            parts.append((nodes[own][rows], columns, -entries * (weights + 0 * nodes[own])[rows]))
        rows, columns, entries = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((entries / self._sizes[rows], (rows, columns)), (count, size))
        matrix.eliminate_zeros()
        return matrix, self.constants / self._sizes


def _shares(s: Floats, cut: float, node: int) -> Floats:
    """Of a jump at a cut: what to add to the node on its left, and to that on its right."""
    left, width, right = np.diff(s[node - 1 : node + 3])
    share = (cut - s[node]) / width
    return width * np.array([(1 - share) ** 2 / (left + width), -(share**2) / (width + right)])


class ClaimValue:
    """On the nodes of a scheme. `refinement` is as for a `Chain`."""

    def __init__(self, payoffs: Payoffs, scheme: Scheme, refinement: int, asked: Floats) -> None:
        self._central = np.minimum(scheme.points.s.searchsorted(asked), len(scheme.points.s) - 1)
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
        x, index = self._points.x, problem.index
        found, waits = _Equations(len(x)), policy.step.gains is None and problem.may_wait
        if waits:
            self._set_waiting(found, problem, policy)
        else:
            found.bands[_DIAGONAL], found.constants[:] = 1.0, self._values[index]
        choices, edges = self._choices(problem, policy)
        for event in problem.events if waits else ():
            rates = (choices == WAIT) * policy.mixed(index, functools.partial(problem.rate, event))
            u = policy.modes[index].policy.u
            found.lead(slice(None), rates, self._function.rows_of(event, x, u))
        for near, cut in edges:
            self._set_threshold(found, problem.actions[choices[near[0]]], near, cut)
            choices[near[0]] = WAIT
        for choice in np.unique(choices[choices != WAIT]):
            self._set_acting(found, problem.actions[choice], np.flatnonzero(choices == choice))
        if policy.step.gains is None:
            self._share_between_actions(found, policy.structures[index])
        found.factor()
        return found

    def _share_between_actions(self, found: _Equations, structure: Structure) -> None:
        """As `jump_corrections`, where one action gives way to another."""
        (s, x, _, _), (actions, cuts, _, nodes) = self._points, structure
        for left, right, cut, node in zip(actions, actions[1:], cuts, nodes, strict=False):
            if left and right and not (left.direction or right.direction) and 0 < node < len(s) - 2:
                pair, shares = np.array([node, node + 1]), _shares(s, cut, node)
                self._lead(found, self._paid[right], pair, x[pair], shares)
                self._lead(found, self._paid[left], pair, x[pair], -shares)

    def _choices(
        self, problem: Problem, policy: PolicyAtDate
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, float]]]:
        """The choice at each node; and each threshold's three nodes, from the one that acts."""
        s, (actions, cuts, _, _) = self._points.s, policy.structures[problem.index]
        own = [
            WAIT if each is None else problem.actions.index(self._paid[each]) for each in actions
        ]
        choices, edges = np.full(len(s), own[0]), []
        for k, place in enumerate(np.interp(cuts, s, np.arange(len(s)))):
            first = math.floor(place) + 1
            if policy.step.gains is None and WAIT in own[k : k + 2]:
                way, choice = (1, own[k]) if own[k + 1] == WAIT else (-1, own[k + 1])
                direction = problem.actions[choice].direction
                # A slope is most accurate at the middle one of the three.
                node = min(max(round(place) - way * (direction == way), 0), len(s) - 1)
                first = node + (way > 0)
                if direction != -way:
                    edges.append((node + way * np.arange(3), cuts[k], choice))
            choices[first:] = own[k + 1]
        for side in range(2):
            action = policy.action_at_end(problem.index, side)
            if action and not problem.only_jumps_reach[side]:
                choices[-side] = problem.actions.index(self._paid[action])
        return choices, [
            (near, cut)
            for near, cut, choice in edges
            if 0 <= near[2] < len(s) and choices[near].tolist() == [choice, WAIT, WAIT]
        ]

    def _set_waiting(self, found: _Equations, problem: Problem, policy: PolicyAtDate) -> None:
        x, index, step = self._points.x, problem.index, policy.step

        def terms_at(x: Floats, u: Floats) -> Floats:
            terms = problem.own_terms(x, u)
            terms[VOLATILITY] **= 2
            terms[DISCOUNT] += sum(problem.rate(each, x, u) for each in problem.events)
            return terms

        terms = policy.mixed(index, terms_at)
        terms[VOLATILITY] **= 0.5
        if not problem.domain:
            terms[FLOW] += jump_corrections(problem.running[FLOW], x, policy.modes[index].policy.u)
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

    def _lead(
        self,
        found: _Equations,
        action: Action,
        nodes: np.ndarray,
        x: Floats,
        weights: Floats | float = 1.0,
    ) -> None:
        function = self._function
        found.lead(nodes, weights, function.affine(function.trace_after(action, read_only(x))))

    def _solve(self, equations: list[_Equations], guess: Floats) -> Floats:
        """By sweeps over the modes, or if a step is too long for those, by one sparse solve."""
        values, system, change = guess.copy(), self._system, math.inf
        has_laws = any(event.law for each in system.problems for event in each.events)
        for left in range(_SWEEPS_WITH_LAWS if has_laws else _SWEEPS, 0, -1):
            before, earlier = values.copy(), change
            for index in system.order:
                values[index] = equations[index].solve(values.ravel())
            if not system.is_cyclic:
                return values
            sizes = np.abs(values) + np.abs(values[:, self._central]).max() + 1e-250
            change = (np.abs(values - before) / sizes).max()
            ratio = min(change / earlier, 1.0)
            if change <= _SETTLED * (1 - ratio):
                return values
            if change * ratio**left > _SETTLED:
                break
        count = values.shape[1]
        parts = [each.rows(k * count, values.size) for k, each in enumerate(equations)]
        matrix = sparse.vstack([each for each, _ in parts], "csc")
        try:  # Pivots near the diagonal keep each value's own digits, though they span decades.
            factors = splu(matrix, "NATURAL" if has_laws else "MMD_AT_PLUS_A", 1e-3)
        except RuntimeError:
            raise Unresolved(NO_SOLUTION) from None
        found: Floats = factors.solve(np.concatenate([each for _, each in parts]))
        return found.reshape(values.shape)

    def _spread_jumps(self, policy: PolicyAtDate, waiting: Floats) -> None:
        """As `jump_corrections`, at the thresholds of actions that are taken at once."""
        s, corrections = self._points.s, np.zeros(waiting.shape)
        for index, (actions, cuts, _, nodes) in enumerate(policy.structures):
            gains = self._values[index] - waiting[index]
            for k, (cut, node) in enumerate(zip(cuts, nodes, strict=True)):
                is_push = any(each and self._paid[each].direction for each in actions[k : k + 2])
                if 0 < node < len(s) - 2 and not is_push:
                    jump = gains[node + 1] - gains[node]
                    corrections[index, node : node + 2] += jump * _shares(s, cut, node)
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
            rest = self._values[action.to, -int(barrier[0] == self._points.x[-1])]
        else:
            step = 1e-9 * action.direction * self._space.at(self._space.locate(barrier)).stretch
            rest = self.result(action.to, barrier + step, policy, depth + 1)
        found: Floats = price * np.abs(barrier - x) + rest
        return found
