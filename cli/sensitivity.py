"""`ecosweep sensitivity`"""

import argparse

from ..studies.sensitivity.sensitivity import SensitivityOptions, sensitivity
from .arguments import add_model, add_options, assignments, check_picture, given_options, model_from, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add(
        "--of", required=True, metavar="RESULT", help="such as x, catch, final.x, period or msy_catch, or an expression"
    )
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH[:log]",
        help="a range to sample (default: all, by 20%%)",
    )
    add_options(parser, SensitivityOptions)
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", metavar="FILE", help="draw the bar chart in a .png, .pdf or .svg file")


def run(args: argparse.Namespace) -> int:
    model, vary = model_from(args), assignments(args.vary, "--vary")
    check_picture(args.plot)
    result = sensitivity(model, args.of, vary=vary, **given_options(args, SensitivityOptions))
    show(result, args)
    return 0
