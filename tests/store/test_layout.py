import json

import numpy as np
import pytest
import xarray as xr
import zarr

import sweep
from sweep import StoreError
from sweep.store.opening import Intent


def model(a, b=2.0, name="x", flag=True, c=0):
    return {"y": a * b, "path": np.arange(3) * a}


def test_plain_xarray_reads_the_whole_layout(solve, project):
    grid, derived = (
        {"a": [1, 2], "name": ["p", "q"]},
        {"c": "a * 10", "big": "a > 1 and name == 'q'"},
    )
    solve(model, grid=grid, derived=derived)
    stored = project.open()
    assert set(stored) == {"y", "path", "status"}
    assert (stored["b"].item(), stored["flag"].item(), stored["c"].dims) == (2.0, True, ("a",))
    assert stored["big"].values.tolist() == [[False, False], [False, True]]
    meanings = "pending ok skipped invalid not_converged error crashed timeout"
    assert stored["status"].attrs["flag_meanings"] == meanings
    assert stored["status"].attrs["flag_values"] == list(range(8))
    assert stored.attrs["sweep_format"] == 1 and "zarr" in json.loads(stored.attrs["versions"])
    assert xr.open_zarr(solve.path, consolidated=False).load().identical(stored)


def test_stores_concatenate_along_a_fixed_parameter(solved, tmp_path):
    parts = [
        solved(tmp_path / f"{b}.zarr", model, grid={"a": [1, 2]}, fixed={"b": b}) for b in (3, 4)
    ]
    assert xr.concat(parts, "b", coords="minimal", compat="override")["y"].sel(a=2, b=4) == 8


def test_chunks_of_every_size_hold_each_point_in_its_place(solve, project):
    @sweep.solver(batch=True)
    def model(i, j):
        return {"y": i * 1e6 + j, "wide": np.repeat((i - j)[:, None], 5, axis=1)}

    solve(model, grid={"i": range(3), "j": range(300_001)}, where="j % 7 != 3", batch=200_003)
    stored = project.open()
    kept = stored["j"] % 7 != 3
    assert stored["y"].equals((stored["i"] * 1e6 + stored["j"]).where(kept))
    assert stored["wide"][..., 4].equals((stored["i"] - stored["j"]).where(kept))
    assert len(list(project.store.glob("wide/c.*"))) == 15


def test_a_study_with_no_axes_is_one_point(solve, project):
    solve(model, fixed={"a": 3})
    assert project.open()["y"] == 6


def test_a_users_own_attributes_and_variables_survive_a_resume(solve, project):
    solve(model, grid={"a": [1, 2]})
    zarr.open_group(solve.path, use_consolidated=False).attrs["note"] = "mine"
    zarr.open_group(solve.path).create_array("extra", data=np.ones(2), dimension_names=["a"])
    stored = solve(model, grid={"a": [1, 2]})
    assert stored.attrs["note"] == "mine" and stored["extra"].sum() == 2
    with pytest.raises(StoreError, match="also holds extra"):
        solve(model, grid={"a": [1, 2, 3]})


@pytest.mark.parametrize("kind", ["file", "folder", "copy"])
def test_overwrite_only_replaces_a_store_of_ours(solve, solved, tmp_path, kind):
    if kind == "copy":
        original = solved(tmp_path / "ours.zarr", model, grid={"a": [1]})
        original.drop_vars("name").drop_encoding().to_zarr(solve.path, consolidated=False)
    else:
        precious = solve.path / "thesis.tex" if kind == "folder" else solve.path
        precious.parent.mkdir(exist_ok=True)
        precious.write_text("precious")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(StoreError, match="never replaced"):
        solve(model, grid={"a": [1]}, intent=Intent(overwrite=True))
    assert sorted(tmp_path.rglob("*")) == before


def test_a_later_format_is_refused_and_left_alone(solve):
    solve(model, grid={"a": [1]})
    record = solve.path / "_sweep" / "zarr.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 3'))
    with pytest.raises(StoreError, match="later version"):
        solve(model, grid={"a": [1]})


def test_a_million_failures_take_little_room(solve, project):
    @sweep.solver(batch=True)
    def model(a):
        return sweep.Flagged({"y": a}, not_converged={f"residual {a[0]}": a >= 0})

    solve(model, grid={"a": range(10**6)}, batch=10**5)
    assert len(solve.causes()) == 1
    assert sum(len(c) for path, c in project.files().items() if "_sweep" in path.parts) < 50_000


def test_overwrite_moves_a_users_files_out_first(solve, tmp_path):
    solve(model, grid={"a": [1]})
    (solve.path / "NOTES.txt").write_text("precious")
    solve(model, grid={"a": [2]}, intent=Intent(overwrite=True))
    assert [file.read_text() for file in tmp_path.glob("*.kept-*/NOTES.txt")] == ["precious"]


def test_an_extension_loses_neither_a_users_attributes_nor_hidden_files(solve):
    solve(model, grid={"a": [1, 2]})
    zarr.open_group(solve.path, use_consolidated=False).attrs["note"] = "mine"
    (solve.path / ".notes").write_text("precious")
    with pytest.raises(StoreError, match=r"also holds \.notes"):
        solve(model, grid={"a": [0, 1, 2]})
    (solve.path / ".notes").unlink()
    assert solve(model, grid={"a": [0, 1, 2]}).attrs["note"] == "mine"
