"""The places at which a model is not smooth, each as a mixture of its two sides that holds where a gap is zero."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...models.expressions.algebra import add, mul, sub, substitute
from ...models.expressions.tree import ONE, ZERO, Node, call, name, names_in, walk
from .problem import Problem

SHARE = "#share"  # the weight of one side


def corners(problem: Problem, trees: Sequence[Node]) -> Iterator[tuple[list[Node], Node]]:
    """For each node that changes from one expression to another where the two are equal: the trees, and the gap."""
    variables = {*problem.model.states, *problem.controls}
    for node in walk(trees):
        if node.op in ("min", "max", "abs", "clip") and names_in([node]) & variables:
            first, *others = node.args
            for other in others or [call("neg", first)]:
                blend = add(mul(name(SHARE), first), mul(sub(ONE, name(SHARE)), other))
                yield substitute(trees, {node: blend}), sub(first, other)


def jumps(problem: Problem, trees: Sequence[Node]) -> list[tuple[list[Node], Node]]:
    """For each surface across which a tree jumps: the trees as Filippov's rule mixes them there, and the gap."""
    from ..stability.sliding import jumps_of

    found = jumps_of(replace(problem.model, rates=tuple(trees)))
    sides = {name(share): call("gt", gap, ZERO) for share, gap in zip(found.shares, found.gaps, strict=True)}
    mixtures = (
        substitute([*found.rates, found.gaps[k]], sides | {share: name(SHARE)}) for k, share in enumerate(sides)
    )
    return [(mixed, gap) for *mixed, gap in mixtures]
