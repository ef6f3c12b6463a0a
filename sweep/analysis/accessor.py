"""The `.sweep` accessor of xarray datasets and arrays."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sweep.analysis.selection import select


@xr.register_dataarray_accessor("sweep")
@xr.register_dataset_accessor("sweep")
class Accessor:
    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    def sel(self, choices: Mapping[str, Any] | None = None, /, **keywords: Any) -> Any:
        """Like xarray's `sel`, but by any coordinate, and by its symbol or alias too.

        A choice is a value, a list or a slice. A number matches a label within rounding.
        """
        return select(self._data, {**(choices or {}), **keywords})
