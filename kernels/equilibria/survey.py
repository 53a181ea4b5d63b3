"""How many equilibria to make room for, and what a point will cost."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...models.parsed import ParsedModel
from ..backends.device import Device
from .faces import n_starts, patterns
from .system import scale_hint, system_of

FEW_SLOTS = 20  # up to here, the room that the degrees allow is given without a search
SPARE_SLOTS = 8  # beyond twice the most roots that a search of the sample finds
SAMPLE_SECONDS = 1.0
SECONDS_PER_START = 3e-8  # times (states + 1)^2, on a core with AVX-512; a verdict costs about two starts


class Survey(NamedTuple):
    room: float  # for equilibria, by the degrees of the equations on every face
    seconds_per_point: float


def survey(model: ParsedModel, sample: Float[np.ndarray, "point parameter"], effort: int) -> Survey:
    """From the structure of the equations alone, so that nothing is compiled."""
    system = system_of(model)
    table = system.coefficient_table(np.ascontiguousarray(sample.T, float)).reshape(len(system.coefficients), -1)
    room: dict[tuple[int, bytes], float] = {}
    starts = 0.0
    for columns, faces in patterns(system, table, np.isfinite(table.sum(axis=0))):
        each = 2 + np.where(faces.rounds == 0, 1, n_starts(faces.signs, faces.rounds) * effort)
        starts += each.sum() * len(columns) / len(sample)
        for piece in np.unique(columns // len(sample)).tolist():
            for signs, roots in zip(faces.signs.T, faces.room.tolist(), strict=True):
                key = piece, signs.tobytes()
                room[key] = max(room.get(key, 0), roots)
    return Survey(sum(room.values()), float(max(starts, 1)) * SECONDS_PER_START * (len(model.states) + 1) ** 2)


def choose_slots(model: ParsedModel, sample: Float[np.ndarray, "point parameter"], outline: Survey) -> int:
    """The degrees promise far more equilibria than a large model has, so there a part of the sample is searched."""
    if outline.room <= FEW_SLOTS:
        return max(int(outline.room), 1)
    from .candidates import search_faces

    size = int(np.clip(SAMPLE_SECONDS / outline.seconds_per_point, 1, len(sample)))
    sample = sample[np.linspace(0, len(sample) - 1, size).astype(int)]
    system = system_of(model)
    table = system.coefficient_table(np.ascontiguousarray(sample.T, float))
    roots, *_ = search_faces(system, table, np.isfinite(table.sum(axis=(0, 1))), scale_hint(model), 1, Device())
    return int(min(outline.room, 2 * np.bincount(roots.point, minlength=1).max() + SPARE_SLOTS))
