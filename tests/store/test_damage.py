"""Damaged metadata, lost statuses, and what interrupted commands leave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import StoreError
from sweep.store import integrity, replacement
from sweep.store.leftovers import leftovers
from sweep.store.store import Store

GRID = {"a": [1, 2]}
RELEASED = Path(__file__).parents[1] / "released" / "format_1" / "own.zarr"


def model(a, b=3):
    return {"y": a * b, "z": -a}


def failing(a, b=3):
    raise ValueError


@pytest.mark.parametrize(
    "keys", [{"function": model}, {"function": failing}, {"function": model, "where": "a > 9"}]
)
def test_a_lost_status_chunk_is_named_and_never_taken_for_pending(solve, project, keys):
    whole = solve(grid=GRID, **keys)
    (solve.path / "status" / "c.0").unlink()
    files = project.files()
    uses = [lambda: sweep.open(solve.path), lambda: solve(grid=GRID, **keys)]
    uses += [
        lambda: solve(grid={"a": [1, 2, 3]}, **keys),
        lambda: solve(grid=GRID, fixed={"b": 4}, **keys),
    ]
    for use in uses:
        with pytest.raises(StoreError, match=r"status/c\.0 is missing"):
            use()
    assert project.files() == files
    assert [each.file.parent.name for each in integrity.repair(solve.path)] == ["status"]
    xr.testing.assert_equal(solve(grid=GRID, **keys), whole)


def test_a_chunk_that_is_lost_after_opening_is_not_read_as_nan(solve):
    solve(model, grid=GRID)
    opened = sweep.open(solve.path)
    (solve.path / "y" / "c.0").unlink()
    with pytest.raises(StoreError, match=r"y/c\.0 is missing"):
        opened["y"].load()


def replaced(old, new):
    def harm(file):
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    return harm


HARMS = {
    "missing": Path.unlink,
    "cut": lambda file: file.write_bytes(file.read_bytes()[:90]),
    "binary": lambda file: file.write_bytes(b"\xff\0" * 9),
    "list": lambda file: file.write_text("[1]"),
    "empty": lambda file: file.write_text("{}"),
    "wrong": lambda file: file.write_text('{"attributes": {"1": 5, "format": 1, "record": []}}'),
    "altered": replaced("float64", "int64"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_record_is_named_and_restored_with_no_result_lost(solve, project, harm):
    whole = solve(model, grid=GRID)
    HARMS[harm](record := solve.path / "_sweep" / "zarr.json")
    files = project.files()
    for use in (lambda: sweep.open(solve.path), lambda: solve(model, grid={"a": [5]})):
        with pytest.raises(StoreError, match=r"_sweep/zarr\.json is (missing|damaged).*--repair"):
            use()
    assert [each.file for each in integrity.check(solve.path)] == [record]
    assert project.files() == files
    assert integrity.repair(solve.path)
    xr.testing.assert_identical(sweep.open(solve.path), whole)


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_record_of_the_first_release_is_named_and_left_alone(project, harm):
    shutil.copytree(RELEASED, project.store)
    HARMS[harm](project.store / "_sweep" / "zarr.json")
    files = project.files()
    with pytest.raises(StoreError, match=r"_sweep/zarr\.json is (missing|damaged).*backup"):
        sweep.open(project.store)
    assert integrity.repair(project.store) and project.files() == files


@pytest.mark.parametrize(
    "name, harm",
    [(name, harm) for name in ("zarr.json", "y/zarr.json") for harm in ("list", "wrong", "altered")]
    + [("_sweep/cause/zarr.json", harm) for harm in ("missing", "list", "wrong")],
)
def test_other_damaged_metadata_are_named_and_never_change_a_value(solve, project, name, harm):
    whole = solve(model, grid=GRID)
    HARMS[harm](solve.path / name)
    if name == "zarr.json":
        with pytest.raises(StoreError, match="--repair"):
            sweep.open(solve.path)
    else:
        xr.testing.assert_equal(sweep.open(solve.path), whole)
    assert [each.file for each in integrity.repair(solve.path)] == [solve.path / name]
    assert not integrity.check(solve.path)
    xr.testing.assert_equal(project.open(), whole)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_xarray_appends_is_no_damage(solve):
    solve(model, grid=GRID)
    xr.Dataset({"extra": ("a", [7.0, 8.0])}).to_zarr(solve.path, mode="a")
    assert not integrity.check(solve.path)
    assert sweep.open(solve.path)["extra"].sel(a=2) == 8


def test_verify_exits_with_1_for_a_damaged_record_and_names_leftovers(solve, project):
    solve(model, grid=GRID)
    shutil.copytree(solve.path, left := project.folder / ".study.zarr.sweep-new")
    project.write("study.zarr/_sweep/cause/12ab.partial", "")
    said = project.sweep("status", "study.zarr").stdout
    assert left.name in said and "12ab.partial" in said
    with pytest.raises(StoreError, match="is no store"):
        sweep.open(left)
    (solve.path / "_sweep" / "zarr.json").write_text(json.dumps({"attributes": 1}))
    assert "zarr.json is damaged" in project.sweep("verify", "study.zarr", code=1).stdout
    integrity.repair(solve.path)
    assert not left.exists() and not list(leftovers(Store.open(solve.path)))


@pytest.mark.parametrize("in_its_place", [None, "", "notes.txt"])
def test_a_store_that_was_moved_aside_is_named_and_never_removed(solve, in_its_place):
    whole = solve(model, grid=GRID)
    aside = solve.path.rename(solve.path.with_name(".study.zarr.sweep-old"))
    if in_its_place is not None:
        solve.path.mkdir()
    with pytest.raises(StoreError, match="sweep-old"):
        sweep.open(solve.path)
    if in_its_place:
        (solve.path / in_its_place).touch()
        with pytest.raises(StoreError, match="never replaced"):
            solve(model, grid=GRID)
        (solve.path / in_its_place).unlink()
    assert not integrity.repair(solve.path) and not aside.exists()
    xr.testing.assert_identical(sweep.open(solve.path), whole)


def test_the_old_store_is_not_taken_for_a_successor_after_they_changed_places(solve, monkeypatch):
    def swap_and_die(new, store):
        if replacement._exchange(new, store):
            raise KeyboardInterrupt
        pytest.skip("this file system can't swap two folders")

    solve(model, grid=GRID, outputs=["y"])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        swap = replacement._swap_folders
        patch.setattr(
            replacement,
            "_swap_folders",
            lambda a, b: (swap_and_die if b == solve.path else swap)(a, b),
        )
        solve(model, grid=GRID, outputs=["y", "z"])
    assert list(leftovers(Store.open(solve.path))) == [
        "study.zarr.next is an earlier version of the store."
    ]
    np.testing.assert_array_equal(solve(model, grid=GRID, outputs=["y", "z"])["z"], [-1, -2])
    assert not replacement.successor_of(solve.path).exists()
