"""Opening a store as an xarray dataset.

Each read goes through a guard, which raises if the data have moved or a chunk is damaged. And as
xarray lets users overwrite any variable, the dataset gets a sample of the values that the solver
gave, by which analysis can tell.
"""

import asyncio
import contextlib
import json
import math
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from xarray.core import indexing
from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from sweep import collector
from sweep.contract import Status, error_name
from sweep.design.design import Array, stratified_points
from sweep.errors import StoreError
from sweep.store import layout, metadata
from sweep.store.arrays import DamagedFileError, json_labels, time_kind, verify_checksum
from sweep.store.filesystem import Location, list_names, map_requests, read_json
from sweep.store.layout import METADATA, STATUS
from sweep.store.saved import open_saved
from sweep.store.store import Store, read_consistently

_LARGEST_WITHOUT_DASK = 256 * 2**20  # In bytes. Below it, Dask's overhead buys nothing.
_SAMPLE_POINTS, _SAMPLE_OUTPUTS = 32, 100  # They bound the size of the sample's attribute.


def open_dataset(path: Location, load_if_small: bool = False) -> xr.Dataset:
    """A store's dataset, read lazily, or a saved one. Raises `StoreError` if missing or damaged."""
    if layout.is_saved(path):
        return open_saved(path, _LARGEST_WITHOUT_DASK)
    with collector.pause_gc():  # It would go through the metadata of every output, again and again.
        return read_consistently(path, lambda store: _open_dataset(store, load_if_small))


def is_small(store: Store) -> bool:
    """Whether its dataset is small enough to be read without Dask."""
    sizes = (math.prod(array.shape) * array.dtype.itemsize for array in store.arrays.values())
    return sum(sizes) <= _LARGEST_WITHOUT_DASK


def _open_dataset(store: Store, load_if_small: bool) -> xr.Dataset:
    root = read_json(store.path / METADATA)
    if not layout.is_group(root):
        raise DamagedFileError(store.path / METADATA, "missing or corrupt")
    copied = layout.record_copy(root).get(layout.CHECKSUM)
    if copied and copied == store.checksum and not metadata.is_published(store):
        raise DamagedFileError(store.path / METADATA, "altered")
    # Of sweep's arrays, only the labels that were durations are decoded as such.
    is_duration = {array.path.name: False for array in store.arrays.values()}
    is_duration |= {each.path.name: time_kind(each) == "m" for each in store.coordinates.values()}
    dataset = xr.open_dataset(
        _GuardedStore(store, root),  # type: ignore[arg-type]
        engine=xr.backends.ZarrBackendEntrypoint,  # By name, every installed engine is imported.
        zarr_format=3,
        consolidated=True,
        chunks=None if is_small(store) else {},
        decode_timedelta=is_duration,
    )
    if is_small(store):
        # During a run, a `status` read after the values could mark as ok some that were not in.
        dataset[STATUS].load()
        if load_if_small:
            dataset.load()
    if renamed := store.renamed:
        foreign = renamed.keys() - {array.path.name for array in store.arrays.values()}
        dataset = dataset.drop_vars(foreign, errors="ignore")
        dataset = dataset.rename({folder: name for name, folder in renamed.items()})
        for name in renamed:
            dataset.variables[name].attrs.pop(layout.ORIGINAL_NAME, None)
    order = dict.fromkeys([*store.arrays, *map(str, dataset.variables)])
    dataset = dataset.set_coords(list(store.coordinates))[list(order)]
    for key, variable in dataset.variables.items():
        if variable.dtype.kind == "T" and key not in dataset.xindexes:
            _convert_to_objects(variable)
    _annotate(dataset, store)
    return dataset


class _GuardedStore(ZarrStore):
    """Gives zarr the files of any `Location`, and checks each against the record that was opened.

    zarr's own stores take any "no such file" for a chunk of NaN, even one from a stale cache.
    """

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, store: Store, root: Any) -> None:
        super().__init__(read_only=True)
        path, arrays = store.path, store.arrays.values()
        self._location = path.absolute() if isinstance(path, Path) else path
        self._generation = store.generation
        self._array_folders = frozenset(array.path.name for array in arrays)
        files = map_requests(lambda array: [*map(array.file, array.written())], arrays, path)
        self._chunk_keys = frozenset(f"{f.parent.name}/{f.name}" for some in files for f in some)
        # From the record, of which the file is a copy that may lag.
        self._root_metadata = json.dumps(metadata.current_root(store, root)).encode()
        self._record_version: object = None  # When its generation was last checked.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _GuardedStore):
            return NotImplemented
        return self.__dask_tokenize__() == other.__dask_tokenize__()

    def __dask_tokenize__(self) -> tuple[str, str]:
        return str(self._location), self._generation

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if (content := await asyncio.to_thread(self._read, key)) is None:
            return None
        prototype = prototype or default_buffer_prototype()
        whole = prototype.buffer.from_bytes(content)
        if byte_range is None:
            return whole
        return await MemoryStore({key: whole}).get(key, prototype, byte_range)  # A user's array.

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._location / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._location / prefix.strip("/") if prefix.strip("/") else self._location
        for name in await asyncio.to_thread(list_names, folder):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for name in self.list_dir(prefix):
            if await self.exists(key := f"{prefix}/{name}".replace("//", "/").lstrip("/")):
                yield key
            else:
                async for inner in self.list_prefix(key):
                    yield inner

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def set(self, *_: Any, **__: Any) -> NoReturn:
        raise StoreError(f"{self._location} was opened for reading.")

    delete = set

    def _read(self, key: str) -> bytes | None:
        file = self._location / key
        try:
            content = self._root_metadata if key == METADATA else file.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            content = None
        self._check_generation()
        if content is None and key in self._chunk_keys:
            raise DamagedFileError(file, "missing")
        folder, _, name = key.partition("/")
        if content is not None and folder in self._array_folders and name != METADATA:
            verify_checksum(content, file)  # Zarr's error names no file.
        return content

    def _check_generation(self) -> None:
        file = self._location / layout.RECORD
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, KeyError, TypeError):
            if (version := _file_version(file)) == self._record_version:
                return
            if read_json(file)["attributes"][layout.GENERATION] == self._generation:
                self._record_version = version
                return
        raise StoreError(
            f"{self._location} has been extended, laid out again, replaced or removed since this "
            "dataset was opened. Reopen it with sweep.open."
        )


def _file_version(file: Location) -> object:
    if not isinstance(file, Path):
        return file.version()
    info = file.stat()
    return info.st_ino, info.st_ctime_ns


def _convert_to_objects(variable: xr.Variable) -> None:
    """xarray can't put NaN among NumPy's strings, as `where` and `reindex` must."""
    variable.encoding.pop("dtype", None)
    if variable.chunks:
        variable.data = variable.data.astype(object)
    else:
        lazy: Any = indexing.LazilyIndexedArray(_ObjectArray(variable.copy(deep=False)))
        variable.data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _ObjectArray(xr.backends.BackendArray):
    """Text that becomes Python strings as it is read."""

    def __init__(self, text: xr.Variable) -> None:
        self._text, self.shape, self.dtype = text, text.shape, np.dtype(object)

    def __getitem__(self, key: Any) -> Any:
        def read(index: tuple[Any, ...]) -> Array:
            return np.asarray(self._text[index].values, dtype=object)

        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, read)


def _annotate(dataset: xr.Dataset, store: Store) -> None:
    """Adds what analysis needs to know, none of which is written to the store."""
    status, randomness = dataset.variables[STATUS], store.record.randomness
    codes = [code.value for code in Status if status.chunks or code.value in status.values]
    status.encoding[layout.CODES_ENCODING] = codes
    status.encoding[layout.NOISY_ENCODING] = bool(randomness and not randomness["common_random"])
    if status.encoding[layout.NOISY_ENCODING]:  # Unlike the encoding, this survives being saved.
        status.attrs[layout.NOISY_ENCODING] = 1
    real = {k for k in store.outputs if k in dataset and dataset.variables[k].dtype.kind in "iuf"}
    inexact = sorted(name for name in real if error_name(name) in real)
    for name in inexact:
        dataset.variables[name].attrs[layout.ERROR_ATTRIBUTE] = error_name(name)
    # An output that was changed no longer has its stored derivatives, so those are sampled too.
    subjects = real & {str(dataset[name].attrs.get("derivative_of", "")) for name in inexact}
    names = list(dict.fromkeys([*sorted(subjects), *inexact]))[:_SAMPLE_OUTPUTS]
    with contextlib.suppress(StoreError, OSError):  # Damage is reported when the data are read.
        if names and (sample := _sample_values(dataset, store, names, subjects)):
            dataset.attrs[layout.SAMPLE_ATTRIBUTE] = json.dumps(sample, separators=(",", ":"))


def _sample_values(
    dataset: xr.Dataset, store: Store, names: list[str], subjects: set[str]
) -> dict[str, Any] | None:
    """Some values of each output and of its error, with their labels, from one chunk of each.

    An output whose error is zero or missing is left out, unless it is among the `subjects`.
    """
    for chunk in store.status.written():
        ok = np.flatnonzero(store.status.read_or_blank(chunk) == Status.ok.value)
        if len(ok := ok + store.status.chunk_grid.span(chunk).start):
            break
    else:
        return None
    pairs = {
        name: (store.outputs[name], store.outputs.get(error_name(name), store.outputs[name]))
        for name in names
    }
    pairs = {k: v for k, v in pairs.items() if not (v[0].is_empty or v[1].is_empty)}
    grids = [each.chunk_grid for pair in pairs.values() for each in pair]
    end = min((grid.span(grid.chunk_containing(int(ok[0]))).stop for grid in grids), default=0)
    ok = ok[ok < end]
    points, rng = ok[stratified_points(len(ok), _SAMPLE_POINTS)], np.random.default_rng(0)
    if not len(points):
        return None
    own = {dim for output, _ in pairs.values() for dim in output.own_dims}
    points = np.resize(points, _SAMPLE_POINTS) if own else points
    status = dataset.variables[STATUS]
    index = dict(zip(status.dims, np.unravel_index(points, status.shape or 1), strict=False))
    index |= {dim: rng.integers(dataset.sizes[dim], size=len(points)) for dim in sorted(own)}
    values, exact = {}, {}
    for name, pair in pairs.items():
        if set(pair[1].own_dims) <= own:
            picks = ((np.arange(len(points)), *map(index.get, each.own_dims)) for each in pair)
            found = [each.take(points)[pick] for each, pick in zip(pair, picks, strict=True)]
            if pair[1] is not pair[0] and np.nan_to_num(found[1]).any():
                values[name] = [each.astype(float).tolist() for each in found]
            elif name in subjects:
                exact[name] = [found[0].astype(float).tolist(), [0] * len(points)]
    if not values and not exact:
        return None
    labels = {}
    for key, each in dataset.coords.variables.items():
        if each.ndim < 2 and set(each.dims) <= index.keys() and layout.FORMULA not in each.attrs:
            labels[key] = json_labels(each.isel({d: index[d] for d in each.dims}).values).tolist()
    return {
        "outputs": sorted(store.outputs),
        "labels": labels,
        "places": {d: [dataset.sizes[d], index[d].tolist()] for d in sorted(own - labels.keys())},
        "values": values,
        **({"exact": exact} if exact else {}),
        "is_partial": end < status.size,
    }
