import csv
import errno
import io
import math
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sweep
from sweep.cli.results import FileFormat, export, show
from sweep.cli.tables import Format, print_table
from sweep.contract import Output
from sweep.errors import Refused
from sweep.output.export import FORMATS, export_dataset
from sweep.output.export.csv import write_csv
from sweep.store.store import Store

TEXTS = ["=1+1", "-x", "@a", ' two\r\nlines, "σ";', "+3"]


@sweep.solver(
    outputs={
        "y": Output("profit", units="€"),
        "n": Output(dtype="int64", fill=-1),
        "big": Output(dtype=bool, fill=False),
        "z": Output(),
        "z_real": Output(),
        "=odd name": Output(),
        "path": Output(dims=["p"]),
    },
    states={"p": sweep.Parameter("price")},
)
def varied(a, name, on=True, b=0.1, p=(1.0, 2.0)):
    if a == 0:
        raise ValueError("a is zero")
    return {
        "y": b / a,
        "n": 2**60 + a,
        "big": a > 1,
        "z": complex(a, -b),
        "z_real": {-1: -math.inf, 3: math.inf}.get(a, math.nan),
        "=odd name": name,
        "path": a * np.asarray(p),
    }


@pytest.fixture
def exported(solve, tmp_path):
    def exported(name, **options):
        export(str(solve.path), str(tmp_path / name), **options)
        return tmp_path / name

    return exported


@pytest.fixture
def dataset(solve):
    return solve(varied, grid={"a": [-1, 0, 3, 7], "name": TEXTS}, at={"p": [1.0, 2.0]})


def records(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_csv_has_a_row_for_each_point_and_state_and_nothing_where_it_is_not_ok(dataset, exported):
    rows = records(exported("out.csv"))
    assert len(rows) == 4 * 5 * 2
    assert ",".join(rows[1]) == "a,name,p,y,n,big,z_real_,z_imag,z_real,'=odd name,path,status,on,b"
    second = f"-1,'=1+1,2.0,-0.1,{2**60 - 1},0,-1.0,-0.1,-Inf,'=1+1,-2.0,ok,1,0.1"
    assert ",".join(rows[1].values()) == second
    assert [row["name"] for row in rows[:10:2]] == ["'=1+1", "'-x", "'@a", TEXTS[3], "'+3"]
    assert [k for k, v in rows[10].items() if v] == ["a", "name", "p", "status", "on", "b"]
    assert (rows[10]["status"], rows[20]["z_real"], rows[30]["z_real"]) == ("error", "Inf", "")


def test_parquet_keeps_text_types_and_provenance(dataset, exported):
    table = pq.read_table(exported("out.parquet"))
    rows = table.to_pylist()
    assert [row["=odd name"] for row in rows[:10:2]] == TEXTS
    assert (rows[0]["n"], rows[0]["big"], rows[0]["on"]) == (2**60 - 1, False, True)
    assert {k for k, v in rows[10].items() if v is not None} == {*"abp", "name", "status", "on"}
    assert table.schema.field("y").metadata[b"units"].decode() == "€"
    assert table.schema.metadata[b"spec"].decode() == dataset.attrs["spec"]


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("sel", [None, ["a=3", "name=-x"]])
def test_netcdf_reopens_equal(dataset, exported, engine, sel):
    options = {"auto_complex": True} if engine == "netcdf4" else {}
    with xr.open_dataset(exported("out.nc", sel=sel), engine=engine, **options) as reopened:
        expected = dataset.sel(a=3, name="-x") if sel else dataset
        xr.testing.assert_identical(reopened.load(), expected)
        assert (reopened["big"].dtype, reopened["n"].dtype) == (bool, np.int64)


@pytest.mark.parametrize("format", FORMATS)
def test_every_suffix_of_a_format_chooses_it(format, tmp_path):
    data = xr.Dataset({"y": ("a", [1.5, 2.5]), "status": ("a", np.ones(2, np.int8))})
    export_dataset(data, str(tmp_path / "named"), format)
    for suffix in FORMATS[format].suffixes:
        export_dataset(data, str(tmp_path / f"o{suffix.upper()}"))
    assert len({path.read_bytes()[:4] for path in tmp_path.iterdir()}) == 1


def test_an_unknown_suffix_is_refused_with_the_known_ones(tmp_path):
    with pytest.raises(Refused, match=r"end the name with \.csv, \.parquet or \.nc, or give"):
        export_dataset(xr.Dataset(), str(tmp_path / "o.dta"))
    assert not list(tmp_path.iterdir())


def test_the_table_of_formats_imports_no_writer():
    code = "import sys, sweep.output.export.cells; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"xarray", "pyarrow", "h5py"} & {*loaded}


def test_a_value_written_just_before_a_kill_is_in_no_export(solve, exported):
    solve(lambda a: {"y": a, "t": "x"}, grid={"a": [1.5, 2.5]})
    store = Store.open(solve.path)
    store.status.write(0, np.array([1, 0], np.int8), store.disk())
    assert sweep.open(solve.path)["y"].values[1] == 2.5
    assert records(exported("o.csv"))[1] == {"a": "2.5", "y": "", "t": "", "status": "pending"}
    assert pq.read_table(exported("o.parquet"))["y"].to_pylist() == [1.5, None]
    reopened = xr.load_dataset(exported("o.nc"))
    assert np.isnan(reopened["y"][1]) and reopened["t"].values.tolist() == ["x", ""]


@pytest.mark.parametrize("size", [1, 5, 64])
def test_blocks_of_any_size_give_the_same_files(dataset, exported, monkeypatch, size):
    whole = exported("whole.csv").read_bytes()
    monkeypatch.setattr("sweep.analysis.rows._ROWS_PER_READ", 3 * size)
    monkeypatch.setattr("sweep.output.export.csv._CELLS_PER_GROUP", 14 * size)
    monkeypatch.setattr("sweep.output.export.netcdf._BLOCK_VALUES", 3 * size)
    assert exported("parts.csv").read_bytes() == whole
    xr.testing.assert_equal(xr.load_dataset(exported("parts.nc"), engine="h5netcdf"), dataset)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.floats(), min_size=1, max_size=50))
def test_every_float_comes_back_exactly(numbers):
    file = io.BytesIO()
    ok = np.ones(len(numbers), np.int8)
    write_csv(xr.Dataset({"y": ("i", numbers), "status": ("i", ok)}), file)
    frame = pd.read_csv(io.BytesIO(file.getvalue()), converters={"y": str})
    assert [repr(float(cell or "nan")) for cell in frame["y"]] == list(map(repr, numbers))


def test_a_cases_label_is_one_column(solve, exported, capsys):
    solve(lambda c: c, zip={"case": {"firm": ["x", "y"], "c": [1, 2]}})
    assert list(records(exported("o.csv"))[0]) == ["firm", "c", "result", "status"]
    show(str(solve.path))
    assert capsys.readouterr().out.split("\n")[1].split() == ["firm", "c", "result", "status"]


def test_no_text_in_a_printed_table_starts_a_row_or_a_formula(capsys):
    print_table(["=a", "b"], [["x\r=1", -1.5], ["y;@2", math.nan], [None, -math.inf]], Format.csv)
    assert capsys.readouterr().out == '\'=a,b\n"x\r=1",-1.5\n"y;@2",\n,-Inf\n'


def test_one_point_with_dates_and_an_empty_array_exports_in_every_format(solve, exported):
    days = pd.date_range("2020-01-01", periods=2, name="day")
    dataset = solve(lambda: {"y": pd.Series([1.0, 2.0], days), "none": np.zeros(0), "t": "a\0b"})
    assert [(r["day"][:10], r["y"]) for r in records(exported("o.csv"))] == [
        ("2020-01-01", "1.0"),
        ("2020-01-02", "2.0"),
    ]
    assert pd.read_parquet(exported("o.parquet"))["day"].tolist() == days.tolist()
    reopened = xr.load_dataset(exported("o.nc"))
    xr.testing.assert_equal(reopened.drop_vars("t"), dataset.drop_vars("t"))
    assert reopened["t"].item() == "a␀b"


def test_unrelated_arrays_are_not_multiplied_without_end(solve, exported):
    solve(lambda: {name: np.zeros(200) for name in "uvw"})
    with pytest.raises(Refused, match=r"8,000,000 rows.*--output"):
        exported("o.csv", one_table=True)
    assert len(records(exported("o.csv"))) == 200
    assert len(records(exported("o.txt", outputs=["u"], format=FileFormat.csv))) == 200


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("study.zarr", "is a store"),
        ("study.zarr/result/0.csv", "is inside"),
        ("link/o.csv", "is inside"),
        ("pipe.csv", "a device or a pipe"),
        (".", "is a folder"),
        ("missing/o.csv", "no folder"),
        ("o.dta", "give --format"),
    ],
)
def test_a_bad_destination_is_refused(solve, exported, tmp_path, out, message):
    solve(lambda: 1.0)
    (tmp_path / "link").symlink_to(solve.path)
    os.mkfifo(tmp_path / "pipe.csv")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(Refused, match=message):
        exported(out)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_full_disk_leaves_the_earlier_file(dataset, exported, monkeypatch, tmp_path):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    earlier = exported("o.csv").read_bytes()
    monkeypatch.setattr("sweep.output.export.csv._encode_group", full)
    with pytest.raises(Refused, match=r"o\.csv can't be written: No space"):
        exported("o.csv")
    assert (tmp_path / "o.csv").read_bytes() == earlier and not list(tmp_path.glob("*.partial"))


def _few_arrays(a):
    series = {"path": a * np.arange(5.0), "path_error": 0.1}
    return {"u": a, "v": -a, "w": 2 * a, **series}


def test_a_dimension_that_few_outputs_have_gets_a_csv_file_of_its_own(solve, command, tmp_path):
    ds = solve(_few_arrays, grid={"a": [1.0, 2.0]})
    printed = command("export", solve.path, "--out", "study.csv").out
    assert "study-path_dim_0.csv, for path and path_error" in printed
    main, paths = (pd.read_csv(tmp_path / f"study{end}.csv") for end in ("", "-path_dim_0"))
    assert main.to_dict("list") == {
        "a": [1, 2], "u": [1, 2], "v": [-1, -2], "w": [2, 4], "status": ["ok", "ok"]
    }  # fmt: skip
    assert paths["path"].tolist() == [0, 1, 2, 3, 4, 0, 2, 4, 6, 8]
    assert ds.sweep.export("whole.csv", one_table=True) == ["whole.csv"]
    whole = pd.read_csv("whole.csv")
    pd.testing.assert_frame_equal(main.merge(paths)[whole.columns], whole)
    assert ds.sweep.export("study.csv") == ["study.csv", "study-path_dim_0.csv"]


def test_that_file_never_replaces_one_of_the_users(solve, command, tmp_path):
    solve(_few_arrays, grid={"a": [1.0, 2.0]})
    (tmp_path / "study-path_dim_0.csv").write_text("my notes")
    with pytest.raises(sweep.Refused, match="is no export"):
        command("export", solve.path, "--out", "study.csv")
    assert [each.read_text() for each in tmp_path.glob("*.csv")] == ["my notes"]
