"""A design over a limit is refused from its lengths alone."""

import itertools
import tracemalloc

import numpy as np
import pytest

from sweep import SpecError

LONG = {"start": 1, "stop": 2, "num": 10**7, "scale": "log"}


def named(count, value):
    return {f"x{i}": value for i in range(count)}


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ({"grid": named(20, LONG)}, "1.0e+140 points"),
        ({"grid": named(500, range(10**7))}, "over the limit"),
        ({"grid": named(2, np.broadcast_to(1.0, 10**7))}, "over the limit"),
        ({"grid": {"a": range(10**30)}}, "more values than the limit"),
        ({"grid": named(25, [1])}, "24 dimensions"),
        ({"grid": {"a": LONG}, "replicates": 10**7}, "over the limit"),
        ({"grid": {"a": LONG, "b": range(10**5)}, "cases": [{"c": 1}, {"c": 2}]}, "2 case"),
        ({"at": named(2, LONG)}, "values per point"),
        ({"zip": {"z": named(200, LONG)}}, "values in all"),
        ({"sample": {"n": 10**7, "ranges": named(500, [0, 1])}}, "values in all"),
        ({"sample": {"method": "saltelli", "n": 10**7, "ranges": named(2, [0, 1])}}, "Lower `n`"),
        ({"sample": {"method": "saltelli", "n": 4000, "ranges": named(2000, [0, 1])}}, "in all"),
        ({"sample": {"n": 10**7, "ranges": named(9, [0, 1])}, "grid": {"a": LONG}}, "over the"),
    ],
)
def test_nothing_is_computed_for_a_design_over_a_limit(study_of, document, words):
    study_of(lambda **anything: 0, grid={"a": {"start": 0, "stop": 1, "num": 2}})
    tracemalloc.start()
    try:
        with pytest.raises(SpecError) as refusal:
            study_of(lambda **anything: 0, **document)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    assert words in str(refusal.value)


def test_no_generator_is_drawn_after_the_first_that_is_too_long(study_of):
    later = itertools.count()
    with pytest.raises(SpecError, match="more values than the limit"):
        study_of(lambda a, b: 0, grid={"a": itertools.repeat(1), "b": later})
    assert next(later) == 0


def test_a_pin_may_bring_a_design_within_the_limits(study_of):
    study = study_of(lambda **anything: 0, grid=named(3, range(10**5)), pins={"x0": 1})
    assert study.design.size == 10**10
