"""A design, tested against what its solver declares about its parameters.

Limits and `requires` say at which points the model is defined; `used_if` says which parameters
have any effect.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sweep.contract import Conditional, Declaration, Parameter
from sweep.design.design import Array, Design, stratified_points
from sweep.design.study import Study
from sweep.expressions import CONSTANTS, ExpressionError, parse
from sweep.expressions.functions import COMPARISONS
from sweep.expressions.values import holds_objects

_SIGNS = {"above": ">", "at_least": ">=", "below": "<", "at_most": "<="}
_MAX_POINTS_TESTED = 2**20  # Against a `used_if`. Larger designs are sampled.


class Domain:
    """The points at which a solver's model is defined: its parameters' limits, and `requires`."""

    def __init__(self, declaration: Declaration) -> None:
        self._parameters = {**declaration.parameters, **declaration.numerics}
        self.requirements = [
            (f"needs {text}: {reason}" if reason else f"needs {text}", parse(text))
            for text, reason in declaration.requires.items()
        ]

    def conditions(self, values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        """Each condition as text, with whether the points that have these values meet it."""
        for name, parameter in self._parameters.items():
            yield from evaluate_limits(name, parameter, values.get(name))
        for reason, condition in self.requirements:
            yield reason, condition.evaluate(values)


def is_numeric(parameter: Parameter) -> bool:
    """Whether the declaration implies that the parameter is a number."""
    return parameter.whole or bool(_bounds(parameter))


def format_limits(parameter: Parameter) -> str:
    """The choices or limits as text, such as "whole, >= 1". Empty if there are none."""
    if parameter.choices:
        return ", ".join(map(str, parameter.choices))
    parts = ["whole"] if parameter.whole else []
    for sign, bound in _bounds(parameter).items():
        parts.append(f"{sign} {bound:.12g}" if math.isfinite(bound) else f"or {bound}")
    return ", ".join(parts) if any(not part.startswith("or") for part in parts) else ""


def evaluate_limits(name: str, parameter: Parameter, value: Any) -> Iterator[tuple[str, Any]]:
    """Each limit as text, with whether `value` (a number or an array) meets it."""
    if not is_numeric(parameter) or value is None:
        return
    if holds_objects(value):  # None is exempt on an axis, as it is when fixed.
        unset = np.array([each is None for each in value], bool)
        numbers = np.where(unset, 0, value).astype(float)
        for reason, met in evaluate_limits(name, parameter, numbers):
            yield reason, met | unset
        return
    value = np.asarray(value, dtype=float)
    finite = np.isfinite(value)
    for end, bound in ((math.inf, parameter.at_most), (-math.inf, parameter.at_least)):
        if bound == end:
            finite = finite | (value == end)
    yield f"{name} must be a finite number", finite
    for sign, bound in _bounds(parameter).items():
        yield f"{name} must be {sign} {bound:.12g}", COMPARISONS[sign](value, bound)
    if parameter.whole:
        yield f"{name} must be a whole number", np.floor(value) == value


def find_interior(parameter: Parameter) -> tuple[float, float]:
    """Two ends, strictly between which every float meets the parameter's limits."""
    if parameter.whole or parameter.choices:
        return 0.0, 0.0
    lows = (each for each in (parameter.above, parameter.at_least) if each is not None)
    highs = (each for each in (parameter.below, parameter.at_most) if each is not None)
    return max(lows, default=-math.inf), min(highs, default=math.inf)


def filter_solvable(study: Study, points: Array) -> Array:
    """The points that pass `where` and lie in the solver's domain."""
    values = study.design.values(points)
    solvable = study.design.included(values, len(points)).copy()
    for _, met in Domain(study.solver.declaration).conditions(values):
        if not np.all(met):
            solvable &= np.asarray(met, dtype=bool)
    return points[solvable]


def probe_design(study: Study, candidates: int) -> tuple[Array, float]:
    """The solvable points among some from all over the design, and their share of those.

    The last point is always a candidate.
    """
    design = study.design
    points = np.union1d(stratified_points(design.size, candidates), [design.size - 1])
    solvable = filter_solvable(study, points)
    return solvable, len(solvable) / len(points)


def probe_lines(study: Study, max_points: int) -> Array:
    """Solvable points, in continuation order, on lines from all over the design."""
    length = study.design.line_length
    lines = stratified_points(study.design.size // length, max(1, max_points // length))
    points = np.add.outer(lines * length, np.arange(length)).ravel()
    return filter_solvable(study, points)[:max_points]


def describe_unused_parameters(study: Study) -> list[str]:
    """A warning for each parameter that is varied, or moved from its default, to no effect."""
    solver, design = study.solver, study.design
    varied = {name for layer in study.layers for name in layer.varied}
    states, found = {state: state in study.states for state in solver.declaration.states}, []
    for name, parameter in conditional_parameters(solver.declaration).items():
        default = solver.defaults.get(name)
        if name in design.varying | varied or (
            name in solver.declaration.parameters and design.fixed.get(name, default) != default
        ):
            names = parse(parameter.used_if).names & design.names - varied
            axes = {axis.name: axis for each in names for axis in design.varying_along(each)}
            part = Design(tuple(axes.values()), design.fixed, design.derived)
            values = part.values(stratified_points(part.size, _MAX_POINTS_TESTED), names)
            found += describe_no_effect(name, parameter, values | states)
    return found


def conditional_parameters(declaration: Declaration) -> dict[str, Conditional]:
    """The parameters and numerics keys that other settings can switch off."""
    declared = {**declaration.parameters, **declaration.numerics}
    return {name: each for name, each in declared.items() if isinstance(each, Conditional)}


def describe_no_effect(name: str, parameter: Conditional, values: Mapping[str, Any]) -> list[str]:
    """A warning if `values` never meet the parameter's `used_if`; none if some are missing."""
    condition = parse(parameter.used_if)
    try:
        if condition.names - values.keys() - CONSTANTS.keys() or np.any(condition.evaluate(values)):
            return []
    except ExpressionError:
        return []
    return [f"{name} has no effect here: the solver uses it only {parameter.used}."]


def _bounds(parameter: Parameter) -> dict[str, float]:
    bounds = {sign: getattr(parameter, key) for key, sign in _SIGNS.items()}
    return {sign: bound for sign, bound in bounds.items() if bound is not None}
