"""Each equation as a balance of gains and losses, linearised in the logarithms of the states.

Newton's method on log(gains / losses) sees a function that is nearly linear wherever one term leads on each side. So
it crosses many orders of magnitude in a few steps, and is blind to units and to the speed of each equation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ONE
from ..backends.lanes import total
from .system import EquilibriumSystem, monomial

# An equation holds, and a slope is zero, if it is within this many roundings of its terms.
BALANCED_ROUNDINGS = 16
SERIES_RANGE = 0.01  # where three terms of the series of log(1 + x) are as good as single precision


class Balance(NamedTuple):
    """Each equation is scaled so that its slopes' magnitudes sum to one."""

    slopes: Float[Array, "state equation lane"]
    residual: Float[Array, "equation lane"]
    noise: Float[Array, "equation lane"]  # the rounding error of the residual
    misfit: Float[Array, " lane"]  # the residuals' magnitudes before that scaling, summed


def idle_states(system: EquilibriumSystem, coefficients: Array, signs: Array) -> Bool[Array, "state lane"]:
    """Those present on which no per-capita rate depends. Every root stands for a line along each of them."""
    idle, factors = list(signs != 0), [*signs, *coefficients]
    for term, states in system.dependence:
        dead = ~term.is_live(factors)
        for j in states:
            idle[j] &= dead
    return jnp.stack(idle)


def live_coefficients(
    system: EquilibriumSystem, coefficients: Float[Array, "column lane"], present: Array
) -> list[list[Array]]:
    """Each term's coefficient, or zero if the term has an absent state as a factor."""
    return [
        [monomial(list(present), [p > 0 for p in term.powers], coefficients[term.column]) for term in row]
        for row in system.rows
    ]


def balance(
    system: EquilibriumSystem,
    coefficients: Float[Array, "column lane"],
    live: list[list[Array]],
    state: Float[Array, "state lane"],
    logarithmic: Bool[Array, " lane"],
) -> Balance:
    """In lanes that are not `logarithmic`, the equations are the per-capita rates themselves."""
    x, zero = list(state), jnp.zeros_like(state[0])
    tolerance = BALANCED_ROUNDINGS * jnp.finfo(state.dtype).eps
    nodes = [*system.rests, *system.slopes.values()]
    value = dict(zip(nodes, evaluate(nodes, system.named(x, list(coefficients)), jnp), strict=True))

    rows: list[list[tuple[Array, dict[int, list[Array]]]]] = []
    for row, factors, common in zip(system.rows, live, system.common_powers, strict=True):
        rows.append([])
        for term, factor in zip(row, factors, strict=True):
            powers = [p - c for p, c in zip(term.powers, common, strict=True)]
            lead = monomial(x, powers, factor)
            whole = (
                lead if term.rest is ONE and min(powers) >= 0 else jnp.where(factor == 0, 0, lead * value[term.rest])
            )
            parts = {j: [p * whole] for j, p in enumerate(powers) if p}
            for j in range(len(x)):
                if (term.rest, j) in system.slopes:
                    part = lead * x[j] * value[system.slopes[term.rest, j]]
                    parts.setdefault(j, []).append(jnp.where((whole == 0) & ~jnp.isfinite(part), 0, part))
            rows[-1].append((whole, parts))

    gains = jnp.stack([sum((jnp.where(whole < 0, 0, whole) for whole, _ in row), zero) for row in rows])
    losses = jnp.stack([sum((jnp.where(whole < 0, -whole, 0) for whole, _ in row), zero) for row in rows])
    two_sided = logarithmic & (gains > 0) & (losses > 0)
    size = jnp.where(gains + losses == 0, 1, gains + losses)
    per_gain, per_loss = 1 / jnp.where(two_sided, gains, size), 1 / jnp.where(two_sided, losses, size)
    residual = jnp.where(two_sided, _rough_log(gains * per_loss), (gains - losses) * per_gain)

    def slope(i: int, j: int) -> Any:
        parts = [
            part * jnp.where(whole > 0, per_gain[i], per_loss[i]) for whole, by in rows[i] for part in by.get(j, ())
        ]
        if not parts:
            return zero
        net = sum(parts[1:], parts[0])
        cancelled = len(parts) > 1 and abs(net) < tolerance * sum(map(abs, parts))
        return jnp.where((x[j] == 0) | cancelled, 0, net)

    slopes = jnp.stack([slope(i, j) for j in range(len(x)) for i in range(len(x))]).reshape(len(x), *state.shape)
    steepness = total(abs(slopes))
    scale = 1 / jnp.where(steepness == 0, 1, steepness)
    # With terms of one sign, as in log(K/x), the residual is 1 up to the root, and only its steepness shows progress.
    misfit = total(abs(residual) * jnp.where((gains > 0) & (losses > 0), 1, scale))
    return Balance(slopes * scale, residual * scale, tolerance * (1 + steepness) * scale, misfit)


def _rough_log(ratio: Array) -> Array:
    """Exact enough for a step, and fully so near 1. XLA has no vector form of the logarithm in double precision."""
    excess, limits = ratio - 1, jnp.finfo(jnp.float32)
    far = jnp.log(jnp.clip(ratio.astype(jnp.float32), limits.tiny, limits.max))
    return jnp.where(abs(excess) < SERIES_RANGE, excess * (1 - excess * (1 / 2 - excess * (1 / 3))), far)
