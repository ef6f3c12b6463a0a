"""Choosing the controls that maximise the Hamiltonian, at many states at once.

In the search each state has five controls a `step` apart. The step adapts until a quartic through
them is good to many digits, which needs no hint of the control's units.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from sweep.contract.kernels import Floats
from sweep.errors import Misstated

from .coordinate import Points, motion_of
from .hamiltonian import (
    adopt_controls,
    advance_search,
    hamiltonians,
    initial_controls,
    spread_stencil,
    take_best_candidates,
)
from .terms import DISCOUNT, DRIFT, FLOW, VOLATILITY, Term, repeated

_LOG_SPACED = np.linspace(0, 1, 32)[:, None]
_EXTRA_E_FOLDS = 16.0  # How far the candidates reach past both 1 and the size of the state.
# How many times faster the global search may make the state move.
_SAFE_SPEED_UP, _MAX_SPEED_UP = 30.0, 1e4
_EVEN = np.linspace(0, 1, 17)[:, None]

_THOROUGH = 50  # Rounds from which a search takes nothing on trust.
_SEPARATE = 1e-4  # The cross derivative, scaled, under which two controls do not interact.
_WIDE = 16.0  # Limits further apart than this get candidates of every size.
_FILL_FACTORS = 10 ** (0.5 ** np.arange(1, 7))
_MAX_SWEEPS = 8  # Over several controls, each in turn.


class Controlled:
    """What a search needs: controls between limits, and the terms that they give.

    Controls come as an array with a row for each, and a column for each state.
    """

    limits: list[tuple[Term, Term]]
    control_names: list[str]
    best_control: Term | None = None
    has_controlled_noise = False
    interacts: list[bool]  # Whether its controls do, once that is known. Its copies share this.

    def terms(self, x: Floats, u: Floats) -> Floats:
        """Flow, drift, volatility and discount rate."""
        raise NotImplementedError

    def require_finite(self, x: float, u: Floats | None = None) -> None:
        """Raise `Misstated` with the name of whatever is not finite at this point."""
        raise NotImplementedError

    def exclude_dominated(self, x: Floats, terms: Floats) -> None:
        """Give a flow of minus infinity to needless controls, in one or more sets of `terms`."""

    def control_limits(self, x: Floats) -> Floats:
        """The lowest and the highest value, by control and state."""
        found = np.empty((2, len(self.limits), len(x)))
        for row, (low, high) in enumerate(self.limits):
            found[0, row], found[1, row] = low(x), high(x)
        return found

    def some_control(self, x: Floats) -> Floats:
        """Controls well inside their limits, since a flow may be infinite at them."""
        low, high = self.control_limits(x)
        if not self.limits:
            return low
        margin = np.fmin((high - low) / 2, 1.0)
        return np.minimum(np.maximum(0.0, low + margin), high - margin)

    def require_ordered_limits(self, x: Floats) -> None:
        """Raise `Misstated` if some control has no value to take."""
        low, high = self.control_limits(x)
        for row, at in np.argwhere(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise Misstated(
                f"`{self.limits[row][0].name}` runs from {low[row, at]:g} to {high[row, at]:g} "
                f"where the state is {x[at]:.6g}."
            )


@dataclass
class Policy:
    """The controls at each state."""

    u: Floats
    step: Floats  # Where the search goes on from.

    @classmethod
    def of(cls, u: Floats) -> "Policy":
        """These controls, with a first step for the search."""
        return cls(u, np.where(u == 0, 0.01, 0.01 * np.abs(u)))

    def moved(self, old: Floats, new: Floats) -> "Policy":
        """Interpolated from the `old` places to the `new`."""
        moved = Policy(*np.empty((2, len(self.u), len(new))))
        for row in range(len(self.u)):
            moved.u[row] = np.interp(new, old, self.u[row])
            moved.step[row] = np.interp(new, old, self.step[row])
        return moved

    def at(self, nodes: np.ndarray) -> "Policy":
        """A copy of it at these nodes."""
        return Policy(self.u.take(nodes, 1), self.step.take(nodes, 1))


class ControlSearch:
    """Finds the best controls at fixed points, given the value's slopes there."""

    def __init__(self, problem: Controlled, points: Points) -> None:
        self._problem, self._points = problem, points
        self.limits = problem.control_limits(points.x)
        self._only_candidates: tuple[Floats, Floats] | None = None

    def clipped(self, u: Floats) -> Floats:
        """`u` within the controls' limits."""
        return np.minimum(np.maximum(u, self.limits[0]), self.limits[1])

    def terms(self, u: Floats) -> Floats:
        """`u` may hold several sets of controls, one after another."""
        x = self._points.x
        times = u.shape[1] // len(x)
        return self._problem.terms(x if times == 1 else repeated(x, times), u)

    def choose(self, slopes: Floats, policy: Policy, rounds: int) -> None:
        """By the user's formula if there is one, and otherwise by local search."""
        if self._problem.best_control is None:
            start = Policy(policy.u.copy(), policy.step.copy())
            is_lost = np.isnan(self.local_search(slopes, policy, rounds))
            # Where V is not yet concave, noise has no best size, and a huge one hides its cost.
            if self._problem.has_controlled_noise and is_lost.any():
                lost = np.flatnonzero(is_lost.any(axis=0))
                policy.u[:, lost], policy.step[:, lost] = start.u[:, lost], start.step[:, lost]
        else:
            stated = self.stated(slopes)
            policy.u = np.where(np.isfinite(stated), stated, self.clipped(policy.u))

    def improve(self, slopes: Floats, policy: Policy, terms: Floats, rounds: int) -> None:
        """As `choose`, but only where that does no harm. It keeps `terms` in step."""
        trial = Policy(policy.u, policy.step)
        if self._problem.best_control is not None:
            self.choose(slopes, trial, rounds)
        else:
            lost = np.isnan(self.local_search(slopes, trial, rounds))
            if lost.any() and not lost.all(axis=1).any():
                # An oscillation in V can make a control look unbounded, so interpolate it instead.
                s = self._points.s
                for row, gaps in enumerate(lost):
                    between = np.interp(s[gaps], s[~gaps], trial.u[row, ~gaps])
                    trial.u[row, gaps], policy.step[row, gaps] = between, Policy.of(between).step
                trial.u = self.clipped(trial.u)
                policy.u[lost] = trial.u[lost]
                terms[:] = self.terms(policy.u)
        others = self.terms(trial.u)
        self._problem.exclude_dominated(self._points.x, others)
        adopt_controls(others, trial.u, self._points.stretch, slopes, terms, policy.u)

    def best(self, slopes: Floats, policy: Policy, rounds: int) -> tuple[Floats, Floats]:
        """By local and global search, ignoring any formula. Returns the errors and the terms."""
        errors = self.local_search(slopes, policy, rounds)
        terms = self.terms(policy.u)
        if self.global_search(slopes, policy, terms, _MAX_SPEED_UP):
            errors = self.local_search(slopes, policy, rounds)
            terms = self.terms(policy.u)
        return errors, terms

    def stated(self, slopes: Floats) -> Floats:
        """The controls that the model's own `best_control` gives."""
        assert self._problem.best_control is not None
        _, x, stretch, _ = self._points
        derivatives = slopes[1] / stretch, slopes[2] / stretch / stretch
        return self.clipped(self._problem.best_control(x, slopes[0].copy(), *derivatives))

    def local_search(self, slopes: Floats, policy: Policy, rounds: int) -> Floats:
        """To the nearest maximum. Returns each control's error, not finite if unconverged."""
        policy.u = self.clipped(policy.u)
        errors = np.empty(policy.u.shape)
        for _ in range(1 + min(rounds // 4, _MAX_SWEEPS)):
            for row in range(len(errors)):
                errors[row] = self._line_search(row, slopes, policy, rounds)
            if len(errors) == 1 or (self._problem.interacts == [False] and rounds < _THOROUGH):
                break
            moves = self._joint_step(slopes, policy, errors)
            errors += moves
            if not (moves > 1e-7 * policy.step).any():
                break
        return errors

    def _line_search(self, row: int, slopes: Floats, policy: Policy, rounds: int) -> Floats:
        """For one control, with the others held."""
        x, stretch = self._points.x, self._points.stretch
        limits = np.ascontiguousarray(self.limits[:, row])
        u, step, errors = policy.u[row], policy.step[row], np.empty(len(x))
        error, states, active, trials = (
            errors,
            repeated(x, 5),
            None,
            np.concatenate([policy.u] * 5, axis=1),
        )
        for left in range(rounds - 1, -1, -1):
            stencil = trials[row]
            spread_stencil(limits, u, step, stencil)
            terms = self._problem.terms(states, trials)
            unconverged = advance_search(terms, stencil, stretch, slopes, limits, u, step, error)
            if active is not None:
                policy.u[row, active], policy.step[row, active], errors[active] = u, step, error
            if not unconverged:
                break
            if left > 2 and 2 * unconverged < len(u):
                kept = np.flatnonzero(~(error < np.inf))
                active = kept if active is None else active[kept]
                x, stretch, u, step, error = (each[kept] for each in (x, stretch, u, step, error))
                slopes, limits, states = slopes.take(kept, 1), limits.take(kept, 1), repeated(x, 5)
                trials = np.tile(policy.u.take(active, 1), 5)
        return errors

    def _joint_step(self, slopes: Floats, policy: Policy, errors: Floats) -> Floats:
        """Newton's step in all free controls, as one at a time is slow if they interact.

        Returns how far each is from the maximum, beyond what rounding explains.
        """
        (count, size), u, step = policy.u.shape, policy.u, policy.step
        is_free = (self.limits[0] < u - 2 * step) & (u + 2 * step < self.limits[1])
        is_free &= errors < step
        unit, pairs = np.eye(count), list(itertools.combinations(range(count), 2))
        offsets = [0 * unit[0], *(k * each for each in unit for k in (-2, -1, 1, 2))]
        offsets += [a * unit[i] + b * unit[j] for i, j in pairs for a in (1, -1) for b in (1, -1)]
        trials = np.hstack([u + each[:, None] * step * is_free for each in offsets])
        gains, noise = hamiltonians(self.terms(trials), self._points.stretch, slopes)
        far_left, left, right, far_right = (gains[k : 1 + 4 * count : 4] for k in range(1, 5))
        gradient = (8 * (right - left) - (far_right - far_left)) / 12
        hessian = np.zeros((size, count, count))
        hessian[:, range(count), range(count)] = np.where(
            is_free, left + right - 2 * gains[0], -1
        ).T
        for k, (i, j) in enumerate(pairs):
            a, b, c, d = gains[1 + 4 * (count + k) :][:4]
            hessian[:, i, j] = hessian[:, j, i] = (a - b - c + d) / 4 * (is_free[i] & is_free[j])
        hessian[~np.isfinite(hessian.sum(axis=(1, 2)) + gradient.sum(axis=0))] = 0.0
        scale = np.sqrt(np.abs(hessian[:, range(count), range(count)])) + 1e-150
        hessian /= scale[:, :, None] * scale[:, None]
        interacts = bool((np.abs(hessian[:, ~np.eye(count, dtype=bool)]) > _SEPARATE).mean() > 0.1)
        if interacts or (is_free.all(axis=0).any() and not self._problem.interacts):
            self._problem.interacts[:] = [interacts]
        if not (np.abs(hessian[:, ~np.eye(count, dtype=bool)]) > _SEPARATE).any():
            return np.zeros(u.shape)
        flattest = np.linalg.eigvalsh(hessian)[:, -1]
        is_peak = flattest < -1e-9
        hessian[~is_peak] = -unit
        right_side = np.where(is_peak[:, None] & is_free.T, gradient.T / scale, 0.0)
        moves = -(np.linalg.solve(hessian, right_side[..., None])[..., 0] / scale).T * step
        trial = self.clipped(u + moves)
        new, _ = hamiltonians(self.terms(trial), self._points.stretch, slopes)
        policy.u = np.where(new[0] >= gains[0] - noise[0], trial, u)
        return np.abs(moves)

    def max_volatility(self, u: Floats) -> Floats:
        """The largest volatility that a change in any one of the controls `u` gives."""
        sizes = [np.abs(self._candidates(row, u)[1][VOLATILITY]) for row in range(len(u))]
        return np.fmax.reduce(np.concatenate(sizes).reshape(-1, u.shape[1]))

    def is_unbounded(self, slopes: Floats, u: Floats) -> np.ndarray:
        """Whether, from `u`, a larger control is always better."""
        policy = Policy.of(u)
        self.local_search(slopes, policy, 80)
        return (np.abs(policy.u) > 1e6 * (np.abs(u) + 1)).any(axis=0)

    def global_search(
        self, slopes: Floats, policy: Policy, terms: Floats, speed_up: float = _SAFE_SPEED_UP
    ) -> bool:
        """To any far-off control that beats the present one. It keeps `terms` in step."""
        changed = 0
        for row in range(len(policy.u)):
            candidates, their_terms = self._candidates(row, policy.u)
            arrays = their_terms, candidates, self._points.stretch, slopes, terms
            changed += take_best_candidates(*arrays, speed_up, policy.u[row], policy.step[row])
        return changed > 0

    def initial_policy(self, rate: float) -> Policy:
        """A slow policy, for want of any value to go by."""
        if self._problem.best_control is not None:
            u = self.stated(np.zeros((3, len(self._points.x))))
            if np.isfinite(self.terms(u)).all() and np.isfinite(u).all():
                return Policy.of(u)
        u = self._problem.some_control(self._points.x)
        for row in range(len(u)):
            candidates, terms = self._candidates(row, u)
            if not rate and terms[DISCOUNT].min() < 0:  # The first value must be finite.
                terms = terms.copy()
                terms[FLOW, terms[DISCOUNT] < 0] = -np.inf
            fastest = np.empty(u.shape[1])
            initial_controls(terms, candidates, self._points.stretch, rate, u[row], fastest)
            self._fill_in(row, u, fastest)
        for row in range(len(u) if self._problem.has_controlled_noise else 0):
            self._add_noise(row, u, rate)
        return Policy.of(u)

    def _fill_in(self, row: int, u: Floats, fastest: Floats) -> None:
        """Candidates are far apart, and a steep flow would make the first value too ragged."""
        flow = self.terms(u)[FLOW]
        for factor in (
            _FILL_FACTORS if (self.limits[1, row] - self.limits[0, row]).max() > _WIDE else ()
        ):
            trial = u.copy()
            trial[row] *= factor
            trial = self.clipped(trial)
            terms = self.terms(trial)
            stretch = self._points.stretch
            speed = (
                np.abs(terms[DRIFT]) / stretch
                + 2 * (terms[VOLATILITY] / stretch) ** 2
                + np.abs(terms[DISCOUNT])
            )
            if not (terms[FLOW] > flow).any():
                return
            is_better = (terms[FLOW] > flow) & (speed <= fastest) & (terms[DISCOUNT] >= 0)
            u[row, is_better], flow[is_better] = trial[row, is_better], terms[FLOW, is_better]

    def _add_noise(self, row: int, u: Floats, rate: float) -> None:
        """Gives noise to states at rest, which would else learn nothing of their neighbours."""
        motion, size = motion_of(self.terms(u), self._points), u.shape[1]
        wanted = np.where(motion.discount + rate > 0, motion.discount + rate, 1.0)
        is_still = motion.is_still(wanted)
        if is_still.any():
            candidates, terms = self._candidates(row, u)
            noise = (terms[VOLATILITY].reshape(-1, size) / self._points.stretch) ** 2
            misses = np.abs(np.log(noise / wanted))
            misses[~np.isfinite(terms).all(axis=0).reshape(noise.shape)] = np.inf
            nearest = candidates.reshape(noise.shape)[misses.argmin(axis=0), np.arange(size)]
            np.copyto(u[row], nearest, where=is_still & (misses.min(axis=0) < np.inf))

    def _candidates(self, row: int, u: Floats) -> tuple[Floats, Floats]:
        """Values of one control, of every size and sign that its limits allow, with their terms."""
        if self._only_candidates:
            return self._only_candidates
        low, high = self.limits[:, row]
        origin, parts = np.minimum(np.maximum(0.0, low), high), []
        span = (high - low).max()
        if span < np.inf:
            parts.append(np.minimum(low + (high - low) * _EVEN, high))
        else:
            limits = [each for each in (low, high) if np.isfinite(each).all()]
            parts.append(np.stack([origin, *limits]))
        if span > _WIDE:
            size = np.log(self._points.stretch)
            least, most = np.minimum(size, 0) - _EXTRA_E_FOLDS, np.maximum(size, 0) + _EXTRA_E_FOLDS
            sizes = np.exp(least + (most - least) * _LOG_SPACED)
            parts += [np.minimum(origin + sizes, high)] if (origin < high).any() else []
            parts += [np.maximum(origin - sizes, low)] if (origin > low).any() else []
        candidates = np.concatenate(parts)
        trials = np.tile(u, len(candidates))
        trials[row] = candidates.ravel()
        terms = self.terms(trials)
        if np.isnan(terms.sum()):
            # At a limit a flow such as u log u may be NaN, but not between them.
            self._require_numbers(trials, terms, row, (low < candidates) & (candidates < high))
        self._problem.exclude_dominated(self._points.x, terms)
        if len(u) == 1:
            self._only_candidates = trials[row], terms
        return trials[row], terms

    def _require_numbers(self, trials: Floats, terms: Floats, row: int, inside: np.ndarray) -> None:
        places, size = np.flatnonzero(np.isnan(terms).any(axis=0) & inside.ravel()), inside.shape[1]
        if len(places):
            oddness = np.abs(places % size - size // 2)
            pick = places[np.argmin(oddness + np.abs(np.log(np.abs(trials[row, places]) + 1e-9)))]
            self._problem.require_finite(self._points.x[pick % size], trials[:, pick])
