"""Trajectories of delay equations, against the method of steps, closed forms and published values."""

import re
from bisect import bisect_left
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw

import ecosweep as es
from ecosweep.analyses.parameter_sets import points_with
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.kernels.backends import compiling
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.behaviour.long_run import Behaviour
from ecosweep.kernels.delays.ensemble import DelayAccuracy, DelayEnsemble
from ecosweep.kernels.delays.long_run import largest_exponent
from ecosweep.kernels.delays.system import DelaySystem
from ecosweep.kernels.status import Status
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

pytestmark = pytest.mark.slow

MACKEY_GLASS = read_model(Path(__file__).parents[2] / "cases" / "mackey-glass.toml")
THRESHOLD = read_model("threshold-delay")
# Two delays, a history that jumps at zero, a switch on a delayed state, and a delayed output.
MIXED = """
domain = "real"
[equations]
x = "-k*(x - y(t - sigma)) - x(t - tau)"
y = "-y + cos(x(t - tau)) - c*max(y(t - sigma) - 0.6, 0)"
[outputs]
past = "x(t - tau)"
[parameters]
tau = 1
sigma = 0.7
k = 1
c = 1
[initial]
x = 1
y = 0.2
[history]
x = "x*cos(3*t)/2"
"""


def run(model, vary, **options):
    """With the window over the whole run, so that one kernel does it all."""
    points = points_with(model, {name: np.array(values, float) for name, values in vary.items()})
    options = TrajectoryOptions(**{"window": 1, "behaviour": False} | options)
    return Trajectory(model, options, Device(), points).compute(points, {})


def by_steps(rates, start, history, stops, method="DOP853"):
    """The solution as a function. No two stops are farther apart than the shortest delay."""
    pieces = []

    def solution(t):
        if t <= 0 or not pieces:
            return history(t)
        return pieces[min(bisect_left(stops, t) - 1, len(pieces) - 1)](t)

    for span in pairwise(stops):
        found = solve_ivp(
            lambda t, y: rates(t, y, solution), span, start, method, rtol=1e-12, atol=1e-13, dense_output=True
        )
        pieces.append(found.sol)
        start = found.y[:, -1]
    return solution


def mackey_glass(tau, t_end):
    def rates(t, x, past):
        return 2 * past(t - tau) / (1 + past(t - tau) ** 10) - x

    return by_steps(rates, [0.5], lambda t: np.array([0.5]), [*np.arange(0, t_end, tau), t_end])


def mixed(tau, sigma, k, c, t_end, method="DOP853"):
    def rates(t, state, past):
        (x, y), x_then, y_then = state, past(t - tau)[0], past(t - sigma)[1]
        return [-k * (x - y_then) - x_then, -y + np.cos(x_then) - c * max(y_then - 0.6, 0)]

    stops = np.arange(round(10 * t_end) + 1) / 10
    return by_steps(rates, [1, 0.2], lambda t: np.array([np.cos(3 * t) / 2, 0.2]), stops, method)


def test_reference_end_states():
    early, late = (run(THRESHOLD, {"tau": [1, 2]}, t_end=t_end, rtol=1e-10)["final"] for t_end in (20, 100))
    np.testing.assert_allclose(early, [[46.75448995, 9.33443688], [52.77273363, 10.07860988]], atol=1e-7)
    np.testing.assert_allclose(late[1], [61.9961265, 8.2741723], atol=2e-7)
    assert run(MACKEY_GLASS, {}, t_end=20, rtol=1e-11)["final"].item() == pytest.approx(1.0337720878, abs=1e-8)


def test_the_order_of_convergence_is_five_though_the_steps_do_not_divide_the_delay():
    exact, steps = mackey_glass(2, 9)(9), 0.17 / 2 ** np.arange(4)
    errors = [abs(run(MACKEY_GLASS, {}, t_end=9, rtol=0.1, max_step=h)["final"][0] - exact).item() for h in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > 4.8


def test_a_delay_shorter_than_the_steps_is_accurate_and_needs_few_of_them():
    found = run(MACKEY_GLASS, {"tau": [0.004]}, t_end=4, rtol=1e-8, max_steps=300, times=(0.8,))
    assert found["status"] == Status.OK
    assert found["trajectory"].item() == pytest.approx(mackey_glass(0.004, 0.8)(0.8).item(), abs=2e-8)


def test_the_ordinary_equation_is_the_limit_of_short_delays():
    taus = np.array([1e-4, 1e-5, 1e-6, 1e-13, 1e-30])
    exact = solve_ivp(lambda t, x: 2 * x / (1 + x**10) - x, (0, 1), [0.5], "DOP853", rtol=1e-13, atol=0).y[0, -1]
    gaps = run(MACKEY_GLASS, {"tau": taus}, t_end=1, rtol=1e-12)["final"][:, 0] - exact
    np.testing.assert_allclose(gaps, gaps[0] / taus[0] * taus, rtol=5e-3, atol=1e-11)
    assert abs(gaps[0]) > 1e-6


def test_two_delays_a_history_and_a_delayed_switch():
    vary = {"tau": [1, 0.3, 9], "sigma": [0.7, 1.9, 0.1]}
    found = run(model_from_text(MIXED, "mixed"), vary, t_end=6, rtol=1e-10)
    for i, (tau, sigma) in enumerate(zip(*vary.values(), strict=True)):
        exact = mixed(tau, sigma, 1, 1, 6)
        np.testing.assert_allclose(found["final"][i], exact(6), atol=2e-9)
        assert found["final_output"][i, 0] == pytest.approx(exact(6 - tau)[0], abs=2e-9)
        assert found["minimum_output"][i, 0] == pytest.approx(
            min(exact(t - tau)[0] for t in np.linspace(0, 6, 3001)), abs=1e-5
        )


def test_one_delay_at_zero_beside_another():
    found = run(model_from_text(MIXED, "mixed"), {"tau": [0, 1e-12], "sigma": [0.7, 0.7]}, t_end=6, rtol=1e-10)

    def rates(t, state, past):
        (x, y), then = state, past(t - 0.7)[1]
        return [then - 2 * x, -y + np.cos(x) - max(then - 0.6, 0)]

    exact = by_steps(rates, [1, 0.2], lambda t: np.array([1, 0.2]), np.arange(61) / 10)(6)
    np.testing.assert_allclose(found["final"], [exact, exact], atol=2e-9)


def test_a_stiff_delay_equation_changes_to_the_implicit_method():
    found = run(model_from_text(MIXED, "mixed"), {"k": [1e6], "c": [0]}, t_end=1.5, rtol=1e-7, max_steps=20_000)
    assert (found["status"].item(), found["method"].item()) == (Status.OK, 3)
    np.testing.assert_allclose(found["final"][0], mixed(1, 0.7, 1e6, 0, 1.5, "LSODA")(1.5), atol=1e-6)


def test_a_point_keeps_its_bits_whatever_its_neighbours_and_runs_out_of_history_alone():
    taus = 10 ** np.random.default_rng(0).uniform(-3, 1.5, 70)
    whole = run(MACKEY_GLASS, {"tau": taus}, t_end=80, max_history=100)
    assert set(whole["status"]) == {Status.OK, Status.OUT_OF_HISTORY}
    assert (whole["status"][taus < 5] == Status.OK).all()
    assert np.isnan(whole["final"][whole["status"] != Status.OK]).all()
    for rows in ([taus.argmax()], [taus.argmin()], np.arange(69, 0, -3)):
        for name, values in run(MACKEY_GLASS, {"tau": taus[rows]}, t_end=80, max_history=100).items():
            assert values.tobytes() == whole[name][rows].tobytes(), name


def test_simulated_behaviour_changes_at_the_critical_delay():
    vary = {"r2": [0.15, 0.2, 0.3], "tau": [0.8, 1.2, 1.5, 1.8, 2.3]}
    result = es.sweep(THRESHOLD, vary, analyses="delay,trajectory", t_end=300, t_max=20_000, window=1)
    expected = np.where(result.tau < result.critical_delay.isel(slot=1), Behaviour.EQUILIBRIUM, Behaviour.CYCLE).T
    np.testing.assert_array_equal(result.behaviour, expected)
    np.testing.assert_array_equal(result.n_stable == 1, expected == Behaviour.EQUILIBRIUM)
    assert 3 < result.n_stable.sum() < 12


def test_mackey_glass_rests_cycles_doubles_and_is_chaotic():
    found = run(MACKEY_GLASS, {"tau": [0.4, 1, 1.4, 2]}, t_end=200, t_max=5000, behaviour=True)
    assert found["behaviour"].tolist() == [Behaviour.EQUILIBRIUM, Behaviour.CYCLE, Behaviour.CYCLE, Behaviour.CHAOS]
    exact, times = mackey_glass(1, 80), np.linspace(70, 80, 2001)
    x = np.array([exact(t).item() for t in times])
    rises = [
        brentq(lambda t: exact(t).item() - 1, *times[i : i + 2]) for i in np.flatnonzero((x[:-1] < 1) & (x[1:] >= 1))
    ]
    assert found["period"][1] == pytest.approx(rises[1] - rises[0], rel=1e-5)
    assert (found["long_run_minimum"][1, 0], found["long_run_maximum"][1, 0]) == pytest.approx(
        (x.min(), x.max()), abs=1e-4
    )
    assert found["period"][2] > 7.5  # one loop takes about 4


def test_the_largest_exponent_near_an_equilibrium_is_the_real_part_of_its_rightmost_root():
    taus, accuracy = np.array([0.05, 0.3, 0.45]), DelayAccuracy(10, 1e-8, None, np.inf, 10**6, ("tsit5",), 1000)
    ensemble = DelayEnsemble(DelaySystem(MACKEY_GLASS), taus[None], np.full((1, 3), 0.99), accuracy, Device())
    with np.errstate(all="ignore"):
        ensemble.advance(10, observing=True)
        found = largest_exponent(MACKEY_GLASS, ensemble, np.arange(3), 1, 1000, 0)
    np.testing.assert_allclose(
        found.values[0], -1 + lambertw(-4 * taus * np.exp(taus)).real / taus, rtol=1e-3, atol=1e-3
    )


def kernel_and_arguments(device, monkeypatch):
    calls = []

    def intercept(key, build, arguments, device):
        calls.append((build, arguments))
        raise StopIteration

    monkeypatch.setattr("ecosweep.kernels.delays.ensemble.compiled", intercept)
    accuracy = DelayAccuracy(1, 1e-8, None, np.inf, 100, ("tsit5",), 1000)
    with np.errstate(all="ignore"), pytest.raises(StopIteration):
        DelayEnsemble(DelaySystem(MACKEY_GLASS), np.ones((1, 1)), np.ones((1, 1)), accuracy, device).advance(1, False)
    return calls[0]


def test_the_loop_writes_its_history_in_place(monkeypatch):
    build, arguments = kernel_and_arguments(Device(), monkeypatch)
    with compiling.tracing_settings():
        program = jax.jit(build()).lower(*arguments).compile(dict(compiling._CPU_OPTIONS)).as_text()
    pool = r"= f64\[{},{}\]\S* ".format(*arguments[4][0].shape)
    assert re.search(pool + r"dynamic-update-slice\(", program)
    assert len(re.findall(pool + r"copy\(", program)) <= 1  # of the argument, which the caller still owns


def test_the_kernel_lowers_for_a_gpu_with_no_call_to_the_host(monkeypatch):
    build, arguments = kernel_and_arguments(Device("gpu"), monkeypatch)
    with compiling.tracing_settings():
        program = jax.export.export(jax.jit(build()), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in program and "custom_call" not in program
