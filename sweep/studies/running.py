"""Running a study into a store."""

import contextlib
import errno
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sweep.contract import FAILURES, Status
from sweep.errors import Refused, SpecError, Stopped, StoreError
from sweep.execute.cores import usable_cores
from sweep.execute.dispatch import Dispatch
from sweep.execute.pool import Pool
from sweep.execute.process import SolverProcess
from sweep.execute.progress import Progress, say
from sweep.execute.signals import Signalled, StopRequests
from sweep.execute.workers import LocalWorkers, Workers
from sweep.plan.pieces import Cause
from sweep.plan.study import Study
from sweep.spec.reading import Spec
from sweep.store import provenance
from sweep.store.lock import Lock
from sweep.store.opening import Intent, Opened, Opener, refuse_if_foreign
from sweep.store.store import Store
from sweep.store.writer import Writer
from sweep.studies.preparation import Prepared, prepared

_MOST_WORKERS = 4096
_GO_ON = "Finished points are saved: run the same command again to go on."


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.workers not in range(1, _MOST_WORKERS + 1):
            raise Refused(f"workers must be from 1 to {_MOST_WORKERS}, not {self.workers!r}.")
        if self.client is not None and not hasattr(self.client, "register_plugin"):
            raise Refused("client must be a distributed.Client.")

    def local_size(self, threads: int | None) -> int:
        return int(self.workers or max(1, usable_cores() // (threads or 1)))


@dataclass(frozen=True)
class Finished:
    store: Store
    study: Study
    counts: dict[Status, int]
    solved: int  # Points settled by this run.
    seconds: float
    fails_everywhere: Cause | None = None

    @property
    def failed(self) -> int:
        return sum(self.counts[status] for status in FAILURES)


def run_study(
    spec: Spec,
    out: Path,
    intent: Intent,
    resources: Resources,
    show_progress: bool = True,
    process: SolverProcess | None = None,
) -> Finished:
    began = time.monotonic()
    if "://" in str(out) or ":/" in str(out)[:6]:
        raise StoreError(f"{out} is no path on this machine. Give --out a folder to create.")
    path = Path(os.path.realpath(out.expanduser()))
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(StopRequests())
        ready = stack.enter_context(prepared(spec, process))
        ready.job(ready.study)  # Refuses what can't be sent, before the store is touched.
        attributes = provenance.describe(ready.study, ready.introduction.reference, spec.as_json())
        try:
            refuse_if_foreign(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(Lock(path))
            opened = Opener(attributes, intent, lock).open(path, ready.study)
        except OSError as error:
            refusal = Stopped if error.errno in (errno.ENOSPC, errno.EDQUOT) else StoreError
            raise refusal(_unwritable(path, error)) from None
        if opened.note:
            say(opened.note)
        if "replicate" in opened.study.design.dims and not opened.study.solver.takes_rng:
            say("The solver takes no `rng`, so its replicates are not seeded, and may repeat.")
        before, outputs = opened.store.counts(), set(opened.store.outputs)
        progress = Progress(before, show_progress and before[Status.pending] > 0)
        stop.deferred = True
        store, cause = opened.store, None
        try:
            with contextlib.closing(progress):
                if before[Status.pending]:
                    writer = Writer(store, opened.study, lock, intent.durable)
                    cause = _solve(ready, opened, writer, resources, progress, stop)
            if before[Status.ok] and (added := store.outputs.keys() - outputs):
                say(f"The points of earlier runs have no value for {', '.join(sorted(added))}.")
            left = progress.counts[Status.pending]
            if left and stop.received:
                raise Signalled(stop.received, f"Stopped with {left:,} points left. {_GO_ON}")
            if not left:
                lock.check()
                store, note = opened.finish()
                if note:
                    say(note)
        except OSError as error:
            if not os.path.lexists(path):
                raise Stopped(f"{path} was removed or moved during the run.") from None
            raise Stopped(f"{_unwritable(path, error)} {_GO_ON}") from None
        except (SpecError, StoreError) as error:
            if progress.counts == before:
                raise
            raise Stopped(f"{error}\n{_GO_ON}") from None
    solved, seconds = before[Status.pending] - left, time.monotonic() - began
    return Finished(store, opened.study, progress.counts, solved, seconds, cause)


def _solve(
    ready: Prepared,
    opened: Opened,
    writer: Writer,
    resources: Resources,
    progress: Progress,
    stop: StopRequests,
) -> Cause | None:
    job, workers = ready.job(opened.study), None
    if resources.client is not None:
        from sweep.execute.tasks import ClientWorkers

        ready.introduction.process.close()
        workers = ClientWorkers(resources.client, job)
    size = resources.local_size(ready.settings.threads)
    chosen: Workers = workers or LocalWorkers(Pool(job, size, ready.introduction.process), size)
    with contextlib.closing(chosen):
        retries = ready.settings.retries
        return Dispatch(opened.study, opened.store, writer, chosen, progress, retries).run(stop)


def _unwritable(path: Path, error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Can't write {path}: the disk or a quota is full ({error.strerror}). Make room."
    place = f" ({error.filename})" if error.filename else ""
    return f"Can't write {path}: {error.strerror or error}{place}. Mend that, or use another --out."
