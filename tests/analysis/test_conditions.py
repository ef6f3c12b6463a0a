import csv
import io

import numpy as np
import pytest
import xarray as xr

import sweep


def model(a, b):
    if (a, b) == (3, 1):
        raise ValueError("no")
    regime = "both" if a > b else "one"
    return {"y": a * b, "y_error": 1e-9, "regime": regime, "path": a * np.arange(3.0)}


@pytest.fixture(scope="module")
def store(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("conditions") / "study.zarr"
    solved(path, model, grid={"a": [1.0, 2.0, 3.0, 4.0], "b": [1.0, 2.5]}, derived={"ab": "a * b"})
    return path


@pytest.mark.parametrize(
    ("sel", "points"),
    [
        (["regime=both"], [(2, 1), (3, 2.5), (4, 1), (4, 2.5)]),
        (["regime!=both"], [(1, 1), (1, 2.5), (2, 2.5)]),
        (["regime == 'both' and b > 2"], [(3, 2.5), (4, 2.5)]),
        (['regime=["one"]', "b=1"], [(1, 1)]),
        (["y>=4", "y<10"], [(2, 2.5), (3, 2.5), (4, 1)]),
        (["y=2.5:5"], [(1, 2.5), (2, 2.5), (4, 1)]),
        (["y=7.5"], [(3, 2.5)]),
        (["ab=4"], [(4, 1)]),
        (["a<b"], [(1, 2.5), (2, 2.5)]),
        (["a=3:", "b=..2"], [(3, 1), (4, 1)]),
        (["1 < a <= 2"], [(2, 1), (2, 2.5)]),
        (["status=error"], [(3, 1)]),
        (["status!=ok"], [(3, 1)]),
        (["path_dim_0=2", "path>7"], [(4, 1), (4, 2.5)]),
    ],
)
def test_sel_lists_just_the_points_that_it_describes(command, store, sel, points):
    flags = [part for each in sel for part in ("--sel", each)]
    for format in ("csv", "markdown"):
        text = command("show", store, *flags, "--output", "y", "--format", format).out
        if format == "markdown":
            assert len(text.splitlines()) - 2 == len(points)
            continue
        rows = list(csv.DictReader(io.StringIO(text)))
        assert [(float(r["a"]), float(r.get("b", 1))) for r in rows] == points


def test_a_dimension_without_labels_goes_by_position(store):
    ds = sweep.open(store)
    assert ds.sweep.sel(path_dim_0=2, a=4, b=1)["path"] == 8
    assert ds["path"].sweep.sel(path_dim_0=slice(1, 2), a=2, b=1).values.tolist() == [2, 4]


def test_python_hides_the_values_of_the_other_points_as_where_does(store, tmp_path):
    ds = sweep.open(store)
    expected = ds["y"].where(ds["regime"] == "both", drop=True)
    for chosen in (ds.sweep.sel(regime="both"), ds.sweep.sel("regime == 'both'")):
        xr.testing.assert_equal(chosen["y"], expected)
        assert chosen.sweep.statics("y").attrs["caveats"] == []
        chosen.to_netcdf(tmp_path / "both.nc", engine="h5netcdf")
        xr.testing.assert_equal(sweep.open(tmp_path / "both.nc")["y"], expected)
    assert ds["y"].sweep.sel("y > 7").count() == 2
    assert ds.chunk(a=1).sweep.sel("y > 7")["y"].sum() == 17.5


def test_no_step_spans_the_points_that_a_condition_leaves_out(solve):
    ds = solve(
        lambda x: {"y": x if x < 3 else x - 9, "kind": "gap" if x == 3 else "line"},
        grid={"x": [0, 1, 2, 3, 4, 5]},
    )
    assert ds.sweep.statics()["sign"].tolist() == ["mixed"]
    assert ds.sweep.sel(kind="line").sweep.statics()["sign"].tolist() == ["increasing"]


def test_a_condition_reaches_figures_signs_and_logs(command, store):
    assert "regime == 'both'" in command("statics", store, "--sel", "regime=both").out
    drawn = command("plot", store, "--sel", "regime=both", "--sel", "a=2:4", "--output", "y")
    assert "regime == 'both'" in drawn.err and "not ok" not in drawn.err
    figure = sweep.open(store).sweep.plot("y", x="a", sel={"regime": "both", "b": 2.5})
    (line,) = (each for each in figure.axes[0].lines if len(each.get_ydata()))
    assert [y for y in line.get_ydata() if y == y] == [7.5, 10]
    assert "a=3.0 b=1.0: error" in command("logs", store, "--sel", "status=error").out


@pytest.mark.parametrize(
    ("sel", "message"),
    [
        ("regime=bth", "regime has one, both"),
        ("regme=both", 'Did you mean "regime"'),
        ("y>100", "There is no point with y>100. y has 1.0"),
        ("y=big", "is a number"),
        ("y>limit", 'no coordinate or output "limit"'),
        ("abs(y)", "no condition"),
        ("path>1", "Select one value of path_dim_0"),
        ("status!=eror", 'Did you mean "error"'),
        ("a=9:10", "no point"),
        ("a=1,2", "a range: 1.0:4.0"),
        ("1>0", "names no coordinate"),
    ],
)
def test_a_selection_that_cannot_be_met_says_why(command, store, sel, message):
    with pytest.raises(sweep.Refused, match=message):
        command("show", store, "--sel", sel)
