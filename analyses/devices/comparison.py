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
NOISE_MARGIN = 30  # times what the nudge usually does to a quantity
CANCELLED = {"float64": 1e-10, "float32": 1e-5}  # of the largest quantity: what may be left of one that should be zero
SHARE_EXCUSED = 0.02  # of the points
# For each point that shows itself sensitive, how many more may be so and by chance agree on the CPU.
HIDDEN_REALS, HIDDEN_CODES = 0.25, 2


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
    reals = [values for values in reference.results.values() if values.dtype.kind == "f"]
    largest_usual = max((_usual(values).max(initial=0) for values in reals), default=0)
    lines, n_points = [], len(reference.points.initial)
    for name, expected in reference.results.items():
        nudged, found = reference.nudged[name], results[name]
        if is_real := expected.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                noise = NOISE_MARGIN * _usual(nudged - expected) + CANCELLED[expected.dtype.name] * largest_usual
            slack = reference.tolerance, reference.tolerance * NEGLIGIBLE * _usual(expected) + noise
            sensitive, differs = (~np.isclose(x, expected, *slack, equal_nan=True) for x in (nudged, found))
        else:
            sensitive, differs = nudged != expected, found != expected
        wrong = differs & ~sensitive
        count, n_sensitive = (int(mask.reshape(n_points, -1).any(axis=1).sum()) for mask in (wrong, sensitive))
        excused = max(SHARE_EXCUSED * n_points, n_points > 1) + n_sensitive * (
            HIDDEN_REALS if is_real else HIDDEN_CODES
        )
        if count > excused:
            first = tuple(np.argwhere(wrong)[0])
            example = f"{found[first]:.9g} where the CPU has {expected[first]:.9g}"
            lines.append(f"{name} differs at {count} of {n_points} points, as in {example}")
    return lines


def _usual(values: np.ndarray) -> np.ndarray:
    """Over the points, the median size of the values that are finite and not zero. Zero if there are none."""
    sizes = np.where(np.isfinite(values), abs(values), 0)
    return np.ma.filled(np.ma.median(np.ma.masked_equal(sizes, 0), axis=0), 0)
