"""Populations return from any depth, against closed forms and SciPy in logarithms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from ecosweep.analyses.parameter_sets import default_points
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.integration.ensemble import Accuracy, Ensemble
from ecosweep.kernels.integration.rewriting.logarithms import Coordinates, sign_name
from ecosweep.kernels.integration.system import OdeSystem
from ecosweep.kernels.status import Status
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.files.loading import read_model

FINAL = {"window": 0.0, "behaviour": False}
FORMS = [
    "x*y/(x + y) - x^2",
    "y*(1 - exp(-3*x/y)) - sqrt(x*y)",
    "x*log(2/x) + tanh(x)*erf(y)/y",
    "x^1.5/(x^0.5 + 0*y + cbrt(y)) - min(x, y) + clip(x, y/2, y)",
    "where(x > y, abs(x - y), log10(y)*x) + heaviside(x - y)*y",
]


@pytest.mark.parametrize("form", FORMS)
def test_the_equations_in_logarithms_are_the_same_equations(written, form):
    (rate, _), generator = written({"x": form, "y": 0}, {"x": 1, "y": 1}).rates, np.random.default_rng(0)
    values = dict(zip("xy", np.exp(generator.uniform(-8, 1, (2, 200))), strict=True))
    signs = dict(zip("xy", generator.integers(0, 2, (2, 200)) * 1.0, strict=True))
    known = {state: np.where(signs[state], np.log(values[state]), values[state]) for state in "xy"}
    known |= {sign_name(state): signs[state] for state in "xy"}
    (found,) = evaluate([Coordinates("xy", True).rate(rate, "x", False)], known, np)
    assert_allclose(found, evaluate([rate], values, np)[0] / np.where(signs["x"], values["x"], 1), 1e-9, 1e-15)


@pytest.mark.parametrize(
    ("equations", "populations"),
    [
        ({"S": "a - a*S*I", "E": "a*(1 + cos(t))*S*I/(S + I) - E", "I": "E(t - a) - I"}, "SEI"),
        ({"x": "a*(y - x)", "y": "x*(a - z) - y", "z": "x*y - z"}, ""),
        ({"x": "x*(1 - x) - a", "y": "y*(x - 1)", "z": "sin(t) - z"}, "y"),
    ],
)
def test_populations_are_known_by_their_rates_in_a_model_without_bounds(written, equations, populations):
    system = OdeSystem(written(equations, dict.fromkeys(equations, 1), {"a": 1}, domain="real"))
    assert "".join(np.array(system.states)[system.populations]) == populations


def advanced(model, t_end):
    parameters, initial = (rows.T for rows in default_points(model))
    ensemble = Ensemble(
        OdeSystem(model),
        parameters,
        initial,
        Accuracy(t_end, 1e-8, None, np.inf, 10**5, ("dopri8",)),
        Device(unoptimised=True),
    )
    with np.errstate(all="ignore"):
        ensemble.advance(t_end, observing=False)
    assert ensemble.status[0] == Status.NOT_COMPUTED
    return ensemble


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-6), ("float32", 1e-2)])
def test_an_enriched_pair_comes_back_from_its_crash(integrate_few, precision, error):
    def logarithmic(t, u):
        x, y = np.exp(u)
        return [1 - x / 300 - y / (1 + x), 0.5 * (x / (1 + x) - 0.1)]

    exact = solve_ivp(
        logarithmic, (0, 7000), np.log([1.5, 1]), "DOP853", rtol=1e-12, atol=1e-12, max_step=2, dense_output=True
    )
    found = integrate_few("enriched", precision=precision, t_end=7000, window=1.0, behaviour=False)
    fine = exact.sol(np.linspace(0, 7000, 1_400_001))
    assert found["status"][0] == Status.OK and fine[0].min() < -4000
    assert_allclose(
        np.log(found["final"][0, 1]) if precision == "float64" else exact.y[1, -1], exact.y[1, -1], atol=1e-5
    )
    assert_allclose(found["average"][0], np.trapezoid(np.exp(fine)) / 1_400_000, rtol=error)
    if precision == "float64":
        assert_allclose(np.log(found["minimum"][0, 1]), fine[1].min(), atol=1e-4)


@pytest.mark.slow
def test_a_ratio_of_two_vanishing_states_is_formed_from_their_logarithms(cases):
    ensemble = advanced(read_model(cases / "overfished.toml"), 400)
    assert_allclose(ensemble.logarithms([0])[0], -1989.18, atol=0.005)
    assert_allclose(ensemble.growth_rates([0]), -5, rtol=1e-6)


@pytest.mark.slow
def test_stages_that_feed_each_other_come_back_together(integrate_few, written):
    equations = {"J": "where(t < 1000, 0.1, b)*A - 2*J", "A": "J - A + where(t > 900, arrivals, 0)"}
    model = written(equations, {"J": 1, "A": 1}, {"b": 6, "arrivals": 0})
    found = integrate_few(model, {"arrivals": [0, 1e-200, 1e-300]}, t_end=1900, **FINAL)
    bad, good = np.array([[-2, 0.1], [1, -1]]), np.array([[-2, 6], [1, -1]])
    grown = expm(900 * (good - np.eye(2)))  # without the factor exp(900)
    slowest = np.linalg.eigvals(bad).max()
    exact = [np.log(grown @ expm(1000 * (bad - slowest * np.eye(2))) @ [1, 1]) + 1000 * slowest + 900]
    for arrivals in (1e-200, 1e-300):
        start = np.linalg.solve(good, [0, 1]) - np.linalg.solve(bad, [0, 1])
        exact.append(np.log(grown @ start) + np.log(arrivals) + 900)
    assert_allclose(np.log(found["final"]), exact, atol=1e-5)


@pytest.mark.slow
def test_a_smooth_season_refills_a_population_from_any_depth(integrate_few, written):
    rate = "a*exp(-(t - 300)^2) + (1 - a)*(tanh(t - 280) - tanh(t - 320))/2 - m*x"
    found = integrate_few(
        written({"x": rate}, {"x": 1}, {"a": 1, "m": 5}), {"a": [1, 0, 0], "m": [5, 5, 0.2]}, t_end=305, **FINAL
    )
    sources = [lambda t: np.exp(-((t - 300) ** 2)), *[lambda t: (np.tanh(t - 280) - np.tanh(t - 320)) / 2] * 2]
    for x, source, m in zip(found["final"][:, 0], sources, [5, 5, 0.2], strict=True):
        exact = quad(lambda t, source=source, m=m: source(t) * np.exp(m * (t - 305)), 250, 305, epsabs=0, epsrel=1e-10)
        assert_allclose(x, exact[0], rtol=1e-6)


@pytest.mark.slow
def test_no_step_spans_an_outbreak_whose_logarithm_is_a_parabola(integrate_few, written):
    model = written({"x": "x*where(t < 100, -50, 200 - t)", "y": "x"}, {"x": 1, "y": 1}, domain="real")
    found = integrate_few(model, t_end=1000, **FINAL)
    assert_allclose(found["final"][0, 1], 1 + 1 / 50 + np.sqrt(2 * np.pi), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-5), ("float32", 0.05)])
def test_a_delayed_population_comes_back(integrate_few, written, precision, error):
    # With x = exp(-t) before the start, the first equation has that solution for ever, and y follows its ratio.
    equations = {"x": "where(t < 800, -x(t - 0.5)*exp(-0.5), x)", "y": "x(t - 0.5)/x*(t < 790)"}
    model = written(equations, {"x": 1, "y": 0}, more='[history]\nx = "exp(-t)"')
    found = integrate_few(model, precision=precision, t_end=1600, **FINAL)
    assert_allclose(found["final"][0], [1, 790 * np.exp(0.5)], rtol=error)


@pytest.mark.slow
def test_extinction_in_finite_time_leaves_a_state_of_zero(integrate_few, written):
    found = integrate_few("herd", t_end=20, quasi_extinction=1e-22, **FINAL)
    assert found["status"][0] == Status.OK and found["final"][0, 0] == 0
    assert_allclose(found["t_quasi_extinction"][0, 0], 9.92104013, rtol=1e-7)

    model = written({"x": "-sqrt(x)", "y": "y*(1 - y/x)", "z": "1 - z - x*y/(x + y)"}, {"x": 1, "y": 1, "z": 1})
    found = integrate_few(model, t_end=40, **FINAL)
    assert found["status"][0] == Status.OK
    assert_allclose(found["final"][0], [0, 0, 1], rtol=1e-8)


@pytest.mark.slow
def test_a_population_lost_in_rounding_error_has_a_status_if_it_could_return(integrate_few, written):
    model = written({"x": "b*(t > 60)*(K - K/(1 + x)) + 0.1*(K - K/(1 + x)) - x"}, {"x": 1}, {"b": 0, "K": 1})
    found = integrate_few(model, {"b": [0, 3]}, t_end=200, **FINAL)
    assert found["status"].tolist() == [Status.OK, Status.UNDERFLOW]
