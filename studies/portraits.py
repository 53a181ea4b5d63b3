"""What a phase portrait shows besides one trajectory: other starts, equilibria, cycles and separatrices."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import LSODA
from scipy.stats import qmc

from ..analyses.analysis import Points
from ..analyses.parameter_sets import points_with
from ..errors import InputError
from ..models.expressions.algebra import without_delays
from ..models.expressions.calculus import derivative
from ..models.expressions.evaluation import evaluate
from ..models.expressions.tree import names_in
from ..models.parsed import ParsedModel
from ..plots.phase import Portrait
from .model_kinds import has_equilibria, is_delayed

MARGIN = 0.06
FARTHEST = 4  # an equilibrium this many times the orbit's extent away would squeeze the orbit into a corner
STARTS = {2: 8, 3: 4}  # besides the model's own, by the number of drawn states
TIMES = np.linspace(0, 1, 1001) ** 2  # of the run: the other orbits are drawn only for their first few turns
DISPLACEMENT = 1e-5  # of the picture, from a saddle along an eigenvector
MOST_STEPS, LONGEST_MANIFOLD = 2000, 4.0  # the length in sides of the picture

Starts = int | Sequence[Mapping[str, float]] | None


def planar_rates(model: ParsedModel, names: Sequence[str]) -> dict[str, Any]:
    """The rates of two drawn states at zero delay, if they depend on no other state and not on time."""
    rates = without_delays(model.rates[model.states.index(name)] for name in names)
    closed = len(names) == 2 and not names_in(rates) & ({"t", *model.states} - set(names))
    return dict(zip(names, rates, strict=True)) if closed else {}


def portrait_of(
    model: ParsedModel, run: xr.Dataset, names: list[str], analysis: Mapping[str, Any] | None, starts: Starts
) -> Portrait:
    """`run` is a result of `simulate`. The other starts are followed for as long as it was."""
    from ..analyses.stability.analyze import analyze

    orbit = run["trajectory"].sel(state=names).transpose("state", "time").dropna("time").values
    if not orbit.size:
        raise InputError("the trajectory has no points to draw. See its status.")
    if analysis is None and has_equilibria(model):
        analysis = analyze(model)
    found = [e for e in (analysis or {}).get("equilibria", []) if not e["dimension"]]
    found = [e for e in found if all(e["state"][name] is not None for name in names)]  # a counter never rests
    places = np.array([[e["state"][name] for name in names] for e in found]).reshape(-1, len(names))
    cycles = [(np.array([c["state"][name] for name in names]), c["stable"]) for c in _cycles(model)]
    stable = np.array([e["stable"] is True for e in found], bool)
    reach = abs(np.concatenate([orbit, places[stable].T, *(curve for curve, _ in cycles)], axis=1)).max(axis=1)
    near = (abs(places) <= np.where(reach > 0, FARTHEST * reach, np.inf)).all(axis=1)
    shown = np.concatenate([orbit, places[near].T, *(curve for curve, _ in cycles)], axis=1)
    others = _orbits(model, run, names, _starts(model, names, _box(shown, 0), starts, analysis))
    box = _box(shown, 0)
    within = [o[:, (abs(o - box.mean(axis=1)[:, None]) <= np.ptp(box, axis=1)[:, None]).all(axis=0)] for o in others]
    limits = _box(np.concatenate([shown, *(others if isinstance(starts, Sequence) else within)], axis=1), MARGIN)
    saddles = [place for place, e in zip(places[near], np.array(found)[near], strict=True) if e["stable"] is False]
    manifolds = [branch for saddle in saddles for branch in _manifolds(model, names, saddle, limits)]
    return {
        "names": names,
        "limits": limits,
        "orbits": [orbit, *others],
        "from_start": bool(run["time"].values[0] == 0),
        "equilibria": [(places[k].tolist(), found[k]["stable"]) for k in np.flatnonzero(near)],
        "outside": int((~near).sum()),
        "cycles": cycles,
        "separatrices": [curve for curve, leaves in manifolds if not leaves],
        "unstable_manifolds": [curve for curve, leaves in manifolds if leaves],
    }


def _cycles(model: ParsedModel) -> list[dict[str, Any]]:
    from ..analyses.bifurcations.cycles import cycles_at

    return cycles_at(model) if has_equilibria(model) else []


def _box(points: np.ndarray, margin: float) -> np.ndarray:
    low, high = points.min(axis=1), points.max(axis=1)
    pad = np.where(high > low, margin * (high - low), 0.5 * np.where(high != 0, abs(high), 1))
    return np.stack([low - pad, high + pad], axis=1)


def _starts(
    model: ParsedModel, names: list[str], box: np.ndarray, starts: Starts, analysis: Mapping[str, Any] | None
) -> Points:
    if isinstance(starts, Sequence):
        rows = [model.with_values({f"initial_{x}": value for x, value in start.items()}).initial for start in starts]
        return points_with(model, {x: np.array([row[x] for row in rows]) for x in model.states})
    count = STARTS[len(names)] if starts is None else starts
    shares = 0.05 + 0.9 * qmc.Halton(len(names), scramble=False).random(count + 1)[1:]
    bounds = np.array([model.bounds[name] for name in names])
    low, high = np.clip(box, bounds[:, :1], bounds[:, 1:]).T
    points = points_with(model, dict(zip(names, (low + shares * (high - low)).T, strict=True)))
    if laws := (analysis or {}).get("conserved"):  # a start with other totals would belong to another portrait
        weights = np.array([[law["weights"].get(x, 0) for x in model.states] for law in laws], float)
        own = np.array([model.initial[x] for x in model.states])
        moved = points.initial - (points.initial - own) @ weights.T @ np.linalg.pinv(weights).T
        inside = ((moved >= model.limits[0]) & (moved <= model.limits[1])).all(axis=1)
        points = Points(points.parameters[inside], moved[inside])
    return points


def _orbits(model: ParsedModel, run: xr.Dataset, names: list[str], points: Points) -> list[np.ndarray]:
    from ..analyses.trajectories.batch import Trajectory
    from ..analyses.trajectories.options import TrajectoryOptions
    from ..kernels.backends.device import Device

    if not len(points.initial):
        return []
    length = float(np.ptp(run["time"].values)) or run.attrs["t_end"]
    # With these settings it needs no kernel but that of `simulate`.
    options = TrajectoryOptions(t_end=length, times=tuple((length * TIMES).tolist()), t_max=length)
    paths = Trajectory(model, options, Device(unoptimised=True), points).compute(points, {})["trajectory"]
    paths = paths[:, :, [model.states.index(name) for name in names]]
    return [path[np.isfinite(path).all(axis=1)].T for path in paths]


def _manifolds(
    model: ParsedModel, names: list[str], saddle: np.ndarray, limits: np.ndarray
) -> Iterator[tuple[np.ndarray, bool]]:
    """The branches of a saddle in the plane, in the order of time, each with whether it leaves the saddle."""
    rates = list(planar_rates(model, names).values())
    if not rates or model.pulses or is_delayed(model):
        return

    def at(trees: list[Any], state: np.ndarray) -> np.ndarray:
        return np.array(evaluate(trees, {**model.parameters, **dict(zip(names, state.tolist(), strict=True))}, np))

    jacobian = np.transpose([at(derivative(rates, name), saddle) for name in names])
    if not (np.isfinite(jacobian).all() and np.linalg.det(jacobian) < 0):
        return
    sides, bounds = np.ptp(limits, axis=1), np.array([model.bounds[name] for name in names])
    speeds, directions = np.linalg.eig(jacobian)
    for speed, direction in zip(np.real(speeds), np.real(directions).T, strict=True):
        for sign in (1, -1):
            start = saddle + sign * DISPLACEMENT * direction / np.linalg.norm(direction / sides)
            if (np.minimum(start - bounds[:, 0], bounds[:, 1] - start) < 1e-6 * DISPLACEMENT * sides).any():
                continue  # outside the domain, or along its edge
            solver = LSODA(lambda _, y: at(rates, y), 0, start, 1e3 / speed, rtol=1e-8, atol=1e-14 * sides)
            points, length = [saddle, start], 0.0
            while solver.status == "running" and len(points) < MOST_STEPS and length < LONGEST_MANIFOLD:
                solver.step()
                if not (abs(solver.y - limits.mean(axis=1)) < sides).all():
                    break
                length += np.linalg.norm((solver.y - points[-1]) / sides)
                points.append(solver.y.copy())
            yield np.transpose(points if speed > 0 else points[::-1]), bool(speed > 0)
