"""`[derived_outputs]`: its values and errors, its refusals, and adding one to a finished store."""

import itertools

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import Output, Parameter, SpecError, StoreError
from sweep.contract import Status

CALLS = []
GRID = {"a": [-1.0, 1.0, 2.0, 3.5]}


def firm(a, cost=2.0, p=(1.0,)):
    CALLS.append(a)
    return {"y": a * a, "y_error": 1e-3 * a, "v": np.multiply.outer(a, p), "z": a + 1}


@pytest.fixture(params=["plain", "batch", "declared"])
def model(request):
    outputs = {"y": Output(symbol="υ"), "y_error": Output(), "v": Output(dims="p"), "z": Output()}
    return sweep.solver(
        batch=request.param == "batch",
        parameters={"a": Parameter(above=0)},
        states={"p": Parameter()},
        outputs=outputs if request.param == "declared" else None,
    )(firm)


KEYS = {"grid": GRID, "at": {"p": [1.0, 2.0, 5.0]}}
FORMULAS = {
    "twice": "2 * markup",
    "markup": "y / cost",
    "net": "v - p * y",
    "kind": "'large' if y > 2 else 'small'",
}


def assert_formulas(ds):
    assert ds["status"].values.tolist() == [Status.invalid, *[Status.ok] * 3]
    xr.testing.assert_equal(ds["twice"], ds["y"])
    xr.testing.assert_allclose(ds["markup_error"], ds["y_error"] / 2)
    xr.testing.assert_equal(ds["net"], ds["v"] - ds["p"] * ds["y"])
    xr.testing.assert_allclose(ds["net_error"], ds["y_error"] * ds["p"])
    assert ds["kind"].values.tolist() == ["", "small", "large", "large"]
    assert ds["markup"].attrs["long_name"] == "y / cost"


def test_formulas_read_outputs_parameters_states_and_each_other(solve, model):
    assert_formulas(solve(model, **KEYS, derived_outputs=FORMULAS))


def test_what_a_formula_reads_is_stored_only_if_it_is_listed(solve, model):
    ds = solve(model, **KEYS, derived_outputs={"markup": "y / cost"}, outputs=["z"])
    assert set(ds.data_vars) == {"z", "markup", "markup_error", "status"}
    assert ds["markup"].sel(a=2) == 2 and ds["markup_error"].sel(a=2) == pytest.approx(1e-3)


def test_adding_changing_and_removing_formulas_solves_nothing_again(solve, solved, model, tmp_path):
    fresh = solved(tmp_path / "fresh.zarr", model, **KEYS, derived_outputs=FORMULAS)
    plain = solve(model, **KEYS)
    CALLS.clear()
    first = solve(model, **KEYS, fixed={"k": 3}, derived_outputs={"markup": "k * y", "w": "z"})
    xr.testing.assert_equal(first["markup"], 3 * first["y"])
    added = solve(model, **KEYS, derived_outputs=FORMULAS)
    assert_formulas(added)
    for name in (*FORMULAS, "markup_error", "net_error"):
        xr.testing.assert_identical(added[name], fresh[name])
    assert "w" not in added and not CALLS
    wider = solve(model, **KEYS | {"grid": {"a": [*GRID["a"], 4.0]}}, derived_outputs=FORMULAS)
    assert np.hstack(CALLS).tolist() == [4] and wider["twice"].sel(a=4) == 16
    last = solve(model, **KEYS | {"grid": {"a": [*GRID["a"], 4.0]}})
    xr.testing.assert_equal(last.isel(a=slice(4)), plain)


def test_a_formula_of_an_output_that_was_not_kept_has_the_points_solved_again(solve, model):
    solve(model, **KEYS, outputs=["z"])
    assert solve(model, **KEYS, outputs=["z"], derived_outputs={"m": "y"})["m"].sel(a=2) == 4
    with pytest.raises(StoreError, match='m was "y" and is now "z"'):
        solve(model, **KEYS, outputs=["z"], derived_outputs={"m": "z"})


def test_the_stored_inputs_of_a_formula_that_stays_must_stay_too(solve):
    solve(firm, grid=GRID, fixed={"k": 3}, derived_outputs={"m": "k * y"})
    with pytest.raises(StoreError, match="k was 3 and is now 4"):
        solve(firm, grid=GRID, fixed={"k": 4}, derived_outputs={"m": "k * y"})


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        ({"m": "yy"}, 'uses "yy", which is no parameter, and no output in .* Did you mean "y"'),
        ({"z": "y"}, "returns already"),
        ({"m": "floor(y / (a - 1))"}, "has no whole value"),
    ],
)
def test_a_bad_formula_leaves_a_finished_store_as_it_was(solve, formulas, words):
    before = solve(firm, grid=GRID)
    with pytest.raises(SpecError, match=words):
        solve(firm, grid=GRID, derived_outputs=formulas)
    xr.testing.assert_identical(sweep.open(solve.path), before)


def test_without_a_declaration_a_mistake_is_the_error_of_its_points(solve):
    ds = solve(firm, grid=GRID, derived_outputs={"m": "floor(y / (a - 1))"})
    assert ds["status"].values.tolist() == [1, Status.error, 1, 1]
    for formulas, words in (({"m": "yy"}, 'Did you mean "y"'), ({"z": "y"}, 'both give "z"')):
        with pytest.raises(RuntimeError, match=words):
            sweep.solve({"solver": firm, "derived_outputs": formulas}, a=1)


@pytest.mark.parametrize(
    ("formulas", "words"),
    [
        ({"m": "treshold / cost"}, 'no output or parameter. Did you mean "threshold"'),
        ({"m": 3}, "must be a formula in quotes"),
        ({"m": "threshold +"}, r"\[derived_outputs\] m"),
        ({"m": "k", "k": "m"}, "goes in a circle"),
        ({"value": "1"}, "is an output of `investment` already"),
        ({"σ": "1"}, "is the name of a parameter"),
        ({"m_error": "1"}, "is named like an error"),
        ({"a b": "1"}, "letters, digits"),
        ({"status": "1"}, "that the store uses"),
        ({"m": "threshold", "k": "m_error"}, "the error of another formula"),
        (["m"], "must be a table"),
    ],
)
def test_bad_formulas_are_refused(study_of, formulas, words):
    from solvers.investment import investment

    with pytest.raises(SpecError, match=words):
        study_of(investment, derived_outputs=formulas)


def uncertain(u, w, du, dw):
    return {"x": u, "x_error": du, "y": w, "y_error": dw}


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x * y", lambda x, y: x * y),
        ("x / y", lambda x, y: x / y),
        ("exp(x) - y ** 3", lambda x, y: np.exp(x) - y**3),
        ("max(x, y) + abs(x)", lambda x, y: np.maximum(x, y) + abs(x)),
        ("1 if x > y else 0", lambda x, y: 1.0 * (x > y)),
    ],
)
def test_the_error_covers_every_value_that_the_outputs_may_have(solve, text, truth):
    ranges = {"u": [-1, 1], "w": [-1, 1], "du": [0, 0.1], "dw": [0, 0.1]}
    sample = {"method": "random", "n": 400, "ranges": ranges}
    ds = solve(uncertain, sample=sample, derived_outputs={"f": text})
    u, w, du, dw, f, error = (ds[name].values for name in (*ranges, "f", "f_error"))
    shifts = itertools.product(np.linspace(-1, 1, 7), repeat=2)
    worst = np.max([abs(truth(u + i * du, w + j * dw) - f) for i, j in shifts], axis=0)
    assert (worst <= error * (1 + 1e-9)).all()
    assert np.median((error + 1e-12) / (worst + 1e-12)) < 1.5


def test_errors_that_cancel_do_so_across_formulas_and_nan_is_not_taken_for_false():
    formulas = {"s": "x + y", "back": "s - y", "is_high": "x > 0"}
    spec = {"solver": uncertain, "derived_outputs": formulas}
    assert sweep.solve(spec, u=1.5, w=2.5, du=0, dw=0.1)["back_error"] < 1e-14
    assert np.isnan(sweep.solve(spec, u=np.nan, w=2.5, du=0, dw=0.1)["is_high"])


def test_unnamed_axes_are_matched_by_position_and_named_ones_by_name(solve):
    def paths(a):
        table = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("i", "j"))
        return {"c": a * np.arange(3.0), "k": np.arange(1.0, 4), "t": table, "u": table.T * a}

    solve(paths, grid={"a": [1, 2]})
    formulas = {"ratio": "c / k", "gap": "u - t"}
    ds = solve(paths, grid={"a": [1, 2, 3]}, derived_outputs=formulas)
    assert (ds["ratio"].values == ds["c"].values / ds["k"].values).all()
    assert (ds["gap"] == (ds["a"] - 1) * ds["t"]).all()


@pytest.mark.parametrize("batch", [1, 100])
def test_a_continued_line_gets_formulas_and_its_solver_does_not_see_them(solve, batch):
    def total(a, previous):
        assert previous is None or previous.keys() == {"sum"}
        return {"sum": a + (previous["sum"] if previous else 0)}

    keys = {"continue_along": "a", "batch": batch}
    solve(total, grid={"a": [1, 2, 3]}, derived_outputs={"gone": "sum"}, **keys)
    ds = solve(total, grid={"a": [1, 2, 3, 4, 5]}, derived_outputs={"half": "sum / 2"}, **keys)
    assert ds["half"].values.tolist() == [0.5, 1.5, 3, 5, 7.5]


def test_locate_tests_a_formula_which_then_can_not_change(solve):
    table = {"parameter": "a", "between": [0, 4], "when": "m > 1"}
    ds = solve(firm, grid={"cost": [2, 3]}, locate=table, derived_outputs={"m": "y / cost"})
    assert (abs(ds["a"] - np.sqrt(ds["cost"])) <= ds["a_error"]).all()
    with pytest.raises(StoreError, match="m was"):
        solve(firm, grid={"cost": [2, 3]}, locate=table, derived_outputs={"m": "y"})
