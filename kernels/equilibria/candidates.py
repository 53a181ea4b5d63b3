"""Lists the (point, piece, face) cases that can hold a root, and searches them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..backends.device import Device
from ..numerics.records import joined, taken
from .counting import UNBOUNDED, most_roots
from .faces import n_starts, patterns
from .search import search_kernel
from .system import EquilibriumSystem

# Of roots on one face; the few faces that overflow one are searched again. The first is the fastest, but each takes
# its own compiling, so it serves only models whose degrees allow no face more than EASY_ROOM roots.
CAPACITIES, EASY_ROOM = (1, 4, 64), 2
CASES_AT_ONCE = 2**16  # which bounds the memory
MOST_COUNTED_FACES = 128  # with more that are not linear, deriving their bounds would hold up a small sweep


class Candidates(NamedTuple):
    """Roots of the smooth pieces, in no order."""

    point: Int[np.ndarray, " root"]
    piece: Int[np.ndarray, " root"]
    state: Float[np.ndarray, "state root"]
    error: Float[np.ndarray, "state root"]
    freedom: Int[np.ndarray, " root"]

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


class _Cases(NamedTuple):
    column: Int[np.ndarray, " case"]  # of the table
    coefficients: Float[np.ndarray, "coefficient case"]
    signs: Int[np.ndarray, "state case"]
    rounds: Int[np.ndarray, " case"]
    most_roots: Int[np.ndarray, " case"]
    capacity: Int[np.ndarray, " case"]  # to begin with

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


def _on_faces(system: EquilibriumSystem, table: np.ndarray, usable: np.ndarray) -> Iterator[_Cases]:
    """Like faces follow each other, so that the lanes of a block agree."""
    for columns, faces in patterns(system, table, usable):
        order = np.lexsort((abs(faces.signs).sum(axis=0), faces.rounds))
        coefficients = table if len(columns) == table.shape[1] else table.take(columns, axis=1)
        countable = np.count_nonzero(faces.rounds) <= MOST_COUNTED_FACES
        together = max(1, CASES_AT_ONCE // len(columns))
        for first in range(0, len(order), together):
            chosen = order[first : first + together]
            bounds = np.full((len(chosen), len(columns)), UNBOUNDED, np.int32)
            for k in np.flatnonzero(faces.rounds[chosen] * countable):
                bounds[k] = most_roots(system, faces.signs[:, chosen[k]], coefficients)
            single = ((bounds == 1) | (faces.rounds[chosen, None] == 0)) & (faces.room.max() <= EASY_ROOM)
            cases = _Cases(
                np.tile(columns, len(chosen)),
                np.tile(coefficients, len(chosen)),
                faces.signs[:, chosen].repeat(len(columns), axis=1),
                faces.rounds[chosen].repeat(len(columns)),
                bounds.ravel(),
                np.where(single.ravel(), np.int8(CAPACITIES[0]), np.int8(CAPACITIES[1])),
            )
            yield cases if bounds.all() else cases.take(np.flatnonzero(bounds))


def _in_batches(groups: Iterator[_Cases]) -> Iterator[_Cases]:
    """Joins small groups, so that each call of the kernel is worth its cost."""
    waiting: list[_Cases] = []
    count = 0
    for cases in groups:
        waiting.append(cases)
        count += len(cases.column)
        if count >= CASES_AT_ONCE // 2:
            yield joined(waiting)
            waiting, count = [], 0
    if count:
        yield joined(waiting)


def _searched(
    system: EquilibriumSystem,
    cases: _Cases,
    capacity: int,
    effort: int,
    shared: list[np.ndarray],
    n_points: int,
    device: Device,
) -> tuple[list[Candidates], Bool[np.ndarray, " case"]]:
    """The roots, and the cases with too many. Those give their first roots only at the last capacity."""
    starts = n_starts(cases.signs, cases.rounds) * effort
    items = [cases.coefficients, cases.signs, cases.rounds == 0, starts, cases.most_roots]
    found, full = [], np.empty(len(starts), bool)
    for part, roots in search_kernel(system, capacity).batches(items, shared, device):
        full[part] = roots.number > capacity
        count = roots.number if capacity == CAPACITIES[-1] else roots.number * ~full[part]
        for slot in range(min(capacity, count.max())):
            has = slice(None) if count.min() > slot else np.flatnonzero(count > slot)
            piece, point = np.divmod(cases.column[part][has], n_points)
            found.append(Candidates(point, piece, *(array[slot][..., has].copy() for array in roots[1:])))
    return found, full


def search_faces(
    system: EquilibriumSystem,
    table: Float[np.ndarray, "column piece point"],
    usable: Bool[np.ndarray, " point"],
    hint: Float[np.ndarray, " state"],
    effort: int,
    device: Device,
) -> tuple[Candidates, Bool[np.ndarray, " point"]]:
    """The roots, and the points that have a face with more roots than the search can hold."""
    n, n_points = len(system.states), table.shape[2]
    flat = table.reshape(len(table), -1)
    ceiling = abs(np.array(system.bounds)).max(axis=1)
    none, empty = np.empty(0, np.intp), np.empty((n, 0), device.precision)
    found = [Candidates(none, none, empty, empty, none)]
    overflowed = np.zeros(n_points, bool)
    for cases in _in_batches(_on_faces(system, flat, np.tile(usable, system.n_pieces))):
        for capacity, larger in pairwise((*CAPACITIES, 0)):
            if len(places := np.flatnonzero(cases.capacity == capacity)):
                chosen = cases if len(places) == len(cases.column) else cases.take(places)
                roots, full = _searched(system, chosen, capacity, effort, [hint, ceiling], n_points, device)
                found += roots
                cases.capacity[places[full]] = larger
        overflowed[cases.column[cases.capacity == 0] % n_points] = True
    return joined(found), overflowed
