"""From parameter sets to their classified equilibria."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...models.parsed import ParsedModel
from ..backends.device import Device
from ..numerics.records import taken
from ..stability.hurwitz import vanishing
from ..stability.kinds import UNDECIDED, Kind
from ..stability.verdicts import verdict_kernel
from ..status import Status
from .candidates import Candidates, search_faces
from .screening import first_of_each, has_limit, in_their_pieces, on_edge_of_larger_set, within_bounds
from .system import EquilibriumSystem, scale_hint, system_of

PACKED_STATES = 24  # up to here, a point and a face fit one integer to sort by
ORDERING_PRECISION = np.float32  # states that agree this far leave the order of two roots to the next state


class Equilibria(NamedTuple):
    """In order of point, then of the number of states present, then of which those are, then of their values."""

    point: Int[np.ndarray, " root"]
    state: Float[np.ndarray, "state root"]
    dimension: Int[np.ndarray, " root"]  # of the set of equilibria that it stands for
    real: Float[np.ndarray, "mode root"]  # largest first
    imaginary: Float[np.ndarray, "mode root"]
    norm: Float[np.ndarray, " root"]
    polynomial: Float[np.ndarray, "order root"]  # of the Jacobian divided by `norm`
    routh: Float[np.ndarray, "order root"]  # likewise
    stable: Int[np.ndarray, " root"]
    hurwitz: Int[np.ndarray, " root"]
    kind: Int[np.ndarray, " root"]

    def take(self, which: np.ndarray) -> "Equilibria":
        return taken(self, which)

    def coefficients(self) -> Float[np.ndarray, "order root"]:
        """Those of the characteristic polynomial, after its leading 1."""
        with np.errstate(all="ignore"):
            return self.polynomial * np.cumprod(np.broadcast_to(self.norm, self.routh.shape), axis=0, dtype=float)

    def minors(self) -> Float[np.ndarray, "order root"]:
        with np.errstate(all="ignore"):
            scales = np.cumprod(np.broadcast_to(self.norm, self.routh.shape), axis=0, dtype=float)
            vanishes = abs(np.cumprod(self.routh, axis=0, dtype=float)) < vanishing(self.routh.dtype) ** 0.75
            stood_in = np.cumsum(self.routh == vanishing(self.routh.dtype), axis=0) > 0
            return np.where(vanishes & stood_in, 0.0, np.cumprod(self.routh * scales, axis=0))


def find_equilibria(
    model: ParsedModel, parameters: Float[np.ndarray, "point parameter"], effort: int, device: Device
) -> tuple[Equilibria, Int[np.ndarray, " point"]]:
    """The equilibria of all the points, and each point's status. `effort` multiplies the number of starts."""
    system, columns, hint = system_of(model), np.ascontiguousarray(parameters.T, float), scale_hint(model)
    table = system.coefficient_table(columns)
    usable = np.asarray((abs(table) <= np.finfo(device.precision).max).all(axis=(0, 1)))
    roots, overflowed = search_faces(system, table, usable, hint, effort, device)
    status = np.where(usable, np.where(overflowed, Status.SEARCH_INCOMPLETE, Status.OK), Status.NOT_FINITE)

    roots = within_bounds(system, roots)
    kinked = np.zeros(len(roots.point), bool)
    if system.switches:
        roots, kinked = in_their_pieces(system, roots, columns, hint)
        order = _order(roots)
        distinct = order[first_of_each(roots.take(order), kinked[order])]
        roots, kinked = roots.take(distinct), kinked[distinct]
    coefficients = table.reshape(len(table), -1).take(roots.piece * len(parameters) + roots.point, axis=1)
    return _classified(system, roots, kinked, coefficients, hint, device), status.astype(np.uint8)


def _order(roots: Candidates) -> Int[np.ndarray, " root"]:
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


def _classified(
    system: EquilibriumSystem,
    roots: Candidates,
    kinked: np.ndarray,
    coefficients: np.ndarray,
    hint: np.ndarray,
    device: Device,
) -> Equilibria:
    if not len(roots.point):
        table, row, codes = roots.state, roots.state[0], np.empty(0, np.int8)
        return Equilibria(roots.point, table, codes, table, table, row, table, table, codes, codes, codes)
    *results, n_neutral = verdict_kernel(system).run([coefficients, roots.state, roots.error], [], device)
    found = Equilibria(roots.point, roots.state, roots.freedom, *results)

    undefined = np.flatnonzero(found.kind == Kind.SINGULAR)
    singular = np.flatnonzero(kinked | (found.kind == Kind.SINGULAR))
    for array in (found.real, found.imaginary, found.polynomial, found.routh):
        array[:, singular] = np.nan
    n_neutral[singular] = 0
    for which, kind in ((singular, Kind.SINGULAR), (np.flatnonzero(roots.freedom), Kind.NON_ISOLATED)):
        found.kind[which], found.stable[which], found.hurwitz[which] = kind, UNDECIDED, UNDECIDED

    # The kernel met the roots face by face, so that the lanes of a block had like matrices. Only now are they sorted.
    order = _order(roots)
    if roots.freedom.any():
        order = order[~on_edge_of_larger_set(roots.take(order), n_neutral[order])]
    if len(undefined):
        at_rest = np.ones(len(kinked), bool)
        at_rest[undefined] = has_limit(system, roots.state[:, undefined], coefficients[:, undefined], hint)
        order = order[at_rest[order]]
    return found.take(order)
