"""An upper bound on the roots that one face has, so that the search can stop once it has found that many.

The unknowns are fixed one after another, each by one equation: either it is the only unknown there, or the equation
is linear in it and it can be eliminated from the others. By Descartes' rule each such equation allows no more positive
values than its coefficients have changes of sign, and the bound is the product of these counts.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Int

from .polynomials import Intractable, Monomial, Polynomial, by_power, negated, numerators, plus, reduced, times
from .system import EquilibriumSystem

UNBOUNDED = 2**30
CERTAIN = 1e-11  # a sum has a sign if it is this share of its terms, which is far more than their rounding error
SAFE_EXPONENT = 280  # no product of coefficients may come nearer than this to overflow or underflow

# For each power of the unknown, and in it for each monomial of the other states, a polynomial in the coefficients.
Stage = list[list[list[tuple[Monomial, float]]]]


def most_roots(
    system: EquilibriumSystem, face: Int[np.ndarray, " state"], coefficient_signs: Any, coefficients: Any, xp: Any = np
) -> Any:
    """For cases, along the last axis, whose coefficients have these signs. `UNBOUNDED` where nothing can be said.

    A set of roots along states that no equation depends on counts as one.
    """
    signs = tuple(int(sign) for sign in (*face, *coefficient_signs))
    most, stages = 1 if _is_concave(system, signs) else UNBOUNDED, _stages(system, signs)
    if stages is None:
        return xp.full(coefficients[0].shape, most, np.int32)
    monomials = [monomial for stage in stages for groups in stage for terms in groups for monomial, _ in terms]
    sizes = {column: abs(coefficients[column]).astype(float) for monomial in monomials for column in monomial}
    limit = 10.0 ** (SAFE_EXPONENT / max([1, *map(len, monomials)]))
    bound = xp.ones(coefficients[0].shape)
    with np.errstate(all="ignore"):
        for stage in stages:
            bound = bound * _sign_changes(stage, sizes, xp)
    for size in sizes.values():
        bound = xp.where((size > limit) | (size < 1 / limit), UNBOUNDED, bound)
    return xp.minimum(bound, most).astype(np.int32)


def _is_concave(system: EquilibriumSystem, signs: tuple[int, ...]) -> bool:
    """Whether each state gains at most in proportion to the states, and loses at least in proportion to itself alone.

    Patches of logistic growth joined by migration do. Of two positive roots, take the state in which one exceeds the
    other by the largest factor: its gains are greater by at most that factor and its losses by more, so there is one.
    """
    n = len(system.states)
    present = [j for j in range(n) if signs[j]]
    for i in present:
        strict = False
        for term in (term for term in system.rows[i] if term.is_live(signs)):
            degree, gain = sum(term.powers), signs[n + term.column] > 0
            if term.factors or min(term.powers) < 0 or (degree > 1 if gain else not degree == term.powers[i] >= 1):
                return False
            strict |= degree != 1
        if not strict or signs[i] < 0:
            return False
    return True


def _sign_changes(stage: Stage, sizes: dict[int, Any], xp: Any) -> Any:
    """The most that the other states and rounding allow, or `UNBOUNDED` if the whole equation may vanish."""
    ending_up = ending_down = np.int8(-1)
    nonzero = np.False_
    for groups in stage:
        may_rise = may_fall = np.False_
        for terms in groups:
            if len({factor > 0 for _, factor in terms}) == 1:
                may_rise, may_fall = may_rise | (terms[0][1] > 0), may_fall | (terms[0][1] < 0)
                continue
            values = [prod(map(sizes.__getitem__, monomial), start=factor) for monomial, factor in terms]
            net, noise = sum(values), CERTAIN * sum(map(abs, values))
            may_rise, may_fall = may_rise | (net >= -noise), may_fall | (net <= noise)
        nonzero = nonzero | (may_rise != may_fall)
        ending_up, ending_down = (
            xp.where(may_rise, xp.maximum(ending_up, ending_down + np.int32(1)), ending_up),
            xp.where(may_fall, xp.maximum(ending_down, ending_up + np.int32(1)), ending_down),
        )
    return xp.where(nonzero, xp.maximum(ending_up, ending_down), np.int32(UNBOUNDED))


@lru_cache(maxsize=4096)
def _stages(system: EquilibriumSystem, signs: tuple[int, ...]) -> list[Stage] | None:
    n = len(system.states)
    unknown, stages = {j for j in range(n) if signs[j]}, []
    try:
        equations = numerators(system, signs)
        unknown &= {j for term, states in system.dependence if term.is_live(signs) for j in states}
        while unknown:
            equations = [equation for equation in equations if equation]
            place, state = _next_choice(equations, unknown)
            parts = by_power(equations.pop(place), state)
            if _can_eliminate(parts):
                equations = [_eliminated(equation, state, *parts) for equation in equations]
            stages.append([_by_states(part, n) for part in parts])
            unknown.remove(state)
    except (Intractable, OverflowError):
        return None
    return stages


def _next_choice(equations: Sequence[Polynomial], unknown: set[int]) -> tuple[int, int]:
    """The equation and the unknown that it fixes: one that is alone in it if there is any, and the shortest."""
    choices = []
    for place, equation in enumerate(equations):
        occurring = unknown & {variable for monomial in equation for variable in monomial}
        for state in occurring:
            if len(occurring) == 1 or _can_eliminate(by_power(equation, state)):
                choices.append((len(occurring) > 1, len(equation), place, state))
    if not choices:
        raise Intractable
    return min(choices)[2:]


def _can_eliminate(parts: list[Polynomial]) -> bool:
    """Whether the equation is b + a y = 0 with a part of one sign, so that a is not zero at any positive root."""
    return len(parts) == 2 and any(len({factor > 0 for factor in part.values()}) == 1 for part in parts)


def _eliminated(equation: Polynomial, state: int, b: Polynomial, a: Polynomial) -> Polynomial:
    """The equation with -b/a for the state, and without the denominator."""
    parts = by_power(equation, state)
    terms = (times(part, *[negated(b)] * k, *[a] * (len(parts) - 1 - k)) for k, part in enumerate(parts) if part)
    return reduced(reduce(plus, terms))


def _by_states(polynomial: Polynomial, n: int) -> list[list[tuple[Monomial, float]]]:
    groups: dict[Monomial, list[tuple[Monomial, float]]] = {}
    for monomial, factor in polynomial.items():
        if not 1e-20 < abs(factor) < 1e20:
            raise Intractable
        columns = tuple(variable - n for variable in monomial if variable >= n)
        groups.setdefault(monomial[: len(monomial) - len(columns)], []).append((columns, float(factor)))
    return list(groups.values())
