"""The commands that take a store: those that present its results, and those that check it."""

import itertools
import json
import re
import sys
from typing import Annotated, Any

import typer

from sweep.cli import options
from sweep.cli.tables import Format, print_formatted, print_json, print_table, print_text
from sweep.commands.output_files import ImageFormat, write_figures, write_report
from sweep.contract import FAILURES
from sweep.errors import EXIT_FAILED, Refused
from sweep.output.export import SUFFIXES, FileFormat, export_dataset
from sweep.posix import require_posix

_MAX_TABLE_ROWS = 200  # A plain table is for reading. The other formats have every row.
_MAX_DIFFERENCES = 20  # Listed by `verify`. All are counted.
# `FigureKeys` is too slow to import for `--help`, so a test keeps this list equal to its own.
_KINDS = "line, scatter, heatmap, regime, tornado or failures."
_OUT = "A .png, .pdf or .svg file, or a folder.  [default: STORE-NAME.png, here]"


def show(
    store: options.StorePath,
    sel: options.SelOption = None,
    outputs: options.OutputOption = None,
    format: options.FormatOption = Format.table,
    down: Annotated[
        list[str] | None,
        typer.Option(
            "--rows",
            metavar="NAME",
            help="A table for a paper, with a row for each value. Repeatable.",
        ),
    ] = None,
    across: Annotated[
        list[str] | None,
        typer.Option(
            "--cols", metavar="NAME", help="The same, with a column for each. Repeatable."
        ),
    ] = None,
    digits: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The most significant digits in such a table.  [default: 6]"
        ),
    ] = None,
) -> None:
    """Print a slice of a store as a table."""
    from sweep.analysis.rows import Rows

    if down or across or digits is not None:
        from sweep.analysis.pivot import pivot_table

        dataset = options.open_slice(store, sel)
        print_formatted(
            pivot_table(dataset, down or (), across or (), outputs or (), digits), format
        )
        return
    dataset = options.open_rows(store, sel, outputs)
    if format is Format.csv:
        from sweep.output.export.csv import write_csv

        write_csv(dataset, sys.stdout.buffer, constants=False)
        sys.stdout.buffer.flush()
        return
    rows = Rows(dataset)
    limit = _MAX_TABLE_ROWS if format is Format.table else None
    print_table(rows.columns, itertools.islice(rows, limit), format)
    if limit and len(rows) > limit:
        more = f"... and {len(rows) - limit:,} more rows."
        print_text(f"{more} Narrow it with --sel, or use --format csv.", sys.stderr)


def statics(
    store: options.StorePath,
    sel: options.SelOption = None,
    outputs: options.OutputOption = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option("--parameter", metavar="NAME", help="Only this one; a state too. Repeatable."),
    ] = None,
    format: options.FormatOption = Format.table,
    search: Annotated[
        bool,
        typer.Option(
            "--search", help="Solve between the points, for a counterexample to each sign."
        ),
    ] = False,
    budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The longest to search.  [default: 60]")
    ] = None,
    solver: options.SolverOption = None,
) -> None:
    """Say whether each output rises or falls with each parameter, everywhere, and by how much."""
    from sweep.analysis.sign_table import format_sign_table, statics_caveats
    from sweep.analysis.statics import statics

    dataset, searcher = options.open_slice(store, sel), None
    if search:
        require_posix("`sweep statics --search`")
        from sweep.commands.replay import locate_solver
        from sweep.commands.search import CounterexampleSearch

        reference = solver or locate_solver(options.parse_store(store))
        searcher = CounterexampleSearch(dataset, reference, budget)
    elif budget is not None or solver is not None:
        raise Refused("--budget and --solver are for a search. Add --search.")
    table = statics(dataset, outputs, parameters, searcher)
    if format not in (Format.csv, Format.json):
        shown = format_sign_table(table, dataset, symbols=format is Format.latex)
        print_formatted(shown.as_table(), format)
        return
    rows = [list(record.values()) for record in table.to_dict("records")]
    if format is Format.csv:
        rows = [list(map(_csv_value, row)) for row in rows]
    print_table(list(table.columns), rows, format)
    for note in statics_caveats(table, dataset):
        print_text(note, sys.stderr)


def _csv_value(cell: object) -> object:
    if isinstance(cell, dict):
        return json.dumps(cell, ensure_ascii=False)
    return cell if cell == cell else None  # NaN is left empty.


def _flag(name: str, metavar: str, help: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, help=help)


def plot(
    store: options.StorePath,
    out: Annotated[str | None, _flag("out", "PATH", _OUT)] = None,
    format: Annotated[
        ImageFormat | None, typer.Option("--format", help="The type of the files.  [default: png]")
    ] = None,
    name: Annotated[str | None, _flag("name", "NAME", "Draw only this [[figure]].")] = None,
    title: Annotated[str | None, _flag("title", "TEXT", "Words above the figure.")] = None,
    kind: Annotated[str | None, _flag("kind", "KIND", _KINDS)] = None,
    outputs: options.OutputOption = None,
    x: Annotated[str | None, _flag("x", "NAME", "What runs across.")] = None,
    y: Annotated[str | None, _flag("y", "NAME", "What runs up: a parameter makes a map.")] = None,
    hue: Annotated[str | None, _flag("hue", "NAME", "A line for each of its values.")] = None,
    col: Annotated[str | None, _flag("col", "NAME", "A column of panels for each.")] = None,
    row: Annotated[str | None, _flag("row", "NAME", "A row of panels for each.")] = None,
    sel: options.SelOption = None,
    diff: Annotated[str | None, _flag("diff", "NAME", "Successive differences along it.")] = None,
    xscale: Annotated[str | None, _flag("xscale", "SCALE", "linear or log, across.")] = None,
    yscale: Annotated[str | None, _flag("yscale", "SCALE", "The same, up.")] = None,
    cscale: Annotated[str | None, _flag("cscale", "SCALE", "The same, for a colour bar.")] = None,
    ylim: Annotated[tuple[float, float] | None, _flag("ylim", "LOW HIGH", "The range, up.")] = None,
    no_notes: Annotated[
        bool, typer.Option("--no-notes", help="Leave the notes off, for a caption of your own.")
    ] = False,
) -> None:
    """Draw a store's figures, or the one described, and say what was written and held fixed."""
    from sweep.store.dataset import open_dataset

    dataset = open_dataset(options.parse_store(store))
    asked: dict[str, Any] = {"name": name, "title": title, "kind": kind, "output": outputs}
    asked |= {"x": x, "y": y, "hue": hue, "col": col, "row": row, "diff": diff}
    asked |= {"xscale": xscale, "yscale": yscale, "cscale": cscale, "ylim": ylim}
    asked["sel"], conditions = options.parse_selection(dataset, sel)
    asked["notes"] = False if no_notes else None
    for path, notes in write_figures(dataset, store, asked, conditions, out or ".", format):
        print_text(str(path))  # Standard output gets the path alone, for scripts.
        sys.stdout.flush()
        for note in notes:
            print(f"  {note}", file=sys.stderr)


def report(
    store: options.StorePath,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The page.  [default: the store's path, as .html]"),
    ] = None,
) -> None:
    """Write one HTML page that works offline: signs, an explorer, figures and failures."""
    page, problems = write_report(options.parse_store(store), out)
    for problem in problems:
        print_text(problem, sys.stderr)
    print_text(f"Wrote {page}")


def export(
    store: options.StorePath,
    out: Annotated[str, typer.Option(metavar="FILE", help=f"A {SUFFIXES} file.")],
    sel: options.SelOption = None,
    outputs: options.OutputOption = None,
    format: Annotated[
        FileFormat | None,
        typer.Option("--format", help="The type of the file.  [default: by the suffix of FILE]"),
    ] = None,
    one_table: Annotated[
        bool,
        typer.Option("--one-table", help="One CSV file, even if a few arrays repeat every row."),
    ] = False,
) -> None:
    """Write a store, or a slice of it, for Stata, R or a spreadsheet."""
    from sweep.analysis.selection import join_names
    from sweep.analysis.validation import count_not_ok, format_not_ok
    from sweep.store.layout import STATUS

    dataset = options.open_rows(store, sel, outputs)
    _, *others = export_dataset(dataset, out, format, one_table or bool(outputs)).items()
    counts = count_not_ok(dataset)
    print_text(f"Wrote {out}")
    for file, names in others:
        print_text(f"Wrote {file}, for {join_names(names)}")
    if counts:
        print_text(f"{format_not_ok(counts, dataset[STATUS].size)}: see `status`.")


def status(store: options.StorePath, format: options.FormatOption = Format.table) -> None:
    """Show a store's progress, its jobs, its slowest and largest point, and its failures."""
    from sweep.commands.status import read_status

    state = read_status(options.parse_store(store), store)
    if format is Format.json:
        print_json(state.as_dict())
    elif format is Format.table:
        print_text(state.as_text())
    else:
        print_table(*state.as_table(), format)


def replay(
    store: options.StorePath,
    sel: options.SelOption = None,
    pdb: Annotated[bool, typer.Option("--pdb", help="Enter the debugger if it raises.")] = False,
    solver: options.SolverOption = None,
) -> None:
    """Solve one point in this process, with the solver's code as it is now. Nothing is stored."""
    from sweep.analysis.selection import find_point, point_labels
    from sweep.commands.replay import format_replay, replay_point, replay_saved_point
    from sweep.store.dataset import open_dataset
    from sweep.store.layout import is_saved
    from sweep.store.store import Store

    dataset = open_dataset(path := options.parse_store(store))
    point = find_point(dataset, *options.parse_selection(dataset, sel))
    if is_saved(path):
        group, labels = (
            replay_saved_point(dataset, point, solver, pdb),
            point_labels(dataset, point),
        )
    else:
        opened = Store.open(path)
        group, labels = replay_point(opened, point, solver, pdb), opened.design().labels(point)
    print_text(format_replay(group, labels))
    if group.status in FAILURES:
        raise typer.Exit(EXIT_FAILED)


def verify(
    store: options.StorePath,
    repair: Annotated[
        bool, typer.Option("--repair", help="Mark the damaged points for solving again.")
    ] = False,
    sample: Annotated[
        int, typer.Option(metavar="N", min=0, help="Also solve N random ok points, and compare.")
    ] = 0,
    solver: options.SolverOption = None,
) -> None:
    """Check every chunk of a store against its checksum. Exits 1 if any is damaged."""
    from sweep.commands.status import describe_damage, describe_leftovers
    from sweep.store import integrity
    from sweep.store.filesystem import resolve_location
    from sweep.store.layout import is_saved
    from sweep.store.store import Store

    if sample:
        require_posix("`sweep verify --sample`")
    path = options.parse_store(store)
    if is_saved(path) and not repair:
        from sweep.commands.verify import read_saved, spot_check_saved

        dataset = read_saved(path)
        print_text(f"All of {store} can be read. It is a saved dataset, with no record to check.")
        if sample:
            _print_spot_check(*spot_check_saved(dataset, sample, solver))
        return
    if damages := integrity.repair(path) if repair else integrity.check(path):
        print_text("\n".join(describe_damage(path, damages, is_repaired=repair)))
        raise typer.Exit(EXIT_FAILED)
    print_text(f"Every chunk of {store} is sound.")
    for line in describe_leftovers(resolve_location(path)):
        print_text(line)
    if sample:
        from sweep.commands.verify import spot_check

        _print_spot_check(*spot_check(Store.open(path), sample, solver))


def _print_spot_check(checked: int, differences: list[str]) -> None:
    for difference in differences[:_MAX_DIFFERENCES]:
        print_text(difference)
    points = f"{checked:,} point{'s' * (checked != 1)}"
    found = f"{len(differences):,} difference{'s' * (len(differences) != 1)}"
    print_text(f"Solved {points} again, and found {found}.")
    if differences:
        raise typer.Exit(EXIT_FAILED)


def logs(store: options.StorePath, sel: options.SelOption = None) -> None:
    """Show what a point printed, and its own traceback."""
    from sweep.analysis.selection import find_point, point_labels
    from sweep.commands.records import read_logs
    from sweep.store.dataset import open_dataset
    from sweep.store.store import Store

    path = options.parse_store(store)
    dataset = open_dataset(Store.open(path).path)  # A saved dataset has no logs.
    point = find_point(dataset, *options.parse_selection(dataset, sel))
    text = read_logs(path, point_labels(dataset, point))
    # Colours are dropped, and each state of a progress bar gets a line.
    print_text(re.sub(r"\r+\n?", "\n", re.sub(r"\x1b\[[0-9;]*m", "", text)).removesuffix("\n"))
