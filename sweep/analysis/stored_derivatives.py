"""The derivatives that `[derivatives]` stored, and which of them can stand for an output's sign."""

import contextlib
import json
from collections.abc import Collection
from typing import Any

import xarray as xr

from sweep.analysis.error_estimates import find_changed
from sweep.analysis.outputs import find_error, is_from_file
from sweep.analysis.parameters import stored_spec
from sweep.analysis.selection import is_numeric, join_names
from sweep.contract import error_subject
from sweep.store.layout import STATUS

# A stated error is an estimate, which the true one now and then exceeds. A sign must not.
ERROR_MARGIN = 3

_OF, _BY = "derivative_of", "derivative_by"
_OUTER_LAYERS = ("locate", "optimize")


def is_derivative(variable: xr.DataArray | xr.Variable) -> bool:
    """Whether it is a stored derivative, or the error of one."""
    return _OF in variable.attrs and _BY in variable.attrs


def find_derivatives(
    dataset: xr.Dataset, outputs: Collection[str], is_status_changed: bool
) -> tuple[dict[tuple[str, str], str], list[str]]:
    """By output and parameter, the variable that holds the derivative; and any caveats.

    That of a first derivative is a second one.
    """
    stored = {
        (str(each.attrs[_OF]), *sorted(_parameters(each.attrs[_BY]))): str(name)
        for name, each in dataset.data_vars.variables.items()
        if is_derivative(each) and error_subject(str(name)) not in dataset.data_vars
    }
    found = {}
    for output in outputs:
        subject, *by = next((key for key, name in stored.items() if name == output), (output,))
        for parameter in {name for key in stored for name in key[1:]} & dataset.coords.keys():
            name = stored.get((subject, *sorted([*by, parameter])))
            if name and is_numeric(dataset[parameter]) and dataset[parameter].ndim < 2:
                found[output, parameter] = name
    if not found:
        return {}, []
    if outer := [key for key in _OUTER_LAYERS if stored_spec(dataset).get(key)]:
        return {}, [
            f"The stored derivatives hold fixed what [{outer[0]}] chose, so they are not those of "
            "the outputs here, and no sign rests on them."
        ]
    changed = find_changed(dataset, {*found.values(), *(output for output, _ in found)})
    if STATUS in dataset and is_from_file(dataset[STATUS]):
        changed |= {name for _, name in found if not is_from_file(dataset[name])}
    unfit = {
        key: name
        for key, name in found.items()
        if is_status_changed
        or changed & {name, *key}
        or not find_error(dataset, name)
        or not set(dataset[key[0]].dims) == set(dataset[name].dims) >= set(dataset[key[1]].dims)
    }
    caveat = (
        f"No sign rests on {join_names(sorted(unfit.values()))}: the derivative, its output or its "
        "parameter was changed after the run, or its error was left out."
    )
    return {k: v for k, v in found.items() if k not in unfit}, [caveat] * bool(unfit)


def _parameters(by: Any) -> list[str]:
    """NetCDF keeps a list of names as JSON, and a list of one as that name."""
    if isinstance(by, str):
        with contextlib.suppress(ValueError, TypeError):
            return list(map(str, json.loads(by))) if by.startswith("[") else [by]
        return [by]
    return list(map(str, by))
