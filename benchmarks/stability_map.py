"""The standard map, as a whole command, beside a loop over SciPy."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from harness import ALL_CORES, ECOSWEEP, Row, Settings, Usage, measure
from scipy.optimize import fsolve
from scipy.stats import qmc

MODEL = "leslie-gower-effort"
A1, C = (0.3, 0.8), (0.3, 2.0)
B1, C1, K1, A2, C2, K2, MQ, LAMBDA, P = 0.01, 0.6, 0.6, 0.7, 0.8, 0.1, 0.54, 1.5, 0.9
CHECKED_POINTS = 20_000
FIRST_RELEASE = "4a601e3"  # which has no proof


def rates(state: np.ndarray, a1: float, c: float) -> list[float]:
    u, v, w = state.tolist()
    return [(a1 - B1 * u - C1 * v / (u + K1) - MQ * w) * u, (A2 - C2 * v / (u + K2)) * v, LAMBDA * (P * MQ * u - c) * w]


def jacobian(state: np.ndarray, a1: float, c: float) -> list[list[float]]:
    u, v, w = state.tolist()
    return [
        [a1 - 2 * B1 * u - C1 * K1 * v / (u + K1) ** 2 - MQ * w, -C1 * u / (u + K1), -MQ * u],
        [C2 * v * v / (u + K2) ** 2, A2 - 2 * C2 * v / (u + K2), 0.0],
        [LAMBDA * P * MQ * w, 0.0, LAMBDA * (P * MQ * u - c)],
    ]


def exact_counts(a1: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The number of equilibria, from closed forms. On these ranges four always exist, and two depend on w > 0."""
    u = c / (P * MQ)
    return 4 + (a1 > B1 * u) * 1 + (a1 > B1 * u + C1 * A2 / C2 * (u + K2) / (u + K1))


def scipy_loop(count: int) -> dict[str, float]:
    """The peer: fsolve with the exact Jacobian from 16 starts a point, then eigvals of each distinct root."""
    starts = np.array([1, 1, 0.2]) * 10 ** (6 * qmc.Halton(3, seed=0).random(16) - 3)
    a1s, cs = qmc.scale(qmc.Halton(2, seed=1).random(count), *zip(A1, C, strict=True)).T
    began, found = time.perf_counter(), 0
    for point in zip(a1s.tolist(), cs.tolist(), strict=True):
        roots: list[np.ndarray] = []
        for start in starts:
            try:
                root, _, flag, _ = fsolve(rates, start, point, jacobian, full_output=True)
            except ZeroDivisionError:
                continue
            if flag == 1 and root.min() > -1e-9 and not any(abs(root - known).max() < 1e-6 for known in roots):
                roots.append(root)
                np.linalg.eigvals(jacobian(root, *point))
        found += len(roots)
    return {"rate": count / (time.perf_counter() - began), "missed": 1 - found / int(exact_counts(a1s, cs).sum())}


@contextmanager
def first_release() -> Iterator[bool]:
    """Within this, commands run the first release, if the repository's history is at hand."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "-C", str(Path(__file__).parents[1]), "archive", "--prefix=ecosweep/", FIRST_RELEASE],
            capture_output=True,
            check=False,
        )
        if not archive.returncode:
            subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            yield not archive.returncode


def run_map(rows: int, columns: int, workers: int, settings: Settings) -> Usage:
    """Runs the command, and fails unless a sample of the store has every equilibrium."""
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder) / "map.zarr")
        axes = ["--vary", f"a1={A1[0]}:{A1[1]}:{rows}", "--vary", f"c={C[0]}:{C[1]}:{columns}"]
        placement = ["--workers", str(workers), "--device", settings.device]
        usage = measure([*ECOSWEEP, "run", MODEL, *axes, *placement, "-o", store], cores=workers)
        stride = max(1, round((rows * columns / CHECKED_POINTS) ** 0.5))
        data = xr.open_zarr(store, mask_and_scale=False)
        counts = data.n_equilibria[::stride, ::stride]
        if "complete" in data and data.complete[::stride, ::stride].values.mean() < 0.999:
            raise RuntimeError("the map is not proved")
        if (counts.values != exact_counts(counts.a1.values[:, None], counts.c.values)).any():
            raise RuntimeError("the map disagrees with the closed forms")
    return usage


def jobs(settings: Settings) -> Iterator[Row]:
    side, repeats = (32, 1) if settings.quick else (1024, settings.repeats)
    peer = json.loads(measure([sys.executable, __file__, str(side)]).stdout)
    peer_name, note = "SciPy fsolve and eigvals", f"we miss no equilibrium; the peer misses {peer['missed']:.0%}"

    def best(workers: int) -> Usage:
        return min(run_map(side, side, workers, settings) for _ in range(repeats))

    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, ECOSWEEP_CACHE=cache):
        first = run_map(side, side, 1, settings)
        yield Row("map, first run, which compiles", peer_name, side**2 / first.seconds, peer["rate"], "points/s", 100)
        one = best(1)
        yield Row("map, whole command", peer_name, side**2 / one.seconds, peer["rate"], "points/s", 250, note=note)
        with first_release() as available:
            if available and not settings.quick and settings.device == "cpu":
                before = min(run_map(side, side, 1, settings) for _ in range(2))
                yield Row("map with its proof", "the first release", one.seconds, before.seconds, "s", at_most=1.25)
        if len(ALL_CORES) > 1 and settings.device == "cpu":
            yield Row(
                "map on two workers", "one worker", side**2 / best(2).seconds, side**2 / one.seconds, "points/s", 1.8
            )
        large = run_map(10 * side, side, 1, settings)
        peaks = large.peak_bytes / 2**20, one.peak_bytes / 2**20
        yield Row("map with ten times the points", "the map", *peaks, "MiB", at_most=1.2, note="the limit is 1024 MiB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time the SciPy loop alone.")
    parser.add_argument("points", type=int)
    print(json.dumps(scipy_loop(parser.parse_args().points)))
