"""The main loop of a solver process, which answers one request at a time over a socket pair.

A request is a pickled tuple: the name of a public method of `Child`, then its arguments. The reply
is that method's result, or a `SpecError`. On a stop signal, the process replies with the results
that it has finished, and exits.
"""

import _thread
import contextlib
import faulthandler
import fcntl
import gc
import importlib
import os
import pickle
import select
import signal
import socket
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any, NoReturn

from sweep.contract import declaration_of
from sweep.design.design import Points
from sweep.design.results import WarmStart
from sweep.errors import SpecError
from sweep.expressions import ExpressionError
from sweep.loading.inputs import Input, InputKind
from sweep.loading.live_objects import digest_value
from sweep.loading.loader import LoadedSolver, load_solver
from sweep.loading.origin import Origin
from sweep.loading.snapshot import CodeMonitor, Snapshot, copy_for_subprocesses
from sweep.worker import console
from sweep.worker.capture import OutputLabels
from sweep.worker.context import CallContext, ErrorClassifier
from sweep.worker.isolation.process_state import Setting, process_settings
from sweep.worker.isolation.random_state import seed_for_import
from sweep.worker.marker import STARTED, STOP_SIGNAL, Marker
from sweep.worker.memory import MemoryMeter
from sweep.worker.recorder import Recorder
from sweep.worker.solving import StudySolver, is_program
from sweep.worker.tracking.tracker import Tracker

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, STOP_SIGNAL)


class Child:
    """The server in a solver process, given the descriptors of its socket, marker and output."""

    _loaded: LoadedSolver
    _solving: StudySolver
    _code: CodeMonitor
    _tracker: Tracker
    _has_copies: bool

    def __init__(self, channel: int, marker: int, output: int) -> None:
        self._socket = socket.socket(fileno=channel)
        self._stream = self._socket.makefile("rwb")
        self._marker = Marker(marker)
        cells = self._marker.cells
        recorder = Recorder(MemoryMeter(cells), OutputLabels(output, cells))
        self._context = CallContext(cells, recorder=recorder)
        self._pid = os.getpid()
        self._batch_started: float | None = None  # None between batches.
        self._stopped_by = 0  # A signal's number.
        self._signals: set[int] = set()  # All that this process has received.
        self._forking = threading.local()
        self._handled: set[int] = set()  # Those that reached our handler.
        # Python writes each signal's number to this pipe, whichever handler is installed.
        self._signal_reader, self._signal_writer = os.pipe()
        for end in (self._signal_reader, self._signal_writer):
            os.set_blocking(end, False)

    def serve(self) -> NoReturn:
        """Install the signal handlers, and answer requests until the parent hangs up."""
        console.install_safe_streams(self._context.on_print)
        self._context.recorder.install_warning_hook(self._context.on_print)
        faulthandler.enable(self._marker.descriptor, all_threads=False)
        for number in _STOP_SIGNALS:
            signal.signal(number, self._on_signal)
        signal.set_wakeup_fd(self._signal_writer, warn_on_full_buffer=False)
        faulthandler.register(STOP_SIGNAL, self._marker.descriptor, False, chain=True)
        os.register_at_fork(
            before=self._block_signals,
            after_in_parent=self._unblock_signals,
            after_in_child=self._on_fork,
        )
        while True:
            try:
                request, *arguments = pickle.load(self._stream)
            except (EOFError, OSError, pickle.UnpicklingError):
                sys.exit(0)  # In the ordinary way, so that the solver's own clean-up runs.
            try:
                self._reply(getattr(self, request)(*arguments))
            except (SpecError, ExpressionError) as error:
                self._reply(SpecError(*map(str, error.args)))

    def load(self, origin: Origin) -> None:
        """Import the solver, and start tracking the code and inputs that it uses."""
        sources = origin.sources
        snapshot = Snapshot(sources.texts, sources.modules, sources.extra_texts)
        self._code = CodeMonitor(snapshot)
        folders = (str(origin.folder), origin.caller.working_folder)
        self._tracker = Tracker(origin.began, folders, lambda: snapshot.package)
        self._tracker.install()
        seed_for_import()
        self._loaded = load_solver(origin, snapshot)
        self._code.ignore(accounted_for := self._loaded.fingerprinted_files())
        self._context.folders = [origin.folder, *filter(None, [self._loaded.folder])]
        self._tracker.track_module(self._loaded.folder, accounted_for)
        if is_program(runner := self._loaded.function):
            self._tracker.track_program(runner.program.files, runner.program.texts)
        self._has_copies = copy_for_subprocesses(sources.extra_texts | sources.texts)

    def digest_member(self, module: str, name: str) -> str | None:
        """The digest of a module's member, or of all of it if `name` is empty; None on failure."""
        try:
            found = importlib.import_module(module)
            return digest_value(getattr(found, name) if name else found)
        except Exception:
            return None

    def describe(self) -> Any:
        """The solver's description, and its local sources."""
        solver = self._loaded.describe()
        return solver, self._loaded.sources(solver)

    def examine(self) -> tuple[dict[str, str], list[str]]:
        """What may differ between hosts: digests of installed code, and the missing packages."""
        digests = self._loaded.describe().fingerprint
        installed = self._loaded.installed_digests(digests)
        return {**digests, **installed}, self._loaded.missing_packages()

    def prepare(self, content: bytes, timeout: float | None) -> None:
        """Load a pickled study, and run the solver's `prepare`. Raises `SpecError`."""
        function, context = self._loaded.function, self._context
        context.timeout = timeout
        try:
            study = pickle.loads(content)
            self._solving = StudySolver(function, study, context)
            if study.workdirs:
                self._tracker.track_workdirs(study.workdirs)
            if prepare := declaration_of(function).prepare:
                prepare()
        except BaseException:
            raise SpecError(f"preparing the solver failed:\n{traceback.format_exc()}") from None
        # An alarm that has gone off leaves no other trace.
        signals = Setting("signals", self._poll_signals, lambda _: None)
        settings = [] if is_program(function) else [*process_settings(), signals]
        context.guard.install(function, study.design.fixed, settings, context.cells, timeout)
        gc.freeze()  # What has been imported stays, so the collector need not scan it.

    def change_study(self, content: bytes) -> None:
        """After `prepare`, take a pickled study that differs only in its points."""
        self._solving = StudySolver(self._loaded.function, pickle.loads(content), self._context)

    def solve(self, points: Points, seconds: float, warm_start: WarmStart | None) -> Any:
        """Solve a batch, starting no call after `seconds`. Returns what `_make_report` does."""
        self._batch_started = time.monotonic()
        self._context.deadline = self._batch_started + seconds
        self._context.diagnose = ErrorClassifier(self._context.folders)
        self._solving.solve(points, warm_start)
        return self._make_report()

    def _make_report(self) -> Any:
        """A batch result's fields and measurements, any stop signal, and whether to restart."""
        console.flush_streams()
        groups, measurements = self._solving.take_results(), self._context.recorder.take()
        if intercepted := self._find_intercepted_signal():
            groups, self._stopped_by = [], intercepted  # The solver may have cut its work short.
        try:
            self._code.check_unedited(self._has_copies)
        except SpecError as error:
            return error
        seconds = time.monotonic() - (self._batch_started or 0)
        failures = " ".join(each.cause.message for each in groups if each.cause)
        # A call that is cut short may not yet have written its own output files.
        inputs = self._tracker.inputs(failures) if groups or not self._stopped_by else []
        if self._context.guard.uses_global_rng:
            inputs.append(Input(InputKind.seed, "", "used"))
        result = groups, seconds, self._solving.calls.width, self._code.unlisted_digests(), inputs
        return result, measurements, self._stopped_by, self._context.guard.needs_restart

    def _find_intercepted_signal(self) -> int:
        """A stop signal that went to a handler of the solver's, or 0."""
        self._poll_signals()
        return min(self._signals.intersection(_STOP_SIGNALS) - self._handled, default=0)

    def _poll_signals(self) -> bool:
        """Whether any signal has arrived since the last poll."""
        try:
            self._signals.update(os.read(self._signal_reader, 2**16))
        except OSError:
            return False
        return True

    def _reply(self, reply: Any) -> None:
        if os.getpid() != self._pid:  # The solver forked, and its copy came back here.
            self._exit(0)
        try:
            pickle.dump(reply, self._stream, pickle.HIGHEST_PROTOCOL)
            self._stream.flush()
        except OSError:
            self._exit(1)
        self._batch_started = None
        if self._stopped_by:
            self._exit(128 + self._stopped_by)

    def _on_signal(self, number: int, frame: object) -> None:
        """Replies from inside the handler, since a solver could swallow an exception."""
        self._handled.add(number)
        if self._stopped_by:
            return
        self._stopped_by = number
        self._context.stop()
        if self._batch_started is None:
            self._exit(128 + number)
        if self._marker.cells[STARTED]:
            # Signals that came with this one wait for it to return, and would seem to have gone to
            # the solver. To trip it again makes Python handle them now.
            _thread.interrupt_main(signal.Signals(number))
            self._reply(self._make_report())

    def _block_signals(self) -> None:
        """A signal to a forked child that still had our handlers would be taken for our own."""
        self._forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)

    def _unblock_signals(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._forking.mask)

    def _on_fork(self) -> None:
        self._context.stop()
        with contextlib.suppress(OSError, ValueError):
            faulthandler.disable()
            faulthandler.unregister(STOP_SIGNAL)
            signal.set_wakeup_fd(-1)
            for number in _STOP_SIGNALS:
                if signal.getsignal(number) == self._on_signal:
                    signal.signal(number, signal.SIG_DFL)
            os.close(self._socket.detach())
        self._unblock_signals()

    def _exit(self, code: int) -> NoReturn:
        console.flush_streams()
        os._exit(code)


def _die_with_parent(parent_pipe: int) -> None:
    """When the pipe's other end closes, this process and all that it started are killed."""
    if sys.platform == "linux":  # The kernel does it, even while a solver holds the GIL.
        fcntl.fcntl(parent_pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(parent_pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(parent_pipe, fcntl.F_SETFL, os.O_ASYNC)
        closed = select.poll()
        closed.register(parent_pipe)
        if closed.poll(0):
            os._exit(1)
        return

    def wait() -> None:
        os.read(parent_pipe, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=wait, daemon=True).start()


def main() -> None:
    """Run a solver process. `argv` holds the descriptors that `Child` takes, and a lifeline."""
    descriptors = channel, marker, output, parent_pipe = [int(each) for each in sys.argv[1:5]]
    del sys.argv[1:]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    _die_with_parent(parent_pipe)
    with contextlib.suppress(OSError):  # When memory runs out, the kernel should kill this first.
        Path("/proc/self/oom_score_adj").write_text("800")
    Child(channel, marker, output).serve()
