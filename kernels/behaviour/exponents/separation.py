"""The largest Lyapunov exponent from the separation of two nearby trajectories, as Benettin measures it.

It needs no Jacobian, so it serves where the state jumps, or its rates do.
"""

import numpy as np

from ...integration.ensemble import Ensemble
from ...integration.event_functions import with_section
from ...integration.system import OdeSystem
from ...numerics.records import taken
from ..long_run import Background
from ..poincare_returns import PHASE, ReturnRule, next_return
from ..return_map import ReturnChart
from .tangents import BATCHES, Exponents, exponents_from

RTOL = 1e-9
SEPARATION = 1e-7
GREATEST_STRETCH = 5.0  # e-folds either way between renormalisations, beyond which the next comes sooner
MOST_STEPS = 5000  # in a batch, at the pace of the run so far


def separation_exponent(
    source: Ensemble, system: OdeSystem, members: np.ndarray, known: Background, horizon: float
) -> Exponents:
    """From the members' present time to the horizon at most. `system` is the source's, unwatched."""
    size, n, began = len(members), len(system.states), source.accuracy.horizon
    ensemble = source.branch(np.tile(members, 2), with_section(system), 2 * horizon, RTOL)
    # No batch ends at a round time, where one of a pair could be before a pulse and the other after it.
    length = np.minimum((horizon - began) / BATCHES, MOST_STEPS * began / source.attempts[members]) * (1 - PHASE / 100)
    span, clock = length / 8, np.zeros(size)
    direction, total = np.repeat(np.cos(np.arange(n))[:, None], size, axis=1), np.zeros(size)
    growth = []
    for batch in range(1, BATCHES + 1):
        while len(going := np.flatnonzero((clock < batch * length) & np.isfinite(total))):
            left = batch * length[going] - clock[going]
            rule = ReturnRule(np.zeros((n, len(going))), np.zeros(len(going)), np.minimum(span[going], left))
            chart = ReturnChart.of(ensemble, going, rule, taken(known, going))
            start = np.where(chart.free, direction[:, going], 0)
            start /= np.sqrt(sum(start**2))
            chart.place(ensemble, size + going, chart.coordinates(ensemble, going) + SEPARATION * np.nan_to_num(start))
            pairs = np.concatenate([going, size + going])
            arrived = next_return(ensemble, pairs, taken(rule, np.tile(np.arange(len(going)), 2)), on_section=False)[1]
            gap = chart.coordinates(ensemble, size + going) - chart.coordinates(ensemble, going)
            gap = np.where(
                chart.free & arrived.reshape(2, -1).all(axis=0), gap / SEPARATION, np.where(chart.free, np.nan, 0)
            )
            distance = np.sqrt(sum(gap**2))
            # Sliding, or a pulse that sets a state, can bring a pair together altogether.
            stretch = np.log(np.maximum(distance, 1e-8))
            direction[:, going] = np.where(distance > 1e-8, gap, start)
            total[going] += stretch
            clock[going] = np.where(rule.time == left, batch * length[going], clock[going] + rule.time)
            factor = np.where(abs(stretch) > GREATEST_STRETCH, 0.5, np.where(abs(stretch) < 1, 1.5, 1))
            span[going] = np.clip(factor * span[going], length[going] / 64, length[going])
        growth.append(total[None].copy())
    return exponents_from(growth, length)
