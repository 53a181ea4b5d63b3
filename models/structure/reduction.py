"""Sorts a model's states into counters, clocks, those that a conserved total fixes, and those that are left."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..expressions.algebra import add, mul, neg, substitute
from ..expressions.evaluation import evaluate
from ..expressions.tree import TIME, Node, call, delayed, name, names_in, number, walk
from ..parsed import ParsedModel
from .conservation import ConservationEquations, ConservationLaw, plus_multiple
from .expansion import Expansion
from .polynomials import TooLarge

_UNKNOWN = number(math.nan)


@dataclass(frozen=True, eq=False)
class Structure:
    """What `structure_of` finds. All but `reduced` holds for any values of the parameters and the starts."""

    model: ParsedModel
    # The model in the states that are left, or `model` itself if all are. Its parameters are the model's, and then
    # `extra`. An output that reads a counter is NaN. Its bounds do not keep an eliminated state within its own.
    reduced: ParsedModel
    laws: tuple[ConservationLaw, ...] = ()  # a basis, with no counter or clock in it
    eliminated: tuple[str, ...] = ()  # one state for each law
    counters: tuple[str, ...] = ()
    clocks: Mapping[str, Node] = field(default_factory=dict)  # the speed of each
    extra: Mapping[str, Node] = field(default_factory=dict)  # totals and clocks' starts, from parameters and starts
    states: Mapping[str, Node] = field(default_factory=dict)  # each of the model's, in `reduced`'s names and t

    @property
    def is_reduced(self) -> bool:
        return self.reduced is not self.model

    def reduced_parameters(self, values: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        """The parameters of `reduced`, from `values`: the model's parameters, and its starts by their states' names."""
        extra = evaluate(list(self.extra.values()), values, xp)
        return {label: values[label] for label in self.model.parameters} | dict(zip(self.extra, extra, strict=True))

    def all_states(self, values: Mapping[str, Any], xp: Any = np) -> list[Any]:
        """The model's states, from the states and parameters of `reduced`, and t if there is a clock.

        A counter is NaN. Nothing is broadcast.
        """
        return evaluate(list(self.states.values()), values, xp)

    def conserved(self, values: Mapping[str, float] | None = None) -> list[dict[str, Any]]:
        """The weights and the total of each law, at these parameters and starts or else at the model's."""
        values = {**self.model.parameters, **self.model.initial, **(values or {})}
        found = [map(float, evaluate([law.total, *law.weights.values()], values, np)) for law in self.laws]
        return [
            {"weights": dict(zip(law.weights, weights, strict=True)), "total": total}
            for law, (total, *weights) in zip(self.laws, found, strict=True)
        ]


class _Equations(NamedTuple):
    """All that the structure depends on, as a key."""

    states: tuple[str, ...]
    constants: frozenset[str]
    rates: tuple[Node, ...]
    pulses: tuple[tuple[tuple[str, Node], ...], ...]
    conditions: tuple[Node, ...]


class _Roles(NamedTuple):
    counters: tuple[str, ...] = ()
    clocks: tuple[str, ...] = ()
    laws: tuple[ConservationLaw, ...] = ()
    solved: tuple[tuple[str, ConservationLaw], ...] = ()  # each eliminated state, with a law that has no other


def structure_of(model: ParsedModel, varying: Collection[str] = ()) -> Structure:
    """The model's conserved totals, counters and clocks. The parameters in `varying` may change with time.

    A state that no rate depends on is a counter, unless a total of simple, positive weights bounds it and the
    laws fix its value, as with the removed class of an epidemic. If no state would be left, none is taken out.
    """
    pulses = tuple(tuple(pulse.changes.items()) for pulse in model.pulses)
    conditions = tuple(pulse.when for pulse in model.pulses if pulse.when is not None)
    roles = _roles(
        _Equations(model.states, frozenset(model.parameters) - set(varying), model.rates, pulses, conditions)
    )
    states = {state: name(state) for state in model.states}
    if not any(roles):
        return Structure(model, model, states=states)

    extra: dict[str, Node] = {}

    def new_parameter(label: str, value: Node) -> Node:
        while label in states or label in model.parameters or label in model.outputs or label in extra:
            label += "_"
        extra[label] = value
        return name(label)

    for state, law in roles.solved:
        states[state] = new_parameter("total" if len(roles.solved) == 1 else f"total_{state}", law.total)
        for other, weight in law.weights.items():
            if other != state:
                states[state] = plus_multiple(states[state], neg(weight), name(other))
    clocks = {state: model.rates[model.states.index(state)] for state in roles.clocks}
    for state, speed in clocks.items():
        states[state] = add(new_parameter(f"start_{state}", name(state)), mul(speed, TIME))
    states |= dict.fromkeys(roles.counters, _UNKNOWN)
    gone = [state for state, tree in states.items() if tree is not name(state)]
    starts = {name(s): new_parameter(f"start_{s}", name(s)) for s in gone if s in names_in(model.history.values())}

    found = Structure(model, model, roles.laws, tuple(dict(roles.solved)), roles.counters, clocks, extra, states)
    return replace(found, reduced=_reduced(found, starts))


@lru_cache(maxsize=64)
def _roles(equations: _Equations) -> _Roles:
    states, rates = equations.states, dict(zip(equations.states, equations.rates, strict=True))
    passive = _passive(equations)
    pulsed = {state for pulse in equations.pulses for state, _ in pulse}
    trees = [*equations.rates, *equations.conditions, *(tree for pulse in equations.pulses for _, tree in pulse)]
    lagged = {node.label for node in walk(trees) if node.op == "delay"}
    steady = [s for s in states if names_in([rates[s]]) <= equations.constants and s not in pulsed]
    roles = _Roles(tuple(s for s in states if s in passive))
    with suppress(TooLarge):
        jumps = [{state: call("sub", tree, name(state)) for state, tree in pulse} for pulse in equations.pulses]
        system = ConservationEquations([rates, *jumps], equations.constants)
        clocks = tuple(s for s in steady if s not in passive and s not in lagged and system.expansion.of(rates[s]))
        roles = roles._replace(clocks=clocks)
        held = {s for support in system.supports([s for s in states if s not in clocks]).values() for s in support}
        rarity = _rarity(system.expansion, rates, held)
        order = sorted(held, key=lambda s: (s not in passive, s in lagged, rarity[s], states.index(s)))
        for attempt, among in _attempts(system, order, passive):
            with suppress(TooLarge):
                laws, solved = _totals(attempt, states, among, passive)
                roles = _Roles(tuple(s for s in roles.counters if s not in dict(solved)), clocks, laws, solved)
                break
    return roles if len(roles.counters) + len(roles.clocks) + len(roles.solved) < len(states) else _Roles()


def _attempts(
    system: ConservationEquations, order: list[str], passive: set[str]
) -> Iterator[tuple[ConservationEquations, list[str]]]:
    """Ever narrower searches, for when the weights of some law are too long to work out."""
    yield system, order
    numeric = system.for_numbers(order)
    plain = {state for support in numeric.supports(order).values() for state in support}
    yield system, [state for state in order if state in plain or state not in passive]
    yield numeric, order


def _totals(
    system: ConservationEquations, states: Sequence[str], order: list[str], passive: set[str]
) -> tuple[tuple[ConservationLaw, ...], tuple[tuple[str, ConservationLaw], ...]]:
    """The laws among the states in `order`, where the passive ones come first, and the law that fixes each one."""
    while True:
        supports = system.supports(order)
        fixed = {s for s, support in supports.items() if passive.intersection(support) <= {s}}
        laws = system.basis([s for s in states if s in order and (s in fixed or s not in passive)])
        bounded = {s for law in laws if law.positive and law.is_simple for s in law.weights}
        if passive.intersection(order) <= bounded:
            break
        order = [s for s in order if s not in passive or s in bounded]
    solved = ((s, system.law([u for u in states if u in supports[s]], s)) for s in states if s in supports)
    return tuple(laws), tuple(solved)


def _passive(equations: _Equations) -> set[str]:
    """The states that nothing depends on, not even their own rate, except other such states."""
    reads = {state: names_in([rate]) for state, rate in zip(equations.states, equations.rates, strict=True)}
    for pulse in equations.pulses:
        for state, tree in pulse:
            reads[state] |= names_in([tree]) - {state}
    watched = names_in(equations.conditions)
    while unread := reads.keys() - watched.union(*reads.values()):
        reads = {state: read for state, read in reads.items() if state not in unread}
    return set(equations.states) - reads.keys()


def _rarity(expansion: Expansion, rates: Mapping[str, Node], held: set[str]) -> dict[str, int]:
    """For each state of a total, how many of the others can be present and never give rise to it.

    The state to eliminate is one that is seldom absent, such as the susceptibles or the free nutrient. The others
    keep their factors, and so are exactly zero where they are absent.
    """
    names = [names_in([atom.tree]) & held for atom in expansion.atoms] if held else []
    needs = {s: [set().union(*(names[a] for a, n in term if n > 0)) for term in expansion.of(rates[s])] for s in held}
    rarity = dict.fromkeys(held, 0)
    for source in held:
        present = {source}
        while arising := {s for s in held - present if any(need <= present for need in needs[s])}:
            present |= arising
        for state in held - present:
            rarity[state] += 1
    return rarity


def _reduced(found: Structure, starts: Mapping[Node, Node]) -> ParsedModel:
    model = found.model
    kept = tuple(state for state, tree in found.states.items() if tree is name(state))
    parameters = found.reduced_parameters({**model.parameters, **model.initial})
    rewrite = _Rewriter(found, kept, parameters)
    economics = model.economics
    if economics is not None:
        economics = replace(economics, rent=rewrite(economics.rent), catch=economics.catch and rewrite(economics.catch))
    pulses = [replace(pulse, changes={s: n for s, n in pulse.changes.items() if s in kept}) for pulse in model.pulses]
    return replace(
        model,
        states=kept,
        parameters={label: float(value) for label, value in parameters.items()},
        initial={state: model.initial[state] for state in kept},
        bounds={state: model.bounds[state] for state in kept},
        rates=tuple(rewrite(rate) for state, rate in zip(model.states, model.rates, strict=True) if state in kept),
        outputs={label: rewrite(tree) for label, tree in model.outputs.items()},
        economics=economics,
        history={state: substitute([tree], starts)[0] for state, tree in model.history.items() if state in kept},
        presets={},
        pulses=tuple(pulse.rewritten(rewrite) for pulse in pulses),
    )


class _Rewriter:
    """Puts a tree in the reduced model's names, where a sum such as S + I + R becomes its total."""

    def __init__(self, found: Structure, kept: Sequence[str], constants: Collection[str]) -> None:
        self.found, self.kept = found, kept
        self.expansion = Expansion(constants)
        self.new = {name(state): tree for state, tree in found.states.items()}

    def __call__(self, root: Node) -> Node:
        if not names_in([root]).isdisjoint(self.found.counters):
            return _UNKNOWN
        for node in walk([root], leaves=self.new):
            if node in self.new:
                continue
            if node.op == "delay":
                past = {name(state): delayed(state, node.args[0]) for state in self.kept}
                past[TIME] = call("sub", TIME, node.args[0])
                self.new[node] = substitute([self.found.states[node.label]], past)[0]
            else:
                new = substitute([node], {arg: self.new[arg] for arg in node.args})[0]
                self.new[node] = self._cancelled(new) if new is not node and node.op in ("add", "sub") else new
        return self.new[root]

    def _cancelled(self, total: Node) -> Node:
        """A sum of multiples of states, without those that cancel."""
        with suppress(TooLarge):
            expansion = self.expansion
            terms = expansion.of(total)
            parts = [part for part in expansion.by_varying_part(terms) if part]
            if all(len(p) == 1 and p[0][1] == 1 and expansion.atoms[p[0][0]].tree.op in _PLAIN for p in parts):
                states = [node for node in walk([total]) if node.op in _PLAIN and node.label not in expansion.constants]
                if len(parts) < len(states):
                    return expansion.tree(terms)
        return total


_PLAIN = ("name", "delay")
