"""Names that can't be those of folders as they are."""

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.contract import Status
from sweep.store import folders, integrity
from sweep.store.opening import Intent


def model(r, R):
    curve = xr.DataArray([r, R], {"T": [0, 1]})
    return {
        "Y": r * R,
        "y": -r,
        "t": 0,
        "curve": curve,
        "Status": 5,
        "debt/equity": r / R,
        "a\\b": [r],
    }


def test_no_two_folders_differ_only_in_case_and_the_dataset_keeps_every_name(solve, project):
    solve(model, grid={"r": [1, 2], "R": [10]})
    stored = solve(model, grid={"r": [1, 2], "R": [10, 40]})
    assert (stored["status"] == Status.ok).all() and not integrity.check(solve.path)
    point = stored.sel(r=2, R=40)
    assert [point[name] for name in ("Y", "y", "Status", "debt/equity")] == [80, -2, 5, 0.05]
    assert point["curve"].sel(T=1) == 40
    names = [path.name.lower() for path in solve.path.iterdir()]
    assert len(set(names)) == len(names)
    plain = project.open().sel({"r": 2, "R~2": 40})
    assert (plain["Y~2"], plain["debt%2Fequity"], plain.attrs["sweep_format"]) == (80, 0.05, 2)
    assert plain["Y~2"].attrs["original_name"] == "Y"


def test_a_name_may_be_that_of_another_names_folder(solve):
    values = {"A": 1, "A~2": 2, "b/c": 3, "b%2Fc": 4}
    stored = solve(lambda a: values, grid={"a": [0]}, outputs=list(values))
    assert {name: stored[name].item() for name in values} == values


def test_accents_that_are_composed_differently_do_not_share_a_folder(solve):
    stored = solve(lambda a: {"\u00e9": 1, "e\u0301": 2}, grid={"a": [0]})
    assert (stored["\u00e9"], stored["e\u0301"]) == (1, 2)
    assert (solve.path / "e\u0301~2").is_dir()


def test_a_store_with_both_cases_as_folders_keeps_them(solve, project, monkeypatch):
    def both(r, R):
        return {"y": r * R}

    with monkeypatch.context() as patch:  # As the first release named them.
        patch.setattr(folders, "_folded", str)
        solve(both, grid={"r": [1], "R": [10]})
    solve(both, grid={"r": [1, 2], "R": [10, 30]})
    assert project.open()["y"].sel(r=2, R=30) == 60 and project.open().attrs["sweep_format"] == 1


@pytest.mark.parametrize("harm", ["R~2/c.0", "debt%2Fequity/c.0.0", "T~2/c.0"])
def test_such_folders_are_repaired(solve, harm):
    keys = {"grid": {"r": [1, 2], "R": [10]}}
    whole = solve(model, **keys)
    (solve.path / harm).unlink()
    assert integrity.repair(solve.path)
    xr.testing.assert_equal(solve(model, **keys), whole)


def test_an_output_that_is_listed_only_now_is_solved_for(solve):
    solve(lambda a: {"y": a}, grid={"a": [1, 2]})
    intent, keys = (
        Intent(accept_changed_code=True),
        {"grid": {"a": [1, 2]}, "outputs": ["y", "gain"]},
    )
    np.testing.assert_array_equal(
        solve(lambda a: {"y": a, "gain": -a}, intent=intent, **keys)["gain"], [-1, -2]
    )
    assert sweep.open(solve.path)["y"].values.tolist() == [1, 2]
