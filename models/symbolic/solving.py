"""Splits a system of equations into triangular ones, by factoring and pseudo-division (after Ritt and Wu).

The parameters are taken to be generic: an expression in the parameters alone is not zero unless it is so identically.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import sympy

Expr = Any  # SymPy's own annotations do not survive arithmetic
# The unknowns in the order in which they can be found, each with the equation that gives it. None leaves it free.
Chain = list[tuple[Expr, Expr | None]]

_NOT_POLYNOMIAL = 1000  # a degree that sorts last


class Unsolved(Exception):
    """No unknown can be eliminated from the equations that are left."""


def triangular_systems(rates: Sequence[Expr], unknowns: Sequence[Expr]) -> Iterator[Chain | Unsolved]:
    """The families of points where every rate is zero and no denominator is, the simplest first."""
    powers = [power for rate in rates for power in rate.atoms(sympy.Pow) if power.exp.is_negative]
    nonzero = [factor for power in powers for factor in factors(power.base, unknowns)]
    return _split(list(rates), list(unknowns), nonzero, None)


def degree(equation: Expr, unknown: Expr) -> int:
    return int(sympy.degree(equation, unknown)) if equation.is_polynomial(unknown) else _NOT_POLYNOMIAL


def _numerator(expression: Expr) -> Expr:
    return sympy.fraction(sympy.together(expression))[0]


def factors(expression: Expr, unknowns: Sequence[Expr]) -> list[Expr]:
    """The distinct factors of the numerator that an unknown can make zero."""
    bases = (
        factor.base if isinstance(factor, sympy.Pow) and not factor.exp.has(*unknowns) else factor
        for factor in sympy.Mul.make_args(_numerator(sympy.factor(_numerator(expression))))
    )
    found = {-base if base.could_extract_minus_sign() else base for base in bases}
    kept = (factor for factor in found if factor.has(*unknowns) and not isinstance(factor, sympy.exp))
    return sorted(kept, key=lambda factor: (sympy.count_ops(factor), sympy.default_sort_key(factor)))


def _vanishes(expression: Expr) -> bool:
    return sympy.expand(_numerator(expression)) == 0


def _split(
    equations: list[Expr], unknowns: list[Expr], nonzero: list[Expr], chosen: Expr
) -> Iterator[Chain | Unsolved]:
    """`chosen` is the unknown whose elimination is under way, if any."""
    if any(equation.has(sympy.nan, sympy.zoo) for equation in equations):
        return
    equations = [equation for equation in equations if not _vanishes(equation)]
    options = [[f for f in factors(equation, unknowns) if f not in nonzero] for equation in equations if unknowns]
    if not equations:
        yield [(unknown, None) for unknown in unknowns]
    elif not options or not all(options):
        return
    elif (i := next((i for i, option in enumerate(options) if len(option) > 1), None)) is not None:
        for k, factor in enumerate(options[i]):
            yield from _split([*equations[:i], factor, *equations[i + 1 :]], unknowns, nonzero + options[i][:k], chosen)
    else:
        yield from _eliminate(list(dict.fromkeys(option[0] for option in options)), unknowns, nonzero, chosen)


def _pivot(equations: list[Expr], unknowns: list[Expr], chosen: Expr) -> tuple[Expr, Expr]:
    def cost(pair: tuple[Expr, Expr]) -> tuple[int, ...]:
        equation, unknown = pair
        power, alone = degree(equation, unknown), not equation.has(*(u for u in unknowns if u != unknown))
        varying_lead = power < _NOT_POLYNOMIAL and sympy.LC(equation, unknown).has(*unknowns)
        uses = sum(other.has(unknown) for other in equations)
        return unknown != chosen, not (alone and power <= 2), power, varying_lead, uses, sympy.count_ops(equation)

    return min(((e, u) for e in equations for u in unknowns if e.has(u)), key=cost)


def _eliminate(
    equations: list[Expr], unknowns: list[Expr], nonzero: list[Expr], chosen: Expr
) -> Iterator[Chain | Unsolved]:
    pivot, unknown = _pivot(equations, unknowns, chosen)
    others, rest = [e for e in equations if e is not pivot], [u for u in unknowns if u != unknown]
    power, sharing = degree(pivot, unknown), [e for e in others if e.has(unknown)]
    if power > 1 and not pivot.has(*rest) and all(e.has(*rest) for e in sharing):
        # The unknown is settled, and from here on is like a parameter.
        for chain in _split(others, rest, nonzero, None):
            yield chain if isinstance(chain, Unsolved) else [(unknown, pivot), *chain]
        return

    lead = sympy.LC(pivot, unknown) if power < _NOT_POLYNOMIAL else sympy.S.One
    assumed = nonzero + factors(lead, unknowns)
    if power == 1 or not sharing:
        value = {unknown: -pivot.subs(unknown, 0) / lead} if power == 1 else {}
        assumed = [factor.xreplace(value) for factor in assumed]
        if not any(map(_vanishes, assumed)):
            assumed = [factor for each in assumed if rest for factor in factors(each, rest)]
            for chain in _split([e.xreplace(value) for e in others], rest, assumed, None):
                yield chain if isinstance(chain, Unsolved) else [*chain, (unknown, pivot)]
    elif all(degree(e, unknown) < _NOT_POLYNOMIAL for e in [pivot, *sharing]):
        remainders = [sympy.prem(e, pivot, unknown) if e in sharing else e for e in others]
        yield from _split([pivot, *remainders], unknowns, assumed, unknown)
    else:
        yield Unsolved()
        return
    if lead.has(*unknowns):
        yield from _split([lead, sympy.expand(pivot - lead * unknown**power), *others], unknowns, nonzero, None)
