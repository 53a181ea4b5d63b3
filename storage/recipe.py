"""The command that repeats a run, built from its store alone."""

import json
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..models.expressions.printer import show_number
from ..models.files.loading import catalogue
from ..models.parsed import ParsedModel
from .contents import Contents
from .metadata import ANNOTATIONS

_LONGEST_LIST = 2000  # values of an uneven axis that a command line still takes
_WIDTH = 100


@dataclass(frozen=True)
class Recipe:
    command: str
    model_file: str | None  # the name under which to save the model's text first, unless the catalogue has it
    is_complete: bool  # False if an axis has too many uneven values to list, and stands as "..."


def own_name(stored: str, model: ParsedModel) -> str:
    """The parameter or the state behind a name in a store."""
    if stored.startswith("initial_") and stored.removeprefix("initial_") in model.states:
        return stored.removeprefix("initial_")
    while stored not in model.parameters and stored.startswith("parameter_"):
        stored = stored.removeprefix("parameter_")
    return stored


def _values(values: np.ndarray, may_be_log: bool = True) -> str:
    """As short as gives exactly these numbers."""
    first, last, count = values[0], values[-1], len(values)
    span = f"{show_number(first)}:{show_number(last)}:{count}"
    if count > 3 and np.array_equal(values, np.linspace(first, last, count)):
        return span
    if (
        count > 3
        and may_be_log
        and values.min() > 0
        and np.allclose(values, np.geomspace(first, last, count), 1e-15, 0)
    ):
        return f"{span}:log"
    return ",".join(map(show_number, values)) if count <= _LONGEST_LIST else "..."


def _fits_a_flag(value: Any) -> bool:
    """A flag takes a table only as NAME=NUMBER. Any other table among the settings describes the model's file."""
    return not isinstance(value, dict) or all(isinstance(item, int | float) for item in value.values())


def _flag(key: str, value: Any) -> Iterator[list[str]]:
    flag = key.replace("_", "-")
    if isinstance(value, bool):
        yield [f"--{flag}" if value else f"--no-{flag}"]
    elif isinstance(value, dict):
        yield from _flag(key, [f"{name}={show_number(item)}" for name, item in value.items()])
    elif isinstance(value, list):
        if value:
            yield from _flag(key, ",".join(value) if isinstance(value[0], str) else _values(np.array(value), False))
    elif value is not None:
        text = show_number(value) if isinstance(value, float) else str(value)
        yield [f"--{flag}={text}"] if text.startswith("-") else [f"--{flag}", text]


def _point_flags(contents: Contents, model: ParsedModel) -> Iterator[list[str]]:
    points = contents.record["points"]
    if "axes" in points:
        for name in contents.varied:
            yield ["--vary", f"{own_name(name, model)}={_values(np.atleast_1d(contents.indexes[name]))}"]
        return
    identity: Mapping[str, Any] = json.loads(points["identity"])
    if "sample" not in identity:
        yield ["--table", "points.csv"]
        return
    for key in ("sample", "points", "seed"):
        yield from _flag(key, identity[key])
    for name, span in identity["vary"].items():
        yield ["--vary", f"{name}={span}"]


def recipe_of(contents: Contents, model: ParsedModel) -> Recipe:
    """`model` is what the store's text reads as, with its default values."""
    record, known = contents.record, catalogue().get(model.name)
    is_known = known is not None and known.read_text(encoding="utf-8") == model.text
    model_file = None if is_known else (re.sub(r"^-|[^\w.-]", "_", model.name) or "model") + ".toml"
    groups = [["ecosweep", "run", model_file or model.name], *_point_flags(contents, model)]
    defaults = {**model.parameters, **model.initial}
    for stored, value in record["fixed"].items():
        if defaults.get(name := own_name(stored, model)) != value:
            groups.append(["--set", f"{name}={show_number(value)}"])
    settings = {"analyses": list(record["analyses"]), "omit": record["provenance"].get("omit")}
    for options in record["analyses"].values():
        settings |= {key: value for key, value in options.items() if _fits_a_flag(value)}
    settings |= {
        key: record[key] for key, usual in (("precision", "float64"), ("device", "cpu")) if record[key] != usual
    }
    if record.get("adaptive"):
        settings |= {"adaptive": True, "chunk_points": prod(contents.tiling.chunks)}
    groups += [words for key, value in settings.items() for words in _flag(key, value)] + [["-o", "repeat.zarr"]]

    lines = [""]
    for text in map(shlex.join, groups):
        if lines[-1] and len(lines[-1]) + len(text) > _WIDTH:
            lines.append("   ")
        lines[-1] += f" {text}" if lines[-1] else text
    command = " \\\n".join(lines)
    if ["--table", "points.csv"] in groups:  # the table is not in the attributes, but it is in the coordinates
        export = [
            "ecosweep",
            "query",
            base_name(contents.name),
            "--columns",
            ",".join([*contents.attrs.get(ANNOTATIONS, "").split(), *contents.varied]),
            "-o",
            "points.csv",
        ]
        command = f"{shlex.join(export)}\n{command}"
    return Recipe(command, model_file, is_complete=not any(words[-1].endswith("...") for words in groups))


def base_name(location: str) -> str:
    """A report is passed on, and should not say where on a disk its store lay."""
    return location.rstrip("/").rpartition("/")[2]
