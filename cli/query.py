"""ecosweep query STORE EXPRESSION"""

import argparse
import sys

from ..errors import InputError
from ..storage.queries.query import query


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", help="a path or an fsspec URL")
    add(
        "expression", metavar="EXPRESSION", nargs="?", help="such as 'n_stable >= 2 and a1 < 0.6' (default: all points)"
    )
    add("--count", action="store_true", help="print only the number of matching points")
    add("--columns", metavar="A,B", help="the names or expressions to list")
    add("--follow", metavar="WHICH", help="admit only these equilibria: 'stable u+v+w', 'u+v' or 'unstable'")
    add("--sort", metavar="KEY", help="order the rows by a name or an expression, largest first")
    add("--ascending", action="store_true", help="sort smallest first")
    add("--top", metavar="N", type=int, help="keep the first N rows")
    add("-o", "--output", metavar="FILE", help="a .csv, .parquet or .nc file (default: CSV on standard output)")


def run(args: argparse.Namespace) -> int:
    if args.count and args.top is not None:
        raise InputError("--count counts every matching point, so --top has no meaning with it. Give one of them.")
    options = {key: getattr(args, key) for key in ("columns", "follow", "sort", "ascending", "top")}
    selection = query(args.store, args.expression, **options)
    if args.output:
        print(f"Wrote {selection.export(args.output):,} rows to {args.output}.", file=sys.stderr)
    if args.count:
        print(selection.count())
    elif not args.output:
        selection.export("-")
    return 0
