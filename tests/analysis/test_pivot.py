import json
import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from sweep.analysis.digits import format_numbers

NAMES = ["<b>&", "=1+1", "50%_a"]


def model(a, b, name="x"):
    if (a, b) == (3, 1):
        raise ValueError("<no>")
    y = -math.pi * a / b
    return {"y": y, "y_error": 10.0**-a, "n": a, "echo": name, "path": a * np.arange(2.0)}


@pytest.fixture(scope="module")
def store(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("pivot") / "study.zarr"
    solved(path, model, grid={"a": [2, 3, 4], "b": [1.0, 0.5], "name": NAMES})
    return path


def shown(value, error, digits=6):
    return format_numbers(np.array([value]), np.array([error]), digits)[0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.14159, 0.004, "3.14"),
        (3.14159, 0.005, "3.14"),
        (3.14159, 0.006, "3.1"),
        (9.9996, 0.004, "10.00"),
        (12345.6, 30, "1.23e4"),
        (12345678.9, 0, "12345679"),
        (-0.0003, 0.004, "0.00"),
        (1.23456789e-7, 1e-10, "1.23e-7"),
        (math.pi, 0, "3.14159"),
        (0.5, 0, "0.5"),
        (0.5, 1e-4, "0.500"),
        (0.0, 0, "0"),
        (3, 40, "?"),
        (3, math.nan, "?"),
        (-math.inf, 0, "-inf"),
        (math.nan, 0, None),
    ],
)
def test_a_number_has_the_digits_that_its_error_leaves(value, error, text):
    assert shown(value, error) == text


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.floats(-1e300, 1e300), st.floats(-14, 1), st.floats(-1, 1), st.integers(1, 17))
def test_the_truth_is_within_one_unit_of_the_last_digit(value, exponent, share, digits):
    error = abs(value) * 10**exponent
    if (text := shown(value, error, digits)) != "?":
        unit = Decimal(1).scaleb(Decimal(text).as_tuple().exponent)
        assert abs(Decimal(text) - Decimal(value) - Decimal(share * error)) <= unit
        assert digits < 17 or not error or unit <= 20 * Decimal(error)


def test_every_format_has_the_same_cells(command, store):
    def table(format):
        flags = ["--rows", "a", "--cols", "b", "--output", "y", "--sel", "name==1+1", "--format"]
        return command("show", store, *flags, format)

    assert table("csv").out == "a,b = 1,b = 0.5\n2,-6.3,-12.6\n3,,-18.85\n4,-12.566,-25.133\n"
    assert "1 of 6 points is not ok" in table("csv").err
    assert json.loads(table("json").out)[1] == {"a": 3, "b = 1": None, "b = 0.5": -18.85}
    assert "4 & $-$12.566 & $-$25.133 \\\\\n" in table("latex").out
    assert "| 4 | -12.566 | -25.133 |\n" in table("markdown").out
    assert "4  -12.566  -25.133\n" in table("table").out


def test_no_dimension_is_held_in_silence_and_cells_are_where_their_labels_say(store):
    ds = sweep.open(store)
    frame = ds.sweep.table("a", "b").to_pandas()
    assert frame.index.names == ["output", "name", "a"] and len(frame) == 3 * 3 * 3
    assert frame.loc[("echo", "50%_a", 4), "b = 0.5"] == "50%_a"
    frame = ds.sweep.table(["name", "b"], ["output", "a"], ["n", "path"]).to_pandas()
    assert frame["path, a = 4"].dropna().tolist() == [0] * 6 + [4] * 6
    by_state = ds.sweep.sel(b=0.5, name="=1+1").sweep.table("a", "path_dim_0")
    assert by_state.to_pandas().values.tolist() == [[0, 2], [0, 3], [0, 4]]


def test_the_columns_of_a_case_table_make_a_grid(solve):
    cases = [{"a": a, "b": b} for a, b in [(4, 2), (2, 1), (2, 2), (4, 1)]]
    ds = solve(lambda a, b: 10 * a + b, cases=cases)
    assert ds.sweep.table("a", "b").to_pandas().values.tolist() == [[21, 22], [41, 42]]
    assert ds.sweep.table("a").to_pandas().index.names == ["case", "a"]


def test_a_mean_has_only_the_digits_that_its_noise_leaves(solve):
    grid = {"mean": np.pi + np.arange(30), "noise": [0.1, 1e-3]}
    ds = solve(lambda mean, noise, rng: rng.normal(mean, noise), grid=grid, replicates=10)
    table = ds.sweep.table("mean", "noise")
    for mean, *cells in table.rows:
        for cell, decimals in zip(cells, ((0, 1), (2, 3)), strict=True):
            places = -Decimal(cell).as_tuple().exponent
            assert places in decimals and abs(float(cell) - mean) <= 10.0**-places
    assert "Means of 10 replicates" in str(table)
    assert len(ds.sweep.table("mean", "replicate").columns) == 12


def test_a_rescaled_output_has_digits_by_its_rescaled_error(store):
    ds = sweep.open(store).sel(name="=1+1")
    ds["y"] = ds["y"] / 1000
    assert ds.sweep.table("a", "b", "y").rows[0] == [2, "-0.0063", "-0.0126"]


def test_users_text_stays_text_in_a_notebook_and_in_latex(command, store):
    table = sweep.open(store).sweep.table("a", "name", "echo")
    for html in (table._repr_html_(), sweep.status(store)._repr_html_()):
        assert "<table>" in html and "&lt;b&gt;&amp;" in html and "<b>" not in html
    assert r"name = 50\%\_a" in table.to_latex()
    assert ",'=1+1," in command("show", store, "--rows", "a,b,name", "--format", "csv").out


def test_status_and_plan_in_python_say_what_the_commands_do(command, store):
    state = sweep.status(store)
    assert f"{state}\n" == command("status", store).out
    assert state.as_dict()["counts"]["error"] == 3
    plan = sweep.plan(lambda a: a, grid={"a": ["<i>", "x"]}, budget=0.1, workers=1)
    assert plan.as_dict()["points"] == 2 and "Points: 2" in str(plan)
    assert "&lt;i&gt;, x</td>" in plan._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": "a", "cols": "a"}, "given twice"),
        ({"rows": "nmae"}, 'Did you mean "name"'),
        ({"rows": "a", "output": "z"}, "no output"),
        ({"rows": "path_dim_0", "output": "y"}, "y has no dimension"),
        ({"rows": "a", "digits": 0}, "from 1 to 17"),
    ],
)
def test_a_table_that_cannot_be_made_says_why(store, arguments, message):
    with pytest.raises(sweep.Refused, match=message):
        sweep.open(store).sweep.table(**arguments)
