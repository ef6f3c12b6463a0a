"""The one place at which several targets are all met, with its errors.

The local minima of the scan's residuals each start a search by the method of Levenberg and
Marquardt. Errors come from the residuals and their noise, through the inverse of the Jacobian.
"""

import math
from dataclasses import dataclass

import numpy as np

from sweep.design.design import Array
from sweep.layers.optimize.roots import SEVERAL, UNREACHED
from sweep.layers.optimize.search import (
    MAX_STARTS,
    STATED,
    Found,
    Place,
    Scan,
    Search,
    SearchFailed,
    TrialFailed,
    measure_noise,
    moved,
    to_place,
)

_MAX_STEPS = 100
_WIDTHS = (1e-4, 1e-7, 1e-2)  # Of differences. Each is tried once the one before makes no progress.
_DAMPINGS = (1e-8, 1e-5, 1e-3, 1e-1, 1e1, 1e3)  # As shares of the largest squared singular value.
_WELL_CONDITIONED = 300.0
_MAX_ERROR = 0.1  # A parameter whose error is a larger share of its range is not identified.


@dataclass(frozen=True)
class _Solution:
    found: Found
    weakest: Array | None  # The direction that the targets say least about, if that is little.


class Calibration:
    """One point's search, given the residuals and their errors at each place of the scan.

    The residuals are NaN where there are none.
    """

    def __init__(self, scan: Scan, results: list[Array], tols: Place) -> None:
        self._scan, self._tols = scan, np.array(tols)
        self._known = dict(zip(scan.places, results, strict=True))
        self._sizes = np.abs(np.array(results)[:, 0])
        self._scales = np.ones(self._sizes.shape[1])

    def run(self) -> Search[Found]:
        """Raises `SearchFailed` unless there is just one solution, or `TrialFailed`."""
        scan, has_values = self._scan, np.isfinite(self._sizes).all(axis=1)
        if not has_values.any():
            raise TrialFailed(scan.places[len(scan.places) // 2])
        typical, largest = (
            np.median(self._sizes[has_values], axis=0),
            self._sizes[has_values].max(0),
        )
        self._scales = np.where(typical > 0, typical, np.where(largest > 0, largest, 1))
        losses = np.where(has_values, np.hypot.reduce(self._sizes / self._scales, axis=1), math.inf)
        starts = scan.local_minima(losses.tolist())[:MAX_STARTS]
        others = [k for k in np.argsort(losses)[: has_values.sum()].tolist() if k not in starts]
        solutions: list[_Solution] = []
        for count, start in enumerate([*starts, *others[:MAX_STARTS]]):
            if solutions and count >= len(starts):
                break
            solutions += yield from self._solve_from(scan.places[start], solutions)
        if not solutions:
            valued = (each for each, result in self._known.items() if np.isfinite(result[0]).all())
            raise SearchFailed(UNREACHED, min(valued, key=self._loss))
        first, weakest = np.array(solutions[0].found.place), solutions[0].weakest
        for shift in () if weakest is None else (0.03 * weakest, -0.03 * weakest):
            aside = to_place(first + shift)
            if np.isfinite((yield from self._residuals(aside))).all():
                solutions += yield from self._solve_from(aside, solutions)
        return self._choose([each.found for each in solutions])

    def _residuals(self, place: Place) -> Search[Array]:
        if (result := self._known.get(place)) is None:
            result = self._known[place] = yield place
        return result[0]

    def _loss(self, place: Place) -> float:
        return math.hypot(*self._known[place][0] / self._scales)

    def _choose(self, found: list[Found]) -> Found:
        best = min(found, key=lambda each: self._loss(each.place))
        errors, places = np.array(best.errors), np.array([each.place for each in found])
        gaps = np.abs(places - best.place)
        # Errors so large that they hide a second solution mean that there is one.
        allowed = np.minimum(2 * (errors + [each.errors for each in found]), 0.01)
        if (is_apart := (gaps > allowed + 10 * self._tols).any(axis=1)).any():
            other = int(np.where(is_apart, gaps.max(axis=1), -1).argmax())
            widest = gaps[is_apart].max(axis=0)
            axes = np.flatnonzero(widest > 1e-3 * widest.max()).tolist()
            if errors.max() < 0.005 or errors.max() > _MAX_ERROR:
                raise SearchFailed(SEVERAL, best.place, found[other].place, axes=tuple(axes))
        if errors.max() > _MAX_ERROR:
            text = "the {targets} can't identify {names}, near {}: they hardly depend on it."
            axes = np.flatnonzero(errors >= max(_MAX_ERROR, 1e-3 * errors.max())).tolist()
            raise SearchFailed(text, best.place, axes=tuple(axes))
        x = np.array(best.place)
        place = np.where(
            np.abs(x - x.round()) < 1e-12, x.round(), x
        )  # On a bound but for rounding.
        errors = np.maximum(errors, gaps.max(axis=0)) + np.abs(place - x)
        return Found(to_place(place), tuple(errors.tolist()))

    def _solve_from(self, place: Place, known: list[_Solution]) -> Search[list[_Solution]]:
        """The solution that this start leads to, if there is one and it is not yet `known`."""
        width = _WIDTHS[0]
        widths = iter(_WIDTHS[1:])
        for _ in range(_MAX_STEPS):
            residuals, errors = self._known[place]
            if (np.abs(residuals) <= 1e-3 * errors).all():
                break
            jacobian = yield from self._differences(place, width, 1)
            before, (place, gain) = place, (yield from self._step(place, jacobian))
            for each in known:
                if each.weakest is None and gain > 3 and math.dist(place, each.found.place) < 1e-4:
                    return []
            if gain > 10 and math.dist(before, place) < 1e-2 * self._tols.min():
                break
            is_within_errors = (np.abs(self._known[place][0]) <= 2 * errors).all()
            if gain < 1.001 and (is_within_errors or not (width := next(widths, 0.0))):
                break
        return (yield from self._check(place))

    def _differences(self, place: Place, width: float, side: int) -> Search[Array]:
        """The Jacobian from one side, or for each axis from the other if that one has no values."""
        own, columns = self._known[place][0], []
        for axis, x in enumerate(place):
            column = np.zeros(len(own))
            for trial in (moved(place, axis, x + sign * width) for sign in (side, -side)):
                step = trial[axis] - x
                if (
                    abs(step) > width / 2
                    and np.isfinite(other := (yield from self._residuals(trial))).all()
                ):
                    column = (other - own) / step
                    break
            columns.append(column)
        return np.array(columns).T

    def _weights(self, jacobian: Array) -> Array:
        """With these, a residual is about the distance to where it is zero."""
        return 1 / (np.hypot.reduce(jacobian, axis=1, initial=0) + 1e-9 * self._scales)

    def _step(self, place: Place, jacobian: Array) -> Search[tuple[Place, float]]:
        """A better place, and the factor by which it lowers the residuals; or this one, and 1."""
        x, weights = np.array(place), self._weights(jacobian)
        matrix, residuals = jacobian * weights[:, None], self._known[place][0] * weights
        slope, size = residuals @ matrix, math.hypot(*residuals)
        is_free = ~(((x == 0) & (slope > 0)) | ((x == 1) & (slope < 0)))
        left, values, right = np.linalg.svd(matrix * is_free, full_matrices=False)
        tried = {place}
        for damping in (1e-20, *_DAMPINGS) if values[0] > 0 else ():
            step = -(residuals @ left * values / (values**2 + damping * values[0] ** 2)) @ right
            step *= is_free / max(1, 2 * np.abs(step).max())
            if (trial := to_place(x + step)) in tried:
                continue
            tried.add(trial)
            for each in (trial, to_place(x + step / 4))[: 2 if damping == 1e-20 else 1]:
                new_size = math.hypot(*(yield from self._residuals(each)) * weights)
                if new_size < size:
                    return each, size / new_size if new_size else math.inf
        return place, 1.0

    def _check(self, place: Place) -> Search[list[_Solution]]:
        """A solution, if noise and the tolerance explain all that is left of the residuals."""
        residuals, noise = self._known[place]
        if (np.abs(residuals) > 0.05 * self._scales + 2 * noise).any():
            return []
        if (noise <= STATED * self._scales).any():
            noise = np.maximum(
                noise, (yield from measure_noise(self._residuals, place, (1e3 * noise).tolist()))
            )
        width, is_met = 1e-6, False
        while True:  # A Jacobian is trusted if its differences reach well beyond the errors.
            sides = []
            for side in (1, -1):
                sides.append((yield from self._differences(place, width, side)))
            # At a jump one side is steep, and would explain any residual.
            slack = 2 * noise + np.minimum(*np.abs(sides)) @ np.minimum(self._tols, 1e-6)
            is_met |= bool((np.abs(residuals) <= slack).all())
            if not is_met:
                return []
            inverses = [self._invert(each) for each in sides]
            errors = 2 * np.maximum(
                *(np.abs(each) @ (np.abs(residuals) + noise) for each, _ in inverses)
            )
            if errors.max() < width / 5 or width >= _MAX_ERROR:
                break
            width = min(30 * width, _MAX_ERROR)
        weakest = next((each for _, each in inverses if each is not None), None)
        return [_Solution(Found(place, tuple((errors + 1e-15).tolist())), weakest)]

    def _invert(self, jacobian: Array) -> tuple[Array, Array | None]:
        """Its inverse, which is vast if it has none; and the weakest direction, if that is weak."""
        weights = self._weights(jacobian)
        left, values, right = np.linalg.svd(jacobian * weights[:, None], full_matrices=False)
        inverse = (right.T / np.maximum(values, 1e-30)) @ left.T * weights
        is_weak = values[-1] * _WELL_CONDITIONED <= values[0]
        return inverse, right[-1] if is_weak else None
