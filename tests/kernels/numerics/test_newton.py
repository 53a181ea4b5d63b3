import numpy as np
import pytest

from ecosweep.kernels.numerics.newton import newton, solve_linear


def square_roots(squares, **options):
    def step(x, which):
        change = (x * x - squares[which]) / (2 * x)
        return x - change, abs(change / x)

    return newton(step, np.ones(len(squares)), tolerance=1e-10, max_steps=60, **options)


def test_each_item_converges_as_it_would_alone():
    squares = 10 ** np.random.default_rng(0).uniform(-8, 8, 50)
    together = square_roots(squares)
    assert together.converged.all()
    assert together.x == pytest.approx(np.sqrt(squares), rel=1e-15)
    assert together.x.tolist() == [square_roots(squares[[k]]).x[0] for k in range(50)]


@pytest.mark.parametrize("limit", [{}, {"max_stalled": 40}, {"diverged": 1e9}])
def test_an_item_with_no_root_is_given_up_and_the_others_are_not(limit):
    assert square_roots(np.array([2.0, -2.0, 9.0]), **limit).converged.tolist() == [True, False, True]


def test_items_may_lie_along_the_last_axis():
    targets = np.arange(1.0, 7).reshape(2, 3)

    def step(x, which):
        change = 1 - targets[:, which] / np.exp(x)
        return x - change, abs(change).max(axis=0)

    assert newton(step, np.zeros((2, 3)), tolerance=1e-12, max_steps=20, axis=-1).x == pytest.approx(np.log(targets))


def test_a_singular_system_spoils_no_other():
    solutions = solve_linear(np.array([[[1.0, 1], [1, 1]], [[2, 0], [0, 4]]]), np.ones((2, 2)))
    assert np.isnan(solutions[0]).all()
    assert solutions[1].tolist() == [0.5, 0.25]
