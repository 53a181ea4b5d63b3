"""The lane kernel: blocks of members that step together, each lane with its own time and step size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..backends.compiling import as_one_kernel, unfused
from ..backends.device import Device
from . import event_location, reductions
from .members import FixedInputs, Reductions, RowLayout, SolverState, StepLimits
from .methods import LANE_METHODS, STIFF_METHOD
from .steppers import control
from .steppers.any_solver import diffrax_stepper, solver_named
from .steppers.explicit import explicit_stepper
from .steppers.implicit import implicit_stepper
from .steppers.stepping import Lanes, States, Stepper, StepStart, in_two_halves
from .system import Context, OdeSystem
from .tolerances import most_flips, shortest_step, switch_delay

Mask = Bool[Array, " lane"]


class Block(NamedTuple):
    solver_state: SolverState
    summary: Reductions | None  # None before the window, where nothing is observed
    working: Array  # the number of lanes that can step
    idled: Array  # the lane-steps lost since the block began


def stepper_for(system: OdeSystem, method: str, device: Device) -> Stepper:
    def kept(function: Callable[..., Any]) -> Callable[..., Any]:
        return unfused(function, device) if method in LANE_METHODS and method != STIFF_METHOD else function

    def rates(t: Lanes, y: States, context: Context) -> States:
        return system.traced_rates(t, y, context, jnp, kept)

    if method not in LANE_METHODS:
        return diffrax_stepper(solver_named(method), rates)
    return (implicit_stepper if method == STIFF_METHOD else explicit_stepper)(solver_named(method), rates, device)


def build_kernel(system: OdeSystem, method: str, observing: bool, lanes: int, device: Device) -> Callable[..., Array]:
    """A function of (table, givens, limits, number of blocks) that advances the first blocks of the table."""
    stepper, layout, in_lanes = stepper_for(system, method, device), RowLayout(system), method in LANE_METHODS
    if observing and not stepper.interpolates:
        stepper = in_two_halves(stepper)

    def advance(rows: Array, fixed_inputs: FixedInputs, limits: StepLimits) -> Array:
        def count(solver_state: SolverState) -> Array:
            return jnp.sum(can_step(solver_state, limits), dtype=jnp.int32)

        def worthwhile(block: Block) -> Array:
            return (block.working > 0) & (block.idled <= limits.patience * block.working)

        def iterate(block: Block) -> Block:
            solver_state, summary = attempt(
                system, stepper, block.solver_state, block.summary, fixed_inputs, limits, device
            )
            return Block(
                solver_state, summary, count(solver_state), block.idled + (at_first - block.working).astype(rows.dtype)
            )

        solver_state = layout.solver_state(rows)
        at_first = count(solver_state)
        block = Block(solver_state, layout.summary(rows) if observing else None, at_first, jnp.zeros((), rows.dtype))
        block = lax.while_loop(worthwhile, iterate, block)
        return jnp.vstack([*block.solver_state, *(block.summary or ())])

    def kernel(table: Array, fixed_inputs: Array, limits: Array, blocks: Array) -> Array:
        def one_block(i: Array, table: Array) -> Array:
            rows, given_rows = (lax.dynamic_slice_in_dim(part, i * lanes, lanes, 1) for part in (table, fixed_inputs))
            rows = advance(rows, layout.fixed_inputs(given_rows), StepLimits(*limits))
            return lax.dynamic_update_slice_in_dim(table, rows, i * lanes, 1)

        return lax.fori_loop(0, blocks, one_block, table)

    return as_one_kernel(kernel, device) if in_lanes else kernel


def attempt(
    system: OdeSystem,
    stepper: Stepper,
    solver_state: SolverState,
    summary: Reductions | None,
    fixed_inputs: FixedInputs,
    limits: StepLimits,
    device: Device,
) -> tuple[SolverState, Reductions | None]:
    """Try one step in every lane. A lane that cannot step keeps every bit."""

    def kept(*values: Any) -> Any:
        return unfused(lambda *values: values, device)(*values)

    t, y, context = solver_state.t, solver_state.y, Context(fixed_inputs.constants, solver_state.modes)
    active = stepping = can_step(solver_state, limits)
    h = jnp.minimum(solver_state.h, limits.max_step)

    here = None
    delay = switch_delay(t, h, limits.rtol)
    if system.margins:
        here = event_location.Gauge(*kept(*event_location.gauge(system, t, y, solver_state.f, context, delay)))
        stepping = active & ~jnp.any(event_location.due(here), axis=0)
        nearest = jnp.minimum(solver_state.aim[0], event_location.tangent_step(here, h))
        h = jnp.minimum(h, jnp.maximum(nearest, delay / 2))

    # The step is one that the time can take exactly.
    end_time = jnp.minimum(t + h, limits.until)
    end_time, h, cut_short = kept(end_time, end_time - t, end_time < t + solver_state.h)
    start = StepStart(t, h, y, solver_state.f, context)
    tolerance = partial(control.tolerance, y, fixed_inputs, limits.rtol)
    step = stepper.step(start, tolerance)

    allowed = tolerance(step.y)
    step = step._replace(y=kept(control.confined(system, start, step.y, allowed))[0])
    error = control.squared_error(system, step, allowed)
    samples = reductions.sample(system, start, step, device) if summary else None
    if summary and samples:
        misfit = reductions.squared_misfit(system, start, samples, summary, limits, stepper.interpolates, allowed)
        error = jnp.maximum(error, misfit)
    (error,) = kept(error)

    judged = stepping
    if here is not None:
        there = event_location.Gauge(*kept(*event_location.gauge(system, end_time, step.y, step.f, context, delay)))
        (crossing,) = kept(event_location.first_crossing(here, there, h))
        # A step that is too inaccurate says nothing of where the switch is, and the shortest one cannot be bettered.
        overshot = stepping & (crossing < 1) & (error <= 1) & (h > delay)
        judged = stepping & ~overshot
        solver_state = solver_state._replace(
            aim=jnp.where(overshot, crossing * h, jnp.where(active, jnp.inf, solver_state.aim))
        )

    proposal = h * control.step_factor(error, stepper.error_order)
    proposal = jnp.where(cut_short & (error <= 1), jnp.maximum(proposal, solver_state.h), proposal)
    accepted, next_h = kept(judged & (error <= 1), jnp.where(judged, proposal, solver_state.h))
    solver_state = solver_state._replace(
        t=jnp.where(accepted, end_time, t),
        h=next_h,
        allowance=jnp.where(active, solver_state.allowance - 1, solver_state.allowance),
        y=jnp.where(accepted, step.y, y),
        f=jnp.where(accepted, step.f, solver_state.f),
    )

    if here is not None:
        flipping = active & ~stepping
        modes = event_location.switched(system, t, y, context, event_location.due(here) & flipping)
        fresh = system.traced_rates(t, y, context._replace(modes=modes), jnp, lambda function: function)
        flips = jnp.where(flipping, solver_state.flips + 1, jnp.where(accepted & (h > delay), 0, solver_state.flips))
        if system.halt is not None:
            flips = jnp.where(modes[system.halt] > 0, jnp.inf, flips)
        solver_state = solver_state._replace(f=jnp.where(flipping, fresh, solver_state.f), modes=modes, flips=flips)
    if summary and samples:
        summary = reductions.reduced(summary, samples, h, accepted, device)
    return solver_state, summary


def can_step(solver_state: SolverState, limits: StepLimits) -> Mask:
    can = (
        (solver_state.t < limits.until)
        & (solver_state.allowance > 0)
        & (solver_state.h >= shortest_step(solver_state.t, limits.horizon))
    )
    return can & (solver_state.flips[0] <= most_flips(len(solver_state.modes))) if len(solver_state.modes) else can
