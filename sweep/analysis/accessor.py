"""The `.sweep` accessor of xarray datasets and arrays.

Every import of xarray imports this, so each method imports what it needs when it is called.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from sweep.analysis.selection import select
from sweep.errors import Refused

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sweep.tables import Table


@xr.register_dataarray_accessor("sweep")
class ArrayAccessor:
    """What a DataArray has as `.sweep`."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def sel(self, choices: Mapping[str, Any] | str | None = None, /, **keywords: Any) -> Any:
        """Like xarray's `sel`, but by any coordinate or output, and by its symbol or alias too.

        A choice is a value, a list or a slice. A number matches a label within rounding.
        `choices` may instead be a condition, such as "threshold > 0.05 and sigma < 0.3".
        """
        if isinstance(choices, str):
            return select(self._data, keywords, [choices])
        return select(self._data, {**(choices or {}), **keywords})

    def plot(self, output: str | list[str] | None = None, **keys: Any) -> "Figure":
        """The first figure that `sweep plot` would draw. `keys` are those of a `[[figure]]`."""
        from sweep.output.figures.drawing import plot

        return plot(self._data, output, **keys)


@xr.register_dataset_accessor("sweep")
class DatasetAccessor(ArrayAccessor):
    """Analysis needs the whole dataset, for `status` and the errors. Replicates are averaged."""

    def statics(
        self,
        output: str | Iterable[str] | None = None,
        parameter: str | Iterable[str] | None = None,
        *,
        search: bool = False,
        budget: float | None = None,
        solver: str | Callable[..., Any] | None = None,
    ) -> pd.DataFrame:
        """A row for each output and numeric parameter, with the `sign` of the effect.

        It is `increasing`, `decreasing`, `constant`, `mixed` or `unresolved`. A step between
        neighbouring points, or a stored derivative, counts only if it exceeds its error. A state
        has rows if it is named.

        `search` looks between the points for a counterexample to each sign, for up to `budget`
        seconds. It runs the dataset's solver, or `solver` if that has moved or has no file.
        """
        from sweep.analysis.sign_table import SignFrame
        from sweep.analysis.statics import statics
        from sweep.analysis.validation import warn_user

        searcher = None
        if search:
            from sweep.commands.search import CounterexampleSearch

            searcher = CounterexampleSearch(self._data, solver, budget)
        elif budget is not None or solver is not None:
            raise Refused("budget and solver are for a search. Add search=True.")
        table = statics(self._data, _as_list(output), _as_list(parameter), searcher)
        for caveat in dict.fromkeys(table.attrs["caveats"]):
            warn_user(caveat)
        return SignFrame.wrap(table, self._data)

    def table(
        self,
        rows: str | Iterable[str] | None = None,
        cols: str | Iterable[str] | None = None,
        output: str | Iterable[str] | None = None,
        digits: int | None = None,
    ) -> "Table":
        """A table for a paper, with only the digits that are right, and at most `digits`.

        Print it, show it in a notebook, or call its `to_latex`, `to_markdown` or `to_pandas`.
        """
        from sweep.analysis.pivot import pivot_table

        return pivot_table(self._data, _as_list(rows), _as_list(cols), _as_list(output), digits)

    def export(
        self, out: "str | os.PathLike[str]", format: str | None = None, one_table: bool = False
    ) -> list[str]:
        """Write a CSV, Parquet or NetCDF file, as `sweep export` does. Returns the files' paths."""
        from sweep.analysis.validation import prepare_results, warn_user
        from sweep.output.export import export_dataset

        dataset, caveats = prepare_results(self._data)
        for caveat in caveats:
            warn_user(caveat)
        return list(export_dataset(dataset, os.fspath(out), format, one_table))

    def derivative(self, output: str, parameter: str) -> xr.DataArray:
        """To second order at every point, on uneven and unsorted axes too."""
        from sweep.analysis.curves import differentiate

        return differentiate(self._data, output, parameter, is_elasticity=False)

    def elasticity(self, output: str, parameter: str) -> xr.DataArray:
        """The derivative, times the parameter, over the output. NaN where the output is zero."""
        from sweep.analysis.curves import differentiate

        return differentiate(self._data, output, parameter, is_elasticity=True)

    def turning_point(self, output: str, parameter: str) -> xr.DataArray:
        """The lowest value of the parameter at which the output turns, or NaN.

        The coordinate `error` bounds how far off it is, and `found` says how many turns there are.
        """
        from sweep.analysis.curves import turning_point

        return turning_point(self._data, output, parameter)

    def crossing(self, output: str, parameter: str, level: float) -> xr.DataArray:
        """The lowest value of the parameter at which the output reaches `level`, or NaN.

        The coordinate `error` bounds how far off it is, and `found` counts the crossings.
        """
        from sweep.analysis.curves import crossing

        return crossing(self._data, output, parameter, level)

    def sobol(self, output: str) -> xr.Dataset:
        """`first_order` and `total_order` of a `saltelli` sample, with 95% intervals."""
        from sweep.analysis.sensitivity import sobol

        return sobol(self._data, output)

    def correlations(self, output: str) -> xr.DataArray:
        """Spearman's rank correlation with each parameter of a sample, a case table or a zip."""
        from sweep.analysis.sensitivity import correlations

        return correlations(self._data, output)


def _as_list(names: str | Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())
