"""Lists the (point, piece, face) cases that can hold a root, and finds the roots of each.

A face that is linear, or that Descartes' rule allows few roots, is searched, and that mostly closes it. The others go
to branch and prune. Only what that cannot finish is searched from many starts, which is evidence and no proof.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ..backends.device import Device
from ..numerics import interpreter
from ..numerics.records import joined, taken
from .counting import UNBOUNDED, most_roots
from .faces import Faces, alike_on_faces, n_starts, patterns
from .proof.rounds import prove
from .screening import Candidates, first_of_each, in_order
from .search import search_kernel
from .system import EquilibriumSystem

# Of roots on one face; the few faces that overflow one are searched again. The first is the fastest, but each takes
# its own compiling, so it serves only models whose degrees allow no face more than EASY_ROOM roots.
CAPACITIES, EASY_ROOM = (1, 4, 64), 2
FEW_ROOTS = 2  # a bound that a search mostly reaches
CASES_AT_ONCE = 2**16  # which bounds the memory
MOST_COUNTED_FACES = 128  # with more that are not linear, deriving their bounds would hold up a small sweep
# Branch and prune needs about five times the boxes for each further state present. It is not tried beyond these.
MOST_PRESENT, MOST_STATES = 6, 12


class _Cases(NamedTuple):
    twins: Int[np.ndarray, " case"]  # how many points have these very equations on this face
    coefficients: Float[np.ndarray, "coefficient case"]
    signs: Int[np.ndarray, "state case"]
    rounds: Int[np.ndarray, " case"]
    most_roots: Int[np.ndarray, " case"]
    capacity: Int[np.ndarray, " case"]  # to begin with
    provable: Bool[np.ndarray, " case"]  # whether branch and prune is worth a try

    def take(self, which: np.ndarray) -> Self:
        return taken(self, which)


class _Batch(NamedTuple):
    cases: _Cases
    columns: Int[np.ndarray, " twin"]  # of the table: those that each case stands for, in turn


def _on_faces(system: EquilibriumSystem, table: np.ndarray, usable: np.ndarray) -> Iterator[_Batch]:
    """Like faces follow each other, so that the lanes of a block agree."""
    for columns, faces in patterns(system, table, usable):
        order = np.lexsort((abs(faces.signs).sum(axis=0), faces.rounds))
        order = order[~faces.undefined[order]]
        coefficients = table if len(columns) == table.shape[1] else table.take(columns, axis=1)
        for which, twins, runs in alike_on_faces(system, faces.signs[:, order], coefficients):
            distinct = coefficients if len(runs) == len(twins) else coefficients[:, twins[np.cumsum(runs) - runs]]
            own = columns if len(runs) == len(twins) else columns[twins]
            together = max(1, CASES_AT_ONCE // len(columns))
            for first in range(0, len(which), together):
                chosen = order[which[first : first + together]]
                cases, stood_for = _cases_of(system, faces, chosen, distinct, runs), np.tile(own, len(chosen))
                if not (possible := cases.most_roots > 0).all():
                    cases, stood_for = cases.take(np.flatnonzero(possible)), stood_for[possible.repeat(cases.twins)]
                yield _Batch(cases, stood_for)


def _cases_of(
    system: EquilibriumSystem, faces: Faces, chosen: np.ndarray, coefficients: np.ndarray, twins: np.ndarray
) -> _Cases:
    count, countable = len(twins), np.count_nonzero(faces.rounds) <= MOST_COUNTED_FACES
    signs, rounds = faces.signs[:, chosen], faces.rounds[chosen]
    provable = (abs(signs).sum(axis=0) <= MOST_PRESENT) & (countable and len(signs) <= MOST_STATES)
    bounds = np.full((len(chosen), count), UNBOUNDED, np.int32)
    for k in np.flatnonzero(rounds * countable):
        bounds[k] = most_roots(system, signs[:, k], np.sign(coefficients[:, 0]), coefficients)
    single = ((bounds == 1) | (rounds[:, None] == 0)) & (faces.room.max() <= EASY_ROOM)
    return _Cases(
        np.tile(twins, len(chosen)),
        np.tile(coefficients, len(chosen)),
        signs.repeat(count, axis=1),
        rounds.repeat(count),
        bounds.ravel(),
        np.where(single.ravel(), np.int8(CAPACITIES[0]), np.int8(CAPACITIES[1])),
        provable.repeat(count),
    )


def _in_batches(groups: Iterator[_Batch]) -> Iterator[_Batch]:
    """Joins small groups, so that each call of the kernel is worth its cost."""
    waiting: list[_Batch] = []
    count = 0
    for group in groups:
        waiting.append(group)
        count += len(group.cases.twins)
        if count >= CASES_AT_ONCE // 2:
            yield joined(waiting)
            waiting, count = [], 0
    if count:
        yield joined(waiting)


class _Outcome(NamedTuple):
    roots: Candidates  # `point` is the case
    proved: Bool[np.ndarray, " case"]
    overflowed: Bool[np.ndarray, " case"]  # it may have more roots than were listed, for lack of room


def _nothing(system: EquilibriumSystem, device: Device) -> Candidates:
    empty = np.empty((len(system.states), 0), device.precision)
    return Candidates.of(np.empty(0, np.intp), empty, empty, np.empty(0, np.int32))


def _searched(
    system: EquilibriumSystem, cases: _Cases, wanted: np.ndarray, hint: np.ndarray, effort: int, device: Device
) -> _Outcome:
    """A case with too many roots for its capacity is searched again, and gives its first roots at the last one."""
    shared = [hint, abs(np.array(system.bounds)).max(axis=1)]
    found, proved, capacities = [_nothing(system, device)], np.zeros(len(wanted), bool), cases.capacity * wanted
    for capacity, larger in pairwise((*CAPACITIES, -1)):
        if not len(places := np.flatnonzero(capacities == capacity)):
            continue
        chosen = cases if len(places) == len(wanted) else cases.take(places)
        starts = n_starts(chosen.signs, chosen.rounds) * effort
        items = [chosen.coefficients, chosen.signs, chosen.rounds == 0, starts, chosen.most_roots]
        for part, roots in interpreter.batches(search_kernel(system, capacity), items, shared, device):
            case, full = places[part], roots.number > capacity
            capacities[case[full]], proved[case] = larger, roots.proved & ~full
            count = roots.number if larger < 0 else roots.number * ~full
            for slot in range(min(capacity, count.max())):
                has = slice(None) if count.min() > slot else np.flatnonzero(count > slot)
                found.append(Candidates.of(case[has], *(array[slot][..., has] for array in roots[1:4])))
    return _Outcome(joined(found), proved, capacities < 0)


def _solved(
    system: EquilibriumSystem, cases: _Cases, hint: np.ndarray, effort: int, device: Device, brief: bool
) -> _Outcome:
    easy = (cases.rounds == 0) | (cases.most_roots <= FEW_ROOTS) | ~cases.provable
    roots, proved, overflowed = _searched(system, cases, easy, hint, effort, device)
    if not len(hard := np.flatnonzero(~proved & cases.provable)):
        return _Outcome(roots, proved, overflowed)
    proof = prove(system, cases.coefficients[:, hard], cases.signs[:, hard], hint, effort, device, brief)
    certain, proved[hard] = proof.roots._replace(point=hard[proof.roots.point]), proof.proved
    replaced, doubtful = np.zeros((2, len(proved)), bool)
    replaced[hard], doubtful[hard] = proof.proved, ~proof.proved
    further = _searched(system, cases, doubtful & ~easy, hint, effort, device)
    proved |= further.proved
    overflowed |= further.overflowed
    overflowed[hard] &= proof.unfinished
    roots = joined([certain, roots.take(~replaced[roots.point]), further.roots])
    if doubtful.any():
        both = roots.take(doubtful[roots.point])
        both = both.take(in_order(both))
        roots = joined(
            [
                roots.take(~doubtful[roots.point]),
                both.take(first_of_each(both, float(np.finfo(device.precision).eps) ** 0.6)),
            ]
        )
    return _Outcome(roots, proved, overflowed)


def search_faces(
    system: EquilibriumSystem,
    table: Float[np.ndarray, "column piece point"],
    usable: Bool[np.ndarray, " point"],
    hint: Float[np.ndarray, " state"],
    effort: int,
    device: Device,
    brief: bool = False,
) -> tuple[Candidates, Bool[np.ndarray, " point"], Bool[np.ndarray, " point"]]:
    """The roots, the points that are proved to have no others, and those with more roots than could be listed."""
    n_points, found = table.shape[2], [_nothing(system, device)]
    complete, overflowed = usable.copy(), np.zeros(n_points, bool)
    for cases, columns in _in_batches(
        _on_faces(system, table.reshape(len(table), -1), np.tile(usable, system.n_pieces))
    ):
        roots, proved, full = _solved(system, cases, hint, effort, device, brief)
        piece, point = np.divmod(columns, n_points)
        twin = roots.point
        if len(columns) > len(cases.twins):
            copies = cases.twins[roots.point]
            twin = (np.cumsum(cases.twins)[roots.point] - np.cumsum(copies)).repeat(copies) + np.arange(copies.sum())
            roots = roots.take(np.arange(len(copies)).repeat(copies))
        found.append(roots._replace(point=point[twin], piece=piece[twin]))
        complete[point[(~proved).repeat(cases.twins)]], overflowed[point[full.repeat(cases.twins)]] = False, True
    return joined(found), complete, overflowed
