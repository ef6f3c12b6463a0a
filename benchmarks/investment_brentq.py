"""The baseline for `investment`: the paper's recursion in plain Python, with scipy's brentq.

It is what a careful user would write: floats and lists, Horner's rule, one root a level, and no
work that the threshold does not need. Run it to time it beside the solver, without the engine.
"""

import functools
import math
import time
import timeit
from collections.abc import Callable
from typing import Any

from scipy.optimize import brentq

# A(ln p) p^d1 + B(ln p) p^d2 + slope p + constant, as (A, B, slope, constant).
Piece = tuple[list[float], list[float], float, float]


def threshold(
    r: float, mu: float, sigma: float, lam: float, phi: float, cost: float, n: int, n_bar: int
) -> float:
    """p_n of the model truncated at a finite n_bar."""
    h = sigma**2 / 2
    root = math.sqrt((h - mu) ** 2 + 4 * h * (r + lam))
    d1, d2 = (h - mu + root) / (2 * h), (h - mu - root) / (2 * h)
    rho = r + lam * (1 - phi)

    def integrate(old: list[float], gap: float) -> list[float]:
        """The polynomial C with C'' + gap C' = -(lam/h) old and C(0) = 0."""
        new = [0.0] * (len(old) + 1)
        derivative = 0.0
        for power in range(len(old), 0, -1):
            derivative = (-lam / h * old[power - 1] - power * derivative) / gap
            new[power] = derivative / power
        return new

    def horner(polynomial: list[float], x: float) -> tuple[float, float]:
        value = derivative = 0.0
        for coefficient in reversed(polynomial):
            derivative = derivative * x + value
            value = value * x + coefficient
        return value, derivative

    def evaluate(piece: Piece, p: float, x: float, p1: float, p2: float) -> tuple[float, float]:
        """A piece and p times its derivative, given x = ln p, p1 = p^d1 and p2 = p^d2."""
        (a, da), (b, db) = horner(piece[0], x), horner(piece[1], x)
        linear = piece[2] * p
        value = a * p1 + b * p2 + linear + piece[3]
        return value, (da + d1 * a) * p1 + (db + d2 * b) * p2 + linear

    def pasting(p: float, investment: float, b: float) -> float:
        return (
            (d1 - 1) * p / (r + lam - mu)
            - d1 * investment * rho / (r + lam)
            - (d1 - d2) * b * p**d2
        )

    pieces: list[Piece] = []
    cuts: list[tuple[float, float, float, float]] = []
    p = 0.0
    for level in range(int(n_bar) - 1, int(n) - 1, -1):
        investment = cost * phi**level
        pieces.append(([], [], 1 / (r - mu), -investment * phi))
        pieces = [
            (
                integrate(a, d1 - d2),
                integrate(b, d2 - d1),
                lam * slope / (r + lam - mu),
                lam * constant / (r + lam),
            )
            for a, b, slope, constant in pieces
        ]

        a_steps, b_constants = [], [0.0]
        for k, cut in enumerate(cuts):
            below, above = evaluate(pieces[k], *cut), evaluate(pieces[k + 1], *cut)
            jump, kink = below[0] - above[0], below[1] - above[1]
            a_steps.append((kink - d2 * jump) / (d1 - d2) / cut[2])
            b_constants.append(b_constants[-1] + (d1 * jump - kink) / (d1 - d2) / cut[3])

        p = investment * rho * (d2 - 1) / d2
        if cuts:
            high = 2 * p
            while pasting(high, investment, b_constants[-1]) < 0:
                high *= 2
            p = brentq(pasting, 0.999 * p, high, (investment, b_constants[-1]), xtol=1e-14 * p)
        cuts.append((p, math.log(p), p**d1, p**d2))

        contact = (1 - d2) * p / (r + lam - mu) + d2 * investment * rho / (r + lam)
        a_constant = contact / (d1 - d2) / p**d1
        for piece, b_constant in zip(reversed(pieces), reversed(b_constants), strict=True):
            piece[0][0], piece[1][0] = a_constant, b_constant
            if a_steps:
                a_constant -= a_steps.pop()
    return p


def main() -> None:
    # Imported here, so that importing the baseline costs what a user's script would.
    import numpy as np

    from solvers.investment import investment

    count, rng = 16384, np.random.default_rng(0)
    points: dict[str, Any] = {
        "r": np.full(count, 0.05),
        "mu": rng.uniform(-0.02, 0.04, count),
        "sigma": rng.uniform(0.05, 0.4, count),
        "lam": rng.uniform(0.01, 1, count),
        "phi": rng.uniform(0.5, 0.99, count),
        "cost": np.ones(count),
        "n": np.zeros(count, int),
    }

    def report(name: str, call: Callable[[], object], size: int, repeat: int) -> None:
        seconds = min(timeit.repeat(call, timer=time.thread_time, number=1, repeat=repeat))
        print(f"{name:44} {seconds / size * 1e6:9.3f} µs a point")

    columns = [column[:200].tolist() for column in points.values()]
    rows: list[Any] = list(zip(*columns, [10] * 200, strict=True))
    report("brentq, n_bar = 10", lambda: [threshold(*row) for row in rows], len(rows), 10)
    for scheme, output, depths, repeat in (
        ("auto", "threshold", (math.inf, 10, 30, 100), 20),
        ("auto", "value", (math.inf, 10), 2),
        ("paper", "threshold", (10,), 2),
    ):
        for n_bar in depths:
            call = functools.partial(
                investment, **points, n_bar=np.full(count, n_bar), scheme=scheme, outputs={output}
            )
            report(f"investment, n_bar = {n_bar}, {output}, {scheme}", call, count, repeat)


if __name__ == "__main__":
    main()
