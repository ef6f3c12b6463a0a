"""`[derivatives]` against mpmath, on functions that are smooth, badly scaled, noisy or kinked.

The method was developed on `TUNED`, with seeds 0 and 1. `HELD_OUT` was written afterwards.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mpmath
import numpy as np
from in_process import solve_study
from measuring import cpu_seconds_to_run, report

import sweep
from solvers.investment import investment

Draw = Callable[[np.random.Generator, int], np.ndarray]


@dataclass(frozen=True)
class Case:
    kind: str
    exact: Callable[[Any, Any, Any], Any]  # Of numpy or mpmath, x, and a c between 1 and 2.
    draw: Draw  # Values of x; or of x - c, if `is_offset`.
    spoil: Callable[[np.ndarray, np.ndarray], Any] | None = (
        None  # Of exact values, and noise in ±1.
    )
    is_offset: bool = False


def uniform(low: float, high: float) -> Draw:
    return lambda rng, n: rng.uniform(low, high, n)


def powers(low: float, high: float, signs: tuple[int, ...] = (1,)) -> Draw:
    return lambda rng, n: rng.choice(signs, n) * 10 ** rng.uniform(low, high, n)


NEAR, ABOVE = powers(-9, -1, (1, -1, 1, -1, 0)), powers(-7, -1)


def noisy(size: float) -> Callable[..., Any]:
    return lambda y, noise: y * (1 + size * noise)


def stated(size: float) -> Callable[..., Any]:
    return lambda y, noise: {"y": y * (1 + size * noise), "y_error": size * abs(y)}


def digits(count: int) -> Callable[..., Any]:
    return lambda y, noise: np.array([float(f"{each:.{count}g}") for each in y])


def positive(x: Any) -> Any:
    return (x + abs(x)) / 2


TUNED = {
    "power": Case("smooth", lambda m, x, c: x**c, uniform(0.1, 5)),
    "wave": Case("smooth", lambda m, x, c: m.sin(c * x), uniform(-6, 6)),
    "linear": Case("smooth", lambda m, x, c: 3 * x - c, uniform(-2, 2)),
    "independent": Case("smooth", lambda m, x, c: c**2 + 0 * x, uniform(-2, 2)),
    "turning point": Case("smooth", lambda m, x, c: m.cos(x - c), NEAR, is_offset=True),
    "tiny": Case("badly scaled", lambda m, x, c: m.exp(-c * x * 1e9), powers(-10, -8)),
    "huge": Case("badly scaled", lambda m, x, c: m.log(x) * c * 1e-20, powers(8, 15)),
    "almost zero": Case("badly scaled", lambda m, x, c: m.exp(c + x), powers(-20, -2, (1, -1, 0))),
    "offset": Case("badly scaled", lambda m, x, c: 1e9 + c * x * x, uniform(0.1, 3)),
    "fast wave": Case("badly scaled", lambda m, x, c: c * m.sin(x), powers(2, 6)),
    "steep": Case("badly scaled", lambda m, x, c: m.tanh((x - c) * 1e4), NEAR, is_offset=True),
    "noise 1e-10": Case("noisy", lambda m, x, c: m.exp(x / c), uniform(-2, 2), noisy(1e-10)),
    "noise 1e-6": Case("noisy", lambda m, x, c: 2 + m.sin(x * c), uniform(-2, 2), noisy(1e-6)),
    "noise 1e-3": Case("noisy", lambda m, x, c: x**c, uniform(0.5, 3), noisy(1e-3)),
    "stated 1e-8": Case("noisy", lambda m, x, c: x**-c, uniform(0.5, 3), stated(1e-8)),
    "stated 1e-4": Case("noisy", lambda m, x, c: 2 + m.cos(x * c), uniform(-2, 2), stated(1e-4)),
    "6 digits": Case("noisy", lambda m, x, c: 2 + m.cos(x * c), uniform(-2, 2), digits(6)),
    "3 digits": Case("noisy", lambda m, x, c: m.sqrt(x * c), uniform(1, 4), digits(3)),
    "kink": Case("kinked", lambda m, x, c: abs(x - c) + x * x / 9, NEAR, is_offset=True),
    "payoff": Case("kinked", lambda m, x, c: positive(x - c), NEAR, is_offset=True),
    "jump": Case("kinked", lambda m, x, c: m.sign(x - c) + x * c, NEAR, is_offset=True),
    "pasting": Case("kinked", lambda m, x, c: positive(x - c) ** 2 + x, NEAR, is_offset=True),
    "noisy kink": Case("kinked", lambda m, x, c: 1 + abs(x - c), NEAR, noisy(1e-7), True),
    "root": Case("at an edge", lambda m, x, c: m.sqrt(x - c), ABOVE, is_offset=True),
    "pole": Case("at an edge", lambda m, x, c: 1 / m.sqrt(x - c) ** 2, ABOVE, is_offset=True),
    "wall": Case(
        "at an edge", lambda m, x, c: x**3 * c + 0 * m.sqrt(x - c), powers(-15, -2), is_offset=True
    ),
    "logistic": Case("smooth", lambda m, x, c: 1 / (1 + m.exp(-c * x)), uniform(-8, 8)),
    "markup": Case("smooth", lambda m, x, c: 1 / (m.sqrt(0.25 + c / x**2) - 0.5), uniform(0.05, 1)),
    "utility": Case("smooth", lambda m, x, c: (x ** (-c) - 1) / -c, uniform(0.2, 5)),
    "bell": Case("smooth", lambda m, x, c: m.exp(-x * x * c), uniform(-3, 3)),
    "cubic": Case("smooth", lambda m, x, c: (x - c) ** 3 - x, uniform(-3, 3)),
    "compound": Case("badly scaled", lambda m, x, c: (1 + x) ** (400 * c), powers(-8, -1)),
    "picometres": Case(
        "badly scaled", lambda m, x, c: m.sin(c * x * 1e12) * 1e-30, powers(-13, -11)
    ),
    "year": Case("badly scaled", lambda m, x, c: m.exp(c * (x - 2000) / 3), uniform(1990, 2030)),
    "cancelling": Case("badly scaled", lambda m, x, c: m.sqrt(x * x + c) - x, powers(1, 5)),
    "spike": Case(
        "badly scaled", lambda m, x, c: 50 + 1 / (1 + (1e6 * (x - c)) ** 2), NEAR, None, True
    ),
    "vast": Case("badly scaled", lambda m, x, c: m.exp(100 * x * c), uniform(0.5, 3)),
    "noise 1e-8": Case("noisy", lambda m, x, c: m.log(1 + x * c), uniform(0.1, 9), noisy(1e-8)),
    "noise 1e-4": Case("noisy", lambda m, x, c: 3 + m.tanh(x * c), uniform(-3, 3), noisy(1e-4)),
    "heavy tails": Case(
        "noisy",
        lambda m, x, c: x * x / c,
        uniform(1, 3),
        lambda y, u: y + 1e-7 * np.arctanh(u) ** 3,
    ),
    "stated 1e-6": Case("noisy", lambda m, x, c: m.exp(-x * x / c), uniform(-2, 2), stated(1e-6)),
    "stated 1e-2": Case("noisy", lambda m, x, c: c * x**3, uniform(1, 2), stated(1e-2)),
    "single": Case(
        "noisy", lambda m, x, c: c / (1 + x * x), uniform(-3, 3), lambda y, u: y.astype("f4") * 1.0
    ),
    "on a grid": Case(
        "noisy", lambda m, x, c: x / c, uniform(0.5, 3), lambda y, u: np.round(y * 313) / 313
    ),
    "slight kink": Case("kinked", lambda m, x, c: m.exp(x) + 1e-3 * abs(x - c), NEAR, None, True),
    "cap": Case("kinked", lambda m, x, c: c * c - positive(c * c - x * x), NEAR, None, True),
    "slight jump": Case(
        "kinked", lambda m, x, c: m.log(x) + 1e-5 * m.sign(x - c), NEAR, None, True
    ),
    "two kinks": Case(
        "kinked", lambda m, x, c: abs(x - c) - abs(x - c - 3e-4) / 3, NEAR, None, True
    ),
    "stated kink": Case("kinked", lambda m, x, c: 2 - abs(x * x - c * c), NEAR, stated(1e-7), True),
    "logarithm": Case("at an edge", lambda m, x, c: m.log(x - c) + x, ABOVE, None, True),
    "ceiling": Case(
        "at an edge", lambda m, x, c: 9 + m.sqrt(c - x) ** 3, powers(-7, -1, (-1,)), None, True
    ),
    "annuity": Case(
        "at an edge", lambda m, x, c: 100 + 1e-6 / m.sqrt(x - c) ** 4, ABOVE, None, True
    ),
    "noisy wall": Case(
        "at an edge", lambda m, x, c: x / c + 0 * m.sqrt(x - c), ABOVE, noisy(1e-7), True
    ),
}
HELD_OUT = {
    "production": Case("smooth", lambda m, x, c: (x**-0.5 + c**-0.5) ** -2, uniform(0.1, 9)),
    "discount": Case("smooth", lambda m, x, c: (1 - m.exp(-30 * x * c)) / x, uniform(0.01, 0.2)),
    "entropy": Case("smooth", lambda m, x, c: -x * m.log(x / c), uniform(0.05, 3)),
    "ratio": Case("smooth", lambda m, x, c: (x - c) / (1 + x * x), uniform(-4, 4)),
    "elastic": Case("badly scaled", lambda m, x, c: x ** (-60 * c), uniform(0.3, 3)),
    "trillions": Case("badly scaled", lambda m, x, c: m.tanh(x / 1e12 - c), powers(10, 13)),
    "faint": Case("badly scaled", lambda m, x, c: 1 + 1e-11 * m.sin(x * c), uniform(-3, 3)),
    "ripple": Case("badly scaled", lambda m, x, c: x + 1e-3 * m.sin(3e3 * x * c), uniform(1, 2)),
    "well": Case("badly scaled", lambda m, x, c: 9 + m.log(1e-12 + (x - c) ** 2), NEAR, None, True),
    "noise 1e-12": Case("noisy", lambda m, x, c: m.cosh(x / c), uniform(-3, 3), noisy(1e-12)),
    "noise 1e-5": Case("noisy", lambda m, x, c: c / x, powers(-4, 4), noisy(1e-5)),
    "noise 3e-2": Case("noisy", lambda m, x, c: m.exp(x * c), uniform(1, 3), noisy(3e-2)),
    "stated 1e-5": Case(
        "noisy", lambda m, x, c: m.sin(3 * x) + 2 * c, uniform(-2, 2), stated(1e-5)
    ),
    "8 digits": Case("noisy", lambda m, x, c: m.log(x * c), uniform(0.2, 5), digits(8)),
    "4 digits": Case("noisy", lambda m, x, c: 5 - x * x / c, uniform(-1, 1), digits(4)),
    "tax band": Case("kinked", lambda m, x, c: x - 0.4 * positive(x - c), NEAR, None, True),
    "regime": Case("kinked", lambda m, x, c: m.sign(x - c) * m.sqrt(x * c), NEAR, None, True),
    "cusp": Case("kinked", lambda m, x, c: abs(x - c) ** 2.5 + c * x, NEAR, None, True),
    "printed kink": Case("kinked", lambda m, x, c: 1 + abs(m.log(x / c)), NEAR, digits(7), True),
    "quarter": Case("at an edge", lambda m, x, c: 20 + (x - c) ** 0.25, ABOVE, None, True),
    "gordon": Case("at an edge", lambda m, x, c: x * m.exp(-m.log(x - c)), ABOVE, None, True),
    "stated wall": Case(
        "at an edge", lambda m, x, c: x**c + 0 * m.log(x - c), ABOVE, stated(1e-8), True
    ),
}
_NAMES = {"d_y_d_x": (1, 0), "d2_y_d_x_d_x": (2, 0), "d2_y_d_x_d_c": (1, 1)}


def hashed_noise(*columns: np.ndarray) -> np.ndarray:
    """Between -1 and 1, and the same whenever the columns are."""
    bits = np.zeros(np.shape(columns[0]), np.uint64)
    for column in columns:
        bits ^= np.asarray(column, float).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**52 - 1


def _truths(case: Case, x: float, c: float, orders: tuple[int, int]) -> list[float]:
    """Just to each side of the point. They differ only at a kink."""
    with mpmath.workdps(150):
        shifts = (-1e-40, 1e-40) if case.is_offset and x == c else (0,)
        points = ((mpmath.mpf(x) + shift, mpmath.mpf(c)) for shift in shifts)
        found = (mpmath.diff(lambda *at: case.exact(mpmath, *at), each, orders) for each in points)
        return [float(mpmath.re(each)) if abs(each) > 1e-60 else 0.0 for each in found]


def tally(case: Case, seed: int, count: int, order: int) -> Counter[str]:
    rng, counts = np.random.default_rng(seed), Counter[str]()
    c = rng.uniform(1, 2, count)
    x = case.draw(rng, count) + c * case.is_offset

    @sweep.solver(batch=True)
    def model(x: np.ndarray, c: np.ndarray) -> Any:
        counts["solves"] += len(x)
        with np.errstate(all="ignore"):
            y = case.exact(np, x, c)
            y = case.spoil(y, hashed_noise(x, c)) if case.spoil else y
        return y if isinstance(y, dict) else {"y": y}

    table = {"by": ["x", "c"][:order], "order": order}
    found = solve_study(model, zip={"point": {"x": x, "c": c}}, derivatives=table)
    counts["points"] = count
    for name, orders in _NAMES.items():
        for row in range(count) if sum(orders) == order else ():
            value, error = found[name][row], found[f"{name}_error"][row]
            truths = _truths(case, x[row], c[row], orders)
            miss = max(abs(value - truth) for truth in truths)
            counts["values"] += 1
            counts["NaN"] += bool(np.isnan(value))
            counts["outside"] += miss > error
            counts["far outside"] += miss > 3 * error
            counts["wrong sign"] += abs(value) > error and any(np.sign(value) != np.sign(truths))
            counts["within 1%"] += error <= 0.01 * abs(truths[0]) or error < 1e-6 * (not truths[0])
    return counts


def derivative_errors(folder: Path) -> None:
    """[derivatives] on functions and seeds that it was not tuned on"""
    for title, cases in (("held out", HELD_OUT), ("tuned, with a new seed", TUNED)):
        for order in (1, 2):
            by_kind: dict[str, Counter[str]] = {}
            for case in cases.values():
                by_kind.setdefault(case.kind, Counter()).update(tally(case, 2027, 300, order))
            total = sum(by_kind.values(), Counter[str]())
            print(f" {title}, order {order}: {total['values']:,} values")
            share = 100 - 100 * total["outside"] / (total["values"] - total["NaN"])
            report("within the stated error, %", share, ">=", 95)
            report("over three times the stated error", total["far outside"], "<=", 0)
            report("wrong signs", total["wrong sign"], "<=", 0)
            report("NaN", total["NaN"])
            for kind, each in by_kind.items():
                target = ("<=", 8) if (kind, order) == ("smooth", 1) else ()
                report(f"{kind}: solves at a point", each["solves"] / each["points"], *target)
                report(
                    f"{kind}: stated error under 1%, %", 100 * each["within 1%"] / each["values"]
                )


def derivative_speed(folder: Path) -> None:
    """100,000 points of investment with two derivatives, over the plain sweep, in CPU time"""
    axes = {"sigma": (0.05, 0.4, 100), "lam": (0.01, 1, 40), "phi": (0.5, 0.95, 25)}
    grid = {name: np.linspace(*each).tolist() for name, each in axes.items()}
    lines = ['solver = "investment"', 'outputs = ["threshold"]', "[grid]"]
    lines += [f"{name} = {values}" for name, values in grid.items()]
    whole, solving = [], []
    for table in (None, None, {"by": ["sigma", "lam"]}):  # The first only warms.
        spec = folder / f"study{len(whole)}.toml"
        spec.write_text("\n".join([*lines, f"[derivatives]\nby = {table['by']}" if table else ""]))
        whole.append(cpu_seconds_to_run(spec))
        began = time.process_time()
        solve_study(investment, grid=grid, outputs=["threshold"], derivatives=table)
        solving.append(time.process_time() - began)
    report("the whole command", whole[2] / whole[1], "<=", 20)
    report("the solving alone", solving[2] / solving[1], "<=", 20)


BENCHMARKS = [derivative_errors, derivative_speed]
