"""The keys of the result of `ecosweep.bifurcations`."""

from collections.abc import Iterable
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np

Values = dict[str, float]
Lists = dict[str, list[float]]
State = dict[str, float | None]  # a counter has no value
StateLists = dict[str, list[float | None]]


class EquilibriumPoint(TypedDict):
    type: Literal["fold", "branch", "hopf", "kink", "boundary", "bogdanov-takens", "cusp", "bautin"]
    parameters: Values
    state: State
    residual: float
    converged: bool
    changes_regime: NotRequired[bool]
    regimes: NotRequired[list[str]]
    changes_stability: NotRequired[bool]
    kind: NotRequired[str]
    species: NotRequired[list[str]]
    omega: NotRequired[float]
    period: NotRequired[float]
    crossing_speed: NotRequired[float]
    l1: NotRequired[float]
    l1_error: NotRequired[float]
    criticality: NotRequired[Literal["supercritical", "subcritical", "undecided"]]
    mu2: NotRequired[float]
    beta2: NotRequired[float]
    T2: NotRequired[float]
    amplitude: NotRequired[State]


class EquilibriumBranch(TypedDict):
    parameters: Lists
    state: StateLists
    stable: list[bool | None]
    closed: bool
    sliding: NotRequired[bool]


class BranchEnd(TypedDict):
    cause: str
    parameters: Values


class CurveEntry(TypedDict):
    type: Literal["fold", "branch", "hopf", "kink", "boundary", "cycle-fold", "period-doubling"]
    parameters: Lists
    changes_stability: list[bool]
    closed: bool
    state: NotRequired[StateLists]
    omega: NotRequired[list[float]]
    l1: NotRequired[list[float]]
    period: NotRequired[list[float]]
    minimum: NotRequired[StateLists]
    maximum: NotRequired[StateLists]
    ends: NotRequired[list[BranchEnd]]


class SimulatedRange(TypedDict):
    parameters: Values
    minimum: State
    maximum: State


class CyclePointEntry(TypedDict):
    type: Literal["cycle-fold", "period-doubling", "torus", "cycle-branch", "homoclinic", "heteroclinic"]
    parameters: Values
    period: float | None
    minimum: State
    maximum: State
    changes_stability: bool
    floquet: NotRequired[list[list[float]]]
    species: NotRequired[list[str]]
    saddles: NotRequired[list[State]]


class CycleBranchEntry(TypedDict):
    parameters: Lists
    period: list[float]
    minimum: StateLists
    maximum: StateLists
    stable: list[bool | None]
    floquet: list[float | None]
    ends: list[BranchEnd]


class Bifurcations(TypedDict):
    model: str
    states: list[str]
    domain: Literal["nonnegative", "real"]
    ranges: Lists
    scales: dict[str, Literal["linear", "log"]]
    fixed: Values
    status: Literal["ok", "search_incomplete"]
    non_isolated: bool
    points: list[EquilibriumPoint]
    curves: list[CurveEntry]
    branches: list[EquilibriumBranch]
    cycles: list[SimulatedRange]
    cycle_points: list[CyclePointEntry]
    cycle_branches: list[CycleBranchEntry]
    cycles_lost: list[Values]
    coexistence: list[list[float]]
    conserved: list[dict[str, Any]]
    counters: list[str]
    searched: int
    proved: int
    labels: dict[str, str]


def named(labels: Iterable[str], values: np.ndarray) -> dict[str, Any]:
    """Plain numbers or lists from the last axis, with None for NaN and no negative zero."""
    return dict(zip(labels, np.where(np.isnan(values), None, values + 0.0).T.tolist(), strict=True))  # pyright: ignore
