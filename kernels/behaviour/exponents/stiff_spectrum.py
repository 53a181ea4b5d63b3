"""All Lyapunov exponents of a stiff model.

Solving for n tangents implicitly would take matrices of n^4 entries. Here the solver carries the state alone, and after
each of its steps the host carries an orthonormal frame by a rational function of the Jacobian. The run is cut into
batches that are worked on side by side, each with a lead-in in which its frame falls into place.
"""

import numpy as np

from ...integration.ensemble import Ensemble
from ...integration.event_functions import with_section
from ...integration.system import OdeSystem
from ...numerics.records import joined
from ..convergence import linearised
from ..poincare_returns import ReturnRule, next_return
from .tangents import BATCHES, Exponents, exponents_from, first_frame

RTOL = 1e-5  # the frames are less exact than this, and sampling error is larger still
MOST_STEPS = 300  # of the solver in a batch
GREATEST_CHANGE = 0.05  # of a state's size in one step of a frame, whose method has order two only
FEWEST_STEPS = 32
LEAD_IN = 0.5  # of a batch
RESOLVED = 0.5  # e-folds in a step. A faster decay is read from the Jacobian, since the step damps it too little
MEMBERS_AT_ONCE = 32


def stiff_spectrum(
    source: Ensemble, system: OdeSystem, members: np.ndarray, left_out: np.ndarray, horizon: float
) -> Exponents:
    """From the members' present time to the horizon at most. `system` is the source's, unwatched.

    The states that are `left_out`, as [state, member], are given exponents far under all the others.
    """
    parts = (slice(first, first + MEMBERS_AT_ONCE) for first in range(0, len(members), MEMBERS_AT_ONCE))
    return joined(
        [_spectrum(source, with_section(system), members[part], left_out[:, part], horizon) for part in parts]
    )


def _spectrum(
    source: Ensemble, system: OdeSystem, members: np.ndarray, left_out: np.ndarray, horizon: float
) -> Exponents:
    size, n, began = len(members), len(system.states), source.accuracy.horizon
    scout, everyone = source.branch(members, system, 2 * horizon, RTOL), np.arange(size)
    ensemble = source.branch(np.tile(members, BATCHES), system, 2 * horizon, RTOL)
    pilot = np.minimum((horizon - began) / (2 * BATCHES), 4 * MOST_STEPS * began / source.attempts[members])
    _wait(scout, everyone, pilot)
    length = np.minimum((horizon - began) / (BATCHES + 1), MOST_STEPS * pilot / scout.attempts)
    for batch in range(BATCHES):
        places = batch * size + everyone
        ensemble.solver_state.t[places], ensemble.solver_state.h[places] = scout.solver_state.t, scout.solver_state.h
        ensemble.place(places, scout.solver_state.y.copy(), scout.logarithms(everyone))
        ensemble.status[places] = scout.status
        _wait(scout, everyone, length)

    reach = np.maximum(abs(source.summary.minimum[:n, members]), abs(source.summary.maximum[:n, members]))
    sizes = np.tile(np.where(np.isfinite(reach), reach, abs(source.solver_state.y[:, members]).max(axis=0)), BATCHES)
    lengths, left_out = np.tile(length, BATCHES), np.tile(left_out, BATCHES)
    frames = np.repeat(first_frame(n)[None], len(lengths), axis=0)
    _carry(ensemble, frames, left_out, sizes, LEAD_IN * lengths)
    growth = _carry(ensemble, frames, left_out, sizes, lengths).reshape(BATCHES, size, n).swapaxes(1, 2)
    return exponents_from(list(np.cumsum(growth, axis=0)), length)


def _wait(ensemble: Ensemble, members: np.ndarray, time: np.ndarray) -> np.ndarray:
    rule = ReturnRule(np.zeros((len(ensemble.system.states), len(members))), np.zeros(len(members)), time)
    return next_return(ensemble, members, rule, on_section=False)[1]


def _carry(
    ensemble: Ensemble, frames: np.ndarray, left_out: np.ndarray, sizes: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Turns the frames [member, state, vector] as the members go on, and gives each vector's growth in e-folds."""
    left, growth, identity = lengths.copy(), np.zeros(frames.shape[:2]), np.eye(frames.shape[1])

    def jacobians(members: np.ndarray) -> np.ndarray:
        matrices = linearised(ensemble, members, ensemble.solver_state.y.take(members, axis=1), left_out[:, members])[
            1
        ].T
        return matrices - identity * (abs(matrices).max(axis=(1, 2)) * len(identity) * left_out[:, members]).T[:, None]

    earlier = jacobians(np.arange(len(left)))
    while len(going := np.flatnonzero(left > 0)):
        h = np.minimum(np.minimum(ensemble.solver_state.h[going], lengths[going] / FEWEST_STEPS), left[going])
        y, f = ensemble.solver_state.y[:, going], ensemble.solver_state.f[:, going]
        h = np.fmin(h, GREATEST_CHANGE * np.fmin.reduce(np.maximum(sizes[:, going], abs(y)) / abs(f)).clip(h))
        arrived, later = _wait(ensemble, going, h), jacobians(going)
        step = h[:, None, None] * (earlier[going] + later) / 2
        arrived &= np.isfinite(step).all(axis=(1, 2))
        step[~arrived], earlier[going] = 0, later
        # Half of exp(step) is about 1/(1 - z + z^2/2) for z = step/2, which damps faster modes the more. Its two
        # factors are solved in turn, since their product would lose the slow modes to rounding.
        factor, turned = identity - (1 + 1j) / 4 * step, frames[going].astype(complex)
        stretch = np.zeros(turned.shape[:2])
        for matrix in (factor, factor.conj()) * 2:
            turned, triangle = np.linalg.qr(np.linalg.solve(matrix, turned))
            stretch += np.log(abs(np.diagonal(triangle, axis1=1, axis2=2)))
        largest = np.take_along_axis(turned, abs(turned).argmax(axis=1)[:, None], axis=1)
        frames[going] = frame = np.real(turned * abs(largest) / largest)
        along = (frame * (step @ frame)).sum(axis=1)
        growth[going] += np.where(arrived[:, None], np.where(abs(stretch) < RESOLVED, stretch, along), np.nan)
        left[going] = np.where(arrived, left[going] - h, 0)
    return growth
