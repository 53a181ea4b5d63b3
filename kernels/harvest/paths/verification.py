"""Integrates given controls with an adaptive solver that shares nothing with the transcription."""

from bisect import bisect_left
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ....models.expressions.algebra import add, apply, div, mul, neg, substitute, without_delays
from ....models.expressions.tree import TIME, Node, name
from ...backends.device import Device
from ...integration.methods import methods_for
from ...integration.system import OdeSystem
from ...status import Status
from ..problem import Problem, table_of
from .symbols import CASADI_LOCK, import_casadi, symbolic

RTOL = 1e-9
MOST_STEPS = 100_000  # in one interval
_VALUE, _START, _LENGTH, _WORTH = "#value", "#start", "#length", "#worth"


class Verification(NamedTuple):
    """NaN from where the integration fails."""

    state: Float[np.ndarray, "run state time"]
    value: Float[np.ndarray, "run time"]  # the discounted rent earned so far
    minimum: Float[np.ndarray, "run state"]


class ControlHistories(NamedTuple):
    parameters: Float[np.ndarray, "run parameter"]
    initial: Float[np.ndarray, "run state"]
    mesh: Float[np.ndarray, "run time"]
    control: Float[np.ndarray, "run control interval"]


def _discounted_rent(problem: Problem) -> Node:
    return mul(apply("exp", neg(mul(problem.economics.discount, TIME))), problem.economics.rent)


def lag_table(problem: Problem, parameters: np.ndarray) -> Float[np.ndarray, "point delay"]:
    return table_of([node.args[0] for node in problem.delays], problem.named(parameters), len(parameters)).T


def integrate_controls(problem: Problem, runs: ControlHistories, device: Device) -> Verification:
    (count, n), times = runs.initial.shape, runs.mesh.shape[1]
    result = Verification(*(np.full((count, *shape), np.nan) for shape in ((n, times), (times,), (n,))))
    lags = lag_table(problem, runs.parameters)
    delayed = lags.any(axis=1)
    if not delayed.all():
        ordinary = _ordinary(problem, ControlHistories(*(array[~delayed] for array in runs)), device)
        for whole, part in zip(result, ordinary, strict=True):
            whole[~delayed] = part
    for k in np.flatnonzero(delayed):
        with CASADI_LOCK:
            _by_steps(
                problem,
                ControlHistories(*(array[k] for array in runs)),
                lags[k],
                Verification(*(array[k] for array in result)),
            )
    return result


@lru_cache(maxsize=16)
def _one_interval(problem: Problem) -> OdeSystem:
    """The model and its earnings, on a clock that runs from 0 to 1 in each interval."""
    model = problem.model
    rates = without_delays([*model.rates, div(_discounted_rent(problem), name(_WORTH))])
    rates = substitute(rates, {TIME: add(name(_START), mul(name(_LENGTH), TIME))})
    return OdeSystem(
        replace(
            model,
            states=(*model.states, _VALUE),
            parameters={**model.parameters, _START: 0.0, _LENGTH: 1.0, _WORTH: 1.0},
            initial={**model.initial, _VALUE: 1.0},
            bounds={**model.bounds, _VALUE: (-np.inf, np.inf)},
            rates=tuple(mul(name(_LENGTH), rate) for rate in rates),
            outputs={},
        )
    )


def _worth(problem: Problem, runs: ControlHistories) -> np.ndarray:
    """A size for the earnings, against which their error is held."""
    rents = [
        table_of(without_delays([problem.economics.rent]), values | {"t": 0.0}, len(runs.mesh))[0]
        for control in (runs.control.mean(axis=2).T, *problem.limits)
        for values in [problem.named(runs.parameters, runs.initial.T, control)]
    ]
    sizes = np.where(np.isfinite(rents), np.abs(rents), 0).max(axis=0)
    return np.where(sizes > 0, sizes, 1) * runs.mesh[:, -1] * 1e-3


def _ordinary(problem: Problem, runs: ControlHistories, device: Device) -> Verification:
    from ...integration.ensemble import Accuracy
    from ...integration.solving import solve

    accuracy, worth = Accuracy(1.0, RTOL, None, 1.0, MOST_STEPS, methods_for("auto", RTOL)), _worth(problem, runs)
    states, gains, minimum = [runs.initial], [np.zeros(len(worth))], runs.initial
    for k, length in enumerate(np.diff(runs.mesh).T):
        rows = np.c_[problem.with_controls(runs.parameters, runs.control[:, :, k].T), runs.mesh[:, k], length, worth]
        alive = np.isfinite(states[-1]).all(axis=1, keepdims=True)
        start = np.c_[np.where(alive, states[-1], runs.initial), np.ones(len(worth))]
        solution = solve(_one_interval(problem), rows, start, accuracy, 0.0, (), device)
        # A stock that is fished to its bound stays there, and earns nothing, for the rest of the interval.
        alive &= np.isin(solution.status, (Status.OK, Status.COLLAPSED))[:, None]
        final = np.where(alive, solution.final.T, np.nan)
        states.append(final[:, :-1])
        gains.append((final[:, -1] - 1) * worth)
        minimum = np.minimum(minimum, np.fmin(np.where(alive, solution.minimum.T, np.nan), final)[:, :-1])
    return Verification(np.stack(states, axis=-1), np.cumsum(gains, axis=0).T, minimum)


@lru_cache(maxsize=16)
def _rates(problem: Problem) -> Any:
    """Of one vector: the time, the states, the delayed states and the parameters."""
    casadi, model = import_casadi(), problem.model
    keys = ["t", *model.states, *problem.delays, *model.parameters]
    given = casadi.SX.sym("given", len(keys))
    rates = symbolic([*model.rates, _discounted_rent(problem)], dict(zip(keys, casadi.vertsplit(given), strict=True)))
    return casadi.Function("rates", [given], [casadi.densify(rates)])


def _by_steps(problem: Problem, run: ControlHistories, lags: np.ndarray, result: Verification) -> None:
    """The method of steps, with SciPy's Dormand-Prince pair and its interpolants as the history."""
    from scipy.integrate import RK45

    model, n = problem.model, len(run.initial)
    sources = [model.states.index(node.label) for node in problem.delays]
    given, slopes = np.r_[0.0, run.initial, lags, run.parameters], np.empty(n + 1)
    buffer, evaluate = _rates(problem).buffer()
    buffer.set_arg(0, memoryview(given))  # pyright: ignore[reportArgumentType]
    buffer.set_res(0, memoryview(slopes))  # pyright: ignore[reportArgumentType]
    ends = [0.0]
    pieces: list[Any] = [lambda _: run.initial]

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        given[0], given[1 : n + 1] = t, y[:n]
        for k, (i, lag) in enumerate(zip(sources, lags, strict=True)):
            given[n + 1 + k] = pieces[min(bisect_left(ends, t - lag), len(ends) - 1)](t - lag)[i] if lag else y[i]
        evaluate()
        return slopes.copy()

    worth = _worth(problem, ControlHistories(*(array[None] for array in run)))
    atol = RTOL * np.r_[problem.sizes[:, 0] * np.where(problem.populations, 1e-12, 1e-3), worth]
    low, high = np.array([*(model.bounds[state] for state in model.states), (-np.inf, np.inf)]).T
    longest = max(lags[lags > 0].min(), run.mesh[-1] / 4096)  # a shorter delay reads the last interpolant past its end
    y, minimum = np.r_[run.initial, 0.0], run.initial
    result.state[:, 0], result.value[0] = run.initial, 0.0
    for k, control in enumerate(run.control.T):
        given[1 + n + len(lags) + np.array(problem.columns)] = control
        if not np.isfinite(rates(run.mesh[k], y)).all():
            return
        solver = RK45(rates, run.mesh[k], y, run.mesh[k + 1], longest, RTOL, atol)
        while solver.status == "running":
            if solver.step() is not None or len(ends) > MOST_STEPS:
                return
            ends.append(solver.t)
            pieces.append(solver.dense_output())
            minimum = np.minimum(minimum, solver.y[:n])
        y = np.clip(solver.y, low, high)
        result.state[:, k + 1], result.value[k + 1] = y[:n], y[n]
    result.minimum[:] = np.maximum(minimum, low[:n])
