"""Known values are from closed forms, or from mpmath at 40 digits."""

import numpy as np
import pytest
from pytest import approx

import ecosweep as es

pytestmark = pytest.mark.slow

# Every point in the range: its type and value, and for a Hopf point omega and l1 where they are known.
KNOWN = [
    (
        "leslie-gower-effort",
        "a1",
        (0.3, 0.7),
        [("branch", 0.4107475842), ("hopf", 0.525628795793, 0.4407753468, -0.059758848)],
    ),
    (
        "variable-capacity",
        "h1",
        (0, 0.35),
        [
            ("hopf", 0.0718390805),
            ("hopf", 0.183189655172, 0.1414213562, -9.4935633e-6),
            ("branch", 0.2442528736),
            ("branch", 0.2478448276),
            ("branch", 0.25),
            ("branch", 0.25),
        ],
    ),
    ("stage-reserve", "E2", (0, 40), [("branch", 26.952351047)]),
    ("stage-reserve", "tau", (0, 12), [("hopf", 8.61898603574, 0.2007115356, -4.179191e-7)]),
    ("threshold-delay", "tau", (0, 3), [("hopf", 1.66211839035, 0.4715874785, -9.1480293e-5)]),
    ("threshold-delay", "h", (0, 300), [("kink", (1.1 - 1.1 * 90 / 300) * 90), ("fold", 1.1 * 300 / 4)]),
    (
        "saturating-harvest",
        "q",
        (0, 1),
        [
            ("branch", 0.6),
            ("hopf", 0.671593847479, 0.6047822219, -0.70980061),
            ("branch", 0.8219043454),
            ("fold", 0.8329293222),
        ],
    ),
    ("lorenz", "rho", (0, 30), [("branch", 1), *[("hopf", 470 / 19, 9.624530064, 2.6551897e-4)] * 2]),
    (
        "co-oxidation",
        "q2",
        (0.5, 2),
        [("hopf", 1.04099156953), ("fold", 1.0420485054), ("hopf", 1.05155746246), ("fold", 1.0522002879)],
    ),
    (
        "mackey-glass",
        "tau",
        (0, 4),
        [
            ("hopf", 0.470819628936, 15**0.5, -13.342517),
            *(("hopf", 0.470819628936 + 2 * np.pi * k / 15**0.5) for k in (1, 2)),
        ],
    ),
]
CUBIC = {"x": "p + r*(x - s) - (x - s)^3"}, {"p": 0, "r": 1, "s": 2}
ROTOR = (
    {
        "x": "(e^2 - (p - 0.4)^2)*x - (1 + p)*y + (b*x - 3*y)*(x^2 + y^2)",
        "y": "(1 + p)*x + (e^2 - (p - 0.4)^2)*y + (b*y + 3*x)*(x^2 + y^2)",
    },
    {"p": 0, "e": 0.1, "b": -1},
)


def listed(result):
    return [(point["type"], *point["parameters"].values()) for point in result["points"]]


def near(*points):
    return [(kind, approx(value, abs=1e-9)) for kind, value, *_ in points]


@pytest.mark.parametrize(("name", "parameter", "span", "known"), KNOWN, ids=[f"{k[0]}-{k[1]}" for k in KNOWN])
def test_the_range_alone_gives_every_known_point_and_no_other(case, name, parameter, span, known):
    result = es.bifurcations(case(name), {parameter: span})
    assert listed(result) == near(*known)
    assert result["status"] == "ok"
    for point, (_, _, *hopf) in zip(result["points"], known, strict=True):
        assert point["residual"] < 1e-9
        if hopf:
            assert (point["omega"], point["l1"]) == (approx(hopf[0], rel=1e-9), approx(hopf[1], rel=1e-6, abs=0))
            assert point["criticality"] == ("supercritical" if hopf[1] < 0 else "subcritical")


def test_only_points_on_a_stable_equilibrium_change_the_regime(case):
    points = es.bifurcations(case("variable-capacity"), {"h1": (0, 0.35)})["points"]
    assert [p["changes_regime"] for p in points] == [p["state"]["kappa"] > 500 for p in points]
    changes = [p["regimes"] for p in points if p["changes_regime"]]
    assert changes == [["none stable", "N+kappa+P"], ["N+kappa+P", "N+kappa"], ["N+kappa", "kappa"]]


@pytest.mark.parametrize("radius", [0.2, 0.001])
def test_an_isolated_loop_is_found_and_closed(written, radius):
    result = es.bifurcations(written({"x": "r^2 - (x - 2)^2 - (p - 0.3)^2"}, {"p": 0, "r": radius}), {"p": (-1, 1)})
    assert listed(result) == near(("fold", 0.3 - radius), ("fold", 0.3 + radius))
    (loop,) = result["branches"]
    x, stable = np.array(loop["state"]["x"]), np.array(loop["stable"])
    assert loop["closed"]
    assert np.hypot(x - 2, np.array(loop["parameters"]["p"]) - 0.3) == approx(radius, rel=1e-6)
    assert (stable == (x > 2))[abs(x - 2) > radius / 100].all()


def test_both_folds_of_any_cubic_are_found_however_close(written):
    random = np.random.default_rng(8)
    for r, s, low, high in zip(10 ** random.uniform(-4, 0, 8), *random.uniform(0.5, 3, (3, 8)), strict=True):
        result = es.bifurcations(written(*CUBIC).with_values({"r": r, "s": s}), {"p": (-low, high)})
        assert listed(result) == near(("fold", -2 * (r / 3) ** 1.5), ("fold", 2 * (r / 3) ** 1.5))
        assert len(result["branches"]) == 1


def test_a_pitchfork_is_one_point_and_the_least_imperfection_makes_it_a_fold(written):
    perfect = es.bifurcations(written(*CUBIC), {"r": (-1, 1)})
    assert listed(perfect) == near(("branch", 0))
    assert (perfect["points"][0]["kind"], perfect["points"][0]["regimes"]) == ("pitchfork", ["x", "x | x"])
    broken = es.bifurcations(written(*CUBIC).with_values({"p": 1e-7}), {"r": (-1, 1)})
    assert listed(broken) == near(("fold", 3 * (1e-7 / 2) ** (2 / 3)))
    assert len(perfect["branches"]) == len(broken["branches"]) == 2


def test_branches_that_cross_at_a_shallow_angle_are_kept_apart(written):
    result = es.bifurcations(written({"x": "(x - 1 - p^2)*(2*p + 0.7 - x)"}, {"p": 0}), {"p": (0, 3)})
    assert listed(result) == near(("branch", 1 - 0.7**0.5), ("branch", 1 + 0.7**0.5))
    assert [point["kind"] for point in result["points"]] == ["transcritical"] * 2


def test_two_hopf_points_close_together_are_both_found(written):
    result = es.bifurcations(written(*ROTOR).with_values({"e": 1e-5}), {"p": (0, 1)})
    assert listed(result) == near(("hopf", 0.4 - 1e-5), ("hopf", 0.4 + 1e-5))


def test_the_quantities_of_a_hopf_point_are_those_of_its_normal_form(written):
    # With a unit eigenvector, x^2 + y^2 = 2 |z|^2, so c1 = 2 (b + 3i). The root is e^2 - (p - 0.4)^2 + (1 + p) i.
    point = es.bifurcations(written(*ROTOR), {"p": (0, 0.45)})["points"][0]
    wanted = {"omega": 1.3, "crossing_speed": 0.2, "l1": -2 / 1.3, "mu2": 10, "beta2": -4, "T2": -(6 + 10) / 1.3}
    assert {key: point[key] for key in wanted} == approx(wanted)
    assert point["amplitude"] == approx({"x": 0.2**0.5, "y": 0.2**0.5})


def test_a_coefficient_that_is_zero_is_not_trusted(written):
    points = es.bifurcations(written(*ROTOR).with_values({"b": 0}), {"p": (0, 1)})["points"]
    assert [point["criticality"] for point in points] == ["undecided"] * 2


def test_a_neutral_saddle_is_no_hopf_point(written):
    assert es.bifurcations(written({"x": "y", "y": "x + p*y"}, {"p": 0}), {"p": (-1, 1)})["points"] == []


def test_a_branch_that_turns_back_at_a_kink_has_no_fold(written):
    result = es.bifurcations(written({"x": "p - abs(x - 1)"}, {"p": 0}), {"p": (-1, 2)})
    assert listed(result) == near(("kink", 0))
    assert result["points"][0]["changes_regime"]


def test_a_delay_that_is_also_a_coefficient_can_be_varied(written):
    from scipy.optimize import brentq

    def mismatch(tau):
        slope = 1 - np.log(40) + 0.2 * tau
        return tau * np.sqrt(slope**2 - 1) - np.arccos(1 / slope)

    model = written({"x": "40*exp(-0.2*tau)*x(t - tau)*exp(-x(t - tau)) - x"}, {"tau": 1}, "nonnegative")
    result = es.bifurcations(model, {"tau": (0, 25)})
    known = ("hopf", brentq(mismatch, 0, 4)), ("hopf", brentq(mismatch, 4, 8.4)), ("branch", 5 * np.log(40))
    assert listed(result) == near(*known)


def test_the_crossing_speed_with_a_fixed_delay_is_hutchinsons(written):
    (point,) = es.bifurcations(written({"x": "r*x*(1 - x(t - 1))"}, {"r": 1}, "nonnegative"), {"r": (1, 2)})["points"]
    assert (point["parameters"]["r"], point["crossing_speed"]) == approx((np.pi / 2, 2 * np.pi / (4 + np.pi**2)))
    assert point["amplitude"]["x"] == approx(np.sqrt(40 / (3 * np.pi - 2)))


@pytest.mark.parametrize(
    ("name", "parameter", "span", "past", "t_end"),
    [("leslie-gower-effort", "a1", (0.5, 0.6), 2e-4, 1.5e5), ("mackey-glass", "tau", (0.3, 0.6), 1e-3, 4e3)],
)
def test_just_past_a_supercritical_point_the_cycle_is_the_predicted_one(case, name, parameter, span, past, t_end):
    (point,) = es.bifurcations(case(name), {parameter: span})["points"]
    start = {state: 1.02 * value for state, value in point["state"].items()}
    model = case(name, **start, **{parameter: point["parameters"][parameter] + past})
    run = es.simulate(model, t_end, window=0.05, times=[0], behaviour=False)
    predicted = np.array(list(point["amplitude"].values())) * past**0.5
    assert (run["maximum"] - run["minimum"]).values / 2 == approx(predicted, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*had not settled")  # right beside the Hopf point
def test_the_range_of_the_cycles_is_that_of_the_true_cycle(case):
    # The even values of this range include 0.55, whose cycle is known from SciPy.
    half = 0.1 / 320
    cycles = es.bifurcations(case("leslie-gower-effort"), {"a1": (0.5 + half, 0.6 + half)}, cycles=True)["cycles"]
    (cycle,) = (c for c in cycles if c["parameters"]["a1"] == approx(0.55))
    assert (cycle["minimum"]["u"], cycle["maximum"]["u"]) == approx((0.68619959, 2.50712355), rel=1e-3)
    assert min(c["parameters"]["a1"] for c in cycles) == approx(0.5256288 + 5e-4, abs=5e-4)


@pytest.mark.slow
def test_a_cycle_that_an_absent_species_would_invade_is_not_shown(written):
    # Without z this is Rosenzweig and MacArthur's cycle. z grows when rare if g > 0, whatever the others do.
    equations = {"x": "x*(1 - x/5) - x*y/(1 + x)", "y": "y*(x/(1 + x) - 0.5)", "z": "z*(g - z)"}
    cycles = es.bifurcations(written(equations, {"g": 1}, "nonnegative"), {"g": (0.5, 1)}, cycles=True)["cycles"]
    assert len(cycles) > 100
    assert [c["minimum"]["z"] for c in cycles] == approx([c["parameters"]["g"] for c in cycles])
