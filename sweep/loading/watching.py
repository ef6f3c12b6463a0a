"""Noticing local code that runs although no import statement names it, or that has been edited."""

import os
import sys
from collections.abc import Iterable
from typing import Any

from sweep.errors import SpecError
from sweep.loading.fingerprint import of_file, of_source
from sweep.loading.sources import Snapshot, is_local

# A solver that uses these starts fresh interpreters, which read its files as they are by then.
_SPAWNERS = (
    "multiprocessing.popen_spawn_posix",
    "multiprocessing.popen_forkserver",
    "joblib.externals.loky.backend.popen_loky_posix",
)
_WRITING = os.O_WRONLY | os.O_RDWR


class CodeWatch:
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._ignored: set[str] = set()
        self._digests: dict[str, str] = {}
        sys.addaudithook(self._hear)

    def ignore(self, paths: Iterable[str]) -> None:
        self._ignored.update(paths)

    def unlisted(self) -> dict[str, str]:
        """By path, a digest of each local file that has run here and is not ignored."""
        return {path: each for path, each in self._digests.items() if path not in self._ignored}

    def require_spawned_code_unchanged(self) -> None:
        if not any(name in sys.modules for name in _SPAWNERS):
            return
        for path, text in self._snapshot.texts.items():
            if path in self._digests and of_file(path) not in (None, of_source(text)):
                raise SpecError(
                    f"{path} was edited during the run, and the processes that the solver starts "
                    "would read the new code. Undo the edit."
                )

    def _hear(self, event: str, details: tuple[Any, ...]) -> None:
        if event == "exec":
            path = getattr(details[0], "co_filename", "")
            if path.endswith(".py") and os.access(path, os.R_OK):
                path = os.path.abspath(path)
                if path not in self._digests and is_local(path):
                    self._digests[path] = of_source(self._snapshot.read(path))
        elif event == "open" and details[2] & _WRITING and str(details[0]).endswith(".py"):
            # Code that the solver generates is a result, not a source.
            self._ignored.add(os.path.abspath(str(details[0])))
