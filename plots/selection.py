"""Which values of a store a picture shows: the variable, the two axes, and where the other dimensions are held."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.expressions.parser import constant
from ..models.spelling import listed, suggest
from ..storage.metadata import ANNOTATIONS
from ..storage.queries.following import Description
from .categories import NOT_COMPUTED

MAX_PIXELS = 2048  # along an axis; a longer one is thinned, and so is a longer list of points
MAX_DOTS = 200_000
MAX_PANELS = 12
_USUAL = (
    "regime",
    "behaviour",
    "final",
    "threshold",
    "steady_rent",
    "msy_catch",
    "mey_rent",
    "bionomic_state",
    "path_value",
    "status",
)


@dataclass(frozen=True)
class View:
    """`data` holds the variable, with `status` and `stable` where the store has them, loaded."""

    data: xr.Dataset
    variable: str
    x: str
    y: str | None
    held: tuple[str, ...]  # such as "m = 0.2"


def words_for(dim: object, value: Any) -> str:
    value = np.asarray(value).item()
    return value if isinstance(value, str) else f"{dim} = {value:.6g}"


def without_annotations(dataset: xr.Dataset) -> xr.Dataset:
    """A table's further columns describe its points, and are no axes."""
    return dataset.drop_vars(dataset.attrs.get(ANNOTATIONS, "").split(), errors="ignore")


def _variable(dataset: xr.Dataset, name: str | None) -> tuple[str, dict[str, str]]:
    """`final.u` is the variable `final` at state u, and `final.catch` is `final_output` at output catch."""
    if name is None:
        return next(usual for usual in _USUAL if usual in dataset), {}
    known: dict[str, tuple[str, dict[str, str]]] = {str(stored): (str(stored), {}) for stored in dataset.data_vars}
    for stored, values in dataset.data_vars.items():
        for dim in {"state", "output", "control"} & set(map(str, values.dims)):
            stem = str(stored).removesuffix("_output")
            known |= {f"{stem}.{label}": (str(stored), {dim: label}) for label in map(str, dataset[dim].values)}
    if name not in known:
        hint = suggest(name, known) or f" It has: {listed(map(str, dataset.data_vars))}."
        raise InputError(f"the store has no variable '{name}'.{hint}")
    return known[name]


def index_of(dataset: xr.Dataset, dim: str, wanted: Any) -> int:
    values = dataset[dim].values
    if values.dtype.kind not in "iuf":
        labels = list(map(str, values))
        if wanted not in labels:
            raise InputError(f"--at {dim}={wanted}: the store has only {listed(labels)}.")
        return labels.index(wanted)
    value = constant(wanted) if isinstance(wanted, str) else float(wanted)
    slack = 1e-9 * abs(values).max()
    if not values.min() - slack <= value <= values.max() + slack:
        raise InputError(f"--at {dim}={wanted} lies outside the stored range, {values.min():g} to {values.max():g}.")
    return int(abs(values - value).argmin())


def _axes(free: Mapping[str, int], x: str | None, y: str | None) -> tuple[str, str | None]:
    """The axes asked for, and otherwise the two longest, in the store's order."""
    for name in (x, y):
        if name is not None and name not in free:
            raise InputError(f"'{name}' cannot be an axis. Choose among: {listed(free)}.")
    if x is not None and x == y:
        raise InputError(f"'{x}' cannot be both axes. Choose two names.")
    if not free:
        raise InputError("--at holds every varied name, so that nothing is left to draw. Hold fewer.")
    longest = sorted((name for name in free if name not in (x, y)), key=lambda name: -free[name])
    rest = [name for name in free if name in longest[: 2 - bool(x) - bool(y)]]
    rest = [name for name in rest if free[name] > 1] or ([] if x or y else rest[:1])
    if x is None:
        x, y = (rest.pop(0), y) if rest else (str(y), None)
    return x, y or (rest[0] if rest else None)


def select(dataset: xr.Dataset, name: str | None, at: Mapping[str, Any], x: str | None, y: str | None) -> View:
    variable, part = _variable(dataset, name)
    beside = ("status", "stable", "max_real", "equilibrium") if "slot" in dataset[variable].dims else ("status",)
    dims, swept = list(map(str, dataset[variable].dims)), list(map(str, dataset["status"].dims))
    if not swept:
        raise InputError("the store holds one point, so there is nothing to draw. See it with `ecosweep analyze`.")
    for dim in at:
        if dim not in dims or dim == "point":
            hint = suggest(dim, dims) or f" Its dimensions are: {listed(dims)}."
            raise InputError(f"--at {dim}: {variable} has no such dimension to hold.{hint}")
    data = dataset[list(dict.fromkeys([variable, *(other for other in beside if other in dataset)]))]
    if "equilibrium" in data:  # the states present tell one branch from another
        data["slot_state"] = data["equilibrium"].rename(state="every_state")
        data = data.drop_vars("every_state")
        present = (abs(data["equilibrium"]) > 0) * xr.DataArray(2.0 ** np.arange(data.sizes["state"]), dims="state")
        data["branch"] = present.sum("state").where(data["equilibrium"].notnull().any("state"))  # a counter is NaN
    picks = {dim: index_of(dataset, dim, wanted) for dim, wanted in {**at, **part}.items()}

    if swept == ["point"]:
        x, y = _axes({str(name): 2 for name, c in dataset.coords.items() if c.dims == ("point",)}, x, y)
        strides = {"point": slice(None, None, ceil(data.sizes["point"] / MAX_DOTS))}
    else:
        x, y = _axes({dim: data.sizes[dim] for dim in swept if dim not in picks}, x, y)
        strides = {dim: slice(None, None, ceil(data.sizes[dim] / MAX_PIXELS)) for dim in (x, y) if dim}
    # One further dimension gets panels, and a plot of lines can tell another apart by colour.
    spare = [dim for dim in reversed(dims) if dim not in {*picks, *strides, "slot"}]
    shown = [dim for dim in spare if 1 < data.sizes[dim] <= MAX_PANELS][: 1 if y else 2]
    for dim in (dim for dim in spare if dim not in shown):
        picks[dim] = (data.sizes[dim] - 1) // 2
        if data.sizes[dim] > 1:
            value = words_for(dim, dataset[dim].values[picks[dim]])
            warnings.warn(f"the picture is at {value}. Choose another with --at {dim}=VALUE.", stacklevel=3)
    held = tuple(words_for(dim, dataset[dim].values[i]) for dim, i in picks.items() if dim not in ("state", "output"))
    data = data.isel({**strides, **picks}).load()
    return View(data.sortby([dim for dim in (x, y) if dim in data.dims] or x), variable, x, y, held)


def _largest(states: xr.DataArray, among: xr.DataArray) -> xr.DataArray:
    """The slot of the equilibrium with the most states present, and of those the one with the largest sum."""
    present = (abs(states) > 0).sum("every_state").where(among, -1)
    total = states.sum("every_state").where(among & (present == present.max("slot")), -np.inf)
    return total.argmax("slot")  # pyright: ignore[reportReturnType]


def one_equilibrium(
    data: xr.Dataset, variable: str, follow: str | None, states: Sequence[str]
) -> tuple[xr.DataArray, xr.DataArray | None, str]:
    """Slots mean nothing across a map. Returns one equilibrium's values, where there was a choice, and which it is."""
    values, stable = data[variable], data["stable"] == 1 if "stable" in data else None
    several = None if stable is None else stable.sum("slot") > 1
    if follow is not None:
        source = {"stable": "stable", "equilibrium": "slot_state"}
        description = Description.read(follow, states, [name for name, kept in source.items() if kept in data])
        dims = (*data["status"].dims, "slot")
        fits = xr.DataArray(
            description.matches(lambda name: data[source[name]].transpose(*dims, ...).values), dims=dims
        )
        slot = _largest(data["slot_state"], fits) if "slot_state" in data else fits.argmax("slot")
        unused = np.nan if values.dtype.kind == "f" else NOT_COMPUTED
        chosen = values.isel(slot=slot) if values.dtype.kind == "f" else values.isel(slot=slot).astype(np.int64)
        several = (fits.sum("slot") > 1).assign_coords(data["status"].coords)
        return chosen.where(fits.any("slot"), unused), several, f"equilibrium {follow}"
    if variable.startswith("equilibrium") and "slot_state" in data and stable is not None:
        among = stable | (~stable.any("slot") & data["slot_state"].notnull().any("every_state"))
        unstable = ((data["status"] != 0) & ~stable.any("slot")).any()
        which = "largest stable equilibrium" + " (unstable where none is)" * bool(unstable)
        return values.isel(slot=_largest(data["slot_state"], among)), several, which
    if "max_real" not in data:
        return values.isel(slot=0), None, "slot = 0"
    return values.isel(slot=data["max_real"].fillna(np.inf).argmin("slot")), several, "most stable equilibrium"
