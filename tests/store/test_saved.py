import csv
import json

import numpy as np
import pytest
import xarray as xr

import sweep

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

MODEL = """
import numpy as np

def model(a, b, c=1.0, kind="x"):
    if (a, b) == (3, 1):
        raise ValueError("no")
    return {"y": c * a / b, "y_error": 1e-6, "Y": -a, "regime": kind * (a > b), "path": [a, b]}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    (folder / "model.py").write_text(MODEL)
    for c in (1, 2):
        grid, out = {"a": [1, 2, 3, 4], "b": [1.0, 2.5]}, folder / f"c{c}.zarr"
        sweep.run(
            f"{folder}/model.py:model",
            grid=grid,
            fixed={"c": c / 1},
            derived={"ac": "a * c"},
            out=out,
            workers=1,
        )
    return folder


def save(dataset, path):
    if path.suffix == ".zarr":
        dataset.to_zarr(path)
    else:
        dataset.to_netcdf(path, engine="scipy" if path.stem == "old" else "h5netcdf")
    return path


@pytest.mark.parametrize("name", ["slice.zarr", "slice.nc", "old.nc", "plain.zarr", "export.nc"])
def test_a_saved_slice_opens_and_prints_as_the_same_slice_of_the_store(
    command, folder, tmp_path, name
):
    store, path, sel = folder / "c1.zarr", tmp_path / name, ["--sel", "a=2:4"]
    expected = sweep.open(store).sel(a=slice(2, 4))
    if name == "export.nc":
        command("export", store, *sel, "--out", path)
    else:
        save(xr.open_zarr(store).sel(a=slice(2, 4)) if "plain" in name else expected, path)
    xr.testing.assert_equal(sweep.open(path), expected)
    outputs = ["--output", "y", "--output", "Y", "--format", "csv"]
    for verb in ("show", "statics"):
        assert command(verb, path, *outputs) == command(verb, store, *sel, *outputs)
    state = json.loads(command("status", path, "--format", "json").out)
    assert (state["counts"]["ok"], state["causes"][0]["examples"]) == (5, [{"a": 3, "b": 1.0}])
    assert state.keys() == json.loads(command("status", store, "--format", "json").out).keys()
    found = sweep.diff(path, store)
    assert found.agrees and found.as_dict()["points"] == {
        "shared": 6, "ok_in_both": 5, "only_in_first": 0, "only_in_second": 2
    }  # fmt: skip


@pytest.mark.slow
def test_a_join_has_signs_figures_a_report_and_points_that_solve_again(command, folder, tmp_path):
    join = xr.concat(
        [sweep.open(folder / f"c{c}.zarr") for c in (1, 2)],
        "c",
        coords="different",
        compat="equals",
    ).sel(b=2.5)
    path = save(join, tmp_path / "join.zarr")
    signs = json.loads(command("statics", path, "--output", "y", "--format", "json").out)
    assert {each["parameter"]: each["sign"] for each in signs} == dict.fromkeys("ca", "increasing")
    command("plot", path, "--output", "y", "--out", "y.svg")
    assert command("report", path).err == "" and (tmp_path / "join.html").exists()
    assert "y = 3.2\n" in command("replay", path, "--sel", "c=2", "--sel", "a=4").out
    assert "Solved 8 points again, and found 0" in command("verify", path, "--sample", 9).out
    assert sweep.diff(folder / "c2.zarr", path).agrees


def test_an_edited_value_is_found_by_diff_and_verify(command, folder, tmp_path):
    ds = sweep.open(folder / "c1.zarr").load()
    ds["y"][1, 1] += 1e-3
    ds["y"][0, 0] += 1e-6  # Within the errors.
    path = save(ds, tmp_path / "edited.nc")
    (worst,) = sweep.diff(folder / "c1.zarr", path).as_dict()["outputs"]["y"]["worst"]
    assert (worst["point"], worst["first"]) == ({"a": 2, "b": 2.5}, 0.8)
    assert "a=2 b=2.5: y differs" in command("verify", path, "--sample", 9, code=1).out
    assert not sweep.diff(folder / "c2.zarr", path).agrees


def test_merge_joins_saved_slices_and_stores_unless_they_conflict(command, folder, tmp_path):
    one, two = (sweep.open(folder / f"c{c}.zarr").load() for c in (1, 2))
    parts = [save(one.sel(a=a), tmp_path / f"{i}.nc") for i, a in enumerate(([1, 2, 3], 4, [3]))]
    assert (
        "16 points: 14 ok, 2 error"
        in command("merge", *parts, folder / "c2.zarr", "--out", "all.zarr").out
    )
    merged = sweep.open("all.zarr")
    for c, source in ((1, one), (2, two)):
        xr.testing.assert_equal(merged.sel(c=c), source)
    one["y"][0, 0] += 1
    with pytest.raises(sweep.StoreError, match="y differs at 1 of"):
        sweep.merge(parts[0], save(one, tmp_path / "edited.nc"), out="bad.zarr")
    assert not list(tmp_path.glob("*bad*"))


def test_points_that_a_join_or_a_mask_lacks_are_no_rows(command, folder, tmp_path):
    ds = sweep.open(folder / "c1.zarr")
    path = save(ds.where(ds["a"] > ds["b"]), tmp_path / "masked.zarr")
    command("export", path, "--output", "y", "--out", "y.csv")
    rows = list(csv.DictReader((tmp_path / "y.csv").read_text().splitlines()))
    assert [(row["y"], row["status"]) for row in rows] == [
        ("2.0", "ok"), ("", "error"), ("1.2", "ok"), ("4.0", "ok"), ("1.6", "ok")
    ]  # fmt: skip
    assert "5 points: 4 ok, 1 error" in command("status", path).out


def test_an_array_saved_alone_is_ok_only_where_it_has_a_value(command, folder, tmp_path):
    path = save(sweep.open(folder / "c1.zarr")["y"], tmp_path / "y.nc")
    assert (sweep.open(path)["status"] == 1).sum() == 7
    printed = command("statics", path).out
    assert "The error of y is not known" in printed and "decreasing" in printed


def test_what_was_computed_before_saving_keeps_its_caveat(command, folder, tmp_path):
    ds = sweep.open(folder / "c1.zarr")
    path = save(ds.assign(square=ds["y"] ** 2), tmp_path / "square.zarr")
    assert "The error of square is not known" in command("statics", path).out
    path = save(ds.drop_vars("regime").mean("b", keep_attrs=True), tmp_path / "mean.nc")
    shown = command("show", path, "--output", "y", "--format", "csv")
    assert "status has been changed" in shown.err and "invalid" not in shown.out


def test_a_large_one_is_read_lazily(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("sweep.store.dataset._LARGEST_WITHOUT_DASK", 0)
    ds = sweep.open(folder / "c1.zarr")
    for name in ("large.zarr", "large.nc"):
        opened = sweep.open(save(ds.compute(), tmp_path / name))
        assert opened["y"].chunks and opened.compute().equals(ds)


def test_what_it_lacks_and_what_is_no_study_are_refused(command, folder, tmp_path):
    path = save(sweep.open(folder / "c1.zarr"), tmp_path / "whole.nc")
    for verb in ("logs", "cancel"):
        with pytest.raises(sweep.StoreError, match="a saved dataset"):
            command(verb, path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(sweep.StoreError, match="can't be read"):
        sweep.open(path)
    with pytest.raises(sweep.StoreError, match="not a store"):
        sweep.open(save(xr.Dataset({"rain": ("day", np.ones(3))}), tmp_path / "rain.nc"))
    with pytest.raises(sweep.StoreError, match='"a" has no values'):
        sweep.open(save(sweep.open(folder / "c1.zarr").isel(a=[]), tmp_path / "none.nc"))
