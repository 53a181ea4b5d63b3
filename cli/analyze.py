"""Find every equilibrium of one parameter set, and say which are stable."""

import argparse
import sys
import warnings
from collections.abc import Mapping
from typing import Any

from ..analyses.formulas.checks import DISAGREES
from ..analyses.formulas.derive import TIME_LIMIT, formulas
from ..analyses.formulas.text import formulas_text
from ..analyses.stability.analyze import analyze
from ..analyses.stability.batch import SearchOptions
from ..models.parsed import ParsedModel
from .arguments import add_model, add_options, given_options, model_from, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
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


def run(args: argparse.Namespace) -> int:
    if args.symbolic or args.latex:
        return _print_formulas(model_from(args), args, given_options(args, SearchOptions))
    result = analyze(model_from(args), **given_options(args, SearchOptions))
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
