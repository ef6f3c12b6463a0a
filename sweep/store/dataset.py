"""A store as an xarray dataset that notices when the data move under it."""

import asyncio
import contextlib
import json
import math
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

from sweep import collector
from sweep.errors import StoreError
from sweep.store.annotation import annotated
from sweep.store.arrays import Damaged, checked
from sweep.store.calendars import time_kind
from sweep.store.metadata import CHECKSUM, members_of, part_of
from sweep.store.places import Location, overlapped
from sweep.store.store import METADATA, ORIGINAL_NAME, PRIVATE, Store, read_json, steadily

_LARGEST_WITHOUT_DASK = 256 * 2**20


class _Guard:
    """Checks after each read that the store is still the one whose layout was read."""

    place: Location
    generation = ""
    ours: frozenset[str] = frozenset()  # Folders.
    present: frozenset[str] = frozenset()  # The chunks that had a file.
    root_metadata = b""  # From the record, of which the file is a copy that may lag.
    _verified: object = None  # A stamp of the record, when it was last read.

    def vouched(self, key: str, content: Any) -> Any:
        self._check()
        if key == METADATA:
            return default_buffer_prototype().buffer.from_bytes(self.root_metadata)
        if content is None and key in self.present:
            raise Damaged(self.place / key, "missing")
        name, _, file = key.partition("/")
        if content is not None and name in self.ours and file != METADATA:
            checked(content.to_bytes(), self.place / key)  # Zarr would too, but names no file.
        return content

    def _check(self) -> None:
        file = self.place / PRIVATE / METADATA
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, KeyError, TypeError):
            if (stamp := _stamp(file)) == self._verified:
                return
            if read_json(file)["attributes"]["generation"] == self.generation:
                self._verified = stamp
                return
        raise StoreError(
            f"{self.place} has been extended, laid out again, replaced or removed since this "
            "dataset was opened. Reopen it with sweep.open."
        )

    def __dask_tokenize__(self) -> tuple[str, str]:
        return str(self.place), self.generation


def _stamp(file: Location) -> object:
    if not isinstance(file, Path):
        return file.version()
    found = file.stat()
    return found.st_ino, found.st_ctime_ns


class _GuardedFolder(_Guard, LocalStore):
    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        return self.vouched(key, await super().get(key, *arguments, **keywords))

    def get_sync(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        content = super().get_sync(key, *arguments, **keywords)  # type: ignore[misc]
        return self.vouched(key, content)


class _GuardedObjects(_Guard, FsspecStore):
    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        content = await super().get(key, *arguments, **keywords)
        return await asyncio.to_thread(self.vouched, key, content)


def _guarded(store: Store, root: Any) -> Any:
    guarded: Any
    if isinstance(place := store.path, Path):
        place = place.absolute()
        guarded = _GuardedFolder(place, read_only=True)
    else:
        guarded = _GuardedObjects.from_url(str(place), {"use_listings_cache": False}, True)
    guarded.place, guarded.generation = place, store.generation
    arrays = list(store.arrays.values())
    guarded.ours = frozenset(array.path.name for array in arrays)
    written = zip(arrays, overlapped(lambda each: [*each.written()], arrays, place), strict=True)
    guarded.present = frozenset(
        f"{a.path.name}/{a.file(at).name}" for a, some in written for at in some
    )
    guarded.root_metadata = json.dumps(store.root(root, store.members(root))).encode()
    return guarded


def open_dataset(path: Location, load_if_small: bool = False) -> xr.Dataset:
    with collector.paused():  # It would go through the metadata of every output, again and again.
        return steadily(path, lambda store: _as_dataset(store, load_if_small))


def _as_dataset(store: Store, load_if_small: bool) -> xr.Dataset:
    root = read_json(store.path / METADATA)
    if part_of(root).get("node_type") != "group":
        raise Damaged(store.path / METADATA, "missing or corrupt")
    copied = part_of(members_of(root), PRIVATE, "attributes").get(CHECKSUM)
    if copied and copied == store.checksum and not store.is_published():
        raise Damaged(store.path / METADATA, "altered")
    # Of ours, only the labels that were dates or durations are read as such.
    kinds = {each.path.name: time_kind(each) for each in store.coordinates.values()}
    dataset = xr.open_dataset(
        _guarded(store, root),
        engine=xr.backends.ZarrBackendEntrypoint,  # By name, every installed engine is imported.
        zarr_format=3,
        consolidated=True,
        chunks=None if is_small(store) else {},
        decode_timedelta={
            a.path.name: kinds.get(a.path.name) == "m" for a in store.arrays.values()
        },
    )
    if is_small(store):
        # While a run goes on, a `status` read later would vouch for values that were not yet in.
        dataset["status"].load()
        if load_if_small:
            dataset.load()
    if renamed := store.renamed:
        foreign = renamed.keys() - {array.path.name for array in store.arrays.values()}
        dataset = dataset.drop_vars(foreign, errors="ignore")
        dataset = dataset.rename({folder: name for name, folder in renamed.items()})
        for name in renamed:
            dataset.variables[name].attrs.pop(ORIGINAL_NAME, None)
    order = dict.fromkeys([*store.arrays, *map(str, dataset.variables)])
    return annotated(dataset.set_coords(list(store.coordinates))[list(order)], store)


def is_small(store: Store) -> bool:
    sizes = (math.prod(array.shape) * array.dtype.itemsize for array in store.arrays.values())
    return sum(sizes) <= _LARGEST_WITHOUT_DASK
