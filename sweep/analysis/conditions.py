"""Selecting points by a condition, such as `regime == 'both'` or `0.1 < sigma < 0.3`.

Each axis is cut down to where it holds. Any other point that fails it is masked: its `status`
becomes NaN, as after xarray's `where`. The dataset keeps the text of such conditions, so that a
table or a search can tell what its points stand for.
"""

import contextlib
import json
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.selection import (
    SelectionError,
    axis_kind,
    collect_aliases,
    is_numeric,
    join_names,
    look_up,
)
from sweep.contract import Status
from sweep.design.design import Array, unwrap_scalar
from sweep.expressions import CONSTANTS, Expression, ExpressionError, parse
from sweep.names import Names
from sweep.store.layout import STATUS

CONDITIONS_ATTRIBUTE = "sweep_conditions"  # JSON: a list of texts.

_RTOL = 1e-12  # As for labels.
_MAX_LISTED, _MAX_VALUES_PROBED = 8, 10**6  # For the message that nothing matches.
_STATUS_NAMES = np.array([*(status.name for status in Status), ""], object)


@dataclass(frozen=True)
class Condition:
    """A formula, and for each name in it, the dataset's variable."""

    text: str
    formula: Expression
    variables: Mapping[str, str]

    @classmethod
    def parse(cls, text: str, variables: Mapping[Any, Any]) -> "Condition":
        """From a formula of `variables`, by name, symbol or alias. Raises `SelectionError`."""
        if not isinstance(text, str):
            raise SelectionError(f'A condition is text, such as "sigma < 0.2", not {text!r}.')
        names, found = Names(collect_aliases(variables)), {}
        with _refusing(text):
            formula = parse(text)
            for written in sorted(formula.names):
                if name := names.find(written):
                    found[written] = name
                elif written not in CONSTANTS:
                    hint = names.hint(written, f"If it is text, put it in quotes: '{written}'.")
                    raise ExpressionError(f'there is no coordinate or output "{written}". {hint}')
        if not found:
            raise SelectionError(f"{text!r} names no coordinate or output. Write NAME=VALUE.")
        return cls(text.strip(), formula, found)

    @classmethod
    def from_choice(cls, name: str, choice: Any, is_text: bool) -> "Condition":
        """That the variable has a value, one of a list, or one in a slice."""
        if isinstance(choice, slice):
            if is_text:
                raise SelectionError(f'"{name}" is not a number, so it has no range. List values.')
            low = _literal(name, -np.inf if choice.start is None else choice.start, is_text)
            high = _literal(name, np.inf if choice.stop is None else choice.stop, is_text)
            low, high = sorted((low, high), key=float)
            parts = [(f"{low} <= ", f" <= {high}")]
        else:
            values = [_literal(name, each, is_text) for each in np.array(choice, object).ravel()]
            parts = [("", f" == {each}") for each in values] or [("", " in []")]
            if not is_text:
                parts = [("isclose(", f", {each}, {_RTOL})") for each in values] or parts
        # The formula has a name of its own, since a variable's need not be an identifier.
        text, formula = (" or ".join(each.join(part) for part in parts) for each in (name, "x"))
        with _refusing(text):
            return cls(text, parse(formula), {"x": name})

    def evaluate(self, dataset: xr.Dataset) -> xr.Variable:
        """Where it holds. An output has no value, and so meets nothing, at a point not ok."""
        names = list(self.variables.values())
        operands = [dataset[name].variable.to_base_variable() for name in names]
        if STATUS in names and not any(each.dtype.kind in "OTU" for each in operands):
            for word in sorted(self.formula.texts):
                look_up(Names.from_list(Status.__members__), word, "status", SelectionError)
        needs_ok = STATUS in dataset and STATUS not in names
        needs_ok &= any(name in dataset.data_vars for name in names)
        is_ok = dataset.variables[STATUS] == Status.ok.value if needs_ok else True
        holds = xr.apply_ufunc(
            self._evaluate_block, is_ok, *operands, dask="parallelized", output_dtypes=[bool]
        )
        return holds.compute()

    def _evaluate_block(self, *arrays: Array) -> Array:
        is_ok, *operands = np.broadcast_arrays(*arrays)
        values = {}
        for (written, name), operand in zip(self.variables.items(), operands, strict=True):
            values[written] = _to_operand(operand[is_ok], name)
        with _refusing(self.text):
            found = np.asarray(self.formula.evaluate(values))
            if found.dtype != bool:
                raise ExpressionError("this is no condition. Compare it, as in `x > 0`.")
        holds = np.zeros(is_ok.shape, bool)
        holds[is_ok] = found
        return holds


def apply_conditions(dataset: xr.Dataset, conditions: list[Condition], hide: bool) -> xr.Dataset:
    """The points that meet them all. Unless told to `hide` the others' values, only `status` does.

    Raises `SelectionError` if there is no such point.
    """
    # A condition on one coordinate just narrows an axis, which may leave less to read.
    for condition in sorted(conditions, key=lambda each: not _is_on_one_axis(each, dataset)):
        holds, is_on_axis = condition.evaluate(dataset), _is_on_one_axis(condition, dataset)
        status = dataset.variables.get(STATUS)
        own = [str(dim) for dim in holds.dims if status is not None and dim not in status.dims]
        if not is_on_axis and (several := [dim for dim in own if holds.sizes[dim] > 1]):
            raise SelectionError(
                f"{condition.text!r} runs along {join_names(several)}, so it has no one answer at "
                f"a point. Select one value of {several[0]} too."
            )
        if not is_on_axis:
            holds = holds.squeeze(own)
            if status is not None and status.dtype.kind == "f":
                holds = (holds & status.notnull()).compute()
        if not holds.any():
            hint = _describe_values(dataset, condition)
            raise SelectionError(f"There is no point with {condition.text}.{hint}")
        kept = {dim: holds.any([d for d in holds.dims if d != dim]).values for dim in holds.dims}
        if not is_on_axis:
            kept = {dim: _fill_gaps(dataset[dim], each) for dim, each in kept.items()}
        indices = {dim: np.flatnonzero(each) for dim, each in kept.items() if not each.all()}
        dataset, holds = dataset.isel(indices), holds.isel(indices)
        if not holds.all():
            dataset = _mask(dataset, holds, hide)
        if not is_on_axis:
            recorded = json.dumps([*recorded_conditions(dataset), condition.text])
            dataset = dataset.assign_attrs({CONDITIONS_ATTRIBUTE: recorded})
    return dataset


def recorded_conditions(dataset: xr.Dataset) -> list[str]:
    """The conditions that chose its points, but for those that only narrowed an axis."""
    with contextlib.suppress(ValueError, TypeError):
        return list(map(str, json.loads(dataset.attrs.get(CONDITIONS_ATTRIBUTE, "[]"))))
    return []


def describe_conditions(dataset: xr.Dataset) -> list[str]:
    """A note that lists the `recorded_conditions`, if there are any."""
    texts = recorded_conditions(dataset)
    return [f"Only the points with {'; '.join(texts)}."] if texts else []


def _is_on_one_axis(condition: Condition, dataset: xr.Dataset) -> bool:
    names = {name for name in condition.variables.values() if dataset[name].ndim}
    return len(names) < 2 and all(
        name not in dataset.data_vars and dataset[name].ndim < 2
        for name in condition.variables.values()
    )


def _fill_gaps(labels: xr.DataArray, kept: Array) -> Array:
    """On an ordered axis, the labels between those kept stay, so that no step spans a gap."""
    if axis_kind(labels) == "zip":
        places = np.arange(len(kept))
    elif axis_kind(labels) == "grid" and is_numeric(labels):
        places = labels.values
    else:
        return kept
    return (places >= places[kept].min()) & (places <= places[kept].max())


def _mask(dataset: xr.Dataset, holds: xr.Variable, hide: bool) -> xr.Dataset:
    masked = {}
    for name, variable in dataset.data_vars.variables.items():
        if hide or name == STATUS or STATUS not in dataset:
            is_text = variable.dtype.kind in "TU"
            masked[name] = (variable.astype(object) if is_text else variable).where(holds)
            masked[name].attrs = variable.attrs
            # Analysis tells by the encoding that a variable is as the solver gave it.
            if "dtype" in variable.encoding:
                kept = {k: v for k, v in variable.encoding.items() if k.startswith("sweep")}
                is_same = masked[name].dtype == variable.dtype
                masked[name].encoding = variable.encoding if is_same else kept
                masked[name].encoding["dtype"] = masked[name].dtype
    return dataset.assign(masked)


def _to_operand(values: Array, name: str) -> Array:
    """As formulas take them: statuses as words, and text or dates as Python strings."""
    if name == STATUS:
        return _STATUS_NAMES[np.where(np.isin(values, list(Status)), values, -1).astype(int)]
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "auto").astype(object)
    if values.dtype.kind in "OTU":
        return np.where(pd.isna(values), "", values.astype(object))
    return values


def _literal(name: str, value: Any, is_text: bool) -> str:
    value = value.name if isinstance(value, Status) else unwrap_scalar(value)
    if is_text:
        return repr(str(value))
    if not isinstance(value, numbers.Real) or value != value:
        raise SelectionError(f'"{name}" is a number, so it can\'t be {value!r}.')
    return repr(int(value) if isinstance(value, numbers.Integral) else float(value))


def _describe_values(dataset: xr.Dataset, condition: Condition) -> str:
    """What the variable holds, if the condition names just one."""
    name, *others = dict.fromkeys(condition.variables.values())
    variable = dataset[name].variable
    if others or variable.size > _MAX_VALUES_PROBED:
        return ""
    values = variable.values
    if name in dataset.data_vars and name != STATUS and STATUS in dataset:
        is_ok = dataset.variables[STATUS] == Status.ok.value
        values = values[is_ok.set_dims(variable.sizes).values]
    distinct = pd.unique(_to_operand(values[~pd.isna(values)], name))
    if len(distinct) > _MAX_LISTED and distinct.dtype.kind in "iuf":
        return f" {name} runs from {distinct.min():.6g} to {distinct.max():.6g}."
    listed = ", ".join(map(str, distinct[:_MAX_LISTED])) + ", .." * (len(distinct) > _MAX_LISTED)
    return f" {name} has {listed or 'no value'}."


@contextlib.contextmanager
def _refusing(text: str) -> Iterator[None]:
    try:
        yield
    except ExpressionError as error:
        raise SelectionError(f"The condition {text!r}: {error}") from None
