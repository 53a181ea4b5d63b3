"""What a store holds, declared before anything is computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..models.results.variables import Variable


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values, with one dimension for each axis."""

    axes: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class PointList:
    """Points along the one dimension `point`. `rows(start, stop)` gives each column's values for those points."""

    names: tuple[str, ...]
    size: int
    rows: Callable[[int, int], Mapping[str, np.ndarray]]
    identity: str  # how a sample was drawn, or a digest of a table: equal only for equal points
    portable: bool = False  # `rows` is small and picklable, so tasks draw their points and nothing is stored ahead
    annotations: Mapping[str, np.ndarray] = field(default_factory=dict)  # a table's other columns, such as the site


@dataclass(frozen=True)
class Layout:
    """A whole store. `sweep` holds all that decides the results, and is compared when a run resumes."""

    points: Grid | PointList
    log_scaled: frozenset[str]  # the varied names whose values are spaced by ratios
    chunks: tuple[int, ...]  # the shape of one task's block of points
    labels: Mapping[str, np.ndarray]  # the coordinates of the variables' own dimensions: state, slot, output, time
    variables: tuple[Variable, ...]  # `status` among them
    sweep: Mapping[str, Any]
    provenance: Mapping[str, Any] = field(default_factory=dict)  # recorded, never compared
