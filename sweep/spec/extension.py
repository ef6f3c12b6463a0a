"""`extends`: one whole spec from a chain of them, in which the later wins, name by name.

Each document is cut into entries, such as ("grid", "sigma"). An entry replaces an earlier one of
the same key, and any that gives the same parameter in another table or by another spelling.
"""

import contextlib
import glob
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sweep.expressions import ExpressionError, parse
from sweep.layers import LAYERS
from sweep.names import Names, format_value, normalize_name
from sweep.spec.problems import Key, Problems
from sweep.spec.source import Inheritance, Spec, is_url

_PARAMETER_TABLES = ("fixed", "grid", "derived", "at", "numerics")
_TABLES = (*_PARAMETER_TABLES, "zip", "cases", "sample", "program", "run", *LAYERS)
_UNKNOWNS = (("locate", "parameter"),)  # Keys whose value is the parameter that their table gives.
_FORMULAS = (("where",), ("locate", "when"), ("optimize", "maximize"), ("optimize", "minimize"))
_FORMULA_TABLES = ("derived", "derived_outputs")
_RANGES = (("sample", "ranges"), ("optimize", "over"))  # Tables within tables, by parameter.
_CASES = (("cases",), ("cases", "file"))  # Keys that give the columns of a case table.
_COLUMN = "column of cases"  # The table of an entry that stands for one, and is not written.

# Takes what a spec has under `cases`, and the names that the rest of it gives.
ColumnLister = Callable[[Any, Collection[str]], Collection[str]]


@dataclass(frozen=True, eq=False)
class _Entry:
    key: Key  # As written.
    value: Any
    spec: Spec  # That wrote it.
    name: str | None = None  # The parameter that it gives, in one spelling for all.

    @property
    def identity(self) -> Key:
        """Its key, however the parameter is spelt."""
        return (
            self.key if self.name is None or self.key in _UNKNOWNS else (*self.key[:-1], self.name)
        )


def merge_bases(
    spec: Spec,
    arguments: Names | None = None,
    list_columns: ColumnLister | None = None,
    problems: Problems | None = None,
) -> Spec:
    """The spec with all that it inherits, and with paths that start from its own folder.

    `arguments` are the solver's. Until they are known, a parameter may be left in two spellings.
    """
    if spec.base is None:
        return spec
    chain, spellings = spec.chain()[::-1], _Spellings(arguments or Names({}))
    layers = [spellings.add(_entries(each)) for each in chain]
    merged = _merge(chain, layers, spellings, None)
    table = next((each for each in merged if each.key in _CASES), None)
    columns = []
    if table and list_columns:
        names = {each.name for each in merged if each.name}
        columns = list(list_columns(_to_document(merged, spec)["cases"], names))
        layer = layers[[each is table.spec for each in chain].index(True)]
        layer += [_Entry((_COLUMN, name), None, table.spec, name) for name in columns]
    merged = _merge(chain, layers, spellings, problems)
    given = {each.name for each in merged if each.key[0] != _COLUMN}
    merged = _without_lost_continuation(merged, spellings)
    kept = set(merged)
    gone = [each for layer in layers for each in layer if each not in kept]
    origins = {each.key: each.spec.source for each in merged}
    origins |= {each.identity: each.spec.source for each in merged}
    for layer in layers:  # A table as a whole belongs to the last file that wrote in it.
        for each in filter(kept.__contains__, layer):
            origins |= {each.key[:n]: each.spec.source for n in range(1, len(each.key))}
    inherited = Inheritance(
        origins=origins,
        solver_folder=_solver_folder(merged, spec),
        replaced=frozenset(each.name for each in gone if each.name and each.name in given),
        dropped_columns=frozenset(each.key[1] for each in gone if each.key[0] == _COLUMN),
        once_read=frozenset(name for each in gone for name in _names_read(each)),
    )
    return replace(spec, document=_to_document(merged, spec), inherited=inherited)


class _Spellings:
    """Gives each parameter one name: the solver's, or else the first that a spec has for it."""

    def __init__(self, arguments: Names) -> None:
        self._arguments, self._others = arguments, Names({})
        self._seen: list[str] = []

    def find(self, written: str) -> str:
        return (
            self._arguments.find(written) or self._others.find(written) or normalize_name(written)
        )

    def add(self, entries: Iterator[_Entry]) -> list[_Entry]:
        named = [replace(each, name=each.name and self.find(each.name)) for each in entries]
        self._seen += [each.name for each in named if each.name]
        self._others = Names.from_list(self._seen)
        return named


def _entries(spec: Spec) -> Iterator[_Entry]:
    def walk(key: Key, value: Any) -> Iterator[_Entry]:
        is_inner = key in _RANGES or (key[0] == "zip" and len(key) == 2)
        if isinstance(value, Mapping) and (is_inner or (len(key) == 1 and key[0] in _TABLES)):
            for name, each in value.items():
                yield from walk((*key, name), each)
        elif key == ("cases",) and isinstance(value, str | os.PathLike):
            yield _Entry((*key, "file"), value, spec)
        else:
            is_named = len(key) == 3 or (len(key) == 2 and key[0] in _PARAMETER_TABLES)
            name = key[-1] if is_named else value if key in _UNKNOWNS else None
            yield _Entry(key, value, spec, name if isinstance(name, str) else None)

    for key, value in spec.document.items():
        # In YAML, a section whose entries are all commented out is None.
        if key not in ("extends", "drop") and value is not None:
            yield from walk((key,), value)


def _merge(
    chain: list[Spec], layers: list[list[_Entry]], spellings: _Spellings, problems: Problems | None
) -> list[_Entry]:
    merged: list[_Entry] = []
    for spec, layer in zip(chain, layers, strict=True):
        dropped = set()
        for written in spec.dropped:
            dropped |= set(found := _find_dropped(written, merged, spellings))
            if not found and problems is not None:
                problems.add(_describe_missing(written, merged), spec.source)
        merged = _override(_remove(merged, dropped), layer)
    return merged


def _override(old: list[_Entry], new: list[_Entry]) -> list[_Entry]:
    """An entry that stays in its table keeps its position, and so an axis keeps its order."""
    by_identity: dict[Key, list[_Entry]] = {}
    for each in new:
        by_identity.setdefault(each.identity, []).append(each)
    names, keys = {each.name for each in new} - {None}, set(by_identity)
    tables = {key[:n] for key in keys for n in range(1, len(key))}

    def is_superseded(each: _Entry) -> bool:
        is_in_value = any(each.key[:n] in keys for n in range(1, len(each.key)))
        return each.identity not in keys and (
            each.name in names or each.key in tables or is_in_value
        )

    merged = []
    for each in _remove(old, set(filter(is_superseded, old)), {key[0] for key in keys}):
        merged += by_identity.pop(each.identity, []) if each.identity in keys else [each]
    return merged + [each for rest in by_identity.values() for each in rest]


def _remove(entries: list[_Entry], gone: set[_Entry], spared: Collection[str] = ()) -> list[_Entry]:
    """A table that loses its last parameter goes too, unless it is `spared` to get others."""
    kept = [each for each in entries if each not in gone]
    emptied = {each.key[0] for each in gone if each.name}
    emptied -= {*spared, *(each.key[0] for each in kept if each.name)}
    if any(each.key in _CASES for each in gone):
        emptied.add(_COLUMN)
    return [each for each in kept if each.key[0] not in emptied]


def _find_dropped(written: str, entries: list[_Entry], spellings: _Spellings) -> list[_Entry]:
    """A key, such as "where" or "run.timeout"; or else a parameter, or a dimension of [zip]."""
    *tables, last = written.split(".")
    for key in ((*tables, last), (*tables, spellings.find(last))):
        if found := [each for each in entries if each.identity[: len(key)] == key]:
            return found
    name = spellings.find(written)
    return [each for each in entries if each.name == name or each.key[:2] == ("zip", written)]


def _describe_missing(written: str, entries: list[_Entry]) -> str:
    keys = (".".join(map(str, each.key[:2])) if "." in written else each.key[0] for each in entries)
    known = [*(each.name for each in entries if each.name), *keys]
    hint = Names.from_list(str(each) for each in known if each != _COLUMN).hint(written)
    return f"drop has {format_value(written)}, which the base does not give. {hint}"


def _without_lost_continuation(entries: list[_Entry], spellings: _Spellings) -> list[_Entry]:
    """As with `--set`, there is no line along an axis that a later spec has fixed."""
    along = next((each for each in entries if each.key == ("continue_along",)), None)
    if along is None or not isinstance(along.value, str):
        return entries
    name = spellings.find(along.value)
    for each in entries:
        is_later = any(base is along.spec for base in each.spec.chain()[1:])
        if is_later and each.name == name and each.key[0] in ("fixed", "numerics"):
            return [other for other in entries if other is not along]
    return entries


def _names_read(entry: _Entry) -> frozenset[str]:
    if isinstance(entry.value, str) and (entry.key[0] in _FORMULA_TABLES or entry.key in _FORMULAS):
        with contextlib.suppress(ExpressionError):
            return parse(entry.value).names
    return frozenset()


# Paths


def _solver_folder(entries: list[_Entry], top: Spec) -> Path:
    """A command or a module is found from the file that names it. A Python file has a path."""
    solver = next((each for each in entries if each.key == ("solver",)), None)
    return top.folder if solver is None or _is_python_file(solver.value) else solver.spec.folder


def _is_python_file(solver: Any) -> bool:
    return isinstance(solver, str) and solver.rpartition(":")[0].endswith(".py")


def _to_document(entries: list[_Entry], top: Spec) -> dict[str, Any]:
    document: dict[str, Any] = {}
    solver_folder = _solver_folder(entries, top)
    for each in entries:
        key, value, folder = each.key, each.value, each.spec.folder
        if key == ("cases", "file") or (key == ("solver",) and _is_python_file(value)):
            value = _rebase(value, folder, top.folder)
        elif key == ("inputs",):
            value = _rebase(value, folder, top.folder, is_pattern=True)
        elif key == ("program", "template"):
            value = _rebase(value, folder, solver_folder)
        elif key == ("program", "files"):  # What follows /./ is its name in a point's folder.
            value = _rebase(value, folder, solver_folder, is_pattern=True, joint="/./")
        if key[0] != _COLUMN:
            table = document
            for part in key[:-1]:
                table = table.setdefault(part, {})
            table[key[-1]] = value
    return document


def _rebase(value: Any, old: Path, new: Path, is_pattern: bool = False, joint: str = "/") -> Any:
    """A path from the folder `old`, or a list of them, as one from `new`."""
    if type(value) in (list, tuple):
        return [_rebase(each, old, new, is_pattern, joint) for each in value]
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(name, str) or not name or is_url(name) or name.startswith(("/", "~")):
        return value
    prefix = os.path.relpath(real := os.path.realpath(old), os.path.realpath(new))
    if prefix == os.curdir:
        return value
    if os.path.realpath(os.path.normpath(new / prefix)) != real:  # Behind a link, .. is ambiguous.
        prefix = real
    if is_pattern and not os.path.exists(old / name):
        prefix = glob.escape(prefix)
    return f"{prefix}{joint}{name}"
