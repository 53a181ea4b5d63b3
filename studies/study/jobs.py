"""What a study computes. Each function takes the model and plain values, and returns what JSON can hold."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...analyses.bifurcations.diagram import bifurcations as bifurcations
from ...analyses.formulas.report import derive_formulas
from ...analyses.harvest.optimize import optimize
from ...analyses.stability.analyze import analyze as analyze
from ...analyses.trajectories.simulate import simulate
from ...models.parsed import ParsedModel
from ...sweeps.sweep import sweep
from ..model_kinds import last_time, rounded, time_scale
from ..portraits import portrait_of
from ..sensitivity.sensitivity import sensitivity as sensitivity
from .choice import choose_parameters as choose_parameters

TIMES = 4001  # of a time series
SETTLED = 0.02  # of its range: how near its limit a state must be for the transient to count as over
PERIODS, MOST_PERIODS = 8, 24  # that a time series shows: without its transient, and with it
LONGER, MOST_RUNS = 5, 4


def formulas(model: ParsedModel, time_limit: float) -> list[Any]:
    both = derive_formulas(model, analyze, time_limit)
    return [both.text, str(both.latex)]


def harvest(model: ParsedModel, goal: str, **options: Any) -> dict[str, Any]:
    result: Any = optimize(model, goal, **options)  # pyright: ignore[reportArgumentType, reportCallIssue]
    drawn = goal == "msy" and result["solutions"]
    return {"result": result, "curves": result._yield_curves() if drawn else None}


def swept(model: ParsedModel, store: Path, vary: dict[str, str], **options: Any) -> dict[str, str]:
    """A sweep that ran out of time goes on where it stopped."""
    sweep(model, vary, store=store, workers=1, progress=False, **options)
    return {"store": store.name}


def run_length(model: ParsedModel) -> float:
    return time_scale(model)


def time_series(model: ParsedModel, phase: list[str]) -> dict[str, Any]:
    """A run that shows what the model settles on, the options that repeat it, and its portrait in the states named."""
    run, options = _settled_run(model)
    portrait = portrait_of(model, run, phase, None, None) if phase and run["trajectory"].notnull().any() else None
    return {"run": run.to_dict(), "options": options, "portrait": portrait}


def _settled_run(model: ParsedModel) -> tuple[xr.Dataset, dict[str, Any]]:
    first, last, options = time_scale(model), last_time(model), {}

    def run_to(end: float, start: float = 0.0, **more: Any) -> xr.Dataset:
        options.clear()
        options.update(t_end=min(end, last), times=f"{start:.12g}:{min(end, last):.12g}:{TIMES}", **more)
        return simulate(model, **options)

    if math.isfinite(last):  # the data end, so there is no long run
        return run_to(last, behaviour=False), options
    run = run_to(first)
    if run["behaviour"] == "undecided" and run["status"] == "ok":
        run = run_to(first := LONGER * first)
    if run["status"] != "ok":
        return run, options
    behaviour, t_max = run["behaviour"].item(), run.attrs.get("t_max")
    if behaviour == "equilibrium":
        for _ in range(MOST_RUNS - 1):
            if _transient(run) < 0.8 * options["t_end"]:
                break
            run = run_to(LONGER * options["t_end"])
        if length := _transient(run):
            run = run_to(rounded(1.5 * length, 2, math.ceil))
    elif behaviour == "cycle":
        period, ends = run["period"].item(), np.array([run["long_run_minimum"], run["long_run_maximum"]])
        for periods in (PERIODS, MOST_PERIODS, *(MOST_PERIODS * LONGER**k for k in range(1, MOST_RUNS))):
            end = rounded(periods * period, 2, math.ceil)
            run = run_to(end, end - rounded(PERIODS * period, 2, math.ceil) if periods > MOST_PERIODS else 0.0)
            slack = SETTLED * np.maximum(ends[1] - ends[0], 0.1 * np.nanmax(ends[1] - ends[0]))
            if not (abs(np.array([run["minimum"], run["maximum"]]) - ends) > slack).any():
                break
    elif behaviour != "undecided":
        run = run_to(3 * first)
    if run["behaviour"] == "undecided" != behaviour and t_max and t_max > options["t_end"]:
        run = run_to(options["t_end"], run["time"].values[0], t_max=t_max)
    return run, options


def _transient(run: xr.Dataset) -> float:
    """The last time at which some state is still far from its limit."""
    distance = abs(run["trajectory"] - run["long_run_average"]).transpose("time", "state").values
    far = (distance > SETTLED * distance.max(axis=0) + 1e-7 * abs(run["long_run_average"].values)).any(axis=1)
    return float(run["time"].values[np.flatnonzero(far)[-1]]) if far.any() else 0.0
