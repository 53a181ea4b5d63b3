"""Makes piecewise expressions smooth, by holding the branch of every kink and jump fixed during a step.

The branch in force is a variable of its own, a mode. Each mode has margins: expressions that stay positive for as long
as the mode is right. A step ends where a margin reaches zero, and the mode changes there.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ...models.expressions.algebra import add, apply, div, mul, neg, sub, where
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ONE, TIME, ZERO, Node, call, name, names_in, number, walk

_QUARTER_TURN = number(1.5707963267948966)
_ORDERINGS = ("lt", "le", "gt", "ge")
_PULSE_SHAPES = ("exp", "cosh")  # with an argument that turns in time, these make bumps that can be very narrow


class Margin(NamedTuple):
    mode: int
    distance: Node
    successor: Node  # the mode's value once the distance is used up


class Switches:
    """The modes of some expressions. `smooth` holds those expressions in terms of the modes."""

    def __init__(self, roots: Sequence[Node], states: Collection[str]) -> None:
        self.modes: list[Node] = []
        self.settings: list[Node] = []  # the right value of each mode, from the state and the modes before it
        self.margins: list[Margin] = []
        self._states = set(states)
        self._mode_of: dict[Node, Node] = {}
        self._levels: set[Node] = set()
        frozen: dict[Node, Node] = {}
        live: dict[Node, Node] = {}  # with jumps frozen and kinks left as they are
        nodes = walk(roots)
        compared = {sub(*pair) for node in nodes if node.op in _ORDERINGS for pair in (node.args, node.args[::-1])}
        for node in nodes:
            if not node.args:
                frozen[node] = live[node] = node
                continue
            args = [frozen[arg] for arg in node.args]
            if _is_root(node):
                # A frozen branch is followed a little past its end, where a root would be NaN.
                base = live[node.args[0]]
                args[0] = call("max", base, ZERO) if node.args[0] in compared - self._names() else base
            jump = self._jump(node.op, args)
            frozen[node] = jump or self._kink(node.op, args) or call(node.op, *args)
            live[node] = jump or (frozen[node] if _is_root(node) else call(node.op, *(live[arg] for arg in node.args)))
            if node.op in _PULSE_SHAPES:
                self._mark_turns(args[0])
        self.smooth = [frozen[root] for root in roots]

    def _names(self) -> set[Node]:
        return {name(state) for state in self._states}

    def _moves(self, *nodes: Node) -> bool:
        return bool(names_in(nodes) & {"t", *self._states})

    def _jump(self, op: str, args: list[Node]) -> Node | None:
        if op not in (*_ORDERINGS, "heaviside", "sign", "floor", "ceil", "mod") or not self._moves(*args):
            return None
        first = args[0]
        match op:
            case "gt" | "ge":
                return self._choice(op, first, args[1])
            case "lt" | "le":
                return sub(ONE, self._choice("ge" if op == "lt" else "gt", first, args[1]))
            case "heaviside":
                return self._choice("ge", first, ZERO)
            case "sign":
                return sub(add(self._choice("gt", first, ZERO), self._choice("ge", first, ZERO)), ONE)
            case "floor":
                return self._count(first)
            case "ceil":
                return neg(self._count(neg(first)))
            case _:
                return sub(first, mul(args[1], self._count(div(first, args[1]))))

    def _kink(self, op: str, args: list[Node]) -> Node | None:
        if op not in ("abs", "max", "min", "clip") or not self._moves(*args):
            return None
        if op == "abs":
            return where(self._choice("ge", args[0], ZERO), args[0], neg(args[0]))
        if op == "clip":
            raised = self._kink("max", args[:2]) or call("max", *args[:2])
            return self._kink("min", [raised, args[2]])
        a, b = args
        return where(self._choice("ge", a, b), *((a, b) if op == "max" else (b, a)))

    def _choice(self, op: str, a: Node, b: Node) -> Node:
        """A mode that is 1 while a exceeds b, and otherwise 0."""
        setting = call(op, a, b)
        if setting not in self._mode_of:
            mode, level = self._new_mode(setting), sub(a, b)
            self.margins.append(Margin(len(self.modes) - 1, where(mode, level, neg(level)), sub(ONE, mode)))
            self._mark_turns(level)
        return self._mode_of[setting]

    def _count(self, level: Node) -> Node:
        """A mode that is the whole part of the level."""
        setting = call("floor", level)
        if setting not in self._mode_of:
            mode = self._new_mode(setting)
            index, below, above = len(self.modes) - 1, sub(mode, ONE), add(mode, ONE)
            self.margins.append(Margin(index, sub(level, mode), apply("min", below, setting)))
            self.margins.append(Margin(index, sub(above, level), apply("max", above, setting)))
            self._mark_turns(level)
        return self._mode_of[setting]

    def _new_mode(self, setting: Node) -> Node:
        self._mode_of[setting] = mode = name(f"mode {len(self.modes)}")
        self.modes.append(mode)
        self.settings.append(setting)
        return mode

    def _mark_turns(self, level: Node) -> None:
        """End steps where a function of time turns, so that no step holds both the start and the end of a season.

        Nothing else would limit the step: the state may be at rest until the season comes.
        """
        if level in self._levels:
            return
        self._levels.add(level)
        for node in walk([level]):
            if node.op in ("sin", "cos", "tan") and self._follows_time(node):
                self._count(div(node.args[0], _QUARTER_TURN))
        if self._follows_time(level):
            (slope,) = derivative([level], TIME)
            if self._moves(slope) and not _is_one_wave(level):
                self._levels.add(slope)
                self._choice("gt", slope, ZERO)

    def _follows_time(self, node: Node) -> bool:
        names = names_in([node])
        return "t" in names and not names & self._states


def _is_root(node: Node) -> bool:
    if node.op == "pow":
        return not (node.args[1].op == "number" and node.args[1].value.is_integer())
    return node.op == "sqrt"


def _is_one_wave(node: Node) -> bool:
    """Whether time enters through a single sine or cosine, scaled and shifted, which turns only at quarter periods."""
    while node.op in ("add", "sub", "mul", "neg"):
        moving = [arg for arg in node.args if "t" in names_in([arg])]
        if len(moving) != 1:
            return False
        node = moving[0]
    return node.op in ("sin", "cos")
