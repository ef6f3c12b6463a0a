"""The policy at one date of a march, with its thresholds and targets between the nodes."""

import functools

import numpy as np

from sweep.contract.kernels import Floats
from sweep.stated import Absorbing

from .actions import Action, Outcome
from .coarse import CoarseSolution
from .horizon_march import Step
from .scheme import WAIT, Scheme
from .structure import Structure, structure_of


class PolicyAtDate:
    """That of the step which a scheme has just taken. It holds only until the next."""

    def __init__(self, scheme: Scheme, step: Step) -> None:
        self.scheme, self.step = scheme, step

    @functools.cached_property
    def modes(self) -> list[CoarseSolution]:
        """The solution of each."""
        return CoarseSolution.of_all(self.scheme, slice(0, len(self.scheme.points.x)), False)

    @functools.cached_property
    def structures(self) -> list[Structure]:
        """The regions of each mode."""
        if self.step.gains is None:
            return [structure_of(each) for each in self.modes]
        return [self._at_once(*each) for each in zip(self.modes, self.step.gains, strict=True)]

    def _at_once(self, mode: CoarseSolution, gains: Floats) -> Structure:
        """With no time to wait, an action is taken up to where its gain is zero."""
        s, labels = mode.points.s, mode.choices.copy()
        for side, end in enumerate(mode.problem.ends):  # What happens only at an end is no region.
            if end and labels[-side] != WAIT and mode.problem.actions[labels[-side]].side == side:
                labels[-side] = labels[1 - 3 * side]
        nodes = np.flatnonzero(np.diff(labels))
        shares = gains[nodes] / (gains[nodes] - gains[nodes + 1])
        shares = np.where((shares >= 0) & (shares <= 1), shares, 0.5)
        widths = s[nodes + 1] - s[nodes]
        actions = [None if k == WAIT else mode.problem.actions[k] for k in labels[[*nodes, -1]]]
        return Structure(
            actions, (s[nodes] + shares * widths).tolist(), widths.tolist(), nodes.tolist()
        )

    def outcome(self, action: Action, x: Floats) -> Outcome:
        """Of an action at these states, with its best choices."""
        if not action.has_target:
            return action.outcome(x)
        targets = targets_of(self.modes, action, x[:1] if action.is_uniform else x) + 0 * x
        return Outcome(action.payoff(x, targets) + 0 * x, targets, targets[None], 0 * x[None])

    def action_at_end(self, mode: int, side: int) -> Action | None:
        """The one that is taken on reaching a closed end, if any is."""
        solution = self.modes[mode]
        problem, choice = solution.problem, solution.choices[-side]
        is_absorbed = isinstance(problem.ends[side], Absorbing) and choice == WAIT
        if is_absorbed or problem.only_jumps_reach[side]:
            end = np.array([problem.interval[side]])
            return problem.actions_at(side)[problem.values.best_at_end(mode, side, end)[1][0]]
        return None if choice == WAIT or not problem.ends[side] else problem.actions[choice]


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
