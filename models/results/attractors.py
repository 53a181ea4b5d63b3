"""Which trajectories end on the same attractor, judged from their stored behaviour and long-run ranges."""

from typing import NamedTuple

import numpy as np

SAME_POINT = 1e-3  # relative difference up to which two equilibria or cycles are one
SAME_EXTENT = 0.25  # of its width: a finite run sees only part of a chaotic or quasi-periodic attractor
NEGLIGIBLE = 1e-7  # of the largest state, for a state that may have either sign


class Endings(NamedTuple):
    """The axes are (set, trajectory), and then the state."""

    behaviour: np.ndarray
    decided: np.ndarray
    aperiodic: np.ndarray  # chaotic, quasi-periodic or heteroclinic
    period: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray


def _same_as(endings: Endings, leader: np.ndarray) -> np.ndarray:
    first = Endings(*(array[np.arange(len(leader)), leader][:, None] for array in endings))
    size = np.maximum(abs(first.minimum), abs(first.maximum))
    largest = np.fmax.reduce(size, axis=2, keepdims=True)
    slack = SAME_POINT * size + NEGLIGIBLE * largest * (first.minimum <= 0)
    slack = slack + SAME_EXTENT * (first.maximum - first.minimum) * first.aperiodic[..., None]
    slack = np.where(largest < NEGLIGIBLE**2, NEGLIGIBLE**2, slack)
    # What is NaN for both, as the range of a counter or an unbounded solution is, tells nothing apart.
    apart = ((abs(endings.minimum - first.minimum) > slack) | (abs(endings.maximum - first.maximum) > slack)).any(
        axis=2
    )
    apart |= abs(endings.period - first.period) > SAME_POINT * first.period
    return (endings.behaviour == first.behaviour) & ~apart


def group(endings: Endings, most: int) -> np.ndarray:
    """Each trajectory's attractor, counted from 0 in each set as they are met. -1 is undecided, and `most` the rest."""
    labels = np.where(endings.decided, most, -1)
    for label in range(most):
        waiting = labels == most
        if not waiting.any():
            break
        with np.errstate(invalid="ignore"):
            labels[waiting & _same_as(endings, waiting.argmax(axis=1))] = label
    return labels
