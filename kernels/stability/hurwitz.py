"""The characteristic polynomial and Routh's table, computed without any eigenvalue."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..backends.lanes import largest, pick, total
from ..numerics.balancing import Matrix


def characteristic_polynomial(matrix: Matrix) -> Float[Array, "power lane"]:
    """The coefficients of det(s I - matrix), from the leading 1 down.

    They come from a Hessenberg form by expanding along its last column. Unlike traces of powers, this multiplies no
    fast rate by itself, so the slow rates are not lost.
    """
    n = len(matrix)
    matrix = _eliminated(matrix)
    index = np.arange(n + 1)[:, None]
    below = jnp.stack([matrix[min(i + 1, n - 1), i] for i in range(n)])

    def extend(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # `cofactors[i]` is the polynomial of the leading i rows, times the links from there down to row k.
        cofactors, last = carry
        cofactors = jnp.where((index[:n] == k)[:, None], last, cofactors)
        column = lax.dynamic_index_in_dim(matrix, k, 1)
        return cofactors * below[k], jnp.pad(last[:-1], ((1, 0), (0, 0))) - total(column * cofactors)

    one = jnp.broadcast_to((index == 0).astype(matrix.dtype), (n + 1, matrix.shape[2]))
    return lax.fori_loop(0, n, extend, (jnp.zeros((n, *one.shape), matrix.dtype), one))[1][::-1]


def _eliminated(matrix: Matrix) -> Matrix:
    """A similar Hessenberg matrix, by Gaussian elimination with pivoting."""
    index = np.arange(len(matrix), dtype=np.int32)[:, None]

    def clear_column(k: Array, matrix: Matrix) -> Matrix:
        column = jnp.where(index > k, abs(lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False)), -1)
        pivot = -largest(jnp.where(column == largest(column), -index, -len(matrix)))

        def swap_rows(matrix: Matrix) -> Matrix:
            others = jnp.where((index == pivot)[:, None], matrix[k + 1], matrix)
            return jnp.where((index == k + 1)[:, None], pick(matrix, pivot), others)

        matrix = swap_rows(swap_rows(matrix).swapaxes(0, 1)).swapaxes(0, 1)
        column = lax.dynamic_index_in_dim(matrix, k, 1, keepdims=False)
        multiples = jnp.where(index > k + 1, column, 0) / jnp.where(column[k + 1] == 0, 1, column[k + 1])
        matrix = matrix - multiples[:, None] * matrix[k + 1]
        return matrix + jnp.where(index == k + 1, total(matrix * multiples, 1)[:, None], 0)

    return lax.fori_loop(0, len(matrix) - 2, clear_column, matrix) if len(matrix) > 2 else matrix


def routh_column(coefficients: Float[Array, "power lane"]) -> Float[Array, "order lane"]:
    """The first column of Routh's table, below its 1. The products of its first entries are the Hurwitz minors.

    A zero in the column becomes `vanishing`, so that the later products tend to the right minors.
    """
    n = len(coefficients) - 1
    padded = jnp.pad(coefficients, ((0, 1 - n % 2), (0, 0)))
    tiny = vanishing(coefficients.dtype)

    def next_row(rows: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        upper, lower = rows
        lower = jnp.where((np.arange(len(lower)) == 0)[:, None] & (lower == 0), tiny, lower)
        return (lower, jnp.pad(upper[1:] - upper[0] / lower[0] * lower[1:], ((0, 1), (0, 0)))), lower[0]

    return lax.scan(next_row, (padded[0::2], padded[1::2]), length=n)[1]


def vanishing(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).tiny) ** 0.5
