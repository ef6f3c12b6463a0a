"""The control at the states that were asked for, and the model errors that show in it."""

import numpy as np

from sweep.contract import Invalid
from sweep.contract.kernels import Floats
from sweep.errors import Misstated

from .coarse import CoarseSolution
from .controls import ControlSearch, Policy
from .coordinate import Points
from .problem import Problem
from .results import Estimate
from .scheme import WAIT
from .terms import repeated

_ROUNDS = 80
# Multiples of the errors of the value, the slope and the curvature.
_PERTURBATIONS = np.array([[0, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1], [1, 0, 0]])


def best_controls(
    problem: Problem, points: Points, slopes: Floats, policy: Policy
) -> tuple[Floats, Floats]:
    """For each of several sets of `slopes`, with the errors of the search.

    It is always a search, so that a wrong `best_control` can't reach a result.
    """
    sets = len(slopes)
    copies = Points(*(repeated(each, sets) for each in points))
    policy = Policy(np.tile(policy.u, sets), np.tile(policy.step, sets))
    stacked = np.ascontiguousarray(np.hstack(list(slopes)))
    search_error, _ = ControlSearch(problem, copies).best(stacked, policy, _ROUNDS)
    found = np.array([policy.u, np.fmin(search_error, np.inf)]).reshape(2, len(policy.u), sets, -1)
    return found[0].swapaxes(0, 1), found[1].swapaxes(0, 1)


def control_estimate(
    problem: Problem,
    points: Points,
    slopes: Floats,
    errors: Floats,
    policy: Policy,
    local_scale: Floats,
    tol: float,
) -> Estimate:
    """A row for each control. Its error is how far it moves when the `slopes` move by theirs."""
    perturbed = slopes + _PERTURBATIONS[:, :, None] * errors
    (u, *others), (search_error, *_) = best_controls(problem, points, perturbed, policy)
    up, down, more, less, by_value = np.abs(np.array(others) - u)
    error = 3 * (np.maximum(up, down) + np.maximum(more, less) + by_value)
    size = np.maximum(np.abs(u), local_scale)
    is_indifferent = (0.01 * size < search_error) & (search_error < np.inf)
    # As at a switch from one limit to the other.
    is_tie = (errors[1] <= 0.01 * tol * np.abs(slopes).sum(axis=0)) & (error > 0.1 * size)
    # A control that sets where a jump lands meets the joints of V's polynomials.
    least = 1e-7 if any(each.is_steered for each in problem.jumps) else 1e-11
    error += search_error + least * np.abs(u) + 1e-14 * size
    is_zero = np.abs(u) < error  # Then its digits are noise.
    scale, error = np.where(is_zero, 1e-3 * size, np.abs(u)), error + is_zero * np.abs(u)
    u = np.where(is_zero & (error < tol * size), 0.0, u)
    return Estimate(np.where(is_indifferent | is_tie, np.nan, u), error, scale, size)


def check_best_control(coarse: CoarseSolution, asked: Floats) -> None:
    """A `best_control` that disagrees with the rest of the model means that one is wrong."""
    if coarse.problem.best_control is None:
        return
    points, slopes, policy = _around(coarse, asked)
    search = ControlSearch(coarse.problem, points)
    (stated,) = search.stated(slopes)
    found = Policy(np.where(np.isfinite(stated), stated, policy.u), policy.step.copy())
    (search_error,), (best,) = search.best(slopes, found, _ROUNDS)[0], found.u
    is_wrong = ~(np.abs(best - stated) <= 1e-5 * np.abs(best).max() + 10 * search_error)
    for at in np.flatnonzero(is_wrong)[:1]:
        raise Misstated(
            f"`best_control` gives {stated[at]:.6g} at x = {points.x[at]:.6g}, but with this "
            f"`flow`, `drift` and `volatility` the best control is {best[at]:.6g}. "
            "Mend one of them, or leave `best_control` out."
        )


def require_bounded_control(coarse: CoarseSolution, asked: Floats, trusts_curvature: bool) -> None:
    """If no cost holds the control back from a V that is steeper or flatter, V has no equation."""
    points, slopes, policy = _around(coarse, asked)
    if not trusts_curvature:
        slopes[2] = -np.abs(slopes[2])
    twice, u = Points(*(np.tile(each, 2) for each in points)), np.tile(policy.u, 2)
    slopes, trial = np.tile(slopes, 2), Policy.of(u)
    slopes[1] *= np.repeat([30, 1 / 30], len(points.x))
    search = ControlSearch(coarse.problem, twice)
    if not (is_unbounded := np.isnan(search.local_search(slopes, trial, 3))).any():
        return
    is_unbounded &= np.isnan(search.local_search(slopes, trial, _ROUNDS))
    if (is_unbounded & (np.abs(trial.u) > 1e9 * (np.abs(u) + 1e-3))).any():
        raise Invalid(
            "no control is best: where one pays, a larger one pays more. Give it finite "
            "limits or a cost that grows faster than the gain, or state it as sweep.Singular"
        )


def _around(coarse: CoarseSolution, asked: Floats) -> tuple[Points, Floats, Policy]:
    """The coarse solution at some continuation nodes near the states asked for."""
    continues = np.flatnonzero(coarse.choices[1:-1] == WAIT) + 1
    distance = np.abs(coarse.points.s[continues] - asked[len(asked) // 2])
    nodes = np.sort(continues[np.argsort(distance)[:12]]) if len(continues) else np.array([1])
    points = Points(*(each[nodes] for each in coarse.points))
    return points, coarse.chain.slopes(coarse.values).take(nodes, 1), coarse.policy.at(nodes)
