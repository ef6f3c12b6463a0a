"""Importing a solver. This changes `sys.path` and `sys.modules`, so it has a process to itself."""

import importlib
import importlib.util
import pickle
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from sweep.contract import declaration_of
from sweep.errors import SpecError
from sweep.loading import fingerprint, live, precision
from sweep.loading.description import Description, describe, name_of
from sweep.loading.origin import Origin
from sweep.loading.sources import Snapshot, local_modules
from sweep.names import Names

_importing = False


@dataclass(frozen=True)
class Loaded:
    function: Callable[..., Any]
    origin: Origin
    module: ModuleType | None
    snapshot: Snapshot

    def files_accounted_for(self) -> set[str]:
        """The local files that the fingerprint stands for. Ask before any point is solved."""
        return set(self.snapshot.with_imports(self._modules()).values())

    def _modules(self) -> dict[str, str]:
        modules = local_modules()
        if self.module is not None and self.module.__file__:
            modules[self.module.__name__] = self.module.__file__
        return modules

    def describe(self) -> Description:
        installed = self.module is not None and ":" not in self.origin.reference
        name = self.origin.reference if installed else name_of(self.function)
        version = declaration_of(self.function).version
        if self.module is None:
            digests = live.of_callable(self.function, self.snapshot).digests
        elif installed and version is not None:
            digests = {"its version": f"{name} {version}"}
        else:
            package = self.module.__name__.partition(".")[0]
            modules = self.snapshot.with_imports(self._modules(), package)
            digests = fingerprint.of_modules(modules, self.snapshot)
            digests["the function's name"] = self.origin.reference.rpartition(":")[2]
        return describe(self.function, name, digests)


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
    sys.path[:] = dict.fromkeys([*origin.search_path, *sys.path])
    _importing = True
    try:
        if origin.pickled is not None:
            function, modules = pickle.loads(origin.pickled)
            sys.modules.update(modules)
            precision.adopt(origin.precision)
            _publish_script_globals(function)
            return Loaded(function, origin, None, snapshot)
        module, attribute = _import(origin, snapshot)
        return Loaded(_function_in(module, attribute, origin), origin, module, snapshot)
    except SpecError:
        raise
    except BaseException as error:
        raise SpecError(_import_failure(origin, error)) from None
    finally:
        _importing = False


def _import(origin: Origin, snapshot: Snapshot) -> tuple[ModuleType, str]:
    place, _, attribute = origin.reference.rpartition(":")
    if not place:
        entry = _entry_point(origin.reference)
        return _import_unshadowed(entry.module), entry.attr
    if place.endswith(".py"):
        return _import_file(origin.folder / Path(place).expanduser(), snapshot), attribute
    if not all(part.isidentifier() for part in place.split(".")):
        raise SpecError(f'solver = "{origin.reference}" must start with a .py file or a module.')
    sys.path.insert(0, str(origin.folder))
    return _import_unshadowed(place), attribute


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


def _import_unshadowed(name: str) -> ModuleType:
    """Imports `name`, passing over a package or file of the same top name that lacks it."""
    top, *inner = name.split(".")
    if inner and top not in sys.modules:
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


def _import_file(path: Path, snapshot: Snapshot) -> ModuleType:
    path = path.resolve()
    if not path.is_file() and str(path) not in snapshot.texts:
        beside = Names.of(sorted(each.name for each in path.parent.glob("*.py")))
        hint = beside.hint(path.name, otherwise="")
        raise SpecError(f"the solver's file {path} does not exist. {hint}".strip())
    parts, root = [path.stem], path.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    sys.path[:0] = dict.fromkeys([str(path.parent), str(root)])
    if len(parts) > 1 and parts[0] not in sys.modules and b"from ." in snapshot.read(str(path)):
        return _import_unshadowed(".".join(parts))
    name = path.stem.replace(".", "_")
    if name in sys.modules:  # A model called `random.py` must not replace the real one.
        name += "_solver"
    spec = importlib.util.spec_from_file_location(
        name, path, loader=snapshot.loader(name, str(path))
    )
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
    return f'importing the solver "{origin.reference}" failed{place}: {said}'
