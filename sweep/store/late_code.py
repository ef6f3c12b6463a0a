"""Local files that a solver was seen to run, beyond those in its fingerprint."""

import os
from collections.abc import Iterator, Mapping

from sweep.errors import Stopped
from sweep.loading.fingerprint import of_file
from sweep.store.store import Store


def changed_files(store: Store) -> Iterator[str]:
    """A file that is gone can't be compared, and can't run either."""
    for path, digest in _located(store).items():
        if of_file(path) not in (None, digest):
            yield f"the solver's code has changed: {path}"


def note(store: Store, digests: Mapping[str, str]) -> bool:
    """Whether the store had to be told of any. Two versions of one file stop the run."""
    known = _located(store)
    for path, digest in digests.items():
        if known.get(path, digest) != digest:
            raise Stopped(f"{path} was edited during the run. Undo the edit, and run again.")
    new = [path for path in digests if path not in known]
    store.late_code += [[path, _relative(store, path), digests[path]] for path in new]
    return bool(new)


def _relative(store: Store, path: str) -> str:
    return os.path.relpath(path, store.path.parent)


def _located(store: Store) -> dict[str, str]:
    """Beside the store if it is there, for the two may have moved together."""
    located = {}
    for absolute, relative, digest in store.late_code:
        moved = os.path.normpath(store.path.parent / relative)
        located[moved if os.path.exists(moved) else absolute] = digest
    return located
