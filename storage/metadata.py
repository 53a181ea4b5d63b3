"""The root document of a store: what sweep it holds, and a copy of every array's metadata.

Attributes are numbers, lists or text, with nested values as JSON text, so that any of them can go into a NetCDF file.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..models.results.variables import Variable
from .arrays import TEXT, Array
from .schema import Grid, Layout

FORMAT = 1
FORMAT_KEY = "ecosweep_format"
ROOT = "zarr.json"
POINT = "point"
# These lie in an array's folder, because zarr warns about files that it does not know at the root.
ATTRIBUTES_COPY = "status/attributes.json"  # xarray erases the root's attributes when it adds a variable
BLANK_CHUNKS = "status/blank.json"  # zarr deletes a chunk of fill values when it writes an array again
EXTENSION = "status/.extension-"  # begins the name of the store in which an extension is computed
MOVING_KEY = "ecosweep_moving"  # the attribute that names a finished extension while its files are moved into place
REPLACING_KEY = "ecosweep_replacing"  # the attribute of a store that is being overwritten
REGIME_TABLE = "regimes"
ANNOTATIONS = "annotations"  # the attribute that names the columns of a table that are neither parameters nor starts
_NESTED = ("fixed", "analyses", "points", "provenance")
_LABEL_NAMES = {
    "state": "name of the state",
    "output": "name of the output",
    "slot": "place in the list of equilibria",
    "mode": "place in the list of eigenvalues",
    "order": "order of the Hurwitz minor",
}


def as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=lambda item: item.tolist())


def as_file(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def record_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A store's attributes, with the nested ones decoded."""
    return {key: json.loads(value) if key in _NESTED else value for key, value in attrs.items()}


def check_format(name: str, attrs: Mapping[str, Any]) -> None:
    version = attrs.get(FORMAT_KEY)
    if not isinstance(version, int):
        raise InputError(f"{name} is not an ecosweep store: it has no attribute {FORMAT_KEY}. Check the path.")
    if version > FORMAT:
        raise InputError(
            f"{name} has store format {version}, which is newer than format {FORMAT} of this ecosweep. "
            "Upgrade ecosweep, or read the store with xarray.open_zarr."
        )


def describe_axis(values: np.ndarray) -> dict[str, Any]:
    values = np.ascontiguousarray(values, "<f8")
    digest = hashlib.sha256(values.data).hexdigest()[:16]
    return {"size": len(values), "first": float(values[0]), "last": float(values[-1]), "digest": digest}


def attributes_of(layout: Layout) -> dict[str, Any]:
    if isinstance(layout.points, Grid):
        points = {"axes": {name: describe_axis(values) for name, values in layout.points.axes.items()}}
    else:
        points = {"columns": layout.points.names, "size": layout.points.size, "identity": layout.points.identity}
    record = {**layout.sweep, "points": points, "provenance": layout.provenance}
    record = {key: int(value) if isinstance(value, bool) else value for key, value in record.items()}
    return {
        FORMAT_KEY: FORMAT,
        **{key: as_text(value) if key in _NESTED else value for key, value in record.items()},
        "results": " ".join(variable.name for variable in layout.variables),
        **({ANNOTATIONS: " ".join(annotations_of(layout))} if annotations_of(layout) else {}),
    }


def annotations_of(layout: Layout) -> Mapping[str, np.ndarray]:
    return {} if isinstance(layout.points, Grid) else layout.points.annotations


def sweep_sizes(layout: Layout) -> dict[str, int]:
    if isinstance(layout.points, Grid):
        return {name: len(values) for name, values in layout.points.axes.items()}
    return {POINT: layout.points.size}


def arrays_of(layout: Layout) -> dict[str, Array]:
    sizes = sweep_sizes(layout)
    chunks = tuple(int(min(chunk, size)) for chunk, size in zip(layout.chunks, sizes.values(), strict=True))
    arrays = []
    if isinstance(layout.points, Grid):
        for name, size in sizes.items():
            arrays.append(Array(name, (name,), (size,), (size,), "float64", np.nan, _varied_attrs(name, layout)))
    else:
        for name in layout.points.names:
            shape = (layout.points.size,)
            arrays.append(Array(name, (POINT,), shape, chunks, "float64", np.nan, _varied_attrs(name, layout)))
    arrays += [_label_array(name, np.asarray(values)) for name, values in layout.labels.items()]
    arrays += [replace(_label_array(name, values), dims=(POINT,)) for name, values in annotations_of(layout).items()]
    arrays += [_result_array(variable, layout, chunks) for variable in layout.variables]
    names = [array.name for array in arrays]
    for name in names:
        if names.count(name) > 1 or (name == POINT and not isinstance(layout.points, Grid)):
            raise InputError(f"The store needs the name {name!r} for itself. Rename it in the model.")
    return {array.name: array for array in arrays}


def _varied_attrs(name: str, layout: Layout) -> dict[str, str]:
    return {"long_name": name, "scale": "log" if name in layout.log_scaled else "linear"}


def _label_array(name: str, values: np.ndarray) -> Array:
    dtype = values.dtype.name if values.dtype.kind in "iuf" else TEXT
    fill = "" if dtype == TEXT else np.nan if values.dtype.kind == "f" else 0
    attrs = {"long_name": _LABEL_NAMES.get(name, name)}
    return Array(name, (name,), (len(values),), (max(len(values), 1),), dtype, fill, attrs)


def _result_array(variable: Variable, layout: Layout, chunks: tuple[int, ...]) -> Array:
    sizes = sweep_sizes(layout)
    own = [len(layout.labels[dim]) for dim in variable.dims]
    attrs: dict[str, Any] = {"long_name": variable.description}
    if variable.flags:
        attrs |= {"flag_values": list(map(int, variable.flags)), "flag_meanings": " ".join(variable.flags.values())}
    if not isinstance(layout.points, Grid):
        attrs["coordinates"] = " ".join([*layout.points.names, *layout.points.annotations])
    dtype = np.dtype(variable.dtype)
    shape, chunks = (*sizes.values(), *own), (*chunks, *(max(size, 1) for size in own))
    fill = dtype.type(variable.fill).item()
    order = (*range(len(sizes), len(shape)), *range(len(sizes))) if own and sizes else ()
    return Array(variable.name, (*sizes, *variable.dims), shape, chunks, dtype.name, fill, attrs, order)


def root_document(attrs: Mapping[str, Any], members: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": dict(attrs),
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": dict(members)},
    }


def flags_of(attrs: Mapping[str, Any]) -> dict[int, str]:
    """The meaning of each code of a variable, from its CF attributes."""
    codes = np.atleast_1d(attrs.get("flag_values", [])).tolist()
    return dict(zip(codes, attrs.get("flag_meanings", "").split(), strict=True))
