"""Steady states as the three steady goals report them."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.algebra import without_delays
from ...models.expressions.tree import Node, number
from ..numerics.records import taken
from ..numerics.rounding import with_sizes
from .constant_controls import SAME_STATE, ControlledStates, at_steady_states, distance
from .problem import CANCELLED, Problem


class Solutions(NamedTuple):
    point: Int[np.ndarray, " solution"]
    state: Float[np.ndarray, "state solution"]
    control: Float[np.ndarray, "control solution"]
    free: Bool[np.ndarray, "control solution"]  # solved for, as opposed to held at a bound or closed
    isolated: Bool[np.ndarray, " solution"]
    price: Float[np.ndarray, "state solution"]  # NaN where the goal has none
    kinked: Bool[np.ndarray, " solution"]  # at a corner of min, max, clip or abs

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)

    @property
    def steady(self) -> ControlledStates:
        return ControlledStates(self.point, self.state, self.control)


def unpriced(steady: ControlledStates, free: np.ndarray, isolated: np.ndarray) -> Solutions:
    return Solutions(*steady, free, isolated, np.full(steady.state.shape, np.nan), np.zeros(len(isolated), bool))


def amount(problem: Problem, tree: Node | None, parameters: np.ndarray, steady: ControlledStates) -> np.ndarray:
    """The rent or the catch, with zero where its terms cancel. NaN for a model that defines no catch."""
    trees = without_delays([number(np.nan) if tree is None else tree])
    ((_, size),) = with_sizes(trees, problem.named(parameters[steady.point], steady.state, steady.control))
    value = at_steady_states(problem, trees, parameters, steady)[0]
    return np.where(abs(value) < CANCELLED * size, 0.0, value) + 0.0


def distinct(problem: Problem, found: Solutions, group: np.ndarray, gain: np.ndarray) -> Solutions:
    """The first of each set of equal solutions in a group. One stands for a whole family that is not isolated."""
    left = np.argsort(group, kind="stable")
    kept, isolated = [left[:0]], found.isolated.copy()
    width = problem.limits[1] - problem.limits[0]
    while len(left):
        leads = np.diff(group[left], prepend=-1) != 0
        lead = left[leads][np.cumsum(leads) - 1]
        kept.append(left[leads])
        a, b = found.take(lead), found.take(left)
        same = distance(problem, a.state, b.state) < SAME_STATE
        other_control = (abs(a.control - b.control) > SAME_STATE**0.5 * width).any(axis=0)
        same &= ~other_control | np.isclose(gain[lead], gain[left], rtol=SAME_STATE, atol=0)
        isolated[lead[same & other_control]] = False
        same |= ~a.isolated & ~b.isolated & ((a.state == 0) == (b.state == 0)).all(axis=0)
        left = left[~same & ~leads]
    return found._replace(isolated=isolated).take(np.sort(np.concatenate(kept)))
