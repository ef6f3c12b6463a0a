"""One type for each column, and the decimal mark that its numbers use."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from sweep.errors import SpecError
from sweep.files.cells import (
    CURRENCY,
    DATE,
    ERROR,
    TRUTHS,
    Stored,
    as_typed,
    is_number,
    is_wordy,
    marks,
    number,
)
from sweep.files.rows import Rows, show

_CODE = re.compile(r"\n0\d+\n")
_NOT_PLAIN = re.compile(r"[^-+0-9.,eE\n]")
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Column:
    name: str
    cells: Sequence[str]
    rows: Rows

    def fault(self, cell: str, message: str) -> SpecError:
        line = self.rows.lines[self.cells.index(cell) - len(self.cells)]
        column = f"column {show(self.name)}" if self.name else "the unnamed column"
        return self.rows.fault(line, f"{column} has {show(cell)}, {message}")

    @cached_property
    def joined(self) -> str:
        """Every cell between line ends: one search of this stands in for a million."""
        return "\n" + "\n".join(self.cells) + "\n"

    @cached_property
    def kind(self) -> type:
        """`float` for numbers, whole or not; otherwise `bool` or `str`."""
        if not _CODE.search(self.joined) and self.plain(".") is not None:
            return float
        filled = list(filter(None, self.cells))
        others = [cell for cell in filled if not is_number(cell)]
        if broken := next(filter(ERROR.fullmatch, others), None):
            raise self.fault(broken, "a spreadsheet's error. Mend the formula, or type a value.")
        numbers = len(filled) - len(others)
        if numbers and _CODE.search(self.joined) and not re.search("[.,%]", self.joined):
            return str
        if not others:
            return float
        truths = sum(cell.lower() in TRUTHS for cell in others)
        if truths == len(filled):
            return bool
        if numbers or truths:
            self._check_strays(others, numbers, truths)
        return str

    def _check_strays(self, others: list[str], numbers: int, truths: int) -> None:
        """Labels may be numerals here and there, but only where words are in the majority."""
        words = [cell for cell in others if cell.lower() not in TRUTHS]
        if sum(map(is_wordy, words)) > numbers + truths:
            return
        if truths > numbers:
            stray = next(cell for cell in self.cells if cell and cell.lower() not in TRUTHS)
            raise self.fault(stray, "among true and false. Write TRUE or FALSE.")
        if DATE.fullmatch(others[0]):
            raise self.fault(
                others[0],
                "a date among numbers, as a spreadsheet makes of 1.5 or 1/2. Format the cell as "
                "a number and type it again.",
            )
        raise self.fault(
            others[0],
            "which is not a number, among numbers. Correct it, empty the cell or delete the row. "
            "If the column holds labels, start each with a letter.",
        )

    @cached_property
    def _plain_values(self) -> list[Any] | None:
        if _NOT_PLAIN.search(self.joined) or self.joined.count("\n") != len(self.cells) + 1:
            return None
        cells = self.joined[1:-1].replace(",", ".").split("\n")
        try:
            values = [
                None if not cell else int(cell) if cell.lstrip("+-").isdigit() else float(cell)
                for cell in cells
            ]
        except ValueError:
            return None
        # Numbers at the edge of the range are left to the careful path.
        extreme = re.search(r"[eE][-+]?\d{3}", self.joined) or max(map(len, cells)) > 200
        return None if extreme else values

    def plain(self, mark: str) -> list[Any] | None:
        """The quick way, for bare numbers that use no mark but this one."""
        return None if ("," if mark == "." else ".") in self.joined else self._plain_values

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that this column's own numbers prove."""
        if self.kind is float and ("." in self.joined or "," in self.joined):
            for cell in self.cells:
                if not isinstance(cell, Stored) and len(possible := marks(cell)) == 1:
                    return possible[0]
        return None

    def grouped(self, mark: str) -> list[str]:
        """The numbers that, under this decimal mark, use the other one between thousands."""
        other = "," if mark == "." else "."
        if self.kind is not float or other not in self.joined:
            return []
        return [cell for cell in self.cells if other in cell and not isinstance(cell, Stored)]

    def values(self, mark: str | None) -> list[Any]:
        if self.kind is str:
            return [as_typed(cell) or None for cell in self.cells]
        if self.kind is bool:
            return [TRUTHS.get(cell.lower()) for cell in self.cells]
        if mark and (quick := self.plain(mark)) is not None:
            return quick
        if len(symbols := list(dict.fromkeys(CURRENCY.findall(self.joined)))) > 1:
            culprit = next(cell for cell in self.cells if symbols[1] in cell)
            raise self.fault(culprit, f"among amounts in {symbols[0]}. Use one currency.")
        values = [self._number(cell, mark) if cell else None for cell in self.cells]
        if "%" in self.joined:
            for cell, value in zip(self.cells, values, strict=True):
                if value and 1 < abs(value) < math.inf and "%" not in cell:
                    raise self.fault(cell, "among percentages. Write it with % too.")
        return values

    def _number(self, cell: str, mark: str | None) -> int | float:
        possible = ["."] if isinstance(cell, Stored) else [mark] if mark else marks(cell)
        try:
            value, *others = (number(cell, each) for each in possible)
        except OverflowError:
            raise self.fault(cell, "outside the range 1e-308 to 1e308. Check it.") from None
        if value is None:
            raise self.fault(
                cell,
                f"but is being read with a decimal {_MARK_NAMES[possible[0]]}. Use one decimal "
                "mark throughout, and check any `decimal` under [cases].",
            )
        if others and others[0] != value:
            raise self.fault(
                cell,
                f"which could mean {value} or {others[0]}. Say which mark is the decimal one: "
                'set decimal = "." or decimal = "," under [cases].',
            )
        return value


def read_columns(columns: list[Column], decimal: str | None, usual: str | None) -> list[list[Any]]:
    """Each column's values. `usual` is the mark that the kind of file implies, if any."""
    proven = {column.mark for column in columns} - {None}
    shared = next(iter(proven)) if len(proven) == 1 else None

    @cache
    def groups_thousands(mark: str) -> bool:
        return any(marks(cell) == [mark] for column in columns for cell in column.grouped(mark))

    def mark(column: Column) -> str | None:
        if "," not in column.joined and "." not in column.joined:
            return "."
        if decimal:
            return decimal
        implied = usual if not proven and "," not in column.joined else None
        likely = column.mark or shared or implied
        # 1.125 beside 0,5 may be a slip. It is 1125 only if some number, such as 1.234,5, shows
        # that this file groups its thousands.
        doubtful = likely and any(len(marks(cell)) == 2 for cell in column.grouped(likely))
        return None if likely and doubtful and not groups_thousands(likely) else likely

    return [column.values(mark(column)) for column in columns]
