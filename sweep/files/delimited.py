"""The rows of a CSV, TSV or text file."""

import csv
import io
import re
from itertools import islice
from pathlib import Path

from sweep.errors import SpecError
from sweep.files.cells import BLANK, is_number
from sweep.files.limits import MAX_CELLS
from sweep.files.rows import SAMPLE, Rows

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_SEPARATORS = "\t;,|"
# The separator of a file with one column: a character that text never holds.
NO_SEPARATOR = "\x01"


def read_rows(text: str, path: Path) -> Rows:
    if declared := _DECLARED.match(text):
        text = text[declared.end() - 1 :]
    separator = declared[1] if declared and declared[1] != '"' else _separator(text, path)
    if text.count(separator) + text.count("\n") > MAX_CELLS:
        raise SpecError(f"{path}: the file is over the limit of {MAX_CELLS:,} cells. Split it.")
    if separator == " ":
        # numpy's "# " before its header would count as a column.
        text = re.sub(r"^# +", "", text)
    elif '" ' in text:
        # Strict reading is what catches an unclosed quote, but it balks at padding after one.
        text = re.sub(rf'(?m)(?<!")" +(?={re.escape(separator)}|$)', '"', text)
    last_line = text.rstrip().rpartition("\n")[2]
    rows = Rows(str(path), [], [], separator, quoted=last_line.startswith('"'))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for raw in reader:
            row = [cell.strip(BLANK) for cell in raw]
            if any(row):
                rows.cells.append(row)
                rows.lines.append(line)
            if reader.line_num > line and _swallows_rows(raw, separator):
                raise csv.Error
            line = reader.line_num + 1
    except csv.Error:
        raise rows.fault(
            line,
            'a quote (") opens a cell and does not close at its end, or the cell is far too long. '
            'Close or remove the quote; write one inside a quoted cell as "".',
        ) from None
    return rows


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether two stray quotes have made one cell of what are really several rows."""
    return any(
        "\n" in cell
        and cell.count(separator) >= max(len(row) - 1, 1) * cell.count("\n")
        and any(map(is_number, re.split(f"[\n{re.escape(separator)}]", cell)))
        for cell in row
    )


def _separator(text: str, path: Path) -> str:
    filled = (line.strip(" ") for line in io.StringIO(text[:1_000_000]) if line.strip(BLANK + '"'))
    lines = [line.rstrip("\n")[:100_000] for line in islice(filled, SAMPLE)]
    if _is_one_column_of_numbers(lines):
        return NO_SEPARATOR
    scores = {separator: _score(lines, separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    splits_header = scores[best][0]
    if not splits_header and _is_spaced(lines, path):
        return " "
    return best if any(scores[best]) else NO_SEPARATOR


def _is_spaced(lines: list[str], path: Path) -> bool:
    """Whether spaces separate numbers. In a .csv file, "Run 1" is more likely to be one label."""
    rows = _split(lines[-2:], " ")
    last = rows[-1] if rows else []
    numbers = last if path.suffix.lower() == ".csv" else last[-1:]
    return len(last) > 1 and len(rows[0]) > 1 and all(map(is_number, numbers))


def _is_one_column_of_numbers(lines: list[str]) -> bool:
    """Under a lone name, 0,5 is a number: a spreadsheet has no cause to quote it."""
    numeric = [is_number(line.strip(BLANK)) for line in lines]
    first = numeric.index(True) if any(numeric) else 0
    return first > 0 and all(numeric[first:]) and not re.search("[\t;,|]", lines[first - 1])


def _split(lines: list[str], separator: str) -> list[list[str]]:
    # One line at a time, so that a stray quote can't spoil the rest of the sample.
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]


def _score(lines: list[str], separator: str) -> tuple[bool, int, int]:
    """The right separator splits a header, then makes the most numbers, then the most rows."""
    rows = [row for row in _split(lines, separator) if len(row) > 1]
    if len(rows) < 2:
        return False, 0, 0
    digits = [sum(len(cell) for cell in row if is_number(cell.strip(BLANK))) for row in rows]
    return 0 in digits, sum(digits), len(rows)
