"""The stability analysis on a GPU: one launch for the usual points, and the general method for the rest."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...kernels.backends.device import Device
from ...kernels.maps.fused_map import usual_points
from ...kernels.maps.parameter_grid import ParameterGrid
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ..analysis import Points
from ..parameter_sets import default_points


def fused_stability(
    model: ParsedModel,
    options: Any,
    device: Device,
    points: Points | Mapping[str, np.ndarray],
    in_general: Callable[[Points], dict[str, np.ndarray]],
) -> dict[str, np.ndarray] | None:
    """The results for rows of points or for the axes of a grid. None if all must go to the general method."""
    if options.keep_minors:
        return None
    if isinstance(points, Points):
        grid = ParameterGrid.of_rows(points.parameters)
    else:
        grid = ParameterGrid.of_axes(model.parameters, points)
    results = usual_points(model, grid, options.slots, options.search_effort, options.keep_eigenvalues, device)
    if results is None:
        return None
    results |= {"complete": np.ones_like(results["status"]), "perturbed": np.zeros_like(results["stable"])}
    if len(others := np.flatnonzero(results["status"] == Status.NOT_COMPUTED)):
        starts = default_points(model).initial.repeat(len(others), axis=0)  # such a model has no conserved total
        for name, values in in_general(Points(grid.rows(others), starts)).items():
            results[name][others] = values
    return results
