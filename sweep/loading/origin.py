"""Where a solver comes from, in a form that can be sent to another process."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sweep.loading.sources import local_modules


def _search_path() -> tuple[str, ...]:
    return tuple(os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))


@dataclass(frozen=True)
class Origin:
    reference: str  # An installed name, "file.py:function" or "package.module:function".
    folder: Path  # What a relative path is relative to.
    pickled: bytes | None = None  # A live function and modules for it; `reference` only names it.
    by_value: bool = False
    search_path: tuple[str, ...] = field(default_factory=_search_path)
    precision: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, bytes] = field(default_factory=dict)


def reference_to(function: Callable[..., Any]) -> str | None:
    """A reference that finds a live function again, if it has a home in a module."""
    home, name = getattr(function, "__module__", None), getattr(function, "__qualname__", "")
    module = sys.modules.get(home or "")
    if home is None or getattr(module, name, None) is not function:
        return None
    if home == "__main__":
        script = getattr(module, "__file__", "")
        return f"{os.path.abspath(script)}:{name}" if script.endswith(".py") else None
    return f"{local_modules().get(home, home)}:{name}"
