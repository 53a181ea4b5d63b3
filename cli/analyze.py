"""Find every equilibrium of one parameter set, and say which are stable."""

import argparse
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

from ..analyses.formulas.checks import DISAGREES
from ..analyses.formulas.derive import TIME_LIMIT, formulas
from ..analyses.formulas.text import formulas_text
from ..analyses.stability.analyze import analyze
from ..analyses.stability.batch import SearchOptions
from ..errors import InputError
from ..models.parsed import ParsedModel
from .arguments import add_model, add_options, assignments, changed_values, given_options, model_from, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, "a catalogue name, the path of a model file, or a store")
    parser.add_argument(
        "--at", action="append", default=[], metavar="NAME=VALUE", help="the point of a store, with one for each axis"
    )
    add_options(parser, SearchOptions)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    _add_formula_arguments(parser)


def _add_formula_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--symbolic", action="store_true", help="print formulas in place of numbers")
    parser.add_argument("--latex", action="store_true", help="print the formulas as LaTeX")
    parser.add_argument(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help="for the formulas (default: %(default)g)",
    )


def _print_formulas(model: ParsedModel, args: argparse.Namespace, options: Mapping[str, Any]) -> int:
    result = formulas(model, "latex" if args.latex else "text", args.time_limit, **options)
    if args.json:
        print_json(result)
    else:
        print(formulas_text(result, args.latex))
    if any(part["check"] == DISAGREES for part in [result, *result["equilibria"]]):
        warnings.warn("a formula and the numerical results disagree at these parameter values.", stacklevel=1)
    return 0


def _chosen(args: argparse.Namespace) -> tuple[ParsedModel, dict[str, Any]]:
    """The model, and the options. A store gives the model at one of its points, and the effort of its sweep."""
    options = given_options(args, SearchOptions)
    if "://" not in args.model and not os.path.exists(os.path.join(args.model, "zarr.json")):
        if args.at:
            raise InputError(f"--at chooses a point of a store, and {args.model} is none. For a model, use --set.")
        return model_from(args), options
    from ..storage.queries.points import stored_point

    if args.preset is not None:
        raise InputError("--preset does not go with a store, which has its own values. Change them with --set.")
    point = stored_point(args.model, assignments(args.at, "--at"))
    model = point.model.with_values(changed_values(args))
    if not (args.json or args.latex):
        shown = [f"{x} = {value:.10g}" for x, value in (point.varied | changed_values(args)).items()]
        print(f"At {', '.join(shown) or 'its one point'}:")
    return model, {"search_effort": point.settings.get("stability", {}).get("search_effort")} | options


def run(args: argparse.Namespace) -> int:
    model, options = _chosen(args)
    if args.symbolic or args.latex:
        return _print_formulas(model, args, options)
    result = analyze(model, **options)
    if args.json:
        print_json(result)
    else:
        print(result)
    if result["status"] == "delay_too_long":
        print(
            "warning: the delay is too long for the rightmost roots of every equilibrium to be found.", file=sys.stderr
        )
    elif result["status"] != "ok":
        print(
            "warning: the list is incomplete, as there are more equilibria than the search can hold. "
            "Narrow it with [bounds] in the model.",
            file=sys.stderr,
        )
    return 0
