"""The steady states of Pontryagin's maximum principle, where each control is free or pushed against a bound."""

from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...models.expressions.algebra import simplified
from ...models.expressions.tree import ZERO, Node, name
from ..numerics.records import joined
from ..numerics.rounding import with_sizes
from ..status import Status
from .constant_controls import TRACE, ControlledStates, SteadySearch, control_grid, seeds_at, with_usual_state
from .maximum_principle import MULTIPLIER, with_prices, without_prices
from .problem import CANCELLED, Problem, table_of
from .proof import is_affordable, proved_roots
from .roots import Conditions, least_squares, solve_conditions
from .solutions import Solutions, amount, distinct
from .switches import SHARE, corners, jumps

ON_BOUND = 1e-9  # of a control's range
MOST_STATES = 4  # for a proof, whose determinant has a term for each permutation


class _Systems(NamedTuple):
    smooth: list[Conditions]  # where the model is smooth, and then at each of its corners
    necessary: list[Conditions]  # the same without the prices
    on_jumps: list[Conditions]


def stationary_points(
    search: SteadySearch, gain: Node, discount: Node, parameters: np.ndarray, proof: bool = True
) -> tuple[Solutions, Int[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """The solutions in no order, each point's status, and whether it is proved that the point has no others.

    Without that proof, Newton's method also starts from every equilibrium on a grid of controls.
    """
    problem, parts = search.problem, []
    smooth, necessary, on_jumps = _systems(problem, gain, discount)
    necessary = necessary if proof and is_affordable(necessary, search) else []
    status, complete = np.full(len(parameters), Status.OK), np.full(len(parameters), bool(necessary) and not on_jumps)
    for conditions, unpriced in zip(smooth, necessary, strict=False):
        point, roots, free, proved = proved_roots(search, unpriced, parameters, problem.limits[:, :, 0])
        seeds = ControlledStates(point, roots.z[unpriced.states], roots.z[unpriced.controls])
        parts.append(_solve(conditions, parameters, seeds, free, roots.z[unpriced.controls.stop :]))
        complete &= proved
    if len(unproved := np.flatnonzero(~complete)):
        seeds, status[unproved] = seeds_at(search, parameters[unproved], control_grid(search))
        seeds = seeds.take(np.flatnonzero(~_are_spare(smooth[0], seeds)))
        seeds, free = _releases(problem, with_usual_state(problem, seeds, len(unproved)))
        seeds = seeds._replace(point=unproved[seeds.point])
        parts += [_solve(conditions, parameters, seeds, free) for conditions in (*smooth, *on_jumps)]
    found = joined(parts)
    found = found.take(np.argsort(~found.isolated, kind="stable"))
    gains = amount(problem, gain, parameters, found.steady)
    found, gains = found.take(np.isfinite(gains)), gains[np.isfinite(gains)]
    return distinct(problem, found, found.point, gains), status, complete


@lru_cache(maxsize=16)
def _systems(problem: Problem, gain: Node, discount: Node) -> _Systems:
    trees = [gain, *problem.model.rates]
    places = [(trees, None), *corners(problem, trees)]
    provable = len(problem.model.states) <= MOST_STATES
    return _Systems(
        [with_prices(problem, discount, *place) for place in places],
        [without_prices(problem, discount, *place) for place in places if provable],
        [with_prices(problem, discount, *jump, on_jump=True) for jump in jumps(problem, trees)],
    )


def _are_spare(conditions: Conditions, seeds: ControlledStates) -> np.ndarray:
    """Where absent populations leave the controls without any effect, the seeds on their bounds stand for the rest."""
    problem, slopes = conditions.problem, conditions.equations[conditions.controls]
    between = ((seeds.control != problem.limits[0]) & (seeds.control != problem.limits[1])).any(axis=0)
    faces = (1 << np.arange(len(seeds.state))) @ ((seeds.state == 0) & problem.populations[:, None])

    def is_idle(face: int) -> bool:
        absent = {name(state): ZERO for i, state in enumerate(problem.model.states) if face >> i & 1}
        return all(slope is ZERO for slope in simplified(slopes, absent))

    return between & np.isin(faces, list(filter(is_idle, np.unique(faces).tolist())))


def _releases(problem: Problem, seeds: ControlledStates) -> tuple[ControlledStates, np.ndarray]:
    """Each seed once for every choice of which of its controls on a bound stay there."""
    on_bound = (seeds.control == problem.limits[0]) | (seeds.control == problem.limits[1])
    choices = np.array(list(product((True, False), repeat=len(on_bound))))
    choice, seed = np.nonzero((choices[:, :, None] <= on_bound).all(axis=1))
    return seeds.take(seed), ~choices[choice].T


def _solve(
    conditions: Conditions, parameters: np.ndarray, seeds: ControlledStates, free: np.ndarray, share: Any = 0.5
) -> Solutions:
    """The roots whose free controls are within their bounds, and whose other controls are pushed against theirs."""
    problem, kinked = conditions.problem, SHARE in conditions.unknowns
    roots = solve_conditions(conditions, parameters, seeds, free, share)
    low, high = problem.limits
    control, slack = roots.z[conditions.controls], ON_BOUND * (high - low)
    valid = roots.solved & ((low - slack <= control) & (control <= high + slack)).all(axis=0)
    if kinked:
        share = roots.z[conditions.controls.stop]
        valid &= (share > 0) & (share < 1) & (roots.isolated | (MULTIPLIER in conditions.unknowns))
    z, point, free = roots.z[:, valid], seeds.point[valid], free[:, valid]
    absent = (z[conditions.states] == 0) & problem.populations[:, None]
    z[conditions.controls] = np.clip(z[conditions.controls], low, high)

    values = problem.named(parameters[point]) | dict(zip(conditions.unknowns, z, strict=True))
    slope = _slopes(conditions, values, len(point))
    if np.isnan(slope).any():
        beside = dict(zip(problem.model.states, np.where(absent, TRACE * problem.sizes, z[: len(absent)]), strict=True))
        slope = np.where(np.isnan(slope), _slopes(conditions, values | beside, len(point)), slope)
    pushed = free | np.where(z[conditions.controls] == low, slope <= 0, slope >= 0)
    found = Solutions(
        point,
        z[conditions.states],
        z[conditions.controls],
        free,
        roots.isolated[valid],
        z[conditions.prices] + _prices_of_absent(conditions, values, absent),
        np.full(len(point), kinked),
    )
    return found.take(np.flatnonzero(pushed.all(axis=0)))


def _slopes(conditions: Conditions, values: dict[str, np.ndarray], count: int) -> np.ndarray:
    """dH/du, with zero where its terms cancel."""
    slopes = with_sizes(conditions.equations[conditions.controls], values)
    return np.array([np.where(abs(value) < CANCELLED * size, 0, value) + np.zeros(count) for value, size in slopes])


def _prices_of_absent(conditions: Conditions, values: dict[str, np.ndarray], absent: np.ndarray) -> np.ndarray:
    """They do not act on the other conditions, so they are found last. NaN where there is no Jacobian."""
    n, count = absent.shape
    matrix = np.zeros((n + 1, n, count))
    matrix[n] = table_of(conditions.equations[conditions.prices], values, count)
    for (j, i), slope in conditions.slopes.items():
        if n <= j < 2 * n and n <= i < 2 * n:
            matrix[j - n, i - n] = np.where(absent[j - n], table_of([slope], values, count)[0], 0)
    with np.errstate(all="ignore"):
        solution, dependent = least_squares(np.where(absent, matrix, 0))
    return np.where(absent, np.where(dependent | ~np.isfinite(solution), np.nan, -solution), 0)
