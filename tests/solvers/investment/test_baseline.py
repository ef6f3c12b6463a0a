import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[3] / "benchmarks" / "investment_brentq.py"


def test_the_benchmarks_baseline_solves_the_same_problem(solve):
    threshold = runpy.run_path(str(SCRIPT))["threshold"]
    point = {"r": 0.06, "mu": 0.01, "sigma": 0.2, "lam": 0.3, "phi": 0.8, "cost": 2.0, "n": 1}
    for n_bar in (1, 2, 10):
        expected = solve(**point, n_bar=n_bar).threshold[0]
        assert threshold(**point, n_bar=n_bar) == pytest.approx(expected, rel=1e-11)
