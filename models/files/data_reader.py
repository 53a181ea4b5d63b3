"""Reads the [data] of a model file: tables of measurements, written out or in a file beside the model."""

import reprlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...errors import InputError
from ..expressions.data import DataTable, Interpolation, Outside
from ..spelling import suggest
from ..values import finite_number, located
from .sections import refuse_unknown, section
from .time_series import read_series

_FILE_KEYS = ("file", "time", "value")
_KEYS = (*_FILE_KEYS, "times", "values", "interpolation", "repeat", "outside")
_EVEN_SHARE = 0.8  # of equal steps, for a longer one to count as a gap


def read_data(label: str, entry: Any, folder: Path | None) -> DataTable:
    place = f"[data.{label}]"
    entry = section(entry, place)
    with located(place):
        refuse_unknown(entry, _KEYS, "key")
        if "file" in entry and not entry.keys() & {"times", "values"}:
            times, values = _from_file(entry, folder)
        elif entry.keys() >= {"times", "values"} and not entry.keys() & set(_FILE_KEYS):
            times, values = _numbers(entry["times"], "times"), _numbers(entry["values"], "values")
            refuse_faulty_rows(times, values)
        else:
            raise InputError('give either file = "NAME.csv", or times = [...] and values = [...].')
        repeat = finite_number(entry["repeat"], "repeat") if "repeat" in entry else None
        span = times[-1] - times[0]
        if repeat is not None and repeat < span * (1 - 1e-12):
            raise InputError(f"repeat = {repeat:g}, but the rows span {span:g}. Give the rows of one period only.")
        if repeat is not None and repeat < span * (1 + 1e-12):
            times[-1] = times[0] + repeat
        interpolation, outside = _choice(entry, "interpolation", Interpolation), _choice(entry, "outside", Outside)
        return DataTable(label, times, values, interpolation, repeat, "refuse" if repeat else outside)


def written_out(table: DataTable) -> dict[str, Any]:
    """The table's section of a model file, with its numbers."""
    ends = {"repeat": table.repeat} if table.repeat else {"outside": table.outside}
    return {
        "interpolation": table.interpolation,
        **ends,
        "times": table.times.tolist(),
        "values": table.values.tolist(),
    }


def refuse_faulty_rows(times: np.ndarray, values: np.ndarray) -> None:
    if len(times) != len(values):
        raise InputError(f"there are {len(times)} times and {len(values)} values. Give a value for each time.")
    if len(gaps := np.flatnonzero(~np.isfinite(times + values))):
        raise InputError(f"row {gaps[0] + 1} holds {(times + values)[gaps[0]]}. Remove the row, or fill the gap.")
    _check_times(times, range(1, len(times) + 1), times)


def _choice(entry: dict[str, Any], key: str, kind: Any) -> Any:
    known = get_args(kind)
    if (value := entry.get(key, known[0])) not in known:
        choices = " or ".join(f'"{word}"' for word in known)
        raise InputError(f"{key}: {reprlib.repr(value)} is unknown.{suggest(str(value), known)} Write {choices}.")
    return value


def _numbers(cells: Any, key: str) -> np.ndarray:
    if not isinstance(cells, list):
        raise InputError(f"{key}: {reprlib.repr(cells)} is not a list. Write {key} = [0, 1, 2].")
    if all(type(cell) in (float, int) and abs(cell) < 1e300 for cell in cells):
        return np.array(cells, float)
    return np.array([finite_number(cell, f"{key}, row {row}") for row, cell in enumerate(cells, 1)])


def _from_file(entry: dict[str, Any], folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    for key in _FILE_KEYS:
        if not isinstance(entry.get(key, ""), str):
            raise InputError(f"{key} must be text: the name of a {'file' if key == 'file' else 'column'}, in quotes.")
    if folder is None:
        raise InputError("only a model that is read from a file can name a file. Give times and values.")
    path = folder / Path(entry["file"]).expanduser()
    series = read_series(path, entry.get("time"), entry.get("value"))
    with located(str(path)):
        _check_times(series.times, series.rows, series.cells)
    steps = np.diff(series.times)
    usual = float(np.median(steps))
    if np.mean(abs(steps / usual - 1) < 0.15) >= _EVEN_SHARE and len(gaps := np.flatnonzero(steps > 1.6 * usual)):
        i, more = int(gaps[0]), f" There are {len(gaps)} such gaps." * (len(gaps) > 1)
        warnings.warn(
            f"{path}: the rows are {usual:g} apart, but there is a gap of {steps[i]:g} before row {series.rows[i + 1]},"
            f" from {series.cells[i]} to {series.cells[i + 1]}. It is filled by interpolation.{more}",
            stacklevel=2,
        )
    return series.times, series.values


def _check_times(times: np.ndarray, rows: Sequence[int], cells: Any) -> None:
    if len(times) < 2:
        raise InputError(f"a table needs two rows or more, and this has {len(times)}. A constant is a parameter.")
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        i = int(wrong[0])
        now, before = (f"{cell:.12g}" if isinstance(cell, float) else cell for cell in (cells[i + 1], cells[i]))
        if times[i] == times[i + 1]:
            advice = 'Keep one of them, and use interpolation = "step" for a jump.'
            raise InputError(f"row {rows[i + 1]}: the time {now} is repeated from row {rows[i]}. {advice}")
        raise InputError(
            f"row {rows[i + 1]}: the time {now} is out of order, since row {rows[i]} has {before}."
            " Sort the rows by increasing time."
        )
