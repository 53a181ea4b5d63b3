"""The result of `ecosweep.bifurcations` as tables, for a spreadsheet or a plotting program."""

import csv
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

from ...errors import InputError

# The lists of a result, and what one entry of each is called in a file.
PARTS = {
    "points": "point",
    "branches": "branch",
    "curves": "curve",
    "cycle_points": "cycle_point",
    "cycle_branches": "cycle_branch",
    "cycles": "simulated",
}
_PREFIXES = {"parameters": "", "state": "", "minimum": "minimum.", "maximum": "maximum."}
_COLUMNS = (
    "type",
    "period",
    "stable",
    "floquet",
    "changes_regime",
    "changes_stability",
    "kind",
    "omega",
    "l1",
    "criticality",
)


def rows_of(result: Mapping[str, Any], part: str) -> Iterator[dict[str, Any]]:
    """One row for each point of a branch or curve, which is numbered from 1."""
    own = {"part", "number", *_COLUMNS}
    for number, entry in enumerate(result.get(part, ()), 1):
        row = {"number": number} | {key: entry[key] for key in _COLUMNS[:1] if key in entry}
        for key, prefix in _PREFIXES.items():
            for label, value in entry.get(key, {}).items():
                row[f"{key}.{label}" if label in own else prefix + label] = value
        row |= {key: entry[key] for key in _COLUMNS[1:] if key in entry and (part, key) != ("cycle_points", "floquet")}
        for k in range(max((len(value) for value in row.values() if isinstance(value, list)), default=1)):
            yield {key: value[k] if isinstance(value, list) else value for key, value in row.items()}


def write_csv(result: Mapping[str, Any], path: str | PathLike[str]) -> None:
    """Everything in one table, whose column `part` says what each row belongs to."""
    rows = [{"part": word} | row for part, word in PARTS.items() for row in rows_of(result, part)]
    columns = dict.fromkeys(["part", "number", *(key for row in rows for key in row)])
    try:
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(rows)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
