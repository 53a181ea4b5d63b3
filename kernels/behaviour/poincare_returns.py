"""Follows members from one return to the next: to a Poincaré section, or to the same phase of the forcing."""

from typing import NamedTuple

import numpy as np

from ..integration.ensemble import Ensemble
from ..integration.event_functions import AT_SECTION, Section
from ..status import Status

LONGEST_CYCLE = 16  # in laps
KEPT = 2 * LONGEST_CYCLE + 1
_DISFAVOUR = 1e-4  # for the choice of a section: the factor on a state that has no peaks, or has failed to return


class Segment(NamedTuple):
    """What was seen over some time, as [quantity, member] or with laps in front."""

    duration: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    integral: np.ndarray

    def joined(self, other: "Segment") -> "Segment":
        joins = np.add, np.minimum, np.maximum, np.add
        return Segment(*(join(a, b) for join, a, b in zip(joins, self, other, strict=True)))


class PoincareReturns:
    """The latest returns of an ensemble that watches a section. Every member counts its own laps."""

    def __init__(self, ensemble: Ensemble, window: Segment, recurrent: np.ndarray, forcing: np.ndarray) -> None:
        """`window` is what came before, and `recurrent` says which states were then oscillating."""
        self.ensemble, self.forcing = ensemble, forcing
        self._section = Section.of(ensemble.system, ensemble.solver_state.modes)
        size = len(forcing)
        _, self.state_of = ensemble.signature(np.arange(1))  # for each row of a return
        self.count = np.zeros(size, int)  # the laps so far
        self.unbroken = np.zeros(size, int)  # the latest returns that are to one and the same section
        self._returns = np.empty((size, KEPT, len(self.state_of)))
        self._laps = np.empty((size, KEPT, 1 + 3 * len(window.minimum)))
        self._patience = window.duration.copy()  # how long a return is waited for
        self._favour = np.where(recurrent, 1, _DISFAVOUR)
        self._choose_section(np.arange(size), window)

    def run(self, members: np.ndarray) -> tuple[np.ndarray, Segment]:
        """One more lap. Gives the members that finished it in time, and what they saw on it."""
        ensemble, section, solver_state = self.ensemble, self._section, self.ensemble.solver_state
        began, forced = solver_state.t[members], np.isfinite(self.forcing[members])
        ensemble.halt(slice(None))
        ensemble.forget(members)
        section.arrival[members], solver_state.flips[:, members] = 0, 0
        section.deadline[members] = began + np.where(forced, self.forcing[members], self._patience[members])
        ensemble.advance(ensemble.accuracy.horizon, observing=True)

        done = (section.arrival[members] > 0) & (ensemble.status[members] == Status.NOT_COMPUTED)
        members, forced = members[done], forced[done]
        lap = Segment(solver_state.t[members] - began[done], *(rows[:, members] for rows in ensemble.summary[:3]))
        place = self.count[members] % KEPT
        self._returns[members, place] = ensemble.signature(members)[0].T
        self._laps[members, place] = np.vstack(lap).T
        self.count[members] += 1

        missed = ~forced & (section.arrival[members] != AT_SECTION)
        self.unbroken[members] = np.where(missed, 0, self.unbroken[members] + 1)
        if missed.any():
            lost = members[missed]
            self._patience[lost] *= 2
            self._favour[:, lost] *= np.where(section.weights[:, lost] != 0, _DISFAVOUR, 1)
            self._favour[:, lost] /= self._favour[:, lost].max(axis=0)
            self._choose_section(lost, Segment(*(rows[..., missed] for rows in lap)))
        return members, lap

    def returns(self, members: np.ndarray, count: int) -> np.ndarray:
        """[laps ago, row, member]. Only the first `unbroken` mean anything."""
        return self._returns[members, (self.count[members] - 1 - np.arange(count)[:, None]) % KEPT].swapaxes(1, 2)

    def witnesses(self, members: np.ndarray) -> np.ndarray:
        """For each state, the last of its rows in the latest return. With a delay, that is one from its past."""
        return self.returns(members, 1)[0][list({state: row for row, state in enumerate(self.state_of)}.values())]

    def latest(self, members: np.ndarray, laps: np.ndarray) -> Segment:
        """All that each member saw on its last so many laps."""
        total = None
        for ago in range(laps.max(initial=1)):
            rows = self._laps[members, (self.count[members] - 1 - ago) % KEPT].T
            lap = Segment(rows[0], *np.split(rows[1:], 3))
            total = Segment(*map(np.where, [ago < laps] * 4, total.joined(lap), total)) if total else lap
        assert total is not None
        return total

    def _choose_section(self, members: np.ndarray, seen: Segment) -> None:
        """The state that swings the most for its size, at its mean. A forced member gets one that it never meets."""
        section, y = self._section, self.ensemble.solver_state.y[:, members]
        low, high, mean = seen.minimum[: len(y)], seen.maximum[: len(y)], seen.integral[: len(y)] / seen.duration
        swing = (high - low) / (np.maximum(abs(low), abs(high)) + self.ensemble.atol[:, members])
        chosen = np.arange(len(y))[:, None] == (swing * self._favour[:, members]).argmax(axis=0)
        chosen &= np.isnan(self.forcing[members])
        section.weights[:, members] = chosen
        section.level[members] = np.where(chosen.any(axis=0), np.where(chosen, mean, 0).sum(axis=0), 1)
        section.above[members] = np.where(chosen, y, 0).sum(axis=0) > section.level[members]
