"""Bifurcation diagrams, and curves of bifurcations over a map, from the result of `ecosweep.bifurcations`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ..errors import InputError
from .style import DARK_GREY, PALETTE, SIZE, new_figure, plain

Result = Mapping[str, Any]

MOST_PANELS = 12
OUTLIER = 5.0  # an axis ends at this many times the usual range, so that a branch going to infinity does not flatten it
LABEL_REACH = 0.11  # inches from a point to the middle of its label, each way
_CORNERS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])
_STROKES: dict[bool | None, tuple[str, Any, float]] = {
    True: ("stable", "-", 2.0),
    False: ("unstable", "--", 1.0),
    None: ("undecided", ":", 1.0),
}
_MARKS = {  # the label in the picture, the marker, and the words in the legend
    "hopf": ("H", "o", "Hopf"),
    "fold": ("F", "s", "fold"),
    "branch": ("BP", "D", "branch point"),
    "kink": ("K", "^", "kink"),
    "boundary": ("B", "v", "edge of the domain"),
    "bogdanov-takens": ("BT", "s", "Bogdanov-Takens"),
    "cusp": ("CP", "^", "cusp"),
    "bautin": ("GH", "o", "Bautin"),
}
_CURVE_COLOURS = {"hopf": "#B2182B", "fold": "#000000", "branch": "#08306B", "kink": "#6A3D9A", "boundary": "#666666"}
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_KEYS = ("model", "states", "ranges", "scales", "fixed", "points", "curves", "branches", "cycles")


def _is_whole(result: Result) -> bool:
    """Raises TypeError, LookupError, AttributeError or ValueError for most of the ways in which it can fail to be."""
    names, numbers = list(result["ranges"]), [*result["fixed"].values(), *result["ranges"].values()]
    numbers += [point["parameters"][name] for point in result["points"] for name in names]
    numbers += [point["state"][state] for point in result["points"] for state in result["states"]]
    paths = [(c["parameters"][name], c["changes_stability"]) for c in result["curves"] for name in names]
    return (
        all(key in result for key in _KEYS)
        and all(point["type"] in _MARKS for point in result["points"])
        and all(curve["type"] in _CURVE_COLOURS for curve in result["curves"])
        and all(len(values) == len(verdicts) > 0 for values, verdicts in paths)
        and all(np.asarray(entry).dtype.kind in "if" for entry in (*numbers, *(values for values, _ in paths)))
    )


def check_result(result: Any) -> None:
    with suppress(TypeError, LookupError, AttributeError, ValueError):
        if _is_whole(result):
            return
    raise InputError("that is not a result of `bifurcations`. Give what `bifurcations --json` prints, whole.")


def _runs(verdicts: Sequence[Any]) -> Iterator[tuple[slice, Any]]:
    """Stretches with one verdict. Each reaches to the next one's first point, so that the line has no gap."""
    starts = [0, *(k for k in range(1, len(verdicts)) if verdicts[k] != verdicts[k - 1])]
    for start, stop in zip(starts, [*starts[1:], len(verdicts)], strict=True):
        yield slice(start, stop + 1), verdicts[start]


def _mark(ax: Axes, points: Sequence[Mapping[str, Any]], x: str, y: str) -> list[Line2D]:
    """Marks the points and returns their legend. Each label takes the corner that is clearest of the others."""
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    places = np.array([[(p["parameters"] | p["state"])[name] for name in (x, y)] for p in points]).reshape(-1, 2)
    inches = (ax.transScale + ax.transLimits).transform(places) * ax.get_position().size * ax.figure.bbox.size
    inches /= ax.figure.dpi
    handles: dict[str, Line2D] = {}
    labelled: list[tuple[np.ndarray, str]] = []
    occupied = list(inches)
    for point, place, spot in zip(points, places, inches, strict=True):
        label, marker, words = _MARKS[point["type"]]
        filled = point.get("changes_regime", point.get("changes_stability"))
        style: dict[str, Any] = {"marker": marker, "markersize": 5, "color": "black", "linestyle": ""}
        ax.plot(*place, markerfacecolor="black" if filled else "white", zorder=6 + bool(filled), **style)
        handles[label] = Line2D([], [], label=f"{label}: {words}", **style)
        if any(label == text and np.hypot(*(spot - other)) < LABEL_REACH for other, text in labelled):
            continue
        centres = spot + LABEL_REACH * _CORNERS
        room = np.linalg.norm(centres[:, None] - np.array(occupied), axis=2).clip(max=2 * LABEL_REACH)
        best = int((room - 2 * LABEL_REACH).sum(axis=1).round(6).argmax())
        across, up = _CORNERS[best]
        where: dict[str, Any] = {"ha": "left" if across > 0 else "right", "va": "bottom" if up > 0 else "top"}
        text: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "path_effects": _HALO}
        ax.annotate(label, tuple(place), (4 * across, 3 * up), zorder=8, **where, **text)
        labelled.append((spot, label))
        occupied.append(centres[best])
    return list(handles.values())


def _limit(ax: Axes, result: Result, x: str, state: str) -> None:
    """Weighs each part of a branch by how much of the parameter's range it covers."""
    values = [np.array(branch["state"][state]) for branch in result["branches"]]
    weights = [abs(np.gradient(branch["parameters"][x])) for branch in result["branches"]]
    if not values or not np.concatenate(weights).any():
        return
    everything = np.concatenate(values)
    usual = np.quantile(everything, [0.02, 0.98], weights=np.concatenate(weights), method="inverted_cdf")
    shown = [point["state"][state] for point in result["points"]]
    shown += [cycle[end][state] for cycle in result["cycles"] for end in ("minimum", "maximum")]
    low, high = min([usual[0], *shown]), max([usual[1], *shown])
    if np.ptp(everything) > OUTLIER * (high - low) > 0:
        ax.set_ylim(low - 0.05 * (high - low), high + 0.1 * (high - low))


def _draw_branches(ax: Axes, result: Result, x: str, state: str) -> list[Line2D]:
    faces: dict[str, str] = {}
    verdicts = set()
    for branch in sorted(result["branches"], key=lambda b: -sum(map(any, b["state"].values()))):
        present = "+".join(name for name, values in branch["state"].items() if any(values))
        words = present or ("extinct" if result.get("domain") != "real" else "origin")
        colour = faces.setdefault(words, PALETTE[len(faces) % len(PALETTE)])
        for part, stable in _runs(branch["stable"]):
            _, dashes, width = _STROKES[stable]
            along, values = branch["parameters"][x][part], branch["state"][state][part]
            ax.plot(along, values, color=colour, linestyle=dashes, linewidth=width, zorder=3 + bool(stable))
            verdicts.add(stable)
    handles = [Line2D([], [], color=colour, linewidth=2, label=plain(words)) for words, colour in faces.items()]
    handles = handles if 1 < len(faces) <= len(PALETTE) else []
    for words, dashes, width in (stroke for stable, stroke in _STROKES.items() if stable in verdicts):
        handles.append(Line2D([], [], color=DARK_GREY, linestyle=dashes, linewidth=width, label=words))
    if cycles := result["cycles"]:
        along = [cycle["parameters"][x] for cycle in cycles]
        ends = [cycle[end][state] for end in ("minimum", "maximum") for cycle in cycles]
        handles += ax.plot(along * 2, ends, ".", color=DARK_GREY, markersize=1.5, zorder=5, label="range of cycles")
    ax.margins(y=0.12)
    _limit(ax, result, x, state)
    return handles + _mark(ax, result["points"], x, state)


def draw_curves(ax: Axes, result: Result, x: str, y: str) -> list[Line2D]:
    """Solid where a curve is the edge of a region of stability. The axes keep their limits. Returns the legend."""
    handles: dict[str, Line2D] = {}
    idle = False
    for curve in result["curves"]:
        colour, words = _CURVE_COLOURS[curve["type"]], _MARKS[curve["type"]][2].removesuffix(" point")
        handles[words] = Line2D([], [], color=colour, linewidth=1.5, label=f"{words} curve")
        for part, critical in _runs(curve["changes_stability"]):
            style: dict[str, Any] = {"linestyle": "-" if critical else "--", "linewidth": 1.5 if critical else 1}
            path = curve["parameters"][x][part], curve["parameters"][y][part]
            ax.plot(
                *path,
                color=colour,
                scalex=False,
                scaley=False,
                path_effects=_HALO if critical else [],
                zorder=4,
                **style,
            )
            idle |= not critical
    dashed = [Line2D([], [], color=DARK_GREY, linestyle="--", linewidth=1, label="of an unstable state")] * idle
    return [*handles.values(), *dashed, *_mark(ax, result["points"], x, y)]


def diagram(result: Result, state: str | None = None, log: bool = False) -> Figure:
    """Along one parameter, a panel for each state or for the one named. Over two, the curves in their plane."""
    check_result(result)
    (x, *others), states = result["ranges"], result["states"]
    if state is not None and (others or state not in states):
        raise InputError(f"the diagram has no panel '{state}'. Name one of the states, and vary one parameter.")
    panels = others or ([state] if state else states[:MOST_PANELS])
    columns = 1 if len(panels) <= 4 else 2
    rows = ceil(len(panels) / columns)
    with new_figure((SIZE[0] * (1 + 0.4 * (columns - 1)), max(SIZE[1], 0.6 + 1.8 * rows))) as figure:
        handles: list[Line2D] = []
        for place, y in enumerate(panels):
            ax = figure.add_subplot(rows, columns, place + 1)
            ax.set(xscale=result["scales"][x], xlim=result["ranges"][x], ylabel=plain(y))
            ax.set_xlabel(plain(x) if place + columns >= len(panels) else "")
            if others:
                ax.set(yscale=result["scales"][y], ylim=result["ranges"][y])
            elif log:
                ax.set_yscale("log")
            handles = draw_curves(ax, result, x, y) if others else _draw_branches(ax, result, x, y)
        figure.axes[0].set_title(plain(result["model"]), fontsize="medium")
        if handles:
            figure.legend(handles=handles, loc="outside right center")
    return figure
