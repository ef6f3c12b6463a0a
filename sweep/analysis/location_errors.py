"""How far an interpolated crossing or turning point may be from the true one.

Each has two bounds, and gets the smaller. The *bracket* reaches to the nearest points that are
beyond doubt on either side, and needs only continuity. The *local* bound comes from how much the
neighbouring points bend, and is used only where they show a curve that the axis resolves.

Arrays have a row for each line, and `x` ascends.
"""

import numpy as np

from sweep.design.design import Array

_SAFETY = 3  # Times the leading term of a vertex's error, to cover the later ones.
_MAX_VERTEX_ERROR = 0.2  # As a share of a step. Beyond it, a parabola does not fit: as at a kink.
_MAX_BEND = 0.5  # The change of slope from step to step, as a share of it, that counts as resolved.
_ROUNDING = 4 * np.finfo(float).eps


def crossing_error(x: Array, excess: Array, errors: Array, step: Array, place: Array) -> Array:
    """For a `place` where `excess` is zero, in the `step` that starts at this index."""
    xs, ys, es = (
        _window(each, step, -2, 4) for each in (np.broadcast_to(x, excess.shape), excess, errors)
    )
    runs = np.diff(xs)
    slopes, doubts = np.diff(ys) / runs, (es[:, 1:] + es[:, :-1]) / runs
    # A curve that bends one way lies between its chord and the extensions of the chords beside it.
    bends = np.abs(np.diff(slopes)) + doubts[:, 1:] + doubts[:, :-1]
    # The next bends along count too, since a curve that inflects may look straight by chance.
    bend = np.where(np.isfinite(bends).sum(axis=-1) > 1, np.fmax.reduce(bends, axis=-1), np.inf)
    # It meets its chord at both points. If it may bend both ways, it can leave it at any angle.
    turns = np.diff(slopes)
    may_inflect = (turns > 0).any(axis=-1) & (turns < 0).any(axis=-1)
    may_inflect |= np.isnan(turns).any(axis=-1)
    reach = np.where(may_inflect, runs[:, 2], np.minimum(place - xs[:, 2], xs[:, 3] - place))
    slope = np.abs(slopes[:, 2])
    local = (bend * reach + es[:, 2:4].max(axis=-1)) / (slope - bend)
    local = np.where(bend <= _MAX_BEND * slope, local, np.inf)
    is_clear = np.abs(excess) > errors
    before, after = x < place[:, None], x > place[:, None]
    low, high = _nearest(is_clear, np.isnan(excess), before, after)
    bracket = _reach(x, place, low, high)
    # If the curve comes back to the side that it left, noise may be all that crossed.
    sides = np.take_along_axis(np.sign(excess), np.stack([low, high], axis=-1), -1)
    is_exact = ((x == place[:, None]) & (excess == 0)).any(axis=-1)
    bracket[(sides[:, 0] == sides[:, 1]) & ~is_exact] = np.inf
    # At an end of the axis, a point that is on the level needs no other on that side.
    is_end = is_exact & ((place == x[0]) | (place == x[-1]))
    one_sided = np.where(place == x[0], _reach(x, place, high, high), _reach(x, place, low, low))
    return np.minimum(local, np.where(is_end, one_sided, bracket)) + _ROUNDING * np.abs(place)


def turn_error(
    x: Array, heights: Array, errors: Array, top: Array, place: Array, is_flat: Array
) -> Array:
    """For a `place` where `heights` peak, near the index `top`."""
    xs, ys, es = (
        _window(each, top, -2, 3) for each in (np.broadcast_to(x, heights.shape), heights, errors)
    )
    is_lower = heights + errors < (ys[:, 2] - es[:, 2])[:, None]
    indices = np.arange(len(x))
    bracket = _reach(x, place, *_nearest(is_lower, np.isnan(heights), indices < top, indices > top))
    step = (xs[:, 3] - xs[:, 1])[:, None] / 2
    nodes = (xs - place[:, None]) / step  # In this unit, no scale of x overflows.
    differences = []  # Newton's divided differences of each order, with their errors.
    for order in (1, 2, 3):
        runs = nodes[:, order:] - nodes[:, :-order]
        ys, es = np.diff(ys) / runs, (es[:, 1:] + es[:, :-1]) / runs
        differences.append((ys, es))
    (_, first_errors), (second, second_errors), (third, third_errors) = differences
    # The cubic term moves the slope at the vertex by its coefficient times at most `spread`.
    spread = np.diff(nodes[:, 1:4]).max(axis=-1)
    spread *= nodes[:, 3] - nodes[:, 1]
    cubic = np.fmax.reduce(np.abs(third) + third_errors, axis=-1)
    shift = _SAFETY * cubic * spread / 2 + first_errors[:, 1:3].max(axis=-1)
    local = shift / (2 * (np.abs(second[:, 1]) - second_errors[:, 1]))
    fits = (local >= 0) & (local <= _MAX_VERTEX_ERROR) & ~is_flat & np.isfinite(third).all(axis=-1)
    return np.minimum(np.where(fits, local * step[:, 0], np.inf), bracket) + _ROUNDING * np.abs(
        place
    )


def _window(values: Array, index: Array, start: int, stop: int) -> Array:
    """On each line, the values from `start` to before `stop` places after its index; or NaN."""
    indices = index + np.arange(start, stop)
    clipped = np.clip(indices, 0, values.shape[-1] - 1)
    return np.where(indices == clipped, np.take_along_axis(values, clipped, -1), np.nan)


def _nearest(is_clear: Array, is_gap: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """The indices of the nearest clear points `before` and `after`; -1 if a gap comes first."""
    stops, last = is_clear | is_gap, is_clear.shape[-1] - 1
    ends = last - (stops & before)[:, ::-1].argmax(axis=-1), (stops & after).argmax(axis=-1)
    low, high = (
        np.where(np.take_along_axis(is_clear & side, end[:, None], -1)[:, 0], end, -1)
        for end, side in zip(ends, (before, after), strict=True)
    )
    return low, high


def _reach(x: Array, place: Array, low: Array, high: Array) -> Array:
    """How far the further of two points is; infinite if one is missing."""
    distance = np.maximum(np.abs(place - x[low]), np.abs(x[high] - place))
    return np.where((low < 0) | (high < 0), np.inf, distance)
