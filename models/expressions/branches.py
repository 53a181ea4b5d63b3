"""Writes every kink and jump in terms of one kind of test, for the methods that hold the test's answer fixed."""

from collections.abc import Callable, Sequence

from .algebra import add, neg, sub, where
from .tree import ONE, ZERO, Node

# exceeds(a, b, on_tie, continuous) stands for 1 where a > b, for 0 where a < b, and for `on_tie` where they are equal.
# With `continuous`, the expression has only a kink there, and either answer will do on a tie.
Exceeds = Callable[[Node, Node, bool, bool], Node]


def in_branches(op: str, args: Sequence[Node], exceeds: Exceeds) -> Node | None:
    """The operation in terms of `exceeds`, or None if it is not one with two or three branches.

    a < b and a >= b ask the same test, so that one threshold is one switch however it is written.
    """
    match op, args:
        case (("gt" | "ge"), (a, b)):
            return exceeds(a, b, op == "ge", False)
        case (("lt" | "le"), (a, b)):
            return sub(ONE, exceeds(a, b, op == "lt", False))
        case "heaviside", (x,):
            return exceeds(x, ZERO, True, False)
        case "sign", (x,):
            return sub(add(exceeds(x, ZERO, False, False), exceeds(x, ZERO, True, False)), ONE)
        case "abs", (x,):
            return where(exceeds(x, ZERO, True, True), x, neg(x))
        case "max", (a, b):
            return where(exceeds(a, b, True, True), a, b)
        case "min", (a, b):
            return where(exceeds(a, b, True, True), b, a)
        case "clip", (x, low, high):
            raised = where(exceeds(x, low, True, True), x, low)
            return where(exceeds(raised, high, True, True), high, raised)
    return None
