"""What sweep did not write, it never destroys."""

import os
from pathlib import Path

from sweep.errors import StoreError
from sweep.store.metadata import DamagedRecord
from sweep.store.places import Location, move, names_in
from sweep.store.store import METADATA, Store, has_lost_its_record, is_ours


def refuse_if_working_directory(path: Location) -> None:
    if isinstance(path, Path) and Path.cwd().is_relative_to(path):
        raise StoreError(
            f"{path} holds the working directory, so it is never replaced. Use another --out."
        )


def refuse_if_foreign(path: Location) -> None:
    if isinstance(path, Path):
        is_taken = os.path.lexists(path) and (not path.is_dir() or any(path.iterdir()))
    else:
        is_taken = bool(names_in(path)) or path.is_file()
    if is_taken and has_lost_its_record(path):
        raise DamagedRecord(path, "missing")
    if is_taken and not is_ours(path):
        raise StoreError(
            f"{path} exists, and is not a store that sweep wrote, so it is never replaced. "
            "Use another --out."
        )


def rescue_foreign_entries(path: Location) -> str:
    """Moves what a user has put in a store out of it, and says so."""
    try:
        names = Store.open(path).foreign_entries()
    except StoreError:
        names = {name for name in names_in(path) if not (path / name / METADATA).exists()}
        names.discard(METADATA)
    if not names:
        return ""
    kept = path.parent / f"{path.name}.kept-{os.urandom(4).hex()}"
    for name in names:
        move(path / name, kept / name)
    return f"Moved {', '.join(sorted(names))}, which sweep did not write, to {kept}."
