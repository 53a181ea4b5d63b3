"""How well a solution meets the maximum principle, where its mesh should be finer, and what arcs it has."""

from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ....models.expressions.calculus import derivative
from ....models.expressions.tree import ZERO, names_in
from ..problem import Problem, table_of
from .transcription import NODES, POWERS, WEIGHTS, NlpSolution, PathInputs, node_times

_HALVINGS = 2.0 ** -np.arange(12)
TRIAL_STEPS = np.r_[0, _HALVINGS, -_HALVINGS, 0.75, -0.75, 0.375, -0.375]  # of a control's range
NEAR_BOUND = 1e-3  # of a control's range
SWING = 0.2  # of a control's range: a rise or fall this large counts towards chattering
BRIEF = 3  # intervals
FEWEST_SWINGS = 6  # in a row, each of them brief
MANY_SWINGS = 10  # of any length


class Arc(NamedTuple):
    start: float
    end: float
    kind: str  # lower, upper, singular, interior or chattering


def node_values(problem: Problem, case: PathInputs, found: NlpSolution) -> dict[Any, Any]:
    values: dict[Any, Any] = dict(zip(problem.model.parameters, case.parameters.tolist(), strict=True))
    values |= dict(zip(problem.model.states, found.state, strict=True)) | {"t": node_times(found.mesh)}
    values |= dict(zip(problem.controls, np.repeat(found.control, len(NODES), axis=1), strict=True))
    return values | dict(zip(problem.delays, found.delayed, strict=True))


def shortfalls(problem: Problem, case: PathInputs, found: NlpSolution) -> Float[np.ndarray, " interval"]:
    """The integral over each interval of max H - H, in present value. The principle says that it is zero.

    Each control is tried over its whole range in turn. To first order, this bounds the value still to be gained.
    """
    values, economics = node_values(problem, case, found), problem.economics
    discount = np.exp(-table_of([economics.discount], values, 1)[0] * values["t"])
    missed = np.zeros(len(discount))
    for label, (low, high) in economics.controls.items():
        trials = np.clip(values[label] + TRIAL_STEPS[:, None] * (high - low), low, high)
        rent, *rates = table_of([economics.rent, *problem.model.rates], values | {label: trials}, trials.shape)
        hamiltonian = discount * rent + sum(price * rate for price, rate in zip(found.price, rates, strict=True))
        missed += np.fmax.reduce(hamiltonian - hamiltonian[0], axis=0)
    return missed.reshape(-1, len(NODES)) @ WEIGHTS * np.diff(found.mesh)


def finer_mesh(case: PathInputs, found: NlpSolution, missed: np.ndarray, intervals: int) -> np.ndarray:
    """Shares the intervals between the whole horizon, where the principle is missed, and where the states bend."""
    state = np.c_[case.initial, found.state]
    scaled = np.where(np.array(case.logarithmic)[:, None], np.log(state), state / abs(state).max(axis=1, keepdims=True))
    cubic = np.lib.stride_tricks.sliding_window_view(scaled, 4, axis=1)[:, ::3] @ POWERS[3]
    density = np.diff(found.mesh) / found.mesh[-1]
    for error, share in ((missed, 1.6), (np.fmax.reduce(abs(cubic), axis=0), 0.8)):  # both shrink as the length cubed
        root = np.cbrt(np.nan_to_num(error, posinf=0))
        root = np.maximum(
            root, 0.5 * np.maximum(np.r_[root[1:], 0], np.r_[0, root[:-1]])
        )  # a switch may move next door
        density = density + share * root / (root.sum() or 1)
    total = np.r_[0, np.cumsum(density)]
    return np.interp(np.linspace(0, total[-1], intervals + 1), total, found.mesh)


def shadow_prices(found: NlpSolution, discount: float) -> Float[np.ndarray, "state time"]:
    """In current value, at the times of the mesh."""
    first = found.price[:, :3] @ np.linalg.inv(np.vander(NODES, increasing=True))[0]
    return np.c_[first, found.price[:, 2::3]] * np.exp(discount * found.mesh)


@lru_cache(maxsize=16)
def _is_linear(problem: Problem, control: str) -> bool:
    trees = [problem.economics.rent, *problem.model.rates]
    return all(bend is ZERO for bend in derivative(derivative(trees, control), control))


def _swings(share: np.ndarray) -> list[int]:
    """The intervals in which a control has turned round, by a large part of its range."""
    turns, direction, extreme = [], 0, 0
    for k, value in enumerate(share):
        change = value - share[extreme]
        if change * direction > 0:
            extreme = k
        elif abs(change) > SWING:
            turns.append(k)
            direction, extreme = np.sign(change), k
    return turns


def chatters(problem: Problem, found: NlpSolution) -> bool:
    """Whether a control swings as fast as the mesh allows, or again and again with no season to drive it."""
    seasonal = "t" in names_in([problem.economics.rent, *problem.model.rates])
    low, high = problem.limits
    shares = (found.control - low) / np.where(high > low, high - low, 1)
    return any(_unresolved(share).any() or (not seasonal and len(_swings(share)) >= MANY_SWINGS) for share in shares)


def _unresolved(share: np.ndarray) -> np.ndarray:
    """The intervals in which a control swings about as fast as the mesh allows."""
    turns, marked = _swings(share), np.zeros(len(share), bool)
    for run in np.split(turns, 1 + np.flatnonzero(np.diff(turns) > 2 * BRIEF)):
        if len(run) >= FEWEST_SWINGS:
            marked[run[0] : run[-1] + 1] = True
    return marked


def arcs_of(problem: Problem, found: NlpSolution) -> list[list[Arc]]:
    """For each control. A switch that falls inside an interval is placed where it gives the same mean control."""
    arcs = []
    for label, control, (low, high) in zip(problem.controls, found.control, problem.limits[..., 0].T, strict=True):
        share, between = (control - low) / (high - low or 1), "singular" if _is_linear(problem, label) else "interior"
        kinds = np.select([_unresolved(share), share < NEAR_BOUND, share > 1 - NEAR_BOUND], [0, 1, 2], 3)
        names, runs, first = ("chattering", "lower", "upper", between), [], 0
        for kind, members in groupby(kinds.tolist()):
            runs.append((names[kind], first, first := first + len(list(members))))
        mine: list[Arc] = []
        start = 0.0
        for k, (kind, first, last) in enumerate(runs):
            end = float(found.mesh[last])
            crossing = 0 < k < len(runs) - 1 and {runs[k - 1][0], runs[k + 1][0]} == {"lower", "upper"}
            if crossing and last - first <= (BRIEF if kind == "singular" else 1):
                before = share[first:last] if runs[k - 1][0] == "upper" else 1 - share[first:last]
                start += float(before @ np.diff(found.mesh)[first:last])
                mine[-1] = mine[-1]._replace(end=start)
            else:
                mine.append(Arc(start, end, kind))
                start = end
        arcs.append(mine)
    return arcs
