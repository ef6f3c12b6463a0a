"""With a horizon: each result and its error, by extrapolation from ever finer marches."""

import math

import numpy as np

from sweep.contract.kernels import EPSILON, Floats
from sweep.statement import Quantity

from .actions import Action
from .control_checks import best_controls, control_estimate
from .horizon_grid import Layout
from .horizon_level import Level
from .horizon_policy import targets_of
from .results import (
    Estimate,
    Request,
    Results,
    largest_near,
    threshold_estimate,
)
from .structure import cut_for

_LEAST_SHARE = 0.1  # Of its size nearby, which is 1 for a probability: the least scale of a result.


def size_of(implied: Floats, quantity: Quantity) -> Floats:
    """What the error of a claim is relative to: its size at each state, or beside it."""
    sizes = np.abs(implied).max(axis=0)
    least = _LEAST_SHARE if quantity.kind == "probability" else 1e-2 * sizes.max() + 1e-250
    return np.maximum(sizes, least)


def _extrapolated(*levels: Floats, doubt: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Richardson's limit for the second order, and its error, from three to five grids.

    Unless the changes fall regularly, the error is `doubt` times as large.
    """
    changes = np.diff(levels, axis=0)
    limits = np.array(levels[1:]) + changes / 3
    *older, change = np.diff(limits, axis=0)
    # Kinks and thresholds add a part that follows no order, and may cancel in the last change.
    unseen = 0.05 * np.abs(changes[-1]) + 0.002 * np.abs(changes[-2])
    # Changes that fall more slowly, or change sign, may be of the first order.
    slow = ~(changes[-2] / changes[-1] > 2.5) * np.maximum(abs(changes[-1]), abs(changes[-2]) / 2)
    if not older:
        return limits[-1], doubt * np.maximum(np.abs(change) + unseen, slow)
    # It would hardly cancel twice, nor look like a remainder of the third or fourth order.
    unseen = np.minimum(unseen, np.abs(older[-1]) / 8)
    least = 4.2 if len(older) > 1 else 5  # A control with no bound leaves a logarithm in it.
    is_regular = (older[-1] / change > least) & (older[-1] / change < 20)
    error = np.where(is_regular, 0.35 * np.abs(change), doubt * (np.abs(change) + unseen))
    error += 0.005 * np.abs(changes[-1])
    if len(older) > 1:  # If they fall regularly twice, the last two corrected limits show the rest.
        is_sure = is_regular & (older[0] / older[1] > 3) & (older[0] / older[1] < 20)
        rest = np.abs(8 * change - older[1]) / 28 + 0.05 * np.abs(change) + 5e-4 * abs(changes[-1])
        error = np.where(is_sure, np.minimum(error, rest), error)
    error = np.maximum(error, slow)
    return limits[-1] + is_regular * change / 7, error


class Extrapolation:
    """Of three to five marches, each twice as fine as the last."""

    def __init__(
        self, levels: list[Level], layout: Layout, request: Request, truncation: float
    ) -> None:
        self._levels, self._layout, self._request = levels, layout, request
        self._finest, self._truncation_error = levels[-1], 2 * truncation
        self._space = self._finest.modes[0].space
        self._points = self._space.at(request.asked)
        # With no noise, a kink travels, and is smeared to an order below the second.
        noises = [np.interp(request.asked, m.points.s, m.motion.diffusion) for m in levels[0].modes]
        self._doubt = np.where(np.min(noises, axis=0) > 0, 1.0, 3.0)
        slopes = (each.slopes for each in levels)
        self._slopes, self._errors = _extrapolated(*slopes, doubt=self._doubt)
        # The changes may cancel by chance at one state, but hardly beside it too.
        beside = _extrapolated(*(each.beside for each in levels), doubt=self._doubt)[1].max(axis=1)
        self._errors[:, 0] = np.maximum(self._errors[:, 0], beside / 2)
        self._errors += self._truncation_error * np.abs(self._slopes)
        self._cuts = [
            _extrapolated(*(np.array(level.structures[mode].cuts) for level in levels))
            for mode in range(len(self._slopes))
        ]

    def results(self) -> Results:
        """The estimate of each output."""
        found = Results()
        for name, quantity in self._request.quantities.items():
            estimate = self._estimate(name, quantity)
            if quantity.kind != "value":  # One that is 0, as by symmetry, would take every grid.
                scale = np.maximum(estimate.scale, _LEAST_SHARE * estimate.local_scale)
                estimate = estimate._replace(scale=scale)
            found.estimates[name] = estimate
        return found

    def _estimate(self, name: str, quantity: Quantity) -> Estimate:
        mode = quantity.mode
        assert isinstance(mode, int)
        match quantity.kind:
            case "value":
                return self._value(mode)
            case "march":
                return Estimate.exact([math.nan])
            case "control":
                return self._control(mode, quantity.subject)
            case "choice":
                return self._choice(mode, quantity)
            case "threshold" | "outermost":
                return self._cut(
                    mode, cut_for(name, quantity, self._finest.structures[mode].actions)
                )
        return self._implied(name, quantity)

    def _implied(self, name: str, quantity: Quantity) -> Estimate:
        found, errors = _extrapolated(
            *(each.implied[name] for each in self._levels), doubt=self._doubt
        )
        # If the policy jumps at a date between two steps, the error is of the first order.
        earlier, later = np.diff([each.implied[name] for each in self._levels[-3:]], axis=0)
        is_irregular = ~(np.abs(earlier - 4 * later) < 2 * np.abs(later))
        errors[0] = np.fmax(
            errors[0], is_irregular[0] * np.maximum(abs(later), abs(earlier) / 2)[0]
        )
        size = size_of(found, quantity)
        error = (
            np.maximum(errors[0], errors.max(axis=0) / 2) + (self._truncation_error + 1e-11) * size
        )
        # An error in a threshold acts much like a shift of the state, and may last over grids.
        doubts = [each for structure in self._finest.structures for each in structure.errors]
        if doubts:
            (widths,) = np.diff(self._layout.beside(self._request.asked), axis=0)
            error = 2 * error + np.abs(found[2] - found[1]) / widths * np.median(doubts) / 2
        if quantity.kind == "probability":
            return Estimate(np.clip(found[0], 0, 1), error, size, 1.0)
        return Estimate(found[0], error, size, 0.0)

    def _actions(self, mode: int) -> list[Action | None]:
        """That which is taken at each state asked for."""
        regions = (
            np.maximum.accumulate(np.append(-np.inf, self._cuts[mode][0])).searchsorted(
                self._request.asked
            )
            - 1
        )
        return [self._finest.structures[mode].actions[k] for k in regions]

    def _cut(self, mode: int, index: int | None) -> Estimate:
        places, errors = self._cuts[mode]
        if index is None or not 0 <= index < len(places):
            return Estimate.exact(
                [
                    math.nan
                    if index is None
                    else self._finest.modes[mode].problem.interval[index >= 0]
                ]
            )
        _, (x,), (stretch,), _ = self._space.at(places[[index]])
        error = errors[index] + self._finest.structures[mode].errors[index] + self._truncation_error
        return threshold_estimate(
            x, error * stretch, stretch, 10 * self._layout.length_at(places[index])
        )

    def _value(self, mode: int) -> Estimate:
        finest, x, (found, _, _), errors = (
            self._finest.modes[mode],
            self._points.x,
            self._slopes[mode],
            self._errors[mode, 0],
        )
        stops = np.array([bool(each and each.to is None) for each in self._actions(mode)])
        payoff, around = (
            finest.problem.stop_payoff(x),
            largest_near(finest.points.s, finest.values, self._points.s),
        )
        value = np.where(stops, payoff, np.maximum(found, payoff))
        if_stopped = np.minimum(np.abs(self._finest.slopes[mode, 0] - value), errors)
        if_continued = errors + self._finest.boundary_errors[mode] + 1e-11 * around
        size = np.abs(value)
        error = np.where(stops, if_stopped, if_continued) + EPSILON * size
        return Estimate(value, error, np.maximum(size, 2e-5 * around), around / 100)

    def _control(self, mode: int, name: str) -> Estimate:
        finest, points = self._finest.modes[mode], self._points
        problem = finest.problem
        if name not in problem.control_names:
            return Estimate.exact([math.nan] * len(points.x))
        policy = finest.policy.moved(finest.points.s, points.s)
        around = np.array(
            [largest_near(finest.points.s, each, points.s) for each in finest.policy.u]
        )
        slopes = self._slopes[mode], self._errors[mode]
        control = control_estimate(problem, points, *slopes, policy, around, self._request.tol)
        # Most of the slopes' errors may be a common factor, which the control does not feel.
        if problem.jumps:  # Each level has its own values where events lead.
            found = [
                best_controls(each.modes[mode].problem, points, each.slopes[None, mode], policy)
                for each in self._levels
            ]
            controls, search_error = np.concatenate(found, axis=1)
        else:
            at_levels = np.array([each.slopes[mode] for each in self._levels])
            controls, search_error = best_controls(problem, points, at_levels, policy)
        limit, error = _extrapolated(*controls)
        is_smooth = control.error < 0.05 * control.local_scale
        error += search_error[-1] + self._truncation_error * control.local_scale
        if problem.jumps:
            control.result[is_smooth], control.error[is_smooth] = (
                limit[is_smooth],
                2 * error[is_smooth],
            )
        else:
            error += np.abs(limit - control.result)
            control.error[is_smooth] = np.fmin(control.error, 2 * error)[is_smooth]
        control.result[:, [each is not None for each in self._actions(mode)]] = np.nan
        return Estimate(
            *(
                np.broadcast_to(each, limit.shape)[problem.control_names.index(name)]
                for each in control
            )
        )

    def _choice(self, mode: int, quantity: Quantity) -> Estimate:
        """At each state where the action is taken now, and else at its nearest threshold."""
        finest, structure = self._finest.modes[mode], self._finest.structures[mode]
        problem = finest.problem
        action = next(each for each in problem.actions if each.name == quantity.subject)
        by_state = problem.system.model.varies_with_state(
            Quantity("choice", action.name, problem.mode, quantity.detail)
        )
        x = self._points.x[: None if by_state else 1].copy()
        doubts, places = np.zeros(len(x)), self._cuts[mode][0]
        cuts = [
            j
            for k, each in enumerate(structure.actions)
            if each is action
            for j in (k - 1, k)
            if 0 <= j < len(places)
        ]
        if action.side is not None:
            is_taken, x[:] = (
                finest.choices[-action.side] == problem.actions.index(action),
                problem.interval[action.side],
            )
        elif is_taken := action in structure.actions:
            for at, taken in enumerate(self._actions(mode)[: len(x)]):
                if taken is not action:
                    distances = np.abs(self._space.at(places[cuts]).x - x[at])
                    cut = self._cut(mode, cuts[distances.argmin()])
                    x[at], doubts[at] = cut.result[0], cut.error[0]
        if not is_taken:
            return Estimate.exact([math.nan] * len(x))
        both = np.concatenate([x, x + doubts])
        if action.has_target:
            found, errors = _extrapolated(
                *(targets_of(each.modes, action, both) for each in self._levels)
            )
        else:
            _, _, found, errors = action.outcome(both)
            found, errors = (
                each[action.control_names.index(quantity.detail)] for each in (found, errors)
            )
        chosen, other = found.reshape(2, -1)
        near = self._space.at(self._space.locate(chosen)).stretch if action.has_target else 0.0
        return Estimate(
            chosen,
            errors[: len(x)] + 2 * np.abs(other - chosen),
            np.maximum(np.abs(chosen), 1e-2 * near),
            near,
        )
