"""Two columns of a text file or a workbook, as times and values."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError


class Series(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    rows: Sequence[int]  # as a spreadsheet counts them
    cells: Sequence[str]  # the times as they are written


def read_series(path: Path, time: str | None, value: str | None) -> Series:
    raise InputError("a table cannot be read from a file yet. Give times and values.")
