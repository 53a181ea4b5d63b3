"""The faces that can hold an equilibrium. A face gives each state a sign: absent, positive or negative.

The signs of the coefficients rule most faces out, because a sum of terms of one sign is not zero. That covers a state
that cannot be absent, states that can only be absent together, and parameters that are zero.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ...models.expressions.tree import Node, names_in, number, walk
from .signs import NEGATIVE, POSITIVE, PRODUCT, SUM, ZERO, possible_signs, raised, sign_of
from .system import EquilibriumSystem

MOST_FACES = 2**16
FEWEST_STARTS, STARTS_PER_STATE = 3, 2  # in one round
TRANSCENDENTAL_DEGREE = 3  # what a function that is not rational counts as
# A face's difficulty is its highest degree, or the product of its degrees, each up to a limit.
HARDEST, HARDEST_BY_ROOM = 8, 5
_FEW_FACES = 256  # up to here, ruling faces out before every state has its sign saves nothing
_FEW_POINTS = 256  # among fewer, looking for twins costs more than it saves


class Faces(NamedTuple):
    signs: Int[np.ndarray, "state face"]  # -1, 0 or 1
    rounds: Int[np.ndarray, " face"]  # of starts that it deserves; 0 if linear equations, solved in turn, fix its root
    room: Float[np.ndarray, " face"]  # the product of the degrees, which for polynomials bounds its isolated roots
    undefined: Bool[np.ndarray, " face"]  # an equation divides by a state that is absent, so there is no root


def n_starts(signs: Int[np.ndarray, "state face"], rounds: Int[np.ndarray, " face"]) -> Int[np.ndarray, " face"]:
    present = abs(signs).sum(axis=0, dtype=np.int32)
    return (FEWEST_STARTS + STARTS_PER_STATE * present) * np.maximum(rounds, 1)


def patterns(system: EquilibriumSystem, table: np.ndarray, usable: np.ndarray) -> Iterator[tuple[np.ndarray, Faces]]:
    """Groups the usable columns of a (coefficient, piece x point) table by their signs, which decide the faces."""
    columns = np.flatnonzero(usable)
    if not len(columns):
        return
    signs = sign_of(table).take(columns, axis=1)
    varying = signs[(signs != signs[:, :1]).any(axis=1)]
    order = np.lexsort(varying) if len(varying) else np.arange(len(columns))
    for group in np.split(order, 1 + np.flatnonzero(np.diff(varying[:, order]).any(axis=0))):
        yield columns[group], faces_for(system, signs[:, group[0]].tobytes())


def alike_on_faces(
    system: EquilibriumSystem, signs: Int[np.ndarray, "state face"], coefficients: Float[np.ndarray, "column point"]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Points that have the same equations on a face, as those do that differ only in an absent predator's harvest.

    Gives some of the faces, the points in an order that puts such twins side by side, and the length of each run.
    """
    count = coefficients.shape[1]
    alone = np.arange(count), np.ones(count, np.intp)
    if count < _FEW_POINTS or signs.shape[1] > _FEW_FACES:
        yield np.arange(signs.shape[1]), *alone
        return
    varying = np.flatnonzero((coefficients != coefficients[:, :1]).any(axis=1))
    repeats = np.array([2 * np.count_nonzero(np.diff(np.sort(coefficients[k]))) < count for k in varying], bool)
    used, unshared = system.coefficients_on(signs)[varying].T, np.ones(signs.shape[1], bool)
    for rows in np.unique(used[(repeats | ~used).all(axis=1)], axis=0):
        if rows.all() and len(rows) > 1:  # twins in every coefficient are rare, and sorting costs time
            continue
        keys, faces = coefficients[varying[rows]], np.flatnonzero((used == rows).all(axis=1))
        order = np.lexsort(keys) if len(keys) else alone[0]
        starts = np.flatnonzero(np.r_[True, np.diff(keys.take(order, axis=1)).any(axis=0)])
        unshared[faces] = False
        yield faces, order, np.diff(starts, append=count)
    yield np.flatnonzero(unshared), *alone


@lru_cache(maxsize=1024)
def faces_for(system: EquilibriumSystem, coefficient_signs: bytes) -> Faces:
    options = [
        [sign for sign, allowed in ((ZERO, low <= 0 <= high), (POSITIVE, high > 0), (NEGATIVE, low < 0)) if allowed]
        for low, high in system.bounds
    ]
    faces = np.array([[sum(signs)] for signs in options], np.uint8)
    for j, signs in enumerate(options):
        count = faces.shape[1]
        faces = np.tile(faces, len(signs))
        faces[j] = np.repeat(signs, count)
        if faces.shape[1] > _FEW_FACES or j == len(options) - 1:
            faces = faces[:, _can_balance(_term_signs(system, faces, coefficient_signs), faces.shape[1])]
        if faces.shape[1] > MOST_FACES:
            raise InputError(
                f"the {len(options)} states can be present, absent or negative in over {MOST_FACES:,} combinations, "
                "which is the limit of the search for equilibria. Under [bounds], give the states that must be "
                "present a small positive lower bound, or ask only for trajectories."
            )
    term_signs = _term_signs(system, faces, coefficient_signs)
    degrees, linear = _unsolved_degrees(system, faces != ZERO, term_signs)
    signs = (faces == POSITIVE).astype(np.int8) - (faces == NEGATIVE)
    undefined = np.zeros(faces.shape[1], bool)
    for row, row_signs in zip(system.rows, term_signs, strict=True):
        for term, sign in zip(row, row_signs, strict=True):
            if min(term.powers) < 0:
                in_rest = np.isin(system.states, list(names_in([term.rest])))  # which may vanish too, and leave a limit
                poles, others = ((faces[which] == ZERO).any(axis=0) for which in (np.array(term.powers) < 0, in_rest))
                undefined |= (sign != ZERO) & poles & ~others
    room = degrees.prod(axis=0)
    difficulty = np.maximum(degrees.max(axis=0), np.minimum(room, HARDEST_BY_ROOM)).clip(1, HARDEST)
    return Faces(
        signs, np.where(linear.all(axis=0), 0, np.maximum(difficulty - 1, 1)).astype(np.int32), room, undefined
    )


def _term_signs(system: EquilibriumSystem, faces: np.ndarray, coefficient_signs: bytes) -> list[list[Any]]:
    rests = possible_signs(system.rests, system.named(list(faces), coefficient_signs))
    rows: list[list[Any]] = [[] for _ in system.rows]
    for signs, row in zip(rows, system.rows, strict=True):
        for term in row:
            sign = PRODUCT[coefficient_signs[term.column], rests[term.rest]]
            for j in np.flatnonzero(term.powers):
                sign = PRODUCT[sign, raised(faces[j], term.powers[j])]
            signs.append(sign)
    return rows


def _can_balance(term_signs: list[list[Any]], n_faces: int) -> Bool[np.ndarray, " face"]:
    possible = np.ones(n_faces, bool)
    for row in term_signs:
        total = ZERO
        for sign in row:
            total = SUM[total, sign]
        possible &= total & ZERO != 0
    return possible


def _unsolved_degrees(system: EquilibriumSystem, unknown: np.ndarray, term_signs: list[list[Any]]) -> tuple[Any, Any]:
    """Each equation's degree on each face, and whether it is linear as it stands, with its denominators.

    An equation that is linear in a single unknown is solved first, which lowers the degrees of the others.
    """
    n_faces = unknown.shape[1]
    alive = [np.array([np.broadcast_to(sign != ZERO, n_faces) for sign in row]) for row in term_signs]
    # With spare equations, Newton's steps compromise among them and no longer solve one at a time.
    square = sum(counts.any(axis=0) for counts in alive if len(counts)) <= unknown.sum(axis=0)
    while True:
        degrees, linear, solved = np.ones(unknown.shape), np.ones_like(unknown), np.zeros_like(unknown)
        of_rest = _degrees_of(system.rests, dict(zip(system.states, unknown, strict=True)))
        for i, (row, counts) in enumerate(zip(system.rows, alive, strict=True)):
            if not row:
                continue
            powers = np.array([term.powers for term in row]) - np.array(system.common_powers[i], float)
            own = (abs(powers) + (powers < 0)) @ unknown * counts
            # Clearing a denominator multiplies every other term by it.
            rests = {term.rest: counts[[other.rest is term.rest for other in row]].any(axis=0) for term in row}
            cleared = sum(of_rest[rest] * occurs for rest, occurs in rests.items())
            spared = [of_rest[term.rest] * _is_reciprocal(term.rest) + np.zeros(n_faces) for term in row]
            degrees[i] = np.maximum(((own + cleared - spared) * counts).max(axis=0), 1)
            linear[i] = (degrees[i] == 1) & (cleared == 0)
            occurs = (abs(powers).T @ counts > 0) & unknown
            solved |= occurs & linear[i] & (occurs.sum(axis=0) == 1) & (counts & (own == 0)).any(axis=0)
        solved &= square
        if not solved.any():
            return degrees, linear
        unknown = unknown & ~solved


def _is_reciprocal(node: Node) -> bool:
    return node.op == "pow" and node.args[1] is number(-1)


def _degrees_of(roots: list[Node], unknown: dict[str, np.ndarray]) -> dict[Node, Any]:
    degrees: dict[Node, Any] = {}
    for node in walk(roots):
        inner = [degrees[arg] for arg in node.args]
        if not inner:
            degrees[node] = unknown.get(node.label, 0) * 1.0
        elif node.op in ("add", "sub", "neg"):
            degrees[node] = np.maximum(inner[0], inner[-1])
        elif node.op == "pow" and node.args[1].op == "number" and node.args[1].value.is_integer():
            degrees[node] = inner[0] * abs(node.args[1].value)
        else:
            degrees[node] = sum(inner) * (1 if node.op == "mul" else TRANSCENDENTAL_DEGREE)
    return degrees
