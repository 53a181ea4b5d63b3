"""A model as smooth modes with events between them, and the coordinates in which a cycle of it is solved.

Time is the last state of a forced model. A mode gives each selector a value: a count for `floor`, `mod`, a table's
rows or a regular pulse, and 0 or 1 for a switch, or a half while the state slides along it. Each selector has two
guards, which are positive until it has to go down or up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ....models.expressions.algebra import add, div, mul, neg, simplified, sub, substitute, where
from ....models.expressions.calculus import derivative
from ....models.expressions.data import Lookup
from ....models.expressions.tree import ONE, TIME, ZERO, Node, call, name, names_in, number, walk
from ....models.parsed import ParsedModel
from ...behaviour.forcing import forcing_periods
from ...equilibria.pieces import split_into_pieces
from ...integration.rewriting.cancellation import without_cancellation
from ..filippov import sliding_motion
from ..programs import Program

SLIDING = 0.5
# A rarer population is evaluated at this logarithm, where a product of two is still a number. Its rate per head is
# then exact, unless it depends on a ratio of two such populations.
RAREST = -340.0
NEGLIGIBLE = 1e-40
PERIOD_STEP = 1e-6  # of a parameter, for the slope of the forcing's period


class Linearised(NamedTuple):
    value: Float[np.ndarray, "point row"]
    by_state: Float[np.ndarray, "point row state"]
    by_parameter: Float[np.ndarray, "point row moving"]


class Selector(NamedTuple):
    label: str
    value: Node  # from the states and the selectors before it
    down: Node
    up: Node
    stride: float


def _counts(trees: Sequence[Node], variables: Sequence[str]) -> tuple[list[Node], list[Selector]]:
    """The trees with a selector in place of each whole number that changes along a trajectory."""
    counts: dict[Node, Selector] = {}

    def count(x: Node, value: Node, start_of: Callable[[Node], Node]) -> Node:
        k = name(f"#count{len(counts)}")
        selector = Selector(k.label, value, sub(x, start_of(k)), sub(start_of(add(k, ONE)), x), 1)
        return name(counts.setdefault(value, selector).label)

    def floor(x: Node) -> Node:
        return count(x, call("floor", x), lambda k: k)

    new: dict[Node, Node] = {}
    for node in walk(trees):
        args = [new[arg] for arg in node.args]
        tabled = isinstance(node.op, Lookup)
        if not (tabled or node.op in ("floor", "ceil", "mod")) or names_in([node]).isdisjoint(variables):
            new[node] = call(node.op, *args) if any(a is not b for a, b in zip(args, node.args, strict=True)) else node
        elif isinstance(node.op, Lookup):
            table = node.op.table
            new[node] = table.on_piece(count(args[0], table.piece_at(args[0]), table.start_of), args[0], node.op.order)
        elif node.op == "mod":
            new[node] = sub(args[0], mul(args[1], floor(div(*args))))
        else:
            new[node] = floor(args[0]) if node.op == "floor" else neg(floor(neg(args[0])))
    return [new[tree] for tree in trees], list(counts.values())


class Flow:
    def __init__(self, model: ParsedModel, varied: Sequence[str]) -> None:
        self.model, self.varied, self.n = model, tuple(varied), len(model.states)
        self.pulses = [pulse for pulse in model.pulses if not pulse.at]  # the others are over in the long run
        # A pulse fires when its trigger goes up.
        triggers = [
            pulse.when or call("floor", div(sub(TIME, pulse.first or ZERO), pulse.every or ONE))
            for pulse in self.pulses
        ]
        self.forced = "t" in names_in([*model.rates, *triggers])
        self.variables = (*model.states, *["t"] * self.forced)
        trees, self.selectors = _counts(
            without_cancellation([*model.rates, *[ONE] * self.forced, *triggers]), self.variables
        )
        trees, switches = split_into_pieces(trees, self.variables)
        smooth = rates = trees[: len(self.variables)]
        for switch in switches:
            position, gap = name(switch.selector), switch.gap
            down, up = where(call("eq", position, ONE), gap, ONE), where(call("eq", position, ZERO), neg(gap), ONE)
            slides = not switch.continuous and switch.selector in names_in(smooth)
            if slides := slides and not names_in([gap]).isdisjoint(model.states):
                below, above = (simplified(smooth, {position: side}) for side in (ZERO, ONE))
                field, push_up, push_down = sliding_motion(below, above, gap, self.variables)
                sliding = call("eq", position, number(SLIDING))
                rates = [where(sliding, a, b) for a, b in zip(field, rates, strict=True)]
                down, up = where(sliding, push_up, down), where(sliding, push_down, up)
            value = call("ge" if switch.on_tie else "gt", gap, ZERO)
            self.selectors.append(Selector(switch.selector, value, down, up, SLIDING if slides else 1))

        self._fixed = [np.float64(value) for label, value in model.parameters.items() if label not in varied]
        fixed = (label for label in model.parameters if label not in varied)
        self._names = (*self.variables, *varied, *(selector.label for selector in self.selectors), *fixed)
        guards = [guard for selector in self.selectors for guard in (selector.down, selector.up)]
        self.rates, self.guards = Program(rates, self._names), Program(guards, self._names)
        self.field, self.guard_slopes = self._with_slopes(rates), self._with_slopes(guards)
        self._values = [Program([selector.value], self._names) for selector in self.selectors]
        self._triggers = Program(trees[len(self.variables) :], self._names)
        self._jumps: dict[int, Program] = {}

    def _with_slopes(self, trees: Sequence[Node]) -> Program:
        slopes = [slope for label in (*self.variables, *self.varied) for slope in derivative(trees, label)]
        return Program([*trees, *slopes], self._names)

    def jump(self, fired: int) -> Program:
        """The states after the pulses whose bits are set, with their slopes."""
        if fired not in self._jumps:
            after = {name(variable): name(variable) for variable in self.variables}
            for k, pulse in enumerate(self.pulses):
                if fired >> k & 1:
                    after |= zip(map(name, pulse.changes), substitute(pulse.changes.values(), after), strict=True)
            self._jumps[fired] = self._with_slopes(list(after.values()))
        return self._jumps[fired]

    def at(self, program: Program, x: np.ndarray, moving: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """`x` and `modes` have one row a point."""
        return program.of_columns([*np.ascontiguousarray(x.T), *moving, *modes.T, *self._fixed], len(x), float)

    def linearised(self, program: Program, x: np.ndarray, moving: np.ndarray, modes: np.ndarray) -> Linearised:
        size = len(self.variables)
        table = self.at(program, x, moving, modes).reshape(len(x), 1 + size + len(moving), -1).swapaxes(1, 2)
        return Linearised(table[:, :, 0], table[:, :, 1 : 1 + size], table[:, :, 1 + size :])

    def mode_at(self, x: np.ndarray, moving: np.ndarray, held: Mapping[int, float]) -> np.ndarray:
        """The selectors at one state, except for those that are `held`."""
        mode = np.zeros(len(self.selectors))
        for k, program in enumerate(self._values):
            mode[k] = held[k] if k in held else self.at(program, x[None], moving, mode[None])[0, 0]
        return mode

    def fired(self, x: np.ndarray, moving: np.ndarray, before: np.ndarray, after: np.ndarray) -> int:
        """The pulses that a change of mode sets off, as bits."""
        old, new = self.at(self._triggers, np.array([x, x]), moving, np.array([before, after]))
        return sum(1 << int(k) for k in np.flatnonzero(new > old))

    def parameters(self, moving: np.ndarray) -> np.ndarray:
        """All of the model's, in its order."""
        return np.array(list((dict(self.model.parameters) | dict(zip(self.varied, moving, strict=True))).values()))

    def forcing_period(self, moving: np.ndarray) -> tuple[float, np.ndarray]:
        """And its slopes by the moving parameters."""
        if self._fixed_period is not None:
            return self._fixed_period, np.zeros(len(moving))
        steps = PERIOD_STEP * np.where(moving != 0, abs(moving), 1)
        points = moving + np.r_[np.zeros((1, len(moving))), np.diag(steps), -np.diag(steps)]
        periods = forcing_periods(self.model, np.array([self.parameters(point) for point in points]).T)
        return float(periods[0]), np.subtract(*periods[1:].reshape(2, -1)) / (2 * steps)

    @cached_property
    def _fixed_period(self) -> float | None:
        trials = [self.parameters(np.cos(k + np.arange(len(self.varied))) ** 2 + k) for k in (1, 2)]
        first, second = forcing_periods(self.model, np.array(trials).T)
        return float(first) if first == second else None


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinates for the states that are present: a population's logarithm, and any other state as it is."""

    flow: Flow
    present: Bool[np.ndarray, " variable"]
    logged: Bool[np.ndarray, " coordinate"]

    def states(self, z: np.ndarray, rarest: float = RAREST) -> np.ndarray:
        x = np.full((*z.shape[:-1], len(self.present)), np.exp(rarest))
        x[..., self.present] = np.where(self.logged, np.exp(np.maximum(z, rarest)), z)
        return x

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.log(x[..., self.present]), x[..., self.present])

    def rates(self, z: np.ndarray, moving: np.ndarray, modes: np.ndarray) -> np.ndarray:
        x = self.states(z)
        rates = self.flow.at(self.flow.rates, x, moving, modes)[:, self.present]
        return rates / np.where(self.logged, x[:, self.present], 1)

    def _by_coordinates(
        self, program: Program, z: np.ndarray, moving: np.ndarray, modes: np.ndarray
    ) -> tuple[Linearised, np.ndarray]:
        """Also the derivative of each state by its coordinate."""
        x = self.states(z)
        value, by_state, by_parameter = self.flow.linearised(program, x, moving, modes)
        scale = np.where(self.logged, x[:, self.present], 1)
        return Linearised(value, by_state[:, :, self.present] * scale[:, None], by_parameter), scale

    def field(self, z: np.ndarray, moving: np.ndarray, modes: np.ndarray) -> Linearised:
        linear, scale = self._by_coordinates(self.flow.field, z, moving, modes)
        value, by_state, by_parameter = (part[:, self.present] for part in linear)
        value, own = value / scale, np.eye(len(self.logged), dtype=bool)
        by_state = by_state / scale[:, :, None] - (value * self.logged)[:, :, None] * own
        if (rare := self.logged & (z < RAREST)).any():
            value[((abs(by_state) > NEGLIGIBLE) & ~own & rare[:, None]).any(axis=2)] = np.nan
        return Linearised(value, by_state, by_parameter / scale[:, :, None])

    def guard(self, z: np.ndarray, moving: np.ndarray, mode: np.ndarray, which: int) -> Linearised:
        """At one point, and without the axes of points and of rows."""
        linear = self._by_coordinates(self.flow.guard_slopes, z[None], moving, mode[None])[0]
        return Linearised(*(part[0, which] for part in linear))

    def jump(self, z: np.ndarray, moving: np.ndarray, mode: np.ndarray, fired: int) -> Linearised:
        """At one point, and without that axis."""
        linear, before = self._by_coordinates(self.flow.jump(fired), z[None], moving, mode[None])
        value, by_state, by_parameter = (part[0, self.present] for part in linear)
        after = np.where(self.logged, value, 1)
        # A rare population keeps its depth if it is multiplied, and forgets it if it is stocked.
        depth = np.minimum(z - RAREST, 0) * np.diag(by_state) / after
        value = np.where(self.logged, np.log(after) + depth, value)
        return Linearised(value, by_state / after[:, None], by_parameter / after[:, None])


def chart_at(flow: Flow, x: np.ndarray, moving: np.ndarray, mode: np.ndarray) -> Chart:
    """For a cycle through `x`. A population is a state that cannot change sign, and is absent if nothing feeds it."""
    size, states = len(flow.variables), np.arange(len(flow.variables)) < flow.n
    programs = [flow.rates, *(flow.jump(1 << k) for k in range(len(flow.pulses)))]

    def inflows(rows: np.ndarray) -> np.ndarray:
        modes = np.tile(mode, (len(rows), 1))
        return np.array([flow.at(program, rows, moving, modes)[:, :size] for program in programs])

    # An inflow is judged at an ordinary state, since it may happen to be zero at this one.
    ordinary = np.where(abs(x) > NEGLIGIBLE**0.5, x, 0.1) * (1 + 0.01 * np.cos(np.arange(size)))
    trace, own = np.exp(RAREST), np.eye(size, dtype=bool)
    bounded = np.r_[flow.model.limits[0], [1] * flow.forced] == 0
    invariant = (abs(inflows(np.where(own, trace, ordinary))[:, own]) < NEGLIGIBLE).all(axis=0)
    absent = states & (x == 0) & (bounded | invariant)
    for _ in range(size):
        absent &= ~(abs(inflows(np.where(absent, trace, ordinary)[None])) > NEGLIGIBLE).any(axis=(0, 1))
    at_zero = inflows(np.where(own | absent, trace, ordinary))[:, own]
    positive = invariant | (bounded & (at_zero > -NEGLIGIBLE).all(axis=0))
    reset = np.array([any(pulse.changes.get(label) is ZERO for pulse in flow.pulses) for label in flow.variables])
    return Chart(flow, ~absent, (states & (x > 0) & positive & ~reset)[~absent])
