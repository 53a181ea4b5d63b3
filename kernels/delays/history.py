"""The past of a member: one record for each step taken, holding the quintic through its start, middle and end."""

from typing import Any, NamedTuple

import numpy as np

from ..integration.diagnosis import plain_values

SMOOTH = 99  # the order of a time at which no derivative jumps
TERMS = 6
_HEADER = 5


class Record(NamedTuple):
    """The parts of a table whose first axis runs along a record."""

    start: Any
    end: Any
    order: Any  # of the lowest derivative that jumps at the start
    centre: Any
    scale: Any  # the polynomials are in (t - centre) scale, which runs from -1 to 1 over the step
    terms: Any  # [power, remembered state, ...], lowest power first
    signs: Any  # [remembered state, ...], not zero where the polynomial is of the logarithm of a population

    @classmethod
    def of(cls, table: Any) -> "Record":
        states = (len(table) - _HEADER) // (TERMS + 1)
        terms = table[_HEADER : _HEADER + TERMS * states].reshape(TERMS, states, *table.shape[1:])
        return cls(table[0], table[1], table[2], table[3], table[4], terms, table[_HEADER + TERMS * states :])

    def table(self, xp: Any) -> Any:
        return xp.concatenate([xp.stack(self[:_HEADER]), self.terms.reshape(-1, *self.terms.shape[2:]), self.signs])

    def at(self, t: Any) -> tuple[Any, Any]:
        """The coordinates and their rates."""
        s = (t - self.centre) * self.scale
        value, slope = self.terms[-1], 0.0
        for term in self.terms[-2::-1]:
            value, slope = term + s * value, value + s * slope
        return value, slope * self.scale


class Memory(NamedTuple):
    """What a member carries from step to step besides its records. The last axis is the member."""

    order: Any  # of the lowest derivative that jumps at the present time
    mismatch: Any  # between the last try at this step and the forecast that it used; infinite before the first
    behind: Any  # [lag, member], how many records back each lag reads
    forecast: Any  # [row, member], a record for the step to come, which a lag shorter than that step reads

    @classmethod
    def of(cls, table: Any, lags: int) -> "Memory":
        return cls(table[0], table[1], table[2 : 2 + lags], table[2 + lags :])


class Shelf:
    """The records of several members end to end, for the host to read. Results have the member as their last axis."""

    def __init__(self, records: list[np.ndarray]) -> None:
        self._counts = np.array([len(own) for own in records], int)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._table = np.concatenate(records).T
        self._all = Record.of(self._table)

    def reaching(self, times: np.ndarray) -> np.ndarray:
        """How many of each member's latest records it takes to go back to its time."""
        return np.maximum(np.add.reduceat(self._all.end >= np.repeat(times, self._counts), self._firsts, dtype=int), 1)

    def coordinates_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their signs."""
        record = Record.of(self._table[:, self._firsts + self._counts - self.reaching(times)])
        return record.at(np.clip(times, record.start, record.end))[0], record.signs

    def at(self, times: np.ndarray) -> np.ndarray:
        return plain_values(*self.coordinates_at(times))[0]

    def farthest_from(self, values: np.ndarray) -> np.ndarray:
        distance = abs(plain_values(self._all.terms[0], self._all.signs)[0] - np.repeat(values, self._counts, axis=1))
        return np.maximum.reduceat(distance, self._firsts, axis=1)

    def has_logarithms(self) -> np.ndarray:
        return np.logical_or.reduceat(self._all.signs.any(axis=0), self._firsts)


def record_size(remembered: int) -> int:
    return _HEADER + (TERMS + 1) * remembered
