"""An output as a curve in one parameter: its derivative, elasticity, turning points and crossings.

A derivative is that of the parabola through three neighbouring points. Where a fourth point shows
that the axis is too coarse for that, the parabola is fitted in the logarithm of the parameter, the
output or both, if it fits much better there. Each of these is of second order.

Nothing is interpolated across a point that is not ok, or across a pole.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable

import numpy as np
import xarray as xr

from sweep.analysis.location_errors import crossing_error, turn_error
from sweep.analysis.outputs import REPLICATE, AnalysisError, Observations, mean_of_replicates
from sweep.analysis.parameters import find_parameter
from sweep.analysis.steps import (
    Discontinuities,
    Steps,
    estimate_mean,
    has_rounding_noise,
    previous_index,
    rounding_tolerance,
)
from sweep.analysis.validation import CheckedOutput
from sweep.design.design import Array

_COARSE_ERROR = 0.05  # The estimated relative error of a slope above which logarithms are tried.
_MIN_GAIN = 4  # By how many times they must then cut that error.
_SHORT_LINE, _SHORT_LINE_MARGIN = 8, 64  # On fewer points, an end's slope needs this many errors.
_STRAIGHT_RTOL = 1e-9  # Two chords whose slopes are this close make a straight line.
_FLAT_SLOPE = 0.02  # A slope that counts as zero, as a share of the line's steepest chord.
_PLATEAU_RTOL = 8 * np.finfo(float).eps  # Heights that are this close make a flat top.
_WINDOW, _OVERLAP = 2**16, 4  # Points of a line that are differentiated at once, to bound memory.

_SLOPE_GAPS = "the result is NaN at them and beside them."
_SLOPE_END = (
    "The axis of {x} is too coarse, or {y} too noisy, to tell the sign of the slope at an end, so "
    "the result is NaN there. Use a finer axis."
)
_SLOPE_POLE = "{y} seems to have a pole between two values of {x}, so the result is NaN beside it."
_SLOPE_BIAS = (
    "So many replicates failed that they could reverse the slope of {y} in {x} at some points, so "
    "the result is NaN there."
)
_SEARCH_GAPS = "nothing is looked for across them."
_POLE = "{y} seems to have a pole between two values of {x}. Nothing is looked for across it."
_JUMP = (
    "{y} jumps across the level between two values of {x}, or is too steep there for the axis, so "
    "it may never equal the level. The place is known only to lie between those values."
)
_SHARP_TURN = (
    "{y} turns at a pole or a jump, or at a peak too narrow for the axis of {x}, so it may have "
    "no highest or lowest value there. Use a finer axis."
)
_TURN_BIAS = "So many replicates failed that some changes of {y} with {x} prove nothing."
_ON_LEVEL = "{y} stays within its error of the level along {x}, so no crossing can be told."

_Found = tuple[Array, Array, Array]  # On each line: the first event, its error, and their number.


def differentiate(dataset: xr.Dataset, y: str, x: str, is_elasticity: bool) -> xr.DataArray:
    """∂ y / ∂ x at every point, averaged over replicates; for an elasticity, times x over y."""
    curve = _Curve(dataset, y, x, _SLOPE_GAPS)
    order, labels, dim = curve.order, curve.parameter.labels, curve.parameter.dim

    def reduce(lines: Observations) -> Array:
        result = np.full(lines.values.shape[:-1], np.nan)
        for start in range(0, len(order), _WINDOW):
            before = min(start, _OVERLAP)
            window = order[start - before : start + _WINDOW + _OVERLAP]
            ends = [end for end in (0, -1) if window[end] == order[end]]
            with np.errstate(all="ignore"):
                slopes = _slopes(curve, labels[window], lines.at(window), ends, is_elasticity)
            result[..., window[before:][:_WINDOW]] = slopes[..., before:][..., :_WINDOW]
        return result

    slopes = curve.reduce_lines(dim, reduce, len(labels)).rename(_=dim)
    coords = {k: v for k, v in curve.array.coords.variables.items() if REPLICATE not in v.dims}
    slopes = slopes.assign_coords(coords).transpose(*curve.sizes)
    y, x = curve.name, curve.parameter.name
    slopes.name = f"elasticity_{y}_{x}" if is_elasticity else f"d_{y}_d_{x}"
    long_name = f"elasticity of {y} in {x}" if is_elasticity else f"∂ {y} / ∂ {x}"
    return slopes.assign_attrs(curve.result_attrs(), long_name=long_name)


def turning_point(dataset: xr.Dataset, y: str, x: str) -> xr.DataArray:
    """The first turn of `y` on each line along `x`, with its `error`, and their number `found`."""
    return _Curve(dataset, y, x, _SEARCH_GAPS, needs_errors=True).search(_find_turns, "turns")


def crossing(dataset: xr.Dataset, y: str, x: str, level: float) -> xr.DataArray:
    """The first crossing of `level` on each line, with its `error`, and their number `found`."""
    if not isinstance(level, numbers.Real) or not math.isfinite(level):
        raise AnalysisError(f"level must be a finite number, not {level!r}.")
    find = functools.partial(_find_crossings, level=float(level))
    return _Curve(dataset, y, x, _SEARCH_GAPS).search(find, f"is {level}")


class _Curve(CheckedOutput):
    """A checked output along a parameter, whose values ascend at the indices `order`."""

    def __init__(
        self, dataset: xr.Dataset, y: str, x: str, consequence: str, needs_errors: bool = False
    ) -> None:
        super().__init__(dataset, y, consequence, needs_errors)
        self.parameter = find_parameter(self.dataset, x)
        self.order = self.parameter.sort_indices(self)

    def warn_if(self, mask: Array, caveat: str) -> None:
        if mask.any():
            self.warn(caveat.format(x=self.parameter.name, y=self.name))

    def search(self, find: Callable[..., _Found], event: str) -> xr.DataArray:
        """`find` gives the x of the first such event on each line, its error and their number."""
        parameter, x = self.parameter, self.parameter.labels[self.order]

        def reduce(lines: Observations) -> Array:
            with np.errstate(all="ignore"):
                first, error, count = find(self, x, *_allow_for_rounding(lines.at(self.order)))
            first = np.where(count > 0, first, np.nan)
            return np.stack([first, np.where(np.isnan(first), np.nan, error), count], axis=-1)

        each = self.reduce_lines(parameter.dim, reduce, 3)
        error, found = each.variable[..., 1], each.variable[..., 2].astype(int)
        result = each.isel(_=0).assign_coords(found=found, error=error)
        attrs = {k: v for k, v in parameter.coordinate.attrs.items() if k in ("symbol", "units")}
        attrs["long_name"] = f"{parameter.name} where {self.name} {event}"
        return result.rename(parameter.name).assign_attrs(attrs | self.result_attrs())


def _slopes(
    curve: _Curve, x: Array, lines: Observations, ends: list[int], is_elasticity: bool
) -> Array:
    """In one window of the lines. `ends` are those of 0 and -1 at which the lines end too."""
    stencil = _stencil(len(x))
    y, ys = _stencil_means(lines.values, stencil)
    unit = np.abs(x[stencil[0]] - x)  # In this unit, no scale of x or y overflows.
    steps = Steps.along(lines, 1)
    if len(x) == 2:
        slope = (ys[0] - y) * np.sign(x[stencil[0]] - x)
    else:
        slope, error = _best_fit(x, x[stencil][:, None], unit, y, ys, is_elasticity)
        for end in ends:
            slope[:, end] = _check_end(curve, x, steps, end, slope[:, end], error[:, end])
    poles = np.zeros(steps.signs.shape, bool)
    if (turns := steps.rises.any(axis=-1) & steps.falls.any(axis=-1)).any():
        poles[turns] = Discontinuities(x, lines.means()[turns], steps.signs[turns]).poles
    for is_bad, caveat in ((poles, _SLOPE_POLE), (steps.are_biased, _SLOPE_BIAS)):
        if is_bad.any():
            first = np.minimum(stencil[:2].min(axis=0), np.arange(len(x)))  # Of its two steps.
            slope[is_bad[:, first] | is_bad[:, np.minimum(first + 1, len(x) - 2)]] = np.nan
            curve.warn_if(is_bad, caveat)
    return slope / np.where(y == 0, np.nan, y) * (x / unit) if is_elasticity else slope / unit


def _stencil(count: int) -> Array:
    """For each point, the two others of its parabola and a fourth. With too few, some repeat."""
    own = np.arange(count)
    if count == 2:
        return np.array([1 - own] * 3)
    first, second, third = own - 1, own + 1, own + 2
    first[0], second[0], third[0] = 1, 2, 3
    second[-1], third[-2:] = count - 3, count - 4
    return np.array([first, second, third if count > 3 else own])


def _stencil_means(values: Array, stencil: Array) -> tuple[Array, Array]:
    """The means at each point and at those of its stencil, all over the same replicates."""
    values = np.where(np.isinf(values).any(axis=-1, keepdims=True), np.nan, values)
    others = np.stack([values[:, each] for each in stencil])
    if values.shape[-1] == 1:
        return values[..., 0], others[..., 0]
    unused = np.isnan(values) | np.isnan(others[:2]).any(axis=0)
    means = mean_of_replicates(np.where(unused, np.nan, others))
    means[2][(np.isnan(others[2]) & ~unused).any(axis=-1)] = np.nan
    return mean_of_replicates(np.where(unused, np.nan, values)), means


class _Parabola:
    """One through each point. `dx` and `dy` lead to its stencil, which is on the first axis."""

    def __init__(self, dx: Array, dy: Array) -> None:
        a, b, c = dx
        first, second, third = (dy[i] / dx[i] for i in range(3))
        quadratic = (second - first) / (b - a)  # Newton's divided differences.
        cubic = ((third - first) / (c - a) - quadratic) / (c - b)
        # A fourth point that is far off understates the third derivative here.
        remoteness = np.maximum(1, np.abs(c) / (2 * np.maximum(np.abs(a), np.abs(b))))
        self.slope = first - a * quadratic
        self.error = np.abs(a * b * cubic) * remoteness  # NaN without a fourth point.
        self.is_straight = np.abs(second - first) <= _STRAIGHT_RTOL * np.abs(first)


def _best_fit(
    x: Array, xs: Array, unit: Array, y: Array, ys: Array, is_elasticity: bool
) -> tuple[Array, Array]:
    """The slope per `unit`, and its estimated error if it is that of the plain parabola."""
    dx, dy = (xs - x) / unit, ys - y
    linear = _Parabola(dx, dy)
    slope, error = linear.slope, linear.error
    # Where gaps double, as on a coarse log axis, the fourth point understates the error.
    gaps = np.diff(np.sort([x, xs[0, 0], xs[1, 0]], axis=0), axis=0)
    ratio = gaps.max(axis=0) / gaps.min(axis=0)
    is_uneven = (ratio >= 2) & (gaps.max(axis=0) >= np.abs(x) / 2)
    is_coarse = is_uneven | ~(error <= _COARSE_ERROR * np.abs(slope))
    is_coarse &= ~linear.is_straight & ~np.isnan(slope)
    if not (is_elasticity or is_coarse.any()):
        return slope, error
    # Scaled so that each has a slope of 1 at the point, and so needs no chain rule.
    log_dx, log_dy = x / unit * np.log(xs / x), y * np.log(ys / y)
    log_dx, log_dy = (np.where(np.isfinite(each), each, np.nan) for each in (log_dx, log_dy))
    penalty = np.where(is_uneven, ratio**2, 1)
    to_beat = error * np.where(is_uneven, penalty, 1 / _MIN_GAIN)
    for run, rise in ((log_dx, dy), (dx, log_dy), (log_dx, log_dy)):
        fit = _Parabola(run, rise)
        score = fit.error * penalty if run is dx else fit.error
        is_better = is_coarse & ((score < to_beat) | (np.isnan(linear.error) & fit.is_straight))
        if run is log_dx and rise is log_dy:
            is_power_law = fit.is_straight & ~(fit.error > linear.error)
            is_better |= is_power_law & is_elasticity
            # With just three points, a parabola that overshoots at an end speaks for logarithms.
            chords = np.sign(dy[:2] * dx[:2])
            overshoots = (np.sign(slope) == -chords).all(axis=0) & (np.sign(fit.slope) == chords[0])
            is_better |= overshoots & is_uneven & np.isnan(linear.error)
        slope, error = np.where(is_better, fit.slope, slope), np.where(is_better, np.nan, error)
        to_beat = np.where(is_better, score, to_beat)
    return slope, error


def _check_end(
    curve: _Curve, x: Array, steps: Steps, end: int, slope: Array, error: Array
) -> Array:
    """An end's slope is extrapolated. Where it contradicts the last step, it becomes 0 or NaN."""
    change, uncertainty = steps.change[:, end], steps.uncertainty[:, end]
    contradicts = (slope != 0) & (np.sign(slope) != np.sign(change)) & ~np.isnan(slope)
    # A step that is within its error sets no direction, unless the slope is beyond it too.
    contradicts &= (steps.signs[:, end] != 0) | ~(np.abs(slope) <= 4 * uncertainty)
    # Among few points, or beside a flat stretch, a fourth may agree by chance.
    margin = np.where((len(x) < _SHORT_LINE) | (change == 0), _SHORT_LINE_MARGIN, _MIN_GAIN)
    contradicts &= ~(margin * error <= np.abs(slope))
    runs = np.diff(x)
    steepest = np.fmax.reduce(np.abs(steps.change) * (runs[end] / runs), axis=-1)
    is_flat = np.minimum(np.abs(change), np.abs(slope)) <= _FLAT_SLOPE * steepest
    curve.warn_if(contradicts & ~is_flat, _SLOPE_END)
    return np.where(contradicts, np.where(is_flat, 0, np.nan), slope)


def _allow_for_rounding(lines: Observations) -> tuple[Observations, Steps]:
    """The lines and their steps, with errors that cover the steps put down to rounding."""
    tests = lines.values.shape[-2] - 1
    steps = Steps.along(lines, tests)
    if not (has_noise := has_rounding_noise(steps)).any():
        return lines, steps
    extra = rounding_tolerance(lines.means(), True) * has_noise[:, None]
    lines = dataclasses.replace(lines, errors=lines.errors + extra[..., None])
    return lines, Steps.along(lines, tests)


def _find_turns(curve: _Curve, x: Array, lines: Observations, steps: Steps) -> _Found:
    """A turn is a significant rise and fall, with only insignificant steps between."""
    means = lines.means()
    breaks = Discontinuities(x, means, steps.signs)
    curve.warn_if(breaks.poles, _POLE)
    curve.warn_if(steps.are_biased, _TURN_BIAS)
    signs = np.where(breaks.poles, 0, _cumulative_signs(lines, steps))
    previous = previous_index((signs != 0) | np.isnan(steps.change) | breaks.poles)
    turns = signs * np.take_along_axis(signs, previous, -1) < 0
    is_sharp = breaks.spikes | breaks.jumps | np.isinf(steps.change)
    is_sharp[..., [0, -1]] &= ~breaks.jumps[..., [0, -1]]  # A steep start or end is common.
    curve.warn_if(turns & (is_sharp | np.take_along_axis(is_sharp, previous, -1)), _SHARP_TURN)
    last = turns.argmax(axis=-1, keepdims=True)
    start = np.take_along_axis(previous, last, -1)
    heights = means * np.take_along_axis(signs, start, -1)
    between = (np.arange(len(x)) > start) & (np.arange(len(x)) <= last)
    top = np.where(between, heights, -np.inf).argmax(axis=-1, keepdims=True)
    on_top = between & np.isclose(heights, np.take_along_axis(heights, top, -1), _PLATEAU_RTOL, 0)
    left, right = x[on_top.argmax(axis=-1)], x[::-1][on_top[..., ::-1].argmax(axis=-1)]
    around = np.clip(top + np.array([-1, 0, 1]), 0, len(x) - 1)
    vertex = _vertex(x[around], np.take_along_axis(heights, around, -1))
    first = np.where(left < right, left / 2 + right / 2, vertex)
    error = turn_error(x, heights, _uncertainty(lines), top, first, is_flat=left < right)
    return first, error, turns.sum(axis=-1)


def _uncertainty(lines: Observations) -> Array:
    """Of the mean at each point; infinite where it is not known."""
    return np.nan_to_num(estimate_mean(lines, 1)[1], nan=np.inf, posinf=np.inf)


def _cumulative_signs(lines: Observations, steps: Steps) -> Array:
    """1 or -1 for each step that is significant, alone or with the small ones before it.

    Without those, a finer axis would hide a turn. `low` and `high` bound a path that keeps within
    every point's uncertainty and moves only when it must. A step that forces it to move counts.
    """
    is_small = (steps.signs == 0) & ~np.isnan(steps.change)
    mean, uncertainty = estimate_mean(lines, lines.values.shape[-2])
    floor, ceiling = np.fmax(mean - uncertainty, -np.inf), np.fmin(mean + uncertainty, np.inf)
    low, high, looks_back = floor.copy(), ceiling.copy(), np.insert(is_small, 0, False, axis=-1)
    reach = 1
    while looks_back.any():  # Each pass doubles how far back a point has looked.
        here, back = np.s_[..., reach:], np.s_[..., :-reach]
        narrowed = [np.clip(each[back], low[here], high[here]) for each in (low, high)]
        for each, new in zip((low, high), narrowed, strict=True):
            np.copyto(each[here], new, where=looks_back[here])
        looks_back[here] &= looks_back[back] & (low[here] < high[here])
        reach *= 2
    rises, falls = floor[..., 1:] > high[..., :-1], ceiling[..., 1:] < low[..., :-1]
    return np.where(is_small, rises.astype(np.int8) - falls, steps.signs)


def _vertex(x: Array, y: Array) -> Array:
    """Of the parabola through three points, whose slope at each midpoint is that of the chord."""
    rises, runs, middles = np.diff(y / 2), np.diff(x), x[..., 1:] / 2 + x[..., :-1] / 2
    share = 1 / (1 - rises[..., 1] / rises[..., 0] * (runs[..., 0] / runs[..., 1]))
    vertex = middles[..., 0] + np.clip(share, 0, 1) * (middles[..., 1] - middles[..., 0])
    return np.where(np.isfinite(y).all(axis=-1) & np.isfinite(share), vertex, x[..., 1])


def _find_crossings(
    curve: _Curve, x: Array, lines: Observations, steps: Steps, level: float
) -> _Found:
    """A stretch that lies exactly on the level counts once. A jump to infinity is at NaN."""
    # A mean that loses a replicate moves, so a step's ends are of the replicates that have both.
    means, before, after = lines.means(), steps.before - level, steps.after - level
    excess, breaks = means - level, Discontinuities(x, means, steps.signs)
    changes_sign = np.sign(before) * np.sign(after) < 0
    curve.warn_if(changes_sign & breaks.poles, _POLE)
    crosses = excess == 0
    crosses[..., 1:] &= excess[..., :-1] != 0
    crosses[..., :-1] |= changes_sign & ~breaks.poles
    leaves_level = (np.abs(excess) > mean_of_replicates(lines.errors)).any(axis=-1)
    is_noise = ~leaves_level & (np.abs(excess) > 0).any(axis=-1) & crosses.any(axis=-1)
    curve.warn_if(is_noise, _ON_LEVEL)
    crosses[is_noise] = False
    curve.warn_if(changes_sign & breaks.jumps, _JUMP)
    first = crosses.argmax(axis=-1, keepdims=True)
    x0, x1 = np.moveaxis(x[np.minimum(first + np.array([0, 1]), len(x) - 1)], -1, 0)
    step = np.minimum(first, len(x) - 2)
    y0, y1 = (np.take_along_axis(each, step, -1)[..., 0] for each in (before, after))
    share = np.where(np.isfinite(y0) & np.isfinite(y1), 1 / (1 - y1 / y0), np.nan)
    is_on_level = np.take_along_axis(excess, first, -1)[..., 0] == 0
    place = np.where(is_on_level, x0, x0 + (x1 - x0) * share)
    error = crossing_error(x, excess, _uncertainty(lines), step, place)
    return place, error, crosses.sum(axis=-1)
