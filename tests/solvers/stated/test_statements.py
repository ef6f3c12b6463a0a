"""What a statement may say, and what becomes of a mistake in it."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf
from scipy.optimize import brentq

import sweep
from sweep import Absorbing, Invalid, NotConverged, Reflecting

GEOMETRIC = {
    "state": (0, inf),
    "drift": lambda x: 0.02 * x,
    "volatility": lambda x: 0.2 * x,
    "discount": 0.05,
}
ROOT = math.sqrt(2.5)  # x to this power, or to minus it, is worth what it is expected to be.
BROWNIAN = {"state": (-inf, inf), "drift": 0, "volatility": 1}
STEERED = BROWNIAN | {"control": (-inf, inf), "drift": lambda u: u}


def solved(x=1.0, tol=None, **terms):
    return sweep.model(lambda: sweep.Bellman(**GEOMETRIC | terms))(x=x, tol=tol)


@pytest.mark.parametrize(
    "terms, words",
    [
        ({"flow": lambda x: x[:-1]}, "`flow` returned the shape"),
        ({"flow": lambda x: x[:, None]}, "`flow` returned the shape"),
        ({"flow": lambda x: None}, "it returned nothing"),
        ({"flow": lambda x: x + 0j}, "real numbers"),
        ({"flow": np.ones(3)}, "a number or a function"),
        ({"flow": np.nan}, "`flow` is NaN"),
        ({"flow": lambda x: np.log(x - 2)}, "`flow` is nan at x = 1"),
        ({"volatility": lambda x: np.sqrt(1000 - x)}, "`volatility` is nan at x = 1"),
        ({"flow": lambda x: math.log(x)}, "np.log"),
        ({"stopping": lambda x: max(1 - x, 0)}, "np.maximum"),
        ({"stopping": lambda x: np.max(1 - x, 0)}, "depends on the other x"),
        ({"flow": lambda x: np.add(x, 1, out=x)}, "must not change"),
        ({"flow": lambda x, u: u}, "has no `control`"),
        ({"control": (0, inf), "flow": lambda c: np.log(c)}, "Name its arguments from: x, u"),
        ({"control": (0, 2), "flow": lambda u: np.sqrt(1.5 - u)}, "`flow` is nan at u = 1"),
        ({"control": (0, 1), "flow": lambda x, t: x * np.exp(-t)}, "depend on the date"),
        ({"control": (1, 0)}, "`control` runs from 1 to 0"),
        ({"state": 0}, "must be an interval"),
        ({"left": "absorbing"}, "sweep.Absorbing"),
        ({"right": Reflecting()}, "that end of `state` is inf"),
        ({"volatility": 1, "flow": lambda x: x}, "can reach x = 0"),
        ({"volatility": 1, "terminal": lambda x: x, "horizon": 1}, "can reach x = 0"),
        ({"best_control": lambda dv: dv}, "needs `control`"),
        *(
            (
                STEERED
                | more
                | {"flow": lambda x, u: -x * x - u * u, "best_control": lambda dv: dv},
                "`best_control` gives",
            )
            for more in ({}, {"horizon": 1})
        ),
    ],
)
def test_a_slip_is_named(terms, words):
    with pytest.raises(ValueError, match=words):
        solved(**terms)


@pytest.mark.parametrize(
    "terms, words",
    [
        ({"flow": lambda x: x, "drift": lambda x: 0.06 * x}, "infinite"),
        ({"flow": lambda x: x, "drift": lambda x: 0.05 * x}, "infinite"),
        ({"flow": lambda x: -(x**-2.0)}, "as x goes to 0"),
        ({"stopping": lambda x: x - 1, "drift": lambda x: 0.051 * x}, "infinite"),
        ({"stopping": 0, "flow": lambda x: x - 1, "drift": lambda x: 0.06 * x}, "infinite"),
        (BROWNIAN | {"flow": np.exp}, "infinite"),
        (BROWNIAN | {"flow": -1, "discount": 0}, "nothing is discounted"),
        ({"flow": 1, "discount": -0.01}, "must not be negative"),
        (
            {"control": (0, inf), "drift": lambda x, u: 0.2 * x - u, "flow": lambda u: u**0.5},
            "infinite",
        ),
        (STEERED | {"flow": lambda x, u: -x * x - abs(u)}, "no control is best"),
        (STEERED | {"flow": lambda x, u: u * u - x * x}, "no control is best"),
        (
            {"control": (0, inf), "drift": lambda u: 1 - u, "flow": lambda u: u}
            | {"volatility": 1, "left": Absorbing()},
            "no control is best",
        ),
        ({"state": (2, 3)}, "no x lies in `state`"),
        ({"state": (1, 1)}, "empty"),
        ({"horizon": 0}, "above 0"),
    ],
)
def test_a_model_with_no_answer_is_invalid(terms, words):
    with pytest.raises(Invalid, match=words):
        solved(**terms)


def test_a_tol_beyond_rounding_is_not_converged():
    with pytest.raises(NotConverged, match="above tol"):
        solved(stopping=lambda x: 1 - x, tol=1e-15)


def test_growth_just_below_the_discount_rate_is_finite():
    found = solved(flow=lambda x: x, drift=lambda x: 0.04999 * x)
    assert found["value"] == pytest.approx(1e5, rel=1e-6)


@pytest.mark.parametrize(
    "flow",
    [
        lambda u, x: -x * x - u * u,
        lambda k, c: -k * k - c * c,
        lambda x, u, weight=1: -x * x - weight * u * u,
        functools.partial(lambda weight, x, u: -x * x - weight * u * u, 1),
    ],
)
def test_arguments_go_by_name_or_else_in_order(flow):
    found = solved(**STEERED, flow=flow, x=2)
    assert found["control"] == pytest.approx(0.05 - math.sqrt(4.0025), rel=1e-6)


def test_states_at_an_open_end_are_at_rest_and_those_outside_are_nan():
    assert solved(stopping=lambda x: 1 - x, x=[-1, 0, 0.5])["value"] == pytest.approx(
        [np.nan, 1, 0.5], nan_ok=True
    )
    assert solved(flow=lambda x: 1 + x**0.3, x=0)["value"] == pytest.approx(20, rel=1e-6)
    assert np.isnan(solved(flow=np.log, x=[0, 1])["value"]).tolist() == [True, False]


@pytest.mark.parametrize(
    "terms, value", [({"stopping": np.sqrt}, 2), ({"stopping": 0, "flow": 1}, 20)]
)
def test_there_is_no_threshold_if_it_always_or_never_pays_to_stop(terms, value):
    found = solved(**terms, x=4)
    assert (
        found["value"] == pytest.approx(value) and np.isnan([found["lower"], found["upper"]]).all()
    )


@pytest.mark.parametrize("horizon", [inf, 1.0])
def test_a_short_stretch_on_which_it_pays_to_wait_is_found(horizon):
    found = solved(
        **BROWNIAN, flow=lambda x: 0.01 - (x - 1.37) ** 2, stopping=0, horizon=horizon, x=3
    )
    half = 0.1 * math.sqrt(3)  # But for discounting, which has little time to act.
    assert [found["lower"], found["upper"]] == pytest.approx([1.37 - half, 1.37 + half], abs=1e-4)


def test_it_may_wait_on_both_sides_of_one_state_at_which_it_stops():
    found = solved(**BROWNIAN, stopping=lambda x: np.maximum(1 - abs(x), 0), x=[-2, 0, 0.5])
    assert found["value"] == pytest.approx(np.exp(-math.sqrt(0.1) * np.array([2, 0, 0.5])))
    assert np.isnan([found["lower"], found["upper"]]).all()


def test_it_may_stop_on_intervals_without_end():
    rate = math.sqrt(0.1)
    edge = brentq(lambda b: math.tan(b) - rate * math.tanh(rate * (math.pi - b)), 0, 1)
    value = math.cos(edge) * math.cosh(rate * (math.pi - 1)) / math.cosh(rate * (math.pi - edge))
    found = solved(**BROWNIAN, stopping=np.cos, x=[0, 1, 1 + 2 * math.pi])
    assert found["value"] == pytest.approx([1, value, value], rel=1e-6)


def test_with_no_discounting_a_belief_gains_nothing_from_the_ends_that_it_never_reaches():
    terms = {"state": (0, 1), "drift": 0, "volatility": lambda x: x * (1 - x), "discount": 0}
    assert solved(**terms, stopping=lambda x: x * (2 - x), x=0.5)["value"] == pytest.approx(0.75)


def test_it_stops_at_a_jump_in_the_payoff():
    found = solved(stopping=lambda x: 1.0 * (x >= 2))
    assert [*found["value"], found["upper"]] == pytest.approx([0.5**ROOT, 2], rel=1e-6)


def test_it_stops_just_before_it_would_be_absorbed():
    found = solved(state=(0.8, inf), left=Absorbing(), stopping=lambda x: np.maximum(1 - x, 0))
    assert found["value"] == pytest.approx(0.2 * 0.8**ROOT, rel=1e-6) and np.isnan(found["lower"])


def test_the_control_is_nan_where_it_has_stopped_or_where_controls_tie():
    tied = solved(**STEERED | {"control": (-1, 1)}, flow=lambda x: -x * x, x=[-1, 0, 1])
    assert tied["control"] == pytest.approx([1, np.nan, -1], nan_ok=True)
    stopped = solved(**STEERED, flow=lambda x, u: x - u * u, stopping=0, discount=1, x=[-9, 9])
    assert stopped["control"] == pytest.approx([np.nan, 0.5], rel=1e-4, nan_ok=True)


def test_the_discount_rate_and_the_limits_may_depend_on_the_control_and_the_state():
    # A prize x arrives at the rate u, so u = x - V and 0.05 V = u^2 / 2, unless u is capped.
    terms = {"drift": 0, "volatility": 0, "flow": lambda x, u: u * x - u * u / 2}
    found = solved(**terms, control=(0, lambda x: x / 2), discount=lambda u: 0.05 + u, x=[0.1, 2])
    assert found["control"] == pytest.approx([0.05, math.sqrt(0.2025) - 0.05], rel=1e-6)


@given(st.floats(-9, 9), st.floats(-9, 9), st.booleans())
@settings(max_examples=25, deadline=None, derandomize=True)
def test_units_and_direction_do_not_matter(state_unit, money_unit, is_mirrored):
    size, money = (-1) ** is_mirrored * 10**state_unit, 10**money_unit
    state = (-inf, 0) if is_mirrored else (0, inf)
    found = solved(state=state, stopping=lambda x: money * (1 - x / size), x=size)
    threshold = ROOT / (1 + ROOT)
    assert found["upper" if is_mirrored else "lower"] / size == pytest.approx(threshold, rel=1e-6)
    assert found["value"] / money == pytest.approx((1 - threshold) * threshold**ROOT, rel=1e-6)


def test_simulating_the_policy_returns_the_value():
    """A model with no closed form: a capped control, a kinked flow and a threshold."""
    flow = lambda x, u: np.minimum(x, 1) - u**2  # noqa: E731
    grid, rng, step = np.linspace(-3, 5, 321), np.random.default_rng(0), 0.01
    terms = STEERED | {"control": (0, 0.3), "drift": lambda x, u: u - 0.5 * x, "discount": 0.5}
    found = solved(**terms, flow=flow, stopping=0, x=grid)
    x, earned, policy = np.full(20_000, 0.5), 0.0, np.nan_to_num(found["control"])
    weight = np.ones(len(x))
    for _ in range(1000):
        u = np.interp(x, grid, policy)
        earned += weight * flow(x, u) * step
        x = x + (u - 0.5 * x) * step + math.sqrt(step) * rng.standard_normal(len(x))
        weight *= math.exp(-0.5 * step) * (x > found["lower"])
    assert np.mean(earned) == pytest.approx(np.interp(0.5, grid, found["value"]), abs=0.02)


def test_names_that_the_solver_adds_are_refused():
    with pytest.raises(ValueError, match='"x" needs another name'):
        sweep.model(lambda x=1: None)
    with pytest.raises(ValueError, match="must return sweep.Model"):  # noqa: RUF043
        sweep.model(lambda: None)()


def test_an_open_end_is_right_however_far_off_the_other_states_are():
    assert solved(flow=lambda x: x - 1, stopping=0, x=[0, 1e9])["value"][0] == 0
    found = solved(flow=2, terminal=lambda x: 1 - x, horizon=3, x=0)
    assert found["value"] == pytest.approx(40 - 39 * math.exp(-0.15))
    with pytest.raises(NotConverged, match="too large"):
        solved(flow=1, x=1e270)


@pytest.mark.parametrize("end, lower", [(Reflecting(1), 2.9), (Absorbing(0.05), 2.9)])
def test_a_short_wait_beside_an_end_that_pays_is_found(end, lower):
    terms = {"state": (0, 3), "left": Absorbing(), "right": end, "discount": 0}
    found = solved(**BROWNIAN | terms, flow=-5, stopping=0, x=2.95)
    assert [found["lower"], *found["value"]] == pytest.approx([lower, 5 * 0.05**2], rel=1e-6)


@pytest.mark.parametrize("discount", [0.005, 0.05, 1.0])
def test_a_belief_is_followed_close_to_both_its_ends(discount):
    x = np.array([1e-4, 0.5, 0.9999, 1])
    terms = {"state": (0, 1), "drift": 0, "volatility": lambda x: x * (1 - x), "flow": lambda x: x}
    assert solved(**terms, discount=discount, x=x)["value"] == pytest.approx(x / discount, rel=1e-6)


def test_a_russian_option_is_found_from_its_reflecting_end():
    """Shepp and Shiryaev's: V is a sum of two powers, flat at 1 and tangent to x above."""
    high, low = np.roots([0.045, -0.095, -0.05])
    upper = (high * (low - 1) / (low * (high - 1))) ** (1 / (high - low))
    value = upper * (high - low) / (high * upper**low - low * upper**high)
    terms = {"state": (1, inf), "drift": lambda x: -0.05 * x, "volatility": lambda x: 0.3 * x}
    found = solved(**terms, stopping=lambda x: x, left=Reflecting())
    assert [found["upper"], *found["value"]] == pytest.approx([upper, value], rel=1e-6)


def test_a_thin_layer_at_a_reflecting_end_is_seen_with_a_horizon():
    terms = {"drift": 1, "volatility": 0.05, "discount": 0, "horizon": 1, "left": Reflecting()}
    found = solved(**terms, terminal=lambda x: x, x=0)
    assert found["value"] == pytest.approx(1 + 0.05**2 / 2, rel=1e-5)


def test_a_terminal_payoff_needs_a_horizon():
    with pytest.raises(ValueError, match="`terminal` needs `horizon`"):
        solved(terminal=lambda x: x)


LEARNING = {"state": (0, 1), "drift": 0, "volatility": lambda x, u: np.sqrt(u) * x * (1 - x)}


def test_a_control_may_rest_the_state_for_good():
    terms = {"control": (0, 1), "flow": lambda x, u: (1 - u) / 2 + u * x, "discount": 1}
    found = solved(**LEARNING, **terms, x=[0.3, 0.5])
    # It learns above 1/3, where V = x + (1 - x)² / (8 x).
    assert found["value"] == pytest.approx([0.5, 0.5625], rel=1e-6)
    assert found["control"].tolist() == [0, 1]


def test_noise_that_must_be_bought_is_found_though_none_is_cheapest():
    """Moscarini and Smith's experiments: u = 0.1 throughout, so V'' = 0.4 / (x (1 - x))^2."""
    lower = brentq(lambda x: 0.4 * (2 * math.log(x / (1 - x)) + 1 / (1 - x) - 1 / x) + 1, 0.1, 0.5)
    terms = {"control": (0, inf), "flow": lambda u: -0.01 - u * u, "discount": 0}
    found = solved(**LEARNING | terms, stopping=lambda x: np.maximum(x, 1 - x), x=0.5)
    assert [found["lower"], *found["control"]] == pytest.approx([lower, 0.1], rel=1e-6)


@pytest.mark.parametrize("width, x", [(0.01, 0.0), (0.03, -3.0), (1e-4, 1.00003)])
def test_a_narrow_stretch_of_flow_is_not_passed_over(width, x):
    rate = math.sqrt(0.1)
    beyond = np.array([1 + width, 1]) - x
    truth = -np.diff(np.sign(beyond) * -np.expm1(-rate * np.abs(beyond))) / 0.1
    found = solved(**BROWNIAN, flow=lambda x: 1.0 * ((x > 1) & (x < 1 + width)), x=x, tol=1e-2)
    assert abs(found["value"] - truth) <= found["value_error"] <= 0.01 * truth
