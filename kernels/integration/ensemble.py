"""Drives the lane kernel: packs members into blocks, refills the blocks as members finish, and reviews those that stop.

What happens to a member is decided by its own numbers at its own step counts. The packing affects only the speed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np

from ..backends.compiling import compiled
from ..backends.device import Device
from ..status import Status
from .diagnosis import find_hindrance, judge_stalled
from .members import RowLayout, StepLimits
from .methods import Batch, batch_for
from .system import OdeSystem
from .tolerances import least_atol, most_flips, shortest_step

FIRST_REVIEW, LONGEST_STRETCH = 512, 16384  # the attempts before a member's first review, and between later ones
# An implicit step costs ten explicit ones, so a stiff member with fewer steps than this to go carries on.
STEPS_WORTH_A_CHANGE = 10_000
REGROUPING_COST = 6.0  # about what it costs to move a member to another block, in steps
SIGNED_ATOL = 1e-3  # of rtol times the size of the start: the default atol of a state that may pass through zero
OPENING_ATOL = 1e-6  # likewise, for the step in which a state leaves zero


@dataclass(frozen=True)
class Accuracy:
    horizon: float
    rtol: float
    atol: float | None  # None: purely relative for populations, as far as rounding allows
    max_step: float
    max_steps: int
    methods: tuple[str, ...]


class Ensemble:
    """Members on their way. `status` is NOT_COMPUTED for as long as nothing has gone wrong."""

    def __init__(
        self,
        system: OdeSystem,
        parameters: np.ndarray,
        initial: np.ndarray,
        accuracy: Accuracy,
        device: Device,
        start: np.ndarray | float = 0.0,
    ) -> None:
        """`parameters` is [parameter, member] and `initial` is [state, member]."""
        self.system, self.parameters, self.accuracy, self.device = system, parameters, accuracy, device
        self._layout = layout = RowLayout(system)
        size = initial.shape[1]
        self._table = np.zeros((layout.solver_state_rows + layout.summary_rows, size), device.precision)
        self._given_table = np.empty((layout.given_rows, size), device.precision)
        self.solver_state, self.summary = layout.solver_state(self._table), layout.summary(self._table)
        self._fixed_inputs = layout.fixed_inputs(self._given_table)
        self._kernels: dict[tuple[int, bool], Callable[..., np.ndarray]] = {}

        self.status = np.zeros(size, np.uint8)
        self.method = np.zeros(size, np.uint8)  # the last of accuracy.methods that the member has needed
        self._method_now = np.zeros(size, np.uint8)
        self._granted = np.full(size, min(FIRST_REVIEW, accuracy.max_steps))  # attempts, those to come included
        self._last_review = np.zeros((2, size))  # its time, and the attempts before it

        self.solver_state.t[:], self._last_review[0], self.solver_state.allowance[:] = start, start, self._granted
        self.forget(slice(None))
        modes = np.zeros(self.solver_state.modes.shape)
        self._fixed_inputs.constants[:] = system.values_from_parameters(
            system.constants, self.solver_state.t, initial, parameters, modes
        )
        self._choose_atol(initial)
        self._restart(slice(None), initial)
        self.status[((initial < system.lower) | (initial > system.upper)).any(axis=0)] = Status.COLLAPSED

    @property
    def attempts(self) -> np.ndarray:
        return self._granted - self.solver_state.allowance.astype(int)

    @property
    def atol(self) -> np.ndarray:
        return self._fixed_inputs.atol

    def signature(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All that decides the members' future, as [row, member] with the states first, and the state of each row."""
        return self.solver_state.y[:, members], np.arange(len(self.solver_state.y))

    def halt(self, members: Any) -> None:
        """Leave these members where they are, as if a watch had stopped them."""
        self.solver_state.flips[:, members] = np.inf

    def forget(self, members: Any) -> None:
        """Begin the reductions afresh."""
        for rows, value in zip(self.summary, (np.inf, -np.inf, 0, np.nan, np.nan, 0), strict=True):
            rows[:, members] = value

    def branch(self, members: np.ndarray, system: OdeSystem, horizon: float) -> Self:
        """Copies of some members that go on to a later horizon, with new reductions and a new allowance of steps.

        `system` is this one's, or the same with other watches.
        """
        y, accuracy = self.solver_state.y.take(members, axis=1), replace(self.accuracy, horizon=horizon)
        new = self._copies(members, system, y, accuracy)
        new._fixed_inputs.atol[:] = self._fixed_inputs.atol[:, members]
        new._fixed_inputs.opening_atol[:] = self._fixed_inputs.opening_atol[members]
        new._method_now[:] = self._method_now[members]
        return new

    def advance(self, until: float, observing: bool) -> None:
        """Bring every member to that time, to a halt, or to a status that says why not."""
        solver_state, end = self.solver_state, self._table.dtype.type(until)
        while True:
            unfinished = (
                (self.status == Status.NOT_COMPUTED)
                & (solver_state.t < end)
                & ~np.isinf(solver_state.flips).any(axis=0)
            )
            if not unfinished.any():
                return
            stalled = ~(solver_state.h >= shortest_step(solver_state.t, self._table.dtype.type(self.accuracy.horizon)))
            stalled |= (solver_state.flips > most_flips(len(solver_state.modes))).any(axis=0)
            self._review_stalled(np.flatnonzero(unfinished & stalled))
            self._review_progress(np.flatnonzero(unfinished & (self.status == 0) & (solver_state.allowance <= 0)))
            unfinished &= self.status == Status.NOT_COMPUTED
            for method in range(len(self.accuracy.methods)):
                self._run(np.flatnonzero(unfinished & (self._method_now == method)), method, until, observing)

    def _copies(self, members: np.ndarray, system: OdeSystem, y: np.ndarray, accuracy: Accuracy) -> Self:
        parameters = self.parameters.take(members, axis=1)
        return type(self)(system, parameters, y, accuracy, self.device, self.solver_state.t[members])

    def _choose_atol(self, initial: np.ndarray) -> None:
        accuracy, least = self.accuracy, least_atol(self._table.dtype)
        size = abs(initial)
        smallest = np.where(size > 0, size, np.inf).min(axis=0)
        smallest[np.isinf(smallest)] = 1
        if accuracy.atol is None:
            signed = SIGNED_ATOL * accuracy.rtol * np.where(size > 0, size, smallest)
            self._fixed_inputs.atol[:] = np.maximum(np.where(self.system.lower < 0, signed, 0), least)
        else:
            self._fixed_inputs.atol[:] = max(accuracy.atol, least)
        self._fixed_inputs.opening_atol[:] = np.maximum(accuracy.atol or OPENING_ATOL * accuracy.rtol * smallest, least)

    def _restart(self, members: Any, y: np.ndarray) -> None:
        """Put members at a state, with the modes and rates that belong to it and a cautious first step."""
        system, solver_state, horizon = self.system, self.solver_state, self.accuracy.horizon
        t, parameters = solver_state.t[members], self.parameters[:, members]
        modes = system.modes_at(t, y, parameters, solver_state.modes[:, members])
        f = system.values_from_parameters(system.rates, t, y, parameters, modes)
        solver_state.y[:, members], solver_state.f[:, members], solver_state.modes[:, members] = y, f, modes
        solver_state.aim[:, members], solver_state.flips[:, members] = np.inf, 0
        pace = np.where(y != 0, abs(f) / (abs(y) + self._fixed_inputs.atol[:, members] / self.accuracy.rtol), 0).max(
            axis=0
        )
        h = np.maximum(np.minimum(0.1 / pace, 0.01 * horizon), 100 * shortest_step(t, horizon))
        solver_state.h[members] = np.where(np.isfinite(f).all(axis=0), h, 0)

    def _review_stalled(self, members: np.ndarray) -> None:
        if len(members):
            solver_state, accuracy = self._layout.solver_state(self._table.take(members, axis=1)), self.accuracy
            parameters = self.parameters.take(members, axis=1)
            status, y = judge_stalled(self.system, solver_state, parameters, accuracy.horizon, accuracy.rtol)
            self.status[members] = status
            self._restart(members, y)

    def _review_progress(self, members: np.ndarray) -> None:
        """Members that have used their allowance get another, with an easier task if they need one, or are given up."""
        if not len(members):
            return
        accuracy, t, spent = self.accuracy, self.solver_state.t[members], self._granted[members]
        then, spent_then = self._last_review[:, members]
        h, left = (t - then) / (spent - spent_then), accuracy.max_steps - spent
        slow = accuracy.horizon - t > h * np.minimum(STEPS_WORTH_A_CHANGE, left)
        if slow.any():
            self._ease(members[slow], h[slow])
        self.status[members[left <= 0]] = Status.STEP_LIMIT
        self._last_review[:, members] = t, spent
        self.solver_state.allowance[members] = allowance = np.minimum(np.minimum(spent, LONGEST_STRETCH), left)
        self._granted[members] += allowance

    def _ease(self, members: np.ndarray, h: np.ndarray) -> None:
        solver_state, accuracy = self._layout.solver_state(self._table.take(members, axis=1)), self.accuracy
        parameters, atol = self.parameters.take(members, axis=1), self._fixed_inputs.atol[:, members]
        stiff, mild, least = find_hindrance(
            self.system, solver_state, parameters, h, atol, accuracy.rtol, accuracy.horizon
        )
        stiff = members[stiff & (h < accuracy.max_step / 2)]
        self.method[stiff] = self._method_now[stiff] = len(accuracy.methods) - 1
        self._method_now[members[mild]] = 0
        if accuracy.atol is None:
            self._fixed_inputs.atol[:, members] = np.maximum(atol, least)

    def _run(self, members: np.ndarray, method: int, until: float, observing: bool) -> None:
        if not len(members):
            return
        accuracy, batch = self.accuracy, self._batch(method)
        crowded = len(members) > batch.lanes
        if crowded and self.system.halt is None and (t := self.solver_state.t[members]).any():
            # Members with a like number of steps to go share a block, so that few lanes wait.
            members = members[np.argsort((until - t) * self.attempts[members] / t)]
        patience = REGROUPING_COST if crowded else LONGEST_STRETCH * batch.lanes
        limits = StepLimits(until, accuracy.horizon, accuracy.rtol, accuracy.max_step, patience)
        limits = np.array(limits, self._table.dtype)
        table = self._table if observing else self._table[: self._layout.solver_state_rows]
        for first in range(0, len(members), batch.size):
            chosen = members[first : first + batch.size]
            padded = np.pad(chosen, (0, batch.size - len(chosen)), "edge") if len(chosen) < batch.size else chosen
            rows = table.take(padded, axis=1)
            self._layout.solver_state(rows).allowance[len(chosen) :] = 0
            args = rows, self._given_table.take(padded, axis=1), limits, np.int32(-(-len(chosen) // batch.lanes))
            for row, moved in zip(table, self._kernel(method, observing, args)(*args), strict=True):
                row[chosen] = moved[: len(chosen)]  # twice as fast as all rows at once

    def _batch(self, method: int) -> Batch:
        return batch_for(self.accuracy.methods[method], len(self.system.states), self.device)

    def _kernel(self, method: int, observing: bool, args: tuple[Any, ...]) -> Callable[..., np.ndarray]:
        name = self.accuracy.methods[method]

        def build() -> Callable[..., Any]:
            from .loop import build_kernel

            return build_kernel(self.system, name, observing, self._batch(method).lanes, self.device)

        if (method, observing) not in self._kernels:
            key = repr(("trajectory", self.system.key, name, observing, diffrax_version()))
            self._kernels[method, observing] = compiled(key, build, args, self.device)
        return self._kernels[method, observing]


@cache
def diffrax_version() -> str:
    return version("diffrax")
