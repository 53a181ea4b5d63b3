"""Eigenvalues of small real matrices in lanes: Householder's reduction, then Francis's double-shift QR steps.

Every lane does the same operations, masked by the part of its matrix that is still unreduced. Nothing calls LAPACK,
which on a GPU would go through the host.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backends.lanes import largest, pick, total
from .balancing import Matrix

STEPS_PER_ROW = 30
UNUSUAL_SHIFT_EVERY = 10  # steps; it breaks the cycles that the usual shifts can fall into
STRICT_STEPS_PER_ROW = 6  # after these, a link is also cut if it is merely negligible beside the norm


def eigenvalues(matrix: Matrix) -> tuple[Float[Array, "mode lane"], Float[Array, "mode lane"]]:
    """The real and imaginary parts, in no order, for a matrix from `balanced`. NaN if the steps do not converge."""
    if len(matrix) == 1:
        return matrix[0], jnp.zeros_like(matrix[0])
    if len(matrix) == 2:
        return _of_blocks(matrix, _band(matrix, -1) != 0)
    matrix = _triangularised(_hessenberg(matrix))
    linked = _band(matrix, -1) != 0
    real, imaginary = _of_blocks(matrix, linked)
    return jnp.where(_last_unreduced_row(linked) > 0, jnp.nan, real), imaginary


def _band(matrix: Matrix, offset: int) -> Float[Array, "entry lane"]:
    rows = range(max(0, -offset), len(matrix) - max(0, offset))
    return jnp.stack([matrix[i, i + offset] for i in rows])


def _reflector(vector: Array, head: Array, is_head: Array) -> tuple[Array, Array]:
    """v and w such that I - w v' takes the vector to a multiple of the axis marked `is_head`."""
    size = largest(abs(vector))
    needed = largest(jnp.where(is_head, 0, abs(vector))) > 0
    shrink = 1 / jnp.where(needed, size, 1)
    vector, head = vector * shrink, head * shrink
    length = jnp.copysign(jnp.sqrt(total(vector * vector)), head)
    v = jnp.where(is_head, head + length, vector)
    return v, v / jnp.where(needed, length * (head + length), jnp.inf)


def _hessenberg(matrix: Matrix) -> Matrix:
    index = np.arange(len(matrix))[:, None]

    def clear_column(k: Array, matrix: Matrix) -> Matrix:
        column = lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False)
        v, w = _reflector(jnp.where(index > k, column, 0), column[k + 1], index == k + 1)
        matrix = matrix - w[:, None] * total(v[:, None] * matrix)
        matrix = matrix - total(matrix * v, 1)[:, None] * w
        return jnp.where((index > k + 1)[:, None] & (index == k), 0, matrix)

    return lax.fori_loop(0, len(matrix) - 2, clear_column, matrix)


def _last_unreduced_row(linked: Array) -> Array:
    """The last row of the lowest block with three rows or more, or 0 if there is none."""
    return largest(jnp.where(linked[1:] & linked[:-1], np.arange(2, len(linked) + 1, dtype=np.int32)[:, None], 0))


def _cut_weak_links(matrix: Matrix, strict: Array) -> Matrix:
    """Ahues and Tisseur's test: a link goes once it no longer moves the smaller eigenvalue beside it."""
    epsilon = jnp.finfo(matrix.dtype).eps
    diagonal, below, above = _band(matrix, 0), abs(_band(matrix, -1)), abs(_band(matrix, 1))
    first, second = abs(diagonal[:-1]), abs(diagonal[1:])
    harmless = below * above <= epsilon * jnp.minimum(first, second) * abs(diagonal[:-1] - diagonal[1:])
    weak = (harmless & (below <= epsilon * (first + second))) | (below <= jnp.where(strict, epsilon**3, epsilon))
    is_link = np.eye(len(matrix), k=-1, dtype=bool)[:, :, None]
    return jnp.where(is_link & jnp.concatenate([weak, weak[:1]]), 0, matrix)


def _triangularised(matrix: Matrix) -> Matrix:
    """Steps until only blocks of one or two rows are left on the diagonal."""
    n = len(matrix)

    def unreduced(matrix: Matrix) -> Array:
        return _last_unreduced_row(_band(matrix, -1) != 0)

    def step(carry: tuple[Matrix, Array, Array]) -> tuple[Matrix, Array, Array]:
        old, high, count = carry
        new = _francis_step(old, high, count % UNUSUAL_SHIFT_EVERY == UNUSUAL_SHIFT_EVERY - 1)
        new = jnp.where(high > 0, _cut_weak_links(new, count < STRICT_STEPS_PER_ROW * n), old)
        return new, unreduced(new), count + 1

    first = matrix, unreduced(matrix), jnp.int32(0)
    return lax.while_loop(lambda carry: (carry[1] > 0).any() & (carry[2] < STEPS_PER_ROW * n), step, first)[0]


def _francis_step(matrix: Matrix, high: Array, unusual: Array) -> Matrix:
    n = len(matrix)
    diagonal, below, above = _band(matrix, 0), _band(matrix, -1), _band(matrix, 1)
    starts = np.arange(1, n, dtype=np.int32)[:, None]
    low = largest(jnp.where((below == 0) & (starts < high), starts, 0))

    # The two shifts are the eigenvalues of [[a, b], [c, d]].
    a, d, link = pick(diagonal, high - 1), pick(diagonal, high), pick(below, high - 1)
    kick = abs(link) + abs(pick(below, high - 2))
    bc = jnp.where(unusual, -0.4375 * kick * kick, link * pick(above, high - 1))
    a, d = jnp.where(unusual, d + 0.75 * kick, a), jnp.where(unusual, d + 0.75 * kick, d)
    top, under = pick(diagonal, low), pick(below, low)
    bulge = jnp.stack(
        [
            ((top - a) * (top - d) - bc) / under + pick(above, low),
            (pick(diagonal, low + 1) - top) + (top - a) + (top - d),
            pick(below, low + 1),
        ]
    )
    index, is_head = np.arange(n + 1)[:, None], np.arange(3)[:, None] == 0

    def chase(k: Array, matrix: Matrix) -> Matrix:
        rows = lax.dynamic_slice_in_dim(matrix, k, 3, 0)
        vector = jnp.where(k == low, bulge, lax.dynamic_index_in_dim(rows, jnp.maximum(k - 1, 0), 1, keepdims=False))
        vector = jnp.where((k >= low) & (k < high), vector, 0)
        v, w = _reflector(vector, vector[0], is_head)
        rows = jnp.where(~is_head[:, None] & (index == k - 1), 0, rows - w[:, None] * total(v[:, None] * rows))
        matrix = lax.dynamic_update_slice_in_dim(matrix, rows, k, 0)
        columns = lax.dynamic_slice_in_dim(matrix, k, 3, 1)
        return lax.dynamic_update_slice_in_dim(matrix, columns - total(columns * v, 1)[:, None] * w, k, 1)

    return lax.fori_loop(0, n - 1, chase, jnp.pad(matrix, ((0, 1), (0, 1), (0, 0))))[:n, :n]


def _of_blocks(matrix: Matrix, linked: Array) -> tuple[Array, Array]:
    diagonal, bc = _band(matrix, 0), _band(matrix, -1) * _band(matrix, 1)
    a, d = diagonal[:-1], diagonal[1:]
    half = (a - d) / 2
    discriminant = half * half + bc
    root = jnp.sqrt(abs(discriminant))
    far = half + jnp.copysign(root, half)
    shift = bc / jnp.where(far == 0, jnp.inf, far)
    is_pair = linked & (discriminant < 0)
    upper, lower = jnp.where(is_pair, (a + d) / 2, a + shift), jnp.where(is_pair, (a + d) / 2, d - shift)
    frequency = jnp.where(is_pair, root, 0)

    def as_upper(array: Array) -> Array:
        return jnp.pad(array, ((0, 1), (0, 0)))

    def as_lower(array: Array) -> Array:
        return jnp.pad(array, ((1, 0), (0, 0)))

    real = jnp.where(as_upper(linked), as_upper(upper), jnp.where(as_lower(linked), as_lower(lower), diagonal))
    return real, as_upper(frequency) - as_lower(frequency)
