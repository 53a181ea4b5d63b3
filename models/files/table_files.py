"""Finds the table in a text file or a workbook: its separator, its header and its rows."""

import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..expressions.tokens import INVISIBLE
from ..spelling import plain_name
from ..values import located
from .text_files import decode, read_bytes

MAX_TABLE_BYTES = 1_000_000_000
_HEADER_WITHIN = 100  # rows that are not empty
_PIECE_LENGTH = 1 << 20
_SEPARATORS = "\t;,|"
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"

Row = tuple[int, list[str]]  # its number, as a spreadsheet counts, and its cells
Score = Callable[[list[str], list[str]], tuple[float, ...]]  # how much a row, with the next, looks like the header


class Sheet(NamedTuple):
    header_row: int
    header: list[str]
    rows: Iterator[Row]
    separator: str = ""  # of a text file
    body: str = ""  # the text that holds the rows


def open_sheet(path: str | os.PathLike[str], score: Score) -> Sheet:
    """The table under the first row with the best score. Titles above it and empty rows are left out."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    with located(str(path)):
        if data.startswith((_OLD_EXCEL, _PARQUET)):
            raise InputError("this format is not read. Save the table as .csv or .xlsx.")
        return _from_workbook(data, score) if data.startswith(_ZIP) else _from_text(decode(data), score)


def plain_columns(sheet: Sheet, numbers: Collection[int], texts: Collection[int]) -> dict[int, np.ndarray] | None:
    """Some columns of a text with nothing doubtful in it, read quickly. None if the rows need a closer look."""
    body, separator = sheet.body, sheet.separator
    if '"' in body:
        return None
    if separator == ";" and "." not in body and not texts:
        body = body.replace(",", ".")
    elif not separator or (separator == ";" and not re.search(r"(?<!\d)0\.", body)):
        return None
    fields = np.dtype(
        [(str(i), float if i in numbers else object if i in texts else "U1") for i in range(len(sheet.header))]
    )
    try:
        table = np.loadtxt(_lines(body), fields, comments=None, delimiter=separator.strip(" ") or None, ndmin=1)
    except ValueError:
        return None
    columns = {i: table[str(i)].copy() for i in (*numbers, *texts)}
    return columns if all(np.isfinite(columns[i]).all() for i in numbers) else None


def heading_of(cell: str) -> str:
    return plain_name(cell[:200].strip(INVISIBLE))


def transposed(block: Sequence[Row], width: int) -> list[Sequence[str]]:
    rows = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in block]
    return list(zip(*rows, strict=True)) if rows else [()] * width


def refuse_shifted_rows(block: Sequence[Row], sheet: Sheet) -> None:
    """A row of text with cells to spare has a separator inside a cell, so its numbers may stand in wrong columns."""
    width = len(sheet.header)
    for number, cells in block:
        if sheet.separator and len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"row {number} has {len(cells)} cells, but the header has {width}. Name every column, put a cell that"
                " holds the separator in quotation marks, and use decimal points if commas separate the cells."
            )


def _from_text(text: str, score: Score) -> Sheet:
    top = list(islice(re.finditer(rf"^.*[^\s{_SEPARATORS}\"].*$", text, re.MULTILINE), _HEADER_WITHIN))
    if not top:
        raise InputError("the file is empty. Give a header that names the columns, and rows under it.")
    candidates = []
    for line, below in zip(top, [*(line[0] for line in top[1:]), ""], strict=True):
        # A single column has no separator. The tab then stands in, so that a comma is read as a decimal one.
        for separator in [mark for mark in _SEPARATORS if mark in line[0]] or ["\t", " "]:
            cells, under = (_split(row, separator) for row in (line[0].lstrip("#% "), below))
            if separator != " " or len(cells) == len(under):
                candidates.append((score(cells, under), line, separator, cells))
    _, line, separator, header = max(candidates, key=lambda candidate: candidate[0])
    body = text[line.end() + 1 :]
    row = text.count("\n", 0, line.start()) + 1
    return Sheet(row, header, _rows(body, separator, row + 1), separator, body)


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


def _from_workbook(data: bytes, score: Score) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise InputError("reading .xlsx needs an extra: install 'ecosweep[xlsx]', or save the table as .csv.") from None
    found = []
    for page in _guarded(lambda: openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets):
        rows = _page_rows(page)
        top = list(islice(rows, _HEADER_WITHIN))
        scores = [score(row, top[i + 1][1] if i + 1 < len(top) else []) for i, (_, row) in enumerate(top)]
        if top:
            best = scores.index(max(scores))
            found.append((scores[best], page.title, Sheet(*top[best], chain(top[best + 1 :], rows))))
    if not found:
        raise InputError("the workbook is empty. Give a header that names the columns, and rows under it.")
    best, title, sheet = max(found, key=lambda entry: [bool(part) for part in entry[0]])
    if others := [
        other for fit, other, _ in found if any(fit) and other != title and [*map(bool, fit)] == [*map(bool, best)]
    ]:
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
