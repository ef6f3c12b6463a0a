"""Pairing the rows of two tables by sorting, in a few machine words for each row."""

from collections.abc import Iterable

import numpy as np

from sweep.plan.design import Array


def among(values: Array, others: Array) -> Array:
    """As `np.isin`, in a third of the memory."""
    ordered = np.sort(others)
    return ordered.take(np.searchsorted(ordered, values), mode="clip") == values


def row_codes(columns: Iterable[tuple[Array, Array]], old: int, new: int) -> tuple[Array, Array]:
    """A number for each of the `old` and the `new` rows, equal where all their columns are."""
    codes = np.zeros(old + new, np.int32)
    for before, after in columns:
        ranks = _ranks(np.concatenate([np.broadcast_to(before, old), np.broadcast_to(after, new)]))
        codes = _ranks(codes * np.int64(len(codes)) + ranks) if codes.any() else ranks
    return codes[:old], codes[old:]


def paired(old: Array, new: Array) -> Array:
    """For each old code, its place among the new ones, or -1. Repeats pair up in their order."""
    old_order, new_order = (np.argsort(each, kind="stable").astype(np.int32) for each in (old, new))
    old, new = old[old_order], new[new_order]
    places = np.arange(len(old))
    places -= np.searchsorted(old, old)
    places += np.searchsorted(new, old)
    is_found = (places < len(new)) & (new.take(places, mode="clip") == old)
    result = np.empty(len(old), np.int32)
    result[old_order] = np.where(is_found, new_order.take(places, mode="clip"), -1)
    return result


def paired_in_order(old: Array, new: Array) -> Array | None:
    """As `paired`, with each place after the one before. None if there is no such pairing."""
    size = len(new)
    ordered = np.sort(new * np.int64(size) + np.arange(size))
    places, last = np.full(len(old), -1), -1
    for row in np.flatnonzero(among(old, new)):
        code = int(old[row])
        found = np.searchsorted(ordered, code * size + last + 1)
        if found == size or ordered[found] // size != code:
            return None
        places[row] = last = int(ordered[found] % size)
    return places


def _ranks(values: Array) -> Array:
    order = np.argsort(values, kind="stable")
    values = values[order]
    ranks = np.zeros(len(values), np.int32)
    ranks[order[1:]] = np.cumsum(values[1:] != values[:-1], dtype=np.int32)
    return ranks
