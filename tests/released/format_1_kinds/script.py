"""Run as `python script.py KIND STORE COUNT`: a function from Python, or objects as values."""

import dataclasses
import functools
import os
import re
import signal
import sys
import time
import types

import numpy as np

import sweep

RATES = types.MappingProxyType({"low": 0.5})
PATTERN = re.compile("x{3}")
WEIGHTS = np.array([1.0, 2.0])


def scale(x, k):
    return k * x


DOUBLE = functools.update_wrapper(functools.partial(scale, k=2), scale)


@sweep.solver(parameters={"a": sweep.Parameter("a count")})
def function(a: int, rng, seen=()) -> dict:
    log(a)
    with open("rate.txt") as file:
        rate = float(file.read()) * float(os.environ.get("MODEL_SCALE", "1"))
    y = rate * DOUBLE(a) + RATES["low"] + PATTERN.match("xxxx").end() + WEIGHTS.sum()
    return {"y": y, "draw": rng.random()}


@dataclasses.dataclass
class Tax:
    rate: float

    def on(self, income):
        return self.rate * income


def with_objects(a, tax, wave, bands, table, field):
    log(a)
    return {"y": tax.on(a) + wave(a) + bands[1] + sum(table.values()) + field.sum()}


def log(value):
    """With STOP_AT set, the run is interrupted there, as it was when the stores were made."""
    if os.environ.get("STOP_AT") == str(value):
        time.sleep(1.5)
        os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(60)
    with open("calls.log", "a") as file:
        file.write(f"{value}\n")


if __name__ == "__main__":
    kind, out, count = sys.argv[1:]
    keys = {"grid": {"a": list(range(1, int(count) + 1))}, "out": out, "workers": 1}
    if kind == "function":
        sweep.run(function, seed=3, **keys)
    else:
        objects = {"tax": Tax(0.25), "wave": np.square, "bands": {1: 10, 2: 20}}
        objects |= {"table": {"z": 1.0, "b": 2.0}, "field": np.arange(4.0)}
        sweep.run(with_objects, fixed=objects, **keys)
