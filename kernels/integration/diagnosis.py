"""Why a member has stalled or crawls. This runs on the host, for a few members, and costs the loop nothing."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ..status import Status
from .members import SolverState
from .rounding import magnitudes
from .system import OdeSystem
from .tolerances import epsilon, shortest_step, switch_delay

_REACH = 1e3  # a stalled state that would meet a bound within this many shortest steps is on it
_RUNAWAY = 1e6  # one that would double within this many is on its way to infinity
_STIFF_DAMPING = 0.5  # the fastest decay times the step, above which stability is what limits an explicit method
_STIFF_CHANGE = 0.05  # a state that changes by a larger share in one step needs such steps for its accuracy anyway
_AT_REST = 100  # a change of fewer tolerances than this in one step is noise


class Verdict(NamedTuple):
    status: np.ndarray  # NOT_COMPUTED for a member that can go on
    y: np.ndarray  # with the states that have reached a bound put on it


def judge_stalled(
    system: OdeSystem, solver_state: SolverState, parameters: np.ndarray, horizon: float, rtol: float
) -> Verdict:
    """For members whose step has shrunk to nothing, or whose modes keep flipping."""
    t, y = solver_state.t, solver_state.y.astype(float)

    def rates(y: np.ndarray) -> np.ndarray:
        return system.values_from_parameters(system.rates, t, y, parameters, system.modes_at(t, y, parameters))

    shortest = shortest_step(t, horizon)
    flipping = solver_state.h >= shortest
    f = rates(y)
    ahead = y + f * np.where(flipping, 2 * switch_delay(t, solver_state.h, rtol), _reach(_REACH, t) * shortest)
    low, high = (ahead <= system.lower) & np.isfinite(f) & (f < 0), (ahead >= system.upper) & np.isfinite(f) & (f > 0)
    low, high = low & np.isfinite(system.lower), high & np.isfinite(system.upper)
    landed = np.where(low, system.lower, np.where(high, system.upper, y))
    there = rates(landed)
    leaves = ((low & ~(there >= 0)) | (high & ~(there <= 0))).any(axis=0)

    underflowed = (y == 0) & (f == 0) & (solver_state.f != 0) & ~flipping  # and still carries the rate from before
    huge = np.sqrt(np.finfo(solver_state.y.dtype).max) / _RUNAWAY
    runs_away = (abs(y) > huge) | ((y * f > 0) & (abs(y) < abs(f) * _reach(_RUNAWAY, t) * shortest) & np.isfinite(f))
    status = np.select(
        [runs_away.any(axis=0) & ~flipping & ~leaves, leaves, ((landed != y) | underflowed).any(axis=0), flipping],
        [Status.BLOW_UP, Status.COLLAPSED, Status.NOT_COMPUTED, Status.SLIDING],
        Status.NOT_FINITE,
    )
    return Verdict(status, landed)


def _reach(steps: float, t: np.ndarray) -> float:
    """The shortest step is far longer in float32, so fewer of them count as an instant."""
    return steps if t.dtype == np.float64 else steps ** (1 / 2)


class Hindrance(NamedTuple):
    stiff: np.ndarray  # [member]
    mild: np.ndarray  # [member], so far from stiff that an explicit method could take the same steps
    least_atol: np.ndarray  # [state, member], above zero where rounding error in the rates is what limits the step


def find_hindrance(
    system: OdeSystem,
    solver_state: SolverState,
    parameters: np.ndarray,
    h: np.ndarray,
    atol: np.ndarray,
    rtol: float,
    horizon: float,
) -> Hindrance:
    """For members that would need very many more steps of their recent mean length h."""
    t, y, n = solver_state.t, solver_state.y.astype(float), isqrt(len(system.jacobian))
    numbers = np.finfo(solver_state.y.dtype)
    sizes = magnitudes(system.rates, float(numbers.tiny / numbers.eps))
    entries = system.values_from_parameters([*system.jacobian, *sizes], t, y, parameters, solver_state.modes)
    entries = np.where(np.isfinite(entries), entries, 0)
    eigenvalues = np.linalg.eigvals(entries[: n * n].T.reshape(-1, n, n))
    damping, speed = -eigenvalues.real.min(axis=1), abs(eigenvalues).max(axis=1)

    allowed = atol + rtol * abs(y)
    change = (h * abs(solver_state.f) / allowed).max(axis=0)
    stiff = (h * damping > _STIFF_DAMPING) & (change < _STIFF_CHANGE / rtol)
    stiff |= (h * speed > 2 * _STIFF_DAMPING) & (change < _AT_REST)

    # Where terms cancel or products underflow, no step is short enough to give a tiny state its relative accuracy.
    noise = epsilon(solver_state.y.dtype) * entries[n * n :]
    memory = np.minimum(horizon, 1 / speed)
    drowned = noise * np.minimum(h, memory) > 0.1 * allowed
    return Hindrance(stiff, h * speed < _STIFF_DAMPING / 2, np.where(drowned, 10 * noise * memory, 0))
