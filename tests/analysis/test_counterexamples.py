import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.analysis.counterexamples import Box, Search, Target
from sweep.commands.dataset_solver import open_solver

CASES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "counterexamples.py"))


def search(shape, flaw, fails, seed):
    """In this process. Returns the search, its target, and the true function."""
    centre = np.random.default_rng(seed).uniform(0.1, 0.9, 5)
    model = CASES["make_model"](shape, flaw, centre, fails)

    def solve(values, deadline):
        result = model(**values)
        y = result["y"].astype(float)
        return {"y": (y[:, None], result.get("y_error", 0 * y)[:, None])}

    def truth(points):
        return CASES["SHAPES"][shape](
            np.array([points[k] for k in "abcde"]), centre[:, None], fails
        )

    searching = Search(Box(dict.fromkeys("abcde", (0.0, 1.0)), frozenset(), {}, 1), solve, 600)
    searching.run([target := Target("y", "a", -1)])
    return searching, target, truth


@pytest.mark.parametrize(("seed", "flaw"), list(enumerate(CASES["FLAWS"])))
@pytest.mark.parametrize("shape", ["bowl", "corner"])
def test_it_finds_a_tiny_region_and_none_where_the_slope_only_nears_zero(
    monkeypatch, shape, flaw, seed
):
    monkeypatch.setattr("sweep.analysis.counterexamples._MAX_EXPLORED", 100)
    _, target, truth = search(shape, flaw, True, seed)
    assert np.diff(truth(target.found.points)) < 0
    assert search(shape, flaw, False, seed)[1].found is None


def test_it_finds_a_cube_that_nothing_leads_to_and_gives_its_sides():
    searching, target, truth = search("needle", "exact", True, 3)
    assert np.diff(truth(target.found.points)) < 0
    rule = searching.find_rule(target)
    assert [each.high - each.low for each in rule.bounds] == pytest.approx([0.1] * 5, abs=0.015)
    assert min(rule.coverage, rule.purity) > 0.85


MODEL = """
def model(a, b, n=1, c=1.0):
    if b > 0.9:
        raise ValueError("too large")
    dip = (a - 0.3) ** 3 / 3 + (a - 0.3) * ((b - 0.6) ** 2 - 0.002 * n)
    return {"y": dip, "z": a + c * ((b - 0.3) ** 2 - 0.001), "side": "left" if b < 0.5 else "right"}
"""
SPEC = """
[grid]
a = [0.0, 1.0]
b = [0.0, 0.1, 0.8, 1.0]
n = [0, 1]
[derivatives]
of = "z"
by = "c"
"""


@pytest.mark.slow
def test_the_command_confirms_counterexamples_within_the_selection(project, command, monkeypatch):
    monkeypatch.setattr("sweep.analysis.counterexamples._MAX_EXPLORED", 100)
    monkeypatch.setattr("sweep.analysis.counterexamples._RULE_POINTS", (32, 128))
    project.model(MODEL)
    ds = sweep.run(project.spec(SPEC), out=project.store, workers=1)
    before = project.files()

    def rows(store, *flags):
        printed = command("statics", store, "--search", "--format", "json", *flags)
        return {(r["output"], r["parameter"]): r for r in json.loads(printed.out)}, printed.err

    found, notes = rows(project.store)
    row = found["y", "a"]
    assert ds.sweep.statics("y", "a")["sign"].tolist() == ["increasing"] and row["sign"] == "mixed"
    ends = [sweep.solve("model.py:model", **row["fall"][end])["y"] for end in ("from", "to")]
    assert ends == row["fall"]["values"] and ends[1] < ends[0] and row["fall"]["to"]["n"] == 1
    assert (found["z", "a"]["sign"], found["z", "a"]["searched"]) == ("increasing", True)
    assert abs(found["z", "c"]["fall"]["at"]["b"] - 0.3) < 0.001**0.5
    assert not found["y", "n"]["searched"] and "signs in n were not searched" in notes
    assert "failed, and prove nothing" in notes and project.files() == before
    only = "--output", "y", "--parameter", "a"
    ds.sel(n=0).to_netcdf("slice.nc", engine="h5netcdf")
    for store, sel in (("slice.nc", "b=0:1"), (project.store, "side == 'left' or b > 0.7")):
        (row,) = rows(store, *only, "--sel", sel)[0].values()
        assert (row["sign"], row["searched"]) == ("increasing", True)
    project.model(MODEL.replace("/ 3", "/ 4"))
    with pytest.raises(sweep.Refused, match="does not give the stored results"):
        rows(project.store, *only)


@pytest.mark.slow
def test_from_python_a_sample_gets_signs_and_a_crash_costs_one_point(monkeypatch):
    def model(a, b):
        import os

        if a == 7:
            os._exit(3)
        return 1 / (a + b)

    monkeypatch.setattr("sweep.analysis.counterexamples._MAX_EXPLORED", 8)
    ds = sweep.run(model, sample={"n": 4, "ranges": {"a": [0.1, 1], "b": [0.1, 1]}}, workers=1)
    with pytest.raises(sweep.Refused, match="pass the function as `solver`"):
        ds.sweep.statics(search=True)
    (row,) = ds.sweep.statics(parameter="a", search=True, solver=model).itertuples()
    assert (row.sign, row.box) == ("decreasing", {"a": [0.1, 1], "b": [0.1, 1]})
    with open_solver(ds, model) as solver:
        for a, expected in (([1.0, 7.0, 3.0], [0.5, np.nan, 0.25]), ([4.0], [0.2])):
            solved = solver.solve({"a": np.array(a), "b": np.ones(len(a))})
            np.testing.assert_equal(solved.numbers(row.output, 1)[:, 0], expected)


def test_a_search_that_cannot_be_sound_is_refused(solve):
    ds = solve(lambda a: a, grid={"a": [1.0, 2.0, 3.0]})
    for dataset, keywords, message in (
        (ds.where(ds["a"] > 1), {"search": True}, "masked"),
        (ds.drop_attrs(deep=False), {"search": True}, "lost the attributes"),
        (ds, {"search": True, "budget": 0}, "above 0"),
        (ds, {"budget": 5}, "Add search=True"),
    ):
        with pytest.raises(sweep.Refused, match=message):
            dataset.sweep.statics(**keywords)
