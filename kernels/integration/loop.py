"""The lane kernel: blocks of members that step together, each lane with its own time and step size."""

from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..backends.compiling import as_one_kernel, unfused
from ..backends.device import Device
from . import event_location, jumps, reductions
from .members import FixedInputs, Reductions, RowLayout, SolverState, StepLimits
from .methods import LANE_METHODS, STIFF_METHOD
from .seasons import Seasons
from .steppers import control
from .steppers.explicit import explicit_stepper
from .steppers.implicit import implicit_stepper
from .steppers.stepping import Lanes, States, Stepper, StepStart, in_two_halves
from .steppers.tableaux import TABLEAUX
from .system import Context, OdeSystem
from .tolerances import shortest_step, switch_delay

Mask = Bool[Array, " lane"]

STRETCH = 1.25  # a step may be this much longer than planned, if that takes it to a pulse. Its error is still checked
SEASON_FACTORS = 0.3, 3.0  # on a step that may have missed a season, and the most on any step of a model with one


class BlockState(NamedTuple):
    solver_state: SolverState
    summary: Reductions | None  # None before the window, where nothing is observed
    working: Array  # the number of lanes that can step
    idled: Array  # the lane-steps lost since the block began


def stepper_for(system: OdeSystem, method: str, device: Device) -> Stepper:
    def kept(function: Callable[..., Any]) -> Callable[..., Any]:
        return unfused(function, device) if method in LANE_METHODS and method != STIFF_METHOD else function

    def rates(t: Lanes, y: States, context: Context) -> States:
        return _rates(system, t, y, context, kept)

    if method not in LANE_METHODS:
        from .steppers.any_solver import diffrax_stepper, solver_named

        return diffrax_stepper(solver_named(method), rates)
    return (implicit_stepper if method == STIFF_METHOD else explicit_stepper)(TABLEAUX[method], rates, device)


def _rates(system: OdeSystem, t: Lanes, y: States, context: Context, kept: Callable[[Any], Any]) -> States:
    if system.logarithmic:  # a system's own way to trace its rates holds for plain values only
        return system.values(system.rates, t, y, context, jnp)
    return system.traced_rates(t, y, context, jnp, kept)


def build_kernel(system: OdeSystem, method: str, observing: bool, lanes: int, device: Device) -> Callable[..., Array]:
    """A function of (table, fixed inputs, limits, number of blocks) that advances the first blocks of the table."""
    stepper, layout, in_lanes = stepper_for(system, method, device), RowLayout(system), method in LANE_METHODS
    if observing and not stepper.interpolates:
        stepper = in_two_halves(stepper)

    def advance(rows: Array, fixed_inputs: FixedInputs, limits: StepLimits) -> Array:
        def count(solver_state: SolverState) -> Array:
            return jnp.sum(can_step(system, solver_state, limits), dtype=jnp.int32)

        def worthwhile(block: BlockState) -> Array:
            return (block.working > 0) & (block.idled <= limits.regrouping_cost * block.working)

        def iterate(block: BlockState) -> BlockState:
            solver_state, summary = attempt(
                system, stepper, block.solver_state, block.summary, fixed_inputs, limits, device
            )
            return BlockState(
                solver_state, summary, count(solver_state), block.idled + (at_first - block.working).astype(rows.dtype)
            )

        solver_state = layout.solver_state(rows)
        at_first = count(solver_state)
        block = BlockState(
            solver_state, layout.summary(rows) if observing else None, at_first, jnp.zeros((), rows.dtype)
        )
        block = lax.while_loop(worthwhile, iterate, block)
        return jnp.vstack([*block.solver_state, *(block.summary or ())])

    def kernel(table: Array, fixed_inputs: Array, limits: Array, blocks: Array) -> Array:
        def one_block(i: Array, table: Array) -> Array:
            rows, fixed_rows = (lax.dynamic_slice_in_dim(part, i * lanes, lanes, 1) for part in (table, fixed_inputs))
            rows = advance(rows, layout.fixed_inputs(fixed_rows), StepLimits(*limits))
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
    able: Mask | bool = True,
) -> tuple[SolverState, Reductions | None]:
    """Try one step in every lane, and take the events at its end. A lane that cannot step keeps every bit."""

    def kept(*values: Any) -> Any:
        return unfused(lambda *values: values, device)(*values)

    t, y, context = solver_state.t, solver_state.y, Context(fixed_inputs.constants, solver_state.modes)
    active = stepping = can_step(system, solver_state, limits) & able
    h = jnp.minimum(solver_state.h, limits.max_step)
    if system.logarithmic:
        rise = control.longest_rise(system, y, solver_state.f, context.modes)
        h = jnp.minimum(h, jnp.maximum(rise, shortest_step(t, limits.horizon)))
    delay, until = switch_delay(t, h, limits.rtol), limits.until
    if system.pulses:
        stepping &= (t < until) & jnp.logical_not(jumps.just_cleared(system, context.modes))
    if (pulse := jumps.next_pulse(system, context.modes)) is not None:
        stepping &= pulse > t + 2 * delay
        h, until = (
            jnp.where(pulse < t + STRETCH * h, jnp.minimum(STRETCH * h, limits.max_step), h),
            jnp.minimum(until, pulse),
        )
    here = there = None
    if system.margins:
        here = event_location.Gauge(*kept(*event_location.gauge(system, t, y, solver_state.f, context, delay)))
        stepping &= ~reduce(or_, event_location.due(here))
        nearest = jnp.minimum(solver_state.aim[0], event_location.tangent_step(system, here, h))
        h = jnp.minimum(h, jnp.maximum(nearest, delay / 2))

    # The step is one that the time can take exactly.
    end_time = jnp.minimum(t + h, until)
    end_time, h, cut_short = kept(end_time, end_time - t, end_time < t + solver_state.h)
    start = StepStart(t, h, y, solver_state.f, context)
    tolerance = partial(control.tolerance, system, start, fixed_inputs, limits.rtol)
    step = stepper.step(start, tolerance)

    allowed = tolerance(step.y)
    step = step._replace(y=kept(control.confined(system, start, step.y, allowed))[0])
    error = control.squared_error(system, start, step, allowed)
    samples, output_allowed = reductions.sample(system, start, step, device) if summary else None, None
    if summary and samples:
        misfit = reductions.squared_misfit(system, start, samples, summary, limits, stepper.interpolates, allowed)
        error, output_allowed = (
            jnp.maximum(error, misfit),
            limits.rtol * reductions.output_sizes(system, start, samples, summary),
        )
    (error,) = kept(error)
    good, factor = error <= 1, control.step_factor(error, stepper.error_order)
    if here is not None:
        there = event_location.Gauge(*kept(*event_location.gauge(system, end_time, step.y, step.f, context, delay)))
    if seasons := Seasons(system, summary is not None):
        ends = here and there and (here, there)
        (missed,) = kept(seasons.missed(start, step, allowed, output_allowed, ends, limits.horizon))
        good, factor = good & ~missed, jnp.minimum(factor, jnp.where(missed, *SEASON_FACTORS).astype(h.dtype))

    judged = stepping
    if here is not None and there is not None:
        (crossing,) = kept(event_location.first_crossing(system, here, there, h))
        # A step that is too inaccurate says nothing of where the switch is, and the shortest one cannot be bettered.
        overshot = stepping & (crossing < 1) & good & (h > delay)
        judged = stepping & ~overshot
        aim = jnp.where(overshot, crossing * h, jnp.where(active, jnp.inf, solver_state.aim))
        solver_state = solver_state._replace(aim=aim)

    proposal = jnp.where(cut_short & good, jnp.maximum(h * factor, solver_state.h), h * factor)
    accepted, next_h = kept(judged & good, jnp.where(judged, proposal, solver_state.h))
    solver_state = solver_state._replace(
        t=jnp.where(accepted, end_time, t),
        h=next_h,
        allowance=jnp.where(active, solver_state.allowance - 1, solver_state.allowance),
        y=jnp.where(accepted, step.y, y),
        f=jnp.where(accepted, step.f, solver_state.f),
        flips=jnp.where(accepted & (h > delay), 0, solver_state.flips),
    )
    if summary and samples:
        summary = reductions.reduced(system, start, summary, samples, accepted, device)

    settling, used_up = accepted | (active & ~stepping), None
    if here is not None and there is not None:
        (used_up,) = kept(settling & jnp.where(accepted, event_location.due(there), event_location.due(here)))
    if system.has_events or system.logarithmic:
        solver_state = _after_events(system, solver_state, context, used_up, delay, settling, kept)
    if system.populations.any() and not system.logarithmic:
        sunk = accepted & reduce(or_, jumps.sinking(system, solver_state.y, solver_state.f))
        solver_state = solver_state._replace(h=jnp.where(sunk, -solver_state.h, solver_state.h))
    return solver_state, summary


def _after_events(
    system: OdeSystem,
    solver_state: SolverState,
    context: Context,
    used_up: Array | None,
    delay: Lanes,
    lanes: Mask,
    kept: Callable[..., Any],
) -> SolverState:
    """In these lanes: change the modes whose margins are used up, fire pulses, and choose each coordinate anew."""
    t, h, _, y, f, modes, aim, flips, unsettled = solver_state
    changed = jnp.zeros_like(lanes)
    if used_up is not None:
        (modes,), changed = kept(event_location.switched(system, t, y, context, used_up)), reduce(or_, used_up)
    if system.pulses:
        y, modes, fired, outside, endless = kept(
            *jumps.pulsed(system, t, y, f, context._replace(modes=modes), delay, lanes, changed)
        )
        h, changed = jnp.where(outside, 0, h), changed | fired
        flips = jnp.where(endless, system.most_flips, flips)
        unsettled = jnp.where(lanes, changed.astype(y.dtype), unsettled)
    flips = jnp.where(changed, flips + 1, flips)
    if system.halt is not None:
        flips = jnp.where(modes[system.halt] > 0, jnp.inf, flips)
    if system.logarithmic:
        y, modes, converted = kept(*jumps.converted(system, y, f, modes, lanes & (h > 0)))
        h = jnp.where(lanes & jumps.unseeded(system, t, y, context._replace(modes=modes)), 0, h)
        changed |= converted
    if system.own_modes or system.logarithmic:
        (fresh,) = kept(_rates(system, t, y, context._replace(modes=modes), lambda function: function))
        f = jnp.where(changed, fresh, f)
    return SolverState(t, h, solver_state.allowance, y, f, modes, aim, flips, unsettled)


def can_step(system: OdeSystem, solver_state: SolverState, limits: StepLimits) -> Mask:
    can = solver_state.t < limits.until
    if system.pulses:
        can |= (solver_state.unsettled[0] > 0) & (solver_state.t == limits.until)
    can &= (solver_state.allowance > 0) & (solver_state.h >= shortest_step(solver_state.t, limits.horizon))
    return can & (solver_state.flips[0] <= system.most_flips) if system.has_events else can
