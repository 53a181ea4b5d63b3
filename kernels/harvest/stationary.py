"""The steady states of Pontryagin's maximum principle.

With H = gain + prices . rates, they satisfy rates = 0 and discount * price = dH/dx, where a state that acts after a
delay tau counts exp(-discount * tau) times. Each control has dH/du = 0, or lies on a bound that dH/du pushes it to.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from jaxtyping import Bool, Int

from ...models.expressions.algebra import add, apply, mul, neg, simplified, sub, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ZERO, Node, name, walk
from ..numerics.records import joined
from ..numerics.rounding import with_sizes
from ..status import Status
from .constant_controls import TRACE, ControlledStates, SteadySearch, control_grid, seeds_at, with_usual_state
from .problem import CANCELLED, Problem, table_of
from .proof import proved_roots
from .roots import Conditions, SteadyRoots, least_squares, solve_conditions
from .solutions import Solutions, amount, distinct
from .switches import SHARE, corners, jumps

ON_BOUND = 1e-9  # of a control's range
_MULTIPLIER = "#multiplier"  # of the constraint that the state stays on a jump


def stationary_points(
    search: SteadySearch, gain: Node, discount: Node, parameters: np.ndarray
) -> tuple[Solutions, Int[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """The solutions in no order, each point's status, and whether it is proved that the point has no others.

    Without that proof, Newton's method also starts from every equilibrium on a grid of controls.
    """
    problem, parts = search.problem, []
    smooth, on_jumps = _systems(problem, gain, discount)
    status, complete = np.full(len(parameters), Status.OK), np.full(len(parameters), not on_jumps)
    for conditions in smooth:
        point, roots, free, proved = proved_roots(search, conditions, parameters, problem.limits[:, :, 0])
        parts.append(_accepted(conditions, parameters, point, roots, free))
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


def adjoint_equations(problem: Problem, hamiltonian: Node, discount: Node) -> list[Node]:
    equations = []
    for state, price in zip(problem.model.states, problem.prices, strict=True):
        (slope,) = derivative([hamiltonian], state)
        for node in walk([hamiltonian]):
            if node.op == "delay" and node.label == state:
                weight = apply("exp", neg(mul(discount, node.args[0])))
                slope = add(slope, mul(weight, derivative([hamiltonian], node)[0]))
        equations.append(sub(slope, mul(discount, name(price))))
    return equations


@lru_cache(maxsize=16)
def _systems(problem: Problem, gain: Node, discount: Node) -> tuple[list[Conditions], list[Conditions]]:
    """The conditions where the model is smooth and at each of its corners, and then those on each of its jumps."""

    def conditions(trees: Sequence[Node], gap: Node | None = None, on_jump: bool = False) -> Conditions:
        gain, *rates = trees
        hamiltonian, more, extra = problem.hamiltonian(gain, rates), [gap] if gap else [], [SHARE] if gap else []
        if gap and on_jump:  # the share is as good as a control there
            hamiltonian = add(hamiltonian, mul(name(_MULTIPLIER), gap))
            more, extra = [gap, *derivative([hamiltonian], SHARE)], [SHARE, _MULTIPLIER]
        slopes = [derivative([hamiltonian], control)[0] for control in problem.controls]
        equations = [*rates, *adjoint_equations(problem, hamiltonian, discount), *slopes, *more]
        return Conditions(problem, without_delays(equations), True, extra)

    trees = [gain, *problem.model.rates]
    smooth = [conditions(trees), *(conditions(*corner) for corner in corners(problem, trees))]
    return smooth, [conditions(*jump, on_jump=True) for jump in jumps(problem, trees)]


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


def _solve(conditions: Conditions, parameters: np.ndarray, seeds: ControlledStates, free: np.ndarray) -> Solutions:
    roots = solve_conditions(conditions, parameters, seeds, free)
    return _accepted(conditions, parameters, seeds.point, roots, free)


def _accepted(
    conditions: Conditions, parameters: np.ndarray, point: np.ndarray, roots: SteadyRoots, free: np.ndarray
) -> Solutions:
    """The roots whose free controls are within their bounds, and whose other controls are pushed against theirs."""
    problem, kinked = conditions.problem, SHARE in conditions.unknowns
    low, high = problem.limits
    control, slack = roots.z[conditions.controls], ON_BOUND * (high - low)
    valid = roots.solved & ((low - slack <= control) & (control <= high + slack)).all(axis=0)
    if kinked:
        share = roots.z[conditions.controls.stop]
        valid &= (share > 0) & (share < 1) & (roots.isolated | (_MULTIPLIER in conditions.unknowns))
    z, point, free = roots.z[:, valid], point[valid], free[:, valid]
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
