"""`sweep run` and `sweep plan`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sweep.cli import options
from sweep.cli.exits import FAILED
from sweep.cli.tables import Format, print_json, print_table, print_text
from sweep.errors import Refused, Stopped


def run(
    spec: options.SpecPath,
    out: Annotated[
        Path | None, typer.Option(metavar="STORE", help="[default: the spec's path, as .zarr]")
    ] = None,
    workers: options.WorkersOption = None,
    pins: options.SetOption = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Solve the failed points again.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard the store's results and start again.")
    ] = False,
    accept_changed_code: Annotated[
        bool,
        typer.Option(
            "--accept-changed-code",
            help="Keep the ok points though the solver's code has changed, and solve the others.",
        ),
    ] = False,
) -> None:
    """Run a sweep, or resume or extend it."""
    from sweep.execute.signals import Signalled, StopRequests

    try:
        with StopRequests():
            from sweep.execute.process import SolverProcess

            # It boots while the rest of the engine is imported.
            with contextlib.closing(SolverProcess()) as process:
                from sweep.store.opening import Intent
                from sweep.studies import summary
                from sweep.studies.running import Resources, run_study

                finished = run_study(
                    _read(spec, pins),
                    out or spec.with_suffix(".zarr"),
                    Intent(overwrite, retry_failed, accept_changed_code),
                    Resources(workers),
                    process=process,
                )
    except Signalled as signalled:
        raise Stopped(str(signalled)) from None
    if finished.fails_everywhere:
        print(summary.early_stop(finished.fails_everywhere), file=sys.stderr)
        print_text(summary.tally(finished.counts))
    else:
        print_text(summary.conclusion(finished, _as_typed(finished.store.path)))
    if finished.failed:
        raise typer.Exit(FAILED)


def plan(
    spec: options.SpecPath,
    workers: options.WorkersOption = None,
    pins: options.SetOption = None,
    format: options.FormatOption = Format.table,
) -> None:
    """Check a spec, and estimate its time and disk by solving a few points."""
    from sweep.studies import summary
    from sweep.studies.estimating import estimate
    from sweep.studies.preparation import prepared
    from sweep.studies.running import Resources

    resources = Resources(workers)
    with prepared(_read(spec, pins)) as ready:
        cost = estimate(ready)
    size, count = ready.study.design.size, resources.local_size(ready.settings.threads)
    columns, rows = ("dimension", "kind", "size", "values"), summary.dimensions(ready.study)
    if format is Format.json:
        print_json(
            {
                "solver": ready.study.solver.name,
                "dimensions": {name: length for name, _, length, _ in rows},
                "points": size,
                "workers": count,
                "seconds": cost.seconds_per_point * size / min(count, size),
                "seconds_is_lower_bound": cost.is_lower_bound,
                "bytes": round(cost.bytes_per_point * size),
            }
        )
        return
    print_table(columns, rows, format)
    if format is Format.table:
        print_text(f"\n{summary.forecast(cost, size, count)}")


def _read(path: Path, pins: list[str] | None) -> Any:
    from sweep.spec.reading import from_file

    written = options.assignments(pins, "--set")
    if path.is_dir():
        raise Refused(f"{path} is a folder. Give the spec's file, and name a store with --out.")
    return from_file(path, {name: options.value_of(text) for name, text in written.items()})


def _as_typed(path: Path) -> str:
    relative = os.path.relpath(path)
    return str(path) if relative.startswith("..") else relative
