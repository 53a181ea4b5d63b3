"""Find how hard to fish: the open-access, maximum-yield and optimal harvests of one parameter set."""

import argparse
import sys

from ..analyses.harvest.optimize import GOALS, optimize
from ..analyses.harvest.path_batch import HorizonOptions
from ..analyses.harvest.steady_batch import YieldOptions
from .arguments import add_model, add_options, check_picture, given_options, model_from, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--goal", required=True, choices=list(GOALS), help="what to find")
    for flag, help in (
        ("--floor", "the least that a state may be along the path"),
        ("--final-floor", "the least that a state may be at the end of the path"),
        ("--compare", "a constant harvest to set beside the path, as E=2 or E1=2,E2=0"),
    ):
        parser.add_argument(flag, action="append", metavar="NAME=VALUE", help=help + "; may be repeated")
    add_options(parser, HorizonOptions)
    add_options(parser, YieldOptions)
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")
    parser.add_argument("--plot", metavar="FILE", help="draw the result, as .png, .pdf or .svg")


def run(args: argparse.Namespace) -> int:
    model = model_from(args)
    check_picture(args.plot)
    options = given_options(args, HorizonOptions) | given_options(args, YieldOptions) | {"compare": args.compare}
    options |= {key: ",".join(options[key]) for key in ("floor", "final_floor") if key in options}
    result = optimize(model, args.goal, **options)
    show(result, args)
    if result["status"] != "ok":
        print(f"ecosweep: warning: the status is {result['status']}. See the notes.", file=sys.stderr)
    return 0
