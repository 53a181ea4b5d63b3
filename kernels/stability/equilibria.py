"""The equilibria of a model as a user means them: on the level set of the start, with delays and on switches too."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.expressions.algebra import sub, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, name, names_in
from ...models.parsed import ParsedModel
from ...models.structure.reduction import Structure, structure_of
from ..backends.device import Device
from ..delays.verdicts import with_delays
from ..equilibria.finding import Equilibria, classified, compile_verdicts_ahead
from ..equilibria.fluxes import without_shared_fluxes
from ..equilibria.pieces import split_into_pieces
from ..equilibria.roots import search
from ..equilibria.screening import Candidates, first_of_each, in_order, tolerance
from ..equilibria.survey import Survey, choose_slots, survey
from ..equilibria.system import system_of
from ..numerics.records import joined
from ..numerics.rounding import with_sizes
from .perturbations import with_perturbations
from .sliding import jumps_of, sliding_equilibria, sliding_model, with_positions

Table = Float[np.ndarray, "point column"]


class Classified(NamedTuple):
    found: Equilibria
    status: Int[np.ndarray, " point"]
    complete: Bool[np.ndarray, " point"]  # whether it is proved that no equilibrium is missed


def is_plain(model: ParsedModel) -> bool:
    """Whether the equilibria are just the roots of the rates as written, judged by their Jacobian."""
    simple = not (structure_of(model).is_reduced or model.lags or jumps_of(model).gaps)
    return simple and without_shared_fluxes(model) is model


def equilibria_of(
    model: ParsedModel,
    parameters: Table,
    initial: Table | None,
    effort: int,
    device: Device,
    n_roots: int = 1,
    delays: bool = True,
    perturb: bool = False,
    sliding: bool = True,
    brief: bool = False,
) -> Classified:
    """Every equilibrium of each point, in order, with the totals of its start, or of the model's if `initial` is None.

    A counter is NaN. With k totals or counters there are n - k eigenvalues, and a delay puts `n_roots` characteristic
    roots in their place. With `perturb`, small perturbations decide some verdicts that the eigenvalues leave open.
    A `brief` proof gives up early. That suits a caller who closes in on a bifurcation, where none can go through.
    """
    structure = structure_of(model)
    reduced, table = structure.reduced, reduced_table(structure, parameters, initial)
    states = _level_set(structure).states
    own = [states.index(state) for state in reduced.states] if structure.laws else slice(None)
    found, status, complete = (_once_each if reduced.lags else _undelayed)(
        structure, table, own, effort, device, sliding, brief
    )

    def allowed(point: np.ndarray, state: np.ndarray) -> np.ndarray:
        values = dict(zip((*reduced.states, *reduced.parameters), (*state, *table[point].T), strict=True))
        eliminated = evaluate([structure.states[x] for x in structure.eliminated], values, np)
        inside = np.ones(len(point), bool)
        for x, value in zip(structure.eliminated, eliminated, strict=True):
            inside &= (model.bounds[x][0] <= value) & (value <= model.bounds[x][1])
        return inside

    whole, found = found.state, found._replace(state=found.state[own])
    if delays and reduced.lags:
        found, status = with_delays(reduced, found, status, table, n_roots)
    if perturb:
        found = with_perturbations(reduced, found, table, device, allowed)
    if structure.counters:
        places = np.cumsum([x in states for x in model.states])[[x not in states for x in model.states]]
        whole = np.insert(whole, places, np.nan, axis=0)
        found = found._replace(across=None if found.across is None else np.insert(found.across, places, 0, axis=1))
    return Classified(found._replace(state=whole), status, complete)


def reduced_table(structure: Structure, parameters: Table, initial: Table | None) -> Table:
    """The parameters of the reduced model, which has the totals among them."""
    model = structure.model
    if not structure.extra:
        return parameters
    starts = model.initial if initial is None else dict(zip(model.states, initial.T, strict=True))
    values = structure.reduced_parameters({**dict(zip(model.parameters, parameters.T, strict=True)), **starts})
    return np.stack([np.broadcast_to(value, len(parameters)) for value in values.values()], axis=1)


def _level_set(structure: Structure) -> ParsedModel:
    """The equations to solve. A total stands in for one state's rate, so that every state keeps its faces."""
    model = structure.model
    if not structure.laws:
        return structure.reduced
    rates = {x: rate for x, rate in zip(model.states, model.rates, strict=True) if x not in structure.counters}
    rates |= {_implied(structure, x): sub(structure.states[x], name(x)) for x in structure.eliminated}
    return replace(
        structure.reduced, states=tuple(rates), rates=tuple(rates.values()), initial=model.initial, bounds=model.bounds
    )


def _implied(structure: Structure, eliminated: str) -> str:
    """The state of this total whose rate says least. A rate with few terms or with a factor rules faces out."""
    model, own = structure.model, structure.states[eliminated]
    elsewhere = names_in(structure.states[x] for x in structure.eliminated if x != eliminated)
    # A weight that is a parameter could be zero, and then the other rates would not imply this one.
    weights = {x: derivative([own], x)[0] for x in structure.reduced.states if x not in elsewhere}
    choices = [eliminated, *(x for x, weight in weights.items() if weight.op == "number" and weight.value)]
    system = system_of(model)
    rows = zip(model.states, system.rows, system.common_powers, strict=True)
    rank = {x: (not any(common), len(row)) for x, row, common in rows}
    return max(choices, key=rank.__getitem__)


def _undelayed(
    structure: Structure, table: Table, own: slice | list[int], effort: int, device: Device, sliding: bool, brief: bool
) -> Classified:
    reduced, level_set = structure.reduced, _level_set(structure)
    if not device.unoptimised:
        compile_verdicts_ahead(reduced, device)
    roots = search(level_set, table, effort, device, brief)
    found = classified(reduced, table, roots, own, device)
    if not (sliding and jumps_of(reduced).gaps):
        return Classified(found, roots.status, roots.complete)

    slides, error, complete = sliding_equilibria(reduced, table, effort, device)
    slides, slack = _with_eliminated(structure, level_set.states, table, slides, tolerance(error))
    assert slides.shares is not None and slides.across is not None
    count = len(found.point)
    found = found._replace(
        shares=np.full((len(slides.shares), count), np.nan), across=np.zeros((*slides.across.shape[:2], count))
    )
    # One that just touches its switch may be a root of a piece as well, and is kept as that.
    found, error = joined([found, slides]), np.r_[np.zeros(count), slack][None].astype(found.state.dtype)
    both = Candidates.of(found.point, found.state, error, found.dimension)._replace(kinked=found.sliding)
    order = in_order(both)
    return Classified(found.take(order[first_of_each(both.take(order))]), roots.status, roots.complete & complete)


def _with_eliminated(
    structure: Structure, states: Sequence[str], table: Table, found: Equilibria, slack: np.ndarray
) -> tuple[Equilibria, np.ndarray]:
    """Equilibria of the reduced model with these states in place of its own, if they are within their bounds."""
    reduced, trees = structure.reduced, [structure.states[x] for x in states]
    if not structure.laws or found.across is None:
        return found, slack

    def whole(state: np.ndarray) -> np.ndarray:
        values = dict(zip((*reduced.states, *reduced.parameters), (*state, *table[found.point].T), strict=True))
        return np.array([np.broadcast_arrays(*pair, slack)[:2] for pair in with_sizes(trees, values)]).swapaxes(0, 1)

    state, size = whole(found.state)
    across = np.array([whole(found.state + step)[0] - state for step in found.across])
    state = np.where(abs(state) <= slack * size, 0, state).astype(found.state.dtype)
    low, high = np.array([structure.model.bounds[x] for x in states]).T[:, :, None]
    inside = ((low <= state) & (state <= high)).all(axis=0)
    return found._replace(state=state, across=across).take(inside), slack[inside]


def _once_each(
    structure: Structure, table: Table, own: slice | list[int], effort: int, device: Device, sliding: bool, brief: bool
) -> Classified:
    """Points that differ in nothing but their delays share one search."""
    used = names_in(without_delays([*structure.reduced.rates, *_level_set(structure).rates]))
    varied = [label in used for label in structure.reduced.parameters] & (table != table[:1]).any(axis=0)
    keys = np.ascontiguousarray(np.c_[np.zeros(len(table)), table[:, varied]])
    _, firsts, twin = np.unique(keys.view(f"V{keys[0].nbytes}")[:, 0], return_index=True, return_inverse=True)
    found, status, complete = _undelayed(structure, table[firsts], own, effort, device, sliding, brief)
    counts = np.bincount(found.point, minlength=len(firsts))
    point = np.repeat(np.arange(len(twin)), counts[twin])
    source = np.arange(len(point)) + (np.cumsum(counts)[twin] - np.cumsum(counts[twin]))[point]
    return Classified(found.take(source)._replace(point=point), status[twin], complete[twin])


def _searches(model: ParsedModel, parameters: Table, initial: Table | None) -> Iterator[tuple[ParsedModel, Table, int]]:
    """The systems that `equilibria_of` solves, with their parameters, and how many rows of those a point has."""
    structure = structure_of(model)
    table = reduced_table(structure, parameters, initial)
    yield _level_set(structure), table, 1
    if jumps_of(structure.reduced).gaps:
        larger, positions, _ = sliding_model(structure.reduced)
        yield larger, with_positions(table, positions), len(positions)


def survey_of(model: ParsedModel, parameters: Table, initial: Table | None, effort: int) -> Survey:
    parts = [
        np.multiply(survey(system, table, effort), rows)
        for system, table, rows in _searches(model, parameters, initial)
    ]
    return Survey(*np.sum(parts, axis=0).tolist())


def slots_for(model: ParsedModel, parameters: Table, initial: Table | None) -> int:
    searches = _searches(model, parameters, initial)
    return sum(choose_slots(system, table, survey(system, table, 1)) * rows for system, table, rows in searches)


def values_at(model: ParsedModel, trees: Sequence[Node], found: Equilibria, parameters: Table) -> np.ndarray:
    """Expressions at the equilibria, with the axes (tree, root). On a jump they mix its sides as the rates do.

    One that depends on t or on a counter has no value at an equilibrium, and is NaN.
    """
    trees, table = without_delays(trees), np.empty((len(trees), len(found.point)))
    used = names_in(trees)
    values = {label: parameters[:, k][found.point] for k, label in enumerate(model.parameters) if label in used}
    values |= dict(zip(model.states, found.state.astype(float), strict=True))
    for row, value in zip(table, evaluate(trees, values | {"t": np.nan}, np), strict=True):
        row[:] = value
    if found.shares is None or found.across is None or not len(which := np.flatnonzero(found.sliding)):
        return table
    smooth, switches = split_into_pieces(trees, model.states)
    values = {label: value[which] for label, value in values.items()} | {"t": np.nan}
    shares, table[:, which] = np.nan_to_num(found.shares[:, which]), 0
    for sides in map(np.array, product((-1, 1), repeat=len(shares))):
        weight = np.where(sides[:, None] > 0, shares, 1 - shares).prod(axis=0)
        state = found.state[:, which] + np.tensordot(sides, found.across[:, :, which], 1)
        beside, selectors = values | dict(zip(model.states, state, strict=True)), {}
        for switch in switches:
            (gap,) = evaluate([switch.gap], beside | selectors, np)
            selectors[switch.selector] = np.where(gap == 0, switch.on_tie, gap > 0) * 1.0
        for row, value in zip(table, evaluate(smooth, values | selectors, np), strict=True):
            row[which] += np.where(weight > 0, weight * value, 0)
    return table
