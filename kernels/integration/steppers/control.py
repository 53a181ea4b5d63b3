"""Judges a step: its error, whether it stayed in the domain, and how long the next should be."""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np

from ..members import FixedInputs
from ..system import OdeSystem
from ..tolerances import least_value
from .stepping import Lanes, States, Step, StepStart

SAFETY = 0.7  # a rejected step of a high-order method is dear, so aim well under the tolerance
LEAST_FACTOR, GREATEST_FACTOR = 0.2, 6.0
_HOPELESS = 1e30  # a squared error that gives the least factor, and still fits a float32


def tolerance(y: States, fixed_inputs: FixedInputs, rtol: Lanes, end: States) -> States:
    """The error that each state may have in a step from y to the end."""
    return jnp.where(y == 0, fixed_inputs.opening_atol, fixed_inputs.atol) + rtol * jnp.maximum(abs(y), abs(end))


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


def squared_error(system: OdeSystem, step: Step, allowed: States) -> Lanes:
    """The mean square of the errors in units of the tolerance. Leaving the domain is an error beyond any tolerance.

    If the true solution leaves it too, the steps close in on that moment until the member stalls.
    """
    squares = (step.error / allowed) ** 2
    largest = float(np.finfo(step.y.dtype).max)
    lower, upper = (np.clip(bound, -largest, largest).astype(step.y.dtype) for bound in (system.lower, system.upper))
    squares = jnp.where((step.y >= lower) & (step.y <= upper) & (squares < _HOPELESS), squares, _HOPELESS)
    return reduce(add, squares) * (1 / len(squares))


def step_factor(error: Lanes, order: float) -> Lanes:
    # The factor need not be exact, and in float32 the power costs a fraction of what it does in float64.
    power = jnp.exp(jnp.log(error.astype(jnp.float32) + 1 / _HOPELESS) * (-0.5 / order))
    return jnp.clip(SAFETY * power, LEAST_FACTOR, GREATEST_FACTOR).astype(error.dtype)
