"""What is found out about the long run of each member."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Behaviour(IntEnum):
    """Stores hold these numbers, so they never change; new ones go at the end."""

    NOT_COMPUTED = 0
    UNDECIDED = 1
    EQUILIBRIUM = 2
    CYCLE = 3
    CHAOS = 4
    QUASI_PERIODIC = 5
    UNBOUNDED = 6
    COLLAPSE = 7


class LongRun(NamedTuple):
    """The last axis is the member. What is not known is NaN, or -1 in `extinct`."""

    behaviour: np.ndarray
    period: np.ndarray
    forcing_multiple: np.ndarray  # the period in periods of the forcing, or 0
    lyapunov: np.ndarray
    spectrum: np.ndarray  # [exponent, member], with no rows unless it is asked for
    minimum: np.ndarray  # [quantity, member], over the attractor
    maximum: np.ndarray
    average: np.ndarray
    extinct: np.ndarray  # [state, member]

    @classmethod
    def undecided(cls, members: int, states: int, quantities: int, exponents: int) -> "LongRun":
        def unknown(*rows: int) -> np.ndarray:
            return np.full((*rows, members), np.nan)

        return cls(
            np.full(members, Behaviour.UNDECIDED, np.int8),
            unknown(),
            np.zeros(members, np.int8),
            unknown(),
            unknown(exponents),
            unknown(quantities),
            unknown(quantities),
            unknown(quantities),
            np.full((states, members), -1, np.int8),
        )

    def record(self, members: np.ndarray, behaviour: Behaviour, **found: np.ndarray | float) -> None:
        self.behaviour[members] = behaviour
        for field, values in found.items():
            getattr(self, field)[..., members] = values
