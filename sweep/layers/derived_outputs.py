"""`[derived_outputs]`: formulas of outputs and parameters, stored as outputs with errors."""

import functools
import graphlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweep.contract import Output, Status, error_name, error_subject
from sweep.design.design import Array, to_point_array
from sweep.design.results import Cause, Column, ResultGroup
from sweep.expressions import Expression
from sweep.layers import checks
from sweep.layers.interface import Layer, SpecView, TableReader, Trials, columns_at
from sweep.layers.propagation import (
    chain_of,
    evaluate_with_error,
    given_operands,
    names_read,
    result_dims,
)
from sweep.loading.description import Description
from sweep.names import Names, find_name_problem, normalize_name


class _Reader(TableReader):
    Table = None

    def __init__(self, table: Mapping[str, Any], spec: SpecView) -> None:
        super().__init__(table, spec)
        self._formulas = {
            normalize_name(name): spec.parse_formula(text, f"[derived_outputs] {name}")
            for name, text in table.items()
        }

    def check(self, inner: Description) -> Iterator[str]:
        """The problems of each name and each formula, and any circle among them."""
        spec, formulas = self.spec, self._formulas
        for name, written in formulas.items():
            place = f"[derived_outputs] {name}"
            if problem := self._check_name(name, inner):
                yield f'[derived_outputs] has "{name}", which {problem}. Rename it.'
            formulas[name] = formula = written and spec.resolve_formula(written, inner, place)
            if formula is None:
                continue
            for problem in checks.check_names(formula, spec, inner, formulas):
                yield f"{place} {problem}"
            for error in sorted(formula.names & {*map(error_name, formulas)}):
                yield f'{place} uses "{error}", the error of another formula. Use the solver\'s.'
        needs = {k: sorted(v.names & formulas.keys()) if v else [] for k, v in formulas.items()}
        try:
            order = graphlib.TopologicalSorter(needs).static_order()
            self._formulas = {name: formulas[name] for name in order}
        except graphlib.CycleError as error:
            cycle = " needs ".join(reversed(error.args[1]))
            yield f"[derived_outputs] goes in a circle: {cycle}. Rename one, or change its formula."

    def build(self, inner: Description) -> "DerivedOutputs | None":
        """The layer, with its formulas in order of dependency."""
        formulas = {name: each for name, each in self._formulas.items() if each}
        if len(formulas) < len(self._formulas):
            return None
        spec, read = self.spec, names_read(formulas)
        outputs = {n for each in formulas.values() for n in checks.find_outputs(each, spec, inner)}
        return DerivedOutputs(
            formulas=formulas,
            outputs=tuple(sorted(outputs - formulas.keys())),
            states=tuple(sorted(read & spec.states.keys())),
            inputs=tuple(sorted(read & spec.given_names() - spec.states.keys())),
        )

    def _check_name(self, name: str, inner: Description) -> str | None:
        given = Names.from_list(sorted(self.spec.given_names()))
        if not name.isidentifier():
            return "is not made of letters, digits and _"
        if error_subject(name) is not None:
            return "is named like an error"
        if inner.output_names.find(name):
            return f"is an output of `{inner.name}` already"
        if inner.names.find(name) or given.find(name) or given.find(error_name(name)):
            return "is the name of a parameter, or would give its error that of one"
        return find_name_problem(name, is_output=True)


@dataclass(frozen=True, kw_only=True)
class DerivedOutputs(Layer):
    """Adds an output for each formula. The solver is called just as it would be without them."""

    key = "derived_outputs"
    reader = _Reader
    has_trials = False

    formulas: Mapping[str, Expression]  # In order of dependency.
    outputs: tuple[str, ...]  # Those of the solver that they read.
    states: tuple[str, ...]  # And the states.

    def describe(self, inner: Description, outputs: tuple[str, ...] | None) -> Description:
        """A solver that declares its outputs gains these."""
        if not inner.declaration.outputs:
            return inner
        added = {}
        for name, formula in self.formulas.items():
            read = names_read(chain_of(name, self.formulas))
            dims = {n: (n,) if n in self.states else checks.output_dims(n, inner) for n in read}
            added[name] = Output(formula.text, dims=result_dims(name, dims))
            added[error_name(name)] = Output(f"error of {name}", dims=added[name].dims)
        declaration = replace(inner.declaration, outputs={**inner.declaration.outputs, **added})
        return replace(inner, declaration=declaration)

    def select_outputs(self, outputs: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """They are stored whatever the spec lists."""
        return None if outputs is None else tuple(dict.fromkeys((*outputs, *self.formulas)))

    def gives(self, output: str) -> bool:
        """A formula, or its error."""
        return (error_subject(output) or output) in self.formulas

    @classmethod
    def describe_changes(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
        """A phrase for each formula that is new, gone or changed."""
        before, after = old["formulas"], new["formulas"]
        for name in {**before, **after}:
            if name not in before or name not in after:
                yield f"[{cls.key}] {name} is {'new' if name in after else 'gone'}"
            elif before[name] != after[name]:
                yield f'[{cls.key}] {name} was "{before[name]}" and is now "{after[name]}"'

    def compute(
        self, name: str, given: Mapping[str, Column], outputs: Mapping[str, Column], count: int
    ) -> dict[str, Column]:
        """One formula's columns, with NaN for an absent output. May raise `ExpressionError`."""
        missing = dict.fromkeys(self.outputs, Column(np.full(count, np.nan)))
        chain = chain_of(name, self.formulas)
        columns = evaluate_with_error(chain, given, {**missing, **outputs}, count)
        titles = {name: self.formulas[name].text, error_name(name): f"error of {name}"}
        return {k: replace(v, attributes={"long_name": titles[k]}) for k, v in columns.items()}

    def wrap(self, trials: Trials) -> Callable[[Array], Iterable[ResultGroup]]:
        """The function that solves a group, and adds the formulas that are wanted."""
        study = trials.study
        wanted = [k for k in self.formulas if study.wants(k) or study.wants(error_name(k))]
        read = set[str]().union(*(names_read(chain_of(name, self.formulas)) for name in wanted))
        needed = sorted(read.intersection(self.outputs))
        own = {*self.formulas, *map(error_name, self.formulas)}
        solve_inner = trials.inner_solver(trials.outputs_within(needed), read, needed)

        def add(name: str, group: ResultGroup, rows: Array) -> list[ResultGroup]:
            columns = columns_at(group, rows)
            outputs = {k: v for k, v in columns.items() if k not in own}
            given = given_operands(read, trials.design, study.states, rows)
            return [ResultGroup(rows, columns | self.compute(name, given, outputs, len(rows)))]

        def solve(rows: Array) -> Iterator[ResultGroup]:
            for solved in solve_inner(rows, {}):
                groups, points = [solved], to_point_array(solved.points)
                if taken := sorted(own & solved.columns.keys()):
                    problem = (
                        f'[derived_outputs] and the solver both give "{taken[0]}". Rename one.'
                    )
                    trials.fail(points, Cause.create(Status.error, problem))
                    continue
                for name in wanted:
                    place = f"[derived_outputs] {name}"
                    groups = [
                        part
                        for group in groups
                        for part in trials.isolate_errors(
                            functools.partial(add, name, group), to_point_array(group.points), place
                        )
                    ]
                yield from map(trials.keep_wanted, groups)

        return solve
