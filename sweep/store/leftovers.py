"""What an interrupted command leaves in and beside a store."""

from collections.abc import Iterator

from sweep.errors import StoreError
from sweep.store.disk import beside
from sweep.store.places import Location
from sweep.store.replacement import discard, successor_of, tidy_up
from sweep.store.store import Store, is_ours

SUCCESSION = "solved again for more outputs or states"  # In the history of a successor.
_ROLES = {
    "new": "an unfinished new version of the store",
    "old": "an earlier version of the store",
    "spent": "an earlier version of the store",
}


def leftovers(store: Store) -> Iterator[str]:
    """A sentence for each. While a command writes the store, they are its work in progress."""
    successor = successor_of(store.path)
    for path in (store.path, successor):
        for role, what in _ROLES.items():
            if beside(path, role).exists():
                yield f"{beside(path, role).name} is {what}."
    if is_superseded(successor, store):
        yield f"{successor.name} is {_ROLES['old']}."
    if files := store.unfinished_files():
        yield f"{files[0].parent} has unfinished files, such as {files[0].name}."


def is_superseded(successor: Location, store: Store) -> bool:
    """Whether the two have changed places already, so that `successor` holds the old store."""
    try:
        history = Store.open(successor).attributes["history"] if is_ours(successor) else None
    except StoreError:
        return False
    before, _, after = store.attributes["history"].partition(f"{history}\n")
    return history is not None and not before and SUCCESSION in after.partition("\n")[0]


def clear_away(path: Location) -> None:
    """Those beside the store, which must be locked."""
    successor = successor_of(path)
    tidy_up(path)
    tidy_up(successor)
    try:
        is_spent = is_ours(successor) and is_superseded(successor, Store.open(path))
    except StoreError:
        return
    if is_spent and not Store.open(successor).foreign_entries():
        discard(successor)
