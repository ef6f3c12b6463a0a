"""The condition at an end where a mesh is cut off, while the state's range goes on."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweep.contract.kernels import Floats

from .coarse import CoarseSolution
from .coordinate import Points, motion_of
from .mesh import DEGREE
from .terms import FLOW

_FURTHER = np.linspace(0, 1, 40) ** 2
_SAME = 1e-11  # Relative, for coefficients that are the same but for rounding.


@dataclass
class OpenEnd:
    """The model is taken to go on as it is at the end, with a flow that keeps its growth.

    A control there could exploit the artificial boundary, so it stays near the coarse policy. If
    that is a power of the state, or the mesh can't be longer, it follows the policy further in.
    """

    side: int
    coarse: CoarseSolution
    _last_follows: tuple[tuple[float, int], bool] | None = None
    _may_scale: bool = True
    _unevenness: float = 0.0  # Of the coefficients further out, relative.

    def is_at_limit(self, s: Floats) -> bool:
        """Whether the mesh reaches as far as the coarse grid's limit."""
        return bool(s[-self.side] == self.coarse.limits[self.side])

    @functools.cached_property
    def _powers(self) -> Floats | None:
        """The whole powers with which the coarse controls grow far out, if they do."""
        grid, policy = self.coarse.points.s, self.coarse.policy.u
        middle, limit = sum(self.coarse.limits) / 2, self.coarse.limits[self.side]
        nodes = grid.searchsorted(middle + (limit - middle) * np.array([0.1, 0.4, 0.7]))
        growth = np.array(
            [[_growth(each, grid, *pair) for each in policy] for pair in itertools.pairwise(nodes)]
        )
        powers = growth[0].round()
        is_power = (
            np.abs(growth - powers).max(initial=0) < 0.15
            and (policy[:, nodes] / policy[:, nodes[:1]] > 0).all()
        )
        return powers if is_power else None

    def follows(self, s: Floats, targets: Floats) -> bool:
        """Whether the controls at the end go on from those further in."""
        if self.is_at_limit(s) or self._powers is None:
            return self.is_at_limit(s)
        key = float(s[-self.side]), len(s)
        if not self._last_follows or self._last_follows[0] != key:
            self._last_follows = key, self._is_power(s, targets)
        return self._last_follows[1]

    def _is_power(self, s: Floats, targets: Floats) -> bool:
        grid, (far,) = self.coarse.points.s, self._inside(s, targets, 0.7)
        near, end = (
            self.coarse.policy.u[:, min(grid.searchsorted(each), len(grid) - 1)]
            for each in s[[far, -self.side]]
        )
        return bool(
            (np.abs(np.log(end / near) - self._powers * abs(s[-self.side] - s[far])) < 0.9).all()
        )

    def control(self, s: Floats, u: Floats, targets: Floats) -> Floats:
        """The controls at this end: extrapolated, or else the coarse policy's."""
        if self.follows(s, targets):
            far, growth = self._policy_growth(s, u, targets)
            return u[:, far] * np.exp(growth * abs(s[-self.side] - s[far]))
        grid, policy = self.coarse.points.s, self.coarse.policy.u
        return np.array([np.interp(s[-self.side], grid, each) for each in policy])

    def admits(self, terms: Floats, held: Floats, points: Points, targets: Floats) -> bool:
        """Whether a better control moves the state much as the one `held` does."""
        stretch = float(points.stretch[-self.side])
        (_, drift, noise, _), (_, old_drift, old_noise, discount) = (
            each[:, -self.side].tolist() for each in (terms, held)
        )
        is_like = abs(drift - old_drift) <= 0.5 * (abs(old_drift) + discount * stretch)
        is_like &= abs(noise - old_noise) <= 0.2 * abs(old_noise)
        return is_like and not self.follows(points.s, targets)

    def condition(
        self, terms: Floats, u: Floats, points: Points, targets: Floats
    ) -> tuple[float, float, float]:
        """c and k in "outward slope = c + k V", and c for each unit of flow."""
        growth = self._flow_growth(terms, u, points.s, targets)
        per_flow, factor, _ = self._far_field(terms, points, -self.side, growth)
        return per_flow * terms[FLOW, -self.side], factor, per_flow

    def relative_error(
        self,
        terms: Floats,
        u: Floats,
        points: Points,
        slopes: Floats,
        targets: Floats,
        gain: Callable[[], float],
    ) -> float:
        """The condition's relative error: all of it, unless it is seen to hold further in.

        `gain` gives that of the best controls at the end, over those that are used.
        """
        s, exact = points.s, 1.0
        if not ((scales := self.scales(terms, u, s, targets)) or self.is_at_limit(s)):
            return 1.0
        growth = self._flow_growth(terms, u, s, targets)
        rising = self._far_field(terms, points, -self.side, growth)[2]
        flow = abs(terms[FLOW, -self.side])
        if scales and rising > growth and flow and not self.coarse.problem.events:
            # The condition gives the exact value of the policy that goes on as it is.
            missed = (self._unevenness + 1e-14) * (1 + abs(rising)) / min(rising - growth, 1)
            exact = 4 * (missed + gain() / flow)
        return min(exact, self._defect_further_in(terms, points, slopes, targets, growth))

    def _defect_further_in(
        self, terms: Floats, points: Points, slopes: Floats, targets: Floats, growth: float
    ) -> float:
        s, defects, amplification = points.s, [], 1.0
        nodes = self._inside(s, targets, 0.7, 0.85)
        if self._is_exact(terms, points, nodes):
            return _SAME
        for node in nodes:
            per_flow, factor, rising = self._far_field(terms, points, node, growth)
            constant = per_flow * terms[FLOW, node]
            value, slope = slopes[0, node], (2 * self.side - 1) * slopes[1, node]
            size = abs(constant) + abs(factor * value) + abs(slope) + 1e-300
            # An error that is alike in both places is hidden, the more so the slower it decays.
            seen = -math.expm1(-max(rising - growth, 0) * abs(s[node] - s[-self.side]))
            if seen == 0 or (rising < 1e-6 and terms[3, node] > 0):  # The state may get there.
                return 1.0
            defects.append(abs(constant + factor * value - slope) / size)
            amplification = max(amplification, 1 / seen)
        # A defect that dies away outward is the inner place's own, and less still at the end.
        inner, outer = defects
        worst = outer * max(outer / inner, 0.05) if outer < 0.5 * inner else max(defects)
        worst = max(worst, 1e-14)
        return min(4 * worst * amplification, 1.0)

    def scales(self, terms: Floats, u: Floats, s: Floats, targets: Floats) -> bool:
        """Whether, under controls that are powers of the state, nothing changes further out."""
        problem = self.coarse.problem
        is_plain = self._may_scale and problem.is_controlled and not problem.actions
        is_plain |= self.is_at_limit(s) and not (problem.is_controlled or problem.events)
        if not (is_plain and problem.followed is None and self.follows(s, targets)):
            return False
        growth = self._flow_growth(terms, u, s, targets)
        reach = self.coarse.points.s[-self.side] - s[-self.side]
        distances = abs(reach) * _FURTHER
        far = self.coarse.space.at(s[-self.side] + (2 * self.side - 1) * distances)
        controls = u[:, [-self.side]] * np.exp(
            self._policy_growth(s, u, targets)[1][:, None] * distances
        )
        terms = problem.own_terms(far.x, controls)
        rates = [problem.rate(each, far.x, controls) for each in problem.events]
        rows = np.array([terms[FLOW] * np.exp(-growth * distances), *motion_of(terms, far), *rates])
        low, high = problem.control_limits(far.x)
        self._unevenness = (np.abs(rows - rows[:, :1]) / (np.abs(rows[:, :1]) + 1e-300)).max()
        self._may_scale = bool(self._unevenness <= 1e2 * _SAME)
        return bool(self._may_scale and (low <= controls).all() and (controls <= high).all())

    def _is_exact(self, terms: Floats, points: Points, nodes: list[int]) -> bool:
        """Whether there is no flow, and the coefficients are the same here as at the end."""
        if self.coarse.problem.is_controlled or terms[FLOW, [*nodes, -self.side]].any():
            return False
        *inner, outer = (self._far_field(terms, points, k, 0.0)[1:] for k in (*nodes, -self.side))
        return bool(np.abs(np.array(inner) - outer).max() <= _SAME * np.abs(outer).max())

    def _inside(self, s: Floats, targets: Floats, *shares: float) -> list[int]:
        """The nodes at these shares of the way from the outermost target to the end."""
        start = targets.max() if self.side else targets.min()
        nodes = s.searchsorted([start + share * (s[-self.side] - start) for share in shares])
        return np.minimum(nodes, len(s) - 1).tolist()

    def _policy_growth(self, s: Floats, u: Floats, targets: Floats) -> tuple[int, Floats]:
        """A node well inside, and the growth of each control there.

        Any policy beyond the end is a fair one to try, and a whole power of x is most often exact.
        """
        near, far = self._inside(s, targets, 0.4, 0.7)
        if self._powers is not None and not self.is_at_limit(s):
            return far, self._powers
        growth = np.array([_growth(each, s, near, far) for each in u])
        return far, np.where(np.abs(growth - growth.round()) < 0.05, growth.round(), growth)

    def _flow_growth(self, terms: Floats, u: Floats, s: Floats, targets: Floats) -> float:
        problem = self.coarse.problem
        if not problem.is_controlled and (not problem.jumps or self.is_at_limit(s)):
            return _growth(terms[FLOW], s, *((-1 - DEGREE, -1) if self.side else (DEGREE, 0)))
        if problem.is_controlled and self.follows(s, targets):
            inward = np.array([1.0, 0.0])
            last = self.coarse.space.at(s[-self.side] - (2 * self.side - 1) * inward)
            growth = self._policy_growth(s, u, targets)[1]
            controls = u[:, [-self.side]] * np.exp(-growth[:, None] * inward)
            flows = problem.own_terms(last.x, controls)[FLOW]
            if flows.any() or not problem.events:
                return _growth(flows, last.s, 0, 1)
            return _growth(terms[FLOW], s, *self._inside(s, targets, 0.4, 0.7))
        grid = self.coarse.points.s
        node = min(max(int(grid.searchsorted(s[-self.side])), 1), len(grid) - 2)
        outward = 2 * self.side - 1
        return _growth(self.coarse.terms[FLOW], grid, node - outward, node + outward)

    def _far_field(
        self, terms: Floats, points: Points, node: int, growth: float
    ) -> tuple[float, float, float]:
        """c for each unit of flow, k, and the growth of the free solution that they shut out."""
        _, drift, volatility, discount = terms[:, node].tolist()
        stretch = float(points.stretch[node])
        diffusion = min(abs(volatility / stretch), 1e150) ** 2 / 2
        drift = drift / stretch - float(points.stretch_rate[node]) * diffusion
        outward = (2 * self.side - 1) * drift
        diffusion = max(diffusion, 1e-12 * (abs(outward) + discount), 1e-200)
        root = math.hypot(outward, 2 * math.sqrt(diffusion * max(discount, 0)))
        total = abs(outward) + root + 1e-250
        slow, fast = 2 * discount / total, total / (2 * diffusion)
        rising, falling = (slow, -fast) if outward > 0 else (fast, -slow)
        decay = rising - growth
        if decay <= 0 and terms[FLOW, node] < 0 and self.coarse.problem.is_controlled:
            decay = 1e-3 * rising  # This policy loses without end, which the next one should see.
        return 1 / diffusion / (decay if decay > 0 else rising or 1.0), falling, rising


def _growth(values: Floats, s: Floats, near: int, far: int) -> float:
    """Per unit of s, or 0 if they don't keep one sign."""
    ratio, distance = values[far] / values[near], abs(s[far] - s[near])
    return math.log(ratio) / distance if 0 < ratio < math.inf and distance else 0.0
