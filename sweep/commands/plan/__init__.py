"""`sweep plan`: a study's dimensions, and its time, memory and disk as estimated from a sample."""

import contextlib
import json
import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.commands.plan.memory import MemoryWatch
from sweep.commands.plan.request import suggest_profile
from sweep.commands.plan.sample import Range, Sample, Total
from sweep.commands.plan.strata import stratify
from sweep.commands.plan.timing import Timer
from sweep.commands.preparation import PreparedStudy, prepare_study
from sweep.commands.resources import Resources
from sweep.commands.summary import format_counts
from sweep.contract import Status
from sweep.design.design import Array, format_point, unwrap_scalar
from sweep.design.domain import describe_unused_parameters
from sweep.design.results import Cause
from sweep.errors import Refused
from sweep.runtime.progress import counts_by_name, format_duration
from sweep.spec.source import Spec
from sweep.tables import Table, escape_controls, html_block, html_text

DEFAULT_BUDGET = 10.0
# Sampling ends at a quarter of the budget if so many units give a range that is this narrow.
_SETTLED_UNITS, _SETTLED_RATIO = 2000, 2.0
# The most that the one driver needs to screen and store a point, however many workers there are.
_DRIVER_SECONDS_PER_POINT, _DRIVER_SECONDS_PER_BYTE = 5e-7, 1e-8


@dataclass(frozen=True)
class Estimate:
    """What the sample showed. `total` is None if no solvable point was found."""

    total: Total | None
    units: int  # The solvable points, or the lines, of the whole design.
    timed_units: int
    tried: Counter[Status]
    unfinished: list[int]  # Points at which a call or a line was given up.
    has_skipped_steps: bool
    slowest: tuple[float, int] | None  # Seconds, and the point.
    failure: Cause | None
    startup_seconds: float
    peak_memory: int
    compression: float


def estimate_cost(
    prepared: PreparedStudy,
    budget: float = DEFAULT_BUDGET,
    workers: int = 1,
    import_seconds: float = 0.0,
) -> Estimate:
    """Time a stratified sample of the study for about `budget` seconds, and thrice that at most."""
    study = prepared.study
    sample = Sample(stratify(study, np.random.default_rng(0)), study.design.line_length)
    timer, may_settle = Timer(prepared, budget, import_seconds), True
    with MemoryWatch(lambda: timer.pool.pids) as memory, contextlib.closing(timer.pool):
        while (units := sample.take(timer.width)) is not None:
            began = time.monotonic()
            sample.record(timer.measure(units), time.monotonic() - began)
            if timer.spent >= budget or not timer.has_time:
                break
            if may_settle and timer.spent > budget / 4 and sample.count >= _SETTLED_UNITS:
                may_settle, (low, _, high) = False, sample.total(workers).seconds
                if high < _SETTLED_RATIO * low:
                    break
        memory.poll()
    return Estimate(
        total=sample.total(workers) if sample.count and (timer.tried or timer.unfinished) else None,
        units=min(round(sample.size), study.design.size // study.design.line_length),
        timed_units=sample.count,
        tried=timer.tried,
        unfinished=timer.unfinished,
        has_skipped_steps=timer.has_skipped_steps,
        slowest=timer.slowest,
        failure=timer.failure,
        startup_seconds=timer.startup_seconds,
        peak_memory=memory.peak,
        compression=timer.compression(),
    )


class Plan:
    """What a spec would cost on this machine. Nothing is stored. Raises `Refused`."""

    def __init__(self, spec: Spec, resources: Resources, budget: float = DEFAULT_BUDGET) -> None:
        if not isinstance(budget, int | float) or not 0 < budget < math.inf:
            raise Refused(f"budget must be a number of seconds above 0, not {budget!r}.")
        began, self._budget = time.monotonic(), budget
        with prepare_study(spec) as prepared:
            self._study, self._threads = prepared.study, prepared.settings.threads or 1
            self._workers = resources.local_size(self._threads)
            self._cost = estimate_cost(prepared, budget, self._workers, time.monotonic() - began)
        self._busy = max(1, min(self._workers, self._cost.units))

    def dimensions(self) -> list[tuple[str, str, int, str]]:
        """The name, kind, size and values of each dimension."""
        rows = []
        for axis in self._study.design.axes:
            others = [name for name in axis.columns if name != axis.name]
            values = ", ".join(others) or _format_labels(axis.columns[axis.name])
            rows.append((axis.name, axis.kind, len(axis), values))
        states = self._study.stored_states
        return rows + [(name, "at", len(v), _format_labels(v)) for name, v in states.items()]

    def as_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        cost, total = self._cost, self._cost.total
        low, estimate, high = self._seconds(total) if total else (None, None, None)
        return {
            "solver": self._study.solver.name,
            "dimensions": {name: length for name, _, length, _ in self.dimensions()},
            "points": self._study.design.size,
            "workers": self._workers,
            "seconds": low if cost.unfinished else estimate,
            "seconds_is_lower_bound": bool(cost.unfinished),
            "seconds_low": low,
            "seconds_high": None if high == math.inf else high,
            "startup_seconds": cost.startup_seconds if total else None,
            "peak_memory": cost.peak_memory if total else None,
            "bytes": round(total.nbytes * cost.compression) if total and cost.tried else None,
            "tried": counts_by_name(cost.tried),
            "unfinished": len(cost.unfinished),
            "failure": cost.failure.message if cost.failure else None,
            "profile": self._profile(total) if total else None,
        }

    def as_text(self) -> str:
        """The estimates, and the notices that a run would give about unused parameters."""
        cost, total = self._cost, self._cost.total
        lines = [f"Points: {self._study.design.size:,}"]
        if total:
            lines += [*self._format_estimates(total), *self._format_doubts()]
        else:
            lines.append("None of the points tried passes `where` and lies in the model's domain.")
        if cost.failure:
            lines.append(f"A point failed: {cost.failure.message}")
        lines += describe_unused_parameters(self._study)
        if total:
            profile = self._profile(total)
            lines += ["", f"In a cluster profile, ask for{' at least' * bool(cost.unfinished)}:"]
            lines += [f"  jobs = {profile['jobs']}", "  [options]"]
            lines += [f"  {key} = {json.dumps(value)}" for key, value in profile["options"].items()]
        return "\n".join(lines)

    def as_table(self) -> Table:
        """Its `dimensions`, under their headings."""
        return Table(("dimension", "kind", "size", "values"), self.dimensions(), labels=1)

    def __repr__(self) -> str:
        return f"{self.as_table()}\n\n{escape_controls(self.as_text())}"

    def _repr_html_(self) -> str:
        return html_block(self.as_table()._repr_html_(), html_text(self.as_text()))

    def _seconds(self, total: Total) -> Range:
        """The time on the workers. At worst the longest unit starts last (Graham's bound)."""
        work, longest, busy = total.seconds, total.longest, self._busy
        driver = self._study.design.size * _DRIVER_SECONDS_PER_POINT
        driver += total.nbytes * _DRIVER_SECONDS_PER_BYTE
        return Range(
            max(work.low / busy, longest.low),
            max(work.estimate / busy, longest.estimate),
            work.high / busy + (longest.high * (1 - 1 / busy) if busy > 1 else 0) + driver,
        )

    def _profile(self, total: Total) -> dict[str, Any]:
        cost = self._cost
        longest = Range(*(each + cost.startup_seconds for each in total.longest))
        return suggest_profile(
            self._seconds(total), longest, cost.units, self._busy, self._threads, cost.peak_memory
        )

    def _format_estimates(self, total: Total) -> list[str]:
        cost, seconds = self._cost, self._seconds(total)
        low, estimate, high = map(format_duration, seconds)
        workers = f"on {self._busy} worker{'s' * (self._busy > 1)}"
        if not cost.unfinished and seconds.high < 1:
            duration = f"under a second {workers}"
        elif not cost.unfinished:
            duration = f"about {estimate} {workers}, likely between {low} and {high}"
        elif math.isfinite(seconds.high):
            duration = f"over {low} {workers}, and up to {high} with the timeout"
        else:
            duration = f"over {low} {workers}, with no upper bound"
        amount = "at least" if cost.unfinished else "about"
        lines = [
            f"Time:   {duration}",
            f"Start:  {format_duration(cost.startup_seconds)} more, to load and warm up the solver",
            f"Memory: {amount} {_format_bytes(cost.peak_memory)} for each worker at its peak",
        ]
        if cost.tried:
            lines.append(f"Disk:   about {_format_bytes(total.nbytes * cost.compression)}")
            lines.append(f"Tried:  {format_counts(cost.tried)}")
        if cost.slowest:
            taken, point = cost.slowest
            lines.append(
                f"The slowest took {format_duration(taken)}, at {self._format_point(point)}."
            )
        return lines

    def _format_doubts(self) -> list[str]:
        cost, lines = self._cost, []
        if cost.unfinished:
            lines.append(
                f"The time is a lower bound: the budget of {self._budget:g} s was too short to "
                f"finish {self._format_point(cost.unfinished[0])}. Raise --budget."
            )
        elif cost.timed_units < min(cost.units, _SETTLED_UNITS):
            unit = "line" if self._study.design.continued else "point"
            lines.append(
                f"A sample of {cost.timed_units:,} can miss a slow {unit} that is rare. "
                "A larger --budget narrows the range."
            )
        if cost.has_skipped_steps:
            lines.append(
                "Lines were followed in longer steps than in a run, which can be slower or fail."
            )
        return lines

    def _format_point(self, point: int) -> str:
        return format_point(self._study.design.labels(point))


def _format_labels(labels: Array) -> str:
    shown = labels[:5].tolist()
    if len(labels) > 5:
        shown[2:] = ["...", unwrap_scalar(labels[-1])]
    return ", ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in shown)


def _format_bytes(count: float) -> str:
    for unit, length in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= length:
            return f"{count / length:,.1f} {unit}"
    return f"{max(10, count / 1e3):.0f} kB"
