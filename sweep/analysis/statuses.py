"""Which points are ok, also after xarray's arithmetic has treated `status` as a number."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from sweep.analysis.quantities import UNSOLVED
from sweep.analysis.rows import boxes, read
from sweep.contract import Status
from sweep.store.annotation import CODES

_CODES = [status.value for status in Status]
_VALUES_READ = 2**21
_DECIMALS = 9  # Interpolation between two codes of 1 may miss 1 by rounding.
_MOST_DISTINCT = 1000


def is_unsolved(dataset: xr.Dataset) -> bool:
    status = dataset.variables.get("status")
    return status is not None and bool(status.chunks) and status.encoding.get("source") == UNSOLVED


def not_ok(dataset: xr.Dataset) -> dict[str, int]:
    """How many points have each status other than ok. After xarray's `where`, some have none."""
    if "status" not in dataset:
        return {}
    counts = _counts(dataset.variables["status"])
    found = {each.name: counts[each.value] for each in Status if each != Status.ok}
    found["masked"] = dataset["status"].size - sum(counts[code] for code in _CODES)
    return {name: count for name, count in found.items() if count}


def in_words(counts: Mapping[str, int], points: int) -> str:
    kinds = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    total = sum(counts.values())
    return f"{total:,} of {points:,} points {'is' if total == 1 else 'are'} not ok ({kinds})"


def with_sound_status(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """With a `status` that holds only codes and NaN; and a caveat, if it held anything else."""
    if "status" not in dataset or is_unsolved(dataset):
        return dataset, []
    status = dataset.variables["status"]
    if status.chunks and CODES in status.encoding and _is_only_read(status):
        return dataset, []
    counts = _counts(status)
    if counts.keys() <= set(status.encoding.get(CODES, ())):
        return dataset, []
    are_codes, has_ok = counts.keys() <= set(_CODES), Status.ok.value in counts
    is_of_run = "flag_meanings" in status.attrs or "sweep_format" in dataset.attrs
    # A kill can leave values at pending points. No other point that is not ok has any.
    empty = [code for code in counts if code != Status.ok and (code or not has_ok)]
    if are_codes and (not empty or (has_ok and not is_of_run) or not _has_values(dataset, empty)):
        return _rounded(dataset), []
    is_stored = "serializer" in status.encoding and CODES not in status.encoding
    if are_codes and not has_ok and (is_stored or not is_of_run):
        return dataset, [
            "status says that no point is ok, yet some have values. If arithmetic has changed it, "
            'drop it with ds.drop_vars("status").'
        ]
    # What was done to every code alike leaves the ok points with one value, in most cases.
    code = Status.ok.value if has_ok else _commonest_with_values(dataset, counts)
    kept = abs(status - code) <= 10.0**-_DECIMALS
    sound = kept.astype(np.float32).where(kept)
    sound.attrs = status.attrs
    return dataset.assign(status=sound), [
        "status has been changed, as by a - b, sum, std or interp, so it no longer says which "
        f"points are ok. Points with a value and a status of {code:g} are used. A sum or a mean "
        "may have skipped failed points."
    ]


def _is_only_read(status: xr.Variable) -> bool:
    """By its Dask graph, which saves reading a large store once more."""
    steps = ("original-open_dataset", "open_dataset", "getitem", "transpose")
    return all(name.startswith(steps) for name in getattr(status.data.dask, "layers", ["?"]))


def _counts(status: xr.Variable) -> Counter[float]:
    """Of each value but NaN, a block at a time."""
    counts: Counter[float] = Counter()
    for box in boxes(status.shape, _VALUES_READ):
        values = read(status, dict(zip(status.dims, box, strict=True))).ravel()
        for code in (Status.ok.value, *(each for each in _CODES if each != Status.ok)):
            if (matches := values == code).any():
                counts[code] += int(np.count_nonzero(matches))
                values = values[~matches]
        others = values.astype(float).round(_DECIMALS)
        distinct, times = np.unique(others[~np.isnan(others)], return_counts=True)
        commonest = np.argsort(-times, kind="stable")[:_MOST_DISTINCT]
        counts.update(
            dict(zip(distinct[commonest].tolist(), times[commonest].tolist(), strict=True))
        )
    return counts


def _rounded(dataset: xr.Dataset) -> xr.Dataset:
    status = dataset.variables["status"]
    if status.dtype.kind != "f":
        return dataset
    rounded = status.copy(deep=False, data=status.round(_DECIMALS).data)
    return dataset.assign(status=rounded)


def _has_values(dataset: xr.Dataset, codes: list[float]) -> bool:
    """Whether the first output of floats has a value at a point with one of these codes."""
    status = dataset.variables["status"]
    for name, output in dataset.data_vars.variables.items():
        if name != "status" and output.dtype.kind == "f" and set(status.dims) <= set(output.dims):
            for box in boxes(output.shape, _VALUES_READ):
                block = dict(zip(output.dims, box, strict=True))
                chosen = np.isin(read(status, block).astype(float).round(_DECIMALS), codes)
                if chosen.any() and (chosen & ~np.isnan(read(output, block))).any():
                    return True
            break
    return False


def _commonest_with_values(dataset: xr.Dataset, counts: Counter[float]) -> float:
    ranked = sorted(counts, key=lambda code: (-counts[code], abs(code)))[: len(Status)]
    return next((code for code in ranked if _has_values(dataset, [code])), ranked[0])
