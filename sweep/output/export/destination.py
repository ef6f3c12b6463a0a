"""A file that the user asked for: written whole or not at all, and never in a store."""

import contextlib
import csv
import glob
import os
import re
import shutil
import signal
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO

from sweep.errors import Refused
from sweep.escaping import unescape_formula
from sweep.posix import is_forbidden_name, is_posix
from sweep.runtime.signals import SignalHandler, SignalInterrupt
from sweep.store.archive import holds_store
from sweep.store.filesystem import PARTIAL_SUFFIX
from sweep.store.layout import METADATA, STATUS, is_store


@contextlib.contextmanager
def atomic_output(out: str | Path) -> Iterator[Path]:
    """Yields a hidden file to write, which then replaces `out`. Raises `Refused` if it can't."""
    path = _check_destination(out)
    stem = f".{os.fsencode(path.name)[:100].decode(errors='ignore')}.sweep-"
    partial = path.with_name(f"{stem}{os.urandom(6).hex()}{PARTIAL_SUFFIX}")
    try:
        _remove_abandoned(path.parent.glob(f"{glob.escape(stem)}{'[0-9a-f]' * 12}{PARTIAL_SUFFIX}"))
        with SignalHandler(), open(partial, "xb") as file:
            with contextlib.suppress(OSError):  # Some file systems have no locks.
                _lock(file, wait=True)
            yield partial
            os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, partial)
            if not is_posix():
                file.close()  # Windows renames no open file.
            os.replace(partial, path)
    except SignalInterrupt as stop:
        partial.unlink(missing_ok=True)
        signal.raise_signal(stop.number)  # With the file gone, let it have its usual effect.
        raise
    except OSError as error:
        if error.filename not in (None, str(partial)):  # It was the store that could not be read.
            raise
        reason = os.strerror(error.errno) if error.errno else error
        raise Refused(f"{out} can't be written: {reason}. Nothing was changed.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def name_companion(out: str, dims: Sequence[str], taken: Collection[str]) -> str:
    """The CSV file beside `out` for outputs along `dims`, such as "study-t.csv".

    The user did not name it, so it raises `Refused` rather than replace anything but an export.
    """
    stem, suffix = os.path.splitext(out)
    stem += "".join("-" + re.sub(r"\W", "_", dim) for dim in dims)
    while f"{stem}{suffix}".casefold() in map(str.casefold, taken):
        stem += "_"
    if (path := Path(stem + suffix).expanduser()).is_file():
        with open(path, encoding="utf-8", errors="replace", newline="") as file:
            headings = next(csv.reader([file.readline(csv.field_size_limit())]), [])
        if not {*dims, STATUS} <= set(map(unescape_formula, headings)):
            raise Refused(
                f"{path} is no export, and the outputs along {', '.join(dims)} would replace it. "
                "Give --out another name, or use --one-table."
            )
    return stem + suffix


def _check_destination(out: str | Path) -> Path:
    """Where the file will be, with links followed."""
    if re.match(r"[a-zA-Z][\w+]+:/", str(out)):
        raise Refused(f"--out takes a file on this machine, not {out}. Copy it there afterwards.")
    if is_forbidden_name(name := Path(out).name):
        raise Refused(f'Windows allows no file named "{name}". Give --out another name.')
    path = Path(os.path.realpath(os.path.expanduser(out)))
    for folder in (path, *path.parents):
        if is_store(folder) or (folder / METADATA).is_file() or holds_store(folder):
            relation = "is" if folder == path else f"is inside {folder},"
            raise Refused(f"{out} {relation} a store. Give --out a file outside it.")
    if path.is_dir() or str(out).endswith(("/", os.sep)):
        raise Refused(f"{out} is a folder. Give --out the name of a file.")
    if os.path.exists(out) and not path.is_file():
        raise Refused(f"{out} is a device or a pipe. Give --out the name of a file.")
    if not path.parent.is_dir():
        raise Refused(f"{out} can't be written: there is no folder {path.parent}. Make it first.")
    return path


def _remove_abandoned(partials: Iterable[Path]) -> None:
    """A writer holds a lock on its file, so one with none was left by a kill."""
    for partial in partials:
        with contextlib.suppress(OSError):
            with open(partial, "r+b") as file:
                _lock(file, wait=False)
            partial.unlink()


def _lock(file: IO[bytes], wait: bool) -> None:
    """On Windows it is enough that the file is open, as no one can then remove it."""
    if is_posix():
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
