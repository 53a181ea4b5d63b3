"""The terms of `power_sums` on one face of one parameter set in each lane: all that does not depend on the box."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ....models.expressions.evaluation import evaluate
from ....models.expressions.tree import ONE, ZERO
from ...backends.lanes import every, some
from ...numerics.intervals import Interval, IntervalArithmetic, enclose
from ...numerics.rounding import EPSILON
from ..system import EquilibriumSystem
from .power_sums import PowerTerm, power_sums, sign_name

ARITHMETIC = IntervalArithmetic(jnp, np.float64)
STEEPEST = 1e6  # of exponents


class FaceTerms(NamedTuple):
    """A term is exp(size + exponents . log|state|), times a number from `least` to `most`, which is mostly 1 or -1."""

    coefficients: Float[Array, "column lane"]
    sign: Float[Array, "state lane"]
    flags: Float[Array, "denominator+1 lane"]
    live: Bool[Array, "group term lane"]
    size: Float[Array, "group term lane"]
    least: Float[Array, "group term lane"]
    most: Float[Array, "group term lane"]
    exponents: Float[Array, "state group term lane"]
    unknown: Bool[Array, "state lane"]  # present, and some equation depends on it
    undefined: Bool[Array, " lane"]  # some equation has no value anywhere on the face
    doubtful: Bool[Array, " lane"]  # some term cannot be bounded


def face_terms(
    system: EquilibriumSystem, coefficients: Float[Array, "column lane"], signs: Int[Array, "state lane"]
) -> FaceTerms:
    sums, n, present = power_sums(system), len(signs), signs != 0
    no = jnp.zeros(signs.shape[1:], bool)
    flags = [some(jnp.stack([t.is_live([*signs, *coefficients]) for t in d.users])) * 1.0 for d in sums.denominators]
    values = system.named(list(signs), list(coefficients))
    values |= {sign_name(j): jnp.where(signs[j] < 0, -1.0, 1.0) for j in range(n)}
    values |= {denominator.flag: flag for denominator, flag in zip(sums.denominators, flags, strict=True)}
    nothing = PowerTerm(ZERO, ONE, (ZERO,) * n)
    terms = [term for group in sums.groups for term in (*group.terms, *[nothing] * (sums.longest - len(group.terms)))]

    def table(entries: Sequence[Any]) -> Array:
        return jnp.stack([jnp.broadcast_to(entry, no.shape) for entry in entries]).reshape(-1, sums.longest, *no.shape)

    def bounds(trees: Sequence[Any]) -> Interval:
        return Interval(*map(table, zip(*enclose(trees, values, jnp), strict=True)))

    own, scale = bounds([term.coefficient for term in terms]), bounds([term.scale for term in terms])
    exponents = table(evaluate([term.exponents[j] for j in range(n) for term in terms], values, jnp))
    exponents = exponents.reshape(n, *own.low.shape).astype(float)
    absent = ~present[:, None, None]
    row_vanishes = [some(~present & (np.array(system.common_powers[g.row]) > 0)[:, None]) for g in sums.groups]
    live = ((own.low != 0) | (own.high != 0)) & ~some(absent & (exponents > 0)) & ~jnp.stack(row_vanishes)[:, None]

    low, high = ARITHMETIC.mul(own, scale)[:2]
    largest = jnp.where(live & ((low != 0) | (high != 0)), jnp.maximum(abs(low), abs(high)), 1)
    pole = some(absent & (exponents < 0))
    undefined = live & scale.empty
    doubtful = live & (pole | ~own.defined | ~scale.defined | ~(largest < 1e300) | ~every(abs(exponents) < STEEPEST))
    live &= (low != 0) | (high != 0)
    in_rest = np.array([[j in group.slopes for group in sums.groups] for j in range(n)])[:, :, None, None]
    return FaceTerms(
        coefficients,
        signs.astype(float),
        jnp.stack([*flags, no * 1.0]),
        live,
        jnp.log(largest),
        jnp.where(live, low / largest - 4 * EPSILON, 0),
        jnp.where(live, high / largest + 4 * EPSILON, 0),
        jnp.where(live & ~absent, exponents, 0),
        present & some(some(live & ((exponents != 0) | in_rest), 2), 1),
        some(some(undefined)),
        some(some(doubtful)),
    )
