"""Importing a solver, and reporting on it to the driver.

Loading changes `sys.path`, `sys.modules` and the working directory, so it is done in a process that
serves no other solver. Only `import_solver` is for the user's own.
"""

import contextlib
import importlib
import importlib.util
import itertools
import os
import pickle
import re
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from sweep.contract import declaration_of
from sweep.errors import Misstated, SpecError
from sweep.loading import released
from sweep.loading.description import Description, callable_name, describe_solver
from sweep.loading.fingerprint import digest_modules, module_key
from sweep.loading.imports import find_missing_packages
from sweep.loading.live_objects import fingerprint_callable
from sweep.loading.origin import (
    Origin,
    SolverFile,
    Sources,
    function_file,
    is_local,
    local_modules,
    module_file,
    set_precision,
)
from sweep.loading.snapshot import NAMESPACE, Snapshot, read_extra_texts
from sweep.names import Names

_VERSION_KEY = "its version"  # In a fingerprint.
_is_importing = False


def load_solver(origin: Origin, snapshot: Snapshot) -> "LoadedSolver":
    """Install `snapshot`, and import or unpickle the solver. Any failure is a `SpecError`."""
    global _is_importing
    snapshot.install()
    with contextlib.suppress(OSError):  # So that relative paths to data mean the same everywhere.
        os.chdir(origin.caller.working_folder)
    sys.path[:] = dict.fromkeys([*origin.caller.usable_search_path(), *sys.path])
    snapshot.pinned_folders.update(sys.path)
    _is_importing = True
    try:
        if origin.pickled is not None:
            function, modules = pickle.loads(origin.pickled)
            sys.modules.update(modules)
            set_precision(origin.precision)
            _publish_script_globals(function)
            return LoadedSolver(function, origin, None, snapshot)
        return _import_reference(origin, snapshot)
    except SpecError:
        raise
    except BaseException as error:
        raise SpecError(_format_import_error(origin, error)) from None
    finally:
        _is_importing = False


def import_solver(reference: str, folder: Path) -> Callable[..., Any]:
    """Import a solver into the user's own process, as `import` would. May raise `SpecError`."""
    origin, file = Origin(reference, folder), reference.rpartition(":")[0]
    if file.endswith(".py"):  # Cached bytecode misses a quick edit that keeps the file's size.
        with contextlib.suppress(OSError):
            os.remove(importlib.util.cache_from_source(str(folder / Path(file).expanduser())))
    try:
        return _import_reference(origin, Snapshot({})).function
    except SpecError:
        raise
    except Exception as error:
        raise SpecError(_format_import_error(origin, error)) from error
    finally:
        sys.path[:] = dict.fromkeys(sys.path)


def installed_solvers() -> dict[str, EntryPoint]:
    """The entry points of the group `sweep.solvers`, in order of name."""
    return {entry.name: entry for entry in sorted(entry_points(group="sweep.solvers"))}


def check_not_importing() -> None:
    """Raise `SpecError` inside a solver's import, where starting a sweep would recurse forever."""
    if _is_importing:
        raise SpecError(
            "the solver's file calls sweep.run when it is imported. Put that call under "
            '`if __name__ == "__main__":`, or pass the function itself to sweep.run.'
        )


@dataclass(frozen=True)
class LoadedSolver:
    """A solver that this process has imported."""

    function: Callable[..., Any]
    origin: Origin
    module: ModuleType | None  # None for a live function, which was unpickled.
    snapshot: Snapshot
    file: SolverFile | None = None

    @property
    def folder(self) -> Path | None:
        """The folder of the solver's file, if that is local."""
        file = (self.module.__file__ or "") if self.module else function_file(self.function)
        return Path(file).parent if is_local(file) else None

    def fingerprinted_files(self) -> set[str]:
        """The local files that the fingerprint covers. Call it before any point is solved."""
        pinned = self.origin.sources.modules
        return set((pinned or self.snapshot.with_imports(self._imported_modules())).values())

    def describe(self) -> Description:
        """Describe and fingerprint the solver. Raises `SpecError` as `describe_solver` does."""
        snapshot, reference = self.snapshot, self.origin.reference
        is_entry_point = self.module is not None and ":" not in reference
        name = reference if is_entry_point else callable_name(self.function)
        version = declaration_of(self.function).version
        old_digests: dict[str, str] = {}
        if self.module is None:
            digests = fingerprint_callable(self.function, snapshot).digests
        elif is_entry_point and version is not None:
            digests = {_VERSION_KEY: f"{name} {version}"}
        else:
            package = self.module.__name__.partition(".")[0]
            modules = snapshot.with_imports(self._imported_modules(), package)
            labels = {"the function's name": (attribute := reference.rpartition(":")[2])}
            if version is not None:  # For a stated model, it is that of the method.
                labels[_VERSION_KEY] = str(version)
            solver = self.module.__name__ if self.file else "", attribute
            digests = digest_modules(modules, snapshot.read, solver) | labels
            old_digests = released.digest_modules(modules, snapshot.read) | labels
        description = describe_solver(self.function, name, digests)
        return replace(description, released_fingerprint=old_digests)

    def sources(self, solver: Description) -> Sources:
        """The code to send to other processes. `solver` is from `describe`, which has read it."""
        snapshot = self.snapshot
        modules = {
            name: path
            for name, path in (snapshot.seen | self._imported_modules()).items()
            if (is_local(path) or path == snapshot.solver_path)
            and module_file(name) in (None, path)
        }
        for name, path in list(modules.items()):
            snapshot.read(path)
            for parent in itertools.accumulate(name.split(".")[:-1], "{}.{}".format):
                if module_file(parent) is None:
                    modules.setdefault(parent, NAMESPACE)
        texts = {path: text for path, text in snapshot.texts.items() if snapshot.holds(path)}
        extra = read_extra_texts(texts, self.origin.caller.files)
        return Sources(texts, modules, extra, self.file, self.installed_digests(solver.fingerprint))

    def installed_digests(self, fingerprint: Mapping[str, str]) -> dict[str, str]:
        """Digests of the part of the solver's code that each host must have for itself."""
        if self.module is None:
            name = getattr(self.function, "__module__", None) or ""
            path = module_file(name) or ""
            is_installed = name != "__main__" and path.endswith(".py") and not is_local(path)
            return digest_modules({name: path}, self.snapshot.read) if is_installed else {}
        seen = self.snapshot.seen.items()
        unsent = [(k, v) for k, v in seen if v.endswith(".py") and not self.snapshot.holds(v)]
        keys = {_VERSION_KEY, *(module_key(name, path) for name, path in unsent)}
        return {key: digest for key, digest in fingerprint.items() if key in keys}

    def missing_packages(self) -> list[str]:
        """The packages that the solver will import when it is called, and that this host lacks."""
        prepare = declaration_of(self.function).prepare
        names = {callable_name(each) for each in (self.function, prepare) if each is not None}
        if self.module is not None:
            return find_missing_packages(self.snapshot, names, ())
        used = fingerprint_callable(self.function, self.snapshot).hasher
        return find_missing_packages(self.snapshot, names | used.attributes, used.required_imports)

    def _imported_modules(self) -> dict[str, str]:
        modules = local_modules()
        if self.module is not None and self.module.__file__:
            modules[self.module.__name__] = self.module.__file__
        return modules


def _import_reference(origin: Origin, snapshot: Snapshot) -> LoadedSolver:
    place, _, attribute = origin.reference.rpartition(":")
    file = None
    if place.endswith(".py"):
        file = origin.sources.solver_file or _resolve_file(origin.folder / Path(place).expanduser())
        sys.path[:0] = file.folders
        snapshot.pinned_folders.update(file.folders)
        snapshot.solver_path = file.path
        snapshot.read(file.path)
        place = file.module
    elif not place:
        entry = _find_entry_point(origin.reference)
        place, attribute = entry.module, entry.attr
    elif all(part.isidentifier() for part in place.split(".")):
        sys.path.insert(0, str(origin.folder))
        snapshot.pinned_folders.add(str(origin.folder))
    else:
        raise SpecError(f'solver = "{origin.reference}" must start with a .py file or a module.')
    snapshot.package = "" if file else place.partition(".")[0]
    if file and "." not in place:
        module = _execute(importlib.util.spec_from_file_location(place, file.path))
    else:
        module = _import_unshadowed(place, origin)
    return LoadedSolver(_find_function(module, attribute, origin), origin, module, snapshot, file)


def _find_entry_point(name: str) -> EntryPoint:
    installed = installed_solvers()
    if name in installed:
        return installed[name]
    if name.endswith(".py"):
        raise SpecError(f'solver = "{name}" names no function. Write "{name}:FUNCTION".')
    raise SpecError(
        f'solver = "{name}" is not installed. {Names.from_list(installed).hint(name)} '
        'A function of your own is written "model.py:function".'
    )


def _import_unshadowed(name: str, origin: Origin) -> ModuleType:
    """Import "a.b", skipping any earlier `a` on the path that has no `b`."""
    top, *inner = name.split(".")
    if inner and top not in sys.modules and top not in origin.sources.modules:
        for entry in sys.path:
            spec = PathFinder.find_spec(top, [entry])
            folders = list(spec.submodule_search_locations or ()) if spec else []
            if folders and PathFinder.find_spec(inner[0], folders):
                saved, sys.path = sys.path, [entry]
                try:
                    spec = importlib.util.find_spec(top)
                finally:
                    sys.path = saved
                if spec is not None:
                    _execute(spec)
                break
    return importlib.import_module(name)


def _resolve_file(path: Path) -> SolverFile:
    path = path.resolve()
    if not path.is_file():
        siblings = Names.from_list(sorted(each.name for each in path.parent.glob("*.py")))
        hint = siblings.hint(path.name, otherwise="")
        raise SpecError(f"the solver's file {path} does not exist. {hint}".strip())
    parts, root = [path.stem], path.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        parts.insert(0, root.name)
        root = root.parent
    folders = tuple(dict.fromkeys([str(path.parent), str(root)]))
    if len(parts) > 1 and parts[0] not in sys.modules and b"from ." in path.read_bytes():
        return SolverFile(".".join(parts), str(path), folders)
    name = path.stem.replace(".", "_")
    # A model called `random.py` must not replace the real one.
    return SolverFile(f"{name}_solver" if name in sys.modules else name, str(path), folders)


def _execute(spec: ModuleSpec | None) -> ModuleType:
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if spec.loader is not None:
        spec.loader.exec_module(module)
    return module


def _find_function(module: ModuleType, attribute: str, origin: Origin) -> Callable[..., Any]:
    found: Any = module
    for part in attribute.split("."):
        found = getattr(found, part, None)
    if callable(found):
        return found
    functions = [
        name
        for name, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == module.__name__
    ]
    place = origin.reference.rpartition(":")[0] or module.__name__
    hint = Names.from_list(functions).hint(attribute)
    raise SpecError(f'{place} has no function "{attribute}". {hint}')


def _publish_script_globals(function: object) -> None:
    """Let a solver from a script hand that script's functions to `multiprocessing`."""
    if isinstance(function, FunctionType) and function.__module__ == "__main__":
        found = {function.__name__: function, **function.__globals__}
        vars(sys.modules["__main__"]).update((k, v) for k, v in found.items() if k[:2] != "__")


def _format_import_error(origin: Origin, error: BaseException) -> str:
    message = traceback.format_exception_only(error)[-1].strip()
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", str(Path(__file__).parent)))
        and "importlib" not in Path(frame.filename).parts
    ]
    if isinstance(error, Misstated):  # It is raised inside sweep, about a line of the user's.
        message, package = str(error), f"{Path(__file__).parents[1]}{os.sep}"
        frames += traceback.extract_tb(getattr(error.__cause__, "__traceback__", None))
        frames = [each for each in frames if not each.filename.startswith((package, "<"))]
    place = ""
    if isinstance(error, SyntaxError):
        place = f" at {error.filename}, line {error.lineno}"
    elif frames:
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}"
    folders = [origin.folder, *(Path(frame.filename).parent for frame in frames)]
    hint = misplaced_file_hint(error, folders)
    return f'importing the solver "{origin.reference}" failed{place}: {message}{hint}'


def misplaced_file_hint(error: BaseException, folders: Iterable[Path]) -> str:
    """A sentence to add to an error about a relative path that exists in one of `folders`."""
    if not isinstance(error, FileNotFoundError):
        return ""
    match = re.search(r"'(.+?)'|(.+) not found", str(error))
    name = error.filename or (match and (match[1] or match[2]))
    if not isinstance(name, str | os.PathLike) or os.path.isabs(name):
        return ""
    for path in (Path(folder, name).absolute() for folder in folders):
        if is_local(str(path)) and os.path.exists(path):
            return (
                f" A relative path starts from where sweep was started, but there is {path}: "
                "run from that folder, or build the path from `__file__`."
            )
    return ""
