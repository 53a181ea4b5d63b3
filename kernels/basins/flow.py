"""Functions of the state and their rates of change along the flow."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...models.expressions import algebra
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node
from ...models.parsed import ParsedModel

ROUNDING = 1e-11  # of the size of an expression's terms: a smaller value has no sign that can be trusted


def rate_of(model: ParsedModel, function: Node) -> Node:
    rates = algebra.without_delays(model.rates)
    terms = (algebra.mul(derivative([function], s)[0], rate) for s, rate in zip(model.states, rates, strict=True))
    return reduce(algebra.add, terms)


def values_at(roots: Sequence[Node], model: ParsedModel, known: Mapping[str, Any], states: np.ndarray) -> np.ndarray:
    """The roots along the first axis. `states` has the state first, and `known` broadcasts against its other axes."""
    values = evaluate(roots, {**known, **dict(zip(model.states, states, strict=True))}, np)
    return np.stack([np.broadcast_to(value, states.shape[1:]) for value in values])
