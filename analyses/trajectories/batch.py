"""The analysis `trajectory`: where each point's solution ends, and its range and mean before that."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.integration.methods import LANE_METHODS, methods_for
from ...kernels.integration.system import OdeSystem
from ...models.expressions.tree import walk
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ..analysis import Points
from ..parameter_sets import check_delays_and_pulses
from .behaviour import behaviour_labels, behaviour_results, behaviour_variables, check_long_run_settings
from .delayed import Delays, delay_methods
from .options import TrajectoryOptions

if TYPE_CHECKING:
    from ...kernels.integration.ensemble import Accuracy
    from ...kernels.integration.solving import Solution

DEFAULT_RTOL = {"float64": 1e-8, "float32": 1e-5}
LEAST_RTOL = {"float64": 1e-14, "float32": 1e-6}  # under this, the error estimate is rounding error
GREATEST_RTOL = 0.1
MOST_STEPS = 10**15
MOST_TIMES = 1_000_000
# Stores hold these codes, so they never change. Any other solver has the next code, under its own name.
METHOD_CODES = {"tsit5": 1, "dopri8": 2, "kvaerno5": 3}

_SECONDS_PER_OPERATION = 3e-9  # of one node of the equations, in one step of one member
_GPU_GUESS = 30  # cores that a GPU is worth. It only sizes the chunks, which must be large to fill one
_REDUCTIONS = {
    "final": "{} at t_end",
    "minimum": "smallest {} in the window",
    "maximum": "largest {} in the window",
    "average": "mean {} over the window",
}


class Trajectory:
    Options = TrajectoryOptions

    def __init__(self, model: ParsedModel, options: TrajectoryOptions, device: Device, probe: Points) -> None:
        self.model, self.device = model, device
        self.t_end, self.rtol = _checked_horizon(options, device), _checked_rtol(options, device)
        self.options = replace(
            options, rtol=self.rtol, solver=options.solver.lower(), times=tuple(sorted(options.times))
        )
        _check_limits(self.options, self.t_end)
        check_delays_and_pulses(model, probe)
        model.check_data_covers(self.t_end, dict(zip(model.parameters, probe.parameters.T, strict=True)))
        check_long_run_settings(model, self.options, self.t_end, device)
        self.methods = methods_for(self.options.solver, self.rtol)
        if self.methods[0] not in LANE_METHODS:
            from ...kernels.integration.steppers.any_solver import solver_named

            solver_named(self.methods[0])
        self._delay_methods = delay_methods(model, self.options, probe)
        every_method = (*self.methods, *self._delay_methods)
        self._codes = {method: METHOD_CODES.get(method, len(METHOD_CODES) + 1) for method in every_method}

    def variables(self) -> tuple[Variable, ...]:
        def variable(name: str, dims: tuple[str, ...], description: str) -> Variable:
            return Variable(name, dims, self.device.precision, math.nan, description)

        found = []
        for dim, suffix in self._kinds():
            found += [variable(name + suffix, (dim,), text.format(dim)) for name, text in _REDUCTIONS.items()]
            if self.options.times:
                found.append(variable("trajectory" + suffix, ("time", dim), f"{dim} at the chosen times"))
        flags = {0: "none"} | {code: method for method, code in (METHOD_CODES | self._codes).items()}
        return (
            *found,
            Variable("method", (), "int8", 0, "the method used: the implicit one if any part needed it", flags),
            variable("t_stop", (), "the time that the trajectory reached"),
            *behaviour_variables(self.options, self._kinds(), self.device.precision),
        )

    def labels(self) -> Mapping[str, np.ndarray]:
        labels = {"state": self.model.states, "output": tuple(self.model.outputs), "time": self.options.times}
        labels |= behaviour_labels(self.model, self.options)
        return {dim: np.array(values) for dim, values in labels.items() if values}

    def settings(self) -> Mapping[str, Any]:
        return asdict(self.options) | {"times": list(self.options.times)}

    def seconds_per_point(self) -> float:
        steps = 50 + min(self.t_end, 1e4) + 3 * len(self.options.times)  # most models have rates of order 1
        if self.options.behaviour and self.options.t_max:
            steps += min(self.options.t_max - self.t_end, 1e3)
        slowdown = (1 if self.methods[0] in LANE_METHODS else 100) / (_GPU_GUESS if self.device.wide else 1)
        return _SECONDS_PER_OPERATION * len(walk(self.model.rates)) * steps * slowdown / 3

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.named(self.solve(points), earlier)

    def compile_ahead(self, points: Points) -> None:
        from ...kernels.integration.solving import compile_ahead

        if self.options.behaviour and not self._delay_methods:
            compile_ahead(self._system, *points, self._accuracy(), self.device)

    def solve(self, points: Points) -> "Solution":
        from ...kernels.behaviour.classify import LongRunSettings
        from ...kernels.integration.solving import solve

        if self.model.pulses:  # the probe held only a sample of the points
            check_delays_and_pulses(self.model, points)
        options, t_end, accuracy = self.options, self.t_end, self._accuracy()

        def run(
            system: OdeSystem, points: Points, accuracy: "Accuracy", overrides: Any = (), **parts: Any
        ) -> "Solution":
            long_run_settings = LongRunSettings(self.model, options.t_max, options.lyapunov, *overrides)
            parts |= {
                "floor": options.quasi_extinction,
                "long_run_settings": long_run_settings if options.behaviour else None,
            }
            return solve(system, *points, accuracy, t_end - options.window * t_end, options.times, self.device, **parts)

        if not self._delay_methods:
            return run(self._system, points, accuracy)
        places = [list(self._codes).index(method) for method in self._delay_methods]
        delays = Delays(self.model, self._delay_methods, places, options.max_history, self.device)
        return delays.solve(run, self._system, points, accuracy)

    def named(self, solution: "Solution", earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        results = {
            "status": solution.status.astype(np.int8),
            "method": np.array(list(self._codes.values()), np.int8)[solution.method],
            "t_stop": solution.t_stop,
        }
        states = len(self.model.states)
        for name in (*_REDUCTIONS, *(["trajectory"] if self.options.times else [])):
            values = np.moveaxis(getattr(solution, name), -1, 0)
            for dim, suffix in self._kinds():
                results[name + suffix] = values[..., :states] if dim == "state" else values[..., states:]
        return results | behaviour_results(solution, self._kinds(), states, earlier)

    def _accuracy(self) -> "Accuracy":
        from ...kernels.integration.ensemble import Accuracy

        longest, options = self.options.max_step or math.inf, self.options
        return Accuracy(self.t_end, self.rtol, options.atol, longest, options.max_steps, self.methods)

    def _kinds(self) -> list[tuple[str, str]]:
        return [("state", ""), ("output", "_output")] if self.model.outputs else [("state", "")]

    @cached_property
    def _system(self) -> OdeSystem:
        return OdeSystem(self.model)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_system"}


def _checked_horizon(options: TrajectoryOptions, device: Device) -> float:
    if options.t_end is None:
        raise InputError("a trajectory needs an end time. Give one with --t-end (t_end in a file or in Python).")
    if not options.t_end > 0:
        raise InputError(f"t_end: {options.t_end:g} is not after the start at t = 0. Give a time above zero.")
    widest = math.sqrt(np.finfo(device.precision).max)
    if not 1 / widest < options.t_end < widest:
        raise InputError(f"t_end: {options.t_end:g} is out of range for {device.precision}. Change the unit of time.")
    return options.t_end


def _checked_rtol(options: TrajectoryOptions, device: Device) -> float:
    rtol, least = DEFAULT_RTOL[device.precision] if options.rtol is None else options.rtol, LEAST_RTOL[device.precision]
    if not least <= rtol <= GREATEST_RTOL:
        raise InputError(f"rtol: {rtol:g} is out of range. In {device.precision}, give {least:g} to {GREATEST_RTOL:g}.")
    return rtol


def _check_limits(options: TrajectoryOptions, t_end: float) -> None:
    if options.atol is not None and options.atol < 0:
        raise InputError(f"atol: {options.atol:g} is negative. Give 0 or more.")
    if not 0 <= options.window <= 1:
        raise InputError(f"window: {options.window:g} is not a share of the run. Give 0 to 1: 0.5 is the last half.")
    if not 1 <= options.max_steps <= MOST_STEPS:
        raise InputError(f"max_steps: {options.max_steps} is out of range. Give 1 to {MOST_STEPS:.0e}.")
    if options.max_step is not None and not options.max_step * options.max_steps >= t_end:
        raise InputError(
            f"max_step: {options.max_steps:,} steps of {options.max_step:g} do not reach t_end = {t_end:g}. "
            "Give a longer max_step, or more max_steps."
        )
    if len(options.times) > MOST_TIMES:
        raise InputError(f"times: {len(options.times):,} are too many. Give {MOST_TIMES:,} at most.")
    for time in options.times[:1] + options.times[-1:]:
        if not 0 <= time <= t_end:
            raise InputError(f"times: {time:g} lies outside the run. Give times from 0 to t_end = {t_end:g}.")
