"""Newton's method on the host, for many items at once. Each stops by itself, so none depends on the others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

PROGRESS = 0.8  # a step is progress if it is under this share of the shortest so far

# From the iterates that are still going and their places in the batch: the next iterates, and each step's length.
NewtonStep = Callable[[np.ndarray, Int[np.ndarray, " active"]], tuple[np.ndarray, Float[np.ndarray, " active"]]]


class Iterates(NamedTuple):
    x: np.ndarray
    converged: Bool[np.ndarray, " item"]
    last_step: Float[np.ndarray, " item"]  # its length


def newton(
    step: NewtonStep,
    start: np.ndarray,
    *,
    tolerance: float,
    max_steps: int,
    noise: float = 0.0,
    diverged: float = np.inf,
    max_stalled: int | None = None,
    axis: int = 0,
) -> Iterates:
    """Applies `step` to the items along `axis`, until each has converged or is given up.

    An item has converged after a step no longer than `tolerance`, or after one under `noise` that has stopped
    shrinking. It is given up after a step that is NaN or reaches `diverged`, or `max_stalled` steps without progress.
    """
    x, count = start.copy(), start.shape[axis]
    result = Iterates(x, np.zeros(count, bool), np.full(count, np.inf))
    active, here = np.arange(count), start.copy()
    shortest, stalled = np.full(count, np.inf), np.zeros(count, int)
    for _ in range(max_steps):
        if not len(active):
            break
        here, length = step(here, active)
        done = (length <= tolerance) | ((length < noise) & (length > result.last_step[active] / 2))
        going = ~done & (length < diverged)
        if max_stalled is not None:
            stalled[active] = np.where(length < PROGRESS * shortest[active], 0, stalled[active] + 1)
            shortest[active] = np.minimum(shortest[active], length)
            going &= stalled[active] < max_stalled
        result.converged[active], result.last_step[active] = done, length
        if not going.all():
            x.swapaxes(0, axis)[active] = here.swapaxes(0, axis)
            active, here = active[going], here.compress(going, axis)
    x.swapaxes(0, axis)[active] = here.swapaxes(0, axis)
    return result


def solve_linear(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solves a batch of systems with one right-hand side each, the items first. A singular one gives NaN."""
    sizes = abs(matrix).max(axis=2, keepdims=True, initial=0)
    matrix, right = matrix / sizes, right[:, :, None] / sizes
    try:
        return np.linalg.solve(matrix, right)[:, :, 0]
    except np.linalg.LinAlgError:
        matrix[np.linalg.slogdet(matrix).sign == 0] = np.nan
        return np.linalg.solve(matrix, right)[:, :, 0]
