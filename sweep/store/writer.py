"""Committing results. `status` is written last, so it is the only record of what is done."""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sweep.contract import Status
from sweep.plan.design import in_words
from sweep.plan.pieces import Cause, Piece
from sweep.plan.study import Study
from sweep.store import late_code
from sweep.store.admission import Admission
from sweep.store.arrays import Damaged
from sweep.store.causes import CauseTable
from sweep.store.lock import Lock
from sweep.store.store import Store
from sweep.store.variables import Variable

_MOST_HELD_BYTES = 32 * 2**20
_SHORTEST_HOLD, _LONGEST_HOLD = 1.0, 4.0

Part = tuple[Piece, slice, Any]  # Some rows of a piece, and their places in a chunk.


class Writer:
    def __init__(self, store: Store, study: Study, lock: Lock, durable: bool) -> None:
        self._store, self._study, self._lock = store, study, lock
        self._disk = store.disk(durable)
        self._disk.guard = lock.check
        self._admission = Admission(store, study, self._disk)
        self._causes = CauseTable(store)
        self._held: list[Piece] = []
        self._held_bytes = 0
        self._hold = _SHORTEST_HOLD
        self._due = 0.0

    def add(self, piece: Piece) -> Piece:
        """Returns the piece as it will be stored: as an error, if its outputs don't fit."""
        if misfit := self._admission.misfit(piece.columns):
            piece = Piece(piece.points, cause=Cause.of(Status.error, misfit))
        self._admission.make_room(piece.columns)
        if not self._held:
            self._due = time.monotonic() + self._hold
        self._held.append(piece)
        self._held_bytes += piece.nbytes
        return piece

    def note_code(self, digests: Mapping[str, str]) -> None:
        """Before any result of that code is added."""
        if digests and late_code.note(self._store, digests):
            self._store.publish(self._disk)

    def commit_if_due(self) -> None:
        if self._lock.seems_lost:  # With long points, the next write may be hours away.
            self._lock.check()
        if self._held_bytes > _MOST_HELD_BYTES or time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if not self._held:
            return
        began, store, disk = time.monotonic(), self._store, self._disk
        by_chunk = _by_chunk(store.status, self._held)
        for chunk in by_chunk:
            # Then values with no `status` beside them are a sure sign of damage.
            if not store.status.file(chunk).exists():
                store.status.write(chunk, store.status.read_or_blank(chunk), disk)
        for name, variable in store.outputs.items():
            for chunk, parts in _by_chunk(variable, self._held).items():
                self._write_values(name, variable, chunk, parts)
        for chunk, parts in by_chunk.items():
            self._write_causes(chunk, parts)
        self._causes.save(disk)
        disk.barrier()
        for chunk, parts in by_chunk.items():
            codes = store.status.read_or_blank(chunk)
            for piece, _, places in parts:
                codes[places] = piece.status.value
            store.status.write(chunk, codes, disk)
        disk.barrier()
        self._held, self._held_bytes = [], 0
        # On a slow file system, commit less often.
        self._hold = float(np.clip(10 * (time.monotonic() - began), _SHORTEST_HOLD, _LONGEST_HOLD))

    def _write_values(self, name: str, variable: Variable, chunk: int, parts: list[Part]) -> None:
        span = variable.tiling.span(chunk)
        is_whole = sum(rows.stop - rows.start for _, rows, _ in parts) == len(span)
        values = None if is_whole else variable.read(chunk)
        if values is None:
            if not is_whole and not variable.is_empty and self._has_results(span):
                raise Damaged(variable.file(chunk), "missing")
            if all(piece.cause for piece, _, _ in parts) and not variable.file(chunk).exists():
                return
            values = variable.blank(len(span))
        for piece, rows, places in parts:
            column = piece.columns.get(name)
            values[places] = variable.array.fill if column is None else column.data[rows]
        variable.write(chunk, values, self._disk)

    def _has_results(self, span: range) -> bool:
        status = self._store.status
        ((chunk, _, places),) = status.tiling.split(span)
        return bool((status.read_or_blank(chunk)[places] == Status.ok.value).any())

    def _write_causes(self, chunk: int, parts: list[Part]) -> None:
        explained = [(p, places) for p, _, places in parts if p.status > Status.skipped]
        if not explained:
            return
        numbers = self._store.cause.read_or_blank(chunk)
        for piece, places in explained:
            assert piece.cause is not None
            point = in_words(self._study.design.labels(int(piece.points[0])))
            numbers[places] = self._causes.number(piece.cause, point)
        self._store.cause.write(chunk, numbers, self._disk)


def _by_chunk(variable: Variable, pieces: Iterable[Piece]) -> dict[int, list[Part]]:
    parts = defaultdict(list)
    for piece in pieces:
        for chunk, rows, places in variable.tiling.split(piece.points):
            parts[chunk].append((piece, rows, places))
    return parts
