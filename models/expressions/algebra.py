"""Builds and rewrites trees.

The constructors simplify, and take 0*x and 0/x to be 0 whatever x is. That suits derivatives. It would hide a 0/0 in
a model's own equations, so substitution does not simplify.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .evaluation import evaluate
from .tree import ONE, ZERO, Node, call, delayed, name, number, walk


def _equals(node: Node, value: float) -> bool:
    return node.op == "number" and node.value == value


def _folded(op: str, *args: Node) -> Node:
    node = call(op, *args)
    if all(arg.op == "number" for arg in args):
        value = evaluate([node], {}, np)[0]
        if math.isfinite(value):
            return number(value + 0.0)  # which turns -0 into 0
    return node


def add(a: Node, b: Node) -> Node:
    if _equals(a, 0):
        return b
    if _equals(b, 0):
        return a
    return sub(a, b.args[0]) if b.op == "neg" else _folded("add", a, b)


def sub(a: Node, b: Node) -> Node:
    if _equals(b, 0):
        return a
    if _equals(a, 0):
        return neg(b)
    return _folded("add", a, b.args[0]) if b.op == "neg" else _folded("sub", a, b)


def neg(a: Node) -> Node:
    return a.args[0] if a.op == "neg" else _folded("neg", a)


def mul(a: Node, b: Node) -> Node:
    for factor, other in ((a, b), (b, a)):
        if _equals(factor, 0):
            return ZERO
        if _equals(factor, 1):
            return other
        if _equals(factor, -1):
            return neg(other)
    return _folded("mul", a, b)


def div(a: Node, b: Node) -> Node:
    if _equals(a, 0) and not _equals(b, 0):
        return ZERO
    return a if _equals(b, 1) else _folded("div", a, b)


def power(a: Node, b: Node) -> Node:
    if _equals(b, 0):
        return ONE
    return a if _equals(b, 1) else _folded("pow", a, b)


def where(condition: Node, a: Node, b: Node) -> Node:
    if condition.op == "number":
        return a if condition.value else b
    return a if a is b else call("where", condition, a, b)


_CONSTRUCTORS = {"add": add, "sub": sub, "neg": neg, "mul": mul, "div": div, "pow": power, "where": where}


def apply(op: str, *args: Node) -> Node:
    """Any operator or function, simplified."""
    return _CONSTRUCTORS[op](*args) if op in _CONSTRUCTORS else _folded(op, *args)


def substitute(roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The roots with some subtrees replaced, all at once, and nothing else changed."""
    roots = list(roots)
    new: dict[Node, Node] = {}
    for node in walk(roots, leaves=replacements):
        if node in replacements:
            new[node] = replacements[node]
        elif node.op == "delay":
            new[node] = delayed(node.label, new[node.args[0]])
        else:
            new[node] = call(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return [new[root] for root in roots]


def simplified(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The roots with some subtrees replaced, and without the terms and the branches that this makes idle."""
    new: dict[Node, Node] = {}
    for node in walk(roots, leaves=replacements):
        if node in replacements:
            new[node] = replacements[node]
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return [new[root] for root in roots]


def without_delays(roots: Iterable[Node]) -> list[Node]:
    """The roots with every delayed state replaced by its present value."""
    roots = list(roots)
    return substitute(roots, {node: name(node.label) for node in walk(roots) if node.op == "delay"})


def fingerprint(roots: Iterable[Node]) -> str:
    """A digest of the expressions, in their order, that is the same in every process."""
    roots = list(roots)
    place = {node: i for i, node in enumerate(walk(roots))}
    rows = [(node.op, [place[arg] for arg in node.args], node.value.hex(), node.label) for node in place]
    return hashlib.sha256(ascii((rows, [place[root] for root in roots])).encode()).hexdigest()
