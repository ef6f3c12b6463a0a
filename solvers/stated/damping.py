"""How much of a change in the controls is safe, while the value on a mesh may still oscillate."""

import math

from numba import boolean

from sweep.contract.kernels import IN, IN_2D, OUT, Floats, kernel

from .mesh import DEGREE
from .terms import DISCOUNT, DRIFT, VOLATILITY

_MAX_SPEED_UP = 4.0
_MAX_SLOWING = 0.7  # The share of a drift that a damped change may take away.


@kernel(IN_2D, IN_2D, IN, IN, boolean, boolean, OUT)
def limit_drift(
    old: Floats,
    new: Floats,
    stretch: Floats,
    widths: Floats,
    may_turn_first: bool,
    may_turn_last: bool,
    shares: Floats,
) -> bool:
    """The `shares` of the change from the `old` terms to the `new` that are safe."""
    count, is_limited, start = len(shares), False, -1
    for element in range(len(widths)):
        first, fastest = element * (DEGREE + 1), 0.0
        for i in range(first, first + DEGREE + 1):
            spread = (old[VOLATILITY, i] / stretch[i]) ** 2 * DEGREE / widths[element]
            speed = (
                abs(old[DRIFT, i]) / stretch[i] + spread + abs(old[DISCOUNT, i]) * widths[element]
            )
            fastest = max(fastest, _MAX_SPEED_UP * speed)
        for i in range(first, first + DEGREE + 1):
            if abs(new[DRIFT, i]) > fastest * stretch[i] > 0:
                shares[i], is_limited = (
                    fastest * stretch[i] / abs(new[DRIFT, i] - old[DRIFT, i]),
                    True,
                )
                shares[i] = min(shares[i], 1.0)
            loudest = math.sqrt(fastest * widths[element] / DEGREE) * stretch[i]
            if abs(new[VOLATILITY, i]) > loudest > 0:
                most = loudest / 2 / (abs(new[VOLATILITY, i]) - abs(old[VOLATILITY, i]))
                shares[i], is_limited = min(shares[i], most), True
    for i in range(count + 1):
        has_turned = False
        if i < count and old[DRIFT, i] * new[DRIFT, i] < 0:
            cell = widths[i // (DEGREE + 1)] * stretch[i] / DEGREE
            has_turned = new[VOLATILITY, i] ** 2 < abs(new[DRIFT, i] - old[DRIFT, i]) * cell
        if has_turned and start < 0:
            start = i
        elif start >= 0 and not has_turned:
            # A run of nodes that turned must join nodes which already go that way.
            is_joined = new[DRIFT, start - 1] * new[DRIFT, start] >= 0 if start else may_turn_first
            is_joined |= new[DRIFT, i] * new[DRIFT, i - 1] >= 0 if i < count else may_turn_last
            for k in range(start, i if not is_joined else start):
                most = _MAX_SLOWING * old[DRIFT, k] / (old[DRIFT, k] - new[DRIFT, k])
                shares[k], is_limited = min(shares[k], most), True
            start = -1
    return is_limited
