"""Events, and the quadrature over the random size of a jump."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sweep.contract import Invalid
from sweep.contract.kernels import Floats

from .terms import Term, read_only, spread

# The chance beyond each edge of the panels in a tail. The last is tiny, since payoffs may grow.
_TAIL = np.exp(-np.array([2.5, 6.0, 11.0, 18.0, 28.0, 42.0, 64.0, 96.0]))
_FAR_TAIL = np.exp(-np.array([140.0, 200.0]))  # For the check alone.
_ORDER, _CHECK_ORDER = 7, 10
_MASS_ERROR = 1e-11
_MAX_PANELS = 150
_SECANT_STEPS = 5


class Landings(NamedTuple):
    """The outcomes of an event, several for each state if its size is random."""

    rows: np.ndarray | None  # The state that each starts from, in order. None if there is one each.
    chances: Floats | float
    payoff: Floats
    x: Floats


@functools.cache
def gauss(order: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss's rule between 0 and 1."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


class JumpLaw:
    """A distribution, cut into panels on each of which its density is smooth."""

    def __init__(self, name: str, law: Any) -> None:
        self._law = law
        tail = np.concatenate([_TAIL, _FAR_TAIL])
        low, high = (float(each) for each in law.support())
        if not low < high:
            raise Invalid(f"the distribution of `{name}` has a parameter out of range")
        sides = [law.ppf(tail) if np.isinf(low) else [low], [law.ppf(0.5)]]
        sides.append(law.isf(tail) if np.isinf(high) else [high])
        usual = np.concatenate([each[: len(_TAIL)] for each in sides])
        self.panels = self._refined(np.unique(usual[np.isfinite(usual)]))
        far = np.concatenate(sides)
        self.check_panels = np.union1d(self.panels, far[np.isfinite(far)])

    def rule(self, starts: Floats, ends: Floats, order: int) -> tuple[Floats, Floats]:
        """Gauss's nodes and chances, with a row for each panel."""
        nodes, weights = gauss(order)
        widths = (ends - starts)[:, None]
        y = starts[:, None] + widths * nodes
        return y, np.nan_to_num(self._law.pdf(y), posinf=0.0) * widths * weights

    def _refined(self, edges: Floats) -> Floats:
        """Halves the panels whose chance the rule misses, as at a kink or a pole of the density."""
        while len(edges) < _MAX_PANELS:
            missed = np.diff(self._law.cdf(edges)) - self.rule(edges[:-1], edges[1:], _ORDER)[
                1
            ].sum(1)
            middles = ((edges[1:] + edges[:-1]) / 2)[np.abs(missed) > _MASS_ERROR]
            finer = np.union1d(edges, middles)
            if len(finer) == len(edges):
                break
            edges = finer
        return edges


@dataclass(eq=False)
class Event:
    """An event in one mode. Its terms take the state, the controls, and then the random number."""

    name: str
    rate: Term
    payoff: Term
    to: int | None  # The mode that it leads to, or None if it ends the problem.
    move: Term | None
    law: JumpLaw | None
    is_steered: bool  # Whether its payoff or move depends on a control.

    def landings(
        self, x: Floats, u: Floats, breaks: Floats | None, parts: int = 1, is_check: bool = False
    ) -> Landings:
        """`breaks` are the states at which the value is not smooth, and panels are cut.

        Each panel has so many `parts`. A check has a better rule, so that it sees the usual one's
        error.
        """
        chances: Floats | float
        rows, chances, arrays = None, 1.0, (x, *u)
        if self.law:
            edges = self.law.check_panels if is_check else self.law.panels
            edges = np.interp(
                np.arange(parts * (len(edges) - 1) + 1) / parts, range(len(edges)), edges
            )
            order = _CHECK_ORDER if is_check else _ORDER
            if breaks is None or self.move is None:
                y, chances = (
                    np.tile(each.ravel(), len(x))
                    for each in self.law.rule(edges[:-1], edges[1:], order)
                )
                rows = np.repeat(np.arange(len(x)), len(y) // len(x))
            else:
                owners, starts, ends = self._panels(x, u, edges, breaks)
                y, chances = (each.ravel() for each in self.law.rule(starts, ends, order))
                rows = np.repeat(owners, order)
            arrays = (x[rows], *u[:, rows], y)
        arrays = tuple(map(read_only, arrays))
        new = arrays[0] if self.move is None else spread(self.move(*arrays), arrays[0])
        return Landings(rows, chances, spread(self.payoff(*arrays), arrays[0]), new)

    def _panels(
        self, x: Floats, u: Floats, edges: Floats, breaks: Floats
    ) -> tuple[np.ndarray, Floats, Floats]:
        """For each state, the law's panels, cut where the jump lands on one of the `breaks`."""

        def landing(rows: np.ndarray, y: Floats) -> Floats:
            assert self.move is not None
            return spread(self.move(x[rows], *u[:, rows], y), y)

        rows, y = np.repeat(np.arange(len(x)), len(edges)), np.tile(edges, len(x))
        landed = landing(rows, y)
        passed = breaks.searchsorted(landed)
        counts = np.abs(np.diff(passed)) * (rows[1:] == rows[:-1])
        panel = np.repeat(np.arange(len(counts)), counts)
        order = np.arange(len(panel)) - np.repeat(np.cumsum(counts) - counts, counts)
        goal = breaks[np.minimum(passed[panel], passed[panel + 1]) + order]
        a, b = low, high = y[panel], y[panel + 1]
        miss_a, miss_b = landed[panel] - goal, landed[panel + 1] - goal
        for _ in range(_SECANT_STEPS if len(panel) else 0):
            step = np.nan_to_num(miss_b * (b - a) / (miss_b - miss_a), posinf=0.0, neginf=0.0)
            a, miss_a, b = b, miss_b, np.minimum(np.maximum(b - step, low), high)
            miss_b = landing(rows[panel], b) - goal
        rows, y = np.concatenate([rows, rows[panel]]), np.concatenate([y, b])
        order = np.lexsort((y, rows))
        rows, y = rows[order], y[order]
        is_panel = (rows[1:] == rows[:-1]) & (y[1:] > y[:-1])
        return rows[1:][is_panel], y[:-1][is_panel], y[1:][is_panel]
