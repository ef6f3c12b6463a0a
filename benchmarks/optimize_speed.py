"""`[optimize]` beside loops that are written with SciPy, in CPU time in one process.

To be as reliable, a loop scans the same number of places, and refines each peak or change of sign.
It gives no errors.
"""

import gc
import itertools
import math
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from in_process import solve_study
from measuring import report
from scipy import optimize, stats

from solvers.investment import investment

ROUNDS = 3
LELAND = Path(__file__).parents[1] / "specs" / "own" / "leland.py"


def best_on_line(loss: Callable[[float], float], low: float, high: float) -> list[float]:
    grid = np.linspace(low, high, 33).tolist()
    losses = [math.inf, *map(loss, grid), math.inf]
    found = [
        optimize.minimize_scalar(
            loss, bounds=(grid[max(k - 1, 0)], grid[min(k + 1, 32)]), options={"xatol": 1e-6 * high}
        )
        for k in range(33)
        if losses[k] > losses[k + 1] <= losses[k + 2]
    ]
    return [min(found, key=lambda each: each.fun).x]


def root_on_line(residual: Callable[[float], float], low: float, high: float) -> list[float]:
    pairs = itertools.pairwise((x, residual(x)) for x in np.linspace(low, high, 33).tolist())
    return [optimize.brentq(residual, a, b) for (a, fa), (b, fb) in pairs if fa * fb <= 0]


def best_starts(loss: Callable[[Any], float], box: list[list[float]]) -> np.ndarray:
    places = stats.qmc.scale(_HALTON, *np.transpose(box))
    return places[np.argsort([*map(loss, places)])[:3]]


def best_in_box(loss: Callable[[Any], float], box: list[list[float]], method: str) -> Any:
    starts = best_starts(loss, box)
    tol = 1e-7 if method == "Nelder-Mead" else 1e-12
    found = [optimize.minimize(loss, x, method=method, bounds=box, tol=tol) for x in starts]
    return min(found, key=lambda each: each.fun).x


def root_in_box(residuals: Callable[[Any], Any], box: list[list[float]]) -> Any:
    starts, bounds = best_starts(lambda x: math.hypot(*residuals(x)), box), np.transpose(box)
    found = [optimize.least_squares(residuals, x, bounds=bounds, gtol=1e-14) for x in starts]
    return min(found, key=lambda each: each.cost).x


_HALTON = stats.qmc.Halton(2, scramble=False).random(100)


def compare(what: str, loop: Callable[[], Any], function: Any, **spec: Any) -> None:
    seconds: list[list[float]] = [[], []]
    gc.freeze()  # As a solver process does, once it has imported what it needs.
    for _ in range(ROUNDS):
        began = time.process_time()
        theirs = np.array(loop())
        middle = time.process_time()
        ours = solve_study(function, **spec)
        seconds[0].append(middle - began)
        seconds[1].append(time.process_time() - middle)
    found = np.transpose([ours[name] for name in spec["optimize"]["over"]])
    if not np.median(np.abs(found / theirs - 1)) < 1e-4 or set(ours["status"]) != {"ok"}:
        sys.exit(f"The contenders disagree on {what}.")
    each = 1e3 * min(seconds[0]) / len(found)
    report(f"{what} ({each:.3g} ms)", min(seconds[1]) / min(seconds[0]), "<=", 1.2)


def profit(price: float, a: float) -> float:
    return (price - a) * math.exp(-price) + 0.01 * math.cos(9 * price)


def smooth(x: float, y: float, a: float) -> float:
    return math.cosh(x - a) + (y - a * x) ** 2


def kinked(x: float, y: float, a: float) -> float:
    return (x - a) ** 2 + abs(y - a * x)


def _investment(**values: float) -> tuple[float, float]:
    arrays = {name: np.array([value]) for name, value in values.items()}
    found = investment(**arrays, p=[0.03]).results
    return found["threshold"][0], found["value"][0, 0]


def optimize_speed(folder: Path) -> None:
    """[optimize] over a SciPy loop, whose time for a point is in brackets"""
    many, box = np.linspace(0.3, 0.9, 2000).tolist(), [[0, 1], [0, 1]]
    compare(
        "a one-line function",
        lambda: [best_on_line(lambda x, a=a: -profit(x, a), 0, 5) for a in many],
        profit,
        grid={"a": many},
        optimize={"over": {"price": [0, 5]}, "maximize": "result"},
    )
    for function, method in ((smooth, "L-BFGS-B"), (kinked, "Nelder-Mead")):
        compare(
            f"a {function.__name__} line of two parameters",
            lambda f=function, m=method: [
                best_in_box(lambda x, a=a: f(*x, a), box, m) for a in many[::8]
            ],
            function,
            grid={"a": many[::8]},
            optimize={"over": dict(zip("xy", box, strict=True)), "minimize": "result"},
        )
    leland, sigmas = runpy.run_path(str(LELAND))["leland"], np.linspace(0.1, 0.4, 13).tolist()

    def firm(coupon: float, sigma: float) -> float:
        found = leland(sigma=sigma, coupon=coupon, x=[100.0])
        return found["equity"][0] + found["debt"][0]

    compare(
        "leland's coupon",
        lambda: [best_on_line(lambda c, s=s: -firm(c, s), 0.1, 20) for s in sigmas],
        leland,
        grid={"sigma": sigmas},
        at={"x": [100.0]},
        optimize={"over": {"coupon": [0.1, 20]}, "maximize": "equity + debt"},
    )
    pairs = zip(np.linspace(0.1, 0.3, 40), np.linspace(2, 0.8, 40), strict=True)
    firms = [_investment(sigma=sigma, cost=cost) for sigma, cost in pairs]
    table = {"firm": dict(zip(("seen", "worth"), np.transpose(firms), strict=True))}
    ranges = {"sigma": [0.02, 0.5], "cost": [0.5, 3]}
    targets = np.linspace(0.07, 0.15, 40).tolist()
    compare(
        "investment, one target",
        lambda: [
            root_on_line(lambda x, t=t: _investment(sigma=x)[0] - t, 0.02, 0.5) for t in targets
        ],
        investment,
        grid={"seen": targets},
        at={"p": [0.03]},
        optimize={"over": {"sigma": ranges["sigma"]}, "match": {"threshold": "seen"}},
    )
    compare(
        "investment, two targets",
        lambda: [
            root_in_box(
                lambda x, t=t: np.divide(_investment(sigma=x[0], cost=x[1]), t) - 1,
                [*ranges.values()],
            )
            for t in firms
        ],
        investment,
        zip=table,
        at={"p": [0.03]},
        optimize={"over": ranges, "match": {"threshold": "seen", "value": "worth"}},
    )


BENCHMARKS = [optimize_speed]
