"""The eigenvalue solver against LAPACK and mpmath, and the Hurwitz minors against determinants."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.backends.lanes import LaneKernel
from ecosweep.kernels.numerics.balancing import balanced
from ecosweep.kernels.numerics.eigenvalues import eigenvalues
from ecosweep.kernels.stability.hurwitz import characteristic_polynomial, routh_column

SIZES = [2, pytest.param(3, marks=pytest.mark.slow), pytest.param(6, marks=pytest.mark.slow)]


def classify(matrix):
    scaled, norm = balanced(matrix)
    polynomial = characteristic_polynomial(scaled)
    return *eigenvalues(scaled), polynomial, routh_column(polynomial), norm


def solve(matrices):
    """Eigenvalues, characteristic coefficients and Hurwitz minors, one row a matrix."""
    n = matrices.shape[1]
    kernel = LaneKernel("the test of the linear algebra", lambda _: classify, n * n)
    real, imaginary, polynomial, routh, norm = kernel.run([matrices.transpose(1, 2, 0)], [], Device())
    scales = norm ** np.arange(n + 1)[:, None]
    return ((real + 1j * imaginary) * norm).T, (polynomial * scales).T, np.cumprod(routh * scales[1:], axis=0).T


def worst_error(found, exact, relative=False):
    errors = []
    for ours, theirs in zip(found, exact, strict=True):
        distance = abs(ours[:, None] - theirs) / (abs(theirs) if relative else 1)
        errors.append(distance[linear_sum_assignment(distance)].max())
    return max(errors)


@pytest.mark.parametrize("n", SIZES)
def test_random_matrices_in_any_units(n):
    rng = np.random.default_rng(n)
    matrices = rng.normal(size=(1000, n, n))
    units = 10 ** rng.uniform(-12, 12, (1000, n))
    exact = np.linalg.eigvals(matrices)
    assert worst_error(solve(matrices)[0], exact) < 1e-12
    assert worst_error(solve(matrices * units[:, None] / units[:, :, None])[0], exact) < 1e-12


@pytest.mark.parametrize("n", SIZES)
def test_slow_rates_keep_their_digits_beside_fast_ones(n):
    rng = np.random.default_rng(n)
    matrices = (rng.normal(size=(30, n, n)) - 2 * np.eye(n)) * 10 ** rng.uniform(-9, 9, (30, n, 1))
    with mpmath.workdps(60):
        exact = np.array([[complex(z) for z in mpmath.eig(mpmath.matrix(m), right=False)] for m in matrices.tolist()])
    values, coefficients, _ = solve(matrices)
    assert worst_error(values, exact, relative=True) < 1e-8
    np.testing.assert_allclose(coefficients, [np.poly(row).real for row in exact], rtol=1e-8)


@pytest.mark.parametrize("n", SIZES)
def test_defective_sparse_and_cyclic_matrices(n):
    rng = np.random.default_rng(n)
    rotations = np.linalg.qr(rng.normal(size=(200, n, n)))[0]
    jordan = rotations @ (np.eye(n, k=1) - np.eye(n)) @ rotations.transpose(0, 2, 1)
    assert worst_error(solve(jordan)[0], -np.ones((200, n))) < (100 * np.finfo(float).eps) ** (1 / n)

    # Small integers give every kind of tie, zero pivot and cycle. Their characteristic polynomials are integers too.
    ties = rng.integers(-1, 2, (3000, n, n)) * (rng.random((3000, n, n)) < 0.6) * 1.0
    ties[:2] = np.zeros((n, n)), np.roll(np.eye(n), 1, axis=0)
    exact = np.round([np.poly(matrix).real for matrix in ties])
    values, coefficients, _ = solve(ties)
    np.testing.assert_allclose([np.poly(row).real for row in values], exact, atol=1e-11)
    np.testing.assert_allclose(coefficients, exact, atol=1e-11)


@pytest.mark.parametrize("n", SIZES)
def test_minors_are_the_determinants_of_the_hurwitz_matrix(n):
    matrices = np.random.default_rng(n).normal(size=(200, n, n)) - np.eye(n)
    index = 2 * np.arange(n) - np.arange(n)[:, None] + 1
    for matrix, minors in zip(matrices, solve(matrices)[2], strict=True):
        hurwitz = np.where((index >= 0) & (index <= n), np.poly(matrix)[index.clip(0, n)], 0)
        np.testing.assert_allclose(minors, [np.linalg.det(hurwitz[:k, :k]) for k in range(1, n + 1)], rtol=1e-7)
