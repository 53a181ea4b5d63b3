"""Pictures that are worked out from stored variables: basins, amplitudes, orbit diagrams and overlaid time series."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.results.attractors import Endings, group
from ..models.spelling import listed, suggest
from ..storage.metadata import flags_of
from .canvas import Canvas
from .categories import face_colour, nth_colour
from .selection import index_of, without_annotations
from .series import overlaid_series
from .style import DARK_GREY, SIZE, plain, set_scale

MOST_ATTRACTORS = 20
MOST_OVERLAID = 28
LEAST_SWING = 1e-6  # of its size: a smaller ripple is the solver's, and has no peaks


def _held(dataset: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    for dim in at:
        if dim not in dataset.dims:
            raise InputError(f"--at {dim}: the store has no such dimension. It has: {listed(map(str, dataset.dims))}.")
    return dataset.isel({dim: index_of(dataset, dim, value) for dim, value in at.items()})


def _require(dataset: xr.Dataset, picture: str, names: tuple[str, ...], how: str) -> None:
    for name in (name for name in names if name not in dataset):
        raise InputError(f"the picture '{picture}' needs the variable {name}. Run the sweep with {how}.")


def with_amplitude(dataset: xr.Dataset) -> xr.Dataset:
    _require(dataset, "amplitude", ("long_run_minimum", "long_run_maximum"), "--t-end")
    kept = [s for s in ("", "_output") if f"long_run_minimum{s}" in dataset and f"long_run_maximum{s}" in dataset]
    spans = {f"amplitude{s}": (dataset[f"long_run_maximum{s}"] - dataset[f"long_run_minimum{s}"]) / 2 for s in kept}
    return dataset.assign(spans)


def with_basins(dataset: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    """The dataset at `at`, with the coded variable `basin`: the attractor that each start reaches."""
    names = ("behaviour", "period", "long_run_minimum", "long_run_maximum")
    _require(dataset, "basin", names, "--t-end, varying two starts")
    data = _held(dataset[[*names, "status"]], at).load()
    varied = [str(name) for name, values in data.coords.items() if values.size > 1 and name != "state"]
    for name in (name for name in varied if not name.startswith("initial_")):
        raise InputError(
            f"a basin picture is for one parameter set, and {name} varies. Hold it with --at {name}=VALUE."
        )
    words = np.array([flags_of(data["behaviour"].attrs)[code] for code in range(int(data["behaviour"].max()) + 1)])
    behaviour = words[data["behaviour"].values.reshape(1, -1)]
    low, high = (data[name].transpose(..., "state").values.reshape(1, behaviour.size, -1) for name in names[2:])
    moving = np.flatnonzero(~np.isnan(low[0]).all(axis=0) | np.isnan(low).all())  # a counter has no long run
    states, low, high = low.shape[2], low[..., moving], high[..., moving]
    period = data["period"].values.reshape(1, -1)
    decided = ~np.isin(behaviour, ("not_computed", "undecided"))
    aperiodic = np.isin(behaviour, ("chaos", "quasi_periodic", "heteroclinic"))
    [labels] = group(Endings(behaviour, decided, aperiodic, period, low, high), MOST_ATTRACTORS)
    meanings = {-1: "undecided", MOST_ATTRACTORS: "other"}
    colours: dict[int, Any] = {}
    for label, i in zip(*np.unique(labels, return_index=True), strict=True):
        place = ",_".join(f"{value + 0:.3g}" for value in low[0, i])
        detail = {"equilibrium": f"_({place})", "cycle": f"_of_period_{period[0, i]:.4g}"}.get(behaviour[0, i], "")
        meanings.setdefault(int(label), behaviour[0, i] + detail)
        own = face_colour(moving[low[0, i] != 0].tolist(), states)
        if behaviour[0, i] == "equilibrium" and label < MOST_ATTRACTORS and own not in colours.values():
            colours[int(label)] = own  # which the regime of that equilibrium has in every figure
    spare = (colour for colour in map(nth_colour, count(4)) if colour not in colours.values())
    colours |= {label: next(spare) for label in np.unique(labels[labels >= 0]).tolist() if label not in colours}
    attrs = {"flag_values": list(meanings), "flag_meanings": " ".join(meanings.values()), "colours": colours}
    return data.assign(basin=(data["status"].dims, labels.reshape(data["status"].shape), attrs))


def with_attractors(dataset: xr.Dataset) -> xr.Dataset:
    """With the coded variable `attractors`: whether an equilibrium is stable, and what else the starts reached."""
    name = "attractor_behaviour" if "attractor_behaviour" in dataset else "behaviour"
    _require(dataset, "attractors", ("n_stable", name), "--t-end, and the stability analysis")
    codes = {words: code for code, words in flags_of(dataset[name].attrs).items()}

    def reached(*kinds: str) -> xr.DataArray:
        found = dataset[name].isin([codes[kind] for kind in kinds if kind in codes])
        return found.any("attractor") if "attractor" in found.dims else found

    kinds = {
        "equilibrium": (dataset["n_stable"] > 0) | reached("equilibrium"),
        "cycle": reached("cycle"),
        "other": reached(*(codes.keys() - {"not_computed", "unused", "undecided", "equilibrium", "cycle"})),
    }
    code: Any = sum(2**bit * found.astype(np.int8) for bit, found in enumerate(kinds.values()))
    if name == "behaviour":  # the stable equilibrium is not known to be alone
        code = code.where(~reached("undecided"), 0)
    words = ["_and_".join(kind for bit, kind in enumerate(kinds) if k >> bit & 1) or "undecided" for k in range(8)]
    return dataset.assign(attractors=code.assign_attrs(flag_values=list(range(8)), flag_meanings=" ".join(words)))


def _series(dataset: xr.Dataset, variable: str, at: Mapping[str, Any]) -> xr.DataArray:
    """The stored trajectories, of the one state or output after the dot, or of every state."""
    picture, _, label = variable.partition(".")
    _require(dataset, picture, ("trajectory",), "--times FIRST:LAST:COUNT")
    known = {str(state): ("trajectory", "state") for state in dataset["state"].values}
    if "trajectory_output" in dataset:
        known |= {str(output): ("trajectory_output", "output") for output in dataset["output"].values}
    if label and label not in known:
        raise InputError(f"{variable}: the store has no state or output '{label}'.{suggest(label, known)}")
    name, dim = known[label] if label else ("trajectory", "state")
    values = _held(without_annotations(dataset)[[name]], at)[name]
    if "time" not in values.dims:
        raise InputError(f"the picture '{picture}' needs all the times. Leave out --at time.")
    values = values if dim in values.dims else values.expand_dims(dim)
    values = (values.sel({dim: [label]}) if label else values).rename({dim: "quantity"})
    return values.squeeze([d for d in values.dims if values.sizes[d] == 1 and d not in ("time", "quantity")])


def stored_series(canvas: Canvas, dataset: xr.Dataset, variable: str, at: Mapping[str, Any], log: bool) -> None:
    values = _series(dataset, variable, at)
    sets = values.size // values.sizes["time"] // values.sizes["quantity"]
    if sets > MOST_OVERLAID:
        raise InputError(
            f"{sets:,} time series are more than the {MOST_OVERLAID} that can be told apart. "
            "Hold a dimension with --at NAME=VALUE, or draw a map at one time with --at time=VALUE."
        )
    overlaid_series(canvas, values.load(), log)


def peaks_of(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The tops of the parabolas through each local maximum and its neighbours, or the last value if there are none."""
    i = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    if not i.size or np.ptp(values) <= LEAST_SWING * abs(values).max():
        return values[-1:]
    before, after = time[i] - time[i - 1], time[i + 1] - time[i]
    rise, fall = (values[i] - values[i - 1]) / before, (values[i + 1] - values[i]) / after
    bend = (fall - rise) / (before + after)
    return values[i] - (rise + bend * before) ** 2 / (4 * bend)


def orbit_diagram(canvas: Canvas, dataset: xr.Dataset, variable: str, at: Mapping[str, Any], log: bool) -> None:
    values = _series(dataset, variable, at)
    along = [name for name, c in values.coords.items() if c.ndim and name not in ("time", "quantity")]
    if len(along) != 1:
        raise InputError("an orbit diagram needs one varied name. Hold the others with --at NAME=VALUE.")
    x, values = values[along[0]], values.transpose("quantity", ..., "time").load()
    with canvas.panels(len(values), (SIZE[0], max(SIZE[1], 1.6 * len(values)))) as axes:
        for ax, quantity in zip(axes, values, strict=True):
            peaks = [peaks_of(values["time"].values, row) for row in quantity.values]
            places = np.repeat(x.values, [len(found) for found in peaks])
            size = float(np.clip(300 / x.size, 0.8, 4))
            ax.plot(places, np.concatenate(peaks), ".", color=DARK_GREY, ms=size, mew=0, rasterized=True)
            ax.set_ylabel(f"peaks of {canvas.labels(quantity['quantity'].item())}")
            set_scale(ax, "x", x.attrs.get("scale") == "log")
            set_scale(ax, "y", log)
        canvas.stack(canvas.labels(x.name))
        canvas.title(plain(dataset.attrs.get("model", "")))
