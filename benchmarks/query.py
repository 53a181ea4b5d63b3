"""A count over two variables of a store of 1e8 points, against the same count written by hand in xarray."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import ALL_CORES, ECOSWEEP, Row, Settings, measure

from ecosweep.models.results.variables import Variable
from ecosweep.storage.schema import Grid, Layout
from ecosweep.storage.writing import open_for_run
from ecosweep.sweeps.chunking import choose_block

# As many arrays as a stability map has, so that chunks and files are as many too. The last seven are only ballast.
VARIABLES = (
    Variable("status", (), "int8", 0, "status", {0: "not_computed", 1: "ok"}),
    Variable("n_stable", (), "int16", -1, "random counts"),
    Variable("growth", (), "float64", np.nan, "random numbers, which do not compress"),
    *(Variable(f"ballast_{i}", (), "int8", 0, "zeros") for i in range(7)),
)
QUERY = "n_stable >= 2 and growth < 0.3"
BY_HAND = """
import sys, xarray
store = xarray.open_zarr(sys.argv[1])
print(int(((store.n_stable >= 2) & (store.growth < 0.3)).sum()))
"""


def write_store(path: Path, side: int) -> int:
    """Returns the count that the query must give."""
    axes = {name: np.linspace(0, 1, side) for name in "ab"}
    block = choose_block((side, side), seconds_per_point=5e-6, point_bytes=400, arrays=len(VARIABLES))
    layout = Layout(Grid(axes), frozenset(), block, {}, VARIABLES, {"model": "synthetic", "fixed": {}, "analyses": {}})
    rng, count = np.random.default_rng(0), 0
    with open_for_run(path, layout) as run:
        for number in run.missing():
            size = run.writer.size(number)
            values = {variable.name: np.zeros(size, variable.dtype) for variable in VARIABLES}
            values |= {"status": np.ones(size), "n_stable": rng.integers(4, size=size), "growth": rng.random(size)}
            count += int(((values["n_stable"] >= 2) & (values["growth"] < 0.3)).sum())
            run.writer.write(number, values)
        run.finish()
    return count


def jobs(settings: Settings) -> Iterator[Row]:
    side = 200 if settings.quick else 10_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "synthetic.zarr")
        count = write_store(path, side)
        commands = [*ECOSWEEP, "query", str(path), QUERY, "--count"], [sys.executable, "-c", BY_HAND, str(path)]
        rounds = [[measure(command, len(ALL_CORES)) for command in commands] for _ in range(settings.repeats)]
        files = sum(1 for _ in path.rglob("*"))
    ours, theirs = zip(*rounds, strict=True)
    if {int(usage.stdout) for usage in ours + theirs} != {count}:
        raise RuntimeError(f"the counts are not all {count}")
    job = f"count on {side**2:,} points"
    seconds = min(usage.seconds for usage in ours), min(usage.seconds for usage in theirs)
    yield Row(f"{job}, whole command", "xarray by hand", *seconds, "s", at_most=1.5, note="equal counts")
    yield Row(f"{job}, peak memory", "1 GiB", max(usage.peak_bytes for usage in ours) / 2**20, 1024, "MiB", at_most=1)
    yield Row(f"store of {side**2:,} points", "10,000 files", files, 10_000, "files", at_most=1, note="with folders")
