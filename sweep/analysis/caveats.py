"""Reasons to doubt a result, which reach the user as warnings."""

import inspect
import warnings
from collections.abc import Iterable

ATTRIBUTE = "caveats"


class Caveats:
    """Warns once of each. A lazy result adds some only as it is computed."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.texts: list[str] = []
        self.add(*texts)

    def add(self, *texts: str) -> None:
        for text in texts:
            if text not in self.texts:
                self.texts.append(text)
                warnings.warn(text, stacklevel=_depth_of_caller())

    def attributes(self) -> dict[str, str]:
        """For the result, so that a figure of it shows them too."""
        return {ATTRIBUTE: "\n".join(self.texts)} if self.texts else {}


def listed(names: Iterable[str], most: int = 6) -> str:
    """Such as "a, b and c"."""
    names = list(names)
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _depth_of_caller() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("sweep."):
        frame, depth = frame.f_back, depth + 1
    return depth
