"""Precision that a script has set for its whole process, which its functions' results depend on."""

import decimal
import importlib
import sys
from typing import Any

_MPMATH_BITS = 53


def current() -> dict[str, Any]:
    """Only what differs from a fresh process."""
    settings: dict[str, Any] = {}
    context, fresh = decimal.getcontext(), decimal.Context()
    if (context.prec, context.rounding) != (fresh.prec, fresh.rounding):
        settings["decimal"] = context.prec, context.rounding
    if (mpmath := sys.modules.get("mpmath")) and mpmath.mp.prec != _MPMATH_BITS:
        settings["mpmath"] = mpmath.mp.prec
    return settings


def adopt(settings: dict[str, Any]) -> None:
    if "decimal" in settings:
        context = decimal.getcontext()
        context.prec, context.rounding = settings["decimal"]
    if "mpmath" in settings:
        importlib.import_module("mpmath").mp.prec = settings["mpmath"]
