"""A store as an xarray dataset that notices when the data move under it."""

import asyncio
import contextlib
import math
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.storage import FsspecStore, LocalStore

from sweep.errors import StoreError
from sweep.store.annotation import annotated
from sweep.store.arrays import Damaged, checked
from sweep.store.places import Location
from sweep.store.store import METADATA, PRIVATE, Store, read_json, steadily

_LARGEST_WITHOUT_DASK = 256 * 2**20


class _Guard:
    """Checks after each read that the store is still the one whose layout was read."""

    place: Location
    generation = ""
    ours: frozenset[str] = frozenset()
    _verified: tuple[int, int] | None = None

    def vouched(self, key: str, content: Any) -> Any:
        self._check()
        name, _, file = key.partition("/")
        if content is not None and name in self.ours and file != METADATA:
            checked(content.to_bytes(), self.place / key)  # Zarr would too, but names no file.
        return content

    def _check(self) -> None:
        file, stamp = self.place / PRIVATE / METADATA, None
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, KeyError, TypeError):
            if isinstance(file, Path):
                found = file.stat()
                if (stamp := (found.st_ino, found.st_ctime_ns)) == self._verified:
                    return
            if read_json(file)["attributes"]["generation"] == self.generation:
                self._verified = stamp
                return
        raise StoreError(
            f"{self.place} has been extended, replaced or removed since this dataset was opened. "
            "Reopen it with sweep.open."
        )

    def __dask_tokenize__(self) -> tuple[str, str]:
        return str(self.place), self.generation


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


def _guarded(store: Store) -> Any:
    guarded: Any
    if isinstance(place := store.path, Path):
        place = place.absolute()
        guarded = _GuardedFolder(place, read_only=True)
    else:
        guarded = _GuardedObjects.from_url(str(place), {"use_listings_cache": False}, True)
    guarded.place, guarded.generation = place, store.generation
    guarded.ours = frozenset(store.arrays)
    return guarded


def open_dataset(path: Location, load_if_small: bool = False) -> xr.Dataset:
    return steadily(path, lambda store: _as_dataset(store, load_if_small))


def _as_dataset(store: Store, load_if_small: bool) -> xr.Dataset:
    root = read_json(store.path / METADATA)
    if not isinstance(root, dict):
        raise Damaged(store.path / METADATA, "missing or corrupt")
    dataset = xr.open_dataset(
        _guarded(store),
        engine=xr.backends.ZarrBackendEntrypoint,  # By name, every installed engine is imported.
        zarr_format=3,
        consolidated=bool(root.get("consolidated_metadata")),
        chunks=None if is_small(store) else {},
    )
    if is_small(store):
        # While a run goes on, a `status` read later would vouch for values that were not yet in.
        dataset["status"].load()
        if load_if_small:
            dataset.load()
    order = [name for name in store.arrays if name in dataset.variables]
    order += [str(name) for name in dataset.variables if name not in order]
    return annotated(dataset[order], store)


def is_small(store: Store) -> bool:
    sizes = (math.prod(array.shape) * array.dtype.itemsize for array in store.arrays.values())
    return sum(sizes) <= _LARGEST_WITHOUT_DASK
