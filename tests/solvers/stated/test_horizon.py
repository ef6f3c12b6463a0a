"""Models with a horizon: values, claims and paths, against answers found by other means."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy import inf
from scipy import integrate, stats
from scipy.special import ndtr

import sweep
from sweep import Absorbing, Action, Claim, Control, Event, Mode, Model, Singular, State

BENCHMARKS = str(Path(__file__).parents[3] / "benchmarks")
sys.path.append(BENCHMARKS)
known, horizon = map(importlib.import_module, ("stated_known", "stated_horizon"))
sys.path.remove(BENCHMARKS)

slow = pytest.mark.slow
BROWNIAN, PRICE = State(volatility=1), horizon.geometric(0.05, 0.3)
COSTLY = (
    "regimes",
    "jumps",
    "merton",
    "consumption",
    "regulator",
    "impulse",
    "follower",
    "switching",
)


def solved(at, tol=None, **parts):
    return sweep.model(lambda: Model(**{"x": BROWNIAN, "discount": 0, "horizon": 1} | parts))(
        x=at, tol=tol
    )


def assert_right(found, name, truth):
    miss = np.abs(found[name] - truth)
    assert (miss <= 1e-4 * np.abs(truth)).all() and (miss <= found[f"{name}_error"] + 1e-9).all()


def assert_mean(sample, expected, bias=3e-3):
    error = sample.std("path") / np.sqrt(sample.sizes["path"])
    assert (abs(sample.mean("path") - expected) <= 4 * error + bias * np.abs(expected)).all()


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(each, marks=[slow] * any(word in each.__name__ for word in COSTLY))
        for each in horizon.FAMILIES
    ],
    ids=lambda each: each.__name__,
)
def test_a_random_point_is_within_tol_and_its_error(family):
    case = family(np.random.default_rng(3 if "regulator" in family.__name__ else 0))
    miss = known.miss(case, case.solver(**case.arguments))
    assert miss.of_tol <= 1 and miss.of_estimate <= 3


def test_an_action_in_the_last_instant_is_paid_once():
    modes = {"held": Mode(sell=Action(lambda x: x, to="sold")), "sold": Mode()}
    found = solved(1, x=horizon.geometric(0.05, 0.3), modes=modes, start="held")
    assert_right(found, "value", np.exp(0.05))


@pytest.mark.parametrize(
    ("flow", "total"),
    [
        (lambda t: 1e4 * ((t > 0.33371) & (t < 0.33381)), 1),
        (lambda t: 1e5 * (t < 1e-5), 1),
        (lambda t: np.abs(t - 0.3), 0.29),
        (lambda t: 1 + stats.norm.pdf(t, 0.37, 0.002), 2),
        (lambda t: (1 - t) ** -0.5, 2),
    ],
    ids=["window", "first moment", "kink", "bump", "no bound"],
)
def test_a_flow_is_summed_however_it_changes_with_the_date(flow, total):
    assert_right(solved(0, flow=flow), "value", total)


def test_an_option_with_single_dates_is_exercised_on_those_alone():
    def european(x, time):
        z = (np.log(x) + 0.005 * time) / (0.3 * np.sqrt(time))
        return np.exp(-0.05 * time) * ndtr(-z) - x * ndtr(-z - 0.3 * np.sqrt(time))

    def at_half_time(z):
        x = np.exp(0.0025 + 0.3 * np.sqrt(0.5) * z)
        return max(1 - x, european(x, 0.5)) * stats.norm.pdf(z) * np.exp(-0.025)

    exercise = Action(lambda x, t: np.where(t % 0.5 == 0, 1 - x, -1))
    found = solved([0.6, 1], x=PRICE, discount=0.05, exercise=exercise)
    assert_right(found, "value", [0.4, integrate.quad(at_half_time, -9, 9, limit=200)[0]])
    paths = found.simulate(1, paths=3000, step=0.3, seed=0)
    assert set(np.unique(paths["exercise_time"].fillna(1))) == {0, 0.5, 1}
    assert_mean(paths["payoff"], found["value"])


def test_noise_that_starts_later_is_given_room():
    found = solved(0, x=State(volatility=lambda t: 1.0 * (t > 0.5)), terminal=np.abs)
    assert_right(found, "value", np.pi**-0.5)


def test_a_narrow_peak_of_a_control_that_every_grid_misses_is_caught():
    def solve(low, high):
        peak = lambda u: 0.1 * u + np.exp(-(((u - 0.41) / 0.003) ** 2))  # noqa: E731
        return solved(0, u=Control(low, high), flow=peak)

    with pytest.raises(sweep.NotConverged, match=r"misses the best `u`.* 0\.41.* beats 1\."):
        solve(0, 1)
    assert_right(solve(0.39, 0.44), "value", 1.041 + 0.1**2 * 0.003**2 / 4)


def test_a_spike_that_moves_between_the_nodes_is_caught():
    """It is not there at the start, and without the check every grid gives 1."""

    def flow(x, t):
        return 1 + 100 * t * np.exp(-(((x - 0.64 - 1e-3 * t) / 0.002) ** 2) / 2)

    def mean_flow(t):
        spike = stats.norm.pdf(0.64 + 1e-3 * t, 0, np.hypot(np.sqrt(t), 0.002))
        return 1 + 100 * t * 0.002 * np.sqrt(2 * np.pi) * spike

    assert_right(solved(0, flow=flow), "value", integrate.quad(mean_flow, 0, 1)[0])


def test_an_event_has_its_chance_and_its_time_up_to_the_horizon():
    fail = Event(lambda t: 2 * t)
    outputs = {"ever": fail.probability(), "soon": fail.probability(0.5)}
    found = solved(0, fail=fail, outputs=outputs | {"life": fail.expected_time()})
    assert_right(found, "ever", 1 - np.exp(-1))
    assert_right(found, "soon", 1 - np.exp(-0.25))
    assert_right(found, "life", np.sqrt(np.pi) * (ndtr(np.sqrt(2)) - 0.5))


def test_what_another_ending_forestalls_takes_until_the_horizon():
    win = Event(1)
    found = solved(0, win=win, lose=Event(2), outputs={"wait": win.expected_time()})
    assert_right(found, "wait", 1 - (2 + np.exp(-3)) / 9)


def test_exercise_in_the_last_instant_counts():
    call = Action(lambda x: x - 1)
    found = solved([1, 1.2], x=PRICE, discount=0.05, call=call, outputs={"p": call.probability()})
    assert_right(found, "p", ndtr((np.log([1, 1.2]) + 0.005) / 0.3))


def _dividends():
    cash = State(0, inf, drift=0.3, volatility=0.5, left=Absorbing())
    return {"x": cash, "pay": Singular("down", 1), "other": Claim(1, left=2, pay=0.5)}


def _menu_cost():
    reset = Action(-0.2, move=Control())
    parts = {"x": State(drift=0.1, volatility=0.3), "flow": lambda x: -(x**2), "reset": reset}
    other = Claim(reset=lambda x, target: abs(x - target))
    return parts | {"other": other, "outputs": {"upper": reset.threshold("above")}}


def _entry():
    modes = {
        "idle": Mode(enter=Action(-1, to="active")),
        "active": Mode(flow=lambda x: x, exit=Action(-0.3, to="idle")),
    }
    return {"x": BROWNIAN, "modes": modes, "start": "idle", "other": Claim({"active": 1})}


def _bang_bang():
    parts = {"x": State(drift=lambda u: u - 0.3, volatility=0.5), "u": Control(0, 1)}
    return parts | {"flow": lambda x, u: -(x**2) - u, "other": Claim(lambda u: u)}


@pytest.mark.parametrize(
    "parts",
    [
        _dividends,
        _bang_bang,
        pytest.param(_menu_cost, marks=slow),
        pytest.param(_entry, marks=slow),
    ],
)
def test_a_claim_with_a_far_horizon_is_the_one_with_none(parts):
    far, endless = (
        solved(0.2, None, discount=0.2, horizon=each, **parts()) for each in (100, None)
    )
    assert far["other"] == pytest.approx(endless["other"], rel=1e-4)
    assert abs(far["other"] - endless["other"]) <= 3 * far["other_error"] + endless["other_error"]


def test_paths_exercise_as_often_and_as_soon_as_the_solver_says():
    put = Action(lambda x: 1 - x)
    outputs = {"ever": put.probability(), "soon": put.probability(0.5), "wait": put.expected_time()}
    found = solved([0.8, 1], x=PRICE, discount=0.05, put=put, outputs=outputs)
    times = found.simulate(1, paths=6000, step=0.01, seed=0)["put_time"]
    assert_mean(times.notnull(), found["ever"])
    assert_mean(times <= 0.5, found["soon"])
    assert_mean(times.fillna(1), found["wait"], bias=0.015)


@slow
@pytest.mark.parametrize("parts", [_dividends, _menu_cost, _entry, _bang_bang])
def test_paths_pay_the_value_on_average(parts):
    found = solved(0.2, 1e-3, discount=0.2, horizon=3, **parts() | {"other": Claim()})
    for duration in (1.5, 3):
        paths = found.simulate(duration, paths=2000, step=0.01, seed=0)
        assert_mean(paths["payoff"] + paths["continuation"], found["value"], bias=0.01)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"outputs": {"m": BROWNIAN.mean()}},
            '"m" is a long-run mean, which needs a model with no',
        ),
        ({"debt": Claim(terminal=1), "horizon": None}, "`terminal` of `debt` needs `horizon`"),
        ({"debt": Claim(stop=1)}, "paid on `stop`, which is no action"),
        ({"debt": Claim(terminal={"idle": 1})}, "names the mode 'idle'"),
    ],
)
def test_a_mistake_is_named(parts, message):
    with pytest.raises(ValueError, match=message):
        solved(0, **parts)
