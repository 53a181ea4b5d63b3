"""Finds the table in a text file or a workbook: its separator, its header and its rows."""

import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..values import located
from .table_cells import looks_numeric
from .text_files import decode, read_bytes

MAX_TABLE_BYTES = 1_000_000_000
_HEADER_WITHIN = 100  # rows that are not empty
_PIECE_LENGTH = 1 << 20
_SEPARATORS = "\t;,|"
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"

Row = tuple[int, list[str]]  # its number, as a spreadsheet counts, and its cells
Likeness = Callable[[str], float]  # 1 for a cell that names a column we want, less for one that nearly does, else 0


class Sheet(NamedTuple):
    header: list[str]
    rows: Iterator[Row]
    separator: str = ""  # of a text file
    body: str = ""  # the text that holds the rows


def open_sheet(path: str | os.PathLike[str], likeness: Likeness) -> Sheet:
    """The table under the row that best names the wanted columns. Titles above it and empty rows are left out."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    with located(str(path)):
        if data.startswith((_OLD_EXCEL, _PARQUET)):
            raise InputError("this format is not read. Save the table as .csv or .xlsx.")
        return _from_workbook(data, likeness) if data.startswith(_ZIP) else _from_text(decode(data), likeness)


def plain_columns(sheet: Sheet, wanted: Collection[int]) -> dict[int, np.ndarray] | None:
    """The wanted columns of a text with nothing doubtful in it, read quickly. None if the rows need a closer look."""
    body, separator = sheet.body, sheet.separator
    if separator == ";" and "." not in body:
        body = body.replace(",", ".")
    elif not separator or '"' in body or (separator == ";" and not re.search(r"(?<!\d)0\.", body)):
        return None
    fields = np.dtype([(str(i), float if i in wanted else "U1") for i in range(len(sheet.header))])
    try:
        table = np.loadtxt(_lines(body), fields, comments=None, delimiter=separator.strip(" ") or None, ndmin=1)
    except ValueError:
        return None
    columns = {i: table[str(i)].copy() for i in wanted}
    return columns if all(np.isfinite(column).all() for column in columns.values()) else None


def _score(row: list[str], below: list[str], likeness: Likeness) -> tuple[bool, float]:
    """How much a row looks like the header: whether numbers stand under its names, and how many names it has."""
    weights = [likeness(cell) for cell in row]
    return any(weight and looks_numeric(cell) for weight, cell in zip(weights, below, strict=False)), sum(weights)


def _from_text(text: str, likeness: Likeness) -> Sheet:
    top = list(islice(re.finditer(rf"^.*[^\s{_SEPARATORS}\"].*$", text, re.MULTILINE), _HEADER_WITHIN))
    if not top:
        raise InputError("the file is empty. Give a header of parameter names, and a row for each point.")
    candidates = []
    for line, below in zip(top, [*(line[0] for line in top[1:]), ""], strict=True):
        # A single column has no separator. The tab then stands in, so that a comma is read as a decimal one.
        for separator in [mark for mark in _SEPARATORS if mark in line[0]] or ["\t", " "]:
            cells, under = (_split(row, separator) for row in (line[0].lstrip("#% "), below))
            if separator != " " or len(cells) == len(under):
                candidates.append((_score(cells, under, likeness), line, separator, cells))
    _, line, separator, header = max(candidates, key=lambda candidate: candidate[0])
    body = text[line.end() + 1 :]
    return Sheet(header, _rows(body, separator, text.count("\n", 0, line.start()) + 2), separator, body)


def _reader(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    if '" ' in text and separator != " ":
        text = re.sub(f'" +(?=[{separator}\n]|$)', '"', text)
    lines = _lines(text)
    return csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True, strict=strict
    )


def _lines(text: str) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, _pieces(text)))


def _pieces(text: str) -> Iterator[str]:
    """Whole lines, some at a time, since StringIO copies its text at four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE_LENGTH) + 1 or len(text)
        yield text[start:end]
        start = end


def _split(line: str, separator: str) -> list[str]:
    return next(_reader(line[: csv.field_size_limit()], separator, strict=False), [])


def _rows(text: str, separator: str, first: int) -> Iterator[Row]:
    number = first - 1
    try:
        for number, cells in enumerate(_reader(text, separator, strict=True), first):
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"row {number + 1} cannot be split ({error}). Check its quotation marks.") from None


def _from_workbook(data: bytes, likeness: Likeness) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading .xlsx needs an extra: install 'ecosweep[xlsx]', or save the table as .csv.") from None
    found = []
    for page in _guarded(lambda: openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets):
        rows = _page_rows(page)
        top = list(islice(rows, _HEADER_WITHIN))
        scores = [_score(row, top[i + 1][1] if i + 1 < len(top) else [], likeness) for i, (_, row) in enumerate(top)]
        if top:
            best = scores.index(max(scores))
            found.append((scores[best], page.title, Sheet(top[best][1], chain(top[best + 1 :], rows))))
    if not found:
        raise InputError("the workbook is empty. Give a header of parameter names, and a row for each point.")
    _, title, sheet = max(found, key=lambda entry: entry[0][0])
    if others := [other for (fits, _), other, _ in found if fits and other != title]:
        warnings.warn(f"Only the sheet '{title}' is read, though '{others[0]}' holds a table too.", stacklevel=2)
    return sheet


def _page_rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record a size that is too small, which would cut the table short
    for number, values in enumerate(_guarded(lambda: page.iter_rows(values_only=True)), 1):
        cells = ["" if value is None else str(value) for value in values]
        if "".join(cells).strip():
            yield number, cells


def _guarded(read: Callable[[], Iterable[Any]]) -> Iterator[Any]:
    try:
        yield from read()
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"not a readable .xlsx workbook ({error}). Save it again, as .xlsx or .csv.") from None
