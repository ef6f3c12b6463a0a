"""How often `statics --search` finds a small region where a sign fails, or invents one.

Each model has five parameters from 0 to 1, and rises with the first but for a region that fills
1e-5 of that box. Its twin is the same with no such region.
"""

import math
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.special import erf

import sweep

VOLUME = 1e-5
RADIUS = (VOLUME * 15 / (8 * math.pi**2)) ** 0.2  # Of a ball in five dimensions.
SIDE = VOLUME**0.2
_ELSEWHERE = 1e-9  # Twins come this close to a slope of zero.


def bowl(x, centre, fails):
    """The slope is the squared distance from the centre, less that of the ball's edge."""
    d = x - centre
    return d[0] ** 3 / 3 + d[0] * ((d[1:] ** 2).sum(0) - (RADIUS**2 if fails else -_ELSEWHERE))


def corner(x, centre, fails):
    """The slope is linear, and negative in the simplex at one corner."""
    d, sign = np.abs(x - centre.round()), 1 - 2 * centre[0].round()
    edge = (120 * VOLUME) ** 0.2 if fails else 0
    return sign * (d[0] ** 2 / 2 + d[0] * (d[1:].sum(0) - edge))


def well(x, centre, fails):
    """A narrow Gaussian well in a slope that varies with the other parameters."""
    d, width = x - centre, RADIUS / math.sqrt(math.log(2))
    dip = np.exp(-(d[1:] ** 2).sum(0) / width**2) * erf(d[0] / width) * width * math.pi**0.5 / 2
    return (x[0] - (2 if fails else 0.999) * dip) * (1 + x[1] + np.sin(3 * x[2]) ** 2)


def needle(x, centre, fails):
    """A cube, of which nothing shows outside."""
    d = x - centre
    is_inside = (np.abs(d[1:]) < SIDE / 2).all(0)
    return x[0] - (2 if fails else 1) * is_inside * np.clip(d[0], -SIDE / 2, SIDE / 2)


SHAPES = {"bowl": bowl, "corner": corner, "well": well, "needle": needle}
# What a solver does to the true value `y`. `h` is a hash of the point, from -1 to 1.
FLAWS = {
    "exact": lambda y, x, h: {"y": y},
    "badly scaled": lambda y, x, h: {"y": 1e-9 * (1e4 + y)},
    "stated noise": lambda y, x, h: {"y": y + 1e-6 * h, "y_error": 4e-7 + 0 * y},
    "unstated noise": lambda y, x, h: {"y": y + 1e-6 * h},
    "float32": lambda y, x, h: {"y": y.astype(np.float32) + np.float32(3) - np.float32(3)},
    "ripple": lambda y, x, h: {"y": y + 1e-6 * np.sin(2e4 * x[0] + 9 * x[1])},
    "sawtooth": lambda y, x, h: {"y": y + 1e-5 * (777 * x[0] % 1)},
    "spikes": lambda y, x, h: {"y": y + 1e-5 * np.exp(-(((37 * x[0] % 1 - 0.5) / 0.05) ** 2))},
}


def make_model(shape, flaw, centre, fails):
    """A batch solver."""

    @sweep.solver(batch=True)
    def model(a, b, c, d, e):
        x = np.array(np.broadcast_arrays(a, b, c, d, e), float).reshape(5, -1)
        hashed = 2 * (np.sin((x * np.arange(911, 916)[:, None] ** 2).sum(0)) * 43758.5 % 1) - 1
        return FLAWS[flaw](SHAPES[shape](x, centre[:, None], fails), x, hashed)

    return model


def search(shape, flaw, fails, rng, budget=None):
    """The row of the sign table, and whether the true function falls on its counterexample."""
    centre = rng.uniform(0.1, 0.9, 5)
    model = make_model(shape, flaw, centre, fails)
    ds = sweep.run(model, grid=dict.fromkeys("abcde", (0.0, 1.0)), workers=1, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        row = ds.sweep.statics("y", "a", search=True, solver=model, budget=budget).iloc[0]
    if row["fall"] is None:
        return row, False
    ends = np.array([[row["fall"][end][name] for end in ("from", "to")] for name in "abcde"])
    before, after = SHAPES[shape](ends, centre[:, None], fails)
    return row, bool(after < before)


def counterexamples(folder: Path) -> None:
    """A random place for each shape and each flaw, with the region and without."""
    rng = np.random.default_rng(1)
    for shape in SHAPES:
        found, invented, points, seconds = 0, 0, [], []
        for flaw in FLAWS:
            for fails in (True, False):
                began = time.perf_counter()
                row, is_real = search(shape, flaw, fails, rng)
                found += is_real
                invented += row["fall"] is not None and not is_real
                if is_real:
                    points.append(row["points_searched"])
                    seconds.append(time.perf_counter() - began)
        print(
            f"{shape}: found {found} of {len(FLAWS)}, after a median of "
            f"{np.median(points):,.0f} points and {np.median(seconds):.1f} s; "
            f"invented {invented} in {2 * len(FLAWS)}"
        )


BENCHMARKS = [counterexamples]
