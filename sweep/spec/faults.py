"""Collecting what is wrong with a spec, so that one refusal lists it all."""

import contextlib
import reprlib
from collections.abc import Iterator

from sweep.errors import SpecError
from sweep.expressions import ExpressionError

_MOST_SHOWN = 50


class Fault(Exception):
    """The rest of a sentence that starts with a place in the spec."""


def shown(value: object) -> str:
    """A user's value, short and roughly as a spec would write it."""
    if isinstance(value, bool):
        return str(value).lower()
    return f'"{value[:60]}"' if isinstance(value, str) else reprlib.repr(value)


class Faults:
    def __init__(self, source: str) -> None:
        self._source = source
        self._found: dict[str, None] = {}

    def __len__(self) -> int:
        return len(self._found)

    def add(self, fault: str) -> None:
        self._found[f"{self._source}: {fault}"] = None

    @contextlib.contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Notes a fault raised in the block, and goes on after it."""
        try:
            yield
        except Fault as fault:
            self.add(f"{place} {fault}".strip())
        except ExpressionError as error:
            self.add(f"{place}: {error}")
        except SpecError as error:
            for fault_text in error.faults:
                self.add(f"{place} {fault_text}".strip())

    def refuse_if_any(self) -> None:
        found = list(self._found)
        if len(found) > _MOST_SHOWN:
            found[_MOST_SHOWN:] = [f"... and {len(found) - _MOST_SHOWN} more."]
        if found:
            raise SpecError(*found)
