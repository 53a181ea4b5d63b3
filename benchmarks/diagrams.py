"""The whole diagram of a model with fear, with its cycles and its picture, as a command whose kernels are compiled."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness import ECOSWEEP, Row, Settings, import_jax_seconds, measure

MODEL = Path(__file__).parents[1] / "tests" / "cases" / "fear.toml"
FOLD_OF_CYCLES = 0.11586735227  # by SciPy at rtol 1e-12


def jobs(settings: Settings) -> Iterator[Row]:
    repeats = 1 if settings.quick else settings.repeats
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--vary", "r0=0.05:0.3", "--cycles", "--json", "--plot", str(Path(folder) / "diagram.png")]
        diagram = [*ECOSWEEP, "bifurcations", str(MODEL), *flags]
        (fold,) = json.loads(measure(diagram).stdout)["cycle_points"]
        ours, theirs = min(measure(diagram).seconds for _ in range(repeats)), import_jax_seconds(repeats)
    note = f"the fold of cycles is off by {abs(fold['parameters']['r0'] - FOLD_OF_CYCLES):.0e}"
    yield Row("diagram with cycles, second call", "import jax", ours, theirs, "s", at_most=10, note=note)
