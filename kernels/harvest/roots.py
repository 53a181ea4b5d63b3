"""Newton's method for the conditions on a steady state, from many starts at once."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ZERO, Node
from ..numerics.newton import newton
from .constant_controls import TRACE, ControlledStates
from .problem import Problem, table_of

MOST_ITERATIONS = 50
MOST_STALLED_ITERATIONS = 6  # the iterations without a shorter step after which a start is given up
SETTLED = 1e-9  # a relative step this short leaves an error at the level of rounding
SOLVED = 1e-8  # of an equation's terms
DEPENDENT = 1e-10  # a column this close to those before it belongs to an unknown that the equations leave free
GREATEST_FACTOR = 5.0  # by which one step may change a population
NUMBERS_AT_ONCE = 2**19  # of the Jacobians: enough to spread the cost of walking the trees, and still in the cache


class Conditions:
    """Equations for the states, then any shadow prices, then the controls. To pin an unknown drops its equation."""

    def __init__(self, problem: Problem, equations: Sequence[Node], priced: bool, extra: Sequence[str] = ()) -> None:
        """The `extra` unknowns come last, and are of order one. The first is the share of one side of a switch."""
        self.problem, self.equations = problem, list(equations)
        self.unknowns = (*problem.model.states, *(problem.prices if priced else ()), *problem.controls, *extra)
        self.is_priced, n = priced, len(problem.model.states)
        self.states, self.prices = slice(0, n), slice(n, n + n * priced)
        self.controls = slice(self.prices.stop, self.prices.stop + len(problem.controls))

    @cached_property
    def slopes(self) -> dict[tuple[int, int], Node]:
        """By unknown and equation, without those that are zero."""
        return {
            (j, i): slope
            for j, unknown in enumerate(self.unknowns)
            for i, slope in enumerate(derivative(self.equations, unknown))
            if slope is not ZERO
        }

    def linearised(self, values: Mapping[str, np.ndarray], z: np.ndarray, pinned: np.ndarray) -> np.ndarray:
        """The Jacobian's columns and then the residual, with the axes (column, equation, start)."""
        known = {**values, **dict(zip(self.unknowns, z, strict=True))}
        results = evaluate([*self.equations, *self.slopes.values()], known, np)
        matrix = np.zeros((len(z) + 1, *z.shape))
        for place, value in zip([*((-1, i) for i in range(len(z))), *self.slopes], results, strict=True):
            matrix[place] = value
        for k in np.flatnonzero(pinned.any(axis=1)):
            np.copyto(matrix[k], 0, where=pinned[k])
            np.copyto(matrix[:, k], 0, where=pinned[k])
        return matrix

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """What a step in each unknown is measured against."""
        problem, sizes = self.problem, np.ones_like(z)
        state = sizes[self.states] = abs(z[self.states]) + problem.sizes * ~problem.populations[:, None]
        if self.is_priced:
            worth = (abs(z[self.prices]) * state).max(axis=0)
            sizes[self.prices] = np.where((worth > 0) & (state > 0), worth / state, 1)
        sizes[self.controls] = abs(z[self.controls]) + 0.01 * (problem.limits[1] - problem.limits[0])
        return sizes


class SteadyRoots(NamedTuple):
    z: Float[np.ndarray, "unknown start"]
    solved: Bool[np.ndarray, " start"]
    isolated: Bool[np.ndarray, " start"]


def least_squares(matrix: Float[np.ndarray, "column equation item"]) -> tuple[np.ndarray, np.ndarray]:
    """Solves for the last column by modified Gram-Schmidt, in place. Dependent columns get zero, and are marked."""
    n = len(matrix) - 1
    lengths = (matrix[:n] ** 2).sum(axis=1) if matrix.shape[2] > 1 else np.cumsum(matrix[:n] ** 2, axis=1)[:, -1]
    triangle, dependent = np.zeros((n, n + 1, matrix.shape[2])), np.empty(lengths.shape, bool)
    for j in range(n):
        # Summed row by row, so that an item's bits do not depend on how many items there are.
        products = matrix[j:, 0] * matrix[j, 0]
        for i in range(1, matrix.shape[1]):
            products += matrix[j:, i] * matrix[j, i]
        dependent[j] = products[0] <= DEPENDENT**2 * lengths[j]
        triangle[j, j:] = products / np.where(dependent[j], np.inf, products[0])
        matrix[j + 1 :] -= triangle[j, j + 1 :, None] * matrix[j]
    solution = triangle[:, n]
    for j in range(n - 1, 0, -1):
        solution[:j] -= triangle[:j, j] * solution[j]
    return solution, dependent


def solve_conditions(
    conditions: Conditions,
    parameters: np.ndarray,
    seeds: ControlledStates,
    free: Bool[np.ndarray, "control seed"],
    extra: Any = 0.5,
) -> SteadyRoots:
    """From each seed. Its absent populations stay absent, and its controls that are not `free` keep their values."""
    problem = conditions.problem
    z = np.zeros((len(conditions.unknowns), len(seeds.point)))
    z[conditions.states], z[conditions.controls], z[conditions.controls.stop :] = seeds.state, seeds.control, extra
    pinned, absent = np.zeros(z.shape, bool), (seeds.state == 0) & problem.populations[:, None]
    pinned[: conditions.prices.stop], pinned[conditions.controls] = (
        np.tile(absent, (1 + conditions.is_priced, 1)),
        ~free,
    )
    roots = SteadyRoots(z.copy(), *np.zeros((2, z.shape[1]), bool))
    step = max(64, NUMBERS_AT_ONCE // len(z) ** 2)
    with np.errstate(all="ignore"):
        for first in range(0, z.shape[1], step):
            part = slice(first, first + step)
            values = problem.named(parameters[seeds.point[part]])
            _iterate(conditions, values, SteadyRoots(*(array[..., part] for array in roots)), pinned[:, part])
        roots.solved[:] &= problem.is_within_bounds(parameters[seeds.point], roots.z[conditions.states])
    return roots


def _iterate(conditions: Conditions, values: dict[str, np.ndarray], roots: SteadyRoots, pinned: np.ndarray) -> None:
    problem, states = conditions.problem, conditions.states
    z, populations = roots.z.copy(), np.flatnonzero(problem.populations)
    absent = pinned[states].copy()
    matrix = conditions.linearised(values, z, pinned)
    undefined = ~np.isfinite(matrix).all(axis=(0, 1))
    if undefined.any():
        z[states] = np.where(absent & undefined, TRACE * problem.sizes, z[states])
        matrix = conditions.linearised(values, z, pinned)
    if conditions.is_priced:  # the adjoint equations and dH/du = 0 are linear in the prices
        rows = slice(conditions.prices.start, conditions.controls.stop)
        sizes = conditions.sizes(z)
        linear = np.concatenate([matrix[conditions.prices], matrix[-1:]])[:, rows]
        z[conditions.prices] -= least_squares(linear * np.r_[sizes[states], sizes[conditions.controls]])[0]

    misfit, is_free = np.full(z.shape[1], np.inf), np.zeros(z.shape[1], bool)

    def step(z: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held, sizes = pinned[:, which], conditions.sizes(z)
        matrix = conditions.linearised({label: column[which] for label, column in values.items()}, z, held)
        matrix[:-1] *= sizes[:, None]
        terms = sum(abs(column) for column in matrix)
        for i in populations:  # per-capita rates, which do not draw every start to extinction
            matrix[i, i] -= matrix[-1, i]
        matrix /= np.where(terms > 0, terms, 1)
        misfit[which] = abs(matrix[-1]).max(axis=0)
        change, dependent = least_squares(matrix)
        is_free[which] = (dependent & ~held).any(axis=0)
        moved = z - change * sizes
        moved[populations] = z[populations] * np.clip(1 - change[populations], 1 / GREATEST_FACTOR, GREATEST_FACTOR)
        return moved, abs(change).max(axis=0)

    found = newton(step, z, tolerance=SETTLED, max_steps=MOST_ITERATIONS, max_stalled=MOST_STALLED_ITERATIONS, axis=-1)
    roots.z[:], roots.isolated[:] = found.x, ~is_free
    roots.solved[:] = (misfit < SOLVED) & (found.last_step < SETTLED**0.5)

    # A state that was absent at the start's controls, such as one that is stocked, need not be at the root's.
    known = {**values, **dict(zip(conditions.unknowns, roots.z, strict=True))}
    rates = table_of(conditions.equations[states], known, len(roots.solved))
    roots.solved[:] &= ~(absent & (abs(rates) > TRACE**0.5 * problem.sizes)).any(axis=0)
    roots.z[states][absent] = 0
