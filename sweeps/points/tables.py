"""Parameter tables: one row for each point of a sweep."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...models.expressions.functions import RESERVED
from ...models.expressions.tokens import is_name
from ...models.files.table_cells import CellReader, looks_numeric, refuse_gaps
from ...models.files.table_files import Sheet, heading_of, open_sheet, plain_columns, refuse_shifted_rows, transposed
from ...models.limits import MAX_NAME_LENGTH
from ...models.parsed import ParsedModel
from ...models.spelling import listed, nearest, spelt_out, suggest
from ...models.values import located

_BLOCK_ROWS = 2048  # converted together; few enough to stay in the processor's cache
_NEAR_MISS = 0.65  # the likeness of 'cc' to 'c'
_LABELS = frozenset(("id", "no", "nr", "run", "row", "case", "index", "label", "name", "point", "sample", "set"))
_TOTAL = re.compile("(?:grand )?totals?|sum|summe|gesamt", re.IGNORECASE)
_LAST_ROWS = 10_000  # characters
_LONGEST_LABEL = 200  # characters; every label takes the room of the longest
_WHOLE_NUMBER = re.compile("0|-?[1-9][0-9]{0,17}")
_UNIT = re.compile(r"\s*[(\[].*|\s+.*")


class PointTable(NamedTuple):
    columns: dict[str, np.ndarray]  # by parameter, and as `initial_u` for a column called `u` or `initial_u`
    labels: dict[str, np.ndarray]  # the other columns, as text or whole numbers, under names that a store can take


def read_points(table: Any, model: ParsedModel) -> PointTable:
    """The columns of a file (text or .xlsx), a DataFrame or a dict of columns. A misspelt name is refused."""
    names = _Names(model)
    if not isinstance(table, str | os.PathLike):
        with located("the table"):
            return _from_frame(table, names)
    sheet = open_sheet(table, names.score)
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

    def score(self, row: list[str], below: list[str]) -> tuple[float, ...]:
        """Whether numbers stand under the model's names in a row, and how many names it has."""
        weights = [self._likeness(cell) for cell in row]
        return any(weight and looks_numeric(cell) for weight, cell in zip(weights, below, strict=False)), sum(weights)

    def _likeness(self, cell: str) -> float:
        heading = heading_of(cell)
        return 1.0 if heading in self.keys else 0.5 if spelt_out(_UNIT.sub("", heading)) in self.loose else 0.0

    def columns(self, header: Sequence[str], numeric: Sequence[bool]) -> dict[str, int]:
        """The position of each key's column."""
        headings = [heading_of(cell) for cell in header]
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
        if idle := [headings[i] for i in others if numeric[i] and not _is_label(headings[i])]:
            warnings.warn(
                f"Columns of numbers that name nothing in the model only label the points: {listed(map(repr, idle))}."
                + suggest(idle[0], self.keys),
                stacklevel=4,
            )
        if unnamed := [str(i + 1) for i, heading in enumerate(headings) if i and not heading and numeric[i]]:
            warnings.warn(f"Columns with no heading are left out: column {listed(unnamed)}.", stacklevel=4)
        return {key: columns[key] for key in self.keys.values() if key in columns}

    def labels(self, header: Sequence[str], first_is_text: bool) -> dict[str, int]:
        """The position of each column of labels. Unnamed text in the first column is one, as R and pandas write it."""
        labels: dict[str, int] = {}
        for i, heading in enumerate(map(heading_of, header)):
            if heading not in self.keys and (heading or (i == 0 and first_is_text)):
                name = re.sub(r"\W+", "_", heading).strip("_")[:MAX_NAME_LENGTH] or "label"
                name = name if is_name(name) else f"label_{name}"
                while name in labels or name in self.keys or name in RESERVED:
                    name += "_"
                labels[name] = i
        return labels

    def _meant(self, heading: str, columns: Mapping[str, int]) -> str | None:
        """The name, of those that have no column yet, that a heading is probably a slip for."""
        free = [name for name, key in self.keys.items() if key not in columns]
        if _is_label(heading):
            return None
        if (same := self.loose.get(spelt_out(_UNIT.sub("", heading)))) in free:
            return same
        pairs = [name for name in free if len(name) == len(heading) == 2 and name[0] == heading[0]]
        return nearest(heading, free, _NEAR_MISS) or next(iter(pairs), None)


def _is_label(heading: str) -> bool:
    return heading.lower().rstrip(".") in _LABELS


def _from_sheet(sheet: Sheet, names: _Names) -> PointTable:
    width, reader = len(sheet.header), CellReader()
    block = list(islice(sheet.rows, _BLOCK_ROWS))
    cells = transposed(block, width)
    columns = names.columns(sheet.header, numeric := [any(map(looks_numeric, column)) for column in cells])
    labels = names.labels(sheet.header, not numeric[0] and any(map(str.strip, cells[0])))
    if not block:
        raise InputError("there are no rows under the header. Add one for each point.")
    if not _TOTAL.search(sheet.body[-_LAST_ROWS:]) and (
        plain := plain_columns(sheet, columns.values(), labels.values())
    ):
        return PointTable(
            {key: plain[i] for key, i in columns.items()}, {k: _as_labels(plain[i]) for k, i in labels.items()}
        )
    texts: dict[str, list[str]] = {key: [] for key in labels}
    while block:
        refuse_shifted_rows(block, sheet)
        cells, rows = transposed(block, width), [number for number, _ in block]
        for key, i in columns.items():
            reader.add(key, cells[i], rows, sheet.header[i].strip())
        for key, i in labels.items():
            texts[key] += cells[i]
        (number, last), block = block[-1], list(islice(sheet.rows, _BLOCK_ROWS))
        if not block and any(_TOTAL.fullmatch(cell.strip(" :")) for cell in last):
            raise InputError(f"row {number} looks like a row of totals and not a point. Remove it, or relabel it.")
    return PointTable(reader.columns(sheet.separator), {key: _as_labels(cells) for key, cells in texts.items()})


def _as_labels(cells: Iterable[str]) -> np.ndarray:
    texts = [unicodedata.normalize("NFC", cell.strip()[:_LONGEST_LABEL]) for cell in cells]
    return np.array(texts, np.int64 if all(map(_WHOLE_NUMBER.fullmatch, texts)) else str)


def _from_frame(table: Any, names: _Names) -> PointTable:
    import pandas as pd

    if not isinstance(table, pd.DataFrame | Mapping):
        raise InputError(f"give a path, a pandas DataFrame or a dict of columns, and not a {type(table).__name__}.")
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"{error}. Give columns of one length.") from None
    rows: Any = frame.index
    if levels := [level for level in rows.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    elif rows.dtype.kind == "O" and rows.nlevels == 1 and rows.name is None and "" not in frame.columns:
        frame = frame.reset_index(names="")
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
            reader.add(key, [str(cell) for cell in series[i]], rows, header[i])
    result |= reader.columns("")
    labels = names.labels(header, series[0].dtype.kind == "O")
    texts = {
        key: _as_labels("" if pd.isna(cell) is True else str(cell) for cell in series[i]) for key, i in labels.items()
    }
    return PointTable({key: result[key] for key in columns}, texts)
