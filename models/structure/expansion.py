"""Multiplies trees out, so that terms which cancel do so exactly, however they are written.

The variables of the polynomials are atoms: names, delayed states, functions such as exp(...), and the sums that stand
in denominators. Atoms count as independent, so an identity between polynomials is one between the trees.
"""

import math
from collections.abc import Container, Hashable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from ..expressions.algebra import add, div, mul, power, sub
from ..expressions.functions import CONDITIONS
from ..expressions.tree import ONE, ZERO, Node, call, number, walk
from .polynomials import (
    UNIT,
    Monomial,
    Polynomial,
    TooLarge,
    collected,
    common_monomial,
    divides,
    leading,
    minus,
    over_term,
    plus,
    times,
)

_LONGEST_PRODUCT = 2_000  # terms; the factors of a longer one stay in their brackets
_MOST_TERMS = 3_000_000  # in all the parts of a model together
_HIGHEST_POWER = 12
_MOST_BITS = 20_000
_LARGEST = Fraction(1e308)
_MIRRORED = {"gt": "lt", "ge": "le"}


class Atom(NamedTuple):
    tree: Node
    varies: bool  # along a trajectory
    terms: Polynomial | None = None  # of a sum


class Expansion:
    def __init__(self, constants: Container[str]) -> None:
        self.constants = constants
        self.atoms: list[Atom] = []
        self._numbers: dict[Hashable, int] = {}
        self._done: dict[Node, Polynomial] = {}
        self._size = 0

    def of(self, root: Node) -> Polynomial:
        for node in walk([root], leaves=self._done):
            if node not in self._done:
                self._done[node] = self._expand(node, [self._done[arg] for arg in node.args])
                self._spend(len(self._done[node]))
                if node.op in ("mul", "div", "pow") and any(map(_is_huge, self._done[node].values())):
                    raise TooLarge
        return self._done[root]

    def tree(self, polynomial: Polynomial) -> Node:
        total = ZERO
        for monomial, coefficient in sorted(polynomial.items(), key=lambda term: (term[1] < 0, term[0])):
            above, below = (
                [power(self.atoms[atom].tree, number(side * n)) for atom, n in monomial if side * n > 0]
                for side in (1, -1)
            )
            term = div(reduce(mul, above, number(float(min(abs(coefficient), _LARGEST)))), reduce(mul, below, ONE))
            total = add(total, term) if coefficient > 0 else sub(total, term)
        return total

    def by_varying_part(self, polynomial: Polynomial) -> dict[Monomial, Polynomial]:
        """The constant coefficient of each product of atoms that vary."""
        parts: dict[Monomial, Polynomial] = {}
        for monomial, coefficient in polynomial.items():
            varying = tuple(item for item in monomial if self.atoms[item[0]].varies)
            parts.setdefault(varying, {})[tuple(item for item in monomial if item not in varying)] = coefficient
        return parts

    def in_proper_fractions(self, polynomial: Polynomial) -> Polynomial:
        """Divides out what can be, so that x/(h + x) and 1 - h/(h + x) come out alike."""
        done: Polynomial = {}
        while polynomial:
            self._spend(len(polynomial))
            left: list[tuple[Monomial, Fraction]] = []
            for monomial, coefficient in polynomial.items():
                if (divided := self._divided(monomial, coefficient)) is None:
                    done[monomial] = done.get(monomial, 0) + coefficient
                else:
                    left += divided.items()
            polynomial = collected(left)
        return collected(done.items())

    def _divided(self, monomial: Monomial, coefficient: Fraction) -> Polynomial | None:
        for atom, exponent in monomial:
            _, varies, terms = self.atoms[atom]
            if exponent < 0 and varies and terms:
                parts = self.by_varying_part(terms)
                if (head := leading(parts)) and len(parts[head]) == 1 and divides(head, monomial):
                    first = times({head: Fraction(1)}, parts[head])
                    equal_to_first = minus({((atom, 1),): Fraction(1)}, minus(terms, first))
                    return times(over_term({monomial: coefficient}, *next(iter(first.items()))), equal_to_first)
        return None

    def _spend(self, terms: int) -> None:
        self._size += terms
        if self._size > _MOST_TERMS:
            raise TooLarge

    def _expand(self, node: Node, args: list[Polynomial]) -> Polynomial:
        match node.op:
            case "number" if math.isfinite(node.value):
                return {(): _as_meant(node.value)} if node.value else {}
            case "add":
                return plus(*args)
            case "sub":
                return minus(*args)
            case "neg":
                return minus({}, args[0])
            case "mul":
                return self._product(*args)
            case "div" if args[1]:
                return self._product(args[0], self._reciprocal(node.args[1]))
            case "pow" if args[0] and (n := _small_integer(node.args[1])) is not None:
                return reduce(self._product, [args[0] if n > 0 else self._reciprocal(node.args[0])] * abs(n), UNIT)
            case "where":
                holds = self.of(node.args[0] if node.args[0].op in CONDITIONS else call("ne", node.args[0], ZERO))
                return plus(args[2], self._product(holds, minus(args[1], args[2])))
            case "max":
                return minus(plus(*args), self.of(call("min", *node.args)))
            case "sqrt":
                return self.of(call("pow", node.args[0], number(0.5)))
            case "expm1":
                return minus(self.of(call("exp", *node.args)), UNIT)
            case "gt" | "ge":
                return self.of(call(_MIRRORED[node.op], *node.args[::-1]))
            case "le":
                return minus(UNIT, self.of(call("lt", *node.args[::-1])))
            case "not" if node.args[0].op in CONDITIONS:
                return minus(UNIT, args[0])
        keys = [frozenset(arg.items()) for arg in args]
        key = (node.op, node.label, node.value.hex(), frozenset(keys) if node.op == "min" else tuple(keys))
        varies = node.op == "delay" or (node.op == "name" and node.label not in self.constants)
        return self._atom(key, Atom(node, varies or any(map(self._varies, args))))

    def _varies(self, polynomial: Polynomial) -> bool:
        return any(self.atoms[atom].varies for monomial in polynomial for atom, _ in monomial)

    def _atom(self, key: Hashable, atom: Atom) -> Polynomial:
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(atom)
        return {((self._numbers[key], 1),): Fraction(1)}

    def _product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        if min(len(a), len(b)) > 1 and len(a) * len(b) > _LONGEST_PRODUCT:
            a, b = self._as_one_term(a), self._as_one_term(b)
        return times(a, b)

    def _as_one_term(self, polynomial: Polynomial) -> Polynomial:
        """A common factor times one atom, which is the same for all multiples of the sum."""
        if len(polynomial) == 1:
            return polynomial
        common = common_monomial(polynomial)
        scale = polynomial[min(polynomial, key=lambda monomial: next(iter(over_term({monomial: Fraction(1)}, common))))]
        terms = over_term(polynomial, common, scale)
        atom = self._atom(frozenset(terms.items()), Atom(self.tree(terms), self._varies(terms), terms))
        return times({common: scale}, atom)

    def _reciprocal(self, node: Node) -> Polynomial:
        result, factors = UNIT, [node]
        while factors:  # factor by factor, since (a + x)*(b + y) multiplied out would be a new atom
            self._spend(10)
            if (factor := factors.pop()).op == "mul":
                factors += factor.args
            elif factor.op == "pow" and (n := _small_integer(factor.args[1])) is not None and n > 0:
                factors += [factor.args[0]] * n
            else:
                result = over_term(result, *next(iter(self._as_one_term(self._done[factor]).items())))
        return result


def _is_huge(value: Fraction) -> bool:
    return value.numerator.bit_length() + value.denominator.bit_length() > _MOST_BITS


def _small_integer(node: Node) -> int | None:
    is_one = node.op == "number" and node.value.is_integer() and abs(node.value) <= _HIGHEST_POWER
    return int(node.value) if is_one else None


def _as_meant(value: float) -> Fraction:
    """The number that a float stands for, so that 0.1 + 0.2 is 0.3, and a rounded third is a third."""
    simple = Fraction(value).limit_denominator(10_000)
    return simple if abs(simple - Fraction(value)) <= 2 * math.ulp(value) and simple else Fraction(f"{value:.15g}")
