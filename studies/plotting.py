"""`ecosweep.plot`: the right kind of picture for a store or a result."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analyses.options import keywords_checked
from ..errors import InputError
from ..models.files.toml_reader import model_from_text
from ..models.parsed import ParsedModel
from ..models.spelling import listed
from ..models.values import finite_number
from ..plots.bifurcations import diagram
from ..plots.canvas import Canvas
from ..plots.drawing import draw_sweep
from ..plots.harvest import harvest_path, harvest_steady
from ..plots.labels import Labels, as_written
from ..plots.long_run import orbit_diagram, stored_series
from ..plots.maps import set_colour_limits
from ..plots.phase import draw_portrait, phase_states
from ..plots.sensitivity import bar_chart
from ..plots.series import time_series
from ..plots.style import house_style, save
from ..storage.reading import open_store

Limits = tuple[float | None, float | None] | str


@keywords_checked
def plot(
    source: xr.Dataset | Mapping[str, Any] | str | os.PathLike[str],
    variable: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    log: bool = False,
    follow: str | None = None,
    curves: Mapping[str, Any] | None = None,
    equilibria: Mapping[str, Any] | None = None,
    starts: int | Sequence[Mapping[str, float]] | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    title: str | None = None,
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    clim: Limits | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a sweep, or the result of `simulate`, `bifurcations`, `optimize` or `sensitivity`.

    An argument that has no meaning for the picture is refused.

    Parameters
    ----------
    source : Dataset, dict or path
        The result, or the path or URL of a store.
    variable : str, optional
        Of a sweep: a stored variable such as ``"final.x"``, or one of the pictures ``"basin"``, ``"attractors"``,
        ``"amplitude"``, ``"peaks"`` and ``"trajectory"``. The default is the regime, or the basins if the starts
        vary. Of a simulation or a bifurcation diagram: the one state to show.
    at : dict, optional
        Dimensions of a sweep to hold, each at its nearest stored value.
    x, y, z : str, optional
        The varied names on the axes of a sweep, or the states of a simulation's phase portrait. Only that takes `z`.
    log : bool
        Put the variable on a logarithmic scale.
    follow : str, optional
        The equilibrium to show, such as ``"stable x+y"``. Where several match, the largest is shown, and hatched.
    curves : dict, optional
        A result of `bifurcations` over a map's two parameters, to draw on the map.
    equilibria : dict, optional
        A result of `analyze`, which saves a phase portrait from computing it.
    starts : int or list of dict, optional
        The further trajectories of a phase portrait: how many, or their starts, as ``[{"x": 1, "y": 2}]``.
    ax : Axes or list of Axes, optional
        Draw there, with one axes for each panel, and not on a new figure.
    title : str, optional
        Replaces the title. An empty text leaves it out.
    xlim, ylim, clim : (low, high), optional
        The ends of each panel's axes, and of a heat map's colour scale. None leaves an end as it is.
    output : path, optional
        Also save the figure there, as ``.png``, ``.pdf`` or ``.svg``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import ecosweep as es
    >>> grid = es.sweep("leslie-gower-effort", {"a1": "0.3:0.8:8", "c": "0.3:2:8"})
    >>> es.plot(grid, title="Regimes").axes[0].get_xlabel()
    'a₁'
    """
    given = {"variable": variable, "at": at or None, "x": x, "y": y, "z": z, "log": log or None, "follow": follow}
    given |= {"curves": curves, "equilibria": equilibria, "starts": starts}
    asked = {"xlim": xlim, "ylim": ylim, "clim": clim}
    limits = {key: _ends(value, key) for key, value in asked.items() if value is not None}

    def takes(picture: str, *names: str) -> None:
        for name in (name for name, value in given.items() if value is not None and name not in names):
            if name in ("equilibria", "starts", "z"):
                raise InputError(f"{name}= belongs to a phase portrait. Pass a result of `simulate`, with x and y.")
            others = f" It takes {listed(names)}." if names else ""
            raise InputError(f"{name} has no meaning for {picture}. Leave it out.{others}")

    source = open_store(source) if isinstance(source, str | os.PathLike) else source
    canvas = Canvas(_labels(source), _axes(ax))
    if not isinstance(source, xr.Dataset):
        if "goal" in source:
            takes("the picture of a harvest")
            _draw_harvest(canvas, source)
        elif "of" in source:
            takes("the bar chart of a sensitivity")
            bar_chart(canvas, source)
        else:
            takes("a bifurcation diagram", *(("variable", "log") if len(source.get("ranges", ())) < 2 else ()))
            diagram(source, variable, log, canvas)
    elif "trajectory" in source and source["status"].dtype.kind == "U":  # a simulation has its status in words
        if x or y:
            takes("a phase portrait", "x", "y", "z", "equilibria", "starts")
            _phase_portrait(canvas, source, [name for name in (x, y, z) if name], equilibria, starts)
        else:
            takes("a time series", "variable", "log")
            time_series(canvas, source, variable, log)
    elif (picture := (variable or "").partition(".")[0]) == "peaks" or (
        picture == "trajectory" and "time" not in (at or {})
    ):
        takes(f"the picture '{picture}'", "variable", "at", "log")
        (orbit_diagram if picture == "peaks" else stored_series)(canvas, source, str(variable), at or {}, log)
    else:
        takes("the picture of a sweep", "variable", "at", "x", "y", "log", "follow", "curves")
        draw_sweep(canvas, source, variable, at, x, y, log, curves, follow)
    _finish(canvas, title, limits)
    if output is not None:
        save(canvas.figure, os.fspath(output))
    return canvas.figure


def _labels(source: Any) -> Labels:
    if isinstance(source, xr.Dataset) and "status" in source:
        return Labels.of_text(source.attrs.get("model_text", ""))
    if isinstance(source, xr.Dataset) or not isinstance(source, Mapping):
        raise InputError(f"cannot draw this {type(source).__name__}. Give a store, or a result as it was returned.")
    if "equilibria" in source:
        raise InputError("the result of `analyze` has no picture. Draw a phase portrait: plot(simulate(...), x=, y=).")
    model = getattr(source, "_model", None)
    return Labels(source.get("labels")) if model is None else Labels.of_text(model.text)


def _axes(given: Any) -> list[Axes]:
    axes = [] if given is None else np.ravel(np.array(given, object)).tolist()
    if given is not None and not (axes and all(isinstance(ax, Axes) for ax in axes)):
        raise InputError("ax= takes matplotlib axes, such as those that `pyplot.subplots` returns.")
    return axes


def _ends(given: Any, place: str) -> tuple[float | None, float | None]:
    parts = given.split(":") if isinstance(given, str) else list(given) if np.iterable(given) else []
    if len(parts) != 2:
        raise InputError(f"{place}: give two ends, as LOW:HIGH, or (LOW, HIGH) in Python.")
    low, high = (None if part is None or part == "" else finite_number(part, place) for part in parts)
    if low is not None and high is not None and (low == high or (place == "clim" and low > high)):
        raise InputError(f"{place}: the range from {low:g} to {high:g} is empty. Give the lower end first.")
    return low, high


def _finish(canvas: Canvas, title: str | None, limits: Mapping[str, tuple[float | None, float | None]]) -> None:
    with house_style():
        if title is not None:
            canvas.title(as_written(title))
        for ax in canvas.axes:
            ax.set(**{key: ends for key, ends in limits.items() if key != "clim"})
        if "clim" in limits:
            if not canvas.heat_maps:
                raise InputError("clim has no meaning for a picture without a colour scale. Leave it out.")
            for painted in canvas.heat_maps:
                set_colour_limits(painted, *limits["clim"])


def _draw_harvest(canvas: Canvas, result: Mapping[str, Any]) -> None:
    if result["goal"] == "path":
        if not result["solutions"]:
            raise InputError("there is nothing to draw, since no path was found.")
        return harvest_path(canvas, result)
    curves = getattr(result, "_yield_curves", None)
    if curves is None:
        raise InputError("a picture of steady states needs the model. Pass what `optimize` returned, and not a copy.")
    return harvest_steady(canvas, result, curves())


def _simulated_model(run: xr.Dataset) -> ParsedModel:
    """With the parameters and the start of the simulation."""
    model = model_from_text(run.attrs["model_text"], run.attrs["model"])
    start = {f"initial_{x}": value for x, value in json.loads(run.attrs.get("initial", "{}")).items()}
    return model.with_values(json.loads(run.attrs["parameters"]) | start)


def _phase_portrait(canvas: Canvas, run: xr.Dataset, typed: list[str], analysis: Any, starts: Any) -> None:
    from .portraits import planar_rates, portrait_of

    model = _simulated_model(run)
    if analysis is not None and not (isinstance(analysis, Mapping) and "equilibria" in analysis):
        raise InputError("equilibria= takes what `analyze` returns.")
    if analysis is not None and analysis["parameters"] != dict(model.parameters):
        raise InputError("these equilibria belong to other parameters. Analyze the model that was simulated.")
    is_list = isinstance(starts, Sequence) and all(isinstance(start, Mapping) for start in starts)
    if not (starts is None or is_list or (isinstance(starts, int) and 0 <= starts <= 1000)):
        raise InputError("starts= takes a number from 0 to 1000, or a list of starts such as [{'x': 1, 'y': 2}].")
    names = phase_states(model, typed)
    draw_portrait(canvas, model, portrait_of(model, run, names, analysis, starts), planar_rates(model, names))
