"""With a horizon: ever finer marches in time, extrapolated to a step of zero.

Each march is the monotone scheme, run from the horizon back to now on a grid that halves the last
one's cells.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats

from .coarse import CoarseSolution
from .control_checks import check_best_control
from .horizon_estimates import Extrapolation, size_of
from .horizon_grid import Layout, make_layout, make_stages
from .horizon_level import CutKey, Level, Marches, chosen_targets, cuts_of
from .horizon_policy import PolicyAtDate
from .results import (
    TOO_FAR,
    UNCLEAR,
    Request,
    Results,
    Unresolved,
    largest_near,
)
from .structure import Structure

_WATCHED = 8  # The least refinement of a march that is asked for.
_TRUNCATION = 0.02  # The share of `tol` that the end of the grid may cost, on each side.
_MAX_LAYOUTS = 14
_MAX_BALANCINGS = 3
_MAX_WORK = 4e7  # Nodes times steps, in one march.
_WORK_OF_A_CONTROL, _WORK_OF_A_CYCLE, _WORK_OF_A_LAW = 3, 4, 10


def solve_finite_horizon(
    coarse: list[CoarseSolution], structures: list[Structure], request: Request
) -> Results:
    """The results, starting from a coarse solution."""
    system = coarse[0].problem.system
    # A march would follow a wrong formula to a worse policy, and converge.
    check_best_control(coarse[0], request.asked)
    march = Marches(coarse, request)
    layout, levels, truncation = _choose_layout(march, cuts_of(structures))
    if system.is_controlled or march.payoffs:
        layout, levels = _balanced(march, layout, levels)
    is_last, work = False, float(len(coarse)) * len(levels[0].modes[0].values) * layout.steps
    has_laws = any(event.law for each in system.problems for event in each.events)
    work *= _WORK_OF_A_CONTROL if system.is_controlled else 0.25 if march.is_plain else 1
    work *= _WORK_OF_A_LAW if has_laws else _WORK_OF_A_CYCLE if system.is_cyclic else 1
    results = None
    while not is_last and not (results and results.is_refined(request.tol)):
        refinement = 2 ** len(levels)
        levels.append(march(layout, refinement))
        if truncation > 2 * _TRUNCATION * request.tol and refinement > 4:
            truncation = _truncation_errors(march, layout, levels[-2], refinement // 2).sum()
        is_last = 4 * work * refinement**2 > _MAX_WORK
        shapes = [[each.actions for each in level.structures] for level in levels]
        most = 5 if system.is_controlled and not cuts_of(levels[-1].structures) else 4
        alike = len(list(itertools.takewhile(shapes[-1].__eq__, shapes[::-1][:most])))
        results = None
        if alike > 2:
            results = Extrapolation(levels[-alike:], layout, request, truncation).results()
    finest = levels[-1].structures
    lost = cuts_of(structures).keys() - cuts_of(finest).keys()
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
    if any(each.problem.has_controlled_noise for each in coarse):
        margins *= 4  # A false kink at the grid's end draws noise, which spreads it inward.
    later: list[float] = []
    for _ in range(_MAX_LAYOUTS):
        layout = make_layout(
            coarse, request, stages, np.array([*guesses.values(), *later]), margins
        )
        if march.payoffs and not later and (later := _later_cuts(march, layout)):
            continue
        level = march(layout, 1)
        seen = cuts_of(level.structures) | {
            (mode, action.name, "", k): target
            for k, (mode, action, target) in enumerate(
                chosen_targets(level.modes, level.structures)
            )
        }
        if not all(layout.is_near(guesses.get(key, math.inf), seen[key]) for key in seen):
            guesses |= seen
            continue
        second = march(layout, 2)  # The coarsest grid is too rough to show how a thin tail decays.
        errors = _truncation_errors(march, layout, second, 2)
        is_narrow = ~(errors < _TRUNCATION * request.tol)
        # What widening does not lessen may come from steps that are too long, and go with them.
        is_narrow &= ~((errors > 0.3 * earlier) & (errors < 3e-3 * _change(level, second, request)))
        if not is_narrow.any():
            return layout, [level, second], errors.sum()
        margins[is_narrow] *= 2
        earlier = np.where(is_narrow, errors, earlier)
    raise Unresolved(TOO_FAR, needs_wider=True)


def _later_cuts(march: Marches, layout: Layout) -> list[float]:
    """Where thresholds lie at later dates, since a claim feels an error in them at any."""
    found: list[float] = []

    def note(policy: PolicyAtDate) -> None:
        if policy.step.gains is None and policy.step.date < 0.9 * march.system.horizon:
            found.extend(cut for each in policy.structures for cut in each.cuts)

    march(layout, 2, note)
    return [cut for cut in found if layout.trusted[0] < cut < layout.trusted[1]]


def _truncation_errors(march: Marches, layout: Layout, level: Level, refinement: int) -> Floats:
    """How much the results depend on where the grid ends, relative, for each side."""
    errors, sides, request = np.zeros(2), list(layout.beyond), march.request
    if sides:
        wider = march(layout.widened(refinement, sides), refinement)
        errors[sides] = _change(level, wider, request) / len(sides)
        if len(sides) == 2 and errors[0] > _TRUNCATION * request.tol:
            left = march(layout.widened(refinement, [0]), refinement)
            errors[:] = _change(level, left, request), _change(left, wider, request)
    return errors


def _balanced(march: Marches, layout: Layout, levels: list[Level]) -> tuple[Layout, list[Level]]:
    """With more steps or more nodes, if one kind of error far outweighs the other.

    A control can make V change far faster, in time or in the state, than any term does.
    """
    first, second = levels
    for _ in range(_MAX_BALANCINGS):
        sooner = march(layout.with_more_steps(), 1)
        in_time, in_space = (_change(each, sooner, march.request, 0.1) for each in (first, second))
        # What extrapolation leaves is mostly of the third order in time, so steps count for more.
        if max(in_time, in_space) < 30 * march.request.tol or 3 * in_time < in_space < 20 * in_time:
            break
        if 3 * in_time >= in_space:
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
        size = size_of(each, request.quantities[name])
        changes.append(float((np.abs(each - other.implied[name])[0] / size).max()))
    others = cuts_of(other.structures)
    changes += [
        abs(cut - others.get(key, math.inf)) for key, cut in cuts_of(level.structures).items()
    ]
    return max(changes)
