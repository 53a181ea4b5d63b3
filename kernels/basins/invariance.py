"""Whether the flow leaves a set anywhere on a sample of its boundary."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.expressions import algebra
from ...models.expressions.tree import Node, name
from ...models.parsed import ParsedModel
from ..numerics.brackets import bisect
from ..numerics.rounding import magnitudes
from .box import unit_samples
from .flow import ROUNDING, rate_of, values_at

HALVINGS = 80  # enough to go from the far end of the box to the last bit of a small coordinate
MARGIN = 0.5  # the second sample reaches this share of the set's width beyond it

States = Float[np.ndarray, "state point sample"]


class Outflow(NamedTuple):
    checked: np.ndarray  # how many points of the boundary
    leaves: np.ndarray
    worst: Float[np.ndarray, "state point"]  # where the outward flow is largest beside the size of its terms
    rate: np.ndarray  # of the inequality that binds there: positive is outward


class _Set(NamedTuple):
    model: ParsedModel
    excesses: Sequence[Node]
    known: Mapping[str, np.ndarray]

    def holds(self, states: States) -> np.ndarray:
        return values_at(self.excesses, self.model, self.known, states).max(axis=0) <= 0

    def boundary(self, samples: States) -> tuple[States, States]:
        """Pairs of neighbouring states, inside and outside, between samples of the two kinds. NaN if one lacks."""
        inside = self.holds(samples)
        order, count, total = np.argsort(~inside, kind="stable"), inside.sum(axis=1, keepdims=True), inside.shape[1]
        turn = np.arange(total)
        picks = turn % np.maximum(count, 1), np.minimum(count + turn % np.maximum(total - count, 1), total - 1)
        near, far = (np.take_along_axis(samples, np.take_along_axis(order, pick, 1)[None], 2) for pick in picks)
        near, far = bisect(self.holds, near, far, HALVINGS)
        return np.where((count > 0) & (count < total), near, np.nan), far


def outflow(
    model: ParsedModel, excesses: Sequence[Node], parameters: Float[np.ndarray, "point parameter"], samples: np.ndarray
) -> Outflow:
    """The set is where every excess is at most zero, within the model's bounds."""
    region = _Set(model, excesses, dict(zip(model.parameters, parameters.T[:, :, None], strict=True)))
    lows, highs = model.limits[:, :, None, None]
    wide = np.broadcast_to(samples[:, None], (len(samples), len(parameters), samples.shape[1]))
    first = region.boundary(wide)
    # A box that spans decades finds the set, but crowds into its corners. An even sample of its extent follows.
    low, high = first[0].min(axis=2, keepdims=True), first[0].max(axis=2, keepdims=True)
    low, high = np.maximum(low - MARGIN * (high - low), lows), np.minimum(high + MARGIN * (high - low), highs)
    even = low + (high - low) * unit_samples(samples.shape[1], len(samples))[:, None]
    near, far = (np.concatenate(pair, axis=2) for pair in zip(first, region.boundary(even), strict=True))

    binding = values_at(excesses, model, region.known, far) > 0
    walls = [
        (excess, near, binds & (binding.sum(axis=0) == 1)) for excess, binds in zip(excesses, binding, strict=True)
    ]
    for i, state in enumerate(model.states):
        for bound, excess in zip(model.bounds[state], (algebra.neg(name(state)), name(state)), strict=True):
            if np.isfinite(bound):
                face = np.concatenate([wide, even], axis=2)
                face[i] = bound
                walls.append((excess, face, region.holds(face)))

    points = np.arange(len(parameters))
    checked, most = np.zeros(len(points), int), np.full(len(points), -np.inf)
    worst, speed = np.full((len(samples), len(points)), np.nan), np.full(len(points), np.nan)
    for excess, states, valid in walls:
        tree = rate_of(model, excess)
        rate, size = values_at([tree, *magnitudes([tree])], model, region.known, states)
        valid = valid & np.isfinite(rate) & np.isfinite(states).all(axis=0)
        share = np.where(valid, rate / np.maximum(size, np.finfo(float).tiny), -np.inf)
        top = share.argmax(axis=1)
        worse = share[points, top] > most
        most, speed = np.where(worse, share[points, top], most), np.where(worse, rate[points, top], speed)
        worst, checked = np.where(worse, states[:, points, top], worst), checked + valid.sum(axis=1)
    # Faces of the domain alone say nothing of a set whose own boundary was not found.
    found = np.isfinite(near).any(axis=(0, 2)) | region.holds(wide).all(axis=1)
    return Outflow(checked * found, most > ROUNDING, worst, speed)
