import shutil

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep import StoreError
from sweep.store import integrity
from sweep.store.store import Store


def model(a, b=2):
    model.calls += 1
    if a == 0:
        raise ValueError("no")
    # 2 MB a point, so two points share a chunk.
    return {"y": a * b, "big": np.full(2**18, a), "path": xr.DataArray([a], {"t": [0.5]})}


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 0xFF
    file.write_bytes(content)


HARMS = {
    "delete": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "flip": flip,
}
SOLVED_AGAIN = {
    "big/c.1.0": 2,
    "y/c.0": 3,
    "status/c.0": 4,
    "a/c.0": 0,
    "b/c": 0,
    "t/c.0": 3,
    "_sweep/cause/c.0": 0,
    "y/zarr.json": 0,
    "zarr.json": 0,
}


@pytest.fixture
def run(solve):
    def run():
        model.calls = 0
        return solve(model, grid={"a": range(4)})

    return run


@pytest.mark.parametrize(
    "name, harm",
    [("big/c.1.0", harm) for harm in ("empty", "cut")]
    + [(name, harm) for name in SOLVED_AGAIN for harm in ("delete", "flip")],
)
def test_damage_is_found_and_only_its_points_are_solved_again(solve, run, name, harm):
    whole = run()
    assert not list(integrity.survey(Store.open(solve.path)))
    HARMS[harm](solve.path / name)
    assert [damage.file for damage in integrity.repair(solve.path)] == [solve.path / name]
    assert run().equals(whole)
    assert model.calls == SOLVED_AGAIN[name]
    assert not list(integrity.survey(Store.open(solve.path)))


def test_a_deleted_variable_is_restored(solve, run):
    whole = run()
    shutil.rmtree(solve.path / "y")
    assert integrity.repair(solve.path)
    assert run().equals(whole)


def test_a_lost_chunk_is_never_read_or_resumed_as_nan(solve, run):
    run()
    (solve.path / "big/c.1.0").unlink()
    for use in (run, lambda: sweep.open(solve.path)):
        with pytest.raises(StoreError, match="sweep verify --repair"):
            use()


def test_plain_xarray_checks_the_checksums_too(solve, run, project):
    run()
    flip(solve.path / "y/c.0")
    with pytest.raises(ValueError, match="checksum"):
        project.open()
    with pytest.raises(StoreError, match=r"y/c\.0 is cut short or corrupt"):
        sweep.open(solve.path).load()
