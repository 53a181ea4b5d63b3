"""Adaptive maps: compute a coarse lattice, and halve its step only near a change of regime."""

from collections.abc import Callable, Mapping
from math import prod

import numpy as np

from ..kernels.status import Status
from ..models.results import regime
from ..models.results.variables import Variable
from .chunking import power_of_two

COARSEST_STEP = 16
FEWEST_CELLS = 16  # along an axis of the whole map, so that a short axis is not stepped over
TILE_POINTS = 2**17

Compute = Callable[[np.ndarray], Mapping[str, np.ndarray]]  # results for the points at these flat places


def first_steps(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(power_of_two(max(length // FEWEST_CELLS, 1)), COARSEST_STEP) for length in shape)


def tile_shape(shape: tuple[int, ...], points: int) -> tuple[int, ...]:
    """A block as near to a cube as the axes allow, since a thin one has no inside to infer."""
    tile = [1] * len(shape)
    while growing := [
        axis
        for axis, length in enumerate(shape)
        if tile[axis] < length and prod(tile) // tile[axis] * min(2 * tile[axis], length) <= points
    ]:
        axis = min(reversed(growing), key=tile.__getitem__)
        tile[axis] = min(2 * tile[axis], shape[axis])
    return tuple(tile)


def _lattice(block: tuple[int, ...], steps: tuple[int, ...]) -> list[np.ndarray]:
    return [np.union1d(np.arange(0, side, step), [side - 1]) for side, step in zip(block, steps, strict=True)]


def _near_a_change(codes: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    """The lattice points that have another regime, or a doubtful point, among their neighbours, diagonal ones too."""
    low, high = np.where(doubtful, np.iinfo(np.int64).min, codes), codes
    for axis, length in enumerate(codes.shape):
        before, after = np.maximum(np.arange(length) - 1, 0), np.minimum(np.arange(length) + 1, length - 1)
        low = np.minimum(low, np.minimum(low.take(before, axis), low.take(after, axis)))
        high = np.maximum(high, np.maximum(high.take(before, axis), high.take(after, axis)))
    return low != high


def refine(
    block: tuple[int, ...], steps: tuple[int, ...], variables: tuple[Variable, ...], compute: Compute
) -> dict[str, np.ndarray]:
    """A block's results, one row a point. A cell is refined if any of its corners lies next to a change."""
    size, results = prod(block), {}
    status, codes = np.full(block, Status.INFERRED, np.int8), np.zeros(block, np.int64)
    lattice = _lattice(block, steps)
    wanted = np.ones([len(places) for places in lattice], bool)
    while True:
        here = np.ix_(*lattice)
        new = np.nonzero(wanted & (status[here] == Status.INFERRED))
        rows = np.ravel_multi_index([places[i] for places, i in zip(lattice, new, strict=True)], block)
        if rows.size:
            found = compute(rows)
            status.flat[rows], codes.flat[rows] = found["status"], found["regime"]
            for variable in variables:
                values = found[variable.name]
                if variable.name not in results:
                    # With the points last in memory, as in the store's files, most of a block is never copied.
                    blank = np.full((*values.shape[1:], size), variable.fill, variable.dtype)
                    results[variable.name] = np.moveaxis(blank, -1, 0)
                results[variable.name][rows] = values
        if max(steps) == 1:
            return results | {"status": status.ravel(), "regime": codes.ravel()}

        inherited, sound = codes[here], np.isin(status[here], (Status.OK, Status.INFERRED))
        wanted = _near_a_change(inherited, ~sound | (inherited == regime.UNDECIDED))
        steps = tuple(max(step // 2, 1) for step in steps)
        coarse, lattice = lattice, _lattice(block, steps)
        for axis, (old, places) in enumerate(zip(coarse, lattice, strict=True)):
            below, above = np.searchsorted(old, places, "right") - 1, np.searchsorted(old, places)
            wanted, inherited = wanted.take(below, axis) | wanted.take(above, axis), inherited.take(below, axis)
        codes[np.ix_(*lattice)] = inherited
