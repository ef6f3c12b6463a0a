"""A file of cases as named, typed columns."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from sweep.errors import SpecError
from sweep.files import delimited, layout, workbook
from sweep.files.cells import as_typed
from sweep.files.columns import Column, read_columns
from sweep.files.decoding import INVISIBLE, decode, read_bytes
from sweep.files.limits import MAX_CELLS, MAX_TABLE_MEGABYTES
from sweep.files.rows import Rows, show

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# What pandas and R's readr call an unnamed column after a round trip.
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.1")


@dataclass(frozen=True)
class Table:
    """Each column is all numbers, all bools or all text, with None for an empty cell."""

    columns: dict[str, list[int | float | bool | str | None]]
    lines: list[int]  # each case's line, or row in the sheet


def read_table(
    path: Path, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Table:
    """Read a CSV, TSV, text or xlsx file, or raise a `SpecError` with the line and the fix."""
    if decimal not in (None, ".", ","):
        raise SpecError(f'{path}: "{decimal}" is no decimal mark. Set decimal = "." or ",".')
    rows = _read_rows(path, sheet, encoding)
    if len(rows.cells) * max(map(len, rows.cells), default=0) > MAX_CELLS:
        raise SpecError(
            f"{rows.source}: the table is over the limit of {MAX_CELLS:,} cells. Delete any stray "
            "cells far to the right, or split it."
        )
    top, header = layout.find_header(rows)
    doubts = [(line, doubt) for line, doubt in rows.doubts if line >= rows.lines[top]]
    if doubts:
        raise rows.fault(*min(doubts))
    if top + 1 == len(rows.cells):
        raise rows.fault(rows.lines[top], "there are no cases below this header. Add a row each.")
    layout.check_widths(rows, top + 1, header)
    columns = [
        Column(_name(cells[0]), cells[1:], rows)
        for cells in zip_longest(header, *rows.cells[top + 1 :], fillvalue="")
        if any(cells)
    ]
    layout.check_notes(rows, top + 1, columns[0].cells, len(columns))
    # A file that separates with commas, or could, has little reason to write 1234 as 1.234.
    pointed = rows.separator in (",", " ", delimited.NO_SEPARATOR)
    values = read_columns(columns, decimal, "." if pointed else None)
    named = _named(columns, values, rows, rows.lines[top])
    layout.check_last_row(rows, list(named.values()))
    return Table(named, rows.lines[top + 1 :])


def _read_rows(path: Path, sheet: str | None, encoding: str | None) -> Rows:
    data = read_bytes(path, MAX_TABLE_MEGABYTES)
    if data.startswith(_ZIP):
        return workbook.read_rows(data, path, sheet)
    if data.startswith(_OLD_OFFICE):
        raise SpecError(
            f"{path}: this is an old .xls workbook, or one with a password. Save it as a plain "
            ".xlsx or as CSV."
        )
    if sheet is not None:
        raise SpecError(f"{path}: only a workbook has sheets. Remove `sheet` under [cases].")
    fix = 'Save the file as UTF-8, or name its code page: set encoding = "cp1252" under [cases].'
    return delimited.read_rows(decode(data, path, fix=fix, encoding=encoding), path)


def _name(cell: str) -> str:
    # numpy writes its header as a comment.
    name = re.sub(f"[{INVISIBLE}]|^# +", "", as_typed(cell))
    return "" if _UNNAMED.fullmatch(name) else name


def _named(
    columns: list[Column], values: list[list[Any]], rows: Rows, line: int
) -> dict[str, list[Any]]:
    named: dict[str, list[Any]] = {}
    for column, cells in zip(columns, values, strict=True):
        name = column.name
        if not name:
            if not any(column.cells) or (not named and _is_index(cells)):
                continue
            if named or column.kind is not str:
                first = next(filter(None, column.cells))
                raise column.fault(first, "so it holds data. Name it in the header, or delete it.")
            name = "label"
        if name in named:
            raise rows.fault(line, f"two columns are called {show(name)}. Rename or delete one.")
        named[name] = cells
    if not named:
        raise rows.fault(line, "no column has a name. Name each one in the header.")
    return named


def _is_index(cells: list[Any]) -> bool:
    # Rows that were filtered, sorted or stacked keep their old numbers.
    return all(type(cell) is int and cell >= 0 for cell in cells)
