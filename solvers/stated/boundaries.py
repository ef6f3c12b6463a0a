"""Free boundaries: edges of a mesh that Newton's method moves until they are the best ones.

Each has a mismatch, which is positive if it pays to move the boundary outward.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep.contract.kernels import EPSILON, Floats

from .actions import Action
from .coordinate import Points, Space, motion_of
from .mesh import DEGREE, FIRST, SECOND, BandedMatrix, Equations
from .problem import Problem
from .terms import DISCOUNT, VOLATILITY, spread

_STENCIL = np.array([-4.0, -2, -1, 0, 1, 2, 4])
_ONE_SIDED = np.arange(6.0)
_MIN_GAP = 1e-6
_ZOOM = np.linspace(-1, 1, 33)
_PRICE_STEP = 1e-3

# Rows that give V and its two derivatives at an element's first and last node, for a width of 1.
_AT_ENDS = np.array(
    [[each[node] for each in (np.eye(DEGREE + 1), FIRST, SECOND)] for node in (0, -1)]
)


class Trial(NamedTuple):
    """Values on a mesh, with the equations that they should meet."""

    problem: Problem
    equations: Equations
    values: Floats
    residual: Floats
    u: Floats


class FreeBoundary:
    """`outward` is the direction in s that counts as out, and `limit` how far out it may go."""

    gap = 1e-3  # The scale on which the mismatch is smooth, as far as is known.
    kink = math.nan  # A place where the mismatch jumps, if one has been met.
    mismatch_error = 0.0
    stiffness = 0.0  # How fast the mismatch falls as it moves out.
    is_held = False  # At a kink or at its limit.
    margin = math.inf  # How much the mismatch would have to change to free it from a kink.
    step = 0.0  # The last, outward.
    longest_step = math.inf
    contraction = 0.0  # The last step over the one before, if Newton's method may be inexact.
    is_fixed = False

    def __init__(self, place: float, outward: int, limit: float) -> None:
        self.place, self.outward, self.limit = place, outward, limit

    def mismatch(self, trial: Trial, edge: int) -> float:
        """For the boundary at this edge of the trial's mesh."""
        raise NotImplementedError

    def gradient(
        self, equations: Equations, matrix: BandedMatrix, edge: int
    ) -> tuple[slice, Floats]:
        """Some of the unknowns, and how the mismatch depends on them."""
        raise NotImplementedError

    def safeguarded_move(self, step: float, inward_room: float, outward_room: float) -> None:
        """Take Newton's `step`. It halves when it turns back, and halts at a kink."""
        if step * self.step < 0 and abs(step) > abs(self.step) / 2:
            self.longest_step = max(abs(self.step) / 2, self.gap)
        else:
            self.longest_step *= 1.3
        longest, place = min(self.longest_step, 1.0), self.place
        target = place + self.outward * min(
            max(step, -inward_room, -longest), outward_room, longest
        )
        for barrier in (self.kink, self.limit):
            if (barrier - place) * (target - barrier) > 0:
                target = barrier
        self.contraction = min(abs((target - place) / self.step), 1.0) if self.step else 0.3
        self.step, self.place = self.outward * (target - place), target

    def _across_kink(self, inside: float, outside: float) -> float:
        """The mismatch, from those on the two sides of a kink. Any value between them will do."""
        self.margin = math.inf if self.place == self.limit else min(inside, -outside)
        return float(min(inside, max(outside, 0.0)))

    @staticmethod
    def kink_error(place: float) -> float:
        """How well a kink is located."""
        return 1e-12 * (1 + abs(place))


class Threshold(FreeBoundary):
    """An end at which an action is taken. V meets its worth smoothly there, or at a kink.

    The action may be a singular control that pushes the state away from the mesh.
    """

    def __init__(self, action: Action, space: Space, place: float, side: int, limit: float) -> None:
        super().__init__(place, 2 * side - 1, limit)
        self.action, self._space, self._side = action, space, side
        self._known: tuple[float, tuple[float, float, float]] | None = None

    def trace(self, problem: Problem, x: Floats) -> Floats:
        """Of the action's worth."""
        if self.action.direction:
            return problem.values.trace_beyond(self, x)
        return problem.values.trace_after(self.action, x)

    def worth(self, problem: Problem, x: Floats) -> Floats:
        """What the action pays, plus the value of where it leads."""
        if self.action.to is None:
            return problem.worth(self.action, x)
        return problem.values.evaluate(self.trace(problem, x))

    def condition(self, problem: Problem, place: float) -> tuple[float, float, float]:
        """As for the chain."""
        if self.is_fixed or (self.action.to is not None and place != self.kink):
            return 1, self.worth(problem, self._space.at(np.array([place])).x)[0], 0
        return 1, self._sample(problem, place)[0], 0

    def mismatch(self, trial: Trial, edge: int) -> float:
        """The slopes' difference. At a kink, any slope between the two will do."""
        _, inside, outside = self._sample(trial.problem, float(trial.equations.mesh.edges[edge]))
        slope = trial.residual[self._side - 2]
        return self._across_kink(slope + inside, slope + outside)

    def gradient(
        self, equations: Equations, matrix: BandedMatrix, edge: int
    ) -> tuple[slice, Floats]:
        """Of the slope, as the scheme sees it."""
        nodes = slice(-DEGREE - 1, None) if self._side else slice(DEGREE + 1)
        return nodes, matrix.pasting[self._side]

    def _sample(self, problem: Problem, place: float) -> tuple[float, float, float]:
        """The action's worth, and its outward slope just inside and just outside."""
        if self.action.is_uniform:
            return self.worth(problem, self._space.at(np.array([place])).x)[0], 0.0, 0.0
        if self.action.to is not None or not self._known or self._known[0] != place:

            def worth(s: Floats) -> Floats:
                x = self._space.at(s).x
                found = self.worth(problem, x)
                if self._space.is_exact:
                    return found
                # Near an end of the state, x is rounded by far more than s is.
                slope = (found[-1] - found[0]) / (s[-1] - s[0])
                return found + np.where(
                    abs(slope) < 1e6 * np.abs(found).max(), slope * (s - self._space.locate(x)), 0.0
                )

            self._known = place, self._worth_and_slopes(worth, place)
        return self._known[1]

    def _worth_and_slopes(
        self, worth: Callable[[Floats], Floats], place: float
    ) -> tuple[float, float, float]:
        while not abs(place - self.kink) < 5 * self.gap:
            a, b, c, here, d, e, f = worth(place + self.gap * _STENCIL).tolist()
            slope, rougher = 8 * (d - c) - (e - b), 4 * (e - b) - (f - a) / 2
            noise, error = 1e-14 * max(abs(a), abs(f)), abs(slope - rougher)
            narrow, wide, wider = c + d - 2 * here, b + e - 2 * here, a + f - 2 * here
            uneven = abs(wider - 4 * wide) + abs(wider - 16 * narrow)
            is_rough = error + 0.01 * uneven > 1e-9 * (abs(slope) + abs(wider)) + 10 * noise
            may_be_kink = uneven > 0.1 * abs(wider) + 1e-4 * abs(slope) or self.gap < _MIN_GAP
            if is_rough and may_be_kink and self._find_kink(worth, place):
                continue
            if not is_rough or self.gap < _MIN_GAP:
                self.mismatch_error = (error + noise + is_rough * uneven) / (12 * self.gap)
                slope *= self.outward / (12 * self.gap)
                return here, slope, slope
            self.gap /= 4
        if place != self.kink:
            here, slope = self._one_sided(worth, place, 1 if place > self.kink else -1, None)
            return here, self.outward * slope, self.outward * slope
        here = float(worth(place + self.kink_error(place) * np.array([-1.0, 1.0])).max())
        inside, outside = (
            self._one_sided(worth, place, k * self.outward, here)[1] for k in (-1, 1)
        )
        return here, self.outward * inside, self.outward * outside

    def _one_sided(
        self, worth: Callable[[Floats], Floats], place: float, way: int, here: float | None
    ) -> tuple[float, float]:
        offset = 0.0 if here is None else self.kink_error(place)
        values = worth(place + way * (offset + self.gap * _ONE_SIDED))
        size = abs(values[0]) + abs(values[1] - values[0]) / self.gap
        is_jump = here is not None and here - values[0] > 1e3 * offset * size
        error = abs(np.diff(values, 5).item()) + 1e-14 * abs(values[0])
        values[0] = here if is_jump else values[0]
        slope = float(values[:5] @ [-25, 48, -36, 16, -3]) / (12 * self.gap)
        self.mismatch_error = 3 * error / self.gap
        return float(values[0]), way * slope

    def _find_kink(self, worth: Callable[[Floats], Floats], place: float) -> bool:
        """Whether there is one nearby. Noise and a jump in the curvature are none."""
        reach, gap = 4.5 * self.gap, max(self.gap / 8, _MIN_GAP / 2)
        while reach > self.kink_error(place) / 2:
            places = place + reach * _ZOOM
            place = float(places[1 + np.abs(np.diff(worth(places), 2)).argmax()])
            reach /= 8
        values = worth(place + gap * np.arange(-4.0, 5.0))
        bends = np.abs(np.diff(values, 2))
        elsewhere = bends[[0, 1, 5, 6]].max() + 8 * EPSILON * np.abs(values).max()
        if not bends[2:5].max() > 10 * elsewhere + 1e-6 * np.abs(np.diff(values)).max():
            return False
        self.kink, self.gap = place, gap
        return True


class Barrier(FreeBoundary):
    """An end at which a singular control holds the state. Waiting there must gain nothing."""

    def __init__(self, action: Action, space: Space, place: float, side: int, limit: float) -> None:
        super().__init__(place, 2 * side - 1, limit)
        self.action, self._space, self._side = action, space, side

    def condition(self, problem: Problem, place: float) -> tuple[float, float, float]:
        """As for the chain: V's outward slope is what a push pays."""
        _, x, stretch, _ = self._space.at(np.array([place]))
        return 0, float(spread(self.action.payoff(x), x)[0] * stretch[0]), 0

    def mismatch(self, trial: Trial, edge: int) -> float:
        """The Bellman equation's residual, with the slope and curvature that pushing gives.

        If the barrier is sticky, it is the difference in curvature that the residual stands for.
        Where the model's functions jump, any residual between those on the two sides will do.
        """
        side, equations = self._side, trial.equations
        paid, rise, doubt = self._price(equations.points)
        self.mismatch_error = doubt * equations.terms[VOLATILITY, -side] ** 2 / 2
        if self.is_sticky(equations):
            nodes, weights = self.gradient(equations, None, edge)
            self.mismatch_error = doubt
            return float(
                self.outward * rise + weights @ (trial.values[nodes] - trial.values[-side])
            )

        def gain(terms: Floats) -> float:
            flow, drift, volatility, discount = terms.tolist()
            moved = self.outward * (drift * paid + volatility**2 / 2 * rise)
            return float(flow + moved - discount * trial.values[-side])

        inside = gain(equations.terms[:, -side])
        if equations.mesh.edges[edge] != self.kink:
            return inside
        beyond = self._space.at(np.array([self.kink + self.outward * 1e-9])).x
        outside = trial.problem.terms(beyond, trial.u[:, [-side]])[:, 0]
        return self._across_kink(inside, gain(outside))

    def slopes(self, points: Points) -> tuple[float, float]:
        """V's slope and curvature in local units, at its end of these points."""
        (paid, rise, _), stretch = self._price(points), float(points.stretch[-self._side])
        return self.outward * paid * stretch, self.outward * rise * stretch**2

    def _price(self, points: Points) -> tuple[float, float, float]:
        """What a push pays there; its derivative in x; and that one's error."""
        price, side = self.action.payoff, self._side
        if price.is_constant:
            return price(), 0.0, 0.0
        step = -self.outward * _PRICE_STEP * points.stretch[-side]
        prices = spread(price(points.x[-side] + step * _ONE_SIDED), _ONE_SIDED)
        uneven = abs(np.diff(prices, 5).item()) + 1e-14 * abs(prices[0])
        return prices[0], prices[:5] @ [-25, 48, -36, 16, -3] / (12 * step), abs(uneven / step)

    def is_sticky(self, equations: Equations) -> bool:
        """Whether the drift holds the state there. Then the residual vanishes at any barrier."""
        _, drift, volatility, _ = equations.terms[:, -self._side]
        width = equations.mesh.widths[-self._side] * equations.points.stretch[-self._side]
        return bool(volatility**2 < 1e-3 * self.outward * drift * width)

    def gradient(
        self, equations: Equations, matrix: BandedMatrix | None, edge: int
    ) -> tuple[slice, Floats]:
        """Through V at the end alone, or else through its curvature there."""
        side = self._side
        if self.is_sticky(equations):
            _, slope, curvature = _AT_ENDS[side]
            width, points = equations.mesh.widths[-side], equations.points
            row = curvature / width**2 - points.stretch_rate[-side] * slope / width
            return slice(-DEGREE - 1, None) if side else slice(DEGREE + 1), -row / points.stretch[
                -side
            ] ** 2
        return slice(-1, None) if side else slice(1), -equations.terms[DISCOUNT, [-side]]


class Outflow(FreeBoundary):
    """An end at a Skiba point. The state leaves it, so its own equation is all that it needs."""

    is_fixed = True  # `skiba.close_in` moves it, along with the other side's.

    def __init__(self, place: float, side: int) -> None:
        super().__init__(place, 2 * side - 1, math.nan)

    def condition(self, problem: Problem, place: float) -> tuple[float, float, float]:
        """As for the chain. Against an inward drift with no noise, a slope counts for nothing."""
        return 0, 0, 0


class Switch(FreeBoundary):
    """An inner edge at which a control jumps from one of its limits to the other."""

    def __init__(self, place: float) -> None:
        super().__init__(place, 1, math.nan)

    def mismatch(self, trial: Trial, edge: int) -> float:
        """How much better the policy on the left does there than the one on the right."""
        nodes, weights, constant = self._form(trial.equations, edge)
        own = trial.values[nodes]
        # From differences, which keeps rounding out.
        return float(weights @ (own - own[DEGREE]) + constant[0] + constant[1] * own[DEGREE])

    def gradient(
        self, equations: Equations, matrix: BandedMatrix, edge: int
    ) -> tuple[slice, Floats]:
        """Through the two elements beside it."""
        nodes, weights, constant = self._form(equations, edge)
        weights[DEGREE] += constant[1] - weights.sum()
        return nodes, weights

    def _form(self, equations: Equations, edge: int) -> tuple[slice, Floats, Floats]:
        """The mismatch is weights @ (V - V there) + constant[0] + constant[1] V there."""
        pair = slice(edge * (DEGREE + 1) - 1, edge * (DEGREE + 1) + 1)
        terms, widths = equations.terms[:, pair], equations.mesh.widths[edge - 1 : edge + 1]
        drift, diffusion, discount = motion_of(
            terms, type(equations.points)(*(each[pair] for each in equations.points))
        )
        # What the Hamiltonian on each side is made of: flow, V, slope and curvature.
        parts = np.array([terms[0], -discount, drift, diffusion]).T
        factors = np.zeros((2, 4))  # For the derivatives on the left, and those on the right.
        if drift[0] > 0 > drift[1] and diffusion[0] == diffusion[1]:
            factors[:, 3] = -1, 1  # The state stays there, so any place makes the slopes agree.
        elif (is_still := (drift == 0) & (diffusion == 0)).any() and diffusion.any():
            # V is given on one side, and meets that smoothly, as at a threshold.
            factors[:, 2] = (1, -1) if is_still[0] else (-1, 1)
        else:  # V's slopes are best known on the side that the state moves to.
            factors[int(drift.sum() > 0)] = parts[0] - parts[1]
        weights = np.zeros(2 * DEGREE + 1)
        for k, rows in enumerate((_AT_ENDS[1], _AT_ENDS[0])):
            scaled = factors[k, 2:] / widths[k] ** np.array([1, 2])
            weights[k * DEGREE :][: DEGREE + 1] += scaled @ rows[1:]
        return (
            slice(DEGREE * (edge - 1), DEGREE * (edge + 1) + 1),
            weights,
            factors[:, :2].sum(axis=0),
        )
