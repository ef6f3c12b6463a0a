"""What a study's results depend on besides its spec and its solver's code, and digests of it."""

import contextlib
import glob
import hashlib
import os
import stat
import threading
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

from sweep.loading.fingerprint import digest, of_source

MOST_FILES = 20_000  # That a store knows one by one.
ABSENT = "absent"
WRITTEN = "written"  # By the solver itself, so it is a result and no input.
RECENT = "recent"  # Changed since the run began, as by a program that the solver started.
OUTDATED = "outdated"  # Changed after it was read, and before it could be hashed.

ARGUMENT_EVENT = "sweep.argument"  # An audit event: a program is given the file at this path.

Stamp = tuple[int, int, int]


class Kind(StrEnum):
    """The names are part of the store's format."""

    code = "code"  # A local module that no import statement names.
    file = "file"
    listing = "listing"  # The names that match a pattern.
    variable = "variable"
    package = "package"
    seed = "seed"  # The global random generators were used.


@dataclass(frozen=True)
class Input:
    """Something that a solver was seen to use."""

    kind: Kind
    name: str  # A path is absolute.
    state: str = ""  # A digest, a version or one of the words above; empty until it is hashed.
    is_relative: bool = False  # The solver named it from the working directory.
    stamp: Stamp | None = field(default=None, compare=False)

    def hashed(self, run: float) -> "Input":
        if self.state:
            return self
        return replace(self, state=of_file(self.name, run, self.stamp))


@dataclass(frozen=True)
class Context:
    """Where and when a run takes place, which the names of its inputs are relative to."""

    working_folder: str = ""
    solver_folder: str = ""  # Of the solver's file, or else of the spec.
    began: float = field(default_factory=time.time)
    declared: Mapping[str, str] = field(default_factory=dict)  # `inputs`, as absolute patterns.
    is_submitted: bool = False  # In a queue's job, which may have variables of its own.
    digests: dict[str, Any] = field(default_factory=dict)  # Of fixed values, each made once.

    def __getstate__(self) -> dict[str, Any]:
        """A job is the same before and after they are made, and a later one makes its own."""
        return vars(self) | {"digests": {}}


def versions_among(inputs: Iterable[Input]) -> dict[str, str]:
    return {each.name: each.state for each in inputs if each.kind is Kind.package}


def stamp_of(path: str) -> Stamp | None:
    """It differs after any write. None if there is no regular file to read."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    is_regular = stat.S_ISREG(found.st_mode)
    return (found.st_size, found.st_mtime_ns, found.st_ctime_ns) if is_regular else None


_MOST_REMEMBERED = 100_000
_DIGESTS: dict[tuple[float, str, Stamp], str] = {}
_HASHING = threading.Lock()


def of_file(path: str, run: float, stamp: Stamp | None = None) -> str:
    """Its digest as it is, or as it was at `stamp`. In one `run`, a process reads it only once."""
    stamp = stamp or stamp_of(path)
    if stamp is None:
        return ABSENT
    with _HASHING:
        if (key := (run, path, stamp)) not in _DIGESTS:
            if len(_DIGESTS) >= _MOST_REMEMBERED:
                _DIGESTS.clear()
            _DIGESTS[key] = _hashed(path, stamp)
        return _DIGESTS[key]


def _hashed(path: str, stamp: Stamp) -> str:
    found = ABSENT
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if path.endswith(".py"):
            found = of_source(file.read(), is_script=True)
        else:
            found = hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return found if stamp_of(path) == stamp else OUTDATED


def matches(pattern: str) -> list[str]:
    """In order, without what editors and Python leave in folders."""
    found = glob.glob(pattern, recursive=True)
    return sorted(each for each in found if not each.endswith("~") and "__pycache__" not in each)


def of_listing(pattern: str, found: list[str]) -> str:
    """The same wherever the folder has moved to."""
    return digest([os.path.relpath(each, base_of(pattern)) for each in found])


def base_of(pattern: str) -> str:
    """The folder that holds all of its matches."""
    folder = Path(pattern).parent
    while any(sign in str(folder).replace("[[]", "") for sign in "*?["):
        folder = folder.parent
    return str(folder).replace("[[]", "[")


def files_matching(pattern: str) -> list[str]:
    """A folder stands for all the files in it, and a name that exists for itself."""
    found = []
    for top in matches(pattern):
        found += [top] if os.path.isfile(top) else []
        for folder, inner, names in os.walk(top):
            inner[:] = sorted(set(inner) - {"__pycache__", ".git", ".ipynb_checkpoints"})
            kept = (name for name in sorted(names) if name != ".DS_Store" and name[-1] != "~")
            found += [os.path.join(folder, name) for name in kept]
    return list(dict.fromkeys(found))


def of_variable(value: bytes | None) -> str:
    """It stays in memory. A store gets only a salted and slow hash of it."""
    return ABSENT if value is None else hashlib.sha256(value).hexdigest()
