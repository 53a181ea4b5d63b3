"""A piecewise model as a family of smooth ones.

Each switch that depends on the states becomes a selector, which is a parameter worth 0 or 1. A piece is one choice of
all the selectors. Its roots count only where the switches really are in that position.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...models.expressions.algebra import neg, sub
from ...models.expressions.tree import ONE, ZERO, Node, call, name, number, walk

MOST_SWITCHES = 8  # with more, the pieces are too many to solve apart, and Newton's method meets the kinks itself


class Switch(NamedTuple):
    selector: str
    gap: Node  # the selector is 1 where this is positive, and 0 where it is negative
    on_tie: bool  # the selector where the gap is zero
    continuous: bool  # whether the equations have only a kink there, and no jump


def split_into_pieces(equations: Sequence[Node], states: Sequence[str]) -> tuple[list[Node], tuple[Switch, ...]]:
    switches: dict[tuple[Node, bool, bool], Switch] = {}
    varying = {name(state) for state in states}

    def exceeds(a: Node, b: Node, on_tie: bool = False, continuous: bool = False) -> Node:
        if (sub(b, a), not on_tie, continuous) in switches:
            return call("not", exceeds(b, a, not on_tie, continuous))
        key = sub(a, b), on_tie, continuous
        return name(switches.setdefault(key, Switch(f"#switch{len(switches)}", *key)).selector)

    def smooth(op: str, args: tuple[Node, ...]) -> Node:
        match op, args:
            case (("gt" | "ge"), (a, b)):
                return exceeds(a, b, op == "ge")
            case (("lt" | "le"), (a, b)):
                return exceeds(b, a, op == "le")
            case "max", (a, b):
                return call("where", exceeds(a, b, continuous=True), a, b)
            case "min", (a, b):
                return call("where", exceeds(a, b, continuous=True), b, a)
            case "clip", (x, low, high):
                return smooth("min", (smooth("max", (x, low)), high))
            case "abs", (x,):
                return call("where", exceeds(x, ZERO, continuous=True), x, neg(x))
            case "heaviside", (x,):
                return exceeds(x, ZERO, True)
            case "sign", (x,):
                return call("where", exceeds(x, ZERO), ONE, call("where", exceeds(x, ZERO, True), ZERO, number(-1)))
        return call(op, *args)

    new: dict[Node, Node] = {}
    for node in walk(equations):
        args = tuple(new[arg] for arg in node.args)
        if any(arg in varying for arg in node.args):
            varying.add(node)
            new[node] = smooth(node.op, args)
        else:
            new[node] = node
    if len(switches) > MOST_SWITCHES:
        return list(equations), ()
    return [new[equation] for equation in equations], tuple(switches.values())
