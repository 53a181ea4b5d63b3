"""The rightmost roots of the characteristic equation.

A pass sets a floor on the real part, bounds the roots above it, and takes the eigenvalues of a discretisation that
serves the whole bounded region. If too few roots lie above the floor, it is lowered. Newton's method on the exact
equation then polishes every root that could be among the rightmost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..numerics.newton import newton
from ..numerics.rounding import EPSILON
from ..stability.kinds import NOT_STABLE, STABLE, UNDECIDED
from . import spectral
from .bounds import Items, RootBounds
from .linear import Linearisation, inverses, trace_of_product, weighted, within_loops

# These are real parts times the longest lag. Each unit to the left multiplies the delayed terms by e.
FIRST_DEPTH, DESCENT, DEEPEST = 0.05, 1.5, 12.0
RIVALRY = 2e-3  # an eigenvalue this near the last one wanted may overtake it when polished
MOST_PASSES = 100
SCOUTING_ORDER = 24  # of a first look at a long delay: any root that it finds raises the floor
FARTHEST_RIGHT = 40.0  # beyond this the delayed terms and their approximants are both too small to hide a root
NEWTON_STEPS = 60  # at a multiple root each only halves the error
ENTRY_ROUNDINGS = 256  # the error of the matrices, the equilibrium's own included
_SPREAD = 10 * spectral.ACCURACY**0.5  # the relative error of an eigenvalue, at worst, which is at a double root


class Spectrum(NamedTuple):
    roots: Complex[np.ndarray, "item mode"]  # rightmost first, then by falling imaginary part; NaN if out of reach
    errors: Float[np.ndarray, "item mode"]
    stable: Int[np.ndarray, " item"]
    n_growing: Int[np.ndarray, " item"]  # of the roots that were sought


def rightmost_roots(linear: Linearisation, count: int = 1, all_growing: bool = False) -> Spectrum:
    """The `count` rightmost roots of each item, and its verdict.

    With `all_growing`, the table is widened to hold every root on the right of the axis or just left of it.
    """
    size = len(linear.lags)
    spectrum = Spectrum(
        np.full((size, count), complex(np.nan, np.nan)),
        np.full((size, count), np.nan),
        np.full(size, UNDECIDED, np.int8),
        np.zeros(size, int),
    )
    with np.errstate(all="ignore"):
        items = np.flatnonzero(np.isfinite(linear.matrices).all(axis=(1, 2, 3)) & np.isfinite(linear.lags).all(axis=1))
        search = _RootSearch(within_loops(linear.take(items)), items, count, all_growing)
        for _ in range(MOST_PASSES):
            if not len(search.items):
                break
            spectrum = search.one_pass(spectrum)
    return spectrum


class _RootSearch:
    """The items that still lack roots. Each discretisation is centred on `shift`, and is sure of all above `floor`."""

    def __init__(self, linear: Linearisation, items: np.ndarray, count: int, all_growing: bool) -> None:
        self.linear, self.items, self.count, self.all_growing = linear, items, count, all_growing
        self.abscissa, self.scouted = RootBounds(linear).abscissa(), np.zeros(len(items), bool)
        longest = linear.lags.max(axis=1)
        self.shift = np.where(self.abscissa * longest < -DESCENT, self.abscissa, 0)
        self.floor = self.shift - _first_depth(linear)

    def one_pass(self, spectrum: Spectrum) -> Spectrum:
        linear, bounds, unit = self.linear, RootBounds(self.linear), 1 / self.linear.lags.max(axis=1)
        needed = self._orders(bounds, self.floor)
        orders = np.where(self.scouted[:, None], needed, np.minimum(needed, SCOUTING_ORDER))
        scouting = np.asarray((orders < needed).any(axis=1))
        rows = linear.matrices.shape[-1] + (orders * spectral.signal_counts(linear.matrices)).sum(axis=1)
        item, guess = self._candidates(orders, rows)

        # The level down to which roots are wanted. This pass may well serve that far, though it was not sized to.
        ranked = np.full(len(unit), -np.inf)
        last = _places(item) == self.count - 1
        ranked[item[last]] = np.real(guess)[last]
        wanted = ranked - RIVALRY * np.minimum(unit, abs(ranked - self.shift) + abs(self.floor - self.shift))
        wanted = np.minimum(wanted, -_first_depth(linear) / 2) if self.all_growing else wanted
        shallow = self.shift - wanted <= DEEPEST * unit
        served = (self._orders(bounds, np.where(shallow, wanted, self.floor)) <= orders).all(axis=1)
        done = np.isfinite(wanted) & ((shallow & served) | (~scouting & (wanted >= self.floor)))

        kept = np.real(guess) >= np.where(done, wanted, np.maximum(wanted, self.floor))[item]
        item, guess = item[kept], guess[kept]
        sure = (done | ~scouting) & (rows <= spectral.LARGEST_MATRIX)
        if self.all_growing:
            spectrum = _widened(spectrum, np.bincount(item, minlength=1).max())
        self._record(spectrum, item, *_polished(linear, item, guess, self.shift), sure)

        empty = np.bincount(item, minlength=len(unit)) == 0
        lower = np.maximum(wanted - RIVALRY * unit, self.floor - DESCENT * unit)
        floor = np.where(scouting, np.maximum(wanted - RIVALRY * unit, self.floor), lower)
        shift = np.where(scouting, np.where(floor > 0, floor, self.shift), np.where(empty, self.floor, self.shift))
        going = ~done & (rows <= spectral.LARGEST_MATRIX) & np.isfinite(floor) & (shift - floor <= DEEPEST * unit)
        self.linear, self.items, self.scouted = linear.take(going), self.items[going], scouting[going]
        self.abscissa, self.shift, self.floor = self.abscissa[going], shift[going], floor[going]
        return spectrum

    def _orders(self, bounds: RootBounds, floor: Items) -> Int[np.ndarray, "item lag"]:
        lags = self.linear.lags
        right = np.minimum((self.abscissa - self.shift)[:, None] * lags, FARTHEST_RIGHT)
        real = np.maximum(right, (self.shift - floor)[:, None] * lags)
        radius = np.hypot(real, bounds.frequency(floor)[:, None] * lags)
        return np.where(lags > 0, spectral.orders_for(radius), 0)

    def _candidates(self, orders: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues that their discretisations vouch for, by item and then from the right."""
        lags, n = self.linear.lags, self.linear.matrices.shape[-1]
        reach = np.where(lags > 0, spectral.reach_of(orders) / lags, np.inf).min(axis=1)
        fitting = np.flatnonzero(rows <= spectral.LARGEST_MATRIX)
        items, values = [np.empty(0, int)], [np.empty(0, complex)]
        for group in spectral.alike(self.linear.matrices[fitting], orders[fitting], rows[fitting]):
            group = fitting[group]
            shift, original = self.shift[group, None], self.linear.matrices[group]
            matrices = original * np.exp(-shift * lags[group])[:, :, None, None]
            channels = [spectral.channel(matrices[:, k], original[0, k]) for k in range(1, lags.shape[1])]
            present = matrices[:, 0] - shift[:, :, None] * np.eye(n)
            matrix, outlets = spectral.discretised(present, channels, lags[group, 1:], orders[group[0], 1:])
            for channel, outlet in zip(channels, outlets, strict=True):
                matrix[:, :n] += channel.into @ outlet
            found = -np.sort(-spectral.eigenvalues(matrix), axis=1)
            valid = np.hypot(np.minimum(np.real(found), 0), np.imag(found)) <= reach[group, None]
            items.append(group[np.nonzero(valid)[0]])
            values.append((found + shift)[valid])
        item, value = np.concatenate(items), np.concatenate(values)
        order = np.argsort(item, kind="stable")
        return item[order], value[order]

    def _record(
        self, spectrum: Spectrum, item: np.ndarray, root: np.ndarray, error: np.ndarray, sure: np.ndarray
    ) -> None:
        """One growing root proves instability. All else needs a pass that is `sure` to have missed none."""
        order = np.lexsort((-np.imag(root), -np.real(root), item))
        item, root, error = item[order], root[order], error[order]
        growing = np.bincount(item[np.real(root) > error], minlength=len(sure))
        doubtful = np.bincount(item[~(np.real(root) < -error)], minlength=len(sure))
        spectrum.stable[self.items[sure & (doubtful == 0) & (self.floor < 0)]] = STABLE
        spectrum.stable[self.items[growing > 0]] = NOT_STABLE
        spectrum.n_growing[self.items[sure]] = growing[sure]
        place = _places(item)
        shown = sure[item] & (place < spectrum.roots.shape[1])
        spectrum.roots[self.items[item[shown]], place[shown]] = root[shown]
        spectrum.errors[self.items[item[shown]], place[shown]] = error[shown]


def _first_depth(linear: Linearisation) -> Items:
    """For a short delay, far enough to the left for all the roots that come from eigenvalues."""
    norm = abs(linear.matrices).max(axis=(1, 2, 3)) * np.prod(linear.matrices.shape[1:3])
    return np.minimum(FIRST_DEPTH / linear.lags.max(axis=1), 4 * norm + np.finfo(float).tiny)


def _widened(spectrum: Spectrum, width: int) -> Spectrum:
    room = ((0, 0), (0, max(0, width - spectrum.roots.shape[1])))
    roots = np.pad(spectrum.roots, room, constant_values=complex(np.nan, np.nan))
    return spectrum._replace(roots=roots, errors=np.pad(spectrum.errors, room, constant_values=np.nan))


def _places(item: np.ndarray) -> np.ndarray:
    """Each entry's place among those of its item, which are next to each other."""
    counts = np.bincount(item)
    return np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def _polished(
    linear: Linearisation, item: np.ndarray, guess: np.ndarray, shift: Items
) -> tuple[np.ndarray, np.ndarray]:
    """Roots and their errors, from guesses that come in conjugate pairs unless they are real."""
    root, error, spread = guess.copy(), np.empty(len(guess)), _SPREAD * abs(guess - shift[item])

    def start(rows: np.ndarray, values: np.ndarray) -> None:
        root[rows], error[rows] = polish(linear.take(item[rows]), values, spread[rows])

    start(np.flatnonzero(np.imag(guess) >= 0), guess[np.imag(guess) >= 0])
    upper, lower = (
        rows[np.lexsort((abs(np.imag(guess)[rows]), np.real(guess)[rows], item[rows]))]
        for rows in (np.flatnonzero(np.imag(guess) > 0), np.flatnonzero(np.imag(guess) < 0))
    )
    root[lower], error[lower] = root[upper].conj(), error[upper]

    # Where two real roots meet and part as a pair, the guesses may lie on the other side of that meeting.
    split = lower[abs(np.imag(root)[lower]) < _SPREAD * abs(np.imag(guess)[lower])]
    start(split, 2 * np.real(guess)[split] - np.real(root[split]) + 0j)
    joined = np.flatnonzero((np.imag(guess) == 0) & (error >= spread) & (spread > 0))
    start(joined, guess[joined] + 0.1j * spread[joined] * (-1.0) ** _places(item[joined]))
    return root, error


def polish(linear: Linearisation, guess: Complex[np.ndarray, " item"], spread: Items) -> tuple[np.ndarray, Items]:
    """Newton's method on the determinant, and each root's error. A guess with no root within `spread` is kept."""
    error, last = spread.copy(), np.full(len(guess), np.inf)

    def advance(here: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = linear.take(active)
        matrix, slope = part.characteristic(here)
        inverse = inverses(matrix)
        if (exact := np.isnan(inverse[:, 0, 0])).any():  # on the root to the last bit, so look from just beside it
            beside = 4 * EPSILON * (abs(here) + part.sizes.max(axis=(1, 2, 3))) + np.finfo(float).tiny ** 0.5
            inverse[exact] = inverses((matrix + beside[:, None, None] * slope)[exact])
        step = 1 / trace_of_product(inverse, slope)
        sizes = weighted(part.sizes, np.exp(-np.real(here)[:, None] * part.lags) * (1 + abs(here)[:, None] * part.lags))
        noise = EPSILON * (trace_of_product(abs(inverse), sizes) * abs(step) + abs(here))
        step[exact] = 0
        error[active] = ENTRY_ROUNDINGS * noise + abs(step) * (abs(step) > last[active] / 8)
        # The next step would be about this one, times the square of its ratio to the last.
        shrinking = np.where(np.isfinite(last[active]), np.minimum(abs(step) / last[active], 1), 1)
        last[active], expected = abs(step), abs(step) * shrinking**2
        return here - step, np.where(expected <= noise, 0, expected)

    root, settled, _ = newton(advance, guess, tolerance=0, max_steps=NEWTON_STEPS)
    far_right = np.real(guess) * linear.lags.max(axis=1) > FARTHEST_RIGHT
    trusted = settled & (far_right | (abs(root - guess) <= spread + error))
    return np.where(trusted, root, guess), np.where(trusted, error, spread + EPSILON * linear.sizes.max(axis=(1, 2, 3)))
