"""The first meshes: one over each stretch of waiting in a structure, as far out as matters."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from sweep.contract.kernels import Floats
from sweep.stated import Reflecting

from .boundaries import Barrier, Outflow, Switch, Threshold
from .coarse import CoarseSolution
from .collocation import Collocation
from .coordinate import Points
from .mesh import NO_LENGTH, Mesh, first_edges
from .mesh_values import MeshValues, Region, Regions
from .problem import SIDES
from .results import TOO_FAR, Request, Unbounded, Unresolved
from .solution import Solution
from .structure import NEAR, Structure, switches_of, turning_points, with_skiba_points
from .tails import ReachableEnd, Tail
from .terms import DRIFT
from .waiting import THINNEST, width_at_kink

_MAX_REGIONS = 12  # Of more, only those that a result depends on are solved, where that is known.
_UPSTREAM = 2.0  # In s.
_SHORT = 2.0  # In s.


def lay_out(
    coarse: list[CoarseSolution],
    structures: list[Structure],
    request: Request,
    has_switches: bool = True,
    is_fixed: bool = False,
) -> Solution:
    """A first solution on meshes. If it `is_fixed`, the cuts are exact, and stay where they are."""
    solution = _on_meshes(coarse, structures, request, has_switches, is_fixed)
    if is_fixed or not any(map(_meetings, coarse, structures)):
        return solution
    solution.solve(1e-3)
    function = solution.function()
    opened = list(map(functools.partial(_with_waiting_at_kinks, function), coarse, structures))
    if opened == structures:
        return solution
    return _on_meshes(coarse, opened, request, has_switches, is_fixed)


def _meetings(coarse: CoarseSolution, structure: Structure) -> list[int]:
    """The cuts between two actions, in a mode that could wait."""
    pairs = enumerate(itertools.pairwise(structure.actions))
    return [k for k, (left, right) in pairs if left and right and coarse.problem.may_wait]


def _with_waiting_at_kinks(
    function: MeshValues, coarse: CoarseSolution, structure: Structure
) -> Structure:
    """Where two actions meet at a kink, noise makes it pay to wait, if too briefly for a grid."""
    mode, problem = coarse.problem.index, coarse.problem.given(function)
    if function.actions_in(mode) != structure.actions:
        return structure
    actions, cuts, errors, nodes = opened = structure.copy()
    places = [coarse.limits[0], *function.cuts[mode], coarse.limits[1]]
    for k in reversed(_meetings(coarse, structure)):
        near = coarse.space.at(function.cuts[mode][[k]])
        terms = problem.terms(near.x, coarse.policy.moved(coarse.points.s, near.s).u)
        left, right = (functools.partial(function.at_in, mode, each) for each in (k, k + 1))
        width = width_at_kink(left, right, coarse.space, near, terms)
        if width > THINNEST and function.pushed_into(mode, k) is None:
            half = min(width, *np.diff(places[k : k + 3])) / 2
            actions.insert(k + 1, None)
            cuts[k : k + 1] = places[k + 1] - half, places[k + 1] + half
            errors.insert(k, errors[k])
            nodes.insert(k, nodes[k])
    return opened


def _on_meshes(
    coarse: list[CoarseSolution],
    structures: list[Structure],
    request: Request,
    has_switches: bool,
    is_fixed: bool,
) -> Solution:
    system, space = coarse[0].problem.system, coarse[0].space
    has_switches &= not is_fixed
    if has_switches:
        structures = [with_skiba_points(*each) for each in zip(coarse, structures, strict=True)]
    wanted = _wanted(coarse, structures, request.asked)
    spans = [_spans(*each, wanted, request) for each in zip(coarse, structures, strict=True)]
    if system.is_coupled:  # An event may lead from the end of one mesh to that of any other.
        places = [place for each in spans for span in each.values() for place in span]
        for mode, structure, own in zip(coarse, structures, spans, strict=True):
            for side, k in enumerate((0, len(structure.cuts))):
                if k in own and not space.is_closed[side]:
                    own[k][side] = np.clip(max(places) if side else min(places), *mode.limits)
    regions = []
    for mode, structure, own in zip(coarse, structures, spans, strict=True):
        parts: list[Region] = list(structure.actions)
        for k, span in own.items():
            over = functools.partial(_piece, mode, structure, k, wanted, has_switches)
            parts[k] = _short_piece(mode, span, wanted, over) or over(span)
        regions.append(Regions(parts, list(structure.cuts)))
    solution = Solution(system, space, regions, is_fixed)
    solution.grid = Points(*(each[coarse[0].inner] for each in coarse[0].points))
    solution.asked, kinds = request.asked, {each.kind for each in request.quantities.values()}
    if system.is_coupled or "skiba" in kinds or request.needs_whole_policy:
        solution.skiba_width = 0.0
    for piece in solution.pieces:
        for end in piece.ends.values():
            end.is_fixed |= is_fixed
    return solution


def _wanted(coarse: list[CoarseSolution], structures: list[Structure], asked: Floats) -> Floats:
    """The places whose values the results rest on directly, in any mode."""
    found = [asked]
    for mode, structure in zip(coarse, structures, strict=True):
        problem, space = mode.problem, mode.space
        if problem.is_controlled:  # Another steady state may be the better one to head for.
            places = np.concatenate(turning_points(mode.points.s, mode.terms[DRIFT]))
            places = places[mode.is_nearly_noiseless(places)]
            found.append(places[(asked.min() - NEAR < places) & (places < asked.max() + NEAR)])
        if not problem.system.is_coupled:
            continue
        found.append(np.array(structure.cuts))
        starts = np.concatenate([asked, structure.cuts])
        regions = np.concatenate(
            [np.searchsorted(structure.cuts, asked), np.full(len(structure.cuts), -1)]
        )
        for action in problem.actions:
            if not (action.move or action.has_target) or action.to is None:
                continue
            own = [k for k, each in enumerate(structure.actions) if each is action]
            cuts = [len(asked) + j for k in own for j in (k - 1, k) if 0 <= j < len(structure.cuts)]
            x = space.at(starts[[*cuts, *np.flatnonzero(np.isin(regions, own))]]).x
            for side, k in enumerate(mode.choices[[0, -1]]):
                if space.is_closed[side] and k >= 0 and problem.actions[k] is action:
                    x = np.append(x, problem.interval[side])
            if len(x):
                landed = space.locate(
                    np.clip(problem.values.outcome(action, x).x, *problem.interval)
                )
                if not ((mode.limits[0] <= landed) & (landed <= mode.limits[1])).all():
                    raise Unbounded(
                        f"the value is infinite: `{action.name}` pays more the further it moves "
                        f"{problem.system.state}"
                    )
                found.append(landed)
    return np.concatenate(found)


def _spans(
    coarse: CoarseSolution, structure: Structure, wanted: Floats, request: Request
) -> dict[int, list[float]]:
    """For each region of waiting that is to be solved: from where to where."""
    grid, count, found = coarse.points.s, len(structure.actions), {}
    edges, needed = [float(grid[0]), *structure.cuts, float(grid[-1])], range(count)
    for side, k in enumerate((0, -1)):
        if (
            (action := structure.actions[k])
            and action.direction == 2 * side - 1
            and not coarse.space.is_closed[side]
        ):
            if math.isfinite(end := coarse.problem.interval[side]):
                raise ReachableEnd(
                    f"`{action.name}` pushes the state to {end:g}. Say what happens there, with "
                    f"{SIDES[side]}=sweep.Absorbing(payoff) or an action at={end:g}."
                )
            raise Unbounded(
                f"the value is infinite: it pays to push {coarse.problem.system.state} with "
                f"`{action.name}` without end"
            )
    if count > _MAX_REGIONS and not coarse.problem.system.is_coupled:
        homes = np.searchsorted(structure.cuts, wanted)[:, None] + np.arange(-2, 3)
        has_outer = any(
            each.kind in ("threshold", "choice") for each in request.quantities.values()
        )
        needed = needed if has_outer or count <= 2 * _MAX_REGIONS else homes.ravel().tolist()
    for k in (k for k in range(count) if structure.actions[k] is None and k in needed):
        span = edges[k : k + 2]
        sides = [side for side in range(2) if 0 < k + side < count]
        targets = np.concatenate(
            [np.clip(wanted, span[0], span[1]), [span[side] for side in sides]]
        )
        allowed = 0.01 * request.tol * np.maximum(coarse.size_at(targets), request.least_scale)
        for side in range(2):
            if side not in sides and not coarse.space.is_closed[side]:
                span[side] = Tail(coarse, side).truncate(targets, allowed)[0]
                if coarse.problem.is_controlled and coarse.is_nearly_noiseless(targets).any():
                    # Against the drift, there may be a steady state that the grid has missed.
                    reach = np.clip(targets + (2 * side - 1) * _UPSTREAM, *coarse.limits)
                    span[side] = float((max if side else min)(span[side], *reach))
        if not span[0] < span[1]:
            raise Unresolved(TOO_FAR, needs_wider=True)
        found[k] = span
    return found


def _short_piece(
    coarse: CoarseSolution,
    span: list[float],
    wanted: Floats,
    piece: Callable[[list[float]], Collocation],
) -> Collocation | None:
    """If a model is the same at every scale, the conditions at the ends are exact anywhere."""
    problem = coarse.problem
    if problem.actions or problem.events or any(coarse.space.is_closed):
        return None
    # A long mesh is more forgiving of a poor first policy.
    if coarse.is_retry or not problem.is_controlled:
        return None
    short = piece([max(span[0], wanted.min() - _SHORT), min(span[1], wanted.max() + _SHORT)])
    return short if short.scales() else None


def _piece(
    coarse: CoarseSolution,
    structure: Structure,
    k: int,
    wanted: Floats,
    has_switches: bool,
    span: list[float],
) -> Collocation:
    ends: dict[int, Threshold | Barrier | Outflow] = {}
    for side in range(2):
        if 0 < k + side < len(structure.actions):
            action = structure.actions[k + 2 * side - 1]
            if action is None:
                span[side] -= (2 * side - 1) * (
                    structure.errors[k + side - 1] if structure.errors else 1e-10
                )
                ends[side] = Outflow(span[side], side)
                continue
            kind = Barrier if action.direction == 1 - 2 * side else Threshold
            ends[side] = kind(action, coarse.space, span[side], side, coarse.limits[side])
            node = structure.nodes[k + side - 1] if structure.nodes else -1
            other_end = coarse.space.extent()[1 - side]
            is_lone = (
                node == (0 if side else len(coarse.values) - 2)
                and abs(span[side] - other_end) < 1e-2
            )
            if (
                kind is Barrier
                and is_lone
                and isinstance(coarse.problem.ends[1 - side], Reflecting)
            ):
                ends[side].place = span[side] = other_end + (2 * side - 1) * NO_LENGTH
                ends[side].is_fixed = True
            if action.side is not None:
                ends[side].place = span[side] = coarse.limits[side]
                ends[side].kink = span[side]
    s = coarse.points.s
    pairs = switches_of(coarse, *span) if has_switches else {}
    switches = {pair: Switch(float(s[list(pair)].mean())) for pair, jumps in pairs.items() if jumps}
    steep = [float(s[node]) for pair, jumps in pairs.items() if not jumps for node in pair]
    places = [span[0], *sorted({*steep, *(each.place for each in switches.values())}), span[1]]
    return Collocation(
        coarse,
        Mesh(
            first_edges(
                coarse, places, [side for side, end in ends.items() if not isinstance(end, Outflow)]
            )
        ),
        ends,
        switches,
        wanted,
    )
