"""What a change to a study's layers means for its store.

A new or changed formula of `[derived_outputs]` is computed from the stored outputs, if they hold
all that it reads. A layer that only adds outputs has every point solved again. Any other change
makes a different study.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.contract import Status, error_name, error_subject
from sweep.design.design import Array, Design
from sweep.design.results import Column
from sweep.design.study import is_requested
from sweep.errors import SpecError
from sweep.expressions import CONSTANTS, Expression, ExpressionError
from sweep.layers import LayerRecords, describe_layer_changes, restore_layers
from sweep.layers.derived_outputs import DerivedOutputs
from sweep.layers.propagation import chain_of, given_operands, is_default_dim, names_read
from sweep.names import Names
from sweep.store.arrays import Variable
from sweep.store.filesystem import Disk
from sweep.store.record import StudyRecord, is_opaque
from sweep.store.store import Store

_KEY = DerivedOutputs.key


@dataclass(frozen=True)
class LayerChanges:
    """How the layers of a study differ from those of a store."""

    conflicts: list[str] = field(default_factory=list)
    needs_solving: bool = False
    outdated: frozenset[str] = frozenset()  # Formulas that are new, changed or gone.
    inputs: frozenset[str] = frozenset()  # The design's names that stored results depend on.

    def replaces(self, output: str) -> bool:
        """Whether this output is computed anew, or dropped, with no loss."""
        return (error_subject(output) or output) in self.outdated


def compare_layers(store: Store, new: StudyRecord, design: Design) -> LayerChanges:
    """Raises `SpecError` for a formula that the stored results show to be wrong."""
    old, before, after = store.record, _chains(store.record), _chains(new)
    outdated = _outdated(old, new)
    stored = {layer.key: layer for layer in restore_layers(old.layers)}
    others = [layer for layer in restore_layers(new.layers) if layer.key != _KEY]
    grown = {
        layer.key
        for layer in others
        if new.layers[layer.key] != old.layers.get(layer.key)
        and layer.only_adds_to(stored.get(layer.key))
    }
    conflicts = [*describe_layer_changes(*(_without(r.layers, {_KEY, *grown}) for r in (old, new)))]
    needs_solving = bool(grown)
    if outdated and store.counts()[Status.ok]:
        known = {*design.names, *new.states, *(name for each in others for name in each.varied)}
        if not conflicts and not needs_solving:
            _check_against_results(store, new, outdated, known)
        for name in sorted(outdated):
            is_read = any(layer.reads(name) for layer in others)
            # Results are given up only if the same formula could bring them back.
            is_lost = name in store.outputs and not _can_compute(
                store, before.get(name, {}), design
            )
            if name in before and (is_read or is_lost):
                conflicts.append(_describe_change(name, before[name], after.get(name)))
            elif name in after and (is_read or is_requested(name, new.outputs)):
                needs_solving |= is_read or not _can_compute(store, after[name], design)
    kept = {name for each in after.keys() - outdated for name in names_read(after[each])}
    inputs = kept.intersection(design.names).union(*(layer.inputs for layer in others))
    return LayerChanges(conflicts, needs_solving, frozenset(outdated), frozenset(inputs))


def outdated_outputs(old: StudyRecord, new: StudyRecord) -> set[str]:
    """The outputs of a store of `old` that can't be copied to one of `new`."""
    return {each for name in _outdated(old, new) for each in (name, error_name(name))}


def compute_derived_outputs(store: Store, old: StudyRecord, design: Design, disk: Disk) -> None:
    """Writes the formulas that `old` lacked, at each ok point of a store that is being built."""
    record = store.record
    wanted = [name for name in _chains(record) if is_requested(name, record.outputs)]
    if not (names := [name for name in wanted if name in _outdated(old, record)]):
        return
    layer = DerivedOutputs.from_record(record.layers[_KEY])
    for name in names:
        try:
            _write_formula(store, layer, name, design, disk)
        except ExpressionError as error:
            raise SpecError(f"[{_KEY}] {name}: {error} The store is as it was.") from None


def _write_formula(
    store: Store, layer: DerivedOutputs, name: str, design: Design, disk: Disk
) -> None:
    read = names_read(chain_of(name, layer.formulas))
    sources = {k: v for k, v in store.outputs.items() if {k, error_subject(k)} & read}
    states = {k: _to_array(values) for k, values in store.record.states.items()}

    def compute(points: Array) -> dict[str, Column]:
        outputs = {
            each: Column(variable.take(points), variable.own_dims)
            for each, variable in sources.items()
        }
        return layer.compute(
            name, given_operands(read, design, states, points), outputs, len(points)
        )

    variables: dict[str, Variable] = {}
    for chunk, codes in store.statuses():
        is_ok = codes == Status.ok.value
        points = np.arange(len(codes)) + store.status.chunk_grid.span(chunk).start
        if not variables and is_ok.any():
            variables = {k: _define(store, k, v) for k, v in compute(points[is_ok][:1]).items()}
            if (error := error_name(name)) in store.outputs:  # Declared, though text has none.
                variables.setdefault(error, store.outputs[error])
        for output, variable in variables.items():
            for each, part in store.chunks_with_results(variable, chunk, codes).items():
                values = variable.blank(len(points[part]))
                if column := compute(points[part][is_ok[part]]).get(output):
                    values[is_ok[part]] = column.data
                variable.write(each, values, disk)
    store.outputs |= variables
    if not store.provisional & sources.keys():
        store.provisional -= variables.keys()
    else:
        store.provisional |= variables.keys()


def _define(store: Store, name: str, column: Column) -> Variable:
    store.folders.assign(name)
    own = dict(zip(column.dims, column.shape, strict=True))
    variable = store.define_variable(name, own, column.data.dtype)
    return variable.with_array(attributes=dict(column.attributes))


def _to_array(values: list[Any]) -> Array:
    return np.array(values, dtype=object if isinstance(values[0], str) else None)


def _chains(record: StudyRecord) -> dict[str, dict[str, Expression]]:
    """By name, each formula with those that go into it."""
    if _KEY not in record.layers:
        return {}
    formulas = DerivedOutputs.from_record(record.layers[_KEY]).formulas
    return {name: chain_of(name, formulas) for name in formulas}


def _outdated(old: StudyRecord, new: StudyRecord) -> set[str]:
    before, after = _chains(old), _chains(new)
    return {name for name in {*before, *after} if before.get(name) != after.get(name)}


def _without(layers: LayerRecords, keys: set[str]) -> LayerRecords:
    return {key: record for key, record in layers.items() if key not in keys}


def _can_compute(store: Store, chain: Mapping[str, Expression], design: Design) -> bool:
    """Whether a store has all that the formulas read, with no padding or labels of its own."""
    record = store.record
    for name in names_read(chain):
        if name in store.outputs:
            for dim in store.outputs[name].own_dims:
                if dim in store.length_names or (is_default_dim(dim) and dim in store.coordinates):
                    return False
        elif name in design.names:
            fixed = (record.fixed.get(each) for each in design.inputs([name]))
            if any(map(is_opaque, fixed)):
                return False
        elif name not in record.fixed and name not in store.coordinates and name not in CONSTANTS:
            return False
    return True


def _check_against_results(
    store: Store, new: StudyRecord, outdated: set[str], known: set[str]
) -> None:
    """A store of whatever its solver returned shows which outputs there are."""
    if store.record.outputs is not None or store.record.fingerprint != new.fingerprint:
        return
    if problems := [*_find_problems(store, _chains(new), outdated, known)]:
        raise SpecError(*problems)


def _find_problems(
    store: Store,
    chains: Mapping[str, Mapping[str, Expression]],
    outdated: set[str],
    known: set[str],
) -> Iterator[str]:
    returned = store.outputs.keys() - _chains(store.record).keys()
    names = Names.from_list([*store.outputs, *sorted(known)])
    for name in sorted(outdated & chains.keys()):
        if name in returned:
            yield f'[{_KEY}] has "{name}", which the solver returns already. Rename it.'
        for each in sorted(chains[name][name].names - {*chains, *returned, *known, *CONSTANTS}):
            yield (
                f'[{_KEY}] {name} uses "{each}", which is no parameter, and no output in '
                f"{store.path}. {names.hint(each)}"
            )


def _describe_change(
    name: str, before: Mapping[str, Expression], after: Mapping[str, Expression] | None
) -> str:
    if after is None:
        return f"[{_KEY}] {name} is gone"
    if before[name] == after[name]:
        return f"[{_KEY}] {name} uses a formula that has changed"
    return f'[{_KEY}] {name} was "{before[name].text}" and is now "{after[name].text}"'
