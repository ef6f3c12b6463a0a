"""Checks that the tables of several layers share: of formulas, and of parameters to vary.

Each problem is the end of a sentence, whose subject is the place in the spec.
"""

import sys
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from sweep.contract import Parameter, error_subject
from sweep.design.design import unwrap_scalar
from sweep.expressions import CONSTANTS, Expression
from sweep.layers.interface import SpecView
from sweep.loading.description import Description
from sweep.names import Names


def find_outputs(formula: Expression, spec: SpecView, inner: Description) -> list[str]:
    """The names in a formula that must be outputs, since they are nothing else."""
    constants = CONSTANTS.keys() - inner.declaration.outputs.keys()
    return sorted(formula.names - spec.given_names() - constants)


def may_read_outputs(formula: Expression, spec: SpecView, inner: Description) -> bool:
    """If the solver declares no outputs, even a formula's `e` may be one."""
    is_unclear = not spec.solver.declaration.outputs and formula.names & CONSTANTS.keys()
    return bool(is_unclear or find_outputs(formula, spec, inner))


def check_names(
    formula: Expression, spec: SpecView, inner: Description, others: Collection[str] = ()
) -> Iterator[str]:
    """The names in a formula that stand for nothing. `others` are outputs too."""
    declared = inner.declaration.outputs
    known = Names(
        {name: each.symbol.split() for name, each in declared.items()}
        | dict.fromkeys(others, ())
        | {name: inner.aliases(name) for name in sorted(spec.given_names())}
    )
    for name in find_outputs(formula, spec, inner):
        is_known = {name, error_subject(name)} & {*declared, *others}
        if name in inner.defaults:
            yield f'uses "{name}", which has no value here. Give it a number under [fixed].'
        elif is_known or not spec.solver.declaration.outputs:
            continue
        elif spec.all_given_known or known.closest(name):
            yield f'uses "{name}", which is no output or parameter. {known.hint(name)}'


def check_single_values(formula: Expression, spec: SpecView, inner: Description) -> Iterator[str]:
    """The names in a formula that have several values at a point."""
    for name in sorted(formula.names):
        for dim in (name,) if name in spec.states else output_dims(name, inner):
            if len(spec.states.get(dim, ())) > 1:
                yield (
                    f'uses "{name}", which has {len(spec.states[dim]):,} values at a point. '
                    f"Give {dim} just one under [at]."
                )


def output_dims(name: str, solver: Description) -> tuple[str, ...]:
    """The declared dimensions of an output, or of the one whose error it is."""
    declared = solver.declaration.outputs
    output = declared.get(name) or declared.get(error_subject(name) or name)
    return tuple(output.dims) if output else ()


def relevant_states(
    formulas: Collection[Expression], spec: SpecView, inner: Description
) -> dict[str, list[Any]]:
    """A state may bear on a formula unless it is declared as a dimension of other outputs only."""
    unused = {dim for each in inner.declaration.outputs.values() for dim in each.dims}
    for formula in formulas:
        outputs = find_outputs(formula, spec, inner)
        unused -= formula.names.union(*(output_dims(each, inner) for each in outputs))
    return {name: spec.states[name].tolist() for name in sorted(spec.states.keys() - unused)}


def is_whole(name: str, solver: Description) -> bool:
    """Whether a parameter takes whole numbers only."""
    return solver.declared.get(name, Parameter()).whole or solver.is_annotated_as(name, int)


def is_choice(name: str, solver: Description) -> bool:
    """Whether a parameter is a switch or a word, and so has no range of numbers."""
    is_listed = solver.declared.get(name, Parameter()).choices
    return bool(is_listed) or isinstance(solver.defaults.get(name), str | bool)


def read_ends(written: Any) -> list[Any] | None:
    """The two ends of a range as written, or None unless they are finite numbers."""
    is_listed = isinstance(written, list | tuple) or np.ndim(written) == 1
    ends = [*map(unwrap_scalar, written)] if is_listed else []
    are_finite = (type(end) in (int, float) and abs(end) <= sys.float_info.max for end in ends)
    return ends if len(ends) == 2 and all(are_finite) else None
