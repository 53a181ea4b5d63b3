"""Lyapunov exponents, by carrying orthonormal tangent vectors along the trajectory.

The vectors obey differential equations that keep them orthonormal, and their growth is integrated as further states.
So they need no kernel of their own, and stiffness, kinks and seasons are dealt with as for any model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ....models.expressions.algebra import add, div, mul, neg, sub, without_delays
from ....models.expressions.calculus import derivative
from ....models.expressions.functions import CONDITIONS
from ....models.expressions.tree import ZERO, Node, name, names_in, walk
from ....models.parsed import ParsedModel
from ....models.structure.reduction import structure_of
from ...integration.ensemble import Ensemble
from ...integration.system import Context, OdeSystem
from ...status import Status

BATCHES = 64  # of equal length, whose scatter gives the standard error. The first, a transient, is left out
FIRST_LOOK = 16  # the batches after which a member may stop early, and then at each doubling
TIGHTEST_RTOL = 1e-7  # sampling error is far larger than this
MOST_UNROLLED = 3  # up to this many tangents, their terms run faster written out than as matrices
_JUMPS = CONDITIONS | {"sign", "heaviside", "floor", "ceil", "mod"}


class Exponents(NamedTuple):
    values: np.ndarray  # [exponent, member], largest first; NaN if the trajectory failed
    error: np.ndarray  # the standard error of the largest
    lately: np.ndarray  # the largest, over the last quarter of the run alone
    duration: np.ndarray


def has_jumps(model: ParsedModel) -> bool:
    """A pulse, or a jump of the rates at a threshold, stretches a tangent in a way that the Jacobian does not show."""
    reduced = structure_of(model).reduced
    jumps = [node for node in walk(reduced.rates) if node.op in _JUMPS or getattr(node.op, "is_step", False)]
    return bool(model.pulses) or not names_in(jumps).isdisjoint(reduced.states)


def absent_states(source: Ensemble, members: np.ndarray) -> np.ndarray:
    """A species that is absent for good is no part of the motion, unless all are."""
    absent = np.isneginf(source.logarithms(members)) & (source.solver_state.f[:, members] == 0)
    return absent & ~absent.all(axis=0)


def first_frame(n: int) -> np.ndarray:
    """Orthonormal vectors in general position."""
    return np.linalg.qr(np.sin(np.arange(1.0, n * n + 1) ** 2).reshape(n, n) + np.eye(n))[0]


def exponents_from(growth: Sequence[np.ndarray], length: np.ndarray | float) -> Exponents:
    """From the logarithms of the tangents' lengths, as [tangent, member], at the ends of batches of that length."""
    rates, last = np.diff([stretch[0] for stretch in growth], axis=0) / length, len(growth) // 4
    values = (growth[-1] - growth[0]) / (length * len(rates))
    error = np.sqrt(reduce(np.add, (rates - values[0]) ** 2) / (len(rates) * (len(rates) - 1)))
    lately = (growth[-1][0] - growth[-1 - last][0]) / (length * last)
    return Exponents(-np.sort(-values, axis=0), error, lately, length * len(rates) + 0 * error)


def tangent_exponents(
    model: ParsedModel, source: Ensemble, members: np.ndarray, count: int, horizon: float, precision: float
) -> Exponents:
    """The largest exponent (`count` 1) or all of them, from the members' present time to the horizon.

    A member stops early once its standard error is under `precision` times its exponent.
    """
    n, size, began = len(model.states), len(members), source.accuracy.horizon
    y = source.solver_state.y[:, members].astype(float)
    vectors = np.repeat(first_frame(n)[:count].reshape(-1, 1), size, axis=1)
    if count == 1:
        vectors = np.where(absent_states(source, members), 0, vectors)
    accuracy = replace(source.accuracy, horizon=horizon, rtol=max(source.accuracy.rtol, TIGHTEST_RTOL))
    initial, parameters = np.vstack([y, vectors, np.ones((count, size))]), source.parameters.take(members, axis=1)
    logarithms = np.vstack([source.logarithms(members), np.log(abs(initial[n:]))])
    ensemble = Ensemble(_tangent_system(model, count), parameters, initial, accuracy, source.device, began, logarithms)
    return measured_growth(ensemble, count, began, precision)


def measured_growth(ensemble: Ensemble, count: int, began: float, precision: float) -> Exponents:
    """The mean rates of the last `count` states, which are the logarithms of the tangents' lengths."""
    size, horizon = len(ensemble.status), ensemble.accuracy.horizon
    found = Exponents(np.full((count, size), np.nan), *np.full((3, size), np.nan))
    growth, length = [], (horizon - began) / BATCHES
    for batch, time in enumerate(np.linspace(began, horizon, BATCHES + 1)[1:], 1):
        ensemble.advance(time, observing=False)
        growth.append(ensemble.solver_state.y[-count:].astype(float))
        if batch >= FIRST_LOOK and batch & (batch - 1) == 0:
            latest, going = exponents_from(growth, length), ensemble.status == Status.NOT_COMPUTED
            for rows, new in zip(found, latest, strict=True):
                rows[...] = np.where(going, new, rows)
            ensemble.status[going & (latest.error < precision * latest.values[0])] = Status.OK
    return found


@lru_cache(maxsize=8)
def _tangent_system(model: ParsedModel, count: int) -> OdeSystem:
    rates = without_delays(model.rates)
    jacobian = list(zip(*(derivative(rates, state) for state in model.states), strict=True))
    vectors = [[name(f"tangent {k} along {state}") for state in model.states] for k in range(count)]
    images = [[_dot(row, vector) for row in jacobian] for vector in vectors]
    if count == 1:
        stretching = [div(_dot(vectors[0], images[0]), _dot(vectors[0], vectors[0]))]
        turning = [sub(image, mul(stretching[0], part)) for image, part in zip(images[0], vectors[0], strict=True)]
    else:
        # Q' = Q S, where the skew matrix S is Q^T J Q below its diagonal.
        stretching, turning = list(map(_dot, vectors, images)), []
        for j in range(count):
            above = [neg(_dot(vectors[j], images[i])) for i in range(j)]
            skew = [*above, ZERO, *(_dot(vectors[i], images[j]) for i in range(j + 1, count))]
            turning += [_dot(parts, skew) for parts in zip(*vectors, strict=True)]
    added = [*(part.label for vector in vectors for part in vector), *(f"growth {k}" for k in range(count))]
    extended = replace(
        model,
        states=(*model.states, *added),
        bounds={**model.bounds, **dict.fromkeys(added, (-np.inf, np.inf))},
        rates=(*rates, *turning, *stretching),
        outputs={},
    )
    return OdeSystem(extended) if count <= MOST_UNROLLED else _FrameSystem(extended, count)


class _FrameSystem(OdeSystem):
    """A model of n states with n tangents. Its trees have n^3 terms, so a kernel gets them as products of matrices."""

    def __init__(self, extended: ParsedModel, n: int) -> None:
        super().__init__(extended)
        self._n = n
        # The tangents change at the pace of the model, so its own Jacobian tells whether they are stiff.
        self.jacobian = [entry for state in self.states[:n] for entry in derivative(self.rates[:n], state)]
        self.constants = list(dict.fromkeys([*self.constants, *self._constant_parts(self.jacobian)]))

    def traced_rates(self, t: Any, y: Any, context: Context, xp: Any, kept: Callable[[Any], Any]) -> Any:
        n, lanes = self._n, y.shape[1:]

        def own(t: Any, y: Any, context: Context) -> Any:
            return self.values([*self.rates[:n], *self.jacobian], t, y, context, xp)

        @kept
        def product(a: Any, b: Any) -> Any:
            return sum(a[:, k, None] * b[k] for k in range(n))

        rows = kept(own)(t, y, context)
        vectors = y[n:-n].reshape(n, n, *lanes)
        images = product(vectors, rows[n:].reshape(n, n, *lanes))
        along = product(images, vectors.swapaxes(0, 1))  # [j, i]: the image of vector j along vector i
        later = np.triu(np.ones((n, n), bool), 1).reshape(n, n, *[1] * len(lanes))
        turning = xp.where(later, along, 0)
        turning = product(turning - turning.swapaxes(0, 1), vectors)
        return xp.concatenate([rows[:n], turning.reshape(n * n, *lanes), along.reshape(n * n, *lanes)[:: n + 1]])


def _dot(a: Sequence[Node], b: Sequence[Node]) -> Node:
    return reduce(add, map(mul, a, b))
