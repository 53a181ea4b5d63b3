"""`ecosweep.plot`: the right kind of picture for a stored variable."""

import os
import textwrap
from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..storage.reading import open_store
from .bifurcations import Result, diagram
from .bifurcations_on_maps import draw_over
from .categories import NOT_COMPUTED, categories_of, is_coded
from .lines import draw_bands, draw_branches, draw_lines
from .long_run import orbit_diagram, stored_series, with_amplitude, with_basins
from .maps import draw_categories, draw_heat
from .results import draw_harvest, draw_simulation, is_simulation
from .selection import View, select, words_for
from .style import SIZE, new_figure, plain, save

_PANEL_COLUMNS = 3
_LABEL_WIDTH = 50


def _most_stable(data: xr.Dataset, variable: str) -> tuple[xr.DataArray, str]:
    """Slots mean nothing across a map, so it shows the equilibrium whose rightmost eigenvalue lies furthest left."""
    if "max_real" not in data:
        return data[variable].isel(slot=0), "slot = 0"
    return data[variable].isel(slot=data["max_real"].fillna(np.inf).argmin("slot")), "most stable equilibrium"


def _label(values: xr.DataArray) -> str:
    name = str(values.name)
    for dim in ("state", "output"):
        if dim in values.coords and not values[dim].ndim:
            return f"{name.removesuffix('_output')} {values[dim].item()}"
    return name if is_coded(values) else textwrap.fill(values.attrs.get("long_name", name), _LABEL_WIDTH)


def _panels(figure: Figure, view: View, values: xr.DataArray, dim: str | None, tall: bool) -> list[Axes]:
    count = values.sizes[dim] if dim else 1
    columns = 1 if view.y is None and count <= 4 else 2 if count == 4 else min(count, _PANEL_COLUMNS)
    rows = ceil(count / columns)
    height = 1.2 + 0.6 * rows if not tall else SIZE[1] if count == 1 else 0.6 + (2.5 if view.y else 1.7) * rows
    figure.set_size_inches(SIZE[0] if columns < 3 else 1.4 * SIZE[0], height)
    axes = []
    for place in range(count):
        ax = figure.add_subplot(rows, columns, place + 1)
        ax.set_xscale(values[view.x].attrs.get("scale", "linear"))
        ax.set_xlabel(plain(view.x) if place + columns >= count else "")
        if view.y:
            ax.set_yscale(values[view.y].attrs.get("scale", "linear"))
            ax.set_ylabel(plain(view.y) if place % columns == 0 else "")
        if dim and (view.y or dim not in ("state", "output")):
            ax.set_title(plain(words_for(dim, values[dim].values[place])), fontsize="medium")
        axes.append(ax)
    return axes


def _draw(figure: Figure, view: View, states: list[str], log: bool, curves: Result | None) -> list[str]:
    """Returns what the title has to say about the values."""
    data, x, y, notes = view.data, view.x, view.y, list(view.held)
    values, coded = data[view.variable], is_coded(data[view.variable])
    spare = [str(dim) for dim in reversed(values.dims) if dim not in (x, y, "point", "slot")]
    branches = "slot" in values.dims and "branch" in data and y is None and not coded and len(spare) < 2
    if "slot" in values.dims and not branches:
        values, which = _most_stable(data, view.variable)
        notes.append(which)
    kept = data["status"] != 0
    values = (
        values.copy(data=xr.where(kept, values.astype(np.int64), NOT_COMPUTED).transpose(*values.dims))
        if coded
        else values
    )
    if coded and y is None and len(spare) > 1:
        notes.append(words_for(spare[1], values[spare[1]].values[0]))
        values = values.isel({spare.pop(): 0})
    by_colour = y is None and not coded and not branches and spare and spare[-1] not in ("state", "output")
    dim = next(iter(spare[: len(spare) - bool(by_colour)]), None)
    axes = _panels(figure, view, values, dim, tall=bool(y) or not coded)
    panels = [(ax, values.isel({dim: i} if dim else {})) for i, ax in enumerate(axes)]

    handles: list[Any] = []
    if coded:
        categories = categories_of(values, states)
        handles = [category.patch() for category in categories]
        if y:
            draw_categories(panels, x, y, categories)
        for ax, panel in [] if y else panels:
            draw_bands(ax, panel, x, categories)
    elif y:
        shared = dim not in ("state", "output")
        draw_heat(figure, panels, x, y, log, _label(values), shared)
        notes[:0] = [] if shared else [view.variable]
    else:
        for i, (ax, panel) in enumerate(panels):
            ax.set(ylabel=plain(_label(panel)), yscale="log" if log else "linear", xmargin=0.01)
            if branches:
                drawn = draw_branches(ax, data.isel({dim: i} if dim else {}), view.variable, x, states)
            else:
                drawn = draw_lines(ax, panel, x)
            handles = max(handles, drawn, key=len)
    if curves is not None:
        lines = draw_over(axes, view, curves)
        if lines:
            figure.legend(handles=lines, loc="outside lower center", ncols=4, fontsize="small")
    if handles:
        title = "stable equilibria" if view.variable == "regime" else plain(_label(values)) if coded else None
        figure.legend(handles=handles, loc="outside right center", title=title, alignment="left")
    return notes


def _of_sweep(
    dataset: xr.Dataset,
    variable: str | None,
    at: Mapping[str, Any],
    x: str | None,
    y: str | None,
    log: bool,
    curves: Result | None,
) -> Figure:
    picture = (variable or "").partition(".")[0]
    if picture == "peaks":
        return orbit_diagram(dataset, str(variable), at)
    if picture == "trajectory" and "time" not in at:
        return stored_series(dataset, str(variable), at)
    if picture == "basin":
        dataset, at = with_basins(dataset, at), {}
    elif picture == "amplitude":
        dataset = with_amplitude(dataset)
    view = select(dataset, variable, at, x, y)
    if variable is None and view.y is None and view.variable == "regime" and "equilibrium" in dataset:
        view = select(dataset, "equilibrium", at, x, y) if view.data["regime"].ndim == 1 else view
    states = [str(state) for state in dataset.coords.get("state", xr.DataArray([])).values]
    with new_figure() as figure:
        notes = _draw(figure, view, states, log, curves)
        title = textwrap.fill(", ".join(filter(None, [dataset.attrs.get("model"), *notes])), 80)
        lone = len([ax for ax in figure.axes if ax.get_label() != "<colorbar>"]) == 1
        (figure.axes[0].set_title if lone else figure.suptitle)(plain(title), fontsize="medium")
    return figure


def plot(
    source: xr.Dataset | Result | str | os.PathLike[str],
    variable: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    x: str | None = None,
    y: str | None = None,
    log: bool = False,
    curves: Result | None = None,
    equilibria: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
) -> Figure:
    """Draw a variable of a sweep's result or store, by default the regime, and save it if `output` is given.

    `curves` is a result of `bifurcations` over the map's two parameters, to draw on top.
    The source can also be a result of `bifurcations` (`variable` may name one state), of `optimize`, or of `simulate`
    (with `x` and `y`, a phase portrait, which marks the `equilibria` that `analyze` returned).
    """
    if equilibria is not None and not (isinstance(source, xr.Dataset) and is_simulation(source) and (x or y)):
        raise InputError("equilibria= belongs to a phase portrait. Pass a result of `simulate`, with x and y.")
    if isinstance(source, xr.Dataset) and is_simulation(source):
        figure = draw_simulation(source, x, y, equilibria)
    elif isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        figure = draw_harvest(source) if "goal" in source else diagram(source, variable, log)
    else:
        dataset = source if isinstance(source, xr.Dataset) else open_store(source)
        figure = _of_sweep(dataset, variable, at or {}, x, y, log, curves)
    if output is not None:
        save(figure, os.fspath(output))
    return figure
