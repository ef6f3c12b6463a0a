"""Importing the user's own modules from one fixed snapshot, wherever their files are or are not."""

import ast
import contextlib
import hashlib
import itertools
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import decode_source, spec_from_file_location
from pathlib import Path, PurePath
from types import CodeType

from sweep.loading import copies, kernels
from sweep.loading.locality import is_local
from sweep.loading.statements import imported_by, parsed

NAMESPACE = ""  # In place of the file of a package that has none.
_ENDINGS = [f"{stem}{end}" for stem in ("/__init__", "") for end in (*EXTENSION_SUFFIXES, ".py")]


class Snapshot:
    """An import finder that serves each local file as it was when first read.

    So a process started after an edit, or on another host, runs the same code as the others,
    under the same paths. It also bypasses cached bytecode, which misses an edit that keeps the
    file's size within one second.
    """

    def __init__(
        self,
        texts: Mapping[str, bytes],
        modules: Mapping[str, str] | None = None,
        spares: Mapping[str, bytes] | None = None,
    ) -> None:
        """As in `Sources`."""
        self.texts, self._modules, self._spares = dict(texts), modules or {}, spares or {}
        self.seen: dict[str, str] = {}  # The file of each module that `with_imports` came across.
        self.served: dict[int, CodeType] = {}
        self.settled: set[str] = set()  # Entries of `sys.path` that `modules` was found under.
        self.home = ""  # The solver's own file, which is served even if it is not local.
        self.package = ""  # The top-level name that the solver is imported under.
        self._began = time.time()
        paths = [PurePath(path) for path in (*texts, *self._spares)]
        self._folders = {str(folder) for path in paths for folder in path.parents}
        self._stems = {part.partition(".")[0] for path in paths for part in path.parts}

    def install(self) -> None:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        from_disk, source_on_disk = SourceFileLoader.get_code, SourceFileLoader.get_source

        def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            """Also for code that makes its own loader, from a path."""
            if not self.holds(loader.path):
                return from_disk(loader, name)
            code = loader.source_to_code(self.read(loader.path), loader.path)
            return self.served.setdefault(id(code), code)

        def get_source(loader: SourceFileLoader, name: str) -> str | None:
            held = self.holds(loader.path)
            return decode_source(self.read(loader.path)) if held else source_on_disk(loader, name)

        SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
        SourceFileLoader.get_source = get_source  # type: ignore[method-assign, assignment]
        if kernels.NUMBAS_CACHING in sys.modules:
            kernels.adopt(self._code_of)

    def holds(self, path: str) -> bool:
        key = os.path.normpath(path)
        return (key in self.texts or key in self._spares) and (is_local(key) or key == self.home)

    def read(self, path: str) -> bytes:
        key = os.path.normpath(path)
        if key not in self.texts:
            is_spare = key in self._spares and not self._is_newly_written(path)
            self.texts[key] = self._spares[key] if is_spare else Path(path).read_bytes()
        return self.texts[key]

    def _is_newly_written(self, path: str) -> bool:
        """As by a solver that generates code."""
        with contextlib.suppress(OSError):
            return os.stat(path).st_mtime > self._began
        return False

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        spec = (self._search if self._may_hold(name) else PathFinder.find_spec)(name, path)
        if spec is None or spec.origin is None:
            return spec
        if name == kernels.NUMBAS_CACHING:
            kernels.adopt_once_loaded(spec, self._code_of)
        elif type(spec.loader) is SourceFileLoader and is_local(spec.origin):
            self.read(spec.origin)
        elif self.holds(spec.origin) and not copies.is_on_disk(spec.origin, self.read(spec.origin)):
            return copies.of_extension(spec, self.read(spec.origin))
        return spec

    def _may_hold(self, name: str) -> bool:
        return name in self._modules or name.rpartition(".")[2] in self._stems

    def _search(self, name: str, path: Sequence[str] | None) -> ModuleSpec | None:
        """As `PathFinder` would, if the snapshot's files were on disk and no rivals were."""
        tail, pinned = name.rpartition(".")[2], self._modules.get(name)
        portions = []
        for entry in sys.path if path is None else path:
            if not isinstance(entry, str) or copies.is_a_copy(entry):
                continue
            stem = os.path.join(os.path.abspath(entry), tail)
            is_settled = pinned is not None and (path is not None or entry in self.settled)
            for file in (stem + ending for ending in _ENDINGS):
                if self.holds(file) and (not is_settled or file == os.path.normpath(pinned or "")):
                    return spec_from_file_location(name, file)
            spec = PathFinder.find_spec(tail, [entry])
            if spec is None or spec.origin is None:
                portions += [stem] if spec or stem in self._folders else []
            elif pinned is None or (not is_settled and is_local(spec.origin)):
                return PathFinder.find_spec(name, [entry])
        if pinned:
            return spec_from_file_location(name, pinned) or copies.of_foreign_extension(pinned)
        if not portions and pinned is None:
            return None
        with contextlib.suppress(KeyError):  # Its parent is not imported.
            spec = PathFinder.find_spec(name, path)
            if spec and list(spec.submodule_search_locations or ()) == portions:
                return spec
        namespace = ModuleSpec(name, None, is_package=True)
        namespace.submodule_search_locations = portions
        return namespace

    def locate(self, dotted_names: Iterable[str], package: str = "") -> dict[str, str]:
        """The local files that importing these names would run. Imports nothing."""
        found = {}
        for dotted in set(dotted_names):
            for name, path in self._files_towards(dotted):
                if dotted.partition(".")[0] != package and not is_local(path):
                    break
                found[name] = path
        return found

    def _files_towards(self, dotted: str) -> Iterator[tuple[str, str]]:
        search: list[str] | None = None
        for name in itertools.accumulate(dotted.split("."), "{}.{}".format):
            try:
                held, tail = self._may_hold(name), name.rpartition(".")[2]
                spec = self._search(name, search) if held else PathFinder.find_spec(tail, search)
            except ImportError:
                return
            if spec and spec.origin:
                yield name, spec.origin
            if spec is None or spec.submodule_search_locations is None:
                return
            search = list(spec.submodule_search_locations)

    def with_imports(self, modules: dict[str, str], package: str = "") -> dict[str, str]:
        """`modules`, and all the local ones that they import, also inside functions.

        The modules of the top-level `package` count even if it is installed.
        """
        found = dict(modules)
        unread = list(modules)
        while unread:
            name = unread.pop()
            text = self.read(found[name]) if found[name].endswith(".py") else b""
            nodes = ast.walk(parsed(text))
            names = (each for node in nodes for each in imported_by(node, name, found[name]))
            for other, path in self.locate(names, package).items():
                if other not in found:
                    found[other] = path
                    unread.append(other)
        self.seen = found | self.seen
        return found

    def _code_of(self, module: str, path: str) -> str | None:
        """A digest of all that a kernel in this file could call; None if the file is not ours."""
        if not self.holds(path):
            return None
        files = sorted(self.with_imports({module: path}).values())
        return hashlib.sha256(b"\0".join([module.encode(), *map(self.read, files)])).hexdigest()
