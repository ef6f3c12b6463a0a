"""A few points that stand for a whole design."""

import numpy as np

from sweep.plan.design import Array, scattered
from sweep.plan.domain import Domain
from sweep.plan.study import Study


def reaching_the_solver(study: Study, candidates: int) -> tuple[Array, float]:
    """Of points from all over the design, the last included: those that `where` and the solver's
    domain let through, and their share."""
    design = study.design
    points = np.union1d(scattered(design.size, candidates), [design.size - 1])
    values = design.values(points)
    live = design.included(values, len(points)).copy()
    for _, met in Domain(study.solver.declaration).conditions(values):
        live &= np.asarray(met, dtype=bool)
    return points[live], float(live.mean())
