"""Numbers as text, with only the digits that their errors leave right.

A number is rounded to the last decimal place whose half unit covers its error. So it is within
one unit of its last digit of the true value.
"""

import math
from decimal import Decimal

import numpy as np

from sweep.design.design import Array
from sweep.tables import Number

UNKNOWN = "?"  # For a number of which no digit is right.

_PLAIN_EXPONENTS = range(-4, 15)  # Outside these, a number is written with a power of ten.
_ROUNDING = 2.0**-48  # A value this close to a short decimal, relatively, is that decimal.


def format_numbers(values: Array, errors: Array, digits: int) -> list[str | None]:
    """Of one output, with at most `digits` significant ones each. NaN becomes None."""
    pairs = list(zip(values.tolist(), errors.tolist(), strict=True))
    finite = np.abs(values[np.isfinite(values)])
    scale = float(finite.max(initial=0))
    places = [_last_place(value, error, digits, scale) for value, error in pairs]
    # Exact values, such as counts, need no trailing zeros. All then get the same few decimals.
    if (errors[np.isfinite(values)] <= _ROUNDING * finite).all():
        for place in range(0, -digits, -1):
            if np.allclose(finite, finite.round(-place), _ROUNDING, 0):
                places = [each if each is None else max(each, place) for each in places]
                break
    return [_format(value, place) for (value, _), place in zip(pairs, places, strict=True)]


def _last_place(value: float, error: float, digits: int, scale: float) -> int | None:
    """The power of ten of the last digit to show, or None if the error is not known."""
    if not math.isfinite(value + error):
        return None
    # What may be zero has no digits of its own, so it gets those of the largest value.
    first = Decimal(abs(value) if abs(value) > error else max(scale, abs(value))).adjusted()
    place = first - digits + 1
    if first in _PLAIN_EXPONENTS:
        place = min(place, 0)  # A whole number is not shortened by a power of ten.
    if error:
        double = 2 * Decimal(repr(error))
        place = max(place, double.adjusted() + (double > Decimal(1).scaleb(double.adjusted())))
    return place


def _format(value: float, place: int | None) -> str | None:
    if not math.isfinite(value):
        return None if math.isnan(value) else Number(value)
    if place is None:
        return UNKNOWN
    rounded = Decimal(value).quantize(Decimal(1).scaleb(place))
    if not rounded and place > 0:
        return UNKNOWN
    if place <= 0 and (rounded.adjusted() in _PLAIN_EXPONENTS or (not rounded and place > -15)):
        return Number(f"{rounded:zf}")
    return Number(f"{rounded:ze}".replace("e+", "e"))
