"""Parameter tables: one row for each point of a sweep."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from ...errors import InputError
from ...models.expressions.tokens import INVISIBLE
from ...models.files.table_cells import CellReader, looks_numeric, refuse_gaps
from ...models.files.table_files import Row, Sheet, open_sheet, plain_columns
from ...models.parsed import ParsedModel
from ...models.spelling import listed, nearest, plain_name, spelt_out, suggest
from ...models.values import located

_BLOCK_ROWS = 2048  # converted together; few enough to stay in the processor's cache
_NEAR_MISS = 0.65  # the likeness of 'cc' to 'c'
_LABELS = frozenset(("id", "no", "nr", "run", "row", "case", "index", "label", "name", "point", "sample", "set"))
_TOTAL = re.compile("(?:grand )?totals?|sum|summe|gesamt", re.IGNORECASE)
_LAST_ROWS = 10_000  # characters
_UNIT = re.compile(r"\s*[(\[].*|\s+.*")


def read_table(table: Any, model: ParsedModel) -> dict[str, np.ndarray]:
    """The columns of a file (text or .xlsx), a DataFrame or a dict of columns that set something in the model.

    The keys are parameter names, and `initial_u` for a column called `u` or `initial_u`. Other columns are left out
    with a warning, unless they look like a misspelt name.
    """
    names = _Names(model)
    if not isinstance(table, str | os.PathLike):
        with located("the table"):
            return _from_frame(table, names)
    sheet = open_sheet(table, names.likeness)
    with located(str(table)):
        return _from_sheet(sheet, names)


class _Names:
    """Matches a table's headings with a model's names."""

    def __init__(self, model: ParsedModel) -> None:
        self.model = model
        self.keys = {name: name for name in model.parameters}
        self.keys |= {heading: f"initial_{u}" for u in model.states for heading in (u, f"initial_{u}")}
        self.loose = {spelt_out(heading): heading for heading in self.keys}
        for u in model.states:
            self.loose = {spelt_out(form): u for form in (f"{u}0", f"{u}init", f"init{u}", f"{u}initial")} | self.loose

    def likeness(self, cell: str) -> float:
        heading = _heading(cell)
        return 1.0 if heading in self.keys else 0.5 if spelt_out(_UNIT.sub("", heading)) in self.loose else 0.0

    def columns(self, header: Sequence[str], numeric: Sequence[bool]) -> dict[str, int]:
        """The position of each key's column."""
        headings = [_heading(cell) for cell in header]
        columns: dict[str, int] = {}
        for i, heading in enumerate(headings):
            if heading in self.keys and columns.setdefault(self.keys[heading], i) != i:
                first = columns[self.keys[heading]]
                raise InputError(f"columns {first + 1} and {i + 1} both set '{self.keys[heading]}'. Remove one.")
        others = [i for i, heading in enumerate(headings) if heading and heading not in self.keys]
        for i in others:
            if numeric[i] and (meant := self._meant(headings[i], columns)):
                raise InputError(
                    f"{self.model.name} has no parameter or state '{headings[i]}' (column {i + 1}). Did you mean"
                    f" '{meant}'? If the column is only a label, call it 'label' or remove it."
                )
        if not columns:
            raise InputError(
                f"no column is named after a parameter or a state of {self.model.name}. Add a header row that uses"
                f" some of: {listed([*self.model.parameters, *self.model.states])}."
            )
        notes = [f"'{headings[i]}'" for i in others]
        notes += [f"column {i + 1}" for i, heading in enumerate(headings) if i and not heading and numeric[i]]
        if notes:
            hint = next(
                (suggest(headings[i], self.keys) for i in others if numeric[i] and not _is_label(headings[i])), ""
            )
            warnings.warn(f"Columns that name nothing in the model are left out: {listed(notes)}.{hint}", stacklevel=4)
        return {key: columns[key] for key in self.keys.values() if key in columns}

    def _meant(self, heading: str, columns: Mapping[str, int]) -> str | None:
        """The name, of those that have no column yet, that a heading is probably a slip for."""
        free = [name for name, key in self.keys.items() if key not in columns]
        if _is_label(heading):
            return None
        if (same := self.loose.get(spelt_out(_UNIT.sub("", heading)))) in free:
            return same
        pairs = [name for name in free if len(name) == len(heading) == 2 and name[0] == heading[0]]
        return nearest(heading, free, _NEAR_MISS) or next(iter(pairs), None)


def _heading(cell: str) -> str:
    return plain_name(cell[:200].strip(INVISIBLE))


def _is_label(heading: str) -> bool:
    return heading.lower().rstrip(".") in _LABELS


def _from_sheet(sheet: Sheet, names: _Names) -> dict[str, np.ndarray]:
    width, reader = len(sheet.header), CellReader()
    block = list(islice(sheet.rows, _BLOCK_ROWS))
    columns = names.columns(sheet.header, [any(map(looks_numeric, column)) for column in _transposed(block, width)])
    if not block:
        raise InputError("there are no rows under the header. Add one for each point.")
    if not _TOTAL.search(sheet.body[-_LAST_ROWS:]) and (plain := plain_columns(sheet, set(columns.values()))):
        return {key: plain[i] for key, i in columns.items()}
    pieces: dict[str, list[np.ndarray]] = {key: [] for key in columns}
    while block:
        if sheet.separator:
            _refuse_shifted_rows(block, sheet)
        cells, rows = _transposed(block, width), [number for number, _ in block]
        for key, i in columns.items():
            pieces[key].append(reader.numbers(cells[i], rows, sheet.header[i].strip()))
        (number, last), block = block[-1], list(islice(sheet.rows, _BLOCK_ROWS))
        if not block and any(_TOTAL.fullmatch(cell.strip(" :")) for cell in last):
            raise InputError(f"row {number} looks like a row of totals and not a point. Remove it, or relabel it.")
    reader.check_marks(sheet.separator)
    return {key: np.concatenate(pieces.pop(key)) for key in columns}


def _transposed(block: Sequence[Row], width: int) -> list[Sequence[str]]:
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in block]
    return list(zip(*rows, strict=True)) if rows else [()] * width


def _refuse_shifted_rows(block: Sequence[Row], sheet: Sheet) -> None:
    """A row of text with cells to spare has a separator inside a cell, so its numbers may stand in wrong columns."""
    width = len(sheet.header)
    for number, cells in block:
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"row {number} has {len(cells)} cells, but the header has {width}. Name every column, put a cell that"
                " holds the separator in quotation marks, and use decimal points if commas separate the cells."
            )


def _from_frame(table: Any, names: _Names) -> dict[str, np.ndarray]:
    import pandas as pd

    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError(f"give a path, a pandas DataFrame or a dict of columns, and not a {type(table).__name__}.")
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"{error}. Give columns of one length.") from None
    rows: Any = frame.index
    if levels := [level for level in rows.names if _heading(str(level)) in names.keys and level not in frame.columns]:
        frame = frame.reset_index(levels)
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    header = [str(heading) for heading in frame.columns]
    columns = names.columns(header, [any(looks_numeric(str(x)) for x in each[:_BLOCK_ROWS]) for each in series])
    if frame.empty:
        raise InputError("it has no rows. Add one for each point.")
    reader, result = CellReader(), {}
    for key, i in columns.items():
        if series[i].dtype.kind in "iuf":
            result[key] = series[i].to_numpy(float, copy=True, na_value=np.nan)
            refuse_gaps(result[key], series[i].array, rows, header[i])
        else:
            result[key] = reader.numbers([str(cell) for cell in series[i]], rows, header[i])
    reader.check_marks("")
    return result
