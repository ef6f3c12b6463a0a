"""Getting a store ready for a run: creating it, resuming it, extending it, or refusing."""

import dataclasses
import os
import shutil
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep.contract import FAILURES, Status
from sweep.errors import StoreError
from sweep.plan.study import Study
from sweep.store.arrays import Damaged
from sweep.store.causes import CauseTable, grouped
from sweep.store.comparison import Comparison, compare
from sweep.store.creation import create, write_coordinates
from sweep.store.disk import beside, put_in_place, tidy_up
from sweep.store.extension import carry_over, lost_results
from sweep.store.lock import Lock
from sweep.store.matching import Matching
from sweep.store.provenance import with_event
from sweep.store.record import Record
from sweep.store.store import METADATA, Store, is_ours


@dataclass(frozen=True)
class Intent:
    overwrite: bool = False
    retry_failed: bool = False
    accept_changed_code: bool = False
    durable: bool = True


@dataclass(frozen=True)
class Opened:
    store: Store
    study: Study
    note: str = ""  # For the user.
    replaces: tuple[Store, Matching] | None = None  # The store that waits for this one.

    def finish(self) -> tuple[Store, str]:
        """Once no point is pending. Returns the store that has the results, and a note."""
        if self.replaces is None:
            return self.store, ""
        old, matching = self.replaces
        if lost := lost_results(old, self.store, matching):
            return self.store, (
                f"Points that are ok in {old.path} failed this time ({lost:,} of them), so it "
                "stays as it was. Use --retry-failed, or move the new store over it yourself."
            )
        put_in_place(self.store.path, old.path)
        return Store.open(old.path), ""


def successor_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.next")


def refuse_if_foreign(path: Path) -> None:
    if Path.cwd().is_relative_to(path):
        raise StoreError(
            f"{path} holds the working directory, so it is never replaced. Use another --out."
        )
    if os.path.lexists(path) and not is_ours(path) and (not path.is_dir() or any(path.iterdir())):
        raise StoreError(
            f"{path} exists, and is not a store that sweep wrote, so it is never replaced. "
            "Use another --out."
        )


@dataclass(frozen=True)
class Opener:
    attributes: dict[str, Any]
    intent: Intent
    lock: Lock

    def open(self, path: Path, study: Study, before: Mapping[str, Any] | None = None) -> Opened:
        """`before` holds the attributes of the store that this one is to replace."""
        tidy_up(path)
        refuse_if_foreign(path)
        if self.intent.overwrite and is_ours(successor_of(path)):
            shutil.rmtree(successor_of(path))
        event = "solved again for more outputs or states" if before else "created"
        if self.intent.overwrite or not is_ours(path):
            note = _rescue_foreign_entries(path) if is_ours(path) else ""
            return Opened(self._build(path, study, dict(before or {}), event), study, note)
        store = Store.open(path)
        comparison = compare(store, study)
        code, study = comparison.changed_code, comparison.study
        if code or comparison.conflicts:
            if not store.counts()[Status.ok] and not store.foreign_entries():
                return Opened(self._build(path, study, dict(before or {}), event), study)
            if comparison.conflicts or not self.intent.accept_changed_code:
                raise _refusal(path, comparison, is_successor=bool(before))
        if comparison.matching is None:
            self._resume(store, study, code)
            return Opened(store, study)
        if foreign := store.foreign_entries():
            raise StoreError(
                f"{path} also holds {', '.join(sorted(foreign))}, which sweep did not write and "
                "can't extend. Move that out first, or use another --out."
            )
        if comparison.asks_for_more and before:  # Its results were never the only ones.
            return Opened(self._build(path, study, dict(before), event), study)
        if comparison.asks_for_more:
            successor = self.open(successor_of(path), study, store.attributes)
            note = (
                "More outputs or states are asked for, so every point is solved again, into "
                f"{successor.store.path}. That replaces {path.name} once it is whole."
            )
            return dataclasses.replace(successor, note=note, replaces=(store, comparison.matching))
        return self._extend(store, study, comparison.matching, code)

    def _build(
        self,
        path: Path,
        study: Study,
        before: dict[str, Any],
        event: str,
        source: tuple[Store, Matching, Collection[Status]] | None = None,
    ) -> Store:
        attributes = with_event(self.attributes, before, event)
        try:
            new = create(beside(path, "new"), study, attributes, self.intent.durable)
            if source is not None:
                old, matching, unsettled = source
                carry_over(old, new, matching, new.disk(self.intent.durable))
                self._make_pending(new, unsettled)
            self.lock.check()
            put_in_place(new.path, path)
        except (OSError, StoreError, ValueError, KeyboardInterrupt):
            tidy_up(path)
            raise
        return Store.open(path)

    def _extend(self, store: Store, study: Study, matching: Matching, code: list[str]) -> Opened:
        sizes = int(np.prod(store.status.array.shape)), study.design.size
        grown = "extended from {:,} to {:,} points".format(*sizes)
        event = grown if sizes[0] != sizes[1] else "laid out again for a changed spec"
        store.late_code = [] if code else store.late_code
        source = store, matching, self._unsettled(code)
        full_event = f"{event}; {_acceptance(store, code)}" if code else event
        new = self._build(store.path, study, store.attributes, full_event, source)
        return Opened(new, study, f"{store.path} is {event}. Reopen any dataset read from it.")

    def _resume(self, store: Store, study: Study, code: list[str]) -> None:
        disk = store.disk(self.intent.durable)
        try:
            store.require_every_chunk()
        except Damaged:
            write_coordinates(store, study, disk)  # These alone can be made again from the spec.
            store.require_every_chunk()
        self._make_pending(store, self._unsettled(code))
        if code:
            event = _acceptance(store, code)
            store.attributes = with_event(self.attributes, store.attributes, event)
            store.record, store.late_code = Record.of(study), []
        elif store.attributes["versions"] != self.attributes["versions"]:
            if store.counts()[Status.pending]:
                store.attributes = with_event(self.attributes, store.attributes, "resumed")
        else:
            store.attributes |= {"solver_reference": self.attributes["solver_reference"]}
        store.publish(disk)
        store.remove_leftovers()

    def _unsettled(self, changed_code: list[str]) -> Collection[Status]:
        if changed_code:
            return (*FAILURES, Status.invalid)
        return FAILURES if self.intent.retry_failed else ()

    def _make_pending(self, store: Store, statuses: Collection[Status]) -> None:
        if not statuses:
            return
        disk = store.disk(self.intent.durable)
        for chunk, codes in store.statuses():
            if (chosen := np.isin(codes, list(statuses))).any():
                codes[chosen] = Status.pending.value
                store.status.write(chunk, codes, disk)
        disk.barrier()
        causes = CauseTable(store)
        causes.keep_only({group.number for group in grouped(store)})
        causes.save(disk)


def _acceptance(store: Store, code: list[str]) -> str:
    kept, fingerprint = store.counts()[Status.ok], store.attributes["fingerprint"]
    return f"accepted changed code ({'; '.join(code)}), keeping {kept:,} points from {fingerprint}"


def _rescue_foreign_entries(path: Path) -> str:
    """Moves what a user has put in a store out of it, and says so."""
    try:
        names = Store.open(path).foreign_entries()
    except StoreError:
        names = {each.name for each in path.iterdir() if not (each / METADATA).exists()}
        names.discard(METADATA)
    if not names:
        return ""
    kept = Path(tempfile.mkdtemp(prefix=f"{path.name}.kept-", dir=path.parent))
    for name in names:
        (path / name).rename(kept / name)
    return f"Moved {', '.join(sorted(names))}, which sweep did not write, to {kept}."


def _refusal(path: Path, comparison: Comparison, is_successor: bool) -> StoreError:
    changes = "".join(f"\n  - {each}" for each in (*comparison.changed_code, *comparison.conflicts))
    ways = ["--out ANOTHER.zarr  keeps this store and starts another", "--overwrite  starts again"]
    if is_successor:
        ways[1] = f"delete {path.name}, an unfinished replacement; the store itself stays"
    if not comparison.conflicts:
        ways.append("--accept-changed-code  keeps the ok points, if the change can't affect them")
    return StoreError(
        f"{path} holds a different study, and going on would mix or drop results:{changes}\n"
        "Undo the change, or choose:" + "".join(f"\n  {way}" for way in ways)
    )
