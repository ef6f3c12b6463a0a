"""Where batches go: this machine's cores, or a Dask client's workers."""

import queue
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from sweep.execute.batches import Batch, Outcome
from sweep.execute.pool import Pool

if TYPE_CHECKING:
    from sweep.execute.cluster import LocalCluster

Report = Callable[[Batch, Outcome | BaseException], None]

_WORTH_A_CLUSTER = 0.3  # Seconds: about what it takes to start one.


class Workers(Protocol):
    @property
    def slots(self) -> int:
        """How many batches can be solved at once, as of now."""

    def expect(self, seconds: float, points: int) -> None:
        """An estimate of the work that is left."""

    def submit(self, batch: Batch, report: Report) -> None: ...

    def interrupt(self) -> None: ...

    def close(self) -> None: ...


class LocalWorkers:
    """A pilot solves batches from the start. A cluster joins it only if the work is worth one."""

    def __init__(self, pool: Pool, size: int) -> None:
        self._pool, self._size = pool, size
        self._began = time.monotonic()
        self._cluster: LocalCluster | None = None
        self._failure: BaseException | None = None
        self._starter: threading.Thread | None = None
        self._for_pilot: queue.SimpleQueue[tuple[Batch, Report] | None] = queue.SimpleQueue()
        self._pilot = threading.Thread(target=self._fly, daemon=True)
        self._pilot.start()

    @property
    def slots(self) -> int:
        if self._failure is not None:
            raise self._failure
        return 1 if self._cluster is None else self._size

    def expect(self, seconds: float, points: int) -> None:
        slow = seconds > 2 * _WORTH_A_CLUSTER or time.monotonic() - self._began > _WORTH_A_CLUSTER
        if slow and points > 1 and self._size > 1 and self._starter is None:
            self._pool.warm(points)
            self._starter = threading.Thread(target=self._start_cluster, daemon=True)
            self._starter.start()

    def submit(self, batch: Batch, report: Report) -> None:
        if self._cluster is None:
            self._for_pilot.put((batch, report))
        else:
            self._cluster.submit(batch, report)

    def interrupt(self) -> None:
        self._pool.interrupt()

    def close(self) -> None:
        self._pool.close()
        self._for_pilot.put(None)
        self._pilot.join()
        if self._starter is not None:
            self._starter.join()
        if self._cluster is not None:
            self._cluster.close()

    def _fly(self) -> None:
        for batch, report in iter(self._for_pilot.get, None):
            try:
                report(batch, self._pool.solve(batch))
            except Exception as error:
                report(batch, error)

    def _start_cluster(self) -> None:
        try:
            from sweep.execute.cluster import LocalCluster

            self._cluster = LocalCluster(self._pool, self._size)
        except Exception as error:
            self._failure = error
