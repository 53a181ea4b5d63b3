"""Compare ecosweep with independent answers on random models. In benchmarks/: python -m random_models"""

import argparse
import sys

from .comparison import Findings, check_form


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", type=int, nargs=2, default=(0, 12), metavar=("FIRST", "END"), help="their numbers")
    parser.add_argument("--draws", type=int, default=25, help="the sets of values and units for each form")
    parser.add_argument("--no-long-run", action="store_true", help="compare only equilibria and their stability")
    args, findings = parser.parse_args(), Findings()
    for number in range(*args.forms):
        known = len(findings.faults)
        check_form(number, args.draws, findings, not args.no_long_run)
        print(f"form {number}: {len(findings.faults) - known} faults", *findings.faults[known:], sep="\n", flush=True)
    print("\n| | count |\n|---|---|", *(f"| {key} | {count:,} |" for key, count in findings.counts.items()), sep="\n")
    return bool(findings.faults)


sys.exit(main())
