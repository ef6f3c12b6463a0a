"""A dataset as a file for other programs.

To add a format, write a function that takes a dataset and a path, and list it in `FORMATS`.
`sweep.analysis.rows.tidy_rows` gives the dataset as a table.
"""

import contextlib
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sweep.errors import Refused

if TYPE_CHECKING:
    import xarray as xr


class _Format(NamedTuple):
    suffixes: tuple[str, ...]  # The usual one first.
    writer: str  # "module:function" in this package. It is imported only when it is used.


FORMATS = {
    "csv": _Format((".csv",), "csv:write_csv_file"),
    "parquet": _Format((".parquet", ".pq"), "parquet:write_parquet"),
    "netcdf": _Format((".nc", ".nc4", ".netcdf"), "netcdf:write_netcdf"),
}

# For the command line: the choices of `--format`, and text such as ".csv, .parquet or .nc".
FileFormat = StrEnum("FileFormat", list(FORMATS))  # type: ignore[misc]
SUFFIXES = " or ".join(", ".join(each.suffixes[0] for each in FORMATS.values()).rsplit(", ", 1))


def export_dataset(
    dataset: "xr.Dataset", out: str, format: str | None = None, one_table: bool = False
) -> dict[str, list[str]]:
    """Writes `out` whole or not at all, by default in the format that its suffix names.

    Unless `one_table`, a CSV file leaves a dimension that few outputs have to a file beside it.
    Returns the outputs in each file. Raises `Refused` if one can't be written, or the format is
    unknown or not installed.
    """
    from pkgutil import resolve_name

    from sweep.analysis.outputs import output_names
    from sweep.analysis.rows import split_by_dims
    from sweep.output.export.destination import atomic_output, name_companion

    by_suffix = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes}
    with contextlib.ExitStack() as stack:  # No file is replaced until all are complete.
        partials = {out: stack.enter_context(atomic_output(out))}
        format = format or by_suffix.get(Path(out).suffix.lower())
        if format is None:
            raise Refused(f"{out}: end the name with {SUFFIXES}, or give --format.")
        if format not in FORMATS:
            raise Refused(f"There is no format {format!r}. Choose from: {', '.join(FORMATS)}.")
        parts = split_by_dims(dataset) if format == "csv" and not one_table else {(): dataset}
        files: dict[str, xr.Dataset] = {}
        for dims, part in parts.items():
            files[name_companion(out, dims, files) if dims else out] = part
        partials |= {file: stack.enter_context(atomic_output(file)) for file in list(files)[1:]}
        for file, part in files.items():
            resolve_name(f"{__name__}.{FORMATS[format].writer}")(part, partials[file])
    return {file: output_names(part) for file, part in files.items()}
