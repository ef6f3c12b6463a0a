"""File operations that leave either the old state or the new one, whenever they are cut off."""

import contextlib
import ctypes
import errno
import os
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

PARTIAL = ".partial"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@dataclass
class Disk:
    """Writes whole files through `scratch`, a folder where no zarr reader looks."""

    scratch: Path
    durable: bool = True  # Survive a power cut too.
    guard: Callable[[], None] = lambda: None  # Raises if this writer may no longer write.
    _unsynced: set[Path] = field(default_factory=set)

    def write(self, path: Path, content: bytes) -> None:
        partial = self.scratch / f"{os.urandom(6).hex()}{PARTIAL}"
        try:
            with open(partial, "wb") as file:
                file.write(content)
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())
            self.guard()
            if not path.parent.is_dir():
                path.parent.mkdir()
                self._unsynced.add(path.parent.parent)
            os.replace(partial, path)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
        self._unsynced.add(path.parent)

    def barrier(self) -> None:
        """What was written before this reaches the disk before what is written after it."""
        while self.durable and self._unsynced:
            _sync_folder(self._unsynced.pop())


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Not every file system can.
            raise
    finally:
        os.close(descriptor)


def beside(store: Path, role: str) -> Path:
    """A hidden neighbour of the store."""
    return store.with_name(f".{store.name}.sweep-{role}")


def put_in_place(new: Path, store: Path) -> None:
    """Replaces `store`, if it exists, with `new`."""
    spent = beside(store, "spent")
    if not store.exists() or not any(store.iterdir()):
        new.rename(store)
    elif _exchange(new, store):
        _sync_folder(store.parent)
        new.rename(spent)
    else:
        store.rename(beside(store, "old"))
        new.rename(store)
    _sync_folder(store.parent)
    tidy_up(store)


def tidy_up(store: Path) -> None:
    """Undoes a replacement that was cut off, and removes what one left. It needs the lock."""
    old = beside(store, "old")
    if old.exists() and not store.exists():
        old.rename(store)
    for role in ("old", "spent", "new"):
        shutil.rmtree(beside(store, role), ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swaps two folders in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second)
    return swap is not None and swap(*paths, _RENAME_EXCHANGE) == 0
