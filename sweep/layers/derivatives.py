"""`[derivatives]`: derivatives of outputs by parameters at each point, each with its error.

`differencing` has the method. A mixed derivative comes from the second derivative along a diagonal,
less the two pure ones. A group of points takes each step together, so a batch solver gets arrays.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NotRequired, TypedDict

import numpy as np

from sweep.contract import Output, Parameter, Status, error_name, error_subject
from sweep.design.design import Array, to_point_array
from sweep.design.results import Cause, Column, ResultGroup
from sweep.layers import checks
from sweep.layers.differencing import Estimate, Steps, differentiate
from sweep.layers.interface import Layer, RunTrial, SpecView, TableReader, Trials
from sweep.layers.propagation import ROUNDING
from sweep.loading.description import Description
from sweep.names import Names, find_name_problem

_FIRST_STEP, _MAX_FIRST_STEP, _LONGEST_STEP = 1e-3, 0.036, 0.25  # As shares of the parameter.
_By = tuple[str, ...]  # One parameter, or two for a second derivative.


def derivative_name(output: str, by: _By) -> str:
    """Such as `d_threshold_d_sigma`, or `d2_threshold_d_sigma_d_lam`."""
    return ("d_" if len(by) == 1 else "d2_") + "_d_".join((output, *by))


class _Reader(TableReader):
    class Table(TypedDict):
        """The keys of `[derivatives]`."""

        of: NotRequired[list[str]]
        by: list[str]
        order: NotRequired[int]

    def __init__(self, table: Mapping[str, Any], spec: SpecView) -> None:
        super().__init__(table, spec)
        self._by: list[str] = []
        self._of: list[str] = []

    def check(self, inner: Description) -> Iterator[str]:
        """The problems of each key, and any name that a derivative would take from something."""
        table, spec = self.table, self.spec
        self._by = [spec.find_parameter(each) for each in table.get("by") or ()]
        for key in ("of", "by"):
            if table.get(key) == []:
                yield f"[derivatives] {key} is empty. Give it one name or more."
        if table.get("order") not in (None, 1, 2):
            yield f"[derivatives] order must be 1 or 2, not {table['order']}."
        for name in dict.fromkeys(self._by):
            if problem := self._check_parameter(name, inner):
                yield f'[derivatives] by has "{name}", {problem}'
        declared = inner.declaration.outputs
        self._of = [inner.output_names.find(each) or each for each in table.get("of") or ()]
        for name in dict.fromkeys(self._of):
            if problem := self._check_output(name, inner):
                yield f'[derivatives] of has "{name}", {problem}'
        self._of = self._of or [name for name, each in declared.items() if _is_real(name, each)]
        if declared and not self._of:
            yield f"[derivatives] has nothing to work on: `{inner.name}` has no real output."
        taken = {*declared, *spec.given_names()}
        orders = _orders(dict.fromkeys(self._by), table.get("order") or 1)
        for output, by in itertools.product(dict.fromkeys(self._of), orders):
            name = derivative_name(output, by)
            if name in taken:
                yield f'[derivatives] would store "{name}", a name that is taken. Rename the other.'
            elif reason := find_name_problem(error_name(name), is_output=True):
                yield f'[derivatives] would store "{name}", a name that {reason}. Rename a part.'
            taken.add(name)

    def build(self, inner: Description) -> "Derivatives | None":
        """The layer, with `of` filled in if the solver declares its outputs."""
        if not self._by:
            return None
        derived = self.spec.dependent_formulas(self._by)
        return Derivatives(
            of=tuple(self._of),
            by=tuple(self._by),
            order=self.table.get("order") or 1,
            is_default=not self.table.get("of"),
            derived=derived,
            inputs=tuple(sorted(self._by)),
        )

    def _check_parameter(self, name: str, inner: Description) -> str | None:
        spec, solver = self.spec, self.spec.solver
        given = spec.given_names()
        if name in spec.states or name in solver.declaration.states:
            return "which is a state. List its values under [at], and use ds.sweep.derivative."
        if name not in given and name not in solver.defaults:
            known = Names(
                {each: solver.aliases(each) for each in sorted(given - spec.states.keys())}
            )
            return f"which is no parameter. {known.hint(name)}"
        if self._by.count(name) > 1:
            return "twice. Keep one."
        if checks.is_whole(name, solver):
            return "which takes whole numbers only. Sweep it in [grid], and compare neighbours."
        if checks.is_choice(name, solver):
            return "which has no range of numbers. Sweep it in [grid]."
        if not spec.is_number(name):
            return "which is not a number at every point. Give it one under [fixed] or [grid]."
        for other in self._by:
            if name in spec.dependent_formulas([other]):
                return (
                    f'which [derived] computes from "{other}", so one can\'t move while the other '
                    "is held. Keep one of the two."
                )
        return None

    def _check_output(self, name: str, inner: Description) -> str | None:
        declared = inner.declaration.outputs
        if self._of.count(name) > 1:
            return "twice. Keep one."
        if name in self.spec.given_names():
            return "which is a parameter, and no output. Did you mean to put it under `by`?"
        if declared and name not in declared:
            return f"which `{inner.name}` does not give. {inner.output_names.hint(name)}"
        if not _is_real(name, declared.get(name, Output())):
            return "which is an error, or is no real number. Leave it out."
        return None


def _is_real(name: str, output: Output) -> bool:
    return error_subject(name) is None and np.dtype(output.dtype).kind == "f"


def _orders(by: Iterable[str], order: int) -> list[_By]:
    """The parameters of each derivative."""
    names = list(by)
    second = itertools.combinations_with_replacement(names, 2) if order == 2 else ()
    return [*((name,) for name in names), *second]


@dataclass(frozen=True, kw_only=True)
class Derivatives(Layer):
    """Adds the derivatives `of` outputs `by` parameters, up to an `order`."""

    key = "derivatives"
    reader = _Reader

    of: tuple[str, ...]  # Empty for whatever real outputs an undeclared solver returns.
    by: tuple[str, ...]
    order: int
    is_default: bool  # The spec has no `of`, so only outputs that are kept get derivatives.

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those that it differentiates by."""
        return self.by

    @property
    def trials_per_point(self) -> int:
        """The point, and one stencil for each parameter and each pair of them."""
        return 1 + 6 * len({frozenset(by) for by in _orders(self.by, self.order)})

    def describe(self, inner: Description, outputs: tuple[str, ...] | None) -> Description:
        """A solver that declares its outputs gains these."""
        declared = dict(inner.declaration.outputs)
        for output, by in itertools.product(
            self.of if declared else (), _orders(self.by, self.order)
        ):
            name, subject = derivative_name(output, by), declared.get(output, Output())
            symbol, units = _symbol(output, by, inner), _units(subject.units, by, inner)
            like = Output(units=units, dims=subject.dims, optional=subject.optional)
            declared[name] = replace(like, description=_title(output, by), symbol=symbol)
            declared[error_name(name)] = replace(like, description=f"error of {name}")
        return replace(inner, declaration=replace(inner.declaration, outputs=declared))

    def select_outputs(self, outputs: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Those listed, and the derivatives of those under `of`, or else of those listed."""
        if outputs is None:
            return None
        subjects: Iterable[str] = self.of
        if self.is_default:
            plain = (name for name in outputs if not self.gives(name) and not error_subject(name))
            subjects = [name for name in plain if name in self.of or not self.of]
        added = (
            derivative_name(name, by) for name in subjects for by in _orders(self.by, self.order)
        )
        return tuple(dict.fromkeys((*outputs, *added)))

    def subject_of(self, output: str) -> str | None:
        """The output whose derivative, or the error of that, has this name."""
        name = error_subject(output) or output
        for by in _orders(self.by, self.order):
            prefix, suffix = derivative_name("\0", by).split("\0")
            if name.startswith(prefix) and name.endswith(suffix):
                subject = name[len(prefix) : -len(suffix)]
                if subject in self.of or (subject and not self.of):
                    return subject
        return None

    def gives(self, output: str) -> bool:
        """A derivative, or its error."""
        return self.subject_of(output) is not None

    def reads(self, output: str) -> bool:
        """Those that it differentiates."""
        return output in self.of or not self.of

    def only_adds_to(self, stored: Layer | None) -> bool:
        """More outputs, more parameters or a higher order, with each pair in the same order."""
        if not isinstance(stored, Derivatives):
            return True
        has_outputs = not self.of or (bool(stored.of) and {*stored.of} <= {*self.of})
        before, now = (_orders(each.by, each.order) for each in (stored, self))
        same_formulas = stored.derived.items() <= self.derived.items()
        return has_outputs and same_formulas and {*before} <= {*now}

    def wrap(self, trials: Trials) -> Callable[[Array], Iterable[ResultGroup]]:
        """The function that solves a group, and adds the derivatives that are wanted."""
        return _Differentiation(self, trials).solve


class _Differentiation:
    def __init__(self, layer: Derivatives, trials: Trials) -> None:
        self._layer, self._trials, study = layer, trials, trials.study
        self._subjects: list[str] | None = [*layer.of] or None
        if study.outputs is not None:
            wanted = (
                layer.subject_of(n) for n in (*study.outputs, *sorted(study.wanted_if_returned))
            )
            self._subjects = list(dict.fromkeys(filter(None, wanted)))
        needed, declared = self._subjects or [], study.inner_solvers[-1].declaration.outputs
        if study.outputs is None and layer.is_default:  # An optional output need not come.
            asked, required = None, []
        else:
            asked, required = tuple(needed), needed
        if (
            asked is None
            and declared
            and not any(declared.get(n, Output()).optional for n in needed)
        ):
            asked = tuple(needed)
        required = [*required, *filter(None, map(layer.subject_of, sorted(study.required)))]
        self._solve_point = trials.inner_solver(trials.outputs_within(needed), (), required)
        self._solve_nearby = trials.inner_solver(asked or None, may_fail=True)

    def solve(self, rows: Array) -> Iterator[ResultGroup]:
        trials, layer = self._trials, self._layer
        for group in self._solve_point(rows, {}):
            names = [*(group.columns if self._subjects is None else self._subjects)]
            real = [n for n in names if n in group.columns and _is_real_column(n, group.columns[n])]
            added = {derivative_name(n, by) for n in real for by in _orders(layer.by, layer.order)}
            if taken := sorted(added & group.columns.keys()):
                problem = f'[derivatives] and the solver both give "{taken[0]}". Rename one.'
                trials.fail(to_point_array(group.points), Cause.create(Status.error, problem), {})
                continue
            columns = dict(group.columns)
            if real:
                columns |= _Group(layer, trials, self._solve_nearby, group, real).derivatives()
            for name in self._subjects or ():  # Text, or an output that these points lack.
                for by in _orders(layer.by, layer.order) if name not in real else ():
                    blank = Column(np.full(len(group.points), np.nan))
                    if trials.study.outputs is not None:
                        columns[derivative_name(name, by)] = blank
            yield trials.keep_wanted(ResultGroup(group.points, columns))


def _is_real_column(name: str, column: Column) -> bool:
    return error_subject(name) is None and column.data.dtype.kind == "f"


class _Group:
    """Points whose outputs have one layout. Those to differentiate lie side by side in a matrix."""

    def __init__(
        self,
        layer: Derivatives,
        trials: Trials,
        solve: RunTrial,
        own: ResultGroup,
        names: list[str],
    ) -> None:
        self._layer, self._trials, self._solve = layer, trials, solve
        self._rows, self._solver = to_point_array(own.points), trials.study.inner_solvers[-1]
        self._like = {name: own.columns[name] for name in names}
        widths = [each.data[0].size for each in self._like.values()]
        ends = np.cumsum([0, *widths]).tolist()
        self._slices = dict(
            zip(names, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self._values, self._errors = self._to_matrices(own)
        epsilons = [2 * np.finfo(each.data.dtype).eps for each in self._like.values()]
        self._precision = np.repeat(np.maximum(epsilons, ROUNDING), widths).astype(float)
        self._failures: dict[int, tuple[Cause, dict[str, Array]]] = {}  # The first error of a row.

    def derivatives(self) -> dict[str, Column]:
        layer, columns = self._layer, dict[str, Column]()
        found: dict[str, Estimate] = {}
        for name in layer.by:
            direction = {name: np.ones(len(self._rows))}
            found[name] = each = self._differentiate(direction, self._steps(name), layer.order)
            self._fail_where_no_trial_ran(each)
            columns |= self._to_columns((name,), each.slope, each.slope_error)
        for by in _orders(layer.by, layer.order)[len(layer.by) :]:
            one, other = (found[name] for name in by)
            pure = one.curvature, one.curvature_error
            columns |= self._to_columns(
                by, *(pure if one is other else self._mixed(by, one, other))
            )
        return columns

    def _steps(self, name: str) -> Steps:
        """A share of the parameter, which is larger for a solver that states larger errors."""
        size = np.abs(self._trials.own_values(name)[self._rows].astype(float))
        default: Any = self._solver.defaults.get(name)
        is_typical = type(default) in (int, float) and 0 < abs(default) < np.inf
        typical = abs(default) if is_typical else 1.0
        scale = np.where(size > 1e-12 * typical * is_typical, size, typical)
        with np.errstate(all="ignore"):
            relative = self._errors / np.abs(self._values)
        noise = np.where(relative < 0.1, relative, 0).max(axis=1, initial=0)
        share = np.clip(0.5 * np.sqrt(np.sqrt(noise)), _FIRST_STEP, _MAX_FIRST_STEP)
        widest = _LONGEST_STEP * np.maximum(size, typical)
        return Steps(share * scale, _LONGEST_STEP * scale, widest, size)

    def _mixed(self, by: _By, one: Estimate, other: Estimate) -> tuple[Array, Array]:
        """Along the diagonal of the steps that suited each parameter, and towards valid values."""
        direction, room, size = {}, [], []
        for name, found in zip(by, (one, other), strict=True):
            ordered = np.sort(np.where(found.slope != 0, found.step, np.nan), axis=1)  # NaN last.
            middle = (np.isfinite(ordered).sum(axis=1) // 2).clip(max=ordered.shape[1] - 1)
            step, steps = ordered[np.arange(len(ordered)), middle], self._steps(name)
            step = np.where(step == step, step, steps.first)
            direction[name] = np.where((found.side < 0).any(axis=1), -step, step)
            room.append((steps.longest / step, steps.widest / step))
            size.append(steps.size / step)
        a, b = (each[:, None] for each in direction.values())
        longest, widest = np.maximum(np.min(room, axis=0), 1)
        diagonal = Steps((a * b * 0 + 1)[:, 0], longest, widest, np.max(size, axis=0))
        along = self._differentiate(direction, diagonal, 2)
        with np.errstate(all="ignore"):
            rest = along.curvature - a * (a * one.curvature) - b * (b * other.curvature)
            error = (
                along.curvature_error
                + a * (a * one.curvature_error)
                + b * (b * other.curvature_error)
            )
            return rest / a / b / 2, error / np.abs(a) / np.abs(b) / 2

    def _differentiate(self, direction: Mapping[str, Array], steps: Steps, order: int) -> Estimate:
        evaluate = functools.partial(self._evaluate, direction)
        return differentiate(evaluate, self._values, self._errors, steps, order, self._precision)

    def _evaluate(
        self, direction: Mapping[str, Array], positions: Array, offsets: Array
    ) -> tuple[Array, Array]:
        rows, trial = self._rows[positions], {}
        for name, each in direction.items():
            trial[name] = self._trials.own_values(name).astype(float)
            trial[name][rows] += offsets * each[positions]
        groups = self._solve(rows, trial)
        if len(groups) == 1 and len(groups[0].points) == len(rows) and not groups[0].cause:
            return self._to_matrices(groups[0])
        values, errors = np.full((2, len(rows), self._values.shape[1]), np.nan)
        for group in groups:
            points = to_point_array(group.points)
            if group.cause is None:
                at = np.searchsorted(rows, points)
                values[at], errors[at] = self._to_matrices(group)
            elif group.status is Status.error:
                self._failures = (
                    dict.fromkeys(points.tolist(), (group.cause, trial)) | self._failures
                )
        return values, errors

    def _fail_where_no_trial_ran(self, found: Estimate) -> None:
        """An exception on one side marks an edge of the model. On both, it is a fault to report."""
        is_empty = np.isfinite(self._values).any(axis=1) & ~np.isfinite(found.slope).any(axis=1)
        for row in self._failures.keys() & self._rows[is_empty].tolist():
            self._trials.fail(np.array([row]), *self._failures[row])
        self._failures = {}

    def _to_matrices(self, group: ResultGroup) -> tuple[Array, Array]:
        """Values and stated errors. An output whose shape or labels have changed has no values."""
        count, width = len(group.points), max(each.stop for each in self._slices.values())
        values, errors = np.full((count, width), np.nan), np.zeros((count, width))
        for name, part in self._slices.items():
            column, error = group.columns.get(name), group.columns.get(error_name(name))
            if column is None or column.layout != self._like[name].layout:
                continue
            values[:, part] = column.data.reshape(count, -1)
            if error is not None and error.data.dtype.kind == "f":
                stated = np.abs(error.data).reshape(count, -1)
                is_shared = error.shape != column.shape  # One error stands for a whole array.
                errors[:, part] = stated.max(axis=1, initial=0)[:, None] if is_shared else stated
        # A solver that gives no error at a point is taken like one that never gives any.
        return values, np.where(errors == errors, errors, 0)

    def _to_columns(self, by: _By, values: Array, errors: Array) -> dict[str, Column]:
        columns = {}
        for output, like in self._like.items():
            name, part = derivative_name(output, by), self._slices[output]
            about: dict[str, Any] = {"derivative_of": output, "derivative_by": list(by)}
            if units := _units(like.attributes.get("units", ""), by, self._solver):
                about["units"] = units
            for key, data, title in (
                (name, values, _title(output, by)),
                (error_name(name), errors, f"error of {name}"),
            ):
                shaped = data[:, part].reshape(like.data.shape)
                columns[key] = replace(like, data=shaped, attributes={"long_name": title} | about)
        return columns


def _title(output: str, by: _By) -> str:
    return f"{'second ' * (len(by) - 1)}derivative of {output} by {' and '.join(dict.fromkeys(by))}"


def _symbol(output: str, by: _By, solver: Description) -> str:
    top = solver.declaration.outputs.get(output, Output()).symbol or output
    below = [f"∂{solver.declared.get(name, Parameter()).symbol or name}" for name in by]
    if len(by) == 1:
        return f"∂{top}/{below[0]}"
    return f"∂²{top}/{below[0]}²" if by[0] == by[1] else f"∂²{top}/{''.join(below)}"


def _units(own: str, by: _By, solver: Description) -> str:
    """Empty unless the output has some. A parameter without units counts as a plain number."""
    parts = [own, *filter(None, (solver.declared.get(name, Parameter()).units for name in by))]
    if not own or len(parts) == 1:
        return own
    return "/".join(each if each.isalpha() else f"({each})" for each in parts)
