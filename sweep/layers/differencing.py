"""First and second derivatives along one direction, with errors, for many functions at once.

A cubic is fitted by least squares to seven values: the point's own, and six at uneven offsets. Its
three residuals show how far the values are from a cubic, whether through truncation, noise, a kink
or a jump. The error is a multiple of that scatter, plus all that the solver's stated errors could
do. The multiple is large enough to cover the slopes on both sides of a kink or a jump, wherever it
lies among the offsets.

If the first fit is not accurate, the step shrinks until the scatter is gone or stops falling. What
is left is noise, and the step then grows for as long as the scatter stays at that level.

Arrays have a row for each point and a column for each value of an output. A value's result never
depends on the other rows, not even in its rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from sweep.design.design import Array
from sweep.layers.propagation import ROUNDING

# Takes rows and an offset for each. Gives values and their stated errors, with NaN for no value.
Evaluate = Callable[[Array, Array], tuple[Array, Array]]

# In steps. Their ratios are far from simple fractions, so that rounding errors form no pattern.
_NEAR = {-1: (-0.2361, -0.6043, -1.0), 1: (0.2719, 0.6472, 0.9533)}
_FAR = (1.3721, 1.7639, 2.0893)  # Added on one side, if the other has no values.
_SAFETY = 16.0  # Standard errors. Three residuals are a small sample, and a kink is no noise.
_SAFETY_OF_CURVATURE = 2.5  # A further factor, which a jump in the curvature needs.
_SAFETY_FIRST = 64.0  # For an accurate fit, whose scatter no other step has confirmed.
_ACCURATE = 1e-4  # Relative error at which a fit is taken, whatever its scatter is due to.
_ENOUGH = 3e-3  # And at which noise is no reason for a longer step.
_GROWTH = 6.0  # From one step to the next longer one. Shorter ones go by two such levels.
_MAX_SHRINKS, _MAX_GROWTHS = 4, 10
_LEAP = 4  # In levels, for a parameter that is almost zero and whose effect is lost in rounding.
_SAME_NOISE = 4.0  # The most by which the scatter of a longer step may exceed the noise.


@dataclass(frozen=True)
class Steps:
    """For each row, lengths in the parameter's units."""

    first: Array
    longest: Array  # While the derivative stands out from its error.
    widest: Array  # While it does not. It may reach beyond the parameter's own size.
    size: Array  # Of the parameter, which limits how exactly an offset is realised.


@dataclass(frozen=True)
class Estimate:
    """Derivatives of first and second order, and how they were found."""

    slope: Array
    slope_error: Array
    curvature: Array
    curvature_error: Array
    step: Array
    side: Array  # 0 if the offsets were on both sides, and otherwise their sign.


class _Stencil:
    def __init__(self, offsets: tuple[float, ...]) -> None:
        self.offsets = offsets
        powers = np.vander([0, *offsets], 4, increasing=True)
        coefficients, residuals = np.linalg.pinv(powers), np.linalg.svd(powers)[0][:, 4:].T
        # Rounded, so that no machine's linear algebra changes a result.
        weights = np.round([coefficients[1], 2 * coefficients[2], *residuals], 14)
        self.weights = weights[:, 1:]  # Of differences from the point's own value.
        lines = (np.vander(each, 2) for each in (offsets[:3], offsets[3:]))
        self.bends = [np.linalg.svd(each)[0][:, 2].round(14) for each in lines]
        self.magnitudes = np.abs(weights[:2])
        self.norms = np.sqrt((weights[:2] ** 2).sum(axis=1)).round(6) * (1, _SAFETY_OF_CURVATURE)


_STENCILS = {
    0: _Stencil((*_NEAR[-1], *_NEAR[1])),
    **{side: _Stencil((*_NEAR[side], *(side * each for each in _FAR))) for side in _NEAR},
}


@dataclass
class _Fit:
    """A cubic for each value. Its numbers are for a step of one."""

    slope: Array
    curvature: Array
    scatter: Array  # NaN if neither side has all of its values.
    # How far each side's values, without the point's, are from a line: the more, and the less.
    roughness: Array
    least_roughness: Array
    floor: Array  # The scatter that rounding and stated errors can explain.
    slope_bound: Array  # What those can do to the slope,
    curvature_bound: Array  # and to the curvature.
    spread: Array  # The largest change from the point's own value.
    gap: Array  # The smallest change that is not zero.
    is_moving: Array  # 1 if values differ from the point's own at both ends of the stencil.
    side: Array
    step: Array

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "_Fit":
        return cls(*(np.full(shape, np.nan) for _ in fields(cls)))

    def put(self, index: Array, other: "_Fit", mask: Array) -> None:
        """Take the values of `other`, which has the rows `index`, under a mask of its own shape."""
        for name, array in vars(self).items():
            array[index] = np.where(mask, getattr(other, name), array[index])

    def take(self, index: Array) -> "_Fit":
        return _Fit(*(array[index] for array in vars(self).values()))

    def errors(self, noise: Array | float, safety: Array | float = _SAFETY) -> tuple[Array, Array]:
        """Of the slope and of the curvature."""
        scatter, norms = (
            safety * np.fmax(self.scatter, noise),
            [_STENCILS[s].norms for s in (-1, 0, 1)],
        )
        first, second = (
            np.where(self.side == 0, norms[1][k], max(norms[0][k], norms[2][k])) for k in (0, 1)
        )
        return self.slope_bound + first * scatter, self.curvature_bound + second * scatter


def differentiate(
    evaluate: Evaluate, values: Array, errors: Array, steps: Steps, order: int, precision: Array
) -> Estimate:
    """Derivatives of `values`, whose stated `errors` are zero where none is known.

    `precision` has, for each column, the relative rounding of its type or of its printed form.
    """
    with np.errstate(all="ignore"):
        return _Search(evaluate, values, errors, steps, order, precision).run()


class _Search:
    """Chooses a step for each value, on a ladder of levels that its row shares."""

    def __init__(
        self,
        evaluate: Evaluate,
        values: Array,
        errors: Array,
        steps: Steps,
        order: int,
        precision: Array,
    ) -> None:
        self._evaluate, self._values, self._errors = evaluate, values, errors
        self._steps, self._order, self._precision = steps, order, precision
        self._has_value = (
            np.isfinite(values) & np.isfinite(errors) & np.isfinite(steps.first)[:, None]
        )
        self._fits: dict[int, tuple[_Fit, Array]] = {}  # By level, with the rows that are done.
        self._levels = np.zeros(values.shape, int)  # Of the best fits.
        self._noise = np.zeros(values.shape)

    def run(self) -> Estimate:
        self._best = best = self._make_fit(np.arange(len(self._values)), 0)
        self._is_final = self._is_accurate(best) & (best.spread > 0)
        if (rest := self._has_value & ~self._is_final).any():
            self._fits[0] = best.take(np.arange(len(rest))), np.ones(len(rest), bool)
            is_flat = rest & (best.spread == 0)
            self._shrink(rest & ~is_flat & ~(best.scatter <= best.floor))
            self._grow_flat(is_flat)
            self._grow(rest & ~self._is_final & (best.spread > 0))
        safety = np.where(self._is_final, _SAFETY_FIRST, _SAFETY)
        slope_error, curvature_error = best.errors(self._noise, safety)
        if -2 in self._fits:
            slope_error, curvature_error = self._cover_ripples((slope_error, curvature_error))
        step, known = best.step, np.where(self._has_value & (best.scatter >= 0), 1, np.nan)
        return Estimate(
            known * best.slope / step,
            known * slope_error / step,
            known * best.curvature / step / step,
            known * curvature_error / step / step,
            known * step,
            known * best.side,
        )

    def _cover_ripples(self, errors: tuple[Array, Array]) -> tuple[Array, Array]:
        """Tiny ripples that a short step resolves may be the solver's error, or may be meant.

        So the errors reach the derivatives of the trend too, as the first fit has them.
        """
        best, first, second = self._best, self._fits[0][0], self._fits[-2][0]
        size = np.abs(self._values) + first.spread
        is_slight = (first.least_roughness > first.scatter / 100) & (first.scatter < 1e-4 * size)
        is_fine = _shows_noise(first, second, second) & (first.scatter < 0.03 * size)
        has_ripples = (self._levels < 0) & (first.side == 0) & (is_slight | is_fine)
        ratio, trend_errors = best.step / first.step, first.errors(0.0, 4.0)
        slope = np.abs(best.slope - first.slope * ratio) + trend_errors[0] * ratio
        curvature = np.abs(best.curvature - first.curvature * ratio**2) + trend_errors[1] * ratio**2
        return (
            np.where(has_ripples, np.maximum(errors[0], slope), errors[0]),
            np.where(has_ripples, np.maximum(errors[1], curvature), errors[1]),
        )

    def _is_accurate(self, fit: _Fit) -> Array:
        return self._is_within(fit, fit.errors(0.0, _SAFETY_FIRST), _ACCURATE)

    def _is_within(self, fit: _Fit, errors: tuple[Array, Array], share: float) -> Array:
        """The spread stands in for the slope, which is zero at a turning point."""
        is_within = errors[0] <= share * fit.spread
        if self._order == 1:
            return is_within
        # A curvature of zero is compared with the change of slope over a thousand steps.
        return is_within & (errors[1] <= 10 * share * (np.abs(fit.curvature) + 1e-3 * fit.spread))

    # Choosing the step

    def _shrink(self, active: Array) -> None:
        """Take shorter steps until the scatter is explained, or proves to be noise."""
        for count in range(1, _MAX_SHRINKS + 1):
            if not len(rows := np.flatnonzero(active.any(axis=1))):
                return
            level, going = -2 * count, active[rows]
            fit, last = self._fit_at(rows, level), self._fit_at(rows, level + 2)
            # The values are rounded, or are constant on one side of a kink. Both are covered.
            is_flat = going & (fit.spread == 0) & (last.scatter > 0)
            noise = np.where(is_flat, np.fmax(last.scatter, last.gap / 3), self._noise[rows])
            going &= ~is_flat
            self._choose(rows, fit, level, going & (fit.scatter >= 0))
            is_accurate = going & self._is_accurate(fit)
            self._is_final[rows] |= is_accurate
            going &= ~is_accurate & ~(fit.scatter <= fit.floor)
            if count > 1:
                earlier = self._fit_at(rows, level + 4)
                is_noise = going & _shows_noise(earlier, last, fit)
                if count < _MAX_SHRINKS:
                    is_noise &= ~_may_be_singular(earlier, fit, self._values[rows])
                pooled = np.hypot(np.hypot(fit.scatter, last.scatter), earlier.scatter) / 3**0.5
                noise = np.where(is_noise, pooled, noise)
                self._choose(rows, earlier, level + 4, is_noise)
                going &= ~is_noise
            if count == _MAX_SHRINKS:  # At a kink the error levels off. At a jump it keeps growing.
                self._has_value[rows] &= ~(going & (fit.scatter > 8 * earlier.scatter / _GROWTH**4))
            self._noise[rows], active[rows] = noise, going

    def _grow_flat(self, active: Array) -> None:
        """Tell a value that does not change from one that changes in stairs wider than the step."""
        if not len(rows := np.flatnonzero(active.any(axis=1))):
            return
        side, far = self._best.side[rows], self._steps.widest[rows]
        far = np.where((side < 0).any(axis=1), -far, far)
        is_constant = active[rows] & (self._evaluate(rows, far)[0] == self._values[rows])
        self._best.step[rows] = np.where(is_constant, np.abs(far)[:, None], self._best.step[rows])
        active[rows] &= ~is_constant
        level, first = np.zeros(len(active), int), self._steps.first
        for _ in range(_MAX_GROWTHS):
            level += np.where(
                first * _GROWTH ** (level + _LEAP) < 0.01 * self._steps.widest, _LEAP, 1
            )
            active &= (first * _GROWTH**level <= self._steps.widest)[:, None]
            for rows, each in _split_by_level(active, level[:, None]):
                fit, going = self._fit_at(rows, each), active[rows]
                is_stairs = going & (fit.is_moving == 1)
                self._choose(rows, fit, each, is_stairs | (going & (fit.spread == 0)))
                stairs = np.minimum(fit.gap / 3, 4 * fit.scatter + fit.floor)
                self._noise[rows] = np.where(is_stairs, stairs, self._noise[rows])
                active[rows] = going & ~is_stairs & (fit.scatter >= 0)

    def _grow(self, active: Array) -> None:
        """Take longer steps, for as long as their fits are as good as the noise allows."""
        best, steps = self._best, self._steps
        seen = np.fmax(self._noise, best.scatter)
        for _ in range(_MAX_GROWTHS):
            errors = best.errors(self._noise)
            noise = np.fmax(seen, best.floor)
            is_lost = np.abs(best.slope) <= errors[0]
            can_leap = best.step * _GROWTH**_LEAP < 0.01 * steps.widest[:, None]
            is_rounding = noise <= 1e4 * ROUNDING * np.abs(self._values)
            is_tiny = steps.size < 1e-3 * steps.widest
            levels = self._levels + np.where(can_leap & is_rounding & is_tiny[:, None], _LEAP, 1)
            limit = np.where(is_lost | is_rounding, steps.widest[:, None], steps.longest[:, None])
            active &= steps.first[:, None] * _GROWTH**levels <= limit
            active &= self._has_value & ~self._is_within(best, errors, _ENOUGH)
            if not active.any():
                return
            for rows, level in _split_by_level(active, levels):
                fit, now = self._fit_at(rows, level), best.take(rows)
                new_error = fit.errors(self._noise[rows])[0] / fit.step
                old_error = errors[0][rows] / now.step
                agrees = (
                    np.abs(fit.slope / fit.step - now.slope / now.step) <= old_error + new_error
                )
                fits = (fit.scatter <= _SAME_NOISE * noise[rows]) | self._is_accurate(fit)
                asked = active[rows] & (levels[rows] == level)
                is_better = asked & agrees & fits & (new_error < old_error)
                self._choose(rows, fit, level, is_better)
                active[rows] &= is_better | ~asked

    def _choose(self, rows: Array, fit: _Fit, level: int, mask: Array) -> None:
        self._best.put(rows, fit, mask)
        self._levels[rows] = np.where(mask, level, self._levels[rows])

    # Fitting

    def _fit_at(self, rows: Array, level: int) -> _Fit:
        if level not in self._fits:
            self._fits[level] = _Fit.blank(self._values.shape), np.zeros(len(self._values), bool)
        known, is_done = self._fits[level]
        if len(new := rows[~is_done[rows]]):
            known.put(new, self._make_fit(new, level), np.array(True))
            is_done[new] = True
        return known.take(rows)

    def _make_fit(self, rows: Array, level: int) -> _Fit:
        step, has_value = self._steps.first[rows] * _GROWTH**level, self._has_value[rows]
        near = {
            side: self._sample(rows, step, offsets, has_value) for side, offsets in _NEAR.items()
        }
        is_whole = {
            side: np.all([np.isfinite(value + error) for value, error in samples], axis=0)
            for side, samples in near.items()
        }
        fit = self._fit_cubic(rows, step, 0, [*near[-1], *near[1]])
        for side in _NEAR:
            if (lacks_other := has_value & is_whole[side] & ~is_whole[-side]).any():
                far = self._sample(rows, step, _STENCILS[side].offsets[3:], lacks_other)
                one_sided = self._fit_cubic(rows, step, side, [*near[side], *far])
                fit.put(np.arange(len(rows)), one_sided, lacks_other)
        return fit

    def _sample(
        self, rows: Array, step: Array, offsets: tuple[float, ...], wanted: Array
    ) -> list[tuple[Array, Array]]:
        if (chosen := wanted.any(axis=1)).all():
            return [self._evaluate(rows, offset * step) for offset in offsets]
        samples = []
        for offset in offsets:
            values, errors = np.full((2, *wanted.shape), np.nan)
            values[chosen], errors[chosen] = self._evaluate(rows[chosen], offset * step[chosen])
            samples.append((values, errors))
        return samples

    def _fit_cubic(
        self, rows: Array, step: Array, side: int, samples: list[tuple[Array, Array]]
    ) -> _Fit:
        stencil, own = _STENCILS[side], self._values[rows]
        changes = [values - own for values, _ in samples]
        stated = [self._errors[rows], *(errors for _, errors in samples)]
        slope, curvature, *residuals = (_weighted_sum(each, changes) for each in stencil.weights)
        sizes = np.abs(changes)
        spread, worst = sizes.max(axis=0), np.max(stated, axis=0)
        # Scaled, since the squares of very large or very small numbers are out of range.
        unit = np.where(spread > 0, spread, 1)
        scatter = unit * np.sqrt(sum((each / unit) ** 2 for each in residuals) / 3)
        rounding = self._precision * (np.abs(own) + spread)
        rounding += ROUNDING * spread * (self._steps.size[rows] / step)[:, None]
        bounds = [
            _weighted_sum(each, stated) + each.sum() * rounding for each in stencil.magnitudes
        ]
        ends = (changes[2] != 0) & (changes[5] != 0) if side == 0 else spread > 0
        bends = [
            np.abs(_weighted_sum(w, changes[3 * k :][:3])) for k, w in enumerate(stencil.bends)
        ]
        return _Fit(
            slope,
            curvature,
            np.where(np.isfinite(scatter + worst), scatter, np.nan),
            np.maximum(*bends),
            np.minimum(*bends),
            worst + rounding,
            bounds[0],
            bounds[1],
            spread,
            np.where(sizes > 0, sizes, np.inf).min(axis=0),
            np.where(np.isfinite(scatter), ends, 0.0),
            np.full(own.shape, float(side)),
            np.repeat(step[:, None], own.shape[1], axis=1),
        )


def _shows_noise(longest: _Fit, middle: _Fit, shortest: _Fit) -> Array:
    """A narrow peak or a jump at the point keeps its scatter too, but has smooth sides."""
    is_rough = np.maximum(longest.roughness, middle.roughness) > longest.scatter / 8
    return is_rough & (shortest.scatter > longest.scatter / 8)


def _may_be_singular(longest: _Fit, shortest: _Fit, values: Array) -> Array:
    """Whether what looks like noise may be a pole, a logarithm or a fast wave, seen from afar."""
    is_large = shortest.scatter > 2e-3 * (np.abs(values) + shortest.spread)
    return is_large | (longest.side != 0) | (shortest.scatter > 8 * longest.scatter)


def _weighted_sum(weights: Array, arrays: list[Array]) -> Array:
    """Not a matrix product, whose rounding depends on the number of rows."""
    total = weights[0] * arrays[0]
    for weight, array in zip(weights[1:], arrays[1:], strict=True):
        total += weight * array
    return total


def _split_by_level(active: Array, levels: Array) -> list[tuple[Array, int]]:
    """Each level that some active value asks for, with the rows of those values."""
    levels = np.broadcast_to(levels, active.shape)
    asked = np.unique(levels[active]).tolist()
    return [(np.flatnonzero((active & (levels == each)).any(axis=1)), each) for each in asked]
