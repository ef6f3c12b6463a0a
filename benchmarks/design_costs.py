"""Memory for each label when an axis is extended, and the cost of refusing a vast design."""

import subprocess
import sys
from pathlib import Path

from measuring import report

_SIZES = 200_000, 800_000
_MODEL = "import sweep\n@sweep.solver(batch=True)\ndef model(a, b=1.0): return b * 2\n"
_RUN = "-P", "-m", "sweep", "run", "study.toml", "--workers", "1"
_LOG = '{ start = 1, stop = 2, num = 10000000, scale = "log" }'
_CALL = "import itertools, sweep\ntry: sweep.run(lambda **k: 0, {})\nexcept sweep.Refused: exit(2)"
# A child starts with its parent's peak memory as its own, so a small process must launch it.
_LAUNCHER = """
import os, sys
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


def _cost(folder: Path, code: int, *arguments: str) -> tuple[float, float]:
    """CPU seconds of a command, and the peak resident bytes of its largest process."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    ended, seconds, peak = map(float, done.stdout.split()[-3:])
    if ended != code:
        sys.exit(f"{' '.join(arguments)} ended with {ended:.0f}:\n{done.stderr}")
    return seconds, peak * (1 if sys.platform == "darwin" else 1024)


def _write_study(folder: Path, kind: str, count: int) -> None:
    (folder / "model.py").write_text(_MODEL)
    section = f"[grid]\na = {{ start = 0.5, stop = {count}, step = 1 }}"
    if kind == "text":
        section = f"[grid]\na = {[f'label{i}' for i in range(count)]}"
    if kind.endswith("cases"):
        section = '[cases]\nfile = "cases.csv"'
        order = range(count) if kind == "cases" else reversed(range(count))
        with open(folder / "cases.csv", "w") as file:
            file.write("firm,a,b\n")
            file.writelines(f"firm{i},{i / 8},{i % 97}\n" for i in order)
    (folder / "study.toml").write_text(f'solver = "model.py:model"\n{section}')


def extension_memory(folder: Path) -> None:
    """peak memory of extending an axis by a tenth, at 800,000 labels less that at 200,000"""
    for kind in ("numbers", "text", "cases", "reordered cases"):
        peaks = []
        for size in _SIZES:
            (here := folder / f"{kind}{size}").mkdir()
            for count in (size * 10 // 11, size):
                _write_study(here, kind, count)
                _, peak = _cost(here, 0, *_RUN)
            peaks.append(peak)
        each = (peaks[1] - peaks[0]) / (_SIZES[1] - _SIZES[0])
        report(f"{kind}, bytes for each label", each, "<", 200)


def refusals(folder: Path) -> None:
    """designs past a limit, which must end with exit code 2"""

    def sample(method: str, n: int, width: int) -> str:
        ranges = "".join(f"x{i} = [0, 1]\n" for i in range(width))
        return f'[sample]\nmethod = "{method}"\nn = {n}\n[sample.ranges]\n{ranges}'

    specs = {
        "20 long log axes": "[grid]\n" + "".join(f"x{i} = {_LOG}\n" for i in range(20)),
        "5,000 axes": "[grid]\n" + "".join(f"x{i} = [1, 2]\n" for i in range(5000)),
        "long states": f"[at]\nx = {_LOG}\ny = {_LOG}\n",
        "a long Saltelli sample": sample("saltelli", 10**7, 20),
        "a wide Saltelli sample": sample("saltelli", 4000, 2000),
        "a wide sample": sample("random", 10**7, 1000),
        "a long table": '[cases]\nfile = "cases.csv"',
    }
    (folder / "model.py").write_text("def model(**anything): return 0")
    (folder / "cases.csv").write_text("a\n" + "1\n" * 11_000_000)
    costs = {}
    for name, sections in specs.items():
        (folder / "study.toml").write_text(f'solver = "model.py:model"\n{sections}')
        costs[name] = _cost(folder, 2, *_RUN)
    for name, axis in {
        "endless generators": "itertools.count(0.5)",
        "long generators": "(k / 2 for k in range(10**7))",
    }.items():
        grid = f"grid={{f'x{{i}}': {axis} for i in range(9)}}"
        costs[name] = _cost(folder, 2, "-c", _CALL.format(grid))
    for name, (seconds, peak) in costs.items():
        report(f"{name}, CPU seconds", seconds, "<", 5)
        report(f"{name}, peak MB", peak / 1e6, "<", 1000)


BENCHMARKS = extension_memory, refusals
