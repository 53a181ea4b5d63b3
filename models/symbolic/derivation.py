"""Derives a model's formulas with SymPy.

SymPy cannot be interrupted safely, so this runs as a process of its own. It reads a pickled job on standard input, and
prints each result as a line of JSON as soon as it has it, so that a time limit loses only what is unfinished.
"""

import faulthandler
import json
import pickle
import sys
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple

import sympy

from .forms import Expr, symbol, to_sympy, written
from .solving import Chain, Unsolved, degree, triangular_systems

LARGEST_POLYNOMIAL = 6  # a full determinant of this order has 720 terms
_SHORT = 30  # operations in a formula that fits a line
_WORTH_FACTORING = 300

Known = dict[Expr, Expr]


class _Step(NamedTuple):
    state: Expr
    role: str  # of the formula: "value", "root_of", or nothing for a free state
    formula: Expr


class _Derivation:
    def __init__(self, states: Sequence[str], rates: Sequence[Expr], taken: set[str]) -> None:
        self.states, self.rates = [symbol(state) for state in states], rates
        n, joint = len(states), "_" * (len(states) > 9)
        entry, coefficient = (_free_stem(letters, taken) for letters in ("JMF", "ABC"))
        self.entries: Expr = sympy.Matrix(n, n, lambda i, j: symbol(f"{entry}{i + 1}{joint}{j + 1}"))
        self.coefficients = [symbol(f"{coefficient}{k + 1}") for k in range(n)]
        self.written = partial(written, labels=taken | {each.name for each in [*self.entries, *self.coefficients]})

    def results(self) -> Iterator[dict[str, Any]]:
        jacobian = sympy.Matrix([[_shortest(rate.diff(x)) for x in self.states] for rate in self.rates])
        yield {"jacobian": self.listed_entries(jacobian)}
        if len(self.states) <= LARGEST_POLYNOMIAL:
            yield {
                "coefficients": self.definitions(_coefficients(self.pattern(jacobian))),
                "conditions": [self.written(minor) for minor in _hurwitz_conditions(self.coefficients)],
            }
        complete = True
        for rates, region in _smooth_pieces(self.rates):
            for chain in triangular_systems(rates, self.states):
                if isinstance(chain, Unsolved):
                    complete = False
                else:
                    yield from (
                        {"equilibrium": self.equilibrium(rates, region, *s)} for s in self.solutions(chain, [], {})
                    )
        yield {"complete": complete}

    def pattern(self, jacobian: Expr) -> Expr:
        return sympy.Matrix(*jacobian.shape, lambda i, j: 0 if jacobian[i, j] == 0 else self.entries[i, j])

    def listed_entries(self, jacobian: Expr) -> list[dict[str, Any]]:
        return [
            {"name": self.written(self.entries[i, j]), "row": i, "column": j, "value": self.written(value)}
            for (i, j), value in sorted(jacobian.todok().items())
        ]

    def definitions(self, values: Sequence[Expr]) -> list[dict[str, Any]]:
        pairs = zip(self.coefficients, values, strict=True)
        return [{"name": self.written(name), "value": self.written(value)} for name, value in pairs]

    def equilibrium(
        self, rates: Sequence[Expr], region: list[Expr], steps: list[_Step], known: Known
    ) -> dict[str, Any]:
        rows = []
        for x, rate in zip(self.states, rates, strict=True):
            # Where x is present and its rate is x*g, g is zero. The row is then x times the slopes of g.
            per_capita = sympy.Add(*(term / x for term in sympy.Add.make_args(rate)))
            shortcut = known.get(x) != 0 and all(x in sympy.Mul.make_args(term) for term in sympy.Add.make_args(rate))
            rows.append([self.tidy(x * per_capita.diff(y) if shortcut else rate.diff(y), known) for y in self.states])
        jacobian: Expr = sympy.Matrix(rows)
        result = {"state": list(self.in_order(steps)), "region": [self.written(test) for test in region]}
        if jacobian.has(sympy.nan, sympy.zoo, sympy.oo):
            return result
        pattern, values = self.pattern(jacobian), dict(zip(self.entries, jacobian, strict=True))
        result["jacobian"] = self.listed_entries(jacobian)
        if len(self.states) <= LARGEST_POLYNOMIAL:
            result["coefficients"] = self.definitions([self.tidy(c, values) for c in _coefficients(pattern)])
        # The polynomial has a factor for each diagonal block, and the conditions on the factors are shorter.
        blocks = [pattern.extract(block, block) for block in pattern.strongly_connected_components()]
        if all(block.rows <= LARGEST_POLYNOMIAL for block in blocks):
            factors = [self.coefficients] if len(blocks) == 1 else map(_coefficients, blocks)
            conditions = [self.tidy(c, values) for each in factors for c in _hurwitz_conditions(each)]
            result["conditions"] = [] if 0 in conditions else [self.written(condition) for condition in conditions]
        return result

    def solutions(self, chain: Chain, steps: list[_Step], known: Known) -> Iterator[tuple[list[_Step], Known]]:
        """The chain with its linear and quadratic equations solved, and the values that hold no square root."""
        if not chain:
            yield steps, known
            return
        (x, equation), later = chain[0], chain[1:]
        if equation is None:
            yield from self.solutions(later, [*steps, _Step(x, "", x)], known)
        elif (power := degree(equation, x)) > 2:
            collected = sympy.collect(sympy.expand(self.tidy(equation, known)), x, _shortest)
            yield from self.solutions(later, [*steps, _Step(x, "root_of", collected)], known)
        else:
            a, b, *c = sympy.Poly(equation, x).all_coeffs()
            centre = self.tidy(-b / (power * a), known)
            reach = [sympy.sqrt(centre**2 - self.tidy(term / a, known)) for term in c]
            for value in [centre + reach[0], centre - reach[0]] if c else [centre]:
                yield from self.solutions(later, [*steps, _Step(x, "value", value)], known if c else known | {x: value})

    def in_order(self, steps: list[_Step]) -> Iterator[dict[str, Any]]:
        """In the order of the states, except that each comes after those that its formula uses."""
        waiting = sorted(steps, key=lambda step: self.states.index(step.state))
        while waiting:
            step = next(s for s in waiting if not s.formula.has(*(other.state for other in waiting if other is not s)))
            waiting.remove(step)
            yield {"name": self.written(step.state)} | ({step.role: self.written(step.formula)} if step.role else {})

    def tidy(self, expression: Expr, known: Known) -> Expr:
        """With the known values put in, if that is shorter or leaves a short formula in the parameters alone."""
        named = _shortest(expression.xreplace({key: value for key, value in known.items() if value == 0}))
        explicit = _shortest(named.xreplace(known))
        allowed = max(sympy.count_ops(named), 0 if explicit.has(*self.states) else _SHORT)
        return explicit if sympy.count_ops(explicit) <= allowed else named


def _free_stem(letters: str, taken: set[str]) -> str:
    """A letter that, with digits after it, is none of the model's names."""
    stems = {label.rstrip("0123456789_") for label in taken if label[-1].isdigit()}
    return next(letter * n for n in count(1) for letter in letters if letter * n not in stems)


@cache
def _shortest(expression: Expr) -> Expr:
    if sympy.count_ops(expression) > _WORTH_FACTORING or expression.has(sympy.Piecewise, sympy.nan, sympy.zoo):
        return expression
    forms = sympy.factor(expression), sympy.expand_mul(expression), expression
    return min(forms, key=sympy.count_ops)


def _coefficients(matrix: Expr) -> list[Expr]:
    """Of the characteristic polynomial, after the leading 1."""
    return [sympy.expand(coefficient) for coefficient in matrix.charpoly().all_coeffs()[1:]]


def _hurwitz_conditions(coefficients: Sequence[Expr]) -> list[Expr]:
    """What must be positive for stability: the Hurwitz minors, with the last coefficient in place of the last."""
    n, stand_ins = len(coefficients), [sympy.Dummy() for _ in coefficients]
    padded = dict(enumerate([1, *stand_ins]))
    hurwitz: Expr = sympy.Matrix(n, n, lambda i, j: padded.get(2 * j - i + 1, 0))
    minors = [sympy.expand(hurwitz[:k, :k].det(method="berkowitz")) for k in range(1, n)]
    return [minor.xreplace(dict(zip(stand_ins, coefficients, strict=True))) for minor in [*minors, stand_ins[-1]]]


def _smooth_pieces(rates: Sequence[Expr]) -> Iterator[tuple[Sequence[Expr], list[Expr]]]:
    """The rates on each branch of their piecewise functions, with the conditions under which it is in force."""
    choices = sorted({choice for rate in rates for choice in rate.atoms(sympy.Piecewise)}, key=sympy.default_sort_key)
    if not choices:
        yield rates, []
        return
    choice, passed = choices[-1], []
    for value, test in choice.args:
        here = [condition for condition in [*passed, test] if condition != sympy.true]
        for smooth, region in _smooth_pieces([rate.xreplace({choice: value}) for rate in rates]):
            yield smooth, here + region
        passed.append(sympy.Not(test))


def main() -> None:
    states, equations, taken, seconds = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(2 * seconds, exit=True)  # in case the caller is no longer there to end this
    for result in _Derivation(states, to_sympy(equations), taken).results():
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
