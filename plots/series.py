"""Time series."""

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.spelling import suggest
from .canvas import Canvas
from .style import SIZE, line_style, plain, set_scale

MAX_PANELS = 6
SHARED_AXIS_RATIO = 20  # states whose sizes differ by more get a panel each


def _quantities(dataset: xr.Dataset, name: str | None) -> dict[str, np.ndarray]:
    """Every state, or the one state or output that is named."""
    series = {str(state): dataset["trajectory"].sel(state=state).values for state in dataset["state"].values}
    if name is None or name == "trajectory":
        return series
    if "trajectory_output" in dataset:
        series |= {str(o): dataset["trajectory_output"].sel(output=o).values for o in dataset["output"].values}
    if (name := name.removeprefix("trajectory.")) not in series:
        raise InputError(f"the simulation has no state or output '{name}'.{suggest(name, series)}")
    return {name: series[name]}


def time_series(canvas: Canvas, dataset: xr.Dataset, name: str | None = None, log: bool = False) -> None:
    """The result of `simulate` against time."""
    series, labels = _quantities(dataset, name), canvas.labels
    sizes = np.array([np.nan_to_num(abs(values)).max() for values in series.values()])
    sizes = sizes[sizes > 0]
    apart = len(series) <= MAX_PANELS and sizes.size > 0 and sizes.max() > SHARED_AXIS_RATIO * sizes.min()
    apart = len(canvas.axes) > 1 if canvas.borrowed else apart and not log
    count = len(series) if apart else 1
    with canvas.panels(count, (SIZE[0], max(3.6, 1.4 * count))) as axes:
        lines = []
        for index, (key, values) in enumerate(series.items()):
            ax = axes[index % count]
            lines += ax.plot(dataset["time"], values, label=labels(key), linewidth=1.3, **line_style(index))
            set_scale(ax, "y", log)
            ax.set_ylabel(labels(key) if count == len(series) else "state")
            ax.margins(x=0)
        canvas.stack(labels("t"))
        canvas.title(plain(dataset.attrs.get("model", "")))
        canvas.legend(lines if count < len(series) else [], loc="outside right upper")


def overlaid_series(canvas: Canvas, values: xr.DataArray, log: bool = False) -> None:
    """A panel for each `quantity`, with one line against `time` for each parameter set."""
    values, labels = values.transpose("quantity", ..., "time"), canvas.labels
    varied = [name for name, c in values.coords.items() if c.ndim and name not in ("time", "quantity")]
    with canvas.panels(len(values), (SIZE[0], max(3.6, 1.4 * len(values)))) as axes:
        lines = []
        for ax, quantity in zip(axes, values, strict=True):
            lines = []
            for index, place in enumerate(np.ndindex(quantity.shape[:-1])):
                line = quantity[place]
                label = ", ".join(f"{name} = {line[name].item():.6g}" for name in varied)
                lines += ax.plot(line["time"], line, label=label, linewidth=1.2, **line_style(index))
            set_scale(ax, "y", log)
            ax.set(ylabel=labels(quantity["quantity"].item()), xmargin=0)
        canvas.stack(labels("t"))
        if varied:
            canvas.legend(lines, [labels.within(str(line.get_label())) for line in lines], "outside right upper")
