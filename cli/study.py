"""`ecosweep study`"""

import argparse
from pathlib import Path

from ..studies.study.study import TIME_LIMIT, study
from .arguments import add_model, assignments, model_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="a parameter's range (default: chosen for you)",
    )
    add("-o", "--output", required=True, metavar="FOLDER", help="where the page, the figures and the tables go")
    add(
        "--time-limit",
        type=float,
        default=TIME_LIMIT,
        metavar="SECONDS",
        help="for one computation (default: %(default)g)",
    )
    add("--workers", type=int, metavar="N", help="computations that run at once (default: one a core, up to six)")


def run(args: argparse.Namespace) -> int:
    model, vary = model_from(args), assignments(args.vary, "--vary")
    try:
        result = study(model, args.output, vary=vary, time_limit=args.time_limit, workers=args.workers, progress=True)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            f"stopped. What is finished is kept in {args.output}. Run the same command to go on."
        ) from None
    print(result)
    print(f"\n{Path(args.output) / 'index.html'}: {len(result['figures'])} figures and {len(result['tables'])} tables")
    return 0
