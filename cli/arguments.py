"""Arguments and output that several subcommands share."""

import argparse
import json
import math
import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from ..analyses.options import build_options, option_type
from ..errors import InputError
from ..models.files.loading import read_model
from ..models.parsed import ParsedModel
from ..models.values import finite_number

Options = TypeVar("Options")


def add_model(parser: argparse.ArgumentParser, help: str = "a catalogue name, or the path of a model file") -> None:
    parser.add_argument("model", metavar="MODEL", help=help)
    parser.add_argument("--preset", metavar="NAME", help="use one of the model's named sets of values")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter, or a state's start"
    )


def assignments(texts: Iterable[str], flag: str) -> dict[str, str]:
    """Repeated NAME=VALUE arguments."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{flag} {text}: write a name, '=' and its value, with no spaces.")
        if len(several := re.split(r"(?:[,;]\s*|\s+)(?=[^\W\d]\w*\s*=(?!=))", text.strip())) > 1:
            repeated = " ".join(f"{flag} {shlex.quote(each.replace(' ', ''))}" for each in several)
            raise InputError(f"{flag} {text}: each name needs a {flag} of its own. Write {repeated}")
        if name in pairs:
            raise InputError(f"{flag} gives '{name}' twice. Give it once.")
        pairs[name] = value
    return pairs


def changed_values(args: argparse.Namespace) -> dict[str, float]:
    return {name: finite_number(text, f"--set {name}") for name, text in assignments(args.set, "--set").items()}


def model_from(args: argparse.Namespace) -> ParsedModel:
    return read_model(args.model, preset=args.preset, values=changed_values(args))


def add_options(parser: argparse.ArgumentParser, options: type, title: str | None = None) -> None:
    """One flag for each field of an options class. A flag that is not given leaves None."""
    group = parser.add_argument_group(title) if title else parser
    for field in fields(options):
        flag, help = "--" + field.name.replace("_", "-"), field.metadata["help"].replace("%", "%%")
        if flag in parser._option_string_actions:  # analyses may share an option
            continue
        if option_type(options, field.name) is bool:
            group.add_argument(flag, action=argparse.BooleanOptionalAction, help=help)
        else:
            shown = "" if field.default in (None, ()) or "default" in help else f" (default: {field.default})"
            group.add_argument(flag, metavar=field.name.split("_")[-1].upper(), help=help + shown)


def given_options(args: argparse.Namespace, options: type) -> dict[str, Any]:
    return {f.name: value for f in fields(options) if (value := getattr(args, f.name, None)) is not None}


def options_from(args: argparse.Namespace, options: type[Options]) -> Options:
    return build_options(options, given_options(args, options))


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    print(json.dumps(_strict(value), indent=2, allow_nan=False))


def show(result: Any, args: argparse.Namespace) -> None:
    """Print a result as `--json` asks, and draw it if `--plot` does."""
    if args.json:
        print_json(result)
    else:
        print(result)
    if args.plot is not None:
        from ..studies.plotting import plot

        plot(result, output=args.plot)


def check_writable(path: str | Path) -> None:
    """Refuse an output file that cannot be written, before the work that fills it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}. Create it, or choose another path.")
    existed = os.path.lexists(path)
    try:
        path.open("ab").close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
    if not existed:
        path.unlink()


def check_picture(path: str | None) -> None:
    """As `check_writable`, for a picture that may not have been asked for."""
    if path is not None:
        from ..plots.style import check_format

        check_format(path)
        check_writable(path)
