"""How much of an expression's value is rounding error, and rewrites that avoid the commonest cause of it."""

from collections.abc import Sequence

from ...models.expressions.algebra import add, apply, div, mul, where
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ONE, Node, call, number, walk


def without_cancellation(roots: Sequence[Node]) -> list[Node]:
    """With 1 - exp(x), exp(x) - 1 and log(1 + x) in forms that keep their digits when a population x is tiny."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "sub" and args[0] is ONE and args[1].op == "exp":
            new[node] = call("neg", call("expm1", *args[1].args))
        elif node.op == "sub" and args[1] is ONE and args[0].op == "exp":
            new[node] = call("expm1", *args[0].args)
        elif node.op == "log" and args[0].op == "add" and ONE in args[0].args:
            a, b = args[0].args
            new[node] = call("log1p", b if a is ONE else a)
        else:
            new[node] = call(node.op, *args) if args else node
    return [new[root] for root in roots]


def magnitudes(roots: Sequence[Node], least: float = 0.0) -> list[Node]:
    """The size that each root would have if none of its terms cancelled. Its rounding error is about eps times that.

    Products count as no smaller than `least`. The product of two rare species underflows long before either does, which
    matters if it is then divided by one of them.
    """
    size: dict[Node, Node] = {}
    for node in walk(roots):
        inner, own = [size[arg] for arg in node.args], apply("abs", node)
        if node.op in ("add", "sub"):
            size[node] = add(*inner)
        elif node.op in ("mul", "pow"):
            size[node] = add(mul(*inner) if node.op == "mul" else own, number(least))
        elif node.op == "neg":
            size[node] = inner[0]
        elif node.op == "div":
            size[node] = div(inner[0], apply("abs", node.args[1]))
        elif node.op == "where":
            size[node] = where(node.args[0], inner[1], inner[2])
        elif node.op in ("log", "log2", "log10", "sin", "cos"):  # these have zeros away from zero
            (slope,) = derivative([node], node.args[0])
            size[node] = add(own, mul(apply("abs", slope), inner[0]))
        else:
            size[node] = own
    return [size[root] for root in roots]
