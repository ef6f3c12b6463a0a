"""`sweep statics`."""

import json
import sys
from typing import Annotated

import typer

from sweep.cli import options
from sweep.cli.tables import Format, print_table, print_text


def statics(
    store: options.StorePath,
    sel: options.SelOption = None,
    outputs: options.OutputOption = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option("--parameter", metavar="NAME", help="Only this one; a state too. Repeatable."),
    ] = None,
    format: options.FormatOption = Format.table,
) -> None:
    """Say whether each output rises or falls with each parameter, everywhere, and by how much."""
    from sweep.analysis import signs
    from sweep.analysis.statics import statics

    dataset = options.sliced(store, sel)
    table = statics(dataset, outputs, parameters)
    if format not in (Format.csv, Format.json):
        shown = signs.sign_table(table, dataset, symbols=format is Format.latex)
        print_table(shown.columns, shown.rows, format, shown.notes)
        return
    rows = [list(record.values()) for record in table.to_dict("records")]
    if format is Format.csv:
        rows = [list(map(_flat, row)) for row in rows]
    print_table(list(table.columns), rows, format)
    for note in signs.caveats(table, dataset):
        print_text(note, sys.stderr)


def _flat(cell: object) -> object:
    if isinstance(cell, dict):
        return json.dumps(cell, ensure_ascii=False)
    return cell if cell == cell else None
