"""The commands that take several stores: `diff` and `merge`."""

from typing import Annotated

import typer

from sweep.cli import options
from sweep.cli.tables import Format, print_json, print_table, print_text
from sweep.errors import EXIT_FAILED


def diff(
    first: Annotated[str, typer.Argument(metavar="A", help="A store that sweep wrote.")],
    second: Annotated[str, typer.Argument(metavar="B", help="The store to compare it with.")],
    format: options.FormatOption = Format.table,
) -> None:
    """Show how two stores differ. Exits 0 if their results agree, and else 1."""
    from sweep.commands.diff import diff_stores

    found = diff_stores(options.parse_store(first), options.parse_store(second))
    if format is Format.json:
        print_json(found.as_dict())
    elif format is Format.table:
        print_text(str(found))
    else:
        print_table(*found.as_table(), format)
    if not found.agrees:
        raise typer.Exit(EXIT_FAILED)


def merge(
    stores: Annotated[
        list[str], typer.Argument(metavar="A B ...", help="Stores of the same solver.")
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The new store, which must not exist.")],
) -> None:
    """Make one store of several of the same solver. Conflicts are refused."""
    from sweep.commands.merge import merge_stores
    from sweep.commands.status import read_status
    from sweep.commands.summary import format_counts, format_sizes
    from sweep.contract import Status

    merge_stores([*map(options.parse_store, stores)], options.parse_store(out))
    state = read_status(options.parse_store(out), out).as_dict()
    print_text(f"Merged {len(stores):,} stores into {out}: {format_sizes(state['dimensions'])}")
    print_text(format_counts({each: state["counts"].get(each.name, 0) for each in Status}))
