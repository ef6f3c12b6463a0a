from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweep import SpecError


def model(a):
    return a


@pytest.fixture(scope="module")
def axis(study_of):
    return lambda written: study_of(model, grid={"a": written}).design.axes[0].columns["a"]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(-5000, 5000), st.integers(1, 999), st.integers(1, 60), st.integers(-12, 3))
def test_every_label_of_a_range_is_the_float_that_a_user_would_type(axis, start, step, n, power):
    typed = [float(Decimal(start + i * step).scaleb(power)) for i in range(n + 1)]
    ends = {"start": typed[0], "stop": typed[-1]}
    assert axis({**ends, "step": float(Decimal(step).scaleb(power))}).tolist() == typed
    assert axis({**ends, "num": n + 1}).tolist() == typed


@pytest.mark.parametrize("per_decade", [1, 3, 7, 10])
@pytest.mark.parametrize("low, high", [(-2, 1), (-30, 25), (3, -9)])
def test_a_log_range_hits_its_decades(axis, low, high, per_decade):
    num = abs(high - low) * per_decade + 1
    labels = axis(
        {"start": float(f"1e{low}"), "stop": float(f"1e{high}"), "num": num, "scale": "log"}
    )
    decades = range(low, high + np.sign(high - low), np.sign(high - low))
    assert labels[::per_decade].tolist() == [float(f"1e{power}") for power in decades]


@pytest.mark.parametrize(
    "written, expected",
    [
        ({"start": 1, "stop": 7, "step": 2}, [1, 3, 5, 7]),
        ({"start": 1, "stop": 8, "step": 3}, [1, 4, 7]),
        ({"start": 3, "stop": 1, "step": -1}, [3, 2, 1]),
        ({"start": 0, "stop": 1, "num": 3}, [0.0, 0.5, 1.0]),
        ({"start": 1.0, "stop": 2.0, "step": 1}, [1.0, 2.0]),
        ({"start": 0, "stop": 1, "step": 1 / 3}, [0.0, 1 / 3, 2 / 3, 1.0]),
        ({"start": 2, "stop": 16, "num": 4, "scale": "log"}, [2, 4, 8, 16]),
        ({"start": 2**62, "stop": 2**62 + 1, "step": 1}, [2**62, 2**62 + 1]),
        ([1, 2.5], [1.0, 2.5]),
        ([True, False], [True, False]),
        (["a", "NO"], ["a", "NO"]),
        ([2**53 + 1, 2**64 - 1], [2**53 + 1, 2**64 - 1]),
        (range(2), [0, 1]),
        (np.array([0.5, np.inf]), [0.5, np.inf]),
        (0.3, [0.3]),
    ],
)
def test_labels_keep_their_values_and_types(axis, written, expected):
    assert repr(axis(written).tolist()) == repr(expected)


@pytest.mark.parametrize(
    "written, words",
    [
        ([], "has no values"),
        ([1, 1.0], "twice"),
        ([1, "2"], "mixes types"),
        ([1, True], "mixes types"),
        ([float("nan")], "NaN"),
        ([2**53 + 1, 0.5], "can't hold exactly"),
        ([[1, 2], None, [1, 2]], "twice"),
        (np.ma.masked_equal([1.0, -999.0], -999.0), "masked value at position 1"),
        ([1, "1/3"], "mixes types"),
        ({"start": np.timedelta64(1, "ns"), "stop": 5, "num": 2}, "must be a number"),
        ([1.0, np.ma.masked], "masked"),
        (np.array(["2020", "NaT"], "M8[ns]"), "missing"),
        (pd.array([1, None], "Int64"), "missing"),
        ({1, 2}, "no order"),
        (None, "must be a list"),
        (range(10**18), "limit"),
        ({"start": 0, "stop": 1}, "either `step` or `num`"),
        ({"start": 0, "stop": 1, "step": 0}, "never gets"),
        ({"start": 0, "stop": 1, "step": -0.1}, "positive"),
        ({"start": 0, "stop": 1, "step": 1e-15}, "limit"),
        ({"start": 0, "stop": 1, "num": 10**12}, "at most"),
        ({"start": 0, "stop": 1, "num": 1}, "both ends"),
        ({"start": 0, "stop": 1, "num": 5, "scale": "log"}, "not be 0"),
        ({"start": 0, "stop": float("inf"), "num": 5}, "finite"),
        ({"start": "0", "stop": 1, "num": 5}, "must be a number"),
        ({"start": 0, "stop": 1, "stpe": 1}, 'Did you mean "step"'),
        ({"start": 1.0, "stop": 1.0000000000000002, "num": 9}, "twice"),
    ],
)
def test_a_bad_axis_is_refused_by_file_and_key(axis, written, words):
    with pytest.raises(SpecError, match=r"study.toml: \[grid\] a ") as refusal:
        axis(written)
    assert words in str(refusal.value)
