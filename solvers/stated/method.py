"""The entry point: from a statement and some states to its outputs, each with its error."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from sweep import statement
from sweep.contract import Invalid, error_name, error_subject
from sweep.errors import Misstated
from sweep.stated import Absorbing, Bellman, Reflecting
from sweep.statement import Model, Quantity

from . import implied
from .attempts import solve_with_retries
from .coordinate import Space
from .problem import System
from .results import Estimate, Request
from .tails import UnreachedEnd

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
                estimates = solve_with_retries(system, space, length, request).estimates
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
