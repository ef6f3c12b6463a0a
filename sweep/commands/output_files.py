"""`sweep plot` and `sweep report`: writing a store's figures and its report to files.

`sweep --help` imports this module, and matplotlib must be configured first, so imports are late.
"""

import io
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep.errors import Refused

if TYPE_CHECKING:
    import xarray as xr

    from sweep.store.filesystem import Location


class ImageFormat(StrEnum):
    """The types of file that a figure can be written as."""

    png = "png"
    pdf = "pdf"
    svg = "svg"


def write_figures(
    dataset: "xr.Dataset",
    store: str,
    asked: Mapping[str, Any],
    conditions: Sequence[str],
    out: str,
    format: str | None,
) -> Iterator[tuple[Path, list[str]]]:
    """Draw the figures that `asked`, the keys of a `[[figure]]`, choose or describe.

    `out` is a folder, or the first file, after which any others are named. Yields each one's path
    and notes once it is written. At the end, raises `Refused` for those that could not be drawn.
    """
    folder, first, suffix = _parse_destination(out, format)
    _configure_matplotlib()
    from sweep.analysis.validation import masked_as_skipped
    from sweep.output.figures.defaults import list_figures, name_figures
    from sweep.output.figures.drawing import draw_checked, prepare_drawing
    from sweep.spec.figures import OUTPUTS_DIM

    dataset, sel, caveats = prepare_drawing(dataset, asked["sel"], conditions)
    asked, outputs, coded = {**asked, "sel": sel}, asked["output"], masked_as_skipped(dataset)
    share_a_figure = OUTPUTS_DIM in (asked.get("hue"), asked.get("col"), asked.get("row"))
    by_figure: list[Any] = [outputs] if share_a_figure or not outputs else [*dict.fromkeys(outputs)]
    figures = name_figures(
        keys for output in by_figure for keys in list_figures(coded, {**asked, "output": output})
    )
    from sweep.output.figures.scales import printable

    stem = (first or Path(os.path.abspath(store).replace(".zarr.zip", ".zarr"))).stem
    paths = [folder / f"{stem}-{keys.name}.{suffix}" for keys in figures]
    paths[0] = first or paths[0]
    refusals = []
    for path, keys in zip(paths, figures, strict=True):
        try:
            drawn, buffer = draw_checked(dataset, keys, caveats), io.BytesIO()
            drawn.figure.savefig(buffer, format=suffix)
        except Refused as error:
            refusals.append(f'{store}, figure "{keys.name}": {error}')
            continue
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(buffer.getvalue())
        notes = list(drawn.notes)
        if (missing := drawn.missing_glyphs) and suffix != "svg":
            notes.append(f"No installed font has {missing[:20]}. Install one, or use SVG.")
        yield path, list(map(printable, notes))
    if refusals:
        raise Refused("\n".join(refusals))


def write_report(store: "Location", out: str | None) -> tuple[str, list[str]]:
    """Write a store's report. Returns its path, and a line for each part that could not be made.

    Raises `Refused` rather than replace a file that is no report, unless `out` names an HTML file.
    """
    _configure_matplotlib()
    from sweep.output.export.destination import atomic_output
    from sweep.output.report.page import build_report, is_report
    from sweep.store.layout import is_saved
    from sweep.store.store import Store

    place = store if is_saved(store) else Store.open(store).path
    page = out or default_report_path(place)
    is_meant = out is not None and out.lower().endswith((".html", ".htm"))
    with atomic_output(page) as partial:
        if not is_meant and (old := Path(page).expanduser()).exists() and not is_report(old):
            raise Refused(f"{page} exists, and is no report. Give --out a name that ends in .html.")
        made = build_report(place)
        partial.write_bytes(made.html.encode())
    return page, list(made.problems)


def default_report_path(store: "Location") -> str:
    """Beside the store, or in the working directory for an object store or a zipped one."""
    path = store if isinstance(store, Path) else Path(store.name)
    path = path.resolve() if path.name in ("", "..") else path
    return str(
        path.with_name(
            f"{path.name.removesuffix('.zip').removesuffix('.zarr').removesuffix('.nc')}.html"
        )
    )


def _parse_destination(out: str, format: str | None) -> tuple[Path, Path | None, str]:
    """The folder, the file if one is named, and the type of the files."""
    path = Path(out)
    if "://" in out:
        raise Refused(f"--out {out} must be a file or a folder on this machine.")
    suffix = path.suffix[1:].lower()
    if path.is_dir() or not suffix or out.endswith(("/", os.sep)):
        return path, None, str(format or ImageFormat.png)
    if suffix not in list(ImageFormat):
        raise Refused(f"--out {out} must end in .png, .pdf or .svg, or in / for a folder.")
    if format not in (None, suffix):
        raise Refused(f"--out {out} and --format {format} disagree. Leave out --format.")
    return path.parent, path, suffix


def _configure_matplotlib() -> None:
    """No window opens, and a config folder that can't be written costs only time."""
    os.environ.pop("MPLBACKEND", None)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
