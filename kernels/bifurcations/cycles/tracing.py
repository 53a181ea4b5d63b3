"""A first guess at a closed orbit, with its events, by integrating once round it from a state on or near it."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import LSODA, OdeSolution
from scipy.optimize import brentq

from .flow import SLIDING, Chart
from .orbit import FEWEST_INTERVALS, GAUSS, NO_EVENT, Mesh, Orbit

RTOL = 1e-9
STEPS_PER_INTERVAL, MOST_INTERVALS = 5, 400
FEWEST_STEPS = 150  # in a period of a forced or piecewise model, so that no season or brief crossing is passed over
MOST_STEPS = 30_000
TOGETHER = 1e-9  # of the period: events this close in time are one
LATE = 0.2  # of the period: how long after it the first event may come round again


class _Stretch(NamedTuple):
    """From one event to the next."""

    solution: Any
    mode: np.ndarray
    guard: int = NO_EVENT
    fired: int = 0


def traced(chart: Chart, z: np.ndarray, moving: np.ndarray, period: float, multiple: int) -> Orbit | None:
    """None if the trajectory fails, or does not repeat its events."""
    flow = chart.flow
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run = _TracedPath(chart, z, moving, period)
        stretches = run.until(period * (1 + LATE * bool(flow.selectors)), first_event=True)
        if stretches and stretches[0].guard != NO_EVENT:  # the orbit then starts just after that event
            guard, wanted = stretches[0].guard, run.time + period
            stretches = run.until(wanted + LATE * period)
            misses = [abs(each.solution.t_max - wanted) if each.guard == guard else np.inf for each in stretches]
            stretches = stretches[: np.argmin(misses) + 1] if min(misses, default=np.inf) < LATE * period else []
        elif stretches and flow.selectors:
            stretches = _TracedPath(chart, z, moving, period).until(period)
    return _orbit(chart, stretches, moving, period, multiple) if stretches else None


def _orbit(chart: Chart, stretches: list[_Stretch], moving: np.ndarray, period: float, multiple: int) -> Orbit:
    stride = max(STEPS_PER_INTERVAL, sum(len(each.solution.ts) for each in stretches) / MOST_INTERVALS)
    values, lengths = [], []
    for solution, *_ in stretches:
        times = solution.ts
        # The solver's first steps are tiny, whatever the solution does.
        shares = np.cumsum(
            np.r_[0, np.diff(times) * FEWEST_INTERVALS / period + (np.arange(len(times) - 1) > 8) / stride]
        )
        times = np.interp(np.linspace(0, shares[-1], int(shares[-1]) + 2), shares, times)
        nodes = times[:-1, None] + np.diff(times)[:, None] * GAUSS.nodes
        values.append(solution(nodes.ravel()).T.reshape(*nodes.shape, -1))
        lengths.append(np.diff(times))
    counts = [len(each) for each in lengths]
    guards, fired = np.full(sum(counts), NO_EVENT), np.zeros(sum(counts), int)
    guards[np.cumsum(counts) - 1], fired[np.cumsum(counts) - 1] = np.array([each[2:] for each in stretches]).T
    mesh = Mesh(chart, np.repeat([each.mode for each in stretches], counts, axis=0), guards, fired, multiple)
    return Orbit.of(mesh, np.concatenate(values), np.log(np.concatenate(lengths)), moving)


class _TracedPath:
    def __init__(self, chart: Chart, z: np.ndarray, moving: np.ndarray, period: float) -> None:
        self.chart, self.flow, self.moving, self.period = chart, chart.flow, moving, period
        self.time, self.z, self.steps = 0.0, z, 0
        self.mode = self.flow.mode_at(self._just_after(z), moving, {})
        self.atol = RTOL * np.where(chart.logged | (z == 0), 1, 1e-3 * abs(z))

    def _just_after(self, z: np.ndarray) -> np.ndarray:
        x = self.chart.states(z)
        x[self.flow.n :] += TOGETHER * self.period
        return x

    def _guards(self, z: np.ndarray, mode: np.ndarray) -> np.ndarray:
        return self.flow.at(self.flow.guards, self.chart.states(z[None]), self.moving, mode[None])[0]

    def until(self, t_end: float, first_event: bool = False) -> list[_Stretch]:
        """No stretches if the trajectory fails."""
        stretches: list[_Stretch] = []
        while self.time < t_end and not (first_event and stretches):
            if (stretch := self._stretch(t_end)) is None:
                return []
            stretches.append(stretch)
        return stretches

    def _stretch(self, t_end: float) -> _Stretch | None:
        mode, times, pieces = self.mode, [self.time], []
        longest = self.period / (FEWEST_STEPS if self.flow.selectors or self.flow.forced else FEWEST_INTERVALS)

        def rates(_: float, z: np.ndarray) -> np.ndarray:
            return self.chart.rates(z[None], self.moving, mode[None])[0]

        solver = LSODA(rates, self.time, self.z, t_end, max_step=longest, rtol=RTOL, atol=self.atol)  # pyright: ignore[reportArgumentType]
        while solver.status == "running":
            solver.step()
            self.steps += 1
            if solver.t <= times[-1] or self.steps > MOST_STEPS or not np.isfinite(solver.y).all():
                return None
            pieces.append(solver.dense_output())
            if self.flow.selectors and solver.t - times[0] > 2 * TOGETHER * self.period:
                crossings = [
                    (self._crossing(pieces[-1], times[-1], solver.t, int(guard)), int(guard))
                    for guard in np.flatnonzero(self._guards(solver.y, mode) < 0)
                ]
                if crossings:
                    self.time, guard = min(crossings)
                    fired = self._cross(pieces[-1](self.time), guard)
                    return _Stretch(OdeSolution([*times, self.time], pieces), mode, guard, fired)
            times.append(solver.t)
        self.time, self.z = t_end, solver.y
        return _Stretch(OdeSolution(times, pieces), mode)

    def _crossing(self, piece: Any, first: float, last: float, guard: int) -> float:
        def value(t: float) -> float:
            return self._guards(piece(t), self.mode)[guard]

        first += 1e-3 * (last - first) * (value(first) <= 0)
        if not value(first) > 0 > value(last):
            return first + 1e-6 * (last - first)
        return max(float(brentq(value, first, last, xtol=1e-4 * TOGETHER * self.period)), np.nextafter(first, last))  # pyright: ignore[reportArgumentType]

    def _cross(self, z: np.ndarray, guard: int) -> int:
        """Takes the mode and the state through an event, and returns the pulses that it fires."""
        flow, moving, before, (k, up) = self.flow, self.moving, self.mode, divmod(guard, 2)
        stride = flow.selectors[k].stride * (1 if up else -1)
        held = {int(i): SLIDING for i in np.flatnonzero(before % 1)} | {k: before[k] + stride}
        after = flow.mode_at(self._just_after(z), moving, held)
        if after[k] % 1 and self._guards(z, after)[guard] <= 0:  # the far side does not push back
            after = flow.mode_at(self._just_after(z), moving, held | {k: after[k] + stride})
        if fired := flow.fired(self.chart.states(z), moving, before, after):
            z = self.chart.jump(z, moving, before, fired).value
            after = flow.mode_at(self._just_after(z), moving, {})
        self.z, self.mode = z, after
        return fired
