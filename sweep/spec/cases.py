"""The columns of `[cases]`: from a file, or in Python from rows or a DataFrame."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sweep.files import read_table
from sweep.names import Names, normal
from sweep.plan.design import Array
from sweep.spec import labels
from sweep.spec.faults import Fault, Faults
from sweep.spec.schema import Cases, checked


@dataclass
class CaseTable:
    place: str = "[cases]"
    columns: dict[str, Array | None] = field(default_factory=dict)  # None: a fault was noted.
    labels: set[str] = field(default_factory=set)


def read_cases(written: Any, folder: Path, known: Names, faults: Faults) -> CaseTable:
    """Headings that match a `known` name, whatever their case and spaces, become that name."""
    table = CaseTable()
    with faults.at("[cases]"):
        cells, lines, listed = _cells(written, folder, table, faults)
        names = {}
        for heading, column in cells.items():
            name = known.find_heading(heading) or _as_name(heading)
            if name in table.columns:
                faults.add(f'{table.place} has two columns for "{name}". Delete one.')
            names[heading] = name
            table.columns[name] = None
            with faults.at(f'{table.place}: the column "{heading}"'):
                table.columns[name] = _filled(column, lines, known.find_heading(heading) is None)
        headings = Names.of(cells)
        for label in listed:
            if found := headings.find_heading(label):
                table.labels.add(names[found])
            else:
                faults.add(f'[cases] labels has "{label}", no column. {headings.hint(label)}')
    return table


def _as_name(heading: str) -> str:
    # Spaces and slashes would cost a coordinate its place in the store.
    return re.sub(r"[\s/\\]+", "_", normal(heading).strip())


def _cells(
    written: Any, folder: Path, table: CaseTable, faults: Faults
) -> tuple[dict[str, list[Any]], list[str], list[str]]:
    if isinstance(written, str | os.PathLike):
        written = {"file": written}
    if isinstance(written, Mapping):
        as_text = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in written.items()}
        cases = checked(Cases, as_text, "[cases]", faults)
        if cases is None:
            return {}, [], []
        table.place = f"[cases] {cases.file}"
        path = folder / os.path.expanduser(cases.file)
        read = read_table(path, sheet=cases.sheet, decimal=cases.decimal, encoding=cases.encoding)
        return read.columns, [f"line {line}" for line in read.lines], cases.labels
    if hasattr(written, "reset_index"):
        named = any(written.index.names) or written.index.dtype.kind not in "iu"
        if named:
            written = written.reset_index(names=None if any(written.index.names) else "case")
        written = written.to_dict("records")
    if not written or not isinstance(written, list | tuple):
        raise Fault('needs file = "cases.csv", or a list of one case or more.')
    if not all(isinstance(row, Mapping) for row in written):
        raise Fault("must list each case as a table of NAME = VALUE.")
    keys = dict.fromkeys(key for row in written for key in row)
    cells = {str(key): [row.get(key) for row in written] for key in keys}
    return cells, [f"case {i}" for i in range(len(written))], []


def _filled(cells: list[Any], lines: list[str], may_be_empty: bool) -> Array:
    empty = [i for i, cell in enumerate(cells) if cell is None or cell != cell]
    if not empty:
        return labels.typed(cells)
    given = [cell for cell in cells if cell is not None and cell == cell]
    if may_be_empty and all(isinstance(cell, str) for cell in given):
        return labels.typed([cell if isinstance(cell, str) else "" for cell in cells])
    raise Fault(f"is empty at {lines[empty[0]]}. Fill it in, or delete that row.")
