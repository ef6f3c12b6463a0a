"""Outputs that are kept at a value that a layer has found, with errors that cover that value's."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from sweep.contract import Output, error_name, error_subject
from sweep.design.design import Array, to_point_array
from sweep.design.results import Column, ResultGroup
from sweep.expressions import parse
from sweep.layers.interface import columns_at
from sweep.loading.description import Description


def describe_found(
    inner: Description, found: Mapping[str, Output], kept: Iterable[str], varied: Collection[str]
) -> Description:
    """The solver that gives what is `found`, and whose `kept` outputs each have an error."""
    others = {k: v for k, v in inner.declaration.outputs.items() if k not in found}
    for name in [each for each in kept if each in others]:
        if np.dtype((own := others[name]).dtype).kind != "U" and error_subject(name) is None:
            error = Output(
                f"error of {name}", units=own.units, dims=own.dims, optional=own.optional
            )
            others.setdefault(error_name(name), error)
    # A requirement that involves an unknown is tested in each trial instead.
    requires = {
        text: reason
        for text, reason in inner.declaration.requires.items()
        if parse(text).names.isdisjoint(varied)
    }
    declaration = replace(inner.declaration, outputs={**found, **others}, requires=requires)
    return replace(inner, declaration=declaration)


def widen_for_each(found: ResultGroup, ends: Iterable[list[ResultGroup]]) -> ResultGroup:
    """`found`, with errors that add up how far it moves with each of several parameters.

    For each parameter, `ends` has the results at the ends of its error, where there are any.
    """
    own, points = widen_errors(found, found, found.columns), to_point_array(found.points)
    totals = {k: v.data.copy() for k, v in own.columns.items() if error_subject(k) in own.columns}
    totals = {name: data for name, data in totals.items() if data.dtype.kind == "f"}
    for groups in ends:
        widest = {name: own.columns[name].data.copy() for name in totals}
        for group in groups:
            shared = group.part(np.isin(to_point_array(group.points), points))
            if len(shared.points):
                at = np.searchsorted(points, to_point_array(shared.points))
                wider = widen_errors(own, shared, found.columns).columns
                for name, data in widest.items():
                    data[at] = np.maximum(data[at], wider[name].data)
        for name, data in widest.items():
            with np.errstate(invalid="ignore"):
                totals[name] += np.where(data == (base := own.columns[name].data), 0, data - base)
    columns = {name: replace(own.columns[name], data=data) for name, data in totals.items()}
    return ResultGroup(found.points, {**own.columns, **columns})


def widen_errors(found: ResultGroup, at_end: ResultGroup, names: Collection[str]) -> ResultGroup:
    """`found` at the points of `at_end`, with errors that reach the values there."""
    columns = columns_at(found, to_point_array(at_end.points))
    for name in names:
        column = columns.get(name)
        if column is None or column.data.dtype == object or error_subject(name) is not None:
            continue
        units = {key: text for key, text in column.attributes.items() if key == "units"}
        zero = replace(column, data=np.zeros(column.data.shape), attributes=units)
        error = columns.get(error_name(name), zero)
        if error.data.dtype.kind != "f":
            continue
        data, other = column.data, _comparable(at_end.columns.get(name), column.data, np.nan)
        with np.errstate(all="ignore"):
            gap = np.where(data == other, 0, np.abs(data * 1.0 - other)).astype(float)
        if at_end.columns.get(name, column).attributes.get("units") != units.get("units"):
            gap = np.full(gap.shape, np.nan)
        if gap.shape != error.data.shape:  # One error stands for a whole array.
            gap = gap.reshape(len(gap), -1).max(axis=1, initial=0)
            gap = gap.reshape(-1, *[1] * (error.data.ndim - 1))
        error_at_end = _comparable(at_end.columns.get(error_name(name)), error.data, 0)
        wider = np.maximum(error.data, gap + error_at_end).astype(error.data.dtype)
        columns[error_name(name)] = replace(error, data=wider)
    return ResultGroup(at_end.points, columns)


def _comparable(column: Column | None, like: Array, fill: float) -> Array:
    """The column's data if it is numbers of the shape of `like`, and else `fill` throughout."""
    if column is None or column.data.shape != like.shape or column.data.dtype == object:
        return np.full(like.shape, fill)
    return column.data
