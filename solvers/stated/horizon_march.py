"""One march of the monotone scheme, from the horizon back to now."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats
from sweep.stated import Absorbing

from .controls import ControlSearch
from .coordinate import Points
from .horizon_dates import Stage
from .horizon_grid import jump_corrections, on_nodes
from .markov_chain import UNAVAILABLE, time_step
from .results import UNSETTLED
from .scheme import WAIT, ModeScheme, Scheme
from .terms import DRIFT, FLOW, VOLATILITY

_CLEAR_GAIN = 1e-11  # Relative, of an action that is taken at once.
_MAX_ACTIONS_AT_ONCE = 50


class Step(NamedTuple):
    """One that has just been taken. It solves rate V = source + the generator of V.

    The source is `last` times V at the step before, plus `before` times V at the one before that.
    """

    date: float
    last: float = math.inf
    before: float = 0.0
    # Only where no time passes, at the end of a stage: by mode and node, what acting gains there.
    gains: Floats | None = None

    @property
    def rate(self) -> float:
        """About one over the length of the step."""
        return self.last + self.before


def steps_of(scheme: Scheme, stages: list[Stage], refinement: int, inner: slice) -> Iterator[Step]:
    """Take the scheme through each step, with `refinement` times as many as the stages have.

    Beyond the `inner` nodes, it shows where the grid was cut off.
    """
    system, x = scheme.system, scheme.points.x
    _set_date(scheme, system.horizon)
    scheme.values = np.array([on_nodes(each.terminal, x) for each in system.problems])
    for stage in stages:
        # An action may be open at the very date, or only until just before it.
        for date in (stage.end, stage.date(0, system.horizon))[
            : 1 + (system.is_dated and stage.steps > 0)
        ]:
            _set_date(scheme, date)
            yield Step(date, gains=act_at_once(scheme))
        if stage.steps:
            yield from _stage_steps(scheme, stage, refinement, inner)


def _set_date(scheme: Scheme, date: float) -> None:
    scheme.system.clock.date = date  # A claim may depend on it, though the model does not.
    scheme.set_date(date)


def act_at_once(scheme: Scheme) -> Floats:
    """Take whatever actions pay with no time to wait. Returns the gain of the best at each node.

    V then does not jump in the first step, which a method of several steps would overshoot.
    """
    waiting = scheme.values.copy()
    gains = np.zeros(waiting.shape)
    for mode in scheme.modes:
        mode.choices = np.full(waiting.shape[1], WAIT)
    for _ in range(_MAX_ACTIONS_AT_ONCE):
        before = scheme.values
        for index in scheme.system.order:
            values = scheme.values.copy()
            values[index], gains[index] = _best_at_once(scheme.modes[index], waiting[index])
            scheme.values = values
        if not scheme.system.is_cyclic or np.array_equal(before, scheme.values, equal_nan=True):
            break
    return gains


def _best_at_once(mode: ModeScheme, waiting: Floats) -> tuple[Floats, Floats]:
    problem, best = mode.problem, mode.set_payoffs(may_lead_on=True).copy()
    payoff = mode.chain.payoff.copy()
    for side, end in enumerate(problem.ends):
        if isinstance(end, Absorbing):
            payoff[-side] = mode.chain.ends[side, 1]
    gains = payoff - waiting
    acts = gains > _CLEAR_GAIN * np.abs(payoff) if problem.may_wait else payoff > UNAVAILABLE
    acts &= payoff > UNAVAILABLE
    values, mode.choices = np.where(acts, payoff, waiting), np.where(acts, best, WAIT)
    for action in problem.pushes:
        # From the far end of the push, each node may be pushed to any that came before it.
        order = slice(None, None, -action.direction)
        paid, own = mode.push_payoffs(action)[order], values[order]
        total = np.append(0.0, np.cumsum(paid[1:]))
        pushed = total + np.maximum.accumulate(own - total)
        is_pushed = pushed - own > _CLEAR_GAIN * (np.abs(total) + np.abs(own))
        own[is_pushed] = pushed[is_pushed]
        mode.choices[order][is_pushed] = problem.actions.index(action)
    return values, gains


def _stage_steps(scheme: Scheme, stage: Stage, refinement: int, inner: slice) -> Iterator[Step]:
    """An error in a control costs only its square, so one improvement in a step is enough."""
    horizon, values, steps = scheme.system.horizon, scheme.values, stage.steps * refinement
    controlled = [
        _Controls(each, refinement, inner) for each in scheme.modes if each.problem.is_controlled
    ]
    has_no_bound = any(each.has_no_bound(values) for each in controlled)
    root = 3 if has_no_bound or stage.is_singular else 2
    earlier, spare = values, 4 * (values.shape[1] + steps)
    change = np.zeros(values.shape)
    for step in range(1, steps + 1):
        last, before = time_step(stage.end - stage.start, steps, step, root)
        values, rate = scheme.values, last + before
        # An action may come to pay abruptly at a date that no stage ends at. V's jump must not be
        # carried forward as if it were a rate.
        if scheme.system.is_dated and step > 1:
            acts = np.array([each.choices != WAIT for each in scheme.modes])
            most, change = 8 * np.abs(change), values - earlier
            earlier = np.where(acts & (change > most), values - most, earlier)
        sources = last * values + before * earlier
        if scheme.system.is_cyclic and step > 3:
            scheme.values = 2 * values - earlier
        earlier = values
        _set_date(scheme, date := stage.date((step / steps) ** root, horizon))
        for mode, source in zip(scheme.modes, sources, strict=True):
            if (flow := mode.problem.running[FLOW]).is_dated:  # The grid can't follow its jumps.
                source += jump_corrections(flow, scheme.points.x, mode.policy.u)
        for each in controlled:
            each.limit_growth(rate)
        scheme.choose_actions(rate, sources, is_short=True)
        # Near the horizon a policy may change by orders of magnitude in a step.
        fewest = 1 + 24 // step if has_no_bound else 1 + 6 // step**2
        for number in itertools.count(1) if controlled else ():
            is_global = step % 4 == 1 and number <= fewest
            spreading = [each.improve(scheme.values, is_global) for each in controlled]
            scheme.choose_actions(rate, sources, is_short=True)
            if number >= fewest and not any(spreading):
                break
            spare -= number >= fewest
            if spare < 0:
                raise NotConverged(f"{UNSETTLED} where it switches the noise off")
        yield Step(date, last, before)
    for each in controlled:
        each.limit_growth(math.inf)


def jumps_in(u: Floats) -> np.ndarray:
    """The cells across which some control jumps."""
    changes = np.abs(np.diff(u))
    usual = 4 * (changes[:, 4:] + changes[:, :-4]) + 1e-3 * np.abs(u[:, 2:-3])
    return 2 + np.flatnonzero((changes[:, 2:-2] > usual).any(axis=0))


class _Controls:
    """Those of one mode, within a stage."""

    def __init__(self, mode: ModeScheme, refinement: int, inner: slice) -> None:
        self._mode, self._growths = mode, mode.chain.ends[:, 2].tolist()
        self._inner, self._first_noise = inner, self._noise()
        self._some = np.arange(len(mode.choices))[self._inner][::refinement]

    def has_no_bound(self, values: Floats) -> bool:
        """With nothing to lose at the end, a control may have no bound there."""
        mode = self._mode
        if np.ptp(values[mode.problem.index]):
            return False
        search, u = self._search_at_some(), mode.policy.at(self._some).u
        for row in range(len(u)):
            larger = np.tile(u, 2)
            larger[row] *= np.repeat([1e2, 1e4], u.shape[1])
            is_allowed = (search.clipped(larger[:, u.shape[1] :]) == larger[:, u.shape[1] :])[row]
            less, more = search.terms(larger)[FLOW].reshape(2, -1)
            if (is_allowed & (more > less)).any():
                return True
        return False

    def improve(self, values: Floats, is_global: bool) -> bool:
        """Returns whether noise came back on, which it does at only one more node in a solve."""
        mode = self._mode
        if mode.problem.events:
            mode.set_date()
            mode.refresh()
        slopes = mode.chain.slopes(values[mode.problem.index])
        u, terms, noise = mode.policy.u.copy(), mode.terms.copy(), self._noise()
        mode.search.improve(slopes, mode.policy, mode.terms, 3)
        is_global = is_global and self._may_have_other_peaks(slopes)
        if is_global and mode.search.global_search(slopes, mode.policy, mode.terms):
            mode.search.improve(slopes, mode.policy, mode.terms, 3)
        # Where the grid was cut off, a control could exploit the boundary: by heading out, or by
        # much noise where V has a false kink.
        now, refused = self._noise(), np.zeros(len(noise), bool)
        if mode.problem.has_controlled_noise:
            refused = now > 3 * np.maximum(now[self._inner].max(), self._first_noise)
        for side, end in enumerate(mode.problem.ends):
            new, old = (2 * side - 1) * np.array([mode.terms[DRIFT, -side], terms[DRIFT, -side]])
            refused[-side] |= not end and new > max(old, 0)
        mode.policy.u[:, refused], mode.terms[:, refused] = u[:, refused], terms[:, refused]
        now, noise = now[self._inner], noise[self._inner]
        usual = min(now.max(), 3 / math.sqrt(mode.problem.horizon))  # Not that of an outlier.
        return bool(((now > 10 * noise) & (now > 1e-2 * usual)).any())

    def limit_growth(self, rate: float) -> None:
        """Past an end. With more, a passing policy that heads out fast has no finite value."""
        mode = self._mode
        for side, growth in enumerate(self._growths):
            _, drift, volatility, _ = np.abs(mode.terms[:, -side] / mode.points.stretch[-side])
            fastest = 1 / (2 * drift / rate + volatility * math.sqrt(2 / rate) + 1e-300)
            mode.chain.ends[side, 2] = min(growth, fastest)

    def _search_at_some(self) -> ControlSearch:
        mode = self._mode
        return ControlSearch(mode.problem, Points(*(each[self._some] for each in mode.points)))

    def _may_have_other_peaks(self, slopes: Floats) -> bool:
        """Whether a control jumps, or a far one is better at some node of the coarsest grid."""
        mode, some = self._mode, self._some
        if len(jumps_in(mode.policy.u[:, self._inner])):
            return True
        terms = mode.terms.take(some, 1)
        return self._search_at_some().global_search(
            slopes.take(some, 1), mode.policy.at(some), terms
        )

    def _noise(self) -> Floats:
        return np.abs(self._mode.terms[VOLATILITY] / self._mode.points.stretch)
