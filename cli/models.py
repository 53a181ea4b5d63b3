"""`ecosweep models`"""

import argparse

from ..models.files.loading import catalogue, read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file, to read or to start from")


def run(args: argparse.Namespace) -> int:
    if args.name:
        print(read_model(args.name).text.rstrip("\n"))
        return 0
    width = max(map(len, catalogue())) + 2
    for name in catalogue():
        print(f"{name:{width}}{read_model(name).description}")
    return 0
