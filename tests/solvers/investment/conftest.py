"""The investment model in high precision, by methods that share no code with the solver."""

import math
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
from mpmath import mpf

from solvers.investment import investment


class ExactInvestment:
    """The equation for v_n, solved on each interval as polynomials in ln p times powers of p.

    A piece maps each exponent (0, 1, d1, d2) to its polynomial. The cancellation that ruins this
    in float64 is met with digits, doubled until the answer stands still.
    """

    def __init__(self, r, mu, sigma, lam, phi, cost):
        self.r, self.mu, self.lam, self.phi, self.cost = map(mpf, (r, mu, lam, phi, cost))
        self.h = mpf(sigma) ** 2 / 2
        middle = (self.h - self.mu) / (2 * self.h)
        spread = mpmath.sqrt(middle**2 + (self.r + self.lam) / self.h)
        self.d1, self.d2 = middle + spread, middle - spread

    @classmethod
    def solve(cls, r, mu, sigma, lam, phi, cost, n, n_bar, p=()):
        """The threshold, then the value at each price."""
        previous = None
        for digits in (40, 60, 120, 240, 480, 960, 1920):
            with mpmath.workdps(digits):
                model = cls(r, mu, sigma, lam, phi, cost)
                prices = [mpf(price) for price in p]
                if n_bar == math.inf:
                    answer = model.untruncated(int(n), prices)
                else:
                    answer = model.truncated(int(n), int(n_bar), prices)
                if previous and all(
                    abs(a - b) <= 1e-19 * abs(a) for a, b in zip(answer, previous, strict=True)
                ):
                    return [float(number) for number in answer]
                previous = answer
        raise ArithmeticError("the reference solution did not settle")

    def payoff(self, level):
        return [[-self.cost * self.phi**level], [1 / (self.r - self.mu)], [], []]

    def at(self, piece, x):
        """A piece and its derivative at x = ln p."""
        value = slope = mpf(0)
        for d, polynomial in zip((0, 1, self.d1, self.d2), piece, strict=True):
            level = rate = mpf(0)
            for coefficient in reversed(polynomial):
                level, rate = level * x + coefficient, rate * x + level
            power = mpmath.exp(d * x) if polynomial else 0
            value, slope = value + level * power, slope + (rate + d * level) * power
        return value, slope

    def particular(self, source):
        """One solution of (r + lam) v - mu p v' - h p^2 v'' = lam source."""
        total = self.r + self.lam
        piece = [[self.lam * source[0][0] / total], [self.lam * source[1][0] / (total - self.mu)]]
        for old, gap in ((source[2], self.d1 - self.d2), (source[3], self.d2 - self.d1)):
            new = [mpf(0)] * (len(old) + 2)
            for k in reversed(range(len(old))):
                forcing = -self.lam / self.h * old[k] - (k + 2) * (k + 1) * new[k + 2]
                new[k + 1] = forcing / ((k + 1) * gap)
            piece.append(new[:-1])
        return piece

    def misfit(self, piece, neighbour, x):
        """The multiples of p^d1 and p^d2 that would join `piece` smoothly to `neighbour` at x."""
        (value, slope), (target, target_slope) = self.at(piece, x), self.at(neighbour, x)
        jump, kink, gap = target - value, target_slope - slope, self.d1 - self.d2
        return (
            (kink - self.d2 * jump) / gap * mpmath.exp(-self.d1 * x),
            (self.d1 * jump - kink) / gap * mpmath.exp(-self.d2 * x),
        )

    def join(self, piece, neighbour, x):
        a, b = self.misfit(piece, neighbour, x)
        piece[2][0] += a
        piece[3][0] += b

    def truncated(self, n, n_bar, prices):
        pieces, cuts = [self.payoff(n_bar)], []
        for level in range(n_bar - 1, n - 1, -1):
            pieces = [self.particular(piece) for piece in pieces]
            steps = [self.misfit(pieces[k + 1], pieces[k], cut) for k, cut in enumerate(cuts)]
            for k, (_, b) in enumerate(steps):
                pieces[k + 1][3][0] = pieces[k][3][0] + b
            payoff = self.payoff(level)
            cuts.append(self.contact(pieces[-1], payoff))
            pieces[-1][2][0] = self.misfit(pieces[-1], payoff, cuts[-1])[0]
            for k, (a, _) in reversed(list(enumerate(steps))):
                pieces[k][2][0] = pieces[k + 1][2][0] - a
            pieces.append(payoff)
        logs = [mpmath.log(price) for price in prices]
        values = [self.at(pieces[sum(x >= cut for cut in cuts)], x)[0] for x in logs]
        return [mpmath.exp(cuts[-1]) if cuts else mpf(0), *values]

    def contact(self, top, payoff):
        """The ln p at which a multiple of p^d1 alone makes the top piece touch the payoff."""
        constant = self.d1 * (top[0][0] - payoff[0][0])
        linear = (self.d1 - 1) * (payoff[1][0] - top[1][0])
        falling = (self.d1 - self.d2) * top[3][0]
        x = mpmath.log(constant / linear)
        for _ in range(60):
            rise, fall = linear * mpmath.exp(x), falling * mpmath.exp(self.d2 * x)
            step = (rise - constant - fall) / (rise - self.d2 * fall)
            x -= step
            if step**2 < mpmath.eps * 1e-20:
                return x
        # Cancellation has left noise. NaN equals nothing, so more digits are tried.
        return mpmath.nan

    def untruncated(self, n, prices):
        """Steps down from the threshold. The least error in it would grow without bound."""
        rho = self.r + self.lam * (1 - self.phi)
        s = -self.d2
        for _ in range(200):
            jump = self.lam * self.phi ** (1 + s)
            residual = self.h * s * (s + 1) - self.mu * s - self.r - self.lam + jump
            step = residual / (self.h * (2 * s + 1) - self.mu + jump * mpmath.log(self.phi))
            s -= step
            if (step / s) ** 2 < mpmath.eps * 1e-20:
                break
        threshold = self.cost * self.phi**n * rho * (1 + 1 / s)
        drop = -mpmath.log(self.phi)
        steps = [max(0, int(mpmath.ceil(mpmath.log(threshold / price) / drop))) for price in prices]
        # v_{n+1}(p) = phi v_n(p/phi), so each piece is the source of the one below it.
        pieces = [self.payoff(n)]
        for k in range(max(steps, default=0)):
            pieces.append(self.particular(self.one_level_on(pieces[k], drop)))
            self.join(pieces[k + 1], pieces[k], mpmath.log(threshold) - k * drop)
        values = [self.at(pieces[k], mpmath.log(p))[0] for k, p in zip(steps, prices, strict=True)]
        return [threshold, *values]

    def one_level_on(self, piece, drop):
        moved = []
        for d, polynomial in zip((0, 1, self.d1, self.d2), piece, strict=True):
            shifted = list(polynomial)
            for low in range(len(shifted)):
                for k in range(len(shifted) - 2, low - 1, -1):
                    shifted[k] += drop * shifted[k + 1]
            scale = self.phi ** (1 - d)
            moved.append([scale * coefficient for coefficient in shifted])
        return moved


@pytest.fixture(scope="session")
def exact():
    return ExactInvestment.solve


@pytest.fixture(scope="session")
def solve():
    """Calls `investment`, insists that nothing was flagged, and names the results."""

    def call(**arguments):
        if "p" not in arguments:
            arguments["outputs"] = frozenset({"threshold"})
        solved = investment(**arguments)
        assert not solved.invalid
        assert not solved.not_converged
        return SimpleNamespace(**solved.results)

    return call


@pytest.fixture(scope="session")
def wide_points():
    """Draws seeded parameters, log-uniformly over far more than any study would use."""

    def draw(count, seed):
        rng = np.random.default_rng(seed)

        def between(low, high):
            return np.exp(rng.uniform(np.log(low), np.log(high), count))

        r = between(0.005, 0.3)
        return {
            "r": r,
            "mu": r - between(1e-4, 0.4),
            "sigma": between(0.01, 2),
            "lam": between(0.003, 20),
            "phi": 1 - between(1e-4, 0.98),
            "cost": between(1e-3, 1e3),
        }

    return draw
