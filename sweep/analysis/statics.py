"""Comparative statics: which way each output moves with each parameter, all else equal.

`effects` weighs the evidence for each row, and `sign_table` puts the result into words.
"""

from collections.abc import Callable, Iterable

import pandas as pd
import xarray as xr

from sweep.analysis.effects import Effect
from sweep.analysis.error_estimates import repair_errors
from sweep.analysis.outputs import RealOutput, find_real_output, real_outputs
from sweep.analysis.parameters import (
    SweptParameter,
    find_parameter,
    parameter_caveats,
    swept_parameters,
    swept_ranges,
)
from sweep.analysis.selection import coordinate_names, join_names
from sweep.analysis.stored_derivatives import find_derivatives, is_derivative
from sweep.analysis.validation import count_not_ok, noise_caveats, read_caveats, repair_status

_COLUMNS = (
    *("output", "parameter", "sign", "elasticity_min", "elasticity_max"),
    *("share_rising", "share_falling", "rise", "fall", "rank_correlation"),
    *("steps", "steps_left_out", "points_not_ok", "derivatives", "points", "box"),
    *("searched", "points_searched", "rule", "rule_sign", "rule_coverage", "rule_purity"),
)
_BIASED = (
    "The replicates that failed could account for some changes of {}, so those steps are not "
    "counted. Find out why they fail, or use common_random = true."
)
_ROUNDED = "Some changes of {} look like rounding, as of float32, and are not counted."

# Adds to the effects what it finds between the stored points. Returns caveats, and notes.
Searcher = Callable[[list[Effect]], tuple[list[str], list[str]]]


def statics(
    dataset: xr.Dataset,
    outputs: Iterable[str] | None,
    parameters: Iterable[str] | None,
    search: Searcher | None = None,
) -> pd.DataFrame:
    """A row for each of these outputs and parameters; by default, for all.

    Its `attrs` hold `caveats`, which deserve a warning, and `notes`, which only explain.
    """
    names = [find_real_output(dataset, name) for name in outputs or ()] or _default_outputs(dataset)
    dataset, caveats = repair_status(dataset)
    stored, derivative_caveats = find_derivatives(dataset, names, bool(caveats))
    dataset, error_caveats = repair_errors(dataset, names, bool(caveats))
    caveats += read_caveats(dataset) + error_caveats + derivative_caveats
    ys = [RealOutput(dataset, name) for name in names]
    xs = _choose_parameters(dataset, parameters, {name for _, name in stored})
    not_ok, ranges = count_not_ok(dataset), swept_ranges(dataset)
    effects = [
        Effect(y, x, RealOutput(dataset, name) if name else None, ranges)
        for y in ys
        for x in xs
        if (name := stored.get((y.name, x.name))) or x.dim in y.sizes
    ]
    search_caveats, notes = search(effects) if search else ([], [])
    rows = [each.to_row() | {"points_not_ok": sum(not_ok.values())} for each in effects]
    signed = {each.output.name: each.output for each in effects if each.tally.significant.total()}
    caveats += noise_caveats(signed.values()) + search_caveats
    caveats += parameter_caveats(dataset, [x for x in xs if x.dim is not None])
    if biased := [each.name for each in effects if each.tally.biased]:
        caveats.append(_BIASED.format(join_names(biased)))
    if rounded := [each.name for each in effects if each.has_rounding]:
        notes.append(_ROUNDED.format(join_names(rounded)))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs = {"not_ok": not_ok, "caveats": caveats, "notes": notes}
    return table


def _default_outputs(dataset: xr.Dataset) -> list[str]:
    """A stored derivative is evidence on its output, and has rows of its own only if named."""
    names = real_outputs(dataset)
    return [name for name in names if not is_derivative(dataset.variables[name])] or names


def _choose_parameters(
    dataset: xr.Dataset, written: Iterable[str] | None, differentiated: set[str]
) -> list[SweptParameter]:
    """One that has a stored derivative need not vary."""
    if listed := list(written or ()):
        found = zip(listed, map(coordinate_names(dataset).find, listed), strict=True)
        return [
            SweptParameter(dataset, name)
            if name in differentiated
            else find_parameter(dataset, each)
            for each, name in found
        ]
    swept = swept_parameters(dataset)
    others = differentiated - {each.name for each in swept}
    return swept + [SweptParameter(dataset, str(name)) for name in dataset.coords if name in others]
