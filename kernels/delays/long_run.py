"""The two steps in naming a behaviour that differ with delays: the approach to an equilibrium, and the exponent."""

from dataclasses import replace
from functools import lru_cache, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...models.expressions.algebra import add, apply, mul, sub
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ZERO, Node, delayed, name, number, walk
from ...models.parsed import ParsedModel
from ..behaviour.convergence import CUBIC_STRENGTH, NEAR, Limits, attracted
from ..behaviour.exponents.tangents import TIGHTEST_RTOL, Exponents, absent_states, has_jumps, measured_growth
from ..behaviour.long_run import Background
from ..integration.system import OdeSystem
from ..numerics.records import taken
from .ensemble import DelayEnsemble, Past
from .history import Record, record_size
from .linear import linearise
from .roots import rightmost_roots
from .system import DelaySystem

STEPS_TO_RENORMALISE = 10  # the tangent's size is brought back towards 1 over about this many steps
SMOOTHING = 4.0  # its mean square follows it this many times as fast, which damps the two
SMALLEST_TANGENT = 1e-12  # a quickly decaying tangent is held steady only at a size far under 1
_PACE, _SQUARE, _GROWTH = "pace of renormalising", "mean square of the tangent", "growth of the tangent"


def attracted_with_delays(
    model: ParsedModel,
    plain: OdeSystem,
    ensemble: DelayEnsemble,
    members: np.ndarray,
    known: Background,
) -> Limits:
    """As for an ordinary equation, but the whole past must be near, and characteristic roots decide the stability."""
    y, remembered = ensemble.solver_state.y[:, members], ensemble.system.remembered
    scale = np.where((abs(y) < NEAR * known.usual) | (plain.lower < 0), known.usual, abs(y)) + np.finfo(float).tiny
    spread = (ensemble.spread_of_past(members) / scale[remembered]).max(axis=0)
    calm = np.flatnonzero(spread <= NEAR)
    members, spread, absent = members[calm], spread[calm], known.left_out[:, calm]
    parameters = ensemble.parameters[: len(model.parameters)]

    def spectrum(places: np.ndarray, y: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The leading roots, a zero for each absent state, and one far to the left that sets the scale."""
        linear, gone = linearise(model, parameters[:, members[places]].T, y), absent[:, places].T
        matrices = np.where(gone[:, None, :, None] | gone[:, None, None, :], 0, linear.matrices)
        norm = len(y) * linear.pace() + np.finfo(float).tiny
        matrices[:, 0] -= (2 * norm[:, None] * gone)[:, :, None] * np.eye(len(y))
        roots = rightmost_roots(linear._replace(matrices=matrices), 2).roots
        far = (np.fmin(np.real(roots)[:, 0], np.real(roots)[:, 1]) - norm - abs(roots[:, 0]))[:, None]
        # Passing through the equilibrium is not being near it: the swing of the past bounds the cubic terms too.
        rivalled = (-np.real(roots) < CUBIC_STRENGTH * spread[places, None] ** 2 * abs(np.imag(roots))).any(axis=1)
        roots = np.hstack([np.where(np.isnan(roots), far, roots), np.where(gone, 0, far), far])
        return np.where(rivalled[:, None], np.nan, roots)

    undelayed: Any = SimpleNamespace(system=plain, solver_state=ensemble.solver_state, parameters=parameters)
    limits = attracted(undelayed, members, taken(known, calm), spectrum)
    ensemble.settle(members[limits.places], limits.y)
    return limits._replace(places=calm[limits.places])


def largest_exponent(
    model: ParsedModel, source: DelayEnsemble, members: np.ndarray, count: int, horizon: float, precision: float
) -> Exponents:
    """From the members' present time to the horizon. Any exponents asked for after the first are NaN."""
    n, size, began = len(model.states), len(members), source.accuracy.horizon
    unknown = np.full((count, size), np.nan)
    if has_jumps(model):
        return Exponents(unknown, *np.full((3, size), np.nan))
    system, y = _tangent_system(model), source.solver_state.y[:, members].astype(float)
    tangent = np.where(absent_states(source, members), 0, np.cos(np.arange(n))[:, None] / np.sqrt(n))
    initial, past = np.vstack([y, tangent, np.ones((2, size))]), source.past(members)

    def extended(records: np.ndarray, constants: np.ndarray) -> np.ndarray:
        """With a constant past for the new states."""
        table = np.zeros((record_size(len(system.remembered)), len(records)), records.dtype)
        old, new = Record.of(records.T), Record.of(table)
        table[: record_size(0)] = records.T[: record_size(0)]
        for i, state in enumerate(system.remembered):
            if state < n:
                new.terms[:, i] = old.terms[:, source.system.remembered.index(state)]
                new.signs[i] = old.signs[source.system.remembered.index(state)]
            else:
                new.terms[0, i] = constants[state]
        return table.T

    past = Past(list(map(extended, past.records, initial.T)), np.vstack([past.starts, initial[n:]]))
    pace = source.attempts[members] / (STEPS_TO_RENORMALISE * began)
    parameters = np.vstack([source.parameters[: len(model.parameters), members], pace])
    accuracy = replace(source.accuracy, horizon=horizon, rtol=max(source.accuracy.rtol, TIGHTEST_RTOL))
    logarithms = np.vstack([source.logarithms(members), np.log(abs(initial[n:]))])
    ensemble = DelayEnsemble(
        system, parameters, initial, accuracy, source.device, began, past=past, logarithms=logarithms
    )
    ensemble.atol[n : 2 * n] *= SMALLEST_TANGENT
    found = measured_growth(ensemble, 1, began, precision)
    return found._replace(values=np.vstack([found.values, unknown[1:]]))


@lru_cache(maxsize=8)
def _tangent_system(model: ParsedModel) -> DelaySystem:
    """The tangent is exp(growth) times a vector, and the growth is steered so as to keep that vector's size near 1.

    Dividing by the size itself would not do: the size of a delay equation's state is that of its whole past, and the
    present part alone passes through zero.
    """
    labels = {state: f"tangent along {state}" for state in model.states}
    parts: dict[Node, Node] = {name(state): name(label) for state, label in labels.items()}
    for node in walk(model.rates):
        if node.op == "delay":
            shrunk = apply("exp", sub(delayed(_GROWTH, node.args[0]), name(_GROWTH)))
            parts[node] = mul(delayed(labels[node.label], node.args[0]), shrunk)
    images = [ZERO] * len(labels)
    for variable, part in parts.items():
        slopes = derivative(model.rates, variable)
        images = [add(image, mul(slope, part)) for image, slope in zip(images, slopes, strict=True)]

    vector, growth = list(map(name, labels.values())), mul(name(_PACE), apply("log", name(_SQUARE)))
    turning = [sub(image, mul(growth, part)) for image, part in zip(images, vector, strict=True)]
    following = mul(mul(number(SMOOTHING), name(_PACE)), sub(reduce(add, map(mul, vector, vector)), name(_SQUARE)))
    added = [*labels.values(), _SQUARE, _GROWTH]
    return DelaySystem(
        replace(
            model,
            states=(*model.states, *added),
            parameters={**model.parameters, _PACE: 1.0},
            bounds={**model.bounds, **dict.fromkeys(added, (-np.inf, np.inf)), _SQUARE: (0, np.inf)},
            rates=(*model.rates, *turning, following, growth),
            outputs={},
        )
    )
