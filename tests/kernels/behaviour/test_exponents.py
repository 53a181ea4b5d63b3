"""Lyapunov exponents where tangent equations do not serve: across pulses, and in stiff models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep.kernels.behaviour.long_run import Behaviour

pytestmark = pytest.mark.slow


def test_yearly_births_give_the_logistic_map_its_cycles_and_its_chaos(integrate, written):
    births = '[pulses.births]\nevery = 1\nset = { N = "2*r*N*(1 - 2*N)" }'
    model = written({"N": "-log(2)*N"}, {"N": 0.3}, {"r": 4}, more=births)  # half of the stock survives each year
    found = integrate(model, {"r": [2.8, 3.2, 3.99999]}, t_end=20, window=1.0, t_max=1000)
    assert found["behaviour"].tolist() == [Behaviour.CYCLE, Behaviour.CYCLE, Behaviour.CHAOS]
    assert_allclose(found["floquet"][:2], [2.8 - 2, 4 + 2 * 3.2 - 3.2**2], atol=1e-6)
    assert_allclose(found["lyapunov"][2], np.log(2), rtol=0.03)


def test_a_stiff_cycle_has_its_period_and_its_spectrum(integrate, written):
    """A circle that attracts at the rate 2, and a fast state that follows it."""
    equations = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", "u": "k*(2 + x)*(x - u)"}
    model = written(equations, {"x": 1, "y": 0, "u": 0}, {"k": 1e5}, domain="real")
    found = integrate(model, t_end=10, window=1.0, t_max=1000, lyapunov="spectrum")
    assert_allclose([found["period"][0], found["floquet"][0]], [2 * np.pi, np.exp(-4 * np.pi)], atol=1e-7)
    assert_allclose(found["lyapunov_spectrum"][0], [0, -2, -2e5], rtol=0.01, atol=0.005)
