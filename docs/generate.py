"""Rewrites the manual's reference tables from the code: `python docs/generate.py`.

A table stands between `<!-- generated: KIND [NAME] -->` and `<!-- end -->`.
"""

import enum
import inspect
import itertools
import re
import typing
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import typer.main

import sweep
from sweep import errors
from sweep.analysis.accessor import DatasetAccessor
from sweep.cli import app
from sweep.clusters import profile
from sweep.clusters.kubernetes import KubernetesOptions
from sweep.clusters.mpi import MpiOptions
from sweep.clusters.queues import QUEUES
from sweep.contract import Status
from sweep.design.domain import format_limits
from sweep.layers import LAYERS, load_layer
from sweep.loading.description import Description, describe_solver
from sweep.spec import schema
from sweep.spec.figures import FigureKeys
from sweep.spec.samplers import Sample

FOLDER = Path(__file__).parent
_MARKED = re.compile(r"(<!-- generated: ([\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_SPEC_TABLES = {
    "top level": schema.SpecKeys,
    "a range": schema.Range,
    "[cases]": schema.Cases,
    "[sample]": Sample,
    **{f"[{key}]": schema.layer_table(key) for key in LAYERS if load_layer(key).reader.Table},
    "[program]": schema.ProgramSettings,
    "[run]": schema.RunSettings,
    "[[figure]]": FigureKeys,
}
_PROFILE_TABLES = {
    "top level": profile.ProfileKeys,
    **{kind: queue.options for kind, queue in QUEUES.items()},
    "mpi": MpiOptions,
    "kubernetes": KubernetesOptions,
}


def refreshed(page: str) -> str:
    """A page's text, with its tables written anew."""

    def table(found: re.Match[str]) -> str:
        kind, *names = found[2].split()
        return found[1] + "\n".join(_TABLES[kind](*names)) + "\n" + found[3]

    return _MARKED.sub(table, page)


def public_interface() -> Iterator[str]:
    """All that programs may rely on, a line for each thing."""
    for name, thing in _python_names():
        yield f"python {name}"
        yield from (f"python {name}({each})" for each in _arguments(thing))
        if isinstance(thing, type) and issubclass(thing, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in thing.__bases__)
    for name, command in _commands().items():
        yield f"command {name}"
        for each in command.params:
            # A line for each leading run of choices, so that a new last one only adds a line.
            runs = itertools.accumulate(_choices(command, each).split("|"), "{}|{}".format)
            yield from (f"command {name} {_written(each)} {run}".strip() for run in runs)
    for name in ("FAILED", "REFUSED", "STOPPED"):
        yield f"exit {name} {getattr(errors, f'EXIT_{name}')}"
    for kind, tables in (("spec", _SPEC_TABLES), ("profile", _PROFILE_TABLES)):
        for place, keys in tables.items():
            yield from (f"{kind} {place}: {key}" for key in keys.key_names())
    yield from (f"status {each.name} {each.value}" for each in Status)
    for name, solver in _solvers().items():
        for key, default in solver.defaults.items():
            yield f"solver {name} takes {key} = {default!r} {' '.join(solver.aliases(key))}".strip()
        for key, output in solver.declaration.outputs.items():
            yield f"solver {name} gives {key}({', '.join(output.dims)})"


def _python_names() -> Iterator[tuple[str, Any]]:
    yield from ((f"sweep.{name}", getattr(sweep, name)) for name in sweep.__all__)
    methods = inspect.getmembers(DatasetAccessor, inspect.isfunction)
    yield from ((f"ds.sweep.{name}", each) for name, each in methods if not name.startswith("_"))


def _arguments(thing: Any) -> list[str]:
    if thing is sweep.solver:  # Its own signature gathers its keywords.
        return [f"{name}=" for name in sweep.contract.Declaration.__dataclass_fields__]
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return []
    listed = inspect.signature(thing).parameters.values()
    return [str(each.replace(annotation=each.empty)) for each in listed if each.name != "self"]


def _commands() -> dict[str, Any]:
    found: Any = typer.main.get_command(app)
    return {name: each for name, each in found.commands.items() if not each.hidden}


def _written(parameter: Any) -> str:
    return parameter.metavar if parameter.param_type_name == "argument" else parameter.opts[0]


def _choices(command: Any, parameter: Any) -> str:
    hint = typing.get_type_hints(inspect.unwrap(command.callback))[parameter.name]
    kinds = [each for each in (hint, *typing.get_args(hint)) if isinstance(each, enum.EnumType)]
    return "|".join(str(choice) for kind in kinds for choice in kind)


def _solvers() -> dict[str, Description]:
    found = {each.name: each.load() for each in entry_points(group="sweep.solvers")}
    found["of a stated model"] = sweep.model(lambda: None)
    return {name: describe_solver(found[name], name, {}) for name in sorted(found)}


def _table(head: str, rows: Iterable[Iterable[str]]) -> Iterator[str]:
    yield f"| {head} |"
    yield "|---" * (head.count("|") + 1) + "|"
    for row in rows:
        yield "| " + " | ".join(" ".join(cell.replace("|", r"\|").split()) for cell in row) + " |"


def _quoted(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def _first_paragraph(text: str | None) -> str:
    return (text or "").partition("\n\n")[0]


def _parameters(name: str) -> Iterator[str]:
    solver = _solvers()[name]
    sections = dict.fromkeys(solver.declaration.states, "`[at]`")
    sections |= dict.fromkeys(solver.declaration.numerics, "`[numerics]`")
    rows = []
    for key, default in solver.defaults.items():
        each = solver.declared[key]
        names = f"{sections.get(key, '')} {_quoted([key, *solver.aliases(key)])}"
        shown = "" if default is None else f"`{default}`"
        rows.append([names, each.description, shown, format_limits(each), each.units])
    yield from _table("Name | Meaning | Default | Limits | Units", rows)
    for condition, reason in solver.declaration.requires.items():
        yield f"\nIt needs `{condition}`: {reason}."


def _command_table() -> Iterator[str]:
    rows = []
    for name, command in _commands().items():
        words = [
            _written(each) if each.required else f"[{_written(each)}]"
            for each in command.params
            if each.param_type_name == "argument"
        ]
        rows.append([f"`{' '.join(['sweep', name, *words])}`", _first_paragraph(command.help)])
    return _table("Command | Job", rows)


def _flag_table() -> Iterator[str]:
    users = defaultdict(list)
    for name, command in _commands().items():
        for each in command.params:
            if each.param_type_name == "option":
                choices = _choices(command, each)
                users[f"{each.opts[0]} {each.metavar or choices}".strip(), each.help].append(name)
    rows = ([f"`{flag}`", ", ".join(names), words] for (flag, words), names in users.items())
    return _table("Flag | Of | Meaning", rows)


def _python_table() -> Iterator[str]:
    rows = []
    for name, thing in _python_names():
        listed = ", ".join(each.partition("=")[0] for each in _arguments(thing))
        words = _first_paragraph(inspect.getdoc(thing)) if callable(thing) else "The version."
        rows.append([f"`{name}({listed})`" if listed else f"`{name}`", words])
    return _table("Name | Meaning", rows)


def _key_table() -> Iterator[str]:
    rows = ([place, _quoted(keys.key_names())] for place, keys in _SPEC_TABLES.items())
    return _table("In a spec | Keys", rows)


_TABLES: dict[str, Any] = {
    "parameters": _parameters,
    "commands": _command_table,
    "flags": _flag_table,
    "python": _python_table,
    "keys": _key_table,
}

if __name__ == "__main__":
    for path in FOLDER.glob("*.md"):
        path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
