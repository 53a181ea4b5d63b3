"""Derives a model's formulas with SymPy.

SymPy cannot be interrupted safely, so this runs as a process of its own. It reads a pickled job on standard input, and
prints each result as a line of JSON as soon as it has it, so that a time limit loses only what is unfinished.
"""

import faulthandler
import json
import math
import pickle
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import sympy

from .abbreviations import Abbreviations, lumped, shortest, size
from .existence import Existence
from .forms import Expr, symbol, to_sympy, written
from .job import DerivationJob
from .solving import Chain, Unsolved, degree, factors, triangular_systems

LARGEST_POLYNOMIAL = 6  # a full determinant of this order has 720 terms
_SHORT = 30  # operations in a formula that is worth writing in the parameters alone

Known = dict[Expr, Expr]


class _Step(NamedTuple):
    state: Expr
    role: str  # of the formula: "value", "root_of", or nothing for a free state
    formula: Expr
    coefficients: Sequence[Expr] = ()  # of the quadratic that the value is a root of
    side: int = 0  # the sign before its square root


class _Derivation:
    def __init__(self, job: DerivationJob) -> None:
        self.states, self.rates = [symbol(state) for state in job.states], to_sympy(job.rates)
        self.eliminated = dict(zip(map(symbol, job.eliminated), to_sympy([*job.eliminated.values()]), strict=True))
        self.totals = list(zip(map(symbol, job.totals), to_sympy([*job.totals.values()]), strict=True))
        self.bounds = {symbol(state): bounds for state, bounds in job.bounds.items()}
        n, joint, taken = len(job.states), "_" * (len(job.states) > 9), {*job.bounds, *job.parameters}
        entry, coefficient, part = (_free_stem(letters, taken) for letters in ("JMF", "ABC", "QGU"))
        self.entries: Expr = sympy.Matrix(n, n, lambda i, j: symbol(f"{entry}{i + 1}{joint}{j + 1}"))
        self.coefficients = [symbol(f"{coefficient}{k + 1}") for k in range(n)]
        self.written = partial(written, labels=taken | {each.name for each in [*self.entries, *self.coefficients]})

        trees, lumps = lumped([*self.rates, *self.eliminated.values()], self.states)
        self.lumped_rates, self.eliminated = trees[:n], dict(zip(self.eliminated, trees[n:], strict=True))
        self.names = Abbreviations(part, lumps)
        values = {symbol(label): sympy.Float(value) for label, value in job.parameters.items()}
        self.positive = [parameter for parameter, value in values.items() if value >= 0]
        # A total with a negative weight has either sign.
        weighted = Existence([*self.positive, *(x for x, (low, _) in self.bounds.items() if low >= 0)])
        self.positive = [p for p in self.positive if weighted.sign(dict(self.totals).get(p, p)) > 0]
        signs = Existence(self.positive)
        # A share such as 1 - m is taken to be positive. A difference such as r - d is what conditions are made of.
        shares = [k for k, total in lumps.items() if total.as_coeff_Add()[0] == 1 and signs.sign(total) <= 0]
        self.assumed = [lump for lump in shares if lumps[lump].xreplace(values).is_positive]
        self.positive += [*self.assumed, *(lump for lump, total in lumps.items() if signs.sign(total) > 0)]

    def results(self) -> Iterator[dict[str, Any]]:
        yield {
            "totals": [{"name": self.written(name), "value": self.written(total)} for name, total in self.totals],
            "assumptions": [self.written(self.names.lumps[lump]) for lump in self.assumed],
        }
        jacobian = sympy.Matrix([[shortest(rate.diff(x)) for x in self.states] for rate in self.rates])
        general: dict[str, Any] = {"jacobian": self.listed_entries(jacobian)}
        yield self.in_both_forms(general)
        if len(self.states) <= LARGEST_POLYNOMIAL:
            general["coefficients"] = self.definitions(_coefficients(self.pattern(jacobian)))
            yield self.in_both_forms(general | {"conditions": _hurwitz_conditions(self.coefficients)})
        complete = True
        for rates, region in _smooth_pieces(self.lumped_rates):
            for chain in triangular_systems(rates, self.states):
                if isinstance(chain, Unsolved):
                    complete = False
                    continue
                for steps, known in self.solutions(rates, sorted(chain, key=self.needs_others), [], {}):
                    yield {"equilibrium": self.in_both_forms(self.equilibrium(rates, region, steps, known))}
        yield {"complete": complete}

    def in_both_forms(self, part: dict[str, Any]) -> dict[str, Any]:
        """Each formula in full, and under "short" with names for its long parts."""
        used: list[Expr] = []

        def short(formula: Expr) -> Expr:
            used.append(self.names.short(formula))
            return used[-1]

        def each(value: Any, form: Callable[[Expr], Expr]) -> Any:
            if isinstance(value, dict):
                return {key: each(item, form) for key, item in value.items()}
            if isinstance(value, list):
                return [each(item, form) for item in value]
            return self.written(form(value)) if isinstance(value, sympy.Basic) else value

        brief = each(part, short)
        named = [{"name": name, "value": self.names.meanings[name]} for name in self.names.used_by(used)]
        return each(part, self.names.in_full) | {"short": brief | {"definitions": each(named, lambda same: same)}}

    def pattern(self, jacobian: Expr) -> Expr:
        return sympy.Matrix(*jacobian.shape, lambda i, j: 0 if jacobian[i, j] == 0 else self.entries[i, j])

    def listed_entries(self, jacobian: Expr) -> list[dict[str, Any]]:
        return [
            {"name": self.entries[i, j], "row": i, "column": j, "value": value}
            for (i, j), value in sorted(jacobian.todok().items())
        ]

    def definitions(self, values: Sequence[Expr]) -> list[dict[str, Any]]:
        pairs = zip(self.coefficients, values, strict=True)
        return [{"name": name, "value": value} for name, value in pairs]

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
        steps = list(
            self.in_order([*steps, *(_Step(x, "value", self.tidy(f, known)) for x, f in self.eliminated.items())])
        )
        state = [{"name": step.state} | ({step.role: step.formula} if step.role else {}) for step in steps]
        result, last = {"state": state, "region": region}, {"existence": self.existence(steps, region, known)}
        if jacobian.has(sympy.nan, sympy.zoo, sympy.oo):
            return result | last
        pattern, values = self.pattern(jacobian), dict(zip(self.entries, jacobian, strict=True))
        result["jacobian"] = self.listed_entries(jacobian)
        if len(self.states) <= LARGEST_POLYNOMIAL:
            result["coefficients"] = self.definitions([self.in_entries(c, values) for c in _coefficients(pattern)])
        # The polynomial has a factor for each diagonal block, and the conditions on the factors are shorter.
        blocks = [pattern.extract(block, block) for block in pattern.strongly_connected_components()]
        if all(block.rows <= LARGEST_POLYNOMIAL for block in blocks):
            polynomials = [self.coefficients] if len(blocks) == 1 else map(_coefficients, blocks)
            conditions = [self.in_entries(c, values) for each in polynomials for c in _hurwitz_conditions(each)]
            result["conditions"] = [] if 0 in conditions else conditions
        return result | last

    def needs_others(self, link: tuple[Expr, Expr | None]) -> bool:
        x, equation = link
        return equation is None or degree(equation, x) > 1 or equation.has(*(y for y in self.states if y != x))

    def solutions(
        self, rates: Sequence[Expr], chain: Chain, steps: list[_Step], known: Known
    ) -> Iterator[tuple[list[_Step], Known]]:
        """The chain with its linear and quadratic equations solved, and the values that hold no square root."""
        if not chain:
            yield steps, known
            return
        x, equation = chain[0]
        if equation is None:
            options = [_Step(x, "", x)]
        elif not equation.is_polynomial(x):
            options = [_Step(x, "root_of", sympy.collect(sympy.expand(self.tidy(equation, known)), x, shortest))]
        else:
            coefficients = self.simplest_coefficients(rates, equation, x, [step.state for step in steps], known)
            options = self.roots(x, coefficients, known)
        for step in options:
            is_rational = step.role == "value" and not step.side
            yield from self.solutions(
                rates, chain[1:], [*steps, step], known | {x: step.formula} if is_rational else known
            )

    def simplest_coefficients(
        self, rates: Sequence[Expr], equation: Expr, x: Expr, earlier: list[Expr], known: Known
    ) -> list[Expr]:
        """Elimination puts in the values of earlier states. A factor of a rate, which still names them, is shorter."""
        best = sympy.Poly(equation, x).all_coeffs()
        later = [y for y in self.states if y != x and y not in earlier]
        absent = {y: value for y, value in known.items() if value == 0}
        for rate in rates if size(equation) > _SHORT and known else ():
            for factor in factors(rate.xreplace(absent), self.states):
                if not factor.has(*later) and degree(factor, x) == len(best) - 1:
                    other = sympy.Poly(factor, x).all_coeffs()
                    if sum(map(size, other)) < sum(map(size, best)) and _in_proportion(other, best, known):
                        best = other
        return best

    def roots(self, x: Expr, coefficients: list[Expr], known: Known) -> list[_Step]:
        if len(coefficients) == 2:
            return [_Step(x, "value", self.tidy(-coefficients[1] / coefficients[0], known))]
        flip = -1 if len(coefficients) == 3 and Existence(self.positive).sign(coefficients[0]) < 0 else 1
        coefficients = [self.tidy(flip * coefficient, known, 0) for coefficient in coefficients]
        if len(coefficients) == 3 and coefficients[1] == 0:
            reach = sympy.sqrt(self.tidy(-coefficients[2] / coefficients[0], known))
            return [_Step(x, "value", side * reach, coefficients, side) for side in (1, -1)]
        named = [self.names.name(coefficient) for coefficient in coefficients]
        if len(coefficients) > 3:
            return [_Step(x, "root_of", sympy.Add(*(c * x**k for k, c in enumerate(named[::-1]))))]
        a, b, c = named
        reach = sympy.sqrt(b**2 - 4 * a * c)
        return [_Step(x, "value", (side * reach - b) / (2 * a), coefficients, side) for side in (1, -1)]

    def in_order(self, steps: list[_Step]) -> Iterator[_Step]:
        """In the order of the states, except that each comes after those that its formula uses."""
        waiting = sorted(steps, key=lambda step: list(self.bounds).index(step.state))
        while waiting:
            needs = {s.state: self.names.in_full(s.formula).free_symbols - {s.state} for s in waiting}
            step = next(s for s in waiting if needs[s.state].isdisjoint(needs))
            waiting.remove(step)
            yield step

    def existence(self, steps: list[_Step], region: list[Expr], known: Known) -> list[Expr] | None:
        found = Existence(self.positive)
        orderings = [test for test in region if hasattr(test, "gts")]
        if any(found.sign((test.gts - test.lts).xreplace(known)) < 0 for test in orderings):
            return None  # as for N = 0 on the branch where N > T
        for state, role, formula, coefficients, side in steps:
            low, high = (sympy.Rational(repr(end)) if math.isfinite(end) else None for end in self.bounds[state])
            value = formula if role == "value" and not side else state
            if side:
                a, b, c = (self.names.name(coefficient) for coefficient in coefficients)
                discriminant = b**2 - 4 * a * c
                if low == 0:
                    found.require_positive_root(coefficients, side, discriminant, state)
                else:
                    found.require(discriminant)
            if low is not None and not (side and low == 0):
                found.require(value - low)
            if high is not None:
                found.require(high - value)
            if low is not None and low >= 0 and value != 0:
                found.take_as_positive(state)
        return found.conditions

    def in_entries(self, polynomial: Expr, entries: Known) -> Expr:
        """A polynomial in the Jacobian's entries. Factoring a long one with their values in is slow, and in vain."""
        return (
            self.tidy(polynomial, entries) if size(polynomial.xreplace(entries)) <= 3 * _SHORT else shortest(polynomial)
        )

    def tidy(self, expression: Expr, known: Known, short: int = _SHORT) -> Expr:
        """With the known values put in, if that is shorter or leaves a short formula in the parameters alone."""
        named = shortest(expression.xreplace({key: value for key, value in known.items() if value == 0}))
        explicit = shortest(named.xreplace(known))
        allowed = max(size(named), 0 if explicit.has(*self.states) else short)
        return explicit if size(explicit) <= allowed else named


def _in_proportion(some: Sequence[Expr], others: Sequence[Expr], known: Known) -> bool:
    """Whether two lists are multiples of each other once the known values are put in, judged at a random point."""
    both: Expr = sympy.Matrix([some, others])
    for state, value in reversed(known.items()):
        both = both.xreplace({state: value})
    a, b = both.xreplace({x: sympy.Float(random.Random(x.name).uniform(1, 2), 60) for x in both.free_symbols}).tolist()
    ratios = [(p * b[0] / (q * a[0]) if q != 0 else p + 1).evalf(50) for p, q in zip(a, b, strict=True)]
    return all(ratio.is_finite and abs(ratio - 1) < 1e-30 for ratio in ratios)


def _free_stem(letters: str, taken: set[str]) -> str:
    """A letter that, with digits after it, is none of the model's names."""
    stems = {label.rstrip("0123456789_") for label in taken if label[-1].isdigit()}
    return next(letter * n for n in count(1) for letter in letters if letter * n not in stems)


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
    job, seconds = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(2 * seconds, exit=True)  # in case the caller is no longer there to end this
    for result in _Derivation(job).results():
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
