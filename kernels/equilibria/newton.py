"""Newton's method in the logarithms of the states, from one start in each lane."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..backends.device import Device
from ..backends.lanes import every, largest
from ..numerics.least_squares import least_squares
from .balance import Balance

MOST_ITERATIONS = 80  # a double root gains one bit for each
MOST_STALLED_ITERATIONS = 5  # the iterations without progress after which a start is given up
PROGRESS = 0.9  # of the best misfit so far
FIRST_STRIDE, LONGEST_STRIDE = 4.0, 12.0  # the limits on a step in a logarithm
PLAIN_GROWTH = (0.1, 1000)  # the limits on a plain step's factor

# Starts take turns among three styles, since each converges from places where the others do not: every logarithm's
# step limited on its own, the whole step shortened, and plain Newton steps on the per-capita rates.
CLIPPED, SHORTENED, PLAIN = STYLES = range(3)


class InitialGuess(NamedTuple):
    state: Float[Array, "state lane"]
    wanted: Bool[Array, " lane"]
    direct: Bool[Array, " lane"]  # full steps in the states themselves, which solve linear equations at once
    style: Int[Array, " lane"]


class NewtonResult(NamedTuple):
    state: Float[Array, "state lane"]
    converged: Bool[Array, " lane"]
    error: Float[Array, "state lane"]  # the relative shift of the root that rounding could cause, with its sign
    free: Bool[Array, "state lane"]  # the present states that the equations do not fix


class _Iteration(NamedTuple):
    outcome: NewtonResult
    running: Bool[Array, " lane"]
    stride: Float[Array, " lane"]
    best: Float[Array, " lane"]
    last: Float[Array, " lane"]
    idle: Int[Array, " lane"]
    number: Int[Array, ""]


def error_pattern(n: int, dtype: np.dtype) -> Float[np.ndarray, "equation 1"]:
    """Rounding errors of no special pattern, so that no structure of a model makes their effects cancel."""
    return ((1 + np.sqrt(np.arange(2, n + 2) * np.pi) % 1) * (-1) ** np.arange(n)).astype(dtype)[:, None] / 2


def newton(equations: Callable[[Array, Array], Balance], start: InitialGuess, device: Device) -> NewtonResult:
    n, dtype = len(start.state), start.state.dtype
    epsilon = jnp.finfo(dtype).eps
    pattern = error_pattern(n, dtype)
    plain = start.direct | (start.style == PLAIN)

    def iterate(old: _Iteration) -> _Iteration:
        state = old.outcome.state
        now = equations(state, ~plain)
        solution, dependent = least_squares(now.slopes, jnp.stack([-now.residual, now.noise * pattern]), device)
        step, error = solution[:, 0], solution[:, 1]
        converged = every(abs(now.residual) <= now.noise)
        stride = jnp.where(now.misfit > old.last * 1.001, old.stride / 2, jnp.minimum(old.stride * 1.5, LONGEST_STRIDE))
        shortened = step * jnp.minimum(1, stride / largest(abs(step)))
        limited = jnp.where(start.style == SHORTENED, shortened, jnp.clip(step, -stride, stride))
        growth = jnp.where(start.direct | converged, 1 + step, jnp.exp(limited))
        growth = jnp.where(plain & ~start.direct & ~converged, jnp.clip(1 + step, *PLAIN_GROWTH), growth)
        moved = state * jnp.where(growth == 0, epsilon, growth)

        idle = jnp.where(now.misfit < PROGRESS * old.best, 0, old.idle + 1)
        hopeful = jnp.where(start.direct, old.number < n + MOST_STALLED_ITERATIONS, idle < MOST_STALLED_ITERATIONS)
        moving = largest(abs(step)) > epsilon  # false for NaN too
        new = NewtonResult(moved, converged, error, dependent & (state != 0))
        return _Iteration(
            NewtonResult(*(jnp.where(old.running, a, b) for a, b in zip(new, old.outcome, strict=True))),
            old.running & ~converged & hopeful & moving,
            stride,
            jnp.where(idle == 0, now.misfit, old.best),
            now.misfit,
            idle,
            old.number + 1,
        )

    lane = jnp.zeros_like(start.state[0])
    nothing = NewtonResult(start.state, lane != 0, jnp.zeros_like(start.state), jnp.zeros(start.state.shape, bool))
    first = _Iteration(
        nothing,
        start.wanted,
        lane + FIRST_STRIDE / 1.5,
        lane + jnp.inf,
        lane + jnp.inf,
        lane.astype(jnp.int32),
        jnp.int32(0),
    )
    return lax.while_loop(lambda it: it.running.any() & (it.number < MOST_ITERATIONS), iterate, first).outcome
