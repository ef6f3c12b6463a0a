"""Layers: solvers wrapped around a solver, each switched on by a table of the spec.

A solver with its layers is again a solver, so the rest of the engine knows of no layer by name.
To add one, write a module with a `Layer` and its `TableReader` (see `interface`), and list it in
`LAYERS`. Solver processes import these modules, so they may use neither pydantic nor `sweep.spec`.
"""

import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sweep.design.study import Study
from sweep.layers.interface import Layer

# By the name of its table, from the innermost to the outermost. Each is imported on first use.
LAYERS = {
    "derived_outputs": "sweep.layers.derived_outputs:DerivedOutputs",
    "derivatives": "sweep.layers.derivatives:Derivatives",
    "locate": "sweep.layers.locate:Locate",
    "optimize": "sweep.layers.optimize.layer:Optimize",
}

# A store's record has these keys even without the layer. No other may join them: the digest of
# every existing record would change.
_ALWAYS_RECORDED = ("locate",)

LayerRecords = dict[str, dict[str, Any]]  # What `Layer.to_record` gives, by the layer's key.


def load_layer(key: str) -> type[Layer]:
    """The class of the layer whose table is `[key]`."""
    return pkgutil.resolve_name(LAYERS[key])


def apply_layer(study: Study, layer: Layer) -> Study:
    """`study`, with `layer` wrapped around its solver and around any layers that it has."""
    return replace(
        study,
        solver=layer.describe(study.solver, study.outputs),
        outputs=layer.select_outputs(study.outputs),
        layers=(*study.layers, layer),
        inner_solvers=(*study.inner_solvers, study.solver),
    )


def record_layers(study: Study) -> LayerRecords:
    """What a store keeps of the study's layers."""
    return {layer.key: layer.to_record() for layer in study.layers}


def restore_layers(records: LayerRecords) -> list[Layer]:
    """The layers that `record_layers` recorded, innermost first."""
    return [load_layer(key).from_record(records[key]) for key in LAYERS if key in records]


def recorded_layer_inputs(records: LayerRecords) -> list[str]:
    """The design's names that the recorded layers read."""
    return [name for layer in restore_layers(records) for name in layer.inputs]


def describe_layer_changes(old: LayerRecords, new: LayerRecords) -> Iterator[str]:
    """A phrase for each difference between a store's layers and a study's."""
    for key in LAYERS:
        if key in old and key in new:
            yield from load_layer(key).describe_changes(old[key], new[key])
        elif key in old or key in new:
            yield f"[{key}] is {'new' if key in new else 'gone'}"


def flatten_layers(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a store's record as they are stored: `layers` becomes a key for each layer."""
    stored: dict[str, Any] = {}
    for name, value in fields.items():
        stored |= dict.fromkeys(_ALWAYS_RECORDED) | value if name == "layers" else {name: value}
    return stored


def nest_layers(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flatten_layers`."""
    layers = {key: stored[key] for key in LAYERS if stored.get(key) is not None}
    return {key: value for key, value in stored.items() if key not in LAYERS} | {"layers": layers}
