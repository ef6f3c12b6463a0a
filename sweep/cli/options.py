"""The arguments and options that several commands take, and parsing their values."""

import contextlib
import re
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sweep.cli.tables import Format, print_text
from sweep.errors import Refused

if TYPE_CHECKING:
    import xarray as xr

    from sweep.spec.source import Spec
    from sweep.store.filesystem import Location

_COMPARISON = re.compile(r"[<>≤≥≠(]|[!=]=|\bin\b")

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or YAML spec.")]
StorePath = Annotated[
    str, typer.Argument(metavar="STORE", help="A store, or a dataset saved from one.")
]
OutOption = Annotated[
    str | None,
    typer.Option(
        metavar="STORE", help="A folder, or s3://BUCKET/NAME.  [default: the spec's path, as .zarr]"
    ),
]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Solve the failed points again.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Discard the store's results and start again.")
]
AcceptChangedCode = Annotated[
    bool,
    typer.Option(
        "--accept-changed-code",
        help="Keep the ok points though the solver's code or inputs changed, and solve the others.",
    ),
]
OnlyOption = Annotated[
    str | None,
    typer.Option(metavar="CONDITION", help="Solve just these pending points now, as a pilot."),
]
RedoOption = Annotated[
    str | None,
    typer.Option(metavar="CONDITION", help="Solve these points again, whatever their status."),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print it.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="Solver processes to run.  [default: the usable cores]"),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Pin a parameter, a state or a numerics key, whatever the spec says. Repeatable.",
    ),
]
SelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--sel",
        metavar="NAME=VALUE",
        help="A label, a list, a range LOW:HIGH or an output's value; or a condition. Repeatable.",
    ),
]
OutputOption = Annotated[
    list[str] | None, typer.Option("--output", metavar="NAME", help="Only this output. Repeatable.")
]
SolverOption = Annotated[
    str | None, typer.Option(metavar="model.py:function", help="The solver, if it has moved.")
]


def read_spec(path: Path, pins: list[str] | None) -> "Spec":
    """The spec in a file, with the values of `--set`."""
    from sweep.spec.source import spec_from_file

    written = _parse_assignments(pins, "--set")
    if path.is_dir():
        raise Refused(f"{path} is a folder. Give the spec's file, and name a store with --out.")
    return spec_from_file(path, {name: _parse_value(text) for name, text in written.items()})


def output_store(spec: Path, out: str | None) -> "Location":
    """The store that `--out` names, or else the one beside the spec."""
    return spec.with_suffix(".zarr") if out is None else parse_store(out)


def parse_store(name: str) -> "Location":
    """The folder, or the place in an object store, that a STORE argument names."""
    from sweep.store.filesystem import parse_location

    return parse_location(name)


def open_slice(store: str, sel: list[str] | None) -> "xr.Dataset":
    """The dataset of a store, or a saved one, with just what `--sel` chooses."""
    from sweep.analysis.selection import select
    from sweep.store.dataset import open_dataset

    dataset = open_dataset(parse_store(store))
    dataset = select(dataset, *parse_selection(dataset, sel), hide=False)
    if sel and not dataset["status"].size:
        raise Refused(f"{store} has no point with {' and '.join(sel)}. Widen the range.")
    return dataset


def open_rows(store: str, sel: list[str] | None, outputs: list[str] | None) -> "xr.Dataset":
    """`open_slice` with just these outputs, to be listed. Any caveats are printed."""
    from sweep.analysis.selection import collect_aliases
    from sweep.analysis.validation import prepare_results
    from sweep.names import Names
    from sweep.store.layout import STATUS

    dataset, caveats = prepare_results(open_slice(store, sel))
    names = Names(collect_aliases(dataset.data_vars))
    for name in outputs or ():
        if names.find(name) is None:
            raise Refused(f'{store} has no output "{name}". {names.hint(name)}')
    for caveat in caveats:
        print_text(caveat, sys.stderr)
    return dataset[list(dict.fromkeys([*map(names.find, outputs), STATUS]))] if outputs else dataset


def parse_selection(
    dataset: "xr.Dataset", sel: list[str] | None
) -> tuple[dict[str, Any], list[str]]:
    """What `--sel` has: the choice for each NAME=VALUE, and the conditions."""
    from sweep.analysis.selection import selectable_names

    names, assignments, conditions = selectable_names(dataset), [], []
    for each in sel or ():
        head, equals, tail = each.partition("=")
        name = names.find(head.strip()) if equals else None
        # A label may itself start with =, or hold the signs of a comparison.
        is_assignment = name and (
            not tail.startswith("=") or (name in dataset.coords and tail in dataset[name].values)
        )
        if is_assignment or not _COMPARISON.search(head + equals + tail[:1]):
            assignments.append(each)
            continue
        # The shell removes quotes, so `regime!=both` needs none.
        word = re.fullmatch(r"\s*(\w+)\s*([!=]=)\s*(\w+)\s*", each)
        name = names.find(word[1]) if word and not names.find(word[3]) else None
        is_text = name and (name == "status" or dataset[name].dtype.kind in "OTU")
        conditions.append(f"{word[1]} {word[2]} {word[3]!r}" if word and is_text else each)
    chosen = {}
    for written, text in _parse_assignments(assignments, "--sel").items():
        name = names.find(written)
        chosen[written] = _parse_choice(text, None if name is None else dataset[name])
    return chosen, conditions


def _parse_choice(text: str, variable: "xr.DataArray | None") -> Any:
    """A value, a list or a range. One such as 2020 is text or a date if its variable is."""
    kind = "" if variable is None else variable.dtype.kind
    value = _parse_value(text.replace("−", "-"))  # The minus sign that a figure has.
    if variable is not None and kind in ("O", "T", "U"):
        is_label = variable.name in variable.coords and text in variable.values
        is_output = variable.name not in variable.coords
        return text if is_label or (is_output and text[0] not in "[\"'") else value
    if kind in ("m", "M"):
        if len(ends := text.split("..")) == 2:  # A time may have colons.
            return slice(*(each.strip() or None for each in ends))
        listed = [each.strip(" \"'") for each in text.strip("[]").split(",")]
        return listed if text.startswith("[") else listed[0] if len(listed) == 1 else text
    if isinstance(value, str) and len(ends := re.split(r":|\.\.", value)) == 2:
        numbers = [_parse_value(each.strip()) if each.strip() else None for each in ends]
        if all(isinstance(each, int | float | None) for each in numbers):
            return slice(*numbers)
        if ".." in text and variable is not None and variable.attrs.get("units") == "nanoseconds":
            return slice(*(each.strip() or None for each in text.split("..")))
    return value


def _parse_assignments(written: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for each in written or ():
        name, equals, text = (part.strip() for part in each.partition("="))
        if not (name and equals and text):
            raise Refused(f'{flag} takes NAME=VALUE, such as sigma=0.3, not "{each}".')
        if name in found:
            raise Refused(f"{flag} has {name} twice. Keep one.")
        found[name] = text
    return found


def _parse_value(text: str) -> Any:
    """A number, true or false, a TOML list or quoted text; anything else is text as it stands."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text[0] in "[\"'":
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            return tomllib.loads(f"value = {text}")["value"]
    return text
