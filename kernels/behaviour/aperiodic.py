"""Tells chaos and tori from transients, for members whose returns do not repeat."""

import numpy as np

from .cycles import CLOSING
from .exponents.tangents import Exponents
from .long_run import Segment

EPOCH = 64  # loops
FEWEST_LOOPS = 8  # of an epoch that is cut short by the time limit, if it is to count
SIGNIFICANCE = 4.0  # the standard errors by which a chaotic exponent exceeds zero
# Neighbours on a cycle or a torus drift apart in proportion to the time at most, which is a few e-folds in any run.
CHAOTIC_STRETCH, NEUTRAL_STRETCH = 12.0, 6.0
STILL_CHAOTIC = 0.3  # the share of the exponent that the end of the run must show, or the chaos was a transient
SAME_SPREAD = 0.01  # the relative change in the spread of a torus's returns from one epoch to the next


def is_chaotic(found: Exponents) -> np.ndarray:
    largest = found.values[0]
    clear = (largest > SIGNIFICANCE * found.error) & (largest * found.duration > CHAOTIC_STRETCH)
    return clear & (found.lately > STILL_CHAOTIC * largest)


def is_neutral(found: Exponents) -> np.ndarray:
    return abs(found.values[0]) * found.duration < NEUTRAL_STRETCH


class Epochs:
    """Statistics of each member's returns over its present epoch, and the one before."""

    def __init__(self, left_out: np.ndarray, like: Segment) -> None:
        (states, size), self._left_out = left_out.shape, left_out
        self._seen = Segment(*(np.empty(rows.shape) for rows in like))
        self._low, self._high, self._last, self._move, self._recent = np.zeros((5, states, size))
        self._turns = np.zeros((states, size), int)  # how often the returns have changed direction
        self._loops, self._farthest = np.zeros(size, int), np.zeros(size)
        self._spread = np.full((states, size), np.nan)
        self._clear(np.arange(size))

    def add(self, places: np.ndarray, loop: Segment, y: np.ndarray, nearest: np.ndarray, unbroken: np.ndarray) -> None:
        joined = Segment(*(rows[..., places] for rows in self._seen)).joined(loop)
        for rows, values in zip(self._seen, joined, strict=True):
            rows[..., places] = values
        y = np.where(self._left_out[:, places], 0, y)
        move = y - self._last[:, places]
        move = np.where(abs(move) > CLOSING * (loop.maximum - loop.minimum)[: len(y)], move, 0)
        self._turns[:, places] += (np.sign(move) == -np.sign(self._move[:, places])) & (move != 0) & (unbroken > 2)
        self._last[:, places], self._recent[:, places] = y, loop.maximum[: len(y)]
        self._move[:, places] = np.where(move == 0, self._move[:, places], move) * (unbroken > 1)
        self._low[:, places] = np.minimum(self._low[:, places], y)
        self._high[:, places] = np.maximum(self._high[:, places], y)
        self._loops[places] += 1
        # Weighted towards the latest loops, so that returns which are converging soon count as near.
        self._farthest[places] = np.maximum(0.8 * self._farthest[places], np.where(np.isfinite(nearest), nearest, 0))

    def irregular(self, places: np.ndarray) -> np.ndarray:
        """Whether the returns go to and fro, and come back to no earlier one."""
        to_and_fro = self._turns[:, places].max(axis=0) >= 2
        return (self._loops[places] >= FEWEST_LOOPS) & to_and_fro & (self._farthest[places] > CLOSING)

    def stationary(self, places: np.ndarray) -> np.ndarray:
        """Whether the returns cover as much ground as in the epoch before. A slow spiral's cover less and less."""
        spread, swing = self._high[:, places] - self._low[:, places], self._seen.maximum - self._seen.minimum
        slack = SAME_SPREAD * (spread + CLOSING * swing[: len(spread), places])
        rare = self._recent[:, places] < CLOSING * self._high[:, places]
        return (self._loops[places] == EPOCH) & ((abs(spread - self._spread[:, places]) <= slack) | rare).all(axis=0)

    def seen(self, places: np.ndarray) -> Segment:
        return Segment(*(rows[..., places] for rows in self._seen))

    def recent_maximum(self, places: np.ndarray) -> np.ndarray:
        return self._recent[:, places]

    def close(self, places: np.ndarray) -> None:
        self._spread[:, places] = self._high[:, places] - self._low[:, places]
        self._clear(places)

    def _clear(self, places: np.ndarray) -> None:
        for rows, value in zip(self._seen, (0, np.inf, -np.inf, 0), strict=True):
            rows[..., places] = value
        self._low[:, places], self._high[:, places], self._turns[:, places], self._loops[places] = np.inf, -np.inf, 0, 0
