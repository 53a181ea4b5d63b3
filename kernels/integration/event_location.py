"""Ends steps on the switches of a piecewise model, and changes its modes there."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .steppers.stepping import Lanes, States
from .system import Context, OdeSystem
from .tolerances import epsilon

Margins = Float[Array, "margin lane"]

_NEAR = 0.2  # a switch nearer than this share of a step is aimed at along the tangent
_ROUNDINGS = 8  # the units in the last place by which a margin may be wrong
# A margin that dips to this share of its fall from the ends of the step may have touched zero: take a closer look.
_CLOSE_DIP = 0.15
_LATEST_AIM = 0.99  # of a step that is tried again for a dip, so that the new one is shorter despite rounding


class Gauge(NamedTuple):
    """The margins at one instant."""

    distance: Margins
    slope: Margins
    slack: Margins  # a distance within this much of zero counts as zero


def gauge(system: OdeSystem, t: Lanes, y: States, f: States, context: Context, delay: Lanes) -> Gauge:
    roots = [*system.margins, *system.margin_slopes, *system.margin_sizes]
    distance, slope, size = jnp.split(system.values(roots, t, y, context, jnp, f), 3)
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    slack = delay * jnp.abs(slope) + _ROUNDINGS * epsilon(y.dtype) * size
    late = np.array(system.late_margins)[:, None]
    return Gauge(jnp.where(late, distance + 2 * slack, distance) if late.any() else distance, slope, slack)


def due(here: Gauge) -> Bool[Array, "margin lane"]:
    """The margins that are used up: about to be crossed, or left behind by the jump of another switch."""
    return (here.distance < -here.slack) | ((here.distance <= here.slack) & (here.slope < 0))


def switched(system: OdeSystem, t: Lanes, y: States, context: Context, used_up: Array) -> Float[Array, "mode lane"]:
    successors = system.values(system.successors, t, y, context, jnp)
    modes = list(context.modes)
    for i, margin in enumerate(system.switches.margins):
        modes[margin.mode] = jnp.where(
            used_up[system.margins.index(margin.distance)], successors[i], modes[margin.mode]
        )
    return jnp.stack(modes)


def tangent_step(system: OdeSystem, here: Gauge, h: Lanes) -> Lanes:
    """The time to a switch that is close ahead or comes at a steady pace, or infinity."""
    near = (here.slope < 0) & (system.timed_margins[:, None] | (here.distance < -_NEAR * h * here.slope))
    return reduce(jnp.minimum, jnp.where(near, -here.distance / here.slope, jnp.inf))


def first_crossing(system: OdeSystem, start: Gauge, end: Gauge, h: Lanes) -> Lanes:
    """The share of the step after which it should have ended, or infinity if it passed no switch.

    Each margin is taken as the cubic through its values and slopes, so one that is crossed and crossed back is seen.
    """
    if not (rows := np.flatnonzero(~system.timed_margins).tolist()):  # steps are aimed at the others beforehand
        return jnp.full_like(h, jnp.inf)
    start, end = (Gauge(*(jnp.stack([part[row] for row in rows]) for part in gauge)) for gauge in (start, end))
    m0, m1, d0, d1 = jnp.maximum(start.distance, 0), end.distance, h * start.slope, h * end.slope
    square, cube = 3 * (m1 - m0) - 2 * d0 - d1, 2 * (m0 - m1) + d0 + d1

    def cubic(s: Margins) -> Margins:
        return m0 + s * (d0 + s * (square + s * cube))

    crossed = m1 < -end.slack
    beyond = jnp.minimum(start.slack, end.slack) / 2  # any farther, and the step aimed there would overshoot again
    root = _falling_root(m0 + beyond, d0, m1 - m0 - d0)
    for _ in range(2):
        better = root - (cubic(root) + beyond) / (d0 + root * (2 * square + 3 * root * cube))
        root = jnp.where((better > 0) & (better < 1), better, root)
    root = jnp.where((root >= 0) & (root < 1), root, 0.5)

    bottom = _falling_root(-d0, -2 * square, -3 * cube)
    lowest = cubic(bottom)
    dips = (bottom > 0) & (bottom < 1) & (lowest < _CLOSE_DIP * (jnp.minimum(m0, m1) - lowest) - end.slack)
    return reduce(jnp.minimum, jnp.where(crossed, root, jnp.where(dips, jnp.minimum(bottom, _LATEST_AIM), jnp.inf)))


def _falling_root(a: Margins, b: Margins, c: Margins) -> Margins:
    """Where a + b s + c s^2 passes downwards through zero, by the formula that does not cancel."""
    spread = jnp.sqrt(b * b - 4 * a * c)
    return jnp.where(b < 0, 2 * a / (spread - b), -(b + spread) / (2 * c))
