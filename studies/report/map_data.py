"""The values behind a report's map: an even thinning of the store, packed so that the page stays small."""

import base64
import zlib
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ...plots.categories import NOT_COMPUTED, categories_of, places
from ...storage.contents import Contents
from ...storage.metadata import POINT
from ...storage.queries.vocabulary import Chunk, Vocabulary

MOST_VALUES = 1_200_000  # in all layers together, at one to three bytes each
_MOST_CELLS, _MOST_DOTS, _MOST_LAYERS = 2**18, 10_000, 24
_LONGEST_SIDE, _SLIDER_STEPS = 1024, 12
_DROPPED_BITS = 8  # of a float32, which leaves the four digits that the page shows
_RAMP_COLOURS = 64
_FIRST = ("regime", "behaviour", "n_stable", "n_equilibria", "max_real", "kind", "equilibrium", "final", "average")
_LEFT_OUT = ("stable", "hurwitz")  # of one equilibrium, `kind` says the same


def _layer_names(vocabulary: Vocabulary) -> list[str]:
    contents, names = vocabulary.contents, {}
    for name, term in vocabulary.terms.items():
        field, group = contents.fields.get(term.source), name.partition(".")[0]
        if field is None or term.constant is not None or group != term.source.removesuffix("_output"):
            continue
        if field.dims[term.per_slot :] in ((), ("state",), ("output",)) and name not in (*contents.varied, *_LEFT_OUT):
            names[name] = _FIRST.index(group) if group in _FIRST else len(_FIRST)
    names.pop("status")
    return [*sorted(names, key=names.__getitem__)[: _MOST_LAYERS - 1], "status"]


def thinned(shape: tuple[int, ...], most: int) -> list[np.ndarray]:
    """Evenly spread places on each axis, at most `most` points in all. The two longest axes keep the most detail."""
    main = sorted(range(len(shape)), key=lambda axis: -shape[axis])[:2]
    counts = [min(size, _LONGEST_SIDE if len(shape) > 1 else most) for size in shape]
    while prod(counts) > most:
        weight = [count * (1 if axis in main or count == 1 else _SLIDER_STEPS) for axis, count in enumerate(counts)]
        axis = max(range(len(shape)), key=lambda axis: (counts[axis] > 2, weight[axis]))
        counts[axis] -= 1
    return [np.linspace(0, size - 1, count).round().astype(int) for size, count in zip(shape, counts, strict=True)]


def _gather(vocabulary: Vocabulary, names: list[str], picks: list[np.ndarray]) -> dict[str, np.ndarray]:
    """The names' values at the picked points. Of several equilibria, that of the most stable, as in `plot`."""
    contents, shape = vocabulary.contents, tuple(map(len, picks))

    def of_chunk(number: int) -> tuple[tuple[slice, ...], dict[str, np.ndarray]]:
        chunk, parts = Chunk(vocabulary, number), contents.tiling.slices(number)
        spans = [slice(*np.searchsorted(p, [part.start, part.stop])) for p, part in zip(picks, parts, strict=True)]
        inside = [p[span] - part.start for p, span, part in zip(picks, spans, parts, strict=True)]
        if not all(map(len, inside)):
            return (), {}
        at, slot = np.ix_(*inside), 0
        if "max_real" in contents.fields and vocabulary.terms["max_real"].per_slot:
            rates = chunk.block("max_real")[at]
            slot = np.where(np.isnan(rates), np.inf, rates).argmin(axis=-1)
        return tuple(spans), {k: chunk.stored(k)[(*at, slot if vocabulary.terms[k].per_slot else 0)] for k in names}

    is_real = {name: contents.fields[vocabulary.terms[name].source].dtype.kind == "f" for name in names}
    values = {name: np.full(shape, np.nan if is_real[name] else NOT_COMPUTED) for name in names}
    for spans, found in contents.map(of_chunk):
        for name, block in found.items():
            values[name][spans] = (
                block if is_real[name] else np.where(found["status"] != 0, block, np.int64(NOT_COMPUTED))
            )
    return values


def _packed(values: np.ndarray) -> str:
    """The first byte of every value, then the second and so on, deflated."""
    planes = np.ascontiguousarray(values).reshape(-1, 1).view(np.uint8).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def _rounded(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        bits = np.where(np.isnan(values), np.nan, values).astype("<f4").view("<u4")
    return ((bits + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS << _DROPPED_BITS).view("<f4")


def _layer(vocabulary: Vocabulary, name: str, values: np.ndarray) -> dict[str, Any]:
    term = vocabulary.terms[name]
    attrs = dict(vocabulary.contents.fields[term.source].attrs)
    about = attrs.get("long_name", name) + ", for the most stable equilibrium" * term.per_slot
    if values.dtype.kind == "f":
        return {"name": name, "about": about, "data": _packed(_rounded(values))}
    if not vocabulary.has_words(name):
        values = np.where(values < 0, NOT_COMPUTED, values)  # a count that is not known
    categories = categories_of(xr.DataArray(values, name=term.source, attrs=attrs), vocabulary.states)
    legend = [{"words": c.words, "colour": to_hex(c.colour), "hatch": c.hatch} for c in categories]  # pyright: ignore
    return {
        "name": name,
        "about": about,
        "legend": legend,
        "data": _packed(places(values, categories).astype(np.uint8)),
    }


def map_data(contents: Contents) -> dict[str, Any]:
    """A grid of two or more axes is drawn as cells, and anything else as dots."""
    vocabulary, shape = Vocabulary(contents), contents.tiling.shape
    names = _layer_names(vocabulary)
    as_cells = sum(size > 1 for size in shape) >= 2
    columns = contents.varied if POINT in contents.dims else []
    picks = thinned(shape, min(_MOST_CELLS if as_cells else _MOST_DOTS, MOST_VALUES // len(names + 4 * columns)))
    values = _gather(vocabulary, names + columns, picks)
    axes = []
    for name in contents.varied:
        axis = values[name] if columns else contents.indexes[name][picks[contents.dims.index(name)]]
        is_log = name in contents.log_scaled
        axes.append({"name": name, "log": is_log, "data": _packed(axis.astype("<f8"))})
    return {
        "cells": as_cells,
        "points": prod(map(len, picks)),
        "axes": axes,
        "layers": [_layer(vocabulary, name, values[name]) for name in names],
        "ramp": [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 1, _RAMP_COLOURS))],
    }
