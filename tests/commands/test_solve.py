"""`sweep.solve` gives what a run stores, and refuses what a run refuses."""

import math
import sys

import numpy as np
import pytest

import sweep
from sweep import Flagged, Invalid, NotConverged, Output, Parameter, SpecError


def annuity(r=0.05, mu=0.0, p=(1.0,), method="exact", n: int = 1):
    return {"value": np.multiply.outer(1 / (r - mu), p), "factor": n / (r - mu)}


def declare(batch):
    return sweep.solver(
        batch=batch,
        parameters={"r": Parameter(above=0), "mu": Parameter(symbol="μ")},
        states={"p": Parameter(above=0)},
        numerics={"method": Parameter(choices=("exact", "rough"))},
        outputs={"value": Output(dims="p"), "factor": Output()},
        requires={"mu < r": "it diverges"},
    )(annuity)


@pytest.fixture(params=[False, True], ids=["plain", "batch"])
def model(request):
    return declare(request.param)


def test_each_call_gets_its_own_values_and_plain_results(model):
    for mu, prices in np.random.default_rng(0).uniform(0.001, 0.04, (20, 2)):
        found = sweep.solve(model, μ=mu, p=[prices, 2])
        assert type(found["factor"]) is float and found["factor"] == 1 / (0.05 - mu)
        assert found["value"].tolist() == [found["factor"] * prices, found["factor"] * 2]
    assert sweep.solve(model, outputs=["factor"], r=0.5) == {"factor": 2}
    assert sweep.solve(model, r=0.5, p={"start": 1, "stop": 2, "num": 2})["value"].tolist() == [
        2,
        4,
    ]


@pytest.mark.parametrize(
    ("good", "bad", "kind", "words"),
    [
        ({"r": 0.1}, {"r": -0.1}, Invalid, "r must be > 0"),
        ({"r": 0.1}, {"r": np.nan}, Invalid, "r must be a finite number"),
        ({"mu": 0.01}, {"mu": 0.06}, Invalid, "needs mu < r: it diverges"),
        ({"p": [1.0]}, {"p": [-1.0]}, SpecError, "p must be > 0"),
        ({"p": [1.0]}, {"p": []}, SpecError, "sweep.solve: p "),
        ({"method": "exact"}, {"method": "exakt"}, SpecError, 'Did you mean "exact"'),
        ({"mu": 0.01}, {"nu": 0.01}, SpecError, 'the call has "nu", which `annuity` does not'),
        ({"r": 0.1}, {"r": "0.1"}, SpecError, "r must be a number"),
        ({"mu": 0.01}, {"mu": 0.01, "μ": 0.02}, SpecError, "twice"),
        ({"outputs": ["value"]}, {"outputs": ["valeu"]}, SpecError, 'Did you mean "value"'),
    ],
)
def test_a_bad_call_is_refused_before_and_after_a_good_one(model, good, bad, kind, words):
    for _ in range(2):
        with pytest.raises(kind, match=words):
            sweep.solve(model, **bad)
        assert sweep.solve(model, **good)


@pytest.mark.parametrize("as_spec", [False, True])
@pytest.mark.parametrize("batch", [False, True])
def test_flags_and_exceptions_reach_the_caller(batch, as_spec):
    def flagged(a):
        if np.any(a == 3):
            raise KeyError("mine")
        return Flagged({"y": a}, invalid={"low": a < 0}, not_converged={"high": a > 5})

    model = sweep.solver(batch=batch)(flagged)
    model = {"solver": model} if as_spec else model
    assert sweep.solve(model, a=1) == {"y": 1}
    for a, kind, words in ((-1, Invalid, "low"), (6, NotConverged, "high"), (3, KeyError, "mine")):
        with pytest.raises(kind, match=words):
            sweep.solve(model, a=a)


@pytest.mark.parametrize("batch", [False, True])
def test_rng_is_the_stream_of_a_run_and_global_generators_are_left_alone(solve, batch):
    @sweep.solver(batch=batch)
    def draw(a, rng):
        return np.array([each.random() for each in rng]) if batch else rng.random()

    stored = solve(draw, grid={"a": [1.5, 2.5]})["result"].values.tolist()
    before = np.random.get_state()[1].tolist()
    for given in (draw, {"solver": draw}):
        assert [sweep.solve(given, a=a)["result"] for a in (1.5, 2.5)] == stored
    assert np.random.get_state()[1].tolist() == before


def test_a_built_in_solver_agrees_with_its_closed_form():
    beta = 0.5 - 0.03 / 0.04 + np.sqrt((0.03 / 0.04 - 0.5) ** 2 + 2 * 0.05 / 0.04)
    found = sweep.solve("investment", σ=0.2, lam=0.0, p=[0.05])
    assert found["threshold"] == pytest.approx(beta / (beta - 1) * 0.02, rel=1e-12)
    assert found["value"].shape == (1,)


def test_a_file_is_imported_again_once_it_is_edited(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for factor in (2, 30):
        (tmp_path / "edited.py").write_text(f"def f(a, /): return a * {factor}")
        assert sweep.solve("edited.py:f", a=2) == {"result": 2 * factor}
    with pytest.raises(SpecError, match='has no function "g"'):
        sweep.solve("edited.py:g")


def test_a_spec_is_solved_with_its_formulas_and_layers_once_it_has_one_point():
    spec = {
        "solver": lambda x, a: {"y": x * x - a},
        "grid": {"b": [1, 2]},
        "derived": {"a": "2 * b"},
        "locate": {"parameter": "x", "between": [0, 9], "when": "y > 0"},
    }
    found = sweep.solve(spec, b=8)
    assert abs(found["x"] - 4) <= found["x_error"] < 1e-5
    with pytest.raises(SpecError, match=r"solves one point, but .* has 2, along b"):
        sweep.solve(spec)


def test_a_layer_steps_around_an_exception_as_it_does_in_a_run():
    spec = {"solver": lambda x: x + 0 * math.sqrt(x), "derivatives": {"by": "x"}}
    assert sweep.solve(spec, x=0.0)["d_result_d_x"] == pytest.approx(1)


def test_a_program_and_a_solver_with_a_folder_are_solved_too():
    assert sweep.solve(["sh", "-c", "echo y = $((2 * $0))", "{a}"], a=4) == {"y": 8}
    assert sweep.solve(lambda a, workdir: a * workdir.is_dir(), a=3) == {"result": 3}
