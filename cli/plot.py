"""`ecosweep plot`"""

import argparse
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..models.files.text_files import read_text
from ..models.values import located
from ..plots.bifurcations import check_result
from ..plots.bifurcations_on_maps import plane_of
from ..plots.drawing import view_of
from ..storage.reading import open_store
from ..studies.plotting import plot
from .arguments import assignments, check_picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", help="a path or a URL")
    add("variable", nargs="?", metavar="VARIABLE", help="such as max_real or final.u (default: the regime)")
    add("--at", action="append", default=[], metavar="NAME=VALUE", help="hold a dimension at its nearest value")
    add("--x", metavar="NAME", help="the varied name on the horizontal axis")
    add("--y", metavar="NAME", help="the varied name on the vertical axis")
    add("--log", action="store_true", help="show the variable on a log scale")
    add("--follow", metavar="WHICH", help='the equilibrium to show, such as "stable x+y"')
    add("--title", metavar="TEXT", help="the title; an empty text leaves it out")
    add("--xlim", metavar="LOW:HIGH", help="the ends of the horizontal axis")
    add("--ylim", metavar="LOW:HIGH", help="the ends of the vertical axis")
    add("--clim", metavar="LOW:HIGH", help="the ends of a heat map's colour scale")
    curves = parser.add_mutually_exclusive_group().add_argument
    curves("--bifurcations", action="store_true", help="compute the map's curves of bifurcations, and draw them on it")
    curves("--curves", metavar="FILE", help="draw those that `bifurcations --json` has written to this file")
    add("--cycles", action="store_true", help="with --bifurcations, add the curves of folds and doublings of cycles")
    add("-o", "--output", required=True, metavar="FILE", help="a .png, .pdf or .svg file")


def run(args: argparse.Namespace) -> int:
    check_picture(args.output)
    if args.cycles and not args.bifurcations:
        raise InputError("--cycles adds to the curves of --bifurcations. Give that too.")
    at = assignments(args.at, "--at")
    curves = _computed(args, at) if args.bifurcations else _read(args.curves) if args.curves else None
    given = {key: getattr(args, key) for key in ("x", "y", "log", "follow", "title", "xlim", "ylim", "clim", "output")}
    plot(args.store, args.variable, at=at, curves=curves, **given)
    return 0


def _read(path: str) -> dict[str, Any]:
    text = read_text(Path(path))
    with located(path):
        try:
            result = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not JSON ({error}). Give the output of `bifurcations --json`.") from None
        check_result(result)
    return result


def _computed(args: argparse.Namespace, at: dict[str, str]) -> Mapping[str, Any]:
    from ..analyses.bifurcations.diagram import bifurcations
    from ..models.files.toml_reader import model_from_text

    dataset = open_store(args.store)
    model = model_from_text(dataset.attrs["model_text"], dataset.attrs["model"])
    with warnings.catch_warnings(action="ignore"):  # drawing gives them
        view = view_of(dataset, args.variable, at, args.x, args.y)
    ranges, values = plane_of(view, set(model.parameters))
    return bifurcations(model.with_values(values), ranges, cycles=args.cycles)
