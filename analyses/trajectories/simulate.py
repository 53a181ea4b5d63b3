"""One trajectory."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...kernels.backends.device import Device
from ...kernels.status import Status
from ...models.files.loading import ModelSource, read_model
from ...models.parsed import ParsedModel
from ..options import build_options
from ..parameter_sets import default_points, refuse_delays
from .batch import Trajectory
from .options import TrajectoryOptions

T_MAX_OVER_T_END = 100  # the default t_max, in units of t_end: one trajectory costs little
INTERVALS = (1000, 2000, 5000, 10000)  # between the times that are kept by default
INTERVALS_PER_STEP = 4  # a step of a high-order method can span a quarter of an oscillation


def simulate(model: ModelSource, t_end: float, **options: Any) -> xr.Dataset:
    """Integrate a model from its start to `t_end`, with its default values.

    The options are those of a sweep's trajectories: window, rtol, solver, times, t_max, lyapunov and the rest. The
    result has the variables of one point of such a sweep, with `status`, `method` and `behaviour` in words. Without
    `times`, the trajectory is kept at 1,001 to 10,001 evenly spaced times, according to how eventful it is.
    """
    return simulation(read_model(model), build_options(TrajectoryOptions, options | {"t_end": t_end}), whole=True)


def simulation(model: ParsedModel, options: TrajectoryOptions, whole: bool) -> xr.Dataset:
    point = default_points(model)
    refuse_delays(model, point)
    if options.t_max is None and options.t_end is not None:
        options = replace(options, t_max=T_MAX_OVER_T_END * options.t_end)
    analysis = Trajectory(model, options, Device(), point)
    if whole and not options.times:
        pilot = Trajectory(model, replace(options, behaviour=False, lyapunov="auto"), Device(), point)
        wanted = INTERVALS_PER_STEP * pilot.solve(point).attempts[0]
        intervals = next((count for count in INTERVALS if count >= wanted), INTERVALS[-1])
        times = np.minimum(np.arange(intervals + 1) * analysis.t_end / intervals, analysis.t_end)
        times[-1] = analysis.t_end
        # Each time costs a step, which the user did not ask for.
        options = replace(options, times=tuple(times.tolist()), max_steps=options.max_steps + intervals)
        analysis = Trajectory(model, options, Device(), point)
    return _dataset(analysis, analysis.compute(point, {}))


def _dataset(analysis: Trajectory, results: Mapping[str, np.ndarray]) -> xr.Dataset:
    variables: dict[str, Any] = {
        "status": ((), Status(results["status"][0]).name.lower(), {"long_name": "what became of the trajectory"})
    }
    for variable in analysis.variables():
        if variable.name == "reached_slot":  # there are no slots without the stability analysis
            continue
        value = results[variable.name][0]
        value = variable.flags[value] if variable.flags and not variable.dims else value
        variables[variable.name] = (variable.dims, value, {"long_name": variable.description})
    settings = {key: value for key, value in analysis.settings().items() if value is not None and key != "times"}
    model = analysis.model
    origin = {"model": model.name, "model_text": model.text, "parameters": json.dumps(dict(model.parameters))}
    return xr.Dataset(variables, analysis.labels(), origin | settings)
