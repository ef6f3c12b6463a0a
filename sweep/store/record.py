"""What a store's record says of its study: enough to tell whether another one means the same.

The field names of `StudyRecord` are keys in the store, and so are part of its format.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from sweep.design.design import SCALARS, Axis, Design
from sweep.design.objects import ObjectLabels
from sweep.design.study import Study
from sweep.expressions.values import from_literal, to_literal
from sweep.layers import flatten_layers, nest_layers, record_layers, recorded_layer_inputs
from sweep.loading import released
from sweep.loading.inputs import InputKind
from sweep.loading.live_objects import digest_value, is_file_backed

_OPAQUE = "digest of an object"  # The one key of what stands for a value that JSON can't hold.
_LABELS_PER_BLOCK = 4096


@dataclass(frozen=True)
class StudyRecord:
    """A study in JSON's types alone, so that it equals its stored copy."""

    solver: str
    fingerprint: dict[str, str]
    axes: list[dict[str, Any]]  # Name, kind, and a digest by column; the values are coordinates.
    fixed: dict[str, Any]
    derived: dict[str, str]
    where: str | None
    arguments: list[str]
    numerics: list[str]
    states: dict[str, list[Any]]
    outputs: list[str] | None
    randomness: dict[str, Any] | None  # None if the solver takes no `rng`.
    layers: dict[str, dict[str, Any]] = field(default_factory=dict)  # Each is stored as a key.
    continue_along: str | None = None  # The order is that of its labels.
    # The kind and text of each value in `fixed` that is a digest, and can yet be written down.
    literals: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    # As version 0.1.0 would have made it, so that its stores can be compared without the solver.
    released_fingerprint: dict[str, str] = field(default_factory=dict, kw_only=True)

    @classmethod
    def from_study(cls, study: Study) -> "StudyRecord":
        """What a store of this study would record."""
        design, solver = study.design, study.solver
        is_declared = solver.declaration.outputs and (study.outputs is None or not study.layers)
        named = study.declared_outputs if is_declared else study.outputs
        randomness = {"seed": study.seed, "common_random": study.common_random}
        known = study.context.digests  # A cache, which this fills.
        known |= {k: record_value(v) for k, v in design.fixed.items() if k not in known}
        objects = {k: to_literal(v) for k, v in design.fixed.items() if not _is_json(v)}
        return cls(
            solver=solver.name,
            fingerprint=dict(solver.fingerprint),
            axes=[_record_axis(axis) for axis in design.axes],
            fixed={name: known[name] for name in design.fixed},
            derived={name: formula.text for name, formula in design.derived.items()},
            where=design.where.text if design.where else None,
            arguments=sorted(study.arguments),
            numerics=sorted(study.numerics),
            states={name: values.tolist() for name, values in study.states.items()},
            outputs=None if named is None else sorted(named),
            randomness=randomness if solver.takes_rng else None,
            layers=record_layers(study),
            continue_along=design.dims[-1] if design.continued else None,
            literals={name: list(literal) for name, literal in objects.items() if literal},
            released_fingerprint=dict(solver.released_fingerprint),
        )

    @classmethod
    def from_json(cls, text: str) -> "StudyRecord":
        """The inverse of `to_json`."""
        return cls(**nest_layers(json.loads(text)))

    def to_json(self) -> str:
        """The text that the store holds."""
        return json.dumps(flatten_layers(dataclasses.asdict(self)))

    def digest(self) -> str:
        """A digest to compare studies by. Unlike `==`, it tells true from 1, and NaN equals NaN."""
        compared = flatten_layers(vars(self))
        del compared["literals"], compared["released_fingerprint"]
        # The order within a fixed dict counts, since a solver may go through it.
        compared["fixed"] = {name: json.dumps(each) for name, each in self.fixed.items()}
        return hashlib.sha256(json.dumps(compared, sort_keys=True).encode()).hexdigest()[:32]

    def with_current_digests(self, study: Study) -> "StudyRecord":
        """Replaces version 0.1.0's digests by this version's, where they match what `study` has."""
        solver, fingerprint, fixed = study.solver, dict(self.fingerprint), dict(self.fixed)
        before, now = solver.released_fingerprint, solver.fingerprint
        unchanged = {part for part in before if before[part] == fingerprint.get(part)}
        if any(before[part] != now.get(part) for part in unchanged):
            fingerprint = {k: v for k, v in fingerprint.items() if k not in unchanged}
            fingerprint |= {k: v for k, v in now.items() if k in unchanged or k not in before}
        for name, stored in self.fixed.items():
            if is_opaque(stored) and released.is_released(digest := stored[_OPAQUE]):
                axes = (axis for axis in study.design.axes if name in axis.objects)
                values = [study.design.fixed.get(name), *(v for a in axes for v in a.values(name))]
                # The digest of an open file differed at every start, so it says nothing.
                same = (
                    v for v in values if is_file_backed(v) or released.digest_value(v) == digest
                )
                fixed[name] = next(map(record_value, same), stored)
        return replace(self, fingerprint=fingerprint, fixed=fixed)

    def with_identities(self, design: Design) -> Design:
        """The store's `design`, with what is known of the values that its labels stand for."""
        axes = []
        for axis, entry in zip(design.axes, self.axes, strict=True):
            objects = {
                name: ObjectLabels(each["kind"], {k: tuple(v) for k, v in each["others"].items()})
                for name, each in entry.get("objects", {}).items()
            }
            axes.append(replace(axis, objects=objects, units=entry.get("units", {})))
        return replace(design, axes=tuple(axes))

    def restore_design(self, design: Design) -> tuple[Design, list[str]]:
        """The store's `design` as the solver got it, and the names whose values are not kept."""
        fixed = self.fixed | {name: from_literal(*each) for name, each in self.literals.items()}
        lost = [name for name, value in fixed.items() if is_opaque(value)]
        axes = []
        for axis in self.with_identities(design).axes:
            objects = {k: v.restored(axis.columns[k]) for k, v in axis.objects.items()}
            lost += [name for name, each in objects.items() if each.values is None]
            axes.append(replace(axis, objects=objects))
        design = replace(design, axes=tuple(axes), fixed=fixed)
        given = design.inputs([*self.arguments, *recorded_layer_inputs(self.layers)])
        return design, [name for name in lost if name in given]


@dataclass(frozen=True)
class Dependency:
    """A file, listing, environment variable or seed that the solver was seen to use."""

    kind: str
    name: str
    state: str  # A digest of it as it was then, or a special state such as `ABSENT`.
    # Its paths from the "working", "solver" or "store" folder, any of which may move.
    relative_paths: tuple[tuple[str, str], ...] = ()
    # Its state in the process that started the run, if a worker or a job saw another.
    at_launch: str = ""


@dataclass(frozen=True)
class Dependencies:
    """All that a store's results depend on, besides the study."""

    observed: tuple[Dependency, ...] = ()
    declared: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # Digests, by pattern.
    store_folder: str = ""  # Where the store was at its last run.

    @classmethod
    def from_json(cls, state: Mapping[str, Any]) -> "Dependencies":
        """Reads them from the record's attributes. Version 0.1.0 kept only `late_code`."""
        found = state.get("dependencies", {})
        observed = [
            Dependency(InputKind.code, path, digest, (("store", relative),))
            for path, relative, digest in state["late_code"]
        ]
        for kind, name, digest, paths, at_launch in found.get("observed", ()):
            observed.append(Dependency(kind, name, digest, tuple(paths.items()), at_launch))
        return cls(tuple(observed), found.get("declared", {}), found.get("store_folder", ""))

    def to_json(self) -> dict[str, Any]:
        """Their part of the record's attributes."""
        rows = [
            [e.kind, e.name, e.state, dict(e.relative_paths), e.at_launch] for e in self.observed
        ]
        found = {"observed": rows, "declared": self.declared, "store_folder": self.store_folder}
        return {"late_code": [], "dependencies": found}


def _record_axis(axis: Axis) -> dict[str, Any]:
    """An axis of plain values has just the first three keys."""
    columns = {name: _column_digest(each) for name, each in axis.columns.items()}
    objects = {
        name: {"kind": each.kind, "others": {k: list(v) for k, v in each.others.items()}}
        for name, each in axis.objects.items()
    }
    more = {"objects": objects, "units": dict(axis.units)}
    entry = {"name": axis.name, "kind": axis.kind, "columns": columns}
    return entry | {key: each for key, each in more.items() if each}


def _column_digest(column: Any) -> str:
    if column.dtype != object:
        return released.digest_value(column)
    # Stores hold the digest of `repr((json.dumps(labels),))`. It is fed in blocks, to save memory.
    digest = hashlib.sha256(b"('[")
    for start in range(0, len(column), _LABELS_PER_BLOCK):
        listed = json.dumps(column[start : start + _LABELS_PER_BLOCK].tolist())
        digest.update((", " * bool(start) + repr(listed)[2:-2]).encode())
    digest.update(b"]',)")
    return digest.hexdigest()[:16]


def record_value(value: Any) -> Any:
    """A fixed value itself if JSON can hold it, and else its digest."""
    return value if _is_json(value) else {_OPAQUE: digest_value(value)}


def is_opaque(value: Any) -> bool:
    """Whether a recorded value is only a digest."""
    return isinstance(value, Mapping) and _OPAQUE in value


def _is_json(value: Any) -> bool:
    if type(value) is dict:
        return all(type(key) is str and _is_json(item) for key, item in value.items())
    if type(value) is list:
        return len(value) <= 10_000 and all(map(_is_json, value))
    return value is None or type(value) in SCALARS
