"""What is born at a bifurcation, from the equations' exact second and third derivatives.

At a Hopf point the flow on the centre manifold is z' = lambda z + c1 z |z|^2, and the state is the equilibrium plus
2 Re(z q), where the eigenvector q has unit length. One formula serves with and without delays: the characteristic
matrix stands where lambda I - J would.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..numerics.newton import solve_linear
from .family import Face, Piece, Rows

NUDGE = 1e-10  # of each unknown's unit: well above the error of a located point, to see how far that moves l1
CANCELLATION = 1e-10  # of the terms that c1 is the sum of
NEGLIGIBLE = 1e-6  # the share of a branch point's quadratic term, against its cubic one, in a pitchfork
_BESIDE_ROOT = 1e-14  # keeps the characteristic matrix from being singular to the last bit


class HopfForm(NamedTuple):
    omega: Float[np.ndarray, " point"]
    c1: Complex[np.ndarray, " point"]
    l1_error: Float[np.ndarray, " point"]
    vector: Complex[np.ndarray, "point state"]
    left: Complex[np.ndarray, "point state"]

    @property
    def l1(self) -> Float[np.ndarray, " point"]:
        return np.real(self.c1) / self.omega


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    """By inverse iteration, which keeps the small entries of a badly scaled model accurate."""
    vector = np.broadcast_to(np.cos(np.arange(matrix.shape[1]) + 1.0) + 0j, matrix.shape[:2])
    for _ in range(2):
        vector = solve_linear(matrix, vector)
        vector = vector / np.linalg.norm(vector, axis=1, keepdims=True)
    return vector


def critical_vector(piece: Piece, rows: Rows) -> Complex[np.ndarray, "point state"]:
    return _null_vector(piece.characteristic(rows, (1j + _BESIDE_ROOT) * np.sqrt(rows[:, -1])))


def _history(piece: Piece, lags: np.ndarray, vector: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The direction in which exp(root t) times the vector moves the states at every delay, and no parameter."""
    past = np.exp(-root[:, None] * lags)[:, :, None] * vector[:, None]
    return np.c_[past.reshape(len(root), len(piece.family.variables)), np.zeros((len(root), len(piece.family.moving)))]


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.multiply(left, right, order="C").sum(axis=-1)


def _cubic(piece: Piece, rows: Rows) -> HopfForm:
    linear, omega = piece.linearised(rows), np.sqrt(rows[:, -1])
    root = 1j * omega
    matrix, slope = linear.characteristic(root + _BESIDE_ROOT * omega)
    vector, left = _null_vector(matrix), _null_vector(matrix.swapaxes(1, 2))
    left = left / _dot(left, _dot(slope, vector[:, None]))[:, None]
    mode = _history(piece, linear.lags, vector, root)

    def response(forcing: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return _history(piece, linear.lags, solve_linear(linear.characteristic(rate)[0], forcing), rate)

    doubled = response(piece.form(rows, mode, mode), 2 * root)
    steady = response(piece.form(rows, mode, mode.conj()), 0 * root)
    terms = (
        piece.form(rows, mode, mode, mode.conj()) / 2,
        piece.form(rows, mode.conj(), doubled) / 2,
        piece.form(rows, mode, steady),
    )
    size = _dot(abs(left), abs(terms[0]) + abs(terms[1]) + abs(terms[2]))
    return HopfForm(omega, _dot(left, terms[0] + terms[1] + terms[2]), CANCELLATION * size / omega, vector, left)


def hopf_form(piece: Piece, rows: Rows, unknowns: np.ndarray, units: np.ndarray) -> HopfForm:
    """For rows that end with omega^2."""
    nudged = rows.copy()
    nudged[:, unknowns] += NUDGE * units * np.cos(np.arange(len(unknowns)))
    form = _cubic(piece, rows)
    return form._replace(l1_error=form.l1_error + abs(_cubic(piece, nudged).l1 - form.l1))


def crossing_speed(face: Face, rows: Rows, form: HopfForm, column: int) -> Complex[np.ndarray, " point"]:
    """The derivative of the critical root along the branch, by the parameter in that column."""
    piece, family, size, root = face.piece, face.family, len(face.present), 1j * form.omega
    slopes, which, linear = face.rates_and_slopes(rows)[1], family.moving.index(column), piece.linearised(rows)
    drift = np.zeros((len(rows), family.n))
    drift[:, face.present] = solve_linear(slopes[:, :, :size], -slopes[:, :, size + which])
    along = _history(piece, linear.lags, drift, 0 * root)
    along[:, len(family.variables) + which] = 1
    change = piece.form(rows, _history(piece, linear.lags, form.vector, root), along)
    stretching = -root[:, None] * family.lag_slopes[column](rows) * np.exp(-root[:, None] * linear.lags)
    return _dot(form.left, change + np.einsum("pk,pkij,pj->pi", stretching, linear.matrices, form.vector))


def branching(piece: Piece, row: np.ndarray, sizes: np.ndarray) -> tuple[str, np.ndarray]:
    """The kind of a branch point, and its null vector in units of the states' `sizes`."""
    rows, zero = row[None], np.zeros(1, complex)
    scaled = piece.jacobian(rows)[0] * sizes / sizes[:, None]
    if not np.isfinite(scaled).all():
        return "singular", np.zeros(len(sizes))
    lefts, values, rights = np.linalg.svd(scaled)
    left, right = lefts[:, -1], rights[-1]
    if len(values) > 1 and values[-2] <= NEGLIGIBLE**2 * values[0]:
        return "degenerate", abs(rights[-2:]).sum(axis=0)
    lags = piece.family.lags(rows)
    mode = _history(piece, lags, (right * sizes)[None], zero)
    bend = piece.form(rows, mode, mode)[0].real / sizes
    shift = -rights[:-1].T @ (lefts[:, :-1].T @ bend / values[:-1])
    third = piece.form(rows, mode, mode, mode) + 3 * piece.form(
        rows, mode, _history(piece, lags, (shift * sizes)[None], zero)
    )
    quadratic, cubic = abs(left @ bend), abs(left @ (third[0].real / sizes))
    if not max(quadratic, cubic) > NEGLIGIBLE**2 * values[0]:
        return "degenerate", right
    return "transcritical" if quadratic > NEGLIGIBLE * cubic else "pitchfork", right
