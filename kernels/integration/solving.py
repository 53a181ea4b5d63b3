"""Whole runs: from the start through the chosen times and the window to the end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backends.device import Device
from ..behaviour.classify import LongRunSettings, classify
from ..behaviour.long_run import LongRun
from ..behaviour.return_map import ShootingAccuracy
from ..numerics.records import joined
from ..status import Status
from .ensemble import Accuracy, Ensemble, Variant
from .event_functions import NOT_YET, Floor, Section, with_floor, with_section
from .system import OdeSystem

MEMBERS_AT_ONCE = 8192  # on a CPU: enough to find members that are alike, and few enough for the tables to stay cached


class Solution(NamedTuple):
    """The last axis is the member. A quantity is a state or, after the states, an output."""

    status: np.ndarray
    method: np.ndarray  # a place in accuracy.methods
    t_stop: np.ndarray
    attempts: np.ndarray
    final: np.ndarray  # [quantity, member]
    minimum: np.ndarray
    maximum: np.ndarray
    average: np.ndarray
    trajectory: np.ndarray  # [time, quantity, member]
    fell: np.ndarray  # [state, member], when each first fell under the floor; no rows if there is none
    pulses: np.ndarray  # [pulse, member], how often each has fired
    long_run: LongRun | None = None


def solve(
    system: OdeSystem,
    parameters: np.ndarray,
    initial: np.ndarray,
    accuracy: Accuracy,
    window_start: float,
    times: Sequence[float],
    device: Device,
    make: type[Ensemble] = Ensemble,
    floor: float | None = None,
    long_run_settings: LongRunSettings | None = None,
) -> Solution:
    """Integrate each row of `parameters` and `initial`, with reductions from `window_start` to the end."""
    size = max(len(initial), 1) if device.wide else MEMBERS_AT_ONCE
    watched, parts = system if floor is None else with_floor(system), []
    # One parameter set spends its time on compiling, so the kernel that will follow its long run does all the work.
    idle_section = device.unoptimised and floor is None and long_run_settings is not None
    watched = with_section(system) if idle_section else watched
    with np.errstate(all="ignore"):
        for first in range(0, max(len(initial), 1), size):
            values, y = (np.ascontiguousarray(rows[first : first + size].T, float) for rows in (parameters, initial))
            ensemble, fell = make(watched, values, y, accuracy, device), y[:0]
            if floor is not None:
                level, fell = Floor.of(watched, ensemble.solver_state.modes)
                level[:], fell[:] = floor, np.where(y < floor, 0, NOT_YET)
            if idle_section:
                section = Section.of(watched, ensemble.solver_state.modes)
                section.level[:], section.deadline[:] = 1, np.finfo(device.precision).max / 1e3
            part = _finish(ensemble, window_start, times, fell)
            long_run = long_run_settings and classify(
                ensemble, system, y, accuracy.horizon - window_start, long_run_settings
            )
            parts.append(part._replace(long_run=long_run))
    return parts[0] if len(parts) == 1 else joined(parts)


def compile_ahead(
    system: OdeSystem, parameters: np.ndarray, initial: np.ndarray, accuracy: Accuracy, device: Device
) -> None:
    """Begin to compile the kernel that follows a long run. Of many points, some are all but sure to need it."""
    with np.errstate(all="ignore"):
        ensemble = Ensemble(system, parameters[:1].T.copy(), initial[:1].T.copy(), accuracy, device)
        following = ShootingAccuracy.of(accuracy.rtol, thorough=False).following
        follower = ensemble.branch(np.arange(1), with_section(system), accuracy.horizon, following)
    follower.compile_ahead(Variant(0, observing=True, logarithmic=False))


def _finish(ensemble: Ensemble, window_start: float, times: Sequence[float], fell: np.ndarray) -> Solution:
    system, horizon = ensemble.system, ensemble.accuracy.horizon
    states, place = len(system.states), {time: i for i, time in enumerate(times)}
    trajectory = np.empty((len(times), *ensemble.summary.minimum.shape), ensemble.solver_state.y.dtype)
    everyone, ensemble.observed_later = np.arange(len(ensemble.status)), window_start < horizon
    for stop in sorted({*times, window_start, horizon}):
        ensemble.advance(stop, observing=stop > window_start or ensemble.device.unoptimised)
        if stop == window_start:
            ensemble.forget(slice(None))
        if stop in place:
            trajectory[place[stop]] = np.where(
                ensemble.status == Status.NOT_COMPUTED, ensemble.quantities(everyone), np.nan
            )

    ok, final = ensemble.status == Status.NOT_COMPUTED, ensemble.quantities(everyone)
    minimum = maximum = average = final
    if window_start < horizon:
        minimum, maximum, integral = ensemble.summary
        minimum, maximum = np.minimum(minimum, final), np.maximum(maximum, final)
        minimum[:states] = np.maximum(minimum[:states], system.lower)
        maximum[:states] = np.minimum(maximum[:states], system.upper)
        average = np.clip(integral / (horizon - window_start), minimum, maximum)
    return Solution(
        np.where(ok, np.uint8(Status.OK), ensemble.status),
        ensemble.method,
        ensemble.solver_state.t,
        ensemble.attempts,
        np.where(ok | (ensemble.status == Status.COLLAPSED), final, np.nan),
        np.where(ok, minimum, np.nan),
        np.where(ok, maximum, np.nan),
        np.where(ok, average, np.nan),
        trajectory,
        np.where(fell == NOT_YET, np.nan, fell),
        ensemble.pulse_counts,
    )
