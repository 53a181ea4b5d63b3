"""Bifurcation diagrams, and curves of bifurcations over a map, from the result of `ecosweep.bifurcations`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from ..errors import InputError
from .canvas import Canvas
from .categories import face_colour
from .labels import Labels
from .style import DARK_GREY, MID_GREY, SIZE, plain, set_scale

Result = Mapping[str, Any]

MOST_PANELS = 12
MOST_FACES = 8  # in a legend
REACH = 0.75  # of the range of what is stable: an axis goes no further beyond it, so that no far branch flattens it
SAME_RANGE = 0.03  # a simulated range this near to that of a stable cycle is drawn already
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
    "cycle-fold": ("LPC", "s", "fold of cycles"),
    "period-doubling": ("PD", "v", "period doubling"),
    "torus": ("NS", "p", "torus"),
    "cycle-branch": ("BPC", "D", "branch point of cycles"),
    "homoclinic": ("Hom", "*", "homoclinic orbit"),
    "heteroclinic": ("Het", "*", "heteroclinic loop"),
}
_CURVE_COLOURS = {"hopf": "#B2182B", "fold": "#000000", "branch": "#08306B", "kink": "#6A3D9A", "boundary": "#666666"}
_CURVE_COLOURS |= {"cycle-fold": "#006D2C", "period-doubling": "#B35806"}
_CYCLE_STROKES: dict[bool | None, tuple[Any, float]] = {
    True: ("-", 1.3),
    False: ((0, (2.5, 1.5)), 0.9),
    None: (":", 0.9),
}
_SWEPT, _COEXISTENCE = "#00000010", "#F0E44250"
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_ENDS = ("minimum", "maximum")
_KEYS = ("model", "states", "ranges", "scales", "fixed", "points", "curves", "branches", "cycles")


def _is_whole(result: Result) -> bool:
    """Raises TypeError, LookupError, AttributeError or ValueError for most of the ways in which it can fail to be."""
    names, numbers = list(result["ranges"]), [*result["fixed"].values(), *result["ranges"].values()]
    numbers += [point["parameters"][name] for point in result["points"] for name in names]
    numbers += [point["state"][state] or 0 for point in result["points"] for state in result["states"]]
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


def _mark(ax: Axes, marks: Sequence[tuple[Mapping[str, Any], float, float]]) -> list[Line2D]:
    """Marks each point at its place, and returns their legend. A label takes the corner that is clearest."""
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    points, places = [mark[0] for mark in marks], np.array([mark[1:] for mark in marks], float).reshape(-1, 2)
    inches = (ax.transScale + ax.transLimits).transform(places) * ax.get_position().size * ax.figure.bbox.size
    inches /= ax.figure.dpi
    handles: dict[str, Line2D] = {}
    labelled: list[tuple[np.ndarray, str]] = []
    occupied = list(inches)
    for point, place, spot in zip(points, places, inches, strict=True):
        label, marker, words = _MARKS[point["type"]]
        filled = point.get("changes_regime", point.get("changes_stability"))
        style: dict[str, Any] = {
            "marker": marker,
            "markersize": 9 if marker == "*" else 5,
            "color": "black",
            "linestyle": "",
        }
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
    """Weighs each part of a branch by how much of the parameter's range it covers, since one may go to infinity."""
    paths = [(branch, branch["state"][state]) for branch in result["branches"]]
    paths += [(branch, branch[end][state]) for branch in result.get("cycle_branches", ()) for end in _ENDS]
    if not paths or ax.get_yscale() == "log":
        return
    values = np.concatenate([path for _, path in paths])
    weights = np.concatenate([abs(np.gradient(branch["parameters"][x])) for branch, _ in paths])
    stable = np.concatenate([np.array(branch["stable"], bool) for branch, _ in paths])
    shown = [point["state"][state] for point in result["points"] if point.get("changes_regime")]
    shown += [cycle[end][state] for cycle in (*result["cycles"], *result.get("cycle_points", ())) for end in _ENDS]
    for weight in (weights * stable, weights):
        usual = np.quantile(values, [0.01, 0.99], weights=weight, method="inverted_cdf") if weight.any() else []
        if len(core := np.r_[usual, shown]) and (span := np.ptp(core)) > 1e-6 * abs(core).max():
            bottom = 0 if 0 <= values.min() < core.min() < 3 * span else core.min() - REACH * span
            near = np.r_[core, values[(values >= bottom) & (values <= core.max() + REACH * span)]]
            ax.set_ylim(near.min() - 0.07 * np.ptp(near), near.max() + 0.14 * np.ptp(near))
            return


def _draw_equilibria(ax: Axes, result: Result, x: str, state: str, labels: Labels) -> list[Line2D]:
    faces: dict[str, Line2D] = {}
    verdicts, states = set(), result["states"]
    for branch in sorted(result["branches"], key=lambda b: -sum(map(any, b["state"].values()))):
        present = [k for k, name in enumerate(states) if any(branch["state"][name])]
        words = "+".join(states[k] for k in present) or ("extinct" if result.get("domain") != "real" else "origin")
        colour = face_colour(present, len(states))
        faces.setdefault(words, Line2D([], [], color=colour, linewidth=2, label=labels.within(words)))
        for part, stable in _runs(branch["stable"]):
            _, dashes, width = _STROKES[stable]
            along, values = branch["parameters"][x][part], branch["state"][state][part]
            ax.plot(along, values, color=colour, linestyle=dashes, linewidth=width, zorder=3 + bool(stable))
            verdicts.add(stable)
    colour = next(iter(faces.values())).get_color() if len(faces) == 1 else MID_GREY
    return [*faces.values()] * (1 < len(faces) <= MOST_FACES) + [
        Line2D([], [], color=colour, linestyle=dashes, linewidth=width, label=f"{words} equilibrium")
        for stable, (words, dashes, width) in _STROKES.items()
        if stable in verdicts
    ]


def _draw_cycles(ax: Axes, result: Result, x: str, state: str | None) -> list[Any]:
    """The least and the greatest of a state on each cycle, or else the period."""
    handles: dict[bool | None, Any] = {}
    for branch in result.get("cycle_branches", ()):
        paths = [branch[end][state] for end in _ENDS] if state else [branch["period"]]
        for part, stable in _runs(branch["stable"]):
            (dashes, width), along = _CYCLE_STROKES[stable], branch["parameters"][x][part]
            style: dict[str, Any] = {"color": "black", "linestyle": dashes, "linewidth": width}
            handles[stable] = Line2D([], [], label=f"{_STROKES[stable][0]} cycle", **style)
            for path in paths:
                ax.plot(along, path[part], zorder=4.5, **style)
            if stable and state:
                ax.fill_between(along, paths[0][part], paths[1][part], color=_SWEPT, linewidth=0, zorder=1)
    bands = [ax.axvspan(*ends, color=_COEXISTENCE, linewidth=0, zorder=0) for ends in result.get("coexistence", ())]
    both = [Patch(color=_COEXISTENCE, linewidth=0, label="cycle or equilibrium")] * bool(bands)
    return [handles[stable] for stable in _STROKES if stable in handles] + both


def _is_on_a_branch(cycle: Result, result: Result, x: str) -> bool:
    def ranges(each: Result) -> np.ndarray:
        return np.nan_to_num(np.array([list(each[end].values()) for end in _ENDS], float))

    own, value = ranges(cycle), cycle["parameters"][x]
    close = SAME_RANGE * (own[1] - own[0]) + 1e-3 * abs(own).max()
    for branch in result.get("cycle_branches", ()):
        ends, side = ranges(branch), np.array(branch["parameters"][x]) > value
        for k in np.flatnonzero(side[1:] != side[:-1]):
            low, high = np.sort(ends[..., k : k + 2]).transpose(2, 0, 1)
            if any(branch["stable"][k : k + 2]) and ((low - close <= own) & (own <= high + close)).all():
                return True
    return False


def _draw_state(ax: Axes, result: Result, x: str, state: str, labels: Labels) -> list[Any]:
    handles = [*_draw_equilibria(ax, result, x, state, labels), *_draw_cycles(ax, result, x, state)]
    if others := [cycle for cycle in result["cycles"] if not _is_on_a_branch(cycle, result, x)]:
        along = [cycle["parameters"][x] for cycle in others]
        ends = [cycle[end][state] for end in _ENDS for cycle in others]
        handles += ax.plot(along * 2, ends, ".", color=DARK_GREY, markersize=1.5, zorder=5, label="simulated range")
    ax.margins(y=0.12)
    _limit(ax, result, x, state)
    marks = [(point, point["parameters"][x], point["state"][state]) for point in result["points"]]
    marks += [(point, point["parameters"][x], point["maximum"][state]) for point in result.get("cycle_points", ())]
    return handles + _mark(ax, marks)


def _draw_periods(ax: Axes, result: Result, x: str) -> list[Any]:
    """A loop's period is infinite, so it is marked where its branch leaves the panel."""
    handles, branches = _draw_cycles(ax, result, x, None), result["cycle_branches"]
    periods = np.concatenate([branch["period"] for branch in branches])
    if periods.max() > 8 * periods.min():
        set_scale(ax, "y", log=True)
    ax.margins(y=0.15)
    if np.ptp(periods) < 1e-6 * periods.max():
        ax.set_ylim(0, 2 * periods.max())
    marks = [(point, point["parameters"][x], point["period"]) for point in result["points"] if point["type"] == "hopf"]
    for point in result["cycle_points"]:
        ends = [(b["parameters"][x][k], b["period"][k]) for b in branches for k in (0, -1)]
        nearest = min(ends, key=lambda end, point=point: abs(end[0] - point["parameters"][x]))
        marks.append((point, point["parameters"][x], point["period"] or nearest[1]))
    return handles + _mark(ax, marks)


def draw_curves(ax: Axes, result: Result, x: str, y: str) -> list[Line2D]:
    """Solid where a curve is the edge of a region of stability. The axes keep their limits. Returns the legend."""
    handles: dict[str, Line2D] = {}
    idle = False
    for curve in result["curves"]:
        colour, words = _CURVE_COLOURS[curve["type"]], _MARKS[curve["type"]][2].removesuffix(" point")
        handles[words] = Line2D([], [], color=colour, linewidth=1.5, label=words if " " in words else f"{words} curve")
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
    marks = [(point, point["parameters"][x], point["parameters"][y]) for point in result["points"]]
    return [*handles.values(), *dashed, *_mark(ax, marks)]


def diagram(result: Result, state: str | None = None, log: bool = False, canvas: Canvas | None = None) -> Figure:
    """Along one parameter, a panel for each state and for the period, or the one named. Over two, the curves."""
    check_result(result)
    canvas, (x, *others) = canvas or Canvas(Labels(result.get("labels"))), result["ranges"]
    drawn = [*(b["state"] for b in result["branches"]), *(b["maximum"] for b in result.get("cycle_branches", ()))]
    drawn += [{name: [value] for name, value in cycle["maximum"].items()} for cycle in result["cycles"][:1]]
    states = [name for name in result["states"] if not any(each[name][0] is None for each in drawn)]
    period = ["period"] * bool(result.get("cycle_branches"))
    if state is not None and (others or state not in (*states, *period)):
        raise InputError(f"the diagram has no panel '{state}'. Name one of the states, and vary one parameter.")
    panels = others or ([state] if state else states[:MOST_PANELS] + period)
    columns = 1 if len(panels) <= 4 else 2
    size = SIZE[0] * (1 + 0.4 * (columns - 1)), max(SIZE[1], 0.6 + 1.8 * ceil(len(panels) / columns))
    with canvas.panels(len(panels), size, columns) as axes:
        handles: dict[str, Any] = {}
        for ax, y in zip(axes, panels, strict=True):
            set_scale(ax, "x", result["scales"][x] == "log")
            ax.set(xlim=result["ranges"][x], ylabel=canvas.labels(y))
            if others:
                set_scale(ax, "y", result["scales"][y] == "log")
                ax.set(ylim=result["ranges"][y])
                new = draw_curves(ax, result, x, y)
            elif y not in states or (period and not state and ax is axes[-1]):
                new = _draw_periods(ax, result, x)
            else:
                set_scale(ax, "y", log)
                new = _draw_state(ax, result, x, y, canvas.labels)
            handles = {str(handle.get_label()): handle for handle in (*handles.values(), *new)}
        canvas.stack(canvas.labels(x), columns)
        canvas.title(plain(result["model"]))
        canvas.legend(list(handles.values()))
    return canvas.figure
