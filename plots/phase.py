"""Phase portraits, in the plane and in space."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from matplotlib.lines import Line2D

from ..errors import InputError
from ..models.expressions.evaluation import evaluate
from ..models.parsed import ParsedModel
from ..models.spelling import listed, plain_name, suggest
from .canvas import Canvas
from .style import DARK_GREY, LIGHT_GREY, PALETTE, SIZE, plain

GRID = 400  # points along each side, for the nullclines
ARROWS_AT = (0.12, 0.6, 1.5)  # distances along an orbit, in sides of the picture
LONGEST_ORBIT = 4  # likewise, of those from other starts: many turns of a spiral would hide the rest
_MARKS = {True: ("stable", DARK_GREY), False: ("unstable", "white"), None: ("undecided", LIGHT_GREY)}
_CYCLES = {True: ("stable cycle", "-"), False: ("unstable cycle", "--"), None: ("undecided cycle", ":")}
_OTHER_ORBITS, _SEPARATRIX = "#8DBBD9", PALETTE[5]

Curve = Any  # [drawn state, point], as an array or as lists


class Portrait(TypedDict):
    """What a phase portrait shows, in the two or three drawn states."""

    names: list[str]
    limits: Any  # [drawn state, end]
    orbits: list[Curve]  # the first is from the model's own start
    from_start: bool  # false if the first orbit's transient was not kept
    equilibria: list[tuple[Sequence[float], bool | None]]  # each with whether it is stable
    outside: int  # equilibria that lie too far away to show
    cycles: list[tuple[Curve, bool | None]]
    separatrices: list[Curve]  # the orbits that end in a saddle
    unstable_manifolds: list[Curve]  # and those that leave it


def phase_states(model: ParsedModel, typed: Sequence[str]) -> list[str]:
    names = [plain_name(name.strip()) for name in typed]
    for name in (name for name in names if name not in model.states):
        raise InputError(f"{model.name} has no state '{name}' to draw.{suggest(name, model.states)}")
    if len(names) not in (2, 3) or len(set(names)) < len(names):
        raise InputError(f"a phase portrait needs two or three different states, among {listed(model.states)}.")
    return names


def _nullclines(canvas: Canvas, rates: Mapping[str, Any], values: Mapping[str, float], limits: np.ndarray) -> list[Any]:
    ax, handles = canvas.axes[0], []
    sides = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits))
    found = evaluate(list(rates.values()), {**values, **dict(zip(rates, sides, strict=True))}, np)
    for name, rate, colour in zip(rates, found, PALETTE[1:], strict=False):
        rate = np.ma.masked_invalid(np.broadcast_to(rate, sides[0].shape))
        style: dict[str, Any] = {"colors": colour, "linestyles": "-.", "linewidths": 1, "zorder": 1}
        ax.contour(*sides, np.ma.masked_equal(rate, 0), levels=[0], **style)
        if not rate[0].any():  # a nullcline along an edge has no change of sign to show it
            ax.hlines(limits[1, 0], *limits[0], **style)
        if not rate[:, 0].any():
            ax.vlines(limits[0, 0], *limits[1], **style)
        handles.append(Line2D([], [], color=colour, ls="-.", lw=1, label=f"d{canvas.labels.symbol(name)}/dt = 0"))
    return handles


def _arrows(ax: Any, curve: np.ndarray, limits: np.ndarray, colour: str, distances: Sequence[float]) -> None:
    """Heads on the curve, in the direction of time."""
    curve = curve[:, ((curve >= limits[:, :1]) & (curve <= limits[:, 1:])).all(axis=0)]
    sides = np.ptp(limits, axis=1)
    lengths = np.cumsum(np.linalg.norm(np.diff(curve) / sides[:, None], axis=0))
    for k in (k for k in np.searchsorted(lengths, distances) if k < len(lengths)):
        tail, step = curve[:, k], curve[:, k + 1] - curve[:, k]
        if len(curve) == 2:
            head = {"arrowstyle": "-|>", "color": colour, "lw": 0, "mutation_scale": 11, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", tail + step / 2, tail + 0.49 * step, arrowprops=head, zorder=3)
            continue
        along = step / sides / np.linalg.norm(step / sides)
        for across in np.linalg.svd(along[None])[2][1:]:  # two crossed barbs, so that one shows from any side
            barbs = tail + sides * np.array(
                [0.012 * across - 0.035 * along, 0 * along, -0.012 * across - 0.035 * along]
            )
            ax.plot(*barbs.T, color=colour, linewidth=0.9)


def draw_portrait(canvas: Canvas, model: ParsedModel, portrait: Portrait, nullclines: Mapping[str, Any]) -> None:
    """`nullclines` holds the rates of the two drawn states, if they depend on nothing else."""
    names, limits = portrait["names"], np.array(portrait["limits"])
    with canvas.panels(1, (SIZE[0], 4.8), three_d=len(names) == 3) as axes:
        ax: Any = axes[0]
        legend: dict[str, Any] = {}

        def draw(curve: Curve, words: str, arrows: Sequence[float], **style: Any) -> None:
            points = np.array(curve, float)
            if len(names) == 3:  # these axes do not clip
                points = np.where(((points >= limits[:, :1]) & (points <= limits[:, 1:])).all(axis=0), points, np.nan)
            legend.setdefault(words, ax.plot(*points, label=words, **style)[0])
            _arrows(ax, points, limits, style["color"], arrows)

        first, *others = portrait["orbits"]
        draw(first, "trajectory", ARROWS_AT, color=PALETTE[0], linewidth=0.9, zorder=2.5)
        if portrait["from_start"]:
            draw(np.array(first)[:, :1], "start", (), color=PALETTE[0], marker="s", markersize=5, linestyle="")
        for orbit in others:
            lengths = np.cumsum(np.linalg.norm(np.diff(orbit) / np.ptp(limits, axis=1)[:, None], axis=0))
            orbit = np.array(orbit)[:, : np.searchsorted(lengths, LONGEST_ORBIT) + 2]
            draw(orbit, "from other starts", ARROWS_AT[:2], color=_OTHER_ORBITS, linewidth=0.6)
        for curve in portrait["unstable_manifolds"]:
            draw(curve, "leaving a saddle", [0.2], color=PALETTE[3], linewidth=0.9)
        for curve in portrait["separatrices"]:
            draw(curve, "separatrix", [0.2], color=_SEPARATRIX, linewidth=1.5, zorder=3)
        for curve, stable in portrait["cycles"]:
            draw(curve, _CYCLES[stable][0], [0.3], color="black", linestyle=_CYCLES[stable][1], linewidth=1.6, zorder=4)
        for verdict, (words, colour) in _MARKS.items():
            if places := [place for place, stable in portrait["equilibria"] if stable is verdict]:
                style = {"marker": "o", "linestyle": "", "mfc": colour, "zorder": 5 + bool(verdict)}
                draw(np.transpose(places), words, (), color=DARK_GREY, **style)
        handles = list(legend.values())
        if nullclines:
            bounds = np.array([model.bounds[name] for name in names])
            handles += _nullclines(canvas, nullclines, model.parameters, np.clip(limits, bounds[:, :1], bounds[:, 1:]))
        for axis, name, ends in zip("xyz", names, limits, strict=False):
            ax.set(**{f"{axis}label": canvas.labels(name), f"{axis}lim": tuple(ends)})
        if len(names) == 3:
            ax.locator_params(nbins=4)
            ax.set_box_aspect(None, zoom=0.88)
        outside = portrait["outside"]
        beyond = f" ({outside} more {'equilibria lie' if outside > 1 else 'equilibrium lies'} far outside)"
        canvas.title(plain(model.name) + beyond * bool(outside))
        canvas.legend(handles)
