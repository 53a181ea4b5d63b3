"""What an analysis declares, so that the plan, the store, the flags and the sweep file follow from it."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..models.results.variables import Variable


class Points(NamedTuple):
    """Parameter sets and starts, one row each, with columns in the model's order."""

    parameters: np.ndarray
    initial: np.ndarray


def option(default: Any, help: str) -> Any:
    """A field of an options class. It becomes a flag of `run`, a key of the sweep file and a keyword of `sweep`.

    Its type is bool, int, float, str or tuple[float, ...], or one of those or None.
    """
    return field(default=default, metadata={"help": help})


class Analysis(Protocol):
    """Built as `cls(model, options, device, probe)`, and pickled to the workers.

    `cls.Options` is a frozen dataclass of `option` fields. `probe` is a small, fixed sample of the sweep's points,
    for choosing the sizes of arrays. Building checks the request, and raises InputError for a bad one.
    A class may list the analyses whose results it reads in `needs`, and name in `asked_by` an option that selects it.
    If it has `compile_ahead(points)`, that is called before any analysis computes a large batch.
    """

    def variables(self) -> tuple[Variable, ...]:
        """What `compute` returns besides `status`."""
        ...

    def labels(self) -> Mapping[str, np.ndarray]:
        """The coordinates of the dimensions that the variables use."""
        ...

    def settings(self) -> Mapping[str, Any]:
        """The options with their automatic values filled in. They are stored, and compared when a run resumes."""
        ...

    def seconds_per_point(self) -> float:
        """A rough cost on one core, to size chunks and to decide whether workers repay their start."""
        ...

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`status` and every variable, one row a point. `earlier` holds the results of the analyses run before."""
        ...


def blank_results(analysis: Analysis, count: int, status: int) -> dict[str, np.ndarray]:
    """Every variable at its fill value, and `status`, for so many points."""
    sizes = {dim: len(values) for dim, values in analysis.labels().items()}
    results = {v.name: np.full((count, *(sizes[d] for d in v.dims)), v.fill, v.dtype) for v in analysis.variables()}
    return results | {"status": np.full(count, status, np.int8)}
