"""Writes trees as text that the parser reads back as the same trees."""

import math
from collections.abc import Mapping

from .data import Lookup
from .parser import ATOM, COMPARISON, INFIX, NOT, OR, POWER, PRODUCT, SIGN, SUM
from .tree import Node

_SYMBOLS = {op: (symbol, level) for symbol, (op, level) in INFIX.items()}

# Finished text, or a node with the weakest binding that it may have without brackets.
_Piece = str | tuple[Node, int]


def show(node: Node, width: int | None = None, named: Mapping[Node, str] | None = None) -> str:
    """The expression as text, with the parts in `named` as their names.

    Shared parts are written out each time, so give a `width` to cut the text at unless the tree is known to be small.
    """
    text: list[str] = []
    length, stack = 0, _pieces(node)[1][::-1]
    while stack:
        piece = stack.pop()
        if isinstance(piece, str):
            text.append(piece)
            length += len(piece)
            if width is not None and length > width:
                return "".join(text)[:width] + "..."
        elif named and piece[0] in named:
            stack.append(named[piece[0]])
        else:
            level, pieces = _pieces(piece[0])
            stack.extend(reversed(pieces if level >= piece[1] else ["(", *pieces, ")"]))
    return "".join(text)


def show_number(value: float) -> str:
    """The shortest text that reads back as exactly this number."""
    return repr(float(value)).removesuffix(".0")


def _pieces(node: Node) -> tuple[int, list[_Piece]]:
    op, args = node.op, node.args
    if op == "number":
        if not math.isfinite(node.value):
            return PRODUCT, ["0/0" if math.isnan(node.value) else "1/0" if node.value > 0 else "-1/0"]
        text = "pi" if node.value == math.pi else show_number(node.value)
        return SIGN if text.startswith("-") else ATOM, [text]
    if op == "name":
        return ATOM, [node.label]
    if op == "text":
        return ATOM, [f"'{node.label}'" if '"' in node.label else f'"{node.label}"']
    if op == "delay":
        return ATOM, [f"{node.label}(t - ", (args[0], PRODUCT), ")"]
    if op == "neg":
        return SIGN, ["-", (args[0], POWER)]
    if op == "not":
        return NOT, ["not ", (args[0], NOT)]
    if op in _SYMBOLS:
        symbol, level = _SYMBOLS[op]
        left = level + (level in (POWER, COMPARISON))
        right = POWER if level == PRODUCT else level + 1
        return level, [(args[0], left), f" {symbol} " if level <= SUM else symbol, (args[1], right)]
    function = op.shown if isinstance(op, Lookup) else op
    return ATOM, [f"{function}(", *[piece for arg in args for piece in (", ", (arg, OR))][1:], ")"]
