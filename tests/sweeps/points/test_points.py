"""Axes, samples and chunks."""

from math import prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest, qmc

from ecosweep import InputError
from ecosweep.analyses.ranges import Range, axis_values, spaced_by_ratios
from ecosweep.sweeps.chunking import block_shape, choose_block, chunk_count
from ecosweep.sweeps.points.samples import sample

UNIT = {"a": Range(0, 1, False), "b": Range(0, 1, False)}


@pytest.mark.parametrize(
    ("spec", "values", "log"),
    [
        ("0:1:5", [0, 0.25, 0.5, 0.75, 1], False),
        ("1:-1:3", [1, 0, -1], False),
        ("0.1:100:4:log", [0.1, 1, 10, 100], True),
        ("0.2, 8/4,", [0.2, 2], False),
        (range(1, 4), [1, 2, 3], False),
        (np.array([1, 2, 4]), [1, 2, 4], True),
        (3, [3], False),
    ],
)
def test_axes(spec, values, log):
    np.testing.assert_allclose(axis_values(spec, "a"), values, rtol=1e-15)
    assert spaced_by_ratios(axis_values(spec, "a")) == log


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("0:1:0", "empty"),
        ("1:1:5", "empty"),
        ("", "empty"),
        ("0:inf:5", "not finite"),
        (np.array([1, np.nan]), "not finite"),
        ("0:1:2.5", "whole number"),
        ("0:1:5:log", "above zero"),
        ("0:1", "LOW:HIGH:COUNT"),
        ([1, 1], "twice"),
        ([True], "not a number"),
        (np.eye(2), "flat list"),
    ],
)
def test_bad_axes(spec, cause):
    with pytest.raises(InputError, match=f"^vary a.*{cause}"):
        axis_values(spec, "vary a")


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.sampled_from(["sobol", "lhs", "random"]), st.integers(2, 700), st.integers(0, 99), st.data())
def test_a_sample_is_the_same_however_it_is_cut(method, size, seed, data):
    rows, cut = sample(method, UNIT, size, seed).rows, data.draw(st.integers(1, size - 1))
    for name, whole in rows(0, size).items():
        np.testing.assert_array_equal(whole, np.concatenate([rows(0, cut)[name], rows(cut, size)[name]]))


@pytest.mark.parametrize("size", [1, 2, 17, 1000])
def test_a_latin_hypercube_has_one_point_in_every_stratum(size):
    for column in sample("lhs", UNIT, size, 5).rows(0, size).values():
        assert sorted((column * size).astype(int)) == list(range(size))


@pytest.mark.parametrize(("method", "worst"), [("sobol", 1e-6), ("lhs", 1e-4), ("random", 1e-3)])
def test_samples_fill_their_ranges_evenly(method, worst):
    ranges = {"a": Range(2, 4, False), "b": Range(1e-3, 10, True)}
    rows = sample(method, ranges, 2048, 1).rows(0, 2048)
    unit = np.stack([(rows["a"] - 2) / 2, (np.log10(rows["b"]) + 3) / 4], axis=1)
    assert min(kstest(column, "uniform").pvalue for column in unit.T) > 0.01
    assert qmc.discrepancy(unit) < worst
    assert not np.array_equal(rows["a"], sample(method, ranges, 2048, 2).rows(0, 2048)["a"])


@settings(derandomize=True)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=4), st.integers(1, 10**5))
def test_blocks_are_neither_too_large_nor_needlessly_many(shape, points):
    block = block_shape(tuple(shape), points)
    assert all(1 <= side <= length for side, length in zip(block, shape, strict=True))
    assert prod(block) <= points
    assert chunk_count(tuple(shape), block) <= 2 * prod(shape) / points + 1


@pytest.mark.parametrize("seconds", [1e-5, 30])
@pytest.mark.parametrize("shape", [(10**8,), (10**4, 10**4), (464, 464, 464)])
def test_a_hundred_million_points_make_under_ten_thousand_files(shape, seconds):
    assert 22 * chunk_count(shape, choose_block(shape, seconds, 800, 22)) < 10_000


@pytest.mark.parametrize(("seconds", "chunks"), [(1e-5, 1), (0.03, 16), (0.5, 256)])
def test_a_small_sweep_is_shared_out_only_if_its_points_are_costly(seconds, chunks):
    assert chunk_count((64, 64), choose_block((64, 64), seconds, 800, 22)) == chunks
