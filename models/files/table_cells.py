"""Reads a table's cells as numbers, and refuses those that could mean two things."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..expressions.tokens import DASHES, INVISIBLE

_TYPOGRAPHY = str.maketrans(dict.fromkeys(DASHES, "-") | dict.fromkeys(INVISIBLE, None))
_NUMBER = re.compile(r"\s*[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?\s*")
# A cell such as 1,250 or 1.250, whose mark may group thousands, and a cell whose mark cannot.
_GROUPED = r"[^\S\n]*+[-+]?+[1-9]\d{{0,2}}+[{0}]\d{{3}}[^\S\n]*$"
_MAY_GROUP = {mark: re.compile("\n" + _GROUPED.format(mark), re.MULTILINE) for mark in ".,"}  # faster than with ^
_IS_DECIMAL = {mark: re.compile(f"^(?!{_GROUPED.format(mark)}).*[{mark}]", re.MULTILINE) for mark in ".,"}


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell[:100].translate(_TYPOGRAPHY)) is not None


class CellReader:
    """Converts the cells of one table, a piece of a column at a time, and keeps track of its decimal marks."""

    def __init__(self) -> None:
        self.decimal: set[str] = set()  # the marks seen where they can only be decimal
        self.doubtful: dict[str, tuple[str, str]] = {}  # for each mark, the first place and cell where it may not be

    def numbers(self, cells: Sequence[str], rows: Sequence[object], column: str) -> np.ndarray:
        text = "\n".join(cells)
        if text.count("\n") != len(cells) - 1:
            text = "\n".join(cell.replace("\n", " ") for cell in cells)
        plain = text if text.isascii() else text.translate(_TYPOGRAPHY)
        for mark in ".,":
            if mark in plain and mark not in self.decimal and _IS_DECIMAL[mark].search(plain):
                self.decimal.add(mark)
            if mark in plain and mark not in self.doubtful and (cell := _MAY_GROUP[mark].search("\n" + plain)):
                row = rows[plain.count("\n", 0, cell.start())]
                self.doubtful[mark] = f"row {row}, column '{column}'", cell[0].strip()
        plain = plain.replace(",", ".").replace("_", "?")  # float() would read 1_2 as 12
        pieces = cells if plain == text else plain.split("\n")
        try:
            values = np.fromiter(map(float, pieces), float, len(pieces))
        except ValueError:
            values = np.fromiter(map(_float_or_nan, pieces), float, len(pieces))
        refuse_gaps(values, cells, rows, column)
        return values

    def check_marks(self, separator: str) -> None:
        """Call after the last cell. A semicolon between cells is the sign of a decimal comma."""
        for mark, (place, cell) in self.doubtful.items():
            other = "," if mark == "." else "."
            meanings = f"{place}: '{cell}' may mean {cell.replace(',', '.')} or {cell.replace(mark, '')}"
            is_usual = mark == "." or mark in self.decimal or separator == ";"
            if other in self.decimal or other in self.doubtful or not is_usual:
                raise InputError(f"{meanings}. Use one decimal mark, best a point, and no mark between thousands.")
            if mark == "." and separator == ";" and mark not in self.decimal:
                warnings.warn(f"In the table's {meanings}. It is read as the first.", stacklevel=2)


def refuse_gaps(values: np.ndarray, cells: Sequence[object], rows: Sequence[object], column: str) -> None:
    if not (finite := np.isfinite(values)).all():
        i = int(np.argmin(finite))
        cell = str(cells[i]).strip()[:60]
        cause = f"{cell!r} is not a finite number" if cell else "the cell is empty"
        mend = "Write a plain number such as 1250.5, with no unit and no mark between thousands, or remove the row."
        raise InputError(f"row {rows[i]}, column '{column}': {cause}. {mend}")


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
