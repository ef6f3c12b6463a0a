"""Where a solver comes from, in a form that can be sent to another process."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sweep.loading.locality import is_local_folder, local_modules


@dataclass(frozen=True)
class Home:
    """How a solver's file is imported."""

    module: str
    path: str
    folders: tuple[str, ...]  # They go first on `sys.path`.


@dataclass(frozen=True)
class Sources:
    """A solver's local code as it was, which is enough to import it where the files are not."""

    texts: dict[str, bytes] = field(default_factory=dict)  # By path.
    modules: dict[str, str] = field(default_factory=dict)  # The path that each name stood for.
    spares: dict[str, bytes] = field(default_factory=dict)  # Files that it may yet import.
    home: Home | None = None
    installed: dict[str, str] = field(default_factory=dict)  # Digests of what is not in `texts`.


def _search_path() -> tuple[str, ...]:
    return tuple(os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))


def _working_folder() -> str:
    with contextlib.suppress(OSError):
        return os.getcwd()
    return ""


@dataclass(frozen=True)
class Caller:
    """The process that named the solver."""

    installation: tuple[str, str] = (sys.prefix, sys.version)
    search_path: tuple[str, ...] = field(default_factory=_search_path)
    local_path: tuple[str, ...] = field(
        default_factory=lambda: tuple(filter(is_local_folder, _search_path()))
    )
    files: tuple[str, ...] = field(default_factory=lambda: tuple(local_modules().values()))
    working_folder: str = field(default_factory=_working_folder)

    def path_for_this_process(self) -> tuple[str, ...]:
        """Another installation has its own packages and standard library."""
        return (
            self.search_path if self.installation == (sys.prefix, sys.version) else self.local_path
        )


@dataclass(frozen=True)
class Origin:
    reference: str  # An installed name, "file.py:function" or "package.module:function".
    folder: Path  # What a relative path is relative to.
    pickled: bytes | None = None  # A live function and modules for it; `reference` only names it.
    by_value: bool = False
    caller: Caller = field(default_factory=Caller)
    precision: dict[str, Any] = field(default_factory=dict)
    sources: Sources = field(default_factory=Sources)
    began: float = field(default_factory=time.time)  # Files changed since may be the solver's own.


def reference_to(function: Callable[..., Any]) -> str | None:
    """A reference that finds a live function again, if it has a home in a module."""
    home, name = getattr(function, "__module__", None), getattr(function, "__qualname__", "")
    module = sys.modules.get(home or "")
    if home is None or getattr(module, name, None) is not function:
        return None
    if home == "__main__":
        script = getattr(module, "__file__", "")
        return f"{os.path.abspath(script)}:{name}" if script.endswith(".py") else None
    return f"{local_modules().get(home, home)}:{name}"
