"""Bionomic equilibria, sustainable yields and optimal steady states, against closed forms and 40-digit values."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ecosweep as es
from ecosweep.kernels.harvest.roots import least_squares
from ecosweep.models.files.loading import read_model


def numbers(solution):
    return [*solution["state"].values(), *solution["controls"].values()]


def golden_rule(r, K, q, p, c, delta):
    """Clark's closed form for the optimal stock of the Gordon-Schaefer fishery."""
    b, g = c / (p * q * K), delta / r
    return K / 4 * (b + 1 - g + np.sqrt((b + 1 - g) ** 2 + 8 * b * g))


def test_gordon_schaefer_has_its_textbook_solutions(gordon):
    assert numbers(es.optimize(gordon, "bionomic")["solutions"][0]) == approx([15, 5.77701863], rel=1e-8)
    catch, rent = es.optimize(gordon, "msy")["solutions"]
    assert [*numbers(catch), catch["catch"]] == approx([40.25, 3.55, 14.28875], rel=1e-10)
    assert rent["state"]["x"] == approx((80.5 + 15) / 2, rel=1e-10)
    best = es.optimize(gordon, "steady")["solutions"][0]
    assert numbers(best) == approx([45.8429551, 3.05670831], rel=1e-8)
    assert best["shadow_prices"]["x"] == approx(1 - 15 / 45.8429551, rel=1e-8)
    assert (best["legendre_clebsch"], best["optimal"], best["stable"]) == (True, True, True)
    assert best["control_kinds"] == {"E": "singular"}


@pytest.mark.slow
def test_a_sweep_follows_the_golden_rule_whatever_its_chunks(gordon):
    vary = {"delta": np.linspace(0, 2, 21), "c": [0.1, 1.5, 4]}
    result = es.sweep(gordon, vary, analyses="bionomic,msy,steady", workers=1)
    expected = golden_rule(0.71, 80.5, 0.1, 1, result["c"], result["delta"])
    assert abs(result["steady_state"].sel(state="x") / expected - 1).max() < 1e-10
    assert abs(result["bionomic_state"].sel(state="x") / (10 * result["c"]) - 1).max() < 1e-10
    assert result["msy_catch"].values == approx(14.28875)
    assert (result["steady_optimal"] == 1).all() and (result["status"] == 1).all()
    apart = es.sweep(gordon, vary, analyses="steady", workers=1, chunk_points=1)
    assert np.array_equal(apart["steady_state"], result["steady_state"])


def test_random_fisheries_follow_the_golden_rule_or_rest_on_a_bound(gordon):
    ranges = {"r": (0.05, 3), "K": (20, 1e5), "q": (0.005, 1), "p": (0.1, 100), "c": (0.1, 30), "delta": (0.001, 1)}
    vary = {name: f"{low}:{high}:log" for name, (low, high) in ranges.items()}
    result = es.sweep(gordon, vary, sample="sobol", points=512, analyses="steady", workers=1)
    r, K, q, *_ = values = [result[name].values for name in ranges]
    effort = np.clip(r / q * (1 - golden_rule(*values) / K), 0, 10)
    assert {0, 10} < set(effort)
    assert result["steady_control"].values[:, 0] == approx(effort, rel=1e-8)


def test_several_solutions_are_stored_and_queried(gordon, tmp_path):
    store = str(tmp_path / "steady.zarr")
    result = es.sweep(gordon, {"c": [1.5, 10]}, analyses="bionomic", solutions=4, workers=1, store=store)
    assert result["bionomic_count"].values.tolist() == [3, 2]
    assert result["bionomic_state"].values[0, :, 0] == approx([15, 80.5, 0, np.nan], nan_ok=True)
    assert es.query(store, "bionomic_control.E.0 > 0").to_pandas()["c"].tolist() == [1.5]


def test_a_fishery_that_cannot_pay_has_no_bionomic_equilibrium_and_says_why(gordon):
    result = es.optimize(gordon.with_values({"c": 10}), "bionomic")
    assert result["cases"][0]["count"] == 0
    assert f"x = 100 would need E = {7.1 * (1 - 100 / 80.5):.6g}" in result["cases"][0]["reason"]
    assert result["solutions"][0]["entry_pays"] == {"E": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delta", "expected"),
    [
        (0.1, [17.6930509, 15.5251695, 3.4497605, 0.879190121]),
        (0.03, [20.9826335, 18.4035544, 3.59272075, 0.741353821]),
    ],
)
def test_leslie_gower_optimal_steady_state(delta, expected):
    model = read_model("leslie-gower-effort", preset="optimal", values={"delta": delta})
    best = es.optimize(model, "steady")["solutions"][0]
    assert numbers(best) == approx(expected, rel=1e-7)
    assert best["legendre_clebsch"] is True


@pytest.mark.slow
def test_effort_that_follows_the_rent_has_no_isolated_bionomic_equilibrium():
    first = es.optimize(read_model("leslie-gower-effort", preset="optimal"), "bionomic")["solutions"][0]
    assert min(first["state"].values()) > 0
    assert not first["isolated"] and "rent is zero" in first["reason"]


@pytest.mark.slow
def test_toxic_reserve_is_stationary_but_not_optimal():
    best = es.optimize("toxic-reserve", "steady")["solutions"][0]
    assert [*numbers(best), best["rent"]] == approx(
        [0.370717039, 3.09826546, 9.12219952, 2.895543, 24.054892], rel=1e-7
    )
    assert (best["legendre_clebsch"], best["optimal"]) == (False, False)

    def rates(t, s):
        (x, y, z, _), E = s, best["controls"]["E"] + 2.5 * np.cos(2 * np.pi * t)
        eaten = x * z / (1 + x * x)
        dx = 4 * x * (1 - x / 2) - 2 * x + y - 0.4 * x * x - eaten - 0.5 * E * x
        rent = (0.5 * x + z - 1) * E
        return [dx, y + 2 * x - 0.4 * y * y, 5.7 * eaten - 0.41 * z - 0.5 * E * z, np.exp(-0.05 * t) * rent]

    pulsed = solve_ivp(rates, (0, 300), [*best["state"].values(), 0], "DOP853", rtol=1e-8, atol=1e-10).y[-1, -1]
    assert [pulsed, best["rent"] / 0.05] == approx([486.47, 481.10], abs=0.005)
    first = es.optimize("toxic-reserve", "bionomic")["solutions"][0]
    assert numbers(first) == approx([1.171853633, 3.974292232, 0.414073184, 4.809066652], rel=1e-8)
    assert first["kind"] == "saddle"


@pytest.mark.slow
def test_stage_reserve_has_each_combination_of_open_fisheries():
    solutions = es.optimize("stage-reserve", "bionomic")["solutions"]
    both, prey, predators, closed = (
        next(s for s in solutions if s["open"] == fisheries) for fisheries in (["E1", "E2"], ["E1"], ["E2"], [])
    )
    assert numbers(both) == approx([140, 219.75587953, 125, 66.66666667, 43.24554893, 11.67741935], rel=1e-8)
    assert numbers(predators) == approx([247.92374243, 249.4801248, 125, 66.66666667, 0, 28.38819238], rel=1e-8)
    assert predators["entry_pays"] == {"E1": True}
    assert np.delete(numbers(prey), 2) == approx([140, 219.75587953, 0, 49.91221559, 0], rel=1e-8)
    assert not prey["isolated"] and both is solutions[0] and closed["rent"] == 0


@pytest.mark.slow
def test_threshold_delay_bionomic_equilibria_lie_on_the_ramp():
    def opened(**changes):
        return [s for s in es.optimize(read_model("threshold-delay", **changes), "bionomic")["solutions"] if s["open"]]

    (only,) = opened()
    assert numbers(only) == approx([75, 0, 123.75]) and only["kind"] == "saddle"
    assert numbers(opened(preset="slow-predator")[0]) == approx([75, 0.675, 113.72625])
    losing = es.optimize(read_model("threshold-delay", values={"c": 40, "tau": 1}), "steady")["solutions"]
    assert losing[0]["controls"] == {"h": 0} and losing[0]["optimal"]
    assert not any(solution["optimal"] for solution in losing if solution["controls"]["h"] > 0)


@pytest.mark.slow
def test_a_delayed_recruit_is_discounted_over_its_delay(written):
    economics = 'rent = "(x - 10)*E"; catch = "E*x"; discount = 0.06; controls = { E = [0, 2] }'
    model = written(
        {"x": "b*x(t-tau)*exp(-x(t-tau)/100) - (0.2 + E)*x"}, {"E": 0, "b": 3, "tau": 4}, {"x": 9}, economics
    )

    def rule(x):
        effort, slope = 3 * np.exp(-x / 100) - 0.2, 3 * np.exp(-x / 100) * (1 - x / 100)
        return effort + (1 - 10 / x) * (np.exp(-0.06 * 4) * slope - 0.2 - effort - 0.06)

    assert es.optimize(model, "steady")["solutions"][0]["state"]["x"] == approx(brentq(rule, 20, 200), rel=1e-9)


@pytest.mark.slow
def test_an_optimum_on_a_corner_is_found(written):
    economics = 'rent = "(x - 5)*E"; discount = 0.05; controls = { E = [0, 2] }'
    best = es.optimize(written({"x": "min(0.8*x, 40) - 0.3*x - E*x"}, {"E": 0}, {"x": 20}, economics), "steady")
    assert numbers(best["solutions"][0]) == approx([50, 0.5], rel=1e-9)
    assert best["solutions"][0]["optimal"] is None


@pytest.mark.slow
def test_a_quota_has_its_largest_yield_at_a_fold(written):
    economics = 'rent = "20*h"; catch = "h"; discount = 0.08; controls = { h = [0, 5e6] }'
    model = written({"x": "0.5*x*(1 - x/1e6) - h"}, {"h": 0}, {"x": 8e5}, economics)
    largest = es.optimize(model, "msy")["solutions"][0]
    assert numbers(largest) == approx([5e5, 125000], rel=1e-9) and not largest["attained"]
    assert numbers(es.optimize(model, "steady")["solutions"][0]) == approx([420000, 121800], rel=1e-9)


@pytest.fixture
def predator_prey(written):
    equations = {"N": "N*(1 - N/10) - 2*N*P/(2 + N) - 0.3*E*N", "P": "N*P/(2 + N) - 0.4*P - 0.1*E*P"}
    economics = 'rent = "(0.3*N + 2*P - 0.1)*E - 0.05*E^2"; catch = "0.3*E*N + 0.1*E*P"; discount = 0.03'
    return written(equations, {"E": 1}, {"N": 5, "P": 1}, economics + "; controls = { E = [0, 5] }")


@pytest.mark.slow
def test_the_largest_catch_loses_the_predator(predator_prey):
    effort = brentq(lambda e: (10 - 3 * e) / (12 - 3 * e) - 0.4 - 0.1 * e, 1, 3)  # where it can no longer invade
    for persist in (False, True):
        largest = es.optimize(predator_prey, "msy", persist=persist)["solutions"][0]
        assert largest["catch"] == approx(0.3 * effort * (10 - 3 * effort), rel=1e-8)
        assert largest["lost"] == ["P"] and not largest["attained"]
    assert largest["state"]["P"] > 0


@pytest.mark.slow
def test_a_cycling_harvest_does_beat_a_state_that_fails_only_at_a_middle_frequency(predator_prey):
    best = es.optimize(predator_prey, "steady")["solutions"][0]
    assert (best["legendre_clebsch"], best["optimal"]) == (True, False)

    def value(amplitude, omega):
        def rates(t, y):
            (n, p, _), e = y, best["controls"]["E"] + amplitude * np.cos(omega * t)
            rent = np.exp(-0.03 * t) * ((0.3 * n + 2 * p - 0.1) * e - 0.05 * e * e)
            return n * (1 - n / 10 - 2 * p / (2 + n) - 0.3 * e), p * (n / (2 + n) - 0.4 - 0.1 * e), rent

        return solve_ivp(rates, (0, 700), [*best["state"].values(), 0], "DOP853", rtol=1e-9, atol=1e-12).y[2, -1]

    assert max(value(0.03, omega) for omega in (0.1, 0.2, 0.3, 0.4, 0.6)) > best["value"] * (1 + 1e-5)


@pytest.mark.slow
def test_two_controls_reach_a_maximum_on_a_curved_edge():
    """The prey's yield is largest where the predator, fished as hard as allowed, is about to vanish."""
    largest = es.optimize("variable-capacity", "msy")["solutions"][0]
    prey = 0.82 / (0.048 - 0.005 * 0.82)
    assert largest["catch"] == approx(0.25 * prey * (1 - prey / 800), rel=1e-7)
    assert largest["lost"] == ["P"]


def test_least_squares_agrees_with_lapack_and_marks_a_dependent_column():
    matrix = np.random.default_rng(0).normal(size=(5, 4, 20))
    expected = np.linalg.solve(matrix[:4].T, matrix[4].T[..., None])[..., 0].T
    assert least_squares(matrix.copy())[0] == approx(expected)
    matrix[2] = 3 * matrix[0] - matrix[1]
    assert (least_squares(matrix)[1].T == [False, False, True, False]).all()
