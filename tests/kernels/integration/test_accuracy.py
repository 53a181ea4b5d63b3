"""Smooth models against reference values, closed forms and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import poisson

from ecosweep.kernels.integration.steppers.tableaux import TABLEAUX
from ecosweep.kernels.status import Status

LG = "leslie-gower-effort"
LG_AT_200 = [1.2290209662, 1.6131049100, 0.7983677440]  # for a1 = 0.55
FINAL = {"window": 0.0, "behaviour": False}


def leslie_gower(t, y, a1, c):
    u, v, w = y
    prey = (a1 - 0.01 * u - 0.6 * v / (u + 0.6)) * u - 0.54 * u * w
    return prey, (0.7 - 0.8 * v / (u + 0.1)) * v, 1.5 * (0.486 * u - c) * w


def test_the_end_state_matches_the_reference(integrate):
    assert_allclose(integrate(LG, {"a1": 0.55}, t_end=200, **FINAL)["final"][0], LG_AT_200, rtol=1e-7)
    assert_allclose(integrate(LG, {"a1": 0.55}, t_end=200, rtol=1e-12, **FINAL)["final"][0], LG_AT_200, atol=1e-10)


@pytest.mark.slow
def test_a_seasonal_model_matches_the_reference(integrate):
    assert_allclose(integrate("seasonal-harvest", t_end=100, **FINAL)["final"][0], [4.8606015432, 1.6970143110], 1e-8)


def test_reductions_of_states_and_outputs_match_scipy_on_random_points(integrate):
    a1, c = np.random.default_rng(1).uniform([0.4, 0.4], [0.75, 1.2], (5, 2)).T
    found = integrate(LG, {"a1": a1, "c": c}, t_end=60, behaviour=False, times=(0.0, 7.5, 60.0))
    t = np.linspace(30, 60, 300_001)
    for i, values in enumerate(zip(a1, c, strict=True)):
        exact = solve_ivp(
            leslie_gower, (0, 60), [1, 1, 0.2], "DOP853", dense_output=True, args=values, rtol=1e-12, atol=0
        )
        u, _, w = y = exact.sol(t)
        for suffix, rows in (("", y), ("_output", np.array([0.54 * u * w, (0.486 * u - values[1]) * w]))):
            wanted = {"minimum": rows.min(1), "maximum": rows.max(1), "average": np.trapezoid(rows, t) / 30}
            for name, value in wanted.items():
                assert_allclose(found[name + suffix][i], value, rtol=1e-6, atol=1e-7, err_msg=name + suffix)
        assert_allclose(found["trajectory"][i], exact.sol([0, 7.5, 60]).T, rtol=1e-6)


@pytest.mark.parametrize(("solver", "order", "steps"), [("tsit5", 5, 100), ("dopri8", 8, 16), ("kvaerno5", 5, 100)])
@pytest.mark.slow
def test_each_lane_method_has_its_order(integrate, solver, order, steps):
    exact = solve_ivp(leslie_gower, (0, 20), [1, 1, 0.2], "DOP853", args=(0.5, 0.7), rtol=1e-13, atol=0).y[:, -1]
    rtol = 1e-5 if solver == "kvaerno5" else 0.1  # which also bounds the error of the Newton iteration
    errors = [
        abs(integrate(LG, t_end=20, solver=solver, rtol=rtol, max_step=20 / n, **FINAL)["final"][0] - exact).max()
        for n in (steps, 2 * steps)
    ]
    assert np.log2(errors[0] / errors[1]) > order - 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "rtol"), [("dopri5", 1e-8), ("euler", 1e-7), ("kencarp4", 1e-8)])
def test_other_diffrax_solvers_are_found_by_name(integrate, written, solver, rtol):
    logistic = written({"x": "x*(1 - x)", "absent": "absent*x"}, {"x": 0.1, "absent": 0})
    found = integrate(logistic, t_end=3, solver=solver, rtol=rtol, **FINAL)
    assert_allclose(found["final"][0], [1 / (1 + 9 * np.exp(-3)), 0], rtol=1e-3 if solver == "euler" else 1e-6)
    assert found["method"][0] == 4


@pytest.mark.slow
def test_populations_stay_accurate_down_to_1e_58(integrate):
    found = integrate("variable-capacity", {"h1": [0.1, 0.001]}, t_end=20_000, window=0.1, behaviour=False)
    assert_allclose(found["minimum"][:, ::2], [[5.28182e-22, 5.23415e-47], [5.20672e-45, 5.76505e-58]], rtol=1e-5)
    assert_allclose(found["maximum"][:, ::2], [[382.087471, 280.561056], [758.714135, 573.389739]], rtol=1e-7)


def test_an_absent_species_stays_exactly_zero_and_a_dying_one_never_negative(integrate):
    found = integrate(LG, {"w": [0, 0.2, 0.2], "c": [0.7, 5, 30]}, t_end=100, atol=1e-6, behaviour=False)
    assert found["maximum"][0, 2] == 0
    assert (found["status"] == Status.OK).all() and (found["minimum"] >= 0).all()


@pytest.mark.slow
def test_a_long_chain_fills_from_zero(integrate, written):
    equations = {"x0": "-x0"} | {f"x{i}": f"x{i - 1} - x{i}" for i in range(1, 14)}
    found = integrate(written(equations, dict.fromkeys(equations, 0) | {"x0": 1}), t_end=3, **FINAL)
    assert_allclose(found["final"][0], poisson.pmf(range(14), 3), rtol=1e-8)


@pytest.mark.slow
def test_terms_that_cancel_at_low_density_do_not_stall_a_member(integrate, written):
    model = written({"x": "-(1 - exp(-x))", "y": "(1 + y)^2 - 1 - 3*y"}, {"x": 1, "y": 0.5})
    found = integrate(model, t_end=100, **FINAL)
    assert_allclose(found["final"][0, 0], np.expm1(1) * np.exp(-100), rtol=1e-6)
    assert found["final"][0, 1] < 1e-14 and found["attempts"][0] < 5000


def test_bits_do_not_depend_on_lane_neighbours_or_chunk(integrate):
    rng = np.random.default_rng(2)
    columns = {"a1": rng.uniform(0.3, 0.8, 1500), "c": rng.uniform(0.3, 2, 1500)}
    whole = integrate(LG, columns, t_end=100, behaviour=False)
    for chosen in (rng.permutation(1500), np.arange(700, 733), np.array([1499])):
        part = integrate(LG, {name: values[chosen] for name, values in columns.items()}, t_end=100, behaviour=False)
        for name, values in part.items():
            assert_array_equal(values, whole[name][chosen], err_msg=name)


@pytest.mark.slow
def test_predators_die_out_past_the_underflow_of_their_product(integrate):
    found = integrate("stage-reserve", {"E2": np.linspace(30, 60, 40)}, t_end=20_000, **FINAL)
    assert (found["status"] == Status.OK).all() and found["attempts"].max() < 50_000
    assert_allclose(found["final"], np.tile([238.6506005, 247.1380783, 0, 0], (40, 1)), rtol=1e-7, atol=1e-140)


@pytest.mark.slow
@pytest.mark.parametrize("method", TABLEAUX)
def test_the_coefficients_are_those_of_diffrax(method):
    from ecosweep.kernels.integration.steppers.any_solver import solver_named

    ours, solver = TABLEAUX[method], solver_named(method)
    theirs = solver.tableau
    rows = [ours.times, ours.error, *ours.weights, *ours.guesses]
    for row, expected in zip(
        rows, [theirs.c, theirs.b_error, *theirs.a_lower, *(theirs.a_predictor or ())], strict=True
    ):
        assert_allclose(row, expected, rtol=1e-15)
    for power in range(4) if ours.middle else ():  # the middle integrates polynomials exactly
        assert_allclose(np.dot(ours.middle, np.array([0, *ours.times]) ** power), 0.5 ** (power + 1) / (power + 1))
