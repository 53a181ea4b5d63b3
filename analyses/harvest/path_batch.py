"""The analysis `path`: the harvest over a finite horizon that earns the largest discounted rent."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.harvest.paths.symbols import import_casadi
from ...kernels.harvest.problem import problem_of
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ...models.spelling import listed, plain_name, suggest
from ...models.values import finite_number
from ..analysis import Points, blank_results, option
from .steady_batch import YES_NO, check_sweep, economic_settings

if TYPE_CHECKING:
    from ...kernels.harvest.paths.refinement import Path

MOST_STARTS = 100
INTERVALS = (32, 16384)
SWEPT_INTERVALS, SINGLE_INTERVALS = 48, 128  # at least: a path that is looked at alone gets sharper switches
MOST_SAMPLES = 10_000
POINTS_AT_ONCE = 256
_SECONDS_PER_STATE = 0.03


@dataclass(frozen=True)
class HorizonOptions:
    t_end: float | None = option(None, "integrate from t = 0 to this time")
    floor: tuple[str, ...] = option((), "the least that states may be along an optimal path, as x=10,y=2")
    final_floor: tuple[str, ...] = option((), "the least that states may be at the end of an optimal path")
    path_starts: int = option(3, "how many constant harvests the search for an optimal path starts from")
    max_intervals: int = option(512, "the most intervals on which an optimal path's controls are constant")

    def __post_init__(self) -> None:
        if self.t_end is None:
            raise InputError("an optimal path needs a horizon. Give one with --t-end (t_end in a file or in Python).")
        if not self.t_end > 0:
            raise InputError(f"t_end: {self.t_end:g} is not after the start at t = 0. Give a time above zero.")
        if not 1 <= self.path_starts <= MOST_STARTS:
            raise InputError(f"path_starts is {self.path_starts}. Give a whole number from 1 to {MOST_STARTS}.")
        if not INTERVALS[0] <= self.max_intervals <= INTERVALS[1]:
            raise InputError(f"max_intervals is {self.max_intervals}. Give {INTERVALS[0]} to {INTERVALS[1]}.")


@dataclass(frozen=True)
class PathOptions(HorizonOptions):
    path_samples: int = option(21, "store an optimal path at this many evenly spaced times")
    best_constant: bool = option(False, "store the best constant harvest beside each optimal path")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.path_samples <= MOST_SAMPLES:
            raise InputError(f"path_samples is {self.path_samples}. Give a whole number from 2 to {MOST_SAMPLES}.")


def named_values(items: Iterable[str], known: Iterable[str], place: str, noun: str) -> dict[str, float]:
    """From texts such as "x=10"."""
    known, values = list(known), {}
    for item in items:
        label, equals, value = (part.strip() for part in item.partition("="))
        label = plain_name(label)
        if not equals:
            raise InputError(f"{place}: '{item}' names no {noun}. Write it as {known[0]}=VALUE.")
        if label not in known:
            raise InputError(
                f"{place}: there is no {noun} '{label}'.{suggest(label, known)} They are: {listed(known)}."
            )
        if label in values:
            raise InputError(f"{place} gives '{label}' twice. Give it once.")
        values[label] = finite_number(value, f"{place} {label}")
    return values


class PathSolver:
    """A checked request for optimal paths."""

    def __init__(self, model: ParsedModel, options: HorizonOptions, device: Device) -> None:
        self.problem, self.options, self.device, self.t_end = problem_of(model), options, device, options.t_end or 0.0
        self.floor = named_values(options.floor, model.states, "floor", "state")
        self.final_floor = named_values(options.final_floor, model.states, "final_floor", "state")
        model.check_data_covers(self.t_end)
        import_casadi()

    def row(self, floors: Mapping[str, float]) -> np.ndarray:
        return np.array([floors.get(state, -np.inf) for state in self.problem.model.states])

    def solve(
        self, points: Points, with_constant: bool, min_intervals: int
    ) -> "tuple[list[Path | Status], list[Path | Status]]":
        """The best paths, and on request the best constant harvests, which are then starts for the paths too."""
        from ...kernels.harvest.paths.refinement import Horizon, optimal_paths

        floors, options = (self.row(self.floor), self.row(self.final_floor)), self.options
        horizon = Horizon(self.t_end, *floors, options.path_starts, min_intervals, options.max_intervals)
        held = optimal_paths(self.problem, *points, horizon, self.device, held=True) if with_constant else []
        return optimal_paths(self.problem, *points, horizon, self.device, hints=held), held


class OptimalPath:
    Options = PathOptions

    def __init__(self, model: ParsedModel, options: PathOptions, device: Device, probe: Points) -> None:
        self._solver, self._options = PathSolver(model, options, device), options
        self._times = np.linspace(0, self._solver.t_end, options.path_samples)
        check_sweep(self._solver.problem, device, probe, "path")

    def variables(self) -> tuple[Variable, ...]:
        def real(name: str, dims: tuple[str, ...], description: str) -> Variable:
            return Variable(name, dims, "float64", np.nan, description)

        constant = (
            real("constant_value", (), "discounted rent of the best constant harvest"),
            real("constant_control", ("control",), "best constant harvest"),
        )
        return (
            real("path_value", (), "discounted rent of the optimal path"),
            real("path_residual", (), "residual of the maximum principle, as a share of the value"),
            Variable("path_chatters", (), "int8", -1, "whether a control chatters", YES_NO),
            real("path_final", ("state",), "state at the end of the optimal path"),
            real("path_minimum", ("state",), "smallest state along the optimal path"),
            real("path_control", ("path_time", "control"), "optimal control"),
            real("path_state", ("path_time", "state"), "state along the optimal path"),
            real("path_shadow_price", ("path_time", "state"), "shadow price along the optimal path"),
            *(constant if self._options.best_constant else ()),
        )

    def labels(self) -> Mapping[str, np.ndarray]:
        problem = self._solver.problem
        return {
            "state": np.array(problem.model.states),
            "control": np.array(problem.controls),
            "path_time": self._times,
        }

    def settings(self) -> Mapping[str, Any]:
        solver = self._solver
        floors = {"floor": solver.floor, "final_floor": solver.final_floor}
        return asdict(self._options) | floors | economic_settings(solver.problem)

    def seconds_per_point(self) -> float:
        problem = self._solver.problem
        return _SECONDS_PER_STATE * len(problem.model.states) * (1 + self._options.best_constant + len(problem.delays))

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        results = blank_results(self, len(points.parameters), Status.NOT_FINITE)
        discounts = self._solver.problem.discounts(points.parameters)
        usable = np.flatnonzero(np.isfinite(discounts) & (discounts >= 0))
        for first in range(0, len(usable), POINTS_AT_ONCE):
            part = usable[first : first + POINTS_AT_ONCE]
            rows = Points(*(array[part] for array in points))
            paths, held = self._solver.solve(rows, self._options.best_constant, SWEPT_INTERVALS)
            for k, path in zip(part, paths, strict=True):
                for label, value in ({"status": path} if isinstance(path, Status) else self._sampled(path)).items():
                    results[label][k] = value
            for k, path in zip(part, held, strict=False):
                if not isinstance(path, Status):
                    results["constant_value"][k] = path.integrated.value[-1]
                    results["constant_control"][k] = path.control[:, 0]
        return results

    def _sampled(self, path: "Path") -> dict[str, Any]:
        from ...kernels.harvest.paths.transcription import held_at

        def sampled(rows: np.ndarray) -> np.ndarray:
            return np.array([np.interp(self._times, path.mesh, row) for row in rows]).T

        return {
            "status": path.status,
            "path_value": path.integrated.value[-1],
            "path_residual": path.residual,
            "path_chatters": path.chatters,
            "path_final": path.integrated.state[:, -1],
            "path_minimum": path.integrated.minimum,
            "path_control": held_at(path.mesh, path.control, self._times).T,
            "path_state": path.states_at(self._times).T,
            "path_shadow_price": sampled(path.price),
        }
