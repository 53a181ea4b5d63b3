"""A model's equations as sums of terms: the form in which they are searched and linearised."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.algebra import fingerprint, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ZERO, Node, name, names_in
from ...models.parsed import ParsedModel
from ..numerics.intervals import enclose
from ..numerics.rounding import EPSILON, with_sizes
from .expansion import TermExpansion, column_name
from .pieces import Switch, split_into_pieces

# A coefficient such as r - q*E is zero if it is within this many roundings of it. Its sign would be an accident.
CANCELLED_ROUNDINGS = 2


class Term(NamedTuple):
    column: int  # of its coefficient
    powers: tuple[int, ...]  # of each state
    rest: Node  # the product of its other factors
    factors: tuple[tuple[Node, int], ...]  # those of `rest`, with their powers

    def is_live(self, signs: Sequence[Any]) -> Any:
        """Whether it has no factor that is zero. `signs` has those of the states, and then of the coefficients."""
        factors = [j for j, power in enumerate(self.powers) if power > 0] + [len(self.powers) + self.column]
        return reduce(operator.and_, (signs[j] != 0 for j in factors))


@dataclass(frozen=True, eq=False)
class EquilibriumSystem:
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    rows: tuple[tuple[Term, ...], ...]
    coefficients: tuple[Node, ...]  # expressions of the parameters and the selectors
    switches: tuple[Switch, ...]

    @property
    def n_pieces(self) -> int:
        return 2 ** len(self.switches)

    @cached_property
    def common_powers(self) -> tuple[tuple[int, ...], ...]:
        """The powers of the states that divide each equation. Without them it is a per-capita rate."""
        indices = range(len(self.states))
        return tuple(tuple(max(0, min((t.powers[j] for t in row), default=0)) for j in indices) for row in self.rows)

    @cached_property
    def rests(self) -> list[Node]:
        return list(dict.fromkeys(term.rest for row in self.rows for term in row))

    @cached_property
    def slopes(self) -> dict[tuple[Node, int], Node]:
        """The derivatives of the terms' `rest` by each state, without those that are zero."""
        return {
            (rest, j): slope
            for j, state in enumerate(self.states)
            for rest, slope in zip(self.rests, derivative(self.rests, state), strict=True)
            if slope is not ZERO
        }

    @cached_property
    def dependence(self) -> list[tuple[Term, list[int]]]:
        """Every term, with the states that it depends on as part of a per-capita rate."""
        found = []
        for row, common in zip(self.rows, self.common_powers, strict=True):
            for term in row:
                used = names_in([term.rest])
                found.append((term, [j for j, x in enumerate(self.states) if term.powers[j] != common[j] or x in used]))
        return found

    @cached_property
    def identity(self) -> str:
        """All that a kernel depends on."""
        shape = [[(term.column, term.powers, self.rests.index(term.rest)) for term in row] for row in self.rows]
        return repr((shape, fingerprint([*map(name, self.states), *self.rests])))

    def coefficients_on(self, signs: Int[np.ndarray, "state face"]) -> Bool[np.ndarray, "column face"]:
        """Which coefficients occur in a term that has no absent state as a factor."""
        used = np.zeros((len(self.coefficients), signs.shape[1]), bool)
        for term in (term for row in self.rows for term in row):
            used[self._columns_in[term]] |= (signs[np.array(term.powers) > 0] != 0).all(axis=0)
        return used

    @cached_property
    def _columns_in(self) -> dict[Term, list[int]]:
        inner = {rest: names_in([rest]) for rest in self.rests}
        labels = [column_name(k) for k in range(len(self.coefficients))]
        return {
            term: [k for k, label in enumerate(labels) if k == term.column or label in inner[term.rest]]
            for row in self.rows
            for term in row
        }

    def named(self, state: Sequence[Any], coefficients: Sequence[Any]) -> dict[str, Any]:
        """The values of the names that occur in the terms' `rest`."""
        columns = {column_name(k): value for k, value in enumerate(coefficients)}
        return columns | dict(zip(self.states, state, strict=True))

    def selectors(self, piece: Any) -> dict[str, Any]:
        return {switch.selector: (piece >> bit & 1) * 1.0 for bit, switch in enumerate(self.switches)}

    def coefficients_at(self, parameters: Sequence[Any], piece: Any, xp: Any) -> list[Any]:
        """Nothing is broadcast."""
        values = dict(zip(self.parameters, parameters, strict=False)) | self.selectors(piece)
        sized = with_sizes(self.coefficients, values, xp)
        return [xp.where(abs(value) < CANCELLED_ROUNDINGS * EPSILON * size, 0.0, value) for value, size in sized]

    def coefficient_table(self, parameters: Float[np.ndarray, "parameter point"]) -> np.ndarray:
        """The coefficients, with the axes (column, piece, point)."""
        table = np.empty((len(self.coefficients), self.n_pieces, parameters.shape[1]))
        for piece in range(self.n_pieces):
            for k, value in enumerate(self.coefficients_at(list(parameters), piece, np)):
                table[k, piece] = value
        return table

    def has_underflowed(self, parameters: Float[np.ndarray, "parameter point"], table: np.ndarray, tiny: float) -> Any:
        """For each point, whether some coefficient that is not zero is smaller than `tiny`."""
        lost = np.zeros(parameters.shape[1], bool)
        for (k, tree), piece in product(enumerate(self.coefficients), range(self.n_pieces)):
            if tree is not ZERO and len(small := np.flatnonzero(abs(table[k, piece]) < tiny)):
                values = dict(zip(self.parameters, parameters[:, small], strict=True)) | self.selectors(piece)
                ((_, size),), (bounds,) = with_sizes([tree], values), enclose([tree], values, np)
                lost[small] |= (table[k, piece, small] != 0) | (size < tiny) & ((bounds.low != 0) | (bounds.high != 0))
        return lost


def system_of(model: ParsedModel) -> EquilibriumSystem:
    bounds = tuple(model.bounds[state] for state in model.states)
    return _system(model.rates, model.states, tuple(model.parameters), bounds)


@lru_cache(maxsize=32)
def _system(
    equations: tuple[Node, ...],
    states: tuple[str, ...],
    parameters: tuple[str, ...],
    bounds: tuple[tuple[float, float], ...],
) -> EquilibriumSystem:
    smooth, switches = split_into_pieces(without_delays(equations), states)
    expansion = TermExpansion(states)
    expansion.column(ZERO)  # so that the table is never empty
    variables = [name(state) for state in states]
    rows = tuple(
        tuple(
            Term(
                expansion.column(coefficient),
                tuple(dict(powers).get(variable, 0) for variable in variables),
                expansion.monomial(factors := expansion.ordered(item for item in powers if item[0] not in variables)),
                factors,
            )
            for powers, coefficient in expansion.expand(equation).items()
        )
        for equation in smooth
    )
    return EquilibriumSystem(states, parameters, bounds, rows, tuple(expansion.coefficients), switches)


def scale_hint(model: ParsedModel) -> Float[np.ndarray, " state"]:
    """The size of each state's start, within its bounds. One that starts at zero takes the others' geometric mean."""
    sizes = np.array([abs(model.initial[state]) for state in model.states], float)
    usual = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    low, high = model.limits
    largest = np.maximum(-low, high)
    return np.clip(np.where(sizes > 0, sizes, usual), np.maximum(low, -high), np.where(largest > 0, largest, 1))


def monomial(state: Sequence[Any], powers: Sequence[int], factor: Any = 1.0) -> Any:
    for value, exponent in zip(state, powers, strict=True):
        if exponent:
            factor = factor * value**exponent
    return factor
