"""`[optimize]` on problems whose answers are known, and beside loops that are written with SciPy.

The method was developed on `TUNED`, with seeds 0 to 3. `HELD_OUT` was written afterwards.
With seed 2027 it showed one fault, which was mended.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from derivative_errors import digits, hashed_noise, noisy, stated
from in_process import solve_study
from measuring import report

import sweep


@dataclass(frozen=True)
class Case:
    """The answer is at x = a, y = b and z = c, as far as there are that many `ranges`.

    Each of a, b and c is drawn between 0.1 and 0.9. `function` takes x - a, y - b and z - c, or
    with `answer`, the unknowns and a, b and c themselves.
    """

    kind: str
    function: Callable[..., Any]  # To minimise; or a tuple, to match to its values at the answer.
    ranges: tuple[tuple[float, float], ...] = ((0, 1),)
    spoil: Callable[..., Any] | None = None
    answer: Callable[..., tuple[Any, ...]] | None = None
    miss: float = 0.0  # Added to the last target.
    has_answer: bool = True  # If not, no point may be ok.


TWO, THREE = ((0, 1),) * 2, ((0, 1),) * 3


def bump(x: Any, width: float) -> Any:
    return np.exp(-((x / width) ** 2))


def unless(is_outside: Any, value: Any) -> Any:
    return np.where(is_outside, np.nan, value)


TUNED = {
    "parabola": Case("smooth", lambda x: 3 + x * x),
    "lopsided": Case("smooth", lambda x: np.exp(9 * x) - 9 * x),
    "quartic": Case("smooth", lambda x: 1 + x**4),
    "bowl": Case("smooth", lambda x, y: 1 + x * x + x * y + np.cosh(2 * y), TWO),
    "banana": Case("smooth", lambda x, y: x * x + 100 * (y - 3 * x * x - x) ** 2, TWO),
    "three": Case(
        "smooth", lambda x, y, z: np.log(2 + x * x + (y + z) ** 2 + 3 * (x - z) ** 2), THREE
    ),
    "decades": Case(
        "badly scaled",
        lambda x, a, b, c: x / 1e8**a + 1e8**a / x,
        ((1, 1e8),),
        None,
        lambda a, b, c: (1e8**a,),
    ),
    "wide range": Case("badly scaled", lambda x: np.sqrt(1e-2 + x * x), ((-1e3, 1e4),)),
    "offset": Case("badly scaled", lambda x: 1e9 + x * x),
    "valley": Case("badly scaled", lambda x, y: 1e-20 * (1e6 * (x + y) ** 2 + (x - y) ** 2), TWO),
    "noise": Case("noisy", lambda x: 1 + x * x, spoil=noisy(1e-6)),
    "stated": Case("noisy", lambda x: 1 + x * x + x**3 / 2, spoil=stated(1e-5)),
    "printed": Case("noisy", lambda x: 1 + x * x, spoil=digits(6)),
    "noisy bowl": Case("noisy", lambda x, y: 1 + x * x + x * y + y * y, TWO, noisy(1e-7)),
    "stated bowl": Case("noisy", lambda x, y: 1 + x * x + x * y + y * y, TWO, stated(1e-7)),
    "vee": Case("kinked", lambda x: np.maximum(30 * x, -x)),
    "cliff": Case("kinked", lambda x: np.where(x > 0, 5 + x, -x)),
    "ridge": Case("kinked", lambda x, y: 10 * abs(x - 2 * y) + (x + y) ** 2, TWO),
    "pyramid": Case("kinked", lambda x, y: np.maximum(abs(x + y), 3 * abs(x - y)), TWO),
    "bound": Case("at an edge", lambda x, a, b, c: -a * x, answer=lambda a, b, c: (1 + 0 * a,)),
    "wall": Case("at an edge", lambda x: unless(x > 0, -x)),
    "face": Case(
        "at an edge",
        lambda x, y, a, b, c: x + (y - b - x) ** 2,
        TWO,
        None,
        lambda a, b, c: (0 * a, b),
    ),
    "budget": Case("at an edge", lambda x, y: unless(x + y > 0, (x - 1) ** 2 + (y - 1) ** 2), TWO),
    "waves": Case("several peaks", lambda x: x * x - np.cos(40 * x)),
    "narrow best": Case(
        "several peaks", lambda x: -bump(x, 0.02) - 0.95 * bump(abs(x) - 0.4, 0.06)
    ),
    "hills": Case(
        "several peaks", lambda x, y: x * x + y * y - 0.3 * np.cos(14 * x) * np.cos(11 * y), TWO
    ),
    "root": Case("match", lambda x: (np.exp(3 * x),)),
    "steep root": Case("match", lambda x: (np.tanh(1e4 * x) + x,)),
    "flat root": Case("match", lambda x: (1 + x**3,)),
    "noisy root": Case("match", lambda x: (2 + x,), spoil=noisy(1e-6)),
    "printed root": Case("match", lambda x: (np.pi + x,), spoil=digits(5)),
    "root by a wall": Case("match", lambda x: (unless(x > 1e-3, 1 + x),)),
    "pair": Case("match", lambda x, y: (np.exp(x + y), 1e6 * (x - y) + (x - y) ** 3), TWO),
    "weak pair": Case("match", lambda x, y: (1 + x + y, 1 + x + 1.001 * y), TWO),
    "noisy pair": Case("match", lambda x, y: (2 + x + y, 2 + np.sinh(x - y)), TWO, noisy(1e-6)),
    "three for two": Case("match", lambda x, y: (1 + x, 1 + y, np.exp(x * y)), TWO),
    "two roots": Case("no answer", lambda x: (x * (x - 0.05),), has_answer=False),
    "jumped": Case("no answer", lambda x: (x + 1e-3 * np.sign(x),), has_answer=False),
    "sum only": Case("no answer", lambda x, y: (1 + x + y, np.exp(x + y)), TWO, has_answer=False),
    "idle": Case("no answer", lambda x, y: 1 + x * x + 0 * y, TWO, has_answer=False),
    "twins": Case("no answer", lambda x: (x * (x - 0.09)) ** 2, has_answer=False),
    "revenue": Case(
        "smooth", lambda x, a, b, c: -x * np.exp(-x / a), ((0, 5),), None, lambda a, b, c: (a,)
    ),
    "logit": Case("smooth", lambda x: np.logaddexp(0, 20 * x) - 10 * x),
    "tilted": Case("smooth", lambda x, y: -bump(x + y / 2, 0.4) * bump(y, 0.3), TWO),
    "chain": Case(
        "smooth", lambda x, y, z: np.cosh(x) + 5 * (y - np.sin(x)) ** 2 + 9 * (z - y) ** 2, THREE
    ),
    "minute": Case(
        "badly scaled",
        lambda x, a, b, c: 1e12 * (x * 1e9 - a) ** 2,
        ((0, 1e-9),),
        None,
        lambda a, b, c: (a / 1e9,),
    ),
    "far off": Case(
        "badly scaled",
        lambda x, a, b, c: np.cosh(x - 1e7 - a),
        ((1e7, 1e7 + 1),),
        None,
        lambda a, b, c: (1e7 + a,),
    ),
    "uneven": Case("badly scaled", lambda x, y: 7 + 1e-5 * x * x + 1e3 * y * y, ((-5, 5), (0, 1))),
    "rough": Case("noisy", lambda x: 2 - np.cos(3 * x), spoil=noisy(1e-3)),
    "faint noise": Case("noisy", lambda x: np.exp(x) - x, spoil=noisy(1e-11)),
    "4 digits": Case("noisy", lambda x: 3 + abs(x) ** 1.5, spoil=digits(4)),
    "stated tilt": Case(
        "noisy", lambda x, y: 2 - bump(x + y / 2, 0.6) * bump(y, 0.5), TWO, stated(1e-4)
    ),
    "printed bowl": Case("noisy", lambda x, y: 1 + (x - y) ** 2 + y * y / 3, TWO, digits(8)),
    "cusp": Case("kinked", lambda x: np.sqrt(abs(x))),
    "notch": Case("kinked", lambda x: np.where(x < 0, 0.2 + x * x, 3 * x)),
    "crease": Case("kinked", lambda x, y: 3 * abs(y - np.sin(2 * x)) + x * x, TWO),
    "taxicab": Case("kinked", lambda x, y, z: abs(x) + 2 * abs(y - x) + abs(z + y), THREE),
    "floor": Case("at an edge", lambda x, a, b, c: np.sqrt(x) * a, answer=lambda a, b, c: (0 * a,)),
    "just inside": Case(
        "at an edge", lambda x, a, b, c: (x - a / 1e3) ** 2, answer=lambda a, b, c: (a / 1e3,)
    ),
    "corner": Case(
        "at an edge",
        lambda x, y, a, b, c: a * x - b * y * y,
        TWO,
        None,
        lambda a, b, c: (0 * a, 1 + 0 * a),
    ),
    "curved wall": Case("at an edge", lambda x, y: unless(y > -x * x, -y), TWO),
    "comb": Case("several peaks", lambda x: 0.3 * abs(x) - np.cos(55 * x)),
    "near tie": Case("several peaks", lambda x: (x * (x - 0.15)) ** 2 + 1e-6 * x * x),
    "two hills": Case(
        "several peaks",
        lambda x, y: (
            -bump(x, 0.1) * bump(y, 0.1)
            + 0.5 * bump(np.hypot(x, y), 0.3)
            - 0.5 * bump(np.hypot(x, y), 0.29)
            + 0.2 * np.sin(7 * x) ** 2
        ),
        TWO,
    ),
    "egg box": Case(
        "several peaks",
        lambda x, y: (x * x + y * y) / 2 + np.sin(9 * x) ** 2 + np.sin(7 * y) ** 2,
        TWO,
    ),
    "convex root": Case("match", lambda x: (np.exp(30 * x),)),
    "kinked root": Case("match", lambda x: (5 + np.maximum(x, 50 * x),)),
    "stated root": Case("match", lambda x: (np.log(3 + x),), spoil=stated(1e-4)),
    "root of decades": Case(
        "match", lambda x, a, b, c: (np.sqrt(x),), ((1e-9, 1e3),), None, lambda a, b, c: (1e-8**a,)
    ),
    "moments": Case(
        "match",
        lambda x, y, a, b, c: (np.exp(x + y * y / 2), np.expm1(y * y)),
        TWO,
        None,
        lambda a, b, c: (a, b),
    ),
    "kinked pair": Case(
        "match", lambda x, y: (1 + x + 0.8 * abs(x), 2 + y + np.maximum(x, y) / 2), TWO
    ),
    "printed pair": Case("match", lambda x, y: (np.e + x - y, np.pi + x + 2 * y), TWO, digits(6)),
    "stated three": Case(
        "match", lambda x, y, z: (2 + x + y, np.exp(y - z), 3 + z**3 + z), THREE, stated(1e-7)
    ),
    "gap": Case("no answer", lambda x: (1 + x * x,), miss=-1e-5, has_answer=False),
    "pole": Case("no answer", lambda x: (np.where(x == 0, 0, 1 / (x + 1e-17)),), has_answer=False),
    "plateau": Case(
        "no answer",
        lambda x: (np.maximum(abs(x), 0.05) * np.sign(x) * (abs(x) > 0.05),),
        has_answer=False,
    ),
    "product only": Case(
        "no answer",
        lambda x, y: ((1 + x) * (1 + y), np.log(2 + x + y + x * y)),
        TWO,
        has_answer=False,
    ),
    "at odds": Case("no answer", lambda x: (1 + x, 1 + x), miss=1e-3, has_answer=False),
    "mirror": Case(
        "no answer",
        lambda x, y, a, b, c: ((x - 0.5) ** 2, y),
        TWO,
        None,
        lambda a, b, c: (a / 2, b),
        has_answer=False,
    ),
}
HELD_OUT = {
    "laffer": Case(
        "smooth", lambda x, a, b, c: -x * (1 - x) ** (1 / a - 1), answer=lambda a, b, c: (a,)
    ),
    "likelihood": Case(
        "smooth",
        lambda x, y, a, b, c: np.log(y) + (b * b + (x - a) ** 2) / (2 * y * y),
        ((-1, 2), (0.02, 1.5)),
        None,
        lambda a, b, c: (a, b),
    ),
    "coupled": Case(
        "smooth", lambda x, y, z: np.exp(x + y + z) - x - y - z + (x - y) ** 2 + z * z, THREE
    ),
    "lot size": Case(
        "badly scaled",
        lambda x, a, b, c: 1e6 * a * a / x + x,
        ((1, 1e5),),
        None,
        lambda a, b, c: (1e3 * a,),
    ),
    "needle": Case("badly scaled", lambda x: -1 / (1e-6 + x * x)),
    "trough": Case("badly scaled", lambda x, y: 100 + 1e4 * (x - 3 * y) ** 2 + 0.01 * y * y, TWO),
    "simulated": Case("noisy", lambda x: 1 + np.log(np.cosh(4 * x)), spoil=noisy(1e-4)),
    "7 digits": Case("noisy", lambda x: 20 - np.cos(2 * x), spoil=digits(7)),
    "stated vee": Case("noisy", lambda x: 1 + abs(x), spoil=stated(1e-4)),
    "noisy dome": Case("noisy", lambda x, y: 3 - np.cos(x - y) - np.cos(2 * y), TWO, noisy(1e-9)),
    "newsvendor": Case("kinked", lambda x: np.maximum(-9 * x, x) + x * x),
    "entry": Case("kinked", lambda x: np.where(x > 0, 1.0, -np.exp(x))),
    "leontief": Case(
        "kinked", lambda x, y: -np.minimum(x, 2 * y) + 0.5 * x + y + x * x + y * y, TWO
    ),
    "ceiling": Case(
        "at an edge", lambda x, a, b, c: -np.log(x + a), answer=lambda a, b, c: (1 + 0 * a,)
    ),
    "solvency": Case("at an edge", lambda x: unless(x < 0, np.sqrt(abs(x)) + 2)),
    "side": Case(
        "at an edge",
        lambda x, y, a, b, c: np.cosh(x - a * y) - y,
        TWO,
        None,
        lambda a, b, c: (a, 1 + 0 * a),
    ),
    "frontier": Case(
        "at an edge", lambda x, y: unless(2 * x + y < 0, np.exp(2 * x) + np.exp(y)), TWO
    ),
    "ripples": Case("several peaks", lambda x: -np.sinc(12 * x)),
    "rival": Case("several peaks", lambda x: np.minimum(300 * x * x, 1e-3 + (abs(x) - 0.35) ** 2)),
    "rings": Case("several peaks", lambda x, y: -np.sinc(4 * np.hypot(x, y)), TWO),
    "yield": Case("match", lambda x: (100 / (1.5 + x) ** 10,)),
    "cube root": Case("match", lambda x: (np.cbrt(x),)),
    "simulated root": Case("match", lambda x: (1 + np.arctan(x),), spoil=noisy(1e-4)),
    "market": Case("match", lambda x, y: (np.exp(x) / (2 + y), 1e-4 * (x + 2 * y + 5)), TWO),
    "8 digit pair": Case(
        "match", lambda x, y: (np.sqrt(3 + x + y), np.exp(x - 2 * y)), TWO, digits(8)
    ),
    "four for three": Case(
        "match", lambda x, y, z: (1 + x + z, 2 + y - z, np.exp(z), 5 + x * y), THREE
    ),
    "too high": Case("no answer", lambda x: (np.cos(x),), miss=1e-7, has_answer=False),
    "tariff": Case("no answer", lambda x: (x + 0.01 * (x > 0),), miss=0.005, has_answer=False),
    "ratio only": Case(
        "no answer", lambda x, y: ((2 + x) / (2 + y), (2 + y) / (2 + x)), TWO, has_answer=False
    ),
    "unused": Case("no answer", lambda x, y: (1 + x, np.exp(x) + 0 * y), TWO, has_answer=False),
    "out of reach": Case(
        "no answer", lambda x, y: (x + y, 1 - (x - y) ** 2), TWO, miss=1e-4, has_answer=False
    ),
}


def tally(case: Case, seed: int, count: int) -> tuple[Counter[str], dict[str, Any]]:
    given = dict(zip("abc", np.random.default_rng(seed).uniform(0.1, 0.9, (3, count)), strict=True))
    names, counts = "xyz"[: len(case.ranges)], Counter[str]()
    truths = case.answer(**given) if case.answer else [*given.values()][: len(names)]

    def exact(unknowns: Any, point: Any) -> Any:
        with np.errstate(all="ignore"):
            shifted = (u - p for u, p in zip(unknowns, point, strict=False))
            return case.function(*unknowns, *point) if case.answer else case.function(*shifted)

    @sweep.solver(batch=True)
    def model(a, b, c, x=0.0, y=0.0, z=0.0):
        counts["solves"] += len(a)
        values, outputs = exact((x, y, z)[: len(names)], (a, b, c)), {}
        for k, each in enumerate(values if type(values) is tuple else [values]):
            spoilt = case.spoil(each, hashed_noise(x, y, z, a + k)) if case.spoil else each
            parts = spoilt if isinstance(spoilt, dict) else {"y": spoilt}
            outputs |= {name.replace("y", f"f{k}"): part for name, part in parts.items()}
        return outputs

    best, table = (
        exact(truths, given.values()),
        {"over": dict(zip(names, case.ranges, strict=True))},
    )
    if type(best) is tuple:
        given |= {f"t{k}": each + case.miss * (k == len(best) - 1) for k, each in enumerate(best)}
        table["match"] = {f"f{k}": f"t{k}" for k in range(len(best))}
    else:
        table["minimize"] = "f0"
    found = solve_study(model, zip={"point": given}, optimize=table, outputs=["x"])
    is_ok = found["status"] == "ok"
    counts |= Counter(points=count, ok=int(is_ok.sum()))
    checked = dict(zip(names, truths, strict=True)) | (
        {} if type(best) is tuple else {"minimum": best}
    )
    if is_ok.any():
        ratios = np.max(
            [abs(found[k] - v) / (found[f"{k}_error"] + 1e-300) for k, v in checked.items()], 0
        )
        ratios = ratios if case.has_answer else np.full(count, np.inf)
        counts["outside"], counts["far outside"] = (
            int((is_ok & ~(ratios <= k)).sum()) for k in (1, 3)
        )
        found["ratio"] = ratios
    return counts, found


def optimize_errors(folder: Path) -> None:
    """[optimize] on problems and seeds that it was not tuned on"""
    for title, cases, count in (("held out", HELD_OUT, 100), ("tuned, with a new seed", TUNED, 20)):
        by_kind: dict[str, Counter[str]] = {}
        for case in cases.values():
            by_kind.setdefault(case.kind, Counter()).update(tally(case, 2028, count)[0])
        total = sum(by_kind.values(), Counter[str]())
        print(f" {title}: {len(cases)} problems, {total['points']:,} points")
        report("within the stated error, %", 100 - 100 * total["outside"] / total["ok"], ">=", 95)
        report("over three times it, or wrongly ok", total["far outside"], "<=", 0)
        for kind, each in by_kind.items():
            ok, outside = (each[key] for key in ("ok", "outside"))
            what = f"{kind}: {ok}/{each['points']} ok, {outside} outside; solves"
            report(what, each["solves"] / each["points"])


BENCHMARKS = [optimize_errors]
