"""What changes a state between steps: pulses, and the passage of a small population to its logarithm and back."""

import math
from functools import reduce
from operator import or_
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .rewriting.pulses import CLEARED
from .steppers.stepping import Lanes, States
from .system import Context, OdeSystem
from .tolerances import depths, epsilon, instant

Mask = Bool[Array, " lane"]
Modes = Float[Array, "mode lane"]


def next_pulse(system: OdeSystem, modes: Modes) -> Lanes | None:
    """None if no pulse has a schedule."""
    times = [modes[rule.time] for rule in system.pulses if rule.time is not None]
    return reduce(jnp.minimum, times) if times else None


class Pulsed(NamedTuple):
    y: States
    modes: Modes
    fired: Mask
    outside: Mask  # a pulse has taken a state out of its domain
    endless: Mask  # one has triggered itself twice in no time


def just_cleared(system: OdeSystem, modes: Modes) -> Mask | bool:
    """Where a pulse has ended its own condition. If no switch follows that up, the condition is about to hold again."""
    return reduce(or_, (modes[rule.held] == CLEARED for rule in system.pulses if rule.condition is not None), False)


def pulsed(
    system: OdeSystem, t: Lanes, y: States, f: States, context: Context, delay: Lanes, lanes: Mask, flipped: Mask
) -> Pulsed:
    """Fires the pulses that are due in these lanes, in the model's order. Modes have just changed where `flipped`."""
    fired = outside = endless = jnp.zeros_like(lanes)
    for rule in system.pulses:
        states, modes = list(y), list(context.modes)
        if rule.condition is None:
            fires = lanes & ~outside & (modes[rule.time or 0] <= t + 2 * delay)
        else:
            holds, held = system.values([rule.condition], t, y, context, jnp)[0] != 0, modes[rule.held]
            fires = lanes & ~outside & holds & ((held == 0) | (held == CLEARED) & ~flipped)
            # The state may be a hair short of its threshold, so the jump is tried from just beyond it.
            clears = system.values([rule.clears], t + 4 * delay, y + 4 * delay * f, context, jnp)[0] != 0
            held = jnp.where(fires, jnp.where(clears, CLEARED, 1), jnp.where(holds, held, 0))
            modes[rule.held] = jnp.where(lanes, held.astype(y.dtype), modes[rule.held])
            endless |= fires & (jnp.maximum(modes[rule.interval], t - modes[rule.fired_at]) <= instant(delay) / 4)
        values = system.values([*rule.jumps.values(), *rule.records.values()], t, y, context, jnp)
        for mode, value in zip(rule.records, values[len(rule.jumps) :], strict=True):
            modes[mode] = jnp.where(fires, value, modes[mode])
        for place, value in zip(map(system.states.index, rule.jumps), values, strict=False):
            inside = jnp.clip(value, system.lower[place].item(), system.upper[place].item())
            if system.logarithmic:
                inside = jnp.where(system.signs(modes)[place] != 0, value, inside)
            slipped = abs(value - inside) <= 4 * epsilon(y.dtype) * abs(y[place])
            states[place] = jnp.where(fires, jnp.where(slipped, inside, value), y[place])
            outside |= fires & ~slipped
        y, context, fired = jnp.stack(states), context._replace(modes=jnp.stack(modes)), fired | fires
    return Pulsed(y, context.modes, fired, outside, endless)


def sinking(system: OdeSystem, y: States, f: States) -> list[Mask]:
    """Whether each state is a population that should go on in its logarithm. One that others are filling need not."""
    small, found = depths(y.dtype).logarithmic, []
    for value, rate, population, factored in zip(y, f, system.populations, system.factored, strict=True):
        tiny = (abs(value) < small) & (value != 0)
        found.append(
            (tiny if factored else tiny & (jnp.sign(value) * rate <= 0)) if population else jnp.zeros_like(tiny)
        )
    return found


def converted(system: OdeSystem, y: States, f: States, modes: Modes, lanes: Mask) -> tuple[States, Modes, Mask]:
    """Each population in the coordinate that suits its size, and the lanes where that changes anything."""
    signs = system.signs(modes)
    down = lanes & (signs == 0) & jnp.stack(sinking(system, y, f))
    up = lanes & (signs != 0) & (y > math.log(depths(y.dtype).plain))
    y, signs = (
        jnp.where(down, jnp.log(abs(y)), jnp.where(up, signs * jnp.exp(y), y)),
        jnp.where(down, jnp.sign(y), jnp.where(up, 0, signs)),
    )
    return y, jnp.concatenate([modes[: -len(y)], signs]), reduce(or_, down | up)


def unseeded(system: OdeSystem, t: Lanes, y: States, context: Context) -> Mask:
    """Where a population at zero has a source that is too small to show in its rate."""
    sources = system.values(list(system.sources.values()), t, y, context, jnp)
    faint, signs = math.log(depths(y.dtype).faint), system.signs(context.modes)
    found = (
        (y[i] == 0) & (signs[i] == 0) & (source < faint) & (source > -np.inf)
        for i, source in zip(system.sources, sources, strict=True)
    )
    return reduce(or_, found, jnp.zeros(t.shape, bool))
