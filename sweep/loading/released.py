"""Digests as the first release made them, to recognise its stores. These must never change.

They miss some changes and are upset by some harmless ones, so a store that still has them is given
today's at its next run.
"""

import ast
from collections.abc import Callable, Iterator
from typing import Any

from sweep.contract import Declaration
from sweep.loading import fingerprint, live
from sweep.loading.fingerprint import digest
from sweep.loading.locality import is_users
from sweep.loading.sources import Snapshot
from sweep.loading.statements import without_script_part


def is_released(stored: str) -> bool:
    """Today's digests of code and of values are longer."""
    return len(stored) == len(digest())


def of_source(text: bytes) -> str:
    try:
        return digest(fingerprint.syntax(without_script_part(ast.parse(text))))
    except (SyntaxError, ValueError, RecursionError):
        return digest(text)


def of_modules(modules: dict[str, str], snapshot: Snapshot) -> dict[str, str]:
    return {
        fingerprint.key(name, path): (of_source if path.endswith(".py") else digest)(
            snapshot.read(path)
        )
        for name, path in modules.items()
    }


def of_value(value: object) -> str:
    return _Walk().digest(value)


def of_callable(function: Callable[..., Any], snapshot: Snapshot) -> dict[str, str]:
    walk = _Walk()
    digests = walk.parts_of(function, getattr(function, "__sweep__", None))
    return digests | of_modules(snapshot.with_imports(snapshot.locate(walk.imported)), snapshot)


class _Walk(live.Walk):
    hash = staticmethod(digest)

    def declaration(self, declared: Declaration) -> object:
        shapes = {k: (v.dims, str(v.dtype), v.fill) for k, v in declared.outputs.items()}
        return declared.batch, declared.version, sorted(declared.requires), shapes

    def other(self, value: Any) -> object:
        for inner in ("py_func", "__wrapped__"):
            if not is_users(type(value)) and callable(getattr(value, inner, None)):
                return self.digest(getattr(value, inner))
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return live.library_of(value), reduced
        return [self.digest(list(part) if isinstance(part, Iterator) else part) for part in reduced]
