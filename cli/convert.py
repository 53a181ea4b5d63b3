"""Write a model, such as an XPPAUT .ode file, as a TOML model file."""

import argparse
import sys
from pathlib import Path

from ..errors import InputError
from ..models.files.loading import read_model
from .arguments import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="an .ode file, or any other model")
    parser.add_argument("-o", "--output", metavar="FILE", help="the file to write (default: standard output)")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> int:
    text = read_model(args.model).text
    if args.output is None:
        sys.stdout.write(text)
        return 0
    path = Path(args.output)
    if path.suffix.lower() == ".ode":
        raise InputError(f"{path}: models are written as TOML only. End the name in .toml.")
    if path.exists() and not args.overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    check_writable(args.output)
    path.write_text(text, encoding="utf-8")
    return 0
