"""The times at which a model jumps whatever its state, as at the ends of a closed season. A mesh must include them."""

import numpy as np

from ....models.expressions.functions import CONDITIONS
from ....models.expressions.tree import call, names_in, walk
from ...numerics.brackets import bisect
from ..problem import Problem, table_of

SAMPLES = 2**14  # over the horizon; a season shorter than their spacing may be missed
HALVINGS = 40
_STEPS = CONDITIONS | {"sign", "heaviside", "floor", "ceil"}


def jump_times(problem: Problem, parameters: np.ndarray, t_end: float) -> np.ndarray:
    variables, steps = {*problem.model.states, *problem.controls}, []
    for node in walk([problem.economics.rent, *problem.model.rates]):
        if node.op in _STEPS | {"mod"} and "t" in (used := names_in([node])) and not used & variables:
            steps.append(call("floor", call("div", *node.args)) if node.op == "mod" else node)
    if not steps:
        return np.empty(0)

    def at(times: np.ndarray) -> np.ndarray:
        return table_of(steps, problem.named(parameters[None]) | {"t": times}, len(times))

    times = (np.arange(SAMPLES) + 0.382) * t_end / SAMPLES
    before = np.flatnonzero(np.diff(at(times)).any(axis=0))
    earlier = at(times[before])
    return bisect(lambda t: (at(t) == earlier).all(axis=0), times[before], times[before + 1], HALVINGS)[1]


def through(mesh: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """The mesh, shifted so that it includes the jumps. One that is too coarse for that stays as it is."""
    count, rank = len(mesh) - 1, np.arange(len(jumps))
    if not 0 < len(jumps) < count:
        return mesh
    places = np.interp(jumps, mesh, np.arange(count + 1))
    chosen = np.minimum(np.maximum.accumulate(np.maximum(np.round(places) - rank, 1)), count - len(jumps)) + rank
    shifted = np.interp(np.arange(count + 1), [0, *chosen, count], [0, *places, count])
    moved = np.interp(shifted, np.arange(count + 1), mesh)
    moved[chosen.astype(int)] = jumps
    return moved
