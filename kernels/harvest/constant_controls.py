"""The equilibria of a model under constant controls: the starts of every search, and the source of every verdict."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from ...models.expressions.algebra import without_delays
from ...models.expressions.tree import Node, names_in
from ..backends.device import Device
from ..numerics.records import joined, taken
from ..stability.kinds import UNDECIDED, Kind
from ..status import Status
from .problem import Problem, table_of

SAME_STATE = 1e-6  # the relative distance within which two steady states are one
NEAR_ZERO = 1e-9  # of a state's usual size
TRACE = 1e-40  # of its usual size: stands in for an absent state where the equations are 0/0
INNER_NODES = {1: 8, 2: 4, 3: 2}  # between the bounds of each control, by the number of controls
MOST_NODES = 4096


class SteadySearch(NamedTuple):
    problem: Problem
    effort: int
    device: Device
    once: bool = False  # for one parameter set, whose proof is over sooner than it would be compiled


class JudgedEquilibria(NamedTuple):
    """Equilibria in the order of their rows of parameters."""

    row: Int[np.ndarray, " root"]
    state: Float[np.ndarray, "state root"]
    stable: Int[np.ndarray, " root"]
    kind: Int[np.ndarray, " root"]
    max_real: Float[np.ndarray, " root"]

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


def equilibria_under(
    search: SteadySearch, parameters: Float[np.ndarray, "row parameter"], judged: bool
) -> tuple[JudgedEquilibria, np.ndarray]:
    """The equilibria and each row's status. Verdicts allow for delays only if `judged`.

    Rows that differ only in prices, costs or the discount rate are searched once.
    """
    from ..stability.equilibria import equilibria_of

    model = search.problem.model
    used = names_in(model.rates)
    relevant = parameters[:, [k for k, label in enumerate(model.parameters) if label in used]]
    first, inverse = _distinct_rows(relevant)
    found, status, _ = equilibria_of(
        model, parameters[first], None, search.effort, search.device, delays=judged, brief=True
    )
    distinct = JudgedEquilibria(
        found.point, found.state.astype(float), found.stable, found.kind, found.real[0].astype(float)
    )

    counts = np.bincount(distinct.row, minlength=len(first))
    row, rank = expand(counts[inverse])
    found = distinct.take((np.cumsum(counts) - counts)[inverse[row]] + rank)._replace(row=row)
    return found.take(search.problem.is_within_bounds(parameters[row], found.state)), status[inverse]


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    varying = table.T[(table != table[:1]).any(axis=0)]
    order = np.lexsort(varying) if len(varying) else np.arange(len(table))
    is_new = np.r_[True, (varying[:, order[1:]] != varying[:, order[:-1]]).any(axis=0)]
    inverse = np.empty(len(table), np.intp)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes, each member's group and its rank there."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def control_grid(search: SteadySearch) -> Float[np.ndarray, "control node"]:
    """Both bounds of each control, and values between that crowd towards the lower one, since bounds are generous."""
    low, high = search.problem.limits
    inner = min(INNER_NODES.get(len(low), 1) * search.effort, max(1, int(MOST_NODES ** (1 / len(low))) - 2))
    shares = np.r_[0, ((np.arange(inner) + 0.618) / inner) ** 1.7, 1]
    grid = np.array(list(product(shares, repeat=len(low)))).T
    return np.where(grid == 1, high, low + grid * (high - low))


class ControlledStates(NamedTuple):
    point: Int[np.ndarray, " seed"]
    state: Float[np.ndarray, "state seed"]
    control: Float[np.ndarray, "control seed"]

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


def seeds_at(
    search: SteadySearch, parameters: np.ndarray, grid: np.ndarray
) -> tuple[ControlledStates, Int[np.ndarray, " point"]]:
    """Every equilibrium at every node of a grid of controls, and each point's status."""
    nodes = grid.shape[1]
    controls = np.tile(grid, len(parameters))
    rows = search.problem.with_controls(np.repeat(parameters, nodes, axis=0), controls)
    found, statuses = equilibria_under(search, rows, judged=False)
    statuses = statuses.reshape(-1, nodes)
    status = np.where((statuses == Status.SEARCH_INCOMPLETE).any(axis=1), Status.SEARCH_INCOMPLETE, Status.OK)
    status[(statuses == Status.NOT_FINITE).all(axis=1)] = Status.NOT_FINITE
    return ControlledStates(found.row // nodes, found.state, controls[:, found.row]), status


def with_usual_state(problem: Problem, seeds: ControlledStates, n_points: int) -> ControlledStates:
    """Adds a start that is no equilibrium, for models that rest only at isolated values of their controls."""
    control = problem.limits[0] + 0.3 * (problem.limits[1] - problem.limits[0])
    usual = ControlledStates(np.arange(n_points), np.tile(problem.sizes, n_points), np.tile(control, n_points))
    return joined([seeds, usual])


def distance(problem: Problem, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest relative difference between the states of each column."""
    floor = problem.sizes * np.where(problem.populations, NEAR_ZERO, 1e-3)[:, None]
    return (abs(a - b) / (abs(a) + abs(b) + floor)).max(axis=0)


def first_of_groups(group: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """The place of the member of each group whose keys are least, the first key counting most."""
    order = np.lexsort((*keys[::-1], group))
    return order[np.diff(group[order], prepend=-1) != 0]


def judge(search: SteadySearch, parameters: np.ndarray, steady: ControlledStates) -> JudgedEquilibria:
    """The stability of steady states while their controls are held constant, exactly as `analyze` gives it."""
    count = len(steady.point)
    stable, kind = np.full(count, UNDECIDED, np.int8), np.full(count, Kind.NON_HYPERBOLIC, np.int8)
    verdicts = JudgedEquilibria(steady.point, steady.state, stable, kind, np.full(count, np.nan))
    if not count:
        return verdicts
    # What the search does not find again is a double root that rounding has removed, or lies on a line of equilibria.
    found, _ = equilibria_under(
        search, search.problem.with_controls(parameters[steady.point], steady.control), judged=True
    )
    on_face = ((found.state == 0) <= (steady.state[:, found.row] == 0)).all(axis=0)
    kind[found.row[on_face & (found.kind == Kind.NON_ISOLATED)]] = Kind.NON_ISOLATED
    apart = distance(search.problem, found.state, steady.state[:, found.row])
    nearest = first_of_groups(found.row, apart)
    nearest = nearest[apart[nearest] < SAME_STATE]
    twins = np.bincount(found.row[apart < SAME_STATE], minlength=count) > 1
    found = found.take(nearest[~twins[found.row[nearest]]])
    for mine, theirs in zip(verdicts[2:], found[2:], strict=True):
        mine[found.row] = theirs
    return verdicts


def at_steady_states(
    problem: Problem, roots: list[Node], parameters: np.ndarray, steady: ControlledStates
) -> np.ndarray:
    """Trees at steady states. Where one is 0/0 because states are absent, its value beside that state."""
    roots, rows = without_delays(roots), parameters[steady.point]
    table = table_of(roots, problem.named(rows, steady.state, steady.control), len(rows))
    again = np.flatnonzero(np.isnan(table).any(axis=0))
    if len(again):
        state = np.where(steady.state[:, again] == 0, TRACE * problem.sizes, steady.state[:, again])
        beside = table_of(roots, problem.named(rows[again], state, steady.control[:, again]), len(again))
        table[:, again] = np.where(
            np.isnan(table[:, again]), np.where(abs(beside) < TRACE**0.5, 0, beside), table[:, again]
        )
    _mix_on_jumps(problem, roots, rows, steady, table)
    return table


def _mix_on_jumps(
    problem: Problem, roots: list[Node], rows: np.ndarray, steady: ControlledStates, table: np.ndarray
) -> None:
    """At an equilibrium that slides on a jump, the trees mix their two sides in the same shares as the rates."""
    from ..stability.equilibria import equilibria_of, values_at
    from ..stability.sliding import jumps_of

    if not (jumps_of(problem.model).gaps and len(rows)):
        return
    rows = problem.with_controls(rows, steady.control)
    found = equilibria_of(problem.model, rows, None, 1, Device(), delays=False).found
    found = found.take(found.sliding & (distance(problem, found.state, steady.state[:, found.point]) < SAME_STATE))
    table[:, found.point] = values_at(problem.model, roots, found, rows)
