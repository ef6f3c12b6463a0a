"""What the objects of pandas and xarray hold, however they keep it: in memory or behind files."""

import hashlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

_BLOCK_BYTES = 2**26
_MOST_READ = 2**31  # Of a variable that is not in memory.
_SAMPLED = 4


def contents(value: Any) -> object | None:
    """Plain values that stand for `value`, or None if it is no such object."""
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if xarray and isinstance(value, xarray.Dataset):
        return [*value.variables.items()], [*value.coords], _notes(value)
    if xarray and isinstance(value, xarray.DataArray):
        return value.name, value.variable, [*value.coords.variables.items()]
    if xarray and isinstance(value, xarray.Variable):
        return value.dims, value.shape, _notes(value), list(_blocks(value))
    if pandas and isinstance(value, pandas.DataFrame):
        return value.index, value.columns, [column.array for _, column in value.items()]
    if pandas and isinstance(value, pandas.Series):
        return value.name, value.index, value.array
    if pandas and isinstance(value, pandas.Index):
        levels = [value.get_level_values(level).array for level in range(value.nlevels)]
        return [*value.names], levels
    if pandas and isinstance(value, pandas.api.extensions.ExtensionArray):
        kinds = getattr(value.dtype, "categories", None), getattr(value.dtype, "ordered", None)
        return str(value.dtype), kinds, _block(np.asarray(value))
    return None


def is_behind_a_file(value: Any) -> bool:
    """Whether it is an object of xarray's that was opened from one file, such as NetCDF."""
    if not type(value).__module__.startswith("xarray"):
        return False
    variables = getattr(value, "variables", {"": value}).values()
    return any(os.path.isfile(getattr(v, "encoding", {}).get("source", "")) for v in variables)


def _notes(value: Any) -> dict[Any, Any]:
    return {key: each for key, each in value.attrs.items() if key != "history"}


def _blocks(variable: Any) -> Iterator[object]:
    """Of one too large to read, a sample. The solver's reads of its files are noticed later."""
    if not variable.ndim or not variable.size:
        yield _block(variable.values)
        return
    count = -(-variable.nbytes // _BLOCK_BYTES)
    if variable.nbytes > _MOST_READ and not variable._in_memory:
        for share in np.linspace(0, 1, _SAMPLED):
            corner = [slice(at := int(share * (size - 1)), at + 8) for size in variable.shape]
            yield _block(variable[tuple(corner)].values)
        return
    step = max(1, len(variable) // count)
    for start in range(0, len(variable), step):
        yield _block(variable[start : start + step].values)


def _block(values: Any) -> object:
    if values.dtype.kind in "OT":
        return values.tolist()
    return values.dtype.str, hashlib.sha256(values.tobytes()).digest()
