"""The lines of a continued design in its store: where each goes on, and from which outputs.

A line is a range of points along the last axis, and a chunk of `status` holds whole lines.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sweep.contract import Status
from sweep.design.chunks import Shard
from sweep.design.design import Array
from sweep.design.point_set import PointSet
from sweep.design.results import Column, Outputs, ResultGroup, outputs_at_row
from sweep.store.arrays import unpadded_index
from sweep.store.filesystem import Disk
from sweep.store.layout import RETURNED
from sweep.store.store import Store


def find_fronts(store: Store, shard: Shard) -> Iterator[Array]:
    """The first pending point of each line that has one, a chunk at a time."""
    grid = store.status.chunk_grid
    for chunk in shard.chunks(grid):
        pending = _pending_by_line(store, store.status.read_or_blank(chunk))
        rows = np.flatnonzero(pending.any(axis=1))
        yield grid.span(chunk).start + rows * pending.shape[1] + pending.argmax(axis=1)[rows]


def find_chosen_fronts(store: Store, chosen: PointSet, depths: dict[int, int]) -> Iterator[Array]:
    """As `find_fronts`, for the result of `points_to_solve`. Notes how far to go on each line."""
    length = store.status.array.shape[-1]
    for points in chosen.members():
        lasts = points[np.diff(points // length, append=-1) != 0]
        depths.update(zip((lasts // length).tolist(), (lasts % length + 1).tolist(), strict=True))
        yield points[np.diff(points // length, prepend=-1) != 0]


def with_rest_of_lines(store: Store, mask: Array) -> Array:
    """A chunk's mask, with all that follows its points on their lines, if the design has any."""
    if not store.returned:
        return mask
    return np.logical_or.accumulate(mask.reshape(-1, store.status.array.shape[-1]), axis=1).ravel()


def with_start_of_lines(store: Store, mask: Array) -> Array:
    """A chunk's mask, with all that precedes its points on their lines, if the design has any."""
    return with_rest_of_lines(store, mask[::-1])[::-1]


def rewind_lines(store: Store, shard: Shard, disk: Disk) -> int:
    """Marks as pending all that follows a pending point on its line. Returns how many were ok."""
    lost = 0
    for chunk, codes in store.statuses(shard):
        pending = codes == Status.pending.value
        # Their values may be of a branch that the line no longer takes.
        if (stale := with_rest_of_lines(store, pending) & ~pending).any():
            lost += int(np.count_nonzero(codes[stale] == Status.ok.value))
            clear_points(store, chunk, codes, stale, disk)
    disk.barrier()
    return lost


def clear_points(store: Store, chunk: int, codes: Array, mask: Array, disk: Disk) -> None:
    """Marks some points of a chunk as pending, and only then blanks their values."""
    codes[mask] = Status.pending.value
    store.status.write(chunk, codes, disk)
    disk.barrier()
    points = np.flatnonzero(mask) + store.status.chunk_grid.span(chunk).start
    for variable in (store.outputs | store.lengths).values():
        for each, _, offsets in variable.chunk_grid.split(points):
            if (values := variable.read(each)) is not None:
                values[offsets] = variable.array.fill
                variable.write(each, values, disk)


def add_returned(group: ResultGroup) -> ResultGroup:
    """Adds a column of its outputs' types and shapes, for an absent output is stored as NaN."""
    if group.cause is not None:
        return group
    types = {k: f"{v.data.dtype.name} {list(v.shape)}" for k, v in group.columns.items()}
    column = Column(np.full(len(group.points), json.dumps(types), object))
    return replace(group, columns={**group.columns, RETURNED: column})


def read_previous_outputs(store: Store, points: Array) -> dict[int, Outputs]:
    """By line, the outputs of the last ok point before each of these, which are one to a line."""
    assert store.returned is not None
    length, grid = store.status.array.shape[-1], store.status.chunk_grid
    found = [np.empty(0, np.int64)]
    for chunk, rows, _ in grid.split(points):
        start, codes = grid.span(chunk).start, store.status.read_or_blank(chunk)
        ok = np.concatenate([[-1], np.flatnonzero(codes == Status.ok.value) + start])
        before = ok[np.searchsorted(ok, points[rows]) - 1]
        found.append(before[before // length == points[rows] // length])
    sources = np.concatenate(found)
    outputs, previous = read_outputs(store, sources), {}
    for point, text, values in zip(sources, store.returned.take(sources), outputs, strict=True):
        kinds = json.loads(text)  # They may include a derived output that has been dropped since.
        given = {k: _as_returned(values[k], kind) for k, kind in kinds.items() if k in values}
        previous[int(point) // length] = outputs_at_row(given, 0)
    return previous


def read_outputs(store: Store, points: Array) -> Iterator[dict[str, Array]]:
    """For each of these ok points, its outputs without their padding."""
    arrays = {name: variable.take(points) for name, variable in store.outputs.items()}
    lengths = {dim: store.lengths[name].take(points) for dim, name in store.length_names.items()}
    for row in range(len(points)):
        values = {}
        for name, variable in store.outputs.items():
            sizes = zip(variable.own_dims, variable.own_shape, strict=True)
            index = unpadded_index(*(lengths[d][row] if d in lengths else n for d, n in sizes))
            values[name] = np.asarray(arrays[name][row, ...][index], variable.array.dtype)
        yield values


def _as_returned(value: Array, kind: str) -> Array:
    """A column of one row, in the type and shape it had before other points widened the output."""
    dtype, _, noted = kind.partition(" ")
    shape = json.loads(noted) if noted else value.shape  # Version 0.1.0 noted no shape.
    if dtype.startswith("float"):
        if value.dtype == object or value.size != math.prod(shape):
            return np.full((1, *shape), np.nan, dtype)
        value = value.real
    return value.reshape(1, *shape)


def _pending_by_line(store: Store, codes: Array) -> Array:
    return codes.reshape(-1, store.status.array.shape[-1]) == Status.pending.value
