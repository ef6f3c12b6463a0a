"""A dataset as the rows of a table, read a block at a time."""

import math
from collections.abc import Iterator
from typing import Any

import xarray as xr

from sweep.contract import Status
from sweep.plan.tiling import Tiling

_BLOCK_ROWS = 2**16


class Rows:
    """One for each combination of the dimensions, with the coordinates that vary."""

    def __init__(self, dataset: xr.Dataset) -> None:
        variables = ["status", *(name for name in dataset.data_vars if name != "status")]
        dims = dict.fromkeys(dim for name in variables for dim in dataset[name].dims)
        self._sizes = {dim: dataset.sizes[dim] for dim in dims}
        self._dataset = dataset.assign_coords(
            {dim: range(size) for dim, size in self._sizes.items() if dim not in dataset.coords}
        )
        others = [name for name, each in dataset.coords.items() if each.dims and name not in dims]
        self.columns = [str(name) for name in (*dims, *others, *variables[1:], "status")]

    def __len__(self) -> int:
        return math.prod(self._sizes.values())

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        if not len(self):
            return
        tiling = Tiling.of(tuple(self._sizes.values()), _BLOCK_ROWS)
        names = [status.name for status in Status]
        for chunk in range(len(tiling)):
            places = zip(self._sizes, tiling.position(chunk), tiling.chunks, strict=True)
            block = self._dataset.isel({d: slice(i * n, (i + 1) * n) for d, i, n in places})
            sizes = {dim: block.sizes[dim] for dim in self._sizes}
            # `status` is read first: during a run, it then vouches only for what is written.
            *cells, codes = reversed(
                [
                    block[n].variable.set_dims(sizes).values.ravel().tolist()
                    for n in self.columns[::-1]
                ]
            )
            yield from zip(*cells, (names[code] for code in codes), strict=True)
