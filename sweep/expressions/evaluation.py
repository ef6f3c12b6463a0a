"""Evaluating a formula's tree at many points at once.

Every value, scalars too, is a contiguous array with an entry per point, so NumPy gives a point the
same bits alone as in any batch. A branch is evaluated only at the points that take it.

Conditions on results use three-valued logic, in which NaN means "unknown": a comparison with NaN
is neither true nor false, though `and`, `or` and `if` may not need its value.
"""

import math
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from sweep.expressions.functions import ARITHMETIC, COMPARISONS, FUNCTIONS, SIGNS, Array
from sweep.expressions.syntax import ExpressionError, Node, find_names, render, walk
from sweep.expressions.values import find_units, holds_objects, object_column, to_operand

CONSTANTS: Mapping[str, float] = MappingProxyType({"pi": math.pi, "e": math.e, "inf": math.inf})

_DTYPES = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}
_CALLS = {name: function.apply for name, function in FUNCTIONS.items()}
_OPERATIONS = {"call": _CALLS, "sign": SIGNS, "binary": ARITHMETIC}
_DEFINED_AT_NAN = {"isnan": True, "isfinite": False}  # With their values there.
_PREDICATES = (*_DEFINED_AT_NAN, "isinf", "isclose")


@dataclass(frozen=True)
class Operands:
    """The value of each name at some points."""

    columns: dict[str, Array]
    count: int

    def where(self, chosen: Array) -> "Operands":
        """The points under a mask."""
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return Operands(columns, int(chosen.sum()))


def evaluate(tree: Node, values: Mapping[str, Any]) -> Any:
    """A new array with a value per point, or a Python scalar if all `values` are scalars."""
    known = {unicodedata.normalize("NFKC", name): value for name, value in values.items()}
    known = {**CONSTANTS, **known}
    names = sorted(find_names(tree))
    for name in names:
        if name not in known:
            raise ExpressionError(f'`{name}` has no value. If it is text, write "{name}".')
    used = {name: _to_array(name, known[name]) for name in names}
    shapes = {array.shape for array in used.values()}
    try:
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        raise ExpressionError(f"the values of {', '.join(names)} differ in length.") from None
    columns = {
        name: (array if array.shape == shape else np.broadcast_to(array, shape)).flatten()
        for name, array in used.items()
    }
    with np.errstate(all="ignore"):
        result = _evaluate(tree, Operands(columns, math.prod(shape)))
    if holds_objects(result):
        raise ExpressionError(
            f"`{render(tree)}` is a number at some points and not at others. Compare it, or give "
            "the others a number, as in `0 if x == 'auto' else x`."
        )
    return result.reshape(shape) if shape else result.item()


def may_be_condition(node: Node) -> bool:
    """Whether the value could be true or false, as that of a bare name could."""
    if node.kind == "if":
        return all(map(may_be_condition, node.parts[1:]))
    return node.kind == "name" or node.value is True or node.value is False or _is_predicate(node)


def _to_array(name: str, value: Any) -> Array:
    if holds_objects(value):
        return _to_operands(name, value)
    if not isinstance(value, int | float | str) and type(value) is not np.ndarray:
        if find_units(value) and not hasattr(value, "attrs"):
            raise _unusable_error(name, has_units=True)
        if not hasattr(value, "__len__") and np.asarray(value).dtype.kind not in _DTYPES:
            return _to_operands(name, object_column([value]), value is None).reshape(())
    try:
        array = np.asarray(value)
    except ValueError:  # It is ragged.
        raise _unusable_error(name) from None
    kind = array.dtype.kind
    if kind in _DTYPES and not (kind == "u" and (array >= 2**63).any()):
        return array.astype(_DTYPES[kind], copy=False)
    if kind in "OUT" and all(isinstance(item, str) for item in array.flat):
        return array.astype(object, copy=False)
    raise _unusable_error(name)


def _to_operands(name: str, column: Array, is_mixed: bool = False) -> Array:
    """Convert an object column to numbers or text. A mixed one keeps its dtype, for `_narrow`."""
    items = [to_operand(value) for value in column.flat]
    if None in items:
        raise _unusable_error(name, has_units=bool(find_units(column.flat[items.index(None)])))
    kinds = _get_kinds(column)
    if is_mixed or (str in kinds and len(kinds) > 1):
        return np.array(items, object).astype(column.dtype).reshape(column.shape)
    return np.array(items, object if str in kinds else _numeric_dtype(kinds)).reshape(column.shape)


def _get_kinds(column: Array) -> frozenset[type]:
    metadata: Any = column.dtype.metadata
    return metadata["kinds"]


def _numeric_dtype(kinds: frozenset[type]) -> type:
    return float if float in kinds else bool if kinds == {bool} else np.int64


def _unusable_error(name: str, has_units: bool = False) -> ExpressionError:
    if has_units:
        return ExpressionError(
            f"`{name}` has units, which a formula would drop. Give it as a plain number, or do "
            "this calculation in the solver."
        )
    return ExpressionError(
        f"`{name}` can't be used in an expression. Give it a number (below 9.2e18 if whole), "
        "true or false, or text at every point."
    )


def _narrow(array: Array, to_text: bool, node: Node) -> Array:
    """Convert the part of a mixed column that an operation sees to all text or all numbers."""
    if not holds_objects(array):
        return array
    for item in array:
        if isinstance(item, str) != to_text:
            raise ExpressionError(
                f"`{render(node)}` meets {item!r}, where {'text' if to_text else 'a number'} is "
                f"needed. Test for that value first, as in `x == {item!r} or x < 1`."
            )
    return np.array(array.tolist(), object if to_text else _numeric_dtype(_get_kinds(array)))


def _evaluate(node: Node, points: Operands) -> Array:
    match node.kind:
        case "literal":
            dtype = object if isinstance(node.value, str) else None
            return np.full(points.count, node.value, dtype)
        case "name":
            return points.columns[node.value]
        case "binary" if node.value == "**":
            return _evaluate_power(node, points)
        case "call" | "sign" | "binary":
            operands = [_evaluate_number(part, points) for part in node.parts]
            return _call(_OPERATIONS[node.kind][node.value], node, operands)
        case "compare":
            return _evaluate_comparisons(node, points)
        case "member":
            subject = _evaluate(node.parts[0], points)
            found = np.zeros(points.count, bool)
            for item in node.parts[1:]:
                found |= _compare("==", subject, _evaluate(item, points), node)
            return found if node.value == "in" else ~found
        case "not":
            return _evaluate_number(node.parts[0], points) == 0
        case "logic":
            return _evaluate_logic(node, points)
        case "if":
            return _evaluate_if(node, points)


def _evaluate_number(node: Node, points: Operands) -> Array:
    array = _narrow(_evaluate(node, points), False, node)
    if array.dtype == object:
        raise ExpressionError(
            f"`{render(node)}` is text, where a number or a condition is needed. Text can only "
            'be compared, as in `kind == "call"`.'
        )
    return array.astype(np.int64) if array.dtype == bool else array


def _call(operation: Callable[..., Array], node: Node, arguments: list[Array]) -> Array:
    try:
        return operation(*arguments)
    except ArithmeticError as error:
        raise ExpressionError(f"`{render(node)}` {error}") from None


def _evaluate_power(node: Node, points: Operands) -> Array:
    """Integers give a float if the formula itself shows a reciprocal, as `10 ** -k` does.

    Deciding by the values instead would make a point's type depend on the rest of its batch.
    """
    base, exponent = node.parts
    if find_names(exponent):
        powers = _evaluate_number(exponent, points)
        reciprocal = (exponent.kind, exponent.value) == ("sign", "-")
    else:
        fixed = _evaluate_number(exponent, Operands({}, 1))
        powers, reciprocal = fixed.repeat(points.count), fixed[0] < 0
    operation = np.float_power if reciprocal else ARITHMETIC["**"]
    return _call(operation, node, [_evaluate_number(base, points), powers])


def _compare(symbol: str, left: Array, right: Array, node: Node) -> Array:
    if symbol in ("==", "!=") and (holds_objects(left) or holds_objects(right)):
        return COMPARISONS[symbol](left.astype(object), right.astype(object))
    problem = "compares text with a number. Put quotes round text, and none round numbers."
    return COMPARISONS[symbol](*_narrow_pair(left, right, node, problem))


def _narrow_pair(one: Array, other: Array, node: Node, problem: str) -> tuple[Array, Array]:
    """Both as text or both as numbers. If they can't be, `problem` ends the error's message."""
    is_text = any(each.dtype == object and not holds_objects(each) for each in (one, other))
    one, other = _narrow(one, is_text, node), _narrow(other, is_text, node)
    if (one.dtype == object) != (other.dtype == object):
        raise ExpressionError(f"`{render(node)}` {problem}")
    return one, other


def _evaluate_comparisons(node: Node, points: Operands) -> Array:
    holds = np.ones(points.count, bool)
    left = _evaluate(node.parts[0], points)
    for symbol, part in zip(node.value, node.parts[1:], strict=True):
        right = _evaluate(part, points.where(holds))
        step = _compare(symbol, left, right, node)
        holds[holds.copy()] = step
        left = right[step]
    return holds


def _evaluate_logic(node: Node, points: Operands) -> Array:
    neutral = node.value == "and"  # The truth value at which evaluation continues.
    result = np.full(points.count, neutral)
    for part in node.parts:
        undecided = result == neutral
        truth = _evaluate_number(part, points.where(undecided))
        # Python's `x or 5` is x or 5. Turning that into true, and so 1, would be a wrong number.
        if not ((truth == 0) | (truth == 1)).all():
            raise ExpressionError(
                f"`{node.value}` joins conditions, but `{render(part)}` is a number other than 0 "
                f"or 1. Compare it with something, as in `{render(part)} != 0`."
            )
        result[undecided] = truth == 1
    return result


def _evaluate_if(node: Node, points: Operands) -> Array:
    taken = _evaluate_number(node.parts[0], points) != 0
    yes = _evaluate(node.parts[1], points.where(taken))
    no = _evaluate(node.parts[2], points.where(~taken))
    problem = "gives text in one branch and a number in the other. Make both text or both numbers."
    yes, no = _narrow_pair(yes, no, node, problem)
    result = np.empty(points.count, np.result_type(yes, no))
    result[taken], result[~taken] = yes, no
    return result


def _is_predicate(node: Node) -> bool:
    is_call = node.kind == "call" and node.value in _PREDICATES
    return is_call or node.kind in ("compare", "member", "not", "logic")


def evaluate_three_valued(node: Node, points: Operands) -> tuple[Array, Array]:
    """The value at each point, and a mask of those where a NaN makes it unknown."""
    if not any(_is_predicate(each) or each.kind == "if" for each in walk(node)):
        values = np.broadcast_to(evaluate(node, points.columns), points.count)
        return values, values != values
    if node.kind == "logic":
        return _three_valued_logic(node, points)
    if node.kind == "if":
        return _three_valued_if(node, points)
    parts = [evaluate_three_valued(part, points) for part in node.parts]
    unknown = np.any([mask for _, mask in parts], axis=0)
    known = _apply_to_known(node, [values[~unknown] for values, _ in parts])
    values = np.zeros(points.count, known.dtype)
    values[~unknown] = known
    if node.kind == "call" and node.value in _DEFINED_AT_NAN:
        values[unknown], unknown = _DEFINED_AT_NAN[node.value], np.zeros(points.count, bool)
    return values, unknown | (values != values)


def _apply_to_known(node: Node, operands: list[Array]) -> Array:
    """Apply the node's operator. Each operand is named by its text, so that errors quote that."""
    names = [unicodedata.normalize("NFKC", render(part)) for part in node.parts]
    parts = tuple(Node("name", name) for name in names)
    return evaluate(replace(node, parts=parts), dict(zip(names, operands, strict=True)))


def _three_valued_logic(node: Node, points: Operands) -> tuple[Array, Array]:
    neutral = node.value == "and"
    result, any_unknown = np.full(points.count, neutral), np.zeros(points.count, bool)
    for part in node.parts:
        undecided = result == neutral
        values, unknown = evaluate_three_valued(part, points.where(undecided))
        truth = np.full(len(values), neutral)
        truth[~unknown] = _apply_to_known(replace(node, parts=(part,)), [values[~unknown]])
        result[undecided] = truth
        any_unknown[undecided] |= unknown
    return result, any_unknown & (result == neutral)


def _three_valued_if(node: Node, points: Operands) -> tuple[Array, Array]:
    test, unknown = evaluate_three_valued(node.parts[0], points)
    is_false = np.zeros(points.count, bool)
    is_false[~unknown] = _apply_to_known(Node("not", parts=node.parts[:1]), [test[~unknown]])
    is_true = ~is_false & ~unknown
    yes, yes_unknown = evaluate_three_valued(node.parts[1], points.where(is_true))
    no, no_unknown = evaluate_three_valued(node.parts[2], points.where(is_false))
    if (yes.dtype.kind in "OU") != (no.dtype.kind in "OU"):
        raise ExpressionError(f"`{render(node)}` gives text in just one branch. Make both alike.")
    values, unknown = np.zeros(points.count, np.result_type(yes, no)), unknown.copy()
    values[is_true], unknown[is_true] = yes, yes_unknown
    values[is_false], unknown[is_false] = no, no_unknown
    return values, unknown
