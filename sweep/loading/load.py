"""Importing a solver. This changes `sys.path` and `sys.modules`, so it has a process to itself."""

import contextlib
import importlib
import importlib.util
import os
import pickle
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from sweep.errors import SpecError
from sweep.loading import precision
from sweep.loading.loaded import Loaded
from sweep.loading.locality import is_local
from sweep.loading.origin import Home, Origin
from sweep.loading.sources import Snapshot
from sweep.names import Names

_importing = False


def installed_solvers() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in sorted(entry_points(group="sweep.solvers"))}


def refuse_while_importing() -> None:
    """A solver's file that starts a sweep when imported would do so without end."""
    if _importing:
        raise SpecError(
            "the solver's file calls sweep.run when it is imported. Put that call under "
            '`if __name__ == "__main__":`, or pass the function itself to sweep.run.'
        )


def load(origin: Origin, snapshot: Snapshot) -> Loaded:
    global _importing
    snapshot.install()
    with contextlib.suppress(OSError):  # So that relative paths to data mean the same everywhere.
        os.chdir(origin.caller.working_folder)
    sys.path[:] = dict.fromkeys([*origin.caller.path_for_this_process(), *sys.path])
    snapshot.settled.update(sys.path)
    _importing = True
    try:
        if origin.pickled is not None:
            function, modules = pickle.loads(origin.pickled)
            sys.modules.update(modules)
            precision.adopt(origin.precision)
            _publish_script_globals(function)
            return Loaded(function, origin, None, snapshot)
        module, attribute, home = _import(origin, snapshot)
        return Loaded(_function_in(module, attribute, origin), origin, module, snapshot, home)
    except SpecError:
        raise
    except BaseException as error:
        raise SpecError(_import_failure(origin, error)) from None
    finally:
        _importing = False


def _import(origin: Origin, snapshot: Snapshot) -> tuple[ModuleType, str, Home | None]:
    place, _, attribute = origin.reference.rpartition(":")
    if place.endswith(".py"):
        home = origin.sources.home or _home_of(origin.folder / Path(place).expanduser())
        return _import_file(home, origin, snapshot), attribute, home
    if not place:
        entry = _entry_point(origin.reference)
        snapshot.package = entry.module.partition(".")[0]
        return _import_unshadowed(entry.module, origin), entry.attr, None
    if not all(part.isidentifier() for part in place.split(".")):
        raise SpecError(f'solver = "{origin.reference}" must start with a .py file or a module.')
    sys.path.insert(0, str(origin.folder))
    snapshot.settled.add(str(origin.folder))
    snapshot.package = place.partition(".")[0]
    return _import_unshadowed(place, origin), attribute, None


def _entry_point(name: str) -> EntryPoint:
    installed = installed_solvers()
    if name in installed:
        return installed[name]
    if name.endswith(".py"):
        raise SpecError(f'solver = "{name}" names no function. Write "{name}:FUNCTION".')
    raise SpecError(
        f'solver = "{name}" is not installed. {Names.of(installed).hint(name)} '
        'A function of your own is written "model.py:function".'
    )


def _import_unshadowed(name: str, origin: Origin) -> ModuleType:
    """Imports `name`, passing over a package or file of the same top name that lacks it."""
    top, *inner = name.split(".")
    if inner and top not in sys.modules and top not in origin.sources.modules:
        for entry in sys.path:
            spec = PathFinder.find_spec(top, [entry])
            folders = list(spec.submodule_search_locations or ()) if spec else []
            if folders and PathFinder.find_spec(inner[0], folders):
                whole, sys.path = sys.path, [entry]
                try:
                    spec = importlib.util.find_spec(top)
                finally:
                    sys.path = whole
                if spec is not None:
                    _execute(spec)
                break
    return importlib.import_module(name)


def _home_of(path: Path) -> Home:
    path = path.resolve()
    if not path.is_file():
        beside = Names.of(sorted(each.name for each in path.parent.glob("*.py")))
        hint = beside.hint(path.name, otherwise="")
        raise SpecError(f"the solver's file {path} does not exist. {hint}".strip())
    parts, root = [path.stem], path.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    folders = tuple(dict.fromkeys([str(path.parent), str(root)]))
    if len(parts) > 1 and parts[0] not in sys.modules and b"from ." in path.read_bytes():
        return Home(".".join(parts), str(path), folders)
    name = path.stem.replace(".", "_")
    # A model called `random.py` must not replace the real one.
    return Home(f"{name}_solver" if name in sys.modules else name, str(path), folders)


def _import_file(home: Home, origin: Origin, snapshot: Snapshot) -> ModuleType:
    sys.path[:0] = home.folders
    snapshot.settled.update(home.folders)
    snapshot.home = home.path
    snapshot.read(home.path)
    if "." in home.module:
        return _import_unshadowed(home.module, origin)
    spec = importlib.util.spec_from_file_location(home.module, home.path)
    assert spec is not None
    return _execute(spec)


def _execute(spec: ModuleSpec) -> ModuleType:
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if spec.loader is not None:
        spec.loader.exec_module(module)
    return module


def _function_in(module: ModuleType, attribute: str, origin: Origin) -> Callable[..., Any]:
    found: Any = module
    for part in attribute.split("."):
        found = getattr(found, part, None)
    if callable(found):
        return found
    own = [
        name
        for name, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == module.__name__
    ]
    place = origin.reference.rpartition(":")[0] or module.__name__
    raise SpecError(f'{place} has no function "{attribute}". {Names.of(own).hint(attribute)}')


def _publish_script_globals(function: object) -> None:
    """Lets a solver from a script hand that script's functions to `multiprocessing`."""
    if isinstance(function, FunctionType) and function.__module__ == "__main__":
        found = {function.__name__: function, **function.__globals__}
        vars(sys.modules["__main__"]).update((k, v) for k, v in found.items() if k[:2] != "__")


def _import_failure(origin: Origin, error: BaseException) -> str:
    said = traceback.format_exception_only(error)[-1].strip()
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", str(Path(__file__).parent)))
        and "importlib" not in Path(frame.filename).parts
    ]
    place = ""
    if isinstance(error, SyntaxError):
        place = f" at {error.filename}, line {error.lineno}"
    elif frames:
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}"
    hint = misplaced_file_hint(
        error, [origin.folder, *(Path(each.filename).parent for each in frames)]
    )
    return f'importing the solver "{origin.reference}" failed{place}: {said}{hint}'


def misplaced_file_hint(error: BaseException, folders: Iterable[Path]) -> str:
    """A sentence, if a relative path was not found here but is in one of the project's folders."""
    if not isinstance(error, FileNotFoundError):
        return ""
    said = re.search(r"'(.+?)'|(.+) not found", str(error))
    name = error.filename or (said and (said[1] or said[2]))
    if not isinstance(name, str | os.PathLike) or os.path.isabs(name):
        return ""
    for path in (Path(folder, name).absolute() for folder in folders):
        if is_local(str(path)) and os.path.exists(path):
            return (
                f" A relative path starts from where sweep was started, but there is {path}: "
                "run from that folder, or build the path from `__file__`."
            )
    return ""
