from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import ecosweep as es

pytestmark = pytest.mark.slow


def listed(result):
    return [(point["type"], *point["parameters"].values()) for point in result["points"]]


def test_a_closed_herd_has_its_threshold_on_the_level_set_of_the_start(case):
    result = es.bifurcations(case("sis-closed"), {"beta": (0.2, 3)})
    assert listed(result) == [("branch", approx(1))]
    assert (result["points"][0]["state"], result["points"][0]["regimes"]) == ({"S": 1000, "I": 0}, ["S", "S+I"])
    assert "S + I is conserved, and held at 1000" in str(result)
    assert listed(es.bifurcations(case("sis-closed"), {"S": (100, 2000)})) == [("branch", approx(490))]


def test_each_point_of_a_sweep_has_the_threshold_of_its_own_total(case):
    result = es.sweep(case("sis-closed"), {"S": [490, 990, 1990]}, threshold="beta=0.2:3")
    assert result["threshold"].values == approx([2, 1, 0.5])
    assert result["threshold_state"].sel(state="S").values == approx([500, 1000, 2000])


def test_a_branch_ends_where_the_state_that_a_total_stands_for_runs_out(written):
    change = "x*y*(p - x)"  # with x + y = 2, the type x is fixed at p = 2
    result = es.bifurcations(written({"x": change, "y": f"-{change}"}, {"p": 1}, "nonnegative"), {"p": (-1, 3)})
    assert listed(result) == [("branch", approx(0, abs=1e-9)), ("branch", approx(2))]
    assert [point["species"] for point in result["points"]] == [["x"], ["y"]]
    assert min(min(values) for branch in result["branches"] for values in branch["state"].values()) == 0
    assert result["status"] == "ok"


def test_a_counter_has_no_value_and_no_panel(case):
    result = es.bifurcations(case("landings-counter"), {"r": (0.1, 1)})
    assert listed(result) == [("branch", approx(0.3))]
    assert (result["points"][0]["state"], len(es.plot(result).axes)) == ({"N": 0, "landed": None}, 1)


def test_a_stock_that_a_closure_holds_at_its_threshold_is_a_stable_branch(case):
    result = es.bifurcations(case("on-off"), {"E": (0, 8)})
    assert listed(result) == [("kink", approx(3))]
    (held,) = (branch for branch in result["branches"] if branch.get("sliding"))
    assert sorted(np.array(held["parameters"]["E"])[[0, -1]]) == approx([3, 8])
    assert np.array(held["state"]["N"]) == approx(40) and all(held["stable"])


def test_branches_that_run_off_to_infinity_or_through_a_pole_give_no_points():
    result = es.bifurcations(Path(__file__).parents[2] / "cases" / "two-plants.ode", {"u": (0, 1)})
    assert (len(result["points"]), result["status"]) == (14, "ok")
    assert all(point["converged"] for point in result["points"])
    values = [p["parameters"]["u"] for p in result["points"] if min(p["state"].values()) >= 0]
    assert values == approx([0.121021, 0.25, 0.402411, 0.5, 0.539149, 0.948464], abs=1e-6)


def test_an_equilibrium_that_passes_through_infinity_is_no_bifurcation(written):
    # The prey rests at m/(p - m), and comes back negative from infinity as p falls through m = 0.5.
    model = written({"x": "x*(1 - x/3) - x*y/(1 + x)", "y": "y*(p*x/(1 + x) - 0.5)"}, {"p": 1})
    result = es.bifurcations(model, {"p": (0, 2)})
    assert listed(result) == [("branch", approx(2 / 3)), ("hopf", approx(1))]
    assert result["status"] == "ok"
