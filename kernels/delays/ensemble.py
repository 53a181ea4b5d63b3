"""Drives the delay kernel. Between calls a member keeps only the records that its longest lag can still reach."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ...models.expressions.evaluation import evaluate
from ..backends.compiling import compiled
from ..backends.device import Device
from ..integration.diagnosis import plain_values
from ..integration.ensemble import LONGEST_STRETCH, Accuracy, Ensemble, Variant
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
        logarithms: np.ndarray | None = None,
    ) -> None:
        """Without a `past`, the members have stood at `initial` for ever."""
        size, rows = initial.shape[1], record_size(len(system.remembered))
        lags = evaluate(system.lags, dict(zip(system.parameters, parameters, strict=False)), np)
        self.lags = np.array([np.broadcast_to(lag, size) for lag in lags], device.precision)
        self._memory_table = np.zeros((2 + len(lags) + rows, size), device.precision)
        self._memory = Memory.of(self._memory_table, len(lags))
        self._memory.order[:] = 1
        self._long = np.zeros(size, bool)
        if past is None:
            before = Record.of(table := np.zeros((rows, size), device.precision))
            before.start[:], before.order[:], before.terms[0] = -np.inf, SMOOTH, initial[system.remembered]
            past = Past(list(table.T[:, None].copy()), initial)

        shelf, times = Shelf(past.records), start - self.lags
        self._memory.behind[:] = [shelf.reaching(time) for time in times]
        self._records = [own[-held:] for own, held in zip(past.records, self._held(np.arange(size)), strict=True)]
        self._long |= self._held(np.arange(size)) >= LONG_HISTORY
        found = np.array([shelf.coordinates_at(time) for time in times])
        # The coordinates of the delayed states as they are now, and then their signs.
        self._delayed = np.hstack([found[lag, :, system.remembered.index(state), None] for lag, state in system.reads])
        parameters = np.vstack([parameters, past.starts, plain_values(*self._delayed)[0]])
        super().__init__(system, parameters, initial, accuracy, device, start, logarithms)
        if len(deep := np.flatnonzero(shelf.has_logarithms())):
            self._logarithmic[deep] = True
            self._restart(deep, initial[:, deep], self.logarithms(deep))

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
        values = y[[state for _, state in self.system.reads]]
        self._read_delayed(members, np.array([values, np.zeros_like(values)]))

    def _read_delayed(self, members: np.ndarray, delayed: np.ndarray) -> None:
        self._delayed[..., members], self.parameters[-len(delayed[0]) :, members] = delayed, plain_values(*delayed)[0]

    def _copies(self, members: np.ndarray, system: Any, accuracy: Any, device: Device) -> Self:
        t, y = self.solver_state.t[members], self.solver_state.y[:, members]
        parameters = self.parameters[: -len(self.system.reads) - len(y), members]
        new = type(self)(system, parameters, y, accuracy, device, t, self.past(members), self.logarithms(members))
        new._memory.order[:] = np.minimum(self._memory.order[members], 1)
        if self.system.pulses:  # only the kernel knows which side of a jump a lag has reached
            new._read_delayed(np.arange(len(members)), self._delayed[..., members])
        return new

    def _logarithmic_parameters(self, members: np.ndarray) -> np.ndarray:
        return np.vstack([self.parameters[: -len(self.system.reads), members], *self._delayed[..., members]])

    def _needs_logarithms(self, members: np.ndarray) -> np.ndarray:
        return super()._needs_logarithms(members) | Shelf(self.past(members).records).has_logarithms()

    @staticmethod
    def members_at_once(system: DelaySystem, accuracy: DelayAccuracy, device: Device) -> int:
        most = HISTORY_BYTES // (8 * record_size(len(system.remembered)) * accuracy.max_history)
        return int(np.clip(most, GPU_LANES if device.wide else CPU_LANES, MOST_MEMBERS))

    def _derive(self, members: np.ndarray, choosing_modes: bool) -> None:
        super()._derive(members, choosing_modes)
        self._memory.order[members], self._memory.mismatch[members] = np.minimum(self._memory.order[members], 1), np.inf

    def _run(self, members: np.ndarray, variant: Variant, until: float) -> None:
        lanes, most = GPU_LANES if self.device.wide else CPU_LANES, self.accuracy.max_history
        usual, lanes = lanes * RECORDS_PER_LANE, 1 if self.device.unoptimised else lanes
        crowded = len(members) > lanes
        members = self._in_order_of_work(members, until) if crowded else members
        limits = self._limits(until, REGROUPING_COST if crowded else LONGEST_STRETCH * lanes)
        for group, largest, pool in (
            (members[~self._long[members]], min(LONG_HISTORY, most), usual),
            (members[self._long[members]], most, max(LARGER_POOL * usual, most + 1)),
        ):
            while len(group):
                # A ring stops its lane when it is full, so the limit is met at the same step whatever the rings were.
                needs = np.minimum(1.25 * self._held(group[:lanes]) + SPARE_RECORDS, largest + 1).astype(int)
                count = np.searchsorted(np.cumsum(needs), pool, "right")
                sizes = np.minimum(needs[:count] + (pool - needs[:count].sum()) // count, largest + 1)
                self._run_block(group[:count], sizes, variant, pool, lanes, limits)
                group = group[count:]
        self._long[members] |= self._held(members) >= LONG_HISTORY
        out = members[(self._held(members) >= most) & (self.solver_state.t[members] < self.accuracy.horizon)]
        self.status[out] = Status.OUT_OF_HISTORY

    def _held(self, members: np.ndarray) -> np.ndarray:
        return self._memory.behind[:, members].max(axis=0).astype(int)

    def _run_block(
        self, members: np.ndarray, sizes: np.ndarray, variant: Variant, pool_size: int, lanes: int, limits: np.ndarray
    ) -> None:
        count, dtype = len(members), self._table.dtype
        pool, firsts = np.empty((pool_size + 1, len(self._memory.forecast)), dtype), np.cumsum(sizes) - sizes
        for member, first in zip(members.tolist(), firsts.tolist(), strict=True):
            pool[first : first + len(self._records[member])] = self._records[member]
        # The lanes without a member stand still, and share the last record of the pool.
        rings = np.repeat(np.array([[pool_size], [1], [0]], np.int32), lanes, axis=1)
        rings[:, :count] = firsts, sizes, self._held(members)
        padded = members[np.minimum(np.arange(lanes), count - 1)]
        memory, lags = (part.take(padded, axis=1) for part in (self._memory_table, self.lags))
        Memory.of(memory, len(lags)).behind[:, count:] = 0
        args = *self._packed(members, lanes, variant), memory, lags, (pool, *rings), limits

        rows, memory, delayed, pool, heads = self._delay_kernel(variant, pool_size, args)(*args)
        self._unpack(members, rows, variant)
        self._memory_table[:, members] = memory[:, :count]
        self._read_delayed(members, delayed[:, :count].reshape(2, -1, count))
        held = self._held(members)
        ends = np.cumsum(held)
        first, size, oldest = (np.repeat(array, held) for array in (firsts, sizes, heads[:count] - ends))
        records = pool.take(first + (oldest + np.arange(ends[-1])) % size, axis=0)
        for member, end, length in zip(members.tolist(), ends.tolist(), held.tolist(), strict=True):
            self._records[member] = records[end - length : end].copy()

    def _delay_kernel(self, variant: Variant, pool_size: int, args: tuple[Any, ...]) -> Callable[..., Any]:
        name, system = self.accuracy.methods[variant.method], self._system_of(variant)

        def build() -> Callable[..., Any]:
            from .loop import build_kernel

            return build_kernel(system, name, variant.observing, self.device)

        if (variant, pool_size) not in self._kernels:
            key = repr(("delay trajectory", self._key(variant)))
            self._kernels[variant, pool_size] = compiled(key, build, args, self.device)
        return self._kernels[variant, pool_size]
