"""The conditions under which an equilibrium lies in the domain, without the factors whose sign is known."""

from collections.abc import Iterable, Sequence

import sympy

from .abbreviations import size
from .forms import Expr

_WORTH_FACTORING = 150


class Existence:
    """Collects expressions that must be positive. `conditions` is None once one of them cannot be."""

    def __init__(self, positive: Iterable[Expr]) -> None:
        self.positive = {each: sympy.Dummy(positive=True) for each in positive}
        self.conditions: list[Expr] | None = []

    def take_as_positive(self, state: Expr) -> None:
        self.positive[state] = sympy.Dummy(positive=True)

    def sign(self, expression: Expr) -> int:
        """0 if it is not known."""
        sign, unknown = self._split(expression)
        return 0 if unknown else sign

    def require(self, expression: Expr) -> None:
        if expression == 0 or self.conditions is None:  # a state may lie on its bound
            return
        sign, unknown = self._split(expression)
        if unknown:
            # The sign goes into a sum if there is one, which gives b - a and not -(a - b).
            first, *rest = sorted(unknown, key=lambda factor: not factor.is_Add)
            if (condition := sympy.Mul(sign * first, *rest)) not in self.conditions:
                self.conditions.append(condition)
        elif sign < 0:
            self.conditions = None

    def require_positive_root(self, coefficients: Sequence[Expr], side: int, discriminant: Expr, root: Expr) -> None:
        """For the root (-b + side*sqrt(discriminant))/(2*a), by the signs of the roots' sum and product."""
        lead = self.sign(coefficients[0])
        b, c = (lead * coefficient for coefficient in coefficients[1:])
        is_larger = side * lead > 0
        if lead and (b == 0 or self.sign(b) > 0 or self.sign(c) < 0):
            conditions = [-c if is_larger else sympy.Integer(-1)]
        elif lead and (not is_larger or self.sign(c) > 0):
            conditions = [c, -b, discriminant]
        else:
            conditions = [discriminant, root]
        for condition in conditions:
            self.require(condition)

    def _split(self, expression: Expr) -> tuple[int, list[Expr]]:
        """A sign and some factors, whose product has the sign of the expression."""
        sign, unknown = 1, []
        whole = expression.xreplace(self.positive)
        if whole.is_positive or whole.is_negative:
            return (1 if whole.is_positive else -1), []
        plain = size(expression) <= _WORTH_FACTORING and not expression.has(sympy.Piecewise)
        product: Expr = sympy.factor(expression) if plain else expression
        for factor in sympy.Mul.make_args(product):
            base, exponent = factor.as_base_exp()
            if exponent.is_even:
                continue
            # A root is positive where it is real, which takes a positive base.
            base = base if exponent.is_Rational else factor
            known, earlier = base.xreplace(self.positive), self.conditions or []
            if known.is_negative or -base in earlier:
                if not exponent.is_Integer and exponent.is_Rational:
                    return -1, []
                sign = -sign
            elif not (known.is_positive or base in earlier):
                if exponent.is_Rational and not exponent.is_Integer:
                    return 1, [expression]
                unknown.append(base)
        return sign, unknown
