"""A box of logarithms as the bounds take it, and a function's tangent there."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

UNBOUNDED = 1e200  # as a logarithm it stands for infinity, and unlike infinity gives zero when multiplied by zero
HUGE, TINY = 1e300, 1e-300


class Region(NamedTuple):
    """The logarithms from `centre - down` to `centre + up`. The two reaches are equal unless one is unbounded."""

    centre: Float[Array, "state lane"]
    down: Float[Array, "state lane"]
    up: Float[Array, "state lane"]

    @property
    def radius(self) -> Float[Array, "state lane"]:
        return jnp.maximum(self.down, self.up)


class Tangent(NamedTuple):
    """A function is within `error` of value + bias + slopes . shift, for shifts from the centre."""

    value: Float[Array, "row lane"]
    bias: Float[Array, "row lane"]
    slopes: Float[Array, "row state lane"]
    error: Float[Array, "row lane"]
    slope_error: Float[Array, "row lane"]  # bounds the slopes' errors, times the radii and summed
