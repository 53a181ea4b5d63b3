"""Pictures of what `simulate` and `optimize` return."""

import json
from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from ..errors import InputError
from ..models.files.toml_reader import model_from_text
from .harvest import harvest_path, harvest_steady
from .phase import phase_portrait, phase_states
from .series import time_series


def is_simulation(dataset: xr.Dataset) -> bool:
    """Unlike a sweep, it has its status in words."""
    return "trajectory" in dataset and "status" in dataset and dataset["status"].dtype.kind == "U"


def draw_simulation(result: xr.Dataset, x: str | None, y: str | None, analysis: Mapping[str, Any] | None) -> Figure:
    if x is None and y is None:
        return time_series(result)
    model = model_from_text(result.attrs["model_text"], result.attrs["model"])
    model = model.with_values(json.loads(result.attrs["parameters"]))
    if analysis is not None and not (isinstance(analysis, Mapping) and "equilibria" in analysis):
        raise InputError("equilibria= takes what `analyze` returns.")
    if analysis is not None and analysis["parameters"] != dict(model.parameters):
        raise InputError("these equilibria belong to other parameters. Analyze the model that was simulated.")
    names = phase_states(model, [name for name in (x, y) if name])
    return phase_portrait(model, result, names, analysis["equilibria"] if analysis else [])


def draw_harvest(result: Mapping[str, Any]) -> Figure:
    if result["goal"] == "path":
        if not result["solutions"]:
            raise InputError("there is nothing to draw, since no path was found.")
        return harvest_path(result)
    curves = getattr(result, "_yield_curves", None)
    if curves is None:
        raise InputError("a picture of steady states needs the model. Pass what `optimize` returned, and not a copy.")
    return harvest_steady(result, curves())
