"""Drives the lane kernel: packs members into blocks, refills the blocks as members finish, and reviews those that stop.

What happens to a member is decided by its own numbers at its own step counts. The packing affects only the speed.
A member with a very small population goes on in a second kernel, which follows such populations in their logarithms.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..backends.compiling import compile_ahead, compiled
from ..backends.device import Device
from ..status import Status
from . import diagnosis
from .ensemble_state import Accuracy, EnsembleState
from .members import RowLayout, StepLimits
from .methods import STIFF_METHOD, Batch, batch_for, methods_for
from .system import OdeSystem
from .tolerances import depths, epsilon, shortest_step

FIRST_REVIEW, LONGEST_STRETCH = 512, 16384  # the attempts before a member's first review, and between later ones
# An implicit step costs ten explicit ones, so a stiff member with fewer steps than this to go carries on.
STEPS_WORTH_A_CHANGE = 10_000
STEPS_WORTH_A_CHANGE_IN_A_BRANCH = 40_000  # whose members mostly get their verdict long before the horizon
REGROUPING_COST = 6.0  # about what it costs to move a member to another block, in steps


class Variant(NamedTuple):
    """Which of an ensemble's kernels."""

    method: int  # a place in accuracy.methods
    observing: bool
    logarithmic: bool


class Ensemble(EnsembleState):
    """Members that can be advanced in time."""

    observed_later = False  # if so, the kernel that observes is compiled beside each that does not
    _steps_worth_a_change = STEPS_WORTH_A_CHANGE

    def __init__(
        self,
        system: OdeSystem,
        parameters: np.ndarray,
        initial: np.ndarray,
        accuracy: Accuracy,
        device: Device,
        start: np.ndarray | float = 0.0,
        logarithms: np.ndarray | None = None,
    ) -> None:
        super().__init__(system, parameters, initial, accuracy, device, start, logarithms)
        size = initial.shape[1]
        self._kernels: dict[Any, Callable[..., Any]] = {}
        self._noise = np.zeros(initial.shape)  # the size under which rounding error swamps a population's rate
        self.method = np.zeros(size, np.uint8)  # the last of accuracy.methods that the member has needed
        self._method_now = np.zeros(size, np.uint8)
        self._granted = np.full(size, min(FIRST_REVIEW, accuracy.max_steps))  # attempts, those to come included
        self._last_review = np.zeros((2, size))  # its time, and the attempts before it
        self._last_stall, self._stalls = np.full(size, -np.inf), np.zeros(size, int)  # and the stalls just before it
        self._last_review[0], self.solver_state.allowance[:] = start, self._granted

    @property
    def attempts(self) -> np.ndarray:
        return self._granted - self.solver_state.allowance.astype(int)

    def branch(self, members: np.ndarray, system: OdeSystem, horizon: float, rtol: float | None = None) -> Self:
        """Copies of some members that go on to a later horizon, with new reductions and a new allowance of steps.

        `system` is this one's, or the same with other events. With an `rtol`, the copies are solved to it in float64.
        """
        accuracy, device, old = replace(self.accuracy, horizon=horizon), self.device, self.solver_state
        if rtol is not None:
            accuracy = replace(accuracy, rtol=rtol, atol=None, methods=methods_for("auto", rtol))
            device = replace(device, precision="float64")
        new = self._copies(members, system, accuracy, device)
        new._steps_worth_a_change = STEPS_WORTH_A_CHANGE_IN_A_BRANCH
        if rtol is None:
            new.atol[:], new._method_now[:] = self.atol[:, members], self._method_now[members]
            new._fixed_inputs.opening_atol[:] = self._fixed_inputs.opening_atol[members]
            new._noise[:] = self._noise[:, members]
        else:
            new._method_now[:] = (np.array(self.accuracy.methods) == STIFF_METHOD)[self._method_now[members]]
        shared, everyone = len(old.modes) if system is self.system else system.own_modes, np.arange(len(members))
        new.solver_state.modes[:shared], new.solver_state.unsettled[:] = (
            old.modes[:shared, members],
            old.unsettled[:, members],
        )
        if device.precision != self.device.precision:
            new._schedule_pulses(everyone, ahead=8 * epsilon(self.device.precision))
        new._logarithmic |= self._logarithmic[members]
        new._derive(everyone, choosing_modes=False)
        new._choose_first_step(everyone)
        new._keep_step(everyone, abs(old.h[members]))
        return new

    def advance(self, until: float, observing: bool) -> None:
        """Bring every member to that time, to a halt, or to a status that says why not. A pulse at that time fires."""
        solver_state, end = self.solver_state, self._table.dtype.type(until)
        while True:
            unfinished = (solver_state.t < end) | (solver_state.t == end) & solver_state.unsettled.any(axis=0)
            unfinished &= (self.status == Status.NOT_COMPUTED) & ~np.isinf(solver_state.flips).any(axis=0)
            if not unfinished.any():
                self._review_lost(np.flatnonzero((self.status == Status.NOT_COMPUTED) & self._noise.any(axis=0)))
                return
            self._pass_to_logarithms(np.flatnonzero(unfinished & (solver_state.h < 0)))
            stalled = ~(solver_state.h >= shortest_step(solver_state.t, self._table.dtype.type(self.accuracy.horizon)))
            stalled |= (solver_state.flips > self.system.most_flips).any(axis=0)
            self._review_stalled(np.flatnonzero(unfinished & stalled))
            self._review_progress(np.flatnonzero(unfinished & (self.status == 0) & (solver_state.allowance <= 0)))
            unfinished &= self.status == Status.NOT_COMPUTED
            for method in range(len(self.accuracy.methods)):
                for logarithmic in (False, True):
                    chosen = unfinished & (self._method_now == method) & (self._logarithmic == logarithmic)
                    if chosen.any():
                        self._run(np.flatnonzero(chosen), Variant(method, observing, logarithmic), until)

    def compile_ahead(self, variant: Variant) -> None:
        """Begin to compile a kernel in another thread."""
        with np.errstate(all="ignore"):
            packed = self._packed(np.arange(1), self._batch(variant.method).size, variant)
        args = *packed, self._limits(0, 0), np.int32(1)
        compile_ahead(self._key(variant), self.device, lambda: self._kernel(variant, args))

    def _copies(self, members: np.ndarray, system: OdeSystem, accuracy: Accuracy, device: Device) -> Self:
        t, y, parameters = self.solver_state.t[members], self.solver_state.y[:, members], self.parameters[:, members]
        return type(self)(system, parameters, y, accuracy, device, t, self.logarithms(members))

    @cached_property
    def _logarithmic_layout(self) -> RowLayout:
        return RowLayout(self.system.in_logarithms)

    def _review_stalled(self, members: np.ndarray) -> None:
        if not len(members):
            return
        accuracy, (_, state, _) = self.accuracy, self._view(members, False)
        again = state.t - self._last_stall[members] <= diagnosis.an_instant(state, accuracy.rtol)
        self._last_stall[members], self._stalls[members] = state.t, np.where(again, self._stalls[members] + 1, 0)
        flipping = (state.flips > self.system.most_flips).any(axis=0) & (state.h > 0)
        endless = flipping & diagnosis.pulses_without_end(self.system, state, accuracy.rtol)
        self.status[members[endless]] = Status.ENDLESS_PULSES
        settled = endless.copy()
        if self.system.sliding and (flipping := flipping & ~endless).any():
            settled[flipping] = self._start_sliding(members[flipping])
        if len(members := members[~settled]):
            status, y, logarithms = diagnosis.judge_stalled(*self._view(members, True), accuracy.horizon, accuracy.rtol)
            if len(
                stuck := np.flatnonzero(
                    (status == Status.NOT_FINITE) | (status == 0) & (self._stalls[members] > len(y))
                )
            ):
                swamped = self._allow_for_noise(members[stuck])
                y[:, stuck] = np.where(swamped, 0, y[:, stuck])
                logarithms[:, stuck] = np.where(swamped, -np.inf, logarithms[:, stuck])
                status[stuck[swamped.any(axis=0)]] = Status.NOT_COMPUTED
            hopeless = (status == Status.NOT_COMPUTED) & (self._stalls[members] > 4 + 2 * len(y))
            self.status[members] = np.where(hopeless, Status.NOT_FINITE, status)
            self._restart(members, y, logarithms)
            # Populations that have died out may leave 0/0 behind, which only the kernel for logarithms takes as 0.
            extinct = members[(self.status[members] == Status.NOT_COMPUTED) & (self.solver_state.h[members] == 0)]
            self._logarithmic[extinct] = True
            self._derive(extinct, choosing_modes=True)
            self._choose_first_step(extinct)

    def _allow_for_noise(self, members: np.ndarray) -> np.ndarray:
        """Gives the populations of these stalled members that are smaller than the rounding error of their sources."""
        system, state, parameters = self._view(members, False)
        noise = diagnosis.noise_at_stall(system, state, parameters, self.accuracy.rtol, self.accuracy.horizon)
        swamped = (noise > abs(state.y)) & (state.t > 0)
        swamped &= (self.logarithms(members) > -np.inf) | (noise > self._noise[:, members])
        for rows in (self._noise, self.atol):
            rows[:, members] = np.where(swamped, np.maximum(rows[:, members], noise), rows[:, members])
        return swamped

    def _start_sliding(self, members: np.ndarray) -> np.ndarray:
        """Gives which of the members can go on, along their switch or away from it."""
        (system, state, parameters), deep = self._view(members, False), self._signs[:, members] != 0
        visible = np.where(deep & (state.y == 0), depths(state.y.dtype).faint, state.y)
        found, y, modes = diagnosis.find_slide(
            system, state._replace(y=visible), parameters, self.accuracy.rtol, self._stalls[members]
        )
        going = members[found]
        self.solver_state.y[:, going] = np.where(deep, state.y, y)[:, found]
        self.solver_state.modes[:, going], self.solver_state.flips[:, going] = modes[:, found], 0
        self._derive(going, choosing_modes=False)
        return found

    def _review_progress(self, members: np.ndarray) -> None:
        """Members that have used their allowance get another, with an easier task if they need one, or are given up."""
        if not len(members):
            return
        accuracy, t, spent = self.accuracy, self.solver_state.t[members], self._granted[members]
        then, spent_then = self._last_review[:, members]
        h, left = (t - then) / (spent - spent_then), accuracy.max_steps - spent
        if len(deep := members[self._logarithmic[members]]):
            self._logarithmic[deep] = self._needs_logarithms(deep)
        slow = accuracy.horizon - t > h * np.minimum(self._steps_worth_a_change, left)
        if slow.any():
            self._ease(members[slow], h[slow])
        self.status[members[left <= 0]] = Status.STEP_LIMIT
        self._review_lost(members[self._noise[:, members].any(axis=0)])
        self._last_review[:, members] = t, spent
        self.solver_state.allowance[members] = allowance = np.minimum(np.minimum(spent, LONGEST_STRETCH), left)
        self._granted[members] += allowance

    def _review_lost(self, members: np.ndarray) -> None:
        """A population that is under the rounding error of its own rate has no size to come back from."""
        lost = abs(self.solver_state.y[:, members]) < self._noise[:, members]
        if (some := lost.any(axis=0)).any():
            returning = diagnosis.could_return(*self._view(members[some], False), lost[:, some])
            self.status[members[some][returning]] = Status.UNDERFLOW

    def _ease(self, members: np.ndarray, h: np.ndarray) -> None:
        accuracy = self.accuracy
        for group, system, state, parameters in self._views(members):
            some, atol = members[group], self.atol[:, members[group]]
            stiff, mild, least = diagnosis.find_hindrance(
                system, state, parameters, h[group], atol, accuracy.rtol, accuracy.horizon
            )
            stiff = some[stiff & (h[group] < accuracy.max_step / 2)]
            self.method[stiff] = self._method_now[stiff] = len(accuracy.methods) - 1
            self._method_now[some[mild]] = 0
            if accuracy.atol is None:
                self.atol[:, some] = np.maximum(atol, least)
                self._noise[:, some] = np.maximum(self._noise[:, some], least * system.populations[:, None])

    def _limits(self, until: float, regrouping_cost: float) -> np.ndarray:
        accuracy = self.accuracy
        return np.array(
            StepLimits(until, accuracy.horizon, accuracy.rtol, accuracy.max_step, regrouping_cost), self._table.dtype
        )

    def _in_order_of_work(self, members: np.ndarray, until: float) -> np.ndarray:
        """Members with a like number of steps to go share a block, so that few lanes wait."""
        if self.system.halt is not None or not (t := self.solver_state.t[members]).any():
            return members
        return members[np.argsort((until - t) * self.attempts[members] / t)]

    def _packed(self, members: np.ndarray, lanes: int, variant: Variant) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's table and fixed inputs. The lanes without a member stand still."""
        padded = np.concatenate([members, np.full(lanes - len(members), members[-1])])
        layout, height = self._layout, None if variant.observing else self._layout.solver_state_rows
        if variant.logarithmic:
            system, state, parameters = self._view(padded, True)
            constants = system.values_from_parameters(
                system.constants, state.t, state.y.astype(float), parameters, state.modes
            )
            rows = np.vstack([*state, self._table[layout.solver_state_rows : height].take(padded, axis=1)])
            fixed = np.vstack(
                [self._fixed_inputs.opening_atol[padded], self.atol[:, padded], constants], dtype=rows.dtype
            )
        else:
            rows, fixed = self._table[:height].take(padded, axis=1), self._fixed_table.take(padded, axis=1)
        layout.solver_state(rows).allowance[len(members) :] = 0
        return rows, fixed

    def _unpack(self, members: np.ndarray, rows: np.ndarray, variant: Variant) -> None:
        rows, table = rows[:, : len(members)], self._table
        if variant.logarithmic:
            self._store_coordinates(members, self._logarithmic_layout.solver_state(rows))
            rows, table = rows[self._logarithmic_layout.solver_state_rows :], table[self._layout.solver_state_rows :]
        for row, moved in zip(table, rows, strict=False):
            row[members] = moved  # twice as fast as all rows at once

    def _run(self, members: np.ndarray, variant: Variant, until: float) -> None:
        batch = self._batch(variant.method)
        crowded = len(members) > batch.lanes
        members = self._in_order_of_work(members, until) if crowded or self.device.fused else members
        limits = self._limits(until, REGROUPING_COST if crowded else LONGEST_STRETCH * batch.lanes)
        if self.device.fused and self._run_fused(members, variant, limits):
            return
        for first in range(0, len(members), batch.size):
            chosen = members[first : first + batch.size]
            args = *self._packed(chosen, batch.size, variant), limits, np.int32(math.ceil(len(chosen) / batch.lanes))
            self._unpack(chosen, self._kernel(variant, args)(*args), variant)

    def _run_fused(self, members: np.ndarray, variant: Variant, limits: np.ndarray) -> bool:
        """One GPU thread for each member. False if the method cannot be translated."""
        from ..backends.fused.launching import fused_kernel

        def build() -> Callable[..., Any]:
            return partial(self._traced(variant, lanes=1), blocks=1)

        items = self._packed(members, len(members), variant)
        if (kernel := fused_kernel(self._key(variant), build, items, [limits], self.device)) is not None:
            self._unpack(members, kernel(items, [limits]), variant)
        return kernel is not None

    def _batch(self, method: int) -> Batch:
        return batch_for(self.accuracy.methods[method], len(self.system.states), self.device)

    def _kernel(self, variant: Variant, args: tuple[Any, ...]) -> Callable[..., np.ndarray]:
        if variant not in self._kernels:
            if self.observed_later and not variant.observing:
                self.compile_ahead(variant._replace(observing=True))
            build = partial(self._traced, variant, self._batch(variant.method).lanes)
            self._kernels[variant] = compiled(self._key(variant), build, args, self.device)
        return self._kernels[variant]

    def _traced(self, variant: Variant, lanes: int) -> Callable[..., Any]:
        from .loop import build_kernel

        name = self.accuracy.methods[variant.method]
        return build_kernel(self._system_of(variant), name, variant.observing, lanes, self.device)

    def _key(self, variant: Variant) -> str:
        return repr(
            ("trajectory", self._system_of(variant).key, self.accuracy.methods[variant.method], variant.observing)
        )

    def _system_of(self, variant: Variant) -> Any:
        return self.system.in_logarithms if variant.logarithmic else self.system
