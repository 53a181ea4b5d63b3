"""Decides which roots of the smooth pieces are equilibria of the model, and keeps each of those once."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.evaluation import evaluate
from ..numerics.rounding import with_sizes
from .candidates import Candidates
from .search import SAME_ROOT_ERRORS
from .system import EquilibriumSystem, monomial

# The fractions of their usual size that absent states are raised to, to see what happens beside a root.
NEAR, NEARER = 1e-10, 1e-20
LAGGING_POWER = 4  # in all directions of approach but the first, one state vanishes faster by this power


def tolerance(roots: Candidates) -> Float[np.ndarray, " root"]:
    """The relative distance within which a root cannot be told from another, a bound or a switch."""
    return SAME_ROOT_ERRORS * (abs(roots.error).max(axis=0) + np.finfo(roots.state.dtype).eps)


def within_bounds(system: EquilibriumSystem, roots: Candidates) -> Candidates:
    low, high = np.array(system.bounds).T[:, :, None]
    if np.isin([low, high], (0, -np.inf, np.inf)).all():
        return roots
    clipped = np.clip(roots.state, low, high)
    inside = (abs(clipped - roots.state) <= tolerance(roots) * abs(roots.state)).all(axis=0)
    return roots._replace(state=clipped.astype(roots.state.dtype)).take(np.flatnonzero(inside))


def _approaches(state: np.ndarray, hint: np.ndarray, distance: float) -> Iterator[np.ndarray]:
    for lagging in range(-1, len(hint)):
        exponents = np.where(np.arange(len(hint)) == lagging, LAGGING_POWER, 1)
        yield np.where(state == 0, (hint * distance**exponents)[:, None], state)


def in_their_pieces(
    system: EquilibriumSystem, roots: Candidates, parameters: Float[np.ndarray, "parameter point"], hint: np.ndarray
) -> tuple[Candidates, Bool[np.ndarray, " root"]]:
    """The roots whose piece is in force where they lie, and which of them lie on a kink or a jump."""
    gaps = [switch.gap for switch in system.switches]
    continuous = np.array([switch.continuous for switch in system.switches])[:, None]
    on_tie = np.array([switch.on_tie for switch in system.switches])[:, None]

    def sides(roots: Candidates, state: np.ndarray) -> np.ndarray:
        """1 where a switch is as the root's piece has it, -1 where it is not, and 0 for a tie."""
        selectors, slack = system.selectors(roots.piece), tolerance(roots)
        values = dict(zip(system.parameters, parameters.take(roots.point, axis=1), strict=True))
        values |= selectors | dict(zip(system.states, state.astype(float), strict=True))
        return np.array(
            [
                np.where(abs(gap) > slack * size, np.sign(gap) * (2 * selector - 1), 0)
                for (gap, size), selector in zip(with_sizes(gaps, values), selectors.values(), strict=True)
            ]
        )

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
    return roots.take(np.flatnonzero(valid)), kinked[valid]


def first_of_each(roots: Candidates, kinked: np.ndarray) -> Int[np.ndarray, " root"]:
    """For roots in order, the places of the distinct ones. Of equal roots, one that is not on a kink is preferred."""
    slack, keep = tolerance(roots), np.ones(len(kinked), bool)
    face = np.sign(roots.state)
    for distance in range(1, len(keep)):
        i = np.flatnonzero(roots.point[distance:] == roots.point[:-distance])
        i = i[(face[:, i] == face[:, i + distance]).all(axis=0)]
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
