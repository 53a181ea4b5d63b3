"""Verdicts on the long run, against reference values and systems whose attractors are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecosweep.kernels.behaviour.long_run import Behaviour

pytestmark = pytest.mark.slow
LG = "leslie-gower-effort"


def words(found):
    return [Behaviour(code).name.lower() for code in found["behaviour"]]


def ranges(found, point):
    return np.array([found["long_run_minimum"][point], found["long_run_maximum"][point]]).T


def test_leslie_gower_settles_as_its_eigenvalues_say(integrate):
    found = integrate(LG, {"a1": [0.35, 0.5, 0.52, 0.55]}, t_end=200, t_max=20_000)
    assert words(found) == ["equilibrium"] * 3 + ["cycle"]
    assert found["extinct"].tolist() == [[0, 0, 1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]
    assert_allclose(found["long_run_average"][1], [1.4403292181, 1.3477880658, 0.1652822514], rtol=1e-9)
    assert_allclose(found["lyapunov"][[1, 3]], [-0.0105533554, 0], rtol=1e-6)
    assert_allclose(found["period"][3], 13.78720655, rtol=1e-6)
    assert_allclose(
        ranges(found, 3), [[0.68619959, 2.50712355], [0.75680582, 2.05348236], [0.05170128, 0.86750958]], 1e-5
    )
    # The effort comes back to where it was, so over a whole period its mean growth rate is zero.
    assert_allclose(found["long_run_average"][3, 0], 0.7 / 0.486, rtol=1e-6)


@pytest.mark.parametrize("t_max", [None, 3000])
def test_a_slow_spiral_is_followed_to_its_equilibrium(integrate, t_max):
    found = integrate(LG, {"a1": np.linspace(0.515, 0.5256, 40)}, t_end=200, t_max=t_max)
    *others, last = words(found)
    assert set(others) == {"equilibrium"}
    # The last lies 3e-5 from the Hopf point, where a sweep without a t_max may stay undecided, but never finds a cycle.
    assert last == "equilibrium" or (last, t_max) == ("undecided", None)


def test_a_converged_cycle_needs_no_t_max(integrate):
    assert_allclose(integrate(LG, {"a1": 0.55}, t_end=2000)["period"], 13.78720655, rtol=1e-6)


def test_verdicts_do_not_depend_on_the_neighbours(integrate):
    rng = np.random.default_rng(4)
    columns = {"a1": rng.uniform(0.3, 0.8, 200), "c": rng.uniform(0.3, 2, 200)}
    whole = integrate(LG, columns, t_end=200, t_max=2000)
    assert {"equilibrium", "cycle"} <= set(words(whole))
    for chosen in (rng.permutation(200)[:70], *np.arange(6)[:, None]):
        part = integrate(LG, {name: values[chosen] for name, values in columns.items()}, t_end=200, t_max=2000)
        for name, values in part.items():
            assert_array_equal(values, whole[name][chosen], err_msg=name)


def test_a_species_that_dips_to_1e_58_is_not_extinct(integrate):
    found = integrate("variable-capacity", {"h1": [0.001, 0.1, 0.2, 0.249, 0.3]}, t_end=1000, t_max=1e5)
    assert words(found) == ["cycle"] * 2 + ["equilibrium"] * 3
    assert found["extinct"][:, ::2].tolist() == [[0, 0], [0, 0], [0, 0], [0, 1], [1, 1]]
    assert_allclose(found["period"][:2], [468.059581, 396.072559], rtol=1e-6)
    assert_allclose(ranges(found, 0)[::2], [[5.20672e-45, 758.714135], [5.76505e-58, 573.389739]], rtol=1e-4)
    assert_allclose(ranges(found, 1)[::2], [[5.28182e-22, 382.087471], [5.23415e-47, 280.561056]], rtol=1e-4)


def test_saturating_harvest_has_its_cycle(integrate):
    found = integrate("saturating-harvest", t_end=200, window=1.0, t_max=20_000)
    assert_allclose([found["period"][0], *ranges(found, 0)[0]], [12.354797, 0.20601006, 0.50388844], rtol=1e-5)


def test_both_attractors_of_toxic_reserve_are_reached(integrate):
    starts = {"beta": 2, "x": [0.1, 0.6], "y": [1, 3.4], "z": [1, 7]}
    found = integrate("toxic-reserve", starts, t_end=2000, window=0.0)
    limits = [[1.706139461, 4.4269792736, 0], [0.6432876386, 3.4360782679, 7.4897673832]]
    assert_allclose(found["long_run_average"], limits, rtol=1e-8)


def test_lorenz_is_chaotic_where_it_is_known_to_be(integrate):
    found = integrate("lorenz", {"rho": [0.5, 22, 28, 100.5, 99.65, 350]}, t_end=100, t_max=3000)
    assert words(found) == ["equilibrium", "equilibrium", "chaos", "cycle", "cycle", "cycle"]
    assert_allclose(found["lyapunov"][2], 0.906, rtol=0.02)
    assert_allclose(found["period"][4] / found["period"][3], 2, rtol=0.01)  # the period doubles near rho = 99.98


def test_the_spectrum_of_lorenz(integrate):
    found = integrate("lorenz", {"rho": [28, 0.5]}, t_end=100, t_max=3000, lyapunov="spectrum")
    assert_allclose(found["lyapunov_spectrum"][0], [0.906, 0, -14.572], rtol=0.02, atol=0.005)
    origin = np.linalg.eigvals([[-10, 10, 0], [0.5, -1, 0], [0, 0, -8 / 3]])
    assert_allclose(found["lyapunov_spectrum"][1], np.sort(origin)[::-1], rtol=1e-4)


@pytest.mark.slow
def test_the_spectrum_of_two_models_in_one_is_the_union_of_theirs(integrate, written):
    lorenz = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    # Triangular, so the exponents are the means of the diagonal. A kink acts for half of each season.
    driven = {"u": "x - 2*k*u", "v": "u - (3 + k*max(sin(t), 0))*v"}
    model = written(lorenz | driven, dict.fromkeys("xyzuv", 1), {"k": 1}, domain="real")
    found = integrate(model, {"k": [1, 3]}, t_end=100, t_max=3000, lyapunov="spectrum")
    expected = [[0.906, 0, -2, -3 - 1 / np.pi, -14.572], [0.906, 0, -3 - 3 / np.pi, -6, -14.572]]
    assert_allclose(found["lyapunov_spectrum"], expected, rtol=0.02, atol=0.005)


def test_a_forced_oscillator_locks_or_fills_a_torus(integrate, written):
    equations = {"x": "x*(a - x^2 - y^2) - w*y", "y": "y*(a - x^2 - y^2) + w*x", "z": "sin(2*pi*t/3) - z"}
    model = written(equations, {"x": 0.5, "y": 0, "z": 0}, {"a": 1, "w": 1}, domain="real")
    found = integrate(model, {"a": [-1, 1, 1], "w": [1, 2 * np.pi / 9, np.sqrt(2)]}, t_end=50, window=1.0, t_max=2000)
    assert words(found) == ["cycle", "cycle", "quasi_periodic"]
    assert found["forcing_multiple"].tolist() == [1, 3, 0]
    assert_allclose(found["period"], [3, 9, np.nan])
    assert_allclose(found["long_run_maximum"][:, 2], 1 / np.hypot(1, 2 * np.pi / 3), rtol=1e-6)


def test_species_are_lost_beside_a_cycle_unless_they_have_immigrants(integrate, written):
    equations = {"x": "x*(1 - y)", "y": "y*(x - 1)", "z": "z*(x - d) + inflow"}
    model = written(equations, {"x": 2, "y": 1, "z": 1}, {"d": 1.2, "inflow": 0})
    varied = {"d": [1.2, 1.2, 0.5], "inflow": [0, 1e-20, 0]}
    found = integrate(model, varied, t_end=50, window=1.0, t_max=5000)
    assert words(found) == ["cycle", "cycle", "unbounded"]
    assert found["extinct"][:2].tolist() == [[0, 0, 1], [0, 0, 0]]
    assert_allclose(found["long_run_average"][0], [1, 1, 0], rtol=1e-6)  # Volterra's law of the means


def test_an_epidemic_ends_on_its_line_of_equilibria(integrate, written):
    model = written({"S": "-2*S*I", "I": "2*S*I - I", "R": "I"}, {"S": 0.99, "I": 0.01, "R": 0})
    found = integrate(model, {"I": [0.01, 0]}, t_end=60, window=0.0, quasi_extinction=0.005)
    assert words(found) == ["equilibrium"] * 2
    spared, infected, recovered = found["long_run_average"][0]
    assert_allclose([spared, infected, spared + recovered], [0.99 * np.exp(-2 * recovered), 0, 1], rtol=1e-6)
    assert found["long_run_average"][1].tolist() == [0.99, 0, 0]

    never, fell, at_once = found["t_quasi_extinction"][0]
    assert np.isnan(never) and at_once == 0
    assert_allclose(integrate(model, t_end=fell, window=0.0, quasi_extinction=0.005)["final"][0, 1], 0.005, rtol=1e-7)
