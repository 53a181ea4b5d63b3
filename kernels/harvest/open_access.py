"""Bionomic equilibria: effort enters each open fishery until it earns no rent."""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...models.expressions.algebra import div, sub, substitute, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ZERO, Node, name
from ..numerics.records import joined
from .constant_controls import (
    ControlledStates,
    SteadySearch,
    at_steady_states,
    control_grid,
    seeds_at,
    with_usual_state,
)
from .problem import Problem
from .roots import Conditions, solve_conditions
from .solutions import Solutions, amount, distinct, unpriced

NO_EFFORT = 1e-8  # of a control's range: an open fishery with less is a closed one
ENTRY_SHARES = (0.03, 0.1, 0.3, 1.0)  # of a control's range, at which entry is tried besides at the margin


class OpenAccess(NamedTuple):
    found: Solutions  # `free` marks the open fisheries
    beyond: Solutions  # which would be solutions, but for the controls' bounds
    status: Int[np.ndarray, " point"]


def fishery_rents(problem: Problem) -> list[Node]:
    rent = problem.economics.rent
    return [sub(rent, substitute([rent], {name(control): ZERO})[0]) for control in problem.controls]


@lru_cache(maxsize=16)
def _conditions(problem: Problem) -> Conditions:
    average = [div(rent, name(u)) for rent, u in zip(fishery_rents(problem), problem.controls, strict=True)]
    return Conditions(problem, without_delays([*problem.model.rates, *average]), priced=False)


def open_access(search: SteadySearch, parameters: np.ndarray) -> OpenAccess:
    problem, conditions = search.problem, _conditions(search.problem)
    low, high = problem.limits
    grid = control_grid(search)
    grid = np.where(grid == low, 0.0, grid)
    seeds, status = seeds_at(search, parameters, grid)
    families = _rentless(search, parameters, seeds)

    # A closed fishery's equilibria are starts for an open one too, since the bounds may dwarf the effort that pays.
    seeds = with_usual_state(problem, seeds, len(parameters))
    choices = np.array(list(product((True, False), repeat=len(low))))
    choice, seed = np.nonzero((choices[:, :, None] >= (seeds.control != 0)).all(axis=1))
    seeds, is_open = seeds.take(seed), choices[choice].T
    control = np.where(is_open & (seeds.control == 0), 1e-3 * (high - low), seeds.control)
    absent = (seeds.state == 0) & problem.populations[:, None]
    roots = solve_conditions(conditions, parameters, seeds, np.r_[seeds.state, control], np.r_[absent, ~is_open])

    steady = ControlledStates(seeds.point, roots.z[conditions.states], roots.z[conditions.controls])
    operating = (abs(steady.control) > NO_EFFORT * (high - low)) == is_open
    found = joined([families, unpriced(steady, is_open, roots.isolated).take(roots.solved & operating.all(axis=0))])
    slack = NO_EFFORT * (high - low)
    inside = (~found.free | ((low - slack <= found.control) & (found.control <= high + slack))).all(axis=0)

    def each_once(found: Solutions) -> Solutions:
        group = found.point * len(choices) + 2 ** np.arange(len(low)) @ found.free
        return distinct(problem, found, group, np.zeros(len(group)))

    return OpenAccess(each_once(found.take(inside)), each_once(found.take(~inside)), status)


def is_arbitrary(search: SteadySearch, control: np.ndarray) -> np.ndarray:
    """Whether every control has one of the grid's values between its bounds."""
    rows = zip(control, control_grid(search), strict=True)
    return np.all([np.isin(mine, np.unique(nodes)[1:-1]) for mine, nodes in rows], axis=0)


def _rentless(search: SteadySearch, parameters: np.ndarray, seeds: ControlledStates) -> Solutions:
    """Equilibria that earn nothing at arbitrary controls, as when effort is a state that follows the rent."""
    problem, seeds = search.problem, seeds.take(is_arbitrary(search, seeds.control))
    seeds = seeds.take(amount(problem, problem.economics.rent, parameters, seeds) == 0)
    seeds = seeds.take(np.argsort(abs(seeds.control - problem.limits.mean(axis=0)).sum(axis=0), kind="stable"))
    return unpriced(seeds, np.ones(seeds.control.shape, bool), np.zeros(len(seeds.point), bool))


def entry_pays(problem: Problem, parameters: np.ndarray, found: Solutions) -> Bool[np.ndarray, "control solution"]:
    """Whether a closed fishery would earn a rent at this state, from its first unit of effort or from more."""
    rent = problem.economics.rent
    pays = at_steady_states(problem, [derivative([rent], u)[0] for u in problem.controls], parameters, found.steady) > 0
    for k, tree in enumerate(fishery_rents(problem)):
        for share in ENTRY_SHARES:
            control = found.control.copy()
            control[k] = problem.limits[0, k] + share * (problem.limits[1, k] - problem.limits[0, k])
            pays[k] |= amount(problem, tree, parameters, found.steady._replace(control=control)) > 0
    return pays & ~found.free
