"""Models built to defeat a search or a classifier. Most are settings of one family, which is compiled once."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from ecosweep import InputError
from ecosweep.analyses.stability.analyze import analyze
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.equilibria.finding import classified
from ecosweep.kernels.equilibria.roots import find_roots, search
from ecosweep.models.files.toml_reader import model_from_text

pytestmark = pytest.mark.slow

FAMILY = {"x": "i + m*y + x*(r + a*x + b*x^2 + c*y)", "y": "j + k*x + y*(s + d*x + e*y)"}
DECAYING_Y = {"s": -1}


def model_of(equations, parameters=None, start=1, head="", tail=""):
    def table(name, values):
        return f"[{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in values.items())

    tables = table("equations", equations), table("parameters", parameters or {})
    return model_from_text("\n".join([head, *tables, table("initial", dict.fromkeys(equations, start)), tail]), "test")


def family(head="", tail="", **values):
    return model_of(FAMILY, dict.fromkeys("imrabcjksde", 0) | values, head=head, tail=tail)


def check(model, expected, rtol=1e-9):
    """`expected` maps each equilibrium to its kind, or to its kind and verdict."""
    found = sorted(analyze(model)["equilibria"], key=lambda e: np.float32(list(e["state"].values())).tolist())
    assert len(found) == len(expected), [e["state"] for e in found]
    for e, (state, truth) in zip(found, sorted(expected.items()), strict=True):
        np.testing.assert_allclose(list(e["state"].values()), state, rtol=rtol)
        assert (e["kind"] if isinstance(truth, str) else (e["kind"], e["stable"])) == truth
        if "stable" in e["kind"] or e["kind"] == "saddle":
            assert e["stable"] is e["hurwitz"]["stable"] is e["kind"].startswith("stable")


def test_a_billion_beside_a_millionth_with_no_hint_of_either():
    model = family(r=1, a=-2.5e-10, b=-2.5e-19, c=-5e5, s=-1, d=1e-9)
    prey_alone = (17**0.5 - 1) / 2 * 1e9
    check(model, {(0, 0): "saddle", (1e9, 1e-6): "stable focus", (prey_alone, 0): "saddle"})


@pytest.mark.parametrize("gap", [0.5, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("size", [1e-5, 3, 1e7])
def test_both_roots_near_a_fold(gap, size):
    model = family(r=gap**2 - 1, a=2 / size, b=-1 / size**2, **DECAYING_Y)
    check(model, {(0, 0): "stable node", (size * (1 - gap), 0): "saddle", (size * (1 + gap), 0): "stable node"})


def test_a_quota_at_the_fold_gives_one_semistable_root_and_beyond_it_none():
    check(family(i=-25, r=1, a=-0.01, **DECAYING_Y), {(50, 0): ("non-hyperbolic", False)}, rtol=1e-6)
    check(family(i=-25.000001, r=1, a=-0.01, **DECAYING_Y), {})


def test_three_close_roots_near_a_cusp():
    _, a, r, i = -np.poly([0.999, 1, 1.001])
    model = family(i=float(i), r=float(r), a=float(a), b=-1, **DECAYING_Y)
    check(model, {(0.999, 0): "stable node", (1, 0): "saddle", (1.001, 0): "stable node"}, rtol=1e-8)


def test_a_branch_point_is_one_equilibrium_whose_verdict_comes_from_perturbations():
    model = family(r=0.3, a=-0.1, c=-1, s=-0.6, d=0.2)
    check(model, {(0, 0): "saddle", (3, 0): ("non-hyperbolic", True)})
    assert analyze(model)["equilibria"][0]["perturbed"]
    check(family(a=1, **DECAYING_Y), {(0, 0): ("non-hyperbolic", False)})


def test_a_centre_is_undecided_for_both_classifiers():
    model = family(r=0.7, c=-0.3, s=-1.1, d=0.13)
    check(model, {(0, 0): "saddle", (1.1 / 0.13, 0.7 / 0.3): ("non-hyperbolic", None)})
    result = analyze(model)
    assert (result["regime"], result["equilibria"][1]["hurwitz"]["stable"]) == ("undecided", None)


@pytest.mark.parametrize("capacity", [0.01, 100])
def test_a_line_is_one_entry_that_stands_for_its_ends_too(capacity):
    crowding = -1 / capacity
    origin, line = analyze(family(r=1, a=crowding, c=crowding, s=2, d=2 * crowding, e=2 * crowding))["equilibria"]
    assert (origin["kind"], line["kind"], line["dimension"]) == ("unstable node", "non-isolated", 1)
    assert sum(line["state"].values()) == pytest.approx(capacity)


def test_parallel_lines_are_told_apart():
    lines = analyze(family(r=-2, a=3, b=-1))["equilibria"]
    assert [(round(e["state"]["x"], 9), e["kind"]) for e in lines] == [(x, "non-isolated") for x in (0, 1, 2)]


def test_immigration_closes_a_face_only_while_it_is_not_zero():
    check(family(i=1e-9, r=-1, **DECAYING_Y), {(1e-9, 0): "stable node"})
    check(family(r=-1, **DECAYING_Y), {(0, 0): "stable node"})


def test_a_root_on_a_face_that_is_not_invariant():
    check(family(i=0.7, m=-0.1, r=-1, s=0.7, e=-0.1), {(0.7, 0): "saddle", (0, 7): "stable node"})


def test_the_real_domain_and_bounds():
    oscillator = {"m": 1, "r": 1, "b": -1, "k": -0.5, "s": -1}
    z = 0.5**0.5
    everywhere = {(0, 0): "saddle", (z, -z / 2): "stable focus", (-z, z / 2): "stable focus"}
    check(family('domain = "real"', **oscillator), everywhere)
    check(family('domain = "real"', "[bounds]\nx = [0.1, 5]", **oscillator), {(z, -z / 2): "stable focus"})
    check(family("", "[bounds]\nx = [0, 1]", r=0.3, a=-0.3, **DECAYING_Y), {(0, 0): "saddle", (1, 0): "stable node"})


def test_rates_eighteen_orders_apart():
    model = family(r=2e9, a=-1e9, c=-1e9, s=-1e-9, d=1e-9)
    check(model, {(0, 0): "saddle", (2, 0): "saddle", (1, 1): "stable node"})
    np.testing.assert_allclose(analyze(model)["equilibria"][0]["eigenvalues"], [[-1e-9, 0], [-1e9, 0]], rtol=1e-12)


def test_a_line_within_a_level_set_gets_no_verdict():
    equations = {"S": "w*R - b*S*I", "I": "b*S*I - g*I", "R": "g*I - w*R"}
    (line,) = analyze(model_of(equations, {"b": 0.3, "g": 0.1, "w": 0}))["equilibria"]
    assert (line["dimension"], line["state"]["I"], line["stable"]) == (1, 0, None)
    endemic, healthy = analyze(model_of(equations, {"b": 0.3, "g": 0.1, "w": 0.05}))["equilibria"]
    assert (endemic["stable"], healthy["stable"], healthy["state"]["I"]) == (True, False, 0)
    assert endemic["state"]["S"] == pytest.approx(1 / 3)


def test_transcendental_terms():
    equations = {"x": "x*log(K/x) - h*x", "y": "y*(1 - y^theta) - q*(1 - exp(-5*y))"}
    q = float(0.125 / -np.expm1(-1.25))
    brackets = (0.01, 0.1), (0.1, 0.246), (0.246, 0.9)
    low, middle, high = (
        brentq(lambda y: y * (1 - y**0.5) + q * np.expm1(-5 * y), *ends, xtol=1e-15) for ends in brackets
    )
    kinds = {0: "saddle", low: "stable node", middle: "saddle", high: "stable node"}
    expected = {(0, y): "singular" for y in kinds} | {(7 * np.exp(-0.5), y): kind for y, kind in kinds.items()}
    check(model_of(equations, {"K": 7, "h": 0.5, "theta": 0.5, "q": q}), expected)


def test_ratio_dependence_has_a_singular_origin():
    equations = {"x": "x*(1 - x) - a*(x/y)/(1 + x/y)*y", "y": "b*x*y/(x + y) - d*y"}
    mild, strong = (model_of(equations, {"a": a, "b": 1, "d": 0.5}) for a in (1, 4))
    check(mild, {(0, 0): ("singular", False), (0.5, 0.5): "stable focus", (1, 0): "saddle"})
    check(strong, {(0, 0): "singular", (1, 0): "saddle"})


def test_a_square_root_has_no_slope_at_zero_unless_its_own_state_multiplies_it():
    herd = model_of({"x": "x*(1 - x) - sqrt(x)*y", "y": "y*(sqrt(x) - 0.5)"})
    check(herd, {(0, 0): ("singular", False), (0.25, 0.375): "unstable focus", (1, 0): "saddle"})
    check(model_of({"x": "x*(1 - sqrt(x))"}), {(0,): "unstable node", (1,): "stable node"})


def test_switches():
    def harvested(**values):
        equation = "x*(1 - x/10) - h*max(x - T, 0) - where(x > U, q, 0)"
        return model_of({"x": equation}, {"h": 0, "T": 50, "q": 0, "U": 50} | values)

    origin = {(0,): "unstable node"}
    check(harvested(h=0.5, T=0), origin | {(5,): "stable node"})
    check(harvested(h=1, T=10), origin | {(10,): ("singular", True)})
    check(harvested(q=2.4, U=3), origin | {(3,): "stable node", (4,): "unstable node", (6,): "stable node"})
    check(harvested(q=3, U=3), origin | {(3,): "stable node"})


def test_more_roots_than_a_face_can_hold_is_never_a_silent_drop():
    model = model_of({"x": "sin(x)"}, tail="[bounds]\nx = [0.5, 20]")
    check(model, {(k * np.pi,): "stable node" if k % 2 else "unstable node" for k in range(1, 7)})
    assert analyze(model_of({"x": "sin(x)"}))["status"] == "search_incomplete"


def test_constant_and_linear_equations():
    check(model_of({"x": "1 - 2*x"}), {(0.5,): "stable node"})
    assert analyze(model_of({"x": "1"}))["equilibria"] == []
    assert [e["kind"] for e in analyze(model_of({"x": "0"}))["equilibria"]] == ["non-isolated"]


def test_a_division_by_zero_and_too_many_faces_are_refused():
    with pytest.raises(InputError, match="not finite"):
        analyze(model_of({"x": "x*(1 - x/K)"}, {"K": 0}))
    with pytest.raises(InputError, match="65,536 combinations"):
        analyze(model_of({f"x{i}": f"x{i}*(1 - x{i})" for i in range(17)}))


def test_every_equilibrium_of_eight_species_with_wild_units_and_rates():
    n, rng = 8, np.random.default_rng(4)
    rows = {f"x{i}": f"x{i}*(r{i} + " + " + ".join(f"a{i}{j}*x{j}" for j in range(n)) + ")" for i in range(n)}
    names = [f"r{i}" for i in range(n)] + [f"a{i}{j}" for i in range(n) for j in range(n)]
    model = model_of(rows, dict.fromkeys(names, 1))
    for _ in range(10):
        growth, links = rng.uniform(-0.3, 1, n), rng.normal(0, 0.3, (n, n)) - np.eye(n)
        unit, speed = 10 ** rng.uniform(-6, 9, n), 10 ** rng.uniform(-3, 3, n)
        expected = {}
        for face in map(np.array, product([False, True], repeat=n)):
            x = np.zeros(n)
            x[face] = np.linalg.solve(links[face][:, face], -growth[face])
            if (x[face] > 0).all():
                jacobian = speed[:, None] * (np.diag(np.where(face, 0, growth + links @ x)) + x[:, None] * links)
                expected[tuple(face)] = x * unit, np.linalg.eigvals(jacobian).real.max()
        parameters = np.r_[speed * growth, (speed[:, None] * links / unit).ravel()]
        rows, device = parameters[None], Device(unoptimised=True)
        found = classified(model, rows, search(model, rows, 1, device), slice(None), device)
        assert sorted(map(tuple, found.state.T > 0)) == sorted(expected)
        states, leading = zip(*(expected[tuple(state > 0)] for state in found.state.T), strict=True)
        np.testing.assert_allclose(found.state.T, states, rtol=1e-9)
        np.testing.assert_allclose(found.real[0], leading, rtol=1e-6)
        assert (found.stable == (np.array(leading) < 0)).all()
        assert (found.hurwitz == found.stable).all()


def test_the_proof_and_the_bounds_lose_no_root_that_a_far_harder_search_finds(monkeypatch):
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 0, 1], (40, 11)).repeat(25, axis=0)
    model, parameters = family(head='domain = "real"'), signs * 10 ** rng.uniform(-1.5, 1.5, signs.shape)
    proved, _, complete = find_roots(model, parameters, 1, Device())
    monkeypatch.setattr("ecosweep.kernels.equilibria.candidates.MOST_COUNTED_FACES", 0)
    searched, _, _ = find_roots(model, parameters, 10, Device())
    isolated = np.bincount(searched.point, searched.freedom, len(parameters)) == 0
    assert np.bincount(proved.point).max() >= 4 and complete[isolated].mean() >= 0.8  # corners at infinity stay open
    proved, searched = (roots.take(isolated[roots.point]) for roots in (proved, searched))
    np.testing.assert_array_equal(proved.point, searched.point)
    np.testing.assert_allclose(proved.state, searched.state, rtol=1e-9)
