"""`sweep replay`, which solves one point of a store again in the foreground.

That takes restoring the store's solver and study, which `verify` does in the same way.
"""

import contextlib
import faulthandler
import functools
import json
import os
import pdb
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sweep.contract import Invalid, NotConverged, declaration_of
from sweep.design.design import format_point, to_point_array
from sweep.design.results import Cause, ResultGroup, WarmStart
from sweep.design.study import Study
from sweep.design.workdirs import temporary_workdirs
from sweep.errors import Refused, SpecError
from sweep.events import notify
from sweep.layers import apply_layer, restore_layers
from sweep.loading.description import Description
from sweep.loading.loader import load_solver
from sweep.loading.origin import Origin
from sweep.loading.snapshot import Snapshot
from sweep.programs.program import Program, build_program
from sweep.programs.runner import ProgramRunner
from sweep.runtime.batches import Batch
from sweep.spec.extension import merge_bases
from sweep.spec.problems import Problems
from sweep.spec.programs import resolve_solver
from sweep.spec.schema import SpecKeys, validate_keys
from sweep.spec.source import SPEC_SUFFIXES, Spec, spec_from_file
from sweep.store import layout
from sweep.store.archive import ZipPath
from sweep.store.continuation import read_previous_outputs
from sweep.store.filesystem import Location
from sweep.store.provenance import recorded_seed
from sweep.store.store import Store
from sweep.worker.context import CallContext, ErrorClassifier
from sweep.worker.isolation.process_state import process_settings
from sweep.worker.isolation.random_state import seed_for_import
from sweep.worker.solving import StudySolver, is_program

if TYPE_CHECKING:
    import xarray as xr

_MAX_BATCH_POINTS = 1024  # Bounds the results that are in memory at once.
_SEARCH_LEVELS = 3  # Of folders above the store, in which a moved project's top is looked for.


def replay_point(store: Store, point: int, reference: str | None, debug: bool) -> ResultGroup:
    """Solve a point in this process, where a debugger or a profiler sees it. Nothing is stored.

    `reference` is the value of `--solver`. With `debug`, an exception opens pdb.
    """
    solver, folder = find_solver(store, reference)
    warm_start = restore_batch(store, Batch(range(point, point + 1))).warm_start
    restore = functools.partial(restore_study, store)
    return _solve_here(solver, folder, restore, point, warm_start, debug)


def replay_saved_point(
    dataset: "xr.Dataset", point: int, reference: str | None, debug: bool
) -> ResultGroup:
    """`replay_point` for a saved dataset. `point` is a flat index of its `status`."""
    from sweep.commands.dataset_solver import open_solver, rebuild_spec

    with open_solver(dataset, reference) as opened:
        study = opened.study_at(opened.values_at(np.array([point])))
    solver, folder = _solver_of(rebuild_spec(dataset, reference))
    return _solve_here(solver, folder, lambda _: study, 0, None, debug)


def _solve_here(
    solver: Any,
    folder: Path,
    restore: Callable[[Description], Study],
    point: int,
    warm_start: WarmStart | None,
    debug: bool,
) -> ResultGroup:
    classify = ErrorClassifier()

    def diagnose(error: BaseException) -> Cause:
        if isinstance(error, KeyboardInterrupt):
            raise error
        if debug and not isinstance(solver, Program):
            if not isinstance(error, Invalid | NotConverged):
                notify("".join(traceback.format_exception(error)).rstrip())
            pdb.post_mortem(error.__traceback__)
        return classify(error)

    with contextlib.ExitStack() as stack:
        function: Callable[..., Any]
        if isinstance(solver, Program):
            function = stack.enter_context(contextlib.closing(ProgramRunner(solver)))
            study = restore(solver.description())
        else:
            seed_for_import()
            loaded = load_solver(Origin(solver, folder), Snapshot({}))
            function, study = loaded.function, restore(loaded.describe())
        workdirs = stack.enter_context(temporary_workdirs(study.solver.takes_workdir))
        study = replace(study, workdirs=workdirs)
        with contextlib.suppress(OSError, ValueError):
            faulthandler.enable()
        if prepare := declaration_of(function).prepare:
            prepare()
        context = CallContext(diagnose=diagnose)
        solving = StudySolver(function, study, context)
        settings = [] if is_program(function) else process_settings()
        context.guard.install(function, study.design.fixed, settings, context.cells)
        solving.solve(range(point, point + 1), warm_start)
        (group,) = solving.take_results()
    return group


def format_replay(group: ResultGroup, labels: Mapping[str, Any]) -> str:
    """The status of the point with these labels, and its outputs or its traceback."""
    lines = [f"{format_point(labels)}: {group.status.name}"]
    if group.cause is not None:
        lines.append(group.cause.traceback.rstrip() or group.cause.message)
    lines += [f"{name} = {column.data[0]}" for name, column in group.columns.items()]
    return "\n".join(lines)


# Restoring a study


def find_solver(store: Store, given: str | None) -> tuple[Any, Path]:
    """The store's solver, as a reference or a program, and the folder that it is relative to.

    `given` is the value of `--solver`: another reference, or a spec that names one.
    Raises `Refused` if the store names none that can be found.
    """
    if given and given.lower().endswith(SPEC_SUFFIXES):
        return _solver_of(merge_bases(spec_from_file(Path(given), {})))
    reference = given or store.attributes[layout.SOLVER_REFERENCE]
    if not reference:
        raise Refused(
            f"{store.path} was solved by a function that has no file. "
            "Put it in one, and name it with --solver model.py:function."
        )
    if not given and reference.startswith("{"):
        return _find_program(reference, store), Path.cwd()
    file, _, function = reference.rpartition(":")
    if not given and file.endswith(".py"):
        reference = f"{next(_candidate_paths(file, store), file)}:{function}"
    return reference, Path.cwd()


def locate_solver(path: Location) -> str | None:
    """The reference of a store's Python solver, where it is now. None if that is not known."""
    if layout.is_saved(path) or not (store := Store.open(path)).attributes[layout.SOLVER_REFERENCE]:
        return None
    solver, _ = find_solver(store, None)
    return solver if isinstance(solver, str) else None


def restore_study(store: Store, solver: Description) -> Study:
    """The store's study, with the solver as it is now. It gives notice of changed code.

    Raises `Refused` if the study had Python objects for values.
    """
    record = store.record
    design, lacking = record.restore_design(store.design())
    for name in lacking:
        subject = "The fixed value" if name in record.fixed else "A value of"
        raise Refused(
            f'{subject} "{name}" was a Python object, which {store.path} does not keep. '
            "Call the solver yourself, with the values that `sweep show` gives."
        )
    for part in sorted(record.fingerprint.keys() & solver.fingerprint.keys()):
        digests = solver.fingerprint[part], solver.released_fingerprint.get(part)
        if record.fingerprint[part] not in digests:
            notify(f"The solver's code has changed since the store was written: {part}.")
    randomness: Mapping[str, Any] = record.randomness or recorded_seed(store.dependencies)
    states = {
        name: np.array(values, dtype=object if isinstance(values[0], str) else None)
        for name, values in record.states.items()
    }
    outputs = None if record.outputs is None else tuple(record.outputs)
    arguments, numerics = frozenset(record.arguments), frozenset(record.numerics)
    layers = restore_layers(record.layers)
    given = arguments.union(states, *(layer.varied for layer in layers))
    solver = solver.with_states(states).with_workdir(given)
    study = Study(solver, design, arguments, numerics, states, outputs, **randomness)
    for layer in layers:
        study = apply_layer(study, layer)
    return study


def restore_batch(store: Store, batch: Batch) -> Batch:
    """As much of a batch as can be solved at once as it was for the store.

    On a continuation line that is just the first point, with the stored result before it as its
    warm start.
    """
    points = to_point_array(batch.points)
    if not store.returned:
        return replace(batch, points=points[:_MAX_BATCH_POINTS])
    firsts = np.unique(points // store.status.array.shape[-1], return_index=True)[1]
    points = points[firsts[:_MAX_BATCH_POINTS]]
    return replace(batch, points=points, warm_start=WarmStart(read_previous_outputs(store, points)))


def _solver_of(spec: Spec) -> tuple[Any, Path]:
    problems = Problems(spec.source, spec.inherited.origins)
    keys = validate_keys(SpecKeys, spec.document, "", problems)
    solver = resolve_solver(keys, spec.solver_folder, problems)
    problems.refuse_if_any()
    return solver, spec.solver_folder


def _find_program(reference: str, store: Store) -> Program:
    keys, errors = json.loads(reference), []
    for folder in (*_candidate_paths(keys["folder"], store), Path(keys["folder"])):
        try:
            return build_program(**keys | {"folder": folder})
        except SpecError as error:
            errors.append(error)
    raise Refused(f"{errors[-1]}\nIf it has moved, name its spec with --solver.")


def _candidate_paths(path: str, store: Store) -> Iterator[Path]:
    """Where a file or folder that was at `path` may be now, the likeliest first. All exist."""
    place = store.path.archive if isinstance(store.path, ZipPath) else store.path
    home = Path(os.path.abspath(place)).parent if isinstance(place, Path) else Path.cwd()
    old_home, parts = store.dependencies.store_folder, Path(path).parts[1:]
    found = [home / os.path.relpath(path, old_home)] if old_home else []
    found.append(Path(path))
    # The first release did not record where a store was, and a store may have moved by itself.
    tops = [home, *home.parents[:_SEARCH_LEVELS], Path.cwd()]
    found += [top.joinpath(*parts[start:]) for start in range(len(parts) + 1) for top in tops]
    exists = os.path.isfile if path.endswith(".py") else os.path.isdir
    return filter(exists, dict.fromkeys(Path(os.path.normpath(each)) for each in found))
