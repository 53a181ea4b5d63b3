"""A candidate Lyapunov function, checked on samples around each equilibrium and all over a box."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.expressions.tree import Node
from ...models.parsed import ParsedModel
from ..behaviour.level_sets import passive_states
from ..numerics.rounding import magnitudes
from .box import onto_level_set, unit_samples
from .flow import ROUNDING, rate_of, values_at

NEAREST = 1e-3  # relative distance of the closest samples from the equilibrium


class Findings(NamedTuple):
    usable: np.ndarray  # V and its rate are finite over most of the box
    not_positive: np.ndarray
    increases: np.ndarray
    worst: Float[np.ndarray, "state root"]
    value: np.ndarray
    rate: np.ndarray


def _samples_around(equilibria: np.ndarray, box: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The box, then a cloud at many distances, then the axes through the equilibrium, where a V may be flat."""
    n, count = box.shape
    unit = unit_samples(count, n + 1)
    steps = (2 * unit[:n] - 1) * NEAREST ** unit[n]
    steps = np.concatenate([steps, np.kron(np.eye(n), [-0.5, -0.1, 0.1, 0.5])], axis=1)[:, None]
    centre = equilibria[:, :, None]
    scale = np.where(centre == 0, np.median(abs(box), axis=1)[:, None, None], abs(centre))
    low, high = limits.T[:, :, None, None]
    cloud = centre + scale * steps
    cloud = np.where((cloud < low) | (cloud > high), centre - scale * steps, cloud)
    cloud = np.where(((cloud < low) | (cloud > high)).any(axis=0), np.nan, cloud)
    return np.concatenate([np.broadcast_to(box[:, None], (n, centre.shape[1], count)), cloud], axis=2)


def check_candidate(
    model: ParsedModel,
    function: Node,
    known: Mapping[str, Float[np.ndarray, "root 1"]],
    equilibria: Float[np.ndarray, "state root"],
    box: Float[np.ndarray, "state sample"],
    limits: Float[np.ndarray, "state 2"],
    weights: Float[np.ndarray, "law state root"],
) -> Findings:
    """V counts from its value at the equilibrium, where that is finite. All samples have its conserved totals."""
    states = onto_level_set(_samples_around(equilibria, box, limits), weights, equilibria, model.limits)
    inside = np.logical_and.reduce((states >= limits[:, :1, None]) & (states <= limits[:, 1:, None]))
    states, trees = np.where(inside, states, np.nan), [function, rate_of(model, function)]
    value, rate, value_size, rate_size = values_at([*trees, *magnitudes(trees)], model, known, states)
    base = values_at([function], model, known, equilibria[:, :, None])[0]
    with np.errstate(all="ignore"):
        value = value - np.where(np.isfinite(base), base, 0)
        valid = np.isfinite(value) & np.isfinite(rate) & np.isfinite(states).all(axis=0)
        low = np.where(valid, np.nan_to_num(-value / value_size), -np.inf)
        rising = np.where(valid, np.nan_to_num(rate / rate_size), -np.inf)
    on_axis = np.arange(states.shape[2]) >= 2 * box.shape[1]
    # The way back to the level set can undo a step along an axis, and V need not hold a counter.
    moved = abs(states - equilibria[:, :, None]) > NEAREST * abs(equilibria[:, :, None])
    on_axis = on_axis & moved[~passive_states(model)].any(axis=0)
    low = np.where(on_axis & (abs(low) <= ROUNDING), 2 * ROUNDING, low)  # zero that far away is no rounding error
    not_positive, increases = low.max(axis=1) > ROUNDING, rising.max(axis=1) > ROUNDING
    at = np.arange(len(low)), np.where(not_positive, low.argmax(axis=1), rising.argmax(axis=1))
    usable = 2 * valid[:, : box.shape[1]].sum(axis=1) > inside[:, : box.shape[1]].sum(axis=1)
    return Findings(usable, not_positive, increases, states[:, *at], value[at], rate[at])
