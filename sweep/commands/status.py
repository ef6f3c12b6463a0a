"""The state of a store, for `sweep status` and `verify`: counts, causes, writers and damage."""

import dataclasses
import shlex
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sweep.clusters.submission import find_jobs, format_jobs, format_ranges
from sweep.commands.records import describe_extremes, find_extremes
from sweep.commands.summary import format_cause, format_counts, format_sizes
from sweep.contract import FAILURES, Status
from sweep.design.design import format_point
from sweep.runtime.evidence import find_interruptions
from sweep.runtime.progress import counts_by_name
from sweep.store import replacement
from sweep.store.causes import group_by_cause
from sweep.store.filesystem import Location, resolve_location
from sweep.store.integrity import Damage
from sweep.store.layout import (
    RECORD,
    SOLVER,
    STATUS,
    is_saved,
    is_store,
    read_record_backup,
    successor_path,
)
from sweep.store.lock import describe_lock_holder
from sweep.store.store import Store, read_consistently
from sweep.tables import Number, Table, escape_controls, html_block, html_text

_MAX_CAUSES, _MAX_SUSPECTS = 20, 8  # In the text. The other formats have them all.
_HEADINGS = ("status", "points", "cause", "example")


class StatusReport(ABC):
    """What `sweep status` says. `as_dict` and its text are the public part."""

    name: str  # As the user typed it.

    @abstractmethod
    def as_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""

    @abstractmethod
    def as_table(self) -> tuple[tuple[str, ...], list[tuple[str, int, str, str]]]:
        """Headings, and rows that count each point once."""

    @abstractmethod
    def as_text(self) -> str:
        """For people."""

    def __repr__(self) -> str:
        return escape_controls(self.as_text())

    def _repr_html_(self) -> str:
        """The summary, a bar of progress and the causes. Tracebacks are folded away."""
        summary, _, details = self.as_text().partition("\n\n")
        headings, rows = self.as_table()
        total = sum(count for _, count, _, _ in rows)
        done = total - sum(count for name, count, _, _ in rows if name == Status.pending.name)
        bar = f'<progress value="{done}" max="{total}"></progress>' * (done < total)
        table = Table(
            headings, [(s, Number(f"{n:,}"), *rest) for s, n, *rest in rows if n], labels=1
        )
        folded = f"<details><summary>Details</summary>{html_text(details)}</details>"
        return html_block(html_text(summary), bar, table._repr_html_(), folded * bool(details))


class StoreStatus(StatusReport):
    """The state of the store at `path`. Raises `StoreError` if it can't be read."""

    def __init__(self, path: Location, name: str = "") -> None:
        self.name = name or str(path)
        self._store = store = read_consistently(path, lambda whole: whole)
        self._counts, self._groups = store.counts(), group_by_cause(store)
        self._design, self._path = store.design(), resolve_location(store.path)
        self._writer, self._jobs = describe_lock_holder(self._path), find_jobs(self._path)
        self._extremes = find_extremes(store)
        self._suspects = self._find_suspects()

    def as_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        causes = [
            {
                "status": group.cause.status.name,
                "points": group.count,
                "message": group.cause.message,
                "traceback": group.cause.traceback,
                "examples": [self._design.labels(point) for point in group.exact_examples],
                "messages": [
                    {"point": self._design.labels(point), "message": message}
                    for message, point in group.messages.items()
                ],
            }
            for group in self._groups
        ]
        return {
            "solver": self._store.record.solver,
            "dimensions": self._store.sizes,
            "points": self._design.size,
            "counts": counts_by_name(self._counts),
            "causes": causes,
            **self._extremes,
            "suspects": self._suspects,
            "writer": self._writer,
            "jobs": list(map(dataclasses.asdict, self._jobs)),
            "unfinished": describe_leftovers(self._path),
        }

    def as_table(self) -> tuple[tuple[str, ...], list[tuple[str, int, str, str]]]:
        """Headings, and a row for each cause and for each status that has none."""
        rows = [(each.name, self._counts[each], "", "") for each in Status if each < Status.invalid]
        for group in self._groups:
            known = [format_point(self._design.labels(each)) for each in group.exact_examples]
            example = known[0] if known else group.seen_at
            rows.append((group.cause.status.name, group.count, group.cause.message, example))
        return _HEADINGS, rows

    def as_text(self) -> str:
        """With a traceback for each cause, and what to do next."""
        name, store, groups, jobs = self.name, self._store, self._groups, self._jobs
        lines = [
            f"{name}: `{store.record.solver}` over {format_sizes(store.sizes)}",
            format_counts(self._counts),
            *describe_extremes(self._extremes),
            *describe_leftovers(self._path),
        ]
        if jobs:
            lines.append(format_jobs(jobs))
        if self._counts[Status.pending] and not any(group.is_in_queue for group in jobs):
            if store.shards > 1:
                left = ",".join(format_ranges(store.shards_with(store.shards)))
                lines.append(f"Of {store.shards:,} shards, these have points left: {left}")
            if not self._writer and any(group.is_cut_short for group in jobs):
                lines.append("To go on, `sweep submit` again: it keeps what is done.")
        if self._writer:
            lines.append(f"It is being written by {self._writer}.")
        lines += self._describe_suspects()
        for group in groups[:_MAX_CAUSES]:
            lines += ["", format_cause(group, self._design, with_traceback=True)]
        if len(groups) > _MAX_CAUSES:
            lines += ["", f"... and {len(groups) - _MAX_CAUSES} more causes: use --format json."]
        if groups and groups[0].cause.status in FAILURES:
            labels = self._design.labels(groups[0].examples[0])
            flags = [part for dim, label in labels.items() for part in ("--sel", f"{dim}={label}")]
            point = shlex.join([name, *flags])
            lines += ["", f"To see what one printed: sweep logs {point}"]
            lines.append(f"To solve one in the foreground: sweep replay {point}")
        return "\n".join(lines)

    def _find_suspects(self) -> list[dict[str, Any]]:
        """The pending points that were under way when a job ended, the likeliest first."""
        found = find_interruptions(self._store)
        starts, stops = np.array([each[:2] for each in found]).reshape(-1, 2).T
        suspects = []
        for last in {each[:2]: each for each in found}.values():
            times = int(((starts <= last.start) & (last.stop <= stops)).sum())
            suspects.append(
                {
                    "point": self._design.labels(last.start),
                    "points": last.stop - last.start,
                    "interruptions": times,
                    "last": last.describe(),
                }
            )
        return sorted(suspects, key=lambda each: (-each["interruptions"], each["points"]))

    def _describe_suspects(self) -> list[str]:
        if not self._suspects:
            return []
        lines = ["", "These pending points were under way when their job or worker ended:"]
        for each in self._suspects[:_MAX_SUSPECTS]:
            times, more = each["interruptions"], each["points"] - 1
            place = format_point(each["point"]) + f" and the next {more:,}" * bool(more)
            count = "once," if times == 1 else f"{times} times, the last"
            lines.append(f"  at {place}: {count} {each['last']}")
        if len(self._suspects) > _MAX_SUSPECTS:
            lines.append(f"  and {len(self._suspects) - _MAX_SUSPECTS:,} more: use --format json.")
        advice = "They are solved last. One that keeps ending its job is marked as failed."
        is_active = self._writer or any(group.is_in_queue for group in self._jobs)
        return [*lines, advice if is_active else f"Run or submit again. {advice}"]


class SavedStatus(StatusReport):
    """The state of a saved dataset, which keeps each point's status and no more."""

    def __init__(self, path: Location, name: str) -> None:
        from sweep.analysis.selection import point_labels
        from sweep.analysis.validation import count_statuses, prepare_results
        from sweep.store.dataset import open_dataset
        from sweep.store.saved import NO_CAUSE

        self.name = name
        dataset, self._caveats = prepare_results(open_dataset(path))
        status, self._counts = dataset.variables[STATUS], count_statuses(dataset)
        self._solver, self._sizes = (
            dataset.attrs.get(SOLVER),
            {str(k): v for k, v in status.sizes.items()},
        )
        self._causes = [
            {
                "status": each.name,
                "points": count,
                "message": NO_CAUSE,
                "traceback": "",
                "examples": [point_labels(dataset, int(np.argmax((status == each.value).values)))],
                "messages": [],
            }
            for each, count in self._counts.items()
            if count and each >= Status.invalid
        ]

    def as_dict(self) -> dict[str, Any]:
        """With the keys that a store's has."""
        return {
            "solver": self._solver,
            "dimensions": self._sizes,
            "points": sum(self._counts.values()),
            "counts": counts_by_name(self._counts),
            "causes": self._causes,
            **dict.fromkeys(("slowest", "largest", "writer")),
            **{key: [] for key in ("suspects", "jobs", "unfinished")},
        }

    def as_table(self) -> tuple[tuple[str, ...], list[tuple[str, int, str, str]]]:
        """Headings, and a row for each status."""
        rows = [(each.name, self._counts[each], "", "") for each in Status if each < Status.invalid]
        causes: list[Any] = self._causes
        rows += [(e["status"], e["points"], "", format_point(e["examples"][0])) for e in causes]
        return _HEADINGS, rows

    def as_text(self) -> str:
        """With a point for each kind of failure."""
        solver = f" of `{self._solver}`" if self._solver else ""
        lines = [f"{self.name}: a saved dataset{solver} over {format_sizes(self._sizes)}"]
        lines.append(format_counts(self._counts))
        failed = [row for row in self.as_table()[1] if row[3]]
        lines += [f"{count:,} {status}, such as at {place}" for status, count, _, place in failed]
        lines += ["The store that it came from has the causes."] * bool(failed)
        return "\n".join([*lines, *self._caveats])


def read_status(path: Location, name: str) -> StatusReport:
    """The state of a store or a saved dataset. Raises `StoreError` if it can't be read."""
    return SavedStatus(path, name) if is_saved(path) else StoreStatus(path, name)


def describe_leftovers(path: Location) -> list[str]:
    """Lines about what unfinished commands have left in and beside the store."""
    store, successor, lines = Store.open(path), successor_path(path), []
    if is_store(successor) and not replacement.is_superseded(successor, store):
        lines.append(f"{successor.name} is to replace it, with more outputs or states.")
    if not describe_lock_holder(path) and (left := list(replacement.describe_leftovers(store))):
        lines.append(
            "An interrupted command left these. A run, or `verify --repair`, removes them:"
        )
        lines += [f"  {each}" for each in left]
    return lines


def describe_damage(path: Location, damages: list[Damage], is_repaired: bool) -> list[str]:
    """A line for each damaged file, of which there is at least one, and then what to do."""
    lines = [
        f"{damage.file} is {damage.problem}"
        + f": {damage.lost:,} points" * (damage.lost > 0)
        + ": it held only records and logs" * damage.is_journal
        for damage in damages
    ]
    if damages[0].file == path / RECORD and not read_record_backup(path):
        fix = "It has no sound copy: restore it from a backup. xarray may still read the results."
    elif all(damage.is_journal for damage in damages):
        fix = "No result is affected. "
        fix += "Those records now count as missing." if is_repaired else "--repair clears them."
    elif is_repaired:
        fix = "Run the spec again to restore them."
    else:
        fix = "Use --repair, then run again."
    return [*lines, f"Damaged files: {len(damages):,}. {fix}"]
