"""The default scheme against high precision, the model's own equations, and a simulation."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

BASE = {"r": 0.05, "mu": 0.03, "sigma": 0.1, "lam": 0.1, "phi": 0.9, "cost": 1.0}


def check_against_high_precision(solve, exact, point):
    threshold = solve(**point).threshold[0]
    depths = np.array([0.003, 0.2, 3.0])
    if point["n_bar"] == math.inf:
        # The reference steps down one innovation at a time.
        depths = np.minimum(depths, -math.log(point["phi"]) * np.array([0.7, 3.3, 8.5]))
    p = threshold * np.exp(-depths)
    nudge = 2.0**-40
    expected, *values = exact(**point, p=[*p, *(p * (1 + nudge))])
    assert threshold == pytest.approx(expected, rel=3e-15, abs=0)
    # No method can do better than the rounding of p allows: hence the term in p v'(p).
    value, nudged = np.array(values[:3]), np.array(values[3:])
    scale = np.abs(value) + np.abs(nudged - value) / nudge
    error = np.abs(solve(**point, p=p).value[0] - value)
    assert (error <= 3e-14 * scale + 1e-250 * point["cost"]).all(), point


@pytest.mark.parametrize(
    ("levels", "count"), [(1, 20), (2, 20), (5, 20), (10, 10), (18, 3), (math.inf, 30)]
)
def test_wide_random_points_match_high_precision(solve, exact, wide_points, levels, count):
    points = wide_points(count, seed=count)
    for i in range(count):
        point = {name: column[i] for name, column in points.items()}
        check_against_high_precision(solve, exact, point | {"n": i % 3, "n_bar": i % 3 + levels})


@pytest.mark.parametrize("n_bar", [4, math.inf])
@pytest.mark.parametrize(
    "change",
    [
        {"sigma": 1e-3, "phi": 0.9999},
        {"sigma": 1e3},
        {"sigma": 1e-3, "mu": 0.0, "phi": 0.999},
        {"mu": 0.05 - 1e-15},
        {"mu": 0.05 - 1e-9, "lam": 30.0, "phi": 0.9999},
        {"mu": -100.0, "sigma": 3.0},
        {"lam": 1e-12},
        {"lam": 1e6, "phi": 1 - 1e-8},
        {"phi": 1e-20},
        {"r": 1e-12, "mu": -0.01},
        {"r": 0.05 / 365, "mu": 0.03 / 365, "sigma": 0.1 / 365**0.5, "lam": 0.1 / 365, "cost": 2e9},
    ],
    ids=str,
)
def test_extreme_points_match_high_precision(solve, exact, change, n_bar):
    check_against_high_precision(solve, exact, BASE | change | {"n": 0, "n_bar": n_bar})


@pytest.mark.parametrize("n_bar", [10, 40, math.inf])
@pytest.mark.parametrize(("time", "money"), [(-10, 30), (20, -20), (-300, 500), (300, -500)])
def test_other_units_of_time_and_money_change_no_digit(solve, wide_points, n_bar, time, money):
    points, p = wide_points(50, seed=4) | {"n_bar": n_bar}, np.array([1e-3, 0.05, 10.0])
    # Powers of two, so that the inputs are converted exactly.
    factors = {"r": time, "mu": time, "lam": time, "sigma": time // 2, "cost": money}
    converted = points | {name: points[name] * 2.0**power for name, power in factors.items()}
    before, after = solve(**points, p=p), solve(**converted, p=p * 2.0 ** (time + money))
    np.testing.assert_array_equal(after.threshold, before.threshold * 2.0 ** (time + money))
    assert_allclose(after.value / 2.0**money, before.value, rtol=0, atol=1e-150)


@pytest.mark.parametrize("change", [{"lam": 0.0}, {"phi": 1.0}, {"phi": 1.0, "lam": 1e4}], ids=str)
def test_without_cost_cuts_the_textbook_solution_returns(solve, change):
    h, p = 0.005, np.array([1e-100, 1e-5, 0.03, 0.057])
    beta = (h - 0.03 + math.sqrt((h - 0.03) ** 2 + 4 * h * 0.05)) / (2 * h)
    threshold = beta / (beta - 1) * 0.02
    solved = solve(**change, p=p)
    assert_allclose(solved.threshold, threshold, rtol=2e-15)
    assert_allclose(solved.value[0], (p / threshold) ** beta / (beta - 1), rtol=1e-12)


@pytest.mark.parametrize("sigma", [1e-20, 1e-200, 5e-324])
@pytest.mark.parametrize("n_bar", [10, math.inf])
def test_a_surely_rising_price_triggers_at_the_flow_cost(solve, sigma, n_bar):
    solved = solve(sigma=sigma, n_bar=n_bar, p=[0.058])
    assert_allclose(solved.threshold, 0.06, rtol=1e-15)
    # The firm invests when the price reaches 0.06, or at an innovation before then.
    wait = math.log(0.06 / 0.058) / 0.03
    early = 0.1 * (0.058 / 0.02 * -math.expm1(-0.12 * wait) / 0.12 + 6 * math.expm1(-0.15 * wait))
    assert_allclose(solved.value, early + math.exp(-0.15 * wait) * 2, rtol=1e-14)


@pytest.mark.parametrize(
    "change",
    [{}, {"lam": 20, "phi": 0.999}, {"lam": 365, "phi": 0.9999, "mu": -0.05, "sigma": 0.03}],
    ids=str,
)
def test_a_low_price_follows_the_power_law_to_full_relative_accuracy(solve, change):
    point = BASE | change
    threshold = solve(**point).threshold[0]
    p = threshold * np.array([1e-2, 1e-5, 1e-9])
    with mpmath.workdps(40):
        r, mu, sigma, lam, phi, _ = map(mpmath.mpf, point.values())

        def exponent(x):
            return sigma**2 / 2 * x * (x - 1) + mu * x - r + lam * (phi ** (1 - x) - 1)

        # The residue of the value's Laplace transform at its leading pole.
        d = mpmath.findroot(exponent, (1, 200), solver="illinois", maxsteps=500)
        size = (threshold / (d - 1) - (r + lam * (1 - phi)) / d) / mpmath.diff(exponent, d)
        expected = [float(size * (mpmath.mpf(price) / threshold) ** d) for price in p]
    assert_allclose(solve(**point, p=p).value[0], expected, rtol=2e-12, atol=1e-250)


def test_the_recursion_reaches_the_closed_form_after_thousands_of_levels(solve):
    n_bar = [500, 1500, 3500, math.inf]
    solved = solve(lam=20, phi=0.999, n_bar=n_bar, p=[0.06])
    for result in (solved.threshold, solved.value[:, 0]):
        gaps = 1 - result[:-1] / result[-1]
        assert gaps[0] > gaps[1] > 1e-10
        assert abs(gaps[2]) < 1e-13


@pytest.mark.parametrize("n_bar", [3, 30, 300, math.inf])
@pytest.mark.parametrize(
    "change", [{}, {"mu": -0.03, "sigma": 0.3}, {"lam": 5.0, "phi": 0.995}], ids=str
)
def test_the_value_solves_the_bellman_equation_and_pastes_smoothly(solve, change, n_bar):
    point = BASE | change | {"n_bar": n_bar}
    r, mu, sigma, lam = (point[name] for name in ("r", "mu", "sigma", "lam"))
    threshold, dx = solve(**point).threshold[0], 2e-4
    for p in threshold * np.array([0.05, 0.5, 0.85, 0.998]):
        v, after = solve(**point, n=[0, 1], p=p * np.exp(dx * np.arange(-2, 3))).value
        slope, bend = v @ [1, -8, 0, 8, -1] / (12 * dx), v @ [-1, 16, -30, 16, -1] / (12 * dx**2)
        drift = mu * slope + sigma**2 / 2 * (bend - slope) + lam * (after[2] - v[2])
        assert abs(r * v[2] - drift) < 1e-7
    p = threshold * (1 - np.array([1e-4, 2e-4]))
    premium = solve(**point, p=p).value[0] - (p / (r - mu) - 1)
    assert premium[0] > 0
    assert premium[1] / premium[0] == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("n_bar", [3, math.inf])
def test_simulated_firms_earn_the_value_and_lose_by_other_thresholds(solve, n_bar):
    r, mu, sigma, lam, phi, start = 0.1, 0.02, 0.25, 0.5, 0.8, 0.15
    point = {"r": r, "mu": mu, "sigma": sigma, "lam": lam, "phi": phi, "n_bar": n_bar}
    thresholds = solve(**point, n=np.arange(min(n_bar, 100) + 1)).threshold

    def payoffs(scale):
        """Exact paths: the time to reach a threshold, or else the price at the next innovation."""
        rng, firms, trend = np.random.default_rng(5), 400_000, mu - sigma**2 / 2
        price, earned, weight = np.full(firms, start), np.zeros(firms), 1.0
        firm = np.arange(firms)
        # Discounting kills firms at rate r. Up to the next event, the log price's highest point
        # and its fall from there are independent exponentials.
        spread = math.sqrt(trend**2 + 2 * sigma**2 * (r + lam))
        for n, threshold in enumerate(scale * thresholds):
            peak = price * np.exp(rng.exponential(sigma**2 / (spread - trend), len(firm)))
            invests = peak >= threshold
            paid = np.maximum(price, threshold) / (r - mu) - phi**n
            earned[firm[invests]] = weight * paid[invests]
            price = peak * np.exp(-rng.exponential(sigma**2 / (spread + trend), len(firm)))
            price, firm, weight = price[~invests], firm[~invests], weight * lam / (r + lam)
        return earned.mean(), earned.std() / math.sqrt(firms)

    mean, error = payoffs(1.0)
    assert abs(mean - solve(**point, p=[start]).value.item()) < 4 * error < 0.005
    for scale in (0.7, 1.4):
        assert payoffs(scale)[0] < mean - 4 * error
