"""One point of a store, and the model as it was there."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...models.files.toml_reader import model_from_text
from ...models.parsed import ParsedModel
from ...models.spelling import listed, plain_name, suggest
from ...models.values import finite_number, whole_number
from ..contents import Contents, Source, contents_of
from ..metadata import ANNOTATIONS, POINT
from ..recipe import own_name

_AS_PRINTED = 1e-9  # relative: a value this near to a stored one is taken to mean it, without a word


class StoredPoint(NamedTuple):
    model: ParsedModel  # with the point's parameters and starts
    varied: dict[str, float]  # the point's values, by the store's names
    settings: Mapping[str, Mapping[str, Any]]  # of each analysis of the sweep


def nearest_on_axis(contents: Contents, name: str, value: float) -> tuple[int, float]:
    """The place and the value. On a logarithmic axis, nearness is a ratio."""
    axis = np.atleast_1d(contents.indexes[name])
    by_ratio = name in contents.log_scaled and value * axis[0] > 0
    place = int(np.argmin(abs(np.log(axis / value) if by_ratio else axis - value)))
    return place, float(axis[place])


def stored_point(source: Source, at: Mapping[str, float | str]) -> StoredPoint:
    """The point that `at` names: by a value on each axis of a grid, or by `point` or any columns of a list.

    A value that lies between two of the store's is replaced with the nearest, with a warning.
    """
    contents = contents_of(source)
    record = contents.record
    model = model_from_text(record["model_text"], record["model"], f"the model in {contents.name}")
    known = {own_name(name, model): name for name in contents.varied} | {name: name for name in contents.varied}
    if POINT in contents.dims:
        known |= {name: name for name in (POINT, *record.get(ANNOTATIONS, "").split())}
    given = {}
    for typed, value in at.items():
        if (name := plain_name(typed)) not in known:
            raise InputError(
                f"{contents.name} does not vary '{typed}'.{suggest(name, known)} "
                f"Choose a point by {listed(dict.fromkeys(known.values())) or 'nothing, since it has only one'}."
            )
        given[known[name]] = value
    varied = _row(contents, given) if POINT in contents.dims else _grid_point(contents, given)
    for name in given.keys() & varied.keys():
        if not np.isclose(varied[name], asked := finite_number(given[name], name), _AS_PRINTED, 0):
            warnings.warn(f"{name} = {asked:g} is not in the sweep. Its nearest is {varied[name]:.10g}.", stacklevel=2)
    values = {own_name(name, model): value for name, value in {**record["fixed"], **varied}.items()}
    return StoredPoint(model.with_values(values), varied, record["analyses"])


def _grid_point(contents: Contents, given: Mapping[str, float | str]) -> dict[str, float]:
    varied = {}
    for name in contents.varied:
        axis = np.atleast_1d(contents.indexes[name])
        low, high = axis.min(), axis.max()
        if name not in given and low < high:
            raise InputError(f"{contents.name} varies {name} from {low:g} to {high:g}. Add --at {name}=VALUE.")
        value = finite_number(given.get(name, float(low)), f"--at {name}")
        varied[name] = nearest_on_axis(contents, name, value)[1]
    return varied


def _row(contents: Contents, given: Mapping[str, float | str]) -> dict[str, float]:
    """The computed row that has the given texts and is nearest in the given numbers, each relative to its size."""
    if not given:
        raise InputError(f"{contents.name} is a list of points. Choose one with --at {POINT}=N, counted from 0.")
    exact, near = {}, {}
    for name, value in given.items():
        if name in contents.varied:
            near[name] = finite_number(value, f"--at {name}")
        elif name != POINT and (texts := contents.fields[name].texts):
            exact[name] = texts.index(str(value)) if str(value) in texts else -1
        else:
            exact[name] = whole_number(value, f"--at {name}")

    def in_chunk(number: int) -> list[tuple[float, int, int]]:
        [part] = contents.tiling.slices(number)
        distance = np.where(contents.rows("status", number) != 0, 0.0, np.inf)
        for name, value in exact.items():
            column = np.arange(part.start, part.stop) if name == POINT else contents.rows(name, number)
            distance[column != value] = np.inf
        for name, value in near.items():
            column = contents.rows(name, number)
            distance += np.nan_to_num(abs(column - value) / (abs(column) + abs(value)))
        return [(float(distance[row]), number, int(row)) for row in np.argsort(distance)[:2] if distance[row] < np.inf]

    found = sorted(candidate for candidates in contents.map(in_chunk) for candidate in candidates)
    asked = ", ".join(f"{name} = {value}" for name, value in given.items())
    if not found:
        raise InputError(f"{contents.name} has no computed point with {asked}. List them with `ecosweep query`.")
    if len(found) > 1 and found[0][0] == found[1][0]:
        raise InputError(f"several points of {contents.name} fit {asked}. Give more values, or --at {POINT}=N.")
    _, number, row = found[0]
    return {name: float(contents.rows(name, number)[row]) for name in contents.varied}
