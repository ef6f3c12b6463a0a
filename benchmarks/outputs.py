"""How the cost of a study grows with its number of outputs, and with the length of its series."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measuring import report

import sweep

FEW, MANY = 200, 2000
MOST_GROWTH = 1.3  # Of the cost for each output. Quadratic growth would be 10.


def _cpu_seconds(action: Callable[[], object]) -> float:
    """Of this process and the solver's, without the kernel's, which is mostly the disk's."""
    before = os.times()
    action()
    after = os.times()
    return after.user + after.children_user - before.user - before.children_user


def _solver(count: int, is_array: bool, is_declared: bool) -> Callable[..., Any]:
    names = [f"y{i}" for i in range(count)]

    def model(a: float) -> dict[str, Any]:
        return {name: np.full(3, a) if is_array else a for name in names}

    declared = {name: sweep.Output(dims=[f"{name}_k"] * is_array) for name in names}
    return sweep.solver(outputs=declared)(model) if is_declared else model


def _costs(store: Path, solver: Callable[..., Any]) -> dict[str, float]:
    def run(points: int) -> None:
        sweep.run(solver, grid={"a": range(points)}, out=store, workers=1, progress=False)

    return {
        "run": _cpu_seconds(lambda: run(20)),
        "resume": _cpu_seconds(lambda: run(20)),
        "extend": _cpu_seconds(lambda: run(30)),
        "open": min(_cpu_seconds(lambda: sweep.open(store)) for _ in range(5)),
    }


def outputs(folder: Path) -> None:
    """CPU for each output, with 2,000 outputs over that with 200"""
    _costs(folder / "imports.zarr", _solver(1, False, False))
    for is_array in (False, True):
        for is_declared in (False, True):
            kind = f"{'declared ' * is_declared}{'arrays' if is_array else 'numbers'}"
            few, many = (
                _costs(folder / f"{kind}{count}.zarr", _solver(count, is_array, is_declared))
                for count in (FEW, MANY)
            )
            for step, seconds in many.items():
                growth = seconds / MANY / (few[step] / FEW)
                report(f"{kind}, {step} ({seconds:.1f} s)", growth, "<=", MOST_GROWTH)


def series(folder: Path) -> None:
    """series that are longer at every point, against ones that have the final length throughout"""
    seconds = []
    for name, solver in (
        ("warm", np.ones),
        ("even", lambda n: np.ones(4000)),
        ("growing", np.ones),
    ):
        grid = {"n": range(1, 2 if name == "warm" else 4001)}
        began = time.process_time()
        sweep.run(lambda n, f=solver: f(n), grid=grid, out=folder / name, workers=1, progress=False)
        seconds.append(time.process_time() - began)
    report("CPU seconds of the driver, even", seconds[1])
    report("growing over even", seconds[2] / seconds[1], "<=", 4)


BENCHMARKS = outputs, series
