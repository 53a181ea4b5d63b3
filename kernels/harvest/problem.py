"""A model's [economics] table as a control problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError
from ...models.expressions.algebra import add, mul
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, name, names_in, walk
from ...models.parsed import Economics, ParsedModel
from ...models.structure.reduction import Structure, structure_of
from ..numerics.rounding import with_sizes

CANCELLED = 1e-10  # of its terms: a sum this small is zero


def table_of(roots: Sequence[Node], values: Mapping[Any, Any], shape: int | tuple[int, ...]) -> np.ndarray:
    """The values of the trees as the rows of one array."""
    table = np.empty((len(roots), *np.atleast_1d(shape)))
    for k, value in enumerate(evaluate(roots, values, np)):
        table[k] = value
    return table


@dataclass(frozen=True, eq=False)
class Problem:
    model: ParsedModel
    economics: Economics
    structure: Structure | None = None  # of the user's model, if `model` is that without its totals and counters

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self.economics.controls)

    @property
    def prices(self) -> tuple[str, ...]:
        """The names of the shadow prices in trees. No model can use them."""
        return tuple(f"#price {state}" for state in self.model.states)

    @cached_property
    def limits(self) -> Float[np.ndarray, "2 control 1"]:
        return np.array(list(self.economics.controls.values()), float).T[:, :, None]

    @cached_property
    def columns(self) -> list[int]:
        """The places of the controls among the parameters."""
        return [list(self.model.parameters).index(control) for control in self.controls]

    @cached_property
    def populations(self) -> Bool[np.ndarray, " state"]:
        """The states that cannot be negative."""
        return self.model.limits[0] >= 0

    @cached_property
    def sizes(self) -> Float[np.ndarray, "state 1"]:
        return np.array([abs(self.model.initial[state]) or 1.0 for state in self.model.states])[:, None]

    @cached_property
    def delays(self) -> list[Node]:
        return [node for node in walk([*self.model.rates, self.economics.rent]) if node.op == "delay"]

    def hamiltonian(self, gain: Node, rates: Sequence[Node]) -> Node:
        """In current value."""
        return reduce(add, (mul(name(price), rate) for price, rate in zip(self.prices, rates, strict=True)), gain)

    def named(self, parameters: Float[np.ndarray, "item parameter"], state: Any = (), control: Any = ()) -> dict:
        """The values of the names in the trees, with one column of `state` and `control` for each item."""
        values = dict(zip(self.model.parameters, np.ascontiguousarray(parameters.T), strict=True))
        values.update(zip(self.model.states, state, strict=False))
        values.update(zip(self.controls, control, strict=False))
        return values

    def with_controls(self, parameters: np.ndarray, control: Float[np.ndarray, "control item"]) -> np.ndarray:
        changed = np.array(parameters, float)
        changed[:, self.columns] = control.T
        return changed

    @property
    def whole_model(self) -> ParsedModel:
        return self.model if self.structure is None else self.structure.model

    def parameters_from(self, parameters: np.ndarray, initial: np.ndarray) -> Float[np.ndarray, "point parameter"]:
        """From the rows of the whole model's parameters and starts. The totals of the starts join the parameters."""
        if self.structure is None:
            return parameters
        names = [*self.whole_model.parameters, *self.whole_model.states]
        values = dict(zip(names, np.c_[parameters, initial].T, strict=True))
        return np.array(np.broadcast_arrays(*self.structure.reduced_parameters(values).values()), float).T

    def whole_states(self, parameters: np.ndarray, state: np.ndarray) -> Float[np.ndarray, "state item"]:
        """With NaN for a counter, and zero for a state that is within rounding of it."""
        if self.structure is None:
            return state
        found = with_sizes(list(self.structure.states.values()), self.named(parameters, state))
        return np.array([np.where(abs(x) < CANCELLED * size, 0, x) + np.zeros(len(parameters)) for x, size in found])

    def for_all_states(self, rows: np.ndarray, others: Any) -> np.ndarray:
        """Rows for the whole model's states, from those for the states that are solved for."""
        whole = np.full((len(self.whole_model.states), *rows.shape[1:]), others)
        whole[[self.whole_model.states.index(state) for state in self.model.states]] = rows
        return whole

    def is_within_bounds(self, parameters: np.ndarray, state: np.ndarray) -> Bool[np.ndarray, " item"]:
        (low, high), whole = self.whole_model.limits[:, :, None], self.whole_states(parameters, state)
        return ~((whole < low) | (whole > high)).any(axis=0)

    def discounts(self, parameters: Float[np.ndarray, "point parameter"]) -> Float[np.ndarray, " point"]:
        return table_of([self.economics.discount], self.named(parameters), len(parameters))[0]


def problem_of(model: ParsedModel) -> Problem:
    economics = model.economics
    if economics is None:
        raise InputError(
            f"{model.name} has no [economics] table, so there is no harvest to optimise. Add one to the model's file, "
            'with lines such as rent = "(p*q*x - c)*E", discount = 0.05 and controls = { E = [0, 10] }.'
        )
    model.refuse_pulses(
        "an optimal harvest at a steady or smooth rate",
        "Sweep the size and the interval of the pulses with --t-end, and compare the average catch.",
    )
    problem = Problem(model, economics)
    in_lags = names_in(node.args[0] for node in problem.delays)
    used = names_in([*model.rates, economics.rent])
    for control, (low, high) in economics.controls.items():
        place = f"{model.name}: [economics] controls.{control}"
        if not np.isfinite(high - low):
            raise InputError(f"{place}: [{low:g}, {high:g}] is not bounded. Give two finite bounds.")
        if control in in_lags:
            raise InputError(f"{place}: it sets a delay, which cannot be a control. Sweep it with --vary instead.")
        if control not in used:
            raise InputError(f"{place}: neither the equations nor the rent use it. Remove it from the controls.")
    return problem


def on_level_set(problem: Problem) -> Problem:
    """The problem without counters, and without one state for each conserved total."""
    structure = structure_of(problem.model, problem.controls)
    economics = structure.reduced.economics
    if not structure.is_reduced or economics is None:
        return problem
    return Problem(structure.reduced, economics, structure)
