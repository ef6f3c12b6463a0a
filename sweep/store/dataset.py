"""A store as an xarray dataset that notices when the data move under it."""

import math
import os
from pathlib import Path
from typing import Any

import xarray as xr
from zarr.storage import LocalStore

from sweep.errors import StoreError
from sweep.store.arrays import Damaged, checked
from sweep.store.store import METADATA, PRIVATE, Store, read_json

_LARGEST_WITHOUT_DASK = 256 * 2**20


class GuardedStore(LocalStore):
    """Checks after each read that the store is still the one whose layout was read."""

    generation = ""
    ours: frozenset[str] = frozenset()
    _verified: tuple[int, int] | None = None

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        return self._vouched(key, await super().get(key, *arguments, **keywords))

    def get_sync(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        content = super().get_sync(key, *arguments, **keywords)  # type: ignore[misc]
        return self._vouched(key, content)

    def _vouched(self, key: str, content: Any) -> Any:
        self._check()
        name, _, file = key.partition("/")
        if content is not None and name in self.ours and file != METADATA:
            checked(content.to_bytes(), self.root / key)  # Zarr would too, but names no file.
        return content

    def _check(self) -> None:
        file = self.root / PRIVATE / METADATA
        try:
            found = os.stat(file)
            stamp = found.st_ino, found.st_ctime_ns
            if (
                stamp == self._verified
                or read_json(file)["attributes"]["generation"] == self.generation
            ):
                self._verified = stamp
                return
        except (OSError, KeyError, TypeError):
            pass
        raise StoreError(
            f"{self.root} has been extended, replaced or removed since this dataset was opened. "
            "Reopen it with sweep.open."
        )

    def __dask_tokenize__(self) -> tuple[str, str]:
        return str(self.root), self.generation


def open_dataset(path: Path, load_if_small: bool = False) -> xr.Dataset:
    store = Store.open(path)
    store.require_every_chunk()
    root = read_json(path / METADATA)
    if not isinstance(root, dict):
        raise Damaged(path / METADATA, "missing or corrupt")
    guarded = GuardedStore(path.absolute(), read_only=True)
    guarded.generation, guarded.ours = store.generation, frozenset(store.arrays)
    dataset = xr.open_dataset(
        guarded,  # type: ignore[arg-type]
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
    return dataset[order]


def is_small(store: Store) -> bool:
    sizes = (math.prod(array.shape) * array.dtype.itemsize for array in store.arrays.values())
    return sum(sizes) <= _LARGEST_WITHOUT_DASK
