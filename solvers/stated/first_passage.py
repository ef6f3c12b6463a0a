"""The chance that something happens within a time, under a fixed policy.

The collocation's equations, M dP/dt = b - A P, are stepped from P = 0 by the Padé approximant of
Radau IIA. It is of fifth order, and damps the jump in P at a threshold.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sweep.contract.kernels import Floats

from .results import Estimate, Request
from .solution import Solution, assemble
from .stationary import halved

_NUMERATOR, _DENOMINATOR = np.poly1d([1 / 20, 2 / 5, 1]), np.poly1d([-1 / 60, 3 / 20, -3 / 5, 1])
_POLES = _DENOMINATOR.roots[_DENOMINATOR.roots.imag >= 0]
# A complex pole stands for its conjugate too.
_RESIDUES = -_NUMERATOR(_POLES) / _DENOMINATOR.deriv()(_POLES) * (1 + (_POLES.imag > 0))
_FIRST_STEPS = 6
_MAX_HALVINGS = 6
_AROUND = np.array([0.0, -1.0, -0.5, -0.1, 0.1, 0.5, 1.0])


def chance_within(
    solution: Solution, mode: int, request: Request, time: float, rate: float, tol: float
) -> tuple[Estimate, Callable[[], Floats]]:
    """From the solution for that chance at any time, discounted at `rate`.

    Elements and steps are halved until it settles. Also returns what works it out again.
    """
    space, count, steps = solution.space, len(request.x), _FIRST_STEPS
    around = np.clip((request.asked + _AROUND[1:, None]).ravel(), *space.extent())
    x = np.concatenate([request.x, space.at(around).x])
    last = _march(solution, mode, x, time, rate, steps)
    for _ in range(_MAX_HALVINGS):
        for piece in solution.pieces:
            piece.remesh(halved(piece.mesh.edges))
        steps *= 2
        now = _march(solution, mode, x, time, rate, steps)
        result, near = now[:count], np.fmin(np.abs(now), 1).reshape(-1, count).max(axis=0)
        error = np.abs(now - last)[:count] + 1e-10 * near + 1e-7 * np.abs(result)
        scale = np.maximum(np.abs(result), np.maximum(1e-4 * near, request.least_scale))
        if (error <= tol * scale / 2).all():
            break
        last = now
    return Estimate(result, error, scale, near), lambda: _march(
        solution, mode, request.x, time, rate, steps
    )


def _march(
    solution: Solution, mode: int, x: Floats, time: float, rate: float, steps: int
) -> Floats:
    function, pieces = solution.function(), solution.pieces
    values = np.zeros(len(function.vector))
    if pieces and time:
        residual = np.concatenate([piece.discretise(function) for piece in pieces])
        rows, columns, weights, scale = assemble(pieces, solution.is_coupled)
        size, step = len(scale), time / steps
        matrix = sparse.csc_array((weights, (rows, columns)), (size, size))
        constant = residual * scale + matrix @ function.vector
        mass = scale * np.concatenate([piece.masses() for piece in pieces])
        # The discounting only served to shape the mesh.
        shifted = [
            step * matrix + sparse.diags_array((pole - rate * step) * mass) for pole in _POLES
        ]
        factors = [splu(sparse.csc_array(each)) for each in shifted]
        for _ in range(steps):
            parts = [
                each.solve(mass * values + step / pole * constant)
                for pole, each in zip(_POLES, factors, strict=True)
            ]
            values = (_RESIDUES @ np.array(parts)).real.copy()
    function.update(values)
    return function.at(mode, x)
