"""A model made ready for integration: smooth between switches, with its constant terms set apart."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from ...models.expressions.algebra import add, fingerprint, mul, without_delays
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.tree import Node, name, walk
from ...models.parsed import ParsedModel
from .rounding import magnitudes, without_cancellation
from .switches import Margin, Switches


class Context(NamedTuple):
    """What the equations need besides time and state. It does not change during a step."""

    constants: Any  # [constant, member]
    modes: Any  # [mode, member]


class OdeSystem:
    """Trees for all that a step needs, and their evaluation on NumPy or JAX arrays whose last axis is the member."""

    def __init__(self, model: ParsedModel) -> None:
        self.states = model.states
        self.parameters = tuple(model.parameters)
        self.lower, self.upper = model.limits[:, :, None]
        roots = without_cancellation(without_delays([*model.rates, *model.outputs.values()]))
        self.key = repr((fingerprint(roots), self.states, self.lower.tolist(), self.upper.tolist()))

        self.halt: int | None = None
        self.switches = Switches(roots, self.states)
        self.rates = self.switches.smooth[: len(self.states)]
        self.outputs = self.switches.smooth[len(self.states) :]
        self.output_slopes = self._along_flow(self.outputs)
        self.margins = [margin.distance for margin in self.switches.margins]
        self.margin_slopes = self._along_flow(self.margins)
        self.margin_sizes = magnitudes(self.margins)
        self.successors = [margin.successor for margin in self.switches.margins]

        self._variables = {"t", *self.states, *map(rate_name, self.states), *(m.label for m in self.switches.modes)}
        # A polynomial in the states is as smooth as they are. Any other output may need shorter steps than they do.
        self.rough_outputs = [i for i, output in enumerate(self.outputs) if not self._is_polynomial(output)]
        self.output_sizes = magnitudes(self.outputs)
        in_loop = [*self.rates, *self.outputs, *self.output_slopes, *self.output_sizes]
        self.constants = self._constant_parts(
            [*in_loop, *self.margins, *self.margin_slopes, *self.margin_sizes, *self.successors]
        )

    def watching(self, label: str, modes: Sequence[Node], margins: Sequence[Margin], halt: int | None = None) -> Self:
        """A copy with more modes, which leave the equations alone and which only their margins or the host change.

        The margins and `halt` count the new modes from zero. A member stops as soon as the mode `halt` is positive.
        """
        new, first = copy(self), len(self.switches.modes)
        new.key, new.halt = repr((self.key, label)), None if halt is None else first + halt
        new.switches = copy(self.switches)
        new.switches.modes = [*self.switches.modes, *modes]
        new.switches.settings = [*self.switches.settings, *modes]
        new.switches.margins = [*self.switches.margins, *(m._replace(mode=first + m.mode) for m in margins)]
        distances = [margin.distance for margin in margins]
        new.margins = [*self.margins, *distances]
        new.margin_slopes = [*self.margin_slopes, *self._along_flow(distances)]
        new.margin_sizes = [*self.margin_sizes, *magnitudes(distances)]
        new.successors = [*self.successors, *(margin.successor for margin in margins)]
        return new

    @cached_property
    def jacobian(self) -> list[Node]:
        """Column after column. It tells whether a member is stiff."""
        return [entry for state in self.states for entry in derivative(self.rates, state)]

    def values(self, roots: Sequence[Node], t: Any, y: Any, context: Context, xp: Any, rates: Any = ()) -> Any:
        """The roots as rows of an array. Slopes need the `rates` of the states."""
        known: dict[Any, Any] = dict(zip(self.constants, context.constants, strict=True))
        known.update(zip(map(rate_name, self.states), rates, strict=False))
        return self._rows(roots, known, t, y, context.modes, xp)

    def traced_rates(self, t: Any, y: Any, context: Context, xp: Any, kept: Callable[[Any], Any]) -> Any:
        """The rates inside a kernel. `kept` wraps a function whose results should be computed only once."""
        return self.values(self.rates, t, y, context, xp)

    def values_from_parameters(
        self, roots: Sequence[Node], t: np.ndarray, y: np.ndarray, parameters: np.ndarray, modes: Any
    ) -> np.ndarray:
        return self._rows(roots, dict(zip(self.parameters, parameters, strict=True)), t, y, modes, np)

    def modes_at(self, t: np.ndarray, y: np.ndarray, parameters: np.ndarray, modes: Any = 0.0) -> np.ndarray:
        """The branches that the model's own expressions take. The modes of a watch keep the values given."""
        modes = np.zeros((len(self.switches.modes), len(t))) + modes
        for i, setting in enumerate(self.switches.settings):
            modes[i] = self.values_from_parameters([setting], t, y, parameters, modes)[0]
        return modes

    def _rows(self, roots: Sequence[Node], known: Mapping[Any, Any], t: Any, y: Any, modes: Any, xp: Any) -> Any:
        if not roots:
            return xp.zeros((0, *y.shape[1:]), y.dtype)
        known = {**known, "t": t, **dict(zip(self.states, y, strict=True))}
        known.update(zip(self.switches.modes, modes, strict=True))
        return xp.stack([xp.broadcast_to(xp.asarray(row, y.dtype), y.shape[1:]) for row in evaluate(roots, known, xp)])

    def _along_flow(self, roots: Sequence[Node]) -> list[Node]:
        """Total derivatives in time, in terms of the states' rates."""
        terms = [[mul(slope, name(rate_name(state))) for slope in derivative(roots, state)] for state in self.states]
        return [reduce(add, column) for column in zip(derivative(roots, "t"), *terms, strict=True)]

    def _varying(self, roots: Sequence[Node]) -> set[Node]:
        varying: set[Node] = set()
        for node in walk(roots):
            if node.label in self._variables or not varying.isdisjoint(node.args):
                varying.add(node)
        return varying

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
