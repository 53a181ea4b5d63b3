"""The largest catch or rent at a stable equilibrium.

The largest at any equilibrium is a stationary point with no discounting. If that one is stable, it is the answer.
Otherwise the answer may lie where stability ends or a population vanishes, and the controls are searched directly.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...models.expressions.tree import ZERO, Node
from ..stability.kinds import STABLE, UNDECIDED
from .constant_controls import (
    ControlledStates,
    SteadySearch,
    control_grid,
    distance,
    equilibria_under,
    first_of_groups,
    judge,
)
from .solutions import amount
from .stationary import stationary_points
from .switches import jumps

SCAN = np.unique(np.r_[0, np.geomspace(1e-4, 0.03, 6), np.linspace(0, 1, 25)])  # shares of a control's range
ZOOM = np.array([-3, -2, -1, 1, 2, 3]) / 4  # of the distances to the neighbours of the best value so far
ZOOMS, OUTER_ZOOMS = 17, 11  # each narrows the bracket fourfold
SAME_GAIN = 1e-7  # relative
NEARBY = 1e-3  # the relative distance from a stable state within which a stationary point is its limit
VANISHING = 1e-6  # of a population's usual size


class Maxima(NamedTuple):
    """One for each point, and NaN for a point with no stable equilibrium."""

    state: Float[np.ndarray, "state point"]
    control: Float[np.ndarray, "control point"]
    gain: Float[np.ndarray, " point"]
    attained: Bool[np.ndarray, " point"]  # if not, stable equilibria only come arbitrarily close to it
    lost: Bool[np.ndarray, "state point"]
    undecided: Float[np.ndarray, " point"]  # a larger gain at an equilibrium that has no verdict, or NaN
    complete: Bool[np.ndarray, " point"]  # whether the stationary points are all known, and none has a larger gain


def largest_sustained(
    search: SteadySearch, gain: Node, parameters: np.ndarray, persist: bool
) -> tuple[Maxima, np.ndarray]:
    """The maxima and each point's status. With `persist`, only equilibria with every population present count."""
    problem, count = search.problem, len(parameters)
    # Only a stationary point can be proved the largest. One parameter set saves a long proof where none is the answer.
    proof = not search.once
    while True:
        solutions, status, complete = stationary_points(search, gain, ZERO, parameters, proof)
        found = solutions.steady
        gains, stable = amount(problem, gain, parameters, found), judge(search, parameters, found).stable
        counts = (found.state[problem.populations] > 0).all(axis=0) | (not persist)
        if proof or _exceeds(gains.max(initial=-np.inf), gains[counts & (stable == STABLE)].max(initial=-np.inf)):
            break
        proof = True

    state, control = np.full((len(found.state), count), np.nan), np.full((len(found.control), count), np.nan)
    best, attained, ceiling = np.full(count, -np.inf), np.ones(count, bool), np.full(count, -np.inf)

    def adopt(steady: ControlledStates, gains: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        which = np.flatnonzero(chosen)
        which = which[first_of_groups(steady.point[which], -gains[which], (steady.state[:, which] == 0).sum(axis=0))]
        point = steady.point[which]
        state[:, point], control[:, point], best[point] = steady.state[:, which], steady.control[:, which], gains[which]
        return point

    adopt(found, gains, counts & (stable == STABLE))
    np.maximum.at(ceiling, found.point, gains)
    has_jumps = bool(jumps(problem, [gain, *problem.model.rates]))  # the largest may lie where sliding begins
    unsure = np.flatnonzero(~np.isfinite(best) | _exceeds(ceiling, best) | has_jumps)
    if len(unsure):
        edge, edge_gains = _search_controls(search, gain, parameters[unsure], persist)
        edge = edge._replace(point=unsure[edge.point])
        point = adopt(edge, edge_gains, _exceeds(edge_gains, best[edge.point]))
        attained[point] = ~_is_edge(
            search, gain, parameters[point], persist, ControlledStates(point, state[:, point], control[:, point])
        )
        # At a fold the search pins the state only to the root of its error in the control, and Newton's method exactly.
        near = distance(problem, found.state, state[:, found.point]) < NEARBY
        near &= (abs(found.control - control[:, found.point]) <= NEARBY * np.diff(problem.limits, axis=0)[0]).all(
            axis=0
        )
        adopt(found, gains, near & counts & ~attained[found.point] & ~_exceeds(best[found.point], gains))

    undecided = np.full(count, np.nan)
    larger = counts & (stable == UNDECIDED) & _exceeds(gains, best[found.point])
    np.fmax.at(undecided, found.point[larger], gains[larger])
    lost = problem.populations[:, None] & (state <= np.where(attained, 0, VANISHING * problem.sizes))
    exists = np.isfinite(best)
    complete &= exists & ~_exceeds(ceiling, best)
    return Maxima(state, control, np.where(exists, best, np.nan), attained & exists, lost, undecided, complete), status


def _exceeds(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return a - SAME_GAIN * abs(a) > b


def _best_stable(
    search: SteadySearch, gain: Node, parameters: np.ndarray, persist: bool, control: np.ndarray
) -> tuple[ControlledStates, np.ndarray]:
    """For each row of parameters and column of controls that has a stable equilibrium, the best one and its gain."""
    problem = search.problem
    found, _ = equilibria_under(search, problem.with_controls(parameters, control), judged=True)
    found = found.take((found.stable == STABLE) & ((found.state[problem.populations] > 0).all(axis=0) | (not persist)))
    steady = ControlledStates(found.row, found.state, control[:, found.row])
    gains = np.nan_to_num(amount(problem, gain, parameters, steady), nan=-np.inf, neginf=-np.inf)
    which = first_of_groups(steady.point, -gains)
    return steady.take(which), gains[which]


def _gains(search: SteadySearch, gain: Node, parameters: np.ndarray, persist: bool, control: np.ndarray) -> np.ndarray:
    steady, gains = _best_stable(search, gain, parameters, persist, control)
    table = np.full(len(parameters), -np.inf)
    table[steady.point] = gains
    return table


def _is_edge(
    search: SteadySearch, gain: Node, parameters: np.ndarray, persist: bool, best: ControlledStates
) -> np.ndarray:
    """Whether a slight change of one control loses the stable equilibrium, or changes which populations it has."""
    low, high = search.problem.limits
    kept = np.zeros(len(parameters), int)
    for change in np.r_[np.eye(len(low)), -np.eye(len(low))] if len(parameters) else ():
        moved = np.clip(best.control + change[:, None] * (1e-6 * abs(best.control) + 1e-9 * (high - low)), low, high)
        found, _ = _best_stable(search, gain, parameters, persist, moved)
        before = best.state[:, found.point]
        same_face = ((found.state == 0) == (before == 0))[search.problem.populations].all(axis=0)
        kept[found.point] += same_face & (distance(search.problem, found.state, before) < NEARBY)
    return kept < 2 * len(low)


_Trial = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # (point, control) -> (gain, control)


def _search_controls(
    search: SteadySearch, gain: Node, parameters: np.ndarray, persist: bool
) -> tuple[ControlledStates, np.ndarray]:
    """One line search inside another follows a curved edge, at which a search of both controls at once would stall."""
    problem, point = search.problem, np.arange(len(parameters))

    def trial(point: np.ndarray, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _gains(search, gain, parameters[point], persist, control), control

    def along(axis: int, inner: _Trial, zooms: int) -> _Trial:
        low, high = problem.limits[:, axis, 0]
        return lambda point, control: _line_search(inner, point, control, axis, low, high, zooms)

    m = len(problem.controls)
    if m == 1:
        _, control = along(0, trial, ZOOMS)(point, np.tile(problem.limits[0], len(point)))
    else:
        grid = control_grid(search)
        gains, _ = trial(np.repeat(point, grid.shape[1]), np.tile(grid, len(point)))
        control = grid[:, gains.reshape(len(point), -1).argmax(axis=1)]
        for outer, inner in list(combinations(range(m), 2)) * (1 if m == 2 else 2):
            _, control = along(outer, along(inner, trial, ZOOMS), OUTER_ZOOMS)(point, control)
    return _best_stable(search, gain, parameters, persist, control)


def _line_search(
    trial: _Trial, point: np.ndarray, control: np.ndarray, axis: int, low: float, high: float, zooms: int
) -> tuple[np.ndarray, np.ndarray]:
    item = np.arange(len(point))
    places = np.sort(np.c_[np.tile(low + SCAN * (high - low), (len(point), 1)), control[axis]], axis=1)
    best, control = np.full(len(point), -np.inf), control.copy()
    left, right = np.full(len(point), low), np.full(len(point), high)
    for _ in range(zooms + 1):
        tried = np.repeat(control, places.shape[1], axis=1)
        tried[axis] = places.ravel()
        gains, tried = trial(np.repeat(point, places.shape[1]), tried)
        top = item * places.shape[1] + gains.reshape(places.shape).argmax(axis=1)
        better = gains[top] > best
        known = np.c_[places, left, right, control[axis]]
        best[better], control[:, better] = gains[top[better]], tried[:, top[better]]
        centre = control[axis, :, None]
        left = np.where(known < centre, known, low).max(axis=1)
        right = np.where(known > centre, known, high).min(axis=1)
        places = centre + ZOOM * np.where(ZOOM < 0, centre - left[:, None], right[:, None] - centre)
    return best, control
