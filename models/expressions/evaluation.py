"""Evaluates trees with NumPy or `jax.numpy`, each shared part once."""

import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from .data import Lookup
from .functions import ALIASES, COMPARISONS
from .tree import Node, walk

# Up to here, repeated squaring is faster than pow() and loses only a few units in the last place.
_LARGEST_MULTIPLIED_POWER = 64
_OPERATORS = {op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", *COMPARISONS)}
_ARITHMETIC = frozenset(("add", "sub", "mul"))
_ARRAY_NAMES = {op: alias for alias, op in ALIASES.items() if op != "log"} | {"div": "divide", "pow": "power"}


def evaluate(roots: Sequence[Node], values: Mapping[Any, Any], xp: Any) -> list[Any]:
    """The value of each root, computed with the array module `xp`.

    `values` is keyed by names, and by nodes: a node's value stands in for its whole subtree. A delayed state must be
    given in that way. Conditions come out as 1.0 or 0.0. Nothing is broadcast, so a root that depends on no array
    comes out as a Python float. Invalid operations give NaN or infinity, with no warning.
    """
    results: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in _in_order(tuple(roots), frozenset(key for key in values if isinstance(key, Node))):
            if node in values:
                results[node] = values[node]
            elif node.op in _ARITHMETIC and _are_reals(a := results[node.args[0]], b := results[node.args[1]]):
                results[node] = _OPERATORS[node.op](a, b)
            elif node.op == "number":
                results[node] = node.value
            elif node.op == "name":
                results[node] = values[node.label]
            elif node.op == "text":
                results[node] = node.label
            elif node.op == "delay":
                raise KeyError(f"no value is given for the delayed state {node.label}")
            else:
                args = [results[arg] for arg in node.args]
                if all(type(arg) in (float, int, bool) for arg in args):
                    # A Python float takes the precision of the array that it meets, which a NumPy scalar does not.
                    results[node] = float(_apply(node, [np.float64(arg) for arg in args], np))
                else:
                    results[node] = _apply(node, args, xp)
        return [_as_number(results[root], xp) for root in roots]


@lru_cache(maxsize=256)  # an iteration evaluates the same trees again and again
def _in_order(roots: tuple[Node, ...], leaves: frozenset[Node]) -> list[Node]:
    return walk(roots, leaves)


def _are_reals(a: Any, b: Any) -> bool:
    """Whether both are NumPy arrays of floats, the commonest case, which needs no conversion."""
    return type(a) is type(b) is np.ndarray and a.dtype.kind == b.dtype.kind == "f"


def _apply(node: Node, args: list[Any], xp: Any) -> Any:
    op = node.op
    if op in ("and", "or", "not"):
        return getattr(xp, f"logical_{op}")(*map(_as_truth, args))
    if op == "where":
        return xp.where(_as_truth(args[0]), _as_number(args[1], xp), _as_number(args[2], xp))
    args = [_as_number(arg, xp) for arg in args]
    if op in _OPERATORS:
        return _OPERATORS[op](*args)
    if isinstance(op, Lookup):
        return op.table.look_up(op, args[0], xp)
    if op == "pow" and node.args[1].op == "number":
        exponent = node.args[1].value
        if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            return _integer_power(args[0], int(exponent), xp)
    if op == "heaviside":
        return xp.heaviside(args[0], 1.0)
    if op == "clip":
        return xp.minimum(xp.maximum(args[0], args[1]), args[2])
    if op == "erf":
        return import_module(xp.__name__.replace("numpy", "scipy.special")).erf(args[0])
    return getattr(xp, _ARRAY_NAMES.get(op, op))(*args)


def _integer_power(base: Any, exponent: int, xp: Any) -> Any:
    if exponent < 0:
        return xp.divide(1.0, _integer_power(base, -exponent, xp))
    if exponent == 1:
        return base
    root = _integer_power(base, exponent // 2, xp)
    return root * root * base if exponent % 2 else root * root


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _as_truth(value: Any) -> Any:
    return value if _is_boolean(value) else value != 0


def _as_number(value: Any, xp: Any) -> Any:
    return xp.where(value, 1.0, 0.0) if _is_boolean(value) else value
