import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

CASES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "location_errors.py"))


def curve(x, y, error=0.0):
    return xr.Dataset({"y": ("x", y), "y_error": ("x", np.full(len(x), error))}, {"x": x})


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("kind", "shape"),
    [("crossing", each) for each in CASES["CROSSINGS"]]
    + [("turn", each) for each in CASES["TURNS"]],
)
def test_the_stated_error_covers_the_true_one(kind, shape, noise):
    true, stated = CASES["true_and_stated"](kind, shape, noise, np.random.default_rng(7), axes=6)
    assert len(true) > 100 and np.mean(true <= stated) >= 0.95 and (true <= 3 * stated).all()


def test_the_error_of_a_smooth_curve_falls_with_the_square_of_the_step():
    for count in (41, 401):
        x = np.linspace(0, 2, count)
        turn = curve(x, np.sin(x) * np.exp(-x)).sweep.turning_point("y", "x")
        crossing = curve(x, np.exp(x)).sweep.crossing("y", "x", 3)
        for found, truth in ((turn, np.pi / 4), (crossing, np.log(3))):
            assert abs(found - truth) <= found["error"] <= 2 * x[1] ** 2


def test_a_jump_a_flat_top_and_two_points_are_known_only_between_points():
    x = np.arange(8.0)
    with pytest.warns(UserWarning, match="jumps"):
        assert curve(x, x / 100 + (x > 3)).sweep.crossing("y", "x", 0.28)["error"] > 0.75
    assert (
        curve(x, np.minimum(np.minimum(x, 7 - x), 2)).sweep.turning_point("y", "x")["error"] >= 2.5
    )
    assert curve(x[:2], x[:2]).sweep.crossing("y", "x", 0.25)["error"] >= 0.75


def test_a_crossing_that_errors_alone_may_have_made_has_no_bound():
    ds = curve(np.arange(5.0), np.array([3, 1, -0.01, 1, 3]), error=0.1)
    assert ds.sweep.crossing("y", "x", 0)["error"] == np.inf
    assert ds.sweep.crossing("y", "x", 9)["error"].isnull()
