from collections import Counter

import numpy as np

from ecosweep.models.results import regime
from ecosweep.storage.tiling import Tiling


def test_words_and_codes_are_inverses_in_any_order():
    rng = np.random.default_rng(0)
    for _ in range(300):
        states = [f"x{i}" for i in range(rng.integers(1, 9))]
        equilibria = [np.flatnonzero(rng.random(len(states)) < 0.6).tolist() for _ in range(rng.integers(1, 5))]
        code = regime.code_of(equilibria, len(states))
        assert sorted(regime.members(code, len(states))) == sorted(equilibria)
        typed = "|".join(" + ".join(states[i] for i in rng.permutation(e)) or "extinct" for e in equilibria)
        assert regime.from_words(typed, states) == regime.from_words(regime.words(code, states), states) == code


def test_codes_keep_their_documented_values():
    words = {0: "none stable", -1: "not computed", -2: "undecided", 1: "extinct", 257: "u+v+w", 769: "v"}
    assert {code: regime.words(code, "uvw") for code in words} == words


def test_a_tally_counts_every_code():
    codes = np.random.default_rng(0).choice([-2, 0, 2**62, 2**62 + 1], (30, 20))
    assert regime.tally(codes) == Counter(codes.ravel().tolist())


def test_chunks_cover_any_grid_exactly_once():
    rng = np.random.default_rng(0)
    for _ in range(50):
        shape, chunks = rng.integers(1, 8, (2, rng.integers(1, 4))).tolist()
        tiling, visits = Tiling(tuple(shape), tuple(chunks)), np.zeros(shape, int)
        for number in range(tiling.n_chunks):
            visits[tiling.slices(number)] += 1
            assert tiling.number(tiling.index(number)) == number
        assert (visits == 1).all()
        assert (
            tiling.points_in(range(0, tiling.n_chunks, 2)) + tiling.points_in(range(1, tiling.n_chunks, 2))
            == visits.size
        )
