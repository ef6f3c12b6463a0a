"""The value of every mode at any state, as a linear function of a method's unknowns.

Events and actions need the value where they lead. It is traced, through any further actions, to a
constant plus a polynomial through some of the unknowns. That gives its number, and its row in the
linear system that couples the modes.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sweep.contract.kernels import IN, IN_2D, OUT, OUT_2D, Floats, kernel
from sweep.errors import Misstated
from sweep.stated import Reflecting

from .actions import Action, Outcome
from .coordinate import Space
from .events import Event
from .problem import SIDES, System

# The rows of a trace. START is the polynomial's first unknown, and WITHIN the place from 0 to 1.
# BEYOND is -1 or 1 where the value is extrapolated past the left or right end of the unknowns.
CONSTANT, START, WITHIN, WEIGHT, BEYOND = range(5)
_MAX_IN_A_ROW = 100  # Of one action, taken again and again at one instant.
_STATES_AT_ONCE = 500  # Each has hundreds of landings.
_KEPT = 8  # Sets of states for which each event's expectation is kept.

Taken = tuple[Action, ...]


class Basis(NamedTuple):
    """The nodes of the polynomials between 0 and 1, and their barycentric weights."""

    nodes: Floats
    weights: Floats


class Affine:
    """One number for each state: a sum of traces, each of which belongs to one of the `rows`."""

    def __init__(
        self, trace: Floats, rows: np.ndarray | None, count: int, values: "ValueFunction"
    ) -> None:
        self.trace, self._rows, self._count = trace, rows, count
        self._basis, self._size = values.basis, len(values.vector)
        self.constant = self.summed(trace[CONSTANT])

    def linear(self, vector: Floats) -> Floats:
        """Without the constant."""
        if self._rows is not None:
            return self.matrix @ vector
        return evaluated(self.trace, self._basis, vector)

    def extrapolated(self, vector: Floats) -> Floats:
        """The size of the part that lies past each end of the unknowns, as two rows."""
        found = np.zeros((2, self._count))
        places = np.flatnonzero(self.trace[BEYOND])
        if len(places):
            trace = self.trace.take(places, 1)
            rows = places if self._rows is None else self._rows[places]
            sizes = np.abs(evaluated(trace, self._basis, vector))
            np.add.at(found, ((trace[BEYOND] > 0).astype(int), rows), sizes)
        return found

    def entries(self) -> tuple[np.ndarray, np.ndarray, Floats]:
        """The rows, columns and values of its linear part."""
        if self._rows is not None and self.trace.shape[1] * len(self._basis.nodes) > 4 * self._size:
            dense = self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()
            rows, columns = np.nonzero(dense)
            return rows, columns, dense[rows, columns]
        columns, weights = self._weights()
        rows = np.arange(self._count) if self._rows is None else self._rows
        return np.repeat(rows, len(self._basis.nodes)), columns.ravel(), weights.ravel()

    @functools.cached_property
    def matrix(self) -> Floats | sparse.csr_array:
        """Its linear part, for sums over many landings."""
        assert self._rows is not None
        if self._count * self._size < 4 * self.trace.shape[1] * len(self._basis.nodes):
            dense = np.zeros((self._count, self._size))
            _accumulate(self.trace, self._rows.astype(float), *self._basis, dense)
            return dense
        columns, weights = self._weights()
        starts = self._rows.searchsorted(np.arange(self._count + 1)) * columns.shape[1]
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (self._count, self._size)
        )

    def _weights(self) -> tuple[np.ndarray, Floats]:
        width = len(self._basis.nodes)
        weights = np.empty((self.trace.shape[1], width))
        _weigh(self.trace, *self._basis, weights)
        return self.trace[START].astype(int)[:, None] + np.arange(width), weights

    def summed(self, values: Floats) -> Floats:
        """From a number for each trace, one for each state."""
        if self._rows is None:
            return values
        return np.asarray(np.bincount(self._rows, values, self._count), float)


class ValueFunction:
    """Its unknowns may change through `update`, but not the places that they stand for."""

    basis: Basis
    is_check = False  # Whether jumps get the finer quadrature of a check.
    parts = 1  # Into which each panel of that quadrature is cut.

    def __init__(self, system: System, space: Space, vector: Floats) -> None:
        self.system, self.space = system, space
        self._expectations: dict[Event, list[tuple[Floats, Affine]]] = {}
        self.update(vector)

    def update(self, vector: Floats) -> None:
        """Take these as the unknowns."""
        self.vector = vector
        self._expected: dict[Affine, Floats] = {}
        self._outcomes: dict[Action, tuple[bytes, Outcome]] = {}

    def forget(self) -> None:
        """Drop what was worked out at another date."""
        self._expectations.clear()
        self.update(self.vector)

    def at(self, mode: int, x: Floats, taken: Taken = ()) -> Floats:
        """The value in a mode at these states."""
        return self.evaluate(self.trace(mode, x, taken))

    def after(self, action: Action, x: Floats) -> Floats:
        """What an action pays, plus the value of where it leads."""
        return self.evaluate(self.trace_after(action, x))

    def evaluate(self, trace: Floats) -> Floats:
        """The numbers that a trace stands for."""
        return trace[CONSTANT] + evaluated(trace, self.basis, self.vector)

    def affine(self, trace: Floats) -> Affine:
        """A trace, as rows of a linear system."""
        return Affine(trace, None, trace.shape[1], self)

    def trace(self, mode: int, x: Floats, taken: Taken = ()) -> Floats:
        """Of the value in a mode, after the actions already `taken` at this instant."""
        low, high = self.system.interval
        if low < x.min() and x.max() < high:
            return self._trace_inside(mode, x, taken)
        found = np.zeros((5, len(x)))
        found[CONSTANT] = np.nan
        if (inside := (low < x) & (x < high)).any():
            found[:, inside] = self._trace_inside(mode, x[inside], taken)
        for side, outside in enumerate((x <= low, x >= high)):
            if outside.any():
                found[:, outside] = self._trace_past(mode, side, x[outside], taken)
        return found

    def trace_after(self, action: Action, x: Floats, taken: Taken = ()) -> Floats:
        """Of `after`."""
        found = np.zeros((5, len(x)))
        if _is_futile(action, taken):
            found[CONSTANT] = -np.inf
            return found
        outcome = self.outcome(action, x, taken)
        if action.to is not None:
            found = self.trace(action.to, outcome.x, (*taken, action))
        found[CONSTANT] += outcome.payoff
        return found

    def trace_beyond(self, end: object, x: Floats) -> Floats:
        """Of the value by the rule of the region that lies beyond this end of a mesh."""
        raise NotImplementedError

    def outcome(self, action: Action, x: Floats, taken: Taken = ()) -> Outcome:
        """Of taking an action at these states, with its best choices."""
        if not action.has_target or action.followed:
            return action.outcome(x)
        if action.is_uniform and len(x) > 1:
            one = self.outcome(action, x[:1], taken)
            return Outcome(*(np.repeat(each, len(x), axis=-1) for each in one))
        key = b"" if action.is_uniform else x.tobytes()
        if action not in self._outcomes or self._outcomes[action][0] != key:
            self._outcomes[action] = key, self._best_targets(action, x, (*taken, action))
        return self._outcomes[action][1]

    def best_at_end(
        self, mode: int, side: int, x: Floats, taken: Taken = ()
    ) -> tuple[Floats, np.ndarray]:
        """The trace of the best action at or past an end, and which of `actions_at` that is."""
        actions = self.system.problems[mode].actions_at(side)
        traces = [self.trace_after(action, x, taken) for action in actions]
        if len(traces) == 1:
            return traces[0], np.zeros(len(x), int)
        best = np.nan_to_num([self.evaluate(each) for each in traces], nan=-np.inf).argmax(axis=0)
        return np.ascontiguousarray(np.array(traces)[best, :, np.arange(len(x))].T), best

    def expected(self, event: Event, x: Floats, u: Floats) -> Floats:
        """What an event pays, plus the value of where it leads, on average."""
        if event.is_steered:
            found, size = np.empty(len(x)), _STATES_AT_ONCE if event.law else len(x)
            for own in (slice(k, k + size) for k in range(0, len(x), size)):
                affine = self._expectation(event, x[own], u[:, own])
                found[own] = affine.summed(self.evaluate(affine.trace))
            return found
        affine, places = self.expectation(event, x, u)
        if affine not in self._expected:
            self._expected[affine] = affine.constant + affine.linear(self.vector)
        return self._expected[affine] if places is None else self._expected[affine][places]

    def expectation(self, event: Event, x: Floats, u: Floats) -> tuple[Affine, np.ndarray | None]:
        """`expected` as a linear function; and each x's row in it, unless they are in order."""
        if event.is_steered:
            return self._expectation(event, x, u), None
        known = self._expectations.setdefault(event, [])
        for states, affine in known:
            if states is x:
                return affine, None
        for states, affine in known:
            places = np.minimum(states.searchsorted(x), len(states) - 1)
            if (states[places] == x).all():
                return affine, places
        is_sorted = (x[1:] >= x[:-1]).all()
        states, rows = (x, None) if is_sorted else np.unique(x, return_inverse=True)
        known.insert(0, (states, self._expectation(event, states, np.zeros((len(u), len(states))))))
        del known[_KEPT:]
        return known[0][1], rows

    def rows_of(self, event: Event, x: Floats, u: Floats) -> Affine:
        """`expected` as a linear function, with a row for each x."""
        affine, places = self.expectation(event, x, u)
        return affine if places is None else self._expectation(event, x, u)

    def _expectation(self, event: Event, x: Floats, u: Floats) -> Affine:
        breaks = self._breaks(event.to) if event.law and event.to is not None else None
        rows, chances, payoff, new = event.landings(x, u, breaks, self.parts, self.is_check)
        self.system.spend(len(new))
        try:
            trace = np.zeros((5, len(new))) if event.to is None else self.trace(event.to, new)
        except _Outside as outside:
            if event.is_steered:  # Such a control is not allowed, which a search finds out.
                trace = self.trace(event.to or 0, np.clip(new, *self.system.interval))
                trace[
                    CONSTANT, (new < self.system.interval[0]) | (new > self.system.interval[1])
                ] = -np.inf
            else:
                raise Misstated(f"`{event.name}` {outside}") from None
        trace[CONSTANT] += payoff
        if rows is not None:
            trace[CONSTANT] = np.where(chances > 0, trace[CONSTANT] * chances, 0.0)
            trace[WEIGHT] *= chances
        return Affine(trace, rows, len(x), self)

    def _trace_past(self, mode: int, side: int, x: Floats, taken: Taken) -> Floats:
        problem, place = self.system.problems[mode], self.system.interval[side]
        end = problem.ends[side]
        if end is None:
            if (x != place).any():
                raise _Outside(
                    f"moves {self.system.state} past its end at {place:g}. Say what happens there, "
                    f"with {SIDES[side]}=sweep.Absorbing(payoff), or change the move."
                )
            return self._trace_inside(mode, x, taken)
        if not isinstance(end, Reflecting):
            found = self.best_at_end(mode, side, x, taken)[0]
            if self.is_pushed_from(mode, side) and (at_end := x == place).any():
                found[:, at_end] = self._trace_inside(mode, x[at_end], taken)
            return found
        found = self._trace_inside(mode, np.full(len(x), place), taken)
        found[CONSTANT] += end.slope * (x - place)
        if problem.only_jumps_reach[side] and (past := x != place).any():
            found[:, past] = self.best_at_end(mode, side, x[past], taken)[0]
        return found

    def is_pushed_from(self, mode: int, side: int) -> bool:
        """Whether a singular control keeps the state from being absorbed at this end."""
        return False

    def _trace_inside(self, mode: int, x: Floats, taken: Taken) -> Floats:
        raise NotImplementedError

    def _best_targets(self, action: Action, x: Floats, taken: Taken) -> Outcome:
        raise NotImplementedError

    def _breaks(self, mode: int) -> Floats | None:
        """The states at which a quadrature should cut its panels. V may jump at an end."""
        ends = np.array(self.system.interval)[list(self.space.is_closed)]
        return ends if len(ends) else None


def _is_futile(action: Action, taken: Taken) -> bool:
    """Whether it would only go round in a circle, after those already taken at this instant."""
    if action.only_switches:
        run = itertools.takewhile(lambda each: each.only_switches, reversed(taken))
        return any(each.to == action.to for each in run)
    if action.has_target:
        return any(each.part is action.part for each in taken)
    return taken.count(action) >= _MAX_IN_A_ROW


class _Outside(Misstated):
    """Something moves the state past an end of which the model says nothing."""


def best_candidates(
    action: Action, x: Floats, targets: Floats, values: Floats
) -> tuple[np.ndarray, Floats]:
    """For each x, the best of the `targets` that the limits allow, and its worth."""
    low, high = action.control_limits(x)[:, 0, :, None]
    pairs = np.repeat(x, len(targets)), np.tile(targets, len(x))
    worth = np.reshape(action.payoff(*pairs) + np.zeros(len(pairs[0])), (len(x), -1)) + values
    worth[~((low <= targets) & (targets <= high)) | np.isnan(worth)] = -np.inf
    best = worth.argmax(axis=1)
    return best, worth[np.arange(len(x)), best]


def evaluated(trace: Floats, basis: Basis, vector: Floats) -> Floats:
    """A trace's polynomials through these unknowns, without its constant."""
    found = np.empty(trace.shape[1])
    _evaluate(trace, *basis, vector, found)
    return found


@kernel(IN_2D, IN, IN, IN, OUT)
def _evaluate(trace: Floats, nodes: Floats, weights: Floats, vector: Floats, found: Floats) -> None:
    for i in range(len(found)):
        above = below = 0.0
        if trace[WEIGHT, i] == 0:
            found[i] = 0.0
            continue
        for k in range(len(nodes)):
            gap = trace[WITHIN, i] - nodes[k]
            weight = weights[k] / (gap if gap != 0 else 1e-40)
            above, below = above + weight * vector[int(trace[START, i]) + k], below + weight
        found[i] = trace[WEIGHT, i] * above / below


@kernel(IN_2D, IN, IN, OUT_2D)
def _weigh(trace: Floats, nodes: Floats, weights: Floats, found: Floats) -> None:
    for i in range(len(found)):
        total = 0.0
        for k in range(len(nodes)):
            gap = trace[WITHIN, i] - nodes[k]
            found[i, k] = weights[k] / (gap if gap != 0 else 1e-40)
            total += found[i, k]
        for k in range(len(nodes)):
            found[i, k] *= trace[WEIGHT, i] / total


@kernel(IN_2D, IN, IN, IN, OUT_2D)
def _accumulate(trace: Floats, rows: Floats, nodes: Floats, weights: Floats, found: Floats) -> None:
    for i in range(len(rows)):
        if trace[WEIGHT, i] == 0:
            continue
        total, within = 0.0, trace[WITHIN, i]
        for k in range(len(nodes)):
            total += weights[k] / (within - nodes[k] if within != nodes[k] else 1e-40)
        row, start, share = int(rows[i]), int(trace[START, i]), trace[WEIGHT, i] / total
        for k in range(len(nodes)):
            gap = within - nodes[k] if within != nodes[k] else 1e-40
            found[row, start + k] += share * weights[k] / gap
