"""What a layer provides, and what it is given.

In the driver, a `TableReader` reads the layer's table, checks it against the `SpecView`, and
builds a `Layer`. That is a plain value: it describes the wrapped solver, is recorded in the store,
and travels with the study. In a solver's process, it solves groups of points through `Trials`.
"""

import functools
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NewType, Protocol, Self, TypeVar

import numpy as np

from sweep.contract import Status
from sweep.design.design import Array, Axis, Design, to_point_array, unwrap_scalar
from sweep.design.results import Cause, Column, ResultGroup
from sweep.design.study import Study
from sweep.expressions import Expression, ExpressionError, parse
from sweep.loading.description import Description

Positive = NewType("Positive", float)  # The type of a key that takes a finite number above 0.

# Each takes the rows of a group to solve. A trial also takes the values to set, one for every row
# of the group.
SolveRows = Callable[[Array], list[ResultGroup]]
RunTrial = Callable[[Array, Mapping[str, Array]], list[ResultGroup]]
_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class Layer(ABC):
    """A solver made of calls to an inner one, which may itself be a layer.

    Its fields are all that its results depend on, and their names are part of the store's format.
    Each is of JSON's types, with tuples for lists, or is an `Expression`, or a mapping to some.
    """

    key: ClassVar[str]  # The name of its table in a spec, and of its entry in a store's record.
    reader: ClassVar[type["TableReader"]]
    has_long_searches: ClassVar[bool] = False  # A point may take thousands of trials.
    has_trials: ClassVar[bool] = True  # False if it calls its solver once, at the point itself.

    # For a layer with unknowns, which the design lacks: the formulas of [derived] that depend on
    # them, in dependency order; and of both, the names that the inner solver takes.
    derived: Mapping[str, Expression] = field(default_factory=dict)
    arguments: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()  # The design's names that it reads.

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that it sets in trials: its unknowns, or names of the design."""
        return ()

    @property
    def varied(self) -> frozenset[str]:
        """`parameters` and `derived`. Their values in trials don't change a random stream."""
        return frozenset((*self.parameters, *self.derived))

    @property
    def trials_per_point(self) -> int:
        """About how many times it calls the inner solver. Groups are sized by this."""
        return 1

    @abstractmethod
    def describe(self, inner: Description, outputs: tuple[str, ...] | None) -> Description:
        """The description of the wrapped solver. `outputs` are those asked for; None means all."""

    def select_outputs(self, outputs: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """The outputs to store, given those asked for. It must accept its own result too."""
        return outputs

    def gives(self, output: str) -> bool:
        """Whether this output is one that it adds to those of the inner solver."""
        return False

    def reads(self, output: str) -> bool:
        """Whether its own results may depend on this output of the inner solver."""
        return True

    def only_adds_to(self, stored: "Layer | None") -> bool:
        """Whether it gives all that a store's layer of this kind does, or that none does."""
        return False

    def to_record(self) -> dict[str, Any]:
        """Its fields in JSON's types, with formulas as their text."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return json.loads(json.dumps(values, default=lambda formula: formula.text))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        values: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in record.items()}
        for each in fields(cls):
            if each.type is Expression:
                values[each.name] = parse(record[each.name])
            elif each.type == Mapping[str, Expression]:
                values[each.name] = {name: parse(text) for name, text in record[each.name].items()}
        return cls(**values)

    @classmethod
    def describe_changes(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
        """A phrase for each difference between two records. Any one makes a different study."""
        changed = [key for key in new if old[key] != new[key]]
        # The other entries follow from the table's keys, so they would mostly say the same again.
        for key in [key for key in changed if key in cls.reader.Table.__annotations__] or changed:
            before, after = (json.dumps(each[key], ensure_ascii=False) for each in (old, new))
            yield f"[{cls.key}] {key} was {before} and is now {after}"

    @abstractmethod
    def wrap(self, trials: "Trials") -> Callable[[Array], Iterable[ResultGroup]]:
        """A function that solves the rows of the current group, with `trials.study.outputs`.

        It must give a result or a cause for each row, except those for which a trial gave none:
        they have failed already, or will be solved again in a smaller group.
        """


class TableReader(ABC):
    """Reads a layer's table. It is made while the spec is read, and used once that is done."""

    # A TypedDict of the table's keys. Beside plain types, it may use `Positive`; `int` takes 2.0,
    # and `list[str]` a lone string. None if the keys are names that the user chooses.
    Table: ClassVar[Any]

    def __init__(self, table: Mapping[str, Any], spec: "SpecView") -> None:
        """Claim unknowns and parse formulas here. `table` has only the keys that are valid."""
        self.table, self.spec = table, spec

    def check(self, inner: Description) -> Iterable[str]:
        """A sentence for each problem. `inner` is the solver with the layers inside this one."""
        return ()

    def filter_outputs(self, listed: list[str]) -> list[str]:
        """The spec's `outputs`, less any that `Layer.select_outputs` adds in any case."""
        return listed

    @abstractmethod
    def build(self, inner: Description) -> Layer | None:
        """The layer, once `check` has found nothing. None if a part that it needs was invalid."""


class SpecView(Protocol):
    """What a `TableReader` may use of the rest of the spec. See `sweep.spec.draft.Draft`."""

    solver: Description  # Without any layer. If it declares no outputs, it may return any.
    states: dict[str, Array]
    where: Expression | None
    layers: dict[str, TableReader]  # By key.
    # Clear these if a problem hides which names are given, or read, so that no false ones follow.
    all_given_known: bool
    all_used_known: bool

    def claim_unknown(self, written: str, place: str) -> str:
        """Take a name for the layer to solve for. Returns it in the solver's spelling."""

    def parse_formula(self, text: Any, place: str) -> Expression | None:
        """The formula as written, or None once its problem is noted."""

    # The rest are for `check` and `build`.

    def resolve_formula(
        self, formula: Expression, inner: Description, place: str
    ) -> Expression | None:
        """A formula of outputs and parameters without aliases, or None once a problem is noted."""

    def find_parameter(self, written: str) -> str:
        """A name in the spelling of the solver or of the spec, whether or not it has a value."""

    def is_number(self, name: str) -> bool:
        """Whether a name that has a value is a plain number at every point, as far as is known."""

    def given_names(self) -> set[str]:
        """Every name that has a value, from the spec or from a default."""

    def argument_names(self) -> set[str]:
        """The names that the solver takes."""

    def dependent_formulas(self, names: Collection[str]) -> dict[str, Expression]:
        """The formulas of [derived] that depend on `names`, in dependency order."""


class Trials:
    """A layer's calls to its inner solver, for one group of points at a time.

    The group is the one axis of a design of its own, so its points go by their rows. They pass
    through the inner solver's domain and reach it as any others do. A row that fails in a trial
    has failed for good, with that cause, unless the layer asked to see failures.
    """

    def __init__(self, study: Study, make_solver: Callable[[Study], SolveRows]) -> None:
        self.study = study  # With the layer as its outermost.
        self._layer: Layer = study.layers[-1]
        self._make_solver = make_solver
        design, parameters = study.design, self._layer.parameters
        # The axis shares this dict, so that the inner solvers see each new group and trial.
        self._columns = {k: v[:1] for axis in design.axes for k, v in axis.columns.items()}
        self._columns |= dict.fromkeys(parameters, np.zeros(1))
        # Every trial draws the point's own random numbers, so its seed needs the point's values.
        moved = sorted(self._layer.varied & design.names & study.arguments - study.unseeded)
        self._seeded_as = {name: f"{name} at the point" for name in moved}
        self._columns |= dict.fromkeys(self._seeded_as.values(), np.zeros(1))
        label = next(iter(parameters or self._columns), None)
        axes = () if label is None else (Axis(label, "trials", self._columns),)
        derived = {k: v for k, v in design.derived.items() if k not in parameters}
        self.design = Design(axes, design.fixed, {**derived, **self._layer.derived})
        self._own_values: dict[str, Array] = {}
        self._trial_values: Mapping[str, Array] = {}
        self._failures: list[ResultGroup] = []
        self._has_failed = np.zeros(0, bool)  # Or is to be solved again in a smaller group.
        self._solve = self._layer.wrap(self)

    def solve_group(self, values: Mapping[str, Any], chosen: Array) -> list[ResultGroup]:
        """For the engine: run the layer on the `chosen` rows of what `Design.values` gives."""
        varying = self.study.design.varying
        sources = {name: name for name in self._columns.keys() & values.keys()}
        sources |= {copy: name for name, copy in self._seeded_as.items()}
        self._own_values = {
            column: values[name][chosen] if name in varying else np.full(len(chosen), values[name])
            for column, name in sources.items()
        }
        self._columns.update(self._own_values)
        self._trial_values, self._failures = {}, []
        self._has_failed = np.zeros(len(chosen), bool)
        groups = list(self._solve(np.arange(len(chosen))))
        if self._has_failed.any():
            groups = [each.part(~self._has_failed[to_point_array(each.points)]) for each in groups]
        return [each for each in (*groups, *self._failures) if len(each.points)]

    def inner_solver(
        self,
        outputs: tuple[str, ...] | None,
        wanted_if_returned: Iterable[str] = (),
        required: Iterable[str] = (),
        may_fail: bool = False,
    ) -> RunTrial:
        """A function that runs a trial for these outputs. Get each one within `Layer.wrap`.

        `wanted_if_returned` are the names in a formula of the layer's, which may be outputs too.
        The solver must return those that are `required`, even if `outputs` is None.
        A trial gives only the results that are ok. If it `may_fail` it gives the others too, and
        their rows go on.
        """
        study, layer, solver = self.study, self._layer, self.study.inner_solvers[-1]
        inner = replace(
            study,
            solver=solver,
            design=self.design,
            arguments=study.arguments | {*layer.arguments},
            numerics=study.numerics | (layer.varied & solver.declaration.numerics.keys()),
            outputs=outputs,
            layers=study.layers[:-1],
            inner_solvers=study.inner_solvers[:-1],
            outer_design=study.outer_design or study.design,
            wanted_if_returned=study.wanted_if_returned.union(wanted_if_returned, required),
            required=frozenset(n for n in study.required if not layer.gives(n)).union(required),
            unseeded=study.unseeded | layer.varied,
            seeded_as={**study.seeded_as, **self._seeded_as},
        )
        return functools.partial(self._run_trial, self._make_solver(inner), may_fail)

    def outputs_within(self, needed: Iterable[str] = ()) -> tuple[str, ...] | None:
        """What to ask of the inner solver, for the wanted outputs and these too. None means all."""
        if (wanted := self.study.outputs) is None:
            return None
        others = (name for name in wanted if not self._layer.gives(name))
        return tuple(dict.fromkeys((*others, *needed))) or None

    def keep_wanted(self, group: ResultGroup) -> ResultGroup:
        """The group, less the columns that only the layer needed."""
        columns = {name: each for name, each in group.columns.items() if self.study.wants(name)}
        return ResultGroup(group.points, columns)

    def own_values(self, name: str) -> Array:
        """One of the layer's `parameters` that is no unknown, at each row of the group."""
        return self._own_values[name]

    def operands(
        self, formula: Expression, group: ResultGroup, rows: Array, outputs: Collection[str]
    ) -> dict[str, Array]:
        """For each name in `formula` but constants, its value at these rows of a trial's `group`.

        Any of `outputs` that it lacks is NaN. Raises `ExpressionError` if a value is an array.
        """
        columns = columns_at(group, rows)
        given: dict[str, Any] = dict.fromkeys(outputs, np.nan)
        given |= {name: each[0] for name, each in self.study.states.items()}
        given |= self.design.values(rows, formula.names)
        operands = {}
        for name in sorted(formula.names & {*given, *columns}):
            if name in columns:
                data = columns[name].data
            elif name in self.design.varying:
                data = given[name]
            else:
                data = np.broadcast_to(given[name], (len(rows), *np.shape(given[name])))
            if data.size != len(rows):
                raise ExpressionError(
                    f"{name} has {data.size // len(rows):,} values at a point, and must have one. "
                    "Give each state one value under [at], or return the number to test."
                )
            # One complex result makes those of its neighbours complex too.
            is_real = data.dtype.kind == "c" and not data.imag.any()
            operands[name] = (data.real if is_real else data).reshape(len(rows))
        return operands

    def are_open(self) -> Array:
        """For each row of the group, whether it has neither failed nor been cut short."""
        return ~self._has_failed

    def fail(self, rows: Array, cause: Cause, values: Mapping[str, Array] | None = None) -> None:
        """Give these rows a cause, whose message gains their `values`, or the last trial's."""
        self._trial_values = self._trial_values if values is None else values
        columns = [each[rows] for each in self._trial_values.values()]
        if not columns or len(rows) == 1:
            return self._fail_alike(rows, cause)
        order = np.lexsort(columns)
        differs = np.any([each[order][1:] != each[order][:-1] for each in columns], axis=0)
        for part in np.split(rows[order], np.flatnonzero(differs) + 1):
            self._fail_alike(part, cause)

    def _fail_alike(self, rows: Array, cause: Cause) -> None:
        if self._trial_values:
            values = {k: unwrap_scalar(v[rows[0]]) for k, v in self._trial_values.items()}
            trial = "with " + ", ".join(f"{name} = {value!r}" for name, value in values.items())
            cause = replace(
                cause,
                site=cause.site or cause.pattern,  # So that the values don't set causes apart.
                message=f"{trial}: {cause.message}",
                traceback=cause.traceback and f"The trial {trial} failed.\n{cause.traceback}",
            )
        self._failures.append(ResultGroup(rows[~self._has_failed[rows]], cause=cause))
        self._has_failed[rows] = True

    def isolate_errors(
        self, function: Callable[[Array], list[_T]], rows: Array, place: str = ""
    ) -> list[_T]:
        """`function(rows)`, less the rows at which it raises `ExpressionError`, which are failed.

        They are found by halving. Their message begins with `place`, such as `when = "y > 0"`,
        whose key is the site of their cause.
        """
        try:
            return function(rows)
        except ExpressionError as error:
            if len(rows) == 1:
                message = f"{place}: {error}" if place else str(error)
                self.fail(rows, Cause.create(Status.error, message, place.partition(" ")[0]))
                return []
        halves = np.array_split(rows, 2)
        return [each for half in halves for each in self.isolate_errors(function, half, place)]

    def _run_trial(
        self, solve: SolveRows, may_fail: bool, rows: Array, values: Mapping[str, Array]
    ) -> list[ResultGroup]:
        unset = set(self._layer.parameters).difference(values, self._own_values)
        assert not unset, "an unknown would keep the value of an earlier trial"
        self._trial_values = values
        self._columns.update(self._own_values, **values)
        # A formula of [derived] may raise, before any call.
        rows = rows[~self._has_failed[rows]]
        groups = self.isolate_errors(solve, rows)
        if sum(len(group.points) for group in groups) < len(rows):
            self._has_failed[rows] = True
            for group in groups:
                self._has_failed[to_point_array(group.points)] = False
        if may_fail:
            return groups
        for group in groups:
            if group.cause is not None:
                self.fail(to_point_array(group.points), group.cause)
        return [group for group in groups if group.cause is None]


def columns_at(group: ResultGroup, rows: Array) -> dict[str, Column]:
    """A group's columns at some of its rows."""
    if len(rows) == len(group.points):
        return dict(group.columns)
    positions = np.searchsorted(to_point_array(group.points), rows)
    return {name: replace(each, data=each.data[positions]) for name, each in group.columns.items()}
