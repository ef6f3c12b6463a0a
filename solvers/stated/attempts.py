"""The three steps, tried again on a finer or a wider coarse grid when one of them fails."""

import functools
import math

import numpy as np

from sweep.contract import Invalid, NotConverged
from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.stated import Reflecting
from sweep.statement import Quantity

from . import implied
from .bounds import Bounds
from .coarse import CoarseSolution, solve_coarse
from .control_checks import check_best_control, require_bounded_control
from .coordinate import Space
from .finite_horizon import solve_finite_horizon
from .grid import MAX_NODES_WITH_LAWS, Focus, coarse_grid
from .layout import lay_out
from .problem import System
from .results import Infinite, Request, Results, Unbounded, Unresolved
from .stationary import Measure, lead_in_by_noise, outputs, refine
from .structure import Structure, structure_of, turning_points
from .tails import ReachableEnd, require_reached_ends
from .terms import DRIFT
from .verification import require_agreement, require_no_missed_waiting, require_single_moves, verify

_REACHES = (36.0, 120.0, 400.0)  # In s, which is e-folds of the state.
_SPACINGS = (0.25, 0.125, 0.04)
_FOCUS_LENGTH = 1e-4  # The length in s that a retry resolves at a threshold.
_CORE = 3.0  # In s, from the states asked for: how far a grid with smaller cells reaches.
_MAX_ZOOMS = 5
_CELLS_IN_A_REGION = 4
_TIGHTENINGS = (10.0, 300.0, 1e4)  # Of the policy's tolerance, for the outputs that it implies.


def solve_with_retries(system: System, space: Space, length: float, request: Request) -> Results:
    """Each failure is met with a finer coarse grid or a wider one, while there is any."""
    asked = request.asked
    reaches, spacings, is_retry = list(_REACHES), list(_SPACINGS), False
    focus = [(float(asked[len(asked) // 2]), length)] if length < 0.5 else []
    # What an end pays may be worth a very short wait, and a march can miss a thin layer there.
    for side, place in enumerate(space.extent()):
        for problem in system.problems if space.is_closed[side] else ():
            has_layer = isinstance(problem.ends[side], Reflecting) and (
                system.horizon < math.inf or bool(problem.pushes)
            )
            if has_layer or problem.stops:
                focus.append((place, _FOCUS_LENGTH / 10))
            elif problem.pushes or problem.is_controlled:
                focus.append((place, 30 * _FOCUS_LENGTH))
    by_reach: dict[float, Floats] = {}
    near: list[float]
    while True:
        coarse: list[CoarseSolution] = []
        try:
            coarse, structures = _find_structure(
                system, space, request, reaches[0], spacings[0], focus, is_retry
            )
            require_reached_ends(coarse)
            by_reach[reaches[0]] = np.array(
                [np.interp(asked, each.points.s, each.values) for each in coarse]
            )
            return _solve_from(coarse, structures, request)
        except ReachableEnd as reachable:
            near, remaining = [], [0.0]
            failure: Exception = Misstated(str(reachable))
        except Unbounded as unbounded:
            near, remaining, failure = [], spacings, Invalid(str(unbounded))
        except Unresolved as unresolved:
            near = [] if unresolved.needs_wider else unresolved.near
            remaining = reaches if unresolved.needs_wider else spacings
            failure = NotConverged(str(unresolved))
        for mode in coarse:
            if mode.problem.is_controlled:
                check_best_control(mode, asked)
                require_bounded_control(mode, asked, trusts_curvature=len(remaining) == 1)
        if len(remaining) == 1:
            _require_bounded_growth(system, by_reach)
            raise failure
        del remaining[0]
        is_retry |= remaining is spacings
        focus += [(place, _FOCUS_LENGTH) for place in near[:6]]


def _require_bounded_growth(system: System, by_reach: dict[float, Floats]) -> None:
    """With events, an infinite value shows as one that grows with the reach of the grid."""
    if system.is_coupled and len(by_reach) == len(_REACHES):
        first, second = (
            np.abs(np.diff(list(by_reach.values()), axis=0)) / np.diff(_REACHES)[:, None, None]
        )
        if (
            (second > 0.99 * first) & (first * _REACHES[1] > 0.1 * np.abs(by_reach[_REACHES[0]]))
        ).any():
            raise Infinite(
                "the value is infinite: payoffs grow at least as fast as they are discounted"
            )


def _find_structure(
    system: System,
    space: Space,
    request: Request,
    reach: float,
    spacing: float,
    focus: Focus,
    is_retry: bool,
) -> tuple[list[CoarseSolution], list[Structure]]:
    """Solve on the coarse grid, and again with smaller cells wherever cuts lie close together."""
    # With no noise the scheme is of first order, and must still tell which steady state is best.
    low, high, has_laws = request.asked.min(), request.asked.max(), system.has_laws
    cores = (
        [(low - _CORE, high + _CORE)] if system.is_noiseless or (has_laws and spacing > 0.1) else []
    )
    wants_skiba = any(each.kind == "skiba" for each in request.quantities.values())
    focus, coarse = list(focus), None
    cores *= 1 + (wants_skiba and not is_retry)
    for _ in range(_MAX_ZOOMS):
        grid = coarse_grid(system, space, request.asked, reach, spacing, focus, cores)
        if has_laws and len(grid) * len(system.problems) ** 0.5 > MAX_NODES_WITH_LAWS:
            raise Unresolved("with random jumps, the model needs too large a grid")
        coarse = solve_coarse(system, space, grid, request.asked, is_retry, coarse)
        structures = [structure_of(each) for each in coarse]
        crowded = _crowded(system, space, grid, structures)
        if system.is_noiseless and is_retry and len(cores) < 2:
            # A steady state may be the better one by less than the error on the way to another.
            turns = np.concatenate(
                [place for each in coarse for place in turning_points(grid, each.terms[DRIFT])]
            )
            places = np.append(turns[(cores[0][0] < turns) & (turns < cores[0][1])], [low, high])
            cores.append((places.min() - 0.1, places.max() + 0.1))
        elif not crowded:
            break
        focus += crowded
    assert coarse is not None
    return coarse, structures


def _crowded(system: System, space: Space, grid: Floats, structures: list[Structure]) -> Focus:
    """The cuts whose cells are too large for the distance to the next one that they depend on."""
    found = []
    ends = [
        place for place, is_closed in zip(space.extent(), space.is_closed, strict=True) if is_closed
    ]
    for problem, (actions, cuts, _, nodes) in zip(system.problems, structures, strict=True):
        for k, (cut, node) in enumerate(zip(cuts, nodes, strict=True)):
            action = actions[k] or actions[k + 1]
            assert action is not None
            if action.to is None and len(problem.stops) < 2:
                continue
            others = [*cuts[:k], *cuts[k + 1 :], *ends]
            if action.to not in (None, problem.index):
                others += structures[action.to].cuts
            cell = grid[node + 1] - grid[node]
            gap = min((abs(cut - each) for each in others), default=math.inf)
            if actions[k] and actions[k + 1] and problem.may_wait:
                if system.horizon == math.inf:  # The polish opens a stretch of waiting there.
                    continue
                gap = 0.0  # There is most likely a short stretch of waiting between them.
            if _CELLS_IN_A_REGION * cell > gap and cell > _FOCUS_LENGTH:
                found.append((cut, max(gap, cell) / (2 * _CELLS_IN_A_REGION)))
    return found[:24]


def _solve_from(
    coarse: list[CoarseSolution], structures: list[Structure], request: Request
) -> Results:
    system = coarse[0].problem.system
    controlled = [each for each in coarse if each.problem.is_controlled]
    for mode in controlled:
        if mode.problem.best_control is None:
            require_bounded_control(mode, request.asked, trusts_curvature=False)
    if system.horizon < math.inf:
        for mode, structure in zip(coarse, structures, strict=True):
            require_no_missed_waiting(mode, structure)
        return solve_finite_horizon(coarse, structures, request)
    for mode in coarse:
        require_single_moves(mode, request.asked)
    try:
        return _solve_stationary(coarse, structures, request)
    except Unresolved as unresolved:
        unresolved.near += [cut for each in structures for cut in each.cuts]
        raise


def _solve_stationary(
    coarse: list[CoarseSolution], structures: list[Structure], request: Request
) -> Results:
    """The policy first, and then what it implies, for which it may have to be more accurate."""
    later = {name: each for name, each in request.quantities.items() if each.kind in implied.KINDS}
    own = request._replace(
        quantities={k: v for k, v in request.quantities.items() if k not in later}
    )
    if not later:
        return _polish(coarse, structures, own, own.tol)[0]
    results, wider = None, own._replace(needs_whole_policy=True)
    for tightening in _TIGHTENINGS:
        found, bounds = _polish(
            coarse, structures, wider, own.tol / tightening, implied.policy_outputs
        )
        results = results or found
        implications = implied.Implications(bounds, coarse, own)
        results.estimates |= {name: implications.estimate(each) for name, each in later.items()}
        if not (reason := results.shortfall(own.tol)):
            return results
        asked = np.append(own.asked, np.clip(implications.visited, *coarse[0].limits))
        goals = {
            f"{name} {each.problem.index}": Quantity("control", name, each.problem.index)
            for each in coarse
            for name in each.problem.control_names
        }
        wider = Request(coarse[0].space.at(asked).x, asked, 1e-2, goals, needs_whole_policy=True)
    raise NotConverged(reason)


def _polish(
    coarse: list[CoarseSolution],
    structures: list[Structure],
    request: Request,
    aim: float,
    measure: Measure = outputs,
) -> tuple[Results, Bounds]:
    """Refine to the `aim`. Raises `Unresolved` if errors miss `tol`, or if a check fails."""
    system, space, tighter = coarse[0].problem.system, coarse[0].space, request._replace(tol=aim)
    again = functools.partial(solve_coarse, system, space, asked=request.asked, is_retry=True)
    # Where the policy seems to jump, it may only turn sharply. Noise may help to find the turn.
    starts = (
        ["jumps", "plain", "noise"]
        if coarse[0].is_retry and system.is_controlled
        else ["jumps", "plain"]
    )
    while True:
        start = starts.pop(0)
        solution = lay_out(coarse, structures, tighter, has_switches=start == "jumps")
        if start == "jumps" and not (
            solution.skiba_pairs() or any(each.switches for each in solution.pieces)
        ):
            starts.remove("plain")
        try:
            if start == "noise":
                lead_in_by_noise(solution, request)
            results, bounds = refine(solution, tighter, measure)
            if reason := results.shortfall(request.tol):
                raise Unresolved(reason)
            verify(bounds, coarse)
        except Unresolved as unresolved:
            unresolved.needs_wider &= start != "noise"
            if starts and not unresolved.needs_wider:
                continue
            raise
        require_agreement(bounds, coarse, request.asked, lambda old, s: again(s, earlier=old))
        return results, bounds
