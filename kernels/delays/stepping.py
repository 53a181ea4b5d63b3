"""One step of a delay equation: the ordinary step, kept within what is known of the past, and then remembered.

A step ends where a lag reaches a jump in a low derivative, and so passes that jump on, one order higher. A lag shorter
than the step reads a forecast of the step itself, which is tried again until the two agree.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..backends.compiling import unfused
from ..backends.device import Device
from ..integration.loop import attempt, can_step
from ..integration.members import FixedInputs, Reductions, SolverState, StepLimits
from ..integration.reductions import QUINTIC_GAIN, Samples, quintic
from ..integration.steppers.stepping import Lanes, Step, Stepper, StepStart, Tolerance
from ..integration.system import Context
from ..integration.tolerances import shortest_step
from .history import SMOOTH, TERMS, Memory, Record
from .system import DelaySystem, StepHistory, Window

WINDOW = 3  # the records that a lag can read in one step. They are fetched once, so the stages need no search
SLACK = 8  # shortest steps: times this close are the same
WORTH_ITERATING = 2.5  # a step of fewer lags than this is cut to one lag, which needs no second try
FARTHEST_FORECAST = 2.0  # in lengths of the last step; for a longer one its quintic is worse than the tangent
CONTRACTION = 0.25  # the most that may be left of the mismatch after another try


class Rings(NamedTuple):
    """Each lane's records lie in a ring of its own, in one pool that all share."""

    pool: Float[Array, "record row"]
    first: Int[Array, " lane"]
    size: Int[Array, " lane"]
    head: Int[Array, " lane"]  # the place in the ring of the step to come


class Method(NamedTuple):
    stepper: Stepper
    vouched: bool  # whether its error estimate also bounds the error of the quintic


def windows_of(
    rings: Rings, memory: Memory, lags: Float[Array, "lag lane"], since: Lanes | None, device: Device
) -> tuple[Window, ...]:
    def fetch(rings: Rings, ages: Array, forecast: Array) -> Array:
        place = rings.head - jnp.maximum(ages, 0)
        rows = rings.pool.at[rings.first + jnp.where(place < 0, place + rings.size, place)]
        return jnp.where(ages > 0, rows.get(mode="promise_in_bounds", wrap_negative_indices=False).T, forecast)

    fetch = unfused(fetch, device)
    return tuple(
        Window(lag, tuple(Record.of(fetch(rings, behind - j, memory.forecast)) for j in range(WINDOW)), since)
        for lag, behind in zip(lags, memory.behind.astype(jnp.int32), strict=True)
    )


def has_room(rings: Rings, memory: Memory) -> Array:
    return reduce(jnp.maximum, memory.behind) < rings.size - 1


def attempt_with_delays(
    system: DelaySystem,
    method: Method,
    state: tuple[SolverState, Reductions | None, Memory, Rings],
    fixed_inputs: FixedInputs,
    lags: Float[Array, "lag lane"],
    limits: StepLimits,
    device: Device,
) -> tuple[SolverState, Reductions | None, Memory, Rings]:
    """Try one step in every lane. A lane that cannot step keeps every bit that will be read again."""

    def kept(*values: Any) -> Any:
        return unfused(lambda *values: values, device)(*values)

    def remembered(states: Array) -> Array:
        return jnp.stack([states[i] for i in system.remembered])

    before, summary, old, rings = state
    t, h = before.t, jnp.minimum(before.h, limits.max_step)
    slack = SLACK * shortest_step(t, limits.horizon)
    signs = remembered(system.signs(before.modes) if system.logarithmic else jnp.zeros_like(before.y))
    (forecast,) = kept(_forecast(old, t, h, remembered(before.y), remembered(before.f), signs))
    windows = windows_of(rings, old._replace(forecast=forecast), lags, t + slack if system.pulses else None, device)
    order, until = kept(*_next_stop(windows, old.order, t, h, slack, method.stepper.error_order))
    recalling = fixed_inputs._replace(constants=StepHistory(fixed_inputs.constants, windows))
    able = has_room(rings, old) & can_step(system, before, limits)
    if system.pulses:  # where a lag has just reached a pulse, the rates jump
        fresh = system.values(system.rates, t, before.y, Context(recalling.constants, before.modes), jnp)
        before = before._replace(f=kept(jnp.where(able & (order <= 1), fresh, before.f))[0])

    taken = []  # what the step finds out, which the ordinary attempt has no use for

    def step(start: StepStart, tolerance: Tolerance) -> Step:
        step = method.stepper.step(start, tolerance)
        assert step.middle is not None
        values, slopes = (start.y, step.middle[0], step.y), (start.f, step.middle[1], step.f)
        terms = jnp.stack(
            quintic(Samples(tuple(map(remembered, values)), tuple(remembered(f) * (start.h / 2) for f in slopes)))
        )
        (table,) = kept(Record(t, t + start.h, order, t + start.h / 2, 2 / start.h, terms, signs).table(jnp))
        record, allowed = Record.of(table), remembered(tolerance(step.y))
        (mismatch,) = kept(_mismatch(record, Record.of(forecast), lags, allowed))
        taken.append((table, mismatch))
        error = step.error
        if not method.vouched:
            misfit = abs(record.terms[-1]) + abs(record.terms[-2])
            misfit = dict(
                zip(system.remembered, misfit * QUINTIC_GAIN * jnp.sqrt(misfit * limits.rtol / allowed), strict=True)
            )
            error = jnp.stack([jnp.maximum(abs(row), misfit.get(i, 0)) for i, row in enumerate(error)])
        return step._replace(error=jnp.where(mismatch <= 1, error, jnp.inf))

    limits = limits._replace(until=jnp.minimum(until, limits.until))
    solver_state, summary = attempt(
        system, method.stepper._replace(step=step), before, summary, recalling, limits, device, able
    )
    ((table, mismatch),) = taken
    active, accepted = solver_state.allowance < before.allowance, solver_state.t > t
    changed = solver_state.modes != before.modes
    kinked = jnp.any(changed[: system.own_modes], axis=0)
    if system.logarithmic:
        kinked |= jnp.any(system.signs(changed), axis=0)
    jumped = reduce(jnp.logical_or, (changed[rule.count] for rule in system.pulses), False)
    again = active & ~jnp.any(changed, axis=0) & (mismatch > 1) & (mismatch < CONTRACTION * old.mismatch)
    order = jnp.minimum(jnp.where(accepted, SMOOTH, order), jnp.where(jumped, 0, jnp.where(kinked, 1, SMOOTH)))

    record = Record.of(table)
    passed = [sum((r.end + w.lag < solver_state.t - slack).astype(t.dtype) for r in w.records) for w in windows]
    memory = Memory(
        order,
        jnp.where(again, mismatch, jnp.inf),
        jnp.where(accepted, old.behind + 1 - jnp.stack(passed), old.behind),
        record._replace(scale=jnp.where(accepted | again, record.scale, jnp.inf)).table(jnp),
    )
    memory = Memory(*kept(*(jnp.where(active, new, was) for new, was in zip(memory, old, strict=True))))
    head = rings.head + accepted
    rings = rings._replace(pool=_written(rings, table, device), head=jnp.where(head == rings.size, 0, head))
    solver_state = solver_state._replace(
        h=jnp.where(again, before.h, solver_state.h), aim=jnp.where(again, before.aim, solver_state.aim)
    )
    return solver_state, summary, memory, rings


def _forecast(memory: Memory, t: Lanes, h: Lanes, y: Array, f: Array, signs: Array) -> Array:
    """The last try at this step, or else the last step continued, or else the tangent."""
    last = Record.of(memory.forecast)
    tangent = jnp.stack([y, f, *[jnp.zeros_like(y)] * (TERMS - 2)])
    fit = (memory.mismatch < jnp.inf) | ((h * last.scale <= 2 * FARTHEST_FORECAST) & (memory.order == SMOOTH))
    centre, scale, terms = (
        jnp.where(fit, *pair) for pair in ((last.centre, t), (last.scale, 1), (last.terms, tangent))
    )
    return Record(t, jnp.full_like(t, jnp.inf), memory.order, centre, scale, terms, signs).table(jnp)


def _next_stop(
    windows: tuple[Window, ...], order: Lanes, t: Lanes, h: Lanes, slack: Lanes, harmless: float
) -> tuple[Lanes, Lanes]:
    """The order of the present time, and how far a step may go. A jump of order over `harmless` needs no care."""
    stop = jnp.full_like(t, jnp.inf)
    for lag, records, _ in windows:
        stop = jnp.minimum(stop, jnp.maximum(records[-1].end + lag, t + 2 * slack))
        for record in records:
            arrival = jnp.where(record.order < harmless, record.start + lag, jnp.inf)
            order = jnp.where(abs(arrival - t) <= slack, jnp.minimum(order, record.order + 1), order)
            stop = jnp.where(arrival > t + slack, jnp.minimum(stop, arrival), stop)
    for lag, _, _ in windows:
        cut = (lag > slack) & ((order < harmless) | (h < WORTH_ITERATING * lag))
        stop = jnp.where(cut, jnp.minimum(stop, t + lag), stop)
    return order, stop


def _mismatch(record: Record, forecast: Record, lags: Array, allowed: Array) -> Lanes:
    """How far the step is from its forecast, in tolerances, at the latest time that any lag read."""
    then = record.end - reduce(jnp.minimum, jnp.where(lags > 0, lags, jnp.inf))
    worst = reduce(jnp.maximum, abs(record.at(then)[0] - forecast.at(then)[0]) / allowed)
    return jnp.where(then > record.start, worst, 0)


def _written(rings: Rings, table: Float[Array, "row lane"], device: Device) -> Array:
    """The place at the head is free, so a step that failed can be written there as well."""
    places = rings.first + rings.head
    if device.wide:
        return rings.pool.at[places].set(table.T)

    def write(lane: Array, pool: Array) -> Array:
        record = jax.lax.dynamic_slice_in_dim(table, lane, 1, 1).T
        return jax.lax.dynamic_update_slice_in_dim(pool, record, places[lane], 0)

    return jax.lax.fori_loop(0, len(places), write, rings.pool)
