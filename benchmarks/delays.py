"""Delay equations: an ensemble against jitcdde, and a stability map against a loop over Chebyshev discretisations.

Both use threshold-delay, over tau and r2. Each peer runs at its cheapest setting that is as accurate as ours.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from harness import Row, Settings, best_seconds

from ecosweep.analyses.analysis import Points
from ecosweep.analyses.parameter_sets import points_with
from ecosweep.analyses.stability.batch import Stability, StabilityOptions
from ecosweep.analyses.trajectories.batch import Trajectory
from ecosweep.analyses.trajectories.options import TrajectoryOptions
from ecosweep.kernels.backends.device import Device
from ecosweep.models.files.loading import read_model

MODEL = read_model("threshold-delay")
T_END, RTOL, REFERENCE_RTOL = 100.0, 1e-6, 1e-12
PEER_RTOLS = 10 ** -np.arange(4, 11.1, 0.5)
ROOT_ERROR = 1e-10  # asked of the peer. Ours is smaller


def _grid(side: int) -> Points:
    tau, r2 = np.meshgrid(np.linspace(0.5, 3, side), np.linspace(0.1, 0.3, side))
    return points_with(MODEL, {"tau": tau.ravel(), "r2": r2.ravel()})


def _sample(points: Points, size: int) -> tuple[np.ndarray, list[dict[str, float]]]:
    rows = np.random.default_rng(0).choice(len(points.parameters), size, replace=False)
    return rows, [dict(zip(MODEL.parameters, row, strict=True)) for row in points.parameters[rows]]


def _jitcdde() -> Callable[[list[dict[str, float]], float], np.ndarray]:
    """Compiled once, with tau and r2 as control parameters."""
    import symengine
    from jitcdde import jitcdde, t, y

    p, (tau, r2) = MODEL.parameters, symengine.symbols("tau r2")
    ramp = symengine.Min(symengine.Max((y(0) - p["T1"]) / (p["T2"] - p["T1"]), 0), 1)
    rates = [
        (p["r1"] - p["b1"] * y(0)) * y(0) - p["a1"] * (1 - p["m"]) * y(0) * y(1) - p["h"] * ramp,
        (r2 - p["a2"] * y(1, t - tau) / ((1 - p["m"]) * y(0, t - tau))) * y(1),
    ]
    solver = jitcdde(rates, control_pars=[tau, r2], delays=[tau], max_delay=3.0, verbose=False)
    solver.compile_C(simplify=False)

    def finals(members: list[dict[str, float]], rtol: float) -> np.ndarray:
        found = []
        for member in members:
            solver.purge_past()
            solver.constant_past(list(MODEL.initial.values()))
            solver.set_parameters(member["tau"], member["r2"])
            solver.set_integration_parameters(rtol=rtol, atol=1e-12, first_step=1e-3, min_step=1e-14)
            solver.adjust_diff(1e-8)
            found.append(solver.integrate(T_END))
        return np.array(found)

    return finals


def _ensemble(settings: Settings) -> Row:
    points = _grid(8 if settings.quick else 64)
    rows, members = _sample(points, 4 if settings.quick else 64)

    def ours(rtol: float, points: Points) -> np.ndarray:
        options = TrajectoryOptions(t_end=T_END, rtol=rtol, window=0, behaviour=False)
        return Trajectory(MODEL, options, Device(settings.device), points).compute(points, {})["final"]

    exact, peer = ours(REFERENCE_RTOL, Points(*(table[rows] for table in points))), _jitcdde()

    def error(finals: np.ndarray) -> float:
        return float(np.quantile(abs(finals / exact - 1).max(axis=1), 0.9))

    our_error, their_error, rtol = error(ours(RTOL, points)[rows]), np.inf, 0.0
    with warnings.catch_warnings(action="ignore"):
        for rtol in PEER_RTOLS:
            if (their_error := error(peer(members, rtol))) <= 2 * our_error:
                break
        theirs = len(members) / best_seconds(partial(peer, members, rtol), settings.repeats)
    speed = len(points.parameters) / best_seconds(partial(ours, RTOL, points), settings.repeats)
    note = f"90th percentile of the error {our_error:.1e}, and the peer's {their_error:.1e} at rtol {rtol:.0e}"
    return Row("delay ensemble", "jitcdde", speed, theirs, "trajectories/s", at_least=5, note=note)


def _linearisations(p: dict[str, float]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The two equilibria of this map in closed form, so the peer pays for no search."""
    attack, ratio = p["a1"] * (1 - p["m"]), p["r2"] * (1 - p["m"]) / p["a2"]
    x = (p["r1"] + np.sqrt(p["r1"] ** 2 - 4 * p["b1"] * p["h"])) / (2 * p["b1"])
    yield np.array([[p["r1"] - 2 * p["b1"] * x, -attack * x], [0, p["r2"]]]), np.zeros((2, 2))
    x, slope = p["r1"] / (p["b1"] + attack * ratio), 0.0
    if x > p["T1"]:
        slope, crowding = p["h"] / (p["T2"] - p["T1"]), p["b1"] + attack * ratio
        x = (p["r1"] - slope + np.sqrt((p["r1"] - slope) ** 2 + 4 * crowding * slope * p["T1"])) / (2 * crowding)
    present = np.array([[p["r1"] - 2 * p["b1"] * x - attack * ratio * x - slope, -attack * x], [0, 0]])
    yield present, np.array([[0, 0], [p["r2"] * ratio, -p["r2"]]])


def _chebyshev(members: list[dict[str, float]], degree: int) -> np.ndarray:
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    weights = np.r_[2, np.ones(degree - 1), 2] * (-1.0) ** np.arange(degree + 1)
    slopes = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(degree + 1))
    transport = np.kron(2 * (slopes - np.diag(slopes.sum(axis=1))), np.eye(2))
    transport[:2] = 0
    found = []
    for member in members:
        for present, past in _linearisations(member):
            matrix = transport / member["tau"]
            matrix[:2, :2], matrix[:2, -2:] = present, past
            found.append(np.linalg.eigvals(matrix).real.max())
    return np.reshape(found, (-1, 2))


def _map(settings: Settings) -> Row:
    points = _grid(8 if settings.quick else 256)
    rows, members = _sample(points, 16 if settings.quick else 2048)
    ours = partial(Stability(MODEL, StabilityOptions(), Device(settings.device), points).compute, points, {})
    exact = _chebyshev(members, 24)
    our_error = abs(ours()["max_real"][rows, :2] - exact).max()
    degree = next(n for n in range(2, 24) if abs(_chebyshev(members, n) - exact).max() <= ROOT_ERROR)
    speed = len(points.parameters) / best_seconds(ours, settings.repeats)
    theirs = len(members) / best_seconds(partial(_chebyshev, members, degree), settings.repeats)
    note = f"largest error in max_real {our_error:.0e}, and the peer's under {ROOT_ERROR:.0e} at degree {degree}"
    return Row("delay stability map", "NumPy loop over Chebyshev matrices", speed, theirs, "points/s", 5, note=note)


def jobs(settings: Settings) -> Iterator[Row]:
    yield _ensemble(settings)
    yield _map(settings)
