"""Hopf thresholds of the Leslie-Gower fishery in a1, for 1,000 costs c, against two SciPy loops.

Both loops scan the range in the same steps as ecosweep, stop at the first change of sign, and call brentq. Both are
told which equilibrium matters, and start from its closed form. The plain one has the equations and nothing else. The
tuned one has per-capita rates and a Jacobian derived by hand. ecosweep is given the range alone, scans every
equilibrium, and also computes l1 and writes a store.
"""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, Settings, best_seconds
from scipy.optimize import approx_fprime, brentq, fsolve

import ecosweep as es
from ecosweep.models.files.loading import read_model

MODEL = read_model("leslie-gower-effort")
LOW, HIGH, STEPS = 0.46, 0.7, 16
B1, C1, K1, A2, C2, K2, M, Q, LAMBDA, P = (
    MODEL.parameters[name] for name in ("b1", "c1", "k1", "a2", "c2", "k2", "m", "q", "lambda", "p")
)


def per_capita(state: np.ndarray, a1: float, c: float) -> list[float]:
    u, v, w = state
    return [a1 - B1 * u - C1 * v / (u + K1) - M * Q * w, A2 - C2 * v / (u + K2), P * M * Q * u - c]


def rates(state: np.ndarray, a1: float, c: float) -> np.ndarray:
    return state * per_capita(state, a1, c) * (1, 1, LAMBDA)


def jacobian(u: float, v: float, w: float) -> list[list[float]]:
    return [
        [u * (C1 * v / (u + K1) ** 2 - B1), -C1 * u / (u + K1), -M * Q * u],
        [C2 * (v / (u + K2)) ** 2, -C2 * v / (u + K2), 0],
        [LAMBDA * P * M * Q * w, 0, 0],
    ]


def scipy_threshold(c: float, tuned: bool) -> float:
    u = c / (P * M * Q)
    state = np.array([u, A2 * (u + K2) / C2, 0.1])

    def growth(a1: float) -> float:
        state[:] = fsolve(per_capita if tuned else rates, state, args=(a1, c), xtol=1e-12, full_output=True)[0]
        matrix = jacobian(*state) if tuned else approx_fprime(state, rates, 1e-8, a1, c)
        return np.linalg.eigvals(matrix).real.max()

    scan = ((a1, growth(a1)) for a1 in np.linspace(LOW, HIGH, STEPS + 1))
    for (a, at_a), (b, at_b) in itertools.pairwise(scan):
        if at_a * at_b < 0:
            return float(brentq(growth, a, b, xtol=1e-12))
    return np.nan


def jobs(settings: Settings) -> Iterator[Row]:
    costs = np.linspace(0.45, 0.9, 20 if settings.quick else 1000)
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder) / f"{number}.zarr" for number in itertools.count())

        def ours() -> None:
            options = {"threshold": f"a1={LOW}:{HIGH}", "threshold_steps": STEPS, "device": settings.device}
            store = es.sweep(MODEL, {"c": costs}, store=next(stores), workers=1, progress=False, **options)
            results["ours"] = store["threshold"].values

        ours()
        seconds = best_seconds(ours, settings.repeats)
    for tuned, peer in ((False, "plain SciPy loop"), (True, "SciPy loop with a Jacobian by hand")):

        def theirs(tuned: bool = tuned) -> None:
            results["theirs"] = np.array([scipy_threshold(c, tuned) for c in costs])

        rate = len(costs) / best_seconds(theirs, settings.repeats)
        note = f"largest difference {abs(results['ours'] - results['theirs']).max():.1e}"
        yield Row(f"{len(costs):,} Hopf thresholds", peer, len(costs) / seconds, rate, "thresholds/s", 20, note=note)
