"""Whether a member is so near a stable equilibrium that it is bound to end there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..numerics.spectra import spectra

NEAR = 1e-2  # the relative distance within which the linear terms are taken to govern
CONTRACTION = 0.05  # the most that a second Newton step may be of the first, if they do
NEWTON_STEPS = 4
# Near a Hopf point the cubic terms rival a weak damping. They are taken to be under this x frequency x size^2.
CUBIC_STRENGTH = 30.0
VANISHED = 1e-6  # a state that Newton's method shrinks by this factor is on its way to zero
ROUNDING = 1e-12  # of the fastest rate, or of a state: anything smaller counts as zero
LIVELY = 1e3  # a state that moves by more tolerances than this is not at rest
RARE = 1e-3  # a declining population under this share of its usual size has next to no effect on the others


class Rest(NamedTuple):
    """The last axis runs over the members at rest."""

    places: np.ndarray  # among the members asked about
    y: np.ndarray
    rate: np.ndarray  # the largest real part of the eigenvalues, or NaN


def attracted(
    ensemble: Ensemble, members: np.ndarray, usual: np.ndarray, absent: np.ndarray, spectrum: Callable | None = None
) -> Rest:
    """By Newton's method from the present state, and the eigenvalues where it ends.

    `usual` is each state's size earlier in the run. A state that has been `absent` from the start cannot invade, so its
    direction is left out; one that has only underflowed to zero can. Zero eigenvalues are allowed, since a conserved
    quantity gives one.
    """
    system, n = ensemble.system, len(ensemble.system.states)
    y, t = ensemble.solver_state.y.take(members, axis=1).astype(float), ensemble.solver_state.t[members]
    parameters = ensemble.parameters.take(members, axis=1)
    reach = NEAR * np.where((abs(y) < NEAR * usual) | (system.lower < 0), usual, abs(y))

    def linearised(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        modes = system.modes_at(t, y, parameters)
        rows = system.values_from_parameters([*system.rates, *system.jacobian], t, y, parameters, modes)
        jacobian = rows[n:].reshape(n, n, -1)  # [column, row, member]
        return rows[:n], np.where(absent | absent[:, None], 0, jacobian) if absent.any() else jacobian

    f, jacobian = linearised(y)
    near = np.flatnonzero((abs(f) <= (abs(jacobian) * reach[:, None]).sum(axis=0)).all(axis=0))
    if not len(near):
        return Rest(near, y[:, near], np.zeros(0))
    start, f, jacobian, reach, t, parameters, absent = (
        rows.take(near, axis=-1) for rows in (y, f, jacobian, reach + np.finfo(float).tiny, t, parameters, absent)
    )
    y, moved, sizes = start, start, []
    for _ in range(NEWTON_STEPS):
        moved = y + _newton_step(jacobian, f)
        sizes.append((abs(moved - y) / reach).max(axis=0))
        # A vanishing state is kept just off zero, where a ratio of two of them still has its value.
        y = np.ascontiguousarray(np.where(abs(moved) <= VANISHED * abs(start), ROUNDING * start, moved))
        f, jacobian = linearised(y)

    vanishing = y == ROUNDING * start
    noise = LIVELY * ROUNDING / NEAR
    good = (sizes[0] <= 1) & (sizes[1] <= CONTRACTION * sizes[0] + noise) & (sizes[-1] <= VANISHED / NEAR)
    good &= np.isfinite(jacobian).all(axis=(0, 1)) & ((y >= system.lower) & (y <= system.upper) | vanishing).all(axis=0)
    good = np.flatnonzero(good)

    jacobian = jacobian.take(good, axis=-1)
    eigenvalues = spectrum(near[good], y[:, good], jacobian) if spectrum else spectra(jacobian, ensemble.device)
    zero = abs(eigenvalues) <= ROUNDING * abs(eigenvalues).max(axis=1, keepdims=True)
    cubic = CUBIC_STRENGTH * (NEAR * sizes[0][good, None]) ** 2 + ROUNDING
    stable = (zero | (-np.real(eigenvalues) > cubic * abs(np.imag(eigenvalues)))).all(axis=1)
    # The directions left out have added zeros of their own.
    rates = np.where(zero, -np.inf, np.real(eigenvalues)).max(axis=1)
    rates = np.where(zero.sum(axis=1) > absent[:, good].sum(axis=0), 0, rates)
    good = good[stable]
    if vanishing.any():
        # A species with immigrants has a low level of its own, and does not vanish.
        y = np.where(vanishing, 0, y)
        fed = abs(linearised(y)[0]) > 0
        y = np.where(vanishing & fed, np.clip(moved, system.lower, system.upper), y)
    return Rest(near[good], y[:, good], np.where(np.isfinite(rates), rates, np.nan)[stable])


def _newton_step(jacobian: np.ndarray, f: np.ndarray) -> np.ndarray:
    """An implicit Euler step so long that it is Newton's, except that it keeps conserved quantities.

    The elimination exchanges no rows, so that a rare species does not inherit the rounding error of a common one.
    A member with a poor pivot fails the test of contraction.
    """
    n = len(f)
    shift = np.sqrt(ROUNDING) * NEAR**2 * abs(jacobian[range(n), range(n)]).max(axis=0) + np.finfo(float).tiny
    shift += ROUNDING * abs(jacobian).max(axis=(0, 1))
    rows = np.concatenate([shift * np.eye(n)[:, :, None] - jacobian.swapaxes(0, 1), f[:, None]], axis=1)
    for k in range(n):
        pivot_row = rows[k] / rows[k, k]
        rows -= rows[:, k : k + 1] * pivot_row
        rows[k] = pivot_row
    return rows[:, n]


def flat(ensemble: Ensemble, members: np.ndarray, usual: np.ndarray, absent: np.ndarray) -> Rest:
    """From the trajectory alone, for models with no Jacobian to go by: each state has stood still or is dying out."""
    n = len(ensemble.system.states)
    y, low, high = (rows[:n, members] for rows in (ensemble.solver_state.y, *ensemble.summary[:2]))
    size = np.maximum(abs(low), abs(high))
    dying = (abs(y) < RARE * size) & (abs(y) < VANISHED * usual) & ((y == low) | (low < 0))
    still = high - low <= LIVELY * ensemble.atol[:, members] + min(LIVELY * ensemble.accuracy.rtol, RARE) * size
    places = np.flatnonzero((dying | still).all(axis=0) & (low <= high).all(axis=0))
    return Rest(places, np.where(dying, 0, y)[:, places], np.full(len(places), np.nan))
