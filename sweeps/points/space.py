"""The points of a sweep: a grid, a sample or a table, with its names checked against the model."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ...analyses.ranges import axis_values, sample_range, spaced_by_ratios
from ...errors import InputError
from ...models.parsed import ParsedModel
from ...models.spelling import plain_name, suggest
from ...storage.schema import Grid, PointList
from ..request import Request
from .samples import MAX_SOBOL_POINTS, sample

PROBE_POINTS, _PROBED_CORNERS = 256, 64
_LEAST_SECONDS_PER_POINT = 5e-6
_BLOCK = 1 << 18  # rows checked at a time


@dataclass(frozen=True)
class Space:
    """`points` is keyed by the model's own names: a parameter, or a state for its start."""

    points: Grid | PointList
    log_scaled: frozenset[str]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.points.axes) if isinstance(self.points, Grid) else self.points.names

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.points.axes.values())) if isinstance(self.points, Grid) else (self.points.size,)

    @property
    def least_seconds(self) -> float:
        """What the cheapest analysis would take, for a guess at whether workers are needed before there is a plan."""
        return prod(self.shape) * _LEAST_SECONDS_PER_POINT

    def probe(self) -> dict[str, np.ndarray]:
        """A few points from all over the space, the same ones in every run."""
        if prod(self.shape) <= PROBE_POINTS:
            return next(self.blocks(self.names), {})
        if isinstance(self.points, PointList):
            if self.points.portable:  # a sample, whose first rows are spread like the rest
                return dict(self.points.rows(0, PROBE_POINTS))
            columns = self.points.rows(0, self.points.size)
            ends = [pick(column) for column in columns.values() for pick in (np.argmin, np.argmax)]
            rows = np.union1d(np.linspace(0, self.points.size - 1, PROBE_POINTS).astype(int), ends)
            return {name: column[rows] for name, column in columns.items()}
        probe = {}
        draws = np.random.PCG64(0).random_raw((len(self.shape), PROBE_POINTS))
        for (name, axis), draw in zip(self.points.axes.items(), draws, strict=True):
            corners = np.where(draw[:_PROBED_CORNERS] % 2, axis.max(), axis.min())
            probe[name] = np.concatenate([corners, axis[draw[_PROBED_CORNERS:] % len(axis)]])
        return probe

    def blocks(self, wanted: Collection[str]) -> Iterator[dict[str, np.ndarray]]:
        """Every combination that the wanted names take, a block at a time."""
        names = [name for name in self.names if name in wanted]
        if not names:
            return
        if isinstance(self.points, PointList):
            for start in range(0, self.points.size, _BLOCK):
                rows = self.points.rows(start, min(start + _BLOCK, self.points.size))
                yield {name: rows[name] for name in names}
            return
        axes = [self.points.axes[name] for name in names]
        size = prod(map(len, axes))
        for start in range(0, size, _BLOCK):
            places = np.unravel_index(np.arange(start, min(start + _BLOCK, size)), [len(axis) for axis in axes])
            yield {name: axis[place] for name, axis, place in zip(names, axes, places, strict=True)}

    def stored_as(self, stored: Mapping[str, str], taken: Collection[str]) -> "Space":
        """The same space under the names that the store uses. An annotation whose name is taken gets a prefix."""
        old = self.points
        if isinstance(old, Grid):
            points = Grid({stored[name]: axis for name, axis in old.axes.items()})
        else:
            annotations = {}
            for given, values in old.annotations.items():
                name = given
                while name in taken or name in stored.values() or (name != given and name in old.annotations):
                    name = f"table_{name}"
                annotations[name] = values
            names = tuple(map(stored.get, old.names, old.names))
            points = replace(old, names=names, rows=partial(_renamed, old, stored), annotations=annotations)
        return Space(points, frozenset(stored[name] for name in self.log_scaled))


def _renamed(points: PointList, stored: Mapping[str, str], start: int, stop: int) -> dict[str, np.ndarray]:
    return {stored[name]: column for name, column in points.rows(start, stop).items()}


def by_own_names(model: ParsedModel, given: Mapping[str, Any]) -> dict[str, Any]:
    known = {f"initial_{s}": s for s in model.states} | {name: name for name in (*model.parameters, *model.states)}
    renamed = {}
    for typed, value in given.items():
        if (name := plain_name(str(typed))) not in known:
            hint = suggest(name, known) or f" Its parameters are: {', '.join(model.parameters)}."
            raise InputError(f"cannot vary '{name}': {model.name} has no such parameter or state.{hint}")
        if known[name] in renamed:
            raise InputError(f"the start of {known[name]} is varied twice. Give it once.")
        renamed[known[name]] = value
    return renamed


def _table(model: ParsedModel, source: Any) -> Space:
    from .tables import read_points

    table = read_points(source, model)
    columns = by_own_names(model, table.columns)
    digest = hashlib.sha256()
    for column in columns.values():
        digest.update(np.ascontiguousarray(column, "<f8").data)
    size = len(next(iter(columns.values())))
    identity = json.dumps({"table": digest.hexdigest(), "points": size, "columns": list(columns)}, ensure_ascii=False)
    points = PointList(tuple(columns), size, lambda a, b: {name: c[a:b] for name, c in columns.items()}, identity)
    return Space(replace(points, annotations=table.labels), frozenset())


def _sampled(request: Request, vary: Mapping[str, Any]) -> Space:
    method, size, seed = request.options.sample, request.options.points, request.options.seed or 0
    if method is None or size is None:
        raise InputError("a sample needs a method and a size, as in --sample sobol --points 4096.")
    if size < 1 or seed < 0:
        raise InputError("a sample needs 1 or more points, and a seed of 0 or more.")
    if method == "sobol" and size > MAX_SOBOL_POINTS:
        raise InputError(f"a Sobol sample has at most {MAX_SOBOL_POINTS:,} points. Use lhs or random for more.")
    ranges = {name: sample_range(spec, f"{request.place_of(name)}vary {name}") for name, spec in vary.items()}
    return Space(sample(method, ranges, size, seed), frozenset(name for name, r in ranges.items() if r.log))


def space_of(request: Request) -> Space:
    options, vary = request.options, by_own_names(request.model, request.vary)
    sampled = any(value is not None for value in (options.sample, options.points, options.seed))
    if request.table is not None:
        if vary or sampled:
            raise InputError("a table gives all the points of a sweep. Leave out --vary and --sample, or the table.")
        return _table(request.model, request.table)
    if sampled and not vary:
        raise InputError("a sample needs ranges to draw from. Add --vary NAME=LOW:HIGH.")
    if sampled:
        return _sampled(request, vary)
    axes = {name: axis_values(spec, f"{request.place_of(name)}vary {name}") for name, spec in vary.items()}
    return Space(Grid(axes), frozenset(name for name, axis in axes.items() if spaced_by_ratios(axis)))
