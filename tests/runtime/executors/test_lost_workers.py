"""A point that takes its Dask worker down."""

import pytest

from sweep.commands.status import StoreStatus


@pytest.mark.slow
def test_a_point_that_kills_each_worker_is_marked_and_the_rest_finish(project, cluster):
    project.model("""
        def model(a):
            if a == 2:
                os.kill(os.getppid(), 9)
                time.sleep(60)
            time.sleep(0.2)
            return a
    """)
    project.spec("[grid]\na = [0, 1, 2, 3, 4, 5]")
    cluster.scheduler()
    workers = [cluster.worker("first", threads=2)]
    run = project.start("run", "study.toml", "--scheduler", cluster.file)
    while True:
        project.wait_until(lambda: run.poll() is not None or workers[-1].poll() is not None)
        if run.poll() is not None:
            break
        flags = "--name", len(workers), "--nthreads", 2, "--no-nanny"
        workers.append(cluster._dask("worker", flags, "127.0.0.1", (), {}))
    assert run.returncode == 1, run.communicate()
    assert project.statuses() == ["ok", "ok", "crashed", "ok", "ok", "ok"]
    assert "its worker was lost 5 times" in StoreStatus(project.store).as_text()
