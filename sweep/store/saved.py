"""Opening a dataset that xarray or `sweep export` saved: a slice of a store, or a join of several.

It has results and their attributes, but no record, causes or journal. What saving respelt is put
back, so that it looks like the dataset of a store.
"""

import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweep.contract import Status
from sweep.errors import StoreError, require_extra
from sweep.store import layout
from sweep.store.filesystem import Location, ObjectPath
from sweep.store.layout import STATUS

CAVEATS_ATTRIBUTE = "caveats"  # A line for each reason to doubt the dataset.
NO_CAUSE = "The store that it came from has the cause."  # Of a point that failed.

_NO_STATUS = (
    "This dataset has no `status`, so each point that has a value is taken as ok. A "
    "whole number or a flag at a failed point would pass for a result."
)


def open_saved(path: Location, largest_loaded: int) -> xr.Dataset:
    """Read whole if it has up to so many bytes, and else with Dask. Raises `StoreError`."""
    options = _choose_engine(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*consolidated metadata")
            dataset = xr.open_dataset(path if isinstance(path, Path) else str(path), **options)
        if not _is_from_sweep(dataset):
            dataset.close()
            raise StoreError(
                f"{path} is not a store that sweep wrote, nor a dataset saved from one."
            )
        if dataset.nbytes <= largest_loaded:
            dataset.load().close()
        else:
            dataset = dataset.chunk("auto" if path.is_file() else _stored_chunks(dataset))
    except StoreError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise StoreError(f"{path} can't be read: {error}. Save or copy it again.") from None
    if empty := [dim for dim in dataset.get(STATUS, dataset).dims if not dataset.sizes[dim]]:
        raise StoreError(f'{path} has no point: "{empty[0]}" has no values. Save another slice.')
    dataset = _restore_names(dataset)
    _restore_types(dataset)
    if STATUS not in dataset.data_vars:
        dataset = dataset.reset_coords(STATUS) if STATUS in dataset.coords else add_status(dataset)
    outputs = [str(name) for name in dataset.data_vars if name != STATUS]
    if not path.is_file():  # Zarr keeps no order.
        outputs.sort()
    return broadcast_outputs(dataset[[*dataset.coords, *outputs, STATUS]])


def _choose_engine(path: Location) -> dict[str, Any]:
    if isinstance(path, ObjectPath) or path.is_dir():
        return {"engine": "zarr"}
    if layout.read_signature(path) != layout.HDF5_SIGNATURE:
        return {"engine": "scipy"}
    with require_extra("export", "NetCDF"):
        import h5netcdf  # noqa: F401
        import h5py  # noqa: F401
    return {"engine": "h5netcdf", "phony_dims": "sort"}


def _stored_chunks(dataset: xr.Dataset) -> dict[str, int]:
    """Those of the largest variable."""
    largest = max(dataset.variables.values(), key=lambda each: each.nbytes)
    return dict(largest.encoding.get("preferred_chunks", {}))


def _is_from_sweep(dataset: xr.Dataset) -> bool:
    """Joins and arrays lose the dataset's attributes, but not those of its variables."""
    marks = {layout.AXIS_KIND, layout.ROLE}
    has_marks = any(marks & each.attrs.keys() for each in dataset.coords.values())
    return bool(dataset.data_vars) and (
        has_marks or STATUS in dataset.variables or layout.SWEEP_FORMAT in dataset.attrs
    )


def _restore_names(dataset: xr.Dataset) -> xr.Dataset:
    names = {}
    for name, variable in dataset.variables.items():
        original = variable.attrs.pop(layout.ORIGINAL_NAME, str(name).replace("%2F", "/"))
        names[name] = str(original).replace("%5C", "\\")
    if "__xarray_dataarray_variable__" in names:  # An array that had no name.
        names["__xarray_dataarray_variable__"] = "value"
    return dataset.rename({k: v for k, v in names.items() if v not in dataset.variables})


def _restore_types(dataset: xr.Dataset) -> None:
    """Text becomes Python strings, and attributes Python's lists and numbers."""
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for each in holders:
        each.attrs = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in each.attrs.items()}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "TU" and name not in dataset.xindexes:
            variable.data = variable.data.astype(object)
            variable.encoding["dtype"] = variable.dtype
        if name != STATUS:  # Analysis would take it as proof that the solver gave the variable.
            variable.encoding.pop("serializer", None)


def add_status(dataset: xr.Dataset) -> xr.Dataset:
    """With a `status` that is ok wherever an output has a value, and elsewhere masked."""
    outputs = list(dataset.data_vars.variables.values())
    shared = set.intersection(*({*each.dims} for each in outputs))
    own = {
        dim
        for dim in dataset.dims
        if layout.ROLE not in dataset[dim].attrs
        if dim not in shared or layout.AXIS_KIND in dataset[dim].attrs or dim not in dataset.coords
    }
    telling = [each for each in outputs if each.dtype.kind not in "biu"] or outputs
    present = [each.notnull() & (each != "" if each.dtype == object else True) for each in telling]
    is_ok = functools.reduce(np.logical_or, (each.any(own & {*each.dims}) for each in present))
    is_ok = is_ok.set_dims({dim: n for dim, n in dataset.sizes.items() if dim not in own})
    status = (is_ok.astype(np.float32) * Status.ok.value).where(is_ok)
    status.attrs = {
        "flag_values": [each.value for each in Status],
        "flag_meanings": " ".join(each.name for each in Status),
    }
    status.encoding = {"dtype": status.dtype}
    dataset = dataset.assign(status=status)
    if any(each.dtype.kind in "biu" for each in outputs):
        caveats = [*str(dataset.attrs.get(CAVEATS_ATTRIBUTE, "")).splitlines(), _NO_STATUS]
        dataset.attrs[CAVEATS_ATTRIBUTE] = "\n".join(caveats)
    return dataset


def broadcast_outputs(dataset: xr.Dataset) -> xr.Dataset:
    """Gives every output the dimensions of `status`, as a store's have."""
    sizes, wider = dataset.variables[STATUS].sizes, {}
    for name, variable in dataset.data_vars.variables.items():
        if not sizes.keys() <= {*variable.dims}:
            wider[name] = variable.set_dims({**sizes, **variable.sizes})
    return dataset.assign(wider) if wider else dataset
