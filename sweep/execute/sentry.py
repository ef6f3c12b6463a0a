"""Stopping early when a solver seems to fail everywhere, and not just at the first points."""

import numpy as np

from sweep.contract import FAILURES, Status
from sweep.execute.backlog import Backlog
from sweep.plan.design import Array, Design, indices, scattered
from sweep.plan.domain import Domain
from sweep.plan.pieces import Cause, Piece
from sweep.plan.study import Study

_SMALLEST_DESIGN = 100
_PROBES, _FEWEST_PROBES = 32, 8
_FAULTS = (Status.error, Status.crashed, Status.timeout)


class Sentry:
    def __init__(self, study: Study, counts: dict[Status, int], backlog: Backlog) -> None:
        self._study, self._backlog = study, backlog
        # Whoever runs a store again after such a stop wants it to go on.
        begun = any(counts[status] for status in (Status.ok, *FAILURES))
        self._watching = not begun and counts[Status.pending] >= _SMALLEST_DESIGN
        self._awaited: Array = np.empty(0, dtype=np.int64)
        self._failed_probes = 0
        self.cause: Cause | None = None

    def observe(self, piece: Piece) -> None:
        if not self._watching:
            return
        if piece.status in _FAULTS and self.cause is None:
            self.cause = piece.cause
            self._awaited = self._backlog.advance(probes(self._study, _PROBES))
            return
        is_excluded = piece.status in (Status.skipped, Status.invalid)
        if not is_excluded and (piece.cause is None or not self._is_alike(piece.cause)):
            self._watching = False
        answered = np.isin(self._awaited, indices(piece.points))
        self._awaited = self._awaited[~answered]
        self._failed_probes += 0 if is_excluded else int(answered.sum())

    @property
    def all_fail(self) -> bool:
        return self._watching and not len(self._awaited) and self._failed_probes >= _FEWEST_PROBES

    def _is_alike(self, cause: Cause) -> bool:
        first = self.cause
        return cause == first or bool(first and first.site and cause.site == first.site)


def probes(study: Study, count: int) -> Array:
    """Up to `count` points that would reach the solver, from all over the design."""
    design: Design = study.design
    points = np.union1d(scattered(design.size, 4096), [design.size - 1])
    values = design.values(points)
    live = design.included(values, len(points)).copy()
    for _, met in Domain(study.solver.declaration).conditions(values):
        live &= np.asarray(met, dtype=bool)
    points = points[live]
    return np.union1d(points[scattered(len(points), count - 1)], points[-1:])
