"""The steady states of Pontryagin's maximum principle.

With H = gain + prices . rates, they satisfy rates = 0 and discount * price = dH/dx, where a state that acts after a
delay tau counts exp(-discount * tau) times. Each control has dH/du = 0, or lies on a bound that dH/du pushes it to.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np

from ...models.expressions.algebra import add, apply, mul, neg, simplified, sub, substitute, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ONE, ZERO, Node, call, name, names_in, walk
from ..numerics.records import joined
from ..numerics.rounding import with_sizes
from .constant_controls import TRACE, ControlledStates, with_usual_state
from .problem import CANCELLED, Problem, table_of
from .roots import Conditions, least_squares, solve_conditions
from .solutions import Solutions, amount, distinct

ON_BOUND = 1e-9  # of a control's range
_SHARE = "#share"  # at a corner, the weight of one side's slope


def stationary_points(
    problem: Problem, gain: Node, discount: Node, parameters: np.ndarray, seeds: ControlledStates
) -> Solutions:
    """Every solution that Newton's method reaches from the seeds, in no order."""
    systems = _systems(problem, gain, discount)
    seeds = seeds.take(np.flatnonzero(~_are_spare(systems[0], seeds)))
    seeds, free = _releases(problem, with_usual_state(problem, seeds, len(parameters)))
    found = joined(_solve(conditions, parameters, seeds, free) for conditions in systems)
    found = found.take(np.argsort(~found.isolated, kind="stable"))
    gains = amount(problem, gain, parameters, found.steady)
    found, gains = found.take(np.isfinite(gains)), gains[np.isfinite(gains)]
    return distinct(problem, found, found.point, gains)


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
def _systems(problem: Problem, gain: Node, discount: Node) -> list[Conditions]:
    """The conditions where the model is smooth, and then those at each of its corners."""

    def conditions(gain: Node, *rates: Node, gap: Node | None = None) -> Conditions:
        hamiltonian = problem.hamiltonian(gain, rates)
        slopes = [derivative([hamiltonian], control)[0] for control in problem.controls]
        equations = [*rates, *adjoint_equations(problem, hamiltonian, discount), *slopes, *([gap] if gap else [])]
        return Conditions(problem, without_delays(equations), True, [_SHARE] if gap else [])

    trees = [gain, *problem.model.rates]
    systems = [conditions(*trees)]
    for node, a, b in _corners(trees, {*problem.model.states, *problem.controls}):
        blend = add(mul(name(_SHARE), a), mul(sub(ONE, name(_SHARE)), b))
        systems.append(conditions(*substitute(trees, {node: blend}), gap=sub(a, b)))
    return systems


def _corners(trees: list[Node], variables: set[str]) -> Iterator[tuple[Node, Node, Node]]:
    """Each node that changes from one expression to another where the two are equal."""
    for node in walk(trees):
        if node.op in ("min", "max", "abs", "clip") and names_in([node]) & variables:
            first, *others = node.args
            for other in others or [call("neg", first)]:
                yield node, first, other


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
    problem = conditions.problem
    absent = (seeds.state == 0) & problem.populations[:, None]
    kinked = _SHARE in conditions.unknowns
    share = np.full((int(kinked), len(seeds.point)), 0.5)
    start = np.concatenate([seeds.state, np.zeros_like(seeds.state), seeds.control, share])
    roots = solve_conditions(conditions, parameters, seeds, start, np.concatenate([absent, absent, ~free, share == 0]))

    low, high = problem.limits
    control, slack = roots.z[conditions.controls], ON_BOUND * (high - low)
    valid = roots.solved & ((low - slack <= control) & (control <= high + slack)).all(axis=0)
    if kinked:
        valid &= (roots.z[-1] > 0) & (roots.z[-1] < 1) & roots.isolated
    z, point, free, absent = roots.z[:, valid], seeds.point[valid], free[:, valid], absent[:, valid]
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
