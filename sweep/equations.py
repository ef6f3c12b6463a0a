"""A stated model as LaTeX: its dynamics, each mode's Bellman equation, its ends and its claims."""

import inspect
import math
import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sweep.statement import DATE, TARGET, Action, Claim, Control, Event, Model, Singular
from sweep.symbolic import FRACTION, POWER, PRODUCT, Formula, Number, formula, symbol, text

_MAX_MODES = 6  # Of more, only the first two and the last two are shown.
_SIDES = ("left", "right")
_HALF = Formula(r"\tfrac{1}{2}", FRACTION)


def latex_of(model: Model) -> str | None:
    """The model's equations, or None if it is too misstated to have any."""
    try:
        with np.errstate(all="ignore"):
            rows = list(_rows(model))
    except Exception:  # To display a model must never fail. Solving it says what is wrong.
        return None
    body = " \\\\[1ex]\n".join(f"& {row}" for row in rows)
    return f"$$\\begin{{aligned}}\n{body}\n\\end{{aligned}}$$"


def latex_of_statement(
    statement: Callable[..., Any], values: Mapping[str, Any], symbols: Mapping[str, str]
) -> str | None:
    """The equations of what `statement` returns at these `values`, with symbols in their place."""
    # Code that needs a true int, or a true float, gets one at the next try.
    for kinds in (numbers.Real, float, ()):
        traced = {
            name: Number(float(each), symbol(symbols.get(name) or name))
            for name, each in values.items()
            if isinstance(each, kinds) and not isinstance(each, bool)
        }
        try:
            with np.errstate(all="ignore"):
                found: str | None = statement(**{**values, **traced})._repr_latex_()
        except Exception:
            continue
        if found:
            return found
    return None


def _rows(model: Model) -> Iterator[str]:
    modes = [_ModeEquations(model, each) for each in model.modes]
    shown = modes if len(modes) <= _MAX_MODES else [*modes[:2], *modes[-2:]]
    motions = {each.motion() for each in shown if model.modes[each.mode].wait}
    state, x = model.state, symbol(model.state_name).tex
    domain = _interval(x, formula(state.low), formula(state.high), is_closed=False)
    yield rf"{next(iter(motions))}, \qquad {domain}" if len(motions) == 1 else domain
    for k, each in enumerate(shown):
        if k == 2 and len(shown) < len(modes):
            yield rf"\vdots \quad {text(f'{len(modes) - len(shown)} more modes')}"
        if len(motions) > 1 and model.modes[each.mode].wait:
            yield rf"{text(f'In mode {each.mode}:')} \quad {each.motion()}"
        yield each.bellman()
        for name, event in each.of_kind(Event).items():
            yield from (
                rf"{_law(*shock)} \qquad {text(f'in {name}')}" for shock in event.shock.items()
            )
        yield from each.ends()
        for name, claim in model.claims.items():
            yield from each.claim(name, claim)


class _ModeEquations:
    def __init__(self, model: Model, mode: Hashable) -> None:
        self.model, self.mode, self.parts = model, mode, model.parts_of(mode)
        self.state, self.x = model.state_name, symbol(model.state_name)
        self.controls = self.of_kind(Control)
        self.running = (self.state, *self.controls)
        self.has_horizon = model.horizon is not None and model.horizon < math.inf

    def of_kind(self, kind: type) -> dict[str, Any]:
        return {name: each for name, each in self.parts.items() if isinstance(each, kind)}

    def term(self, name: str, given: Any, offered: Sequence[str], **fixed: Formula) -> Formula:
        """A number or a function of the user's. One that can't be traced is shown by its name."""
        if not callable(given):
            return formula(given)
        known = {each: symbol(each) for each in (*offered, DATE)}
        known |= {TARGET: Formula(rf"\hat{{{self.x.tex}}}")} | fixed
        arguments = [known[each] for each in _arguments(given, offered)]
        try:
            return formula(given(*arguments))
        except Exception:
            own = getattr(given, "__name__", "")
            called = symbol(own if own.isidentifier() else name).tex
            return Formula(f"{called}({', '.join(each.tex for each in arguments)})", POWER)

    def running_term(self, name: str) -> Formula:
        return self.term(name, self.model.term(self.mode, name), self.running)

    def value(
        self, letter: str = "V", mode: Hashable = None, at: Formula | None = None, primes: int = 0
    ) -> Formula:
        mode = self.mode if mode is None else mode
        name = letter + "'" * primes + ("" if mode is None else f"_{{{text(mode)}}}")
        date = f", {DATE}" * self.has_horizon
        return Formula(rf"{name}({(self.x if at is None else at).tex}{date})", POWER)

    def motion(self) -> str:
        drift, volatility = self.running_term("drift"), self.running_term("volatility")
        return f"d{self.x.tex} = {(drift * Formula('dt') + volatility * Formula('dW')).tex}"

    def generator(self, flow: Formula, letter: str = "V") -> Formula:
        """The flow, plus the expected change in the value between events."""
        if self.has_horizon:
            flow += Formula(rf"\partial_{DATE} {self.value(letter).tex}", PRODUCT)
        flow += self.running_term("drift") * self.value(letter, primes=1)
        if (volatility := self.running_term("volatility")).tex != "0":
            flow += _HALF * volatility**2 * self.value(letter, primes=2)
        return flow

    def after(
        self, name: str, part: Action | Event, offered: Sequence[str], letter: str, **fixed: Formula
    ) -> Formula:
        """The value of where an action or an event leads."""
        if part.to is None and part.move is None:
            return formula(0)
        place = fixed.get(self.state)
        if isinstance(part.move, Control):
            place = Formula(rf"\hat{{{self.x.tex}}}")
        elif part.move is not None:
            place = self.term(f"{name}_move", part.move, offered, **fixed)
        return self.value(letter, part.to, place)

    def events(self, letter: str = "V", payoffs: Mapping[str, Any] | None = None) -> list[str]:
        """A line for each. `payoffs` are those of a claim."""
        lines = []
        for name, event in self.of_kind(Event).items():
            offered = (*self.running, *event.shock)
            paid = event.payoff if payoffs is None else payoffs.get(name, 0)
            worth = self.term(f"{name}_payoff", paid, offered)
            worth += self.after(name, event, offered, letter)
            if event.shock:
                worth = Formula(rf"\mathbb{{E}}\left[{worth.tex}\right]")
            rate = self.term(f"{name}_rate", event.rate, self.running)
            change = (rate * (worth - self.value(letter))).tex
            lines.append(rf"\quad {{}} {'' if change[0] == '-' else '+'} {change}")
        return lines

    def maximum(self, choices: Mapping[str, Control], **fixed: Formula) -> str:
        ranges = []
        for name, each in choices.items():
            low, high = (
                self.term(name, end, (self.state,), **fixed) for end in (each.low, each.high)
            )
            chosen = rf"\hat{{{self.x.tex}}}" if name == TARGET else symbol(name).tex
            ranges.append(_interval(chosen, low, high, is_closed=True))
        return r"\max_{" + r",\; ".join(ranges) + "}"

    def worth(self, name: str, action: Action, **fixed: Formula) -> Formula:
        offered = (self.state, *action.choices)
        found = self.term(name, action.payoff, offered, **fixed)
        found += self.after(name, action, (self.state,), "V", **fixed)
        if not action.choices:
            return found
        return Formula(rf"{self.maximum(action.choices, **fixed)} \left[{found.tex}\right]")

    def bellman(self) -> str:
        options = []
        for name, part in self.parts.items():
            if isinstance(part, Singular):
                slope = self.value(primes=1) * (1 if part.direction == "up" else -1)
                options.append((self.term(name, part.payoff, (self.state,)) + slope, name))
            elif isinstance(part, Action) and part.at is None:
                options.append((self.worth(name, part) - self.value(), name))
        rows = [(each.tex, name) for each, name in options]
        if not self.model.modes[self.mode].wait:
            return _largest("0", rows)
        discount = self.model.term(self.mode, "discount")
        is_chosen = callable(discount) and self.controls.keys() & _arguments(discount, self.running)
        required = self.running_term("discount") * self.value()
        change = self.generator(self.running_term("flow"))
        if options or is_chosen:
            change, required = change - required, formula(0)
        lines, names = [change.tex, *self.events()], ["wait", *self.of_kind(Event)]
        if self.controls:
            lines[0] = rf"{self.maximum(self.controls)} \Big[ {lines[0]}"
            lines[-1] += r" \Big]"
        if options:
            # An event continues the line for waiting, and is no option of its own.
            labels = [names[0], *(f"({each})" for each in names[1:])]
            return _largest("0", [*zip(lines, labels, strict=True), *rows])
        return f"{required.tex} = " + r" \\ & \qquad ".join(lines)

    def ends(self) -> Iterator[str]:
        state = self.model.state
        for side, limit in zip(_SIDES, (state.low, state.high), strict=True):
            end, at = getattr(state, side), formula(limit)
            rows = [
                (self.worth(name, each, **{self.state: at}).tex, name)
                for name, each in self.of_kind(Action).items()
                if each.at is not None and each.at == limit
            ]
            if hasattr(end, "slope"):
                slope = f"{self.value(at=at, primes=1).tex} = {formula(end.slope).tex}"
                yield slope + (rf"\quad {text('unless it pays to act there:')}" if rows else "")
                yield from (
                    rf"{self.value(at=at).tex} \ge {tex} \quad {text(k)}" for tex, k in rows
                )
                continue
            rows += [] if end is None else [(formula(end.payoff).tex, "absorbed")]
            if rows:
                yield _largest(self.value(at=at).tex, rows)
        if self.has_horizon:
            date = formula(self.model.horizon)
            terminal = self.model.term(self.mode, "terminal")
            paid = 0 if terminal is None else terminal
            rows = [(self.term("terminal", paid, (self.state,), **{DATE: date}).tex, "horizon")]
            rows += [
                (self.worth(name, each, **{DATE: date}).tex, name)
                for name, each in self.of_kind(Action).items()
                if each.at is None and each.to is None and each.move is None
            ]
            yield _largest(f"{self.value().tex.removesuffix(f'{DATE})')}{date.tex})", rows)

    def claim(self, name: str, claim: Claim) -> Iterator[str]:
        letter, state = "{" + text(name) + "}", self.model.state
        own = self.value(letter)
        if self.model.modes[self.mode].wait:
            flow = claim.flow.get(self.mode, 0) if isinstance(claim.flow, Mapping) else claim.flow
            discount = self.running_term("discount")
            if claim.discount is not None:
                discount = self.term("discount", claim.discount, self.running)
            change = self.generator(self.term("flow", flow, self.running), letter)
            lines = [change.tex, *self.events(letter, claim.payoffs)]
            equation = f"{(discount * own).tex} = " + r" \\ & \qquad ".join(lines)
            yield rf"{equation} \qquad {text('while waiting')}"
        for key, part in self.parts.items():
            if isinstance(part, Action | Singular):
                offered = (self.state, *getattr(part, "choices", ()))
                paid = self.term(key, claim.payoffs.get(key, 0), offered)
                if isinstance(part, Action):
                    left, right = own, paid + self.after(key, part, (self.state,), letter)
                else:
                    left = self.value(letter, primes=1)
                    right = -paid if part.direction == "up" else paid
                yield rf"{left.tex} = {right.tex} \qquad {text(f'on {key}')}"
        for side, limit in zip(_SIDES, (state.low, state.high), strict=True):
            if hasattr(getattr(state, side), "payoff"):
                at = formula(limit)
                paid = self.term(
                    side, claim.payoffs.get(side, 0), (self.state,), **{self.state: at}
                )
                yield f"{self.value(letter, at=at).tex} = {paid.tex}"
        if self.has_horizon:
            date, given = formula(self.model.horizon), claim.terminal
            given = given.get(self.mode) if isinstance(given, Mapping) else given
            paid = self.term("terminal", given or 0, (self.state,), **{DATE: date})
            yield f"{own.tex.removesuffix(f'{DATE})')}{date.tex}) = {paid.tex}"


def _arguments(function: Callable[..., Any], offered: Sequence[str]) -> Sequence[str]:
    """The names of what it is called with: by name if they are all known, and else in order."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return offered[: getattr(function, "nin", None)]
    own = [
        each.name
        for each in listed
        if each.kind <= each.POSITIONAL_OR_KEYWORD
        and (each.default is each.empty or each.name in offered)
    ]
    return own if set(own) <= {*offered, DATE} else offered[: len(own)]


def _largest(left: str, rows: Sequence[tuple[str, str]]) -> str:
    """An equation whose right side is the best of some options, each with its name."""
    if len(rows) == 1:
        return rf"{left} = {rows[0][0]} \qquad {text(rows[0][1])}"
    body = r" \\[0.5ex] ".join(rf"\displaystyle {tex} & {text(name)}" for tex, name in rows)
    return rf"{left} = \max \begin{{cases}} {body} \end{{cases}}"


def _interval(name: str, low: Formula, high: Formula, is_closed: bool) -> str:
    if not is_closed:
        return rf"{name} \in \left({low.tex}, {high.tex}\right)"
    has_low, has_high = low.tex != r"-\infty", high.tex != r"\infty"
    if has_low and not has_high:
        return rf"{name} \ge {low.tex}"
    return rf"{low.tex} \le " * has_low + name + rf" \le {high.tex}" * has_high


def _law(name: str, law: Any) -> str:
    called = getattr(getattr(law, "dist", law), "name", type(law).__name__)
    try:
        given = [formula(each).tex for each in law.args]
        given += [f"{text(key)} = {formula(each).tex}" for key, each in law.kwds.items()]
    except (AttributeError, TypeError):
        return rf"{symbol(name).tex} \sim {text(called)}"
    return rf"{symbol(name).tex} \sim {text(called)}\left({', '.join(given)}\right)"
