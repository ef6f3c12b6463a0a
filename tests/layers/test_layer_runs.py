"""Formulas, derivatives and searches together, with real solver processes and every command."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweep
from sweep.commands import verify
from sweep.store.store import Store

pytestmark = pytest.mark.slow

SPECS = Path(__file__).parents[2] / "specs"
MODEL = """
@sweep.solver(outputs={"revenue": sweep.Output(), "sales": sweep.Output()})
def model(price, cost):
    return {"revenue": price * np.exp(-price), "sales": np.exp(-price)}
"""
SPEC = """
grid = { cost = [0.5, 1, 2] }
derived_outputs = { profit = "revenue - cost * sales" }
derivatives = { of = "profit", by = "cost" }
optimize = { over = { price = [0, 10] }, maximize = "profit" }
"""


def test_shards_a_lazy_dataset_a_replay_and_a_check_all_agree(project):
    project.model(MODEL)
    spec = project.spec(SPEC)
    for shard in ("0/2", "1/2"):
        sweep.run(spec, out=project.store, shard=shard, workers=1, progress=False)
    ds = project.open()
    assert (abs(ds["price"] - ds["cost"] - 1) <= ds["price_error"]).all()
    assert (
        abs(ds["d_profit_d_cost"] + np.exp(-ds["cost"] - 1)) <= ds["d_profit_d_cost_error"]
    ).all()
    xr.testing.assert_equal(sweep.lazy(spec).compute(), ds)
    assert verify.spot_check(Store.open(project.store), 3, None) == (3, [])
    replayed = project.sweep("replay", "study.zarr", "--sel", "cost=2").stdout
    assert f"price = {float(ds['price'].sel(cost=2))}\n" in replayed


def test_a_program_that_prints_six_digits_is_differentiated():
    command = ["awk", 'BEGIN {{ print "y =", exp(ARGV[1]) }}', "{a}"]
    layers = {"derived_outputs": {"z": "y * y"}, "derivatives": {"by": "a"}}
    found = sweep.solve({"solver": command, **layers}, a=0.7)
    assert abs(found["d_z_d_a"] - 2 * np.exp(1.4)) <= found["d_z_d_a_error"] < 0.1


def test_the_shipped_coupon_is_lelands_closed_form():
    r, payout, sigma, tax, alpha = 0.06, 0.03, 0.3, 0.25, 0.5
    drift = r - payout - sigma**2 / 2
    power = (drift + np.sqrt(drift**2 + 2 * r * sigma**2)) / sigma**2
    barrier = (1 - tax) / r * power / (1 + power)  # For a coupon of 1.
    share = tax / r / ((1 + power) * (tax / r + alpha * barrier))
    found = sweep.solve(SPECS / "own" / "leland_coupon.toml", sigma=sigma, tax=tax)
    assert (
        abs(found["coupon"] - 100 / barrier * share ** (1 / power)) <= found["coupon_error"] < 0.01
    )


def test_the_shipped_calibration_finds_the_values_that_its_table_was_made_from():
    ds = sweep.run(SPECS / "investment" / "calibration.toml", workers=1, progress=False)
    np.testing.assert_allclose(ds["sigma"], [0.12, 0.2, 0.3, 0.25], rtol=1e-4)
    np.testing.assert_allclose(ds["cost"], [1.5, 1, 0.8, 2], rtol=1e-4)
