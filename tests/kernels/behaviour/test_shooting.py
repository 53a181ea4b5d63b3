"""Attractors that are solved for: against closed forms, and values computed with SciPy."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ecosweep as es
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.analyses.trajectories.simulate import simulation
from ecosweep.analyses.trajectories.text import behaviour_json, behaviour_text
from ecosweep.kernels.behaviour.long_run import Behaviour, UndecidedReason
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

pytestmark = pytest.mark.slow
CASES = Path(__file__).parents[2] / "cases"
LG = "leslie-gower-effort"
# In polar coordinates, r' = e r (a + b r^2 + c r^4 + d r^6) and the angle turns at 1 + r^2.
RINGS = """
domain = "real"
[equations]
x = "growth*x - (1 + s)*y"
y = "growth*y + (1 + s)*x"
[definitions]
s = "x^2 + y^2"
growth = "e*(a + b*s + c*s^2 + d*s^3)"
[parameters]
e = 1
a = 0
b = 0
c = 0
d = 0
[initial]
x = 1
y = 0
"""
PEST = """
[equations]
N = "r*N*(1 - N/K)"
[parameters]
r = 0.5
K = 100
p = 0.3
T = 1
[initial]
N = 50
[pulses.cull]
set = { N = "(1 - p)*N" }
"""


def words(found):
    return [Behaviour(code).name.lower() for code in found["behaviour"]]


def test_one_trajectory_has_its_period_and_multipliers():
    result = simulation(read_model(LG, values={"a1": 0.55}), TrajectoryOptions(t_end=200), whole=True)
    assert_allclose(result["period"], 13.7872065531, rtol=1e-10)
    assert_allclose(behaviour_json(result)["floquet"], [[1, 0], [0.82143909, 0], [0.00217286, 0]], atol=2e-8)
    assert "multipliers 1, 0.821439, 0.002173" in behaviour_text(result)


def test_a_map_needs_no_t_max_and_agrees_with_long_runs(integrate):
    rng = np.random.default_rng(1)
    columns = {"a1": rng.uniform(0.3, 0.8, 256), "c": rng.uniform(0.3, 2, 256)}
    found = integrate(LG, columns, t_end=200)
    waited = integrate(LG, columns, t_end=40_000, window=0.01, behaviour=False)
    assert set(words(found)) == {"equilibrium", "cycle"}
    for name in ("minimum", "maximum"):
        assert_allclose(found[f"long_run_{name}"], waited[name], rtol=1e-3, atol=1e-3)


def test_each_start_reaches_the_ring_that_bounds_its_basin(integrate):
    """The growth has three random zeros in r^2, and is so slow that waiting would take thousands of turns."""
    rng, count = np.random.default_rng(2), 200
    zeros, side = np.sort(rng.uniform(0.2, 2, (3, count)), axis=0), rng.choice([-1.0, 1.0], count)
    start, pace = rng.uniform(0.05, 2.2, count), 10 ** rng.uniform(-3, -1, count)
    # With the other sign, all beyond the last zero would run away.
    start = np.where(side > 0, np.minimum(start, 0.99 * zeros[2]), start)
    d, c, b, a = side * np.array([np.poly(roots) for roots in zeros.T]).T
    varied = {"e": pace, "a": a, "b": b, "c": c, "d": d, "x": np.sqrt(start)}
    found = integrate(model_from_text(RINGS, "rings"), varied, t_end=50, window=1.0, t_max=5000)

    ring = np.where(side > 0, np.where(start < zeros[0], 0, zeros[1]), np.where(start < zeros[1], zeros[0], zeros[2]))
    decided = found["behaviour"] != Behaviour.UNDECIDED
    assert decided.mean() > 0.97
    assert_allclose(found["long_run_maximum"][decided, 0], np.sqrt(ring[decided]), rtol=1e-5, atol=1e-9)
    period, slope = 2 * np.pi / (1 + ring), 2 * pace * ring * (b + 2 * c * ring + 3 * d * ring**2)
    cycles = decided & (ring > 0)
    assert_allclose(found["period"][cycles], period[cycles], rtol=1e-6)
    assert_allclose(found["floquet"][cycles], np.exp(slope * period)[cycles], atol=1e-6)


def test_an_undecided_point_says_why(integrate):
    varied = {"a": 0, "b": -1, "x": 0.5}  # exactly on the Hopf point
    found = integrate(model_from_text(RINGS, "rings"), varied, t_end=50, window=1.0, t_max=500)
    assert words(found) == ["undecided"] and found["undecided_reason"] == UndecidedReason.MARGINAL


def test_fear_is_bistable_between_its_fold_of_cycles_and_its_hopf_point(integrate):
    varied = {"r0": [0.1158, 0.1159, 0.12, 0.12, 0.123], "u": [1, 1, 1, 0.3, 0.3], "v": [0.2, 0.2, 0.2, 0.04, 0.04]}
    found = integrate("fear", varied, t_end=200, window=1.0)
    assert words(found) == ["equilibrium", "cycle", "cycle", "equilibrium", "cycle"]


def test_a_cycle_far_below_the_range_of_floats(integrate):
    found = integrate("enriched", {"K": [300, 6], "d": [0.1, 0.13], "eps": [0.5, 0.001]}, t_end=1000, window=1.0)
    assert_allclose(found["period"], [5765.445244, 15732.77642], rtol=1e-8)
    assert not found["extinct"].any()


@pytest.mark.parametrize(("case", "t_end"), [("herd", 5), ("overfished", 50)])
def test_extinction_gets_its_verdict_where_the_equations_are_singular(integrate, case, t_end):
    found = integrate(case, t_end=t_end, window=1.0)
    assert words(found) == ["equilibrium"] and found["extinct"].all()


def test_a_clock_is_time(integrate):
    found = integrate("measles-clock", {"season": [0.054, 0.0545, 0.2]}, t_end=50, window=1.0, t_max=2000)
    assert found["period"].tolist() == [1, 2, 2]  # the period doubles at 0.0541726
    assert np.isnan(found["long_run_average"][:, 3]).all() and (found["floquet"] < 1).all()


def test_a_counter_is_left_out_and_a_total_is_kept(integrate, written):
    equations = {"S": "g*I - beta*S*I/1000", "I": "beta*S*I/1000 - g*I", "cases": "beta*S*I/1000"}
    model = written(equations, {"S": 990, "I": 10, "cases": 0}, {"beta": 2, "g": 1})
    found = integrate(model, {"beta": [2, 2, 1.001, 0.999], "S": [990, 1990, 990, 990]}, t_end=5, window=1.0)
    expected = [[500, 500], [500, 1500], [1000 / 1.001, 1 / 1.001], [1000, 0]]
    assert_allclose(found["long_run_average"][:, :2], expected, rtol=1e-9)
    assert_allclose(found["lyapunov"], [-1, -3, -0.001, -0.001], rtol=1e-6)
    assert np.isnan(found["long_run_average"][:, 2]).all()


def test_a_heteroclinic_cycle_names_its_saddles(integrate):
    result = es.simulate(CASES / "three-competitors.toml", 200, window=1.0)
    assert result["behaviour"] == "heteroclinic" and not result["extinct"].any()
    order = result["saddles"].values.argmax(axis=1)
    assert_allclose(result["saddles"], np.eye(3)[order], atol=1e-9)
    assert (np.diff(order) % 3 == 2).all()  # z invades x, y invades z, and x invades y
    # It attracts if a + b > 2, however slowly.
    found = integrate("three-competitors", {"b": [1.21, 1.19, 1.9]}, t_end=200, window=1.0)
    assert words(found) == ["heteroclinic", "equilibrium", "heteroclinic"]


def test_a_yearly_cull_leaves_a_cycle_or_nothing(integrate):
    p, interval = np.array([0.3, 0.39, 0.4, 0.6]), np.array([1, 1, 1, 2.5])
    found = integrate(model_from_text(PEST + 'every = "T"', "cull"), {"p": p, "T": interval}, t_end=10, window=1.0)
    gain = (1 - p) * np.exp(0.5 * interval)
    assert words(found) == ["cycle", "cycle", "equilibrium", "cycle"] and found["extinct"][2] == 1
    lasting = gain > 1
    assert_allclose(found["period"][lasting], interval[lasting])
    assert_allclose(found["floquet"][lasting], 1 / gain[lasting], rtol=1e-5)
    after = 100 * (gain - 1) / (np.exp(0.5 * interval) - 1)
    assert_allclose(found["long_run_minimum"][lasting, 0], after[lasting], rtol=1e-6)


def test_a_cull_at_a_threshold_has_its_period(integrate):
    model, level = model_from_text(PEST + 'when = "N > T"', "spray"), np.array([80, 99.9, 100.1])
    found = integrate(model, {"T": level}, t_end=12, window=1.0)
    assert words(found) == ["cycle", "cycle", "equilibrium"]
    assert_allclose(found["period"][:2], np.log((100 - 0.7 * level[:2]) / ((100 - level[:2]) * 0.7)) / 0.5, rtol=1e-7)


def test_a_cycle_slides_part_of_the_way(integrate):
    assert_allclose(integrate("on-off-pair", t_end=100, window=1.0)["period"], 39.90111179, rtol=1e-8)


def test_a_stock_is_held_on_its_switch(integrate):
    found = integrate("on-off", {"E": [4, 2]}, t_end=20, window=1.0)
    assert words(found) == ["equilibrium"] * 2
    assert_allclose([found["long_run_average"][:, 0], found["long_run_average_output"][:, 0]], [[40, 60], [12, 12]])


def test_a_lost_predator_is_extinct_in_any_units(integrate, written):
    equations = {"P": "0.4*N*P/n - 0.45*P", "N": "N*(1 - N/n) - N*P/p"}
    model, unit = written(equations, {"P": 1, "N": 1}, {"n": 1, "p": 1}), 10.0 ** np.arange(-9, 10, 3)
    found = integrate(model, {"n": unit, "N": unit / 2, "p": 1 / unit, "P": 0.1 / unit}, t_end=400, window=1.0)
    assert found["extinct"].tolist() == [[1, 0]] * len(unit)
