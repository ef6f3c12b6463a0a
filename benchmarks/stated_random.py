"""Models put together at random from the kinds of part, each stated in two coordinates.

No closed form is known for these. But one statement has the state z on the whole line, and the
other has x = exp(k z), so the two share no grid, mesh or tail, and must agree within their errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bellman_known import between
from numpy import inf
from numpy.random import Generator
from scipy import stats

import sweep
from sweep import Action, Control, Event, Mode, Model, Singular, State

Function = Callable[..., Any]
_REACH = 12.0  # In z.
_FLOOR = -1.5  # In z, where there is an end.
KINDS = (
    *("stop", "steer", "bounded", "risk", "switch", "regimes"),
    *("jump", "shock", "reset", "push", "hazard", "kink", "claim"),
)
SETTINGS = ("absorbing", "reflecting", "quiet", "noiseless", "undiscounted", "ragged", "odds")


@dataclass(frozen=True)
class Chart:
    """x = exp(k z), or z itself if k is 0."""

    k: float

    def x(self, z: Any) -> Any:
        return np.exp(self.k * z) if self.k else z

    def z(self, x: Any) -> Any:
        return np.log(x) / self.k if self.k else x

    def slope(self, x: Any) -> Any:
        return self.k * x if self.k else 1.0

    def edges(self, name: str, action: Action | Singular, mode: int | None) -> dict[str, Any]:
        """Its first threshold from each end of z."""
        (low, first), (high, last) = [("below", 0), ("above", -1)][:: -1 if self.k < 0 else 1]
        return {
            f"{name}_low": action.threshold(low, first, mode=mode),
            f"{name}_high": action.threshold(high, last, mode=mode),
        }


def _bumps(rng: Generator, height: float) -> Function:
    rows = [
        (height * rng.normal(), 1.5 * rng.normal(), between(rng, 0.3, 1.5))
        for _ in range(rng.integers(1, 4))
    ]
    return lambda z: sum(a * np.exp(-(((z - at) / width) ** 2)) for a, at, width in rows)


def _ragged(rng: Generator, is_wanted: bool) -> Function:
    """A step, and two tents."""
    (step, *places), (jump, *heights) = rng.normal(size=(2, 3))
    tents = list(zip(places, heights, between(rng, 0.1, 1.5, 2), strict=True))
    if not is_wanted:
        return lambda z: 0.0
    return lambda z: (
        jump * (z > step) + sum(a * np.maximum(1 - np.abs(z - at) / w, 0) for at, a, w in tents)
    )


def statement(seed: int, kinds: Sequence[str], chart: Chart) -> Model:
    """The same seed gives the same model in every chart."""
    rng, z = np.random.default_rng(seed), chart.z
    r, effort, gamble = between(rng, 0.02, 0.3), between(rng, 0.1, 5), between(rng, 0.02, 0.5)
    controls, ragged = {}, _ragged(np.random.default_rng([seed, 2]), "ragged" in kinds)
    if "steer" in kinds:
        controls["u"] = Control()
    elif "bounded" in kinds:
        controls["u"], effort = Control(-between(rng, 0.05, 1), between(rng, 0.05, 1)), effort / 9
    if "risk" in kinds:
        controls["w"] = Control(0.5, 2)

    def of(function: Function) -> Function:
        """Of x and the model's controls, from a function of x, u and w."""
        return {
            (): lambda x: function(x, 0.0, 1.0),
            ("u",): lambda x, u: function(x, u, 1.0),
            ("w",): lambda x, w: function(x, 0.0, w),
            ("u", "w"): lambda x, u, w: function(x, u, w),
        }[tuple(controls)]

    def running() -> dict[str, Function]:
        trend, pull = 0.1 * rng.normal(), rng.choice([0, between(rng, 0.02, 1)])
        sigma, swing, bumps = between(rng, 0.08, 1), rng.uniform(-0.4, 0.4), _bumps(rng, 1.0)
        sigma *= 0.0 if "noiseless" in kinds else 0.05 if "quiet" in kinds else 1.0
        loss, centre = between(rng, 0.1, 2), 0.5 * rng.normal()
        corner, bend = rng.normal(), between(rng, 0.2, 3) * ("kink" in kinds)

        def noise(x: Any, w: Any) -> Any:
            return sigma * w * (1 + swing * np.tanh(z(x)))

        def drift(x: Any, u: Any, w: Any) -> Any:
            return chart.slope(x) * (trend - pull * z(x) + u + chart.k * noise(x, w) ** 2 / 2)

        def flow(x: Any, u: Any, w: Any) -> Any:
            own = bumps(z(x)) - loss * (z(x) - centre) ** 2 - bend * np.abs(z(x) - corner)
            own += ragged(z(x)) / 2
            own -= 4 * ("undiscounted" in kinds)
            return own - effort * u**2 - gamble * (w - 1) ** 2

        volatility = of(lambda x, u, w: chart.slope(x) * noise(x, w))
        if "w" not in controls:
            volatility = lambda x: chart.slope(x) * noise(x, 1.0)  # noqa: E731
        return {"drift": of(drift), "volatility": volatility if sigma else 0, "flow": of(flow)}

    count = 2 if {"switch", "regimes"} & set(kinds) else 1
    modes: list[dict[str, Any]] = [running() for _ in range(count)]
    shared = _shared_parts(rng, kinds, chart, r)
    if "stop" in shared and "ragged" in kinds:
        smooth, rough = shared["stop"].payoff, _ragged(np.random.default_rng([seed, 3]), True)
        shared["stop"] = Action(lambda x: smooth(x) + rough(z(x)) / (4 * r))
    outputs = {}
    for k, parts in enumerate(modes):
        if "switch" in kinds:
            parts[f"switch{k}"] = Action(-between(rng, 0.05, 3), to=1 - k)
        if "regimes" in kinds:
            parts[f"turn{k}"] = Event(between(rng, 0.05, 3), to=1 - k)
        for name, part in (parts | shared).items():
            if not isinstance(part, Action | Singular | Event):
                continue
            if not isinstance(part, Event):
                outputs |= chart.edges(f"{name}_in{k}", part, k)
            if "odds" in kinds and not k:
                outputs |= {
                    f"{name}_ever": part.probability(),
                    f"{name}_time": part.expected_time(),
                }
                if not isinstance(part, Singular):  # Whose frequency is in units of x.
                    outputs[f"{name}_rate"] = part.frequency()
    state = _state(rng, kinds, chart, r)
    if "odds" in kinds:
        outputs |= {
            "mean": state.mean(lambda x: np.tanh(z(x))),
            "spread": state.variance(lambda x: np.tanh(z(x))),
        }
    return Model(
        x=state,
        discount=0 if "undiscounted" in kinds else r,
        modes={k: Mode(**parts) for k, parts in enumerate(modes)},
        outputs=outputs,
        **controls,
        **shared,
    )


def _state(rng: Generator, kinds: Sequence[str], chart: Chart, r: float) -> State:
    low = 0 if chart.k else -inf
    if not {"absorbing", "reflecting"} & set(kinds):
        return State(low, inf)
    end = sweep.Absorbing(rng.normal() / r) if "absorbing" in kinds else sweep.Reflecting()
    place = float(chart.x(_FLOOR))
    return State(low, place, right=end) if chart.k < 0 else State(place, inf, left=end)


def _shared_parts(rng: Generator, kinds: Sequence[str], chart: Chart, r: float) -> dict[str, Any]:
    z, parts = chart.z, dict[str, Any]()
    if "stop" in kinds:
        level, tilt, bumps = -between(rng, 0.1, 2) / r, abs(0.3 * rng.normal()), _bumps(rng, 0.5)
        parts["stop"] = Action(lambda x: level * (1 + bumps(z(x))) - tilt * np.hypot(1, z(x)))
    if "jump" in kinds:
        step, kept = 0.5 * rng.normal(), rng.choice([1, rng.uniform(0.3, 1)])
        parts["jump"] = Event(between(rng, 0.05, 2), move=lambda x: chart.x(kept * z(x) + step))
    if "shock" in kinds:
        law = stats.norm(0.2 * rng.normal(), between(rng, 0.05, 0.5))
        parts["shock"] = Event(between(rng, 0.05, 2), move=lambda x, y: chart.x(z(x) + y), y=law)
    if "hazard" in kinds:
        rate, paid = between(rng, 0.02, 1), -between(rng, 0.1, 2) / r
        parts["hazard"] = Event(lambda x: rate * (1 + np.tanh(z(x))), payoff=paid)
    if "reset" in kinds:
        fixed, price = between(rng, 0.05, 3), rng.choice([0, between(rng, 0.05, 1)])
        parts["reset"] = Action(
            (lambda x, target: -fixed - price * np.abs(z(target) - z(x))) if price else -fixed,
            move=Control(0 if chart.k else -inf, inf),
        )
    if "push" in kinds:
        ways = ("down", "up") if chart.k < 0 else ("up", "down")
        for name, way in zip(("up", "down"), ways, strict=True):
            price = between(rng, 0.3, 10)
            parts[name] = Singular(way, lambda x, price=price: -price / np.abs(chart.slope(x)))
    if "claim" in kinds:
        paid = {name: 1.0 for name in parts if name not in ("up", "down")}
        parts["claim"] = sweep.Claim(lambda x: 1 + np.tanh(z(x)), discount=r, **paid)
    return parts


def draw(seed: int) -> tuple[list[str], Chart, np.ndarray]:
    """One to three kinds of part and perhaps a setting; the second chart; and the states in z."""
    rng = np.random.default_rng([seed, 1])
    kinds = rng.choice(KINDS, rng.integers(1, 4), replace=False).tolist()
    chart, z = Chart(rng.choice([-1, 1]) * between(rng, 0.3, 1.5)), 1.2 * rng.normal(size=3)
    if rng.random() < 0.5:
        return kinds, chart, z
    setting = str(rng.choice(SETTINGS))
    if setting == "undiscounted":
        kinds = [*{"stop": None} | dict.fromkeys(kinds)]
    if setting == "noiseless":  # Its control would then do nothing.
        kinds = [each for each in kinds if each != "risk"]
    return [*kinds, setting], chart, _FLOOR + np.abs(z - _FLOOR)


def solved(seed: int, kinds: Sequence[str], chart: Chart, z: np.ndarray) -> dict[str, Any]:
    """Each output that both charts share, with its error, in terms of z."""
    model = statement(seed, kinds, chart)
    names = [name for name in model.quantities() if "target" not in name]
    found = sweep.model(lambda: model)(x=chart.x(z), outputs=names)
    pairs = {name: (found[name], found[f"{name}_error"]) for name in names}
    for name in (each for each in names if each.endswith(("_low", "_high"))):
        x, error = pairs[name]
        with np.errstate(all="ignore"):
            place = chart.z(np.float64(x))
        pairs[name] = place, error / np.abs(chart.slope(x))
    return pairs


def disagreement(one: dict[str, Any], other: dict[str, Any]) -> tuple[float, str]:
    """The largest difference over the sum of the two errors, and its output."""
    worst = {}
    for name, (a, a_error) in one.items():
        b, b_error = other[name]
        with np.errstate(all="ignore"):
            ratio = np.abs(a - b) / (a_error + b_error + 1e-14 * (1 + np.abs(a)))
        is_alike = (a == b) | (np.isnan(a) & np.isnan(b))
        if name.endswith(("_low", "_high")):  # One chart may not reach that far.
            is_alike |= np.fmax(np.abs(a), np.abs(b)) > _REACH
        worst[name] = float(np.max(np.where(is_alike, 0, np.nan_to_num(ratio, nan=inf))))
    name = max(worst, key=worst.__getitem__)
    return worst[name], name
