"""`complete` against roots that are known by construction, or counted in exact arithmetic."""

from pathlib import Path

import numpy as np
import pytest
import sympy

from ecosweep.analyses.parameter_sets import default_points
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.equilibria.roots import find_roots
from ecosweep.kernels.status import Status
from ecosweep.models.files.loading import read_model

CASES = Path(__file__).parents[2] / "cases"
INTERPRETED = Device(unoptimised=True)


def solved(model, parameters=None, device=INTERPRETED):
    """The roots of each point as rows, and which points are proved."""
    parameters = default_points(model).parameters if parameters is None else np.array(parameters, float)
    roots, status, complete = find_roots(model, parameters, 1, device)
    assert (status == Status.OK).all()
    return [roots.state.T[roots.point == point] for point in range(len(parameters))], complete


def around(model, count, seed=0):
    defaults = np.array(list(model.parameters.values()))
    return defaults * 3 ** np.random.default_rng(seed).uniform(-1, 1, (count, len(defaults)))


def test_roots_planted_at_any_scale_with_any_exponent_are_found_and_proved(written):
    model = written({"x": "((x/a)^p - 1)*((x/b)^q - 1)*(1 - x/c)/(1 + x^p)"}, {"x": 1}, dict.fromkeys("abcpq", 1))
    random = np.random.default_rng(0)
    planted = 10 ** (random.uniform(-25, 25, (60, 1)) + random.uniform(-3, 3, (60, 3)))
    roots, complete = solved(model, np.c_[planted, random.uniform(0.3, 4, (60, 2))])
    assert complete.all()
    np.testing.assert_allclose(np.array(roots)[..., 0], np.sort(planted), rtol=1e-10)


def test_a_root_that_floats_cannot_hold_leaves_the_point_unproved(written):
    model = written({"x": "1 - a*b*x^p"}, {"x": 1}, dict.fromkeys("abp", 1))
    cases = [1e-100, 1, 0.5], [1e100, 1, 0.5], [1e-200, 1, 0.5], [1e200, 1, 0.5], [1e-200, 1e-200, 2], [0, 1, 2]
    roots, complete = solved(model, cases)
    assert complete.tolist() == [True, True, False, False, False, True]
    np.testing.assert_allclose(np.ravel(roots[:2]), [1e200, 1e-200], rtol=1e-11)


def test_a_fold_is_unproved_and_both_sides_of_it_are_proved(written):
    model = written({"x": "1.5*x - 0.5 - x^1.5 + a"}, {"x": 3}, {"a": 0})
    roots, complete = solved(model, [[-1e-9], [0], [1e-9]])
    assert complete.tolist() == [True, False, True]
    assert len(roots[0]) == 0
    np.testing.assert_allclose(roots[2].ravel() - 1, np.array([-1, 1]) * (1e-9 / 0.375) ** 0.5, rtol=1e-4)


def test_a_residual_that_rounding_hides_makes_no_root():
    model = read_model(CASES / "runaway.toml")
    (usual, hot, unfed), complete = solved(model, [[7.06, 0.74, 0.132], [100, 0.74, 0.132], [7.06, 0.74, 0]])
    assert complete.all()
    np.testing.assert_allclose(usual, [[0.6256670569, 2.538626105]], rtol=1e-9)
    np.testing.assert_allclose(hot, [[1, 100 / 1.74]], rtol=1e-12)
    assert unfed.tolist() == [[0, 0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "domain", "count", "proved"),
    [
        ({"x": "x*(1 - x^2 - y^2)", "y": "2*y*(1 - x^2 - y^2)"}, "nonnegative", 4, False),  # an arc, and ends
        ({"x": "(x*x - 4)/(x - 2) - 1"}, "nonnegative", 0, False),  # 0/0 at 2
        ({"x": "floor(x) - 1.5"}, "nonnegative", 0, False),  # the sign changes at a jump
        ({"x": "sqrt(2 - x) - x"}, "nonnegative", 1, True),  # NaN beyond 2
        ({"x": "1/(1 + (0.7/x)^3.5) - x/2"}, "nonnegative", 3, True),  # zero at the origin, by way of infinity
        ({"x": "8*x^2*exp(-x) - x"}, "nonnegative", 3, True),
        ({"x": "tanh(3*y) - x", "y": "tanh(3*x) - y"}, "real", 3, True),
        ({"x": "x*(1 - x/3) - y*(1 - exp(-2*x))", "y": "y*(0.3 - 0.8*exp(-2*x))"}, "nonnegative", 3, True),
    ],
)
def test_only_what_is_true_is_proved(written, equations, domain, count, proved):
    (roots,), (complete,) = solved(written(equations, dict.fromkeys(equations, 1), domain=domain))
    assert len(roots) == count
    assert complete == proved


@pytest.mark.slow
def test_there_is_no_limit_of_64_roots(written):
    (roots,), complete = solved(read_model(CASES / "four-patches.toml"))
    assert (len(roots), complete.all()) == (81, True)
    patches = {f"x{i}": f"0.001 + x{i}*(1 - x{i})*(x{i} - 0.4) + 0.001*(x{(i + 1) % 5} - x{i})" for i in range(5)}
    (roots,), complete = solved(written(patches, dict.fromkeys(patches, 0.5)))
    assert complete.all()
    assert len({tuple(row) for row in np.digitize(roots, [0.2, 0.7])}) == len(roots) == 3**5


@pytest.mark.slow
def test_the_lake_is_proved_and_has_a_root_at_each_change_of_sign():
    model = read_model(CASES / "lake.toml")
    parameters = around(model, 10_000)
    roots, complete = solved(model, parameters, Device())
    assert complete.mean() >= 0.99
    x = np.geomspace(1e-3, 30, 20_000)
    for (a, b, r, p, h), found in zip(parameters[:300], roots, strict=False):
        changes = np.flatnonzero(np.diff(np.sign(a - b * x + r / (1 + (h / x) ** p))))
        np.testing.assert_allclose(found.ravel(), x[changes], rtol=1e-3)


@pytest.mark.slow
def test_three_patches_are_proved_and_have_the_roots_of_their_exact_polynomial():
    model = read_model(CASES / "three-patches.toml")
    parameters = around(model, 10_000).round(4)
    roots, complete = solved(model, parameters, Device())
    assert complete.mean() >= 0.99
    richest = np.argsort([-len(found) for found in roots], kind="stable")[:2]
    for point in [*range(8), *richest]:
        a1, a2, a3, e, d = (sympy.Rational(str(value)) for value in parameters[point])
        x = sympy.Poly(sympy.Symbol("x"), domain="QQ")
        y = x - (x * (x - a1) * (1 - x) - x * e) * (1 / d)
        z = 2 * y - x - y * (y - a2) * (1 - y) * (1 / d)
        last = z * (z - a3) * (1 - z) + (y - z) * d
        places = (low for (low, _), _ in last.intervals(inf=0, eps=sympy.Rational(1, 10**18)))
        exact = np.array([[float(part.eval(place)) for part in (x, y, z)] for place in places])
        np.testing.assert_allclose(roots[point], exact[(exact >= 0).all(axis=1)], rtol=1e-8)

    alone, proved = solved(model, parameters[richest[:1]], Device())
    assert proved.all() and alone[0].tobytes() == roots[richest[0]].tobytes()
    interpreted, _ = solved(model, parameters[richest[:1]])
    np.testing.assert_allclose(interpreted[0], alone[0], rtol=1e-11)
