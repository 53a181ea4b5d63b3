"""On/off rules, against closed forms and against SciPy with the three phases joined by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ecosweep.kernels.status import Status

pytestmark = pytest.mark.slow
FINAL = {"window": 0.0, "behaviour": False}


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-8), ("float32", 1e-4)])
def test_a_stock_is_held_on_its_threshold_and_the_catch_is_its_growth(integrate_few, precision, error):
    columns = {"E": [4, 4, 4, 30, 2], "N": [90, 5, 40, 90, 90]}
    found = integrate_few("on-off", columns, precision=precision, t_end=200, behaviour=False)
    assert (found["status"] == Status.OK).all()
    for name in ("final", "minimum", "maximum", "average"):
        assert_allclose(found[name][:, 0], [40, 40, 40, 40, 60], rtol=error)
        assert_allclose(found[name + "_output"][:, 0], 12, rtol=error)


def test_a_slide_ends_when_one_side_lets_go(integrate_few):
    def rates(t, z, fishing):
        x, y = z
        return [
            0 if fishing is None else x * (1 - x / 6) - x * y / (1 + x) - fishing * x,
            0.5 * x * y / (1 + x) - 0.2 * y,
        ]

    def reaches(t, z, fishing):
        return z[1] - 2 if fishing is None else z[0] - 3 - 1e-13

    reaches.terminal, reaches.direction, t, z, fishing = True, 1, 0, [2, 1], 0
    while t < 150:
        part = solve_ivp(rates, (t, 150), z, "DOP853", args=(fishing,), events=reaches, rtol=1e-12, atol=1e-14)
        t, z, fishing = part.t[-1], part.y[:, -1], 0 if fishing is None else None
    found = integrate_few("on-off-pair", t_end=150, **FINAL)
    assert_allclose(found["final"][0], z, rtol=1e-6)


def test_one_switch_in_several_spellings_slides_as_one(integrate_few, written):
    equations = {
        "N": "2 - min(where(N > T, 10, 0), cap) - (2*T <= 2*N)",
        "catch": "min(where(N > T, 10, 0), cap)",
        "closed": "N < T",
    }
    model = written(equations, dict.fromkeys(equations, 0), {"T": 1, "cap": 4})
    found = integrate_few(model, {"T": [1, 0, 0.3]}, t_end=10.5, **FINAL)
    held = 10.5 - np.array([1, 0, 0.3]) / 2
    assert_allclose(found["final"].T, [[1, 0, 0.3], 1.6 * held, 10.5 - 0.4 * held], rtol=1e-8)


def test_a_slide_follows_a_moving_and_a_curved_switch(integrate_few, written):
    equations = {
        "x": "-sign(x - 2*sin(t))",
        "u": "-v + where(u^2 + v^2 > 1, -u, u)",
        "v": "u + where(u^2 + v^2 > 1, -v, v)",
    }
    curved = written({k: equations[k] for k in "uv"}, {"u": 0.5, "v": 0}, domain="real")
    assert_allclose(integrate_few(curved, t_end=100, **FINAL)["final"][0], [np.cos(100), np.sin(100)], atol=1e-6)

    moving = written({"x": equations["x"]}, {"x": 0}, domain="real")
    found = integrate_few(moving, t_end=4, times=(1.0, 2.0, 4.0), **FINAL)  # it slides from t = 1.895 to 2 pi/3
    assert_allclose(found["trajectory"][0, :, 0], [1, 2 * np.sin(2), np.sqrt(3) - 4 + 2 * np.pi / 3], atol=1e-8)


def test_a_pulse_ends_a_slide_and_a_staircase_holds_one(integrate_few, written):
    pulse = '[pulses.cull]\nat = [10]\nset = { x = "x - 2.5" }'
    model = written({"x": "2.5 - floor(x)"}, {"x": 0}, more=pulse)
    found = integrate_few(model, t_end=20, times=(9.0, 10.1, 20.0), **FINAL)
    assert_allclose(found["trajectory"][0, :, 0], [3, 0.75, 3], rtol=1e-9)


def test_only_two_switches_at_once_have_the_status_sliding(integrate_few, written):
    model = written({"x": "1 - 3*(x > 1)", "y": "1 - 3*(y > top)"}, {"x": 0, "y": 0}, {"top": 2})
    found = integrate_few(model, {"top": [2, 1, 20]}, t_end=10, **FINAL)
    assert found["status"].tolist() == [Status.SLIDING, Status.SLIDING, Status.OK]
    assert_allclose(found["t_stop"], [2, 1, 10], rtol=1e-9)


def test_slides_pulses_and_logarithms_give_each_point_its_own_bits(integrate, written):
    equations = {"N": "N*(1 - N/100 - P) - where(N > 40, E*N, 0)", "P": "P*where(t < 60, -d, 0.1)"}
    model = written(
        equations, {"N": 90, "P": 0.1}, {"E": 1, "d": 1}, more='[pulses.cull]\nevery = 7\nset = { N = "N/2" }'
    )
    generator = np.random.default_rng(4)
    columns = {"E": generator.uniform(0.2, 2, 200), "d": generator.uniform(0, 9, 200)}
    together = integrate(model, columns, t_end=100, **FINAL)
    assert (together["status"] == Status.OK).all()
    assert_allclose(np.log(together["final"][:, 1]), np.log(0.1) + 4 - 60 * columns["d"], atol=1e-6)
    for part in (slice(3), slice(None, None, -7)):
        apart = integrate(model, {name: values[part] for name, values in columns.items()}, t_end=100, **FINAL)
        assert np.array_equal(apart["final"], together["final"][part])
