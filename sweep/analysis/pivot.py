"""A table for a paper: some coordinates down the side, and others across the top.

No dimension is held or averaged in silence. One that is not named labels the rows too, and
replicates are averaged with a note.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.conditions import describe_conditions
from sweep.analysis.digits import UNKNOWN, format_numbers
from sweep.analysis.error_estimates import repair_errors
from sweep.analysis.outputs import (
    REPLICATE,
    AnalysisError,
    RealOutput,
    find_error,
    is_real,
    max_over_other_dims,
    output_names,
    real_outputs,
    without_errors,
)
from sweep.analysis.selection import (
    collect_aliases,
    is_numeric,
    join_names,
    look_up,
    plain_label,
    plain_labels,
)
from sweep.analysis.steps import estimate_mean
from sweep.analysis.validation import (
    count_not_ok,
    format_not_ok,
    is_status_changed,
    is_stochastic,
    prepare_results,
)
from sweep.contract import Status
from sweep.design.design import Array
from sweep.names import Names
from sweep.spec.figures import OUTPUTS_DIM
from sweep.store import layout
from sweep.store.layout import STATUS
from sweep.tables import Number, Table, format_cell

_OUTPUT = "output"  # Stands for the outputs, among the names of rows and columns.
_MAX_CELLS = 10**5
_DEFAULT_DIGITS, _MAX_DIGITS = 6, 17

_Codes = tuple[int, ...]  # A row or a column: the place of its label for each key.


def pivot_table(
    dataset: xr.Dataset,
    rows: Sequence[str],
    cols: Sequence[str],
    outputs: Sequence[str],
    digits: int | None = None,
) -> Table:
    """Of these outputs; by default, of all that run along the rows and columns, and no further."""
    digits = _DEFAULT_DIGITS if digits is None else digits
    if not isinstance(digits, int) or not 1 <= digits <= _MAX_DIGITS:
        raise AnalysisError(
            f"digits must be a whole number from 1 to {_MAX_DIGITS}, not {digits!r}."
        )
    dataset, notes = prepare_results(dataset)
    # None stands for the outputs, since a coordinate may have any name.
    down, across = _resolve_keys(dataset, rows), _resolve_keys(dataset, cols)
    if twice := [key for key in down + across if (down + across).count(key) > 1]:
        raise AnalysisError(f'"{twice[0] or _OUTPUT}" is given twice. Keep it in rows or in cols.')
    named = [key for key in down + across if key is not None]
    names, left_out = _choose_outputs(dataset, named, outputs)
    real = [name for name in names if is_real(dataset[name])]
    dataset, error_caveats = repair_errors(dataset, real, is_status_changed(notes))
    sizes = {dim: size for name in names for dim, size in dataset[name].sizes.items()}
    replicates = 1 if REPLICATE in named else sizes.pop(REPLICATE, 1)
    if not 0 < (count := sum(dataset[name].size for name in names) // replicates) <= _MAX_CELLS:
        raise AnalysisError(
            f"That table would have {count:,} cells. Choose some with --sel and --output, or use "
            "`sweep export`."
        )
    down = [*_unnamed_dims(dataset, named, sizes), *down]
    if None not in down + across and (len(names) > 1 or not across):
        (down if across else across).insert(0, None)
    side, top = ([_Key(dataset, key, names) for key in each] for each in (down, across))
    cells: dict[tuple[_Codes, _Codes], Any] = {}
    for name in names:
        own = {dim: size for dim, size in dataset[name].sizes.items() if dim in sizes}
        is_present = dataset.variables[STATUS].notnull()
        is_present = is_present.any([dim for dim in is_present.dims if dim not in own])
        places = zip(_locate(side, name, own), _locate(top, name, own), strict=True)
        found = zip(places, _read_cells(dataset, name, own, digits), strict=True)
        cells.update(itertools.compress(found, _flatten(is_present, own)))
    row_codes, column_codes = (sorted({place[i] for place in cells}) for i in range(2))
    if len(row_codes) * len(column_codes) > 10 * _MAX_CELLS:
        raise AnalysisError("Those rows and cols form no grid. Put both names in the rows.")
    body = [
        [*map(_Key.label, side, row), *(cells.get((row, column)) for column in column_codes)]
        for row in row_codes
    ]
    notes = [*_describe_cells(dataset, names, replicates > 1, body), *left_out, *notes]
    notes += [caveat.replace("a sign or a turn", "a digit") for caveat in error_caveats]
    table = None
    for symbols in (True, False):
        headings = [key.title(symbols) for key in side]
        headings += [_join_headings(top, column, symbols) for column in column_codes]
        subject = _describe_subject(dataset, [] if None in down + across else names, symbols)
        table = Table(headings, body, subject + notes, len(side), in_symbols=table)
    assert table
    return table


class _Key:
    """What labels the rows or the columns: a coordinate, a dimension, or for None the outputs."""

    def __init__(self, dataset: xr.Dataset, name: str | None, outputs: list[str]) -> None:
        self._name, self._labels = name, list[Any](outputs)
        if name is not None:
            self._coordinate = labels = dataset[name]
            # The values of an axis keep the order of the spec. Other numbers ascend.
            is_sorted = is_numeric(labels) and name not in dataset.dims
            codes, _ = pd.factorize(labels.values.ravel(), is_sorted, use_na_sentinel=False)
            self._codes = xr.Variable(labels.dims, codes.reshape(labels.shape))
            firsts = np.unique(codes, return_index=True)[1]
            self._labels = plain_labels(labels.values.ravel()[firsts])
        self._needs_all_digits = len({*map(format_cell, self._labels)}) < len(self._labels)

    def codes(self, output: str, sizes: dict[Hashable, int]) -> list[int]:
        """For each value of the output. They are -1 if it does not run along this key."""
        if self._name is not None and set(self._codes.dims) <= sizes.keys():
            return _flatten(self._codes, sizes).tolist()
        return [-1 if self._name else self._labels.index(output)] * math.prod(sizes.values())

    def label(self, code: int) -> Any:
        return None if code < 0 else self._labels[code]

    def title(self, symbols: bool) -> str:
        return _display(self._coordinate, symbols) if self._name else _OUTPUT

    def heading(self, code: int, symbols: bool) -> str:
        label = self._labels[code]
        if not self._name:
            return label
        return f"{self.title(symbols)} = {label if self._needs_all_digits else format_cell(label)}"


def _locate(keys: list[_Key], output: str, sizes: dict[Hashable, int]) -> list[_Codes]:
    """The row, or the column, of each of the output's values."""
    codes = zip(*(key.codes(output, sizes) for key in keys), strict=True)
    return list(codes) if keys else [()] * math.prod(sizes.values())


def _join_headings(keys: list[_Key], codes: _Codes, symbols: bool) -> str:
    pairs = zip(keys, codes, strict=True)
    return ", ".join(key.heading(code, symbols) for key, code in pairs if code >= 0) or "value"


def _resolve_keys(dataset: xr.Dataset, written: Sequence[str]) -> list[str | None]:
    known = {**{dim: dataset[dim] for dim in dataset.dims}, **dataset.coords}
    names = Names({_OUTPUT: [OUTPUTS_DIM], **collect_aliases(known)})
    listed = [w for each in written for w in ([each] if names.find(each) else each.split(","))]
    found = [look_up(names, each.strip(), "coordinate", AnalysisError) for each in listed]
    return [name if name in known else None for name in found]


def _choose_outputs(
    dataset: xr.Dataset, keys: list[str], written: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Their names, and a note on any that are left out."""
    wanted = {dim for key in keys for dim in dataset[key].dims}
    if written:
        known = Names(collect_aliases({k: dataset.variables[k] for k in output_names(dataset)}))
        names = list(dict.fromkeys(look_up(known, w, "output", AnalysisError) for w in written))
        if lacking := wanted.difference(*(dataset[name].dims for name in names)):
            raise AnalysisError(f'{join_names(names)} has no dimension "{min(map(str, lacking))}".')
        return names, []
    real = real_outputs(dataset)
    names = [
        name
        for name in without_errors(output_names(dataset))
        if name in real or not is_real(dataset[name])
        if dataset[name].size and layout.LENGTH_OF not in dataset[name].attrs
    ]
    along = [name for name in names if wanted <= set(dataset[name].dims)]
    if dataset.sizes.get(REPLICATE, 1) > 1 and REPLICATE not in keys:  # Text has no mean.
        along = [name for name in along if name in real] or along
    if not along:
        raise AnalysisError(f"No output runs along {join_names(keys) or 'the design'}.")
    allowed = wanted | {*dataset[STATUS].dims} | {d for d, n in dataset.sizes.items() if n == 1}
    chosen = [name for name in along if set(dataset[name].dims) <= allowed] or along
    others = join_names(name for name in names if name not in chosen)
    return chosen, [f"Left out, unless named as outputs: {others}."] if others else []


def _unnamed_dims(dataset: xr.Dataset, keys: list[str], sizes: dict[Hashable, int]) -> list[str]:
    """The dimensions that must label the rows too, for each cell to hold one value."""
    spanned = {dim: n for dim, n in sizes.items() if any(dim in dataset[k].dims for k in keys)}
    labels = pd.DataFrame({key: _flatten(dataset[key].variable, spanned) for key in keys})
    told_apart = set(keys) if labels.duplicated().any() else spanned.keys()
    return [str(dim) for dim, size in sizes.items() if size > 1 and dim not in told_apart]


def _read_cells(
    dataset: xr.Dataset, name: str, sizes: dict[Hashable, int], digits: int
) -> list[Any]:
    """The text of each value over `sizes`, or None where it has none."""
    output, error = dataset.variables[name], find_error(dataset, name)
    if output.sizes.get(REPLICATE) == 1:  # One replicate is its own mean.
        sizes = {**sizes, REPLICATE: 1}
    is_averaged = output.size > math.prod(sizes.values())
    if is_real(dataset[name]) and (output.dtype.kind == "f" or error or is_averaged):
        points = RealOutput(dataset, name).read_points({})
        dims = [*(dim for dim in output.dims if dim != REPLICATE)]
        arrays = (
            estimate_mean(points, 1) if REPLICATE not in sizes else (points.values, points.errors)
        )
        dims += [REPLICATE] * (REPLICATE in sizes)
        values, errors = (_flatten(xr.Variable(dims, each), sizes) for each in arrays)
        return format_numbers(values, errors, digits)
    is_ok = (dataset.variables[STATUS] == Status.ok.value).set_dims(output.sizes)
    if is_averaged:
        raise AnalysisError(
            f'"{name}" is not a real number, so it has no mean. Choose others with --output, '
            f"or add {REPLICATE} to the rows."
        )
    values, is_ok_flat = _flatten(output, sizes), _flatten(is_ok, sizes)
    cells: list[Any] = plain_labels(values)
    if values.dtype.kind == "c":
        bound = (
            dataset.variables[e] if (e := find_error(dataset, name, True)) else xr.Variable((), 0.0)
        )
        errors = _flatten(max_over_other_dims(abs(bound), sizes), sizes)
        parts = zip(
            *(format_numbers(p, errors, digits) for p in (values.real, values.imag)), strict=True
        )
        cells = [a and b and f"{a} + {b}i".replace("+ -", "- ") for a, b in parts]
    elif values.dtype.kind in "iu":
        cells = list(map(Number, cells))
    return [
        cell if ok and cell == cell else None for cell, ok in zip(cells, is_ok_flat, strict=True)
    ]


def _flatten(variable: xr.Variable, sizes: dict[Hashable, int]) -> Array:
    return variable.to_base_variable().set_dims(sizes).values.ravel()


def _display(variable: xr.DataArray, symbols: bool) -> str:
    return str(variable.attrs.get("symbol", variable.name) if symbols else variable.name)


def _describe_subject(dataset: xr.Dataset, outputs: list[str], symbols: bool) -> list[str]:
    """The output, if no heading names it, and the values that were selected."""
    held = [
        f"{_display(each, symbols)} = {format_cell(plain_label(each.values.ravel()[0]))}"
        for each in dataset.coords.values()
        if each.size == 1 and layout.FORMULA not in each.attrs
        if {layout.ROLE, layout.AXIS_KIND} & each.attrs.keys() or each.ndim
    ]
    subject = ""
    for name in outputs:
        units = dataset[name].attrs.get("units")
        subject = f"Each cell is {name}" + f", in {units}" * bool(units)
    at = f"{', at' if subject else 'At'} {', '.join(held)}" if held else ""
    return [f"{subject}{at}."] * bool(subject or at) + describe_conditions(dataset)


def _describe_cells(
    dataset: xr.Dataset, names: list[str], is_averaged: bool, body: list[list[Any]]
) -> list[str]:
    """What the digits rest on, and why a cell may have none."""
    notes, counts = [], count_not_ok(dataset)
    floats = [name for name in names if dataset[name].dtype.kind in "fc"]
    unstated = [name for name in floats if not find_error(dataset, name, allow_complex=True)]
    if is_averaged:
        those = "those that are ok of " if counts else ""
        notes.append(
            f"Means of {those}{dataset.sizes[REPLICATE]:,} replicates, with the digits that are "
            "right at 99% confidence."
        )
    elif unstated and is_stochastic(dataset):
        notes.append(
            f"The solver draws random numbers, so digits of {join_names(unstated)} may be noise."
        )
    elif len(unstated) < len(floats):
        notes.append("By its stated error, each number is right to one unit of its last digit.")
        notes += [f"No error is stated for {join_names(unstated)}."] * bool(unstated)
    if any(UNKNOWN in row for row in body):
        notes.append(f"{UNKNOWN} is a number whose error leaves no digit right.")
    if counts:
        notes.append(f"{format_not_ok(counts, dataset[STATUS].size)}.")
    return notes
