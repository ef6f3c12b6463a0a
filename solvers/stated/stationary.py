"""With no horizon: solve on meshes, and refine them where the errors arise."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from sweep.contract.kernels import Floats

from . import kinks
from .bounds import Bounds
from .collocation import Collocation
from .control_checks import check_best_control
from .coordinate import Space
from .estimates import Estimator
from .mesh import extend_edges, refine_edges, with_edges_at
from .results import TOO_FAR, UNSETTLED, Request, Results, Unresolved
from .solution import Solution
from .structure import turning_points
from .terms import DRIFT

_MAX_ROUNDS = 40
_MAX_ELEMENTS = 1500
_MAX_DENSE_ELEMENTS = 150  # With random jumps, every node depends on every other.
_MAX_PARTS = 4
_FEW_ELEMENTS = 60
_SLACK = 300  # Unknowns.
_MAX_POLICY_FAILURES = 3
_MAX_VISCOSITY_STEPS = 16

Measure = Callable[[Bounds, Request], Results]


def outputs(bounds: Bounds, request: Request) -> Results:
    """Those that the request names."""
    return Estimator(bounds, request).results()


def refine(
    solution: Solution, request: Request, measure: Measure = outputs, rounds: int = _MAX_ROUNDS
) -> tuple[Results, Bounds]:
    """Solve and refine, until the errors that `measure` gives meet the request or stop falling."""
    failures, was_stuck, excess, pieces = 0, False, math.inf, solution.pieces
    was_idle = False
    has_laws, least, best = solution.system.has_laws, math.inf, [each.mesh for each in pieces]
    for piece in pieces:  # Newton's method would be misled by a jump inside an element.
        if found := kinks.on_the_grid(piece):
            piece.kinks += found
            piece.remesh(_aligned(solution, piece, piece.mesh.edges))
    if any(kinks.of_other_modes(solution, piece).size for piece in pieces):
        if not solution.is_fixed:
            solution.solve(1e-2)
        for piece in pieces:
            piece.remesh(_aligned(solution, piece, piece.mesh.edges))
    for number in range(1, rounds + 1):
        failures += not solution.solve(request.tol)
        if failures > _MAX_POLICY_FAILURES:
            # Events feed back the value past the end of a mesh, which is only extrapolated.
            is_short = any(each.is_cut_short for each in pieces) and solution.system.is_coupled
            raise Unresolved(TOO_FAR, True) if is_short else Unresolved(UNSETTLED)
        bounds = Bounds(solution)
        results = measure(bounds, request)
        if number == rounds or not pieces or results.is_refined(request.tol):
            break
        if number == 2:  # No mesh would make up for a wrong formula.
            check_best_control(pieces[0].coarse, request.asked)
        last, excess = excess, results.excess(request.tol)
        meshes = [piece.mesh for piece in pieces]
        if excess < least:
            least, best = excess, meshes
        elif sum(each.size for each in meshes) > 2 * sum(each.size for each in best) + _SLACK:
            # It is rounding that grows as the elements shrink.
            for piece, mesh in zip(pieces, best, strict=True):
                piece.return_to(mesh)
            return refine(solution, request, measure, rounds=1)
        indicators, is_slow = bounds.indicators(), excess > last / 3
        at_limit = max(each.share_of_limits(indicators[each][1]) for each in pieces)
        if has_laws and is_slow and at_limit < 1 and solution.parts < _MAX_PARTS:
            solution.parts *= 2  # What a finer mesh did not mend may be the quadrature's.
            continue
        finer = {piece: _finer(piece, *indicators[piece]) for piece in pieces}
        count, old = (
            sum(map(len, each)) for each in (finer.values(), (p.mesh.edges for p in pieces))
        )
        is_exhausted = count == old or count > (_MAX_DENSE_ELEMENTS if has_laws else _MAX_ELEMENTS)
        total = sum(shares.sum() for shares, _ in indicators.values())
        is_stuck = at_limit > (0.2 if is_exhausted else 1 + total * (1 if is_slow else 100))
        if is_stuck and results.shortfall(request.tol):
            if was_stuck or (has_laws and is_slow):
                raise Unresolved(TOO_FAR, needs_wider=True)
            # An end's error is estimated from the elements before it, and includes theirs.
            finer = {p: np.union1d(finer[p], halved(p.mesh.edges)) for p in pieces}
            was_stuck = True
        elif is_exhausted:
            if count > old or was_idle or not results.shortfall(request.tol):
                break
            was_idle = True  # No element is to blame, so the policy may need one more step.
        for piece in pieces:
            own, edges = bounds.pieces[piece], piece.mesh.edges
            cut = np.flatnonzero(np.diff(finer[piece].searchsorted(edges)) > 1)
            cut = cut[np.argsort(-indicators[piece][0][cut])]
            piece.kinks += kinks.of_functions(piece, cut)
            at_limits = kinks.of_controls(own, cut)
            if piece.problem.is_controlled:
                piece.adopt(*own.better_policy())
            piece.remesh(_aligned(solution, piece, finer[piece], at_limits))
    return results, bounds


def halved(edges: Floats) -> Floats:
    """With each element cut in two, at the very places that `refine_edges` would choose."""
    return np.union1d(edges, edges[:-1] + np.diff(edges) / 2)


def _finer(piece: Collocation, shares: Floats, ends: Floats) -> Floats:
    edges = refine_edges(piece.mesh.edges, shares)
    for side, end in piece.open_ends.items():
        if ends[side] <= 0.2 or end.is_at_limit(edges):
            continue
        equations = piece.equations
        if len(edges) < _FEW_ELEMENTS and end.scales(
            equations.terms, piece.policy.u, equations.points.s, piece.targets
        ):
            # The end's condition is exact, so what seems its error is that of the elements.
            edges = np.union1d(edges, halved(piece.mesh.edges))
        else:
            edges = extend_edges(edges, piece.coarse, side, piece.targets)
    return edges


def _aligned(
    solution: Solution, piece: Collocation, edges: Floats, others: Sequence[float] | Floats = ()
) -> Floats:
    places = np.concatenate([piece.kinks, kinks.of_other_modes(solution, piece), others])
    return with_edges_at(edges, places, [each.place for each in piece.switches])


def lead_in_by_noise(solution: Solution, request: Request) -> None:
    """With little noise, V has sharp turns that Newton finds by continuation in extra noise."""
    speeds, least = [], math.inf
    for piece in solution.pieces:
        coarse = piece.coarse
        drift, diffusion, discount = (
            np.interp(piece.targets, coarse.points.s, np.abs(each)) for each in coarse.motion
        )
        speeds.append((drift + discount).max())
        least = min(least, diffusion.min())
    extra, turns = 0.05 * max(speeds, default=0.0), np.empty(0)
    values = {k: each for k, each in request.quantities.items() if each.kind == "value"}
    for _ in range(_MAX_VISCOSITY_STEPS):
        if extra < least:
            break
        for piece in solution.pieces:
            piece.problem = piece.problem.with_noise(
                functools.partial(_noise, solution.space, extra)
            )
        s = np.append(request.asked, turns)
        refine(solution, Request(solution.space.at(s).x, s, 1e-4, values), rounds=6)
        # What is asked for may hardly feel where the drift changes sign, but Newton does.
        pairs = [(each.equations.points.s, each.equations.terms[DRIFT]) for each in solution.pieces]
        turns = np.concatenate([place for pair in pairs for place in turning_points(*pair)])[:10]
        extra /= 2.5
    for piece in solution.pieces:
        piece.problem = piece.problem.with_noise(None)


def _noise(space: Space, diffusion: float, x: Floats) -> Floats:
    return math.sqrt(2 * diffusion) * space.at(space.locate(x)).stretch
