"""Sobol, Latin hypercube and random samples. Any run of rows is drawn without holding the others."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...analyses.ranges import Range
from ...storage.schema import PointList

Method = Literal["sobol", "lhs", "random"]
_FEISTEL_ROUNDS = 6


def _mixed(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: every bit of the result depends on every bit of x."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _shuffled(rows: np.ndarray, size: int, keys: np.ndarray) -> np.ndarray:
    """Where a seeded permutation of range(size) sends the rows: a Feistel network, repeated until inside the range.

    SciPy's Latin hypercube holds the whole permutation, which would tie memory to the size of the sample.
    """
    half = np.uint64((max(size - 1, 1).bit_length() + 1) // 2)
    mask = (np.uint64(1) << half) - np.uint64(1)
    result, outside = rows.astype(np.uint64), np.ones(len(rows), bool)
    while outside.any():
        left, right = result[outside] >> half, result[outside] & mask
        for key in keys:
            left, right = right, left ^ (_mixed(right + key) & mask)
        result[outside] = left << half | right
        outside = result >= size
    return result


@dataclass(frozen=True)
class _Sample:
    method: Method
    ranges: Mapping[str, Range]
    size: int
    seed: int

    def _sobol(self, start: int, stop: int) -> np.ndarray:
        from scipy.stats import qmc

        engine = qmc.Sobol(len(self.ranges), rng=self.seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # of this run of rows, not of the sample
            return (engine.fast_forward(start) if start else engine).random(stop - start)

    def _uniform(self, start: int, stop: int) -> np.ndarray:
        stream = np.random.PCG64(self.seed)
        stream.advance(start * len(self.ranges))
        # Raw bits, since NumPy keeps those the same in every version.
        return (stream.random_raw((stop - start, len(self.ranges))) >> np.uint64(11)) * 2.0**-53

    def _latin(self, start: int, stop: int) -> np.ndarray:
        keys = np.random.PCG64([self.seed, 1]).random_raw((len(self.ranges), _FEISTEL_ROUNDS))
        strata = np.stack([_shuffled(np.arange(start, stop), self.size, row) for row in keys], axis=1)
        return (strata + self._uniform(start, stop)) / self.size

    def __call__(self, start: int, stop: int) -> dict[str, np.ndarray]:
        unit = {"sobol": self._sobol, "lhs": self._latin, "random": self._uniform}[self.method](start, stop)
        columns = {}
        for (name, (low, high, log)), share in zip(self.ranges.items(), unit.T, strict=True):
            values = np.exp(np.log(low) + share * (np.log(high) - np.log(low))) if log else low + share * (high - low)
            columns[name] = np.clip(values, min(low, high), max(low, high))
        return columns


MAX_SOBOL_POINTS = 2**30


def sample(method: Method, ranges: Mapping[str, Range], size: int, seed: int) -> PointList:
    spans = {name: f"{r.low!r}:{r.high!r}{':log' * r.log}" for name, r in ranges.items()}
    identity = json.dumps({"sample": method, "points": size, "seed": seed, "vary": spans}, ensure_ascii=False)
    return PointList(tuple(ranges), size, _Sample(method, dict(ranges), size, seed), identity, portable=True)
