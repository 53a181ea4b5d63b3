"""Tables of measurements as functions: piecewise polynomials, which trees hold as functions of one argument."""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from ...errors import InputError
from .tree import Node, call, number, walk

Interpolation = Literal["linear", "step", "cubic"]
Outside = Literal["refuse", "warn", "hold"]
_FAR = 1e30  # stands for infinity, of which a difference would be NaN


@dataclass(frozen=True, eq=False, repr=False)
class DataTable:
    """Values at increasing times. Past its ends a table that does not repeat holds its first and its last value.

    Piece i reaches from row i to row i + 1. Without `repeat` the pieces run from -1, before the first row, to the
    number of the last row. With it they count on through the repetitions, in both directions.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    interpolation: Interpolation = "linear"
    repeat: float | None = None
    outside: Outside = "refuse"  # what to do about a run that goes past an end

    def __call__(self, moment: Node) -> Node:
        return call(Lookup(self), moment)

    def __repr__(self) -> str:
        period = f", repeated every {self.repeat:g}" if self.repeat else ""
        rows = f"{len(self.times):,} rows from {self.times[0]:g} to {self.times[-1]:g}"
        return f"{self.name}: {rows}, {self.interpolation}{period}"

    def piece_at(self, moment: Node) -> Node:
        """The number of the piece in force, which is a step function like `floor`."""
        return call(Lookup(self, "piece"), moment)

    def start_of(self, piece: Node) -> Node:
        """The time at which a piece begins. The two ends of a table that does not repeat lie at -1e30 and 1e30."""
        return call(Lookup(self, "start"), piece)

    def on_piece(self, piece: Node, moment: Node, order: int = 0) -> Node:
        """The polynomial of one piece, or its derivative, which goes on smoothly past the piece's ends."""
        *lower, result = [call(Lookup(self, "coefficient", k, order), piece) for k in self._powers(order)] or [
            number(0)
        ]
        for coefficient in reversed(lower):
            since = call("sub", moment, call(Lookup(self, "origin"), piece))
            result = call("add", coefficient, call("mul", since, result))
        return result

    def check_covers(self, low: float, high: float, reader: str) -> None:
        first, last = self.times[[0, -1]]
        if self.repeat or self.outside == "hold" or max(first - low, high - last) <= 1e-9 * (last - first):
            return
        rows = f"the table '{self.name}' covers {first:.10g} to {last:.10g}"
        problem = f"{rows}, but {reader} from {low:.10g} to {high:.10g}."
        if self.outside == "refuse":
            shift = f" read it as {self.name}(t + {first:.10g})," if low < first and first > 0 else ""
            raise InputError(
                f"{problem} Shorten the run,{shift} add rows, or add to [data.{self.name}] either"
                ' repeat = PERIOD or outside = "hold", which keeps the first and the last value.'
            )
        warnings.warn(f"{problem} The values past its ends are extrapolated.", stacklevel=2)

    @cached_property
    def digest(self) -> str:
        settings = ascii((self.name, self.interpolation, self.repeat, self.outside)).encode()
        return hashlib.sha256(settings + np.array([self.times, self.values], "<f8").tobytes()).hexdigest()

    def _powers(self, order: int) -> range:
        return range(len(self._coefficients) - order)

    @cached_property
    def _knots(self) -> np.ndarray:
        """The times at which pieces begin. A last row at the end of the period begins none."""
        return self.times[:-1] if self.repeat and self.times[-1] >= self.times[0] + self.repeat else self.times

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """[power of the time since the piece's origin, piece], from piece -1 on if the table does not repeat."""
        times, values, count = self.times, self.values, len(self._knots)
        if self.repeat:  # with the rows on each side that set the slopes at the ends
            after = np.arange(len(times), count + 2)
            times = np.r_[times[count - 1] - self.repeat, times, times[after % count] + after // count * self.repeat]
            values = np.r_[values[count - 1], values, values[after % count]]
        if self.interpolation == "cubic":
            from scipy.interpolate import PchipInterpolator

            pieces = PchipInterpolator(times, values).c[::-1]
        else:
            pieces = np.array([values[:-1], np.diff(values) / np.diff(times)][: 1 + (self.interpolation == "linear")])
        if self.repeat:
            return pieces[:, 1 : count + 1]
        pieces = np.pad(pieces, ((0, 0), (1, 1)))
        pieces[0, [0, -1]] = values[[0, -1]]
        return pieces

    def _piece(self, moment: Any, xp: Any) -> Any:
        knots, turns = self._knots, 0.0
        if self.repeat:
            turns = xp.floor((moment - float(knots[0])) / self.repeat)
        within = moment - turns * (self.repeat or 0.0)
        if xp is np:
            row = np.searchsorted(knots.astype(moment.dtype), within, "right") - 1
        else:
            row = xp.searchsorted(xp.asarray(knots, moment.dtype), within, "right", method="scan") - 1
        piece = row.astype(moment.dtype) + turns * len(knots)
        if self.repeat:  # rounding must not put the start of a piece in the piece before
            piece = xp.where(moment >= self._time(piece + 1, xp), piece + 1, piece)
            piece = xp.where(moment < self._time(piece, xp), piece - 1, piece)
        return xp.where(moment == moment, piece, moment)

    def _entry(self, column: np.ndarray, piece: Any, xp: Any) -> Any:
        place = xp.mod(piece, len(column)) if self.repeat else piece + 1
        index = xp.where(place > 0, xp.minimum(place, len(column) - 1), 0).astype(np.int32)
        return xp.take(xp.asarray(column, piece.dtype), index, mode="clip")

    def _time(self, piece: Any, xp: Any, open_ends: bool = False) -> Any:
        if self.repeat:
            return self._entry(self._knots, piece, xp) + self.repeat * xp.floor((piece + 0.5) / len(self._knots))
        return self._entry(self._starts if open_ends else self._origins, piece, xp)

    @cached_property
    def _origins(self) -> np.ndarray:
        return np.r_[self.times[0], self.times]

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.r_[-_FAR, self.times, _FAR]

    def _coefficient(self, power: int, order: int, piece: Any, xp: Any) -> Any:
        factor = float(np.prod(np.arange(power + 1, power + order + 1)))
        return factor * self._entry(self._coefficients[power + order], piece, xp)

    def look_up(self, lookup: "Lookup", argument: Any, xp: Any) -> Any:
        argument = xp.asarray(argument) * 1.0
        match lookup.part:
            case "piece":
                return self._piece(argument, xp)
            case "start" | "origin":
                return self._time(argument, xp, lookup.part == "start")
            case "coefficient":
                return self._coefficient(lookup.power, lookup.order, argument, xp)
        piece = self._piece(argument, xp)
        origin = self._time(piece, xp)
        since = argument - origin if self.repeat else xp.clip(argument, *self.times[[0, -1]].tolist()) - origin
        result = 0.0 * since
        for power in reversed(self._powers(lookup.order)):
            result = result * since + self._coefficient(power, lookup.order, piece, xp)
        return result


class Lookup(str):
    """The `op` of a node that reads a table. As text it holds the table's digest, and so do fingerprints.

    Since the op carries the table, `call(node.op, *args)` rebuilds such a node as it does any other. A model's own
    trees hold only the part "value", and its derivatives have a higher `order`. All other parts are step functions.
    """

    table: DataTable
    part: Literal["value", "piece", "start", "origin", "coefficient"]
    power: int
    order: int

    def __new__(cls, table: DataTable, part: Any = "value", power: int = 0, order: int = 0) -> Self:
        op = super().__new__(cls, f"data {table.digest} {part} {power} {order}")
        op.table, op.part, op.power, op.order = table, part, power, order
        return op

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (self.table, self.part, self.power, self.order)

    @property
    def shown(self) -> str:
        return self.table.name + "'" * self.order + ("" if self.part == "value" else f".{self.part}{self.power or ''}")

    @property
    def is_step(self) -> bool:
        return self.part != "value" or len(self.table._powers(self.order)) <= 1


def lookups_in(roots: Iterable[Node]) -> list[tuple[Lookup, Node]]:
    """Each reading of a table in the trees, with its argument."""
    return [(node.op, node.args[0]) for node in walk(roots) if isinstance(node.op, Lookup)]
