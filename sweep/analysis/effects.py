"""The evidence on one output's sign in one parameter: steps, stored derivatives and a search."""

import math
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.outputs import Observations, RealOutput
from sweep.analysis.parameters import SweptParameter
from sweep.analysis.rows import Block, read_block
from sweep.analysis.rules import Rule, find_rule
from sweep.analysis.selection import is_label, plain_label
from sweep.analysis.sensitivity import mean_rank_correlation
from sweep.analysis.steps import Steps, continues_run, estimate_mean, is_trend, may_be_rounding
from sweep.analysis.stored_derivatives import ERROR_MARGIN
from sweep.design.design import Array
from sweep.store import layout

_THREADS = 2  # One reads while the other computes. More would only cost memory.
_CASES_PER_BLOCK, _MAX_CASES = 4096, 20_000  # Of each direction, from which a rule is made.

# A step: the labels `from` and `to`, and the two `values`. Or a point: the labels `at`, the
# `derivative` and its `error`.
Example = dict[str, Any]


@dataclass(frozen=True)
class _Cases:
    """A sample of the significant steps or derivatives of one block, in one direction."""

    direction: int
    weight: float  # How many each stands for.
    indices: dict[Any, Array]  # By dimension. A step has those of its lower end.
    middles: Array | None = None  # Of a step: the parameter's value.
    are_suspect: Array | bool = False


@dataclass
class _Tally:
    """Counts of steps and derivatives. The counters and `clearest` are by direction: 1 or -1."""

    steps: int = 0
    derivatives: int = 0
    points: int = 0  # Those at an end of a step.
    flat: int = 0
    biased: int = 0
    significant: Counter[int] = field(default_factory=Counter)
    suspect: Counter[int] = field(default_factory=Counter)  # Those of them that may be rounding.
    continued: Counter[int] = field(default_factory=Counter)  # Those of these that continue a run.
    directions: set[int] = field(default_factory=set)  # Of all changes, however small.
    clearest: dict[int, tuple[float, Example]] = field(default_factory=dict)  # With its margin.
    elasticities: tuple[float, float] = (math.nan, math.nan)  # The least and the greatest.
    cases: list[_Cases] = field(default_factory=list)
    # By line, whether the block's first and last steps have values. The next block shares a point.
    edges: tuple[Array, Array] | None = None

    def add(self, other: "_Tally") -> None:
        self.steps += other.steps
        self.derivatives += other.derivatives
        self.points += other.points
        if self.edges and other.edges and other.edges[0].any():
            self.points -= int(np.count_nonzero(self.edges[1] & other.edges[0]))
        self.edges = other.edges
        self.cases += other.cases
        self.flat += other.flat
        self.biased += other.biased
        self.significant += other.significant
        self.suspect += other.suspect
        self.continued += other.continued
        self.directions |= other.directions
        for direction, candidate in other.clearest.items():
            known = self.clearest.get(direction, candidate)
            self.clearest[direction] = max(known, candidate, key=lambda each: each[0])
        self.elasticities = _min_max(np.array([*self.elasticities, *other.elasticities]))


class Effect:
    """The tally of one output in one parameter, less the steps that are put down to rounding.

    `derivative` is the stored one, if any, and `box` has the range of each swept parameter.
    """

    def __init__(
        self,
        output: RealOutput,
        parameter: SweptParameter,
        derivative: RealOutput | None,
        box: Mapping[str, tuple[float, float]],
    ) -> None:
        self.output, self.parameter, self.derivative = output, parameter, derivative
        self.name = f"{output.name} in {parameter.name}"
        labels = parameter.labels[np.isfinite(parameter.labels)]
        own = {parameter.name: (float(labels.min()), float(labels.max()))} if labels.size else {}
        self._box = {**box, **own}
        self.rule: Rule | None = None  # From a search.
        self._found: dict[int, Example] = {}  # By a search, in each direction.
        self._searched: int | None = None
        self._count_steps()
        if derivative is not None:
            from_steps = dict(self.tally.clearest)
            for block in derivative.iter_point_blocks():
                self.tally.add(self._count_derivatives(derivative, block))
            # Two stored points are the plainer example.
            self.tally.clearest |= {k: v for k, v in from_steps.items() if k not in self._rounded}

    @property
    def sign(self) -> str:
        """Such as "increasing", on all the evidence."""
        rises, falls = (self.tally.significant[each] or each in self._found for each in (1, -1))
        if rises:
            return "mixed" if falls else "increasing"
        if falls:
            return "decreasing"
        count = self.tally.steps + self.tally.derivatives
        return "constant" if 0 < count == self.tally.flat else "unresolved"

    @property
    def has_rounding(self) -> bool:
        """Whether some steps were put down to rounding."""
        return bool(self._rounded)

    def add_search(
        self,
        direction: int,
        points: int,
        example: Example | None,
        box: Mapping[str, tuple[float, float]],
    ) -> None:
        """Takes the outcome of a search of `box` for one direction, which solved so many points."""
        self._searched = max(self._searched or 0, points)
        self._box |= box
        if example:
            self._found[direction] = example

    def _count_steps(self) -> None:
        output, parameter = self.output, self.parameter
        lines = math.prod(size for dim, size in output.sizes.items() if dim != parameter.dim)
        self._tests = len(parameter.neighbours[0]) * lines  # All steps, with a value or not.
        self.tally, self._rounded = self._count(None), set[int]()
        is_mixed = len(self.tally.directions) > 1
        # A second pass is needed only if the clearest step in some direction may be rounding.
        ends = [np.array(example["values"]) for _, example in self.tally.clearest.values()]
        if any(may_be_rounding(each[:1], each[1:], is_mixed).any() for each in ends):
            self.tally = self._count(is_mixed)
            for direction, suspect in self.tally.suspect.items():
                if not is_trend(suspect, self.tally.continued[direction], is_mixed):
                    self.tally.significant[direction] -= suspect
                    self._rounded.add(direction)
                    if not self.tally.significant[direction]:
                        self.tally.clearest.pop(direction, None)

    def to_row(self) -> dict[str, Any]:
        """Its columns of the sign table."""
        tally, y, x, is_mixed = self.tally, self.output, self.parameter, self.sign == "mixed"
        count = tally.steps + tally.derivatives
        examples = {k: example for k, (_, example) in tally.clearest.items()} | self._found
        rule = (self.rule if self._found else self._find_rule()) if is_mixed else None
        has_ranks = x.dim is not None and not x.is_grid_axis
        return {
            "output": y.name,
            "parameter": x.name,
            "sign": self.sign,
            "elasticity_min": tally.elasticities[0],
            "elasticity_max": tally.elasticities[1],
            "share_rising": tally.significant[1] / count if count else math.nan,
            "share_falling": tally.significant[-1] / count if count else math.nan,
            "rise": examples[1] if is_mixed else None,
            "fall": examples[-1] if is_mixed else None,
            "rank_correlation": mean_rank_correlation(y, x) if has_ranks else math.nan,
            "steps": tally.steps,
            "steps_left_out": self._tests - tally.steps,
            "derivatives": tally.derivatives,
            "points": max(tally.points, tally.derivatives),
            "box": {name: list(ends) for name, ends in self._box.items()},
            "searched": bool(self._searched),
            "points_searched": self._searched or 0,
            "rule": rule and rule.text,
            "rule_sign": rule and ("increasing" if rule.direction > 0 else "decreasing"),
            "rule_coverage": rule.coverage if rule else math.nan,
            "rule_purity": rule.purity if rule else math.nan,
        }

    def _count(self, is_mixed: bool | None) -> _Tally:
        """Told whether changes go both ways, it also counts the steps that may be rounding."""
        total, steps = _Tally(), len(self.parameter.neighbours[0])
        if not steps:
            return total
        blocks = self.output.iter_step_blocks(self.parameter.dim, steps)
        with ThreadPoolExecutor(_THREADS) as threads:
            for tally in threads.map(lambda each: self._count_block(is_mixed, *each), blocks):
                total.add(tally)
        return total

    def _count_block(self, is_mixed: bool | None, block: Block, part: slice) -> _Tally:
        dim, labels = self.parameter.dim, self.parameter.labels
        lower, upper = (indices[part] for indices in self.parameter.neighbours)
        steps = Steps(*self.output.read_step_ends(dim, block, lower, upper), self._tests)
        has_value, is_linked = ~np.isnan(steps.change), lower[1:] == upper[:-1]
        compared = int(np.count_nonzero(has_value))
        shared = np.count_nonzero(has_value[..., 1:] & has_value[..., :-1] & is_linked)
        goes_on = part.start > 0 and self.parameter.neighbours[1][part.start - 1] == lower[0]
        tally = _Tally(
            steps=compared,
            points=2 * compared - int(shared),
            edges=(has_value[..., 0] & goes_on, has_value[..., -1].copy()),
            flat=int(np.count_nonzero(steps.is_flat)),
            biased=int(np.count_nonzero(steps.are_biased)) if np.ndim(steps.bias) else 0,
            elasticities=_min_max(_arc_elasticities(steps, labels[lower], labels[upper])),
        )
        if is_mixed is not None:
            suspect = may_be_rounding(steps.before, steps.after, is_mixed)
            continued = suspect & continues_run(steps.signs)
        for sign, significant in ((1, steps.rises), (-1, steps.falls)):
            count = tally.significant[sign] = int(np.count_nonzero(significant))
            if count or (steps.change > 0 if sign > 0 else steps.change < 0).any():
                tally.directions.add(sign)
            if not count:
                continue
            if is_mixed is not None:
                tally.suspect[sign] = int(np.count_nonzero(significant & suspect))
                tally.continued[sign] = int(np.count_nonzero(significant & continued))
            *places, at = chosen = _sample_indices(significant, count)
            indices = {k: cut.start + i for (k, cut), i in zip(block.items(), places, strict=True)}
            middles = labels[lower[at]] / 2 + labels[upper[at]] / 2
            are_suspect = is_mixed is not None and suspect[chosen]
            tally.cases.append(
                _Cases(sign, count / len(at), indices | {dim: lower[at]}, middles, are_suspect)
            )
            with np.errstate(invalid="ignore"):
                margins = np.where(significant, sign * steps.change - steps.uncertainty, -np.inf)
            *offsets, step = index = _argmax(margins)
            line = {k: cut.start + i for (k, cut), i in zip(block.items(), offsets, strict=True)}
            example = {
                "from": self._labels_at(line | {dim: lower[step]}),
                "to": self._labels_at(line | {dim: upper[step]}),
                "values": [float(steps.before[index]), float(steps.after[index])],
            }
            tally.clearest[sign] = float(margins[index]), example
        return tally

    def _count_derivatives(self, derivative: RealOutput, block: Block) -> _Tally:
        read = derivative.read_points(block)
        widened = Observations(read.values, ERROR_MARGIN * read.errors, read.failed)
        slopes, doubts = map(
            np.atleast_1d, estimate_mean(widened, math.prod(derivative.sizes.values()))
        )
        means = xr.Variable(list(self.output.sizes), self.output.read_points(block).means())
        heights = means.transpose(*block).values
        with np.errstate(all="ignore"):
            is_known = np.isfinite(slopes) & ~np.isnan(doubts) & ~np.isnan(heights)
            elasticities = slopes * read_block(self.parameter.coordinate.variable, block) / heights
            # One that is within its error has no digit to show, unless it is exactly zero.
            is_shown = ((np.abs(slopes) > doubts) | (slopes == 0)) & np.isfinite(elasticities)
            tally = _Tally(
                derivatives=int(np.count_nonzero(is_known)),
                flat=int(np.count_nonzero(is_known & (slopes == 0))),
                elasticities=_min_max(elasticities[is_shown]),
            )
            for sign in (1, -1):
                margins = np.where(is_known, sign * slopes - doubts, -np.inf)
                if not (count := int(np.count_nonzero(significant := margins > 0))):
                    continue
                tally.significant[sign], index = count, _argmax(margins)
                chosen = _sample_indices(significant, count)
                indices = {
                    k: cut.start + i for (k, cut), i in zip(block.items(), chosen, strict=False)
                }
                tally.cases.append(_Cases(sign, count / len(chosen[0]), indices))
                at = {k: cut.start + i for (k, cut), i in zip(block.items(), index, strict=False)}
                error = np.atleast_1d(estimate_mean(read, 1)[1])[index]
                example = {
                    "at": self._labels_at(at),
                    "derivative": float(slopes[index]),
                    "error": float(error),
                }
                tally.clearest[sign] = float(margins[index]), example
        return tally

    def _find_rule(self) -> Rule | None:
        """From the stored points. A step counts at its middle."""
        dataset, parts, signs, weights = self.output.dataset, [], [], []
        coords = {
            str(name): each.variable
            for name, each in dataset.coords.items()
            if each.ndim == 1 and each.dims[0] in self.output.sizes
            if layout.FORMULA not in each.attrs or name == self.parameter.name
            if not is_label(each) or each.attrs.get(layout.AXIS_KIND) == "grid"
        }
        for cases in self.tally.cases if self.output.sizes else ():
            count = len(next(iter(cases.indices.values())))
            is_kept = ~np.broadcast_to(
                cases.are_suspect & (cases.direction in self._rounded), count
            )
            # With many blocks, fewer are taken from each.
            stride = max(
                1, min(count, len(self.tally.cases) * _CASES_PER_BLOCK // (2 * _MAX_CASES))
            )
            rows = np.flatnonzero(is_kept)[::stride]
            part = {k: v.values[cases.indices[v.dims[0]][rows]] for k, v in coords.items()}
            if cases.middles is not None:
                part[self.parameter.name] = cases.middles[rows]
            parts.append(part)
            signs.append(np.full(len(rows), cases.direction))
            weights.append(np.full(len(rows), cases.weight * is_kept.sum() / max(1, len(rows))))
        if not parts:
            return None
        values = {name: np.concatenate([part[name] for part in parts]) for name in coords}
        return find_rule(values, np.concatenate(signs), np.concatenate(weights))

    def _labels_at(self, indices: dict[Any, Any]) -> dict[str, Any]:
        """A point's labels, with all values of a table's row, whose number says nothing."""
        names = (*self.output.sizes, self.parameter.name, *self.parameter.covariates, *self._box)
        coords = {str(name): self.output.dataset[name] for name in names}
        coords = {k: v for k, v in coords.items() if set(v.dims) <= indices.keys()}
        labels = {
            k: plain_label(v.values[tuple(map(indices.get, v.dims))]) for k, v in coords.items()
        }
        return {k: label for k, label in labels.items() if label == label}  # NaN selects nothing.


def _sample_indices(mask: Array, count: int) -> tuple[Array, ...]:
    """The indices of some of the `count` true values, at random; of all, if they are few."""
    rng = np.random.default_rng(0)
    if count > 8 * _CASES_PER_BLOCK and 8 * count > mask.size:  # Quicker than listing them all.
        drawn = rng.integers(mask.size, size=_CASES_PER_BLOCK * mask.size // count)
        indices = np.unravel_index(drawn, mask.shape)
        return tuple(each[mask[indices]] for each in indices)
    found = np.flatnonzero(mask)
    if count > _CASES_PER_BLOCK:
        found = rng.choice(found, _CASES_PER_BLOCK, replace=False)
    return np.unravel_index(found, mask.shape)


def _arc_elasticities(steps: Steps, lower: Array, upper: Array) -> Array:
    """The slope in logarithms: exact for a power law, and NaN across a zero."""
    with np.errstate(all="ignore"):
        run = np.log(upper / lower)
        slopes = np.divide(steps.after, steps.before)
        np.log(slopes, out=slopes)
        slopes /= np.where(np.isfinite(run), run, np.nan)
    slopes[np.isinf(slopes)] = np.nan
    return slopes


def _min_max(values: Array) -> tuple[float, float]:
    least, greatest = (each.reduce(values, None, initial=np.nan) for each in (np.fmin, np.fmax))
    return float(least) + 0.0, float(greatest) + 0.0  # Never -0.0.


def _argmax(values: Array) -> tuple[int, ...]:
    """The index of the largest value. NumPy's `argmax` would first copy a transposed array."""
    order = np.argsort(values.strides, kind="stable")[::-1]
    in_memory = values.transpose(order)
    index = np.unravel_index(in_memory.argmax(), in_memory.shape)
    return tuple(int(index[axis]) for axis in np.argsort(order))
