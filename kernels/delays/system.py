"""A delay model made ready for integration. Each delayed state is an input that moves with time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.expressions.algebra import fingerprint, substitute
from ...models.expressions.tree import TIME, ZERO, Node, call, name, walk
from ...models.parsed import ParsedModel
from ..integration.system import Context, OdeSystem, rate_name
from .history import Record


class Window(NamedTuple):
    """The consecutive records that one lag can read during a step."""

    lag: Any
    records: tuple[Record, ...]

    def at(self, t: Any, xp: Any) -> tuple[Any, Any]:
        # Rounding may put the time just outside, which for a very short record is far.
        then = xp.minimum(xp.maximum(t - self.lag, self.records[0].start), self.records[-1].end)
        chosen = self.records[0]
        for record in self.records[1:]:
            chosen = Record(*(xp.where(then > record.start, new, old) for new, old in zip(record, chosen, strict=True)))
        return chosen.at(then)


class Recollection(NamedTuple):
    """Takes the place of the constants in a step's context."""

    constants: Any
    windows: tuple[Window, ...]


class DelaySystem(OdeSystem):
    """On the host, `parameters` go on with the starts, and then with the delayed states as they are now."""

    def __init__(self, model: ParsedModel) -> None:
        n, roots = len(model.states), [*model.rates, *model.outputs.values()]
        nodes = [node for node in walk(roots) if node.op == "delay"]
        self.lags = list(dict.fromkeys(node.args[0] for node in nodes))
        self.remembered = sorted({model.states.index(node.label) for node in nodes})
        self.reads = [(self.lags.index(node.args[0]), model.states.index(node.label)) for node in nodes]
        self._inputs = [f"{model.states[state]} at lag {lag}" for lag, state in self.reads]
        starts = {state: f"start of {state}" for state in model.states}

        def recalled(node: Node, label: str) -> Node:
            lag, value = node.args[0], name(label)
            if node.label in model.history:
                meanings = {TIME: call("sub", TIME, lag)} | {
                    name(state): name(start) for state, start in starts.items()
                }
                value = call("where", call("lt", TIME, lag), *substitute([model.history[node.label]], meanings), value)
            return call("where", call("eq", lag, ZERO), name(node.label), value)

        roots = substitute(roots, dict(zip(nodes, map(recalled, nodes, self._inputs), strict=True)))
        # While the trees are built the inputs count as states, so that switches and slopes follow them.
        bounds = {label: model.bounds[node.label] for label, node in zip(self._inputs, nodes, strict=True)}
        super().__init__(
            replace(
                model,
                states=(*model.states, *self._inputs),
                bounds={**model.bounds, **bounds},
                rates=(*roots[:n], *[ZERO] * len(nodes)),
                outputs=dict(zip(model.outputs, roots[n:], strict=True)),
            )
        )
        self.states, self.rates, self.lower, self.upper = model.states, self.rates[:n], self.lower[:n], self.upper[:n]
        self.parameters = (*model.parameters, *starts.values(), *self._inputs)
        self.own_modes = len(self.switches.modes)  # any after these belong to watches, which leave the equations alone
        self.key = repr((self.key, fingerprint(self.lags), self.reads))

    def values(self, roots: Sequence[Node], t: Any, y: Any, context: Context, xp: Any, rates: Any = ()) -> Any:
        constants, windows = context.constants
        known: dict[Any, Any] = dict(zip(self.constants, constants, strict=True))
        known.update(zip(map(rate_name, self.states), rates, strict=False))
        for label, (value, rate) in zip(self._inputs, self.recall(windows, t, xp), strict=True):
            known[label], known[rate_name(label)] = value, rate
        return self._rows(roots, known, t, y, context.modes, xp)

    def recall(self, windows: Sequence[Window], t: Any, xp: Any) -> list[tuple[Any, Any]]:
        """Each delayed state and its rate. Interpolation is not allowed to leave the domain."""
        found, pasts = [], [window.at(t, xp) for window in windows]
        for lag, state in self.reads:
            value, rate = (part[self.remembered.index(state)] for part in pasts[lag])
            for bound, limited in ((self.lower[state].item(), xp.maximum), (self.upper[state].item(), xp.minimum)):
                value = limited(value, bound) if np.isfinite(bound) else value
            found.append((value, rate))
        return found
