"""Kinks and jumps, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep.kernels.status import Status

FINAL = {"window": 0.0, "behaviour": False}


@pytest.mark.slow
def test_no_short_season_is_stepped_over(integrate, written):
    seasons = {
        "(mod(t, 1) > 0.5)*(mod(t, 1) < 0.501)": 0.01,
        "(abs(t - 5.3) < 0.0005)": 0.001,
        "where((t - 3.1)^2 < 1e-6, 1, 0)": 0.002,
        "heaviside(sin(2*pi*t) - 0.99999)": 10 * np.arccos(0.99999) / np.pi,
        "exp(-((t - 7)/0.001)^2)": 0.001 * np.sqrt(np.pi),
    }
    equations = {f"x{i}": f"-100*x{i}*{season}" for i, season in enumerate(seasons)}
    found = integrate(written(equations, dict.fromkeys(equations, 1)), t_end=10, **FINAL)
    assert_allclose(found["final"][0], np.exp(-100 * np.array(list(seasons.values()))), rtol=1e-7)


def test_a_threshold_that_is_barely_passed_is_seen(integrate, written):
    equations = {"x": "v", "v": "-x", "above": "x > c", "excess": "max(x - c, 0)", "swept": "abs(v)"}
    model = written(equations, dict.fromkeys(equations, 0) | {"v": 1}, {"c": 0}, domain="real")
    c = np.append(np.random.default_rng(3).uniform(-1, 1, 100), [0.999, 0.99999])
    found = integrate(model, {"c": c}, t_end=20 * np.pi, rtol=1e-11, **FINAL)
    exact = [20 * np.arccos(c), 20 * (np.sqrt(1 - c**2) - c * np.arccos(c)), np.full(len(c), 40)]
    assert_allclose(found["final"][:, 2:].T, exact, atol=1e-7)
    assert found["attempts"].max() < 1500


@pytest.fixture(scope="module")
def fishery(written):
    outputs = {"catch": "where(x > T, h, 0)", "wave": "sin(20*t)^2"}
    return written({"x": "r - where(x > T, h, 0)"}, {"x": 0}, {"r": 1, "T": 4, "h": 0.5}, outputs)


@pytest.mark.slow
def test_outputs_that_jump_or_outrun_the_states_are_reduced_exactly(integrate, fishery):
    found = integrate(fishery, t_end=10, window=1.0, behaviour=False)
    assert_allclose(found["final"][0], [7], rtol=1e-9)
    assert_allclose(found["average_output"][0], [0.3, 0.5 - np.sin(400) / 800], rtol=1e-7)
    assert_allclose([found["minimum_output"][0], found["maximum_output"][0]], [[0, 0], [0.5, 1]], atol=1e-7)


@pytest.mark.slow
def test_a_harvest_that_stops_with_the_stock_leaves_it_at_zero(integrate, fishery):
    found = integrate(fishery, {"r": 0, "T": 0, "x": 2}, t_end=10, window=1.0, behaviour=False)
    assert found["status"][0] == Status.OK and found["final"][0, 0] == 0
    assert_allclose(found["average_output"][0, 0], 0.2, rtol=1e-8)


@pytest.mark.slow
def test_a_root_of_a_ramp_is_followed_on_both_sides(integrate, written):
    equations = {"x": "sqrt(max(t - 1, 0))", "y": "where(t < 2, sqrt(2 - t), 0)"}
    found = integrate(written(equations, {"x": 1, "y": 1}), t_end=5, **FINAL)
    assert_allclose(found["final"][0], [1 + 16 / 3, 1 + 2**2.5 / 3], rtol=1e-6)
