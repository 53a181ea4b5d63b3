"""The motion along a switch that both sides push towards, by Filippov's rule."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ...models.expressions.algebra import add, div, mul, neg
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import Node


class SlidingMotion(NamedTuple):
    rates: list[Node]
    push_up: Node  # how fast the side below closes the gap
    push_down: Node


def sliding_motion(below: Sequence[Node], above: Sequence[Node], gap: Node, variables: Sequence[str]) -> SlidingMotion:
    """From the rates on the side where the gap is negative, and on the other."""
    normal = [derivative([gap], variable)[0] for variable in variables]
    up, down = (reduce(add, map(mul, normal, side)) for side in (below, map(neg, above)))
    rates = [div(add(mul(down, a), mul(up, b)), add(up, down)) for a, b in zip(below, above, strict=True)]
    return SlidingMotion(rates, up, down)
