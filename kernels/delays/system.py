"""A delay model made ready for integration. Each delayed state is an input that moves with time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...models.expressions.algebra import fingerprint, substitute
from ...models.expressions.tree import TIME, ZERO, Node, call, name, walk
from ...models.parsed import ParsedModel
from ..integration.rewriting.logarithms import sign_name
from ..integration.system import Context, OdeSystem, rate_name
from .history import Record


class Window(NamedTuple):
    """The consecutive records that one lag can read during a step."""

    lag: Any
    records: tuple[Record, ...]
    since: Any = None  # if states can jump: the start of the step, which decides the side of a jump that it reads

    def at(self, t: Any, xp: Any) -> tuple[Any, Any, Any]:
        """The remembered coordinates, their rates and their signs."""
        # Rounding may put the time just outside, which for a very short record is far.
        then = xp.minimum(xp.maximum(t - self.lag, self.records[0].start), self.records[-1].end)
        chosen, reached = self.records[0], True
        for record in self.records[1:]:
            inside = then > record.start
            if self.since is not None:
                inside = reached = reached & xp.where(record.order == 0, self.since >= record.start + self.lag, inside)
            chosen = Record(*(xp.where(inside, new, old) for new, old in zip(record, chosen, strict=True)))
        return *chosen.at(then), chosen.signs


class StepHistory(NamedTuple):
    """Takes the place of the constants in a step's context."""

    constants: Any
    windows: tuple[Window, ...]


class DelaySystem(OdeSystem):
    """On the host, `parameters` go on with the starts, and then with the delayed states as they are now."""

    def __init__(self, model: ParsedModel) -> None:
        nodes = [node for node in walk(model.trees) if node.op == "delay"]
        self.lags = list(dict.fromkeys(node.args[0] for node in nodes))
        self.remembered = sorted({model.states.index(node.label) for node in nodes})
        self.reads = [(self.lags.index(node.args[0]), model.states.index(node.label)) for node in nodes]
        inputs = {f"{model.states[state]} at lag {lag}": state for lag, state in self.reads}
        starts = {state: f"start of {state}" for state in model.states}

        def recalled(node: Node, label: str) -> Node:
            lag, value = node.args[0], name(label)
            if node.label in model.history:
                meanings = {name(state): name(start) for state, start in starts.items()} | {
                    TIME: call("sub", TIME, lag)
                }
                value = call("where", call("lt", TIME, lag), *substitute([model.history[node.label]], meanings), value)
            return call("where", call("eq", lag, ZERO), name(node.label), value)

        meanings = dict(zip(nodes, map(recalled, nodes, inputs), strict=True))
        rewritten = replace(
            model,
            rates=tuple(substitute(model.rates, meanings)),
            outputs=dict(zip(model.outputs, substitute(model.outputs.values(), meanings), strict=True)),
            pulses=tuple(pulse.rewritten(lambda node: substitute([node], meanings)[0]) for pulse in model.pulses),
        )
        super().__init__(rewritten, inputs)
        self.parameters = (*model.parameters, *starts.values(), *inputs)
        self.key = repr((self.key, fingerprint(self.lags), self.reads))

    def known(self, t: Any, y: Any, context: Context, xp: Any, rates: Any = ()) -> dict[Any, Any]:
        constants, windows = context.constants
        known = super().known(t, y, context._replace(constants=constants), xp, rates)
        for label, found in zip(self.inputs, self.recall(windows, t, xp), strict=True):
            known[label], known[rate_name(label)], known[sign_name(label)] = found
        return known

    def recall(self, windows: Sequence[Window], t: Any, xp: Any) -> list[tuple[Any, Any, Any]]:
        """Each delayed state's coordinate, rate and sign. Interpolation is not allowed to leave the domain."""
        found, pasts = [], [window.at(t, xp) for window in windows]
        for lag, state in self.reads:
            value, rate, sign = (part[self.remembered.index(state)] for part in pasts[lag])
            inside = value
            for bound, limited in ((self.lower[state].item(), xp.maximum), (self.upper[state].item(), xp.minimum)):
                inside = limited(inside, bound) if np.isfinite(bound) else inside
            found.append((xp.where(sign != 0, value, inside) if self.logarithmic else inside, rate, sign))
        return found
