"""Exact polynomials in positive variables, and a face's equations written as such.

A variable is the magnitude of a state or of a coefficient, numbered in that order. Their signs are in the numbers.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce

from ...models.expressions.tree import Node, walk
from .expansion import column_name, is_small_integer
from .system import EquilibriumSystem

Monomial = tuple[int, ...]  # its variables in order, each as often as its power
Polynomial = dict[Monomial, Fraction]
Ratio = tuple[Polynomial, Polynomial]

MOST_TERMS = 300
UNIT: Polynomial = {(): Fraction(1)}


class Intractable(Exception):
    """The equations are not rational, or their polynomials grow too large."""


def collect(terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, factor in terms:
        total[monomial] = total.get(monomial, 0) + factor
        if len(total) > MOST_TERMS:
            raise Intractable
    return {monomial: factor for monomial, factor in total.items() if factor}


def plus(a: Polynomial, b: Polynomial) -> Polynomial:
    return collect([*a.items(), *b.items()])


def negated(a: Polynomial) -> Polynomial:
    return {monomial: -factor for monomial, factor in a.items()}


def times(*factors: Polynomial) -> Polynomial:
    def product(a: Polynomial, b: Polynomial) -> Polynomial:
        return collect((tuple(sorted(p + q)), c * d) for p, c in a.items() for q, d in b.items())

    return reduce(product, factors, UNIT)


def by_power(polynomial: Polynomial, variable: int) -> list[Polynomial]:
    """The coefficients of the variable's powers, from the zeroth up."""
    parts: list[Polynomial] = [{} for _ in range(1 + max(monomial.count(variable) for monomial in polynomial))]
    for monomial, factor in polynomial.items():
        parts[monomial.count(variable)][tuple(v for v in monomial if v != variable)] = factor
    return parts


def reduced(polynomial: Polynomial) -> Polynomial:
    """Without the variables that divide every term, which change none of its positive roots."""
    for variable in next(iter(polynomial), ()):
        if all(variable in monomial for monomial in polynomial):
            polynomial = {m[: m.index(variable)] + m[m.index(variable) + 1 :]: c for m, c in polynomial.items()}
    return polynomial


def numerators(system: EquilibriumSystem, signs: Sequence[int]) -> list[Polynomial]:
    """The equations without their denominators. `signs` has -1, 0 or 1 for each variable."""
    n = len(system.states)
    variables = [({(v,): Fraction(sign)} if sign else {}, UNIT) for v, sign in enumerate(signs)]
    named = dict(zip([*system.states, *map(column_name, range(len(signs) - n))], variables, strict=True))
    equations = []
    for row in system.rows:
        by_rest: dict[Node, Ratio] = {}  # so that terms with one denominator bring it in only once
        for term in row:
            if term.is_live(signs):
                lead = reduce(_product, map(_power, variables, term.powers), variables[n + term.column])
                by_rest[term.rest] = _sum(by_rest.get(term.rest, ({}, UNIT)), lead)
        parts = (_product(lead, _ratio(rest, named)) for rest, lead in by_rest.items())
        equations.append(reduced(reduce(_sum, parts, ({}, UNIT))[0]))
    return equations


def _sum(a: Ratio, b: Ratio) -> Ratio:
    if a[1] == b[1]:
        return plus(a[0], b[0]), a[1]
    return plus(times(a[0], b[1]), times(b[0], a[1])), times(a[1], b[1])


def _product(a: Ratio, b: Ratio) -> Ratio:
    return times(a[0], b[0]), times(a[1], b[1])


def _power(base: Ratio, exponent: int) -> Ratio:
    above, below = base if exponent >= 0 else base[::-1]
    if not below:
        raise Intractable
    return times(*[above] * abs(exponent)), times(*[below] * abs(exponent))


def _ratio(root: Node, named: dict[str, Ratio]) -> Ratio:
    known: dict[Node, Ratio] = {}
    for node in walk([root]):
        match node.op, [known[arg] for arg in node.args]:
            case "number", _ if abs(node.value) < float("inf"):
                known[node] = collect([((), Fraction(node.value))]), UNIT
            case "name", _:
                known[node] = named[node.label]
            case "add", [a, b]:
                known[node] = _sum(a, b)
            case "sub", [a, b]:
                known[node] = _sum(a, (negated(b[0]), b[1]))
            case "neg", [a]:
                known[node] = negated(a[0]), a[1]
            case "mul", [a, b]:
                known[node] = _product(a, b)
            case "pow", [a, _] if is_small_integer(node.args[1]):
                known[node] = _power(a, int(node.args[1].value))
            case _:
                raise Intractable
    return known[root]
