"""The user's own modules: which they are, and importing them from one fixed snapshot."""

import ast
import contextlib
import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, ModuleType

_ENGINE = Path(__file__).resolve().parents[1]
_IMPORTERS = ("import_module", "__import__")
_INSTALLED = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (sysconfig.get_path("stdlib"), _ENGINE, _ENGINE.with_name("solvers"))
)


def is_local(path: str) -> bool:
    """Whether a module's file is the user's own, and not part of something installed."""
    if "site-packages" in path or "dist-packages" in path or not os.path.isabs(path):
        return False
    return not os.path.realpath(path).startswith(_INSTALLED)


def local_modules() -> dict[str, str]:
    """The file of each local module that this process has imported."""
    files = {
        name: getattr(module, "__dict__", {}).get("__file__")
        for name, module in list(sys.modules.items())
        if name not in ("__main__", "__mp_main__")
    }
    return {name: path for name, path in files.items() if isinstance(path, str) and is_local(path)}


class Snapshot:
    """An import finder that serves each local file as it was when first read.

    So a process started after an edit runs the same code as the others. It also bypasses
    cached bytecode, which misses an edit that keeps the file's size within one second.
    """

    def __init__(self, texts: dict[str, bytes]) -> None:
        self.texts = texts

    def install(self) -> None:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def read(self, path: str) -> bytes:
        if path not in self.texts:
            self.texts[path] = Path(path).read_bytes()
        return self.texts[path]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and type(spec.loader) is SourceFileLoader and is_local(spec.origin):
            spec.loader = self.loader(name, spec.origin)
        return spec

    def loader(self, name: str, path: str) -> SourceFileLoader:
        source = self.read(path)
        cache = self._numba_cache

        class Loader(SourceFileLoader):
            def get_code(self, fullname: str) -> CodeType:
                return self.source_to_code(source, path)

            def exec_module(self, module: ModuleType) -> None:
                may_cache = b"cache" in source and re.search(rb"numba|jit", source)
                with cache(name, path) if may_cache else contextlib.nullcontext():
                    super().exec_module(module)

        return Loader(name, path)

    @contextlib.contextmanager
    def _numba_cache(self, name: str, path: str) -> Iterator[None]:
        """Numba watches just one file's date, so it would serve kernels built from other code."""
        files = sorted(self.with_imports({name: path}).values())
        code = hashlib.sha256(b"\0".join(map(self.read, files))).hexdigest()[:16]
        before = os.environ.get("NUMBA_CACHE_DIR", "")
        _cache_numba_in(
            os.path.join(before or Path(path).with_name("__pycache__"), f"sweep-{code}")
        )
        try:
            yield
        finally:
            _cache_numba_in(before)

    def with_imports(self, modules: dict[str, str], package: str = "") -> dict[str, str]:
        """`modules`, and all the local ones that they import, also inside functions.

        The modules of the top-level `package` count even if it is installed.
        """
        found = dict(modules)
        unread = list(modules)
        while unread:
            name = unread.pop()
            for other, path in locate(self._imported(name, found[name]), package).items():
                if other not in found:
                    found[other] = path
                    unread.append(other)
        return found

    def _imported(self, name: str, path: str) -> Iterator[str]:
        if not path.endswith(".py"):
            return
        try:
            tree = ast.parse(self.read(path))
        except (SyntaxError, ValueError):
            return  # Importing it will say so, if that ever happens.
        parent = name if path.endswith("__init__.py") else name.rpartition(".")[0]
        for node in ast.walk(without_script_part(tree)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(_IMPORTERS):
                literals = (each.value for each in node.args[:1] if isinstance(each, ast.Constant))
                yield from (each for each in literals if isinstance(each, str))
            elif isinstance(node, ast.ImportFrom) and (parent or not node.level):
                try:
                    base = resolve_name("." * node.level + (node.module or ""), parent)
                except ImportError:
                    continue
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _cache_numba_in(folder: str) -> None:
    os.environ["NUMBA_CACHE_DIR"] = folder
    if settings := sys.modules.get("numba.core.config"):
        vars(settings)["CACHE_DIR"] = folder


def locate(dotted_names: Iterable[str], package: str = "") -> dict[str, str]:
    """The local files that importing these names would run. Imports nothing."""
    found = {}
    for dotted in set(dotted_names):
        parts = dotted.split(".")
        search: list[str] | None = None
        for depth, part in enumerate(parts, 1):
            spec = PathFinder.find_spec(part, search)
            if spec is None:
                break
            if spec.origin:
                if parts[0] != package and not is_local(spec.origin):
                    break
                found[".".join(parts[:depth])] = spec.origin
            if not spec.submodule_search_locations:
                break
            search = list(spec.submodule_search_locations)
    return found


def without_script_part(tree: ast.Module) -> ast.Module:
    """Empties `if __name__ == "__main__":`, which never runs when a solver is imported."""
    body: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            body += node.orelse
        else:
            body.append(node)
    return ast.Module(body, [])
