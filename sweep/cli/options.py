"""Arguments that several commands take."""

import contextlib
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sweep.cli.tables import Format
from sweep.errors import Refused

if TYPE_CHECKING:
    from sweep.spec.reading import Spec
    from sweep.store.places import Location

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or YAML spec.")]
StorePath = Annotated[str, typer.Argument(metavar="STORE", help="A store that sweep wrote.")]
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
    typer.Option("--sel", metavar="NAME=VALUE", help="Choose a label of a coordinate. Repeatable."),
]
OutputOption = Annotated[
    list[str] | None, typer.Option("--output", metavar="NAME", help="Only this output. Repeatable.")
]
SolverOption = Annotated[
    str | None, typer.Option(metavar="model.py:function", help="The solver, if it has moved.")
]


def read_spec(path: Path, pins: list[str] | None) -> "Spec":
    from sweep.spec.reading import from_file

    written = assignments(pins, "--set")
    if path.is_dir():
        raise Refused(f"{path} is a folder. Give the spec's file, and name a store with --out.")
    return from_file(path, {name: value_of(text) for name, text in written.items()})


def store_for(spec: Path, out: str | None) -> "Location":
    return spec.with_suffix(".zarr") if out is None else store_at(out)


def store_at(name: str) -> "Location":
    from sweep.store.places import located

    return located(name)


def assignments(written: list[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for each in written or ():
        name, equals, text = (part.strip() for part in each.partition("="))
        if not (name and equals and text):
            raise Refused(f'{flag} takes NAME=VALUE, such as sigma=0.3, not "{each}".')
        if name in found:
            raise Refused(f"{flag} has {name} twice. Keep one.")
        found[name] = text
    return found


def value_of(text: str) -> Any:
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


def sliced(store: str, sel: list[str] | None, outputs: list[str] | None = None) -> Any:
    """A store's dataset, with just what `--sel` and `--output` choose."""
    from sweep.analysis.selection import aliases_of, select
    from sweep.names import Names
    from sweep.store.dataset import open_dataset

    dataset = open_dataset(store_at(store))
    dataset = select(dataset, choices(dataset, sel))
    names = Names(aliases_of(dataset.data_vars))
    for name in outputs or ():
        if names.find(name) is None:
            raise Refused(f'{store} has no output "{name}". {names.hint(name)}')
    if outputs:
        dataset = dataset[list(dict.fromkeys([*map(names.find, outputs), "status"]))]
    return dataset


def choices(dataset: Any, sel: list[str] | None) -> dict[str, Any]:
    """A label such as 2020 is text, or a date, if its coordinate is."""
    from sweep.analysis.selection import coordinate_names

    names, chosen = coordinate_names(dataset), {}
    for written, text in assignments(sel, "--sel").items():
        name, value = names.find(written), value_of(text.replace("−", "-"))  # As a figure has it.
        kind = "" if name is None else dataset[name].dtype.kind
        if kind in ("m", "M"):
            listed = [each.strip(" \"'") for each in text.strip("[]").split(",")]
            value = listed if text.startswith("[") else listed[0] if len(listed) == 1 else text
        elif kind in ("O", "T", "U") and text in dataset[name].values:
            value = text
        chosen[written] = value
    return chosen
