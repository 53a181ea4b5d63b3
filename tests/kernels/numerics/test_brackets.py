import numpy as np
import pytest

from ecosweep.kernels.numerics.brackets import bisect, false_position

TARGETS = np.random.default_rng(0).uniform(0.1, 7.9, 20)


def test_bisection_keeps_the_change_between_its_ends():
    inside, outside = bisect(lambda x: x**3 > TARGETS, np.full(20, 2.0), np.zeros(20), 30)
    assert ((outside <= np.cbrt(TARGETS)) & (np.cbrt(TARGETS) <= inside)).all()
    assert (inside - outside == 2.0**-29).all()


def test_false_position_reaches_rounding_error_in_far_fewer_steps_than_bisection():
    ends, values = (np.zeros(20), np.full(20, 2.0)), (-TARGETS, 8 - TARGETS)
    found = false_position(lambda x, which: x**3 - TARGETS[which], ends, values, 1e-15, max_steps=18)
    assert found == pytest.approx(np.cbrt(TARGETS), rel=1e-14)
