"""A program as a function of its placeholders. Each call runs it in a fresh scratch folder."""

import errno
import itertools
import os
import pickle
import shutil
import signal
import sys
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from sweep.loading.inputs import ARGUMENT_EVENT
from sweep.programs import failures, keeper
from sweep.programs.failures import NoResult, Tail, Unusable
from sweep.programs.files import is_inside, option_and_path
from sweep.programs.launching import Ending, Launcher, Lost
from sweep.programs.placeholders import Unwritable, filled
from sweep.programs.placing import Placing
from sweep.programs.program import SEED, Located, Program
from sweep.programs.reading import Reader
from sweep.programs.results import results_of
from sweep.programs.values import Unreadable

# These may come from a person, a queue or the kernel's memory killer, and prove nothing at once.
_OUTSIDE = (signal.SIGKILL, *keeper.OUTSIDE_SIGNALS)
_STRIKES = 3
_PAUSE_SECONDS = 0.25  # For the same signal to reach this process, if it is on its way.


class _Interrupted(Exception):
    """The run of the program does not count. If that keeps happening, `blame` is raised."""

    def __init__(self, blame: Exception) -> None:
        self.blame = blame


class Runner:
    def __init__(self, program: Program) -> None:
        """Raises `SpecError` if the program can't be run on this machine."""
        self.program, self._placing = program, Placing(program)
        self._launcher: Launcher | None = None
        self._numbers = itertools.count()
        self._outputs: Collection[str] | None = None
        self._set_clock: Callable[[bool], None] = lambda is_running: None
        self._on_output: Callable[[str], None] = lambda ends: None

    def attend(
        self,
        outputs: Collection[str] | None,
        set_clock: Callable[[bool], None],
        on_output: Callable[[str], None],
    ) -> None:
        """The names to read; what starts or stops the time-out; and who hears the latest output."""
        self._outputs, self._set_clock, self._on_output = outputs, set_clock, on_output

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        if SEED in values:  # Any language takes such a number as a seed.
            values[SEED] = int(values[SEED].integers(1, 2**31))
        for strike in itertools.count(1):
            try:
                return self._try(values)
            except _Interrupted as interruption:
                if strike == _STRIKES:
                    raise interruption.blame from None
            time.sleep(_PAUSE_SECONDS)
        raise AssertionError

    def close(self) -> None:
        launcher, self._launcher = self._launcher, None
        if launcher:
            launcher.close()
            keeper.remove(str(launcher.folder))

    def _try(self, values: Mapping[str, Any]) -> dict[str, Any]:
        scratch = None
        self._set_clock(False)
        try:
            self._launcher = launcher = self._launcher or Launcher()
            self._placing.settle(launcher.folder / "copy")
            scratch = launcher.folder / f"point-{next(self._numbers)}"
            command = self._set_out(scratch, values)
            self._set_clock(True)
            return self._run(launcher, command, scratch, values)
        except Unwritable as error:
            raise failures.failed(NoResult(str(error), "placeholder")) from None
        except Lost:
            self.close()
            killed = failures.of_exit(self.program.name, -signal.SIGKILL, Tail("."))
            raise _Interrupted(failures.failed(killed)) from None
        except OSError as error:
            if error.errno == errno.E2BIG:
                reason = NoResult("the command is too long. Use a template.", "placeholder")
                raise failures.failed(reason) from None
            self.close()
            raise _Interrupted(self._unusable(error)) from None
        finally:
            self._set_clock(False)
            if scratch:
                keeper.remove(str(scratch))

    def _unusable(self, error: OSError) -> Unusable:
        said = f"{error.strerror}: {error.filename}" if error.filename else error.strerror
        return Unusable(
            f"`{self.program.name}` can't be started on {os.uname().nodename} ({said}). It must be "
            "built for that machine, and TMPDIR must have room and let programs run."
        )

    def _set_out(self, scratch: Path, values: Mapping[str, Any]) -> list[str]:
        """Fills the scratch folder, and returns the command."""
        program = self.program
        for each in (each for each in program.placeholders if each.name not in values):
            raise Unwritable(f"the store has no value for {each}.")
        (scratch / (program.results or "-")).parent.mkdir(parents=True)
        for name, path in program.copied.items():
            program.files[path].copy_to(scratch / name)
        for name, text in program.templates.items():
            (scratch / name).write_bytes(filled(text, values).encode(errors="surrogateescape"))
        command = list(self._placing.interpreter)
        for argument in program.arguments:
            if isinstance(argument, Located):
                command.append(f"{argument.prefix}{self._placing.path(argument.path)}")
            else:
                command.append(filled(argument, values))
                name = option_and_path(command[-1])[1]
                if os.path.isabs(name) and os.path.isfile(name):
                    sys.audit(ARGUMENT_EVENT, name)
                elif not all(isinstance(part, str) for part in argument):
                    self._fetch(name, scratch)
        return command

    def _fetch(self, name: str, scratch: Path) -> None:
        """A file that a point's values name, as in "data/{country}.csv"."""
        source, copy = self.program.folder / name, scratch / name
        is_file = is_inside(name) and os.path.isfile(source)
        if is_file and os.path.normpath(name) != self.program.results and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            sys.audit(ARGUMENT_EVENT, source)
            shutil.copy(source, copy)

    def _run(
        self, launcher: Launcher, command: list[str], scratch: Path, values: Mapping[str, Any]
    ) -> dict[str, Any]:
        reader, out, err = Reader(self._outputs), Tail(str(scratch)), Tail(str(scratch))

        def on_out(content: bytes) -> None:
            out.feed(content)
            if self.program.results is None:
                reader.feed(content)
            self._on_output(failures.ends(out, err))

        def on_err(content: bytes) -> None:
            err.feed(content)
            self._on_output(failures.ends(out, err))

        ending = launcher.run(command, scratch, on_out, on_err)
        code = -ending.outside_signal or ending.code
        is_intact = self._placing.is_intact()
        try:
            if not is_intact:
                raise NoResult(f"`{self.program.name}` keeps changing its own files.", "edit")
            if code == 127 and "error while loading shared libraries" in str(err):
                raise Unusable(f"on {os.uname().nodename}, {str(err).splitlines()[-1]}")
            if code:
                raise failures.of_exit(self.program.name, code, err)
            return self._results(reader, scratch, ending, values)
        except NoResult as reason:
            failure = failures.failed(reason, self._about_the_copy() + failures.ends(out, err))
            if not is_intact or -code in _OUTSIDE or code - 128 in _OUTSIDE:
                raise _Interrupted(failure) from None
            raise failure from None

    def _results(
        self, reader: Reader, scratch: Path, ending: Ending, values: Mapping[str, Any]
    ) -> dict[str, Any]:
        if name := self.program.results:
            if not os.path.isfile(scratch / name) or not os.access(scratch / name, os.R_OK):
                raise NoResult(f"the program did not write {name} in its own folder.", "missing")
            with (scratch / name).open("rb") as file:
                while content := file.read(2**20):
                    reader.feed(content)
        try:
            entries = reader.entries(may_be_cut=ending.left_running)
        except Unreadable as error:
            message = f"{name or 'standard output'} can't be read: {error}."
            raise NoResult(message, "unreadable") from None
        return results_of(entries, {k: v for k, v in values.items() if k != SEED}, self._outputs)

    def _about_the_copy(self) -> str:
        if not self._placing.changed:
            return ""
        return (
            f"It ran from a copy, for {self._placing.changed} had changed or was not there. "
            "If it missed a file, list that in [program] files.\n"
        )


class _Unpickled:
    def __init__(self, program: Program) -> None:
        self._program = program

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self._program,)


def pickled_runner(program: Program) -> bytes:
    """For `Origin.pickled`. Loading it checks that the machine can run the program."""
    return pickle.dumps((_Unpickled(program), {}))
