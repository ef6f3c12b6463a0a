"""Comparative statics: which way each output moves with each parameter, all else equal.

`statics` tallies the significant steps between neighbouring points, over the whole dataset.
`format_sign_table` puts its result into words, for the command line and the report.
"""

import math
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.conditions import describe_conditions
from sweep.analysis.error_estimates import repair_errors
from sweep.analysis.outputs import RealOutput, find_real_output, is_real, output_names, real_outputs
from sweep.analysis.parameters import (
    SweptParameter,
    find_parameter,
    parameter_caveats,
    swept_parameters,
)
from sweep.analysis.rows import Block
from sweep.analysis.selection import join_names, plain_label
from sweep.analysis.sensitivity import mean_rank_correlation
from sweep.analysis.steps import Steps, continues_run, is_trend, may_be_rounding
from sweep.analysis.validation import (
    count_not_ok,
    format_not_ok,
    noise_caveats,
    read_caveats,
    repair_status,
)
from sweep.design.design import Array
from sweep.store.layout import STATUS

_COLUMNS = (
    *("output", "parameter", "sign", "elasticity_min", "elasticity_max"),
    *("share_rising", "share_falling", "rise", "fall", "rank_correlation"),
    *("steps", "steps_left_out", "points_not_ok"),
)
_THREADS = 2  # One reads while the other computes. More would only cost memory.
_BIASED = (
    "The replicates that failed could account for some changes of {}, so those steps are not "
    "counted. Find out why they fail, or use common_random = true."
)
_ROUNDED = "Some changes of {} look like rounding, as of float32, and are not counted."

_Example = dict[str, Any]  # A step: the labels `from` and `to`, and the two `values`.


def statics(
    dataset: xr.Dataset, outputs: Iterable[str] | None, parameters: Iterable[str] | None
) -> pd.DataFrame:
    """A row for each of these outputs and parameters; by default, for all.

    Its `attrs` hold `caveats`, which deserve a warning, and `notes`, which only explain.
    """
    names = [find_real_output(dataset, name) for name in outputs or ()] or real_outputs(dataset)
    dataset, caveats = repair_status(dataset)
    dataset, error_caveats = repair_errors(dataset, names, bool(caveats))
    caveats += read_caveats(dataset)
    ys = [RealOutput(dataset, name) for name in names]
    xs = [find_parameter(dataset, name) for name in parameters or ()] or swept_parameters(dataset)
    not_ok = count_not_ok(dataset)
    effects = [_Effect(y, x) for y in ys for x in xs if x.dim in y.sizes]
    rows = [each.to_row() | {"points_not_ok": sum(not_ok.values())} for each in effects]
    signed = {each.output.name: each.output for each in effects if each.tally.significant.total()}
    caveats += error_caveats + noise_caveats(signed.values()) + parameter_caveats(dataset, xs)
    if biased := [each.name for each in effects if each.tally.biased]:
        caveats.append(_BIASED.format(join_names(biased)))
    rounded = [each.name for each in effects if each.has_rounding]
    notes = [_ROUNDED.format(join_names(rounded))] if rounded else []
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs = {"not_ok": not_ok, "caveats": caveats, "notes": notes}
    return table


@dataclass
class _Tally:
    """Counts of steps. The counters and `clearest` are by direction: 1 or -1."""

    steps: int = 0
    flat: int = 0
    biased: int = 0
    significant: Counter[int] = field(default_factory=Counter)
    suspect: Counter[int] = field(default_factory=Counter)  # Those of them that may be rounding.
    continued: Counter[int] = field(default_factory=Counter)  # Those of these that continue a run.
    directions: set[int] = field(default_factory=set)  # Of all changes, however small.
    clearest: dict[int, tuple[float, _Example]] = field(default_factory=dict)  # With its margin.
    elasticities: tuple[float, float] = (math.nan, math.nan)  # The least and the greatest.

    def add(self, other: "_Tally") -> None:
        self.steps += other.steps
        self.flat += other.flat
        self.biased += other.biased
        self.significant += other.significant
        self.suspect += other.suspect
        self.continued += other.continued
        self.directions |= other.directions
        for direction, candidate in other.clearest.items():
            known = self.clearest.get(direction, candidate)
            self.clearest[direction] = max(known, candidate, key=lambda each: each[0])
        self.elasticities = _min_max(np.array([*self.elasticities, *other.elasticities]))

    @property
    def sign(self) -> str:
        if self.significant[1]:
            return "mixed" if self.significant[-1] else "increasing"
        if self.significant[-1]:
            return "decreasing"
        return "constant" if 0 < self.steps == self.flat else "unresolved"


class _Effect:
    """The tally of one output's steps in one parameter, less those put down to rounding."""

    def __init__(self, output: RealOutput, parameter: SweptParameter) -> None:
        self.output, self.parameter = output, parameter
        self.name = f"{output.name} in {parameter.name}"
        lines = math.prod(size for dim, size in output.sizes.items() if dim != parameter.dim)
        self._tests = len(parameter.neighbours[0]) * lines  # All steps, with a value or not.
        self.tally, self.has_rounding = self._count(None), False
        is_mixed = len(self.tally.directions) > 1
        # A second pass is needed only if the clearest step in some direction may be rounding.
        ends = [np.array(example["values"]) for _, example in self.tally.clearest.values()]
        if any(may_be_rounding(each[:1], each[1:], is_mixed).any() for each in ends):
            self.tally = self._count(is_mixed)
            for direction, suspect in self.tally.suspect.items():
                if not is_trend(suspect, self.tally.continued[direction], is_mixed):
                    self.tally.significant[direction] -= suspect
                    self.has_rounding = True

    def to_row(self) -> dict[str, Any]:
        tally, y, x = self.tally, self.output, self.parameter
        return {
            "output": y.name,
            "parameter": x.name,
            "sign": tally.sign,
            "elasticity_min": tally.elasticities[0],
            "elasticity_max": tally.elasticities[1],
            "share_rising": tally.significant[1] / tally.steps if tally.steps else math.nan,
            "share_falling": tally.significant[-1] / tally.steps if tally.steps else math.nan,
            "rise": tally.clearest[1][1] if tally.sign == "mixed" else None,
            "fall": tally.clearest[-1][1] if tally.sign == "mixed" else None,
            "rank_correlation": math.nan if x.is_grid_axis else mean_rank_correlation(y, x),
            "steps": tally.steps,
            "steps_left_out": self._tests - tally.steps,
        }

    def _count(self, is_mixed: bool | None) -> _Tally:
        """Told whether changes go both ways, it also counts the steps that may be rounding."""
        total, steps = _Tally(), len(self.parameter.neighbours[0])
        blocks = self.output.iter_step_blocks(self.parameter.dim, steps)
        with ThreadPoolExecutor(_THREADS) as threads:
            for tally in threads.map(lambda each: self._count_block(is_mixed, *each), blocks):
                total.add(tally)
        return total

    def _count_block(self, is_mixed: bool | None, block: Block, part: slice) -> _Tally:
        dim, labels = self.parameter.dim, self.parameter.labels
        lower, upper = (indices[part] for indices in self.parameter.neighbours)
        steps = Steps(*self.output.read_step_ends(dim, block, lower, upper), self._tests)
        tally = _Tally(
            steps=int(steps.change.size - np.count_nonzero(np.isnan(steps.change))),
            flat=int(np.count_nonzero(steps.is_flat)),
            biased=int(np.count_nonzero(steps.are_biased)) if np.ndim(steps.bias) else 0,
            elasticities=_min_max(_arc_elasticities(steps, labels[lower], labels[upper])),
        )
        if is_mixed is not None:
            suspect = may_be_rounding(steps.before, steps.after, is_mixed)
            continued = suspect & continues_run(steps.signs)
        for sign, significant in ((1, steps.rises), (-1, steps.falls)):
            count = tally.significant[sign] = int(np.count_nonzero(significant))
            if count or (steps.change > 0 if sign > 0 else steps.change < 0).any():
                tally.directions.add(sign)
            if not count:
                continue
            if is_mixed is not None:
                tally.suspect[sign] = int(np.count_nonzero(significant & suspect))
                tally.continued[sign] = int(np.count_nonzero(significant & continued))
            with np.errstate(invalid="ignore"):
                margins = np.where(significant, sign * steps.change - steps.uncertainty, -np.inf)
            *offsets, step = index = _argmax(margins)
            line = {k: cut.start + i for (k, cut), i in zip(block.items(), offsets, strict=True)}
            example = {
                "from": self._labels_at(line | {dim: lower[step]}),
                "to": self._labels_at(line | {dim: upper[step]}),
                "values": [float(steps.before[index]), float(steps.after[index])],
            }
            tally.clearest[sign] = float(margins[index]), example
        return tally

    def _labels_at(self, indices: dict[Any, Any]) -> dict[str, Any]:
        """A point's labels, with all values of a table's row, whose number says nothing."""
        names = (*self.output.sizes, self.parameter.name, *self.parameter.covariates)
        coords = {str(name): self.output.dataset[name] for name in names}
        labels = {k: plain_label(v.values[indices[v.dims[0]]]) for k, v in coords.items()}
        return {k: label for k, label in labels.items() if label == label}  # NaN selects nothing.


def _arc_elasticities(steps: Steps, lower: Array, upper: Array) -> Array:
    """The slope in logarithms: exact for a power law, and NaN across a zero."""
    with np.errstate(all="ignore"):
        run = np.log(upper / lower)
        slopes = np.divide(steps.after, steps.before)
        np.log(slopes, out=slopes)
        slopes /= np.where(np.isfinite(run), run, np.nan)
    slopes[np.isinf(slopes)] = np.nan
    return slopes


def _min_max(values: Array) -> tuple[float, float]:
    least, greatest = (each.reduce(values, None, initial=np.nan) for each in (np.fmin, np.fmax))
    return float(least) + 0.0, float(greatest) + 0.0  # Never -0.0.


def _argmax(values: Array) -> tuple[int, ...]:
    """The index of the largest value. NumPy's `argmax` would first copy a transposed array."""
    order = np.argsort(values.strides, kind="stable")[::-1]
    in_memory = values.transpose(order)
    index = np.unravel_index(in_memory.argmax(), in_memory.shape)
    return tuple(int(index[axis]) for axis in np.argsort(order))


@dataclass(frozen=True)
class SignTable:
    """The result of `statics` as plain text, not yet escaped for any format."""

    columns: list[str]
    rows: list[list[str]]
    examples: list[str]  # A rise and a fall for each mixed sign.
    caveats: list[str]

    @property
    def notes(self) -> list[str]:
        """All that goes below the table."""
        return self.examples + self.caveats


def format_sign_table(table: pd.DataFrame, dataset: xr.Dataset, symbols: bool = False) -> SignTable:
    """`table` comes from `statics`. With `symbols`, those stand for parameters' names."""

    def display(name: str) -> str:
        return str(dataset[name].attrs.get("symbol", name)) if symbols else name

    columns = ["output", "parameter", "sign", "elasticity", "rising", "falling"]
    columns += ["rank correlation"] * bool(table["rank_correlation"].notna().any())
    rows, examples = [], []
    for row in table[~table["output"].isin(_outputs_without_steps(table))].itertuples():
        y, x = row.output, display(row.parameter)
        cells = [y, x, row.sign, _format_range(row.elasticity_min, row.elasticity_max)]
        cells += [_format_percent(row.share_rising), _format_percent(row.share_falling)]
        cells += ["" if math.isnan(row.rank_correlation) else f"{row.rank_correlation:z.2f}"]
        rows.append(cells[: len(columns)])
        for verb, example in (("rises", row.rise), ("falls", row.fall)) if row.rise else ():
            start, end = example["from"], example["to"]
            others = ", ".join(
                f"{display(name)} = {_format_held(label, end[name])}"
                for name, label in start.items()
                if name != row.parameter
            )
            examples.append(
                f"{y} {verb} {_format_step(*example['values'])} as {x} goes "
                + _format_step(start[row.parameter], end[row.parameter])
                + (f", at {others}." if others else ".")
            )
    return SignTable(columns, rows, examples, statics_caveats(table, dataset))


def statics_caveats(table: pd.DataFrame, dataset: xr.Dataset) -> list[str]:
    """What a result of `statics` leaves out, and the reasons to doubt it."""
    notes = [*table.attrs.get("caveats", ()), *table.attrs.get("notes", ())]
    notes += describe_conditions(dataset)
    if counts := table.attrs.get("not_ok"):
        not_ok = format_not_ok(counts, dataset[STATUS].size)
        notes.append(f"{not_ok}. Steps to or from them are left out.")
    if blank := _outputs_without_steps(table):
        notes.append(f"No two neighbouring points have a value of: {', '.join(blank)}.")
    for output, rows in table.groupby("output", sort=False):
        if output not in blank and (left_out := int(rows["steps_left_out"].sum())):
            total = left_out + int(rows["steps"].sum())
            notes.append(f"{left_out:,} of {total:,} steps of {output} lack a value at an end.")
    if ((table["steps"] + table["steps_left_out"]) == 0).any():
        notes.append(
            "Where no two points differ in one parameter alone, no sign can be proven. A rank "
            "correlation shows only a tendency."
        )
    if others := [name for name in output_names(dataset) if not is_real(dataset[name])]:
        notes.append(f"Not real numbers, so without a sign: {', '.join(others)}.")
    if table.empty:
        lacking = "numeric parameter that varies" if real_outputs(dataset) else "numeric output"
        notes.append(f"There is no {lacking}.")
    return notes


def _outputs_without_steps(table: pd.DataFrame) -> list[str]:
    """Those that lack a value at every step; none, if all outputs do."""
    totals = table.groupby("output", sort=False)[["steps", "steps_left_out"]].sum()
    is_blank = (totals["steps"] == 0) & (totals["steps_left_out"] > 0)
    return [] if is_blank.all() else list(totals.index[is_blank])


def _format_held(start: Any, end: Any) -> str:
    """Another coordinate's label at both ends of a step."""
    if start != end:
        return f"{start} and {end}"
    return f"{start:.6g}" if isinstance(start, float) else str(start)


def _format_step(start: float, end: float) -> str:
    """Such as "from 1 to 2", with enough digits for the two to differ."""
    candidates = ((f"{start:.{digits}g}", f"{end:.{digits}g}") for digits in range(6, 18))
    first, second = next((each for each in candidates if each[0] != each[1]), (start, end))
    return f"from {first} to {second}"


def _format_range(low: float, high: float) -> str:
    return "" if math.isnan(low) else " to ".join(dict.fromkeys((f"{low:.3g}", f"{high:.3g}")))


def _format_percent(share: float) -> str:
    """Never rounded to 0% or 100%."""
    if math.isnan(share):
        return ""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")
