"""Rewrites that avoid the commonest causes of cancellation."""

from collections.abc import Sequence

from ....models.expressions.tree import ONE, Node, call, walk


def without_cancellation(roots: Sequence[Node]) -> list[Node]:
    """With 1 - exp(x), exp(x) - 1 and log(1 + x) in forms that keep their digits when a population x is tiny."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "sub" and args[0] is ONE and args[1].op == "exp":
            new[node] = call("neg", call("expm1", *args[1].args))
        elif node.op == "sub" and args[1] is ONE and args[0].op == "exp":
            new[node] = call("expm1", *args[0].args)
        elif node.op == "log" and args[0].op == "add" and ONE in args[0].args:
            a, b = args[0].args
            new[node] = call("log1p", b if a is ONE else a)
        else:
            new[node] = call(node.op, *args) if args else node
    return [new[root] for root in roots]
