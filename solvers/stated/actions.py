"""Actions and singular controls: what each pays, where it leads, and what is chosen with it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep.contract import Invalid
from sweep.contract.kernels import Floats

from .controls import Controlled, ControlSearch, Policy
from .coordinate import Points, Space
from .events import gauss
from .terms import FLOW, Term, read_only, spread

_ROUNDS = 80
_MAX_CELLS_CUT = 20_000

Value = Callable[[Floats], Floats]


class Outcome(NamedTuple):
    """Of taking an action at each of some states."""

    payoff: Floats
    x: Floats  # The new state.
    choices: Floats  # A row for each.
    errors: Floats  # Of the search for them.


@dataclass(eq=False)
class Action(Controlled):
    """An action in one mode. To be absorbed at an end is one too.

    As a `Controlled`, its controls are its choices and its flow is its payoff.
    """

    name: str
    payoff: Term
    to: int | None = None  # The mode that it leads to, or None if it ends the problem.
    move: Term | None = None
    side: int | None = None  # The one end at which it can be taken, if so.
    direction: int = 0  # Of a singular control, whose payoff is for each unit.
    limits: list[tuple[Term, Term]] = field(default_factory=list)
    control_names: list[str] = field(default_factory=list)
    interacts: list[bool] = field(default_factory=list)
    part: object = None  # What the user stated, which several modes may share.
    has_target: bool = False  # Whether its one choice is the new state.
    # For an action that follows a solved policy: the outcome under that policy.
    followed: Callable[[Floats], Outcome] | None = None

    @property
    def only_switches(self) -> bool:
        """Whether it leads to a mode, and leaves the state where it is."""
        return self.to is not None and not (self.has_target or self.move or self.direction)

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether what it pays and where it leads are the same from every state."""
        terms = [self.payoff, *(each for pair in self.limits for each in pair)]
        stays = self.to is not None and not self.has_target and self.move is None
        return not (stays or any(each and each.takes(0) for each in (*terms, self.move)))

    def outcome(self, x: Floats) -> Outcome:
        """For any action but one with a target of its own, which depends on the value."""
        if self.followed:
            taken = self.followed(x)
            return taken._replace(payoff=spread(self.payoff(x, *taken.choices), x))
        choices = errors = np.empty((0, len(x)))
        if self.limits:
            choices, errors = self.best_choices(x)
        new = x if self.move is None else spread(self.move(x), x)
        return Outcome(spread(self.payoff(x, *choices), x), new, choices, errors)

    def best_choices(self, x: Floats) -> tuple[Floats, Floats]:
        """Those that make the payoff largest, and their errors."""
        search, policy = _search(self, x), Policy.of(self.some_control(x))
        slopes = np.zeros((3, len(x)))
        search.global_search(slopes, policy, search.terms(policy.u))
        errors = search.local_search(slopes, policy, _ROUNDS)
        if np.isnan(errors).all(axis=1).any():
            raise Invalid(
                f"the value is infinite: `{self.name}` pays ever more as "
                f"{' or '.join(self.control_names)} grows. Give the choice limits"
            )
        return policy.u, errors

    def terms(self, x: Floats, u: Floats) -> Floats:
        """The payoff, as a flow."""
        found = np.zeros((4, len(x)))
        found[FLOW] = self.payoff(x, *read_only(u))
        return found

    def require_finite(self, x: float, u: Floats | Sequence[float] | None = None) -> None:
        """Raise `Misstated` if its payoff is not finite here."""
        self.payoff.require_finite(x, *(self.some_control(np.array([x]))[:, 0] if u is None else u))


class PushPayoff:
    """What a singular control pays between two states, when its price depends on the state."""

    def __init__(self, action: Action, space: Space, edges: Floats) -> None:
        """The `edges`, in s, are cut further wherever the price has a kink or a jump."""
        self._price, self._space = action.payoff, space
        low, high = edges[:-1], edges[1:]
        while 0 < len(low) < _MAX_CELLS_CUT:
            middle = (low + high) / 2
            parts = self._integral(low, middle), self._integral(middle, high)
            missed = np.abs(self._integral(low, high) - sum(parts))
            is_cut = (missed > 1e-12 * np.abs(parts).sum(axis=0)) & (high - low > 1e-12)
            low, middle, high = low[is_cut], middle[is_cut], high[is_cut]
            edges = np.union1d(edges, middle)
            low, high = np.append(low, middle), np.append(middle, high)
        self._edges, self._cells = edges, self._integral(edges[:-1], edges[1:])

    def between(self, s: Floats, end: float) -> Floats:
        """The integral of the price from each of the places to the `end`."""
        places = np.append(s, end)
        nodes = np.minimum(self._edges.searchsorted(places), len(self._cells))
        # Summed outward from the end, as cells far off may be larger by many decades.
        before, after = np.split(self._cells, nodes[-1:])
        totals = np.concatenate([-np.cumsum(before[::-1])[::-1], [0.0], np.cumsum(after)])
        found = totals[nodes] - self._integral(places, self._edges[nodes])
        return found[-1] - found[:-1]

    def _integral(self, low: Floats, high: Floats) -> Floats:
        nodes, weights = gauss(10)
        path = self._space.at((low[:, None] + (high - low)[:, None] * nodes).ravel())
        paid = spread(self._price(path.x), path.x) * path.stretch
        return (high - low) * (paid.reshape(-1, len(nodes)) @ weights)


class _WithContinuation(Controlled):
    """An action's payoff plus the value at its target."""

    def __init__(self, action: Action, value: Value, interval: tuple[float, float]) -> None:
        self._action, self._value, self.limits = action, value, action.limits
        self._interval = interval

    def control_limits(self, x: Floats) -> Floats:
        return super().control_limits(x).clip(*self._interval)

    def terms(self, x: Floats, u: Floats) -> Floats:
        found = self._action.terms(x, u)
        found[FLOW] += self._value(u[0])
        return found


def climb_to_targets(
    action: Action, x: Floats, start: Policy, value: Value, interval: tuple[float, float]
) -> Outcome:
    """The nearest targets to `start` at which the payoff plus the `value` there is largest."""
    search = _search(_WithContinuation(action, value, interval), x)
    errors = search.local_search(np.zeros((3, len(x))), start, _ROUNDS)
    return Outcome(spread(action.payoff(x, start.u[0]), x), start.u[0], start.u, errors)


def _search(problem: Controlled, x: Floats) -> ControlSearch:
    sizes = np.where(x == 0, 1.0, np.abs(x))
    return ControlSearch(problem, Points(x, read_only(x), sizes, np.zeros(len(x))))
