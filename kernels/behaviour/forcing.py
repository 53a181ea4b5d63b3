"""How a model depends on time: through t or a clock in its equations, tables of data, and timed pulses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...models.expressions.algebra import div, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.data import lookups_in
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ONE, Node, names_in, number, walk
from ...models.parsed import ParsedModel
from ...models.structure.reduction import structure_of

MOST_BEATS = 24  # of the longest period, in search of one that all the others divide
COMMENSURATE = 1e-9
_TURNS = {"sin": number(2 * np.pi), "cos": number(2 * np.pi), "tan": number(np.pi), "floor": ONE, "ceil": ONE}
_SHIFTS = np.array([0, 1, 7, 61, 523, 4099, 100_003])  # the numbers of periods after which the forcing is compared
_PHASES = np.arange(1, 6) * 2**0.5 % 1


class Forcing(NamedTuple):
    """The last axis is the member."""

    period: np.ndarray  # NaN if there is none
    repeats: np.ndarray  # whether the model is autonomous, or is the same in each period
    begins: np.ndarray  # the time from which it is so: that of the last single pulse, or of the first of a series

    @classmethod
    def of(cls, model: ParsedModel, parameters: np.ndarray, after: float) -> "Forcing":
        """What the equations do before the time `after` is of no account."""
        size, values = parameters.shape[1], _values(model, parameters)
        period, reduced = forcing_periods(model, parameters), structure_of(model).reduced
        repeats = np.ones(size, bool)
        for part in _functions_of_time(reduced):
            t = after + (_SHIFTS[:, None, None] + _PHASES[:, None]) * period
            found = np.broadcast_to(evaluate([part], {**values, "t": t}, np)[0], t.shape)
            slack = 1e-6 * np.ptp(found[0], axis=0) + 1e-9 * abs(found[0]).max(axis=0)
            repeats &= (abs(found - found[0]) <= slack).all(axis=(0, 1))
        times = [node for pulse in model.pulses for node in (pulse.first, *pulse.at) if node is not None]
        return cls(period, repeats, _rows(times, values, size).max(axis=0, initial=0))


def is_forced(model: ParsedModel) -> bool:
    return any(pulse.every for pulse in model.pulses) or "t" in names_in(_dynamics(structure_of(model).reduced))


def runs_out_of_data(model: ParsedModel) -> bool:
    """Whether a table in time ends, so that nothing is known of what comes after it."""
    lookups = lookups_in(_dynamics(structure_of(model).reduced))
    return any(not op.table.repeat and op.table.outside != "hold" and "t" in names_in([x]) for op, x in lookups)


def forcing_periods(model: ParsedModel, parameters: np.ndarray) -> np.ndarray:
    """For each member, the shortest time that holds whole periods of every periodic function of t and pulse, or NaN.

    It is a candidate only. If time also enters in some other way, the trajectory does not repeat with it.
    """
    members = parameters.shape[1]
    periods = abs(_rows(_periods(structure_of(model).reduced), _values(model, parameters), members))
    common = np.full(members, np.nan)
    if len(periods):
        periods = np.where(np.isfinite(periods) & (periods > 0), periods, np.nan)
        longest = np.fmax.reduce(periods)
        for beats in range(MOST_BEATS, 0, -1):
            shares = beats * longest / periods
            common = np.where((abs(shares - np.round(shares)) > COMMENSURATE * shares).any(0), common, beats * longest)
    return common


def _values(model: ParsedModel, parameters: np.ndarray) -> dict[str, Any]:
    """A clock's start shifts the forcing and leaves its period alone, so the model's own serves for every member."""
    return structure_of(model).reduced_parameters(
        {**model.initial, **dict(zip(model.parameters, parameters, strict=False))}
    )


def _rows(roots: Sequence[Node], values: Mapping[str, Any], size: int) -> np.ndarray:
    return np.array([np.broadcast_to(row, size) for row in evaluate(roots, values, np)], float).reshape(
        len(roots), size
    )


def _dynamics(model: ParsedModel) -> list[Node]:
    return without_delays([*model.rates, *(tree for pulse in model.pulses for tree in pulse.trees)])


def _periods(model: ParsedModel) -> list[Node]:
    trees = _dynamics(model)
    turns = [(number(op.table.repeat), x) for op, x in lookups_in(trees) if op.table.repeat]
    for node in walk(trees):
        if node.op in (*_TURNS, "mod"):
            turns.append((node.args[1] if node.op == "mod" else _TURNS[node.op], node.args[0]))
    periods = [div(turn, derivative([x], "t")[0]) for turn, x in turns if "t" in names_in([x])]
    periods += [pulse.every for pulse in model.pulses if pulse.every]
    return [period for period in periods if names_in([period]) <= set(model.parameters)]


def _functions_of_time(model: ParsedModel) -> list[Node]:
    """The largest subtrees that hold t and no state."""
    roots, with_state = _dynamics(model), set()
    for node in walk(roots):
        if (node.op == "name" and node.label in model.states) or not with_state.isdisjoint(node.args):
            with_state.add(node)
    parts = dict.fromkeys([*roots, *(arg for node in with_state for arg in node.args)])
    return [part for part in parts if part not in with_state and "t" in names_in([part])]
