"""The parts from which a user states a model, and the outputs that follow from a statement.

A part gets its name from the keyword under which it is given to `Model` or `Mode`. Nothing here
calls the user's functions: `solvers/stated/problem.py` does.
"""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, TypeVar

from sweep.errors import Misstated
from sweep.names import Names

Given = float | Callable[..., Any]

TARGET = "target"  # The name of the state that an action chooses to move to.
DATE = "t"
_SIDES = ("below", "above")
_Kind = TypeVar("_Kind", bound=type)
# What to do about a keyword that belongs to another part.
_HOMES = dict.fromkeys(("drift", "volatility", "left", "right"), "Give it to the `State`.") | {
    "stopping": "To stop is an action, as in stop=sweep.Action(payoff).",
    "horizon": "Give it to the `Model`.",
}


def _explains_bad_calls(kind: _Kind) -> _Kind:
    """Make a wrong keyword or a missing argument a `Misstated` that lists the right ones."""
    original = kind.__init__  # type: ignore[misc]

    @functools.wraps(original)
    def init(*given: Any, **named: Any) -> None:
        try:
            original(*given, **named)
        except TypeError:
            try:
                inspect.signature(original).bind(*given, **named)
            except TypeError as mismatch:
                known = _keywords(kind)
                hints = (did_you_mean(each, known) for each in named if each not in known)
                raise Misstated(
                    f"`{kind.__name__}`: {mismatch}.{next(filter(None, hints), '')} "
                    f"It takes {', '.join(known)}; give them by name."
                ) from None
            raise

    kind.__init__ = init  # type: ignore[misc]
    return kind


@dataclass(frozen=True)
class Quantity:
    """Something to report, as the methods of a `State`, `Action` or `Event` return it."""

    kind: str
    subject: Any = None  # A part of the model, and after `Model.quantities` its name.
    mode: Hashable = None
    detail: Any = None


@_explains_bad_calls
@dataclass(frozen=True, eq=False)
class State:
    """The continuous state. It lives between `low` and `high`, and dx = drift dt + volatility dW.

    left, right: `Absorbing` or `Reflecting`, for an end that the state can reach.
    """

    low: float = -math.inf
    high: float = math.inf
    _: KW_ONLY
    drift: Given = 0.0
    volatility: Given = 0.0
    left: Any = None
    right: Any = None

    def __post_init__(self) -> None:
        _require_two_limits(self)

    def mean(self, of: Callable[..., Any] | None = None) -> Quantity:
        """The long-run mean of the state, or `of` a function of it and the controls."""
        return Quantity("mean", detail=_function_or_none(of))

    def variance(self, of: Callable[..., Any] | None = None) -> Quantity:
        """The long-run variance of the state, or `of` a function of it and the controls."""
        return Quantity("variance", detail=_function_or_none(of))

    def cdf(self) -> Quantity:
        """The long-run share of time spent at or below each state that is reported."""
        return Quantity("cdf")

    def skiba(self, *, mode: Hashable = None) -> Quantity:
        """With no noise, the state at which two policies that lead apart are equally good."""
        return Quantity("skiba", mode=mode)


@_explains_bad_calls
@dataclass(frozen=True, eq=False)
class Control:
    """A number that is chosen between `low` and `high`, which may be functions of the state."""

    low: Given = -math.inf
    high: Given = math.inf

    def __post_init__(self) -> None:
        _require_two_limits(self)


class _Occurrence:
    """What actions, singular controls and events can all report."""

    def probability(self, within: float = math.inf, *, mode: Hashable = None) -> Quantity:
        """The chance that it happens `within` this time, from each state in `mode`."""
        if not isinstance(within, numbers.Real):
            raise Misstated(f"`within` must be a time of at least 0, not {within!r}.")
        return Quantity("probability", self, mode, within)

    def expected_time(self, *, mode: Hashable = None) -> Quantity:
        """The mean time until it first happens, from each state in `mode`.

        Where it never happens, the time counts as the horizon, or as infinite if there is none.
        """
        return Quantity("expected_time", self, mode)

    def frequency(self) -> Quantity:
        """How often it happens per unit of time in the long run; for `Singular`, by how much."""
        return Quantity("frequency", self)


class _Choice(_Occurrence):
    def threshold(
        self, side: str | None = None, index: int | None = None, *, mode: Hashable = None
    ) -> Quantity:
        """An edge of the region in which it is chosen.

        side: "below" for an edge below which it is chosen, "above" for one above which it is.
        index: which of several such edges, counted from the lowest, as in a list.
        """
        if side not in (None, *_SIDES):
            raise Misstated(f'a threshold\'s side is "below" or "above", not {side!r}.')
        if not (index is None or isinstance(index, numbers.Integral)):
            raise Misstated(f"a threshold's index is a whole number, not {index!r}.")
        return Quantity("threshold", self, mode, (side, index))


@_explains_bad_calls
class Action(_Choice):
    """Something that the agent may do at any time, or only `at` one end of the state.

    payoff: what it pays at once: a number, or a function of the state and the action's choices.
    to: the mode that it leads to.
    move: the new state: a number, a function of the state, or a `Control` to choose it freely.
        `payoff` can then take the new state as `target`.
    choices: each a `Control` that is chosen along with the action, to make `payoff` largest.

    With neither `to` nor `move`, it ends the problem.
    """

    def __init__(
        self,
        payoff: Given = 0.0,
        *,
        to: Hashable = None,
        move: Given | Control | None = None,
        at: float | None = None,
        **choices: Control,
    ) -> None:
        _require_kinds("Action", choices, (Control,))
        self.payoff, self.to, self.move, self.at = payoff, to, move, at
        self.choices = choices | ({TARGET: move} if isinstance(move, Control) else {})

    def choice(self, name: str = TARGET, *, mode: Hashable = None) -> Quantity:
        """What is chosen with the action: now if it is due, and else at its nearest threshold."""
        if name not in self.choices:
            raise Misstated(f'the action has no choice "{name}".{did_you_mean(name, self.choices)}')
        return Quantity("choice", self, mode, name)


@_explains_bad_calls
class Singular(_Choice):
    """A singular control: it pushes the state "up" or "down" by any amount, at any time.

    payoff: what each unit pays, negative for a cost: a number, or a function of the state.
    """

    def __init__(self, direction: str, payoff: Given = 0.0) -> None:
        if direction not in ("up", "down"):
            raise Misstated(f'`Singular` pushes the state "up" or "down", not {direction!r}.')
        self.direction, self.payoff = direction, payoff


@_explains_bad_calls
class Event(_Occurrence):
    """Something that happens by chance, at a `rate` that may depend on the state and controls.

    payoff, to, move: as for an `Action`, but nothing is chosen.
    shock: at most one random number that `payoff` and `move` take by its name, as a continuous
        distribution from `scipy.stats`, such as `y=scipy.stats.expon(scale=0.1)`.

    With neither `to` nor `move`, it ends the problem.
    """

    def __init__(
        self,
        rate: Given,
        payoff: Given = 0.0,
        *,
        to: Hashable = None,
        move: Given | None = None,
        **shock: Any,
    ) -> None:
        for name, law in shock.items():
            if not all(hasattr(law, each) for each in ("pdf", "cdf", "sf", "ppf", "isf")):
                raise Misstated(
                    f"`{name}` of an `Event` must be a continuous distribution, such as "
                    "scipy.stats.expon(scale=0.1). For a few sizes, give one `Event` each."
                    + did_you_mean(name, ("rate", "payoff", "to", "move"))
                )
            if getattr(law, "numargs", 0):
                raise Misstated(f"the distribution of `{name}` needs its parameters: {law.shapes}.")
        if len(shock) > 1:
            raise Misstated(f"an `Event` takes one random number, not {' and '.join(shock)}.")
        self.rate, self.payoff, self.to, self.move, self.shock = rate, payoff, to, move, shock


@_explains_bad_calls
class Claim:
    """The value of other payments, under the policy that the agent chooses.

    flow: per unit of time: a number, a function, or a dict of those by mode.
    discount: by default, the model's.
    terminal: what it gets at the horizon, in the same forms as `flow`.
    payoffs: what it gets when an action, singular control or event happens, by that part's name;
        or on absorption, as `left` or `right`. By default nothing.
    """

    def __init__(
        self,
        flow: Given | Mapping[Hashable, Given] = 0.0,
        *,
        discount: Given | None = None,
        terminal: Given | Mapping[Hashable, Given] | None = None,
        **payoffs: Given,
    ) -> None:
        self.flow, self.discount, self.terminal, self.payoffs = flow, discount, terminal, payoffs


Part = State | Control | Action | Singular | Event | Claim
_MODE_PARTS = (Control, Action, Singular, Event)


@_explains_bad_calls
class Mode:
    """A discrete state. What it does not give is as in the `Model` and its `State`.

    wait: False if one of its actions must be taken at once.
    parts: each a `Control`, `Action`, `Singular` or `Event` that this mode alone has.
    """

    def __init__(
        self,
        *,
        flow: Given | None = None,
        drift: Given | None = None,
        volatility: Given | None = None,
        discount: Given | None = None,
        terminal: Given | None = None,
        wait: bool = True,
        **parts: Control | Action | Singular | Event,
    ) -> None:
        _require_kinds("Mode", parts, _MODE_PARTS)
        self.flow, self.drift, self.volatility, self.discount = flow, drift, volatility, discount
        self.terminal, self.wait, self.parts = terminal, wait, parts


@_explains_bad_calls
class Model:
    """The largest expected discounted payoff that an agent can get.

    discount, flow: numbers, or functions that take the state and the controls by their names.
    horizon, terminal: the time left, and the payoff when it runs out. Every function can then
        take the date `t`, which starts at 0.
    modes: each `Mode` by its name. start: the one mode to report; by default all are.
    outputs: further results by name, such as `invest.probability()`. Text renames an output.
    parts: one `State`, and any `Control`, `Action`, `Singular`, `Event` and `Claim`.
    """

    def __init__(
        self,
        *,
        discount: Given,
        flow: Given = 0.0,
        horizon: float | None = None,
        terminal: Given | None = None,
        modes: Mapping[Hashable, Mode] | None = None,
        start: Hashable = None,
        outputs: Mapping[str, Quantity | str | float] | None = None,
        **parts: Part,
    ) -> None:
        _require_kinds("Model", parts, (State, *_MODE_PARTS, Claim))
        states = {name: each for name, each in parts.items() if isinstance(each, State)}
        if len(states) != 1:
            has = f"the states {' and '.join(states)}" if states else "no state"
            raise Misstated(f"the model has {has}. It needs one, as in x=sweep.State(0, np.inf).")
        if modes is not None and not (isinstance(modes, Mapping) and modes):
            raise Misstated('`modes` must be a dict, as in {"idle": sweep.Mode(), ...}.')
        ((self.state_name, self.state),) = states.items()
        self.discount, self.flow, self.horizon, self.terminal = discount, flow, horizon, terminal
        self.modes: Mapping[Hashable, Mode] = {None: Mode()} if modes is None else modes
        _require_kinds("modes", self.modes, (Mode,))
        self.claims = {name: each for name, each in parts.items() if isinstance(each, Claim)}
        for name, claim in self.claims.items():
            if horizon is None and claim.terminal is not None:
                raise Misstated(f"`terminal` of `{name}` needs `horizon`, when it is paid.")
        self._shared = {name: each for name, each in parts.items() if isinstance(each, _MODE_PARTS)}
        if not (outputs is None or isinstance(outputs, Mapping)):
            raise Misstated('`outputs` must be a dict, as in {"chance": invest.probability()}.')
        self.start, self.outputs = start, outputs or {}
        self._require_distinct_names()
        if start is not None:
            self.require_mode(start, "`start`")

    def _require_distinct_names(self) -> None:
        """Functions take their arguments by name, so one name can't stand for two things."""
        taken = {} if self.horizon is None else {DATE: "the date"}
        _claim_name(taken, self.state_name, "the state")
        for mode in self.modes:
            own, parts = dict(taken), self.parts_of(mode)
            for name, part in parts.items():
                if isinstance(part, Control):
                    _claim_name(own, name, "a control")
            for name, part in parts.items():
                for choice in part.choices if isinstance(part, Action) else ():
                    _claim_name(dict(taken), choice, f"a choice of `{name}`")
                for shock in part.shock if isinstance(part, Event) else ():
                    _claim_name(dict(own), shock, f"the random number of `{name}`")

    def parts_of(self, mode: Hashable) -> dict[str, Control | Action | Singular | Event]:
        """The mode's own, and those of the model that do more there than lead to that mode."""
        shared = {
            name: each
            for name, each in self._shared.items()
            if not (isinstance(each, Action | Event) and _only_leads_to(each, mode))
        }
        return shared | self.modes[mode].parts

    def term(self, mode: Hashable, name: str) -> Any:
        """The flow, drift, volatility, discount or terminal payoff that holds in `mode`."""
        own = getattr(self.modes[mode], name)
        holder = self.state if name in ("drift", "volatility") else self
        return getattr(holder, name) if own is None else own

    def require_mode(self, mode: Hashable, named_by: str) -> None:
        """Raise `Misstated` unless the model has this mode."""
        if isinstance(mode, Mode):
            raise Misstated(f"{named_by} needs a mode's name, its key in `modes`, not the `Mode`.")
        if not isinstance(mode, Hashable) or mode not in self.modes:
            known = [str(each) for each in self.modes if each is not None]
            hint = (
                did_you_mean(str(mode), known) or f" Its modes are: {', '.join(known) or 'none'}."
            )
            raise Misstated(f"{named_by} names the mode {mode!r}, which the model lacks.{hint}")

    def quantities(self) -> dict[str, Quantity]:
        """Every output by name, with its part's name as `subject`, and its mode filled in."""
        found: dict[str, Quantity] = {}
        for name, quantity in self._default_quantities():
            if found.setdefault(name, quantity) != quantity:
                raise Misstated(f'two outputs would be called "{name}". Rename one of the parts.')
        defaults, added = dict(found), {}
        for name, given in self.outputs.items():
            if isinstance(given, str):
                if given not in defaults:
                    raise Misstated(
                        f'`outputs` renames "{given}", but the model\'s own outputs are: '
                        f"{', '.join(defaults)}."
                    )
                added[name] = defaults[given]
            elif isinstance(given, Quantity):
                added[name] = self._resolved(name, given)
            elif isinstance(given, numbers.Real):
                added[name] = Quantity("constant", detail=float(given))
            else:
                raise Misstated(
                    f'the output "{name}" is {type(given).__name__}. It must be a call such as '
                    "invest.threshold() or x.mean(), or the name of an output to rename."
                )
        replaced = {_identity(each) for each in added.values()}
        return {k: each for k, each in found.items() if _identity(each) not in replaced} | added

    def _default_quantities(self) -> Iterator[tuple[str, Quantity]]:
        modes = list(self.modes) if self.start is None else [self.start]
        listed: list[tuple[str, Quantity]] = []
        for mode in modes:
            listed.append(("value", Quantity("value", None, mode)))
            listed += [(name, Quantity("claim", name, mode)) for name in self.claims]
            for name, part in self.parts_of(mode).items():
                if isinstance(part, Control):
                    listed.append((name, Quantity("control", name, mode)))
                elif isinstance(part, _Choice) and _has_threshold(part, self.modes[mode]):
                    listed.append((name, Quantity("threshold", name, mode, (None, None))))
                for choice in part.choices if isinstance(part, Action) else ():
                    label = choice if choice != TARGET else f"{name}_{TARGET}"
                    listed.append((label, Quantity("choice", name, mode, choice)))
        names = [name for name, _ in listed]
        for name, each in listed:
            is_shared = len(modes) > 1 and names.count(name) > 1
            keys = each.mode if isinstance(each.mode, tuple) else (each.mode,)
            yield ("_".join(map(str, (name, *keys))) if is_shared else name), each

    def _resolved(self, output: str, quantity: Quantity) -> Quantity:
        if quantity.mode is not None:
            self.require_mode(quantity.mode, f'the output "{output}"')
        first = next(iter(self.modes)) if self.start is None else self.start
        mode = first if quantity.mode is None else quantity.mode
        if quantity.subject is None:
            return replace(quantity, mode=mode)
        homes = {
            each: name
            for each in self.modes
            for name, part in self.parts_of(each).items()
            if part is quantity.subject
        }
        if not homes:
            raise Misstated(
                f'the output "{output}" is of an {type(quantity.subject).__name__} that the model '
                "lacks. Give that to `Model` or to a `Mode`, under a name."
            )
        if quantity.kind in ("threshold", "choice") and mode not in homes:
            if quantity.mode is not None:
                raise Misstated(f'the output "{output}" is of an action that {mode!r} lacks.')
            mode = next(iter(homes))
        return replace(quantity, subject=homes.get(mode, next(iter(homes.values()))), mode=mode)

    def varies_with_state(self, quantity: Quantity) -> bool:
        """Whether one of `quantities` has a number for each state, and not just one."""
        if quantity.kind != "choice":
            return quantity.kind in _BY_STATE
        action = self.parts_of(quantity.mode)[quantity.subject]
        assert isinstance(action, Action)
        limits = [each for choice in action.choices.values() for each in (choice.low, choice.high)]
        return action.at is None and any(map(callable, [action.payoff, *limits]))

    def _repr_latex_(self) -> str | None:
        from sweep.equations import latex_of

        return latex_of(self)


_BY_STATE = ("value", "claim", "control", "probability", "expected_time", "cdf")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append that names a similar one of the `known` names, or nothing."""
    hint = Names.from_list(list(known)).hint(name, otherwise="")
    return f" {hint}" if hint else ""


def _identity(quantity: Quantity) -> tuple[Any, ...]:
    """Naming any threshold of an action takes the place of the one that it has by default."""
    detail = quantity.detail if quantity.kind == "choice" else None
    return quantity.kind, quantity.subject, quantity.mode, detail


def _only_leads_to(part: Action | Event, mode: Hashable) -> bool:
    return part.to is not None and part.to == mode and part.move is None


def _has_threshold(part: _Choice, mode: Mode) -> bool:
    return mode.wait and getattr(part, "at", None) is None


def _claim_name(taken: dict[str, str], name: str, meaning: str) -> None:
    if name in taken:
        raise Misstated(f"`{name}` is both {taken[name]} and {meaning}. Rename one of them.")
    taken[name] = meaning


def _function_or_none(of: Any) -> Any:
    if not (of is None or callable(of)):
        raise Misstated(f"`of` must be a function, as in lambda x: x**2, not {of!r}.")
    return of


def _require_two_limits(part: State | Control) -> None:
    if isinstance(part.low, tuple | list):
        raise Misstated(
            f"`{type(part).__name__}` takes its limits one by one, as in "
            f"sweep.{type(part).__name__}(0, np.inf)."
        )


def _keywords(kind: type) -> list[str]:
    listed = inspect.signature(kind).parameters.values()
    return [each.name for each in listed if each.kind != each.VAR_KEYWORD]


def _require_kinds(holder: str, parts: Mapping[Any, Any], kinds: tuple[type, ...]) -> None:
    for name, part in parts.items():
        if isinstance(part, kinds):
            continue
        *others, last = (each.__name__ for each in kinds)
        wanted = f"sweep.{', '.join(others)} or {last}" if others else f"sweep.{last}"
        found, owner = type(part).__name__, globals().get(holder)
        if isinstance(part, type) and part in kinds:
            found, hint = "a class", f" Call it, as in sweep.{part.__name__}(...)."
        elif isinstance(part, State | Claim) and owner:
            hint = " Give it to the `Model`."
        elif name in _HOMES and owner:
            hint = f" {_HOMES[name]}"
        else:
            hint = did_you_mean(str(name), _keywords(owner) if owner else [])
        raise Misstated(f"`{name}` in `{holder}` is {found}, but must be a {wanted}.{hint}")
