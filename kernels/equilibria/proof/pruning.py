"""What the bounds on a box prove: that it has no root, that its roots lie in a smaller box, or that it has just one.

Each test multiplies the equations by numbers from a least-squares solve. Those may be as wrong as they like: the bounds
on the combination are computed afterwards, and cover their own rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...backends.compiling import unfused
from ...backends.device import Device
from ...backends.lanes import every, some, total
from ...numerics.least_squares import least_squares
from ...numerics.rounding import EPSILON
from ..newton import error_pattern
from .enclosures import Enclosure, outer_states
from .face import STEEPEST, FaceTerms
from .regions import HUGE, Region

CONTRACTION = (
    1 / 4
)  # any Lipschitz constant under 1 proves the root unique; this one also keeps other roots at a distance
NEGLIGIBLE = 0.1  # of each equation's error: a state that moves none by more is not solved for
SMALLEST_FACTOR = 1e-140  # so that no product of two factors underflows, and loses its sign


class Krawczyk(NamedTuple):
    excluded: Bool[Array, " lane"]
    shift: Float[Array, "state lane"]  # from the centre. Every root in the box is within `radius` of it
    radius: Float[Array, "state lane"]
    unique: Bool[Array, " lane"]  # the box has exactly one root
    step: Float[Array, "state lane"]  # Newton's, from the centre
    error: Float[Array, "state lane"]  # the shift of the root that rounding could cause, with its sign


def krawczyk(face: FaceTerms, region: Region, bounds: Enclosure, device: Device) -> Krawczyk:
    """In units of the radii. States that are unbounded, and so have no slopes, count as errors of the equations."""
    n, tangent, radius = len(region.centre), bounds.tangent, region.radius
    matrix = tangent.slopes * radius
    moves, middle = total(abs(matrix), 1), tangent.value + tangent.bias
    error = tangent.error + 4 * (n + 2) * EPSILON * (abs(middle) + moves)
    live = (bounds.low != 0) | (bounds.high != 0)
    usable = live & (error + moves < HUGE) & (error > 1 / HUGE)
    kept = unfused(lambda *arrays: arrays, device)
    usable, weight, error = kept(usable, 1 / (error + 0.01 * moves), error)

    def scaled(array: Array) -> Array:
        return jnp.where(usable, array * weight, 0)

    matrix, middle, error = kept(scaled(matrix.swapaxes(0, 1)), scaled(middle), scaled(error))
    matters = some(abs(matrix) > NEGLIGIBLE * error, 1)
    identity = jnp.asarray(np.eye(n)[:, :, None])
    (inverse,) = kept(
        least_squares(jnp.where(matters[:, None], matrix, 0), identity + jnp.zeros_like(matrix), device)[0]
    )
    left_over = total(abs(identity - total(inverse[:, None] * matrix, 2)), 1) + 4 * n * EPSILON
    left_over, shift = kept(left_over, -total(inverse * middle, 1))
    (width,) = kept(total(abs(inverse) * error, 1) + left_over)

    # What the unknowns cannot remove from the residual excludes a box with more equations than unknowns.
    (residual,) = kept(middle + total(matrix * shift[:, None]))
    reachable = total(abs(total(matrix * residual, 1))) + total(abs(residual) * error)
    excluded = some(abs(shift) > (1 + width) * (1 + 1e-9)) | (
        abs(total(residual * middle)) > reachable * (1 + 1e-9) + 1 / HUGE
    )

    lipschitz = total(abs(inverse) * scaled(tangent.slope_error), 1) + left_over
    square = total(live.astype(jnp.int32)) == total(face.unknown.astype(jnp.int32))
    contracts = (abs(shift) + width < 1) & (width < CONTRACTION) & (lipschitz < CONTRACTION)
    return Krawczyk(
        excluded,
        jnp.where(width < 1, shift * radius, 0),
        jnp.where(width < 1, width * radius, np.inf),
        square & every(usable == live) & every(contracts | ~face.unknown),
        -total(inverse * scaled(tangent.value), 1) * radius,
        total(inverse * (error * error_pattern(n, np.dtype(float))), 1) * radius,
    )


def has_one_sign(face: FaceTerms, region: Region, bounds: Enclosure, device: Device) -> Bool[Array, " lane"]:
    """Whether some sum of multiples of the equations is positive throughout, as a linear form in the outer states.

    No other test can close the corner where several states vanish or grow together, as patches joined by migration do.
    """
    n, (outer, rising) = len(region.centre), outer_states(face, region)
    low, high, at_centre = bounds.split
    alone = some(every(low >= 0, 1) & some(low > 0, 1) | every(high <= 0, 1) & some(high < 0, 1))
    # Equations with no constant part decide by themselves, if there are enough of them.
    homogeneous = (low[:, n] == 0) & (high[:, n] == 0) & some((low != 0) | (high != 0), 1)
    enough = total(homogeneous.astype(jnp.int32)) >= total(outer.astype(jnp.int32))
    columns = jnp.where(
        (homogeneous | rising & ~enough)[:, None] & outer & (abs(at_centre[:, :n]) < HUGE), at_centre[:, :n], 0
    )
    sizes = total(abs(columns))
    kept = unfused(lambda *arrays: arrays, device)
    columns, target = kept(columns / jnp.where(sizes > 0, sizes, 1), (sizes > 0)[None] * 1.0)
    (weights,) = kept(least_squares(columns, target, device)[0])
    low = jnp.where(low < 0, jnp.minimum(low, -SMALLEST_FACTOR), low)
    high = jnp.where(high > 0, jnp.maximum(high, SMALLEST_FACTOR), high)
    parts = jnp.where(abs(weights) > SMALLEST_FACTOR, weights * jnp.where(weights > 0, low, high), 0)
    (least,) = kept(total(parts - 2 * (n + 2) * EPSILON * abs(parts)))
    slopes, constant = least[:n], least[n]
    floor = total(jnp.where(region.down < 0.5 / STEEPEST, slopes / 2, 0))  # so the powers are all above 1/2
    return alone | every(slopes >= 0) & ((constant >= 0) & some(slopes > 0) | (floor + constant > 0))
