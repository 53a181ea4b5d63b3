"""Small linear systems in lanes, which may have more equations than unknowns or be short of rank."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backends.compiling import unfused
from ..backends.device import Device
from ..backends.lanes import total

# A column depends on the earlier ones if they leave no more of it than this many roundings.
DEPENDENT_ROUNDINGS = 256


def least_squares(
    columns: Float[Array, "unknown equation lane"], sides: Float[Array, "side equation lane"], device: Device
) -> tuple[Float[Array, "unknown side lane"], Bool[Array, "unknown lane"]]:
    """The solution for each right-hand side, and the unknowns whose columns add no rank. Those are held at zero.

    Modified Gram-Schmidt on the augmented matrix. It needs no pivoting, so every lane does the same operations.
    """
    negligible = (DEPENDENT_ROUNDINGS * jnp.finfo(columns.dtype).eps) ** 2 * total(columns * columns, 1)
    rest, steps = jnp.concatenate([columns, sides]), []
    for least in negligible:
        # Left to itself, XLA works the shares out again for every use, which at ten unknowns takes 20 times as long.
        share, dependent = unfused(_shares, device)(rest, least)
        steps.append((share, dependent))
        rest = rest[1:] - share[:, None] * rest[0]
    solution: list[Array] = []
    for share, _ in reversed(steps):
        known = len(solution)
        solution.insert(0, share[known:] - sum(share[i] * value for i, value in enumerate(solution)))
    return jnp.stack(solution), jnp.stack([dependent for _, dependent in steps])


def _shares(columns: Float[Array, "column equation lane"], negligible: Float[Array, " lane"]) -> tuple[Array, Array]:
    """How much of the first column each later one holds, and whether the first is too small to count."""
    products = total(columns * columns[0], 1)
    dependent = products[0] <= negligible
    return jnp.where(dependent, 0, products[1:]) / jnp.where(dependent, 1, products[0]), dependent
