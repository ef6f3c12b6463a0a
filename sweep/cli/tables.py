"""Printing text and tables, in each `--format`."""

import itertools
import json
import sys
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any, TextIO

from sweep.events import to_jsonable
from sweep.output.export.cells import csv_cell
from sweep.tables import Number, Table, escape_controls, to_plain


class Format(StrEnum):
    """The values of `--format`."""

    table = "table"
    csv = "csv"
    json = "json"
    latex = "latex"
    markdown = "markdown"


def print_text(text: str, file: TextIO | None = None) -> None:
    """Like `print`, with control characters escaped."""
    print(escape_controls(text), file=file)


def print_json(content: Any) -> None:
    """Print strict JSON, in which NaN is null."""
    _use_utf8()
    print(json.dumps(to_jsonable(content), indent=2, ensure_ascii=False))


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[Any]], format: Format, notes: Sequence[str] = ()
) -> None:
    """Print rows under their headings, and then `notes`, for which CSV and JSON have no place."""
    if format not in (Format.csv, Format.json):
        print_formatted(Table(columns, list(rows), notes), format)
        return
    _use_utf8()
    if format is Format.csv:
        for row in itertools.chain([columns], rows):
            cells = (each if isinstance(each, Number) else csv_cell(each) for each in row)
            sys.stdout.write(f"{','.join(cells)}\n")
        return
    print("[", end="")
    for i, row in enumerate(rows):
        content = to_jsonable(dict(zip(columns, map(to_plain, row), strict=True)))
        print(f"{',' if i else ''}\n  {json.dumps(content, ensure_ascii=False)}", end="")
    print("\n]")


def print_formatted(table: Table, format: Format) -> None:
    """Print a table. With CSV and JSON, its notes go to standard error."""
    if format in (Format.csv, Format.json):
        print_table(table.columns, table.rows, format)
        for note in table.notes:
            print_text(note, sys.stderr)
    elif format is Format.table:
        print(table)
    else:
        _use_utf8()
        print(table.to_latex() if format is Format.latex else table.to_markdown())


def _use_utf8() -> None:
    """CSV and JSON are data, which a job's ASCII locale must not alter."""
    output: Any = sys.stdout
    output.reconfigure(encoding="utf-8", errors="backslashreplace")
