"""`[derivatives]` against closed forms, and as one of a study's layers."""

import numpy as np
import pytest
import xarray as xr

import sweep
from solvers.investment import investment
from sweep import Output, Parameter, SpecError, StoreError
from sweep.contract import Status

CALLS = []


def cobb(a, b=2.0, p=(1.0,)):
    CALLS.extend(np.atleast_1d(a))
    return {"y": a**3 * np.sqrt(b), "v": np.multiply.outer(np.exp(a), p), "k": b + 0 * a}


@pytest.fixture(params=["plain", "batch", "declared"])
def model(request):
    outputs = {"y": Output(units="m"), "v": Output(dims="p"), "k": Output()}
    return sweep.solver(
        batch=request.param == "batch",
        parameters={"a": Parameter(symbol="α", units="s", at_least=0, at_most=3)},
        states={"p": Parameter()},
        outputs=outputs if request.param == "declared" else None,
    )(cobb)


def assert_covers(ds, name, truth, accuracy=1e-6):
    assert (abs(ds[name] - truth) <= ds[f"{name}_error"]).all(), name
    assert (ds[f"{name}_error"] <= accuracy * (1 + abs(truth))).all(), name


def test_every_real_output_gets_both_orders_up_to_the_limits_of_its_parameter(solve, model):
    table = {"by": ["α", "b"], "order": 2}
    ds = solve(model, grid={"a": [0, 1, 3]}, at={"p": [1.0, 2.0]}, derivatives=table)
    a, b = ds["a"], ds["b"]
    assert_covers(ds, "d_y_d_a", 3 * a**2 * b**0.5)
    assert_covers(ds, "d_y_d_b", a**3 / 2 / b**0.5)
    assert_covers(ds, "d_v_d_a", np.exp(a) * ds["p"], 1e-5)
    assert_covers(ds, "d2_y_d_a_d_a", 6 * a * b**0.5, 1e-3)
    assert_covers(ds, "d2_y_d_a_d_b", 1.5 * a**2 / b**0.5, 1e-3)
    assert_covers(ds, "d2_y_d_b_d_b", -(a**3) / 4 / b**1.5, 1e-3)
    assert (ds["d_k_d_a"] == 0).all() and ds["d_v_d_a"].dims == ("a", "p")
    assert ds["d2_y_d_a_d_b"].attrs["derivative_of"] == "y"
    assert ds["d2_y_d_a_d_b"].attrs["derivative_by"] == ["a", "b"]
    if model.__sweep__.outputs:
        assert [ds["d_y_d_a"].attrs[key] for key in ("symbol", "units")] == ["∂y/∂α", "m/s"]


@pytest.mark.parametrize(
    ("keys", "of", "stored"),
    [
        ({"outputs": ["y"]}, {}, {"y", "d_y_d_a"}),
        ({"outputs": ["k"]}, {"of": "y"}, {"k", "d_y_d_a"}),
        ({"outputs": ["d_y_d_a"]}, {}, {"d_y_d_a"}),
        ({}, {"of": ["y"]}, {"y", "v", "k", "d_y_d_a"}),
    ],
)
def test_what_is_stored_follows_outputs_and_of_in_at_most_eight_solves(
    solve, model, keys, of, stored
):
    CALLS.clear()
    ds = solve(model, grid={"a": [1.0, 2.0]}, derivatives={"by": "a"} | of, **keys)
    assert set(ds.data_vars) == {*stored, "d_y_d_a_error", "status"} and len(CALLS) <= 16


def scramble(x):
    """Noise between -1 and 1."""
    return np.sin(1e5 * np.sin(1e9 * x))


def with_error(y, x, size):
    return {"y": y + size * scramble(x), "y_error": size + 0 * x}


def near(point):
    offsets = 10 ** np.random.default_rng(0).uniform(-8, -1, 100)
    return np.concatenate([point + offsets, point - offsets])


WIDE = np.random.default_rng(1).uniform(0.5, 3, 200)
CASES = {
    "tiny scale": (lambda x: np.exp(-1e9 * x), lambda x: -1e9 * np.exp(-1e9 * x), WIDE / 1e9, 1e-6),
    "almost zero": (np.exp, np.exp, 10 ** (-7 * WIDE), 1e-2),
    "large offset": (lambda x: 1e10 + x * x, lambda x: 2 * x, WIDE, 1e-2),
    "fast wave": (np.sin, np.cos, 1e5 * WIDE, 1e-4),
    "noise": (lambda x: np.log(x) + 1e-7 * scramble(x), lambda x: 1 / x, WIDE, 1e-2),
    "stated noise": (lambda x: with_error(np.log(x), x, 1e-6), lambda x: 1 / x, WIDE, 1e-2),
    "rounded": (lambda x: np.round(x * x, 2), lambda x: 2 * x, WIDE, 0.5),
    "kink": (lambda x: abs(x - 1), lambda x: np.sign(x - 1), near(1), 1e-4),
    "jump": (lambda x: x + (x > 1), np.ones_like, near(1), 1e-4),
    "root": (lambda x: np.sqrt(x - 1), lambda x: 0.5 / np.sqrt(x - 1), near(1)[:100], 1e-4),
    "logarithm": (lambda x: np.log(x - 1), lambda x: 1 / (x - 1), near(1)[:100], 1e-4),
    "pole": (lambda x: 1 / (x - 1), lambda x: -1 / (x - 1) ** 2, near(1), 1e-4),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("case", CASES)
def test_errors_hold_and_are_useful_on_hard_functions(solve, case):
    function, slope, x, accuracy = CASES[case]
    model = sweep.solver(batch=True)(lambda x: function(x))
    ds = solve(model, grid={"x": x}, outputs=["y"], derivatives={"by": "x"})
    assert (abs(ds["d_y_d_x"] - slope(x)) <= ds["d_y_d_x_error"]).all()
    assert np.median(ds["d_y_d_x_error"] / abs(slope(x))) < accuracy


def test_with_tiny_ripples_the_error_covers_the_trend_or_else_their_slope(solve):
    model = sweep.solver(batch=True)(lambda x: x * x + 1e-6 * np.sin(1e6 * x))
    ds = solve(model, grid={"x": WIDE}, derivatives={"by": "x"})
    miss, error = ds["d_result_d_x"] - 2 * WIDE, ds["d_result_d_x_error"]
    has_ripples, has_trend = abs(miss - np.cos(1e6 * WIDE)) <= error, abs(miss) <= error
    assert (has_ripples | has_trend).all() and has_trend.mean() > 0.95


def at_one(function, **table):
    spec = {"solver": lambda x: function(x), "derivatives": {"by": "x", **table}}
    return sweep.solve(spec, x=1.0)


def test_exactly_at_a_kink_the_error_covers_both_sides_and_at_a_jump_there_is_no_value():
    kink = at_one(lambda x: 5 + max(3 * (x - 1), 1 - x))
    assert all(abs(kink["d_result_d_x"] - each) <= kink["d_result_d_x_error"] for each in (-1, 3))
    pasted = at_one(lambda x: x + max(x - 1, 0) ** 2, order=2)
    value, error = pasted["d2_result_d_x_d_x"], pasted["d2_result_d_x_d_x_error"]
    assert max(abs(value), abs(value - 2)) <= error
    for function in (lambda x: x + (x > 1), lambda x: abs(x - 1) ** 0.5):
        assert np.isnan(at_one(function)["d_result_d_x"])


def test_an_exception_on_one_side_is_an_edge_and_on_both_sides_is_reported(solve):
    def fragile(x, kind):
        if kind == "isolated" and x != 1:
            raise sweep.Invalid("only at 1")
        return sum(range(x + 3)) if kind == "whole" else x * x + 0 * (x <= 1 or 1 / 0)

    ds = solve(
        fragile,
        grid={"kind": ["edge", "whole", "isolated"]},
        fixed={"x": 1},
        derivatives={"by": "x"},
    )
    assert ds["status"].values.tolist() == [Status.ok, Status.error, Status.ok]
    assert_covers(ds.sel(kind="edge"), "d_result_d_x", 2)
    assert (
        ds["d_result_d_x"].sel(kind="isolated").isnull() and ds["result"].sel(kind="isolated") == 1
    )
    assert "with x = 0.99" in solve.causes()[0] and "TypeError" in solve.causes()[0]


def test_a_result_does_not_depend_on_the_points_that_are_solved_with_it(solved, tmp_path):
    model = sweep.solver(batch=True)(lambda x, c: abs(x - 1) * c + 1e-9 * scramble(x))
    keys = {"grid": {"x": near(1)[::25]}, "fixed": {"c": 2}}
    keys["derivatives"] = {"by": ["x", "c"], "order": 2}
    alone, together = (solved(tmp_path / f"{n}.zarr", model, batch=n, **keys) for n in (1, 99))
    xr.testing.assert_equal(alone, together)


def test_all_trials_draw_the_random_numbers_that_the_point_has_without_them(solved, tmp_path):
    def draw(a, b, rng):
        return rng.normal() * b

    keys = {"grid": {"a": [1, 2.5]}, "derived": {"b": "2 * a"}, "replicates": 2}
    plain = solved(tmp_path / "plain.zarr", draw, **keys)["result"]
    ds = solved(tmp_path / "with.zarr", draw, **keys, derivatives={"by": "a"})
    xr.testing.assert_equal(ds["result"], plain)
    assert_covers(ds, "d_result_d_a", plain / ds["a"])


@pytest.mark.slow
def test_locate_finds_where_the_derivative_of_a_formula_changes_sign(solve, model):
    keys = {"derived_outputs": {"net": "y - 3 * c * a"}, "derivatives": {"by": "a"}}
    table = {"parameter": "a", "between": [0, 3], "when": "d_net_d_a > 0"}
    ds = solve(model, grid={"c": [1, 4]}, fixed={"b": 1}, locate=table, **keys)
    assert (abs(ds["a"] - np.sqrt(ds["c"])) <= ds["a_error"] + 1e-9).all()


def test_more_derivatives_replace_a_store_and_fewer_are_refused(solve, model):
    solve(model, grid={"a": [1, 2]})
    solve(model, grid={"a": [1, 2]}, derivatives={"by": "a"})
    ds = solve(model, grid={"a": [1, 2]}, derivatives={"by": ["a", "b"]})
    assert_covers(ds, "d_k_d_b", 1)
    with pytest.raises(StoreError, match=r'\[derivatives\] by was \["a", "b"\]'):
        solve(model, grid={"a": [1, 2]}, derivatives={"by": "a"})


def test_the_threshold_of_investment_has_the_slope_of_its_closed_form(solve):
    sample = {"method": "random", "n": 50, "ranges": {"sigma": [0.05, 0.5], "mu": [-0.02, 0.049]}}
    table = {"of": "p*", "by": ["sigma", "lam"]}
    ds = solve(investment, sample=sample, fixed={"lam": 0}, derivatives=table)
    variance, mu = ds["sigma"] ** 2, ds["mu"]
    beta = 0.5 - mu / variance + np.sqrt((mu / variance - 0.5) ** 2 + 0.1 / variance)
    slope = -ds["sigma"] * beta * (beta - 1) / (variance * (beta - 0.5) + mu)
    assert_covers(ds, "d_threshold_d_sigma", -(0.05 - mu) * slope / (beta - 1) ** 2)
    assert ds["d_threshold_d_lam"].notnull().all()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({}, "needs `by`"),
        ({"by": []}, "by is empty"),
        ({"by": "sigam"}, 'no parameter. Did you mean "sigma"'),
        ({"by": ["sigma", "σ"]}, "twice"),
        ({"by": "p"}, "is a state"),
        ({"by": "n"}, "whole numbers only"),
        ({"by": "scheme"}, "no range of numbers"),
        ({"by": "kind"}, "not a number at every point"),
        ({"by": ["r", "mu"]}, r'which \[derived\] computes from "r"'),
        ({"by": "r", "order": 3}, "must be 1 or 2"),
        ({"by": "r", "of": "treshold"}, 'Did you mean "threshold"'),
        ({"by": "r", "of": "cost"}, "is a parameter"),
        ({"by": "r", "of": "m_error"}, "is an error"),
        ({"by": "phi"}, "a name that is taken"),
    ],
)
def test_a_bad_table_is_refused(study_of, table, words):
    keys = {"derived": {"mu": "r - 0.02 * (kind == 'a')"}, "grid": {"kind": ["a", "b"]}}
    formulas = {"m": "value", "d_m_d_phi": "1"}
    with pytest.raises(SpecError, match=words) as refusal:
        study_of(investment, **keys, derived_outputs=formulas, derivatives=table)
    assert len(refusal.value.problems) == 1
