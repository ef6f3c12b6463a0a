"""A solver's standard output and error, which must never fail a point."""

import io
import sys
from typing import Any


class _Forgiving(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError:  # A closed pipe, or a log on a full disk.
            return len(content)


def make_forgiving() -> None:
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(
            io.BufferedWriter(_Forgiving(descriptor, "w", closefd=False)),
            errors="backslashreplace",
            line_buffering=True,
        )
        for descriptor in (1, 2)
    )
