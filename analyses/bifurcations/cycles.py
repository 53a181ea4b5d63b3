"""The range of the oscillations along one parameter, by simulation."""

import warnings
from typing import Any

import numpy as np

from ...kernels.backends.device import Device
from ...kernels.bifurcations.family import Family
from ...kernels.bifurcations.one_parameter import BranchDiagram
from ...kernels.status import Status
from ..analysis import Points
from ..parameter_sets import default_points
from ..trajectories.batch import Trajectory
from ..trajectories.options import TrajectoryOptions

VALUES = 160  # of the parameter, evenly spaced
BESIDE_HOPF = np.array([-0.008, -0.003, 0.003, 0.008])  # of the range, where a young cycle grows fastest
DISPLACEMENT = 0.02  # of a start from its equilibrium
INVADERS = 1e-3  # of their usual start
PERIODS = 60  # in the first run
LONGER, MOST_RUNS = 3, 5
WINDOW = 0.25
SETTLED = 0.01  # of a cycle's size: two runs that agree this well have reached it
DYING = 0.3  # a range that falls to this share of the last run's is a spiral into an equilibrium
AT_REST = 1e-4  # of the states' size: a smaller range is an equilibrium


def _starts(family: Family, line: BranchDiagram, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """Rows beside every equilibrium that repels in spirals, and at the model's start. Also those spirals' periods."""
    column, n = family.moving[0], family.n
    births = np.array([point.row[column] for point in line.points if point.type == "hopf"])
    even = np.linspace(*span, 2 * VALUES + 1)[1::2]
    values = np.unique(np.r_[even, (births[:, None] + BESIDE_HOPF * (span[1] - span[0])).ravel()])
    values = values[(values > span[0]) & (values < span[1])]
    default = np.tile(np.concatenate(default_points(family.model)[::-1], axis=1), (len(values), 1))
    default[:, column] = values
    starts, periods = [default], [np.empty(0)]
    for branch in line.branches:
        side = branch.rows[:, column, None] > values
        step, which = np.nonzero(side[1:] != side[:-1])
        first, last = branch.rows[step], branch.rows[step + 1]
        rows = first + (last - first) * ((values[which] - first[:, column]) / (last - first)[:, column])[:, None]
        rows[:, column] = values[which]
        roots = branch.curve.system.face.piece.spectrum(rows)
        spirals = (np.real(roots) > 0) & (np.imag(roots) > 0)
        periods.append(2 * np.pi / np.imag(roots)[spirals])
        rows = rows[spirals.any(axis=1)]
        size = abs(rows[:, :n]) if family.model.domain == "nonnegative" else branch.curve.metric.units(rows)[:, :n]
        rows[:, :n] += DISPLACEMENT * size * np.cos(np.arange(n))
        if family.model.domain == "nonnegative":  # a cycle that an absent species would invade is no attractor
            rows[:, :n] += (rows[:, :n] == 0) * INVADERS * default[0, :n]
        starts.append(rows)
    rows = np.concatenate(starts)
    rows[:, :n] = np.clip(rows[:, :n], *family.model.limits)
    return rows, np.concatenate(periods)


def cycle_ranges(
    family: Family, line: BranchDiagram, span: tuple[float, float], t_end: float | None
) -> list[dict[str, Any]]:
    """Each start is run for longer and longer, until its range stops changing. Those that never do are left out."""
    (rows, periods), n, model = _starts(family, line, span), family.n, family.model
    born = [2 * np.pi / np.sqrt(point.row[-1]) for point in line.points if point.type == "hopf"]
    if t_end is None and not len(periods) + len(born):
        return []
    first = PERIODS * float(np.median(np.r_[periods, born])) if t_end is None else t_end / LONGER
    before, kept = np.full((len(rows), 2, n), np.nan), []
    for run in range(MOST_RUNS if t_end is None else 2):
        if not len(rows):
            break
        points = Points(rows[:, n:], rows[:, :n])
        options = TrajectoryOptions(t_end=first * LONGER**run, window=WINDOW, behaviour=False)
        result = Trajectory(model, options, Device(), points).compute(points, {})
        ranges = np.stack([result["minimum"], result["maximum"]], axis=1)
        extent, size = ranges[:, 1] - ranges[:, 0], np.maximum(abs(ranges).max(axis=1), abs(rows[:, :n]))
        swinging = extent > AT_REST * size
        steady = (abs(ranges - before).max(axis=1) <= SETTLED * extent) | ~swinging
        moving = (result["status"] == Status.OK) & swinging.any(axis=1)
        moving &= ~((extent < DYING * (before[:, 1] - before[:, 0])) | ~swinging).all(axis=1)
        settled = moving & steady.all(axis=1)
        kept += zip(rows[settled, family.moving[0]].tolist(), ranges[settled], strict=True)
        rows, before = rows[moving & ~settled], ranges[moving & ~settled]
    if unsettled := set(rows[:, family.moving[0]].tolist()) - {value for value, _ in kept}:
        warnings.warn(
            f"at {len(unsettled)} of the parameter's values the simulation had not settled, and no cycle is shown. "
            f"A --t-end above {first * LONGER ** (MOST_RUNS - 1 if t_end is None else 1):.3g} may reach one.",
            stacklevel=4,
        )
    distinct: list[tuple[float, np.ndarray]] = []
    for value, ends in sorted(kept, key=lambda cycle: cycle[0]):
        close = 5 * SETTLED * (ends[1] - ends[0]) + AT_REST * abs(ends).max()
        if not any(value == other and (abs(ends - known) <= close).all() for other, known in distinct):
            distinct.append((value, ends))
    return [
        {"parameters": {family.names[family.moving[0]]: value}}
        | {
            key: dict(zip(model.states, row.tolist(), strict=True))
            for key, row in zip(("minimum", "maximum"), ends, strict=True)
        }
        for value, ends in distinct
    ]
