"""A variable along one varied name."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .categories import Category, face_colour, places
from .maps import cell_edges
from .selection import words_for
from .style import DARK_GREY, line_style

MARKED_BELOW = 25  # a line through fewer points shows them
_VERDICTS = {1: ("stable", "-"), 0: ("unstable", "--"), -1: ("undecided", ":")}


def draw_lines(ax: Axes, values: xr.DataArray, x: str) -> list[Line2D]:
    """One line for each value of the dimension that is left, if any. Returns what a legend should show."""
    others = [dim for dim in values.dims if dim not in (x, "point")]
    lines = []
    for place, series in enumerate(values.transpose(*others, ...) if others else [values]):
        label = words_for(others[0], series[others[0]].values) if others else None
        style = line_style(place) | {"marker": "o" if series.size < MARKED_BELOW else "", "markersize": 3}
        lines += ax.plot(series[x], series, label=label, **style)
    return lines if others else []


def draw_bands(ax: Axes, values: xr.DataArray, x: str, categories: list[Category]) -> None:
    """A coded variable as a strip of colours."""
    index, edges = places(values.values, categories), cell_edges(values[x])
    starts = np.flatnonzero(np.diff(index, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(index)], strict=True):
        category = categories[index[start]]
        ax.axvspan(edges[start], edges[stop], facecolor=category.colour, hatch=category.hatch, linewidth=0)
    ax.set(yticks=[], xlim=(edges[0], edges[-1]))


def draw_branches(ax: Axes, data: xr.Dataset, variable: str, x: str, states: list[str]) -> list[Line2D]:
    """A variable of every equilibrium, coloured by the states present in it, and solid where it is stable."""
    values, branch = data[variable].transpose(..., "slot").values, data["branch"].transpose(..., "slot").values
    stable = data["stable"].transpose(..., "slot").values if "stable" in data else np.ones(values.shape)
    along, handles, verdicts = data[x].values, [], set()
    for mask in np.unique(branch[np.isfinite(branch)])[::-1]:
        present = [i for i in range(len(states)) if int(mask) >> i & 1]
        colour, member = face_colour(present, len(states)), branch == mask
        count, order = member.sum(axis=1), member.cumsum(axis=1)
        # Equilibria with the same states keep their order while their number stays the same.
        for stretch in np.split(np.arange(len(along)), np.flatnonzero(np.diff(count)) + 1):
            for nth in range(1, count[stretch[0]] + 1):
                slots = (member & (order == nth))[stretch].argmax(axis=1)
                line, verdict = values[stretch, slots], stable[stretch, slots]
                for part in np.split(np.arange(len(stretch)), np.flatnonzero(np.diff(verdict)) + 1):
                    span, code = slice(part[0], part[-1] + 2), int(verdict[part[0]])
                    verdicts.add(code)
                    style = {"ls": _VERDICTS[code][1], "lw": 2 if code == 1 else 1, "zorder": 3 + code}
                    ax.plot(along[stretch][span], line[span], color=colour, marker="." * (len(stretch) == 1), **style)
        handles.append(Line2D([], [], color=colour, lw=2, label="+".join(states[i] for i in present) or "extinct"))
    styles = [_VERDICTS[code] for code in sorted(verdicts, reverse=True)] if "stable" in data else []
    return handles + [Line2D([], [], color=DARK_GREY, ls=dashes, label=words) for words, dashes in styles]
