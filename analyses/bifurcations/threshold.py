"""The analysis `threshold`: for each point, the value of one more parameter at which the regime first changes."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.bifurcations.kinds import ThresholdType
from ...kernels.bifurcations.level_set import level_set_of
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ..analysis import Points, blank_results, option
from ..parameter_sets import check_delays_and_pulses
from ..stability.batch import SearchOptions, check_has_equilibria
from .ranges import parameter_range

MOST_STEPS = 100_000
SEARCHES_AT_ONCE = 2**17  # which bounds the memory whatever the chunk
# In steps. A threshold at a round number then lies between two values, and a zero at an end is never met.
OFF_ROUND, OFF_END = 0.0137, 1e-8
SOLVING_SECONDS, DELAY_SECONDS = 5e-5, 1e-4  # for each point, and for each value of a delay equation

_CRITICALITY = {0: "undecided_or_unused", -1: "supercritical", 1: "subcritical"}


@dataclass(frozen=True)
class ThresholdOptions(SearchOptions):
    threshold: str | None = option(None, "NAME=FROM:TO[:log]: find where the regime first changes along this range")
    threshold_type: Literal["any", "hopf", "fold", "branch", "kink"] = option(
        "any", "count only changes of this type: any, hopf, fold, branch or kink"
    )
    threshold_steps: int = option(16, "scan the range in this many steps; changes that cancel within one are missed")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.threshold_steps <= MOST_STEPS:
            raise InputError(f"threshold_steps is {self.threshold_steps}. Give a whole number from 1 to {MOST_STEPS}.")


class Threshold:
    Options = ThresholdOptions
    asked_by = "threshold"

    def __init__(self, model: ParsedModel, options: ThresholdOptions, device: Device, probe: Points) -> None:
        from ...kernels.stability.equilibria import survey_of

        check_has_equilibria(model)
        key, equals, spec = (options.threshold or "").partition("=")
        if not equals:
            raise InputError("a threshold needs a parameter and its range. Give them as --threshold NAME=FROM:TO.")
        if device.precision != "float64":
            raise InputError(f"thresholds are solved in float64, not {device.precision}. Leave out --precision.")
        level_set = level_set_of(model)
        self._name, ends = parameter_range(level_set, key.strip(), spec, f"--threshold {key}")
        column, probed = list(level_set.model.parameters).index(self._name), level_set.joined(*probe)
        if np.ptp(probed[:, column]):
            raise InputError(f"'{self._name}' is both varied and the threshold's parameter. Leave it out of one.")
        steps = options.threshold_steps
        shares = np.r_[OFF_END, np.arange(1, steps) + OFF_ROUND, steps - OFF_END] / steps
        low, high, log = ends
        self._values = low * (high / low) ** shares if log else low + (high - low) * shares
        scanned = np.repeat(probed, 2, axis=0)
        scanned[:, column] = np.tile(self._values[[0, -1]], len(probe.parameters))
        check_delays_and_pulses(model, Points(*level_set.split(scanned)))
        self._model, self._device = model, device
        self._options = replace(options, threshold=f"{self._name}={low!r}:{high!r}" + ":log" * log)
        each = survey_of(model, *level_set.split(scanned), options.search_effort).seconds_per_point
        each += DELAY_SECONDS * bool(model.lags)
        self._seconds = (steps + 5) * each + SOLVING_SECONDS

    def variables(self) -> tuple[Variable, ...]:
        def real(name: str, description: str, dims: tuple[str, ...] = ()) -> Variable:
            return Variable(name, dims, "float64", np.nan, description)

        where = ", with the conserved totals of the start" * bool(level_set_of(self._model).structure.laws)
        types = {int(kind): kind.name.lower() for kind in ThresholdType}
        return (
            real("threshold", f"value of {self._name} at which the regime first changes{where}"),
            Variable("threshold_type", (), "int8", 0, "what happens at the threshold", types),
            real("threshold_state", "equilibrium at the threshold", ("state",)),
            real("threshold_omega", "frequency at a Hopf threshold"),
            real("threshold_l1", "first Lyapunov coefficient at a Hopf threshold"),
            Variable("threshold_criticality", (), "int8", 0, "sign of l1, where it can be trusted", _CRITICALITY),
        )

    def labels(self) -> Mapping[str, np.ndarray]:
        return {"state": np.array(self._model.states)}

    def settings(self) -> Mapping[str, Any]:
        return asdict(self._options)

    def seconds_per_point(self) -> float:
        return self._seconds

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        results = blank_results(self, count := len(points.parameters), Status.OK)
        step = max(1, SEARCHES_AT_ONCE // len(self._values))
        parameters = level_set_of(self._model).joined(*points)
        with np.errstate(all="ignore"):
            for first in range(0, count, step):
                part = slice(first, first + step)
                self._fill({name: array[part] for name, array in results.items()}, parameters[part])
        return results

    def _fill(self, results: dict[str, np.ndarray], parameters: np.ndarray) -> None:
        from ...kernels.bifurcations.family import family_of
        from ...kernels.bifurcations.thresholds import ThresholdScan

        family, wanted = family_of(self._model, (self._name,)), self._options.threshold_type
        scan = ThresholdScan(family, self._values, self._options.search_effort, self._device)
        found, results["status"][:] = scan.first(parameters, ThresholdType.__members__.get(wanted.upper()))
        results["threshold"][found.point] = found.rows[:, scan.column]
        results["threshold_type"][found.point] = found.type
        results["threshold_state"][found.point] = family.level_set.all_states(
            found.rows[:, : family.n], found.rows[:, family.n : len(family.names)]
        )

        hopf = found.take(found.type == ThresholdType.HOPF)
        l1, error = scan.lyapunov(hopf.rows)
        results["threshold_omega"][hopf.point], results["threshold_l1"][hopf.point] = np.sqrt(hopf.rows[:, -1]), l1
        results["threshold_criticality"][hopf.point] = np.where(abs(l1) > error, np.sign(l1), 0)
