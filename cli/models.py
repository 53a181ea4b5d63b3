"""`ecosweep models`"""

import argparse

from ..models.files.loading import catalogue, read_model
from ..models.results.tables import aligned


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file, to read or to start from")


def run(args: argparse.Namespace) -> int:
    if args.name:
        print(read_model(args.name).text.rstrip("\n"))
        return 0
    print(*aligned([[name, read_model(name).description] for name in catalogue()]), sep="\n")
    return 0
