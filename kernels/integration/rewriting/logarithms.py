"""The equations for populations that are too small for floating-point numbers.

Each population has a sign, which is a mode. Where that is 0, the state's coordinate is its value. Where it is 1 or -1,
the coordinate is the logarithm of its size, and the rate is per capita. Every expression is carried as a mantissa times
the exponential of a scale, so the ratio of two vanishing terms is formed from their logarithms.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ....models.expressions.algebra import add, apply, div, mul, neg, power, sub, where
from ....models.expressions.functions import COMPARISONS
from ....models.expressions.tree import ONE, ZERO, Node, call, name, number, walk

_LINEAR = number(1e-15)  # under this, a function that passes through the origin equals its tangent
_SLOPES_AT_ZERO = {
    **dict.fromkeys(("expm1", "log1p", "sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh"), ONE),
    "erf": number(2 / math.sqrt(math.pi)),
}
_LOGARITHMS = {"log": ONE, "log2": number(1 / math.log(2)), "log10": number(1 / math.log(10))}
_ROOTS = {"abs": ONE, "neg": ONE, "sqrt": number(1 / 2), "cbrt": number(1 / 3)}


class Scaled(NamedTuple):
    mantissa: Node
    scale: Node = ZERO

    @property
    def value(self) -> Node:
        if self.scale is ZERO:
            return self.mantissa
        return where(_is_zero(self.mantissa), ZERO, mul(self.mantissa, apply("exp", self.scale)))

    @property
    def logarithm(self) -> Node:
        return add(apply("log", self.mantissa), self.scale)


def sign_name(state: str) -> str:
    return f"sign of {state}"


class Coordinates:
    """Turns trees in the populations' values into trees in their coordinates and signs."""

    def __init__(self, populations: Collection[str], extinct_is_zero: bool) -> None:
        """With `extinct_is_zero`, 0/0 is 0: populations that have died out eat nothing, whatever their ratio."""
        self._extinct_is_zero = extinct_is_zero
        self._scaled: dict[Node, Scaled] = {}
        self._values: dict[Node, Node] = {}
        self._populated = set(map(name, populations))  # the nodes that hold a population
        for state in populations:
            sign, node = name(sign_name(state)), name(state)
            self._scaled[node] = Scaled(where(sign, sign, node), where(sign, node, ZERO))
            self._values[node] = self._scaled[node].value

    def scaled(self, root: Node) -> Scaled:
        for node in walk([root], leaves=self._scaled):
            if node in self._scaled:
                continue
            args, values = [self._scaled[arg] for arg in node.args], [self._values[arg] for arg in node.args]
            if self._populated.isdisjoint(node.args):
                self._scaled[node], self._values[node] = self._coefficient(node, args), node
                continue
            self._populated.add(node)
            plain = call(node.op, *values)
            found = self._operation(node.op, args, values) if any(arg.scale is not ZERO for arg in args) else None
            self._scaled[node] = found or Scaled(plain)
            if node.op == "where":
                self._values[node] = call("where", args[0].mantissa, *values[1:])
            else:
                self._values[node] = plain if node.op in ("add", "sub", "neg") else self._scaled[node].value
        return self._scaled[root]

    def value(self, root: Node) -> Node:
        self.scaled(root)
        return self._values[root]

    def rate(self, rate: Node, state: str, factored: bool) -> Node:
        """Of the coordinate of a population."""
        sign, coordinate, cancelled = name(sign_name(state)), name(state), _quotients(rate, name(state))
        growth = self.value(per_capita(rate, state))
        plain = self.value(rate) if cancelled[rate] is None else mul(coordinate, growth)
        return where(sign, growth, where(_is_zero(coordinate), ZERO, plain) if factored else plain)

    def jump(self, new: Node, signed: bool) -> tuple[Node, Node]:
        """The coordinate and the sign of a population that is set to this."""
        mantissa, scale = self.scaled(new)
        deep = apply("and", apply("ne", scale, ZERO), apply("ne" if signed else "gt", mantissa, ZERO))
        logarithm = Scaled(apply("abs", mantissa), scale).logarithm
        return where(deep, logarithm, self.value(new)), where(deep, apply("sign", mantissa), ZERO)

    def _coefficient(self, node: Node, args: Sequence[Scaled]) -> Scaled:
        """For a node without populations. The tail of a Gaussian season can be as small as what it feeds."""
        if node.op == "exp":
            return Scaled(ONE, node.args[0])
        if node.op in ("mul", "div", "neg") and any(arg.scale is not ZERO for arg in args):
            return self._operation(node.op, args, node.args) or Scaled(node)
        return Scaled(node)

    def _operation(self, op: str, args: Sequence[Scaled], values: Sequence[Node]) -> Scaled | None:
        """None for an operation that needs no more than the values of its operands."""
        a, b = args[0], args[-1]
        if op in ("add", "sub"):
            return _sum(op, a, b)
        if op == "mul":
            return Scaled(call("mul", a.mantissa, b.mantissa), add(a.scale, b.scale))
        if op == "div":
            quotient = call("div", a.mantissa, b.mantissa)
            if self._extinct_is_zero and b.scale is not ZERO:
                quotient = where(_is_zero(a.mantissa), ZERO, quotient)
            return Scaled(quotient, sub(a.scale, b.scale))
        if op == "pow":
            return Scaled(call("pow", a.mantissa, values[1]), mul(values[1], a.scale))
        if op in _ROOTS:
            return Scaled(call(op, a.mantissa), mul(_ROOTS[op], a.scale))
        if op in _LOGARITHMS:
            return Scaled(mul(_LOGARITHMS[op], a.logarithm))
        if op in _SLOPES_AT_ZERO:
            tangent = Scaled(mul(_SLOPES_AT_ZERO[op], a.mantissa), a.scale)
            return _chosen(call("lt", call("abs", values[0]), _LINEAR), tangent, Scaled(call(op, values[0])))
        if op in COMPARISONS:
            return Scaled(call(op, _sum("sub", a, b).mantissa, ZERO))
        if op in ("sign", "heaviside", "and", "or", "not"):
            return Scaled(call(op, *(arg.mantissa for arg in args)))
        if op == "where":
            return _chosen(a.mantissa, args[1], b)
        if op == "clip":
            return _extreme("min", _extreme("max", a, args[1]), b)
        return _extreme(op, a, b) if op in ("min", "max") else None


def _is_zero(node: Node) -> Node:
    return apply("eq", node, ZERO)


def _chosen(condition: Node, a: Scaled, b: Scaled) -> Scaled:
    return Scaled(where(condition, a.mantissa, b.mantissa), where(condition, a.scale, b.scale))


def _extreme(op: str, a: Scaled, b: Scaled) -> Scaled:
    return _chosen(call("ge" if op == "max" else "le", _sum("sub", a, b).mantissa, ZERO), a, b)


def _sum(op: str, a: Scaled, b: Scaled) -> Scaled:
    if a.scale is b.scale:
        return Scaled(call(op, a.mantissa, b.mantissa), a.scale)
    # A term that is zero, such as an immigration that is turned off, must not set the scale.
    first, second = where(_is_zero(a.mantissa), b.scale, a.scale), where(_is_zero(b.mantissa), a.scale, b.scale)
    scale = apply("max", first, second)
    terms = (mul(term.mantissa, apply("exp", sub(own, scale))) for term, own in ((a, first), (b, second)))
    return Scaled(apply(op, *terms), scale)


def per_capita(rate: Node, state: str) -> Node:
    """The rate divided by the state, which is cancelled in each term that has it as a factor."""
    population = name(state)
    cancelled, found = _quotients(rate, population), {}
    for node in walk([rate]):
        if (exact := cancelled[node]) is not None:
            found[node] = exact
        elif node.op in ("add", "sub", "neg"):
            found[node] = apply(node.op, *(found[arg] for arg in node.args))
        elif node.op == "where":
            found[node] = where(node.args[0], found[node.args[1]], found[node.args[2]])
        else:
            found[node] = div(node, population)
    return found[rate]


def _quotients(root: Node, factor: Node) -> dict[Node, Node | None]:
    """Each node divided by the factor, or None if that does not cancel."""
    found: dict[Node, Node | None] = {}
    for node in walk([root]):
        parts, args = [found[arg] for arg in node.args], node.args
        match node.op, parts:
            case _ if node in (factor, ZERO):
                found[node] = ONE if node is factor else ZERO
            case (("add" | "sub"), [Node() as a, Node() as b]):
                found[node] = apply(node.op, a, b)
            case "neg", [Node() as a]:
                found[node] = neg(a)
            case (("mul" | "div"), [Node() as a, _]):
                found[node] = apply(node.op, a, args[1])
            case "mul", [_, Node() as b]:
                found[node] = mul(args[0], b)
            case "where", [_, Node() as a, Node() as b]:
                found[node] = where(args[0], a, b)
            case "pow", [Node() as a, _] if args[1].op == "number" and args[1].value >= 1:
                found[node] = mul(a, power(args[0], number(args[1].value - 1)))
            case _:
                found[node] = None
    return found
