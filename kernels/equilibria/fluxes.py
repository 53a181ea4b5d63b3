"""Takes a flux that can hide everything else out of all equations but one.

Where y is large, (1 - x) exp(y) takes any value within the rounding of x. Two equations that share it then both seem
to hold at x = 1, whatever the rest of them says. Their combination without the flux is what really decides.
"""

from dataclasses import replace
from functools import lru_cache, reduce

from ...models.expressions.algebra import add, div, mul, neg, where, without_delays
from ...models.expressions.tree import ONE, ZERO, Node, call, name, walk
from ...models.parsed import ParsedModel
from .expansion import HIGHEST_EXPANDED_POWER

Flux = frozenset[tuple[Node, int]]  # its factors and their powers
_STEEP = frozenset(("exp", "expm1", "sinh", "cosh", "pow"))


def without_shared_fluxes(model: ParsedModel) -> ParsedModel:
    """Equations with the same roots. Mostly they are the model's own."""
    rates = _combined(model.rates, model.states)
    return model if rates is model.rates or rates == model.rates else replace(model, rates=rates)


@lru_cache(maxsize=32)
def _combined(rates: tuple[Node, ...], states: tuple[str, ...]) -> tuple[Node, ...]:
    trees, varying = without_delays(rates), {name(state) for state in states}
    if not any(node.op in _STEEP for node in walk(trees)):
        return rates
    products: dict[Node, tuple[Node, dict[Node, int]]] = {}
    sums: dict[Node, dict[Flux, Node]] = {}
    fluxes: dict[Flux, Node] = {}
    for node in walk(trees):
        if not varying.isdisjoint(node.args):
            varying.add(node)
        coefficient, factors = products[node] = _as_product(node, products, node in varying)
        if node in varying and node.op in ("add", "sub"):
            sums[node] = _plus(sums[node.args[0]], ONE if node.op == "add" else neg(ONE), sums[node.args[1]])
        elif list(factors.values()) == [1] and (only := next(iter(factors))) is not node:
            sums[node] = _plus({}, coefficient, sums[only])
        else:
            sums[node] = {frozenset(factors.items()): coefficient}
            parts = ((mul if p > 0 else div, factor) for factor, p in factors.items() for _ in range(abs(p)))
            fluxes.setdefault(frozenset(factors.items()), reduce(lambda a, b: b[0](a, b[1]), parts, ONE))

    rows, changed, pivots = [sums[tree] for tree in trees], set(), set()
    for flux in filter(_can_hide, fluxes):
        sharing = [i for i, row in enumerate(rows) if flux in row and i not in pivots]
        for i in sharing[1:]:
            first, own = rows[sharing[0]][flux], rows[i][flux]
            absent = call("eq", first, ZERO)
            rows[i] = _plus(rows[i], where(absent, ZERO, neg(div(own, first))), rows[sharing[0]])
            rows[i][flux] = where(absent, own, ZERO)
            changed.add(i)
            pivots.add(sharing[0])
    return tuple(
        reduce(add, (mul(c, fluxes[flux]) for flux, c in row.items())) if i in changed else rates[i]
        for i, row in enumerate(rows)
    )


def _as_product(
    node: Node, known: dict[Node, tuple[Node, dict[Node, int]]], varies: bool
) -> tuple[Node, dict[Node, int]]:
    if not varies:
        return node, {}
    if node.op == "neg":
        return neg(known[node.args[0]][0]), known[node.args[0]][1]
    if node.op not in ("mul", "div"):
        return ONE, {node: 1}
    (a, first), (b, second), sign = known[node.args[0]], known[node.args[1]], 1 if node.op == "mul" else -1
    return call(node.op, a, b), {f: p for f in first | second if (p := first.get(f, 0) + sign * second.get(f, 0))}


def _plus(a: dict[Flux, Node], weight: Node, b: dict[Flux, Node]) -> dict[Flux, Node]:
    return {flux: add(a.get(flux, ZERO), mul(weight, b.get(flux, ZERO))) for flux in a | b}


def _can_hide(flux: Flux) -> bool:
    def is_steep(node: Node) -> bool:
        mild = node.op == "pow" and node.args[1].op == "number" and node.args[1].value <= HIGHEST_EXPANDED_POWER
        return node.op in _STEEP and not mild

    above = [factor for factor, power in flux if power > 0]
    return any(map(is_steep, above)) and any(factor.op == "sub" for factor in above)
