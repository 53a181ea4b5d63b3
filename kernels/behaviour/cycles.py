"""Whether a member's returns have converged, and after how many loops they repeat."""

from typing import NamedTuple

import numpy as np

from .convergence import DWINDLED, LIVELY
from .long_run import Background, Segment
from .poincare_returns import LONGEST_CYCLE, PoincareReturns

# Distances are shares of each state's swing, so a spiral into an equilibrium never seems to converge, however small.
# The distance still to go, by extrapolation, at which a cycle is accepted. A trough of 1e-50 magnifies it 100 times.
SETTLED = 3e-7
MOST_NOISE = 1e-5  # the distance that can be put down to the solver's error, at any tight tolerance
CLOSING = 1e-3  # the distance one period earlier; chaos can come back close once, but not twice and closer
DISTINCT = 5e-4  # loops nearer to each other than this are one loop, still converging from alternate sides
NOISE = 10  # the tolerances by which two returns to one cycle may differ
STEADY_DECLINE = 1e-2  # the relative change, from period to period, in the decay rate of a species that is dying out

# Shooting is tried on the fewest loops after which a member is near to where it was, and about as near as after any.
NEAR_RETURN, AS_NEAR = 0.1, 3.0


class Repeats(NamedTuple):
    """The last axis runs over the members that repeat."""

    places: np.ndarray  # among the members asked about
    loops: np.ndarray  # in one period
    dying: np.ndarray  # [state, member]
    moving: np.ndarray  # false if all that is left of the motion is noise


def repeats(
    returns: PoincareReturns, members: np.ndarray, loop: Segment, known: Background
) -> tuple[Repeats, np.ndarray]:
    """The members that repeat, and for all members the least distance to one of their earlier returns."""
    ensemble, unbroken = returns.ensemble, returns.unbroken[members]
    longest = int(np.clip((unbroken.max(initial=0) - 1) // 2, 1, LONGEST_CYCLE))
    past = returns.returns(members, 2 * longest + 1)
    now, before, earlier = past[0], past[1 : longest + 1], past[2::2]  # the last two by loops in a period
    low, high, rtol = loop.minimum[returns.state_of], loop.maximum[returns.state_of], ensemble.accuracy.rtol
    population, swing = ensemble.system.lower[returns.state_of] >= 0, high - low
    atol, usual, states = ensemble.atol[:, members][returns.state_of], known.usual[returns.state_of], len(known.usual)
    left_out = known.left_out[returns.state_of]

    tolerance = atol + rtol * np.where(population, now, np.maximum(abs(low), abs(high)))
    lively = ~left_out & (swing > np.minimum(LIVELY * tolerance, LIVELY * atol + DWINDLED * abs(high)))
    noise = np.minimum(NOISE * tolerance, np.where(lively, max(MOST_NOISE, NOISE * rtol) * swing, np.inf))
    # The depth of a population's trough sets the time of its return, so there its own size is the scale.
    scale = np.where(population, np.minimum(swing, now + noise), swing) + np.finfo(float).tiny

    decline, last_decline = np.log(before / now), np.log(earlier / before)
    dying = (
        (decline > CLOSING) & (abs(decline - last_decline) < STEADY_DECLINE * decline) & (abs(high) < DWINDLED * usual)
    )
    gap, last_gap = (
        np.where(dying | left_out, 0, (abs(a - b) - noise).clip(0) / scale).max(axis=1)
        for a, b in ((now, before), (before, earlier))
    )
    lengths = np.arange(1, longest + 1)[:, None]
    enough = unbroken > 2 * lengths
    converged = enough & (last_gap < CLOSING) & ((gap == 0) | (gap < SETTLED * (1 - gap / last_gap)))

    places = np.flatnonzero(converged.any(axis=0))
    length = 1 + converged[:, places].argmax(axis=0)
    dying = dying[length - 1, :states, places].T
    shortest = 1 + ((length % lengths == 0) & (gap[:, places] < DISTINCT)).argmax(axis=0)
    # Loops that are not quite one must first become so, or their range would be that of the transient.
    sure = converged[shortest - 1, places] | (gap[shortest - 1, places] < MOST_NOISE)
    sure &= _stay_absent(returns, members[places], dying)
    sure &= ~returns.invaded(members[places], shortest)
    moving = (lively[:states, places] & ~dying).any(axis=0)
    found = Repeats(*(part[..., sure] for part in (places, shortest, dying, moving)))
    return found, np.where(enough, gap, np.inf).min(axis=0)


def likely_loops(returns: PoincareReturns, members: np.ndarray, known: Background) -> np.ndarray:
    """The number of loops in the cycle that each member seems to be approaching, or 0 if it is near to none."""
    unbroken = returns.unbroken[members]
    longest = int(np.clip(unbroken.max() - 1, 1, LONGEST_CYCLE))
    if longest == 1:
        return np.ones(len(members), int)
    past, seen = returns.returns(members, longest + 1), returns.latest(members, np.clip(unbroken - 1, 1, longest))
    low, high = seen.minimum[: len(known.usual)], seen.maximum[: len(known.usual)]
    size = np.maximum(abs(low), abs(high))
    counted = ~known.left_out & (size > DWINDLED * known.usual)
    gaps = np.where(counted, abs(past[1:] - past[0]) / (high - low + DISTINCT * size), 0).max(axis=1)
    gaps = np.where(np.arange(1, longest + 1)[:, None] < unbroken, gaps, np.inf)
    near = gaps <= np.minimum(AS_NEAR * gaps.min(axis=0) + MOST_NOISE, NEAR_RETURN)
    return np.where(near.any(axis=0) | (unbroken <= 2), 1 + near.argmax(axis=0), 0)


def _stay_absent(returns: PoincareReturns, members: np.ndarray, dying: np.ndarray) -> np.ndarray:
    """A species with immigrants only seems to die out, until it nears its own low level."""
    if not dying.any():
        return np.ones(len(members), bool)
    ensemble = returns.ensemble
    t, y, modes = (
        rows.take(members, axis=-1)
        for rows in (ensemble.solver_state.t, ensemble.solver_state.y, ensemble.solver_state.modes)
    )
    parameters, system = ensemble.parameters.take(members, axis=1), ensemble.system
    rates = system.values_from_parameters(system.rates, t, np.where(dying, 0, y), parameters, modes)
    return np.count_nonzero(dying & (abs(rates) > 0), axis=0) == 0
