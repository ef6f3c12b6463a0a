"""Which folders a store's points get as `workdir`, and when they start again in empty ones.

`STORE.work` holds sets of folders. An attribute of the store names the set in use, so it changes
in the same commit as the code does. Old checkpoints are left or moved, and never removed.
"""

import contextlib
import json
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sweep.design.design import SCALARS, Design
from sweep.design.point_set import PointSet
from sweep.design.study import Study
from sweep.design.workdirs import READ_FILES, PointNames, Workdirs, canonical, digest_name
from sweep.errors import StoreError
from sweep.events import notify
from sweep.expressions.values import to_literal
from sweep.layers import load_layer, recorded_layer_inputs
from sweep.loading.inputs import ABSENT, WRITTEN, digest_file
from sweep.store import layout
from sweep.store.comparison import compare_study
from sweep.store.filesystem import Location, list_names, resolve_location
from sweep.store.record import StudyRecord, is_opaque
from sweep.store.store import Store

_SET_NAME = re.compile(r"\d{8}-\d{6}-[0-9a-f]{8}")


def choose_set(path: Location, study: Study, overwrite: bool) -> str:
    """The attribute for the store at `path`: the one that it has, if its checkpoints hold good."""
    folder = _find_root(path, "") / _new_name()
    if not overwrite and layout.is_store(path):
        with contextlib.suppress(StoreError):  # Opening it says what is wrong.
            comparison = compare_study(store := Store.open(path), study)
            if comparison.asks_for_more and layout.is_store(layout.successor_path(path)):
                return choose_set(layout.successor_path(path), study, overwrite)
            if not comparison.changed_code:
                folder = _find_set(store)
    return folder.name if isinstance(path, Path) else str(folder)


def check_set(store: Store, study: Study) -> None:
    """Before a run: move the set away if a file that it was made from has changed.

    The user is told of a new set, if there are others.
    """
    folder = _find_set(store)
    if changed := next(_changed_inputs(folder, store, study.context.began), None):
        kept = folder.with_name(f"{folder.name}.before-{_new_name()}")
        with contextlib.suppress(FileNotFoundError):  # Another shard came first.
            folder.rename(kept)
            notify(f"{changed} has changed, so no checkpoint is used. The old ones are in {kept}.")
    elif not folder.exists() and any(map(_SET_NAME.match, list_names(folder.parent))):
        notify(
            f"The store or the solver is new, so points start in empty folders, in {folder}. "
            "The old ones are kept beside that: remove them when you no longer need them."
        )


def find_workdirs(store: Store, study: Study) -> Workdirs:
    """The folders for a run of `study`, which `store` has been opened for."""
    names = _name_points(store.record, study.design, study.seed, study.common_random)
    return Workdirs(os.path.realpath(_find_set(store)), names)


def set_aside(store: Store, points: PointSet) -> None:
    """Move the folders of these points away, so that they are solved from the start."""
    if not (existing := set(list_names(folder := _find_set(store)))):
        return
    kept, names = folder.with_name(f"{folder.name}.before-{_new_name()}"), _stored_names(store)
    for some in points.members():
        for name in existing.intersection(map(names.name, some.tolist())):
            kept.mkdir(exist_ok=True)
            (folder / name).rename(kept / name)
    if kept.exists():
        notify(f"Points that are redone start in empty folders. Their old ones are in {kept}.")


def describe_folders(store: Store, point: int) -> list[str]:
    """A line for the folder that a point gets, and for each earlier one. None if it gets none."""
    if layout.WORKDIRS not in store.attributes:
        return []
    current, name, others = _find_set(store), _stored_names(store).name(point), []
    if not isinstance(store.path, Path) and not os.path.isdir(current.parent):
        return []  # A zipped store, or one whose folders are on another machine.
    with contextlib.suppress(OSError):  # A colleague may be allowed to read only the store.
        others = [current.parent / each / name for each in sorted(list_names(current.parent))]
    earlier = [each for each in others if each.parent != current and os.path.isdir(each)]
    lines = [
        f"Folder: {current / name}" + " (does not exist)" * (not os.path.isdir(current / name))
    ]
    return lines + [f"Earlier folder: {each}" for each in earlier]


def _new_name() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{os.urandom(4).hex()}"


def _find_set(store: Store) -> Path:
    recorded = str(store.attributes.get(layout.WORKDIRS, ""))
    # A store may come from anyone, so it must not name just any folder.
    if not _SET_NAME.fullmatch(name := os.path.basename(recorded)):
        creation = store.attributes.get(layout.HISTORY, "").partition("\n")[0]
        name = f"00000000-000000-{digest_name(creation)[:8]}"
    return _find_root(resolve_location(store.path), recorded) / name


def _find_root(path: Location, recorded: str) -> Path:
    """A store shares it with its successor, and with a version of either that is being built."""
    hidden = layout.TEMPORARY_STORE.fullmatch(path.name)
    name = (hidden["store"] if hidden else path.name).removesuffix(layout.SUCCESSOR_SUFFIX)
    if isinstance(path, Path):
        return Path(path.parent, name + layout.WORK_SUFFIX)
    name = f"{name}-{digest_name(str(path.parent))[:8]}{layout.WORK_SUFFIX}"
    first = Path(recorded).parent  # In the working directory of the first run.
    return first if first.name == name and os.path.isdir(first.parent) else Path.cwd() / name


def _stored_names(store: Store) -> PointNames:
    spec, design = json.loads(store.attributes[layout.SPEC]), store.design()
    randomness = spec.get("seed") or 0, bool(spec.get("common_random"))
    return _name_points(store.record, store.record.with_identities(design), *randomness)


def _name_points(record: StudyRecord, design: Design, seed: int, common: bool) -> PointNames:
    layers = {key: each for key, each in record.layers.items() if load_layer(key).has_trials}
    inputs = design.inputs([*record.arguments, *recorded_layer_inputs(layers)])
    fixed = {name: _identify(record, name) for name in inputs & record.fixed.keys()}
    formulas = {name: text for name, text in record.derived.items() if name in inputs}
    states = {name: canonical(values) for name, values in record.states.items()}
    settings = [formulas, states, layers, canonical(seed), common]
    return PointNames(design, frozenset(inputs), fixed, settings)


def _identify(record: StudyRecord, name: str) -> Any:
    """A fixed value, in the form that it would have on an axis."""
    value = record.fixed[name]
    if is_opaque(value):
        return canonical(tuple(record.literals.get(name) or ("object", *value.values())))
    return canonical(value if isinstance(value, SCALARS) else to_literal(value) or repr(value))


def _changed_inputs(folder: Path, store: Store, began: float) -> Iterator[str]:
    written = {each.name for each in store.dependencies.observed if each.state == WRITTEN}
    for name in list_names(folder / READ_FILES):
        with contextlib.suppress(FileNotFoundError, ValueError):  # It is being written.
            path, digest = json.loads((folder / READ_FILES / name).read_text())
            # One that is gone may have moved with its project.
            if path not in written and digest_file(path, began) not in (digest, ABSENT):
                yield path
