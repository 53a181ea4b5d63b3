"""Characteristic roots and critical delays, against closed forms and a plain Chebyshev discretisation."""

import numpy as np
import pytest
from scipy.special import lambertw
from threadpoolctl import threadpool_limits

from ecosweep.kernels.delays.crossings import find_crossings
from ecosweep.kernels.delays.dependence import Dependence
from ecosweep.kernels.delays.linear import Linearisation
from ecosweep.kernels.delays.roots import rightmost_roots
from ecosweep.kernels.delays.spectral import eigenvalues
from ecosweep.kernels.delays.switching import find_switches
from ecosweep.kernels.delays.varied import varied_delay
from ecosweep.models.files.toml_reader import model_from_text


def linear(matrices, lags):
    matrices = np.array(matrices, float)
    return Linearisation(matrices, np.array(lags, float), abs(matrices))


def scalar(a, b, tau):
    a, b, tau = np.broadcast_arrays(*map(np.atleast_1d, (a, b, tau)))
    return linear(np.c_[a, b][:, :, None, None], np.c_[0 * tau, tau])


def chebyshev_roots(matrices, lags, degree=40):
    n, longest = matrices.shape[1], max(lags)
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    weights = np.r_[2, np.ones(degree - 1), 2] * (-1.0) ** np.arange(degree + 1)
    slopes = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(degree + 1))
    whole = np.kron((slopes - np.diag(slopes.sum(axis=1))) * 2 / longest, np.eye(n))
    whole[:n] = 0
    for matrix, lag in zip(matrices, lags, strict=True):
        gaps = 1 - 2 * lag / longest - nodes
        shares = (gaps == 0) * 1.0 if (gaps == 0).any() else 1 / weights / gaps
        whole[:n] += np.kron(shares / shares.sum(), matrix)
    return -np.sort(-np.linalg.eigvals(whole))


def random_systems(count, seed):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(count, 3, 3, 3)) * (rng.random((count, 3, 3, 3)) < 0.6)
    matrices[:, 0] -= np.eye(3) * rng.uniform(0, 3, (count, 1, 1))
    return linear(matrices, np.c_[np.zeros(count), rng.uniform(0, 3, (count, 2))])


def switches_of(equations, kept=10, **parameters):
    states = [line.split("=")[0].strip() for line in equations]
    values, starts = (f"{k} = {v}" for k, v in parameters.items()), (f"{state} = 1" for state in states)
    model = model_from_text("\n".join(["[equations]", *equations, "[parameters]", *values, "[initial]", *starts]), "m")
    rows, origin = np.array([list(parameters.values())], float), np.zeros((len(states), 1))
    found = find_switches(model, varied_delay(model, "tau"), rows, origin, np.array([True]), kept)
    return type(found)(*(array[0] for array in found))


def test_the_rightmost_root_of_a_scalar_equation_is_lamberts():
    rng = np.random.default_rng(0)
    a, tau = rng.normal(size=1000) * 10 ** rng.uniform(-2, 1, 1000), 10 ** rng.uniform(-3, 1.3, 1000)
    b = rng.normal(size=1000) * 10 ** np.minimum(rng.uniform(-10, 10, 1000), 0.5)
    tau[:50] *= 1e-9
    exact = a + lambertw(b * tau * np.exp(-a * tau), tol=1e-15) / tau
    found = rightmost_roots(scalar(a, b, tau))
    np.testing.assert_allclose(found.roots[:, 0], exact.real + 1j * abs(exact.imag), rtol=1e-10, atol=1e-13)
    assert (found.stable == (exact.real < 0)).all()


@pytest.mark.parametrize("b", [-4, -1.001, -0.999, -0.5, 0.9])
def test_a_long_delay_whose_roots_crowd_the_axis(b):
    exact = -1 + lambertw(b * 500 * np.exp(500), tol=1e-15) / 500
    found = rightmost_roots(scalar(-1, b, 500))
    assert found.roots[0, 0] == pytest.approx(exact, abs=1e-13)
    assert found.stable[0] == (exact.real < 0)


def test_a_long_delay_whose_rightmost_root_has_a_high_frequency():
    """A resonance at frequency 5 is the only place where the feedback is strong enough. It is root number 80."""
    tau, roots = 100, 1j * (2 * np.pi * np.arange(70, 90) - np.pi / 2) / 100
    for _ in range(200):
        principal = np.log(1.1 / (roots**2 + 0.2 * roots + 25)) / tau
        roots = principal + 2j * np.pi * np.arange(70, 90) / tau
    found = rightmost_roots(linear([[[[0, 1], [-25, -0.2]], [[0, 0], [1.1, 0]]]], [[0, tau]]))
    assert found.roots[0, 0] == pytest.approx(roots[roots.real.argmax()], abs=1e-11)
    assert found.stable[0] == 0


def test_where_two_real_roots_meet():
    excess = np.array([-1e-6, -1e-9, 0, 1e-9, 1e-6])
    roots = rightmost_roots(scalar(0, -(1 + excess) / np.e, 1), 2).roots
    gap = np.sqrt(-2 * excess + 0j)
    np.testing.assert_allclose(roots, np.c_[-1 + gap, -1 - gap] + 2 / 3 * excess[:, None], atol=3e-7)


def test_a_root_on_the_axis_is_undecided_and_one_just_off_it_is_not():
    assert rightmost_roots(scalar(0, -1, np.pi / 2 * (1 + np.array([-1e-10, 0, 1e-10])))).stable.tolist() == [1, -1, 0]


def test_a_large_matrix_gives_the_same_bits_with_any_number_of_threads():
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(eigenvalues(np.random.default_rng(0).normal(size=(1, 250, 250))).tobytes())
    assert found[0] == found[1]


def test_a_delay_beyond_the_largest_matrix_gives_no_root():
    found = rightmost_roots(linear([[[[0, 1], [-25, -0.2]], [[0, 0], [1.1, 0]]]], [[0, 1e5]]))
    assert np.isnan(found.roots).all()
    assert found.stable[0] != 1


def test_systems_with_two_delays_agree_with_collocation_and_not_with_their_neighbours():
    systems = random_systems(40, 1)
    systems.matrices[::5, 0, 0, 0], systems.matrices[::5, 1, 0, 1] = -1e4, 1e4  # stiff
    found = rightmost_roots(systems, 3, all_growing=True)
    for i in range(40):
        exact = chebyshev_roots(systems.matrices[i], systems.lags[i])
        np.testing.assert_allclose(found.roots[i, :3].real, exact[:3].real, atol=1e-7)
        assert found.n_growing[i] == (exact.real > 0).sum()
        alone = rightmost_roots(systems.take([i]), 3, all_growing=True)
        assert alone.roots[0, :3].tobytes() == found.roots[i, :3].tobytes()


@pytest.mark.parametrize(
    ("multiples", "offsets"), [([0, 1, 0], [0, 0, 1]), ([0, 1, 2], [0, 0, 0]), ([0, 1, 1], [0, 0, 1])]
)
def test_the_crossings_account_for_every_growing_root(multiples, offsets):
    systems, multiples = random_systems(60, 2), np.array(multiples)
    systems = systems._replace(lags=systems.lags * offsets)
    crossings, solved = find_crossings(systems, multiples)
    assert solved.all() and len(crossings.item) > 40
    passed = np.maximum(np.floor((3.7 - crossings.delay) * crossings.frequency / (2 * np.pi)) + 1, 0)
    before, after = (
        rightmost_roots(systems._replace(lags=systems.lags + multiples * delay), all_growing=True).n_growing
        for delay in (0, 3.7)
    )
    np.testing.assert_array_equal(after - before, 2 * np.bincount(crossings.item, passed * crossings.direction, 60))


def test_an_oscillator_with_delayed_feedback_switches_as_derived():
    """s^2 + a s + 1 + b exp(-s tau): (1 - w^2)^2 + a^2 w^2 = b^2, and the faster crossing is to the right."""
    a, b = 0.1, 0.2
    slow, fast = np.sqrt(np.sort(np.roots([1, a * a - 2, 1 - b * b])))
    losses, gains = ((-np.angle((w * w - 1 - 1j * a * w) / b) + 2 * np.pi * np.arange(9)) / w for w in (fast, slow))
    returns = int((gains[:-1] < losses[1:]).sum())
    exact = np.c_[losses, gains].ravel()[: 2 * returns + 1]
    found = switches_of(['x = "v"', 'v = "-a*v - x - b*x(t - tau)"'], a=a, b=b, tau=1)
    assert (found.dependence, found.number, returns) == (Dependence.LOSES_STABILITY, len(exact), 4)
    np.testing.assert_allclose(found.delay[:9], exact, rtol=1e-11)
    np.testing.assert_allclose(found.frequency[:9], [fast, slow] * 4 + [fast], rtol=1e-11)
    assert found.direction.tolist() == [1, -1] * 4 + [1, 0]


def test_a_delay_can_stabilise():
    found = switches_of(['x = "v"', 'v = "0.1*v - x + 0.3*x(t - tau)"'], tau=0)
    w = np.sqrt(np.roots([1, 0.01 - 2, 1 - 0.09]).min())
    assert found.dependence == Dependence.GAINS_STABILITY
    assert found.delay[0] == pytest.approx(np.arcsin(0.1 * w / 0.3) / w, rel=1e-11)


def test_a_centre_is_judged_just_after_zero_delay():
    assert switches_of(['x = "v"', 'v = "-x(t - tau)"'], tau=0).dependence == Dependence.NEVER_STABLE
    found = switches_of(['x = "v"', 'v = "-x + 0.2*x(t - tau)"'], tau=0)
    assert found.dependence == Dependence.LOSES_STABILITY
    assert found.delay[0] == pytest.approx(np.pi / np.sqrt(1.2), rel=1e-11)


def test_the_units_of_the_states_do_not_matter():
    found = switches_of(['x = "1e9*v"', 'v = "(-x + 0.2*x(t - tau))/1e9"'], tau=0)
    assert found.delay[0] == pytest.approx(np.pi / np.sqrt(1.2), rel=1e-11)


def test_two_delays_in_one_loop_count_by_their_sum():
    """(s + 1)^2 + 5 exp(-s (tau + sigma)) has the root 2i when 2 (tau + sigma) = pi - 2 atan 2."""
    found = switches_of(['x = "-x - 5*y(t - sigma)"', 'y = "-y + x(t - tau)"'], sigma=0.25, tau=0)
    assert found.delay[0] == pytest.approx(np.pi / 2 - np.arctan(2) - 0.25, rel=1e-11)
    assert found.frequency[0] == pytest.approx(2, rel=1e-11)


def test_a_delay_and_its_double():
    """s + exp(-s tau) + exp(-2 s tau) first has a root i w at w tau = pi/3, where w = sqrt 3."""
    found = switches_of(['x = "-x(t - tau) - x(t - 2*tau)"'], tau=0)
    assert found.delay[0] == pytest.approx(np.pi / 3 / np.sqrt(3), rel=1e-11)


def test_twin_patches_cross_together():
    found = switches_of(['x = "-x(t - tau/k)"', 'y = "-y(t - tau/k)"'], k=4, tau=0)
    assert (found.number, found.delay[0]) == (1, pytest.approx(2 * np.pi, rel=1e-11))


@pytest.mark.parametrize(
    ("rate", "dependence"),
    [
        ("-2*x + x(t - tau)", Dependence.ALWAYS_STABLE),
        ("-x - x(t - tau)", Dependence.ALWAYS_STABLE),
        ("-x + 2*x(t - tau)", Dependence.NEVER_STABLE),
        ("-x + x(t - tau)", Dependence.UNDECIDED),
    ],
)
def test_equilibria_that_never_switch(rate, dependence):
    found = switches_of([f'x = "{rate}"'], tau=1)
    assert found.dependence == dependence and np.isnan(found.delay).all()
