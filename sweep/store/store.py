"""A store as its record describes it: the study, the arrays, and the status of each point.

This module only reads. A change to a `Store` reaches the disk through `metadata.publish`.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sweep.contract import Status
from sweep.design.chunks import UNSHARDED, Shard, find_owning_shard
from sweep.design.design import Array, Axis, Design
from sweep.errors import StoreError
from sweep.expressions import parse
from sweep.store import layout
from sweep.store.arrays import DamagedFileError, Sizes, Variable, ZarrArray, same_structure
from sweep.store.filesystem import Disk, Location, Permissions, list_names, map_requests, read_json
from sweep.store.layout import CHECKSUM, METADATA, STATUS, FolderNames
from sweep.store.record import Dependencies, StudyRecord

_SYSTEM_FILES = (".DS_Store", "._", ".nfs")  # Prefixes of what file systems put in any folder.

_Result = TypeVar("_Result")


class DamagedRecordError(StoreError):
    """The record can't be trusted, and without it nothing else in the store can."""

    def __init__(self, store: Location, problem: str) -> None:
        self.file, self.problem = store / layout.RECORD, problem
        advice = (
            "Run `sweep verify --repair` on the store, which restores it from its copy."
            if layout.read_record_backup(store)
            else "Restore it from a backup, or use another --out. xarray.open_zarr may still read "
            "the results."
        )
        super().__init__(f"{self.file} is {problem}. {advice}")


@dataclass
class Store:
    """The content of a store's record. Arrays go by their names in the dataset, not by folder."""

    path: Location
    record: StudyRecord
    attributes: dict[str, Any]  # Of the dataset.
    status: Variable
    generation: str  # It changes whenever data move.
    shards: int  # The number of shards that the chunks were sized for.
    dependencies: Dependencies
    folders: FolderNames = field(default_factory=lambda: FolderNames({}))
    coordinates: dict[str, ZarrArray] = field(default_factory=dict)
    outputs: dict[str, Variable] = field(default_factory=dict)
    # Each point's length along a dimension. A private one only tells which points lack it.
    lengths: dict[str, Variable] = field(default_factory=dict)
    returned: Variable | None = None  # In a continued design: which outputs each point returned.
    # Outputs that are only declared, or only NaN. A result may yet give them another type or shape.
    provisional: set[str] = field(default_factory=set)
    schema: dict[str, Any] = field(default_factory=dict)  # The part that the arrays don't show.
    checksum: str | None = None  # Of the record, if it has one.

    @classmethod
    def open(cls, path: Location) -> "Store":
        """Reads the record. Raises `StoreError` if it is missing, damaged, or of a later format."""
        if temporary := layout.TEMPORARY_STORE.fullmatch(path.name):
            raise StoreError(
                f"{path} is no store, but the work of a command that is under way or was "
                f"interrupted. Use {temporary['store']}; running its spec again tidies up."
            )
        document = read_json(path / layout.RECORD)
        if document is None:
            error = _no_store_error(path)
            if not layout.is_store(path):
                raise error
            document = read_json(path / layout.RECORD)  # A writer may have just put it in place.
        state = layout.json_object(document, "attributes")
        is_altered = CHECKSUM in state and state[CHECKSUM] != layout.record_checksum(state)
        if isinstance(format := state.get("format"), int):
            if format > layout.LATEST_FORMAT:
                raise StoreError(f"{path} is from a later version of sweep. Upgrade to use it.")
            if format > layout.FORMAT and is_altered:
                raise DamagedRecordError(path, "damaged, or from a later version of sweep")
        if is_altered:
            raise DamagedRecordError(path, "damaged: it does not match its checksum")
        try:
            store = cls._from_json(path, state)
            if store.checksum is not None or store._is_consistent(state):
                return store
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            pass
        raise DamagedRecordError(path, "damaged")

    def refresh(self) -> None:
        """Reads what other shards have changed. Raises `StoreError` if the store was replaced."""
        current = Store.open(self.path)
        is_same = current.attributes[layout.HISTORY].startswith(self.attributes[layout.HISTORY])
        if not is_same or current.status.chunk_grid != self.status.chunk_grid:
            raise StoreError(f"{self.path} was replaced during the run.")
        vars(self).update(vars(current))

    def to_json(self) -> dict[str, Any]:
        """The attributes of the record, with their checksum."""
        state = {
            "format": self.format,
            layout.GENERATION: self.generation,
            "record": self.record.to_json(),
            **self.dependencies.to_json(),
            "shards": self.shards,
            "provisional": sorted(self.provisional),
            "dataset": self.attributes,
            "status": self.status.array.metadata(),
            "coordinates": {name: each.metadata() for name, each in self.coordinates.items()},
            "outputs": {name: each.array.metadata() for name, each in self.outputs.items()},
            "lengths": {name: each.array.metadata() for name, each in self.lengths.items()},
            "folders": self.renamed,
            "schema": self.schema,
        }
        if self.returned:
            state["returned"] = self.returned.array.metadata()
        return state | {CHECKSUM: layout.record_checksum(state)}

    @classmethod
    def _from_json(cls, path: Location, state: Mapping[str, Any]) -> "Store":
        record, folders = StudyRecord.from_json(state["record"]), state.get("folders", {})

        def array(name: str, metadata: Mapping[str, Any]) -> ZarrArray:
            found = ZarrArray.from_metadata(path / folders.get(name, name), metadata)
            return found if CHECKSUM in state else found.upgraded(name in state["coordinates"])

        def variable(name: str, metadata: Mapping[str, Any]) -> Variable:
            return Variable(array(name, metadata), len(record.axes))

        store = cls(
            path,
            record,
            attributes=state["dataset"],
            status=variable(STATUS, state["status"]),
            generation=state[layout.GENERATION],
            shards=state["shards"],
            dependencies=Dependencies.from_json(state),
            coordinates={name: array(name, each) for name, each in state["coordinates"].items()},
            outputs={name: variable(name, each) for name, each in state["outputs"].items()},
            lengths={name: variable(name, each) for name, each in state.get("lengths", {}).items()},
            provisional=set(state["provisional"]),
            schema=state.get("schema", {}),
            checksum=state.get(CHECKSUM),
        )
        if record.continue_along is not None:
            store.returned = variable(layout.RETURNED, state["returned"])
        store.folders = FolderNames({name: each.path.name for name, each in store.arrays.items()})
        return store

    def _is_consistent(self, state: Mapping[str, Any]) -> bool:
        """Whether a record with no checksum at least agrees with itself and with its copies."""
        keys = layout.HISTORY, layout.VERSIONS, layout.SPEC, layout.FINGERPRINT
        dims, shape = self.status.array.dims, self.status.array.shape
        members = layout.consolidated(read_json(self.path / METADATA))
        checks = [
            state["format"] == layout.FORMAT and self.shards >= 1,
            isinstance(state["late_code"], list) and isinstance(self.generation, str),
            all(isinstance(self.attributes[key], str) for key in keys),
            dims == tuple(axis["name"] for axis in self.record.axes),
            all(each.array.shape[: len(shape)] == shape for each in self.results.values()),
            all(name in self.coordinates for axis in self.record.axes for name in axis["columns"]),
        ]
        for name, array in self.arrays.items():
            # The copy of a rewritten array may lag, but then it has the other key encoding.
            encoding = layout.json_object(members, name, "chunk_key_encoding").get("name")
            expected = array.metadata()
            if encoding == array.key_encoding and not same_structure(members[name], expected):
                checks.append(same_structure(read_json(array.path / METADATA), expected))
        return all(checks)

    # Its arrays

    @property
    def cause(self) -> Variable:
        """For each point with no result, the number of its cause."""
        path = self.path / layout.CAUSE
        return self.status.with_array(path=path, dtype=np.dtype(np.uint8), attributes={})

    @property
    def results(self) -> dict[str, Variable]:
        """Every variable that holds part of an ok point's result, private ones too."""
        returned = {layout.RETURNED: self.returned} if self.returned else {}
        return self.outputs | self.lengths | returned

    @property
    def arrays(self) -> dict[str, ZarrArray]:
        """Every array of the dataset."""
        public = {k: v.array for k, v in self.results.items() if not layout.is_private(k)}
        return {**self.coordinates, **public, STATUS: self.status.array}

    @property
    def length_names(self) -> dict[str, str]:
        """By dimension, the name of its variable in `lengths`."""
        return {v.array.attributes[layout.LENGTH_OF]: k for k, v in self.lengths.items()}

    @property
    def renamed(self) -> dict[str, str]:
        """By name, the folder of each array whose folder is named otherwise."""
        return {k: v.path.name for k, v in self.arrays.items() if v.path.name != k}

    @property
    def format(self) -> int:
        """The earliest format that can hold it."""
        is_padded = not all(map(layout.is_private, self.lengths))
        return layout.LATEST_FORMAT if is_padded or self.renamed else layout.FORMAT

    def array_path(self, name: str) -> Location:
        """The folder of an array. A new name is assigned one."""
        return self.path / self.folders.assign(name)

    def define_variable(self, name: str, own: Sizes, dtype: np.dtype[Any]) -> Variable:
        """A new variable whose chunks nest in those of `status`, so that each has one writer."""
        points = self.status.chunk_grid.points_per_chunk
        return Variable.define(self.array_path(name), self.sizes, own, dtype, points)

    def foreign_entries(self) -> set[str]:
        """The names in the store's folder that sweep did not write."""
        found = {name for name in list_names(self.path) if not name.startswith(_SYSTEM_FILES)}
        ours = (array.path.name for array in self.arrays.values())
        return found - {*ours, *layout.reserved_folders(self.path), layout.PRIVATE, METADATA}

    def disk(self, durable: bool = True) -> Disk:
        """A `Disk` through which to write this store."""
        return open_disk(self.path, durable)

    # Its points

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each of the design's dimensions."""
        return dict(zip(self.status.array.dims, self.status.array.shape, strict=True))

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.status.array.shape)

    def design(self) -> Design:
        """The stored design. A fixed value that JSON can't hold comes back as its digest."""
        record, axes = self.record, []
        for axis in record.axes:
            columns = {name: self.coordinates[name].read_whole() for name in axis["columns"]}
            axes.append(Axis(axis["name"], axis["kind"], columns))
        derived = {name: parse(text) for name, text in record.derived.items()}
        where = parse(record.where) if record.where else None
        return Design(tuple(axes), record.fixed, derived, where, record.continue_along is not None)

    def statuses(self, shard: Shard = UNSHARDED) -> Iterator[tuple[int, Array]]:
        """The number and codes of each chunk of `status` that has a file. The rest are pending."""
        status = self.status
        chunks = [each for each in status.written() if shard.owns(status.chunk_grid, each)]
        return zip(chunks, map_requests(status.read_or_blank, chunks, self.path), strict=True)

    def counts(self, shard: Shard = UNSHARDED) -> dict[Status, int]:
        """How many of the shard's points have each status."""
        counts = dict.fromkeys(Status, 0)
        for _, codes in self.statuses(shard):
            for status in list(Status)[1 : codes.max() + 1]:
                counts[status] += int(np.count_nonzero(codes == status.value))
        counts[Status.pending] = shard.size(self.status.chunk_grid) - sum(counts.values())
        return counts

    def shards_with(
        self, count: int, statuses: tuple[Status, ...] = (Status.pending,)
    ) -> list[int]:
        """Of `count` shards, those with a point that is unwritten or has one of these statuses."""
        grid = self.status.chunk_grid
        done = {chunk for chunk, codes in self.statuses() if not np.isin(codes, statuses).any()}
        owners = (find_owning_shard(grid, c, count) for c in range(len(grid)) if c not in done)
        return sorted(set(owners))

    def nested_chunks(self, variable: Variable, status_chunk: int) -> dict[int, slice]:
        """The variable's chunks within a chunk of `status`, each with its slice of that chunk."""
        grid, outer = variable.chunk_grid, self.status.chunk_grid.span(status_chunk)
        chunks = range(grid.chunk_containing(outer[0]), grid.chunk_containing(outer[-1]) + 1)
        spans = zip(chunks, map(grid.span, chunks), strict=True)
        return {c: slice(span.start - outer.start, span.stop - outer.start) for c, span in spans}

    def chunks_with_results(self, variable: Variable, chunk: int, codes: Array) -> dict[int, slice]:
        """Those `nested_chunks` that hold an ok point, by these status codes."""
        if variable.is_empty:
            return {}
        nested = self.nested_chunks(variable, chunk)
        starts = [part.start for part in nested.values()]
        has_results = np.logical_or.reduceat(codes == Status.ok.value, starts)
        return dict(itertools.compress(nested.items(), has_results))

    def lost_status_chunks(self) -> list[int]:
        """The chunks of `status` that have no file, though values or causes show they had one."""
        grid = self.status.chunk_grid
        if len(self.status.written()) == len(grid):
            return []
        variables = self.cause, *self.results.values()
        starts = (each.chunk_grid.span(c).start for each in variables for c in each.written())
        begun = set(map(grid.chunk_containing, starts))
        # Listed again, for a writer may have begun a chunk meanwhile.
        return sorted(begun - set(self.status.written()))

    def check_status_chunks(self) -> None:
        """Raises `DamagedFileError` if one is lost: it would read as pending, and hide results."""
        for chunk in self.lost_status_chunks():
            raise DamagedFileError(self.status.file(chunk), "missing")

    def check_chunks(self, shard: Shard = UNSHARDED) -> None:
        """Raises `DamagedFileError` if any chunk is lost: it would pass for a result of NaN."""
        self.check_status_chunks()
        present = {name: set(variable.written()) for name, variable in self.results.items()}
        partial = {k: v for k, v in self.results.items() if len(present[k]) != len(v.chunk_grid)}
        for chunk, codes in self.statuses(shard) if partial else ():
            for name, variable in partial.items():
                for needed in self.chunks_with_results(variable, chunk, codes):
                    if needed not in present[name] and not variable.file(needed).exists():
                        raise DamagedFileError(variable.file(needed), "missing")
        for array in self.coordinates.values():
            for file in array.unwritten_files():
                raise DamagedFileError(file, "missing")


def read_consistently(path: Location, read: Callable[[Store], _Result]) -> _Result:
    """Calls `read` on a store with no chunk lost, and retries if a writer moved data meanwhile."""
    store = Store.open(path)
    while True:
        try:
            store.check_chunks()
            return read(store)
        except StoreError:
            before, store = store, Store.open(path)
            if (store.generation, store.checksum) == (before.generation, before.checksum):
                raise


def open_disk(path: Location, durable: bool = True) -> Disk:
    """A `Disk` for the store at `path`, which gives new files the permissions of `status`."""
    disk = Disk(path / layout.SCRATCH, durable)
    if isinstance(path, Path):
        disk.file_permissions = Permissions.read(path / STATUS / METADATA)
        disk.folder_permissions = Permissions.read(path / STATUS)
        for folder in (path / layout.PRIVATE, path / layout.SCRATCH):
            if not folder.is_dir():
                folder.mkdir(parents=True, exist_ok=True)
                if disk.folder_permissions:
                    disk.folder_permissions.apply_to(folder)
    return disk


def _no_store_error(path: Location) -> StoreError:
    for sibling in (layout.sibling_path(path, role) for role in (layout.COPYING, layout.OLD)):
        if sibling.exists():
            return StoreError(
                f"{path} is being replaced, as {sibling.name} beside it shows. Try again soon; if "
                "its run was interrupted, run that again, or `sweep verify --repair`."
            )
    if layout.has_lost_record(path):
        return DamagedRecordError(path, "missing")
    if layout.is_saved(path):
        return StoreError(
            f"{path} is not a store, but a saved dataset: it has results, and no record, logs or "
            "jobs. Give the store that it came from."
        )
    if not path.exists():
        new = layout.sibling_path(path, layout.NEW)
        why = f" {new.name} is an unfinished start on it." if new.exists() else ""
        return StoreError(f"{path} does not exist.{why} `sweep run SPEC --out {path}` makes it.")
    return StoreError(f"{path} is not a store that sweep wrote. Give the path of one.")
