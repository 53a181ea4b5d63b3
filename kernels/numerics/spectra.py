"""The eigenvalues of many matrices that the host holds."""

import numpy as np
from jaxtyping import Array, Complex, Float

from ..backends.device import Device
from ..backends.lanes import LaneKernel
from .balancing import Matrix, balanced
from .eigenvalues import eigenvalues

MOST_ROWS_IN_LANES = 4  # a kernel for larger matrices takes longer to compile than LAPACK would to do the work


def spectra(matrices: Float[np.ndarray, "row column item"], device: Device) -> Complex[np.ndarray, "item mode"]:
    """In no order, and in double precision whatever the device's. The matrices must be finite."""
    n, _, count = matrices.shape
    if n > MOST_ROWS_IN_LANES or not count:
        return np.linalg.eigvals(matrices.T)
    real, imaginary = LaneKernel("spectra", lambda _: _spectrum, n * (n + 2)).run(
        [matrices], [], Device(device.platform)
    )
    return (real + 1j * imaginary).T


def _spectrum(matrix: Matrix) -> tuple[Array, Array]:
    scaled, norm = balanced(matrix)
    real, imaginary = eigenvalues(scaled)
    return real * norm, imaginary * norm
