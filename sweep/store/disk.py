"""File operations that leave either the old state or the new one, whenever they are cut off."""

import contextlib
import errno
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from sweep.store.access import Access
from sweep.store.places import Location, ObjectPath

PARTIAL = ".partial"


@dataclass
class Disk:
    """Writes whole files through `scratch`, a folder where no zarr reader looks."""

    scratch: Location
    durable: bool = True  # Survive a power cut too.
    guard: Callable[[], None] = lambda: None  # Raises if this writer may no longer write.
    # What new files and folders get. A file that is replaced keeps its own.
    file_access: Access | None = None
    folder_access: Access | None = None
    _unsynced: set[Path] = field(default_factory=set)

    def write(self, path: Location, content: bytes) -> None:
        if isinstance(path, ObjectPath):  # It is whole and durable once the request returns.
            self.guard()
            path.write_bytes(content)
            return
        assert isinstance(self.scratch, Path)
        partial = self.scratch / f"{os.urandom(6).hex()}{PARTIAL}"
        access = Access.of(path) or self.file_access
        mode = 0o666 if access is None else access.mode & 0o700
        try:
            with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                if access:
                    access.give(partial)
                file.write(content)
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())
            self.guard()
            if not path.parent.is_dir():
                path.parent.mkdir(0o700 if self.folder_access else 0o777)
                if self.folder_access:
                    self.folder_access.give(path.parent)
                self._unsynced.add(path.parent.parent)
            os.replace(partial, path)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
        self._unsynced.add(path.parent)

    def hasty(self) -> "Disk":
        """For files whose content need not survive a power cut. `barrier` syncs their names."""
        return replace(self, durable=False)

    def barrier(self) -> None:
        """What was written before this reaches the disk before what is written after it."""
        while self.durable and self._unsynced:
            sync_folder(self._unsynced.pop())


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Not every file system can.
            raise
    finally:
        os.close(descriptor)


def beside(store: Location, role: str) -> Location:
    """A hidden neighbour of the store."""
    return store.parent / f".{store.name}.sweep-{role}"
