"""The outputs of a polished solution, each with its error.

An output whose error is too large charges it to the `Bounds`, which then show where to refine.
"""

import math

import numpy as np

from sweep.contract.kernels import EPSILON, Floats
from sweep.errors import Misstated
from sweep.stated import Absorbing
from sweep.statement import Quantity

from .actions import Action
from .boundaries import Barrier, FreeBoundary, Switch, Threshold
from .bounds import SAFETY, Bounds
from .collocation import Collocation
from .control_checks import control_estimate
from .mesh import DEGREE, in_local_units
from .results import (
    UNSETTLED,
    Estimate,
    Request,
    Results,
    Unresolved,
    largest_near,
    threshold_estimate,
)
from .skiba import SkibaPoint
from .structure import NEAR, cut_for, turning_points
from .terms import DRIFT, VOLATILITY, spread
from .value_function import BEYOND, CONSTANT, WEIGHT
from .waiting import THINNEST

_MIN_SHARE = 1e-30  # Of the largest value asked for or at a threshold. Less counts as zero.
_SEARCH_ROUNDING = 4e-9  # Of an element: how well the top of a polynomial is found from its values.
_STEP = 1e-4  # In s, for differences.


class Estimator:
    """Of one solution's outputs, at the states of a request."""

    def __init__(self, bounds: Bounds, request: Request) -> None:
        self._bounds, self._request, self._function = bounds, request, bounds.function
        self._solution, self._space = bounds.solution, bounds.solution.space
        self._controls: dict[int, Estimate] = {}
        self._boundaries: dict[FreeBoundary, Estimate] = {}

    def results(self) -> Results:
        """Those asked for. Also the value wherever a wrong branch of a control could hide."""
        found = {
            name: self._estimate(name, each) for name, each in self._request.quantities.items()
        }
        for k, piece in enumerate(self._solution.pieces):
            if piece.problem.is_controlled and len(places := self._repelling(piece)):
                # Branches may part so slowly that a tiny gap puts a state on the wrong one.
                distances = np.abs(places[:, None] - self._request.asked).min(axis=1)
                shares = np.fmin(np.fmax(1e-3 * distances**2, 1e-10) / self._request.tol, 1.0)
                x = self._space.at(places).x
                found[f"value {k}"] = self.value(piece.problem.index, x, shares)
        for k, pair in enumerate(self._solution.skiba_pairs()):
            found[f"skiba {k}"] = self._skiba_point(*pair, is_output=False)
        return Results(found)

    def _estimate(self, name: str, quantity: Quantity) -> Estimate:
        mode = quantity.mode
        assert isinstance(mode, int)
        match quantity.kind:
            case "value":
                return self.value(mode, self._request.x)
            case "control":
                return self._control(mode, quantity.subject)
            case "choice":
                return self._choice(mode, quantity)
            case "skiba":
                return self._skiba(mode)
        return self.cut(mode, cut_for(name, quantity, self._solution.regions[mode].actions))

    def _repelling(self, piece: Collocation) -> Floats:
        """Beside these places the policy leads apart, so an error there shows nowhere else.

        Yet it may mean that the other side is the better one.
        """
        asked, s = self._request.asked, piece.equations.points.s
        used, best = piece.equations.terms[DRIFT], self._bounds.pieces[piece].better_policy()[1]
        # Damping may leave the state all but still where it should turn back.
        turned = s[used * best[DRIFT] < 0]
        places = np.append(turning_points(s, used)[0], turned[:: len(turned) // 4 + 1])
        places = places[(asked.min() - NEAR < places) & (places < asked.max() + NEAR)]
        places = places[piece.coarse.is_nearly_noiseless(places)]
        return np.clip((places[:8, None] + [-1e-9, 1e-9]).ravel(), s[0], s[-1])

    def value(self, mode: int, x: Floats, shares: Floats | None = None) -> Estimate:
        """In a mode, at these states, each of which may be allowed only a share of `tol`."""
        shares = np.ones(len(x)) if shares is None else shares
        trace, tol = self._function.trace(mode, x), self._request.tol
        result = self._function.evaluate(trace)
        size = np.abs(result)
        error = (1e-11 if self._solution.push_payoffs else 8 * EPSILON) * np.abs(trace[CONSTANT])
        scale, around = np.maximum(size, self._request.least_scale), np.abs(trace[CONSTANT])
        for piece, own, s in self._function.landings(trace):
            bounds = self._bounds.pieces[piece]
            sample = bounds.sample(s)
            value, slope, curvature = np.abs(sample.derivatives)
            floor = _MIN_SHARE * max(
                [value.max(), *(abs(piece.values[-side]) for side in piece.ends)]
            )
            error[own] += sample.bound + 1e-13 * sample.largest + bounds.least_error * value
            if piece.is_point:
                error[own] += 10 * piece.mesh.widths[0] * value
            scale[own] = np.maximum(scale[own], 1e-4 * slope + 1e-9 * curvature + floor)
            around[own] = largest_near(bounds.checks.s, bounds.slopes[0], s)
            bounds.charge(sample, error[own] / (tol * (scale * shares)[own] + 1e-270))
        for side in np.unique(trace[BEYOND, trace[BEYOND] != 0]):
            self._bounds.must_extend[int(side > 0)] = True
            error[trace[BEYOND] == side] = np.inf
        if not np.isfinite(result).all():
            raise Unresolved("one action leads to another without end")
        return Estimate(result, error, scale * shares, around * shares)

    def _control(self, mode: int, name: str) -> Estimate:
        """Where a singular control pushes the state, it is the one used at the barrier."""
        problem, count = self._solution.system.problems[mode], len(self._request.x)
        if name not in problem.control_names:
            return Estimate.exact([math.nan] * count)
        if mode not in self._controls:
            found = np.full((4, len(problem.limits), count), np.nan)
            parts, regions = (
                self._solution.regions[mode].parts,
                self._function.region_at(mode, self._request.asked),
            )
            for k, part in enumerate(parts):
                if isinstance(part, Collocation):
                    pushed = [
                        k - way
                        for way in (-1, 1)
                        if 0 <= k - way < len(parts)
                        and getattr(parts[k - way], "direction", 0) == way
                    ]
                    own = np.flatnonzero(np.isin(regions, [k, *pushed]))
                    if len(own):
                        s = np.clip(self._request.asked[own], *part.mesh.edges[[0, -1]])
                        found[:, :, own] = self.controls_at(part, s, may_charge=True)
            self._controls[mode] = Estimate(*found)
        return Estimate(*np.array(self._controls[mode])[:, problem.control_names.index(name)])

    def controls_at(self, piece: Collocation, s: Floats, may_charge: bool = False) -> Estimate:
        """With a row for each control, at places on this mesh."""
        bounds, points, tol = self._bounds.pieces[piece], self._space.at(s), self._request.tol
        sample = bounds.sample(s)
        errors, own_share, spread_share = bounds.slope_errors(sample)
        around = np.array([largest_near(bounds.checks.s, each, s) for each in bounds.policy.u])
        slopes = in_local_units(sample.derivatives, points)
        for side, end in piece.best_barriers.items():
            if (own := s == end.place).any():
                slopes[1:, own] = np.reshape(end.slopes(bounds.checks), (2, 1))
                doubt = self.boundary(piece, end, side * len(piece.mesh.widths)).error[0]
                doubt = 1e-9 * (not end.action.payoff.is_constant) + doubt / points.stretch[own]
                errors[1:, own] = doubt * np.abs(slopes[1:, own]).sum(axis=0)
        found = control_estimate(
            piece.problem, points, slopes, errors, bounds.policy_at(s), around, tol
        )
        if may_charge:
            over = np.minimum(found.excess(tol).max(axis=0), 1e30)
            bounds.charge(sample, over * spread_share, over * own_share)
        return found

    def cut(self, mode: int, index: int | None) -> Estimate:
        """The state at a cut, as `cut_for` numbers them."""
        parts, cuts = self._solution.regions[mode]
        if index is None:
            return Estimate.exact([math.nan])
        if not 0 <= index < len(cuts):
            return Estimate.exact([self._solution.system.interval[index >= 0]])
        left, right = parts[index : index + 2]
        if isinstance(left, Collocation) and isinstance(right, Collocation):
            return self._skiba_point(left, right, is_output=True)
        for side, piece in ((1, left), (0, right)):
            if isinstance(piece, Collocation):
                return self.boundary(piece, piece.ends[side], side * len(piece.mesh.widths))
        return self._crossing(mode, index, cuts[index])

    def _crossing(self, mode: int, cut: int, place: float) -> Estimate:
        """Between two actions: the doubt in one's advantage, over how fast that changes."""
        function, points = self._function, self._space.at(place + _STEP * np.array([0.0, 1]))
        x, stretch = float(points.x[0]), float(points.stretch[0])
        before, after = (function.advantage(mode, cut, place + k * _STEP) for k in (-1, 1))
        stiffness, tol = abs(before - after) / (2 * _STEP), self._request.tol
        traces = [function.trace_in(mode, k, points.x, points.s) for k in (cut, cut + 1)]
        doubt = 8 * EPSILON * abs(function.evaluate(traces[0])[0])
        aim = tol * max(abs(x) / stretch, 1e-5) * stiffness
        if (goal := function.pushed_into(mode, cut)) is None:
            problem = self._solution.system.problems[mode]
            noise = problem.running[VOLATILITY]
            if problem.may_wait and (not noise.is_constant or noise()):
                doubt += THINNEST * stiffness
            for trace in traces:
                doubt += self._bounds.of_trace(trace)[0]
                for piece, _, s in function.landings(trace[:, :1]):
                    sample = (own := self._bounds.pieces[piece]).sample(s)
                    own.charge(sample, sample.bound / aim)
        else:
            doubt = doubt / _STEP + abs(function.advantage(mode, cut, place, _STEP / 3))
            doubt += self._slope_error(traces[goal - cut], aim)
        return threshold_estimate(x, (doubt / stiffness + 1e-13) * stretch, stretch, 1.0)

    def boundary(self, piece: Collocation, boundary: FreeBoundary, edge: int) -> Estimate:
        """The state at a free boundary: the doubt in its mismatch, over how fast that changes."""
        if boundary in self._boundaries:
            return self._boundaries[boundary]
        bounds, mesh, tol = self._bounds.pieces[piece], piece.mesh, self._request.tol
        if boundary.is_fixed:  # At the mesh's other end.
            return Estimate.exact([piece.problem.interval[not edge]])
        stiffness = (abs(boundary.stiffness) or 1e-100) if boundary.is_held else boundary.stiffness
        if not stiffness > 0:
            raise Unresolved("a threshold is not a best one", near=mesh.edges[[edge]])
        nodes, row = boundary.gradient(piece.equations, piece.matrix, edge)
        element, side = min(edge, len(mesh.widths) - 1), int(edge > 0)
        noise = 4 * EPSILON * np.abs(row) @ np.abs(piece.values[nodes])
        carried, own = np.abs(bounds.errors[:, nodes] @ row).sum(), 0.0
        if isinstance(boundary, Threshold):
            own = SAFETY * bounds.at_ends[side]
        elif isinstance(boundary, Barrier):
            if boundary.is_sticky(piece.equations):
                own = SAFETY * bounds.local[2, -side] / piece.equations.points.stretch[-side] ** 2
            else:
                noise *= 1e3
                own = SAFETY * bounds.gain_at_end(side)
        else:
            pair = slice(edge * (DEGREE + 1) - 1, edge * (DEGREE + 1) + 1)
            own = SAFETY * DEGREE * bounds.local[1, pair].sum()
        points = self._space.at(np.array([boundary.place]))
        x, stretch = float(points.x[0]), float(points.stretch[0])
        # The error that would be just what is allowed.
        aim = tol * max(abs(x) / stretch, 1e-5) * stiffness
        # A kink may be only a joint between two polynomials, whose errors hold the boundary there.
        margin = max(boundary.margin, 0.0) if boundary.is_held else 0.0
        aim += margin / 2
        elsewhere = self._from_elsewhere(piece, boundary, side, aim) if piece.is_coupled else 0.0
        doubt = carried + own + noise + elsewhere + boundary.mismatch_error
        error = doubt / stiffness if doubt > margin else 0.0
        error += abs(boundary.step) * (1e-3 + abs(boundary.step) / mesh.widths[element])
        if piece.problem.is_controlled or piece.is_coupled:
            error += abs(boundary.step) * boundary.contraction
        error += 4 * EPSILON * (1 + abs(boundary.place)) + 1e-13
        error += boundary.kink_error(boundary.place) if boundary.is_held else 0.0
        found = threshold_estimate(x, error * stretch + EPSILON * abs(x), stretch, 1.0)
        if (excess := found.excess(tol)[0]) > 0.5:
            unit = min(excess, 1e30) / (error * stiffness)
            bounds.functional[nodes] += unit * row
            bounds.direct[max(edge - 1, 0) : edge + 1] += unit * own
        self._boundaries[boundary] = found
        return found

    def switches(self) -> list[tuple[int, float, Estimate]]:
        """Each place at which a control jumps, with its mode and its estimate."""
        return [
            (piece.problem.index, each.place, self.boundary(piece, each, edge))
            for piece in self._solution.pieces
            for edge, each in piece.boundaries.items()
            if isinstance(each, Switch)
        ]

    def _from_elsewhere(
        self, piece: Collocation, boundary: FreeBoundary, side: int, aim: float
    ) -> float:
        """The doubt in a mismatch that comes from the values where events and the action lead."""
        problem, function, found = piece.problem, self._function, 0.0
        points = self._space.at(boundary.place - boundary.outward * _STEP * np.array([0.0, 1]))
        x, u = points.x[:1], piece.policy.u[:, [-side]]
        if isinstance(boundary, Switch) or (
            isinstance(boundary, Barrier) and boundary.is_sticky(piece.equations)
        ):
            return found
        weight = piece.equations.factors[0, -side] if isinstance(boundary, Threshold) else 1.0
        for event in problem.jumps:
            trace = function.rows_of(event, x, u).trace.copy()
            trace[BEYOND] = 0
            found += weight * problem.rate(event, x, u)[0] * self._bounds.of_trace(trace).sum()
        if (
            isinstance(boundary, Threshold)
            and boundary.action.to is not None
            and not boundary.action.has_target
        ):
            found += self._slope_error(boundary.trace(problem, points.x), aim)
        return float(found)

    def _slope_error(self, trace: Floats, aim: float) -> float:
        """Of a value whose trace is given at two places a `_STEP` apart."""
        found = 0.0
        for piece, own, s in self._function.landings(trace):
            bounds = self._bounds.pieces[piece]
            sample = bounds.sample(s[:1])
            errors, own_share, spread_share = bounds.slope_errors(sample)
            error = errors[1] * (abs(s[-1] - s[0]) / _STEP if len(own) == 2 else 1.0)
            bounds.charge(sample, error / aim * spread_share, error / aim * own_share)
            found += float(error[0])
        return found

    def _skiba_point(self, left: Collocation, right: Collocation, is_output: bool) -> Estimate:
        """Unless it `is_output`, it need only be told from the states that were asked for."""
        point, tol = SkibaPoint.between(left, right), self._request.tol
        _, (x,), (stretch,), _ = self._space.at(np.array([point.place]))
        sides = [self._bounds.pieces[each] for each in (left, right)]
        samples = [
            own.sample(own.piece.mesh.edges[[k]]) for own, k in zip(sides, (-1, 0), strict=True)
        ]
        errors = [(each.bound + 1e-13 * each.largest) / point.kink * stretch for each in samples]
        found = threshold_estimate(
            x, np.sum(errors) + (point.high - point.low) * stretch, stretch, 1.0
        )
        if not is_output:
            allowed = 2 * point.allowed_width(self._solution.asked, math.inf) * stretch
            # Or else the two sides differ by too little to matter.
            allowed = max(
                allowed,
                tol * samples[0].largest[0] / point.kink * stretch * (allowed > 1e-3 * stretch),
            )
            found = Estimate(found.result, found.error, np.array([allowed / tol]), 0.0)
        for own, sample, error in zip(sides, samples, errors, strict=True):
            own.charge(sample, 4 * error / (tol * found.scale))
        return found

    def _skiba(self, mode: int) -> Estimate:
        found = [
            self._skiba_point(*each, is_output=True)
            for each in self._solution.skiba_pairs()
            if each[0].problem.index == mode
        ]
        for piece in self._solution.regions[mode].parts:
            if isinstance(piece, Collocation) and piece.problem.is_controlled:
                terms, s = piece.equations.terms, piece.equations.points.s
                places, _ = turning_points(s, terms[DRIFT] * (terms[VOLATILITY] == 0))
                found += [self._turning_point(piece, place) for place in places]
        if len(found) > 1:
            if (
                np.diff(np.sort([each.result[0] for each in found])).min()
                < 1e-3 * found[0].local_scale
            ):
                raise Unresolved(UNSETTLED)
            raise Misstated(
                f"there are {len(found)} Skiba points here, and `skiba` can report one."
            )
        return found[0] if found else Estimate.exact([math.nan])

    def _turning_point(self, piece: Collocation, place: float) -> Estimate:
        """Where the policy leads apart without a jump. It is known only to within its element."""
        (element,), _ = piece.mesh.weights_at(np.array([place]))
        _, (x,), (stretch,), _ = self._space.at(np.array([place]))
        found = threshold_estimate(x, piece.mesh.widths[element] * stretch, stretch, 1.0)
        self._bounds.pieces[piece].direct[element] += found.excess(self._request.tol)[0]
        return found

    def _choice(self, mode: int, quantity: Quantity) -> Estimate:
        problem, request = self._solution.system.problems[mode], self._request
        action = next(each for each in problem.actions if each.name == quantity.subject)
        model = problem.system.model
        by_state = model.varies_with_state(
            Quantity("choice", action.name, problem.mode, quantity.detail)
        )
        count = len(request.x) if by_state else 1
        places = self.where_taken(mode, action, request.asked[:count])
        if places is None:
            return Estimate.exact([math.nan] * count)
        return self.choice_at(action, action.control_names.index(quantity.detail), *places)

    def where_taken(self, mode: int, action: Action, s: Floats) -> tuple[Floats, Floats] | None:
        """The nearest state to each place at which the action is taken, and its error."""
        problem, (parts, cuts) = self._solution.system.problems[mode], self._solution.regions[mode]
        regions = [k for k, part in enumerate(parts) if part is action]
        if (side := action.side) is not None:
            x = np.array([problem.interval[side]])
            is_pushed = self._function.is_pushed_from(mode, side)
            best = problem.actions_at(side)[self._function.best_at_end(mode, side, x)[1][0]]
            is_reached = problem.only_jumps_reach[side] or isinstance(problem.ends[side], Absorbing)
            is_taken = regions or (is_reached and best is action and not is_pushed)
            return (np.repeat(x, len(s)), np.zeros(len(s))) if is_taken else None
        if not regions:
            return None
        x, errors = self._space.at(s).x.copy(), np.zeros(len(s))
        edges = np.array([each for k in regions for each in (k - 1, k) if 0 <= each < len(cuts)])
        for at in np.flatnonzero(~np.isin(self._function.region_at(mode, s), regions)):
            distances = np.abs(self._space.at(np.array(cuts)[edges]).x - x[at])
            cut = self.cut(mode, int(edges[distances.argmin()]))
            x[at], errors[at] = cut.result[0], cut.error[0]
        return x, errors

    def choice_at(self, action: Action, row: int, x: Floats, x_errors: Floats) -> Estimate:
        """One of the choices that go with an action, at states that have errors of their own."""
        outcome = self._function.outcome(action, np.concatenate([x, x + x_errors]))
        (chosen, other), error = outcome.choices[row].reshape(2, -1), outcome.errors[row, : len(x)]
        error = np.fmin(error, np.inf) + 2 * np.abs(other - chosen) + 1e-11 * np.abs(chosen)
        if not action.has_target:
            return Estimate(chosen, error, np.abs(chosen), 0.0)
        assert action.to is not None
        points = self._space.at(self._space.locate(chosen))
        scale = np.maximum(np.abs(chosen), 3e-2 * points.stretch)
        low, high = action.control_limits(x)[:, 0].clip(*self._solution.system.interval)
        trace = self._function.trace(action.to, chosen)
        trace[WEIGHT] *= (low < chosen) & (chosen < high)
        for piece, own, s in self._function.landings(trace):
            bounds, step = self._bounds.pieces[piece], _STEP * points.stretch[own]
            sample = bounds.sample(s)
            errors, own_share, spread_share = bounds.slope_errors(sample)
            paid = [spread(action.payoff(x[own], chosen[own] + k * step), s) for k in (-1, 0, 1)]
            slopes = in_local_units(sample.derivatives, self._space.at(s))
            curvature = slopes[2] + (paid[0] - 2 * paid[1] + paid[2]) / _STEP**2
            error[own] += (
                np.where(curvature < 0, errors[1] / -curvature, np.inf) * points.stretch[own]
            )
            width = np.minimum(piece.mesh.widths[sample.element], 1.0)
            error[own] += _SEARCH_ROUNDING * width * points.stretch[own]
            over = np.minimum(error[own] / (self._request.tol * scale[own]), 1e30)
            bounds.charge(sample, over * spread_share, over * own_share)
        error[trace[BEYOND] != 0] = np.inf
        return Estimate(chosen, error, scale, points.stretch)
