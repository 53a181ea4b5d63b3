"""The conditions of the maximum principle at a steady state, with the shadow prices and without them.

With H = gain + prices . rates, they are rates = 0, discount * price = dH/dx, where a state that acts after a delay tau
counts exp(-discount * tau) times, and dH/du = 0 for each control that is not on a bound.
"""

from collections.abc import Sequence
from functools import cache, reduce

from ...models.expressions.algebra import add, apply, mul, neg, simplified, sub, where, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ONE, ZERO, Node, name, walk
from ..integration.rewriting.logarithms import per_capita
from .problem import Problem
from .proof import presence
from .roots import Conditions
from .switches import SHARE

MULTIPLIER = "#multiplier"  # of the constraint that the state stays on a jump


def adjoint_equations(problem: Problem, hamiltonian: Node, discount: Node) -> list[Node]:
    return [
        sub(_slope(hamiltonian, state, discount), mul(discount, name(price)))
        for state, price in zip(problem.model.states, problem.prices, strict=True)
    ]


def _slope(tree: Node, state: str, discount: Node) -> Node:
    (slope,) = derivative([tree], state)
    for node in walk([tree]):
        if node.op == "delay" and node.label == state:
            weight = apply("exp", neg(mul(discount, node.args[0])))
            slope = add(slope, mul(weight, derivative([tree], node)[0]))
    return slope


def with_prices(
    problem: Problem, discount: Node, trees: Sequence[Node], gap: Node | None = None, on_jump: bool = False
) -> Conditions:
    """`trees` are the gain and the rates. With `gap` they are those of a corner, or of a jump."""
    gain, *rates = trees
    hamiltonian, more, extra = problem.hamiltonian(gain, rates), [gap] if gap else [], [SHARE] if gap else []
    if gap and on_jump:  # the share is as good as a control there
        hamiltonian = add(hamiltonian, mul(name(MULTIPLIER), gap))
        more, extra = [gap, *derivative([hamiltonian], SHARE)], [SHARE, MULTIPLIER]
    slopes = [derivative([hamiltonian], control)[0] for control in problem.controls]
    equations = [*rates, *adjoint_equations(problem, hamiltonian, discount), *slopes, *more]
    return Conditions(problem, without_delays(equations), True, extra)


def without_prices(problem: Problem, discount: Node, trees: Sequence[Node], gap: Node | None = None) -> Conditions:
    """Necessary conditions in the states and the controls alone, which are far cheaper to prove complete.

    The adjoint equations and one control's dH/du = 0 are n + 1 linear equations in n prices, so their determinant
    vanishes. A population that cannot arise from nothing is present or absent by a parameter. If it is present, its
    per-capita rate is zero, which spares terms that cancel. If it is absent, its price affects nothing and is left out.
    """
    (gain, *rates), states = trees, problem.model.states
    factors, present = [ONE] * len(states), [ONE] * len(states)
    for i, (state, rate) in enumerate(zip(states, without_delays(rates), strict=True)):
        if problem.populations[i] and simplified([rate], {name(state): ZERO})[0] is ZERO:
            factors[i], present[i], rates[i] = name(state), name(presence(state)), per_capita(rates[i], state)

    rows = []
    for j, state in enumerate(states):
        row = [mul(factor, _slope(rate, state, discount)) for factor, rate in zip(factors, rates, strict=True)]
        row[j] = sub(row[j], discount)
        entries = enumerate([*row, _slope(gain, state, discount)])
        rows.append([where(present[j], entry, ONE if i == j else ZERO) for i, entry in entries])
    columns = list(zip([*factors, ONE], [*rates, gain], strict=True))
    determinants = [
        _determinant([*rows, [mul(factor, derivative([tree], control)[0]) for factor, tree in columns]])
        for control in problem.controls
    ]
    at_rest = [where(flag, rate, factor) for flag, rate, factor in zip(present, rates, factors, strict=True)]
    equations = without_delays([*at_rest, *determinants, *([gap] if gap else [])])
    return Conditions(problem, equations, False, [SHARE] if gap else [])


def _determinant(rows: Sequence[Sequence[Node]]) -> Node:
    @cache
    def minor(columns: tuple[int, ...]) -> Node:
        if not columns:
            return ONE
        row = rows[len(rows) - len(columns)]
        terms = [mul(row[j], minor(columns[:k] + columns[k + 1 :])) for k, j in enumerate(columns)]
        return reduce(lambda rest, term: sub(term, rest), reversed(terms))

    return minor(tuple(range(len(rows))))
