"""Digests that change when code or data does, and not when comments or layout do."""

import ast
import contextlib
import dis
import hashlib
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from sweep.contract import Declaration
from sweep.loading.sources import Snapshot, is_local, locate, without_script_part

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CLASS_BOOKKEEPING = ("__", "_abc_")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def of_modules(modules: dict[str, str], snapshot: Snapshot) -> dict[str, str]:
    """A digest for each module, under its file's name, the same on every Python version."""
    digests = {}
    for name, path in sorted(modules.items()):
        content: object = snapshot.read(path)
        if path.endswith(".py"):
            with contextlib.suppress(SyntaxError, ValueError, RecursionError):
                content = _syntax(without_script_part(ast.parse(snapshot.read(path))))
        suffix = "/__init__.py" if path.endswith("__init__.py") else "." + path.rpartition(".")[2]
        digests[name.replace(".", "/") + suffix] = digest(content)
    return digests


def _syntax(node: object) -> object:
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.AST):
        # Newer Pythons add fields, which are empty in older code.
        fields = sorted((k, _syntax(v)) for k, v in ast.iter_fields(node) if v not in (None, []))
        return type(node).__name__, fields
    return node


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def of_value(value: object) -> str:
    return _Walk().digest(value)


def of_callable(function: Callable[..., Any], snapshot: Snapshot) -> dict[str, str]:
    """Digests of a live function and of each thing that it uses, as they are in memory now.

    The rest of its script or notebook is left out, for the call to `sweep.run` is there.
    """
    walk = _Walk()
    digests = {}
    if isinstance(function, FunctionType) and _is_users(function):
        walk.seen[id(function)] = function, "itself"
        digests = {f"`{name}`": walk.digest(value) for name, value in walk.used_by(function)}
        own = walk.own_code(function)
    else:
        own = [walk.digest(function), walk.digest(getattr(function, "__code__", None))]
    digests["the function"] = digest(own, walk.digest(getattr(function, "__sweep__", None)))
    return digests | of_modules(snapshot.with_imports(locate(walk.imported)), snapshot)


def _is_users(thing: object) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    if isinstance(thing, FunctionType):
        name = thing.__globals__.get("__name__")  # `functools.wraps` overwrites `__module__`.
    module = sys.modules.get(name or "")
    if name == "__main__" or module is None:
        return True
    paths = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
    return any(isinstance(path, str) and is_local(path) for path in paths)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


class _Walk:
    """Follows references from a value. Installed code counts by its name alone."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[object, str]] = {}
        self.imported: list[str] = []

    def digest(self, value: object) -> str:
        if type(value) in _ATOMS:
            return digest(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, "cycle"  # Holding the value keeps its id unique.
            try:
                content = self._content(value)
            except Exception:  # Open files, locks, C handles: only their type can count.
                content = None
            self.seen[id(value)] = value, digest(type(value).__name__, content)
        return self.seen[id(value)][1]

    def own_code(self, function: FunctionType) -> list[str]:
        parts = (function.__code__, function.__defaults__, function.__kwdefaults__)
        return [self.digest(part) for part in parts]

    def used_by(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        """Its closure and globals, and the attributes that it may read from local modules."""
        code = function.__code__
        used: dict[str, object] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # Not assigned yet.
                used[name] = cell.cell_contents
        attributes = set()
        for step in _instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
            elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                attributes.add(step.argval)
        for step in _instructions(code):
            if step.opname == "IMPORT_NAME":
                for package in ("", f"{function.__globals__.get('__package__')}."):
                    module = (package + step.argval).rstrip(".")
                    self.imported += [module, *(f"{module}.{name}" for name in attributes)]
        queue = sorted(used.items())
        opened = set()
        for name, value in queue:
            yield name, value
            if isinstance(value, ModuleType) and _is_users(value) and value not in opened:
                opened.add(value)
                members = sorted(attributes & vars(value).keys())
                queue += [(f"{name}.{member}", vars(value)[member]) for member in members]

    def _content(self, value: Any) -> object:
        if isinstance(value, Declaration):
            shapes = {k: (v.dims, str(v.dtype), v.fill) for k, v in value.outputs.items()}
            return value.batch, value.version, sorted(value.requires), shapes
        if isinstance(value, CodeType):
            steps = [(s.opname, self.digest(s.argval)) for s in dis.get_instructions(value)]
            arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            return steps, arguments, value.co_exceptiontable
        if isinstance(value, ModuleType):
            if _is_users(value) and not vars(value).get("__file__", ".py").endswith(".py"):
                self.imported.append(value.__name__)  # Compiled: its file stands for it.
            return value.__name__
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
            return value.dtype.descr, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, property):
            return self.digest(value.fget)
        for inner in ("py_func", "__wrapped__"):  # numba, functools.cache, staticmethod
            if callable(getattr(value, inner, None)):
                return self.digest(getattr(value, inner))
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        return [self.digest(list(part) if isinstance(part, Iterator) else part) for part in reduced]

    def _function(self, function: FunctionType) -> object:
        if _is_users(function):
            used = [(name, self.digest(value)) for name, value in self.used_by(function)]
            return self.own_code(function), used
        # A library's decorator holds the user's function in its closure.
        held = [self.digest(cell.cell_contents) for cell in function.__closure__ or ()]
        return function.__qualname__, held

    def _class(self, kind: type) -> object:
        if not _is_users(kind):
            return kind.__qualname__
        members = [
            (name, self.digest(member))
            for name, member in sorted(vars(kind).items())
            if not name.startswith(_CLASS_BOOKKEEPING) or isinstance(member, FunctionType)
        ]
        return kind.__qualname__, members, self.digest(kind.__bases__)
