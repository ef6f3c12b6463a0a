"""Points that end their whole job, and healthy ones that are under way when it ends."""

import contextlib
import json
import os
import random
import signal
import socket
import time
from types import SimpleNamespace

import psutil
import pytest

import sweep
from sweep.commands.status import StoreStatus
from sweep.contract import Status
from sweep.design.chunks import UNSHARDED
from sweep.runtime.batches import Batch, BatchResult
from sweep.runtime.evidence import Interruption, Limits, digest_checkpoint, judge
from sweep.runtime.executors import Loss, Place, RunningCall
from sweep.runtime.suspects import SuspectTracker
from sweep.store.lock import Claim, lease_folder

# As a queue does, it kills the driver, and with that every solver process.
KILLER = """
def model(a, b=0, previous=None):
    if a == int(os.environ.get("CULPRIT", 3)) and not b and not os.path.exists("mended"):
        os.kill(os.getppid(), 9)
        time.sleep(60)
    time.sleep({pause})
    return 10 * a
"""
HELD = """
def model(a):
    note(a)
    while a == 2 and not os.path.exists("go"):
        time.sleep(0.02)
    return a
"""


def status(project):
    return json.loads(json.dumps(StoreStatus(project.store).as_dict()))


def run_until_it_ends(project, *flags, **options):
    """Returns the number of jobs that were killed."""
    for kills in range(10):
        run = project.start("run", "study.toml", *flags, **options)
        printed = run.communicate(timeout=120)
        if run.returncode != -signal.SIGKILL:
            assert run.returncode == 1, printed
            return kills
    raise AssertionError("it was never marked")


def stop_at_the_held_point(project, *numbers):
    project.forget_calls()
    run = project.start("run", "study.toml", "--workers", 1)
    project.wait_until(lambda: "2" in project.calls())
    tree = [run, *run.children(recursive=True)]
    for number in numbers:
        project.signal_all(tree, number)
    run.communicate(timeout=60)
    with contextlib.suppress(psutil.Error):
        project.wait_until_gone(tree[1:])


def ended(ending="killed", seconds=100.0, **facts):
    return Interruption(7, 8, ending, seconds, **{"is_alone": True, **facts})


class Scene:
    """A tracker, with a clock, an evidence file and an executor that the test controls."""

    slots = hosts = 1

    def __init__(self, monkeypatch, past=(), limits=None, place=None, write_seconds=()):
        self.now, self.past, self.last, self.running, self.losses = 0.0, [*past], [], [], []
        self.place, self.walltime = place or Place("node", "1"), limits.walltime if limits else 0
        self._write_seconds = iter(write_seconds)
        clock = SimpleNamespace(monotonic=lambda: self.now, time=time.time)
        monkeypatch.setattr("sweep.runtime.suspects.time", clock)
        self.tracker = SuspectTracker(self, self, limits or Limits(), 1, lambda point: "")

    def begin(self, point):
        offers = iter([Batch(range(point, point + 1))])
        batch = self.tracker.take(lambda most: next(offers, None), 1)
        self.wait(0)
        return batch

    def wait(self, seconds):
        self.now += seconds
        self.tracker.update()

    def remove_outdated(self):
        pass

    def read(self):
        return self.past, self.last

    def write(self, past, last):
        self.past, self.last = [*past], [*last]
        self.now += next(self._write_seconds, 0)

    def calls(self):
        return self.running

    def take_losses(self):
        losses, self.losses = self.losses, []
        return losses


@pytest.mark.parametrize(("usual", "is_kept_up"), [(0.001, True), (0.1, False)])
def test_a_slow_disk_holds_the_evidence_back_and_a_stall_does_not(monkeypatch, usual, is_kept_up):
    scene = Scene(monkeypatch, write_seconds=[2.0, 2.0, *[usual] * 100])
    for point in range(20):
        scene.tracker.complete(scene.begin(point), BatchResult(), [])
    assert (scene.last[0].start == 19) == is_kept_up


def test_the_start_of_its_process_is_not_a_points_time(monkeypatch):
    scene = Scene(monkeypatch)
    scene.begin(7)
    scene.wait(30)
    scene.running = [RunningCall(7, 7, False, 1e8)]
    scene.wait(1)
    scene.wait(5)
    assert [(each.seconds, each.peak_memory) for each in scene.last] == [(5, 1e8)]


@pytest.mark.parametrize(("walltime", "is_marked"), [(60, True), (120, False), (0, False)])
def test_a_point_gets_another_try_in_a_longer_or_unlimited_job(monkeypatch, walltime, is_marked):
    scene = Scene(monkeypatch, [ended("walltime", walltime=60)] * 2, Limits(walltime))
    assert bool(scene.tracker.verdict(scene.begin(7))) == is_marked


def test_each_attempt_that_is_lost_with_its_worker_is_recorded_once(monkeypatch):
    scene, attempts = Scene(monkeypatch, limits=Limits(60), place=Place()), []
    for job in "12":
        batch = scene.begin(7)
        scene.losses = [Loss(batch, 55, False, True, Place("node", job))]
        scene.wait(55)
        scene.tracker.complete(batch, BatchResult(), [])
        attempts += scene.tracker.take_attempts()
    marked = scene.tracker.verdict(scene.begin(7))
    assert marked.status is Status.timeout
    assert [each.text(0, "job") for each in (*attempts, marked.records)] == ["1", "2"]


def test_only_repeated_and_like_evidence_marks_a_point():
    assert judge([ended()] * 4) is None
    assert judge([ended()] * 5).status is Status.crashed
    assert judge([ended(is_alone=False)] * 20) is None
    assert judge([ended(made_progress=True)] * 20) is None
    assert judge([ended(seconds=each) for each in (900, 20, 400, 100, 610)]) is None
    assert judge([ended("terminated", had_whole_job=True)] * 5).status is Status.timeout
    late, large = ended("walltime", is_alone=False), ended(peak_memory=9e8, memory_limit=1e9)
    assert judge([late]) is None and judge([large]) is None
    assert "Raise the job's walltime" in judge([late] * 2).message
    assert "900 MB of the job's 1,000 MB" in judge([large] * 2).message


def test_five_random_preemptions_of_one_long_point_seldom_look_alike():
    rng = random.Random(1)
    histories = ([ended(seconds=rng.expovariate(1e-3)) for _ in range(5)] for _ in range(1000))
    assert sum(judge(each) is not None for each in histories) < 100


def test_a_checkpoint_has_a_digest_that_follows_its_files(tmp_path):
    study = SimpleNamespace(workdirs=SimpleNamespace(of_point=lambda point: tmp_path / str(point)))
    assert digest_checkpoint(study, 0) == ""
    (tmp_path / "0/deep").mkdir(parents=True)
    (tmp_path / "0/deep/state").write_text("1")
    first = digest_checkpoint(study, 0)
    assert first == digest_checkpoint(study, 0) != ""
    (tmp_path / "0/deep/state").write_text("12")
    assert digest_checkpoint(study, 0) != first


@pytest.mark.slow
def test_a_point_that_kills_its_job_is_named_then_marked_and_its_neighbours_finish(project):
    project.model(KILLER.format(pause=0.15))
    project.spec(f"[grid]\na = {list(range(-4, 6))}")
    project.run("--workers", 3, code=-signal.SIGKILL)
    assert {"a": 3} in [each["point"] for each in status(project)["suspects"]]
    assert "at a=3: once" in StoreStatus(project.store).as_text()
    assert run_until_it_ends(project, "--workers", 3) == 4
    assert project.statuses() == ["ok"] * 7 + ["crashed"] + ["ok"] * 2
    assert "whole job was killed 5 times" in status(project)["causes"][0]["message"]
    assert not status(project)["suspects"] and not list(project.store.rglob("running-*"))
    record, log = sweep.records(project.store).sel(a=3), sweep.logs(project.store, a=3)
    assert record["host"] == socket.gethostname() and record["attempts"] in (4, 5)
    assert "interrupted" in log and "whole job was killed" in log.rpartition("--- Attempt")[2]
    project.write("mended", "")
    project.run("--retry-failed")
    assert project.open()["result"].values.tolist() == list(range(-40, 60, 10))


@pytest.mark.slow
@pytest.mark.parametrize("along", ["", 'continue_along = "a"\n'])
def test_one_killer_is_found_among_many_quick_points(project, along):
    project.model(
        KILLER.format(pause=0).replace(", previous=None", ", previous=None" * bool(along))
    )
    project.spec(f"{along}[grid]\nb = [1, 0, 2]\na = {list(range(80))}")
    run_until_it_ends(project, env={**os.environ, "CULPRIT": "70"})
    statuses = project.statuses()
    assert (statuses[150], statuses.count("ok")) == ("crashed", 239)


@pytest.mark.slow
def test_stops_by_a_user_or_a_queue_mark_no_healthy_point(project):
    project.model(HELD)
    project.spec("[grid]\na = [2, 3]")
    stop_at_the_held_point(project, signal.SIGINT)
    assert not status(project)["suspects"]
    for numbers in ([signal.SIGKILL], [signal.SIGTERM], [signal.SIGTERM, signal.SIGKILL]):
        stop_at_the_held_point(project, *numbers)
    assert project.statuses() == ["pending", "ok"]
    # The lease that a job on another host leaves behind hides them only until it expires.
    lease = lease_folder(project.store) / str(Claim(UNSHARDED, "", "0" * 16))
    for age, interruptions in ((0, 2), (40, 3)):
        holder = dict.fromkeys(["machine", "pid", "user", "host", "since"], "another")
        project.write(lease, json.dumps(holder | {"renewed": time.time() - age}))
        assert [each["interruptions"] for each in status(project)["suspects"]] == [interruptions]
    lease.unlink()
    assert sweep.logs(project.store, a=2).count("--- Attempt") == 4
    project.write("go", "")
    project.run()
    assert sweep.records(project.store)["attempts"].values.tolist() == [5, 1]
    assert project.statuses() == ["ok", "ok"] and not status(project)["suspects"]
