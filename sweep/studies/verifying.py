"""Solving a sample of a store's points again, to compare."""

import contextlib
import json
from collections.abc import Iterator

import numpy as np

from sweep.contract import Status
from sweep.execute.batches import Job
from sweep.execute.introduction import introduce
from sweep.execute.pool import Pool
from sweep.execute.process import SolverProcess
from sweep.loading.pickling import pickled
from sweep.plan.design import Array, Points, in_words, indices, without
from sweep.plan.pieces import Piece, is_blank
from sweep.store.lines import stored_outputs
from sweep.store.store import Store
from sweep.studies.revisiting import first_batch, solver_for, study_in

_RELATIVE_TOLERANCE = 1e-9  # Another processor or BLAS may round differently.


def spot_check(store: Store, count: int, reference: str | None) -> tuple[int, list[str]]:
    """How many ok points were solved again, and how any differ from the store."""
    points: Points = _random_ok_points(store, count)
    checked = len(points)
    introduction = introduce(*solver_for(store, reference), None, SolverProcess())
    differences: list[str] = []
    with contextlib.closing(introduction.process):
        study = study_in(store, introduction.solver)
        timeout = (json.loads(store.attributes["spec"]).get("run") or {}).get("timeout")
        job = Job(introduction.origin, pickled(study, "a fixed value", False), timeout)
        with contextlib.closing(Pool(job, 1, introduction.process)) as pool:
            while len(points):
                outcome = pool.solve(first_batch(store, indices(points)))
                pieces = outcome.pieces
                if outcome.incident and not pieces:
                    pieces = [Piece(outcome.incident.suspects, cause=outcome.incident.cause)]
                for piece in pieces:
                    for point, difference in _differences(store, piece):
                        differences.append(f"{in_words(study.design.labels(point))}: {difference}")
                points = without(points, (piece.points for piece in pieces))
    return checked, differences


def _differences(store: Store, piece: Piece) -> Iterator[tuple[int, str]]:
    points = indices(piece.points)
    if piece.cause is not None:
        now = f"now {piece.status.name}: {piece.cause.message}"
        yield from ((point, now) for point in points.tolist())
        return
    for row, (point, stored) in enumerate(
        zip(points.tolist(), stored_outputs(store, points), strict=True)
    ):
        for name, was in stored.items():
            column = piece.columns.get(name)
            is_now = None if column is None else np.asarray(column.data[row])
            if is_now is None or (
                is_blank(is_now) and (was.shape, was.dtype) != (is_now.shape, is_now.dtype)
            ):
                is_now = np.full_like(was, store.outputs[name].array.fill)
            if not _agree(np.atleast_1d(was), np.atleast_1d(is_now)):
                values = "" if was.ndim else f": {was} is stored, and it is now {is_now}"
                yield point, f"{name} differs{values}"


def _agree(stored: Array, fresh: Array) -> bool:
    if stored.shape != fresh.shape or not {stored.dtype.kind, fresh.dtype.kind} <= {*"fc"}:
        return bool(np.array_equal(stored, fresh))
    return bool(np.allclose(stored, fresh, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True))


def _random_ok_points(store: Store, count: int) -> Array:
    total = store.counts()[Status.ok]
    ranks = np.sort(np.random.default_rng().choice(total, min(count, total), replace=False))
    points, passed = [np.empty(0, dtype=np.int64)], 0
    for chunk, codes in store.statuses():
        places = np.flatnonzero(codes == Status.ok.value)
        here = ranks[(ranks >= passed) & (ranks < passed + len(places))]
        points.append(places[here - passed] + store.status.tiling.span(chunk).start)
        passed += len(places)
    return np.concatenate(points)
