"""The grids of the marches with a horizon: finest at thresholds and at the states asked for."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sweep.contract.kernels import IN, OUT, Floats, kernel

from .coarse import CoarseSolution, extra_steps
from .controls import ControlSearch
from .coordinate import Points
from .grid import coarse_grid
from .hamiltonian import hamiltonians
from .horizon_dates import Stage, find_stages, sampled_terms
from .horizon_payoffs import Payoffs
from .results import TOO_FAR, Request, Unresolved
from .tails import Tail, decay_rate
from .terms import DISCOUNT, DRIFT, FLOW, Term, read_only, spread

_SPACING = 0.3  # Of the coarsest grid, as a share of the length over which V changes.
_AT_A_THRESHOLD = 0.1  # The share of that length that is resolved there.
_SMOOTHINGS = 2
_LATER_GRIDS, _LATER_REACH = 6, 36.0
_PARTS = 32  # Of a cell, in each round of the search for a jump.
_MAX_NODES = 20_000
_PROBES, _PROBED = 400, 6.0  # States at which dated terms are looked at, and how far out in s.
# The chance of reaching a state in time is at most exp(_TAIL_EXPONENT) times its discounted worth
# at the rate _TAIL_EXPONENT / horizon.
_TAIL_EXPONENT = 14.0

Ends = dict[int, tuple[float, float]]  # c and k for each open end, as for the chain.


@dataclass(frozen=True)
class Layout:
    """The coarsest grid of the marches, and the conditions at its ends."""

    coarsest: Floats
    stages: list[Stage]
    ends: list[Ends]  # By mode.
    trusted: tuple[float, float]  # The ends do not show between these places.
    grid: Floats  # The coarse solution's.
    lengths: Floats  # There, how far the effect of a threshold spreads.
    beyond: dict[int, Floats]  # More nodes, on each side.
    far_ends: list[Ends]  # After those.
    parts: int = 1  # Into which the cells are cut, before any refinement.
    is_smoothed: bool = False

    @property
    def steps(self) -> int:
        """In time, on the coarsest grid."""
        return sum(each.steps for each in self.stages)

    def with_more_steps(self) -> "Layout":
        """Twice as many."""
        return replace(self, stages=[each._replace(steps=2 * each.steps) for each in self.stages])

    def widened(self, refinement: int, sides: list[int]) -> "Layout":
        """The same grid, for this one refinement, reaching about twice as far on these sides."""
        nodes, ends = self.nodes(refinement), self.ends
        for side in sides:
            ends = [near | {side: far[side]} for near, far in zip(ends, self.far_ends, strict=True)]
            beyond = self.beyond[side]
            edges = np.sort(np.append(beyond, nodes[-side]))
            places = np.linspace(0, len(beyond), refinement * self.parts * len(beyond) + 1)
            nodes = np.union1d(nodes, np.interp(places, range(len(edges)), edges))
        return replace(self, coarsest=nodes, ends=ends, is_smoothed=True)

    def beside(self, places: Floats) -> Floats:
        """Half a cell of the coarsest grid to the left of each place, and to the right."""
        numbers = np.arange(len(self.coarsest))
        own = np.interp(places, self.coarsest, numbers)
        return np.interp(own + np.array([[-0.5], [0.5]]), numbers, self.coarsest)

    def length_at(self, place: float) -> float:
        """How far the effect of a threshold at this place spreads."""
        return float(np.interp(place, self.grid, self.lengths))

    def is_near(self, guess: float, place: float) -> bool:
        """Whether a threshold at `place` lies in the fine cells laid out for `guess`."""
        return abs(guess - place) < 0.5 * _AT_A_THRESHOLD * self.length_at(place)

    def nodes(self, refinement: int) -> Floats:
        """On a cubic B-spline, for extrapolation needs grids whose spacing varies smoothly."""
        inner = self.coarsest
        if self.is_smoothed:
            return inner
        knots = np.concatenate([[2 * inner[0] - inner[1]], inner, [2 * inner[-1] - inner[-2]]])
        t = np.linspace(0, 1, refinement * self.parts, endpoint=False)
        basis = np.stack([(1 - t) ** 3, 4 + t * t * (3 * t - 6), 1 + 3 * t * (1 + t - t * t), t**3])
        windows = np.stack([knots[k : len(knots) - 3 + k] for k in range(4)], axis=1)
        nodes = np.append((windows @ basis).ravel() / 6, inner[-1])
        nodes[0] = inner[0]
        return nodes


def make_stages(
    modes: list[CoarseSolution], request: Request, claims: list[Payoffs]
) -> list[Stage]:
    """From how the terms change with the date, at states around those asked for."""
    system, grid, asked = modes[0].problem.system, modes[0].points.s, request.asked
    length = np.interp(asked[0], grid, _scales(modes[0], system.horizon)[1])
    near = np.linspace(asked.min() - 3 * length, asked.max() + 3.1 * length, _PROBES)
    far = grid[np.abs(grid - asked.mean()) < _PROBED]
    places = np.append(near, far[:: len(far) // _PROBES + 1])
    x = modes[0].space.at(np.unique(np.clip(places, *grid[[1, -2]]))).x
    sampled = [each for problem in system.problems for each in sampled_terms(problem, x)]
    for claim in claims:
        sampled += [each for problem in claim.problems for each in sampled_terms(problem, x)]
    discounts = np.array([np.interp(asked, grid, each.motion.discount) for each in modes])
    # From a steep final payoff, V may fall by orders of magnitude in a very short time.
    pace = max(_final_pace(each, asked) for each in modes) * system.horizon
    shares = 3.0 ** -np.arange(1, math.log(min(pace, 1e10), 3) + 1 if pace > 20 else 0)
    wanted, cuts = [each.until for each in claims], system.horizon * (1 - shares)
    return find_stages(system, sampled, wanted, cuts, extra_steps(system, discounts))


def _final_pace(coarse: CoarseSolution, asked: Floats) -> float:
    """The relative rate at which the best controls change V at the horizon, if any are best."""
    problem, s = coarse.problem, coarse.points.s
    if not problem.is_controlled:
        return 0.0
    nodes = np.unique(np.clip(s.searchsorted(asked)[:, None] + np.arange(-8, 9, 2), 1, len(s) - 2))
    points, policy = Points(*(each[nodes] for each in coarse.points)), coarse.policy.at(nodes)
    slopes = coarse.chain.slopes(problem.final_payoff(coarse.points.x)).take(nodes, 1)
    if not slopes[1].any():
        return 0.0
    problem.system.clock.date = problem.horizon * (1 - 1e-7)
    errors, terms = ControlSearch(problem, points).best(slopes, policy, 40)
    problem.system.clock.date = 0.0
    (change,), _ = hamiltonians(terms, points.stretch, slopes)
    change += terms[DISCOUNT] * slopes[0]
    paces = np.abs(change) / np.abs(slopes[:2]).sum(axis=0) * np.isfinite(errors).all(axis=0)
    return float(np.median(np.nan_to_num(paces, posinf=0.0)))


def make_layout(
    modes: list[CoarseSolution],
    request: Request,
    stages: list[Stage],
    stops: Floats,
    margins: Floats,
) -> Layout:
    """`stops` are the thresholds, in s. `margins` stretch the way to each open end."""
    space, grid = modes[0].space, modes[0].points.s
    asked, limits, waiting = (
        request.asked,
        modes[0].limits,
        [each for each in modes if each.problem.may_wait],
    )
    horizon = modes[0].problem.horizon
    waiting += [other for each in waiting for other in _over_all_dates(each, stages)]
    spans = {horizon} | {
        min(each.detail, horizon)
        for each in request.quantities.values()
        if each.kind == "probability" and each.detail
    }
    scales = [_scales(each, span) for each in waiting for span in sorted(spans)]
    travels, own_lengths, own_layers = np.array(scales).swapaxes(0, 1)
    lengths, layers = own_lengths.min(axis=0), own_layers.min(axis=0)
    # The coarse solution may have a threshold wrong by a cell or two.
    beside = grid[np.clip(grid.searchsorted(stops)[:, None] + [-3, 2], 0, len(grid) - 1)].ravel()
    targets = np.concatenate([asked, beside])
    span, trusted, beyond = [float(grid[0]), float(grid[-1])], [-math.inf, math.inf], {}
    for side in range(2):
        if not space.is_closed[side]:
            start = targets.max() if side else targets.min()
            reach = max(
                (_reach(each, side, targets, request.tol) - start for each in waiting), key=abs
            )
            span[side], far = (
                min(max(start + share * reach, limits[0]), limits[1])
                for share in (margins[side], 2 * margins[side])
            )
            trusted[side] = (span[side] + start) / 2
            is_between = (grid - span[side]) * (2 * side - 1) > 1e-3 * abs(far - span[side])
            if len(nodes := grid[is_between & ((grid - far) * (2 * side - 1) <= _SPACING)]):
                beyond[side] = nodes
    sides = [side for side in range(2) if not space.is_closed[side]]
    ends = [{side: _open_end(each, side, span[side]) for side in sides} for each in modes]
    far_ends = [
        {side: _open_end(each, side, beyond[side][-side]) for side in beyond} for each in modes
    ]

    # Whatever a state will meet lies along its drift.
    shares = np.linspace(0, 1, 5)[:, None]
    path = np.concatenate(
        [asked + np.interp(asked, grid, each) * shares for each in travels]
    ).ravel()
    places = np.concatenate([grid[:-1], grid[1:], path, stops])
    gaps = grid[1:] - grid[:-1]
    wanted = _SPACING * np.interp(path, grid, lengths), _SPACING * np.interp(stops, grid, layers)
    sizes = np.concatenate([gaps, gaps, wanted[0], _AT_A_THRESHOLD * wanted[1]])
    for later_places, later_sizes in _later_grids(modes[0], stages, asked):
        places, sizes = np.append(places, later_places), np.append(sizes, later_sizes)
    order = np.argsort(places)
    nodes = np.empty(_MAX_NODES)
    sizes = np.minimum(sizes[order], (span[1] - span[0]) / 16)
    count = _graded_nodes(places[order], sizes, np.array(span), nodes)
    if count == _MAX_NODES:
        raise Unresolved("the model needs too fine a grid")
    nodes = nodes[:count].copy()
    for _ in range(_SMOOTHINGS):
        nodes[1:-1] = (nodes[:-2] + 2 * nodes[1:-1] + nodes[2:]) / 4
    return Layout(nodes, stages, ends, (trusted[0], trusted[1]), grid, layers, beyond, far_ends)


def interpolated(s: Floats, rows: Floats, places: Floats) -> Floats:
    """By the polynomial through the nearest six nodes, or through all if there are fewer."""
    order = np.arange(min(len(s), 6))
    nodes = np.clip(s.searchsorted(places) - 3, 0, len(s) - len(order)) + order[:, None]
    near = s[nodes]
    factors = (places - near)[None] / (near[:, None] - near[None])
    factors[order, order] = 1.0
    return (rows[:, nodes] * factors.prod(axis=1)).sum(axis=1)


def jump_corrections(term: Term, x: Floats, u: Floats | None = None) -> Floats:
    """What to add to a term at the nodes, so that each of its jumps counts where it lies.

    The two nodes beside a jump then hold its mean over their cells, weighted by nearness. Without
    that, the error would be of the first order, and change at random from one grid to the next.
    """
    found, u = np.zeros(len(x)), np.empty((0, len(x))) if u is None else read_only(u)
    if not term.takes(0):
        return found
    widths = np.diff(x)
    slopes = np.diff(spread(term(x, *u), x)) / widths
    bends = np.diff(slopes)
    sizes = np.minimum(np.abs(bends[:-1]), np.abs(bends[1:])) * (bends[:-1] * bends[1:] < 0)
    around = np.abs(slopes[2:] - slopes[:-2]) + 1e-6 * np.abs(slopes[1:-1])
    cells = 1 + np.flatnonzero(sizes > 3 * around)
    if not len(cells):
        return found
    starts, width = x[cells], widths[cells]
    controls = read_only(np.repeat(u[:, cells], _PARTS + 1, axis=1))
    for _ in range(3):
        places = starts[:, None] + width[:, None] * np.linspace(0, 1, _PARTS + 1)
        changes = np.diff(term(read_only(places.ravel()), *controls).reshape(places.shape))
        at = np.arange(len(cells)), np.abs(changes - np.median(changes, 1)[:, None]).argmax(axis=1)
        starts, width, jumps = places[at], width / _PARTS, np.nan_to_num(changes[at])
    share, amounts = (starts + width / 2 - x[cells]) / widths[cells], jumps * widths[cells]
    found[cells] += amounts * (1 - share) ** 2 / (widths[cells - 1] + widths[cells])
    found[cells + 1] -= amounts * share**2 / (widths[cells] + widths[cells + 1])
    return found


def on_nodes(term: Term, x: Floats, u: Floats | None = None) -> Floats:
    """A term at the nodes, with its `jump_corrections`."""
    return term(x, *(() if u is None else read_only(u))) + jump_corrections(term, x, u)


def _over_all_dates(coarse: CoarseSolution, stages: list[Stage]) -> Iterator[CoarseSolution]:
    """With the mean variance and discount rate, and the mean drift down, and then up."""
    problem, clock = coarse.problem, coarse.problem.system.clock
    if not any(each.is_dated for each in problem.running[DRIFT:]):
        return
    total = np.zeros((4, len(coarse.values)))
    for stage in stages:
        for share in (np.arange(stage.steps) + 0.5) / stage.steps:
            clock.date = stage.date(share, problem.horizon)
            _, drift, volatility, discount = problem.own_terms(coarse.points.x, coarse.policy.u)
            parts = np.array([np.minimum(drift, 0), np.maximum(drift, 0), volatility**2, discount])
            total += parts * (stage.end - stage.start) / stage.steps / problem.horizon
    clock.date = 0.0
    of_events = (
        coarse.terms[DISCOUNT] - problem.own_terms(coarse.points.x, coarse.policy.u)[DISCOUNT]
    )
    for drift in total[:2]:
        terms = np.array([coarse.terms[FLOW], drift, np.sqrt(total[2]), total[3] + of_events])
        yield replace(coarse, terms=terms)


def _later_grids(
    coarse: CoarseSolution, stages: list[Stage], asked: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Places and the sizes of cells there, for what is rough throughout a stage."""
    system = coarse.problem.system
    stages = [each for each in stages if each.steps]
    for stage in stages[:: len(stages) // _LATER_GRIDS + 1] if len(stages) > 1 else ():
        grids = []
        for share in (0.3, 0.7):
            system.clock.date = stage.date(share, system.horizon)
            grids.append(coarse_grid(system, coarse.space, asked, _LATER_REACH, _SPACING, [], []))
        system.clock.date = 0.0
        first, second = ((each[1:] + each[:-1]) / 2 for each in grids)
        yield first, np.maximum(np.diff(grids[0]), np.interp(first, second, np.diff(grids[1])))


def _scales(coarse: CoarseSolution, span: float) -> tuple[Floats, Floats, Floats]:
    """How far the state drifts, the length over which V changes, and that beside a threshold."""
    drift, diffusion, discount = coarse.motion
    time = 1 / (1 / span + np.maximum(discount, 0))
    travel = drift * time
    lengths = np.minimum(np.maximum(np.sqrt(2 * diffusion * time), np.abs(travel) / 16), 1.0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    # Against a strong drift, a threshold is felt over a shorter way than noise would go.
    return travel, lengths, np.fmax(np.fmin(lengths, 2 * diffusion / np.abs(drift)), lengths / 16)


def _reach(coarse: CoarseSolution, side: int, targets: Floats, tol: float) -> float:
    allowed, horizon = 0.01 * tol * coarse.size_at(targets), coarse.problem.horizon
    tail = Tail(coarse, side, _TAIL_EXPONENT / horizon)
    found = [tail.truncate(targets, allowed * math.exp(-_TAIL_EXPONENT))]
    if coarse.long_run_discount.min() * horizon > 3:  # Discounting alone may give less.
        with contextlib.suppress(Unresolved):
            found.append(Tail(coarse, side).truncate(targets, allowed))
    places = [place for place, is_far_enough in found if is_far_enough]
    if not places:
        raise Unresolved(TOO_FAR, needs_wider=True)
    return min(places) if side else max(places)


def _open_end(coarse: CoarseSolution, side: int, place: float) -> tuple[float, float]:
    """What V gains on the final payoff keeps the coarse solution's rate of growth there."""
    problem, space, sign, grid = coarse.problem, coarse.space, 2 * side - 1, coarse.points.s
    node = min(max(int(grid.searchsorted(place)), 1), len(grid) - 2)
    s = np.array([grid[node - 1], grid[node + 1], place - 1e-5, place + 1e-5])
    final = problem.final_payoff(space.at(s).x)
    gains = coarse.values[[node - 1, node + 1]] - final[:2]
    growth = sign * np.log(gains[1] / gains[0]) / (s[1] - s[0])
    drift, diffusion, _ = (each[node] for each in coarse.motion)
    fastest = decay_rate(sign * drift, diffusion, np.array(5 / problem.horizon))
    is_clear = np.isfinite(growth) and abs(gains[0]) > 1e-9 * abs(final[0])
    growth = float(min(max(growth, -1e3), fastest)) if is_clear else 0.0
    return sign * (final[3] - final[2]) / 2e-5 - growth * (final[2] + final[3]) / 2, growth


@kernel(IN, OUT, IN, OUT)
def _graded_nodes(places: Floats, sizes: Floats, span: Floats, nodes: Floats) -> int:
    """Nodes no further apart than `sizes` at `places`, and growing gently. Returns how many."""
    last = len(places) - 1
    for k in range(last):
        sizes[k + 1] = min(sizes[k + 1], sizes[k] + _SPACING * (places[k + 1] - places[k]))
    for k in range(last, 0, -1):
        sizes[k - 1] = min(sizes[k - 1], sizes[k] + _SPACING * (places[k] - places[k - 1]))
    count, k, here = 0, 0, span[0]
    while count < len(nodes):
        while k < last - 1 and places[k + 1] <= here:
            k += 1
        size = sizes[k] + _SPACING * (here - places[k])
        size = min(size, max(sizes[k], sizes[k + 1]) + _SPACING * (places[k + 1] - places[k]))
        size = min(size, sizes[k + 1] + _SPACING * abs(places[k + 1] - here))
        if count and here + size / 2 > span[1]:
            nodes[count] = span[1]
            return count + 1
        nodes[count], count = here, count + 1
        here += size
    return count
