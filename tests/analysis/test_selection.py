import csv
import datetime
import http
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from sweep import Parameter
from sweep.analysis.rows import Rows
from sweep.cli import options
from sweep.output.export.csv import write_csv
from sweep.output.figures.scales import encode_labels
from sweep.output.report.explorer import _describe_axis


@pytest.fixture(scope="module")
def stored(solved, tmp_path_factory):
    parameters = {"sigma": Parameter(symbol="σ"), "phi": Parameter(symbol="φ")}

    @sweep.solver(parameters=parameters)
    def model(sigma, phi, lam, r=0.05):
        return sigma + phi + lam

    return solved(
        tmp_path_factory.mktemp("s") / "s.zarr",
        model,
        grid={"sigma": {"start": 0.1, "stop": 1, "step": 0.1}},
        zip={"scenario": {"phi": [10, 20, 20], "lam": [100, 200, 300]}},
    )


@pytest.mark.parametrize(
    "choices, expected",
    [
        ({"σ": 0.3, "ϕ": 10}, 110.3),
        ({"sigma": 0.1 + 0.2, "λ": 300, "r": 0.05}, 320.3),
        ({"σ": 1, "φ": 20}, [221, 321]),
        ({"σ": [0.2, 0.1], "lambda": 100}, [110.2, 110.1]),
        ({"σ": slice(0.8, None), "scenario": 0}, [110.8, 110.9, 111]),
    ],
)
def test_selection_takes_symbols_and_any_coordinate(stored, choices, expected):
    assert stored.sweep.sel(**choices)["result"].values.tolist() == pytest.approx(expected)
    assert stored["result"].sweep.sel(choices).values.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "choices, words",
    [
        ({"sigam": 0.3}, 'Did you mean "sigma"'),
        ({"σ": 0.33}, "nearest are 0.3 and 0.4"),
        ({"r": 0.06}, "It has 0.05"),
        ({"r": slice(0.06, 0.1)}, "no point in that range"),
        ({"σ": "high"}, "no point with sigma = 'high'"),
    ],
)
def test_a_missing_label_is_never_replaced_by_a_neighbour(stored, choices, words):
    with pytest.raises(KeyError, match=words):
        stored.sweep.sel(**choices)


@pytest.mark.parametrize("imports", ["sweep, xarray", "xarray, sweep"])
def test_the_accessor_comes_with_the_import_in_either_order(imports):
    code = (
        f"import {imports}; print(xarray.Dataset(coords={{'a': [4]}}).sweep.sel(a=4)['a'].item())"
    )
    assert subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True) == "4\n"


def test_values_joined_by_a_comma_are_shown_the_form_of_a_list(stored):
    with pytest.raises(KeyError, match=r"a list such as \[0"):
        stored.sweep.sel(sigma="0.1,0.3")


DAYS = pd.to_datetime(
    ["2020-01-01", "2020-03-01 12:30", "2021-01-01 00:00:00.000000007"], format="ISO8601"
)
LAGS = pd.to_timedelta(["-36h", "1D", "1500ms"])


@pytest.mark.parametrize(
    "index",
    [DAYS, LAGS, DAYS.tz_localize("Europe/Lisbon"), pd.period_range("2020", periods=3, freq="Q")],
)
def test_a_time_is_selected_by_whatever_is_printed_for_it(solve, index):
    data = solve(lambda a: {"y": pd.Series([a, -a, 3 * a], index.rename("t"))}, grid={"a": [1, 2]})
    exported = io.BytesIO()
    write_csv(data.sel(a=1), exported)
    printed = [
        [row[0] for row in Rows(data.sel(a=1))],
        [row["t"] for row in csv.DictReader(io.StringIO(exported.getvalue().decode()))],
        encode_labels(data["t"].values)[1],
        _describe_axis(data["t"], [data["t"]], np.arange(3))["columns"][0]["labels"],
        list(map(str, index)),
    ]
    for labels in printed:
        found = [options.open_slice(str(solve.path), [f"t={each}", "a=1"])["y"] for each in labels]
        assert found == [1, -1, 3], labels
    assert [data.sweep.sel(a=1, t=each)["y"] for each in index] == [1, -1, 3]
    assert data.sweep.sel(a=1, t=data["t"].values[1:])["y"].values.tolist() == [-1, 3]
    example = data.sweep.statics()["fall"][0]
    assert data.sweep.sel(example["to"])["y"] == -2


def test_dates_have_lists_and_ranges_and_are_never_rounded():
    data = xr.Dataset({"y": ("t", [1, 2, 3])}, {"t": DAYS})
    assert data.sweep.sel(t=datetime.date(2020, 1, 1))["y"] == 1
    assert data.sweep.sel(t=slice("2020-02-01", None))["y"].values.tolist() == [2, 3]
    listed, _ = options.parse_selection(data, ["t=[2020-03-01T12:30, 2020-01-01]"])
    assert data.sweep.sel(listed)["y"].values.tolist() == [2, 1]
    with pytest.raises(KeyError, match="It has 2020-01-01, 2020-03-01T12:30, "):
        data.sweep.sel(t="2020-03-01")


@pytest.mark.parametrize(
    ("written", "value", "index"),
    [
        ("0.50", 0.5, 1),
        ("None", None, 2),
        ("[1,2]", (1, 2), 3),
        ("2020-01-01T00:00", datetime.date(2020, 1, 1), 4),
        ("OK", http.HTTPStatus.OK, 5),
        ("1", 1, 7),
    ],
)
def test_a_value_finds_the_text_label_that_spells_it(written, value, index):
    labels = ["auto", "0.5", "None", "[1, 2]", "2020-01-01", "OK", "01", "1"]
    data = xr.Dataset({"y": ("x", range(8))}, {"x": np.array(labels, object)})
    assert data.sweep.sel(x=value)["y"].values.tolist() == index
    assert (
        data.sweep.sel(options.parse_selection(data, [f"x={written}"])[0])["y"].values.tolist()
        == index
    )
