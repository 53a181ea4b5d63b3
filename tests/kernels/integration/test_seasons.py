"""No step goes over a season, however it is written. Each is a bump of known area that meets a state at rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, ive

pytestmark = pytest.mark.slow
FINAL = {"window": 0.0, "behaviour": False}
T_END = 60
# Each season, and its area up to T_END for a width w.
SEASONS = {
    "(tanh((t - c)/w) - tanh((t - c - 5*w)/w))/2": lambda w: 5 * w,
    "(erf((t - c)/w) - erf((t - c - 3*w)/w))/2": lambda w: 3 * w,
    "1/(1 + exp(-(t - c)/w))/(1 + exp((t - c - 8*w)/w))": lambda w: 8 * w / -np.expm1(-8),
    "exp(-((clock - c)/w)^2)": lambda w: w * np.sqrt(np.pi),
    "1/(1 + ((t - c)/w)^8)": lambda w: w * np.pi / 4 / np.sin(np.pi / 8),
    "exp((cos(pi*t/10 + c) - 1)/w^2)": lambda w: T_END * ive(0, w**-2),
    "abs(sin(pi*t/20 + c))^(1/w^2)": lambda w: (
        T_END * np.exp(gammaln(w**-2 / 2 + 0.5) - gammaln(w**-2 / 2 + 1)) / np.pi**0.5
    ),
    "(t - c)*(t - c - w)*(t - 70)*(t + 1) > 0": lambda w: w,
}


def test_a_season_of_any_form_is_met(integrate_few, written):
    rate = " + ".join(f"where(form == {i}, {season}, 0)" for i, season in enumerate(SEASONS))
    model = written({"x": f"-x*({rate})", "clock": 1}, {"x": 1, "clock": 0}, {"form": 0, "c": 0, "w": 1})
    generator, form = np.random.default_rng(5), np.repeat(np.arange(len(SEASONS)), 8)
    c, w = generator.uniform(5, 55, len(form)), 10 ** generator.uniform(-3, -1.5, len(form))
    found = integrate_few(model, {"form": form, "c": c, "w": w}, t_end=T_END, **FINAL)
    areas = [list(SEASONS.values())[i](width) for i, width in zip(form, w, strict=True)]
    assert_allclose(-np.log(found["final"][:, 0]), areas, atol=2e-7)
    assert found["attempts"].max() < 1500


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-8), ("float32", 1e-4)])
def test_a_season_with_rounded_edges(integrate_few, precision, error):
    found = integrate_few("smooth-season", precision=precision, t_end=60, **FINAL)
    assert_allclose(found["final"][0], 80.37229618, rtol=error)


def test_a_faint_season_is_not_masked_by_a_wave_or_missed_in_an_output(integrate_few, written):
    rate = "x*(sin(t) + 0.001*tanh((t - 20)/0.001)) - 0.001*x*tanh((t - 20.01)/0.001)"
    model = written({"x": rate}, {"x": 1}, outputs={"catch": "1/cosh((t - 9)/0.001)"})
    found = integrate_few(model, t_end=10 * np.pi, window=1.0, behaviour=False)
    assert_allclose(np.log(found["final"][0]), 2e-5, atol=1e-7)
    assert_allclose([found["average_output"][0, 0], found["maximum_output"][0, 0]], [1e-4, 1], rtol=1e-5)
