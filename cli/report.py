"""ecosweep report STORE -o report.html"""

import argparse

from ..storage.space import in_units
from ..studies.report.page import report
from .arguments import check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="a path or an fsspec URL")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the .html file to write")


def run(args: argparse.Namespace) -> int:
    check_writable(args.output)
    path = report(args.store, args.output)
    print(f"{path}: {in_units(path.stat().st_size)}")
    return 0
