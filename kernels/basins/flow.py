"""Functions of the state and their rates of change along the flow, with what rounding can do to them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...models.expressions import algebra
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ONE, Node, walk
from ...models.parsed import ParsedModel

ROUNDING = 1e-11  # of the size of an expression's terms: a smaller value has no sign that can be trusted


def rate_of(model: ParsedModel, function: Node) -> Node:
    rates = algebra.without_delays(model.rates)
    terms = (algebra.mul(derivative([function], s)[0], rate) for s, rate in zip(model.states, rates, strict=True))
    return reduce(algebra.add, terms)


def size_of_terms(root: Node) -> Node:
    """What the expression would come to if nothing in it cancelled."""
    size: dict[Node, Node] = {}
    for node in walk([root]):
        parts, own = [size[arg] for arg in node.args], algebra.apply("abs", node)
        if node.op in ("add", "sub"):
            own = algebra.add(*parts)
        elif node.op == "mul":
            own = algebra.mul(*parts)
        elif node.op == "neg":
            own = parts[0]
        elif node.op == "div":
            own = algebra.div(parts[0], algebra.apply("abs", node.args[1]))
        elif node.op == "log":
            own = algebra.add(own, ONE)
        size[node] = own
    return size[root]


def values_at(roots: Sequence[Node], model: ParsedModel, known: Mapping[str, Any], states: np.ndarray) -> np.ndarray:
    """The roots along the first axis. `states` has the state first, and `known` broadcasts against its other axes."""
    values = evaluate(roots, {**known, **dict(zip(model.states, states, strict=True))}, np)
    return np.stack([np.broadcast_to(value, states.shape[1:]) for value in values])
