import csv
import io
import itertools
import json
import math

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.analysis import outputs
from sweep.tables import Table


def dataset(status=None, **arrays):
    """Over `a`, which is 1, 2, 3 and so on."""
    size = len(next(iter(arrays.values())))
    variables = {name: ("a", np.asarray(each)) for name, each in arrays.items()}
    variables["status"] = "a", np.array(status or [1] * size, np.int8)
    return xr.Dataset(variables, {"a": np.arange(1.0, size + 1)})


def signs(data, **keywords):
    table = data.sweep.statics(**keywords)
    return {(row.output, row.parameter): row.sign for row in table.itertuples()}


@pytest.mark.parametrize(
    ("values", "errors", "sign"),
    [
        ([1, 2, 3], None, "increasing"),
        ([3.0, 3, 1], None, "decreasing"),
        ([2.0, 2, 2], [1, 1, 1], "constant"),
        ([1, 3, 2], None, "mixed"),
        ([1, 1 + 2e-16, 1 - 2e-16], None, "unresolved"),
        ([1, 1 + 1e-13, 1 + 2e-13], None, "increasing"),
        ([1e-300, 2e-300, 3e-300], None, "increasing"),
        (np.float32([1, 1 + 1e-7, 1]), None, "unresolved"),
        ([1, 1.15, 1], [0.1, 0.1, 0.1], "unresolved"),
        ([1, 1.25, 1.1], [0.1, 0.1, 0.1], "increasing"),
        ([1, 2, 3], [math.nan] * 3, "unresolved"),
        ([1, math.inf, math.inf], None, "increasing"),
        ([math.inf] * 3, None, "constant"),
        ([math.nan] * 3, None, "unresolved"),
        ([True, True, False], None, "decreasing"),
        (np.uint8([3, 2, 1]), None, "decreasing"),
    ],
)
def test_a_sign_needs_a_step_larger_than_error_and_rounding(values, errors, sign):
    data = dataset(y=values, **({"y_error": errors} if errors else {}))
    assert signs(data) == {("y", "a"): sign}


def test_points_that_are_not_ok_are_counted_and_never_stepped_over():
    (row,) = dataset([1, 1, 5, 1, 0], y=[5, 6, -1, 1, 0]).sweep.statics().itertuples()
    assert (row.sign, row.steps, row.steps_left_out, row.points_not_ok) == ("increasing", 1, 3, 2)
    assert signs(dataset([1, 3, 1], y=[1, -1, 2])) == {("y", "a"): "unresolved"}


def test_elasticities_of_a_power_law_are_its_exponents(solve):
    def model(a, b, kind):
        return {"y": -3 * a**2 / b**0.5, "name": kind, "z": 1j * a}

    grid = {"a": [4, 0, 1, 0.3], "b": [1, 10, 1000], "kind": ["x", "y"]}
    table = solve(model, grid=grid).sweep.statics()
    assert table["sign"].tolist() == ["decreasing", "increasing"]
    np.testing.assert_allclose(table[["elasticity_min", "elasticity_max"]], [[2, 2], [-0.5, -0.5]])


@pytest.mark.parametrize("seed", range(6))
def test_blocks_of_any_size_give_what_a_plain_loop_does(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    shape, dims = tuple(rng.integers(2, 7, 3)), ("a", "b", "c")
    coordinates = {dim: rng.permutation(size) + 1.0 for dim, size in zip(dims, shape, strict=True)}
    y, error = rng.normal(size=shape), rng.uniform(0, 0.4, shape)
    status = rng.choice([1, 5], shape, p=[0.9, 0.1])
    variables = {"y": (dims, y), "y_error": (dims, error), "status": (dims, status)}
    data = xr.Dataset(variables, coordinates)
    monkeypatch.setattr(outputs, "_STEP_BLOCK_VALUES", int(rng.integers(8, 60)))
    for axis, row in enumerate((data.chunk(3) if seed == 0 else data).sweep.statics().itertuples()):
        order, found = np.argsort(coordinates[row.parameter]), []
        for index in np.ndindex(*np.delete(shape, axis)):
            for pair in itertools.pairwise(order):
                low, high = (tuple(np.insert(index, axis, i)) for i in pair)
                if status[low] == status[high] == 1:
                    change = y[high] - y[low]
                    found.append(np.sign(change) * (abs(change) > error[low] + error[high]))
        assert row.steps == len(found)
        assert row.share_rising == found.count(1) / len(found)
        assert row.share_falling == found.count(-1) / len(found)
        for direction, pair in ((1, row.rise), (-1, row.fall)) if row.sign == "mixed" else ():
            ends = [data.sel(pair[end]) for end in ("from", "to")]
            assert [float(each["y"]) for each in ends] == pair["values"]
            assert direction * (ends[1]["y"] - ends[0]["y"]) > sum(x["y_error"] for x in ends)
            assert pair["to"] == pair["from"] | {row.parameter: pair["from"][row.parameter] + 1}


def test_noise_among_replicates_proves_nothing_and_a_trend_shows_through_it(solve):
    def model(a, b, rng):
        return {"y": a + rng.normal()}

    data = solve(model, grid={"a": [0, 2, 4], "b": range(40)}, replicates=30)
    assert signs(data) == {("y", "a"): "increasing", ("y", "b"): "unresolved"}


def test_pure_noise_gets_a_sign_about_once_in_a_hundred_times():
    noise = np.random.default_rng(0).normal(size=(300, 6, 4))
    data = xr.Dataset(
        {f"y{i}": (("a", "replicate"), each) for i, each in enumerate(noise)}, {"a": range(6)}
    )
    assert (data.sweep.statics()["sign"] != "unresolved").sum() <= 8


def test_common_random_numbers_resolve_an_effect_far_below_the_noise(solve):
    def model(a, rng):
        return {"y": 1e-4 * a + rng.normal()}

    data = solve(model, grid={"a": [0, 1, 2]}, replicates=5, common_random=True)
    assert signs(data) == {("y", "a"): "increasing"}


def test_values_that_move_together_get_no_sign_unless_some_rows_tell_them_apart(solve):
    def model(a, b):
        return {"y": 2 * a - b}

    together = solve(model, zip={"s": {"a": [1, 2, 3], "b": [1, 2, 3]}}).sweep.statics()
    assert together["sign"].tolist() == ["unresolved"] * 2
    assert together["rank_correlation"].tolist() == [1, 1]
    solve.path = solve.path.with_name("cases.zarr")
    rows = [{"firm": f"f{a}{b}", "a": a, "b": b} for a, b in [(1, 1), (1, 5), (2, 1), (9, 9)]]
    assert signs(solve(model, cases=rows)) == {("y", "a"): "increasing", ("y", "b"): "decreasing"}


def test_a_state_has_a_row_only_when_it_is_named():
    data = sweep.run("investment", grid={"sigma": [0.1, 0.2]}, at={"p": [0.01, 0.02]})
    assert set(signs(data)) == {("threshold", "sigma"), ("value", "sigma")}
    assert signs(data, parameter="p") == {("value", "p"): "increasing"}
    assert signs(data, output="threshold", parameter="σ") == {("threshold", "sigma"): "increasing"}
    with pytest.raises(sweep.Refused, match='Did you mean "threshold"'):
        data.sweep.statics("treshold")


@pytest.mark.slow
def test_the_command_gives_a_counterexample_in_every_format(project, solved):
    def model(a, firm):
        if a == 5:
            raise ValueError
        return {"y_1": (a - 2) ** 2 if firm == "=R&D|<b>" else -a}

    solved(project.store, model, grid={"a": [1, 2, 4, 5], "firm": ["=R&D|<b>", "other"]})

    def printed(format, *flags):
        return project.sweep("statics", "study.zarr", "--format", format, *flags).stdout

    table = printed("table")
    assert "y_1 rises from 0 to 4 as a goes from 2 to 4, at firm = =R&D|<b>." in table
    assert "2 of 8 points are not ok (2 error)" in table
    assert r"y\_1 & a & mixed" in printed("latex")
    (row,) = csv.DictReader(io.StringIO(printed("csv")))
    assert (row["share_rising"], json.loads(row["rise"])["values"]) == ("0.25", [0, 4])
    assert json.loads(printed("json", "--sel", "firm=other"))[0]["sign"] == "decreasing"


@pytest.mark.parametrize(
    ("text", "latex", "markdown"),
    [
        ("R&D 5% $x$", r"R\&D 5\% \$x\$", r"R\&D 5% \$x\$"),
        (r"\input{a}", r"\textbackslash{}input\{a\}", r"\\input{a}"),
        ("[a] *b* <i>|", "{[}a{]} {*}b{*} $<$i$>$$|$", r"\[a\] \*b\* \<i\>\|"),
        ("_mu_r μr λ", r"\_mu\_r $\mu$r $\lambda$", r"\_mu_r μr λ"),
        ("c₀ n̄ ẋ σ̂ ≥ é", r"c$_0$ $\bar{n}$ $\dot{x}$ $\hat{\sigma}$ $\geq$ é", "c₀ n̄ ẋ σ̂ ≥ é"),
        ("-1e-05 a--b\nc", "$-$1e-05 a{-}{-}b c", "-1e-05 a--b c"),
    ],
)
def test_text_stays_text_in_a_paper(text, latex, markdown):
    assert f"\n{latex} \\\\\n" in Table(["name"], [[text]]).to_latex()
    assert Table(["name"], [[text]]).to_markdown().endswith(f"\n| {markdown} |")


@pytest.mark.parametrize("scale", [1, 1e-200])
@pytest.mark.parametrize("after", [[1, 0, 1, 0], [1, 0, 1, 1]])
def test_noise_is_unresolved_at_any_scale_even_if_it_cancels(after, scale):
    y = scale * np.array([[0.0, 1, 0, 1], after])
    data = xr.Dataset({"y": (("x", "replicate"), y)}, {"x": [1, 2]})
    assert data.sweep.statics()["sign"].tolist() == ["unresolved"]


def test_a_counterexample_from_a_sample_gives_every_parameter(solve):
    def model(a, b):
        return {"y": a * b}

    ranges = {"a": [-1, 1], "b": [-1, 1]}
    data = solve(model, sample={"method": "saltelli", "n": 8, "ranges": ranges})
    fall = data.sweep.statics("y", "a")["fall"][0]
    for end, value in zip((fall["from"], fall["to"]), fall["values"], strict=True):
        assert end["a"] * end["b"] == value == data.sweep.sel(end)["y"]
