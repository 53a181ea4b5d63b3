"""Narrows many brackets at once, on the host: by bisection for a yes or no, and by false position for a function."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Items = Float[np.ndarray, " item"]


def bisect(
    holds: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, outside: np.ndarray, halvings: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ends after so many halvings. `holds` is true at `inside` and false at `outside`, and broadcasts to them."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        held = holds(middle)
        inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
    return inside, outside


def false_position(
    function: Callable[[Items, Int[np.ndarray, " item"]], Items],
    ends: tuple[Items, Items],
    values: tuple[Items, Items],
    tolerance: float,
    max_steps: int = 40,
) -> Items:
    """A zero between each pair of ends, where the values differ in sign, by the Illinois variant.

    `function` gets the trial points and their places in the batch. An item stops where its value is zero or NaN, or
    once it moves by no more than `tolerance`. Unlike SciPy's `find_root` it needs no new values at the ends.
    """
    (a, b), (at_a, at_b) = ((np.array(end, float) for end in pair) for pair in (ends, values))
    active = np.arange(len(a))
    for _ in range(max_steps):
        if not len(i := active):
            break
        share = at_b[i] / (at_b[i] - at_a[i])
        trial = b[i] + np.where((share > 0) & (share < 1), share, 0.5) * (a[i] - b[i])
        value = function(trial, i)
        crossed = value * at_b[i] < 0
        a[i], at_a[i] = np.where(crossed, b[i], a[i]), np.where(crossed, at_b[i], at_a[i] / 2)
        moved, b[i], at_b[i] = abs(trial - b[i]), trial, value
        active = i[(abs(value) > 0) & (moved > tolerance)]
    return b
