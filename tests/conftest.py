import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import time
import warnings
from pathlib import Path

import psutil
import pytest

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# `nohup` and `&` leave these ignored, in every child too. A handler is not inherited.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda number, frame: None)
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Models import this to leave a line for each call, in a way that survives any kill.
CALL_LOG = """
import os

def note(*values):
    descriptor = os.open(os.path.join(os.path.dirname(__file__), "calls.log"),
                         os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, (" ".join(map(str, values)) + "\\n").encode())
    os.close(descriptor)
"""


class Project:
    """A user's folder, with `model.py`, `study.toml` and real `sweep` processes."""

    def __init__(self, folder):
        self.folder = folder
        self.store = folder / "study.zarr"
        self.started = []
        self.write("calls.py", CALL_LOG)

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def model(self, text):
        imports = "import os, signal, sys, time\nimport numpy as np\nimport sweep\n"
        return self.write("model.py", imports + "from calls import note\n" + textwrap.dedent(text))

    def spec(self, text):
        return self.write("study.toml", 'solver = "model.py:model"\n' + textwrap.dedent(text))

    def start(self, *arguments, program=("-P", "-m", "sweep"), **options):
        process = psutil.Popen(
            [sys.executable, *program, *map(str, arguments or ("run", "study.toml"))],
            **{
                "cwd": self.folder,
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.PIPE,
                "text": True,
                **options,
            },
        )
        self.started.append(process)
        return process

    def sweep(self, *arguments, code=0, typed=None, **options):
        process = self.start(*arguments, **options)
        out, err = process.communicate(typed, timeout=120)
        assert process.returncode == code, out + err
        assert code not in (2, 75) or "Traceback" not in err, err
        return subprocess.CompletedProcess(arguments, code, out, err)

    def run(self, *flags, **options):
        return self.sweep("run", "study.toml", *flags, **options)

    def open(self, path=None):
        """As someone without `sweep` would."""
        import xarray as xr
        from zarr.storage import LocalStore

        path = path or self.store
        if "#" in str(path):  # Newer versions of zarr read a path as a URL.
            path = LocalStore(path, read_only=True)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return xr.open_zarr(path, chunks=None).load()

    def statuses(self):
        status = self.open()["status"]
        meanings = status.attrs["flag_meanings"].split()
        return [meanings[code] for code in status.values.ravel()]

    def calls(self):
        log = self.folder / "calls.log"
        return log.read_text().splitlines() if log.exists() else []

    def forget_calls(self):
        (self.folder / "calls.log").unlink(missing_ok=True)

    def files(self):
        return {path: path.read_bytes() for path in self.store.rglob("*") if path.is_file()}

    @staticmethod
    def wait_until(condition, seconds=60):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, "it never happened"
            time.sleep(0.01)

    def wait_for_results(self):
        from sweep.contract import Status
        from sweep.store.layout import is_store
        from sweep.store.store import Store

        self.wait_until(lambda: is_store(self.store) and Store.open(self.store).counts()[Status.ok])

    @staticmethod
    def signal_all(processes, number):
        """The first to get it may end the others before their turn comes."""
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def wait_until_gone(self, processes):
        def is_gone(process):
            try:
                return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        self.wait_until(lambda: all(map(is_gone, processes)), seconds=10)


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    yield project
    for process in project.started:
        if process.poll() is None:
            process.kill()
        for stream in (process.stdin, process.stdout, process.stderr):
            if stream:
                stream.close()
        process.wait()


@pytest.fixture(scope="session")
def study_of():
    """Builds a study in this process, as `sweep.run(function, **keys)` would."""
    from sweep.loading.description import describe_solver
    from sweep.spec.build import build_study
    from sweep.spec.problems import Problems
    from sweep.spec.schema import SpecKeys, validate_keys
    from sweep.spec.source import Spec

    def study_of(function, pins=None, folder=None, **document):
        spec, faults = (
            Spec("study.toml", folder or Path(), document, pins or {}),
            Problems("study.toml"),
        )
        keys = validate_keys(SpecKeys, document, "", faults)
        return build_study(spec, keys, describe_solver(function, function.__name__, {}), faults)

    return study_of


@pytest.fixture(scope="session")
def solved(study_of):
    """Solves a study in this process, into a real store, in batches of `batch` points.

    A shard returns no dataset, for others may be changing it.
    """
    from sweep.design.chunks import Shard
    from sweep.runtime.backlog import Backlog
    from sweep.runtime.batches import BatchResult
    from sweep.runtime.continuation import ContinuationBacklog, LineLayout
    from sweep.store import provenance
    from sweep.store.continuation import find_fronts
    from sweep.store.dataset import open_dataset
    from sweep.store.lock import StoreLock
    from sweep.store.opening import OpenOptions, StoreOpener
    from sweep.store.writer import StoreWriter
    from sweep.worker.context import CallContext
    from sweep.worker.solving import StudySolver

    def solved(path, function, batch=1000, intent=None, shard="0/1", **document):
        study = study_of(function, **document)
        attributes = provenance.study_attributes(study, "", "{}")
        intent, shard = intent or OpenOptions(durable=False), Shard.parse(shard)
        with StoreLock(path, shard) as lock:
            opened = StoreOpener(attributes, intent, lock, shard.count).open(path, study)
            writer = StoreWriter(opened.store, opened.study, lock, durable=False)
            solving = StudySolver(function, opened.study, CallContext())
            backlog = Backlog(opened.store.status, shard)
            if study.design.continued:
                starts = find_fronts(opened.store, shard)
                backlog = ContinuationBacklog(
                    LineLayout.of(study), starts, writer.read_previous_outputs, writer.admit, 0
                )
            while taken := backlog.take(batch, 1):
                solving.solve(taken.points, taken.warm_start)
                for piece in backlog.complete(taken, BatchResult(solving.take_results()), 1):
                    writer.add(piece)
                writer.commit()
            store, _ = opened.finish(lock)
        return open_dataset(store.path, load_if_small=True) if shard.count == 1 else None

    return solved


@pytest.fixture
def solve(solved, tmp_path):
    """`solved`, always into the same store. `solve.causes()` lists its messages."""
    from sweep.store.causes import group_by_cause
    from sweep.store.store import Store

    def solve(function, **document):
        return solved(solve.path, function, **document)

    solve.path = tmp_path / "study.zarr"
    solve.causes = lambda: [group.cause.message for group in group_by_cause(Store.open(solve.path))]
    return solve


@pytest.fixture
def command(capfd, monkeypatch, tmp_path):
    """Runs a `sweep` command in this process, in `tmp_path`. Returns what it printed."""
    from sweep.cli import app

    monkeypatch.chdir(tmp_path)

    def command(*arguments, code=0):
        capfd.readouterr()
        assert (app(list(map(str, arguments)), standalone_mode=False) or 0) == code
        return capfd.readouterr()

    return command
