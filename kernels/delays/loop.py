"""The lane kernel for delay equations: one block of members, with their histories in one pool."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..backends.compiling import as_one_kernel
from ..backends.device import Device
from ..integration.loop import can_step, stepper_for
from ..integration.members import RowLayout, StepLimits
from ..integration.steppers.stepping import in_two_halves
from ..integration.tolerances import shortest_step
from .history import Memory
from .stepping import SLACK, Method, Rings, attempt_with_delays, has_room, windows_of
from .system import DelaySystem

# Tsit5's error estimate is of the fifth order, and the error of the quintics is of the sixth.
VOUCHING_METHODS = ("tsit5",)


def build_kernel(system: DelaySystem, name: str, observing: bool, device: Device) -> Callable[..., Any]:
    """A function that advances a block. It returns the tables that change, and the delayed states, with signs."""
    stepper, layout = stepper_for(system, name, device), RowLayout(system)
    method = Method(stepper if stepper.interpolates else in_two_halves(stepper), name in VOUCHING_METHODS)

    def kernel(rows: Array, fixed_rows: Array, memory_rows: Array, lags: Array, rings: Any, numbers: Array) -> Any:
        fixed_inputs, limits = layout.fixed_inputs(fixed_rows), StepLimits(*numbers)

        def count(state: Any) -> Array:
            solver_state, _, memory, rings = state
            return jnp.sum(can_step(system, solver_state, limits) & has_room(rings, memory), dtype=jnp.int32)

        def worthwhile(carry: Any) -> Array:
            _, working, idled = carry
            return (working > 0) & (idled <= limits.regrouping_cost * working)

        def iterate(carry: Any) -> Any:
            state, working, idled = carry
            state = attempt_with_delays(system, method, state, fixed_inputs, lags, limits, device)
            return state, count(state), idled + (at_first - working).astype(rows.dtype)

        summary = layout.summary(rows) if observing else None
        state = layout.solver_state(rows), summary, Memory.of(memory_rows, len(lags)), Rings(*rings)
        at_first = count(state)
        solver_state, summary, memory, rings = lax.while_loop(
            worthwhile, iterate, (state, at_first, jnp.zeros((), rows.dtype))
        )[0]

        t, memory_now = solver_state.t, memory._replace(forecast=_closed(memory.forecast, solver_state.t))
        since = t + SLACK * shortest_step(t, limits.horizon) if system.pulses else None
        recalled = system.recall(windows_of(rings, memory_now, lags, since, device), t, jnp)
        delayed = jnp.stack([*(value for value, _, _ in recalled), *(sign for _, _, sign in recalled)])
        return jnp.vstack([*solver_state, *(summary or ())]), jnp.vstack(memory), delayed, rings.pool, rings.head

    return as_one_kernel(kernel, device)


def _closed(forecast: Array, t: Array) -> Array:
    """A forecast that starts now, and so is never read for the present time."""
    return jnp.concatenate([t[None], forecast[1:]])
