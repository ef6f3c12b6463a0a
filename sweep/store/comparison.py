"""How a study differs from the one in a store, and whether the stored results still serve."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sweep.contract import Status
from sweep.design.design import Array, Axis, Design
from sweep.design.study import Study, is_requested
from sweep.design.units import same_units
from sweep.store.arrays import CHUNK_POINTS, TEXT, ZarrArray, unescape_units
from sweep.store.layer_changes import LayerChanges, compare_layers
from sweep.store.matching import Matching, match_designs, snap_to_stored_labels
from sweep.store.provenance import DependencyChecker, describe_changed_sources, recorded_seed
from sweep.store.record import StudyRecord
from sweep.store.store import Store


@dataclass(frozen=True)
class Comparison:
    """The differences between a study and a store, each as a phrase for the user."""

    study: Study  # With the store's labels for those within rounding of them.
    changed_code: list[str]  # Or changed inputs: the user may know that results are the same.
    conflicts: list[str]  # Changes that would mix or drop results.
    matching: Matching | None = None  # None if only the code can differ.
    asks_for_more: bool = False  # Outputs or states that the stored points lack.
    layers: LayerChanges = field(default_factory=LayerChanges)


def compare_study(store: Store, study: Study) -> Comparison:
    """Compares a study with the store's record, and with its outputs' names and units."""
    comparison = _compare_records(store, study)
    layers = comparison.layers
    conflicts = [*comparison.conflicts, *_output_unit_changes(store, study)]
    conflicts += describe_changed_sources(store, study) if conflicts else []
    # A store of whatever the solver returned lacks those that it returns only now.
    named = {n for n in (*study.promised_outputs, *(study.outputs or ())) if not layers.replaces(n)}
    lacks = store.record.outputs is None and not named <= store.outputs.keys()
    lacks = lacks and comparison.matching is not None and store.counts()[Status.ok] > 0
    return replace(comparison, conflicts=conflicts, asks_for_more=comparison.asks_for_more or lacks)


def _compare_records(store: Store, study: Study) -> Comparison:
    old, new = store.record.with_current_digests(study), StudyRecord.from_study(study)
    known, seed = store.dependencies, {"seed": study.seed, "common_random": study.common_random}
    code = [*_code_changes(old, new), *DependencyChecker(store.path, study).changes(known)]
    if not old.randomness and (changes := _changes(recorded_seed(known), seed)):
        why = ", and the solver draws random numbers"
        return Comparison(study, code, [each + why for each in changes])
    if _is_same_but_for_code(old, new):
        return Comparison(study, code, [])
    along = ({"continue_along": _quote(r.continue_along, "not set")} for r in (old, new))
    layers = compare_layers(store, new, study.design)
    if changes := [*layers.conflicts, *_changes(*along)]:
        return Comparison(study, code, changes)
    stored = _read_design(store, old, study)
    study = replace(study, design=snap_to_stored_labels(study.design, stored))
    new = StudyRecord.from_study(study)
    if _is_same_but_for_code(old, new):
        return Comparison(study, code, [])
    design = replace(study.design, fixed=new.fixed)
    inputs = study.design.inputs(study.arguments | layers.inputs) | {"replicate"}
    conflicts = _changes(_formulas(old, inputs), _formulas(new, inputs))
    conflicts += _dropped_outputs(store, new, layers)
    if not code:  # An edit may well add or remove a parameter with a default.
        for name in sorted({*old.arguments} ^ {*new.arguments}):
            conflicts.append(f"{name} is {'now' if name in new.arguments else 'no longer'} given")
    conflicts += _changes(old.randomness or {}, new.randomness or {})
    given = inputs - new.derived.keys()
    matching, lost = match_designs(design, stored, given)
    if lost and (converted := _label_to_object_changes(design, stored, inputs)):
        other, still_lost = match_designs(_without_objects(design, converted), stored, given)
        if not still_lost:
            matching, lost = replace(other, design=design), []
            code += converted.values()
    conflicts += [*lost, *_changes(_units(stored, inputs), _units(design, inputs))]
    if old.randomness and new.randomness and not study.common_random and not lost:
        conflicts += random_stream_changes(stored, design, study.arguments)
    if not conflicts:
        conflicts += _where_changes(store, study.design, matching)
    more_states = any(new.states[name] != old.states.get(name) for name in study.stored_states)
    named = [] if old.outputs is None else new.outputs  # None asks for all.
    more_outputs = named is None or not all(
        is_requested(name, old.outputs) or layers.replaces(name) for name in named
    )
    asks_for_more = more_states or more_outputs or layers.needs_solving
    return Comparison(study, code, conflicts, matching, asks_for_more, layers)


def _is_same_but_for_code(old: StudyRecord, new: StudyRecord) -> bool:
    return old.digest() == replace(new, solver=old.solver, fingerprint=old.fingerprint).digest()


def _code_changes(old: StudyRecord, new: StudyRecord) -> Iterator[str]:
    if old.solver != new.solver and old.fingerprint != new.fingerprint:
        yield f"the solver was `{old.solver}` and is now `{new.solver}`"
        return
    for part in sorted(old.fingerprint.keys() | new.fingerprint.keys()):
        if part not in new.fingerprint:
            yield f"the solver no longer uses {part}"
        elif part not in old.fingerprint:
            yield f"the solver now uses {part}"
        elif old.fingerprint[part] != new.fingerprint[part]:
            change = f"the solver's code has changed: {part}"
            if part == "its version":  # That may come with a new release, and no edit.
                was, now = old.fingerprint[part], new.fingerprint[part]
                change = f"the solver's method has changed: its version was {was} and is now {now}"
            yield change


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A phrase for each key that both have, with different values."""
    return [f"{k} was {v} and is now {new[k]}" for k, v in old.items() if new.get(k, v) != v]


def _quote(text: str | None, absent: str) -> str:
    return f'"{text}"' if text else absent


def _formulas(record: StudyRecord, inputs: set[str]) -> dict[str, str]:
    return {f"[derived] {n}": _quote(record.derived.get(n), "not derived") for n in sorted(inputs)}


def _units(design: Design, inputs: set[str]) -> dict[str, str]:
    units = sorted(each for axis in design.axes for each in axis.units.items())
    return {name: f"in {unit}" for name, unit in units if name in inputs}


def _label_to_object_changes(new: Design, old: Design, inputs: set[str]) -> dict[str, str]:
    """Columns whose labels the solver got, and whose values it would now get, such as enums.

    That may or may not change its results, just as an edit to its code may.
    """
    plain = {name for axis in old.axes for name in axis.columns.keys() - axis.objects.keys()}
    changes = {}
    for axis in new.axes:
        for name in sorted(axis.objects.keys() & plain & inputs):
            pairs = zip(axis.columns[name].tolist(), axis.values(name), strict=True)
            for label, value in pairs:
                if type(label) is not type(value):
                    changes[name] = f"the solver got {name} = {label!r}, and now gets {value!r}"
                    break
    return changes


def _without_objects(design: Design, names: Collection[str]) -> Design:
    axes = (
        replace(axis, objects={k: v for k, v in axis.objects.items() if k not in names})
        for axis in design.axes
    )
    return replace(design, axes=tuple(axes))


def _output_unit_changes(store: Store, study: Study) -> Iterator[str]:
    for name, declared in study.solver.declaration.outputs.items():
        if name in store.outputs and declared.units:
            stored = unescape_units(store.outputs[name].array.attributes).get("units")
            if stored and not same_units(stored, declared.units):
                yield f'the output "{name}" was in "{stored}", and is now in "{declared.units}"'


def random_stream_changes(old: Design, new: Design, arguments: Collection[str]) -> Iterator[str]:
    """An object counts towards a point's random stream by its label, and only on an axis."""
    before, now = ({k: v for axis in d.axes for k, v in axis.objects.items()} for d in (old, new))
    for name in sorted(arguments):
        if name in before and name in now:
            labels = {identity: label for label, identity in now[name].others.items()}
            moved = any(labels.get(each, k) != k for k, each in before[name].others.items())
        else:
            fixed = (new if name in before else old).fixed.get(name)
            moved = (name in before or name in now) and isinstance(fixed, list | dict)
        if moved:
            yield f"{name} would give the stored points other random streams, by its new labels"


def _dropped_outputs(store: Store, new: StudyRecord, layers: LayerChanges) -> Iterator[str]:
    for name in store.outputs:
        if not is_requested(name, new.outputs) and not layers.replaces(name):
            yield f'the stored output "{name}" is no longer asked for'
    for name, values in store.record.states.items():
        if name in store.coordinates and (lost := set(values) - set(new.states.get(name, ()))):
            yield f"[at] {name} no longer has the stored value {min(lost)!r}"


def _where_changes(store: Store, design: Design, matching: Matching) -> list[str]:
    if design.where is None:
        return []
    for start in range(0, design.size, CHUNK_POINTS):
        points = range(start, min(start + CHUNK_POINTS, design.size))
        included = design.included(design.values(points, design.where.names), len(points))
        codes = store.status.take(matching.stored_points(points)[~included])
        if np.any(codes == Status.ok.value):
            return [f'where = "{design.where.text}" leaves out points that are solved']
    return []


def _read_design(store: Store, record: StudyRecord, study: Study) -> Design:
    """The stored design in little memory: with zeros for columns that no result depends on."""
    given = {name: each for axis in study.design.axes for name, each in axis.columns.items()}
    needed, axes = study.inputs | {"replicate"}, []
    for entry in record.axes:
        columns = {}
        for name in entry["columns"]:
            array = store.coordinates[name]
            if name in needed or entry["kind"] == "grid":
                columns[name] = _read_labels(array, given.get(name, np.empty(0)))
            else:
                columns[name] = np.broadcast_to(0, array.shape)
        axes.append(Axis(entry["name"], entry["kind"], columns))
    return record.with_identities(Design(tuple(axes), record.fixed))


def _read_labels(array: ZarrArray, new: Array) -> Array:
    """The stored labels. They share memory with the `new` ones wherever they can."""
    if new.dtype != TEXT or array.dtype != TEXT:
        labels = array.read_whole()
        is_start = new.dtype == labels.dtype and np.array_equal(labels, new[: len(labels)])
        return new[: len(labels)] if is_start else labels
    labels, ordered = np.empty(array.shape, TEXT), None
    for position in array.positions():
        start = position[0] * array.chunks[0]
        chunk = array.read_existing(position)[: len(labels) - start]
        shared = new[start : start + len(chunk)]
        if not np.array_equal(shared, chunk):
            ordered = np.sort(new) if ordered is None else ordered
            shared = ordered.take(np.searchsorted(ordered, chunk), mode="clip")
        np.copyto(chunk, shared, where=shared == chunk)
        labels[start : start + len(chunk)] = chunk
    return labels
