"""Simulated paths against the solver's own numbers, and the figure of a solution."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import expon

import sweep
from sweep import Absorbing, Action, Event, Mode, Model, Reflecting, Singular, State

OWN = Path(__file__).parents[3] / "specs" / "own"
slow = pytest.mark.slow


def shipped(name, function=None):
    return runpy.run_path(str(OWN / f"{name}.py"))[function or name]


def assert_mean(sample, expected, bias=2e-3):
    error = sample.std("path") / np.sqrt(sample.sizes["path"])
    assert (abs(sample.mean("path") - expected) <= 4 * error + bias * np.abs(expected)).all()


@pytest.mark.parametrize(
    ("name", "output", "states", "duration"),
    [
        ("dividends", "value", {"x": [0, 0.3, 2]}, 2),
        pytest.param("entry_exit", "value_idle", {"x": [1.7, 2]}, 4, marks=slow),
        pytest.param("two_projects", "value", {"x": [1, 2, 2.9]}, 5, marks=slow),
        pytest.param("regime_put", "value1", {"x": 0.6}, 2, marks=slow),
        pytest.param("kou_put", "value", {"x": 70}, 1, marks=slow),
        pytest.param("bcw", "value", {"x": [0.01, 0.2]}, 1, marks=slow),
        pytest.param("merton", "value", {"x": 1}, 5, marks=slow),
        pytest.param("investment", "value", {"p": 0.06}, 10, marks=slow),
    ],
)
def test_paths_pay_the_value_on_average(name, output, states, duration):
    solution = shipped(name)(**states)
    paths = solution.simulate(duration, paths=2000, step=duration / 200, seed=0)
    assert_mean(paths["payoff"] + paths["continuation"], solution[output])


@pytest.mark.parametrize("drift", [-0.3, pytest.param(0.3, marks=slow)])
def test_ends_and_final_events_pay_what_they_should(drift):
    state = State(0, 1, drift=drift, volatility=0.5, left=Absorbing(2), right=Reflecting(3))
    solution = sweep.model(lambda: Model(x=state, discount=0.1, fail=Event(0.2, -1)))(x=[0.2, 1])
    paths = solution.simulate(2, paths=2000, step=0.01, seed=0)
    assert_mean(paths["payoff"] + paths["continuation"], solution["value"])
    assert ((paths["left"] + paths["fail"] == 1) == paths["x"].isnull()).all()


@slow
def test_a_jump_past_an_end_is_ruin_but_to_be_at_that_end_is_not():
    state, loss = State(0, drift=2, left=Absorbing()), Event(1, move=lambda x, y: x - y, y=expon())
    insurer = sweep.model(lambda: Model(x=state, discount=0.05, loss=loss, pay=Singular("down", 1)))
    solution = insurer(x=[0, 1, 9])
    paths = solution.simulate(2, paths=2000, step=0.01, seed=0)
    assert_mean(paths["payoff"] + paths["continuation"], solution["value"])


def test_a_threshold_is_hit_as_often_as_the_solver_says_even_with_long_steps():
    solution = shipped("capacity")(x=[0.01, 0.015, 0.03])
    paths = solution.simulate(10, paths=4000, step=1, seed=0)
    assert_mean(paths["invest_time"].notnull(), solution["prob_within"], bias=0)


@slow
def test_the_long_run_frequency_and_variance_are_the_solvers():
    solution = shipped("menu_cost")(x=0)
    paths = solution.simulate(25, paths=400, step=0.01, seed=0).sel(time=slice(5, None))
    assert_mean((paths["reset"][..., -1] - paths["reset"][..., 0]) / 20, solution["frequency"])
    assert_mean(((paths["x"] - solution["mean"]) ** 2).mean("time"), solution["variance"])


@slow
def test_a_singular_control_is_used_as_much_as_the_solver_says():
    @sweep.model
    def stock():
        buy, sell = Singular("up", -0.2), Singular("down", -0.1)
        state, outputs = State(drift=-0.1, volatility=0.5), {"bought": buy.frequency()}
        return Model(
            x=state, discount=0.1, flow=lambda x: -(x**2), buy=buy, sell=sell, outputs=outputs
        )

    solution = stock(x=[-2, 2])
    paths = solution.simulate(12, paths=500, step=0.01, seed=0)
    assert_mean(paths["payoff"] + paths["continuation"], solution["value"])
    assert_mean(paths["buy"].sel(time=[2, 12]).diff("time")[..., 0] / 10, solution["bought"])


@slow
def test_paths_lead_apart_at_a_skiba_point():
    solution = shipped("lake")(x=[0.81, 0.83])
    paths = solution.simulate(100)
    clean, turbid = paths["x"][:, 0, -1]
    assert clean < 0.5 and turbid > 1.2
    assert_mean(paths["payoff"] + paths["continuation"], solution["value"], bias=1e-3)


def test_an_action_that_is_taken_everywhere_is_taken_at_once():
    modes = {"old": Mode(renew=Action(-1, to="new")), "new": Mode(flow=1)}
    solution = sweep.model(lambda: Model(x=State(volatility=1), discount=0.1, modes=modes))()
    paths = solution.simulate(1, step=0.1)
    assert (paths["mode"] == "new").all() and paths["renew_time"].item() == 0
    assert (paths["payoff"] + paths["continuation"]).item() == pytest.approx(9, rel=1e-5)
    assert solution.simulate(1, step=1, mode="new")["renew_time"].isnull()


def test_a_seed_repeats_the_paths_and_bad_arguments_are_named():
    solution = shipped("invest")()
    first, second = (solution.simulate(1, step=0.1, seed=3) for _ in range(2))
    assert first.identical(second)
    for name, bad in {"step": 0, "paths": 1.5, "mode": "idle"}.items():
        with pytest.raises(ValueError, match=f"`{name}`"):
            solution.simulate(1, **{name: bad})
    with pytest.raises(ValueError, match="`between`"):
        solution.plot((2, 1))


def test_a_solution_pickles_as_a_plain_dict():
    solution = shipped("invest")()
    copy = pickle.loads(pickle.dumps(solution))
    assert type(copy) is dict and repr(copy) == repr(solution)


@pytest.mark.parametrize(
    ("name", "x", "labels"),
    [
        ("two_projects", 1, ["wait", "small", "wait", "large"]),
        pytest.param("entry_exit", 1, ["wait", "enter", "exit", "wait"], marks=slow),
        pytest.param("bcw", 0.05, ["wait", "pay", "issue"], marks=slow),
        pytest.param("lake", [0.5, 1], ["wait", "wait", "Skiba point"], marks=slow),
    ],
)
def test_the_figure_names_each_region(name, x, labels):
    figure = shipped(name)(x=x).plot()
    assert [text for each in figure.axes[-1].texts if (text := each.get_text().strip())] == labels


@slow
def test_with_a_horizon_the_start_is_drawn_and_paths_end_there():
    solution = shipped("american_put", "put")(x=100)
    assert solution.plot()._repr_png_().startswith(b"\x89PNG")
    paths = solution.simulate(1, paths=4000, step=0.01, seed=0)
    assert_mean(paths["payoff"], solution["value"])
    assert not paths["continuation"].any()
    with pytest.raises(ValueError, match="ends at its horizon"):
        solution.simulate(1.5)
