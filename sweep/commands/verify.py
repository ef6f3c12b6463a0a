"""`sweep verify --sample`: solving some of a store's points again, to compare.

The checksums of a store's chunks are checked by `sweep.store.integrity`.
"""

import contextlib
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sweep.commands.preparation import input_context
from sweep.commands.replay import find_solver, restore_batch, restore_study
from sweep.contract import Status, error_name, error_subject
from sweep.design.design import Array, format_point, to_point_array
from sweep.design.results import ResultGroup, is_all_nan
from sweep.design.workdirs import temporary_workdirs
from sweep.errors import StoreError
from sweep.events import notify
from sweep.loading.pickling import pickle_value
from sweep.runtime.batches import SolverSetup
from sweep.runtime.introspect import introspect
from sweep.runtime.pool import SolverPool
from sweep.runtime.process import SolverProcess
from sweep.runtime.retries import solve_all
from sweep.store.continuation import read_outputs
from sweep.store.filesystem import Location
from sweep.store.layout import LENGTH_OF, SPEC
from sweep.store.provenance import DependencyChecker
from sweep.store.store import Store

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_VALUES = 2**21  # Read at once, to bound memory.
_MAX_BATCHES = 256  # A batch is solved in ascending order, so a small sample goes point by point.
_RELATIVE_TOLERANCE = 1e-9  # Another processor or BLAS may round differently.
_IS_RANDOM = (
    "The result differs from one fresh process to the next. For random numbers, give the solver an "
    "argument `rng`."
)
_DEPENDS_ON_ORDER = (
    "The result depends on the order of the points: alone in a fresh process, it is not what it is "
    "after others. Look for a global, a generator or a library that keeps state."
)


def spot_check(store: Store, count: int, reference: str | None) -> tuple[int, list[str]]:
    """Solve up to `count` random ok points again. Returns how many, and a line for each difference.

    They are solved from last to first, so that a result which depends on the order differs.
    `reference` is the value of `--solver`.
    """
    sample = _sample_ok_points(store, count)
    introspection = introspect(*find_solver(store, reference), None, SolverProcess())
    differences: dict[int, list[str]] = defaultdict(list)
    first: ResultGroup | None = None
    with contextlib.ExitStack() as stack:
        stack.callback(introspection.process.close)
        study = restore_study(store, introspection.solver)
        workdirs = stack.enter_context(temporary_workdirs(study.solver.takes_workdir))
        study = replace(study, workdirs=workdirs)
        in_context = replace(study, context=input_context(introspection, {}))
        for change in DependencyChecker(store.path, in_context).changes(store.dependencies):
            notify(f"Since the store was written, {change}.")
        timeout = (json.loads(store.attributes[SPEC]).get("run") or {}).get("timeout")
        content = pickle_value(study, "a fixed value", False)
        setup = SolverSetup(introspection.origin, content, timeout)
        batches = np.array_split(sample, min(_MAX_BATCHES, len(sample))) if len(sample) else []
        with contextlib.closing(SolverPool(setup, 1, introspection.process)) as pool:
            for group in _solve_again(store, pool, batches[::-1]):
                for point, difference in _compare_with_store(store, group):
                    differences[point].append(difference)
                    first = first or group.part(to_point_array(group.points) == point)
        if first is not None and (reason := _diagnose_difference(setup, store, first)):
            differences[int(first.points[0])][0] += f". {reason}"
    return len(sample), [
        f"{format_point(study.design.labels(point))}: {difference}"
        for point, found in differences.items()
        for difference in found
    ]


def read_saved(path: Location) -> "xr.Dataset":
    """A saved dataset, once all of it has been read. Raises `StoreError` if it can't be."""
    from sweep.analysis.rows import iter_blocks, read_block
    from sweep.store.dataset import open_dataset

    dataset = open_dataset(path)
    for name, variable in dataset.variables.items():
        for block in iter_blocks(variable.sizes, _BLOCK_VALUES):
            try:
                read_block(variable, block)
            except Exception as error:  # Each library has errors of its own for a damaged file.
                raise StoreError(f"{name} in {path} can't be read: {error}.") from None
    return dataset


def spot_check_saved(
    dataset: "xr.Dataset", count: int, reference: str | None
) -> tuple[int, list[str]]:
    """`spot_check` for a saved dataset, whose values may have been edited since."""
    from sweep.analysis.outputs import output_names
    from sweep.analysis.selection import point_labels
    from sweep.commands.dataset_solver import open_solver, sample_ok_points

    points = sample_ok_points(dataset, count, np.random.default_rng())
    names = [name for name in output_names(dataset) if LENGTH_OF not in dataset[name].attrs]
    with open_solver(dataset, reference) as solver:
        found = list(solver.compare(points, names)) if len(points) else []
    return len(points), [
        f"{format_point(point_labels(dataset, p))}: {text}" for p, _, text in found
    ]


def _sample_ok_points(store: Store, count: int) -> Array:
    total = store.counts()[Status.ok]
    ranks = np.sort(np.random.default_rng().choice(total, min(count, total), replace=False))
    points, passed = [np.empty(0, dtype=np.int64)], 0
    for chunk, codes in store.statuses():
        offsets = np.flatnonzero(codes == Status.ok.value)
        here = ranks[(ranks >= passed) & (ranks < passed + len(offsets))]
        points.append(offsets[here - passed] + store.status.chunk_grid.span(chunk).start)
        passed += len(offsets)
    return np.concatenate(points)


def _solve_again(store: Store, pool: SolverPool, batches: list[Array]) -> Iterator[ResultGroup]:
    """The results of the batches, in turn. A crash is narrowed down to its point, as in a run."""
    for points in batches:
        for groups, _ in solve_all(lambda each: pool.solve(restore_batch(store, each)), points, 0):
            yield from groups


def _compare_with_store(store: Store, group: ResultGroup) -> Iterator[tuple[int, str]]:
    """Each difference, with its point."""
    points = to_point_array(group.points)
    if group.cause is not None:
        difference = f"now {group.status.name}: {group.cause.message}"
        yield from ((point, difference) for point in points.tolist())
        return
    # The errors of steps and searches come from rounding, in which machines differ.
    is_estimated = bool(store.record.layers.keys() & {"derivatives", "optimize"})
    is_estimated |= len(store.record.layers) > 1
    for row, stored in enumerate(read_outputs(store, points)):
        for name, old in stored.items():
            if is_estimated and error_subject(name) in stored:
                continue
            column = group.columns.get(name)
            new = None if column is None else np.asarray(column.data[row])
            if new is None or (
                is_all_nan(new) and (old.shape, old.dtype) != (new.shape, new.dtype)
            ):
                new = np.full_like(old, store.outputs[name].array.fill)
            error = stored.get(error_name(name)) if is_estimated else None
            allowed = 0.0 if error is None or error.shape != old.shape else np.nan_to_num(error)
            if not _arrays_agree(np.atleast_1d(old), np.atleast_1d(new), allowed):
                values = "" if old.ndim else f": {old} is stored, and it is now {new}"
                yield int(points[row]), f"{name} differs{values}"


def _diagnose_difference(setup: SolverSetup, store: Store, found: ResultGroup) -> str:
    """Why one point gave `found` just now. Empty if it comes out like that every time."""

    def solve_in_fresh_process(*points: int) -> ResultGroup:
        with contextlib.closing(SolverPool(setup, 1)) as pool:
            *_, last = _solve_again(store, pool, [np.array([each]) for each in points])
        return last

    point, size = int(found.points[0]), store.size
    alone = solve_in_fresh_process(point)
    if not _results_agree(alone, solve_in_fresh_process(point)):
        return _IS_RANDOM
    if not _results_agree(alone, found):
        return _DEPENDS_ON_ORDER
    after_others = solve_in_fresh_process((point - 2) % size, (point - 1) % size, point)
    return "" if _results_agree(alone, after_others) else _DEPENDS_ON_ORDER


def _results_agree(first: ResultGroup, second: ResultGroup) -> bool:
    if first.cause or second.cause:
        return bool(first.cause and second.cause)
    return first.columns.keys() == second.columns.keys() and all(
        _arrays_agree(column.data, second.columns[name].data)
        for name, column in first.columns.items()
    )


def _arrays_agree(old: Array, new: Array, allowed: Array | float = 0.0) -> bool:
    if old.shape != new.shape or not {old.dtype.kind, new.dtype.kind} <= {*"fc"}:
        return bool(np.array_equal(old, new))
    return bool(np.allclose(old, new, rtol=_RELATIVE_TOLERANCE, atol=allowed, equal_nan=True))
