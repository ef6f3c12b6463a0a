"""`sweep merge`: one new store from several of the same solver, which are left as they are."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sweep.commands.diff import is_current
from sweep.design.design import Design
from sweep.design.results import continuation_direction
from sweep.errors import Refused, StoreError
from sweep.events import notify
from sweep.loading.inputs import WRITTEN
from sweep.spec.source import Spec
from sweep.store import layout, replacement
from sweep.store.combining.alignment import StoredStudy, is_numbering
from sweep.store.combining.differences import find_conflicts
from sweep.store.combining.merging import choose_model, write_merged
from sweep.store.combining.union import Conflict, unite_designs
from sweep.store.filesystem import Location, list_names, resolve_location
from sweep.store.lock import StoreLock, describe_lock_holder
from sweep.store.provenance import add_history
from sweep.store.store import Store

_ROLE = "merged"  # Of each source, in the attribute `built_from`.
_MAX_REASONS = 20  # In a message.


def merge_stores(paths: Sequence[Location], out: Location) -> None:
    """Writes the store `out`, whole or not at all. Raises `Refused` if it can't."""
    if len(paths) < 2:
        raise Refused("Name two stores or more to merge. The merged one is new, and no source.")
    path = resolve_location(out)
    try:
        _check_destination(path, paths)
        if any(map(layout.is_saved, paths)):
            from sweep.commands.merge_datasets import merge_datasets

            return merge_datasets(paths, path)
        stores = [Store.open(each) for each in paths]
        digests = [*map(_digest_idle_store, stores)]
        try:
            superseded = _build(stores, digests, path)
        except Refused:  # A writer that came meanwhile explains what looks like damage.
            _check_unchanged(stores, digests)
            raise
    except OSError as error:
        problem = f"{error.filename or out}: {error.strerror or error}"
        raise StoreError(f"Can't merge into {out}. {problem}. Fix that, and try again.") from None
    if superseded:
        notify(f"Points that failed in one store have the answer of another: {superseded:,}.")
    merged = Store.open(out)
    for store in stores:
        others = {*store.foreign_entries(), *store.coordinates} - {*merged.arrays, *store.sizes}
        if others:
            notify(f"Not copied from {store.path}: {', '.join(sorted(others))}.")


def _build(stores: list[Store], digests: list[str], path: Location) -> int:
    for store in stores:
        store.check_chunks()
    sources = [*map(StoredStudy.read, stores)]
    _check_same_study(sources)
    union = unite_designs(sources)
    attributes = _merged_attributes(stores, digests, union.design)
    if isinstance(path, Path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with StoreLock(path) as lock:
        replacement.clean_up(path)
        _check_free(path)
        hidden = layout.sibling_path(path, layout.NEW)
        try:
            replacement.make_private_folder(hidden, path)
            superseded = write_merged(hidden, union, attributes)
            _check_unchanged(stores, digests)
            lock.check()
            _check_free(path)
            replacement.replace_store(hidden, path)
        except BaseException:
            replacement.clean_up(path)
            raise
    return superseded


def _check_destination(path: Location, sources: Sequence[Location]) -> None:
    if layout.TEMPORARY_STORE.fullmatch(path.name):
        raise StoreError(f"{path} is a name that sweep keeps for itself. Use another --out.")
    if path.name.lower().endswith(".zip"):
        raise StoreError(f"{path} would be a folder. Merge into NAME.zarr, and zip that.")
    for source in sources:
        if f"{path}/".startswith(f"{resolve_location(source)}/"):
            raise StoreError(f"--out would change {source}, which is a source. Name a new store.")
    replacement.check_not_working_directory(path)
    if not replacement.is_being_replaced(path):
        _check_free(path)


def _check_free(path: Location) -> None:
    is_file = (
        os.path.lexists(path) and not path.is_dir() if isinstance(path, Path) else path.is_file()
    )
    if is_file or list_names(path):
        raise StoreError(f"{path} exists, and a merge never replaces anything. Use another --out.")


def _digest_idle_store(store: Store) -> str:
    """Of its record and statuses. Raises `StoreError` if it is being written."""
    if holder := describe_lock_holder(resolve_location(store.path)):
        raise StoreError(
            f"{store.path} is being written by {holder}. Wait for that to end, or stop it."
        )
    digest = hashlib.sha256(store.to_json()[layout.CHECKSUM].encode())
    for chunk, codes in store.statuses():
        digest.update(chunk.to_bytes(8, "little") + codes.tobytes())
    return digest.hexdigest()


def _check_unchanged(stores: Sequence[Store], digests: Sequence[str]) -> None:
    """Sources are not locked, so that read-only ones merge too, and no run is held up."""
    for store, digest in zip(stores, digests, strict=True):
        if not is_current(store) or _digest_idle_store(store) != digest:
            raise StoreError(f"{store.path} changed during the merge. Merge again.")


def _check_same_study(sources: Sequence[StoredStudy]) -> None:
    """Each is compared with the first, and with any that knew of an input or a unit before it."""
    witnesses: list[StoredStudy] = []
    known: set[object] = set()
    for source in sources:
        for other in witnesses:
            if reasons := find_conflicts(other, source):
                if (more := len(reasons) - _MAX_REASONS) > 1:
                    reasons[_MAX_REASONS:] = [f"and {more:,} more, which `sweep diff` lists"]
                raise Conflict(f"{other} and {source} hold different studies", *reasons)
        inputs, store = source.store.dependencies, source.store
        subjects = {
            *((each.kind, each.name, each.state == WRITTEN) for each in inputs.observed),
            *(("inputs", pattern) for pattern in inputs.declared),
            *(("units", name) for axis in source.design.axes for name in axis.units),
            ("is from 0.1.0", store.checksum is None),
        }
        if not subjects <= known:
            witnesses.append(source)
            known |= subjects


def _merged_attributes(stores: list[Store], digests: list[str], design: Design) -> dict[str, Any]:
    """The history is that of every source, by date, and then a line for the merge."""
    names = [" ".join(str(resolve_location(each.path)).splitlines()) for each in stores]
    history, versions = [], dict[str, str]()
    for store, name in zip(stores, names, strict=True):
        lines = (line.partition(" ") for line in store.attributes[layout.HISTORY].splitlines())
        history += [(date, f"{date} {name}: {event}") for date, _, event in lines]
        versions |= json.loads(store.attributes[layout.VERSIONS])
    event = f"merged from {', '.join(names)}"
    for store, name in zip(stores, names, strict=True):
        own = json.loads(store.attributes[layout.VERSIONS]).items()
        if others := ", ".join(f"{k} {v}" for k, v in own if versions[k] != v):
            event += f"; {name} was solved with {others}"
    built_from = [
        {"role": _ROLE, "path": str(resolve_location(store.path)), "digest": digest}
        for store, digest in zip(stores, digests, strict=True)
    ]
    attributes = choose_model(stores).attributes | {
        layout.SPEC: _merged_spec(stores, design),
        layout.VERSIONS: json.dumps(versions),
        layout.BUILT_FROM: json.dumps(built_from, ensure_ascii=False),
    }
    if design.continued:
        attributes[layout.CONTINUE_DIRECTION] = continuation_direction(design)
    before = {layout.VERSIONS: attributes[layout.VERSIONS]}
    before[layout.HISTORY] = "\n".join(line for _, line in sorted(history, key=lambda h: h[0]))
    return add_history(attributes, before, event)


def _merged_spec(stores: list[Store], design: Design) -> str:
    """The first store's spec, with the merged design in place of its own."""
    specs = [json.loads(each.attributes[layout.SPEC]) for each in stores]
    of_design = ("fixed", "set", "grid", "zip", "cases", "sample", "replicates", "where", "extends")
    spec = {key: value for key, value in specs[0].items() if key not in of_design}
    if figures := next(filter(None, (each.get("figure") for each in specs)), None):
        spec["figure"] = figures
    for key in ("fixed", "set", "numerics"):  # A name that has become an axis is not in them all.
        first, *others = (each.get(key) or {} for each in specs)
        spec[key] = {k: v for k, v in first.items() if all(o.get(k) == v for o in others)}
    for axis in design.axes:
        columns = {
            k: v for k, v in axis.columns.items() if k != axis.name or not is_numbering(axis)
        }
        if axis.kind == "grid":
            spec.setdefault("grid", {})[axis.name] = columns[axis.name]
        elif axis.kind == "zip":
            spec.setdefault("zip", {})[axis.name] = columns
        elif axis.kind == "replicates":
            spec["replicates"] = len(axis)
        else:
            key = "cases" if axis.kind == "cases" else "sample"
            own = (
                s for s, t in zip(specs, stores, strict=True) if t.sizes.get(axis.name) == len(axis)
            )
            spec[key] = next(own, dict[str, Any]()).get(key, f"<{len(axis)} values>")
    spec["where"] = design.where and design.where.text
    kept = {key: value for key, value in spec.items() if value not in (None, {})}
    return Spec("", Path(), kept).as_json()
