"""The work on one chunk, as a worker receives it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..analyses.analysis import Analysis, Points
from ..analyses.parameter_sets import points_with
from ..kernels.status import Status
from ..models.parsed import ParsedModel
from ..models.results.variables import Variable
from ..storage.summary import Summary
from ..storage.writer import Writer
from .adaptive import first_steps, refine
from .extension import Extension

MANY_POINTS = 1024  # among so many, a kernel that some points need is worth compiling before one asks for it


class ChunkResults(NamedTuple):
    values: Mapping[str, np.ndarray]  # one row a point
    reused: int = 0  # points that an extension took from the store as they were


class ChunkReport(NamedTuple):
    summary: Summary
    reused: int


def analysed(analyses: Mapping[str, Analysis], points: Points) -> dict[str, np.ndarray]:
    results: dict[str, np.ndarray] = {}
    status = np.full(len(points.initial), Status.OK, np.int8)
    for analysis in analyses.values() if len(status) >= MANY_POINTS else ():
        getattr(analysis, "compile_ahead", lambda _: None)(points)
    for analysis in analyses.values():
        results |= analysis.compute(points, results)
        status = results["status"] = np.where(status == Status.OK, results["status"], status)  # the first failure
    return results


@dataclass(frozen=True)
class ChunkTask:
    model: ParsedModel
    analyses: Mapping[str, Analysis]
    own_names: Mapping[str, str]
    variables: tuple[Variable, ...]
    adaptive: bool
    writer: Writer
    extension: Extension | None = None
    check: Callable[[], None] | None = None  # raises if this process may compute no chunk

    def compute(self, number: int) -> ChunkResults:
        if self.check is not None:
            self.check()
        if results := self._fused(number):
            return ChunkResults(results)
        varied = {self.own_names[name]: values for name, values in self.writer.points(number).items()}
        tiling = self.writer.store.tiling
        if self.extension is not None:
            points = points_with(self.model, varied)
            return ChunkResults(*self.extension.compute(self.analyses, points, tiling.slices(number)))
        if not self.adaptive:
            return ChunkResults(analysed(self.analyses, points_with(self.model, varied)))

        def at(rows: np.ndarray) -> dict[str, np.ndarray]:
            return analysed(self.analyses, points_with(self.model, {name: x[rows] for name, x in varied.items()}))

        return ChunkResults(refine(tiling.block(number), first_steps(tiling.shape), self.variables, at))

    def _fused(self, number: int) -> Mapping[str, np.ndarray] | None:
        """A stability map on a GPU, whose threads take their parameters from their place in the grid."""
        fused = getattr(self.analyses.get("stability"), "fused", None)
        if not fused or len(self.analyses) > 1 or self.adaptive or self.extension:
            return None
        sides = {self.own_names[name]: side for name, side in self.writer.sides(number).items()}
        return fused(sides) if sides else None

    def store(self, number: int, results: ChunkResults) -> ChunkReport:
        self.writer.write(number, results.values)
        return ChunkReport(self.writer.summary(results.values), results.reused)

    def __call__(self, number: int) -> ChunkReport:
        return self.store(number, self.compute(number))
