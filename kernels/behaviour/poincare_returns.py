"""Follows members from one return to the next: to a Poincaré section, or to the same phase of the forcing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..integration.event_functions import AT_SECTION, Section
from ..numerics.records import taken
from ..status import Status
from .long_run import Segment

LONGEST_CYCLE = 16  # in loops
KEPT = 2 * LONGEST_CYCLE + 1
# Forced members are looked at this far into a period. Runs end, and pulses fall, at round times: this avoids both.
PHASE = (3 - 5**0.5) / 2
_DISFAVOUR = 1e-4  # for the choice of a section: the factor on a state that has no peaks, or has failed to return
_CENTRAL = 0.25  # of a state's swing: an equilibrium this near to its mean is the centre of the oscillation
_ON_SECTION = 1e-4  # of the swing


class ReturnRule(NamedTuple):
    """When each member has returned: as weights . y rises through the level or, with no weights, after its time."""

    weights: np.ndarray  # [state, member]
    level: np.ndarray
    time: np.ndarray  # with a section, how long a return is waited for


def next_return(
    ensemble: Ensemble, members: np.ndarray, rule: ReturnRule, on_section: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """Advances only these members. Gives which of them halted before the horizon, and which of them returned."""
    solver_state = ensemble.solver_state
    section, timed = Section.of(ensemble.system, solver_state.modes), ~rule.weights.any(axis=0)
    ensemble.halt(slice(None))
    height = sum(np.where(rule.weights != 0, rule.weights * solver_state.y[:, members], 0))
    section.weights[:, members], section.level[members] = rule.weights, np.where(timed, 1, rule.level)
    section.above[members] = ~timed & (on_section | (height > rule.level))
    section.arrival[members], solver_state.flips[:, members] = 0, 0
    section.deadline[members] = solver_state.t[members] + rule.time
    ensemble.advance(ensemble.accuracy.horizon, observing=True)
    halted = (section.arrival[members] > 0) & (ensemble.status[members] == Status.NOT_COMPUTED)
    return halted, halted & (timed | (section.arrival[members] == AT_SECTION))


class PoincareReturns:
    """The latest returns of an ensemble that watches a section. Every member counts its own loops."""

    def __init__(
        self,
        ensemble: Ensemble,
        window: Segment,
        forcing: np.ndarray,
        left_out: np.ndarray,
        centres: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        """`window` is what came before. `centres(members, y)` gives an equilibrium near each y, or NaN."""
        self.ensemble, self.forcing, self._centres = ensemble, forcing, centres
        (n, size), y = left_out.shape, ensemble.solver_state.y
        _, self.state_of = ensemble.signature(np.arange(1))  # for each row of a return
        self.count = np.zeros(size, int)  # the loops so far
        self.unbroken = np.zeros(size, int)  # the latest returns that are to one and the same section
        self._returns = np.empty((size, KEPT, len(self.state_of)))
        self._logarithms = np.empty((size, KEPT, n))
        self._loops = np.empty((size, KEPT, 1 + 3 * len(window.minimum)))
        time = np.where(np.isfinite(forcing), PHASE * forcing, window.duration)
        self.rule = ReturnRule(np.zeros((n, size)), np.zeros(size), time)
        margin = 1e-9 * (window.maximum - window.minimum)[:n]
        turning = (window.minimum[:n] + margin < y) & (y < window.maximum[:n] - margin)
        self._favour = np.where(left_out, 0, np.where(turning, 1, _DISFAVOUR))
        self._choose_section(np.arange(size), window)
        self.oscillating = (turning & (self.rule.weights != 0)).any(axis=0)

    def run(self, members: np.ndarray) -> tuple[np.ndarray, Segment]:
        """One more loop. Gives the members that finished it in time, and what they saw on it."""
        ensemble, rule, solver_state = self.ensemble, self.rule, self.ensemble.solver_state
        began = solver_state.t[members]
        ensemble.forget(members)
        halted, returned = next_return(ensemble, members, taken(rule, members), self.unbroken[members] > 0)
        members, returned = members[halted], returned[halted]
        loop = Segment(solver_state.t[members] - began[halted], *(rows[:, members] for rows in ensemble.summary[:3]))
        place = self.count[members] % KEPT
        self._returns[members, place] = ensemble.signature(members)[0].T
        self._logarithms[members, place] = ensemble.logarithms(members).T
        self._loops[members, place] = np.vstack(loop).T
        self.count[members] += 1
        rule.time[members] = np.fmax(np.where(returned, 1, 2) * rule.time[members], 2 * loop.duration)
        rule.time[members] = np.where(np.isfinite(self.forcing[members]), self.forcing[members], rule.time[members])

        # A state that a pulse carries up across the section comes down through it smoothly.
        weights, n = rule.weights[:, members], len(rule.weights)
        excess = sum(np.where(weights != 0, weights * solver_state.y[:, members], 0)) - rule.level[members]
        swing = sum(np.where(weights != 0, (loop.maximum - loop.minimum)[:n], 0))
        across = (
            returned
            & (weights > 0).any(axis=0)
            & (excess > _ON_SECTION * swing)
            & (excess > 1e-6 * abs(rule.level[members]))
        )
        rule.weights[:, members[across]] *= -1
        rule.level[members[across]] *= -1
        self.unbroken[members] = np.where(returned & ~across, self.unbroken[members] + 1, 0)
        if not returned.all():
            lost = members[~returned]
            self._favour[:, lost] *= np.where(rule.weights[:, lost] != 0, _DISFAVOUR, 1)
            self._favour[:, lost] /= self._favour[:, lost].max(axis=0)
            self._choose_section(lost, taken(loop, ~returned))
        return members, loop

    def resume(self, members: np.ndarray) -> None:
        """For members that were moved along their sections, so that their earlier returns no longer count."""
        self._returns[members, (self.count[members] - 1) % KEPT] = self.ensemble.signature(members)[0].T
        self.unbroken[members] = 1

    def returns(self, members: np.ndarray, count: int) -> np.ndarray:
        """[loops ago, row, member]. Only the first `unbroken` mean anything."""
        return self._returns[members, (self.count[members] - 1 - np.arange(count)[:, None]) % KEPT].swapaxes(1, 2)

    def invaded(self, members: np.ndarray, loops: np.ndarray) -> np.ndarray:
        """Whether a population that is too rare for a float has grown over each member's last so many loops."""
        now, before = (self._logarithms[members, (self.count[members] - 1 - ago) % KEPT] for ago in (0, loops))
        return (
            (now < np.log(np.finfo(self.ensemble.solver_state.y.dtype).tiny) / 2) & (now - before > 1e-6 * abs(now))
        ).any(axis=1)

    def positions(self, members: np.ndarray) -> np.ndarray:
        """For each state, the last of its rows in the latest return. With a delay, that is one from its past."""
        return self.returns(members, 1)[0][list({state: row for row, state in enumerate(self.state_of)}.values())]

    def latest(self, members: np.ndarray, loops: np.ndarray) -> Segment:
        """All that each member saw on its last so many loops."""
        total = None
        for ago in range(loops.max(initial=1)):
            rows = self._loops[members, (self.count[members] - 1 - ago) % KEPT].T
            loop = Segment(rows[0], *np.split(rows[1:], 3))
            total = Segment(*map(np.where, [ago < loops] * 4, total.joined(loop), total)) if total else loop
        assert total is not None
        return total

    def _choose_section(self, members: np.ndarray, seen: Segment) -> None:
        """The state that swings the most for its size, at its mean. A forced member has no section.

        If the mean is near an equilibrium, the section goes through that, so that a spiral into it keeps crossing.
        """
        n = len(self._favour)
        low, high, mean = seen.minimum[:n], seen.maximum[:n], seen.integral[:n] / seen.duration
        swing = (high - low) / (np.maximum(abs(low), abs(high)) + self.ensemble.atol[:, members])
        favour = self._favour[:, members]
        chosen = np.arange(n)[:, None] == np.where(favour > 0, np.nan_to_num(swing * favour), -1).argmax(axis=0)
        chosen &= np.isnan(self.forcing[members])
        centre = self._centres(members, mean)
        central = (abs(centre - mean) < _CENTRAL * (high - low)) & (low < centre) & (centre < high)
        level = np.where(central, centre, mean)
        self.rule.weights[:, members], self.rule.level[members] = chosen, sum(np.where(chosen, level, 0))
