"""`ecosweep devices`"""

import argparse
import json

from ..analyses.devices.listing import devices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="compare small sweeps with the CPU's, and time them")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")


def run(args: argparse.Namespace) -> int:
    found = devices(check=args.check)
    print(json.dumps(found, indent=2) if args.json else found)
    return 0 if all(check["agrees"] for check in found["checks"]) else 1
