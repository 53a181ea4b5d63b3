"""Finds a heteroclinic cycle that attracts a trajectory: a ring of saddles, each invaded by a species that it lacks.

Waiting for one takes ever longer. But once the absent species are very rare, their logarithms change at the constant
invasion rates of the saddle that the others are at. So each passage from saddle to saddle is integrated once, with the
rare species left out, and the long stays between passages are a linear map that can be iterated by itself.
"""

from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..numerics.records import taken
from .convergence import attracted, linearised
from .long_run import MOST_SADDLES, Background, Segment
from .poincare_returns import ReturnRule, next_return

ABSENT = 12.0  # the e-folds under its usual size at which a species is left out of a passage
INVADERS = 1e-4  # of their usual size, at the start of a passage
FIRST_TRY = 20.0  # the time allowed for a passage, in units of the invader's time to grow by e
MOST_TRIES = 6  # each twice as long as the last
ROUNDS = 12  # of the linear map, in which the order of the saddles must stay the same
# The passages add a few e-folds that the linear map leaves out. The depths must grow by more than this in each round.
SURE_GAIN = 15.0
_FAR_HORIZON = 1e3  # passages are no part of the trajectory, so the limit on its time does not bind them


class HeteroclinicCycles(NamedTuple):
    """The last axis runs over the members that have one."""

    places: np.ndarray  # among the members asked about
    saddles: np.ndarray  # [visit, state, member], and then NaN
    minimum: np.ndarray  # [quantity, member]
    maximum: np.ndarray


def depths_of(ensemble: Ensemble, members: np.ndarray, known: Background) -> np.ndarray:
    """The e-folds by which each very rare population is under its usual size, and 0 for all other states."""
    depth = np.log(known.usual) - ensemble.logarithms(members)
    return np.where((ensemble.system.lower == 0) & ~known.left_out & (depth > ABSENT), depth, 0)


def heteroclinic_cycles(
    ensemble: Ensemble, members: np.ndarray, known: Background, time: np.ndarray
) -> HeteroclinicCycles:
    """For members of an ensemble that watches a section. `time` is a first guess at the length of a passage."""
    depth, y = depths_of(ensemble, members, known), ensemble.solver_state.y[:, members].astype(float)
    (n, size), most = y.shape, 2 * MOST_SADDLES
    saddles, rates, arrivals = np.full((3, most, n, size), np.nan)
    invaders, ranges = np.zeros((most, size), int), np.full((2, most, len(ensemble.summary.minimum), size), np.nan)
    first, length = np.zeros((2, size), int)
    items, y = np.arange(size), np.where(depth > 0, 0, y)
    for visit in range(most):
        y, growth, seen = _passage(ensemble, members[items], taken(known, items), y, time, MOST_TRIES if visit else 2)
        saddles[visit][:, items], rates[visit][:, items], arrivals[visit][:, items] = y, growth, depth
        ranges[0, visit][:, items], ranges[1, visit][:, items] = seen.minimum, seen.maximum
        for earlier in range(max(visit - MOST_SADDLES, 0), visit - 1):
            again = items[(abs(saddles[earlier][:, items] - y) <= 1e-6 * abs(y)).all(axis=0)]
            first[again], length[again] = earlier, visit - earlier

        invader, depth = _stay(depth, growth)
        invaders[visit, items], invading = invader, np.arange(n)[:, None] == invader
        y, time = (
            np.where(invading, INVADERS * known.usual[:, items], y),
            FIRST_TRY / np.where(invading, growth, 0).sum(axis=0),
        )
        # With every species present, a passage would end at a saddle only by accident.
        going = (length[items] == 0) & (time > 0) & np.isfinite(time) & (depth > 0).any(axis=0)
        if not going.any():
            break
        items, y, depth, time = items[going], y[:, going], depth[:, going], time[going]

    places = np.flatnonzero(length)
    first, length, step = first[places], length[places], np.arange(MOST_SADDLES)[:, None]
    visits, used = first + step % np.maximum(length, 1), (step < length)[:, None]

    def along(table: np.ndarray, visits: np.ndarray) -> np.ndarray:
        return np.moveaxis(table[visits, ..., places], 1, -1)

    depth = arrivals[first + length, :, places].T
    sure = _attracts(depth, along(rates, visits), invaders[visits, places], length)
    low, high = (along(table, visits + 1) for table in ranges)
    found = places, np.where(used, along(saddles, visits), np.nan), low.min(axis=0), high.max(axis=0)
    return taken(HeteroclinicCycles(*found), sure)


def _passage(
    source: Ensemble, members: np.ndarray, known: Background, y: np.ndarray, time: np.ndarray, tries: int
) -> tuple[np.ndarray, np.ndarray, Segment]:
    """The equilibrium that y leads to, the invasion rates of the species that it lacks, and the way there. Or NaN."""
    ensemble = source.branch(members, source.system, _FAR_HORIZON * source.accuracy.horizon, 1e-8)
    going, saddles = np.arange(len(members)), np.full(y.shape, np.nan)
    ensemble.place(going, y, np.log(abs(y)))
    within = known._replace(left_out=known.left_out | (y == 0))
    for attempt in range(tries):
        rule = ReturnRule(np.zeros((len(y), len(going))), np.zeros(len(going)), time[going] * 2**attempt)
        going = going[next_return(ensemble, going, rule, on_section=False)[1]]
        found = attracted(ensemble, going, taken(within, going))
        saddles[:, going[found.places]] = found.y
        if not len(going := np.delete(going, found.places)):
            break

    f, jacobian = linearised(ensemble, np.arange(len(members)), saddles)
    lacking, own = (saddles == 0) & ~known.left_out, np.eye(len(y), dtype=bool)[:, :, None]
    # A species that others give birth to, or that immigrates, has no invasion rate of its own.
    fed = (lacking & ((f != 0) | np.where(own, 0, jacobian).any(axis=0))).any(axis=0)
    growth = np.where(lacking, jacobian[range(len(y)), range(len(y))], 0)
    low, high = ensemble.summary[:2]
    low[: len(y)], high[: len(y)] = np.minimum(low[: len(y)], saddles), np.maximum(high[: len(y)], saddles)
    return saddles, np.where(fed | np.isnan(saddles).any(axis=0), np.nan, growth), Segment(time, low, high, low)


def _stay(depth: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first species to invade a saddle, and the depths as it does."""
    waits = np.where(growth > 0, depth / growth, np.inf)
    invader = waits.argmin(axis=0)
    after = np.where(growth == 0, 0, depth - growth * waits.min(axis=0))
    return invader, np.where(np.arange(len(depth))[:, None] == invader, 0, after)


def _attracts(depth: np.ndarray, rates: np.ndarray, invaders: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Whether the depth of the first invader grows from round to round, and the order of the invasions stays."""
    sure, members = np.ones(len(length), bool), np.arange(len(length))
    for _ in range(ROUNDS):
        before = depth[invaders[0], members]
        for visit in range(length.max(initial=0)):
            invader, after = _stay(depth, rates[visit])
            sure &= (invader == invaders[visit]) | (visit >= length)
            depth = np.where(visit < length, after, depth)
        sure &= depth[invaders[0], members] > before + SURE_GAIN
    return sure
