"""Solving one point of a store again, in the foreground."""

import contextlib
import faulthandler
import pdb
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from sweep.contract import Invalid, NotConverged, declaration_of
from sweep.loading.load import load
from sweep.loading.origin import Origin
from sweep.loading.sources import Snapshot
from sweep.plan.lines import Lead
from sweep.plan.pieces import Cause, Piece
from sweep.plan.study import Study
from sweep.programs.program import Program
from sweep.programs.runner import Runner
from sweep.solve.failures import Diagnoses
from sweep.solve.isolation import generators
from sweep.solve.isolation.settings import process_settings
from sweep.solve.solving import Solving, is_program
from sweep.solve.watch import Watch
from sweep.store.store import Store
from sweep.studies.revisiting import first_batch, solver_for, study_in


def replay(store: Store, point: int, reference: str | None, debug: bool) -> Piece:
    """In this process, so that a debugger or a profiler sees the solver. Nothing is stored."""
    solver, folder = solver_for(store, reference)
    lead = first_batch(store, np.array([point])).lead
    if isinstance(solver, Program):
        with contextlib.closing(Runner(solver)) as runner:
            return _replay(runner, study_in(store, solver.description()), point, lead, debug=False)
    generators.seed_for_import()
    loaded = load(Origin(solver, folder), Snapshot({}))
    return _replay(loaded.function, study_in(store, loaded.describe()), point, lead, debug)


def _replay(
    function: Callable[..., Any], study: Study, point: int, lead: Lead | None, debug: bool
) -> Piece:
    diagnoses = Diagnoses()

    def diagnose(error: BaseException) -> Cause:
        if isinstance(error, KeyboardInterrupt):
            raise error
        if debug:
            if not isinstance(error, Invalid | NotConverged):
                traceback.print_exception(error)
            pdb.post_mortem(error.__traceback__)
        return diagnoses(error)

    with contextlib.suppress(OSError, ValueError):
        faulthandler.enable()
    if prepare := declaration_of(function).prepare:
        prepare()
    watch = Watch(diagnose=diagnose)
    solving = Solving(function, study, watch)
    settings = [] if is_program(function) else process_settings()
    watch.guard.take_charge(function, study.design.fixed, settings, watch.cells)
    solving.solve(range(point, point + 1), lead)
    (piece,) = solving.harvest()
    return piece
