"""Branches of cycles against closed forms, and against SciPy at rtol 1e-12. Nothing here is compiled."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from ecosweep.kernels.bifurcations.conditions import Equilibrium
from ecosweep.kernels.bifurcations.continuation import trace
from ecosweep.kernels.bifurcations.corrector import solve
from ecosweep.kernels.bifurcations.cycles.branch import Cycle
from ecosweep.kernels.bifurcations.cycles.collocation import Scale
from ecosweep.kernels.bifurcations.cycles.curves import CycleCurveSearch
from ecosweep.kernels.bifurcations.cycles.flow import Flow
from ecosweep.kernels.bifurcations.cycles.planar import cycles_around
from ecosweep.kernels.bifurcations.cycles.search import CycleSearch, Seed
from ecosweep.kernels.bifurcations.cycles.starts import from_state
from ecosweep.kernels.bifurcations.family import Family
from ecosweep.kernels.bifurcations.metric import metric_for, parameter_metric
from ecosweep.kernels.bifurcations.points import branch_along
from ecosweep.models.files.loading import read_model
from ecosweep.models.files.toml_reader import model_from_text

CASES = Path(__file__).parents[2] / "cases"
R2 = "(x^2 + y^2)"


@pytest.fixture(autouse=True)
def quiet_numpy():
    with np.errstate(all="ignore"):
        yield


def written(equations, parameters, domain="real", more=""):
    lines = [f'domain = "{domain}"', "[equations]", *(f'{state} = "{rate}"' for state, rate in equations.items())]
    lines += ["[parameters]", *(f"{name} = {value}" for name, value in parameters.items())]
    return model_from_text("\n".join([*lines, "[initial]", *(f"{x} = 1" for x in equations), more]), "written")


def rotor(growth, speed="1", **others):
    return {"x": f"({growth})*x - ({speed})*y", "y": f"({speed})*x + ({growth})*y", **others}


def scale_of(model, *spans):
    return Scale(np.array([abs(model.initial[x]) or 1.0 for x in model.states]), parameter_metric(spans))


def followed(model, parameter, span, *, equilibria=(), seeds=(), saddles=()):
    """`equilibria` are rough states, each with a value. A seed is a state, a value, a period and a multiple."""
    points = []
    for *x, value in equilibria:
        family = Family(model, (parameter,))
        row = np.array([[*x, *model.with_values({parameter: value}).parameters.values()]], float)
        (face,) = family.by_face(row)
        row = solve(Equilibrium(face, ()), row, np.ones((1, len(face.present)))).rows
        metric = metric_for(family, row, {family.moving[0]: span})
        metric.spread[: len(x)] = 1
        points += branch_along(trace(Equilibrium(face, family.moving), metric, row[0])).points
    known = np.array(saddles, float).reshape(-1, len(model.states))
    search = CycleSearch(Flow(model, (parameter,)), scale_of(model, span), 0, points, lambda _: known)
    search.from_hopf_points()
    unknown = np.full((2, len(model.states)), np.nan)
    search.from_seeds([Seed(np.array(x, float), np.array([p], float), t, k, True, unknown) for x, p, t, k in seeds])
    assert search.lost == []
    return search


def listed(search):
    return sorted(((point.type, point.moving[0]) for point in search.points), key=lambda pair: pair[1])


def near(*points, within=1e-9):
    return [(kind, approx(value, abs=within)) for kind, value in points]


def causes(search):
    return [branch.causes for branch in search.branches]


@pytest.mark.parametrize("b", [1.0, 0.1])
def test_the_cycles_of_a_subcritical_point_have_the_radii_and_multipliers_of_its_normal_form(b):
    model = written(rotor(f"p + b*{R2} - {R2}^2", f"1 + {R2}"), {"p": 0, "b": b})
    search = followed(model, "p", (-1, 1), equilibria=[(0, 0, 0.5)])
    assert listed(search) == near(("cycle-fold", -b * b / 4))
    assert causes(search) == [("hopf", "range")]
    for cycle in search.branches[0].cycles[1:]:
        square = (cycle.orbit.values[0, 0] ** 2).sum()
        assert cycle.orbit.moving[0] == approx(square**2 - b * square, abs=1e-8)
        assert cycle.orbit.period == approx(2 * np.pi / (1 + square), rel=1e-8)
        assert cycle.multipliers.growth == approx(cycle.orbit.period * 2 * square * (b - 2 * square), abs=1e-7)
        assert cycle.range[1] == approx(square**0.5, rel=1e-6)


@pytest.mark.parametrize("width", [0.3, 1e-3])
def test_a_branch_between_two_hopf_points_is_followed_once(width):
    model = written(rotor(f"e^2 - (p - 0.4)^2 - {R2}"), {"p": 0, "e": width})
    search = followed(model, "p", (0, 1), equilibria=[(0, 0, 0.9)])
    assert (causes(search), search.points) == ([("hopf", "hopf")], [])
    ends = [search.branches[0].cycles[k].orbit.moving[0] for k in (0, -1)]
    assert sorted(ends) == approx([0.4 - width, 0.4 + width], abs=1e-9)


def test_a_closed_branch_that_meets_no_equilibrium_has_both_its_folds():
    model = written(rotor(f"0.04 - ({R2} - 1)^2 - p^2"), {"p": 0})
    search = followed(model, "p", (-1, 1), seeds=[((1.2**0.5, 0), 0, 2 * np.pi, 0), ((0.8**0.5, 0), 0, 2 * np.pi, 0)])
    assert listed(search) == near(("cycle-fold", -0.2), ("cycle-fold", 0.2))
    assert causes(search) == [("loop", "loop")]


def test_a_torus_is_born_where_a_pair_leaves_the_circle_and_not_where_two_real_multipliers_have_the_product_one():
    turning = {"u": f"({R2} - 0.5)*u - 0.3*v", "v": f"0.3*u + ({R2} - 0.5)*v"}
    for others, points in ((turning, [("torus", 0.5)]), ({"u": "0.7*u"}, [])):
        model = written(rotor(f"p - {R2}", **others), {"p": 0})
        search = followed(model, "p", (0.1, 1), seeds=[((0.5, 0, *[0] * len(others)), 0.25, 2 * np.pi, 0)])
        assert [point for point in listed(search) if point[0] != "cycle-branch"] == near(*points)


def test_a_homoclinic_end_is_where_the_level_curve_meets_the_saddle():
    model = written({"x": "y", "y": "x - x^2 - y*(y^2/2 - x^2/2 + x^3/3 - p)"}, {"p": 0})
    search = followed(model, "p", (-0.3, 0.1), equilibria=[(1, 0, -0.2)], saddles=[(0, 0), (1, 0)])
    assert listed(search) == near(("homoclinic", 0), within=1e-7)


def test_a_cycle_that_ends_on_a_fold_of_equilibria_ends_at_that_fold():
    model = written(rotor(f"1 - {R2}", "p - x"), {"p": 0})
    search = followed(model, "p", (0.5, 2), equilibria=[(0.8, 0.6, 0.8)], seeds=[((1, 0), 1.25, 2 * np.pi / 0.75, 0)])
    assert listed(search) == near(("homoclinic", 1))
    for cycle in search.branches[0].cycles:
        assert (2 * np.pi / cycle.orbit.period) ** 2 == approx(cycle.orbit.moving[0] ** 2 - 1, abs=1e-8)


def test_a_family_of_neutral_cycles_has_no_bifurcations():
    model = written({"x": "x*(1 - y + p*(x - 1))", "y": "y*(x - 1)"}, {"p": 0}, "nonnegative")
    search = followed(model, "p", (-0.5, 0.5), equilibria=[(1, 1, 0.1)])
    assert (causes(search), search.points) == ([("hopf", "neutral")], [])


@pytest.mark.slow
def test_a_canard_explosion_is_no_loop_and_has_no_fold():
    model = written({"x": "y - x^3/3 + x", "y": "0.02*(a - x)"}, {"a": 1})
    search = followed(model, "a", (0.8, 1.2), equilibria=[(1.1, -0.66, 1.1)], saddles=[(0.9975, -0.6667)])
    assert (causes(search), search.points) == ([("hopf", "range")], [])
    assert max(cycle.multipliers.growth for cycle in search.branches[0].cycles) < 0


def test_the_fold_of_cycles_of_the_fear_model():
    search = followed(read_model(CASES / "fear.toml"), "r0", (0.05, 0.3), equilibria=[(0.294, 0.045, 0.12)])
    assert listed(search) == near(("cycle-fold", 0.11586735227))
    assert search.points[0].cycle.orbit.period == approx(164.0565, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "parameter", "span", "equilibrium", "saddles", "end"),
    [
        ("lorenz", "rho", (2, 30), (8, 8, 24, 25), [(0, 0, 0)], ("homoclinic", 13.9265574075)),
        ("herd", "s", (0.4, 0.8), (0.36, 0.384, 0.6), [(0, 0), (1, 0)], ("heteroclinic", 0.5414971248)),
    ],
)
def test_a_branch_ends_in_its_known_loop(name, parameter, span, equilibrium, saddles, end):
    search = followed(read_model(CASES / f"{name}.toml"), parameter, span, equilibria=[equilibrium], saddles=saddles)
    assert listed(search) == near(end, within=1e-6)


@pytest.mark.slow
def test_a_cycle_is_followed_far_under_the_smallest_float():
    search = followed(read_model(CASES / "enriched.toml"), "K", (0.5, 300), equilibria=[(1 / 9, 1, 1.1)])
    last = search.branches[0].cycles[-1].orbit
    assert (last.period, search.points) == (approx(5765.445244, rel=1e-9), [])
    assert last.samples.min(axis=(0, 1)) / np.log(10) == approx([-2195.70, -110.15], abs=0.01)


@pytest.mark.slow
def test_a_forced_cycle_is_followed_through_two_doublings():
    seed = (0.0556, 0.000527, 0.000189, 0), 0.01, 1.0, 1
    search = followed(read_model(CASES / "measles.toml"), "b1", (0, 0.3), seeds=[seed])
    assert [branch.cycles[-1].orbit.period for branch in search.branches] == approx([1, 2, 4])
    assert [kind for kind, _ in listed(search)] == ["period-doubling"] * 3
    assert listed(search)[0][1] == approx(0.0541726176, abs=1e-9)


def test_a_cycle_that_is_given_twice_over_is_followed_once_round():
    model = written({"x": "p*cos(2*pi*t) - x"}, {"p": 1})
    (branch,) = followed(model, "p", (0.5, 1), seeds=[((0, 0), 0.7, 6.0, 6)]).branches
    assert branch.cycles[-1].orbit.period == approx(1)
    assert branch.cycles[-1].range[1] == approx(1 / np.hypot(1, 2 * np.pi), rel=1e-6)


@pytest.mark.slow
def test_half_of_a_locked_cycle_is_not_taken_for_a_cycle_of_that_period():
    rates = {"N": "(1 + 0.3*sin(2*pi*t/5))*N*(1 - N/K) - N*P/(1 + N) - 0.2*N", "P": "0.5*N*P/(1 + N) - 0.3*P"}
    seed = (2.934126, 2.188071, 0), 8.0, 40.0, 8
    search = followed(written(rates, {"K": 8}), "K", (7, 9), seeds=[seed])
    assert [branch.cycles[-1].orbit.period for branch in search.branches] == approx([40, 5])


CULL = '[pulses.cull]\nevery = "T"\nset = { N = "(1 - h)*N" }'


@pytest.mark.parametrize(
    ("rate", "more", "parameter", "span", "threshold"),
    [
        ("r*N*(1 - N)", CULL, "h", (0.05, 0.9), 1 - np.exp(-0.5)),
        ("r*N*(1 - N)", CULL, "T", (0.2, 3), -2 * np.log(0.7)),
        ("r*N*(1 - N) - where(mod(t, T) < h, N, 0)", "", "h", (0.05, 0.9), 0.5),
        ("r*N*(1 - N) - h*N*(1 + sin(2*pi*t/T))", "", "h", (0.05, 0.9), 0.5),
    ],
)
@pytest.mark.parametrize("start", [0.3, 0])
def test_the_threshold_of_eradication_is_found_from_either_side(rate, more, parameter, span, threshold, start):
    model = written({"N": rate}, {"r": 0.5, "h": 0.3, "T": 1}, "nonnegative", more)
    search = followed(model, parameter, span, seeds=[((start, 0.1), model.parameters[parameter], 1.0, 1)])
    assert listed(search) == near(("cycle-branch", threshold))
    assert sorted(cause for pair in causes(search) for cause in pair) == ["extinction", "range", "range", "range"]


def test_a_stock_that_is_cut_at_a_level_has_the_period_of_the_closed_form():
    cut = '[pulses.cut]\nwhen = "N > T"\nset = { N = "0.4*N" }'
    model = written({"N": "0.5*N*(1 - N)"}, {"T": 0.5}, "nonnegative", cut)
    search = followed(model, "T", (0.1, 0.95), seeds=[((0.3,), 0.5, 2.8, 0)])
    assert causes(search) == [("range", "range")]
    for cycle in search.branches[0].cycles:
        (level,) = cycle.orbit.moving
        assert cycle.orbit.period == approx(2 * np.log((1 - 0.4 * level) / (1 - level) / 0.4), rel=1e-9)


def test_a_branch_goes_on_after_its_cycle_has_met_a_kink():
    # Outside the strip |x| < 0.5 the damping is stronger. The cycle first touches it at p = 0.25.
    model = written(rotor(f"p - {R2} - 2*max(abs(x) - 0.5, 0)"), {"p": 0})
    search = followed(model, "p", (-0.1, 1), equilibria=[(0, 0, 0.1)])
    assert (causes(search), search.points) == ([("hopf", "range")], [])
    last = search.branches[0].cycles[-1].orbit
    from scipy.integrate import solve_ivp

    def radius(angle, r):
        return r * (1 - r * r - 2 * np.maximum(abs(r * np.cos(angle)) - 0.5, 0))

    x, y = last.values[0, 0]
    run = solve_ivp(radius, (-30, np.arctan2(y, x)), [1.0], rtol=1e-12, atol=1e-12, max_step=0.05)
    assert np.hypot(x, y) == approx(run.y[0, -1], rel=1e-8)


def test_a_cycle_that_slides_along_a_switch_has_its_period_and_a_multiplier_of_zero():
    model = read_model(CASES / "on-off-pair.toml")
    scale = scale_of(model)
    found = from_state(Flow(model, ()), np.array([2.999, 0.16]), np.zeros(0), 39.0, 0, scale, 0)
    assert found.orbit.period == approx(39.90111179, rel=1e-9)
    assert Cycle.of(found.orbit, scale).multipliers.growth < -25


def test_the_stable_and_the_unstable_cycle_around_a_stable_focus_are_both_found():
    model = written(rotor(f"p + {R2} - {R2}^2", "3"), {"p": -0.16})
    seeds = cycles_around(Flow(model, ()), np.zeros((1, 2)), np.zeros((1, 0)), scale_of(model))
    assert [seed.x @ seed.x for seed in seeds] == approx([0.2, 0.8], rel=1e-3)


@pytest.mark.slow
def test_a_curve_of_folds_of_cycles_follows_the_normal_form_into_its_bautin_point():
    model = written(rotor(f"p + b*{R2} - {R2}^2"), {"p": 0, "b": 1})
    flow, scale = Flow(model, ("p", "b")), scale_of(model, (-1, 1), (-1, 1.5))
    search = CycleSearch(flow, scale, 0, [], lambda _: np.zeros((0, 2)))
    search.from_seeds([Seed(np.array([1.0, 0]), np.array([0.0, 1]), 2 * np.pi, 0, True, np.full((2, 2), np.nan))])
    curves = CycleCurveSearch(flow, scale, [])
    for _ in range(2):
        curves.from_point(search.points[0], 0)
    (curve,) = curves.curves
    p, b = np.array([cycle.orbit.moving for cycle in curve.cycles]).T
    assert p == approx(-b * b / 4, abs=1e-8)
    assert (b.min(), b.max(), sorted(curve.causes)) == (approx(0, abs=0.01), approx(1.5), ["birth", "range"])


def test_an_unstable_cycle_of_radius_exactly_one_is_found():
    model = written(rotor(f"p*({R2} - 1)*(4 - {R2})"), {"p": 0.05})
    seeds = cycles_around(Flow(model, ()), np.zeros((1, 2)), np.zeros((1, 0)), scale_of(model))
    assert seeds[0].x == approx([1, 0], abs=1e-3)
