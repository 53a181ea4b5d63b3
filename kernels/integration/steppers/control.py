"""Judges a step: its error, whether it stayed in the domain, and how long the next should be."""

import math
from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np

from ..members import FixedInputs
from ..system import OdeSystem
from ..tolerances import depths, epsilon, least_value
from .stepping import Lanes, States, Step, StepStart

SAFETY = 0.7  # a rejected step of a high-order method is dear, so aim well under the tolerance
LEAST_FACTOR, GREATEST_FACTOR = 0.2, 6.0
_HOPELESS = 1e30  # a squared error that gives the least factor, and still fits a float32


def tolerance(system: OdeSystem, start: StepStart, fixed_inputs: FixedInputs, rtol: Lanes, end: States) -> States:
    """The error that each coordinate may have in a step to the end."""
    y = start.y
    plain = jnp.where(y == 0, fixed_inputs.opening_atol, fixed_inputs.atol) + rtol * jnp.maximum(abs(y), abs(end))
    if not system.logarithmic:
        return plain
    return jnp.where(system.signs(start.context.modes) != 0, rtol + epsilon(y.dtype) * abs(y), plain)


def longest_rise(system: OdeSystem, y: States, f: States, modes: States) -> Lanes:
    """The step that would take a rising logarithm to where the population is followed in its value again."""
    _, _, plain, ceiling = map(math.log, depths(y.dtype))
    return reduce(
        jnp.minimum, jnp.where((system.signs(modes) != 0) & (f > 0), ((plain + ceiling) / 2 - y) / f, jnp.inf)
    )


def confined(system: OdeSystem, start: StepStart, end: States, allowed: States) -> States:
    """The end of a step, without what is only noise: underflow, and a slip across a bound that the state sat on."""
    end = jnp.where(abs(end) < least_value(end.dtype), 0, end)
    for bound, outwards in ((system.lower, -1), (system.upper, 1)):
        if np.isfinite(bound).any():
            bound = bound.astype(end.dtype)
            beyond = outwards * (end - bound)
            slipped = (start.y == bound) & (outwards * start.f <= 0) & (beyond > 0) & (beyond <= allowed)
            end = jnp.where(slipped, bound, end)
    return end


def squared_error(system: OdeSystem, start: StepStart, step: Step, allowed: States) -> Lanes:
    """The mean square of the errors in units of the tolerance. Leaving the domain is an error beyond any tolerance.

    If the true solution leaves it too, the steps close in on that moment until the member stalls.
    """
    squares = (step.error / allowed) ** 2
    largest = float(np.finfo(step.y.dtype).max)
    lower, upper = (np.clip(bound, -largest, largest).astype(step.y.dtype) for bound in (system.lower, system.upper))
    inside = (step.y >= lower) & (step.y <= upper)
    if system.logarithmic:
        # A logarithm can be so smooth that one step would span a whole outbreak, and the other rates never see it.
        peak = jnp.maximum(start.y, step.y) + start.h * jnp.maximum(jnp.minimum(start.f, -step.f), 0) / 2
        low = (peak < math.log(depths(peak.dtype).ceiling)) & (step.y >= -largest)
        inside = jnp.where(system.signs(start.context.modes) != 0, low, inside)
    squares = jnp.where(inside & (squares < _HOPELESS), squares, _HOPELESS)
    return reduce(add, squares) * (1 / len(squares))


def step_factor(error: Lanes, order: float) -> Lanes:
    # The factor need not be exact, and in float32 the power costs a fraction of what it does in float64.
    power = jnp.exp(jnp.log(error.astype(jnp.float32) + 1 / _HOPELESS) * (-0.5 / order))
    return jnp.clip(SAFETY * power, LEAST_FACTOR, GREATEST_FACTOR).astype(error.dtype)
