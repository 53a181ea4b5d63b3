"""The delays at which an equilibrium loses or regains its stability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...models.parsed import ParsedModel
from ..stability.kinds import STABLE, UNDECIDED
from .crossings import Crossings, find_crossings
from .dependence import Dependence
from .linear import Linearisation, lag_table, linearise
from .roots import rightmost_roots
from .varied import VariedDelay
from .verdicts import NEAR_ZERO

MOST_ROUNDS = 2**16  # of crossings at one frequency that are followed, which only a near tangency can exceed
NUMBERS_AT_ONCE = 2**20
FIRST_LOOK = 1e3  # over the fastest rate: the longest delay at which the growing roots are first counted


class StabilitySwitches(NamedTuple):
    """Unused places hold NaN, with the direction 0."""

    dependence: Int[np.ndarray, " item"]
    number: Int[np.ndarray, " item"]  # up to the longest delay; -1 if unknown
    delay: Float[np.ndarray, "item switch"]  # the first is given even if it lies beyond the longest delay
    frequency: Float[np.ndarray, "item switch"]
    direction: Int[np.ndarray, "item switch"]  # 1 where stability is lost, -1 where it is gained
    too_large: Bool[np.ndarray, " item"]


def find_switches(
    model: ParsedModel,
    varied: VariedDelay,
    parameters: Float[np.ndarray, "item parameter"],
    state: Float[np.ndarray, "state item"],
    neutral: Bool[np.ndarray, " item"],
    kept: int,
    longest: float = np.inf,
) -> StabilitySwitches:
    """The first `kept` switches of each equilibrium, as the varied parameter grows from zero.

    `neutral` marks those known to have a root on the axis at some delay. If that root is zero, it is there at all.
    """
    parameters = parameters.copy()
    parameters[:, list(model.parameters).index(varied.parameter)] = 0
    linear, unit = linearise(model, parameters, state), lag_table(model, parameters, [varied.unit])[:, 0]
    size, multiples = len(unit), np.array([0, *varied.multiples])
    switches = StabilitySwitches(
        np.full(size, Dependence.UNDECIDED, np.int8),
        np.full(size, -1),
        np.full((size, kept), np.nan),
        np.full((size, kept), np.nan),
        np.zeros((size, kept), np.int8),
        np.zeros(size, bool),
    )
    usable = np.isfinite(linear.matrices).all(axis=(1, 2, 3)) & (linear.lags >= 0).all(axis=1) & (unit > 0)
    usable &= np.isfinite(state).all(axis=0)
    suspects = np.flatnonzero(usable & neutral)
    rates = abs(np.linalg.eigvals(linear.matrices[suspects].sum(axis=1)))
    usable[suspects] = rates.min(axis=1) > NEAR_ZERO * np.maximum(rates.max(axis=1), linear.take(suspects).pace())
    items = np.flatnonzero(usable)
    linear = linear.take(items)
    crossings, solved = find_crossings(linear, multiples)
    switches.too_large[items] = ~solved
    growing = np.where(solved, _growing_at_first(linear, multiples, crossings), -1)

    counts = np.bincount(crossings.item, minlength=len(items))
    still = (counts == 0) & (growing >= 0)
    switches.number[items[still]] = 0
    switches.dependence[items[still]] = np.where(growing[still], Dependence.NEVER_STABLE, Dependence.ALWAYS_STABLE)

    # Each crossing adds its direction to the growing pairs once a period, so their number ends up rising for good.
    drift = np.bincount(crossings.item, crossings.direction * crossings.frequency, len(items))
    fastest, first = np.zeros(len(items)), np.cumsum(counts) - counts
    np.maximum.at(fastest, crossings.item, crossings.frequency)
    going = np.flatnonzero((counts > 0) & (growing >= 0) & (drift > 0))
    rounds = 2 ** np.ceil(np.log2(np.minimum(counts[going] * fastest[going] / drift[going] + 2, MOST_ROUNDS))).astype(
        int
    )
    for families, length in sorted(set(zip(counts[going].tolist(), rounds.tolist(), strict=True))):
        group = going[(counts[going] == families) & (rounds == length)]
        for part in np.array_split(group, min(len(group), 1 + len(group) * families * length // NUMBERS_AT_ONCE)):
            own = Crossings(*(array[first[part, None] + np.arange(families)] for array in crossings))
            _follow(switches, items[part], own, growing[part], length, unit[items[part]], longest)
    return switches


def _growing_at_first(linear: Linearisation, multiples: np.ndarray, crossings: Crossings) -> Int[np.ndarray, " item"]:
    """The roots on the right before the first crossing, or -1 if rounding leaves that open.

    They are not counted at zero delay, where a pair may sit on the axis.
    """
    first = np.full(len(linear.lags), np.inf)
    np.minimum.at(first, crossings.item, crossings.delay)
    rate = abs(linear.matrices).max(axis=(1, 2, 3)) + np.finfo(float).tiny ** 0.5
    spectrum = rightmost_roots(linear, all_growing=True)
    # A pair on the axis at zero delay comes back to it after exactly one period.
    returns = np.isclose(crossings.delay * crossings.frequency, 2 * np.pi, rtol=1e-6)
    again = np.flatnonzero(
        (spectrum.stable == UNDECIDED) | (np.bincount(crossings.item[returns], minlength=len(rate)) > 0)
    )
    delay = np.minimum(first / 8, np.where(np.isfinite(first), FIRST_LOOK, 1) / rate)[again]
    later = linear.take(again)
    later = rightmost_roots(later._replace(lags=later.lags + multiples * delay[:, None]), all_growing=True)
    spectrum.stable[again], spectrum.n_growing[again] = later.stable, later.n_growing
    return np.where((spectrum.stable == STABLE) | (spectrum.n_growing > 0), spectrum.n_growing, -1)


def _follow(
    switches: StabilitySwitches,
    items: np.ndarray,
    own: Crossings,
    growing: np.ndarray,
    rounds: int,
    unit: np.ndarray,
    longest: float,
) -> None:
    """Count the growing roots through the crossings in their order. `own` has the axes (item, crossing)."""
    delays = own.delay[:, :, None] + (2 * np.pi / own.frequency)[:, :, None] * np.arange(rounds)
    horizon, delays = delays[:, :, -1].min(axis=1), delays.reshape(len(items), -1)
    order = np.argsort(delays, axis=1, kind="stable")
    delays = np.take_along_axis(delays, order, axis=1)
    frequency, direction = (
        np.take_along_axis(array, order // rounds, axis=1) for array in (own.frequency, own.direction)
    )
    seen = delays <= horizon[:, None]
    after = growing[:, None] + 2 * np.cumsum(direction, axis=1)
    sound = ~(seen & (after < 0)).any(axis=1)
    switching = seen & ((after == 0) | (after == 2 * direction)) & sound[:, None]
    place, values = np.cumsum(switching, axis=1) - 1, delays / unit[:, None]
    within = switching & (values <= longest)

    whole = (rounds < MOST_ROUNDS) | (horizon / unit >= longest)
    switches.number[items] = np.where(sound & whole, within.sum(axis=1), -1)
    switches.dependence[items] = np.select(
        [~sound, growing == 0, switching.any(axis=1), rounds < np.full(len(items), MOST_ROUNDS)],
        [Dependence.UNDECIDED, Dependence.LOSES_STABILITY, Dependence.GAINS_STABILITY, Dependence.NEVER_STABLE],
        Dependence.UNDECIDED,
    )
    shown = (within | (switching & (place == 0))) & (place < switches.delay.shape[1])
    where = items[np.nonzero(shown)[0]], place[shown]
    switches.delay[where], switches.frequency[where] = values[shown], frequency[shown]
    switches.direction[where] = direction[shown]
