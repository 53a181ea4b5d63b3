"""Exact derivatives of trees."""

import math
from collections.abc import Callable, Iterable

from .algebra import add, apply, div, mul, neg, power, sub, where
from .data import Lookup
from .functions import CONDITIONS
from .tree import ONE, ZERO, Node, call, name, number, walk

_TWO = number(2)
_VANISHED = number(1e-30)  # the reciprocal of an overflow is below this in single precision too
_STEPS = CONDITIONS | {"sign", "heaviside", "floor", "ceil"}
_DEEPEST_CHOICE = 8  # of the nested choices that the chain rule looks into; more could double the work at each level


def _square(x: Node) -> Node:
    return power(x, _TWO)


def _one_minus_square(x: Node) -> Node:
    return mul(sub(ONE, x), add(ONE, x))


# The slope of y = f(x), from x and y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "neg": lambda x, y: number(-1),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: div(ONE, x),
    "log1p": lambda x, y: div(ONE, add(ONE, x)),
    "log2": lambda x, y: div(number(1 / math.log(2)), x),
    "log10": lambda x, y: div(number(1 / math.log(10)), x),
    "sqrt": lambda x, y: div(number(0.5), y),
    "cbrt": lambda x, y: div(number(1 / 3), _square(y)),
    "erf": lambda x, y: mul(number(2 / math.sqrt(math.pi)), apply("exp", neg(_square(x)))),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: neg(apply("sin", x)),
    "tan": lambda x, y: add(ONE, _square(y)),
    "asin": lambda x, y: div(ONE, apply("sqrt", _one_minus_square(x))),
    "acos": lambda x, y: div(number(-1), apply("sqrt", _one_minus_square(x))),
    "atan": lambda x, y: div(ONE, add(ONE, _square(x))),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: _one_minus_square(y),
    "asinh": lambda x, y: div(ONE, apply("sqrt", add(_square(x), ONE))),
    "acosh": lambda x, y: div(ONE, apply("sqrt", neg(_one_minus_square(x)))),
    "atanh": lambda x, y: div(ONE, _one_minus_square(x)),
    "abs": lambda x, y: apply("sign", x),
}


def derivative(roots: Iterable[Node], variable: str | Node) -> list[Node]:
    """The derivative of each root with respect to a name, or to a subtree such as a delayed state.

    A delayed state counts as a variable of its own. A piecewise function has the slope of the branch in force, and a
    step has none. The branch not taken has no effect, even where it is NaN.
    """
    roots = list(roots)
    target = name(variable) if isinstance(variable, str) else variable
    slopes: dict[Node, Node] = {}
    for node in walk(roots, leaves={target}):
        if node is target:
            slopes[node] = ONE
        elif node.op in _STEPS or node.op == "delay" or all(slopes[arg] is ZERO for arg in node.args):
            slopes[node] = ZERO
        else:
            slopes[node] = _slope(node, [slopes[arg] for arg in node.args])
    return [slopes[root] for root in roots]


def _slope(node: Node, inner: list[Node]) -> Node:
    op, args = node.op, node.args
    if op in _SLOPES:
        return _times(_SLOPES[op](args[0], node), inner[0])
    if isinstance(op, Lookup):
        return ZERO if op.is_step else _times(call(Lookup(op.table, order=op.order + 1), *args), inner[0])
    if op == "where":
        return where(args[0], inner[1], inner[2])
    if op == "clip":
        x, low, high = args
        above = apply("gt", x if inner[1] is inner[2] else apply("max", x, low), high)
        return where(above, inner[2], where(apply("lt", x, low), inner[1], inner[0]))
    (a, b), (da, db) = args, inner
    match op:
        case "add" | "sub":
            return apply(op, da, db)
        case "mul":
            return add(_times(b, da), _times(a, db))
        case "div":
            return _flat_past_overflow(node, db, div(sub(da, _times(node, db)), b))
        case "pow":
            by_exponent = where(apply("eq", node, ZERO), ZERO, mul(node, apply("log", a)))
            return add(_times(mul(b, power(a, sub(b, ONE))), da), _times(by_exponent, db))
        case "min" | "max":
            return where(apply("le" if op == "min" else "ge", a, b), da, db)
        case "mod":
            return sub(da, _times(apply("floor", div(a, b)), db))
        case "atan2":
            return div(sub(_times(b, da), _times(a, db)), add(_square(a), _square(b)))
    raise ValueError(f"'{op}' has no derivative")


def _flat_past_overflow(quotient: Node, denominator_slope: Node, slope: Node) -> Node:
    """Gives a steep sigmoid such as 1/(1 + exp(-k*x)) a slope of 0, and not 0*inf, where its exponential overflows."""
    denominator = quotient.args[1]
    factors = [factor for term in denominator.args for factor in (term.args if term.op == "mul" else (term,))]
    if denominator.op != "add" or denominator_slope is ZERO or all(factor.op != "exp" for factor in factors):
        return slope
    overflows = apply("eq", apply("abs", denominator_slope), number(math.inf))
    return where(apply("and", overflows, apply("lt", apply("abs", quotient), _VANISHED)), ZERO, slope)


def _times(factor: Node, slope: Node, depth: int = 0) -> Node:
    """The chain rule's product. On a flat branch it is zero even if the factor is infinite, as in sqrt(max(x, 0))."""
    if slope.op == "where" and depth < _DEEPEST_CHOICE:
        condition, a, b = slope.args
        if ZERO in (a, b) or "where" in (a.op, b.op):
            return where(condition, _times(factor, a, depth + 1), _times(factor, b, depth + 1))
    return mul(factor, slope)
