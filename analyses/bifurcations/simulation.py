"""The attractors that simulation finds along one parameter. Their cycles start branches that no Hopf point leads to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...kernels.backends.device import Device
from ...kernels.behaviour.forcing import forcing_periods
from ...kernels.behaviour.long_run import Behaviour, LongRun
from ...kernels.bifurcations.cycles.flow import Flow
from ...kernels.bifurcations.cycles.search import Seed
from ...kernels.bifurcations.family import Rows
from ...kernels.bifurcations.level_set import LevelSet
from ...kernels.numerics.records import taken
from ...kernels.status import Status
from ..analysis import Points
from ..trajectories.batch import Trajectory
from ..trajectories.options import TrajectoryOptions

DISPLACEMENT = 0.02  # of a start from its equilibrium
INVADERS = 1e-3  # of their usual start
PERIODS = 30  # in the first run
LONGEST_WAIT = 150  # times that, for delay equations, whose cycles are not solved for
MOST_STEPS = 200_000
ALIKE = 3  # the ratio of two time scales
OSCILLATIONS = (Behaviour.CYCLE, Behaviour.CHAOS, Behaviour.QUASI_PERIODIC)


class StartSet(NamedTuple):
    rows: Rows  # of the states on the level set and the parameters
    period: float  # their time scale


class Runs(NamedTuple):
    """One row a run."""

    parameters: Float[np.ndarray, "run parameter"]
    long_run: LongRun
    final: Float[np.ndarray, "run state"]  # NaN if the run failed
    t_final: np.ndarray


def beside(level_set: LevelSet, equilibria: Rows) -> Rows:
    """Starts near the equilibria, with a trace of each absent population: a cycle that it invades is no attractor."""
    model, rows = level_set.model, equilibria.copy()
    x, usual = rows[:, : len(model.states)], np.array([abs(model.initial[state]) or 1.0 for state in model.states])
    x += np.where(x == 0, INVADERS * usual, DISPLACEMENT * abs(x) * np.cos(np.arange(len(usual))))
    x[:] = np.clip(x, *model.limits)
    full, (low, high) = level_set.all_states(x, rows[:, len(usual) :]), level_set.full.limits
    return rows[~((full < low) | (full > high)).any(axis=1)]


def time_scale(level_set: LevelSet, parameters: np.ndarray, roots: np.ndarray) -> float:
    """The period of the forcing, or else one that the roots of the equilibria suggest."""
    forced = forcing_periods(level_set.model, parameters.T)
    turns, rates = (part[np.isfinite(part) & (part > 0)] for part in (abs(np.imag(roots)), abs(np.real(roots))))
    if np.isfinite(forced).any():
        return float(np.nanmedian(forced))
    return float(2 * np.pi / np.median(turns if len(turns) else rates if len(rates) else 1.0))


def simulated(
    level_set: LevelSet, sets: Sequence[StartSet | None], t_end: float | None, device: Device
) -> list[Runs | None]:
    """Sets of a like time scale run as one batch, which takes hardly longer than one of them."""
    found: list[Runs | None] = [None] * len(sets)
    waiting = dict(sorted(((k, each) for k, each in enumerate(sets) if each), key=lambda pair: pair[1].period))
    while waiting:
        shortest = next(iter(waiting.values())).period
        batch = {k: waiting.pop(k) for k, each in list(waiting.items()) if not each.period > ALIKE * shortest}
        rows, periods = zip(*batch.values(), strict=True)
        runs, first = _batch(level_set, np.concatenate(rows), max(periods), t_end, device), 0
        for k, each in batch.items():
            own = slice(first, first := first + len(each.rows))
            found[k] = Runs(runs.parameters[own], taken(runs.long_run, own), runs.final[own], runs.t_final[own])
    return found


def _batch(level_set: LevelSet, starts: Rows, period: float, t_end: float | None, device: Device) -> Runs:
    model, n = level_set.full, len(level_set.kept)
    parameters, initial = level_set.split(starts[:, n:])
    states = level_set.all_states(starts[:, :n], starts[:, n:])
    points = Points(parameters, np.where(np.isnan(states), initial, states))
    t_max = LONGEST_WAIT * PERIODS * period if model.lags and t_end is None else None
    options = TrajectoryOptions(t_end=t_end or PERIODS * period, t_max=t_max, max_steps=MOST_STEPS)
    solution = Trajectory(model, options, device, points).solve(points)
    assert solution.long_run is not None
    final = np.where(solution.status == Status.OK, solution.final[level_set.kept], np.nan).T
    return Runs(starts[:, n:], solution.long_run, final, solution.t_stop)


def seeds_from(runs: Runs, level_set: LevelSet, flow: Flow) -> list[Seed]:
    """The cycles that were reached. A forced model has one near wherever else a run ends, if often an unstable one."""
    found, kept, seeds = runs.long_run, level_set.kept, []
    moving = runs.parameters[:, [list(flow.model.parameters).index(label) for label in flow.varied]]
    for k in range(len(moving)):
        cycling = bool(found.behaviour[k] == Behaviour.CYCLE)
        exact = cycling and np.isfinite(found.point[kept, k]).all()
        x, t = (found.point[kept, k], found.point_time[k]) if exact else (runs.final[k], runs.t_final[k])
        x, period, multiple = np.where(found.extinct[kept, k] == 1, 0, x), found.period[k], 0
        if flow.forced:
            beat = flow.forcing_period(moving[k])[0]
            multiple = max(round(period / beat), 1) if cycling else 1
            x, period = np.r_[x, t % beat], multiple * beat
        if (cycling or flow.forced) and np.isfinite(x).all():
            ends = np.array([found.minimum[kept, k], found.maximum[kept, k]])
            seeds.append(Seed(x, moving[k], float(period), multiple, cycling, ends))
    return seeds
