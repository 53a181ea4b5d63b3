"""Bar charts of what `sensitivity` finds."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from .canvas import Canvas
from .style import DARK_GREY, PALETTE, SIZE

MOST_BARS = 30
_MEASURES = {  # the axis, and the keys that are drawn with their words. The last key orders the bars
    "elasticity": ("elasticity of {}", {"elasticity": ""}),
    "sobol": ("share of the variance of {}", {"first": "alone (first order)", "total": "with interactions (total)"}),
    "prcc": ("partial rank correlation with {}", {"prcc": ""}),
}


def bar_chart(canvas: Canvas, result: Mapping[str, Any]) -> None:
    """A bar for each parameter, the largest on top, with its confidence interval if it was estimated from samples."""
    axis, keys = _MEASURES[result["method"]]
    ranked = list(keys)[-1]
    known = {name: entry for name, entry in result["parameters"].items() if entry[ranked] is not None}
    if not known:
        raise InputError(f"there is nothing to draw, since no parameter has a value. {' '.join(result['notes'])}")
    names = sorted(known, key=lambda name: -round(abs(known[name][ranked]), 9))[:MOST_BARS]
    height = 0.8 / len(keys)
    with canvas.panels(1, (SIZE[0], 1.5 + (0.14 + 0.07 * len(keys)) * len(names))) as (ax,):
        handles = []
        for k, (key, words) in enumerate(keys.items()):
            values = np.array([known[name][key] for name in names])
            places = np.arange(len(names)) + (k - (len(keys) - 1) / 2) * height
            colour = PALETTE[(4, 0)[k]] if len(keys) > 1 else [PALETTE[0 if value > 0 else 5] for value in values]
            handles.append(ax.barh(places, values, height, color=colour, label=words))
            if all(known[name].get(f"{key}_interval") for name in names):
                low, high = np.transpose([known[name][f"{key}_interval"] for name in names])
                ax.errorbar((low + high) / 2, places, xerr=(high - low) / 2, fmt="none", color=DARK_GREY, lw=0.8)
        ax.axvline(0, color=DARK_GREY, linewidth=0.7)
        ax.set_yticks(range(len(names)), [canvas.labels(name) for name in names])
        of = re.sub(r"(\w*[^\W\d])\.(?=[^\W\d])", lambda group: f"{group[1].replace('_', ' ')} ", result["of"])
        of = canvas.labels(of) if of.isidentifier() else canvas.labels.within(of)
        ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=axis.format(of))
        facts = [result["model"].replace("$", r"\$")]
        if result.get("missing"):
            facts.append(f"no result at {result['missing']:,} of {result['samples']:,} samples")
        if left_out := len(result["parameters"]) - len(names):
            facts.append(f"{left_out} parameters not shown")
        canvas.title("; ".join(facts))
        canvas.legend(handles if len(keys) > 1 else [], loc="outside lower center", ncols=2)
