"""Values as text that reads back exactly: None, lists, dates, fractions and the like."""

import ast
import contextlib
import datetime
import re
import sys
import warnings
from collections.abc import Callable
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import PosixPath
from typing import Any

import numpy as np

PYTHON = "literal"  # The kind of None, numbers, text and their containers.
_LONGEST = 100_000  # In characters. A larger value is known by its digest alone.
_NUMBER = re.compile(r"-?(?:inf|nan|\d+(?:\.\d+(?:e[-+]\d+)?|e[-+]\d+)?)", re.ASCII)
_STARTS_A_LITERAL = re.compile(r"""[\[({'"]|b['"]|-?[\d.e+-]+j$|(?:None|True|False)$""")
_NAMED = {"None": None, "True": True, "False": False}

_READERS: dict[str, Callable[[str], Any]] = {
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "time": datetime.time.fromisoformat,
    "Decimal": Decimal,
    "Fraction": Fraction,
    "Path": PosixPath,
    "longdouble": np.longdouble,
}
_KINDS = {datetime.date: "date", datetime.datetime: "datetime", datetime.time: "time"}
_KINDS |= {Decimal: "Decimal", Fraction: "Fraction", PosixPath: "Path", np.longdouble: "longdouble"}


def written(value: Any) -> tuple[str, str] | None:
    """The kind and text from which `read` gives this very value, or None if there are none."""
    kind = type(value)
    if kind is str:
        return PYTHON, repr(value) if _parsed(value) is not value else value
    if value is None or kind in (bool, float) or (kind is int and abs(value) < 10**300):
        return PYTHON, repr(value)
    with contextlib.suppress(ValueError, TypeError, OverflowError, RecursionError):
        if (found := _candidate(value)) and len(found[1]) <= _LONGEST:
            again = read(*found)
            if type(again) is kind and repr(again) == repr(value):
                return found
    return None


def read(kind: str, text: str) -> Any:
    """The value, made without running any code. Raises `KeyError` for a kind that has no reader."""
    name, _, detail = kind.partition(" ")
    if kind == PYTHON:
        return _parsed(text)
    if name == "array":
        return np.array(_parsed(text), detail)
    if name == "datetime64":
        return np.datetime64(text).astype(f"M8[{detail}]")
    if name == "timedelta64":
        return np.array(int(text.split()[0])).astype(f"m8[{detail}]")[()]
    if name == "timedelta":
        days, *clock = map(int, re.findall(r"-?\d+", text))
        units = ("hours", "minutes", "seconds", "microseconds")
        return datetime.timedelta(days, **dict(zip(units, clock, strict=False)))
    if name in ("Timestamp", "Timedelta"):
        import pandas as pd

        unit, _, zone = detail.partition(" ")
        value: Any = pd.Timestamp(text) if name == "Timestamp" else pd.Timedelta(text)
        return (value.tz_convert(zone) if zone else value).as_unit(unit)
    return _READERS[kind](text)


def units_of(value: Any) -> str | None:
    """Those of a quantity of pint, astropy or unyt, or of a DataArray; else None."""
    library = type(value).__module__.partition(".")[0]
    if library == "xarray" and hasattr(value, "data"):
        return units_of(value.data) or str(value.attrs.get("units", "")) or None
    is_quantity = hasattr(type(value), "to") and hasattr(type(value), "__array_ufunc__")
    units = getattr(value, "units", getattr(value, "unit", None)) if is_quantity else None
    return None if units is None else str(units) or "dimensionless"


def as_builtin(value: Any) -> Any:
    """The plain number or text behind a subclass, such as an `IntEnum`. Else the value itself."""
    for kind in (bool, int, float):
        if isinstance(value, kind):
            return kind(value)
    return str.__str__(value) if isinstance(value, str) else value


def name_of(value: Any) -> str | None:
    """That of an enum member, a function or a class."""
    if isinstance(value, Enum):
        return value.name
    name = getattr(value, "__name__", None) if callable(value) else None
    return name if isinstance(name, str) else None


def _candidate(value: Any) -> tuple[str, str] | None:
    kind, pandas = type(value), sys.modules.get("pandas")
    if kind in (list, tuple, dict, bytes, complex):
        return (PYTHON, repr(value)) if _is_small_and_builtin(value) else None
    if kind in _KINDS:
        return _KINDS[kind], value.isoformat() if hasattr(value, "isoformat") else str(value)
    if kind is np.ndarray and value.dtype.kind in "biufcU" and value.size <= _LONGEST // 25:
        text = repr(value.tolist())
        is_exact = np.array(_parsed(text), value.dtype).tobytes() == value.tobytes()
        return (f"array {value.dtype.str}", text) if is_exact else None
    if kind in (np.datetime64, np.timedelta64):
        is_coarse = np.datetime_data(value.dtype)[0] in "YM" or kind is np.timedelta64
        text = str(value) if is_coarse else str(np.datetime_as_string(value, "auto"))
        return f"{kind.__name__} {value.dtype.name.partition('[')[2][:-1]}", text
    if kind is datetime.timedelta:
        return "timedelta", f"{value.days} days {value - datetime.timedelta(value.days)}"
    if pandas and kind is pandas.Timestamp:
        text = value.isoformat().removesuffix("T00:00:00")
        return f"Timestamp {value.unit} {getattr(value.tz, 'key', '')}".strip(), text
    return (f"Timedelta {value.unit}", str(value)) if pandas and kind is pandas.Timedelta else None


def _is_small_and_builtin(value: Any) -> bool:
    """Sets don't count, for the order in which one is written changes from process to process."""
    waiting, room = [value], _LONGEST
    while waiting:
        item = waiting.pop()
        kind = type(item)
        if kind in (list, tuple, dict, str, bytes):
            if (room := room - len(item)) < 0:
                return False
            waiting += item.items() if kind is dict else item if kind in (list, tuple) else ()
        elif item is not None and kind not in (bool, int, float, complex):
            return False
    return True


class _Infinities(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(float(node.id)) if node.id in ("inf", "nan") else node


def _parsed(text: str) -> Any:
    """Text that is no Python literal stands for itself."""
    if text in _NAMED:
        return _NAMED[text]
    if _NUMBER.fullmatch(text) and len(text) <= 301:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    if _STARTS_A_LITERAL.match(text):
        failures = SyntaxError, ValueError, TypeError, RecursionError, MemoryError
        with contextlib.suppress(*failures), warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(_Infinities().visit(ast.parse(text, mode="eval")))
    return text
