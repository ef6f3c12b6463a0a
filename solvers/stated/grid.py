"""The grid of the monotone scheme: very wide, and fine wherever the model's functions are rough."""

import math
from collections.abc import Sequence

import numpy as np
from numba import boolean, float64, int64

from sweep.contract import NotConverged
from sweep.contract.kernels import IN, IN_2D, OUT_2D, Floats, kernel

from .coordinate import Space
from .problem import System
from .terms import spread

MAX_NODES_WITH_LAWS = 2600  # Time and memory then grow with the square of the nodes.

_DEPTH = 8  # Rounds, each of which cuts a cell in four.
_SCAN_DEPTH, _SCAN_REACH = 2, 3.0  # The scan is as fine as that many rounds, that far in s.
_SPIKE_LENGTH = 1e-5  # The length in s to resolve in a spike that is narrower still.
_MAX_CUT_AT_ONCE = 600
_LARGEST = 1e200
_STENCIL = np.arange(7.0)[:, None]  # In quarters of a cell. It laps into both neighbours.
_QUARTERS = np.arange(4.0)[:, None]

Focus = Sequence[tuple[float, float]]  # Places in s, each with the length to resolve there.


def coarse_grid(
    system: System,
    space: Space,
    asked: Floats,
    reach: float,
    spacing: float,
    focus: Focus,
    cores: Sequence[tuple[float, float]],
) -> Floats:
    """From `reach` below the states `asked` for to `reach` above, where the model allows.

    Each of the `cores` is a span in s whose cells are cut in four once more.
    """
    first, last = space.extent()
    if not first <= asked.min() <= asked.max() <= last:
        raise NotConverged("an x is too large, or too near an end of `state`, for floats")
    # Off any round number, so that a kink lies inside a cell, where it is seen.
    first, last = max(first, asked.min() - reach - 0.0317), min(last, asked.max() + reach)
    nodes = _uniform_nodes(first, last, spacing)
    nodes, sizes = _where_finite(system, space, nodes, asked, math.exp(min(4 * reach, 400)))
    first, last = nodes[0], nodes[-1]
    if len(nodes) <= 4 / spacing:
        nodes = _uniform_nodes(first, last, spacing)
        sizes = np.zeros((len(sizes), len(nodes)))
    starts, width = nodes[:-1], nodes[1] - nodes[0]
    found, parents = [nodes], np.arange(len(starts))
    spikes = _rough_places(system, space, nodes, sizes, asked)
    focus = [*focus, *((x, _SPIKE_LENGTH) for x in _inside_spikes(system, space, nodes, asked))]
    for depth in range(_DEPTH):
        lowest = np.minimum(np.maximum(starts - width / 4, first), last - 1.5 * width)
        values = _data(system, space.at((lowest + width / 4 * _STENCIL).ravel()).x)
        is_cut = np.empty(len(starts), bool)
        _mark_rough(values, sizes, parents.astype(float), is_cut)
        if depth < _SCAN_DEPTH:
            is_cut |= spikes.searchsorted(starts + width) > spikes.searchsorted(starts)
        for place, length in focus:
            is_cut |= width > 2 * spacing * (length + np.abs(starts + width / 2 - place))
        is_cut &= np.count_nonzero(is_cut) <= _MAX_CUT_AT_ONCE
        for low, high in cores[depth : depth + 1]:
            is_cut |= (low < starts) & (starts < high)
        if not is_cut.any():
            break
        width /= 4
        starts = (starts[is_cut] + width * _QUARTERS).ravel()
        parents = np.concatenate([parents[is_cut]] * 4)
        found.append(starts[len(starts) // 4 :])
    return np.sort(np.concatenate(found)) if len(found) > 1 else nodes


def _rough_places(
    system: System, space: Space, nodes: Floats, sizes: Floats, asked: Floats
) -> Floats:
    """A close scan around the states asked for, since a spike may fit between a cell's samples."""
    spacing = nodes[1] - nodes[0]
    width = spacing / 4**_SCAN_DEPTH
    reach = asked.min() - _SCAN_REACH, asked.max() + _SCAN_REACH
    first, last = np.clip(nodes.searchsorted(reach), (1, 0), len(nodes) - 2).tolist()
    count = max(last - first, 0) * 4**_SCAN_DEPTH
    scan = _data(system, space.at(nodes[first] + width / 4 * np.arange(-1, 4 * count + 2)).x)
    values = np.concatenate([scan[:, k : k + 4 * count : 4] for k in range(len(_STENCIL))], axis=1)
    middles, is_rough = np.arange(count) + 0.5, np.empty(count, bool)
    _mark_rough(values, sizes, first + middles / 4**_SCAN_DEPTH, is_rough)
    return nodes[first] + width * middles[is_rough]


def _inside_spikes(system: System, space: Space, nodes: Floats, asked: Floats) -> list[float]:
    """The states asked for at which a function is far from its values on both sides."""
    step = (nodes[1] - nodes[0]) / 4 ** (_SCAN_DEPTH + 1)
    places = np.clip(asked + step * np.arange(-2.0, 3.0)[:, None], nodes[0], nodes[-1])
    values = _data(system, space.at(places.ravel()).x).reshape(-1, *places.shape)
    changes = np.abs(np.diff(values, axis=1))
    usual = changes[:, 0] + changes[:, 3] + 1e-9 * np.abs(values[:, 2])
    is_inside = np.minimum(changes[:, 1], changes[:, 2]) > 10 * usual
    return asked[is_inside.any(axis=0)][:6].tolist()


def _uniform_nodes(first: float, last: float, spacing: float) -> Floats:
    cells = math.ceil(max(last - first, 4.25) / spacing)
    nodes = first + (last - first) / cells * np.arange(cells + 1)
    nodes[-1] = last
    return nodes


def _data(system: System, x: Floats) -> Floats:
    """A row for each function that is not a constant."""
    rows, seen = [], set()
    for problem in system.problems:
        for term, arrays in problem.sampled_terms(x):
            if not term.is_constant and id(term.given) not in seen:
                seen.add(id(term.given))
                rows.append(spread(term(*arrays), x))
        # The largest of several payoffs has kinks of its own.
        if len(problem.final_stops) > 1:
            rows.append(problem.stop_payoff(x))
        if problem.final_stops and problem.horizon < math.inf:
            rows.append(problem.final_payoff(x))
    return np.array(rows).reshape(-1, len(x))


def _where_finite(
    system: System, space: Space, nodes: Floats, asked: Floats, growth: float
) -> tuple[Floats, Floats]:
    """The nodes around those asked for at which nothing has grown beyond all use.

    Also, for each function and node, its largest size on the way there.
    """
    x = space.at(nodes).x
    middle = min(int(nodes.searchsorted(asked.mean())), len(nodes) - 1)
    for problem in system.problems:
        problem.require_ordered_limits(x)
        near = x[max(middle - 7, 0) : middle + 8]
        for term, arrays in problem.sampled_terms(near):
            term.require_pointwise(*arrays)
        for limit in (each for pair in problem.limits for each in pair):
            limit.require_pointwise(near)
    sizes = np.abs(_data(system, x))
    below, above = _finite_range(sizes, middle, growth)
    for beyond in (below - 1, above + 1):
        for problem in system.problems if 0 <= beyond < len(nodes) else ():
            problem.require_finite(x[beyond])
    if not nodes[below] <= asked.min() <= asked.max() <= nodes[above] or below == above:
        raise NotConverged("the model's functions overflow near the states that are asked for")
    return nodes[below : above + 1], np.ascontiguousarray(sizes[:, below : above + 1])


@kernel(OUT_2D, int64, float64)
def _finite_range(sizes: Floats, middle: int, growth: float) -> tuple[int, int]:
    """The last usable node on each side. `sizes` become running maxima."""
    below, above = 0, sizes.shape[1] - 1
    for row in range(len(sizes)):
        for step in (-1, 1):
            node, largest, most = middle, 0.0, _LARGEST
            while below <= node <= above and sizes[row, node] < most:
                largest = max(largest, sizes[row, node])
                if abs(node - middle) > 2 and most == _LARGEST and largest > 0:
                    most = min(0.5 * _LARGEST, growth * largest)
                sizes[row, node] = largest
                node += step
            if step < 0:
                below = min(node + 1, middle + 1)
            else:
                above = max(node - 1, middle - 1)
    return below, above


@kernel(IN_2D, IN_2D, IN, boolean[::1])
def _mark_rough(values: Floats, sizes: Floats, parents: Floats, is_rough: np.ndarray) -> None:
    """Cells in which some function grows steeply, or has a kink or a jump."""
    count = len(is_rough)
    for cell in range(count):
        is_rough[cell] = False
        for row in range(len(values)):
            size = first = third = fourth = 0.0
            one = two = three = 0.0  # The latest differences of each order.
            for k in range(1, 7):
                now = values[row, k * count + cell]
                change = now - values[row, (k - 1) * count + cell]
                size, first = max(size, abs(now)), max(first, abs(change))
                if k > 2:
                    third = max(third, abs(change - one - two))
                if k > 3:
                    fourth = max(fourth, abs(change - one - two - three))
                one, two, three = change, change - one, change - one - two
            if third > 1e-11 * max(size, sizes[row, int(parents[cell])]):
                is_kink = third > 1e-3 * first and fourth > 0.5 * third
                is_rough[cell] |= is_kink or third > 0.06 * first
