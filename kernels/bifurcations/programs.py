"""Expressions put in order once, to be evaluated thousands of times on a few points."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, walk

_DIRECT: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "pow")},
    **{op: getattr(np, op) for op in ("exp", "expm1", "log", "sqrt", "sin", "cos", "tanh")},
    "div": operator.truediv,
}


def _operation(node: Node) -> Callable[..., Any]:
    def general(*args: Any) -> Any:
        return np.asarray(evaluate([node], dict(zip(node.args, args, strict=True)), np)[0])[()]

    return _DIRECT.get(node.op, general)


class Program:
    """Maps a (point, name) table to a (point, root) table. Columns beyond the names are ignored."""

    def __init__(self, roots: Sequence[Node], names: Sequence[str]) -> None:
        order = walk(roots)
        slot, column = {node: i for i, node in enumerate(order)}, {label: k for k, label in enumerate(names)}
        self._constants: list[Any] = [np.float64(node.value) for node in order]
        self._inputs = [(slot[node], column[node.label]) for node in order if node.op == "name"]
        self._steps = [(slot[n], _operation(n), [slot[arg] for arg in n.args]) for n in order if n.args]
        self._roots = [slot[root] for root in roots]

    def __len__(self) -> int:
        return len(self._roots)

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return self.of_columns(list(np.ascontiguousarray(table.T)), len(table), float)

    def of_columns(self, columns: Sequence[Any], count: int, dtype: type) -> np.ndarray:
        values = self._constants.copy()
        for slot, column in self._inputs:
            values[slot] = columns[column]
        for slot, operation, args in self._steps:
            values[slot] = (
                operation(values[args[0]], values[args[1]])
                if len(args) == 2
                else operation(*[values[arg] for arg in args])
            )
        results = np.empty((len(self._roots), count), dtype)
        for row, slot in enumerate(self._roots):
            results[row] = values[slot]
        return results.T
