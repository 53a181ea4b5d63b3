"""Find every equilibrium of one parameter set, and say which are stable."""

import argparse
import os
import sys
from typing import Any

from ..analyses.formulas.report import TIME_LIMIT
from ..analyses.stability.analyze import analyze
from ..analyses.stability.batch import SearchOptions
from ..errors import InputError
from ..models.parsed import ParsedModel
from .arguments import add_model, add_options, assignments, changed_values, given_options, model_from, print_json

_WARNINGS = {
    "delay_too_long": "the delay is too long for the rightmost roots of every equilibrium to be found.",
    "search_incomplete": "the list is incomplete, as there are more equilibria than the search can hold. "
    "Narrow it with [bounds] in the model.",
}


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
    result = analyze(model, symbolic=args.symbolic, latex=args.latex, time_limit=args.time_limit, **options)
    if args.json:
        print_json(result)
    else:
        print(result)
    if warning := _WARNINGS.get(result.get("status", "ok")):
        print(f"warning: {warning}", file=sys.stderr)
    return 0
