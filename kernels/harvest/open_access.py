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
from ..status import Status
from .constant_controls import (
    ControlledStates,
    SteadySearch,
    at_steady_states,
    control_grid,
    seeds_at,
    with_usual_state,
)
from .problem import Problem
from .proof import is_affordable, proved_roots
from .roots import Conditions, SteadyRoots, solve_conditions
from .solutions import Solutions, amount, distinct, unpriced
from .switches import SHARE, jumps

NO_EFFORT = 1e-8  # of a control's range: an open fishery with less is a closed one
ENTRY_SHARES = (0.03, 0.1, 0.3, 1.0)  # of a control's range, at which entry is tried besides at the margin


class OpenAccess(NamedTuple):
    found: Solutions  # `free` marks the open fisheries
    beyond: Solutions  # which would be solutions, but for the controls' bounds
    status: Int[np.ndarray, " point"]
    complete: Bool[np.ndarray, " point"]


def fishery_rents(problem: Problem, rent: Node) -> list[Node]:
    return [sub(rent, substitute([rent], {name(control): ZERO})[0]) for control in problem.controls]


@lru_cache(maxsize=16)
def _systems(problem: Problem) -> tuple[Conditions, list[Conditions]]:
    """The conditions for the proof. Then those for Newton's method, which would otherwise be drawn to no effort."""

    def conditions(trees: list[Node], gap: Node | None = None, per_effort: bool = True) -> Conditions:
        rent, *rates = trees
        rents = fishery_rents(problem, rent)
        if per_effort:
            rents = [div(own, name(control)) for own, control in zip(rents, problem.controls, strict=True)]
        equations = without_delays([*rates, *rents, *([gap] if gap else [])])
        return Conditions(problem, equations, False, [SHARE] if gap else [])

    trees = [problem.economics.rent, *problem.model.rates]
    on_jumps = [conditions(*jump) for jump in jumps(problem, trees)]
    return conditions(trees, per_effort=False), [conditions(trees), *on_jumps]


def _operating(conditions: Conditions, point: np.ndarray, roots: SteadyRoots, is_open: np.ndarray) -> Solutions:
    low, high = conditions.problem.limits
    steady = ControlledStates(point, roots.z[conditions.states], roots.z[conditions.controls])
    share = roots.z[conditions.controls.stop :]
    valid = roots.solved & ((abs(steady.control) > NO_EFFORT * (high - low)) == is_open).all(axis=0)
    return unpriced(steady, is_open, roots.isolated).take(valid & ((share > 0) & (share < 1)).all(axis=0))


def _from_seeds(search: SteadySearch, parameters: np.ndarray) -> tuple[Solutions, Int[np.ndarray, " point"]]:
    """What Newton's method reaches from every equilibrium on a grid of controls, within their bounds or not."""
    problem, (low, high), grid = search.problem, search.problem.limits, control_grid(search)
    seeds, status = seeds_at(search, parameters, np.where(grid == low, 0.0, grid))
    parts = [_rentless(search, parameters, seeds)]

    # A closed fishery's equilibria are starts for an open one too, since the bounds may dwarf the effort that pays.
    seeds = with_usual_state(problem, seeds, len(parameters))
    choices = np.array(list(product((True, False), repeat=len(low))))
    choice, seed = np.nonzero((choices[:, :, None] >= (seeds.control != 0)).all(axis=1))
    seeds, is_open = seeds.take(seed), choices[choice].T
    seeds = seeds._replace(control=np.where(is_open & (seeds.control == 0), 1e-3 * (high - low), seeds.control))
    for conditions in _systems(problem)[1]:
        roots = solve_conditions(conditions, parameters, seeds, is_open)
        parts.append(_operating(conditions, seeds.point, roots, is_open))
    return joined(parts), status


def open_access(search: SteadySearch, parameters: np.ndarray, look_beyond: bool) -> OpenAccess:
    """Solutions beyond the controls' bounds are sought at every point only if `look_beyond`."""
    problem, (low, high) = search.problem, search.problem.limits
    conditions, others = _systems(problem)
    status, complete, parts = np.full(len(parameters), Status.OK), np.zeros(len(parameters), bool), []
    doubtful = np.full(len(parameters), look_beyond)
    if len(others) == 1 and is_affordable([conditions], search):
        point, roots, is_open, complete = proved_roots(search, conditions, parameters, np.zeros((1, len(low))))
        parts.append(_operating(conditions, point, roots, is_open))
        doubtful[point[~roots.isolated]] = True
    if len(again := np.flatnonzero(doubtful | ~complete)):
        more, status[again] = _from_seeds(search, parameters[again])
        parts.insert(0, more._replace(point=again[more.point]))
    found = joined(parts)
    slack = NO_EFFORT * (high - low)
    inside = (~found.free | ((low - slack <= found.control) & (found.control <= high + slack))).all(axis=0)

    def each_once(found: Solutions) -> Solutions:
        group = found.point * 2 ** len(low) + 2 ** np.arange(len(low)) @ found.free
        return distinct(problem, found, group, np.zeros(len(group)))

    return OpenAccess(each_once(found.take(inside)), each_once(found.take(~inside)), status, complete)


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
    for k, tree in enumerate(fishery_rents(problem, rent)):
        for share in ENTRY_SHARES:
            control = found.control.copy()
            control[k] = problem.limits[0, k] + share * (problem.limits[1, k] - problem.limits[0, k])
            pays[k] |= amount(problem, tree, parameters, found.steady._replace(control=control)) > 0
    return pays & ~found.free
