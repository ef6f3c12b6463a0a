"""Calling a solver for one point in the user's own process, with as little as possible around it.

Nothing is reset, recorded or seeded but `rng`, and the solver's exceptions pass through.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence

from sweep.contract import Flagged, Invalid, NotConverged
from sweep.design.design import SCALARS
from sweep.design.results import ResultGroup
from sweep.design.study import Study
from sweep.worker import columns
from sweep.worker.calls import make_seeder
from sweep.worker.results import ResultError, ResultFlattener, unwrap

_POINT = range(1)


class SingleCalls:
    """Solves studies of one point that differ from `study` in their values alone."""

    def __init__(self, function: Callable[..., Any], study: Study) -> None:
        self._function, self._flatten = function, ResultFlattener(study)
        self._names = sorted(study.arguments)
        self._wanted = frozenset(study.declared_outputs)
        parameters = inspect.signature(function).parameters.values()
        self._leading = [(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_ONLY]

    def solve(self, study: Study) -> ResultGroup:
        """The point's result. Raises `Invalid` or `NotConverged` if the solver flags it."""
        solver, fixed = study.solver, study.design.fixed
        keywords = {name: fixed[name] for name in self._names}
        if solver.takes_rng:
            keywords["rng"] = Generator(PCG64(SeedSequence(make_seeder(study)(fixed, 0))))
        if solver.declaration.batch:
            for name, value in keywords.items():
                if name == "rng" or (isinstance(value, SCALARS) and name not in study.numerics):
                    is_number = type(value) in (bool, int, float)
                    keywords[name] = np.array([value], None if is_number else object)
        if solver.takes_outputs:
            keywords["outputs"] = self._wanted
        keywords |= {name: values.copy() for name, values in study.states.items()}
        leading = [keywords.pop(name, default) for name, default in self._leading]
        result = self._function(*leading, **keywords)
        if not solver.declaration.batch:
            return next(columns.from_records(study, _POINT, [self._flatten(result)]))
        if isinstance(result, Flagged):  # A built-in solver has many masks, and `np.any` is slow.
            for signal, flags in ((Invalid, result.invalid), (NotConverged, result.not_converged)):
                for reason in (reason for reason, mask in flags.items() if np.count_nonzero(mask)):
                    raise signal(reason)
            result = result.results
        outputs = self._flatten(result)
        for name, value in outputs.items():
            shape = None if value is None else np.shape(unwrap(value))
            if shape == () and value is unwrap(value):
                outputs[name] = np.array([value], object)
            elif shape is not None and shape[:1] != (1,):
                raise ResultError(
                    f'the output "{name}" has the shape {shape} for 1 point. '
                    "A batch solver returns arrays with the points first."
                )
        return columns.from_arrays(study, _POINT, outputs)[0]
