"""A dataset's outputs: which they are, which error goes with each, and reading them.

An output is read as floats, with NaN wherever its point is not ok. It may be larger than memory,
so it is read in blocks that follow the store's chunks.
"""

import os
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.rows import Block, iter_blocks, tile
from sweep.analysis.selection import collect_aliases, look_up
from sweep.contract import Status, error_name
from sweep.design.design import Array
from sweep.errors import Refused
from sweep.names import Names
from sweep.store.layout import ERROR_ATTRIBUTE, STATUS

REPLICATE = "replicate"
LAZY_SOURCE = "sweep.lazy"  # The `source` of a status that can be read only by solving.
ROUNDING_ULPS = 8  # The rounding error that any float is assumed to have.

_STEP_BLOCK_VALUES = 2**21
_LINE_BLOCK_VALUES = 2**22  # More, because a block of whole lines may touch many chunks.
_WORKING_VALUES = 2**17  # Reduced at once, so that temporary arrays stay small.
_MIN_STEP_BLOCK_LENGTH = 4  # Consecutive blocks overlap by one point, which is read twice.


class AnalysisError(Refused, ValueError):
    """The dataset can't answer the question as it was put."""


def find_error(dataset: xr.Dataset, name: str, allow_complex: bool = False) -> str | None:
    """The output that holds the error of `name`, if it is real. A parameter is never an error."""
    error = error_name(name)
    return error if error in dataset.data_vars and is_real(dataset[error], allow_complex) else None


def without_errors(names: Collection[str]) -> list[str]:
    """`names`, less those that are the error of another among them."""
    errors = set(map(error_name, names))
    return [name for name in names if name not in errors]


def output_names(dataset: xr.Dataset) -> list[str]:
    """All data variables but `status`, errors included."""
    return [str(name) for name in dataset.data_vars if name != STATUS]


def real_outputs(dataset: xr.Dataset) -> list[str]:
    """The outputs that are real numbers, and not errors."""
    names = output_names(dataset)
    # A variable that was renamed or computed from an output still names that output's error.
    errors = {str(dataset.variables[name].attrs.get(ERROR_ATTRIBUTE)) for name in names}
    return [name for name in without_errors(names) if name not in errors and is_real(dataset[name])]


def find_real_output(dataset: xr.Dataset, written: str) -> str:
    """The output that `written` is a name, symbol or alias of. Raises unless it is real."""
    names = Names(collect_aliases({k: dataset.variables[k] for k in output_names(dataset)}))
    name = look_up(names, written, "output", AnalysisError)
    if not is_real(dataset[name]):
        raise AnalysisError(f'The output "{name}" is not a real number, so it has no slope.')
    return name


def is_real(variable: xr.DataArray, allow_complex: bool = False) -> bool:
    """Whether it holds real numbers. Codes that stand for categories do not count."""
    kinds = "biufc" if allow_complex else "biuf"
    return variable.dtype.kind in kinds and "flag_meanings" not in variable.attrs


def is_from_file(variable: xr.Variable | xr.DataArray) -> bool:
    """Whether it has a file's encoding, which selection keeps and arithmetic drops."""
    return "dtype" in variable.encoding


def is_lazy(dataset: xr.Dataset) -> bool:
    """Whether it comes from `sweep.lazy`, so that reading its `status` would solve it."""
    if (status := dataset.variables.get(STATUS)) is None:
        return False
    return bool(status.chunks) and status.encoding.get("source") == LAZY_SOURCE


def max_over_other_dims(variable: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """Reduces it to `dims`. An error may have more dimensions than its output."""
    others = [dim for dim in variable.dims if dim not in dims]
    return variable.max(others, skipna=False) if others else variable


def mean_of_replicates(values: Array) -> Array:
    """The mean over the last axis, skipping NaN."""
    if values.shape[-1] == 1:
        return values[..., 0]
    scale = 2.0 ** values.shape[-1].bit_length()  # Exact, and keeps the sum from overflowing.
    with np.errstate(invalid="ignore"):
        total = np.nansum(values / scale, axis=-1)
        return total / np.count_nonzero(~np.isnan(values), axis=-1) * scale


@dataclass(frozen=True)
class Observations:
    """Lines of an output's values. The last axes are the line and the replicates, even if one."""

    values: Array
    errors: Array  # The stated error plus rounding.
    failed: Array | None = None  # The replicates that were tried and gave no value, if any.

    def apply(self, function: Callable[[Array], Array]) -> "Observations":
        """With `function` applied to each array."""
        failed = None if self.failed is None else function(self.failed)
        return Observations(function(self.values), function(self.errors), failed)

    def at(self, indices: slice | Array) -> "Observations":
        """At these indices along each line."""
        return self.apply(lambda each: each[..., indices, :])

    def means(self) -> Array:
        """The values, averaged over replicates."""
        return mean_of_replicates(self.values)


class RealOutput:
    """A real output of a dataset, to be read as `Observations`."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        self.dataset, self.name, self.array = dataset, name, dataset[name]
        self.sizes = dict(self.array.sizes)  # Without the replicates.
        self.replicates = self.sizes.pop(REPLICATE, 1)

    def iter_lines(self, dim: Hashable) -> Iterator[Observations]:
        """All whole lines along `dim`, a block at a time."""
        return (self._read(block, dim) for block in tile(self.sizes, self._line_block_sizes(dim)))

    def reduce_lines(
        self, dim: Hashable, reduce: Callable[[Observations], Array], width: int
    ) -> xr.DataArray:
        """`width` numbers from each line along `dim`, on a last dimension `_`. Lazy if chunked."""
        sizes = self._line_block_sizes(dim)
        shape = (*(self.sizes[name] for name in sizes), width)

        def reduce_block(block: Block) -> Array:
            lines = self._read(block, dim)
            *leading, length, replicates = lines.values.shape
            flat = lines.apply(lambda each: each.reshape(-1, length, replicates))
            step = max(1, _WORKING_VALUES // (length * replicates))
            parts = (slice(start, start + step) for start in range(0, len(flat.values), step))
            results = [reduce(flat.apply(itemgetter(part))) for part in parts]
            return np.concatenate(results).reshape(*leading, width)

        data: Any
        if self.array.chunks is None:
            data = np.empty(shape)
            for block in tile(self.sizes, sizes):
                data[tuple(block.values())] = reduce_block(block)
        else:
            import dask.array

            # Rechunking to whole lines would hold all the data at once, so each task reads its own.
            def task(block_id: tuple[int, ...]) -> Array:
                axes = zip(sizes.items(), block_id, strict=False)
                return reduce_block({name: slice(i * n, (i + 1) * n) for (name, n), i in axes})

            chunks = dask.array.core.normalize_chunks((*sizes.values(), width), shape)
            name, meta = f"lines-{os.urandom(8).hex()}", np.empty((0,) * len(chunks))
            data = dask.array.map_blocks(task, name=name, chunks=chunks, dtype=float, meta=meta)
        coords = {k: v for k, v in self.array.coords.items() if set(v.dims) <= sizes.keys()}
        return xr.DataArray(data, coords, [*sizes, "_"])

    def iter_step_blocks(self, dim: Hashable, steps: int) -> Iterator[tuple[Block, slice]]:
        """Blocks of the other dimensions, each with a slice of the `steps` along `dim`."""
        length = min(_MIN_STEP_BLOCK_LENGTH, self.sizes[dim])
        sizes = self._block_sizes(dim, length, _STEP_BLOCK_VALUES)
        length = sizes.pop(dim)
        for block in tile(self.sizes, sizes):
            for start in range(0, steps, length):
                yield block, slice(start, start + length)

    def read_step_ends(
        self, dim: Hashable, block: Block, lower: Array, upper: Array
    ) -> tuple[Observations, Observations]:
        """A block's values at the indices `lower` along `dim`, and at `upper`."""
        indices = np.union1d(lower, upper)
        lines = self._read({**block, dim: _slice_if_contiguous(indices)}, dim)
        ends = (_slice_if_contiguous(np.searchsorted(indices, each)) for each in (lower, upper))
        return lines.at(next(ends)), lines.at(next(ends))

    def iter_point_blocks(self) -> Iterator[Block]:
        """Blocks that cover all its dimensions but the replicates."""
        return iter_blocks(self.sizes, max(1, _STEP_BLOCK_VALUES // self.replicates))

    def read_points(self, block: Block) -> Observations:
        """A block's values, with its dimensions in order, and then the replicates."""
        return self._read(block, None)

    def _read(self, block: Mapping[Hashable, Any], dim: Hashable | None) -> Observations:
        variables, error = self.dataset.variables, find_error(self.dataset, self.name)
        bare = xr.Dataset({k: variables[k] for k in (STATUS, self.name, error) if k in variables})
        order = [*(each for each in self.sizes if each != dim), *[dim] * bool(dim), REPLICATE]
        part = bare.isel(block).compute(scheduler="synchronous").variables
        loaded = {k: max_over_other_dims(v, order).set_dims(order).values for k, v in part.items()}
        stored, codes = loaded[self.name], loaded.get(STATUS, Status.ok.value)
        values = stored.astype(float, copy=False)
        if not np.all(is_ok := codes == Status.ok.value):
            values = np.where(is_ok, values, np.nan)
        errors = np.abs(values)
        errors[errors == np.inf] = 0
        errors *= ROUNDING_ULPS * np.finfo(stored.dtype).eps if stored.dtype.kind == "f" else 0
        if error:
            errors += np.abs(loaded[error])
        failed = None
        if self.replicates > 1 and (missing := np.isnan(values)).any():
            failed = missing & (codes != Status.pending.value) & (codes != Status.skipped.value)
        return Observations(values, errors, failed)

    def _block_sizes(self, dim: Hashable, length: int, max_values: int) -> dict[Hashable, int]:
        """At least `length` along `dim`. Other cuts are at powers of two, as a store's are."""
        room, sizes = max(1, max_values // (self.replicates * length)), {}
        for name, size in reversed(self.sizes.items()):
            least = length if name == dim else 1
            room *= least
            sizes[name] = max(least, size if size <= room else 1 << (room.bit_length() - 1))
            room = max(1, room // sizes[name])
        return {name: sizes[name] for name in self.sizes}

    def _line_block_sizes(self, dim: Hashable) -> dict[Hashable, int]:
        sizes = self._block_sizes(dim, self.sizes[dim], _LINE_BLOCK_VALUES)
        return {name: size for name, size in sizes.items() if name != dim}


def _slice_if_contiguous(indices: Array) -> slice | Array:
    """Indexing by a slice makes no copy."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices
