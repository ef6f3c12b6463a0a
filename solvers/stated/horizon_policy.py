"""The policy at one date of a march, with its thresholds and targets between the nodes."""

import functools
from collections.abc import Callable

import numpy as np

from sweep.contract.kernels import Floats

from .actions import Action, Outcome
from .coarse import CoarseSolution
from .controls import ControlSearch
from .coordinate import Points
from .hamiltonian import hamiltonians
from .horizon_march import Step, jumps_in
from .scheme import WAIT, Scheme
from .structure import Structure, structure_of
from .terms import VOLATILITY, read_only


class PolicyAtDate:
    """That of the step which a scheme has just taken. It holds only until the next.

    Beyond the `inner` nodes, where the grid's ends show, its outermost regions go on.
    """

    def __init__(self, scheme: Scheme, step: Step, inner: slice) -> None:
        self.scheme, self.step, self._inner = scheme, step, inner
        self._targets: dict[tuple[Action, bytes], Floats] = {}

    @functools.cached_property
    def modes(self) -> list[CoarseSolution]:
        """The solution of each."""
        return CoarseSolution.of_all(self.scheme, self._inner, False)

    @functools.cached_property
    def structures(self) -> list[Structure]:
        """The regions of each mode."""
        if self.step.gains is None:
            return [regions_of(each) for each in self.modes]
        return [self._at_once(*each) for each in zip(self.modes, self.step.gains, strict=True)]

    def _at_once(self, mode: CoarseSolution, gains: Floats) -> Structure:
        """With no time to wait, an action is taken up to where its gain is zero."""
        s, labels = mode.points.s, mode.choices.copy()
        for side, end in enumerate(mode.problem.ends):  # What happens only at an end is no region.
            if end and labels[-side] != WAIT and mode.problem.actions[labels[-side]].side == side:
                labels[-side] = labels[1 - 3 * side]
        labels = labels[np.clip(np.arange(len(s)), self._inner.start, self._inner.stop - 1)]
        nodes = np.flatnonzero(np.diff(labels))
        shares = gains[nodes] / (gains[nodes] - gains[nodes + 1])
        is_between = (shares > 0) & (shares < 1)
        shares = np.where((shares >= 0) & (shares <= 1), shares, 0.5)
        widths = s[nodes + 1] - s[nodes]
        actions = [None if k == WAIT else mode.problem.actions[k] for k in labels[[*nodes, -1]]]
        return Structure(
            actions,
            (s[nodes] + shares * widths).tolist(),
            np.where(is_between, widths / 50, widths).tolist(),
            nodes.tolist(),
        )

    def mixed(self, mode: int, term: Callable[[Floats, Floats], Floats]) -> Floats:
        """A term of the state and the controls, at the nodes.

        Beside a jump in the controls it is a mean of both sides, as for `jump_corrections`.
        """
        x, (nodes, others, shares) = self.scheme.points.x, self._switches[mode]
        found = np.array(term(x, self.modes[mode].policy.u))
        if len(nodes):
            found[..., nodes] += shares * (term(read_only(x[nodes]), others) - found[..., nodes])
        return found

    @functools.cached_property
    def _switches(self) -> list[tuple[np.ndarray, Floats, Floats]]:
        return [_switches(each) for each in self.modes]

    def outcome(self, action: Action, x: Floats) -> Outcome:
        """Of an action at these states, with its best choices."""
        if not action.has_target:
            return action.outcome(x)
        places = x[:1] if action.is_uniform else x
        key = action, b"" if action.is_uniform else x.tobytes()
        if key not in self._targets:
            self._targets[key] = targets_of(self.modes, action, places)
        targets = self._targets[key] + 0 * x
        return Outcome(action.payoff(x, targets) + 0 * x, targets, targets[None], 0 * x[None])

    def action_at_end(self, mode: int, side: int) -> Action | None:
        """The one that is taken on reaching a closed end, if any is."""
        problem, choice = self.modes[mode].problem, self.modes[mode].choices[-side]
        if problem.only_jumps_reach[side]:
            return self.action_past_end(mode, side)
        return None if choice == WAIT or not problem.ends[side] else problem.actions[choice]

    def action_past_end(self, mode: int, side: int) -> Action:
        """The one that is taken on jumping past an end that has any."""
        problem = self.modes[mode].problem
        _, (best,) = problem.values.best_at_end(mode, side, np.array([problem.interval[side]]))
        action: Action = problem.actions_at(side)[best]
        return action


def regions_of(mode: CoarseSolution) -> Structure:
    """Its structure, with each cut between two actions where they are worth the same."""
    found, (s, x, _, _) = structure_of(mode), mode.points
    for k, node in enumerate(found.nodes):
        left, right = found.actions[k : k + 2]
        if left and right and not (left.direction or right.direction):
            pair = x[node : node + 2]
            first, second = mode.problem.worth(left, pair) - mode.problem.worth(right, pair)
            if first >= 0 > second:
                width = s[node + 1] - s[node]
                found.cuts[k], found.errors[k] = (
                    s[node] + width * first / (first - second),
                    width / 50,
                )
    return found


def _switches(mode: CoarseSolution) -> tuple[np.ndarray, Floats, Floats]:
    """The nodes beside each jump in the controls, the other side's controls, and their shares."""
    cells, u = jumps_in(mode.policy.u), mode.policy.u
    if not len(cells):
        return cells, u[:, cells], np.empty(0)
    nodes, across = np.append(cells, cells + 1), np.append(cells + 1, cells)
    points = Points(*(each[nodes] for each in mode.points))
    search = ControlSearch(mode.problem, points)
    others = search.clipped(u[:, across])
    terms = search.terms(np.hstack([u[:, nodes], others]))
    slopes = mode.chain.slopes(mode.values).take(nodes, 1)
    (own, other), _ = hamiltonians(terms, points.stretch, slopes)
    # The jump lies where the two are equally good.
    left, right = (own - other).reshape(2, -1)
    place, widths = (
        np.clip(np.nan_to_num(left / (left + right), nan=0.5), 0, 1),
        np.diff(mode.points.x),
    )
    shares = np.append(1 - place, place) ** 2 * np.tile(widths[cells], 2)
    shares /= widths[nodes - 1] + widths[nodes]
    # It is the equation over its variance that is averaged.
    own, other = terms[VOLATILITY].reshape(2, -1) ** 2
    weighted = shares * own / (shares * own + (1 - shares) * other)
    return nodes, others, np.where(own * other > 0, weighted, shares)


def targets_of(modes: list[CoarseSolution], action: Action, x: Floats) -> Floats:
    """The top of the cubic through the best node and its neighbours."""
    assert action.to is not None
    nodes, values = modes[action.to].points.x, modes[action.to].values
    best = modes[0].problem.values.outcome(action, x).x
    near = np.clip(nodes.searchsorted(best), 2, len(nodes) - 3) + np.arange(-2, 3)[:, None]
    places = nodes[near]
    worths = np.array([values[each] + action.payoff(x, nodes[each]) for each in near])
    first = np.diff(worths, axis=0) / np.diff(places, axis=0)
    second = np.diff(first, axis=0) / (places[2:] - places[:-2])
    third = np.diff(second, axis=0) / (places[3:] - places[:-3])
    _, a, b, c, _ = places
    top = (a + b) / 2 - first[1] / (2 * second[1])
    shift = (
        third.mean(0) * ((top - a) * (top - b) + (top - c) * (2 * top - a - b)) / (2 * second[1])
    )
    top -= np.where(np.abs(shift) < 0.1 * (c - a), shift, 0.0)
    low, high = action.control_limits(x)[:, 0]
    return np.clip(np.where((a < top) & (top < c), top, best), low, high)
