"""Drawing one figure, from a dataset and the figure's keys."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sweep.analysis.conditions import describe_conditions
from sweep.analysis.error_estimates import repair_errors
from sweep.analysis.outputs import real_outputs
from sweep.analysis.parameters import parameter_caveats, swept_parameters
from sweep.analysis.selection import is_numeric, select, selectable_names
from sweep.analysis.validation import (
    is_status_changed,
    masked_as_skipped,
    read_caveats,
    repair_status,
)
from sweep.contract import Status, error_name
from sweep.output.figures import defaults, lines, maps, scatter, tornado
from sweep.output.figures.data import FigureError
from sweep.output.figures.layout import Layout, figure_style
from sweep.output.figures.scales import symbol
from sweep.output.figures.view import View, make_view, stack_outputs
from sweep.spec.figures import OUTPUTS_DIM, FigureKeys
from sweep.store.layout import STATUS

# To add a kind: write its function, list it here, and let `FigureKeys.kind` accept its name.
KINDS: dict[str, Callable[[View], Layout]] = {
    "line": lines.draw_lines,
    "scatter": scatter.draw_scatter,
    "heatmap": maps.draw_map,
    "regime": maps.draw_map,
    "failures": maps.draw_map,
    "tornado": tornado.draw_tornado,
}


@dataclass(frozen=True)
class Drawing:
    """A finished figure, and the text that goes with it."""

    title: str  # The figure's own, or else what it shows.
    notes: list[str]
    figure: Figure
    missing_glyphs: str


def draw_figure(
    dataset: xr.Dataset, keys: FigureKeys, captioned: bool = True, caveats: Sequence[str] = ()
) -> Drawing:
    """Unless `captioned`, the caller shows the title and notes. Raises if the keys don't fit."""
    dataset = defaults.label_all_dims(dataset)
    subject = ", ".join(keys.outputs) if isinstance(keys.output, list) else None
    if subject:
        dataset, keys = stack_outputs(dataset, keys)
    keys = defaults.resolve_names(dataset, keys)
    if keys.output is None and keys.kind != "failures":
        if not (outputs := defaults.matching_outputs(dataset, keys)):
            raise FigureError("No output fits this figure, or there is none yet.")
        keys = keys.with_changes(output=outputs[0])
    with figure_style():
        view = make_view(dataset, keys)
        layout = KINDS["scatter" if view.is_scatter else str(view.keys.kind)](view)
        notes = list(dict.fromkeys([*view.notes, *caveats, *_caveats(view, dataset)]))
        caption = (keys.title or "", notes if keys.notes else []) if captioned else ("", [])
        missing = layout.finish(*caption)
    title = keys.title or _default_title(view, subject or keys.variable)
    return Drawing(title, notes, layout.figure, missing)


def plot(data: xr.Dataset | xr.DataArray, output: str | list[str] | None, **keys: Any) -> Figure:
    """`ds.sweep.plot`, whose data may be an array, or a dataset that the user has changed."""
    is_array = isinstance(data, xr.DataArray)
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None or data.name in data.coords else data.name
        data = data.to_dataset(name=name)
    data, sel, caveats = prepare_drawing(data, keys.pop("sel", None))
    first = defaults.list_figures(masked_as_skipped(data), {"output": output, "sel": sel, **keys})[
        0
    ]
    return draw_checked(data, first, caveats, is_array).figure


def prepare_drawing(
    dataset: xr.Dataset, sel: Any, conditions: Sequence[str] = ()
) -> tuple[xr.Dataset, Any, list[str]]:
    """The points to draw, with a sound `status`; the figure's own `sel`; and any caveats.

    A figure selects by labels. Conditions, and choices of an output's values, are applied here.
    """
    dataset, caveats = repair_status(dataset)
    if STATUS not in dataset:
        ok = np.broadcast_to(np.int8(Status.ok), tuple(dataset.sizes.values()))
        dataset = dataset.assign(status=(tuple(dataset.sizes), ok)).drop_attrs(deep=False)
    if isinstance(sel, str):
        sel, conditions = None, [*conditions, sel]
    labels, others = dict[str, Any](), dict[str, Any]()
    names = selectable_names(dataset)
    for written, choice in sel.items() if isinstance(sel, Mapping) else ():
        name = names.find(str(written))
        is_label = name is None or (name not in dataset.data_vars and dataset[name].ndim < 2)
        if name and is_label and isinstance(choice, slice):
            is_label = is_numeric(dataset[name])
        (labels if is_label else others)[written] = choice
    if others or conditions:
        # A condition on an array needs one value of its state, which the figure's `sel` may give.
        states = {
            written: choice
            for written, choice in labels.items()
            if (name := names.find(str(written))) in dataset.coords
            if not {*dataset[name].dims} <= {*dataset[STATUS].dims}
        }
        dataset = select(dataset, states | others, conditions, hide=False)
    if isinstance(sel, Mapping):
        sel = {name: _slice_to_table(choice) for name, choice in labels.items()}
    caveats += [*read_caveats(dataset), *describe_conditions(dataset)]
    return dataset, sel, caveats


def draw_checked(
    dataset: xr.Dataset,
    keys: FigureKeys,
    caveats: Sequence[str],
    is_array: bool = False,
    captioned: bool = True,
) -> Drawing:
    """`draw_figure`, after `prepare_drawing`, with only the errors that still apply."""
    names = sorted(set(defaults.resolve_outputs(dataset, keys)).intersection(real_outputs(dataset)))
    repaired, error_caveats = repair_errors(dataset, names, is_status_changed(caveats))
    caveats = [*caveats, *([] if is_array else error_caveats)]  # An array can't hold an error.
    errors = [error_name(name) for name in names if error_name(name) not in dataset.coords]
    dataset = masked_as_skipped(dataset).drop_vars(errors, errors="ignore")
    dataset = dataset.assign({error: repaired[error] for error in errors if error in repaired})
    caveats += [caveat for name in names for caveat in read_caveats(dataset[name])]
    return draw_figure(dataset, keys, captioned, caveats)


def _caveats(view: View, dataset: xr.Dataset) -> list[str]:
    """About the parameters whose effects the figure shows."""
    parameters = swept_parameters(dataset)
    if view.keys.kind == "tornado":
        return parameter_caveats(dataset, parameters)
    drawn = [each for each in parameters if each.name in view.keys.roles.values()]
    return parameter_caveats(view.dataset.assign_attrs(dataset.attrs), drawn)


def _slice_to_table(choice: Any) -> Any:
    """A slice as a spec would write it, and any other choice as it is."""
    if not isinstance(choice, slice):
        return choice
    ends = {"start": choice.start, "stop": choice.stop, "step": choice.step}
    return {key: end for key, end in ends.items() if end is not None}


def _default_title(view: View, subject: str) -> str:
    keys = view.keys
    subject = "What became of each point" if keys.kind == "failures" else subject
    subject = f"Change in {subject}" if keys.diff else subject
    if keys.kind == "tornado":
        return f"What moves {subject}"
    names = [x for x in (keys.x, keys.y, keys.hue) if x and x not in (keys.output, OUTPUTS_DIM)]
    symbols = " and ".join(symbol(view.dataset[name]) for name in names)
    return f"{subject}, by {symbols}" if names else subject
