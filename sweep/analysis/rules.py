"""A short rule for where a mixed sign flips: a box in a few parameters, as PRIM would give.

The box maximises F, the harmonic mean of its *coverage* (the share of the rarer sign that is
inside) and its *purity* (the share of what is inside that has this sign). Given the other bounds,
the best interval of one parameter is found exactly, so no peeling rate has to be chosen.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sweep.design.design import Array, unwrap_scalar

_MAX_PARAMETERS = 5
_MIN_GAIN = 1.03  # By which one more parameter must multiply F, to be worth its words.
_MAX_LABELS = 20  # Of a parameter that is text.
_MIN_CASES = 5  # Of a sample, for each parameter in a rule.
_ROUNDING = 0.01  # How far a bound may move for a shorter number, as a share of its interval.
_TAIL = 0.02  # The share of the rarer sign that a first box leaves out at each side.
_MAX_PASSES = 10


@dataclass(frozen=True)
class Bound:
    """That a parameter is between two numbers; or, for text, whether it has a `label`."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    label: object = None
    has_label: bool = True

    def holds(self, values: Array) -> Array:
        """At which of these values of the parameter."""
        if self.label is not None:
            return (values == self.label) == self.has_label
        is_above = (values > self.low) | (self.low == -math.inf)
        return is_above & ((values < self.high) | (self.high == math.inf))

    def __str__(self) -> str:
        if self.label is not None:
            return f"{self.name} {'==' if self.has_label else '!='} {self.label!r}"
        low, high = (repr(each).removesuffix(".0") for each in (self.low, self.high))
        if math.isinf(self.high):
            return f"{self.name} > {low}"
        return f"{self.name} < {high}" if math.isinf(self.low) else f"{low} < {self.name} < {high}"


@dataclass(frozen=True)
class Rule:
    """Where the output moves in `direction`, which is 1 or -1."""

    bounds: tuple[Bound, ...]
    direction: int
    coverage: float = math.nan
    purity: float = math.nan

    @property
    def text(self) -> str:
        """A condition, as `--sel` takes it."""
        return " and ".join(map(str, self.bounds))

    def measure(self, values: Mapping[str, Array], signs: Array, weights: Array) -> "Rule":
        """With its coverage and purity among these cases."""
        inside = np.all([each.holds(values[each.name]) for each in self.bounds], axis=0)
        hits = np.where(signs == self.direction, weights, 0)
        found = float(hits[inside].sum())
        purity = found / float(weights[inside].sum()) if found else 0.0
        return replace(self, coverage=found / float(hits.sum()), purity=purity)


@dataclass(frozen=True)
class _Feature:
    """A parameter's distinct values, ascending; for text, whether it has one `label`."""

    name: str
    levels: Array
    codes: Array
    label: object = None

    def to_bound(self, low: int, high: int, inside: Array) -> Bound | None:
        """For the interval of these codes. `inside` are the cases within all the other bounds."""
        codes = self.codes[inside]
        below, above = codes[codes < low], codes[codes > high]
        if not len(below) and not len(above):
            return None
        if self.label is not None:
            return Bound(self.name, label=self.label, has_label=bool(low))
        codes = codes[(codes >= low) & (codes <= high)]
        first, last = self.levels[[codes.min(), codes.max()]].tolist()
        slack = _ROUNDING * (last - first) if math.isfinite(last - first) else 0
        start = _between(self.levels[below.max()], first, slack) if len(below) else -math.inf
        stop = _between(last, self.levels[above.min()], slack) if len(above) else math.inf
        return Bound(self.name, start, stop)


_Box = dict[int, tuple[int, int]]  # By feature: the first and the last code inside.


def find_rule(values: Mapping[str, Array], signs: Array, weights: Array) -> Rule | None:
    """From cases with these parameters' `values` and `signs` of 1 or -1. None if no box helps."""
    direction = 1 if weights[signs > 0].sum() < weights[signs < 0].sum() else -1
    hits = np.where(signs == direction, weights, 0)
    if not hits.any():
        return None
    search = _BoxSearch([f for item in values.items() for f in _features(*item)], hits, weights)
    # Either order of work can stop at a box that no one bound improves, so both are tried.
    boxes = [{}, *search.grow(), *search.prune()]
    if sum(len(each.levels) > max(_MIN_CASES, len(hits) / 4) for each in search.features) > 1:
        # Among scattered points, some narrow box holds any few by chance.
        boxes = [
            b for b in boxes if np.count_nonzero(hits[search.inside(b)]) >= _MIN_CASES * len(b)
        ]
    box = max(boxes, key=lambda each: search.score(each) / _MIN_GAIN ** len(each))
    found = (search.features[i].to_bound(*box[i], search.inside(box, i)) for i in sorted(box))
    if not (bounds := tuple(filter(None, found))):
        return None
    return Rule(bounds, direction).measure(values, signs, weights)


class _BoxSearch:
    def __init__(self, features: list[_Feature], hits: Array, weights: Array) -> None:
        self.features, self._hits, self._weights = features, hits, weights

    def grow(self) -> Iterator[_Box]:
        """Boxes with ever more features, each time the one that helps most."""
        box: _Box = {}
        while len(box) < min(_MAX_PARAMETERS, len(self.features)):
            unused = (i for i in range(len(self.features)) if i not in box)
            wider = self.refine(max((self.refit(box, i) for i in unused), key=self.score))
            if len(wider) <= len(box):
                return
            yield (box := wider)

    def prune(self) -> Iterator[_Box]:
        """Boxes with ever fewer features, from the one around most of the rarer sign."""
        box: _Box = {}
        for i, feature in enumerate(self.features):
            shares = np.bincount(feature.codes, self._hits).cumsum() / self._hits.sum()
            low, high = np.searchsorted(shares, [_TAIL, 1 - _TAIL]).tolist()
            box[i] = low, high
        while box:
            if len(box) <= _MAX_PARAMETERS:
                yield (box := self.refine(box))
            fewer = ({k: v for k, v in box.items() if k != i} for i in box)
            box = max(fewer, key=self.score, default={})

    def inside(self, box: _Box, ignored: int | None = None) -> Array:
        mask = np.ones(len(self._hits), bool)
        for i, (low, high) in box.items():
            if i != ignored:
                mask &= (self.features[i].codes >= low) & (self.features[i].codes <= high)
        return mask

    def score(self, box: _Box) -> float:
        inside = self.inside(box)
        return 2 * self._hits[inside].sum() / (self._weights[inside].sum() + self._hits.sum())

    def refit(self, box: _Box, index: int) -> _Box:
        """With the best interval of one feature, by Dinkelbach's method for a ratio."""
        feature, inside = self.features[index], self.inside(box, index)
        hits, weights = (
            np.insert(
                np.bincount(feature.codes[inside], each[inside], len(feature.levels)).cumsum(), 0, 0
            )
            for each in (self._hits, self._weights)
        )
        total, others = self._hits.sum(), {i: each for i, each in box.items() if i != index}
        best, score = others, 2 * hits[-1] / (weights[-1] + total)
        while True:
            sums = 2 * hits - score * weights
            stop = int((sums - np.minimum.accumulate(sums)).argmax())
            start = int(sums[: stop + 1].argmin())
            new = 2 * (hits[stop] - hits[start]) / (weights[stop] - weights[start] + total)
            if new <= score * (1 + 1e-9):
                return best
            best, score = others | {index: (start, stop - 1)}, new

    def refine(self, box: _Box) -> _Box:
        """Refits each bound in turn, until none moves."""
        for _ in range(_MAX_PASSES):
            before = box
            for index in before:
                box = self.refit(box, index)
            if box == before:
                break
        return box


def _features(name: str, values: Array) -> list[_Feature]:
    if values.dtype.kind in "iuf":
        levels, codes = np.unique(values, return_inverse=True)
        return (
            [_Feature(name, levels, codes)] if len(levels) > 1 and not np.isnan(levels[-1]) else []
        )
    labels = pd.unique(values) if values.dtype.kind in "bOTU" else ()
    return [
        _Feature(name, np.arange(2), (values == label).astype(int), unwrap_scalar(label))
        for label in (labels if 1 < len(labels) <= _MAX_LABELS else ())
    ]


def _between(low: float, high: float, slack: float) -> float:
    """The shortest decimal in the middle half between two numbers, or within `slack` of it."""
    if math.isinf(low) or math.isinf(high):
        end = high if math.isinf(low) else low
        gap = 0 if math.isinf(end) else max(1, abs(end))
        low, high = (-1, 1) if not gap else (end - gap, end) if end == high else (end, end + gap)
    middle, margin = float(low / 2 + high / 2), max(high / 4 - low / 4, slack)
    rounded = (0.0, *(float(f"{middle:.{digits}g}") for digits in range(1, 18)))
    return next(each for each in rounded if abs(each - middle) <= margin)
