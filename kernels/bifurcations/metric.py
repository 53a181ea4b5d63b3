"""The units in which steps and distances are measured, and the box that a curve stays in."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .conditions import Crossing, Equilibrium, Hopf
from .family import Family, Rows

Ranges = Mapping[int, tuple[float, float]]  # by the parameter's column

RELATIVE = 4.0  # a unit is at most this many times the value, so a wide range is walked by ratios near zero
FLOOR = 0.05  # of a state's usual size: under it, the unit stops shrinking
NARROWEST = 1e-3  # of a state's usual size: the unit of one that hardly moves
PARAMETER_FLOOR = 1e-3  # of the width of a range that holds zero
FINEST_PARAMETER = 1e-5  # of its value: in a smaller unit, rounding would keep Newton's method from settling
UNBOUNDED = 1e9  # times its usual size, a state has gone to infinity
BESIDE_CROSSING = 1e-3  # in units of the metric


class Metric(NamedTuple):
    """Each field has one entry for each column of a row."""

    centre: np.ndarray
    spread: np.ndarray
    floor: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def units(self, rows: Rows) -> Float[np.ndarray, "point column"]:
        return np.minimum(RELATIVE * (abs(rows) + self.floor), abs(rows - self.centre) + self.spread)

    def distances(self, rows: Rows, others: Rows) -> np.ndarray:
        return abs((rows - others) / self.units(rows)).max(axis=-1)


def parameter_floor(low: float, high: float) -> float:
    return min(abs(low), abs(high)) if low * high > 0 else PARAMETER_FLOOR * (high - low)


def parameter_metric(spans: Iterable[tuple[float, float]]) -> Metric:
    rows = [
        ((low + high) / 2, max((high - low) / 2, FINEST_PARAMETER * abs(low)), parameter_floor(low, high), low, high)
        for low, high in spans
    ]
    return Metric(*np.array(rows, float).reshape(-1, len(Metric._fields)).T)


def metric_for(family: Family, seen: Rows, ranges: Ranges) -> Metric:
    """From equilibria that were `seen` on one face."""
    model, n, width = family.model, family.n, len(family.names)
    metric = Metric(np.zeros(width), np.ones(width), np.ones(width), np.full(width, -np.inf), np.full(width, np.inf))
    first, middle, last = np.quantile(seen[:, :n], [0.02, 0.5, 0.98], axis=0)
    usual = np.median(abs(seen[:, :n]), axis=0)
    usual = np.where(usual > 0, usual, [abs(model.initial[state]) or 1.0 for state in model.states])
    metric.centre[:n], metric.floor[:n] = middle, FLOOR * usual
    metric.spread[:n] = np.maximum(last - first, NARROWEST * usual)
    low, high = model.limits
    metric.low[:n], metric.high[:n] = np.maximum(low, -UNBOUNDED * usual), np.minimum(high, UNBOUNDED * usual)
    for field, values in zip(metric, parameter_metric(ranges.values()), strict=True):
        field[list(ranges)] = values
    return metric


def fitted(metric: Metric, system: Equilibrium, row: np.ndarray) -> Metric:
    """The metric of a face, with the further unknowns of a system that has the solution `row`."""
    fields = [
        np.r_[field, np.full(system.n_extra, fill)]
        for field, fill in zip(metric, (0, 1, 1, -np.inf, np.inf), strict=True)
    ]
    result = Metric(*fields)
    if isinstance(system, Hopf):
        result.spread[-1], result.floor[-1], result.low[-1] = row[-1], FLOOR * row[-1], 0
    if isinstance(system, Crossing):
        # With one state, every slope vanishes at a branch point, so the size of the rates is taken from beside it.
        columns, rows = [*system.face.present, *system.face.family.moving], np.array([row, row])
        units = metric.units(row[None, : len(metric.low)])[0, columns]
        rows[1, columns] += BESIDE_CROSSING * units
        sizes = abs(system.face.rates_and_slopes(rows)[1] * units)
        result.spread[-1] = result.floor[-1] = sizes[np.isfinite(sizes)].max(initial=0) or 1.0
    return result
