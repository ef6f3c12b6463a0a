"""How often the stated error of a crossing or a turning point covers the true one."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import sweep  # noqa: F401

# Each takes the distance from the true place, and two random numbers from 0 to 1.
CROSSINGS = {
    "smooth": lambda d, a, b: np.expm1((8 * a - 4) * d) / (8 * a - 4),
    "inflecting": lambda d, a, b: (
        np.tanh((1 + 9 * a) * (d + 0.2 * b)) - np.tanh((1 + 9 * a) * 0.2 * b)
    ),
    "kinked": lambda d, a, b: (
        d + (5 * a - 0.9) * (np.maximum(d - 0.1 * b + 0.05, 0) - np.maximum(0.05 - 0.1 * b, 0))
    ),
    "steep": lambda d, a, b: np.sign(d) * np.abs(d) ** (0.3 + 2.7 * a),
}
TURNS = {
    "smooth": lambda d, a, b: (12 * a - 6) * d - np.exp((12 * a - 6) * d),
    "bell": lambda d, a, b: np.exp(-((d / (0.1 + a)) ** 2) * (1 + 0.6 * b * np.tanh(3 * d))),
    "kinked": lambda d, a, b: -np.abs(d) * np.where(d > 0, 100 ** (2 * a - 1), 1) - b * d**2,
    "flat": lambda d, a, b: -(d**4) * (1 + (1.6 * a - 0.8) * d),
}


def true_and_stated(kind, shape, noise, rng, axes=40, lines=50):
    """The true and the stated errors, on even and uneven axes of 5 to 200 points at any scale."""
    true, stated = [], []
    for _ in range(axes):
        count, scale = round(5 * 40 ** rng.random()), 10 ** rng.uniform(-6, 6)
        x = np.linspace(0, 1, count) ** rng.choice([1, 1, 1.5])
        x[1:-1] += rng.choice([0, 0.3]) * rng.uniform(-1, 1, count - 2) * np.diff(x)[:-1]
        place, a, b = rng.uniform(0.05, 0.95, (lines, 1)), *rng.random((2, lines, 1))
        y = (CROSSINGS if kind == "crossing" else TURNS)[shape](x - place, a, b)
        error = noise * np.ptp(y, axis=1, keepdims=True) * np.ones_like(y)
        y = y + error * rng.uniform(-1, 1, y.shape)
        dims = "line", "x"
        ds = xr.Dataset({"y": (dims, y), "y_error": (dims, error)}, {"x": scale * x})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = (
                ds.sweep.crossing("y", "x", 0)
                if kind == "crossing"
                else ds.sweep.turning_point("y", "x")
            )
        has = found.notnull().values
        true.append(np.abs(found.values / scale - place[:, 0])[has])
        stated.append(found["error"].values[has] / scale)
    return np.concatenate(true), np.concatenate(stated)


def location_errors(folder: Path) -> None:
    """The seed is not the one that the constants were chosen on."""
    rng = np.random.default_rng(1)
    for kind, shapes in (("crossing", CROSSINGS), ("turn", TURNS)):
        for shape, noise in itertools.product(shapes, (0, 1e-3)):
            true, stated = true_and_stated(kind, shape, noise, rng)
            ratio = true / stated
            print(
                f"{kind}, {shape}, noise {noise:g}: covered {np.mean(ratio <= 1):.1%}; true over "
                f"stated is {np.median(ratio):.2f} at the median, and {ratio.max():.2f} at worst"
            )


BENCHMARKS = [location_errors]
