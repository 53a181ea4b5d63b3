import numpy as np
import pytest
from pytest import approx

import ecosweep as es

pytestmark = pytest.mark.slow


def places(result, kind):
    return np.array([list(point["parameters"].values()) for point in result["points"] if point["type"] == kind])


def test_co_oxidation_has_its_two_bogdanov_takens_points_and_no_third_bautin_point(case):
    result = es.bifurcations(case("co-oxidation"), {"k": (0.05, 1.5), "q2": (0.5, 2)})
    known = [[0.7223390725, 1.1611987088], [0.9713975735, 1.4176276376]]
    assert places(result, "bogdanov-takens") == approx(np.array(known), abs=1e-9)
    assert sorted(curve["type"] for curve in result["curves"]) == ["fold", "hopf"]
    assert (len(places(result, "cusp")), len(places(result, "bautin"))) == (1, 2)


def test_bazykins_model_has_a_triple_equilibrium_at_its_cusp_and_a_double_zero_at_each_bogdanov_takens_point(written):
    equations = {"x": "x - x*y/(1 + a*x) - 0.01*x^2", "y": "-y + x*y/(1 + a*x) - d*y^2"}
    result = es.bifurcations(
        written(equations, {"a": 0.3, "d": 0.2}, "nonnegative"), {"a": (0.01, 1), "d": (0.001, 0.6)}
    )
    assert [point["type"] for point in result["points"]] == ["bogdanov-takens", "bogdanov-takens", "cusp"]
    for point in result["points"]:
        (a, d), (x, y) = point["parameters"].values(), point["state"].values()
        s = np.polynomial.Polynomial([1, a])
        cubic = d * s**2 * np.polynomial.Polynomial([1, -0.01]) + np.polynomial.Polynomial([1, a - 1])
        trace = x * (a * y / s(x) ** 2 - 0.01) - d * y
        last = cubic.deriv(2)(x) if point["type"] == "cusp" else trace
        assert [cubic(x), cubic.deriv()(x), last] == approx([0, 0, 0], abs=1e-9)


def test_a_small_closed_hopf_curve_is_found_with_its_bautin_points(written):
    growth = "(0.02^2 - (p - 0.4)^2 - (s - 0.2)^2 + (s - 0.2)*(x^2 + y^2))"
    model = written({"x": f"{growth}*x - y", "y": f"x + {growth}*y"}, {"p": 0, "s": 0})
    result = es.bifurcations(model, {"p": (0, 1), "s": (0, 1)})
    (curve,) = result["curves"]
    p, s = np.array(list(curve["parameters"].values()))
    assert curve["closed"]
    assert np.hypot(p - 0.4, s - 0.2) == approx(0.02, abs=1e-10)
    assert curve["l1"] == approx(2 * (s - 0.2), abs=1e-10)
    assert places(result, "bautin") == approx(np.array([[0.38, 0.2], [0.42, 0.2]]), abs=1e-9)


def test_the_curves_of_a_delay_equation_follow_the_closed_form(written):
    model = written({"x": "r*x*(1 - x(t - tau))"}, {"r": 1, "tau": 1}, "nonnegative")
    (curve,) = es.bifurcations(model, {"r": (0.5, 2), "tau": (0, 3)})["curves"]
    assert np.prod(list(curve["parameters"].values()), axis=0) == approx(np.pi / 2, abs=1e-9)
    assert all(curve["changes_stability"])


def test_a_species_enters_along_the_curve_where_its_equilibrium_value_is_zero(case):
    result = es.bifurcations(case("leslie-gower-effort"), {"a1": (0.3, 0.8), "c": (0.3, 2)})
    (curve,) = (curve for curve in result["curves"] if curve["type"] == "branch")
    a1, c = np.array(list(curve["parameters"].values()))
    u = c / (0.9 * 0.6 * 0.9)
    assert a1 == approx(0.01 * u + 0.6 * 0.7 / 0.8 * (u + 0.1) / (u + 0.6), abs=1e-10)
    assert sorted(c[[0, -1]]) == [0.3, 2]
