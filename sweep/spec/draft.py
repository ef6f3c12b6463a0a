"""Reading each table of a spec into named values, before they are checked together.

Columns are only planned at first. None is computed until the size of the whole design is known to
be within the limits.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.contract import error_name, error_subject
from sweep.design.design import Array, unwrap_scalar
from sweep.design.sources import Source, StoreReader
from sweep.expressions import Expression, parse
from sweep.expressions.values import as_builtin, holds_objects
from sweep.layers import LAYERS, load_layer
from sweep.layers.interface import TableReader
from sweep.loading.description import Description
from sweep.names import Names, format_value, normalize_name
from sweep.spec.columns import (
    LazyColumn,
    coerce_column,
    coerce_value,
    is_masked,
    plan_column,
    require_distinct,
    shared_units,
    to_column,
)
from sweep.spec.problems import Problem, Problems
from sweep.spec.samplers import Sample, plan_sample
from sweep.spec.schema import MAX_AXIS_LENGTH, SpecKeys, validate_layer_table, validate_table
from sweep.spec.source import Spec

if TYPE_CHECKING:
    from sweep.spec.cases import CaseReader

_MAX_POINTS = 10**12
_MAX_DIMENSIONS = 24  # Axes and states together.
_MAX_STATE_VALUES = 10**8  # At one point.
_MAX_AXIS_VALUES = 10**9  # In all columns of all axes, which are held in memory.


@dataclass
class Dimension:
    """An axis in the making: its columns hold the values themselves, and none labels it yet."""

    name: str
    kind: str
    length: int
    planned: dict[str, LazyColumn]
    columns: dict[str, Array] = field(default_factory=dict)  # Those that have been computed.
    units: dict[str, str] = field(default_factory=dict)


@dataclass
class Draft:
    """What a spec says, by the solver's own names wherever it wrote an alias.

    A *place* is where a name or a problem is in the spec, as a message shows it: "[grid]".
    """

    solver: Description
    problems: Problems
    read_store: StoreReader | None = None  # Without one, a store's cases are not known.
    places: dict[str, str] = field(default_factory=dict)  # Where each name was given.
    fixed: dict[str, Any] = field(default_factory=dict)
    dimensions: list[Dimension] = field(default_factory=list)
    derived: dict[str, Expression] = field(default_factory=dict)
    states: dict[str, Array] = field(default_factory=dict)
    where: Expression | None = None
    layers: dict[str, TableReader] = field(default_factory=dict)  # By key, innermost first.
    unknowns: dict[str, str] = field(default_factory=dict)  # That layers solve for, with places.
    labels: set[str] = field(default_factory=set)  # Columns listed as not for the solver.
    pinned: set[str] = field(default_factory=set)  # By `--set`, with dimensions that it removed.
    used: set[str] = field(default_factory=set)  # Names that [derived] or `where` reads.
    used_by_layers: set[str] = field(default_factory=set)
    arrays: set[str] = field(default_factory=set)  # Columns that have an array for each case.
    case_store: Source | None = None
    notes: list[str] = field(default_factory=list)  # For the user, if there is no problem.
    # A problem may hide which names are given, or read. The problems that follow from it are noise.
    all_given_known: bool = True
    all_used_known: bool = True
    _lazy_states: dict[str, LazyColumn] = field(default_factory=dict)
    _formulas: list[Expression] = field(default_factory=list)  # All of them, as written.
    _pin_names: set[str] = field(default_factory=set)
    _greek_names: list[str] = field(default_factory=list)

    def read(self, spec: Spec, keys: SpecKeys) -> None:
        """Read every table, noting problems. Raises `SpecError` if the design is too large."""
        invalid = spec.document.keys() - keys.model_fields_set - LAYERS.keys()
        if any(isinstance(spec.document[key], Mapping | list) for key in invalid):
            self.all_given_known = False
        for place, entries in (("[fixed]", keys.fixed), ("[numerics]", keys.numerics)):
            for written, value in entries.items():
                self.fixed[self._claim(written, place)] = unwrap_scalar(value)
        self._pin_names = {self._resolve_name(written) for written in spec.pins}
        for written, values in keys.grid.items():
            name = self._claim(written, "[grid]")
            self._add_dimension(name, "grid", {name: self._plan(values, f"[grid] {written}")})
        for dim, entries in keys.zip.items():
            self._read_zip(dim, entries)
        if keys.sample is not None:
            self._read_sample(keys.sample, keys.seed)
        for key in LAYERS:
            if spec.document.get(key) is not None:
                reader = load_layer(key).reader
                table = validate_layer_table(key, spec.document[key], self.problems)
                if table or reader.Table is not None:  # An empty table of names asks for nothing.
                    self.layers[key] = reader(table, self)
        texts = {self._claim(written, "[derived]"): x for written, x in keys.derived.items()}
        for written, values in keys.at.items():
            self._add_state(self._claim(written, "[at]"), values, f"[at] {written}")
        derived = {name: self.parse_formula(x, f"[derived] {name}") for name, x in texts.items()}
        where = None if keys.where is None else self.parse_formula(keys.where, "where")
        if (count := keys.replicates) is not None:
            replicates = LazyColumn("replicates", count, lambda: np.arange(count))
            self._add_dimension("replicate", "replicates", {"replicate": replicates})
        if keys.cases is not None:
            self._refuse_if_too_large()
            self._read_cases(keys.cases, spec)
        self.derived = {name: self._resolve_inputs(each) for name, each in derived.items() if each}
        self.where = where and self._resolve_inputs(where)
        self.used |= set(map(self._resolve_name, spec.inherited.once_read))
        for written, value in spec.pins.items():
            self._pin(written, unwrap_scalar(value))
        self._refuse_if_too_large()
        self._compute()

    def claim_unknown(self, written: str, place: str) -> str:
        """Take a name for a layer to solve for. Returns it in the solver's spelling."""
        name = self._claim(written, place)
        self.unknowns[name] = place
        return name

    def parse_formula(self, text: Any, place: str) -> Expression | None:
        """The formula as written, or None once its problem is noted."""
        with self.problems.at(place):
            if not isinstance(text, str):
                raise Problem(
                    f'must be a formula in quotes, like "r - 0.02", not {format_value(text)}.'
                )
            self._formulas.append(parse(text))
            return self._formulas[-1]
        self.all_used_known = False
        return None

    def resolve_formula(
        self, formula: Expression, inner: Description, place: str
    ) -> Expression | None:
        """A layer's formula without aliases. An output's own name goes before any alias."""

        def resolve(written: str) -> str:
            name, outputs = self._resolve_name(written), inner.output_names
            is_input = name in self.places or name in inner.defaults
            if is_input and written not in inner.declaration.outputs:
                return name
            subject = outputs.find(error_subject(written) or "")
            return outputs.find(written) or (error_name(subject) if subject else written)

        with self.problems.at(place):
            formula = formula.rename({name: resolve(name) for name in formula.names})
            self.used_by_layers |= formula.names - self.unknowns.keys()
            return formula
        return None

    def find_parameter(self, written: str) -> str:
        """A name that a layer varies, in the spelling of the solver or of the spec."""
        return self._resolve_name(written)

    def is_number(self, name: str) -> bool:
        """Whether a name that has a value is a plain number at every point, as far as is known."""
        for dimension in self.dimensions:
            if name in dimension.columns:
                return dimension.columns[name].dtype.kind in "iuf"
        if name in self.fixed:
            return type(self.fixed[name]) in (int, float)
        return name in self.places

    def given_names(self) -> set[str]:
        """Every name that has a value so far, and the dimensions' names."""
        return {*self.places, *self.fixed, *self.states, *(dim.name for dim in self.dimensions)}

    def argument_names(self) -> set[str]:
        """The names that the solver takes."""
        names = set(self.solver.defaults)
        if self.solver.takes_any_name:
            case_labels = {dim.name for dim in self.dimensions if dim.kind == "cases"}
            names |= self.places.keys() - self.labels - case_labels
        return names

    def dependent_formulas(self, names: Collection[str]) -> dict[str, Expression]:
        """The formulas of [derived] that depend on `names`, at any remove."""
        found = set(names)
        while more := {k for k, v in self.derived.items() if v.names & found} - found:
            found |= more
        return {k: v for k, v in self.derived.items() if k in found and k not in names}

    def _read_zip(self, dim: str, entries: Any) -> None:
        if not isinstance(entries, Mapping) or not entries:
            self.all_given_known = False
            self.problems.add(
                f"[zip] {dim} must be a table of lists. Name the dimension, as in "
                "[zip.scenario], and put the lists under that."
            )
            return
        place = f"[zip.{dim}]"
        columns = {self._claim(k, place): self._plan(v, f"{place} {k}") for k, v in entries.items()}
        name = self._resolve_name(dim)
        self._add_dimension(name if name in columns else normalize_name(dim), "zip", columns)

    def _read_sample(self, written: Any, seed: int) -> None:
        sample = validate_table(Sample, written, "[sample]", self.problems)
        given = written.get("ranges") if isinstance(written, Mapping) else None
        if not isinstance(given, Mapping):
            self.all_given_known = False
            return
        ranges = {self._claim(name, "[sample]"): each for name, each in given.items()}
        if sample is not None:
            columns = plan_sample(sample.method, sample.n, ranges, seed, self.problems)
            self._add_dimension("sample", sample.method, columns)

    def _read_cases(self, written: Any, spec: Spec) -> None:
        from sweep.spec.cases import CaseReader  # Others start sooner without it.
        from sweep.spec.store_cases import names_store

        solver = self.solver
        texts: dict[str, set[str]] = {}
        for formula in self._formulas:
            for name in formula.names:
                texts.setdefault(solver.names.find(name) or name, set()).update(formula.texts)
        places = ("[derived]", "[at]", *self.unknowns.values())
        computed = {name for name, place in self.places.items() if place in places}
        computed |= {dim.name for dim in self.dimensions if dim.kind == "replicates"}
        dropped, dims = spec.inherited.dropped_columns, {dim.name for dim in self.dimensions}
        if names_store(written, spec.folder):
            computed |= self._pin_names
        table = CaseReader(
            solver, texts, dict(self.places), computed | dropped, dims, self.problems
        )
        before = len(self.problems)
        _fill_case_table(table, written, spec.folder, self.read_store)
        has_failed = table.source is not None and len(self.problems) > before
        self.all_given_known &= bool(table.columns) and not has_failed
        self.labels |= table.labels
        self.arrays, self.case_store, self.notes = table.arrays, table.source, table.notes
        kept = {name: each for name, each in table.columns.items() if name not in dropped}
        columns = {self._claim(name, table.place): each for name, each in kept.items()}
        self._add_dimension("case", "cases", columns)
        self.fixed |= {self._claim(name, table.place): each for name, each in table.fixed.items()}
        for name, values in table.states.items():
            self._add_state(self._claim(name, "[at]"), values, f"{table.place} {name}")
        is_used = solver.takes_any_name or any(map(table.known.find, table.columns))
        if columns and not (is_used or table.source or dropped):
            hint = f"Head one with: {', '.join(solver.defaults)}."
            self.problems.add(f"{table.place} has no column for a parameter. {hint}")

    def _pin(self, written: str, value: Any) -> None:
        name = self._resolve_name(written)
        if name in self.unknowns:
            self.problems.add(
                f'--set {written} pins "{name}", which {self.unknowns[name]} is to find. '
                "Drop one of the two."
            )
            return
        if self.places.get(name) == "[at]" or name in self.solver.declaration.states:
            self.places[name] = "[at]"
            self._add_state(name, value, f"--set {written}")
            return
        self.pinned.add(name)
        for dimension in self.dimensions:
            if dimension.planned.pop(name, None) and not dimension.planned:
                self.pinned.add(dimension.name)
        self.derived.pop(name, None)
        self.fixed[name] = value
        if self.places.get(name) != "[numerics]":
            self.places[name] = "--set"

    def _resolve_name(self, written: str) -> str:
        name = self.solver.names.find(written) or normalize_name(written)
        if name in self.solver.defaults or name in self.places:
            return name
        # Searching them all for each would take minutes in a design of thousands of names.
        candidates = self.places if _may_be_greek(name) else self._greek_names
        return Names.from_list(candidates).find(name) or name

    def _resolve_inputs(self, formula: Expression) -> Expression:
        formula = formula.rename({name: self._resolve_name(name) for name in formula.names})
        self.used |= formula.names
        return formula

    def _claim(self, written: str, place: str) -> str:
        """Note where a name is given, which may be only once. Returns the solver's spelling."""
        name = self._resolve_name(str(written))
        if (earlier := self.places.get(name)) is not None:
            both = f"twice in {place}" if earlier == place else f"in both {earlier} and {place}"
            self.problems.add(f'"{name}" is given {both}. Keep one.')
        self.places[name] = place
        if _may_be_greek(name):
            self._greek_names.append(name)
        return name

    def _add_dimension(
        self, name: str, kind: str, columns: Mapping[str, LazyColumn | None]
    ) -> None:
        valid = {key: column for key, column in columns.items() if column is not None}
        if len(lengths := {column.length for column in valid.values()}) > 1:
            counts = ", ".join(f"{key} has {column.length}" for key, column in valid.items())
            self.problems.add(f"[zip.{name}] needs lists of one length, but {counts}.")
        elif lengths:
            self.dimensions.append(Dimension(name, kind, lengths.pop(), valid))

    def _add_state(self, name: str, written: Any, place: str) -> None:
        if column := self._plan(written, place, state=name):
            self._lazy_states[name] = column

    def _plan(self, written: Any, place: str, state: str | None = None) -> LazyColumn | None:
        """A generator has no length to check, so it is drawn from only as far as limits allow."""
        if isinstance(written, Iterator):
            self._refuse_if_too_large()
            dimensions, states = self._unpinned()
            others = [v for k, v in states.items() if k != state] if state else dimensions
            total = _MAX_STATE_VALUES if state else _MAX_POINTS
            limit = min(total // math.prod(each.length or 1 for each in others), MAX_AXIS_LENGTH)
            written = list(islice(written, limit + 1))
            if len(written) > limit:
                reason = ", given the other axes" * (limit < MAX_AXIS_LENGTH)
                self.problems.add(f"{place} has more values than the limit of {limit:,}{reason}.")
                self.problems.refuse_if_any()
        return plan_column(written, place, self.problems)

    def _unpinned(self) -> tuple[list[Dimension], dict[str, LazyColumn]]:
        states = {k: v for k, v in self._lazy_states.items() if k not in self._pin_names}
        return [dim for dim in self.dimensions if dim.planned.keys() - self._pin_names], states

    def _refuse_if_too_large(self) -> None:
        if found := list(_check_size(*self._unpinned())):
            self.problems.extend(found)
            self.problems.refuse_if_any()

    def _compute(self) -> None:
        for name, value in self.fixed.items():
            with self.problems.at(f"{self.places[name]} {name}"):
                if is_masked(value):
                    raise Problem("is masked, and so has no value. Give it one.")
                self.fixed[name] = coerce_value(value, name, self.solver)
        for dim in self.dimensions:
            for name, column in dim.planned.items():
                with self.problems.at(column.place):
                    values = column.values()
                    if dim.kind == "grid":
                        require_distinct(values)
                    dim.columns[name] = coerce_column(values, name, self.solver)
                    if units := shared_units(values) or column.units:
                        dim.units[name] = units
            dim.planned.clear()  # What they were computed from may be large.
        self.dimensions = [dim for dim in self.dimensions if dim.columns]
        for name, column in self._lazy_states.items():
            with self.problems.at(column.place):
                self.states[name] = _to_state(require_distinct(column.values()))
        self._lazy_states.clear()


def list_case_columns(
    solver: Description,
    folder: Path,
    read_store: StoreReader | None,
    written: Any,
    given: Collection[str],
) -> set[str]:
    """The names that a case table gives, beside these others. Its problems are left for later."""
    from sweep.spec.cases import CaseReader

    places, texts = dict.fromkeys(given, ""), dict.fromkeys(given, ())
    table = CaseReader(solver, texts, places, set(), set(), Problems(""), is_probe=True)
    _fill_case_table(table, written, folder, read_store)
    return set(table.columns)


def _fill_case_table(
    table: "CaseReader", written: Any, folder: Path, read_store: StoreReader | None
) -> None:
    from sweep.spec.store_cases import StoreCases, names_store

    if not names_store(written, folder):
        table.read(written, folder)
    elif (keys := table.read_keys(written)) and read_store:
        StoreCases(table, keys).read(folder, read_store)


def _check_size(dimensions: list[Dimension], states: dict[str, LazyColumn]) -> Iterator[str]:
    points = math.prod(dim.length for dim in dimensions)
    if points > _MAX_POINTS:
        sizes = " × ".join(f"{dim.length:,} {dim.name}" for dim in dimensions[:_MAX_DIMENSIONS])
        yield (
            f"{sizes}{' × ...' * (len(dimensions) > _MAX_DIMENSIONS)} is {Decimal(points):.2g} "
            f"points, over the limit of {_MAX_POINTS:.0e}. Shorten the axes, or use [sample]."
        )
    elif sum(dim.length * len(dim.planned) for dim in dimensions) > _MAX_AXIS_VALUES:
        widest = max(dimensions, key=lambda dim: dim.length * len(dim.planned))
        yield (
            f'"{widest.name}" has {len(widest.planned):,} columns of {widest.length:,} values, '
            f"which takes the axes over the limit of {_MAX_AXIS_VALUES:.0e} values in all. "
            "Shorten it."
        )
    if len(dimensions) + len(states) > _MAX_DIMENSIONS:
        yield f"there are more than {_MAX_DIMENSIONS} dimensions. Use [fixed], [zip] or [sample]."
    if math.prod(each.length for each in states.values()) > _MAX_STATE_VALUES:
        yield f"[at] asks for more than {_MAX_STATE_VALUES:.0e} values per point. Shorten it."


def _may_be_greek(name: str) -> bool:
    """Only such a name can be another spelling of a different one."""
    return not name.isascii() or "lam" in name or "lmbda" in name


def _to_state(values: Array) -> Array:
    """The solver gets a state's values as one array, so they have one plain type."""
    if holds_objects(values):
        values = to_column([as_builtin(value) for value in values])
    if holds_objects(values):
        odd = next((each for each in values if type(each) is not type(values[0])), values[0])
        raise Problem(
            f"has {format_value(odd)}. A state's values are all plain numbers, all text, or all "
            "true and false. Convert them, or sweep it under [grid]."
        )
    return values
