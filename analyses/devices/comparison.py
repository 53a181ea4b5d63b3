"""A device's results beside the CPU's, at the same points.

Two sound devices round differently, and at some points that decides the result: on a bifurcation, or in chaos. So the
CPU computes each point twice, the second time with its numbers moved by a few roundings. What that changes is not held
against the device.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..analysis import Points

Results = Mapping[str, np.ndarray]

LEAST_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
TOLERANCE_PER_RTOL = 1e3  # a step that one device accepts and the other rejects moves a trajectory by its whole error
MOST_TOLERANCE = 0.1
NEGLIGIBLE = 1e-2  # of a quantity's usual size among the points; below this, the tolerance is an absolute one
NUDGE = {"float64": 1e-13, "float32": 1e-6}
SHARE_EXCUSED = 0.02  # of the points, which may be as sensitive as others and by chance not show it on the CPU


class CpuReference(NamedTuple):
    points: Points
    results: Results
    nudged: Results
    tolerance: float


def cpu_reference(compute: Callable[[Points], Results], points: Points, precision: str, rtol: float) -> CpuReference:
    """`rtol` is the loosest tolerance that the analyses work to, or zero."""
    varied = (points.parameters != points.parameters[0]).any(axis=0)  # a fixed exponent of 2 must stay whole
    factor = 1 - NUDGE[precision]
    nudged = Points(points.parameters * np.where(varied, factor, 1), points.initial * factor)
    tolerance = min(max(LEAST_TOLERANCE[precision], TOLERANCE_PER_RTOL * rtol), MOST_TOLERANCE)
    return CpuReference(points, compute(points), compute(nudged), tolerance)


def differences(reference: CpuReference, results: Results) -> list[str]:
    """A line for each variable that differs at more points than rounding explains."""
    lines = []
    for name, expected in reference.results.items():
        sensitive = _differs(expected, reference.nudged[name], reference.tolerance)
        wrong = _differs(expected, results[name], reference.tolerance) & ~sensitive
        count, n_sensitive = (int(mask.reshape(len(mask), -1).any(axis=1).sum()) for mask in (wrong, sensitive))
        if count > SHARE_EXCUSED * len(expected) + 2 * n_sensitive:
            first = tuple(np.argwhere(wrong)[0])
            example = f"{results[name][first]:.9g} where the CPU has {expected[first]:.9g}"
            lines.append(f"{name} differs at {count} of {len(expected)} points, as in {example}")
    return lines


def _differs(expected: np.ndarray, found: np.ndarray, tolerance: float) -> np.ndarray:
    if expected.dtype.kind != "f":
        return expected != found
    sizes = np.where(np.isfinite(expected), abs(expected), 0)
    # The median of those that are not zero, since a few huge values must not excuse the rest.
    usual = np.ma.median(np.ma.masked_equal(sizes, 0), axis=0)
    return ~np.isclose(found, expected, tolerance, tolerance * NEGLIGIBLE * np.ma.filled(usual, 1), equal_nan=True)
