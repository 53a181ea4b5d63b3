"""Diagonally implicit Runge-Kutta steps across lanes, for stiff members."""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...backends.compiling import unfused
from ...backends.device import Device
from .explicit import combine
from .stepping import Lanes, Rates, States, Step, Stepper, StepStart, Tolerance
from .tableaux import Tableau

Matrices = Float[Array, "row column lane"]

NEWTON_SHARE = 0.02  # of the error that a step may have, the share left to the iteration for each stage
MOST_ITERATIONS = 7


class Iterate(NamedTuple):
    slope: States
    change: Lanes  # the size of the last correction, in units of the tolerance
    converged: Bool[Array, " lane"]
    going: Bool[Array, " lane"]
    rounds: Array


class Stages(NamedTuple):
    slopes: Float[Array, "stage state lane"]
    end: States
    solved: Bool[Array, " lane"]


def implicit_stepper(tableau: Tableau, rates: Rates, device: Device) -> Stepper:
    diagonal, weights = tableau.diagonal, _stage_weights(tableau)
    kept_rates = unfused(rates, device)

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        t, h, y, f, context = start
        inverse = _inverse(unfused(_newton_matrix, device)(diagonal * h, _jacobian(rates, start)), device)

        def solve_stage(time: Lanes, base: States, guess: States) -> Iterate:
            """The slope k with k = f(base + diagonal h k). A lane's value is fixed once it has converged."""

            def correct(last: Iterate) -> Iterate:
                state = unfused(lambda base, h, k: base + diagonal * h * k, device)(base, h, last.slope)
                correction = unfused(_corrected, device)(inverse, kept_rates(time, state, context), last.slope)
                change = unfused(_size, device)(correction, diagonal * h, tolerance(state))
                rate = change / last.change
                left = jnp.where((last.rounds > 0) & (rate < 0.5), 2 * rate * change, change)
                converged = last.converged | (last.going & (left <= NEWTON_SHARE))
                slope = jnp.where(last.going, last.slope + correction, last.slope)
                return Iterate(slope, change, converged, last.going & ~converged & (rate < 1), last.rounds + 1)

            nowhere = jnp.zeros(h.shape, bool)
            first = Iterate(guess, jnp.full_like(h, jnp.inf), nowhere, ~nowhere, jnp.int32(0))
            return lax.while_loop(lambda last: last.going.any() & (last.rounds < MOST_ITERATIONS), correct, first)

        def add_stage(i: Array, so_far: Stages) -> Stages:
            def sums(slopes: Array, rows: Array) -> tuple[States, ...]:
                return tuple(reduce(add, (w * k for w, k in zip(row, slopes, strict=True))) for row in rows)

            change, guess = unfused(sums, device)(so_far.slopes, jnp.asarray(weights, y.dtype)[i])
            base = y + h * change
            stage = solve_stage(t + jnp.asarray(tableau.times, y.dtype)[i] * h, base, guess)
            slopes = lax.dynamic_update_index_in_dim(so_far.slopes, stage.slope, i + 1, 0)
            return Stages(slopes, base + diagonal * h * stage.slope, so_far.solved & stage.converged)

        first = Stages(jnp.broadcast_to(f, (len(tableau.error), *f.shape)), y, jnp.ones(h.shape, bool))
        slopes, end, solved = lax.fori_loop(0, len(weights), add_stage, first)
        error = jnp.where(solved, combine(tableau.error, h, list(slopes), None, device), jnp.inf)
        # The last slope stands in for the rates at the end, which would magnify the smallest error in the state.
        return Step(end, slopes[-1], error)

    return Stepper(step, tableau.order)


def _stage_weights(tableau: Tableau) -> Float[np.ndarray, "stage 2 slope"]:
    """For each implicit stage, the weights of its known part and of a first guess at its slope."""
    weights = np.zeros((len(tableau.times), 2, len(tableau.error)))
    for i, rows in enumerate(zip(tableau.weights, tableau.guesses, strict=True)):
        weights[i, :, : i + 1] = rows
        if (
            i and tableau.times[i] == tableau.times[i - 1]
        ):  # the stage before is a solution of lower order at the same time
            weights[i, 1] = (weights[i - 1, 0] - weights[i, 0]) / tableau.diagonal
            weights[i, 1, i] += 1
    return weights


def _jacobian(rates: Rates, start: StepStart) -> Matrices:
    _, along = jax.linearize(lambda y: rates(start.t, y, start.context), start.y)
    states = len(start.y)
    directions = jnp.broadcast_to(jnp.eye(states, dtype=start.y.dtype)[:, :, None], (states, *start.y.shape))
    return jax.vmap(along, out_axes=1)(directions)


def _newton_matrix(factor: Lanes, jacobian: Matrices) -> Matrices:
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)[:, :, None]
    return identity - factor * jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def _inverse(matrix: Matrices, device: Device) -> Matrices:
    """Gauss-Jordan elimination in place, with no pivoting.

    Exchanging rows would mix the rounding error of an abundant species into a rare or absent one. A poor pivot only
    slows the iteration, and a shorter step brings the matrix closer to the identity.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, matrix: Matrices) -> Matrices:
        row, column = (lax.dynamic_index_in_dim(matrix, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        in_row, in_column = (index == k)[:, None, None], (index == k)[None, :, None]
        row, column = unfused(lambda row, pivot, column: (row / pivot, column), device)(
            jnp.where(in_column, 1, row), pivot, column
        )
        return jnp.where(in_row, row, jnp.where(in_column, 0, matrix) - column * row)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def _corrected(inverse: Matrices, rates: States, slope: States) -> States:
    return reduce(add, (inverse[:, j] * (rates[j] - slope[j]) for j in range(len(slope))))


def _size(correction: States, factor: Lanes, tolerance: States) -> Lanes:
    return reduce(jnp.maximum, abs(correction * factor) / tolerance)
