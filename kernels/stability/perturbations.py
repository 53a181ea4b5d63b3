"""Verdicts for equilibria whose Jacobian is missing or says nothing, from what becomes of small perturbations.

An equilibrium is unstable if one perturbation escapes, and stable if all of them die away. This is evidence from a
few directions, not proof.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...models.expressions.algebra import fingerprint, without_delays
from ...models.expressions.evaluation import evaluate
from ...models.parsed import ParsedModel
from ..backends.device import Device
from ..backends.lanes import LaneKernel, largest
from ..equilibria.finding import Equilibria
from ..equilibria.system import scale_hint
from ..numerics.least_squares import least_squares
from .kinds import NOT_STABLE, STABLE, UNDECIDED, Kind

# The relative distances at which a perturbation has died away, starts, and has escaped. Those for a non-hyperbolic
# equilibrium are larger, since terms of second order decide there and must stand out from rounding.
SINGULAR_DISTANCES = (1e-11, 1e-8, 1e-4)
NEUTRAL_DISTANCES = (1e-6, 1e-4, 1e-1)
TOWARDS_NEIGHBOUR = 0.3  # they shrink until an escape is at most this share of the way to another equilibrium
TILTS = (0.0, 0.0, 1.0, 1.0, -1.0, -1.0)  # of the directions; the second of each pair has the opposite signs
TILT_RATIO = 100.0  # between the states that a tilted direction favours and the others

# Steps of the linearly implicit theta method. At 1/2 it neither damps nor feeds any oscillation, but fast modes ring.
# The excess stills those, and in MOST_STEPS cannot damp a neutral oscillation enough to pass for stable.
THETA, MOST_STEPS = 0.55, 300
CHANGE = 0.3  # of the distance, in one step
NEGLIGIBLE_SHARE = 1e-6  # of the distance; a population below it may fall by any factor in a step
# Beside a singular point that ends a line of equilibria, a perturbation can settle on the line. If it is still
# close when the step has grown by this factor, that counts as stable.
SETTLED_GROWTH = 1e24
LOWEST_LOGARITHM = -200.0


class _Path(NamedTuple):
    position: Float[Array, "state lane"]
    step: Float[Array, " lane"]
    growth: Float[Array, " lane"]  # of the step, since the first
    verdict: Int[Array, " lane"]
    number: Int[Array, ""]


def with_perturbations(
    model: ParsedModel,
    found: Equilibria,
    parameters: Float[np.ndarray, "point parameter"],
    device: Device,
    allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Equilibria:
    """With more of their verdicts decided. `allowed` says of some points, and a state of each, if it may be tried."""
    which = _open_verdicts(model, found, parameters) if device.precision == "float64" else np.empty(0, int)
    if not len(which):
        return found
    stable, returned, tried = found.stable.copy(), np.ones(len(found.stable), bool), np.zeros(len(found.stable), bool)
    n, hint = len(model.states), scale_hint(model)[:, None]
    low, high = model.limits[:, :, None]
    for number, tilt in enumerate(TILTS):
        if not len(which):
            break
        centre = found.state[:, which]
        scale = np.where(centre == 0, hint, abs(centre))
        singular = found.kind[which] == Kind.SINGULAR
        distances = np.where(singular[:, None], SINGULAR_DISTANCES, NEUTRAL_DISTANCES).T
        distances *= np.minimum(1, TOWARDS_NEIGHBOUR * _to_neighbour(found, which, scale) / distances[2])
        favoured = tilt * (-1.0) ** np.arange(n)[:, None]
        weights = np.where(favoured < 0, -1 / TILT_RATIO, 1) / (1 + np.sqrt(np.arange(n)[:, None] * np.e) % 1)
        offset = (-1) ** number * weights / abs(weights).max() * distances[1]
        offset = np.where((centre + offset * scale < low) | (centre + offset * scale > high), -offset, offset)
        logged = (centre == 0) & (low == 0)
        position = np.where(logged, np.log(abs(offset)), offset)
        items = [np.c_[parameters[found.point[which]], np.zeros(len(which))].T, centre, scale, logged, position]
        verdict = perturbation_kernel(model).run([*items, distances, singular], [], device)
        inside = allowed(found.point[which], centre + offset * scale)
        tried[which[inside]], verdict = True, np.where(inside, verdict, STABLE)
        stable[which[verdict == NOT_STABLE]] = NOT_STABLE
        returned[which] &= verdict == STABLE
        which = which[verdict != NOT_STABLE]
    stable[which[returned[which] & tried[which]]] = STABLE
    return found._replace(stable=stable, perturbed=stable != found.stable)


def _to_neighbour(found: Equilibria, which: np.ndarray, scale: np.ndarray) -> Float[np.ndarray, " root"]:
    """The distance to the nearest other isolated equilibrium of the same point."""
    first, stop = (np.searchsorted(found.point, found.point[which], side) for side in ("left", "right"))
    nearest = np.full(len(which), np.inf)
    for rank in range((stop - first).max()):
        other = np.minimum(first + rank, stop - 1)
        apart = (abs(found.state[:, other] - found.state[:, which]) / scale).max(axis=0)
        nearest = np.where((other != which) & (found.dimension[other] == 0), np.minimum(nearest, apart), nearest)
    return nearest


def _open_verdicts(model: ParsedModel, found: Equilibria, parameters: np.ndarray) -> Int[np.ndarray, " root"]:
    """Those worth a try. A centre's perturbations change too slowly to follow, and a delay needs a history."""
    which = np.flatnonzero((found.stable == UNDECIDED) & (found.kind != Kind.NON_ISOLATED) & ~found.sliding)
    values = dict(zip(model.parameters, parameters[found.point[which]].T, strict=True))
    worth = (found.kind[which] == Kind.SINGULAR) | (abs(found.imaginary[0, which]) <= abs(found.real[0, which]))
    for lag in evaluate(model.lags, values, np):
        worth &= lag == 0
    return which[worth]


def perturbation_kernel(model: ParsedModel) -> LaneKernel:
    key = f"perturbations {model.states} {tuple(model.parameters)} {fingerprint(model.rates)}"
    return LaneKernel(key, lambda on: partial(_follow, model, on), len(model.parameters) + 4 * len(model.states) + 4)


def _follow(
    model: ParsedModel,
    device: Device,
    parameters: Float[Array, "parameter+1 lane"],
    centre: Float[Array, "state lane"],
    scale: Float[Array, "state lane"],
    logged: Bool[Array, "state lane"],
    start: Float[Array, "state lane"],
    distances: Float[Array, "3 lane"],
    singular: Bool[Array, " lane"],
) -> Int[Array, " lane"]:
    """A position is the relative offset from the centre, or its logarithm for a population that is absent there."""
    equations, identity = without_delays(model.rates), np.eye(len(centre))[:, :, None]
    values = dict(zip(model.parameters, parameters, strict=False))

    def offset(position: Array) -> Array:
        return jnp.where(logged, jnp.exp(jnp.maximum(position, LOWEST_LOGARITHM)), position)

    def velocity(position: Array) -> Array:
        state = centre + scale * offset(position)
        rates = evaluate(equations, values | dict(zip(model.states, state, strict=True)), jnp)
        return jnp.stack([jnp.broadcast_to(rate, state[0].shape) for rate in rates]) / jnp.where(logged, state, scale)

    def advance(old: _Path) -> _Path:
        rate, linear = jax.linearize(velocity, old.position)
        slopes = jax.vmap(linear)(jnp.broadcast_to(identity, (len(centre), *centre.shape)))
        before = abs(offset(old.position))
        distance = largest(before)
        # In these units every unknown and every equation is of order one, however near the centre is.
        unit = jnp.where(logged, 1, distance)
        slopes, rate = slopes * unit[:, None] / unit, rate / unit
        step = jnp.where(old.number == 0, CHANGE / largest(largest(abs(slopes)) + abs(rate)), old.step)
        columns = identity - THETA * step * slopes
        size = largest(abs(columns))
        move = least_squares(columns / size, (step * rate / size)[None], device)[0][:, 0]

        fading = logged & (move < 0) & (before < NEGLIGIBLE_SHARE * distance)
        change = largest(jnp.where(fading, 0, abs(move)))
        position = jnp.where(
            (change < 1.5 * CHANGE) & (old.verdict == UNDECIDED), old.position + move * unit, old.position
        )
        after = largest(abs(offset(position)))
        verdict = jnp.where(after < distances[0], STABLE, jnp.where(after > distances[2], NOT_STABLE, old.verdict))
        factor = jnp.where(change < CHANGE**6, 8, jnp.clip(CHANGE / change, 0.2, 2))
        settled = (old.growth > SETTLED_GROWTH) & (verdict == UNDECIDED) & singular
        return _Path(position, step * factor, old.growth * factor, jnp.where(settled, STABLE, verdict), old.number + 1)

    def is_moving(path: _Path) -> Array:
        return ((path.verdict == UNDECIDED) & ~jnp.isnan(path.step)).any() & (path.number < MOST_STEPS)

    ones = jnp.ones_like(start[0])
    first = _Path(start, ones, ones, jnp.full(start.shape[1:], UNDECIDED, jnp.int32), jnp.int32(0))
    return lax.while_loop(is_moving, advance, first).verdict
