"""Sweeps of optimal steady states against a SciPy loop, and of optimal paths against CasADi with IPOPT."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from harness import Row, Settings, best_seconds
from scipy.optimize import fsolve
from scipy.stats import qmc

import ecosweep as es
from ecosweep.models.files.loading import read_model

GORDON = Path(__file__).parents[1] / "tests" / "cases" / "gordon-schaefer.toml"
PEER_STARTS, PEER_POINTS = 16, 100
T_END = 20.0
SAME_VALUE = 1e-5  # the peer gets the coarsest mesh on which its mean value is this close to ours


def jobs(settings: Settings) -> Iterator[Row]:
    side = 6 if settings.quick else 100
    deltas = np.linspace(0.01, 0.2, side)
    gordon, leslie = read_model(GORDON), read_model("leslie-gower-effort", preset="optimal")
    yield _steady(gordon, {"delta": deltas, "c": np.linspace(0.5, 3, side)}, _gordon, [20, 1, 5], settings)
    vary = {"delta": deltas, "p": np.linspace(0.45, 0.9, side)}
    yield _steady(leslie, vary, _leslie, [20, 20, 3, 1, 1, 1, 0.5], settings)
    yield from _paths(gordon, np.linspace(0.01, 0.2, 4 if settings.quick else 100), settings)


def _gordon(z: np.ndarray, r: float, K: float, q: float, p: float, c: float, delta: float, **_: float) -> list[float]:
    x, price, effort = z.tolist()
    adjoint = p * q * effort + price * (r - 2 * r * x / K - q * effort - delta)
    return [r * (1 - x / K) - q * effort, adjoint, (p - price) * q * x - c]


def _leslie(z: np.ndarray, **given: float) -> list[float]:
    a1, b1, c1, k1, a2, c2, k2, _, q, speed, p, c, delta = given.values()
    u, v, w, lu, lv, lw, m = z.tolist()
    prey, predator, margin = a1 - b1 * u - c1 * v / (u + k1) - m * q * w, a2 - c2 * v / (u + k2), p * m * q * u - c
    by_u = p * m * q * w * (1 + speed * lw) + lu * (prey - b1 * u + c1 * u * v / (u + k1) ** 2)
    return [
        prey,
        predator,
        margin,
        by_u + lv * c2 * v * v / (u + k2) ** 2 - delta * lu,
        -lu * c1 * u / (u + k1) + lv * (predator - c2 * v / (u + k2) - delta),
        margin * (1 + speed * lw) - lu * m * q * u - delta * lw,
        p * (1 + speed * lw) - lu,
    ]


def _steady(
    model: es.Model, vary: dict[str, np.ndarray], conditions: Callable[..., Any], usual: list[float], settings: Settings
) -> Row:
    """The peer solves conditions derived by hand, for the interior only, on a sample of the points."""

    def ours() -> Any:
        return es.sweep(model, vary, analyses="steady", workers=1, device=settings.device)

    controls = ours()["steady_control"].values.ravel()
    seconds = best_seconds(ours, settings.repeats)
    grid = np.stack(np.meshgrid(*vary.values(), indexing="ij"), axis=-1).reshape(-1, len(vary))
    sample = np.linspace(0, len(grid) - 1, min(PEER_POINTS, len(grid))).astype(int)
    starts = usual * 10 ** (2 * qmc.Halton(len(usual), seed=0).random(PEER_STARTS) - 1)
    errors, began = [], time.perf_counter()
    for k in sample:
        given = dict(model.parameters) | dict(zip(vary, grid[k].tolist(), strict=True))
        runs = [fsolve(lambda z: conditions(z, **given), start, full_output=True) for start in starts]  # noqa: B023
        errors.append(min((abs(z[-1] / controls[k] - 1) for z, _, flag, _ in runs if flag == 1), default=np.inf))
    theirs = len(sample) / (time.perf_counter() - began)
    note = f"the controls agree to 1e-6 at {np.mean(np.array(errors) < 1e-6):.0%} of the peer's points"
    job = f"{len(grid):,} optimal steady states of {model.name}"
    return Row(job, f"fsolve, {PEER_STARTS} starts", len(grid) / seconds, theirs, "points/s", at_least=20, note=note)


def _shooting(model: es.Model, intervals: int) -> Callable[[float, float], float]:
    """Multiple shooting with one Runge-Kutta step an interval, built once with the discount rate as a parameter."""
    r, K, q, _, p, c, _ = model.parameters.values()
    x, effort, delta = casadi.SX.sym("x", intervals + 1), casadi.SX.sym("E", intervals), casadi.SX.sym("delta")
    h, t = T_END / intervals, np.arange(intervals) * T_END / intervals

    def rates(t: np.ndarray, x: Any) -> tuple[Any, Any]:
        return r * x * (1 - x / K) - q * effort * x, casadi.exp(-delta * t) * (p * q * x - c) * effort

    stages = [rates(t, x[:-1])]
    for share in (0.5, 0.5, 1):
        stages.append(rates(t + share * h, x[:-1] + share * h * stages[-1][0]))
    growth, rent = (h / 6 * (a + 2 * b + 2 * c + d) for a, b, c, d in zip(*stages, strict=True))
    programme = {"x": casadi.vertcat(x, effort), "p": delta, "f": -casadi.sum1(rent), "g": x[1:] - x[:-1] - growth}
    solver = casadi.nlpsol("peer", "ipopt", programme, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    start = model.initial["x"]
    bounds = {"lbx": [start] + [0] * 2 * intervals, "ubx": [start] + [np.inf] * intervals + [10] * intervals}
    return lambda delta, guess: (
        -float(solver(x0=[start] * (intervals + 1) + [guess] * intervals, p=delta, lbg=0, ubg=0, **bounds)["f"])
    )


def _paths(model: es.Model, deltas: np.ndarray, settings: Settings) -> Iterator[Row]:
    """Neither side is charged for building its programme. Ours includes the verification of every path."""
    for guesses in ([2.5], [2.5, 0.2, 7.0]):

        def ours() -> Any:
            options = {"t_end": T_END, "path_starts": len(guesses), "device": settings.device}  # noqa: B023
            return es.sweep(model, {"delta": deltas}, analyses="path", workers=1, **options)

        values = ours()["path_value"].values
        seconds = best_seconds(ours, settings.repeats)
        for intervals in (50, 100, 200, 400, 800):
            peer = _shooting(model, intervals)
            gap = np.mean([1 - peer(d, 2.5) / value for d, value in zip(deltas[::10], values[::10], strict=True)])
            if gap < SAME_VALUE:
                break
        theirs = best_seconds(lambda: [peer(d, guess) for d in deltas for guess in guesses], settings.repeats)  # noqa: B023
        job = f"{len(deltas)} optimal paths of {model.name}, {len(guesses)} start{'s' * (len(guesses) > 1)} each"
        rates, note = (len(deltas) / seconds, len(deltas) / theirs), f"our values are higher by {gap:.1e} on average"
        yield Row(job, f"CasADi with IPOPT, {intervals} intervals", *rates, "paths/s", at_least=1, note=note)
