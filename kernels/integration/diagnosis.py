"""Why a member has stalled or crawls. This runs on the host, for a few members, and costs the loop nothing."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ..numerics.rounding import magnitudes
from ..status import Status
from .members import SolverState
from .rewriting.sliding import NEAR_ABOVE, NEAR_BELOW
from .system import OdeSystem
from .tolerances import depths, epsilon, instant, least_atol, least_value, shortest_step, switch_delay

_REACH = 1e3  # a stalled state that would meet a bound within this many shortest steps is on it
_RUNAWAY = 1e6  # one that would double within this many is on its way to infinity
_STIFF_DAMPING = 0.5  # the fastest decay times the step, above which stability is what limits an explicit method
_STIFF_CHANGE = 0.05  # a state that changes by a larger share in one step needs such steps for its accuracy anyway
_AT_REST = 100  # a change of fewer tolerances than this in one step is noise
_ON_SWITCH = 1e-5  # of a level's size, within which a member whose modes keep flipping may be on it


class Verdict(NamedTuple):
    status: np.ndarray  # NOT_COMPUTED for a member that can go on
    y: np.ndarray  # with the states that have reached a bound put on it
    logarithms: np.ndarray


def plain_values(y: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of states given in coordinates, and the logarithms of their sizes."""
    with np.errstate(all="ignore"):
        y = y.astype(float)
        return np.where(signs != 0, signs * np.exp(y), y), np.where(signs != 0, y, np.log(abs(y)))


def an_instant(solver_state: SolverState, rtol: float) -> np.ndarray:
    return instant(switch_delay(solver_state.t, abs(solver_state.h), rtol))


def pulses_without_end(system: OdeSystem, solver_state: SolverState, rtol: float) -> np.ndarray:
    """Where a triggered pulse has just fired again in no time at all."""
    t, modes, found = solver_state.t, solver_state.modes, np.zeros(len(solver_state.t), bool)
    for rule in system.pulses:
        if rule.condition is not None:
            found |= np.maximum(modes[rule.interval], t - modes[rule.fired_at]) <= an_instant(solver_state, rtol)
    return found


def judge_stalled(
    system: OdeSystem, solver_state: SolverState, parameters: np.ndarray, horizon: float, rtol: float
) -> Verdict:
    """For members whose step has shrunk to nothing, or whose modes keep flipping. The system is in logarithms."""
    t, y, modes = solver_state.t, solver_state.y.astype(float), solver_state.modes.copy()
    deep, populations, factored = system.signs(modes) != 0, system.populations[:, None], system.factored[:, None]
    before = plain_values(y, system.signs(modes))

    def values(roots: list, y: np.ndarray) -> np.ndarray:
        return system.values_from_parameters(roots, t, y, parameters, system.modes_at(t, y, parameters, modes))

    shortest = shortest_step(t, horizon)
    flipping = solver_state.h >= shortest
    moment = np.where(flipping, 2 * switch_delay(t, solver_state.h, rtol), _reach(_REACH, t) * shortest)
    f, sources = values(system.rates, y), np.full(y.shape, np.nan)
    f = np.where(flipping, f, system.values_from_parameters(system.rates, t, y, parameters, modes))
    sources[list(system.sources)] = system.values_from_parameters([*system.sources.values()], t, y, parameters, modes)

    ahead, plain = y + f * moment, ~deep & np.isfinite(f)
    lower, upper = np.where(populations & (y >= 0), 0, system.lower), np.where(populations & (y < 0), 0, system.upper)
    low = ~deep & (y < system.lower) | plain & (ahead <= lower) & (f < 0) & np.isfinite(lower)
    high = ~deep & (y > system.upper) | plain & (ahead >= upper) & (f > 0) & np.isfinite(upper)
    jumped_out = (~deep & ((y < system.lower) | (y > system.upper))).any(axis=0)
    gone = deep & (f * moment < -1)
    landed = np.where(low, np.where(y < 0, system.lower, lower), np.where(high, upper, np.where(gone, 0, y)))
    system.signs(modes)[gone] = 0
    for _ in y:  # one that needs a vanished population, as a predator may for its carrying capacity, goes with it
        vanished = (populations & (landed == 0)).any(axis=0) & (t > 0)
        starved = vanished & factored & (values(system.rates, landed) == -np.inf)
        if not starved.any():
            break
        landed[starved], system.signs(modes)[starved] = 0, 0
    there = values(system.rates, landed)
    leaves = ((low & ~(there >= 0)) | (high & ~(there <= 0))).any(axis=0) | jumped_out
    moved = landed != y

    # A population that its source would swamp in an instant starts again from what the source gives in that time.
    faint = math.log(depths(t.dtype).faint)
    fed = (sources > -np.inf) & np.where(deep, f * moment > 0.1, (y == 0) & (sources < faint))
    seeds = np.where(sources < faint, sources + np.log(np.maximum(20 * moment, 1e-3 * rtol * t)), -np.inf)
    new, logarithms = plain_values(landed, system.signs(modes))
    new, logarithms = np.where(fed, np.exp(seeds), new), np.where(fed, seeds, logarithms)

    underflowed = (
        (y == 0) & (f == 0) & (solver_state.f != 0) & ~flipping & (t > 0)
    )  # and still has the rate from before
    huge = np.sqrt(np.finfo(solver_state.y.dtype).max) / _RUNAWAY
    runs_away = (abs(before[0]) > huge) | (plain & (y * f > 0) & (abs(y) < abs(f) * _reach(_RUNAWAY, t) * shortest))
    runs_away &= ~populations | (abs(y) > depths(t.dtype).plain)
    status = np.select(
        [runs_away.any(axis=0) & ~flipping & ~leaves, leaves, (moved | fed | underflowed).any(axis=0), flipping],
        [Status.BLOW_UP, Status.COLLAPSED, Status.NOT_COMPUTED, Status.SLIDING],
        Status.NOT_FINITE,
    )
    return Verdict(np.where(np.isnan(y).any(axis=0), Status.NOT_FINITE, status), new, logarithms)


def _reach(steps: float, t: np.ndarray) -> float:
    """The shortest step is far longer in float32, so fewer of them count as an instant."""
    return steps if t.dtype == np.float64 else steps ** (1 / 2)


class Slide(NamedTuple):
    found: np.ndarray  # [member], whether it is on a switch at all
    y: np.ndarray  # exactly on that switch
    modes: np.ndarray  # with those of the switch sliding, if both of its sides push back


def find_slide(
    system: OdeSystem, solver_state: SolverState, parameters: np.ndarray, rtol: float, tried: np.ndarray
) -> Slide:
    """For members whose modes keep flipping: the nearest switch, leaving out as many as each has `tried` already."""
    assert system.sliding is not None
    sliding, t, y = system.sliding, solver_state.t, solver_state.y.astype(float)
    places, members = [threshold.mode for threshold in sliding.thresholds], np.arange(len(t))
    whole = solver_state.modes.astype(float)
    whole[places] = np.round(whole[places])

    def values(roots: list, modes: np.ndarray) -> np.ndarray:
        return system.values_from_parameters(roots, t, y, parameters, modes)

    levels, sizes = values([threshold.level for threshold in sliding.thresholds], whole), values(sliding.sizes, whole)
    counts = np.array([threshold.counts for threshold in sliding.thresholds])[:, None]
    gaps, below = np.where(counts, levels - np.round(levels), levels), np.where(counts, np.round(levels) - 1, 0)
    gradients = np.array([values(row, whole) for row in sliding.gradients])  # [state, threshold, member]
    lengths, rounding = np.sqrt((gradients**2).sum(axis=0)), max(1e-9, 16 * epsilon(t.dtype))

    candidates = []
    for lead in range(len(places)):
        cosines = (gradients * gradients[:, lead, None]).sum(axis=0) / (lengths * lengths[lead])
        apart = abs(gaps - cosines * lengths / lengths[lead] * gaps[lead])
        same = (abs(cosines) > 1 - rounding) & (apart <= rounding * (sizes + abs(gaps)))
        same[lead] = True
        modes = whole.copy()
        modes[places] = np.where(same, below + np.where(cosines < 0, NEAR_BELOW, NEAR_ABOVE), whole[places])
        modes = system.modes_at(t, y, parameters, modes)
        (near, far), sides = values(list(sliding.pushes), modes), [values(side, modes) for side in sliding.sides]
        on = abs(gaps[lead]) <= _ON_SWITCH * sizes[lead] + an_instant(solver_state, rtol) * (abs(near) + abs(far))
        on &= ~same[:lead].any(axis=0)
        # Moving by the difference of the two sides' rates keeps conserved totals, and leaves absent species absent.
        shift = sides[0] - sides[1]
        shift *= gaps[lead] / (gradients[:, lead] * shift).sum(axis=0)
        slides = (near < 0) & (far > 0)
        leaving = np.where(near + far > 0, np.round(modes[places]), 2 * below + 1 - np.round(modes[places]))
        modes[places] = np.where(same & ~slides, leaving, modes[places])
        rank = np.where(on, np.nan_to_num(abs(gaps[lead]) / (sizes[lead] + abs(gaps[lead]))) + ~slides, np.inf)
        candidates.append((rank, np.where(np.isfinite(shift), y - shift, y), modes))
    ranks, states, modes = map(np.array, zip(*candidates, strict=True))
    count = np.isfinite(ranks).sum(axis=0)
    best = np.argsort(ranks, axis=0, kind="stable")[tried % np.maximum(count, 1), members]
    y = np.clip(states[best, :, members].T, system.lower, system.upper)
    return Slide((count > 0) & (tried <= count + 1), y, modes[best, :, members].T)


class Hindrance(NamedTuple):
    stiff: np.ndarray  # [member]
    mild: np.ndarray  # [member], so far from stiff that an explicit method could take the same steps
    least_atol: np.ndarray  # [state, member], above zero where rounding error in the rates is what limits the step


def find_hindrance(
    system: OdeSystem,
    solver_state: SolverState,
    parameters: np.ndarray,
    h: np.ndarray,
    atol: np.ndarray,
    rtol: float,
    horizon: float,
) -> Hindrance:
    """For members that would need very many more steps of their recent mean length h."""
    t, y, n = solver_state.t, solver_state.y.astype(float), math.isqrt(len(system.jacobian))
    plain = system.signs(solver_state.modes) == 0 if system.logarithmic else True
    numbers = np.finfo(solver_state.y.dtype)
    sizes = magnitudes(system.rates, float(numbers.tiny / numbers.eps))
    entries = system.values_from_parameters([*system.jacobian, *sizes], t, y, parameters, solver_state.modes)
    entries = np.where(np.isfinite(entries), entries, 0)
    eigenvalues = np.linalg.eigvals(entries[: n * n].T.reshape(-1, n, n))
    damping, speed = -eigenvalues.real.min(axis=1), abs(eigenvalues).max(axis=1)

    allowed = atol + rtol * abs(y)
    change = np.where(plain, h * abs(solver_state.f) / allowed, 0).max(axis=0)
    stiff = (h * damping > _STIFF_DAMPING) & (change < _STIFF_CHANGE / rtol)
    stiff |= (h * speed > 2 * _STIFF_DAMPING) & (change < _AT_REST)

    # Where terms cancel or products underflow, no step is short enough to give a tiny state its relative accuracy.
    noise = epsilon(solver_state.y.dtype) * entries[n * n :]
    memory = np.minimum(horizon, 1 / speed)
    drowned = plain & (noise * np.minimum(h, memory) > 0.1 * allowed)
    return Hindrance(stiff, h * speed < _STIFF_DAMPING / 2, np.where(drowned, 10 * noise * memory, 0))


def noise_at_stall(
    system: OdeSystem, solver_state: SolverState, parameters: np.ndarray, rtol: float, horizon: float
) -> np.ndarray:
    """The atol that a population needs if even the last digit of its source swamps it, or else zero.

    The tail of a season such as 1 + tanh(t) comes in steps of 1e-16, which no step can resolve for a smaller state.
    Any other source starts with a step where it rises out of underflow.
    """
    h = _reach(_RUNAWAY, solver_state.t) * shortest_step(solver_state.t, horizon)
    atol = np.full(solver_state.y.shape, least_atol(solver_state.y.dtype))
    least = find_hindrance(system, solver_state, parameters, h, atol, rtol, horizon).least_atol
    return np.where(
        (system.populations & ~system.factored)[:, None], np.maximum(least, least_value(solver_state.y.dtype)), 0
    )


def could_return(system: OdeSystem, solver_state: SolverState, parameters: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Whether the `lost` states of each member would grow now, if they had kept any size at all."""
    n, t, y = math.isqrt(len(system.jacobian)), solver_state.t, solver_state.y.astype(float)
    entries = system.values_from_parameters(system.jacobian, t, y, parameters, solver_state.modes)
    among = np.array([lost[i] & lost[j] for i, j in product(range(n), repeat=2)])
    matrices = np.where(among & np.isfinite(entries), entries, 0).T.reshape(-1, n, n)
    return np.linalg.eigvals(matrices).real.max(axis=1) > 1e-6 * abs(matrices).max(axis=(1, 2))
