"""Cycles of the Leslie-Gower fishery: periods and multipliers against a SciPy loop, and the cost of the README's map.

Both contenders run the transient to t = 200 and then solve for the cycle. The loop does so by Newton's method, with
DOP853 on the variational equations, a Jacobian derived by hand, and a tolerance that gives the same accuracy. It is
timed on a sample of the parameter sets, and is told that each of them has a cycle.
"""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from harness import ECOSWEEP, Row, Settings, best_seconds, measure
from scipy.integrate import solve_ivp

import ecosweep as es
from ecosweep.kernels.behaviour.long_run import Behaviour
from ecosweep.models.files.loading import read_model

MODEL = read_model("leslie-gower-effort")
T_END, T_MAX = 200.0, 20_000.0
B1, C1, K1, A2, C2, K2, M, Q, LAMBDA, P = (
    MODEL.parameters[name] for name in ("b1", "c1", "k1", "a2", "c2", "k2", "m", "q", "lambda", "p")
)


def rates(t: float, state: np.ndarray, a1: float, c: float) -> list[float]:
    u, v, w = state[:3].tolist()
    return [
        (a1 - B1 * u - C1 * v / (u + K1) - M * Q * w) * u,
        (A2 - C2 * v / (u + K2)) * v,
        LAMBDA * (P * M * Q * u - c) * w,
    ]


def with_tangents(t: float, state: np.ndarray, a1: float, c: float) -> np.ndarray:
    u, v, w = state[:3].tolist()
    jacobian = [
        [a1 - 2 * B1 * u - C1 * v * K1 / (u + K1) ** 2 - M * Q * w, -C1 * u / (u + K1), -M * Q * u],
        [C2 * (v / (u + K2)) ** 2, A2 - 2 * C2 * v / (u + K2), 0],
        [LAMBDA * P * M * Q * w, 0, LAMBDA * (P * M * Q * u - c)],
    ]
    return np.concatenate([rates(t, state, a1, c), np.dot(jacobian, state[3:].reshape(3, 3)).ravel()])


def scipy_cycle(a1: float, c: float) -> tuple[float, float]:
    """The period, and the largest modulus of the multipliers but the trivial one."""

    def section(t: float, state: np.ndarray, a1: float, c: float) -> float:
        return state[0] - c / (P * M * Q)

    setattr(section, "direction", 1)  # noqa: B010
    options = {"method": "DOP853", "args": (a1, c), "atol": 1e-14}
    transient = solve_ivp(rates, (0, T_END), list(MODEL.initial.values()), events=section, rtol=1e-8, **options)
    state, period = transient.y_events[0][-1], np.diff(transient.t_events[0])[-1]
    for _ in range(20):
        end = solve_ivp(with_tangents, (0, period), np.r_[state, np.eye(3).ravel()], rtol=1e-10, **options).y[:, -1]
        monodromy = end[3:].reshape(3, 3)
        step = np.linalg.solve(np.c_[rates(0, end, a1, c), (monodromy - np.eye(3))[:, 1:]], state - end[:3])
        period, state[1:] = period + step[0], state[1:] + step[1:]
        if abs(step).max() < 1e-6:
            return period, np.sort(abs(np.linalg.eigvals(monodromy)))[-2]
    return np.nan, np.nan


def against_scipy(settings: Settings, stores: Iterator[Path]) -> Row:
    side = 4 if settings.quick else 100
    vary, results = {"a1": np.linspace(0.56, 0.7, side), "c": np.linspace(0.6, 0.75, side)}, {}
    sample = np.random.default_rng(0).integers(side, size=(2 if settings.quick else 20, 2))

    def ours() -> None:
        options = {"analyses": "trajectory", "t_end": T_END, "t_max": T_MAX, "device": settings.device}
        found = es.sweep(MODEL, vary, store=next(stores), workers=1, progress=False, **options)
        results["ours"] = np.stack([found["period"].values, found["floquet"].values], axis=-1)

    def theirs() -> None:
        results["theirs"] = np.array([scipy_cycle(float(vary["a1"][i]), float(vary["c"][j])) for i, j in sample])

    ours()
    rate, peer = side**2 / best_seconds(ours, settings.repeats), len(sample) / best_seconds(theirs, settings.repeats)
    period, multiplier = abs(results["ours"][*sample.T] - results["theirs"]).max(axis=0)
    solved = np.isfinite(results["ours"][..., 0]).mean()
    note = f"{solved:.1%} solved; periods differ by {period:.0e} and multipliers by {multiplier:.0e}"
    return Row(f"{side**2:,} cycles with multipliers", "SciPy shooting loop", rate, peer, "cycles/s", 50, note=note)


def readme_map(settings: Settings, stores: Iterator[Path]) -> Iterator[Row]:
    def run(side: int, *more: str) -> tuple[float, Path]:
        vary = ["--vary", f"a1=0.3:0.8:{side}", "--vary", f"c=0.3:2:{side}", "--device", settings.device]
        command = [*ECOSWEEP, "run", MODEL.name, *vary, "--t-end", str(T_END), *more, "-o", str(store := next(stores))]
        return measure(command, cores=2).seconds, store

    side = 8 if settings.quick else 256
    if not settings.quick:
        run(32)  # compiles
    (seconds, store), (plain, _) = run(side), run(side, "--no-behaviour")
    decided = float((xr.open_zarr(store, consolidated=False)["behaviour"] > Behaviour.UNDECIDED).sum())
    yield Row("the README's map with behaviours", "the same with --no-behaviour", seconds, plain, "s", at_most=3)
    yield Row("its points that are decided", "all its points", decided, side**2, "points", at_least=0.99)


def jobs(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder) / f"{number}.zarr" for number in itertools.count())
        yield against_scipy(settings, stores)
        yield from readme_map(settings, stores)
