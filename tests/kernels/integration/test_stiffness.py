import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecosweep.analyses.trajectories.batch import METHOD_CODES

pytestmark = pytest.mark.slow


def test_robertson_matches_with_nothing_asked_of_the_user(integrate):
    found = integrate("robertson", t_end=1e5, window=0.0, behaviour=False)
    assert_allclose(found["final"][0], [0.0178659211421, 7.27475146844e-8, 0.982134006110], rtol=1e-7)
    assert found["method"][0] == METHOD_CODES["kvaerno5"] and found["attempts"][0] < 1000


def test_only_the_stiff_members_change_method_and_all_are_right(integrate, written):
    model = written({"x": "cos(t) - k*(x - 2 - sin(t))", "absent": "absent*x"}, {"x": 2, "absent": 0}, {"k": 1})
    k = np.where(np.arange(200) % 50 == 0, np.geomspace(1e5, 1e10, 200), np.linspace(0.1, 2, 200))
    found = integrate(model, {"k": k}, t_end=100, window=1.0, behaviour=False)
    assert_array_equal(found["method"] == METHOD_CODES["kvaerno5"], k > 100)
    assert found["attempts"].max() < 4000
    exact = {"final": 2 + np.sin(100), "minimum": 1, "maximum": 3, "average": 2 + (1 - np.cos(100)) / 100}
    for name, value in exact.items():
        # Dopri8's steps are over a radian long here, and the quintic then misses a sine's peak by up to 3.3e-6 h^6.
        allowed = 5e-6 if name in ("minimum", "maximum") else 5e-7
        assert_allclose(found[name], np.tile([value, 0], (200, 1)), rtol=allowed, err_msg=name)
    finer = integrate(model, {"k": k}, t_end=100, window=1.0, behaviour=False, rtol=1e-10)
    assert_allclose([finer["minimum"][:, 0], finer["maximum"][:, 0]], np.repeat([[1], [3]], 200, axis=1), rtol=5e-7)
    alone = integrate(model, {"k": k[150]}, t_end=100, window=1.0, behaviour=False)
    assert_array_equal(alone["average"][0], found["average"][150])


def test_a_long_chaotic_run_is_not_taken_for_a_stiff_one(integrate):
    found = integrate("lorenz", {"rho": np.linspace(25, 60, 20)}, t_end=2000, rtol=1e-5, window=0.0, behaviour=False)
    assert (found["method"] == METHOD_CODES["dopri8"]).all() and found["attempts"].min() > 10_000
