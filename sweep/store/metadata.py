"""A store's JSON files: the record in `_sweep/zarr.json`, and the copies that zarr reads."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from sweep.errors import StoreError
from sweep.store.disk import Disk
from sweep.store.places import Location

PRIVATE = "_sweep"
METADATA = "zarr.json"
GROUP = {"zarr_format": 3, "node_type": "group"}
CHECKSUM = "checksum"


class DamagedRecord(StoreError):
    """`_sweep/zarr.json` can't be trusted, and without it nothing else in the store can."""

    def __init__(self, store: Location, how: str) -> None:
        self.file, self.how = store / PRIVATE / METADATA, how
        remedy = (
            "Run `sweep verify --repair` on the store, which restores it from its copy."
            if spare_record(store)
            else "Restore it from a backup, or use another --out. xarray.open_zarr may still read "
            "the results."
        )
        super().__init__(f"{self.file} is {how}. {remedy}")


def read_json(file: Location) -> Any:
    """None if it is missing or is not JSON."""
    try:
        return json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return None


def write_json(file: Location, content: Any, disk: Disk) -> None:
    if read_json(file) != content:
        disk.write(file, json.dumps(content, allow_nan=False).encode())


def part_of(document: Any, *keys: str) -> dict[str, Any]:
    """The JSON object under these keys; an empty one, if the document has another shape."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def members_of(root: Any) -> dict[str, Any]:
    """By folder, the consolidated metadata."""
    return part_of(root, "consolidated_metadata", "metadata")


def checksum(state: Mapping[str, Any]) -> str:
    content = {key: value for key, value in state.items() if key != CHECKSUM}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def spare_record(store: Location) -> dict[str, Any] | None:
    """The copy of the record in the consolidated metadata, if it is sound."""
    state = part_of(members_of(read_json(store / METADATA)), PRIVATE, "attributes")
    return {**GROUP, "attributes": state} if state.get(CHECKSUM) == checksum(state) else None


def same_structure(found: Any, expected: Mapping[str, Any]) -> bool:
    """Whether zarr would read the same values by both. It may have rewritten one in its style."""
    try:
        return _structure(found) == _structure(expected) and isinstance(found["attributes"], dict)
    except (AttributeError, KeyError, TypeError):
        return False


def _structure(metadata: Mapping[str, Any]) -> list[Any]:
    plain = ("zarr_format", "node_type", "shape", "data_type", "fill_value", "chunk_grid")
    codecs = [
        (each["name"], part_of(each, "configuration").get("endian", "little"))
        for each in metadata["codecs"]
    ]
    dims = metadata.get("dimension_names") or []
    return [*(metadata[key] for key in plain), metadata["chunk_key_encoding"], dims, codecs]
