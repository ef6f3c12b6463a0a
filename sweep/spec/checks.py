"""Whether the names and values of a spec suit its solver, and what `continue_along` names."""

import contextlib
import re
from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from sweep.contract import Parameter
from sweep.design.design import Array, Design, stratified_points, unwrap_scalar
from sweep.design.domain import evaluate_limits, is_numeric
from sweep.design.units import same_units
from sweep.expressions import CONSTANTS, Expression, ExpressionError, parse
from sweep.expressions.values import find_units, holds_objects, is_number
from sweep.layers import load_layer
from sweep.loading.description import PREVIOUS, Default, Description
from sweep.names import Names, find_name_problem, format_value
from sweep.spec.draft import Dimension, Draft
from sweep.spec.problems import Problem
from sweep.spec.schema import SpecKeys

_KEYWORDS_OF_SEL = ("method", "tolerance", "drop", "indexers")
_TYPO_SIMILARITY = 0.75  # A label this close to an unset parameter is taken for a typo of it.
_MAX_LINE_LENGTH = 2**19  # A continuation line must fit one chunk of `status`.
_POINTS_TESTED = 256  # Formulas are tried at these, so that most mistakes show before a run.


def check_draft(draft: Draft) -> Iterator[str]:
    """A sentence for each problem of a draft whose defaults are filled in."""
    yield from _check_unknown_names(draft)
    yield from _check_misplaced_names(draft)
    yield from _check_reserved_names(draft)
    yield from _check_unset_names(draft)
    yield from _check_values(draft)


def check_fixed_sequences(draft: Draft) -> Iterator[str]:
    """No formula may read a fixed list: it would take the items for those of successive points."""
    readers: dict[str, Set[str]] = {f"[derived] {k}": v.names for k, v in draft.derived.items()}
    readers["where"] = draft.where.names if draft.where else set()
    readers[" or ".join(f"[{key}]" for key in draft.layers)] = draft.used_by_layers
    for condition in map(parse, draft.solver.declaration.requires):
        if not _is_met_by_every_item(condition, draft):
            readers[f'the solver\'s condition "{condition.text}"'] = condition.names
    for place, names in readers.items():
        for name in sorted(names):
            if name in draft.arrays - draft.pinned:
                yield (
                    f'{place} needs one value of "{name}" at each point, but the store has an '
                    "array. Use it only in the solver."
                )
            elif _is_sequence(value := draft.fixed.get(name)):
                yield (
                    f'{place} needs one value of "{name}" at each point, not {format_value(value)}.'
                    " Put it under [grid] to sweep its items, or use it only in the solver."
                )


def try_formulas(design: Design, draft: Draft) -> None:
    """Evaluate [derived] and `where` at some points, and note their problems."""
    problems, points = draft.problems, stratified_points(design.size, _POINTS_TESTED)
    inlined = [k for k, v in draft.places.items() if v == "[derived]" and k not in draft.derived]
    for name in (*inlined, *design.derived):
        with problems.at(f"[derived] {name}"):
            value = design.values(points, [name])[name]
            if is_numeric(draft.solver.declared.get(name, Parameter())):
                for each in value.tolist() if name in design.varying else [value]:
                    if each is not None and not is_number(each):
                        raise Problem(f"must be a number, not {format_value(each)}.")
        if len(problems):
            return  # Those computed from it would repeat its problem.
    if design.where is not None:
        with problems.at("where"):
            values = design.values(points, design.where.names)
            if np.asarray(design.where.evaluate(values)).dtype != bool:
                raise Problem(f'= "{design.where.text}" must be a condition, such as "r > mu".')


def find_continued_dimension(written: str | None, draft: Draft) -> Dimension | None:
    """The dimension that `continue_along` names, itself or by a column. Notes any problem.

    None if there is none, or if `--set` pins it.
    """
    if written is None:
        return None
    problems, subject = draft.problems, f'continue_along = "{written}"'
    if PREVIOUS in draft.places and PREVIOUS in draft.solver.defaults:
        place = draft.places[PREVIOUS]
        problems.add(f'{place} has "{PREVIOUS}", which continue_along supplies. Remove it.')
    if layer := next((key for key in draft.layers if load_layer(key).has_trials), None):
        problems.add(
            f"{subject} can't go with [{layer}], whose trials have no order along the axis and "
            "are not stored. Drop one of the two."
        )
        return None
    by_name = {name: each for each in draft.dimensions for name in (each.name, *each.columns)}
    known = Names({name: draft.solver.aliases(name) for name in (*by_name, *draft.places)})
    name = known.find(written) or draft.solver.names.find(written) or written
    dimension = by_name.get(name)
    if dimension is None:
        hint = Names({each: draft.solver.aliases(each) for each in by_name}).hint(written)
        if name in draft.places or name in draft.solver.defaults:
            place = draft.places.get(name, "the solver's defaults")
            hint = f"It is in {place}. Name an axis of [grid] or [zip], or move it there."
        if draft.all_given_known and name not in draft.pinned:
            problems.add(f"{subject} names no axis. {hint}")
    elif dimension.kind not in ("grid", "zip", "cases"):
        problems.add(f"{subject} names random draws, which have no order. Name an axis of [grid].")
    elif dimension.length > _MAX_LINE_LENGTH:
        problems.add(
            f"{subject} has over {_MAX_LINE_LENGTH:,} values, the most for a line. Use fewer."
        )
    return dimension


def _is_sequence(value: Any) -> bool:
    """A formula reads a list of one item as that item."""
    try:
        return hasattr(type(value), "__len__") and np.shape(value) not in ((), (1,))
    except (TypeError, ValueError):  # It is ragged, or refuses to be an array.
        return True


def _is_met_by_every_item(condition: Expression, draft: Draft) -> bool:
    """Whether it reads only fixed values, and holds for all of their items."""
    is_fixed = condition.names & draft.places.keys() <= draft.fixed.keys()
    with contextlib.suppress(ExpressionError):
        return is_fixed and bool(np.all(condition.evaluate(draft.fixed)))
    return False


def _check_unknown_names(draft: Draft) -> Iterator[str]:
    solver = draft.solver
    if solver.takes_any_name:
        return
    unset = Names({n: solver.aliases(n) for n in solver.defaults if n not in draft.places})
    descriptive = set(draft.derived)
    for dim in draft.dimensions:
        if dim.kind in ("zip", "cases"):
            descriptive |= {n for n, each in dim.columns.items() if each.dtype == object}
            descriptive |= {dim.name}
    # `where` can only drop points, so an axis that nothing else reads would repeat them.
    read = draft.used_by_layers.union(*(each.names for each in draft.derived.values()))
    pinned = "--set" in draft.places.values()
    for name, place in draft.places.items():
        if name in solver.defaults or name in draft.labels or name in read:
            continue
        if name in draft.used and (place != "[grid]" or pinned):
            continue
        if name in descriptive and not unset.closest(name, _TYPO_SIMILARITY):
            continue
        if not draft.all_used_known and not solver.names.closest(name):
            continue
        hint = solver.names.hint(name) if solver.defaults else "It takes no parameters."
        if solver.is_program:
            hint = f"No placeholder uses it. {unset.hint(name, otherwise='')}".strip()
            hint += f" Write {{{name}}} in the command or a template."
        if name == "rng" and solver.takes_rng:
            yield f'{place} has "rng", which the engine supplies. Set `seed` instead.'
            continue
        if name in SpecKeys.key_names():
            hint = "Move it to the top of the file, above the first table."
        elif place.startswith("[cases]"):
            hint += f' If it only describes the cases, add labels = ["{name}"] under [cases].'
        problem = f'{place} has "{name}", which `{solver.name}` does not take. {hint}'
        if draft.problems.is_inherited(problem) and not unset.closest(name):
            problem += f' To leave it out, add drop = ["{name}"] to the spec that extends this one.'
        yield problem


def _check_misplaced_names(draft: Draft) -> Iterator[str]:
    declaration = draft.solver.declaration
    for name, place in draft.places.items():
        if place == draft.unknowns.get(name):
            continue  # Its layer checks it.
        if name in declaration.states and place != "[at]":
            yield f'{place} has "{name}", which is a state. Put it under [at].'
        elif name in declaration.parameters and place in ("[at]", "[numerics]"):
            yield f'{place} has "{name}", which is a parameter. Put it under [fixed] or [grid].'
        elif name in declaration.numerics and place == "[at]":
            yield f'[at] has "{name}", which is no state. Put it under [numerics] or [grid].'
        elif name in draft.labels and name in draft.solver.defaults:
            yield f'[cases] labels has "{name}", which is a parameter. Rename that column.'


def _check_reserved_names(draft: Draft) -> Iterator[str]:
    dims = [dim.name for dim in draft.dimensions]
    for name in (*dims, *draft.states):
        if name in _KEYWORDS_OF_SEL:
            yield (
                f"an axis can't be called \"{name}\": xarray's `sel` would take it for its own "
                f'keyword. Sweep another name, and pass it on with {name} = "THAT_NAME" '
                "under [derived]."
            )
    for dim in draft.dimensions:
        taken = dim.name in draft.places or dim.name in draft.solver.defaults
        if dims.count(dim.name) > 1 or (taken and dim.name not in dim.columns):
            yield f'"{dim.name}" names both a dimension and something else. Rename one.'
    if "replicate" in dims and "replicate" in draft.places:
        yield '"replicate" is the dimension that `replicates` adds. Rename the other one.'
    for name in dict.fromkeys((*draft.places, *dims, *draft.solver.defaults)):
        if reason := find_name_problem(name):
            yield f'the name "{name}" {reason}. Rename it.'
        elif name in draft.solver.declaration.outputs:
            yield f'"{name}" is also an output of `{draft.solver.name}`. Rename it.'


def _check_unset_names(draft: Draft) -> Iterator[str]:
    solver = draft.solver
    given = {*draft.places, *(dim.name for dim in draft.dimensions)}
    for name, default in solver.defaults.items():
        if default is not Default.required or name in given or not draft.all_given_known:
            continue
        if solver.is_program:
            braces = "{{" + name + "}}"
            fix = f"Give it under [fixed] or [grid]; for the braces themselves, write {braces}."
            hint = Names.from_list(sorted(given - solver.defaults.keys())).hint(name, otherwise=fix)
            if name == "seed":
                hint = "For a seed of each point's own, write {rng}."
            yield f'the placeholder {{{name}}} has no value: the spec gives no "{name}". {hint}'
        else:
            place = "[at]" if name in solver.declaration.states else "[fixed] or [grid]"
            yield f'`{solver.name}` needs "{name}", which has no default. Give it under {place}.'
    known = Names({name: solver.aliases(name) for name in (*sorted(given), *solver.defaults)})
    formulas = {f"[derived] {name}": each for name, each in draft.derived.items()}
    for place, formula in {**formulas, "where": draft.where}.items():
        for name in sorted(formula.names if formula else ()):
            if name in draft.states or name in solver.declaration.states:
                yield f'{place} uses "{name}", a state, which has no one value at a point.'
            elif name in given or name in solver.defaults or name in CONSTANTS:
                continue
            elif draft.all_given_known or known.closest(name):
                yield f'{place} uses "{name}", which has no value. {known.hint(name)}'


def _check_values(draft: Draft) -> Iterator[str]:
    solver = draft.solver
    columns = {name: each for dim in draft.dimensions for name, each in dim.columns.items()}
    columns |= draft.states
    for name, given in (draft.fixed | columns).items():
        is_column = name in columns
        values = _values_to_check(given, name, solver) if is_column else [given]
        subject = f"{draft.places.get(name, 'the default')} {name}"
        texts = (x for x in values if type(x) is str and _is_meant_as_number(solver, name, x))
        has_lists = is_column and any(isinstance(x, list | tuple) for x in values)
        if (text := next(texts, None)) is not None:
            if name in draft.places:
                yield f"{subject} must be a number, not {format_value(text)}."
        elif has_lists and solver.is_annotated_as(name, int, float):
            yield f"{subject} has a list where a number belongs. Remove the inner brackets."
        elif name in solver.declared and (fault := _check_limits(name, solver, values, is_column)):
            yield f"{subject} {fault}"
    for dim in draft.dimensions:
        for name, units in dim.units.items():
            declared = solver.declared.get(name, Parameter()).units
            is_other = declared and not same_units(declared, units)
            if is_other and not holds_objects(dim.columns.get(name)):
                yield (
                    f"{draft.places[name]} {name} is in {units}, but `{solver.name}` takes it "
                    f"in {declared}. Convert it, and give the plain numbers."
                )


def _values_to_check(column: Array, name: str, solver: Description) -> list[Any]:
    """One value stands for a column of one type, unless each has limits or choices to meet."""
    is_limited = name in solver.declared and (
        solver.declared[name].choices or name not in solver.declaration.parameters
    )
    return (column if is_limited or holds_objects(column) else column[:1]).tolist()


def _is_meant_as_number(solver: Description, name: str, text: str) -> bool:
    """Such as "0.05" or "1/20" for a float. It may raise no error: `2 * "0.05"` is text."""
    looks_numeric = type(solver.defaults.get(name)) is float and re.fullmatch(
        r"[-+\d.,/%eE *^]*\d%?", text
    )
    return solver.is_annotated_as(name, int, float) or bool(looks_numeric)


def _check_limits(name: str, solver: Description, values: list[Any], is_column: bool) -> str | None:
    """A parameter is not held to its bounds here: a point outside them is `invalid`."""
    parameter, declaration = solver.declared[name], solver.declaration
    # A batch solver's array of numbers has no room for None.
    is_array = is_column and declaration.batch and name not in declaration.numerics
    if solver.defaults.get(name, "") is None and not (is_array and is_numeric(parameter)):
        values = [value for value in values if value is not None]
    if parameter.choices:
        for value in values:
            if isinstance(value, np.ndarray) or value not in parameter.choices:
                hint = Names.from_list(map(str, parameter.choices)).hint(str(value))
                return f"can't be {format_value(value)}. {hint}"
    if not is_numeric(parameter):
        return None
    for value in values:
        if units := find_units(value):
            fix = "Convert it, and give its magnitude."
            return f"must be a plain number, not one in {units}. {fix}"
        # A batch solver computes on arrays of floats.
        is_fit = type(value) in (int, float) if declaration.batch else is_number(value)
        if not is_fit or type(value) is bool or (type(value) is int and abs(value) >= 2**63):
            return f"must be a number, not {format_value(value)}."
    limits = () if name in declaration.parameters else evaluate_limits(name, parameter, values)
    for reason, met in limits:
        if not met.all():
            return f"can't be {format_value(unwrap_scalar(values[int(np.argmin(met))]))}: {reason}."
    return None
