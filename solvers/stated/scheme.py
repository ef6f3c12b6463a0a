"""The monotone scheme for all modes together, solved by policy iteration.

A policy is improved one mode at a time, by solving that mode's stopping problem exactly with the
values of wherever it leads held fixed. It is then valued by one sparse solve over all modes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from sweep.contract.kernels import EPSILON, Floats
from sweep.stated import Absorbing

from .actions import Action, Outcome
from .controls import ControlSearch, Policy
from .coordinate import Points, Space
from .markov_chain import ACTION_LOSS, UNAVAILABLE, Chain, push_losses
from .problem import Problem, System
from .results import NO_SOLUTION, Infinite, Unresolved
from .terms import DISCOUNT, FLOW, spread
from .value_function import (
    BEYOND,
    START,
    WEIGHT,
    WITHIN,
    Basis,
    Taken,
    ValueFunction,
    best_candidates,
)

WAIT = -1  # The choice at a node where no action is taken. Others index the mode's actions.

_MAX_ITERATIONS = 100
_CLEAR_GAIN = 1e-10  # Relative. Far out an action's cost is lost in rounding, and it must not tie.
_CIRCLE_COST = 100 * ACTION_LOSS
_SWEEPS_IN_A_STEP = 6  # In a short step of time, sweeps converge without the sparse solve.
_SETTLED = 1e-9  # The relative change at which they have.


class GridValues(ValueFunction):
    """Linear between the nodes, which every mode shares."""

    basis = Basis(np.array([0.0, 1.0]), np.array([-1.0, 1.0]))

    def __init__(self, system: System, space: Space, points: Points) -> None:
        self._x = points.x
        super().__init__(system, space, np.zeros(len(system.problems) * len(points.x)))

    def _trace_inside(self, mode: int, x: Floats, taken: Taken) -> Floats:
        nodes, found = self._x, np.zeros((5, len(x)))
        cell = nodes[1:-1].searchsorted(x)
        within = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
        found[START], found[WEIGHT] = mode * len(nodes) + cell, 1.0
        found[WITHIN] = np.minimum(np.maximum(within, 0.0), 1.0)
        found[BEYOND] = np.sign(within - found[WITHIN])
        return found

    def _trace_past(self, mode: int, side: int, x: Floats, taken: Taken) -> Floats:
        if (x == self.system.interval[side]).all():  # The end is a node, with its own choice.
            return self._trace_inside(mode, x, taken)
        return super()._trace_past(mode, side, x, taken)

    def _best_targets(self, action: Action, x: Floats, taken: Taken) -> Outcome:
        assert action.to is not None
        values = self.vector.reshape(-1, len(self._x))[action.to]
        best, worth = best_candidates(action, x, self._x, values)
        targets = self._x[best]
        for limit in action.control_limits(x)[:, 0]:
            other = spread(action.payoff(x, limit), x) + np.interp(limit, self._x, values)
            is_better = (other > worth) & (self._x[0] <= limit) & (limit <= self._x[-1])
            targets, worth = np.where(is_better, limit, targets), np.where(is_better, other, worth)
        payoff = np.where(worth > -np.inf, action.payoff(x, targets), -np.inf)
        return Outcome(payoff, targets, targets[None], np.zeros((1, len(x))))


class ModeScheme:
    """One mode's part of the scheme: its chain, its controls and its choices."""

    def __init__(self, problem: Problem, points: Points, refinement: int) -> None:
        self.problem, self.points = problem, points
        self.chain = Chain(problem, points, refinement)
        self.choices = np.full(len(points.x), WAIT)
        self.policy = Policy(*np.empty((2, 0, len(points.x))))
        self.set_date()

    def set_date(self) -> None:
        """Drop what was worked out at another date."""
        self.search = ControlSearch(self.problem, self.points)
        self._final_payoffs: dict[Action, Floats] = {}
        self._best: np.ndarray | None = None  # The best action at each node, if that is fixed.

    def set_policy(self, policy: Policy) -> None:
        """Take these controls, as far as their limits allow."""
        self.policy = Policy(self.search.clipped(policy.u), policy.step)
        self.refresh()

    def refresh(self) -> None:
        """Work out the terms again, since they depend on the values through events."""
        self.terms = self.problem.terms(self.points.x, self.policy.u)

    def reply(self, values: Floats | None, rate: float, source: Floats | None) -> Floats:
        """The best values given the present ones. With none, only actions that end it all count."""
        problem, chain = self.problem, self.chain
        if problem.events:
            self.refresh()
        best = self.set_payoffs(values is not None)
        if not problem.may_wait:
            self.choices, chain.margin[:] = best, 1.0
            return self._unbiased(np.where(chain.payoff > UNAVAILABLE, chain.payoff, 0.0))
        pushed, pushes = np.full(len(best), WAIT), None
        if problem.pushes and values is not None:
            pushed, pushes = self._best_pushes(values, rate, source)
        found = chain.solve(self.terms, rate, source, pushes)
        self._set_choices(found, best, pushed)
        return self._unbiased(found)

    def _unbiased(self, values: Floats) -> Floats:
        """Along a chain of actions the bias would add up, and turning back would seem better."""
        if not self.problem.successors:
            return values
        leads_on = [each.to is not None and not each.direction for each in self.problem.actions]
        return values + _CLEAR_GAIN * np.abs(values) * np.array([*leads_on, False])[self.choices]

    def march(self, values: Floats, steps: int) -> Floats:
        """From the final `values` over the whole horizon, if nothing changes or leads elsewhere."""
        best = self.set_payoffs(may_lead_on=False)
        if not self.problem.may_wait:
            return self.reply(None, 0.0, None)
        found = self.chain.march(self.terms, values, self.problem.horizon, steps)
        self._set_choices(found, best, np.full(len(best), WAIT))
        return found

    def _set_choices(self, values: Floats, best: np.ndarray, pushed: np.ndarray) -> None:
        self.choices = np.where(values <= self.chain.payoff, best, pushed)
        for side, end in enumerate(self.problem.ends):
            if isinstance(end, Absorbing) and pushed[-side] == WAIT:
                self.choices[-side] = best[-side]

    def set_payoffs(self, may_lead_on: bool) -> np.ndarray:
        """Give the chain the worth of the best action at each node, and return which that is."""
        problem, chain, x = self.problem, self.chain, self.points.x
        if self._best is not None:
            return self._best
        payoff, best = np.full(len(x), -np.inf), np.full(len(x), WAIT)
        at_ends = [(-np.inf, WAIT)] * 2
        for index, action in enumerate(problem.actions):
            if action.direction or (action.to is not None and not may_lead_on):
                continue
            if action.side is None:
                worth = self._worth(action, x)
                payoff, best = np.fmax(payoff, worth), np.where(worth > payoff, index, best)
            elif not problem.only_jumps_reach[action.side]:
                worth = self._worth(action, x[[-action.side]])
                at_ends[action.side] = max(at_ends[action.side], (float(worth[0]), index))
        for side, (at_end, index) in enumerate(at_ends):
            if at_end > payoff[-side]:
                best[-side] = index
            at_end = max(at_end, payoff[-side])
            if isinstance(problem.ends[side], Absorbing):
                chain.ends[side, 1] = at_end if at_end > UNAVAILABLE else 0.0
            else:
                payoff[-side] = at_end
        chain.payoff = np.maximum(payoff, UNAVAILABLE) if payoff.max() > -np.inf else payoff
        if all(each.to is None or each.direction for each in problem.actions):
            self._best = best
        return best

    def _worth(self, action: Action, x: Floats) -> Floats:
        if action.to is not None:
            worth = self.problem.worth(action, x)
            return worth - _CLEAR_GAIN * np.abs(worth)
        if action not in self._final_payoffs:
            self._final_payoffs[action] = self.problem.worth(action, x)
        return self._final_payoffs[action]

    def push_payoffs(self, action: Action) -> Floats:
        """What a singular control pays for a push to the next node. There is none past the last."""
        x, found = self.points.x, np.full(len(self.points.x), -np.inf)
        paid = action.payoff((x[1:] + x[:-1]) / 2) * (x[1:] - x[:-1])
        found[slice(None, -1) if action.direction > 0 else slice(1, None)] = paid
        return found

    def _best_pushes(
        self, values: Floats, rate: float, source: Floats | None
    ) -> tuple[np.ndarray, tuple[np.ndarray, Floats]]:
        """Where a push beats a step of waiting. A tie keeps the present choice."""
        gains = self.chain.gains(self.terms, values) - rate * values
        totals = np.abs(self.chain.rows(self.terms)[:3]).sum(axis=0) + rate
        best = (gains if source is None else gains + source) / np.maximum(totals, 1e-300)
        noise = 8 * EPSILON * np.abs(values)
        pushed, directions, paid = np.full(len(values), WAIT), np.zeros(len(values)), 0 * values
        for action in self.problem.pushes:
            index, payoffs = self.problem.actions.index(action), self.push_payoffs(action)
            gain = np.roll(values, -action.direction) - values + payoffs
            is_better = gain + np.where(self.choices == index, noise, -noise) > best
            pushed[is_better], directions[is_better] = index, action.direction
            paid[is_better], best[is_better] = payoffs[is_better], gain[is_better]
        return pushed, (directions, paid)

    def improve_controls(self, values: Floats, may_grow: np.ndarray | None) -> None:
        """Try the best controls for the central slope, and for each one-sided slope.

        A negative discount rate is allowed only where it `may_grow`, if that is given.
        """
        problem, policy = self.problem, self.policy
        if problem.events:
            self.set_date()
            self.refresh()
        slopes, search = self.chain.slopes(values), self.search
        found, trial = [], Policy(policy.u.copy(), policy.step)
        if problem.best_control is None:
            search.global_search(slopes, trial, self.terms.copy())
        for row, rounds in ((1, 5), (3, 2), (4, 2)):
            slopes[1] = slopes[row]
            search.choose(slopes, trial, rounds)
            found.append(trial.u)
            trial = Policy(found[0], policy.step.copy())
        others = np.hstack(found)
        other_terms = search.terms(others)
        problem.exclude_dominated(self.points.x, other_terms)
        if may_grow is not None:
            other_terms[FLOW, (other_terms[DISCOUNT] < 0) & ~np.tile(may_grow, 3)] = -np.inf
        self.chain.improve(values, self.terms, policy.u, other_terms, others)

    def equations(
        self, rate: float, source: Floats | None
    ) -> tuple[list[tuple[np.ndarray, np.ndarray, Floats]], Floats]:
        """Its rows of P, as entries, and of b, where V = P V + b under the policy of all modes."""
        problem, x, values = self.problem, self.points.x, self.problem.values
        u, count, waits = problem.controls(x, self.policy.u), len(x), self.choices == WAIT
        nodes, offset = np.arange(count), problem.index * count
        entries, constants, present = [], np.zeros(count), values.vector[offset:][:count]
        if waits.any():
            affines = [values.rows_of(event, x, u) for event in problem.events]
            terms = problem.terms(x, self.policy.u, [each.constant for each in affines])
            down, up, kill, flow = self.chain.rows(terms)
            shares = np.where(
                waits,
                1 / np.where(kill + down + up + rate != 0, kill + down + up + rate, 1e-300),
                0.0,
            )
            constants = np.where(waits, shares * (flow if source is None else flow + source), 0.0)
            entries += [(nodes[1:], offset + nodes[:-1], (shares * down)[1:])]
            entries += [(nodes[:-1], offset + nodes[1:], (shares * up)[:-1])]
            for event, affine in zip(problem.events, affines, strict=True):
                rows, columns, weights = affine.entries()
                entries.append(
                    (rows, columns, weights * (shares * problem.rate(event, x, u))[rows])
                )
        for index in np.unique(self.choices[~waits]):
            action, own = problem.actions[index], np.flatnonzero(self.choices == index)
            if action.direction:
                constants[own] = self.push_payoffs(action)[own]
                directions = np.array([each.direction for each in problem.actions] + [0])[
                    self.choices
                ]
                entries.append(
                    (own, offset + own + action.direction, 1 - push_losses(directions)[own])
                )
                continue
            affine = values.affine(values.trace_after(action, x[own]))
            rows, columns, weights = affine.entries()
            # The loss would raise a negative value, and a circle of actions could then escape it.
            constants[own] = affine.constant + _CIRCLE_COST * np.fmin(present[own], 0)
            entries.append((own[rows], columns, (1 - ACTION_LOSS) * weights))
        return [(offset + rows, columns, weights) for rows, columns, weights in entries], constants


class Scheme:
    """`refinement` is as for a `Chain`."""

    def __init__(self, system: System, space: Space, nodes: Floats, refinement: int = 1) -> None:
        self.system, self.space, self.points = system, space, space.at(nodes)
        self.function = GridValues(system, space, self.points)
        self.function.parts = refinement
        self.modes = [
            ModeScheme(each.given(self.function), self.points, refinement)
            for each in system.problems
        ]

    @property
    def values(self) -> Floats:
        """By mode and node."""
        return self.function.vector.reshape(len(self.modes), -1)

    @values.setter
    def values(self, values: Floats) -> None:
        self.function.update(values.ravel())

    def set_date(self, date: float) -> None:
        """Evaluate the model at another date from now on."""
        if self.system.is_dated:
            self.system.clock.date = date
            self.function.forget()
            for mode in self.modes:
                mode.set_date()
                mode.set_policy(mode.policy)

    def start(self, rate: float = 0.0, sources: Floats | None = None) -> None:
        """A first guess, from the actions that need no other value."""
        self._sweep(rate, sources, is_first=True)

    def choose_actions(
        self, rate: float = 0.0, sources: Floats | None = None, is_short: bool = False
    ) -> None:
        """Find the best actions and their values, for the present controls.

        A step in time adds a `rate` and `sources`, and may be `short` against all other times.
        """
        system = self.system
        if not (system.is_cyclic or system.has_pushes):
            self._sweep(rate, sources)
            return
        for number in range(_MAX_ITERATIONS):
            before, choices = self.values, [mode.choices for mode in self.modes]
            self._sweep(rate, sources)
            if system.is_cyclic and not (is_short and number < _SWEEPS_IN_A_STEP):
                self.evaluate(rate, sources)
            change, size = np.abs(self.values - before), np.abs(before)
            if is_short:
                size += 1e-3 * np.abs(before[:, ::8]).mean()
            is_same = all((a == b.choices).all() for a, b in zip(choices, self.modes, strict=True))
            # A barrier moves for very little gain.
            least = 1e-14 if system.has_pushes and not is_short else _SETTLED
            if is_same and not is_short:
                least = 1e-4 if len(self.modes) == 1 else _SETTLED
            is_exact = number and is_same and not (is_short or self._has_targets)
            if is_exact or not (change > (least) * size).any():
                return

    @property
    def _has_targets(self) -> bool:
        return any(each.has_target for mode in self.modes for each in mode.problem.actions)

    def _sweep(self, rate: float, sources: Floats | None, is_first: bool = False) -> None:
        values = self.values.copy()
        for index in self.system.order:
            source = None if sources is None else sources[index]
            own = None if is_first else values[index]
            values[index] = self.modes[index].reply(own, rate, source)
            self.values = values

    def transitions(
        self, rate: float = 0.0, sources: Floats | None = None
    ) -> tuple[sparse.coo_array, Floats]:
        """P and b in V = P V + b, under the present policy."""
        parts = [
            mode.equations(rate, None if sources is None else sources[index])
            for index, mode in enumerate(self.modes)
        ]
        constants = np.concatenate([each for _, each in parts])
        rows, columns, weights = map(
            np.concatenate, zip(*(entry for entries, _ in parts for entry in entries), strict=True)
        )
        kept, size = np.flatnonzero(weights), len(constants)
        return sparse.coo_array(
            (weights[kept], (rows[kept], columns[kept])), (size, size)
        ), constants

    def evaluate(self, rate: float = 0.0, sources: Floats | None = None) -> tuple[SuperLU, Floats]:
        """Set the values to those of the present policy. Returns I - P, factored, and b."""
        moves, constants = self.transitions(rate, sources)
        nodes = np.arange(len(constants))
        # Nothing is discounted in a long-run average, so far out a pivot may vanish.
        is_average = moves.data.min(initial=0) < -1e-9
        places = np.concatenate([moves.row, nodes]), np.concatenate([moves.col, nodes])
        matrix = sparse.csc_array(
            (np.concatenate([-moves.data, np.full(len(nodes), 1 + 1e-13 * is_average)]), places)
        )
        is_banded = len(self.modes) == 1 and self.system.has_laws
        try:
            # Pivots on the diagonal keep each value's own digits, though they span decades.
            order = "NATURAL" if is_banded else "MMD_AT_PLUS_A"
            least = 1e-3 if is_average else 1e-9
            factors = splu(matrix, order, diag_pivot_thresh=least, relax=1, panel_size=1)
        except RuntimeError:
            raise Unresolved(NO_SOLUTION) from None
        self.values = factors.solve(constants)
        return factors, constants

    def require_no_endless_actions(self, inner: slice) -> None:
        """Raise `Invalid` if, from an inner node, actions follow each other without end."""
        count = len(self.points.x)
        following = np.full(self.values.size + 1, self.values.size)  # The last means none.
        for mode in self.modes:
            for index in np.unique(mode.choices[mode.choices != WAIT]):
                action, own = mode.problem.actions[index], np.flatnonzero(mode.choices == index)
                nodes = mode.problem.index * count + own
                if action.direction:
                    following[nodes] = nodes + action.direction
                elif action.to is not None:
                    trace = self.function.trace_after(action, self.points.x[own])
                    nearest = np.round(trace[START] + trace[WITHIN]).astype(int)
                    is_new = (trace[WEIGHT] != 0) & (
                        (nearest != nodes) | (trace[BEYOND] != 0) | action.has_target
                    )
                    following[nodes[is_new]] = nearest[is_new]
        for _ in range(len(following).bit_length()):
            following = following[following]
        ends = following[:-1].reshape(-1, count)[:, inner]
        for end in ends[ends < self.values.size][:1]:
            mode = self.modes[end // count]
            name = mode.problem.actions[mode.choices[end % count]].name
            if self.values.flat[end] < 0:
                raise Unresolved(f"`{name}` is taken again and again, with no time between")
            raise Infinite(
                f"the value is infinite: it pays to take `{name}` again and again, with no time "
                "between. Give it a cost, or limit where it leads"
            )
