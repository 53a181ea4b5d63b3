"""Finds tests such as `t == 5`, which hold only for an instant and so have no effect on a trajectory."""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence

from ..errors import InputError
from .expressions.algebra import add, mul, simplified, sub
from .expressions.calculus import derivative
from .expressions.data import Lookup
from .expressions.functions import PIECEWISE
from .expressions.printer import show
from .expressions.tree import TIME, ZERO, Node, call, name, names_in, walk
from .parsed import ParsedModel

_WIDTH = 120


def check_equalities(model: ParsedModel, tests: Collection[str] = ("eq", "ne"), refuse: bool = True) -> None:
    """Refuses such a test on t, and warns of one on a state, which may come to rest at just that value."""
    moving = [TIME, *(name(state) for state, rate in zip(model.states, model.rates, strict=True) if rate is not ZERO)]
    for pulse in model.pulses:
        for test in _instants([pulse.when] if pulse.when else [], moving, ["eq"]):
            raise InputError(
                f"[pulses.{pulse.name}] when: {show(test, _WIDTH)} holds only for an instant. A pulse fires as its"
                f" condition turns true, so write {_schedule(test, model)}"
            )
    for test in _instants(model.rates, moving, tests):
        state, rate = next(pair for pair in zip(model.states, model.rates, strict=True) if test in walk([pair[1]]))
        message = (
            f"the rate of {state} tests {show(test, _WIDTH)}, which {'holds' if test.op == 'eq' else 'fails'} only for"
            " an instant, and so has no effect. For a sudden change, remove the test and add a pulse:\n"
            f"    [pulses.jump]\n    {_schedule(test, model)}\n"
            f'    set = {{ {state} = "{show(add(name(state), _jump(rate, test)), _WIDTH)}" }}'
        )
        if refuse and names_in([test]).isdisjoint(model.states):
            raise InputError(message)
        warnings.warn(f"In {model.name}, {message}", stacklevel=2)
        return


def _instants(roots: Sequence[Node], moving: Sequence[Node], tests: Collection[str]) -> Iterator[Node]:
    nodes = walk(roots)
    guards = {node.args[0] for node in nodes if node.op == "where" and _is_guard(*node.args)}
    for node in nodes:
        if node.op in tests and node not in guards and all(math.isfinite(side.value) for side in node.args):
            level = call("sub", *node.args)
            slopes = (derivative([level], x)[0] for x in walk([level]) if x in moving or x.op == "delay")
            # With floor(t) or max(x, 0), the two sides can stay equal for a while.
            if any(slope is not ZERO and not any(map(_has_pieces, walk([slope]))) for slope in slopes):
                yield node


def _has_pieces(node: Node) -> bool:
    return node.op in PIECEWISE or isinstance(node.op, Lookup)


def _is_guard(test: Node, then: Node, otherwise: Node) -> bool:
    """Whether the choice only fills in one value of a formula, as where(x == 0, 1, sin(x)/x) does."""
    formula = walk([otherwise if test.op == "eq" else then])
    shared = names_in([test]) & names_in(formula[-1:])
    return bool(shared) and (ZERO in test.args or any(n.op == "div" and shared & names_in(n.args[1:]) for n in formula))


def _schedule(test: Node, model: ParsedModel) -> str:
    moving, level = sorted(test.args, key=lambda side: names_in([side]) <= model.parameters.keys())

    def value(node: Node) -> str:
        return show(node) if node.op == "number" else f'"{show(node, _WIDTH)}"'

    if names_in([level]) <= model.parameters.keys():
        if moving is TIME:
            return f"at = [{value(level)}]"
        if moving.op == "mod" and moving.args[0] is TIME:
            return f"every = {value(moving.args[1])}" + (f"\n    first = {value(level)}" if level is not ZERO else "")
    return f'when = "{show(call("ge", moving, level), _WIDTH)}"  # or <=, if it falls to that value'


def _jump(rate: Node, test: Node) -> Node:
    """What the test was meant to add."""
    choices = [node for node in walk([rate]) if node.op == "where" and node.args[0] is test]
    linear = {node: add(node.args[2], mul(test, sub(*node.args[1:]))) for node in choices}
    (size,) = derivative(simplified([rate], linear) if linear else [rate], test)
    return size if size is not ZERO and test.op == "eq" else name("AMOUNT")
