"""The right kind of picture for a stored variable."""

import textwrap
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..errors import InputError
from .bifurcations import Result
from .bifurcations_on_maps import draw_over
from .canvas import Canvas
from .categories import NOT_COMPUTED, categories_of, is_coded
from .labels import Labels
from .lines import draw_bands, draw_branches, draw_lines
from .long_run import with_amplitude, with_attractors, with_basins
from .maps import draw_categories, draw_heat, mark_cells
from .selection import View, one_equilibrium, select, without_annotations, words_for
from .style import SIZE, plain, set_scale

_PANEL_COLUMNS = 3
_LABEL_WIDTH = 50


def _label(values: xr.DataArray, labels: Labels) -> str:
    name = str(values.name)
    for dim in ("state", "output", "control"):
        if dim in values.coords and not values[dim].ndim:
            return f"{name.removesuffix('_output').replace('_', ' ')} {labels(values[dim].item())}"
    return plain(name if is_coded(values) else textwrap.fill(values.attrs.get("long_name", name), _LABEL_WIDTH))


def _panels(canvas: Canvas, view: View, count: int, tall: bool) -> tuple[AbstractContextManager[list[Axes]], int]:
    columns = 1 if view.y is None and count <= 4 else 2 if count == 4 else min(count, _PANEL_COLUMNS)
    rows = ceil(count / columns)
    height = 1.2 + 0.6 * rows if not tall else SIZE[1] if count == 1 else 0.6 + (2.5 if view.y else 1.7) * rows
    return canvas.panels(count, (SIZE[0] if columns < 3 else 1.4 * SIZE[0], height), columns), columns


def _name_axes(canvas: Canvas, view: View, values: xr.DataArray, dim: str | None, columns: int) -> None:
    labels = canvas.labels
    for place, ax in enumerate(canvas.axes):
        set_scale(ax, "x", values[view.x].attrs.get("scale") == "log")
        ax.set_xlabel(labels(view.x) if canvas.borrowed or place + columns >= len(canvas.axes) else "")
        if view.y:
            set_scale(ax, "y", values[view.y].attrs.get("scale") == "log")
            ax.set_ylabel(labels(view.y) if canvas.borrowed or place % columns == 0 else "")
        if dim and (view.y or dim not in ("state", "output")):
            value = values[dim].values[place]
            title = labels(value) if dim in ("state", "output") else labels.within(words_for(dim, value))
            ax.set_title(title, fontsize="medium")


def _draw(canvas: Canvas, view: View, states: list[str], log: bool, curves: Result | None, follow: str | None) -> None:
    data, x, y, notes, labels = view.data, view.x, view.y, list(view.held), canvas.labels
    values, coded = data[view.variable], is_coded(data[view.variable])
    if log and coded:
        raise InputError(f"{view.variable} is drawn in categories, which have no scale. Leave out --log.")
    if follow is not None and "slot" not in values.dims:
        raise InputError(f"--follow chooses an equilibrium, and {view.variable} does not depend on one. Leave it out.")
    spare = [str(dim) for dim in reversed(values.dims) if dim not in (x, y, "point", "slot")]
    branches = "slot" in values.dims and "branch" in data and not (y or coded or follow) and len(spare) < 2
    several = None
    if "slot" in values.dims and not branches:
        values, several, which = one_equilibrium(data, view.variable, follow, states)
        notes.append(which)
    if coded:
        codes = xr.where(data["status"] != 0, values.astype(np.int64), NOT_COMPUTED)
        values = values.copy(data=codes.transpose(*values.dims))
    if coded and y is None and len(spare) > 1:
        notes.append(words_for(spare[1], values[spare[1]].values[0]))
        values = values.isel({spare.pop(): 0})
    by_colour = y is None and not coded and not branches and spare and spare[-1] not in ("state", "output")
    dim = next(iter(spare[: len(spare) - bool(by_colour)]), None)
    block, columns = _panels(canvas, view, values.sizes[dim] if dim else 1, tall=bool(y) or not coded)

    with block as axes:
        _name_axes(canvas, view, values, dim, columns)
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
            canvas.heat_maps = draw_heat(canvas.figure, panels, x, y, log, _label(values, labels), shared)
            notes[:0] = [] if shared else [view.variable]
        else:
            for i, (ax, panel) in enumerate(panels):
                set_scale(ax, "y", log)
                ax.set(ylabel=_label(panel, labels), xmargin=0.01)
                if branches:
                    drawn = draw_branches(ax, data.isel({dim: i} if dim else {}), view.variable, x, states)
                else:
                    drawn = draw_lines(ax, panel, x)
                handles = max(handles, drawn, key=len)
        below: list[Any] = [] if curves is None else draw_over(axes, view, curves)
        if several is not None and several.any():
            words = "not unique: several equilibria " + ("match" if follow else "are stable")
            for i, ax in enumerate(axes):
                mark = mark_cells(ax, several.isel({dim: i} if dim in several.dims else {}), x, y, words)
            below.append(mark)  # pyright: ignore[reportPossiblyUnboundVariable]
        canvas.legend(below, loc="outside lower center", ncols=4, fontsize="small")
        title = "stable equilibria" if view.variable == "regime" else _label(values, labels) if coded else None
        canvas.legend(handles, [labels.within(handle.get_label()) for handle in handles], title=title, alignment="left")
        parts = [plain(data.attrs.get("model") or ""), *map(labels.within, notes)]
        canvas.title(textwrap.fill(", ".join(filter(None, parts)), 80))


def _picture_of_starts(dataset: xr.Dataset, at: Mapping[str, Any]) -> tuple[str | None, Mapping[str, Any]]:
    """The regime is the same for every start, so the basins stand in for it. Parameters are held in the middle."""
    if "behaviour" not in dataset:
        if "final" not in dataset:
            warnings.warn("the regime is the same for every start. For the basins, run with --t-end.", stacklevel=4)
        return ("final" if "final" in dataset else None), at
    dims = [str(dim) for dim in dataset["status"].dims if dim != "point" and dataset.sizes[dim] > 1]
    held = {d: dataset[d].values[(dataset.sizes[d] - 1) // 2] for d in dims if not d.startswith("initial_")}
    for dim in held.keys() - at.keys():
        warnings.warn(f"the picture is at {words_for(dim, held[dim])}. Choose another with --at.", stacklevel=4)
    return "basin", {**held, **at}


def view_of(dataset: xr.Dataset, variable: str | None, at: Mapping[str, Any], x: str | None, y: str | None) -> View:
    """What `draw_sweep` shows, with the pictures that are worked out from stored variables."""
    dataset = without_annotations(dataset)
    if variable is None:
        with warnings.catch_warnings(action="ignore"):  # the view that is drawn gives them
            usual = select(dataset, None, at, x, y)
        varied = [str(name) for name, c in dataset["status"].coords.items() if c.size > 1 and name != "point"]
        axes = varied if "point" in dataset.dims else [name for name in (usual.x, usual.y) if name]
        if all(name.startswith("initial_") for name in axes):
            variable, at = _picture_of_starts(dataset, at)
        elif usual.y is None and usual.variable == "regime" and "equilibrium" in dataset:
            variable = "equilibrium" if usual.data["regime"].ndim == 1 else None
    picture = (variable or "").partition(".")[0]
    if picture == "basin":
        dataset, at = with_basins(dataset, at), {}
    elif picture == "amplitude":
        dataset = with_amplitude(dataset)
    elif picture == "attractors":
        dataset = with_attractors(dataset)
    return select(dataset, variable, at, x, y)


def draw_sweep(
    canvas: Canvas,
    dataset: xr.Dataset,
    variable: str | None = None,
    at: Mapping[str, Any] | None = None,
    x: str | None = None,
    y: str | None = None,
    log: bool = False,
    curves: Result | None = None,
    follow: str | None = None,
) -> None:
    states = [str(state) for state in dataset.coords.get("state", xr.DataArray([])).values]
    view = view_of(dataset, variable or ("equilibrium" if follow else None), at or {}, x, y)
    _draw(canvas, view, states, log, curves, follow)
