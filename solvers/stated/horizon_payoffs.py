"""With a horizon: the payments whose value is a claim, a probability or an expected time."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from sweep.errors import Misstated
from sweep.statement import Claim, Quantity, did_you_mean

from .problem import Problem, System
from .terms import DISCOUNT, FLOW, Term

_LONG_RUN = {
    "frequency": "a long-run frequency",
    "mean": "a long-run mean",
    "variance": "a long-run variance",
    "cdf": "a long-run distribution",
    "skiba": "a Skiba point",
}

Key = tuple[str, Any, Any]


class Payoffs:
    """A claim's payments, as `problems` with the model's own motion, actions and events.

    They end at the date `until`, and with the action or event that is named `ending`.
    """

    def __init__(
        self, system: System, label: str, claim: Claim, ending: str = "", until: float = math.inf
    ) -> None:
        self._system, self._label, self._claim = system, label, claim
        self._ending, self.until, self.is_dated = ending, until, system.is_dated
        known = _names_of_parts(system)
        for part in sorted(claim.payoffs.keys() - known):
            raise Misstated(
                f"the claim `{label}` is paid on `{part}`, which is no action or event."
                + did_you_mean(part, known)
            )
        for given in (claim.flow, claim.terminal):
            for mode in given if isinstance(given, Mapping) else ():
                system.model.require_mode(mode, f"the claim `{label}`")
        self.problems = [self._problem(each) for each in system.problems]

    def _term(self, name: str, given: Any, offered: tuple[str, ...], mode: Hashable) -> Term:
        if isinstance(given, Mapping):
            given = given.get(mode)
        term = Term(f"{self._label}.{name}", given or 0.0, offered, self._system.clock)
        self.is_dated |= term.is_dated
        return term

    def _problem(self, own: Problem) -> Problem:
        claim, state, mode = self._claim, self._system.state, own.mode
        parts: dict[str, Any] = self._system.model.parts_of(mode)
        problem = copy.copy(own)
        problem.running, problem.events, problem.actions = list(own.running), [], []
        problem.running[FLOW] = self._term("flow", claim.flow, own.offered, mode)
        if claim.discount is not None:
            problem.running[DISCOUNT] = self._term("discount", claim.discount, own.offered, mode)
        problem.terminal = self._term("terminal", claim.terminal, (state,), mode)
        for event in own.events:
            offered = (*own.offered, *parts[event.name].shock)
            payoff = self._term(event.name, claim.payoffs.get(event.name), offered, mode)
            is_steered = event.is_steered or payoff.takes(1, len(own.offered))
            to = None if event.name == self._ending else event.to
            problem.events.append(replace(event, payoff=payoff, to=to, is_steered=is_steered))
        for action in own.actions:
            offered = (state, *action.control_names)
            payoff = self._term(action.name, claim.payoffs.get(action.name), offered, mode)
            problem.actions.append(replace(action, payoff=payoff))
            if action.name == self._ending:
                problem.actions[-1].to, problem.actions[-1].direction = None, 0
        return problem


def key_of(quantity: Quantity) -> Key:
    """Outputs that differ only in their mode share one."""
    return quantity.kind, quantity.subject, quantity.detail


def payoffs_for(system: System, quantities: Mapping[str, Quantity]) -> dict[Key, Payoffs]:
    """Of those outputs that have any. Raises `Misstated` for one that a horizon rules out."""
    found = {}
    for output, quantity in quantities.items():
        kind, name, within = key = key_of(quantity)
        if kind in _LONG_RUN:
            raise Misstated(
                f'the output "{output}" is {_LONG_RUN[kind]}, which needs a model with no horizon. '
                "With one, state a `Claim`, or take averages over the paths of `simulate`."
            )
        if kind == "claim":
            found[key] = Payoffs(system, name, system.model.claims[name])
        elif kind == "probability":
            if not within >= 0:
                raise Misstated(f"`within` must be a time of at least 0, not {within}.")
            found[key] = Payoffs(system, name, _paid(0.0, {name: 1.0}), name, within)
        elif kind == "expected_time":
            # If the problem ends in another way, the rest of the time passes without it.
            endings = _names_of_parts(system, only_final=True) - {name}
            rest = dict.fromkeys(endings, lambda t: system.horizon - t)
            found[key] = Payoffs(system, name, _paid(1.0, rest), name)
    return found


def _paid(flow: float, payoffs: dict[str, Any]) -> Claim:
    claim = Claim(flow, discount=0.0)
    claim.payoffs = payoffs
    return claim


def _names_of_parts(system: System, only_final: bool = False) -> set[str]:
    parts: Iterable[Any] = (
        each for problem in system.problems for each in (*problem.actions, *problem.events)
    )
    return {each.name for each in parts if each.to is None or not only_final}
