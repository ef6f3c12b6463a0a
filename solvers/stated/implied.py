"""What a solved policy implies: claims, probabilities, expected times and long-run averages.

Each is the value of other payments in a model that follows the policy, and is solved as one. Unlike
V, it changes in proportion to an error in the policy. So it is solved again with each threshold,
choice and control moved by its error, and the changes are added to its own error.
"""

import functools
import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from sweep.contract.kernels import Floats
from sweep.errors import Misstated
from sweep.statement import Claim, Quantity, did_you_mean

from .bounds import Bounds
from .coarse import CoarseSolution
from .collocation import Collocation
from .estimates import Estimator
from .first_passage import chance_within
from .follower import FollowedPolicy, Follower, Payments
from .layout import lay_out
from .mesh import Mesh, with_edges_at
from .results import Estimate, Infinite, Request, Results
from .scheme import WAIT
from .solution import Solution
from .stationary import refine
from .terms import DISCOUNT

KINDS = ("claim", "probability", "expected_time", "frequency", "mean", "variance", "cdf")
HORIZON_TOL = 1e-4

_LEAST_SHIFT = 1e-7  # In s. A smaller one would be lost in rounding, so its effect is scaled down.
_MESH_RATE = 5.0  # Over a time limit: a discount rate whose solution needs a similar mesh.
_LEAST_CHANCE = 1e-8  # Probabilities are held to `tol` times this, however small they are.
_LEAST_SHARE = 1e-4  # Likewise for a share of time.
_MASS = np.array([1e-8, 1e-4, 0.02, 0.2, 0.5, 0.8, 0.98, 1 - 1e-4, 1 - 1e-8])


class Implications:
    """The implied outputs of one polished solution."""

    def __init__(self, bounds: Bounds, coarse: list[CoarseSolution], request: Request) -> None:
        self._policy, self._request = FollowedPolicy(bounds, coarse, request), request
        self._system = bounds.solution.system
        self._state = _of_state(lambda x: x, self._system.state)
        self._means: dict[Any, Estimate] = {}
        self.visited: list[float] = []  # Places at which the controls matter to them.

    def estimate(self, quantity: Quantity) -> Estimate:
        """For a quantity of one of the `KINDS`."""
        mode, name = quantity.mode, quantity.subject
        assert isinstance(mode, int)
        match quantity.kind:
            case "claim":
                return self._claim(name, self._system.model.claims[name], mode)
            case "probability":
                return self._probability(name, mode, quantity.detail)
            case "expected_time":
                return self._expected_time(name, mode)
            case "frequency":
                return self._average(Payments(name, payoffs={name: 1.0}))
            case "mean":
                return self._mean(quantity.detail)
            case "variance":
                return self._variance(quantity.detail)
        each = [self._average(self._share_below(s), _LEAST_SHARE) for s in self._request.asked]
        return Estimate(*np.hstack([np.array(np.broadcast_arrays(*one)) for one in each]))

    def _share_below(self, place: float) -> Payments:
        (level,) = self._policy.solution.space.at(np.array([place])).x
        return Payments("cdf", _of_state(lambda x: x <= level, self._system.state), jump=place)

    def _claim(self, name: str, claim: Claim, mode: int) -> Estimate:
        problems = self._system.problems
        known = {each.name for problem in problems for each in problem.actions}
        known |= {each.name for problem in problems for each in problem.events}
        for part in sorted(claim.payoffs.keys() - known):
            raise Misstated(
                f"the claim `{name}` is paid on `{part}`, which is no action or event."
                + did_you_mean(part, known)
            )
        modes: Mapping[Hashable, Any] = claim.flow if isinstance(claim.flow, Mapping) else {}
        for each in modes:
            self._system.model.require_mode(each, f"the claim `{name}`")
        follower = Follower(self._policy, Payments(name, claim.flow, claim.discount, claim.payoffs))
        try:
            return self._solve(follower, mode, self._request.x)
        except Infinite as infinite:
            raise Infinite(f"for the claim `{name}`, {infinite}") from None

    def _probability(self, name: str, mode: int, within: float) -> Estimate:
        if not within >= 0:
            raise Misstated(f"`within` must be a time of at least 0, not {within}.")
        rate = _MESH_RATE / within if within else 1.0
        follower = Follower(self._policy, Payments(name, 0.0, rate, {name: 1.0}, ending=name))
        starts = follower.at_states(mode, self._request.asked)
        follower.keep_only(
            follower.reached(starts) & follower.reached(follower.endings()[0], backwards=True)
        )
        if within == math.inf:
            found = self._solve(follower, mode, self._request.x, _LEAST_CHANCE)
        else:
            found = self._within(follower, mode, within, rate)
        return found._replace(result=np.clip(found.result, 0.0, 1.0))

    def _within(self, follower: Follower, mode: int, within: float, rate: float) -> Estimate:
        request = self._request_for(mode, self._request.x, _LEAST_CHANCE)._replace(tol=1e-7)
        follower.scheme.evaluate()
        solution = lay_out(follower.coarse(), follower.structures, request, is_fixed=True)
        refine(solution, request._replace(tol=1e-5), rounds=3)
        tol = max(self._request.tol, HORIZON_TOL if self._request.tol >= 1e-6 else 0.0)
        found, measure = chance_within(solution, mode, request, within, rate, tol)
        found = found._replace(
            error=found.error + self._policy_error(solution, measure, found.result)
        )
        looser = tol / self._request.tol
        return found._replace(scale=found.scale * looser, local_scale=found.local_scale * looser)

    def _expected_time(self, name: str, mode: int) -> Estimate:
        follower = Follower(self._policy, Payments(name, 1.0, ending=name))
        goals, others = follower.endings()
        is_lost = others | follower.escapes() | ~follower.reached(goals, backwards=True)
        is_endless = follower.reached(is_lost, backwards=True)
        is_finite = ~is_endless[mode, follower.nodes_beside(mode, self._request.asked)]
        found = np.array(np.broadcast_arrays(*Estimate.exact(np.full(len(is_finite), np.inf))))
        if is_finite.any():
            follower.keep_only(
                follower.reached(follower.at_states(mode, self._request.asked[is_finite]))
            )
            found[:, is_finite] = self._solve(follower, mode, self._request.x[is_finite])
        return Estimate(*found)

    def _mean(self, of: Callable[..., Any] | None) -> Estimate:
        if of not in self._means:
            self._means[of] = self._average(Payments("mean", of or self._state))
        return self._means[of]

    def _variance(self, of: Callable[..., Any] | None) -> Estimate:
        mean, given = self._mean(of).result[0], of or self._state
        if not math.isfinite(mean):
            return Estimate.exact([abs(mean)])

        @functools.wraps(given)
        def squared(*arguments: Floats) -> Any:
            return (given(*arguments) - mean) ** 2

        return self._average(Payments("variance", squared))

    @functools.cached_property
    def _recurrent(self) -> tuple[int, float, np.ndarray] | None:
        """A mode and a state in the one class that the policy keeps to, and all its nodes."""
        follower = Follower(self._policy, Payments("", 1.0))
        shape, graph = follower.scheme.values.shape, follower.graph.tocoo()
        _, labels = csgraph.connected_components(graph, connection="strong")
        closed = np.setdiff1d(labels, labels[graph.row[labels[graph.row] != labels[graph.col]]])
        starts = follower.at_states(0, self._request.asked)
        seen = follower.reached(starts)
        closed = np.intersect1d(closed, labels[seen.ravel()])
        if len(closed) != 1 or (seen & follower.endings()[1]).any():
            return None
        is_recurrent = (labels == closed[0]).reshape(shape)
        if (is_recurrent & follower.escapes()).any():
            return None
        waits = np.array([each.choices == WAIT for each in follower.scheme.modes])
        distances = np.where(
            is_recurrent & waits, np.abs(follower.nodes - self._request.asked.mean()), np.inf
        )
        mode, node = np.unravel_index(distances.argmin(), shape)
        return int(mode), float(follower.scheme.points.x[node]), is_recurrent

    def _average(self, payments: Payments, least: float = 0.0) -> Estimate:
        """Of the payments per unit of time, in the long run. NaN if there is no one such law."""
        if self._recurrent is None:
            return Estimate.exact([math.nan])
        mode, x, is_recurrent = self._recurrent
        coarse = self._policy.coarse[mode]
        rate = abs(float(np.interp(x, coarse.points.x, coarse.terms[DISCOUNT]))) or 1.0
        follower = Follower(self._policy, replace(payments, discount=rate, anchor=(rate, mode, x)))
        follower.keep_only(is_recurrent)
        factors, constants = follower.scheme.evaluate()
        unit = np.zeros(follower.scheme.values.shape)
        unit[mode, follower.scheme.points.x.searchsorted(x)] = 1.0
        visits = factors.solve(unit.ravel(), "T")
        try:
            # A mean near zero is judged against the mean size of what is averaged.
            scale = max(float(np.abs(visits * constants).sum()), least / rate)
            found = self._solve(follower, mode, np.array([x]), scale, is_evaluated=True)
        except Infinite:
            return Estimate.exact([math.copysign(math.inf, visits @ constants)])
        return Estimate(found.result * rate, found.error * rate, found.scale * rate, 0.0)

    def _request_for(self, mode: int, x: Floats, least: float) -> Request:
        asked = self._policy.solution.space.locate(x)
        return Request(
            x, asked, self._request.tol / 2, {"value": Quantity("value", mode=mode)}, least
        )

    def _solve(
        self,
        follower: Follower,
        mode: int,
        x: Floats,
        least: float = 0.0,
        is_evaluated: bool = False,
    ) -> Estimate:
        request = self._request_for(mode, x, least)
        if not is_evaluated:
            follower.scheme.evaluate()
        solution = lay_out(follower.coarse(), follower.structures, request, is_fixed=True)
        for piece in solution.pieces:
            if places := follower.kinks(piece.problem.index):
                piece.kinks = places
                piece.remesh(with_edges_at(piece.mesh.edges, np.array(places), []))
        results, bounds = refine(solution, request)
        found = results.estimates["value"]
        if self._system.is_controlled and solution.pieces:
            self._note_visits(bounds, mode, x)

        def measure() -> Floats:
            solution.solve(request.tol)
            return solution.function().at(mode, x)

        return found._replace(
            error=found.error + self._policy_error(solution, measure, found.result)
        )

    def _note_visits(self, bounds: Bounds, mode: int, x: Floats) -> None:
        function, solution = bounds.function, bounds.solution
        _, columns, weights = function.affine(function.trace(mode, x)).entries()
        visits = np.abs(
            solution.linear.solve_adjoint(
                np.bincount(columns, weights, len(function.vector)).astype(float)
            )
        )
        for piece in solution.pieces:
            mass = np.cumsum(
                visits[piece.unknowns][piece.mesh.unknowns].ravel()
                * np.minimum(piece.flow_weights(), 1e6)
            )
            self.visited += np.interp(_MASS * mass[-1], mass, piece.equations.points.s).tolist()

    def _policy_error(
        self, solution: Solution, measure: Callable[[], Floats], result: Floats
    ) -> Floats:
        """How much the `result` that `measure` gives depends on the policy's errors."""
        policy, error = self._policy, np.zeros(len(result))
        for mode, (parts, _) in enumerate(solution.regions):
            for k, piece in enumerate(parts):
                for side, end in piece.ends.items() if isinstance(piece, Collocation) else ():
                    assert isinstance(piece, Collocation)
                    mesh, cut = piece.mesh, policy.estimator.cut(mode, k - 1 + side)
                    doubt = cut.error[0] / piece.space.at(mesh.edges[[-side]]).stretch[0]
                    shift, edges = min(_LEAST_SHIFT, 0.1 * mesh.widths[-side]), mesh.edges.copy()
                    edges[-side] -= end.outward * shift
                    piece.set_mesh(Mesh(edges))
                    error += np.abs(measure() - result) * doubt / shift
                    piece.set_mesh(mesh)
        for mode, place, found in policy.estimator.switches():
            for piece in solution.pieces:
                mesh, kinks = piece.mesh, piece.kinks
                if piece.problem.index == mode and place in mesh.edges[1:-1]:
                    later = place + min(_LEAST_SHIFT, 0.1 * mesh.widths.min())
                    piece.set_mesh(Mesh(np.where(mesh.edges == place, later, mesh.edges)))
                    piece.kinks = [later if each == place else each for each in kinks]
                    policy.delayed = mode, place, later
                    doubt = found.error[0] / piece.space.at(np.array([place])).stretch[0]
                    error += np.abs(measure() - result) * doubt / (later - place)
                    piece.set_mesh(mesh)
                    piece.kinks, policy.delayed = kinks, None
        for shifted in policy.shifts():
            policy.shifted = shifted
            error += np.abs(measure() - result)
        policy.shifted = None
        return error


def _of_state(function: Callable[[Floats], Any], state: str) -> Callable[[Floats], Any]:
    """The function, as one whose argument has the state's name."""
    argument = inspect.Parameter(state, inspect.Parameter.POSITIONAL_ONLY)
    named = functools.partial(function)
    named.__signature__ = inspect.Signature([argument])  # type: ignore[attr-defined]
    return named


def policy_outputs(bounds: Bounds, request: Request) -> Results:
    """The outputs asked for, and every cut and target, since implied outputs rest on them all."""
    estimator = Estimator(bounds, request)
    results = estimator.results()
    results.aims += [found for _, _, found in estimator.switches()]
    for problem, (_, cuts) in zip(
        bounds.solution.system.problems, bounds.solution.regions, strict=True
    ):
        for k in range(len(cuts)):
            results.aims.append(estimator.cut(problem.index, k))
        for action in problem.actions:
            if action.has_target and (
                places := estimator.where_taken(problem.index, action, request.asked)
            ):
                results.aims.append(estimator.choice_at(action, 0, *places))
    return results
