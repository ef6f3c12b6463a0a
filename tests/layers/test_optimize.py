"""`[optimize]` on problems whose answers are known, and what it refuses."""

import numpy as np
import pytest
import xarray as xr

import sweep
from solvers.investment import investment
from sweep import Invalid, NotConverged, Output, Parameter, SpecError, StoreError
from sweep.contract import Status

CALLS = []
PRICE = {"over": {"price": [0, 10]}, "maximize": "revenue - cost * sales"}


def shop(price, cost):
    CALLS.append(price)
    return {"revenue": price * np.exp(-price), "sales": np.exp(-price)}


@pytest.fixture(params=["plain", "batch", "declared"])
def model(request):
    return sweep.solver(
        batch=request.param == "batch",
        parameters={"price": Parameter(symbol="π", above=0)},
        outputs={"revenue": Output(), "sales": Output()} if request.param == "declared" else None,
    )(shop)


def assert_covers(found, name, truth, accuracy=1e-4):
    assert np.all(abs(found[name] - truth) <= found[f"{name}_error"]), name
    assert np.all(found[f"{name}_error"] <= accuracy), name


def test_the_best_value_is_stored_with_its_bound_and_every_output_there(solve, model):
    ds = solve(model, grid={"cost": [0.5, 2, 12]}, optimize=PRICE)
    best = np.minimum(ds["cost"] + 1, 10)
    assert_covers(ds, "price", best, 1e-5)
    assert_covers(ds, "maximum", (best - ds["cost"]) * np.exp(-best), 1e-8)
    assert_covers(ds, "sales", np.exp(-best))
    assert ds["price_bound"].values.tolist() == ["none", "none", "upper"]
    assert ds["price"].attrs["symbol"] == "π"


def test_a_formula_is_added_to_an_optimised_store_without_solving_and_a_new_range_is_refused(solve):
    keys = {"grid": {"cost": [0.5, 2]}, "optimize": PRICE}
    solve(shop, **keys)
    CALLS.clear()
    ds = solve(shop, **keys, derived_outputs={"margin": "price - cost"})
    assert_covers(ds, "margin", 1)
    assert not CALLS
    with pytest.raises(StoreError, match=r"\[optimize\] over was"):
        solve(shop, **keys | {"optimize": PRICE | {"over": {"price": [0, 9]}}})


def scramble(x):
    return np.sin(1e5 * np.sin(1e9 * x))


# Each is least at zero.
LOSSES = {
    "kink": (lambda x: np.maximum(30 * x, -x), 1e-5),
    "jump": (lambda x: np.where(x > 0, 5 + x, -x), 1e-5),
    "edge": (lambda x: np.where(x > 0, np.nan, -x), 1e-5),
    "noise": (lambda x: 1 + x * x + 1e-6 * scramble(x), 2e-2),
    "rounding": (lambda x: np.round(1 + x * x, 5), 3e-2),
    "many peaks": (lambda x: x * x - np.cos(40 * x), 1e-5),
    "narrow best": (lambda x: np.minimum(300 * x * x, 1e-3 + (abs(x) - 0.35) ** 2), 1e-5),
    "valley": (lambda x, y: x * x + 100 * (y - x * x - x) ** 2, 1e-5),
    "hills": (lambda x, y: x * x + y * y - 0.3 * np.cos(14 * x) * np.cos(11 * y), 1e-5),
    "ridge": (lambda x, y: 10 * abs(x - 2 * y) + (x + y) ** 2, 1e-4),
}


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=[pytest.mark.slow] * (k in ("ridge", "valley"))) for k in LOSSES]
)
def test_the_least_of_a_hard_function_is_within_its_error(solve, case):
    loss, accuracy = LOSSES[case]
    names = "xy"[: loss.__code__.co_argcount]
    model = sweep.solver(batch=True)(lambda a, x, y=0.0: loss(*(x - a, y - 1 + a)[: len(names)]))
    table = {"over": dict.fromkeys(names, (0, 1)), "minimize": "result"}
    ds = solve(model, grid={"a": np.random.default_rng(5).uniform(0.1, 0.9, 9)}, optimize=table)
    for name, truth in zip(names, (ds["a"], 1 - ds["a"]), strict=False):
        assert_covers(ds, name, truth, accuracy)
    assert (ds["x_bound"] == ("edge" if case == "edge" else "none")).all()


def search(function, **table):
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return sweep.solve(
        {"solver": function, "optimize": {"over": dict.fromkeys(names, (0, 1))} | table}
    )


def test_of_two_parameters_one_may_end_on_a_bound_and_a_wide_range_is_searched_by_ratios():
    found = search(lambda x, y: x + (y - 0.3 - x) ** 2, minimize="result")
    assert (found["x"], found["x_bound"], found["y_bound"]) == (0, "lower", "none")
    assert_covers(found, "y", 0.3)
    found = search(lambda x: x / 3e-5 + 3e-5 / x, minimize="result", over={"x": [1e-9, 1e3]})
    assert_covers(found, "x", 3e-5, 1e-8)


def test_each_row_of_a_table_is_matched_to_its_own_targets(solve):
    sigmas, costs = np.array([0.1, 0.25, 0.4]), np.array([2.0, 1.0, 0.7])
    seen = investment(sigma=sigmas, cost=costs, p=[0.03]).results
    firms = {"seen": [*seen["threshold"], np.inf], "worth": [*seen["value"][:, 0], 1]}
    table = {
        "over": {"σ": [0.02, 0.5], "cost": [0.5, 3]},
        "match": {"p*": "seen", "value": "worth"},
    }
    ds = solve(investment, zip={"firm": firms}, at={"p": [0.03]}, optimize=table)
    assert ds["status"].values.tolist() == [1, 1, 1, Status.invalid]
    assert_covers(ds.isel(firm=slice(3)), "sigma", sigmas, 1e-6)
    assert_covers(ds.isel(firm=slice(3)), "cost", costs, 1e-6)


@pytest.mark.parametrize(
    ("function", "root", "accuracy"),
    [
        (lambda x: np.tanh(1e4 * (x - 0.3)), 0.3, 1e-6),
        (lambda x: x - 1, 1, 1e-6),
        (lambda x: x - 0.3 if x < 0.301 else np.nan, 0.3, 1e-6),
        (lambda x: round(x * x, 5) - 0.123456789, 0.123456789**0.5, 1e-2),
        (lambda x: {"result": x - 0.3005, "result_error": 1e-3}, 0.3, 1e-2),
    ],
)
def test_one_target_is_met_within_the_error(function, root, accuracy):
    assert_covers(search(function, match={"result": 0}), "x", root, accuracy)


def broken(x):
    if 0.5 < x < 0.7:
        raise NotConverged("too stiff")
    return x


BOTH = {"match": {"result_0": 1, "result_1": 1}}


@pytest.mark.parametrize(
    ("function", "table", "words"),
    [
        (lambda x: x, {"match": {"result": 1.001}}, "nearest is x = 1: result is 0.001 too low"),
        (lambda x: x + 0.01 * (x > 0.4), {"match": {"result": 0.405}}, "no values in `over`"),
        (lambda x: 1 / (x - 0.4), {"match": {"result": 0}}, "no values in `over`"),
        (lambda x: (x - 0.41) * (x - 0.42), {"match": {"result": 0}}, "x = 0.41 and x = 0.42"),
        (lambda x: max(x, 0.2), {"match": {"result": 0.2}}, "can't identify x"),
        (lambda x: (2 * x, 2 * x + 1e-3), BOTH, "no values in `over`"),
        (lambda x, y: (x + y, (x + y) ** 2), BOTH, "can't identify x and y"),
        (lambda x, y: (3 * y, 9 * y * y), BOTH, "can't identify x[:,]"),
        (lambda x: 2.0, {"maximize": "result"}, "does not identify x"),
        (lambda x: (x - 0.5) ** 2, {"maximize": "result"}, "as good at x = 0 as at x = 1"),
        (lambda x: min(x, 0.5), {"maximize": "result"}, "does not identify x: it is flat"),
        (lambda x: (x - 0.4) ** -2, {"maximize": "result"}, "no limit near x = 0.[34]"),
        (broken, {"maximize": "result"}, "with x = 0.53125: too stiff"),
    ],
)
def test_a_point_with_no_one_answer_is_not_ok_and_says_why(function, table, words):
    with pytest.raises(NotConverged, match=words):
        search(function, **table)


def test_a_range_with_no_valid_value_is_invalid():
    with pytest.raises(Invalid, match="has no value"):
        search(lambda x: np.nan, maximize="result")


@pytest.mark.slow
def test_derivatives_are_those_at_the_optimum_and_results_do_not_depend_on_the_batch(
    solved, tmp_path
):
    keys = {"grid": {"cost": [0.5, 2]}, "derived_outputs": {"profit": "revenue - cost * sales"}}
    keys |= {
        "derivatives": {"of": "profit", "by": "cost"},
        "optimize": PRICE | {"maximize": "profit"},
    }
    alone, ds = (solved(tmp_path / f"{n}.zarr", shop, batch=n, **keys) for n in (1, 9))
    xr.testing.assert_equal(alone, ds)
    assert_covers(ds, "d_profit_d_cost", -np.exp(-ds["cost"] - 1))


SIGMA = {"over": {"sigma": [0.1, 0.5]}}
GOOD = SIGMA | {"maximize": "threshold"}


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ({"maximize": "threshold"}, {}, "needs `over`"),
        (GOOD | {"over": {}}, {}, "over is empty"),
        (SIGMA, {}, "just one of"),
        (GOOD | {"minimize": "threshold"}, {}, "has maximize and minimize"),
        (GOOD | {"over": {"sigma": [0.2, 0.2]}}, {}, "range is empty"),
        (GOOD | {"over": {"sigma": [0, np.inf]}}, {}, "two finite numbers"),
        (GOOD | {"over": {"sigma": [-2, -1]}}, {}, "outside the values"),
        (GOOD | {"over": {"sigam": [0, 1]}}, {}, 'Did you mean "sigma"'),
        (GOOD | {"over": {"n": [0, 9]}}, {}, "no continuous range"),
        (GOOD | {"samples": 2}, {}, "samples must be from 5"),
        (SIGMA | {"maximize": "treshold"}, {}, 'Did you mean "threshold"'),
        (SIGMA | {"maximize": "value"}, {}, "has 4 values at a point"),
        (SIGMA | {"maximize": "threshold > 1"}, {}, "is a condition"),
        (SIGMA | {"maximize": "cost"}, {}, "uses no output"),
        (SIGMA | {"match": {"threshold": "seen"}}, {}, "no value of the point"),
        (SIGMA | {"match": {"threshold": "sigma"}}, {}, "changes as it searches"),
        (SIGMA | {"match": {"threshold": np.nan}}, {}, "match threshold"),
        ({"over": {"r": [0, 1], "mu": [0, 1]}, "match": {"threshold": 1}}, {}, "identify r, mu"),
        (GOOD, {"grid": {"sigma": [1]}}, r"in both \[grid\] and \[optimize\]"),
        (GOOD, {"where": "sigma > 0.2"}, "Narrow `over`"),
        (GOOD, {"derived_outputs": {"maximum": "1"}}, "a name that is taken"),
        (GOOD, {"grid": {"r": [0.1, 0.2]}, "continue_along": "r"}, "can't go with"),
        (
            GOOD,
            {"locate": {"parameter": "r", "between": [0, 1], "when": "threshold > 1"}},
            "go with",
        ),
    ],
)
def test_a_bad_table_is_refused(study_of, table, keys, words):
    with pytest.raises(SpecError, match=words) as refusal:
        study_of(investment, optimize=table, **keys)
    assert len(refusal.value.problems) == 1
