"""Putting one store in the place of another, so that a cut at any moment loses neither."""

import ctypes
import os
import sys
from pathlib import Path

from sweep.store.access import copy_access
from sweep.store.disk import beside, sync_folder
from sweep.store.places import Location, ObjectPath, for_each, names_in, remove_tree
from sweep.store.store import METADATA, PRIVATE, is_ours

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_ENTRANCES = (METADATA, f"{PRIVATE}/{METADATA}")  # Without these no reader opens a store.


def successor_of(path: Location) -> Location:
    """Where a study is solved again while its store stays as it is."""
    return path.parent / f"{path.name}.next"


def put_in_place(new: Location, store: Location, like: Location | None = None) -> None:
    """Replaces `store`, if it exists, with `new`, its neighbour, which gets its permissions.

    With `like`, it gets that store's.
    """
    copy_access(like or store, new)
    if isinstance(new, Path) and isinstance(store, Path):
        _swap_folders(new, store)
    else:
        beside(store, "copying").write_bytes(new.name.encode())
    tidy_up(store)


def is_being_replaced(store: Location) -> bool:
    return isinstance(store, ObjectPath) and beside(store, "copying").is_file()


def tidy_up(store: Location) -> None:
    """Ends or undoes a replacement, and removes what one left. It needs the store to itself."""
    old = beside(store, "old")
    if isinstance(store, ObjectPath):
        _finish_copying(store)
    elif isinstance(old, Path) and old.exists() and not is_ours(store):
        if names_in(store):  # Something else has taken its place, so this is the only copy.
            return
        old.rename(store)
    for role in ("old", "spent", "new") if isinstance(store, Path) else ("new",):
        remove_tree(beside(store, role))


def discard(store: Location) -> None:
    """Removes a store, so that no part of it is ever taken for a whole one."""
    if isinstance(store, Path):
        remove_tree(beside(store, "spent"))
        store.rename(str(beside(store, "spent")))
        remove_tree(beside(store, "spent"))
        return
    # The record goes last, so that what is left is known for a damaged store of ours.
    names = [name for name in store.descendants() if name != _ENTRANCES[1]]
    for_each(lambda name: (store / name).unlink(), names, store)
    remove_tree(store)


def _swap_folders(new: Path, store: Path) -> None:
    if not store.exists() or not any(store.iterdir()):
        new.rename(store)
    elif _exchange(new, store):
        sync_folder(store.parent)
        new.rename(str(beside(store, "spent")))
    else:
        store.rename(str(beside(store, "old")))
        new.rename(store)
    sync_folder(store.parent)


def _exchange(first: Path, second: Path) -> bool:
    """Swaps two folders in one step, where the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second)
    return swap is not None and swap(*paths, _RENAME_EXCHANGE) == 0


def _finish_copying(store: ObjectPath) -> None:
    """Objects can't be renamed. A marker names their source until it has been copied and removed.

    The source's own record goes first of all its objects, which shows that the copy is whole.
    """
    marker = beside(store, "copying")
    try:
        source = store.parent / marker.read_bytes().decode()
    except FileNotFoundError:
        return
    if (record := source / _ENTRANCES[1]).is_file():
        for name in _ENTRANCES:
            (store / name).unlink()
        remove_tree(store)
        names = [name for name in source.descendants() if name not in _ENTRANCES]
        for_each(lambda name: (source / name).copy_to(store / name), names, store)
        for name in reversed(_ENTRANCES):
            (source / name).copy_to(store / name)
        record.unlink()
    remove_tree(source)
    marker.unlink()
