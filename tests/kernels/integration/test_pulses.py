"""Pulses and tables of data, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep.kernels.status import Status

FINAL = {"window": 0.0, "behaviour": False}
STOCK = """
[pulses.cull]
every = "gap"
first = "opening"
set = { N = "(1 - h)*N - quota" }
[pulses.stocking]
at = ["early", "late"]
set = { N = "N + added" }
[pulses.spray]
when = "N > T"
set = { N = "(1 - p)*N" }
"""


def logistic(n, time, r=0.5):
    return 100 / (1 + (100 / n - 1) * np.exp(-r * time))


@pytest.fixture(scope="module")
def stock(written):
    values = {
        "r": 0.5,
        "gap": 1,
        "opening": 1,
        "h": 0,
        "quota": 0,
        "early": 1e9,
        "late": 1e9,
        "added": 0,
        "T": 200,
        "p": 0,
    }
    return written({"N": "r*N*(1 - N/100)"}, {"N": 50}, values, more=STOCK)


def test_each_point_keeps_its_own_schedule(integrate, stock):
    generator = np.random.default_rng(1)
    columns = {
        name: generator.uniform(0, top, 80) for name, top in (("h", 0.5), ("opening", 3), ("early", 12), ("late", 12))
    }
    columns |= {"gap": generator.uniform(0.2, 3, 80), "added": np.full(80, 7.0)}
    columns["late"][:5], columns["opening"][5:10], columns["early"][8:12] = columns["early"][:5], 0, 0
    found = integrate(stock, columns, t_end=10, **FINAL)
    for i, (h, opening, early, late, gap, _) in enumerate(zip(*columns.values(), strict=True)):
        events = sorted([(t, 0) for t in np.arange(opening, 10, gap)] + [(t, 1) for t in (early, late) if t < 10])
        n, now = 50, 0
        for time, kind in events:
            n, now = logistic(n, time - now) * (1 if kind else 1 - h) + 7 * kind, time
        assert_allclose(found["final"][i, 0], logistic(n, 10 - now), rtol=1e-7)
        assert found["pulse_counts"][i, :2].tolist() == [sum(kind == k for _, kind in events) for k in (0, 1)]


def test_a_pulse_at_the_end_is_applied_despite_rounding(integrate_few, stock):
    found = integrate_few(
        stock, {"r": 0, "h": 0.5, "gap": 0.1, "opening": 0.1}, t_end=0.3, times=(0.0, 0.1, 0.15), **FINAL
    )
    assert_allclose([*found["trajectory"][0, :, 0], found["final"][0, 0]], [50, 25, 25, 6.25])


def test_a_pulse_that_leaves_the_domain_is_a_collapse(integrate_few, stock):
    found = integrate_few(stock, {"r": 0, "quota": [20, 25, 5], "late": 3, "added": 1}, t_end=3, **FINAL)
    assert found["status"].tolist() == [Status.COLLAPSED, Status.COLLAPSED, Status.OK]
    assert_allclose([found["t_stop"], found["final"][:, 0]], [[3, 3, 3], [0, 0, 36]])


def test_a_triggered_pulse_is_located(integrate_few, stock):
    p, level = np.linspace(0.1, 0.9, 9), 80
    period = np.log((100 - (1 - p) * level) / ((100 - level) * (1 - p))) / 0.5
    count, since = np.divmod(100 - np.log(4) / 0.5, period)
    found = integrate_few(stock, {"p": p, "T": level, "opening": 1e9}, t_end=100, **FINAL)
    assert_allclose(found["final"][:, 0], logistic((1 - p) * level, since), rtol=1e-6)
    assert_allclose(found["pulse_counts"][:, 2], count + 1)
    assert (
        integrate_few(stock, {"p": 0.5, "T": 40}, t_end=10, **FINAL)["pulse_counts"][0, 2] == 0
    )  # it never turns true


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-7), ("float32", 1e-4)])
def test_reductions_see_both_sides_of_a_jump(integrate_few, stock, precision, error):
    found = integrate_few(stock, {"h": 0.3}, precision=precision, t_end=200, window=0.25, behaviour=False)
    low, mean = 23.75517752, 100 * (1 + np.log(0.7) / 0.5)
    assert_allclose(
        [found[k][0, 0] for k in ("final", "minimum", "maximum", "average")], [low, low, low / 0.7, mean], error
    )


@pytest.mark.slow
def test_pulses_reach_a_population_at_any_depth(integrate_few, stock):
    values = {"r": 0.1, "h": 0.99, "gap": 0.5, "late": [1e9, 200.25], "added": 1, "early": 1e9}
    found = integrate_few(stock, values, t_end=200.3, **FINAL)
    assert_allclose(found["final"][:, 0], [0, logistic(1, 0.05, 0.1)], rtol=1e-7)
    assert_allclose(found["pulse_counts"][:, 0], 399)


@pytest.mark.slow
def test_pulses_without_end_have_a_status(integrate_few, written):
    bounce = '[pulses.bounce]\nwhen = "x < 0"\nset = { v = "-e*v" }'
    ball = written({"x": "v", "v": "-2"}, {"x": 1, "v": 0}, {"e": 0.5}, domain="real", more=bounce)
    found = integrate_few(ball, {"e": [0.5, 0.9, 1]}, t_end=30.5, **FINAL)
    assert found["status"].tolist() == [Status.ENDLESS_PULSES, Status.ENDLESS_PULSES, Status.OK]
    assert_allclose(found["t_stop"], [3, 19, 30.5], rtol=1e-6)

    rally = '[pulses.up]\nwhen = "x > 1"\nset = { x = "-2" }\n[pulses.down]\nwhen = "x < -1"\nset = { x = "2" }'
    found = integrate_few(written({"x": 1}, {"x": 0}, domain="real", more=rally), t_end=5, **FINAL)
    assert found["status"][0] == Status.ENDLESS_PULSES
    assert_allclose(found["t_stop"], 1)


@pytest.mark.slow
def test_a_pulse_that_leaves_the_state_on_its_threshold_is_endless(integrate_few, written):
    pulse = '[pulses.trim]\nwhen = "min(x, y) > 2"\nset = { x = "kept*x + back", y = "y - drop" }'
    model = written({"x": 1, "y": 1}, {"x": 0, "y": 1}, {"kept": 1, "back": 0, "drop": 0}, more=pulse)
    found = integrate_few(model, {"kept": [0, 1, 0, 1], "back": [2, 0, 1, 0], "drop": [0, 0, 0, 2]}, t_end=5.5, **FINAL)
    assert found["status"].tolist() == [Status.ENDLESS_PULSES, Status.OK, Status.OK, Status.OK]
    assert found["pulse_counts"][1:, 0].tolist() == [1, 4, 3]


@pytest.mark.slow
def test_a_long_list_of_times(integrate_few, written):
    times = np.random.default_rng(2).uniform(0, 60, 500).round(1)
    model = written({"x": 0}, {"x": 0}, more=f'[pulses.add]\nat = {times.tolist()}\nset = {{ x = "x + t" }}')
    assert_allclose(integrate_few(model, t_end=50, **FINAL)["final"][0], times[times <= 50].sum())


@pytest.mark.slow
def test_a_lag_reads_each_side_of_a_jump(integrate, written):
    pulse = '[pulses.add]\nevery = 1\nset = { x = "x + 1", z = "z + x(t - tau)" }'
    model = written({"x": 0, "y": "x(t - tau)", "z": 0}, dict.fromkeys("xyz", 0), {"tau": 1}, more=pulse)
    tau = np.array([0.01, 0.3, 1, 2.5, 3])
    found = integrate(model, {"tau": tau}, t_end=10.25, **FINAL)
    whole, part = np.divmod(10.25 - tau, 1)
    assert_allclose(found["final"][:, 1], whole * (whole - 1) / 2 + whole * part, rtol=1e-10)
    assert_allclose(found["final"][[0, 1, 3], 2], [45, 45, 28])


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["linear", "step"])
def test_no_row_of_a_table_is_skipped(integrate_few, written, interpolation):
    days, values = np.arange(366.0), np.zeros(366)
    values[[100, 101, 250]] = 3, -1, 5  # and the state is at rest in between
    table = f"[data.temp]\ntimes = {days.tolist()}\nvalues = {values.tolist()}\n"
    table += f'interpolation = "{interpolation}"\nrepeat = 365'
    found = integrate_few(
        written({"N": "0.1*temp(t - s)*N"}, {"N": 1}, {"s": 0}, more=table), {"s": [0, 0.37]}, t_end=730, **FINAL
    )
    assert_allclose(found["final"][:, 0], np.exp(1.4), rtol=1e-8)
    assert found["attempts"].max() < 800
