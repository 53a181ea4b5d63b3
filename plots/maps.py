"""A variable over two varied names: cells for a grid, and dots for a list of points."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import InputError
from .categories import Category, places
from .style import DARK_GREY, LIGHT_GREY, MID_GREY

_MARK = "\\\\"
Panels = list[tuple[Axes, xr.DataArray]]


def cell_edges(axis: xr.DataArray) -> np.ndarray:
    log = axis.attrs.get("scale") == "log"
    centres = np.log(axis.values) if log else axis.values
    if len(centres) == 1:
        return axis.values + np.array([-0.05, 0.05]) * (abs(axis.values) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
    return np.exp(edges) if log else edges


def _paint(ax: Axes, values: xr.DataArray, x: str, y: str, **colours: Any) -> Any:
    if "point" in values.dims:
        size = float(np.clip(40_000 / values.size, 1, 30))
        return ax.scatter(values[x], values[y], c=values, s=size, linewidths=0, rasterized=True, **colours)
    cells = values.transpose(y, x).values
    return ax.pcolormesh(cell_edges(values[x]), cell_edges(values[y]), cells, rasterized=True, **colours)


def draw_categories(panels: Panels, x: str, y: str, categories: list[Category]) -> None:
    colours = ListedColormap(np.array([category.colour for category in categories]))
    for ax, values in panels:
        index = values.copy(data=places(values.values, categories))
        _paint(ax, index, x, y, cmap=colours, vmin=-0.5, vmax=len(categories) - 0.5)
        for place, category in enumerate(categories):
            if category.hatch and index.ndim == 2 and min(index.shape) > 1:
                _hatch(ax, index == place, x, y, category.hatch)


def _hatch(ax: Axes, inside: xr.DataArray, x: str, y: str, pattern: str) -> None:
    if inside.any():
        cells = np.pad(inside.transpose(y, x).values.astype(float), 1, "edge")  # to reach the frame
        across, up = (np.r_[cell_edges(inside[d])[0], inside[d], cell_edges(inside[d])[-1]] for d in (x, y))
        ax.contourf(across, up, cells, levels=[0.5, 1.5], colors="none", hatches=[pattern])


def mark_cells(ax: Axes, marked: xr.DataArray, x: str, y: str | None, words: str) -> Patch | Line2D:
    """Hatches the marked cells, or rings the marked dots. Returns the entry for the legend."""
    marked = marked.any([dim for dim in marked.dims if dim not in (x, y, "point")])
    limits = ax.get_xlim(), ax.get_ylim()
    if y is None:
        along = marked[x].values
        spans = np.c_[along, along] if "point" in marked.dims else sliding_window_view(cell_edges(marked[x]), 2)
        where, style = np.repeat(marked.values, 2), {"facecolor": "none", "edgecolor": MID_GREY, "linewidth": 0}
        ax.fill_between(spans.ravel(), 0, 1, where, transform=ax.get_xaxis_transform(), hatch=_MARK, **style)
    elif "point" in marked.dims or min(marked.shape) < 2:
        across, up = (place.transpose(*marked.dims).values for place in xr.broadcast(marked[x], marked[y]))
        return ax.plot(across[marked.values], up[marked.values], "o", mfc="none", mec=DARK_GREY, label=words)[0]
    else:
        _hatch(ax, marked, x, y, _MARK)
    ax.set(xlim=limits[0], ylim=limits[1])
    return Patch(facecolor="white", edgecolor=DARK_GREY, linewidth=0.5, hatch=_MARK, label=words)


def _colour_scale(values: np.ndarray, log: bool) -> dict[str, Any]:
    values = values[np.isfinite(values) & ((values > 0) | (not log))]
    if not values.size:
        return {"cmap": "viridis", "norm": Normalize(0, 1)}
    low, high = values.min(), values.max()
    if low < 0 < high:  # the sign matters, as it does for max_real
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0, low, high)}
    return {"cmap": "viridis", "norm": (LogNorm if log else Normalize)(low, high)}


def draw_heat(figure: Figure, panels: Panels, x: str, y: str, log: bool, label: str, shared: bool) -> list[Any]:
    """With `shared`, the panels have one colour scale."""
    common = _colour_scale(np.concatenate([values.values.ravel() for _, values in panels]), log)
    painted = []
    for ax, values in panels:
        ax.set_facecolor(LIGHT_GREY if "point" not in values.dims else "white")  # shows where there is no value
        painted.append(_paint(ax, values, x, y, **(common if shared else _colour_scale(values.values, log))))
        if not shared:
            figure.colorbar(painted[-1], ax=ax)
    if shared:
        figure.colorbar(painted[0], ax=[ax for ax, _ in panels], label=label)
    return painted


def set_colour_limits(painted: Any, low: float | None, high: float | None) -> None:
    old = painted.norm
    ends = np.array([old.vmin if low is None else low, old.vmax if high is None else high])
    if not ends[0] < ends[1] or (isinstance(old, LogNorm) and ends[0] <= 0):
        raise InputError(f"clim: {ends[0]:g} to {ends[1]:g} is no range for this colour scale. Give other ends.")
    painted.set(**_colour_scale(ends, isinstance(old, LogNorm)))
