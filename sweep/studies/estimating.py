"""What a study will cost, from a few of its points."""

import contextlib
import time
from collections import Counter
from dataclasses import dataclass, field, replace

from numcodecs import blosc

from sweep.contract import Status
from sweep.execute.batches import Batch
from sweep.execute.pool import Pool
from sweep.execute.sentry import probes
from sweep.plan.design import scattered
from sweep.plan.pieces import Cause, Piece
from sweep.studies.preparation import Prepared

LONGEST_POINT = 5.0
_BUDGET_SECONDS = 1.5
_MOST_POINTS = 2**15
_MOST_BYTES = 2**24


@dataclass
class Estimate:
    """Averages over all points, those that never reach the solver too."""

    tried: Counter[Status] = field(default_factory=Counter)
    seconds_per_point: float = 0.0
    bytes_per_point: float = 0.0
    is_lower_bound: bool = False  # A point outlasted the wait.
    failure: Cause | None = None


def estimate(ready: Prepared) -> Estimate:
    study, found = ready.study, Estimate()
    job = ready.job(study)
    job = replace(job, timeout=min(job.timeout or LONGEST_POINT, LONGEST_POINT))
    reaching = probes(study, _MOST_POINTS)
    share = len(reaching) / min(study.design.size, len(scattered(study.design.size, 4096)) + 1)
    with contextlib.closing(Pool(job, 1, ready.introduction.process)) as pool:
        # The first round also pays for whatever the solver sets up, so a later one replaces it.
        points, weight, end = reaching[len(reaching) // 2 :][:1], share, None
        while len(points):
            outcome = pool.solve(Batch(points))
            end = end or time.monotonic() + _BUDGET_SECONDS
            count = sum(len(piece.points) for piece in outcome.pieces)
            if outcome.incident and outcome.incident.cause.status is Status.timeout:
                found.seconds_per_point = max(found.seconds_per_point, (job.timeout or 0) * share)
                found.is_lower_bound = True
            elif outcome.incident:
                found.failure = outcome.incident.cause
            if outcome.incident or not count:
                break
            found.tried = Counter()
            for piece in outcome.pieces:
                found.tried[piece.status] += len(piece.points)
                if piece.status >= Status.error:
                    found.failure = piece.cause
            held = sum(piece.nbytes for piece in outcome.pieces)
            found.seconds_per_point = weight * outcome.seconds / count
            found.bytes_per_point = weight * sum(map(_stored_bytes, outcome.pieces)) / count
            affordable = (end - time.monotonic()) * count / max(outcome.seconds, 1e-6)
            more = int(min(16 * count, affordable, _MOST_POINTS, _MOST_BYTES * count / held))
            if more < 2 * count or count >= study.design.size:
                break
            if more < 256 and share < 1:
                points, weight = reaching[scattered(len(reaching), more)], share
            else:
                points, weight = scattered(study.design.size, more), 1.0
            if len(points) <= count:
                points, weight = scattered(study.design.size, more), 1.0
    return found


def _stored_bytes(piece: Piece) -> int:
    total = 0
    for column in piece.columns.values():
        if column.data.dtype == object:
            total += sum(map(len, column.data.flat))
        elif column.data.size:
            packed = blosc.compress(column.data.copy(), b"lz4", 5, blosc.SHUFFLE)
            total += min(len(packed), column.data.nbytes)
    return total
