"""Follows a slow transient many returns at a time, to the attractor that its own start reaches.

Newton's method would find some fixed point of the return map, but not always the one at which the trajectory ends.
So the linearised map is iterated instead: m returns move the state by (I + J + ... + J^(m-1)) r, where r is the move of
one. That leaves a repelling cycle on the proper side, and becomes Newton's step for large m. A leap is made only where
its errors die out or lie along the path, and is kept only if the map at its end is as predicted. This is envelope
following, with an exponential integrator.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..numerics.records import taken
from .return_map import GONE, NOISE, RARE, Image, ReturnMap, ShootingAccuracy, times

OFFSET = 1e-6  # for differences. The solver's error is a smooth function of the start, so it hardly enters them
LONGEST_LEAP = 0.7  # in the coordinates: a population at most doubles or halves
GREATEST_CHANGE = 0.75  # of the amplitude in one leap, so that a spiral is followed inwards stage by stage
FEWEST_DOUBLINGS, MOST_DOUBLINGS = 2, 18  # of the number of returns in one leap
DAMPED = 0.1  # the share of an error across the path that may outlast a leap
DIED_OUT = 1e-3
FORGOTTEN = 1e-6
MOST_DEFECT = 0.3  # the error of a leap, as a share of its length
MOST_SETTLING = 8  # the returns after a leap, in which the state comes back to the slow manifold
MOST_ROUNDS = 40
MOST_LOOPS = 160  # in all rounds together
MOST_SETBACKS = 3  # rounds in a row in which no leap was possible, or it was undone
LENGTHENING = 4  # returns that have become this many times as slow are nearing saddles


class Arrival(IntEnum):
    UNDER_WAY = 0
    DECIDED = 1  # by the caller
    FIXED_POINT = 2
    STANDSTILL = 3  # the state comes back, but the map is not seen to contract


class Approach(NamedTuple):
    """The last axis is the item."""

    arrival: np.ndarray
    x: np.ndarray  # the last point that is known to be on the way
    leapt: np.ndarray


class _Linearisation(NamedTuple):
    """The map at one point, with each coordinate in units of its longest leap."""

    image: np.ndarray  # in the chart's coordinates, as is the scale
    scale: np.ndarray
    move: np.ndarray
    jacobian: np.ndarray
    widening: np.ndarray  # the slopes of the amplitude, in units of its greatest change
    common: np.ndarray  # the free coordinates, without the rare populations


class _Leap(NamedTuple):
    doublings: np.ndarray  # 0 if there is none
    step: np.ndarray
    length: np.ndarray
    ending: np.ndarray  # the move of one return from where it ends
    settling: np.ndarray  # returns
    complete: np.ndarray  # whether the linearised map has converged in the common coordinates


def approach(
    returns: ReturnMap,
    accuracy: ShootingAccuracy,
    decide: Callable[[Ensemble, np.ndarray, np.ndarray, np.ndarray], np.ndarray],
) -> Approach:
    """`decide(ensemble, places, items, leapt)` may end the work on items that are at those places of an ensemble."""
    size, noise = len(returns.members), NOISE * accuracy.following
    found = Approach(np.zeros(size, np.int8), returns.start.copy(), np.zeros(size, bool))
    radius, setbacks, first_duration = np.ones(size), np.zeros(size, int), np.full(size, np.nan)
    items, x, here, leap = np.arange(size), returns.start, None, None
    for turn in range(MOST_ROUNDS):
        offsets = OFFSET * np.maximum(1, abs(x) / 100)
        image, slopes, trial = returns.linearised(items, x, accuracy.following, offsets, central=False)
        there, resolved = _linearisation(returns, items, x, image, slopes, noise)
        kept = np.isfinite(there.move).all(axis=0) & np.isfinite(there.jacobian).all(axis=(0, 1))
        leapt = np.zeros(len(items), bool)
        if here is None or leap is None:
            here, first_duration[items] = there, image.seen.duration
        else:
            leapt, error = leap.doublings > 0, _error_of(here, leap, there.move * there.scale / here.scale, noise)
            kept &= ~leapt | (error <= MOST_DEFECT)
            wider = np.where(error < MOST_DEFECT / 2, 2, 1) * radius[items]
            radius[items] = np.where(leapt, np.where(kept, np.minimum(wider, 1), leap.length / 3), radius[items])
            setbacks[items] = np.where(leapt & kept, 0, setbacks[items] + returns.loops[items].clip(1, 2))
            here = _Linearisation(*(np.where(kept, new, old) for new, old in zip(there, here, strict=True)))
        places = np.flatnonzero(kept)
        found.x[:, items[places]] = image.x[:, places]
        found.leapt[items] |= kept & leapt

        leap, decided = _longest_leap(here, radius[items]), np.zeros(len(items), bool)
        decided[places] = decide(trial, places, items[places], found.leapt[items[places]])
        x = here.image + np.where(leap.doublings > 0, leap.step - here.move, 0) * here.scale
        converged = kept & resolved & leap.complete & (leap.length < accuracy.handover)
        still = kept & resolved & (abs(here.move * here.scale) * here.common <= noise).all(axis=0)
        found.arrival[items] = np.select([decided, converged, still], list(Arrival)[1:], Arrival.UNDER_WAY)
        found.x[:, items[converged]] = x[:, converged]

        going = (found.arrival[items] == Arrival.UNDER_WAY) & (kept | leapt) & (setbacks[items] < MOST_SETBACKS)
        going &= ~(kept & (image.seen.duration > LENGTHENING * first_duration[items]))
        going &= (turn + 1) * returns.loops[items] < MOST_LOOPS
        if not going.any():
            break
        items, x, here, leap = items[going], x[:, going], taken(here, going), taken(leap, going)
        x = returns.apply(items, x, accuracy.following, returns.loops[items] * leap.settling)[0].x
        # A leap that led nowhere is undone in the next round, since the move from its start is not that from its end.
        lost = np.isnan(x).any(axis=0)
        x, leap = np.where(lost, here.image, x), leap._replace(ending=np.where(lost, np.nan, leap.ending))
    return found


def _linearisation(
    returns: ReturnMap, items: np.ndarray, x: np.ndarray, image: Image, slopes: Image, noise: float
) -> tuple[_Linearisation, np.ndarray]:
    """Also whether each rare population is gone and still falling, so that only the common ones remain to be solved."""
    chart, n = returns.chart, len(x)
    free, move, depth = chart.free[:, items], image.x - x, returns.depth(items, image)
    rare = free & (depth > -np.log(RARE))
    # Far under the level at which it counts, a population may cover a like share of the way there in each leap.
    trough = np.where(chart.logarithmic[:, items], np.log(chart.unit.take(items, axis=1)) - depth - image.x, 0)
    scale = LONGEST_LEAP * np.maximum(1, trough + np.where(rare, depth + np.log(RARE), 0))

    jacobian = np.where(free[:, None], slopes.x, 0)
    move = np.where(free | np.isnan(move), move, 0)
    steady = abs(times(jacobian, move) - move) < DIED_OUT * abs(move)
    gone = rare & (depth > -np.log(GONE)) & (move < -noise) & steady
    resolved = (gone == rare).all(axis=0)
    moving = free & ~(gone & resolved)

    section = returns.rule.weights[:, items] != 0
    amplitude = sum(np.where(section, (image.seen.maximum - image.seen.minimum)[:n], 0))
    widening = sum(np.where(section[:, None], (slopes.seen.maximum - slopes.seen.minimum)[:n], 0))
    widening = np.where(amplitude > 0, widening * scale / (GREATEST_CHANGE * amplitude), 0)
    jacobian = np.where(moving & moving[:, None], jacobian * scale / scale[:, None], 0)
    move = np.where(moving | np.isnan(move), move / scale, 0)
    return _Linearisation(image.x, scale, move, jacobian, widening, free & ~rare), resolved


def _longest_leap(here: _Linearisation, radius: np.ndarray) -> _Leap:
    """Over 2, 4, 8, ... returns, for as long as it stays within the radius."""
    size = len(radius)
    leap = _Leap(
        np.zeros(size, int),
        here.move.copy(),
        np.zeros(size),
        here.move.copy(),
        np.ones(size, int),
        np.zeros(size, bool),
    )
    items, power, step, settled = np.arange(size), here.jacobian, here.move, np.zeros(size, bool)
    for doublings in range(MOST_DOUBLINGS + 1):
        common, move = here.common[:, items], here.move[:, items]
        length = np.maximum(abs(step).max(axis=0), abs(sum(here.widening[:, items] * step)))
        path, among_common = np.where(common, step - move if doublings else move, 0), common & common[:, None]
        path, memory = path / (np.sqrt(sum(path**2)) + np.finfo(float).tiny), np.where(among_common, power, 0)
        across = abs(memory - path[:, None] * sum(path[:, None] * memory)).max(axis=(0, 1))
        across = np.where(common.sum(axis=0) > 1, across, 0)
        if 2**doublings <= MOST_SETTLING:
            leap.settling[items[~settled[items]]] = 2**doublings
            settled[items] |= across < DIED_OUT * 10

        within = length <= radius[items]
        good = within & (across <= DAMPED) & (doublings >= FEWEST_DOUBLINGS)
        chosen = items[good]
        leap.doublings[chosen], leap.step[:, chosen], leap.length[chosen] = doublings, step[:, good], length[good]
        leap.ending[:, chosen] = times(power[..., good], move[:, good])
        leap.complete[chosen] = abs(memory[..., good]).max(axis=(0, 1)) < DIED_OUT

        going = within & ~(good & (abs(power).max(axis=(0, 1)) < FORGOTTEN))
        if not going.any():
            break
        items, power, step = items[going], power[..., going], step[:, going]
        power, step = times(power, power), step + times(power, step)
    leap.settling[leap.doublings == 0] = 2
    return leap


def _error_of(here: _Linearisation, leap: _Leap, move: np.ndarray, noise: float) -> np.ndarray:
    """How far a leap may have gone astray, as a share of its length, from the move that is found after it.

    The defect is added up over the returns in size, since a rotation would hide it in a sum of vectors.
    """
    expected = leap.ending
    for count in range(leap.settling.max()):
        expected = np.where(count < leap.settling, times(here.jacobian, expected), expected)
    defect = np.where(here.jacobian.any(axis=0) | here.common, move - expected, 0 * expected)
    defect = np.sign(defect) * np.maximum(abs(defect) - noise / here.scale, 0)
    total, power = abs(defect).max(axis=0), here.jacobian
    for doublings in range(leap.doublings.max()):
        total += np.where(doublings < leap.doublings, 2**doublings * abs(times(power, defect)).max(axis=0), 0)
        power = times(power, power)
    # The defect grows from nothing along the leap, so on average it is at most half of that at the end.
    return total / (2 * abs(leap.step).max(axis=0))
