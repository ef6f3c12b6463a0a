"""The result of `statics` in words, for the command line, notebooks and the report."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.conditions import describe_conditions
from sweep.analysis.digits import format_numbers
from sweep.analysis.effects import Example
from sweep.analysis.outputs import is_real, output_names, real_outputs
from sweep.analysis.validation import format_not_ok
from sweep.store.layout import STATUS
from sweep.tables import Number, Table

_VERBS = {"increasing": "rises", "decreasing": "falls"}


@dataclass(frozen=True)
class SignTable:
    """The result of `statics` as plain text, not yet escaped for any format."""

    columns: list[str]
    rows: list[list[str]]
    examples: list[str]  # For each mixed sign: a rise, a fall, and a rule for where it flips.
    caveats: list[str]

    def as_table(self) -> Table:
        """With the examples and the caveats below it."""
        return Table(self.columns, self.rows, self.examples + self.caveats, labels=1)


class SignFrame(pd.DataFrame):  # type: ignore[misc]
    """The result of `statics`, which a notebook shows in words. What is made from it is plain."""

    @classmethod
    def wrap(cls, table: pd.DataFrame, dataset: xr.Dataset) -> "SignFrame":
        """`table` comes from `statics`."""
        frame = cls(table.copy())
        frame.attrs = table.attrs
        object.__setattr__(frame, "_shown", (table, format_sign_table(table, dataset).as_table()))
        return frame

    def _repr_html_(self) -> str | None:
        original, shown = self.__dict__.get("_shown", (None, None))
        is_unchanged = original is not None and original.equals(pd.DataFrame(self))
        return (shown if is_unchanged else pd.DataFrame(self))._repr_html_()


def format_sign_table(table: pd.DataFrame, dataset: xr.Dataset, symbols: bool = False) -> SignTable:
    """`table` comes from `statics`. With `symbols`, those stand for parameters' names."""

    def display(name: str) -> str:
        return str(dataset[name].attrs.get("symbol", name)) if symbols else name

    # Where derivatives show the sign, a correlation would add nothing.
    has_ranks = (table["rank_correlation"].notna() & (table["derivatives"] == 0)).any()
    columns = ["output", "parameter", "sign", "elasticity", "rising", "falling"]
    columns += ["rank correlation"] * bool(has_ranks) + ["points", "searched"]
    rows, examples = [], []
    for row in table[~table["output"].isin(_outputs_without_steps(table))].itertuples():
        y, x = row.output, display(row.parameter)
        cells = [y, x, row.sign, _format_range(row.elasticity_min, row.elasticity_max)]
        cells += [_format_percent(row.share_rising), _format_percent(row.share_falling)]
        if has_ranks:
            cells += ["" if math.isnan(row.rank_correlation) else f"{row.rank_correlation:z.2f}"]
        searched = Number(f"{row.points_searched:,}") if row.searched else "no"
        rows.append([*cells, Number(f"{row.points:,}"), searched])
        for verb, example in (("rises", row.rise), ("falls", row.fall)) if row.rise else ():
            examples.append(f"{y} {verb} {_format_example(example, row.parameter, display)}.")
        if isinstance(row.rule, str):
            rule = re.sub(
                r"'.*?'|\w+", lambda m: display(m[0]) if m[0] in dataset.coords else m[0], row.rule
            )
            examples.append(
                f"{y} {_VERBS[row.rule_sign]} with {x} where {rule}: coverage "
                f"{_format_percent(row.rule_coverage)}, purity {_format_percent(row.rule_purity)}."
            )
    notes = _describe_box(table, display) + statics_caveats(table, dataset)
    return SignTable(columns, rows, examples, notes)


def _format_example(example: Example, parameter: str, display: Callable[[str], str]) -> str:
    if "at" in example:
        place = ", ".join(f"{display(k)} = {_format_held(v, v)}" for k, v in example["at"].items())
        (slope,) = format_numbers(
            np.array([example["derivative"]]), np.array([example["error"]]), 4
        )
        return f"with {display(parameter)} at a rate of {slope}, at {place}"
    start, end = example["from"], example["to"]
    others = ", ".join(
        f"{display(name)} = {_format_held(label, end[name])}"
        for name, label in start.items()
        if name != parameter
    )
    step = _format_step(start[parameter], end[parameter])
    at = f", at {others}" if others else ""
    return f"{_format_step(*example['values'])} as {display(parameter)} goes {step}{at}"


def _describe_box(table: pd.DataFrame, display: Callable[[str], str]) -> list[str]:
    box = {
        name: ends for each in table.sort_values("searched")["box"] for name, ends in each.items()
    }
    sides = [
        f"{display(name)} from {low:.6g} to {high:.6g}"
        if low < high
        else f"{display(name)} = {low:.6g}"
        for name, (low, high) in box.items()
    ]
    return [f"The box has {', '.join(sides)}."] if sides else []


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
    evidence = table[["steps", "steps_left_out", "derivatives", "points_searched"]].sum(axis=1)
    if (evidence == 0).any():
        notes.append(
            "Where no two points differ in one parameter alone, no sign can be proven. A rank "
            "correlation shows only a tendency. Add [derivatives] to the spec, or use --search."
        )
    if others := [name for name in output_names(dataset) if not is_real(dataset[name])]:
        notes.append(f"Not real numbers, so without a sign: {', '.join(others)}.")
    if table.empty:
        lacking = "numeric parameter that varies" if real_outputs(dataset) else "numeric output"
        notes.append(f"There is no {lacking}.")
    return notes


def _outputs_without_steps(table: pd.DataFrame) -> list[str]:
    """Those that lack a value at every step; none, if all outputs do."""
    counts = ["steps", "derivatives", "points_searched"]
    totals = table.groupby("output", sort=False)[[*counts, "steps_left_out"]].sum()
    is_blank = (totals[counts].sum(axis=1) == 0) & (totals["steps_left_out"] > 0)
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
