"""`sweep.solve`: one point in this process, with no store.

A call is checked as a spec would be. For a plain call of a Python solver that is done once for
each set of names and types, and later calls take a short path, so that an optimiser can make many.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sweep.contract import Invalid, NotConverged, Status, declaration_of
from sweep.design.design import SCALARS, Array, Design, unwrap_scalar
from sweep.design.domain import Domain, evaluate_limits, find_interior
from sweep.design.results import Cause, ResultGroup, copy_if_array
from sweep.design.study import Study
from sweep.design.workdirs import temporary_workdirs
from sweep.errors import SpecError
from sweep.expressions import Expression
from sweep.loading.description import Description, callable_name, describe_solver
from sweep.loading.loader import import_solver
from sweep.programs.failures import ProgramFailure
from sweep.spec.build import build_study, complete_spec
from sweep.spec.columns import find_converter
from sweep.spec.extension import merge_bases
from sweep.spec.problems import Problem, Problems
from sweep.spec.programs import is_command, resolve_solver
from sweep.spec.schema import SpecKeys, validate_keys
from sweep.spec.source import SPEC_SUFFIXES, Spec, spec_from_call
from sweep.store.table import read_store_table
from sweep.worker.context import CallContext, ErrorClassifier
from sweep.worker.isolation import random_state
from sweep.worker.results import ResultError
from sweep.worker.single_calls import SingleCalls
from sweep.worker.solving import StudySolver

_CALLER = "sweep.solve"
_MAX_CACHED = 64  # Solvers, and for each, sets of names and types.
_SIGNALS = {
    Status.skipped: Invalid,
    Status.invalid: Invalid,
    Status.not_converged: NotConverged,
}


def solve_point(given: Any, values: dict[str, Any]) -> dict[str, Any]:
    """The outputs of a solver or a spec at the one point that has these values."""
    is_reference = isinstance(given, str) and not given.lower().endswith(SPEC_SUFFIXES)
    if not is_reference and not callable(given):
        return _solve_spec(given, values)
    solver = _find_solver(given, None)
    values = {name: unwrap_scalar(value) for name, value in values.items()}
    call = solver.find_call(values)
    outputs = None if call is None else call(values)
    return _solve_spec(solver.function, values) if outputs is None else outputs


class _Solver:
    """A function that is ready to be called, and the calls of it that have been checked."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.description = describe_solver(function, callable_name(function), {})
        self._calls: dict[tuple[Any, ...], _CheckedCall] = {}
        if prepare := declaration_of(function).prepare:
            prepare()

    def find_call(self, values: dict[str, Any]) -> "_CheckedCall | None":
        """The call for such values, or None if it needs a folder. May raise `SpecError`."""
        key = tuple(
            (name, repr(value) if type(value) is str or name == "outputs" else type(value))
            for name, value in values.items()
        )
        if (call := self._calls.get(key)) is None:
            study = _build_study(self.function, values, self.description)
            if study.solver.takes_workdir:
                return None
            if len(self._calls) >= _MAX_CACHED:
                self._calls.clear()
            call = self._calls[key] = _CheckedCall(self.function, study, values)
        return call


class _CheckedCall:
    """Solves `study`, which has one point, with other values for the names that it was given."""

    def __init__(self, function: Callable[..., Any], study: Study, given: Mapping[str, Any]):
        solver = study.solver
        self._study, self._calls = study, SingleCalls(function, study)
        names = {written: solver.names.find(written) or written for written in given}
        self._names = {k: v for k, v in names.items() if v in study.design.fixed}
        self._converters = {name: find_converter(name, solver) for name in self._names.values()}
        self._states = {k: v for k, v in names.items() if v in study.states}
        declared = solver.declared.items()
        self._interiors = {k: find_interior(v) for k, v in declared if k in study.design.fixed}
        self._conditions = Domain(solver.declaration).requirements
        # Most values are the same from one call to the next, and so need no test.
        self._in_domain: Mapping[str, Any] = {}
        self._known_states: dict[str, tuple[Any, ...]] = {}

    def __call__(self, given: Mapping[str, Any]) -> dict[str, Any] | None:
        """The outputs, or None if some value needs the checks of a whole spec."""
        study = self._study
        fixed, states = dict(study.design.fixed), dict(study.states)
        try:
            for written, name in self._names.items():
                convert = self._converters[name]
                fixed[name] = convert(given[written]) if convert else given[written]
            for written, name in self._states.items():
                states[name] = self._to_state(name, given[written])
            self._check_domain(fixed)
        except Problem:
            return None
        return _to_outputs(
            self._calls.solve(replace(study, design=Design((), fixed), states=states))
        )

    def _to_state(self, name: str, value: Any) -> Array:
        plain = tuple(value) if type(value) in (list, tuple, np.ndarray) else (value,)
        if not plain or not {*map(type, plain)} <= {int, float, np.float64}:
            raise Problem("is no list of plain numbers.")
        column = np.array(plain)
        if self._known_states.get(name) != plain:
            limits = evaluate_limits(name, self._study.solver.declared[name], column)
            if len({*plain}) < len(plain) or not all(met.all() for _, met in limits):
                raise Problem("has a value twice, or outside its limits.")
            self._known_states[name] = plain
        return column

    def _check_domain(self, fixed: Mapping[str, Any]) -> None:
        solver, before = self._study.solver, self._in_domain
        changed = {
            name
            for name, value in fixed.items()
            if type(value) not in SCALARS or name not in before or before[name] != value
        }
        for name in filter(changed.__contains__, self._interiors):
            parameter, value, (low, high) = (
                solver.declared[name],
                fixed[name],
                self._interiors[name],
            )
            if type(value) is float and low < value < high:
                continue
            if parameter.choices and value is not None and value not in parameter.choices:
                raise Problem("is not one of the choices.")
            for reason, met in evaluate_limits(name, parameter, value):
                if not met and name in solver.declaration.numerics:
                    raise Problem("is outside its limits.")
                if not met:
                    raise Invalid(reason)
        for reason, condition in self._conditions:
            if (not before or condition.names & changed) and not _is_met(condition, fixed):
                raise Invalid(reason)
        self._in_domain = {k: v for k, v in fixed.items() if type(v) in SCALARS}


def _is_met(condition: Expression, values: Mapping[str, Any]) -> bool:
    met = condition.evaluate({name: values[name] for name in condition.names & values.keys()})
    return met is True or bool(np.all(met))


def _find_solver(given: Any, folder: Path | None) -> _Solver:
    """A file is imported again once it has changed. No `folder` means the working directory."""
    if callable(given):
        return _prepare(given) if isinstance(given, Hashable) else _Solver(given)
    if not isinstance(given, str):
        raise SpecError(
            f'{_CALLER}: solver must be a name such as "investment", "model.py:function", a '
            'function, or a command such as ["./model", "{sigma}"].'
        )
    file, version = given.rpartition(":")[0], None
    place = os.fspath(folder or os.getcwd()) if file else ""
    if file.endswith(".py"):
        with contextlib.suppress(OSError):  # Importing it says what is wrong.
            found = os.stat(os.path.join(place, os.path.expanduser(file)))
            version = found.st_mtime_ns, found.st_size
    return _import(given, place, version)


_prepare = functools.lru_cache(_MAX_CACHED)(_Solver)


@functools.lru_cache(_MAX_CACHED)
def _import(reference: str, folder: str, version: Hashable) -> _Solver:
    return _prepare(import_solver(reference, Path(folder)))


def _spec_of(given: Any, values: Mapping[str, Any], solver: Description) -> Spec:
    """`outputs` is the spec's key, unless it is one of the solver's parameters."""
    pins = dict(values)
    keys = {} if "outputs" in solver.defaults else {"outputs": pins.pop("outputs", None)}
    spec = spec_from_call(given, keys, {}, _CALLER)
    if not callable(given):
        return replace(spec, pins=pins)
    states = {k: v for k, v in pins.items() if solver.names.find(k) in solver.declaration.states}
    at = {name: each for name, each in states.items() if each is not None}
    fixed = {name: each for name, each in pins.items() if name not in states}
    return replace(spec, document={**spec.document, "fixed": fixed, "at": at})


def _build_study(given: Any, values: Mapping[str, Any], solver: Description) -> Study:
    spec, is_call = _spec_of(given, values, solver), callable(given)
    problems = Problems(spec.source)
    try:
        spec, keys = complete_spec(spec, solver, problems, read_store_table)
        study = build_study(spec, keys, solver, problems, read_store_table)
    except SpecError as error:
        if not is_call:
            raise
        raise SpecError(*map(_in_terms_of_a_call, error.problems)) from None
    if axes := [axis.name for axis in study.design.axes if len(axis) > 1]:
        raise SpecError(
            f"{_CALLER} solves one point, but {spec.source} has {study.design.size:,}, along "
            f"{', '.join(axes)}. Give each parameter that varies a value, or use sweep.run."
        )
    return study


def _in_terms_of_a_call(problem: str) -> str:
    """The keywords of a call are checked as the tables of a spec, which its user did not write."""
    for table, words in (
        ("[fixed] has", "the call has"),
        ("under [fixed] or [grid]", "as a keyword"),
        ("under [at]", "as a keyword"),
        ("[fixed] ", ""),
        ("[at] ", ""),
    ):
        problem = problem.replace(table, words)
    return problem


def _solve_spec(given: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """With all that a run does for a point: formulas, layers, programs and folders."""
    outline = merge_bases(spec_from_call(given, {}, {}, _CALLER))
    problems = Problems(outline.source, outline.inherited.origins)
    keys = validate_keys(SpecKeys, outline.document, "", problems)
    solver = resolve_solver(keys, outline.solver_folder, problems)
    if solver is None or is_command(keys.solver):
        problems.refuse_if_any()
    function: Callable[..., Any]
    with contextlib.ExitStack() as stack:
        if is_command(keys.solver):
            from sweep.programs.runner import ProgramRunner

            function = stack.enter_context(contextlib.closing(ProgramRunner(solver)))
            description = solver.description()
        else:
            found = _find_solver(solver, outline.solver_folder)
            function, description = found.function, found.description
        study = _build_study(given, values, description)
        workdirs = stack.enter_context(temporary_workdirs(study.solver.takes_workdir))
        stack.enter_context(_keep_global_generators())
        classify, raised = ErrorClassifier(), dict[str, Exception]()

        def diagnose(error: BaseException) -> Cause:
            """A layer may step around a trial that raises, so the exception has to wait."""
            if not isinstance(error, Exception):
                raise error
            cause = classify(error)
            if cause.status is Status.error and not isinstance(error, ProgramFailure | ResultError):
                raised[cause.message] = error
            return cause

        context = CallContext(diagnose=diagnose)
        solving = StudySolver(function, replace(study, workdirs=workdirs), context)
        solving.solve(range(1))
        (group,) = solving.take_results()
    if group.cause is not None and group.status is Status.error:
        for message in filter(group.cause.message.endswith, raised):
            raise raised[message]
    return _to_outputs(group)


@contextlib.contextmanager
def _keep_global_generators() -> Iterator[None]:
    saved = random_state.get_states()
    try:
        yield
    finally:
        random_state.set_states(saved, int.from_bytes(os.urandom(16)))


def _to_outputs(group: ResultGroup) -> dict[str, Any]:
    if group.cause is not None:
        raise _SIGNALS.get(group.status, RuntimeError)(group.cause.message)
    return {
        name: copy_if_array(column.data[0]) if column.data.ndim > 1 else column.data.item(0)
        for name, column in group.columns.items()
    }
