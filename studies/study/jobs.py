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
from ..model_kinds import is_delayed, last_time, rounded, time_scale
from ..portraits import portrait_of
from ..sensitivity.sensitivity import sensitivity as sensitivity
from .choice import choose_parameters as choose_parameters

SCOUTING_TIMES, LATE_TIMES = 401, 4001  # that are kept to measure a transient, and to show the cycle after a long one
SETTLED = 0.02  # of its range: how near its limit a state must be for the transient to count as over
PERIODS, MOST_PERIODS = 8, 24  # that a time series shows: without its transient, and with it
LONGER, MOST_RUNS = 5, 4
LOOK_AHEAD = {False: 300, True: 40}  # t_max over the time scale, by whether a delay makes each step dear
_LONG_RUN = ("behaviour", "period", "forcing_multiple", "extinct", "long_run_")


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
    first, last = time_scale(model), last_time(model)
    if math.isfinite(last):  # the data end, so there is no long run
        options: dict[str, Any] = {"t_end": last, "behaviour": False}
        return simulate(model, **options), options
    pilot = simulate(model, first, times=[first], t_max=LOOK_AHEAD[is_delayed(model)] * first)
    verdict = pilot[[name for name in pilot.data_vars if str(name).startswith(_LONG_RUN)]]

    def run(t_end: float, **times: Any) -> xr.Dataset:
        return simulate(model, t_end, t_max=t_end, **times).assign(verdict)

    options, behaviour = {"t_end": LONGER * first}, pilot["behaviour"].item()
    if pilot["status"] != "ok" or behaviour in ("unbounded", "collapse"):
        options = {"t_end": first}
    elif behaviour == "equilibrium":
        for end in (first * LONGER**k for k in range(MOST_RUNS)):
            length = _transient(run(end, times=f"0:{end!r}:{SCOUTING_TIMES}"))
            options = {"t_end": rounded(1.5 * length, 2, math.ceil) or end}
            if length < 0.8 * end:
                break
    elif behaviour == "cycle":
        period, ends = pilot["period"].item(), np.array([pilot["long_run_minimum"], pilot["long_run_maximum"]])
        slack = SETTLED * np.maximum(ends[1] - ends[0], 0.1 * np.nanmax(ends[1] - ends[0]))
        for periods in (PERIODS, *(MOST_PERIODS * LONGER**k for k in range(MOST_RUNS))):
            options = {"t_end": (end := rounded(periods * period, 2, math.ceil))}
            if periods > MOST_PERIODS:
                options["times"] = f"{end - rounded(PERIODS * period, 2, math.ceil):.12g}:{end:.12g}:{LATE_TIMES}"
            seen = run(end, times=[end])
            if not (abs(np.array([seen["minimum"], seen["maximum"]]) - ends) > slack).any():
                break
    return run(**options), options


def _transient(run: xr.Dataset) -> float:
    """The time from which no state is far from its limit."""
    distance = abs(run["trajectory"] - run["long_run_average"]).transpose("time", "state").values
    far = (distance > SETTLED * distance.max(axis=0) + 1e-7 * abs(run["long_run_average"].values)).any(axis=1)
    return float(run["time"].values[min(np.flatnonzero(far)[-1] + 1, len(far) - 1)]) if far.any() else 0.0
