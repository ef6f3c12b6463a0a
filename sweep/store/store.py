"""A store as it is on disk.

`_sweep/zarr.json` is the one record of its study and its arrays. The metadata that zarr reads
are copies made from it, so one atomic write changes a store's layout.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sweep.contract import Status
from sweep.errors import StoreError
from sweep.expressions import parse
from sweep.plan.design import Array, Axis, Design
from sweep.store.arrays import Damaged, ZarrArray
from sweep.store.disk import PARTIAL, Disk
from sweep.store.record import Record
from sweep.store.variables import Variable

FORMAT = 1
PRIVATE = "_sweep"
METADATA = "zarr.json"
_RESERVED = ".reserved"
_GROUP = {"zarr_format": 3, "node_type": "group"}


def is_ours(path: Path) -> bool:
    return os.path.isfile(path / PRIVATE / METADATA)


def read_json(file: Path) -> Any:
    """None if it is missing or is not JSON."""
    try:
        return json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


@dataclass
class Store:
    path: Path
    record: Record
    attributes: dict[str, Any]  # Of the dataset.
    coordinates: dict[str, ZarrArray]
    outputs: dict[str, Variable]
    status: Variable
    generation: str  # It changes whenever data move.
    late_code: list[list[str]] = field(default_factory=list)  # Path, relative path, digest.

    @classmethod
    def open(cls, path: Path) -> "Store":
        if not os.path.exists(path):
            raise StoreError(f"{path} does not exist. `sweep run SPEC --out {path}` makes it.")
        if not is_ours(path):
            raise StoreError(f"{path} is not a store that sweep wrote. Give the path of one.")
        try:
            state = read_json(path / PRIVATE / METADATA)["attributes"]
            if state["format"] > FORMAT:
                raise StoreError(f"{path} is from a later version of sweep. Upgrade to use it.")
            record = Record.from_json(state["record"])

            def arrays(role: str) -> dict[str, ZarrArray]:
                return {k: ZarrArray.from_metadata(path / k, v) for k, v in state[role].items()}

            depth = len(record.axes)
            outputs = {name: Variable(array, depth) for name, array in arrays("outputs").items()}
            status = Variable(ZarrArray.from_metadata(path / "status", state["status"]), depth)
            rest = state["generation"], state["late_code"]
            return cls(
                path, record, state["dataset"], arrays("coordinates"), outputs, status, *rest
            )
        except (KeyError, TypeError, ValueError):
            raise StoreError(
                f"{path / PRIVATE / METADATA} is damaged. Restore it from a backup, or start "
                "again with --overwrite. xarray.open_zarr may still read the results."
            ) from None

    @property
    def cause(self) -> Variable:
        """For each point with no result, the number of its cause."""
        array = self.status.array
        path = self.path / PRIVATE / "cause"
        same = ZarrArray(path, array.dims, array.shape, array.chunks, np.dtype(np.uint8), 0)
        return Variable(same, self.status.depth)

    @property
    def sizes(self) -> dict[str, int]:
        """Of the design's dimensions."""
        return dict(zip(self.status.array.dims, self.status.array.shape, strict=True))

    @property
    def arrays(self) -> dict[str, ZarrArray]:
        outputs = {name: variable.array for name, variable in self.outputs.items()}
        return {**self.coordinates, **outputs, "status": self.status.array}

    def disk(self, durable: bool = True) -> Disk:
        self.cause.array.path.mkdir(parents=True, exist_ok=True)
        return Disk(self.cause.array.path, durable)

    def design(self) -> Design:
        """A fixed value that JSON can't hold comes back as its digest."""
        record = self.record
        axes = tuple(
            Axis(
                axis["name"],
                axis["kind"],
                {name: self.coordinates[name].read_whole() for name in axis["columns"]},
            )
            for axis in record.axes
        )
        derived = {name: parse(text) for name, text in record.derived.items()}
        return Design(axes, record.fixed, derived, parse(record.where) if record.where else None)

    def statuses(self) -> Iterator[tuple[int, Array]]:
        """Each chunk of `status` that has a file. The points of the others are pending."""
        for chunk in self.status.written():
            yield chunk, self.status.read_or_blank(chunk)

    def counts(self) -> dict[Status, int]:
        counts = dict.fromkeys(Status, 0)
        for _, codes in self.statuses():
            for status in list(Status)[1 : codes.max() + 1]:
                counts[status] += int(np.count_nonzero(codes == status.value))
        counts[Status.pending] = int(np.prod(self.status.array.shape)) - sum(counts.values())
        return counts

    def chunks_with_results(self, variable: Variable, chunk: int, codes: Array) -> list[int]:
        """Those of the variable's chunks that hold ok points of this chunk of `status`."""
        span, is_ok = self.status.tiling.span(chunk), codes == Status.ok.value
        chunks = variable.chunks_in(span)
        starts = [variable.tiling.span(each).start - span.start for each in chunks]
        held = np.logical_or.reduceat(is_ok, starts)
        return [] if variable.is_empty else [chunks[i] for i in np.flatnonzero(held)]

    def require_every_chunk(self) -> None:
        """Zarr reads a lost chunk as NaN, which would pass for a result."""
        present = {name: set(variable.written()) for name, variable in self.outputs.items()}
        partial = {k: v for k, v in self.outputs.items() if len(present[k]) != len(v.tiling)}
        for chunk, codes in self.statuses() if partial else ():
            for name, variable in partial.items():
                for needed in self.chunks_with_results(variable, chunk, codes):
                    if needed not in present[name] and not variable.file(needed).exists():
                        raise Damaged(variable.file(needed), "missing")
        for array in self.coordinates.values():
            for position in set(array.positions()) - set(array.written()):
                raise Damaged(array.file(position), "missing")

    def publish(self, disk: Disk) -> None:
        """Makes the disk's metadata those of this object. Chunks must be written first."""
        for array in self.arrays.values():
            wanted, found = array.metadata(), read_json(array.path / METADATA)
            # A user's own attributes stay.
            if not isinstance(found, dict) or {**found, "attributes": 0} != {
                **wanted,
                "attributes": 0,
            }:
                _write_json(array.path / METADATA, wanted, disk)
        disk.barrier()
        state = {
            "format": FORMAT,
            "generation": self.generation,
            "record": self.record.as_json(),
            "late_code": self.late_code,
            "dataset": self.attributes,
            "status": self.status.array.metadata(),
            "coordinates": {name: each.metadata() for name, each in self.coordinates.items()},
            "outputs": {name: each.array.metadata() for name, each in self.outputs.items()},
        }
        _write_json(self.path / PRIVATE / METADATA, {**_GROUP, "attributes": state}, disk)
        _write_json(self.path / METADATA, self._root(), disk)
        disk.barrier()

    def _root(self) -> dict[str, Any]:
        others = sorted(self.foreign_entries())
        members = {name: read_json(self.path / name / METADATA) for name in (*self.arrays, *others)}
        members[PRIVATE] = {**_GROUP, "attributes": {}}
        found = read_json(self.path / METADATA)
        dims = {dim for array in self.arrays.values() for dim in array.dims}
        # Under CF, this is how a coordinate that is no dimension is told from a variable.
        listed = " ".join(name for name in self.coordinates if name not in dims)
        return {
            **_GROUP,
            "attributes": {
                **(found.get("attributes", {}) if isinstance(found, dict) else {}),
                **self.attributes,
                **({"coordinates": listed} if listed else {}),
            },
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": {name: each for name, each in members.items() if each is not None},
            },
        }

    def foreign_entries(self) -> set[str]:
        found = {name for name in os.listdir(self.path) if not name.startswith(".")}
        return found - {*self.arrays, *self._reserved(), PRIVATE, METADATA}

    def reserve(self, name: str, disk: Disk) -> None:
        """Notes that a folder is ours before it is listed, in case the writer is cut off."""
        disk.write(disk.scratch / f"{name}{_RESERVED}", b"")
        shutil.rmtree(self.path / name, ignore_errors=True)

    def _reserved(self) -> list[str]:
        return [file.stem for file in self.cause.array.path.glob(f"*{_RESERVED}")]

    def remove_leftovers(self) -> None:
        """Half-written files and arrays, and chunks of a type that an output has left behind."""
        for name in self._reserved():
            if name not in self.arrays:
                shutil.rmtree(self.path / name, ignore_errors=True)
            (self.cause.array.path / f"{name}{_RESERVED}").unlink()
        for file in self.cause.array.path.glob(f"*{PARTIAL}"):
            file.unlink()
        for variable in self.outputs.values():
            other_keys = "[0-9]*" if variable.array.keys == "default" else "c*"
            for file in variable.array.path.glob(other_keys):
                with contextlib.suppress(FileNotFoundError):
                    file.unlink()


def _write_json(file: Path, content: Any, disk: Disk) -> None:
    if read_json(file) != content:
        disk.write(file, json.dumps(content, allow_nan=False).encode())
