"""Makes piecewise expressions smooth, by holding the branch of every kink and jump fixed during a step.

The branch in force is a variable of its own, a mode. Each mode has margins: expressions that stay positive for as long
as the mode is right. A step ends where a margin reaches zero, and the mode changes there.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ....models.expressions.algebra import add, apply, div, mul, neg, sub, where
from ....models.expressions.branches import in_branches
from ....models.expressions.data import Lookup
from ....models.expressions.tree import ONE, ZERO, Node, call, name, names_in, walk

_ORDERINGS = ("lt", "le", "gt", "ge")


class Margin(NamedTuple):
    mode: int
    distance: Node
    successor: Node  # the mode's value once the distance is used up
    late: bool = False  # whether it must be taken just after its zero, and never just before
    size: Node | None = None  # what its rounding error is proportional to, if not to its own terms


class Discontinuity(NamedTuple):
    """A mode at whose change an expression jumps."""

    mode: int
    level: Node
    counts: bool  # whether the mode is the level's whole part. Otherwise it is 1 where the level is positive


class Switches:
    """The modes of some expressions. `smooth` holds those expressions in terms of the modes."""

    def __init__(self, roots: Sequence[Node], states: Collection[str]) -> None:
        self.modes: list[Node] = []
        self.settings: list[Node] = []  # the right value of each mode, from the state and the modes before it
        self.margins: list[Margin] = []
        self.thresholds: list[Discontinuity] = []
        self._states = set(states)
        self._mode_of: dict[Node, Node] = {}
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
        self.smooth = [frozen[root] for root in roots]

    def _names(self) -> set[Node]:
        return {name(state) for state in self._states}

    def _moves(self, *nodes: Node) -> bool:
        return bool(names_in(nodes) & {"t", *self._states})

    def _jump(self, op: str, args: list[Node]) -> Node | None:
        if isinstance(op, Lookup) and self._moves(*args):
            return op.table.on_piece(self._row(op, args[0]), args[0], op.order)
        if op not in (*_ORDERINGS, "heaviside", "sign", "floor", "ceil", "mod") or not self._moves(*args):
            return None
        first = args[0]
        match op:
            case "floor":
                return self._count(first)
            case "ceil":
                return neg(self._count(neg(first)))
            case "mod":
                return sub(first, mul(args[1], self._count(div(first, args[1]))))
        return in_branches(op, args, self._exceeds)

    def _kink(self, op: str, args: list[Node]) -> Node | None:
        if op not in ("abs", "max", "min", "clip") or not self._moves(*args):
            return None
        return in_branches(op, args, self._exceeds)

    def _exceeds(self, a: Node, b: Node, on_tie: bool, continuous: bool) -> Node:
        op = "ge" if on_tie else "gt"
        return self._choice(op, a, b, jumps=not continuous) if self._moves(a, b) else call(op, a, b)

    def _choice(self, op: str, a: Node, b: Node, jumps: bool) -> Node:
        """A mode that is 1 while a exceeds b, and otherwise 0."""
        setting = call(op, a, b)
        if setting not in self._mode_of:
            mode, level = self._new_mode(setting), sub(a, b)
            self.margins.append(Margin(len(self.modes) - 1, where(mode, level, neg(level)), sub(ONE, mode)))
        threshold = Discontinuity(self.modes.index(self._mode_of[setting]), sub(a, b), counts=False)
        if jumps and threshold not in self.thresholds:
            self.thresholds.append(threshold)
        return self._mode_of[setting]

    def _count(self, level: Node) -> Node:
        """A mode that is the whole part of the level."""
        setting = call("floor", level)
        if setting not in self._mode_of:
            mode = self._new_mode(setting)
            index, below, above = len(self.modes) - 1, sub(mode, ONE), add(mode, ONE)
            self.margins.append(Margin(index, sub(level, mode), apply("min", below, setting)))
            self.margins.append(Margin(index, sub(above, level), apply("max", above, setting)))
            self.thresholds.append(Discontinuity(index, level, counts=True))
        return self._mode_of[setting]

    def _row(self, lookup: Lookup, moment: Node) -> Node:
        """A mode that is the row of a table in force. Steps end on every row."""
        setting, start_of = lookup.table.piece_at(moment), lookup.table.start_of
        if setting not in self._mode_of:
            mode = self._new_mode(setting)
            index, below, above = len(self.modes) - 1, sub(mode, ONE), add(mode, ONE)
            self.margins.append(Margin(index, sub(moment, start_of(mode)), apply("min", below, setting)))
            self.margins.append(Margin(index, sub(start_of(above), moment), apply("max", above, setting)))
        return self._mode_of[setting]

    def _new_mode(self, setting: Node) -> Node:
        self._mode_of[setting] = mode = name(f"mode {len(self.modes)}")
        self.modes.append(mode)
        self.settings.append(setting)
        return mode

    def add_mode(self, label: str) -> int:
        """A mode that keeps its value until something sets it."""
        self.modes.append(name(label))
        self.settings.append(name(label))
        return len(self.modes) - 1


def _is_root(node: Node) -> bool:
    if node.op == "pow":
        return not (node.args[1].op == "number" and node.args[1].value.is_integer())
    return node.op == "sqrt"
