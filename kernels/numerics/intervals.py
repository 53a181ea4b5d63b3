"""Interval arithmetic on expression trees, with NumPy or `jax.numpy`.

Neither can round in a chosen direction, so every result is moved outwards by more than its operation can be wrong,
underflow included. An infinite end means that there is no bound. A sign that is certain is kept: the product of two
intervals that start at zero starts at zero.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ...models.expressions.data import Lookup
from ...models.expressions.evaluation import evaluate
from ...models.expressions.functions import COMPARISONS
from ...models.expressions.tree import Node, call, name, walk

# The widening, in units of the machine's epsilon. IEEE arithmetic is wrong by half a unit, and XLA may divide by
# multiplying with a reciprocal. Library functions are wrong by a few units, but XLA builds some from others.
ARITHMETIC_ERROR, FUNCTION_ERROR, COMPOSED_FUNCTION_ERROR = 2, 16, 2048
_COMPOSED = frozenset(("log1p", "cbrt", "sinh", "cosh", "asinh", "acosh", "atanh"))


class Interval(NamedTuple):
    """Bounds on an expression's values, at those points of a box where it has one."""

    low: Any
    high: Any
    defined: Any = True  # it has a value at every point
    continuous: Any = True  # it is defined and has no jump, though it may have a kink
    empty: Any = False  # it has a value at no point, so the bounds mean nothing


class _Monotone(NamedTuple):
    """A function that rises or falls over its whole domain."""

    domain: tuple[float, float] = (-math.inf, math.inf)
    image: tuple[float, float] = (-math.inf, math.inf)
    zero: float = 0.0  # where it changes sign
    rises: bool = True
    open_domain: bool = False


_LOGARITHM = _Monotone((0, math.inf), zero=1, open_domain=True)
_MONOTONE = {
    **dict.fromkeys(("log", "log2", "log10"), _LOGARITHM),
    **dict.fromkeys(("cbrt", "sinh", "asinh", "atan"), _Monotone()),
    **dict.fromkeys(("tanh", "erf"), _Monotone(image=(-1, 1))),
    "exp": _Monotone(zero=-math.inf),
    "cosh": _Monotone(image=(1, math.inf), zero=-math.inf),  # of the absolute value
    "expm1": _Monotone(image=(-1, math.inf)),
    "log1p": _Monotone((-1, math.inf), open_domain=True),
    "sqrt": _Monotone((0, math.inf)),
    "asin": _Monotone((-1, 1)),
    "acos": _Monotone((-1, 1), image=(0, math.inf), zero=1, rises=False),
    "acosh": _Monotone((1, math.inf), zero=1),
    "atanh": _Monotone((-1, 1), open_domain=True),
}
_X = name("x")


def enclose(
    roots: Sequence[Node], values: Mapping[Any, Any], xp: Any, kept: Callable[..., Any] | None = None
) -> list[Interval]:
    """Bounds on each root over a box, in the precision of the values.

    `values` is keyed by names and by nodes, as for `evaluate`. Each is an `Interval`, or a number or an array that is
    taken as exact. Nothing is broadcast, and no bound is NaN. `kept` wraps each operation: a kernel passes `unfused`,
    or XLA computes every operand again for each of its many uses.
    """
    ends = [end for v in values.values() for end in (v[:2] if isinstance(v, Interval) else (v,))]
    kinds = [end.dtype for end in ends if hasattr(end, "dtype") and end.dtype.kind == "f"]
    arithmetic = IntervalArithmetic(xp, np.result_type(*kinds) if kinds else np.float64)
    results: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots, leaves={key for key in values if isinstance(key, Node)}):
            if node in values or node.op == "name":
                results[node] = arithmetic.given(values[node if node in values else node.label])
            elif node.op == "number":
                results[node] = arithmetic.given(node.value)
            elif node.op == "delay":
                raise KeyError(f"no value is given for the delayed state {node.label}")
            else:
                args = [results[arg] for arg in node.args]
                results[node] = result = arithmetic.apply(node, args)
                if kept is not None:
                    low, high = kept(lambda *ends: ends)(*result[:2])
                    results[node] = result._replace(low=low, high=high)
    return [results[root] for root in roots]


def _both(*flags: Any) -> Any:
    return reduce(operator.and_, [flag for flag in flags if flag is not True] or [True])


def _either(*flags: Any) -> Any:
    return reduce(operator.or_, [flag for flag in flags if flag is not False] or [False])


def _not(flag: Any) -> Any:
    return not flag if isinstance(flag, bool) else ~flag


def _ends(x: Interval) -> tuple[Any, ...]:
    return (x.low,) if x.low is x.high else (x.low, x.high)


class IntervalArithmetic:
    """The operations of the language, for one array module and one precision. Only `apply` carries the flags along."""

    def __init__(self, xp: Any, dtype: Any) -> None:
        self.xp, self.number = xp, np.dtype(dtype).type
        limits = np.finfo(dtype)
        self.epsilon, self.tiny, self.huge = float(limits.eps), float(limits.tiny), float(limits.max)

    def given(self, value: Any) -> Interval:
        xp, x = self.xp, value if isinstance(value, Interval) else Interval(value, value)
        if all(isinstance(end, float | int) and not math.isnan(end) for end in x[:2]):
            low, high = self.number(x.low), self.number(x.high)
            low = low if float(low) <= x.low else np.nextafter(low, self.number(-np.inf))
            high = high if float(high) >= x.high else np.nextafter(high, self.number(np.inf))
            return x._replace(low=low, high=low if low == high else high)
        low, high = (xp.asarray(end, self.number) for end in x[:2])
        known = low <= high
        bounds = xp.where(known, low, -np.inf), xp.where(known, high, np.inf)
        return Interval(*bounds, _both(x.defined, known), _both(x.continuous, known), x.empty)

    def apply(self, node: Node, args: Sequence[Interval]) -> Interval:
        op = node.op
        if op == "where":
            return self.where(*args)
        if op in COMPARISONS or op in ("and", "or", "not"):
            return self.condition(op, args)
        if op == "mul" and node.args[0] is node.args[1]:
            result = self.whole_power(args[0], 2)
        elif op == "pow" and node.args[1].op == "number" and node.args[1].value.is_integer():
            if node.args[1].value == 0:
                return self.given(1.0)
            result = self.whole_power(args[0], int(node.args[1].value))
        elif isinstance(op, Lookup):
            result = self.look_up(op)
        elif op in _MONOTONE:
            result = self.monotone(op, self.abs(args[0]) if op == "cosh" else args[0])
        elif op in ("sign", "heaviside", "floor", "ceil"):
            low, high = (self._function(op, end) for end in args[0][:2])
            result = Interval(low, high, continuous=low == high)
        else:
            result = getattr(self, op)(*args)
        parts = [result, *args]
        defined = _both(*(part.defined for part in parts))
        continuous = _both(result.defined, *(part.continuous for part in parts))
        return Interval(result.low, result.high, defined, continuous, _either(*(part.empty for part in parts)))

    def down(self, x: Any, error: float = ARITHMETIC_ERROR) -> Any:
        """Below every number of which x may be the rounded value, unless x has underflowed."""
        share = error * self.epsilon
        return self.xp.where(x > 0, self.xp.minimum(x, self.huge) * (1 - share), x * (1 + share))

    def up(self, x: Any, error: float = ARITHMETIC_ERROR) -> Any:
        return -self.down(-x, error)

    def _outwards(self, values: Sequence[Any], error: float, negative: Any, positive: Any) -> Interval:
        """Around some rounded values. `negative` and `positive` say which signs the exact ones can have."""
        xp = self.xp
        low = self.down(reduce(xp.minimum, values), error) - self.tiny
        high = self.up(reduce(xp.maximum, values), error) + self.tiny
        return Interval(xp.where(negative | (low > 0), low, 0), xp.where(positive | (high < 0), high, 0))

    def _function(self, op: str, x: Any) -> Any:
        return evaluate([call(op, _X)], {"x": x}, self.xp)[0]

    def neg(self, x: Interval) -> Interval:
        high = -x.low
        return Interval(high if x.low is x.high else -x.high, high)

    def add(self, a: Interval, b: Interval) -> Interval:
        def below_sum(x: Any, y: Any) -> Any:
            total = x + y
            below = self.xp.where((total == 0) & (x < -y), -self.tiny, self.down(total))
            return self.xp.where(total == total, below, -np.inf)

        return Interval(below_sum(a.low, b.low), -below_sum(-a.high, -b.high))

    def sub(self, a: Interval, b: Interval) -> Interval:
        result = self.add(a, self.neg(b))
        if not (isinstance(b.low, np.generic) and b.low is b.high and b.low == 1):
            return result
        # The derivative of x^p has the exponent p - 1, which must stay whole if x is negative.
        exact = (a.low == a.high) & (a.low == self.xp.floor(a.low)) & (abs(a.low) < 1 / self.epsilon)
        return Interval(*(self.xp.where(exact, a.low - 1, end) for end in result[:2]))

    def _product(self, combine: Callable[[Any, Any], Any], a: Interval, b: Interval) -> Interval:
        corners = [combine(x, y) for x in _ends(a) for y in _ends(b)]
        negative = ((a.low < 0) & (b.high > 0)) | ((a.high > 0) & (b.low < 0))
        positive = ((a.low < 0) & (b.low < 0)) | ((a.high > 0) & (b.high > 0))
        # 0*inf, 0/0 and inf/inf arise only where zero is a value or a limit, and another corner has the infinite bound.
        return self._outwards([self.xp.where(c == c, c, 0) for c in corners], ARITHMETIC_ERROR, negative, positive)

    def mul(self, a: Interval, b: Interval) -> Interval:
        return self._product(operator.mul, a, b)

    def div(self, a: Interval, b: Interval) -> Interval:
        xp, flipped = self.xp, b.low < 0
        top = Interval(xp.where(flipped, -a.high, a.low), xp.where(flipped, -a.low, a.high))
        quotient = self._product(operator.truediv, top, self.abs(b))
        unbounded = (b.high == 0) & (b.low == 0) | flipped & (b.high > 0)
        low, high = xp.where(unbounded, -np.inf, quotient.low), xp.where(unbounded, np.inf, quotient.high)
        return Interval(low, high, (b.low > 0) | (b.high < 0))

    def abs(self, x: Interval) -> Interval:
        xp = self.xp
        return Interval(abs(xp.maximum(xp.maximum(x.low, -x.high), 0)), xp.maximum(abs(x.low), abs(x.high)))

    def min(self, a: Interval, b: Interval) -> Interval:
        return Interval(self.xp.minimum(a.low, b.low), self.xp.minimum(a.high, b.high))

    def max(self, a: Interval, b: Interval) -> Interval:
        return Interval(self.xp.maximum(a.low, b.low), self.xp.maximum(a.high, b.high))

    def clip(self, x: Interval, low: Interval, high: Interval) -> Interval:
        return self.min(self.max(x, low), high)

    def whole_power(self, x: Interval, exponent: int) -> Interval:
        if exponent < 0:
            return self.div(self.given(1.0), self.whole_power(x, -exponent))
        base, odd = x if exponent % 2 else self.abs(x), bool(exponent % 2)
        values = [end**exponent if exponent <= 64 else end ** float(exponent) for end in base[:2]]
        return self._outwards(values, FUNCTION_ERROR + min(exponent, 64), odd & (x.low < 0), base.high > 0)

    def pow(self, x: Interval, p: Interval) -> Interval:
        """A negative base has a value only where the exponent is whole."""
        xp = self.xp
        whole, some_whole = (p.low == p.high) & (p.low == xp.floor(p.low)), xp.floor(p.high) >= p.low
        odd = whole & (xp.floor(p.low / 2) * 2 != p.low)
        mirrored = (x.low < 0) & some_whole
        size, positive_part = self.abs(x), [abs(xp.maximum(end, 0)) for end in x[:2]]
        base = [xp.where(mirrored, *ends) for ends in zip(size[:2], positive_part, strict=True)]
        corners = [xp.power(end, power) for end in base for power in _ends(p)]
        low, high = self._outwards(corners, FUNCTION_ERROR, False, (base[1] > 0) | (p.low <= 0))[:2]
        negated, both_signs = mirrored & odd & (x.high < 0), mirrored & (odd | ~whole)
        defined = (x.low > 0) | (x.low == 0) & (p.low > 0) | whole & ((p.low >= 0) | (x.high < 0))
        low, high = xp.where(both_signs, -high, low), xp.where(negated, -low, high)
        return Interval(low, high, defined, empty=(x.high < 0) & ~some_whole)

    def monotone(self, op: str, x: Interval) -> Interval:
        xp, ((first, last), image, zero, rises, open_domain) = self.xp, _MONOTONE[op]
        ends, defined, empty = x[:2], True, False
        if math.isfinite(first):
            ends = [xp.clip(end, first, last) for end in ends]
            inside = operator.gt if open_domain else operator.ge
            defined = inside(x.low, first) & (inside(last, x.high) if math.isfinite(last) else True)
            empty = (x.high < first) | (x.low > last)
        signs = ends[0] < zero, ends[1] > zero
        error = COMPOSED_FUNCTION_ERROR if op in _COMPOSED else FUNCTION_ERROR
        result = self._outwards([self._function(op, end) for end in ends], error, *signs[:: 1 if rises else -1])
        return Interval(xp.maximum(result.low, image[0]), xp.minimum(result.high, image[1]), defined, empty=empty)

    def _meets(self, x: Interval, phase: float, period: float) -> Any:
        """Whether the interval may hold the phase plus a multiple of the period."""
        slack = FUNCTION_ERROR * self.epsilon * (1 + self.abs(x).high)
        return ~(self.xp.ceil((x.low - phase) / period - slack) > (x.high - phase) / period + slack)

    def _wave(self, op: str, crest: float, x: Interval) -> Interval:
        xp, slack = self.xp, self.epsilon * self.abs(x).high
        low, high = self._outwards([self._function(op, end) for end in x[:2]], FUNCTION_ERROR, True, True)[:2]
        low = xp.where(self._meets(x, crest + math.pi, 2 * math.pi), -1, xp.maximum(low - slack, -1))
        return Interval(low, xp.where(self._meets(x, crest, 2 * math.pi), 1, xp.minimum(high + slack, 1)))

    def sin(self, x: Interval) -> Interval:
        return self._wave("sin", math.pi / 2, x)

    def cos(self, x: Interval) -> Interval:
        return self._wave("cos", 0.0, x)

    def tan(self, x: Interval) -> Interval:
        pole = self._meets(x, math.pi / 2, math.pi)
        low, high = self._outwards([self.xp.tan(end) for end in x[:2]], FUNCTION_ERROR, True, True)[:2]
        return Interval(self.xp.where(pole, -np.inf, low), self.xp.where(pole, np.inf, high), ~pole)

    def atan2(self, y: Interval, x: Interval) -> Interval:
        xp, half_turn = self.xp, math.pi * (1 + FUNCTION_ERROR * self.epsilon)
        on_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
        low, high = self._outwards([xp.arctan2(b, a) for b in y[:2] for a in x[:2]], FUNCTION_ERROR, True, True)[:2]
        return Interval(xp.where(on_cut, -half_turn, low), xp.where(on_cut, half_turn, high), continuous=~on_cut)

    def mod(self, a: Interval, b: Interval) -> Interval:
        xp, quotient = self.xp, self.div(a, b)
        turns = Interval(xp.floor(quotient.low), xp.floor(quotient.high))
        rest, one_turn = self.sub(a, self.mul(turns, b)), turns.low == turns.high
        low, high = xp.minimum(b.low, 0), xp.maximum(b.high, 0)
        low, high = (
            xp.where(one_turn, xp.maximum(rest.low, low), low),
            xp.where(one_turn, xp.minimum(rest.high, high), high),
        )
        return Interval(low, high, quotient.defined, one_turn)

    def look_up(self, op: Lookup) -> Interval:
        """A table's value lies within its range, wherever it is read. Nothing is said of its other parts."""
        if op.part != "value" or op.order:
            return self.given(Interval(-math.inf, math.inf, continuous=False))
        low, high = float(op.table.values.min()), float(op.table.values.max())
        slack = FUNCTION_ERROR * self.epsilon * max(-low, high)
        return self.given(Interval(low - slack, high + slack, continuous=not op.is_step))

    def _truth(self, x: Interval) -> tuple[Any, Any]:
        """Whether it can count as true, and as false. NaN counts as true."""
        return _either((x.low != 0) | (x.high != 0), _not(x.defined)), (x.low <= 0) & (x.high >= 0)

    def condition(self, op: str, args: Sequence[Interval]) -> Interval:
        if op in COMPARISONS:
            a, b = args[::-1] if op in ("gt", "ge") else args
            if op in ("eq", "ne"):
                true, false = (a.low <= b.high) & (b.low <= a.high), (a.low < b.high) | (b.low < a.high)
            elif op in ("lt", "gt"):
                true, false = a.low < b.high, a.high >= b.low
            else:
                true, false = a.low <= b.high, a.high > b.low
            false = _either(false, _not(_both(a.defined, b.defined)))  # a comparison with NaN fails
            true, false = (false, true) if op == "ne" else (true, false)
        elif op == "not":
            false, true = self._truth(args[0])
        else:
            trues, falses = zip(*map(self._truth, args), strict=True)
            true, false = (_both(*trues), _either(*falses)) if op == "and" else (_either(*trues), _both(*falses))
        as_number = partial(self.xp.asarray, dtype=self.number)
        return Interval(as_number(_not(false)), as_number(true), continuous=_not(true & false))

    def where(self, condition: Interval, a: Interval, b: Interval) -> Interval:
        xp, (true, false) = self.xp, self._truth(condition)
        low = xp.minimum(xp.where(true, a.low, np.inf), xp.where(false, b.low, np.inf))
        high = xp.maximum(xp.where(true, a.high, -np.inf), xp.where(false, b.high, -np.inf))

        def in_every_branch(first: Any, second: Any) -> Any:
            return (~true | first) & (~false | second)

        continuous = in_every_branch(a.continuous, b.continuous) & ~(true & false)
        return Interval(low, high, in_every_branch(a.defined, b.defined), continuous, in_every_branch(a.empty, b.empty))
