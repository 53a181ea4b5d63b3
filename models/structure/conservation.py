"""Linear conservation laws: weights w(parameters) with w . rates = 0 at all states, times and parameter values.

The rates are multiplied out, and each distinct term gives one linear equation for the weights. Which states a law
holds is found modulo a large prime, at random parameter values, which is exact and quick. Only then are its weights
worked out as ratios of polynomials.
"""

import random
from collections.abc import Container, Iterable, Mapping, Sequence
from copy import copy
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..expressions.algebra import add, div, mul, neg, sub
from ..expressions.evaluation import evaluate
from ..expressions.tree import ZERO, Node, name, names_in
from .expansion import Expansion
from .polynomials import (
    UNIT,
    Monomial,
    Polynomial,
    TooLarge,
    leading,
    minus,
    over_term,
    plus,
    times,
    without_common_factor,
)

_PRIME = 2**127 - 1
_SMALL = 2**40  # a random residue is a fraction of two numbers below this with a chance of 2^-46
_LONGEST_WEIGHT = 40  # terms. Longer ones are determinants, as between linear compartments, and grow very fast
_MOST_RAYS = 200
_CANCELLED = 1e-9

_Row = dict[str, Polynomial]  # the coefficient of each state's weight in one equation
_Residues = dict[str, int]


class ConservationLaw(NamedTuple):
    weights: Mapping[str, Node]  # of the states that it holds, as trees of the parameters
    positive: bool  # all weights are, at all positive values of the parameters
    is_simple: bool  # each weight is a product or a ratio, as yields and quotas give, and holds no sum

    @property
    def total(self) -> Node:
        """The weighted sum of the states."""
        total = ZERO
        for state, weight in self.weights.items():
            total = plus_multiple(total, weight, name(state))
        return total


def plus_multiple(total: Node, weight: Node, term: Node) -> Node:
    """total + weight*term, as one would write it: a - x/Y rather than a + -(1/Y)*x."""
    negative = weight.op == "neg" or (weight.op == "number" and weight.value < 0)
    weight = neg(weight) if negative else weight
    term = div(mul(weight.args[0], term), weight.args[1]) if weight.op == "div" else mul(weight, term)
    return sub(total, term) if negative else add(total, term)


class ConservationEquations:
    """The equations that weights must meet to be kept by all the `changes`: the rates, and the jumps of each pulse."""

    def __init__(self, changes: Iterable[Mapping[str, Node]], constants: Container[str]) -> None:
        self.expansion = expansion = Expansion(constants)
        rows: dict[tuple[int, Monomial], _Row] = {}
        for i, change in enumerate(changes):
            for state, root in change.items():
                terms = expansion.in_proper_fractions(expansion.of(root))
                for varying, coefficient in expansion.by_varying_part(terms).items():
                    rows.setdefault((i, varying), {})[state] = coefficient
        chance = random.Random(0)
        self._sample: list[int] = []
        for atom in expansion.atoms:
            self._sample.append(self._residue(atom.terms) if atom.terms else chance.randrange(1, _PRIME))
        self._set_rows(rows.values())

    def _set_rows(self, rows: Iterable[_Row]) -> None:
        self.rows = sorted(rows, key=lambda row: (len(row), sum(map(len, row.values()))))
        self._residues = [{state: self._residue(entry) for state, entry in row.items()} for row in self.rows]

    def for_numbers(self, states: Container[str]) -> "ConservationEquations":
        """The equations for weights of these states that are plain numbers."""
        rows: dict[tuple[int, Monomial], _Row] = {}
        for i, row in enumerate(self.rows):
            for state, entry in self._without_denominators(row, states).items():
                for monomial, coefficient in entry.items():
                    rows.setdefault((i, monomial), {})[state] = {(): coefficient}
        numeric = copy(self)
        numeric._set_rows(rows.values())
        return numeric

    def supports(self, order: Sequence[str]) -> dict[str, list[str]]:
        """A basis of the laws among these states, as the states that each holds.

        A law's key is a state that no other law holds, and comes as early in `order` as it can.
        """
        return {state: list(law) for state, law in _null_space(self._residues, order).items()}

    def law(self, states: Sequence[str], unit: str | None = None) -> ConservationLaw:
        """The one law among these states, scaled to give `unit` the weight 1."""
        (residues,) = _null_space(self._residues, states).values()
        # States whose weights are in a fixed ratio share one unknown, which leaves few to find.
        groups: dict[str, _Row] = {}
        for state in residues:
            for first, group in groups.items():
                if ratio := _small_fraction(residues[state] * pow(residues[first], -1, _PRIME)):
                    group[state] = {(): ratio}
                    break
            else:
                groups[state] = {state: UNIT}
        vectors = list(groups.values())
        for row in self.rows:
            if len(vectors) > 1:
                vectors = _orthogonal_to(self._without_denominators(row, residues), vectors)
        return self._scaled({state: vectors[0][state] for state in states if state in residues}, unit)

    def basis(self, states: Sequence[str]) -> list[ConservationLaw]:
        """A basis as a modeller would choose it: no negative weight if possible, and then plain numbers if possible."""
        general = [self.law([s for s in states if s in held]) for held in self.supports(states).values()]
        if not general:
            return []
        numeric = self.for_numbers(states)
        plain = [numeric.law([s for s in states if s in held]) for held in numeric.supports(states).values()]
        candidates = [
            system.law(held)
            for system, laws in ((numeric, plain), (self, general))
            for held in _nonnegative_supports(laws, states)
            if len(system.supports(held)) == 1
        ]
        chosen: list[ConservationLaw] = []
        for law in [*candidates, *plain, *general]:
            if len(chosen) < len(general) and np.linalg.matrix_rank(_typical([*chosen, law], states)) > len(chosen):
                chosen.append(law)
        return chosen if len(chosen) == len(general) else general

    def _scaled(self, weights: _Row, unit: str | None = None) -> ConservationLaw:
        divisor = weights[unit] if unit else next(iter(weights.values()))
        trees, positive, is_simple = {}, True, True
        for state, weight in weights.items():
            above, below = without_common_factor([weight, divisor])
            above, below = (over_term(part, (), below[min(below)]) for part in (above, below))
            positive &= min(*above.values(), *below.values()) > 0
            is_simple &= len(above) == len(below) == 1
            negative = max(above.values()) < 0
            tree = div(self.expansion.tree(minus({}, above) if negative else above), self.expansion.tree(below))
            trees[state] = neg(tree) if negative else tree
        return ConservationLaw(trees, positive, is_simple)

    def _residue(self, polynomial: Polynomial) -> int:
        total = 0
        for monomial, coefficient in polynomial.items():
            term = coefficient.numerator * pow(coefficient.denominator, -1, _PRIME)
            for atom, exponent in monomial:
                term = term * pow(self._sample[atom] or 1, exponent, _PRIME) % _PRIME
            total += term
        return total % _PRIME

    def _without_denominators(self, row: _Row, states: Container[str]) -> _Row:
        """A multiple of the row's entries for these states, with its sums multiplied out."""
        row = {state: entry for state, entry in row.items() if state in states}
        atoms = self.expansion.atoms
        while sums := [a for entry in row.values() for monomial in entry for a, _ in monomial if atoms[a].terms]:
            atom = max(sums)
            lowest = min(dict(monomial).get(atom, 0) for entry in row.values() for monomial in entry)
            for state, entry in row.items():
                row[state] = {}
                for monomial, coefficient in entry.items():
                    exponent = dict(monomial).get(atom, 0)
                    rest = over_term({monomial: coefficient}, ((atom, exponent),))
                    row[state] = plus(row[state], reduce(times, [atoms[atom].terms or {}] * (exponent - lowest), rest))
        return row


def _nonnegative_supports(laws: list[ConservationLaw], states: Sequence[str]) -> list[list[str]]:
    """The states of each extreme ray of the cone of nonnegative laws, by the double description method."""
    rays = _typical(laws, states)
    # Each law has a state to itself. These fix the signs, and bound the cone that the other states then cut.
    seen = np.count_nonzero(rays, axis=0) == 1
    rays = [ray * np.sign(ray[seen & (ray != 0)][:1].sum()) for ray in rays]
    for column in range(len(states)):
        seen[column] = True
        above, below = ([ray for ray in rays if sign * ray[column] > 0] for sign in (1, -1))
        rays = [ray for ray in rays if ray[column] >= 0]
        for a, b in product(above[:_MOST_RAYS], below[:_MOST_RAYS]):
            parts = np.array([a / a[column], b / -b[column]])
            rays.append(np.where(abs(parts.sum(0)) > _CANCELLED * abs(parts).sum(0), parts.sum(0), 0))
        if below:
            minimal: dict[frozenset[int], np.ndarray] = {}
            for ray in sorted(rays, key=lambda ray: np.count_nonzero(ray[seen])):
                held = frozenset(np.flatnonzero(ray * seen).tolist())
                if len(minimal) < _MOST_RAYS and not any(other <= held for other in minimal):
                    minimal[held] = ray
            rays = list(minimal.values())
    return [[states[i] for i in np.flatnonzero(ray).tolist()] for ray in rays]


def _null_space(rows: Iterable[_Residues], order: Sequence[str]) -> dict[str, _Residues]:
    """The null space modulo the prime, in reduced echelon form, by pivot."""
    vectors = {state: {state: 1} for state in order}
    for row in rows:
        dots = {
            pivot: dot
            for pivot, vector in vectors.items()
            if (dot := sum(vector[state] * row[state] for state in vector.keys() & row.keys()) % _PRIME)
        }
        if dots:
            pivot, dot = dots.popitem()
            last, inverse = vectors.pop(pivot), pow(dot, -1, _PRIME)
            for pivot, dot in dots.items():
                vector = vectors[pivot]
                for state, entry in last.items():
                    vector[state] = (vector.get(state, 0) - dot * inverse * entry) % _PRIME
                    if not vector[state]:
                        del vector[state]
    return vectors


def _orthogonal_to(row: _Row, vectors: list[_Row]) -> list[_Row]:
    """A basis of those combinations of the vectors that meet one more equation."""
    dots = [reduce(plus, (times(row[s], vector[s]) for s in vector if s in row), {}) for vector in vectors]
    if not any(dots):
        return vectors
    pivot = min((i for i, dot in enumerate(dots) if dot), key=lambda i: (len(dots[i]), len(leading(dots[i]))))
    result = [vector for vector, dot in zip(vectors, dots, strict=True) if not dot]
    for i, (vector, dot) in enumerate(zip(vectors, dots, strict=True)):
        if dot and i != pivot:
            if len(dot) > _LONGEST_WEIGHT:
                raise TooLarge
            a, b = without_common_factor([dots[pivot], dot])
            states = list(vector | vectors[pivot])
            entries = [minus(times(a, vector.get(s, {})), times(b, vectors[pivot].get(s, {}))) for s in states]
            if max(map(len, entries)) > _LONGEST_WEIGHT:
                raise TooLarge
            result.append(dict(zip(states, without_common_factor(entries), strict=True)))
    return result


def _small_fraction(residue: int) -> Fraction | None:
    """Rational reconstruction, by the extended Euclidean algorithm."""
    (a, b), (c, d) = (_PRIME, 0), (residue % _PRIME, 1)
    while c >= _SMALL:
        (a, b), (c, d) = (c, d), (a % c, b - a // c * d)
    return Fraction(c, d) if abs(d) < _SMALL else None


def _typical(laws: Sequence[ConservationLaw], states: Sequence[str]) -> np.ndarray:
    """The weights at small positive parameter values, where a share such as 1 - a - b is positive too."""
    trees = [law.weights.get(state, ZERO) for law in laws for state in states]
    values = {label: random.Random(label).uniform(0.1, 0.3) for label in names_in(trees)}
    weights = np.nan_to_num(np.reshape(evaluate(trees, values, np), (len(laws), len(states))), posinf=1, neginf=-1)
    return weights / abs(weights).max(axis=1, keepdims=True, initial=1e-300)
