"""Phase portraits, in the plane and in space."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import InputError
from ..models.expressions.algebra import without_delays
from ..models.expressions.evaluation import evaluate
from ..models.parsed import ParsedModel
from ..models.spelling import listed, plain_name, suggest
from .style import DARK_GREY, LIGHT_GREY, PALETTE, SIZE, new_figure, plain

GRID = 400  # points along each side, for the nullclines
MARGIN = 0.06
FARTHEST = 10  # an equilibrium this many times the orbit's extent away would shrink the orbit to a dot
_MARKS = {True: ("stable", DARK_GREY), False: ("unstable", "white"), None: ("undecided", LIGHT_GREY)}


def _nullclines(ax: Any, model: ParsedModel, names: Sequence[str], limits: np.ndarray) -> list[Line2D]:
    sides = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits))
    trees = without_delays(model.rates[model.states.index(name)] for name in names)
    rates = evaluate(trees, {**model.parameters, **dict(zip(names, sides, strict=True))}, np)
    rates = [np.ma.masked_invalid(np.broadcast_to(rate, sides[0].shape)) for rate in rates]
    if not any(evaluate(model.lags, model.parameters, np)):  # with a delay, the state alone does not set the flow
        ax.streamplot(sides[0], sides[1], *rates, color=LIGHT_GREY, linewidth=0.5, arrowsize=0.7, density=0.9, zorder=0)
    handles = []
    for name, rate, colour in zip(names, rates, PALETTE[1:], strict=False):
        style = {"colors": colour, "linestyles": "--", "linewidths": 1.2}
        ax.contour(*sides, np.ma.masked_equal(rate, 0), levels=[0], **style)
        if not rate[0].any():  # a nullcline along an edge has no change of sign to show it
            ax.hlines(limits[1, 0], *limits[0], **style)
        if not rate[:, 0].any():
            ax.vlines(limits[0, 0], *limits[1], **style)
        handles.append(Line2D([], [], color=colour, ls="--", label=plain(f"d{name}/dt = 0")))
    return handles


def phase_states(model: ParsedModel, typed: Sequence[str]) -> list[str]:
    names = [plain_name(name.strip()) for name in typed]
    for name in (name for name in names if name not in model.states):
        raise InputError(f"{model.name} has no state '{name}' to draw.{suggest(name, model.states)}")
    if len(names) not in (2, 3) or len(set(names)) < len(names):
        raise InputError(f"a phase portrait needs two or three different states, among {listed(model.states)}.")
    return names


def phase_portrait(
    model: ParsedModel, result: xr.Dataset, names: Sequence[str], equilibria: Sequence[Mapping[str, Any]]
) -> Figure:
    """The trajectory in two or three states. A model that has only those two also gets its nullclines."""
    orbit = result["trajectory"].sel(state=list(names)).transpose("state", "time").dropna("time").values
    equilibria = [e for e in equilibria if not e["dimension"]]
    rests = np.array([[e["state"][name] for name in names] for e in equilibria]).reshape(-1, len(names))
    near = (abs(rests) <= FARTHEST * abs(orbit).max(axis=1)).all(axis=1)
    shown = np.concatenate([orbit, rests[near].T], axis=1)
    pad = MARGIN * np.where(np.ptp(shown, axis=1) > 0, np.ptp(shown, axis=1), 1)
    limits = np.stack([shown.min(axis=1) - pad, shown.max(axis=1) + pad], axis=1)
    with new_figure((SIZE[0], 4.8)) as figure:
        ax: Any = figure.add_subplot(projection="3d" if len(names) == 3 else None)
        handles = ax.plot(*orbit, color=PALETTE[0], linewidth=0.9, label="trajectory")
        handles += ax.plot(*orbit[:, :1], "s", color=PALETTE[0], markersize=5, label="start")
        for verdict, (words, colour) in _MARKS.items():
            if (chosen := near & np.array([e["stable"] is verdict for e in equilibria], bool)).any():
                handles += ax.plot(
                    *rests[chosen].T, "o", mfc=colour, mec=DARK_GREY, zorder=5 + bool(verdict), label=words
                )
        if len(model.states) == 2 and not model.depends_on_time:
            bounds = np.array([model.bounds[name] for name in names])
            handles += _nullclines(ax, model, names, np.clip(limits, bounds[:, :1], bounds[:, 1:]))
        for axis, name, ends in zip("xyz", names, limits, strict=False):
            ax.set(**{f"{axis}label": plain(name), f"{axis}lim": tuple(ends)})
        if len(names) == 3:
            ax.set_box_aspect(None, zoom=0.88)
        beyond = f" ({(~near).sum()} more {'equilibria lie' if (~near).sum() > 1 else 'equilibrium lies'} far outside)"
        ax.set_title(plain(model.name) + ("" if near.all() else beyond), fontsize="medium")
        figure.legend(handles=handles, loc="outside right center")
    return figure
