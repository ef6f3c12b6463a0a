"""A tree's value at many points at once.

Every value is a contiguous array with an entry per point, scalars too, so a point takes the same
path through numpy alone as in company. A branch is computed only at the points that take it.
"""

import math
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from sweep.expressions.functions import ARITHMETIC, COMPARISONS, FUNCTIONS, SIGNS, Array
from sweep.expressions.literals import units_of
from sweep.expressions.objects import holds_objects, object_column, operand
from sweep.expressions.tree import ExpressionError, Node, names_in, render

CONSTANTS: Mapping[str, float] = MappingProxyType({"pi": math.pi, "e": math.e, "inf": math.inf})

_DTYPES = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}


@dataclass(frozen=True)
class _Points:
    columns: dict[str, Array]
    count: int

    def where(self, chosen: Array) -> "_Points":
        columns = {name: column[chosen] for name, column in self.columns.items()}
        return _Points(columns, int(chosen.sum()))


def evaluate(tree: Node, values: Mapping[str, Any]) -> Any:
    known = {unicodedata.normalize("NFKC", name): value for name, value in values.items()}
    known = {**CONSTANTS, **known}
    names = sorted(names_in(tree))
    for name in names:
        if name not in known:
            raise ExpressionError(f'`{name}` has no value. If it is text, write "{name}".')
    used = {name: _as_array(name, known[name]) for name in names}
    try:
        shape = np.broadcast_shapes(*(array.shape for array in used.values()))
    except ValueError:
        raise ExpressionError(f"the values of {', '.join(names)} differ in length.") from None
    columns = {name: np.broadcast_to(array, shape).flatten() for name, array in used.items()}
    with np.errstate(all="ignore"):
        result = _value(tree, _Points(columns, math.prod(shape)))
    if holds_objects(result):
        raise ExpressionError(
            f"`{render(tree)}` is a number at some points and not at others. Compare it, or give "
            "the others a number, as in `0 if x == 'auto' else x`."
        )
    return result.reshape(shape) if shape else result.item()


def _as_array(name: str, value: Any) -> Array:
    if holds_objects(value):
        return _operands(name, value)
    if not isinstance(value, int | float | str) and type(value) is not np.ndarray:
        if units_of(value) and not hasattr(value, "attrs"):
            raise _has_units(name)
        if not hasattr(value, "__len__") and np.asarray(value).dtype.kind not in _DTYPES:
            return _operands(name, object_column([value]), value is None).reshape(())
    array = np.asarray(value)
    kind = array.dtype.kind
    if kind in _DTYPES and not (kind == "u" and (array >= 2**63).any()):
        return array.astype(_DTYPES[kind], copy=False)
    if kind in "OUT" and all(isinstance(item, str) for item in array.flat):
        return array.astype(object, copy=False)
    raise _unusable(name)


def _operands(name: str, column: Array, is_mixed: bool = False) -> Array:
    """Numbers, or text, or a column that is still marked as holding both."""
    items = [operand(value) for value in column.flat]
    if None in items:
        raise _has_units(name) if units_of(column.flat[items.index(None)]) else _unusable(name)
    kinds = _kinds(column)
    if is_mixed or (str in kinds and len(kinds) > 1):
        return np.array(items, object).astype(column.dtype).reshape(column.shape)
    return np.array(items, object if str in kinds else _numeric(kinds)).reshape(column.shape)


def _kinds(column: Array) -> frozenset[type]:
    metadata: Any = column.dtype.metadata
    return metadata["kinds"]


def _numeric(kinds: frozenset[type]) -> type:
    return float if float in kinds else bool if kinds == {bool} else np.int64


def _unusable(name: str) -> ExpressionError:
    return ExpressionError(
        f"`{name}` can't be used in an expression. Give it a number (below 9.2e18 if whole), "
        "true or false, or text at every point."
    )


def _has_units(name: str) -> ExpressionError:
    return ExpressionError(
        f"`{name}` has units, which a formula would drop. Give it as a plain number, or do this "
        "calculation in the solver."
    )


def _narrowed(array: Array, to_text: bool, node: Node) -> Array:
    """The part of a mixed column that an operation meets must be all text or all numbers."""
    if not holds_objects(array):
        return array
    for item in array:
        if isinstance(item, str) != to_text:
            raise ExpressionError(
                f"`{render(node)}` meets {item!r}, where {'text' if to_text else 'a number'} is "
                f"needed. Test for that value first, as in `x == {item!r} or x < 1`."
            )
    return np.array(array.tolist(), object if to_text else _numeric(_kinds(array)))


def _value(node: Node, points: _Points) -> Array:
    match node.kind:
        case "literal":
            dtype = object if isinstance(node.value, str) else None
            return np.full(points.count, node.value, dtype)
        case "name":
            return points.columns[node.value]
        case "call":
            return _apply(FUNCTIONS[node.value].apply, node, points)
        case "sign":
            return _apply(SIGNS[node.value], node, points)
        case "binary" if node.value == "**":
            return _power(node, points)
        case "binary":
            return _apply(ARITHMETIC[node.value], node, points)
        case "compare":
            return _chain(node, points)
        case "member":
            subject = _value(node.parts[0], points)
            found = np.zeros(points.count, bool)
            for item in node.parts[1:]:
                found |= _compare("==", subject, _value(item, points), node)
            return found if node.value == "in" else ~found
        case "not":
            return _number(node.parts[0], points) == 0
        case "logic":
            return _logic(node, points)
        case "if":
            return _choose(node, points)


def _number(node: Node, points: _Points) -> Array:
    array = _narrowed(_value(node, points), False, node)
    if array.dtype == object:
        raise ExpressionError(
            f"`{render(node)}` is text, where a number or a condition is needed. Text can only "
            'be compared, as in `kind == "call"`.'
        )
    return array.astype(np.int64) if array.dtype == bool else array


def _apply(operation: Callable[..., Array], node: Node, points: _Points) -> Array:
    return _attempt(operation, node, [_number(part, points) for part in node.parts])


def _attempt(operation: Callable[..., Array], node: Node, arguments: list[Array]) -> Array:
    try:
        return operation(*arguments)
    except ArithmeticError as error:
        raise ExpressionError(f"`{render(node)}` {error}") from None


def _power(node: Node, points: _Points) -> Array:
    """Whole numbers give a float where the formula itself shows a reciprocal, as `10 ** -k` does.

    Going by the points' values instead would make one point's type depend on its neighbours.
    """
    base, exponent = node.parts
    if names_in(exponent):
        powers = _number(exponent, points)
        reciprocal = (exponent.kind, exponent.value) == ("sign", "-")
    else:
        fixed = _number(exponent, _Points({}, 1))
        powers, reciprocal = fixed.repeat(points.count), fixed[0] < 0
    operation = np.float_power if reciprocal else ARITHMETIC["**"]
    return _attempt(operation, node, [_number(base, points), powers])


def _compare(symbol: str, left: Array, right: Array, node: Node) -> Array:
    if symbol in ("==", "!=") and (holds_objects(left) or holds_objects(right)):
        return COMPARISONS[symbol](left.astype(object), right.astype(object))
    left, right = _alike(left, right, node)
    if (left.dtype == object) != (right.dtype == object):
        raise ExpressionError(
            f"`{render(node)}` compares text with a number. Put quotes round text, and none "
            "round numbers."
        )
    return COMPARISONS[symbol](left, right)


def _alike(one: Array, other: Array, node: Node) -> tuple[Array, Array]:
    is_text = any(each.dtype == object and not holds_objects(each) for each in (one, other))
    return _narrowed(one, is_text, node), _narrowed(other, is_text, node)


def _chain(node: Node, points: _Points) -> Array:
    holds = np.ones(points.count, bool)
    left = _value(node.parts[0], points)
    for symbol, part in zip(node.value, node.parts[1:], strict=True):
        right = _value(part, points.where(holds))
        step = _compare(symbol, left, right, node)
        holds[holds.copy()] = step
        left = right[step]
    return holds


def _logic(node: Node, points: _Points) -> Array:
    goes_on = node.value == "and"
    result = np.full(points.count, goes_on)
    for part in node.parts:
        undecided = result == goes_on
        truth = _number(part, points.where(undecided))
        # Python's `x or 5` is x or 5. Turning that into true, and so 1, would be a wrong number.
        if not ((truth == 0) | (truth == 1)).all():
            raise ExpressionError(
                f"`{node.value}` joins conditions, but `{render(part)}` is a number other than 0 "
                f"or 1. Compare it with something, as in `{render(part)} != 0`."
            )
        result[undecided] = truth == 1
    return result


def _choose(node: Node, points: _Points) -> Array:
    taken = _number(node.parts[0], points) != 0
    yes = _value(node.parts[1], points.where(taken))
    no = _value(node.parts[2], points.where(~taken))
    yes, no = _alike(yes, no, node)
    if (yes.dtype == object) != (no.dtype == object):
        raise ExpressionError(
            f"`{render(node)}` gives text in one branch and a number in the other. Make both text "
            "or both numbers."
        )
    result = np.empty(points.count, np.result_type(yes, no))
    result[taken], result[~taken] = yes, no
    return result
