"""Telling the user's own modules from installed ones."""

import functools
import os
import sys
import sysconfig
from collections.abc import Collection
from pathlib import Path
from types import FunctionType, ModuleType

_ENGINE = Path(__file__).resolve().parents[1]
_INSTALLED = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (sysconfig.get_path("stdlib"), _ENGINE, _ENGINE.with_name("solvers"))
)


@functools.lru_cache(4096)
def is_local(path: str) -> bool:
    """Whether a module's file is the user's own, and not part of something installed."""
    if "site-packages" in path or "dist-packages" in path or not os.path.isabs(path):
        return False
    return not os.path.realpath(path).startswith(_INSTALLED)


def is_local_folder(entry: str) -> bool:
    """The same for an entry of `sys.path`."""
    zipped_library = "python{}{}.zip".format(*sys.version_info)
    return is_local(os.path.join(entry, "module.py")) and not entry.endswith(zipped_library)


def is_users_file(name: str) -> bool:
    """The same for the file of a piece of code, which may be a script or a notebook's cell."""
    if name.startswith("<"):
        return not name.startswith(("<frozen", "<decorator", "<attrs"))
    return is_local(name) or not os.path.isabs(name)


def is_users(thing: object) -> bool:
    """The same for a module, a class or a function."""
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    if isinstance(thing, FunctionType):
        name = thing.__globals__.get("__name__")  # `functools.wraps` overwrites `__module__`.
    module = sys.modules.get(name or "")
    if name == "__main__" or module is None:
        return True
    paths = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
    return any(isinstance(path, str) and is_local(path) for path in paths)


def local_modules(among: Collection[str] | None = None) -> dict[str, str]:
    """The file of each local module that this process has imported."""
    files = {name: file_of(name) for name in list(sys.modules if among is None else among)}
    return {
        name: path
        for name, path in files.items()
        if path and is_local(path) and name not in ("__main__", "__mp_main__")
    }


def file_of(module: str) -> str | None:
    path = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    return path if isinstance(path, str) else None
