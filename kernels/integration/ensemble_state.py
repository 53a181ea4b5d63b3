"""Where the members of an ensemble are, as the host keeps it between the calls of a kernel."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends.device import Device
from ..status import Status
from . import diagnosis
from .members import RowLayout, SolverState
from .system import OdeSystem
from .tolerances import depths, least_atol, shortest_step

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


class EnsembleState:
    """Members on their way. `status` is NOT_COMPUTED for as long as nothing has gone wrong.

    `solver_state` holds plain values, which are zero for a population below the range of floats: see `logarithms`.
    """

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
        """`parameters` is [parameter, member], and `initial` and the `logarithms` of its sizes are [state, member]."""
        self.system, self.parameters, self.accuracy, self.device = system, parameters, accuracy, device
        self._layout = layout = RowLayout(system)
        size = initial.shape[1]
        self._table = np.zeros((layout.solver_state_rows + layout.summary_rows, size), device.precision)
        self._fixed_table = np.empty((layout.fixed_rows, size), device.precision)
        self.solver_state, self.summary = layout.solver_state(self._table), layout.summary(self._table)
        self._fixed_inputs = layout.fixed_inputs(self._fixed_table)
        # Where a sign is not zero, the state is followed in its logarithm, which changes at the growth rate.
        self._signs, self._logarithms, self._growth_rates = np.zeros((3, *initial.shape), device.precision)
        self._logarithmic = np.zeros(size, bool)  # whether the member is in the kernel for logarithms
        self.status = np.zeros(size, np.uint8)

        solver_state, everyone = self.solver_state, np.arange(size)
        solver_state.t[:] = start
        self.forget(slice(None))
        self._fixed_inputs.constants[:] = system.values_from_parameters(
            system.constants, solver_state.t, initial, parameters, solver_state.modes
        )
        self._choose_atol(initial)
        self._restart(everyone, initial, logarithms)
        self._schedule_pulses(everyone)
        solver_state.unsettled[:] = 1
        self.status[((initial < system.lower) | (initial > system.upper)).any(axis=0)] = Status.COLLAPSED

    @property
    def atol(self) -> np.ndarray:
        return self._fixed_inputs.atol

    @property
    def pulse_counts(self) -> np.ndarray:
        """How often each pulse has fired, as [pulse, member]."""
        return self.solver_state.modes[[rule.count for rule in self.system.pulses]]

    def logarithms(self, members: Any) -> np.ndarray:
        """Of the states' sizes, at any depth. Only a true zero gives minus infinity."""
        with np.errstate(divide="ignore"):
            plain = np.log(abs(self.solver_state.y[:, members]), dtype=float)
        return np.where(self._signs[:, members] != 0, self._logarithms[:, members], plain)

    def growth_rates(self, members: Any) -> np.ndarray:
        """The rates per capita, at any depth. An absent state has NaN."""
        with np.errstate(all="ignore"):
            plain = self.solver_state.f[:, members].astype(float) / self.solver_state.y[:, members]
        return np.where(self._signs[:, members] != 0, self._growth_rates[:, members], plain)

    def sliding(self, members: Any) -> np.ndarray:
        """Whether each member is moving along a switch."""
        return (self.solver_state.modes[self._sliding_modes][:, members] % 1 != 0).any(axis=0)

    def quantities(self, members: Any) -> np.ndarray:
        """The states, and after them the outputs, as they are now."""
        members, y = np.arange(len(self.status))[members], self.solver_state.y[:, members]
        outputs = np.empty((len(self.system.outputs), len(members)), y.dtype)
        for group, system, state, parameters in self._views(members) if len(outputs) else ():
            modes = system.modes_at(state.t, state.y, parameters, state.modes)
            outputs[:, group] = system.values_from_parameters(system.outputs, state.t, state.y, parameters, modes)
        return np.concatenate([y, outputs])

    def signature(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All that decides the members' future, as [row, member] with the states first, and the state of each row."""
        return self.solver_state.y[:, members], np.arange(len(self.solver_state.y))

    def halt(self, members: Any) -> None:
        """Leave these members where they are, as if an event had stopped them."""
        self.solver_state.flips[:, members] = np.inf

    def forget(self, members: Any) -> None:
        """Begin the reductions afresh."""
        for rows, value in zip(self.summary, (np.inf, -np.inf, 0), strict=True):
            rows[:, members] = value

    def place(self, members: np.ndarray, y: np.ndarray, logarithms: np.ndarray | None = None) -> None:
        """Put members at another state. They keep their time, step and schedule, and no pulse is triggered by it."""
        solver_state, sliding = self.solver_state, np.ix_(np.array(self._sliding_modes, int), members)
        h = abs(solver_state.h[members])
        solver_state.modes[sliding] = np.round(solver_state.modes[sliding])
        self._restart(members, y, logarithms)
        self._schedule_pulses(members, conditions_only=True)
        self._keep_step(members, h)

    @property
    def _sliding_modes(self) -> list[int]:
        return [threshold.mode for threshold in self.system.sliding.thresholds] if self.system.sliding else []

    def _views(self, members: np.ndarray) -> Iterator[tuple[Any, OdeSystem, SolverState, np.ndarray]]:
        """For those of the members that are in each kernel: their places, and what `_view` gives."""
        logarithmic = self._logarithmic[members]
        if not logarithmic.any():
            yield slice(None), *self._view(members, False)
            return
        for kind in np.unique(logarithmic).tolist():
            group = np.flatnonzero(logarithmic == kind)
            yield group, *self._view(members[group], kind)

    def _view(self, members: np.ndarray, logarithmic: bool) -> tuple[OdeSystem, SolverState, np.ndarray]:
        """The system, and copies of the members' states and parameters in its coordinates."""
        state = self._layout.solver_state(self._table[: self._layout.solver_state_rows].take(members, axis=1))
        if not logarithmic:
            return self.system, state, self.parameters.take(members, axis=1)
        signs = self._signs[:, members]
        state = state._replace(
            y=np.where(signs != 0, self._logarithms[:, members], state.y),
            f=np.where(signs != 0, self._growth_rates[:, members], state.f),
            modes=np.vstack([state.modes, signs]),
        )
        return self.system.in_logarithms, state, self._logarithmic_parameters(members)

    def _logarithmic_parameters(self, members: np.ndarray) -> np.ndarray:
        return self.parameters.take(members, axis=1)

    def _store_coordinates(self, members: np.ndarray, state: SolverState) -> None:
        """Takes back a view in logarithms."""
        signs = self.system.signs(state.modes)
        self._signs[:, members], self._logarithms[:, members], self._growth_rates[:, members] = signs, state.y, state.f
        y = diagnosis.plain_values(state.y, signs)[0]
        with np.errstate(all="ignore"):
            f = np.where(signs != 0, np.where(y == 0, 0, y * state.f), state.f)
        for own, new in zip(self.solver_state, state._replace(y=y, f=f, modes=state.modes[: -len(y)]), strict=True):
            own[..., members] = new

    def _choose_atol(self, initial: np.ndarray) -> None:
        accuracy, least = self.accuracy, least_atol(self._table.dtype)
        size = abs(initial)
        smallest = np.where(size > 0, size, np.inf).min(axis=0)
        smallest[np.isinf(smallest)] = 1
        if accuracy.atol is None:
            signed = (self.system.lower < 0) & ~self.system.populations[:, None]
            signed = np.where(signed, SIGNED_ATOL * accuracy.rtol * np.where(size > 0, size, smallest), 0)
            self._fixed_inputs.atol[:] = np.maximum(signed, least)
        else:
            self._fixed_inputs.atol[:] = max(accuracy.atol, least)
        self._fixed_inputs.opening_atol[:] = np.maximum(accuracy.atol or OPENING_ATOL * accuracy.rtol * smallest, least)

    def _restart(self, members: np.ndarray, y: np.ndarray, logarithms: np.ndarray | None = None) -> None:
        """Put members at a state, with the modes and rates that belong to it and a cautious first step."""
        self._put(members, y, logarithms)
        self._derive(members, choosing_modes=True)
        self.solver_state.aim[:, members], self.solver_state.flips[:, members] = np.inf, 0
        self._choose_first_step(members)

    def _put(self, members: np.ndarray, y: np.ndarray, logarithms: np.ndarray | None) -> None:
        """Set the states, and choose the coordinate of each."""
        deep = self.system.populations[:, None] & (abs(y) < depths(self._table.dtype).logarithmic)
        self.solver_state.y[:, members], self._signs[:, members] = y, 0
        if deep.any():
            with np.errstate(divide="ignore"):
                logarithms = np.log(abs(y), dtype=float) if logarithms is None else logarithms
            deep &= logarithms > -np.inf
            self._signs[:, members] = np.where(deep, np.where(np.signbit(y) & (self.system.lower < 0), -1, 1), 0)
            self._logarithms[:, members] = logarithms
            self._logarithmic[members] |= deep.any(axis=0)

    def _derive(self, members: np.ndarray, choosing_modes: bool) -> None:
        """Work out the rates at the present states, and before them the modes if asked."""
        for group, system, state, parameters in self._views(members):
            y, some = state.y.astype(float), members[group]
            modes = system.modes_at(state.t, y, parameters, state.modes) if choosing_modes else state.modes
            f = system.values_from_parameters(system.rates, state.t, y, parameters, modes)
            if system.logarithmic:
                self._store_coordinates(some, state._replace(f=f, modes=modes))
            else:
                self.solver_state.f[:, some], self.solver_state.modes[:, some] = f, modes

    def _choose_first_step(self, members: np.ndarray) -> None:
        accuracy, t = self.accuracy, self.solver_state.t[members]
        y, f, atol = (rows.take(members, axis=1) for rows in (self.solver_state.y, self.solver_state.f, self.atol))
        with np.errstate(all="ignore"):
            pace = np.where(y != 0, abs(f) / (abs(y) + atol / accuracy.rtol), 0)
            if self._logarithmic[members].any():
                pace = np.where(self._signs[:, members] != 0, abs(self._growth_rates[:, members]), pace)
            h = np.minimum(0.1 / pace.max(axis=0), 0.01 * accuracy.horizon)
        h = np.maximum(h, 100 * shortest_step(t, accuracy.horizon))
        self.solver_state.h[members] = np.where(np.isfinite(f).all(axis=0) & ~np.isnan(h), h, 0)

    def _keep_step(self, members: np.ndarray, h: np.ndarray) -> None:
        first = self.solver_state.h[members]
        usable = (first > 0) & (h > 100 * shortest_step(self.solver_state.t[members], self.accuracy.horizon))
        self.solver_state.h[members] = np.where(usable, h, first)

    def _schedule_pulses(self, members: np.ndarray, conditions_only: bool = False, ahead: float = 0.0) -> None:
        """As for a run that begins now, or that share of the time ahead. Counts are left as they are."""
        for group, system, state, parameters in self._views(members) if self.system.pulses else ():
            t, y = state.t.astype(float) * (1 + ahead), state.y.astype(float)
            for rule in system.pulses:
                if rule.condition is not None or not conditions_only:
                    starts = system.values_from_parameters(list(rule.starts.values()), t, y, parameters, state.modes)
                    self.solver_state.modes[np.ix_(np.array(list(rule.starts)), members[group])] = starts

    def _pass_to_logarithms(self, members: np.ndarray) -> None:
        if len(members):
            self.solver_state.h[members] *= -1
            self._put(members, self.solver_state.y[:, members], None)
            self._logarithmic[members] = True
            self._derive(members, choosing_modes=False)

    def _needs_logarithms(self, members: np.ndarray) -> np.ndarray:
        """Whether a population is very small, or the rates are 0/0 after an extinction."""
        system, state, parameters = self._view(members, False)
        f = system.values_from_parameters(system.rates, state.t, state.y, parameters, state.modes)
        return self._signs[:, members].any(axis=0) | ~np.isfinite(f).all(axis=0)
