"""The equations without their denominators, as sums of powers of the states with real exponents.

In the logarithms of the states each such term is an exponential of a linear function, whose range over a box is known
exactly, even if the box is unbounded. A factor that is no power, such as exp(y), is the `rest` of a group of terms.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from typing import NamedTuple

from ....models.expressions.algebra import add, apply, mul, power
from ....models.expressions.calculus import derivative
from ....models.expressions.tree import ONE, ZERO, Node, call, name, names_in, number
from .. import signs
from ..expansion import TermExpansion, column_name
from ..system import EquilibriumSystem, Term

SOME_POWER = 16.0  # stands for an exponent that is a parameter, where any number would be sound


class PowerTerm(NamedTuple):
    """The trees hold the table's columns, the states' signs and the denominators' flags."""

    coefficient: Node
    scale: Node  # what the powers come to where every state has the magnitude 1
    exponents: tuple[Node, ...]


class Group(NamedTuple):
    row: int
    rest: Node
    terms: tuple[PowerTerm, ...]
    slopes: dict[int, Node]  # of the rest, by each state that it depends on
    vanishes_with: int | None  # a state at whose zero the rest is zero
    # For a rest that is an exponential of one state: that state, the slope of the exponent, and a power that outgrows
    # the terms.
    decay: tuple[int, Node, float] | None


class Denominator(NamedTuple):
    """A row is multiplied by it only where a term that has it is not zero. Elsewhere its zeros would become roots."""

    flag: str
    tree: Node
    users: tuple[Term, ...]


class PowerSums(NamedTuple):
    groups: tuple[Group, ...]  # first the terms with no rest, one group for each row
    denominators: tuple[Denominator, ...]

    @property
    def longest(self) -> int:
        return max(1, *(len(group.terms) for group in self.groups))


def sign_name(state: int) -> str:
    return f"#sign{state}"


@lru_cache(maxsize=32)
def power_sums(system: EquilibriumSystem) -> PowerSums:
    expansion, denominators = TermExpansion(system.states, columns=False), []
    plain, others = [], []
    for i, (row, common) in enumerate(zip(system.rows, system.common_powers, strict=True)):
        lowest: dict[Node, int] = {}
        for factor, exponent in (item for term in row for item in term.factors if item[0].op in ("add", "sub")):
            lowest[factor] = min(exponent, lowest.get(factor, 0))
        cleared: dict[Node, list[Node]] = {}
        for factor in (factor for factor, exponent in lowest.items() if exponent):
            users = tuple(term for term in row if dict(term.factors).get(factor, 0) < 0)
            denominators.append(Denominator(f"#cleared{len(denominators)}", factor, users))
            cleared[factor] = [call("where", name(denominators[-1].flag), factor, ONE)] * -lowest[factor]
        tree = reduce(add, (_cleared_term(system, term, cleared) for term in row), ZERO)
        groups: dict[Node, list[PowerTerm]] = {ONE: []}
        for powers, coefficient in expansion.expand(tree).items():
            rest, term = _power_term(system, expansion, expansion.ordered(powers), coefficient, common)
            groups.setdefault(rest, []).append(term)
        first, *rests = (_group(system, i, rest, terms) for rest, terms in groups.items())
        plain.append(first)
        others += rests
    return PowerSums((*plain, *others), tuple(denominators))


def _cleared_term(system: EquilibriumSystem, term: Term, cleared: dict[Node, list[Node]]) -> Node:
    own = dict(term.factors)
    factors = [power(name(state), number(p)) for state, p in zip(system.states, term.powers, strict=True)]
    factors += [power(factor, number(p)) for factor, p in own.items() if p > 0 or factor not in cleared]
    factors += [copy for factor, copies in cleared.items() for copy in copies[-min(own.get(factor, 0), 0) :]]
    return reduce(mul, factors, name(column_name(term.column)))


def _power_term(
    system: EquilibriumSystem,
    expansion: TermExpansion,
    factors: Iterable[tuple[Node, int]],
    coefficient: Node,
    common: tuple[int, ...],
) -> tuple[Node, PowerTerm]:
    """The rest, and the other factors. The powers that divide the whole row are left out."""
    index = {name(state): j for j, state in enumerate(system.states)}
    whole, real, scale, rest = [-p for p in common], [ZERO] * len(index), ONE, []
    for factor, times in factors:
        exponent = {"pow": factor.args[-1], "sqrt": number(0.5)}.get(factor.op) if factor.args else None
        base = expansion.expand(factor.args[0]) if exponent and names_in([exponent]).isdisjoint(system.states) else {}
        if factor in index:
            whole[index[factor]] += times
        elif exponent and len(base) == 1 and all(state in index for powers in base for state, _ in powers):
            ((powers, at_one),) = base.items()
            for state, p in expansion.ordered(powers):
                real[index[state]] = add(real[index[state]], mul(number(p * times), exponent))
                at_one = mul(at_one, name(sign_name(index[state]))) if p % 2 else at_one
            scale = mul(scale, apply("pow", at_one, mul(number(times), exponent)))
        else:
            rest.append((factor, times))
    scale = reduce(mul, (name(sign_name(j)) for j, p in enumerate(whole) if p % 2), scale)
    exponents = tuple(add(number(p), part) for p, part in zip(whole, real, strict=True))
    return expansion.monomial(rest), PowerTerm(coefficient, scale, exponents)


def _group(system: EquilibriumSystem, row: int, rest: Node, terms: list[PowerTerm]) -> Group:
    used = names_in([rest])
    slopes = {j: derivative([rest], state)[0] for j, state in enumerate(system.states) if state in used}
    decay = None
    if rest.op == "exp" and len(slopes) == 1:
        (j,) = slopes
        powers = [term.exponents[j].value if term.exponents[j].op == "number" else SOME_POWER for term in terms]
        decay = j, derivative(rest.args, system.states[j])[0], 1 + max(0.0, *powers)
    unknown = dict.fromkeys(used, signs.ANY)
    zeros = (
        j for j in slopes if signs.possible_signs([rest], unknown | {system.states[j]: signs.ZERO})[rest] == signs.ZERO
    )
    return Group(row, rest, tuple(terms), slopes, next(zeros, None), decay)
