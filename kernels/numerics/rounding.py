"""Values together with the size that their rounding error is proportional to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, walk

EPSILON = float(np.finfo(np.float64).eps)


def with_sizes(roots: Sequence[Node], values: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Each root's value and running size. The size exceeds the magnitude where a difference cancels."""
    nodes = walk(roots)
    value = dict(zip(nodes, evaluate(nodes, values, np), strict=True))
    size: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            match node.op, node.args:
                case (("add" | "sub"), (a, b)):
                    size[node] = size[a] + size[b]
                case "neg", (a,):
                    size[node] = size[a]
                case "mul", (a, b):
                    size[node] = np.maximum(size[a] * abs(value[b]), abs(value[a]) * size[b])
                case "div", (a, b):
                    size[node] = np.divide(size[a], abs(value[b]))
                case "where", (condition, a, b):
                    size[node] = np.where(value[condition], size[a], size[b])
                case _:
                    size[node] = abs(value[node])
    return [(value[root], size[root]) for root in roots]
