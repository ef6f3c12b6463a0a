"""The format of a store: every path, file name and attribute name that sweep writes.

    NAME.zarr/                  a zarr group, in zarr's format 3
      zarr.json                 the dataset's attributes; consolidated metadata; the record's backup
      status/                   int8: each point's `Status`. It alone says what is done.
      OUTPUT/, COORDINATE/      an array each, in the folder that `FolderNames` gives it
      DIM_length/               each point's length along a padded dimension
      _sweep/zarr.json          the record
      _sweep/cause/             uint8: each point's cause, by number. Its attributes list them.
        *.partial, *.reserved   a file that is being written; the marker of such an array
      _sweep/attempts/          the journal: each attempt's time, memory, output and message
      _sweep/returned/          with `continue_along`: the outputs that each point returned
      _sweep/lengths-*/         lengths along a dimension that some ok points lack altogether
    NAME.zarr.next/             the successor: the study, solved again for more outputs
    NAME.zarr.jobs/, .logs/     the folders of `sweep submit`; the logs of a cluster's workers
    NAME.zarr.work/SET/POINT/   each point's `workdir`, if the solver takes one
    NAME.zarr.kept-*/           a user's files, moved out of a store that was replaced
    NAME.zarr.before-redo-*/    a store with the results that a redo is replacing
    .NAME.zarr.sweep-starting/  a lease file for each command that has yet to take the lock
    .NAME.zarr.sweep-lock/      a lease file for each writer, named IofN-STUDY-TOKEN
      cancel.LEASE              a request that this writer stop
      turns/                    the shards' commit lock: empty files, shared.LEASE or sole.LEASE
    .NAME.zarr.sweep-ROLE       the other hidden siblings, which are listed below

The record's attributes hold the study, its dependencies, the dataset's attributes and the metadata
of every array: `Store.to_json` lists the keys. All other metadata are copies of it, so one atomic
write changes a store's arrays. Every later release must read what is written here.
"""

import hashlib
import itertools
import json
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweep.names import escape_slashes
from sweep.store.filesystem import Location, list_names, read_json

FORMAT = 1
LATEST_FORMAT = 2  # Used only for padded series, or for a folder that is not named as its array.

# Paths within a store
METADATA = "zarr.json"
STATUS = "status"
PRIVATE = "_sweep"
RECORD = f"{PRIVATE}/{METADATA}"
CAUSE = f"{PRIVATE}/cause"
ATTEMPTS = f"{PRIVATE}/attempts"
# A file in it: a chunk of `status`, the commits to it and the points that it covers, and its size.
SEGMENT_NAME = "{}.{}-{}.{}-{}.{}"
SEGMENT_PATTERN = re.compile(r"(\d+)\.(\d+)-(\d+)\.(\d+)-(\d+)\.(\d+)")
RETURNED = f"{PRIVATE}/returned"
SCRATCH = CAUSE  # For unfinished files: zarr looks only for chunks in an array's folder.
STOPPED_EARLY = f"{SCRATCH}/stopped-early"  # The last run gave up, as all its points failed.
EVIDENCE_PREFIX = "running-"  # In SCRATCH, with a shard: the points that were under way.
REDO_NAME = "redo-{}of{}-{}.json"  # In SCRATCH, with a shard and a digest of the condition.
REDO_PATTERN = re.compile(r"redo-(\d+)of(\d+)-\w+\.json")
RESERVED_SUFFIX = ".reserved"

# Roles of the hidden siblings
NEW = "new"  # A new version of the store, while it is built.
OLD = "old"  # The previous version, between the two renames that replace it.
SPENT = "spent"  # A version that is being removed.
COPYING = "copying"  # In an object store: names the version that is being copied into place.
LOCK = "lock"
STARTING = "starting"  # Holds the leases of commands that have no lock yet.
JOBS = "jobs"  # Names the folder of the latest `sweep submit`.
TEMPORARY_STORE = re.compile(rf"\.(?P<store>.+)\.sweep-({NEW}|{OLD}|{SPENT})")
SUCCESSOR_SUFFIX, JOBS_SUFFIX, LOGS_SUFFIX, KEPT_SUFFIX = ".next", ".jobs", ".logs", ".kept-"
WORK_SUFFIX = ".work"
BACKUP_SUFFIX = ".before-redo-"

# Names within the lock's folder
LEASE_NAME = "{}of{}-{}-{}"  # The shard, the digest of its study, and a random token.
LEASE_PATTERN = re.compile(r"(\d+)of(\d+)-(\w*)-(\w+)")
COMMIT_LOCK = "turns"
CANCEL_REQUEST = "cancel."  # It is followed by the name of the lease.
SHARED, EXCLUSIVE = "shared.", "sole."  # Each is followed by the name of its holder's lease.

HDF5_SIGNATURE = b"\x89HDF"
GROUP = {"zarr_format": 3, "node_type": "group"}
GENERATION = "generation"  # In the record: a random token, which changes whenever data move.
CHECKSUM = "checksum"  # In the record, of all its other keys. Version 0.1.0 wrote none.

# Attributes of the dataset
SWEEP_FORMAT = "sweep_format"
SOLVER = "solver"
SOLVER_REFERENCE = "solver_reference"  # Where to import it from.
FINGERPRINT, SPEC, VERSIONS = "fingerprint", "spec", "versions"  # JSON, as text.
WORKDIRS = "workdirs"  # The set of folders in use. Only for a solver that takes `workdir`.
BUILT_FROM = "built_from"  # JSON: the specs and stores, each with `role`, `path` and `digest`.
HISTORY = "history"  # A dated line for each event.
CONTINUE_ALONG, CONTINUE_DIRECTION = "continue_along", "continue_direction"
COORDINATES = "coordinates"  # CF's list of the coordinates that are not dimensions.

# Attributes of arrays, besides `long_name`, `symbol`, `aliases`, `units` and CF's flags
AXIS_KIND = "axis_kind"  # Of a dimension's coordinate: "grid", "zip", "at" and so on.
ROLE = "role"  # Of a parameter: "argument", "input" or "label".
FORMULA = "formula"  # Of a derived value.
LENGTH_OF = "length_of"  # Of an array of lengths: their dimension.
ORIGINAL_NAME = "original_name"  # Where the folder has another.
ORIGINAL_UNITS = "original_units"  # Where xarray would take the units for those of dates.

# Added to a dataset as it is opened, and never written to the store
SAMPLE_ATTRIBUTE = "sweep_sample"  # Some original values; an attribute survives being saved.
ERROR_ATTRIBUTE = "ancillary_variables"  # CF's attribute for the name of a variable's error.
CODES_ENCODING = "sweep_codes"  # Of `status`: the codes that it may hold.
NOISY_ENCODING = "sweep_noisy"  # Of `status`: whether each point has its own random stream.


def is_store(path: Location) -> bool:
    """Whether sweep wrote a store here, and it has its record."""
    return (path / RECORD).is_file()


def has_lost_record(path: Location) -> bool:
    """Whether sweep wrote a store here, and its record is missing."""
    return not is_store(path) and (
        (path / CAUSE / METADATA).is_file() or PRIVATE in consolidated(read_json(path / METADATA))
    )


def is_saved(path: Location) -> bool:
    """Whether it is a NetCDF file, or a zarr group that is not a store or what is left of one."""
    if is_store(path) or TEMPORARY_STORE.fullmatch(path.name):
        return False
    if isinstance(path, Path) and path.is_file():
        return read_signature(path).startswith((HDF5_SIGNATURE, b"CDF"))
    is_zarr = is_group(read_json(path / METADATA)) or (path / ".zgroup").is_file()
    return is_zarr and not has_lost_record(path) and not (path / PRIVATE).exists()


def read_signature(file: Path) -> bytes:
    """The first bytes, by which a NetCDF file is known."""
    with open(file, "rb") as stream:
        return stream.read(len(HDF5_SIGNATURE))


def is_private(name: str) -> bool:
    """Whether the array of this name is hidden from the dataset."""
    return name.startswith(f"{PRIVATE}/")


def private_lengths_name(dim: str) -> str:
    """The name of the hidden array of lengths along `dim`."""
    return f"{PRIVATE}/lengths-{hashlib.sha256(dim.encode()).hexdigest()[:16]}"


def sibling_path(store: Location, role: str) -> Location:
    """The hidden file or folder beside the store that has this role."""
    return store.parent / f".{store.name}.sweep-{role}"


def successor_path(store: Location) -> Location:
    """Where a study is solved again while its store stays as it is."""
    return store.parent / f"{store.name}{SUCCESSOR_SUFFIX}"


def own_prefixes(name: str) -> tuple[str, ...]:
    """How each path that sweep writes for the store `name` begins, within the store's parent."""
    name = name.removesuffix(SUCCESSOR_SUFFIX)
    suffixes = "", SUCCESSOR_SUFFIX, JOBS_SUFFIX, LOGS_SUFFIX, WORK_SUFFIX
    folders = (f"{name}{suffix}/" for suffix in suffixes)
    return (*folders, name + BACKUP_SUFFIX, f".{name}.sweep-")


def reservation_path(store: Location, folder: str) -> Location:
    """The marker which says that a writer is changing this array's folder."""
    return store / SCRATCH / (folder.replace("/", "\\") + RESERVED_SUFFIX)


def reserved_folders(store: Location) -> list[str]:
    """The folders that have such a marker."""
    markers = (name for name in list_names(store / SCRATCH) if name.endswith(RESERVED_SUFFIX))
    return [name.removesuffix(RESERVED_SUFFIX).replace("\\", "/") for name in markers]


def json_object(document: Any, *keys: str) -> dict[str, Any]:
    """The JSON object under these keys; an empty one, if the document has another shape."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def is_group(root: Any) -> bool:
    """Whether the content of a `zarr.json` is that of a group."""
    return json_object(root).get("node_type") == "group"


def consolidated(root: Any) -> dict[str, Any]:
    """By folder, the consolidated metadata in the content of the root's `zarr.json`."""
    return json_object(root, "consolidated_metadata", "metadata")


def record_copy(root: Any) -> dict[str, Any]:
    """The record's attributes, as the consolidated metadata in `root` have them."""
    return json_object(consolidated(root), PRIVATE, "attributes")


def record_checksum(state: Mapping[str, Any]) -> str:
    """The checksum that a record with these attributes should have."""
    content = {key: value for key, value in state.items() if key != CHECKSUM}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def read_record_backup(store: Location) -> dict[str, Any] | None:
    """The root's copy of the record, or None if that fails its checksum."""
    state = record_copy(read_json(store / METADATA))
    return {**GROUP, "attributes": state} if state.get(CHECKSUM) == record_checksum(state) else None


class FolderNames:
    """Folder names that are distinct on any file system: "a/b" is `a%2Fb`, and R beside r `R~2`."""

    def __init__(self, assigned: Mapping[str, str]) -> None:
        self.assigned = dict(assigned)  # By the name of the array.
        self._taken = set(map(_fold_name, (STATUS, PRIVATE, METADATA, *assigned.values())))

    def assign(self, name: str) -> str:
        """The folder of this array. A new name gets the first spelling that is free."""
        if is_private(name):
            return name
        if name not in self.assigned:
            stem = escape_slashes(name)
            spellings = itertools.chain([stem], (f"{stem}~{n}" for n in itertools.count(2)))
            self.assigned[name] = next(s for s in spellings if _fold_name(s) not in self._taken)
            self._taken.add(_fold_name(self.assigned[name]))
        return self.assigned[name]


def _fold_name(name: str) -> str:
    """macOS ignores both letter case and the way in which accents are composed."""
    return unicodedata.normalize("NFD", name).casefold()
