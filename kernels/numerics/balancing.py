"""Prepares matrices so that small eigenvalues survive beside large ones. The eigenvalues do not change."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backends.lanes import largest, pick, some, total

Matrix = Float[Array, "row column lane"]

MOST_SWEEPS = 40
UNEVEN = 4  # the ratio of a row's norm to its column's that is worth scaling away


def balanced(matrix: Matrix) -> tuple[Matrix, Float[Array, " lane"]]:
    """A block diagonal matrix with even rows and columns, fastest rates first, and the norm that it was divided by."""
    n = len(matrix)
    if n == 1:
        return jnp.sign(matrix), jnp.where(matrix == 0, 1, abs(matrix))[0, 0]
    index = np.arange(n, dtype=np.int32)
    diagonal = np.eye(n, dtype=bool)[:, :, None]

    # States that do not act on each other both ways lie in different blocks, and what links the blocks is dropped.
    def extend(k: Array, reaches: Array) -> Array:
        return reaches | (lax.dynamic_slice_in_dim(reaches, k, 1, 1) & lax.dynamic_slice_in_dim(reaches, k, 1, 0))

    reaches = lax.fori_loop(0, n, extend, (matrix != 0) | diagonal, unroll=n <= 4)
    together = reaches & reaches.swapaxes(0, 1)
    matrix = jnp.where(together, matrix, 0)
    scales = _even_scales(jnp.where(diagonal, 0, abs(matrix)))
    matrix = jnp.where(diagonal, matrix, matrix * scales * (1 / scales)[:, None])

    # The QR algorithm keeps the relative accuracy of a matrix that is graded downwards.
    speed = largest(jnp.minimum(abs(matrix), abs(matrix.swapaxes(0, 1))) + abs(matrix) / 1024, 1)
    block = largest(jnp.where(together, index[:, None], 0), 1)
    same_block = block[:, None] == block
    faster = (speed[:, None] > speed) | ((speed[:, None] == speed) & (index[:, None] < index)[:, :, None])
    place = total(jnp.where(same_block, faster, block[:, None] < block).astype(jnp.int32))
    source = total(jnp.where(place[:, None] == index[:, None], index[:, None, None], 0))
    norm = largest(largest(abs(matrix)))
    norm = jnp.where(norm == 0, 1, norm)
    return _permuted(matrix * (1 / norm), source), norm


def _even_scales(links: Matrix) -> Float[Array, "row lane"]:
    """Osborne's iteration, with all the states moved at once and so by half as much."""

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scales, _, count = carry
        rows, columns = total(links * scales, 1) / scales, total(links * (1 / scales)[:, None]) * scales
        uneven = (rows > 0) & (columns > 0) & ((rows > UNEVEN * columns) | (columns > UNEVEN * rows))
        return jnp.where(uneven, scales * jnp.sqrt(jnp.sqrt(rows) / jnp.sqrt(columns)), scales), some(uneven), count + 1

    first = jnp.ones_like(links[0]), jnp.ones(links.shape[2:], bool), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1].any() & (carry[2] < MOST_SWEEPS), sweep, first)[0]


def _permuted(matrix: Matrix, source: Int[Array, "row lane"]) -> Matrix:
    def rows_then_turn(_: Array, matrix: Matrix) -> Matrix:
        return jnp.broadcast_to(pick(matrix, source[:, None]), matrix.shape).swapaxes(0, 1)

    return lax.fori_loop(0, 2, rows_then_turn, matrix)
