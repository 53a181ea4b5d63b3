"""Samples of the state space: the same ones for every parameter set."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.parsed import ParsedModel
from ..numerics.newton import newton, solve_linear

REAL_WIDTH = 0.2  # the share of `reach` that a state of either sign goes to each side


class Side(NamedTuple):
    low: float
    high: float
    log: bool


def unit_samples(count: int, dimensions: int) -> Float[np.ndarray, "dimension sample"]:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=0).random_base2((count - 1).bit_length())[:count].T


def box_of(model: ParsedModel, given: Mapping[str, Side], reach: float) -> list[Side]:
    """Each state's range: as given, or its bounds, or from its start divided by `reach` to its start times that."""
    usual = max(map(abs, model.initial.values())) or 1.0
    sides = []
    for state in model.states:
        (low, high), size = model.bounds[state], abs(model.initial[state]) or usual
        if state in given:
            sides.append(given[state])
        elif np.isfinite(high - low):
            sides.append(Side(low, high, False))
        elif low >= 0:
            sides.append(Side(max(low, size / reach), size * reach, True))
        else:
            sides.append(Side(max(low, -REAL_WIDTH * reach * size), min(high, REAL_WIDTH * reach * size), False))
    return sides


def samples_in(box: list[Side], count: int) -> Float[np.ndarray, "state sample"]:
    rows = zip(box, unit_samples(count, len(box)), strict=True)
    return np.array([s.low * (s.high / s.low) ** u if s.log else s.low + (s.high - s.low) * u for s, u in rows])


def onto_level_set(
    samples: Float[np.ndarray, "state point sample"],
    weights: Float[np.ndarray, "law state point"],
    through: Float[np.ndarray, "state point"],
    limits: Float[np.ndarray, "2 state"],
) -> Float[np.ndarray, "state point sample"]:
    """The samples, moved to where the conserved totals are those of `through`. NaN for one that cannot be.

    Populations are scaled, so that they stay positive and keep their ratios if they can. Other states are shifted.
    """
    if not len(weights):
        return samples
    n, points, count = samples.shape
    low, high = limits[:, None]
    start, laws = samples.reshape(n, -1).T, np.repeat(weights.transpose(2, 0, 1), count, axis=0)
    terms = laws * np.repeat(through.T, count, axis=0)[:, None]
    totals, scaled = terms.sum(axis=2), low == 0
    # A total of zero with no negative weight leaves no room for any of its populations.
    empty = (totals == 0) & ((laws >= 0) & (scaled | (laws == 0))).all(axis=2)
    start, laws = np.where((empty[..., None] & (laws != 0)).any(axis=1), 0, start), laws * ~empty[..., None]

    def correct(y: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, freedom = laws[which], np.where(scaled, y, abs(start[which]))
        shortfall = totals[which] - (rows * y[:, None]).sum(axis=2)
        matrix = (rows[:, :, None] * (rows * freedom[:, None])[:, None]).sum(axis=3)
        matrix += np.eye(len(weights)) * empty[which, None]
        change = (rows * solve_linear(matrix, shortfall)[..., None]).sum(axis=1)
        length = abs(change).max(axis=1)
        change /= np.maximum(length, 1)[:, None]
        return np.where(scaled, y * np.exp(change), y + freedom * change), length

    with np.errstate(all="ignore"):
        y, converged, _ = newton(correct, start, tolerance=1e-13, max_steps=100, noise=1e-9)
    inside = converged & ((y >= low) & (y <= high)).all(axis=1)
    return np.where(inside, y.T, np.nan).reshape(n, points, count)
