"""Bogdanov-Takens, cusp and Bautin points, on the curves of two parameters."""

from collections.abc import Iterator

import numpy as np

from .conditions import Fold, Hopf
from .continuation import Curve, Sample
from .corrector import residuals
from .metric import Metric
from .normal_form import hopf_form
from .points import ON_AXIS, VANISHED, Point, rate_scale
from .zeros import Tests, scan, zeros

TANGENT_NOISE = 1e-8  # a tangent comes from differences
STANDSTILL = 1e-5  # at a cusp both parameters' shares of the tangent are under this
COMPLEX_STEP = 1e-8  # of the Jacobian's size
DETERMINANT_NOISE = 1e-13
SLOW = 1e-4  # of the unit of omega^2: nearer to a Bogdanov-Takens point, l1 loses its sign to rounding
THROUGH_ZERO = 0.1  # a test that changed sign and is above this share of its values nearby has passed through a pole


def borders_stability(curve: Curve, rows: np.ndarray) -> np.ndarray:
    """Whether no root but the critical ones is on the right."""
    leading = np.real(curve.system.face.piece.spectrum(rows)[:, 0])
    return leading < ON_AXIS * rate_scale(curve.system, rows)


def special_points(curve: Curve, metric: Metric) -> Iterator[Point]:
    """`metric` is that of the curve's face."""
    system = curve.system

    def point(kind: str, row: np.ndarray) -> Point:
        residual = residuals(system, row[None], curve.metric.units(row[None])[:, system.unknowns])[0]
        return Point(kind, system, metric, row, float(residual), bool(borders_stability(curve, row[None])[0]))

    def inside(row: np.ndarray) -> bool:
        """Where a species leaves, a double zero is not the point that Bogdanov and Takens unfolded."""
        return bool((((row - curve.metric.low) / curve.metric.units(row))[system.face.present] > VANISHED).all())

    if isinstance(system, Hopf):
        for end, row in zip(curve.ends, curve.nodes[[0, -1]], strict=True):
            if (end.cause, end.which) == ("low", len(row) - 1) and inside(row):
                yield point("bogdanov-takens", row)
        for _, sample in _vanishing(curve, lambda sample: _first_coefficient(curve, sample)):
            yield point("bautin", sample.rows[0])
    if isinstance(system, Fold):
        for test, sample in _vanishing(curve, lambda sample: _fold_tests(curve, sample)):
            if test == 0 and inside(sample.rows[0]):
                yield point("bogdanov-takens", sample.rows[0])
            elif test and abs(sample.tangents[0, -2:]).max() < STANDSTILL:
                yield point("cusp", sample.rows[0])


def _vanishing(curve: Curve, tests: Tests) -> Iterator[tuple[int, Sample]]:
    found = scan(curve, tests)
    for zero in zeros(curve, tests, found):
        sample = curve.at(np.array([zero.place]))
        nearby = abs(found.values[[zero.before, zero.after], zero.test]).max()
        values, noise = tests(sample)
        if abs(values[0, zero.test]) <= max(THROUGH_ZERO * nearby, noise[0, zero.test]) and _is_dip(found.values, zero):
            yield zero.test, sample


def _is_dip(values: np.ndarray, zero: tuple[float, int, int, int]) -> bool:
    """Towards a zero a test shrinks, and towards a pole it grows."""
    _, test, before, after = zero
    size = abs(values[:, test])
    return not (size[max(before - 1, 0)] < size[before] and size[min(after + 1, len(size) - 1)] < size[after])


def _first_coefficient(curve: Curve, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    unknowns, units = curve.system.unknowns, curve.metric.units(sample.rows)
    form = hopf_form(curve.system.face.piece, sample.rows, unknowns, units[:, unknowns])
    return np.where(sample.rows[:, -1] > SLOW * units[:, -1], form.l1, np.nan)[:, None], form.l1_error[:, None]


def _fold_tests(curve: Curve, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The characteristic function's slope at zero, and then how fast each parameter moves along the curve.

    The slope vanishes where the zero root is double. Both parameters stand still just where the fold's quadratic
    coefficient vanishes.
    """
    face, scale = curve.system.face, rate_scale(curve.system, sample.rows)
    own = face.present if face.live == face.present else list(range(face.family.n))
    step = COMPLEX_STEP * np.where(scale > 0, scale, 1)
    matrix = face.piece.characteristic(sample.rows, 1j * step)[:, own][:, :, own]
    slope = np.linalg.det(matrix).imag / step
    sizes = abs(matrix * matrix.swapaxes(1, 2)).max(axis=2) ** 0.5
    noise = np.full((len(slope), 3), TANGENT_NOISE)
    noise[:, 0] = DETERMINANT_NOISE * np.sort(sizes, axis=1)[:, 1:].prod(axis=1)
    return np.c_[slope, sample.tangents[:, -2:]], noise
