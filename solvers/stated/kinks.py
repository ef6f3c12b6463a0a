"""Places at which the value is not smooth. Halving an element gains little there; an edge does."""

import numpy as np

from sweep.contract.kernels import EPSILON, Floats

from .bounds import PieceBounds
from .collocation import Collocation
from .mesh import CHECKS, INNER_NODES
from .solution import Solution

_SAMPLES = np.linspace(0, 1, 33)
_ORDER = 4  # Of the differences that show a kink.
_STANDS_OUT = 30.0  # Over the other differences in its span.
_EXACT = 4e-12  # Relative to 1 + |s|.
_SAME = 1e-7  # In s. Rounding hides where a slight kink lies.
_TINY_CELL = 1e-4  # In s.
_MAX_ELEMENTS = 12  # That are searched in one round.


def of_other_modes(solution: Solution, piece: Collocation) -> Floats:
    """Where the value that an event leads to is not smooth: at the other mode's cuts."""
    found: list[float] = []
    for event in piece.problem.jumps:
        if event.move is None and event.to is not None:
            for part in solution.regions[event.to].parts:
                if isinstance(part, Collocation):
                    found += [each.place for each in (*part.ends.values(), *part.switches)]
    return np.array(found)


def of_functions(piece: Collocation, elements: np.ndarray) -> list[float]:
    """In these elements: where the model's functions have a kink or a jump."""
    elements = elements[:_MAX_ELEMENTS]
    low, high = piece.mesh.edges[elements], piece.mesh.edges[elements + 1]
    u = piece.policy.moved(piece.mesh.places(INNER_NODES), (low + high) / 2).u
    found: list[float] = []
    is_first = True
    while len(low):
        s = low[:, None] + (high - low)[:, None] * _SAMPLES
        values = _functions(piece, s.ravel(), np.repeat(u, len(_SAMPLES), axis=1))
        values = values.reshape(-1, *s.shape)
        sizes = np.abs(values).max(axis=2) + 1e-300
        bends = np.nan_to_num(np.abs(np.diff(values, _ORDER)) / sizes[..., None])
        largest, usual = bends.max(axis=2), np.sort(bends)[..., bends.shape[2] // 2]
        scores = largest / (_STANDS_OUT * usual + 1e3 * EPSILON)
        row, each = scores.argmax(axis=0), np.arange(len(low))
        start, largest = bends[row, each].argmax(axis=1), largest[row, each]
        is_rough = scores[row, each] > 1
        is_last = is_rough & (
            (high - low < _EXACT * (1 + np.abs(low))) | (largest < 1e-10) & (not is_first)
        )
        low, high = s[each, start], s[each, start + _ORDER]
        found += ((low + high)[is_last] / 2).tolist()
        goes_on, is_first = is_rough & ~is_last, False
        low, high, u = low[goes_on], high[goes_on], u[:, goes_on]
    known = [*piece.kinks, *piece.space.extent()]  # A root at an end of the state is no kink.
    return [each for each in found if all(abs(each - old) > _SAME for old in known)]


def on_the_grid(piece: Collocation) -> list[float]:
    """Those of the functions, in the elements that hold the coarse grid's very smallest cells."""
    s, edges = piece.coarse.points.s, piece.mesh.edges
    tiny = s[:-1][np.diff(s) < _TINY_CELL]
    elements = np.unique(edges.searchsorted(tiny[(edges[0] < tiny) & (tiny < edges[-1])])) - 1
    return of_functions(piece, elements) if len(elements) else []


def _functions(piece: Collocation, s: Floats, u: Floats) -> Floats:
    problem, x = piece.problem, piece.space.at(s).x
    u = problem.controls(x, u)
    rates = [problem.rate(each, x, u) for each in problem.events]
    return np.array([*problem.own_terms(x, u), *rates])


def of_controls(bounds: PieceBounds, elements: np.ndarray) -> Floats:
    """In or beside these elements: where a control comes to rest at one of its limits."""
    piece, checks = bounds.piece, bounds.checks
    if not piece.problem.is_controlled:
        return np.empty(0)
    kept = bounds.distinct_checks()
    s, found = checks.s[kept], []
    is_near = np.isin(kept // len(CHECKS), elements[:, None] + [-1, 0, 1])
    gaps = (bounds.policy.u - bounds.search.limits)[..., kept]
    for gap in gaps.reshape(-1, len(s)):
        for k in np.flatnonzero(np.diff(gap == 0) & is_near[1:]):
            if any(s[k] <= each.place <= s[k + 1] for each in piece.switches):
                continue
            free, way = (k + 1, 1) if gap[k] == 0 else (k, -1)
            nodes = np.clip(free + way * np.arange(3), 0, len(s) - 1)
            if (np.diff(np.abs(gap[nodes])) > 0).all():
                found.append(np.clip(_root(s[nodes], gap[nodes]), s[k], s[k + 1]))
            else:  # It changes too fast for the checks to follow.
                found += [s[k], s[k + 1]]
    return np.unique(found) if len(found) <= _MAX_ELEMENTS else np.empty(0)


def _root(s: Floats, y: Floats) -> float:
    """By inverse quadratic interpolation."""
    first, second = np.diff(s) / np.diff(y)
    return float(s[0] - y[0] * (first - y[1] * (second - first) / (y[2] - y[0])))
