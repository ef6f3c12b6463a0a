"""The structure of a solution on a grid: its regions, and where its controls jump."""

from typing import NamedTuple

import numpy as np

from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.stated import Absorbing
from sweep.statement import Quantity

from .actions import Action
from .coarse import CoarseSolution
from .hamiltonian import hamiltonians
from .scheme import WAIT
from .terms import DRIFT, VOLATILITY
from .waiting import gain_at_nodes

NEAR = 4.0  # In s, from the states asked for: where another steady state could be better.

_UNCLEAR = -2
_MANY_REGIONS = 24  # More, out to the end of the grid, are taken to go on for ever.
_MAX_SWITCHES = 6
_TIE = 1e-8  # Relative.
_JUMP_WIDTH = 1e-3  # Of a cell. A control that takes less to cross its range jumps.


class Structure(NamedTuple):
    """One mode's regions, from left to right, and the cuts between them."""

    actions: list[Action | None]  # None where it waits.
    cuts: list[float]  # In s.
    errors: list[float]  # Of the cuts, as far as the grid's spacing goes.
    nodes: list[int]  # The last node to the left of each cut.

    def copy(self) -> "Structure":
        """With lists of its own."""
        return Structure(list(self.actions), list(self.cuts), list(self.errors), list(self.nodes))


def structure_of(coarse: CoarseSolution) -> Structure:
    """Nodes at which the choice is lost in rounding count for neither side."""
    problem, first = coarse.problem, coarse.inner.start
    labels = _labels(coarse)[coarse.inner]
    clear = np.flatnonzero(labels != _UNCLEAR)
    if not len(clear):
        return Structure([None], [], [], [])
    changes = np.flatnonzero(np.diff(labels[clear]))
    chosen = labels[clear[[0, *(changes + 1)]]].tolist()
    found = Structure(
        [None if each == WAIT else problem.actions[each] for each in chosen], [], [], []
    )
    for k, change in enumerate(changes):
        left, right = found.actions[k : k + 2]
        node = first + int(clear[change + 1] - 1 if right is None else clear[change])
        if left and right:
            s = coarse.points.s
            place, error = (s[node] + s[node + 1]) / 2, s[node + 1] - s[node]
        else:
            place, error = _between_nodes(
                coarse, left or right, node + (left is None), left is None
            )
        found.cuts.append(float(place))
        found.errors.append(float(error))
        found.nodes.append(node)
    return found


def _labels(coarse: CoarseSolution) -> np.ndarray:
    problem, chain, labels = coarse.problem, coarse.chain, coarse.choices.copy()
    if not (problem.may_wait and (problem.stops or problem.pushes)):
        return labels if not problem.may_wait else np.full(len(labels), WAIT)
    least = 1e-9 if problem.successors else 1e-12
    is_stop = np.array([not each.direction for each in problem.actions] + [False])[labels]
    labels[is_stop & (chain.margin == 0)] = _UNCLEAR
    is_tied = ~(coarse.values - chain.payoff > least * np.abs(coarse.values))
    # Waiting may tie with an action, and so may a push that could as well come after it.
    labels[~is_stop & is_tied] = _UNCLEAR
    _put_switches_first(coarse, labels)
    x = coarse.points.x
    for action in problem.pushes:
        paid = action.payoff((x[1:] + x[:-1]) / 2) * np.diff(x)
        is_tied = np.abs(action.direction * np.diff(coarse.values) + paid) < 1e-13 * np.abs(
            coarse.values[1:]
        )
        own = labels[:-1] if action.direction > 0 else labels[1:]
        own[is_tied & (own == WAIT)] = _UNCLEAR
    if problem.final_stops and not problem.events:
        is_final = np.array([each in problem.final_stops for each in problem.actions] + [False] * 2)
        nodes = np.flatnonzero(is_final[labels][coarse.inner]) + coarse.inner.start
        if len(nodes) and not problem.system.is_dated:
            gain, error = gain_at_nodes(problem, coarse.space, coarse.points, coarse.terms, nodes)
            labels[nodes[gain >= -error]] = _UNCLEAR
    for side, end in enumerate(problem.ends):
        choice = coarse.choices[-side]
        # To be absorbed is no region, whichever action goes with it.
        if isinstance(end, Absorbing) and (choice == WAIT or not problem.actions[choice].direction):
            labels[-side] = _UNCLEAR
    return labels


def _put_switches_first(coarse: CoarseSolution, labels: np.ndarray) -> None:
    """A move and then a switch of mode may be worth the same as the two in the other order."""
    problem, x = coarse.problem, coarse.points.x
    moves = [k for k, each in enumerate(problem.actions) if each.has_target or each.move]
    if not (moves and len(nodes := np.flatnonzero(np.isin(labels, moves)))):
        return
    for index, switch in enumerate(problem.actions):
        if switch.only_switches and switch.side is None and switch.to is not None:
            values, noise = coarse.values[nodes], _TIE * np.abs(coarse.values[nodes])
            is_tied = problem.worth(switch, x[nodes]) > values - noise
            labels[nodes[is_tied]] = index
            # Far out, the cost of going there and back is lost in rounding.
            for back in problem.system.problems[switch.to].stops:
                if back.only_switches and back.to == problem.index:
                    paid = switch.outcome(x[nodes]).payoff + back.outcome(x[nodes]).payoff
                    labels[nodes[paid > -10 * noise]] = _UNCLEAR


def _between_nodes(
    coarse: CoarseSolution, action: Action | None, node: int, side: int
) -> tuple[float, float]:
    """A threshold's place in s, where V's premium over acting is flat; and its uncertainty.

    `node` is the last that acts. For a singular control, the premium is that of V's slope.
    """
    assert action is not None
    count, (s, x, _, _) = len(coarse.values), coarse.points
    nodes = np.array([min(max(node + k * (1 - 2 * side), 0), count - 1) for k in range(5)])
    if action.direction == 2 * side - 1:  # It pushes the state away, from somewhere in this cell.
        return float(s[nodes[:2]].mean()), float(np.ptp(s[nodes[:2]]))
    if action.direction:  # A node is pushed to the next, so the cell between is the last that acts.
        middles = (x[nodes][1:] + x[nodes][:-1]) / 2
        slopes = np.diff(coarse.values[nodes]) / np.diff(x[nodes])
        places, premiums = (
            coarse.space.locate(middles),
            slopes + action.direction * action.payoff(middles),
        )
    else:
        places, premiums = s[nodes[:4]], (coarse.values - coarse.chain.payoff)[nodes[:4]]
    a, b, c, d = places
    near, middle, far = (premiums[1:] - premiums[:-1]) / (b - a, c - b, d - c)
    second = (middle - near) / (c - a)
    skew = ((far - middle) / (d - b) / second - 1) / (d - a)  # The third difference over that.
    rough, cell = (a + b) / 2 - near / (2 * second), abs(b - a)
    place = rough - skew * ((rough - a) * (rough - b) + (rough - c) * (2 * rough - a - b)) / 2
    is_inner = node not in (0, count - 1)
    if is_inner and abs(place - a) < cell and abs(place - rough) < 0.2 * cell:
        return float(place), cell * (0.008 + 0.5 * abs(skew) * cell)
    # No smooth pasting: at a kink, or without noise.
    return float(a if is_inner and np.isfinite(a) else s[node]), float(np.nan_to_num(cell))


def switches_of(coarse: CoarseSolution, low: float, high: float) -> dict[tuple[int, int], bool]:
    """Between these places: pairs of nodes between which a control goes to its other limit.

    Each says whether it jumps there. Otherwise it only changes too fast for the grid.
    """
    problem, s = coarse.problem, coarse.points.s
    nodes = np.flatnonzero((low < s) & (s < high))
    if not problem.is_controlled or len(nodes) < 4:
        return {}
    found = {}
    limits = problem.control_limits(coarse.points.x[nodes])
    for u, least, most in zip(coarse.policy.u[:, nodes], *limits, strict=True):
        # A cost of |u| may hold it at 0.
        sides = np.select([u == most, u == least, u == 0], [1, 2, 3])
        at_limit = np.flatnonzero(sides)
        for k in np.flatnonzero((np.diff(sides[at_limit]) != 0) & (np.diff(at_limit) <= 2)):
            found[at_limit[k]] = at_limit[k + 1]
    pairs = [(int(nodes[left]), int(nodes[right])) for left, right in sorted(found.items())]
    return {each: _is_jump(coarse, list(each)) for each in pairs if len(pairs) <= _MAX_SWITCHES}


def _is_jump(coarse: CoarseSolution, pair: list[int]) -> bool:
    """Whether the controls halfway between those of two nodes are best nowhere between them."""
    left, right = coarse.policy.u[:, pair].T
    u = np.repeat([left, right, (left + right) / 2], 2, axis=0).T.copy()
    terms = coarse.problem.terms(np.tile(coarse.points.x[pair], 3), u)
    slopes = coarse.chain.slopes(coarse.values).take(pair, 1)
    (one, other, halfway), _ = hamiltonians(terms, coarse.points.stretch[pair], slopes)
    lead, bulge = one - other, halfway - (one + other) / 2
    share = np.clip(np.nan_to_num(lead[0] / (lead[0] - lead[1])), 0, 1)
    return not bulge @ [1 - share, share] > _JUMP_WIDTH / 8 * np.abs(lead).sum()


def with_skiba_points(coarse: CoarseSolution, structure: Structure) -> Structure:
    """Its regions of waiting, cut where a control leads the state apart with no noise.

    The error of such a cut is half the gap between the last nodes that clearly move away from it.
    """
    problem, s = coarse.problem, coarse.points.s
    if not (problem.is_controlled and problem.running[DRIFT].takes(1, len(problem.offered))):
        return structure
    drift, volatility = coarse.terms[DRIFT], coarse.terms[VOLATILITY]
    moving = np.flatnonzero(drift[coarse.inner]) + coarse.inner.start
    found = structure.copy()
    for k in np.flatnonzero((drift[moving[:-1]] < 0) & (drift[moving[1:]] > 0))[:_MAX_SWITCHES]:
        left, right = moving[k : k + 2].tolist()
        near = slice(left - 1, right + 2)
        is_plain = left > coarse.inner.start + 1 and right < min(left + 4, coarse.inner.stop - 2)
        if is_plain and not volatility[near].any() and (coarse.choices[near] == WAIT).all():
            place = float(s[left] + s[right]) / 2
            region = int(np.searchsorted(found.cuts, place))
            for items, item in zip(found, (None, place, place - s[left], left), strict=True):
                items.insert(region, item)  # type: ignore[attr-defined]
    return found


def turning_points(s: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """The places that the state drifts away from, and those that it drifts towards."""
    moving = np.flatnonzero(drift)
    signs, places = np.diff(np.sign(drift[moving])), (s[moving[1:]] + s[moving[:-1]]) / 2
    return places[signs > 0], places[signs < 0]


def cut_for(name: str, quantity: Quantity, actions: list[Action | None]) -> int | None:
    """The index of the cut that a threshold stands for; -1 or the last plus 1 for an end.

    None if there is no such threshold. Raises `Misstated` if it could mean several.
    """
    last = len(actions) - 1
    if quantity.kind == "outermost":
        side = quantity.detail
        is_there = last and actions[-side] and last < _MANY_REGIONS
        return side * (last - 1) if is_there else None
    side, index = quantity.detail
    found = []
    for k, action in enumerate(actions):
        if action and action.name == quantity.subject:
            # A singular control leaves the state at an end, if it pushes all the way there.
            if side != "below" and (k > 0 or action.direction < 0):
                found.append(k - 1)
            if side != "above" and (k < last or action.direction > 0):
                found.append(k)
    if index is not None:
        return found[index] if -len(found) <= index < len(found) else None
    if len(found) > 1:
        part = quantity.subject
        raise Misstated(
            f'`{part}` has {len(found)} thresholds here, so the output "{name}" is ambiguous. '
            f'Name each under `outputs`, as {part}.threshold("below") or '
            f'{part}.threshold("above", index=0).'
        )
    return found[0] if found else None
