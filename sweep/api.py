"""The public functions. Each imports what it needs when it is called."""

import atexit
import contextlib
import os
import shutil
import signal
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from sweep import collector
from sweep.errors import EXIT_STOPPED, Refused, Stopped, StoreError
from sweep.posix import require_posix

if TYPE_CHECKING:
    import xarray as xr

    from sweep.commands.diff import StoreDiff
    from sweep.commands.plan import Plan
    from sweep.commands.status import StatusReport


def run(
    spec: str | os.PathLike[str] | Mapping[str, Any] | Callable[..., Any] | None = None,
    /,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: str | os.PathLike[str] | None = None,
    shard: str | None = None,
    set: Mapping[str, Any] | None = None,
    retry_failed: bool = False,
    overwrite: bool = False,
    accept_changed_code: bool = False,
    only: str | None = None,
    redo: str | None = None,
    progress: bool | Literal["text", "json", "none"] | Callable[[Any], object] = True,
    **keys: Any,
) -> "xr.Dataset":
    """Run, resume or extend a sweep, and return its dataset.

    spec: a spec's path or contents, or just its solver: a function, or a name.
    keys: the keys of a spec, such as `grid={"a": [1, 2, 3]}`. They replace the file's,
        but in a table such as `grid` only the entries that they name. None is ignored.
    out: the store: a folder, or a name such as "s3://bucket/study.zarr".
        Without it, a temporary one is used.
    workers: how many solver processes to run here; by default, one for each usable core.
    client: a `distributed.Client` to solve on instead.
    cluster, shard, set, retry_failed, overwrite, accept_changed_code: as the flags of `sweep run`.
    only: a condition, such as "sigma < 0.2". Just those pending points are solved, and the
        dataset so far is returned.
    redo: a condition on parameters, `status` and outputs. Those points of `out` are solved again.
    progress: whether to show a progress bar; or a function to call with each event instead;
        or a value of `--progress`, such as "json" for JSON lines on standard error.

    Points that fail are marked in `status`, and are counted on standard error. `Refused` means
    that nothing changed; `Stopped`, that the same call goes on from where this one ended.
    """
    require_posix("`sweep.run`")
    from sweep.runtime.process import SolverProcess

    with contextlib.ExitStack() as stack:
        # It boots while the rest of the engine is imported.
        process = stack.enter_context(contextlib.closing(SolverProcess()))
        from sweep.commands import summary
        from sweep.commands.resources import choose_resources
        from sweep.commands.run import run_study
        from sweep.events import notify
        from sweep.runtime.listeners import report_run
        from sweep.runtime.signals import SignalInterrupt
        from sweep.spec.source import spec_from_call
        from sweep.store.filesystem import local_path, parse_location
        from sweep.store.opening import OpenOptions

        stack.enter_context(report_run(progress, summarize_failures=True))
        if shard is not None and out is None:
            raise Refused("shard needs `out`, the store that all the shards fill.")
        if redo is not None and out is None:
            raise Refused("redo needs `out`, the store whose points are to be solved again.")
        if not isinstance(cluster, str | os.PathLike | None):
            raise Refused(
                "cluster is a profile's path. For a Dask cluster, pass client=Client(it)."
            )
        profile = None if cluster is None else Path(cluster)
        resources = choose_resources(workers, client, None, profile, shard)
        given = spec_from_call(spec, keys, set or {})
        open_options = OpenOptions(
            overwrite, retry_failed, accept_changed_code, out is not None, only, redo
        )
        scratch = tempfile.mkdtemp(prefix="sweep-") if out is None else ""
        path = local_path(scratch, "sweep.zarr") if out is None else parse_location(out)
        try:
            result = run_study(given, path, open_options, resources, process)
        except BaseException as error:
            if out is None and path.exists() and isinstance(error, KeyboardInterrupt | Stopped):
                notify(f"Finished points are kept. To go on, pass out={str(path)!r}.")
            elif out is None:
                shutil.rmtree(scratch, ignore_errors=True)
            if isinstance(error, SignalInterrupt) and error.number != signal.SIGINT:
                notify(str(error))
                raise SystemExit(EXIT_STOPPED) from None
            raise
        if out is None:
            atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        if result.fails_everywhere:
            where = f" That needs this store: pass out={str(path)!r}." * (out is None)
            raise Stopped(summary.format_early_stop(result.fails_everywhere) + where)
        text = summary.format_statuses(result, with_causes=result.failed > 0)
        if result.left_out:
            notify(text := f"{text}\n{result.describe_left_out()}")
        result.emit_end(text)

    with collector.pause_gc():
        from sweep.store.dataset import is_small, open_dataset

    dataset = open_dataset(result.store.path, load_if_small=shard is None)
    if out is None and is_small(result.store):
        shutil.rmtree(scratch, ignore_errors=True)
    return dataset


def solve(
    solver: str | os.PathLike[str] | Mapping[str, Any] | Sequence[str] | Callable[..., Any],
    /,
    **values: Any,
) -> dict[str, Any]:
    """The outputs at one point, solved in this process. Nothing is stored.

    solver: a function, a name or a command; or a spec's path or contents, with any layers.
    values: parameters, states and numerics keys, by name or symbol, as with `--set`.
        `outputs` lists the outputs wanted.

    Raises `Invalid` or `NotConverged` if the point has no answer, and `SpecError` if the call is
    wrong. The solver's own exceptions pass through.
    """
    from sweep.commands.solve import solve_point

    return solve_point(solver, values)


def lazy(
    spec: str | os.PathLike[str] | Mapping[str, Any] | Callable[..., Any] | None = None,
    /,
    *,
    set: Mapping[str, Any] | None = None,
    **keys: Any,
) -> "xr.Dataset":
    """The dataset that `run` would give, backed by Dask and not yet solved. Nothing is stored."""
    require_posix("`sweep.lazy`")
    from sweep.lazy_dataset.dataset import build_lazy_dataset
    from sweep.spec.source import spec_from_call

    return build_lazy_dataset(spec_from_call(spec, keys, set or {}, "sweep.lazy"))


def open(store: str | os.PathLike[str], /) -> "xr.Dataset":
    """A store's dataset, read lazily; or a slice or a join that was saved as zarr or NetCDF."""
    with collector.pause_gc():
        from sweep.store.dataset import open_dataset
        from sweep.store.filesystem import parse_location

    try:
        return open_dataset(parse_location(store))
    except OSError as error:
        raise StoreError(f"Can't read {store}: {error.strerror or error}") from None


def plan(
    spec: str | os.PathLike[str] | Mapping[str, Any] | Callable[..., Any] | None = None,
    /,
    *,
    workers: int | None = None,
    budget: float = 10.0,
    set: Mapping[str, Any] | None = None,
    **keys: Any,
) -> "Plan":
    """What `run` would cost, from `budget` seconds of solving. Print it, or call `as_dict`."""
    require_posix("`sweep.plan`")
    from sweep.commands.plan import Plan
    from sweep.commands.resources import Resources
    from sweep.spec.source import spec_from_call

    return Plan(spec_from_call(spec, keys, set or {}, "sweep.plan"), Resources(workers), budget)


def status(store: str | os.PathLike[str], /) -> "StatusReport":
    """A store's progress, jobs and failures, as of now. Print it, or call `as_dict`."""
    from sweep.commands.status import read_status
    from sweep.store.filesystem import parse_location

    try:
        return read_status(parse_location(store), os.fspath(store))
    except OSError as error:
        raise StoreError(f"Can't read {store}: {error.strerror or error}") from None


def records(store: str | os.PathLike[str], /) -> "xr.Dataset":
    """How each point was solved: `seconds`, `peak_memory` in bytes, `host`, `job` and `attempts`.

    The dataset has the dimensions of the design. Raises `StoreError` if the store can't be read.
    """
    from sweep.commands.records import open_records
    from sweep.store.filesystem import parse_location

    return open_records(parse_location(store))


def logs(
    store: str | os.PathLike[str], choices: Mapping[str, Any] | None = None, /, **keywords: Any
) -> str:
    """What a point printed, with its own traceback. Choose the point as in `ds.sweep.sel`."""
    from sweep.commands.records import read_logs
    from sweep.store.filesystem import parse_location

    return read_logs(parse_location(store), {**(choices or {}), **keywords})


def diff(first: str | os.PathLike[str], second: str | os.PathLike[str], /) -> "StoreDiff":
    """How two stores differ. Its `agrees` says whether the results do; print it for the rest."""
    from sweep.commands.diff import diff_stores
    from sweep.store.filesystem import parse_location

    return diff_stores(parse_location(first), parse_location(second))


def merge(*stores: str | os.PathLike[str], out: str | os.PathLike[str]) -> "xr.Dataset":
    """Make one store of several of the same solver. Raises `Refused` if they conflict."""
    require_posix("`sweep.merge`")
    from sweep.commands.merge import merge_stores
    from sweep.store.filesystem import parse_location

    merge_stores([parse_location(each) for each in stores], parse_location(out))
    return open(out)


def wait(store: str | os.PathLike[str], /, *, timeout: float | None = None) -> "xr.Dataset":
    """Block until the store's run or jobs have ended, and return its dataset.

    Raises `Stopped` if they have left points pending, or still run after `timeout` seconds.
    """
    require_posix("`sweep.wait`")
    from sweep.commands.steering import wait_for_store
    from sweep.contract import Status
    from sweep.events import notify
    from sweep.store.filesystem import parse_location

    outcome = wait_for_store(parse_location(store), timeout)
    if outcome.counts[Status.pending]:
        raise Stopped(f"{outcome.as_text()}\n`sweep.open` gives the dataset so far.")
    if outcome.exit_code:
        notify(outcome.as_text())
    return open(str(outcome.store.path))


def cancel(store: str | os.PathLike[str], /) -> None:
    """Stop the store's run or jobs, saving what is finished, and return once they have stopped.

    A `sweep.run` that is cancelled raises `Stopped`, and its process lives on.
    """
    require_posix("`sweep.cancel`")
    from sweep.commands.steering import cancel_store
    from sweep.store.filesystem import parse_location

    cancel_store(parse_location(store))
