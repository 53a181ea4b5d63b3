"""The faces that a thread goes through, for each pattern of signs that its coefficients are likely to have.

The patterns follow from the model alone, so which kernel computes a point never depends on the rest of the sweep.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..equilibria.faces import faces_for, n_starts
from ..equilibria.signs import ANY, NEGATIVE, POSITIVE, ZERO, possible_signs, sign_of
from ..equilibria.system import EquilibriumSystem

MOST_PATTERNS = 32  # each adds the code of its bounds


class FaceTable(NamedTuple):
    patterns: Int[np.ndarray, "pattern column"]  # -1, 0 or 1
    n_faces: Int[np.ndarray, " pattern"]
    signs: Int[np.ndarray, "pattern face state"]
    rounds: Int[np.ndarray, "pattern face"]
    starts: Int[np.ndarray, "pattern face"]


@lru_cache(maxsize=32)
def face_table(system: EquilibriumSystem, defaults: tuple[float, ...]) -> FaceTable:
    patterns = np.array(list(islice(_likely_patterns(system, defaults), MOST_PATTERNS)), np.uint8)
    listed = [faces_for(system, pattern.tobytes()) for pattern in patterns]
    counts = np.array([np.count_nonzero(~faces.undefined) for faces in listed], np.int32)
    signs = np.zeros((len(patterns), max(counts.max(), 1), len(system.states)), np.int8)
    rounds, starts = np.zeros((2, *signs.shape[:2]), np.int32)
    for k, (faces, count) in enumerate(zip(listed, counts, strict=True)):
        kept = ~faces.undefined
        signs[k, :count], rounds[k, :count] = faces.signs.T[kept], faces.rounds[kept]
        starts[k, :count] = n_starts(faces.signs, faces.rounds)[kept]
    return FaceTable((patterns == POSITIVE).astype(np.int8) - (patterns == NEGATIVE), counts, signs, rounds, starts)


def _likely_patterns(system: EquilibriumSystem, defaults: tuple[float, ...]) -> Iterator[list[int]]:
    """Those that can arise while each parameter keeps its sign or rises from zero, the defaults' own first."""
    usual = sign_of(system.coefficient_table(np.array(defaults, float)[:, None])[:, 0, 0]).tolist()
    assumed = [ZERO | POSITIVE if value == 0 else sign_of(value) for value in defaults]
    possible = possible_signs(system.coefficients, dict(zip(system.parameters, assumed, strict=True)))
    others = {}
    for k, coefficient in enumerate(system.coefficients):
        signs = NEGATIVE | POSITIVE if possible[coefficient] == ANY else possible[coefficient]  # a zero is a fluke
        if changes := [sign for sign in (POSITIVE, NEGATIVE, ZERO) if signs & sign and sign != usual[k]]:
            others[k] = changes
    for distance in range(len(others) + 1):
        for columns in combinations(others, distance):
            for signs in product(*(others[k] for k in columns)):
                changed = dict(zip(columns, signs, strict=True))
                yield [changed.get(k, sign) for k, sign in enumerate(usual)]
