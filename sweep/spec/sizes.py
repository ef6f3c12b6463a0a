"""The limits on a design, checked from the lengths of its axes before any is computed."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from sweep.spec.labels import Planned
from sweep.spec.schema import MOST_POINTS

_MOST_DIMENSIONS = 24
MOST_STATE_VALUES = 10**8
_MOST_LABELS = 10**9


@dataclass(frozen=True)
class PlannedDimension:
    """A dimension whose columns are yet to be computed."""

    name: str
    kind: str
    columns: dict[str, Planned]

    @property
    def length(self) -> int:
        return next(iter(self.columns.values())).length


def room(limit: int, lengths: Iterable[int]) -> int:
    """How long one more axis may be."""
    for length in lengths:
        limit //= max(length, 1)
        if not limit:
            break
    return limit


def faults_of(
    dimensions: Sequence[PlannedDimension], states: Mapping[str, Planned]
) -> Iterator[str]:
    """Each limit that the design is over."""
    points = math.prod(dim.length for dim in dimensions)
    labels = sum(dim.length * len(dim.columns) for dim in dimensions)
    if points > MOST_POINTS:
        sizes = " × ".join(f"{dim.length:,} {dim.name}" for dim in dimensions[:_MOST_DIMENSIONS])
        yield (
            f"{sizes}{' × ...' * (len(dimensions) > _MOST_DIMENSIONS)} is {Decimal(points):.2g} "
            f"points, over the limit of {MOST_POINTS:.0e}. Shorten the axes, or use [sample]."
        )
    elif labels > _MOST_LABELS:
        widest = max(dimensions, key=lambda dim: dim.length * len(dim.columns))
        yield (
            f'"{widest.name}" has {len(widest.columns):,} columns of {widest.length:,} values, '
            f"which takes the axes over the limit of {_MOST_LABELS:.0e} values in all. Shorten it."
        )
    if len(dimensions) + len(states) > _MOST_DIMENSIONS:
        yield f"there are more than {_MOST_DIMENSIONS} dimensions. Use [fixed], [zip] or [sample]."
    if math.prod(each.length for each in states.values()) > MOST_STATE_VALUES:
        yield f"[at] asks for more than {MOST_STATE_VALUES:.0e} values per point. Shorten it."
