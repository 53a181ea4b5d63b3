"""Samples of the state space."""

import numpy as np
from numpy.testing import assert_allclose

from ecosweep.kernels.basins.box import onto_level_set
from ecosweep.kernels.behaviour.level_sets import PivotedLaws

POSITIVE = np.array([[0.0] * 4, [np.inf] * 4])


def test_samples_get_the_totals_of_the_start_and_stay_positive():
    rng = np.random.default_rng(0)
    weights, start = (
        rng.uniform(0.1, 3, (2, 4, 5)) * np.array([[1, 1, 0, 1], [0, 1, 1, 0]])[..., None],
        rng.random((4, 5)),
    )
    moved = onto_level_set(10 ** rng.uniform(-3, 3, (4, 5, 50)), weights, start, POSITIVE)
    assert (moved > 0).all()
    assert_allclose(np.einsum("lsp,spk->klp", weights, moved) / np.einsum("lsp,sp->lp", weights, start), 1, rtol=1e-12)


def test_a_total_of_zero_empties_its_populations():
    moved = onto_level_set(np.ones((4, 1, 1)), np.array([[1.0, 2, 0, 0]])[..., None], np.c_[[0.0, 0, 5, 5]], POSITIVE)
    assert moved.ravel().tolist() == [0, 0, 1, 1]


def test_totals_are_restored_through_states_that_can_move():
    rng = np.random.default_rng(1)
    weights, y, totals = rng.normal(size=(2, 4, 30)), rng.random((4, 30)), rng.random((2, 30))
    movable = np.arange(4)[:, None] != rng.integers(4, size=30)
    restored = PivotedLaws.of(weights, totals, y, movable).restored(y)
    assert_allclose(np.einsum("lsm,sm->lm", weights, restored), totals, atol=1e-10)
    assert (restored == y)[~movable].all()
