"""Keeps formulas short, as a paper does: by lumping parameters, and by giving names to long parts."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

import sympy

from .forms import Expr, symbol

LONGEST = 24  # operations in a formula that fits a line
_SHORTEST_NAMED = 4
_WORTH_FACTORING = 300

size = cache(sympy.count_ops)


@cache
def shortest(expression: Expr) -> Expr:
    if size(expression) > _WORTH_FACTORING or expression.has(sympy.Piecewise, sympy.nan, sympy.zoo):
        return expression
    return min((sympy.factor(expression), sympy.expand_mul(expression), expression), key=size)


def lumped(rates: Sequence[Expr], states: Sequence[Expr]) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The rates with one symbol for each sum of parameters, such as d + q*E, and what each symbol stands for.

    A sum is lumped only if one of its parameters occurs nowhere else, so that no relation between them is lost.
    """

    def collected(total: Expr) -> Expr:
        groups: dict[Expr, Expr] = {}
        for term in total.args:
            coefficient, part = term.as_independent(*states, as_Add=False)
            groups[part] = groups.get(part, 0) + coefficient
        terms = []
        for part, coefficient in groups.items():
            if coefficient.is_Add:
                flipped = all(term.could_extract_minus_sign() for term in coefficient.args)
                coefficient = -stand_in(-coefficient) if flipped else stand_in(coefficient)
            terms.append(coefficient * part)
        return sympy.Add(*terms)

    def stand_in(total: Expr) -> Expr:
        return symbols.setdefault(total, symbol(f"lump {len(symbols)}"))

    def rewritten(part: Expr) -> Expr:
        if not part.has(*states):
            return stand_in(part) if part.is_Add and part.free_symbols else _rebuilt(part, map(rewritten, part.args))
        inside = [arg if part.is_Add and not arg.has(*states) else rewritten(arg) for arg in part.args]
        return collected(new) if (new := _rebuilt(part, inside)).is_Add else new

    symbols: dict[Expr, Expr] = {}
    rates = [rewritten(rate) for rate in rates]
    lumps: dict[Expr, Expr] = {}
    for total, lump in symbols.items():
        lumps[lump] = total.xreplace(lumps)
    used = set().union(*(rate.free_symbols for rate in rates))
    lumps = {lump: total for lump, total in lumps.items() if lump in used}
    uses = Counter([*used, *(parameter for total in lumps.values() for parameter in total.free_symbols)])
    shared = {lump: total for lump, total in lumps.items() if all(uses[p] > 1 for p in total.free_symbols)}
    return [rate.xreplace(shared) for rate in rates], {k: total for k, total in lumps.items() if k not in shared}


def _rebuilt(part: Expr, args: Iterable[Expr]) -> Expr:
    return part.func(*args) if part.args else part


class Abbreviations:
    """Names such as Q1, Q2 and so on. A part keeps its name in all the formulas of a model."""

    def __init__(self, stem: str, lumps: dict[Expr, Expr]) -> None:
        self.stem, self.lumps = stem, lumps
        self.meanings: dict[Expr, Expr] = {}  # each may use the names before it
        self._names: dict[Expr, Expr] = {}

    def name(self, part: Expr) -> Expr:
        """A name for the part, unless that is hardly shorter."""
        if size(part := part.xreplace(self.lumps)) < _SHORTEST_NAMED:
            return part
        if part not in self._names:
            meaning = self.short(part)
            self._names[part] = symbol(f"{self.stem}{len(self.meanings) + 1}")
            self.meanings[self._names[part]] = meaning
        return self._names[part]

    def short(self, expression: Expr) -> Expr:
        expression = expression.xreplace(self.lumps)
        if size(expression) <= LONGEST:
            return expression
        if expression.is_Add:
            expression = min(expression, _nested(expression), key=size)
        parts = Counter(part for part in sympy.preorder_traversal(expression) if part.is_Add and size(part) <= LONGEST)
        for part in sorted((p for p in parts if parts[p] > 1 or p in self._names), key=_largest_first):
            if size(expression) > LONGEST and expression.has(part):
                expression = expression.xreplace({part: self.name(part)})
        args = list(expression.args)
        while size(expression) > LONGEST:
            i = min(range(len(args)), key=lambda i: _largest_first(args[i]))
            if (shorter := self._shorter(args[i])) != args[i]:
                args[i] = shorter
            elif len(args) > 2 * _SHORTEST_NAMED and (expression.is_Add or expression.is_Mul):
                args = [self.name(expression.func(*args[: len(args) // 2])), *args[len(args) // 2 :]]
            else:
                break
            expression = expression.func(*args)
        return expression

    def _shorter(self, part: Expr) -> Expr:
        """The part with its longest sum named, or else named as a whole. A power or a choice keeps its form."""
        if not isinstance(part, sympy.Expr) or part.is_Pow:
            return _rebuilt(part, map(self._shorter, part.args))
        if part.is_Mul:
            longest = min(part.args, key=_largest_first)
            if 2 * size(longest) > size(part) and (shorter := self._shorter(longest)) != longest:
                return _rebuilt(part, (shorter if arg is longest else arg for arg in part.args))
        return -self.name(-part) if part.is_Mul and part.could_extract_minus_sign() else self.name(part)

    def in_full(self, expression: Expr) -> Expr:
        for name in self.used_by([expression])[::-1]:
            expression = expression.xreplace({name: self.meanings[name]})
        return expression.xreplace(self.lumps)

    def used_by(self, expressions: Iterable[Expr]) -> list[Expr]:
        used = set().union(*(expression.free_symbols for expression in expressions))
        for name in reversed(self.meanings):
            if name in used:
                used |= self.meanings[name].free_symbols
        return [name for name in self.meanings if name in used]


def _largest_first(part: Expr) -> tuple[int, Expr]:
    return -size(part), sympy.default_sort_key(part)


def _nested(total: Expr) -> Expr:
    """A sum with its commonest factor taken out, again and again, as in Horner's rule."""
    terms: Expr = sympy.Add.make_args(total)
    bases = [{b for b, n in term.as_powers_dict().items() if n.is_positive and not b.is_number} for term in terms]
    counts = Counter(base for each in bases for base in each)
    base = min(counts, key=lambda base: (-counts[base], sympy.default_sort_key(base)), default=None)
    if base is None or counts[base] < 2:
        return total
    inner = sympy.Add(*(term / base for term, each in zip(terms, bases, strict=True) if base in each))
    rest = sympy.Add(*(term for term, each in zip(terms, bases, strict=True) if base not in each))
    return sum(factor * (shortest(p) if size(p) <= LONGEST else _nested(p)) for factor, p in ((base, inner), (1, rest)))
