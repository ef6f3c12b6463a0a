"""Creating a store for a study, and copying into it the results of the store that it extends.

All of this happens in a folder that no reader knows yet, so the order of writes does not matter.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sweep.contract import Output, Parameter, Status
from sweep.design.design import SCALARS, Array, Design
from sweep.design.study import Study
from sweep.errors import SpecError
from sweep.expressions import ExpressionError
from sweep.expressions.values import as_builtin
from sweep.store import arrays, layout
from sweep.store.arrays import CHUNK_POINTS, TEXT, Variable, ZarrArray, default_fill
from sweep.store.causes import CauseTable
from sweep.store.filesystem import Disk, Location
from sweep.store.journal import Journal
from sweep.store.layer_changes import compute_derived_outputs, outdated_outputs
from sweep.store.matching import Matching
from sweep.store.metadata import publish
from sweep.store.record import Dependencies, StudyRecord
from sweep.store.schema import stored_dtype
from sweep.store.store import Store

CHUNKS_PER_SHARD = 8  # Several each, so that shards get similar amounts of work.
_STATUS_ATTRIBUTES = {
    "long_name": "what became of the point",
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name for status in Status),
}


def create_store(
    path: Location,
    study: Study,
    attributes: dict[str, Any],
    durable: bool,
    shards: int = 1,
    folders: Mapping[str, str] | None = None,
    dependencies: Dependencies | None = None,
) -> Store:
    """Writes a store in which every point is pending. The names in `folders` keep their folder."""
    design = study.design
    sizes = dict(zip(design.dims, design.shape, strict=True))
    share = design.size // (CHUNKS_PER_SHARD * shards) if shards > 1 else CHUNK_POINTS
    max_points = max(min(share, CHUNK_POINTS), design.line_length)  # A line has one writer.
    status = Variable.define(path / layout.STATUS, sizes, {}, np.dtype(np.int8), max_points)
    status = status.with_array(attributes=_STATUS_ATTRIBUTES)
    record, dependencies = StudyRecord.from_study(study), dependencies or Dependencies()
    store = Store(path, record, attributes, status, os.urandom(8).hex(), shards, dependencies)
    store.folders = layout.FolderNames(folders or {})
    disk = store.disk(durable)
    write_coordinates(store, study, disk)
    for name in study.promised_outputs:
        declared = study.solver.declaration.outputs[name]
        if set(declared.dims) <= study.states.keys():
            own = {dim: len(study.states[dim]) for dim in declared.dims}
            # An output that is also a parameter keeps that parameter's aliases.
            inherited = _declared_attributes(study.solver.declared.get(name))
            variable = store.define_variable(name, own, stored_dtype(declared.dtype))
            store.outputs[name] = as_declared(variable, declared, inherited)
    store.provisional = set(store.outputs)
    if design.continued:
        store.returned = store.define_variable(layout.RETURNED, {}, TEXT)
    CauseTable(store, {}).save(disk)
    publish(store, disk)
    return store


def copy_results(old: Store, new: Store, matching: Matching, disk: Disk) -> None:
    """Copies each point of `old` to its place in `new`, which was just created.

    Formulas of `[derived_outputs]` that are new or have changed are computed from those results.
    """

    def define_like(name: str, variable: Variable) -> Variable:
        array, own = variable.array, dict(zip(variable.own_dims, variable.own_shape, strict=True))
        copy = new.define_variable(name, own, array.dtype)
        return copy.with_array(fill=array.fill, attributes=array.attributes)

    old.check_chunks()
    outdated = outdated_outputs(old.record, new.record)
    kept = {name: each for name, each in old.outputs.items() if name not in outdated}
    new.outputs |= {name: define_like(name, each) for name, each in kept.items()}
    new.lengths = {name: define_like(name, each) for name, each in old.lengths.items()}
    own_dims = {dim for variable in kept.values() for dim in variable.own_dims}
    for dim, labels in old.coordinates.items():
        if dim in own_dims and dim not in new.coordinates:
            new.coordinates[dim] = replace(labels, path=new.array_path(dim))
            new.coordinates[dim].write_whole(labels.read_whole(), disk)
    new.schema = old.schema
    new.provisional = (new.provisional - kept.keys()) | (old.provisional - outdated)
    copied = {name: each for name, each in new.results.items() if name not in outdated}
    design, old_results = matching.design, old.results
    filtered_by = design.where.names if design.where else ()
    old_journal, journal = Journal(old), Journal(new)
    for chunk in range(len(new.status.chunk_grid)):
        span = new.status.chunk_grid.span(chunk)
        sources = matching.stored_points(span)
        journal.copy_from(old_journal, span, sources, disk)
        codes = old.status.take(sources)
        # `where` may have changed, and is cheap to apply again.
        included = design.included(design.values(span, filtered_by), len(span))
        codes[(codes == Status.skipped.value) | ~included] = Status.pending.value
        if design.continued:  # If pending, they would have the rest of their lines solved again.
            codes[~included] = Status.skipped.value
        if not codes.any():
            continue
        new.status.write(chunk, codes, disk)
        has_causes = (codes > Status.skipped.value).any()
        new.cause.write(chunk, old.cause.take(sources) if has_causes else new.cause.blank(), disk)
        sources[codes != Status.ok.value] = -1
        for name, variable in copied.items():
            for each, part in new.chunks_with_results(variable, chunk, codes).items():
                variable.write(each, old_results[name].take(sources[part]), disk)
    compute_derived_outputs(new, old.record, design, disk)
    CauseTable(new, CauseTable(old).entries).save(disk)
    publish(new, disk)


def write_coordinates(store: Store, study: Study, disk: Disk) -> None:
    """Writes every coordinate that the spec gives. Raises `SpecError` if a formula fails."""
    for name, dims, values, extra in _spec_coordinates(study):
        attributes = _declared_attributes(study.solver.declared.get(name)) | extra
        array, encoded = define_coordinate(store, name, dims, values, attributes)
        array.write_whole(encoded, disk)
        store.coordinates[name] = array
    for name in study.design.derived:
        try:
            store.coordinates[name] = _write_derived(store, study, name, disk)
        except ExpressionError as error:
            raise SpecError(f"[derived] {name}: {error}") from None


def as_declared(output: Variable, declared: Output | None, others: Mapping[str, Any]) -> Variable:
    """The output with the fill value and attributes that it declares, and these `others`."""
    fill = declared.fill if declared and output.array.dtype.kind in "biu" else output.array.fill
    attributes = arrays.escape_units({**others, **_declared_attributes(declared)})
    return output.with_array(fill=fill, attributes=attributes)


def define_coordinate(
    store: Store, name: str, dims: tuple[str, ...], values: Array, attributes: Mapping[str, Any]
) -> tuple[ZarrArray, Array]:
    """A coordinate's array, not yet written, and its values as they are stored."""
    if encoding := arrays.TIME_ENCODINGS.get(values.dtype.kind):
        values, attributes = arrays.json_labels(values), {**attributes, **encoding}
    else:
        attributes = arrays.escape_units(attributes)
    chunks = tuple(max(1, min(size, CHUNK_POINTS)) for size in values.shape)
    path, fill = store.array_path(name), default_fill(values.dtype)
    return ZarrArray(path, dims, values.shape, chunks, values.dtype, fill, attributes), values


def _spec_coordinates(study: Study) -> Iterator[tuple[str, tuple[str, ...], Array, dict[str, str]]]:
    """The name, dimensions, values and attributes of each axis column, state and fixed scalar."""
    for axis in study.design.axes:
        for name, values in axis.columns.items():
            attributes = {layout.AXIS_KIND: axis.kind} if name == axis.name else {}
            attributes |= axis.attributes(name)
            yield name, (axis.name,), values, attributes | {layout.ROLE: _role(study, name)}
    for name, values in study.stored_states.items():
        yield name, (name,), values, {layout.AXIS_KIND: "at"}
    for name, given in study.design.fixed.items():
        if isinstance(value := as_builtin(given), str):
            yield name, (), np.array(value, TEXT), {}
        elif isinstance(value, (*SCALARS, complex)) and np.array(value).dtype != object:
            yield name, (), np.array(value), {}


def _role(study: Study, name: str) -> str:
    return "argument" if name in study.arguments else "input" if name in study.inputs else "label"


def _write_derived(store: Store, study: Study, name: str, disk: Disk) -> ZarrArray:
    """Writes a derived value over just the dimensions that it varies along, a chunk at a time."""
    design = study.design
    part = Design(design.varying_along(name), design.fixed, design.derived)

    def evaluate(points: range) -> Array:
        values = np.broadcast_to(part.values(points, [name])[name], len(points))
        return values.astype(TEXT) if values.dtype.kind == "U" else values

    dtype = evaluate(range(1)).dtype
    attributes = arrays.escape_units(_declared_attributes(study.solver.declared.get(name)))
    attributes |= {layout.FORMULA: design.derived[name].text, layout.ROLE: _role(study, name)}
    path, sizes = store.array_path(name), dict(zip(part.dims, part.shape, strict=True))
    variable = Variable.define(path, sizes, {}, dtype, CHUNK_POINTS)
    for chunk in range(len(variable.chunk_grid)):
        values = evaluate(variable.chunk_grid.span(chunk))
        if values.dtype != dtype:
            raise ExpressionError(f"it is {dtype} at some points and {values.dtype} at others.")
        variable.write(chunk, values, disk)
    return replace(variable.array, attributes=attributes)


def _declared_attributes(declared: Parameter | Output | None) -> dict[str, Any]:
    if declared is None:
        return {}
    attributes = {
        "long_name": declared.description,
        "symbol": declared.symbol,
        "units": declared.units,
        "aliases": " ".join(declared.aliases) if isinstance(declared, Parameter) else "",
    }
    return {key: text for key, text in attributes.items() if text}
