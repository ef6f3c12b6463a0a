"""How often a model is solved from its statement, and how honest its errors are."""

import contextlib
import signal
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import stated_held_out
import stated_kinds
import stated_known as known
import stated_random as random_models
from measuring import report

FIRST_SEED = 100_000
MOST_SECONDS = 20  # A point that takes longer counts as not solved.


class _TooSlow(MemoryError):
    """Of a kind that passes through a model's own functions, as TimeoutError would not."""


def stated_shipped(folder: Path) -> None:
    """the twelve models in specs/own and five hard Bellman ones, at 100 random points each"""
    tally(known.FAMILIES, 100)


def stated_parts(folder: Path) -> None:
    """23 models that show the other kinds of part, at 20 random points each"""
    tally(stated_kinds.FAMILIES, 20)


def stated_others(folder: Path) -> None:
    """ten models that were stated after the solver was tuned, at 20 random points each"""
    tally(stated_held_out.FAMILIES, 20)


def stated_random(folder: Path) -> None:
    """500 models put together at random, each solved in two coordinates"""
    solved, ratios = 0, {}
    for seed in range(FIRST_SEED, FIRST_SEED + 500):
        (kinds, chart, z), found = random_models.draw(seed), []
        for each in (random_models.Chart(0), chart):
            try:
                with _time_limit(5):
                    found.append(random_models.solved(seed, kinds, each, z))
            except Exception as error:
                print(f"    seed {seed}, {'+'.join(kinds)}: {type(error).__name__}: {error}")
        solved += len(found)
        if len(found) == 2:
            ratios[seed], _ = random_models.disagreement(*found)
    report("solved, percent", solved / 10)
    report("agree within their errors, percent", 100 * np.mean(np.array([*ratios.values()]) <= 1))
    worst = max(ratios, key=ratios.__getitem__)
    report(f"worst difference over the errors (seed {worst})", ratios[worst], "<=", 3)


def tally(families: Sequence[known.Family], count: int) -> None:
    """A line for each family, in percent but for the worst ratios, and then the totals."""
    print(
        f"  {'':<25}{'solved':>8}{'in tol':>8}{'in error':>10}  worst over tol; over stated error"
    )
    misses: list[known.Miss] = []
    for family in families:
        found, failures = _misses(family, count)
        print(f"  {family.__name__:<25}{100 * len(found) / count:>8.1f}{_row(found)}", flush=True)
        for kind, (seed, message) in failures.items():
            print(f"    first {kind}, seed {seed}: {message}")
        misses += found.values()
    report("solved, percent", 100 * len(misses) / count / len(families), ">=", 99)
    if misses:
        of_tol, of_estimate = np.transpose([each[:2] for each in misses])
        report("within the default tol, relative, percent", 100 * np.mean(of_tol <= 1))
        report("worst relative error over tol", of_tol.max(), "<=", 1)
        report("within the stated error, percent", 100 * np.mean(of_estimate <= 1), ">=", 95)
        report("worst true error over stated", of_estimate.max(), "<=", 3)


def _misses(
    family: known.Family, count: int
) -> tuple[dict[int, known.Miss], dict[str, tuple[int, str]]]:
    """By seed, and the first failure of each kind. A crash too is a point that is not solved."""
    found, failures = {}, {}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        case = family(np.random.default_rng(seed))
        try:
            with _time_limit():
                results = case.solver(**case.arguments)
        except Exception as error:
            failures.setdefault(type(error).__name__, (seed, str(error)))
        else:
            found[seed] = known.miss(case, results)
    return found, failures


@contextlib.contextmanager
def _time_limit(seconds: float = MOST_SECONDS) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise _TooSlow(f"it took over {seconds} CPU seconds")

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _row(found: dict[int, known.Miss]) -> str:
    if not found:
        return ""
    in_tol, in_error = 100 * np.mean(np.array([each[:2] for each in found.values()]) <= 1, axis=0)
    one = max(found, key=lambda seed: found[seed].of_tol)
    two = max(found, key=lambda seed: found[seed].of_estimate)
    return (
        f"{in_tol:>8.1f}{in_error:>10.1f}"
        f"  {found[one].of_tol:.2g} ({found[one].worst_of_tol}, seed {one});"
        f" {found[two].of_estimate:.2g} ({found[two].worst_of_estimate}, seed {two})"
    )


BENCHMARKS = stated_shipped, stated_parts, stated_others, stated_random
