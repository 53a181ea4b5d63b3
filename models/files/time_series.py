"""Two columns of a text file or a workbook, as times and values."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..spelling import listed, plain_name, suggest
from ..values import located
from .table_cells import CellReader, looks_numeric
from .table_files import heading_of, open_sheet, refuse_shifted_rows, transposed

_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}"
    r"|(?:\d\d?\.?[- /])?[a-z]{3,9}\.?[- /](?:\d\d?,? )?\d\d(?:\d\d)?)(?:[T ,]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(?:1[7-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
# With every separator as a space. A date with full stops has its day first.
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_NAMED_MONTHS = [form.format(month) for form in ("%d {} %Y", "%d {} %y", "{} %d %Y", "{} %Y") for month in ("%b", "%B")]
_OTHER_DATES = ("%Y %m %d", "%Y%m%d", "%Y %m", "%m %Y", *_NAMED_MONTHS)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_HEADINGS = ("date", "datum", "fecha")
_SPREADSHEET_DAYS = 10_000, 80_000  # its numbers for the dates from 1927 to 2119
_HOURS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_MISSING_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0)


class Series(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    rows: Sequence[int]  # as a spreadsheet counts them
    cells: Sequence[str]  # the times as they are written


def read_series(path: Path, time: str | None, value: str | None) -> Series:
    """The columns with these headings, or else the first two. Dates become days since the first row."""
    wanted = [heading and plain_name(heading) for heading in (time, value)]

    def score(row: list[str], below: list[str]) -> tuple[float, ...]:
        return sum(heading_of(cell) in wanted for cell in row if cell), _is_data(row) or _is_data(below)

    sheet = open_sheet(path, score)
    with located(str(path)):
        rows, header = list(sheet.rows), [heading_of(cell) for cell in sheet.header]
        wanted = [_as_spelt(heading, header) for heading in wanted]
        if _is_data(header) and not set(header) & set(wanted):
            rows.insert(0, (sheet.header_row, sheet.header))
            header = [f"column {i + 1}" if cell else "" for i, cell in enumerate(header)]
        if not rows:
            raise InputError("there are no rows under the header. Add one for each time.")
        refuse_shifted_rows(rows, sheet)
        numbers, columns = [number for number, _ in rows], transposed(rows, len(header))
        at_time, at_value = _positions(header, wanted, columns)
        for i, heading in zip((at_time, at_value), wanted, strict=True):
            if not heading and _is_value(header[i]):  # as in a first row of 'NA,4.5'
                raise InputError(
                    f"row {sheet.header_row} has '{header[i]}' in column {i + 1}, but is no whole row of numbers. Fill"
                    f' its gap or remove it. If it is the header, name the columns, as in value = "{header[i]}".'
                )
        cells, reader = [cell.strip() for cell in columns[at_time]], CellReader()
        reader.add("values", columns[at_value], numbers, header[at_value])
        if not (dated := bool(_DATE.fullmatch(cells[0])) or all(map(_COMPACT_DATE.fullmatch, cells))):
            reader.add("times", cells, numbers, header[at_time])
        found = reader.columns(sheet.separator)
        times, values = _days(cells, numbers, header[at_time]) if dated else found["times"], found["values"]
    if header[at_time].lower() in _DATE_HEADINGS and _SPREADSHEET_DAYS[0] < times[0] < _SPREADSHEET_DAYS[1]:
        times, dated = times - times[0], True
    if dated:
        warnings.warn(f"{path}: the times are dates, so they count days from the first row, {cells[0]}.", stacklevel=2)
    if (coded := np.isin(values, _MISSING_CODES)).any() and abs(values[~coded]).max(initial=0) < abs(
        values[coded][0]
    ) / 2:
        i = int(np.argmax(coded))
        warnings.warn(
            f"{path}, row {numbers[i]}: {values[i]:g} is read as a measurement. If it marks a gap, remove the row.",
            stacklevel=2,
        )
    return Series(times, values, numbers, cells)


def _as_spelt(heading: str | None, header: Sequence[str]) -> str | None:
    alike = [cell for cell in header if heading and cell.lower() == heading.lower()]
    return alike[0] if len(alike) == 1 else heading


def _is_data(row: Sequence[str]) -> bool:
    are_values = [_is_value(cell.strip()[:100]) for cell in row if cell.strip()]
    return len(are_values) > 1 and (are_values[0] or sum(are_values) > 1)


def _is_value(cell: str) -> bool:
    """A number or a date, and not a heading such as 'Station 12', which has the form of 'March 12'."""
    word = re.match(r"[\d\W]*([a-z]{3})", cell.lower())
    return looks_numeric(cell) or (bool(_DATE.fullmatch(cell)) and (word is None or word[1] in _MONTHS))


def _positions(header: list[str], wanted: Sequence[str | None], columns: Sequence[Sequence[str]]) -> list[int]:
    named = [heading for heading in header if heading]
    for heading in filter(None, wanted):
        if heading not in header:
            raise InputError(f"there is no column '{heading}'.{suggest(heading, named)} The columns: {listed(named)}.")
        if header.count(heading) > 1:
            raise InputError(f"two columns are called '{heading}'. Rename one.")
    # An unnamed first column only numbers the rows, unless it is one of just two.
    free = [i for i, heading in enumerate(header) if heading or (len(named) < 2 and "".join(columns[i]).strip())]
    free = [i for i in free if header[i] not in wanted]
    if len(free) < sum(not heading for heading in wanted):
        raise InputError("a table needs a column of times and one of values. Separate them by commas or tabs.")
    return [header.index(heading) if heading else free.pop(0) for heading in wanted]


def _days(cells: list[str], rows: Sequence[int], column: str) -> np.ndarray:
    import pandas as pd

    def read(texts: list[str], form: str) -> np.ndarray:
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        return np.asarray((dates - dates[0]) / pd.Timedelta(days=1), float)

    if re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        readings = [read(cells, "ISO8601")]
    else:
        spaced = [re.sub(r"[-/., ]+", " ", cell) for cell in cells]
        dates = (*_OTHER_DATES, *_DAY_FIRST, *(() if re.match(r"\d+\.", cells[0]) else _MONTH_FIRST))
        forms = [date + hour for date in dates for hour in (_HOURS[1:] if ":" in cells[0] else _HOURS[:1])]
        readings = [read(spaced, form) for form in forms if read(spaced[:1], form)[0] == 0]
    if not (whole := [days for days in readings if np.isfinite(days).all()]):
        i = max((int(np.argmin(np.isfinite(days))) for days in readings), default=0)
        cause = f"'{cells[i][:60]}' is not a date like the others" if cells[i] else "the cell is empty"
        raise InputError(f"row {rows[i]}, column '{column}': {cause}. Write dates as 2020-01-31, or remove the row.")
    if len(differing := np.flatnonzero(np.ptp(whole, axis=0))):
        i = int(differing[0])
        raise InputError(
            f"row {rows[i]}, column '{column}': '{cells[i]}' may have the day or the month first."
            " Write dates as 2020-01-31."
        )
    return whole[0]
