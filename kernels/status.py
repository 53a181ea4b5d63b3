"""What became of a point. Stores hold these numbers, so they never change; new ones go at the end."""

from enum import IntEnum


class Status(IntEnum):
    NOT_COMPUTED = 0
    OK = 1
    TOO_MANY_EQUILIBRIA = 2
    NOT_FINITE = 3
    BLOW_UP = 4
    STEP_LIMIT = 5
    COLLAPSED = 6
    SLIDING = 7
    SEARCH_INCOMPLETE = 8
    INFERRED = 9  # not computed, and given the regime of its neighbours by an adaptive map
    OUT_OF_HISTORY = 10
    DELAY_TOO_LONG = 11  # its characteristic roots need a larger matrix than is allowed
    INFEASIBLE = 12
    NOT_CONVERGED = 13
    TOO_MANY_ATTRACTORS = 14
    UNDERFLOW = 15  # a population was lost in rounding error, and could have come back
    ENDLESS_PULSES = 16
