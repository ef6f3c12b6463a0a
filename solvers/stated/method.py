"""Solving one stated model: find its structure, polish it, and check the result."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sweep import statement
from sweep.contract import Invalid, NotConverged, error_name, error_subject
from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.stated import Absorbing, Bellman, Reflecting
from sweep.statement import Model, Quantity

from . import implied
from .bounds import Bounds
from .coarse import CoarseSolution, solve_coarse
from .control_checks import check_best_control, require_bounded_control
from .coordinate import Space
from .finite_horizon import solve_finite_horizon
from .grid import MAX_NODES_WITH_LAWS, Focus, coarse_grid
from .problem import System
from .results import Estimate, Infinite, Request, Results, Unbounded, Unresolved
from .stationary import Measure, lay_out, lead_in_by_noise, outputs, refine
from .structure import Structure, structure_of, turning_points
from .tails import ReachableEnd, UnreachedEnd, require_reached_ends
from .terms import DRIFT
from .verification import require_agreement, require_no_missed_waiting, require_single_moves, verify

_REACHES = (36.0, 120.0, 400.0)  # In s, which is e-folds of the state.
_SPACINGS = (0.25, 0.125, 0.04)
_FOCUS_LENGTH = 1e-4  # The length in s that a retry resolves at a threshold.
_CORE = 3.0  # In s, from the states asked for: how far a grid with smaller cells reaches.
_MAX_ZOOMS = 5
_CELLS_IN_A_REGION = 4
_TIGHTENINGS = (10.0, 300.0, 1e4)  # Of the policy's tolerance, for the outputs that it implies.
_BELLMAN_QUANTITIES = {
    "value": Quantity("value"),
    "control": Quantity("control", "u"),
    "lower": Quantity("outermost", detail=0),
    "upper": Quantity("outermost", detail=1),
}


def solve(stated: Any, x: Any, tol: float | None, outputs: Collection[str]) -> dict[str, Any]:
    """The `outputs` of a `Model` or a `Bellman` at the states `x`.

    Raises `Misstated`, `Invalid` or `NotConverged`, with the reason.
    """
    system, known = system_of(stated)
    names = dict.fromkeys(error_subject(name) or name for name in outputs)
    for name in names.keys() - known.keys():
        raise Misstated(f'the model has the output "{name}" at its defaults, but not here.')
    quantities = {name: known[name] for name in names}
    states = np.array(x, float, ndmin=1).ravel()
    if tol is None:
        tol = 1e-6 if system.horizon == math.inf else implied.HORIZON_TOL
    low, high = system.interval
    is_inside = (low <= states) & (states <= high) & np.isfinite(states)
    if not is_inside.any():
        raise Invalid(
            f"no {system.state} lies in `state`, from {low:g} to {high:g}. Give some under [at]"
        )
    with np.errstate(all="ignore"):
        space, length = system.space_for(states[is_inside])
        indexed = {
            name: replace(each, mode=system.indices[each.mode])
            for name, each in quantities.items()
            if each.kind != "constant"
        }
        is_implied = any(each.kind in implied.KINDS for each in quantities.values())
        while True:
            ends = [
                side
                for side in range(2)
                if system.interval[side] in states
                and _is_known(system, space, side)
                and not (is_implied and space.is_closed[side])
            ]
            for side in ends:
                is_inside &= states != system.interval[side]
            asked = states[is_inside] if is_inside.any() else np.array([space.centre])
            request = Request(asked, space.locate(asked), tol, indexed)
            try:
                estimates = _solve_with_retries(system, space, length, request).estimates
                break
            except UnreachedEnd as unreached:
                space, length = unreached.space, 1.0
        results: dict[str, Any] = {}
        for name, quantity in quantities.items():
            estimate = estimates[name] if name in indexed else Estimate.exact([quantity.detail])
            found = np.array(estimate[:2])
            if system.model.varies_with_state(quantity):
                found, own = np.full((2, len(states)), np.nan), found
                found[:, is_inside] = own if is_inside.any() else own[:, :0]
                for side in ends if quantity.kind == "value" else ():
                    value = _value_at_end(system, indexed[name].mode, side)
                    found[:, states == system.interval[side]] = [value], [2e-15 * abs(value)]
            found[1, np.isnan(found[0])] = np.nan
            pair = found if system.model.varies_with_state(quantity) else found[:, 0].tolist()
            results[name], results[error_name(name)] = pair
    return results


def system_of(stated: Any) -> tuple[System, dict[str, Quantity]]:
    """A statement's equations and its outputs. A `Bellman` is a `Model` with fixed names."""
    if isinstance(stated, Model):
        return System(stated), stated.quantities()
    if not isinstance(stated, Bellman):
        raise Misstated(
            "the model must return sweep.Model(...) or sweep.Bellman(...), "
            f"not {type(stated).__name__}."
        )
    if stated.best_control is not None and stated.control is None:
        raise Misstated("`best_control` needs `control`, the interval that u lies in.")
    motion = {name: getattr(stated, name) for name in ("drift", "volatility", "left", "right")}
    parts: dict[str, Any] = {"x": statement.State(*_pair("state", stated.state), **motion)}
    if stated.control is not None:
        parts["u"] = statement.Control(*_pair("control", stated.control))
    if stated.stopping is not None:
        parts["stopping"] = statement.Action(stated.stopping)
    parts |= {name: getattr(stated, name) for name in ("discount", "flow", "horizon", "terminal")}
    return System(Model(**parts), stated), _BELLMAN_QUANTITIES


def _pair(name: str, given: Any) -> Any:
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise Misstated(f"`{name}` must be an interval, such as (0, np.inf).")
    return given


def _is_known(system: System, space: Space, side: int) -> bool:
    """Whether nothing is left to solve at this end: it is never reached, or it ends everything."""
    return not space.is_closed[side] or (
        (system.is_bellman or system.horizon < math.inf)
        and not system.is_coupled
        and not system.has_pushes
        and not isinstance(getattr(system.model.state, ("left", "right")[side]), Reflecting)
        and bool(system.problems[0].actions_at(side))
        and (
            isinstance(system.problems[0].ends[side], Absorbing)
            or system.problems[0].only_jumps_reach[side]
        )
    )


def _value_at_end(system: System, mode: Any, side: int) -> float:
    """At one that is never reached, it is NaN unless the state stays there."""
    problem, x, horizon = system.problems[mode], np.array([system.interval[side]]), system.horizon
    if problem.ends[side]:
        return float(max(problem.worth(each, x)[0] for each in problem.actions_at(side)))
    if (
        problem.is_controlled
        or problem.events
        or problem.successors
        or problem.pushes
        or system.is_dated
    ):
        return math.nan
    flow, drift, volatility, rate = problem.terms(x, np.empty((0, 1)))[:, 0]
    time = -np.expm1(-rate * horizon) / rate if rate else horizon
    value = flow * time if flow else 0.0
    if horizon < math.inf:
        value += np.exp(-rate * horizon) * problem.final_payoff(x)[0]
    value = np.maximum(value, problem.stop_payoff(x)[0])
    return float(value) if drift == volatility == 0 and math.isfinite(value) else math.nan


def _solve_with_retries(system: System, space: Space, length: float, request: Request) -> Results:
    """Each failure is met with a finer coarse grid or a wider one, while there is any."""
    asked = request.asked
    reaches, spacings, is_retry = list(_REACHES), list(_SPACINGS), False
    focus = [(float(asked[len(asked) // 2]), length)] if length < 0.5 else []
    # What an end pays may be worth a very short wait, and a march can miss a thin layer there.
    for side, place in enumerate(space.extent()):
        for problem in system.problems if space.is_closed[side] else ():
            has_layer = isinstance(problem.ends[side], Reflecting) and system.horizon < math.inf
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
    focus, coarse = list(focus), None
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
    results, wider = None, own._replace(quantities=dict(own.quantities))
    for tightening in _TIGHTENINGS:
        wider.quantities["policy"] = Quantity("implied", mode=0)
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
        wider = Request(coarse[0].space.at(asked).x, asked, 1e-2, goals)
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
