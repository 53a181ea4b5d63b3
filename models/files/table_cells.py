"""Reads a table's cells as numbers, and refuses those that could mean two things."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError
from ..expressions.tokens import DASHES, INVISIBLE

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys(DASHES, "-")
    | dict.fromkeys(INVISIBLE, None)
    | dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | {"’": "'"}
)
_NUMBER = re.compile(r"\s*[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?\s*")
# A cell that can only have marks between its thousands: 1,500.5, 1.500,5, 1 500, 1'500.5 or 1,500,000.
_THOUSANDS = re.compile(
    r"^(?![^\S\n]*[-+]?\d+[.,]\d+[^\S\n]*$)[^\S\n]*"
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<between>[., '])\d{3}(?:(?P=between)\d{3})*)"
    r"(?P<fraction>(?!(?P=between))[.,]\d*)?[^\S\n]*$",
    re.MULTILINE,
)
# A cell such as 1,250 or 1.250, whose mark may group thousands, and a cell whose mark cannot.
_GROUPED = r"[^\S\n]*+[-+]?+[1-9]\d{{0,2}}+[{0}]\d{{3}}[^\S\n]*$"
_MAY_GROUP = {mark: re.compile("\n" + _GROUPED.format(mark), re.MULTILINE) for mark in ".,"}  # faster than with ^
_IS_DECIMAL = {mark: re.compile(f"^(?!{_GROUPED.format(mark)}).*[{mark}]", re.MULTILINE) for mark in ".,"}
_UNGROUPED = re.compile(r"^[^\S\n]*[-+]?\d{4}", re.MULTILINE)
_OTHER = {".": ",", ",": "."}


def looks_numeric(cell: str) -> bool:
    plain = cell[:100].translate(_TYPOGRAPHY)
    return bool(_NUMBER.fullmatch(plain) or _THOUSANDS.fullmatch(plain))


@dataclass
class _Column:
    pieces: list[np.ndarray] = field(default_factory=list)
    decimal: set[str] = field(default_factory=set)  # the marks that its cells show to be decimal
    has_grouped: bool = False
    has_ungrouped: bool = False  # a number of four digits or more, with no mark between them
    doubtful: dict[str, list[int]] = field(default_factory=dict)  # the cells where a mark may group thousands
    example: dict[str, tuple[str, str]] = field(default_factory=dict)  # the place and the text of the first


class CellReader:
    """Converts the cells of one table, a piece of a column at a time, and keeps track of its decimal marks."""

    def __init__(self) -> None:
        self._columns: dict[str, _Column] = {}

    def add(self, key: str, cells: Sequence[str], rows: Sequence[Any], heading: str) -> None:
        column = self._columns.setdefault(key, _Column())
        text = "\n".join(cells)
        if text.count("\n") != len(cells) - 1:
            text = "\n".join(cell.replace("\n", "\t") for cell in cells)
        plain = text if text.isascii() else text.translate(_TYPOGRAPHY)
        column.has_ungrouped = column.has_ungrouped or bool(_UNGROUPED.search(plain))

        def ungrouped(cell: re.Match[str]) -> str:
            if cell["between"] in _OTHER:
                column.has_grouped = True
                column.decimal.add(_OTHER[cell["between"]])
            return cell["whole"].replace(cell["between"], "") + (cell["fraction"] or "")

        plain = _THOUSANDS.sub(ungrouped, plain)
        for mark in (mark for mark in ".," if mark in plain):
            if mark not in column.decimal and _IS_DECIMAL[mark].search(plain):
                column.decimal.add(mark)
            i, end, before = 0, 0, sum(map(len, column.pieces))
            for cell in _MAY_GROUP[mark].finditer("\n" + plain):
                i, end = i + plain.count("\n", end, cell.start()), cell.start()
                column.example.setdefault(mark, (f"row {rows[i]}, column '{heading}'", cell[0].strip()))
                if mark in column.decimal:
                    break
                column.doubtful.setdefault(mark, []).append(before + i)
        plain = plain.replace(",", ".").replace("_", "?")  # float() would read 1_2 as 12
        pieces = cells if plain == text else plain.split("\n")
        try:
            values = np.fromiter(map(float, pieces), float, len(pieces))
        except ValueError:
            values = np.fromiter(map(_float_or_nan, pieces), float, len(pieces))
        refuse_gaps(values, cells, rows, heading)
        column.pieces.append(values)

    def columns(self, separator: str) -> dict[str, np.ndarray]:
        """Call after the last cell. A semicolon between cells is the sign of a decimal comma."""
        decimal = {mark for column in self._columns.values() for mark in column.decimal}
        doubtful: dict[str, tuple[str, str]] = {}
        result = {}
        for key, column in self._columns.items():
            result[key] = values = np.concatenate(column.pieces)
            column.pieces.clear()
            for mark, example in column.example.items():
                if column.decimal == decimal == {_OTHER[mark]} and not column.has_ungrouped:
                    values[column.doubtful[mark]] = np.rint(1000 * values[column.doubtful[mark]])
                    if not column.has_grouped:
                        place, cell = example
                        meaning = f"{cell.replace(mark, '')}, since the column's decimal mark is '{_OTHER[mark]}'"
                        warnings.warn(f"In the table's {place}, '{cell}' is read as {meaning}.", stacklevel=2)
                elif column.decimal != {mark}:
                    doubtful.setdefault(mark, example)
        for mark, (place, cell) in doubtful.items():
            meanings = f"{place}: '{cell}' may mean {cell.replace(',', '.')} or {cell.replace(mark, '')}"
            is_usual = mark == "." or mark in decimal or separator == ";"
            if _OTHER[mark] in decimal or _OTHER[mark] in doubtful or not is_usual:
                raise InputError(f"{meanings}. Use one decimal mark, best a point, and no mark between thousands.")
            if mark == "." and separator == ";" and mark not in decimal:
                warnings.warn(f"In the table's {meanings}. It is read as the first.", stacklevel=2)
        return result


def refuse_gaps(values: np.ndarray, cells: Sequence[object], rows: Sequence[object], column: str) -> None:
    if not (finite := np.isfinite(values)).all():
        i = int(np.argmin(finite))
        cell = str(cells[i]).strip()[:60]
        cause = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        advice = "Write a plain number such as 1250.5, with no unit, or remove the row."
        raise InputError(f"row {rows[i]}, column '{column}': {cause}. {advice}")


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
