"""What the driver knows of a solver. It never imports the solver's code itself."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from sweep.contract import Declaration, Output, Parameter, declaration_of
from sweep.errors import SpecError
from sweep.expressions import CONSTANTS, ExpressionError, parse
from sweep.loading.signatures import Hint, hint_of, words_in
from sweep.names import Names

PREVIOUS = "previous"  # The argument that `continue_along` supplies.


class Default(Enum):
    required = "required"
    opaque = "an object"  # It stays in the solver's process.


@dataclass(frozen=True)
class Description:
    name: str
    summary: str
    defaults: Mapping[str, Any]  # By argument that a spec may set, in the signature's order.
    takes_any_name: bool
    takes_rng: bool
    takes_outputs: bool
    declaration: Declaration
    fingerprint: Mapping[str, str]
    annotated_as_numbers: frozenset[str] = frozenset()
    annotated_as_whole: frozenset[str] = frozenset()
    hints: Mapping[str, Hint] = dataclasses.field(default_factory=dict)
    words: frozenset[str] = frozenset()  # Texts that its code looks for.
    is_program: bool = False
    # As the first release made it, where that differs. Its stores are known by this.
    released_fingerprint: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def declared(self) -> dict[str, Parameter]:
        each = self.declaration
        return {**each.parameters, **each.states, **each.numerics}

    def aliases(self, name: str) -> list[str]:
        parameter = self.declared.get(name, Parameter())
        return [alias for alias in (parameter.symbol, *parameter.aliases) if alias]

    @functools.cached_property
    def names(self) -> Names:
        return Names({name: self.aliases(name) for name in self.defaults})

    @functools.cached_property
    def output_names(self) -> Names:
        outputs = self.declaration.outputs
        return Names({name: [each.symbol] if each.symbol else [] for name, each in outputs.items()})

    def at(self, states: Collection[str]) -> "Description":
        """With only these states given. One that has no values is no dimension of any output."""
        absent = self.declaration.states.keys() - states
        outputs = {
            name: dataclasses.replace(each, dims=[dim for dim in each.dims if dim not in absent])
            for name, each in self.declaration.outputs.items()
        }
        declaration = dataclasses.replace(self.declaration, outputs=outputs)
        return dataclasses.replace(self, declaration=declaration)


def name_of(function: Callable[..., Any]) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def describe(function: Callable[..., Any], name: str, fingerprint: dict[str, str]) -> Description:
    try:
        signature = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise SpecError(
            f"`{name}` has no signature to read its parameters from. "
            "Wrap it in a function that names them."
        ) from None
    declaration = declaration_of(function)
    defaults = {
        each.name: _portable(each.default, each.name in declaration.states)
        for each in signature
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    if defaults.get(PREVIOUS) is Default.required:
        defaults[PREVIOUS] = None
    supplied = {"rng", "outputs"} if declaration.outputs else {"rng"}
    description = Description(
        name=name,
        summary=(inspect.getdoc(function) or "") if inspect.isfunction(function) else "",
        defaults={key: value for key, value in defaults.items() if key not in supplied},
        takes_any_name=any(each.kind is each.VAR_KEYWORD for each in signature),
        takes_rng="rng" in defaults,
        takes_outputs="outputs" in supplied & defaults.keys(),
        declaration=dataclasses.replace(declaration, prepare=None),
        fingerprint=fingerprint,
        annotated_as_numbers=_annotated(signature, float) | _annotated(signature, int),
        annotated_as_whole=_annotated(signature, int),
        hints={each.name: hint_of(each) for each in signature},
        words=words_in(function),
    )
    faults = _declaration_faults(description)
    if faults:
        raise SpecError(*(f"the decorator of `{name}` {fault}" for fault in faults))
    return description


def _annotated(signature: Iterable[inspect.Parameter], kind: type) -> frozenset[str]:
    return frozenset(
        each.name
        for each in signature
        if each.annotation is kind
        or (isinstance(each.annotation, str) and each.annotation == kind.__name__)
    )


def _portable(default: Any, is_state: bool) -> Any:
    if default is inspect.Parameter.empty:
        return Default.required
    if isinstance(default, np.bool_ | np.integer | np.floating):
        # NumPy counts a duration among its integers.
        return Default.opaque if default.dtype.kind == "m" else default.item()
    if default is None or type(default) in (bool, int, float, str):
        return default
    return np.asarray(default).tolist() if is_state else Default.opaque


def _declaration_faults(solver: Description) -> list[str]:
    faults = []
    for name, parameter in solver.declared.items():
        if not isinstance(parameter, Parameter):
            return [f'must describe "{name}" with sweep.Parameter(...).']
    for name in solver.declared:
        if name not in solver.defaults and not solver.takes_any_name:
            faults.append(f'declares "{name}", which is no argument. {solver.names.hint(name)}')
    for name, output in solver.declaration.outputs.items():
        if not isinstance(output, Output):
            faults.append(f'must describe the output "{name}" with sweep.Output(...).')
        elif fault := _type_fault(output):
            faults.append(f'gives the output "{name}" {fault}')
    known = {*solver.defaults, *solver.declared, *CONSTANTS} - solver.declaration.states.keys()
    for condition in solver.declaration.requires:
        try:
            for name in parse(condition).names - known:
                faults.append(f'requires "{condition}", but "{name}" is no parameter.')
        except ExpressionError as error:
            faults.append(f'requires "{condition}": {error}')
    return faults


def _type_fault(output: Output) -> str | None:
    if output.dtype is None:
        return None if output.fill is None else "a fill but no dtype."
    try:
        dtype = np.dtype(output.dtype)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "biufcU" or dtype.char in "gG":
        return f"the dtype {output.dtype!r}. Use a number type, bool or str."
    if dtype.kind not in "biu":
        if output.fill in (None, "") or output.fill != output.fill:
            return None
        return "a fill, but floats hold NaN and text is empty where there is no result."
    try:
        fits = output.fill is not None and dtype.type(output.fill) == output.fill
    except (OverflowError, TypeError, ValueError):
        fits = False
    return None if fits else f"the dtype {dtype}, so it needs a fill of that type, such as -1."
