"""The work on one chunk, as a worker receives it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..analyses.analysis import Analysis
from ..analyses.parameter_sets import points_with
from ..kernels.status import Status
from ..models.parsed import ParsedModel
from ..models.results.variables import Variable
from ..storage.summary import Summary
from ..storage.writer import Writer
from .adaptive import first_steps, refine


@dataclass(frozen=True)
class ChunkTask:
    model: ParsedModel
    analyses: tuple[Analysis, ...]
    own_names: Mapping[str, str]
    variables: tuple[Variable, ...]
    adaptive: bool
    writer: Writer

    def _compute(self, varied: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        points = points_with(self.model, varied)
        results: dict[str, np.ndarray] = {}
        status = np.full(len(points.initial), Status.OK, np.int8)
        for analysis in self.analyses:
            results |= analysis.compute(points, results)
            status = results["status"] = np.where(status == Status.OK, results["status"], status)  # the first failure
        return results

    def __call__(self, number: int) -> Summary:
        varied = {self.own_names[name]: values for name, values in self.writer.points(number).items()}
        if self.adaptive:
            tiling = self.writer.store.tiling
            results = refine(
                tiling.block(number),
                first_steps(tiling.shape),
                self.variables,
                lambda rows: self._compute({name: values[rows] for name, values in varied.items()}),
            )
        else:
            results = self._compute(varied)
        self.writer.write(number, results)
        return self.writer.summary(results)
