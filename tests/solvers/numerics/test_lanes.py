import numba
import numpy as np

from solvers.numerics.lanes import LANES, anywhere, load, new_rows, repeated, store, where


@numba.njit
def combine(rows):
    a, b = load(rows, 0), load(rows, 1)
    store(rows, 2, (1 - a) * b / (abs(a) + 0.5) + -b)
    store(rows, 3, where((a < b) & (b > 0) | (a > 1), a, repeated(7.0)))
    return anywhere(a > 50), anywhere(b > 50)


def test_lanes_compute_what_numpy_computes():
    rows = new_rows(4)
    rows[:2] = np.random.default_rng(0).normal(size=(2, LANES))
    rows[0, -1], rows[1, 0] = 100, np.nan
    a, b = rows[:2]
    assert combine(rows) == (True, False)
    np.testing.assert_array_equal(rows[2], (1 - a) * b / (abs(a) + 0.5) + -b)
    np.testing.assert_array_equal(rows[3], np.where((a < b) & (b > 0) | (a > 1), a, 7.0))
