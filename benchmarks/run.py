"""Runs the benchmarks side by side, and prints each ratio beside its target.

Usage: python benchmarks/run.py [NAME ...]
"""

import json
import math
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import adaptive
import analysis_errors
import bellman_errors
import bellman_speed
import counterexamples
import derivative_errors
import design_costs
import duopoly_errors
import duopoly_speed
import investment_brentq
import isolation
import location_errors
import maintenance_speed
import numpy as np
import optimize_errors
import optimize_speed
import outputs
import rd_control_errors
import rd_control_speed
import records
import scaling
import solve_overhead
import stated_errors
import stated_horizon
import stated_speed
import xarray as xr
from measuring import MISSED, Measurement, measure, report
from workloads import WORKERS

import sweep

ROUNDS = 5


def contest(folder: Path, workload: str, targets: dict[str, float | None]) -> None:
    """Contenders take turns, so that a busy spell hits all alike. The first round only warms."""
    times: dict[str, list[float]] = {name: [] for name in ("sweep", *targets)}
    sums = []
    for _ in range(ROUNDS + 1):
        for name, seconds in times.items():
            (folder / "job").mkdir()
            job = measure("contenders.py", name, workload, folder / "job" / "store.zarr")
            shutil.rmtree(folder / "job")
            seconds.append(job.seconds)
            sums.append(float(job.output.split()[-1]))
    if not all(math.isclose(each, sums[0], rel_tol=1e-12) for each in sums):
        sys.exit(f"The contenders disagree: {sums}")
    medians = {name: statistics.median(seconds[1:]) for name, seconds in times.items()}
    report("sweep, seconds", medians["sweep"])
    for name, target in targets.items():
        what = f"{name.replace('_', ' ')} ({medians[name]:.2f} s) over sweep"
        report(what, medians[name] / medians["sweep"], ">=" if target else "", target or 0)


def pair(folder: Path) -> None:
    """10^6 points that return two floats"""
    targets = {"xyzpy": 2.5, "joblib": 2.5, "dask": 1, "forked_dask": None, "serial_xyzpy": None}
    contest(folder, "pair", targets)


def field(folder: Path) -> None:
    """2,500 points that return a 64 x 64 array"""
    contest(folder, "field", {"xyzpy": 1, "dask": 1, "forked_dask": None, "serial_xyzpy": None})


def small(folder: Path) -> None:
    """100 points that return two floats: the fixed cost"""
    contest(folder, "small", {"pipefunc": 1, "psweep": None, "serial_xyzpy": None, "dask": None})


def commands(folder: Path) -> None:
    """the command line on 100 points, in seconds"""
    (folder / "model.py").write_text("def model(a, b):\n    return a * b")
    axis = "{ start = 1, stop = 10, step = 1 }"
    specs = {
        "own": f'solver = "model.py:model"\ngrid = {{ a = {axis}, b = {axis} }}',
        "built_in": f'solver = "investment"\ngrid = {{ cost = {axis}, lam = {axis} }}',
    }

    def timed(what: str, *arguments: object) -> None:
        seconds = [measure(*arguments).seconds for _ in range(ROUNDS + 1)]
        report(what, statistics.median(seconds[1:]))

    timed("Python importing NumPy, for scale", "-c", "import numpy")
    timed("sweep --help", "-P", "-m", "sweep", "--help")
    for name, text in specs.items():
        (spec := folder / f"{name}.toml").write_text(text)
        timed(f"sweep run, {name} solver", "-P", "-m", "sweep", "run", spec, "--overwrite")
        timed("  again, on the finished store", "-P", "-m", "sweep", "run", spec)


def run_investment(folder: Path, millions: int, watch_memory: bool = False) -> Measurement:
    (folder / "investment.toml").write_text(f"""
        solver = "investment"
        outputs = ["threshold"]
        fixed = {{ n_bar = 10 }}
        [grid]
        mu = {{ start = 0.0, stop = 0.04, num = {10 * millions} }}
        sigma = {{ start = 0.05, stop = 0.4, num = 50 }}
        lam = {{ start = 0.01, stop = 1, num = 50, scale = "log" }}
        phi = {{ start = 0.5, stop = 0.99, num = 40 }}
    """)
    shutil.rmtree(folder / "investment.zarr", ignore_errors=True)
    command = "-P", "-m", "sweep", "run", folder / "investment.toml", "--workers", WORKERS
    return measure(*command, watch_memory=watch_memory)


def per_point(folder: Path) -> None:
    """investment's threshold at n_bar = 10, per point"""
    small, large = 10, 50
    run_investment(folder, 1)
    engine, script = [], []
    for round in range(ROUNDS):
        # The difference between two runs leaves out the start-up.
        extra = run_investment(folder, large).seconds - run_investment(folder, small).seconds
        engine.append(WORKERS * extra / (large - small) / 1e6)
        script.append(_time_script(folder / "investment.zarr", round))
    report("engine, worker-microseconds", 1e6 * statistics.median(engine))
    report("brentq script, microseconds", 1e6 * statistics.median(script))
    report("script over engine", statistics.median(script) / statistics.median(engine), ">=", 1000)


def _time_script(store: Path, seed: int, count: int = 2000) -> float:
    """At random points of the store, whose results it must agree with."""
    stored, rng = sweep.open(store)["threshold"].load(), np.random.default_rng(seed)
    places = {dim: rng.integers(size, size=count) for dim, size in stored.sizes.items()}
    sample = stored.isel({dim: xr.Variable("point", each) for dim, each in places.items()})
    rows = list(
        zip(*(sample[n].values.tolist() for n in ("mu", "sigma", "lam", "phi")), strict=True)
    )
    began = time.perf_counter()
    thresholds = [investment_brentq.threshold(0.05, *row, 1.0, 0, 10) for row in rows]
    seconds = time.perf_counter() - began
    if np.median(np.abs(thresholds / sample.values - 1)) > 1e-9:
        sys.exit("The script and the engine disagree.")
    return seconds / count


def scale(folder: Path) -> None:
    """investment's threshold at 10^7, then 10^8 points"""
    run_investment(folder, 1)
    small, large = (run_investment(folder, millions, watch_memory=True) for millions in (10, 100))
    what = f"time, {large.seconds:.1f} s over {small.seconds:.1f} s"
    report(what, large.seconds / small.seconds, "<=", 10)
    report("peak memory, 10^8 over 10^7", large.peak_bytes / small.peak_bytes, "<=", 1.3)
    report("peak memory at 10^8, MB", large.peak_bytes / 1e6, "<", 1000)
    report("files and folders at 10^8", len([*(folder / "investment.zarr").rglob("*")]), "<", 2000)


def statics(folder: Path) -> None:
    """`sweep statics` on investment's threshold at 10^7, then 10^8 points"""
    found = []
    for millions in (10, 100):
        run_investment(folder, millions)
        command = "-P", "-m", "sweep", "statics", folder / "investment.zarr", "--format", "json"
        found.append(measure(*command, watch_memory=True))
        if {row["parameter"]: row["sign"] for row in json.loads(found[-1].output)}[
            "mu"
        ] != "decreasing":
            sys.exit(f"The table is wrong:\n{found[-1].output}")
    small, large = found
    report(f"time, {large.seconds:.1f} s over {small.seconds:.1f} s", large.seconds / small.seconds)
    report("peak memory at 10^7, MB", small.peak_bytes / 1e6)
    report("peak memory at 10^8, MB", large.peak_bytes / 1e6, "<", 1000)


_ENGINE = small, commands, pair, field, per_point, scale, statics
BENCHMARKS: dict[str, Callable[[Path], None]] = {
    each.__name__: each
    for each in (
        *_ENGINE,
        *scaling.BENCHMARKS,
        *adaptive.BENCHMARKS,
        *design_costs.BENCHMARKS,
        *derivative_errors.BENCHMARKS,
        *optimize_errors.BENCHMARKS,
        *optimize_speed.BENCHMARKS,
        *solve_overhead.BENCHMARKS,
        *isolation.BENCHMARKS,
        *records.BENCHMARKS,
        *outputs.BENCHMARKS,
        *analysis_errors.BENCHMARKS,
        *location_errors.BENCHMARKS,
        *counterexamples.BENCHMARKS,
        *maintenance_speed.BENCHMARKS,
        *rd_control_speed.BENCHMARKS,
        *rd_control_errors.BENCHMARKS,
        *duopoly_speed.BENCHMARKS,
        *duopoly_errors.BENCHMARKS,
        *bellman_speed.BENCHMARKS,
        *bellman_errors.BENCHMARKS,
        *stated_speed.BENCHMARKS,
        *stated_errors.BENCHMARKS,
        *stated_horizon.BENCHMARKS,
    )
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= BENCHMARKS.keys():
        sys.exit(f"{__doc__}Names: {' '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[name](Path(scratch))
    print(f"Targets missed: {len(MISSED)}", *MISSED, sep="\n")
