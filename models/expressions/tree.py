"""Expression trees. Equal expressions are one object, so a tree is a graph in which common parts are shared."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation and its operands. Build nodes with the functions below, and compare them with `is`.

    `op` is "number" (with `value`), "name" (with `label`), "delay" (state `label` at `t - args[0]`), an operator
    (add sub mul div pow neg lt le gt ge eq ne and or not) or the name of a function, or a `Lookup` in a
    table of data. Conditions are worth 1 or 0.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0
    label: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        order = walk([self])
        place = {node: i for i, node in enumerate(order)}
        return _rebuild, ([(n.op, [place[a] for a in n.args], n.value, n.label) for n in order],)


_NODES: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()
_NODES_LOCK = Lock()


def _intern(op: str, args: tuple[Node, ...] = (), value: float = 0.0, label: str = "") -> Node:
    key = (op, args, value.hex(), label)
    with _NODES_LOCK:
        return _NODES.get(key) or _NODES.setdefault(key, Node(op, args, value, label))


def _rebuild(rows: list[tuple[str, list[int], float, str]]) -> Node:
    nodes: list[Node] = []
    for op, args, value, label in rows:
        nodes.append(_intern(op, tuple(nodes[i] for i in args), value, label))
    return nodes[-1]


def number(value: float) -> Node:
    return _intern("number", value=float(value))


def name(label: str) -> Node:
    return _intern("name", label=label)


def delayed(state: str, lag: Node) -> Node:
    return _intern("delay", (lag,), label=state)


def quoted(text: str) -> Node:
    """A string, which only a query can hold."""
    return _intern("text", label=text)


def call(op: str, *args: Node) -> Node:
    """The operation exactly as given, with no simplification."""
    return _intern(op, args)


def walk(roots: Iterable[Node], leaves: Container[Any] = ()) -> list[Node]:
    """Every distinct node under the roots, operands first, in an order that depends on the expressions alone.

    The walk does not look inside the nodes in `leaves`.
    """
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded or node in leaves:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def names_in(roots: Iterable[Node]) -> set[str]:
    """The names that the expressions use, delayed states included."""
    return {node.label for node in walk(roots) if node.op in ("name", "delay")}


ZERO, ONE, TIME = number(0), number(1), name("t")
