"""Invariant sets and Lyapunov functions whose answers are known in closed form."""

from pathlib import Path

import numpy as np
import pytest

import ecosweep as es
from ecosweep.storage.metadata import flags_of

CASES = Path(__file__).parents[2] / "cases"
FISHERY = CASES / "gordon-schaefer.toml"
L = "((a1 + c*lambda)^2/(4*b1) + (a2 + c*lambda)^2*(a1 + k2*b1)/(4*b1*c2))"


def words(variable):
    return [flags_of(variable.attrs)[code] for code in variable.values.ravel().tolist()]


def test_an_interval_is_invariant_exactly_when_it_holds_the_equilibrium():
    # x = 80.5 (1 - E/7.1) lies in [20, 60] for E from 1.8081 to 5.3360.
    result = es.sweep(FISHERY, {"E": [1.80, 1.81, 5.33, 5.34]}, invariant_set="20 <= x <= 60")
    assert words(result.invariance) == ["flow_leaves", "holds_on_samples", "holds_on_samples", "flow_leaves"]
    np.testing.assert_allclose(result.invariance_worst[[0, 3], 0], [60, 20], rtol=1e-12)
    np.testing.assert_allclose(result.invariance_rate[0], 60 * (0.71 * (1 - 60 / 80.5) - 0.18), rtol=1e-9)


def test_the_published_attracting_set_is_invariant_and_a_tenth_of_it_is_not():
    for share, verdict in ((1, "holds_on_samples"), (0.1, "flow_leaves")):
        region = f"u <= a1/b1 and u + v + w/(lambda*p) <= {share}*{L}/(c*lambda)"
        result = es.sweep("leslie-gower-effort", {"a1": [0.45, 0.55]}, invariant_set=region)
        assert words(result.invariance) == [verdict] * 2
        assert (result.invariance_samples > 1000).all()


def test_lorenzs_sphere_traps_only_from_the_known_radius():
    radius = 38 * (8 / 3) / (2 * np.sqrt(8 / 3 - 1))
    for factor, verdict in ((1.001, "holds_on_samples"), (0.95, "flow_leaves")):
        ball = f"x^2 + y^2 + (z - rho - sigma)^2 <= {(factor * radius) ** 2}"
        result = es.sweep(CASES / "lorenz.toml", {"rho": [28]}, invariant_set=ball)
        assert words(result.invariance) == [verdict]


def test_a_quota_leaves_through_zero_and_an_empty_set_is_undecided(tmp_path):
    path = tmp_path / "quota.toml"
    path.write_text('[equations]\nx = "x*(1 - x) - h"\n[parameters]\nh = 0\ntop = 2\n[initial]\nx = 1\n')
    result = es.sweep(path, {"top": [2, -1], "h": [0, 0.1]}, invariant_set="x <= top")
    assert words(result.invariance) == ["holds_on_samples", "flow_leaves", "undecided", "undecided"]
    assert result.invariance_worst.values[0, 1, 0] == 0


@pytest.mark.parametrize(
    ("function", "verdict"),
    [("x - x_eq*log(x)", "holds_on_samples"), ("x - x_eq", "not_positive"), ("0*x", "not_positive")],
)
def test_candidates_for_the_logistic_stock(function, verdict):
    result = es.sweep(FISHERY, {"E": [1, 5]}, lyapunov_function=function)
    assert words(result.candidate.isel(slot=1)) == [verdict] * 2


def test_the_worst_sample_of_an_unstable_equilibrium_is_reported():
    result = es.sweep(FISHERY, {"E": [1, 8]}, lyapunov_function="(x - x_eq)^2").isel(slot=0)
    assert words(result.candidate) == ["increases", "holds_on_samples"]
    x = result.candidate_worst.values[0, 0]
    np.testing.assert_allclose(result.candidate_rate[0], 2 * x**2 * (0.71 * (1 - x / 80.5) - 0.1), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"invariant_set": "x + 1"}, "no inequality"),
        ({"invariant_set": "x < KK"}, "'K'"),
        ({"invariant_set": "x < t"}, "depends on t"),
        ({"invariant_set": "x < 1", "state_range": "x=-1:1"}, "outside its bounds"),
        ({"analyses": "invariance"}, "--invariant-set"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(es.InputError, match=cause):
        es.sweep(FISHERY, {"E": [1]}, **options)
