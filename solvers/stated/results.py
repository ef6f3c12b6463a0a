"""What either method is asked for and hands back, and how it asks for a better coarse grid."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sweep.contract import Invalid
from sweep.contract.kernels import Floats
from sweep.statement import Quantity

NO_SOLUTION = "the equations have no finite solution"
TOO_FAR = "the results depend on states too far out to reach; growth may be near the discount rate"
UNCLEAR = "the region in which it pays to act is not clear"
UNSETTLED = "the policy does not settle"


class Request(NamedTuple):
    """The states, the tolerance and the outputs that are asked for."""

    x: Floats
    asked: Floats  # The same states, in s.
    tol: float
    quantities: dict[str, Quantity]  # Each with the index of its mode.
    least_scale: float = 0.0  # Errors may be `tol` times this, however small a value is.
    needs_whole_policy: bool = False  # With no gap at a Skiba point.


class Infinite(Invalid):
    """The value is infinite."""


class Unbounded(Exception):
    """The value is infinite under the coarse policy, which a finer grid should confirm."""


class Unresolved(Exception):
    """A finer coarse grid may help, or with `needs_wider` a wider one. `near` is where, in s."""

    def __init__(self, reason: str, needs_wider: bool = False, near: Floats | None = None) -> None:
        super().__init__(reason)
        self.needs_wider, self.near = needs_wider, [] if near is None else near.tolist()


class Estimate(NamedTuple):
    """One output, at each state or alone. It is NaN where there is no such thing."""

    result: Floats
    error: Floats
    scale: Floats  # Refinement aims at an error of `tol` times this.
    local_scale: Floats | float  # The output's size nearby, which will do if that fails.

    @classmethod
    def exact(cls, result: Floats | list[float]) -> "Estimate":
        """Of numbers that need no method, such as NaN for a threshold that does not exist."""
        found = np.array(result, float)
        return cls(found, np.zeros(len(found)), np.ones(len(found)), 0.0)

    def excess(self, tol: float) -> Floats:
        """The error over the aim."""
        return np.where(np.isnan(self.result), 0.0, self.error / (tol * self.scale + 1e-270))

    def is_acceptable(self, tol: float) -> bool:
        """Whether the error is within `tol` of the scale or of the local scale."""
        allowed = tol * np.maximum(self.scale, self.local_scale) + 1e-270
        return bool((np.isnan(self.result) | (self.error <= allowed)).all())


@dataclass
class Results:
    """The estimate of each output, by name."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    aims: list[Estimate] = field(default_factory=list)  # To refine, though they are no outputs.

    def excess(self, tol: float) -> float:
        """The largest error over its aim."""
        excesses = [each.excess(tol) for each in (*self.estimates.values(), *self.aims)]
        return float(np.nan_to_num(np.concatenate([[0.0], *excesses]), nan=np.inf).max())

    def is_refined(self, tol: float) -> bool:
        """Whether every error meets its aim."""
        return self.excess(tol) <= 1

    def shortfall(self, tol: float) -> str | None:
        """A message if some error is not acceptable, and else None."""
        missed = [name for name, each in self.estimates.items() if not each.is_acceptable(tol)]
        if not missed:
            return None
        name = missed[0].partition(" ")[0]  # What follows a space tells several of a kind apart.
        return f"the error of `{name}` stays above tol; a larger tol may do"


def threshold_estimate(x: float, error: float, stretch: float, length: float) -> Estimate:
    """`length` is the distance in s over which the solution changes."""
    near = stretch * min(length, 1.0)
    return Estimate(np.array([x]), np.array([error]), np.array([max(abs(x), 1e-5 * near)]), near)


def largest_near(s: Floats, sizes: Floats, places: Floats) -> Floats:
    """Roughly the largest of the `sizes`, which lie at `s`, within one unit of each place."""
    around = places + np.array([[-1.0], [-0.5], [-0.1], [0.1], [0.5], [1.0]])
    return np.interp(around, s, np.abs(sizes)).max(axis=0)
