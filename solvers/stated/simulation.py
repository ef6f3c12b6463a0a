"""Paths of a stated model under its best policy.

Each step is Euler's, in logarithms towards an end that is never reached. The extremes within a step
are drawn from the Brownian bridge, so that no crossing of a threshold is missed between two dates,
and the bias is of the order of the step, not of its root.
"""

import math
import numbers
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sweep.contract import NotConverged
from sweep.contract.kernels import Floats
from sweep.stated import Reflecting
from sweep.statement import Model

from .actions import Action
from .coordinate import Points, motion_of
from .dated_table import DatedTable
from .policy_table import PolicyTable, Region
from .problem import Problem
from .terms import DISCOUNT, FLOW, read_only, spread

_STEPS = 1000
_MAX_ACTIONS_AT_ONCE = 200
_MAX_EVENT_CHANCE = 0.25  # In one step.
_MAX_LOG_STEP = 5.0  # Beside an open end, a drift away from it is unbounded in logarithms.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_OWN_NAMES = ("start", "path", "time", "mode", "payoff", "continuation")

Rows = np.ndarray  # The indices of some paths.


def simulate(
    model: Model,
    states: Any,
    duration: float,
    paths: int,
    step: float | None,
    seed: Any,
    mode: Hashable,
) -> xr.Dataset:
    """So many `paths` from each of the `states` that the model can be in."""
    for name, given in (("duration", duration), ("step", duration if step is None else step)):
        if not (isinstance(given, numbers.Real) and 0 < given < math.inf):
            raise ValueError(f"`{name}` must be a finite time above 0, not {given!r}.")
    horizon = math.inf if model.horizon is None else model.horizon
    if duration > horizon * (1 + 1e-12):
        raise ValueError(
            f"`duration` is {duration:g}, but the model ends at its horizon, {horizon:g}."
        )
    if not (isinstance(paths, numbers.Integral) and paths > 0):
        raise ValueError(f"`paths` must be a whole number above 0, not {paths!r}.")
    if mode is None:
        mode = next(iter(model.modes)) if model.start is None else model.start
    model.require_mode(mode, "`mode`")
    steps = _STEPS if step is None else math.ceil(duration / step * (1 - 1e-12))
    times = np.linspace(0, min(duration, horizon), steps + 1)
    with np.errstate(all="ignore"):
        if horizon < math.inf:
            table: PolicyTable = DatedTable(model, states)
        else:
            table = PolicyTable(model, states, list(model.modes))
        if not len(table.states):
            raise ValueError(f"no path can start at an end that {model.state_name} never reaches.")
        run = _Paths(table, paths, table.system.indices[mode], np.random.default_rng(seed))
        history: dict[str, Any] = {}
        for k, time in enumerate(times):
            run.go_to(time)
            for name, values in run.snapshot().items():
                if not k:
                    history[name] = np.empty((len(times), len(values)), values.dtype)
                history[name][k] = values
        continuation = run.continuation()
    if run.largest_chance > _MAX_EVENT_CHANCE:
        warnings.warn(
            f"an event's rate times the step reaches {run.largest_chance:.2g}, but a step has at "
            "most one event. Give a smaller `step`.",
            stacklevel=3,
        )
    return _dataset(run, times, history, continuation)


def _label(name: str) -> str:
    return f"{name}_" if name in _OWN_NAMES else name


def _dataset(
    run: "_Paths", times: Floats, history: dict[str, Any], continuation: Floats
) -> xr.Dataset:
    table, system = run.table, run.table.system
    words = {_label(system.state): "state; NaN once the problem has ended"}
    totals = {"payoff": run.payoff, "continuation": continuation}
    words["payoff"] = "discounted payoff until the last time"
    words["continuation"] = "discounted value of what comes after the last time"
    pushes = {each.name for problem in system.problems for each in problem.pushes}
    for name, first in run.first_times.items():
        totals[f"{name}_time"] = first
        words[f"{name}_time"] = f"first time of {name}; NaN if it has not happened"
        words[_label(name)] = f"{'amount' if name in pushes else 'count'} of {name} so far"
    if "mode" in history:
        modes = list(system.indices)
        is_uniform = {type(each) for each in modes} in ({int}, {float}, {str})
        history["mode"] = np.array(modes if is_uniform else list(map(str, modes)))[history["mode"]]
    shape, dims = (len(table.states), -1), ("start", "path", "time")
    variables = {k: (dims, each.T.reshape(*shape, len(times))) for k, each in history.items()}
    found = xr.Dataset(
        {**variables, **{k: (dims[:2], each.reshape(shape)) for k, each in totals.items()}},
        {"start": table.states, "time": times},
    )
    for name, description in words.items():
        found[name].attrs["description"] = description
    return found


class _Paths:
    """All paths at one time."""

    def __init__(self, table: PolicyTable, each: int, mode: int, rng: np.random.Generator) -> None:
        self.table, self._rng, system = table, rng, table.system
        self.x = np.repeat(table.states, each)
        count = len(self.x)
        self.mode, self.is_alive = np.full(count, mode), np.ones(count, bool)
        self.time, self.largest_chance = 0.0, 0.0
        self.payoff, self._weight = np.zeros(count), np.ones(count)
        names = [action.name for p in system.problems for action in p.actions]
        names += [event.name for p in system.problems for event in p.events]
        self._totals = {name: np.zeros(count) for name in names}
        self.first_times = {name: np.full(count, np.nan) for name in names}
        self._control_names = dict.fromkeys(k for p in system.problems for k in p.control_names)
        self._is_closed = table.space.is_closed
        ends = zip(system.interval, self._is_closed, strict=True)
        self._in_logs = any(math.isfinite(end) and not is_closed for end, is_closed in ends)
        table.prepare_paths()

    def _groups(self) -> list[tuple[Problem, Rows]]:
        found = [
            (each, np.flatnonzero(self.is_alive & (self.mode == each.index)))
            for each in self.table.problems
        ]
        return [(problem, rows) for problem, rows in found if len(rows)]

    def _controls(self, problem: Problem, x: Floats) -> Floats:
        if problem.control_names:
            self.table.cover(x)
        return self.table.controls(problem, x)

    def _record(self, name: str, rows: Rows, paid: Any, amount: Any = 1.0) -> None:
        self.payoff[rows] += self._weight[rows] * paid
        self._totals[name][rows] += amount
        self.first_times[name][rows] = np.fmin(self.first_times[name][rows], self.time)

    def _lead(self, rows: Rows, mode: int | None, x: Floats) -> None:
        if mode is None:
            self.is_alive[rows] = False
        else:
            self.mode[rows], self.x[rows] = mode, x

    def go_to(self, time: float) -> None:
        """In one step, unless the policy jumps at a date on the way."""
        table, margin = self.table, 1e-9 * self.table.breaks.max(initial=0)
        for date in (*table.breaks[table.breaks < time - margin], time):
            if date > self.time + margin:
                table.set_date((self.time + date) / 2)
                length, self.time = date - self.time, date
                self.advance(length)
                if len(table.breaks):  # Paths have stopped at the thresholds of the middle date.
                    self.act()
            elif time:
                continue
            for _ in table.decisions(date):
                self.act()
        if time == table.system.horizon:
            for problem, rows in self._groups():
                self.payoff[rows] += self._weight[rows] * problem.terminal(read_only(self.x[rows]))

    def act(self) -> None:
        """Take every action that is due, and those that are due where it leads."""
        for _ in range(_MAX_ACTIONS_AT_ONCE):
            if not sum(self._act_once(*group) for group in self._groups()):
                return
        raise NotConverged("one action leads to another without end")

    def _act_once(self, problem: Problem, rows: Rows) -> bool:
        x, is_left = self.x[rows], np.ones(len(rows), bool)
        for region in self.table.regions[problem.index]:
            is_due = is_left & (region.low <= x) & (x <= region.high)
            if direction := region.action.direction:
                is_due &= x != region[direction > 0]
            if is_due.any():
                self._take(problem, region, rows[is_due])
                is_left &= ~is_due
        for side, end in enumerate(problem.interval):
            if not self._is_closed[side]:
                continue
            action, past = self.table.end_actions[problem.index][side], (2 * side - 1) * (x - end)
            is_held = any(
                each[side] == end and each.action.direction == 1 - 2 * side
                for each in self.table.regions[problem.index]
            )
            is_final = action and not (is_held or problem.only_jumps_reach[side])
            is_due = is_left & ((past >= 0) if is_final else (past > 0))
            if is_due.any():
                if action:
                    self._take(problem, Region(end, end, action), rows[is_due])
                else:
                    self._reflect(problem, side, rows[is_due], past[is_due])
                    self.x[rows[is_due]] = end
                is_left &= ~is_due
        return not is_left.all()

    def _take(self, problem: Problem, region: Region, rows: Rows) -> None:
        action, x = region.action, self.x[rows]
        if action.direction:
            barrier = float(region[action.direction > 0])  # type: ignore[arg-type]
            way = barrier - x
            along = read_only((x[:, None] + way[:, None] * (_NODES + 1) / 2).ravel())
            price = spread(action.payoff(along), along).reshape(len(x), -1) @ _WEIGHTS / 2
            self._record(action.name, rows, price * np.abs(way), np.abs(way))
            self.x[rows] = barrier
            return
        if action.has_target and not action.is_uniform:
            self.table.cover(x)
        paid, new = self.table.outcome(problem, action, read_only(x))
        self._record(action.name, rows, paid)
        self._lead(rows, action.to, new)

    def _reflect(self, problem: Problem, side: int, rows: Rows, amount: Floats) -> None:
        if isinstance(end := problem.ends[side], Reflecting):
            self.payoff[rows] += self._weight[rows] * (2 * side - 1) * end.slope * amount

    def _locate(self, x: Floats) -> Floats:
        return self.table.space.locate(x) if self._in_logs else x

    def _points(self, s: Floats) -> Points:
        if self._in_logs:
            return self.table.space.at(np.clip(s, *self.table.space.extent()))
        return Points(s, read_only(s), np.ones(len(s)), np.zeros(len(s)))

    def advance(self, dt: float) -> None:
        """Move every path over one step, or until it meets a threshold."""
        for problem, rows in self._groups():
            x = read_only(self.x[rows])
            u, points = self._controls(problem, x), self._points(self._locate(x))
            terms = problem.own_terms(x, u)
            drift, diffusion, _ = motion_of(terms, points)
            variance = 2 * diffusion * dt
            move = drift * dt + np.sqrt(variance) * self._rng.standard_normal(len(rows))
            if self._in_logs:
                move = np.clip(move, -_MAX_LOG_STEP, _MAX_LOG_STEP)
            if not np.isfinite(move + terms[FLOW]).all():
                where = x[~np.isfinite(move + terms[FLOW])][0]
                raise NotConverged(f"a path is not finite at {problem.system.state} = {where:.6g}")
            half = np.exp(-terms[DISCOUNT] * dt / 2)
            self._weight[rows] *= half
            self.payoff[rows] += self._weight[rows] * terms[FLOW] * dt
            is_stopped = self._move(problem, rows, points.s, move, variance)
            self._weight[rows] *= half
            if problem.events:
                self._draw_events(problem, rows[~is_stopped], x[~is_stopped], u[:, ~is_stopped], dt)

    def _move(
        self, problem: Problem, rows: Rows, s: Floats, move: Floats, variance: Floats
    ) -> np.ndarray:
        """Returns which paths have come to a state at which an action is due."""
        x, new, is_stopped = self.x[rows], s + move, np.zeros(len(rows), bool)
        limits, stops = np.tile(np.array(problem.interval)[:, None], len(rows)), np.empty(len(rows))
        for side, outward in enumerate((-1, 1)):
            # The walls on this side, from the nearest. A path meets only the first beyond it.
            walls: list[tuple[float, Action | None]] = [
                (each.low if side else each.high, each.action)
                for each in self.table.regions[problem.index][::outward]
                # Of a push away from the path, the barrier is on the region's other side.
                if (each.low if side else each.high) != problem.interval[1 - side]
                or each.action.direction == -outward
            ]
            if self._is_closed[side]:
                walls.append((problem.interval[side], self.table.end_actions[problem.index][side]))
            if not walls:
                continue
            gap = np.sqrt(move**2 + 2 * variance * self._rng.standard_exponential(len(rows)))
            extreme, is_left = s + (move + outward * gap) / 2, ~is_stopped
            for wall, action in walls:
                is_own = is_left & (outward * (wall - x) >= 0)
                is_left = is_left & ~is_own
                limits[side, is_own] = wall
                at = self._points(self._locate(np.array([wall])))
                past = outward * (extreme - at.s[0])
                if not (hit := is_own & (past > 0)).any():
                    continue
                if action and action.direction != -outward:
                    is_stopped |= hit
                    # A push that leads onward starts just inside its region.
                    stops[hit] = np.nextafter(wall, outward * np.inf) if action.direction else wall
                    continue
                new[hit] -= outward * past[hit]
                amount = past[hit] * at.stretch[0]
                if action:
                    self._record(action.name, rows[hit], action.payoff(at.x) * amount, amount)
                else:
                    self._reflect(problem, side, rows[hit], amount)
        self.x[rows] = np.where(is_stopped, stops, np.clip(self._points(new).x, *limits))
        return is_stopped

    def _draw_events(self, problem: Problem, rows: Rows, x: Floats, u: Floats, dt: float) -> None:
        """At the rates of the states `x` at which the step began."""
        if not len(rows):
            return
        chances = np.cumsum(
            [problem.rate(each, read_only(x), u) * dt for each in problem.events], 0
        )
        self.largest_chance = max(self.largest_chance, chances[-1].max())
        drawn = (self._rng.random(len(rows)) * np.maximum(chances[-1], 1) >= chances).sum(axis=0)
        parts: dict[str, Any] = problem.system.model.parts_of(problem.mode)
        for k, event in enumerate(problem.events):
            if not (own := drawn == k).any():
                continue
            laws = parts[event.name].shock.values()
            shocks = [law.ppf(self._rng.random(own.sum())) for law in laws]
            arrays = [read_only(each) for each in (self.x[rows[own]], *u[:, own], *shocks)]
            self._record(event.name, rows[own], event.payoff(*arrays))
            new = arrays[0] if event.move is None else spread(event.move(*arrays), arrays[0])
            self._lead(rows[own], event.to, new)

    def snapshot(self) -> dict[str, np.ndarray]:
        """What is recorded at each time."""
        found = {_label(self.table.system.state): np.where(self.is_alive, self.x, np.nan)}
        if None not in self.table.system.indices:
            found["mode"] = self.mode
        found |= {_label(name): np.full(len(self.x), np.nan) for name in self._control_names}
        for problem, rows in self._groups() if self._control_names else ():
            chosen = self._controls(problem, read_only(self.x[rows]))
            for name, u in zip(problem.control_names, chosen, strict=True):
                found[_label(name)][rows] = u
        return found | {_label(name): each for name, each in self._totals.items()}

    def continuation(self) -> Floats:
        """The discounted value of each path's future."""
        found = np.zeros(len(self.x))
        self.table.cover(self.x[self.is_alive])
        for problem, rows in self._groups():
            found[rows] = self._weight[rows] * self.table.value(problem, self.x[rows])
        return found
