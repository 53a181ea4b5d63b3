"""Pictures of what `optimize` finds."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .canvas import Canvas
from .labels import Labels
from .style import DARK_GREY, DASHES, PALETTE, SIZE, set_scale

PANEL_HEIGHT = 1.55  # inches
LOG_RATIO = 1e4  # a state that spans more gets a logarithmic axis
HEADROOM = 3  # equilibria that are not stable may stretch an axis to this many times the rest
_VERDICTS = {1: ("stable", PALETTE[0]), 0: ("not stable", PALETTE[1]), -1: ("undecided", "#999999")}
_GOALS = {"bionomic": "bionomic equilibrium", "msy": "maximum", "steady": "steady state of the maximum principle"}


def _name(constant: Mapping[str, Any], labels: Labels) -> str:
    controls = labels.values(constant["controls"], 3)
    remark = "" if constant["meets_floors"] else ", breaks a floor"
    return f"{'best constant, ' * constant['best']}{controls}: value {constant['value']:.6g}{remark}"


def harvest_path(canvas: Canvas, result: Mapping[str, Any]) -> None:
    """The controls, the states and the earnings of the best path, with those of the constant harvests."""
    path, constants = result["solutions"][0], result["constants"]
    panels = [*(("controls", u) for u in path["controls"]), *(("state", x) for x in path["state"]), ("earned", "")]
    columns = 1 if len(panels) <= 4 else 2
    rows = ceil(len(panels) / columns)
    with canvas.panels(len(panels), (SIZE[0], PANEL_HEIGHT * rows + 0.6 + 0.2 * len(constants)), columns) as axes:
        for ax, (group, label) in zip(axes, panels, strict=False):
            for k, run in enumerate([path, *constants]):
                series = np.broadcast_to(run[group][label] if label else run[group], len(run["time"]))
                style = {"lw": 1.8, "zorder": 3} if k == 0 else {"lw": 1.2, "ls": DASHES[1 + (k - 1) % 3]}
                steps = "steps-post" if group == "controls" else "default"
                ax.plot(run["time"], series, color=PALETTE[k % len(PALETTE)], drawstyle=steps, **style)
            if group == "state":
                _finish_state(ax, path["state"][label], result, label)
            ax.set_ylabel(canvas.labels(label) if label else "discounted rent\nso far")
            ax.margins(x=0)
        canvas.stack(canvas.labels("t"), columns)
        title = "optimal path" if path["converged"] and not path["chatters"] else "best path found"
        labels = [f"{title}: value {path['value']:.6g}", *(_name(constant, canvas.labels) for constant in constants)]
        canvas.legend(axes[0].lines[-len(labels) :], labels, loc="outside lower center", fontsize="small")


def _finish_state(ax: Axes, series: list[float], result: Mapping[str, Any], state: str) -> None:
    if min(series) > 0 and max(series) > LOG_RATIO * min(series):
        set_scale(ax, "y", log=True)
    if state in result["floor"]:
        ax.axhline(result["floor"][state], color=DARK_GREY, lw=0.7)
        place = (1, result["floor"][state])
        ax.annotate("floor", place, (3, -3), ("axes fraction", "data"), "offset points", fontsize="small")
    if state in result["final_floor"]:
        ax.plot(result["t_end"], result["final_floor"][state], "<", color=DARK_GREY, clip_on=False, zorder=4)


def harvest_steady(canvas: Canvas, result: Mapping[str, Any], curves: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Catch and rent at every equilibrium along each control, with the solutions that lie on those curves."""
    solutions = result["solutions"]
    amounts = [key for key in ("catch", "rent") if any(np.isfinite(curve[key]).any() for curve in curves.values())]
    amounts = amounts or ["rent"]
    size = max(SIZE[0], 2.4 * len(curves)), 1 + 2 * len(amounts)
    with canvas.panels(len(amounts) * len(curves), size, len(curves)) as panels:
        grid = np.array(panels).reshape(len(amounts), len(curves))
        for axes, (label, curve) in zip(grid.T, curves.items(), strict=True):
            held = {u: value for u, value in solutions[0]["controls"].items() if u != label} if solutions else {}
            for ax, key in zip(axes, amounts, strict=True):
                for code, (words, colour) in _VERDICTS.items():
                    if (which := curve["stable"] == code).any():
                        style = {"ms": 2, "color": colour, "label": words, "zorder": 2 + code / 2}
                        ax.plot(curve["control"][which], curve[key][which], ".", **style)
                marks: dict[tuple[float, float], list[str]] = {}
                for k, solution in enumerate(solutions, 1):
                    if all(np.isclose(solution["controls"][u], value) for u, value in held.items()):
                        marks.setdefault((solution["controls"][label], solution[key]), []).append(str(k))
                for place, numbers in marks.items():
                    ax.plot(*place, "o", color=DARK_GREY, mfc="none", zorder=4, label=_GOALS[result["goal"]])
                    ax.annotate(", ".join(numbers), place, (3, 5), textcoords="offset points", fontsize="small")
                ax.set_ylabel(canvas.labels(key))
                ax.margins(y=0.12)
                _fit_to(ax, np.r_[curve[key][curve["stable"] == 1], [amount for _, amount in marks]], curve[key])
            axes[-1].set_xlabel(canvas.labels(label) + f", at {canvas.labels.values(held, 4)}" * bool(held))
        legend = {line.get_label(): line for ax in grid.flat for line in ax.lines}
        canvas.legend(list(legend.values()), loc="outside lower center", ncols=4, fontsize="small", markerscale=1.5)


def _fit_to(ax: Axes, wanted: np.ndarray, every: np.ndarray) -> None:
    """Cut off the equilibria that would flatten the stable ones and the solutions, and say so."""
    low, high = (reach(wanted[np.isfinite(wanted)], initial=0) for reach in (np.min, np.max))
    if high > low and (top := np.nanmax(every, initial=0)) > low + HEADROOM * (high - low):
        ax.set_ylim(low - 0.12 * (high - low), high + 0.5 * (high - low))
        ax.set_title(f"equilibria that are not stable reach {top:.3g}", fontsize="small", loc="right")
