import json
import math

import numpy as np
import pytest

import sweep
from sweep.analysis.rules import find_rule


def model(a, b, c=2.0, unused=1.0):
    return {"y": a**2 / b * c, "hump": math.sin(3 * a) + b, "kink": abs(a - 0.5) + 0 * b}


RANGES = {"a": [0.1, 1], "b": [1, 2]}


@pytest.fixture(scope="module")
def store(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("derivatives") / "study.zarr"
    derivatives = {"by": ["a", "b", "c", "unused"]}
    solved(path, model, sample={"n": 128, "ranges": RANGES}, derivatives=derivatives)
    return path


def signs(table):
    return {(row.output, row.parameter): row.sign for row in table.itertuples()}


def test_a_sample_with_derivatives_has_a_sign_table(store):
    table = sweep.open(store).sweep.statics()
    expected = {
        "y": ["increasing", "decreasing", "increasing", "constant"],
        "hump": ["mixed", "increasing", "constant", "constant"],
        "kink": ["mixed", "constant", "constant", "constant"],
    }
    assert table.groupby("output", sort=False)["sign"].agg(list).to_dict() == expected
    assert table["elasticity_min"][:3].tolist() == pytest.approx([2, -1, 1])
    assert table["elasticity_max"][:3].tolist() == pytest.approx([2, -1, 1])
    assert {*table["points"]} == {128} and not table["searched"].any()
    assert table["box"][2]["c"] == [2, 2] and table["box"][2]["a"] == pytest.approx(
        [0.1, 1], abs=0.01
    )


def test_a_mixed_sign_has_examples_and_a_rule_that_selects_its_points(store):
    ds = sweep.open(store)
    (row,) = ds.sweep.statics("hump", "a").itertuples()
    for example in (row.rise, row.fall):
        assert example["derivative"] == pytest.approx(3 * math.cos(3 * example["at"]["a"]))
        assert ds.sweep.sel(example["at"])["d_hump_d_a"] == example["derivative"]
    assert (row.rule, row.rule_sign) == ("a < 0.52", "increasing")
    chosen, rising = ds.sweep.sel(row.rule), ds["a"] < math.pi / 6
    assert row.rule_purity == (chosen["a"] < math.pi / 6).mean()
    assert row.rule_coverage == (chosen["a"] < math.pi / 6).sum() / rising.sum() > 0.95


def test_a_derivative_within_three_errors_of_zero_proves_nothing(store):
    ds = sweep.open(store)[["y", "d_y_d_a", "d_y_d_a_error"]].drop_attrs(deep=False).load()
    ds["d_y_d_a_error"][:] = 1
    for slope, sign in ((-2.9, "increasing"), (-3.1, "mixed")):
        ds["d_y_d_a"][:2] = [4, slope]
        assert ds.sweep.statics("y", "a")["sign"].tolist() == [sign]


def test_steps_and_derivatives_each_see_what_the_other_misses(solve):
    ds = solve(
        lambda x: {"jump": x - 5 * (x > 1.5), "wave": x - math.sin(2 * math.pi * x)},
        grid={"x": [1.0, 2.0, 3.0]},
        derivatives={"by": "x", "order": 2},
    )
    assert ds.sweep.statics()["sign"].tolist() == ["mixed", "mixed"]


def test_a_first_derivative_has_the_signs_of_the_second(solve):
    derivatives = {"by": ["a", "b"], "of": "y", "order": 2}
    ds = solve(model, fixed={"a": 0.3, "b": 1.5}, derivatives=derivatives)
    assert signs(ds.sweep.statics("d_y_d_b")) == {
        ("d_y_d_b", "a"): "decreasing",
        ("d_y_d_b", "b"): "increasing",
    }


@pytest.mark.parametrize("name", ["export.nc", "xarray.nc"])
def test_they_survive_being_saved(command, store, tmp_path, name):
    ds = sweep.open(store)
    ds.sweep.export(name) if "export" in name else ds.to_netcdf(name, engine="h5netcdf")
    for format in ("json", "table"):
        assert command("statics", name, "--format", format) == command(
            "statics", store, "--format", format
        )
    assert json.loads(command("statics", name, "--format", "json").out)[0]["sign"] == "increasing"


@pytest.mark.parametrize("saved", [False, True])
def test_no_sign_rests_on_the_derivative_of_an_output_that_was_changed(store, tmp_path, saved):
    ds = sweep.open(store)
    ds["y"] = -ds["y"]
    if saved:
        ds.to_netcdf(tmp_path / "changed.nc", engine="h5netcdf")
        ds = sweep.open(tmp_path / "changed.nc")
    with pytest.warns(UserWarning) as caught:
        table = ds.sweep.statics()
    assert any("No sign rests on d_y_d_a" in str(each.message) for each in caught)
    assert signs(table)["y", "a"] == "unresolved" and signs(table)["hump", "b"] == "increasing"


def test_a_partial_derivative_inside_locate_is_not_taken_for_the_effect(solve):
    locate = {"parameter": "x", "between": [0, 9], "when": "x > 2 * a"}
    ds = solve(
        lambda a, x: {"y": x - a}, grid={"a": [1.0, 2.0]}, locate=locate, derivatives={"by": "a"}
    )
    assert signs(ds.sweep.statics())["x", "a"] == "increasing"
    assert "decreasing" not in ds.sweep.statics()["sign"].tolist()


def test_a_notebook_shows_the_table_in_words_until_it_is_changed(store):
    table = sweep.open(store).sweep.statics()
    assert "hump rises with a where a &lt; 0.52" in table._repr_html_()
    assert "elasticity_min" in table[table["sign"] == "mixed"]._repr_html_()
    table.loc[0, "sign"] = "edited"
    assert "edited" in table._repr_html_()


@pytest.mark.parametrize("seed", range(4))
def test_a_rule_recovers_a_box_among_parameters_that_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    values = {name: rng.random(3000) for name in "abcdef"} | {"kind": rng.choice([*"xyz"], 3000)}
    low = rng.uniform(0.1, 0.5)
    inside = (
        (values["b"] > low)
        & (values["b"] < low + 0.4)
        & (values["e"] < 0.5)
        & (values["kind"] != "y")
    )
    rule = find_rule(values, np.where(inside, -1, 1), np.ones(3000))
    b, e, kind = rule.bounds
    assert (b.name, e.name, str(kind), rule.direction) == ("b", "e", "kind != 'y'", -1)
    assert [b.low, b.high, e.high] == pytest.approx([low, low + 0.4, 0.5], abs=0.01)
    assert min(rule.coverage, rule.purity) > 0.97


def test_a_few_scattered_cases_get_no_rule():
    values = dict(zip("abc", np.random.default_rng(0).random((3, 200)), strict=True))
    assert find_rule(values, np.where(np.arange(200) < 2, -1, 1), np.ones(200)) is None


def test_points_counts_those_at_an_end_of_a_step_however_they_are_read(solve, monkeypatch):
    gaps = {2, 4, 11}  # That leaves 3 with no neighbour.
    ds = solve(lambda x, k: math.nan if x in gaps else x * k, grid={"x": [*range(14)], "k": [1, 2]})
    for values in (2**21, 4):
        monkeypatch.setattr("sweep.analysis.outputs._STEP_BLOCK_VALUES", values)
        assert ds.sweep.statics()["points"].tolist() == [20, 22]
