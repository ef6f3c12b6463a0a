"""What `sweep.solve` adds to a direct call of the solver."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import report

import sweep
from solvers.investment import investment


def _microseconds(call: Callable[[float], object]) -> float:
    rounds, values = [], np.linspace(0.01, 0.04, 500).tolist()
    for _ in range(7):
        began = time.process_time()
        for value in values:
            call(value)
        rounds.append((time.process_time() - began) / len(values))
    return 1e6 * min(rounds)


def _plain(a: float, b: float = 2.0) -> dict[str, float]:
    return {"y": a * b, "z": a + b}


def solve_overhead(folder: Path) -> None:
    """`sweep.solve` less a direct call, in microseconds of CPU time"""
    pairs = {
        "a plain function": (lambda x: sweep.solve(_plain, a=x), _plain),
        "investment, with two values that change": (
            lambda x: sweep.solve("investment", mu=x, sigma=5 * x, p=[0.05]),
            lambda x: investment(mu=np.array([x]), sigma=np.array([5 * x]), p=np.array([0.05])),
        ),
    }
    for what, (through_sweep, direct) in pairs.items():
        report(what, _microseconds(through_sweep) - _microseconds(direct), "<", 200)


BENCHMARKS = [solve_overhead]
