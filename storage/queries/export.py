"""Rows to CSV, Parquet and NetCDF, a batch at a time. A file appears only when it is complete."""

import csv
import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, TextIO, TypeAlias

import numpy as np

from ...errors import InputError
from ..folders import PARTIAL, is_url, shown

Rows: TypeAlias = dict[str, np.ndarray]  # columns of equal length; words have the dtype object

_CSV_ROWS_AT_ONCE = 1 << 14
_BATCH_ROWS = 1 << 17
_NETCDF_CHUNK_ROWS = 1 << 13
_ROW = "row"
_MONTHS = "jan|feb|mar|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec"
# What a spreadsheet would run as a formula, or turn into a truth value or a date.
_CONVERTED = re.compile(rf"[-=+@\t\r].*|true|false|({_MONTHS})[0-9]+", re.IGNORECASE | re.DOTALL)


def export(batches: Iterator[Rows], path: str | os.PathLike[str], attrs: Mapping[str, Any], is_ascii: bool) -> int:
    """The first batch gives the columns' names and types. Returns the number of rows."""
    if os.fspath(path) == "-":
        return _write_csv(batches, sys.stdout)
    if is_url(path):
        raise InputError(f"cannot export to {shown(path)}: only local files are written. Give a path.")
    target = Path(path).expanduser()
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".parquet", ".nc"):
        raise InputError(f"cannot tell the format of {target}. End its name with .csv, .parquet or .nc.")
    partial = target.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
    try:
        if target.is_dir():
            raise IsADirectoryError("it is a folder")
        partial.touch()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}. Choose another path.") from None
    try:
        if suffix == ".csv":
            # Excel reads UTF-8 only after a byte-order mark, which other readers are spared where they can be.
            with partial.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
                count = _write_csv(batches, file)
        else:
            count = (_write_parquet if suffix == ".parquet" else _write_netcdf)(batches, partial, attrs)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return count


def _length(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def _as_text(words: str) -> str:
    return f"'{words}" if _CONVERTED.fullmatch(words) else words


def _cells(values: np.ndarray) -> list[Any]:
    cells = values.tolist()
    if values.dtype == object:
        safe = {words: _as_text(words) for words in set(cells)}
        return [safe[words] for words in cells]
    for row in np.flatnonzero(np.isnan(values)).tolist():
        cells[row] = None
    return cells


def _write_csv(batches: Iterator[Rows], file: TextIO) -> int:
    writer, first, count = csv.writer(file, lineterminator="\n"), next(batches), 0
    writer.writerow(map(_as_text, first))
    for rows in chain([first], batches):
        for start in range(0, _length(rows), _CSV_ROWS_AT_ONCE):
            columns = [_cells(values[start : start + _CSV_ROWS_AT_ONCE]) for values in rows.values()]
            writer.writerows(zip(*columns, strict=True))
        count += _length(rows)
    return count


def _gathered(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Fewer and larger batches, since each costs a row group or a resize."""
    waiting: list[Rows] = []
    count = 0
    for rows in chain(batches, [None]):
        if rows is not None and _length(rows):
            waiting.append(rows)
            count += _length(rows)
        if waiting and (rows is None or count >= _BATCH_ROWS):
            yield {name: np.concatenate([part[name] for part in waiting]) for name in waiting[0]}
            waiting, count = [], 0


def _extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"this format needs {package}. Install it with: pip install 'ecosweep[export]'") from None


def _write_parquet(batches: Iterator[Rows], path: Path, attrs: Mapping[str, Any]) -> int:
    arrow, parquet = _extra("pyarrow"), _extra("pyarrow.parquet")
    types = {
        k: arrow.string() if v.dtype == object else arrow.from_numpy_dtype(v.dtype) for k, v in next(batches).items()
    }
    schema, count = arrow.schema(types, {key: str(value) for key, value in attrs.items()}), 0
    with parquet.ParquetWriter(path, schema) as writer:
        for rows in _gathered(batches):
            writer.write_table(arrow.table(rows, schema))
            count += _length(rows)
    return count


def _netcdf_name(column: str, place: int) -> str:
    """Expressions may hold signs that NetCDF does not allow in a name."""
    return column if re.fullmatch(r"[^\W\d][\w.]*", column) and column != _ROW else f"column_{place + 1}"


def _write_netcdf(batches: Iterator[Rows], path: Path, attrs: Mapping[str, Any]) -> int:
    netcdf, hdf = _extra("h5netcdf"), _extra("h5py")
    count = 0
    with netcdf.File(path, "w") as file:
        file.attrs.update(attrs)
        file.dimensions[_ROW] = None
        variables = {}
        for place, (name, values) in enumerate(next(batches).items()):
            dtype = hdf.string_dtype() if values.dtype == object else values.dtype
            variables[name] = file.create_variable(
                _netcdf_name(name, place), (_ROW,), dtype, chunks=(_NETCDF_CHUNK_ROWS,)
            )
            variables[name].attrs["long_name"] = name
        for rows in _gathered(batches):
            start, count = count, count + _length(rows)
            file.resize_dimension(_ROW, count)
            for name, values in rows.items():
                variables[name][start:count] = values
    return count
