"""Cycles as the plain lists and dictionaries of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.behaviour.long_run import LongRun
from ...kernels.bifurcations.cycles.branch import ON_THE_CIRCLE, TORUS, Cycle, CyclePoint
from ...kernels.bifurcations.cycles.curves import CycleCurveSearch
from ...kernels.bifurcations.cycles.orbit import SAMPLES, Orbit, extremes
from ...kernels.bifurcations.cycles.search import CycleBranch, CycleSearch
from ...kernels.bifurcations.level_set import LevelSet
from .result import named

NEUTRAL = 1e-10  # a multiplier whose logarithm is smaller gives no verdict
SAME_RANGE = 0.05  # of a simulated oscillation's size
LARGEST_LOGARITHM = 700.0
CONNECTIONS = ("homoclinic", "heteroclinic")


def _states(level_set: LevelSet, orbit: Orbit, x: np.ndarray) -> np.ndarray:
    return level_set.all_states(x, orbit.mesh.chart.flow.parameters(orbit.moving))


def _summary(level_set: LevelSet, cycles: Sequence[Cycle], which: Any = slice(None)) -> dict[str, Any]:
    """Lists with an entry for each cycle, or the values of the one at the place `which`."""
    orbits, states = [cycle.orbit for cycle in cycles], level_set.full.states
    ranges = np.array([extremes(_states(level_set, orbit, orbit.states())) for orbit in orbits])[which]
    return {
        "parameters": named(orbits[0].mesh.chart.flow.varied, np.array([orbit.moving for orbit in orbits])[which]),
        "period": np.array([orbit.period for orbit in orbits])[which].tolist(),
        "minimum": named(states, ranges[..., 0, :]),
        "maximum": named(states, ranges[..., 1, :]),
    }


def _verdict(cycle: Cycle) -> bool | None:
    growth = cycle.multipliers.growth
    return growth < 0 if abs(growth) > NEUTRAL else None


def _floquet(cycle: Cycle) -> list[list[float]]:
    """Every multiplier, the largest first."""
    logs = np.r_[cycle.multipliers.own, cycle.multipliers.invasion, [0] * (not cycle.orbit.mesh.multiple)] + 0j
    logs = logs[np.lexsort((-np.imag(logs), -np.real(logs)))]
    sizes = np.exp(np.real(logs).clip(max=LARGEST_LOGARITHM))
    return (np.c_[sizes * np.cos(np.imag(logs)), sizes * np.sin(np.imag(logs)).round(14)] + 0.0).tolist()


def _branch(level_set: LevelSet, branch: CycleBranch, points: Sequence[CyclePoint]) -> dict[str, Any]:
    cycles, located = branch.cycles, {point.cycle for point in points if point.test >= 0}
    stable = [_verdict(cycle) for cycle in cycles]
    for k in range(len(cycles) - 2, -1, -1):  # a bifurcation opens the stretch that follows it
        if cycles[k] in located or abs(cycles[k].multipliers.growth) <= NEUTRAL:
            stable[k] = stable[k + 1]
    # The last cycles before a loop pass so near a saddle that rounding hides their multipliers.
    for cause, order in zip(branch.causes, (range(len(cycles))[::-1], range(len(cycles))), strict=True):
        known = [k for k in order if stable[k] is not None]
        for k in order[order.index(known[-1]) :] if known and cause in CONNECTIONS else ():
            stable[k] = stable[known[-1]]
    growth = np.array([cycle.multipliers.growth for cycle in cycles]).clip(max=LARGEST_LOGARITHM)
    entry = _summary(level_set, cycles)
    return entry | {
        "stable": stable,
        "floquet": named(["largest"], np.exp(growth)[:, None])["largest"],
        "ends": _ends(entry, branch.causes),
    }


def _ends(entry: dict[str, Any], causes: Sequence[str]) -> list[dict[str, Any]]:
    return [
        {"cause": cause, "parameters": {label: values[k] for label, values in entry["parameters"].items()}}
        for k, cause in zip((0, -1), causes, strict=True)
    ]


def _point(level_set: LevelSet, point: CyclePoint) -> dict[str, Any]:
    cycle, flow = point.cycle, point.cycle.orbit.mesh.chart.flow
    entry = {"type": point.type, **_summary(level_set, [cycle], 0), "parameters": named(flow.varied, point.moving)}
    if point.saddles is not None:
        saddles = [named(level_set.full.states, x) for x in _states(level_set, cycle.orbit, point.saddles)]
        attracts = cycle.multipliers.growth < 0
        return entry | {"period": None, "changes_stability": attracts, "saddles": saddles}
    entry |= {"changes_stability": cycle.multipliers.growth < ON_THE_CIRCLE, "floquet": _floquet(cycle)}
    if point.test > TORUS:
        entry["species"] = np.array(flow.variables)[cycle.multipliers.invaders[point.test - TORUS - 1]].tolist()
    return entry


def of_search(level_set: LevelSet, search: CycleSearch) -> dict[str, Any]:
    points = sorted(search.points, key=lambda point: point.moving[search.along])
    return {
        "cycle_points": [_point(level_set, point) for point in points],
        "cycle_branches": [_branch(level_set, branch, points) for branch in search.branches],
        "cycles_lost": [named(search.flow.varied, moving) for moving in search.lost],
    }


def of_curves(level_set: LevelSet, search: CycleCurveSearch) -> dict[str, Any]:
    curves = []
    for curve in search.curves:
        entry = {"type": curve.type, **_summary(level_set, curve.cycles)}
        entry["changes_stability"] = [cycle.multipliers.growth < ON_THE_CIRCLE for cycle in curve.cycles]
        curves.append(entry | {"closed": curve.causes[0] == "loop", "ends": _ends(entry, curve.causes)})
    return {"curves": curves, "cycles_lost": [named(search.flow.varied, moving) for moving in search.lost]}


def in_full(level_set: LevelSet, cycle: Cycle) -> dict[str, Any]:
    orbit = cycle.orbit
    times = (orbit.times[:-1, None] + orbit.lengths[:, None] * SAMPLES[::2]).ravel()
    states = np.concatenate(_states(level_set, orbit, orbit.states()[:, ::2]))
    return {
        "period": orbit.period,
        "stable": _verdict(cycle),
        "floquet": _floquet(cycle),
        "t": [*times.tolist(), orbit.period],
        "state": named(level_set.full.states, np.r_[states, states[:1]]),
    }


def simulated_ranges(
    level_set: LevelSet, label: str, values: np.ndarray, found: LongRun, oscillating: np.ndarray
) -> list[dict[str, Any]]:
    """One entry for each attractor that oscillates, in order of the parameter."""
    states = level_set.full.states
    ranges = np.array([found.minimum, found.maximum])[:, : len(states)].transpose(2, 0, 1)
    ranges[..., [state in (*level_set.structure.counters, *level_set.structure.clocks) for state in states]] = np.nan
    kept: dict[float, list[np.ndarray]] = {}
    for k in np.flatnonzero(oscillating)[np.argsort(values[oscillating], kind="stable")]:
        close = SAME_RANGE * (ranges[k, 1] - ranges[k, 0]) + 1e-4 * np.nanmax(abs(ranges[k]))
        if all((abs(ranges[k] - known) > close).any() for known in kept.setdefault(float(values[k]), [])):
            kept[float(values[k])].append(ranges[k])
    return [
        {"parameters": {label: value}, "minimum": named(states, low), "maximum": named(states, high)}
        for value, each in kept.items()
        for low, high in each
    ]
