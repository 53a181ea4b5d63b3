"""Matches the curves of `bifurcations` to a stored map."""

import warnings
from math import isclose

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..errors import InputError
from ..storage.metadata import record_of
from .bifurcations import Result, check_result, draw_curves
from .selection import View

SAME_VALUE = 1e-6


def _own_name(stored: str, known: set[str]) -> str:
    """A store puts a prefix before a parameter whose name it uses itself."""
    while stored not in known and stored.startswith("parameter_"):
        stored = stored.removeprefix("parameter_")
    return stored


def plane_of(view: View, parameters: set[str]) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """The ranges of a map's two axes, and the values of the other parameters on it."""
    data = view.data
    if view.y is None:
        raise InputError("curves of bifurcations need a map over two parameters, and this picture has one axis.")
    axes = view.x, view.y
    others = [str(name) for name, c in data["status"].coords.items() if c.size > 1 and name not in (*axes, "point")]
    if others := [name for name in others if _own_name(name, parameters) in parameters]:
        raise InputError(f"the curves hold for one value of {others[0]}. Choose it with --at {others[0]}=VALUE.")
    held = {str(name): c.item() for name, c in data.coords.items() if c.size == 1}
    values = {_own_name(k, parameters): v for k, v in (record_of(data.attrs).get("fixed", {}) | held).items()}
    ranges = {_own_name(name, parameters): (float(data[name].min()), float(data[name].max())) for name in axes}
    return ranges, {name: float(value) for name, value in values.items() if name in parameters}


def draw_over(axes: list[Axes], view: View, result: Result) -> list[Line2D]:
    check_result(result)
    ranges, values = plane_of(view, {*result["ranges"], *result["fixed"]})
    if set(ranges) != set(result["ranges"]):
        raise InputError(
            f"the curves are over {' and '.join(result['ranges'])}, and the map is over {' and '.join(ranges)}. "
            "Compute them for the map's two parameters."
        )
    for name, value in values.items():
        if not isclose(value, result["fixed"].get(name, value), rel_tol=SAME_VALUE):
            message = (
                f"the map has {name} = {value:g} and the curves have {result['fixed'][name]:g}, so they may not fit."
            )
            warnings.warn(message, stacklevel=4)
    return [draw_curves(ax, result, *ranges) for ax in axes][0]
