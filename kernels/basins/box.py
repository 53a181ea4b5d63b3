"""Samples of the state space: the same ones for every parameter set."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.parsed import ParsedModel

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
