"""What a user wrote for an axis or a column, as one array of one type."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from sweep.plan.design import SCALARS, Array, plain
from sweep.spec import ranges
from sweep.spec.faults import Fault, Faults, shown
from sweep.spec.schema import LONGEST_AXIS, Range, checked


def column(written: Any, place: str, faults: Faults, distinct: bool = False) -> Array | None:
    """A list, an array, a range or one value; None once its fault is noted."""
    with faults.at(place):
        if isinstance(written, Mapping):
            extent = checked(Range, dict(written), place, faults)
            if extent is None:
                return None
            values = ranges.expand(extent)
        else:
            values = typed(_items(written))
        if distinct and (twice := repeated(values)) is not None:
            raise Fault(f"has {shown(twice)} twice. For repeated runs, use `replicates`.")
        return values
    return None


def repeated(values: Array) -> Any:
    """A value that occurs more than once, or None."""
    ordered = np.sort(values)
    twins = ordered[1:][ordered[1:] == ordered[:-1]]
    return plain(twins[0]) if len(twins) else None


def _items(written: Any) -> list[Any]:
    if isinstance(plain(written), SCALARS):
        return [plain(written)]
    if isinstance(written, set | frozenset):
        raise Fault("is a set, which has no order. Give a list.")
    if hasattr(written, "__array__"):
        array = np.asarray(written)
        if array.dtype.kind in "mM":
            raise Fault("holds dates or durations. Give them as text or as numbers.")
        written = array[: LONGEST_AXIS + 1].tolist() if array.ndim else written
    if not isinstance(written, Iterable) or isinstance(written, bytes):
        raise Fault(f"must be a list or {{ start, stop, step }}, not {shown(written)}.")
    items = list(islice(written, LONGEST_AXIS + 1))
    if len(items) > LONGEST_AXIS:
        raise Fault(f"has more values than the limit of {LONGEST_AXIS:,}.")
    return items


def typed(items: list[Any]) -> Array:
    if not items:
        raise Fault("has no values. Give one or more.")
    if not {*map(type, items)} <= {*SCALARS}:
        items = [_scalar(item) for item in items]
    kinds = set(map(type, items))
    if kinds == {str}:
        if any(not item.isprintable() and not _is_unicode(item) for item in items):
            raise Fault("has text that is not valid Unicode.")
        return np.array(items, dtype=object)
    if kinds == {bool}:
        return np.array(items)
    if not kinds <= {int, float}:
        first, second = list({type(item): item for item in items if item == item}.values())[-2:]
        raise Fault(
            f"mixes types, as in {shown(first)} and {shown(second)}. "
            "Make its values all numbers, all text, or all true and false."
        )
    if kinds == {int}:
        if min(items) >= -(2**63) and max(items) < 2**63:
            return np.array(items, dtype=np.int64)
        if min(items) >= 0 and max(items) < 2**64:
            return np.array(items, dtype=np.uint64)
        raise Fault("has a whole number beyond 64 bits. Write it as a float or as text.")
    for item in items:
        if item != item:
            raise Fault("has NaN, which no selection could find. Leave it out.")
        if type(item) is int and (abs(item) > 1e308 or float(item) != item):
            raise Fault(f"mixes floats with {shown(item)}, which a float can't hold exactly.")
    return np.array(items, dtype=float)


def _scalar(item: Any) -> Any:
    item = plain(item)
    for kind in SCALARS:
        if isinstance(item, kind):
            return str.__str__(item) if kind is str else kind(item)
    raise Fault(
        f"has {shown(item)}, which can't be a label. Use numbers, text, or true and false, "
        "and let the solver look up anything else by such a name."
    )


def _is_unicode(text: str) -> bool:
    return text.encode(errors="replace").decode() == text
