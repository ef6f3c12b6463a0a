"""Sending live functions and values to a solver's process."""

import contextlib
import functools
import importlib
import io
import linecache
import marshal
import random
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from sweep.errors import SpecError
from sweep.loading.locality import local_modules

_CACHED = type(functools.cache(int))
_IS_REENTRANT = {type(threading.Lock()): False, type(threading.RLock()): True}


def pickled(value: object, what: str, by_value: bool | Collection[str]) -> bytes:
    """What is from the modules `by_value` (True: all local ones) is copied, and not imported."""
    file = io.BytesIO()
    try:
        with _local_modules_by_value(None if by_value is True else by_value or ()):
            _Pickler(file).dump(value)
    except Exception as error:
        raise SpecError(
            f"{what} can't be sent to a worker process ({error}). Make such things inside the "
            'solver, or put it in a file and name it as "model.py:function".'
        ) from None
    return file.getvalue()


def shared_generator(value: object) -> Callable[[], object] | None:
    """If `value` is the generator behind `random` or `numpy.random`: what finds a process's own."""
    if value is _pythons_generator():
        return _pythons_generator
    return (
        _numpys_generator
        if "numpy.random" in sys.modules and value is _numpys_generator()
        else None
    )


def _pythons_generator() -> object:
    return getattr(random.random, "__self__")  # noqa: B009


def _numpys_generator() -> object:
    import numpy.random

    return getattr(numpy.random.normal, "__self__")  # noqa: B009


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also takes what `functools` makes, which scripts and notebooks are full of."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is CodeType:  # cloudpickle would drop its file's name.
            return _code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        if type(value) in _IS_REENTRANT:
            return _new_lock, (_IS_REENTRANT[type(value)],)
        if finder := shared_generator(value):  # A copy would repeat its draws in every process.
            return finder, ()
        if type(value) is _CACHED and _goes_by_value(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is FunctionType and "registry" in vars(value) and "dispatch" in vars(value):
            registry = dict(vars(value)["registry"])
            return (_dispatching, (registry,)) if _goes_by_value(value) else NotImplemented
        if isinstance(value, ModuleType) and type(value) is not ModuleType:  # As mpmath is.
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)


def _goes_by_value(function: Any) -> bool:
    module = function.__module__
    if module == "__main__" or module in cloudpickle.list_registry_pickle_by_value():
        return True
    return getattr(sys.modules.get(module), function.__qualname__, None) is not function


def _code(marshalled: bytes, lines: list[str]) -> CodeType:
    """With its text for tracebacks, since a notebook's cell is in no file."""
    code: CodeType = marshal.loads(marshalled)
    if lines:
        linecache.cache[code.co_filename] = (sum(map(len, lines)), None, lines, code.co_filename)
    return code


def _new_lock(reentrant: bool) -> object:
    return threading.RLock() if reentrant else threading.Lock()


def _cached(function: Callable[..., Any], settings: dict[str, Any]) -> object:
    return functools.lru_cache(**settings)(function)


def _dispatching(registry: dict[type, Callable[..., Any]]) -> object:
    function = functools.singledispatch(registry[object])
    for kind, each in registry.items():
        function.register(kind, each)
    return function


@contextlib.contextmanager
def _local_modules_by_value(among: Collection[str] | None) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules: list[ModuleType] = [
        sys.modules[name]
        for name, path in local_modules(among).items()
        if path.endswith(".py") and name == sys.modules[name].__name__ and name not in registered
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
