"""What it costs to keep points independent, and to track what they read."""

import io
import os
import shutil
import statistics
import subprocess
import tarfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from measuring import HERE, cpu_seconds_to_run, measure, report

import sweep

FIRST_RELEASE = "90f5f8b"
ROUNDS = 41
POINTS = 100_000
HABITS = {
    "sets NumPy's error state": "np.seterr(all='ignore')",
    "sets a variable": "os.environ['MODE'] = 'fast'",
    "opens a file": "open(__file__).close()",
    "draws from a global generator": "np.random.random()",
}


def against_release(folder: Path) -> None:
    """10^6 points that return two floats, against the first release, which checked nothing"""
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "sweep"], cwd=HERE.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    ratios, path = [], os.environ.get("PYTHONPATH", "")
    for turn in range(ROUNDS + 1):
        seconds = {}
        for root in (folder / "release", HERE.parent)[:: 1 if turn % 2 else -1]:
            os.environ["PYTHONPATH"] = str(root)
            seconds[root] = measure("contenders.py", "sweep", "pair", folder / "s.zarr").seconds
            shutil.rmtree(folder / "s.zarr")
        ratios.append(seconds[HERE.parent] / seconds[folder / "release"])
    os.environ["PYTHONPATH"] = path
    low, middle, high = statistics.quantiles(ratios[1:])
    report(f"time over the release's (quartiles {low:.2f}, {high:.2f})", middle, "<=", 1)


def habits(folder: Path) -> None:
    """CPU microseconds added to each point of a solver that needs a reset"""

    def seconds(line: str) -> float:
        model = f"import os, numpy as np\ndef model(a):\n    {line}\n    return a"
        (folder / "model.py").write_text(model)
        axis = f"{{ start = 1, stop = {POINTS}, step = 1 }}"
        (folder / "study.toml").write_text(f'solver = "model.py:model"\ngrid = {{ a = {axis} }}')
        shutil.rmtree(folder / "study.zarr", ignore_errors=True)
        return cpu_seconds_to_run(folder / "study.toml")

    for what, line in HABITS.items():
        added = statistics.median(seconds(line) - seconds("pass") for _ in range(3))
        report(what, 1e6 * added / POINTS)


def _sum(a: int, field: Any) -> dict[str, float]:
    return {"sum": field.sum(), "at": time.perf_counter()}


def large_array(folder: Path) -> None:
    """a point that reads all of a fixed array of 1 GB"""
    field = np.ones(2**27)
    ends = sweep.run(_sum, grid={"a": range(30)}, fixed={"field": field}, workers=1)["at"]
    plain = [_sum(0, field)["at"] for _ in range(30)]
    report("time over that in a plain loop", np.median(np.diff(ends)) / np.median(np.diff(plain)))


BENCHMARKS = against_release, habits, large_array
