"""Decides which roots of the smooth pieces are equilibria of the model, and keeps each of those once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.evaluation import evaluate
from ..numerics.records import taken
from ..numerics.rounding import with_sizes
from .system import EquilibriumSystem, monomial

SAME_ROOT_ERRORS = 4  # two roots are one if they differ by less than this many times their errors
PACKED_STATES = 24  # up to here, a point and a face fit one integer to sort by
ORDERING_PRECISION = np.float32  # states that agree this far leave the order of two roots to the next state
# The fractions of their usual size that absent states are raised to, to see what happens beside a root.
NEAR, NEARER = 1e-10, 1e-20
LAGGING_POWER = 4  # in all directions of approach but the first, one state vanishes faster by this power


class Candidates(NamedTuple):
    """Roots of the smooth pieces."""

    point: Int[np.ndarray, " root"]
    piece: Int[np.ndarray, " root"]
    state: Float[np.ndarray, "state root"]
    error: Float[np.ndarray, "state root"]  # the relative shift that rounding could cause, with its sign
    freedom: Int[np.ndarray, " root"]  # the dimension of the set of roots that it stands for
    kinked: Bool[np.ndarray, " root"]  # whether it lies on a kink or a jump

    @classmethod
    def of(cls, point: np.ndarray, state: np.ndarray, error: np.ndarray, freedom: np.ndarray) -> Self:
        return cls(point, np.zeros(len(point), np.int16), state, error, freedom, np.zeros(len(point), bool))

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


def in_order(roots: Candidates) -> Int[np.ndarray, " root"]:
    """By point, then by the number of states present, then by which those are, then by their values."""
    n = len(roots.state)
    absent = np.zeros(len(roots.point), np.int64)
    for row in roots.state:
        absent = absent << 1 | (row == 0)
    group = roots.point * (n + 1) + (n - np.bitwise_count(absent))
    order = np.lexsort((absent, group)) if n > PACKED_STATES else np.argsort(group << n | absent, kind="stable")
    # Few roots share their face with another, and only those are compared by value.
    group, absent = group[order], absent[order]
    tied = (group[1:] == group[:-1]) & (absent[1:] == absent[:-1])
    places = np.flatnonzero(np.r_[tied, False] | np.r_[False, tied])
    values = roots.state[::-1, order[places]]
    with np.errstate(over="ignore"):
        keys = roots.piece[order[places]], *values, *values.astype(ORDERING_PRECISION), absent[places], group[places]
    order[places] = order[places[np.lexsort(keys)]]
    return order


def tolerance(error: Any, xp: Any = np) -> Any:
    """The relative distance within which a root cannot be told from another, a bound or a switch."""
    return SAME_ROOT_ERRORS * (xp.max(abs(error), axis=0) + np.finfo(error.dtype).eps)


def within_bounds(system: EquilibriumSystem, state: Any, error: Any, xp: Any) -> tuple[Any, Any]:
    """The roots moved into the bounds, and which were in them to within their error. That is `True` if all must be."""
    low, high = np.array(system.bounds).T[:, :, None]
    if np.isin([low, high], (0, -np.inf, np.inf)).all():
        return state, True
    clipped = xp.clip(state, low, high).astype(state.dtype)
    return clipped, xp.all(abs(clipped - state) <= tolerance(error, xp) * abs(state), axis=0)


def switch_sides(
    system: EquilibriumSystem, parameters: Sequence[Any], piece: Any, state: Any, error: Any, xp: Any
) -> Any:
    """For each switch and root, 1 where the switch is as the root's piece has it, -1 where not, and 0 for a tie."""
    selectors, slack = system.selectors(piece), tolerance(error, xp)
    values = dict(zip((*system.parameters, *system.states), (*parameters, *state), strict=True)) | selectors
    gaps = with_sizes([switch.gap for switch in system.switches], values, xp)
    return xp.stack(
        [
            xp.where(abs(gap) > slack * size, xp.sign(gap) * (2 * selector - 1), 0)
            for (gap, size), selector in zip(gaps, selectors.values(), strict=True)
        ]
    )


def piece_at(
    system: EquilibriumSystem, parameters: Sequence[np.ndarray], state: np.ndarray, hint: np.ndarray
) -> Int[np.ndarray, " root"]:
    """The piece in force at each state. At the edge of the domain, that is the one just inside."""
    piece, inside = np.zeros(state.shape[1], int), next(_approaches(state, hint, NEARER))
    values = dict(zip((*system.parameters, *system.states), (*parameters, *inside), strict=True))
    for bit, switch in enumerate(system.switches):
        (gap,) = evaluate([switch.gap], values | system.selectors(piece), np)
        piece |= np.where(gap == 0, switch.on_tie, gap > 0).astype(int) << bit
    return piece


def _approaches(state: np.ndarray, hint: np.ndarray, distance: float) -> Iterator[np.ndarray]:
    for lagging in range(-1, len(hint)):
        exponents = np.where(np.arange(len(hint)) == lagging, LAGGING_POWER, 1)
        yield np.where(state == 0, (hint * distance**exponents)[:, None], state)


def in_their_pieces(
    system: EquilibriumSystem, roots: Candidates, parameters: Float[np.ndarray, "parameter point"], hint: np.ndarray
) -> Candidates:
    """The roots whose piece is in force where they lie."""
    continuous = np.array([switch.continuous for switch in system.switches])[:, None]
    on_tie = np.array([switch.on_tie for switch in system.switches])[:, None]

    def sides(roots: Candidates, state: np.ndarray) -> np.ndarray:
        own = list(parameters.take(roots.point, axis=1))
        return switch_sides(system, own, roots.piece, state.astype(float), roots.error, np)

    side = sides(roots, roots.state)
    valid, kinked = side.min(axis=0) >= 0, np.zeros(len(roots.point), bool)
    tied = np.flatnonzero(valid & (side == 0).any(axis=0))
    if len(tied):
        # A switch at the edge of the domain, as in max(x, 0), is no kink: all of the domain lies on one side of it.
        ties = roots.take(tied)
        inside = np.all([sides(ties, state) > 0 for state in _approaches(ties.state, hint, NEAR)], axis=0)
        as_written = continuous | (np.array(list(system.selectors(ties.piece).values())) == on_tie)
        kinked[tied] = ~((side[:, tied] > 0) | inside).all(axis=0)
        valid[tied] = ((side[:, tied] > 0) | inside | as_written).all(axis=0)
    return roots._replace(kinked=kinked).take(np.flatnonzero(valid))


def first_of_each(roots: Candidates, least: float = 0.0) -> Int[np.ndarray, " root"]:
    """For roots in order, the places of the distinct ones. Of equal roots, one that is not on a kink is preferred."""
    slack, keep = np.maximum(tolerance(roots.error), least), np.ones(len(roots.point), bool)
    kinked, absent = roots.kinked, roots.state == 0
    for distance in range(1, len(keep)):
        i = np.flatnonzero(roots.point[distance:] == roots.point[:-distance])
        i = i[(absent[:, i] == absent[:, i + distance]).all(axis=0)]
        if not len(i):
            break
        j = i + distance
        same = (abs(roots.state[:, i] - roots.state[:, j]) <= (slack[i] + slack[j]) * abs(roots.state[:, i])).all(
            axis=0
        )
        keep[np.where(kinked[i] & ~kinked[j], i, j)[same]] = False
    return np.flatnonzero(keep)


def has_limit(system: EquilibriumSystem, state: np.ndarray, coefficients: np.ndarray, hint: np.ndarray) -> np.ndarray:
    """Whether the terms that the search took for zero do vanish from every direction.

    x y / (x + y) does, so the origin is an equilibrium of a ratio-dependent model. y^2 / x does not.
    """
    terms = [term for row in system.rows for term in row]
    dropped = np.array([(state[np.array(term.powers) > 0] == 0).any(axis=0) for term in terms])

    def magnitudes(state: np.ndarray) -> np.ndarray:
        rests = evaluate([term.rest for term in terms], system.named(list(state), list(coefficients)), np)
        sizes = [monomial(list(state), term.powers, rest) for term, rest in zip(terms, rests, strict=True)]
        return abs(np.array(np.broadcast_arrays(state[0], *sizes)[1:]))

    counts = dropped & (coefficients[[term.column for term in terms]] != 0)
    vanishes = np.ones(state.shape[1], bool)
    with np.errstate(all="ignore"):
        for near, nearer in zip(_approaches(state, hint, NEAR), _approaches(state, hint, NEARER), strict=True):
            vanishes &= ~(counts & (magnitudes(nearer) > magnitudes(near) / 2)).any(axis=0)
    return vanishes


def on_pole(system: EquilibriumSystem, state: np.ndarray, coefficients: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Whether the terms of a denominator cancel. Rounding then hides the residual, as in (x^2 - 4)/(x - 2) near 2."""
    values, found = system.named(list(state), list(coefficients)), np.zeros(state.shape[1], bool)
    for term in (term for row in system.rows for term in row):
        for value, size in with_sizes([factor for factor, power in term.factors if power < 0], values):
            found |= term.is_live([*state, *coefficients]) & (abs(value) < 16 * tolerance(error) * size)
    return found


def on_edge_of_larger_set(roots: Candidates, n_neutral: np.ndarray) -> Bool[np.ndarray, " root"]:
    """For roots in order, those where a line or a surface of equilibria meets a lower face. It stands for them."""
    edge = np.zeros(len(n_neutral), bool)
    suspects = np.flatnonzero(n_neutral > roots.freedom)
    face = np.sign(roots.state)
    for distance in range(1, len(edge)):
        suspects = suspects[suspects + distance < len(edge)]
        suspects = suspects[roots.point[suspects] == roots.point[suspects + distance]]
        if not len(suspects):
            break
        own, other = face[:, suspects], face[:, suspects + distance]
        above = ((own == 0) | (own == other)).all(axis=0) & (own != other).any(axis=0)
        edge[suspects[above & (roots.freedom[suspects + distance] > roots.freedom[suspects])]] = True
    return edge
