"""Runs the proof on many faces. The boxes that a lane leaves pending are spread over the lanes of the next round."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...backends.device import Device
from ...numerics import interpreter
from ...numerics.records import joined, taken
from ..screening import Candidates, first_of_each, in_order
from ..system import EquilibriumSystem
from .branching import MARGIN, proof_kernel, whole_face

CAPACITY, DEPTH = 16, 24  # of roots and of pending boxes in one lane
FIRST_ROUND, LATER_ROUNDS = 1024, 48  # the boxes that a lane examines
# For one parameter set a step costs the same for any number of lanes, so there every box gets a lane at once.
DEPTH_FIRST, BREADTH_FIRST = (CAPACITY, DEPTH, FIRST_ROUND, LATER_ROUNDS), (1, 2, 1, 1)
# A face's budget of boxes triples with each state present, up to a limit, and each root that it shows adds to it.
BOXES, MOST_BOXES, BOXES_PER_ROOT = 256, 2**15, 512
MOST_ROOTS = 4096  # of one face; sin(x) has no end of them
FACES_AT_ONCE = 256  # in the later rounds, which bounds the memory


class Proved(NamedTuple):
    roots: Candidates  # each is certain. `point` is its face's place in the input
    proved: Bool[np.ndarray, " face"]
    unfinished: Bool[np.ndarray, " face"]  # boxes are left that were never examined


class _Boxes(NamedTuple):
    face: Int[np.ndarray, " box"]
    ends: Float[np.ndarray, "2 state box"]


def prove(
    system: EquilibriumSystem,
    coefficients: Float[np.ndarray, "column face"],
    signs: Int[np.ndarray, "state face"],
    hint: Float[np.ndarray, " state"],
    effort: int,
    device: Device,
    brief: bool = False,
) -> Proved:
    """Always in double precision. If `brief`, a face begins with no more boxes than the first round takes."""
    capacity, depth, first_round, later_rounds = BREADTH_FIRST if device.unoptimised else DEPTH_FIRST
    kernel, count = proof_kernel(system, capacity, depth), signs.shape[1]
    budget = np.minimum(BOXES * 3.0 ** abs(signs).sum(axis=0), MOST_BOXES) * effort
    budget = np.minimum(budget, FIRST_ROUND * effort) if brief else budget
    n_roots, is_open, unfinished = np.zeros(count, int), np.zeros(count, bool), np.zeros(count, bool)
    found: list[Candidates] = []
    double = replace(device, precision="float64")

    def examine(boxes: _Boxes, most: int) -> _Boxes:
        items = [
            coefficients[:, boxes.face],
            signs[:, boxes.face],
            boxes.ends,
            np.full(len(boxes.face), most, np.int32),
        ]
        left = []
        for part, result in interpreter.batches(kernel, items, [hint], double):
            face, roots = boxes.face[part], result.roots
            slot, lane = np.nonzero((np.arange(capacity)[:, None] < roots.number) & ~np.isnan(roots.state[:, 0]))
            state, error = (array[slot, :, lane].T for array in (roots.state, roots.error))
            found.append(Candidates.of(face[lane], state, error, roots.freedom[slot, lane]))
            np.add.at(n_roots, face, roots.number)
            np.add.at(budget, face, BOXES_PER_ROOT * roots.number - result.n_boxes)
            is_open[face[result.open]], unfinished[face[result.abandoned]] = True, True
            lane, level = np.nonzero(np.arange(depth) < result.n_pending[:, None])
            left.append(_Boxes(face[lane], np.moveaxis(result.pending[level, :, :, lane], 0, -1)))
        boxes = joined(left)
        unfinished[boxes.face[(budget[boxes.face] <= 0) | (n_roots[boxes.face] >= MOST_ROOTS)]] = True
        return taken(boxes, ~unfinished[boxes.face])

    pending = examine(_Boxes(np.arange(count), whole_face(system, signs, np)), first_round)
    continued = np.unique(pending.face)
    for first in range(0, len(continued), FACES_AT_ONCE):
        boxes = taken(pending, np.isin(pending.face, continued[first : first + FACES_AT_ONCE]))
        while len(boxes.face):
            boxes = examine(boxes, later_rounds)

    roots = joined(found)
    if len(continued):  # a root on the edge between two boxes is found in both
        roots = roots.take(in_order(roots))
        roots = roots.take(first_of_each(roots, MARGIN / 10))
    with np.errstate(over="ignore", under="ignore"):
        state = roots.state.astype(device.precision)
    held = (np.isfinite(state) & ((abs(state) >= np.finfo(state.dtype).tiny) | (roots.state == 0))).all(axis=0)
    is_open[roots.point[~held]] = True
    error = (roots.error + np.sign(roots.error) * np.finfo(state.dtype).eps).astype(state.dtype)
    return Proved(roots._replace(state=state, error=error).take(held), ~is_open & ~unfinished, unfinished)
