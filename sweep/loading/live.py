"""Digests of functions and values as they are in memory, with all that they use."""

import contextlib
import ctypes
import dis
import functools
import gc
import hashlib
import inspect
import itertools
import os
import random
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from sweep.contract import Declaration, declaration_of
from sweep.loading import labelled
from sweep.loading.fingerprint import long_digest, of_modules
from sweep.loading.locality import is_local, is_users
from sweep.loading.pickling import shared_generator
from sweep.loading.sources import Snapshot

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR")
_LIMITS = ("above", "at_least", "below", "at_most", "whole")
_CLASS_BOOKKEEPING = ("__", "_abc_")


def of_value(value: object) -> str:
    return Walk().digest(value)


def importable_parts(value: object) -> list[Any]:
    """The user's functions and classes in it that another process would import for itself."""
    walk = Walk()
    walk.is_skimming = True
    walk.digest(value)
    parts = (part for part, _ in walk.seen.values() if isinstance(part, FunctionType | type))
    return [
        part
        for part in parts
        if part.__module__ != "__main__"
        and is_users(part)
        and getattr(sys.modules.get(part.__module__), part.__qualname__, None) is part
    ]


@dataclass(frozen=True)
class Live:
    digests: dict[str, str]
    imports_inside: list[str]  # Local modules that its functions import when called.
    holds_a_generator: bool
    needs: set[str]  # What its functions import when called, with no `try` around it.
    attributes: set[str]  # The names that they read from modules and other objects.


def of_callable(function: Callable[..., Any], snapshot: Snapshot) -> Live:
    """Digests of a live function and of each thing that it uses, as they are in memory now.

    The rest of its script or notebook is left out, for the call to `sweep.run` is there.
    """
    file = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", "")
    walk = Walk(os.path.dirname(file) if is_local(file) else "")
    digests = walk.parts_of(function, declaration_of(function))
    imported = snapshot.locate(walk.imported)
    digests |= of_modules(snapshot.with_imports(imported), snapshot)
    inside = sorted(name for name, path in imported.items() if path.endswith(".py"))
    return Live(digests, inside, walk.met_a_generator, walk.needs, walk.attributes)


def library_of(thing: object) -> str:
    """Without its private modules, among which a library moves things from version to version."""
    return re.split(r"\._|\.core\b", str(getattr(thing, "__module__", None) or ""))[0].lstrip("_")


def _settled(part: Any, kind: type) -> Any:
    """A part of a reduced object, less the cached properties that it happens to hold."""
    if type(part) is dict:
        cached = functools.cached_property
        return {
            k: v for k, v in part.items() if not isinstance(getattr(kind, str(k), None), cached)
        }
    return list(part) if isinstance(part, Iterator) else part


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


def _unguarded_imports(code: CodeType) -> Iterator[str]:
    bytecode: Any = dis.Bytecode(code)
    steps = [step for step in bytecode if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        is_absolute = step.opname == "IMPORT_NAME" and not level.argval
        if is_absolute and not any(
            e.start <= step.offset < e.end for e in bytecode.exception_entries
        ):
            yield step.argval


class Walk:
    """Follows references from a value. Installed code counts by its name alone.

    `released.py` builds on this class, so a change to it must leave those digests as they are.
    """

    hash = staticmethod(long_digest)
    is_skimming = False  # Only `seen` is wanted, so arrays need not be read.

    def __init__(self, folder: str = "") -> None:
        """Paths in `folder` count from there, so that a project can move."""
        self._folder = os.path.join(folder, "") if folder not in ("", "/") else None
        self.seen: dict[int, tuple[object, str]] = {}
        self.imported: list[str] = []
        self.needs: set[str] = set()
        self.attributes: set[str] = set()
        self.met_a_generator = False

    def digest(self, value: object) -> str:
        folder = self._folder
        if folder and isinstance(value, str | PurePath) and f"{value}/".startswith(folder):
            return self.hash(type(value).__name__, "in", str(value)[len(folder) :])
        if type(value) in _ATOMS:
            return "" if self.is_skimming else self.hash(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, "cycle"  # Holding the value keeps its id unique.
            try:
                content = self._content(value)
            except Exception:  # Open files, locks, C handles: only their type can count.
                content = None
            self.seen[id(value)] = value, self.hash(type(value).__name__, content)
        return self.seen[id(value)][1]

    def parts_of(self, function: Callable[..., Any], declared: object) -> dict[str, str]:
        """A digest for a solver, and one for each thing that it uses, under names for messages."""
        digests = {}
        if isinstance(function, FunctionType) and is_users(function):
            self.seen[id(function)] = function, "itself"
            digests = {f"`{name}`": self.digest(value) for name, value in self.used_by(function)}
            own = self.own_code(function)
        else:
            own = [self.digest(function), self.digest(getattr(function, "__code__", None))]
        return digests | {"the function": self.hash(own, self.digest(declared))}

    def own_code(self, function: FunctionType) -> list[str]:
        attributes = {k: v for k, v in vars(function).items() if not k.startswith("__")}
        parts = (function.__code__, function.__defaults__, function.__kwdefaults__, attributes)
        return [self.digest(part) for part in parts]

    def used_by(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        """Its closure and globals, and the attributes that it may read from local modules."""
        code = function.__code__
        used: dict[str, object] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # Not assigned yet.
                used[name] = cell.cell_contents
        attributes = set()
        steps = [step for step in _instructions(code) if step.opname != "EXTENDED_ARG"]
        for step in steps:
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                attributes.add(step.argval)
        for step in steps:
            if step.opname == "IMPORT_NAME":
                for package in ("", f"{function.__globals__.get('__package__')}."):
                    module = (package + step.argval).rstrip(".")
                    self.imported += [module, *(f"{module}.{name}" for name in attributes)]
        self.needs.update(_unguarded_imports(code))
        self.attributes |= attributes
        # A module that is passed around, and not just read by attribute, counts whole.
        passed = {
            step.argval
            for step, following in itertools.pairwise(steps)
            if step.opname in _LOADS and following.opname not in ("LOAD_ATTR", "LOAD_METHOD")
        }
        queue = sorted(used.items())
        opened = set()
        for name, value in queue:
            if not isinstance(value, ModuleType) or name.rpartition(".")[2] in passed:
                yield name, value
                continue
            yield name, self._module_name(value)
            if is_users(value) and value not in opened:
                opened.add(value)
                members = sorted(attributes & vars(value).keys())
                queue += [(f"{name}.{member}", vars(value)[member]) for member in members]
                if "__dict__" in attributes:
                    yield f"{name}.__dict__", value

    def _module_name(self, module: ModuleType) -> str:
        if is_users(module) and not (vars(module).get("__file__") or ".py").endswith(".py"):
            self.imported.append(module.__name__)  # Compiled: its file stands for it.
        return module.__name__

    def _content(self, value: Any) -> object:
        if isinstance(value, Declaration):
            return self.declaration(value)
        if isinstance(value, CodeType):
            steps = [(s.opname, self.digest(s.argval)) for s in dis.get_instructions(value)]
            arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return steps, arguments, value.co_exceptiontable
        if isinstance(value, ModuleType):
            members = sorted(vars(value).items()) if is_users(value) else []
            public = [(k, self.digest(v)) for k, v in members if not k.startswith("__")]
            return self._module_name(value), public
        if shared_generator(value):
            return None  # Its state is another at every start. SciPy's distributions hold it.
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self.met_a_generator = True
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if type(value) in (list, tuple):
            return [self.digest(item) for item in value]
        if type(value) is dict:
            return [(self.digest(key), self.digest(item)) for key, item in value.items()]
        if isinstance(value, set | frozenset):
            return sorted(self.digest(item) for item in value)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            content = b"" if self.is_skimming else value.ravel().view(np.uint8).data
            return value.dtype.descr, value.shape, hashlib.sha256(content).digest()
        if isinstance(value, property | functools.cached_property):
            return self.digest(value.fget if isinstance(value, property) else value.func)
        return self.other(value)

    def declaration(self, declared: Declaration) -> object:
        shapes = {k: (v.dims, str(v.dtype), v.fill) for k, v in declared.outputs.items()}
        limits = [
            (name, self.digest(each))
            for name, parameter in sorted(declared.parameters.items())
            if (each := [getattr(parameter, key, None) for key in _LIMITS]) != [None] * 4 + [False]
        ]
        return declared.batch, declared.version, sorted(declared.requires), shapes, limits

    def other(self, value: Any) -> object:
        """Of an object with no rule of its own: what would be sent to another process."""
        if self.is_skimming and type(value).__module__.startswith(("pandas", "xarray")):
            return None
        if (contents := labelled.contents(value)) is not None:
            return self.digest(contents)
        if isinstance(value, ctypes.CDLL):  # Its file is noticed when it is loaded.
            return os.path.basename(value._name or "")
        if isinstance(value, np.ufunc):  # One from `frompyfunc` holds its function.
            held = [each for each in gc.get_referents(value) if isinstance(each, FunctionType)]
            return value.__name__, value.types, self.digest(held)
        if isinstance(value, functools.partial):
            return self.digest((type(value), value.func, value.args, value.keywords))
        for inner in ("py_func", "__wrapped__"):  # numba, functools.cache, staticmethod
            if not is_users(type(value)) and callable(getattr(value, inner, None)):
                options = [getattr(value, key, None) for key in ("targetoptions", "otypes")]
                return self.digest([getattr(value, inner), options])
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return library_of(value), reduced
        return [self.digest(_settled(part, type(value))) for part in reduced]

    def _function(self, function: FunctionType) -> object:
        if is_users(function):
            used = [(name, self.digest(value)) for name, value in self.used_by(function)]
            return self.own_code(function), used
        if "registry" in vars(function):  # functools.singledispatch
            return [(k.__qualname__, self.digest(v)) for k, v in vars(function)["registry"].items()]
        # A library's decorator holds the user's function in its closure.
        held = [self.digest(cell.cell_contents) for cell in function.__closure__ or ()]
        return library_of(function), function.__qualname__, held

    def _class(self, kind: type) -> object:
        if not is_users(kind):
            return library_of(kind), kind.__qualname__
        members = [
            (name, self.digest(member))
            for name, member in sorted(vars(kind).items())
            if not name.startswith(_CLASS_BOOKKEEPING) or isinstance(member, FunctionType)
        ]
        return kind.__qualname__, members, self.digest(kind.__bases__)
