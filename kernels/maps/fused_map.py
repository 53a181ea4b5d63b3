"""Launching the kernel of a whole point, for the models that it suits."""

from functools import partial

import numpy as np

from ...models.expressions.algebra import fingerprint
from ...models.expressions.tree import ZERO
from ...models.parsed import ParsedModel
from ...models.results import regime
from ..backends.device import Device
from ..backends.fused.launching import fused_kernel
from ..equilibria.candidates import MOST_PRESENT
from ..equilibria.system import scale_hint, system_of
from ..stability.equilibria import is_plain
from ..stability.kinds import STABLE
from ..status import Status
from .face_table import face_table
from .parameter_grid import ParameterGrid, parameters_at
from .point import PointProblem, solve_point

# Beyond these, one thread would work too long for a launch, and a thread for each face fills a GPU better.
MOST_FACES_IN_A_THREAD, MOST_SLOTS_IN_A_THREAD = 32, 64
MOST_VALUES = 2**27  # of a grid


def usual_points(
    model: ParsedModel, grid: ParameterGrid, slots: int, effort: int, keep_eigenvalues: bool, device: Device
) -> dict[str, np.ndarray] | None:
    """The variables of a stability map, one row a point, or None if the model needs the general method throughout.

    A point whose status is NOT_COMPUTED needs it too. The others are `complete`, and no verdict of theirs is
    `perturbed`.
    """
    if len(model.states) > MOST_PRESENT or slots > MOST_SLOTS_IN_A_THREAD or not is_plain(model):
        return None
    system = system_of(model)
    if system.switches or len(grid.values) > MOST_VALUES:
        return None
    faces, outputs = face_table(system, tuple(model.parameters.values())), list(model.outputs.values())
    if faces.n_faces.max() > MOST_FACES_IN_A_THREAD:
        return None

    problem = PointProblem(system, faces, outputs, slots, keep_eigenvalues, device)
    equations = system.identity, system.parameters, system.bounds, fingerprint([*system.coefficients, *outputs])
    key = repr(("stability map", equations, faces.patterns.tolist(), slots, keep_eigenvalues, device.precision))
    items, shared = (
        [np.arange(grid.n_points, dtype=np.int32)],
        [scale_hint(model), np.array(effort, np.int32), grid.layout],
    )
    declared, double = [*shared, np.broadcast_to(0.0, MOST_VALUES)], Device(device.platform)
    kernel = fused_kernel(key, lambda: partial(solve_point, problem), items, declared, double, item_first=True)
    if kernel is None:
        return None
    results = {name: np.moveaxis(x, -1, 0) for name, x in kernel(items, [*shared, grid.values]).items()}

    if (faces.patterns[:, [tree is not ZERO for tree in system.coefficients]] == 0).any():
        # A thread cannot tell a coefficient that is zero from one that has underflowed.
        columns, tiny = parameters_at(grid.layout, grid.values, items[0]), float(np.finfo(device.precision).tiny)
        with np.errstate(all="ignore"):
            lost = system.has_underflowed(columns, system.coefficient_table(columns), tiny)
        results["status"][lost] = Status.NOT_COMPUTED
    if len(several := np.flatnonzero((results["n_stable"] > 1) & (results["status"] == Status.OK))):
        present = (abs(results["equilibrium"][several]) > 0) @ (1 << np.arange(len(model.states)))
        results["regime"][several] = regime.encode(present, results["stable"][several] == STABLE, len(model.states))
    return results
