"""What every analysis does first: find out which points are ok, and warn of reasons for doubt.

xarray's arithmetic treats `status` as a number, so it may hold anything by the time it gets here.
"""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.conditions import recorded_conditions
from sweep.analysis.error_estimates import repair_errors
from sweep.analysis.outputs import REPLICATE, RealOutput, find_real_output, is_lazy
from sweep.analysis.parameters import stored_spec
from sweep.analysis.rows import iter_blocks, read_block
from sweep.analysis.selection import join_names
from sweep.contract import Status, error_name
from sweep.store.layout import CODES_ENCODING, NOISY_ENCODING, STATUS, SWEEP_FORMAT
from sweep.store.saved import CAVEATS_ATTRIBUTE, add_status, broadcast_outputs

_CODES = [status.value for status in Status]
_BLOCK_VALUES = 2**21  # Read at once, to bound memory.
_DECIMALS = 9  # Interpolation between two codes of 1 may miss 1 by rounding.
_MAX_DISTINCT = 1000  # Values of a changed `status` that are counted in one block.
_CHANGED = "status has been changed"
_NONE_OK = (
    "status says that no point is ok, yet some have values. If arithmetic has changed it, drop it "
    'with ds.drop_vars("status").'
)


class CheckedOutput(RealOutput):
    """An output whose status and error can be relied on, and the caveats given for it so far.

    `consequence` says what the analysis does about points that are not ok.
    """

    def __init__(
        self, dataset: xr.Dataset, written: str, consequence: str, needs_errors: bool = False
    ) -> None:
        name = find_real_output(dataset, written)
        dataset, status_caveats = repair_status(dataset)
        dataset, error_caveats = repair_errors(dataset, [name], bool(status_caveats))
        super().__init__(dataset, name)
        self._caveats: list[str] = []
        self._counts: dict[str, int] = {}
        self.warn(*status_caveats)
        if needs_errors:
            self.warn(*error_caveats, *noise_caveats([self]))
        if is_lazy(dataset):
            return  # It reports its own failures as it is solved.
        if self.replicates > 1:
            consequence = (
                "means are of the other replicates, and are biased if failure depends on the "
                f"result. Where none is left, {consequence}"
            )
        if counts := count_not_ok(dataset):
            self.warn(f"{format_not_ok(counts, dataset['status'].size)}: {consequence}")
        self._counts = {"points_not_ok": sum(counts.values())}

    def warn(self, *caveats: str) -> None:
        """Warns once of each. A lazy result may add some as it is computed."""
        for caveat in caveats:
            if caveat not in self._caveats:
                self._caveats.append(caveat)
                warn_user(caveat)

    def result_attrs(self, with_counts: bool = True) -> dict[str, Any]:
        """Attributes for the result, so that a figure of it shows the caveats too."""
        caveats = {CAVEATS_ATTRIBUTE: "\n".join(self._caveats)} if self._caveats else {}
        return {**(self._counts if with_counts else {}), **caveats}


def read_caveats(result: xr.DataArray | xr.Dataset) -> list[str]:
    """The caveats in a result's attributes."""
    return str(result.attrs.get(CAVEATS_ATTRIBUTE, "")).splitlines()


def warn_user(caveat: str) -> None:
    """Gives a warning at the line of the user's code that called."""
    frame, stacklevel = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("sweep."):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(caveat, stacklevel=stacklevel)


def noise_caveats(outputs: Iterable[RealOutput]) -> list[str]:
    """A caveat for outputs of a random solver that have neither replicates nor an error."""
    names = join_names(
        each.name
        for each in outputs
        if each.replicates == 1 and error_name(each.name) not in each.dataset.data_vars
        if is_stochastic(each.dataset)
    )
    caveat = (
        f"The solver draws random numbers, and there are no replicates of {names} here to "
        "measure the noise by, so a sign or a turn may be that of the noise. Use replicates, and "
        "do not select or average them first."
    )
    return [caveat] if names else []


def is_stochastic(dataset: xr.Dataset) -> bool:
    """Whether its solver drew random numbers."""
    status = dataset.variables.get(STATUS)
    marks = {} if status is None else status.attrs | status.encoding
    if REPLICATE in dataset.coords or marks.get(NOISY_ENCODING):
        return True
    return bool(stored_spec(dataset).get("replicates"))


def count_not_ok(dataset: xr.Dataset) -> dict[str, int]:
    """How many points have each status other than ok.

    Those that xarray's `where` hid are `masked`. Those that a condition left out do not count.
    """
    if STATUS not in dataset:
        return {}
    counts = count_statuses(dataset)
    by_name = {each.name: count for each, count in counts.items() if each != Status.ok}
    if recorded_conditions(dataset):
        del by_name[Status.skipped.name]  # For a figure, that is what they have become.
    else:
        by_name["masked"] = dataset[STATUS].size - sum(counts.values())
    return {name: count for name, count in by_name.items() if count}


def count_statuses(dataset: xr.Dataset) -> dict[Status, int]:
    """How many points have each status. A masked point has none."""
    counts = _count_values(dataset.variables[STATUS])
    return {each: counts[each.value] for each in Status}


def prepare_results(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """For a table: the dataset with a `status` of codes and NaN, and any caveats."""
    dataset, caveats = repair_status(dataset)
    if STATUS not in dataset:
        dataset = add_status(dataset)
    return broadcast_outputs(dataset), [*read_caveats(dataset), *caveats]


def masked_as_skipped(dataset: xr.Dataset) -> xr.Dataset:
    """With whole numbers in `status`. What the user has masked counts as left out by `where`."""
    if (status := dataset[STATUS]).dtype.kind != "f":
        return dataset
    return dataset.assign(status=status.fillna(Status.skipped.value).astype(np.int8))


def format_not_ok(counts: Mapping[str, int], points: int) -> str:
    """Such as "2 of 8 points are not ok (2 error)"."""
    kinds = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    total = sum(counts.values())
    return f"{total:,} of {points:,} points {'is' if total == 1 else 'are'} not ok ({kinds})"


def repair_status(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """The dataset with only codes and NaN in `status`; and a caveat, if it held anything else."""
    if STATUS not in dataset or is_lazy(dataset):
        return dataset, []
    status = dataset.variables[STATUS]
    if status.chunks and CODES_ENCODING in status.encoding and _is_unchanged(status):
        return dataset, []
    counts = _count_values(status)
    if counts.keys() <= set(status.encoding.get(CODES_ENCODING, ())):
        return dataset, []
    are_codes, has_ok = counts.keys() <= set(_CODES), Status.ok.value in counts
    is_from_run = "flag_meanings" in status.attrs or SWEEP_FORMAT in dataset.attrs
    # A kill can leave values at pending points. No other point that is not ok has any.
    empty = [code for code in counts if code != Status.ok and (code or not has_ok)]
    if are_codes and (not empty or (has_ok and not is_from_run) or not _has_values(dataset, empty)):
        if status.dtype.kind == "f":
            rounded = status.copy(deep=False, data=status.round(_DECIMALS).data)
            dataset = dataset.assign(status=rounded)
        return dataset, []
    is_stored = "serializer" in status.encoding and CODES_ENCODING not in status.encoding
    if are_codes and not has_ok and (is_stored or not is_from_run):
        return dataset, [_NONE_OK]
    # Arithmetic that treats every code alike usually leaves all the ok points with one value.
    code = Status.ok.value if has_ok else _commonest_code_with_values(dataset, counts)
    is_ok = abs(status - code) <= 10.0**-_DECIMALS
    repaired = is_ok.astype(np.float32).where(is_ok)
    repaired.attrs = status.attrs
    return dataset.assign(status=repaired), [
        f"{_CHANGED}, as by a - b, sum, std or interp, so it no longer says which points are ok. "
        f"Points with a value and a status of {code:g} are used. A sum or a mean may have skipped "
        "failed points."
    ]


def is_status_changed(caveats: Iterable[str]) -> bool:
    """Whether one of them is from `repair_status`."""
    return any(each.startswith((_CHANGED, _NONE_OK)) for each in caveats)


def _is_unchanged(status: xr.Variable) -> bool:
    """Judged by its Dask graph, which saves reading a large store once more."""
    harmless = ("original-open_dataset", "open_dataset", "getitem", "transpose")
    return all(name.startswith(harmless) for name in getattr(status.data.dask, "layers", ["?"]))


def _count_values(status: xr.Variable) -> Counter[float]:
    """How often each value but NaN occurs."""
    counts: Counter[float] = Counter()
    for block in iter_blocks(status.sizes, _BLOCK_VALUES):
        values = read_block(status, block).ravel()
        for code in (Status.ok.value, *(each for each in _CODES if each != Status.ok)):
            if (matches := values == code).any():
                counts[code] += int(np.count_nonzero(matches))
                values = values[~matches]
        others = values.astype(float).round(_DECIMALS)
        distinct, times = np.unique(others[~np.isnan(others)], return_counts=True)
        for index in np.argsort(-times, kind="stable")[:_MAX_DISTINCT]:
            counts[distinct[index].item()] += times[index].item()
    return counts


def _has_values(dataset: xr.Dataset, codes: list[float]) -> bool:
    """Whether the first output of floats has a value at a point with one of these codes."""
    status = dataset.variables[STATUS]
    for name, output in dataset.data_vars.variables.items():
        if name != STATUS and output.dtype.kind == "f" and set(status.dims) <= set(output.dims):
            for block in iter_blocks(output.sizes, _BLOCK_VALUES):
                chosen = np.isin(read_block(status, block).astype(float).round(_DECIMALS), codes)
                if chosen.any() and (chosen & ~np.isnan(read_block(output, block))).any():
                    return True
            break
    return False


def _commonest_code_with_values(dataset: xr.Dataset, counts: Counter[float]) -> float:
    ranked = sorted(counts, key=lambda code: (-counts[code], abs(code)))[: len(Status)]
    return next((code for code in ranked if _has_values(dataset, [code])), ranked[0])
