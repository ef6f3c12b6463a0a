"""Solving a study in this process, with no store, so that its solves can be counted and timed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sweep.design.design import to_point_array
from sweep.loading.description import describe_solver
from sweep.spec.build import build_study
from sweep.spec.problems import Problems
from sweep.spec.schema import SpecKeys, validate_keys
from sweep.spec.source import Spec
from sweep.worker.context import CallContext
from sweep.worker.solving import StudySolver


def solve_study(function: Callable[..., Any], **document: Any) -> dict[str, np.ndarray]:
    """Each point's parameters, scalar outputs, `status` and `message`, by name."""
    problems = Problems("benchmark")
    keys = validate_keys(SpecKeys, document, "", problems)
    description = describe_solver(function, "model", {})
    study = build_study(Spec("benchmark", Path(), document), keys, description, problems)
    solving, size = StudySolver(function, study, CallContext()), study.design.size
    solving.solve(range(size))
    found = {k: v for k, v in study.design.values(range(size)).items() if k in study.design.varying}
    found |= {"status": np.full(size, "", object), "message": np.full(size, "", object)}
    for group in solving.take_results():
        points = to_point_array(group.points)
        found["status"][points] = group.status.name
        found["message"][points] = [each.message for each in group.each_cause()] or ""
        for name, column in group.columns.items():
            blank = np.full(size, np.nan, column.data.dtype)
            found.setdefault(name, blank)[points] = column.data.reshape(len(points), -1)[:, 0]
    return found
