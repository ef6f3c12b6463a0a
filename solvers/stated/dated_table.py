"""With a horizon: a solved policy at every date of a march, from which it is simulated."""

import bisect
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sweep.contract.kernels import Floats
from sweep.stated import Absorbing
from sweep.statement import TARGET, Model, Quantity

from .actions import Action
from .horizon_policy import PolicyAtDate
from .policy_table import PolicyTable, Region
from .problem import Problem

_MOST_NODES = 1000  # That are kept, of the march's.


class _Record(NamedTuple):
    """The policy at one date. Each list is by mode, and an action is known by its index."""

    date: float
    is_instant: bool  # Whether it only says what to do at once, at the end of a stage.
    actions: list[list[int | None]]
    cuts: list[Floats]
    at_ends: list[list[int | None]]
    columns: dict[tuple[Any, ...], Floats]


def _at_end(policy: PolicyAtDate, problem: Problem, side: int) -> Action | None:
    """A singular control has a region, though it acts only at the end."""
    action = policy.action_at_end(problem.index, side)
    if action is None or not action.direction:
        return action
    is_absorbing = isinstance(problem.ends[side], Absorbing)
    return policy.action_past_end(problem.index, side) if is_absorbing else None


class DatedTable(PolicyTable):
    """Of all modes. It answers for the date that was last set."""

    def __init__(self, model: Model, states: Any) -> None:
        self._records: list[_Record] = []
        super().__init__(model, states, list(model.modes))

    def solve(self, x: Floats, with_claims: bool = False) -> None:
        """The march's own nodes are the grid, which reaches as far as paths from `x` go."""
        wanted = {key: each for p in self.problems for key, each in self._wanted(p).items()}
        wanted = {key: each for key, each in wanted.items() if each.kind in ("value", "threshold")}
        watcher = Quantity("march", None, self.problems[0].mode, self._record)
        self._results(x, wanted | {("march",): watcher})
        self._records.reverse()
        self._dates = [each.date for each in self._records]
        self.breaks = np.array([each.date for each in self._records if each.is_instant])
        self.set_date(0.0)

    def _record(self, policy: PolicyAtDate) -> None:
        points = policy.scheme.points
        kept = np.unique(np.linspace(0, len(points.x) - 1, _MOST_NODES).round().astype(int))
        self.x = points.x[kept]
        record = _Record(policy.step.date, policy.step.gains is not None, [], [], [], {})
        for index, (mode, structure) in enumerate(
            zip(policy.modes, policy.structures, strict=True)
        ):
            problem = mode.problem
            places = {None: None} | {each: k for k, each in enumerate(problem.actions)}
            record.actions.append([places[each] for each in structure.actions])
            record.cuts.append(policy.scheme.space.at(np.array(structure.cuts)).x)
            record.at_ends.append([places[_at_end(policy, problem, side)] for side in (0, 1)])
            record.columns[index, "value"] = mode.values[kept]
            for name, u in zip(problem.control_names, mode.policy.u, strict=True):
                record.columns[index, "control", name] = u[kept]
            for action in problem.actions:
                if action.has_target:
                    starts = self.x if action.side is None else self.x[[-action.side]]
                    record.columns[index, TARGET, action.name] = policy.outcome(action, starts).x
        self._records.append(record)

    def set_date(self, date: float) -> None:
        """Between two dates of the march, the policy is interpolated if its regions are alike."""
        last = max(k for k in range(-4, 0) if not self._records[k].is_instant)
        at = min(max(bisect.bisect_right(self._dates, date) - 1, 0), len(self._dates) + last)
        while self._records[at].is_instant:
            at += 1
        record, later = self._records[at : at + 2]
        if not later.is_instant:
            share = max(date - record.date, 0) / (later.date - record.date)
            cuts = [
                a + share * (b - a) if mine == theirs else a
                for a, b, mine, theirs in zip(
                    record.cuts, later.cuts, record.actions, later.actions, strict=True
                )
            ]
            columns = {k: a + share * (later.columns[k] - a) for k, a in record.columns.items()}
            record = record._replace(cuts=cuts, columns=columns)
        self._use(record._replace(date=max(date, record.date)))

    def decisions(self, date: float) -> Iterator[None]:
        """Set in turn each policy by which actions are taken at this date."""
        horizon = self.system.horizon
        for record in self._records if np.abs(self.breaks - date).min() < 1e-9 * horizon else ():
            if record.is_instant and abs(record.date - date) < 1e-9 * horizon:
                self._use(record)
                yield
        if date < horizon:
            self.set_date(date)
            yield

    def _use(self, record: _Record) -> None:
        self.system.clock.date, self._found, self._curves = record.date, record.columns, {}
        self.regions, self.end_actions = {}, []
        for problem in self.problems:
            index, (low, high) = problem.index, self.system.interval
            edges = [low, *record.cuts[index].tolist(), high]
            self.regions[index] = [
                Region(edges[k], edges[k + 1], problem.actions[action])
                for k, action in enumerate(record.actions[index])
                if action is not None
            ]
            at_ends = record.at_ends[index]
            self.end_actions.append([None if k is None else problem.actions[k] for k in at_ends])

    def cover(self, x: Floats) -> None:
        """Nothing, since the grid is already wide enough."""

    def prepare_paths(self) -> None:
        """Nothing, since the march has recorded all that they need."""

    def value(self, problem: Problem, x: Floats) -> Floats:
        """Nothing comes after the horizon."""
        is_over = self.system.clock.date >= self.system.horizon
        return np.zeros(len(x)) if is_over else super().value(problem, x)
