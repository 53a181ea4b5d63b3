"""The map from a state to its next return, and its Jacobian.

The Jacobian comes from neighbouring trajectories that run through the integrator's own kernel, in the same batch. So
it takes in stiffness, switches, sliding and pulses, and costs no compilation. Populations are taken in logarithms.
"""

from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..numerics.records import taken
from .level_sets import PivotedLaws
from .long_run import Background, Segment
from .poincare_returns import ReturnRule, next_return

RARE = 1e-4  # a population that stays under this share of its usual size has next to no effect on the others
GONE = 1e-12  # and one under this share has none
NOISE = 3  # the tolerances by which the coordinates of a return may be wrong
OVERTIME = 4  # trial trajectories may run on to this many times the horizon
PREMATURE = 0.05  # of the time that a neighbouring trajectory takes to return
_PAST_SECTION = 1e-13


class ShootingAccuracy(NamedTuple):
    following: float  # the solver's rtol on the way to the attractor
    handover: float  # the length of a last leap that brings a member near enough for Newton's method
    solving: float  # the rtol for that
    close: float  # its last correction, which is applied to the period and the ranges but not to the multipliers
    central: bool  # differences, which take twice the trajectories
    offset: float  # at which their truncation and their rounding are about equal
    neutral: float  # a multiplier this near the unit circle is not known to be inside

    @classmethod
    def of(cls, rtol: float, thorough: bool) -> "ShootingAccuracy":
        """For a run that has this rtol."""
        following = min(max(rtol, 1e-8 if thorough else 1e-7), 1e-6)
        if thorough:
            return cls(following, 2e-4, following / 1000, 3e-7, True, 2e-5, 1e-6)
        return cls(following, 3e-3, following / 100, 2e-5, False, 3e-7, 2e-5)


class ReturnChart(NamedTuple):
    """Coordinates for the states near each member's own. The arrays are [state, member]."""

    logarithmic: np.ndarray
    unit: np.ndarray  # each state's usual size, by which those that are not logarithmic are divided
    zero: np.ndarray  # a population that is exactly zero, and must come back so
    free: np.ndarray  # not fixed by the section or by a total, and not left out
    pinned: np.ndarray  # the section's state has its level here, and the others have NaN
    level_set: PivotedLaws

    @classmethod
    def of(cls, ensemble: Ensemble, members: np.ndarray, rule: ReturnRule, known: Background) -> "ReturnChart":
        y, population = ensemble.solver_state.y[:, members].astype(float), ensemble.system.lower == 0
        zero = population & np.isneginf(ensemble.logarithms(members))
        movable = ~known.left_out & ~zero & (rule.weights == 0)
        level_set = PivotedLaws.of(known.weights, known.totals, y, movable)
        unit = np.where(known.usual > 0, known.usual, 1)
        logarithmic = population & ~zero & ~known.left_out
        # A start that rounding left short of the section would return at once.
        pinned = np.where(rule.weights != 0, rule.weights * (rule.level + _PAST_SECTION * abs(rule.level)), np.nan)
        free = movable & ~level_set.pivots.any(axis=0)
        return cls(logarithmic, unit, zero & ~known.left_out, free, pinned, level_set)

    def coordinates(self, ensemble: Ensemble, members: np.ndarray) -> np.ndarray:
        """NaN for a state that the chart does not cover."""
        y, logarithms = ensemble.solver_state.y.take(members, axis=1), ensemble.logarithms(members)
        x = np.where(self.logarithmic, logarithms, y / self.unit)
        return np.where(np.isfinite(x) & ~(self.zero & np.isfinite(logarithms)), x, np.nan)

    def states(self, x: np.ndarray) -> np.ndarray:
        y = np.where(self.logarithmic, np.exp(x), x * self.unit)
        return self.level_set.restored(np.where(np.isnan(self.pinned), y, self.pinned))

    def place(self, ensemble: Ensemble, members: np.ndarray, x: np.ndarray) -> None:
        y = np.clip(self.states(x), ensemble.system.lower, ensemble.system.upper)
        ensemble.place(members, y, np.where(self.logarithmic & self.free, x, np.log(abs(y))))


class Image(NamedTuple):
    """Where the map takes some points. The last axis is the item, and a trajectory that failed has NaN."""

    x: np.ndarray
    seen: Segment  # on the way


class ReturnMap:
    """For some members of an ensemble that watches a section. `items` are places among those members."""

    def __init__(
        self, ensemble: Ensemble, members: np.ndarray, rule: ReturnRule, loops: np.ndarray, known: Background
    ) -> None:
        """One application of the map is so many `loops`: returns to the section, or spans of the rule's time."""
        self.ensemble, self.members, self.rule, self.loops = ensemble, members, rule, loops
        self.chart = ReturnChart.of(ensemble, members, rule, known)
        self.start = self.chart.coordinates(ensemble, members)

    def apply(
        self, items: np.ndarray, x: np.ndarray, rtol: float, loops: np.ndarray | None = None
    ) -> tuple[Image, Ensemble]:
        """The images, and the ensemble that has reached them. Items may repeat."""
        source, chart, rule = self.ensemble, taken(self.chart, items), taken(self.rule, items)
        trial = source.branch(self.members[items], source.system, OVERTIME * source.accuracy.horizon, rtol)
        everyone, loops = np.arange(len(items)), self.loops[items] if loops is None else loops
        triggers = [pulse.held for pulse in trial.system.pulses if pulse.condition is not None]
        armed, began = trial.solver_state.modes[triggers], trial.solver_state.t.copy()
        chart.place(trial, everyone, x)
        failed = (trial.solver_state.modes[triggers] != armed).any(axis=0)  # a pulse would have fired on the way to x
        for loop in range(loops.max()):
            going = np.flatnonzero(~failed & (loop < loops))
            failed[going] = ~next_return(trial, going, taken(rule, going), on_section=True)[1]
            if loop == 0:
                # A fast state that is off its slow manifold can dip under the section and be back at once.
                durations, longest = trial.solver_state.t - began, np.zeros(len(self.members))
                np.maximum.at(longest, items, np.where(failed, 0, durations))
                if len(early := np.flatnonzero(~failed & (durations < PREMATURE * longest[items]))):
                    failed[early] = ~next_return(trial, early, taken(rule, early), on_section=True)[1]
        seen = Segment(trial.solver_state.t - began, *trial.summary[:3])
        end = chart.coordinates(trial, everyone)
        return Image(np.where(failed | np.isnan(end).any(axis=0), np.nan, end), seen), trial

    def linearised(
        self, items: np.ndarray, x: np.ndarray, rtol: float, offsets: np.ndarray, central: bool
    ) -> tuple[Image, Image, Ensemble]:
        """The images, their slopes with the coordinate as the last axis but one, and an ensemble that begins with them.

        The differences are over `offsets` in each free coordinate.
        """
        count, (moved, whose) = len(items), np.nonzero(self.chart.free[:, items])
        shifts = np.where(np.arange(len(x))[:, None] == moved, offsets[moved, whose], 0)
        sides = [x[:, whose] + shifts, *([x[:, whose] - shifts] if central else [])]
        every, trial = self.apply(np.concatenate([items, *[items[whose]] * len(sides)]), np.hstack([x, *sides]), rtol)

        def slopes(rows: np.ndarray) -> np.ndarray:
            ahead = rows[..., count : count + len(whose)]
            behind = rows[..., count + len(whose) :] if central else rows[..., whose]
            table = np.zeros((*rows.shape[:-1], len(x), count))
            table[..., moved, whose] = (ahead - behind) / (len(sides) * offsets[moved, whose])
            return table

        return taken(every, slice(count)), Image(slopes(every.x), Segment(*map(slopes, every.seen))), trial

    def depth(self, items: np.ndarray, image: Image) -> np.ndarray:
        """How many e-folds each population has stayed under its usual size. It is 0 for other states."""
        chart = self.chart
        highest = np.fmax(np.log(np.ascontiguousarray(image.seen.maximum[: len(image.x)])), image.x)
        return np.where(chart.logarithmic[:, items], np.log(chart.unit.take(items, axis=1)) - highest, 0)

    def swing(self, items: np.ndarray, image: Image) -> np.ndarray:
        """Each state's range, in about the units of its coordinate."""
        low, high = image.seen.minimum[: len(image.x)], image.seen.maximum[: len(image.x)]
        size = np.where(self.chart.logarithmic[:, items], high, self.chart.unit[:, items])
        return np.nan_to_num((high - low) / size)


def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Matrices [row, column, item] times matrices or vectors, summed in one order whatever the batch."""
    columns = a.swapaxes(0, 1) if b.ndim == 2 else a.swapaxes(0, 1)[:, :, None]
    total = columns[0] * b[0]
    for column, row in zip(columns[1:], b[1:], strict=True):
        total += column * row
    return total
