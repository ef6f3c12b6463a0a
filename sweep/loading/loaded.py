"""A solver that this process has imported, and what other processes are told of it."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from sweep.contract import declaration_of
from sweep.loading import fingerprint, live, needs, released, spares
from sweep.loading.description import Description, describe, name_of
from sweep.loading.locality import file_of, is_local, local_modules
from sweep.loading.origin import Home, Origin, Sources
from sweep.loading.sources import NAMESPACE, Snapshot

_VERSION = "its version"


@dataclass(frozen=True)
class Loaded:
    function: Callable[..., Any]
    origin: Origin
    module: ModuleType | None
    snapshot: Snapshot
    home: Home | None = None

    @property
    def folder(self) -> Path | None:
        """Of the solver's file, if that is the user's own."""
        code = getattr(inspect.unwrap(self.function), "__code__", None)
        file = (self.module.__file__ if self.module else code and code.co_filename) or ""
        return Path(file).parent if is_local(file) else None

    def files_accounted_for(self) -> set[str]:
        """The local files that the fingerprint stands for. Ask before any point is solved."""
        pinned = self.origin.sources.modules
        return set((pinned or self.snapshot.with_imports(self._modules())).values())

    def _modules(self) -> dict[str, str]:
        modules = local_modules()
        if self.module is not None and self.module.__file__:
            modules[self.module.__name__] = self.module.__file__
        return modules

    def describe(self) -> Description:
        installed = self.module is not None and ":" not in self.origin.reference
        name = self.origin.reference if installed else name_of(self.function)
        version = declaration_of(self.function).version
        before: dict[str, str] = {}
        if self.module is None:
            digests = live.of_callable(self.function, self.snapshot).digests
        elif installed and version is not None:
            digests = {_VERSION: f"{name} {version}"}
        else:
            package = self.module.__name__.partition(".")[0]
            modules = self.snapshot.with_imports(self._modules(), package)
            names = {"the function's name": (entry := self.origin.reference.rpartition(":")[2])}
            if version is not None:  # For a stated model, it is that of the method.
                names[_VERSION] = str(version)
            solver = self.module.__name__ if self.home else "", entry
            digests = fingerprint.of_modules(modules, self.snapshot, solver) | names
            before = released.of_modules(modules, self.snapshot) | names
        return replace(describe(self.function, name, digests), released_fingerprint=before)

    def sources(self, solver: Description) -> Sources:
        """Ask after `describe`, which reads them."""
        snapshot = self.snapshot
        modules = {
            name: path
            for name, path in (snapshot.seen | self._modules()).items()
            if (is_local(path) or path == snapshot.home) and file_of(name) in (None, path)
        }
        for path in modules.values():
            snapshot.read(path)
        for name in list(modules):
            for parent in itertools.accumulate(name.split(".")[:-1], "{}.{}".format):
                if file_of(parent) is None:
                    modules.setdefault(parent, NAMESPACE)
        texts = {path: text for path, text in snapshot.texts.items() if snapshot.holds(path)}
        spare = spares.gathered(texts, self.origin.caller.files)
        return Sources(texts, modules, spare, self.home, self.installed_code(solver.fingerprint))

    def installed_code(self, digests: Mapping[str, str]) -> dict[str, str]:
        """Of the solver's own code, the part that each host must have for itself."""
        if self.module is None:
            name = getattr(self.function, "__module__", None) or ""
            path = file_of(name) or ""
            is_installed = name != "__main__" and path.endswith(".py") and not is_local(path)
            return fingerprint.of_modules({name: path}, self.snapshot) if is_installed else {}
        keys = {
            fingerprint.key(name, path)
            for name, path in self.snapshot.seen.items()
            if path.endswith(".py") and not self.snapshot.holds(path)
        }
        return {key: each for key, each in digests.items() if key in keys or key == _VERSION}

    def lacking(self) -> list[str]:
        """Packages that it will import when called, and that are not to be found here."""
        prepare = declaration_of(self.function).prepare
        names = {name_of(each) for each in (self.function, prepare) if each is not None}
        if self.module is not None:
            return needs.lacking(self.snapshot, names, ())
        found = live.of_callable(self.function, self.snapshot)
        return needs.lacking(self.snapshot, names | found.attributes, found.needs)
