import os
import tempfile
import threading

import psutil
import pytest

import sweep


def test_without_out_the_store_is_temporary_and_nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    this = psutil.Process()
    children = this.children()
    stored = sweep.run(lambda a, b: a * b, grid={"a": [1, 2, 3]}, fixed={"b": 5})
    descriptors = this.num_fds()
    with pytest.raises(sweep.SpecError):
        sweep.run(lambda a: a, grid={"b": [1]})
    sweep.run(lambda: 1)
    assert stored["result"].values.tolist() == [5, 10, 15]
    assert (os.listdir(tmp_path), this.children(), this.num_fds()) == ([], children, descriptors)


def test_keywords_add_to_a_specs_file(project):
    project.model("def model(a, b, c): return a + b + c")
    spec = project.spec("[grid]\na = [1, 2]\n[fixed]\nb = 10\nc = 100")
    stored = sweep.run(spec, fixed={"b": 20}, set={"a": 3}, out=project.store)
    assert stored["result"] == 123
    assert sweep.open(project.store).identical(stored)


def test_failures_are_counted_on_standard_error(capsys):
    sweep.run(lambda a: 1 / a, grid={"a": [0, 1]}, progress=False)
    assert "2 points: 1 ok, 1 error" in capsys.readouterr().err


def test_a_solver_that_fails_everywhere_raises_with_its_traceback():
    with pytest.raises(sweep.Stopped, match=r"(?s)in <lambda>.*ZeroDivisionError"):
        sweep.run(lambda a: a / 0, grid={"a": range(10**6)})


def test_it_runs_outside_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(sweep.run(lambda: 7)))
    thread.start()
    thread.join()
    assert results[0]["result"] == 7


def test_what_cannot_reach_a_worker_is_refused():
    numbers = (number for number in range(3))
    with pytest.raises(sweep.SpecError, match="can't be sent to a worker"):
        sweep.run(lambda a=1: next(numbers))
