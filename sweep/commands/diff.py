"""`sweep diff`: how two stores differ, and whether their results agree."""

import json
import textwrap
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np

from sweep.contract import Status
from sweep.design.design import Array, format_point
from sweep.design.study import is_requested
from sweep.errors import StoreError
from sweep.store import layout
from sweep.store.arrays import CHUNK_POINTS
from sweep.store.combining.agreement import WORST_POINTS, OutputDiff, ValueComparer
from sweep.store.combining.alignment import PointMap, StoredStudy, find_factors, is_numbering
from sweep.store.combining.differences import (
    Difference,
    Topic,
    find_differences,
    find_unit_conflicts,
)
from sweep.store.filesystem import Location, resolve_location
from sweep.store.lock import describe_lock_holder
from sweep.store.store import Store

_ATTEMPTS = 3  # At reading stores whose arrays a run changes meanwhile.
_MAX_LISTED = 20  # Of the differences on one topic, in the text.


@dataclass
class StatusChange:
    """The points that have one status in the first store, and another in the second."""

    first: Status
    second: Status
    count: int = 0
    examples: list[dict[str, Any]] = field(default_factory=list)


@dataclass(repr=False)
class StoreDiff:
    """How two stores differ. `agrees`, `as_dict` and its text are the public part."""

    first: str
    second: str
    differences: list[Difference]
    only_in_first: int  # Points. One that `where` leaves out is not in a store.
    only_in_second: int
    shared: int = 0
    ok_in_both: int = 0
    statuses: list[StatusChange] = field(default_factory=list)
    outputs: list[OutputDiff] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def agrees(self) -> bool:
        """Whether some values were compared, and no shared point differs in status or value."""
        return not self._differs and any(e.compared and not e.problem for e in self.outputs)

    @property
    def _differs(self) -> bool:
        return bool(self.statuses) or any(each.differing for each in self.outputs)

    def as_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        counts = "shared", "ok_in_both", "only_in_first", "only_in_second"
        return {
            "agrees": self.agrees,
            "first": self.first,
            "second": self.second,
            **{topic: self._texts(topic) for topic in get_args(Topic)},
            "points": {name: getattr(self, name) for name in counts},
            "statuses": [
                vars(each) | {"first": each.first.name, "second": each.second.name}
                for each in self.statuses
            ],
            "outputs": {
                each.name: {
                    "compared": each.compared,
                    "differing": each.differing,
                    "problem": each.problem if each.differing and each.problem else None,
                    "worst": [
                        {k: v for k, v in vars(point).items() if k != "excess"}
                        for point in each.worst
                    ],
                }
                for each in self.outputs
            },
            "notes": self.notes,
        }

    def as_table(self) -> tuple[list[str], list[tuple[str, str]]]:
        """The columns and rows of a table, with a row for each line of the text."""
        parts = [*self._sections().items(), ("verdict", [self._verdict()])]
        lines = ((topic, line) for topic, texts in parts for t in texts for line in t.splitlines())
        return ["topic", "difference"], [(topic, line.strip()) for topic, line in lines]

    def __bool__(self) -> bool:
        # Either answer would make `if sweep.diff(a, b)` or `assert sweep.diff(a, b)` mislead.
        raise TypeError("A comparison of stores is neither true nor false. Test its `agrees`.")

    def __repr__(self) -> str:
        lines = []
        for topic, texts in self._sections().items():
            if (more := len(texts) - _MAX_LISTED) > 1:
                texts = [*texts[:_MAX_LISTED], f"and {more:,} more, which --format json lists"]
            if texts:
                lines += [f"{topic.capitalize()}:", textwrap.indent("\n".join(texts), "  ")]
        return "\n".join([*lines, self._verdict()])

    def _texts(self, topic: str) -> list[str]:
        return [each.text for each in self.differences if each.topic == topic]

    def _sections(self) -> dict[str, list[str]]:
        own = (self.only_in_first, self.first), (self.only_in_second, self.second)
        points = [f"{self.shared:,} in both, of which {self.ok_in_both:,} are ok in both"]
        statuses = [
            f"{each.count:,} {each.first.name} in {self.first}, and {each.second.name} in "
            f"{self.second}:" + "".join(f"\n  {format_point(point)}" for point in each.examples)
            for each in self.statuses
        ]
        return {topic: self._texts(topic) for topic in get_args(Topic)} | {
            "points": points + [f"{count:,} only in {name}" for count, name in own if count],
            "statuses": statuses,
            "values": [each.format() for each in self.outputs if each.differing],
            "notes": self.notes,
        }

    def _verdict(self) -> str:
        if self._differs:
            return "The results differ."
        if self.agrees:
            count = self.ok_in_both
            return f"The results agree at the {count:,} point{'s' * (count != 1)} that both solved."
        lack = "no value" if self.ok_in_both else "no ok point" if self.shared else "no point"
        return f"Nothing was compared: the stores have {lack} in common."


def diff_stores(first: Location, second: Location) -> StoreDiff:
    """Compares two stores, without their solvers. Raises `StoreError` if either can't be read."""
    try:
        if layout.is_saved(first) or layout.is_saved(second):
            from sweep.commands.diff_datasets import diff_datasets

            return diff_datasets(first, second)
        for _ in range(_ATTEMPTS):
            stores = Store.open(first), Store.open(second)
            try:
                found = _compare_stores(*stores)
            except StoreError:
                if all(map(is_current, stores)):
                    raise
            else:
                if all(map(is_current, stores)):
                    return found
    except OSError as error:
        raise StoreError(f"Can't read {error.filename}: {error.strerror or error}") from None
    raise StoreError(f"A run keeps changing {first} or {second}. Compare them once it has ended.")


def is_current(store: Store) -> bool:
    """Whether its record is still as it was read."""
    now = Store.open(store.path)
    return (now.generation, now.checksum) == (store.generation, store.checksum)


def _compare_stores(*stores: Store) -> StoreDiff:
    for store in stores:
        store.check_chunks()
    first, second = studies = [StoredStudy.read(store) for store in stores]
    sizes = [store.size - store.counts()[Status.skipped] for store in stores]
    result = StoreDiff(str(first), str(second), find_differences(first, second), sizes[0], sizes[1])
    for study in studies:
        if holder := describe_lock_holder(resolve_location(study.store.path)):
            result.notes.append(f"{study} is being written by {holder}")
    unasked = _unasked_outputs(*stores)
    result.notes += [f"{name} is not compared: {path} did not ask for it" for name, path in unasked]
    if obstacles := _find_obstacles(first, second):
        result.notes += obstacles
        return result
    values = ValueComparer(first, second, {name for name, _ in unasked})
    factors = find_factors(studies, _matching_keys(first, second))
    # Going through the smaller store is quicker, and finds the same points.
    small, large = (0, 1) if first.design.size <= second.design.size else (1, 0)
    rows = [[factor.rows[i] for factor in factors] for i in range(2)]
    locate = PointMap(studies[small].design, rows[small], studies[large].design, rows[large])
    changes: dict[int, StatusChange] = {}
    for start in range(0, size := studies[small].design.size, CHUNK_POINTS):
        own = np.arange(start, min(start + CHUNK_POINTS, size))
        other = locate(own)
        points = [each[other >= 0] for each in ((own, other), (other, own))[small]]
        # Statuses are read first, since they vouch only for values that are read later.
        codes = np.stack([s.status.take(each) for s, each in zip(stores, points, strict=True)])
        is_shared = (codes != Status.skipped.value).all(axis=0)
        is_ok = (codes == Status.ok.value).all(axis=0)
        result.shared += int(np.count_nonzero(is_shared))
        result.ok_in_both += int(np.count_nonzero(is_ok))
        is_changed = is_shared & (codes[0] != codes[1])
        _add_status_changes(changes, codes[:, is_changed], points[0][is_changed], first)
        values.add(points[0][is_ok], points[1][is_ok])
    result.only_in_first = max(0, result.only_in_first - result.shared)
    result.only_in_second = max(0, result.only_in_second - result.shared)
    result.statuses, result.outputs = [changes[key] for key in sorted(changes)], values.outputs
    return result


def _matching_keys(*studies: StoredStudy) -> set[str]:
    """The inputs that either store sweeps; and for an axis that has none, its labels."""
    inputs, keys = {name for study in studies for name in study.inputs}, set()
    for axis in (axis for study in studies for axis in study.design.axes):
        keys |= axis.columns.keys() & inputs or ({axis.name} if not is_numbering(axis) else set())
    return {name for name in keys if all(study.has(name) for study in studies)}


def _find_obstacles(first: StoredStudy, second: StoredStudy) -> list[str]:
    """Why no point of one store can be taken for a point of the other."""
    found = [
        f"No points match, since {study} sweeps {name}, and {other} neither fixes nor sweeps it"
        for study, other in ((first, second), (second, first))
        for name in sorted(study.inputs & study.axis_of.keys())
        if not other.has(name) and len(np.unique(study.column(name).labels)) > 1
    ]
    units = find_unit_conflicts(first, second).keys() & first.inputs
    return found + [f"No points match, since {name} is in other units" for name in sorted(units)]


def _unasked_outputs(first: Store, second: Store) -> list[tuple[str, Location]]:
    """The outputs of each store that the other's `outputs` leaves out, with that other."""
    return [
        (name, other.path)
        for store, other in ((first, second), (second, first))
        if json.loads(other.attributes[layout.SPEC]).get("outputs")
        for name in store.outputs
        if name not in other.outputs and not is_requested(name, other.record.outputs)
    ]


def _add_status_changes(
    changes: dict[int, StatusChange], codes: Array, points: Array, study: StoredStudy
) -> None:
    keys = codes[0].astype(int) * len(Status) + codes[1]
    for key in np.unique(keys).tolist():
        first, second = map(Status, divmod(key, len(Status)))
        change, found = changes.setdefault(key, StatusChange(first, second)), points[keys == key]
        change.count += len(found)
        wanted = found[: WORST_POINTS - len(change.examples)]
        change.examples += map(study.design.labels, wanted.tolist())
