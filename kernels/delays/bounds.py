"""Where characteristic roots can lie.

Let D hold the distances from a number s to the diagonal of the undelayed matrix, and M the magnitudes of all else in
the characteristic matrix. If D - M is an M-matrix then s is no root. That test needs no scaling of the states, and a
fast decay strengthens it where it would ruin a bound by norms.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..numerics.brackets import bisect
from .linear import Linearisation

Items = Float[np.ndarray, " item"]

_OCTAVES = 64  # below the crude bound by norms, that the bisection looks through
_BISECTIONS = 11  # which leave a bound 2% too large at most
_FINE_BISECTIONS = 14
_LARGEST_EXPONENT = 600.0


class RootBounds:
    def __init__(self, linear: Linearisation) -> None:
        matrices, self._lags = np.moveaxis(linear.matrices, 0, -1), np.ascontiguousarray(linear.lags.T)
        n, instant = matrices.shape[1], (self._lags == 0)[:, None, None]
        present = sum(np.where(instant, matrices, 0), np.zeros(matrices.shape[1:]))
        self._diagonal = present[range(n), range(n)]
        self._links = abs(present)
        self._links[range(n), range(n)] = 0
        self._delayed = np.ascontiguousarray(np.where(instant, 0, abs(matrices)))

    def frequency(self, floor: Items) -> Items:
        """No root with a real part of `floor` or more has a larger imaginary part."""
        links, gap = self._magnitudes(floor), np.maximum(floor - self._diagonal, 0) ** 2
        return _least(lambda omega: _dominates(np.sqrt(gap + omega * omega), links), _row_norm(links))

    def abscissa(self) -> Items:
        """No root has a larger real part."""
        # Any real part under the diagonal fails the test, so the search is for the excess over it.
        base = self._diagonal.max(axis=0)

        def is_clear(excess: Items) -> np.ndarray:
            return _dominates(base + excess - self._diagonal, self._magnitudes(base + excess))

        ample = np.maximum(-base, 0) + _row_norm(self._magnitudes(np.maximum(base, 0)))
        return base + _least(is_clear, ample, _FINE_BISECTIONS)

    def _magnitudes(self, real: Items) -> np.ndarray:
        total = self._links
        for matrix, lag in zip(self._delayed[1:], self._lags[1:], strict=True):
            total = total + matrix * np.exp(np.minimum(-real * lag, _LARGEST_EXPONENT))
        return total


def _row_norm(links: np.ndarray) -> Items:
    return sum(links.swapaxes(0, 1), np.zeros(links.shape[1:])).max(axis=0)


def _least(holds: Callable[[Items], np.ndarray], ample: Items, bisections: int = _BISECTIONS) -> Items:
    octaves = bisect(
        lambda shift: holds(ample * 2**shift), np.zeros_like(ample), np.full_like(ample, -_OCTAVES), bisections
    )
    return ample * 2 ** octaves[0]


def _dominates(diagonal: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Whether the diagonal less the links is an M-matrix: elimination then meets only positive pivots."""
    positive = np.ones(diagonal.shape[1], bool)
    for distance in diagonal:
        pivot = distance - links[0, 0]
        positive &= pivot > 0
        links = links[1:, 1:] + links[1:, :1] * (links[0, 1:] / pivot)
    return positive
