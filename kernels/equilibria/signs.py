"""The signs that an expression can take, given those of its names. A set of signs is three bits."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from ...models.expressions.tree import Node, walk

NEGATIVE, ZERO, POSITIVE, ANY = 1, 2, 4, 7

_KEEP_THE_SIGN = frozenset(("expm1", "log1p", "tanh", "sinh", "asinh", "atanh", "atan", "asin", "erf", "cbrt", "sqrt"))


def _table(rule: Callable[[int, int], int]) -> np.ndarray:
    """Extends a rule for two signs to two sets of them."""
    table = np.zeros((8, 8), np.uint8)
    for a, b, x, y in product(range(8), range(8), (NEGATIVE, ZERO, POSITIVE), (NEGATIVE, ZERO, POSITIVE)):
        if a & x and b & y:
            table[a, b] |= rule(x, y)
    return table


SUM = _table(lambda x, y: y if x in (ZERO, y) else x if y == ZERO else ANY)
PRODUCT = _table(lambda x, y: ZERO if ZERO in (x, y) else POSITIVE if x == y else NEGATIVE)
_POWER = _table(lambda x, y: POSITIVE if x == POSITIVE or y == ZERO else ZERO if (x, y) == (ZERO, POSITIVE) else ANY)


def sign_of(value: Any) -> Any:
    return np.where(value > 0, POSITIVE, np.where(value < 0, NEGATIVE, ZERO)).astype(np.uint8)


def _integer_power(exponent: int) -> np.ndarray:
    def rule(x: int, _: int) -> int:
        if x == ZERO:
            return ZERO if exponent > 0 else NEGATIVE | POSITIVE
        return x if exponent % 2 else POSITIVE

    return _table(rule)[:, POSITIVE]


_INTEGER_POWERS = {(exponent > 0, exponent % 2): _integer_power(exponent) for exponent in (-2, -1, 1, 2)}


def raised(signs: Any, exponent: int) -> Any:
    return _INTEGER_POWERS[exponent > 0, exponent % 2][signs] if exponent else POSITIVE


def possible_signs(roots: Sequence[Node], known: Mapping[str, Any]) -> dict[Node, Any]:
    """A set that holds every sign that each node takes where it is finite, even by way of infinity, as exp(-1/0) is."""
    signs: dict[Node, Any] = {}
    infinite: dict[Node, Any] = {}
    for node in walk(roots):
        match node.op, [signs[arg] for arg in node.args]:
            case "number", _:
                signs[node] = sign_of(node.value)
            case "name", _:
                signs[node] = known[node.label]
            case "add", [a, b]:
                signs[node] = SUM[a, b]
            case "sub", [a, b]:
                signs[node] = SUM[a, PRODUCT[b, NEGATIVE]]
            case "neg", [a]:
                signs[node] = PRODUCT[a, NEGATIVE]
            case "mul", [a, b]:
                signs[node] = PRODUCT[a, b]
            case "pow", [a, _] if node.args[1].op == "number" and node.args[1].value.is_integer():
                signs[node] = raised(a, int(node.args[1].value))
            case "pow", [a, b]:
                signs[node] = _POWER[a, b]
            case (("exp" | "cosh"), _):
                signs[node] = POSITIVE
            case op, [a] if op in _KEEP_THE_SIGN:
                signs[node] = a
            case _:
                signs[node] = ANY
        infinite[node] = reduce(operator.or_, (infinite[arg] for arg in node.args), np.False_)
        inverts = node.op == "pow" and signs[node.args[1]] & NEGATIVE != 0
        vanishes = infinite[node] & (inverts | (node.op == "exp") | (node.op == "pow" and infinite[node.args[1]]))
        signs[node] = signs[node] | vanishes * np.uint8(ZERO)
        if node.op == "pow" or node.op.startswith("log"):
            infinite[node] = infinite[node] | (inverts | (node.op != "pow")) & (signs[node.args[0]] & ZERO != 0)
    return signs
