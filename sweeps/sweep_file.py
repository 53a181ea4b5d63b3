"""Sweep files: the flags of `run`, written as TOML."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ..analyses.options import build_options, check_known, converted
from ..errors import InputError
from ..models.files.loading import catalogue
from ..models.files.text_files import read_toml
from ..models.values import finite_number
from .request import OPTION_CLASSES, option_names

_TABLES = ("set", "vary", "cluster")


@dataclass(frozen=True)
class Destinations:
    """The keys that are neither tables nor options. Their paths count from the sweep file's folder."""

    model: str = ""
    preset: str | None = None
    table: str | None = None
    output: str | None = None
    plot: str | None = None
    part: str | None = None
    overwrite: bool = False
    extend: bool = False
    dry_run: bool = False


@dataclass(frozen=True)
class SweepFile:
    main: Destinations
    values: dict[str, float] = field(default_factory=dict)
    vary: dict[str, Any] = field(default_factory=dict)
    cluster: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


def _beside(path: Path, target: Any) -> Any:
    if not isinstance(target, str) or "://" in target:
        return target
    return str(path.parent / Path(target).expanduser())


def read_sweep(argument: str) -> SweepFile:
    """The sweep file that the argument names, or an empty one around the model that it names."""
    path = Path(argument)
    content = read_toml(path) if path.is_file() and path.suffix.lower() == ".toml" else {}
    if "equations" in content or not content.keys() & {"model", "vary"}:
        return SweepFile(Destinations(model=argument))
    place = f"{path}: "
    content = {key.replace("-", "_"): value for key, value in content.items()}
    plain = [f.name for f in fields(Destinations)]
    check_known(content, [*plain, *_TABLES, *option_names()], place)
    if "model" not in content:
        raise InputError(f'{place}a sweep file names its model. Add model = "NAME" above the first table.')
    for key in _TABLES:
        if not isinstance(content.setdefault(key, {}), dict):
            raise InputError(f"{place}'{key}' is a table. Write [{key}], and NAME = VALUE on the lines below it.")
    for key in ("model", "table", "output", "plot"):
        if key in content and not (key == "model" and content[key] in list(catalogue())):
            content[key] = _beside(path, content[key])
    for cls in OPTION_CLASSES.values():
        converted(cls, content, place)  # here, a bad value is reported with the file's name
    return SweepFile(
        build_options(Destinations, {key: content[key] for key in plain if key in content}, place),
        {name: finite_number(value, f"{place}set {name}") for name, value in content["set"].items()},
        content["vary"],
        content["cluster"],
        {key: content[key] for key in option_names() if key in content},
    )
