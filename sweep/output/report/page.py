"""The report and its sections. Each has a share of the file's size, and may fail on its own."""

import base64
import contextlib
import datetime
import io
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from markupsafe import Markup

from sweep.analysis.outputs import output_names, real_outputs
from sweep.analysis.parameters import stored_spec, swept_parameters
from sweep.analysis.selection import is_numeric, plain_label
from sweep.analysis.sign_table import format_sign_table
from sweep.analysis.statics import statics
from sweep.analysis.validation import count_statuses, masked_as_skipped
from sweep.contract import FAILURES, Status, error_name
from sweep.design.design import format_point
from sweep.design.results import Cause
from sweep.errors import Refused, StoreError
from sweep.output.figures.defaults import list_figures
from sweep.output.figures.drawing import draw_checked, prepare_drawing
from sweep.output.report.explorer import describe_variable, render_explorer
from sweep.output.report.rendering import byte_size, render, render_within
from sweep.spec.figures import FigureKeys
from sweep.store import layout
from sweep.store.causes import group_by_cause
from sweep.store.dataset import open_dataset
from sweep.store.filesystem import Location, resolve_location
from sweep.store.saved import NO_CAUSE
from sweep.store.store import Store
from sweep.version import __version__

_MAX_BYTES = 9_900_000  # A report stays under 10 MB.
_FRAME_BYTES = 150_000  # The heading, styles and our own scripts, and captions of what is missing.
_GENERATOR_TAG = '<meta name="generator" content="sweep report">'
_MAX_SIGN_ROWS = 2000
_MAX_DEFAULT_FIGURES, _MAX_SPEC_FIGURES = 12, 40
_DPI, _CSS_PIXELS_PER_INCH = 200, 130
_WIDE_INCHES = 4.5  # A wider figure gets a row of the gallery to itself.
_MAX_LISTED_LABELS = 6


@dataclass(frozen=True)
class Report:
    """The page, and what could not be made for it. The page says that too."""

    html: str
    problems: list[str]


def build_report(location: Location) -> Report:
    """The report of a store or a saved dataset. Raises `StoreError` if it can't be read."""
    opened, library = open_dataset(location), _plotly_script()
    store = None if layout.is_saved(location) else Store.open(location)
    checked, _, caveats = prepare_drawing(opened, None)
    dataset = masked_as_skipped(checked)
    counts = store.counts() if store else count_statuses(checked)
    counts_by_name = {status.name: count for status, count in counts.items() if count}
    budget = _MAX_BYTES - _FRAME_BYTES - byte_size(library)
    not_ok = dataset[layout.STATUS].size - counts[Status.ok]
    sections: dict[str, Markup] = {}
    problems: list[str] = []
    renderers: dict[str, Callable[[], Markup]] = {
        "signs": lambda: _render_signs(opened, budget // 8, problems),
        "figures": lambda: _render_figures(
            checked, caveats, budget // 3, budget * 3 // 10, problems
        ),
        "failures": lambda: _render_failures(store, counts_by_name, budget // 8),
        "provenance": lambda: _render_provenance(dataset, budget // 16),
        # Last, because it takes all the bytes that are left.
        "explorer": lambda: render_explorer(
            dataset, not_ok, budget - sum(map(byte_size, sections.values()))
        ),
    }
    for name, render_section in renderers.items():
        with _record_problem(problems, f"The {name} could not be made"):
            sections[name] = render_section()
        if name not in sections:
            sections[name] = render("problem", problem=problems[-1])
    html = render(
        "page",
        generator=Markup(_GENERATOR_TAG),
        name=resolve_location(location).name,
        solver=dataset.attrs.get(layout.SOLVER, "An unknown solver"),
        sizes=dict(dataset[layout.STATUS].sizes),
        counts=counts_by_name,
        failed=[status.name for status in FAILURES],
        sections=sections,
        library=library,
        version=__version__,
        made=datetime.datetime.now(datetime.UTC),
    )
    return Report(html, problems)


def is_report(path: Path) -> bool:
    """Whether the file is an earlier report, and so may be replaced."""
    with open(path, "rb") as file:
        return _GENERATOR_TAG.encode() in file.read(1000)


@contextlib.contextmanager
def _record_problem(problems: list[str], what: str) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise  # It is damaged or was replaced, so none of its numbers should be passed on.
    except Exception as error:
        kind = "" if isinstance(error, Refused) else f"{type(error).__name__}: "
        problems.append(f"{what}: {kind}{error}")


def _plotly_script() -> Markup:
    """The JavaScript that comes in the plotly package, safe between script tags."""
    bundle = resources.files("plotly") / "package_data" / "plotly.min.js"
    return Markup(re.sub(r"<(?=/script|!--)", r"\\x3c", bundle.read_text("utf-8"), flags=re.I))


def _render_signs(dataset: xr.Dataset, budget: int, all_problems: list[str]) -> Markup:
    limit = max(1, _MAX_SIGN_ROWS // max(1, len(swept_parameters(dataset))))
    left_out = real_outputs(dataset)[limit:]
    kept = dataset.drop_vars({*left_out, *map(error_name, left_out)} & dataset.data_vars.keys())
    table, problems = _statics_where_possible(kept)
    signs = format_sign_table(table, dataset)
    symbols = {name: dataset[name].attrs.get("symbol", "") for name in {*table["parameter"]}}
    all_problems += problems
    return render_within(
        "signs", budget, signs=signs, symbols=symbols, problems=problems, left_out=len(left_out)
    )


def _statics_where_possible(dataset: xr.Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The statics of the outputs that have them, and why the others don't."""
    try:
        return statics(dataset, None, None), []
    except Exception:
        tables, problems = [], list[str]()
        for name in real_outputs(dataset):
            with _record_problem(problems, f'The signs of "{name}" could not be found'):
                tables.append(statics(dataset, [name], None))
        if not tables:
            raise
        table = pd.concat(tables, ignore_index=True)
        table.attrs = tables[0].attrs | {
            key: list(dict.fromkeys(text for each in tables for text in each.attrs[key]))
            for key in ("caveats", "notes")
        }
        return table, problems


def _render_figures(
    dataset: xr.Dataset, caveats: list[str], budget: int, image_budget: int, all_problems: list[str]
) -> Markup:
    wanted = list_figures(masked_as_skipped(dataset))
    are_from_spec = bool(stored_spec(dataset).get("figure"))
    limit = _MAX_SPEC_FIGURES if are_from_spec else _MAX_DEFAULT_FIGURES
    if not are_from_spec and len(wanted) > limit:
        # The map of failures, and one figure for each output, before a second for any.
        wanted.sort(key=lambda keys: (keys.kind != "failures", keys.kind == "tornado"))
    figures, problems = [], list[str]()
    for keys in wanted[:limit]:
        with _record_problem(problems, f'The figure "{keys.name}" could not be drawn'):
            if byte_size(figure := _render_figure(dataset, keys, caveats)) <= image_budget:
                image_budget -= byte_size(figure)
                figures.append(figure)
    all_problems += problems
    left_out = len(wanted) - len(figures) - len(problems)
    return render_within("figures", budget, figures=figures, problems=problems, left_out=left_out)


def _render_figure(dataset: xr.Dataset, keys: FigureKeys, caveats: list[str]) -> Markup:
    """As PNG, which looks the same whatever fonts the reader has."""
    drawing, png = draw_checked(dataset, keys, caveats, captioned=False), io.BytesIO()
    drawing.figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    image = Markup(base64.b64encode(png.getvalue()).decode())
    inches = drawing.figure.get_size_inches()
    size = [round(each * _CSS_PIXELS_PER_INCH) for each in inches]
    return render("figure", drawing=drawing, image=image, size=size, wide=inches[0] > _WIDE_INCHES)


def _render_failures(store: Store | None, counts: dict[str, int], budget: int) -> Markup:
    causes: list[dict[str, Any]] = []
    if store is None:
        causes = [
            {"cause": Cause.create(status, NO_CAUSE), "count": counts[status.name], "points": []}
            for status in FAILURES
            if status.name in counts
        ]
    elif groups := group_by_cause(store):
        design = store.design()
        for group in groups:
            points = [format_point(design.labels(each)) for each in group.exact_examples]
            points = points or [group.seen_at]
            causes.append({"cause": group.cause, "count": group.count, "points": points})
    return render_within("failures", budget, counts=counts, groups=causes)


def _render_provenance(dataset: xr.Dataset, budget: int) -> Markup:
    attrs, coords = dataset.attrs, dataset.coords.values()
    outputs = [describe_variable(dataset[name]) for name in output_names(dataset)]
    return render_within(
        "provenance",
        budget,
        parameters=[describe_variable(x) | {"range": _summarise_labels(x)} for x in coords],
        outputs=[each for each in outputs if each["meaning"] or each["units"]],
        solver=attrs.get(layout.SOLVER, ""),
        reference=attrs.get(layout.SOLVER_REFERENCE, ""),
        fingerprint=list(json.loads(attrs.get(layout.FINGERPRINT, "{}")).items()),
        spec=_format_spec(stored_spec(dataset)),
        versions=list(json.loads(attrs.get(layout.VERSIONS, "{}")).items()),
        history=attrs.get(layout.HISTORY, "").splitlines(),
    )


def _summarise_labels(coordinate: xr.DataArray) -> str:
    def text(label: Any) -> str:
        return f"{label:.12g}" if isinstance(label, float) else str(plain_label(label))

    if layout.FORMULA in coordinate.attrs:
        return f"= {coordinate.attrs[layout.FORMULA]}"
    labels = coordinate.variable if coordinate.ndim else coordinate.variable.set_dims("_")
    if labels.size <= _MAX_LISTED_LABELS:
        return ", ".join(map(text, labels.values.flat))
    if is_numeric(labels):
        low, high = text(labels.min().values[()]), text(labels.max().values[()])
        return f"{labels.size:,} values from {low} to {high}"
    return f"{labels.size:,} values: {', '.join(map(text, labels[:3].values.flat))}, …"


def _format_spec(spec: dict[str, Any]) -> list[str]:
    """Lines like those of a spec's file, with its tables last."""
    top, tables = {}, []
    for key, value in spec.items():
        if isinstance(value, dict):
            tables += ["", f"[{key}]", *_format_entries(value)] if value else []
        elif isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            tables += [line for x in value for line in ("", f"[[{key}]]", *_format_entries(x))]
        else:
            top[key] = value
    return _format_entries(top) + tables


def _format_entries(table: dict[str, Any]) -> list[str]:
    return [
        f"{key} = {{ {', '.join(_format_entries(value))} }}"
        if isinstance(value, dict)
        else f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in table.items()
    ]
