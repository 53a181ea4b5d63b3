"""Solves for a cycle by Newton's method on the return map, from a point close to it, and gives its multipliers."""

from typing import NamedTuple

import numpy as np

from ..numerics.newton import newton, solve_linear
from ..numerics.records import taken
from .long_run import Segment
from .return_map import NOISE, RARE, Image, ReturnMap, ShootingAccuracy, times

FAR = 0.05  # of the amplitude: a longer correction may lead to another cycle
MOST_STEPS = 5
SAME_LOOP = 1e-4  # of the amplitude: loops that are nearer to each other are one, gone round more than once
CLOSED = 1e-7  # of the amplitude: an orbit that misses its start by more is a spiral
STILL = 1e-8  # a smaller amplitude or change is the solver's error


class PeriodicOrbits(NamedTuple):
    """The last axis is the item."""

    attracting: np.ndarray
    neutral: np.ndarray  # it closes as it is, as in a conservative system, and no multiplier is outside the unit circle
    x: np.ndarray
    seen: Segment  # over one period
    multipliers: np.ndarray  # [state, item], of the return map, by falling modulus and then NaN
    dying: np.ndarray  # [state, item]
    moving: np.ndarray  # false for an equilibrium


def shoot(
    returns: ReturnMap, items: np.ndarray, x: np.ndarray, accuracy: ShootingAccuracy, dying: np.ndarray | None = None
) -> PeriodicOrbits:
    """The map's loops are cut to the fewest that close. Unless given, the `dying` are the very rare that decline."""
    (n, size), quantities = x.shape, len(returns.ensemble.summary.minimum)
    _shorten(returns, items, x, accuracy)
    seen = Segment(np.full(size, np.nan), *np.full((3, quantities, size), np.nan))
    multipliers, lost = np.full((n, size), np.nan, complex), np.zeros((n, size), bool)
    flags = np.zeros((3, size), bool)
    found = PeriodicOrbits(flags[0], flags[1], x, seen, multipliers, lost, flags[2])
    amplitudes = np.ones(size)

    def correct(x: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        which = items[active]
        offsets = accuracy.offset * np.maximum(1, abs(x) / 100) * np.clip(10 * amplitudes[active], 0.1, 1)
        image, slopes, _ = returns.linearised(which, x, accuracy.solving, offsets, accuracy.central)
        free = returns.chart.free[:, which]
        move, jacobian = np.where(free, image.x - x, 0), np.where(free[:, None], slopes.x, 0)
        valid = np.isfinite(image.x).all(axis=0) & np.isfinite(jacobian).all(axis=(0, 1))
        lost[:, active] = gone = _declining(returns, which, image, move) if dying is None else dying[:, active] & free
        living = free & ~gone

        # A population that shrinks by a factor in each period has that factor as a multiplier.
        growth = np.exp(np.where(gone, move, 0))[:, None]
        values = np.linalg.eigvals(np.where(valid, growth * jacobian, 0).transpose(2, 0, 1)).T
        values = np.take_along_axis(values, np.argsort(-abs(values), axis=0, kind="stable"), axis=0)
        multipliers[:, active] = np.where(np.arange(n)[:, None] < free.sum(axis=0), values, np.nan)
        largest = abs(values[0])

        move = np.where(living, move, 0)
        matrix = np.eye(n)[:, :, None] - np.where(living & living[:, None] & valid, jacobian, 0)
        attracting = valid & (largest < 1 - accuracy.neutral)
        step = np.where(attracting, solve_linear(matrix.transpose(2, 0, 1), move.T).T, 0)
        for rows, values, slope in zip(seen, image.seen, slopes.seen, strict=True):
            rows[..., active] = values + np.nan_to_num(times(slope.reshape(-1, n, len(active)), step)).reshape(
                values.shape
            )

        lively = living | (returns.rule.weights[:, which] != 0) | returns.chart.level_set.pivots[..., which].any(axis=0)
        amplitudes[active] = amplitude = np.where(lively, returns.swing(which, image), 0).max(axis=0)
        closed = abs(move).max(axis=0) < np.minimum(100 * NOISE * accuracy.solving, CLOSED * amplitude)
        found.moving[active], found.attracting[active] = (
            amplitude > max(STILL, 10 * NOISE * accuracy.solving),
            attracting,
        )
        found.neutral[active] = valid & ~attracting & (largest < 1 + 10 * accuracy.neutral) & closed
        length = (abs(step) / np.maximum(1, abs(x) / 100)).max(axis=0)
        sectioned = returns.rule.weights[:, which].any(axis=0)
        near = length < FAR * np.where(sectioned, amplitude, 1)
        return x + step, np.where(attracting & near, length, np.nan)

    solved = newton(correct, x, tolerance=accuracy.close, max_steps=MOST_STEPS, noise=100 * accuracy.close, axis=-1)
    return found._replace(x=solved.x, attracting=found.attracting & solved.converged)


def _declining(returns: ReturnMap, items: np.ndarray, image: Image, move: np.ndarray) -> np.ndarray:
    return (returns.depth(items, image) > -2 * np.log(RARE)) & (move < -STILL)


def _shorten(returns: ReturnMap, items: np.ndarray, x: np.ndarray, accuracy: ShootingAccuracy) -> None:
    rtol = accuracy.following
    for loops in range(1, returns.loops[items].max() // 2 + 1):
        places = np.flatnonzero((returns.loops[items] > loops) & (returns.loops[items] % loops == 0))
        if len(places):
            which, start = items[places], taken(x, places)
            image, _ = returns.apply(which, start, rtol, np.full(len(places), loops))
            move = np.where(returns.chart.free[:, which], image.x - start, 0)
            gap = np.where(_declining(returns, which, image, move), 0, abs(move) / np.maximum(1, abs(start) / 100))
            amplitude = returns.swing(which, image).max(axis=0)
            returns.loops[which[gap.max(axis=0) < (SAME_LOOP + 3 * accuracy.close) * amplitude + 10 * NOISE * rtol]] = (
                loops
            )
