"""The observer that keeps the minimum, maximum and integral of every state and output.

Within a step, each is the quintic through its values and slopes at the start, the middle and the end.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..backends.compiling import unfused
from ..backends.device import Device
from .members import Reductions, StepLimits
from .steppers.stepping import Lanes, States, Step, StepStart
from .system import OdeSystem
from .tolerances import least_value

Quantities = Float[Array, "quantity lane"]

# An output may ask for shorter steps, down to this share of the run: at a singular point it would never be content.
_FINEST_RESOLUTION = 1e-7
# A cubic's relative error e falls as h^4 and a quintic's as h^6. For a sine wave, the latter is this times e^1.5.
QUINTIC_GAIN = 0.025
_STIFF_CAUTION = 8  # the slopes of a fast state are less exact than the method's order promises


class Samples(NamedTuple):
    """At the start, the middle and the end of a step, with states as coordinates. Slopes are per half step."""

    values: tuple[Quantities, ...]
    slopes: tuple[Quantities, ...]


def sample(system: OdeSystem, start: StepStart, step: Step, device: Device) -> Samples:
    def at(t: Lanes, y: Array, f: Array, start: StepStart) -> tuple[Quantities, Quantities]:
        values = system.values(system.outputs, t, y, start.context, jnp)
        slopes = system.values(system.output_slopes, t, y, start.context, jnp, f)
        if system.rough_outputs:
            slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)  # as for the root of an absent species
        return jnp.concatenate([y, values]), jnp.concatenate([f, slopes]) * (start.h / 2)

    assert step.middle is not None
    at, t, h = unfused(at, device), start.t, start.h
    nodes = (t, start.y, start.f), (t + h / 2, *step.middle), (t + h, step.y, step.f)
    return Samples(*zip(*(at(*node, start) for node in nodes), strict=True))


def _exponentiated(samples: Samples, signs: Quantities) -> Samples:
    """With the values of populations in place of their logarithms."""
    values = tuple(_plain(value, signs) for value in samples.values)
    return Samples(values, tuple(jnp.where(signs != 0, v * d, d) for v, d in zip(values, samples.slopes, strict=True)))


def _plain(values: Quantities, signs: Quantities) -> Quantities:
    return jnp.where(signs != 0, signs * jnp.exp(values), values)


def _signs(system: OdeSystem, start: StepStart) -> Quantities:
    return jnp.pad(system.signs(start.context.modes), ((0, len(system.outputs)), (0, 0)))


def output_sizes(system: OdeSystem, start: StepStart, samples: Samples, so_far: Reductions) -> Quantities:
    """What the errors of the outputs are relative to."""
    states = len(system.states)
    sizes = system.values(system.output_sizes, start.t + start.h / 2, samples.values[1][:states], start.context, jnp)
    seen = so_far.maximum, -so_far.minimum, abs(samples.values[2])
    return reduce(jnp.maximum, (rows[states:] for rows in seen), sizes + least_value(sizes.dtype))


def squared_misfit(
    system: OdeSystem,
    start: StepStart,
    samples: Samples,
    so_far: Reductions,
    limits: StepLimits,
    vouched: bool,
    allowed: States,
) -> Lanes:
    """The error of the quintics in units of the tolerance, judged by how far they are from cubics.

    The step's own error estimate knows nothing of the outputs. Nor, unless `vouched`, does it bound the states between
    the ends: an implicit method can stride over many wiggles of a fast state and still land on the solution.
    """
    states, sizes = len(system.states), output_sizes(system, start, samples, so_far)
    outputs = system.rough_outputs if vouched else range(len(system.outputs))
    checks = [(samples, states + output, sizes[output]) for output in outputs]
    if not vouched:
        checks += [(samples, row, allowed[row] / (_STIFF_CAUTION * limits.rtol)) for row in range(states)]
    if system.logarithmic:  # a straight logarithm is a steep curve, which matters if the window holds nothing larger
        signs = _signs(system, start)
        plain = _exponentiated(samples, signs)
        seen = reduce(jnp.maximum, (so_far.maximum, -so_far.minimum, *map(abs, plain.values)))
        seen = jnp.where(signs != 0, seen + least_value(seen.dtype), jnp.inf)
        checks += [(plain, row, seen[row]) for row in range(states) if system.populations[row]]
    worst = jnp.zeros_like(start.h)
    for checked, row, size in checks:
        (v0, v1, v2), (d0, d1, d2) = ([part[row] for part in parts] for parts in checked)
        misfit = abs(v1 - (v0 + v2) / 2 - (d0 - d2) / 4) + abs(d1 - 0.75 * (v2 - v0) + (d0 + d2) / 4)
        error = (misfit / size) ** 3 * (QUINTIC_GAIN / limits.rtol) ** 2
        worst = jnp.where(error > worst, error, worst)
    return jnp.where(start.h > _FINEST_RESOLUTION * limits.horizon, worst, 0)


def reduced(
    system: OdeSystem,
    start: StepStart,
    so_far: Reductions,
    samples: Samples,
    accepted: Bool[Array, " lane"],
    device: Device,
) -> Reductions:
    (v0, v1, v2), (d0, _, d2) = samples
    terms = unfused(quintic, device)(samples)
    turn = unfused(_turning_value, device)(terms, unfused(_turning_point, device)(terms, d0, d2))
    if system.logarithmic:
        signs = _signs(system, start)
        turn, ((v0, v1, v2), (d0, _, d2)) = _plain(turn, signs), _exponentiated(samples, signs)
    area = start.h * ((7 / 30) * (v0 + v2) + (16 / 30) * v1 + (1 / 30) * (d0 - d2))

    return Reductions(
        jnp.where(accepted, jnp.minimum(jnp.minimum(so_far.minimum, turn), jnp.minimum(v0, v2)), so_far.minimum),
        jnp.where(accepted, jnp.maximum(jnp.maximum(so_far.maximum, turn), jnp.maximum(v0, v2)), so_far.maximum),
        jnp.where(accepted, so_far.integral + area, so_far.integral),
    )


def quintic(samples: Samples) -> tuple[Quantities, ...]:
    """The coefficients of s^0 to s^5, where s runs from -1 to 1 over the step."""
    (v0, v1, v2), (d0, d1, d2) = samples
    even, even_slope = (v0 + v2) / 2 - v1, (d2 - d0) / 4
    odd, odd_slope = (v2 - v0) / 2 - d1, (d0 + d2) / 4 - d1 / 2
    return v1, d1, 2 * even - even_slope, 2.5 * odd - odd_slope, even_slope - even, odd_slope - 1.5 * odd


def _turning_point(terms: Sequence[Quantities], d0: Quantities, d2: Quantities) -> Quantities:
    """Roughly where the slope changes sign. If it does not, some other place in the step, which does no harm."""
    d1 = terms[1]
    # Signs are compared, since the product of two slopes of a rare species would underflow.
    return _inside(d1 / jnp.where((d0 < 0) != (d1 < 0), d0 - d1, d1 - d2))


def _turning_value(terms: Sequence[Quantities], s: Quantities) -> Quantities:
    s = _towards_turn(terms, s)
    return reduce(lambda total, term: total * s + term, reversed(terms))


def _towards_turn(terms: Sequence[Quantities], s: Quantities) -> Quantities:
    """One Newton step is enough: its error enters the extreme value squared, as h^8."""
    _, c1, c2, c3, c4, c5 = terms
    slope = c1 + s * (2 * c2 + s * (3 * c3 + s * (4 * c4 + s * 5 * c5)))
    return _inside(s - slope / (2 * c2 + s * (6 * c3 + s * (12 * c4 + s * 20 * c5))))


def _inside(s: Quantities) -> Quantities:
    return jnp.where(abs(s) < 1, s, 0)
