"""Drives the delay kernel. Between calls a member keeps only the records that its longest lag can still reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...models.expressions.evaluation import evaluate
from ..backends.compiling import compiled
from ..backends.device import Device
from ..integration.ensemble import LONGEST_STRETCH, Accuracy, Ensemble, diffrax_version
from ..integration.members import StepLimits
from ..status import Status
from .history import SMOOTH, Memory, Record, Shelf, record_size
from .system import DelaySystem

CPU_LANES, GPU_LANES = 32, 1024
RECORDS_PER_LANE = 128  # in the usual pool. A block whose members need more has fewer of them
LONG_HISTORY = 1024  # records; a member that has needed this many goes on in a pool this many times as large:
LARGER_POOL = 8
SPARE_RECORDS = 32
REGROUPING_COST = 50.0  # about what it costs to move a member and its history to another block, in steps
HISTORY_BYTES = 2**29  # that the members of one ensemble hold, if every one reaches its limit
MOST_MEMBERS = 2048
SIGNATURE_SHARES = (0.23, 0.62, 1.0)  # of the longest lag, unevenly spaced so that no one wave has a node at each


@dataclass(frozen=True)
class DelayAccuracy(Accuracy):
    max_history: int = 0  # records


class Past(NamedTuple):
    records: list[np.ndarray]  # for each member, [record, row] from the oldest on
    starts: np.ndarray  # [state, member] at t = 0, which a history may refer to


class DelayEnsemble(Ensemble):
    system: DelaySystem  # pyright: ignore[reportIncompatibleVariableOverride]
    accuracy: DelayAccuracy  # pyright: ignore[reportIncompatibleVariableOverride]

    def __init__(
        self,
        system: DelaySystem,
        parameters: np.ndarray,
        initial: np.ndarray,
        accuracy: DelayAccuracy,
        device: Device,
        start: np.ndarray | float = 0.0,
        past: Past | None = None,
    ) -> None:
        """Without a `past`, the members have stood at `initial` for ever."""
        size, rows = initial.shape[1], record_size(len(system.remembered))
        lags = evaluate(system.lags, dict(zip(system.parameters, parameters, strict=False)), np)
        self.lags = np.array([np.broadcast_to(lag, size) for lag in lags], device.precision)
        self._memory_table = np.zeros((2 + len(lags) + rows, size), device.precision)
        self._memory = Memory.of(self._memory_table, len(lags))
        self._long = np.zeros(size, bool)
        self._delay_kernels: dict[tuple[int, bool, int], Callable[..., Any]] = {}
        if past is None:
            before = Record.of(table := np.zeros((rows, size), device.precision))
            before.start[:], before.order[:], before.terms[0] = -np.inf, SMOOTH, initial[system.remembered]
            past = Past(list(table.T[:, None].copy()), initial)

        shelf, times = Shelf(past.records), start - self.lags
        self._memory.behind[:] = [shelf.reaching(time) for time in times]
        self._records = [own[-held:] for own, held in zip(past.records, self._held(np.arange(size)), strict=True)]
        self._long |= self._held(np.arange(size)) >= LONG_HISTORY
        values = [shelf.at(time) for time in times]
        delayed = [values[lag][system.remembered.index(state)] for lag, state in system.reads]
        super().__init__(system, np.vstack([parameters, past.starts, *delayed]), initial, accuracy, device, start)

    def past(self, members: np.ndarray) -> Past:
        last = -len(self.system.reads)
        starts = self.parameters[last - len(self.system.states) : last, members]
        return Past([self._records[member] for member in members.tolist()], starts)

    def signature(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The present is not all: a single state comes back to a section at the same value, whatever its past."""
        now, states = super().signature(members)
        states = np.concatenate([states, *[self.system.remembered] * len(SIGNATURE_SHARES)])
        if not len(members):
            return np.empty((len(states), 0)), states
        shelf, longest = Shelf(self.past(members).records), self.lags[:, members].max(axis=0)
        earlier = [shelf.at(self.solver_state.t[members] - share * longest) for share in SIGNATURE_SHARES]
        return np.vstack([now, *earlier]), states

    def spread_of_past(self, members: np.ndarray) -> np.ndarray:
        """How far each remembered state has been from its present value, within reach of the lags."""
        return Shelf(self.past(members).records).farthest_from(self.solver_state.y[self.system.remembered][:, members])

    def settle(self, members: np.ndarray, y: np.ndarray) -> None:
        """Have the host read these members' delayed states as an equilibrium's. They are not to be advanced again."""
        self.parameters[-len(self.system.reads) :, members] = y[[state for _, state in self.system.reads]]

    def _copies(self, members: np.ndarray, system: Any, y: np.ndarray, accuracy: Any) -> Self:
        parameters = self.parameters[: -len(self.system.reads) - len(y), members]
        return type(self)(
            system, parameters, y, accuracy, self.device, self.solver_state.t[members], self.past(members)
        )

    @staticmethod
    def members_at_once(system: DelaySystem, accuracy: DelayAccuracy, device: Device) -> int:
        most = HISTORY_BYTES // (8 * record_size(len(system.remembered)) * accuracy.max_history)
        return int(np.clip(most, GPU_LANES if device.wide else CPU_LANES, MOST_MEMBERS))

    def _restart(self, members: Any, y: np.ndarray) -> None:
        super()._restart(members, y)
        self._memory.order[members], self._memory.mismatch[members] = 1, np.inf

    def _run(self, members: np.ndarray, method: int, until: float, observing: bool) -> None:
        if not len(members):
            return
        lanes, most = GPU_LANES if self.device.wide else CPU_LANES, self.accuracy.max_history
        if len(members) > lanes and self.system.halt is None and (t := self.solver_state.t[members]).any():
            members = members[np.argsort((until - t) * self.attempts[members] / t)]
        patience = REGROUPING_COST if len(members) > lanes else LONGEST_STRETCH * lanes
        limits = StepLimits(until, self.accuracy.horizon, self.accuracy.rtol, self.accuracy.max_step, patience)
        usual = lanes * RECORDS_PER_LANE
        for group, largest, pool in (
            (members[~self._long[members]], min(LONG_HISTORY, most), usual),
            (members[self._long[members]], most, max(LARGER_POOL * usual, most + 1)),
        ):
            while len(group):
                # A ring stops its lane when it is full, so the limit is met at the same step whatever the rings were.
                needs = np.minimum(1.25 * self._held(group[:lanes]) + SPARE_RECORDS, largest + 1).astype(int)
                count = np.searchsorted(np.cumsum(needs), pool, "right")
                sizes = np.minimum(needs[:count] + (pool - needs[:count].sum()) // count, largest + 1)
                self._run_block(group[:count], sizes, (method, observing, pool), lanes, limits)
                group = group[count:]
        self._long[members] |= self._held(members) >= LONG_HISTORY
        out = members[(self._held(members) >= most) & (self.solver_state.t[members] < self.accuracy.horizon)]
        self.status[out] = Status.OUT_OF_HISTORY

    def _held(self, members: np.ndarray) -> np.ndarray:
        return self._memory.behind[:, members].max(axis=0).astype(int)

    def _run_block(
        self, members: np.ndarray, sizes: np.ndarray, kind: tuple[int, bool, int], lanes: int, limits: StepLimits
    ) -> None:
        (_, observing, pool_size), count, dtype = kind, len(members), self._table.dtype
        pool, firsts = np.empty((pool_size + 1, len(self._memory.forecast)), dtype), np.cumsum(sizes) - sizes
        for member, first in zip(members.tolist(), firsts.tolist(), strict=True):
            pool[first : first + len(self._records[member])] = self._records[member]
        # The lanes without a member stand still, and share the last record of the pool.
        rings = np.repeat(np.array([[pool_size], [1], [0]], np.int32), lanes, axis=1)
        rings[:, :count] = firsts, sizes, self._held(members)
        padded = members[np.minimum(np.arange(lanes), count - 1)]
        table = self._table if observing else self._table[: self._layout.solver_state_rows]
        rows, fixed_inputs, memory, lags = (
            part.take(padded, axis=1) for part in (table, self._given_table, self._memory_table, self.lags)
        )
        self._layout.solver_state(rows).allowance[count:] = Memory.of(memory, len(lags)).behind[:, count:] = 0
        args = rows, fixed_inputs, memory, lags, (pool, *rings), np.array(limits, dtype)

        rows, memory, delayed, pool, heads = self._delay_kernel(kind, args)(*args)
        table[:, members], self._memory_table[:, members] = rows[:, :count], memory[:, :count]
        self.parameters[-len(delayed) :, members] = delayed[:, :count]
        held = self._held(members)
        ends = np.cumsum(held)
        first, size, oldest = (np.repeat(array, held) for array in (firsts, sizes, heads[:count] - ends))
        records = pool.take(first + (oldest + np.arange(ends[-1])) % size, axis=0)
        for member, end, length in zip(members.tolist(), ends.tolist(), held.tolist(), strict=True):
            self._records[member] = records[end - length : end].copy()

    def _delay_kernel(self, kind: tuple[int, bool, int], args: tuple[Any, ...]) -> Callable[..., Any]:
        name, observing = self.accuracy.methods[kind[0]], kind[1]

        def build() -> Callable[..., Any]:
            from .loop import build_kernel

            return build_kernel(self.system, name, observing, self.device)

        if kind not in self._delay_kernels:
            key = repr(("delay trajectory", self.system.key, name, observing, diffrax_version()))
            self._delay_kernels[kind] = compiled(key, build, args, self.device)
        return self._delay_kernels[kind]
