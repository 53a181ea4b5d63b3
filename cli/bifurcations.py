"""`ecosweep bifurcations`"""

import argparse

from ..analyses.bifurcations.diagram import BifurcationOptions, bifurcations
from .arguments import (
    add_model,
    add_options,
    assignments,
    check_picture,
    check_writable,
    given_options,
    model_from,
    show,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add("--vary", action="append", default=[], metavar="NAME=LOW:HIGH", help="a parameter's range; give one or two")
    add("--json", action="store_true", help="print JSON, with every branch and curve, in place of the summary")
    add("--csv", metavar="FILE", help="write every point, branch, curve and cycle to this file, as one table")
    add("--plot", metavar="FILE", help="draw the diagram in a .png, .pdf or .svg file")
    add_options(parser, BifurcationOptions)


def run(args: argparse.Namespace) -> int:
    model, vary, options = model_from(args), assignments(args.vary, "--vary"), given_options(args, BifurcationOptions)
    check_picture(args.plot)
    if args.csv:
        check_writable(args.csv)
    if args.plot and (len(vary) == 1 or not model.lags):
        options.setdefault("cycles", True)
    result = bifurcations(model, vary, csv=args.csv, **options)
    show(result, args)
    return 0
