"""Ensembles of trajectories beside heyoka's batch mode and `jax.vmap(diffeqsolve)`, at equal or smaller error.

Each peer runs at rtol 1e-6 with the fixed parameters folded in as constants. ecosweep then runs at the loosest
tolerance of a ladder at which the 99th percentile of its error is no larger than the peer's. A further row asks the
same of the median too. A point's error is the largest over its final states, against heyoka at a tolerance of 1e-16.
"""

import operator
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from harness import ECOSWEEP, Row, Settings, best_seconds, measure

import ecosweep
from ecosweep.analyses.parameter_sets import points_with
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.kernels.backends.device import Device
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.files.loading import read_model

RTOL, ATOL = 1e-6, 1e-9
LADDER = [mantissa * 10.0**-power for power in range(6, 12) for mantissa in (10, 7, 5, 3, 2, 1.5)]
FINAL_ONLY: dict[str, Any] = {"window": 0.0, "behaviour": False}
HERE = Path(__file__).parent
Solver = Callable[[], np.ndarray]  # gives the final states, as [point, state]


@dataclass
class Job:
    title: str
    source: str
    axes: dict[str, tuple[float, float, int]]
    t_end: float
    settings: Settings

    @cached_property
    def model(self) -> ecosweep.Model:
        return read_model(self.source)

    @cached_property
    def grid(self) -> dict[str, np.ndarray]:
        mesh = np.meshgrid(*(np.linspace(*axis) for axis in self.axes.values()), indexing="ij")
        return {name: values.ravel() for name, values in zip(self.axes, mesh, strict=True)}

    @cached_property
    def exact(self) -> np.ndarray:
        return self.heyoka(1e-16)()

    def errors(self, final: np.ndarray) -> np.ndarray:
        return np.quantile(abs(final - self.exact).max(axis=1), [0.5, 0.99])

    def speed(self, solver: Solver) -> float:
        return len(self.exact) / best_seconds(solver, self.settings.repeats)

    def rates(self, states: Any, varied: Any, xp: Any) -> list[Any]:
        values = {**self.model.parameters, **dict(zip(self.axes, varied, strict=True))}
        return evaluate(self.model.rates, values | dict(zip(self.model.states, states, strict=True)), xp)

    def ours(self, rtol: float, grid: dict[str, np.ndarray] | None = None, **options: Any) -> Solver:
        points = points_with(self.model, grid or self.grid)
        chosen = TrajectoryOptions(t_end=self.t_end, rtol=rtol, atol=ATOL, **options)
        analysis = Trajectory(self.model, chosen, Device("gpu" if self.settings.device == "gpu" else "cpu"), points)
        return lambda: analysis.compute(points, {})["final"]

    def matching_rtol(self, errors: np.ndarray) -> float:
        return next(rtol for rtol in LADDER if (self.errors(self.ours(rtol, **FINAL_ONLY)()) <= errors).all())

    def heyoka(self, tolerance: float) -> Solver:
        import heyoka

        width, values = heyoka.recommended_simd_size(), np.array(list(self.grid.values()))
        states = [heyoka.expression(state) for state in self.model.states]
        rates = self.rates(
            states, [heyoka.par[i] for i in range(len(values))], SimpleNamespace(divide=operator.truediv)
        )
        start = np.repeat([[float(self.model.initial[state])] for state in self.model.states], width, axis=1)
        batch = heyoka.taylor_adaptive_batch(
            list(zip(states, rates, strict=True)), start, tol=tolerance, pars=values[:, :width].copy()
        )

        def solve() -> np.ndarray:
            final = np.empty((len(states), values.shape[1]))
            for first in range(0, values.shape[1], width):
                batch.set_time(0.0)
                batch.state[:], batch.pars[:] = start, values[:, first : first + width]
                batch.propagate_until(self.t_end)
                final[:, first : first + width] = batch.state
            return final.T

        return solve

    def diffrax(self) -> Solver:
        import diffrax
        import jax
        import jax.numpy as jnp

        def final(varied: jax.Array) -> jax.Array:
            term = diffrax.ODETerm(lambda t, y, args: jnp.stack(self.rates(y, varied, jnp)))
            start = jnp.array([float(self.model.initial[state]) for state in self.model.states])
            control = diffrax.PIDController(rtol=RTOL, atol=ATOL)
            solution = diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, self.t_end, 0.01, start, stepsize_controller=control
            )
            return solution.ys[0]

        solve_all, values = jax.jit(jax.vmap(final)), np.array(list(self.grid.values())).T

        def solve() -> np.ndarray:
            with jax.enable_x64(True), jax.default_device(jax.devices(self.settings.device)[0]):
                return np.asarray(solve_all(values))

        return solve


def _against(job: Job, peer: str, solver: Solver, target: float | None) -> tuple[Row, float]:
    theirs = job.errors(solver())
    rtol = job.matching_rtol(theirs if target is None else np.array([np.inf, theirs[1]]))
    ours = job.ours(rtol, **FINAL_ONLY)
    errors = ["median {:.1e}, p99 {:.1e}".format(*quantiles) for quantiles in (job.errors(ours()), theirs)]
    note = f"error at rtol {rtol:.2g}: {errors[0]}; the peer's: {errors[1]}"
    return Row(f"{job.title}, final state", peer, job.speed(ours), job.speed(solver), "/s", target, note=note), rtol


def _against_ourselves(job: Job) -> Iterator[Row]:
    plain = job.ours(RTOL, **FINAL_ONLY)
    for title, options in (("reductions", {"behaviour": False}), ("reductions and behaviour", {})):
        ours = job.ours(RTOL, **options)
        note = "error: median {:.1e}, p99 {:.1e}".format(*job.errors(ours()))
        yield Row(f"{job.title}, {title}", "final state only", job.speed(ours), job.speed(plain), "/s", 0.6, note=note)

    order = np.random.default_rng(0).permutation(len(job.exact))
    shuffled = job.ours(RTOL, {name: values[order] for name, values in job.grid.items()}, **FINAL_ONLY)
    note = "the same bits" if np.array_equal(shuffled(), plain()[order]) else "DIFFERENT BITS"
    yield Row(f"{job.title}, random order", "grid order", job.speed(shuffled), job.speed(plain), "/s", 0.8, note=note)

    # One predator in a hundred follows its prey a million times as fast.
    fast = np.where(np.arange(len(order)) % 100 == 0, 1e6, 1)
    stiff = {name: job.model.parameters[name] * fast for name in ("a2", "c2")}
    mixed = job.ours(RTOL, job.grid | stiff, **FINAL_ONLY)
    note = f"{np.isfinite(mixed()).all(axis=1).mean():.1%} finished"
    yield Row(f"{job.title}, 1% stiff", "none stiff", job.speed(mixed), job.speed(plain), "/s", note=note)


def _whole_command(job: Job, side: int, rtol: float, behaviour: bool) -> Row:
    varied = [part for name, (low, high, _) in job.axes.items() for part in ("--vary", f"{name}={low}:{high}:{side}")]
    options = f"--analyses trajectory --t-end {job.t_end} --rtol {rtol} --atol {ATOL} --device {job.settings.device}"
    options += "" if behaviour else " --no-behaviour"
    job.ours(rtol, behaviour=behaviour)()  # which leaves the kernels on disk, as for any run but a model's first
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure([*ECOSWEEP, "run", job.source, *varied, *options.split(), "-o", f"{folder}/a.zarr"]).seconds
        done = int((ecosweep.open_store(f"{folder}/a.zarr")["status"] == 1).sum())
    title = f"{job.title}, {side**2:,} points, whole command with reductions{', behaviour' * behaviour} and store"
    note = f"{done:,} points ok in {seconds:.1f} s at rtol {rtol:.2g}"
    return Row(title, "heyoka's bare loop", side**2 / seconds, job.speed(job.heyoka(RTOL)), "/s", 2.5, note=note)


def jobs(settings: Settings) -> Iterator[Row]:
    side = 8 if settings.quick else 128
    standard = Job(
        "ensemble", "leslie-gower-effort", {"a1": (0.45, 0.65, side), "c": (0.5, 0.9, side)}, 200.0, settings
    )
    lorenz = Job("Lorenz", str(HERE.parent / "tests/cases/lorenz.toml"), {"rho": (1, 40, side**2)}, 10.0, settings)
    web = Job(
        "food web", str(HERE / "food-web.toml"), {"K": (2, 8, side // 2), "E": (0, 0.1, side // 2)}, 200.0, settings
    )
    for job in (standard,) if settings.quick else (standard, lorenz, web):
        row, rtol = _against(job, "heyoka, batch mode", job.heyoka(RTOL), 2)
        yield row
        yield _against(job, "heyoka, at no larger a median error either", job.heyoka(RTOL), None)[0]
        yield _against(job, "jax.vmap(diffeqsolve)", job.diffrax(), 30)[0]
        if job is standard:
            yield from _against_ourselves(job)
            yield _whole_command(job, 8 * side, rtol, behaviour=False)
            yield _whole_command(job, 2 * side, rtol, behaviour=True)
