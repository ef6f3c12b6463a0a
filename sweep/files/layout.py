"""Which row is the header, and whether every row below it is a case."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from sweep.errors import SpecError
from sweep.files.cells import ERROR, MISSING, is_number, is_value
from sweep.files.rows import SAMPLE, Rows, show

_TOTAL = re.compile(
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt(?:ergebnis)?|σύνολο)"
    r"(?: *\(.*\))?:?",
    re.IGNORECASE,
)
_MEAN = re.compile(r"(?:mean|average|avg|mittelwert|durchschnitt|moyenne|media):?", re.IGNORECASE)


def find_header(rows: Rows) -> tuple[int, list[str]]:
    """The header's place among the rows, and its cells, lined up with the columns below."""
    top = rows.cells[:SAMPLE]
    if not top:
        raise SpecError(f"{rows.source}: every cell is empty. Check that the cases were saved.")
    # Titles are at the top and notes are short, so the lower rows give the table's width.
    reach = Counter(map(_extent, top[len(top) // 2 :]))
    width = max(reach, key=lambda extent: (reach[extent], extent))
    candidates = []
    for i, row in enumerate(top):
        if _is_case(top, i, width):
            break
        if _is_names(row) and not _is_title(rows, i):
            if _lacks_row_names(rows, i):
                return i, ["", *row]
            if _extent(row) >= width and _count(row) >= _count(top[-1]) // 2:
                return i, row
            candidates.append(i)
    if not candidates:
        i = next(i for i, row in enumerate(top) if _extent(row) >= width)
        culprit = next(filter(is_value, top[i]), top[i][-1])
        raise rows.fault(
            rows.lines[i],
            f"the header should be here, but {show(culprit)} is not a name. Put a row that names "
            "each column above the cases.",
        )
    best = max(candidates, key=lambda i: _count(top[i]))
    return best, top[best]


def _extent(row: list[str]) -> int:
    return next(i for i in range(len(row), 0, -1) if row[i - 1])


def _count(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_names(row: list[str]) -> bool:
    return not any(is_value(cell) or ERROR.fullmatch(cell) for cell in row)


def _is_case(top: list[list[str]], i: int, width: int) -> bool:
    """Whether the search for a header must stop here, lest a case be skipped as a title."""
    row = top[i]
    first = next(filter(None, row))
    if _is_names(row) or first.endswith(":") or first.startswith("#"):
        return False
    if is_value(first) and _extent(row) >= width:
        return True
    return i > 0 and _is_names(top[i - 1]) and _count(top[i - 1]) >= max(2, _count(row))


def _is_title(rows: Rows, i: int) -> bool:
    """Whether the row reads as prose or stands apart, and a header with cases follows it."""
    row = rows.cells[i]
    prose = any(re.search(r"[\s:#]", cell) for cell in row)
    for below in range(i + 1, min(i + 10, len(rows.cells))):
        if not _is_names(rows.cells[below]):
            header = rows.cells[below - 1]
            apart = rows.lines[below - 1] - rows.lines[i] > below - 1 - i
            # Rows of text above the first number may just as well be cases with gaps.
            full = _extent(header) >= max(_extent(row), _extent(rows.cells[below]))
            named = not any(map(MISSING.fullmatch, header))
            return below > i + 1 and full and named and (prose or apart)
    return False


def _lacks_row_names(rows: Rows, i: int) -> bool:
    """Whether this is R's header, which has no field for the row names below it."""
    header, body = rows.cells[i], rows.cells[i + 1 : i + SAMPLE]
    if not rows.separator or not body or not all(header):
        return False
    if any(len(row) != len(header) + 1 for row in body) or not any(row[-1] for row in body):
        return False
    if _is_names(body[0]) and (len(header) == 1 or not all(map(_is_names, body))):
        return False
    if len({row[0] for row in body}) < len(body):
        return False
    # An unquoted decimal comma adds a field to every row too.
    return rows.separator != "," or rows.quoted or not all(map(_may_be_split_number, body))


def _may_be_split_number(row: list[str]) -> bool:
    return any(
        is_number(f"{left},{right}") and right[:1].isdigit() for left, right in pairwise(row)
    )


def check_widths(rows: Rows, start: int, header: list[str]) -> None:
    named = _extent(header)
    for i in range(start, len(rows.cells)):
        row = rows.cells[i]
        if len(row) == len(header):
            continue
        short = len(row) < named and rows.separator
        # A decimal comma pushes cells to the right, even if the last of them is empty.
        long = any(row[len(header) :]) or (
            rows.separator == "," and len(row) > max(len(header), len(rows.cells[start]))
        )
        if not rows.separator or not (short or long):
            continue
        if short and _count(row) == 1 and not is_value(row[0]):
            raise _not_a_case(rows, i, row[0], "a note")
        fix = "Give it one for each column; an empty cell still needs its separator."
        if long:
            fix = "Name every column, and put quotes round text that holds the separator."
        if long and rows.separator == ",":
            fix += " Write decimals with a point."
        raise rows.fault(
            rows.lines[i], f"the header has {len(header)} cells but this row has {len(row)}. {fix}"
        )


def check_notes(rows: Rows, start: int, first: Sequence[str], width: int) -> None:
    """Refuse totals, footnotes and rows commented out, going by the `first` column."""
    marked = [i for i, cell in enumerate(first) if cell[:1] == "#" and not ERROR.fullmatch(cell)]
    if 0 < len(marked) < len(first):
        raise _not_a_case(rows, start + marked[0], first[marked[0]], "a comment")
    for i, cell in enumerate(first, start):
        if i > start and cell[:1].isalpha() and _TOTAL.fullmatch(cell):
            raise _not_a_case(rows, i, cell, "a totals row")
        if width > 1 and cell and _count(rows.cells[i]) == 1 and not is_value(cell):
            # A lone word is a case that takes every default, unless it is set apart at the end.
            apart = i == len(rows.cells) - 1 and rows.lines[i] > rows.lines[i - 1] + 1
            if apart or re.search(r"[\s:*†]", cell):
                raise _not_a_case(rows, i, cell, "a note")


def check_last_row(rows: Rows, columns: list[list[Any]]) -> None:
    """Refuse a last row that sums or averages the others, and has some other sign of doing so."""
    above = len(columns[0]) - 1
    numeric = [c for c in columns if type(c[-1]) in (int, float) and any(c[:-1])]
    if above < 2 or not numeric:
        return
    averaged = any(map(_MEAN.fullmatch, rows.cells[-1]))
    try:
        sums = [sum(filter(None, c[:-1])) / (above if averaged else 1) for c in numeric]
    except OverflowError:
        return
    tolerance = 0.01 if averaged else 1e-9
    adds_up = [
        math.isclose(c[-1], s, rel_tol=tolerance) for c, s in zip(numeric, sums, strict=True)
    ]
    unlabelled = any(c[-1] is None and None not in c[:-1] for c in columns)
    apart = rows.lines[-1] - rows.lines[-2] > rows.lines[-2] - rows.lines[-3]
    if all(adds_up) and (averaged or unlabelled or apart or min(above - 1, len(numeric)) >= 2):
        raise rows.fault(
            rows.lines[-1],
            f"this looks like a totals row: it is the {'mean' if averaged else 'sum'} of the rows "
            "above. Delete it or, if it is a case, move it up.",
        )


def _not_a_case(rows: Rows, i: int, cell: str, kind: str) -> SpecError:
    return rows.fault(
        rows.lines[i],
        f"{show(cell)} looks like {kind}, not a case. Delete the row or, if it is a case, give it "
        "a plain one-word label.",
    )
