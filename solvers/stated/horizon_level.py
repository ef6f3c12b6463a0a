"""With a horizon: one march on one grid, and what is read from it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sweep.contract.kernels import Floats

from .actions import Action
from .coarse import CoarseSolution
from .horizon_check import Check
from .horizon_claims import ClaimValue
from .horizon_grid import Layout, interpolated, jump_corrections
from .horizon_march import steps_of
from .horizon_payoffs import key_of, payoffs_for
from .horizon_policy import PolicyAtDate, regions_of, targets_of
from .results import (
    NO_SOLUTION,
    Request,
    Unresolved,
    largest_near,
)
from .scheme import Scheme
from .structure import Structure

_CHECKED = 4  # The refinement of the march that is checked.

# A cut is known from one grid to the next by its mode, its two actions, and a count among those.
CutKey = tuple[int, str | None, str | None, int]
Watcher = Callable[[PolicyAtDate], None]  # It is called after each step of a march.


class Level(NamedTuple):
    """The result of one march."""

    modes: list[CoarseSolution]
    structures: list[Structure]
    slopes: Floats  # By mode: V and its two derivatives at the states asked for.
    beside: Floats  # By mode: V a little to the left of those states, and to the right.
    boundary_errors: Floats  # In the values there, from where the cuts fall between nodes.
    implied: dict[str, Floats]  # Claims and the like: at those states, and on each side of them.


def cuts_of(structures: list[Structure]) -> dict[CutKey, float]:
    """The place of each, in s."""
    found: dict[CutKey, float] = {}
    for mode, (actions, cuts, _, _) in enumerate(structures):
        names = [each.name if each else None for each in actions]
        for k, cut in enumerate(cuts):
            pair = mode, names[k], names[k + 1]
            found[*pair, sum(key[:3] == pair for key in found)] = cut
    return found


class Marches:
    """Makes the marches for one request, on any layout."""

    def __init__(self, coarse: list[CoarseSolution], request: Request) -> None:
        self.coarse, self.request, self.system = coarse, request, coarse[0].problem.system
        self.payoffs = payoffs_for(self.system, request.quantities)
        system = self.system  # If nothing changes or leads elsewhere, one kernel takes every step.
        parts = system.is_controlled, system.is_coupled, system.has_pushes, system.is_dated
        self.is_plain = not (any(parts) or self.payoffs)

    def __call__(self, layout: Layout, refinement: int, *watchers: Watcher) -> Level:
        """March from the horizon to now, with cells and steps `refinement` times finer."""
        system, asked = self.system, self.request.asked
        scheme = self._start(layout, refinement)
        s, x, _, _ = scheme.points
        inner = slice(*s.searchsorted(layout.trusted).tolist())
        claims = {
            key: ClaimValue(each, scheme, refinement, asked) for key, each in self.payoffs.items()
        }
        watchers += tuple(each.follow for each in claims.values())
        has_choices = any(each.limits for problem in system.problems for each in problem.stops)
        if refinement == _CHECKED and (system.is_controlled or system.is_dated or has_choices):
            watchers += (Check(layout.trusted, self.request.tol),)
        if self.is_plain and not watchers:
            scheme.values = np.array(
                [
                    mode.march(
                        values + jump_corrections(mode.problem.terminal, x),
                        layout.steps * refinement,
                    )
                    for mode, values in zip(scheme.modes, scheme.values, strict=True)
                ]
            )
        else:
            most = self._readable(layout, s)
            for step in steps_of(scheme, layout.stages, refinement, inner):
                policy = PolicyAtDate(scheme, step, most)
                for watcher in watchers:
                    watcher(policy)
        if not math.isfinite(scheme.values.sum()):
            raise Unresolved(NO_SOLUTION)
        modes = CoarseSolution.of_all(scheme, inner, False)
        structures = (
            [regions_of(each) for each in modes] if layout.stages[-1].steps else policy.structures
        )
        slopes = np.array(
            [interpolated(s, each.chain.slopes(each.values)[:3], asked) for each in modes]
        )
        errors = sum(
            _boundary_error(*each, slopes[:, 0]) for each in zip(modes, structures, strict=True)
        )
        errors += _repeated_errors(scheme, modes, structures, asked)
        places = layout.beside(asked).ravel()
        beside = interpolated(s, scheme.values, places).reshape(len(modes), 2, -1)
        states = np.append(self.request.x, scheme.space.at(places).x)
        implied = {
            name: claims[key].result(cast(int, each.mode), states, policy).reshape(3, -1)
            for name, each in self.request.quantities.items()
            if (key := key_of(each)) in claims
        }
        return Level(modes, structures, slopes, beside, errors + 0 * slopes[:, 0], implied)

    def _readable(self, layout: Layout, s: Floats) -> slice:
        """The nodes at which the policy is read at each date."""
        first, last = s.searchsorted((3 * s[[0, -1]] + layout.trusted) / 4).tolist()
        if self.system.is_cyclic:  # Where V is vast, the cost of an action is lost in its error.
            asked, grid = self.request.asked, self.coarse[0].points.s
            sizes = np.abs([each.values for each in self.coarse]).max(axis=0)
            vast = s[np.interp(s, grid, sizes) > 1e6 * largest_near(grid, sizes, asked).max()]
            first = max(first, int(s.searchsorted(vast[vast < asked.min()].max(initial=-np.inf))))
            last = min(last, int(s.searchsorted(vast[vast > asked.max()].min(initial=np.inf))))
        return slice(first, last)

    def _start(self, layout: Layout, refinement: int) -> Scheme:
        system, space = self.system, self.coarse[0].space
        scheme = Scheme(system, space, layout.nodes(refinement), refinement)
        s, x, _, _ = scheme.points
        scheme.values = np.array([each.final_payoff(x) for each in system.problems])
        for mode, rough, ends, values in zip(
            scheme.modes, self.coarse, layout.ends, scheme.values, strict=True
        ):
            for side, condition in ends.items():
                mode.chain.ends[side, 1:] = condition
            mode.set_policy(rough.policy.moved(rough.points.s, s))
            for state in x[~np.isfinite(mode.terms.sum(axis=0) + values)][:1]:
                rough.problem.require_finite(state)
        return scheme


def chosen_targets(
    modes: list[CoarseSolution], structures: list[Structure]
) -> Iterator[tuple[int, Action, float]]:
    """In s: where each action that chooses its target leads, from each threshold or end."""
    for index, (mode, (actions, cuts, _, _)) in enumerate(zip(modes, structures, strict=True)):
        starts = [(each, cut) for k, cut in enumerate(cuts) for each in actions[k : k + 2]]
        starts += [(e, mode.points.s[-e.side]) for e in mode.problem.actions if e.side is not None]
        for action, place in starts:
            if action and action.has_target:
                target = targets_of(modes, action, mode.space.at(np.array([place])).x)
                yield index, action, float(np.clip(mode.space.locate(target)[0], *mode.limits))


def _repeated_errors(
    scheme: Scheme, modes: list[CoarseSolution], structures: list[Structure], asked: Floats
) -> Floats | float:
    """An action that leads on loses each time from the nodes of its threshold and its target."""
    s, losses = scheme.points.s, np.zeros(scheme.values.shape)
    for mode, (actions, _, _, nodes), own in zip(modes, structures, losses, strict=True):
        for node, left, right in zip(nodes, actions, actions[1:], strict=False):
            action = left or right
            if None in (left, right) and action and action.to is not None and not action.direction:
                near = slice(node + 1, None, -1) if left is None else slice(node, None)
                bend = np.abs(np.diff((mode.values - mode.chain.payoff)[near][:3], 2)).sum()
                own[node + (left is None)] += bend / 8
        for side, action in enumerate((actions[0], actions[-1])):
            if action and action.direction and nodes and nodes[-side] == side * (len(s) - 2):
                near = slice(None, None, 1 - 2 * side)  # It pushes half a cell too soon.
                own[-side] += np.abs(np.diff(mode.values[near][:3], 2)).sum() / 2
    for index, action, target in chosen_targets(modes, structures):
        assert action.to is not None
        node = min(max(int(s.searchsorted(target)), 1), len(s) - 2)
        bend = abs(
            np.diff(modes[action.to].chain.slopes(modes[action.to].values)[3:, node], axis=0)
        )
        width = np.diff(scheme.points.x)[node] / scheme.points.stretch[node]
        is_taken = modes[index].choices == modes[index].problem.actions.index(action)
        losses[index, is_taken] += bend * width / 8
    if not losses.any():
        return 0.0
    moves, _ = scheme.transitions(1 / scheme.system.horizon)
    totals = spsolve(sparse.csc_array(sparse.eye_array(losses.size) - moves), losses.ravel())
    return np.array([np.interp(asked, s, each) for each in np.abs(totals).reshape(losses.shape)])


def _boundary_error(
    mode: CoarseSolution, structure: Structure, at_states: Floats
) -> Floats | float:
    """From one mode's thresholds, in the values of any mode at the states asked for."""
    found: Floats | float = 0.0
    for k, (cut, node) in enumerate(zip(structure.cuts, structure.nodes, strict=True)):
        left, right = structure.actions[k : k + 2]
        if (left is None) == (right is None) or any(
            each and each.direction for each in (left, right)
        ):
            continue
        node += left is None
        nodes = slice(node, None, -1 if left is None else 1)
        curvature = np.abs(np.diff((mode.values - mode.chain.payoff)[nodes][:3], 2)).sum()
        if cut == mode.points.s[node]:  # With no smooth pasting, V's own slope tells.
            curvature = 8 * np.abs(np.diff(mode.values[nodes][:2])).sum()
        found = found + curvature / 8 * np.fmin(np.abs(at_states / mode.values[node]), 1)
    return found
