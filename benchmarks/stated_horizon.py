"""Stated models with a horizon, whose answers are known by other means.

Each family draws one case, as in `stated_known`. Where there is no closed form, the truth is the
limit of a problem in which one may act only at ever closer dates, solved by Fourier's method.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from bellman_known import Case, between, put_by_integral_equation, roots
from numpy import inf
from numpy.random import Generator
from scipy import fft, integrate, interpolate, linalg, special, stats
from scipy.special import ndtr
from stated_errors import tally
from stated_kinds import geometric, stated

from sweep import Absorbing, Action, Claim, Control, Event, Mode, Model, Singular, State

_DATES = np.array([128, 256, 512, 1024, 2048])
_NODES = 4096


def case(model: Model, x: Any, truth: dict[str, Any], accuracy: float = 1e-9, **sizes: Any) -> Case:
    return stated(model, x, truth)._replace(accuracy=accuracy, sizes=sizes)


def at_dates(
    exponent: Callable[[Any], Any],
    span: tuple[float, float],
    horizon: float,
    act: Callable[[Any, Any], Any],
    y: Any,
    flow: Callable[[Any], Any] = np.zeros_like,
) -> tuple[Any, float]:
    """The values by mode at `y`, with nothing paid at the horizon, and their accuracy.

    That is relative to each value, or with several modes to the largest.

    exponent: of each frequency, the matrix by which the generator, less discounting, acts on it.
    act: of the nodes and the values of waiting there, the values if one may act first.
    """
    nodes = np.linspace(*span, _NODES)
    matrices = exponent(2 * np.pi * fft.rfftfreq(_NODES, nodes[1] - nodes[0]))
    found = []
    for dates in _DATES:
        step = horizon / dates
        move = (np.exp if matrices.shape[1] == 1 else linalg.expm)(matrices * step)
        half = step / 2 * flow(nodes)
        values = act(nodes, np.zeros((matrices.shape[1], _NODES)))
        for _ in range(dates):
            waiting = fft.irfft(np.einsum("kij,jk->ik", move, fft.rfft(values + half))) + half
            values = act(nodes, waiting)
        found.append(interpolate.CubicSpline(nodes, values, axis=1)(y))
    powers = (_DATES[0] / _DATES[:, None]) ** np.array([0, 1, 1.5, 2])
    rough, fine = (
        np.tensordot(np.linalg.inv(powers[k : k + 4])[0], found[k : k + 4], 1) for k in (0, 1)
    )
    sizes = np.abs(fine).max() if len(fine) > 1 else np.abs(fine)
    return fine, float(2 * (np.abs(fine - rough) / sizes).max() + 3e-7)


def _brownian(mu: float, sigma: float, r: float, modes: int = 1) -> Callable[[Any], Any]:
    return lambda k: (1j * mu * k - (sigma * k) ** 2 / 2 - r)[:, None, None] * np.eye(modes)


def _span(mu: float, sigma: float, horizon: float, more: float = 0.0) -> tuple[float, float]:
    reach = 8 * sigma * np.sqrt(horizon) + abs(mu) * horizon + more
    return -reach, reach


def _exercised(y: Any, waiting: Any) -> Any:
    return np.maximum(waiting, np.maximum(-np.expm1(y), 0))


def _option(rng: Generator) -> tuple[float, float, float, float, Any]:
    """The rates of interest and of dividends, the volatility, the horizon, and two prices."""
    r, q = between(rng, 0.005, 0.2), rng.choice([0.0, rng.uniform(0, 0.15)])
    sigma, life = between(rng, 0.05, 1), between(rng, 0.01, 20)
    x = np.exp(rng.uniform(-1.5, 1.5, 2) * min(sigma * np.sqrt(life), sigma**2 / r))
    return r, q, sigma, life, x


def _schedule(rng: Generator, horizon: float) -> tuple[Callable[[Any], Any], Any]:
    """A positive function of the date, with jumps, kinks, a short burst or many seasons.

    Also the dates between which it is smooth.
    """
    dates = np.concatenate([[0], np.sort(rng.uniform(0, horizon, rng.integers(1, 4))), [horizon]])
    levels, kind = between(rng, 0.2, 3, len(dates)), rng.integers(4)
    if kind == 0:
        return lambda t: levels[dates[1:-1].searchsorted(t)], dates
    if kind == 1:
        return lambda t: np.interp(t, dates, levels), dates
    if kind == 2:
        start, end = dates[1], dates[1] + between(rng, 0.002, 0.05) * horizon
        burst = np.array([0, start, min(end, horizon), horizon])
        return lambda t: np.where((start < t) & (t < end), 10 * levels[0], levels[1]), burst
    period = horizon / between(rng, 0.5, 20)
    return lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / period), np.linspace(0, horizon, 41)


def _integral(function: Callable[[Any], Any], dates: Any) -> float:
    return sum(integrate.fixed_quad(function, a, b, n=30)[0] for a, b in pairwise(dates))


def american_call(rng: Generator) -> Case:
    """It is the put with the two rates exchanged (McDonald and Schroder, 1998)."""
    q, r, sigma, life, x = _option(rng)
    value, edge = put_by_integral_equation(q, r, sigma, life, x)
    model = Model(
        x=geometric(r - q, sigma), discount=r, horizon=life, exercise=Action(lambda x: x - 1)
    )
    return case(model, 1 / x, {"value": value / x, "exercise": 1 / edge}, 1e-7)


def put_in_business_time(rng: Generator) -> Case:
    """All rates follow one schedule, which only changes the clock."""
    r, q, sigma, life, x = _option(rng)
    pace, dates = _schedule(rng, life)
    value, edge = put_by_integral_equation(r, q, sigma, _integral(pace, dates), x)
    model = Model(
        x=State(
            0,
            inf,
            drift=lambda x, t: (r - q) * pace(t) * x,
            volatility=lambda x, t: sigma * np.sqrt(pace(t)) * x,
        ),
        discount=lambda t: r * pace(t),
        horizon=life,
        exercise=Action(lambda x: 1 - x),
    )
    return case(model, x, {"value": value, "exercise": edge}, 1e-7)


def put_that_lapses(rng: Generator) -> Case:
    """It pays nothing after some date, though the problem goes on."""
    r, q, sigma, life, x = _option(rng)
    value, edge = put_by_integral_equation(r, q, sigma, life, x)
    model = Model(
        x=geometric(r - q, sigma),
        discount=r,
        horizon=life * between(rng, 1.01, 5),
        exercise=Action(lambda x, t: np.where(t < life, 1 - x, -1)),
    )
    return case(model, x, {"value": value, "exercise": edge}, 1e-7)


def put_that_vests(rng: Generator) -> Case:
    """It can't be exercised before some date."""
    r, q, sigma, life, x = _option(rng)
    wait = life * between(rng, 0.02, 1)
    _, edge = put_by_integral_equation(r, q, sigma, life, x)
    mean, spread = np.log(x) + (r - q - sigma**2 / 2) * wait, sigma * np.sqrt(wait)
    value = []
    for centre in mean:
        z = np.clip((np.log(edge) - centre) / spread, -9, 9)
        nodes, weights = special.roots_legendre(150)
        nodes, weights = z + (9 - z) * (nodes + 1) / 2, weights * (9 - z) / 2
        later, _ = put_by_integral_equation(r, q, sigma, life, np.exp(centre + spread * nodes))
        at_once = ndtr(z) - np.exp(centre + spread**2 / 2) * ndtr(z - spread)
        value.append(np.exp(-r * wait) * (at_once + later * stats.norm.pdf(nodes) @ weights))
    model = Model(
        x=geometric(r - q, sigma),
        discount=r,
        horizon=wait + life,
        exercise=Action(lambda x, t: np.where(t >= wait, 1 - x, -1)),
    )
    return case(model, x, {"value": np.array(value), "exercise": np.nan}, 1e-6)


def put_in_regimes(rng: Generator) -> Case:
    r, life = between(rng, 0.01, 0.15), between(rng, 0.05, 10)
    sigmas, rates = between(rng, 0.12, 0.6, 2), between(rng, 0.05, 10, 2)
    y = rng.uniform(0, 1, 2) * min(sigmas.min() * np.sqrt(life), sigmas.min() ** 2 / r)

    def exponent(k: Any) -> Any:
        own = np.hstack([_brownian(r - each**2 / 2, each, r)(k) for each in sigmas])
        return own * np.eye(2) + rates[:, None] * (1 - 2 * np.eye(2))

    span = _span(r + sigmas.max() ** 2 / 2, sigmas.max(), life)
    values, accuracy = at_dates(exponent, span, life, _exercised, y)
    modes = {
        k: Mode(volatility=lambda x, s=sigmas[k]: s * x, change=Event(rates[k], to=1 - k))
        for k in range(2)
    }
    model = Model(
        x=geometric(r, 1), discount=r, horizon=life, modes=modes, exercise=Action(lambda x: 1 - x)
    )
    truth = {"value_0": values[0], "value_1": values[1]}
    return case(model, np.exp(y), truth, accuracy * values.max() / values.min())


def put_with_jumps(rng: Generator) -> Case:
    """Kou's (2002) or Merton's (1976)."""
    r, sigma, life = between(rng, 0.01, 0.15), between(rng, 0.1, 0.5), between(rng, 0.1, 5)
    rate, (up, down) = between(rng, 0.05, 3), between(rng, 0.02, 0.2, 2)
    is_kou = rng.random() < 0.5

    def transform(k: Any) -> Any:
        if is_kou:
            return 0.4 / (1 - 1j * k * up) + 0.6 / (1 + 1j * k * down)
        return np.exp(-1j * k * down - (up * k) ** 2 / 2)

    events = {"jump": Event(rate, move=lambda x, y: x * np.exp(y), y=stats.norm(-down, up))}
    if is_kou:
        events = {
            "up": Event(0.4 * rate, move=lambda x, y: x * np.exp(y), y=stats.expon(scale=up)),
            "down": Event(0.6 * rate, move=lambda x, y: x / np.exp(y), y=stats.expon(scale=down)),
        }
    mu = r - rate * (transform(-1j).real - 1)
    plain = _brownian(mu - sigma**2 / 2, sigma, r)
    y = rng.uniform(0, 1, 2) * min(sigma * np.sqrt(life), sigma**2 / r)
    values, accuracy = at_dates(
        lambda k: plain(k) + rate * (transform(k)[:, None, None] - 1),
        _span(mu, sigma, life, 16 * max(up, down) * (1 + rate * life) ** 0.25),
        life,
        _exercised,
        y,
    )
    model = Model(
        x=geometric(mu, sigma), discount=r, horizon=life, exercise=Action(lambda x: 1 - x), **events
    )
    return case(model, np.exp(y), {"value": values[0]}, accuracy)


def one_touch(rng: Generator) -> Case:
    """A payoff with a jump: 1 on reaching a level."""
    r, mu, sigma = between(rng, 0.01, 0.3), rng.uniform(-0.5, 0.5), between(rng, 0.2, 2)
    life, level = between(rng, 0.01, 20), rng.uniform(-1, 1)
    way = rng.uniform(0.05, 2, 2) * min(sigma * np.sqrt(life), sigma**2 / abs(mu))
    model = Model(
        x=State(drift=mu, volatility=sigma),
        discount=r,
        horizon=life,
        take=Action(lambda x: np.where(x >= level, 1.0, -1.0)),
    )
    return case(model, level - way, {"value": _passage(way, mu, sigma, r, life), "take": level})


def _passage(way: Any, mu: float, sigma: float, r: float, time: float) -> Any:
    """The worth of 1 when a Brownian motion first rises by `way`, if that is within the `time`."""
    pace, spread = np.sqrt(mu**2 + 2 * r * sigma**2), sigma * np.sqrt(time)
    return sum(
        np.exp(
            way * (mu - k * pace) / sigma**2 + special.log_ndtr((k * pace * time - way) / spread)
        )
        for k in (-1, 1)
    )


def brownian_bridge(rng: Generator) -> Case:
    """Shepp's (1969): the drift has no bound at the horizon."""
    sigma, life, edge = between(rng, 0.05, 5), between(rng, 0.05, 20), 0.8399236756923727
    z, spread = rng.uniform(-2, 1, 2), sigma * np.sqrt(life)
    value = np.where(z < edge, (1 - edge**2) * ndtr(z) / stats.norm.pdf(z), z)
    model = Model(
        x=State(drift=lambda x, t: -x / (life - t), volatility=sigma),
        discount=0,
        horizon=life,
        sell=Action(lambda x: x),
    )
    return case(model, spread * z, {"value": spread * value, "sell": spread * edge})


def moving_target(rng: Generator) -> Case:
    """A flow with a jump, at a level that moves."""
    r, sigma, life = between(rng, 0.01, 0.3), between(rng, 0.2, 2), between(rng, 0.1, 10)
    speed, x = rng.uniform(-2, 2) * sigma / np.sqrt(life), rng.uniform(-1, 1, 2) * sigma * life**0.5
    value, _ = integrate.quad_vec(
        lambda t: np.exp(-r * t) * ndtr((x - speed * t) / (sigma * np.sqrt(t))), 0, life
    )
    model = Model(
        x=State(volatility=sigma), discount=r, horizon=life, flow=lambda x, t: x > speed * t
    )
    return case(model, x, {"value": value}, 1e-7)


def _investor(rng: Generator, bequest: float) -> Case:
    """Merton's (1969), with both controls."""
    gamma = rng.choice([between(rng, 0.4, 0.9), between(rng, 1.2, 6)])
    r, sigma, rho = between(rng, 0.005, 0.06), between(rng, 0.1, 0.4), between(rng, 0.01, 0.15)
    sharpe, life, x = between(rng, 0.1, 0.5), between(rng, 0.2, 50), between(rng, 0.1, 100, 2)
    pace = (rho - (1 - gamma) * (r + sharpe**2 / (2 * gamma))) / gamma
    life = min(life, 4 / abs(pace))
    years = -np.expm1(-pace * life) / pace + bequest ** (1 / gamma) * np.exp(-pace * life)
    model = Model(
        x=State(
            0,
            inf,
            drift=lambda x, c, share: (r + share * sharpe * sigma) * x - c,
            volatility=lambda x, share: share * sigma * x,
        ),
        c=Control(0, inf),
        share=Control(),
        flow=lambda c: c ** (1 - gamma) / (1 - gamma),
        discount=rho,
        horizon=life,
        terminal=(lambda x: bequest * x ** (1 - gamma) / (1 - gamma)) if bequest else 0,
    )
    value = years**gamma * x ** (1 - gamma) / (1 - gamma)
    return case(model, x, {"value": value, "c": x / years, "share": sharpe / sigma / gamma + 0 * x})


def merton_with_bequest(rng: Generator) -> Case:
    return _investor(rng, between(rng, 0.05, 20))


def merton_with_no_bequest(rng: Generator) -> Case:
    return _investor(rng, 0.0)


def log_consumption(rng: Generator) -> Case:
    """With no bequest, and in half the cases no noise."""
    rho, mu, sigma = (
        between(rng, 0.01, 0.2),
        rng.uniform(0, 0.08),
        rng.choice([0, rng.random() / 3]),
    )
    life, x = between(rng, 0.2, 50), between(rng, 0.1, 100, 2)
    years = -np.expm1(-rho * life) / rho
    growth = (mu - rho - sigma**2 / 2) * (years - life * np.exp(-rho * life)) / rho
    model = Model(
        x=State(0, inf, drift=lambda x, c: mu * x - c, volatility=lambda x: sigma * x),
        c=Control(0, inf),
        flow=lambda c: np.log(c),
        discount=rho,
        horizon=life,
    )
    value = years * np.log(x / years) + growth
    return case(model, x, {"value": value, "c": x / years}, value=np.abs(value) + years)


def _riccati(rng: Generator, sigma: float) -> Case:
    life, rho, a = between(rng, 0.05, 20), rng.uniform(0, 0.2), rng.uniform(-0.5, 0.2)
    (weight, some), (cost, others) = _schedule(rng, life), _schedule(rng, life)
    last, x = rng.choice([0, between(rng, 0.1, 30)]), rng.normal(size=2) * 2

    def slopes(t: float, y: Any) -> list[float]:
        """Of P and Q, where -V = P x² + σ² Q."""
        return [(rho - 2 * a) * y[0] + y[0] ** 2 / cost(t) - weight(t), rho * y[1] - y[0]]

    y = np.array([last, 0.0])
    for end, start in pairwise(np.union1d(some, others)[::-1]):
        inside = end - 1e-12 * (end - start), start + 1e-12 * (end - start)
        y = integrate.solve_ivp(slopes, inside, y, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    model = Model(
        x=State(drift=lambda x, u: a * x + u, volatility=sigma),
        u=Control(),
        flow=lambda x, u, t: -weight(t) * x**2 - cost(t) * u**2,
        discount=rho,
        horizon=life,
        terminal=lambda x: -last * x**2,
    )
    truth = {"value": -y[0] * x**2 - sigma**2 * y[1], "u": -y[0] * x / cost(0.0)}
    size = np.maximum(np.abs(x), 0.1)
    return case(model, x, truth, value=y[0] * size**2 + sigma**2 * y[1], u=truth["u"] / x * size)


def dated_regulator(rng: Generator) -> Case:
    return _riccati(rng, between(rng, 0.02, 3))


def regulator_with_no_noise(rng: Generator) -> Case:
    return _riccati(rng, 0.0)


def bounded_steering(rng: Generator) -> Case:
    """Beneš's (1974): full speed towards 0. Then |x| is a reflected Brownian motion."""
    speed, sigma = between(rng, 0.1, 3), between(rng, 0.2, 2)
    life = between(rng, 0.05, 10) * (sigma / speed) ** 2
    spread = sigma * np.sqrt(life)
    x = rng.uniform(0.1, 2, 2) * spread

    def beyond(y: float) -> Any:
        mirrored = np.exp(-2 * speed * y / sigma**2) * ndtr((speed * life - x - y) / spread)
        return 2 * y * (ndtr((x - speed * life - y) / spread) + mirrored)

    model = Model(
        x=State(drift=lambda u: u, volatility=sigma),
        u=Control(-speed, speed),
        discount=0,
        horizon=life,
        terminal=lambda x: -(x**2),
    )
    value, _ = integrate.quad_vec(beyond, 0, 15 * spread, epsrel=1e-10)
    return case(model, x, {"value": -value, "u": -speed + 0 * x})


def tree_with_a_deadline(rng: Generator) -> Case:
    """With no noise: it is cut at a size, or at the horizon."""
    r, growth, cost = between(rng, 0.02, 0.3), between(rng, 0.1, 3), between(rng, 0.1, 5)
    life, edge = between(rng, 0.1, 3) / r, cost + growth / r
    x = edge - rng.uniform(0, 0.9, 2) * min(growth / r + growth * life, 2 * growth * life)
    wait = np.minimum((edge - x) / growth, life)
    model = Model(x=State(drift=growth), discount=r, horizon=life, cut=Action(lambda x: x - cost))
    return case(model, x, {"value": np.exp(-r * wait) * (x + growth * wait - cost), "cut": edge})


def dividends(rng: Generator) -> Case:
    """What is left at the horizon is lost, so it is paid out in the last instant."""
    r, mu, sigma = between(rng, 0.02, 0.3), between(rng, 0.05, 1), between(rng, 0.2, 1.5)
    life = between(rng, 0.05, 5) * (sigma / mu) ** 2
    life, tilt = min(life, 5 / r), mu / sigma**2
    x = rng.uniform(0.1, 0.7, 2) * min(sigma * np.sqrt(life), mu / r / 2)

    def act(y: Any, waiting: Any) -> Any:
        """On e^(tilt y) V, which has no drift, and is odd since it is 0 at ruin."""
        y, factor = y[_NODES // 2 :], np.exp(tilt * y[_NODES // 2 :])
        kept = np.maximum.accumulate(np.maximum(waiting[0, _NODES // 2 :] / factor - y, 0))
        kept[_NODES // 3 :] = kept[_NODES // 3]
        values = (kept + y) * factor
        return np.concatenate([-values[::-1], values])[None]

    exponent = _brownian(0, sigma, r + mu * tilt / 2)
    values, accuracy = at_dates(exponent, _span(0, sigma, life), life, act, x)
    model = Model(
        x=State(0, inf, drift=mu, volatility=sigma, left=Absorbing()),
        discount=r,
        horizon=life,
        pay=Singular("down", 1),
    )
    return case(model, x, {"value": values[0] * np.exp(-tilt * x)}, accuracy)


def follower(rng: Generator) -> Case:
    """Karatzas and Shreve's (1984): the state can be pushed down, at a cost."""
    r, sigma, life = between(rng, 0.02, 0.3), between(rng, 0.2, 2), between(rng, 0.2, 10)
    spread = sigma * np.sqrt(life)
    price, x = between(rng, 0.05, 1) * spread * life, rng.uniform(-1, 0.2, 2) * spread

    def act(y: Any, waiting: Any) -> Any:
        waiting[:, :100] = -(y[:100] ** 2) * life  # Else the far side of the circle would show.
        return np.maximum.accumulate(waiting + price * y, axis=1) - price * y

    values, accuracy = at_dates(
        _brownian(0, sigma, r), _span(0, sigma, life), life, act, x, lambda y: -(y**2)
    )
    model = Model(
        x=State(volatility=sigma),
        flow=lambda x: -(x**2),
        discount=r,
        horizon=life,
        push=Singular("down", -price),
    )
    return case(model, x, {"value": values[0]}, accuracy)


def switching(rng: Generator) -> Case:
    """Entry and exit. Where exit is paid for, one exits in the last instant."""
    r, sigma, life = between(rng, 0.02, 0.3), between(rng, 0.2, 2), between(rng, 0.2, 10)
    spread = sigma * np.sqrt(life)
    mu, entry = rng.uniform(-1, 1) * spread / life, between(rng, 0.02, 0.5) * spread * life
    scrap, x = entry * rng.uniform(-1, 0.7), rng.uniform(-0.1, 0.1, 2) * spread
    values, accuracy = at_dates(
        _brownian(mu, sigma, r, 2),
        _span(mu, sigma, life),
        life,
        lambda _, waiting: np.maximum(waiting, waiting[::-1] + np.c_[[-entry, scrap]]),
        x,
        lambda y: np.array([0 * y, y]),
    )
    modes = {
        "idle": Mode(enter=Action(-entry, to="active")),
        "active": Mode(flow=lambda x: x, exit=Action(scrap, to="idle")),
    }
    model = Model(x=State(drift=mu, volatility=sigma), discount=r, horizon=life, modes=modes)
    truth = {"value_idle": values[0], "value_active": values[1]}
    return case(model, x, truth, accuracy, **dict.fromkeys(truth, np.abs(values).max()))


def impulse(rng: Generator) -> Case:
    """A menu cost."""
    r, sigma, life = between(rng, 0.02, 0.3), between(rng, 0.05, 2), between(rng, 0.2, 10)
    spread = sigma * np.sqrt(life)
    mu, cost = rng.uniform(-1, 1) * spread / life, between(rng, 0.01, 0.5) * spread**2 * life
    x = rng.uniform(-0.3, 0.3, 2) * spread

    def act(_: Any, waiting: Any) -> Any:
        k = waiting[0, 500:-500].argmax() + 500
        left, top, right = waiting[0, k - 1 : k + 2]
        top += (right - left) ** 2 / (8 * (2 * top - left - right) or 1)
        return np.maximum(waiting, top - cost)

    values, accuracy = at_dates(
        _brownian(mu, sigma, r), _span(mu, sigma, life), life, act, x, lambda y: -(y**2)
    )
    reset = Action(-cost, move=Control())
    model = Model(
        x=State(drift=mu, volatility=sigma),
        flow=lambda x: -(x**2),
        discount=r,
        horizon=life,
        reset=reset,
        outputs={"upper": reset.threshold("above")},
    )
    return case(model, x, {"value": values[0]}, accuracy)


def extreme_horizons(rng: Generator) -> Case:
    """A put with hours to run, or with centuries."""
    r, sigma = between(rng, 0.02, 0.2), between(rng, 0.1, 0.6)
    if rng.random() < 0.5:
        life = between(rng, 1e-6, 1e-2)
        x = np.exp(rng.uniform(-1.5, 1.5, 2) * sigma * np.sqrt(life))
        value, edge = put_by_integral_equation(r, 0.0, sigma, life, x)
    else:
        life, power = between(rng, 30, 1e4) / r, 2 * r / sigma**2
        edge = power / (1 + power)
        x = edge * np.exp(rng.uniform(0, 3, 2) / max(power, 1))
        value = (1 - edge) * (edge / x) ** power
    model = Model(x=geometric(r, sigma), discount=r, horizon=life, exercise=Action(lambda x: 1 - x))
    return case(model, x, {"value": value, "exercise": edge}, 1e-7)


def chance_of_investing(rng: Generator) -> Case:
    """The option is worth a perpetual one at the horizon, so its threshold moves with the cost."""
    r, sigma, life = between(rng, 0.02, 0.3), between(rng, 0.05, 0.8), between(rng, 0.1, 30)
    mu, growth = r * rng.uniform(-1, 0.7), rng.choice([0, rng.uniform(-1, 0.5) * r])
    trend = mu - growth - sigma**2 / 2
    power = roots(sigma**2 / 2, trend, r - growth)[1]
    edge, within = power / (power - 1), life * rng.uniform(0.1, 1)
    way = rng.uniform(0.1, 2, 2) * min(sigma * np.sqrt(within), sigma**2 / abs(trend))

    def perpetual(x: Any) -> Any:
        x = x * np.exp(-growth * life)
        return np.where(x < edge, (edge - 1) * (x / edge) ** power, x - 1) * np.exp(growth * life)

    invest = Action(lambda x, t: x - np.exp(growth * t))
    model = Model(
        x=geometric(mu, sigma),
        discount=r,
        horizon=life,
        terminal=perpetual,
        invest=invest,
        outlay=Claim(invest=lambda t: np.exp(growth * t)),
        outputs={"chance": invest.probability(within), "wait": invest.expected_time()},
    )
    happened, _ = integrate.quad_vec(lambda t: _passage(way, trend, sigma, 0, t), 0, life)
    truth = {
        "value": (edge - 1) * np.exp(-power * way),
        "outlay": _passage(way, trend, sigma, r - growth, life),
        "chance": _passage(way, trend, sigma, 0, within),
        "wait": life - happened,
    }
    return case(model, edge * np.exp(-way), truth, 1e-8)


def strike_of_a_put(rng: Generator) -> Case:
    """By the envelope theorem, the strike that is received is worth V - x V'."""
    r, q, sigma, life, x = _option(rng)
    near = np.outer([1 - 1e-5, 1, 1 + 1e-5], x)
    below, value, above = put_by_integral_equation(r, q, sigma, life, near.ravel())[0].reshape(
        3, -1
    )
    model = Model(
        x=geometric(r - q, sigma),
        discount=r,
        horizon=life,
        exercise=Action(lambda x: 1 - x),
        strike=Claim(exercise=1),
    )
    return case(model, x, {"value": value, "strike": value - (above - below) / 2e-5}, 1e-6)


def cost_of_control(rng: Generator) -> Case:
    """A regulator's outlay, and the chance that the state ends above a level."""
    sigma, life, rho = between(rng, 0.1, 2), between(rng, 0.1, 10), rng.uniform(0, 0.2)
    x, level = rng.normal(size=2) * sigma, rng.normal() * sigma * min(life, 1) ** 0.5 / 2

    def slopes(t: float, y: Any) -> Any:
        """Of the state's mean from 1, its variance, and the outlay that is due to each."""
        gain, weight = np.tanh(life - t), np.tanh(life - t) ** 2
        return [
            -gain * y[0],
            sigma**2 - 2 * gain * y[1],
            *weight * np.exp(-rho * t) * y[:2] ** [2, 1],
        ]

    mean, variance, of_mean, of_noise = integrate.solve_ivp(
        slopes, (0, life), [1, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14
    ).y[:, -1]
    model = Model(
        x=State(drift=lambda u: u, volatility=sigma),
        u=Control(),
        flow=lambda x, u: -(x**2) - u**2,
        discount=0,
        horizon=life,
        outlay=Claim(lambda u: u**2, discount=rho),
        above=Claim(terminal=lambda x: x > level),
    )
    above = ndtr((mean * x - level) / np.sqrt(variance))
    return case(model, x, {"outlay": of_mean * x**2 + of_noise, "above": above}, above=1.0)


FAMILIES: Sequence[Callable[[Generator], Case]] = (
    *(american_call, put_in_business_time, put_that_lapses, put_that_vests, put_in_regimes),
    *(put_with_jumps, one_touch, brownian_bridge, moving_target, extreme_horizons),
    *(merton_with_bequest, merton_with_no_bequest, log_consumption, dated_regulator),
    *(regulator_with_no_noise, bounded_steering, tree_with_a_deadline),
    *(dividends, follower, switching, impulse),
    *(chance_of_investing, strike_of_a_put, cost_of_control),
)


def stated_horizon(folder: Path) -> None:
    """24 models with a horizon, at 10 random points each"""
    tally(FAMILIES, 10)


BENCHMARKS = (stated_horizon,)
