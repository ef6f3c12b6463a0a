"""With a horizon: ever finer marches in time, extrapolated to a step of zero.

Each march is the monotone scheme, run from the horizon back to now on a grid that halves the last
one's cells.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sweep.contract import NotConverged
from sweep.contract.kernels import EPSILON, Floats
from sweep.statement import Quantity

from .actions import Action
from .coarse import CoarseSolution
from .control_checks import best_controls, check_best_control, control_estimate
from .horizon_check import Check
from .horizon_claims import ClaimValue
from .horizon_grid import Layout, interpolated, jump_corrections, make_layout, make_stages
from .horizon_march import steps_of
from .horizon_payoffs import key_of, payoffs_for
from .horizon_policy import PolicyAtDate, regions_of, targets_of
from .results import (
    NO_SOLUTION,
    TOO_FAR,
    UNCLEAR,
    Estimate,
    Request,
    Results,
    Unresolved,
    largest_near,
    threshold_estimate,
)
from .scheme import Scheme
from .structure import Structure, cut_for

_CHECKED, _WATCHED = 4, 8  # The refinement of the march that is checked, and the least to watch.
_LEAST_SHARE = 0.1  # Of its size nearby, which is 1 for a probability: the least scale of a result.
_MAX_LAYOUTS = 14
_MAX_BALANCINGS = 3
_MAX_WORK = 4e7  # Nodes times steps, in one march.
_WORK_OF_A_CONTROL = 3
_WORK_OF_A_COUPLING = 10

# A cut is known from one grid to the next by its mode, its two actions, and a count among those.
CutKey = tuple[int, str | None, str | None, int]
Watcher = Callable[[PolicyAtDate], None]  # It is called after each step of a march.


class Level(NamedTuple):
    """The result of one march."""

    modes: list[CoarseSolution]
    structures: list[Structure]
    slopes: Floats  # By mode: V and its two derivatives at the states asked for.
    beside: Floats  # By mode: V a little to the left of those states, and to the right.
    boundary_errors: Floats  # In the values there, from where the cuts fall between nodes.
    implied: dict[str, Floats]  # Claims and the like: at those states, and on each side of them.


def _cuts_of(structures: list[Structure]) -> dict[CutKey, float]:
    found: dict[CutKey, float] = {}
    for mode, (actions, cuts, _, _) in enumerate(structures):
        names = [each.name if each else None for each in actions]
        for k, cut in enumerate(cuts):
            pair = mode, names[k], names[k + 1]
            found[*pair, sum(key[:3] == pair for key in found)] = cut
    return found


class Marches:
    """Makes the marches for one request, on any layout."""

    def __init__(self, coarse: list[CoarseSolution], request: Request) -> None:
        self.coarse, self.request, self.system = coarse, request, coarse[0].problem.system
        self.payoffs = payoffs_for(self.system, request.quantities)

    def __call__(self, layout: Layout, refinement: int, *watchers: Watcher) -> Level:
        """March from the horizon to now, with cells and steps `refinement` times finer."""
        system, asked = self.system, self.request.asked
        scheme = self._start(layout, refinement)
        s, x, _, _ = scheme.points
        inner = slice(*s.searchsorted(layout.trusted).tolist())
        claims = {
            key: ClaimValue(each, scheme, refinement, asked) for key, each in self.payoffs.items()
        }
        watchers += tuple(each.follow for each in claims.values())
        has_choices = any(each.limits for problem in system.problems for each in problem.stops)
        if refinement == _CHECKED and (system.is_controlled or system.is_dated or has_choices):
            watchers += (Check(layout.trusted, self.request.tol),)
        is_plain = not (system.is_controlled or system.is_coupled or system.has_pushes)
        if is_plain and not (system.is_dated or watchers):
            scheme.values = np.array(
                [
                    mode.march(
                        values + jump_corrections(mode.problem.terminal, x),
                        layout.steps * refinement,
                    )
                    for mode, values in zip(scheme.modes, scheme.values, strict=True)
                ]
            )
        else:
            most = self._readable(layout, s)
            for step in steps_of(scheme, layout.stages, refinement, inner):
                policy = PolicyAtDate(scheme, step, most)
                for watcher in watchers:
                    watcher(policy)
        if not math.isfinite(scheme.values.sum()):
            raise Unresolved(NO_SOLUTION)
        modes = CoarseSolution.of_all(scheme, inner, False)
        structures = [regions_of(each) for each in modes]
        slopes = np.array(
            [interpolated(s, each.chain.slopes(each.values)[:3], asked) for each in modes]
        )
        errors = sum(
            _boundary_error(*each, slopes[:, 0]) for each in zip(modes, structures, strict=True)
        )
        errors += _repeated_errors(scheme, modes, structures, asked)
        places = layout.beside(asked).ravel()
        beside = interpolated(s, scheme.values, places).reshape(len(modes), 2, -1)
        states = np.append(self.request.x, scheme.space.at(places).x)
        implied = {
            name: claims[key].result(cast(int, each.mode), states, policy).reshape(3, -1)
            for name, each in self.request.quantities.items()
            if (key := key_of(each)) in claims
        }
        return Level(modes, structures, slopes, beside, errors + 0 * slopes[:, 0], implied)

    def _readable(self, layout: Layout, s: Floats) -> slice:
        """The nodes at which the policy is read at each date."""
        first, last = s.searchsorted((3 * s[[0, -1]] + layout.trusted) / 4).tolist()
        if self.system.is_cyclic:  # Where V is vast, the cost of an action is lost in its error.
            asked, grid = self.request.asked, self.coarse[0].points.s
            sizes = np.abs([each.values for each in self.coarse]).max(axis=0)
            vast = s[np.interp(s, grid, sizes) > 1e6 * largest_near(grid, sizes, asked).max()]
            first = max(first, int(s.searchsorted(vast[vast < asked.min()].max(initial=-np.inf))))
            last = min(last, int(s.searchsorted(vast[vast > asked.max()].min(initial=np.inf))))
        return slice(first, last)

    def _start(self, layout: Layout, refinement: int) -> Scheme:
        system, space = self.system, self.coarse[0].space
        scheme = Scheme(system, space, layout.nodes(refinement), refinement)
        s, x, _, _ = scheme.points
        scheme.values = np.array([each.final_payoff(x) for each in system.problems])
        for mode, rough, ends, values in zip(
            scheme.modes, self.coarse, layout.ends, scheme.values, strict=True
        ):
            for side, condition in ends.items():
                mode.chain.ends[side, 1:] = condition
            mode.set_policy(rough.policy.moved(rough.points.s, s))
            for state in x[~np.isfinite(mode.terms.sum(axis=0) + values)][:1]:
                rough.problem.require_finite(state)
        return scheme


def _targets_of(
    modes: list[CoarseSolution], structures: list[Structure]
) -> Iterator[tuple[int, Action, float]]:
    """In s: where each action that chooses its target leads, from each threshold or end."""
    for index, (mode, (actions, cuts, _, _)) in enumerate(zip(modes, structures, strict=True)):
        starts = [(each, cut) for k, cut in enumerate(cuts) for each in actions[k : k + 2]]
        starts += [(e, mode.points.s[-e.side]) for e in mode.problem.actions if e.side is not None]
        for action, place in starts:
            if action and action.has_target:
                target = targets_of(modes, action, mode.space.at(np.array([place])).x)
                yield index, action, float(np.clip(mode.space.locate(target)[0], *mode.limits))


def _repeated_errors(
    scheme: Scheme, modes: list[CoarseSolution], structures: list[Structure], asked: Floats
) -> Floats | float:
    """An action that leads on loses each time from the nodes of its threshold and its target."""
    s, losses = scheme.points.s, np.zeros(scheme.values.shape)
    for mode, (actions, _, _, nodes), own in zip(modes, structures, losses, strict=True):
        for node, left, right in zip(nodes, actions, actions[1:], strict=False):
            action = left or right
            if None in (left, right) and action and action.to is not None and not action.direction:
                near = slice(node + 1, None, -1) if left is None else slice(node, None)
                bend = np.abs(np.diff((mode.values - mode.chain.payoff)[near][:3], 2)).sum()
                own[node + (left is None)] += bend / 8
        for side, action in enumerate((actions[0], actions[-1])):
            if action and action.direction and nodes and nodes[-side] == side * (len(s) - 2):
                near = slice(None, None, 1 - 2 * side)  # It pushes half a cell too soon.
                own[-side] += np.abs(np.diff(mode.values[near][:3], 2)).sum() / 2
    for index, action, target in _targets_of(modes, structures):
        assert action.to is not None
        node = min(max(int(s.searchsorted(target)), 1), len(s) - 2)
        bend = abs(
            np.diff(modes[action.to].chain.slopes(modes[action.to].values)[3:, node], axis=0)
        )
        width = np.diff(scheme.points.x)[node] / scheme.points.stretch[node]
        is_taken = modes[index].choices == modes[index].problem.actions.index(action)
        losses[index, is_taken] += bend * width / 8
    if not losses.any():
        return 0.0
    moves, _ = scheme.transitions(1 / scheme.system.horizon)
    totals = spsolve(sparse.csc_array(sparse.eye_array(losses.size) - moves), losses.ravel())
    return np.array([np.interp(asked, s, each) for each in np.abs(totals).reshape(losses.shape)])


def _boundary_error(
    mode: CoarseSolution, structure: Structure, at_states: Floats
) -> Floats | float:
    """From one mode's thresholds, in the values of any mode at the states asked for."""
    found: Floats | float = 0.0
    for k, (cut, node) in enumerate(zip(structure.cuts, structure.nodes, strict=True)):
        left, right = structure.actions[k : k + 2]
        if (left is None) == (right is None) or any(
            each and each.direction for each in (left, right)
        ):
            continue
        node += left is None
        nodes = slice(node, None, -1 if left is None else 1)
        curvature = np.abs(np.diff((mode.values - mode.chain.payoff)[nodes][:3], 2)).sum()
        if cut == mode.points.s[node]:  # With no smooth pasting, V's own slope tells.
            curvature = 8 * np.abs(np.diff(mode.values[nodes][:2])).sum()
        found = found + curvature / 8 * np.fmin(np.abs(at_states / mode.values[node]), 1)
    return found


def solve_finite_horizon(
    coarse: list[CoarseSolution], structures: list[Structure], request: Request
) -> Results:
    """The results, starting from a coarse solution."""
    system = coarse[0].problem.system
    # A march would follow a wrong formula to a worse policy, and converge.
    check_best_control(coarse[0], request.asked)
    march = Marches(coarse, request)
    layout, levels, truncation = _choose_layout(march, _cuts_of(structures))
    if system.is_controlled or march.payoffs:
        layout, levels = _balanced(march, layout, levels)
    is_last, work = False, len(coarse) * len(levels[0].modes[0].values) * layout.steps
    work *= (_WORK_OF_A_CONTROL if system.is_controlled else 1) * (
        _WORK_OF_A_COUPLING if system.is_cyclic else 1
    )
    results = None
    while not is_last and not (results and results.is_refined(request.tol)):
        refinement = 2 ** len(levels)
        levels.append(march(layout, refinement))
        is_last = 4 * work * refinement**2 > _MAX_WORK
        shapes = [[each.actions for each in level.structures] for level in levels]
        alike = len(list(itertools.takewhile(shapes[-1].__eq__, shapes[::-1][:4])))
        results = None
        if alike > 2:
            results = _Extrapolation(levels[-alike:], layout, request, truncation).results()
    finest = levels[-1].structures
    lost = _cuts_of(structures).keys() - _cuts_of(finest).keys()
    if results is None or any(None in finest[mode].actions for mode, *_ in lost):
        raise Unresolved(UNCLEAR)
    if reason := results.shortfall(request.tol):  # A retry would not help.
        raise NotConverged(reason)
    for each in request.quantities.values():
        if each.kind == "march":  # It asks to watch one.
            march(layout, max(refinement, _WATCHED), each.detail)
    return results


def _choose_layout(
    march: Marches, guesses: dict[CutKey, float]
) -> tuple[Layout, list[Level], float]:
    """One that is finest at the thresholds and wide enough, its marches, and its truncation."""
    coarse, request = march.coarse, march.request
    stages = make_stages(coarse, request, list(march.payoffs.values()))
    margins, earlier = np.ones(2), np.full(2, np.inf)
    fineness = 2  # The coarsest grid is too rough to show how a thin tail decays.
    for _ in range(_MAX_LAYOUTS):
        layout = make_layout(coarse, request, stages, np.array(list(guesses.values())), margins)
        level = march(layout, 1)
        seen = _cuts_of(level.structures) | {
            (mode, action.name, "", k): target
            for k, (mode, action, target) in enumerate(_targets_of(level.modes, level.structures))
        }
        if not all(layout.is_near(guesses.get(key, math.inf), seen[key]) for key in seen):
            guesses |= seen
            continue
        levels = [level, *(march(layout, k) for k in (2, 4) if k <= fineness)]
        errors = _truncation_errors(march, layout, levels[-1], fineness)
        is_narrow = ~(errors < 0.02 * request.tol)
        if not is_narrow.any():
            return layout, levels, errors.sum()
        # What widening does not lessen may come from steps in time that are too long.
        if fineness == 2 and ((errors > 0.3 * earlier) & (errors < 1e-3))[is_narrow].all():
            fineness = 4
        else:
            margins[is_narrow] *= 2
        earlier = errors
    raise Unresolved(TOO_FAR, needs_wider=True)


def _truncation_errors(march: Marches, layout: Layout, level: Level, refinement: int) -> Floats:
    """How much the results depend on where the grid ends, relative, for each side."""
    errors, sides, request = np.zeros(2), list(layout.beyond), march.request
    if sides:
        wider = march(layout.widened(refinement, sides), refinement)
        errors[sides] = _change(level, wider, request) / len(sides)
        if len(sides) == 2 and errors[0] > 0.02 * request.tol:
            left = march(layout.widened(refinement, [0]), refinement)
            errors[:] = _change(level, left, request), _change(left, wider, request)
    return errors


def _balanced(march: Marches, layout: Layout, levels: list[Level]) -> tuple[Layout, list[Level]]:
    """With more steps or more nodes, if one kind of error far outweighs the other.

    A control can make V change far faster, in time or in the state, than any term does.
    """
    first, second, *_ = levels
    for _ in range(_MAX_BALANCINGS):
        sooner = march(layout.with_more_steps(), 1)
        in_time, in_space = (_change(each, sooner, march.request, 0.1) for each in (first, second))
        if max(in_time, in_space) < max(5 * min(in_time, in_space), 30 * march.request.tol):
            break
        if in_time > in_space:
            layout, first = layout.with_more_steps(), sooner
        else:
            layout = replace(layout, parts=2 * layout.parts)
            first = march(layout, 1)
        levels = [first, second := march(layout, 2)]
    return layout, levels


def _change(level: Level, other: Level, request: Request, least: float = 1e-4) -> float:
    """The largest in any result, relative to its size or to the `least` share of those nearby."""
    asked = request.asked
    around = np.array([largest_near(each.points.s, each.values, asked) for each in level.modes])
    sizes = np.abs(level.slopes[:, :2]) + least * around[:, None] + 1e-250
    changes = [float((np.abs(level.slopes - other.slopes)[:, :2] / sizes).max())]
    for name, each in level.implied.items():
        size = _size_of(each, request.quantities[name])
        changes.append(float((np.abs(each - other.implied[name])[0] / size).max()))
    others = _cuts_of(other.structures)
    changes += [
        abs(cut - others.get(key, math.inf)) for key, cut in _cuts_of(level.structures).items()
    ]
    return max(changes)


def _size_of(implied: Floats, quantity: Quantity) -> Floats:
    """What the error of a claim is relative to: its size at each state, or beside it."""
    sizes = np.abs(implied).max(axis=0)
    least = _LEAST_SHARE if quantity.kind == "probability" else 1e-2 * sizes.max() + 1e-250
    return np.maximum(sizes, least)


def _extrapolated(*levels: Floats, doubt: Floats | float = 1.0) -> tuple[Floats, Floats]:
    """Richardson's limit for the second order, and its error, from three or four grids.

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
    unseen = np.minimum(unseen, np.abs(older[0]) / 8 + 0.005 * np.abs(changes[-1]))
    is_regular = (older[0] / change > 5) & (older[0] / change < 20)
    return (
        limits[-1] + is_regular * change / 7,
        np.maximum(
            np.where(is_regular, 0.35 * np.abs(change), doubt * (np.abs(change) + unseen)), slow
        ),
    )


class _Extrapolation:
    """Of three or four marches, each twice as fine as the last."""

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
        size = _size_of(found, quantity)
        error = (
            np.maximum(errors[0], errors.max(axis=0) / 2) + (self._truncation_error + 1e-11) * size
        )
        if any(len(cuts) for cuts, _ in self._cuts):  # Where they lie among the nodes shows too.
            error *= 2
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
