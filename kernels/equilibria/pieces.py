"""A piecewise model as a family of smooth ones.

Each switch that depends on the states becomes a selector, which is a parameter worth 0 or 1. A piece is one choice of
all the selectors. Its roots count only where the switches really are in that position.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...models.expressions.algebra import sub
from ...models.expressions.branches import in_branches
from ...models.expressions.tree import Node, call, name, walk

MOST_SWITCHES = 8  # with more, the pieces are too many to solve apart, and Newton's method meets the kinks itself


class Switch(NamedTuple):
    selector: str
    gap: Node  # the selector is 1 where this is positive, and 0 where it is negative
    on_tie: bool  # the selector where the gap is zero
    continuous: bool  # whether the equations have only a kink there, and no jump


def split_into_pieces(equations: Sequence[Node], states: Sequence[str]) -> tuple[list[Node], tuple[Switch, ...]]:
    switches: dict[tuple[Node, bool, bool], Switch] = {}
    varying = {name(state) for state in states}

    def exceeds(a: Node, b: Node, on_tie: bool, continuous: bool) -> Node:
        on_tie = on_tie and not continuous
        if (sub(b, a), not (on_tie or continuous), continuous) in switches:
            return call("not", exceeds(b, a, not on_tie, continuous))
        key = sub(a, b), on_tie, continuous
        return name(switches.setdefault(key, Switch(f"#switch{len(switches)}", *key)).selector)

    new: dict[Node, Node] = {}
    for node in walk(equations):
        args = tuple(new[arg] for arg in node.args)
        if any(arg in varying for arg in node.args):
            varying.add(node)
            new[node] = in_branches(node.op, args, exceeds) or call(node.op, *args)
        else:
            new[node] = node
    if len(switches) > MOST_SWITCHES:
        return list(equations), ()
    return [new[equation] for equation in equations], tuple(switches.values())
