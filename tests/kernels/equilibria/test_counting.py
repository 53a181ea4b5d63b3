"""The bound on a face's roots, against roots that are known by construction or found by NumPy."""

import numpy as np
import pytest

from ecosweep.kernels.equilibria.counting import UNBOUNDED, most_roots
from ecosweep.kernels.equilibria.system import system_of


@pytest.fixture
def bound(written):
    def of(equations, face, **values):
        model = written(equations, dict.fromkeys(equations, 1), dict.fromkeys(values, 1), domain="real")
        system = system_of(model)
        table = system.coefficient_table(np.array(np.broadcast_arrays([0], *values.values()), float)[1:])[:, 0]
        return np.array(
            [most_roots(system, np.array(face), np.sign(table[:, k]), table[:, [k]])[0] for k in range(table.shape[1])]
        )

    return of


@pytest.mark.parametrize("side", [1, -1])
def test_it_is_exact_for_a_polynomial_whose_roots_are_all_real(bound, side):
    rng = np.random.default_rng(0)
    roots = rng.choice([-1, 1], (100, 4)) * 10 ** rng.uniform(-4, 4, (100, 4))
    _, *coefficients = np.array([np.poly(row) for row in roots]).T
    found = bound({"x": "x^4 + a*x^3 + b*x^2 + c*x + d"}, [side], **dict(zip("abcd", coefficients, strict=True)))
    assert (found == (side * roots > 0).sum(axis=1)).all()


def test_it_is_never_under_the_equilibria_of_a_predator_that_limits_itself(bound):
    equations = {"x": "x*(r*(1 - x/K) - y/(1 + x))", "y": "y*(e*x/(1 + x) - d - s*y)"}
    draws = 10 ** np.random.default_rng(1).uniform([-1, 0, 0, -2, -2], [1, 2, 0.5, 0, 0], (2000, 5))
    counts = []
    for r, K, e, d, s in draws.tolist():
        x = (np.poly1d([e - d, -d]) - s * r * np.poly1d([-1 / K, 1]) * np.poly1d([1, 1]) ** 2).roots
        counts.append(((x.imag == 0) & (x.real > 0) & (x.real < K)).sum())
    found = bound(equations, [1, 1], **dict(zip("rKeds", draws.T, strict=True)))
    assert set(counts) == {0, 1, 3}
    assert (found >= counts).all() and (found <= 3).all() and {1, 3} <= set(found[found == counts])


def test_roots_that_do_not_depend_on_each_other_multiply(bound):
    equations = {"x": "(x - 1)*(x - a)", "y": "(y - x)*(y - 2*x)*(y - 3*x)"}
    assert bound(equations, [1, 1], a=[2, -2]).tolist() == [6, 3]


def test_a_sign_that_rounding_could_flip_counts_as_either(bound):
    equations = {"x": "y - a*x", "y": "x^2 + 1 + b*x - y"}  # x^2 + (b - a)x + 1
    assert bound(equations, [1, 1], a=1, b=[0.5, 1 + 1e-14, 2]).tolist() == [2, 2, 0]


@pytest.mark.parametrize(
    ("equations", "a"),
    [
        ({"x": "exp(-x) - a*y", "y": "x - y"}, 1),
        ({"x": "x*y - a", "y": "x*y - 1"}, 1),  # a curve of roots
        ({"x": "(x - 1)*(y - a)", "y": "(x - 1)*(y - 2)"}, 3),  # a line, which eliminating y would hide
        ({"x": "x - a*y", "y": "x^3 - y^2 + y - 1"}, 1e-200),  # a^3 underflows
    ],
)
def test_it_says_nothing_where_it_cannot_be_sure(bound, equations, a):
    assert bound(equations, [1, 1], a=a) == UNBOUNDED
