"""A model with a known answer for each kind of part that the shipped models do not show.

Each function draws one case, as in `stated_known`.
"""

from typing import Any

import numpy as np
import stated_truths as truths
from bellman_known import Case, between, roots
from numpy import inf
from numpy.random import Generator
from scipy import optimize, special, stats

import sweep
from sweep import Absorbing, Action, Claim, Control, Event, Mode, Model, Singular, State

ONE = np.ones(1)


def stated(model: Model, x: Any, truth: dict[str, Any]) -> Case:
    arguments = {"x": np.array(x, float, ndmin=1)}
    if model.horizon:
        arguments["horizon"] = model.horizon
    return Case(sweep.model(lambda **_: model), arguments, truth)


def root(function: Any, low: float, high: float) -> float:
    return optimize.brentq(function, low, high, xtol=1e-15)


def geometric(mu: float, sigma: float) -> State:
    return State(0, inf, drift=lambda x: mu * x, volatility=lambda x: sigma * x)


def investor(gamma: float, rho: float, **parts: Any) -> Model:
    flow = lambda c: c ** (1 - gamma) / (1 - gamma)  # noqa: E731
    return Model(c=Control(0, inf), flow=flow, discount=rho, **parts)


def portfolio_in_regimes(rng: Generator) -> Case:
    """In each regime, consumption is a share of wealth that solves one equation."""
    gamma, rho = between(rng, 1.3, 6), between(rng, 0.02, 0.1)
    r, premium = rng.uniform(0, 0.05, 2), rng.uniform(0.01, 0.08, 2)
    sigma, rate = between(rng, 0.1, 0.4, 2), between(rng, 0.1, 2, 2)
    alone = rho - (1 - gamma) * (r + premium**2 / (2 * gamma * sigma**2))

    def equations(logs: Any) -> Any:
        return gamma * np.exp(logs) - alone + rate * np.expm1(gamma * (logs - logs[::-1]))

    share, x = (
        np.exp(optimize.root(equations, np.log(alone / gamma), tol=1e-13).x),
        np.array([1, 3.0]),
    )

    def regime(k: int) -> Mode:
        return Mode(
            drift=lambda x, c, s: (r[k] + s * premium[k]) * x - c,
            volatility=lambda x, s: s * sigma[k] * x,
            switch=Event(rate[k], to=1 - k),
        )

    model = investor(gamma, rho, x=State(0, inf), s=Control(), modes={k: regime(k) for k in (0, 1)})
    value = share[0] ** -gamma * x ** (1 - gamma) / (1 - gamma)
    risky = np.full(2, premium[0] / gamma / sigma[0] ** 2)
    return stated(model, x, {"value_0": value, "c_1": share[1] * x, "s_0": risky})


def two_risky_assets(rng: Generator) -> Case:
    """Their returns are correlated, so the two shares can't be chosen one at a time."""
    gamma, correlation = between(rng, 1.3, 6), rng.uniform(-0.9, 0.9)
    premium, sigma = rng.uniform(0.01, 0.08, 2), between(rng, 0.1, 0.4, 2)
    (aa, ab), (_, bb) = covariance = np.outer(sigma, sigma) * [[1, correlation], [correlation, 1]]
    shares = np.linalg.solve(covariance, premium) / gamma
    spent = (0.05 - (1 - gamma) * (0.02 + premium @ shares / 2)) / gamma
    wealth = State(
        0,
        inf,
        drift=lambda x, c, a, b: (0.02 + a * premium[0] + b * premium[1]) * x - c,
        volatility=lambda x, a, b: x * np.sqrt(a * a * aa + 2 * a * b * ab + b * b * bb),
    )
    truth = {"value": spent**-gamma / (1 - gamma) * ONE, "a": shares[:1], "b": shares[1:]}
    return stated(investor(gamma, 0.05, x=wealth, a=Control(), b=Control()), 1, truth)


def portfolio_with_crashes(rng: Generator) -> Case:
    """The size of a jump in wealth depends on a control."""
    gamma, premium, sigma = between(rng, 1.5, 5), rng.uniform(0.03, 0.08), between(rng, 0.1, 0.3)
    rate, loss = between(rng, 0.01, 0.08), rng.uniform(0.05, 0.3)
    share = root(
        lambda s: premium - gamma * sigma**2 * s - rate * loss * (1 - s * loss) ** -gamma,
        0,
        0.99 / loss,
    )
    growth = 0.02 + share * premium - gamma * (sigma * share) ** 2 / 2
    spent = (0.05 - (1 - gamma) * growth - rate * ((1 - share * loss) ** (1 - gamma) - 1)) / gamma
    wealth = State(
        0,
        inf,
        drift=lambda x, c, s: (0.02 + s * premium) * x - c,
        volatility=lambda x, s: s * sigma * x,
    )
    crash = Event(rate, move=lambda x, s: x * (1 - s * loss))
    model = investor(gamma, 0.05, x=wealth, s=Control(0, 0.99 / loss), crash=crash)
    return stated(
        model, 1, {"value": spent**-gamma / (1 - gamma) * ONE, "s": share * ONE, "c": spent * ONE}
    )


def _insurer(rng: Generator) -> tuple[float, float, float, Event]:
    rate, decay = between(rng, 0.3, 3, 2)
    claim = Event(rate, move=lambda x, y: x - y, y=stats.expon(scale=1 / decay))
    return rate, decay, rate / decay * (1 + between(rng, 0.1, 2)), claim


def ruin_by_claims(rng: Generator) -> Case:
    """Cramér and Lundberg's probability of ruin, with exponential claims."""
    (rate, decay, premium, claim), ruin = _insurer(rng), Action(0, at=0)
    parts = {"ruin": ruin, "claim": claim, "outputs": {"chance": ruin.probability()}}
    model, x = (
        Model(x=State(0, inf, drift=premium), discount=0.05, flow=1, **parts),
        np.array([0, 1, 3]) / decay,
    )
    return stated(
        model, x, {"chance": rate / decay / premium * np.exp((rate / premium - decay) * x)}
    )


def insurers_dividends(rng: Generator) -> Case:
    """Gerber's barrier for the same insurer. It is 0 in about a third of the cases."""
    (rate, decay, premium, claim), r = _insurer(rng), between(rng, 0.01, 0.2)
    powers = low, high = np.array(roots(premium, premium * decay - rate - r, r * decay))
    weights = (decay + powers) * [-1, 1]
    barrier = max(np.log(low**2 * (decay + low) / (high**2 * (decay + high))) / (high - low), 0)
    x = np.array([0, 0.5, 3]) / decay
    kept = np.minimum(x, barrier)
    value = np.exp(np.outer(kept, powers)) @ weights / (np.exp(barrier * powers) * powers @ weights)
    reserve = State(0, inf, drift=premium, left=Absorbing())
    model = Model(x=reserve, discount=r, pay=Singular("down", 1), claim=claim)
    return stated(model, x, {"pay": barrier, "value": value + x - kept})


def follower(rng: Generator) -> Case:
    """A Brownian motion is kept near 0 at a cost, and so is uniform between two barriers."""
    r, sigma, cost = between(rng, 0.02, 0.5), between(rng, 0.1, 2), between(rng, 0.1, 10)
    rate = np.sqrt(2 * r) / sigma
    b = root(lambda b: 2 * (b - np.tanh(rate * b) / rate) / r - cost, 1e-9, 1e4)
    gap, up, x = State(volatility=sigma), Singular("up", -cost), np.array([0, b / 2])
    outputs = {
        "variance": gap.variance(),
        "pushed": up.frequency(),
        "time": up.expected_time(),
        "cdf": gap.cdf(),
    }
    model = Model(
        x=gap,
        discount=r,
        flow=lambda x: -x * x,
        up=up,
        down=Singular("down", -cost),
        outputs=outputs,
    )
    value = -x * x / r - (sigma / r) ** 2 * (1 - np.cosh(rate * x) / np.cosh(rate * b))
    truth = {"down": b, "up": -b, "value": value, "variance": b * b / 3, "pushed": sigma**2 / 4 / b}
    return stated(
        model, x, truth | {"time": (x + b) * (3 * b - x) / sigma**2, "cdf": (x + b) / 2 / b}
    )


def capital_injections(rng: Generator) -> Case:
    """A singular control keeps the firm from an absorbing end."""
    r, mu, sigma = between(rng, 0.02, 0.2), between(rng, 0.05, 1), between(rng, 0.1, 1)
    cost, (low, high) = 1 + between(rng, 0.02, 1), roots(sigma**2 / 2, mu, r)

    def derivative(gap: Any, order: int) -> Any:
        falling, rising = (each**order * np.exp(each * gap) for each in (low, high))
        return (high**2 * falling - low**2 * rising) / (high * low * (high - low))

    barrier = root(lambda b: derivative(-b, 1) - cost, 0, -30 / low)
    cash, x = (
        State(0, inf, drift=mu, volatility=sigma, left=Absorbing(-1e3)),
        np.array([0, barrier / 2]),
    )
    model = Model(x=cash, discount=r, pay=Singular("down", 1), inject=Singular("up", -cost))
    return stated(model, x, {"pay": barrier, "inject": 0.0, "value": derivative(x - barrier, 0)})


def irreversible_investment(rng: Generator) -> Case:
    r, sigma = between(rng, 0.03, 0.2), between(rng, 0.05, 0.5)
    alpha, mu = rng.uniform(0.2, 0.8), -between(rng, 0.01, 0.2)
    low = roots(sigma**2 / 2, mu - sigma**2 / 2, r)[0]
    worth = 1 / (r - alpha * mu - sigma**2 * alpha * (alpha - 1) / 2)
    barrier = (alpha * worth * (alpha - low) / (1 - low)) ** (1 / (1 - alpha))
    x, option = barrier * np.array([1.1, 3]), (barrier - alpha * worth * barrier**alpha) / low
    model = Model(
        x=geometric(mu, sigma), discount=r, flow=lambda x: x**alpha, buy=Singular("up", -1)
    )
    return stated(
        model, x, {"buy": barrier, "value": worth * x**alpha + option * (x / barrier) ** low}
    )


def forest_rotation(rng: Generator) -> Case:
    """An action moves the state to a given place."""
    r, mu, sigma, cost = between(rng, 0.02, 0.1), *between(rng, 0.05, 0.5, 2), between(rng, 0.1, 3)
    power = roots(sigma**2 / 2, mu, r)[1]
    size = root(lambda b: power * (b - cost) + np.expm1(-power * b), 1e-6, 1e3)
    fell, x = Action(lambda x: x - cost, move=0), np.array([0, size / 2])
    outputs = {"frequency": fell.frequency(), "time": fell.expected_time()}
    model = Model(x=State(drift=mu, volatility=sigma), discount=r, fell=fell, outputs=outputs)
    truth = {"fell": size, "value": np.exp(power * (x - size)) / power}
    return stated(model, x, truth | {"frequency": mu / size, "time": (size - x) / mu})


def order_quantity(rng: Generator) -> Case:
    """With no noise, and an order only when the stock has run out."""
    r, demand = between(rng, 0.02, 0.2), between(rng, 0.3, 3)
    fixed, price, rate = between(rng, 0.1, 3), between(rng, 0.1, 2), r / demand
    size = root(
        lambda q: (price + 1 / r) * (np.expm1(rate * q) - rate * q) - rate * fixed, 1e-9, 50
    )
    value = (fixed + (price + 1 / r) * size) / np.expm1(-rate * size) + demand / r**2
    order = Action(lambda target: -fixed - price * target, move=Control(0, inf), at=0)
    parts = {"order": order, "outputs": {"frequency": order.frequency()}}
    model = Model(x=State(0, inf, drift=-demand), discount=r, flow=lambda x: -x, **parts)
    return stated(
        model, 0, {"order_target": size, "value": value * ONE, "frequency": demand / size}
    )


def cash_management(rng: Generator) -> Case:
    """With fixed and proportional costs, so the target depends on the side that it comes from."""
    r, sigma, (fixed, unit) = (
        between(rng, 0.02, 0.2),
        between(rng, 0.2, 1),
        between(rng, 0.05, 1, 2),
    )
    rate = np.sqrt(2 * r) / sigma
    most = 2 / r / rate**2

    def value(x: float, weight: float) -> float:
        return -x * x / r - (sigma / r) ** 2 + weight * np.cosh(rate * x)

    def excess(x: float, weight: float) -> float:
        return -2 * x / r + weight * rate * np.sinh(rate * x) + unit

    def band(weight: float) -> tuple[float, float]:
        steepest = np.arccosh(most / weight) / rate
        return tuple(
            root(lambda x: excess(x, weight), *ends)
            for ends in ((0, steepest), (steepest, 50 / rate))
        )

    def gain(weight: float) -> float:
        target, upper = band(weight)
        return value(target, weight) - value(upper, weight) - fixed - unit * (upper - target)

    top = root(
        lambda weight: excess(np.arccosh(most / weight) / rate, weight), 1e-9, most * (1 - 1e-15)
    )
    weight = root(gain, 1e-6, top * (1 - 1e-9))
    target, upper = band(weight)
    move = Action(lambda x, target: -fixed - unit * abs(target - x), move=Control())
    parts = {"move": move, "outputs": {"upper": move.threshold("above")}}
    model = Model(x=State(volatility=sigma), discount=r, flow=lambda x: -x * x, **parts)
    values = np.array([value(target / 2, weight), value(upper, weight) - unit * upper])
    return stated(
        model,
        [target / 2, 2 * upper],
        {"upper": upper, "move_target": np.full(2, target), "value": values},
    )


def research(rng: Generator) -> Case:
    """The rate of an event is the control, and a claim's flow depends on it."""
    r, cost, sigma, mu = (
        between(rng, 0.02, 0.3),
        between(rng, 0.3, 3),
        between(rng, 0.1, 0.5),
        rng.uniform(-0.05, 0.01),
    )
    worth, x = root(lambda v: (r - mu) * v - (1 - v) ** 2 / 2 / cost, 0, 1), np.array([0.5, 2])
    effort, success = np.full(2, (1 - worth) / cost), Event(lambda u: u, lambda x: x)
    model = Model(
        x=geometric(mu, sigma),
        u=Control(0, inf),
        success=success,
        discount=r,
        flow=lambda x, u: -cost * u * u * x / 2,
        spent=Claim(lambda x, u: u * u * x),
        outputs={"time": success.expected_time(), "prob_within": success.probability(1.0)},
    )
    truth = {"value": worth * x, "u": effort, "time": 1 / effort, "prob_within": -np.expm1(-effort)}
    return stated(model, x, truth | {"spent": effort**2 * x / (r + effort - mu)})


def regulated_law(rng: Generator) -> Case:
    """Long-run moments under a control."""
    r, sigma, growth = between(rng, 0.02, 0.3), between(rng, 0.05, 1), rng.uniform(-1, 1)
    gain = growth - r / 2 + np.hypot(growth - r / 2, 1)
    gap, variance = (
        State(drift=lambda x, u: growth * x + u, volatility=sigma),
        sigma**2 / 2 / (gain - growth),
    )
    outputs = {"variance": gap.variance(), "effort": gap.mean(lambda u: u * u)}
    model = Model(x=gap, u=Control(), discount=r, flow=lambda x, u: -x * x - u * u, outputs=outputs)
    return stated(
        model, 0.3, {"u": -0.3 * gain * ONE, "variance": variance, "effort": gain**2 * variance}
    )


def switching_mean(rng: Generator) -> Case:
    """Long-run moments over two modes."""
    speed, sigma = between(rng, 0.2, 2), between(rng, 0.1, 1)
    rates, means = between(rng, 0.1, 2, 2), rng.uniform(0, 2, 2)
    level, shares = State(volatility=sigma), rates[::-1] / rates.sum()
    modes = {
        k: Mode(drift=lambda x, k=k: speed * (means[k] - x), switch=Event(rates[k], to=1 - k))
        for k in (0, 1)
    }
    outputs = {"mean": level.mean(), "variance": level.variance()}
    model = Model(x=level, discount=0.1, flow=lambda x: x, modes=modes, outputs=outputs)
    between_modes = shares.prod() * (means[0] - means[1]) ** 2 * speed / (speed + rates.sum())
    return stated(
        model, 1, {"mean": shares @ means, "variance": sigma**2 / 2 / speed + between_modes}
    )


def _lognormal_jumps(rng: Generator) -> tuple[float, float, Event]:
    rate, spread = between(rng, 0.1, 2), between(rng, 0.05, 0.3)
    return rate, spread, Event(rate, move=lambda x, y: x * np.exp(y), y=stats.norm(0, spread))


def bandit(rng: Generator) -> Case:
    """Below a belief, one stops learning for good (Bolton and Harris, 1999, with one player)."""
    r, snr, safe = between(rng, 0.02, 1), between(rng, 0.3, 5), rng.uniform(0.1, 0.9)
    m = (np.sqrt(1 + 8 * r / snr**2) - 1) / 2
    cut = m * safe / (m * safe + (m + 1) * (1 - safe))
    x = np.array([cut * rng.uniform(0.1, 0.99), *rng.uniform(cut, 1, 2)])
    option = (safe - cut) * (1 - x) / (1 - cut) * (cut * (1 - x) / x / (1 - cut)) ** m
    model = Model(
        x=State(0, 1, volatility=lambda x, u: snr * np.sqrt(u) * x * (1 - x)),
        u=Control(0, 1),
        flow=lambda x, u: r * (safe + u * (x - safe)),
        discount=r,
    )
    return stated(model, x, {"value": np.where(x > cut, x + option, safe), "u": 1.0 * (x > cut)})


def exponential_bandit(rng: Generator) -> Case:
    """As `bandit`, but all news is good, and final (Keller, Rady and Cripps, 2005)."""
    r, lam, safe = between(rng, 0.02, 1), between(rng, 0.1, 5), rng.uniform(0.1, 0.9)
    m = r / lam
    cut = m * safe / (m * safe + (m + 1) * (1 - safe))
    x = np.array([cut * rng.uniform(0.1, 0.99), *rng.uniform(cut, 1, 2)])
    option = (safe - cut) * (1 - x) / (1 - cut) * (cut * (1 - x) / x / (1 - cut)) ** m
    model = Model(
        x=State(0, 1, drift=lambda x, u: -lam * u * x * (1 - x)),
        u=Control(0, 1),
        flow=lambda x, u: r * (safe + u * (x - safe)),
        news=Event(lambda x, u: lam * u * x, payoff=1),
        discount=r,
    )
    return stated(model, x, {"value": np.where(x > cut, x + option, safe), "u": 1.0 * (x > cut)})


def fuel(rng: Generator) -> Case:
    """A cost of |u| leaves a band with no control (Beneš, Shepp and Witsenhausen, 1980)."""
    r, sigma, most, price = between(rng, 0.05, 1), *between(rng, 0.3, 3, 2), between(rng, 0.5, 8)
    rise, fall = np.sqrt(2 * r) / sigma, roots(sigma**2 / 2, -most, r)[0]

    def bends(b: float) -> float:
        """The two sides' curvatures, when both have the slope `price` at b."""
        gap = price - 2 * b / r
        return gap * rise / np.tanh(rise * b) - fall * (gap + 2 * most / r**2)

    band = truths.root_above(bends, 1e-9, price * r)
    x = band * np.array([rng.uniform(-0.95, 0.95), rng.uniform(0.1, 0.95)])
    option = (price - 2 * band / r) / rise * np.cosh(rise * x) / np.sinh(rise * band)
    state, tail = State(drift=lambda u: u, volatility=sigma), sigma**2 / (2 * most)
    model = Model(
        x=state,
        outputs={"below": state.cdf()},
        u=Control(-most, most),
        flow=lambda x, u: -(x**2) - price * np.abs(u),
        discount=r,
    )
    value, below = -(x**2 / r + sigma**2 / r**2 + option), (1 + x / (band + tail)) / 2
    return stated(model, x, {"value": value, "u": 0 * x, "below": below})


def dividend_bands(rng: Generator) -> Case:
    """Above a stretch in which it pays out, a firm saves for a prize that lies further on."""
    r, mu = between(rng, 0.03, 0.2), between(rng, 0.1, 1)
    sigma = mu / np.sqrt(r) * between(rng, 0.2, 1)
    down, up = roots(sigma**2 / 2, mu, r)
    barrier = 2 * np.log(-down / up) / (up - down)
    start, rest = barrier * (1 + between(rng, 0.05, 2)), between(rng, 0.3, 2) / up

    def paying(x: Any) -> Any:
        x, over = np.minimum(x, barrier), np.maximum(x - barrier, 0)
        slope = up * np.exp(up * barrier) - down * np.exp(down * barrier)
        return (np.exp(up * x) - np.exp(down * x)) / slope + over

    def saving(x: Any) -> Any:
        """It meets `paying` smoothly at `start`, which fixes the prize."""
        rising, falling = (np.exp(m * (x - start)) for m in (up, down))
        level = paying(start)
        return ((1 - down * level) * rising + (up * level - 1) * falling) / (up - down)

    top = start + rest
    model = Model(
        x=State(0, top, drift=mu, volatility=sigma, left=Absorbing(), right=Absorbing(saving(top))),
        discount=r,
        pay=(pay := Singular("down", payoff=1)),
        outputs={"barrier": pay.threshold("above"), "start": pay.threshold("below")},
    )
    x = np.array([barrier, start, top]) * rng.uniform(0.5, 1, 3)
    value = np.where(x < start, paying(x), saving(x))
    return stated(model, x, {"value": value, "barrier": barrier, "start": start})


def jumping_perpetuity(rng: Generator) -> Case:
    """Growth is up to four fifths of the discount rate, so jumps far out matter."""
    r, sigma, (rate, spread, jump) = (
        between(rng, 0.03, 0.2),
        between(rng, 0.05, 0.4),
        _lognormal_jumps(rng),
    )
    growth = r * rng.uniform(0, 0.8)
    state = geometric(growth - rate * np.expm1(spread**2 / 2), sigma)
    return stated(
        Model(x=state, discount=r, flow=lambda x: x, jump=jump), 1, {"value": ONE / (r - growth)}
    )


def _put(x: Any, variance: float, interest: float) -> Any:
    """Black and Scholes's, from the totals over its life."""
    d = (np.log(x) + interest + variance / 2) / np.sqrt(variance)
    return np.exp(-interest) * special.ndtr(np.sqrt(variance) - d) - x * special.ndtr(-d)


def _put_payoff(x: Any) -> Any:
    return np.maximum(1 - x, 0)


def fading_volatility(rng: Generator) -> Case:
    r, sigma, life, x = (
        between(rng, 0.01, 0.1),
        between(rng, 0.1, 0.5),
        between(rng, 0.2, 3),
        np.array([0.9, 1.1]),
    )
    price = State(0, inf, drift=lambda x: r * x, volatility=lambda x, t: sigma * x * np.exp(-t / 2))
    model = Model(x=price, discount=r, horizon=life, terminal=_put_payoff)
    return stated(model, x, {"value": _put(x, -(sigma**2) * np.expm1(-life), r * life)})


def put_with_jumps(rng: Generator) -> Case:
    """Merton's (1976) series."""
    r, sigma, life, x = (
        between(rng, 0.01, 0.1),
        between(rng, 0.1, 0.5),
        between(rng, 0.2, 2),
        np.array([0.9, 1.1]),
    )
    rate, spread, jump = _lognormal_jumps(rng)
    mean = np.expm1(spread**2 / 2)
    value = sum(
        stats.poisson.pmf(n, rate * life)
        * _put(
            x * np.exp(-rate * mean * life) * (1 + mean) ** n,
            sigma**2 * life + n * spread**2,
            r * life,
        )
        for n in range(40)
    )
    model = Model(
        x=geometric(r - rate * mean, sigma),
        discount=r,
        horizon=life,
        terminal=_put_payoff,
        jump=jump,
    )
    return stated(model, x, {"value": value})


def dividends_for_long(rng: Generator) -> Case:
    """The horizon is so far off that the answer is the one with none."""
    r, mu, sigma = between(rng, 0.05, 0.2), between(rng, 0.1, 0.5), between(rng, 0.2, 0.5)
    powers = low, high = np.array(roots(sigma**2 / 2, mu, r))
    barrier = 2 * np.log(-low / high) / (high - low)
    value = np.diff(np.exp(powers * barrier / 2)) / np.diff(powers * np.exp(powers * barrier))
    cash = State(0, inf, drift=mu, volatility=sigma, left=Absorbing())
    model = Model(x=cash, discount=r, horizon=20 / r, pay=Singular("down", 1))
    return stated(model, barrier / 2, {"pay": barrier, "value": value})


def entry_for_long(rng: Generator) -> Case:
    """As `dividends_for_long`."""
    r, sigma = between(rng, 0.05, 0.2), between(rng, 0.1, 0.3)
    modes = {
        "idle": Mode(enter=Action(-4, to="active")),
        "active": Mode(flow=lambda x: x - 1, exit=Action(-1, to="idle")),
    }
    truth = truths.entry_exit(ONE, r=r, mu=0.0, sigma=sigma, cost=1.0, k_in=4.0, k_out=1.0)
    return stated(Model(x=geometric(0, sigma), discount=r, horizon=20 / r, modes=modes), 1, truth)


FAMILIES = (
    portfolio_in_regimes,
    two_risky_assets,
    portfolio_with_crashes,
    ruin_by_claims,
    insurers_dividends,
    follower,
    capital_injections,
    irreversible_investment,
    forest_rotation,
    order_quantity,
    cash_management,
    research,
    regulated_law,
    switching_mean,
    bandit,
    exponential_bandit,
    fuel,
    dividend_bands,
    jumping_perpetuity,
    fading_volatility,
    put_with_jumps,
    dividends_for_long,
    entry_for_long,
)
