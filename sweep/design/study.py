"""A study: a design, and all else that decides what its points mean."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from sweep.contract import error_subject
from sweep.design.design import Array, Design
from sweep.design.sources import Source
from sweep.design.workdirs import Workdirs
from sweep.loading.description import PREVIOUS, Description
from sweep.loading.inputs import RunContext


@dataclass(frozen=True)
class Study:
    """A checked spec. It is sent to every solver process, and recorded in the store."""

    solver: Description  # With its layers, if it has any: as the rest of the engine sees it.
    design: Design
    arguments: frozenset[str]  # The design's names that the solver gets.
    numerics: frozenset[str]  # Those of them that a batch solver gets as plain values.
    states: Mapping[str, Array]
    outputs: tuple[str, ...] | None  # None: whatever the solver returns.
    seed: int = 0
    common_random: bool = False
    # By path, the files that a submitted job imports in place of those on disk.
    kept_code: Mapping[str, bytes] = field(default_factory=dict, kw_only=True)
    context: RunContext = field(default_factory=RunContext, kw_only=True)
    built_from: tuple[Source, ...] = field(default=(), kw_only=True)
    workdirs: Workdirs | None = field(default=None, kw_only=True)  # If the solver takes one.
    layers: tuple[Any, ...] = ()  # Each a `sweep.layers.interface.Layer`, innermost first.
    inner_solvers: tuple[Description, ...] = ()  # For each layer, the solver that it wraps.
    # The rest are set only in the study of a layer's trials.
    outer_design: Design | None = None  # The user's design, whose labels seed random streams.
    wanted_if_returned: frozenset[str] = frozenset()  # The names in a formula of the outputs.
    required: frozenset[str] = frozenset()  # Those of them that can only be outputs.
    unseeded: frozenset[str] = frozenset()  # Arguments that leave the random stream as it is.
    # For those of them that the user's design has too, the column with the point's own value.
    seeded_as: Mapping[str, str] = field(default_factory=dict)

    @property
    def inputs(self) -> set[str]:
        """The design's names on which results depend."""
        return self.design.inputs(self.arguments.union(*(layer.inputs for layer in self.layers)))

    @property
    def takes_previous(self) -> bool:
        """Whether the solver is given the outputs of the previous point on its line."""
        return self.design.continued and PREVIOUS in self.solver.defaults

    @property
    def declared_outputs(self) -> list[str]:
        """The wanted outputs that are known before any point is solved."""
        return [name for name in self.solver.declaration.outputs if self.wants(name)]

    @property
    def promised_outputs(self) -> list[str]:
        """The declared outputs that a store has from the start: optional ones only if listed."""
        declared, are_listed = self.solver.declaration.outputs, self.outputs is not None
        return [name for name in self.declared_outputs if are_listed or not declared[name].optional]

    def wants(self, name: str) -> bool:
        """Whether an output of this name is kept when the solver returns it."""
        return is_requested(name, self.outputs) or name in self.wanted_if_returned

    @property
    def stored_states(self) -> dict[str, Array]:
        """The states that are dimensions of the store: not those of unwanted outputs alone."""
        declared = self.solver.declaration.outputs
        if self.outputs is None or not declared:
            return dict(self.states)
        used = {dim for name in self.declared_outputs for dim in declared[name].dims}
        unused = {dim for output in declared.values() for dim in output.dims} - used
        return {name: values for name, values in self.states.items() if name not in unused}


def is_requested(name: str, outputs: Collection[str] | None) -> bool:
    """Whether `outputs` asks for `name`. None asks for all, and an output brings its error."""
    return outputs is None or name in outputs or error_subject(name) in outputs
