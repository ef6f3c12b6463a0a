"""How the solver takes a batch, and what it flags."""

import math
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from solvers.investment import investment


def flagged(solved, count):
    masks = [*solved.invalid.values(), *solved.not_converged.values()]
    reasons = sum(masks, np.zeros(count, int))
    assert reasons.max() <= 1
    return reasons > 0


@pytest.mark.parametrize("scheme", ["auto", "paper"])
@pytest.mark.parametrize("levels", [[10], [math.inf], [0, 1, 2, 7, 16, 17, 60, 1e9, math.inf]])
def test_a_result_is_bitwise_the_same_in_any_batch(wide_points, scheme, levels):
    count, rng = 300, np.random.default_rng(6)
    points = wide_points(count, seed=6) | {"n": rng.integers(0, 4, count)}
    points["n_bar"] = points["n"] + rng.choice(levels, count)
    points["sigma"][::50] = 1e200

    def bits(chosen):
        batch = {name: column[chosen] for name, column in points.items()}
        solved = investment(**batch, p=[0.002, 0.5], scheme=scheme)
        table = np.column_stack([solved.results["threshold"], solved.results["value"]])
        table[flagged(solved, len(chosen))] = math.nan
        return table.view(np.int64)

    together = bits(np.arange(count))
    for size in (1, 7, 33, 131):
        for chosen in np.array_split(rng.permutation(count), math.ceil(count / size)):
            assert_array_equal(bits(chosen), together[chosen])


def test_a_result_does_not_depend_on_the_other_outputs_or_prices(solve, wide_points):
    points = wide_points(100, seed=7) | {"n_bar": 25}
    both = solve(**points, p=[0.01, 0.1, 1.0])
    assert_array_equal(solve(**points).threshold, both.threshold)
    assert_array_equal(solve(**points, p=[0.1]).value[:, 0], both.value[:, 1])


@pytest.mark.parametrize("scheme", ["auto", "paper"])
@pytest.mark.parametrize("name", ["threshold", "value"])
def test_only_the_wanted_output_comes_back(name, scheme):
    assert list(investment(n_bar=3, scheme=scheme, outputs=frozenset({name})).results) == [name]


def test_whole_number_and_read_only_columns_are_taken(solve):
    lam, sigma = np.array([1, 2]), np.array([0.1, 0.2])
    sigma.flags.writeable = False
    given = solve(lam=lam, sigma=sigma, cost=np.array([3, 3]), n_bar=np.array([5, 5]), p=[1])
    floats = solve(lam=[1.0, 2.0], sigma=[0.1, 0.2], cost=3.0, n_bar=5.0, p=[1.0])
    assert_array_equal(given.threshold, floats.threshold)


def test_levels_are_exact_past_the_precision_of_floats(solve):
    far = solve(phi=1.0, n=2**60, n_bar=2**60 + 3)
    assert_array_equal(far.threshold, solve(phi=1.0, n_bar=3).threshold)


@pytest.mark.parametrize("scheme", ["auto", "paper"])
def test_at_the_last_level_the_firm_invests_at_any_price(solve, scheme):
    solved = solve(n=2, n_bar=2, p=[1e-9, 1.0], scheme=scheme)
    assert solved.threshold == 0
    assert_allclose(solved.value[0], [5e-8 - 0.81, 50 - 0.81], rtol=1e-15)


@pytest.mark.parametrize("n_bar", [1e6, 2**62, 1e300])
def test_a_huge_n_bar_gives_the_untruncated_answer(solve, n_bar):
    point = {"lam": [0.1, 20], "phi": [0.9, 0.999], "p": [1e-3, 0.06]}
    huge, untruncated = solve(**point, n_bar=n_bar), solve(**point)
    assert_array_equal(huge.threshold, untruncated.threshold)
    assert_allclose(huge.value, untruncated.value, rtol=1e-14)


@pytest.mark.parametrize(
    ("point", "reason"),
    [
        ({"lam": 1e4, "phi": 1 - 1e-7, "n_bar": 50_000}, "too small to count as infinite"),
        ({"lam": 1e20, "phi": 1.0, "p": [0.03]}, "too frequent and small"),
        ({"n": 10_000}, "range of float64"),
        ({"n": 7000, "cost": 1e300}, "range of float64"),
        ({"sigma": 1e200}, "range of float64"),
        ({"sigma": 1e10, "cost": 1e300}, "range of float64"),
        ({"p": [1e308]}, "range of float64"),
        ({"scheme": "paper", "n_bar": 10**9}, "stops at"),
        ({"scheme": "paper", "n_bar": 60, "sigma": 0.02}, "loses its accuracy"),
        ({"scheme": "paper", "n_bar": 250, "lam": 1, "phi": 0.99}, "loses its accuracy"),
    ],
    ids=str,
)
def test_a_point_out_of_reach_says_why(point, reason):
    ((message, mask),) = investment(**point).not_converged.items()
    assert reason in message
    assert mask.tolist() == [True]


def test_the_papers_scheme_calls_the_untruncated_model_invalid():
    solved = investment(n_bar=[3, math.inf], scheme="paper")
    assert [mask.tolist() for mask in solved.invalid.values()] == [[False, True]]
    assert not solved.not_converged


def test_the_papers_scheme_is_right_wherever_it_is_not_flagged(solve, wide_points):
    points, p = wide_points(1000, seed=8) | {"n_bar": 25, "cost": 1.0}, [0.01, 0.05]
    paper, stable = investment(**points, p=p, scheme="paper"), solve(**points, p=p)
    kept = ~flagged(paper, 1000)
    assert 0.3 < kept.mean() < 0.95
    assert_allclose(paper.results["threshold"][kept], stable.threshold[kept], rtol=1e-11)
    assert_allclose(paper.results["value"][kept], stable.value[kept], rtol=1e-11, atol=1e-11)
    assert (paper.results["threshold"][kept] != stable.threshold[kept]).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_bar", [1, 10, 40, math.inf])
def test_absurd_points_stay_within_the_models_bounds(n_bar):
    count, rng = 3000, np.random.default_rng(9)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, count)

    r, p = decades(-100, 100), np.array([5e-324, 1e-100, 1e-5, 1.0, 1e5, 1e100])
    mu, lam = r - r * decades(-15, 15), r * decades(-30, 3)
    phi = np.where(rng.random(count) < 0.5, 1 - decades(-16, 0), decades(-300, 0))
    point = {"r": r, "mu": mu, "sigma": r**0.5 * decades(-8, 15), "lam": lam, "phi": phi}
    solved = investment(**point, cost=1 / r, n_bar=n_bar, p=p)
    assert not flagged(solved, count).any()
    assert (solved.results["threshold"] >= (1 + lam / r * (1 - phi)) * (1 - 1e-15)).all()
    project, cost = p / (r - mu)[:, None], 1 / r[:, None]
    value, slack = solved.results["value"], 1e-12 * (project + cost)
    assert ((project - cost - slack <= value) & (value <= project + slack)).all()
    assert n_bar < math.inf or (value >= 0).all()


def test_importing_the_solver_does_not_import_numba():
    check = "import sys, solvers.investment; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
