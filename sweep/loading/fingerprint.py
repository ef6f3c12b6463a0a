"""Digests that change when a file's code does, and not with its comments, layout or wording."""

import ast
import functools
import hashlib
from pathlib import Path

from sweep.loading import normalising
from sweep.loading.sources import Snapshot

_UNPARSABLE = (SyntaxError, ValueError, RecursionError)


def digest(*parts: object) -> str:
    return long_digest(*parts)[:16]


def long_digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def of_modules(
    modules: dict[str, str], snapshot: Snapshot, solver: tuple[str, str] = ("", "")
) -> dict[str, str]:
    """A digest for each module, under its file's name, the same on every Python version.

    `solver` has the names of its module and of itself.
    """
    texts = {name: snapshot.read(path) for name, path in modules.items() if path.endswith(".py")}
    keeps_hints, digests = normalising.reads_hints(texts.values()), {}
    for name, path in sorted(modules.items()):
        if name not in texts:
            digests[key(name, path)] = long_digest(snapshot.read(path))
            continue
        try:
            tree = normalising.normalised(texts[name], keeps_hints)
            if name == solver[0]:
                others = [text for other, text in texts.items() if other != name]
                normalising.without_unused_functions(tree, texts[name], others, solver[1])
            digests[key(name, path)] = long_digest(syntax(tree))
        except _UNPARSABLE:
            digests[key(name, path)] = long_digest(texts[name])
    return digests


def key(module: str, path: str) -> str:
    suffix = "/__init__.py" if path.endswith("__init__.py") else "." + path.rpartition(".")[2]
    return module.replace(".", "/") + suffix


@functools.lru_cache(256)
def of_source(text: bytes, is_script: bool = False) -> str:
    """In a script, the part under `if __name__ == "__main__":` counts too."""
    try:
        keeps_hints = is_script or normalising.reads_hints([text])  # They may define its flags.
        return long_digest(syntax(normalising.normalised(text, keeps_hints, is_script)))
    except _UNPARSABLE:
        return long_digest(text)


def of_file(path: str) -> str | None:
    """None if it can't be read."""
    try:
        return of_source(Path(path).read_bytes())
    except OSError:
        return None


def syntax(node: object) -> object:
    """As plain values, and without docstrings."""
    if isinstance(node, list):
        return [syntax(item) for item in node if not _is_docstring(item)]
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.AST):
        # Newer Pythons add fields, which are empty in older code.
        fields = sorted((k, syntax(v)) for k, v in ast.iter_fields(node) if v not in (None, []))
        return type(node).__name__, fields
    return node


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
