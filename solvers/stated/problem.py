"""A statement, validated and in the form that the methods use: a `Problem` for each mode.

Given the value of every mode, one mode is a plain problem of control and stopping. Its events add
to its flow and discount rate, and its actions are ways to stop. Both methods solve it as that.
"""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep import statement
from sweep.contract import Invalid, NotConverged
from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.stated import Absorbing, Bellman, Reflecting
from sweep.statement import Model

from .actions import Action
from .controls import Controlled
from .coordinate import Space
from .events import Event, JumpLaw
from .terms import DISCOUNT, DRIFT, FLOW, VOLATILITY, Clock, Term, number, read_only, spread

if TYPE_CHECKING:
    from .value_function import ValueFunction

SIDES = ("left", "right")
_BESIDE_AN_END = 1e-10  # Of the state's scale: where a term that is infinite at an end is taken.
_WORK_OF_A_CALL = 500  # In evaluations at one state.
_MAX_WORK = 200_000_000  # About a minute.

End = Absorbing | Reflecting | None


class Problem(Controlled):
    """One mode. Its `values` must be set with `given`, unless nothing leads to another state."""

    values: "ValueFunction"
    _extra_noise: Callable[[Floats], Floats] | None = None
    # For a problem that follows a solved policy: the controls, and the terms' argument for them.
    followed: Callable[[Floats], Floats] | None = None
    domain: tuple[float, float] | None = None  # Where terms are evaluated, if not up to the ends.

    def __init__(self, system: "System", model: Model, mode: Hashable) -> None:
        self.system, self.mode, self.index = system, mode, system.indices[mode]
        self.horizon, self.interval = system.horizon, system.interval
        self.may_wait, parts = model.modes[mode].wait, model.parts_of(mode)
        controls = {k: each for k, each in parts.items() if isinstance(each, statement.Control)}
        self.control_names, self.interacts = list(controls), []
        self.limits = [system.limits_of(name, each) for name, each in controls.items()]
        self.offered = (system.state, *controls)
        names = ("flow", "drift", "volatility", "discount")
        self.running = [system.term(name, model.term(mode, name), self.offered) for name in names]
        terminal = model.term(mode, "terminal")
        if model.horizon is None and terminal is not None:
            raise Misstated("`terminal` needs `horizon`, the time left until it is paid.")
        self.terminal = system.term("terminal", terminal or 0, (system.state,))
        self.events: list[Event] = []
        self.actions: list[Action] = []
        self.only_jumps_reach = [False, False]  # Each end: with no noise, and a drift inward.
        for name, part in parts.items():
            if isinstance(part, statement.Event):
                self.events.append(self._event(model, name, part))
            elif isinstance(part, statement.Action):
                self.actions.append(self._action(model, name, part))
            elif isinstance(part, statement.Singular):
                payoff = system.term(name, part.payoff, (system.state,))
                direction = 1 if part.direction == "up" else -1
                self.actions.append(Action(name, payoff, self.index, direction=direction))
        self.ends = [self._end(side, getattr(model.state, name)) for side, name in enumerate(SIDES)]
        terms = [*self.running, *(each.rate for each in self.events)]
        is_steered = any(each.is_steered for each in self.events)
        if not (is_steered or any(each.takes(1, len(self.offered)) for each in terms)):
            self.require_ordered_limits(np.array([system.inside]))
            self.limits, self.control_names = [], []
        self.has_controlled_noise = self.running[VOLATILITY].takes(1, len(self.offered))
        self.classify()
        if not (self.may_wait or self.stops):
            raise Misstated(f"the mode {mode!r} has wait=False, but no action to take.")

    def classify(self) -> None:
        """Sort the actions and events by kind."""
        self.pushes = [each for each in self.actions if each.direction]
        self.stops = [each for each in self.actions if not each.direction and each.side is None]
        self.final_stops = [each for each in self.stops if each.to is None]
        self.jumps = [each for each in self.events if each.to is not None]
        leading = [each.to for each in self.actions if not each.direction]
        self.successors = {
            to for to in leading + [each.to for each in self.jumps] if to is not None
        }
        self.is_controlled = bool(self.limits)
        self.end_actions = [
            [each for each in self.actions if not each.direction and each.side in (side, None)]
            for side in range(2)
        ]

    def _event(self, model: Model, name: str, part: statement.Event) -> Event:
        system, offered = self.system, (*self.offered, *part.shock)
        payoff = system.term(f"{name}.payoff", part.payoff, offered)
        move = None if part.move is None else system.term(f"{name}.move", part.move, offered)
        law = next((system.law(*each) for each in part.shock.items()), None)
        is_steered = any(each and each.takes(1, len(self.offered)) for each in (payoff, move))
        rate = system.term(f"{name}.rate", part.rate, self.offered)
        return Event(
            name, rate, payoff, self._destination(model, name, part), move, law, is_steered
        )

    def _action(self, model: Model, name: str, part: statement.Action) -> Action:
        system = self.system
        payoff = system.term(name, part.payoff, (system.state, *part.choices))
        action = Action(name, payoff, self._destination(model, name, part), part=part)
        action.control_names = list(part.choices)
        action.limits = [system.limits_of(*each) for each in part.choices.items()]
        action.has_target = isinstance(part.move, statement.Control)
        if action.has_target and len(part.choices) > 1:
            raise Misstated(f"`{name}` chooses where to move, and so can have no other choice.")
        if part.move is not None and not action.has_target:
            action.move = system.term(f"{name}.move", part.move, (system.state,))
        if part.at is not None:
            if part.at not in self.interval or math.isinf(part.at):
                low, high = self.interval
                raise Misstated(
                    f"`{name}` has at={part.at}, which is not a finite end of {system.state}: "
                    f"that runs from {low:g} to {high:g}."
                )
            action.side = self.interval.index(part.at)
        return action

    def _destination(
        self, model: Model, name: str, part: statement.Action | statement.Event
    ) -> int | None:
        if part.to is None:
            return None if part.move is None else self.index
        model.require_mode(part.to, f"`{name}`")
        return self.system.indices[part.to]

    def _end(self, side: int, given: Any) -> End:
        name, place = SIDES[side], self.interval[side]
        if given is None:
            has_actions = any(each.side == side for each in self.actions)
            return Absorbing(-math.inf) if has_actions else None
        if not isinstance(given, Absorbing | Reflecting):
            raise Misstated(f"`{name}` must be sweep.Absorbing(payoff) or sweep.Reflecting(slope).")
        if math.isinf(place):
            raise Misstated(f"`{name}` is given, but that end of `state` is {place}.")
        amount = number(name, given.payoff if isinstance(given, Absorbing) else given.slope)
        if math.isinf(amount):
            raise Misstated(f"`{name}` needs a finite number, not {amount}.")
        if isinstance(given, Absorbing):
            self.actions.append(Action(name, Term(name, amount, "x"), side=side))
        return type(given)(amount)

    def given(self, values: "ValueFunction") -> "Problem":
        """This problem, with these as the values of wherever its events and actions lead."""
        other = copy.copy(self)
        other.values = values
        return other

    def with_noise(self, volatility: Callable[[Floats], Floats] | None) -> "Problem":
        """An easier problem, in which a second source of noise has this volatility."""
        other = copy.copy(self)
        other._extra_noise = volatility
        return other

    def own_terms(self, x: Floats, u: Floats) -> Floats:
        """Flow, drift, volatility and discount rate, without the events."""
        found, u = np.empty((4, len(x))), read_only(u)
        self.system.spend(len(x))
        if self.domain:
            x = np.minimum(np.maximum(x, self.domain[0]), self.domain[1])
        for row, term in enumerate(self.running):
            found[row] = term(x, *u)
        if self._extra_noise:
            found[VOLATILITY] = np.hypot(found[VOLATILITY], self._extra_noise(x))
        return found

    def terms(self, x: Floats, u: Floats, expected: list[Floats] | None = None) -> Floats:
        """With the events. `expected` replaces what each of them is worth when it happens."""
        u = self.controls(x, u)
        found = self.own_terms(x, u)
        for k, event in enumerate(self.events):
            rate = self.rate(event, x, u)
            worth = self.values.expected(event, x, u) if expected is None else expected[k]
            found[FLOW] += np.where(rate == 0, 0.0, rate * worth)
            found[DISCOUNT] += rate
        return found

    def controls(self, x: Floats, u: Floats) -> Floats:
        """`u` itself, unless the problem follows a solved policy."""
        return u if self.followed is None else self.followed(x)

    def rate(self, event: Event, x: Floats, u: Floats) -> Floats:
        """The event's rate at each state."""
        return spread(event.rate(x, *read_only(u)), x)

    def worth(self, action: Action, x: Floats) -> Floats:
        """What the action pays, plus the value of where it leads."""
        return action.outcome(x).payoff if action.to is None else self.values.after(action, x)

    def stop_payoff(self, x: Floats) -> Floats:
        """The most that an action pays which ends the problem. Minus infinity if none does."""
        found = np.full(len(x), -np.inf)
        for action in self.final_stops:
            found = np.maximum(found, action.outcome(x).payoff)
        return found

    def actions_at(self, side: int) -> list[Action]:
        """Those that can be taken at this end, other than singular controls."""
        return self.end_actions[side]

    def final_payoff(self, x: Floats) -> Floats:
        """At the horizon. One may stop in the last instant."""
        clock = self.system.clock
        date, clock.date = clock.date, self.horizon
        found = np.maximum(self.terminal(x), self.stop_payoff(x))
        clock.date = date
        return found

    def exclude_dominated(self, x: Floats, terms: Floats) -> None:
        """A control that ends all motion is a way to stop, and `stops` may be as good."""
        if self.has_controlled_noise and self.final_stops:
            still = np.flatnonzero((terms[DRIFT] == 0) & (terms[VOLATILITY] == 0))
            if len(still):
                flow, _, _, discount = terms[:, still]
                terms[FLOW, still[flow <= discount * self.stop_payoff(x[still % len(x)])]] = -np.inf

    def sampled_terms(self, x: Floats) -> Iterator[tuple[Term, tuple[Floats, ...]]]:
        """Each function of the state, with arguments at which it should be finite."""
        inside = x if self.domain is None else np.clip(x, *self.domain)
        arrays = (inside, *self.some_control(x))
        running = [*self.running, *(each.rate for each in self.events)] if self.may_wait else []
        yield from ((term, arrays) for term in running)
        for action in self.actions:
            if action.side is None and not action.has_target:
                yield action.payoff, (x, *action.some_control(x))
        if self.horizon < math.inf:
            yield self.terminal, (x,)

    def require_finite(self, x: float, u: Floats | None = None) -> None:
        """Names whatever is not finite at this point, unless floats merely ran out of range."""
        state = np.array([x])
        self.require_ordered_limits(state)
        for term, arrays in self.sampled_terms(state):
            point = [each.item() for each in arrays]
            if u is not None and len(arrays) == len(self.offered):
                point[1:] = u
            term.require_finite(*point)


class System:
    """A `Model`'s modes. Raises `Misstated` for a mistake, and `Invalid` if it is ill-posed."""

    def __init__(self, model: Model, bellman: Bellman | None = None) -> None:
        """`bellman` is the statement that the model was made from, if any."""
        self.model, self.state, self.is_bellman = model, model.state_name, bellman is not None
        low, high = (
            number("state", each, "two numbers") for each in (model.state.low, model.state.high)
        )
        if not low < high:
            raise Invalid(f"`state` runs from {low:g} to {high:g}, and so is empty")
        self.interval = low, high
        margin = min((high - low) / 2, 1.0)
        self.inside = min(max(0.0, low + margin), high - margin)  # Some state.
        self.horizon = math.inf if model.horizon is None else number("horizon", model.horizon)
        if not self.horizon > 0:
            raise Invalid("`horizon` must be above 0")
        self.clock, self.is_dated = Clock(), False
        self._has_date = self.horizon < math.inf and not self.is_bellman
        self._work = [0]  # Shared with its copies.
        self._laws: dict[int, JumpLaw] = {}
        self.indices = {mode: index for index, mode in enumerate(model.modes)}
        self.problems = [Problem(self, model, mode) for mode in model.modes]
        if bellman and bellman.best_control is not None:
            term = Term("best_control", bellman.best_control, ("x", "v", "dv", "d2v"))
            self.problems[0].best_control = term
        self.classify()

    def classify(self) -> None:
        """Find how the modes depend on each other."""
        self.order: list[int] = []  # Where possible, a mode comes after those that it leads to.
        self.is_cyclic, waiting = False, {each.index: each.successors for each in self.problems}
        while waiting:
            ready = [index for index, after in waiting.items() if after.isdisjoint(waiting)]
            self.is_cyclic |= not ready
            for index in ready or [max(waiting)]:
                self.order.append(index)
                del waiting[index]
        self.is_coupled = any(each.successors for each in self.problems)
        self.is_controlled = any(each.is_controlled for each in self.problems)
        noises = [each.running[VOLATILITY] for each in self.problems if each.is_controlled]
        self.is_noiseless = any(
            each.is_constant and not each() for each in noises
        )  # And controlled.
        self.has_pushes = any(each.pushes for each in self.problems)
        self.has_laws = any(event.law for each in self.problems for event in each.events)

    def spend(self, evaluations: int) -> None:
        """Raise `NotConverged` once the work is beyond reason. It is counted, to be repeatable."""
        self._work[0] += evaluations + _WORK_OF_A_CALL
        if self._work[0] > _MAX_WORK and self.horizon == math.inf:
            raise NotConverged("the method did not settle within its limit of work")

    def term(self, name: str, given: Any, offered: tuple[str, ...]) -> Term:
        """The `Term` for one of the statement's numbers or functions."""
        term = Term(name, given, offered, self.clock if self._has_date else None)
        self.is_dated |= term.is_dated
        return term

    def limits_of(self, name: str, control: statement.Control) -> tuple[Term, Term]:
        """The limits of a control or a choice."""
        name = "control" if self.is_bellman else name
        low, high = (self.term(name, each, (self.state,)) for each in (control.low, control.high))
        return low, high

    def law(self, name: str, distribution: Any) -> JumpLaw:
        """Made once, however many modes share it."""
        if id(distribution) not in self._laws:
            self._laws[id(distribution)] = JumpLaw(name, distribution)
        return self._laws[id(distribution)]

    def space_for(self, x: Floats) -> tuple[Space, float]:
        """A coordinate centred on these states, and the distance in it that noise covers there.

        It also settles what the ends are, where the statement leaves that to be worked out.
        """
        low, high = self.interval
        centre = float(np.sort(x)[len(x) // 2])
        if centre in (low, high):
            inner = x[(low < x) & (x < high)]
            step = min((high - low) / 2, max(abs(centre), 1.0))
            centre = float(inner[0]) if len(inner) else centre + (step if centre == low else -step)
        ends = [each if math.isfinite(each) else centre for each in self.interval]
        probes = read_only(np.array([centre, *ends, centre]))
        waiting = [each for each in self.problems if each.may_wait] or self.problems
        samples = [_probe(problem, probes) for problem in waiting]
        length = max(_length(terms, self.horizon) for terms in samples) or max(abs(centre), 1.0)
        width = min(max(length / 2, 1e-6 * abs(centre)), (high - low) / 2)
        for side in range(2):
            if isinstance(self.problems[0].ends[side], Absorbing):
                # Against the drift, an end is felt over a layer that may be far thinner.
                drift, volatility = samples[0][DRIFT : VOLATILITY + 1, 1 + side]
                if (layer := volatility**2 / drift * (1 - 2 * side)) > 0:
                    width = min(width, max(10 * layer, abs(centre - self.interval[side])))
            if math.isfinite(self.interval[side]):
                self._settle_end(side, waiting, [terms[:, 1 + side] for terms in samples], width)
        left, right = (bool(each) for each in self.problems[0].ends)
        space = Space(low, high, (left, right), centre, width)
        return space, length / space.at(space.locate(probes[:1])).stretch.item()

    def _settle_end(
        self, side: int, waiting: list[Problem], at_end: list[Floats], width: float
    ) -> None:
        inward = 1 - 2 * side
        # As with a square-root process at 0: the state leaves at once, and V is smooth there.
        leaves = [
            terms[VOLATILITY] == 0 and inward * terms[DRIFT] > 0 and math.isfinite(terms.sum())
            for terms in at_end
        ]
        is_given = [bool(each.ends[side]) for each in self.problems]
        if not any(is_given):
            if all(leaves) and not self.is_controlled:
                for problem in self.problems:
                    problem.ends[side] = Reflecting()
            return
        if not all(is_given):
            raise Misstated(
                f"only some modes say what happens at {self.state} = {self.interval[side]:g}. "
                f"Give the others an action there too, or give the state `{SIDES[side]}`."
            )
        for problem, terms, does_leave in zip(waiting, at_end, leaves, strict=True):
            drift, volatility = problem.running[DRIFT : VOLATILITY + 1]
            if does_leave and volatility.is_constant and not drift.takes(1, len(problem.offered)):
                problem.ends[side], problem.only_jumps_reach[side] = Reflecting(), True
            elif not math.isfinite(terms.sum()):
                domain = list(problem.domain or self.interval)
                domain[side] += inward * _BESIDE_AN_END * max(width, 1e-3 * abs(domain[side]))
                problem.domain = domain[0], domain[1]


def _probe(problem: Problem, probes: Floats) -> Floats:
    u = problem.some_control(probes)
    u[:, 3] += 0.5 * (u[:, 3] == 0)  # Zero may switch the noise off.
    terms = problem.own_terms(probes, u)
    if not np.isfinite(terms[:, 0]).all():
        problem.require_finite(probes[0])
    return terms


def _length(terms: Floats, horizon: float) -> float:
    """How far the state moves from the centre before it is discounted away."""
    time = 1 / (abs(terms[DISCOUNT, 0]) + 1 / horizon or 1.0)
    noise = np.fmax(*np.abs(terms[VOLATILITY, ::3])) * math.sqrt(time)
    return float(max(noise, abs(terms[DRIFT, 0]) * time / 4))
