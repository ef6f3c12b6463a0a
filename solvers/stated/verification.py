"""Step 3: checks of a polished solution that its own residual does not make.

The residual shows that V is the value of its policy, and that no control does better while waiting.
A wrong policy can have a small residual too. So no action may gain where it waits; neither waiting
nor another action may gain where it acts; and the monotone scheme must converge towards it.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from sweep.contract.kernels import EPSILON, Floats
from sweep.stated import Absorbing, Reflecting

from .actions import Action
from .boundaries import Threshold
from .bounds import Bounds, PieceBounds
from .coarse import CoarseSolution
from .controls import ControlSearch
from .coordinate import Points, Space, motion_of
from .grid import MAX_NODES_WITH_LAWS
from .mesh import CHECKS, DEGREE
from .problem import Problem
from .results import UNCLEAR, UNSETTLED, Unresolved, largest_near
from .structure import Structure
from .terms import VOLATILITY, spread
from .value_function import CONSTANT
from .waiting import fine_step, gain_from_waiting, slopes_of

_ZOOM = np.linspace(-1, 1, 17)
_SPAN = np.linspace(0, 1, 129)
_ROUNDING = 1e-11  # Of a value, in a comparison with another.
_SHORT = 1e-3  # In s.
_BESIDE = 1e-4  # In s.
_THINNEST_LAYER = 1e-5  # In s: what a grid can find at an end.
_ROUGH_CURVATURE = 1e-3  # Of a polynomial that only has to get the value right.
_MAX_SPEED_RATIO = 100.0  # Over the speed under the coarse policy.
_AGREEMENT = 0.1  # Between the two methods, as a share of the value nearby.
_CONVERGING = 0.8  # What halving the cells must at least do to a larger difference.
_MAX_HALVINGS = 3


def verify(bounds: Bounds, coarse: list[CoarseSolution]) -> None:
    """Raise `Unresolved`, with the place, if the solution is not the best one."""
    for own in bounds.pieces.values():
        _require_no_gain_from_acting(bounds, own)
        _require_gain_from_waiting(own)
        _require_no_gain_at_ends(bounds, own)
        if own.piece.problem.is_controlled:
            _require_continuity(own)
            _require_no_gain_from_noise(own)
            _require_plausible_policy(own)
    for mode, (parts, cuts) in zip(coarse, bounds.solution.regions, strict=True):
        problem = mode.problem.given(bounds.function)
        for k, part in enumerate(parts):
            beside = parts[max(k - 1, 0) : k + 2]
            # Among regions left unsolved, no result depends on it.
            is_needed = None not in parts or (
                None not in beside
                and len(beside) == 3
                and not all(isinstance(each, Action) for each in beside)
            )
            if isinstance(part, Action) and part.side is None and is_needed:
                _require_no_better_choice(bounds, mode, problem, k)
        if None not in parts and len(cuts) > 1 and np.diff(cuts).min() < -1e-10:
            raise Unresolved(UNCLEAR, near=np.array(cuts)[np.diff(cuts).argmin() :][:2])


def _require_no_gain_from_acting(bounds: Bounds, own: PieceBounds) -> None:
    piece, problem, checks = own.piece, own.piece.problem, own.checks
    if not (problem.stops or problem.pushes):
        return
    values = own.slopes[0]
    errors = np.abs(own.errors).sum(axis=0)[piece.mesh.unknowns].max(axis=1)
    slack = 4 * np.repeat(errors, len(CHECKS)) + _ROUNDING * (
        np.abs(values) + abs(values[len(values) // 2])
    )
    slack += 4 * EPSILON * np.abs(own.slopes[1] * checks.x / checks.stretch)  # As x is rounded.
    for action in problem.stops:
        places = _suspects(problem.worth(action, checks.x) - values - slack, own)
        if len(places):
            x, sample = piece.space.at(places).x, own.sample(places)
            trace = bounds.function.trace_after(action, x)
            gain = (
                bounds.function.evaluate(trace) - sample.derivatives[0] - 4 * bounds.of_trace(trace)
            )
            gain -= np.interp(places, checks.s, slack) + _ROUNDING * np.abs(trace[CONSTANT])
            if (gain > 0).any():
                raise Unresolved(UNCLEAR, near=places[[np.nanargmax(gain)]])
    for action in () if piece.is_point else problem.pushes:
        places = _suspects(_gain_from_pushing(action, checks, own.slopes[1]), own)
        if len(places):
            sample = own.sample(places)
            gain = _gain_from_pushing(action, piece.space.at(places), sample.derivatives[1])
            if not (gain > 0).any():
                continue
            # A push gains again and again, so one that is in doubt would count in full.
            is_strict = np.abs(places[:, None] - piece.targets).min(axis=1) < 2
            for end in piece.ends.values():
                is_strict &= np.abs(places - end.place) > 0.1 * piece.mesh.widths[sample.element]
            gain -= np.where(is_strict, 0.02, 4) * own.slope_errors(sample)[0][1]
            if (gain > 0).any():
                raise Unresolved(UNCLEAR, near=places[[gain.argmax()]])


def _gain_from_pushing(action: Action, points: Points, slope: Floats) -> Floats:
    paid = spread(action.payoff(points.x), points.x) * points.stretch
    return paid + action.direction * slope - 1e-9 * np.abs(paid)


def _require_gain_from_waiting(own: PieceBounds) -> None:
    """A stretch of waiting that should not be there shrinks, until rounding halts it."""
    piece, checks, values = own.piece, own.checks, own.slopes[0]
    ends = [each for each in piece.ends.values() if isinstance(each, Threshold)]
    if len(piece.ends) == 2 and ends and checks.s[-1] - checks.s[0] < _SHORT:
        premium = values - np.max([each.worth(piece.problem, checks.x) for each in ends], axis=0)
        if not premium.max() > 1e-12 * np.abs(values).max():
            raise Unresolved(UNCLEAR, near=checks.s[:1])


def _suspects(gain: Floats, own: PieceBounds) -> Floats:
    """The checks with a gain, and places around those beside which there may be one."""
    kept = own.distinct_checks()
    s, gain = own.checks.s[kept], gain[kept]
    left, here, right = gain[:-2], gain[1:-1], gain[2:]
    is_peak = (here >= left) & (here >= right) & (2 * here > np.minimum(left, right))
    for side in own.piece.ends:  # There the gain is 0 but for rounding.
        is_peak[slice(-2, None) if side else slice(2)] = False
    peaks = np.flatnonzero(is_peak)
    peaks = peaks[np.argsort(-here[peaks])[:8]]
    around = s[peaks, None] + (s[peaks + 2] - s[peaks])[:, None] * _SPAN
    return np.concatenate([s[gain > 0], around.ravel()])


def _require_no_gain_at_ends(bounds: Bounds, own: PieceBounds) -> None:
    """An action that belongs to an end must not beat what is done there instead."""
    piece, problem = own.piece, own.piece.problem
    for side, place in enumerate(piece.space.extent()):
        if not piece.space.is_closed[side] or problem.only_jumps_reach[side]:
            continue
        end, x = piece.ends.get(side), np.array([problem.interval[side]])
        if (end or not isinstance(problem.ends[side], Absorbing)) and problem.actions_at(side):
            best = bounds.function.best_at_end(problem.index, side, x)[0]
            region = side * len(bounds.function.cuts[problem.index])
            held = bounds.function.trace_in(problem.index, region, x, np.array([place]))
            gain = bounds.function.evaluate(best) - (value := bounds.function.evaluate(held))
            if gain > 4 * (
                bounds.of_trace(best) + bounds.of_trace(held)
            ) + 1e2 * _ROUNDING * np.abs(value):
                raise Unresolved(UNCLEAR, near=np.array([place]))


def _require_no_better_choice(
    bounds: Bounds, coarse: CoarseSolution, problem: Problem, region: int
) -> None:
    """At the coarse nodes in a region of action, and between those where waiting nearly pays."""
    function, (parts, cuts), space = (
        bounds.function,
        bounds.solution.regions[problem.index],
        coarse.space,
    )
    action, grid = parts[region], coarse.points
    assert isinstance(action, Action)
    low, high = [coarse.limits[0], *cuts, coarse.limits[1]][region : region + 2]
    steps = fine_step(grid.s, np.arange(len(grid.s)))
    nodes = np.flatnonzero((low < grid.s - 2 * steps) & (grid.s + 2 * steps < high))
    if not len(nodes):
        return
    is_exact = action.to is None or bool(action.direction) or action.is_uniform

    def trace(x: Floats) -> Floats:
        return function.trace_in(problem.index, region, x, space.locate(x))

    def worth(x: Floats) -> Floats:
        return problem.worth(action, x) if action.to is None else function.evaluate(trace(x))

    points = Points(*(each[nodes] for each in grid))
    doubt = np.zeros(len(nodes))
    if action.to is not None:  # On both sides, since a mesh that it leads to may end at a node.
        beside = space.at((points.s + np.outer([-1, 1], steps[nodes])).ravel()).x
        doubt = bounds.of_trace(trace(beside)).reshape(2, -1).max(axis=0)
    if len(others := [each for each in problem.stops if each is not action]):
        values = worth(points.x)
        for other in others:
            theirs = function.trace_after(other, points.x)
            gain = function.evaluate(theirs) - values - 4 * (doubt + bounds.of_trace(theirs))
            if (better := gain > _ROUNDING * (np.abs(values) + np.abs(theirs[CONSTANT]))).any():
                raise Unresolved(UNCLEAR, near=points.s[better][:1])
    if not problem.may_wait:
        return
    gain_at = functools.partial(_gain_from_waiting, bounds, coarse, problem, worth, is_exact)
    gain = gain_at(points, steps[nodes], doubt)
    if (gain > 0).any():
        raise Unresolved(UNCLEAR, near=points.s[gain > 0][[0, -1]])
    if action.only_switches and action.to is not None:
        # The gain jumps where the other mode's curvature does, and may be positive just there.
        s = np.add.outer(function.cuts[action.to], [-_BESIDE, _BESIDE]).ravel()
        if len(s := s[(low + _BESIDE / 2 < s) & (s < high - _BESIDE / 2)]):
            near = space.at(s)
            if (better := gain_at(near, _BESIDE / 3, bounds.of_trace(trace(near.x))) > 0).any():
                raise Unresolved(UNCLEAR, near=s[better])
    _require_no_peak(space, points.s, gain, lambda near, k: gain_at(near, 2e-4, doubt[k]))
    for side, end in enumerate((low, high)):
        if space.is_closed[side] and abs(end - space.extent()[side]) < 1e-6:
            near = space.at(np.array([end + (1 - 2 * side) * 3e-5]))
            if gain_at(near, 2e-5, doubt[[-side]]) > 0 and low < near.s < high:
                raise Unresolved(UNCLEAR, near=near.s)
            if isinstance(wall := problem.ends[side], Reflecting):
                _require_no_gain_from_reflection(problem, coarse, near, worth, wall, side)
    if region and isinstance(parts[region - 1], Action):
        # Where two actions meet, V has a convex kink, and any noise makes it pay to wait.
        near = space.at(np.array([low]))
        if _pays_at_kink(problem, coarse, near, lambda x: function.at(problem.index, x)):
            raise Unresolved(UNCLEAR, near=near.s)


def _require_no_gain_from_reflection(
    problem: Problem,
    coarse: CoarseSolution,
    near: Points,
    worth: Callable[[Floats], Floats],
    wall: Reflecting,
    side: int,
) -> None:
    """If being reflected beats the action, it pays to wait in a layer at that end."""
    terms = problem.terms(near.x, coarse.policy.moved(coarse.points.s, near.s).u)
    slopes, rounding = slopes_of(worth, coarse.space, near, 2e-5)
    loss = -gain_from_waiting(terms, near.stretch, slopes, rounding, 2e-5)[0]
    at_end = slopes[1] + slopes[2] * (problem.interval[side] - near.x) / near.stretch
    turn = (1 - 2 * side) * (at_end - wall.slope * near.stretch) - 4 * rounding
    if turn * motion_of(terms, near).diffusion > _THINNEST_LAYER * np.abs(loss):
        raise Unresolved(UNCLEAR, near=near.s)


def _require_no_peak(
    space: Space, s: Floats, gain: Floats, gain_near: Callable[[Points, int], Floats]
) -> None:
    """Waiting may gain on a stretch so short that it lies between two nodes."""
    left, here, right = gain[:-2], gain[1:-1], gain[2:]
    is_peak = (here >= left) & (here >= right) & (2 * here > np.minimum(left, right))
    for k in 1 + np.flatnonzero(is_peak & np.isfinite(left + right))[:8]:
        place, reach = s[k], np.diff(s[k - 1 : k + 2]).max()
        for _ in range(5):
            near = space.at(np.clip(place + reach * _ZOOM, s[0], s[-1]))
            found = gain_near(near, k)
            # Where it ties, as for a payoff that is flat at 0, look where the tie ends.
            lowest = np.minimum(np.roll(found, 1), np.roll(found, -1))[1:-1]
            place, reach = near.s[1 + np.lexsort((-lowest, found[1:-1]))[-1]], reach / 8
            if (found > 0).any():
                raise Unresolved(UNCLEAR, near=near.s[[found.argmax()]])


def require_single_moves(coarse: CoarseSolution, asked: Floats) -> None:
    """With a convex cost, several small moves at once may beat one, which no trace follows."""
    problem, s, x = coarse.problem, coarse.points.s, coarse.points.x
    nodes = np.minimum(s.searchsorted(asked), len(s) - 1)
    nodes = np.concatenate([nodes, np.maximum(nodes - 1, 0)])
    if coarse.jumps:
        nodes = np.arange(len(s))[coarse.inner]
    for index, action in enumerate(problem.actions):
        if action.has_target and action.to == problem.index and not action.is_uniform:
            own = nodes[coarse.choices[nodes] == index]
            if len(own) and action.side is None:
                landed = x.searchsorted(problem.values.outcome(action, x[own]).x)
                is_again = coarse.choices[np.minimum(landed, len(x) - 1)] == index
                if (is_again & (np.abs(landed - own) > 1)).any():
                    raise Unresolved(
                        f"it pays to take `{action.name}` several times with no time between, "
                        "which the method can't follow. Let its cost grow no faster than the move"
                    )


def require_no_missed_waiting(coarse: CoarseSolution, structure: Structure) -> None:
    """With a horizon: in each region where the coarse solution ends the problem."""
    problem, space, grid = coarse.problem, coarse.space, coarse.points

    def gain_near(points: Points, _: int = 0) -> Floats:
        terms = problem.terms(points.x, coarse.policy.moved(grid.s, points.s).u)
        slopes, rounding = slopes_of(problem.stop_payoff, space, points, 2e-4)
        gain, error = gain_from_waiting(terms, points.stretch, slopes, rounding, 2e-4)[:2]
        return np.nan_to_num(gain - error, nan=-np.inf, neginf=-np.inf)

    edges = [coarse.limits[0], *structure.cuts, coarse.limits[1]]
    for action, (low, high) in zip(structure.actions, itertools.pairwise(edges), strict=True):
        s = grid.s[(low < grid.s) & (grid.s < high)]
        if action in problem.final_stops and not problem.events and len(s) > 2:
            _require_no_peak(space, s, gain_near(space.at(s)), gain_near)


def _pays_at_kink(
    problem: Problem, coarse: CoarseSolution, near: Points, value: Callable[[Floats], Floats]
) -> bool:
    """Whether waiting at this one point pays, on a scale that matters."""
    terms = problem.terms(near.x, coarse.policy.moved(coarse.points.s, near.s).u)
    slopes, rounding = slopes_of(value, coarse.space, near, 1e-6)
    gain, error, _ = gain_from_waiting(terms, near.stretch, slopes, rounding, 1e-6)
    return bool(terms[VOLATILITY].any() and (gain > error).any())


def _gain_from_waiting(
    bounds: Bounds,
    coarse: CoarseSolution,
    problem: Problem,
    worth: Callable[[Floats], Floats],
    is_exact: bool,
    points: Points,
    step: Floats | float,
    doubt: Floats,
) -> Floats:
    """With the best control, less its error. `doubt` is that of the action's `worth`."""
    slopes, rounding = slopes_of(worth, coarse.space, points, step)
    policy = coarse.policy.moved(coarse.points.s, points.s)
    if problem.is_controlled:
        search = ControlSearch(problem, points)
        policy.u = search.clipped(policy.u)
        terms = search.terms(policy.u)
        # Rounding may give a straight line a curvature, which a control could exploit.
        sure = np.array([slopes[0], slopes[1], slopes[2] - rounding / step])
        search.improve(sure, policy, terms, 4)
    else:
        terms = problem.terms(points.x, policy.u)
    gain, error, size = gain_from_waiting(terms, points.stretch, slopes, rounding, step)
    if not is_exact:
        _, diffusion, _ = motion_of(terms, points)
        error += _ROUGH_CURVATURE * size + 1e3 * doubt * diffusion
    error += 4 * doubt * np.abs(terms[3]) + _ROUNDING * size
    for event in problem.jumps:
        trace = (affine := bounds.function.rows_of(event, points.x, policy.u)).trace
        error += 4 * problem.rate(event, points.x, policy.u) * affine.summed(bounds.of_trace(trace))
    return np.nan_to_num(gain - error, nan=-np.inf, neginf=-np.inf)


def _require_continuity(own: PieceBounds) -> None:
    """Between a worse branch and a better one V jumps, and refinement only narrows the jump."""
    mesh, values = own.piece.mesh, own.derivatives[0]
    allowed = np.abs(values).max(axis=1) * (1e-9 + 1e3 * mesh.widths)
    is_jump = (mesh.widths < 1e-7) & (np.ptp(values, axis=1) > allowed)
    is_jump[[0, -1]] = False
    if is_jump.any():
        raise Unresolved(UNSETTLED, near=mesh.edges[:-1][is_jump][:1])


def _require_no_gain_from_noise(own: PieceBounds) -> None:
    """At a convex kink any noise pays, which a policy with none there does not show."""
    piece, (values, slopes, _) = own.piece, own.derivatives
    if own.has_no_best_control:
        raise Unresolved(UNSETTLED)
    if piece.problem.has_controlled_noise:
        size = np.abs(slopes[1:, 0]) + np.abs(slopes[:-1, -1]) + 1e-3 * np.abs(values[1:, 0])
        # Far out, where errors are left large, so are such jumps.
        joint_errors = np.abs(own.errors).sum(axis=0)[DEGREE:-1:DEGREE]
        inner = piece.mesh.edges[1:-1]
        is_near = (piece.targets.min() - 2 < inner) & (inner < piece.targets.max() + 2)
        sides = (DEGREE + 1) * np.arange(1, len(inner) + 1) + np.array([[-1], [0]])
        drift, diffusion, discount = motion_of(piece.equations.terms, piece.equations.points)
        is_quiet = (diffusion <= 1e-3 * (np.abs(drift) + discount) + 1e-12)[sides].any(axis=0)
        comes_to_rest = np.count_nonzero(diffusion[sides], axis=0) == 1
        is_kink = slopes[1:, 0] - slopes[:-1, -1] > np.where(comes_to_rest, 1e-5, 1e-3) * size
        is_kink &= is_quiet & (is_near | comes_to_rest | (joint_errors < 1e-5 * size))
        if is_kink.any():
            most = own.search.max_volatility(own.policy.u)[len(CHECKS) :: len(CHECKS)]
            least = np.abs(piece.equations.terms[VOLATILITY, sides]).min(axis=0)
            if (is_kink & (least < 1e-2 * most)).any():
                raise Unresolved(f"{UNSETTLED} where it switches the noise off")


def _require_plausible_policy(own: PieceBounds) -> None:
    """The bounds hold near the best policy. Refinement can hide the errors of one far from it."""
    piece, coarse = own.piece, own.piece.coarse
    points, usual = piece.equations.points, coarse.motion
    drift, diffusion, _ = motion_of(piece.equations.terms, points)
    speed = np.abs(usual.drift) + usual.diffusion + usual.discount
    around = largest_near(coarse.points.s, speed, points.s)
    turns, usual_turns = (
        np.count_nonzero(np.diff(np.sign(each)))
        for each in (drift[np.abs(drift) > 1e-3 * around], usual.drift)
    )
    flips, usual_flips = (
        _flips(piece.problem, each.x, u)
        for each, u in ((points, piece.policy.u), (coarse.points, coarse.policy.u))
    )
    if (
        turns > usual_turns + 4
        or flips > usual_flips + 4
        or (np.abs(drift) + diffusion > _MAX_SPEED_RATIO * around).any()
    ):
        raise Unresolved(UNSETTLED)
    # Where a policy switches the noise off, it may wall off the errors beyond.
    quietest = 1 / largest_near(coarse.points.s, 1 / (usual.diffusion + 1e-300), points.s)
    matters = (piece.first_span[0] < points.s) & (points.s < piece.first_span[1])
    if (
        matters & (_MAX_SPEED_RATIO * diffusion < quietest - 1e-250)
    ).any() and piece.problem.has_controlled_noise:
        raise Unresolved(f"{UNSETTLED} where it switches the noise off")


def _flips(problem: Problem, x: Floats, u: Floats) -> int:
    """How often a control goes from one of its limits to the other."""
    low, high = problem.control_limits(x)
    sides = (u == high).astype(int) - (u == low)
    return sum(len(np.flatnonzero(np.diff(each[each != 0]))) for each in sides)


def require_agreement(
    bounds: Bounds,
    coarse: list[CoarseSolution],
    asked: Floats,
    solve_again: Callable[[list[CoarseSolution], Floats], list[CoarseSolution]],
) -> None:
    """The monotone scheme must be near the solution, or come nearer as its cells are halved."""
    solution = bounds.solution
    is_cut_short = any(each.is_cut_short for each in solution.pieces)
    if is_cut_short and not any(each.has_jumps for each in coarse):
        return  # The grid itself is then too short, and `Tail` has shown that the value is finite.
    last = np.inf
    for _ in range(_MAX_HALVINGS + 1):
        difference = max(_difference(bounds, each, asked) for each in coarse)
        if difference < _AGREEMENT or difference < _CONVERGING * last < np.inf:
            return
        s, last = coarse[0].points.s, difference
        if len(s) > MAX_NODES_WITH_LAWS and solution.system.has_laws:
            break
        coarse = solve_again(coarse, np.union1d(s, (s[1:] + s[:-1]) / 2))
    raise Unresolved("two methods do not agree on the value", needs_wider=is_cut_short)


def _difference(bounds: Bounds, coarse: CoarseSolution, asked: Floats) -> float:
    """At the nodes beside the states asked for, as a share of the largest value near them."""
    s = coarse.points.s
    nodes = np.minimum(s.searchsorted(asked), len(s) - 1)
    nodes = np.unique(np.concatenate([nodes, np.maximum(nodes - 1, 0)]))
    trace = bounds.function.trace(coarse.problem.index, coarse.points.x[nodes])
    polished = bounds.function.evaluate(trace)
    sizes = np.maximum(largest_near(s, coarse.values, s[nodes]), np.abs(polished)) + 1e-250
    shares = (np.abs(polished - coarse.values[nodes]) - bounds.of_trace(trace)) / sizes
    return float(np.nan_to_num(shares, nan=0.0).max())
