"""The `sweep` command. Each command imports what it needs when it runs, so `--help` is quick."""

import gc
import os
import sys
from typing import Annotated, Any

import typer

from sweep.cli import (
    analysing,
    catalogue,
    examples,
    inspecting,
    plotting,
    reporting,
    running,
    submitting,
)
from sweep.cli.exits import REFUSED, STOPPED
from sweep.errors import Refused, Stopped
from sweep.streams import fill_missing_streams
from sweep.version import __version__

app = typer.Typer(
    name="sweep",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 done, but some points failed; 2 refused, nothing changed; "
    "75 stopped early, run again to go on.",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sweep {__version__}")
        raise typer.Exit


@app.callback()
def _sweep(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Run a model at every point of a parameter design, and store the results for xarray."""


for _command in (
    running.run,
    submitting.submit,
    running.plan,
    inspecting.status,
    inspecting.show,
    analysing.statics,
    plotting.plot,
    reporting.report,
    reporting.export,
    inspecting.replay,
    inspecting.verify,
    catalogue.solvers,
    catalogue.init,
    examples.examples,
):
    app.command()(_command)
app.command(hidden=True)(submitting.job)


def _leave_an_ascii_locale() -> None:
    """Names such as σ come in as arguments, and go out as text. Only a new start changes this."""
    if sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(
            sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"PYTHONUTF8": "1"}
        )


def main() -> None:
    _leave_an_ascii_locale()
    fill_missing_streams()
    streams: tuple[Any, Any] = sys.stdout, sys.stderr
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")  # A job's locale may have no σ.
    try:
        app(prog_name="sweep")
    except (Refused, Stopped) as error:
        print(error, file=sys.stderr)
        sys.exit(REFUSED if isinstance(error, Refused) else STOPPED)
    except BrokenPipeError:
        os._exit(0)  # As in `sweep show ... | head`.
    except OSError as error:
        print(f"{error.filename or 'sweep'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(REFUSED)
    finally:
        gc.freeze()  # Collecting Dask's and xarray's objects at exit takes a third of a second.
