"""The table of comparative statics as a reader wants it: few columns, and notes below."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from sweep.analysis.quantities import is_real, real_outputs
from sweep.analysis.statics import Pair
from sweep.analysis.statuses import in_words


@dataclass(frozen=True)
class SignTable:
    """All plain text, not yet escaped for any format."""

    columns: list[str]
    rows: list[list[str]]
    notes: list[str]


def sign_table(table: pd.DataFrame, dataset: xr.Dataset, symbols: bool = False) -> SignTable:
    """`table` is `dataset.sweep.statics()`. With `symbols`, those stand for names where known."""

    def shown(name: str) -> str:
        return str(dataset[name].attrs.get("symbol", name)) if symbols else name

    columns = ["output", "parameter", "sign", "elasticity", "rising", "falling"]
    columns += ["rank correlation"] * bool(table["rank_correlation"].notna().any())
    rows, notes = [], []
    for row in table[~table["output"].isin(_blank(table))].itertuples():
        output, parameter = row.output, shown(row.parameter)
        cells = [output, parameter, row.sign, _range(row.elasticity_min, row.elasticity_max)]
        cells += [_percent(row.share_rising), _percent(row.share_falling)]
        cells += ["" if math.isnan(row.rank_correlation) else f"{row.rank_correlation:z.2f}"]
        rows.append(cells[: len(columns)])
        for verb, pair in (("rises", row.rise), ("falls", row.fall)) if row.rise else ():
            before, after = (pair[end][row.parameter] for end in ("from", "to"))
            held = [f"{shown(k)} = {_label(v)}" for k, v in _held(pair, row.parameter).items()]
            notes.append(
                f"{output} {verb} from {' to '.join(_apart(*pair['values']))} as {parameter} goes "
                f"from {' to '.join(_apart(before, after))}"
                + (f", at {', '.join(held)}." if held else ".")
            )
    return SignTable(columns, rows, notes + caveats(table, dataset))


def caveats(table: pd.DataFrame, dataset: xr.Dataset) -> list[str]:
    """What the table leaves out, and the reasons to doubt it."""
    notes = [*table.attrs.get("caveats", ()), *table.attrs.get("notes", ())]
    if counts := table.attrs.get("not_ok"):
        notes.append(
            f"{in_words(counts, dataset['status'].size)}. Steps to or from them are left out."
        )
    if blank := _blank(table):
        notes.append(f"No two neighbouring points have a value of: {', '.join(blank)}.")
    for output, rows in table.groupby("output", sort=False):
        if output not in blank and (left_out := int(rows["steps_left_out"].sum())):
            whole = left_out + int(rows["steps"].sum())
            notes.append(f"{left_out:,} of {whole:,} steps of {output} lack a value at an end.")
    if ((table["steps"] + table["steps_left_out"]) == 0).any():
        notes.append(
            "Where no two points differ in one parameter alone, no sign can be proven. A rank "
            "correlation shows only a tendency."
        )
    if others := [k for k, v in dataset.data_vars.items() if k != "status" and not is_real(v)]:
        notes.append(f"Not real numbers, so without a sign: {', '.join(map(str, others))}.")
    if table.empty:
        lacking = "numeric parameter that varies" if real_outputs(dataset) else "numeric output"
        notes.append(f"There is no {lacking}.")
    return notes


def _blank(table: pd.DataFrame) -> list[str]:
    """Outputs that lack a value at every step, beside others that do not."""
    totals = table.groupby("output", sort=False)[["steps", "steps_left_out"]].sum()
    is_blank = (totals["steps"] == 0) & (totals["steps_left_out"] > 0)
    return [] if is_blank.all() else list(totals.index[is_blank])


def _held(pair: Pair, parameter: str) -> dict[str, Any]:
    ends = {name: (label, pair["to"][name]) for name, label in pair["from"].items()}
    return {k: a if a == b else f"{a} and {b}" for k, (a, b) in ends.items() if k != parameter}


def _label(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def _apart(first: float, second: float) -> list[str]:
    """With enough digits to differ."""
    candidates = ([f"{first:.{digits}g}", f"{second:.{digits}g}"] for digits in range(6, 18))
    return next((each for each in candidates if each[0] != each[1]), [str(first), str(second)])


def _range(least: float, most: float) -> str:
    ends = dict.fromkeys(f"{each:.3g}" for each in (least, most))
    return "" if math.isnan(least) else " to ".join(ends)


def _percent(share: float) -> str:
    """Neither 0% nor 100% unless it is so."""
    if math.isnan(share):
        return ""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")
