"""The table of `[optimize]`, and the solver that it makes."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from sweep.contract import Output, Parameter, error_name, error_subject
from sweep.design.design import Array, unwrap_scalar
from sweep.design.domain import find_interior, format_limits
from sweep.design.results import ResultGroup
from sweep.expressions import Expression, parse
from sweep.layers import checks
from sweep.layers.interface import Layer, Positive, SpecView, TableReader, Trials
from sweep.layers.widening import describe_found
from sweep.loading.description import Description
from sweep.names import Names, format_value

_GOALS = {"maximize": "maximum", "minimize": "minimum", "match": None}  # With the value's name.
_MIN_SAMPLES, _MAX_SAMPLES = 5, 10_000


def bound_name(parameter: str) -> str:
    """The output that says whether the parameter ended on a bound."""
    return f"{parameter}_bound"


class _Reader(TableReader):
    class Table(TypedDict):
        """The keys of `[optimize]`."""

        over: dict[str, Any]
        maximize: NotRequired[str]
        minimize: NotRequired[str]
        match: NotRequired[dict[str, Any]]
        tol: NotRequired[Positive]
        samples: NotRequired[int]

    def __init__(self, table: Mapping[str, Any], spec: SpecView) -> None:
        super().__init__(table, spec)
        over = table.get("over") or {}
        self._ranges = {spec.claim_unknown(k, "[optimize]"): each for k, each in over.items()}
        self._goals = [key for key in _GOALS if table.get(key) is not None]
        # By its place in the spec: an objective, or an output to match, and then its target.
        self._formulas: dict[str, Expression | None] = {}
        self._targets: dict[str, Expression | None] = {}
        for key in {*self._goals} - {"match"}:
            self._formulas[key] = spec.parse_formula(table[key], f"[optimize] {key}")
        for key, target in (table.get("match") or {}).items():
            place, target = f"match {key}", unwrap_scalar(target)
            is_number = type(target) in (int, float) and math.isfinite(target)
            output = spec.solver.output_names.find(key) or key  # A symbol may be no formula.
            self._formulas[place] = spec.parse_formula(output, f"[optimize] {place}")
            text = repr(float(target)) if is_number else target
            self._targets[place] = spec.parse_formula(text, f"[optimize] {place}")
        spec.all_given_known &= bool(over)
        spec.all_used_known &= bool(self._formulas)

    def check(self, inner: Description) -> Iterator[str]:
        """The problems of the keys together, of each range, and of each formula."""
        spec = self.spec
        for formulas in (self._formulas, self._targets):
            for place, each in formulas.items():
                formulas[place] = each and spec.resolve_formula(each, inner, f"[optimize] {place}")
        yield from self._check_keys()
        for name, written in self._ranges.items():
            if problem := self._check_range(name, written):
                yield f'[optimize] over has "{name}", {problem}'
        varied = {*self._ranges, *spec.dependent_formulas(self._ranges)}
        for place, formula in self._formulas.items():
            for problem in self._check_formula(formula, inner, varied) if formula else ():
                yield f"[optimize] {place} {problem}"
        for place, target in self._targets.items():
            for problem in self._check_target(target, inner) if target else ():
                yield f"[optimize] {place} {problem}"
        for used in sorted(spec.where.names & varied) if spec.where else ():
            yield (
                f'where uses "{used}", which changes as [optimize] searches, and so has no one '
                "value at a point. Narrow `over` instead."
            )
        taken = {*spec.given_names(), *inner.declaration.outputs}
        taken &= self._own_names() - self._ranges.keys()
        for name in sorted(each for each in taken if error_subject(each) not in taken):
            yield f'[optimize] stores "{name}", a name that is taken. Rename the other one.'

    def filter_outputs(self, listed: list[str]) -> list[str]:
        """`outputs` may name the parameters, by any alias."""
        own = Names({name: self.spec.solver.aliases(name) for name in self._ranges})
        declared = self.spec.solver.declaration.outputs
        return [x if x in declared else own.find(error_subject(x) or x) or x for x in listed]

    def build(self, inner: Description) -> "Optimize | None":
        """The layer, with the default size of the scan filled in."""
        spec, count = self.spec, len(self._ranges)
        formulas = {k: v for k, v in self._formulas.items() if v}
        targets = {k: v for k, v in self._targets.items() if v}
        if not count or (len(formulas), len(targets)) != (len(self._formulas), len(self._targets)):
            return None
        derived, used = (
            spec.dependent_formulas(self._ranges),
            [*formulas.values(), *targets.values()],
        )
        varied = {*self._ranges, *derived}
        read = set[str]().union(*(each.names for each in (*used, *derived.values())))
        return Optimize(
            over={name: sorted(map(float, ends)) for name, ends in self._ranges.items()},
            maximize=formulas["maximize"].text if "maximize" in formulas else None,
            minimize=formulas["minimize"].text if "minimize" in formulas else None,
            match={formulas[place].text: target for place, target in targets.items()},
            tol=self.table.get("tol"),
            samples=self.table.get("samples") or (33 if count == 1 else 50 * count),
            derived=derived,
            arguments=tuple(sorted(varied & spec.argument_names())),
            inputs=tuple(sorted(read & spec.given_names() - varied - spec.states.keys())),
            outputs=tuple(sorted({n for f in used for n in checks.find_outputs(f, spec, inner)})),
            states=checks.relevant_states(used, spec, inner),
        )

    def _own_names(self) -> set[str]:
        values = [*self._ranges, *filter(None, map(_GOALS.get, self._goals))]
        return {*values, *map(error_name, values), *map(bound_name, self._ranges)}

    def _check_keys(self) -> Iterator[str]:
        table, count = self.table, len(self._ranges)
        if "locate" in self.spec.layers:
            yield (
                "[optimize] can't go with [locate]. Keep one; or run one, and give its store to "
                "the other as [cases]."
            )
        if table.get("over") == {}:
            yield "[optimize] over is empty. Give a range, as in over = { coupon = [0, 20] }."
        if len(self._goals) != 1:
            has = f", but has {' and '.join(self._goals)}" if self._goals else ""
            yield f"[optimize] needs just one of `maximize`, `minimize` and `match`{has}."
        elif self._goals == ["match"] and len(self._targets) < count:
            yield (
                f"[optimize] match has too few targets to identify {', '.join(self._ranges)}: "
                f"{len(self._targets)}, and it needs {count}. Add some, or fix a parameter."
            )
        matched = [
            each.text for place, each in self._formulas.items() if each and place in self._targets
        ]
        for text in sorted({each for each in matched if matched.count(each) > 1}):
            yield f'[optimize] match has "{text}" twice. Keep one.'
        samples = table.get("samples")
        if samples is not None and not _MIN_SAMPLES <= samples <= _MAX_SAMPLES:
            yield f"[optimize] samples must be from {_MIN_SAMPLES} to {_MAX_SAMPLES:,}."

    def _check_range(self, name: str, written: Any) -> str | None:
        solver, ends = self.spec.solver, checks.read_ends(written)
        if name in solver.declaration.states:
            return "which is a state. List its values under [at]."
        if checks.is_choice(name, solver) or checks.is_whole(name, solver):
            return "which has no continuous range. Sweep it in [grid], and compare the results."
        if ends is None or not math.isfinite(float(ends[1]) - float(ends[0])):
            given = format_value(written)
            return f"whose range must be two finite numbers, such as [0, 20], not {given}."
        low, high = sorted(map(float, ends))
        if low == high:
            return f"whose range is empty, with {format_value(ends[0])} at both ends. Widen it."
        limits = solver.declared.get(name, Parameter())
        lowest, highest = find_interior(limits)
        if max(low, lowest) >= min(high, highest):
            allowed = format_limits(limits)
            return f"whose range is outside the values that `{solver.name}` takes: {allowed}."
        return None

    def _check_formula(
        self, formula: Expression, inner: Description, varied: set[str]
    ) -> Iterator[str]:
        if formula.may_be_condition and not formula.text.isidentifier():
            yield f'= "{formula.text}" is a condition, and no number. For that, use [locate].'
        if (
            varied
            and not checks.may_read_outputs(formula, self.spec, inner)
            and not formula.names & varied
        ):
            yield f"uses no output, so it can't change with {', '.join(self._ranges)}."
        yield from checks.check_names(formula, self.spec, inner)
        yield from checks.check_single_values(formula, self.spec, inner)

    def _check_target(self, target: Expression, inner: Description) -> Iterator[str]:
        spec, known = self.spec, Names.from_list(sorted(self.spec.given_names()))
        for name in checks.find_outputs(target, spec, inner):
            if spec.all_given_known or known.closest(name):
                hint = known.hint(name)
                yield f'has a target that uses "{name}", which is no value of the point. {hint}'
        for name in sorted(target.names & {*self._ranges, *spec.dependent_formulas(self._ranges)}):
            yield (
                f'has a target that uses "{name}", which changes as it searches. Move that to the '
                f'left, as in match = {{ "output - {name}" = 0 }}.'
            )
        yield from checks.check_single_values(target, spec, inner)


@dataclass(frozen=True, kw_only=True)
class Optimize(Layer):
    """Finds the parameters `over` their ranges that `maximize`, `minimize` or `match`."""

    key = "optimize"
    reader = _Reader
    has_long_searches = True

    over: Mapping[str, list[float]]  # Each ascending.
    maximize: str | None
    minimize: str | None
    match: Mapping[str, Expression]  # By the text of an output or a formula, its target.
    tol: float | None
    samples: int
    outputs: tuple[str, ...]  # Those that its formulas read.
    states: Mapping[str, list[Any]]  # Those that may bear on them, for the record alone.

    @property
    def parameters(self) -> tuple[str, ...]:
        """The unknowns."""
        return tuple(self.over)

    @property
    def objective(self) -> tuple[str, Expression] | None:
        """The name under which the best value is stored, and its formula."""
        if self.match:
            return None
        return "maximum" if self.maximize else "minimum", parse(
            self.maximize or self.minimize or ""
        )

    def own_outputs(self, inner: Description) -> dict[str, Output]:
        """What it stores beside the inner solver's outputs."""
        found = {}
        for name in self.over:
            about = inner.declared.get(name, Parameter())
            found[name] = Output(about.description, symbol=about.symbol, units=about.units)
            found[error_name(name)] = Output(f"bound on the error of {name}", units=about.units)
            found[bound_name(name)] = Output(f"the bound that {name} is on", dtype=str)
        if self.objective:
            name, formula = self.objective
            found[name] = Output(f"{name} of {formula.text}")
            found[error_name(name)] = Output(f"error of the {name}")
        return found

    def describe(self, inner: Description, outputs: tuple[str, ...] | None) -> Description:
        """The parameters become outputs, and each kept output gains an error."""
        found = self.own_outputs(inner) if inner.declaration.outputs else {}
        kept = inner.declaration.outputs if outputs is None else outputs
        return describe_found(inner, found, kept, self.varied)

    def select_outputs(self, outputs: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Its own, and those listed; or by default, all."""
        own = [*self.over, *map(bound_name, self.over), *(self.objective or ())[:1]]
        return None if outputs is None else tuple(dict.fromkeys((*map(str, own), *outputs)))

    def gives(self, output: str) -> bool:
        """A parameter, its bound, the best value, or an error of those."""
        return (error_subject(output) or output) in (self.select_outputs(()) or ())

    def reads(self, output: str) -> bool:
        """Those in its formulas."""
        return output in self.outputs or error_name(output) in self.outputs

    def wrap(self, trials: Trials) -> Callable[[Array], Iterable[ResultGroup]]:
        """The function that searches for each point of a group."""
        from sweep.layers.optimize.solving import GroupSearch

        return GroupSearch(self, trials).solve
