"""The first `analyze` of a coast of 10, 20 and 40 patches, and a map of three patches with its proof."""

import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from harness import ECOSWEEP, Row, Settings, import_jax_seconds, measure
from stability_map import first_release

THREE_PATCHES = Path(__file__).parents[1] / "tests" / "cases" / "three-patches.toml"


def coast(n: int) -> str:
    """Logistic patches in a row, joined by migration, with a reserve in the middle quarter."""
    lines = ["[equations]"]
    for i in range(n):
        neighbours = " + ".join(f"N{j}" for j in (i - 1, i + 1) if 0 <= j < n)
        harvest = "" if 3 * n <= 8 * i < 5 * n else f" - E*N{i}"
        lines.append(f'N{i} = "r*N{i}*(1 - N{i}) + D*({neighbours} - 2*N{i}){harvest}"')
    return "\n".join(
        [*lines, "[parameters]", "r = 1", "D = 2", "E = 0.8", "[initial]", *(f"N{i} = 0.5" for i in range(n))]
    )


def jobs(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, ECOSWEEP_CACHE=folder):
        bare = import_jax_seconds(settings.repeats)
        for n in (10,) if settings.quick else (10, 20, 40):
            (path := Path(folder) / f"coast-{n}.toml").write_text(coast(n))
            usage = measure([*ECOSWEEP, "analyze", str(path), "--json"])
            result = json.loads(usage.stdout)
            if not (result["complete"] and [e["stable"] for e in result["equilibria"]] == [True, False]):
                raise RuntimeError(f"{n} patches do not give one stable equilibrium besides the origin")
            yield Row(
                f"first analyze of {n} patches", "import jax", usage.seconds, bare, "s", at_most=15, note="proved"
            )

        side, store = 4 if settings.quick else 64, str(Path(folder) / "map.zarr")
        axes = ["--vary", f"E=0:0.1:{side}", "--vary", f"D=0.001:0.1:{side}", "--slots", "27", "--workers", "1"]
        command = [*ECOSWEEP, "run", str(THREE_PATCHES), *axes, "--overwrite", "-o", store]

        def second_run() -> float:
            return [measure(command).seconds for _ in range(2)][1]

        ours = second_run()
        proved = np.mean(xr.open_zarr(store, mask_and_scale=False).complete.values)
        with first_release() as available:
            if available and not settings.quick:
                note = f"{proved:.2%} of the points are proved"
                yield Row("map of three patches", "the first release", ours, second_run(), "s", at_most=5, note=note)
