"""What can become of a point, and how a solver reports it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The codes of a store's `status` variable. They are part of the store's format."""

    pending = 0
    ok = 1
    skipped = 2
    invalid = 3
    not_converged = 4
    error = 5
    crashed = 6
    timeout = 7


FAILURES = (Status.not_converged, Status.error, Status.crashed, Status.timeout)


class Invalid(Exception):
    """Raise this, with the reason, at a point outside the model's domain. It is no failure."""


class NotConverged(Exception):
    """Raise this, with the reason, at a point where the method missed its accuracy."""


@dataclass(frozen=True)
class Flagged:
    """A batch solver's results, when some of its points have no answer.

    `invalid` and `not_converged` map a reason to a boolean mask over the batch.
    Whatever `results` holds at a flagged point is discarded.
    """

    results: Any
    _: KW_ONLY
    invalid: Mapping[str, Any] = field(default_factory=dict)
    not_converged: Mapping[str, Any] = field(default_factory=dict)
