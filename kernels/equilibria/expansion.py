"""Multiplies an expression out into a sum of terms, each a coefficient times powers of factors.

A coefficient depends on parameters alone. A factor is a state, or a part that cannot be multiplied out: a sum in a
denominator, or a function of the states.
"""

from collections.abc import Iterable, Sequence
from functools import reduce

from ...models.expressions.algebra import add, div, mul, neg, power, where
from ...models.expressions.tree import ONE, ZERO, Node, call, name, number, walk

Powers = frozenset[tuple[Node, int]]
Polynomial = dict[Powers, Node]

MOST_TERMS = 96  # of one product; a larger one keeps its sums as factors
HIGHEST_EXPANDED_POWER = 3  # of a sum of two terms; any more gives terms that mostly cancel
HIGHEST_INTEGER_POWER = 64

_CONSTANT: Powers = frozenset()


def _product(a: Powers, b: Iterable[tuple[Node, int]]) -> Powers:
    exponents = dict(a)
    for factor, exponent in b:
        exponents[factor] = exponents.get(factor, 0) + exponent
    return frozenset(item for item in exponents.items() if item[1])


def _collect(terms: Iterable[tuple[Powers, Node]]) -> Polynomial:
    total: Polynomial = {}
    for powers, coefficient in terms:
        total[powers] = add(total.get(powers, ZERO), coefficient)
    return {powers: coefficient for powers, coefficient in total.items() if coefficient is not ZERO}


class TermExpansion:
    """Expands expressions that share their factors and one table of coefficients."""

    def __init__(self, states: Sequence[str], columns: bool = True) -> None:
        """Without `columns`, the factors hold the coefficients themselves."""
        self._columns = columns
        self.coefficients: dict[Node, int] = {}
        self._rank = {name(state): i for i, state in enumerate(states)}  # orders factors alike in every process
        self._known: dict[Node, Polynomial] = {state: self._factor(state) for state in list(self._rank)}

    def expand(self, root: Node) -> Polynomial:
        for node in walk([root]):
            if node not in self._known:
                self._known[node] = self._expand(node, [self._known[arg] for arg in node.args])
        return self._known[root]

    def column(self, coefficient: Node) -> int:
        return self.coefficients.setdefault(coefficient, len(self.coefficients))

    def ordered(self, powers: Iterable[tuple[Node, int]]) -> tuple[tuple[Node, int], ...]:
        return tuple(sorted(powers, key=lambda item: self._rank[item[0]]))

    def monomial(self, powers: Iterable[tuple[Node, int]]) -> Node:
        return reduce(mul, (power(factor, number(exponent)) for factor, exponent in self.ordered(powers)), ONE)

    def _tree(self, polynomial: Polynomial) -> Node:
        """The polynomial as an expression of the states and of the table's columns."""
        terms = (
            mul(name(column_name(self.column(c))) if self._columns and c.op != "number" else c, self.monomial(powers))
            for powers, c in polynomial.items()
        )
        return reduce(add, terms, ZERO)

    def _factor(self, node: Node) -> Polynomial:
        self._rank.setdefault(node, len(self._rank))
        return {frozenset({(node, 1)}): ONE}

    def _expand(self, node: Node, args: list[Polynomial]) -> Polynomial:
        constant = [set(arg) <= {_CONSTANT} for arg in args]
        if all(constant):
            value = call(node.op, *(arg.get(_CONSTANT, ZERO) for arg in args)) if args else node
            return _collect([(_CONSTANT, value)])
        match node.op, args:
            case "add", [a, b]:
                return self._without_cancelling(_collect([*a.items(), *b.items()]))
            case "sub", [a, b]:
                return self._without_cancelling(_collect([*a.items(), *((p, neg(c)) for p, c in b.items())]))
            case "neg", [a]:
                return {powers: neg(c) for powers, c in a.items()}
            case "mul", [a, b]:
                return self._multiply(a, b)
            case "div", [a, b] if constant[1]:
                return {powers: div(c, b.get(_CONSTANT, ZERO)) for powers, c in a.items()}
            case "div", [a, b]:
                return self._multiply(a, self._power(b, -1))
            case "pow", [a, b] if constant[1] and is_small_integer(exponent := b.get(_CONSTANT, ZERO)):
                return self._power(a, int(exponent.value))
            case "where", [condition, a, b] if constant[0]:
                chosen = condition.get(_CONSTANT, ZERO)
                return _collect((p, where(chosen, a.get(p, ZERO), b.get(p, ZERO))) for p in {**a, **b})
        return self._factor(call(node.op, *map(self._tree, args)))

    def _multiply(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if len(a) > 1 and len(b) > 1 and len(a) * len(b) > MOST_TERMS:
            a, b = self._as_one_term(a), self._as_one_term(b)
        return _collect((_product(p, q), mul(c, d)) for p, c in a.items() for q, d in b.items())

    def _power(self, base: Polynomial, exponent: int) -> Polynomial:
        if 0 <= exponent <= (HIGHEST_EXPANDED_POWER if len(base) <= 2 else 1) or not base:
            return reduce(self._multiply, [base] * exponent, {_CONSTANT: ONE})
        ((powers, coefficient),) = self._as_one_term(base).items()
        return {frozenset((factor, n * exponent) for factor, n in powers): power(coefficient, number(exponent))}

    def _as_one_term(self, polynomial: Polynomial) -> Polynomial:
        """Takes out the lowest power of each factor, so that 1 + x/y becomes (y + x)/y and is finite upside down."""
        if len(polynomial) == 1:
            return polynomial
        factors = {factor for powers in polynomial for factor, _ in powers}
        lowest = frozenset((factor, min(dict(p).get(factor, 0) for p in polynomial)) for factor in factors)
        rest = {_product(p, ((factor, -n) for factor, n in lowest)): c for p, c in polynomial.items()}
        (powers,) = self._factor(self._tree(rest))
        return {_product(powers, lowest): ONE}

    def _without_cancelling(self, polynomial: Polynomial) -> Polynomial:
        """Turns 1 - exp(z) into -expm1(z). As two terms it would vanish by rounding at small z, and fake a root."""
        for powers, coefficient in polynomial.items():
            for factor, exponent in self.ordered(powers):
                rest = powers - {(factor, exponent)}
                if factor.op == "exp" and exponent == 1 and polynomial.get(rest) is neg(coefficient):
                    (exact,) = self._factor(call("expm1", *factor.args))
                    others = [(p, c) for p, c in polynomial.items() if p not in (powers, rest)]
                    return _collect([*others, (_product(rest, exact), coefficient)])
        return polynomial


def column_name(column: int) -> str:
    return f"#{column}"


def is_small_integer(node: Node) -> bool:
    return node.op == "number" and node.value.is_integer() and abs(node.value) <= HIGHEST_INTEGER_POWER
