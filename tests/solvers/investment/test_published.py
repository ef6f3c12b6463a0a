"""The paper's tables, figures and propositions, and values computed to 25 digits elsewhere."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest

with Path(__file__).with_name("reference.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))

# p_n in units of 1e-8. Row n ends at n_bar = 10.
TABLE_1 = [
    [6751563, 6762701, 6765623, 6766430, 6766660, 6766727, 6766747, 6766753, 6766755],
    [6033744, 6076407, 6086431, 6089061, 6089787, 6089994, 6090054, 6090072, 6090078],
    [5430369, 5468766, 5477788, 5480155, 5480808, 5480994, 5481049, 5481065],
    [4887332, 4921890, 4930009, 4932139, 4932727, 4932895, 4932944],
    [4398599, 4429701, 4437008, 4438925, 4439454, 4439605],
    [3958739, 3986731, 3993307, 3995033, 3995509],
    [3562865, 3588058, 3593977, 3595529],
    [3206579, 3229252, 3234579],
    [2885921, 2906327],
    [2597329],
]
# The rise in p_n from n_bar - 1 to n_bar, laid out likewise.
TABLE_2 = [
    [11137, 2922, 807, 230, 67, 20, 6, 2],
    [42664, 10024, 2630, 726, 207, 60, 18, 5],
    [38397, 9021, 2367, 653, 186, 54, 16],
    [34558, 8119, 2130, 588, 168, 49],
    [31102, 7307, 1917, 529, 151],
    [27992, 6577, 1725, 476],
    [25192, 5919, 1553],
    [22673, 5327],
    [20406],
]
SCHEMES = ["auto", "paper"]


@pytest.mark.parametrize(
    ("row", "scheme"),
    [
        pytest.param(row, scheme, id=f"{row['case']}-{scheme}")
        for row in REFERENCE
        for scheme in SCHEMES
        if scheme == "auto" or row["n_bar"] != "inf"
    ],
)
def test_reference_value_holds(solve, row, scheme):
    names = ("r", "mu", "sigma", "lam", "phi", "cost", "n", "n_bar")
    state = {"p": [float(row["p"])]} if row["p"] else {}
    solved = solve(**{name: float(row[name]) for name in names}, **state, scheme=scheme)
    result = getattr(solved, row["quantity"]).item()
    assert abs(result - float(row["value"])) <= float(row["abs_tol"])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_table_1_matches_to_the_last_printed_digit(solve, scheme):
    for n, row in enumerate(TABLE_1):
        thresholds = solve(n=n, n_bar=np.arange(11 - len(row), 11), scheme=scheme).threshold
        assert np.round(thresholds * 1e8).tolist() == row


@pytest.mark.parametrize("scheme", SCHEMES)
def test_table_2_matches_to_the_last_printed_digit(solve, scheme):
    for n, row in enumerate(TABLE_2):
        thresholds = solve(n=n, n_bar=np.arange(10 - len(row), 11), scheme=scheme).threshold
        assert np.round(np.diff(thresholds) * 1e8).tolist() == row


def test_values_rise_with_n_bar_by_shrinking_steps_as_in_figure_3(solve):
    steps = np.diff(solve(n_bar=np.arange(2, 11), p=np.linspace(0.001, 0.067, 30)).value, axis=0)
    assert (steps > 0).all()
    assert (np.diff(steps, axis=0) < 0).all()


def test_the_value_in_figure_4_is_negative_at_the_lowest_prices(solve):
    least, below, above = solve(n_bar=30, p=[1e-300, 6.36e-7, 6.37e-7]).value[0]
    assert least == pytest.approx(-(0.6**30), rel=1e-13, abs=0)
    assert below < 0 < above


def test_the_threshold_dips_with_lam_only_for_small_innovations_as_in_figure_5(solve):
    lam = np.linspace(0, 1, 100_001)
    assert (np.diff(solve(lam=lam, n=1, n_bar=2).threshold) > 0).all()
    dipping = solve(lam=lam, phi=0.99, n=1, n_bar=2).threshold
    assert lam[dipping.argmin()] == pytest.approx(0.10703)
    assert dipping.min() == pytest.approx(0.05641381, abs=5e-9)


def test_truncation_converges_from_below_as_in_proposition_2(solve, wide_points):
    points = wide_points(200, seed=1)
    points["lam"] = np.minimum(points["lam"], 5 * points["r"])
    solved = [solve(**points, n_bar=m, p=[0.01, 1.0]) for m in (1, 2, 5, 16, 17, 50, 400, math.inf)]
    thresholds = np.array([each.threshold for each in solved])
    values = np.array([each.value for each in solved])
    assert (np.diff(thresholds, axis=0) >= -2e-15 * thresholds[1:]).all()
    assert (np.diff(values, axis=0) >= -1e-12 * np.abs(values[1:])).all()
    np.testing.assert_allclose(thresholds[-2], thresholds[-1], rtol=2e-15)


@pytest.mark.parametrize(("n", "n_bar"), [(1, 2), (0, 10), (0, 30), (0, math.inf)])
def test_the_threshold_rises_with_sigma_and_r_and_falls_with_mu(solve, wide_points, n, n_bar):
    points = wide_points(5000, seed=2) | {"n": n, "n_bar": n_bar}
    before = solve(**points).threshold
    for name, step in (("sigma", 1e-3), ("r", 1e-4), ("mu", -1e-4)):
        assert (solve(**points | {name: points[name] + step}).threshold > before).all()


def test_the_last_threshold_turns_in_phi_where_proposition_3_says(solve, wide_points):
    points = wide_points(5000, seed=3) | {"n": 1, "n_bar": 2}
    phi, turn = points["phi"], (points["r"] + points["lam"]) / (2 * points["lam"])
    higher, lower = (solve(**points | {"phi": phi + step}).threshold for step in (1e-6, -1e-6))
    np.testing.assert_array_equal(higher > lower, phi < turn)


def test_proposition_3_does_not_carry_over_to_the_untruncated_model(solve):
    by_lam = solve(lam=[0, 0.05, 0.1], phi=0.99, n=1).threshold
    np.testing.assert_allclose(by_lam, [0.05707909, 0.05754532, 0.05801226], rtol=0, atol=5e-9)
    by_phi = solve(phi=[0.5, 0.7, 0.9]).threshold
    np.testing.assert_allclose(by_phi, [0.11173911, 0.08945211, 0.06766755], rtol=0, atol=5e-9)
