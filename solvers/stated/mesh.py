"""Spectral elements: a mesh, the Bellman equation collocated on it, and its refinement.

Each element has a polynomial, held by its values at Lobatto nodes. Where two elements meet, the
jump in the slope balances their residuals. The side that the state drifts towards counts for more,
and without noise for all.
"""

import functools
import itertools
import math

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg.lapack import dgbtrf, dgbtrs

from sweep.contract.kernels import IN, IN_2D, OUT, OUT_2D, Floats, kernel

from .coarse import CoarseSolution
from .coordinate import Points
from .value_function import Basis

DEGREE = 12
_ROOTS = legendre.Legendre.basis(DEGREE).deriv().roots().real
NODES = np.concatenate([[0.0], (2 + _ROOTS - _ROOTS[::-1]) / 4, [1.0]])
# The nodes, and between each two a place at which the equation was not imposed.
CHECKS = np.interp(np.arange(2 * DEGREE + 1) / 2, np.arange(DEGREE + 1), NODES)

_GAPS = NODES[:, None] - NODES + np.eye(DEGREE + 1)
_BARYCENTRIC = 1 / _GAPS.prod(axis=1)
FIRST = _BARYCENTRIC / _BARYCENTRIC[:, None] / _GAPS - np.eye(DEGREE + 1)
FIRST -= np.diag(FIRST.sum(axis=1))
SECOND = FIRST @ FIRST
BASIS = Basis(NODES, _BARYCENTRIC)
# Just inside each element, so that a policy that jumps at an edge is taken from the right side.
INNER_NODES = 0.5 + (NODES - 0.5) * (1 - 1e-6)

_END_WEIGHT = 1 / (DEGREE * (DEGREE + 1))
QUADRATURE = _END_WEIGHT / legendre.Legendre.basis(DEGREE)(2 * NODES - 1) ** 2  # Lobatto's weights.

_CELLS_TO_AN_ELEMENT = 5
_E_FOLDS_IN_AN_ELEMENT = 3.0
_NARROWEST_AT_FIRST = 1e-3
NO_LENGTH = 1e-8  # Of a mesh whose barrier lies at its other end.
_NARROWEST = 1e-11


class Mesh:
    """Elements between these `edges`, in s."""

    def __init__(self, edges: Floats) -> None:
        self.edges, self.widths = edges, edges[1:] - edges[:-1]
        self.size = DEGREE * len(self.widths) + 1
        self.unknowns = _unknowns(len(self.widths))  # For each element, those of its nodes.

    def moved(self, places: dict[int, float]) -> "Mesh":
        """The mesh with these edges in new places, by index, and the others stretched between.

        Its two ends must be among them.
        """
        indices = sorted(places)
        old, new = self.edges[indices], np.array([places[each] for each in indices])
        edges = self.edges + np.interp(self.edges, old, new - old)
        edges[indices] = new
        return Mesh(edges)

    def places(self, within: Floats) -> Floats:
        """Element by element, so an inner edge comes twice."""
        found = self.edges[:-1, None] + self.widths[:, None] * within
        if within[-1] == 1:
            found[:, -1] = self.edges[1:]
        return found.ravel()

    def derivatives(self, values: Floats) -> Floats:
        """The values and two derivatives in s, by element and node."""
        found = np.empty((3, self.unknowns.size))
        _differentiate(values, self.widths, found)
        return found.reshape(3, -1, DEGREE + 1)

    def weights_at(self, s: Floats) -> tuple[np.ndarray, Floats]:
        """For each place, its element and the weights of that element's nodes."""
        s = np.minimum(np.maximum(s, self.edges[0]), self.edges[-1])
        element = self.edges[1:-1].searchsorted(s)
        return element, interpolation((s - self.edges[element]) / self.widths[element])

    def interpolate(self, by_node: Floats, s: Floats) -> Floats:
        """Interpolate values given by element and node at the places `s`."""
        element, weights = self.weights_at(s)
        return (by_node[..., element, :] * weights).sum(axis=-1)


def in_local_units(derivatives: Floats, points: Points) -> Floats:
    """V, J V' and J^2 V'', from V and its two derivatives in s."""
    slopes = derivatives.reshape(3, -1).copy()
    slopes[2] -= points.stretch_rate * slopes[1]
    return slopes


@functools.lru_cache(64)
def _unknowns(elements: int) -> np.ndarray:
    return DEGREE * np.arange(elements)[:, None] + np.arange(DEGREE + 1)


def interpolation(within: Floats) -> Floats:
    """The barycentric weights of an element's nodes, for each place `within` it."""
    gaps = within[:, None] - NODES
    weights = _BARYCENTRIC / np.where(gaps == 0, 1e-200, gaps)
    return weights / weights.sum(axis=1, keepdims=True)


@kernel(IN, IN, OUT_2D)
def _differentiate(values: Floats, widths: Floats, found: Floats) -> None:
    for element in range(len(widths)):
        start = DEGREE * element
        for j in range(DEGREE + 1):
            slope = curvature = 0.0
            for k in range(DEGREE + 1):
                change = values[start + k] - values[start + j]
                slope, curvature = slope + FIRST[j, k] * change, curvature + SECOND[j, k] * change
            at = start + element + j
            found[0, at], found[1, at] = values[start + j], slope / widths[element]
            found[2, at] = curvature / widths[element] ** 2


class Equations:
    """`ends` are as for the chain."""

    def __init__(self, mesh: Mesh, points: Points, terms: Floats, ends: Floats) -> None:
        self.mesh, self.points, self.terms, self.ends = mesh, points, terms, ends
        # By element and node: the weight of the residual in its row, and then what multiplies
        # the two derivatives and V there, and the constant.
        self.factors = np.empty((5, len(points.s)))
        _weigh(terms, points.stretch, points.stretch_rate, mesh.widths, self.factors)

    def residual(self, values: Floats) -> Floats:
        """Of each row; and after those, each end's inward slope, as the scheme sees it."""
        found = np.zeros(len(values) + 2)
        _residual(self.factors, self.ends, values, found)
        return found


class BandedMatrix:
    """Of one mesh's equations. Rough `values` guide the pivots, as V may span decades."""

    def __init__(self, equations: Equations, values: Floats) -> None:
        size = equations.mesh.size
        self._band, self.scale = np.zeros((size, 3 * DEGREE + 1)), np.empty(size)
        self.pasting = np.empty((2, DEGREE + 1))  # How each end's inward slope depends on V.
        _assemble(equations.factors, equations.ends, values, self._band, self.scale, self.pasting)

    def entries(self) -> tuple[np.ndarray, np.ndarray, Floats]:
        """Its rows, columns and values, with each row times `scale`. Call it before any solve."""
        columns, places = np.nonzero(self._band)
        return columns + places - 2 * DEGREE, columns, self._band[columns, places]

    @functools.cached_property
    def _factors(self) -> tuple[Floats, np.ndarray]:
        factors, pivots, _ = dgbtrf(self._band.T, DEGREE, DEGREE, overwrite_ab=True)
        return factors, pivots

    def solve(self, residual: Floats) -> Floats:
        """The change in V that removes one residual, or a row for each of several."""
        factors, pivots = self._factors
        return dgbtrs(factors, DEGREE, DEGREE, (residual * self.scale).T, pivots)[0].T

    def solve_adjoint(self, functional: Floats) -> Floats:
        """The sensitivity of a linear `functional` of the solution to each row's residual."""
        factors, pivots = self._factors
        return dgbtrs(factors, DEGREE, DEGREE, functional, pivots, trans=1)[0] * self.scale


@kernel(IN_2D, IN, IN, IN, OUT_2D)
def _weigh(
    terms: Floats, stretch: Floats, stretch_rate: Floats, widths: Floats, factors: Floats
) -> None:
    for element in range(len(widths)):
        width = widths[element]
        for j in range(DEGREE + 1):
            at = element * (DEGREE + 1) + j
            diffusion = 0.5 * (terms[2, at] / stretch[at]) ** 2
            drift = terms[1, at] / stretch[at] - stretch_rate[at] * diffusion
            discount = terms[3, at]
            inward, weight = (j == 0) * 1.0 - (j == DEGREE) * 1.0, 1.0
            if inward:
                share = _END_WEIGHT * width
                least = 1e-12 * share * (abs(drift) + abs(discount) * share) + 1e-200
                weight = share / (diffusion + 4 * share * max(0.0, -inward * drift) + least)
            factors[0, at], factors[1, at] = weight, (weight * drift + inward) / width
            factors[2, at] = weight * diffusion / width**2
            factors[3, at], factors[4, at] = weight * discount, weight * terms[0, at]


@kernel(IN_2D, IN_2D, IN, OUT)
def _residual(factors: Floats, ends: Floats, values: Floats, found: Floats) -> None:
    """From differences of V, which keeps rounding out of even the narrowest element."""
    last = len(values) - 1
    for element in range(last // DEGREE):
        start = DEGREE * element
        for j in range(DEGREE + 1):
            at, here, slope, curvature = start + element + j, values[start + j], 0.0, 0.0
            for k in range(DEGREE + 1):
                change = values[start + k] - here
                slope, curvature = slope + FIRST[j, k] * change, curvature + SECOND[j, k] * change
            moved = factors[1, at] * slope + factors[2, at] * curvature
            found[start + j] += moved - factors[3, at] * here + factors[4, at]
    for side in range(2):
        row = side * last
        found[last + 1 + side] = found[row]
        if ends[side, 0] == 1:
            found[row] = ends[side, 1] - values[row]
        else:
            found[row] += ends[side, 1] + ends[side, 2] * values[row]


@kernel(IN_2D, IN_2D, IN, OUT_2D, OUT, OUT_2D)
def _assemble(
    factors: Floats, ends: Floats, values: Floats, band: Floats, scale: Floats, pasting: Floats
) -> None:
    """`band[column, 2 DEGREE + row - column]` is LAPACK's layout, transposed."""
    last = len(scale) - 1
    for element in range(last // DEGREE):
        start = DEGREE * element
        for j in range(DEGREE + 1):
            at = start + element + j
            for k in range(DEGREE + 1):
                entry = factors[1, at] * FIRST[j, k] + factors[2, at] * SECOND[j, k]
                band[start + k, 2 * DEGREE + j - k] -= entry
            band[start + j, 2 * DEGREE] += factors[3, at]
    for side in range(2):
        row, start, is_fixed = side * last, side * (last - DEGREE), ends[side, 0] == 1
        for k in range(DEGREE + 1):
            pasting[side, k] = -band[start + k, 2 * DEGREE + row - start - k]
            if is_fixed:
                band[start + k, 2 * DEGREE + row - start - k] = 0.0
        band[row, 2 * DEGREE] += 1.0 if is_fixed else -ends[side, 2]
    top = 1e-200
    for row in range(last + 1):
        top = max(top, abs(values[row]))
    for row in range(last + 1):
        first_column, last_column = max(row - DEGREE, 0), min(row + DEGREE, last)
        largest, size = 1e-150, 0.0
        for column in range(first_column, last_column + 1):
            largest = max(largest, abs(band[column, 2 * DEGREE + row - column]))
            size = max(size, abs(values[column]))
        scale[row] = share = 1 / (largest * max(size / top, 1e-100))
        for column in range(first_column, last_column + 1):
            band[column, 2 * DEGREE + row - column] *= share


def first_edges(coarse: CoarseSolution, places: list[float], thresholds: list[int]) -> Floats:
    """Edges that include these `places`, from the first to the last, as close as the grid suggests.

    `thresholds` are the sides that may have a boundary layer.
    """
    parts = [_between(coarse.points.s, *pair) for pair in itertools.pairwise(places)]
    edges = np.concatenate([parts[0], *(each[1:] for each in parts[1:])])
    if coarse.problem.is_controlled:
        edges = _with_growth(edges, coarse)
    for side in thresholds:
        edges = _with_layer(edges, coarse, side)
    return edges


def with_edges_at(edges: Floats, places: Floats, kept: list[float]) -> Floats:
    """With an edge at each of the `places`. One close by moves there, unless it must be `kept`."""
    kept = [edges[0], edges[-1], *kept]
    for place in places[(edges[0] < places) & (places < edges[-1])]:
        after = int(edges.searchsorted(place))
        nearest = after - (place - edges[after - 1] < edges[after] - place)
        gap, width = abs(edges[nearest] - place), edges[after] - edges[after - 1]
        if gap > 0.3 * width or (edges[nearest] in kept and gap > 1e-3 * width):
            edges = np.insert(edges, after, place)
        elif edges[nearest] not in kept:
            edges = np.concatenate([edges[:nearest], [place], edges[nearest + 1 :]])
        kept.append(place)
    return edges


def refine_edges(edges: Floats, shares: Floats) -> Floats:
    """Cuts the worst elements, until the others' `shares` of what is allowed add up to little."""
    shares, widths = np.fmin(shares, 1e300), edges[1:] - edges[:-1]
    order, is_cut = np.argsort(shares), np.empty(len(shares), bool)
    is_cut[order] = np.cumsum(shares[order]) > 0.25
    is_cut &= widths > _NARROWEST * (1 + np.abs(edges[1:]))
    # An element that is far from the worst may only be polluted by it.
    is_cut &= shares > 1e-4 * shares[is_cut].max(initial=0)
    is_far_off = is_cut & (shares > 3e3)
    parts = [edges, (edges[:-1] + widths / 2)[is_cut]]
    parts += [(edges[:-1] + widths * share)[is_far_off] for share in (0.25, 0.75)]
    return np.sort(np.concatenate(parts))


def extend_edges(edges: Floats, coarse: CoarseSolution, side: int, targets: Floats) -> Floats:
    """Half as far again from the targets, or at least by a few of the coarse grid's cells."""
    sign, end, grid = 2 * side - 1, edges[-side], coarse.points.s
    beyond = grid[coarse.inner][::sign]
    beyond = beyond[sign * beyond > sign * end]
    wanted = np.count_nonzero(np.abs(beyond - end) < np.abs(targets - end).min() / 2)
    new_end = beyond[min(max(wanted, 2), len(beyond) - 1)]
    return np.union1d(edges, _between(grid, *sorted([end, new_end])))


def _between(grid: Floats, first: float, last: float) -> Floats:
    """Every few of the coarse grid's nodes, which are close where the model is rough."""
    if last - first < 2 * NO_LENGTH:
        return np.array([first, last])
    numbers = np.arange(len(grid))
    start, stop = np.interp([first, last], grid, numbers).tolist()
    count = max(math.ceil((stop - start) / _CELLS_TO_AN_ELEMENT), 2)
    kept, least = [first], min(_NARROWEST_AT_FIRST, (last - first) / 4)
    inner = np.interp(start + (stop - start) / count * numbers[1:count], numbers, grid)
    for edge in inner.tolist():
        if min(edge - kept[-1], last - edge) > least:
            kept.append(edge)
    return np.array([*kept, last])


def _with_growth(edges: Floats, coarse: CoarseSolution) -> Floats:
    """A control follows V's slopes, which are lost where they are small against the element's."""
    s, slopes = coarse.points.s, np.abs(np.diff(coarse.values) / np.diff(coarse.points.s))
    sizes = np.log(
        np.interp(edges, (s[1:] + s[:-1]) / 2, slopes)
        + 1e-3 * np.abs(np.interp(edges, s, coarse.values))
    )
    counts = np.clip(np.ceil(np.nan_to_num(np.abs(np.diff(sizes))) / _E_FOLDS_IN_AN_ELEMENT), 1, 8)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), edges)


def _with_layer(edges: Floats, coarse: CoarseSolution, side: int) -> Floats:
    """Where the state drifts away from a threshold, V turns within diffusion over drift of it."""
    inward, width = 1 - 2 * side, abs(edges[-2 if side else 1] - edges[-side])
    node = coarse.points.s.searchsorted(edges[-side], "left" if side else "right") - side
    drift, diffusion, _ = (each[node] for each in coarse.motion)
    layer = float(diffusion / (inward * drift))
    if not 1e-9 < layer < width / 8:
        return edges
    count = math.ceil(math.log(width / (3 * layer), 2.5))
    return np.union1d(edges, edges[-side] + inward * width / 2.5 ** np.arange(1, count + 1))
