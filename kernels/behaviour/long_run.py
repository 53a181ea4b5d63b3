"""What is found out about the long run of each member."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

MOST_SADDLES = 8  # of a heteroclinic cycle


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
    HETEROCLINIC = 8


class UndecidedReason(IntEnum):
    """Stores hold these numbers too."""

    NONE = 0
    TRANSIENT = 1  # still changing when the time was up
    MARGINAL = 2  # at a standstill, on an equilibrium or a cycle that is not seen to attract
    IRREGULAR = 3  # neither repeating nor clearly chaotic
    APERIODIC_FORCING = 4
    SOLVER_STOPPED = 5


class LongRun(NamedTuple):
    """The last axis is the member. What is not known is NaN, or -1 in `extinct`."""

    behaviour: np.ndarray
    reason: np.ndarray
    period: np.ndarray
    forcing_multiple: np.ndarray  # the period in periods of the forcing, or 0
    multipliers: np.ndarray  # [state, member], a cycle's Floquet multipliers by falling modulus, and then NaN
    floquet: np.ndarray  # the largest modulus among them, the trivial one aside
    point: np.ndarray  # [state, member], on the cycle
    point_time: np.ndarray
    saddles: np.ndarray  # [visit, state, member], of a heteroclinic cycle; no rows if the model can have none
    lyapunov: np.ndarray
    spectrum: np.ndarray  # [exponent, member], with no rows unless it is asked for
    minimum: np.ndarray  # [quantity, member], over the attractor
    maximum: np.ndarray
    average: np.ndarray
    extinct: np.ndarray  # [state, member]

    @classmethod
    def undecided(cls, members: int, states: int, quantities: int, exponents: int, saddles: int) -> "LongRun":
        def unknown(*rows: int) -> np.ndarray:
            return np.full((*rows, members), np.nan)

        return cls(
            behaviour=np.full(members, Behaviour.UNDECIDED, np.int8),
            reason=np.full(members, UndecidedReason.TRANSIENT, np.int8),
            period=unknown(),
            forcing_multiple=np.zeros(members, np.int8),
            multipliers=unknown(states).astype(complex),
            floquet=unknown(),
            point=unknown(states),
            point_time=unknown(),
            saddles=unknown(saddles, states),
            lyapunov=unknown(),
            spectrum=unknown(exponents),
            minimum=unknown(quantities),
            maximum=unknown(quantities),
            average=unknown(quantities),
            extinct=np.full((states, members), -1, np.int8),
        )

    def record(self, members: np.ndarray, behaviour: Behaviour, **found: np.ndarray | float) -> None:
        self.behaviour[members], self.reason[members] = behaviour, UndecidedReason.NONE
        for field, values in found.items():
            getattr(self, field)[..., members] = values


class Segment(NamedTuple):
    """What was seen over some time, as [quantity, member]."""

    duration: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    integral: np.ndarray

    def joined(self, other: "Segment") -> "Segment":
        joins = np.add, np.minimum, np.maximum, np.add
        return Segment(*(join(a, b) for join, a, b in zip(joins, self, other, strict=True)))


class Background(NamedTuple):
    """What is known of each member before its long run is looked into. The last axis is the member."""

    usual: np.ndarray  # [state, member], its size at the start or in the window, whichever is larger
    left_out: np.ndarray  # [state, member]: a counter, a clock, or a species that is absent from the start
    weights: np.ndarray  # [law, state, member], of the conserved totals
    totals: np.ndarray  # [law, member]
