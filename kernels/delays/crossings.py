"""Every frequency at which roots cross the imaginary axis as a delay grows, and the first delay at which they do.

Cut the loop open at the varied delay, and let G(s) be the transfer matrix of what is left. There is a root i w at some
delay exactly if G(i w) has an eigenvalue of modulus 1. The Kronecker product of G(s) and G(-s) then has the
eigenvalue 1 at s = i w, so i w is a pole of those two systems closed in a loop: an eigenvalue of one constant matrix.
Fixed delays are part of G through their lines, and Newton's method on the exact equation removes their error.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..numerics.newton import newton
from . import spectral
from .bounds import RootBounds
from .linear import Linearisation, inverses, trace_of_product, weighted, within_loops

NEAR = 1e-3  # to the imaginary axis or the unit circle: worth a try by Newton's method
SAME_FREQUENCY = 1e-7  # a double eigenvalue is known no better
SLOWEST = 1e-7  # of the highest possible frequency; under this, a frequency is rounding's split of a double zero
BESIDE = 1e-13  # of the frequency: the characteristic matrix is inverted this far from where it is singular
CONVERGED = 1e-10
AT_ZERO = 1e-9  # a phase under this is a crossing at zero delay
NEWTON_STEPS = 30


class Crossings(NamedTuple):
    """By item. A pair of roots crosses at `delay`, and again in the same direction after every 2 pi / frequency."""

    item: Int[np.ndarray, " crossing"]
    frequency: Float[np.ndarray, " crossing"]
    delay: Float[np.ndarray, " crossing"]  # above zero
    direction: Int[np.ndarray, " crossing"]  # 1 to the right, -1 to the left


class _Loop(NamedTuple):
    """G(s) = c (s - a)^-1 b + d, with the items first."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


def find_crossings(linear: Linearisation, multiples: np.ndarray) -> tuple[Crossings, Bool[np.ndarray, " item"]]:
    """The crossings as each lag grows by its multiple of one delay, and which items were small enough to solve."""
    with np.errstate(all="ignore"):
        linear = within_loops(linear)
        highest = RootBounds(linear._replace(lags=linear.lags + multiples)).frequency(np.zeros(len(linear.lags)))
        orders = np.where(linear.lags > 0, spectral.orders_for(highest[:, None] * linear.lags), 0)
        signals = spectral.signal_counts(linear.matrices)
        rows = 2 * (linear.matrices.shape[-1] + (orders * signals).sum(axis=1)) * (signals * multiples).sum(axis=1)
        solved = rows <= spectral.LARGEST_MATRIX
        items = np.flatnonzero(solved & (rows > 0))
        parts = [(np.empty(0, int), *np.empty((3, 0)))]
        for group in spectral.alike(linear.matrices[items], orders[items], rows[items]):
            group = items[group]
            loop = _opened(linear.take(group), multiples, orders[group[0]])
            poles = spectral.eigenvalues(_closed_on_its_mirror(loop))
            solved[group[np.isnan(poles[:, 0])]] = False
            item, *guesses = _guesses(loop, poles, highest[group])
            parts.append((group[item], *guesses))
        item, frequency, phase, leeway = map(np.concatenate, zip(*parts, strict=True))
        crossings, real = _polished(linear.take(item), multiples, item, frequency, phase, leeway)
    order = np.flatnonzero(real)[np.argsort(item[real], kind="stable")]
    return Crossings(*(array[order] for array in crossings)), solved


def _opened(linear: Linearisation, multiples: np.ndarray, orders: np.ndarray) -> _Loop:
    """A lag with the multiple m passes through the varied delay m times."""
    matrices, n = linear.matrices, linear.matrices.shape[-1]
    channels = [spectral.channel(matrices[:, k], matrices[0, k]) for k in range(1, len(multiples))]
    a, outlets = spectral.discretised(matrices[:, 0], channels, linear.lags[:, 1:], orders[1:])
    width = sum(outlet.shape[1] * multiple for outlet, multiple in zip(outlets, multiples[1:], strict=True))
    b, c, d = np.zeros((*a.shape[:2], width)), np.zeros((len(a), width, a.shape[1])), np.zeros((len(a), width, width))
    first = 0
    for channel, outlet, multiple in zip(channels, outlets, multiples[1:], strict=True):
        if not multiple:
            a[:, :n] += channel.into @ outlet
            continue
        signals = outlet.shape[1]
        last = first + signals * multiple
        c[:, first : first + signals], b[:, :n, last - signals : last] = outlet, channel.into
        d[:, first:last, first:last] = np.eye(last - first, k=-signals)
        first = last
    return _Loop(a, b, c, d)


def _closed_on_its_mirror(loop: _Loop) -> Float[np.ndarray, "item row row"]:
    identity = np.eye(loop.d.shape[1])[None]
    a1, b1, c1, d1 = (np.kron(matrix, identity) for matrix in loop)
    a2, b2, c2, d2 = (np.kron(identity, matrix) for matrix in (-loop.a, loop.b, -loop.c, loop.d))
    into_first = np.linalg.inv(np.eye(d1.shape[1]) - d2[0] @ d1[0]) @ np.concatenate([d2 @ c1, c2], axis=2)
    into_second = np.concatenate([c1, 0 * c2], axis=2) + d1 @ into_first
    return np.block([[a1, 0 * a1], [0 * a2, a2]]) + np.concatenate([b1 @ into_first, b2 @ into_second], axis=1)


def _guesses(loop: _Loop, poles: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, ...]:
    """Item, frequency and phase of each possible crossing, and how far its frequency is from being another's."""
    upright = (abs(np.real(poles)) <= NEAR * np.imag(poles)) & (np.imag(poles) > SLOWEST * highest[:, None])
    frequencies = np.sort(
        np.where(upright & (np.imag(poles) <= (1 + NEAR) * highest[:, None]), np.imag(poles), np.nan), axis=1
    )
    frequencies[:, 1:][np.diff(frequencies, axis=1) <= SAME_FREQUENCY * frequencies[:, 1:]] = np.nan
    item, frequency = np.nonzero(frequencies > 0)[0], frequencies[frequencies > 0]
    gaps = np.where(np.diff(item) == 0, np.diff(frequency) / 2, np.inf)
    leeway = np.minimum(np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])[: len(item)], 10 * NEAR * frequency)

    a, b, c, d = (matrix[item] for matrix in loop)
    gains = spectral.eigenvalues(
        c @ inverses((BESIDE + 1j) * frequency[:, None, None] * np.eye(a.shape[1]) - a) @ b + d
    )
    # Beside a pole of G the gain changes quickly, so the test is lenient. Newton's method has the last word.
    row, column = np.nonzero(abs(abs(gains) - 1) <= 100 * NEAR)
    return item[row], frequency[row], np.angle(gains[row, column]), leeway[row]


def _polished(
    linear: Linearisation,
    multiples: np.ndarray,
    item: np.ndarray,
    guess: np.ndarray,
    phase: np.ndarray,
    leeway: np.ndarray,
) -> tuple[Crossings, Bool[np.ndarray, " crossing"]]:
    """Newton's method on the determinant, in the frequency and the delay."""
    speed = np.zeros(len(item))

    def advance(x: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part, (omega, delay) = linear.take(active), x.T
        part, root = part._replace(lags=part.lags + multiples * delay[:, None]), (BESIDE + 1j) * omega
        matrix, slope = part.characteristic(root)
        inverse = inverses(matrix)
        by_root = trace_of_product(inverse, slope)
        by_delay = root * trace_of_product(
            inverse, weighted(part.matrices, multiples * np.exp(-root[:, None] * part.lags))
        )
        nearest, velocity = root - 1 / by_root, -by_delay / by_root  # the root at this delay, and how it moves
        step = -nearest.real / velocity.real
        frequency, speed[active] = nearest.imag + step * velocity.imag, velocity.real
        return np.c_[frequency, delay + step], abs(frequency / omega - 1) + abs(step * omega)

    found, converged, _ = newton(advance, np.c_[guess, phase / guess], tolerance=CONVERGED, max_steps=NEWTON_STEPS)
    frequency, delay = found.T
    phase = delay * frequency % (2 * np.pi)
    phase = np.where(abs(phase - np.pi) > np.pi - AT_ZERO, 2 * np.pi, phase)
    crossings = Crossings(item, frequency, phase / frequency, np.sign(speed).astype(int))
    return crossings, converged & (abs(frequency - guess) < leeway)
