"""The states among which a member can move: those with its conserved totals, counters and clocks aside."""

from typing import NamedTuple

import numpy as np

from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ZERO
from ...models.parsed import ParsedModel
from ...models.structure.reduction import structure_of

_DEPENDENT_LAW = 1e-12  # a weight that elimination shrinks by this factor has cancelled


class PivotedLaws(NamedTuple):
    """The laws, combined so that each has a state of weight 1 that no other holds. The last axis is the member."""

    weights: np.ndarray  # [law, state, member]
    totals: np.ndarray  # [law, member]
    pivots: np.ndarray  # [law, state, member], true for that state; a law among states that cannot move has none

    @classmethod
    def of(cls, weights: np.ndarray, totals: np.ndarray, y: np.ndarray, movable: np.ndarray) -> "PivotedLaws":
        """Each law is solved for its largest term, which the rounding of the others then harms least."""
        rows, pivots = np.concatenate([weights, totals[:, None]], axis=1), np.zeros(weights.shape, bool)
        for law in range(len(rows)):
            usable = movable & (abs(rows[law, :-1]) > _DEPENDENT_LAW * abs(weights).max(axis=0))
            terms = np.where(usable, abs(rows[law, :-1] * y), -1)
            pivots[law] = usable & (np.arange(len(y))[:, None] == terms.argmax(axis=0))
            column = np.where(pivots[law], rows[:, :-1], 0).sum(axis=1)
            solved = np.where(pivots[law].any(axis=0), rows[law] / column[law], 0)
            rows -= column[:, None] * solved
            rows[law] = solved
        return cls(rows[:, :-1], rows[:, -1], pivots)

    def shortfall(self, y: np.ndarray) -> np.ndarray:
        """[law, member]"""
        return self.totals - sum(self.weights[:, state] * values for state, values in enumerate(y))

    def restored(self, y: np.ndarray) -> np.ndarray:
        """With the pivots' states changed so that the totals are right."""
        for pivot, shortfall in zip(self.pivots, self.shortfall(y), strict=True):
            y = np.where(pivot, y + shortfall, y)
        return y


def law_weights(model: ParsedModel, parameters: np.ndarray) -> np.ndarray:
    """[law, state, member], for parameters as [parameter, member]."""
    laws, size = structure_of(model).laws, parameters.shape[1]
    trees = [law.weights.get(state, ZERO) for law in laws for state in model.states]
    values = evaluate(trees, dict(zip(model.parameters, parameters, strict=False)), np)
    return np.array([np.broadcast_to(row, size) for row in values], float).reshape(len(laws), len(model.states), size)


def passive_states(model: ParsedModel) -> np.ndarray:
    """Whether each state is a counter or a clock, which has no long run."""
    structure = structure_of(model)
    return np.array([state in structure.counters or state in structure.clocks for state in model.states])
