"""Optimal paths, against closed forms and an independent transcription."""

import json

import casadi
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.kernels.harvest.paths.symbols import rounded, size_name, symbolic
from ecosweep.kernels.status import Status
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.functions import FUNCTIONS
from ecosweep.models.expressions.parser import parse
from ecosweep.models.files.loading import read_model

STOCK, EFFORT = 45.8429551, 3.05670831


def gordon_value(switches, efforts):
    y = [20, 0]
    for start, end, e in zip(switches, switches[1:], efforts, strict=False):

        def rates(t, y, e=e):
            return y[0] * (0.71 * (1 - y[0] / 80.5) - 0.1 * e), np.exp(-0.05 * t) * (0.1 * y[0] - 1.5) * e

        y = solve_ivp(rates, (start, end), y, rtol=1e-10, atol=1e-12).y[:, -1]
    return y[1]


def test_gordon_schaefer_waits_then_holds_the_golden_rule_then_fishes_out(gordon):
    result = es.optimize(gordon, "path", t_end=20, compare=[{"E": 2}])
    (path,) = result["solutions"]
    assert path["value"] == approx(105.3625, rel=1e-5)
    assert path["value"] == approx(gordon_value(path["time"], path["controls"]["E"]), rel=1e-8)
    assert path["verified"] and path["converged"] and not path["chatters"] and path["residual"] < 1e-4

    arrival = np.log(STOCK / 20 * (80.5 - 20) / (80.5 - STOCK)) / 0.71
    leaving = minimize_scalar(lambda t: -gordon_value([0, arrival, t, 20], [0, EFFORT, 10]), bounds=(15, 20)).x
    assert [arc["kind"] for arc in path["arcs"]["E"]] == ["lower", "singular", "upper"]
    assert [arc["end"] for arc in path["arcs"]["E"]] == approx([arrival, leaving, 20], abs=0.06)
    middle = [np.interp(10, path["time"], path[key][label]) for key, label in [("state", "x"), ("shadow_prices", "x")]]
    assert middle == approx([STOCK, 1 - 15 / STOCK], rel=1e-3)

    best, named = result["constants"]
    assert named["value"] == approx(gordon_value([0, 20], [2]), rel=1e-8)
    assert best["value"] == approx(-minimize_scalar(lambda e: -gordon_value([0, 20], [e]), bounds=(0, 7)).fun, rel=1e-8)


def test_floors_hold_and_cost_value(gordon):
    model = gordon.with_values({"x": 70})
    free, bound = (
        es.optimize(model, "path", t_end=20, **floors)["solutions"][0]
        for floors in ({}, {"floor": {"x": 50}, "final_floor": {"x": 60}})
    )
    assert free["minimum"]["x"] < 50 and bound["value"] < free["value"]
    assert [bound["minimum"]["x"], bound["final"]["x"]] == approx([50, 60], rel=1e-4)


def test_a_sweep_marks_the_points_whose_floor_cannot_be_met(gordon):
    options = {"analyses": "path", "t_end": 20, "final_floor": "x=20", "best_constant": True, "workers": 1}
    result = es.sweep(gordon, {"K": [15, 80.5, 100]}, **options)
    assert result["status"].values.tolist() == [Status.INFEASIBLE, Status.OK, Status.OK]
    assert result["path_value"][1] == approx(105.3625, rel=1e-4)
    assert result["path_control"][1].sel(path_time=[0, 10, 20]).values.ravel() == approx([0, EFFORT, 10], rel=1e-2)
    assert (result["constant_value"][1:] < result["path_value"][1:]).all()
    assert es.sweep(gordon, {"K": [100]}, **options)["path_value"][0] == result["path_value"][2]


@pytest.mark.slow
def test_two_smooth_controls():
    (path,) = es.optimize("variable-capacity", "path", t_end=50)["solutions"]
    assert path["value"] == approx(6.483824, rel=1e-5)
    at_25 = [np.interp(25, path["time"], series) for series in path["controls"].values()]
    assert at_25 == approx([0.1685, 0.4724], abs=1e-3)


@pytest.mark.slow
def test_toxic_reserve_chatters():
    (path,) = es.optimize("toxic-reserve", "path", t_end=10, max_intervals=128)["solutions"]
    assert path["chatters"] and path["verified"]


def trapezoidal_threshold_delay(steps_per_delay, t_end):
    """The preset slow-predator from (100, 1) with tau = 1. The ramp is a variable under both of its upper pieces."""
    count, h = steps_per_delay * t_end, 1 / steps_per_delay
    problem = casadi.Opti()
    x, y, ramp, harvest = (problem.variable(count + 1) for _ in range(4))
    past_x, past_y = (casadi.vertcat(*[v0] * steps_per_delay, v[:-steps_per_delay]) for v, v0 in ((x, 100), (y, 1)))
    rates = (1.1 - 1.1 / 300 * x - 0.099 * y) * x - harvest * ramp, (0.01 - past_y / (0.9 * past_x)) * y
    for state, rate, start in zip((x, y), rates, (100, 1), strict=True):
        problem.subject_to([state[0] == start, state[1:] == state[:-1] + h / 2 * (rate[1:] + rate[:-1])])
        problem.set_initial(state, start)
    problem.subject_to([ramp <= 1, ramp <= (x - 60) / 30, ramp >= 0, harvest >= 0, harvest <= 300])
    problem.set_initial(ramp, 1)
    rent = np.exp(-0.1 * h * np.arange(count + 1)) * (30 * ramp - 15) * harvest
    value = h / 2 * casadi.sum1(rent[1:] + rent[:-1])
    problem.minimize(-value)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return problem.solve().value(value)


@pytest.mark.slow
def test_a_delay_equation_agrees_with_an_independent_transcription():
    model = read_model("threshold-delay", preset="slow-predator", values={"tau": 1, "x": 100, "y": 1})
    (path,) = es.optimize(model, "path", t_end=10)["solutions"]
    assert path["verified"]
    assert path["value"] == approx(trapezoidal_threshold_delay(100, 10), rel=1e-4)


@pytest.mark.slow
def test_no_harvest_when_it_costs_more_than_it_earns():
    model = read_model("threshold-delay", values={"tau": 1, "c": 40})
    result = es.optimize(model, "path", t_end=20, compare={"h": 60})
    (path,), fished = result["solutions"], result["constants"][1]
    assert path["value"] == 0 and set(path["controls"]["h"]) == {0}
    assert fished["value"] < 0
    assert [series[-1] for series in fished["state"].values()] == approx([46.75448995, 9.33443688], rel=1e-6)


def test_every_function_means_the_same_to_casadi_and_rounding_keeps_it():
    texts = [f"{op}({', '.join(['x', '0.2', 'y'][:arity])})" for op, arity in FUNCTIONS.items() if op != "acosh"]
    texts += ["acosh(y)", "where(x > y or not x < 0.1, x, y)", "(x <= y and y >= 1)*x^y"]
    trees, values = [parse(text) for text in texts], {"x": 0.6, "y": 1.7}
    smooth, gaps = rounded(trees, ["x", "y"])
    given = {label: casadi.SX(value) for label, value in values.items()}
    for k, gap in enumerate(gaps):
        given[size_name(k)] = casadi.fabs(symbolic([gap], given))
    for version in (trees, smooth):
        assert casadi.evalf(symbolic(version, given)).full().ravel() == approx(evaluate(trees, values, np), abs=1e-9)


@pytest.mark.parametrize("goal", ["bionomic", "msy", "steady", "path"])
def test_the_command_prints_json_and_tables_and_draws(goal, gordon_file, tmp_path, capsys):
    command = ["optimize", str(gordon_file), "--goal", goal]
    command += ["--t-end", "20", "--floor", "x=10", "--compare", "E=1"] * (goal == "path")
    assert main([*command, "--json"]) == 0
    assert {"controls", "state", "rent", "value"} <= json.loads(capsys.readouterr().out)["solutions"][0].keys()
    assert main([*command, "--plot", str(tmp_path / "harvest.svg")]) == 0
    assert "gordon-schaefer" in capsys.readouterr().out
    assert "rent" in (tmp_path / "harvest.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--goal path", "needs a horizon"),
        ("--goal path --t-end 0", "not after the start"),
        ("--goal path --t-end 20 --floor x=30", "starts at x = 20"),
        ("--goal path --t-end 20 --floor x=5 --final-floor x=90", "the final floor x >= 90 cannot be met"),
        ("--goal path --t-end 20 --floor y=1", "no state 'y'"),
        ("--goal path --t-end 20 --floor 12", "x=VALUE"),
        ("--goal path --t-end 20 --compare E=11", "outside its bounds"),
        ("--goal steady --floor x=1", "no meaning for the goal 'steady'"),
        ("--goal steady --set delta=-1", "discount rate"),
    ],
)
def test_a_bad_request_gets_one_message(arguments, words, gordon_file, capsys):
    assert main(["optimize", str(gordon_file), *arguments.split()]) == 2
    assert words in capsys.readouterr().err


def test_a_model_without_usable_economics_is_refused(gordon_file, written):
    with pytest.raises(es.InputError, match=r"no \[economics\] table"):
        es.optimize(gordon_file.with_name("lorenz.toml"), "steady")
    with pytest.raises(es.InputError, match="parameter.*'x'|'x'.*parameter"):
        written({"x": "x - E"}, {"E": 0}, {"x": 1}, 'rent = "E"; discount = 0.1; controls = { x = [0, 1] }')
    seasonal = written({"x": "sin(t) - E"}, {"E": 0}, {"x": 1}, 'rent = "E"; discount = 0; controls = { E = [0, 1] }')
    with pytest.raises(es.InputError, match="depend on t"):
        es.optimize(seasonal, "msy")


@pytest.mark.slow
def test_a_closed_season_lies_on_the_mesh(written):
    """The stock is irrelevant, so the best effort is 1 whenever the season is open."""
    economics = 'rent = "2*E*(mod(t, 3) < 1.7) - E^2"; discount = 0.1; controls = { E = [0, 4] }'
    (path,) = es.optimize(written({"x": "1 - x"}, {"E": 0}, {"x": 2}, economics), "path", t_end=9)["solutions"]
    assert path["value"] == approx(sum(np.exp(-0.1 * t) * (1 - np.exp(-0.17)) / 0.1 for t in (0, 3, 6)), rel=1e-6)


@pytest.mark.slow
def test_a_path_rides_a_corner(written):
    economics = 'rent = "(x - 5)*E"; discount = 0.05; controls = { E = [0, 2] }'
    model = written({"x": "min(0.8*x, 40) - 0.3*x - E*x"}, {"E": 0}, {"x": 20}, economics)
    (path,) = es.optimize(model, "path", t_end=30)["solutions"]
    assert path["converged"] and np.interp(15, path["time"], path["state"]["x"]) == approx(50, rel=2e-3)
