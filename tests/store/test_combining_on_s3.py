import warnings

import pytest
import xarray as xr

import sweep
from sweep.store import integrity
from sweep.store.filesystem import list_names, parse_location


def model(a):
    return {"y": [a] * a, "word": f"<{a}>"}


@pytest.mark.slow
def test_stores_in_s3_and_in_folders_are_compared_and_merged_alike(solved, bucket, tmp_path):
    first, second, out = parse_location(f"{bucket}/a.zarr"), tmp_path / "b.zarr", f"{bucket}/c.zarr"
    solved(first, model, grid={"a": [1, 2]})
    solved(second, model, grid={"a": [2, 3]})
    whole = solved(tmp_path / "whole.zarr", model, grid={"a": [1, 2, 3]})
    xr.testing.assert_equal(sweep.merge(str(first), second, out=out), whole)
    assert integrity.check(parse_location(out)) == []
    assert sweep.diff(out, tmp_path / "whole.zarr").agrees
    with pytest.raises(sweep.StoreError, match="exists"):
        sweep.merge(str(first), second, out=out)
    assert sorted(list_names(first.parent)) == ["a.zarr", "c.zarr"]
    with warnings.catch_warnings(action="ignore"):
        whole.sel(a=[2]).to_zarr(f"{bucket}/slice.zarr")
    xr.testing.assert_equal(sweep.open(f"{bucket}/slice.zarr"), whole.sel(a=[2]))
