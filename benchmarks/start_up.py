"""How long a newcomer waits: whole commands from an empty cache, beside the time of `import jax`."""

import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from harness import ECOSWEEP, Row, Settings, Usage, import_jax_seconds, measure

MODEL = "leslie-gower-effort"
STUDIED = Path(__file__).parents[1] / "tests" / "cases" / "fear-harvest.toml"
FAST = 1e5


def first_run(*arguments: str, cores: int = 1) -> Usage:
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, ECOSWEEP_CACHE=cache):
        return measure([*ECOSWEEP, *arguments], cores)


def stiff_cycle(n: int) -> str:
    """An attracting circle, and a chain of fast states behind it. Its exponents are 0, -2 and -k*FAST."""
    fast = {f"u{k}": f"{k * FAST}*({f'u{k - 1}' if k > 1 else 'x'} - u{k})" for k in range(1, n - 1)}
    rates = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x", **fast}
    equations, initial = (f'{state} = "{rate}"' for state, rate in rates.items()), (f"{state} = 0.5" for state in rates)
    return "\n".join(['domain = "real"', "[equations]", *equations, "[initial]", *initial])


def jobs(settings: Settings) -> Iterator[Row]:
    repeats, side = (1, 8) if settings.quick else (settings.repeats, 256)

    def row(job: str, *arguments: str, cores: int = 1, at_most: float | None = None) -> Row:
        ours = min(first_run(*arguments, cores=cores).seconds for _ in range(repeats))
        return Row(job, "import jax", ours, bare, "s", at_most=at_most)

    bare = import_jax_seconds(3)
    yield row("first analyze of a new model", "analyze", MODEL, at_most=2)
    yield row("first simulate of a new model", "simulate", MODEL, "--t-end", "200", at_most=3)
    with tempfile.TemporaryDirectory() as folder:
        axes = f"--vary a1=0.3:0.8:{side} --vary c=0.3:2:{side} --t-end 200".split()
        files = ["-o", f"{folder}/map.zarr", "--overwrite", "--plot", f"{folder}/map.png"]
        yield row("the README's job on two cores", "run", MODEL, *axes, *files, cores=2, at_most=10)

        for n in (3,) if settings.quick else (6, 10):
            (path := Path(folder, f"stiff-{n}.toml")).write_text(stiff_cycle(n))
            usage = first_run("simulate", str(path), "--t-end", "100", "--lyapunov", "spectrum", "--json")
            found, exact = json.loads(usage.stdout)["lyapunov_spectrum"], [-2, *(-k * FAST for k in range(1, n - 1))]
            error = max(abs(found[0]), *(abs(ours / right - 1) for ours, right in zip(found[1:], exact, strict=True)))
            job = f"first Lyapunov spectrum of a stiff model of {n} states"
            yield Row(job, "import jax", usage.seconds, bare, "s", note=f"the exponents are off by {error:.0e}")

        if not settings.quick:
            seconds = first_run("study", str(STUDIED), "-o", f"{folder}/study", cores=2).seconds
            yield Row(
                f"study of {STUDIED.name} on two cores", "import jax", seconds, bare, "s", note="the limit is 180 s"
            )
