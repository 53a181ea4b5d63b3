"""Exact arithmetic on sparse polynomials with rational coefficients, in numbered variables."""

from collections.abc import Iterable
from fractions import Fraction

Monomial = tuple[tuple[int, int], ...]  # (variable, exponent) by increasing variable; an exponent may be negative
Polynomial = dict[Monomial, Fraction]  # with no zero coefficient

UNIT: Polynomial = {(): Fraction(1)}
_MOST_PRODUCTS = 5_000  # of terms in one multiplication


class TooLarge(Exception):
    """The exact calculation would take too long."""


def monomial_product(a: Monomial, b: Monomial, times: int = 1) -> Monomial:
    """a * b^times."""
    exponents = dict(a)
    for variable, exponent in b:
        exponents[variable] = exponents.get(variable, 0) + times * exponent
    return tuple(sorted(item for item in exponents.items() if item[1]))


def collected(terms: Iterable[tuple[Monomial, Fraction]], start: Polynomial | None = None) -> Polynomial:
    result = dict(start or {})
    for monomial, coefficient in terms:
        if total := result[monomial] + coefficient if monomial in result else coefficient:
            result[monomial] = total
        else:
            result.pop(monomial, None)
    return result


def plus(a: Polynomial, b: Polynomial) -> Polynomial:
    return collected(b.items(), a)


def minus(a: Polynomial, b: Polynomial) -> Polynomial:
    return collected(((monomial, -coefficient) for monomial, coefficient in b.items()), a)


def times(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > max(_MOST_PRODUCTS, len(a), len(b)):
        raise TooLarge
    return collected((monomial_product(m, n), c * d) for m, c in a.items() for n, d in b.items())


def over_term(a: Polynomial, monomial: Monomial, coefficient: Fraction = Fraction(1)) -> Polynomial:
    return {monomial_product(m, monomial, -1): c / coefficient for m, c in a.items()}


def leading(a: Iterable[Monomial]) -> Monomial:
    """The greatest monomial in the lexicographic order."""
    return max(a, key=lambda monomial: monomial[::-1])


def divides(a: Monomial, b: Monomial) -> bool:
    exponents = dict(b)
    return all(exponents.get(variable, 0) >= exponent for variable, exponent in a)


def common_monomial(monomials: Iterable[Monomial]) -> Monomial:
    """Each variable to its lowest power, so that dividing by it leaves no negative power and no common variable."""
    rows = [dict(monomial) for monomial in monomials]
    lowest = ((v, min(row.get(v, 0) for row in rows)) for v in sorted({v for row in rows for v in row}))
    return tuple(item for item in lowest if item[1])


def quotient(a: Polynomial, b: Polynomial) -> Polynomial | None:
    """a/b, or None if it is no polynomial. Neither has negative powers."""
    result: Polynomial = {}
    head = leading(b)
    while a:
        if not divides(head, top := leading(a)):
            return None
        term = over_term({top: a[top]}, head, b[head])
        result |= term
        a = minus(a, times(term, b))
    return result


def without_common_factor(polynomials: list[Polynomial]) -> list[Polynomial]:
    """The polynomials over their greatest common divisor, with no negative powers."""
    shift = common_monomial(monomial for a in polynomials for monomial in a)
    shifted = [over_term(a, shift) for a in polynomials]
    divisor = _greatest_divisor(shifted)
    return [quotient(a, divisor) or {} for a in shifted]


def _greatest_divisor(polynomials: Iterable[Polynomial]) -> Polynomial:
    result, *others = sorted(filter(None, polynomials), key=len) or [UNIT]
    for other in others:
        result = _gcd(result, other)
    return result


def _gcd(a: Polynomial, b: Polynomial) -> Polynomial:
    """Euclid's algorithm in one variable, with coefficients that are polynomials in the others."""
    if len(a) == 1 or len(b) == 1:
        return {common_monomial([*a, *b]): Fraction(1)}
    if quotient(b, a) is not None:
        return a
    variable = leading([*a, *b])[-1][0]
    contents = [_greatest_divisor(_by_power(c, variable).values()) for c in (a, b)]
    a, b = (quotient(c, content) or {} for c, content in zip((a, b), contents, strict=True))
    while b:
        degree, head = max(_by_power(b, variable).items())
        while a and (top := max(_by_power(a, variable).items()))[0] >= degree:
            a = minus(times(a, head), times(over_term(top[1], ((variable, degree - top[0]),)), b))
        a, b = b, quotient(a, _greatest_divisor(_by_power(a, variable).values())) or {}
    return times(_gcd(*contents), a)


def _by_power(a: Polynomial, variable: int) -> dict[int, Polynomial]:
    parts: dict[int, Polynomial] = {}
    for monomial, coefficient in a.items():
        exponents = dict(monomial)
        parts.setdefault(exponents.pop(variable, 0), {})[tuple(exponents.items())] = coefficient
    return parts
