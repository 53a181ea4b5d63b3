"""The exact Jacobian at an equilibrium, term by term."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.expressions.evaluation import evaluate
from ..equilibria.system import EquilibriumSystem, monomial


def jacobian(
    system: EquilibriumSystem, coefficients: Float[Array, "column lane"], state: Float[Array, "state lane"]
) -> tuple[Float[Array, "equation state lane"], Float[Array, "equation state lane"]]:
    """The Jacobian, and for each entry the sum of its terms' magnitudes. It is not finite where there is none.

    The equation of a present state is x g(x), with g = 0. Its slope is taken as x g'(x): adding g would add only the
    rounding error of a fast equation, which can exceed the rate of a slow one.
    """
    x, zero = list(state), jnp.zeros_like(state[0])
    nodes = [*system.rests, *system.slopes.values()]
    value = dict(zip(nodes, evaluate(nodes, system.named(x, list(coefficients)), jnp), strict=True))
    entries: list[list[Array]] = []
    for row, common in zip(system.rows, system.common_powers, strict=True):
        balanced = monomial(x, common, zero + 1) != 0
        for j in range(len(x)):
            entries.append([])
            for term in row:
                coefficient, exponent = coefficients[term.column], term.powers[j]
                if exponent:
                    lowered = [p - (k == j) for k, p in enumerate(term.powers)]
                    factor = coefficient * (
                        jnp.where(balanced, exponent - common[j], exponent) if common[j] else exponent
                    )
                    entries[-1].append(jnp.where(factor == 0, 0, monomial(x, lowered, factor * value[term.rest])))
                if (term.rest, j) in system.slopes:
                    lead = monomial(x, term.powers, coefficient)
                    slope = value[system.slopes[term.rest, j]]
                    # The slope of x sqrt(x) tends to zero at the origin. That of y sqrt(x) has no limit there.
                    vanishes = (lead == 0) & (exponent > 0 or abs(slope) != jnp.inf) | (coefficient == 0)
                    entries[-1].append(jnp.where(vanishes, 0, lead * slope))
    shape = (len(x), *state.shape)
    return (
        jnp.stack([sum(parts, zero) for parts in entries]).reshape(shape),
        jnp.stack([sum(map(abs, parts), zero) for parts in entries]).reshape(shape),
    )
