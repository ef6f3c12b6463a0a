"""The local Dask cluster. It lives inside this process and opens no port, so no one can reach it.

Its one worker has a thread for each solver process. Those threads only wait, so the GIL is free.
"""

import logging
from typing import Any

import dask
from distributed import Client, Scheduler, SpecCluster, Worker
from distributed.comm.inproc import global_manager

from sweep.execute.pool import Pool
from sweep.execute.tasks import POOLS, Tasks

_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # A laptop may sleep.
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.preload": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.preload": [],
    "distributed.worker.lifetime.duration": None,
    "distributed.comm.require-encryption": False,
}


class _PortlessScheduler(Scheduler):
    def start_http_server(self, *arguments: Any, **keywords: Any) -> None:
        """Dask would serve its logs to every user of the machine, with or without a dashboard."""


class _PortlessWorker(Worker):
    def start_http_server(self, *arguments: Any, **keywords: Any) -> None:
        """As for the scheduler."""


class LocalCluster:
    def __init__(self, pool: Pool, size: int) -> None:
        # Left to itself, Dask finds this address by pointing a socket at a public one.
        global_manager._ip = global_manager._ip or "127.0.0.1"
        shared = {"protocol": "inproc", "dashboard": False, "dashboard_address": None}
        worker = {**shared, "nthreads": size, "memory_limit": 0}
        with dask.config.set(_SETTINGS):
            self._cluster = SpecCluster(
                scheduler={"cls": _PortlessScheduler, "options": shared},
                workers={"solvers": {"cls": _PortlessWorker, "options": worker}},
                silence_logs=logging.CRITICAL,
            )
            self._client = Client(self._cluster, set_as_default=False)
        self._tasks = Tasks(self._client)
        self.submit = self._tasks.submit
        POOLS[self._tasks.run] = pool

    def close(self) -> None:
        del POOLS[self._tasks.run]
        self._client.close()
        self._cluster.close()
