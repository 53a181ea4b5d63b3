"""Run ecosweep beside its peers and print the ratios as a Markdown table: python benchmarks/run.py [TOPIC ...]"""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from harness import ALL_CORES, Row, Settings

TOPICS = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if path.stem not in ("run", "harness"))


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _line(row: Row) -> str:
    target, met = "", True
    if row.at_least is not None:
        target, met = f"≥ {row.at_least:g}", row.ratio >= row.at_least
    elif row.at_most is not None:
        target, met = f"≤ {row.at_most:g}", row.ratio <= row.at_most
    figures = (f"{_figure(row.ours)} {row.unit}", f"{_figure(row.theirs)} {row.unit}", _figure(row.ratio))
    return "| " + " | ".join((row.job, row.peer, *figures, target + ("" if met else " (missed)"), row.note)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(TOPICS)} (default: all but soak)"
    )
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="tiny jobs, whose figures mean nothing")
    args = parser.parse_args()
    if unknown := set(args.topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    os.sched_setaffinity(0, ALL_CORES[:1])  # before JAX starts, since XLA sizes its thread pool by the affinity
    print(f"{_processor()}, {len(ALL_CORES)} cores, Python {platform.python_version()}, JAX {version('jax')}\n")
    print("| job | peer | ecosweep | peer's | ratio | target | checked |\n|---|---|---|---|---|---|---|")
    for topic in args.topics or [topic for topic in TOPICS if topic != "soak"]:
        for row in import_module(topic).jobs(Settings(args.device, args.quick, args.repeats)):
            print(_line(row), flush=True)


if __name__ == "__main__":
    main()
