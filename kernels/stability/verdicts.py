"""The kernel that classifies one equilibrium in each lane.

Where a verdict is close, both classifiers run again on Jacobians that are disturbed by more than their rounding error
and by the error of the equilibrium. A sign counts only if those runs leave it well clear of zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backends.lanes import LaneKernel, every, largest, some, total
from ..equilibria.system import EquilibriumSystem
from ..numerics.balancing import Matrix, balanced
from ..numerics.eigenvalues import eigenvalues
from .hurwitz import characteristic_polynomial, routh_column, vanishing
from .jacobian import jacobian
from .kinds import NOT_STABLE, STABLE, UNDECIDED, Kind

DISTURBED_ROUNDINGS = 32  # of the size of each entry's terms
STATE_SHIFTS = (0.0, 1.0, -1.0, 0.5)  # in each run, as a multiple of the equilibrium's error; the first is undisturbed
CLEARANCE = 3  # a sign counts if the value is this many times its largest change
# The lanes run again if a real part is below eps**CLOSE times the norm. That allows for a block of three equal
# eigenvalues, whose error is eps**(1/3).
CLOSE = 1 / 4
OSCILLATING = 1 / 3  # an imaginary part below eps**this times the real part is rounding's split of equal eigenvalues


class Verdicts(NamedTuple):
    real: Float[Array, "mode lane"]  # largest first
    imaginary: Float[Array, "mode lane"]
    norm: Float[Array, " lane"]
    polynomial: Float[Array, "order lane"]  # of the Jacobian divided by `norm`, without the leading 1
    routh: Float[Array, "order lane"]  # likewise
    stable: Int[Array, " lane"]
    hurwitz: Int[Array, " lane"]
    kind: Int[Array, " lane"]
    n_neutral: Int[Array, " lane"]  # the eigenvalues whose real part has no certain sign


class _Run(NamedTuple):
    signed: Float[Array, "3 mode lane"]  # the real parts, the polynomial and Routh's column
    imaginary: Float[Array, "mode lane"]
    norm: Float[Array, " lane"]
    exists: Bool[Array, " lane"]
    close: Bool[Array, " lane"]


def verdict_kernel(system: EquilibriumSystem) -> LaneKernel:
    size = len(system.coefficients) + 6 * len(system.states) + 2
    return LaneKernel(f"verdicts {system.identity}", lambda _: partial(classify, system), size)


def matrix_verdict_kernel(n: int) -> LaneKernel:
    """For matrices that are given, each with the sizes that its entries' errors are proportional to."""

    def classify_given(matrix: Matrix, size: Matrix) -> Verdicts:
        return _classify(lambda _: (matrix, size), jnp.zeros_like(matrix[0]))

    return LaneKernel("verdicts on matrices", lambda _: classify_given, 2 * n * n + 4 * n)


def classify(
    system: EquilibriumSystem,
    coefficients: Float[Array, "column lane"],
    state: Float[Array, "state lane"],
    error: Float[Array, "state lane"],
) -> Verdicts:
    return _classify(lambda shift: jacobian(system, coefficients, state * (1 + shift * error)), error)


def _classify(linearised: Callable[[Array], tuple[Matrix, Matrix]], error: Float[Array, "state lane"]) -> Verdicts:
    n, dtype = len(error), error.dtype
    epsilon = jnp.finfo(dtype).eps
    irrational = np.sqrt(np.arange(1, 1 + len(STATE_SHIFTS) * n * n) * 1000 * np.pi).reshape(-1, n, n, 1) % 1
    noise = DISTURBED_ROUNDINGS * epsilon * np.where(irrational < 0.5, irrational - 1, irrational)
    noise[0] = 0

    def again(carry: tuple[Array, _Run, Array]) -> tuple[Array, _Run, Array]:
        count, first, change = carry
        matrix, size = linearised(jnp.asarray(STATE_SHIFTS, dtype)[count])
        run = _run(matrix + size * jnp.asarray(noise, dtype)[count], size, largest(abs(error)) + epsilon)
        first = _Run(*(jnp.where(count == 0, new, old) for new, old in zip(run, first, strict=True)))
        return count + 1, first, jnp.where(first.close, jnp.maximum(change, abs(run.signed - first.signed)), 0)

    def is_needed(carry: tuple[Array, _Run, Array]) -> Array:
        return (carry[0] == 0) | (carry[1].close.any() & (carry[0] < len(STATE_SHIFTS)))

    zeros, no = jnp.zeros((3, *error.shape), dtype), jnp.zeros(error.shape[1:], bool)
    _, run, change = lax.while_loop(is_needed, again, (jnp.int32(0), _Run(zeros, zeros[0], zeros[0, 0], no, no), zeros))
    return _judge(run, run.exists & (abs(run.signed) > CLEARANCE * change))


def _run(matrix: Matrix, size: Matrix, error: Float[Array, " lane"]) -> _Run:
    exists = every(every(jnp.isfinite(matrix)))
    scaled, norm = balanced(jnp.where(exists, matrix, 0))
    real, imaginary = _largest_first(*eigenvalues(scaled))
    polynomial = characteristic_polynomial(scaled)
    routh = routh_column(polynomial)

    # The relative error of the entries: that of the state, enlarged wherever an entry's terms cancel.
    epsilon = jnp.finfo(matrix.dtype).eps
    inexact = error * largest(largest(jnp.where(size == 0, 1, size / abs(matrix))))
    near_zero = some((abs(real) < epsilon**CLOSE) | ~(abs(real) ** 3 > inexact))
    close = near_zero | ((real[0] < 0) != every(routh > 0))
    return _Run(jnp.stack([real, polynomial[1:], routh]), imaginary, norm, exists, close & exists)


def _largest_first(real: Array, imaginary: Array) -> tuple[Array, Array]:
    index = np.arange(len(real), dtype=np.int32)[:, None]
    place = total(((real[:, None] > real) | ((real[:, None] == real) & (index[:, None] < index))).astype(jnp.int32))
    here = place[:, None] == index
    return total(jnp.where(here, real[:, None], 0 * real[:, None])), total(jnp.where(here, imaginary[:, None], 0))


def _judge(run: _Run, certain: Bool[Array, "3 mode lane"]) -> Verdicts:
    real, polynomial, routh = run.signed
    growing, decaying = certain[0] & (real > 0), certain[0] & (real < 0)

    # An entry of Routh's column is only as good as those above it. One negative coefficient also proves instability.
    positive, refuted = run.exists, some(certain[1] & (polynomial < 0))
    for entry, sure in zip(routh, certain[2] & (routh != vanishing(routh.dtype)), strict=True):
        refuted |= positive & sure & (entry < 0)
        positive &= sure & (entry > 0)

    turning = some(abs(run.imaginary) > jnp.finfo(real.dtype).eps ** OSCILLATING * abs(real))
    kind = jnp.where(every(decaying), int(Kind.STABLE_NODE), int(Kind.UNSTABLE_NODE)) + turning
    kind = jnp.where(some(growing) & some(decaying), int(Kind.SADDLE), kind)
    kind = jnp.where(every(certain[0]), kind, int(Kind.NON_HYPERBOLIC))
    return Verdicts(
        real * run.norm,
        run.imaginary * run.norm,
        run.norm,
        polynomial,
        routh,
        jnp.where(some(growing), NOT_STABLE, jnp.where(every(decaying), STABLE, UNDECIDED)).astype(jnp.int8),
        jnp.where(refuted, NOT_STABLE, jnp.where(positive, STABLE, UNDECIDED)).astype(jnp.int8),
        jnp.where(run.exists, kind, int(Kind.SINGULAR)).astype(jnp.int8),
        total((~certain[0]).astype(jnp.int32)),
    )
