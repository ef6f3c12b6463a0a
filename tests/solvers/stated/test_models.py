"""Models with modes, events, actions and implied outputs, against answers found by other means."""
# ruff: noqa: E501

import importlib
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf
from scipy import integrate, optimize

import sweep
from sweep import Action, Claim, Control, Event, Invalid, Mode, Model, Singular, State

BENCHMARKS = str(Path(__file__).parents[3] / "benchmarks")
sys.path.append(BENCHMARKS)
MODULES = ("stated_known", "stated_kinds", "stated_held_out", "stated_random")
known, kinds, others, random_models = map(importlib.import_module, MODULES)
sys.path.remove(BENCHMARKS)

FAMILIES = (*known.FAMILIES, *kinds.FAMILIES, others.reinsurance, others.inventory)
COSTLY = {known.lake, known.bellman_lake, kinds.put_with_jumps, kinds.entry_for_long}

# Each by two independent methods, to nine digits.
AT_BASE = {
    "entry_exit": (1, "enter 1.82775088 exit 0.594970049 value_idle 12.44138 value_active 13.3845048"),
    "two_projects": (3, "threshold1 1.58045014 threshold2 2.60128065 threshold3 3.41217629 value 2.10209135"),
    "regime_put": (1, "threshold1 0.489941741 threshold2 0.601305429 value1 0.22736185 value2 0.204941733"),
    "kou_put": (100, "threshold 60.3313572 value 19.8341895"),
    "dividends": (0.2, "barrier 0.523628884 issue 0.322262625 value 2.65758213"),
    "menu_cost": (0.05, "lower -0.106448564 upper 0.11611529 target 0.00850438282 frequency 0.832153448 mean -6.49211594e-05 variance 0.00205125562"),
    "bcw": (0.05, "barrier 0.192592482 issue 0.0626446922 value 1.21088943 investment 0.042428809"),
    "capacity": (0.01, "threshold 0.0175887234 size 7.72581563 prob_within 0.587065386 prob_ever 1 expected_time 10.2667798"),
    "merton": (1, "value -9915.68185 consumption 0.0369444444 share 0.416666667"),
    "leland": (100, "default 36.1111111 equity 48.1878001 debt 74.8210305"),
    "lake": (0.76, "value -75.99728075 control 0.0908733018"),
}  # fmt: skip


def solved(model, x=1.0, **settings):
    return sweep.model(lambda: model)(x=x, **settings)


def geometric(mu=0.02, sigma=0.2):
    return State(0, inf, drift=lambda x: mu * x, volatility=lambda x: sigma * x)


def shipped(file, name=None):
    return sys.modules["bellman_known"].example(file, name or file)


def misses(family, seeds):
    cases = [family(np.random.default_rng(seed)) for seed in seeds]
    return np.array([known.miss(each, each.solver(**each.arguments))[:2] for each in cases])


@pytest.mark.parametrize("name", AT_BASE)
def test_a_shipped_model_gives_its_reference_values(name):
    x, words = AT_BASE[name]
    found, words = shipped(name)(x=x), words.split()
    for output, truth in zip(words[::2], map(float, words[1::2]), strict=True):
        tol = 1e-4 if output == "prob_within" else 1e-6
        assert found[output] == pytest.approx(truth, rel=tol), output


def test_the_first_paper_and_its_variant_give_their_thresholds():
    assert shipped("investment")(n_bar=3)["threshold"] == pytest.approx(0.06762701, abs=1e-8)
    assert shipped("investment", "spurred")()["threshold"] == pytest.approx(0.06866459, abs=1e-8)


@pytest.mark.parametrize(
    "family", [each for each in FAMILIES if each not in COSTLY], ids=lambda each: each.__name__
)
def test_a_random_point_is_within_tol_and_its_error_is_honest(family):
    assert (misses(family, [0]) <= [1, 3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=lambda each: each.__name__)
def test_more_random_points_are_too(family):
    assert (misses(family, [1] if family in COSTLY else [1, 2, 3]) <= [1, 3]).all()


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (known.merton, 40013),
        (known.entry_exit, 40060),
        (known.merton, 40004),
        (known.leland, 60081),
    ],
    ids=["control", "modes", "halving", "claim"],
)
def test_growth_may_be_near_the_discount_rate(family, seed):
    assert (misses(family, [seed]) <= 1).all()


@pytest.mark.slow
def test_a_state_may_lie_where_a_branch_all_but_ends():
    assert (misses(known.lake, [60047]) <= 1).all()


@pytest.mark.slow
def test_a_policy_that_stalls_where_it_should_turn_back_is_not_taken_for_the_best():
    given, x = (
        {"b": 0.4562235, "c": 1.2105097, "rho": 0.1880533},
        np.array([0.226254, 0.4508561, 0.9050161]),
    )
    truth = sys.modules["stated_truths"].lake(x, **given)
    assert shipped("lake")(**given, x=x)["value"] == pytest.approx(truth["value"], rel=1e-6)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (known.dividends, 70070),
        (known.dividends, 90006),
        (known.menu_cost, 90024),
        (known.sequential_test, 90068),
    ],
    ids=["a flat peak", "a thin reserve", "a narrow band", "a belief near 1"],
)
def test_rounding_leaves_a_result_within_tol(family, seed):
    assert (misses(family, [seed]) <= 1).all()


def test_learning_that_stops_too_soon_fails_the_check(monkeypatch):
    monkeypatch.setattr("sweep.stated.layout.switches_of", lambda *_: {})
    monkeypatch.setattr("sweep.stated.attempts._SPACINGS", (0.125,))
    with pytest.raises(sweep.NotConverged, match="where it switches the noise off"):
        misses(kinds.bandit, [60011])


# Seeds and parts of random models, by what they show.
IN_TWO_CHARTS = {
    "a_push_away_from_waiting": (21, "push reset stop"),
    "waiting_where_a_push_meets_a_stop": (92, "push stop jump"),
    "a_push_that_ties_with_a_switch": (15, "steer push switch"),
    "a_move_that_ties_with_a_switch": (349, "kink switch reset"),
    "costs_lost_in_rounding_far_out": (19, "regimes switch"),
    "a_switch_at_the_end_of_a_mesh": (187, "switch"),
    "a_barrier_with_controlled_noise": (531, "risk bounded push"),
    "the_same_with_an_absorbing_end": (531, "risk bounded push absorbing"),
    "a_target_at_a_symmetric_peak": (561, "claim reset"),
    "a_control_that_crosses_its_range_quickly": (308, "kink regimes bounded"),
    "a_threshold_at_a_joint_of_another_mesh": (5658, "switch regimes"),
    "a_target_at_an_absorbing_end": (5257, "reset claim absorbing"),
    "no_cost_is_escaped_undiscounted": (5368, "stop reset undiscounted"),
    "a_barrier_at_a_jump_in_the_flow": (3218, "push regimes ragged"),
    "a_drift_off_through_regimes": (3109, "regimes odds"),
    "switches_at_an_absorbing_end": (2266, "switch bounded absorbing"),
    "a_layer_at_a_reflecting_end": (2221, "hazard push steer reflecting"),
}


def disagreement(seed, parts=None):
    drawn, chart, z = random_models.draw(seed)
    charts = random_models.Chart(0), chart
    found = [random_models.solved(seed, parts or drawn, each, z) for each in charts]
    return random_models.disagreement(*found)[0]


@pytest.mark.parametrize("name", IN_TWO_CHARTS)
def test_the_coordinate_in_which_a_model_is_stated_does_not_matter(name):
    seed, parts = IN_TWO_CHARTS[name]
    assert disagreement(seed, parts.split()) <= 1


@pytest.mark.slow
def test_nor_does_it_for_models_drawn_at_random():
    assert max(map(disagreement, range(100, 112))) <= 1


@pytest.mark.parametrize("x", [0.41, 0.8])
def test_a_steady_state_that_is_barely_better_is_found_from_any_state(x):
    r, delta, most, price = 0.088764, 0.374185, 1.091161, 1.1442

    def output(k):
        return k**2 / (1 + k**2)

    def path_value(k, u, time):
        def flow(t):
            capital = u / delta + (k - u / delta) * math.exp(-delta * t)
            return math.exp(-r * t) * (output(capital) - price * u)

        return integrate.quad(flow, 0, time, epsabs=1e-13, limit=200)[0]

    steady = optimize.brentq(
        lambda k: 2 * k / (1 + k**2) ** 2 - price * (r + delta), 0.6, 2, xtol=1e-14
    )

    def growing(k):
        time = math.log((k - most / delta) / (steady - most / delta)) / delta
        return (
            path_value(k, most, time)
            + math.exp(-r * time) * (output(steady) - price * delta * steady) / r
        )

    state = State(0, inf, drift=lambda x, u: u - delta * x)
    parts = {"u": Control(0, most), "flow": lambda x, u: output(x) - price * u, "discount": r}
    model = Model(x=state, outputs={"skiba": state.skiba()}, **parts)
    truth = max(growing(x), path_value(x, 0, 60))
    assert solved(model, x, outputs=["value"])["value"] == pytest.approx(truth, rel=1e-6)
    skiba = optimize.brentq(lambda k: growing(k) - path_value(k, 0, 60), 0.1, 0.9)
    assert solved(model, x)["skiba"] == pytest.approx(skiba, rel=1e-6)


def test_a_chain_of_switches_in_both_directions_is_a_sum_of_single_ones():
    def ladder(sizes):
        modes = {}
        for n in range(len(sizes) + 1):
            parts = {"add": Action(-4 * sizes[n], to=n + 1)} if n < len(sizes) else {}
            parts |= {"cut": Action(-sizes[n - 1], to=n - 1)} if n else {}
            modes[n] = Mode(flow=lambda x, n=n: n * x - sum(sizes[:n]), **parts)
        return solved(Model(x=geometric(), discount=0.05, modes=modes, start=0), 2.0)["value"]

    assert ladder([1, 2, 4]) == pytest.approx(ladder([1]) + ladder([2]) + ladder([4]), rel=1e-6)


@pytest.mark.parametrize("jump", [0, 0.5])
def test_the_price_of_a_push_may_have_a_kink_or_a_jump(jump):
    pay = Singular("down", lambda x: 1 - 0.1 * np.maximum(x - 2, 0) - jump * (x > 3))
    state = State(
        0,
        5,
        drift=0.18,
        volatility=0.25,
        left=sweep.Absorbing(),
        right=sweep.Reflecting(0.7 - jump),
    )
    found = solved(Model(x=state, discount=0.06, pay=pay), x=[1.5, 4])
    assert np.diff(found["value"]) == pytest.approx(2.5 - 0.2 - jump, abs=1e-10)


@pytest.mark.slow
def test_several_moves_at_once_are_not_taken_for_one():
    reset = Action(lambda x, target: -0.05 - (target - x) ** 2, move=Control())
    terms = {
        "discount": 0.04,
        "flow": lambda x: -20 * x**2,
        "outputs": {"to": reset.threshold("above")},
    }
    with pytest.raises(sweep.NotConverged, match="`reset` several times with no time between"):
        solved(Model(x=State(volatility=0.1), reset=reset, **terms), x=3)


def lake(b=0.65, c=0.5):
    state = State(0, inf, drift=lambda x, u: u - b * x + x**2 / (1 + x**2))
    terms = {"flow": lambda x, u: np.log(u) - c * x**2, "outputs": {"skiba": state.skiba()}}
    return Model(x=state, u=Control(0, inf), discount=0.03, **terms)


def test_the_policy_jumps_at_a_skiba_point_and_the_value_does_not():
    found = solved(lake(), x=[0.8183588, 0.818359])
    assert found["skiba"] == pytest.approx(0.8183589, abs=1e-7)
    assert found["u"][1] > 2 * found["u"][0]
    assert found["value"][0] == pytest.approx(found["value"][1], rel=1e-7)


@pytest.mark.slow
def test_a_steady_state_that_the_first_grid_misses_is_found():
    x = np.array([0.1, 1.4, 1.5, 2.0])
    truth = sys.modules["stated_truths"].lake(x, b=0.55, c=0.7, rho=0.03)
    assert shipped("lake")(b=0.55, c=0.7, x=x)["value"] == pytest.approx(truth["value"], rel=1e-6)


@pytest.mark.parametrize("kept", [slice(2), slice(2, None)], ids=["small only", "large only"])
def test_a_wrong_structure_fails_the_check_though_its_residual_is_small(monkeypatch, kept):
    attempts, structure = (
        importlib.import_module(f"sweep.stated.{k}") for k in ("attempts", "structure")
    )

    def with_one_project(coarse):
        actions, *rest = structure.structure_of(coarse)
        return structure.Structure(actions[kept], *(each[kept][:1] for each in rest))

    monkeypatch.setattr(attempts, "structure_of", with_one_project)
    with pytest.raises(sweep.NotConverged):
        shipped("two_projects")(x=3, outputs=["value"])


def regimes(high):
    modes = {0: Mode(drift=lambda x: high * x, fall=Event(1, to=1)), 1: Mode(rise=Event(1, to=0))}
    state = State(0, inf, volatility=lambda x: 0.2 * x)
    return Model(x=state, flow=lambda x: x, discount=0.05, modes=modes)


def test_growth_may_pass_the_discount_rate_in_a_mode_that_does_not_last():
    assert solved(regimes(0.08))["value_0"] == pytest.approx(2.05 / 0.0185, rel=1e-6)


SWITCHES = {"a": Mode(go=Action(1, to="b")), "b": Mode(back=Action(-0.5, to="a"))}
ENTRY = {"idle": Mode(enter=Action(-4, to="active")), "active": Mode(flow=lambda x: x - 1)}
GROWING = {"x": State(0, inf, drift=lambda x, i: (0.15 - i) * x + 0.25 - i - i * i, volatility=0.1)}


@pytest.mark.parametrize(
    "parts, words",
    [
        ({"modes": SWITCHES}, "again and again"),
        ({"modes": ENTRY, "x": geometric(0.06)}, "grow at least as fast"),
        ({"flow": lambda x: x, "buy": Singular("up", -1)}, "push x with `buy`"),
        ({"buy": Action(lambda x, k: k * (x - 1), k=Control(0, inf))}, "infinite"),
        ({"debt": Claim(lambda x: x**3)}, "for the claim `debt`"),
        (
            GROWING
            | {"i": Control(), "discount": lambda i: 0.16 - i}
            | {"pay": Singular("down", 1), "close": Action(0.9, at=0)},
            "outrun discounting",
        ),
        pytest.param(
            {"flow": lambda x: x, "boom": Event(0.1, move=lambda x: 1.5 * x)},
            "grow at least as fast",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_an_infinite_value_is_invalid_with_the_reason(parts, words):
    with pytest.raises(Invalid, match=words):
        solved(Model(**{"x": geometric(), "discount": 0.05} | parts))


@pytest.mark.parametrize("mu", [0.0, 0.02])
def test_a_threshold_that_the_state_does_not_drift_to_takes_for_ever(mu):
    invest = Action(lambda x: x - 1)
    outputs = {"chance": invest.probability(), "time": invest.expected_time()}
    found = solved(Model(x=geometric(mu), discount=0.05, invest=invest, outputs=outputs), x=[1, 9])
    assert found["chance"] == pytest.approx([found["invest"] ** (mu / 0.02 - 1), 1], rel=1e-6)
    assert found["time"].tolist() == [inf, 0]


def test_there_is_no_long_run_mean_without_a_stationary_law():
    state = geometric()
    assert math.isnan(solved(Model(x=state, discount=0.05, outputs={"m": state.mean()}))["m"])


def test_a_jump_to_an_open_end_adds_its_rate_to_the_discount():
    parts = {"x": geometric(), "invest": Action(lambda x: x - 1)}
    ruined = solved(Model(discount=0.05, ruin=Event(0.05, move=0), **parts))
    assert ruined["invest"] == pytest.approx(solved(Model(discount=0.1, **parts))["invest"])


def test_a_jump_past_an_end_that_has_no_rule_is_named():
    with pytest.raises(ValueError, match="`fall` moves x past its end at 0"):
        solved(Model(x=geometric(), discount=0.05, flow=1, fall=Event(1, move=lambda x: x - 1)))


def test_an_action_is_taken_as_often_as_it_takes_to_leave_its_region():
    order = Action(-1, move=lambda x: x + 1)
    parts = {"discount": 0.1, "flow": lambda x: -abs(x), "order": order}
    model = Model(x=State(drift=-1, volatility=0.5), outputs={"f": order.frequency()}, **parts)
    found = solved(model, x=[-5, 0])
    assert found["value"][0] == pytest.approx(found["value"][1] - 5)
    assert found["f"] == pytest.approx(1, rel=1e-6)


@given(st.floats(-6, 6), st.floats(-6, 6))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_the_units_of_the_state_and_of_money_do_not_matter(state_unit, money_unit):
    size, money = 10**state_unit, 10**money_unit
    given = {"mu": -0.03 * size, "sigma": 0.1 * size, "b": 20 * money / size**2}
    found = shipped("menu_cost")(**given, cost=0.05 * money, x=0.05 * size)
    assert found["upper"] / size == pytest.approx(0.11611529, rel=1e-6)
    assert found["value"] / money == pytest.approx(-2.06552974, rel=1e-6)
    assert found["frequency"] == pytest.approx(0.832153448, rel=1e-6)


def test_waiting_is_found_beside_a_payoff_that_is_flat_at_zero():
    """The value falls so steeply that on the first grid, waiting ties with building nothing."""
    found = shipped("capacity")(r=0.12, mu=-0.15, sigma=0.07, x=0.022, outputs=["threshold"])
    power = max(np.roots([0.07**2 / 2, -0.15 - 0.07**2 / 2, -0.12]))
    assert found["threshold"] == pytest.approx((power + 1) / (power - 1) * 0.1 * 0.27, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, seed",
    [(known.bounded_dividends, 10_032), (known.merton, 10_072), (known.bcw, 20_045)],
    ids=["a control that chatters", "a wall of no noise", "a control that lags behind a barrier"],
)
def test_a_hard_point_is_right_or_flagged(family, seed):
    try:
        assert (misses(family, [seed]) <= 1).all()
    except sweep.NotConverged:
        assert family is known.merton
