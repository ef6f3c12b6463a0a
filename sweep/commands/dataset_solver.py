"""Solving a dataset's study at chosen points, from nothing but the dataset.

A slice or a join has no record, so the study is built again from the spec in its attributes and
the values in its coordinates. Those may have been edited, so callers first check that stored
points come out the same.
"""

import contextlib
import json
import math
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.outputs import REPLICATE, find_error
from sweep.analysis.parameters import stored_spec
from sweep.analysis.selection import axis_kind, coordinate_names, is_label
from sweep.commands.preparation import PreparedStudy, prepare_study
from sweep.contract import Status
from sweep.design.design import Array, Axis, Design, to_point_array, unwrap_scalar
from sweep.design.objects import STANDS_FOR
from sweep.design.results import ResultGroup
from sweep.design.study import Study
from sweep.errors import Refused, SpecError
from sweep.runtime.pool import SolverPool
from sweep.runtime.process import ProcessDied, SolverProcess
from sweep.runtime.retries import solve_all
from sweep.spec.extension import merge_bases
from sweep.spec.source import SPEC_SUFFIXES, Spec, spec_from_file
from sweep.store import layout

_SOURCE = "the dataset's spec"
# These keys say which points to solve, or name files that may have gone.
_LEFT_OUT = {"grid", "zip", "cases", "sample", "vary", "figure", "extends", "drop", "inputs", "set"}
_RELATIVE_TOLERANCE = 1e-9  # Another processor or BLAS may round differently.


@dataclass(frozen=True)
class Solved:
    """The results of some points."""

    count: int
    groups: list[ResultGroup]

    def numbers(self, name: str, width: int) -> Array:
        """A row of `width` floats for each point. NaN where the output is missing or has more."""
        rows = np.full((self.count, width), np.nan)
        for group in self.groups:
            column = group.columns.get(name) if group.cause is None else None
            if column is not None and column.data.dtype.kind in "biuf":
                data = column.data.reshape(len(group.points), -1)
                if data.shape[1] == width or (data.shape[1] < width and column.data.ndim == 2):
                    rows[to_point_array(group.points), : data.shape[1]] = data
        return rows

    def errors(self, name: str, width: int) -> Array:
        """Like `numbers`, but 0 where it is missing. One of another shape counts by its largest."""
        rows = np.zeros((self.count, width))
        for group in self.groups:
            column = group.columns.get(name) if group.cause is None else None
            if column is not None and column.data.dtype.kind in "iuf" and column.data.size:
                data = np.abs(column.data).reshape(len(group.points), -1)
                is_alike = data.shape[1] == width
                rows[to_point_array(group.points)] = data if is_alike else data.max(1)[:, None]
        return rows

    def items(self, name: str) -> Array:
        """An output's value at each point, as an object. None where it has none."""
        rows = np.full(self.count, None)
        for group in self.groups:
            if group.cause is None and name in group.columns:
                for point, value in zip(group.points, group.columns[name].data, strict=True):
                    rows[point] = value
        return rows

    @property
    def statuses(self) -> Array:
        """The code of each point."""
        codes = np.zeros(self.count, np.int8)
        for group in self.groups:
            codes[to_point_array(group.points)] = group.status.value
        return codes


class DatasetSolver:
    """The dataset's solver, in a process of its own. Make one with `open_solver`."""

    def __init__(self, dataset: xr.Dataset, prepared: PreparedStudy) -> None:
        self.dataset, self.study, self._prepared = dataset, prepared.study, prepared
        self._process = prepared.introspection.process
        given = self.study.design.names - self.study.design.derived.keys()
        dims = set(dataset[layout.STATUS].dims)
        # The coordinates that say which point it is.
        self.parameters = [
            str(name)
            for name, each in dataset.coords.items()
            if (name in given or name == REPLICATE) and set(each.dims) <= dims
        ]

    def values_at(self, points: Array) -> dict[str, Array]:
        """Of each of `parameters`, at these flat indices of the dataset's `status`."""
        return {name: read_points(self.dataset, name, points)[:, 0] for name in self.parameters}

    def study_at(self, values: Mapping[str, Array]) -> Study:
        """The study whose points are the rows of `values`, which has all `parameters`."""
        design, count = self.study.design, len(next(iter(values.values()), [0]))
        varying = {k: v for k, v in values.items() if self.dataset[k].ndim or k == REPLICATE}
        fixed = {k: v for k, v in design.fixed.items() if k not in varying}
        fixed |= {k: unwrap_scalar(v[0]) for k, v in values.items() if k not in varying}
        axis = Axis("/", "cases", {"/": np.arange(count), **varying})
        return replace(self.study, design=Design((axis,), fixed, design.derived, design.where))

    def solve(self, values: Mapping[str, Array], deadline: float = math.inf) -> Solved:
        """A crash or a timeout costs just its point, as in a run.

        Points that are left at the `deadline`, on the monotonic clock, stay pending.
        """
        study, groups = self.study_at(values), []
        pool = SolverPool(self._prepared.solver_setup(study), 1, self._process)
        try:
            if self._process.is_prepared:
                with contextlib.suppress(ProcessDied):  # The pool will start another.
                    self._process.ask("change_study", pool.setup.study)
            for finished, _ in solve_all(pool.solve, range(study.design.size), 0):
                groups += finished
                if time.monotonic() > deadline:
                    break
        except BaseException:
            pool.close()
            raise
        if pool.pids != [self._process.pid]:
            pool.close()
            self._process = SolverProcess(pool.setup.threads)
            self._process.ask("load", pool.setup.origin)
        return Solved(study.design.size, groups)

    def compare(
        self, points: Array, names: list[str], within_errors: bool = False
    ) -> Iterator[tuple[int, str, str]]:
        """Solves stored points again. Yields the point, the output and a text for each difference.

        The output is `status` if the point is no longer ok. Values must agree to rounding, or
        `within_errors`.
        """
        solved = self.solve(self.values_at(points))
        for group in solved.groups:
            if group.cause is not None:
                text = f"now {group.status.name}: {group.cause.message}"
                yield from ((int(points[row]), layout.STATUS, text) for row in group.points)
        ok = np.flatnonzero(solved.statuses == Status.ok.value)
        for name in names:
            stored, now = read_points(self.dataset, name, points), solved.items(name)
            allowed = np.zeros(len(points))
            if within_errors and (error := find_error(self.dataset, name)):
                errors = read_points(self.dataset, error, points), solved.errors(error, 1)
                allowed += sum(np.fmax.reduce(np.abs(each), axis=1, initial=0) for each in errors)
            for row in ok:
                if not _agree(stored[row], now[row], allowed[row]):
                    text = f"{name} differs"
                    if now[row] is None:
                        text = f"{name} is not an output of the solver"
                    elif len(stored[row]) == 1 == np.size(now[row]):
                        text += f": {stored[row, 0]} is stored, and it is now {now[row]}"
                    yield int(points[row]), name, text

    def close(self) -> None:
        """Ends the solver's process."""
        self._process.close()


@contextlib.contextmanager
def open_solver(
    dataset: xr.Dataset, given: Any = None, changes: Mapping[str, Any] | None = None
) -> Iterator[DatasetSolver]:
    """`given` is the solver, if not the one that the dataset names. Raises `Refused`.

    `changes` replace keys of the spec. None removes one.
    """
    spec = rebuild_spec(dataset, given)
    document = {k: v for k, v in {**spec.document, **(changes or {})}.items() if v is not None}
    with contextlib.ExitStack() as stack:
        try:
            prepared = stack.enter_context(prepare_study(replace(spec, document=document)))
        except SpecError as error:
            advice = "If the solver has moved, name it with --solver model.py:function."
            raise SpecError(*error.problems, advice) from None
        yield stack.enter_context(contextlib.closing(DatasetSolver(dataset, prepared)))


def rebuild_spec(dataset: xr.Dataset, given: Any) -> Spec:
    """The spec of one of its points. Raises `Refused` if it can't be solved on its own."""
    stored = stored_spec(dataset)
    if layout.SOLVER_REFERENCE not in dataset.attrs or layout.SPEC not in dataset.attrs:
        raise Refused(
            "The dataset has lost the attributes that name its solver and spec, so nothing can be "
            "solved. Use the store that it came from, or copy that one's `attrs`."
        )
    if along := stored.get("continue_along"):
        raise Refused(
            f"The study is continued along {along}, so a point can't be solved without those "
            "before it on its line."
        )
    solver, folder = _find_solver(dataset, given)
    document = {k: v for k, v in stored.items() if k not in _LEFT_OUT} | solver
    names, pins = coordinate_names(dataset), stored.get("set") or {}
    spec_names = {names.find(k) for key in ("fixed", "numerics") for k in stored.get(key) or ()}
    spec_names |= set(map(names.find, pins))
    pins = {written: value for written, value in pins.items() if not names.find(written)}
    formulas = json.dumps([stored.get("where"), stored.get("derived")], ensure_ascii=False)
    for key, each in dataset.coords.items():
        name = str(key)
        if each.attrs.get(STANDS_FOR):
            raise Refused(
                f'The values of "{name}" were Python objects, and the dataset has only their '
                "labels, so nothing can be solved."
            )
        is_read = not is_label(each) or name in re.findall(r"\w+", formulas)
        is_swept = layout.ROLE in each.attrs and is_read
        if axis_kind(each) == "at":
            pins[name] = each.values.ravel().tolist()
        elif (is_swept or name in spec_names) and layout.FORMULA not in each.attrs:
            pins[name] = unwrap_scalar(each.variable[(0,) * each.ndim].values)
    pins.pop(REPLICATE, None)
    return Spec(_SOURCE, folder, document, pins)


def read_points(dataset: xr.Dataset, name: str, points: Array) -> Array:
    """A row of a variable's values for each of these flat indices of `status`."""
    status, variable = dataset.variables[layout.STATUS], dataset[name].variable.to_base_variable()
    indices = dict(zip(status.dims, np.unravel_index(points, status.shape or 1), strict=False))
    shared = {dim: xr.Variable("/", each) for dim, each in indices.items() if dim in variable.dims}
    own = {dim: size for dim, size in variable.sizes.items() if dim not in shared}
    values = variable.isel(shared).set_dims({"/": len(points), **own}).values
    values = values.astype(object) if values.dtype.kind in "TU" else values
    return values.reshape(len(points), math.prod(own.values()))


def sample_ok_points(dataset: xr.Dataset, count: int, rng: np.random.Generator) -> Array:
    """The flat indices of up to `count` ok points, ascending."""
    ok = np.flatnonzero((dataset.variables[layout.STATUS] == Status.ok.value).values)
    return np.sort(rng.choice(ok, min(count, len(ok)), replace=False))


def _find_solver(dataset: xr.Dataset, given: Any) -> tuple[dict[str, Any], Path]:
    """The spec's keys that name the solver, and the folder that their paths start from."""
    if isinstance(given, str) and given.lower().endswith(SPEC_SUFFIXES):
        spec = merge_bases(spec_from_file(Path(given), {}))
        keys = {key: spec.document.get(key) for key in ("solver", "program")}
        return keys, spec.solver_folder
    reference = given or dataset.attrs[layout.SOLVER_REFERENCE]
    if not reference:
        raise Refused(
            "The dataset was solved by a function that has no file. Name it with --solver "
            "model.py:function, or in Python pass the function as `solver`."
        )
    if not given and reference.startswith("{"):  # A program, whose command is in the spec.
        return {}, Path(json.loads(reference)["folder"])
    return {"solver": reference, "program": None}, Path.cwd()


def _agree(stored: Array, now: Any, allowed: float) -> bool:
    """Whether a stored row is this value, perhaps with padding."""
    new = np.ravel(np.array([]) if now is None else now)
    padding = stored[len(new) :]
    is_filled = stored.dtype.kind in "biu" and now is not None  # Its padding may be any number.
    if len(new) > len(stored) or not (is_filled or (pd.isna(padding) | (padding == "")).all()):
        return False
    if stored.dtype.kind in "fc" and new.dtype.kind in "biufc":
        return bool(
            np.allclose(stored[: len(new)], new, _RELATIVE_TOLERANCE, allowed, equal_nan=True)
        )
    return bool(stored[: len(new)].tolist() == new.tolist())
