"""The size that an expression's rounding error is proportional to. `intervals` gives bounds in place of estimates."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...models.expressions.algebra import add, apply, div, mul, where
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, number, walk

EPSILON = float(np.finfo(np.float64).eps)


def magnitudes(roots: Sequence[Node], least: float = 0.0, *, first_order: bool = False) -> list[Node]:
    """The size that each root would have if none of its terms cancelled. Its rounding error is about eps times that.

    Products count as no smaller than `least`. The product of two rare species underflows long before either does, which
    matters if it is then divided by one of them. With `first_order`, only one factor of a product is taken without its
    cancellation, which is closer to the error where both nearly vanish.
    """
    size: dict[Node, Node] = {}
    for node in walk(roots):
        inner, own = [size[arg] for arg in node.args], apply("abs", node)
        if node.op in ("add", "sub"):
            size[node] = add(*inner)
        elif node.op == "mul" and first_order:
            a, b = (apply("abs", arg) for arg in node.args)
            size[node] = add(apply("max", mul(inner[0], b), mul(a, inner[1])), number(least))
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


def with_sizes(roots: Sequence[Node], values: Mapping[Any, Any], xp: Any = np) -> list[tuple[Any, Any]]:
    """Each root's value, and its magnitude to first order."""
    results = evaluate([*roots, *_first_order_magnitudes(tuple(roots))], values, xp)
    return list(zip(results[: len(roots)], results[len(roots) :], strict=True))


@lru_cache(maxsize=256)
def _first_order_magnitudes(roots: tuple[Node, ...]) -> list[Node]:
    return magnitudes(roots, first_order=True)
