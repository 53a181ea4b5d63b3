"""A delay equation near an equilibrium: x'(t) is the sum of A_k x(t - lag_k), where the first lag is zero."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...models.expressions.algebra import without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ZERO, Node, delayed, name
from ...models.parsed import ParsedModel
from ..numerics.rounding import with_sizes

ALMOST_ABSENT = 1e-150  # stands in for an absent state where a slope is 0 times infinity


class Linearisation(NamedTuple):
    """An item is one equilibrium of one parameter set."""

    matrices: Float[np.ndarray, "item lag equation state"]
    lags: Float[np.ndarray, "item lag"]
    sizes: Float[np.ndarray, "item lag equation state"]  # what each entry's rounding error is proportional to

    def take(self, which: Any) -> "Linearisation":
        return Linearisation(*(array[which] for array in self))

    def pace(self) -> Float[np.ndarray, " item"]:
        """The size of the rates in loops of one or two states, which unlike a norm is free of the states' units."""
        links = abs(self.matrices).sum(axis=1)
        return np.sqrt(links * links.swapaxes(1, 2)).max(axis=(1, 2))

    def characteristic(self, root: Complex[np.ndarray, " item"]) -> tuple[np.ndarray, np.ndarray]:
        """The characteristic matrix, root I - sum of A_k exp(-root lag_k), and its derivative by the root."""
        factors, identity = np.exp(-root[:, None] * self.lags), np.eye(self.matrices.shape[-1])
        matrix = root[:, None, None] * identity - weighted(self.matrices, factors)
        return matrix, identity + weighted(self.matrices, factors * self.lags)


def weighted(matrices: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The sum over the lags, in a fixed order."""
    total = matrices[:, 0] * factors[:, 0, None, None]
    for k in range(1, matrices.shape[1]):
        total += matrices[:, k] * factors[:, k, None, None]
    return total


def lag_table(model: ParsedModel, parameters: Float[np.ndarray, "item parameter"], lags: Any = None) -> np.ndarray:
    """The model's delays, or other expressions of its parameters, with the axes (item, lag)."""
    lags = model.lags if lags is None else lags
    table = np.empty((len(parameters), len(lags)))
    for k, value in enumerate(evaluate(lags, dict(zip(model.parameters, parameters.T, strict=True)), np)):
        table[:, k] = value
    return table


def linearise(
    model: ParsedModel, parameters: Float[np.ndarray, "item parameter"], state: Float[np.ndarray, "state item"]
) -> Linearisation:
    """With the lags in the order of `model.lags`, after the zero. An entry is NaN where there is no slope."""
    n, slopes = len(model.states), _slopes(model.rates, model.states, model.lags)
    used = [i for i, slope in enumerate(slopes) if slope is not ZERO]

    def entries(parameters: np.ndarray, state: np.ndarray) -> np.ndarray:
        values = dict(zip((*model.parameters, *model.states), (*parameters.T, *state), strict=True))
        table = np.zeros((2, len(parameters), len(slopes)))
        for i, (value, size) in zip(used, with_sizes([slopes[i] for i in used], values), strict=True):
            table[0, :, i], table[1, :, i] = value, size
        return table

    table = entries(parameters, state.astype(float))
    if len(broken := np.flatnonzero(np.isnan(table[0]).any(axis=1))):
        near = state[:, broken].astype(float)
        limits = entries(parameters[broken], np.where(near == 0, ALMOST_ABSENT, near))
        limits[abs(limits) < ALMOST_ABSENT**0.1] = 0
        table[:, broken] = np.where(np.isnan(table[0, broken]), limits, table[:, broken])
    matrices, sizes = table.reshape(2, len(parameters), len(model.lags) + 1, n, n).swapaxes(-1, -2)
    sizes = np.where(np.isfinite(sizes), sizes, abs(matrices))
    return Linearisation(matrices, lag_table(model, parameters, [ZERO, *model.lags]), sizes)


@lru_cache(maxsize=32)
def _slopes(equations: tuple[Node, ...], states: tuple[str, ...], lags: tuple[Node, ...]) -> list[Node]:
    variables = [*map(name, states), *(delayed(state, lag) for lag in lags for state in states)]
    return without_delays([slope for variable in variables for slope in derivative(equations, variable)])


def within_loops(linear: Linearisation) -> Linearisation:
    """Without the entries that lie on no loop of feedback, and the lags that are left with none. The roots stay."""
    n = linear.matrices.shape[-1]
    reaches = np.moveaxis((linear.matrices != 0).any(axis=1) | np.eye(n, dtype=bool), 0, -1).copy()
    for k in range(n):
        reaches |= reaches[:, k, None] & reaches[k]
    together = np.moveaxis(reaches & reaches.swapaxes(0, 1), -1, 0)[:, None]
    matrices = np.where(together, linear.matrices, 0)
    lags = np.where(matrices.any(axis=(2, 3)), linear.lags, 0)
    return Linearisation(matrices, lags, np.where(together, linear.sizes, 0))


def inverses(matrices: Complex[np.ndarray, "item row column"]) -> Complex[np.ndarray, "item row column"]:
    """NaN for a matrix that is singular or not finite."""
    identity = np.eye(matrices.shape[-1])
    usable = np.all(np.isfinite(matrices), axis=(1, 2), keepdims=True)
    try:
        found = np.linalg.inv(np.where(usable, matrices, identity))
    except np.linalg.LinAlgError:
        usable &= (np.linalg.slogdet(np.where(usable, matrices, identity)).sign != 0)[:, None, None]
        found = np.linalg.inv(np.where(usable, matrices, identity))
    return np.where(usable, found, np.nan)


def trace_of_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.multiply(a, b.swapaxes(1, 2), order="C").reshape(len(a), a.shape[1] ** 2).sum(axis=1)
