"""Hearing when a module is imported for the first time."""

import contextlib
import threading
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import ModuleType
from typing import Any


def around_each(context: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
    """From now on, an import in the main thread runs in `context`, with those that it leads to."""
    execute, is_inside = SourceFileLoader.exec_module, False

    def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
        nonlocal is_inside
        if is_inside or threading.current_thread() is not threading.main_thread():
            return execute(loader, module)
        is_inside = True
        try:
            with context():
                return execute(loader, module)
        finally:
            is_inside = False

    SourceFileLoader.exec_module = exec_module  # type: ignore[method-assign, assignment]


def after_each(listener: Callable[[ModuleType], None]) -> None:
    """From now on, `listener` gets each module as soon as it has run."""
    execute = SourceFileLoader.exec_module

    def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
        execute(loader, module)
        listener(module)

    SourceFileLoader.exec_module = exec_module  # type: ignore[method-assign, assignment]
