"""`[locate]`: at each point, the value of a parameter at which a condition changes.

The wrapped solver's outputs are that value and a bound on its error. Outputs that the spec lists
are kept beside them, as they are at the value found. A group of points is bisected in step, so a
batch solver gets one call a step, and the cost of testing the condition is shared.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

import numpy as np

from sweep.contract import Output, Parameter, Status, error_name, error_subject
from sweep.design.design import Array, to_point_array, unwrap_scalar
from sweep.design.results import Cause, Column, ResultGroup
from sweep.expressions import Expression, ExpressionError
from sweep.layers import checks
from sweep.layers.interface import Layer, Positive, SpecView, TableReader, Trials
from sweep.layers.widening import describe_found, widen_errors
from sweep.loading.description import Description
from sweep.names import Names, format_value

_DEFAULT_RELATIVE_TOL = 1e-6  # Of the distance between the ends.
_MAX_WHOLE = 2**53  # The result is stored as a float.


class _Reader(TableReader):
    class Table(TypedDict):
        """The keys of `[locate]`."""

        parameter: str
        between: Any
        when: str
        tol: NotRequired[Positive]

    def __init__(self, table: Mapping[str, Any], spec: SpecView) -> None:
        super().__init__(table, spec)
        self._name = self._when = None
        if "parameter" in table:
            self._name = spec.claim_unknown(table["parameter"], "[locate]")
        else:
            spec.all_given_known = False
        if "when" in table:
            self._when = spec.parse_formula(table["when"], "[locate] when")
        else:
            spec.all_used_known = False

    def check(self, inner: Description) -> Iterator[str]:
        """The problems of the parameter, the ends, the condition, and `where`."""
        spec, name = self.spec, self._name
        self._when = self._when and spec.resolve_formula(self._when, inner, "[locate] when")
        if name is None:
            return
        varied = {name, *spec.dependent_formulas([name])}
        yield from self._check_parameter(name)
        if "between" in self.table and (problem := self._check_ends(name)):
            yield f"[locate] between {problem}"
        for problem in self._check_condition(self._when, inner, varied) if self._when else ():
            yield f"[locate] when {problem}"
        for used in sorted(spec.where.names & varied) if spec.where else ():
            yield (
                f'where uses "{used}", which changes as [locate] searches, and so has no one value '
                "at a point. Move that condition into `when`, or narrow `between`."
            )

    def filter_outputs(self, listed: list[str]) -> list[str]:
        """`outputs` may name the parameter or its error, by any alias."""
        if self._name is None:
            return listed
        own = Names({self._name: self.spec.solver.aliases(self._name)})
        declared = self.spec.solver.declaration.outputs.keys() - {error_name(self._name)}
        return [x for x in listed if x in declared or not own.find(error_subject(x) or x)]

    def build(self, inner: Description) -> "Locate | None":
        """The layer, with the default tolerance filled in."""
        spec, name, when = self.spec, self._name, self._when
        if name is None or when is None or "between" not in self.table:
            return None
        is_whole, derived = checks.is_whole(name, spec.solver), spec.dependent_formulas([name])
        varied = {name, *derived}
        low, high = sorted(map(int if is_whole else float, self.table["between"]))
        default_tol = float(f"{high * _DEFAULT_RELATIVE_TOL - low * _DEFAULT_RELATIVE_TOL:.12g}")
        tol = self.table.get("tol") or (0 if is_whole else default_tol)
        read = when.names.union(*(formula.names for formula in derived.values()))
        return Locate(
            parameter=name,
            between=(low, high),
            when=when,
            tol=float(min(tol, sys.float_info.max)),
            whole=is_whole,
            derived=derived,
            arguments=tuple(sorted(varied & spec.argument_names())),
            inputs=tuple(sorted(read & spec.given_names() - varied - spec.states.keys())),
            outputs=tuple(checks.find_outputs(when, spec, inner)),
            states=checks.relevant_states([when], spec, inner),
        )

    def _check_parameter(self, name: str) -> Iterator[str]:
        solver, subject = self.spec.solver, f'[locate] parameter is "{name}"'
        if name in solver.declaration.states:
            yield (
                f"{subject}, which is a state. List its values under [at], and use "
                "ds.sweep.crossing."
            )
        if checks.is_choice(name, solver):
            yield f"{subject}, which has no range of numbers. Sweep it in [grid]."
        if (error := error_name(name)) in self.spec.given_names():
            yield f'"{error}" is where [locate] stores the error of {name}. Rename the other one.'

    def _check_ends(self, name: str) -> str | None:
        ends, written = checks.read_ends(self.table["between"]), format_value(self.table["between"])
        if ends is None:
            return f"must be two finite numbers, such as [0.25, 1.0], not {written}."
        if float(ends[0]) == float(ends[1]):
            end = format_value(ends[0])
            return f"has {end} at both ends. Give one value on each side of the change."
        is_whole = checks.is_whole(name, self.spec.solver)
        if is_whole and any(end % 1 or abs(end) > _MAX_WHOLE for end in ends):
            return f"must be whole numbers within ±9e15, since {name} is whole, not {written}."
        return None

    def _check_condition(
        self, when: Expression, inner: Description, varied: set[str]
    ) -> Iterator[str]:
        if not when.may_be_condition:
            yield f'= "{when.text}" must be a condition. Compare it, as in "{when.text} > 0".'
        if not checks.may_read_outputs(when, self.spec, inner) and not when.names & varied:
            yield f'= "{when.text}" uses no output, so it can\'t change with {self._name}.'
        yield from checks.check_names(when, self.spec, inner)
        yield from checks.check_single_values(when, self.spec, inner)


@dataclass(frozen=True, kw_only=True)
class Locate(Layer):
    """Finds by bisection where `when` changes, as `parameter` moves `between` two ends."""

    key = "locate"
    reader = _Reader

    parameter: str
    between: tuple[float, float]  # Ascending.
    when: Expression
    tol: float
    whole: bool
    outputs: tuple[str, ...]  # Those that `when` reads.
    states: Mapping[str, list[Any]]  # Those that may bear on `when`, for the record alone.

    @property
    def parameters(self) -> tuple[str, ...]:
        """The one unknown."""
        return (self.parameter,)

    @property
    def trials_per_point(self) -> int:
        """Both ends, and each halving down to the tolerance or to the spacing of the numbers."""
        low, high = self.between
        finest = max(self.tol, 0.5 if self.whole else float(np.spacing(max(-low, high) / 2)))
        return 2 + int(np.ceil(np.log2(max(1, (high / 2 - low / 2) / finest))))

    def describe(self, inner: Description, outputs: tuple[str, ...] | None) -> Description:
        """The parameter and its error become outputs, and each kept output gains an error."""
        name, about = self.parameter, inner.declared.get(self.parameter, Parameter())
        found = {
            name: Output(about.description, symbol=about.symbol, units=about.units),
            error_name(name): Output(f"bound on the error of {name}", units=about.units),
        }
        return describe_found(inner, found, outputs or (), self.varied)

    def select_outputs(self, outputs: tuple[str, ...] | None) -> tuple[str, ...]:
        """The parameter, and only those others that are listed."""
        return tuple(dict.fromkeys((self.parameter, *(outputs or ()))))

    def reads(self, output: str) -> bool:
        """Those in the condition."""
        return output in self.outputs or error_name(output) in self.outputs

    def wrap(self, trials: Trials) -> Callable[[Array], Iterable[ResultGroup]]:
        """The function that bisects a group."""
        return _Bisection(self, trials).solve


class _Bisection:
    def __init__(self, layer: Locate, trials: Trials) -> None:
        self._layer, self._trials, self._place = layer, trials, f'when = "{layer.when.text}"'
        self._kept = tuple(name for name in trials.study.outputs or () if name != layer.parameter)
        self._solve_for_condition = trials.inner_solver(layer.outputs or None, layer.when.names)
        self._solve_for_kept = trials.inner_solver(self._kept) if self._kept else None

    def solve(self, rows: Array) -> Iterator[ResultGroup]:
        layer, brackets = self._layer, _Brackets(self._layer, len(rows))
        rows, at_low = self._test(rows, brackets.low)
        rows, at_high = self._test(rows, brackets.high)
        for holds in (False, True):
            if len(unbracketed := rows[(at_low[rows] == holds) & (at_high[rows] == holds)]):
                ends = "{} = {!r} and {!r}".format(layer.parameter, *layer.between)
                reason = f"{self._place} is {str(holds).lower()} at both ends, {ends}"
                yield ResultGroup(unbracketed, cause=Cause.create(Status.invalid, reason))
        rows = rows[at_low[rows] != at_high[rows]]
        while len(active := rows[brackets.are_open()[rows]]):
            answered, at_middle = self._test(active, brackets.middle())
            brackets.halve(answered, at_middle[answered] == at_low[answered])
            if len(answered) < len(active):
                rows = np.setdiff1d(rows, np.setdiff1d(active, answered))
        estimate = brackets.estimate()
        found = {layer.parameter: estimate, error_name(layer.parameter): brackets.error()}
        for group in self._kept_outputs(rows, estimate, brackets.extremes()):
            done = to_point_array(group.points)
            columns = {name: Column(each[done].astype(float)) for name, each in found.items()}
            yield ResultGroup(done, {**columns, **group.columns})

    def _kept_outputs(self, rows: Array, at: Array, ends: Iterable[Array]) -> list[ResultGroup]:
        """The outputs at the values found, with errors that cover their values at the `ends`."""
        solve, name = self._solve_for_kept, self._layer.parameter
        if solve is None:
            return [ResultGroup(rows)]
        groups = solve(rows, {name: at})
        for end in ends:
            groups = [
                widen_errors(group, at_end, self._kept)
                for group in groups
                for at_end in solve(to_point_array(group.points), {name: end})
            ]
        return groups

    def _test(self, rows: Array, at: Array) -> tuple[Array, Array]:
        """The rows that gave an answer; and for each row of the group, whether `when` holds."""
        answered, holds = np.zeros((2, len(at)), bool)
        for group in self._solve_for_condition(rows, {self._layer.parameter: at}):
            evaluate, ok = functools.partial(self._evaluate, group), to_point_array(group.points)
            for part, truth in self._trials.isolate_errors(evaluate, ok, self._place):
                answered[part], holds[part] = True, truth
        return np.flatnonzero(answered), holds

    def _evaluate(self, group: ResultGroup, rows: Array) -> list[tuple[Array, Array]]:
        """The rows, with the truth of `when` at each. Those at which it has none are failed."""
        when = self._layer.when
        operands = self._trials.operands(when, group, rows, self._layer.outputs)
        truth, unknown = when.evaluate_with_unknowns(operands, len(rows))
        if truth.dtype != bool and not all(each in (0, 1) for each in truth[~unknown].tolist()):
            raise ExpressionError(f"it is {unwrap_scalar(truth[0])!r}, and not true or false.")
        if unknown.any():
            row = int(unknown.argmax())
            name = next((k for k, each in operands.items() if each[row] != each[row]), None)
            reason = f"{name} is NaN or missing" if name else "a part of it is NaN"
            message = (
                f"{self._place} is neither true nor false, for {reason}. "
                f"If that marks one side, say so with isnan({name or '...'})."
            )
            self._trials.fail(rows[unknown], Cause.create(Status.error, message))
        return [(rows[~unknown], truth[~unknown] == 1)]


class _Brackets:
    """For each row of a group, an interval that holds a change of the condition."""

    def __init__(self, layer: Locate, count: int) -> None:
        self._is_whole, self._tol = layer.whole, layer.tol
        self.low, self.high = (np.full(count, end) for end in layer.between)

    def middle(self) -> Array:
        if self._is_whole:
            return (self.low + self.high) // 2
        return np.clip(self.low / 2 + self.high / 2, self.low, self.high)  # A sum could overflow.

    def estimate(self) -> Array:
        """The middle; or of whole numbers, the first one past the change."""
        return self.high if self._is_whole else self.middle()

    def extremes(self) -> tuple[Array, ...]:
        """The furthest from the estimate that the true value may be."""
        return (self.low + 1,) if self._is_whole else (self.low, self.high)

    def error(self) -> Array:
        if self._is_whole:
            return self.high - self.low - 1
        middle = self.middle()
        # The subtraction may have rounded down.
        return np.nextafter(np.maximum(middle - self.low, self.high - middle), np.inf)

    def are_open(self) -> Array:
        """Whether each is still too wide, and has a number left to try."""
        middle = self.middle()
        return (self.error() > self._tol) & (self.low < middle) & (middle < self.high)

    def halve(self, rows: Array, is_like_low: Array) -> None:
        middle = self.middle()
        for end, moved in ((self.low, rows[is_like_low]), (self.high, rows[~is_like_low])):
            end[moved] = middle[moved]
