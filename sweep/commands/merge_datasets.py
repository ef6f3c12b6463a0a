"""`sweep merge` where a source is a saved dataset.

Its values may have been edited, so no run may take them for its solver's. The result is therefore
a saved dataset too, and not a store.
"""

import itertools
import os
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.validation import prepare_results
from sweep.commands.diff_datasets import diff_datasets
from sweep.contract import FAILURES, Status
from sweep.errors import StoreError
from sweep.expressions import parse
from sweep.names import escape_slashes
from sweep.store import layout
from sweep.store.dataset import open_dataset
from sweep.store.filesystem import Location
from sweep.store.layout import STATUS

_PREFERRED = (Status.ok, Status.invalid, *FAILURES, Status.pending, Status.skipped)


def merge_datasets(paths: Sequence[Location], out: Location) -> None:
    """Writes `out`, which is free, whole or not at all. Raises `StoreError` if they conflict."""
    if not isinstance(out, Path):
        raise StoreError(f"Saved datasets are merged into a folder on this machine, not {out}.")
    datasets = list(map(_open_source, paths))
    for pair in itertools.combinations(paths, 2):
        found = diff_datasets(*pair)
        reasons = [each.text for each in found.differences if each.is_conflict]
        reasons += [each.format() for each in found.outputs if each.differing]
        if reasons := reasons + [
            note for note in found.notes if "not compared" in note or "No points" in note
        ]:
            raise StoreError("\n".join([f"{pair[0]} and {pair[1]} conflict:", *reasons]))
    try:
        joined = _join(datasets)
    except ValueError as error:
        reason = str(error).splitlines()[0]
        raise StoreError(
            f"The coordinates of {', '.join(map(str, paths))} do not line up ({reason}). "
            "Merge the stores that they came from, or join them with xarray."
        ) from None
    event = f"joined from {', '.join(map(str, paths))}"
    joined.attrs[layout.HISTORY] = f"{joined.attrs.get(layout.HISTORY, '')}\n{event}".strip()
    joined = joined.rename({name: escape_slashes(str(name)) for name in joined.variables})
    hidden = Path(str(layout.sibling_path(out, layout.NEW)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Zarr warns of each feature that its format lacks.
            (joined.chunk("auto") if joined.chunks else joined).to_zarr(hidden, mode="w")
        os.rename(hidden, out)
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


def _open_source(path: Location) -> xr.Dataset:
    dataset, caveats = prepare_results(open_dataset(path))
    if caveats or layout.FINGERPRINT not in dataset.attrs:
        reason = caveats[0] if caveats else "It has lost the attributes that name its solver."
        raise StoreError(f"{path} can't be merged. {reason} Join it with xarray.")
    texts = {
        k: v.astype(object) for k, v in dataset.coords.variables.items() if v.dtype.kind in "TU"
    }
    return dataset.assign_coords(texts).drop_encoding()


def _join(datasets: list[xr.Dataset]) -> xr.Dataset:
    """A value that differs becomes an axis. A point comes from the first with its best status."""
    first = datasets[0]
    derived = {k: v.attrs for k, v in first.coords.items() if layout.FORMULA in v.attrs}
    datasets = [each.drop_vars(list(derived), errors="ignore") for each in datasets]
    for name in [k for k in first.coords if all(k in each.coords for each in datasets)]:
        labels = [each[name].variable for each in datasets]
        if not all(each.ndim for each in labels) and not all(map(labels[0].equals, labels)):
            if any(
                e.dims not in ((), (name,)) or e.attrs.get(layout.AXIS_KIND) == "at" for e in labels
            ):
                raise ValueError(f"{name} has one value in some, and is no axis of a grid")
            datasets = [each if name in each.dims else each.expand_dims(name) for each in datasets]
    own = set(datasets[0].dims) - set(datasets[0][STATUS].dims)
    xr.align(*datasets, join="exact", exclude={dim for each in datasets for dim in each.dims} - own)
    datasets = list(xr.align(*datasets, join="outer"))
    coords = xr.merge(
        [each.coords.to_dataset() for each in datasets], "no_conflicts", "exact"
    ).coords
    joined, best = datasets[0].drop_vars(list(datasets[0].coords)), _rank(datasets[0])
    for each in datasets[1:]:
        keeps = best <= (rank := _rank(each))
        joined, best = (
            joined.where(keeps, each.drop_vars(list(each.coords))),
            best.where(keeps, rank),
        )
    for name, variable in joined.data_vars.variables.items():
        variable.attrs = first[name].attrs
        if variable.dtype == object:
            variable.data = variable.fillna("").data
    joined = joined.assign_coords(coords)
    joined.attrs = {
        k: v
        for k, v in first.attrs.items()
        if not k.startswith("sweep_") or k == layout.SWEEP_FORMAT
    }
    return _with_derived(joined, derived)


def _rank(dataset: xr.Dataset) -> xr.DataArray:
    """The place of each point's status among `_PREFERRED`. One that is missing comes last."""
    status = dataset[STATUS].variable
    places = pd.Index([each.value for each in _PREFERRED]).get_indexer(status.values.ravel())
    return xr.DataArray(places.reshape(status.shape) % (len(_PREFERRED) + 1), dims=status.dims)


def _with_derived(dataset: xr.Dataset, derived: dict[object, dict[str, str]]) -> xr.Dataset:
    """With these derived values computed again, since the join has new points."""
    left = {name: parse(attrs[layout.FORMULA]) for name, attrs in derived.items()}
    while ready := [name for name, formula in left.items() if not formula.names & left.keys()]:
        for name in ready:
            formula = left.pop(name)
            inputs = xr.broadcast(
                *(dataset[each] for each in formula.names & dataset.coords.keys())
            )
            like = inputs[0] if inputs else xr.DataArray(0)
            values = formula.evaluate({str(each.name): each.values.ravel() for each in inputs})
            data = np.broadcast_to(values, like.size).reshape(like.shape)
            dataset = dataset.assign_coords({name: (like.dims, data, derived[name])})
    return dataset
