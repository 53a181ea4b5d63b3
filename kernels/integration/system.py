"""A model made ready for integration: smooth between switches, with its constant terms set apart."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ...models.expressions.algebra import add, fingerprint, mul, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import ZERO, Node, name, names_in, walk
from ...models.parsed import ParsedModel
from ..numerics.rounding import magnitudes
from .rewriting import roles
from .rewriting.cancellation import without_cancellation
from .rewriting.logarithms import Coordinates, sign_name
from .rewriting.pulses import PulseRule, pulse_rule
from .rewriting.sliding import Sliding, sliding_thresholds
from .rewriting.switches import Margin, Switches


class Context(NamedTuple):
    """What the equations need besides time and state. It does not change during a step."""

    constants: Any  # [constant, member]
    modes: Any  # [mode, member]


class OdeSystem:
    """Trees for all that a step needs, and their evaluation on NumPy or JAX arrays whose last axis is the member."""

    def __init__(self, model: ParsedModel, inputs: Mapping[str, int] | None = None) -> None:
        """`inputs` are further names that move with time. Each stands for an earlier value of the state at a place."""

        def prepared(*roots: Node) -> list[Node]:
            return without_cancellation(without_delays(roots))

        self.states, self.inputs, n = model.states, dict(inputs or {}), len(model.states)
        self.parameters = tuple(model.parameters)
        self.lower, self.upper = model.limits[:, :, None]
        pulses = [pulse.rewritten(lambda node: prepared(node)[0]) for pulse in model.pulses]
        roots = prepared(*model.rates, *model.outputs.values())
        shapes = [(list(p.changes), len(p.at), p.when is None, fingerprint(p.trees)) for p in pulses]
        self.key = repr((fingerprint(roots), self.states, self.lower.tolist(), self.upper.tolist(), shapes))

        self.halt: int | None = None
        self.switches = Switches([*roots, *(pulse.when or ZERO for pulse in pulses)], [*self.states, *self.inputs])
        smooth = self.switches.smooth
        self.rates, self.outputs, conditions = smooth[:n], smooth[n : len(roots)], smooth[len(roots) :]
        by_state = dict(zip(self.states, self.rates, strict=True))
        at_zero, self.clocks = roles.rates_at_zero(by_state), roles.clocks(by_state, self.inputs)
        self.factored = np.array([at_zero.get(state) is ZERO for state in self.states])  # its rate vanishes with it
        moving = {state: state for state in self.states} | {label: self.states[i] for label, i in self.inputs.items()}
        kept = roles.sign_keeping(at_zero, [state for state in self.states if model.bounds[state][0] >= 0], moving)
        # A population has a relative tolerance, and is followed in its logarithm where it is small.
        self.populations = np.array(
            [s in kept and (rate.op != "number" or rate is ZERO) for s, rate in by_state.items()]
        )
        self.populations &= self.lower[:, 0] <= 0

        self.sliding = None
        if thresholds := sliding_thresholds(self.switches, by_state, list(self.inputs)):
            self.sliding = sliding = Sliding(self.switches, thresholds, by_state)
            self.rates, self.outputs, conditions = sliding.rates, sliding.mixed(self.outputs), sliding.near(conditions)
        self.pulses = tuple(
            pulse_rule(pulse, pulse.when and condition, self.switches)
            for pulse, condition in zip(pulses, conditions, strict=True)
        )
        self.own_modes = len(self.switches.modes)  # any after these leave the equations alone, or are signs
        self.logarithmic = False
        self.sources: dict[int, Node] = {}  # in logarithms: of the rate of each population that others can feed
        self._derive()

    def watching(self, label: str, modes: Sequence[Node], margins: Sequence[Margin], halt: int | None = None) -> Self:
        """A copy with more modes, which leave the equations alone and which only their margins or the host change.

        The margins and `halt` count the new modes from zero. A member stops as soon as the mode `halt` is positive.
        """
        new, first = self._with_modes(label, modes), len(self.switches.modes)
        new.halt = None if halt is None else first + halt
        new.switches.margins = [*self.switches.margins, *(m._replace(mode=first + m.mode) for m in margins)]
        new._derive_margins()
        return new

    @cached_property
    def in_logarithms(self) -> Self:
        """The same equations with a sign for each state as their last modes: see `rewriting.logarithms`."""
        new = self._with_modes("logarithms", [name(sign_name(state)) for state in self.states])
        new.logarithmic, new.parameters = True, (*self.parameters, *map(sign_name, self.inputs))
        vars(new).pop("jacobian", None)
        places = {state: i for i, state in enumerate(self.states)} | self.inputs
        followed = [label for label, place in places.items() if self.populations[place]]
        coordinates = Coordinates(followed, extinct_is_zero=True)
        value, first_sign = coordinates.value, len(self.switches.modes)

        def rewritten(rule: PulseRule) -> PulseRule:
            jumps, records = {}, dict(rule.records)
            for state, tree in rule.jumps.items():
                jumps[state], place = value(tree), places[state]
                if state in followed:
                    jumps[state], records[first_sign + place] = coordinates.jump(tree, self.lower[place, 0] < 0)
            condition, clears = rule.condition and value(rule.condition), value(rule.clears)
            return replace(rule, jumps=jumps, records=records, condition=condition, clears=clears)

        new.rates = [
            coordinates.rate(rate, state, factored) if state in followed else value(rate)
            for state, rate, factored in zip(self.states, self.rates, self.factored, strict=True)
        ]
        fed = np.flatnonzero(self.populations & ~self.factored).tolist()
        new.sources = {i: coordinates.scaled(self.rates[i]).logarithm for i in fed}
        new.outputs = list(map(Coordinates(followed, extinct_is_zero=False).value, self.outputs))
        new.pulses = tuple(map(rewritten, self.pulses))
        new.switches.settings = list(map(value, new.switches.settings))
        new.switches.margins = [
            m._replace(
                distance=coordinates.scaled(m.distance).mantissa,
                successor=value(m.successor),
                size=m.size and value(m.size),
            )
            for m in self.switches.margins
        ]
        new._derive()
        return new

    @cached_property
    def jacobian(self) -> list[Node]:
        """Column after column. It tells whether a member is stiff."""
        return [entry for state in self.states for entry in derivative(self.rates, state)]

    @property
    def has_events(self) -> bool:
        return bool(self.margins or self.pulses)

    @property
    def most_flips(self) -> int:
        """Modes that change more often than this at one instant will never stop: the state slides, or pulses loop."""
        return 2 * (len(self.switches.modes) - self.logarithmic * len(self.states)) + 4

    def signs(self, modes: Any) -> Any:
        """For a system in logarithms, as [state, member]."""
        return modes[len(modes) - len(self.states) :]

    def known(self, t: Any, y: Any, context: Context, xp: Any, rates: Any = ()) -> dict[Any, Any]:
        """What the trees are evaluated from in a kernel."""
        known: dict[Any, Any] = dict(zip(self.constants, context.constants, strict=True))
        known.update(zip(map(rate_name, self.states), rates, strict=False))
        return known | self._variables_at(t, y, context.modes)

    def values(self, roots: Sequence[Node], t: Any, y: Any, context: Context, xp: Any, rates: Any = ()) -> Any:
        """The roots as rows of an array. Slopes need the `rates` of the states."""
        return _rows(roots, self.known(t, y, context, xp, rates), y, xp)

    def traced_rates(self, t: Any, y: Any, context: Context, xp: Any, kept: Callable[[Any], Any]) -> Any:
        """The rates inside a kernel. `kept` wraps a function whose results should be computed only once."""
        return self.values(self.rates, t, y, context, xp)

    def values_from_parameters(
        self, roots: Sequence[Node], t: np.ndarray, y: np.ndarray, parameters: np.ndarray, modes: Any
    ) -> np.ndarray:
        known = dict(zip(self.parameters, parameters, strict=True))
        return _rows(roots, known | self._variables_at(t, y, modes), y, np)

    def modes_at(self, t: np.ndarray, y: np.ndarray, parameters: np.ndarray, modes: Any = 0.0) -> np.ndarray:
        """The branches that the model's own expressions take. Other modes, and those that slide, keep their values."""
        modes = np.zeros((len(self.switches.modes), len(t))) + modes
        for i, (mode, setting) in enumerate(zip(self.switches.modes, self.switches.settings, strict=True)):
            if setting is not mode:
                modes[i] = self.values_from_parameters([setting], t, y, parameters, modes)[0]
        return modes

    def _variables_at(self, t: Any, y: Any, modes: Any) -> dict[Any, Any]:
        return {"t": t, **dict(zip(self.states, y, strict=True)), **dict(zip(self.switches.modes, modes, strict=True))}

    def _with_modes(self, label: str, modes: Sequence[Node]) -> Self:
        new = copy(self)
        vars(new).pop("in_logarithms", None)
        new.key, new.switches = repr((self.key, label)), copy(self.switches)
        new.switches.modes = [*self.switches.modes, *modes]
        new.switches.settings = [*self.switches.settings, *modes]
        return new

    def _derive(self) -> None:
        """All that follows from the rates, the outputs, the switches and the pulses."""
        self._derive_margins()
        self.output_slopes, self.output_sizes = self._along_flow(self.outputs), magnitudes(self.outputs)
        # A polynomial in the states is as smooth as they are. Any other output may need shorter steps than they do.
        self.rough_outputs = [i for i, output in enumerate(self.outputs) if not self._is_polynomial(output)]
        in_loop = [*self.rates, *self.outputs, *self.output_slopes, *self.output_sizes, *self.sources.values()]
        in_loop += [*self.margins, *self.margin_slopes, *self.margin_sizes, *self.successors]
        for rule in self.pulses:
            in_loop += [*rule.jumps.values(), *rule.records.values(), rule.condition or ZERO, rule.clears]
        self.constants = self._constant_parts(in_loop)

    def _derive_margins(self) -> None:
        distinct = {margin.distance: margin for margin in self.switches.margins}  # several modes may share one
        self.margins, self.late_margins = list(distinct), [margin.late for margin in distinct.values()]
        self.margin_slopes = self._along_flow(self.margins)
        self.margin_sizes = [
            m.size or size for m, size in zip(distinct.values(), magnitudes(self.margins), strict=True)
        ]
        self.successors = [margin.successor for margin in self.switches.margins]
        moving = {"t", *self.states, *self.inputs, *map(rate_name, [*self.states, *self.inputs])}
        # These fall at a steady pace, so the time at which they run out is known in advance.
        self.timed_margins = np.array([names_in([slope]).isdisjoint(moving) for slope in self.margin_slopes], bool)

    def _along_flow(self, roots: Sequence[Node]) -> list[Node]:
        """Total derivatives in time, in terms of the states' rates."""
        moving = [*self.states, *self.inputs]
        terms = [[mul(slope, name(rate_name(state))) for slope in derivative(roots, state)] for state in moving]
        return [reduce(add, column) for column in zip(derivative(roots, "t"), *terms, strict=True)]

    def _varying(self, roots: Sequence[Node]) -> set[Node]:
        moving = [*self.states, *self.inputs]
        modes = (mode.label for mode in self.switches.modes)
        return depending_on({"t", *moving, *map(rate_name, moving), *map(sign_name, moving), *modes}, roots)

    def _is_polynomial(self, root: Node) -> bool:
        varying = self._varying([root])
        return all(
            node.op in ("name", "add", "sub", "mul", "neg", "where")
            or (node.op == "div" and node.args[1] not in varying)
            or (node.op == "pow" and node.args[1].op == "number" and node.args[1].value == 2)
            for node in varying
        )

    def _constant_parts(self, roots: Sequence[Node]) -> list[Node]:
        """The largest subtrees that depend on parameters alone. They are computed once for each member."""
        varying = self._varying(roots)
        used = [*roots, *(arg for node in walk(roots) if node in varying for arg in node.args)]
        parts = dict.fromkeys(node for node in used if node not in varying)
        return [part for part in parts if any(node.op == "name" for node in walk([part]))]


def rate_name(state: str) -> str:
    return f"rate of {state}"


def depending_on(labels: Collection[str], roots: Sequence[Node]) -> set[Node]:
    """The nodes under the roots that hold any of these names."""
    found: set[Node] = set()
    for node in walk(roots):
        if (node.op == "name" and node.label in labels) or not found.isdisjoint(node.args):
            found.add(node)
    return found


def _rows(roots: Sequence[Node], known: Mapping[Any, Any], y: Any, xp: Any) -> Any:
    if not roots:
        return xp.zeros((0, *y.shape[1:]), y.dtype)
    return xp.stack([xp.broadcast_to(xp.asarray(row, y.dtype), y.shape[1:]) for row in evaluate(roots, known, xp)])
