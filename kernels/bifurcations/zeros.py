"""Every place on a curve where one of some test functions changes sign, close pairs included."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics.brackets import false_position
from .continuation import Curve, Sample

# Lengths are in units of the metric.
SPACING = 0.008
BRACKET = 1e-4  # a change of sign is narrowed to this by sampling, which shows what else lies beside it
NARROWEST_DIP = 1e-8
PARTS = 6  # that an interval is cut into at a time
DIP = 2.0  # a minimum under this many times its rise to a neighbour may hide two zeros
BESIDE_ENDS = 10.0 ** -np.arange(2, 7)  # where a curve ends, a test is often zero and says nothing
MOST_SAMPLES = 50_000
FINEST_PLACE = 1e-14

# The values of the tests, and the size under which each is rounding error. The axes are (point, test).
Tests = Callable[[Sample], tuple[np.ndarray, np.ndarray]]


class Scan(NamedTuple):
    places: Float[np.ndarray, " point"]
    sample: Sample
    values: Float[np.ndarray, "point test"]  # exactly 0 where they are rounding error


class Zero(NamedTuple):
    place: float
    test: int
    before: int  # the points of the scan that bracket it
    after: int


def widened(table: np.ndarray, width: int) -> np.ndarray:
    """A delay equation has more tests at some points than at others. Those left out are far below zero."""
    return np.pad(table, ((0, 0), (0, max(0, width - table.shape[1]))), constant_values=-np.inf)


def _scanned(curve: Curve, tests: Tests, places: np.ndarray) -> Scan:
    sample = curve.at(places)
    values, noise = tests(sample)
    values = np.where(abs(values) <= noise, 0, values)
    return Scan(places, sample, np.where(sample.exact[:, None], values, np.nan))


def _merged(a: Scan, b: Scan) -> Scan:
    places, order = np.unique(np.r_[a.places, b.places], return_index=True)
    sample = Sample(*(np.concatenate(pair)[order] for pair in zip(a.sample, b.sample, strict=True)))
    width = max(a.values.shape[1], b.values.shape[1])
    return Scan(places, sample, np.r_[widened(a.values, width), widened(b.values, width)][order])


def scan(curve: Curve, tests: Tests) -> Scan:
    """Samples the tests evenly, and then ever more finely where one changes sign or dips towards zero."""
    places = curve.places(SPACING)
    along = curve.lengths(places)
    beside = np.interp(np.r_[BESIDE_ENDS, along[-1] - BESIDE_ENDS], along, places)
    found = _scanned(curve, tests, np.unique(np.r_[places, beside]))
    while len(found.places) < MOST_SAMPLES:
        values, widths = found.values, np.diff(curve.lengths(found.places))
        size, same = abs(values), values[1:] * values[:-1] > 0
        lowest = same[1:] & same[:-1] & (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
        slopes = np.where(np.isfinite(np.diff(size, axis=0)), abs(np.diff(size, axis=0)), 0) / widths[:, None]
        rise = np.maximum(slopes[1:], slopes[:-1]) * np.maximum(widths[1:], widths[:-1])[:, None]
        dips = (lowest & (size[1:-1] < DIP * rise)).any(axis=1)
        split = (np.r_[dips, False] | np.r_[False, dips]) & (widths > NARROWEST_DIP)
        split |= (abs(np.diff(np.sign(values), axis=0)) > 0).any(axis=1) & (widths > BRACKET)
        if not split.any():
            break
        first, last = found.places[:-1][split, None], found.places[1:][split, None]
        found = _merged(found, _scanned(curve, tests, (first + (last - first) * np.arange(1, PARTS) / PARTS).ravel()))
    return found


def zeros(curve: Curve, tests: Tests, found: Scan) -> list[Zero]:
    """Narrows every change of sign to rounding error."""
    brackets = []
    for test, values in enumerate(found.values.T):
        signed = np.flatnonzero(abs(values) > 0)
        pairs = list(zip(signed[:-1], signed[1:], strict=True))
        pairs += [(signed[-1], signed[0])] if len(signed) and curve.ends[0].cause == "loop" else []
        brackets += [(test, i, j) for i, j in pairs if values[i] * values[j] < 0]
    if not brackets:
        return []
    test, before, after = np.array(brackets).T
    period = len(curve.nodes) - 1
    a, b = found.places[before], found.places[after] + period * (after < before)

    def test_at(places: np.ndarray, which: np.ndarray) -> np.ndarray:
        values, noise = tests(curve.at(np.where(places > period, places - period, places)))
        values = np.where(abs(values) <= noise / 100, 0, values)
        return widened(values, test.max() + 1)[np.arange(len(which)), test[which]]

    at_ends = found.values[before, test], found.values[after, test]
    b = false_position(test_at, (a, b), at_ends, FINEST_PLACE * period)
    b = np.where(b > period, b - period, b)
    return sorted(Zero(*zero) for zero in zip(b.tolist(), test.tolist(), before.tolist(), after.tolist(), strict=True))
