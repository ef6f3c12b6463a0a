import mpmath
import numba
import numpy as np
import pytest

from solvers.numerics import elementary


@numba.njit
def evaluate(x):
    exp, expm1 = elementary.exp_and_expm1(x)
    near_zero = elementary.expm1_near_zero(x), elementary.rough_expm1_near_zero(x)
    return exp, expm1, elementary.log(x), *near_zero


RNG = np.random.default_rng(0)
WIDE = RNG.choice([-1, 1], 1000) * 10 ** RNG.uniform(-6, np.log10(708), 1000)
NEAR = np.linspace(-elementary.NEAR_ZERO, elementary.NEAR_ZERO, 1000)
POSITIVE = np.r_[10 ** RNG.uniform(-307, 308, 500), 1 + NEAR, 1 - 10 ** RNG.uniform(-16, -1, 200)]


@pytest.mark.parametrize(
    ("column", "function", "arguments"),
    [(0, "exp", WIDE), (1, "expm1", WIDE), (2, "log", POSITIVE), (3, "expm1", NEAR)],
)
def test_functions_are_good_to_two_units_in_the_last_place(column, function, arguments):
    with mpmath.workdps(30):
        expected = np.array([float(getattr(mpmath, function)(x)) for x in arguments])
    results = np.array([evaluate(x)[column] for x in arguments])
    assert (np.abs(results - expected) <= 2 * np.abs(np.spacing(expected))).all()


def test_the_rough_exponential_keeps_its_stated_error():
    assert np.abs([evaluate(x)[4] for x in NEAR] - np.expm1(NEAR)).max() < 3e-6


@pytest.mark.parametrize("x", [-709.0, -1e300, -np.inf])
def test_exp_underflows_to_zero(x):
    assert evaluate(x)[:2] == (0.0, -1.0)
