"""The value of waiting, as a sum of positive terms.

The firm's worth is that of a flow P - rho I, earned whenever the price is above the threshold of
the day, plus the forced investment. Splitting time at the innovations, with I_n = 1,

    v_n(p) = sum_{j<m} [p beta^j T_j(d1 - 1, g + 1)/(r + lam - mu) - rho kappa^j T_j(d1, g)]
             + p beta^m/(r - mu) - kappa^m,

where beta = lam/(r + lam - mu), kappa = lam phi/(r + lam), and T_j(u, w) is the chance that
Gamma(j + 1, rate u) - Gamma(j + 1, rate w) exceeds ln(p_{n+j}/p). Nothing large is subtracted, so
a small value keeps its relative accuracy.
"""

import math

import numpy as np

from solvers.investment.model import Model, Rates, last_threshold, log_decay, model_at, upper_roots
from solvers.numerics.compilation import IN, IN_2D, OUT_2D, Floats, kernel, subroutine

# Time grows as the square of the terms; this many take a price about a second.
MOST_TERMS = 20_000
# As a fraction of I_n, a value smaller than this is returned as 0.
NEGLIGIBLE = 1e-250

_LOG_TOLERANCE = math.log(1e-16)
_LEAST_PRICE = 1e-307
_RESCALE = 1e100
# Where the bounds on the remainder are tried, as fractions of the widest exponent allowed.
_TILTS = np.array([0.0, 0.25, 0.5, 0.75, 0.95])


def values(
    rates: Rates,
    levels: Floats,
    settled_from: Floats,
    settled: Floats,
    ladder: Floats,
    prices: Floats,
) -> Floats:
    """v_n/I_n at each point's row of `prices`; NaN where it would take too many terms.

    q_i is `settled` from i = `settled_from` on. A point's row of `ladder` holds the others, from
    the highest i down to 1. Prices and thresholds are in units of I (r + lam).
    """
    v = np.empty_like(prices)
    _solve(*rates, levels, settled_from, settled, ladder, prices, np.empty((3, 2 * len(_TILTS))), v)
    return v


@subroutine
def _count_tail(k: int, x: float, success: float, failure: float, upper: bool) -> float:
    """P(S >= k) if `upper`, else P(S < k), for S = Poisson(x) + failures before the k-th success.

    Panjer's recursion gives the masses of S with additions alone. An upper tail is summed
    directly when it is the smaller one.
    """
    if x > 1e30:
        return 1.0 if upper else 0.0
    odds = k * failure
    direct = upper and x + odds / success < k
    log_scale = k * (math.log1p(-failure) if failure < 0.5 else math.log(success)) - x
    mass = carried = 1.0
    total = 0.0
    count = 0
    while (direct or count < k) and mass > 1e-19 * total and mass > 1e-290:
        if count >= k or not direct:
            total += mass
        count += 1
        reciprocal = 1 / count
        mass = (x * reciprocal) * mass + (odds * reciprocal) * carried
        carried = mass + failure * carried
        if carried > _RESCALE:
            mass, carried, total = mass / _RESCALE, carried / _RESCALE, total / _RESCALE
            log_scale += math.log(_RESCALE)
    tail = math.exp(log_scale + math.log(total))
    return 1 - tail if upper and not direct else tail


@subroutine
def _exceeds(k: int, b: float, up: float, down: float) -> float:
    """P(Gamma(k, rate up) - Gamma(k, rate down) > b), by counting one process's arrivals."""
    rise_ends, fall_ends = up / (up + down), down / (up + down)
    if b > 0:
        return _count_tail(k, up * b, fall_ends, rise_ends, False)
    return _count_tail(k, -down * b, rise_ends, fall_ends, True)


@subroutine
def _remainder_bounds(model: Model, q: float, m: float, bounds: Floats) -> None:
    """Fill each column with (a, b, c): the terms from j on are within exp(a + b j + c ln p).

    The first half bounds what waiting beyond innovation j adds to investing then. The second
    bounds the positive terms themselves, and is the sharper one where the value is tiny.
    """
    s = min(model.rho / abs(q - model.rho), model.g)
    lowest = q if m == math.inf else last_threshold(model)
    # Bisect for the exponent d at which the decay reaches 1; v falls like p^d as p -> 0.
    d, beyond = 1.0, upper_roots(model)[0]
    while beyond > 1.001 * d:
        middle = math.sqrt(d) * math.sqrt(beyond)
        d, beyond = (middle, beyond) if log_decay(model, -middle) < 0 else (d, middle)
    for k in range(len(_TILTS)):
        theta = s * _TILTS[k]
        bounds[0, k] = theta * math.log(q)
        bounds[1, k] = log_decay(model, theta)
        bounds[2, k] = -theta
        eta = 1 + (d - 1) * _TILTS[k]
        decay = log_decay(model, -eta)
        rate = 1 - eta * (model.h * (eta - 1) + model.mu)
        bounds[0, len(_TILTS) + k] = (1 - eta) * math.log(lowest) - math.log(
            -math.expm1(decay) * rate
        )
        bounds[1, len(_TILTS) + k] = decay
        bounds[2, len(_TILTS) + k] = eta


@subroutine
def _is_within(bounds: Floats, first: int, j: int, log_p: float, size: float) -> bool:
    """Whether a bound of the half that starts at column `first` is lost in rounding `size`."""
    allowed = _LOG_TOLERANCE + math.log(max(abs(size), NEGLIGIBLE))
    for k in range(first, first + len(_TILTS)):
        if bounds[0, k] + bounds[1, k] * j + bounds[2, k] * log_p < allowed:
            return True
    return False


@subroutine
def _value(
    model: Model,
    m: float,
    settled_from: float,
    settled: float,
    ladder: Floats,
    p: float,
    bounds: Floats,
) -> float:
    d1, d1_less_one = upper_roots(model)
    log_beta = -math.log1p(model.payout / model.lam)
    log_kappa = math.log1p(-model.rho) if model.rho < 0.5 else math.log(model.lam * model.phi)
    log_p, drop = math.log(p), -math.log(model.phi)
    forced = p / model.payout * math.exp(m * log_beta) - math.exp(m * log_kappa)
    flows = 0.0
    beta_j = kappa_j = 1.0
    for j in range(MOST_TERMS):
        level = m - j
        rung = min(m, settled_from - 1) - level
        q = settled if level >= settled_from else ladder[int(min(rung, len(ladder) - 1))]
        if not q > 0:
            break
        b = math.log(q / p) - j * drop if q < 1e300 * p else math.log(q) - log_p - j * drop
        earned = (
            p * beta_j / (model.payout + model.lam) * _exceeds(j + 1, b, d1_less_one, model.g + 1)
        )
        flows += max(earned - model.rho * kappa_j * _exceeds(j + 1, b, d1, model.g), 0.0)
        if (
            level == 1
            or model.lam == 0
            or _is_within(bounds, len(_TILTS), j + 1, log_p, flows + forced)
        ):
            return flows + forced
        beta_j, kappa_j = math.exp((j + 1) * log_beta), math.exp((j + 1) * log_kappa)
        cut_short = flows + (p / model.payout * beta_j - kappa_j)
        if _is_within(bounds, 0, j + 1, log_p, cut_short):
            return cut_short
    return math.nan


@kernel(IN, IN, IN, IN, IN, IN, IN, IN, IN_2D, IN_2D, OUT_2D, OUT_2D)
def _solve(
    r: Floats,
    mu: Floats,
    sigma: Floats,
    lam: Floats,
    phi: Floats,
    levels: Floats,
    settled_from: Floats,
    settled: Floats,
    ladder: Floats,
    prices: Floats,
    bounds: Floats,
    v: Floats,
) -> None:
    for i in range(len(levels)):
        model = model_at(r[i], mu[i], sigma[i], lam[i], phi[i])
        _remainder_bounds(model, settled[i], levels[i], bounds)
        for k in range(prices.shape[1]):
            # NaN marks a price at which the value is not wanted.
            worth = math.nan
            if prices[i, k] >= 0:
                p = max(prices[i, k], _LEAST_PRICE)
                worth = _value(model, levels[i], settled_from[i], settled[i], ladder[i], p, bounds)
            v[i, k] = 0.0 if abs(worth) < NEGLIGIBLE else worth
