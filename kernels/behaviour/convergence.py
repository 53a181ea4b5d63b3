"""Whether a member is so near a stable equilibrium that it is bound to end there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..numerics.records import taken
from ..numerics.spectra import spectra
from .level_sets import PivotedLaws
from .long_run import Background

NEAR = 1e-2  # the relative distance within which the linear terms are taken to govern
CONTRACTION = 0.05  # the most that a second Newton step may be of the first, if they do
NEWTON_STEPS = 4
# Near a Hopf point the cubic terms rival a weak damping. They are taken to be under this x frequency x size^2.
CUBIC_STRENGTH = 30.0
VANISHED = 1e-6  # a state that Newton's method shrinks by this factor is on its way to zero
ROUNDING = 1e-12  # of the fastest rate, or of a state: anything smaller counts as zero
LIVELY = 1e3  # a state that moves by more tolerances than this is not constant
DWINDLED = 1e-3  # a declining population under this share of its earlier size may be dying out


class Limits(NamedTuple):
    """The last axis runs over the members that tend to an equilibrium."""

    places: np.ndarray  # among the members asked about
    y: np.ndarray
    rate: np.ndarray  # the largest real part of the eigenvalues, or NaN


def linearised(
    ensemble: Ensemble, members: np.ndarray, y: np.ndarray, left_out: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The rates at y, and their Jacobian as [column, row, member]. Both are zero for the states that are left out."""
    system, n, t = ensemble.system, len(y), ensemble.solver_state.t[members]
    parameters = ensemble.parameters.take(members, axis=1)
    modes = system.modes_at(t, y, parameters)
    rows = system.values_from_parameters([*system.rates, *system.jacobian], t, y, parameters, modes)
    f, jacobian = rows[:n], rows[n:].reshape(n, n, -1)
    if left_out is None or not left_out.any():
        return f, jacobian
    return np.where(left_out, 0, f), np.where(left_out | left_out[:, None], 0, jacobian)


def attracted(ensemble: Ensemble, members: np.ndarray, known: Background, spectrum: Callable | None = None) -> Limits:
    """By Newton's method from the present state, and the eigenvalues where it ends.

    A species that has been absent from the start cannot invade, so its direction is left out; one that is only too rare
    for a float can. Zero eigenvalues are allowed, since a line of equilibria has one.
    """
    system, y = ensemble.system, ensemble.solver_state.y.take(members, axis=1).astype(float)
    reach = NEAR * np.where((abs(y) < NEAR * known.usual) | (system.lower < 0), known.usual, abs(y))
    f, jacobian = linearised(ensemble, members, y, known.left_out)
    near = np.flatnonzero((abs(f) <= (abs(jacobian) * reach[:, None]).sum(axis=0)).all(axis=0))
    if not len(near):
        return Limits(near, y[:, near], np.zeros(0))
    start, f, jacobian, reach, members, known = taken(
        (y, f, jacobian, reach + np.finfo(float).tiny, members, known), near
    )
    level_set = PivotedLaws.of(known.weights, known.totals, start, ~known.left_out)
    y, moved, step, sizes = start, start, start, []
    for _ in range(NEWTON_STEPS):
        moved = y + _newton_step(jacobian, f, y, level_set)
        step = abs(moved - y)
        sizes.append((step / reach).max(axis=0))
        # A vanishing state is kept just off zero, where a ratio of two of them still has its value.
        y = np.ascontiguousarray(np.where(abs(moved) <= VANISHED * abs(start), ROUNDING * start, moved))
        f, jacobian = linearised(ensemble, members, y, known.left_out)

    vanishing = y == ROUNDING * start
    noise = LIVELY * ROUNDING / NEAR
    good = (sizes[0] <= 1) & (sizes[1] <= CONTRACTION * sizes[0] + noise) & (sizes[-1] <= VANISHED / NEAR)
    good &= np.isfinite(jacobian).all(axis=(0, 1)) & ((y >= system.lower) & (y <= system.upper) | vanishing).all(axis=0)
    # However rare a population is, it must either vanish or have found a level of its own.
    good = np.flatnonzero(good & (vanishing | (step <= NEAR * abs(y)) | (system.lower < 0)).all(axis=0))

    jacobian = jacobian.take(good, axis=-1)
    eigenvalues = spectrum(near[good], y[:, good], jacobian) if spectrum else spectra(jacobian, ensemble.device)
    zero = abs(eigenvalues) <= ROUNDING * abs(eigenvalues).max(axis=1, keepdims=True)
    cubic = CUBIC_STRENGTH * (NEAR * sizes[0][good, None]) ** 2 + ROUNDING
    stable = (zero | (-np.real(eigenvalues) > cubic * abs(np.imag(eigenvalues)))).all(axis=1)
    # The directions left out, and those that leave the level set, have added zeros of their own.
    added = known.left_out[:, good].sum(axis=0) + level_set.pivots[..., good].sum(axis=(0, 1))
    rates = np.where(zero.sum(axis=1) > added, 0, np.where(zero, -np.inf, np.real(eigenvalues)).max(axis=1))
    good = good[stable]
    if vanishing.any():
        # A species with immigrants has a low level of its own, and does not vanish.
        y = np.where(vanishing, 0, y)
        fed = abs(linearised(ensemble, members, y, known.left_out)[0]) > 0
        y = np.where(vanishing & fed, np.clip(moved, system.lower, system.upper), y)
    return Limits(near[good], y[:, good], np.where(np.isfinite(rates), rates, np.nan)[stable])


def equilibria_near(ensemble: Ensemble, members: np.ndarray, y: np.ndarray, known: Background) -> np.ndarray:
    """Where a few steps of Newton's method lead from y, stable or not. NaN if they have not converged."""
    level_set, start, step = PivotedLaws.of(known.weights, known.totals, y, ~known.left_out), y, y
    for _ in range(NEWTON_STEPS):
        f, jacobian = linearised(ensemble, members, y, known.left_out)
        step = _newton_step(jacobian, f, y, level_set)
        y = np.ascontiguousarray(y + step)
    return np.where((abs(step) <= VANISHED * (abs(start) + abs(y))).all(axis=0), y, np.nan)


def _newton_step(jacobian: np.ndarray, f: np.ndarray, y: np.ndarray, level_set: PivotedLaws) -> np.ndarray:
    """An implicit Euler step so long that it is Newton's, except that it does not run along a line of equilibria.

    The elimination exchanges no rows, so that a rare species does not inherit the rounding error of a common one.
    A member with a poor pivot fails the test of contraction.
    """
    n = len(f)
    shift = np.sqrt(ROUNDING) * NEAR**2 * abs(jacobian[range(n), range(n)]).max(axis=0) + np.finfo(float).tiny
    # Entries off the diagonal depend on the units of the states, and these products of them do not.
    shift += ROUNDING * np.sqrt(abs(jacobian * jacobian.swapaxes(0, 1)).max(axis=(0, 1)))
    rows = np.concatenate([shift * np.eye(n)[:, :, None] - jacobian.swapaxes(0, 1), f[:, None]], axis=1)
    for pivot, weights, shortfall in zip(level_set.pivots, level_set.weights, level_set.shortfall(y), strict=True):
        rows = np.where(pivot[:, None], np.vstack([weights, shortfall]), rows)
    for k in range(n):
        pivot_row = rows[k] / rows[k, k]
        rows -= rows[:, k : k + 1] * pivot_row
        rows[k] = pivot_row
    return rows[:, n]


def flat(ensemble: Ensemble, members: np.ndarray, known: Background) -> Limits:
    """From the trajectory alone, for models with no Jacobian to go by: each state has stood still or is dying out."""
    n = len(ensemble.system.states)
    y, low, high = (rows[:n, members] for rows in (ensemble.solver_state.y, *ensemble.summary[:2]))
    size = np.maximum(abs(low), abs(high))
    dying = (abs(y) < DWINDLED * size) & (abs(y) < VANISHED * known.usual) & ((y == low) | (low < 0))
    still = high - low <= LIVELY * ensemble.atol[:, members] + min(LIVELY * ensemble.accuracy.rtol, DWINDLED) * size
    places = np.flatnonzero((dying | still | known.left_out).all(axis=0) & (low <= high).all(axis=0))
    return Limits(places, np.where(dying, 0, y)[:, places], np.full(len(places), np.nan))
