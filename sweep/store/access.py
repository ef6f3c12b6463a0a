"""Who may read and write a store in a folder. What sweep adds or replaces there keeps to that."""

import contextlib
import os
import stat
from dataclasses import dataclass, replace
from pathlib import Path

from sweep.errors import StoreError
from sweep.store.places import Location

_ACLS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")
_METADATA = "zarr.json"


@dataclass(frozen=True)
class Access:
    """The permissions, owner, group and access control lists of a file or folder."""

    mode: int
    owner: int
    group: int
    acls: tuple[tuple[str, bytes], ...]

    @classmethod
    def of(cls, *paths: Path) -> "Access | None":
        """Of the first of these that exists."""
        for path in paths:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                found = path.stat()
                return cls(stat.S_IMODE(found.st_mode), found.st_uid, found.st_gid, _acls(path))
        return None

    def give(self, path: Path) -> None:
        """As far as this user and file system can, and never so that it is more open."""
        now, mode, acls = Access.of(path), self.mode, dict(self.acls)
        if now is None or now == self:
            return
        if now.group != self.group:
            try:
                os.chown(path, -1, self.group)
            except OSError:  # Another group gets no more than everyone does.
                mode, acls = mode & ~0o070 | mode & (mode & 0o007) << 3, {}
        with contextlib.suppress(OSError):
            for name in dict(now.acls).keys() - acls.keys():
                os.removexattr(path, name)
        with contextlib.suppress(OSError):
            for name, content in acls.items():
                os.setxattr(path, name, content)
        with contextlib.suppress(OSError):  # Some file systems have no modes.
            path.chmod(mode)
        if now.owner != self.owner:
            with contextlib.suppress(OSError):  # Only root can.
                os.chown(path, self.owner, -1)


def _acls(path: Path) -> tuple[tuple[str, bytes], ...]:
    try:
        return tuple(
            (name, os.getxattr(path, name)) for name in os.listxattr(path) if name in _ACLS
        )
    except (AttributeError, OSError):
        return ()


def make_private_folder(folder: Location, like: Location) -> None:
    """A new folder. If `like` exists, no one else can enter it until `copy_access` is done."""
    if isinstance(folder, Path) and isinstance(like, Path):
        access = Access.of(like)
        folder.mkdir(0o700 if access else 0o777)
        if access:
            replace(access, mode=access.mode & stat.S_ISGID | 0o700, acls=()).give(folder)


def copy_access(old: Location, new: Location) -> None:
    """Each entry of `new` gets that of its namesake in `old`, or else that of a similar one."""
    if not (isinstance(old, Path) and isinstance(new, Path) and old.is_dir()):
        return
    for folder, _, files in os.walk(new, topdown=False):  # The store itself opens last.
        model = old / os.path.relpath(folder, new)
        usual = Access.of(model / _METADATA, old / "status" / _METADATA)
        for name in files:
            if access := Access.of(model / name) or usual:
                access.give(Path(folder, name))
        if access := Access.of(model, old / "status"):
            access.give(Path(folder))


def write_protection(store: Location) -> Path | None:
    """A part of the store that is read-only, if any. Root, who could write it, heeds that too."""
    if not isinstance(store, Path) or not store.is_dir():
        return None
    folders = [store, *(each for each in (store / "_sweep" / "cause",) if each.is_dir())]
    folders += [each for each in store.iterdir() if (each / _METADATA).is_file()]
    for folder in folders:
        if not folder.stat().st_mode & stat.S_IWUSR or not os.access(folder, os.W_OK):
            return folder
        with contextlib.suppress(FileNotFoundError):
            if not (folder / _METADATA).stat().st_mode & stat.S_IWUSR:
                return folder / _METADATA
    return None


def refuse_if_protected(store: Location) -> None:
    if part := write_protection(store):
        which = "" if part == store else f" ({part})"
        raise StoreError(
            f"Can't write {store}: it is write-protected{which}, and is left as it is. "
            "Allow writing, as with chmod -R u+w, or use another --out."
        )
