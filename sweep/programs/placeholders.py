"""Text with `{name}` in it, and writing a point's values there so that they read back the same."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from sweep.expressions import literals
from sweep.expressions.objects import holds_objects
from sweep.loading.description import PREVIOUS
from sweep.names import normal

_FIELD = re.compile(r"([^\W\d]\w*)(?::([^\s{}]+)|([.\[!][^\s{}]+))?")
_ROUNDING = 1e-14  # As between 0.3 and 0.1 + 0.2.


class Unwritable(ValueError):
    """A placeholder or a value that can't become text, in a sentence."""


@dataclass(frozen=True)
class Placeholder:
    name: str
    format: str = ""

    def __str__(self) -> str:
        return f"{{{self.name}:{self.format}}}" if self.format else f"{{{self.name}}}"

    def written(self, value: Any) -> str:
        if self.name == PREVIOUS and isinstance(value, Mapping | None):
            return json.dumps(value, default=lambda array: array.tolist())
        if holds_objects(value):
            return ",".join(map(self.written, value))
        value = self._plain(value)
        if isinstance(value, list | tuple) and not any(isinstance(x, list | tuple) for x in value):
            return ",".join(map(self.written, value))
        if not isinstance(value, bool | int | float | str):
            raise Unwritable(f"{self} needs a number, true or false, text, or a list of them.")
        if isinstance(value, str) and "\0" in value:
            raise Unwritable(f"{self} holds a NUL character, which no program can be given.")
        return self._formatted(value) if self.format else _in_full(value)

    def _plain(self, value: Any) -> Any:
        """Dates, paths, decimals and the members of enums are written as their labels."""
        if literals.units_of(value) and not hasattr(value, "attrs"):
            raise Unwritable(f"{self} has units, which a program can't be told. Give a number.")
        if (
            hasattr(value, "tolist")
            and getattr(getattr(value, "dtype", None), "char", "?") not in "mMg"
        ):
            return value.tolist()
        value = literals.as_builtin(value)
        if isinstance(value, Enum):
            return value.name
        found = None if isinstance(value, list | tuple) else literals.written(value)
        return found[1] if found and found[0] != literals.PYTHON else value

    def _formatted(self, value: float | str) -> str:
        is_whole = isinstance(value, float) and value.is_integer() and self.format.endswith("d")
        try:
            text = format(int(value) if is_whole else value, self.format)
        except (ValueError, OverflowError):
            raise Unwritable(f"{self} can't write {value!r}. Use {{{self.name}}}.") from None
        if not _reads_as(text, value):
            raise Unwritable(
                f'{self} writes {value!r} as "{text}", so another point would be solved. '
                f"Use {{{self.name}}}, or round the value itself."
            )
        return text


Text = tuple[str | Placeholder, ...]


def parsed(text: str) -> Text:
    """Braces around anything but a name are plain text. A doubled pair stands for a single one."""
    pairs, parts, done = dict(_pairs(text)), list[str | Placeholder](), 0
    cuts: dict[int, tuple[int, str | Placeholder]] = {}
    inner = set()
    for start, end in sorted(pairs.items()):
        if start in inner:
            continue
        if pairs.get(start + 1) == end - 1:
            inner.add(start + 1)
            cuts[start], cuts[end] = (start + 1, ""), (end + 1, "")
        elif text[start - 1 : start] != "$" and (field := _FIELD.fullmatch(text, start + 1, end)):
            cuts[start] = end + 1, _placeholder(*field.groups(""))
    for start, (end, part) in sorted(cuts.items()):
        parts += [text[done:start], part]
        done = end
    return tuple(part for part in (*parts, text[done:]) if part)


def filled(text: Text, values: Mapping[str, Any]) -> str:
    return "".join(p if isinstance(p, str) else p.written(values[p.name]) for p in text)


def _pairs(text: str) -> Iterator[tuple[int, int]]:
    opened = []
    for brace in re.finditer(r"[{}]", text):
        if brace[0] == "{":
            opened.append(brace.start())
        elif opened:
            yield opened.pop(), brace.start()


def _placeholder(name: str, format: str, access: str) -> Placeholder:
    if access:
        raise Unwritable(
            f"{{{name}{access}}} is no placeholder, which holds just a name. Compute the value "
            f"under [derived]; or, for the braces themselves, write {{{{{name}{access}}}}}."
        )
    if re.search(r"\d{4}", format):
        raise Unwritable(f"{{{name}:{format}}} is too wide.")
    return Placeholder(normal(name), format)


def _in_full(value: float | str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        # Without a point, a Fortran format would place one itself, and YAML would see text.
        return re.sub(r"^(-?\d)e", r"\1.0e", repr(float(value)))
    return str(value)


def _reads_as(text: str, value: float | str) -> bool:
    if isinstance(value, str):
        return value in text
    try:
        read = float(text)
    except ValueError:
        return False
    if isinstance(value, int):
        return read == value or text.strip() == str(value)
    return math.isclose(read, value, rel_tol=_ROUNDING) or (read != read and value != value)
