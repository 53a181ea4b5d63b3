"""XPPAUT's lookup tables: evenly spaced values, joined by lines, whose first and last lines go on past the ends."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..expressions.algebra import add, apply, div, mul, sub, substitute, where
from ..expressions.data import DataTable
from ..expressions.tree import ONE, TIME, ZERO, Node, number
from ..files.text_files import read_text
from ..values import located
from .declarations import plain_number


class LookupTable(NamedTuple):
    rows: int
    row: Callable[[int], Node]  # the value in a row, from 0
    at: Callable[[Node], Node]
    data: DataTable | None = None


def formula_table(rows: int, low: float, high: float, formula: Node) -> LookupTable:
    """The formula is in t. It stays a formula, so that the table follows the parameters."""
    step = _step(rows, low, high)

    def value(row: Node) -> Node:
        return substitute([formula], {TIME: add(mul(number(step), row), number(low))})[0]

    def at(x: Node) -> Node:
        place = div(sub(x, number(low)), number(step))
        row = apply("clip", apply("floor", place), ZERO, number(rows - 2))
        return add(value(row), mul(sub(value(add(row, ONE)), value(row)), sub(place, row)))

    return LookupTable(rows, lambda row: value(number(row)), at)


def file_table(label: str, path: Path) -> LookupTable:
    """The file has the number of rows, the two ends and then the values, one on each line."""
    cells = [(i, line.split()[0]) for i, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    with located(str(path)):
        if len(cells) < 3 or not (head := re.fullmatch(r"(i?)([0-9]{1,9})", cells[0][1])):
            raise InputError("begin with the number of rows (after an i for steps), the first t and the last t.")
        if len(cells) < 3 + (rows := int(head[2])):
            raise InputError(f"it announces {rows} values and has {len(cells) - 3}. Put each on a line of its own.")
        low, high, *values = (plain_number(cell, f"line {line}") for line, cell in cells[1 : 3 + rows])
        step = _step(rows, low, high)
    data = DataTable(
        label, np.linspace(low, high, rows), np.array(values), "step" if head[1] else "linear", None, "warn"
    )

    def at(x: Node) -> Node:
        before, after = apply("min", sub(x, number(low)), ZERO), apply("max", sub(x, number(high)), ZERO)
        if head[1]:  # the first step also holds for one row's width before the table
            before = where(apply("le", x, number(low - step)), before, ZERO)
        first, last = (number((values[i + 1] - values[i]) / step) for i in (0, -2))
        return add(add(apply(data(x).op, x), mul(first, before)), mul(last, after))

    return LookupTable(rows, lambda row: number(values[row]), at, data)


def _step(rows: int, low: float, high: float) -> float:
    if rows < 2 or not 0 < high - low < np.inf:
        raise InputError("a table needs two rows or more, and its lower end first.")
    return (high - low) / (rows - 1)
