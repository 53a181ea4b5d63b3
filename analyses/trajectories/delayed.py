"""The part of the analysis `trajectory` that is for delay equations."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.delays.linear import lag_table
from ...kernels.integration.methods import LANE_METHODS, STIFF_METHOD
from ...kernels.integration.system import OdeSystem
from ...kernels.numerics.records import joined, taken
from ...models.parsed import ParsedModel
from ..analysis import Points
from .options import TrajectoryOptions

if TYPE_CHECKING:
    from ...kernels.integration.ensemble import Accuracy
    from ...kernels.integration.solving import Solution

LEAST_HISTORY, MOST_HISTORY = 8, 1_000_000
AUTOMATIC = ("tsit5", STIFF_METHOD)  # the past is kept as quintics, which would waste the long steps of Dopri8


def delay_methods(model: ParsedModel, options: TrajectoryOptions, probe: Points) -> tuple[str, ...]:
    """The methods for the points that have a delay. There are none if the model has none."""
    solver, max_history = options.solver, options.max_history
    if not LEAST_HISTORY <= max_history <= MOST_HISTORY:
        raise InputError(f"max_history: {max_history} is out of range. Give {LEAST_HISTORY} to {MOST_HISTORY:,} steps.")
    if not model.all_lags:
        return ()
    has_delay = lag_table(model, probe.parameters, model.all_lags).any()
    if has_delay and options.lyapunov == "spectrum":
        raise InputError("lyapunov: a delay equation has infinitely many exponents. Ask for the largest.")
    if has_delay and solver != "auto" and solver not in LANE_METHODS:
        raise InputError(f"solver: {solver} cannot integrate a delay equation. Use auto, {', '.join(LANE_METHODS)}.")
    return (solver,) if solver in LANE_METHODS else AUTOMATIC


class Delays(NamedTuple):
    model: ParsedModel
    methods: tuple[str, ...]
    places: Sequence[int]  # of those methods among all that the analysis has
    max_history: int
    device: Device

    def solve(
        self, run: Callable[..., "Solution"], plain: OdeSystem, points: Points, accuracy: "Accuracy"
    ) -> "Solution":
        """A point whose delays are all zero is an ordinary equation, and is solved as one."""
        from ...kernels.delays.ensemble import DelayAccuracy, DelayEnsemble
        from ...kernels.delays.long_run import attracted_with_delays, largest_exponent
        from ...kernels.delays.system import DelaySystem

        def some(rows: np.ndarray) -> Points:
            return Points(*(table[rows] for table in points))

        has_delay = lag_table(self.model, points.parameters, self.model.all_lags).any(axis=1)
        if not has_delay.any():
            return run(plain, points, accuracy)
        ordinary, delayed, system = np.flatnonzero(~has_delay), np.flatnonzero(has_delay), DelaySystem(self.model)
        parts = [run(plain, some(ordinary), accuracy)] if len(ordinary) else []
        remembering = DelayAccuracy(**asdict(replace(accuracy, methods=self.methods)), max_history=self.max_history)
        size = DelayEnsemble.members_at_once(system, remembering, self.device)
        with_delays = partial(attracted_with_delays, self.model, plain), largest_exponent
        for first in range(0, len(delayed), size):
            part = run(system, some(delayed[first : first + size]), remembering, with_delays, make=DelayEnsemble)
            parts.append(part._replace(method=np.array(self.places, np.uint8)[part.method]))
        return taken(joined(parts), np.argsort(np.concatenate([ordinary, delayed])))
