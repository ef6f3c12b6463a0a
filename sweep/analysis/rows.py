"""A dataset as the rows of a table, read a block at a time so that it need not fit in memory."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.selection import axis_kind, is_label, to_strings
from sweep.contract import Status, error_subject
from sweep.design.chunks import ChunkGrid
from sweep.design.design import Array
from sweep.errors import Refused
from sweep.store.layout import FORMULA, LENGTH_OF, STATUS

STATUS_NAMES = np.array([status.name for status in Status], dtype=object)
# Bounds on memory: for one read, and for the Python objects that are made of it.
_ROWS_PER_READ, _CELLS_PER_READ, _ROWS_PER_LIST = 2**19, 2**24, 2**12
# An export is refused if it is both this long, and this many times its largest variable.
_MANY_ROWS, _MAX_REPEATS = 10**6, 20
_FEW_REPEATS = 4  # Of each row. So few are less trouble than a second file.

Block = dict[Hashable, slice]


def iter_blocks(sizes: Mapping[Hashable, int], max_values: int) -> Iterator[Block]:
    """Cuts an array into contiguous blocks of at most `max_values`, as a store's chunks are cut."""
    if 0 not in sizes.values():
        lengths = ChunkGrid.for_shape(tuple(sizes.values()), max_values).chunks
        yield from tile(sizes, dict(zip(sizes, lengths, strict=True)))


def tile(sizes: Mapping[Hashable, int], lengths: Mapping[Hashable, int]) -> Iterator[Block]:
    """Blocks with these `lengths`, or less at the ends, that cover those dimensions in C order."""
    cuts = (
        [slice(start, min(start + length, sizes[dim])) for start in range(0, sizes[dim], length)]
        for dim, length in lengths.items()
    )
    return (dict(zip(lengths, each, strict=True)) for each in itertools.product(*cuts))


def read_block(variable: xr.Variable, block: Block) -> Array:
    """Its values, with an axis for each dimension of `block`: of length one if it lacks that."""
    part = variable.isel({dim: block[dim] for dim in variable.dims})
    values = np.asarray((part.compute(scheduler="synchronous") if part.chunks else part).values)
    values = values.astype(object) if values.dtype.kind in "TU" else values
    values = values.transpose([part.dims.index(dim) for dim in block if dim in part.dims])
    return values.reshape([part.sizes.get(dim, 1) for dim in block])


def duplicates_a_column(dataset: xr.Dataset, name: Hashable) -> bool:
    """Whether a coordinate is a case table's labels, copied from one of its own columns."""
    labels = dataset.variables[name]
    is_table = axis_kind(labels) in ("zip", "cases")
    if not (is_table and is_label(labels) and labels.dtype.kind in "OTU"):
        return False
    return any(
        other != name
        and each.dims == labels.dims
        and each.values.tolist() == labels.values.tolist()
        for other, each in dataset.coords.items()
        if each.dtype.kind in "OTU" and FORMULA not in each.attrs
    )


@dataclass(frozen=True)
class Field:
    """One column of the table."""

    name: str
    variable: xr.Variable
    is_output: bool = False
    part: str = ""  # Of a complex number: real or imag.

    def read(self, block: Block) -> Array:
        """Its values in a block, as `read_block` lays them out."""
        values = read_block(self.variable, block)
        return getattr(values, self.part) if self.part else values


@dataclass(frozen=True)
class RowGroup:
    """Some rows. Each array broadcasts to `shape`, so a label that repeats is held once."""

    shape: tuple[int, ...]
    values: list[Array]  # By field. Those of `status` are its codes.
    is_ok: Array  # Elsewhere, an output's values mean nothing.

    def expand(self, array: Array) -> Array:
        """`array` as a flat one, with a value for each row."""
        return np.broadcast_to(array, self.shape).ravel()

    def take(self, mask: Array) -> "RowGroup":
        """The rows under a flat mask."""
        is_ok, *values = (self.expand(each)[mask] for each in (self.is_ok, *self.values))
        return RowGroup(is_ok.shape, values, is_ok)


class Rows:
    """A row for each combination of the dimensions: the coordinates that vary, outputs, `status`.

    `constants` adds the coordinates that don't vary. A masked point has no rows.
    """

    def __init__(self, dataset: xr.Dataset, constants: bool = False) -> None:
        variables, points = dataset.variables, dataset[STATUS].size
        # An output of length zero would leave no rows for the others.
        outputs = [k for k, v in dataset.data_vars.items() if k != STATUS and v.size >= points]
        dims = dict.fromkeys(dim for name in (STATUS, *outputs) for dim in variables[name].dims)
        self.sizes = {dim: dataset.sizes[dim] for dim in dims}
        coords = [
            name
            for name in dataset.coords
            if set(variables[name].dims) <= dims.keys() and not duplicates_a_column(dataset, name)
        ]
        names = [dim for dim in dims if dim in coords or dim not in variables]
        names += [name for name in coords if variables[name].dims and name not in dims]
        names += [*outputs, STATUS]
        names += [name for name in coords if constants and not variables[name].dims]
        self.fields = [
            Field(str(k), variables[k] if k in variables else dataset[k].variable, k in outputs)
            for k in names
        ]

    @property
    def columns(self) -> list[str]:
        """The names of the fields."""
        return [field.name for field in self.fields]

    def __len__(self) -> int:
        rows, status = math.prod(self.sizes.values()), self._status.variable
        return rows // status.size * int(status.count()) if status.dtype.kind == "f" else rows

    @property
    def _status(self) -> Field:
        return self.fields[self.columns.index(STATUS)]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """Rows of Python values. An output is None where its point is not ok."""
        for group in self.iter_groups(_ROWS_PER_LIST):
            cells = []
            for field, values in zip(self.fields, group.values, strict=True):
                values = group.expand(to_strings(values) if values.dtype.kind in "mM" else values)
                if field.is_output:
                    values = np.where(group.expand(group.is_ok), values, np.array(None))
                cells.append((STATUS_NAMES[values] if field.name == STATUS else values).tolist())
            yield from zip(*cells, strict=True)

    def iter_groups(self, max_rows: int) -> Iterator[RowGroup]:
        """All rows in order, as arrays."""
        status = self._status
        rows_per_read = min(_ROWS_PER_READ, _CELLS_PER_READ // len(self.fields))
        for block in iter_blocks(self.sizes, rows_per_read):
            # `status` is read first, so that during a run it marks as ok only what is written.
            codes = status.read(block)
            is_present = np.asarray(codes == codes)
            codes = np.asarray(np.nan_to_num(codes), np.int8)
            values = [codes if field is status else field.read(block) for field in self.fields]
            is_ok = np.asarray(codes == Status.ok.value)
            for part in iter_blocks(_block_sizes(block), max_rows):
                shape = tuple(_block_sizes(part).values())
                group = RowGroup(shape, [_cut(each, part) for each in values], _cut(is_ok, part))
                if (kept := _cut(is_present, part)).all():
                    yield group
                elif kept.any():
                    yield group.take(group.expand(kept))


def tidy_rows(dataset: xr.Dataset, constants: bool = True) -> Rows:
    """The rows of an export, with two columns for a complex number.

    Raises `Refused` if outputs along unrelated dimensions would multiply into a huge table.
    """
    rows = Rows(dataset, constants)
    rows.fields = list(_split_complex(rows.fields))
    count = math.prod(rows.sizes.values())  # It may be too large for `len`.
    if count > max(_MANY_ROWS, _MAX_REPEATS * max(each.variable.size for each in rows.fields)):
        arrays = [k for k, v in dataset.data_vars.items() if v.ndim > dataset[STATUS].ndim]
        raise Refused(
            f"The outputs {', '.join(map(str, arrays))} lie along different dimensions, so one "
            f"table of them would have {count:,} rows. Take them one at a time with --output, or "
            "use `sweep export` to a .nc file."
        )
    return rows


def split_by_dims(dataset: xr.Dataset) -> dict[tuple[str, ...], xr.Dataset]:
    """Parts that each make a table, so that few outputs do not repeat the rows of all the others.

    The main part has the key (). It keeps the dimensions that half of the outputs or more have,
    and very short ones. Any other part has its outputs' own dimensions for a key.
    """
    variables, names = dataset.variables, [str(k) for k in dataset.data_vars if k != STATUS]
    own = {
        name: tuple(str(dim) for dim, size in variables[name].sizes.items() if size > 1)
        for name in names
    }
    own = {k: tuple(dim for dim in v if dim not in variables[STATUS].dims) for k, v in own.items()}
    # An error goes with its output, whose dimensions it need not share.
    own = {name: own.get(error_subject(name) or name, own[name]) for name in names}
    counted = [k for k in names if error_subject(k) not in own]
    counts = Counter(own[k] for k in counted if LENGTH_OF not in variables[k].attrs)
    common = [dims for dims, count in counts.items() if 2 * count >= counts.total()]
    main = max(common, key=len, default=() if () in counts else next(iter(counts), ()))
    others = {dim for dims in own.values() for dim in dims} - {*main}
    if math.prod(dataset.sizes[dim] for dim in others) <= _FEW_REPEATS:
        return {(): dataset}
    parts: dict[tuple[str, ...], list[str]] = {(): []}
    for name in names:
        parts.setdefault(() if {*own[name]} <= {*main} else own[name], []).append(name)
    return {dims: dataset[[*each, STATUS]] for dims, each in parts.items()}


def _split_complex(fields: list[Field]) -> Iterator[Field]:
    taken = {field.name for field in fields}
    for field in fields:
        if field.variable.dtype.kind != "c":
            yield field
            continue
        for part in ("real", "imag"):
            name = f"{field.name}_{part}"
            while name in taken:
                name += "_"
            taken.add(name)
            yield replace(field, name=name, part=part)


def _block_sizes(block: Block) -> dict[Hashable, int]:
    return {dim: cut.stop - cut.start for dim, cut in block.items()}


def _cut(array: Array, block: Block) -> Array:
    """An axis of length one is broadcast, so it stays whole."""
    axes = zip(block.values(), array.shape, strict=True)
    return np.asarray(array[tuple(cut if n > 1 else slice(None) for cut, n in axes)], array.dtype)
