"""The monotone scheme: the diffusion as a Markov chain that steps between neighbouring nodes.

A node's row holds the rates `down` and `up`, the rate `kill` of discounting, and the `flow`:

    (down + up + kill) V[i] = down V[i - 1] + up V[i + 1] + flow.

Differences are taken in x, so a payoff that is linear in x is met exactly on any grid.
"""

import math

import numpy as np
from numba import float64, int64

from sweep.contract.kernels import (
    EPSILON,
    IN,
    IN_2D,
    OUT,
    OUT_2D,
    Floats,
    inlined,
    kernel,
    subroutine,
)
from sweep.stated import Absorbing, Reflecting

from .coordinate import Points
from .problem import Problem

_AT_ONCE = 1e60  # The rate at which an absorbing end pays, or a singular control pushes.
# Each action loses this share of the value, so that a circle of actions has a finite one.
ACTION_LOSS = 1e-13
UNAVAILABLE = -1e200  # The payoff of an action where it can't be taken.
_LINKS = int64[:, ::1]


class Chain:
    """`refinement` is how many of these cells make one of a grid on which the scheme is monotone.

    That grid's artificial diffusion is kept, over the square of this, so errors are second order.
    """

    def __init__(self, problem: Problem, points: Points, refinement: int = 1) -> None:
        count = len(points.x)
        self.points, self._refinement = points, float(refinement)
        self.payoff = np.full(count, -np.inf)  # Of stopping.
        gaps = points.x[1:] - points.x[:-1]
        # J, and the distances to the two neighbours in units of J.
        self._shape = np.empty((3, count))
        self._shape[0], self._shape[1, 1:], self._shape[2, :-1] = points.stretch, gaps, gaps
        self._shape[1, 0], self._shape[2, -1] = gaps[0], gaps[-1]
        self._shape[1:] /= points.stretch
        self.ends = end_conditions(problem, points.stretch)
        self.ends[(self.ends[:, 0] == 2) & np.isfinite(problem.interval), 0] = 3
        self.margin = np.zeros(count)  # At a node that stops: the loss from going on, if clear.
        self._rows, self._work = np.empty((2, 4, count))
        self._links = np.empty((4, count), np.int64)

    def slopes(self, values: Floats) -> Floats:
        """The value, slope and curvature, and then the slopes to the left and to the right."""
        found = np.empty((5, len(values)))
        _differentiate(values, self._shape, found)
        return found

    def rows(self, terms: Floats) -> Floats:
        """`down`, `up`, `kill` and `flow`. The array is used again by the next call."""
        _fill(terms, self._shape, self.ends, self._refinement, self._rows)
        return self._rows

    def solve(
        self,
        terms: Floats,
        rate: float = 0.0,
        source: Floats | None = None,
        pushes: tuple[np.ndarray, Floats] | None = None,
    ) -> Floats:
        """The value of the best stopping rule. A step in time adds a `rate` and a `source`.

        `pushes` are the direction in which each node is pushed, if any, and what that pays.
        """
        values = np.zeros(len(self.payoff)) if source is None else source.copy()
        rows = self.rows(terms)
        if pushes:
            nodes = np.flatnonzero(pushes[0])
            down, paid = pushes[0][nodes] < 0, pushes[1][nodes]
            rows[:, nodes] = _AT_ONCE * np.array([down, ~down, push_losses(pushes[0])[nodes], paid])
        _solve(rows, rate, self.payoff, self._work, self._links, values, self.margin)
        return values

    def gains(self, terms: Floats, values: Floats) -> Floats:
        """From one more step, at each node."""
        down, up, kill, flow = self.rows(terms)
        changes = np.concatenate([[0.0], values[1:] - values[:-1], [0.0]])
        return up * changes[1:] - down * changes[:-1] - kill * values + flow

    def march(self, terms: Floats, values: Floats, horizon: float, steps: int) -> Floats:
        """From the final `values` over the whole horizon, with no control to choose."""
        history = np.stack([values, values, values])
        parts = self.rows(terms), self.payoff, self._work, self._links, history, self.margin
        _march(horizon, steps, *parts)
        return history[0]

    def improve(
        self, values: Floats, terms: Floats, u: Floats, other_terms: Floats, others: Floats
    ) -> None:
        """Takes into `u` and `terms` the best of the `others`, where it is clearly better."""
        _improve(values, self._shape, self.ends, other_terms, others, terms, u)


def push_losses(directions: np.ndarray) -> Floats:
    """Only for two nodes that push to each other, since a gain over a small cell is tiny."""
    return ACTION_LOSS * (directions * np.roll(directions, -1) < 0) * (directions > 0)


def end_conditions(problem: Problem, stretch: Floats) -> Floats:
    """For each end: its kind, a number c, and a number k.

    Kind 1 is V = c. Otherwise the outward slope is c + k V; kind 2 is where the grid was cut off.
    A chain calls that kind 3 if the state has a finite end beyond it.
    """
    found = np.zeros((2, 3))
    for side, end in enumerate(problem.ends):
        if isinstance(end, Absorbing):
            found[side, :2] = 1, end.payoff
        elif isinstance(end, Reflecting):
            found[side, 1] = (2 * side - 1) * end.slope * stretch[-side]
        else:
            found[side, 0] = 2
    return found


@inlined
def _row(
    terms: Floats, at: int, shape: Floats, node: int, ends: Floats, refinement: float
) -> tuple[float, float, float, float]:
    flow, kill = terms[0, at], terms[3, at]
    drift, noise = terms[1, at] / shape[0, node], (terms[2, at] / shape[0, node]) ** 2
    left, right = shape[1, node], shape[2, node]
    if 0 < node < shape.shape[1] - 1:
        noise += max(0.0, refinement * max(drift * right, -drift * left) - noise) / refinement**2
        down = (noise - drift * right) / (left * (left + right))
        return down, (noise + drift * left) / (right * (left + right)), kill, flow
    side = min(node, 1)
    if ends[side, 0] == 1:
        return 0.0, 0.0, _AT_ONCE, _AT_ONCE * ends[side, 1]
    outward = drift if side else -drift
    inward = max(noise, -outward * left) / left**2
    push = inward * left + outward
    # Undiscounted, what drifts out in s must not come back. But nor may it escape a cost that way.
    if ends[side, 0] >= 2 and kill == 0 and (flow >= 0 or outward > noise / 2):
        kill = _AT_ONCE * (outward + (ends[side, 0] - 2.5) * noise > 1e-9 * noise)
        if kill and flow < 0:  # It pays for one more unit of s.
            flow *= _AT_ONCE / outward
    kill, flow = kill - push * ends[side, 2], flow + push * ends[side, 1]
    return inward * side, inward * (1 - side), kill, flow


@kernel(IN_2D, IN_2D, IN_2D, float64, OUT_2D)
def _fill(terms: Floats, shape: Floats, ends: Floats, refinement: float, rows: Floats) -> None:
    for i in range(rows.shape[1]):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = _row(terms, i, shape, i, ends, refinement)


@kernel(IN, IN_2D, OUT_2D)
def _differentiate(values: Floats, shape: Floats, found: Floats) -> None:
    last = len(values) - 1
    for node in range(last + 1):
        i = min(max(node, 1), last - 1)
        left, right, scale = shape[1, i], shape[2, i], shape[0, node] / shape[0, i]
        before, after = (values[i] - values[i - 1]) / left, (values[i + 1] - values[i]) / right
        curvature = 2 * (after - before) / (left + right)
        if node == i:
            slope = (before * right + after * left) / (left + right)
        else:
            slope = before - curvature * left / 2 if node == 0 else after + curvature * right / 2
        found[0, node], found[1, node] = values[node], slope * scale
        found[2, node] = curvature * scale * scale
        found[3, node], found[4, node] = before * scale, after * scale


@inlined
def _gain(
    down: float, up: float, kill: float, flow: float, left: float, here: float, right: float
) -> tuple[float, float]:
    """From one more step, and how much of that may be rounding."""
    gain = down * (left - here) + up * (right - here) - kill * here + flow
    size = abs(down) * (abs(left) + abs(here)) + abs(up) * (abs(right) + abs(here))
    return gain, 4 * EPSILON * (size + abs(kill * here) + abs(flow))


@subroutine
def _eliminate(
    rows: Floats,
    rate: float,
    payoff: Floats,
    work: Floats,
    links: np.ndarray,
    values: Floats,
    margin: Floats,
) -> None:
    """Solves the stopping problem exactly in one pass, by Sonin's elimination of states.

    A node at which one more step beats stopping is merged into its neighbours, which are then
    looked at again. The nodes that are left stop. `values` come in as the source.
    """
    count, height, merged = len(values), 0, 0
    stack, order, lefts, rights = links[0], links[1], links[2], links[3]
    may_stop = payoff[0] > -math.inf
    for right in range(count + 1):
        if right < count:
            work[0, right], work[1, right] = rows[0, right], rows[1, right]
            work[2, right], work[3, right] = rows[2, right] + rate, rows[3, right] + values[right]
            if 0 < right < count - 1:  # Far out, a negative discount rate may outrun the step.
                work[2, right] = max(work[2, right], 0.5 * rate)
        while height:
            i = stack[height - 1]
            left, beyond = stack[height - 2] if height > 1 else i, right if right < count else i
            down, up, kill, flow = work[0, i], work[1, i], work[2, i], work[3, i]
            if may_stop:
                gain, noise = _gain(down, up, kill, flow, payoff[left], payoff[i], payoff[beyond])
                if gain < -noise:
                    values[i], margin[i] = payoff[i], -gain if gain < -16 * noise else 0.0
                    break
            total = down + up + kill
            share = 1 / total if total != 0 else 1e300
            down, up, kill, flow = down * share, up * share, kill * share, flow * share
            work[0, i], work[1, i], work[3, i] = down, up, flow
            if left != i:
                weight = work[1, left]
                work[1, left] = weight * up
                work[2, left] += weight * kill
                work[3, left] += weight * flow
            if beyond != i:
                weight = work[0, beyond]
                work[0, beyond] = weight * down
                work[2, beyond] += weight * kill
                work[3, beyond] += weight * flow
            order[merged], lefts[merged], rights[merged] = i, left, beyond
            merged, height = merged + 1, height - 1
        if right < count:
            stack[height], height = right, height + 1
    for k in range(merged - 1, -1, -1):
        i = order[k]
        values[i] = margin[i] = 0.0
        value = work[3, i] + work[0, i] * values[lefts[k]] + work[1, i] * values[rights[k]]
        values[i] = 0.0 if abs(value) < 1e-280 else value  # Subnormal numbers are slow.


@kernel(IN_2D, float64, IN, OUT_2D, _LINKS, OUT, OUT)
def _solve(
    rows: Floats,
    rate: float,
    payoff: Floats,
    work: Floats,
    links: np.ndarray,
    values: Floats,
    margin: Floats,
) -> None:
    _eliminate(rows, rate, payoff, work, links, values, margin)


def time_step(horizon: float, steps: int, step: int, root: int) -> tuple[float, float]:
    """The weights in the source of the two steps before; their sum is the step's rate.

    The method is BDF2 in a `root` of the time left. A kink spreads evenly in the square root.
    """
    rate = float(steps) ** root / horizon
    if step == 1:
        return rate, 0.0
    rate /= root * float(step) ** (root - 1)
    return 2 * rate, -0.5 * rate


_time_step = inlined(time_step)


@kernel(float64, int64, IN_2D, IN, OUT_2D, _LINKS, OUT_2D, OUT)
def _march(
    horizon: float,
    steps: int,
    rows: Floats,
    payoff: Floats,
    work: Floats,
    links: np.ndarray,
    history: Floats,
    margin: Floats,
) -> None:
    for step in range(1, steps + 1):
        last, before = _time_step(horizon, steps, step, 2)
        for i in range(len(payoff)):
            history[1, i], history[2, i] = history[0, i], history[1, i]
            history[0, i] = last * history[1, i] + before * history[2, i]
        _eliminate(rows, last + before, payoff, work, links, history[0], margin)


@kernel(IN, IN_2D, IN_2D, IN_2D, IN_2D, OUT_2D, OUT_2D)
def _improve(
    values: Floats,
    shape: Floats,
    ends: Floats,
    other_terms: Floats,
    others: Floats,
    terms: Floats,
    u: Floats,
) -> None:
    count = len(values)
    for i in range(count):
        # Where the grid was cut off, a control could exploit the artificial boundary.
        if (i == 0 or i == count - 1) and ends[min(i, 1), 0] != 0:
            continue
        left, right = values[max(i - 1, 0)], values[min(i + 1, count - 1)]
        down, up, kill, flow = _row(terms, i, shape, i, ends, 1.0)
        best, _ = _gain(down, up, kill, flow, left, values[i], right)
        for at in range(i, others.shape[1], count):
            down, up, kill, flow = _row(other_terms, at, shape, i, ends, 1.0)
            gain, noise = _gain(down, up, kill, flow, left, values[i], right)
            if best < gain - noise < math.inf:
                best = gain
                for row in range(len(u)):
                    u[row, i] = others[row, at]
                for row in range(4):
                    terms[row, i] = other_terms[row, at]
