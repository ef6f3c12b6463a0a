"""The gain from waiting a moment before acting, by differences far finer than any grid's."""

from collections.abc import Callable

import numpy as np

from sweep.contract.kernels import EPSILON, Floats

from .coordinate import Points, Space, motion_of
from .problem import Problem

THINNEST = 1e-7  # In s: the shortest stretch of waiting that gets a mesh.


def slopes_of(
    worth: Callable[[Floats], Floats], space: Space, points: Points, step: Floats | float
) -> tuple[Floats, Floats]:
    """A function and its two derivatives in local units, and the rounding in its differences."""
    s, x, stretch, _ = points
    beside = space.at(np.concatenate([s - step, s + step])).x
    found = worth(np.concatenate([x, beside])).reshape(3, -1)
    gaps = (beside.reshape(2, -1) - x) / stretch
    before, after = (found[1:] - found[0]) / gaps
    curvature = 2 * (after - before) / (gaps[1] - gaps[0])
    slope = (before * gaps[1] - after * gaps[0]) / (gaps[1] - gaps[0])
    rounding = 8 * EPSILON * (np.abs(found[0]) + np.abs(slope * x / stretch)) / step
    return np.array([found[0], slope, curvature]), rounding


def gain_from_waiting(
    terms: Floats, stretch: Floats, slopes: Floats, rounding: Floats, step: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Per unit of time; its error; and the size of its parts."""
    flow, drift, volatility, discount = terms
    drift, diffusion = drift / stretch, (volatility / stretch) ** 2 / 2
    parts = np.array([flow, drift * slopes[1], diffusion * slopes[2], -discount * slopes[0]])
    error = 1e-7 * np.abs(parts[2]) + rounding * (diffusion / step + np.abs(drift))
    return parts.sum(axis=0), error, np.abs(parts).sum(axis=0)


def width_at_kink(
    left: Callable[[Floats], Floats],
    right: Callable[[Floats], Floats],
    space: Space,
    kink: Points,
    terms: Floats,
) -> float:
    """In s, to first order: the stretch of waiting over which V turns from one slope to another."""
    sides = [slopes_of(each, space, kink, 1e-4) for each in (left, right)]
    loss = -sum(gain_from_waiting(terms, kink.stretch, *each, 1e-4)[0].item() for each in sides) / 2
    turn = (sides[1][0][1] - sides[0][0][1]).item()
    return turn * motion_of(terms, kink).diffusion.item() / loss if loss > 0 else 0.0


def fine_step(s: Floats, nodes: np.ndarray) -> Floats:
    """For differences at these nodes of a grid."""
    return np.maximum(1e-3 * np.abs(s[nodes] - s[np.abs(nodes - 1)]), 2e-5)


def gain_at_nodes(
    problem: Problem, space: Space, grid: Points, terms: Floats, nodes: np.ndarray
) -> tuple[Floats, Floats]:
    """Before the best action that ends the problem, with its error. It is NaN at a closed end."""
    points, step = Points(*(each[nodes] for each in grid)), fine_step(grid.s, nodes)
    slopes, rounding = slopes_of(problem.stop_payoff, space, points, step)
    return gain_from_waiting(terms[:, nodes], points.stretch, slopes, rounding, step)[:2]
